"""Solvers for weights that reproduce known totals (Deville and Särndal, 1992)."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dfsurvey.numerics.arrays import FloatArray, IntArray
from dfsurvey.numerics.matrices import Matrix, compute_weighted_gram
from dfsurvey.numerics.solvers import run_newton
from dfsurvey.numerics.special import expit
from dfsurvey.variance.sampling_design import AdjustmentStep
from dfsurvey.variance.scores import Scores
from dfsurvey.weighting.regressors import Regressors, invert_symmetric

Bounds = tuple[float, float]
type CalibrationFunction = Callable[[FloatArray, Bounds], tuple[FloatArray, FloatArray]]

# A row at a bound has slope zero. This floor keeps the Hessian nonsingular in a direction whose
# rows are all at a bound.
_MIN_SLOPE = 1e-9
# exp overflows at about 710.
_MAX_EXPONENT = 500


def _clip_ratio(
    ratio: FloatArray, slope: FloatArray | float, bounds: Bounds
) -> tuple[FloatArray, FloatArray]:
    """Clip `ratio` to `bounds`, and set `slope` to zero where it was clipped."""
    clipped = np.clip(ratio, *bounds)
    return clipped, np.where(clipped == ratio, slope, 0.0)


def _compute_linear_ratio(predictor: FloatArray, bounds: Bounds) -> tuple[FloatArray, FloatArray]:
    """Return 1 + `predictor` clipped to `bounds`, and its derivative."""
    return _clip_ratio(1 + predictor, 1.0, bounds)


def _compute_raking_ratio(predictor: FloatArray, bounds: Bounds) -> tuple[FloatArray, FloatArray]:
    """Return exp(`predictor`) clipped to `bounds`, and its derivative."""
    ratio = np.exp(np.minimum(predictor, _MAX_EXPONENT))
    return _clip_ratio(ratio, ratio, bounds)


def _compute_logit_ratio(predictor: FloatArray, bounds: Bounds) -> tuple[FloatArray, FloatArray]:
    """Return a logistic function of `predictor` with asymptotes `bounds`, and its derivative."""
    below, above = 1 - bounds[0], bounds[1] - 1
    width = below + above
    fraction = expit(predictor * width / (below * above) + np.log(below / above))
    return bounds[0] + width * fraction, fraction * (1 - fraction) * width**2 / (below * above)


CALIBRATION_FUNCTIONS: Mapping[str, CalibrationFunction] = frozendict(
    linear=_compute_linear_ratio, raking=_compute_raking_ratio, logit=_compute_logit_ratio
)
"""The ratio of adjusted to input weight, and its slope, as functions of x'λ. Both are 1 at 0."""


@dataclass(frozen=True, eq=False)
class TotalsMatchingStep(AdjustmentStep):
    """A step that reproduces the `totals` of `regressors`, to a relative `tolerance`.

    If `has_estimated_size`, the totals are shares times the sum of the input weights, so they vary
    with that sum from sample to sample.
    """

    regressors: Regressors
    totals: FloatArray
    tolerance: float
    iterations: int
    has_estimated_size: bool = field(default=False, kw_only=True)

    @abstractmethod
    def _match_totals(self, weights: FloatArray) -> tuple[FloatArray, bool]:
        """Return `weights` adjusted to `totals`, and whether the iteration converged."""

    def adjust(self, weights: FloatArray) -> tuple[FloatArray, bool]:
        """Adjust `weights` to the totals, which follow their sum if `has_estimated_size`."""
        if not (self.has_estimated_size and weights.sum() > 0):
            return self._match_totals(weights)
        size_ratio = weights.sum() / self.input_weights.sum()
        adjusted, converged = self._match_totals(weights / size_ratio)
        return adjusted * size_ratio, converged

    def compute_residuals(self, scores: Scores) -> Scores:
        """Regress the unweighted `scores` under the input weights, and reweight the residuals."""
        adjusted = self.fitted[0]
        inverse_ratios = np.divide(
            self.input_weights, adjusted, out=np.zeros(len(adjusted)), where=adjusted != 0
        )
        cross_products = self.regressors.compute_cross_products(scores.scale_rows(inverse_ratios))
        coefficients = self._inverse_gram @ cross_products
        residuals = self.regressors.subtract_fitted(scores, adjusted, coefficients)
        if not self.has_estimated_size:
            return residuals
        weight_shares = self.input_weights / self.input_weights.sum()
        return residuals.add_low_rank(weight_shares[:, None], (np.ones(len(scores)) @ scores)[None])

    @cached_property
    def _inverse_gram(self) -> Matrix:
        # A row with an adjusted weight of zero has no recoverable value, and does not depend on λ.
        return self.regressors.invert_gram(self.input_weights * (self.fitted[0] != 0))


