"""Eff-shrink: its identities, its formulas written out, and its thin cases."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from assertions import assert_close, raises_error
from unlinked_pairs import (
    POPULATION,
    TOTALS,
    build_unlinked_design,
    draw_unlinked_samples,
    stack_estimates,
)

import dfsurvey as dfs

SURVEY, PANEL = draw_unlinked_samples(extra=0.3)
FRAME = POPULATION[["x", "g"]]
WAGES = dfs.DualFrameDesign(
    dfs.datasets.wage_survey(),
    in_prob="in_prob",
    in_nonprob="in_nonprob",
    probs="pi_p",
    augment="~ education + experience + region",
)
CASES = {
    "P": (build_unlinked_design(SURVEY, PANEL, ids="psu"), "~ y", "~ g"),
    "P-AUG": (build_unlinked_design(SURVEY, PANEL, FRAME, augment="~ x + g"), "~ y", "~ g"),
    "Eff-sub": (WAGES, "~ wage", "~ region"),
}


@pytest.mark.parametrize("safe", CASES)
def test_eff_shrink_overall_equals_reference_and_domains_add_up(safe):
    design, outcome, by = CASES[safe]
    mean = dfs.svymean(outcome, design, "Eff-shrink")
    assert_close(mean.params, dfs.svymean(outcome, design, safe).params, rtol=1e-9)
    assert_close(mean.bse, dfs.svymean(outcome, design, safe).bse, rtol=1e-3)
    assert f"the overall estimate is {safe}'s" in " ".join(str(mean.summary()).split())
    totals = dfs.svyby(outcome, by, design, dfs.svytotal, "Eff-shrink")
    whole = dfs.svytotal(outcome, design, safe)
    assert_close(totals.params.sum(), whole.params, rtol=1e-9)
    groups, plain = (dfs.svyby(outcome, by, design, method=m) for m in ("Eff-shrink", safe))
    assert (groups.bse / plain.bse).mean() < 0.97


def test_eff_shrink_with_population_totals_domains_add_up():
    design = build_unlinked_design(SURVEY, PANEL, totals=TOTALS, augment="~ x + g")
    totals = dfs.svyby("~ y", "~ g", design, dfs.svytotal)
    assert_close(totals.params.sum(), dfs.svytotal("~ y", design).params, rtol=1e-9)


def test_eff_shrink_matches_explicit_computation():
    survey = SURVEY.assign(w=1.0)
    both = pd.concat([survey, PANEL])
    joined, y = np.arange(len(both)) >= len(survey), both["y"].to_numpy()
    groups = pd.get_dummies(both["g"]).to_numpy(float)
    x = np.column_stack([both["x"], groups[:, 1:]])

    def white(columns):
        centred = columns - columns[~joined].mean(axis=0)
        dispersion = centred[~joined].T @ centred[~joined] / len(survey)
        return centred @ np.linalg.inv(np.linalg.cholesky(dispersion)).T

    def covariance(rows):
        return len(survey) * np.cov(rows[~joined].T) + len(PANEL) * np.cov(rows[joined].T, ddof=0)

    # With equal weights, both samples' weights are one less the chance of being a panel row.
    v, z = np.column_stack([np.ones(len(y)), x, y]), white(y[:, None]) * white(x)
    share = sm.Logit(joined * 1.0, v).fit(disp=0, tol=1e-12).predict()
    w, slope = 1 - share, share * (1 - share)
    start = (w * y) @ groups / (w @ groups)
    u, terms = groups * (y[:, None] - start), np.hstack([v, z])
    rows = np.hstack([u * w[:, None], terms * (joined - share)[:, None]])
    jacobian = np.zeros((rows.shape[1],) * 2)
    jacobian[:4, :4] = np.diag(w @ groups)
    jacobian[:, 4:] = (np.hstack([u, terms]).T * slope) @ terms
    first = slice(0, 4 + v.shape[1])
    last = slice(first.stop, None)
    influence = (rows[:, first] @ np.linalg.inv(jacobian[first, first]).T)[:, :4]
    step = (rows @ np.linalg.inv(jacobian).T)[:, last]
    joint = covariance(np.hstack([influence, step]))
    delta, v0, c, s = step.sum(axis=0), joint[:4, :4], joint[:4, 4:], joint[4:, 4:]
    b = -np.linalg.solve(jacobian[first, first], jacobian[first, last])[:4]

    # δ is N(0, t² s), and the share kept, 1 / (1 + t²), is uniform. The estimates depend on
    # b δ alone. At even odds, the rest of δ has a share of its own.
    kept = (np.arange(4000) + 0.5) / 4000
    moved = (b @ delta)[1:]
    own = moved @ np.linalg.solve((b @ s @ b.T)[1:, 1:], moved)
    others = np.sqrt(kept) * np.exp(-kept * (delta @ np.linalg.solve(s, delta) - own) / 2)
    weights = kept**1.5 * np.exp(-kept * own / 2) * (others + others.mean())
    means = start + np.outer(1 - kept, b @ delta)
    variances = np.diag(v0) + np.outer(1 - kept, np.diag(b @ s @ b.T + 2 * b @ c.T))
    mean = np.average(means, axis=0, weights=weights)
    variance = np.average(variances + (means - mean) ** 2, axis=0, weights=weights)

    result = dfs.svyby("~ y", "~ g", build_unlinked_design(survey, PANEL))
    # The package solves for the mean again where these steps move it along a line.
    assert_close(result.params, mean, atol=0.02 * np.sqrt(variance).min())
    assert_close(result.bse, np.sqrt(variance), rtol=0.02)
    assert abs(mean - start).max() > 0.3 * np.sqrt(variance).min()


def test_eff_shrink_second_outcome_leaves_first_unchanged():
    design = build_unlinked_design(SURVEY, PANEL, inclusion="~ x + g + log(y)")
    together = dfs.svyby("~ z + k + y", "~ g", design)
    for outcome in "zy":
        build_nonprob_design = dfs.svyby(f"~ {outcome}", "~ g", design)
        assert_close(together.params.xs(outcome, level=1), build_nonprob_design.params)
        assert_close(together.bse.xs(outcome, level=1), build_nonprob_design.bse)
    shares = together.params.unstack().filter(like="k[")
    assert_close(shares.sum(axis=1), 1)
    assert together.cov_params().loc[("a", "z"), ("a", "y")] > 0


def test_eff_shrink_large_heterogeneity_approaches_reference():
    design = build_unlinked_design(SURVEY, PANEL.assign(y=PANEL["y"] + 3 * (PANEL["g"] == "a")))
    ours, plain = (dfs.svyby("~ y", "~ g", design, method=m) for m in (None, "P"))
    assert (abs(ours.params - plain.params) < 0.5 * plain.bse).all()
    assert (ours.bse > 0.85 * plain.bse).all()


def test_eff_shrink_omitted_interaction_intervals_cover():
    truth, draws = POPULATION.groupby("g")["y"].mean(), 80
    covered, ours, plain = [], [], []
    for seed in range(draws):
        design = build_unlinked_design(*draw_unlinked_samples(seed, extra=0.25))
        result = dfs.svyby("~ y", "~ g", design)
        low, high = result.conf_int().to_numpy().T
        covered.append(((low < truth) & (truth < high)).mean())
        ours.append(result.params - truth)
        plain.append(dfs.svyby("~ y", "~ g", design, method="P").params - truth)
    assert np.mean(covered) > 0.95 - 3.5 * np.sqrt(0.05 * 0.95 / draws)
    assert np.mean(np.square(ours)) < np.mean(np.square(plain))


def firms(seed, size=40_000):
    """Skewed turnover, a survey that takes all the largest firms, and a register that leans on
    turnover within each size class. Returns the population and the design."""
    rng = np.random.default_rng(seed)
    staff, luck = np.exp(rng.normal(1.6, 1.4, size)), rng.normal(size=size)
    table = pd.DataFrame(
        {"y": staff * np.exp(0.6 * luck), "trade": rng.choice(list("abcdefgh"), size)}
    )
    table["h"] = np.digitize(staff, [10, 50, 250]).astype(str)
    table["N"] = table.groupby("h")["y"].transform("size")
    survey = table.groupby("h").head(400)
    survey = survey.assign(w=survey["N"] / survey.groupby("h")["y"].transform("size"))
    register = table[rng.random(size) < 0.03 * np.minimum(table["y"], 1000) ** 0.45]
    arguments = {"strata": "h", "fpc": "N", "inclusion": "~ h + trade"}
    return table, build_unlinked_design(survey, register.drop(columns="N"), **arguments)


def test_eff_shrink_bias_in_low_variance_group_is_detected():
    errors = []
    for seed in range(10):
        table, design = firms(seed)
        result = dfs.svyby("~ y", "~ h", design)
        errors.append(((result.params - table.groupby("h")["y"].mean()) / result.bse)["0"])
    # An estimate may move by one standard error of the reference.
    assert abs(np.mean(errors)) < 1 + 3 / np.sqrt(len(errors))


def test_eff_shrink_take_all_stratum_is_exact():
    table, design = firms(0)
    result = dfs.svyby("~ y", "~ h", design, dfs.svytotal)
    assert_close(result.params["3"], table["y"][table["h"] == "3"].sum())
    assert result.bse["3"] < 1e-9 * result.params["3"]
    assert "rows_not_pooled" not in [finding.code for finding in result.findings]


def test_eff_shrink_domain_without_members_equals_reference():
    design = build_unlinked_design(SURVEY, PANEL[PANEL["g"] != "d"], inclusion="~ x")
    ours, plain = (dfs.svyby("~ y", "~ g", design, method=m) for m in (None, "P"))
    assert_close([ours.params["d"], ours.bse["d"]], [plain.params["d"], plain.bse["d"]])


@pytest.mark.parametrize("rows", [1, 2, 5])
@pytest.mark.filterwarnings("ignore::dfsurvey.DFSurveyWarning")
def test_eff_shrink_tiny_nonprob_sample_stays_near_reference(rows):
    design = build_unlinked_design(SURVEY, PANEL[:rows])
    ours, plain = (dfs.svyby("~ y", "~ g", design, method=m) for m in (None, "P"))
    assert (abs(ours.params - plain.params) < 0.3 * plain.bse).all()
    assert_close(ours.bse, plain.bse, rtol=0.05)


def test_eff_shrink_event_absent_from_members_equals_reference():
    design = build_unlinked_design(SURVEY.assign(e=SURVEY["y"] > 11), PANEL.assign(e=False))
    ours, plain = (dfs.svyby("~ e", "~ g", design, method=m) for m in (None, "P"))
    assert (abs(ours.params - plain.params) < plain.bse).all()


def test_eff_shrink_summary_states_assumption_and_heterogeneity():
    result = dfs.svyby("~ y", "~ g", build_unlinked_design(SURVEY, PANEL))
    assert "differs between groups by about" in " ".join(result.describe_methods().split())
    text = " ".join(str(result.summary()).split())
    for phrase in ["Eff-shrink", "hold for each estimate"]:
        assert phrase in text


def test_eff_shrink_formula_covariates_need_no_frame():
    bare = build_unlinked_design(SURVEY, PANEL, inclusion=None)
    assert_close(
        stack_estimates(dfs.svyby("y ~ x + g", "~ k", bare)),
        stack_estimates(dfs.svyby("~ y", "~ k", build_unlinked_design(SURVEY, PANEL))),
    )
    with raises_error("method_not_applicable", mentions=["'x'", "'g'", "'z'", "'k'"]):
        dfs.svymean("~ y", bare)


def test_eff_shrink_nonprob_only_level_has_zero_count():
    design = build_unlinked_design(SURVEY[SURVEY["k"] != "lo"], PANEL)
    assert (dfs.svytable("~ g + k", design)["lo"] == 0).all()


def test_eff_shrink_subset_survival_curve_pools_subset_rows():
    curve = dfs.svykm(
        "Surv(y, z > 4) ~ 1", build_unlinked_design(SURVEY, PANEL).subset("g == 'a'"), times=[10]
    )
    assert "rows_not_pooled" not in [finding.code for finding in curve.findings]


def test_eff_shrink_total_percentages_match_pooled_table():
    design = build_unlinked_design(SURVEY, PANEL).subset("x > -1")
    counts = dfs.svytable("~ g + k", design).to_numpy().ravel()
    shares = dfs.svycrosstab("~ g + k", design, percent="total").estimates.params
    assert_close(shares, counts / counts.sum(), rtol=1e-6)
