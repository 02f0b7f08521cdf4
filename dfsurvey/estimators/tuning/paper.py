"""The paper's rules: ridge regressions on the probability sample, with prespecified dimensions.

b_X is the basis in the frame variables, and b_L the basis in all inclusion covariates.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import product

import numpy as np

from dfsurvey.equations.inclusion_fit import InclusionTerms
from dfsurvey.estimators.tuning.rules import BasisSizes, Weighting
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.numerics.basis import (
    Basis,
    IndicatorColumns,
    MarginalBasis,
    NaturalSpline,
    StandardizedColumns,
    build_linear_basis,
    build_linear_margin,
    compute_level_shares,
)
from dfsurvey.numerics.frame import Chunk, Covariate, Frame, RowFunction, compute_weighted_sum
from dfsurvey.numerics.smoothers import (
    LinearSmoother,
    RidgeSmoother,
    TrainingSet,
    WorkingFit,
    WorkingRegressors,
    ZeroSmoother,
)
from dfsurvey.numerics.solvers import fit_logistic
from dfsurvey.numerics.special import expit
from dfsurvey.variance.sample import Sample

# The paper's bounds on k2, η and κ. Those on η and κ are in standard deviations.
_K2_BOUND = 50.0
_ETA_BOUND = 10.0
_KAPPA_BOUND = 20.0
# Each cached basis holds a matrix of the sampled rows. This many serve a few sets of folds.
_MAX_CACHED_BASES = 20


@dataclass(frozen=True)
class Sieve:
    """The dimensions of a basis for n rows in d dimensions.

    A spline has K = max(`min_columns`, ⌈`rate` · n^(1/(4 + d))⌉) columns, and the whole basis has
    at most n / `rows_per_column` columns.
    """

    rate: float
    min_columns: int
    rows_per_column: int


SIEVES = frozendict(primary=Sieve(1.0, 2, 4), rich=Sieve(1.5, 3, 3), linear=None)

type BasisCache = dict[bytes, tuple[WorkingRegressors, int]]
"""Each b_X and its K, keyed by the training rows. Methods with the same folds share them."""


@dataclass(frozen=True)
class PaperRule:
    """The `Rule` for `tuning="primary"` and `"rich"`, or for `"linear"` if `sieve` is None."""

    sample: Sample
    frame: Frame | None
    sieve: Sieve | None
    bases: BasisCache = field(default_factory=dict)
    _sizes: dict[str, dict[bytes, int]] = field(default_factory=dict)

    def build_smoother(self, weighting: Weighting, training_rows: BoolArray) -> PaperSmoother:
        assert self.frame is not None
        prob_rows = self.sample.in_prob & training_rows
        key = np.packbits(prob_rows).tobytes()
        if key not in self.bases:
            if len(self.bases) == _MAX_CACHED_BASES:
                del self.bases[next(iter(self.bases))]
            basis, spline_width = self._build_basis(self.frame.sampled.take(prob_rows), None)
            self.bases[key] = WorkingRegressors(basis, self.frame), spline_width
        regressors, spline_width = self.bases[key]
        self._record_sizes("", prob_rows, regressors.basis, spline_width)
        row_count = int(prob_rows.sum())
        weights = weighting.regression * training_rows
        return PaperSmoother(regressors, weights, row_count, self._get_ridge(row_count))

    def estimate_mean_prob(
        self,
        terms: InclusionTerms,
        non_frame_covariates: tuple[Covariate, ...],
        training_rows: BoolArray,
    ) -> FloatArray:
        frame_covariates = self.frame.sampled.covariates if self.frame else ()
        chunk = Chunk(len(training_rows), frame_covariates + non_frame_covariates)
        return self.fit_mean_prob(chunk, len(non_frame_covariates), training_rows)(chunk)

    def fit_mean_prob(
        self, chunk: Chunk, non_frame_count: int, training_rows: BoolArray
    ) -> RowFunction:
        """Fit p̃ on `training_rows` as a function of the covariates L in `chunk`.

        The last `non_frame_count` covariates are those that the frame lacks.
        """
        prob_rows = self.sample.in_prob & training_rows
        training_chunk = chunk.take(prob_rows)
        prob = self.sample.prob[prob_rows]
        basis, spline_width = self._build_basis(training_chunk, non_frame_count)
        self._record_sizes("complete_", prob_rows, basis, spline_width)
        if not (prob < 1).any():
            return lambda rows: np.ones(rows.size)
        weights = cap_weights((1 - prob) / prob**2, len(prob))
        matrix = basis.build_matrix(training_chunk)
        penalty = compute_ridge_penalty(weights @ matrix**2, self._get_ridge(len(prob)))
        fit = fit_logistic(matrix, weights * prob, weights, penalty)
        return partial(_predict_probability, basis, fit.coefficients)

    def get_safeguards(self) -> tuple[float, float]:
        return _K2_BOUND, _get_cap_level(int(self.sample.in_prob.sum()))

    def get_basis_sizes(self) -> BasisSizes:
        all_sizes = {name: tuple(sizes.values()) for name, sizes in self._sizes.items()}
        return {name: sizes if len(sizes) > 1 else sizes[0] for name, sizes in all_sizes.items()}

    def _record_sizes(self, prefix: str, rows: BoolArray, basis: Basis, spline_width: int) -> None:
        """Record the size of `basis` and `spline_width` for the training `rows`, under `prefix`."""
        for name, size in (("basis_size", basis.size), ("spline_columns", spline_width)):
            self._sizes.setdefault(prefix + name, {})[np.packbits(rows).tobytes()] = size

    def _get_ridge(self, row_count: int) -> float:
        """Return the relative ridge penalty for `row_count` training rows."""
        return 1e-2 if self.sieve is None else max(row_count, 1) ** -0.75

    def _build_basis(self, chunk: Chunk, non_frame_count: int | None) -> tuple[Basis, int]:
        """Return the basis for `chunk` and its K: b_X if `non_frame_count` is None, else b_L."""
        if not chunk.size:
            return Basis(), 0
        if self.sieve is None:
            return build_linear_basis(chunk, np.ones(chunk.size)), 1
        return _build_sieve_basis(self.sieve, chunk, non_frame_count)


def _build_sieve_basis(
    sieve: Sieve, chunk: Chunk, non_frame_count: int | None
) -> tuple[Basis, int]:
    """Return the largest basis for `chunk` that `sieve` allows, and its K.

    The basis has interactions if some K allows them, and is otherwise additive. For b_L, the last
    `non_frame_count` covariates are not on the frame. For b_X, `non_frame_count` is None.
    """
    covariates = chunk.covariates
    dimension = 1 if non_frame_count is None else 2
    nominal_width = math.ceil(sieve.rate * chunk.size ** (1 / (4 + dimension)) - 1e-9)
    max_width = max(sieve.min_columns, nominal_width)
    value_counts = [
        len(np.unique(covariate.values)) if covariate.kind == "numeric" else 0
        for covariate in covariates
    ]
    continuous = [index for index, count in enumerate(value_counts) if count > 2]
    linear_margins = [
        margin
        for index, covariate in enumerate(covariates)
        if index not in continuous and (margin := _build_linear_margin(index, covariate))
    ]
    spline_indices = range(len(linear_margins), len(linear_margins) + len(continuous))
    if non_frame_count is None:
        discrete_indices = [
            index
            for index, margin in enumerate(linear_margins)
            if covariates[margin.covariate].kind != "written"
        ]
        interactions = list(product(discrete_indices, spline_indices))
    else:
        frame_count = sum(index < len(covariates) - non_frame_count for index in continuous)
        interactions = list(product(spline_indices[:frame_count], spline_indices[frame_count:]))

    def build_candidate(width: int, pairs: Sequence[tuple[int, int]]) -> Basis:
        splines = [
            _build_spline_margin(
                index, covariates[index].values, min(width, value_counts[index] - 1)
            )
            for index in continuous
        ]
        return Basis((*linear_margins, *splines), tuple(pairs))

    for pairs in (interactions, []):
        for width in range(max_width, 1, -1):
            basis = build_candidate(width, pairs)
            if basis.size <= chunk.size // sieve.rows_per_column:
                return basis, width
    return build_candidate(1, []), 1


def _build_linear_margin(index: int, covariate: Covariate) -> MarginalBasis | None:
    """Encode `covariate`, which has `index` in its chunk, or return None if it is constant.

    An expression is standardised, a factor has its most common level as the reference, and a
    two-valued number becomes 0 and 1.
    """
    counts = np.ones(len(covariate.values))
    if covariate.kind == "written":
        return build_linear_margin(index, covariate, counts)
    if covariate.kind == "factor":
        shares = compute_level_shares(covariate, counts)
        levels = np.setdiff1d(np.flatnonzero(shares), shares.argmax())
        if not len(levels):
            return None
        encoding = IndicatorColumns(levels, np.zeros(len(levels)), np.ones(len(levels)))
        return MarginalBasis(index, len(levels), encoding)
    minimum = covariate.values.min(keepdims=True)
    value_range = np.ptp(covariate.values, keepdims=True)
    if not value_range:
        return None
    return MarginalBasis(index, 1, StandardizedColumns(np.zeros(1, int), minimum, value_range))


def _build_spline_margin(index: int, values: FloatArray, width: int) -> MarginalBasis:
    """Build a natural spline of up to `width` columns in covariate `index`, which has `values`."""
    lower, upper = values.min(), values.max()
    knots = np.unique(np.quantile(values, np.linspace(0, 1, width + 1)[1:-1]))
    knots = knots[(knots > lower) & (knots < upper)]
    return MarginalBasis(index, len(knots) + 1, NaturalSpline(knots, lower, upper))


@dataclass(frozen=True)
class PaperSmoother:
    """A `Smoother` with one ridge regression for all columns, capped weights and bounded fits."""

    regressors: WorkingRegressors
    weights: FloatArray
    row_count: int
    ridge: float

    def fit(self, values: FloatArray, shared: bool = False) -> WorkingFit:
        working = self._smoother.fit(values)
        return self._clip_fit(working, values, _ETA_BOUND) or working

    def fit_nonlinear(self, values: FloatArray) -> WorkingFit | None:
        return self._clip_fit(self._smoother.fit(values), values, _KAPPA_BOUND)

    def build_linear_smoother(self, values: FloatArray) -> LinearSmoother:
        return self._smoother

    @cached_property
    def _smoother(self) -> LinearSmoother:
        rows = np.flatnonzero(self.weights > 0)
        if not len(rows):
            return ZeroSmoother()
        training = TrainingSet(
            self.regressors, rows, cap_weights(self.weights[rows], self.row_count)
        )
        penalty = compute_ridge_penalty(np.diag(training.gram), self.ridge)
        return RidgeSmoother(training, np.linalg.inv(training.gram + np.diag(penalty)))

    def _clip_fit(self, working: WorkingFit, values: FloatArray, bound: float) -> WorkingFit | None:
        """Clip `working` to `bound` standard deviations of `values`; None if nothing changes."""
        frame = self.regressors.frame
        if working.predict is None or not frame.complete:
            return None
        training_values = values[self.weights > 0]
        offsets = np.outer([-bound, bound], training_values.std(axis=0))
        lower, upper = training_values.mean(axis=0) + offsets
        is_out_of_bounds = partial(_find_out_of_bounds, working.predict, lower, upper)
        if not frame.compute_total(partial(compute_weighted_sum, is_out_of_bounds)).any():
            return None
        predict = partial(_predict_clipped, working.predict, lower, upper)
        return build_nonlinear_fit(
            predict, np.clip(working.predictions, lower, upper), values, frame
        )


def build_nonlinear_fit(
    predict: RowFunction, predictions: FloatArray, values: FloatArray, frame: Frame
) -> WorkingFit:
    """Build a working regression of `values` by summing `predict` in a pass over `frame`.

    `predictions` has the predictions on the sampled rows.
    """
    unsampled_total = (
        frame.compute_total(partial(compute_weighted_sum, predict))
        - frame.multiplicity @ predictions
    )
    return WorkingFit(predictions, values - predictions, unsampled_total, predict)


def cap_weights(weights: FloatArray, row_count: int) -> FloatArray:
    """Cap `weights` at the quantile for `row_count` rows, and scale them to a mean of one."""
    weights = np.minimum(weights, np.quantile(weights[weights > 0], _get_cap_level(row_count)))
    return weights / weights.mean()


def _get_cap_level(row_count: int) -> float:
    """Return the quantile level at which the paper caps the weights of `row_count` rows."""
    return max(0.95, 1 - row_count**-0.75)


def compute_ridge_penalty(gram_diagonal: FloatArray, ridge: float) -> FloatArray:
    """Return `ridge` times the mean `gram_diagonal` for each column, and 0 for the intercept."""
    return ridge * max(gram_diagonal.mean(), 1.0) * (np.arange(len(gram_diagonal)) > 0)


def _find_out_of_bounds(
    predict: RowFunction, lower: FloatArray, upper: FloatArray, chunk: Chunk
) -> FloatArray:
    """Mark the values of `predict` on `chunk` that are below `lower` or above `upper`."""
    predictions = predict(chunk)
    return (predictions < lower) | (predictions > upper)


def _predict_clipped(
    predict: RowFunction, lower: FloatArray, upper: FloatArray, chunk: Chunk
) -> FloatArray:
    """Return the values of `predict` on `chunk`, clipped to `lower` and `upper`."""
    return np.clip(predict(chunk), lower, upper)


def _predict_probability(basis: Basis, coefficients: FloatArray, chunk: Chunk) -> FloatArray:
    """Evaluate the logistic model with `basis` and `coefficients` on `chunk`, away from 0 and 1."""
    return np.clip(expit(basis.predict(coefficients[:, None], chunk)[:, 0]), 1e-6, 1 - 1e-6)
