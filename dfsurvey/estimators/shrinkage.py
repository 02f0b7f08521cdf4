"""Eff-shrink: pooling that allows the selection bias to differ between groups.

Full pooling adds Σ d (g − ĝ) to a reference estimate. The weights d are positive in the
non-probability sample and negative in the probability sample, and sum to zero over the outcome and
over every covariate. So the overall mean is the reference estimate, and the non-probability sample
informs only differences between groups. The remaining sums, Σ d · outcome · covariate, measure how
its bias varies, and so how much of the correction to keep. `shrinkage_posterior.py` shrinks and
limits the correction.
"""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
lazy from scipy.linalg import block_diag

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.equations.estimator import Estimator, Residuals, Target
from dfsurvey.errors import ConvergenceError, DFSurveyError, Finding
from dfsurvey.estimators.inclusion import check_unpooled_rows, find_common_support
from dfsurvey.estimators.method import (
    MORIKAWA_KIM_CITATION,
    DesignContext,
    FittedMethod,
    Inputs,
    Method,
    MethodSolution,
    ReferenceAnchoredMethod,
)
from dfsurvey.estimators.shrinkage_posterior import (
    Heterogeneity,
    OutcomeFit,
    PoolingCorrection,
    PosteriorSolution,
    fit_heterogeneity,
)
from dfsurvey.estimators.tuning.auto import fit_mean_prob
from dfsurvey.estimators.weighted import (
    PoolingMethod,
    WeightedEstimator,
    select_design_based_method,
)
from dfsurvey.limits import check_memory, is_within_matrix_limits
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.basis import build_linear_basis
from dfsurvey.numerics.matrices import (
    FactoredMatrix,
    Matrix,
    build_diagonal,
    scale_rows,
    stack_factored_matrices,
    take_rows,
)
from dfsurvey.numerics.solvers import fit_logistic
from dfsurvey.numerics.special import expit
from dfsurvey.variance.influence import Influence, Solution, VarianceEstimator, join_influences
from dfsurvey.variance.sample import Sample
from dfsurvey.variance.sampling_design import SamplingDesign

# In rows. It keeps the fit finite if one sample lacks an event, and has no other visible effect.
_RIDGE_PENALTY = 1e-6
# The penalty leaves a row that should have zero weight with less than this multiple of the mean.
_MIN_RELATIVE_WEIGHT = 1e-7
# The penalty for predicting a take-all stratum, which a size variable in V may separate exactly.
_CERTAINTY_PENALTY = 1.0
# A unit-scale column whose residual mean square is below this is in the span of V.
_RANK_TOLERANCE = 1e-11
# A fit holds about this many square matrices, each with a row for each term.
_SQUARE_MATRIX_COUNT = 20
_MAX_NOTED_OUTCOMES = 5
_YU_HOFF_CITATION = (
    "Yu, C. and Hoff, P. D. (2018). Adaptive multigroup confidence intervals with constant "
    "coverage. Biometrika 105, 319–335."
)
_MEMORY_REMEDY = (
    "It has one for each level of the outcome and each column of the covariates. Merge levels, or "
    'use method="Eff-sieve".'
)


