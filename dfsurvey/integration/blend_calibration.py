"""Calibrate blended weights to the default method's overall means, and towards its crosstabs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dfsurvey.integration.tilting import PenalizedTilting, TiltingProblem
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.numerics.matrices import compute_weighted_gram

# At most this share of a product's discrepancy from the reference estimate is kept.
_MAX_RETAINED_SHARE = 1 / 3
# No weight is multiplied by more than exp(30), which prevents overflow in a line search.
_MAX_LOG_RATIO = 30.0
# In standard deviations: a target this close to a column's minimum or maximum is on the boundary.
_BOUNDARY_TOLERANCE = 1e-9
_MIN_EIGENVALUE = 1e-9
_MAX_PENALTY_UPDATES = 3
# The penalised solves stop within these shares of the standard error of a weighted mean.
_MAIN_TOLERANCE, _REPLICATE_TOLERANCE = 1e-4, 0.02


@dataclass(frozen=True)
class MatchedVariable:
    """A variable whose overall estimates the weights reproduce.

    `means` has a column for the full sample, and then one for each replicate.

    Attributes
    ----------
    values
        A numeric column, or an indicator column for each level; zero where not `observed`.
    means
        The default method's estimates, with a row for each column of `values`.
    reference_weights
        The default method's weights in the full sample, which assume no inclusion model.
    is_resampled
        The rows on which a replicate's factors multiply `reference_weights`.
    """

    values: FloatArray
    observed: BoolArray
    means: FloatArray
    reference_weights: FloatArray
    is_resampled: BoolArray


class BlendCalibration:
    """The calibration of `base_weights`, which is repeated on each replicate.

    `covariates` is the inclusion model's matrix, which is zero on the rows that are not pooled.
    """

    def __init__(
        self, variables: Sequence[MatchedVariable], covariates: FloatArray, base_weights: FloatArray
    ) -> None:
        self._base_weights = weights = base_weights / base_weights.sum()
        self._standard_error = float(np.linalg.norm(weights))
        self._variable_index = index = np.repeat(
            np.arange(len(variables)), [variable.values.shape[1] for variable in variables]
        )
        self._observed = np.array([variable.observed for variable in variables])[index].T
        self._reference_weights = np.array([v.reference_weights * v.observed for v in variables])
        self._is_resampled = np.array([variable.is_resampled for variable in variables])
        self._observed_share = weights @ self._observed
        values = np.vstack([variable.values.T for variable in variables]).T
        means = np.vstack([variable.means for variable in variables])
        centered = (values - means[:, 0]) * self._observed
        scale = np.sqrt(weights @ centered**2)
        scale[scale <= _BOUNDARY_TOLERANCE * np.abs(means[:, 0])] = np.inf  # A constant column.
        self._outcomes = centered / scale
        self._mean_shifts = (means - means[:, :1]) / scale[:, None]
        self._covariates = _whiten_covariates(covariates, weights)
        self._max_log_ratio = np.full(len(weights), _MAX_LOG_RATIO)

    def calibrate(self, max_weight: float = np.inf) -> FloatArray | None:
        """Return weights that sum to one and are at most `max_weight`; None if none exist."""
        with np.errstate(divide="ignore"):
            self._max_log_ratio = np.minimum(
                np.log(max_weight / self._base_weights), _MAX_LOG_RATIO
            )
        problem = self._build_problem(0, self._base_weights)
        if (weights := problem.solve_exact(np.zeros(len(self._base_weights)))) is None:
            return None
        targets = self._compute_product_targets(np.ones(len(weights)))
        penalty, variance = self._estimate_penalty(weights, targets)
        max_discrepancy = np.sqrt(variance * penalty / (1 + penalty))
        for _ in range(_MAX_PENALTY_UPDATES):
            self._solver = PenalizedTilting(
                problem.columns, self._outcomes, self._covariates, penalty, weights
            )
            # The penalty is optimal if the bias has variance `variance / penalty`. Noise of this
            # size in a replicate's targets reproduces the part of that bias which is retained.
            self._target_noise = np.sqrt(penalty * variance)
            log_ratio = self._solver.solve(problem, targets, _MAIN_TOLERANCE * self._standard_error)
            weights = problem.evaluate_dual(log_ratio)[1]
            # Correlated outcomes oppose each other's corrections, so more may remain than intended.
            excess = np.abs((self._outcomes.T * weights) @ self._covariates - targets)
            excess /= np.maximum(max_discrepancy, _BOUNDARY_TOLERANCE)
            if not (excess > 1).any():
                break
            penalty = penalty / np.maximum(excess, 1) ** 2
        return problem.solve_exact(log_ratio)

    def calibrate_replicate(
        self,
        replicate: int,
        base_weights: FloatArray,
        factors: FloatArray,
        rng: np.random.Generator,
    ) -> FloatArray:
        """Repeat the last `calibrate` on a replicate, numbered from 1.

        `factors` are the probability sample's bootstrap factors, and 1 on other rows.
        """
        problem = self._build_problem(replicate, base_weights / base_weights.sum())
        targets = rng.normal(self._compute_product_targets(factors), self._target_noise)
        tolerance = _REPLICATE_TOLERANCE * self._standard_error
        log_ratio = self._solver.solve(problem, targets, tolerance)
        weights = problem.evaluate_dual(log_ratio)[1]
        return weights / weights.sum()

    def _build_problem(self, replicate: int, base_weights: FloatArray) -> TiltingProblem:
        columns = np.ones((len(base_weights), 1 + self._outcomes.shape[1]), order="F")
        columns[:, 1:] = self._outcomes - self._observed * self._mean_shifts[:, replicate]
        targets = np.eye(1, columns.shape[1])[0]
        problem = TiltingProblem(base_weights, self._max_log_ratio, columns, targets)
        # A target on the boundary, such as a share of 0, needs zero weight on all other values.
        is_used = (base_weights > 0)[:, None]
        has_below = ((columns < -_BOUNDARY_TOLERANCE) & is_used).any(axis=0)
        has_above = ((columns > _BOUNDARY_TOLERANCE) & is_used).any(axis=0)
        on_boundary = (has_below != has_above) & (targets == 0)
        if not on_boundary.any():
            return problem
        distance = np.abs(columns[:, on_boundary])
        nearest = distance.min(axis=0, where=is_used, initial=np.inf) if replicate else 0.0
        is_excluded = (distance > nearest + _BOUNDARY_TOLERANCE).any(axis=1)
        if replicate:  # A linearised target may lie beyond the boundary.
            columns[:, on_boundary] = 0
        return replace(problem, base_weights=base_weights * ~is_excluded)

    def _compute_product_targets(self, factors: FloatArray) -> FloatArray:
        """The reference means of the products, among the rows where the outcome is observed."""
        weights = self._reference_weights * np.where(self._is_resampled, factors, 1)
        weights = weights[self._variable_index]
        sums = weights.sum(axis=1)
        scale = np.divide(self._observed_share, sums, out=np.zeros(len(sums)), where=sums > 0)
        return (weights * self._outcomes.T) @ self._covariates * scale[:, None]

    def _estimate_penalty(
        self, weights: FloatArray, targets: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return each product's penalty s / (1 − s), and the variance of its discrepancy.

        The weights retain the share s of the discrepancy. It is at most 1 / z², for the product's
        own z statistic and for the mean z² of its outcome.
        The retained bias is then below one standard error, however large the samples are.
        """
        reference = self._reference_weights[self._variable_index]
        reference = reference * (self._observed_share / reference.sum(axis=1))[:, None]
        discrepancy = (self._outcomes.T * weights) @ self._covariates - targets
        variance = ((weights - reference) * self._outcomes.T) ** 2 @ self._covariates**2
        # A group in which the survey has no event would otherwise seem to have no sampling error.
        pooled_variance = (
            ((weights - reference) * self._observed.T) ** 2 @ self._covariates**2
        ) * (weights @ self._outcomes**2 / self._observed_share)[:, None]
        variance = np.maximum(variance, pooled_variance)
        z_squared = discrepancy**2 / np.maximum(variance, np.finfo(float).eps ** 2)
        outcome_z_squared = z_squared.sum(axis=1, keepdims=True) / max(z_squared.shape[1], 1)
        inverse_share = np.maximum(z_squared, outcome_z_squared).clip(min=1 / _MAX_RETAINED_SHARE)
        return 1 / (inverse_share - 1), variance


def _whiten_covariates(covariates: FloatArray, weights: FloatArray) -> FloatArray:
    """Center and decorrelate the non-constant columns, keeping each close to its original."""
    is_pooled = covariates.any(axis=1)
    weights = weights * is_pooled / (weights @ is_pooled)
    covariates = covariates[:, np.ptp(covariates[weights > 0], axis=0) > 0]
    centered = (covariates - weights @ covariates) * is_pooled[:, None]
    centered /= np.sqrt(weights @ centered**2)
    values, vectors = np.linalg.eigh(compute_weighted_gram(centered, weights))
    vectors, values = vectors[:, values > _MIN_EIGENVALUE], values[values > _MIN_EIGENVALUE]
    return np.asfortranarray(centered @ (vectors / np.sqrt(values)) @ vectors.T)
