"""Step 3 of an analysis: fit the method and its references, through the design's fit cache."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from dfsurvey.analysis.auxiliary import (
    build_frame,
    build_register_frame,
    compute_population_means,
    describe_proxy_agreement,
    encode_units,
    fit_covariate_reader,
    require_known_means,
)
from dfsurvey.analysis.data import AnalysisData, prepare_data
from dfsurvey.analysis.default_method import find_missing_by_variable, find_sample_without_variable
from dfsurvey.analysis.outcomes import Variable, take_rows
from dfsurvey.analysis.spec import AnalysisSpec, build_spec, suggest_model_free_method
from dfsurvey.analysis.terms import AnalysisTerms, require_ungrouped
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design.design import get_design_data
from dfsurvey.equations.estimator import Estimator
from dfsurvey.equations.inclusion_fit import InclusionFit, InclusionTerms
from dfsurvey.equations.moments import Domains
from dfsurvey.errors import (
    ConvergenceError,
    DFSurveyError,
    Finding,
    collect_findings,
    emit_findings,
    format_count,
    format_values,
)
from dfsurvey.estimators.inclusion import check_unpooled_rows
from dfsurvey.estimators.item_response import ResponseAdjustment, adjust_for_response
from dfsurvey.estimators.method import Benchmark, DesignContext, FittedMethod, Method, Register
from dfsurvey.estimators.raking import RAKE
from dfsurvey.estimators.registry import BASELINE_METHOD, MODEL_BASED_METHOD
from dfsurvey.estimators.standardised import DirectlyStandardised
from dfsurvey.estimators.tuning.auto import AutoRule
from dfsurvey.estimators.tuning.learner import LearnerRule
from dfsurvey.estimators.tuning.paper import SIEVES, BasisCache, PaperRule
from dfsurvey.estimators.tuning.rules import Rule, Tuning, assign_folds
from dfsurvey.formula import Encoder, Formula, as_variable
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.frame import Covariate, Frame
from dfsurvey.variance.influence import VarianceEstimator
from dfsurvey.variance.sample import Sample
from dfsurvey.variance.sampling_design import SamplingDesign
from dfsurvey.weighting.matching import Calibration
from dfsurvey.weighting.regressors import Regressors

_MAX_LARGE_ENTRIES = 16  # Enough for every method that `compare` shows, for one set of formulas.
_MAX_SMALL_ENTRIES = 500
_RAKING_TOLERANCE = 1e-11
_MAX_RAKING_ITERATIONS = 100  # Newton's method needs about ten to reach the tolerance.


@dataclass(frozen=True)
class FittedEstimator(FittedMethod):
    """The fitted method of an analysis, with the data that it was fitted on.

    Attributes
    ----------
    data
        The rows, domains and outcomes.
    baseline
        The fit of P, if the probability sample has the variables.
    converged
        False if the requested method found no root, and its fallback was fitted instead.
    """

    data: AnalysisData
    baseline: FittedMethod | None
    converged: bool

    @property
    def spec(self) -> AnalysisSpec:
        """The spec of the method that was fitted."""
        return self.data.spec

    @property
    def domains(self) -> Domains:
        """The domain of each sampled row."""
        return self.data.domains

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The outcomes."""
        return self.data.variables

    @property
    def inclusion(self) -> InclusionFit:
        """The fitted inclusion model, for a method that is known to have one."""
        assert self.estimator.inclusion is not None
        return self.estimator.inclusion

    @property
    def uses_effective_df(self) -> bool:
        """Whether intervals use effective degrees of freedom; R's and the paper's do not."""
        is_paper_setting = self.spec.options.tuning != "auto" and self.context.clusters is None
        return not is_paper_setting and not self.method.is_r_compatible


def fit_estimator(data: AnalysisData) -> FittedEstimator:
    """Fit the method of `data.spec`, and the reference and baseline that it is compared with."""
    try:
        spec, fitted = _fit_or_fall_back(data.spec)
    except DFSurveyError as error:
        if error.code != ErrorCode.INCLUSION_MODEL_FAILED:
            raise
        message = f"{error} {suggest_model_free_method(data.spec)}".rstrip()
        raise type(error)(message, code=error.code) from error

    reference_method = spec.method.get_reference(spec.context)
    reference = baseline = None
    if spec.context.has_survey and data.read_rows[spec.sample.in_prob].all():
        reference = baseline = _try_fit(spec, reference_method)
        if reference_method is not BASELINE_METHOD:
            baseline = _try_fit(_drop_filled_rows(spec), BASELINE_METHOD)
    _report_auxiliary_variables(spec)
    _report_unshared_levels(spec, fitted.estimator.is_eligible)
    return FittedEstimator(
        spec.method,
        spec.context,
        fitted.estimator,
        fitted.variance,
        reference,
        data=replace(data, spec=spec),
        baseline=baseline,
        converged=spec is data.spec,
    )


