"""Eff-sieve and Eff-DML: the efficient estimator, which models non-probability inclusion.

`EfficientWeights` gives the weights w as a function of the log odds of inclusion, for linked or
unlinked samples. `InclusionEquation` determines the coefficients φ, and `EfficientEstimator`
computes totals with the resulting weights. κ is the working regression of π V on the frame.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeGuard

import numpy as np
lazy from scipy.optimize import least_squares
lazy from scipy.special import logit

from dfsurvey.codes import FindingCode
from dfsurvey.equations.estimator import Estimator
from dfsurvey.equations.inclusion_fit import InclusionFit, WhitenedTerms
from dfsurvey.errors import ConvergenceError, Finding
from dfsurvey.estimators.inclusion import (
    build_inclusion_error,
    build_separation_error,
    check_unpooled_rows,
    find_common_support,
    fit_validation_logit,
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
)
from dfsurvey.estimators.tuning.auto import fit_mean_prob
from dfsurvey.estimators.tuning.rules import Tuning, Weighting
from dfsurvey.estimators.weighted import (
    PoolingMethod,
    WeightedEstimator,
    select_design_based_method,
)
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.numerics.basis import build_linear_basis
from dfsurvey.numerics.frame import Frame
from dfsurvey.numerics.matrices import (
    FactoredMatrix,
    Matrix,
    build_diagonal,
    compute_weighted_gram,
    compute_whitening,
    take_rows,
)
from dfsurvey.numerics.smoothers import LinearSmoother, WorkingFit, ZeroSmoother
from dfsurvey.numerics.solvers import find_root, fit_logistic
from dfsurvey.numerics.special import expit
from dfsurvey.variance.influence import Influence, UnitTerms
from dfsurvey.variance.sample import Sample
from dfsurvey.variance.scores import Scores

# A ridge penalty worth about four rows. It keeps a starting value finite, and barely changes it.
_START_PENALTY = 1.0
# Any κ gives a consistent estimate, so stopping the refits early costs only a little precision.
_MAX_KAPPA_REFITS = 8
# κ has converged when a refit changes the log odds by less than this.
_KAPPA_TOLERANCE = 0.02
# The least-squares search only has to come near a root.
_MAX_SEARCH_EVALUATIONS = 50
# This far from the intercept-only φ, π is 0 or 1 on whole groups, and a root is spurious.
_MAX_ROOT_DISTANCE = 20
# A column with this R² on the frame variables counts as a linear function of them.
_MIN_FRAME_R_SQUARED = 0.999
_CHERNOZHUKOV_CITATION = (
    "Chernozhukov, V., Chetverikov, D., Demirer, M., Duflo, E., Hansen, C., Newey, W. and Robins, "
    "J. (2018). Double/debiased machine learning for treatment and structural parameters. The "
    "Econometrics Journal 21, C1–C68."
)


@dataclass(frozen=True)
class InclusionWeights:
    """The efficient weights of the sampled rows at one value of φ.

    Attributes
    ----------
    inclusion
        The inclusion probability π.
    nonprob_weight
        The weight for membership of the non-probability sample: c if linked, and a if unlinked.
    weights, slope
        The total weight w, and its derivative in logit π.
    """

    inclusion: FloatArray
    nonprob_weight: FloatArray
    weights: FloatArray
    slope: FloatArray


@dataclass(frozen=True)
class MembershipMoments:
    """Model expectations for a unit with each row's covariates, for the variance of a score test.

    Attributes
    ----------
    prob_only_probability, prob_only_weight
        Its probability of being in the probability sample only, and its weight in that case.
    membership_effect
        The increase in its expected weight if it is in the non-probability sample.
    design_variance
        The variance of its weight that is due to the probability sample.
    """

    prob_only_probability: FloatArray
    prob_only_weight: FloatArray
    membership_effect: FloatArray
    design_variance: FloatArray


@dataclass(frozen=True)
class EfficientWeights(ABC):
    """The efficient weights as a function of the log odds of inclusion.

    They are on the scale of population units, even if the design weights are relative.

    Attributes
    ----------
    mean_prob
        p̃, the mean design probability given the terms of the inclusion model.
    eligible
        The rows that the model covers. The other rows have π = 0, and count as non-members.
    offset
        A fixed term in the log odds.
    """

    sample: Sample
    mean_prob: FloatArray
    is_eligible: BoolArray
    offset: FloatArray | float = field(default=0.0, kw_only=True)

    @cached_property
    def members(self) -> FloatArray:
        """The membership indicator δNP, times the row's non-probability weight."""
        return self.sample.nonprob_weight * self.is_eligible

    @cached_property
    def design_weights(self) -> FloatArray:
        """The design weights 1/p, on the scale of population units."""
        return self.sample.weight / self.sample.unit_weight

    @property
    @abstractmethod
    def constant_log_odds(self) -> float:
        """The log odds of inclusion under an intercept-only model."""

    @abstractmethod
    def __call__(self, log_odds: FloatArray) -> InclusionWeights:
        """Evaluate the weights at `log_odds`, which excludes the offset."""

    @abstractmethod
    def compute_regression_weights(self, evaluated: InclusionWeights) -> FloatArray:
        """Return the weights of the paper's working regressions, at the weights `evaluated`."""

    @abstractmethod
    def compute_membership_effect(self, evaluated: InclusionWeights) -> FloatArray:
        """Return how much membership raises each row's expected weight, at `evaluated`."""

    @abstractmethod
    def compute_moments(self, evaluated: InclusionWeights) -> MembershipMoments:
        """Return the model's expectations for each row, at the weights `evaluated`."""

    def build_weighting(self, evaluated: InclusionWeights) -> Weighting:
        """Convert the weights `evaluated` to a `Weighting` on the scale of the design weights."""
        regression_weights = self.compute_regression_weights(evaluated)
        return Weighting(evaluated.weights * self.sample.unit_weight, regression_weights)


