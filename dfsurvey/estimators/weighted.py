"""P, P-AUG and Eff-sub: methods with known weights, which need no inclusion model."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from dfsurvey.codes import FindingCode
from dfsurvey.equations.estimator import Estimator
from dfsurvey.equations.products import ProductColumns, fit_product_regression
from dfsurvey.errors import Finding
from dfsurvey.estimators.method import (
    MORIKAWA_KIM_CITATION,
    DesignContext,
    FittedMethod,
    Inputs,
    Method,
    MethodSolution,
)
from dfsurvey.estimators.tuning.approximation import add_approximation_variance
from dfsurvey.estimators.tuning.rules import Smoother, Tuning, Weighting
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.numerics.matrices import Matrix, build_diagonal, scale_rows, select_rows, take_rows
from dfsurvey.numerics.smoothers import WorkingFit
from dfsurvey.variance.influence import Influence, Solution, UnitTerms
from dfsurvey.variance.sample import Sample

# Under Eff-sub, members who are this share of the population reduce a variance by about as much.
_MIN_USEFUL_POPULATION_SHARE = 0.01
_SARNDAL_CITATION = (
    "Särndal, C.-E., Swensson, B. and Wretman, J. (1992). Model Assisted Survey Sampling. Springer."
)


class WeightCorrection(Protocol):
    """A change of weights whose sum over any column has mean zero if its model holds."""

    @property
    def weights(self) -> FloatArray:
        """The change in the weight of each sampled row."""

    def compute_influence(self, residuals: Matrix) -> Influence:
        """Return the influence of `weights @ residuals`."""


class WeightedEstimator(Estimator):
    """T(g) = Σ_frame ĝ + Σ_union w (g − ĝ), for given weights w and a working regression ĝ.

    If `tuning` is None or has no frame, ĝ is zero.
    """

    _correction: WeightCorrection | None = None

    def __init__(self, inputs: Inputs, weighting: Weighting, tuning: Tuning | None) -> None:
        self.sample = inputs.sample
        self.clusters = inputs.clusters
        self.superpopulation = inputs.superpopulation
        self.weighting = weighting
        self.tuning = tuning
        self.frame = tuning.rule.frame if tuning else None
        self.is_augmented = self.frame is not None
        self.weights = self.sample.apply_counts(weighting.estimation)
        self.is_informative = self.sample.in_prob

    def compute_total(self, values: FloatArray, shared: bool = False) -> Solution:
        if not self.is_augmented:
            return self._build_solution(values, None)
        return self._build_solution(values, self._smoother.fit(values, shared))

    def compute_domain_totals(self, values: Matrix) -> Solution:
        if self.is_augmented:
            return super().compute_domain_totals(values)
        return self._build_solution(values, None)

    def with_correction(self, correction: WeightCorrection) -> Self:
        """Return a copy with `correction` added to the weights, and the same regressions."""
        corrected = copy(self)
        corrected.__dict__.pop("counting_weights", None)  # Cached from the uncorrected weights.
        corrected.weights = self.weights + correction.weights
        corrected._correction = correction
        corrected.replicates = None
        corrected.divisor = None
        corrected.is_benchmarked = True
        return corrected

    @property
    def anchor_weights(self) -> FloatArray:
        return (
            self.sample.apply_counts(self.weighting.estimation)
            if self._correction
            else self.weights
        )

    def compute_working_residuals(self, values: FloatArray, observed: BoolArray) -> FloatArray:
        """Return g − ĝ for the columns g of `values`, which are known on the `observed` rows."""
        if not self.is_augmented:
            return values
        return values - self._get_smoother(observed).fit(values).predictions

    def compute_linear_weights(self, values: FloatArray) -> FloatArray:
        if not self.is_augmented:
            return self.weights
        smoother = self._smoother.build_linear_smoother(values)
        return self.weights + smoother.apply_adjoint(self.sample.multiplicity - self.weights)

    def compute_product_totals(
        self, products: ProductColumns
    ) -> tuple[Solution, FloatArray] | None:
        if not (self.tuning and self.frame and self.frame.complete and products.locator):
            return None
        outcome = self._get_smoother(products.observed).fit(products.outcomes)
        if outcome.predict is None:
            return None
        if outcome.pilot and products.layout.score.shape[1] > 1:
            # An intercept fitted to n rows adds 1/(n − 1) to a slope's variance, and removes none.
            outcome = outcome.pilot
        working, jacobians = fit_product_regression(
            products, outcome, self.frame, self.weighting.estimation, self.clusters
        )
        return self._build_solution(products.values, working), jacobians

    @property
    def diagnostics(self) -> dict[str, Any]:
        return self.tuning.rule.get_basis_sizes() if self.tuning else {}

    @cached_property
    def _smoother(self) -> Smoother:
        """The smoother that is trained on all sampled rows."""
        return self._build_smoother(np.ones(len(self.sample), dtype=bool))

    def _get_smoother(self, observed: BoolArray) -> Smoother:
        """Return a smoother for the `observed` rows: the cached one, if they carry all weight."""
        if observed[self.weights != 0].all():
            return self._smoother
        return self._build_smoother(observed)

    def _build_smoother(self, training_rows: BoolArray) -> Smoother:
        """Build a smoother that is trained on `training_rows`."""
        assert self.tuning is not None
        return self.tuning.build_smoother(self.weighting, training_rows)

    def _build_solution(self, values: FloatArray, working: WorkingFit | None) -> Solution:
        """Return the totals of `values` under the regression `working`, or ĝ = 0 if it is None."""
        correction = self._correction
        if working is None:
            total = self.weights @ values
            working = WorkingFit.from_zero_prediction(values)
        else:
            total = working.compute_total(
                values, self.weighting.estimation, self.sample.multiplicity
            )
            if correction:
                total += correction.weights @ (values - working.predictions)
        influence = self._compute_influence(values, working, total)
        if correction:
            influence += correction.compute_influence(working.residuals)
        if working.approximation_error is not None:
            weights = self.weighting.estimation
            variance_factors = self.sample.apply_counts(np.maximum(weights * (weights - 1), 0))
            variances = variance_factors @ (working.residuals * working.residuals)
            influence = add_approximation_variance(
                influence, working.approximation_error, variances
            )
        return Solution(total, influence)

    def _compute_influence(
        self, values: FloatArray, working: WorkingFit, total: FloatArray
    ) -> Influence:
        """Return the influence of `total`, the estimate for `values` under `working`."""
        weights = self.weighting.estimation
        residuals = working.adjusted_residuals
        in_prob = self.sample.in_prob
        prob_residuals = residuals
        if not in_prob.all():
            prob_residuals = take_rows(residuals, np.flatnonzero(in_prob))
        prob_weights = select_rows(weights * self.is_informative, in_prob)
        influence = Influence.from_scores(scale_rows(prob_residuals, prob_weights))
        if not self.superpopulation:
            return influence
        sampled = values + scale_rows(residuals, weights - 1)
        unsampled = (
            ((working.predict, build_diagonal(np.ones(len(total)))),) if working.predict else ()
        )
        return replace(influence, units=UnitTerms(values, weights, total, sampled, unsampled))


class ProbabilityOnly(Method):
    """P: the design-weighted probability sample, as in R."""

    name = "P"
    assumes = "the design weights are correct"
    description = (
        "We used the usual survey-weighted estimator (“P”), from the probability sample alone "
        "(Särndal, Swensson and Wretman 1992)."
    )
    references = (_SARNDAL_CITATION,)
    outcome_source = "prob"
    requires_absolute_weights = False
    is_r_compatible = True

    def build_estimator(self, inputs: Inputs, /) -> WeightedEstimator:
        estimator = WeightedEstimator(inputs, Weighting.from_weights(inputs.sample.weight), None)
        estimator.divisor = inputs.divisor
        estimator.replicates = inputs.sampling.replicates
        return estimator

    def is_compared_by_default(self, context: DesignContext) -> bool:
        return True


class ModelAssisted(Method):
    """P-AUG: the probability sample, augmented by a working regression on the frame."""

    name = "P-AUG"
    other_names = ("greg",)
    assumes = ProbabilityOnly.assumes
    description = (
        "We used a model-assisted estimator of the generalised regression kind (“P-AUG”; Särndal, "
        "Swensson and Wretman 1992), from the probability sample alone. It sums a prediction from "
        "any auxiliary variables over the population, and adds the weighted residuals of the "
        "sample, so the prediction need not be correct."
    )
    references = (_SARNDAL_CITATION,)
    outcome_source = "prob"
    augmentation = "frame"
    cross_fitting = "optional"
    requires_frame = True

    def build_estimator(self, inputs: Inputs, /) -> WeightedEstimator:
        weighting = Weighting.from_weights(inputs.sample.weight)
        return WeightedEstimator(inputs, weighting, inputs.tuning)

    def is_compared_by_default(self, context: DesignContext) -> bool:
        return context.sample.is_linked or not context.sample.has_relative_weights


class PoolingMethod(Method):
    """A method that reads the outcome from both samples, and uses the frame."""

    augmentation = "frame"

    def is_compared_by_default(self, context: DesignContext) -> bool:
        return context.sample.is_linked or bool(context.sample.in_nonprob.any())

    def get_enumerated_rows(self, sample: Sample) -> BoolArray | None:
        return (sample.nonprob_weight > 0) | sample.is_certain if sample.is_linked else None


class SubEfficient(PoolingMethod):
    """Eff-sub: members represent themselves, and the probability sample represents the others."""

    name = "Eff-sub"
    assumes = "the design weights and the overlap are correct"
    description = (
        "We combined the samples by the sub-efficient dual-frame estimator of Morikawa and Kim "
        "(“Eff-sub”). Each unit of the non-probability sample represents only itself, and the "
        "other units of the probability sample represent, with their design weights, the rest of "
        "the population. So no model is needed of inclusion in the non-probability sample, though "
        "both samples must measure the outcome alike. A prediction from any auxiliary variables "
        "lowers the variance, and need not be correct."
    )
    references = (MORIKAWA_KIM_CITATION,)
    cross_fitting = "optional"
    requires_overlap = True

    def build_estimator(self, inputs: Inputs, /) -> WeightedEstimator:
        sample = inputs.sample
        is_member = sample.nonprob_weight > 0
        weighting = Weighting.from_weights(np.where(is_member, 1.0, sample.weight))
        estimator = WeightedEstimator(inputs, weighting, inputs.tuning)
        estimator.is_informative = sample.in_prob & ~is_member
        return estimator

    def is_compared_by_default(self, context: DesignContext) -> bool:
        return context.sample.is_linked

    def check_solution(self, fit: FittedMethod, solutions: MethodSolution) -> list[Finding]:
        """Report a non-probability sample that is a negligible share, or that has no overlap."""
        sample = fit.sample
        member_count = sample.multiplicity @ (sample.nonprob_weight > 0)
        share = member_count / (sample.population_size or sample.weight.sum())
        if not member_count or (sample.has_overlap and share >= _MIN_USEFUL_POPULATION_SHARE):
            return []
        message = (
            f"{self.name} gives each member of the non-probability sample a weight of one, "
            f"and they are {100 * share:.2g}% of the population"
            f"{'' if sample.has_overlap else ', with no unit in both samples'}."
        )
        if share < _MIN_USEFUL_POPULATION_SHARE:
            message += " So that sample has added almost nothing to the precision."
        remedy = 'To let it represent non-members too, use method="Eff-shrink" or "Eff-sieve".'
        return [Finding(FindingCode.NOTHING_POOLED, message, remedy, warns=not sample.has_overlap)]


P = ProbabilityOnly()
P_AUG = ModelAssisted()
EFF_SUB = SubEfficient()


def select_design_based_method(context: DesignContext) -> Method:
    """Return the most precise method on `context` that assumes nothing about self-selection."""
    if context.sample.has_overlap:
        return EFF_SUB
    return P_AUG if context.has_frame and not context.sample.has_relative_weights else P
