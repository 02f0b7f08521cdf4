"""The interface between an analysis and an estimation method.

A `Method` states its requirements for a `DesignContext`, and builds an `Estimator` from `Inputs`.
A `FittedMethod` pairs the two, and solving it for a target gives a `MethodSolution`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, Protocol, Self

import numpy as np

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.equations.estimator import Estimator, Target
from dfsurvey.equations.inclusion_fit import InclusionTerms
from dfsurvey.errors import ConvergenceError, DFSurveyError, Finding, InclusionModelWarning
from dfsurvey.estimators.tuning.rules import Tuning
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.frame import Covariate
from dfsurvey.numerics.matrices import build_diagonal
from dfsurvey.variance.covariance import Covariance
from dfsurvey.variance.influence import Influence, Solution, VarianceEstimator
from dfsurvey.variance.sample import Sample
from dfsurvey.variance.sampling_design import SamplingDesign

MORIKAWA_KIM_CITATION = (
    "Morikawa, K. and Kim, J. K. Semiparametric efficient data integration using the dual-frame "
    "sampling framework."
)
TWO_SAMPLE_VARIANCE_DESCRIPTION = (
    "allow for the design of the probability sample and for random self-selection"
)

# At this ratio to the reference variance, a confidence interval is only 5% shorter.
_NO_GAIN_VARIANCE_RATIO = 0.9
# A difference is rounding error if its variance is below this multiple of the reference variance,
_MIN_DIFFERENCE_VARIANCE_RATIO = 1e-12
# or its standard error is below this multiple of the estimate, as when the frame has the target.
_MIN_DIFFERENCE_RELATIVE_ERROR = 1e-7

type OutcomeSource = Literal["prob", "nonprob", "union"]
type AugmentationKind = Literal["frame", "outcome model"]
type InclusionKind = Literal["complete", "covariates", "groups"]


@dataclass(frozen=True)
class DesignContext:
    """The properties of a design that a method can read before anything is fitted.

    Attributes
    ----------
    is_distinct
        A mask of sampled rows that selects each unit once.
    has_frame
        Whether a frame or totals describe the population.
    complete
        The sampled rows that have the analysis variables. Inclusion models cover only these.
    has_proxies
        Whether the non-probability sample has a proxy for some outcome.
    """

    sample: Sample
    sampling: SamplingDesign
    is_distinct: BoolArray
    has_frame: bool
    complete: BoolArray
    has_proxies: bool = False

    @cached_property
    def has_survey(self) -> bool:
        """Whether the design has a probability sample."""
        return bool(self.sample.in_prob.any())

    @cached_property
    def prob_indices(self) -> IntArray:
        """For each sampled row in the probability sample, its index within that sample."""
        return np.cumsum(self.sample.in_prob) - 1

    @cached_property
    def clusters(self) -> IntArray | None:
        """Each row's PSU, or −1 outside the probability sample; None without clusters."""
        if self.sampling.clusters is None:
            return None
        codes = np.full(len(self.sample), -1)
        codes[self.sample.in_prob] = self.sampling.clusters
        return codes


@dataclass(frozen=True)
class Register:
    """A non-probability sample that serves as a frame for its members.

    Attributes
    ----------
    tuning
        The working regressions on that frame, whose covariates include the proxies.
    on_frame
        Whether the population frame assigns units to domains. If False, only the register does.
    agreement
        For each proxy, a sentence on its agreement with its outcome.
    """

    tuning: Tuning
    on_frame: bool
    agreement: tuple[str, ...]


@dataclass(frozen=True)
class Benchmark:
    """A model matrix with the population means to calibrate it to.

    Attributes
    ----------
    matrix, names
        The columns, of which the first is the intercept, and their names.
    eligible
        The rows that have the variables. `matrix` is zero on the other rows.
    means
        Each column's population mean, or NaN if the probability sample must estimate it.
    """

    matrix: FloatArray
    names: tuple[str, ...]
    is_eligible: BoolArray
    means: FloatArray


