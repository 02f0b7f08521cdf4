"""Eff-adaptive and CLW+P: methods that blend a reference estimate with a model-based estimate.

D denotes the model-based estimate minus the reference estimate.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cache

import numpy as np
lazy from scipy.special import ndtr, ndtri

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.equations.estimator import Target
from dfsurvey.errors import ConvergenceError, Finding, InclusionModelWarning, emit_findings
from dfsurvey.estimators.efficient import EFF_SIEVE, EfficientEstimator, EfficientSieve
from dfsurvey.estimators.method import (
    DesignContext,
    Difference,
    FittedMethod,
    Inputs,
    Method,
    MethodSolution,
    ReferenceAnchoredMethod,
)
from dfsurvey.estimators.propensity import PseudoLikelihood
from dfsurvey.numerics.arrays import FloatArray, IntArray
from dfsurvey.numerics.matrices import build_diagonal, sum_by_group
from dfsurvey.variance.covariance import Covariance
from dfsurvey.variance.influence import Solution, VarianceEstimator

# The bound on Eff-adaptive's RMSE over the reference RMSE, at any bias, in the normal limit.
_MAX_RMSE_RATIO = 1.15
_CONFIDENCE_LEVEL = 0.95  # The level of the intervals that summaries print.
_BISECTION_STEPS = 12


class BlendMethod(ReferenceAnchoredMethod):
    """A method that moves the reference estimate towards the estimate of its own estimator."""

    @abstractmethod
    def blend_solutions(
        self,
        reference: Solution,
        difference: Difference,
        variance: VarianceEstimator,
        shares: Sequence[IntArray],
    ) -> Solution:
        """Add part of `difference` to `reference`, so that each group in `shares` still adds up."""

    def solve(self, fit: FittedMethod, target: Target) -> MethodSolution:
        model_based = fit.estimator.solve(target)
        reference = self.get_anchor(fit).estimator.solve(target)
        difference = Difference.from_solutions(model_based, reference, fit.variance)
        blended = self.blend_solutions(reference, difference, fit.variance, target.shares)
        return MethodSolution(blended, model_based, reference, difference)

    def compute_estimate(self, fit: FittedMethod, target: Target) -> FloatArray:
        return self.solve(fit, target).solution.estimate


class MinimumVariance(BlendMethod, PseudoLikelihood):
    """CLW+P: the weighted mean of CLW and P that has the minimum variance."""

    name = "CLW+P"
    other_names = ()
    description = (
        "We averaged two estimates with the weights that give the least variance (“CLW+P”): the "
        "survey-weighted one, and one that weights the non-probability sample by the inverse of "
        "each unit's fitted inclusion probability (Chen, Li and Wu 2020)."
    )
    outcome_source = "union"

    def is_compared_by_default(self, context: DesignContext) -> bool:
        return False

    def blend_solutions(
        self,
        reference: Solution,
        difference: Difference,
        variance: VarianceEstimator,
        shares: Sequence[IntArray],
    ) -> Solution:
        weight = _compute_optimal_weight(reference, difference, variance, shares)
        influence = reference.influence + difference.influence * weight
        return Solution(reference.estimate + weight * difference.estimate, influence)


class Adaptive(BlendMethod, EfficientSieve):
    """Eff-adaptive: move from the reference towards Eff-sieve by D / max(1, D²/Var(D)).

    The standard error is the reference's, inflated until the 95% interval covers at every bias.
    """

    name = "Eff-adaptive"
    description = (
        "We combined the samples by an adaptive estimator (“Eff-adaptive”), the software's own "
        "extension of the method of Morikawa and Kim. It starts from an estimate that needs no "
        "model of inclusion in the non-probability sample, and moves towards their efficient "
        "estimate, which relies on a logistic model of that, only as far as the two agree. Both "
        "samples must measure the outcome alike."
    )
    variance_description = (
        "are those of the estimate that needs no model, widened to allow for the move"
    )
    supports_offset = False
    uses_reference_variance = True
    # Check Eff-sieve's fit directly, because the fallback of this method would hide its failure.
    inclusion_check_method = EFF_SIEVE.name

    def build_estimator(self, inputs: Inputs, /) -> EfficientEstimator:
        """Return Eff-sieve's estimator for `inputs`, or raise if its linked fit failed.

        The reference method is a better fallback than a fit that ignores the linkage.
        """
        estimator = inputs.get_estimator(EFF_SIEVE)
        assert isinstance(estimator, EfficientEstimator)
        if estimator.linked_error_message:
            raise ConvergenceError(estimator.linked_error_message, code=ErrorCode.NO_CONVERGENCE)
        return estimator

    def get_assumption(self, context: DesignContext) -> str:
        reference_assumption = self.get_reference(context).get_assumption(context)
        return f"{reference_assumption}; it gains if the inclusion model is too"

    def select_fallback(self, error: ConvergenceError, context: DesignContext) -> Method:
        """Warn of `error`, and return the reference method: the limit of the blend as D grows."""
        reference = self.get_reference(context)
        message = f"{self.name} has fallen back on {reference.name}."
        emit_findings(
            Finding(FindingCode.FELL_BACK, message, str(error), category=InclusionModelWarning)
        )
        return reference

    def blend_solutions(
        self,
        reference: Solution,
        difference: Difference,
        variance: VarianceEstimator,
        shares: Sequence[IntArray],
    ) -> Solution:
        weight = _compute_optimal_weight(reference, difference, variance, shares)
        reference_variances = variance.compute_covariance(reference.influence).variances
        explained_shares = np.divide(
            weight**2 * difference.covariance.variances,
            reference_variances,
            out=np.zeros(len(reference_variances)),
            where=reference_variances > 0,
        )
        for indices in shares:
            explained_shares[indices] = explained_shares[indices].max()
        damping, inflation = get_adaptive_factors(explained_shares)
        shrunk = shrink_difference(difference.estimate, difference.covariance, shares)
        estimate = reference.estimate + damping * weight * shrunk
        return Solution(estimate, reference.influence * inflation)

    def build_disagreement_finding(
        self, test_result: str, reference_name: str, context: DesignContext
    ) -> Finding:
        return Finding(
            FindingCode.DISAGREEMENT,
            f"The inclusion model looks wrong: the efficient estimate {test_result}. {self.name} "
            f"has stayed near {reference_name}, and its interval holds.",
            "See check_inclusion().",
            category=InclusionModelWarning,
        )

    def get_notes(self, fit: FittedMethod, solutions: MethodSolution) -> list[str]:
        return [
            f"The SE is {self.get_anchor(fit).method.name}'s, widened so that the interval holds "
            "however wrong the inclusion model is. If the model is correct, the estimate is more "
            "precise than it shows."
        ]


def shrink_difference(
    difference: FloatArray, covariance: Covariance | FloatArray, shares: Sequence[IntArray] = ()
) -> FloatArray:
    """Return D / max(1, D²/Var(D)) for each D in the last axis of `difference`.

    Each group of indices in `shares` is then adjusted to add up to its shrunk sum, in proportion
    to the standard errors in `covariance`. One factor for a group would miss a bias in one level.
    """
    covariance = Covariance.from_matrix(covariance)
    variances = np.maximum(covariance.variances, 0)
    shrunk = _shrink_elementwise(difference, variances)
    if not shares:
        return shrunk
    share_indices = np.concatenate(shares)
    group_codes = np.repeat(np.arange(len(shares)), [len(indices) for indices in shares])
    identity = build_diagonal(np.ones(len(variances)))
    sum_matrix = sum_by_group(identity[share_indices], group_codes, len(shares))
    for indices, sum_variance in zip(shares, (covariance @ sum_matrix.T).variances, strict=True):
        errors = np.sqrt(variances[indices])
        if errors.any():
            shrunk_sum = _shrink_elementwise(difference[..., indices].sum(axis=-1), sum_variance)
            excess = shrunk[..., indices].sum(axis=-1) - shrunk_sum
            shrunk[..., indices] -= np.multiply.outer(excess, errors / errors.sum())
    return shrunk


def get_adaptive_factors(explained_shares: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the factors on the step and on the reference standard error.

    `explained_shares` has the share of each reference variance that D explains.
    """
    grid, damping, inflation = _tabulate_adaptive_factors()
    return np.interp(explained_shares, grid, damping), np.interp(explained_shares, grid, inflation)


