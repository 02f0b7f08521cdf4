"""Calibration, raking, trimming and nonresponse: identities, forms of input, and errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error, warns_finding
from frames import build_linked_design
from held_data import FRAME, TRUTH, assert_results_close, ignore_model_checks, split_tables

import dfsurvey as dfs
from dfsurvey.codes import ErrorCode, FindingCode

pytestmark = ignore_model_checks
POPULATION = TRUTH.assign(g=TRUTH.g.astype(str), high=TRUTH.x > 0.5)
ROWS = POPULATION[POPULATION.in_prob]
ROWS = ROWS.assign(
    answered=np.random.default_rng(3).random(len(ROWS)) < 0.65 + 0.2 * np.tanh(ROWS.x)
)
DESIGN = dfs.svydesign(ROWS, probs="p")
G, HIGH = POPULATION.g.value_counts(), POPULATION.high.value_counts()
N, X = len(POPULATION), POPULATION.x.sum()
CELLS = POPULATION.value_counts(["g", "high"])


def assert_same_weights(one, other):
    assert_close(dfs.weights(one), dfs.weights(other), rtol=1e-8)


@pytest.mark.parametrize(
    "population",
    [
        {"g": G.rename(" {}".format).rename(str.upper).to_dict(), "x": X, "y": 5},
        {"g": G.rename("Freq").reset_index(), "x": X, "(Intercept)": N},
        pd.Series({"x": X, "gc": G["c"], "gb": G["b"], "(Intercept)": N}),
        {"Intercept": N, "g[T.b]": G["b"], "g[T.c]": G["c"], "x": X},
        [N, G["b"], G["c"], X],
    ],
)
def test_calibrate_each_form_of_totals_matches_frame(population):
    from_frame = dfs.calibrate(build_linked_design(FRAME), "~ g + x")
    assert_same_weights(dfs.calibrate(DESIGN, "~ g + x", population), from_frame)
    assert dfs.weights(from_frame) @ ROWS.x == pytest.approx(X)


@pytest.mark.parametrize(
    "population",
    [
        CELLS.swaplevel(),
        CELLS.to_dict(),
        CELLS.reset_index(),
        CELLS.rename("Freq").reset_index().astype({"high": str}).assign(note=""),
        pd.crosstab(POPULATION.high, POPULATION.g),
    ],
)
def test_post_stratify_each_form_of_counts_matches_cells(population):
    design = dfs.postStratify(DESIGN, "~ g + high", population)
    actual = dfs.weights(design).groupby([ROWS.g, ROWS.high]).sum()
    assert_close(actual, CELLS.sort_index())


def test_rake_default_population_uses_frame_or_totals():
    expected = dfs.rake(DESIGN, ["~ g", "~ high"], [G, HIGH])
    known = dfs.svydesign(ROWS, probs="p", totals={"g": G, "high": HIGH})
    assert_same_weights(dfs.rake(build_linked_design(FRAME), ["~ g", "~ I(x > 0.5)"]), expected)
    assert_same_weights(dfs.rake(known, "~ g + high"), expected)
    assert_same_weights(dfs.calibrate(known, "~ g + high", calfun="raking"), expected)
    assert_same_weights(dfs.calibrate(DESIGN, ["~ g", "~ high"], [G, HIGH], "raking"), expected)
    assert_same_weights(dfs.rake(DESIGN, ["g", "high"], {"g": G, "high": HIGH}), expected)


def test_calibrate_domain_totals_sum_has_zero_variance():
    design = dfs.calibrate(DESIGN.update(area=np.arange(len(ROWS)) % 9), "~ x", [N, X])
    parts = dfs.svyby("~ x", "~ area", design, dfs.svytotal, method="P")
    assert abs(parts.cov_params().to_numpy().sum()) < 1e-9 * parts.bse.iloc[0] ** 2
    one = dfs.svytotal("~ x", design.subset("area == 4"), "P")
    assert parts.bse.iloc[4] == pytest.approx(one.bse.iloc[0])


def test_post_stratify_many_domains_match_subsets():
    design = DESIGN.update(area=np.arange(len(ROWS)) % 40)
    design = dfs.postStratify(design, "~ area", dict.fromkeys(range(40), 50))
    parts = dfs.svyby("~ y", "~ area", design, dfs.svytotal)
    assert parts.bse.iloc[7] == pytest.approx(
        dfs.svytotal("~ y", design.subset("area == 7")).bse["y"]
    )
    assert parts.cov_params().to_numpy().sum() == pytest.approx(
        dfs.svytotal("~ y", design).bse["y"] ** 2
    )


def test_calibrate_collinear_or_large_columns_give_same_weights():
    design = DESIGN.update(twice="2e9 * x + 1e12")
    actual = dfs.calibrate(design, "~ twice + x", [N, 2e9 * X + 1e12 * N, X], "raking")
    assert_same_weights(actual, dfs.calibrate(DESIGN, "~ x", [N, X], "raking"))


def test_rake_relative_weights_become_absolute():
    survey, panel, _ = split_tables()
    relative = dfs.DualFrameDesign.from_samples(survey, panel, on="id", weights=0.1 / survey.p)
    true = dfs.DualFrameDesign.from_samples(survey, panel, on="id", probs="p")
    assert_results_close(
        *(dfs.svytotal("~ y", dfs.rake(variant, ["~ g"], [G])) for variant in (relative, true))
    )
    assert dfs.rake(relative, ["~ g"], [G / N])._survey.sample.has_relative_weights


def apply_weighting(design):
    """Every kind of step, in the usual order."""
    design = dfs.adjust_nonresponse(design, "answered", "~ x")
    return dfs.rake(design, ["~ g", "~ I(x > 0.5)"], [G, HIGH])


def test_linearised_variance_matches_infinitesimal_jackknife():
    """Nudge each row's weight, and repeat the nonresponse fit on it."""
    rows = ROWS[:60].assign(w=1 / ROWS.p)

    def build_adjusted_design(weights):
        design = dfs.svydesign(rows, weights=weights)
        design = dfs.adjust_nonresponse(design, "answered", "~ x")
        return dfs.calibrate(design, "~ x", [weights_sum, x_sum])

    # At totals that the weights meet already, the regression estimator is exactly linear.
    first = dfs.weights(dfs.adjust_nonresponse(dfs.svydesign(rows, weights="w"), "answered", "~ x"))
    weights_sum, x_sum = first.sum(), first @ rows.x
    perturbed_weights = [
        dfs.weights(build_adjusted_design(rows.w * (1 + 1e-6 * (rows.index == i))))
        for i in rows.index
    ]
    slopes = (np.array(perturbed_weights) - first.to_numpy()) @ rows.y / 1e-6
    actual = dfs.svytotal("~ y", build_adjusted_design(rows.w), "P").bse["y"]
    assert actual == pytest.approx(np.sqrt(len(rows) * slopes.var(ddof=1)), rel=1e-4)


