"""Missing values: which rows a method uses, and how the other rows are represented.

`na_rm=True` analyses the domain in which the variables are present. That is valid only if the same
units would have missing values in either sample. Otherwise a unit of the non-probability sample
that has a missing value is treated as a non-member, which the probability sample represents.
What can be done depends on the linkage, so there is one policy for each kind.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dfsurvey.analysis.default_method import find_missing_by_variable, find_sample_without_variable
from dfsurvey.analysis.spec import AnalysisSpec, build_column_term, list_variables
from dfsurvey.codes import FindingCode
from dfsurvey.design.data import DesignData
from dfsurvey.diagnostics.linked_samples import (
    describe_unequal_missingness,
    has_unequal_missingness,
)
from dfsurvey.errors import DFSurveyError, Finding, emit_findings, format_count, format_values
from dfsurvey.estimators.item_response import (
    ResponseAdjustment,
    ResponsePredictor,
    fit_response_adjustment,
)
from dfsurvey.estimators.registry import BASELINE_METHOD, MODEL_ASSISTED_METHOD
from dfsurvey.formula import Term, as_variable, fit_grouping
from dfsurvey.numerics.arrays import BoolArray

type MissingMasks = dict[str, BoolArray]
"""For each variable or condition, the sampled rows on which it is missing."""


class MissingValuePolicy(ABC):
    """The treatment of missing values for one kind of linkage between the samples."""

    def adapt_spec(self, spec: AnalysisSpec) -> AnalysisSpec:
        """Decide which units count as members, given the missing values that `spec` allows."""
        if not spec.method.uses_nonprob_outcome or not spec.sample.in_nonprob.any():
            return spec
        masks = self._find_allowed_missing(spec)
        return self._apply_masks(spec, masks) if masks else spec

    def add_function_columns(self, spec: AnalysisSpec, names: Sequence[str]) -> AnalysisSpec | None:
        """Return a spec to prepare again, now that an estimating function is known to read `names`.

        Return None if `remove_function_rows` suffices.
        """
        return None

    def remove_function_rows(self, spec: AnalysisSpec, rows: BoolArray) -> AnalysisSpec:
        """Adapt `spec` to the `rows` that lack a column read by an estimating function."""
        return spec

    @abstractmethod
    def _apply_masks(self, spec: AnalysisSpec, masks: MissingMasks) -> AnalysisSpec:
        """Adapt `spec` to `masks`, each of which marks at least one row."""

    def _allows_undecided_rows(self, design: DesignData, is_undecided: BoolArray) -> bool:
        """Return whether the rows on which a subset's condition `is_undecided` count as missing."""
        return True

    def _find_allowed_missing(self, spec: AnalysisSpec) -> MissingMasks:
        """Find the missing values that `spec` allows, in variables that both samples recorded."""
        design, in_prob = spec.design, spec.sample.in_prob
        in_domain = design.in_domain
        candidates = find_missing_by_variable(design, spec.terms_allowing_missing)
        candidates = {name: is_missing & in_domain for name, is_missing in candidates.items()}
        for condition in design.conditions:
            is_undecided = np.isnan(condition(design.get_columns(condition.variables))) & ~in_domain
            if self._allows_undecided_rows(design, is_undecided):
                candidates[condition.text] = is_undecided

        reads_nonprob_only = not spec.rows[in_prob].all()
        examined_rows = in_domain if in_domain.any() else None
        masks = {}
        for name, is_missing in candidates.items():
            absent_from = find_sample_without_variable(
                design, is_missing | ~in_domain, examined_rows
            )
            if reads_nonprob_only and (
                absent_from == "probability" or not (is_missing & spec.rows).any()
            ):
                # Missing values that only the survey has do not mark a part of the population
                # that the non-probability sample lacks.
                masks[name] = is_missing & ~in_prob
            elif absent_from is None:  # Otherwise reading the variable raises an error later.
                masks[name] = is_missing
        return {name: is_missing for name, is_missing in masks.items() if is_missing.any()}


