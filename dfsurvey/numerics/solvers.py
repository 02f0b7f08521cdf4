"""Newton's method with step halving, trust-region root finding, and logistic regression."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
lazy from scipy import optimize

from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.numerics.matrices import FactoredMatrix, compute_weighted_gram
from dfsurvey.numerics.special import expit

# After a Newton step of this size, the next is about its square, which is rounding error.
_STEP_TOLERANCE = 1e-8
# This many halvings reduce any step to rounding error.
_MAX_HALVINGS = 60
# If the root is within this fraction of `scale` from the start, reuse the initial Jacobian.
_JACOBIAN_REUSE_DISTANCE = 0.25
# Several times the iteration count of a logistic fit that has a maximum.
_LOGISTIC_MAX_ITERATIONS = 60
_LOGISTIC_MAX_STEP = 5.0
_LOGISTIC_MAX_CONDITION_NUMBER = 1e12


@dataclass(frozen=True)
class NewtonResult[State]:
    """The result of `run_newton`.

    Attributes
    ----------
    point
        The last iterate. It includes the final step if that was negligible.
    state
        The value of `evaluate` at the last iterate, before any negligible step.
    step
        The last full Newton step, or ones if none was computed.
    converged
        Whether a convergence criterion was met.
    """

    point: FloatArray
    state: State
    step: FloatArray
    converged: bool


def run_newton[State](
    evaluate: Callable[[FloatArray], State],
    start: FloatArray,
    *,
    compute_step: Callable[[State], FloatArray | None],
    is_acceptable: Callable[[State, State, FloatArray], bool],
    is_step_negligible: Callable[[FloatArray, FloatArray], bool] = lambda point, step: False,
    is_solved: Callable[[State], bool] = lambda state: False,
    max_iterations: int,
    max_evaluations: float = math.inf,
    max_step: float = math.inf,
) -> NewtonResult[State]:
    """Run Newton's method from `start`, and halve each step until it is acceptable.

    Parameters
    ----------
    evaluate
        Computes the state at a point: whatever the other functions need.
    compute_step
        Returns the Newton step from a state, or None to stop without convergence.
    is_acceptable
        Takes the current state, the trial state and the step between them.
    is_step_negligible, is_solved
        The convergence criteria: on a point and the step from it, or on the state.
    max_iterations, max_evaluations
        The limits on the number of steps, and on the number of calls of `evaluate`.
    max_step
        The limit on the largest absolute element of a step.
    """
    point = start
    state = evaluate(start)
    step = np.ones_like(start)
    evaluation_count = 1
    for _ in range(max_iterations):
        if is_solved(state) or (next_step := compute_step(state)) is None:
            break
        step = next_step
        if is_step_negligible(point, step):
            return NewtonResult(point + step, state, step, converged=True)
        step_size = np.abs(step).max(initial=0)
        fraction = max_step / step_size if step_size > max_step else 1.0
        for halving_count in range(_MAX_HALVINGS):
            if evaluation_count >= max_evaluations:
                return NewtonResult(point, state, step, converged=False)
            trial_step = step * (fraction / 2**halving_count)
            trial_state = evaluate(point + trial_step)
            evaluation_count += 1
            if is_acceptable(state, trial_state, trial_step):
                break
        point = point + trial_step
        state = trial_state
    return NewtonResult(point, state, step, converged=is_solved(state))


def cache_last_call[T](function: Callable[[FloatArray], T]) -> Callable[[FloatArray], T]:
    """Cache the last value of `function`. scipy's solvers evaluate one point several times."""
    cached = lru_cache(maxsize=1)(lambda point: function(np.array(point)))
    return lambda point: cached(tuple(point.tolist()))


