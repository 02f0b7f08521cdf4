"""Assess whether estimates are reliable enough to publish.

Proportions follow Parker et al. (2017), National Center for Health Statistics data presentation
standards for proportions, Vital and Health Statistics 2(175).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
lazy from scipy import special

from dfsurvey.analysis.estimates import Estimates
from dfsurvey.analysis.sample_counts import ParameterInfo, SampleCounts
from dfsurvey.errors import format_values
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.variance import intervals

_STANDARDS_ALPHA = 0.05  # The standards judge the 95% interval, whatever level is shown.
_MIN_ROW_COUNT = 30  # The minimum sample size, both unweighted and effective.
_MIN_DF = 8  # With fewer, the standard error is itself imprecise, and needs review.
# An interval passes up to the first width, and fails from the second. Between the two, it fails
# if its width relative to the estimate exceeds the third.
_PASSING_WIDTH = 0.05
_FAILING_WIDTH = 0.30
_MAX_RELATIVE_WIDTH = 1.30
# The standards cover proportions only. For other sizes this is the rule that they replaced.
_MAX_CV = 0.30
# An estimate with a smaller CV is fixed by the frame or by calibration, up to rounding error.
EXACT_TOLERANCE = 1e-7


@dataclass(frozen=True)
class ReliabilityFlags:
    """The reason why each estimate is not reliable, or "" if it is.

    Unless `is_unpublishable`, an estimate may be published after review, with a footnote. A share
    that `has_unreliable_complement` is reliable, but one minus it is not, which needs a footnote.
    """

    reasons: list[str]
    is_unpublishable: BoolArray
    has_unreliable_complement: BoolArray


def get_sample_counts(estimates: Estimates) -> SampleCounts:
    """Return the sample counts of `estimates`; if they have none, count all the rows analysed."""
    size = len(estimates.names)
    if estimates.sample_counts is not None and len(estimates.sample_counts.parameters) == size:
        return estimates.sample_counts
    prob, nonprob = estimates.metadata.analysed_counts or (np.nan, np.nan)
    df = np.inf if estimates.design_df is None else estimates.design_df
    values = (0, prob, nonprob, estimates.nobs or prob, df, False, np.nan)
    return SampleCounts((ParameterInfo(),) * size, *(np.full(size, value) for value in values))


def get_standard_error_df(estimates: Estimates) -> FloatArray:
    """Return the df of each standard error of `estimates`: the design's if `df` is infinite."""
    return np.where(np.isposinf(estimates.df), get_sample_counts(estimates).design_df, estimates.df)


def compute_cv(estimates: Estimates) -> FloatArray:
    """Return the coefficients of variation of `estimates`."""
    return intervals.divide(estimates.standard_errors, np.abs(estimates.estimate))


def compute_clopper_pearson_interval(
    shares: FloatArray, sizes: FloatArray, alpha: float | FloatArray
) -> FloatArray:
    """Return the exact binomial interval of `shares`, for `sizes` that need not be integers."""
    events = sizes * shares
    non_events = sizes * (1 - shares)
    low = np.where(shares == 0, 0, special.betaincinv(events, non_events + 1, alpha / 2))
    high = np.where(shares == 1, 1, special.betaincinv(events + 1, non_events, 1 - alpha / 2))
    return np.where((sizes > 0)[:, None], np.column_stack([low, high]), np.nan)


def is_constant_share(counts: SampleCounts) -> BoolArray:
    """Mark the shares in `counts` whose sampled units all have the event, or all lack it."""
    is_constant = (counts.events == 0) | (counts.events == counts.observed_count)
    return is_constant & (counts.observed_count > 0) & ~counts.census


def has_unobserved_category(estimates: Estimates) -> BoolArray:
    """Mark the constant shares of `estimates`, except those modelled from other domains."""
    is_modelled = (estimates.standard_errors > EXACT_TOLERANCE) & (
        np.abs(estimates.estimate - 0.5) < 0.5 - EXACT_TOLERANCE
    )
    return is_constant_share(get_sample_counts(estimates)) & ~is_modelled


def compute_constant_share_limits(counts: SampleCounts, alpha: float | FloatArray) -> FloatArray:
    """Return the exact intervals of the constant shares in `counts`; NaN for the others."""
    sizes = np.where(is_constant_share(counts), counts.base_count, 0)
    return compute_clopper_pearson_interval((counts.events > 0) * 1.0, sizes, alpha)


def compute_korn_graubard_interval(estimates: Estimates, alpha: float | FloatArray) -> FloatArray:
    """Return the NCHS interval of each share in `estimates`; NaN for other parameters."""
    if estimates.reference is not None and get_sample_counts(estimates).is_kind("share").any():
        return estimates.tail_split.compute_limits(
            partial(compute_korn_graubard_interval, estimates.reference), alpha
        )
    counts = get_sample_counts(estimates)
    shares = np.clip(estimates.estimate, 0, 1)
    rows = np.maximum(counts.observed_count, counts.base_count)
    df = get_standard_error_df(estimates)
    with np.errstate(divide="ignore", invalid="ignore"):
        df_factor = (
            intervals.compute_critical_value(rows - 1, alpha)
            / intervals.compute_critical_value(df, alpha)
        ) ** 2
        limits = compute_clopper_pearson_interval(
            shares, np.minimum(_compute_effective_sizes(estimates) * df_factor, rows), alpha
        )
    # An estimate that was set to 0 or 1 has no effective sample size.
    wald = np.clip(
        intervals.compute_wald_interval(shares, estimates.standard_errors, df, alpha), 0, 1
    )
    limits = np.where(((shares == 0) | (shares == 1))[:, None], wald, limits)
    limits = np.where(_is_exact(estimates)[:, None], shares[:, None], limits)
    limits = np.where(
        has_unobserved_category(estimates)[:, None],
        compute_constant_share_limits(counts, alpha),
        limits,
    )
    return np.where(counts.is_kind("share")[:, None], limits, np.nan)


