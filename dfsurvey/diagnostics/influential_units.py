"""Find estimates that depend on a few extreme units, whether or not the survey drew them.

A fit moves towards a sampled extreme unit, so its residual is small and the standard error is too.
A survey that drew no extreme unit has a poor estimate and a small standard error at once.
"""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dfsurvey.codes import FindingCode
from dfsurvey.design.validation.assumption_tests import AssumptionFailure
from dfsurvey.diagnostics.context import DiagnosticContext
from dfsurvey.diagnostics.variance_support import find_variance_rows
from dfsurvey.errors import Finding
from dfsurvey.estimators.method import FittedMethod
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.variance.sample import DomainMembership

# A row's leverage is its share of the information on a parameter. Above this, its residual shows
# less than half of its variance.
_MAX_LEVERAGE = 0.3
# A leverage above this counts too, if it is `_MAX_TAIL_RATIO` times a typical row's. No
# short-tailed variable gives such a ratio.
NOTABLE_LEVERAGE = 0.1
_MAX_TAIL_RATIO = 20
# The same ratio for a regressor without the weights. A normal variable reaches it at 7 standard
# deviations; benchmarks/checks.py measures the false alarms and the power.
_MAX_UNWEIGHTED_TAIL_RATIO = 30
# Among fewer rows every row has high leverage, and the degrees of freedom reflect that.
MIN_ROWS_FOR_LEVERAGE = 30
# A row with this share of a denominator dominates it, however few the rows are.
_MAX_DENOMINATOR_SHARE = 0.75

# Fewer rows than these do not show a tail, or a median.
_MIN_NONPROB_RESIDUALS = 200
_MIN_PROB_RESIDUALS = 30
_MIN_LONG_TAIL_KURTOSIS = 10  # The exponential distribution has 9.
_MAX_TAIL_INFLATION = 2  # One outlier in the non-probability sample must not set a standard error.

# A frame value is reported if its excess over the sampled range is this share of the standard
# error of the variable's total.
_MIN_RELATIVE_EXCESS = 0.5
# Common missing-value codes: 99, 998, 9997, 999.9, 8888, 777, -9, -99 and the like.
_MISSING_VALUE_CODE = re.compile(r"-?(9+[5-9](\.9+)?|8{2,}|7{2,})|-[7-9]")

_DOMINANT_UNIT = Finding(
    FindingCode.DOMINANT_UNIT,
    "one sampled unit holds much of the estimated denominator of {what}. The ratio then depends "
    "on which such units were drawn, and its standard error may be far too small.",
    "Check the largest values. If they are correct, report the largest units separately, "
    "with subset().",
)


class FrameRange(NamedTuple):
    """A numeric frame variable's range on the unsampled rows, and its probability-sample values."""

    name: str
    minimum: float
    maximum: float
    sampled_values: FloatArray


def check_denominators(context: DiagnosticContext, denominators: FloatArray) -> list[Finding]:
    """Report the ratios in which one sampled unit dominates its column of `denominators`."""
    contributions = np.abs(denominators * context.fit.weights[:, None])
    is_random = find_random_rows(context.fit)
    mask = [
        find_dominated_columns(contributions[rows], is_random[rows], _MAX_DENOMINATOR_SHARE)
        for rows in DomainMembership.from_codes(context.domains.codes, context.domains.size).split()
    ]
    return report_dominated_parameters(context, np.array(mask), _DOMINANT_UNIT)


def find_random_rows(fit: FittedMethod) -> BoolArray:
    """Mark the rows that give the variance and were not sampled with certainty."""
    return find_variance_rows(fit) & ~fit.sample.is_certain


def find_dominated_columns(
    contributions: FloatArray,
    is_random: BoolArray,
    max_share: float,
    weights: FloatArray | None = None,
) -> BoolArray:
    """Mark the columns of `contributions` of which one `is_random` row has too large a share.

    `max_share` is the limit for a column with few rows. If `weights` is given, a tail counts as
    long only if it is also long after dividing by them.
    """
    totals = np.maximum(contributions.sum(axis=0), 1e-300)
    shares = contributions.max(axis=0, where=is_random[:, None], initial=0) / totals
    is_notable = shares > NOTABLE_LEVERAGE
    if not is_notable.any():
        return is_notable
    # Beside a register's many rows of weight one, any survey row would look unusual.
    contributions = contributions[is_random]
    is_long_tailed = _compute_tail_ratio(contributions) > _MAX_TAIL_RATIO
    if weights is not None:
        unweighted = contributions / np.maximum(weights[is_random, None], 1e-300)
        is_long_tailed &= _compute_tail_ratio(unweighted) > _MAX_UNWEIGHTED_TAIL_RATIO
    row_counts = np.count_nonzero(contributions, axis=0)
    return np.where(
        row_counts >= MIN_ROWS_FOR_LEVERAGE,
        (shares > _MAX_LEVERAGE) | (is_notable & is_long_tailed),
        (shares > max_share) & (row_counts > 3),
    )


