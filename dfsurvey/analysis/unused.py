"""Check for arguments and model terms that the method of an analysis does not use."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

from dfsurvey.analysis.spec import AnalysisSpec, list_variables
from dfsurvey.codes import FindingCode
from dfsurvey.errors import Finding, build_unused_argument_finding, format_values
from dfsurvey.estimators.method import FittedMethod
from dfsurvey.estimators.registry import METHODS
from dfsurvey.formula import as_variable

_ALLOWS_UNUSED_OPTIONS: ContextVar[bool] = ContextVar("allows_unused_options", default=False)


@contextmanager
def allow_unused_options() -> Iterator[None]:
    """Suppress warnings of unused options, in a block that passes them to several methods."""
    token = _ALLOWS_UNUSED_OPTIONS.set(True)
    try:
        yield
    finally:
        _ALLOWS_UNUSED_OPTIONS.reset(token)


def check_arguments(spec: AnalysisSpec, fit: FittedMethod, statistic_name: str) -> list[Finding]:
    """Find what `spec` was given and `fit` did not use, in estimating `statistic_name`.

    Settings that the design holds for other methods are normal, and get at most a note.
    """
    findings = list(_check_model_terms(spec))
    if _ALLOWS_UNUSED_OPTIONS.get():
        return [
            finding if finding.code == FindingCode.UNUSED_TOTALS else replace(finding, warns=False)
            for finding in findings
        ]
    findings += _check_formula_options(spec, fit)
    findings += _check_fitting_options(spec, fit, statistic_name)
    return findings


def _check_formula_options(spec: AnalysisSpec, fit: FittedMethod) -> Iterator[Finding]:
    """Check that `fit` used the `inclusion` and `augment` options of `spec`."""
    options, method = spec.options, spec.method
    if options.inclusion is not None and not method.inclusion_kind:
        names = [
            other.name
            for other in METHODS.values()
            if other.inclusion_kind and other.is_compared_by_default(spec.context)
        ]
        remedy = "Leave it out."
        if names:
            remedy = f"Leave it out, or name a method that has one: {format_values(names)}."
        reason = f"{method.name} has no inclusion model"
        yield build_unused_argument_finding("inclusion", reason, remedy)

    if options.augment is None or not (
        spec.requested_augmentation and spec.requested_augmentation.rhs
    ):
        return
    # If no inclusion model is given, a method may take that model's covariates from `augment`.
    supplies_inclusion = (
        method.inclusion_kind and options.inclusion is None and spec.design.inclusion is None
    )
    # The method's reference is fitted with the same formulas.
    is_fitted = method.augmentation or (fit.reference and fit.reference.method.augmentation)
    if not supplies_inclusion and not is_fitted:
        reason = f"{method.name} takes no auxiliary variables"
        remedy = 'Leave it out, or name a method that does, such as "P-AUG".'
        yield build_unused_argument_finding("augment", reason, remedy)


def _check_fitting_options(
    spec: AnalysisSpec, fit: FittedMethod, statistic_name: str
) -> Iterator[Finding]:
    """Check that the tuning options and `normalize` affect `fit` or `statistic_name`."""
    options, method = spec.options, spec.method
    has_regression = method.uses_working_regression and (
        spec.frame_formula is not None or method.inclusion_kind
    )
    is_cross_fitted = has_regression and spec.fold_count is not None
    for name, is_given, is_used, reason in (
        ("tuning", options.tuning != "auto", not method.is_r_compatible, "no working regression"),
        ("learner", options.learner is not None, has_regression, "no working regression"),
        ("folds", options.folds is not None, is_cross_fitted, "no cross-fitting"),
        ("seed", options.seed != 0, is_cross_fitted, "no random step"),
    ):
        if is_given and not is_used:
            yield build_unused_argument_finding(
                name, f"this analysis by {method.name} has {reason}"
            )

    estimator = fit.estimator
    uses_population_size = estimator.divisor or estimator.is_augmented or not fit.is_weighted_sum
    is_mean = statistic_name in ("mean", "proportion")
    if not options.normalize and not (uses_population_size and is_mean):
        reason = f"it has no effect on a {statistic_name} by {method.name}"
        yield build_unused_argument_finding("normalize", reason)


def _check_model_terms(spec: AnalysisSpec) -> Iterator[Finding]:
    """Find the terms and totals that the formulas of `spec` leave out."""
    design, method = spec.design, spec.method
    if spec.dropped_terms:
        message = (
            f"{method.name} cannot use the outcome, so its inclusion model leaves out "
            f"{format_values(term.label for term in spec.dropped_terms)}."
        )
        remedy = ""
        if spec.options.inclusion is not None:
            remedy = 'Take it out, or use method="Eff-sieve", which can.'
        elif _is_dropped_term_covariate(spec):
            remedy = "If inclusion depends on it, the estimates are biased."
        yield Finding(FindingCode.OUTCOME_LEFT_OUT, message, remedy, warns=bool(remedy))
    if spec.terms.augmented_formula and not (method.augmentation or method.inclusion_kind):
        message = f"{method.name} makes no use of the auxiliary variables on the formula's right."
        remedy = "For an estimate in each group, use svyby."
        yield Finding(FindingCode.UNUSED_RIGHT_SIDE, message, remedy, warns=design.is_one_sample)
    if spec.frame_formula and (
        unused_totals := [name for name in design.totals if not spec.is_on_frame((name,))]
    ):
        yield Finding(
            FindingCode.UNUSED_TOTALS,
            f"The totals of {format_values(unused_totals)} are not used.",
            "Name them in `augment`.",
            warns=spec.requested_augmentation is None,
        )


def _is_dropped_term_covariate(spec: AnalysisSpec) -> bool:
    """Return whether a term that `spec` dropped seems to be a covariate that is also analysed.

    With unlinked samples that is likely for a factor, or for one of several outcomes.
    """
    if spec.sample.is_linked or spec.design.inclusion is None:
        return False
    columns = spec.design.get_columns(list_variables(spec.dropped_terms)).items()
    has_factor = any(as_variable(column, name).dtype == "category" for name, column in columns)
    return has_factor or len(spec.terms.outcomes) > 1
