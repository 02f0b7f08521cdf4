"""Run an analysis: AnalysisSpec → AnalysisData → FittedEstimator → Estimates."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from dfsurvey.analysis.assemble import build_estimates
from dfsurvey.analysis.checks import run_checks
from dfsurvey.analysis.data import prepare_data, restrict_to_complete_rows
from dfsurvey.analysis.estimates import Estimates
from dfsurvey.analysis.fallback import MethodChoice, run_with_fallback
from dfsurvey.analysis.fit import FittedEstimator, fit_estimator
from dfsurvey.analysis.solve import solve_target
from dfsurvey.analysis.spec import AnalysisSpec, build_spec
from dfsurvey.analysis.statistic import SolvedTarget, Statistic
from dfsurvey.analysis.terms import AnalysisTerms
from dfsurvey.codes import FindingCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.design.validation.assumption_tests import AssumptionTest
from dfsurvey.errors import DFSurveyError, Finding, collect_findings, emit_findings

type StatisticFactory[Details] = Callable[[FittedEstimator], Statistic[Details]]
"""A `Statistic` subclass, or a `functools.partial` of one that binds its other arguments."""

_TESTED_ON_COMPLETE_ROWS = Finding(
    FindingCode.TESTED_IN_PART,
    "The agreement test excludes the probability sample's rows that have missing values.",
    warns=False,
)


class SolvedAnalysis[S: Statistic[Any]](NamedTuple):
    """The `estimates`, with the intermediate values that still hold the rows of data."""

    statistic: S
    solved: SolvedTarget
    estimates: Estimates


def run_analysis[Details](
    design: DualFrameDesign,
    method: object,
    options: Mapping[str, object],
    terms: AnalysisTerms,
    build_statistic: StatisticFactory[Details],
) -> Estimates[Details]:
    """Estimate a statistic of `terms`, and emit the analysis's findings.

    If `method` is None and a test of the assumptions fails, a safer method replaces the default.
    """
    return solve_analysis(design, method, options, terms, build_statistic).estimates


def solve_analysis[S: Statistic[Any]](
    design: DualFrameDesign,
    method: object,
    options: Mapping[str, object],
    terms: AnalysisTerms,
    build_statistic: Callable[[FittedEstimator], S],
) -> SolvedAnalysis[S]:
    """Do the work of `run_analysis`, for a caller that also needs the weights or the rows."""
    tests: dict[str, AssumptionTest] = {}  # Includes the tests that rejected an earlier method.

    def run_method(choice: MethodChoice) -> SolvedAnalysis[S]:
        spec = build_spec(
            design, choice.method, choice.apply_to_options(options), choice.apply_to_terms(terms)
        )
        analysis = run_spec(spec, build_statistic)
        for test in analysis.solved.assumption_tests:
            tests.setdefault(test.subject, test)
        return analysis

    with collect_findings() as findings:
        statistic, solved, estimates = run_with_fallback(
            run_method, method, design, dict(options), terms, lambda run: run.statistic.is_total
        )
    unique_findings = tuple(dict.fromkeys(findings))
    emit_findings(*unique_findings)
    estimates = estimates.with_metadata(
        findings=unique_findings, assumption_tests=tuple(tests.values())
    )
    return SolvedAnalysis(statistic, solved, estimates)


def run_spec[S: Statistic[Any]](
    spec: AnalysisSpec, build_statistic: Callable[[FittedEstimator], S]
) -> SolvedAnalysis[S]:
    """Run the steps of one analysis, by the method that `spec` names."""
    with collect_findings() as findings:
        data = prepare_data(spec)
        fit = fit_estimator(data)
        statistic = build_statistic(fit)
        solved = solve_target(statistic, fit)
        solved = _add_complete_case_agreement(solved, build_statistic)
        solved = run_checks(statistic, solved)
        solved = statistic.adjust_solution(solved)
        estimates = build_estimates(statistic, solved)
    emit_findings(*findings, *_list_design_notes(fit, findings))
    return SolvedAnalysis(statistic, solved, estimates)


def _list_design_notes(fit: FittedEstimator, findings: Iterable[Finding]) -> list[Finding]:
    """Return the design's warnings as notes, except those that `findings` already cover."""
    covered = {FindingCode.FRAME_GAPS, *(finding.code for finding in findings)}
    if not fit.method.uses_nonprob_outcome:
        covered.add(FindingCode.OVERLAP_SIZE)
    warnings = (finding for finding in fit.spec.design.findings if finding.warns)
    return [replace(finding, warns=False) for finding in warnings if finding.code not in covered]


def _add_complete_case_agreement[Details](
    solved: SolvedTarget, build_statistic: StatisticFactory[Details]
) -> SolvedTarget:
    """If missing values in the survey prevented the agreement test, run it on the complete rows."""
    fit, complete = solved.fit, None
    # Known totals count every unit, so the survey's complete rows would fall short of them.
    counts_population = fit.spec.method.calibrates_to_totals and fit.spec.context.has_frame
    if not (counts_population and (solved.is_total or fit.estimator.divisor)):
        with collect_findings(), suppress(DFSurveyError):
            if data := restrict_to_complete_rows(fit.data):
                complete_fit = fit_estimator(data)
                complete = solve_target(build_statistic(complete_fit), complete_fit)
    if complete is None or complete.agreement is None:
        return solved
    emit_findings(_TESTED_ON_COMPLETE_ROWS)
    solutions = solved.solutions._replace(reference=complete.solutions.reference)
    return replace(solved, solutions=solutions, agreement=complete.agreement)
