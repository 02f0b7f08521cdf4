"""Test the assumptions that a method makes of the design. design/validation has the statistics."""

import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dfsurvey.analysis.fit import FittedEstimator, get_cached
from dfsurvey.analysis.missing_values import find_incomplete_rows
from dfsurvey.analysis.outcomes import Variable, read_variables
from dfsurvey.analysis.spec import AnalysisSpec, list_variables
from dfsurvey.codes import FindingCode
from dfsurvey.design.validation import consistency
from dfsurvey.design.validation.assumption_tests import (
    AssumptionFailure,
    AssumptionTest,
    AssumptionTester,
    compare_overlap_with_nonprob,
    compute_relative_ranks,
    select_failures,
    subsample_rows,
)
from dfsurvey.design.validation.weight_scale import (
    ASSUMPTION_TEST_ALPHA,
    WeightSumTests,
    suggest_prob_only_method,
)
from dfsurvey.errors import (
    DFSurveyError,
    Finding,
    collect_findings,
    emit_findings,
    format_count,
    format_values,
)
from dfsurvey.formula import Term
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.basis import Basis, build_linear_basis

# The joint level for the covariates' locations and every variable's dispersion. These tests detect
# changes of units, which are large, and should not reduce the power of the outcomes' test.
_COVARIATE_TEST_ALPHA = 2e-4
_MIN_OVERLAP_ROWS = 4  # Fewer cannot show a difference.
_MAX_TESTED_LEVELS = 8  # The most common levels of a factor. The others have few rows each.
# Limits on the regression that increases the power of the measurement test.
_MIN_ROWS_PER_PREDICTOR = 10
_MAX_PREDICTORS = 60
# These findings explain a difference between the samples better than the measurement test can.
_EXPLANATORY_CODES = frozenset({FindingCode.FILLED_IN, FindingCode.DOMAIN_FOLLOWS_MEMBERSHIP})


def check_assumptions(
    fit: FittedEstimator,
    relative_se: float,
    earlier_findings: Sequence[Finding],
    outcomes: Iterable[Variable],
) -> list[AssumptionTest]:
    """Run the tests that apply to `fit`, emit the failures, and return all the tests.

    Parameters
    ----------
    relative_se
        The least relative standard error among the estimated totals.
    earlier_findings
        What the other checks found.
    outcomes
        The variables to test for equal measurement; read only if the method pools the samples.
    """
    spec = fit.spec
    with collect_findings() as findings:
        tests = _test_weight_sums(fit, relative_se)
        if spec.frame_formula and (frame_variables := spec.frame_formula.variables):
            total_tests, failures = _run_cached(spec, consistency.check_totals, frame_variables)
            tests += total_tests
            failed_codes = {failure.code for failure in select_failures(findings)}
            if FindingCode.WEIGHT_SUM not in failed_codes:
                emit_findings(*failures)
        if fit.method.uses_nonprob_outcome:
            terms = _list_shared_terms(spec)
            names = tuple(list_variables(terms))
            if spec.design.sample.is_linked:
                is_explained = any(item.code in _EXPLANATORY_CODES for item in earlier_findings)
                if fit.method.pools_samples and not is_explained:
                    tests += _test_measurement(fit, outcomes, _read_covariates(fit, terms))
                if not select_failures(findings):
                    emit_findings(*_run_cached(spec, consistency.check_flagged_rows, names))
            else:
                emit_findings(*_run_cached(spec, consistency.check_common_range, names))
    emit_findings(*findings)
    return tests


def _run_cached[T](spec: AnalysisSpec, test: Callable[..., T], *arguments: Hashable) -> T:
    """Return `test(spec.design, *arguments)`, through the fit cache."""
    run_test = partial(test, spec.design, *arguments)
    return get_cached(spec, (test, *arguments), run_test, is_small=True)


def _list_shared_terms(spec: AnalysisSpec) -> list[Term]:
    """Return the terms that the method of `spec` reads in both samples."""
    models = filter(None, (spec.augmentation, spec.inclusion_formula))
    terms = [term for model in models for term in model.rhs]
    if spec.method.pools_samples:
        terms += (*spec.terms.outcomes, *spec.terms.regressors)
    return terms