class ShrinkageEstimator(Estimator):
    """Eff-shrink's estimator. `solve` fits each outcome; `total` is the reference estimator's."""

    def __init__(self, inputs: Inputs) -> None:
        reference = inputs.get_estimator(select_design_based_method(inputs.context))
        assert isinstance(reference, WeightedEstimator)
        self._reference = reference
        self._terms = inputs.inclusion
        self._covariates = inputs.covariates
        self._sampling = inputs.sampling
        self.sample = reference.sample
        self.weights = reference.weights
        self.is_informative = reference.is_informative
        self.is_augmented = reference.is_augmented

        # As under full pooling, the domain totals add up and the variance is linearised.
        self._unpooled = copy(reference)
        self._unpooled.replicates = None
        self._unpooled.divisor = None
        self._unpooled.is_benchmarked = True

        self._frame_matrix = np.ones((len(self.sample), 1))
        if (frame := reference.frame) is not None:
            basis = build_linear_basis(frame.sampled, self.sample.multiplicity)
            self._frame_matrix = basis.build_matrix(frame.sampled)

    def compute_total(self, values: FloatArray, shared: bool = False) -> Solution:
        return self._reference.compute_total(values, shared)

    def solve(self, target: Target) -> PosteriorSolution:
        """Fit each outcome of `target` separately, so that one outcome does not affect another."""
        parts = target.split()
        *covariates_by_outcome, common_covariates = self._covariates
        if len(covariates_by_outcome) != len(parts):
            covariates_by_outcome = [common_covariates] * len(parts)
        if parts:
            results = [
                self._solve_outcome(part, covariates, indices)
                for (part, indices), covariates in zip(parts, covariates_by_outcome, strict=True)
            ]
        else:
            results = [self._solve_outcome(target, common_covariates)]
        unpooled, pooled, outcome_fits = zip(*results, strict=True)
        order = np.argsort(np.concatenate([fit.parameter_indices for fit in outcome_fits]))
        correction = PoolingCorrection.from_solutions(
            _join_solutions(unpooled, order),
            _join_solutions(pooled, order),
            outcome_fits,
            VarianceEstimator(self.sample, self._sampling),
        )
        return correction.compute_posterior()

    def _solve_outcome(
        self, target: Target, covariates: FloatArray, indices: IntArray | None = None
    ) -> tuple[Solution, Solution, OutcomeFit]:
        """Solve `target` without pooling and with full pooling, and fit the heterogeneity.

        The bias may depend on `covariates`. `indices` locates the parameters in the whole target.
        """
        sample = self.sample
        residuals = target.compute_residuals(self.weights)
        term_count = residuals.covariates.shape[1]
        if not is_within_matrix_limits(len(sample), term_count):
            raise DFSurveyError(
                f"Eff-shrink fits separate terms for each domain, and {term_count:,} of them on "
                f"{len(sample):,} rows exceed the limits of a model. Use coarser domains, or "
                'method="Eff-sieve", which takes any number.',
                code=ErrorCode.LIMIT_EXCEEDED,
            )
        prob_weights = sample.weight * self._reference.is_informative
        is_member = sample.nonprob_weight > 0
        pooled = eligible = self._terms.is_eligible & residuals.observed
        if eligible.any():
            blocks = [self._frame_matrix, covariates, residuals.covariates]
            groups = FactoredMatrix.from_blocks(blocks, 1.0 * eligible)
            pooled = find_common_support(groups, prob_weights != 0, is_member, eligible)
        comparable = pooled
        if sample.is_certain[pooled].any():
            # A level that is sampled with certainty has no sampling error for pooling to reduce.
            random_rows = (prob_weights != 0) & ~sample.is_certain
            span = groups.whiten_columns(1.0 * pooled)
            pooled = find_common_support(span, random_rows, is_member, pooled)

        unpooled = target.solve(self._unpooled)
        if indices is None:
            indices = np.arange(len(unpooled.estimate))
        fit = OutcomeFit(indices, comparable)
        if pooled.any():
            correction, heterogeneity = self._fit_pooling(
                residuals, groups, prob_weights * pooled, pooled
            )
            # If full pooling has no root, the reference estimate is used.
            with suppress(ConvergenceError, np.linalg.LinAlgError):
                solution = target.solve(self._reference.with_correction(correction))
                return unpooled, solution, replace(fit, heterogeneity=heterogeneity)
        return unpooled, unpooled, fit

    def _fit_pooling(
        self,
        residuals: Residuals,
        groups: FactoredMatrix,
        prob_weights: FloatArray,
        pooled: BoolArray,
    ) -> tuple[_PoolingWeights, Heterogeneity]:
        """Fit the weights d on the `pooled` rows, and the heterogeneity of bias across `groups`.

        `residuals` describes the outcome, and `prob_weights` has the design weights of those rows.
        """
        reference = self._reference
        counts = self.sample.multiplicity * pooled
        errors = reference.compute_working_residuals(residuals.values, residuals.observed)
        terms = FactoredMatrix.from_blocks(
            [groups.dense_columns, groups.sparse_columns, errors, self._terms.matrix], counts
        )
        pooling = _fit_pooling_weights(self.sample, terms, prob_weights, pooled)

        # A working regression follows the groups only if the frame assigns each unit to one.
        frame = reference.frame
        regression_has_groups = residuals.is_known_on_frame and frame is not None and frame.complete
        values = errors if regression_has_groups else residuals.values
        weights = reference.weights * pooled
        ones = np.ones((len(counts), 1))
        outcome = _remove_intercept(FactoredMatrix.from_blocks([ones, values], weights), weights)
        groups = _remove_intercept(groups.whiten_columns(weights), weights)
        term_count = (outcome.shape[1] + 1) * groups.shape[1]
        check_memory(
            _SQUARE_MATRIX_COUNT * term_count**2,
            f"Eff-shrink, with {term_count:,} terms,",
            _MEMORY_REMEDY,
        )
        coordinates = _compute_coordinates(groups, residuals.covariates, weights)
        target_directions = np.kron(np.eye(outcome.shape[1]), coordinates)
        blocks = [outcome.multiply_rowwise(groups)]
        if residuals.extra_columns:
            blocks.append(
                _remove_intercept(
                    FactoredMatrix.from_blocks([ones, *residuals.extra_columns], weights), weights
                )
            )
            target_directions = block_diag(target_directions, np.eye(blocks[-1].shape[1]))
        interactions, rotation, slopes = pooling.orthogonalize_blocks(blocks)
        heterogeneity = fit_heterogeneity(
            pooling.weights @ interactions,
            pooling.compute_covariance(interactions, self._sampling),
            slopes,
            rotation.T @ target_directions,
        )
        return pooling, heterogeneity