class Inputs(Protocol):
    """The arrays of one analysis, each with a row for each sampled row.

    Each is built and validated on first use, so a method fails only on inputs that it reads.
    """

    @property
    def context(self) -> DesignContext:
        """The design, as this analysis uses it."""

    @property
    def sample(self) -> Sample:
        """The membership and design weights of the sampled rows."""

    @property
    def sampling(self) -> SamplingDesign:
        """The design of the probability sample."""

    @property
    def clusters(self) -> IntArray | None:
        """Each row's PSU, or −1 outside the probability sample; None without clusters."""

    @property
    def superpopulation(self) -> bool:
        """Whether the target is a superpopulation parameter."""

    @property
    def frame_probs(self) -> bool:
        """Whether the design probability p is known on every sampled row."""

    @property
    def divisor(self) -> float | None:
        """The population size N if `normalize=False`; otherwise None."""

    @property
    def tuning(self) -> Tuning:
        """The tuning rule and its folds. The rule's frame is None if there is no augmentation."""

    @property
    def inclusion(self) -> InclusionTerms:
        """The terms V(L) of the inclusion model."""

    @property
    def non_frame_covariates(self) -> tuple[Covariate, ...]:
        """The inclusion covariates that the frame lacks; empty under `tuning="auto"`."""

    @property
    def covariates(self) -> list[FloatArray]:
        """V(L) without the terms in each outcome in turn, and last without any of those terms."""

    @property
    def outcome_model(self) -> tuple[FloatArray, BoolArray]:
        """The model matrix of `augment` for imputation, and the rows that have its variables."""

    @property
    def inclusion_benchmark(self) -> Benchmark:
        """The inclusion model's matrix, with its population means."""

    @property
    def outcome_benchmark(self) -> Benchmark:
        """The outcome model's matrix, with its population means."""

    @property
    def offset(self) -> FloatArray:
        """The outcome's term in the log odds of inclusion: zero except in sensitivity analysis."""

    @property
    def register(self) -> Register:
        """The non-probability sample as a frame with proxies."""

    def rake(
        self, weights: FloatArray, matrix: FloatArray, totals: FloatArray
    ) -> tuple[FloatArray, bool]:
        """Rake `weights` to the `totals` of `matrix`; return them and whether raking converged."""

    def get_estimator(self, method: Method) -> Estimator:
        """Return the estimator of another `method` for the same analysis."""


@dataclass(frozen=True)
class Difference:
    """A model-based estimate minus a reference estimate; zero wherever either is undefined."""

    estimate: FloatArray
    influence: Influence
    covariance: Covariance

    @classmethod
    def from_solutions(
        cls, model_based: Solution, reference: Solution, variance: VarianceEstimator
    ) -> Self:
        """Subtract `reference` from `model_based`, and set rounding-level differences to zero."""
        # A difference of two variances can be negative; the variance of a difference cannot.
        influence = model_based.influence - reference.influence
        covariance = variance.compute_covariance(influence)
        reference_variances = variance.compute_covariance(
            reference.influence.finite_population
        ).variances
        estimate = model_based.estimate - reference.estimate
        rounding_error = _MIN_DIFFERENCE_RELATIVE_ERROR * np.nan_to_num(reference.estimate)
        is_usable = (
            np.isfinite(estimate)
            & (reference_variances > 0)
            & (covariance.variances > _MIN_DIFFERENCE_VARIANCE_RATIO * reference_variances)
            & (covariance.variances > rounding_error**2)
        )
        if not is_usable.all():
            influence = influence * (1.0 * is_usable)
            covariance = covariance @ build_diagonal(1.0 * is_usable)
        return cls(np.where(is_usable, estimate, 0), influence, covariance)


class MethodSolution(NamedTuple):
    """The solutions of one target under a method.

    Attributes
    ----------
    solution
        The solution to report.
    unadjusted
        The solution of the method's estimator, before any blending or limiting.
    reference
        The solution of the reference method, if there is one and it could be computed.
    difference
        `unadjusted` minus `reference`, if the agreement test applies.
    """

    solution: Solution
    unadjusted: Solution
    reference: Solution | None = None
    difference: Difference | None = None


