"""Working regressions ĝ(X): linear smoothers, leave-out residuals and ridge penalty selection."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol, Self

import numpy as np
lazy from scipy.linalg.lapack import dtrtri

from dfsurvey.numerics.arrays import FloatArray, IntArray
from dfsurvey.numerics.basis import Basis
from dfsurvey.numerics.frame import Chunk, Frame, RowFunction
from dfsurvey.numerics.matrices import (
    compute_weighted_gram,
    iterate_slices,
    limit_blas_threads,
    multiply_matrices,
    scale_rows,
    take_rows,
)

# A block of about this many cells fits in the CPU cache.
_BLOCK_CELLS = 30_000
# The floor of 1 − leverage. An exactly fitted row has leverage one, up to this rounding error.
_MIN_LEVERAGE_COMPLEMENT = 1e-10
# This count is fixed: a stopping rule would make the fit discontinuous in the data.
_PENALTY_UPDATE_COUNT = 12
# Above this column count, Cholesky factorization saves more than its extra calls cost.
_CHOLESKY_MIN_COLUMNS = 40
# Penalties stay within this factor of the sample size, which keeps the system well conditioned.
_MAX_PENALTY_RATIO = 1e7
# With fewer rows, a fit can interpolate them, and the marginal likelihood then implies no noise.
# The penalties get a floor, which shrinks a fit to two or three rows almost to their mean.
SMALL_SAMPLE_SIZE = 20


@dataclass(frozen=True)
class WorkingFit:
    """A fitted working regression ĝ of some columns g.

    Attributes
    ----------
    predictions
        ĝ on the sampled rows, from a fit that excludes the row if the tuning rule supports that.
    residuals
        The values of g − ĝ for the variance estimate.
    unsampled_total
        Σ ĝ over the units in neither sample.
    predict
        Computes ĝ on those units; None means zero.
    gain
        The factor on each residual's effect on the total that accounts for its effect on the fit.
    pilot
        The fit to only the rows of weight one, if there are very few rows of larger weight.
    approximation_error, predict_approximation_error
        Σ_frame d − Σ w d, and d(X), where d is the part of g − ĝ that a more flexible fit predicts.
        None unless some column is nearly a deterministic function of X.
    """

    predictions: FloatArray
    residuals: FloatArray
    unsampled_total: FloatArray
    predict: RowFunction | None
    gain: FloatArray | None = None
    pilot: WorkingFit | None = None
    approximation_error: FloatArray | None = None
    predict_approximation_error: RowFunction | None = None

    @classmethod
    def from_zero_prediction(cls, values: FloatArray) -> Self:
        """Return the fit ĝ = 0 of `values`."""
        return cls(np.broadcast_to(0.0, values.shape), values, np.zeros(values.shape[1]), None)

    @property
    def adjusted_residuals(self) -> FloatArray:
        """`residuals` times `gain`."""
        return self.residuals if self.gain is None else self.residuals * self.gain

    def compute_total(
        self, values: FloatArray, weights: FloatArray, count: FloatArray
    ) -> FloatArray:
        """Return T(g) = Σ_frame ĝ + Σ `count` · `weights` · (g − ĝ), where g is `values`."""
        counted_weights = count * weights
        return (
            self.unsampled_total
            + counted_weights @ values
            + (count - counted_weights) @ self.predictions
        )


class LinearSmoother(Protocol):
    """A working regression that is linear in the fitted columns."""

    def fit(self, values: FloatArray) -> WorkingFit:
        """Fit each column of `values`."""

    def apply_adjoint(self, multiplier: FloatArray, share: float = 1.0) -> FloatArray:
        """Return a with a'g = `multiplier`' predictions + `share` · unsampled_total, for all g."""


@dataclass(frozen=True)
class WorkingRegressors:
    """A `basis` on a `frame`. Regressions on it share one matrix and one pass over the frame."""

    basis: Basis
    frame: Frame

    @cached_property
    def matrix(self) -> FloatArray:
        """b(X) on the sampled rows."""
        return self.basis.build_matrix(self.frame.sampled)

    @cached_property
    def unsampled_total(self) -> FloatArray:
        """Σ b(X) over the units in neither sample."""
        return (
            self.frame.compute_total(self.basis.compute_total)
            - self.frame.multiplicity @ self.matrix
        )

    def build_fit(self, values: FloatArray, coefficients: FloatArray) -> WorkingFit:
        """Return the fit b(X)' · `coefficients` of `values`, with in-sample residuals."""
        fitted = multiply_matrices(self.matrix, coefficients)
        predict = partial(self.basis.predict, coefficients)
        return WorkingFit(fitted, values - fitted, self.unsampled_total @ coefficients, predict)


