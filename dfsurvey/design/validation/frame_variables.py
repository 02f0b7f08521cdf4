"""Test whether a column is a frame variable, or a survey variable with placeholder values.

A frame variable is recorded independently of who was sampled. The probability sample must therefore
have about the same share of missing values as the rows that it represents, and must not contain
every exceptional value. Each test has a nominal level of one in a million.
"""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dfsurvey.design.validation.assumption_tests import (
    MAX_CLASS_COUNT,
    MAX_MEMBER_ODDS_RATIO,
    MIN_SURPRISAL,
    is_improbable_draw,
)
from dfsurvey.errors import format_count, format_values
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.variance.sample import Sample

# With large samples, nonresponse alone makes small differences significant.
_MAX_PROB_ODDS_RATIO = 1.5
# A value that fills a twentieth of a column shows about six times among this many rows.
_PROBE_SIZE = 128
_MAX_COUNTED_LEVELS = 200  # A column with more is a code or a name, whose levels are all rare.
_NUMERIC_TYPES = ("integer", "floating", "mixed-integer-float")


@dataclass(frozen=True)
class Profile:
    """Summary statistics of a column on the unsampled rows.

    `rows` and `missing` are row counts, and `common` has the counts of the most frequent values.
    For a numeric column, `low` and `high` are the extremes, and `total` and `squares` the sums of
    the values and of their squares. `counts` has the count of every level, or is None if there are
    too many.
    """

    rows: int
    missing: int
    common: dict[Any, int]
    low: float = math.inf
    high: float = -math.inf
    total: float = 0.0
    squares: float = 0.0
    counts: dict[Any, int] | None = field(default_factory=dict)

    @staticmethod
    def merge(parts: Iterable[Profile]) -> Profile:
        """Combine the profiles `parts` of the chunks of a column."""
        rows = missing = 0
        low, high = math.inf, -math.inf
        common: Counter[Any] = Counter()
        counts: Counter[Any] = Counter()
        total = squares = 0.0
        has_few_levels = True
        for part in parts:
            total += part.total
            squares += part.squares
            counts.update(part.counts or {})
            has_few_levels = (
                has_few_levels and part.counts is not None and len(counts) <= _MAX_COUNTED_LEVELS
            )
            low, high = min(low, part.low), max(high, part.high)
            rows += part.rows
            missing += part.missing
            common.update(part.common)
        return Profile(
            rows, missing, common, low, high, total, squares, counts if has_few_levels else None
        )


