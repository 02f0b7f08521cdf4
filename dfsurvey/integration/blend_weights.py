"""The weights from which `blend` starts, in the full sample and in bootstrap replicates."""

import numpy as np

from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.estimators.efficient import (
    EfficientEstimator,
    EfficientWeights,
    InclusionWeights,
    UnlinkedWeights,
)
from dfsurvey.estimators.raking import RakingEstimator
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.weighting.replicates import draw_bootstrap_factors

# A replicate's fit starts near its root, so one that needs more iterations has no root.
_MAX_ITERATIONS = 30
# In log odds: a thousandth of any standard error that a bootstrap could show.
_STEP_TOLERANCE = 1e-6


def compute_initial_weights(
    fit: FittedEstimator, replicate_count: int, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Return the weights before calibration, and the probability sample's bootstrap factors.

    The weights have a column for the full sample, and then one for each replicate.
    """
    design_data, estimator = fit.spec.design, fit.estimator
    factors = np.empty((np.count_nonzero(fit.sample.in_prob), 0))
    if isinstance(estimator, RakingEstimator):
        replicates = [estimator.draw_replicate_weights(rng) for _ in range(replicate_count)]
        return np.column_stack([estimator.weights, *replicates]), factors
    assert isinstance(estimator, EfficientEstimator)
    if replicate_count:
        factors = draw_bootstrap_factors(design_data, replicate_count, rng)
    resampled = _compute_replicate_weights(estimator, factors, design_data.is_distinct_unit, rng)
    return np.column_stack([_compute_main_weights(estimator), resampled]), factors


def _compute_main_weights(estimator: EfficientEstimator) -> FloatArray:
    """Return the weights of `estimator` in the full sample."""
    sample = estimator.sample
    if not (sample.multiplicity < 0).any():
        return estimator.weights
    no_shift = np.zeros(len(sample))
    weights = _compute_weights(estimator, estimator.inclusion.phi, no_shift, no_shift)
    return weights * sample.multiplicity * sample.unit_weight


def _compute_replicate_weights(
    estimator: EfficientEstimator,
    factors: FloatArray,
    is_distinct: BoolArray,
    rng: np.random.Generator,
) -> FloatArray:
    """Refit the inclusion model for each column of `factors`, and return the weights.

    `factors` resample the probability sample. A non-probability unit's factor has the variance of
    its inclusion indicator, 1 − π, and applies to the one row of the unit that `is_distinct` marks.
    """
    sample = estimator.sample
    weights = np.empty((len(sample), factors.shape[1]), order="F")
    members = np.flatnonzero(sample.in_nonprob & is_distinct)
    member_count = len(members)
    scale = (
        1.0
        if sample.has_relative_weights
        else np.sqrt(1 - estimator.inclusion_weights.inclusion[members])
    )
    for replicate, prob_factors in enumerate(factors.T):
        draw_counts = rng.poisson(size=member_count)
        if (
            sample.has_relative_weights
        ):  # The non-probability sample's size is uninformative, so it is fixed.
            draws = rng.integers(member_count, size=member_count)
            draw_counts = np.bincount(draws, minlength=member_count)
        prob_shift, nonprob_shift = np.zeros((2, len(sample)))
        prob_shift[sample.in_prob] = prob_factors - 1
        nonprob_shift[members] = scale * (draw_counts - 1)
        phi = _refit_inclusion(estimator, prob_shift, nonprob_shift)
        weights[:, replicate] = _compute_weights(estimator, phi, prob_shift, nonprob_shift)
    return weights * (sample.multiplicity * sample.unit_weight)[:, None]


def _compute_weights(
    estimator: EfficientEstimator,
    phi: FloatArray,
    prob_shift: FloatArray,
    nonprob_shift: FloatArray,
) -> FloatArray:
    """Return the weights at the coefficients `phi`, with each sample's factors at 1 + its shift.

    Under an overlap flag a unit in both samples has a row in each table, and the linked formula
    makes one of them negative. The unlinked formula is unbiased too, and is never negative.
    """
    formula = estimator.equation.weights
    if (estimator.sample.multiplicity < 0).any():
        formula = UnlinkedWeights(formula.sample, formula.mean_prob, formula.is_eligible)
    at_phi = formula(estimator.equation.matrix @ phi)
    return _perturb_weights(formula, at_phi, prob_shift, nonprob_shift)


def _perturb_weights(
    formula: EfficientWeights,
    at_phi: InclusionWeights,
    prob_shift: FloatArray,
    nonprob_shift: FloatArray,
) -> FloatArray:
    """Multiply each sample's part of the weights `at_phi` by 1 + that sample's shift."""
    prob_part = at_phi.weights - formula.members * at_phi.nonprob_weight
    nonprob_part = formula.members * formula.compute_membership_effect(at_phi)
    return at_phi.weights + prob_shift * prob_part + nonprob_shift * nonprob_part


def _refit_inclusion(
    estimator: EfficientEstimator, prob_shift: FloatArray, nonprob_shift: FloatArray
) -> FloatArray:
    """Solve Σ_NP V = T(π V) for φ, with each sample's factors at 1 + its shift."""
    formula, matrix = estimator.equation.weights, estimator.equation.matrix
    full_fit = estimator.inclusion

    def compute_step(phi: FloatArray) -> FloatArray:
        at_phi = formula(matrix @ phi)
        weights = _perturb_weights(formula, at_phi, prob_shift, nonprob_shift)
        residuals = formula.members * (1 + nonprob_shift) - weights * at_phi.inclusion
        return -np.linalg.solve(
            full_fit.jacobian, (estimator.sample.multiplicity * residuals) @ matrix
        )

    phi = one_step_phi = full_fit.phi + compute_step(full_fit.phi)
    for _ in range(_MAX_ITERATIONS):
        step = compute_step(phi)
        if np.abs(step).max() < _STEP_TOLERANCE:
            return phi
        phi = phi + step
    # A replicate that lacks a rare level has no root.
    return one_step_phi
