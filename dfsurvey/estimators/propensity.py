"""NP, NP-mean and CLW, which weight the non-probability sample alone, and Eff-0."""

from typing import Any

import numpy as np

from dfsurvey.codes import ErrorCode
from dfsurvey.equations.estimator import Estimator
from dfsurvey.equations.inclusion_fit import InclusionFit
from dfsurvey.errors import ConvergenceError, DFSurveyError, Finding, format_count
from dfsurvey.estimators.inclusion import (
    CompleteCaseWeights,
    check_unpooled_rows,
    fit_validation_model,
    whiten_terms,
)
from dfsurvey.estimators.method import (
    MORIKAWA_KIM_CITATION,
    TWO_SAMPLE_VARIANCE_DESCRIPTION,
    DesignContext,
    FittedMethod,
    Inputs,
    Method,
    MethodSolution,
    OutcomeSource,
)
from dfsurvey.estimators.weighted import P, WeightedEstimator
from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.numerics.matrices import Matrix, scale_rows
from dfsurvey.numerics.solvers import fit_logistic
from dfsurvey.numerics.special import expit
from dfsurvey.variance.influence import SELECTION, Influence, Solution, UnitTerms
from dfsurvey.variance.sample import Sample
from dfsurvey.variance.scores import Scores

_CHEN_LI_WU_CITATION = (
    "Chen, Y., Li, P. and Wu, C. (2020). Doubly robust inference with nonprobability survey "
    "samples. Journal of the American Statistical Association 115, 2011–2021."
)


class InverseProbabilityEstimator(Estimator):
    """T(g) = Σ_NP g / π, with a variance that allows for the fitted φ."""

    inclusion: InclusionFit

    def __init__(self, inputs: Inputs, inclusion: InclusionFit, divisor: float | None) -> None:
        self.sample = inputs.sample
        self.inclusion = inclusion
        self.divisor = divisor
        self.is_eligible = inclusion.whitened.terms.is_eligible
        self._superpopulation = inputs.superpopulation
        self._inclusion_prob = inclusion.prob
        members = self.sample.nonprob_weight * self.is_eligible * self.sample.unit_weight
        self._unit_weights = members / np.where(members > 0, self._inclusion_prob, 1)
        self.weights = self.sample.multiplicity * self._unit_weights

    def compute_total(self, values: FloatArray, shared: bool = False) -> Solution:
        return self.compute_domain_totals(values)

    def compute_domain_totals(self, values: Matrix) -> Solution:
        indices = np.flatnonzero(self.sample.in_nonprob)
        exclusion_prob = 1 - self._inclusion_prob
        phi_gradient = (
            -(self.inclusion.whitened.matrix.T * (self.weights * exclusion_prob)) @ values
        )
        model_influence = self.inclusion.influence.apply_low_rank(phi_gradient)
        score_factors = self._unit_weights * np.sqrt(exclusion_prob)
        selection_scores = scale_rows(values[indices], score_factors[indices])
        total = self.weights @ values
        units = UnitTerms(values, self._unit_weights, total) if self._superpopulation else None
        return Solution(total, Influence({SELECTION: selection_scores}, units) + model_influence)

    @property
    def diagnostics(self) -> dict[str, Any]:
        sum_of_squares = self.weights @ self._unit_weights
        return {"effective_sample_size": self.weights.sum() ** 2 / sum_of_squares}


class UnweightedEstimator(Estimator):
    """The estimator that treats the non-probability sample as a simple random sample."""

    def __init__(self, inputs: Inputs) -> None:
        sample = self.sample = inputs.sample
        self._superpopulation = inputs.superpopulation
        self._member_count = float(sample.multiplicity @ (sample.nonprob_weight > 0))
        members = sample.multiplicity * sample.nonprob_weight
        self._expansion = max(get_population_size(sample) / members.sum(), sample.unit_weight)
        self.weights = members * self._expansion

    def compute_total(self, values: FloatArray, shared: bool = False) -> Solution:
        return self.compute_domain_totals(values)

    def compute_domain_totals(self, values: Matrix) -> Solution:
        sample = self.sample
        total = self.weights @ values
        count = self._member_count
        bessel_correction = count / (count - 1) if count > 1 else np.nan
        variance_factor = (
            self._expansion * (self._expansion - sample.unit_weight) * bessel_correction
        )
        indices = np.flatnonzero(sample.in_nonprob)
        score_factors = sample.nonprob_weight[indices] * np.sqrt(variance_factor)
        uncentred = Scores.from_matrix(scale_rows(values[indices], score_factors))
        selection_scores = uncentred.add_low_rank(
            -score_factors[:, None], total[None] / self.weights.sum()
        )
        design_scores = Scores.zeros(int(sample.in_prob.sum()), len(total))
        units = None
        if self._superpopulation:
            units = UnitTerms(values, sample.nonprob_weight * self._expansion, total)
        return Solution(total, Influence.from_scores(design_scores, selection_scores, units))


