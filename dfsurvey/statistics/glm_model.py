"""The estimating equation of a generalised linear model, and the statistic that solves it.

`svyglm`, margins and rank tests all build on `GLMCoefficients`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.diagnostics.context import Check, DiagnosticContext
from dfsurvey.diagnostics.influential_units import (
    MIN_ROWS_FOR_LEVERAGE,
    NOTABLE_LEVERAGE,
    find_dominated_columns,
    find_random_rows,
    report_dominated_parameters,
)
from dfsurvey.equations.compose import MappedTarget
from dfsurvey.equations.equation import Equation
from dfsurvey.equations.estimator import Residuals
from dfsurvey.equations.moments import Domains, Outcomes
from dfsurvey.equations.products import ProductColumns, ProductLayout
from dfsurvey.errors import ConvergenceError, Finding, format_values
from dfsurvey.formula import Encoder, Formula
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.frame import Chunk
from dfsurvey.numerics.matrices import (
    compute_weighted_gram,
    compute_whitening,
    multiply_matrices,
    scatter_rows,
)
from dfsurvey.numerics.solvers import run_newton
from dfsurvey.statistics.families import (
    Family,
    Response,
    evaluate_inverse_link,
    get_family_name,
    has_canonical_link,
    is_valid_mean,
    read_response,
)
from dfsurvey.statistics.regression import (
    DomainModel,
    Predictors,
    RegressionStatistic,
    Regressors,
    read_regressors,
)

_MAX_ITERATIONS = 100  # Four times R's limit, because each step halving counts as an iteration.
_BLOCK_ROWS = 16_384  # The columns of a block fit in the processor's cache.
_SCORING_TOLERANCE = 1e-10  # The error of Fisher scoring is about the size of its last step.
_NEWTON_TOLERANCE = 1e-7  # The error of Newton's method is about the square of its last step.
_MAX_CONDITION_NUMBER = 1e13
# The extreme values of any variable determine the outer columns of these bases, and users do not
# interpret those coefficients individually.
_BASIS_PREFIXES = ("poly(", "bs(", "ns(", "cr(", "cc(", "te(")
_HIGH_LEVERAGE = Finding(
    FindingCode.HIGH_LEVERAGE,
    "a few rows of high leverage determine the coefficient of {what}, so its standard error may "
    "be far too small.",
    "Take the logarithm of a skewed regressor, or cap it; merge a rare level with another.",
)


class GLMCoefficients[Details = None](RegressionStatistic[Details]):
    """The coefficients of a GLM in each domain. If given, `response` replaces that of `formula`."""

    def __init__(
        self,
        fit: FittedEstimator,
        formula: Formula,
        family: Family,
        response: Response | None = None,
    ) -> None:
        self.family = family
        self.response = read_response(fit, family) if response is None else response
        super().__init__(fit, formula, read_regressors(fit, formula))
        self.kind = f"{get_family_name(family)}, {type(family.link).__name__} link".lower()
        self.parameter_names = self.regressors.encoder.column_names
        self.coefficient_indices = np.arange(len(self.parameter_names))[None]
        self.response_values = self.response.outcomes.values[:, 0]

    def build_domain_target(self, domain: Domains) -> MappedTarget:
        fit = self.fit
        predictors = self.regressors.predictors.take(self.locate_domain(domain))
        trials = self.response.trials
        if isinstance(trials, np.ndarray):
            trials = trials[predictors.rows]
        weights = fit.estimator.weights[predictors.rows] * trials
        if not weights.any():
            return self.build_undefined_target()
        _, whitening = compute_whitening(predictors.matrix, weights)
        predictors = replace(predictors, matrix=multiply_matrices(predictors.matrix, whitening))

        variables = replace(self.formula, lhs=()).variables
        is_on_frame = (
            domain.is_known_on_frame
            and np.isscalar(trials)
            and (not variables or fit.spec.is_on_frame(variables))
        )
        frame_encoder = None
        if is_on_frame and (variables or not domain.is_whole_population):
            frame_encoder = _FrameEncoder(self.regressors.encoder, whitening, domain.locator)
            if fit.variance.frame and not fit.rows.all():
                # The frame's predictions also cover the sampled rows that the method does not read.
                predictors = frame_encoder.encode_chunk(fit.variance.frame.sampled)
        equation = GLMEquation(
            family=self.family,
            response=self.response.outcomes,
            predictors=predictors,
            regressors=self.regressors,
            trials=trials,
            is_on_frame=is_on_frame,
            frame_encoder=frame_encoder,
        )
        return DomainModel(
            equation, whitening, predictors=predictors, whitening=whitening, trials=trials
        )

    def list_checks(self) -> Sequence[Check]:
        return [*super().list_checks(), _check_leverage]


@dataclass(frozen=True)
class _FrameEncoder:
    """Computes one domain's orthonormal regressors on the frame.

    `locate_domain` returns −1 for the rows outside the domain; it is None if there are none.
    """

    encoder: Encoder
    whitening: FloatArray
    locate_domain: Callable[[Chunk], IntArray] | None

    def encode_chunk(self, chunk: Chunk) -> Predictors:
        """Return the predictors on the domain's rows of `chunk`.

        A row with a missing value, or with a level that no sample has, gets no prediction. That
        costs a little precision, and adds no bias.
        """
        if self.locate_domain is None:
            rows = np.arange(chunk.size)
        else:
            rows = np.flatnonzero(self.locate_domain(chunk) >= 0)
        table = chunk.table if len(rows) == chunk.size else chunk.table.take(rows)
        matrix = self.encoder.transform(
            table, rows="frame rows", allow_missing=True, unseen="missing"
        )
        offset = self.encoder.compute_offset(table, allow_missing=True)
        is_complete = ~np.isnan(matrix.sum(axis=1) + offset)
        if not is_complete.all():
            rows, matrix, offset = rows[is_complete], matrix[is_complete], offset[is_complete]
        return Predictors(rows, matrix @ self.whitening, offset)


@dataclass(frozen=True)
class GLMEquation(Equation):
    """U(θ) = x · μ′/Var(μ) · trials · (y − μ), in one domain.

    Attributes
    ----------
    predictors
        The domain's orthonormal columns.
    regressors
        The original columns, by which an error names the levels that prevent convergence.
    is_on_frame
        Whether the frame's variables determine the predictors.
    frame_encoder
        Computes the predictors on the frame. It is None unless `is_on_frame`, and for an
        intercept-only model of the whole population.
    """

    family: Family
    response: Outcomes
    predictors: Predictors
    regressors: Regressors
    trials: FloatArray | float
    is_on_frame: bool
    frame_encoder: _FrameEncoder | None

    def compute_values(self, theta: FloatArray) -> FloatArray:
        rows, values = self.compute_domain_values(theta)
        return scatter_rows(values, rows, len(self.response.values))

    def compute_domain_values(self, theta: FloatArray) -> tuple[IntArray, FloatArray]:
        residuals = self._compute_score_residuals(theta, self.trials)
        return self.predictors.rows, self.predictors.matrix * residuals[:, None]

    def compute_jacobian(self, theta: FloatArray, weights: FloatArray) -> FloatArray:
        information = np.zeros((len(theta), len(theta)))
        for block in self._attach_weights(weights).iterate_blocks():
            information += block.compute_information(theta)
        return information

    def compute_deviance(self, theta: FloatArray, weights: FloatArray) -> float:
        """Return the deviance at `theta`, under the `weights` of all the sampled rows."""
        blocks = self._attach_weights(weights).drop_zero_weights().iterate_blocks()
        with np.errstate(all="ignore"):  # A blend's means may be outside the family's range.
            return sum(block.compute_deviance(theta) for block in blocks)

    def build_products(self, theta: FloatArray, imputed: bool) -> ProductColumns | None:
        """Express the score at `theta` as products of an outcome and functions of the frame.

        Under a non-canonical link, unless the response is `imputed`, the outcome is the residual
        times μ′/Var(μ), and its mean is 0. A regression for the response itself would fit its large
        values, and that factor would amplify the errors at the small ones.
        """
        if not self.is_on_frame:
            return None
        outcomes, is_observed = self.response.values, self.response.observed
        uses_residuals = not (imputed or has_canonical_link(self.family))
        if uses_residuals:
            rows = self.predictors.rows
            outcomes, is_observed = np.zeros_like(outcomes), np.zeros_like(is_observed)
            outcomes[rows, 0] = self._compute_score_residuals(theta, 1.0)
            is_observed[rows] = self.response.observed[rows]
        layout = _build_layout(self.family, theta, uses_residuals, self.predictors)
        build_frame_layout = None
        if self.frame_encoder is not None:
            build_frame_layout = partial(
                _build_frame_layout, self.family, theta, uses_residuals, self.frame_encoder
            )
        return ProductColumns(outcomes, is_observed, 1, layout, build_frame_layout, True)

    def compute_residuals(self, weights: FloatArray) -> Residuals:
        rows, matrix = self.predictors.rows, self.predictors.matrix
        is_covered = np.zeros(len(weights), dtype=bool)
        is_covered[rows] = True
        values = np.zeros((len(weights), 1))
        values[rows, 0] = self._compute_score_residuals(self.find_root(weights), self.trials)
        covariates = np.zeros((len(weights), 1 + matrix.shape[1]))
        covariates[rows, 0] = 1
        covariates[rows, 1:] = matrix
        is_observed = self.response.observed | ~is_covered
        return Residuals(values, is_observed, is_covered, covariates, self.is_on_frame)

    def compute_working_weights(self, theta: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the weight of each of the domain's rows in the Jacobian at `theta`."""
        linear_predictor = self.predictors.compute_linear_predictor(theta)
        with np.errstate(all="ignore"):
            _, derivative, score_factor = evaluate_inverse_link(self.family, linear_predictor)
        return self._take_domain_rows(weights) * self.trials * derivative * score_factor

    def compute_resolution(self, theta: FloatArray) -> FloatArray:
        # Orthonormal columns share one scale, so a zero coefficient has the others' rounding error.
        return np.full_like(theta, 1e-5 * np.linalg.norm(theta))

    def find_root(self, weights: FloatArray, start: FloatArray | None = None) -> FloatArray:
        data = self._attach_weights(weights)
        if not data.weights.any():
            raise ConvergenceError(
                "No row of the regression has any weight. Use a larger domain.",
                code=ErrorCode.NO_CONVERGENCE,
            )
        with np.errstate(all="ignore"):
            theta = data.drop_zero_weights().fit_coefficients(start)
        if theta is None:
            cause = self._explain_nonconvergence(self.predictors.rows[data.weights != 0])
            raise ConvergenceError(
                f"The regression did not converge. {cause}", code=ErrorCode.NO_CONVERGENCE
            )
        return theta

    @cached_property
    def _domain_response(self) -> FloatArray:
        return self._take_domain_rows(self.response.values[:, 0])

    def _take_domain_rows(self, values: FloatArray) -> FloatArray:
        """Return the domain's entries of `values`, which has one for each sampled row."""
        rows = self.predictors.rows
        return values if len(rows) == len(values) else values[rows]

    def _compute_score_residuals(self, theta: FloatArray, trials: FloatArray | float) -> FloatArray:
        """Return `trials` · μ′/Var(μ) · (y − μ) at `theta`, on the domain's rows."""
        linear_predictor = self.predictors.compute_linear_predictor(theta)
        mean, _, score_factor = evaluate_inverse_link(self.family, linear_predictor)
        return trials * score_factor * (self._domain_response - mean)

    def _attach_weights(self, weights: FloatArray) -> _WeightedData:
        """Return the domain's data, under the `weights` of all the sampled rows."""
        return _WeightedData(
            self.family,
            self.predictors.matrix,
            self.predictors.offset,
            self._domain_response,
            self._take_domain_rows(weights) * self.trials,
        )

    def _explain_nonconvergence(self, rows: IntArray) -> str:
        """Return the likely cause of a failed fit to the sampled `rows`, and the remedy."""
        names = _find_separating_levels(self.regressors, self.response.values[:, 0], rows)
        if names:
            return (
                f"The response is the same on every row of {format_values(names)}, which predicts "
                "it perfectly, so a coefficient is infinite. Merge that level with another, or "
                "drop the term."
            )
        return (
            "Usually some term predicts the response perfectly, such as a level with no events, so "
            "that its coefficient is infinite. Merge rare levels, drop that term, or choose "
            "another link."
        )