def _join_solutions(solutions: Sequence[Solution], order: IntArray) -> Solution:
    """Concatenate the parameters of `solutions`, and put them in `order`."""
    if len(solutions) == 1:
        return solutions[0]
    influence = join_influences([solution.influence for solution in solutions])
    estimate = np.concatenate([solution.estimate for solution in solutions])
    return Solution(estimate[order], influence @ build_diagonal(np.ones(len(order)))[:, order])


@dataclass(frozen=True)
class _PoolingWeights:
    """The `weights` d, which sum to zero over each column of the `terms` V.

    Attributes
    ----------
    slope
        The negative derivative of d in the log odds of inclusion.
    design_factors, selection_factors
        The factors on a row's scores, for the sampling design and for self-selection.
    inverse_information
        The inverse of V' diag(slope) V.
    """

    sample: Sample
    terms: FactoredMatrix
    weights: FloatArray
    slope: FloatArray
    design_factors: FloatArray
    selection_factors: FloatArray
    inverse_information: FloatArray

    def orthogonalize_blocks(
        self, blocks: Sequence[FactoredMatrix]
    ) -> tuple[FactoredMatrix, FloatArray, FloatArray]:
        """Remove the span of V from the unit-scale columns of `blocks`, and rotate the remainder.

        After the rotation, each column's coefficient affects only that column's sum under d.
        Return the columns, the rotation, and the slope of each sum in its coefficient.
        """
        joined = stack_factored_matrices([self.terms, *blocks])
        term_count = self.terms.shape[1]
        gram = joined.compute_gram(self.slope)
        projection = np.eye(len(gram))[:, term_count:]
        projection[:term_count] = -self.inverse_information @ gram[:term_count, term_count:]
        eigenvalues, eigenvectors = np.linalg.eigh(projection.T @ gram @ projection)
        is_identified = np.abs(eigenvalues) > _RANK_TOLERANCE * np.abs(self.slope).sum()
        rotation = eigenvectors[:, is_identified]
        return joined.transform_columns(projection @ rotation), rotation, eigenvalues[is_identified]

    def compute_covariance(self, columns: FactoredMatrix, sampling: SamplingDesign) -> FloatArray:
        """Return the covariance under `sampling` of d' `columns`, which are orthogonal to V.

        This bypasses `VarianceEstimator`, because the members' scores are too large to materialise.
        """
        sample = self.sample
        rows = np.flatnonzero(sample.in_prob)
        design = sampling.compute_covariance(scale_rows(columns[rows], self.design_factors[rows]))
        counts = sample.multiplicity * sample.in_nonprob
        sums = (counts * self.selection_factors * sample.has_relative_weights) @ columns
        selection = columns.compute_gram(counts * self.selection_factors**2)
        return design + selection - np.outer(sums, sums) / counts.sum()

    def compute_influence(self, residuals: Matrix) -> Influence:
        """Return the influence of the sums of `residuals` under d, allowing for the fit of d."""
        terms = self.terms
        coefficients = -self.inverse_information @ terms.compute_cross_products(
            self.slope, residuals
        )

        def compute_scores(mask: BoolArray, factors: FloatArray) -> FloatArray:
            rows = np.flatnonzero(mask)
            direct_scores = scale_rows(take_rows(residuals, rows), factors[rows])
            return direct_scores + terms.take(rows).scale_rows(factors[rows]) @ coefficients

        return Influence.from_scores(
            compute_scores(self.sample.in_prob, self.design_factors),
            compute_scores(self.sample.in_nonprob, self.selection_factors),
        )