def find_root(
    function: Callable[[FloatArray], FloatArray],
    jacobian: Callable[[FloatArray], FloatArray],
    start: FloatArray,
    scale: FloatArray | float = 1.0,
) -> FloatArray | None:
    """Solve `function`(θ) = 0 by trust-region steps from `start`. Return None on failure.

    `jacobian` is the derivative of `function`, and `scale` is the typical magnitude of a change in
    each parameter. A point is accepted only if the Newton step from it is negligible relative to
    `scale`, which rejects a local minimum of the norm.
    """
    scales = np.broadcast_to(scale, start.shape)
    function = cache_last_call(function)
    jacobian = cache_last_call(jacobian)

    def compute_residual(step: FloatArray, tolerance: float) -> FloatArray:
        # scipy's criterion is relative to `step`, so near a root it would iterate on rounding
        # error. An exact zero stops it.
        residual = preconditioner @ function(start + scales * step)
        return np.zeros_like(residual) if np.abs(residual).max() < tolerance else residual

    def compute_scaled_jacobian(step: FloatArray, tolerance: float) -> FloatArray:
        return preconditioner @ (jacobian(start + scales * step) * scales)

    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        initial_jacobian = jacobian(start)
        preconditioner = np.linalg.inv(initial_jacobian * scales)
        for method, tolerance in (("hybr", 1e-10), ("lm", 1e-13)):
            result = optimize.root(
                compute_residual,
                np.zeros(len(start)),
                args=(tolerance,),
                jac=compute_scaled_jacobian,
                method=method,
                options={"xtol": tolerance, "factor": 1.0},
            )
            theta = start + scales * result.x
            is_near = np.abs(result.x).max() < _JACOBIAN_REUSE_DISTANCE and not result.fun.any()
            final_jacobian = initial_jacobian if is_near else jacobian(theta)
            final_step = np.linalg.solve(final_jacobian, function(theta))
            if np.all(np.abs(final_step) <= _STEP_TOLERANCE * scales + 1e-13 * np.abs(theta)):
                return theta - final_step
    return None


@dataclass(frozen=True)
class LogisticFit:
    """A logistic fit. `divergence_direction` is None unless the likelihood has no maximum."""

    coefficients: FloatArray
    information: FloatArray
    divergence_direction: FloatArray | None


@dataclass(frozen=True)
class _LogisticState:
    """The linear predictor and the penalized log-likelihood at `coefficients`."""

    coefficients: FloatArray
    linear_predictor: FloatArray
    log_likelihood: float


def fit_logistic(
    matrix: FloatArray | FactoredMatrix,
    successes: FloatArray,
    trials: FloatArray,
    penalty: FloatArray | float = 0.0,
    offset: FloatArray | float = 0.0,
) -> LogisticFit:
    """Maximize Σ `successes` · η − `trials` · log(1 + e^η) − β' diag(`penalty`) β / 2.

    Here η = `matrix` · β + `offset`. `successes` may be fractional, and may be nonzero on rows
    without trials. The columns of `matrix` should have a root mean square of about one.
    """
    penalties = np.broadcast_to(penalty, matrix.shape[1])
    information = np.diag(penalties)

    def evaluate(beta: FloatArray) -> _LogisticState:
        eta = matrix @ beta + offset
        softplus = np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))  # np.logaddexp is slower.
        log_likelihood = successes @ eta - trials @ softplus - penalties @ beta**2 / 2
        return _LogisticState(beta, eta, float(log_likelihood))

    def compute_step(state: _LogisticState) -> FloatArray | None:
        nonlocal information
        mean = expit(state.linear_predictor)
        weights = trials * mean * expit(-state.linear_predictor)
        if isinstance(matrix, FactoredMatrix):
            information = matrix.compute_gram(weights) + np.diag(penalties)
        else:
            information = compute_weighted_gram(matrix, weights) + np.diag(penalties)
        if np.linalg.cond(information) > _LOGISTIC_MAX_CONDITION_NUMBER:
            return None
        score = (successes - trials * mean) @ matrix - penalties * state.coefficients
        return np.linalg.solve(information, score)

    def is_acceptable(current: _LogisticState, trial: _LogisticState, step: FloatArray) -> bool:
        rounding_error = 1e-12 * abs(current.log_likelihood)
        return not trial.log_likelihood < current.log_likelihood - rounding_error

    result = run_newton(
        evaluate,
        np.zeros(matrix.shape[1]),
        compute_step=compute_step,
        is_acceptable=is_acceptable,
        is_step_negligible=lambda _, step: np.abs(step).max() < _STEP_TOLERANCE,
        max_iterations=_LOGISTIC_MAX_ITERATIONS,
        max_step=_LOGISTIC_MAX_STEP,
    )
    direction = None if result.converged else result.step / np.linalg.norm(result.step)
    return LogisticFit(result.point, information, direction)
