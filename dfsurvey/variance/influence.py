"""Influence functions of estimates, and their finite-population or superpopulation variance."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from operator import add
from typing import Any, Self, cast

import numpy as np
from scipy import sparse

from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.numerics.frame import Chunk, Frame, RowFunction
from dfsurvey.numerics.matrices import Matrix, build_diagonal, to_dense
from dfsurvey.variance.covariance import Covariance, Deviations
from dfsurvey.variance.degrees_of_freedom import DominantUnits
from dfsurvey.variance.sample import Sample
from dfsurvey.variance.sampling_design import SamplingDesign
from dfsurvey.variance.scores import Scores, join_scores

type Loadings = tuple[tuple[RowFunction, Matrix], ...]
"""A function of the frame variables, represented as Σ function(X) · matrix."""


@dataclass(frozen=True, eq=False)
class VarianceSource:
    """An independent source of randomness. Scores of one source are added before squaring.

    The last argument of `compute_covariance` is the mask of the sampled rows in the domain.
    """

    compute_covariance: Callable[[Sample, SamplingDesign, Scores, BoolArray | None], Covariance]


def _compute_design_covariance(
    sample: Sample, sampling: SamplingDesign, scores: Scores, domain: BoolArray | None
) -> Covariance:
    """Return the covariance under `sampling` of the sums of the probability sample's `scores`."""
    prob_domain = None if domain is None else domain[sample.in_prob]
    return sampling.compute_score_covariance(scores, prob_domain)


def _compute_selection_covariance(
    sample: Sample, sampling: SamplingDesign, scores: Scores, domain: BoolArray | None
) -> Covariance:
    """Return the covariance of the non-probability sample's `scores` under Poisson selection."""
    counts = sample.multiplicity[sample.in_nonprob]
    if sample.has_relative_weights:
        # The population size is unknown, so condition on the non-probability sample's size.
        return Deviations.from_weighted_mean(scores, counts).compute_covariance()
    return Deviations(scores, counts).compute_covariance()


def _compute_gram_covariance(
    sample: Sample, sampling: SamplingDesign, scores: Scores, domain: BoolArray | None
) -> Covariance:
    """Return `scores`' · `scores`."""
    return Deviations.from_scores(scores).compute_covariance()


DESIGN = VarianceSource(_compute_design_covariance)
"""Selection of the probability sample. The scores are ψ(δNP, 1) − ψ(δNP, 0) on its rows."""

SELECTION = VarianceSource(_compute_selection_covariance)
"""Independent selection into the non-probability sample. The score of each of its rows is the
effect of including that unit, times the square root of its probability of exclusion."""


def create_variance_source() -> VarianceSource:
    """Return a new source for uncertainty outside both samples. Its scores R add R'R."""
    return VarianceSource(_compute_gram_covariance)


@dataclass(frozen=True)
class UnitTerms:
    """The unit-level terms that a superpopulation variance needs in addition to the scores.

    Attributes
    ----------
    values, weights
        g and w on the sampled rows.
    total
        T(g), which is Σ ψ over the population.
    sampled, unsampled
        Each unit's contribution ψ. `sampled` is None if the method does not link the two samples.
    """

    values: Scores | Matrix
    weights: FloatArray
    total: FloatArray
    sampled: Scores | Matrix | None = None
    unsampled: Loadings = ()

    def __matmul__(self, matrix: Matrix) -> UnitTerms:
        return UnitTerms(
            Scores.from_matrix(self.values) @ matrix,
            self.weights,
            self.total @ matrix,
            None if self.sampled is None else Scores.from_matrix(self.sampled) @ matrix,
            tuple((function, loading @ matrix) for function, loading in self.unsampled),
        )

    def compress(self) -> UnitTerms:
        """Apply `Scores.compress` to `values` and `sampled`."""
        sampled = None if self.sampled is None else Scores.from_matrix(self.sampled).compress()
        return replace(self, values=Scores.from_matrix(self.values).compress(), sampled=sampled)


