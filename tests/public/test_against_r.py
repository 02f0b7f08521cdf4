"""With method="P", the public interface reproduces the results of R's survey package."""

import numpy as np
import pytest
from r_reference import assert_matches, build_reference_design, get_sample_rows, parametrize_cases
from statsmodels.genmod import families

import dfsurvey as dfs

# Some cases warn, for example of outcomes missing on different rows. Only numbers are compared.
pytestmark = pytest.mark.filterwarnings("ignore::dfsurvey.errors.DFSurveyWarning")

FAMILIES_WITH_OTHER_LINKS = {
    "probit": families.Binomial(families.links.Probit()),
    "gamma_log": families.Gamma(families.links.Log()),
}


def build_case_design(case):
    design = build_reference_design(case["design"])
    return design.subset(case["domain"]) if "domain" in case else design


def run_case(function, case, excluded=()):
    """Call `function` with the arguments of `case`, except the `excluded` ones of a later step."""
    arguments = {key: value for key, value in case["arguments"].items() if key not in excluded}
    if arguments.get("family") in FAMILIES_WITH_OTHER_LINKS:
        arguments["family"] = FAMILIES_WITH_OTHER_LINKS[arguments["family"]]
    if function is dfs.svyby and "statistic" in arguments:
        arguments["statistic"] = getattr(dfs, arguments["statistic"])
    return function(design=build_case_design(case), method="P", **arguments)


def assert_wald_matches(case, result):
    assert_matches(
        case, estimate=result.params, covariance=result.cov_params(), interval=result.conf_int()
    )


@parametrize_cases("degf")
def test_degf_matches_r(case):
    assert_matches(case, df=dfs.degf(build_case_design(case)))


@parametrize_cases("svymean", "svytotal", "svyratio")
def test_means_totals_and_ratios_match_r(case):
    assert_wald_matches(case, run_case(getattr(dfs, case["verb"]), case))


@parametrize_cases("deff")
def test_deff_matches_r(case):
    result = run_case(getattr(dfs, case["arguments"]["statistic"]), case, excluded=["statistic"])
    assert_matches(case, deff=dfs.deff(result))


@parametrize_cases("svyby")
def test_svyby_matches_r(case):
    result = run_case(dfs.svyby, case)
    # R varies the first grouping variable fastest, so rows are matched by their levels.
    actual_levels = [tuple(np.atleast_1d(levels)) for levels in result.params.index]
    expected_levels = np.reshape(case["expected"]["levels"], (len(actual_levels), -1))
    order = [actual_levels.index(tuple(levels)) for levels in expected_levels]
    assert_matches(case, estimate=result.params.iloc[order], se=result.bse.iloc[order])
    if "covariance" in case["expected"]:
        assert_matches(case, covariance=result.cov_params().iloc[order, order])


@parametrize_cases("svyglm")
def test_svyglm_matches_r(case):
    result = run_case(dfs.svyglm, case)
    assert_wald_matches(case, result)
    assert_matches(case, pvalue=result.pvalues, df=result.df_resid)


@parametrize_cases("predict")
def test_predict_matches_r(case):
    result, rows = run_case(dfs.svyglm, case), get_sample_rows(case["design"]).head(3)
    assert_matches(case, estimate=result.predict(rows), se=result.get_prediction(rows)["std_error"])


@parametrize_cases("regTermTest")
def test_regtermtest_matches_r(case):
    fit = run_case(dfs.svyglm, case, excluded=["terms"])
    test = dfs.regTermTest(fit, case["arguments"]["terms"], df=fit.df_resid)
    assert_matches(case, statistic=test.statistic, df=test.df, pvalue=test.pvalue)


@parametrize_cases("svyquantile", "svyciprop")
def test_asymmetric_intervals_match_r(case):
    options = {"adjust_ties": False} if case["verb"] == "svyquantile" else {}
    result = run_case(getattr(dfs, case["verb"]), case | {"arguments": case["arguments"] | options})
    assert_matches(case, estimate=result.params, se=result.bse, interval=result.conf_int())


@parametrize_cases("svyttest")
def test_svyttest_matches_r(case):
    test = run_case(dfs.svyttest, case)
    assert_matches(case, statistic=test.statistic, df=test.df, pvalue=test.pvalue)
    assert_matches(case, estimate=test.estimate, interval=test.conf_int())


@parametrize_cases("svycontrast")
def test_svycontrast_matches_r(case):
    means = run_case(dfs.svymean, case, excluded=["contrast"])
    assert_wald_matches(case, dfs.svycontrast(means, case["arguments"]["contrast"]))


@parametrize_cases("svytable")
def test_svytable_matches_r(case):
    assert_matches(case, table=run_case(dfs.svytable, case))


@parametrize_cases("svychisq")
def test_svychisq_matches_r(case):
    test = run_case(dfs.svychisq, case)
    assert_matches(case, statistic=test.statistic, df=test.df, pvalue=test.pvalue)
