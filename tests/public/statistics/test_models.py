"""Variances, rank tests, and ordinal, multinomial and survival models, on combined samples."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error, warns_finding
from scipy import optimize, stats

import dfsurvey as dfs

SURVIVAL_RESPONSE = "Surv(time, status)"
FORMULAS = {
    dfs.svyvar: "~ y + time",
    dfs.svyolr: "band ~ x + sex",
    dfs.svymultinom: "band ~ x",
    dfs.svycoxph: f"{SURVIVAL_RESPONSE} ~ x + sex",
    dfs.svykm: f"{SURVIVAL_RESPONSE} ~ sex",
}
parametrize_function = pytest.mark.parametrize(
    "function", FORMULAS, ids=lambda function: function.__name__
)


@pytest.fixture(scope="module")
def people():
    rng, size = np.random.default_rng(0), 2000
    x = rng.normal(size=size)
    is_male = rng.random(size) < 0.5
    y = x + is_male + rng.logistic(size=size)
    lifetime = rng.exponential(np.exp(-0.5 * x - 0.3 * is_male))
    p = np.where(is_male, 0.1, 0.2)
    censoring_time = rng.uniform(0, 3, size)
    return pd.DataFrame(
        {
            "x": x, "y": y, "sex": np.where(is_male, "m", "f"),
            "area": rng.choice(["a", "b"], size), "band": np.searchsorted([-0.5, 1.5], y),
            "time": np.minimum(lifetime, censoring_time).round(2),
            "status": 1 * (lifetime < censoring_time), "p": p, "drawn": rng.random(size) < p,
            "joined": rng.random(size) < 1 / (1 + np.exp(1 - 0.3 * y)),
        }
    )  # fmt: skip


def build_dual_design(rows, **arguments):
    return dfs.DualFrameDesign(rows, in_prob="drawn", in_nonprob="joined", probs="p", **arguments)


def build_survey_design(rows, weights="~1"):
    return dfs.svydesign(rows, weights=weights)


def run_function(function, design, method=None, **options):
    options |= {"times": [0.2, 0.6]} if function is dfs.svykm else {}
    return function(FORMULAS[function], design, method, **options)


@parametrize_function
def test_model_with_complete_nonprob_sample_equals_census(function, people):
    actual = run_function(function, build_dual_design(people.assign(joined=True), augment="~ x"))
    assert_close(
        actual.params, run_function(function, build_survey_design(people)).params, rtol=1e-7
    )
    assert_close(actual.bse, 0, atol=1e-9)


@pytest.mark.parametrize("method", ["P-AUG", "Eff-sub", "Eff-sieve"])
def test_svyvar_of_frame_variable_is_exact(method, people):
    design = build_dual_design(people, augment="~ x + sex", inclusion="~ y")
    actual = dfs.svyvar("~ y + x + exp(x)", design, method).params
    assert_close(actual[1:], [people["x"].var(), np.exp(people["x"]).var()], 1e-3)


def test_svyvar_on_dual_design_adds_variance_of_mean(people):
    design = build_dual_design(people)
    options = {"augment": "~0"}
    means = dfs.svymean("~ y + I(y^2)", design, **options)
    size = dfs.svytotal("~ I(0 * y + 1)", design, **options).params.iloc[0]
    expected = means.params.iloc[1] - means.params.iloc[0] ** 2 + means.bse.iloc[0] ** 2
    actual = dfs.svyvar("~ y", design, **options).params["y"]
    assert actual == pytest.approx(expected * size / (size - 1))


@pytest.mark.parametrize("function", list(FORMULAS)[1:])
def test_model_under_eff_sub_equals_weighted_union(function, people):
    union = people[people["drawn"] | people["joined"]]
    union = union.assign(w=np.where(union["joined"], 1, 1 / union["p"]))
    actual = run_function(function, build_dual_design(people), augment="~0")
    assert_close(
        actual.params, run_function(function, build_survey_design(union, "w")).params, rtol=1e-7
    )


@parametrize_function
def test_model_with_overlap_flag_equals_linked_design(function, people):
    flagged = dfs.DualFrameDesign.from_samples(
        people[people["drawn"]], people[people["joined"]], overlap="joined", probs="p"
    )
    actual, linked = (
        run_function(function, design, augment="~0")
        for design in (flagged, build_dual_design(people))
    )
    assert_close(actual.params, linked.params, rtol=1e-7)
    assert_close(actual.bse, linked.bse, rtol=1e-6)


@parametrize_function
@pytest.mark.parametrize("method", ["P-AUG", "Eff-sieve", "Eff-adaptive", "Eff-shrink"])
def test_model_under_each_method_is_close_to_census(function, method, people):
    design = build_dual_design(people, augment="~ x + sex", inclusion="~ y")
    actual = pickle.loads(pickle.dumps(run_function(function, design, method)))
    # Sampling error exceeds four standard errors once in 15,000 estimates.
    assert (
        abs(actual.params - run_function(function, build_survey_design(people)).params)
        < 4 * actual.bse
    ).all()
    assert method in actual.summary().as_text()


@parametrize_function
@pytest.mark.parametrize("method", ["P", "Eff-sub"])
def test_model_by_group_equals_subset(function, method, people):
    design = build_dual_design(people)
    times = {"times": [0.2, 0.6]} if function is dfs.svykm else {}
    by = dfs.svyby(FORMULAS[function], "~ area", design, function, method, augment="~0", **times)
    expected = run_function(function, design.subset("area == 'b'"), method, augment="~0")
    assert_close(by.params["b"], expected.params)
    assert_close(by.bse["b"], expected.bse)


@parametrize_function
def test_model_on_unlinked_samples_is_close_to_census(function, people):
    survey = people[people["drawn"]].assign(w=lambda rows: 1 / rows["p"])
    design = dfs.DualFrameDesign.from_samples(
        survey, people[people["joined"]], weights="w", inclusion="~ x + sex"
    )
    actual = run_function(function, design)
    assert actual.method == "Eff-shrink"
    assert (
        abs(actual.params - run_function(function, build_survey_design(people)).params)
        < 4 * actual.bse
    ).all()


@pytest.mark.parametrize("by", [False, True])
def test_svycoxph_with_biased_nonprob_sample_stays_close_to_p(by):
    """With a large bias Eff-shrink reduces to P, but only if its terms span the score."""
    rng, size = np.random.default_rng(0), 40_000
    g, x = rng.integers(4, size=size), rng.normal(size=size)
    lifetime = rng.weibull(np.array([1, 0.6, 3, 1.5])[g]) * np.array([1, 0.4, 1, 2.5])[g]
    rows = pd.DataFrame(
        {"g": g.astype(str), "x": x, "time": lifetime.clip(max=3), "status": lifetime < 3}
    )
    rows["half"] = rng.random(size) < 0.5
    joined = rng.random(size) < np.where(lifetime < 0.3, 0.9, 0.2)
    design = dfs.DualFrameDesign.from_samples(rows[::2], rows[joined], weights="~1")
    fit = partial(dfs.svyby, by="~ half", statistic=dfs.svycoxph) if by else dfs.svycoxph
    shrunk, reference = (
        fit(f"{SURVIVAL_RESPONSE} ~ g + x", design=design, method=m) for m in ("Eff-shrink", "P")
    )
    assert (abs(shrunk.params - reference.params) < reference.bse / 2).all()


@parametrize_function
def test_model_under_mass_imputation_raises(function, people):
    with raises_error("method_not_applicable", mentions="MI"):
        run_function(function, build_dual_design(people, augment="~ x + sex"), "MI")


@pytest.mark.parametrize(("function", "sign"), [(dfs.svyolr, [1, -1]), (dfs.svymultinom, [1, 1])])
def test_categorical_model_with_two_levels_equals_logistic_regression(function, sign, people):
    design = build_dual_design(people, inclusion="~ y")
    options = {"method": "Eff-sieve", "augment": "~0"}
    actual = function("status ~ x", design, **options)
    logistic = dfs.svyglm("status ~ x", design, family="binomial", **options)
    order = [1, 0] if function is dfs.svyolr else [0, 1]
    assert_close(actual.params * sign, logistic.params.iloc[order])
    assert_close(actual.bse, logistic.bse.iloc[order])
    assert_close(actual.aic, logistic.aic)
    newdata = {"x": [-1, 2]}
    assert_close(actual.predict(newdata)[1], logistic.predict(newdata))


def test_svyolr_with_cauchit_link_maximizes_likelihood(people):
    def compute_loss(theta):
        limits = np.r_[-np.inf, theta[1:], np.inf][people["band"].to_numpy()[:, None] + [0, 1]]
        return -np.log(
            np.diff(stats.cauchy.cdf(limits - theta[0] * people[["x"]].to_numpy()))
        ).mean()

    expected = optimize.minimize(compute_loss, [1, -1, 1], tol=1e-10).x
    actual = dfs.svyolr("band ~ x", build_survey_design(people), "cauchit")
    assert_close(actual.params, expected, atol=1e-5)


def test_svykm_without_censoring_equals_proportion(people):
    design = build_dual_design(people, inclusion="~ y")
    for method in ("P", "Eff-sieve"):
        curve = dfs.svykm("Surv(time) ~ 1", design, method, augment="~0").at(0.3)
        share = dfs.svymean("~ I(1 * (time > 0.3))", design, method, augment="~0")
        assert_close([curve.params, curve.bse], [share.params, share.bse])


def test_svykm_at_after_pickling_raises(people):
    curves = pickle.loads(pickle.dumps(run_function(dfs.svykm, build_dual_design(people))))
    with raises_error("not_available", mentions="`times`"):
        curves.at(1)


def test_survival_result_text_names_the_model(people):
    hazards, curves = (
        run_function(function, build_dual_design(people)) for function in (dfs.svycoxph, dfs.svykm)
    )
    assert "hazard ratio" in hazards.summary(exponentiate=True).as_text()
    assert "proportional hazards" in hazards.describe_methods()
    assert "product-limit" in curves.describe_methods()


def test_svykm_outside_event_times_has_no_positive_standard_error():
    rows = pd.DataFrame({"time": [1, 2, 3, 4] * 2, "status": [1, 0, 1, 1, 1, 1, 0, 0]})
    curves = dfs.svykm(
        f"{SURVIVAL_RESPONSE} ~ g", build_survey_design(rows.assign(g=list("aaaabbbb")))
    )
    with warns_finding("beyond_follow_up"):
        actual = curves.at([0, 3, 9])
    assert_close(actual.params, [1, 3 / 8, 0, 1, 0.5, np.nan], expect_nan=True)
    assert (actual.bse > 0).tolist() == [False, True, False] * 2
    assert actual.conf_int().max(axis=None) == 1
    pytest.importorskip("matplotlib").use("Agg")
    assert [line.get_ydata()[-1] for line in curves.plot().lines] == pytest.approx([0, 0.5])


def test_svyranktest_wilcoxon_estimate_equals_probability_minus_half(people):
    men, women = (people.loc[people["sex"] == sex, "band"] for sex in "mf")
    probability = stats.mannwhitneyu(men, women).statistic / (len(men) * len(women))
    test = dfs.svyranktest("band ~ sex", build_dual_design(people.assign(joined=True)))
    assert test.estimate == pytest.approx(probability - 0.5)
    assert test.params.index[0].endswith("(m - f)")


@pytest.mark.parametrize(
    ("function", "left"),
    [
        (dfs.svyglm, "y"),
        (dfs.svyolr, "band"),
        (dfs.svymultinom, "band"),
        (dfs.svycoxph, SURVIVAL_RESPONSE),
    ],
)
def test_anova_with_null_term_agrees_with_wald_test(function, left, people):
    design = build_dual_design(people, augment="~ x")
    for method, name in (("P", "likelihood-ratio"), ("Eff-sub", "Wald")):
        small, large = (
            function(f"{left} ~ {right}", design, method) for right in ("x", "area + x")
        )
        test, wald = dfs.anova(large, small), dfs.regTermTest(large, "area")
        assert test.name.endswith(f"{name} test for area")
        assert test.df == wald.df
        assert test.pvalue == pytest.approx(wald.pvalue, abs=0.05)


@pytest.mark.parametrize(
    ("other", "options", "mentions"),
    [
        ("y ~ sex + area", {}, "`aic`"),
        ("y ~ I(2 * x + 1)", {}, "same fits"),
        ("time ~ x + sex", {}, "same response"),
        ("y ~ x + incomplete", {"na_rm": True}, "na_rm"),
        ("y ~ x + sex + offset(time)", {}, "offsets"),
        ("y ~ x + sex", {"method": "P"}, "`method`"),
    ],
)
def test_anova_with_incomparable_models_raises(other, options, mentions, people):
    design = build_dual_design(people.assign(incomplete=people["time"].mask(people.index % 9 == 0)))
    with raises_error("incompatible_results", mentions=mentions):
        dfs.anova(dfs.svyglm("y ~ x", design), dfs.svyglm(other, design, **options))


@pytest.mark.parametrize(
    ("function", "formula", "code", "mentions"),
    [
        (dfs.svyolr, "band ~ I(band > 0)", "no_convergence", ()),
        (dfs.svymultinom, "band ~ I(band == 2 & x > 0)", "no_convergence", ()),
        (dfs.svycoxph, f"{SURVIVAL_RESPONSE} ~ I(status == 0 & x > 0)", "no_convergence", ()),
        (dfs.svyolr, "y ~ x", "wrong_level_count", "'y'"),
        (dfs.svymultinom, "band ~ offset(x)", "wrong_formula_shape", "offset"),
        (dfs.svycoxph, "time ~ x", "wrong_formula_shape", ["time ~ x", "Surv()"]),
        (dfs.svycoxph, "Surv(time, band) ~ x", "value_out_of_range", "'band'"),
        (dfs.svycoxph, "Surv(time, time > 99) ~ x", "insufficient_data", ()),
        (dfs.svycoxph, f"{SURVIVAL_RESPONSE} ~ strata(sex)", "wrong_formula_shape", "svykm"),
        (dfs.svykm, "Surv(x, status) ~ 1", "value_out_of_range", "'x'"),
        (dfs.svykm, "Surv(time, time, status) ~ 1", "value_out_of_range", "'time'"),
        (dfs.svylogrank, f"{SURVIVAL_RESPONSE} ~ sex + area", "wrong_formula_shape", "sex + area"),
        (dfs.svyranktest, "y ~ I(x > 99)", "wrong_level_count", ()),
        (dfs.svyglm, f"{SURVIVAL_RESPONSE} ~ x", "invalid_function_call", "svycoxph"),
        (dfs.svyvar, "~ sex", "wrong_column_type", "'sex'"),
    ],
)
def test_model_with_invalid_formula_raises(function, formula, code, mentions, people):
    with raises_error(code, mentions=mentions):
        function(formula, build_dual_design(people))


def test_svycoxph_with_equivalent_surv_calls_gives_same_estimates(people):
    design = build_survey_design(people)
    expected = dfs.svycoxph(f"{SURVIVAL_RESPONSE} ~ x", design).params
    for left in ("time, status + 1", "event=status == 1, time=time", "0 * time - 1, time, status"):
        assert_close(dfs.svycoxph(f"Surv({left}) ~ x", design).params, expected)


def test_svycoxph_term_constant_within_strata_is_aliased(people):
    with warns_finding("aliased"):
        fit = dfs.svycoxph(
            f"{SURVIVAL_RESPONSE} ~ sex + x + strata(sex)", build_dual_design(people)
        )
    expected = dfs.svycoxph(f"{SURVIVAL_RESPONSE} ~ x + strata(sex)", build_dual_design(people))
    assert_close(fit.params, [np.nan, *expected.params], expect_nan=True)
    assert fit.aic == pytest.approx(expected.aic)


@pytest.mark.parametrize(
    ("function", "undefined_names"), [(dfs.svyolr, ["1|2"]), (dfs.svymultinom, ["2:x"])]
)
def test_categorical_model_in_domain_without_level_gives_nan(function, undefined_names, people):
    rows = people.assign(band=people["band"].mask(people["area"] == "b", 1 * (people["y"] > 0)))
    with warns_finding("absent_level"):
        by = dfs.svyby("band ~ x", "~ area", build_dual_design(rows), function, augment="~0")
    expected = function("band ~ x", build_dual_design(rows).subset("area == 'b'"), augment="~0")
    assert by.params["b"][undefined_names].isna().all()
    assert_close(by.params["b"].dropna(), expected.params)


def test_survival_with_only_nonprob_events_has_nan_standard_errors(people):
    design = build_dual_design(people.assign(status=people["status"] * people["joined"]))
    for function in (dfs.svycoxph, dfs.svykm):
        with warns_finding("varies_in_nonprob_only"):
            assert run_function(function, design).bse.isna().all()


def test_model_with_negative_weights_solves_or_reports_failure(people):
    rows = people.head(200)
    totals = pd.Series({"(Intercept)": 200, "x": 200 * (rows["x"].mean() + 0.7)})
    design = dfs.calibrate(dfs.svydesign(rows, weights="I(0 * x + 1.01)"), "~ x", totals)
    weights = dfs.weights(design)
    assert weights.min() < 0
    probabilities = dfs.svymultinom("band ~ x", design).predict(rows)
    errors = pd.get_dummies(rows["band"]) - probabilities
    assert_close((weights * rows["x"]) @ errors, 0, atol=1e-7)
    # The rows with a low x have the negative weights, and the longest times.
    with raises_error("no_convergence", error_class=dfs.ConvergenceError):
        dfs.svycoxph("Surv(5 - x) ~ y", design)
    assert np.isfinite(dfs.svycoxph("Surv(5 - x, x > 0.5) ~ y", design).bse).all()
    with warns_finding("negative_survivors"):
        curve = dfs.svykm("Surv(5 - x) ~ 1", design, times=[4, 6.5])
    assert curve.params.isna().tolist() == [False, True]
