"""`check_inclusion` detects a known misspecification, and has its nominal size otherwise."""

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error
from frames import (
    AUGMENT,
    INCLUSION,
    build_linked_design,
    generate_population,
    generate_sampled_frame,
)
from scipy import stats
from scipy.special import expit

import dfsurvey as dfs
from dfsurvey.variance.wald import combine_pvalues


def generate_misspecified_frame(shift, seed=0, size=6000):
    """A frame whose log odds of inclusion are INCLUSION's plus `shift` of the population."""
    rng = np.random.default_rng(seed)
    units = generate_population(rng, size)
    probability = expit(-2 + 0.5 * units["y"] - 0.3 * units["x"] + shift(units))
    return units.assign(
        in_prob=rng.random(size) < units["p"], in_nonprob=rng.random(size) < probability
    )


def shift_level_c(units):
    return 1.0 * (units["g"] == "c")


def test_check_inclusion_omitted_frame_variable_is_named():
    design = build_linked_design(generate_misspecified_frame(shift_level_c))
    check = dfs.check_inclusion("~ y", design)
    assert check.pvalue < 1e-6
    assert check.omitted.loc[0, ["term", "df"]].tolist() == ["g", 2]
    corrected = check.advice.split('"')[1]
    assert corrected == "~ y + x + g"
    assert dfs.check_inclusion("~ y", design, inclusion=corrected).pvalue > 0.001


@pytest.mark.parametrize(
    ("shift", "term"),
    [
        (lambda y, units: 0.5 * y**2, "I(y^2)"),
        (lambda y, units: 0.7 * y * units["x"], "y:x"),
        (lambda y, units: 0.3 * units["x"] ** 2, "I(x^2)"),
    ],
)
def test_check_inclusion_omitted_power_or_interaction_is_named(shift, term):
    rng = np.random.default_rng(1)
    units = generate_population(rng, 6000).assign(y=rng.normal(size=6000))
    probability = expit(-1.2 + 0.5 * units["y"] - 0.3 * units["x"] + shift(units["y"], units))
    frame = units.assign(
        in_prob=rng.random(6000) < 2 * units["p"], in_nonprob=rng.random(6000) < probability
    )
    check = dfs.check_inclusion("~ y", build_linked_design(frame.assign(p=2 * frame["p"])))
    assert check.pvalue < 1e-3
    assert check.omitted["term"][0] == term
    assert f"Add {term} " in check.advice


def test_check_inclusion_omitted_outcome_is_named():
    check = dfs.check_inclusion(
        "~ y",
        build_linked_design(generate_misspecified_frame(lambda u: u["y"] - 2), inclusion="~ x + g"),
    )
    assert check.omitted["term"][0] == "y"


def test_check_inclusion_terms_tests_variable_outside_frame():
    design = build_linked_design(
        generate_misspecified_frame(lambda units: 1.5 * (units["s"] == "u"))
    )
    assert "s" not in dfs.check_inclusion("~ y", design).omitted["term"].tolist()
    check = dfs.check_inclusion("~ y", design, terms="~ s + b")
    assert check.omitted["term"][0] == "s"
    assert check.pvalue < 1e-3


@pytest.mark.parametrize(
    ("is_uncovered", "variable", "level"),
    [
        (lambda units: units["g"] == "c", "g", "c"),
        (lambda units: units["x"] > 1.3, "x", "over 1."),
        (lambda units: units["x"] < -1.3, "x", "up to -1."),
    ],
)
def test_check_inclusion_undercoverage_appears_in_counts(is_uncovered, variable, level):
    frame = generate_misspecified_frame(lambda units: np.where(is_uncovered(units), -np.inf, 0))
    check = dfs.check_inclusion("~ y", build_linked_design(frame))
    (row,) = check.counts.query("observed == 0").itertuples()
    assert row.variable == variable
    assert row.level.startswith(level)
    assert row.p_value < 1e-6
    assert "undercoverage" in check.advice


def test_check_inclusion_counts_match_sample():
    frame = generate_sampled_frame()
    counts = dfs.check_inclusion("~ y", build_linked_design(frame)).counts
    members = frame.loc[frame["in_nonprob"], "g"].value_counts()
    assert counts.query("variable == 'g'").set_index("level")["observed"].to_dict() == dict(members)
    assert_close(counts.groupby("variable")[["observed", "fitted"]].sum(), members.sum())


def test_check_inclusion_saturated_counts_have_no_test():
    check = dfs.check_inclusion(
        "~ y", build_linked_design(generate_sampled_frame()), inclusion="~ y + x + g"
    )
    exact = check.counts.query("variable == 'g'")
    assert_close(exact["fitted"], exact["observed"])
    assert "NaN" not in str(check)
    assert "counts of 'g' by construction" in str(check)


def test_check_inclusion_census_equals_logistic_score_test():
    frame = generate_misspecified_frame(lambda units: 0.2 * shift_level_c(units), size=2000).assign(
        in_prob=True, p=1.0
    )
    omitted = dfs.check_inclusion(
        "~ y", build_linked_design(frame, pps="poisson")
    ).omitted.set_index("term")
    full_matrix = np.column_stack(
        [np.ones(2000), frame[["y", "x"]], frame["g"] == "b", frame["g"] == "c"]
    )
    member, phi = frame["in_nonprob"].to_numpy(), np.zeros(5)
    for column_count in [3] * 10 + [5]:
        probability, matrix = expit(full_matrix @ phi), full_matrix[:, :column_count]
        score = matrix.T @ (member - probability)
        step = np.linalg.solve((matrix.T * probability * (1 - probability)) @ matrix, score)
        phi[:column_count] += step
    # The F reference has thousands of degrees of freedom, so it is nearly χ².
    assert_close(omitted.loc["g", "statistic"], score @ step, rtol=0.005)