@dataclass(frozen=True)
class TrainingSet:
    """The `rows` of `regressors` to which a regression is fitted, and their `weights`."""

    regressors: WorkingRegressors
    rows: IntArray
    weights: FloatArray

    @cached_property
    def matrix(self) -> FloatArray:
        """B, the basis on the training rows."""
        return self.take(self.regressors.matrix)

    @cached_property
    def index(self) -> IntArray | slice:
        """`rows`, or a slice if it includes every row."""
        return slice(None) if len(self.rows) == len(self.regressors.matrix) else self.rows

    @cached_property
    def counted_weights(self) -> FloatArray:
        """W, the weights times the rows' multiplicities."""
        return self.weights * self.regressors.frame.multiplicity[self.rows]

    @cached_property
    def gram(self) -> FloatArray:
        """B'WB."""
        return compute_weighted_gram(self.matrix, self.counted_weights)

    def take(self, values: FloatArray) -> FloatArray:
        """Return the training rows of `values`. Do not modify the result: it may be `values`."""
        return values if isinstance(self.index, slice) else take_rows(values, self.rows)

    def apply_leave_out_residuals(
        self, fit: WorkingFit, values: FloatArray, residuals: FloatArray
    ) -> None:
        """Update the `fit` of `values` in place with the training rows' leave-out `residuals`."""
        fit.residuals[self.index] = residuals
        fit.predictions[self.index] = self.take(values) - residuals

    def compute_cross_products(self, values: FloatArray) -> FloatArray:
        """Return B'W · `values`, for `values` on the training rows."""
        return (scale_rows(values, self.counted_weights).T @ self.matrix).T


@dataclass(frozen=True)
class RidgeSmoother:
    """Weighted ridge regression with a fixed penalty. `kernel` is (B'WB + Λ)⁻¹."""

    training: TrainingSet
    kernel: FloatArray
    leave_out: LeaveOutOperator | None = None

    def fit(self, values: FloatArray) -> WorkingFit:
        training = self.training
        coefficients = self.kernel @ training.compute_cross_products(training.take(values))
        fit = training.regressors.build_fit(values, coefficients)
        if self.leave_out is not None:
            residuals = self.leave_out(training.take(fit.residuals))
            training.apply_leave_out_residuals(fit, values, residuals)
        return fit

    def apply_adjoint(self, multiplier: FloatArray, share: float = 1.0) -> FloatArray:
        training, regressors = self.training, self.training.regressors
        fitted_multiplier = multiplier.copy()
        if self.leave_out is not None:
            transformed = self.leave_out(multiplier[training.index, None], transpose=True)
            fitted_multiplier[training.index] = transformed[:, 0]
        gradient = fitted_multiplier @ regressors.matrix + share * regressors.unsampled_total
        adjoint = multiplier - fitted_multiplier
        adjoint[training.index] += training.counted_weights * (
            training.matrix @ (self.kernel @ gradient)
        )
        return adjoint


@dataclass(frozen=True)
class CrossFittedSmoother:
    """Cross-fitting: `smoothers[k]` is trained without the rows of fold k, and predicts them."""

    folds: IntArray
    smoothers: Sequence[LinearSmoother]

    def fit(self, values: FloatArray) -> WorkingFit:
        return pool_folds(values, self.folds, [smoother.fit(values) for smoother in self.smoothers])

    def apply_adjoint(self, multiplier: FloatArray, share: float = 1.0) -> FloatArray:
        adjoints = [
            smoother.apply_adjoint(multiplier * (self.folds == fold), share / len(self.smoothers))
            for fold, smoother in enumerate(self.smoothers)
        ]
        return np.sum(adjoints, axis=0)


class ZeroSmoother:
    """The working regression ĝ = 0."""

    def fit(self, values: FloatArray) -> WorkingFit:
        return WorkingFit.from_zero_prediction(values)

    def apply_adjoint(self, multiplier: FloatArray, share: float = 1.0) -> FloatArray:
        return np.zeros_like(multiplier)


def pool_folds(values: FloatArray, folds: IntArray, fits: Sequence[WorkingFit]) -> WorkingFit:
    """Combine the `fits` of `values`, where `fits[k]` excludes the rows with `folds` equal to k.

    The prediction for an unsampled unit is the mean of the fits.
    """
    predictions = np.empty_like(values)
    for fold, fit in enumerate(fits):
        predictions[folds == fold] = fit.predictions[folds == fold]
    unsampled_total = np.mean([fit.unsampled_total for fit in fits], axis=0)
    predict = partial(_average_predictions, [fit.predict for fit in fits if fit.predict], len(fits))
    pooled = WorkingFit(predictions, values - predictions, unsampled_total, predict)
    errors = [fit.approximation_error for fit in fits if fit.approximation_error is not None]
    if not errors:
        return pooled
    functions = [function for fit in fits if (function := fit.predict_approximation_error)]
    return replace(
        pooled,
        approximation_error=np.mean(errors, axis=0),
        predict_approximation_error=partial(_average_predictions, functions, len(functions)),
    )


