"""Analyses of a design that was standardised, or adjusted after a subset was taken."""

import warnings

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error, warns_finding

import dfsurvey as dfs

RNG = np.random.default_rng(5)
ROWS = pd.DataFrame({"age": RNG.integers(1, 4, 240), "x": RNG.normal(size=240), "w": 20.0})
ROWS = ROWS.assign(sex=["f", "m"] * 120, id=range(240), psu=np.arange(240) // 20)
ROWS["income"] = np.exp(0.5 * ROWS.age + 0.2 * ROWS.x + 0.3 * RNG.normal(size=240))
ROWS["y"] = ROWS.income.mask((ROWS.age == 3) & (ROWS.id % 5 < 3))
DESIGN = dfs.svydesign(data=ROWS, weights="w", ids="psu")
SHARES = {1: 0.2, 2: 0.3, 3: 0.5}


def build_linked_design():
    survey, panel = ROWS.iloc[::2].assign(w=2.0), ROWS[ROWS.id % 3 == 0].drop(columns="w")
    return dfs.DualFrameDesign.from_samples(survey, panel, on="id", weights="w")


@pytest.mark.parametrize("design", [DESIGN, dfs.as_svrepdesign(DESIGN)])
@pytest.mark.parametrize(
    ("function", "formula"), [(dfs.svymean, "~ y"), (dfs.svytotal, "~ y"), (dfs.svyglm, "x ~ y")]
)
def test_na_rm_after_svystandardize_equals_excluding_missing(design, function, formula):
    actual = function(formula, dfs.svystandardize(design, "~ age", "~ sex", SHARES), na_rm=True)
    expected = function(formula, dfs.svystandardize(design, "~ age", "~ sex", SHARES, "~ y"))
    assert_close([actual.params, actual.bse], [expected.params, expected.bse])


def test_na_rm_after_svystandardize_of_linked_samples_keeps_shares():
    design = dfs.svystandardize(build_linked_design(), "~ age", population=SHARES)
    result = dfs.svymean("~ I(age + 0 * y)", design, "Eff-sub", na_rm=True)
    assert_close(result.params, sum(age * share for age, share in SHARES.items()))


def test_subset_of_complete_rows_after_svystandardize_equals_excluding_missing():
    design = dfs.svystandardize(DESIGN, "~ age", population=SHARES).subset("!is.na(y)")
    actual = dfs.svymean("~ y", design)
    expected = dfs.svymean("~ y", dfs.svystandardize(DESIGN, "~ age", "~ 1", SHARES, "~ y"))
    assert_close([actual.params, actual.bse], [expected.params, expected.bse])


def test_adjusting_one_psu_of_replicate_design_matches_totals():
    subset = dfs.as_svrepdesign(DESIGN).subset("psu == 0")
    assert_close(dfs.weights(dfs.adjust_nonresponse(subset, "x > 0")).sum(), 400)
    with warns_finding("replicates_unadjusted"):
        design = dfs.postStratify(subset, "~ sex", {"f": 300, "m": 200})
    assert set(dfs.weights(design, "analysis").sum().round(6)) == {0, 500}


def test_na_rm_that_empties_standard_category_warns():
    design = dfs.svydesign(data=ROWS.assign(y=ROWS.y.mask(ROWS.age == 3)), weights="w")
    with warns_finding("empty_cells"):
        dfs.svymean("~ y", dfs.svystandardize(design, "~ age", population=SHARES), na_rm=True)


def test_svyarpr_of_adjusted_subset_requires_domain_line():
    subset = DESIGN.subset("age == 1")
    trimmed = dfs.trimWeights(subset, upper=1e6)
    for design in (trimmed, dfs.postStratify(subset, "~ sex", {"f": 800, "m": 800})):
        with raises_error("unsupported_design", mentions=["age == 1", 'line="domain"']):
            dfs.svyarpr("~ income", design)
    actual, expected = (dfs.svyarpr("~ income", item, line="domain") for item in (trimmed, subset))
    assert_close(actual.params, expected.params)


def test_svyarpr_of_subset_calibrated_to_population_uses_its_line():
    design = dfs.postStratify(DESIGN.subset("id < 160"), "~ sex", {"f": 2400, "m": 2400})
    expected = dfs.svyarpr("~ income", dfs.svydesign(data=ROWS.iloc[:160], weights="w"))
    assert_close(dfs.svyarpr("~ income", design).params, expected.params)


def test_plan_of_standardized_design_reproduces_pilot_standard_error():
    design = dfs.svystandardize(build_linked_design(), "~ age", population=SHARES)
    plan = dfs.plan("~ income", design, cost_prob=10, cost_nonprob=1, budget=1500)
    assert_close(plan.se_at(120, 80), dfs.svymean("~ income", design).bse.iloc[0])


def test_grouped_svyglm_emits_no_warning():
    with warnings.catch_warnings(action="error"):
        dfs.svyby("income ~ x", "~ sex", DESIGN, dfs.svyglm)
