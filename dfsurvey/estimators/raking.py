"""Methods that weight a non-probability sample to totals: Rake, and MI and DR without a survey."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.equations.estimator import Estimator
from dfsurvey.errors import ConvergenceError, DFSurveyError, Finding, format_values
from dfsurvey.estimators.inclusion import CompleteCaseWeights
from dfsurvey.estimators.method import (
    Benchmark,
    FittedMethod,
    InclusionKind,
    Inputs,
    MethodSolution,
)
from dfsurvey.estimators.propensity import IgnorableSelectionMethod
from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.numerics.matrices import (
    Matrix,
    compute_weighted_gram,
    compute_whitening,
    multiply_matrices,
)
from dfsurvey.variance.influence import Influence, Solution, UnitTerms
from dfsurvey.variance.scores import Scores

# A population mean is unreachable if the error exceeds this multiple of its column's scale.
_MEAN_TOLERANCE = 1e-6
# The minimum effective sample size at which many agencies publish an estimate.
_MIN_EFFECTIVE_SAMPLE_SIZE = 30
_DEVILLE_SARNDAL_CITATION = (
    "Deville, J.-C. and Särndal, C.-E. (1992). Calibration estimators in survey sampling. Journal "
    "of the American Statistical Association 87, 376–382."
)


@dataclass(frozen=True)
class _CalibrationTargets:
    """An orthonormal `matrix`, its population `totals`, and the design `scores` of the totals."""

    matrix: FloatArray
    totals: FloatArray
    scores: FloatArray

    @classmethod
    def from_benchmark(cls, benchmark: Benchmark, inputs: Inputs, members: FloatArray) -> Self:
        """Whiten `benchmark` under the weights `members`, and estimate its unknown totals."""
        sample = inputs.sample
        matrix = benchmark.matrix
        means = benchmark.means
        is_known = ~np.isnan(means)
        scores = np.zeros((0, len(means)))
        population_size = sample.population_size or 0.0
        if sample.in_prob.any():
            complete = inputs.context.complete
            complete_cases = CompleteCaseWeights(sample, complete, benchmark.is_eligible)
            estimated_size = complete_cases.weights.sum()
            means = np.where(is_known, means, complete_cases.weights @ matrix / estimated_size)
            scores = complete_cases.compute_scores(
                Scores.from_matrix((matrix - means) * ~is_known)
            ).to_dense()
            if is_known[1:].any() and not sample.has_relative_weights:
                scores = scores * (population_size / estimated_size)
            else:
                population_size = estimated_size
                scores = scores + np.outer((sample.weight * complete)[sample.in_prob], means)

        column_indices, transform = compute_whitening(matrix, members)
        whitened = multiply_matrices(matrix, transform)
        whitened_means = means @ transform
        if len(column_indices) < len(means):
            # A linear dependency among the members' columns must also hold in the population.
            implied_means = whitened_means @ (whitened.T * members) @ matrix / members.sum()
            scales = np.sqrt(members @ matrix**2 / members.sum()) + np.abs(means)
            is_unreachable = np.abs(implied_means - means) > _MEAN_TOLERANCE * scales
            if is_unreachable.any():
                names = format_values(np.array(benchmark.names)[is_unreachable])
                raise DFSurveyError(
                    f"The non-probability sample cannot be weighted to {names}: the population "
                    "has a level, or a combination of levels, that no member has. Merge it with "
                    "another, or drop the term.",
                    code=ErrorCode.UNREACHABLE_TOTALS,
                )
        return cls(whitened, population_size * whitened_means, scores @ transform)


class RakingEstimator(Estimator):
    """T(g) = Σ_NP w g, with weights calibrated to known or survey-estimated totals.

    The base weights match the totals of `inclusion`. They are exp(λ'x), or 1 + exp(λ'x) for the
    logistic inclusion model of DR. A linear adjustment then matches the totals of `outcome`.

    Attributes
    ----------
    inclusion_prob
        The inclusion probability that each member's weight implies; one on the other rows.
    """

    def __init__(
        self, inputs: Inputs, inclusion: Benchmark | None, outcome: Benchmark | None = None
    ) -> None:
        sample = self.sample = inputs.sample
        self.divisor = inputs.divisor
        self._superpopulation = inputs.superpopulation
        self._rake = inputs.rake
        self.is_eligible = np.all(
            [model.is_eligible for model in (inclusion, outcome) if model], axis=0
        )
        members = (
            sample.multiplicity
            * sample.nonprob_weight
            * self.is_eligible
            * inputs.context.is_distinct
        )
        if not members.any():
            raise DFSurveyError(
                "No member of the non-probability sample has all the covariates. Name fewer.",
                code=ErrorCode.MISSING_VALUES,
            )
        self._members = members
        self._tilted_members = members * np.exp(-inputs.offset)
        self._inclusion_targets, self._outcome_targets = (
            _CalibrationTargets.from_benchmark(model, inputs, members) if model else None
            for model in (inclusion, outcome)
        )

        self_weights = members * sample.unit_weight
        self._minimum_weights = np.zeros(len(members)) if outcome is None else self_weights
        self._raked_weights = np.zeros(len(members))
        if inclusion:
            self._raked_weights, converged = self._rake_to_totals(self._tilted_members)
            if not converged:
                raise ConvergenceError(
                    "No positive weights make the non-probability sample match the totals of "
                    f"{format_values(inclusion.names[1:], 8)}. Some total is outside the range of "
                    "the members' values, or a level has more members than the population has "
                    "units. Check that `totals` holds sums, in the units of the data, or merge "
                    "rare levels.",
                    code=ErrorCode.UNREACHABLE_TOTALS,
                )
        self.weights = self._base_weights = self._minimum_weights + self._raked_weights
        if targets := self._outcome_targets:
            shortfall = targets.totals - self._base_weights @ targets.matrix
            adjustment = targets.matrix @ (self._outcome_inverse_gram @ shortfall)
            self.weights = self._base_weights + self._tilted_members * adjustment

        inverse_weights = self._base_weights if inclusion else np.abs(self.weights)
        self.inclusion_prob = np.divide(
            self_weights,
            np.maximum(inverse_weights, self_weights),
            out=np.ones(len(members)),
            where=members > 0,
        )

    @property
    def log_odds(self) -> FloatArray:
        """Each member's log odds of inclusion; under Rake, its log probability."""
        members = self._members
        factors = np.divide(
            self._raked_weights, members, out=np.ones(len(members)), where=members > 0
        )
        return -np.log(factors)

    def compute_total(self, values: FloatArray, shared: bool = False) -> Solution:
        return self.compute_domain_totals(values)

    def compute_domain_totals(self, values: Matrix) -> Solution:
        sample = self.sample
        total = self.weights @ values
        residuals = Scores.from_matrix(values)
        selection = residuals.scale_rows(self.weights)
        design = Scores.zeros(int(sample.in_prob.sum()), len(total))
        if targets := self._outcome_targets:
            cross_products = (targets.matrix.T * self._tilted_members) @ values
            slopes = self._outcome_inverse_gram @ cross_products
            selection = selection.add_low_rank(targets.matrix * self.weights[:, None], -slopes)
            design = design.add_low_rank(targets.scores, slopes)
            residuals = residuals.add_low_rank(targets.matrix, -slopes)
        if targets := self._inclusion_targets:
            cross_products = (targets.matrix.T * self._raked_weights) @ residuals
            slopes = self._inclusion_inverse_gram @ cross_products
            selection = selection.add_low_rank(
                targets.matrix * self._base_weights[:, None], -slopes
            )
            design = design.add_low_rank(targets.scores, slopes)
        selection = selection.scale_rows(np.sqrt(1 - self.inclusion_prob) / sample.multiplicity)
        selection = selection.take(np.flatnonzero(sample.in_nonprob))
        units = UnitTerms(values, self.weights, total) if self._superpopulation else None
        return Solution(total, Influence.from_scores(design, selection, units))

    def draw_replicate_weights(self, rng: np.random.Generator) -> FloatArray:
        """Rake again, from bootstrap factors drawn by `rng` with the variance of self-selection."""
        draws = rng.poisson(size=len(self.inclusion_prob))
        factors = 1 + np.sqrt(1 - self.inclusion_prob) * (draws - 1)
        return self._rake_to_totals(self._tilted_members * factors)[0]

    @property
    def diagnostics(self) -> dict[str, Any]:
        return {"effective_sample_size": self.weights.sum() ** 2 / (self.weights @ self.weights)}

    def _rake_to_totals(self, start: FloatArray) -> tuple[FloatArray, bool]:
        """Rake the weights `start` to the inclusion totals; return them and whether they match."""
        assert self._inclusion_targets is not None
        matrix = self._inclusion_targets.matrix
        totals = self._inclusion_targets.totals - self._minimum_weights @ matrix
        # The first column is constant, so its total gives the required sum of the weights.
        constant = matrix[:, 0]
        weight_sum = totals[0] / np.abs(constant).max() * np.sign(self._members @ constant)
        if weight_sum <= 0:
            return start, False
        rows = np.flatnonzero(start)
        weights = np.zeros(len(start))
        scaled_start = start[rows] * (weight_sum / start.sum())
        weights[rows], converged = self._rake(scaled_start, matrix[rows], totals)
        return weights, converged

    @cached_property
    def _outcome_inverse_gram(self) -> FloatArray:
        assert self._outcome_targets is not None
        return np.linalg.inv(
            compute_weighted_gram(self._outcome_targets.matrix, self._tilted_members)
        )

    @cached_property
    def _inclusion_inverse_gram(self) -> FloatArray:
        assert self._inclusion_targets is not None
        gram = compute_weighted_gram(self._inclusion_targets.matrix, self._raked_weights)
        return np.linalg.pinv(gram, hermitian=True)


