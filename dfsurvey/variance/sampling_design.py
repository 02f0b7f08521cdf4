"""The design-based variance of a total over the probability sample.

An estimator needs one thing from the sampling design: the variance of a sum of weighted scores.
Each sampling stage contributes the variance of its unit totals within strata. Replicate weights
give the variance of the replicated sum instead.

A weight adjustment is fitted to the sample, so it is random too. To first order, the adjusted total
of some scores has the variance of the unadjusted total of their residuals. The design applies that
transformation, so no estimator has to know about the adjustments.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import add
from typing import Self

import numpy as np

from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.variance.covariance import Covariance, Deviations
from dfsurvey.variance.replicates import ReplicateWeights
from dfsurvey.variance.sample import DomainMembership
from dfsurvey.variance.scores import Scores


@dataclass(frozen=True, eq=False)
class Stage:
    """One sampling stage: units selected within strata, nested in the previous stage's units.

    Attributes
    ----------
    units
        Each row's unit; None if each row is a unit. A unit whose weights are all zero has no row.
    strata
        Each unit's stratum.
    parents
        Each stratum's unit at the previous stage; all 0 at the first stage.
    sizes
        The number of units selected in each stratum.
    correction
        For each unit, one minus its sampling fraction, times the fractions of the earlier stages.
        It is 0 where the stage adds no variance.
    lonely_psu
        The rule for the variance of a stratum with one unit, as in R.
    is_independent
        Whether units are selected independently (Poisson sampling), so totals are not centered.
    """

    units: IntArray | None
    strata: IntArray
    parents: IntArray
    sizes: IntArray
    correction: FloatArray
    lonely_psu: str = "fail"
    is_independent: bool = False

    @cached_property
    def is_lonely(self) -> BoolArray:
        """The strata that have a sampling variance, but only one unit to estimate it from."""
        is_single = (self.sizes == 1) & (not self.is_independent)
        if not is_single.any():
            return is_single
        return is_single & (np.bincount(self.strata, self.correction) > 0)

    @cached_property
    def is_informative(self) -> BoolArray:
        """The units that contribute to the estimated variance."""
        is_random = self.correction > 0
        if self.lonely_psu == "adjust":
            has_siblings = np.bincount(self.parents, self.sizes)[self.parents] > 1
            return is_random & has_siblings[self.strata]
        return is_random & ~self.is_lonely[self.strata] if self.is_lonely.any() else is_random

    @cached_property
    def is_random(self) -> BoolArray:
        """The units that were selected at random, even if their variance cannot be estimated."""
        return self.is_informative if self.lonely_psu == "certainty" else self.correction > 0

    @cached_property
    def _variance_weights(self) -> FloatArray:
        """The multiplier of each unit's squared deviation."""
        if self.is_independent:
            return self.correction
        return (self.sizes / np.maximum(self.sizes - 1, 1)).take(self.strata) * self.correction

    @property
    def row_strata(self) -> IntArray:
        """Each row's stratum."""
        return self.expand_to_rows(self.strata)

    def expand_to_rows(self, unit_values: np.ndarray) -> np.ndarray:
        """Return the element of `unit_values` for each row's unit."""
        return unit_values if self.units is None else unit_values[self.units]

    def take(self, rows: BoolArray) -> Self:
        """Return the stage for `rows` only, with all its units."""
        return replace(self, units=np.flatnonzero(rows) if self.units is None else self.units[rows])

    def find_domain_units(self, domain: BoolArray | None) -> BoolArray:
        """Return the mask of units that contain a row of `domain`, or any row if it is None."""
        if self.units is None:
            return np.ones(len(self.strata), dtype=bool) if domain is None else domain
        units = self.units if domain is None else self.units[domain]
        return np.bincount(units, minlength=len(self.strata)) > 0

    def find_domain_strata(self, domain: BoolArray | None) -> BoolArray:
        """Return the mask of strata that contain a row of `domain`, or any row if it is None."""
        if domain is None and self.units is None:
            return self.sizes > 0
        strata = self.strata[self.find_domain_units(domain)]
        return np.bincount(strata, minlength=len(self.sizes)) > 0

    def compute_deviations(self, scores: Scores, domain: BoolArray | None) -> Deviations:
        """Center the unit totals of `scores` by stratum. `domain` affects only lonely strata."""
        unit_totals = scores
        if self.units is not None:
            unit_totals = scores.sum_by_group(self.units, len(self.strata), fill=True)
        weights = self._variance_weights
        if self.is_independent:
            return Deviations(unit_totals, weights)
        stratum_totals = unit_totals.sum_by_group(self.strata, len(self.sizes))
        centers = stratum_totals.scale_rows(1 / self.sizes)
        if self.lonely_psu == "adjust" and self.is_lonely.any():
            centers = self._recenter_lonely_strata(centers, stratum_totals, domain)
        if self.lonely_psu == "average" and self.is_lonely.any():
            weights = weights * self._compute_lonely_inflation(domain)[self.strata]
        return Deviations.from_centers(centers, self.strata, unit_totals, weights)

    def _recenter_lonely_strata(
        self, centers: Scores, stratum_totals: Scores, domain: BoolArray | None
    ) -> Scores:
        """Set the lonely strata's `centers` to the mean unit total in the strata of `domain`."""
        in_domain = self.find_domain_strata(domain)
        is_recentered = self.is_lonely & in_domain
        # An extra, empty parent supplies a zero for the strata that keep their centers.
        unit_counts = np.maximum(np.r_[np.bincount(self.parents, self.sizes * in_domain), 0], 1)
        parent_totals = stratum_totals.sum_by_group(self.parents, len(unit_counts))
        parent_means = parent_totals.scale_rows(1 / unit_counts)
        new_centers = parent_means.take(np.where(is_recentered, self.parents, len(unit_counts) - 1))
        return centers.scale_rows((~is_recentered).astype(float)) + new_centers

    def _compute_lonely_inflation(self, domain: BoolArray | None) -> FloatArray:
        """Return each stratum's factor that compensates for the lonely strata of `domain`."""
        in_domain = self.find_domain_strata(domain)
        stratum_counts = np.bincount(self.parents, in_domain)
        usable_counts = np.bincount(self.parents, in_domain & ~self.is_lonely)
        factors = np.where(stratum_counts > 0, np.nan, 1.0)  # NaN if all strata are lonely.
        np.divide(stratum_counts, usable_counts, out=factors, where=usable_counts > 0)
        return factors[self.parents]


