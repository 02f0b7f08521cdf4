"""Cases in which an estimator reduces to something that can be written down."""

import numpy as np
import pytest
import statsmodels.api as sm
from assertions import assert_close
from frames import build_linked_design, generate_sampled_frame
from scipy.special import expit

import dfsurvey as dfs

FRAME = generate_sampled_frame()
UNION = FRAME[FRAME["in_prob"] | FRAME["in_nonprob"]]


def test_eff_sub_without_augmentation_is_a_weighted_mean():
    weights = np.where(UNION["in_nonprob"], 1, 1 / UNION["p"])
    mean = np.average(UNION["y"], weights=weights)
    variance = (weights * (weights - 1)) @ (UNION["y"] - mean) ** 2 / weights.sum() ** 2
    result = dfs.svymean("y", build_linked_design(FRAME, pps="poisson"), augment="~0")
    assert result.params["y"] == pytest.approx(mean, rel=1e-12)
    assert result.bse["y"] == pytest.approx(np.sqrt(variance), rel=1e-10)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_eff_sub_without_augmentation_is_a_weighted_regression(family):
    weights = np.where(UNION["in_nonprob"], 1, 1 / UNION["p"])
    model = getattr(sm.families, family.title())()
    expected = sm.GLM(UNION["b"], sm.add_constant(UNION["x"]), model, var_weights=weights)
    result = dfs.svyglm("b ~ x", build_linked_design(FRAME), family=family, augment="~0")
    assert_close(result.params, expected.fit(tol=1e-13).params, rtol=1e-7)


def test_known_probabilities_make_phi_an_offset_logistic_regression():
    terms = sm.add_constant(UNION[["y", "x"]])
    logit = sm.Logit(UNION["in_nonprob"], terms, offset=-np.log(UNION["p"])).fit(disp=False)
    chance = expit(terms @ logit.params)
    in_union = chance + UNION["p"] - chance * UNION["p"]
    result = dfs.svymean(
        "y", build_linked_design(FRAME, frame_probs=True), "Eff-sieve", augment="~0"
    )
    assert_close(result.inclusion.params, logit.params, rtol=1e-7)
    assert result.params["y"] == pytest.approx(np.average(UNION["y"], weights=1 / in_union))


@pytest.mark.parametrize("tuning", ["auto", "primary", "linear"])
def test_eff_sub_no_members_equals_p_aug(tuning):
    design = build_linked_design(FRAME.assign(in_nonprob=False))
    sub, augmented = (
        dfs.svymean("~ y + s", design, m, tuning=tuning) for m in ("Eff-sub", "P-AUG")
    )
    assert_close(sub.params, augmented.params, rtol=1e-10)
    assert_close(sub.cov_params(), augmented.cov_params(), rtol=1e-8, atol=1e-15)


def test_eff_sub_all_members_equals_census_value():
    design = build_linked_design(FRAME.assign(in_nonprob=True))
    result = dfs.svymean("y", design)
    assert result.params["y"] == pytest.approx(FRAME["y"].mean(), rel=1e-12)
    assert result.bse["y"] == pytest.approx(0, abs=1e-12)
    slope, intercept = np.polyfit(FRAME["x"], FRAME["y"], 1)
    assert_close(dfs.svyglm("y ~ x", design).params, [intercept, slope], rtol=1e-9)


def test_the_superpopulation_adds_the_populations_own_variance_to_a_census():
    design = build_linked_design(FRAME.assign(in_nonprob=True), pps="poisson")
    result = dfs.svymean("y", design, target="superpopulation")
    assert result.bse["y"] == pytest.approx(FRAME["y"].std(ddof=0) / np.sqrt(len(FRAME)))


@pytest.mark.parametrize("method", ["P-AUG", "Eff-sub", "Eff-sieve"])
def test_frame_variable_estimate_is_nearly_exact(method):
    design = build_linked_design(FRAME.assign(copy=3 + 2 * FRAME["x"]))
    plain, result = dfs.svytotal("copy", design, "P"), dfs.svytotal("copy", design, method)
    error = result.params["copy"] - (3 + 2 * FRAME["x"]).sum()
    assert abs(error) < 1e-4 * plain.bse["copy"]
    assert result.bse["copy"] < 1e-4 * plain.bse["copy"]


@pytest.mark.parametrize("method", ["P-AUG", "Eff-sub", "Eff-sieve"])
def test_means_totals_and_intercepts_are_consistent(method):
    design = build_linked_design(FRAME)
    mean, total = dfs.svymean("~ y + s", design, method), dfs.svytotal("~ y + s", design, method)
    assert_close(total.params / len(FRAME), mean.params, rtol=1e-8)
    assert_close(total.bse / len(FRAME), mean.bse, rtol=1e-6)
    assert mean.params[["s[u]", "s[v]"]].sum() == pytest.approx(1, abs=1e-12)
    build_nonprob_design, intercept = (
        dfs.svymean("y", design, method),
        dfs.svyglm("y ~ 1", design, method),
    )
    for result in (build_nonprob_design, intercept):
        assert result.params.iloc[0] == pytest.approx(mean.params["y"], rel=1e-8)
        assert result.bse.iloc[0] == pytest.approx(mean.bse["y"], rel=1e-6)


@pytest.mark.parametrize("rare", [False, True])
def test_regression_subsample_start_reaches_same_root(rare, monkeypatch):
    frame = FRAME.assign(marked=FRAME.index.isin(FRAME.index[FRAME["in_prob"]][1:7]) & rare)
    formula = "b ~ x + marked" if rare else "b ~ x"
    expected = dfs.svyglm(formula, build_linked_design(frame), "P", family="poisson")
    monkeypatch.setattr("dfsurvey.statistics.glm_model._BLOCK_ROWS", 30)
    actual = dfs.svyglm(formula, build_linked_design(frame), "P", family="poisson")
    assert_close(actual.params, expected.params, rtol=1e-8)
    assert_close(actual.bse, expected.bse, rtol=1e-8)
