"""Given R's estimates and covariance, everything derived from them is R's too."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error, warns_finding
from scipy.special import expit
from statsmodels.genmod import families

from dfsurvey.analysis.estimates import AnalysisMetadata, Estimates
from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError
from dfsurvey.formula import fit_encoder, parse_formula
from dfsurvey.results.contrasts import svycontrast
from dfsurvey.results.result import Result, confint, regTermTest
from dfsurvey.statistics.glm import GLMDetails, GLMResult

R = json.loads((Path(__file__).parents[2] / "reference" / "results" / "reference.json").read_text())
NEW = pd.DataFrame({"ell": [5, 20, 60], "stype": ["E", "H", "M"], "meals": 0}, index=[7, 7, 2])


def build_regression(formula, estimate, covariance, family, df=np.inf):
    table = NEW.reset_index(drop=True)
    encoder, _ = fit_encoder(parse_formula(formula, tuple(table)), table, role="the regression")
    return GLMResult(
        Estimates.from_arrays(
            encoder.column_names,
            estimate,
            covariance,
            statistic="coefficient",
            metadata=AnalysisMetadata(
                "P", family=type(family).__name__, link=type(family.link).__name__, event="Yes"
            ),
            outcome_name="sch.wide",
            df=df,
            details=GLMDetails(encoder=encoder, family=family),
            nobs=183,
        )
    )


@pytest.fixture
def means():
    return Result(
        Estimates.from_arrays(
            ["api00", "api99"],
            R["means_coef"],
            R["means_vcov"],
            statistic="mean",
            metadata=AnalysisMetadata("P"),
        )
    )


@pytest.fixture
def fit():
    formula = "~ ell * stype + offset(meals / 100)"
    return build_regression(
        formula, R["glm_coef"], R["glm_vcov"], families.Binomial(), R["glm_df"][0]
    )


def assert_matches_r(ours, key):
    assert_close(np.ravel(ours, order="F"), R[key], rtol=1e-8)


def test_result_intervals_and_pvalues_match_r(means, fit):
    assert_matches_r(confint(means, level=0.9), "means_confint")
    assert_matches_r(confint(means, df=14), "means_confint_t")
    assert_matches_r(fit.conf_int(), "glm_confint")
    assert_matches_r(fit.pvalues, "glm_pvalues")
    assert_matches_r(svycontrast(fit, "stype[T.H] - stype[T.M]").conf_int(), "glm_contrast_confint")


@pytest.mark.parametrize(
    ("contrasts", "key"),
    [
        ("api00 = api99, (api00 + api99) / 2", "linear"),
        ([[1, -1], [0.5, 0.5]], "linear"),
        (np.array([[1, -1], [0.5, 0.5]]), "linear"),
        (pd.DataFrame({"api99": [-1, 0.5], "api00": [1, 0.5]}), "linear"),
        ({"a": {"api99": -1, "api00": 1}, "b": lambda p: p.mean()}, "linear"),
        (["api00 / api99", "log(api00) - api99^0.5"], "smooth"),
        (lambda p: [p["api00"] / p["api99"], np.log(p["api00"]) - p["api99"] ** 0.5], "smooth"),
    ],
)
def test_svycontrast_values_match_r(means, contrasts, key):
    contrast = svycontrast(means, contrasts)
    assert_matches_r(contrast.params, f"{key}_coef")
    assert_matches_r(contrast.cov_params(), f"{key}_vcov")


@pytest.mark.parametrize(
    ("terms", "df", "key"),
    [
        ("stype", None, "wald_stype"),
        (["stype[T.H]", "stype[T.M]"], None, "wald_stype"),
        ("~ ell + stype", None, "wald_both"),
        (["stype", "ell", "stype"], None, "wald_both"),
        ("~ stype:ell", None, "wald_interaction"),
        ("~stype", 30, "wald_df"),
    ],
)
def test_regtermtest_f_test_matches_r(fit, terms, df, key):
    plain = Result(
        Estimates.from_arrays(
            list(fit.params.index),
            fit.params,
            fit.cov_params(),
            statistic="coefficient",
            metadata=AnalysisMetadata("P"),
            df=fit.df,
        )
    )
    for result in (fit, plain):
        test = regTermTest(result, terms, df)
        assert_matches_r([test.statistic, *test.df, test.pvalue], key)


def test_regtermtest_infinite_df_matches_r(fit):
    test = regTermTest(fit, "stype", df=np.inf)
    assert_matches_r([test.statistic, test.df, test.pvalue], "wald_chisq")


def test_regtermtest_invalid_terms_raise(fit):
    with raises_error(ErrorCode.UNKNOWN_COLUMN, mentions=["'styp'", "'stype'"]):
        regTermTest(fit, "~ styp")
    with raises_error(ErrorCode.UNKNOWN_NAME, mentions="log(ell)"):
        regTermTest(fit, "log(ell)")
    singular = build_regression("~ stype", [1, 2, 3], np.ones((3, 3)), families.Gaussian())
    with raises_error(ErrorCode.SINGULAR_MATRIX):
        regTermTest(singular, "stype")
    saturated = build_regression("~ stype", [1, 2, 3], np.eye(3), families.Gaussian(), df=0)
    with warns_finding("no_test"):
        assert np.isnan(regTermTest(saturated, "stype").pvalue)


@pytest.mark.parametrize("scale", ["link", "response"])
def test_predict_new_data_matches_r(fit, scale):
    table = pickle.loads(pickle.dumps(fit)).get_prediction(NEW, type=scale)
    assert_matches_r(table[["estimate", "std_error"]], f"predict_{scale}")
    assert_close(fit.predict(NEW, type=scale), table["estimate"])
    assert list(table.index) == [7, 7, 2]


def test_get_prediction_with_offset_has_expected_interval(fit):
    moved = NEW.assign(meals=50)
    link = fit.get_prediction(moved, type="link")
    assert_close(link["estimate"], np.array(R["predict_link"][:3]) + 0.5)
    limits = ["conf_low", "conf_high"]
    assert_close(fit.get_prediction(moved)[limits], expit(link[limits]))
    one = fit.predict({"ell": 5, "stype": "E", "meals": 50})
    assert_close(one, expit(link["estimate"].iloc[0]))


def test_get_prediction_interval_at_inverse_link_pole_is_unbounded():
    fit = build_regression("~ 1", [1.0], [[1.0]], families.Gamma())
    row = fit.get_prediction(NEW).iloc[0]
    assert_close(row, [1, 1, 1 / 2.959963984540054, np.inf])


def test_regtermtest_aliased_coefficients_are_omitted():
    covariance = np.eye(3)
    covariance[2] = covariance[:, 2] = np.nan
    fit = build_regression("~ stype", [1, 2, np.nan], covariance, families.Gaussian())
    assert regTermTest(fit, "stype").statistic == pytest.approx(4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "newdata"),
        ((NEW.assign(stype="X"),), "X"),
        ((NEW.assign(ell=np.nan),), "ell"),
        ((NEW.rename(columns={"ell": "elll"}),), "'elll'"),
        ((NEW.to_numpy(),), "ndarray"),
        ((NEW, "terms"), "'terms'"),
    ],
)
def test_predict_invalid_newdata_raises(fit, arguments, message):
    with pytest.raises(DFSurveyError, match=message):
        fit.predict(*arguments)


def test_summary_glm_names_family_and_event(fit):
    text = str(fit.summary())
    assert "binomial, logit link" in text
    assert "Yes" in text
    fit.family.link = families.links.Log()
    assert str(fit.summary()) == text
