"""Replace the default method by the most efficient one whose assumptions passed their tests."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

from dfsurvey.analysis.default_method import choose_method
from dfsurvey.analysis.options import ValidatedOptions
from dfsurvey.analysis.spec import AnalysisSpec, build_design_context
from dfsurvey.analysis.terms import AnalysisTerms, unpack_design
from dfsurvey.analysis.unused import allow_unused_options
from dfsurvey.codes import ErrorCode
from dfsurvey.design.data import DesignData
from dfsurvey.design.validation.assumption_tests import AssumptionFailure, select_failures
from dfsurvey.design.validation.weight_scale import check_relative_weights, check_weight_sum
from dfsurvey.errors import DFSurveyError, collect_findings, emit_findings
from dfsurvey.estimators.method import Method
from dfsurvey.estimators.registry import BASELINE_METHOD, MODEL_ASSISTED_METHOD

NO_AUGMENTATION = "~0"


class MethodChoice(NamedTuple):
    """A method, and the options that override the caller's."""

    method: Method
    overrides: Mapping[str, str]

    @property
    def label(self) -> str:
        """The name of the choice in messages."""
        if self.overrides.get("augment") == NO_AUGMENTATION:
            return f"{self.method.name} without augmentation"
        return self.method.name

    def apply_to_options(self, options: Mapping[str, object]) -> dict[str, object]:
        """Return `options` with the overrides applied."""
        return {**options, **self.overrides}

    def apply_to_terms(self, terms: AnalysisTerms) -> AnalysisTerms:
        """Return `terms` without its formula's right side, if `augment` overrides that."""
        return replace(terms, augmented_formula=None) if "augment" in self.overrides else terms


def run_with_fallback[T](
    run: Callable[[MethodChoice], T],
    method: object,
    design: object,
    options: Mapping[str, object],
    terms: AnalysisTerms,
    is_total: Callable[[T], bool] = lambda _: False,
) -> T:
    """Call `run` with `method`, or if that is None, with the default and then its fallbacks.

    `run` may perform several analyses, which then all use one method. `is_total` says whether its
    result depends on the scale of the weights. Return its last result, and emit the findings of
    that run only, with one that reports the fallback.
    """
    design_data, by = unpack_design(design)
    initial = choice = MethodChoice(choose_method(method, design_data, terms, by), {})
    if method is not None:
        return run(choice)
    failures: list[AssumptionFailure] = []
    if choice.method.requires_overlap and (failures := check_relative_weights(design_data)):
        choice = MethodChoice(BASELINE_METHOD, {})
    while True:
        # Options that were meant for the default method are not reported as unused.
        with collect_findings() as findings, allow_unused_options() if failures else nullcontext():
            result = run(choice)
        failed_codes = {failure.code for failure in failures}
        new_failures = select_failures(findings)
        _require_valid_default([*failures, *new_failures], design_data, is_total(result))
        if not new_failures:
            break
        spec = AnalysisSpec(
            design_data,
            build_design_context(design_data),
            choice.method,
            ValidatedOptions.from_keywords(choice.apply_to_options(options)),
            choice.apply_to_terms(terms),
            by,
        )
        if (fallback := _choose_fallback(spec.with_method(choice.method), new_failures)) is None:
            break
        failures += [failure for failure in new_failures if failure.code not in failed_codes]
        choice = fallback
    if failures:
        _report_fallback(failures, initial, choice)
    emit_findings(*(finding for finding in findings if finding.code not in failed_codes))
    return result


def _choose_fallback(
    spec: AnalysisSpec, failures: Sequence[AssumptionFailure]
) -> MethodChoice | None:
    """Return a choice with fewer assumptions; None if `spec` relies on none of the `failures`."""
    method = spec.method
    failed_assumptions = {failure.assumption for failure in failures}
    if method is BASELINE_METHOD:
        return None
    if "weight_scale" in failed_assumptions:
        return MethodChoice(BASELINE_METHOD, {})
    frame_formula = spec.frame_formula
    if "pooling" in failed_assumptions and method is not MODEL_ASSISTED_METHOD:
        if "frame" in failed_assumptions or frame_formula is None or not spec.context.has_frame:
            return MethodChoice(BASELINE_METHOD, {})
        # P-AUG rejects the terms that the frame lacks, which Eff-shrink and Eff-proxy accept.
        overrides = {"augment": str(frame_formula)} if spec.is_frame_optional else {}
        return MethodChoice(MODEL_ASSISTED_METHOD, overrides)
    if "frame" not in failed_assumptions or frame_formula is None:
        return None
    if method is MODEL_ASSISTED_METHOD:
        return MethodChoice(BASELINE_METHOD, {})
    overrides = {"augment": NO_AUGMENTATION}
    if method.inclusion_kind and spec.requested_inclusion is not None:
        overrides["inclusion"] = str(spec.requested_inclusion)  # It may come from `augment`.
    return MethodChoice(method, overrides)


def _require_valid_default(
    failures: list[AssumptionFailure], design: DesignData, is_total: bool
) -> None:
    """Raise if no method is valid for the estimate after these `failures`."""
    if is_total and not failures:  # A method that ignores the population size has not tested it.
        failures = check_weight_sum(design)
    for failure in failures:
        if failure.assumption == "survey_values":
            reason = (
                "There is no default method, because every default relies on the probability "
                "sample's values. If those values are correct, pass `method` explicitly."
            )
        elif failure.assumption == "weight_scale" and is_total:
            reason = (
                "A total depends on the scale of the weights, so it has no default method: correct "
                f'the scale with `rescale=True`, or pass method="{BASELINE_METHOD.name}" to accept '
                "it."
            )
        else:
            continue
        raise DFSurveyError(f"{failure} {reason}", code=ErrorCode.ASSUMPTION_FAILED)


def _report_fallback(
    failures: Sequence[AssumptionFailure], initial: MethodChoice, final: MethodChoice
) -> None:
    """Warn once that `final` replaced `initial`, and add a note for each further failure."""
    first, *others = failures
    message = " ".join(dict.fromkeys(failure.found for failure in failures))
    message += f" The default method is therefore {final.label} instead of {initial.label}."
    remedy = " ".join(dict.fromkeys(failure.remedy for failure in failures))
    emit_findings(replace(first, found=message, remedy=remedy, warns=True))
    emit_findings(*(replace(failure, warns=False) for failure in others))