def _fit_on_overlap(inputs: Inputs) -> InclusionFit:
    """Return the validation estimate of the inclusion model of `inputs`."""
    sample = inputs.sample
    if not inputs.inclusion.is_eligible.all():
        missing_count = int(sample.multiplicity @ ~inputs.inclusion.is_eligible)
        raise DFSurveyError(
            "The validation estimate needs the variables of `inclusion` on every sampled row, but "
            f"some are missing on {format_count(missing_count)}. Fill them in, or use "
            'method="Eff-sieve", which allows for missing values.',
            code=ErrorCode.MISSING_VALUES,
        )
    overlap_probs = sample.prob[sample.in_prob & sample.in_nonprob]
    # The unknown p of an unsampled member enters only a small term, through its square.
    typical_prob = 0.0
    if len(overlap_probs):
        typical_prob = np.sqrt(overlap_probs.sum() / (1 / overlap_probs).sum())
    mean_prob = np.nan_to_num(sample.prob, nan=typical_prob)
    return fit_validation_model(sample, inputs.inclusion, mean_prob)


def fit_pseudo_likelihood(inputs: Inputs) -> InverseProbabilityEstimator:
    """Build the CLW estimator for `inputs`. Its φ solves Σ_NP V = Σ_P π V / p, without linkage.

    Under an offset, π is unknown in the probability sample. With π₀ for π without the offset, the
    equation is then Σ_NP V π₀/π = Σ_P π₀ V / p, which is still that of a logistic regression.
    """
    sample = inputs.sample
    terms = inputs.inclusion
    complete_cases = CompleteCaseWeights(sample, inputs.context.complete, terms.is_eligible)
    design_weights = complete_cases.weights / sample.unit_weight
    members = sample.nonprob_weight * terms.is_eligible
    whitened = whiten_terms(terms, design_weights, "probability sample")
    tilted_members = members * np.exp(-inputs.offset)
    trials = design_weights + sample.multiplicity * (tilted_members - members)
    fit = fit_logistic(whitened.matrix, sample.multiplicity * tilted_members, trials)
    if fit.divergence_direction is not None:
        raise ConvergenceError(
            "CLW's inclusion model did not converge. In some part of the population the "
            "non-probability sample is empty, or larger than the population size that the design "
            "weights estimate. Merge rare levels, or drop terms from `inclusion`.",
            code=ErrorCode.NO_CONVERGENCE,
        )
    log_odds = whitened.matrix @ fit.coefficients
    base_prob = expit(log_odds)
    leverage = whitened.matrix @ np.linalg.inv(fit.information)
    selection_factors = tilted_members - base_prob * (tilted_members - members)
    selection_factors *= np.sqrt(1 - expit(log_odds + inputs.offset))
    influence = Influence.from_scores(
        complete_cases.compute_scores(
            Scores.from_matrix(leverage * (-base_prob / sample.unit_weight)[:, None])
        ),
        (leverage * selection_factors[:, None])[sample.in_nonprob],
    )
    inclusion = InclusionFit(
        whitened, fit.coefficients, influence, -fit.information, offset=inputs.offset
    )
    return InverseProbabilityEstimator(inputs, inclusion, inputs.divisor)


def get_population_size(sample: Sample) -> float:
    """Return the population size of `sample`, or its design-weighted estimate if it is unknown."""
    return sample.population_size or float(sample.weight.sum())


