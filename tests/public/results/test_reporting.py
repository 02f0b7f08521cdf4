"""Ratios, tests of equality, changes between waves and combined imputations."""

import pickle

import numpy as np
import pytest
from assertions import assert_close, raises_error, warns_finding
from frames import build_linked_design, generate_sampled_frame
from scipy import stats

import dfsurvey as dfs

WAVES = [generate_sampled_frame(seed) for seed in (0, 1)]
FIRST, SECOND = map(build_linked_design, WAVES)


def test_tidy_exponentiate_keeps_log_scale_tests():
    fit = dfs.svyglm("b ~ x + g", FIRST, family="binomial")
    logs, ratios = fit.tidy(0.1), fit.tidy(0.1, exponentiate=True, details=True)
    scaled, kept = ["estimate", "conf_low", "conf_high"], ["statistic", "p_value"]
    assert_close(ratios[scaled], np.exp(logs[scaled]))
    assert_close(ratios[kept], logs[kept])
    assert ratios.std_error[1] == pytest.approx(dfs.svycontrast(fit, "exp(x)").bse.iloc[0])
    text = str(fit.summary(exponentiate=True))
    assert "odds ratio" in text and "against 1" in text and "against zero" not in text
    counts = dfs.svyglm("b ~ x", FIRST, family="poisson")
    assert "rate ratio" in str(counts.summary(exponentiate=True))


def test_test_equal_two_groups_equals_contrast_test():
    means = dfs.svyby("~ y", "~ s", FIRST)
    contrast, test = dfs.svycontrast(means, "u - v"), means.test_equal()
    assert test.statistic == pytest.approx(contrast.tvalues.iloc[0] ** 2)
    assert test.pvalue == pytest.approx(contrast.pvalues.iloc[0], rel=1e-6, abs=0)


def test_test_equal_crossed_groups_and_shares_has_expected_rank():
    within = dfs.svyby("~ y", "~ g + s", FIRST, method="P").test_equal("~ s")
    expected = dfs.regTermTest(dfs.svyglm("y ~ g + g:s", FIRST, "P"), "g:s")
    assert (within.statistic, within.df_num) == (pytest.approx(expected.statistic), 3)
    shares, events = (
        dfs.svyby(y, "~ g", FIRST, method="P") for y in ("~ s", "~ I(1 * (s == 'u'))")
    )
    assert shares.test_equal().pvalue == pytest.approx(events.test_equal().pvalue)
    with raises_error("not_available"):
        dfs.svymean("~ y", FIRST).test_equal()


def test_svychange_mean_equals_welch_test():
    rows = [wave[:size].assign(w=50) for wave, size in zip(WAVES, (12, 30), strict=True)]
    means = (dfs.svyglm("y ~ 1", dfs.svydesign(data=each, weights="w")) for each in rows)
    change, welch = dfs.svychange(*means), stats.ttest_ind(rows[1].y, rows[0].y, equal_var=False)
    found = [change.tvalues.iloc[0], change.df.iloc[0], change.pvalues.iloc[0]]
    assert_close(found, [welch.statistic, welch.df, welch.pvalue])


def test_svychange_reordered_estimates_match_by_label():
    before, after = dfs.svymean("~ y + x", FIRST), dfs.svymean("~ x + y", SECOND)
    change, order = dfs.svychange(before, after), ["y", "x"]
    assert_close(change.params, (after.params - before.params)[order])
    expected = before.cov_params() + after.cov_params().loc[order, order]
    assert_close(change.cov_params(), expected)
    with raises_error("incompatible_results", mentions=["before", "'x'"]):
        dfs.svychange(before, dfs.svymean("~ y", SECOND))
    with raises_error("incompatible_results", mentions=["after", "total"]):
        dfs.svychange(before, dfs.svytotal("~ y + x", SECOND))


def test_svychange_same_design_raises():
    before = dfs.svymean("~ y", FIRST)
    relatives = [FIRST.subset("x > 0"), FIRST.update(y="y + 1"), pickle.loads(pickle.dumps(FIRST))]
    results = [dfs.svymean("~ y", each, "P") for each in relatives]
    for after in [*results, dfs.MIcombine(results)]:
        with raises_error("incompatible_results", mentions="svycontrast"):
            dfs.svychange(before, after)
    with warns_finding("same_data"):
        dfs.svychange(before, dfs.svymean("~ y", build_linked_design(WAVES[0])))


def test_micombine_regressions_returns_regression_result():
    fits = [dfs.svyglm("b ~ x + g", each, family="binomial") for each in (FIRST, SECOND)]
    combined = dfs.MIcombine(fits)
    assert "odds ratio" in str(combined.summary(exponentiate=True))
    assert dfs.regTermTest(combined, "g").df_num == 2
    with pytest.raises(dfs.DFSurveyError, match="MIcombine"):
        combined.get_margeff()
    with raises_error("invalid_value"):
        dfs.MIcombine(fits[:1])
