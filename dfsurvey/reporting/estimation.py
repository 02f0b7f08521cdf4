"""The analysis steps that `svysummary` and `svycrosstab` share, and their handling of findings."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dfsurvey.analysis.estimates import Estimates
from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.outcomes import Variable, evaluate_factor
from dfsurvey.analysis.run import solve_analysis
from dfsurvey.analysis.statistic import SolvedTarget
from dfsurvey.analysis.terms import AnalysisTerms
from dfsurvey.codes import FindingCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.design.data import DesignData
from dfsurvey.errors import Finding, InclusionModelWarning, emit_findings
from dfsurvey.estimators.method import Method
from dfsurvey.formula import Formula, Term
from dfsurvey.formula.values import Factor
from dfsurvey.io.labels import get_level_codes
from dfsurvey.io.tables import MemoryTable
from dfsurvey.limits import MAX_COLUMNS
from dfsurvey.numerics.arrays import BoolArray
from dfsurvey.results import reliability
from dfsurvey.statistics.means import Mean

type Options = dict[str, Any]
"""The keyword options of the public call, which each analysis validates."""
type Recoder = Callable[[Sequence[Variable]], Sequence[Variable]]
"""A function from the call's variables to those whose means are estimated."""

_ALPHA = 0.05  # The headings and footnotes state 95% intervals.
_TIDY_COLUMNS = (
    "estimate", "std_error", "conf_low", "conf_high", "n", "n_nonprob", "n_cell", "cv", "df",
    "reliable", "reason", "method",
)  # fmt: skip
_SILENT_FINDING_CODES = frozenset(
    {
        # The table marks the affected cells, and explains the marks in its footnotes.
        FindingCode.NO_GROUP,
        FindingCode.NO_DEGREES_OF_FREEDOM,
        FindingCode.NO_QUANTILE_INTERVAL,
        FindingCode.NO_TEST,
        FindingCode.KNOWN_TABLE,
        # This concerns a median's interval, and the table shows the quartiles instead.
        FindingCode.HEAPED_QUANTILE,
    }
)


class CellEstimate(NamedTuple):
    """One estimate, with its sample sizes and reliability.

    The fields from `estimate` to `method` are the columns of `SurveyTable.tidy`.

    Attributes
    ----------
    n_cell
        The sampled units that have the `level`; for a numeric outcome, `observed_count`.
    observed_count
        The sampled units in the domain whose outcome is not missing.
    is_suppressible
        Whether ``suppress=True`` hides the estimate.
    has_no_events
        Whether the estimate is the share of a level that no sampled unit has.
    has_unreliable_complement
        Whether the estimate is a reliable share, and one minus it is not.
    """

    outcome: str | None
    level: object
    estimate: float
    std_error: float
    conf_low: float
    conf_high: float
    n: int
    n_nonprob: int
    n_cell: int
    cv: float
    df: float
    reliable: bool
    reason: str
    method: str
    observed_count: int
    is_share: bool
    is_suppressible: bool
    has_no_events: bool
    has_unreliable_complement: bool


class MeanAnalysis(NamedTuple):
    """Estimated means, with the fitted estimator and the names of one domain's parameters."""

    estimates: Estimates
    fit: FittedEstimator
    parameter_names: Sequence[str]


class _TableMean(Mean):
    """The means of the variables that `recode` returns. Tables show no design effects."""

    def __init__(self, fit: FittedEstimator, recode: Recoder) -> None:
        variables = [add_declared_levels(fit.spec.design, variable) for variable in fit.variables]
        super().__init__(fit, recode(variables))

    def compute_srs_variance(self, solved: SolvedTarget) -> None:
        return None


def list_declared_levels(design: DesignData, term: Term, rows: BoolArray) -> tuple[object, ...]:
    """Return the levels of `term` that a table shows even if none of the `rows` has them.

    They are a categorical column's categories, or those from ``factor(levels=)`` or ``cut``.
    """
    # A streamed table stores plain text as a categorical too.
    is_in_memory = design.store.table is None or isinstance(design.store.table, MemoryTable)
    if term.column and design.get_columns([term.column])[term.column].dtype != "category":
        return ()
    factor = evaluate_factor(design, term, rows) if rows.any() else None
    if factor is None or len(factor.levels) > MAX_COLUMNS:
        return ()
    is_declared = factor.ordered or factor.has_declared_order or (term.column and is_in_memory)
    if not is_declared:
        return ()
    return _drop_nonresponse_labels(factor) if term.column else factor.levels


def _drop_nonresponse_labels(factor: Factor) -> tuple[object, ...]:
    """Return the levels of `factor`, without unused value labels such as 9 for "Refused".

    Such a label's code is negative, or is not consecutive with the codes that occur.
    """
    codes = get_level_codes(factor.levels)
    if len(codes) < len(factor.levels):
        return factor.levels
    used_levels = factor.get_used_levels()
    scale_codes = {codes[level] for level in used_levels}
    for step in (1, -1):
        for code in sorted(codes.values())[::step]:
            if code >= 0 and code - step in scale_codes:
                scale_codes.add(code)
    return tuple(level for level in factor.levels if codes[level] in scale_codes)