class _UnlinkedPolicy(MissingValuePolicy):
    """Unlinked samples: a row with a missing value is a non-member, and was ineligible."""

    def remove_function_rows(self, spec: AnalysisSpec, rows: BoolArray) -> AnalysisSpec:
        return self._apply_masks(spec, {"a column that is read": rows}) if rows.any() else spec

    def _apply_masks(self, spec: AnalysisSpec, masks: MissingMasks) -> AnalysisSpec:
        sample = spec.sample
        is_missing = np.any(list(masks.values()), axis=0)
        removed_count = int(sample.multiplicity @ (is_missing & (sample.nonprob_weight > 0)))
        names = [name for name, rows in masks.items() if sample.nonprob_weight[rows].any()]
        _report_removed_members(spec.design, removed_count, names)
        return _remove_rows(spec, is_missing, is_missing)


class _LinkedPolicy(MissingValuePolicy):
    """What the policies for linked samples have in common."""

    def add_function_columns(self, spec: AnalysisSpec, names: Sequence[str]) -> AnalysisSpec | None:
        if not names or spec.function_terms:
            return None
        return replace(spec, function_terms=tuple(map(build_column_term, names)))

    def _allows_undecided_rows(self, design: DesignData, is_undecided: BoolArray) -> bool:
        # If one sample did not record the condition's variable, an error is raised later.
        return find_sample_without_variable(design, is_undecided) is None


class _FlaggedPolicy(_LinkedPolicy):
    """Samples linked by indicators or a flag, so that the source of each value is unknown.

    The domain analysis stands if the shares of missing values agree. Otherwise only the
    probability sample is used.
    """

    def _apply_masks(self, spec: AnalysisSpec, masks: MissingMasks) -> AnalysisSpec:
        if spec.is_agreement_test or not spec.rows.all():
            return spec
        is_missing = np.any(list(masks.values()), axis=0)
        if not (message := describe_unequal_missingness(spec.context, is_missing, list(masks))):
            return spec
        can_augment = spec.context.has_frame and not spec.sample.has_relative_weights
        method = MODEL_ASSISTED_METHOD if can_augment else BASELINE_METHOD
        message += f" So this is {method.name}, which uses the probability sample's weights alone."
        remedy = (
            "To pool the samples, give from_samples the two tables and a key. In one table, leave "
            "the survey's missing values unfilled: values from the other sample bias this estimate "
            "too."
        )
        emit_findings(Finding(FindingCode.UNKNOWN_MEMBERS, message, remedy))
        return spec.with_substitute_method(method)


class _MissingRows(NamedTuple):
    """Masks of the sampled rows that lack a variable of the analysis.

    `in_merged` marks those for which no table has it; the other two masks include these rows.
    """

    in_merged: BoolArray
    in_prob_table: BoolArray
    in_nonprob_table: BoolArray


class _KeyedPolicy(_LinkedPolicy):
    """Separate tables linked by a key, so that each table's own missing values are known."""

    def _apply_masks(self, spec: AnalysisSpec, masks: MissingMasks) -> AnalysisSpec:
        design, names = spec.design, list(masks)
        in_merged = np.any(list(masks.values()), axis=0)
        is_complete = ~find_incomplete_rows(design, spec.terms_allowing_missing)

        def find_missing_in(source: str) -> BoolArray:
            source_design = design.restrict_to_source(source)
            in_source = find_incomplete_rows(source_design, spec.terms_allowing_missing)
            return in_merged | (in_source & is_complete)

        missing = _MissingRows(in_merged, find_missing_in("prob"), find_missing_in("nonprob"))
        if spec.method.pools_samples and not spec.is_agreement_test:
            spec = _adapt_for_pooling(spec, missing, is_complete, names)
        else:
            spec = _adapt_for_nonprob_weighting(spec, missing)
        removed_count = int(
            np.count_nonzero(design.sample.nonprob_weight != spec.sample.nonprob_weight)
        )
        _report_removed_members(design, removed_count, names)
        return spec


