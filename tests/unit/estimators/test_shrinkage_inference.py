"""Eff-shrink's limited correction, and its intervals and tests for each estimate."""

import pickle

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close
from scipy import integrate, optimize, stats
from unlinked_pairs import TOTALS, build_unlinked_design, draw_unlinked_samples

import dfsurvey as dfs
from dfsurvey.analysis.fab import PoolingPrior
from dfsurvey.estimators.shrinkage_posterior import project_to_box
from dfsurvey.variance.covariance import Covariance

SURVEY, PANEL = draw_unlinked_samples(extra=0.3)
DESIGNS = {
    "rows": build_unlinked_design(SURVEY, PANEL),
    "clusters": build_unlinked_design(SURVEY, PANEL, ids="psu"),
    "replicates": dfs.as_svrepdesign(build_unlinked_design(SURVEY, PANEL, ids="psu")),
}
ANALYSES = {
    "means": lambda d, m: dfs.svyby("~ y", "~ g + k", d, method=m),
    "shares": lambda d, m: dfs.svyby("~ k", "~ g", d, method=m),
    "totals": lambda d, m: dfs.svyby("~ y", "~ g + k", d, dfs.svytotal, m),
    "ratios": lambda d, m: dfs.svyby("~ y", "~ g", d, dfs.svyratio, m, denominator="~ z"),
    "proportions": lambda d, m: dfs.svyby("~ I(y > 11)", "~ g", d, dfs.svyciprop, m),
    "quantiles": lambda d, m: dfs.svyby("~ y", "~ g", d, dfs.svyquantile, m, quantiles=[0.3, 0.5]),
    "variances": lambda d, m: dfs.svyby("~ y", "~ g", d, dfs.svyvar, m),
    "logistic": lambda d, m: dfs.svyglm("I(y > 10) ~ x + g", d, m, family="binomial"),
    "ordinal": lambda d, m: dfs.svyolr("k ~ x + g", d, m),
    "cox": lambda d, m: dfs.svycoxph("Surv(y, z > 4) ~ x + g", d, m),
    "survival": lambda d, m: dfs.svykm("Surv(y, z > 4) ~ g", d, m, times=[10, 11]),
    "effects": lambda d, m: dfs.svyglm("I(y > 10) ~ x + g", d, m, family="binomial").get_margeff(),
}


def draw_biased_groups(rng, group_count=20, outlier_bias=0.6):
    """A survey of 50 a group and a panel of 250, whose group 0 has a bias of its own."""
    survey = pd.DataFrame({"group": rng.integers(0, group_count, 50 * group_count), "w": 1.0})
    panel = pd.DataFrame({"group": rng.integers(0, group_count, 250 * group_count)})
    survey["y"] = rng.normal(size=len(survey))
    panel["y"] = rng.normal(size=len(panel)) + 0.2 + outlier_bias * (panel["group"] == 0)
    return build_unlinked_design(survey, panel, inclusion="~ factor(group)")


def test_interval_covers_group_with_its_own_panel_bias():
    rng, draw_count, covered, errors = np.random.default_rng(0), 60, [], []
    for _ in range(draw_count):
        design = draw_biased_groups(rng)
        pooled, plain = (dfs.svyby("~ y", "~ group", design, method=m) for m in (None, "P"))
        lower, upper = pooled.conf_int().iloc[0]
        covered.append(lower <= 0 <= upper)
        errors.append([pooled.params, plain.params])
    pooled_rmse, plain_rmse = np.sqrt(np.mean(np.square(errors), axis=0))
    assert np.mean(covered) > 0.95 - 3 * np.sqrt(0.05 * 0.95 / draw_count)
    assert pooled_rmse[0] < 1.6 * plain_rmse[0]
    assert pooled_rmse[1:].mean() < 0.75 * plain_rmse[1:].mean()


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("analysis", ANALYSES)
def test_estimates_stay_within_one_reference_standard_error(analysis, design):
    pooled, plain = (ANALYSES[analysis](DESIGNS[design], method) for method in (None, "P"))
    assert pooled.method == "Eff-shrink"
    moves = (pooled.params - plain.params).abs() / plain.bse
    assert moves.notna().all() and 0.05 < moves.max() <= 1 + 1e-6
    assert (pooled.bse <= np.sqrt(2) * plain.bse * (1 + 1e-6)).all()
    # Whatever the split, the interval holds the reference's 90% interval and lies in its 99.9%.
    limits, inner, outer = pooled.conf_int(), plain.conf_int(0.1), plain.conf_int(0.001)
    assert (limits[0] <= inner[0]).all() and (limits[1] >= inner[1]).all()
    assert not ((limits[0] < outer[0]) | (limits[1] > outer[1])).any()