def compute_sampling_fractions(stages: Sequence[Stage]) -> FloatArray:
    """Return the fraction of each row's variance that the corrections of `stages` remove."""
    corrections = [stage.expand_to_rows(stage.correction) for stage in stages]
    return np.clip(1 - np.sum(corrections, axis=0), 0, 1)


@dataclass(frozen=True, eq=False)
class AdjustmentStep(ABC):
    """One adjustment of the weights, such as calibration, and its effect on the variance.

    Attributes
    ----------
    input_weights
        The full-sample weights before the step.
    r_variance
        Whether to linearize as R does: after the previous step, instead of before it.
    """

    input_weights: FloatArray
    r_variance: bool = field(default=False, kw_only=True)

    @abstractmethod
    def adjust(self, weights: FloatArray) -> tuple[FloatArray, bool]:
        """Adjust full-sample or replicate `weights`. Also return whether the step converged."""

    @cached_property
    def fitted(self) -> tuple[FloatArray, bool]:
        """The result of `adjust` on `input_weights`."""
        return self.adjust(self.input_weights)

    @property
    def retained_rows(self) -> BoolArray | None:
        """The mask of rows that pass to the next step, or None if all do."""
        return None

    def compute_residuals(self, scores: Scores) -> Scores:
        """Convert `scores` on the retained rows to equivalent scores on the input rows."""
        return scores

    def compute_added_deviations(self, scores: Scores) -> list[Deviations]:
        """Return the variance of `scores` that the design variance of the residuals omits."""
        return []

    def compute_fixed_scores(self, scores: Scores) -> Scores | None:
        """Return the part of `scores` that does not depend on `input_weights`, if any.

        `compute_residuals` omits it, since earlier calibrations do not reduce its variance.
        """
        return None

    def update_fractions(self, fractions: FloatArray) -> FloatArray:
        """Return the rows' sampling fractions after this step, given the `fractions` before it."""
        return fractions

    def add_replicate_variance(
        self, before: ReplicateWeights, after: ReplicateWeights
    ) -> ReplicateWeights:
        """Add the variance of `compute_added_deviations` to the replicates `after` this step."""
        return after


