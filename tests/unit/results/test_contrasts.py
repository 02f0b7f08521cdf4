"""Linear and smooth functions of a result's estimates."""

import math

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error

from dfsurvey.analysis.estimates import AnalysisMetadata, Estimates
from dfsurvey.codes import ErrorCode
from dfsurvey.results.contrasts import svycontrast
from dfsurvey.results.result import Result


def build_result(names, estimate, covariance=None, **options):
    covariance = np.eye(len(names)) if covariance is None else covariance
    return Result(
        Estimates.from_arrays(
            names, estimate, covariance, statistic="mean", metadata=AnalysisMetadata("P"), **options
        )
    )


@pytest.mark.parametrize(
    "name",
    [
        "smsa[T.yes]",
        "500+",
        "500",
        "18-24",
        "a, b",
        "log(wage)",
        "exp",
        "sch.wide",
        "âge",
        "household size",
        "x:z[T.a]",
        "class",
        "<$5",
        "b c",
        "(0,10]",
        "I(x ** 2)",
        "_b1_",
    ],
)
def test_svycontrast_text_accepts_any_label(name):
    fit = build_result([name, "b"], [6, 2])
    for written in [f"`{name}`"] + [name] * (name != "500"):
        contrast = svycontrast(fit, f"2*{written} - b = 1, exp({written} / b)")
        assert_close(contrast.params, [9, math.exp(3)])
        assert_close(contrast.bse, [5**0.5, math.exp(3) * math.hypot(0.5, 1.5)])


def test_svycontrast_group_levels_resolve_by_label():
    numbers = build_result(pd.Index([1.0, 2.0]), [10, 30])
    assert svycontrast(numbers, "`2` - `1` - 1").params.item() == 19
    assert svycontrast(numbers, {2: 1, 1: -1}).params.item() == 20
    with raises_error(ErrorCode.INVALID_CONTRAST, mentions="2 - 1"):
        svycontrast(numbers, "2 - 1")
    cells = build_result(pd.MultiIndex.from_product([["a", "b"], [False, True]]), [1, 2, 4, 8])
    for contrast in [
        "b:True - a:False",
        {("b", True): 1, ("a", False): -1},
        lambda p: p["b", True] - p["a", False],
    ]:
        assert svycontrast(cells, contrast).params.item() == 7


@pytest.mark.parametrize("a", [1e-12, 1e-5, 1, 1e9])
@pytest.mark.parametrize("b", [3e-12, 0.7, 2e9])
@pytest.mark.parametrize("precision", [1e-6, 0.1, 100])
def test_svycontrast_extreme_scale_matches_delta_method(a, b, precision):
    fit = build_result(["a", "b"], [a, b], np.diag([a, b]) ** 2 * precision**2)
    for contrast, error in [
        ("a / b", a / b * 2**0.5),
        ("log(a) - 2 * log(b)", 5**0.5),
        (lambda p: math.log(p["a"]) - 2 * math.log(p["b"]), 5**0.5),
        (lambda p: float(p["a"]) / float(p["b"]) - a / b, a / b * 2**0.5),
        (lambda p: abs(-p["a"]) * p["b"], a * b * 2**0.5),
    ]:
        assert_close(svycontrast(fit, contrast).bse, error * precision, rtol=1e-8)


@pytest.mark.parametrize(
    ("estimate", "contrast", "error"),
    [
        ([1e9 + 1, 1e9], "1 / (a - b)", 2**0.5),
        ([1e6 + 1, 1e6], lambda p: 1 / float(p["a"] - p["b"]), 2**0.5),
        ([1e-9, 0], "exp(a) - 1", 1),
        ([1e-9, 0], lambda p: math.exp(p["a"]), 1),
        ([1e-9, 0], lambda p: math.exp(p["a"]) - 1, 1),
        ([1e-15, 0], lambda p: 100 * (math.exp(p["a"]) - 1), 100),
        ([1e-15, 0], "expit(a)", 0.25),
        ([0, 0], "exp(a + b)", 2**0.5),
        ([1 - 1e-6, 0], "logit(a)", 1 / (1 - 1e-6) / 1e-6),
        ([1.001, 1], lambda p: max(float(p["a"]), float(p["b"])), 1),
        ([-2, 1], "abs(a) + a^2", 5),
    ],
)
def test_svycontrast_near_singularity_has_accurate_derivative(estimate, contrast, error):
    assert_close(svycontrast(build_result(["a", "b"], estimate), contrast).bse, error, rtol=1e-8)