def _compute_tail_ratio(values: FloatArray) -> FloatArray:
    """Return each column's maximum over its typical entry, or 0 for a column of zeros."""
    typical = values.sum(axis=0) ** 2 / np.maximum(np.sqrt(values).sum(axis=0) ** 2, 1e-300)
    return values.max(axis=0) / np.maximum(typical, 1e-300)


def report_dominated_parameters(
    context: DiagnosticContext, mask: BoolArray, template: Finding
) -> list[Finding]:
    """Report the parameters in `mask` with `template`, except those with no standard error."""
    return context.report_parameters(mask.ravel() & (context.covariance.variances > 0), template)


def compute_tail_inflation(nonprob_residuals: FloatArray, prob_residuals: FloatArray) -> float:
    """Return the factor, at least 1, by which `prob_residuals` understate the standard deviation.

    The larger non-probability sample shows how much of the variance lies in a long tail. Only the
    shape of its residuals is used, since their scale may differ between the samples.
    """
    if len(nonprob_residuals) < _MIN_NONPROB_RESIDUALS or len(prob_residuals) < _MIN_PROB_RESIDUALS:
        return 1.0
    nonprob_squares = np.square(nonprob_residuals - np.median(nonprob_residuals))
    prob_squares = np.square(prob_residuals - np.median(prob_residuals))
    nonprob_median, prob_median = np.median(nonprob_squares), np.median(prob_squares)
    if not (nonprob_median > 0 and prob_median > 0):
        return 1.0
    if np.mean(nonprob_squares**2) < _MIN_LONG_TAIL_KURTOSIS * nonprob_squares.mean() ** 2:
        return 1.0
    ratio = (nonprob_squares.mean() / nonprob_median) / (prob_squares.mean() / prob_median)
    return float(np.clip(np.sqrt(ratio), 1, _MAX_TAIL_INFLATION))


def check_missing_value_codes(ranges: Iterable[FrameRange]) -> Iterator[AssumptionFailure]:
    """Fail each frame variable in `ranges` whose extreme looks like a code, such as 9999.

    The extreme must exceed the sampled range by more than that range's width. The working
    regression would extrapolate to it, and no sampled residual would add the error to the variance.
    """
    for name, minimum, maximum, values in ranges:
        for extreme, excess in (
            (maximum, maximum - values.max()),
            (minimum, values.min() - minimum),
        ):
            if excess > np.ptp(values) and _MISSING_VALUE_CODE.fullmatch(f"{extreme:.15g}"):
                yield AssumptionFailure(
                    FindingCode.FRAME_MISSING_CODE,
                    f"{name!r} is {extreme:.15g} for some units of the frame, which looks like a "
                    "code for a missing value: the probability sample ranges from "
                    f"{values.min():,.6g} to {values.max():,.6g}. Extrapolating the working "
                    "regression to that code would bias the estimate.",
                    f"Recode it, or leave {name!r} out of `augment`. If it is a real value, pass "
                    "`method` explicitly.",
                    assumption="frame",
                )


def check_extrapolation(
    context: DiagnosticContext, ranges: Iterable[FrameRange]
) -> Iterator[Finding]:
    """Report each frame variable in `ranges` that extends far beyond the probability sample."""
    population_size = context.fit.sample.population_size or 0
    for name, minimum, maximum, values in ranges:
        excess_above, excess_below = maximum - values.max(), values.min() - minimum
        total_error = population_size * values.std() / np.sqrt(len(values))
        threshold = max(np.ptp(values), _MIN_RELATIVE_EXCESS * total_error)
        if not max(excess_above, excess_below) > threshold:
            continue
        if excess_above > excess_below:
            on_frame, in_sample = maximum, values.max()
        else:
            on_frame, in_sample = minimum, values.min()
        yield Finding(
            FindingCode.EXTRAPOLATION,
            f"{name!r} reaches {on_frame:,.6g} on the frame, but only {in_sample:,.6g} in the "
            "probability sample. The working regression extrapolates to such units, which makes "
            "the estimate less reliable.",
            f"Look for a code that means missing, or cap or transform {name!r} in `augment`.",
        )
