"""What a result offers, and that nothing can change it."""

import contextlib
import pickle

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error
from scipy import stats

from dfsurvey.analysis.estimates import AnalysisMetadata, Estimates
from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError, Finding
from dfsurvey.integration.comparison import Comparison
from dfsurvey.results.contrasts import svycontrast
from dfsurvey.results.hypothesis_tests import TestResult
from dfsurvey.results.result import SE, Result, coef, confint, deff, regTermTest, vcov

COLUMNS = ["term", "estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


def compute_asymmetric_limits(alpha):
    return np.array([[alpha, 700], [12, 20]])


def test_result_df_by_estimate_sets_each_distribution(make_result):
    result = make_result(estimate=(25, -0.1), df=[4.5, np.inf])
    assert_close(result.pvalues, [2 * stats.t.sf(2.5, 4.5), 2 * stats.norm.sf(1)])
    expected = [stats.t.interval(0.9, 4.5, 25, 10), stats.norm.interval(0.9, -0.1, 0.1)]
    assert_close(result.conf_int(0.1), expected)
    assert_close(confint(result, 0.9), expected)
    assert_close(result.tidy(0.1)[["conf_low", "conf_high"]], expected)


def test_r_accessors_equal_result_attributes(make_result):
    result = make_result(srs_variance=[50, 0.02])
    assert_close([coef(result), SE(result), deff(result)], [[600, 13], [10, 0.1], [2, 0.5]])
    assert_close(vcov(result), np.diag([100, 0.01]))
    assert list(confint(result).columns) == ["2.5 %", "97.5 %"]
    assert result.nobs == 4850
    assert confint(result, parm=result.params.index[1]).equals(confint(result).iloc[1:])
    with raises_error(ErrorCode.UNKNOWN_NAME, mentions="'age'"):
        confint(result, parm=["age"])


def test_conf_int_zero_df_is_nan_and_zero_error_is_point(make_result):
    assert make_result(df=0).conf_int().isna().all(axis=None)
    result = make_result(errors=(0, np.nan))
    assert_close(result.conf_int(), [[600, 600], [np.nan, np.nan]], expect_nan=True)
    assert "NaN" in str(result.summary())


def test_conf_int_custom_interval_is_used(make_result):
    result = pickle.loads(pickle.dumps(make_result(interval=compute_asymmetric_limits)))
    assert_close(confint(result, 0.8), compute_asymmetric_limits(0.2))
    with raises_error(ErrorCode.NOT_AVAILABLE, mentions="df"):
        confint(result, df=3)


@pytest.mark.parametrize(
    ("call", "code", "mentions"),
    [
        (lambda result: result.conf_int(0.95), ErrorCode.INVALID_VALUE, "alpha=0.05"),
        (lambda result: result.summary(alpha=0.9), ErrorCode.INVALID_VALUE, "alpha=0.1"),
        (lambda result: result.tidy(95), ErrorCode.INVALID_VALUE, "alpha=0.05"),
        (lambda result: confint(result, 0.05), ErrorCode.INVALID_VALUE, "level=0.95"),
        (lambda result: confint(result, df=0), ErrorCode.INVALID_VALUE, "df"),
        (deff, ErrorCode.NOT_AVAILABLE, "deff"),
        (lambda result: coef(result.params), ErrorCode.INVALID_TYPE, "Series"),
    ],
)
def test_result_invalid_argument_raises(make_result, call, code, mentions):
    with raises_error(code, mentions=mentions):
        call(make_result())


def test_result_mutating_returned_values_has_no_effect(make_result):
    estimate = np.array([600.0, 13])
    result = make_result(pd.Index([1.5, 2.5], name="size"), estimate, df=[5, 6])
    before = pickle.dumps(result)
    estimate[0] = 0
    tables = [result.params, result.bse, result.df, result.cov_params(), result.conf_int()]
    for table in [*tables, result.diagnostics.relative_variance, result.inclusion.params]:
        table.iloc[0] = -1
        table.index.name = "changed"
        with contextlib.suppress(ValueError, TypeError):
            table.index.values[0] = 0
    tidy = result.tidy()
    tidy.iloc[0, 1] = -1
    result.diagnostics.penalties[0] = -1
    result.diagnostics.steps.append(3)
    for result_object, name in [(result, "params"), (result, "new"), (result.agreement, "pvalue")]:
        with pytest.raises(AttributeError):
            setattr(result_object, name, 0)
    with pytest.raises(TypeError):
        result.diagnostics["basis"]["x"] = 0
    assert pickle.dumps(result) == before


def test_diagnostics_entries_are_attributes(make_result):
    diagnostics = make_result().diagnostics
    assert diagnostics.n_overlap == diagnostics["n_overlap"] == 150
    assert diagnostics.relative_variance["wage"] == 0.5
    assert "wage: 0.5" in repr(diagnostics)
    with pytest.raises(AttributeError, match="Did you mean 'n_prob'"):
        _ = diagnostics.nprob


def test_tidy_grouped_result_appends_group_columns(make_result):
    index = pd.MultiIndex.from_tuples([("a", 1.0), ("b", 2.0)], names=["region", "term"])
    table = make_result(index).tidy()
    assert list(table.columns) == [*COLUMNS, "region", "term_level"]
    assert list(table["term"]) == ["a:1", "b:2"]
    assert make_result(index).params["b", 2] == 13
    assert list(make_result().tidy().columns) == COLUMNS


def test_rename_replaces_labels(make_result):
    assert dict(make_result().rename({"wage": "Weekly wage"}).params) == {
        "Weekly wage": 600,
        "education": 13,
    }
    with raises_error(ErrorCode.DUPLICATE_NAME, mentions="education"):
        make_result().rename({"wage": "education"})


def test_test_result_with_estimate_has_interval():
    test = TestResult("Design-based t-test", -2.0, 10, 0.0734, "t", -3.0, std_error=1.5)
    assert_close(confint(test).iloc[0], stats.t.interval(0.95, 10, -3, 1.5))
    assert "t = -2.0000, df = 10, p-value = 0.0734" in repr(test)
    assert list(test.tidy().columns) == [*COLUMNS, "df_num", "df_denom"]
    assert (coef(test).item(), SE(test).item(), test.df_num, test.df_denom) == (-3, 1.5, 1, 10)


def test_test_result_without_estimate_has_no_interval():
    test = TestResult("Wald test", 3.0, (2, 11), 0.09, "F")
    assert "ndf = 2, ddf = 11" in str(test.summary())
    assert test.tidy().loc[0, "p_value"] == 0.09
    assert not hasattr(test, "params")
    with raises_error(ErrorCode.NOT_AVAILABLE):
        test.conf_int()


def test_comparison_maps_methods_to_results(make_comparison):
    comparison = make_comparison()
    table = comparison.table
    assert list(table.columns) == [
        "method",
        "term",
        "estimate",
        "std_error",
        "conf_low",
        "conf_high",
        "relative_variance",
        "assumption",
    ]
    assert list(table["estimate"]) == [600, 13, 605, 13, 640, 13]
    assert comparison["eff_sub"].params["wage"] == 605
    assert "MI" not in comparison
    with pytest.raises(DFSurveyError, match="MI could not run: It needs"):
        comparison["MI"]
    with pytest.raises(DFSurveyError, match="MI could not run: no model"):
        Comparison({}, {"MI": "no model"})
    text = str(comparison.summary())
    for fact in ["0.0010", "rejects at 5% for CLW+P", "It needs a model", "model is right"]:
        assert fact in text


def test_inclusion_check_summary_lists_tests(make_inclusion_check):
    check = make_inclusion_check()
    omitted = check.omitted
    omitted.iloc[0, 1] = 0
    assert check.omitted.iloc[0, 1] == 25
    for fact in ["4.000e-05", "Add west.", "1,750.5", "25.00"]:
        assert fact in str(check.summary())


def test_result_pickle_round_trips(make_result, make_comparison, make_inclusion_check):
    for original in [
        make_result(),
        make_result().agreement,
        make_comparison(),
        make_inclusion_check(),
    ]:
        text = str(original.summary())
        assert str(pickle.loads(pickle.dumps(original)).summary()) == text
        assert str(pickle.loads(pickle.dumps(original.summary()))) == text


def test_findings_appear_in_every_result_type_and_summary():
    finding = Finding("thin", "One row carries the variance.", "Merge the domains.")
    metadata = AnalysisMetadata("P", notes=(str(finding),), findings=(finding,), converged=False)
    result = Result(
        Estimates.from_arrays(["a", "b"], [1, 2], np.eye(2), statistic="mean", metadata=metadata)
    )
    assert result.diagnostics.converged is False
    derived = [svycontrast(result, "a - b"), regTermTest(result, "a"), Comparison({"P": result})]
    for result_object in [result, *derived]:
        assert result_object.findings == (finding,)
        assert (
            str(result_object.summary()).count("One row carries the variance. Merge the domains.")
            == 1
        )