@dataclass(frozen=True)
class LinkedWeights(EfficientWeights):
    """The paper's weights. `safeguards` has its upper bounds on k2 and on μ2 = k2 π/(1 − π)."""

    safeguards: tuple[float, float] | None = None

    @cached_property
    def _design_odds(self) -> FloatArray:
        """(1 − p)/p in the probability sample, and zero elsewhere."""
        return self.design_weights - self.sample.in_prob

    @cached_property
    def _nonprob_only(self) -> FloatArray:
        """`members`, set to zero in the probability sample."""
        return self.members * ~self.sample.in_prob

    @property
    def constant_log_odds(self) -> float:
        return logit(self.members[self.sample.in_prob & self.is_eligible].mean())

    def __call__(self, log_odds: FloatArray) -> InclusionWeights:
        log_odds = log_odds + self.offset
        inclusion = expit(log_odds) * self.is_eligible
        inclusion_slope = inclusion * (1 - inclusion)
        weight = 1 / (inclusion + self.mean_prob * (1 - inclusion))
        slope = -(weight**2) * (1 - self.mean_prob) * inclusion_slope
        if self.safeguards:
            max_k2, max_mu2 = self.safeguards
            mu2_bound = max_mu2 * np.exp(-np.clip(log_odds, -14, 14))
            bound = np.minimum(max_k2, mu2_bound)
            bound_slope = -mu2_bound * (mu2_bound == bound) * self.is_eligible
            slope = np.where(weight - 1 < bound, slope, bound_slope)
            weight = np.minimum(weight, 1 + bound)
        odds, nonprob_only = self._design_odds, self._nonprob_only
        return InclusionWeights(
            inclusion,
            weight,
            self.sample.in_prob + odds * (1 - inclusion * weight) + weight * nonprob_only,
            slope * nonprob_only - odds * (weight * inclusion_slope + inclusion * slope),
        )

    def compute_regression_weights(self, evaluated: InclusionWeights) -> FloatArray:
        """Return (1 − q) w / p in the probability sample, at the weights `evaluated`."""
        return self._design_odds * (1 - evaluated.inclusion) * evaluated.weights

    def compute_membership_effect(self, evaluated: InclusionWeights) -> FloatArray:
        design_prob = np.where(self.sample.in_prob, self.sample.prob, self.mean_prob)
        return (1 - design_prob) * evaluated.nonprob_weight

    def compute_moments(self, evaluated: InclusionWeights) -> MembershipMoments:
        weight = evaluated.nonprob_weight
        exclusion_prob = np.maximum(1 - evaluated.inclusion, 1e-9)
        prob_only_probability = 1 / weight - (1 - exclusion_prob)
        design_prob = np.clip(prob_only_probability / exclusion_prob, 0, 1)
        return MembershipMoments(
            prob_only_probability,
            weight,
            (1 - design_prob) * weight,
            exclusion_prob * design_prob * (1 - design_prob) * weight**2,
        )