class _CalibrationState(NamedTuple):
    """The adjusted weights at some λ, the slopes of their ratios, and the totals' residuals."""

    weights: FloatArray
    slopes: FloatArray
    residuals: FloatArray


@dataclass(frozen=True, eq=False)
class Calibration(TotalsMatchingStep):
    """Calibration by Newton's method, on regressors scaled to a magnitude of one.

    Attributes
    ----------
    calfun, bounds
        A key of `CALIBRATION_FUNCTIONS`, and the range of the ratio of adjusted to input weight.
    start
        A factor that is applied to the input weights first.
    """

    calfun: str
    bounds: Bounds
    start: float = 1.0

    def _match_totals(self, weights: FloatArray) -> tuple[FloatArray, bool]:
        matrix = self.regressors.matrix
        weights = weights * self.start
        tolerance = self.tolerance * max(np.abs(self.totals).max(), weights.sum())

        # The iterate is the predictor x'λ, so that halving a step needs no matrix product.
        multiplier_step = np.zeros(matrix.shape[1])

        def evaluate(predictor: FloatArray) -> _CalibrationState:
            ratios, slopes = CALIBRATION_FUNCTIONS[self.calfun](predictor, self.bounds)
            adjusted = weights * ratios
            return _CalibrationState(adjusted, slopes, self.totals - adjusted @ matrix)

        def compute_step(state: _CalibrationState) -> FloatArray:
            nonlocal multiplier_step
            hessian = compute_weighted_gram(matrix, weights * np.maximum(state.slopes, _MIN_SLOPE))
            multiplier_step = invert_symmetric(hessian) @ state.residuals
            return matrix @ multiplier_step

        def is_acceptable(
            current: _CalibrationState, trial: _CalibrationState, step: FloatArray
        ) -> bool:
            # The residuals are the negative gradient of a convex function. Reject a step after
            # which the directional derivative has reversed by more than half.
            initial_slope = abs(current.residuals @ multiplier_step)
            return trial.residuals @ multiplier_step >= -initial_slope / 2

        result = run_newton(
            evaluate,
            np.zeros(len(weights)),
            compute_step=compute_step,
            is_acceptable=is_acceptable,
            is_solved=lambda state: bool(np.abs(state.residuals).max() <= tolerance),
            max_iterations=self.iterations,
        )
        return result.state.weights, result.converged


@dataclass(frozen=True, eq=False)
class Raking(TotalsMatchingStep):
    """Iterative proportional fitting. `margins` holds each cell's level in each margin.

    With one margin this is post-stratification, and one pass is enough.
    """

    margins: tuple[IntArray, ...]

    def _match_totals(self, weights: FloatArray) -> tuple[FloatArray, bool]:
        cell_weights = self.regressors.sum_by_cell(weights)
        level_counts = [levels.max() + 1 for levels in self.margins]
        margin_totals = np.split(self.totals, np.cumsum(level_counts)[:-1])
        ratios = np.ones(len(cell_weights))
        max_change = 0.0
        has_empty_level = False
        for _ in range(self.iterations):
            max_change = 0.0
            for levels, totals in zip(self.margins, margin_totals, strict=True):
                sums = np.bincount(levels, cell_weights * ratios, len(totals))
                # Redistribute the total of a level that has no weight in this replicate.
                targets = totals * (sums != 0)
                targets *= totals.sum() / (targets.sum() or np.inf)
                factors = np.divide(targets, sums, out=np.ones(len(sums)), where=sums != 0)
                ratios *= factors[levels]
                max_change = max(max_change, np.abs(factors - 1).max())
                has_empty_level = has_empty_level or not sums.all()
            if max_change <= self.tolerance:
                break
        converged = bool(max_change <= self.tolerance and not has_empty_level)
        return weights * ratios[self.regressors.cells], converged
