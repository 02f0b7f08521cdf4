"""Wald intervals and p-values. Infinite degrees of freedom denote the normal distribution."""

from numbers import Real

import numpy as np
lazy from scipy import special

from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError
from dfsurvey.numerics.arrays import FloatArray


def check_alpha(alpha: float) -> None:
    """Raise unless `alpha` is in (0, 0.5]. A common mistake is to pass the confidence level."""
    if isinstance(alpha, Real) and 0 < alpha <= 0.5:
        return
    remedy = "For a 95% interval, pass alpha=0.05."
    if isinstance(alpha, Real) and 0.5 < alpha < 1:
        remedy = (
            f"For a {100 * alpha:g}% interval, pass alpha={1 - alpha:g}, "
            f"or call confint(result, level={alpha:g})."
        )
    raise DFSurveyError(
        f"alpha is one minus the confidence level, above 0 and at most 0.5; got {alpha!r}. "
        f"{remedy}",
        code=ErrorCode.INVALID_VALUE,
    )


def check_df(df: float) -> float:
    """Return the user's `df` as a float; raise unless it is a positive number."""
    if not (isinstance(df, Real) and df > 0):
        raise DFSurveyError(
            f"df must be a positive number, such as degf(design); got {df!r}. "
            "Pass float('inf') for the large-sample distribution.",
            code=ErrorCode.INVALID_VALUE,
        )
    return float(df)


def compute_standard_errors(variance: FloatArray) -> FloatArray:
    """Return the square root of `variance`, or NaN where it is negative."""
    return np.sqrt(np.where(variance >= 0, variance, np.nan))


def divide(numerator: FloatArray, denominator: FloatArray) -> FloatArray:
    """Divide without warning of a zero `denominator`, such as the standard error in a census."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return numerator / denominator


def compute_two_sided_pvalues(statistic: FloatArray, df: FloatArray | float) -> FloatArray:
    """Return P(|T| > |statistic|); NaN where there are no degrees of freedom."""
    lower = -np.abs(statistic)
    return 2 * np.where(np.isposinf(df), special.ndtr(lower), special.stdtr(df, lower))


def compute_critical_value(df: FloatArray | float, alpha: FloatArray | float) -> FloatArray:
    """Return the two-sided critical value of t with `df` degrees of freedom at level `alpha`."""
    return -np.where(np.isposinf(df), special.ndtri(alpha / 2), special.stdtrit(df, alpha / 2))


def compute_wald_interval(
    estimate: FloatArray,
    standard_error: FloatArray,
    df: FloatArray | float,
    alpha: FloatArray | float,
) -> FloatArray:
    """Return `estimate` ± t · `standard_error` as columns of lower and upper limits."""
    margin = compute_critical_value(df, alpha) * standard_error
    return np.column_stack([estimate - margin, estimate + margin])


def combine_linearly(weights: FloatArray, values: FloatArray) -> FloatArray:
    """Return `weights @ values`, with NaN only in rows that weight a non-finite value."""
    is_missing = ~np.isfinite(values)
    is_affected = (weights != 0) @ is_missing if is_missing.any() else False
    return np.where(is_affected, np.nan, weights @ np.where(is_missing, 0, values))
