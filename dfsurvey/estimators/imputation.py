"""MI and DR: methods for a probability sample that has the covariates but not the outcome."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dfsurvey.codes import ErrorCode
from dfsurvey.equations.estimator import Estimator
from dfsurvey.equations.products import ProductColumns
from dfsurvey.errors import DFSurveyError, format_values
from dfsurvey.estimators.inclusion import CompleteCaseWeights
from dfsurvey.estimators.method import DesignContext, Inputs, Method
from dfsurvey.estimators.propensity import (
    IgnorableSelectionMethod,
    InverseProbabilityEstimator,
    fit_pseudo_likelihood,
)
from dfsurvey.estimators.raking import DR_FROM_TOTALS, MI_FROM_TOTALS
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.matrices import Matrix, compute_weighted_gram, compute_whitening, scale_rows
from dfsurvey.numerics.solvers import fit_logistic
from dfsurvey.numerics.special import expit
from dfsurvey.variance.influence import SELECTION, Influence, Solution, UnitTerms
from dfsurvey.variance.scores import Scores

# With this penalty, a level with no events gets a prediction of zero, and the fit converges.
_RIDGE_PENALTY = 1e-8
_KIM_PARK_CHEN_WU_CITATION = (
    "Kim, J. K., Park, S., Chen, Y. and Wu, C. (2021). Combining non-probability and probability "
    "survey samples through mass imputation. Journal of the Royal Statistical Society, Series A "
    "184, 941–963."
)


@dataclass(frozen=True)
class _OutcomeModel:
    """A fitted outcome model, evaluated on the sampled rows.

    Attributes
    ----------
    mean, slope
        The fitted mean m, and its derivative in the linear predictor.
    residuals
        y − m on the training rows, and zero elsewhere.
    inverse_information
        The inverse of the information matrix of the coefficients β.
    """

    mean: FloatArray
    slope: FloatArray
    residuals: FloatArray
    inverse_information: FloatArray


def _fit_outcome_model(
    matrix: FloatArray, outcome: FloatArray, weights: FloatArray
) -> _OutcomeModel:
    """Regress `outcome` on `matrix` with `weights`: logistic if it is 0/1, and otherwise linear."""
    training_values = outcome[weights != 0]
    if np.isin(training_values, (0, 1)).all() and np.ptp(training_values) > 0:
        fit = fit_logistic(matrix, weights * outcome, weights, penalty=_RIDGE_PENALTY)
        inverse_information = np.linalg.inv(fit.information)
        mean = expit(matrix @ fit.coefficients)
        slope = mean * (1 - mean)
    else:
        inverse_information = np.linalg.inv(compute_weighted_gram(matrix, weights))
        mean = matrix @ (inverse_information @ ((weights * outcome) @ matrix))
        slope = np.ones(len(matrix))
    return _OutcomeModel(mean, slope, (outcome - mean) * (weights != 0), inverse_information)


class ImputationEstimator(Estimator):
    """T(g) = Σ_P ĝ / p, plus Σ_NP (g − ĝ) / π if an `ipw` estimator is given.

    The outcome model is fitted to the non-probability sample. The estimate relies on that model,
    so ĝ must be g at the imputed outcome, and not an arbitrary regression of g. The influence
    allows for both fitted models, so DR's variance is valid if either one is wrong.

    An offset in the log odds of inclusion tilts the fit, which then describes the non-members.
    """

    is_augmented = True
    is_imputation = True
    # A non-linear target is relinearised until its root converges, at most this many times.
    max_refits = 30

    def __init__(self, inputs: Inputs, ipw: InverseProbabilityEstimator | None) -> None:
        sample = self.sample = inputs.sample
        self.is_informative = sample.in_prob
        self.divisor = inputs.divisor
        self._superpopulation = inputs.superpopulation
        self._ipw = ipw
        self._model_matrix, complete = inputs.outcome_model
        self._complete_cases = CompleteCaseWeights(sample, inputs.context.complete, complete)
        self._members = sample.multiplicity * sample.nonprob_weight * complete
        self._tilt = np.exp(-inputs.offset)
        self._matrix = self._model_matrix @ compute_whitening(self._model_matrix, self._members)[1]
        if ipw:
            self.is_eligible = complete & ipw.inclusion.whitened.terms.is_eligible
            self.inclusion = ipw.inclusion
            self._inclusion_prob = ipw.inclusion.prob
            self.weights = ipw.weights
        else:
            # Least squares implies a weight for each member, which replaces 1/π.
            gram = compute_weighted_gram(self._matrix, self._members)
            totals = self._complete_cases.weights @ self._matrix
            implied_weights = self._matrix @ np.linalg.solve(gram, totals)
            self.is_eligible = complete
            self._inclusion_prob = 1 / np.maximum(implied_weights / sample.unit_weight, 1)
            self.weights = self._members * sample.unit_weight / self._inclusion_prob

    def compute_total(self, values: FloatArray, shared: bool = False) -> Solution:
        raise DFSurveyError(
            "MI and DR impute the outcome's mean, so they give only means, totals, ratios and "
            'regressions on single responses. Use method="CLW".',
            code=ErrorCode.METHOD_NOT_APPLICABLE,
        )

    def compute_product_totals(self, products: ProductColumns) -> tuple[Solution, FloatArray]:
        sample = self.sample
        layout = products.layout
        design_weights = self._complete_cases.weights
        self._require_predictable(layout.rows)
        training_weights = self._members * products.observed * self._tilt
        models = [
            _fit_outcome_model(self._matrix, outcome, training_weights)
            for outcome in products.outcomes.T
        ]
        means = np.column_stack([model.mean for model in models])
        # The imputed total: the design-weighted sum of the predictions.
        imputed = products.build_columns(means[layout.rows] - layout.center)
        total = design_weights @ imputed
        design_scores = Scores.from_matrix(imputed)

        # The correction: a weighted sum of the members' residuals, with weights 1/π under DR.
        outcome_residuals = np.column_stack([model.residuals for model in models])
        residuals = products.build_columns(outcome_residuals[layout.rows])
        prediction_weights = design_weights
        residual_influence = None
        if self._ipw:
            residual_total = self.weights @ residuals
            if self.divisor:
                scale = 1.0
                residual_mean = 0 * residual_total
            else:
                # Chen, Li and Wu's DR2: rescale the weights 1/π to the sum of the design weights.
                scale = design_weights.sum() / self.weights.sum()
                residual_mean = residual_total / self.weights.sum()
            residual_influence = _compute_centred_influence(self._ipw, residuals, residual_mean)
            residual_influence = residual_influence * np.full(len(residual_mean), scale)
            total = total + scale * residual_total
            prediction_weights = design_weights - scale * self.weights
            design_scores = design_scores.add_low_rank(
                np.ones((len(sample), 1)), residual_mean[None]
            )
        elif (self_weights := self._members * (1 - self._tilt) * sample.unit_weight).any():
            # Members represent themselves, and their residuals sum to zero only under the tilt.
            total = total + self_weights @ residuals
            prediction_weights = design_weights - self_weights
            factors = self_weights * sample.multiplicity * np.sqrt(1 - self._inclusion_prob)
            scores = Scores.from_matrix(residuals).scale_rows(factors)
            residual_influence = Influence(
                {SELECTION: scores.take(np.flatnonzero(sample.in_nonprob))}
            )

        # The variance: from sampling the survey, and from estimating the outcome models.
        design_scores = self._complete_cases.compute_scores(design_scores)
        selection_scores = self._compute_coefficient_scores(products, models, prediction_weights)
        units = None
        if self._superpopulation:
            units = UnitTerms(products.values, self.weights * sample.multiplicity, total)
        influence = Influence.from_scores(design_scores, selection_scores, units)
        if residual_influence is not None:
            influence = influence + residual_influence
        return Solution(total, influence), layout.compute_jacobians(
            design_weights, products.n_domains
        )

    def _compute_coefficient_scores(
        self,
        products: ProductColumns,
        models: Sequence[_OutcomeModel],
        prediction_weights: FloatArray,
    ) -> Scores:
        """Return each member's influence on the totals of `products` through the β of `models`.

        `prediction_weights` has the net weight of ĝ on each sampled row.
        """
        rows = products.layout.rows
        members = np.flatnonzero(self.sample.in_nonprob)
        factors = self.sample.nonprob_weight * self._tilt * np.sqrt(1 - self._inclusion_prob)
        matrix = scale_rows(self._matrix[members], factors[members])
        parts = []
        for model, unit_vector in zip(models, np.eye(len(models)), strict=True):
            weighted_slopes = (prediction_weights * model.slope)[rows]
            gradient = self._matrix.T @ products.build_columns(
                np.outer(weighted_slopes, unit_vector)
            )
            model_scores = scale_rows(matrix, model.residuals[members])
            parts.append(Scores.from_low_rank(model_scores, model.inverse_information @ gradient))
        return sum(parts[1:], parts[0])

    def _require_predictable(self, rows: IntArray) -> None:
        """Raise if the model matrix on `rows` is outside the row space of the members."""
        is_used = self._members != 0
        is_used[rows] = True
        if len(compute_whitening(self._model_matrix, is_used * 1.0)[0]) > self._matrix.shape[1]:
            raise DFSurveyError(
                "The outcome model cannot predict for the probability sample: a level or term of "
                "`augment` that varies there is absent from the non-probability sample. Merge "
                "that level with another, or drop the term.",
                code=ErrorCode.NOT_ESTIMABLE,
            )


def _compute_centred_influence(
    ipw: InverseProbabilityEstimator, residuals: Matrix, mean: FloatArray
) -> Influence:
    """Return the influence of the total of `residuals` − `mean` under `ipw`."""
    size_influence = ipw.compute_total(np.ones((residuals.shape[0], 1))).influence
    return ipw.compute_domain_totals(residuals).influence - size_influence.apply_low_rank(
        mean[None]
    )


class MassImputation(IgnorableSelectionMethod):
    """MI: the design-weighted sum of imputed outcomes."""

    name = "MI"
    other_names = ("mass imputation", "mass-imputation", "imputation")
    assumes = "the outcome model is correct"
    description = (
        "We used mass imputation (“MI”; Kim, Park, Chen and Wu 2021). A regression of the "
        "outcome, fitted to the non-probability sample, predicts it for each unit of the "
        "probability sample, and the predictions are summed with the survey's weights."
    )
    references: tuple[str, ...] = (_KIM_PARK_CHEN_WU_CITATION,)
    augmentation = "outcome model"

    def build_estimator(self, inputs: Inputs, /) -> ImputationEstimator:
        return ImputationEstimator(inputs, None)

    def specialize_for(self, context: DesignContext) -> Method:
        return self if context.has_survey else MI_FROM_TOTALS

    def get_domain_rows(self, outcome_rows: BoolArray) -> BoolArray:
        return np.ones_like(outcome_rows)  # Predictions are summed over the probability sample.

    def find_formula_problem(
        self, has_augment: bool, has_inclusion: bool, extra_regressors: Sequence[str]
    ) -> str | None:
        if not has_augment:
            return (
                "needs an outcome model. Name its variables in `augment`, or on the right of the "
                'formula, as in "y ~ age + region".'
            )
        if extra_regressors:
            return (
                "imputes the outcome from the variables of `augment`, which must therefore hold "
                f"every regressor. Add {format_values(extra_regressors)} to it."
            )
        return super().find_formula_problem(has_augment, has_inclusion, extra_regressors)

    def explain_unsupported_na_rm(self) -> str | None:
        if self.pools_samples:  # The agreement test reads the probability sample's missing values.
            return None
        return (
            f"{self.name} cannot tell for whom it would be missing in the population, so "
            "`na_rm` does not apply. Fill in the values, or take those rows out of the "
            "non-probability sample."
        )

    def explain_unsupported_domain(self, extra_variables: Sequence[str]) -> str:
        if extra_variables:
            remedy = f"Add {format_values(extra_variables)} to it"
        else:
            remedy = "Give the subset as a query on them"
        return (
            f"{self.name} imputes the outcome from the variables of `augment`, so only they can "
            f'define a domain. {remedy}, or use method="CLW".'
        )

    def explain_unsupported_statistic(self, statistic: str) -> str:
        return (
            f"{self.name} imputes the outcome's mean, so it cannot give {statistic}. "
            'Use method="CLW", or "Eff-sub" if both samples have the outcome.'
        )


class DoublyRobust(MassImputation):
    """DR: Chen, Li and Wu's estimator, consistent if the outcome or inclusion model is correct."""

    name = "DR"
    other_names = ("aipw", "doubly robust", "doubly-robust")
    assumes = "the outcome model or the inclusion model is correct"
    description = (
        "We used the doubly robust estimator (“DR”; Chen, Li and Wu 2020). A regression of the "
        "outcome, fitted to the non-probability sample, is summed over the probability sample "
        "with its weights. The regression's residuals are then added, weighted by the inverse of "
        "each unit's fitted probability of inclusion in the non-probability sample."
    )
    references = IgnorableSelectionMethod.references
    inclusion_kind = "covariates"

    def build_estimator(self, inputs: Inputs, /) -> ImputationEstimator:
        return ImputationEstimator(inputs, fit_pseudo_likelihood(inputs))

    def specialize_for(self, context: DesignContext) -> Method:
        return self if context.has_survey else DR_FROM_TOTALS


MI = MassImputation()
DR = DoublyRobust()