@dataclass(frozen=True)
class UnlinkedWeights(EfficientWeights):
    """Weights a = Ō / (1 − π + πŌ) for a member, and (1 − πa)/p in the probability sample.

    A unit in both samples gets both weights, so the overlap need not be known. Any Ō gives an
    unbiased total, and Ō = (1 − p̃)/p̃ minimises its variance.
    """

    @cached_property
    def mean_odds(self) -> FloatArray:
        """Ō, bounded away from zero: under certainty selection, a would be 0/0 at π = 1."""
        return np.maximum(1 / self.mean_prob - 1, 1e-9)

    @property
    def constant_log_odds(self) -> float:
        share = (self.sample.multiplicity @ self.members) / (self.design_weights @ self.is_eligible)
        return logit(min(share, 0.9))

    def __call__(self, log_odds: FloatArray) -> InclusionWeights:
        inclusion = expit(log_odds + self.offset) * self.is_eligible
        weight = self.mean_odds / (1 - inclusion + inclusion * self.mean_odds)
        nonprob_share = inclusion * weight
        return InclusionWeights(
            inclusion,
            weight,
            self.members * weight + self.design_weights * (1 - nonprob_share),
            -self.members * weight * (nonprob_share - inclusion)
            - self.design_weights * nonprob_share * (1 - nonprob_share),
        )

    def compute_regression_weights(self, evaluated: InclusionWeights) -> FloatArray:
        """Return each row's variance factor: (1 − π) w² for a member, and otherwise (1 − p) w²."""
        probability = np.where(self.sample.in_prob, self.sample.prob, evaluated.inclusion)
        return (1 - probability) * evaluated.weights**2

    def compute_membership_effect(self, evaluated: InclusionWeights) -> FloatArray:
        return evaluated.nonprob_weight

    def compute_moments(self, evaluated: InclusionWeights) -> MembershipMoments:
        prob_share = 1 - evaluated.inclusion * evaluated.nonprob_weight
        return MembershipMoments(
            self.mean_prob * (1 - evaluated.inclusion),
            prob_share / self.mean_prob,
            evaluated.nonprob_weight,
            self.mean_odds * prob_share**2,
        )