def _average_predictions(functions: list[RowFunction], fit_count: int, chunk: Chunk) -> FloatArray:
    """Return the sum of `functions` on `chunk`, divided by `fit_count`."""
    return np.sum([function(chunk) for function in functions], axis=0) / fit_count


def group_cluster_rows(clusters: IntArray | None) -> list[IntArray]:
    """Return the rows of the multi-row `clusters`, as a (cluster, size) array for each size.

    A negative code marks a row that is in no cluster.
    """
    if clusters is None:
        return []
    rows = np.flatnonzero(clusters >= 0)
    rows = rows[np.argsort(clusters[rows], kind="stable")]
    sizes = np.bincount(clusters[rows])[clusters[rows]]
    return [rows[sizes == size].reshape(-1, size) for size in np.unique(sizes) if size > 1]


@dataclass(frozen=True)
class LeaveOutOperator:
    """The linear map from residuals to those of a refit without each row or cluster.

    Attributes
    ----------
    matrix, weights, kernel
        B, W and K of the hat matrix B K B'W. `kernel` is one matrix for all columns, or a stack
        with one for each column.
    blocks
        The clusters' rows, from `group_cluster_rows`.
    """

    matrix: FloatArray
    weights: FloatArray
    kernel: FloatArray
    blocks: list[IntArray]

    @cached_property
    def _inflation(self) -> FloatArray:
        """1 / (1 − leverage), with a column for each kernel."""
        inflation = np.empty((len(self._kernels), len(self.matrix)))
        block_size = max(_BLOCK_CELLS // self.matrix.shape[1], 2048)
        for rows in iterate_slices(len(self.matrix), block_size):
            block = self.matrix[rows].T
            quadratic_forms = inflation[:, rows]
            for kernel, output in zip(self._kernels, quadratic_forms, strict=True):
                np.einsum("ji,ji->i", kernel @ block, block, out=output)
            leverages = self.weights[rows] * quadratic_forms
            inflation[:, rows] = 1 / np.maximum(1 - leverages, _MIN_LEVERAGE_COMPLEMENT)
        return inflation.T

    @property
    def _kernels(self) -> FloatArray:
        return self.kernel.reshape(-1, *self.kernel.shape[-2:])

    def __call__(self, residuals: FloatArray, transpose: bool = False) -> FloatArray:
        """Apply the map to `residuals`, or its transpose if `transpose`."""
        result = residuals * self._inflation
        for rows in self.blocks:
            matrix = self.matrix[rows]
            weighted = matrix * self.weights[rows][..., None]
            for index, kernel in enumerate(self._kernels):
                columns = slice(None) if self.kernel.ndim == 2 else slice(index, index + 1)
                left, right = matrix @ kernel, weighted
                if transpose:
                    left, right = right, left
                result[rows, columns] = _solve_low_rank(
                    left, right.swapaxes(1, 2), residuals[rows, columns]
                )
        return result


def compute_leave_out_residuals(
    left: FloatArray, right: FloatArray, residuals: FloatArray, blocks: list[IntArray]
) -> FloatArray:
    """Convert a vector of `residuals` to leave-out residuals, for the hat matrix `left` · `right`'.

    `blocks` holds the clusters' rows, from `group_cluster_rows`.
    """
    leverages = np.einsum("ij,ij->i", left, right)
    result = residuals / np.maximum(1 - leverages, _MIN_LEVERAGE_COMPLEMENT)
    for rows in blocks:
        solution = _solve_low_rank(left[rows], right[rows].swapaxes(1, 2), residuals[rows, None])
        result[rows] = solution[..., 0]
    return result


def _solve_low_rank(left: FloatArray, right: FloatArray, values: FloatArray) -> FloatArray:
    """Return (I − `left` · `right`)⁻¹ `values` for stacks, by Woodbury's identity if smaller."""
    row_count, rank = left.shape[1:]
    if row_count <= rank:
        return np.linalg.solve(np.eye(row_count) - left @ right, values)
    return values + left @ np.linalg.solve(np.eye(rank) - right @ left, right @ values)


@dataclass(frozen=True)
class PenaltyTerms:
    """The terms after the intercept: their column counts `widths`, and their `tiers`.

    A tier is a group of similar terms, such as all linear terms, that share a prior scale.
    """

    widths: IntArray
    tiers: IntArray

    def append_term(self, width: int = 1) -> PenaltyTerms:
        """Return these terms plus one of `width` columns, in a new tier."""
        new_tier = self.tiers.max(initial=-1) + 1
        return PenaltyTerms(np.r_[self.widths, width], np.r_[self.tiers, new_tier])


def compute_posterior_kernels(
    gram: FloatArray, cross: FloatArray, squares: FloatArray, terms: PenaltyTerms
) -> FloatArray:
    """Choose each term's ridge penalty by marginal likelihood, and return each (B'WB + Λ)⁻¹.

    Each term's coefficients are normal with a separate variance, and the variances within a tier
    are distributed around a common scale. That is a Student prior. A term with strong evidence
    departs from the common scale. The others share it, and it falls to zero if they predict
    nothing. Many weak predictors thus get an ordinary ridge, and a few strong ones among many null
    ones are selected. The updates are MacKay's.

    Parameters
    ----------
    gram
        B'WB, of shape (batch, J, J). The first column of B is the intercept, and the weights
        sum to the effective sample size.
    cross
        B'WY, of shape (batch, J, outcomes). The outcomes of one regression share its penalties.
    squares
        The sum of Y'WY over those outcomes, of shape (batch,). With no outcomes, the penalties
        keep their initial values.
    terms
        The grouping of the columns of B.
    """
    term_count = len(terms.widths)
    outcome_count = cross.shape[2]
    if not term_count:
        return np.linalg.inv(gram)
    sample_size = gram[0, 0, 0]
    term_starts = np.r_[0, np.cumsum(terms.widths)[:-1]]
    same_tier = (terms.tiers[:, None] == terms.tiers).astype(float)
    # A one-column term departs from its tier at about |t| = √(2 log G), which is the expected
    # maximum of G null statistics.
    threshold = max(2 * np.log(term_count), 1.0)
    prior_df = (threshold - 1) ** 2 / (4 * threshold) / max(outcome_count, 1)
    system = gram.copy()
    diagonal = np.einsum("kii->ki", system)[:, 1:]  # A view of `system`.
    unpenalized_diagonal = diagonal.copy()
    min_residual_squares = 1e-10 * squares + 1e-300

    def apply_penalty(precision: FloatArray) -> FloatArray:
        penalty = precision.repeat(terms.widths, axis=1)
        np.add(unpenalized_diagonal, penalty, out=diagonal)
        return penalty

    min_precision = max(
        sample_size / _MAX_PENALTY_RATIO, term_count * (SMALL_SAMPLE_SIZE / sample_size - 1)
    )
    min_variance = 1 / (_MAX_PENALTY_RATIO * sample_size)
    precision = np.full((len(gram), term_count), max(float(term_count), min_precision))
    for _ in range(_PENALTY_UPDATE_COUNT if outcome_count else 0):
        penalty = apply_penalty(precision)
        coefficients, inverse_diagonal = _solve_symmetric(system, cross)
        squared_norms = np.square(coefficients[:, 1:]).sum(axis=2)
        column_df = np.maximum(1 - penalty * inverse_diagonal[:, 1:], 1e-12)
        residual_squares = (
            squares
            - (coefficients * cross).sum(axis=(1, 2))
            - (penalty * squared_norms).sum(axis=1)
        )
        residual_df = np.maximum(sample_size - 1 - column_df.sum(axis=1), 1)
        noise_variance = np.maximum(residual_squares, min_residual_squares) / residual_df

        signal = np.add.reduceat(squared_norms, term_starts, axis=1) / noise_variance[:, None]
        term_df = np.add.reduceat(column_df, term_starts, axis=1)
        tier_variance = ((precision * signal) @ same_tier) / ((precision * term_df) @ same_tier)
        variance = (signal + prior_df * tier_variance) / (term_df + prior_df)
        precision = 1 / np.minimum(np.maximum(variance, min_variance), 1 / min_precision)
    apply_penalty(precision)
    return np.linalg.inv(system)


def _solve_symmetric(system: FloatArray, cross: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return A⁻¹ · `cross` and the diagonal of A⁻¹, for each symmetric matrix A in `system`."""
    if system.shape[1] > _CHOLESKY_MIN_COLUMNS:
        # Cholesky takes a quarter of the operations, but rows of count −1 can make A indefinite.
        with limit_blas_threads(), suppress(np.linalg.LinAlgError):
            roots = np.array([dtrtri(factor.T)[0] for factor in np.linalg.cholesky(system)])
            return roots @ (roots.swapaxes(1, 2) @ cross), np.einsum("kij,kij->ki", roots, roots)
    inverse = np.linalg.inv(system)
    return inverse @ cross, inverse.diagonal(axis1=1, axis2=2)
