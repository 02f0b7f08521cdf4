"""Numerical derivatives by central differences, with Richardson extrapolation."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dfsurvey.numerics.arrays import FloatArray

type ArrayFunction = Callable[[np.ndarray], np.ndarray]

_EPSILON = np.finfo(float).eps
# The ratio of consecutive steps. With an integer ratio, rounding errors can repeat, and look like
# convergence.
_STEP_RATIO = 3.7
# Trial steps range from 3.7⁻²³ (1e-13) times the argument to far beyond its standard error.
_STEP_EXPONENTS = range(-23, 11)
# Error estimates are rough, so two slopes disagree only if they differ by this multiple of one.
_ERROR_MULTIPLE = 100


class CentralDifferences(NamedTuple):
    """The `slopes` of a function, and its values at the `upper` and `lower` points."""

    slopes: FloatArray
    upper: FloatArray
    lower: FloatArray


def compute_central_differences(
    function: ArrayFunction, values: FloatArray, steps: FloatArray
) -> CentralDifferences:
    """Differentiate `function` at `values`, with one of `steps` for each value.

    `function` maps a vector to a matrix whose row i depends only on element i.
    """
    upper = function(values + steps)
    lower = function(values - steps)
    widths = (values + steps) - (values - steps)  # Differs from 2 * steps by rounding.
    return CentralDifferences((upper - lower) / widths[:, None], upper, lower)


def compute_jacobian(function: ArrayFunction, point: FloatArray, steps: FloatArray) -> FloatArray:
    """Return the Jacobian of `function` at `point`. It must be smooth within `steps` of `point`."""
    columns = []
    for index, step in enumerate(steps):
        slopes = _compute_argument_differences(
            function, point, index, step * np.array([0.5, 1])
        ).slopes
        columns.append(_extrapolate_slopes(slopes, 2**2)[0])
    return np.column_stack(columns)


def compute_adaptive_jacobian(
    function: ArrayFunction, point: FloatArray, standard_errors: FloatArray
) -> FloatArray:
    """Return the Jacobian of `function` at `point`, with a search for each argument's step.

    The complex-step derivative is exact to rounding, but silently wrong for a function such as
    ``abs``. It is used where real differences confirm it, and those are used otherwise.
    `standard_errors` gives the distance over which each argument's effect matters.
    """
    output_count = len(function(point))

    def evaluate_or_nan(trial: np.ndarray) -> np.ndarray:
        try:
            return function(trial)
        except ArithmeticError, TypeError, ValueError:
            nan = complex(np.nan, np.nan) if np.iscomplexobj(trial) else np.nan
            return np.full(output_count, nan)

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # A trial point may be outside the domain of `function`, or of an unsupported type.
        warnings.simplefilter("ignore")
        columns = [
            _compute_partial_derivative(evaluate_or_nan, point, index, standard_error)
            for index, standard_error in enumerate(standard_errors)
        ]
    return np.column_stack(columns)


def _compute_argument_differences(
    function: ArrayFunction, point: FloatArray, index: int, steps: FloatArray
) -> CentralDifferences:
    """Return the central differences of `function` in `point[index]`, a row for each of `steps`."""
    is_varied = np.arange(len(point)) == index

    def evaluate_rows(values: FloatArray) -> FloatArray:
        return np.array([function(np.where(is_varied, value, point)) for value in values])

    return compute_central_differences(evaluate_rows, np.full(len(steps), point[index]), steps)


def _extrapolate_slopes(slopes: FloatArray, factor: float) -> FloatArray:
    """Cancel the error term that grows by `factor` between consecutive `slopes` (Richardson)."""
    return slopes[:-1] + (slopes[:-1] - slopes[1:]) / (factor - 1)


def _compute_partial_derivative(
    function: ArrayFunction, point: FloatArray, index: int, standard_error: float
) -> FloatArray:
    """Differentiate `function` in `point[index]`, with steps scaled to `standard_error`."""
    if not 0 < standard_error < np.inf:
        standard_error = abs(point[index]) or 1.0
    magnitude = abs(point[index]) or standard_error
    complex_step = magnitude * 2.0**-100
    complex_point = point + 1j * complex_step * (np.arange(len(point)) == index)
    complex_slope = function(complex_point).imag / complex_step
    probe_step = max(magnitude * 2.0**-20, standard_error * 2.0**-12)
    probe_slope = _compute_argument_differences(
        function, point, index, np.array([probe_step])
    ).slopes[0]
    if (np.abs(probe_slope - complex_slope) <= 1e-8 * np.abs(complex_slope)).all():
        return complex_slope

    if not np.isfinite(magnitude + standard_error):
        return np.full(len(complex_slope), np.nan)
    log_ratio = math.log(standard_error, _STEP_RATIO) - math.log(magnitude, _STEP_RATIO)
    extra_step_count = math.ceil(max(log_ratio, 0))
    exponents = np.arange(_STEP_EXPONENTS.start, _STEP_EXPONENTS.stop + extra_step_count)
    steps = (magnitude + magnitude * _STEP_RATIO**exponents) - magnitude
    slopes, upper, lower = _compute_argument_differences(function, point, index, steps)
    rounding_errors = _EPSILON * (np.abs(upper) + np.abs(lower) + magnitude * np.abs(slopes))
    outputs = zip(slopes.T, rounding_errors.T, strict=True)
    real_slope, error = np.transpose([_select_slope(steps, *output) for output in outputs])
    is_confirmed = (complex_slope != 0) & (
        np.abs(real_slope - complex_slope) <= _ERROR_MULTIPLE * error
    )
    return np.where(is_confirmed, complex_slope, np.where(probe_slope == 0, 0, real_slope))


def _select_slope(
    steps: FloatArray, slopes: FloatArray, rounding_errors: FloatArray
) -> tuple[float, float]:
    """Return the most accurate extrapolation of `slopes`, and its estimated error.

    `steps` is ascending, and `rounding_errors` holds the error of each difference. Small steps are
    noisy. Large ones may cross a pole or a kink, beyond which the slopes can converge to a wrong
    value. The search therefore stops at the first step that contradicts the smaller ones.
    """
    # Skip the steps that are too small to change the function's value.
    start = np.argmax(slopes != 0)
    steps = steps[start:-2]
    rounding_errors = rounding_errors[start:-2]
    fourth_order = _extrapolate_slopes(slopes[start:], _STEP_RATIO**2)
    sixth_order = _extrapolate_slopes(fourth_order, _STEP_RATIO**4)
    truncation_errors = np.abs(sixth_order - fourth_order[:-1])
    # Cancellation inside the function, as in exp(b) - 1, shows as noise at the smallest steps.
    noise = np.max((np.abs(np.diff(sixth_order)) * steps[:-1])[:4], initial=0)
    errors = truncation_errors + (rounding_errors + noise) / steps
    best_slope, min_error = np.nan, np.inf
    for slope, error in zip(sixth_order, errors, strict=True):
        if abs(slope - best_slope) > _ERROR_MULTIPLE * min_error:
            break
        if error < min_error:
            best_slope, min_error = slope, error
    return best_slope, min_error