@dataclass(frozen=True)
class InclusionEquation:
    """The estimating function Σ_NP V − T(π V) of φ, with `smoother` held fixed.

    Attributes
    ----------
    matrix
        The whitened terms V.
    nonlinear_part
        The difference between a non-linear κ and the fit of `smoother`; None if κ is linear.
    """

    weights: EfficientWeights
    matrix: FloatArray
    smoother: LinearSmoother
    nonlinear_part: WorkingFit | None = None
    _last_evaluation: dict[bytes, tuple[InclusionWeights, FloatArray]] = field(
        default_factory=dict, init=False
    )

    def __call__(self, phi: FloatArray) -> FloatArray:
        """Evaluate the estimating function at `phi`."""
        sample = self.weights.sample
        evaluated, linear_weights = self._evaluate_weights(phi)
        multiplier = (
            sample.multiplicity * self.weights.members - linear_weights * evaluated.inclusion
        )
        value = multiplier @ self.matrix
        if (part := self.nonlinear_part) is None:
            return value
        return value - (
            part.unsampled_total
            + (sample.multiplicity * (1 - evaluated.weights)) @ part.predictions
        )

    def compute_jacobian(self, phi: FloatArray) -> FloatArray:
        """Return the derivative of the estimating function at `phi`."""
        evaluated, linear_weights = self._evaluate_weights(phi)
        return self._differentiate(evaluated, self.fit_kappa(evaluated), linear_weights)

    def fit_kappa(self, evaluated: InclusionWeights) -> WorkingFit:
        """Fit κ, the working regression of π V, at the weights `evaluated`."""
        linear_fit = self.smoother.fit(self.matrix * evaluated.inclusion[:, None])
        if (part := self.nonlinear_part) is None:
            return linear_fit
        return WorkingFit(
            linear_fit.predictions + part.predictions,
            linear_fit.residuals - part.predictions,
            linear_fit.unsampled_total + part.unsampled_total,
            part.predict,
        )

    def compute_sandwich_jacobian(
        self, evaluated: InclusionWeights, kappa: WorkingFit, hold_kappa: bool
    ) -> FloatArray:
        """Differentiate in φ at `evaluated` through π, w and, unless `hold_kappa`, `kappa`."""
        if hold_kappa:
            row_weights = self.weights.sample.multiplicity * evaluated.weights
        else:
            row_weights = self._compute_linear_weights(evaluated)
        return self._differentiate(evaluated, kappa, row_weights)

    def _differentiate(
        self, evaluated: InclusionWeights, kappa: WorkingFit, row_weights: FloatArray
    ) -> FloatArray:
        """Return the Jacobian at `evaluated` and `kappa`, if π V is summed with `row_weights`."""
        sample = self.weights.sample
        through_prob = row_weights * evaluated.inclusion * (1 - evaluated.inclusion)
        through_weights = (
            kappa.residuals.T * (sample.multiplicity * evaluated.slope)
        ) @ self.matrix
        return -compute_weighted_gram(self.matrix, through_prob) - through_weights

    def _evaluate_weights(self, phi: FloatArray) -> tuple[InclusionWeights, FloatArray]:
        """Return the weights and w* at `phi`. The last result is cached for the Jacobian."""
        key = phi.tobytes()
        if key not in self._last_evaluation:
            self._last_evaluation.clear()
            evaluated = self.weights(self.matrix @ phi)
            self._last_evaluation[key] = evaluated, self._compute_linear_weights(evaluated)
        return self._last_evaluation[key]

    def _compute_linear_weights(self, evaluated: InclusionWeights) -> FloatArray:
        """Return w*, the weights for which T(g) = Σ w* g at the weights `evaluated`."""
        sample = self.weights.sample
        row_weights = sample.apply_counts(evaluated.weights)
        return row_weights + self.smoother.apply_adjoint(sample.multiplicity - row_weights)


class _InclusionRoot(NamedTuple):
    """A root `phi` of `equation`, reached after `iteration_count` fits of κ."""

    phi: FloatArray
    equation: InclusionEquation
    iteration_count: int


def _solve_inclusion(
    weights: EfficientWeights, matrix: FloatArray, tuning: Tuning, start: FloatArray
) -> _InclusionRoot:
    """Solve for φ on the whitened `matrix`, from `start` and then from nearer the null model."""
    row_counts = np.abs(weights.sample.multiplicity) * weights.is_eligible
    null_phi = weights.constant_log_odds * (row_counts @ matrix) / row_counts.sum()
    for phi in (start, (start + null_phi) / 2, null_phi):
        if root := _alternate_kappa_and_phi(weights, matrix, tuning, phi, null_phi):
            return root
    raise build_inclusion_error(
        "The inclusion model did not converge: no coefficients make its fitted counts match the "
        "non-probability sample. It may have more terms than the samples can support, or a level "
        "that is absent from the non-probability sample. Simplify `inclusion`."
    )