def _fit_pooling_weights(
    sample: Sample, terms: FactoredMatrix, prob_weights: FloatArray, pooled: BoolArray
) -> _PoolingWeights:
    """Solve Σ_NP a V = Σ_P π a V / p on the `pooled` rows, as one logistic regression on `terms`.

    Let s = π a be the share of similar units that the non-probability sample represents. A member
    gets the weight Ō (1 − s), and `prob_weights` are reduced by the share s. The odds of s are
    Ō exp(φ'V). On a linked design `prob_weights` covers the non-members, and exp(φ'V) is the odds
    of inclusion. Otherwise it is the probability of inclusion, which leaves the scale of the
    weights free and always has a solution.
    """
    mean_odds = _estimate_mean_odds(sample, terms, pooled) * sample.unit_weight
    member_odds = sample.nonprob_weight * pooled * mean_odds
    nonprob_weights = sample.multiplicity * member_odds
    member_count = sample.multiplicity @ (sample.nonprob_weight * pooled)
    offset = np.log(mean_odds * member_count / np.abs(prob_weights).sum())
    mean_weight = np.abs(nonprob_weights + prob_weights).sum() / pooled.sum()
    trials = (nonprob_weights + np.abs(prob_weights)) / mean_weight
    fit = fit_logistic(terms, nonprob_weights / mean_weight, trials, _RIDGE_PENALTY, offset)
    log_odds = terms @ fit.coefficients + offset
    nonprob_share = expit(log_odds)
    prob_share = expit(-log_odds)

    slope = (nonprob_weights + prob_weights) * nonprob_share * prob_share
    inverse_information = np.linalg.pinv(terms.compute_gram(slope), hermitian=True, rcond=1e-13)
    weights = nonprob_weights * prob_share - prob_weights * nonprob_share
    # Remove the imbalance that the penalty leaves.
    weights -= slope * (terms @ (inverse_information @ (weights @ terms)))
    weights *= np.abs(weights) > _MIN_RELATIVE_WEIGHT * np.abs(weights).mean()

    rate = np.exp(np.minimum(log_odds, 40)) * sample.unit_weight / mean_odds
    if sample.has_overlap:
        membership_effect = member_odds * prob_share + nonprob_share * (member_odds > 0)
        selection_factors = membership_effect / np.sqrt(1 + rate)
    else:
        selection_factors = member_odds * prob_share * np.sqrt(np.maximum(1 - rate, 0))
    design_factors = -prob_weights * nonprob_share
    return _PoolingWeights(
        sample, terms, weights, slope, design_factors, selection_factors, inverse_information
    )


def _estimate_mean_odds(sample: Sample, terms: FactoredMatrix, pooled: BoolArray) -> FloatArray:
    """Estimate Ō from the `pooled` rows. It is zero in a take-all stratum, as `terms` predict."""
    odds = 1 / fit_mean_prob(sample, terms, pooled) - 1
    if (sample.is_certain & pooled).any():
        rows = np.flatnonzero(sample.in_prob & pooled)
        weights = np.abs(sample.weight[rows])
        events = weights * sample.is_certain[rows]
        fit = fit_logistic(terms.take(rows), events, weights, _CERTAINTY_PENALTY)
        odds = odds * expit(-(terms @ fit.coefficients))
    return np.maximum(odds, 1e-9)


def _remove_intercept(span: FactoredMatrix, weights: FloatArray) -> FactoredMatrix:
    """Remove the constant from `span`, which contains it and is orthonormal under `weights`."""
    sums = weights @ span
    return span.transform_columns(np.linalg.qr(sums[:, None], mode="complete")[0][:, 1:])


def _compute_coordinates(span: FactoredMatrix, columns: Matrix, weights: FloatArray) -> FloatArray:
    """Return the coordinates in `span` of `columns`, each scaled to unit norm under `weights`."""
    norms = np.sqrt(np.abs(weights) @ (columns * columns) * np.abs(weights).sum())
    return span.compute_cross_products(weights, columns) / np.where(norms > 0, norms, np.inf)


def _get_outcome_fits(solutions: MethodSolution) -> Sequence[OutcomeFit]:
    """Return the fit of each outcome in Eff-shrink's `solutions`."""
    assert isinstance(solutions.unadjusted, PosteriorSolution)
    return solutions.unadjusted.correction.fits