def linearize_adjustments(
    steps: Sequence[AdjustmentStep], scores: Scores
) -> tuple[Scores, list[Deviations]]:
    """Propagate `scores` back through `steps` to the original rows.

    Also return the deviations that the steps add to the variance.
    """
    added: list[Deviations] = []
    fixed: Scores | None = None  # The part of the scores that earlier steps do not change.
    for step in _order_steps(steps):
        if fixed is not None and step.retained_rows is not None:
            fixed = fixed.sum_by_group(np.flatnonzero(step.retained_rows), len(step.retained_rows))
        added += [
            deviations if fixed is None else replace(deviations, scores=deviations.scores + fixed)
            for deviations in step.compute_added_deviations(scores)
        ]
        if (step_fixed := step.compute_fixed_scores(scores)) is not None:
            fixed = step_fixed if fixed is None else fixed + step_fixed
        scores = step.compute_residuals(scores)
    return scores if fixed is None else scores + fixed, added


def _order_steps(steps: Sequence[AdjustmentStep]) -> list[AdjustmentStep]:
    """Return `steps` last to first, as the chain rule requires, except under `r_variance`."""
    runs: list[list[AdjustmentStep]] = []
    for step in steps:
        if step.r_variance and runs and runs[-1][-1].retained_rows is None:
            runs[-1].append(step)
        else:
            runs.append([step])
    return [step for run in reversed(runs) for step in run]