def _alternate_kappa_and_phi(
    weights: EfficientWeights,
    matrix: FloatArray,
    tuning: Tuning,
    phi: FloatArray,
    null_phi: FloatArray,
) -> _InclusionRoot | None:
    """Fit κ at `phi`, solve for φ, and repeat until convergence. Return None if there is no root.

    A κ fitted far from the solution can leave the equation without a root. κ is then refitted at
    the least-squares point. Any κ gives a consistent estimate, so the last root found is used.
    """
    if tuning.rule.frame is None:
        equation = InclusionEquation(weights, matrix, ZeroSmoother())
        phi, is_root = _search_for_root(equation, phi, null_phi)
        return _InclusionRoot(phi, equation, 1) if is_root else None

    all_rows = np.ones(len(matrix), dtype=bool)
    last_solved = None
    iteration_count = 0
    step_size = np.inf
    while iteration_count < _MAX_KAPPA_REFITS and step_size >= _KAPPA_TOLERANCE:
        evaluated = weights(matrix @ phi)
        smoother = tuning.build_smoother(weights.build_weighting(evaluated), all_rows)
        linear_smoother = smoother.build_linear_smoother(matrix * evaluated.inclusion[:, None])
        equation = InclusionEquation(weights, matrix, linear_smoother)
        previous_phi = phi
        phi, is_root = _search_for_root(equation, phi, null_phi)
        iteration_count += 1
        step_size = float(np.linalg.norm(phi - previous_phi))
        if is_root:
            last_solved = phi, equation, smoother
    if last_solved is None:
        return None

    phi, equation, smoother = last_solved
    values = matrix * weights(matrix @ phi).inclusion[:, None]
    if nonlinear_fit := smoother.fit_nonlinear(values):
        linear_fit = equation.smoother.fit(values)
        difference = nonlinear_fit.predictions - linear_fit.predictions
        total_difference = nonlinear_fit.unsampled_total - linear_fit.unsampled_total
        nonlinear_part = WorkingFit(
            difference, -difference, total_difference, nonlinear_fit.predict
        )
        equation = replace(equation, nonlinear_part=nonlinear_part)
        phi, is_root = _search_for_root(equation, phi, null_phi)
        if not is_root:
            return None
    return _InclusionRoot(phi, equation, iteration_count)


def _search_for_root(
    equation: InclusionEquation, start: FloatArray, null_phi: FloatArray
) -> tuple[FloatArray, bool]:
    """Return a root of `equation` and True, or else its least-squares point and False.

    The search begins at `start`, and rejects points that are too far from `null_phi`.
    """

    def is_acceptable(phi: FloatArray | None) -> TypeGuard[FloatArray]:
        return phi is not None and bool(np.linalg.norm(phi - null_phi) < _MAX_ROOT_DISTANCE)

    jacobian = equation.compute_jacobian
    if is_acceptable(root := find_root(equation, jacobian, start)):
        return root, True
    with np.errstate(all="ignore"):
        nearest = least_squares(equation, start, jacobian, max_nfev=_MAX_SEARCH_EVALUATIONS).x
    if not is_acceptable(nearest):
        return start, False
    root = find_root(equation, jacobian, nearest)
    return (root, True) if is_acceptable(root) else (nearest, False)


class _InclusionProblem(NamedTuple):
    """The terms, weights and starting value from which φ is solved.

    `validation_information` is the information of the validation fit; None for unlinked weights.
    """

    whitened: WhitenedTerms
    weights: EfficientWeights
    start: FloatArray
    validation_information: FloatArray | None = None

    def solve(self, tuning: Tuning) -> _InclusionRoot:
        """Solve for φ, with κ fitted under `tuning`."""
        return _solve_inclusion(self.weights, self.whitened.matrix, tuning, self.start)