@dataclass(frozen=True, init=False)
class Influence:
    """The linearized effect of each variance source on some estimates, with a column for each.

    Attributes
    ----------
    sources
        The scores of each source. The constructor also accepts plain matrices. A method that
        conditions on a source omits it.
    units
        None if the estimand is a finite-population parameter.
    """

    sources: Mapping[VarianceSource, Scores]
    units: UnitTerms | None

    def __init__(
        self, sources: Mapping[VarianceSource, Scores | Matrix], units: UnitTerms | None = None
    ) -> None:
        scores = {source: Scores.from_matrix(values) for source, values in sources.items()}
        object.__setattr__(self, "sources", scores)
        object.__setattr__(self, "units", units)

    @classmethod
    def from_scores(
        cls,
        design: Scores | Matrix,
        selection: Scores | Matrix | None = None,
        units: UnitTerms | None = None,
    ) -> Self:
        """Assign the scores `design` to `DESIGN`, and `selection` to `SELECTION`."""
        if selection is None:
            return cls({DESIGN: design}, units)
        return cls({DESIGN: design, SELECTION: selection}, units)

    @property
    def design(self) -> Scores:
        """The scores of the probability sample."""
        return self.sources[DESIGN]

    @property
    def width(self) -> int:
        """The number of estimates."""
        return next(iter(self.sources.values())).shape[1]

    @property
    def finite_population(self) -> Influence:
        """The influence for the finite-population parameter."""
        return Influence(self.sources)

    def __matmul__(self, matrix: Matrix) -> Influence:
        """Return the influence of `estimates @ matrix`. A sparse `matrix` preserves sparsity."""
        sources = {source: scores @ matrix for source, scores in self.sources.items()}
        return Influence(sources, self.units and self.units @ matrix)

    def apply_low_rank(self, loadings: FloatArray) -> Influence:
        """Return `self.finite @ loadings` in low-rank form, for few inputs and many outputs."""
        sources = {
            source: Scores.from_low_rank(scores.to_dense(), loadings)
            for source, scores in self.sources.items()
        }
        return Influence(sources)

    def compress(self) -> Influence:
        """Reduce the memory of one domain's influence, until `join_influences` receives it."""
        sources = {source: scores.compress() for source, scores in self.sources.items()}
        return Influence(sources, self.units and self.units.compress())

    def __mul__(self, factors: FloatArray) -> Influence:
        """Return the influence of `estimates * factors`."""
        sources = {source: scores * factors for source, scores in self.sources.items()}
        return Influence(sources, self.units and self.units @ build_diagonal(factors))

    def __add__(self, other: Influence) -> Influence:
        """Return the influence of these estimates plus a zero-mean correction, `other`."""
        sources = dict(self.sources)
        for source, scores in other.sources.items():
            sources[source] = sources[source] + scores if source in sources else scores
        return Influence(sources, self.units and replace(self.units, sampled=None, unsampled=()))

    def __sub__(self, other: Influence) -> Influence:
        """Return the influence of the difference of two estimates of the same parameters."""
        negated = {source: -scores for source, scores in other.sources.items()}
        return self.finite_population + Influence(negated)


def join_influences(influences: Sequence[Influence]) -> Influence:
    """Concatenate the columns of `influences`, which must come from one method."""
    if len(influences) == 1:
        return influences[0]
    row_counts = {
        source: len(scores)
        for influence in influences
        for source, scores in influence.sources.items()
    }

    def get_scores(influence: Influence, source: VarianceSource) -> Scores:
        if source in influence.sources:
            return influence.sources[source]
        return Scores.zeros(row_counts[source], influence.width)

    sources = {
        source: join_scores([get_scores(influence, source) for influence in influences])
        for source in row_counts
    }
    unit_terms = [influence.units for influence in influences if influence.units is not None]
    if not unit_terms:
        return Influence(sources)
    widths = [influence.width for influence in influences]
    return Influence(sources, _join_unit_terms(unit_terms, widths))


def _join_unit_terms(unit_terms: Sequence[UnitTerms], widths: Sequence[int]) -> UnitTerms:
    """Concatenate the columns of `unit_terms`, whose column counts are `widths`."""
    boundaries = np.cumsum([0, *widths])
    identity = build_diagonal(np.ones(boundaries[-1]))
    unsampled = tuple(
        (function, matrix @ identity[start:stop])
        for terms, (start, stop) in zip(unit_terms, pairwise(boundaries), strict=True)
        for function, matrix in terms.unsampled
    )
    sampled = [
        Scores.from_matrix(terms.sampled) for terms in unit_terms if terms.sampled is not None
    ]
    return UnitTerms(
        join_scores([Scores.from_matrix(terms.values) for terms in unit_terms]),
        unit_terms[0].weights,
        np.concatenate([terms.total for terms in unit_terms]),
        join_scores(sampled) if len(sampled) == len(unit_terms) else None,
        unsampled,
    )


@dataclass(frozen=True)
class Solution:
    """An `estimate` vector and its `influence`.

    Attributes
    ----------
    replicates
        The estimates on each replicate, if the target was solved on each.
    """

    estimate: FloatArray
    influence: Influence
    replicates: FloatArray | None = None