@dataclass(frozen=True, eq=False)
class SamplingDesign:
    """The features of the probability sample's design that determine variances.

    Scores and domains have one row for each row of the probability sample. Scores are already
    weighted (y/p), and zero outside the domain, so a domain's variance includes every unit.

    Attributes
    ----------
    stages
        The stages that contribute to the variance; empty if there are replicate weights.
    replicates
        The replicate weights, if they define the design.
    clusters
        Each row's PSU, numbered from 0; None if each row is a PSU.
    with_replacement
        Whether the variance has no finite-population correction of any kind.
    is_stratified
        Whether the first stage has several strata.
    description
        A one-line description of the design.
    stated_degf
        The degrees of freedom, if the user specified them.
    steps, drawn
        The weight adjustments in order, and the stages before the first adjustment. A replicate
        design needs neither, since each replicate is adjusted separately.
    """

    stages: tuple[Stage, ...]
    replicates: ReplicateWeights | None
    clusters: IntArray | None
    with_replacement: bool
    is_stratified: bool
    description: str
    stated_degf: int | None = None
    steps: tuple[AdjustmentStep, ...] = ()
    original_stages: tuple[Stage, ...] = ()

    @property
    def poisson(self) -> bool:
        """Whether units were selected independently, and their weights are unadjusted."""
        return not self.steps and any(stage.is_independent for stage in self.stages)

    @property
    def all_rows(self) -> DomainMembership:
        """All rows, as a single domain."""
        row_count = len(self.replicates.full if self.replicates else self.stages[0].row_strata)
        return DomainMembership(slice(None), np.broadcast_to(0, row_count))

    def take(self, rows: BoolArray) -> Self:
        """Keep only `rows`. The other rows' units stay in the variance, with scores of zero."""
        clusters = None
        if self.clusters is not None:
            clusters = np.unique(self.clusters[rows], return_inverse=True)[1]
        return replace(
            self,
            stages=tuple(stage.take(rows) for stage in self.stages),
            replicates=self.replicates and self.replicates.take(rows),
            clusters=clusters,
        )

    def compute_covariance(self, scores: FloatArray, domain: BoolArray | None = None) -> FloatArray:
        """Return `compute_score_covariance(scores, domain)` for a dense array, as a dense array."""
        return self.compute_score_covariance(Scores.from_matrix(scores), domain).to_dense()

    def compute_score_covariance(
        self, scores: Scores, domain: BoolArray | None = None
    ) -> Covariance:
        """Return the design covariance of the column sums of `scores`.

        `domain` affects only the "adjust" and "average" rules for lonely PSUs, which use the strata
        that intersect it. "average" gives NaN if all of those strata are lonely.
        """
        components = self.compute_deviations(scores, domain)
        return reduce(add, (deviations.compute_covariance() for deviations in components))

    def compute_deviations(
        self, scores: Scores, domain: BoolArray | None = None
    ) -> Iterator[Deviations]:
        """Yield the deviations of `scores` in `domain`: by replicate, by stage, then by step."""
        if self.replicates:
            replicate_totals = self.replicates.compute_totals(scores)
            totals = np.ones(len(scores)) @ scores
            deviations = self.replicates.compute_deviations(replicate_totals, totals)
            yield Deviations.from_scores(deviations)
        scores, added = linearize_adjustments(self.steps, scores)
        for stage in self.original_stages or self.stages:
            # The residuals of an adjustment are nonzero outside the domain.
            yield stage.compute_deviations(scores, None if self.steps else domain)
        yield from added

    def compute_degf(self, domain: BoolArray | None = None) -> int:
        """Return the design degrees of freedom of `domain`: its PSUs minus its strata."""
        if domain is None:
            return self._degf
        return int(self.compute_domain_degf(DomainMembership.from_codes(domain - 1))[0])

    def compute_domain_degf(self, membership: DomainMembership) -> IntArray:
        """Return the design degrees of freedom of each domain in `membership`."""
        if self.stated_degf is not None:
            return np.full(membership.size, int(self.stated_degf))
        if self.replicates:
            return self.replicates.compute_domain_degf(membership)
        psus = membership.aggregate(self.stages[0].units)
        return psus.count() - psus.aggregate(self.stages[0].strata).count()

    def count_domain_psus(self, membership: DomainMembership) -> IntArray:
        """Count the units from which the variance of each domain in `membership` is estimated.

        With fewer than two, the standard error of a mean is spuriously zero. Later stages count
        where they add variance, so a domain inside one subsampled cluster has several units.
        """
        if self.replicates:
            has_variance = membership.count(self.replicates.is_reweighted) > 0
            return membership.aggregate(self.clusters).count() * has_variance
        counts = np.zeros(membership.size, dtype=np.intp)
        for stage in self.stages:
            units = membership.aggregate(stage.units)
            counts = np.where(units.count(stage.is_informative) > 0, units.count(), counts)
        return counts

    def find_census_domains(self, membership: DomainMembership) -> BoolArray:
        """Mark the non-empty domains of `membership` whose rows were all selected with certainty.

        Their standard error of zero is correct.
        """
        random_counts = sum(
            membership.aggregate(stage.units).count(stage.is_random) for stage in self.stages
        )
        if self.replicates:
            random_counts = membership.count(self.replicates.is_reweighted)
        return (membership.count() > 0) & (random_counts == 0)

    @cached_property
    def _degf(self) -> int:
        return int(self.compute_domain_degf(self.all_rows)[0])