def _build_linked_problem(inputs: Inputs, whitened: WhitenedTerms) -> _InclusionProblem:
    """Set up the paper's weights on the `whitened` terms, starting at the validation estimate."""
    sample = inputs.sample
    tuning = inputs.tuning
    eligible = whitened.terms.is_eligible
    validation_sample = replace(
        sample, in_prob=sample.in_prob & eligible, in_nonprob=sample.nonprob_weight > 0
    )
    fit = fit_validation_logit(validation_sample, whitened)
    start = fit.coefficients
    if fit.divergence_direction is not None:
        matrix = whitened.matrix[validation_sample.in_prob]
        is_member = validation_sample.in_nonprob[validation_sample.in_prob]
        is_fully_separated = np.all((matrix @ fit.coefficients > 0) == is_member)
        direction = whitened.matrix @ fit.divergence_direction
        if is_fully_separated or not _is_frame_function(direction, tuning.rule.frame, sample):
            raise build_separation_error(validation_sample, whitened, fit.divergence_direction)
        # The frame identifies a frame variable's coefficient, even at a level that is absent from
        # the overlap, so only a finite starting value is needed.
        trials = np.ones(len(matrix))
        start = fit_logistic(matrix, is_member.astype(float), trials, _START_PENALTY).coefficients

    if inputs.frame_probs:
        weights = LinkedWeights(sample, sample.prob, eligible, offset=inputs.offset)
    else:
        mean_prob = tuning.estimate_mean_prob(whitened.terms, inputs.non_frame_covariates)
        safeguards = tuning.rule.get_safeguards()
        weights = LinkedWeights(sample, mean_prob, eligible, safeguards, offset=inputs.offset)
    return _InclusionProblem(whitened, weights, start, fit.information)


def _is_frame_function(column: FloatArray, frame: Frame | None, sample: Sample) -> bool:
    """Return whether `column` is linear in the variables of `frame`, on the rows of `sample`."""
    if frame is None:
        return False
    matrix = build_linear_basis(frame.sampled, sample.multiplicity).build_matrix(frame.sampled)
    matrix = matrix @ compute_whitening(matrix, np.ones(len(matrix)))[1]
    explained = np.mean((column @ matrix / len(matrix)) ** 2) * matrix.shape[1]
    return bool(explained > _MIN_FRAME_R_SQUARED * np.mean(column**2))


def _build_unlinked_problem(inputs: Inputs, whitened: WhitenedTerms) -> _InclusionProblem:
    """Set up the unlinked weights, on the common support of the `whitened` terms."""
    sample = inputs.sample
    terms = whitened.terms
    span = FactoredMatrix.from_blocks([terms.matrix], 1.0 * terms.is_eligible)
    eligible = find_common_support(
        span, sample.weight != 0, sample.nonprob_weight > 0, terms.is_eligible
    )
    if not eligible.any():
        raise build_inclusion_error(
            "The two samples have nothing in common in the terms of `inclusion`: each row has a "
            "missing value, or a level that the other sample lacks. Check that the tables code "
            "those variables alike, or simplify `inclusion`."
        )
    whitened = whiten_terms(terms.restrict_rows(eligible), sample.multiplicity * eligible)
    mean_prob = sample.prob
    if not inputs.frame_probs:
        mean_prob = fit_mean_prob(sample, whitened.terms.matrix, eligible)
    weights = UnlinkedWeights(sample, mean_prob, eligible, offset=inputs.offset)

    # In the stacked samples, a row comes from the non-probability sample with odds of about π / p̃.
    members = sample.multiplicity * weights.members
    trials = members + np.abs(weights.design_weights) * mean_prob * eligible
    row_counts = np.abs(sample.multiplicity)
    null_phi = weights.constant_log_odds * (row_counts @ whitened.matrix) / (row_counts @ eligible)
    offset = whitened.matrix @ null_phi - np.log(mean_prob)
    fit = fit_logistic(whitened.matrix, members, trials, _START_PENALTY, offset)
    return _InclusionProblem(whitened, weights, null_phi + fit.coefficients)


