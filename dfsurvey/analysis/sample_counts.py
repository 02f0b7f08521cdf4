"""The outcome and the unweighted sample counts of each estimate."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np

from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray

type ParameterKind = Literal["share", "size", "other"]


class ParameterInfo(NamedTuple):
    """The outcome and level of one estimate. A "size" is positive, so its CV is meaningful."""

    outcome: str | None = None
    level: Hashable = None
    kind: ParameterKind = "other"


@dataclass(frozen=True)
class SampleCounts:
    """Unweighted counts, with an entry for each estimate.

    Attributes
    ----------
    domain
        The index of the domain, or -1 for a contrast. Different domains share no rows.
    n_prob, n_nonprob
        The domain's rows in each sample; zero for a sample that the method does not use.
    observed_count
        The number of distinct units on which the outcome was observed.
    design_df
        The design's degrees of freedom in the domain.
    census
        Whether every unit of the domain was observed with certainty.
    events
        For a share, the number of observed units that have the event; otherwise NaN.
    """

    parameters: tuple[ParameterInfo, ...]
    domain: IntArray
    n_prob: FloatArray
    n_nonprob: FloatArray
    observed_count: FloatArray
    design_df: FloatArray
    census: BoolArray
    events: FloatArray

    @property
    def base_count(self) -> FloatArray:
        """The rows that reliability is judged on: `n_prob`, or `n_nonprob` if that is all zero."""
        return np.where(self.n_prob.any(), self.n_prob, self.n_nonprob)

    def is_kind(self, kind: ParameterKind) -> BoolArray:
        """Mark the parameters of this `kind`."""
        return np.array([parameter.kind == kind for parameter in self.parameters], dtype=bool)

    def without_kinds(self) -> Self:
        """Return a copy in which no parameter is a share or a size, as after a transformation."""
        parameters = tuple(parameter._replace(kind="other") for parameter in self.parameters)
        return replace(self, parameters=parameters)

    def take(self, indices: IntArray) -> Self:
        """Return the counts of the estimates at `indices`."""
        arrays = {
            name: array[indices] for name, array in vars(self).items() if name != "parameters"
        }
        return replace(self, parameters=tuple(self.parameters[i] for i in indices), **arrays)

    def aggregate_contrasts(self, weights: FloatArray) -> Self:
        """Return the counts of contrasts, a row of `weights` each, summed over their domains."""
        _, first_indices, domain_indices = np.unique(
            self.domain, return_index=True, return_inverse=True
        )
        uses_domain = np.zeros((len(weights), len(first_indices)), dtype=bool)
        contrast_indices, estimate_indices = np.nonzero(weights)
        uses_domain[contrast_indices, domain_indices[estimate_indices]] = True
        # Contrasts may share rows, so a contrast of contrasts takes the largest count, not the sum.
        may_overlap = (self.domain < 0).any()

        def aggregate_counts(counts: FloatArray) -> FloatArray:
            if may_overlap:
                return np.where(weights != 0, counts, 0).max(axis=1)
            return uses_domain @ counts[first_indices]

        return replace(
            self,
            parameters=(ParameterInfo(),) * len(weights),
            domain=np.full(len(weights), -1),
            n_prob=aggregate_counts(self.n_prob),
            n_nonprob=aggregate_counts(self.n_nonprob),
            observed_count=aggregate_counts(self.observed_count),
            design_df=np.where(weights != 0, self.design_df, np.inf).min(axis=1),
            census=((weights == 0) | self.census).all(axis=1),
            events=np.full(len(weights), np.nan),
        )