def test_svycontrast_nan_and_df_affect_only_dependent_contrasts():
    covariance = np.eye(4)
    covariance[3] = covariance[:, 3] = np.nan
    fit = build_result(list("abcd"), [2, 1, 5, np.nan], covariance, df=[30, 12, 4, np.nan])
    contrast = svycontrast(
        fit, ["a - b", "a / b", lambda p: p @ [1, 0, 1, 0], "a - d", "a * d", lambda p: p.sum()]
    )
    missing = [np.nan] * 3
    assert_close(contrast.params, [1, 2, 7, *missing], expect_nan=True)
    assert_close(contrast.bse**2, [2, 5, 2, *missing], expect_nan=True)
    assert_close(contrast.df, [12, 12, 4, *missing], expect_nan=True)


def test_svycontrast_names_follow_input():
    fit = build_result(["a", "b", "c"], [1, 2, 4])
    contrast = svycontrast(
        fit, ["a - b", {"all": "a = b = c"}, [1, 0, 0], lambda p: {"ratio": p["a"] / p["b"]}]
    )
    assert list(contrast.params.index) == ["a - b", "all [1]", "all [2]", "contrast", "ratio"]
    assert_close(contrast.params, [-1, -1, -2, 1, 0.5])


def test_svycontrast_sum_of_proportions_has_zero_standard_error():
    shares = np.array([0.1, 0.2, 0.7])
    fit = build_result(list("abc"), shares, np.diag(shares) - np.outer(shares, shares))
    assert svycontrast(fit, "a + b + c").bse.item() == 0


@pytest.mark.parametrize(
    ("contrast", "code", "mentions"),
    [
        ("nort - south", ErrorCode.UNKNOWN_NAME, ["'nort'", "'north'"]),
        ({"nort": 1}, ErrorCode.UNKNOWN_NAME, ["'nort'", "'north'"]),
        (lambda params: params["nort"], ErrorCode.UNKNOWN_NAME, ["'nort'", "'north'"]),
        ([1, 2, 3], ErrorCode.INVALID_CONTRAST, "[1, 2, 3]"),
        ([1, np.nan], ErrorCode.INVALID_CONTRAST, "nan"),
        (None, ErrorCode.INVALID_CONTRAST, "None"),
        ("north +", ErrorCode.INVALID_CONTRAST, "north +"),
        ("north > south", ErrorCode.INVALID_CONTRAST, "north > south"),
        ("gamma(north)", ErrorCode.UNKNOWN_FUNCTION, "gamma"),
        ("log(south - north)", ErrorCode.INVALID_CONTRAST, "log(south - north)"),
        ("north / 0", ErrorCode.INVALID_CONTRAST, "north / 0"),
        (lambda params: None, ErrorCode.USER_FUNCTION_FAILED, "None"),
        ({}, ErrorCode.INVALID_CONTRAST, ()),
        ("", ErrorCode.INVALID_CONTRAST, "'north'"),
    ],
)
def test_svycontrast_invalid_contrast_raises(contrast, code, mentions):
    with raises_error(code, mentions=mentions):
        svycontrast(build_result(["north", "south"], [2, 1]), contrast)


def test_svycontrast_long_expression_is_exact():
    names, estimate = [f"a{k}" for k in range(1200)], np.linspace(1, 2, 1200)
    fit, total = build_result(names, estimate), " + ".join(names)
    contrast = svycontrast(fit, [total, f"log({total})", f"log({' * '.join(names)})"])
    assert_close(contrast.params, [1800, np.log(1800), np.log(estimate).sum()], rtol=1e-12)
    errors = [1200**0.5, 1200**0.5 / 1800, np.linalg.norm(1 / estimate)]
    assert_close(contrast.bse, errors, rtol=1e-10)
    assert len(svycontrast(fit, " = ".join(names[:200])).params) == 199


@pytest.mark.parametrize("text", ["a + " * 20_000 + "a", "(" * 500 + "a" + ")" * 500], ids=[1, 2])
def test_svycontrast_expression_over_limit_raises(text):
    with raises_error(ErrorCode.LIMIT_EXCEEDED) as error:
        svycontrast(build_result(["a", "b"], [2, 1]), text)
    assert len(str(error.value)) < 400


def test_svycontrast_too_many_contrasts_raises():
    with raises_error(ErrorCode.INSUFFICIENT_MEMORY, mentions="1,000,000"):
        svycontrast(build_result(["a", "b"], [2, 1]), np.ones((1_000_000, 2)))