def test_nonresponse_in_census_has_variance_of_respondent_sample():
    census = dfs.svydesign(ROWS.assign(y=ROWS.y.where(ROWS.answered)), fpc=len(ROWS))
    actual = dfs.svymean("~ y", dfs.adjust_nonresponse(census, "answered"), "P")
    y = ROWS.y[ROWS.answered]
    assert actual.params["y"] == pytest.approx(y.mean())
    assert actual.bse["y"] ** 2 == pytest.approx(
        (1 - ROWS.answered.mean()) * y.var(ddof=0) / len(y)
    )


def test_nonresponse_each_form_of_indicator_matches_weighting_classes():
    answered = ROWS.answered | (ROWS.g == "a")
    w = 1 / ROWS.p
    expected = w * answered * w.groupby(ROWS.g).transform("sum")
    expected /= (w * answered).groupby(ROWS.g).transform("sum")
    for responded in (answered, answered.to_numpy(), "answered or g == 'a'"):
        actual = dfs.weights(dfs.adjust_nonresponse(DESIGN, responded, "~ g"))
        assert_close(actual, expected, rtol=1e-7)


def test_replicates_before_or_after_steps_are_equal():
    design = dfs.svydesign(ROWS, probs="p", ids=np.arange(len(ROWS)) % 30)
    before, after = (
        apply_weighting(dfs.as_svrepdesign(design)),
        dfs.as_svrepdesign(apply_weighting(design)),
    )
    assert_close(dfs.weights(before, "analysis"), dfs.weights(after, "analysis"))
    assert_close(dfs.weights(before, "analysis")[ROWS.g == "a"].sum(), G["a"])
    assert before._survey.sampling.clusters.max() == 29
    linearised = dfs.svymean("~ y", pickle.loads(pickle.dumps(apply_weighting(design))), "P")
    assert dfs.svymean("~ y", after, "P").bse["y"] == pytest.approx(linearised.bse["y"], rel=0.1)


@pytest.mark.parametrize(
    "method", ["P-AUG", "Eff-sub", "Eff-sieve", "Eff-DML", "Eff-adaptive", "DR"]
)
@pytest.mark.parametrize("replicates", [False, True])
def test_pooling_methods_on_adjusted_design_are_near_truth(method, replicates):
    frame = FRAME.assign(answered=ROWS.answered)
    frame = frame.assign(y=frame.y.where(frame.in_nonprob | frame.answered.eq(True)))
    design = build_linked_design(frame, pps="poisson")
    design = apply_weighting(dfs.as_svrepdesign(design, "bootstrap", 30) if replicates else design)
    assert design.n_nonprob == FRAME.in_nonprob.sum()
    actual = dfs.svymean("~ y", design, method)
    bias = (
        0
        if method != "DR"
        else abs(dfs.svymean("~ y", build_linked_design(FRAME), "DR").params["y"] - TRUTH.y.mean())
    )
    assert abs(actual.params["y"] - TRUTH.y.mean()) < bias + 4 * actual.bse["y"] < 1