def assess_reliability(estimates: Estimates) -> ReliabilityFlags:
    """Apply the standards to `estimates`, and report the first criterion that each fails."""
    counts = get_sample_counts(estimates)
    estimate = estimates.estimate
    is_share = counts.is_kind("share")
    is_constant = has_unobserved_category(estimates)
    width = np.ptp(compute_korn_graubard_interval(estimates, _STANDARDS_ALPHA), axis=1)
    is_sampled = ~counts.census & ~_is_exact(estimates)
    unpublishable = {
        "no estimate": np.isnan(estimate),
        f"fewer than {_MIN_ROW_COUNT} rows": (counts.base_count < _MIN_ROW_COUNT) & ~counts.census,
        "no standard error": np.isnan(estimates.standard_errors) & ~is_constant,
        "estimate not strictly between 0 and 1": is_share
        & is_sampled
        & ~is_constant
        & (np.abs(estimate - 0.5) >= 0.5),
        f"effective sample size under {_MIN_ROW_COUNT}": (
            is_share
            & is_sampled
            & ~is_constant
            & (_compute_effective_sizes(estimates) < _MIN_ROW_COUNT)
        ),
        f"interval {100 * _FAILING_WIDTH:.0f} points wide or more": width >= _FAILING_WIDTH,
        f"interval wider than {_MAX_RELATIVE_WIDTH:.0%} of the estimate": _is_relatively_wide(
            width, estimate
        ),
        f"CV over {_MAX_CV:.0%}": counts.is_kind("size") & (compute_cv(estimates) > _MAX_CV),
    }
    to_review = {
        "no events": is_constant & (counts.events == 0),
        "nothing but events": is_constant,
        f"fewer than {_MIN_DF} degrees of freedom": (
            is_sampled & ~(get_standard_error_df(estimates) >= _MIN_DF)
        ),
    }
    rules = unpublishable | to_review
    reasons = np.select(list(rules.values()), list(rules), "")
    return ReliabilityFlags(
        reasons.tolist(),
        np.any(list(unpublishable.values()), axis=0),
        (reasons == "") & _is_relatively_wide(width, 1 - estimate),
    )


def _is_relatively_wide(widths: FloatArray, shares: FloatArray) -> BoolArray:
    """Mark the interval `widths` that are too large relative to their `shares`."""
    return (widths > _PASSING_WIDTH) & (widths > _MAX_RELATIVE_WIDTH * shares)


def add_reliability_columns(
    table: pd.DataFrame, estimates: Estimates, alpha: float
) -> pd.DataFrame:
    """Add the columns of ``tidy(details=True)`` for `estimates` to their tidy `table`."""
    counts = get_sample_counts(estimates)
    reasons = assess_reliability(estimates).reasons
    response = estimates.outcome_name if estimates.metadata.family else ""
    low, high = compute_korn_graubard_interval(estimates, alpha).T
    details = {
        "outcome": [parameter.outcome or response or None for parameter in counts.parameters],
        "level": pd.Series([parameter.level for parameter in counts.parameters], dtype=object),
        "n": _convert_counts(counts.n_prob),
        "n_nonprob": _convert_counts(counts.n_nonprob),
        "cv": compute_cv(estimates),
        "df": get_standard_error_df(estimates),
        "reliable": [not reason for reason in reasons],
        "reason": reasons,
        "kg_low": low,
        "kg_high": high,
    }
    renamed_columns = {name: f"{name}_level" for name in details if name in table}
    return table.rename(columns=renamed_columns).assign(**details)


def list_proportion_notes(estimates: Estimates, alpha: float) -> Iterator[str]:
    """Yield summary notes on the shares of `estimates` that need a bounded interval."""
    counts = get_sample_counts(estimates)
    labels = np.array(estimates.labels, dtype=object)
    if estimates.interval is not None or not (is_share := counts.is_kind("share")).any():
        return
    low, high = estimates.compute_limits(alpha).T
    if (is_outside := is_share & ((low < -EXACT_TOLERANCE) | (high > 1 + EXACT_TOLERANCE))).any():
        yield (
            f"The interval of {format_values(labels[is_outside])} reaches outside 0 to 1. For a "
            "bounded one, use svyciprop, or read kg_low and kg_high in tidy(details=True)."
        )
    if (has_no_events := has_unobserved_category(estimates) & (counts.events == 0)).any():
        bounds = compute_constant_share_limits(counts, alpha)[has_no_events, 1]
        upper_limit = f"{bounds[0]:.2g}" if len(bounds) == 1 else "kg_high in tidy(details=True)"
        yield (
            f"No sampled row has the event in {format_values(labels[has_no_events])}, but the "
            f"proportion need not be zero: its upper limit is {upper_limit}."
        )


def _compute_effective_sizes(estimates: Estimates) -> FloatArray:
    """Return the simple random sample sizes that give the standard errors of `estimates`."""
    return intervals.divide(
        estimates.estimate * (1 - estimates.estimate), estimates.standard_errors**2
    )


def _is_exact(estimates: Estimates) -> BoolArray:
    """Mark the `estimates` that the frame or calibration fixes."""
    return (
        estimates.standard_errors < EXACT_TOLERANCE * np.abs(estimates.estimate)
    ) & ~has_unobserved_category(estimates)


def _convert_counts(counts: FloatArray) -> FloatArray:
    """Convert `counts` to integers, unless any is NaN."""
    return counts if np.isnan(counts).any() else counts.astype(int)