class Rake(IgnorableSelectionMethod):
    """Rake: exponential calibration of the non-probability sample."""

    name = "Rake"
    other_names = (
        "raking",
        "calibrate",
        "calibration",
        "ebal",
        "entropy",
        "entropy balancing",
        "cipw",
    )
    assumes = "the covariates explain, linearly, the outcome or the log inclusion probability"
    description = (
        "We raked the non-probability sample (“Rake”; Deville and Särndal 1992): each weight is "
        "the exponential of a linear function of the covariates, chosen so that the weighted "
        "totals equal the population's, or else the probability sample's estimates of them."
    )
    references: tuple[str, ...] = (_DEVILLE_SARNDAL_CITATION,)
    variance_description = "allow for random self-selection, and for the weighting and its targets"
    inclusion_kind: InclusionKind | None = "covariates"
    requires_survey = False
    calibrates_to_totals = True

    def build_estimator(self, inputs: Inputs, /) -> RakingEstimator:
        return RakingEstimator(inputs, inputs.inclusion_benchmark)

    def check_solution(self, fit: FittedMethod, solutions: MethodSolution) -> list[Finding]:
        findings = super().check_solution(fit, solutions)
        row_count = np.count_nonzero(fit.estimator.weights)
        effective_size = fit.estimator.diagnostics["effective_sample_size"]
        if effective_size < min(_MIN_EFFECTIVE_SAMPLE_SIZE, row_count / 4):
            message = (
                f"A few members carry most of the weight: {row_count:,} rows have an effective "
                f"sample size of {effective_size:.0f}, so the standard errors are unreliable."
            )
            remedy = "Merge rare levels, or drop terms."
            findings.append(Finding(FindingCode.HEAVY_WEIGHTS, message, remedy))
        return findings

    def get_notes(self, fit: FittedMethod, solutions: MethodSolution) -> list[str]:
        weights = fit.estimator.weights[fit.estimator.weights != 0]
        relative_weights = weights / weights.mean()
        effective_size = fit.estimator.diagnostics["effective_sample_size"]
        note = (
            f"The weights run from {relative_weights.min():.2g} to {relative_weights.max():.3g} "
            f"times their mean, and the effective sample size is {effective_size:,.0f}."
        )
        return [note, *super().get_notes(fit, solutions)]


