"""The base classes of ordinal, multinomial and Cox regressions, which maximise a likelihood."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, cast

import numpy as np
import pandas as pd

from dfsurvey.analysis.estimates import Estimates
from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.statistic import SolvedTarget
from dfsurvey.codes import ErrorCode
from dfsurvey.equations.compose import MappedTarget
from dfsurvey.equations.equation import Equation
from dfsurvey.equations.estimator import Residuals
from dfsurvey.equations.moments import Domains
from dfsurvey.errors import ConvergenceError
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.matrices import compute_whitening, multiply_matrices, scatter_rows
from dfsurvey.numerics.solvers import run_newton
from dfsurvey.results.result import Result
from dfsurvey.statistics.regression import DomainModel, Predictors, RegressionStatistic
from dfsurvey.statistics.regression_results import (
    RegressionDetails,
    RegressionResult,
    check_prediction_scale,
    find_dependencies,
)

type ResponseFunction = Callable[[FloatArray, FloatArray], FloatArray]
"""Maps the linear predictors, a column each, and the estimates to the predictions."""

_MAX_ITERATIONS = 100
_STEP_TOLERANCE = 1e-9  # The next Newton step would be about the square of this.
# On orthonormal columns, less information per unit than this implies an infinite coefficient.
_MIN_INFORMATION = 1e-10
_MAX_STEP = 5.0  # In log odds or log hazard per standard deviation. Longer steps overshoot.
_LOG_LIKELIHOOD_TOLERANCE = 1e-11  # The rounding error of a mean log-likelihood.


class Derivatives(NamedTuple):
    """A weighted log-likelihood, its gradient, and minus its Hessian."""

    log_likelihood: float
    score: FloatArray
    information: FloatArray


@dataclass(frozen=True)
class LikelihoodEquation(Equation):
    """The score of a likelihood, solved by Newton's method.

    The arrays of the abstract methods have a row for each row of `predictors`.

    Attributes
    ----------
    predictors
        Orthonormal columns, with the intercept first.
    row_count
        The number of sampled rows.
    separation_cause
        The usual cause of an infinite coefficient, for the error message.
    """

    predictors: Predictors
    row_count: int
    separation_cause: ClassVar[str]

    @abstractmethod
    def compute_derivatives(self, theta: FloatArray, weights: FloatArray) -> Derivatives:
        """Return the log-likelihood under `weights` and its derivatives, at `theta`."""

    @abstractmethod
    def compute_scores(self, theta: FloatArray) -> FloatArray:
        """Return each row's score U(θ) at `theta`."""

    @abstractmethod
    def compute_residual_columns(self, theta: FloatArray) -> FloatArray:
        """Return a few columns whose products with the regressors span the scores at `theta`."""

    @abstractmethod
    def compute_start(self, weights: FloatArray) -> FloatArray:
        """Return the initial coefficients under `weights`, which sum to one."""

    def compute_values(self, theta: FloatArray) -> FloatArray:
        return scatter_rows(self.compute_scores(theta), self.predictors.rows, self.row_count)

    def compute_domain_values(self, theta: FloatArray) -> tuple[IntArray, FloatArray]:
        return self.predictors.rows, self.compute_scores(theta)

    def compute_jacobian(self, theta: FloatArray, weights: FloatArray) -> FloatArray:
        return self.compute_derivatives(theta, weights[self.predictors.rows]).information

    def compute_deviance(self, theta: FloatArray, weights: FloatArray) -> float:
        """Return −2 log L at `theta`, under the `weights` of all the sampled rows."""
        return -2 * self.compute_derivatives(theta, weights[self.predictors.rows]).log_likelihood

    def compute_resolution(self, theta: FloatArray) -> FloatArray:
        return np.full_like(theta, 1e-5)

    def compute_residuals(self, weights: FloatArray) -> Residuals:
        return self.compute_residuals_at(self.find_root(weights))

    def compute_residuals_at(self, theta: FloatArray) -> Residuals:
        """Return the residuals at the coefficients `theta`."""
        rows = self.predictors.rows
        is_covered = np.bincount(rows, minlength=self.row_count) > 0
        values = scatter_rows(self.compute_residual_columns(theta), rows, self.row_count)
        covariates = scatter_rows(self.predictors.matrix, rows, self.row_count)
        return Residuals(values, np.ones_like(is_covered), is_covered, covariates)

    def find_root(self, weights: FloatArray, start: FloatArray | None = None) -> FloatArray:
        weights = weights[self.predictors.rows]
        if not weights.sum() > 0:
            raise ConvergenceError(
                "The regression's rows have no weight. Use a larger domain.",
                code=ErrorCode.NO_CONVERGENCE,
            )
        weights = weights / weights.sum()
        with np.errstate(all="ignore"):
            start = self.compute_start(weights) if start is None else start
            theta = self._maximize_likelihood(start, weights)
        if theta is not None:
            return theta
        message = (
            f"The regression did not converge. Usually {self.separation_cause}, so that a "
            "coefficient is infinite. Merge rare levels, or drop that term."
        )
        if weights.min() < 0:
            message += (
                " Some weights are negative, which can also leave the likelihood with no maximum. "
                "If they come from calibration, give it bounds."
            )
        raise ConvergenceError(message, code=ErrorCode.NO_CONVERGENCE)

    def _maximize_likelihood(self, start: FloatArray, weights: FloatArray) -> FloatArray | None:
        """Maximise the likelihood under `weights` from `start`. Return None on failure."""
        result = run_newton(
            lambda theta: self.compute_derivatives(theta, weights),
            start,
            compute_step=_compute_ascent_step,
            is_acceptable=_is_ascent,
            is_step_negligible=lambda _, step: np.abs(step).max() < _STEP_TOLERANCE,
            max_iterations=_MAX_ITERATIONS,
            max_step=_MAX_STEP,
        )
        is_maximum = result.converged and np.linalg.eigvalsh(result.state.information)[0] > 0
        return result.point if is_maximum else None