@pytest.mark.parametrize("arguments", [{}, {"totals": TOTALS, "augment": "~ x + g"}])
def test_limited_totals_add_up_and_limited_shares_sum_to_one(arguments):
    survey, panel = (t.assign(area=np.arange(len(t)) % 12) for t in (SURVEY, PANEL))
    design = build_unlinked_design(survey, panel, **arguments)
    reference = "P-AUG" if arguments else "P"
    totals, plain = (
        dfs.svyby("~ I(z - 5)", "~ area + g", design, dfs.svytotal, m) for m in (None, reference)
    )
    assert np.isclose((totals.params - plain.params).abs(), plain.bse).any()
    assert_close(totals.params.sum(), dfs.svytotal("~ I(z - 5)", design).params.item(), rtol=1e-8)
    shares, plain = (dfs.svyby("~ k", "~ area", design, method=m) for m in (None, reference))
    assert np.isclose((shares.params - plain.params).abs(), plain.bse).any()
    assert_close(shares.params.unstack().sum(axis=1), 1, rtol=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_project_to_box_equals_general_optimizer(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(8, 5))
    point, limits = root @ rng.normal(size=5), rng.uniform(0.5, 2, 8)
    expected = optimize.minimize(
        lambda z: z @ z,
        np.zeros(5),
        constraints=optimize.LinearConstraint(root, point - limits, point + limits),
        tol=1e-12,
    )
    actual = project_to_box(point, limits, root @ root.T)
    assert_close(actual, point - root @ expected.x, atol=1e-5)


def test_tail_split_equals_formula_solved_by_scalar_root_finder():
    a, sigma, d, v, kappa, statistic, count, df = 3.0, 2.0, -1.5, 4.4, -3.6, 9.0, 6, 30
    prior = PoolingPrior(
        np.array([d]),
        Covariance.from_matrix(np.array([[v]])),
        Covariance.from_matrix(np.array([[kappa]])),
        np.ones((1, 1)),
        np.array([[statistic, count]]),
        np.zeros((0, 1)),
    )

    def integrate_moment(power):
        rest = statistic - d**2 / v
        return integrate.quad(
            lambda k: k ** (power + (count - 1) / 2) * np.exp(-k * rest / 2), 0, 1
        )[0]

    mean = a - d * sigma**2 / kappa
    variance = (v * integrate_moment(0) / integrate_moment(1) - kappa**2 / sigma**2) * (
        sigma**2 / kappa
    ) ** 2

    def compute_share(theta):
        def compute_residual(w):
            g = stats.norm.ppf(0.05 * w) - stats.norm.ppf(0.05 * (1 - w))
            return g - np.clip(2 * sigma * (theta - mean) / variance, -3, 3)

        return np.clip(optimize.brentq(compute_residual, 1e-12, 1 - 1e-12), 0.02, 0.98)

    t = stats.t(df)
    expected = [
        optimize.brentq(lambda x: a + sigma * t.ppf(0.05 * (1 - compute_share(x))) - x, -20, 20),
        optimize.brentq(lambda x: a - sigma * t.ppf(0.05 * compute_share(x)) - x, -20, 20),
    ]
    split = prior.split_tails(np.array([a]), np.array([sigma]))
    actual = split.compute_limits(
        lambda alpha: a + np.outer(sigma * t.isf(alpha / 2), [-1, 1]), 0.05
    )
    assert_close(actual[0], expected, rtol=1e-6)


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.3])
def test_pvalue_at_confidence_limit_equals_alpha(alpha):
    means = dfs.svyby("~ y", "~ g", DESIGNS["rows"])
    for limit in dfs.svycontrast(means, "a - b").conf_int(alpha).iloc[0]:
        shifted = dfs.svycontrast(means, lambda p, limit=limit: p["a"] - p["b"] - limit)
        assert_close(shifted.pvalues, alpha, rtol=1e-5)