@pytest.mark.parametrize("method", ["P", "Eff-sub", "Eff-sieve"])
@pytest.mark.parametrize("bounds", [None, (0, 9)])
# The total of x is far from the truth, and the overlap shows it.
@pytest.mark.filterwarnings("ignore:'x' is not recorded alike")
def test_svyglm_negative_or_zero_weights_give_finite_errors(method, bounds):
    design = dfs.calibrate(build_linked_design(FRAME), "~ x", [N, X + 0.6 * N], bounds=bounds)
    assert dfs.weights(design).min() <= 0
    actual = dfs.svyglm("y ~ x", design, method, augment="~ 0")
    assert np.isfinite(actual.bse).all()


def test_summary_after_adjustments_lists_steps():
    design = dfs.trimWeights(apply_weighting(DESIGN), upper=25)
    text = " ".join(design.summary().split())
    weights = dfs.weights(design)[ROWS.answered]
    kish = (weights**2).mean() / weights.mean() ** 2
    assert "1. adjusted for nonresponse on ~ x" in text and "2. raked on g" in text
    assert f"Kish's effect {kish:.2f}" in text.partition("3. trimmed")[2]


def test_post_stratify_empty_cells_warn():
    with warns_finding(FindingCode.EMPTY_CELLS):
        design = dfs.postStratify(DESIGN, "~ g", {**G, "d": 50}, partial=True)
    assert dfs.weights(design).sum() == pytest.approx(N)
    rare = dfs.svydesign(ROWS[:40].assign(k=np.arange(40) == 0), probs="p")
    with warns_finding(FindingCode.REPLICATES_UNADJUSTED):
        design = dfs.postStratify(dfs.as_svrepdesign(rare), "~ k", {True: 9, False: 291})
    assert_close(dfs.weights(design, "analysis").sum(), 300)


@pytest.mark.parametrize(
    ("call", "code", "mentions"),
    [
        (
            lambda design: dfs.postStratify(design, "~ g", {**G, "d": 5}),
            ErrorCode.UNREACHABLE_TOTALS,
            ["g = 'd'", "5 units"],
        ),
        (
            lambda design: dfs.postStratify(design, "~ g", G.rename({"a": "aa"})),
            ErrorCode.MISSING_LEVEL,
            ["g = 'a'", "'aa'"],
        ),
        (
            lambda design: dfs.postStratify(design, "~ g + high", {"g": G, "high": HIGH}),
            ErrorCode.INVALID_TOTALS,
            ["rake()"],
        ),
        (lambda design: dfs.postStratify(design, "~ g", -G), ErrorCode.INVALID_TOTALS, ["g = "]),
        (
            lambda design: dfs.postStratify(design, "~ g"),
            ErrorCode.UNKNOWN_POPULATION,
            ["`population`"],
        ),
        (
            lambda design: dfs.postStratify(design.update(k=ROWS.g.where(ROWS.x < 1)), "k", G),
            ErrorCode.MISSING_VALUES,
            ["'k'"],
        ),
        (
            lambda design: dfs.postStratify(build_linked_design(FRAME).subset("x > 0"), "~ g"),
            ErrorCode.UNSUPPORTED_DESIGN,
            ["x > 0"],
        ),
        (
            lambda design: dfs.trimWeights(design.subset("x > 99"), 50),
            ErrorCode.EMPTY_DOMAIN,
            ["x > 99"],
        ),
        (
            lambda design: dfs.rake(design, ["~ g", "~ high"], [G, 2 * HIGH]),
            ErrorCode.INVALID_TOTALS,
            ["2,000", "4,000"],
        ),
        (
            lambda design: dfs.rake(design, ["~ g", "~ high"], [G]),
            ErrorCode.LENGTH_MISMATCH,
            ["`sample_margins`", "`population_margins`"],
        ),
        (
            lambda design: dfs.rake(
                design.update(k="g"), ["g", "k"], [G, G[::-1].set_axis(G.index)]
            ),
            ErrorCode.NO_CONVERGENCE,
            ["maxit"],
        ),
        (
            lambda design: dfs.calibrate(design, "~ x", [N, X + N], bounds=(0.9, 1.1)),
            ErrorCode.UNREACHABLE_TOTALS,
            ["bounds=(0.9, 1.1)"],
        ),
        (
            lambda design: dfs.calibrate(design, "~ x", [N, 50 * N], "raking"),
            ErrorCode.UNREACHABLE_TOTALS,
            ["'x'", "mean of 50"],
        ),
        (
            lambda design: dfs.calibrate(design, "~ x", [N, X], "logit"),
            ErrorCode.INVALID_VALUE,
            ["`bounds`"],
        ),
        (
            lambda design: dfs.calibrate(design, "~ x", {"x": X}),
            ErrorCode.INVALID_TOTALS,
            ["'Intercept'"],
        ),
        (
            lambda design: dfs.calibrate(design, "~ x", [N]),
            ErrorCode.LENGTH_MISMATCH,
            ["1 total", "2 columns"],
        ),
        (
            lambda design: dfs.calibrate(design, "~ x + I(2 * x)", [N, X, N]),
            ErrorCode.UNREACHABLE_TOTALS,
            ["x"],
        ),
        (
            lambda design: dfs.calibrate(design, "~ g", {"Intercept": N, "gb": 9, "gC": 9}),
            ErrorCode.INVALID_TOTALS,
            ["'gC'"],
        ),
        (
            lambda design: dfs.calibrate(
                design, "~ g", {"Intercept": N, "gb": 9, "gc": 9, "gd": 9}
            ),
            ErrorCode.INVALID_TOTALS,
            ["'gd'"],
        ),
        (
            lambda design: dfs.calibrate(build_linked_design(FRAME), "~ y"),
            ErrorCode.NOT_A_FRAME_VARIABLE,
            ["'y'"],
        ),
        (
            lambda design: dfs.rake(build_linked_design(FRAME), ["~ g"], [0.5 * G / N]),
            ErrorCode.WEIGHT_SCALE,
            ["`population`"],
        ),
        (lambda design: dfs.trimWeights(design, upper=3), ErrorCode.INVALID_VALUE, ["upper=3"]),
        (
            lambda design: dfs.adjust_nonresponse(design, "g != 'b'", "~ g"),
            ErrorCode.INSUFFICIENT_DATA,
            ["g = 'b'"],
        ),
        (
            lambda design: dfs.adjust_nonresponse(design, "g"),
            ErrorCode.INVALID_VALUE,
            ["responded"],
        ),
        (lambda design: dfs.rake(ROWS, ["~ g"], [G]), ErrorCode.INVALID_TYPE, ["DualFrameDesign"]),
    ],
)
def test_weighting_invalid_input_raises_error(call, code, mentions):
    with raises_error(code, mentions=mentions):
        call(DESIGN)


