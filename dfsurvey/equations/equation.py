"""Targets defined by a general estimating function: the root of T(U(θ)) = 0, and its influence."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise, starmap

import numpy as np

from dfsurvey.codes import ErrorCode
from dfsurvey.equations.estimator import Estimator, Residuals, Target
from dfsurvey.equations.products import ProductColumns
from dfsurvey.errors import ConvergenceError, DFSurveyError
from dfsurvey.io.progress import track_progress
from dfsurvey.numerics.arrays import FloatArray, IntArray
from dfsurvey.numerics.derivatives import compute_jacobian
from dfsurvey.numerics.matrices import scatter_rows
from dfsurvey.numerics.solvers import find_root
from dfsurvey.variance.influence import Influence, Solution

# A tuning that has not converged after this many fits is oscillating.
_MAX_REFITS = 6
# The working regression has converged when a refit changes θ by this fraction of a standard error.
_REFIT_TOLERANCE = 0.2

# The relative change in U over a difference step: well above rounding, and well below curvature.
_RELATIVE_CHANGE = 1e-4
# The maximum relative change in the slope over a difference step.
_MAX_SLOPE_CHANGE = 1e-3
# This many steps from the root change U by 1%, which is well above rounding.
_EFFECT_STEP_COUNT = 100
# Each trial rescales a step by up to 1e4, so these cover any units.
_MAX_STEP_TRIALS = 40
# One restart is usual. The others handle a start that is wrong by orders of magnitude.
_MAX_RESTARTS = 4
# Each refinement narrows the grid by 3. In total, that divides the second difference at a kink by
# 6,561, and leaves that at a discontinuity unchanged.
_GRID_REFINEMENTS = 8


class Equation(ABC):
    """An estimating function U(θ; L) on the sampled rows, which is zero outside its domain."""

    shares: Sequence[IntArray] = ()

    @abstractmethod
    def compute_values(self, theta: FloatArray) -> FloatArray:
        """Return U(`theta`), with a row for each sampled row."""

    @abstractmethod
    def compute_jacobian(self, theta: FloatArray, weights: FloatArray) -> FloatArray:
        """Return −Σ `weights` · ∂U/∂θ' at `theta`, or its expectation."""

    @abstractmethod
    def find_root(self, weights: FloatArray, start: FloatArray | None = None) -> FloatArray:
        """Solve Σ `weights` · U(θ) = 0 from `start`, or raise `ConvergenceError`."""

    def compute_domain_values(self, theta: FloatArray) -> tuple[IntArray, FloatArray]:
        """Return the domain's rows, and U(`theta`) on them. Override this for many domains."""
        values = self.compute_values(theta)
        rows = np.flatnonzero(values.any(axis=1))
        return rows, values[rows]

    def build_products(self, theta: FloatArray, imputed: bool) -> ProductColumns | None:
        """Return U(`theta`) as z · (y − μ), or None unless the frame determines z and μ.

        If `imputed`, y must be the untransformed outcome.
        """
        return None

    def compute_resolution(self, theta: FloatArray) -> FloatArray:
        """Return the smallest significant change in `theta`, for use where U is nearly zero."""
        return 1e-6 * np.abs(theta)

    def compute_residuals(self, weights: FloatArray) -> Residuals:
        """Return U at the root under `weights`.

        That is always valid. An override with fewer columns and more covariates is more efficient.
        """
        values = self.compute_values(self.find_root(weights))
        inside = np.count_nonzero(values, axis=1) > 0
        return Residuals(values, np.ones_like(inside), inside, inside[:, None].astype(float))

    def split(self) -> Sequence[tuple[Target, IntArray]]:
        return ()

    def solve(self, estimator: Estimator) -> Solution:
        theta = self.find_root(estimator.weights)
        if estimator.is_augmented:
            theta, influence = self._find_augmented_root(estimator, theta)
        else:
            inverse = np.linalg.inv(self.compute_jacobian(theta, estimator.weights))
            influence = estimator.compute_total(self.compute_values(theta)).influence @ inverse.T
        return Solution(theta, influence, find_replicate_roots(estimator, [self], [theta]))

    def _find_augmented_root(
        self, estimator: Estimator, theta: FloatArray
    ) -> tuple[FloatArray, Influence]:
        """Fit the working regression of `estimator` at the preliminary `theta`, and solve T(U) = 0.

        The change in U from `theta` is computed on the sampled rows, so no step reads the frame.
        """
        weights = estimator.weights
        if estimator.sample.population_size:
            weights = weights * (estimator.sample.population_size / weights.sum())
        for fit_count in range(1, max(estimator.max_refits, _MAX_REFITS) + 1):
            values = self.compute_values(theta)
            products = self.build_products(theta, estimator.is_imputation)
            product_totals = estimator.compute_product_totals(products) if products else None
            if product_totals:
                total, domain_jacobians = product_totals
                jacobian = domain_jacobians[0]
            else:
                total = estimator.compute_total(values, True)
                # The frame's total of ∂U/∂θ may be far from the sample's weighted sum.
                jacobian = self.compute_jacobian(theta, estimator.compute_linear_weights(values))
            sample_jacobian = self.compute_jacobian(theta, weights)
            jacobian_offset = jacobian - sample_jacobian
            row_effects = values @ np.linalg.inv(sample_jacobian).T
            scale = np.sqrt(np.abs(weights) @ row_effects**2 * np.abs(weights).sum())
            scale = np.maximum(scale, self.compute_resolution(theta) + 1e-100)
            previous = theta
            theta = self._find_offset_root(
                theta, total.estimate - weights @ values, jacobian_offset, weights, scale
            )
            jacobian = jacobian_offset + self.compute_jacobian(theta, weights)
            influence = total.influence @ np.linalg.inv(jacobian).T
            standard_errors = np.linalg.norm(influence.design.to_dense(), axis=0)
            change = np.abs(theta - previous) - 1e-9 * scale
            if product_totals:
                has_converged = fit_count == estimator.max_refits
            else:
                has_converged = bool((change < _REFIT_TOLERANCE * standard_errors).all())
            if has_converged or (change < 0).all():
                return theta, influence
        # A few extreme rows can make the tuning oscillate. Each fit gives a root, so add their
        # difference to the uncertainty.
        relative_change = np.divide(
            change, standard_errors, out=np.zeros(len(theta)), where=standard_errors > 0
        )
        return theta, influence * np.hypot(1, relative_change)

    def _find_offset_root(
        self,
        start: FloatArray,
        offset: FloatArray,
        jacobian_offset: FloatArray,
        weights: FloatArray,
        scale: FloatArray,
    ) -> FloatArray:
        """Solve `offset` + Σ `weights` · U(θ) − `jacobian_offset` · (θ − `start`) = 0."""

        def evaluate(theta: FloatArray) -> FloatArray:
            return offset + weights @ self.compute_values(theta) - jacobian_offset @ (theta - start)

        root = find_root(
            evaluate,
            lambda theta: -self.compute_jacobian(theta, weights) - jacobian_offset,
            start,
            scale,
        )
        if root is None:
            raise ConvergenceError(
                "The augmented estimating equation has no root. That happens when a parameter "
                "depends on very few sampled rows. Merge rare levels or drop terms, or pass "
                'augment="~0" to estimate without the frame.',
                code=ErrorCode.NO_CONVERGENCE,
            )
        return root