def fit_inclusion_model(
    design: object, inclusion: str | None, function_name: str
) -> FittedEstimator:
    """Fit the model `inclusion` without augmentation, so that its weights serve every outcome.

    `function_name` is the public function to name in errors.
    """
    require_ungrouped(design, function_name)
    design_data = get_design_data(design)
    design_data.require_unstandardized(function_name)
    if not design_data.sample.in_nonprob.any():
        raise DFSurveyError(
            f"{function_name} needs a non-probability sample, and this design has none. Give "
            "DualFrameDesign.from_samples both tables.",
            code=ErrorCode.UNSUPPORTED_DESIGN,
        )
    if design_data.is_nonprob_only:
        method, options = RAKE.name, {"inclusion": inclusion}
    else:
        inclusion = inclusion or design_data.inclusion or design_data.augment
        if inclusion is None:
            raise DFSurveyError(
                f"{function_name} needs covariates on which to weight the non-probability sample. "
                'Give the design some, as in inclusion="~ age + region". Both samples have '
                f"{format_values(design_data.list_covariates(False), 20) or 'no column'}.",
                code=ErrorCode.MISSING_ARGUMENT,
            )
        method, options = MODEL_BASED_METHOD.name, {"inclusion": inclusion, "augment": "~0"}
    fit = fit_estimator(prepare_data(build_spec(design, method, options, AnalysisTerms(()))))
    emit_findings(*check_unpooled_rows(fit.context, fit.estimator.is_eligible))
    return fit


def _fit_or_fall_back(spec: AnalysisSpec) -> tuple[AnalysisSpec, FittedMethod]:
    """Fit the method of `spec`, or its fallback if it finds no root. Return the spec used too."""
    try:
        return spec, _fit_method(spec)
    except ConvergenceError as error:
        method = spec.method.select_fallback(error, spec.context)
    fallback_spec = spec.with_substitute_method(method)
    return fallback_spec, _fit_method(fallback_spec)


def _try_fit(spec: AnalysisSpec, method: Method | None) -> FittedMethod | None:
    """Fit `method` in place of that of `spec`; return None if it is None or cannot be fitted."""
    if method is not None:
        with suppress(DFSurveyError):
            return _fit_method(spec.with_substitute_method(method))
    return None


def _fit_method(spec: AnalysisSpec) -> FittedMethod:
    """Fit the method of `spec`, then adjust it for item nonresponse and standardize it."""
    inputs = EstimatorInputs(spec)
    estimator = adjust_for_response(inputs.estimator, spec.response)
    if spec.design.standard is not None:
        spec.method.require_arbitrary_totals("standardised estimates")
        estimator = DirectlyStandardised(estimator, spec.design.standard)
    variance = VarianceEstimator(inputs.sample, inputs.sampling, inputs.frame)
    return FittedMethod(spec.method, spec.context, estimator, variance, None)


def _drop_filled_rows(spec: AnalysisSpec) -> AnalysisSpec:
    """Cancel the weights of survey rows whose values come from the other sample, as P must."""
    if spec.survey_missing_rows is None:
        return spec
    weights = -spec.sample.weight * spec.survey_missing_rows
    return replace(spec, response=ResponseAdjustment.from_fixed_weights(spec.sample, weights))


def _report_auxiliary_variables(spec: AnalysisSpec) -> None:
    """Note the auxiliary variables of `spec` that could not be used as given."""
    if spec.domain_only_terms:
        message = (
            f"{format_values(term.label for term in spec.domain_only_terms)} has too many levels "
            "for the working regression, and only assigns units to domains."
        )
        emit_findings(Finding(FindingCode.FINE_GROUPS, message, warns=False))
    formula = spec.frame_formula
    if formula and (incomplete := spec.design.check_frame_variables(formula.variables)):
        message = f"The missing values in {format_values(sorted(incomplete))} have an indicator."
        emit_findings(Finding(FindingCode.FRAME_GAPS, message, warns=False))