def _test_weight_sums(fit: FittedEstimator, relative_se: float) -> list[AssumptionTest]:
    """Test the weights against the population size, and the overlap and key against the members."""
    spec, design = fit.spec, fit.spec.design
    sample = design.sample
    uses_overlap = (
        sample.is_linked and fit.method.requires_overlap and bool(sample.in_nonprob.any())
    )
    if sample.has_relative_weights or not (uses_overlap or spec.frame_formula is not None):
        return []
    tests = _run_cached(spec, WeightSumTests.from_design)
    if not uses_overlap:
        tests = replace(tests, overlap=None)
    findings = tests.check(design, relative_se)
    # What already warned when the design was built becomes a note.
    reported_codes = {finding.code for finding in design.findings}
    for finding in findings:
        emit_findings(replace(finding, warns=finding.code not in reported_codes))
    if uses_overlap and design.key and not select_failures(findings):
        emit_findings(*_run_cached(spec, consistency.check_keys))
    return [test for test in (tests.size, tests.overlap) if test]


# The test of equal measurement


class _Comparison(NamedTuple):
    """A feature of a variable, estimated from the overlap and known for the non-probability sample.

    The feature is the share of the level `level_index`, or if that is None, the mean rank or,
    with `is_dispersion`, the mean distance from the middle rank.
    """

    level_index: int | None
    is_dispersion: bool
    estimate: float
    known_value: float
    pvalue: float


type _VariableComparison = tuple[Variable, _Comparison]


def _test_measurement(
    fit: FittedEstimator, outcomes: Iterable[Variable], covariates: Sequence[Variable]
) -> list[AssumptionTest]:
    """Test that both samples measure `outcomes` and `covariates` alike; return the worst result."""
    covariate_family = _compare_samples(fit, covariates, False, _COVARIATE_TEST_ALPHA)
    # A covariate that is itself measured differently would make the outcome look so.
    can_adjust = not any(
        comparison.pvalue * len(covariate_family) < _COVARIATE_TEST_ALPHA
        for _, comparison in covariate_family
    )
    outcome_family: list[_VariableComparison] = []
    for variable, comparison in _compare_samples(fit, outcomes, can_adjust, 1):
        family = covariate_family if comparison.is_dispersion else outcome_family
        family.append((variable, comparison))

    tests = []
    for family, alpha in (
        (outcome_family, ASSUMPTION_TEST_ALPHA),
        (covariate_family, _COVARIATE_TEST_ALPHA),
    ):
        if not family:
            continue
        variable, worst = min(family, key=lambda pair: pair[1].pvalue)
        # Apply Bonferroni's correction, and rescale so that both families have the same threshold.
        pvalue = min(worst.pvalue * len(family) * ASSUMPTION_TEST_ALPHA / alpha, 1)
        label = f"Measurement ({_describe_feature(variable, worst)})"
        tests.append(AssumptionTest(label, worst.estimate, worst.known_value, pvalue))
        if pvalue < ASSUMPTION_TEST_ALPHA:
            _report_measurement_difference(fit, variable, worst.level_index)
            return tests[-1:]
    return tests[:1]


def _read_covariates(fit: FittedEstimator, shared_terms: Sequence[Term]) -> list[Variable]:
    """Read the variables other than outcomes, and the subset's conditions, that may differ."""
    spec, design = fit.spec, fit.spec.design
    terms, conditions = [*shared_terms, *spec.by], design.conditions
    # Only under a flag does each sample have its own record of the frame's variables.
    if design.overlap_source != "flag":
        terms = [*spec.terms.regressors, *spec.by]
        terms = [term for term in terms if not spec.is_on_frame(term.variables)]
        conditions = tuple(test for test in conditions if not spec.is_on_frame(test.variables))
    single_variable_terms = {
        part.variables: Term((part,))
        for term in terms
        if term not in spec.terms.outcomes
        for part in term.parts
        if len(part.variables) == 1
    }
    covariates = []
    for term in single_variable_terms.values():
        with collect_findings(), suppress(DFSurveyError):
            covariates += read_variables(design, [term], fit.rows, fit.domains.in_domain)[:1]
    for condition in conditions:
        values = condition(design.get_columns(condition.variables))
        covariates.append(Variable(condition.text, values, (False, True)))
    return covariates