class _ScoringState(NamedTuple):
    """The score, the information, and whether every mean is in the family's range."""

    score: FloatArray
    information: FloatArray
    is_valid: bool


@dataclass(frozen=True)
class _WeightedData:
    """The rows of a weighted fit. Some `weights` may be negative."""

    family: Family
    matrix: FloatArray
    offset: FloatArray
    response: FloatArray
    weights: FloatArray

    def take(self, selector: BoolArray | slice) -> Self:
        """Return the rows at `selector`."""
        arrays = (self.matrix, self.offset, self.response, self.weights)
        return type(self)(self.family, *(array[selector] for array in arrays))

    def drop_zero_weights(self) -> Self:
        """Return the rows whose weight is not zero."""
        return self if self.weights.all() else self.take(self.weights != 0)

    def iterate_blocks(self) -> Iterator[Self]:
        """Yield consecutive blocks of `_BLOCK_ROWS` rows."""
        for start in range(0, len(self.response), _BLOCK_ROWS):
            yield self.take(slice(start, start + _BLOCK_ROWS))

    def compute_deviance(self, theta: FloatArray) -> float:
        """Return the weighted deviance at `theta`."""
        mean = self.family.link.inverse(self.matrix @ theta + self.offset)
        return float(self.family.deviance(self.response, mean, var_weights=self.weights))

    def compute_information(self, theta: FloatArray) -> FloatArray:
        """Return the expected information at `theta`."""
        linear_predictor = self.matrix @ theta + self.offset
        _, derivative, score_factor = evaluate_inverse_link(self.family, linear_predictor)
        return compute_weighted_gram(self.matrix, score_factor * self.weights * derivative)

    def fit_coefficients(self, start: FloatArray | None = None) -> FloatArray | None:
        """Return the root of the score, iterating from `start` if given; None on failure."""
        row_count = len(self.response)
        if start is None and row_count > 8 * _BLOCK_ROWS:
            # Starting from a fit to a subsample saves half of the passes over all the rows.
            subsample = self.take(slice(None, None, row_count // _BLOCK_ROWS))
            warm_start = subsample.fit_coefficients()
            if warm_start is not None and (theta := self._run_scoring(warm_start)) is not None:
                return theta
        return self._run_scoring(self._compute_start() if start is None else start)

    def _compute_state(self, theta: FloatArray) -> _ScoringState:
        """Accumulate the score and the information at `theta` over the blocks."""
        score = np.zeros(len(theta))
        information = np.zeros((len(theta), len(theta)))
        is_valid = True
        for block in self.iterate_blocks():
            linear_predictor = block.matrix @ theta + block.offset
            mean, derivative, score_factor = evaluate_inverse_link(self.family, linear_predictor)
            is_valid = (
                is_valid
                and is_valid_mean(self.family, mean)
                and bool(np.isfinite(score_factor).all())
            )
            score_factor *= block.weights
            score += (score_factor * (block.response - mean)) @ block.matrix
            information += compute_weighted_gram(block.matrix, score_factor * derivative)
        return _ScoringState(score, information, is_valid)

    def _run_scoring(self, start: FloatArray) -> FloatArray | None:
        """Run Fisher scoring from `start`, halving any step that leaves the family's range."""
        # Under a canonical link, Fisher scoring is Newton's method.
        tolerance = _NEWTON_TOLERANCE if has_canonical_link(self.family) else _SCORING_TOLERANCE
        absolute_tolerance = self._compute_absolute_tolerance()

        def is_step_negligible(point: FloatArray, step: FloatArray) -> bool:
            threshold = tolerance * np.linalg.norm(point + step) + absolute_tolerance
            return bool(np.linalg.norm(step) <= threshold)

        result = run_newton(
            self._compute_state,
            start,
            compute_step=_compute_scoring_step,
            is_acceptable=lambda current, trial, step: trial.is_valid,
            is_step_negligible=is_step_negligible,
            max_iterations=_MAX_ITERATIONS,
            max_evaluations=_MAX_ITERATIONS,
        )
        return result.point if result.converged else None

    def _compute_absolute_tolerance(self) -> float:
        """Return a step that implies convergence even at θ = 0, in the linear predictor's units."""
        power = getattr(self.family.link, "power", None)
        if power is None:  # A logarithm or a quantile has no unit.
            return _SCORING_TOLERANCE
        rounding_error = 1e-14 * np.abs(self.response).max() if power == 1 else 0
        return _SCORING_TOLERANCE * np.abs(self.offset).max() + rounding_error

    def _compute_start(self) -> FloatArray:
        """Regress the link of the response on the matrix; if out of range, that of its mean."""
        matrix, offset, weights, link = self.matrix, self.offset, self.weights, self.family.link
        overall_mean = np.full_like(self.response, weights @ self.response / weights.sum())
        for initial_mean in ((self.response + overall_mean) / 2, overall_mean):
            linear_predictor = link(initial_mean)
            _, derivative, score_factor = evaluate_inverse_link(self.family, linear_predictor)
            working_weights = np.abs(weights) * derivative * score_factor
            if np.isfinite(working_weights).all() and np.isfinite(linear_predictor).all():
                gram = compute_weighted_gram(matrix, working_weights)
                moments = (working_weights * (linear_predictor - offset)) @ matrix
                theta = np.linalg.lstsq(gram, moments)[0]
                if is_valid_mean(self.family, link.inverse(matrix @ theta + offset)):
                    return theta
        return np.zeros(matrix.shape[1])


def _compute_scoring_step(state: _ScoringState) -> FloatArray | None:
    """Return the Fisher scoring step from `state`; None if it is invalid or ill-conditioned."""
    if state.is_valid and np.linalg.cond(np.nan_to_num(state.information)) < _MAX_CONDITION_NUMBER:
        return np.linalg.solve(state.information, state.score)
    return None


def _build_layout(
    family: Family, theta: FloatArray, uses_residuals: bool, predictors: Predictors
) -> ProductLayout:
    """Return the score's factors on `predictors` at `theta`; see `GLMEquation.build_products`."""
    rows, matrix = predictors.rows, predictors.matrix
    linear_predictor = predictors.compute_linear_predictor(theta)[:, None]
    mean, derivative, score_factor = evaluate_inverse_link(family, linear_predictor)
    domain_codes = np.zeros(len(matrix), dtype=int)
    if uses_residuals:
        gradient = matrix * (score_factor * derivative)
        return ProductLayout(rows, domain_codes, np.zeros_like(mean), matrix, gradient)
    return ProductLayout(rows, domain_codes, mean, matrix * score_factor, matrix * derivative)


def _build_frame_layout(
    family: Family, theta: FloatArray, uses_residuals: bool, encoder: _FrameEncoder, chunk: Chunk
) -> ProductLayout:
    """Apply `_build_layout` to the predictors that `encoder` computes on `chunk`."""
    return _build_layout(family, theta, uses_residuals, encoder.encode_chunk(chunk))


def _find_separating_levels(
    regressors: Regressors, response: FloatArray, rows: IntArray
) -> list[str]:
    """Return the levels in `regressors` at which `response` is all 0 or all 1 on `rows`."""
    encoder, _, predictors = regressors
    matrix = predictors.matrix[np.searchsorted(predictors.rows, rows)]
    response = response[rows]
    names = []
    for term, columns in encoder.term_slices.items():
        indicators = matrix[:, columns]
        if not np.isin(indicators, (0, 1)).all() or indicators.all():
            continue
        levels = [
            *zip(encoder.column_names[columns], indicators.T == 1, strict=True),
            (f"the reference level of {term}", ~indicators.any(axis=1)),
        ]
        for name, has_level in levels:
            values = response[has_level]
            if len(values) and ((values == 0).all() or (values == 1).all()):
                names.append(name)
    return names


def _check_leverage(context: DiagnosticContext) -> list[Finding]:
    """Report the coefficients in `context` that a few rows of high leverage determine."""
    is_dominated = np.zeros((context.domains.size, len(context.parameter_names)), dtype=bool)
    is_random = find_random_rows(context.fit)
    estimates = context.estimate.reshape(is_dominated.shape)
    for index, model in enumerate(context.domain_targets):
        if not (isinstance(model, DomainModel) and isinstance(model.target, GLMEquation)):
            continue
        rows, matrix = model.predictors.rows, model.predictors.matrix
        row_weights = np.abs(context.fit.weights[rows])
        # A row's total leverage is cheap to compute, and bounds its leverage on any coefficient.
        leverages = np.einsum("ij,ij->i", matrix, matrix) * row_weights
        max_leverage = leverages.max(where=is_random[rows], initial=0) * matrix.shape[1]
        is_notable = max_leverage > NOTABLE_LEVERAGE * leverages.sum()
        if len(rows) < MIN_ROWS_FOR_LEVERAGE or not is_notable:
            continue
        theta = np.linalg.lstsq(model.matrix, np.nan_to_num(estimates[index]))[0]
        working_weights = model.target.compute_working_weights(theta, context.fit.weights)
        working_weights = np.nan_to_num(np.abs(working_weights))
        inverse_information = np.linalg.pinv(compute_weighted_gram(matrix, working_weights))
        sensitivities = multiply_matrices(matrix, inverse_information @ model.matrix.T)
        contributions = sensitivities**2 * working_weights[:, None]
        is_dominated[index] = find_dominated_columns(contributions, is_random[rows], 1, row_weights)
    is_interpretable = [not name.startswith(_BASIS_PREFIXES) for name in context.parameter_names]
    return report_dominated_parameters(context, is_dominated & is_interpretable, _HIGH_LEVERAGE)