def _report_unshared_levels(spec: AnalysisSpec, eligible_rows: BoolArray | None) -> None:
    """Warn of the levels of the inclusion model's factors that only one sample has.

    With linked samples they matter only if the model's `eligible_rows` omit some rows.
    """
    sample, formula = spec.sample, spec.inclusion_formula
    if formula is None or spec.design.is_nonprob_only:
        return
    if sample.is_linked and (eligible_rows is None or eligible_rows.all()):
        return
    for name, column in spec.design.get_columns(formula.variables).items():
        variable = as_variable(column, name)
        if not isinstance(variable.dtype, pd.CategoricalDtype):
            continue
        prob_counts = variable[sample.in_prob].value_counts()
        nonprob_counts = variable[sample.in_nonprob].value_counts()
        for sample_name, counts, other_counts, consequence in (
            (
                "probability",
                prob_counts,
                nonprob_counts,
                "cannot be pooled, and represent only their own level",
            ),
            ("non-probability", nonprob_counts, prob_counts, "are left out"),
        ):
            unshared = counts[(counts > 0) & (other_counts.reindex(counts.index) == 0)]
            if len(unshared):
                message = (
                    f"{name!r} is {format_values(unshared.index)} in the {sample_name} sample "
                    f"only. Those {format_count(int(unshared.sum()))} {consequence}."
                )
                remedy = "If the tables spell a level differently, recode it; else merge it."
                emit_findings(Finding(FindingCode.LEVEL_IN_ONE_SAMPLE, message, remedy))


# The fit cache


class _CacheEntry[T](NamedTuple):
    value: T
    findings: list[Finding]
    is_small: bool


class _EstimatorKey(NamedTuple):
    """Everything that a fitted estimator depends on. Analyses with equal keys share one."""

    build_estimator: Callable[..., Estimator]
    membership: bytes
    augmentation: Formula | None
    inclusion_formulas: tuple[Formula | None, ...]
    tuning: Hashable
    target: str
    normalize: bool
    register: Hashable


def get_cached[T](
    spec: AnalysisSpec, key: Hashable, build: Callable[[], T], *, is_small: bool = False
) -> T:
    """Return the value under `key` in the design's cache, calling `build` if it is absent.

    Every use emits the findings that `build` emitted. The least recently used entries are evicted;
    those that `is_small` marks as a few numbers have a separate, higher limit. Nothing is cached
    if `spec` has a learner, because the caller may modify that.
    """
    if spec.options.learner is not None:
        return build()
    cache = spec.design.cache
    entry: _CacheEntry[T] | None = cache.pop(key, None)
    if entry is None:
        with collect_findings() as findings:
            entry = _CacheEntry(build(), findings, is_small)
        capacity = _MAX_SMALL_ENTRIES if is_small else _MAX_LARGE_ENTRIES
        peer_keys = [key for key, other in list(cache.items()) if other.is_small == is_small]
        if len(peer_keys) >= capacity:
            cache.pop(peer_keys[0], None)
    cache[key] = entry
    emit_findings(*entry.findings)
    return entry.value