def test_prediction_contrast_t_test_and_pickle_agree_on_interval():
    design = DESIGNS["rows"].subset("g %in% c('a', 'b')")
    fit = pickle.loads(pickle.dumps(dfs.svyglm("y ~ g", design)))
    prediction = fit.get_prediction({"g": ["b"]})[["conf_low", "conf_high"]]
    assert_close(prediction, dfs.confint(dfs.svycontrast(fit, [1, 1]), df=fit.df), rtol=1e-9)
    test = dfs.svyttest("y ~ g", design)
    assert_close(test.conf_int(), fit.conf_int().iloc[[1]], rtol=1e-9)
    assert_close(test.pvalue, fit.pvalues.iloc[1], rtol=1e-9)


def test_change_between_waves_covers_group_whose_panel_bias_changed():
    rng, draw_count, covered, widths = np.random.default_rng(1), 40, [], []
    for _ in range(draw_count):
        waves = [draw_biased_groups(rng, 10, bias) for bias in (0, 0.6)]
        pooled, plain = (
            dfs.svychange(*(dfs.svyby("~ y", "~ group", wave, method=m) for wave in waves))
            for m in (None, "P")
        )
        covered.append(pooled.pvalues.iloc[0] > 0.05)
        widths.append([np.ptp(each.conf_int().to_numpy(), axis=1)[1:] for each in (pooled, plain)])
    assert np.mean(covered) > 0.95 - 3 * np.sqrt(0.05 * 0.95 / draw_count)
    assert np.divide(*np.mean(widths, axis=(0, 2))) < 0.97


JOINT_TESTS = {
    "svychisq": lambda d, m: dfs.svychisq("~ g + k", d, m),
    "svychisq Wald": lambda d, m: dfs.svychisq("~ g + k", d, m, statistic="Wald"),
    "regTermTest": lambda d, m: dfs.regTermTest(dfs.svyglm("z ~ y + g", d, m), "g"),
    "anova": lambda d, m: dfs.anova(dfs.svyglm("z ~ y", d, m), dfs.svyglm("z ~ y + g", d, m)),
    "anova ordinal": lambda d, m: dfs.anova(
        dfs.svyolr("k ~ y", d, m), dfs.svyolr("k ~ y + g", d, m)
    ),
    "test_equal": lambda d, m: dfs.svyby("~ z", "~ g", d, method=m).test_equal(),
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("test", JOINT_TESTS)
def test_joint_test_equals_reference_test(test, design):
    pooled, plain = (JOINT_TESTS[test](DESIGNS[design], method) for method in (None, "P"))
    assert 0 < plain.pvalue < 1
    assert_close([pooled.statistic, pooled.pvalue], [plain.statistic, plain.pvalue], rtol=1e-6)


def test_svychisq_ignores_level_that_only_the_panel_has():
    design = build_unlinked_design(SURVEY[SURVEY["k"] != "lo"], PANEL)
    expected = dfs.svychisq("~ g + k", design, "P").pvalue
    assert_close(dfs.svychisq("~ g + k", design).pvalue, expected, rtol=1e-6)


@pytest.mark.parametrize("percent", ["row", "total"])
def test_crosstab_intervals_contain_reference_90_percent_intervals(percent):
    pooled, plain = (
        dfs.svycrosstab("~ g + k", DESIGNS["rows"], m, percent=percent).estimates
        for m in (None, "P")
    )
    actual, inner = pooled.tidy(details=True), plain.tidy(0.1, details=True)
    assert (actual["kg_low"] <= inner["kg_low"]).all()
    assert (actual["kg_high"] >= inner["kg_high"]).all()
    equal_tailed = plain.tidy(details=True)
    assert (actual["kg_high"] - actual["kg_low"]).mean() < (
        equal_tailed["kg_high"] - equal_tailed["kg_low"]
    ).mean()


def test_event_unseen_by_survey_has_reference_estimate_and_no_interval():
    survey = SURVEY.assign(event=(SURVEY["y"] > 12) & (SURVEY["g"] != "a"))
    with pytest.warns(dfs.DFSurveyWarning):
        result = dfs.svyby(
            "~ I(1 * event)",
            "~ g",
            build_unlinked_design(survey, PANEL.assign(event=PANEL["y"] > 12)),
        )
    assert result.params["a"] == pytest.approx(0, abs=1e-12)
    assert result.conf_int().isna().all(axis=1).tolist() == [True, False, False, False]