def choose_missing_value_policy(design: DesignData) -> MissingValuePolicy:
    """Return the policy for the linkage of `design`."""
    if not design.sample.is_linked:
        return _UnlinkedPolicy()
    return _KeyedPolicy() if design.key else _FlaggedPolicy()


def find_incomplete_rows(design: DesignData, terms: Sequence[Term]) -> BoolArray:
    """Mark the rows of `design` that lack a variable of `terms` or of the subset's conditions."""
    is_incomplete = np.zeros(len(design.sample), dtype=bool)
    for is_missing in find_missing_by_variable(design, terms).values():
        is_incomplete |= is_missing
    for condition in design.conditions:
        is_incomplete |= np.isnan(condition(design.get_columns(condition.variables)))
    return is_incomplete


def find_removed_members(
    spec: AnalysisSpec, terms: Sequence[Term], read_rows: BoolArray
) -> BoolArray:
    """Mark the rows outside `read_rows` that lack one of `terms` and so became non-members."""
    design = spec.design
    is_removed = (design.sample.nonprob_weight > 0) & (spec.sample.nonprob_weight == 0)
    is_removed &= design.in_domain & ~read_rows
    if not is_removed.any():
        return is_removed
    return is_removed & np.any(list(find_missing_by_variable(design, terms).values()), axis=0)


def _adapt_for_pooling(
    spec: AnalysisSpec, missing: _MissingRows, is_complete: BoolArray, names: list[str]
) -> AnalysisSpec:
    """Keep the members whose own table has the variables `names`, and adjust for nonresponse.

    The survey's other respondents are weighted by the inverse response rate. `is_complete` marks
    the rows that have every variable in the merged table.
    """
    design, in_prob = spec.design, spec.sample.in_prob
    # Rows known to lie outside the subset contribute zero, whatever they lack.
    is_relevant = design.in_domain | missing.in_merged
    removed_members = missing.in_nonprob_table & is_relevant
    is_member = (spec.sample.nonprob_weight > 0) & ~removed_members
    nonrespondents = in_prob & ~is_member & missing.in_prob_table & is_relevant
    unmodelled_rows = nonrespondents
    if spec.method.inclusion_kind in ("complete", "covariates"):
        # A logistic model of membership still holds, with another intercept, without these units.
        unmodelled_rows = nonrespondents | (removed_members & spec.sample.in_nonprob)
    spec = _remove_rows(spec, removed_members, unmodelled_rows)

    has_undecided_rows = (missing.in_merged & ~design.in_domain).any()
    has_responded = is_complete & ~missing.in_prob_table
    adjustment = fit_response_adjustment(
        spec.sample,
        spec.context.sampling,
        has_responded[in_prob],
        in_overlap=(is_member & is_complete & ~missing.in_nonprob_table)[in_prob],
        needs_adjustment=(~is_member & (design.in_domain | has_undecided_rows))[in_prob],
        predictors=list(_read_response_predictors(spec, is_complete & in_prob)),
    )
    if adjustment is not None:
        _report_response_adjustment(adjustment, names)
    return replace(
        spec,
        excluded_rows=nonrespondents,
        response=adjustment,
        survey_missing_rows=missing.in_prob_table & in_prob,
    )


def _adapt_for_nonprob_weighting(spec: AnalysisSpec, missing: _MissingRows) -> AnalysisSpec:
    """Choose the rows of a method that weights the non-probability sample to the survey.

    Its target is the whole population, unless the variables are undefined for some units or it is
    being tested against P. The survey's respondents then define the target.
    """
    sample, in_prob = spec.sample, spec.sample.in_prob
    reads_survey = spec.is_agreement_test
    survey_missing = missing.in_prob_table & in_prob
    if spec.method.requires_overlap:  # Its model is fitted to membership, so this is a domain.
        excluded_rows = np.where(in_prob & reads_survey, survey_missing, missing.in_nonprob_table)
        return replace(spec, excluded_rows=excluded_rows)
    in_overlap = in_prob & (sample.nonprob_weight > 0) & ~missing.in_nonprob_table
    non_members = in_prob & ~in_overlap
    has_undefined_units = (missing.in_merged & in_prob).any() and (
        not survey_missing[in_overlap].any()
        or has_unequal_missingness(spec.context, survey_missing, in_overlap, non_members)
    )
    excluded_rows = survey_missing & (reads_survey or has_undefined_units)
    spec = _remove_rows(spec, missing.in_nonprob_table | excluded_rows, excluded_rows)
    return replace(spec, excluded_rows=excluded_rows)