def _compare_samples(
    fit: FittedEstimator, variables: Iterable[Variable], adjust: bool, alpha: float
) -> list[_VariableComparison]:
    """Compare each of `variables` between the overlap and the whole non-probability sample.

    With `adjust`, regress on the auxiliary variables first. P-values above `alpha` are not refined.
    """
    comparisons: list[_VariableComparison] = []
    for variable in variables:
        member_rows, overlap_rows = _find_tested_rows(fit, variable)
        if len(overlap_rows) < _MIN_OVERLAP_ROWS or len(member_rows) <= len(overlap_rows):
            continue
        rows = np.r_[subsample_rows(member_rows), overlap_rows]
        checksums = zlib.crc32(variable.values[rows].data), zlib.crc32(rows.data)
        key = ("measurement", alpha, adjust and fit.spec.frame_formula, *checksums)
        compare = partial(_compare_features, fit, variable, rows, overlap_rows, adjust, alpha)
        for comparison in get_cached(fit.spec, key, compare, is_small=True):
            comparisons.append((variable, comparison))
    return comparisons


def _compare_features(
    fit: FittedEstimator,
    variable: Variable,
    rows: IntArray,
    overlap_rows: IntArray,
    adjust: bool,
    alpha: float,
) -> list[_Comparison]:
    """Test each feature of `variable`. `rows` lists some members, followed by `overlap_rows`."""
    member_count = len(rows) - len(overlap_rows)
    predictors = _build_predictors(fit, rows, member_count) if adjust else np.ones((len(rows), 1))
    features = _build_features(variable.values[rows], member_count, variable.levels is not None)
    comparisons = []
    for level_index, is_dispersion, column in features:
        tester = AssumptionTester(
            fit.sample, fit.context.sampling, _COVARIATE_TEST_ALPHA if is_dispersion else alpha
        )
        difference, pvalue = compare_overlap_with_nonprob(
            tester, overlap_rows, column, predictors[:, :1] if is_dispersion else predictors
        )
        if not np.isnan(pvalue):
            mean = column[:member_count].mean()
            comparisons.append(
                _Comparison(level_index, is_dispersion, mean + difference, mean, pvalue)
            )
    return comparisons


def _find_tested_rows(fit: FittedEstimator, variable: Variable) -> tuple[IntArray, IntArray]:
    """Return the members that have `variable`, and those of them in the probability sample.

    Rows outside the subset are included for power, unless the subset may exclude invalid values.
    """
    sample, domain = fit.sample, fit.spec.design.domain
    is_tested = ~np.isnan(variable.values) & (sample.nonprob_weight > 0)
    is_tested &= ~_find_incomplete_members(fit.spec, variable)
    if domain and variable.term:
        condition_variables = set(list_variables(domain.conditions or ()))
        if domain.conditions is None or condition_variables & set(variable.term.variables):
            is_tested &= domain.mask
    member_rows = np.flatnonzero(is_tested & fit.context.is_distinct)
    return member_rows, np.flatnonzero(is_tested & sample.in_prob)


def _find_incomplete_members(spec: AnalysisSpec, variable: Variable) -> BoolArray:
    """Mark the rows where the non-probability table lacks a value that the survey may supply.

    Only the overlap can be filled in, so these rows would make it differ from the other members.
    """
    terms = [*spec.terms_allowing_missing, *filter(None, [variable.term])]
    nonprob_design = spec.design.restrict_to_source("nonprob", list_variables(terms))
    if nonprob_design is spec.design:
        return np.zeros(len(spec.sample), dtype=bool)
    return find_incomplete_rows(nonprob_design, terms)