class EfficientEstimator(WeightedEstimator):
    """The efficient estimator. It solves for φ once, and then serves any number of targets.

    It uses `UnlinkedWeights` if the samples are unlinked, or if the overlap cannot fit the model.

    Attributes
    ----------
    equation
        The equation that φ solves.
    inclusion_weights
        The weights at the fitted φ.
    linked_error_message
        Why the fit with `LinkedWeights` failed; None if it succeeded or was not attempted.
    """

    inclusion: InclusionFit

    def __init__(self, inputs: Inputs) -> None:
        sample = inputs.sample
        tuning = inputs.tuning
        terms = inputs.inclusion
        whitened = whiten_terms(terms, sample.multiplicity * terms.is_eligible)
        self.linked_error_message: str | None = None
        root = None
        if (sample.in_prob & (sample.nonprob_weight > 0) & terms.is_eligible).any():
            try:
                problem = _build_linked_problem(inputs, whitened)
                root = problem.solve(tuning)
            except ConvergenceError as error:
                self.linked_error_message = str(error)
        if root is None:
            problem = _build_unlinked_problem(inputs, whitened)
            root = problem.solve(tuning)

        self.equation = root.equation
        self._iteration_count = root.iteration_count
        self.inclusion_weights = problem.weights(problem.whitened.matrix @ root.phi)
        super().__init__(inputs, problem.weights.build_weighting(self.inclusion_weights), tuning)
        self.is_eligible = problem.whitened.terms.is_eligible
        self._kappa = self.equation.fit_kappa(self.inclusion_weights)
        # The paper's sandwich holds κ fixed. The default rule differentiates through κ, which is
        # more stable in small samples.
        self._jacobian = self.equation.compute_sandwich_jacobian(
            self.inclusion_weights, self._kappa, hold_kappa=tuning.rule.get_safeguards() is not None
        )
        # φ has the influence of a zero total whose derivative in φ is the identity.
        zeros = np.zeros_like(problem.whitened.matrix)
        phi_influence = self._compute_joint_influence(
            zeros,
            WorkingFit.from_zero_prediction(zeros),
            np.zeros(len(root.phi)),
            np.eye(len(root.phi)),
        )
        self.inclusion = InclusionFit(
            problem.whitened,
            root.phi,
            phi_influence,
            self._jacobian,
            problem.validation_information,
            inputs.offset,
        )

    @property
    def diagnostics(self) -> dict[str, Any]:
        return {**super().diagnostics, "iterations": self._iteration_count}

    def _compute_influence(
        self, values: Matrix, working: WorkingFit, total: FloatArray
    ) -> Influence:
        weight_slopes = self.sample.multiplicity * self.inclusion_weights.slope
        weight_gradient = weight_slopes[:, None] * self.equation.matrix
        phi_gradient = (weight_gradient.T @ working.residuals).T
        influence = self._compute_joint_influence(values, working, total, phi_gradient)
        if self.sample.has_relative_weights:
            return influence * np.full(len(total), self.sample.unit_weight)
        return influence

    def _compute_joint_influence(
        self, values: Matrix, working: WorkingFit, total: FloatArray, phi_gradient: FloatArray
    ) -> Influence:
        """Return the influence of `total` in the joint sandwich with φ.

        `total` estimates the totals of `values` under the regression `working`, and
        `phi_gradient` is its derivative in φ.
        """
        evaluated = self.inclusion_weights
        weights = self.equation.weights
        members = weights.members
        loading = -np.linalg.solve(self._jacobian.T, phi_gradient.T)
        residuals = Scores.from_matrix(working.residuals).add_low_rank(
            -self._kappa.residuals, loading
        )
        if working.gain is not None:
            residuals = Scores.from_matrix(residuals.to_dense() * working.gain)

        rows = np.flatnonzero(self.sample.in_prob)
        prob_weights = evaluated.weights - members * evaluated.nonprob_weight
        design = residuals.take(rows).scale_rows(prob_weights[rows])
        rows = np.flatnonzero(self.sample.in_nonprob)
        membership_effect = weights.compute_membership_effect(evaluated)
        selection = residuals.take(rows).scale_rows(membership_effect[rows])
        selection = selection.add_low_rank(take_rows(self.equation.matrix, rows), loading)
        selection = selection.scale_rows((members * np.sqrt(1 - evaluated.inclusion))[rows])
        influence = Influence.from_scores(design, selection)
        if not self.superpopulation:
            return influence
        if isinstance(weights, UnlinkedWeights):
            return replace(influence, units=UnitTerms(values, evaluated.weights, total))

        member_terms = self.equation.matrix * members[:, None]
        census_scores = Scores.from_matrix(values).add_low_rank(
            member_terms - self._kappa.predictions - self._kappa.residuals, loading
        )
        sampled = census_scores + residuals.scale_rows(evaluated.weights - 1)
        parts = (
            (working.predict, build_diagonal(np.ones(len(total)))),
            (self._kappa.predict, -loading),
        )
        unsampled = tuple((function, matrix) for function, matrix in parts if function)
        units = UnitTerms(values, evaluated.weights, total, sampled, unsampled)
        return replace(influence, units=units)


