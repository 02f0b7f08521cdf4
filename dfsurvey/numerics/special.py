"""Special functions and tail probabilities that scipy lacks, or computes more slowly."""

import math
from typing import Any

import numpy as np
lazy from scipy.optimize import brentq
lazy from scipy.special import chdtrc, fdtrc, ndtr

from dfsurvey.numerics.arrays import FloatArray

# Below this saddlepoint the formula is numerically 0/0, and Satterthwaite's is accurate.
_MIN_SADDLEPOINT = 1e-4


def expit(log_odds: Any) -> Any:
    """Return the inverse logit of `log_odds`. This is several times faster than scipy's."""
    with np.errstate(over="ignore", under="ignore"):
        return 1 / (1 + np.exp(np.negative(log_odds)))


def compute_f_tail(statistic: float, numerator_df: float, denominator_df: float) -> float:
    """Return P(F > `statistic`). `denominator_df` may be infinite, and gives NaN if it is zero."""
    if math.isinf(denominator_df):
        return float(chdtrc(numerator_df, statistic * numerator_df))
    if denominator_df > 0:
        return float(fdtrc(numerator_df, denominator_df, statistic))
    return math.nan


def compute_mixture_tail(statistic: float, weights: FloatArray, df: float) -> float:
    """Return P(Σ `weights` · χ²₁ > `statistic` · χ²_df / `df`), for independent χ² variables.

    This is the saddlepoint approximation of Kuonen (1999).
    """
    if not (np.isfinite(weights).all() and weights.max() > 0 and df > 0 and statistic >= 0):
        return np.nan
    statistic = statistic / weights.max()
    weights = np.maximum(weights / weights.max(), 0)
    if statistic < 1e-8 * weights.sum():
        return _compute_satterthwaite_tail(statistic, weights, df)
    if np.isfinite(df):
        # Move the denominator to the left side, as a term with a negative coefficient.
        coefficients = np.r_[weights, -statistic / df]
        term_dfs = np.r_[np.ones(len(weights)), df]
        threshold = 0.0
    else:
        coefficients = weights
        term_dfs = np.ones(len(weights))
        threshold = statistic

    def evaluate_saddlepoint_equation(z: float) -> float:
        return term_dfs @ (coefficients / (1 - 2 * z * coefficients)) - threshold

    lower = 0.5 / coefficients.min() if coefficients.min() < 0 else -len(coefficients) / statistic
    inset = 1 - 1e-14  # The cumulant generating function has poles at the ends of the interval.
    if evaluate_saddlepoint_equation(0.5 * inset) <= 0:
        return 0.0
    z = brentq(evaluate_saddlepoint_equation, lower * inset, 0.5 * inset, xtol=1e-14)
    if abs(z) < _MIN_SADDLEPOINT:
        return _compute_satterthwaite_tail(statistic, weights, df)
    deviance = 2 * z * threshold + term_dfs @ np.log1p(-2 * z * coefficients)
    signed_root = np.sign(z) * np.sqrt(deviance)
    wald = z * np.sqrt(2 * term_dfs @ (coefficients / (1 - 2 * z * coefficients)) ** 2)
    return float(ndtr(-signed_root - np.log(wald / signed_root) / signed_root))


def _compute_satterthwaite_tail(statistic: float, weights: FloatArray, df: float) -> float:
    """Approximate `compute_mixture_tail(statistic, weights, df)` by matching two moments."""
    numerator_df = weights.sum() ** 2 / (weights @ weights)
    return compute_f_tail(statistic / weights.sum(), numerator_df, df)
