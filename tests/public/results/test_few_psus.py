"""Tests and intervals whose variance is estimated from few PSUs."""

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close
from scipy import stats

import dfsurvey as dfs

SURVIVAL = "Surv(time, event) ~ group"


def draw_design(seed, psu_count, imputation_seed=None):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "psu": np.arange(600) % psu_count,
            "group": rng.choice(list("abcde"), 600),
            "time": rng.exponential(size=600),
            "event": 1 * (rng.random(600) < 0.8),
            "x": rng.normal(size=600),
            "y": rng.normal(size=600),
        }
    )
    if imputation_seed is not None:
        rows.loc[:59, "y"] = np.random.default_rng(imputation_seed).normal(size=60)
    return dfs.svydesign(rows, ids="psu", weights=50)


def test_svylogrank_few_psus_has_nominal_size():
    draw_count = 200
    pvalues = [dfs.svylogrank(SURVIVAL, draw_design(seed, 12)).pvalue for seed in range(draw_count)]
    assert np.sum(np.less(pvalues, 0.05)) <= stats.binom.ppf(0.999, draw_count, 0.05)


def test_svylogrank_few_psus_refers_chi_squared_to_hotelling():
    design = draw_design(0, 20)
    test, chi_squared = (dfs.svylogrank(SURVIVAL, design, df=df) for df in (None, np.inf))
    assert chi_squared.distribution == "chi2"
    assert test.df == (4, 16)
    assert test.pvalue == pytest.approx(stats.f.sf(chi_squared.statistic * 16 / (19 * 4), 4, 16))


def test_svylogrank_many_psus_keeps_chi_squared():
    assert dfs.svylogrank(SURVIVAL, draw_design(0, 600)).distribution == "chi2"


def test_micombine_identical_fits_keep_their_interval():
    fit = dfs.svyglm("y ~ x", draw_design(0, 4))
    assert_close(dfs.MIcombine([fit] * 5).conf_int(), fit.conf_int())


def test_micombine_default_uses_complete_data_degrees_of_freedom():
    designs = [draw_design(0, 8, imputation_seed) for imputation_seed in range(5)]
    fits = [dfs.svyglm("y ~ x", design) for design in designs]
    means = [dfs.svymean("~ y", design) for design in designs]
    for results, df in ((fits, 6), (means, 7)):
        expected = dfs.MIcombine(results, df_complete=df).conf_int()
        assert_close(dfs.MIcombine(results).conf_int(), expected)


def test_micombine_domains_use_their_own_degrees_of_freedom():
    means = dfs.svyby("~ y", "~ I(psu < 3)", draw_design(0, 20))
    assert list(dfs.MIcombine([means, means]).df) == [16, 2]


def draw_nested_design(seed, **options):
    """Each of five groups consists of four PSUs."""
    rng = np.random.default_rng(seed)
    psu = np.arange(600) % 20
    rows = pd.DataFrame({"psu": psu, "group": np.array(list("abcde"))[psu % 5]})
    rows["y"] = 0.3 * rng.normal(size=20)[psu] + rng.normal(size=600)
    return dfs.svydesign(rows, ids="psu", weights=50, **options)


@pytest.mark.parametrize("strata", [None, "group"])
def test_regtermtest_groups_nested_in_psus_does_not_overreject(strata):
    draw_count = 150
    fits = (
        dfs.svyglm("y ~ group", draw_nested_design(seed, strata=strata))
        for seed in range(draw_count)
    )
    rejection_count = sum(dfs.regTermTest(fit, "group").pvalue < 0.05 for fit in fits)
    assert rejection_count <= stats.binom.ppf(0.999, draw_count, 0.05)


def test_joint_tests_few_psus_agree_and_stated_df_is_unadjusted():
    design = draw_nested_design(0)
    fit, means = dfs.svyglm("y ~ group", design), dfs.svyby("~ y", "~ group", design)
    adjusted, unadjusted = (dfs.regTermTest(fit, "group", df) for df in (None, fit.df_resid))
    assert means.test_equal().pvalue == pytest.approx(adjusted.pvalue)
    assert unadjusted.df == (4, 15)
    assert unadjusted.pvalue < adjusted.pvalue


def test_regtermtest_one_coefficient_equals_t_test():
    fit = dfs.svyglm("y ~ I(psu < 3)", draw_nested_design(0))
    assert dfs.regTermTest(fit, "I(psu < 3)").pvalue == pytest.approx(fit.pvalues.iloc[1])


def draw_unlinked_design(imputation_seed):
    rng = np.random.default_rng(0)
    survey, panel = (
        pd.DataFrame({"y": rng.normal(size=size), "group": np.arange(size) % 20})
        for size in (300, 2000)
    )
    survey.loc[:29, "y"] = np.random.default_rng(imputation_seed).normal(size=30)
    return dfs.DualFrameDesign.from_samples(survey.assign(w=500.0), panel, weights="w")


def test_micombine_eff_shrink_interval_equals_reference_interval():
    designs = [draw_unlinked_design(imputation_seed) for imputation_seed in range(1, 4)]
    actual, expected = (
        dfs.MIcombine(
            [dfs.svyby("~ y", "~ group", design, method=method) for design in designs],
            df_complete=299,
        )
        for method in ("Eff-shrink", "P")
    )
    assert_close(actual.conf_int(), expected.conf_int())
    assert not np.allclose(actual.params, expected.params)
    assert 0 < actual.test_equal().pvalue < 1
