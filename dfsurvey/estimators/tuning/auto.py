"""The default rule: penalised splines that are trained on every row whose outcome a method uses."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
lazy from scipy.special import logit

from dfsurvey.equations.inclusion_fit import InclusionTerms
from dfsurvey.estimators.tuning.approximation import ApproximationModel, compute_imbalance
from dfsurvey.estimators.tuning.extrapolation import ExtrapolationModel
from dfsurvey.estimators.tuning.rules import BasisSizes, Weighting
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.basis import Basis, MarginalBasis, build_linear_basis, fit_curvature
from dfsurvey.numerics.frame import Chunk, Covariate, Frame
from dfsurvey.numerics.matrices import (
    FactoredMatrix,
    compute_whitening,
    multiply_matrices,
    stack_columns,
    take_rows,
)
from dfsurvey.numerics.smoothers import (
    SMALL_SAMPLE_SIZE,
    LeaveOutOperator,
    LinearSmoother,
    PenaltyTerms,
    RidgeSmoother,
    TrainingSet,
    WorkingFit,
    WorkingRegressors,
    ZeroSmoother,
    compute_posterior_kernels,
    group_cluster_rows,
)
from dfsurvey.numerics.solvers import fit_logistic
from dfsurvey.numerics.special import expit
from dfsurvey.variance.sample import Sample

_MIN_PILOT_ROWS = 10  # A pilot fit to fewer rows is mostly noise.
_KERNEL_BATCH_CELLS = 2_000_000  # 16 MB of kernels at a time.
_ROWS_PER_COLUMN = 10  # The usual rule of thumb for the rows that a regression needs.
# These limit the cost of a fit. It is the penalties that prevent overfitting in a small sample.
_MAX_SPLINE_COLUMNS = 500
_MAX_COLUMNS_PER_SPLINE = 10
_MAX_INTERACTION_COLUMNS = 60


@dataclass(frozen=True)
class AutoRule:
    """The `Rule` for `tuning="auto"`.

    Attributes
    ----------
    rows
        The sampled rows that the method reads, which determine the knots.
    clusters
        The cluster of each sampled row, negative if it has none.
    """

    sample: Sample
    frame: Frame | None
    rows: BoolArray
    clusters: IntArray | None

    @cached_property
    def _model(self) -> tuple[WorkingRegressors, PenaltyTerms]:
        """The regressors on the frame, and their penalty groups."""
        assert self.frame is not None
        basis, terms = build_auto_basis(self.frame.sampled, self.sample.multiplicity * self.rows)
        return WorkingRegressors(basis, self.frame), terms

    def build_smoother(self, weighting: Weighting, training_rows: BoolArray) -> AutoSmoother:
        regressors, terms = self._model
        return AutoSmoother(regressors, terms, weighting.estimation, training_rows, self.clusters)

    def estimate_mean_prob(
        self,
        terms: InclusionTerms,
        non_frame_covariates: tuple[Covariate, ...],
        training_rows: BoolArray,
    ) -> FloatArray:
        frame_basis = None
        if self.frame is not None:
            regressors, penalty_groups = self._model
            frame_basis = regressors.matrix, penalty_groups
        return fit_mean_prob(
            self.sample, terms.matrix, training_rows & terms.is_eligible, frame_basis
        )

    def get_safeguards(self) -> None:
        return None

    def get_basis_sizes(self) -> BasisSizes:
        if self.frame is None:
            return {}
        regressors, _ = self._model
        return {"basis_size": regressors.basis.size}


def build_auto_basis(chunk: Chunk, counts: FloatArray) -> tuple[Basis, PenaltyTerms]:
    """Build a basis and its penalty groups from the rows of `chunk` with non-zero `counts`.

    Linear terms come first, then splines, then interactions, as far as the sample size allows.
    Only an untransformed numeric variable with more than two values gets a spline and interactions.
    A kind of interaction is included whole or not at all, so the order of terms has no effect.
    """
    if not counts.all():
        chunk = chunk.take(counts != 0)
        counts = counts[counts != 0]
    row_count = counts.sum()
    linear_margins = list(build_linear_basis(chunk, counts).margins)
    kinds = [chunk.covariates[margin.covariate].kind for margin in linear_margins]
    numeric_covariates = [
        margin.covariate
        for margin, kind in zip(linear_margins, kinds, strict=True)
        if kind == "numeric"
    ]

    spline_width = min(
        math.ceil(1.5 * row_count**0.2),
        _MAX_COLUMNS_PER_SPLINE,
        max(_MAX_SPLINE_COLUMNS // max(len(numeric_covariates), 1), 1),
    )
    splines = []
    for index in numeric_covariates:
        if curve := fit_curvature(chunk.covariates[index].values, counts, spline_width):
            splines.append(MarginalBasis(index, len(curve.mixing), curve))

    margins = linear_margins + splines
    continuous = {spline.covariate for spline in splines}
    untransformed = [index for index, kind in enumerate(kinds) if kind != "written"]
    linear_pairs = [
        (first, second)
        for first, second in combinations(untransformed, 2)
        if continuous & {margins[first].covariate, margins[second].covariate}
    ]
    spline_pairs = [
        (first, second)
        for first in range(len(linear_margins), len(margins))
        for second in untransformed
        if margins[first].covariate != margins[second].covariate
    ]
    interactions: list[tuple[int, int]] = []
    tiers = [0] * len(linear_margins) + [1] * len(splines)
    spare_columns = min(_MAX_INTERACTION_COLUMNS, row_count / _ROWS_PER_COLUMN)
    for tier, pairs in enumerate((linear_pairs, spline_pairs), start=2):
        spare_columns -= sum(
            margins[first].width * margins[second].width for first, second in pairs
        )
        if spare_columns >= 0:
            interactions += pairs
            tiers += [tier] * len(pairs)
    basis = Basis(tuple(margins), tuple(interactions))
    return basis, PenaltyTerms(np.array(basis.widths, dtype=int), np.array(tiers, dtype=int))


def fit_mean_prob(
    sample: Sample,
    terms: FloatArray | FactoredMatrix,
    training_rows: BoolArray,
    frame_basis: tuple[FloatArray, PenaltyTerms] | None = None,
) -> FloatArray:
    """Estimate p̃, the expected design probability of an unsampled unit, on each row of `sample`.

    The slopes come from a regression of logit p on `training_rows`, and the intercept from the
    estimating equation of p̃. The regressors are the inclusion `terms` and the matrix in
    `frame_basis`, which also has that matrix's penalty groups.
    """
    is_random = (sample.prob < 1) & (sample.weight != 0)
    rows = np.flatnonzero(sample.in_prob & training_rows & is_random)
    prob = sample.prob[rows]
    if len(rows) == 0 or np.ptp(prob) <= 1e-12 * prob[0]:
        return np.full(len(training_rows), prob[0] if len(rows) else 1.0)

    training_terms = terms[rows]
    term_means = training_terms.mean(axis=0)
    centred_terms = training_terms - term_means
    transform = compute_whitening(centred_terms, np.ones(len(rows)))[1]
    if frame_basis is None:
        frame_basis = (
            np.ones((len(training_rows), 1)),
            PenaltyTerms(np.zeros(0, int), np.zeros(0, int)),
        )
    frame_matrix, groups = frame_basis
    if term_count := transform.shape[1]:
        groups = groups.append_term(term_count)
        transform /= np.sqrt(term_count)

    matrix = stack_columns(
        [take_rows(frame_matrix, rows), multiply_matrices(centred_terms, transform)]
    )
    log_odds = logit(prob)
    response = log_odds - log_odds.mean()
    cross = matrix.T @ response
    gram = (matrix.T @ matrix)[None]
    squares = np.array([response @ response])
    coefficients = compute_posterior_kernels(gram, cross[None, :, None], squares, groups)[0] @ cross
    frame_coefficients, term_coefficients = np.split(coefficients, [frame_matrix.shape[1]])
    slopes = transform @ term_coefficients
    intercept = log_odds.mean() - term_means @ slopes
    predictor = frame_matrix @ frame_coefficients + terms @ slopes + intercept

    weights = (1 - prob) / prob**2
    fit = fit_logistic(np.ones((len(rows), 1)), weights * prob, weights, offset=predictor[rows])
    return np.clip(expit(predictor + fit.coefficients[0]), prob.min(), prob.max())


@dataclass(frozen=True)
class AutoSmoother:
    """A `Smoother` for the estimation `weights` w.

    A residual adds w(w − 1) times its square to the variance, so those are the regression weights.
    Rows with w = 1 (Eff-sub's non-probability sample) add no variance and get no weight. They give
    a pilot fit instead: any function of them leaves the estimate unbiased. The weighted rows then
    determine the pilot's coefficient and a correction to it, with leave-one-out predictions.
    """

    regressors: WorkingRegressors
    terms: PenaltyTerms
    weights: FloatArray
    training_rows: BoolArray
    clusters: IntArray | None

    def fit(self, values: FloatArray, shared: bool = False) -> WorkingFit:
        if shared and values.shape[1] > 1:
            return self._fit_shared(values)
        pilot = self._fit_pilot(values)
        training = self._training
        if training is None:
            return self.regressors.build_fit(values, pilot)

        pilot_residuals = training.take(values)
        if pilot.any():
            pilot_residuals = pilot_residuals - multiply_matrices(training.matrix, pilot)
        has_pilot_slopes = pilot[1:].any()
        correction = np.empty_like(pilot)
        residual_batches = []
        calibration_batches = []
        for batch in _split_batches(values.shape[1], len(pilot)):
            response = pilot_residuals[:, batch]
            correction[:, batch], kernels = _fit_penalised(
                training, response, self.terms, pilot[:, batch] if has_pilot_slopes else None
            )
            residuals = response - multiply_matrices(training.matrix, correction[:, batch])
            residual_batches.append(self._build_leave_out(kernels)(residuals))
            calibration_batches.append(kernels @ self._imbalance)

        coefficients = pilot + correction
        working = self.regressors.build_fit(values, coefficients)
        residuals = (
            residual_batches[0] if len(residual_batches) == 1 else np.hstack(residual_batches)
        )
        if self._cluster_blocks:
            # A fit without a large cluster is poor, so only the variance uses those residuals.
            working.residuals[training.index] = residuals
        else:
            training.apply_leave_out_residuals(working, values, residuals)

        # The gain is the calibration factor g on each row's weight that the regression implies.
        gain_changes = multiply_matrices(training.matrix, np.vstack(calibration_batches).T)
        gain_changes *= (training.weights / self.weights[training.index])[:, None]
        gain = np.ones(values.shape, order="F")
        gain[training.index] += gain_changes

        if self._has_few_rows and self._pilot_training:
            working = replace(working, pilot=self.regressors.build_fit(values, pilot))
        model = self._approximation_model
        is_curved = model.find_curved_outcomes(training, coefficients, residuals)
        if is_curved.any():
            working = model.attach_error(working, values, coefficients, is_curved)
        working = self._extrapolation_model.attach_error(working, training, values, coefficients)
        return replace(working, gain=gain)

    def build_linear_smoother(self, values: FloatArray) -> LinearSmoother:
        training = self._training
        if training is None:
            return ZeroSmoother()
        kernel = self._tune_shared_kernel(training, values)
        return RidgeSmoother(training, kernel, self._build_leave_out(kernel))

    def fit_nonlinear(self, values: FloatArray) -> None:
        return None

    def _fit_shared(self, values: FloatArray) -> WorkingFit:
        """Regress all columns of `values` with one set of penalties."""
        if self._has_few_rows and (training := self._pilot_training):
            return RidgeSmoother(training, self._tune_shared_kernel(training, values)).fit(values)
        return self.build_linear_smoother(values).fit(values)

    def _tune_shared_kernel(self, training: TrainingSet, values: FloatArray) -> FloatArray:
        """Return one ridge kernel for `training`, tuned to the whitened columns of `values`."""
        response = training.take(values)
        response = response - _compute_means(training, response)
        if response.shape[1]:
            response = multiply_matrices(
                response, compute_whitening(response, training.counted_weights)[1]
            )
        squares = np.array([(training.counted_weights @ response**2).sum()])
        cross = training.compute_cross_products(response)[None]
        return compute_posterior_kernels(training.gram[None], cross, squares, self.terms)[0]

    def _fit_pilot(self, values: FloatArray) -> FloatArray:
        """Return the coefficients of `values` on the rows with w = 1; zero if those are too few."""
        coefficients = np.zeros((self.regressors.basis.size, values.shape[1]))
        if training := self._pilot_training:
            for batch in _split_batches(values.shape[1], len(coefficients)):
                coefficients[:, batch] = _fit_penalised(training, values[:, batch], self.terms)[0]
        return coefficients

    def _build_leave_out(self, kernel: FloatArray) -> LeaveOutOperator:
        """Build the map from the residuals of a fit with `kernel` to leave-out residuals."""
        training = self._training
        assert training is not None
        return LeaveOutOperator(training.matrix, training.weights, kernel, self._cluster_blocks)

    @cached_property
    def _pilot_training(self) -> TrainingSet | None:
        """The rows with w = 1; None if they are too few."""
        is_used = (self.weights == 1) & self.training_rows
        if self.regressors.frame.multiplicity @ is_used < _MIN_PILOT_ROWS:
            return None
        # These are usually most rows. Zero weights on the others avoid a copy of the basis.
        return TrainingSet(self.regressors, np.arange(len(is_used)), is_used.astype(float))

    @property
    def _has_few_rows(self) -> bool:
        """Whether the weighted rows are so few that fitting a score to them mostly adds noise."""
        return (
            self._training is not None and self._training.counted_weights.sum() < SMALL_SAMPLE_SIZE
        )

    @cached_property
    def _training(self) -> TrainingSet | None:
        """The rows with w > 1, with weights that sum to their effective size; None if one PSU."""
        rows = np.flatnonzero((self.weights > 1) & self.training_rows)
        psus = rows
        if self.clusters is not None:
            # A row without a cluster gets a unique negative code.
            psus = np.where(self.clusters < 0, ~np.arange(len(self.clusters)), self.clusters)[rows]
        if len(rows) == 0 or np.ptp(psus) == 0:
            return None
        counts = self.regressors.frame.multiplicity[rows]
        weights = self.weights[rows]
        # Very unequal weights waste a small sample, so the exponent shrinks with its size.
        effective_size = _compute_effective_size(weights * (weights - 1), counts)
        required_size = _ROWS_PER_COLUMN * (self.regressors.basis.size - 1)
        weights = weights * (weights - 1) ** (effective_size / (effective_size + required_size))
        weights *= _compute_effective_size(weights, counts) / (counts @ weights)
        return TrainingSet(self.regressors, rows, weights)

    @cached_property
    def _imbalance(self) -> FloatArray:
        """Σ_frame b − Σ w b: the error of the weighted totals of the basis b."""
        return compute_imbalance(self.regressors, self.weights)

    @cached_property
    def _approximation_model(self) -> ApproximationModel:
        return ApproximationModel(self.regressors, self.terms, self.weights, self.training_rows)

    @cached_property
    def _extrapolation_model(self) -> ExtrapolationModel:
        return ExtrapolationModel(self.regressors, (self.weights != 0) & self.training_rows)

    @cached_property
    def _cluster_blocks(self) -> list[IntArray]:
        assert self._training is not None
        return group_cluster_rows(
            None if self.clusters is None else self.clusters[self._training.rows]
        )


def _fit_penalised(
    training: TrainingSet, values: FloatArray, terms: PenaltyTerms, pilot: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """Regress each column of `values` on `training`, with separate penalties on `terms`.

    Each column of `pilot` has the coefficients of an extra regressor for that column of `values`.
    Return the coefficients and the kernels.
    """
    means = _compute_means(training, values)
    values = values - means
    weighted_values = values * training.counted_weights[:, None]
    squares = np.abs(np.einsum("ik,ik->k", weighted_values, values))
    cross = (weighted_values.T @ training.matrix)[:, :, None]
    kernels = _compute_kernels(training, cross, squares, terms, pilot)
    coefficients = (kernels @ cross)[:, :, 0].T
    coefficients[0] += means
    return coefficients, kernels


def _compute_kernels(
    training: TrainingSet,
    cross: FloatArray,
    squares: FloatArray,
    terms: PenaltyTerms,
    pilot: FloatArray | None,
) -> FloatArray:
    """Return each response's kernel, from its `cross` products and sum of `squares`.

    `training`, `terms` and `pilot` are as in `_fit_penalised`.
    """
    gram = np.broadcast_to(training.gram, (len(squares), *training.gram.shape))
    if pilot is None:
        return compute_posterior_kernels(gram, cross, squares, terms)

    weight_sum = training.gram[0, 0]
    directions = pilot.T.copy()
    directions[:, 0] -= directions @ training.gram[0] / weight_sum
    variances = np.einsum("ki,ij,kj->k", directions, training.gram, directions) / weight_sum
    # Do not scale a pilot to unit variance if it is nearly constant relative to its residuals.
    directions /= np.sqrt(np.abs(variances) + 1e-6 * squares / weight_sum + 1e-300)[:, None]
    identity = np.broadcast_to(np.eye(len(pilot)), gram.shape)
    extension = np.concatenate([identity, directions[:, :, None]], 2)
    transposed = extension.swapaxes(1, 2)
    extended_kernels = compute_posterior_kernels(
        transposed @ gram @ extension, transposed @ cross, squares, terms.append_term()
    )
    return extension @ extended_kernels @ transposed


def _compute_means(training: TrainingSet, values: FloatArray) -> FloatArray:
    """Return the column means of `values` under the weights of `training`."""
    return training.counted_weights @ values / training.counted_weights.sum()


def _compute_effective_size(weights: FloatArray, counts: FloatArray) -> float:
    """Return Kish's effective sample size for `weights` on rows with multiplicities `counts`."""
    return float((counts @ weights) ** 2 / (counts @ weights**2))


def _split_batches(column_count: int, basis_size: int) -> list[slice]:
    """Split `column_count` responses into batches whose kernels of `basis_size` fit in memory."""
    step = max(_KERNEL_BATCH_CELLS // basis_size**2, 1)
    return [slice(start, min(start + step, column_count)) for start in range(0, column_count, step)]