def test_check_inclusion_correct_model_has_nominal_size():
    draws = 80
    checks = [
        dfs.check_inclusion("~ y", build_linked_design(generate_sampled_frame(seed, 2000)))
        for seed in range(draws)
    ]
    overall = np.array([check.pvalue for check in checks])
    for level in (0.05, 0.25):
        low, high = stats.binom.interval(0.999, draws, level)
        assert low <= (overall < level).sum() <= high
    # Each statistic over its df has mean 1, and variance 2 / df.
    tests = pd.concat([check.omitted for check in checks])
    tests.loc[-1] = ["agreement", np.mean([c.agreement.statistic for c in checks]), 1, np.nan]
    means = tests.groupby("term")[["statistic", "df"]].mean()
    assert (abs(means["statistic"] - means["df"]) < 3.5 * np.sqrt(2 * means["df"] / draws)).all()


def build_stratified(frame):
    return build_linked_design(frame, strata="g")


def add_clusters(frame):
    cluster = frame["x"].rank().to_numpy().astype(int) % 40 * 10 + frame.index.to_numpy() % 10
    drawn = np.random.default_rng(2).permutation(400)[:50]
    return frame.assign(psu=cluster, in_prob=np.isin(cluster, drawn), p=50 / 400)


def build_clustered(frame):
    return build_linked_design(add_clusters(frame), ids="psu")


def build_jackknife(frame):
    frame = add_clusters(frame)
    units = frame.loc[frame["in_prob"], "psu"].unique()
    weights = (frame[["psu"]].to_numpy() != units) * 50 / 49 * 8
    return build_linked_design(frame, repweights=weights, rep_type="JK1")


def build_flagged(frame):
    return dfs.DualFrameDesign.from_samples(
        frame[frame["in_prob"]],
        frame.loc[frame["in_nonprob"], ["y", "x", "g"]],
        frame[["x", "g"]],
        overlap="in_nonprob",
        probs="p",
        inclusion=INCLUSION,
        augment=AUGMENT,
    )


def build_frameless(frame):
    sampled = frame[frame["in_prob"] | frame["in_nonprob"]]
    return dfs.DualFrameDesign.from_samples(
        sampled[sampled["in_prob"]].reset_index(),
        sampled.loc[sampled["in_nonprob"], ["y", "x", "g"]].reset_index(),
        on="index",
        probs="p",
        inclusion=INCLUSION,
    )


@pytest.mark.parametrize(
    "build", [build_stratified, build_clustered, build_jackknife, build_flagged, build_frameless]
)
def test_check_inclusion_detects_wrong_model_on_every_design(build):
    terms = "~ g" if build is build_frameless else None
    correct, wrong = (
        dfs.check_inclusion("~ y", build(generate_misspecified_frame(shift)), terms=terms)
        for shift in (lambda units: 0, lambda units: 1.5 * shift_level_c(units))
    )
    assert correct.pvalue > 0.001
    assert not {"y", "x"} & set(correct.omitted["term"])
    assert wrong.pvalue < 0.001
    assert wrong.omitted["term"][0] == "g"
    assert "Omitted terms" in str(wrong.summary())


def test_check_inclusion_overlap_flag_matches_linked_table():
    checks = [
        dfs.check_inclusion("~ y", build(generate_sampled_frame()))
        for build in (build_linked_design, build_flagged)
    ]
    assert set(checks[0].omitted["term"]) == set(checks[1].omitted["term"])
    linked, flag = (check.counts for check in checks)
    assert linked["observed"].tolist() == flag["observed"].tolist()
    assert (abs(linked["fitted"] - flag["fitted"]) < 0.25 * linked["std_error"]).all()


def test_check_inclusion_is_invariant_to_units_and_row_order():
    frame = generate_sampled_frame()
    changed = frame.assign(y=1000 * frame["y"] - 5000, x=frame["x"] / 100).iloc[::-1]
    first, second = (
        dfs.check_inclusion("~ y", build_linked_design(table)) for table in (frame, changed)
    )
    assert first.omitted["term"].tolist() == second.omitted["term"].tolist()
    assert_close(first.omitted["statistic"], second.omitted["statistic"], rtol=1e-4)


def test_combine_pvalues_independent_tests_are_uniform():
    uniform = np.random.default_rng(0).random((2000, 7))
    pvalues = [combine_pvalues([row[:1], row[1:3], [*row[3:], np.nan], []]) for row in uniform]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        ({"method": "Eff-sub"}, "method_not_applicable"),
        ({"terms": ["g"]}, "invalid_type"),
        ({"terms": "y ~ g"}, "wrong_formula_shape"),
        ({"terms": "~ absent"}, "unknown_column"),
    ],
)
def test_check_inclusion_invalid_arguments_raise(arguments, code):
    with raises_error(code):
        dfs.check_inclusion("~ y", build_linked_design(generate_sampled_frame()), **arguments)