def test_adjusting_subset_matches_zero_weights():
    def adjust(design):
        design = dfs.adjust_nonresponse(design, "answered", "~ x")
        return dfs.postStratify(design, "~ g", POPULATION.g[POPULATION.high].value_counts())

    subset = adjust(dfs.svydesign(ROWS, probs="p", population_size=N).subset("high"))
    zeroed = adjust(dfs.svydesign(ROWS, weights=ROWS.high / ROWS.p))
    assert_same_weights(subset, zeroed)
    assert_results_close(dfs.svytotal("~ y", subset), dfs.svytotal("~ y", zeroed))
    assert "restricted to (high)" in subset.summary()


def test_trim_weights_inactive_limit_leaves_bootstrap_unchanged():
    design = dfs.as_svrepdesign(DESIGN, "bootstrap")
    trimmed = dfs.trimWeights(design, upper=1.01 * dfs.weights(design).max())
    assert_close(dfs.weights(trimmed, "analysis"), dfs.weights(design, "analysis"))


def test_trim_weights_raised_from_near_zero_keep_standard_errors():
    # The linear ratio is 1 + slope (x − x̄), and this slope takes the least to 1e-6.
    weights, deviations = 1 / ROWS.p, ROWS.x - np.average(ROWS.x, weights=1 / ROWS.p)
    expected = weights * (1 - (1 - 1e-6) * deviations / deviations.min())
    totals = [expected.sum(), expected @ ROWS.x]
    jackknife = dfs.calibrate(dfs.as_svrepdesign(DESIGN), "~ x", totals)
    errors = [
        dfs.svymean("~ y", variant).bse
        for variant in (jackknife, dfs.trimWeights(jackknife, lower=1))
    ]
    assert_close(*errors, rtol=0.05)
    calibrated = dfs.calibrate(DESIGN, "~ x", totals)
    actual = dfs.svymean("~ y", dfs.trimWeights(calibrated, lower=1)).bse
    assert_close(actual, dfs.svymean("~ y", calibrated).bse, rtol=0.05)


def test_calibrate_mean_given_as_total_raises():
    with raises_error(ErrorCode.UNREACHABLE_TOTALS, mentions="'older'"):
        dfs.calibrate(DESIGN.update(older="x + 50"), "~ older", [N, 50])