@dataclass(frozen=True)
class VarianceEstimator:
    """Computes covariances and degrees of freedom from influences, for one design."""

    sample: Sample
    sampling: SamplingDesign
    frame: Frame | None = None

    def __call__(self, influence: Influence, domain: BoolArray | None = None) -> FloatArray:
        """Return `compute_covariance(influence, domain)` as a dense matrix."""
        return self.compute_covariance(influence, domain).to_dense()

    def compute_covariance(
        self, influence: Influence, domain: BoolArray | None = None
    ) -> Covariance:
        """Sum the covariances of the sources of `influence`: V_P, V_NP and any of the method's.

        The result is a superpopulation covariance if `influence` has unit terms. `domain` is the
        mask of the sampled rows to which the analysis is restricted.
        """
        units = influence.units
        if units is not None and self.sampling.poisson and units.sampled is not None:
            return self._compute_sandwich_covariance(units)
        covariances = (
            source.compute_covariance(self.sample, self.sampling, scores, domain)
            for source, scores in influence.sources.items()
        )
        finite = reduce(add, covariances)
        return finite if units is None else finite + self.compute_model_covariance(influence)

    def compute_model_covariance(self, influence: Influence) -> Covariance:
        """Return the model covariance of the finite-population value, less the part in V_P.

        `influence` must have unit terms.
        """
        units, scores = influence.units, influence.design
        assert units is not None
        covariance = Deviations.from_weighted_mean(
            Scores.from_matrix(units.values), self.sample.multiplicity * units.weights
        ).compute_covariance()
        if not self.sampling.with_replacement:
            return covariance
        # A with-replacement V_P includes the within-stratum part, but not the between-stratum part.
        weights = self.sample.weight[self.sample.in_prob]
        if self.sampling.replicates:
            rescaled = scores.scale_rows(weights**-0.5)
            return covariance - self.sampling.compute_score_covariance(rescaled)
        stage = self.sampling.stages[0]
        strata, stratum_count = stage.row_strata, len(stage.sizes)
        sizes = np.bincount(strata, weights, stratum_count)
        totals = scores.sum_by_group(strata, stratum_count)
        means = totals.scale_rows(1 / np.where(sizes == 0, 1, sizes))
        within = Deviations.from_centers(means, strata, scores.scale_rows(1 / weights), weights)
        return covariance - within.compute_covariance()

    def compute_effective_df(self, influence: Influence, variances: FloatArray) -> FloatArray:
        """Return Satterthwaite's degrees of freedom for the `variances` of `influence`.

        A variance that is dominated by a few rows of large weight is imprecise, and needs a wider
        interval.
        """
        is_positive = variances > 0
        standardized = (
            influence.finite_population * np.where(is_positive, variances, np.inf) ** -0.5
        )
        sources = self._compute_unit_deviations(standardized)
        inverse_df = sum(
            deviations.sum_powers(4, counts * deviations.weights**2)
            for deviations, counts in sources
        )
        psu_deviations = sources[0][0]
        design_fraction = psu_deviations.sum_powers(2, psu_deviations.weights)
        with np.errstate(divide="ignore", invalid="ignore"):
            max_df = self.sampling.compute_degf() / np.minimum(design_fraction, 1) ** 2
            df = np.minimum(1 / inverse_df, max_df)
        return np.where(is_positive & ~np.isnan(df), df, np.inf)

    def find_dominant_units(
        self, influence: Influence, variances: FloatArray
    ) -> DominantUnits | None:
        """Return the units of `influence` that dominate `variances`; None for a single estimate."""
        if len(variances) == 1:
            return None
        sources = self._compute_unit_deviations(influence)
        return DominantUnits.from_deviations(sources, variances, self.sampling.compute_degf())

    def _compute_unit_deviations(self, influence: Influence) -> list[tuple[Deviations, FloatArray]]:
        """Return the deviations and multiplicities of the PSUs, then the non-probability rows."""
        psu_deviations = next(self.sampling.compute_deviations(influence.design))
        sources = [(psu_deviations, np.ones(len(psu_deviations.weights)))]
        if (selection := influence.sources.get(SELECTION)) is not None:
            counts = self.sample.multiplicity[self.sample.in_nonprob]
            sources.append((Deviations.from_scores(selection), counts))
        return sources

    def _compute_sandwich_covariance(self, units: UnitTerms) -> Covariance:
        """Return the centered Σ ψψ' over the frame, which is valid for independent `units`."""
        counts = self.sample.multiplicity
        population_size = self.sample.population_size or counts @ units.weights
        centering = Deviations.from_scores(units.total[None], 1 / population_size)
        sampled = Deviations.from_scores(units.sampled, counts)
        covariance = sampled.compute_covariance() - centering.compute_covariance()
        if not units.unsampled:
            return covariance
        assert self.frame is not None
        summand = partial(_sum_outer_products, units.unsampled)
        if self.frame.complete:
            return covariance + cast(Covariance, self.frame.sum_unsampled(summand))
        return covariance + summand(self.frame.sampled, counts * (units.weights - 1))


def _sum_outer_products(loadings: Loadings, chunk: Chunk, weights: FloatArray) -> Any:
    """Return Σ `weights` · ψψ' over `chunk` as a `Covariance`, where `loadings` defines ψ.

    The frame adds and subtracts these results as it does the arrays of any other `Summand`.
    """
    scores = Scores.zeros(chunk.size, loadings[0][1].shape[1])
    for function, matrix in loadings:
        if sparse.issparse(matrix):
            scores += Scores.from_matrix(function(chunk)) @ matrix
        else:
            scores = scores.add_low_rank(to_dense(function(chunk)), matrix)
    return Deviations(scores, weights).compute_covariance().compact()
