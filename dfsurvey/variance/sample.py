"""The sampled rows: their sample membership, weights, domains and standardization cells."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray

# The sampling fraction assumed for relative weights. It makes 1 − p equal 1 to nine digits.
TINY_FRACTION = 1e-9
# A lookup table is faster than sorting, unless it is this many times longer than the codes.
_MAX_TABLE_LENGTH_RATIO = 16


@dataclass(frozen=True)
class Sample:
    """Membership and weights of the rows that are in either sample (the union).

    Attributes
    ----------
    in_prob, in_nonprob
        δP and δNP.
    weight
        The design weight on probability-sample rows, and 0 elsewhere. Weighted sums use it. It may
        be zero, below one or negative, so it need not be the inverse of a probability.
    prob
        The inclusion probability p, or a substitute for it, in (0, 1]; NaN where it is unknown.
    is_certain
        The probability-sample rows that were selected with certainty.
    has_relative_weights
        Whether the weights are known only up to a factor. `prob` then averages about
        `TINY_FRACTION`.
    nonprob_weight
        The weight v of a non-probability row, which averages one; 0 on the other rows.
    multiplicity
        The multiplicity of a row in a sum over the union. It is 1, except where the overlap is
        known from a flag alone. A flagged unit is then in both tables, so a copy of its
        probability-sample row, marked as non-probability only, has count −1 and cancels the
        duplicate. When planning, counts rescale the non-probability sample to another size.
    is_linked
        Whether δNP is known on the probability sample. If not, `in_nonprob` is False there.
    population_size
        N, if it is known.
    """

    in_prob: BoolArray
    in_nonprob: BoolArray
    weight: FloatArray
    prob: FloatArray
    is_certain: BoolArray
    has_relative_weights: bool
    nonprob_weight: FloatArray
    multiplicity: FloatArray
    is_linked: bool
    population_size: float | None

    @classmethod
    def from_probs(
        cls,
        in_prob: BoolArray,
        in_nonprob: BoolArray,
        prob: FloatArray,
        multiplicity: FloatArray | None = None,
        is_linked: bool = True,
        population_size: float | None = None,
    ) -> Self:
        """Build a sample whose weights are the inverses of `prob`."""
        return cls(
            in_prob=in_prob,
            in_nonprob=in_nonprob,
            weight=np.divide(1.0, prob, out=np.zeros(len(prob)), where=in_prob),
            prob=_replace_invalid_probs(prob, prob > 1),
            is_certain=in_prob & (prob == 1),
            has_relative_weights=False,
            # The operating system allocates no pages for np.zeros until it is written to.
            nonprob_weight=in_nonprob.astype(float) if in_nonprob.any() else np.zeros(len(prob)),
            multiplicity=np.ones(len(prob)) if multiplicity is None else multiplicity,
            is_linked=is_linked,
            population_size=population_size,
        )

    def __len__(self) -> int:
        return len(self.prob)

    def count_units(self, rows: BoolArray) -> int:
        """Count the units in the mask `rows`, net of the rows that cancel duplicates."""
        return int(np.count_nonzero(rows) - 2 * np.count_nonzero(rows[self._cancelling_rows]))

    def apply_counts(self, weights: FloatArray) -> FloatArray:
        """Return `multiplicity` · `weights`. Do not modify the result: it may alias `weights`."""
        return self.multiplicity * weights if self._has_nonunit_counts else weights

    @cached_property
    def _has_nonunit_counts(self) -> bool:
        return bool((self.multiplicity != 1).any())

    @cached_property
    def _cancelling_rows(self) -> IntArray:
        return np.flatnonzero(self.multiplicity < 0)

    @property
    def min_unit_count(self) -> int:
        """A lower bound on the number of distinct units in the two samples."""
        row_count = len(self) - 2 * len(self._cancelling_rows)
        prob_count = int(np.count_nonzero(self.in_prob))
        return row_count if self.is_linked else max(prob_count, row_count - prob_count)

    @property
    def has_overlap(self) -> bool:
        """Whether some unit is known to be in both samples."""
        return bool(self.nonprob_weight[self.in_prob].any())

    @property
    def unit_weight(self) -> float:
        """The weight that represents one population unit: 1, unless the weights are relative."""
        return (
            TINY_FRACTION * float(self.weight[self.in_prob].mean())
            if self.has_relative_weights
            else 1.0
        )

    def with_relative_weights(self, prob: FloatArray) -> Self:
        """Return a copy whose weights are relative. `prob` holds their inverses."""
        prob = prob * (TINY_FRACTION * self.weight[self.in_prob].mean())
        return replace(
            self,
            prob=_replace_invalid_probs(prob, prob >= 1),
            is_certain=np.zeros_like(self.is_certain),
            has_relative_weights=True,
        )

    def with_adjusted_weights(self, weights: FloatArray, is_relative: bool) -> Self:
        """Return a copy with the probability-sample `weights`, and the `prob` that they imply."""
        weight = np.zeros(len(self))
        weight[self.in_prob] = weights
        prob = np.full(len(self), np.nan)
        prob[self.in_prob] = np.divide(
            1, weights, out=np.full(len(weights), np.inf), where=weights > 0
        )
        sample = replace(self, weight=weight, has_relative_weights=False)
        if is_relative:
            return sample.with_relative_weights(prob)
        prob = _replace_invalid_probs(prob, prob >= 1)
        return replace(sample, prob=np.where(self.is_certain, 1.0, prob))

    def drop_rows(self, dropped: BoolArray) -> tuple[Self, BoolArray]:
        """Remove the rows `dropped` from the probability sample.

        Return the new sample, and the mask of the rows that it retains. A unit that is also in the
        non-probability sample stays in that sample.
        """
        in_both = self.in_nonprob & self.in_prob
        is_cancelling = self.multiplicity < 0
        if is_cancelling.any():
            # A flagged unit has a separate non-probability row, so drop both its
            # probability-sample row and the copy that cancels it.
            retained = ~dropped
            retained[is_cancelling] = retained[in_both]
        else:
            retained = ~dropped | in_both
        in_prob = self.in_prob & ~dropped
        sample = replace(
            self,
            in_prob=in_prob[retained],
            in_nonprob=self.in_nonprob[retained],
            weight=(self.weight * in_prob)[retained],
            prob=np.where(dropped, np.nan, self.prob)[retained],
            is_certain=(self.is_certain & in_prob)[retained],
            nonprob_weight=self.nonprob_weight[retained],
            multiplicity=self.multiplicity[retained],
        )
        return sample, retained


def _replace_invalid_probs(prob: FloatArray, is_invalid: BoolArray) -> FloatArray:
    """Replace `prob[is_invalid]` by the largest probability below one, or by 0.5 if none is."""
    if not is_invalid.any():
        return prob
    valid = prob[prob < 1]
    return np.where(is_invalid, valid.max() if len(valid) else 0.5, prob)


@dataclass(frozen=True)
class DomainMembership:
    """Pairs of an item (a row, sampling unit or stratum) and a domain that contains it.

    Attributes
    ----------
    items
        The item of each pair, or a slice if every item occurs once and in order.
    domains, size
        The domain of each pair, and the number of domains.
    """

    items: IntArray | slice
    domains: IntArray
    size: int = 1

    @classmethod
    def from_codes(cls, codes: IntArray, size: int = 1) -> Self:
        """Build the pairs from each row's domain in `codes`: below `size`, or −1 for none."""
        rows = slice(None) if codes.min(initial=0) >= 0 else np.flatnonzero(codes >= 0)
        return cls(rows, codes[rows], size)

    @classmethod
    def from_rows(cls, rows: IntArray) -> Self:
        """Build a single domain that consists of `rows`."""
        return cls(rows, np.zeros(len(rows), dtype=np.intp))

    def count(self, mask: BoolArray | None = None) -> IntArray:
        """Count the items in each domain, or only those for which `mask` is true."""
        if self.size == 1:
            count = len(self.domains) if mask is None else np.count_nonzero(mask[self.items])
            return np.array([count])
        domains = self.domains if mask is None else self.domains[mask[self.items]]
        return np.bincount(domains, minlength=self.size)

    def aggregate(self, groups: IntArray | None) -> DomainMembership:
        """Return the membership of the items' `groups`. None means one group for each item."""
        if groups is None:
            return self
        pair_codes = groups[self.items]
        if self.size > 1:
            pair_codes = pair_codes * np.int64(self.size) + self.domains
        items, domains = np.divmod(find_unique_codes(pair_codes), self.size)
        return DomainMembership(items, domains, self.size)

    def split(self) -> list[IntArray]:
        """Return the items of each domain, in their original order."""
        items = np.arange(len(self.domains)) if isinstance(self.items, slice) else self.items
        if self.size == 1:
            return [items]
        # numpy uses radix sort for small integer types, which is several times faster.
        order = np.argsort(self.domains.astype(np.min_scalar_type(self.size)), kind="stable")
        return np.split(items[order], np.cumsum(self.count())[:-1])