@dataclass(frozen=True)
class FittedMethod:
    """A method with its estimator, and with its fitted `reference` method if that is available."""

    method: Method
    context: DesignContext
    estimator: Estimator
    variance: VarianceEstimator
    reference: FittedMethod | None

    @property
    def sample(self) -> Sample:
        return self.context.sample

    @cached_property
    def rows(self) -> BoolArray:
        """The sampled rows from which the method reads the outcome."""
        return self.method.get_rows(self.context)

    @property
    def weights(self) -> FloatArray:
        """The weight w of each sampled row, times the row's count."""
        return self.method.get_anchor(self).estimator.weights

    @property
    def is_weighted_sum(self) -> bool:
        """Whether the method's total is exactly Σ w g."""
        return not self.estimator.is_augmented and self.method.get_anchor(self) is self

    @property
    def variance_source(self) -> FittedMethod:
        """The fit whose standard errors are reported."""
        return self.method.get_anchor(self) if self.method.uses_reference_variance else self

    def has_no_gain(self, solutions: MethodSolution) -> bool:
        """Return whether no estimate in `solutions` is clearly more precise than the reference."""
        if solutions.reference is None:
            return False
        variances = self.variance.compute_covariance(solutions.unadjusted.influence).variances
        reference_variances = self.variance.compute_covariance(
            solutions.reference.influence
        ).variances
        return not (variances < _NO_GAIN_VARIANCE_RATIO * reference_variances).any()

    def try_solve(self, target: Target) -> Solution | None:
        """Solve `target` for a comparison, or return None if that fails."""
        with suppress(DFSurveyError, np.linalg.LinAlgError):
            return self.estimator.solve(target)
        return None