def _build_features(
    values: FloatArray, member_count: int, is_factor: bool
) -> Iterator[tuple[int | None, bool, FloatArray]]:
    """Yield the `level_index`, `is_dispersion` and column of each feature of `values`.

    Ranks are relative to the first `member_count` values.
    """
    if not is_factor:
        ranks = compute_relative_ranks(slice(member_count), values)
        yield None, False, ranks
        yield None, True, np.abs(ranks - 0.5)
        return
    counts = np.bincount(values.astype(int))
    level_count = min(np.count_nonzero(counts), _MAX_TESTED_LEVELS)
    if level_count == 2:  # The second level would repeat the first one's test.
        level_count = 1
    for level_index in np.argsort(-counts, kind="stable")[:level_count]:
        yield int(level_index), False, (values == level_index).astype(float)


def _build_predictors(fit: FittedEstimator, rows: IntArray, member_count: int) -> FloatArray:
    """Return, on `rows`, an intercept, the narrowest auxiliary variables and their squares."""
    frame = fit.variance.frame
    if frame is None or not frame.sampled.covariates:
        return np.ones((len(rows), 1))
    chunk = frame.sampled.take(rows)
    max_columns = min(member_count // _MIN_ROWS_PER_PREDICTOR, _MAX_PREDICTORS)
    basis = build_linear_basis(chunk, np.ones(len(rows)))
    margins = sorted(basis.margins, key=lambda margin: margin.width)
    cumulative_widths = np.cumsum([margin.width for margin in margins])
    margins = margins[: np.searchsorted(cumulative_widths, max_columns, "right")]
    squares = [
        (index, index)
        for index, margin in enumerate(margins)
        if chunk.covariates[margin.covariate].kind == "numeric"
    ]
    remaining_columns = max_columns - sum(margin.width for margin in margins)
    return Basis(tuple(margins), tuple(squares[:remaining_columns])).build_matrix(chunk)


def _describe_feature(variable: Variable, comparison: _Comparison) -> str:
    """Name the feature of `variable` that `comparison` tested."""
    if variable.levels is not None and comparison.level_index is not None:
        level = variable.levels[comparison.level_index]
        return f"share of {variable.label} = {format_values([level])}"
    if comparison.is_dispersion:
        return f"spread in rank of {variable.label!r}"
    return f"mean rank of {variable.label!r}"


def _report_measurement_difference(
    fit: FittedEstimator, variable: Variable, level_index: int | None
) -> None:
    """Warn that the samples differ in `variable`, or in the share of its level `level_index`."""
    member_rows, overlap_rows = _find_tested_rows(fit, variable)
    values, feature = variable.values, "mean is"
    if variable.levels is not None and level_index is not None:
        values = (values == level_index).astype(float)
        feature = f"share of {format_values([variable.levels[level_index]])} is"
    if len(np.unique(values[member_rows])) > _MAX_TESTED_LEVELS:
        feature = "quartiles are"
        member_summary = consistency.format_quartiles(values[member_rows])
        overlap_summary = consistency.format_quartiles(values[overlap_rows])
    else:
        overlap_mean = np.average(values[overlap_rows], weights=fit.sample.weight[overlap_rows])
        member_summary = f"{values[member_rows].mean():.4g}"
        overlap_summary = f"{overlap_mean:.4g}"
    message = (
        f"{variable.label!r} is not recorded alike in the two samples. Its {feature} "
        f"{member_summary} in the non-probability sample, but {overlap_summary} on the "
        f"{format_count(len(overlap_rows))} of it that the survey drew, which should differ only "
        "by chance. Estimates that pool the samples are then biased."
    )
    remedy = (
        "Check the units, the coding, the mode and wording of the question, and the link. "
        f"{suggest_prob_only_method(fit.spec.design)} is safe from this."
    )
    emit_findings(
        AssumptionFailure(FindingCode.MEASURED_DIFFERENTLY, message, remedy, assumption="pooling")
    )