class DoublyRobustFromTotals(Rake):
    """DR on a design that has population totals and no probability sample."""

    name = "DR"
    assumes = "the linear outcome model or the logistic inclusion model is correct"
    description = (
        "We used a doubly robust estimator (“DR”). A linear regression of the outcome, fitted to "
        "the non-probability sample, is applied to the population's totals. Its residuals are then "
        "added, weighted by the inverse of each unit's inclusion probability, from a logistic "
        "model that is calibrated to the totals (Deville and Särndal 1992)."
    )
    augmentation = "outcome model"

    def build_estimator(self, inputs: Inputs, /) -> RakingEstimator:
        return RakingEstimator(inputs, inputs.inclusion_benchmark, inputs.outcome_benchmark)

    def find_formula_problem(
        self, has_augment: bool, has_inclusion: bool, extra_regressors: Sequence[str]
    ) -> str | None:
        if has_augment:
            return None
        return 'needs covariates. Name them on the right of the formula, as in "y ~ age + region".'


class ImputationFromTotals(DoublyRobustFromTotals):
    """MI on such a design. Totals support only a linear model, which is a set of weights."""

    name = "MI"
    assumes = "the linear outcome model is correct"
    description = (
        "We used mass imputation (“MI”). A linear regression of the outcome, fitted to the "
        "non-probability sample, is applied to the population's totals of its covariates."
    )
    references = ()
    inclusion_kind = None

    def build_estimator(self, inputs: Inputs, /) -> RakingEstimator:
        return RakingEstimator(inputs, None, inputs.outcome_benchmark)

    def explain_unsupported_statistic(self, statistic: str) -> str:
        return f'MI imputes the outcome\'s mean, so it cannot give {statistic}. Use method="Rake".'


RAKE = Rake()
DR_FROM_TOTALS = DoublyRobustFromTotals()
MI_FROM_TOTALS = ImputationFromTotals()