def _remove_rows(
    spec: AnalysisSpec, removed_members: BoolArray, unmodelled_rows: BoolArray
) -> AnalysisSpec:
    """Make `removed_members` non-members, and omit `unmodelled_rows` from the inclusion model."""
    sample = replace(spec.sample, nonprob_weight=spec.sample.nonprob_weight * ~removed_members)
    complete = spec.context.complete & ~unmodelled_rows
    return replace(spec, context=replace(spec.context, sample=sample, complete=complete))


def _read_response_predictors(spec: AnalysisSpec, rows: BoolArray) -> Iterator[ResponsePredictor]:
    """Yield the variables, groups and subset of `spec` on the survey's rows; NaN outside `rows`."""
    design, in_prob = spec.design, spec.sample.in_prob
    outcome_names = list_variables((*spec.terms.outcomes, *spec.function_terms))

    def build_predictor(name: str, values: ArrayLike, is_categorical: bool) -> ResponsePredictor:
        column = np.full(np.count_nonzero(in_prob), np.nan)
        column[rows[in_prob]] = values
        if is_categorical:
            column[column < 0] = np.nan
        return ResponsePredictor(name, column, is_categorical, name in outcome_names)

    terms = [term for term in spec.terms_allowing_missing if term not in spec.by]
    for name in list_variables(terms):
        with suppress(DFSurveyError):  # A column of dates or free text is not a predictor.
            variable = as_variable(design.get_columns([name])[name][rows], name)
            is_categorical = isinstance(variable.dtype, pd.CategoricalDtype)
            values = variable.cat.codes if is_categorical else variable
            yield build_predictor(name, values, is_categorical)
    for term in spec.by:
        with suppress(DFSurveyError):  # The term may be undefined outside the subset.
            table = design.get_columns(term.variables)[rows]
            _, codes = fit_grouping(term, table, design.get_reference_rows(spec.by))
            yield build_predictor(term.label, codes, is_categorical=True)
    if design.domain is not None:
        description = design.domain.description
        yield build_predictor(description, design.in_domain[rows], is_categorical=True)


def _report_removed_members(design: DesignData, removed_count: int, names: list[str]) -> None:
    """Note that `removed_count` units, if any, lack the variables `names` and are non-members."""
    if not removed_count:
        return
    substitute = "the others stand" if design.is_nonprob_only else "the probability sample stands"
    message = (
        f"{format_count(removed_count, 'non-probability unit')} with a missing value in "
        f"{format_values(names)} count as non-members, for whom {substitute}."
    )
    emit_findings(Finding(FindingCode.NON_MEMBERS, message, warns=False))


def _report_response_adjustment(adjustment: ResponseAdjustment, names: list[str]) -> None:
    """Note the `adjustment` for the survey's nonresponse on the variables `names`."""
    message = (
        f"The survey has {format_values(names)} for {adjustment.response_rate:.1%} of its units "
        "for which the non-probability sample has a value. Its other respondents are weighted by "
        "the inverse of the response rate"
    )
    if adjustment.predictor_names:
        message += f", from a logistic regression on {format_values(adjustment.predictor_names)}"
    if adjustment.is_calibrated:
        message += ", rescaled to the lower share of missing values among non-members"
    emit_findings(Finding(FindingCode.ITEM_RESPONSE, f"{message}.", warns=False))