def _is_ascent(current: Derivatives, trial: Derivatives, step: FloatArray) -> bool:
    """Return whether the log-likelihood of `trial` is finite, and not below that of `current`."""
    return current.log_likelihood - _LOG_LIKELIHOOD_TOLERANCE <= trial.log_likelihood < np.inf


def _compute_ascent_step(derivatives: Derivatives) -> FloatArray | None:
    """Return the Newton step from `derivatives`, or None if the information is singular.

    Negative weights can make the likelihood convex in some direction. The step uses the absolute
    eigenvalues of the information, so that it still ascends.
    """
    log_likelihood, score, information = derivatives
    if not (np.isfinite(log_likelihood) and np.isfinite(information).all()):
        return None
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    if np.abs(eigenvalues).min() < _MIN_INFORMATION:
        return None
    return eigenvectors @ (score @ eigenvectors / np.abs(eigenvalues))


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelDetails(RegressionDetails):
    """The details of a `ModelResult`. `levels` labels the columns of its predictions."""

    response_function: ResponseFunction
    levels: tuple[object, ...] | None


class LikelihoodStatistic(RegressionStatistic[ModelDetails | None]):
    """A regression whose result is a `ModelResult`. See `ModelDetails` for the attributes."""

    response_function: ResponseFunction
    levels: tuple[object, ...] | None = None

    @abstractmethod
    def build_model(self, predictors: Predictors) -> MappedTarget:
        """Return the model for one domain's `predictors`, which have at least one weighted row."""

    def build_domain_target(self, domain: Domains) -> MappedTarget:
        predictors = self.regressors.predictors.take(self.locate_domain(domain))
        if not self.fit.estimator.weights[predictors.rows].any():
            return self.build_undefined_target()
        return self.build_model(predictors)

    def get_formulas(self) -> Mapping[str, str]:
        return {**super().get_formulas(), "Model": self.kind}

    def get_equation(self, model: DomainModel, fit: FittedEstimator) -> LikelihoodEquation:
        """Return the likelihood of `model` under the weights of `fit`."""
        assert isinstance(model.target, LikelihoodEquation)
        return model.target

    def whiten_predictors(
        self, predictors: Predictors, is_aliased: BoolArray | bool = False
    ) -> tuple[Predictors, FloatArray]:
        """Return `predictors` on orthonormal columns, and the matrix that whitens them.

        `is_aliased` marks the columns that are known to be aliased, which are dropped.
        """
        rows, matrix = predictors.rows, predictors.matrix
        weights = self.fit.estimator.weights[rows]
        _, whitening = compute_whitening(matrix * ~np.asarray(is_aliased), weights)
        return Predictors(rows, multiply_matrices(matrix, whitening), predictors.offset), whitening

    def build_details(self, solved: SolvedTarget) -> ModelDetails | None:
        model = self.single_model
        if model is None:
            return None
        encoder, _, predictors = self.regressors
        is_used = solved.fit.weights[predictors.rows] != 0
        return ModelDetails(
            encoder=encoder,
            dependencies=find_dependencies(predictors.matrix, is_used, model.is_aliased),
            likelihood=self.build_likelihood(solved, model, self.get_equation(model, solved.fit)),
            response_function=self.response_function,
            levels=self.levels,
        )


@dataclass(frozen=True, eq=False, repr=False)
class ModelResult(RegressionResult):
    """An ordinal, multinomial or Cox regression: a `Result` with `aic` that can also predict.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> fit = dfs.svymultinom("region ~ education", design)
    >>> list(fit.predict({"education": [12, 16]}).columns)
    ['midwest', 'northeast', 'south', 'west']
    """

    def predict(self, newdata: object = None, type: str = "response") -> pd.DataFrame | pd.Series:
        """Predict for new rows.

        Parameters
        ----------
        newdata : table or dict of columns
            The regressors and any offset variables.
        type : {"response", "link"}
            By default each level's probability; or from a Cox model, the hazard relative to a
            unit whose regressors are all zero; if that overflows, relative to the mean regressors,
            with a warning. ``"link"`` gives the linear predictor.

        Returns
        -------
        pandas.DataFrame or pandas.Series
            With the index of `newdata`, and a column for each level if there are several.
        """
        check_prediction_scale(type)
        details: ModelDetails = self._estimates.details
        assert details.likelihood is not None
        estimate = self._estimates.estimate
        index, matrix, offset = details.encode_newdata(newdata)
        # The appended zero is the coefficient of an intercept whose index is −1.
        coefficients = np.append(estimate, 0)[details.likelihood.coefficient_indices]
        if details.dependencies is not None:
            coefficients[:, details.dependencies.is_aliased] = 0
        predictions = matrix @ coefficients.T + offset[:, None]
        if type == "response":
            predictions = details.response_function(predictions, estimate)
        column_count = predictions.shape[1]
        if column_count == 1:
            return pd.Series(predictions[:, 0], index)
        assert details.levels is not None
        return pd.DataFrame(predictions, index, list(details.levels[-column_count:]))


def build_model_result(estimates: Estimates) -> ModelResult:
    """Wrap the `estimates` of a `LikelihoodStatistic`.

    By group, or with no fitted model, there is nothing to predict from, so the result is a plain
    `Result`. The cast keeps the public functions' return type useful for the ungrouped case.
    """
    if estimates.details is None:
        return cast(ModelResult, Result(estimates))
    return ModelResult(estimates)
