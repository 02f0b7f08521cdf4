"""Choose the default method from the design, and from which sample recorded each variable."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from dfsurvey.analysis.terms import AnalysisTerms
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design.data import DesignData
from dfsurvey.errors import DFSurveyError, Finding, emit_findings, format_values
from dfsurvey.estimators.method import Method
from dfsurvey.estimators.registry import (
    BASELINE_METHOD,
    MODEL_FREE_METHOD,
    NONPROB_OUTCOME_METHOD,
    PROXY_METHOD,
    UNLINKED_DEFAULT_METHOD,
    find_method,
)
from dfsurvey.formula import Condition, Term, find_missing_values
from dfsurvey.numerics.arrays import BoolArray

type SampleName = Literal["probability", "non-probability"]

# If more rows of one sample than this all lack a variable, that sample did not record it.
_MAX_ROWS_MISSING_BY_CHANCE = 20

_UNTESTABLE_ASSUMPTION = (
    "there is no default method: any estimate must assume that inclusion does not depend on the "
    "outcome, given the covariates, and the data cannot test that."
)


def choose_method(
    name: object, design: DesignData, terms: AnalysisTerms, by: Sequence[Term]
) -> Method:
    """Return the method called `name`, or if that is None, the default for `terms` and `by`."""
    if name is not None:
        return find_method(name)
    if design.is_nonprob_only:
        raise DFSurveyError(
            f"There is no probability sample, so {_UNTESTABLE_ASSUMPTION} To accept it, pass "
            f'method="{NONPROB_OUTCOME_METHOD.name}" or "Rake".',
            code=ErrorCode.NO_DEFAULT_METHOD,
        )
    if _is_proxy_analysis(design, terms, by):
        return PROXY_METHOD
    if design.sample.is_linked and not design.is_one_sample:
        return MODEL_FREE_METHOD
    if not design.sample.in_nonprob.any():
        return BASELINE_METHOD
    return _choose_unlinked_method(design, terms, by)


def find_missing_by_variable(design: DesignData, terms: Sequence[Term]) -> dict[str, BoolArray]:
    """Map each incomplete variable to the sampled rows on which it makes one of `terms` missing."""
    names = dict.fromkeys(name for term in terms for name in term.variables)
    return find_missing_values(terms, design.get_columns(names))


def find_sample_without_variable(
    design: DesignData, is_missing: BoolArray, rows: BoolArray | None = None
) -> SampleName | None:
    """Name the sample that did not record a variable at all; None if both recorded it.

    `is_missing` marks the variable's missing values. Only `rows`, by default all, are examined.
    """
    sample = design.sample
    candidates: tuple[tuple[SampleName, BoolArray, BoolArray], ...] = (
        ("probability", sample.in_prob, sample.in_nonprob),
        ("non-probability", sample.in_nonprob & design.is_distinct_unit, sample.in_prob),
    )
    for name, in_sample, in_other_sample in candidates:
        if not in_other_sample.any():  # A single sample lacks nothing that another has.
            continue
        exclusive_rows = in_sample & ~in_other_sample
        examined_rows = exclusive_rows if rows is None else exclusive_rows & rows
        row_count = np.count_nonzero(examined_rows)
        is_decisive = row_count > _MAX_ROWS_MISSING_BY_CHANCE or (
            1 < row_count == exclusive_rows.sum()
        )
        if is_decisive and is_missing[examined_rows].all():
            return name
    return None


def _choose_unlinked_method(design: DesignData, terms: AnalysisTerms, by: Sequence[Term]) -> Method:
    """Pool the samples of `design` if both recorded all of `terms` and `by`; else use P."""
    absent_from = {term.label: _find_sample_without_term(design, term) for term in terms.outcomes}
    if nonprob_only := [label for label, name in absent_from.items() if name == "probability"]:
        raise DFSurveyError(
            f"Only the non-probability sample has {format_values(nonprob_only)}, so "
            f"{_UNTESTABLE_ASSUMPTION} If you accept it, pass "
            f'method="{NONPROB_OUTCOME_METHOD.name}", with the covariates in `inclusion` and '
            "`augment`.",
            code=ErrorCode.NO_DEFAULT_METHOD,
        )
    prob_only = [label for label, name in absent_from.items() if name]
    if 0 < len(prob_only) < len(absent_from) and not terms.is_joint:
        raise DFSurveyError(
            f"The outcomes have different default methods: {BASELINE_METHOD.name} for "
            f"{format_values(prob_only)}, which the non-probability sample lacks, and "
            f"{UNLINKED_DEFAULT_METHOD.name} for the others. Analyse them in separate calls, or "
            f'pass method="{BASELINE_METHOD.name}".',
            code=ErrorCode.NO_DEFAULT_METHOD,
        )
    for term in (*terms.regressors, *by):
        if _find_sample_without_term(design, term) == "non-probability":
            prob_only.append(term.label)
    for condition in design.conditions:
        prob_only += design.list_prob_only_columns(condition.variables)
    if not prob_only:
        return UNLINKED_DEFAULT_METHOD
    message = f"The non-probability sample lacks {format_values(prob_only)}, so it is not used."
    emit_findings(Finding(FindingCode.PANEL_UNUSED, message, warns=False))
    return BASELINE_METHOD


def _is_proxy_analysis(design: DesignData, terms: AnalysisTerms, by: Sequence[Term]) -> bool:
    """Return whether `terms`, `by` or the subset read a variable that has a proxy in `design`."""

    def has_proxy(*expressions: Term | Condition) -> bool:
        return any(name in design.proxies for part in expressions for name in part.variables)

    if has_proxy(*terms.regressors, *by, *design.conditions):
        return True
    without_proxy = [term.label for term in terms.outcomes if not has_proxy(term)]
    if 0 < len(without_proxy) < len(terms.outcomes) and not terms.is_joint:
        raise DFSurveyError(
            f"The outcomes have different default methods: {MODEL_FREE_METHOD.name} for "
            f"{format_values(without_proxy)}, and {PROXY_METHOD.name} for those in `proxies`. "
            f'Analyse them in separate calls, or pass method="{PROXY_METHOD.name}".',
            code=ErrorCode.NO_DEFAULT_METHOD,
        )
    return has_proxy(*terms.outcomes)


def _find_sample_without_term(design: DesignData, term: Term) -> SampleName | None:
    """Name the sample that did not record some variable of `term`; None if both recorded them."""
    for is_missing in find_missing_by_variable(design, [term]).values():
        if name := find_sample_without_variable(design, is_missing):
            return name
    return None