class Method(ABC):
    """An estimation method.

    To add one, subclass this class, set `name` and `assumes`, implement `build_estimator`, and
    list an instance in `registry.py`. Every other member has a default.

    Attributes
    ----------
    name
        The value of `method=` that selects it.
    other_names
        Its names in other software, in lower case. The error for an unknown name suggests `name`.
    assumes
        Its assumption, as a clause that follows "It assumes that".
    description, references
        A paragraph for a methods section, and the works that the paragraph cites.
    variance_description
        What its standard errors allow for, as a clause that follows "They".
    outcome_source
        The sample from which it reads the outcome: "prob", "nonprob" or their "union".
    augmentation
        How it uses `augment`: for a working regression on the "frame", or an "outcome model".
    inclusion_kind
        How it uses `inclusion`: as a model that may contain the outcome ("complete"), as a model
        on "covariates" only, or as the "groups" between which selection bias may differ.
    cross_fitting
        When its working regressions use folds. "optional" ones use leave-one-out if they can.
    requires_survey, requires_overlap
        Whether it needs a probability sample, and the units that are in both samples.
    requires_absolute_weights
        Whether it rejects relative weights on a linked design.
    requires_frame
        Whether `augment` must be on the frame or in the totals even if the samples are unlinked.
    uses_proxies
        Whether it predicts the outcome from a proxy in the non-probability sample.
    calibrates_to_totals
        Whether it weights to population totals, which then give its default covariates.
    supports_offset
        Whether it can fix the outcome's coefficient in the log odds of inclusion at any value.
    is_r_compatible
        Whether it is R's estimator, and so uses R's degrees of freedom and special cases.
    uses_reference_variance
        Whether it reports its reference's variance, so that its interval holds if they disagree.
    inclusion_check_method
        The name of the method whose fit `check_inclusion` tests for it; None if there is none.
    """

    name: str
    other_names: tuple[str, ...] = ()
    assumes: str
    description = ""
    references: tuple[str, ...] = ()
    variance_description = "allow for the design of the probability sample"

    outcome_source: OutcomeSource = "union"
    augmentation: AugmentationKind | None = None
    inclusion_kind: InclusionKind | None = None
    cross_fitting: Literal["always", "optional"] | None = None

    requires_survey = True
    requires_overlap = False
    requires_absolute_weights = True
    requires_frame = False

    uses_proxies = False
    calibrates_to_totals = False
    supports_offset = False
    is_r_compatible = False
    uses_reference_variance = False
    inclusion_check_method: str | None = None

    @property
    def uses_nonprob_outcome(self) -> bool:
        """Whether it reads the outcome from the non-probability sample."""
        return self.outcome_source != "prob"

    @property
    def pools_samples(self) -> bool:
        """Whether it reads the outcome from both samples."""
        return self.outcome_source == "union"

    @property
    def uses_working_regression(self) -> bool:
        """Whether it fits a working regression on the frame."""
        return self.augmentation == "frame"

    @property
    def supports_cross_fitting(self) -> bool:
        """Whether its working regressions can use folds, as a learner requires."""
        return self.cross_fitting is not None

    # Specification

    def specialize_for(self, context: DesignContext) -> Method:
        """Return the variant of the method that applies to `context`."""
        return self

    def get_assumption(self, context: DesignContext) -> str:
        """Return the method's assumption on `context`, as a clause."""
        return self.assumes

    def get_reference(self, context: DesignContext) -> Method | None:
        """Return the method with weaker assumptions that its estimate is tested against."""
        return None

    def is_compared_by_default(self, context: DesignContext) -> bool:
        """Return whether `compare` includes the method on `context` if `methods` is omitted."""
        return False

    def is_frame_optional(self, context: DesignContext) -> bool:
        """Return whether covariates that the frame or totals lack are allowed on `context`."""
        return self.inclusion_kind == "groups" or not (
            context.sample.is_linked or self.requires_frame
        )

    def uses_population_size(self, context: DesignContext) -> bool:
        """Return whether it calibrates to the population size if there is no other augmentation."""
        return not context.sample.has_relative_weights

    def get_rows(self, context: DesignContext) -> BoolArray:
        """Return the sampled rows of `context` from which it reads the outcome."""
        sample = context.sample
        if self.outcome_source == "prob":
            return sample.in_prob
        if self.outcome_source == "nonprob":
            # A flagged row and its copy cancel, so the probability sample's table is not needed.
            return (sample.nonprob_weight > 0) & context.is_distinct
        return sample.in_prob | (sample.nonprob_weight > 0)

    def get_domain_rows(self, outcome_rows: BoolArray) -> BoolArray:
        """Return the sampled rows that need a domain, if the outcome is read on `outcome_rows`."""
        return outcome_rows

    # Requirements

    def find_design_problem(self, context: DesignContext) -> str | None:
        """Return the requirement that `context` fails, as a clause to follow the method's name."""
        sample = context.sample
        if self.requires_survey and not context.has_survey:
            return (
                "needs a probability sample, and the design has none. For inverse-probability "
                'weighting (IPW) of a non-probability sample to known totals, use method="Rake".'
            )
        uses_weight_scale = sample.is_linked or self.requires_frame
        if self.requires_absolute_weights and sample.has_relative_weights and uses_weight_scale:
            return (
                "needs true inclusion probabilities, but the weights are relative: they sum to "
                f"{sample.weight.sum():,.6g}. Give the design `rescale=True`, with "
                "`population_size` or the frame. If they are probabilities, pass them as `probs`."
            )
        if self.requires_overlap and not sample.is_linked:
            return (
                "needs to know which units of the probability sample are in the non-probability "
                "sample too. Give from_samples a key (`on`) or an overlap flag (`overlap`)."
            )
        requires_nonprob = self.inclusion_kind or self.outcome_source == "nonprob"
        if requires_nonprob and not sample.in_nonprob.any():
            return "needs the non-probability sample, which is empty."
        return None

    def find_formula_problem(
        self, has_augment: bool, has_inclusion: bool, extra_regressors: Sequence[str]
    ) -> str | None:
        """Return the requirement that the formulas fail, as a clause to follow the method's name.

        `has_augment` and `has_inclusion` say which formulas were given. `extra_regressors` has the
        regressors of the analysis that are not in `augment`.
        """
        if has_inclusion or not self.inclusion_kind:
            return None
        example = "~ y + age" if self.inclusion_kind == "complete" else "~ age + region"
        return (
            "needs a model for inclusion in the non-probability sample. Give one, such as "
            f'inclusion="{example}", to the design or to this call.'
        )

    def can_fit(self, context: DesignContext) -> bool:
        """Return False if a fit on `context` must fail, so that no error message recommends it."""
        return context.sample.has_overlap or not (self.requires_overlap and self.inclusion_kind)

    def explain_unsupported_na_rm(self) -> str | None:
        """Return why `na_rm` cannot restrict the method's domain, or None if it can."""
        return None

    def explain_unsupported_domain(self, extra_variables: Sequence[str]) -> str | None:
        """Return why it cannot estimate a domain that `augment` does not define, or None.

        `extra_variables` has the domain's variables outside `augment`, and is empty for a mask.
        """
        return None

    def explain_unsupported_statistic(self, statistic: str) -> str | None:
        """Return why it cannot give `statistic`, which needs totals of any function, or None."""
        return None

    def require_arbitrary_totals(self, statistic: str) -> None:
        """Raise unless it can total any function of the outcome, as `statistic` requires."""
        if message := self.explain_unsupported_statistic(statistic):
            raise DFSurveyError(message, code=ErrorCode.METHOD_NOT_APPLICABLE)

    # Fitting

    @abstractmethod
    def build_estimator(self, inputs: Inputs, /) -> Estimator:
        """Build the method's estimator of totals from `inputs`."""

    def is_cross_fitted(self, can_leave_one_out: bool) -> bool:
        """Return whether it uses folds, given whether the tuning rule `can_leave_one_out`."""
        if self.cross_fitting == "optional":
            return not can_leave_one_out
        return self.cross_fitting == "always"

    def select_fallback(self, error: ConvergenceError, context: DesignContext) -> Method:
        """Return the method to fit on `context` after `error`. By default, raise `error`."""
        raise error

    # Solving

    def solve(self, fit: FittedMethod, target: Target) -> MethodSolution:
        """Solve `target` with `fit`, and with its reference for the agreement test."""
        solution = fit.estimator.solve(target)
        reference = None if fit.reference is None else fit.reference.try_solve(target)
        if reference is None:
            return MethodSolution(solution, solution)
        difference = Difference.from_solutions(solution, reference, fit.variance)
        return MethodSolution(solution, solution, reference, difference)

    def compute_estimate(self, fit: FittedMethod, target: Target) -> FloatArray:
        """Return only the point estimates of `target`, for a preliminary search."""
        return fit.estimator.solve(target).estimate

    def get_anchor(self, fit: FittedMethod) -> FittedMethod:
        """Return the fit whose weights the estimate starts from: `fit` or its reference."""
        return fit

    # Diagnostics and reporting

    def get_variance_rows(self, estimator: Estimator) -> BoolArray:
        """Return the sampled rows from which the variance of `estimator` is estimated."""
        return (
            estimator.weights != 0 if estimator.is_informative is None else estimator.is_informative
        )

    def get_enumerated_rows(self, sample: Sample) -> BoolArray | None:
        """Return the self-representing rows of `sample`, a domain of which is a census."""
        return None

    def build_disagreement_finding(
        self, test_result: str, reference_name: str, context: DesignContext
    ) -> Finding:
        """Build the finding for a failed agreement test, which the clause `test_result` states."""
        remedy = f'Use method="{reference_name}".'
        if self.inclusion_kind == "complete":
            remedy += " check_inclusion() shows what the inclusion model lacks."
        return Finding(
            FindingCode.DISAGREEMENT,
            f"{self.name} {test_result}. It assumes that {self.get_assumption(context)}; if that "
            "fails, its estimate is biased and its interval too short.",
            remedy,
            category=InclusionModelWarning,
        )

    def check_solution(self, fit: FittedMethod, solutions: MethodSolution) -> list[Finding]:
        """Return the method-specific findings on `fit` and its `solutions`."""
        return []

    def get_description(self, context: DesignContext) -> str:
        """Return the paragraph that describes the method on `context`."""
        return self.description

    def describe_fit(self, fit: FittedMethod, solutions: MethodSolution) -> list[str]:
        """Return sentences on `solutions` for `describe_methods`, which summaries omit."""
        return []

    def get_notes(self, fit: FittedMethod, solutions: MethodSolution) -> list[str]:
        """Return the notes that affect how a summary of `solutions` is read."""
        return []


class ReferenceAnchoredMethod(Method):
    """A method whose estimate is its reference method's estimate plus a correction."""

    def get_anchor(self, fit: FittedMethod) -> FittedMethod:
        assert fit.reference is not None
        return fit.reference