def find_replicate_roots(
    estimator: Estimator, equations: Sequence[Equation], roots: Sequence[FloatArray]
) -> FloatArray | None:
    """Solve `equations` on each replicate of `estimator`, starting from the full-sample `roots`.

    Return a row of concatenated roots for each replicate, or None if there are no replicates.
    """
    if estimator.replicates is None:
        return None
    slices = list(starmap(slice, pairwise(np.cumsum([0, *map(len, roots)]))))
    estimates = np.full((len(estimator.replicates), sum(map(len, roots))), np.nan)
    weights = estimator.weights.copy()
    replicates = zip(estimates, estimator.replicates.weights.T, strict=True)
    for estimate, replicate_weights in track_progress(
        replicates, "Refitting", len(estimates), " replicates"
    ):
        weights[estimator.sample.in_prob] = replicate_weights
        for equation, theta, columns in zip(equations, roots, slices, strict=True):
            with suppress(ConvergenceError):  # The root stays NaN, and the variance reports that.
                estimate[columns] = equation.find_root(weights, theta)
    return estimates


class NumericalEquation(Equation):
    """An estimating function that is differentiated numerically.

    Parameters
    ----------
    function
        Computes U(θ) on `rows`.
    rows, size
        The rows of the domain, and the number of sampled rows.
    start, names
        The parameters' initial values and names.
    """

    def __init__(
        self,
        function: Callable[[FloatArray], FloatArray],
        rows: IntArray,
        size: int,
        start: FloatArray,
        names: Sequence[str],
    ) -> None:
        self._function = function
        self._rows = rows
        self._size = size
        self._start = start
        self._names = names
        self._steps = _RELATIVE_CHANGE * np.where(start == 0, 1, np.abs(start))
        self._is_continuity_checked = False

    def compute_values(self, theta: FloatArray) -> FloatArray:
        return scatter_rows(self._function(theta), self._rows, self._size)

    def compute_domain_values(self, theta: FloatArray) -> tuple[IntArray, FloatArray]:
        return self._rows, self._function(theta)

    def compute_jacobian(self, theta: FloatArray, weights: FloatArray) -> FloatArray:
        self._tune_steps(theta)
        row_weights = weights[self._rows]
        return -compute_jacobian(
            lambda point: row_weights @ self._function(point), theta, self._steps
        )

    def find_root(self, weights: FloatArray, start: FloatArray | None = None) -> FloatArray:
        theta = self._start if start is None else start
        row_weights = weights[self._rows]
        # The tolerance is calibrated at the start, which may be far from the root. Restart until
        # the root is near the start.
        for _ in range(_MAX_RESTARTS):
            self._tune_steps(theta)
            root = find_root(
                lambda point: row_weights @ self._function(point),
                lambda point: -self.compute_jacobian(point, weights),
                theta,
                self._steps / _RELATIVE_CHANGE,
            )
            if root is None:
                break
            self._tune_steps(root)
            if np.all(np.abs(root - theta) <= self._steps / _RELATIVE_CHANGE):
                if not self._is_continuity_checked:
                    self._require_continuity(root)
                    self._is_continuity_checked = True
                    self._start = root
                return root
            theta = root
        if not self._is_continuity_checked:
            self._require_continuity(theta)
        raise ConvergenceError(
            "No root of the estimating equation was found. Check that it has one, that it depends "
            "on every parameter and that its columns are linearly independent, and try a `start` "
            "closer to the root. The function must be smooth in the parameters.",
            code=ErrorCode.NO_CONVERGENCE,
        )

    def compute_row_effects(self, weights: FloatArray) -> FloatArray:
        """Return the effect of each of the domain's rows on each parameter, under `weights`.

        U is evaluated near the root. At the root, a row that alone determines a parameter is zero.
        """
        theta = self.find_root(weights)
        inverse = np.linalg.inv(self.compute_jacobian(theta, weights))
        return np.nan_to_num(self._function(theta + _EFFECT_STEP_COUNT * self._steps) @ inverse.T)

    def _tune_steps(self, theta: FloatArray) -> None:
        """Choose each difference step from the response of U at `theta`, regardless of units."""
        center = self._function(theta)
        # A column that is constant across rows is a constraint on the parameters, and is zero at
        # the root.
        magnitudes = np.where(np.ptp(center, axis=0) > 0, np.abs(center).sum(axis=0), 0)
        for index, direction in enumerate(np.eye(len(theta))):
            step = self._steps[index]
            min_step = 1e-13 * abs(theta[index])
            for _ in range(_MAX_STEP_TRIALS):
                step = max(step, min_step)
                upper = self._function(theta + step * direction)
                lower = self._function(theta - step * direction)
                factor = _compute_step_factor(
                    magnitudes,
                    first_differences=np.abs(upper - lower).sum(axis=0) / 2,
                    second_differences=np.abs(upper - 2 * center + lower).sum(axis=0),
                    relative_step=step / (abs(theta[index]) or 1),
                )
                if 0.1 <= factor <= 10 or (factor < 1 and step == min_step):
                    self._steps[index] = step
                    break
                step *= np.clip(factor, 1e-4, 1e4)

    def _require_continuity(self, theta: FloatArray) -> None:
        """Raise `DFSurveyError` if U is discontinuous near `theta`.

        A discontinuity affects the estimate but no derivative, so the standard error would be
        wrong. Refine a grid around the largest second difference: it vanishes if U is continuous.
        """
        center = self._function(theta)
        magnitudes = np.where(np.ptp(center, axis=0) > 0, np.abs(center).mean(axis=0), np.inf)
        radii = 4 * self._steps / _RELATIVE_CHANGE / np.sqrt(len(center))
        for name, direction in zip(self._names, np.diag(radii), strict=True):
            midpoint, half_width = 0.0, 1.0
            for _ in range(_GRID_REFINEMENTS):
                grid = midpoint + half_width * np.linspace(-1, 1, 9)
                points = [theta + distance * direction for distance in grid]
                differences = _compute_second_differences(self._function, points, magnitudes)
                if differences.max() < 1e-2:
                    break
                midpoint = grid[1 + differences.argmax()]
                half_width /= 3
            else:
                raise DFSurveyError(
                    f"The estimating function jumps as {name} changes, so it has no derivative "
                    "from which to compute a standard error. It must be continuous in the "
                    "parameters. For a quantile, use svyquantile; otherwise replace the step "
                    "function by a smooth one.",
                    code=ErrorCode.USER_FUNCTION_FAILED,
                )


