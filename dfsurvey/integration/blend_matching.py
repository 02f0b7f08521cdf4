"""Select the columns that `blend` matches, estimate their targets, and calibrate the weights."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.outcomes import Variable, merge_cancelling_weights, read_variables
from dfsurvey.analysis.run import SolvedAnalysis, solve_analysis
from dfsurvey.analysis.spec import build_column_term
from dfsurvey.analysis.terms import AnalysisTerms, parse_analysis_formula, parse_variable_list
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design.data import DesignData
from dfsurvey.design.design import wrap_design_data
from dfsurvey.design.validation.assumption_tests import AssumptionFailure
from dfsurvey.errors import DFSurveyError, Finding, collect_findings, emit_findings, format_values
from dfsurvey.estimators.registry import BASELINE_METHOD
from dfsurvey.formula import Term, as_variable
from dfsurvey.integration.blend_calibration import BlendCalibration, MatchedVariable
from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.statistics.means import Mean


def select_terms(match: str | None, fit: FittedEstimator) -> list[Term]:
    """Return the terms of `match` and the inclusion model's variables; none for ``"~0"``."""
    design_data, design = fit.spec.design, wrap_design_data(fit.spec.design)
    if match is not None:
        formula = parse_analysis_formula(match, design)
        if not (formula.lhs or formula.rhs or formula.offsets):
            return []
    if design_data.is_nonprob_only:
        if match is None:
            return []
        raise DFSurveyError(
            f"`match` needs a probability sample to estimate {match!r}, and the design has none. "
            "Omit `match`, and put known population totals in `totals`.",
            code=ErrorCode.UNSUPPORTED_DESIGN,
        )
    assert fit.spec.inclusion_formula is not None
    covariates = [build_column_term(name) for name in fit.spec.inclusion_formula.variables]
    if match is not None:
        return _remove_duplicates([*covariates, *parse_variable_list(match, design)])
    shared = design_data.list_covariates(False)
    disjoint = [name for name in shared if has_disjoint_values(design_data, name)]
    terms = [build_column_term(name) for name in shared if name not in disjoint]
    if disjoint:
        message = (
            f"The two samples have no value of {format_values(disjoint)} in common, so "
            "`blend_weight` does not match those columns, and their weighted estimates mix the two "
            "codings."
        )
        remedy = "If a column is a survey question, code it alike in both tables."
        emit_findings(Finding(FindingCode.COLUMNS_NOT_MATCHED, message, remedy))
    return _remove_duplicates([*covariates, *terms])


def _remove_duplicates(terms: Sequence[Term]) -> list[Term]:
    """Return the first of the `terms` with each label."""
    return list({term.label: term for term in terms}.values())


def has_disjoint_values(design_data: DesignData, name: str) -> bool:
    """Whether column `name` identifies the sample, as an interview mode or a wave number does."""
    variable, sample = as_variable(design_data.get_columns([name])[name], name), design_data.sample
    prob, nonprob = variable[sample.in_prob].dropna(), variable[sample.in_nonprob].dropna()
    if isinstance(variable.dtype, pd.CategoricalDtype):
        return not nonprob.isin(prob.unique()).any()
    return bool(prob.min() > nonprob.max() or nonprob.min() > prob.max())