def list_variable_levels(design: DesignData, variable: Variable) -> tuple[object, ...]:
    """Return the declared levels of `variable`, or () if it has none."""
    if variable.levels is None or variable.term is None:
        return ()
    levels = list_declared_levels(design, variable.term, ~np.isnan(variable.values))
    return levels if set(variable.levels) <= set(levels) else ()


def add_declared_levels(design: DesignData, variable: Variable) -> Variable:
    """Return `variable` with all its declared levels, including those that no row has."""
    levels = list_variable_levels(design, variable)
    if variable.levels is None or len(levels) <= len(variable.levels):
        return variable
    factor = Factor(np.nan_to_num(variable.values, nan=-1).astype(np.intp), variable.levels)
    return replace(variable, values=factor.map_levels(factor.match_levels(levels)), levels=levels)


def estimate_means(
    design: DualFrameDesign,
    method: Method,
    options: Options,
    terms: AnalysisTerms,
    recode: Recoder = tuple,
) -> MeanAnalysis:
    """Estimate the means of `terms` in each group of `design`, after applying `recode`."""
    statistic, solved, estimates = solve_analysis(
        design, method.name, options, terms, partial(_TableMean, recode=recode)
    )
    return MeanAnalysis(estimates, solved.fit, statistic.parameter_names)


def build_margin_options(
    options: Options, method: Method, design: DesignData, by: Sequence[Term]
) -> Options:
    """Return the `options` for an analysis that is not grouped by the terms `by`.

    With no other covariates, some methods take the groups as their inclusion model. The margin
    must then name that model to be consistent with the groups.
    """
    formulas = (options.get("inclusion"), options.get("augment"), design.inclusion, design.augment)
    if method.inclusion_kind != "groups" or any(formulas) or not by:
        return options
    return options | {"inclusion": str(Formula.from_terms(by))}


def list_cell_estimates(estimates: Estimates) -> list[CellEstimate]:
    """Split `estimates` by parameter. A share gets Korn and Graubard's interval."""
    counts = reliability.get_sample_counts(estimates)
    flags = reliability.assess_reliability(estimates)
    is_share = counts.is_kind("share")
    limits = np.where(
        is_share[:, None],
        reliability.compute_korn_graubard_interval(estimates, _ALPHA),
        estimates.compute_limits(_ALPHA),
    )
    reasons = np.array(flags.reasons)
    columns = {
        "estimate": estimates.estimate,
        "std_error": estimates.standard_errors,
        "conf_low": limits[:, 0],
        "conf_high": limits[:, 1],
        "n": counts.n_prob.astype(int),
        "n_nonprob": counts.n_nonprob.astype(int),
        "n_cell": np.where(is_share, counts.events, counts.observed_count).astype(int),
        "cv": reliability.compute_cv(estimates),
        "df": reliability.get_standard_error_df(estimates),
        "reliable": reasons == "",
        "reason": reasons,
        "method": np.full(len(is_share), estimates.metadata.method),
        "observed_count": counts.observed_count.astype(int),
        "is_share": is_share,
        "is_suppressible": flags.is_unpublishable,
        "has_no_events": reliability.has_unobserved_category(estimates) & (counts.events == 0),
        "has_unreliable_complement": flags.has_unreliable_complement,
    }
    rows = zip(*(columns[name].tolist() for name in CellEstimate._fields[2:]), strict=True)
    return [
        CellEstimate(parameter.outcome, parameter.level, *row)
        for parameter, row in zip(counts.parameters, rows, strict=True)
    ]


def build_tidy_columns(cells: Sequence[CellEstimate]) -> dict[str, Sequence[object]]:
    """Return the columns of `SurveyTable.tidy` that hold the values of `cells`."""
    return {name: [getattr(cell, name) for cell in cells] for name in _TIDY_COLUMNS}


def merge_model_findings(findings: Iterable[Finding], variable_label: str) -> list[Finding]:
    """Deduplicate `findings`, and prefix those on the inclusion model with `variable_label`.

    A variable's overall, grouped and test analyses report the same model failure with different
    numbers, so only the first finding with each code is returned.
    """
    merged: dict[object, Finding] = {}
    for finding in findings:
        if finding.category is InclusionModelWarning:
            message = f"For {variable_label}: {finding.found}"
            merged.setdefault(finding.code, replace(finding, found=message))
        else:
            merged[finding] = finding
    return list(merged.values())


def is_model_contradicted(findings: Iterable[Finding], method: Method) -> bool:
    """Return whether `findings` contradict a model on which the intervals of `method` rely."""
    if method.uses_reference_variance:
        return False
    return any(finding.code == FindingCode.DISAGREEMENT for finding in findings)


def emit_table_findings(findings: Iterable[Finding]) -> None:
    """Emit the `findings` that the table's marks and footnotes do not already report."""
    for finding in findings:
        if finding.blanked_indices or finding.code in _SILENT_FINDING_CODES:
            continue
        if finding.code == FindingCode.OUTCOME_LEFT_OUT:
            # A table of many variables usually includes covariates, and it displays no notes.
            emit_findings(replace(finding, warns=True))
        else:
            emit_findings(finding)