class EfficientShrinkage(ReferenceAnchoredMethod, PoolingMethod):
    """Eff-shrink: the reference estimate plus a shrunk pooling correction."""

    name = "Eff-shrink"
    assumes = "the design weights are correct"
    description = (
        "We combined the samples by a shrinkage estimator (“Eff-shrink”), the software's own "
        "extension of the dual-frame method of Morikawa and Kim. The overall level of the outcome "
        "comes from an estimate that assumes nothing about inclusion in the non-probability "
        "sample. That sample informs only the differences between groups. Its bias may differ "
        "between groups, by an amount that is estimated from the data; the larger that is, the "
        "less the sample is used. No estimate moves by more than one standard error of the "
        "estimate that assumes nothing. Intervals and p-values invert a test of that estimate, so "
        "they hold for each group whatever the bias; the non-probability sample only decides how "
        "the error rate is split between the two tails (Yu and Hoff 2018)."
    )
    references = (MORIKAWA_KIM_CITATION, _YU_HOFF_CITATION)
    variance_description = (
        "allow for the design of the probability sample, for random self-selection, and for "
        "the uncertain differences in bias"
    )
    inclusion_kind = "groups"
    uses_reference_variance = True

    build_estimator = staticmethod(ShrinkageEstimator)

    def get_reference(self, context: DesignContext) -> Method:
        return select_design_based_method(context)

    def is_compared_by_default(self, context: DesignContext) -> bool:
        return not context.sample.is_linked and super().is_compared_by_default(context)

    def uses_population_size(self, context: DesignContext) -> bool:
        return self.get_reference(context).augmentation is not None

    def solve(self, fit: FittedMethod, target: Target) -> MethodSolution:
        """Solve `target` with no agreement test: the estimate is shrunk towards the reference."""
        solution = fit.estimator.solve(target)
        return MethodSolution(solution, solution)

    def check_solution(self, fit: FittedMethod, solutions: MethodSolution) -> list[Finding]:
        pooled = np.all([outcome.pooled for outcome in _get_outcome_fits(solutions)], axis=0)
        findings = check_unpooled_rows(fit.context, pooled)
        if not fit.has_no_gain(solutions):
            return findings
        assert solutions.reference is not None
        if np.allclose(solutions.unadjusted.estimate, solutions.reference.estimate, equal_nan=True):
            reason = (
                "only the probability sample can estimate its overall bias, so the overall "
                f"estimate is {self.get_anchor(fit).method.name}'s."
            )
            remedy = (
                "Subgroups (svyby) and regressions (svyglm) do gain. So does the overall estimate "
                'under method="Eff-sieve", if you can assume that inclusion depends on the '
                "covariates alone."
            )
        else:
            reason = (
                "it is small relative to the probability sample, or its bias differs much between "
                "groups."
            )
            remedy = "Smaller groups gain more."
        message = f"The non-probability sample adds little here: {reason}"
        return [*findings, Finding(FindingCode.NO_GAIN, message, remedy, warns=False)]

    def get_notes(self, fit: FittedMethod, solutions: MethodSolution) -> list[str]:
        reference_name = self.get_anchor(fit).method.name
        return [
            "Intervals hold for each estimate, whatever the non-probability sample's bias. They "
            f"are based on {reference_name}, and are not the estimate ± t·SE. Joint tests are "
            f"{reference_name}'s."
        ]

    def describe_fit(self, fit: FittedMethod, solutions: MethodSolution) -> list[str]:
        quantiles = [
            outcome.heterogeneity.compute_scale_quantiles([0.5, 0.05, 0.95])
            for outcome in _get_outcome_fits(solutions)
            if outcome.heterogeneity and outcome.heterogeneity.score_df
        ]
        if not quantiles:
            return []
        scales = "; ".join(
            f"{median:.2g} (90% interval {lower:.2g} to {upper:.2g})"
            for median, lower, upper in quantiles[:_MAX_NOTED_OUTCOMES]
        )
        if len(quantiles) > 1:
            scales += ", for each outcome in turn"
        return [
            f"The non-probability sample's bias differs between groups by about {scales}, in "
            "standard deviations of the outcome for each standard deviation of a covariate. The "
            "larger that is, the nearer the estimates stay to the probability sample's.",
        ]


EFF_SHRINK = EfficientShrinkage()