class ZeroAugmentation(Method):
    """Eff-0: with all working functions zero, θ is Hájek's P and φ is the validation estimate."""

    name = "Eff-0"
    assumes = P.assumes
    description = (
        "We solved the efficient equations of Morikawa and Kim with every working function set to "
        "zero (“Eff-0”), which gives the survey-weighted estimate from the probability sample "
        "alone."
    )
    references = (MORIKAWA_KIM_CITATION,)
    outcome_source = "prob"
    inclusion_kind = "complete"
    requires_overlap = True
    is_r_compatible = True

    def build_estimator(self, inputs: Inputs, /) -> WeightedEstimator:
        estimator = P.build_estimator(inputs)
        estimator.divisor = None
        estimator.inclusion = _fit_on_overlap(inputs)
        return estimator


class ValidationWeighting(Method):
    """NP: inverse-probability weighting by the validation estimate of π, divided by N."""

    name = "NP"
    assumes = "the inclusion model is correct"
    description = (
        "We weighted the non-probability sample by the inverse of each unit's inclusion "
        "probability (“NP”, a benchmark of Morikawa and Kim). Those probabilities come from a "
        "logistic regression of membership within the probability sample."
    )
    references = (MORIKAWA_KIM_CITATION,)
    variance_description = TWO_SAMPLE_VARIANCE_DESCRIPTION
    outcome_source = "nonprob"
    inclusion_kind = "complete"
    requires_overlap = True

    def build_estimator(self, inputs: Inputs, /) -> InverseProbabilityEstimator:
        inclusion = _fit_on_overlap(inputs)
        return InverseProbabilityEstimator(inputs, inclusion, get_population_size(inputs.sample))

    def get_reference(self, context: DesignContext) -> Method:
        return P


class UnweightedMean(Method):
    """NP-mean: the non-probability sample, with no correction for selection."""

    name = "NP-mean"
    assumes = "the non-probability sample is representative"
    description = (
        "We analysed the non-probability sample unadjusted, with its own weights if it has any, "
        "and made no correction for self-selection (“NP-mean”)."
    )
    variance_description = "treat the non-probability sample as if it had been drawn at random"
    outcome_source = "nonprob"
    requires_survey = False
    requires_absolute_weights = False

    build_estimator = staticmethod(UnweightedEstimator)

    def is_compared_by_default(self, context: DesignContext) -> bool:
        return not context.has_survey


class IgnorableSelectionMethod(Method):
    """A method that assumes selection on covariates only, and so needs no linkage."""

    references: tuple[str, ...] = (_CHEN_LI_WU_CITATION,)
    variance_description = TWO_SAMPLE_VARIANCE_DESCRIPTION
    outcome_source: OutcomeSource = "nonprob"
    supports_offset = True

    def get_assumption(self, context: DesignContext) -> str:
        return f"selection does not depend on the outcome, and {self.assumes}"

    def get_reference(self, context: DesignContext) -> Method | None:
        return P if context.has_survey else None

    def is_compared_by_default(self, context: DesignContext) -> bool:
        return not context.sample.is_linked

    def check_solution(self, fit: FittedMethod, solutions: MethodSolution) -> list[Finding]:
        treatment = "were represented by the other rows"
        return check_unpooled_rows(fit.context, fit.estimator.is_eligible, treatment)

    def get_notes(self, fit: FittedMethod, solutions: MethodSolution) -> list[str]:
        if solutions.reference is not None:
            return []
        return [
            "Nothing in the data can test the assumption that inclusion does not depend on the "
            "outcome, and the interval does not allow for its being wrong."
        ]


class PseudoLikelihood(IgnorableSelectionMethod):
    """CLW: inverse-probability weighting by Chen, Li and Wu's pseudo-likelihood estimate of π."""

    name = "CLW"
    other_names: tuple[str, ...] = ("propensity", "psa", "pseudo-likelihood")
    assumes = ValidationWeighting.assumes
    description = (
        "We weighted the non-probability sample by the inverse of each unit's inclusion "
        "probability (“CLW”; Chen, Li and Wu 2020). Those probabilities come from a logistic model "
        "on covariates, fitted by pseudo-likelihood with the probability sample representing the "
        "population."
    )
    inclusion_kind = "covariates"

    # The fit cache is keyed by this function, so subclasses share the fit.
    build_estimator = staticmethod(fit_pseudo_likelihood)


EFF_ZERO = ZeroAugmentation()
NP = ValidationWeighting()
NP_MEAN = UnweightedMean()
CLW = PseudoLikelihood()