def find_unique_codes(codes: IntArray) -> IntArray:
    """Return the sorted unique values of the non-negative `codes`, faster than `np.unique`."""
    table_length = int(codes.max(initial=-1)) + 1
    if table_length > _MAX_TABLE_LENGTH_RATIO * len(codes):
        codes = np.sort(codes)
        return codes[np.diff(codes, prepend=-1) > 0]
    is_present = np.zeros(table_length, dtype=bool)
    is_present[codes] = True
    return np.flatnonzero(is_present)


@dataclass(frozen=True, eq=False)
class StandardPopulation:
    """The distribution of categories to which direct standardization reweights every group.

    Attributes
    ----------
    shares, n_groups
        The proportion of each category, and the number of groups.
    cells
        Each sampled row's cell, ordered by group and then by category. The last cell holds the
        rows outside the domain.
    """

    shares: FloatArray
    n_groups: int
    cells: IntArray

    @property
    def size(self) -> int:
        """The number of cells."""
        return self.n_groups * len(self.shares) + 1

    def take(self, rows: BoolArray) -> Self:
        """Return a copy with the cells of `rows` only."""
        return replace(self, cells=self.cells[rows])

    def exclude_rows(self, rows: BoolArray) -> Self:
        """Return a copy in which `rows` are outside the domain."""
        return replace(self, cells=np.where(rows, self.size - 1, self.cells))

    def sum_by_cell(self, weights: FloatArray) -> FloatArray:
        """Return the sums of `weights`, by group (rows) and category (columns)."""
        return np.bincount(self.cells, weights, self.size)[:-1].reshape(self.n_groups, -1)

    def compute_factors(self, weights: FloatArray) -> FloatArray:
        """Return the multipliers of `weights`. A group keeps its size even if a cell is empty."""
        cell_sizes = self.sum_by_cell(weights)
        shares = self.shares * (cell_sizes > 0)
        shares /= shares.sum(axis=1, keepdims=True).clip(1e-300)
        target_sizes = shares * cell_sizes.sum(axis=1, keepdims=True)
        factors = target_sizes / np.where(cell_sizes > 0, cell_sizes, np.inf)
        return np.append(factors, 1.0)[self.cells]