@dataclass(frozen=True)
class EstimatorInputs:
    """Implements `Inputs`, which documents the members, for `spec`. Each is built on first use.

    `tilt` is the offset of a sensitivity analysis. It is not part of the cache key, so with a tilt
    call the method's `build_estimator` directly instead of reading `estimator`.
    """

    spec: AnalysisSpec
    tilt: FloatArray | None = None

    @property
    def estimator(self) -> Estimator:
        """The estimator of the spec's method, from the cache if possible."""
        build = partial(self.spec.method.build_estimator, self)
        return get_cached(self.spec, self._build_estimator_key(), build)

    def get_estimator(self, method: Method) -> Estimator:
        return EstimatorInputs(self.spec.with_substitute_method(method)).estimator

    @property
    def context(self) -> DesignContext:
        return self.spec.context

    @property
    def sample(self) -> Sample:
        return self.spec.sample

    @property
    def sampling(self) -> SamplingDesign:
        return self.context.sampling

    @property
    def clusters(self) -> IntArray | None:
        return self.context.clusters

    @property
    def superpopulation(self) -> bool:
        # Relative weights imply a huge population, in which the two targets coincide.
        return self.spec.options.superpopulation and not self.sample.has_relative_weights

    @property
    def frame_probs(self) -> bool:
        return self.spec.design.frame_probs

    @property
    def divisor(self) -> float | None:
        if self.spec.options.normalize:
            return None
        if self.sample.population_size is None:
            raise DFSurveyError(
                "normalize=False divides by the population size, which is not known. Give "
                "`population_size` or the full frame, or keep normalize=True.",
                code=ErrorCode.UNKNOWN_POPULATION,
            )
        return self.sample.population_size

    @property
    def offset(self) -> FloatArray:
        return np.zeros(len(self.sample)) if self.tilt is None else self.tilt

    @cached_property
    def inclusion(self) -> InclusionTerms:
        formula = self.spec.inclusion_formula
        assert formula is not None
        try:
            encoder, matrix, eligible_rows = self._encode_model(formula, "the inclusion model")
        except DFSurveyError as error:
            raise DFSurveyError(str(error), code=ErrorCode.INCLUSION_MODEL_FAILED) from None
        return InclusionTerms(matrix, encoder.column_names, eligible_rows)

    @cached_property
    def non_frame_covariates(self) -> tuple[Covariate, ...]:
        spec = self.spec
        if spec.options.tuning == "auto" or spec.inclusion_formula is None:
            return ()
        terms = [
            term for term in spec.inclusion_formula.rhs if not spec.is_on_frame(term.variables)
        ]
        _, sampled = fit_covariate_reader(tuple(terms), spec.design)
        return sampled.covariates

    @property
    def covariates(self) -> list[FloatArray]:
        matrices = {}
        for formula in dict.fromkeys(self.spec.covariate_formulas):
            if formula == self.spec.inclusion_formula:
                matrices[formula] = self.inclusion.matrix
            else:
                _, matrices[formula], _ = self._encode_model(formula, "`inclusion`")
        return [matrices[formula] for formula in self.spec.covariate_formulas]

    @property
    def outcome_model(self) -> tuple[FloatArray, BoolArray]:
        assert self.spec.outcome_formula is not None
        _, matrix, rows = self._encode_model(self.spec.outcome_formula, "the outcome model")
        return matrix, rows

    @property
    def inclusion_benchmark(self) -> Benchmark:
        return self._get_benchmark(self.spec.inclusion_formula, "the inclusion model")

    @property
    def outcome_benchmark(self) -> Benchmark:
        return self._get_benchmark(self.spec.outcome_formula, "the outcome model")

    @cached_property
    def frame(self) -> Frame | None:
        """The frame over which the augmentation is summed; None if there is no augmentation."""
        spec, formula = self.spec, self.spec.frame_formula
        if formula is None:
            return None
        build = partial(build_frame, spec.design, formula, spec.domain_only_terms)
        frame = get_cached(spec, ("frame", formula, spec.domain_only_terms), build)
        if not spec.register_variables:
            return frame
        names = dict.fromkeys([*formula.variables, *spec.register_variables])
        sampled = replace(frame.sampled, table=spec.design.get_columns(names))
        return replace(frame, sampled=sampled, complete=False)

    @cached_property
    def register(self) -> Register:
        spec, sample, options = self.spec, self.sample, self.spec.options
        frame = build_register_frame(spec)
        rule: Rule = AutoRule(sample, frame, sample.in_prob & sample.in_nonprob, self.clusters)
        if options.learner is not None:
            rule = LearnerRule(rule, frame, options.learner, options.seed, True)
        agreement = tuple(
            describe_proxy_agreement(spec.design, outcome, proxy)
            for outcome, proxy in spec.proxies.items()
        )
        return Register(Tuning(rule, self.tuning.folds), spec.has_whole_frame, agreement)

    @cached_property
    def tuning(self) -> Tuning:
        rule, options = self._build_rule(), self.spec.options
        if (fold_count := self.spec.fold_count) is None:
            return Tuning(rule)
        clusters = self.clusters
        unit_count = int(self.sample.in_prob.sum() if clusters is None else clusters.max() + 1)
        if options.folds is not None and options.folds > unit_count:
            raise DFSurveyError(
                f"folds={options.folds} is more than the probability sample's {unit_count} units. "
                "Use fewer folds.",
                code=ErrorCode.INVALID_VALUE,
            )
        fold_count = max(min(fold_count, unit_count), 2)
        return Tuning(rule, assign_folds(self.sample, clusters, fold_count, options.seed))

    def rake(
        self, weights: FloatArray, matrix: FloatArray, totals: FloatArray
    ) -> tuple[FloatArray, bool]:
        calibration = Calibration(
            weights,
            Regressors(matrix),
            totals,
            _RAKING_TOLERANCE,
            _MAX_RAKING_ITERATIONS,
            "raking",
            (0.0, np.inf),
        )
        with np.errstate(over="ignore", invalid="ignore"):
            try:
                return calibration.fitted
            except np.linalg.LinAlgError:
                return weights, False

    @cached_property
    def _membership_key(self) -> bytes:
        """Identifies the members and complete rows; empty if missing values changed neither."""
        if self.sample is self.spec.design.sample:
            return b""
        return np.packbits([self.sample.nonprob_weight > 0, self.context.complete]).tobytes()

    def _build_estimator_key(self) -> _EstimatorKey:
        spec, options = self.spec, self.spec.options
        tuning = register = None
        if spec.method.uses_working_regression:
            tuning = (options.tuning, spec.method.outcome_source, spec.fold_count, options.seed)
        if spec.proxies:
            register_model = (spec.register_terms, spec.register_variables)
            register = (*spec.proxies, spec.terms.outcomes, *register_model)
        return _EstimatorKey(
            build_estimator=spec.method.build_estimator,
            membership=self._membership_key,
            augmentation=spec.augmentation,
            inclusion_formulas=(spec.inclusion_formula, *spec.covariate_formulas),
            tuning=tuning,
            target=options.target,
            normalize=options.normalize,
            register=register,
        )

    def _build_rule(self) -> Rule:
        """Build the rule that fits the working regressions, from `tuning` and `learner`."""
        spec, options = self.spec, self.spec.options
        key = ("rule", options.tuning, spec.augmentation, self._membership_key)
        is_auto = options.tuning == "auto"
        rule: Rule
        if is_auto:
            rule = get_cached(
                spec,
                (*key, spec.method.outcome_source),
                lambda: AutoRule(self.sample, self.frame, spec.rows, self.clusters),
            )
        else:
            bases: BasisCache = get_cached(spec, key, dict)
            rule = PaperRule(self.sample, self.frame, SIEVES[options.tuning], bases)
        if options.learner is None:
            return rule
        if self.frame is None or not self.frame.complete or not self.frame.sampled.covariates:
            raise DFSurveyError(
                "A learner needs frame variables to learn from, on every row of the frame. "
                "Pass the full frame and name them in `augment`, or leave `learner` out.",
                code=ErrorCode.MISSING_ARGUMENT,
            )
        return LearnerRule(rule, self.frame, options.learner, options.seed, is_auto)

    def _get_benchmark(self, model: Formula | None, role: str) -> Benchmark:
        """Return the matrix of `model`, with an intercept, and its population means."""
        assert model is not None
        design, formula = self.spec.design, Formula.from_terms(model.rhs)

        def build_benchmark() -> Benchmark:
            encoder, matrix, eligible_rows = self._encode_model(formula, role)
            means = compute_population_means(design, formula, encoder, eligible_rows)
            if design.is_nonprob_only:
                require_known_means(design, encoder, means)
            return Benchmark(matrix, encoder.column_names, eligible_rows, means)

        return get_cached(self.spec, ("benchmark", formula, self._membership_key), build_benchmark)

    def _encode_model(self, formula: Formula, role: str) -> tuple[Encoder, FloatArray, BoolArray]:
        """Return the encoder and matrix of `formula`, and the rows that have its variables.

        The matrix is zero on the other rows. `role` names the model in errors.
        """
        design, rows = self.spec.design, self.context.complete
        if not formula.rhs and not formula.intercept:
            raise DFSurveyError(
                f'There are no terms in {role}. The simplest model is "~ 1".',
                code=ErrorCode.WRONG_FORMULA_SHAPE,
            )
        for name, is_missing in find_missing_by_variable(design, formula.rhs).items():
            if absent_from := find_sample_without_variable(design, is_missing):
                raise DFSurveyError(
                    f"{name!r} is missing on every row that only the {absent_from} sample has, for "
                    f"example {design.describe_row(int(is_missing.argmax()))}, and {role} needs it "
                    "in both samples. Add it there, or leave the variable out.",
                    code=ErrorCode.VARIABLE_IN_ONE_SAMPLE,
                )
            rows = rows & ~is_missing
        table = take_rows(design, formula.variables, rows)
        encoder, matrix = encode_units(formula, table, design.is_distinct_unit[rows], role=role)
        if rows.all():
            return encoder, matrix, rows
        padded = np.zeros((len(rows), matrix.shape[1]), order="F")
        padded[rows] = matrix
        return encoder, padded, rows