def compute_profile(column: pd.Series, sampled: IntArray) -> Profile:
    """Compute the profile of `column` without the rows at the indices `sampled`."""
    levels = None
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        values = column.to_numpy()
        is_present = values == values
    else:
        if isinstance(column.dtype, pd.CategoricalDtype):
            values, levels = column.array.codes, column.array.categories
        else:
            values, levels = _factorize_column(column)
        is_present = values >= 0
    is_present[sampled] = False
    rows = len(values) - len(sampled)
    present_count = int(np.count_nonzero(is_present))
    if not present_count:
        return Profile(rows, rows, {})
    # A value that fills a column is the commonest in any probe of it, which spares a full count.
    step = max(1, len(values) // _PROBE_SIZE)
    probe = values[::step][is_present[::step]].tolist() or [values[is_present.argmax()].item()]
    value = Counter(probe).most_common(1)[0][0]
    count = int(np.count_nonzero((values == value) & is_present))
    common = {value if levels is None else levels[value]: count}
    counts = None
    if levels is not None and len(levels) <= _MAX_COUNTED_LEVELS:
        counts = dict(zip(levels, np.bincount(values[is_present]).tolist(), strict=False))
    if levels is not None and levels.inferred_type not in _NUMERIC_TYPES:
        return Profile(rows, rows - present_count, common, counts=counts)
    numbers = values.astype(float) if levels is None else levels.to_numpy(float)[values]
    excluded_rows = sampled if present_count == rows else np.flatnonzero(~is_present)
    numbers[excluded_rows] = numbers[is_present.argmax()]
    low, high = float(numbers.min()), float(numbers.max())
    numbers[excluded_rows] = 0
    with np.errstate(over="ignore", invalid="ignore"):
        sums = float(numbers.sum()), float(np.einsum("i,i", numbers, numbers))
    return Profile(rows, rows - present_count, common, low, high, *sums, counts)


def _factorize_column(column: pd.Series) -> tuple[IntArray, pd.Index]:
    """Factorize `column`, comparing unhashable values by their `repr`."""
    try:
        return pd.factorize(column)
    except TypeError:  # lists and other unhashable cells
        return pd.factorize(column.map(repr, na_action="ignore"))


def compute_effective_size(weights: FloatArray, clusters: IntArray | None) -> float:
    """Return Kish's effective size for `weights`, conservatively with `clusters` as the units."""
    if clusters is not None:
        weights = np.bincount(clusters, weights)
    total = weights.sum()
    return float(total**2 / (weights @ weights)) if total > 0 else 0.0


@dataclass(frozen=True)
class FrameVariableTest:
    """Tests candidate frame variables against the `sample` of one design.

    `is_located` is whether the sampled rows were found in the frame. If so, a profile covers the
    unsampled rows, and otherwise the whole frame.
    """

    sample: Sample
    clusters: IntArray | None
    is_located: bool

    def find_problem(self, column: pd.Series, frame_profile: Profile) -> str | None:
        """Explain why the sampled `column` contradicts `frame_profile`; None if it does not."""
        if not frame_profile.rows:
            return None
        row_noun = "unsampled row" if self.is_located else "frame row"
        is_missing = column.isna().to_numpy()
        # One or two unsampled rows may all be missing by chance.
        if frame_profile.missing == frame_profile.rows and (
            is_missing.mean() ** frame_profile.rows < 1e-6 or is_missing.all()
        ):
            return f"is missing on all {format_count(frame_profile.rows, row_noun)}"
        if frame_profile.missing or is_missing.any():
            if self._depends_on_membership(is_missing, frame_profile):
                return (
                    "has missing values that depend on membership: it is missing on "
                    f"{frame_profile.missing:,} of {format_count(frame_profile.rows, row_noun)}, "
                    f"{self._format_shares(is_missing)}"
                )
            if frame_profile.missing == frame_profile.rows:
                return None
        mode, count = max(frame_profile.common.items(), key=lambda item: item[1])
        is_constant = count == frame_profile.rows - frame_profile.missing
        if not is_constant and (count < frame_profile.rows / 20 or column.dtype.kind not in "iuf"):
            return None
        equals_mode = column.isin([mode]).to_numpy()
        if is_constant and self._has_all_exceptions(~equals_mode & ~is_missing, frame_profile.rows):
            return (
                f"is constant ({format_values([mode])}) on {format_count(count, row_noun)}, but "
                "differs from that on "
                f"{format_count(int((~equals_mode & ~is_missing).sum()), 'sampled row')}"
            )
        # A level that no sample reached is possible; a spike in a measurement is a placeholder.
        if (
            not equals_mode.any()
            and (is_constant or column.nunique() > MAX_CLASS_COUNT)
            and self._is_prob_share_different(equals_mode, count, frame_profile.rows)
        ):
            return (
                f"is {format_values([mode])} on {format_count(count, row_noun)}, but on no "
                "sampled row"
            )
        return None

    def _format_shares(self, marked: BoolArray) -> str:
        """Format the share of `marked` rows in each sample."""
        samples = {"probability": self.sample.in_prob, "non-probability": self.sample.in_nonprob}
        return " and ".join(
            f"{marked[rows].mean():.0%} of the {label} sample"
            for label, rows in samples.items()
            if rows.any()
        )

    def _depends_on_membership(self, is_missing: BoolArray, frame_profile: Profile) -> bool:
        """Return whether the rate of `is_missing` in a sample differs from `frame_profile`."""
        if self._is_nonprob_share_different(
            is_missing, frame_profile.missing, frame_profile.rows, MAX_MEMBER_ODDS_RATIO
        ):
            return True
        # Values may be missing mostly for the units least likely to be drawn. Allow for that,
        # unless the missing rate of the non-probability sample differs too.
        differs_in_nonprob = self._is_nonprob_share_different(
            is_missing, frame_profile.missing, frame_profile.rows, _MAX_PROB_ODDS_RATIO
        )
        return self._is_prob_share_different(
            is_missing,
            frame_profile.missing,
            frame_profile.rows,
            assume_max_weight=not differs_in_nonprob,
        )

    def _is_prob_share_different(
        self, marked: BoolArray, count: int, row_count: int, assume_max_weight: bool = False
    ) -> bool:
        """Return whether the weighted share of `marked` rows differs from `count / row_count`.

        With `assume_max_weight`, assume that unsampled marked rows have the largest weight.
        """
        sample = self.sample
        weights = sample.weight[sample.in_prob]
        is_marked = marked[sample.in_prob]
        if self.is_located:
            # Outside the overlap, the probability sample represents the non-members.
            is_nonmember = ~sample.in_nonprob[sample.in_prob]
            weights = weights * is_nonmember
            count += int((is_marked & is_nonmember).sum())
            row_count += int(is_nonmember.sum())
        size = compute_effective_size(weights, self.clusters)
        if not size:
            return False
        share = float(weights @ is_marked / weights.sum())
        if assume_max_weight and share < count / row_count:
            size = min(size, float(weights.sum() / weights.max()))
        # Chernoff's bound on a binomial tail holds for rare events too.
        surprisal = size * _compute_kl_divergence(share, count / row_count)
        return surprisal > MIN_SURPRISAL and _exceeds_odds_ratio(
            share, count / row_count, _MAX_PROB_ODDS_RATIO
        )

    def _is_nonprob_share_different(
        self, marked: BoolArray, count: int, row_count: int, max_odds_ratio: float
    ) -> bool:
        """Return whether the non-probability share of `marked` differs from `count / row_count`."""
        in_nonprob = self.sample.in_nonprob
        nonprob_count = int(in_nonprob.sum())
        if not nonprob_count:
            return False
        share = float(marked[in_nonprob].mean())
        if self.is_located:
            count += int(marked[~in_nonprob].sum())
            row_count += len(in_nonprob) - nonprob_count
        pooled = (count + share * nonprob_count) / (row_count + nonprob_count)
        surprisal = nonprob_count * _compute_kl_divergence(
            share, pooled
        ) + row_count * _compute_kl_divergence(count / row_count, pooled)
        return surprisal > MIN_SURPRISAL and _exceeds_odds_ratio(
            share, count / row_count, max_odds_ratio
        )

    def _has_all_exceptions(self, is_exception: BoolArray, row_count: int) -> bool:
        """Return whether it is too unlikely that all rows in `is_exception` were sampled."""
        if not self.is_located:
            return bool(is_exception.any())
        sample = self.sample
        all_drawn = is_improbable_draw(is_exception & ~sample.in_nonprob, sample, self.clusters)
        if all_drawn or self._is_prob_share_different(is_exception, 0, row_count):
            return True
        # Take-all units are exceptional by design, whether or not they are in both samples.
        return self._is_nonprob_share_different(
            is_exception & ~sample.is_certain, 0, row_count, MAX_MEMBER_ODDS_RATIO
        )


def _compute_kl_divergence(observed: float, expected: float) -> float:
    """Return the Kullback-Leibler divergence of the proportion `observed` from `expected`."""
    expected = min(max(expected, 1e-12), 1 - 1e-12)
    pairs = ((observed, expected), (1 - observed, 1 - expected))
    return sum(p * math.log(p / q) for p, q in pairs if p > 0)


def _exceeds_odds_ratio(first: float, second: float, limit: float) -> bool:
    """Return whether the odds ratio of `first` and `second`, or its inverse, exceeds `limit`."""
    numerator, denominator = first * (1 - second), second * (1 - first)
    return max(numerator, denominator) > limit * min(numerator, denominator)