def _shrink_elementwise(difference: FloatArray, variance: FloatArray | float) -> FloatArray:
    """Return `difference` / max(1, `difference`² / `variance`), or zero if both are zero."""
    denominator = np.maximum(difference**2, variance)
    return difference * (np.maximum(variance, 0) / np.where(denominator > 0, denominator, 1))


def _compute_optimal_weight(
    reference: Solution,
    difference: Difference,
    variance: VarianceEstimator,
    shares: Sequence[IntArray],
) -> FloatArray:
    """Return −Cov(`reference`, D) / Var(D) within [0, 1], common to each group in `shares`.

    The weight is 1 if the model-based estimate is efficient.
    """
    variances = difference.covariance.variances.copy()
    contrast_variances = variance.compute_covariance(
        difference.influence - reference.influence
    ).variances
    reference_variances = variance.compute_covariance(
        reference.influence.finite_population
    ).variances
    numerators = (contrast_variances - variances - reference_variances) / 2
    for indices in shares:
        variances[indices] = variances[indices].sum()
        numerators[indices] = numerators[indices].sum()
    weights = np.divide(numerators, variances, out=np.zeros(len(variances)), where=variances > 0)
    return np.clip(weights, 0, 1)


@cache
def _tabulate_adaptive_factors() -> tuple[FloatArray, FloatArray, FloatArray]:
    """Solve the normal limit on a grid of ρ², the share of the reference variance that D explains.

    With Z and E standard normal and b the bias, the error in reference standard errors is
    ρ (damping · δ(Z + b) − Z) + √(1 − ρ²) E, where δ(t) = t / max(1, t²). Return ρ², the damping
    that bounds the maximum RMSE, and the standard-error factor that ensures the minimum coverage.
    """
    explained_shares = np.linspace(0, 0.98, 15)
    z = np.linspace(-5, 5, 201)
    probabilities = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    biases = np.linspace(0, 5, 21)
    shrunk = _shrink_elementwise(z + biases[:, None], 1.0)

    candidates = np.linspace(1, 0, 101)
    max_mse = ((candidates[:, None, None] * shrunk - z) ** 2 @ probabilities).max(axis=1)
    is_allowed = 1 + explained_shares[:, None] * (max_mse - 1) <= _MAX_RMSE_RATIO**2
    damping = candidates[is_allowed.argmax(axis=1)]

    means = np.sqrt(explained_shares)[:, None, None] * (damping[:, None, None] * shrunk - z)
    deviations = np.sqrt(1 - explained_shares)[:, None, None]
    normal_quantile = ndtri((1 + _CONFIDENCE_LEVEL) / 2)
    lower = np.full(len(explained_shares), normal_quantile)
    upper = 2 * lower
    for _ in range(_BISECTION_STEPS):
        midpoint = (lower + upper) / 2
        limit = midpoint[:, None, None]
        coverage = ndtr((limit - means) / deviations) - ndtr((-limit - means) / deviations)
        is_covering = (coverage @ probabilities).min(axis=1) >= _CONFIDENCE_LEVEL
        lower = np.where(is_covering, lower, midpoint)
        upper = np.where(is_covering, midpoint, upper)
    return explained_shares, damping, upper / normal_quantile


EFF_ADAPTIVE = Adaptive()
CLW_PLUS_P = MinimumVariance()