class EfficientSieve(PoolingMethod):
    """Eff-sieve: the efficient estimator, with working regressions on the whole sample."""

    name = "Eff-sieve"
    assumes = "the inclusion model is correct"
    description = (
        "We combined the samples by the efficient dual-frame estimator of Morikawa and Kim "
        "(“Eff-sieve”), a form of augmented inverse-probability weighting. It fits a logistic "
        "model for the probability of inclusion in the non-probability sample, and weights the "
        "units of both samples by that and the design. The design weights must be correct, and "
        "both samples must measure the outcome alike."
    )
    references: tuple[str, ...] = (MORIKAWA_KIM_CITATION,)
    variance_description = TWO_SAMPLE_VARIANCE_DESCRIPTION
    inclusion_kind = "complete"
    supports_offset = True
    inclusion_check_method = name

    build_estimator = staticmethod(EfficientEstimator)

    def get_reference(self, context: DesignContext) -> Method:
        return select_design_based_method(context)

    def get_description(self, context: DesignContext) -> str:
        if context.sample.is_linked:
            return self.description
        return (
            f"{self.description} For samples that are not linked, the estimator is the software's "
            "adaptation."
        )

    def get_variance_rows(self, estimator: Estimator) -> BoolArray:
        return estimator.weights != 0

    def check_solution(self, fit: FittedMethod, solutions: MethodSolution) -> list[Finding]:
        estimator = fit.estimator.base_estimator
        assert isinstance(estimator, EfficientEstimator)
        findings = []
        if fit.sample.is_linked and isinstance(estimator.equation.weights, UnlinkedWeights):
            message = (
                "The overlap cannot identify the inclusion model, so it is fitted as for unlinked "
                "samples."
            )
            findings.append(Finding(FindingCode.LINK_UNUSED, message, warns=False))
        if not fit.sample.is_linked and fit.has_no_gain(solutions):
            message = (
                "The non-probability sample adds little here. If `inclusion` contains the outcome, "
                "only the probability sample can estimate its overall bias."
            )
            remedy = (
                "Subgroups and regressions still gain. So does the overall estimate if you can "
                "assume that inclusion does not depend on the outcome, and leave the outcome out."
            )
            findings.append(Finding(FindingCode.NO_GAIN, message, remedy, warns=False))
        return findings + check_unpooled_rows(fit.context, estimator.is_eligible)


class EfficientCrossFitted(EfficientSieve):
    """Eff-DML: the efficient estimator, with cross-fitted working regressions."""

    name = "Eff-DML"
    description = EfficientSieve.description.replace("Eff-sieve", name) + (
        " Its predictions are cross-fitted: each is made without the unit's own part of the "
        "sample (Chernozhukov et al. 2018)."
    )
    references = (MORIKAWA_KIM_CITATION, _CHERNOZHUKOV_CITATION)
    cross_fitting = "always"
    inclusion_check_method = name

    def is_compared_by_default(self, context: DesignContext) -> bool:
        return False  # Eff-sieve gives nearly the same result.


EFF_SIEVE = EfficientSieve()
EFF_DML = EfficientCrossFitted()