def _compute_step_factor(
    magnitudes: FloatArray,
    first_differences: FloatArray,
    second_differences: FloatArray,
    relative_step: float,
) -> float:
    """Return the factor by which to rescale a step of `relative_step` times its parameter.

    `magnitudes`, `first_differences` and `second_differences` have an element for each column of U.
    """
    if not np.isfinite(first_differences + second_differences).all():
        return 0.0
    has_changed = (first_differences > 0) & (magnitudes > 0)
    if not has_changed.any():
        return _RELATIVE_CHANGE / relative_step if first_differences.any() else np.inf
    magnitudes = magnitudes[has_changed]
    first_differences = first_differences[has_changed]
    second_differences = second_differences[has_changed]
    # A second difference at the level of rounding error does not measure curvature.
    is_curved = second_differences > 1e-13 * magnitudes
    ratios = first_differences[is_curved] / second_differences[is_curved]
    magnitude_factor = _RELATIVE_CHANGE * (magnitudes / first_differences).min()
    return float(min(magnitude_factor, _MAX_SLOPE_CHANGE * ratios.min(initial=np.inf)))


def _compute_second_differences(
    function: Callable[[FloatArray], FloatArray], points: list[FloatArray], magnitudes: FloatArray
) -> FloatArray:
    """Return the largest second difference of `function` / `magnitudes` at the inner `points`."""
    previous, current = function(points[0]), function(points[1])
    maxima = []
    for point in points[2:]:
        following = function(point)
        differences = np.abs(previous - 2 * current + following) / magnitudes
        maxima.append(differences[np.isfinite(differences)].max(initial=0))
        previous, current = current, following
    return np.array(maxima)