def calibrate_weights(
    fit: FittedEstimator,
    terms: Sequence[Term],
    weights: FloatArray,
    factors: FloatArray,
    compute_cap: Callable[[FloatArray], float] | None,
    rng: np.random.Generator,
) -> FloatArray:
    """Calibrate `weights`, which has a column for the full sample and one for each replicate.

    `factors` are the probability sample's bootstrap factors. `compute_cap` gives the maximum
    weight from the untrimmed weights.
    """
    design_data, sample = replace(fit.spec.design, domain=None), fit.sample
    is_input_row = sample.multiplicity > 0
    row_factors = np.ones((len(sample), weights.shape[1]))
    row_factors[sample.in_prob, 1:] = factors
    variables = []
    failures: dict[FindingCode, Finding] = {}
    totals = weights.sum(axis=0)
    max_observed_count = -1
    for term in terms:
        analysis = _estimate_default_means(design_data, term)
        for finding in analysis.estimates.metadata.findings:
            if isinstance(finding, AssumptionFailure):
                failures.setdefault(finding.code, finding)
        variables += _build_variables(design_data, term, analysis, row_factors)
        # The most complete variable's estimator gives the population size.
        if (observed_count := int(analysis.solved.domains.in_domain.sum())) > max_observed_count:
            reference = analysis.solved.reference or analysis.solved
            totals = _estimate_population_size(reference.fit, row_factors)
            max_observed_count = observed_count
    emit_findings(*failures.values())

    model_terms = fit.inclusion.whitened.terms
    covariates = (model_terms.matrix * model_terms.is_eligible[:, None])[is_input_row]
    calibration = BlendCalibration(variables, covariates, weights[:, 0])
    if (main_weights := calibration.calibrate()) is None:
        raise DFSurveyError(
            "No non-negative weights reproduce the default method's estimates of "
            f"{format_values(term.label for term in terms)} together. List fewer columns in "
            "`match`, or merge rare levels.",
            code=ErrorCode.UNREACHABLE_TOTALS,
        )
    if compute_cap and (main_weights := calibration.calibrate(compute_cap(main_weights))) is None:
        raise DFSurveyError(
            "No weights below the cap that `trim` sets reproduce the default method's estimates. "
            "Raise `trim`, or list fewer columns in `match`.",
            code=ErrorCode.UNREACHABLE_TOTALS,
        )
    calibrated = np.empty(weights.shape, order="F")
    calibrated[:, 0] = main_weights
    for replicate in range(1, weights.shape[1]):
        calibrated[:, replicate] = calibration.calibrate_replicate(
            replicate, weights[:, replicate], row_factors[is_input_row, replicate], rng
        )
    return calibrated * totals


def _estimate_default_means(design_data: DesignData, term: Term) -> SolvedAnalysis[Mean]:
    """Run ``svymean(term, na_rm=True)`` with the default method, without issuing its warnings."""
    # With no link and no population data the default's overall mean is P's, which is much faster.
    uses_baseline = not design_data.sample.is_linked and design_data.population.is_unknown
    method = BASELINE_METHOD.name if uses_baseline else None
    with collect_findings():
        terms = AnalysisTerms((term,))
        return solve_analysis(wrap_design_data(design_data), method, {"na_rm": True}, terms, Mean)


def _build_variables(
    design_data: DesignData, term: Term, analysis: SolvedAnalysis[Mean], row_factors: FloatArray
) -> list[MatchedVariable]:
    """Read `term` on all rows, and linearise its estimates in `analysis` for each replicate."""
    sample, reference = design_data.sample, analysis.solved.reference or analysis.solved
    estimator, is_input_row = reference.fit.estimator, sample.multiplicity > 0
    reference_weights = estimator.weights * reference.fit.domains.in_domain
    assert estimator.is_informative is not None
    scores = reference.solutions.solution.influence.design
    shifts = ((row_factors[sample.in_prob] - 1).T @ scores).T
    if not estimator.is_augmented:  # Dividing by the replicate's denominator makes a ratio exact.
        change = (reference_weights * estimator.is_informative) @ (row_factors - 1)
        ratio = 1 + change / reference_weights.sum()
        shifts = np.divide(shifts, ratio, out=np.zeros_like(shifts), where=ratio > 1e-9)
    replicate_means = analysis.solved.estimate[:, None] + shifts
    means = dict(zip(analysis.solved.parameter_names, replicate_means, strict=True))
    all_rows = np.ones(len(sample), dtype=bool)
    variables = []
    for variable in read_variables(design_data, [term], all_rows, all_rows):
        # A level that the default method did not see has a share of zero.
        targets = np.array([means.get(name, 0 * shifts[0]) for name in variable.names])
        # The two indicators of a binary factor are one constraint.
        columns = slice(1 if len(variable.names) == 2 else 0, None)
        variables.append(
            MatchedVariable(
                _encode_columns(variable)[is_input_row, columns],
                ~np.isnan(variable.values[is_input_row]),
                targets[columns],
                merge_cancelling_weights(sample, reference_weights),
                estimator.is_informative[is_input_row],
            )
        )
    return variables


def _encode_columns(variable: Variable) -> FloatArray:
    """Return a numeric `variable` as one column, and a factor as an indicator for each level."""
    if variable.levels is None:
        return np.nan_to_num(variable.values)[:, None]
    return (variable.values[:, None] == np.arange(len(variable.levels))).astype(float)


def _estimate_population_size(fit: FittedEstimator, row_factors: FloatArray) -> FloatArray:
    """Return the estimated total of 1 in the full sample and in each replicate."""
    solution = fit.estimator.compute_total(np.ones((len(fit.sample), 1)))
    shifts = (row_factors[fit.sample.in_prob] - 1).T @ solution.influence.design
    return solution.estimate[0] + shifts[:, 0]
