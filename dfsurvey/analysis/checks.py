"""Run the checks on a solved target, and remove the standard errors that the data cannot give."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dfsurvey.analysis.assumptions import check_assumptions
from dfsurvey.analysis.default_method import find_sample_without_variable
from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.outcomes import Variable, read_variables
from dfsurvey.analysis.spec import AnalysisSpec, suggest_model_free_method
from dfsurvey.analysis.statistic import SolvedTarget, Statistic
from dfsurvey.analysis.unused import check_arguments
from dfsurvey.codes import FindingCode
from dfsurvey.diagnostics import influential_units, linked_samples, model_checks, variance_support
from dfsurvey.diagnostics.influential_units import FrameRange
from dfsurvey.diagnostics.linked_samples import Measurement
from dfsurvey.equations.equation import NumericalEquation
from dfsurvey.equations.moments import Domains
from dfsurvey.errors import DFSurveyError, Finding, emit_findings

# A total with a smaller relative standard error is known exactly from the frame.
_MIN_RELATIVE_SE = 1e-3
# A variable that is not constant in a sample almost surely varies within this many rows.
_PROBE_ROW_COUNT = 32


def _check_membership(solved: SolvedTarget) -> Iterable[Finding]:
    measurements = _list_measurements(solved.fit, solved.requested_domains)
    return linked_samples.check_membership(solved, measurements)


def _check_frame_ranges(solved: SolvedTarget) -> Iterator[Finding]:
    ranges = list(_list_frame_ranges(solved.fit.spec))
    yield from influential_units.check_missing_value_codes(ranges)
    yield from influential_units.check_extrapolation(solved, ranges)


# Every analysis runs these, after its statistic's own. Each sees the NaNs that earlier ones set.
CHECKS: list[Callable[[SolvedTarget], Iterable[Finding]]] = [
    _check_membership,
    _check_frame_ranges,
    model_checks.check_implied_weights,
    variance_support.check_support,
    variance_support.check_degrees_of_freedom,
    model_checks.check_identification,
    model_checks.check_agreement,
]


def run_checks(statistic: Statistic[Any], solved: SolvedTarget) -> SolvedTarget:
    """Run the `statistic`'s checks, `CHECKS` and the tests of assumptions; emit their findings."""
    fit = solved.fit
    # After a failed fit, the arguments were meant for the method that was replaced.
    findings = check_arguments(fit.spec, fit, statistic.name) if fit.converged else []
    shared_checks = (check for check in CHECKS if check not in statistic.skipped_checks)
    for check in (*statistic.list_checks(), *shared_checks):
        for finding in list(check(solved)):
            findings.append(_add_alternative_method(finding, fit))
            solved = solved.drop_standard_errors(finding.blanked_indices)
    outcomes = fit.variables or _evaluate_equations(solved)
    tests = check_assumptions(fit, _get_relative_se(solved), findings, outcomes)
    emit_findings(*findings)
    return replace(solved, findings=tuple(findings), assumption_tests=tuple(tests))


def _add_alternative_method(finding: Finding, fit: FittedEstimator) -> Finding:
    """If `finding` is about a weak inclusion model, name a method that does not need the model."""
    if finding.code != FindingCode.WEAK_IDENTIFICATION:
        return finding
    return replace(finding, remedy=f"{finding.remedy} {suggest_model_free_method(fit.spec)}")


def _get_relative_se(solved: SolvedTarget) -> float:
    """Return the least relative standard error among the totals; inf if there is no total."""
    variances, totals = solved.covariance.variances, np.abs(solved.estimate)
    usable = solved.is_total & (variances > (_MIN_RELATIVE_SE * totals) ** 2) & (totals > 0)
    return float(np.min(np.sqrt(variances[usable]) / totals[usable], initial=np.inf))


def _evaluate_equations(solved: SolvedTarget) -> Iterator[Variable]:
    """Yield the columns of a user's estimating function at its root, NaN outside the domains."""
    roots = solved.estimate.reshape(len(solved.domain_targets), -1)
    columns = np.full((len(solved.fit.sample), roots.shape[1]), np.nan)
    for target, root in zip(solved.domain_targets, roots, strict=True):
        if isinstance(target, NumericalEquation) and np.isfinite(root).all():
            rows, values = target.compute_domain_values(root)
            columns[rows] = values
    for name, column in zip(solved.parameter_names, columns.T, strict=False):
        yield Variable(f"estimating function for {name}", column)


def _list_measurements(fit: FittedEstimator, domains: Domains) -> Iterator[Measurement]:
    """Yield the outcomes, and the regressors that have a column that looks constant in a sample."""
    design_data, sample = fit.spec.design, fit.sample
    variables = list(fit.variables)
    for term in fit.spec.terms.regressors:
        if any(
            _is_constant_on_first_rows(column, fit)
            for column in design_data.store.fetch_columns(term.variables)
        ):
            with suppress(DFSurveyError):  # An interaction is not a single variable.
                variables += read_variables(design_data, [term], fit.rows, domains.in_domain)
    for variable in variables:
        assert variable.term is not None
        prob_only = ~np.isnan(variable.values) & ~sample.in_nonprob
        is_unrecorded = any(
            find_sample_without_variable(design_data, is_missing, prob_only)
            for column in design_data.store.fetch_columns(variable.term.variables)
            if (is_missing := column.isna().to_numpy()).any()
        )
        yield Measurement(variable.label, variable.values, variable.levels, is_unrecorded)


def _is_constant_on_first_rows(column: pd.Series, fit: FittedEstimator) -> bool:
    """Return whether `column` has one value on the first rows that only one sample has."""
    return any(
        column.iloc[np.flatnonzero(~in_sample)[:_PROBE_ROW_COUNT]].nunique(dropna=False) == 1
        for in_sample in (fit.sample.in_prob, fit.sample.in_nonprob)
    )


def _list_frame_ranges(spec: AnalysisSpec) -> Iterator[FrameRange]:
    """Yield the numeric columns that enter the augmentation untransformed."""
    store, formula = spec.design.store, spec.frame_formula
    terms = formula.rhs if formula and spec.design.population.has_frame else ()
    for name in (term.column for term in terms if term.column):
        (profile,) = store.get_profiles([name])
        (column,) = store.fetch_columns([name])
        if profile.low <= profile.high and not isinstance(column.dtype, pd.CategoricalDtype):
            values = column.to_numpy(float, na_value=np.nan)[spec.sample.in_prob]
            if len(values := values[~np.isnan(values)]):
                yield FrameRange(name, profile.low, profile.high, values)
