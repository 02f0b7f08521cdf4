"""Step 2 of an analysis: find its rows and domains, and read its outcomes. Nothing is fitted."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from dfsurvey.analysis.default_method import find_missing_by_variable, find_sample_without_variable
from dfsurvey.analysis.missing_values import (
    MissingMasks,
    choose_missing_value_policy,
    find_removed_members,
)
from dfsurvey.analysis.outcomes import Variable, read_variables, take_rows
from dfsurvey.analysis.spec import (
    AnalysisSpec,
    build_design_context,
    list_variables,
    suggest_other_methods,
)
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.equations.moments import Domains
from dfsurvey.errors import (
    DFSurveyError,
    Finding,
    NeedsArgumentError,
    collect_findings,
    emit_findings,
    format_count,
    format_values,
)
from dfsurvey.estimators.registry import METHOD_BY_MISSING_SAMPLE
from dfsurvey.formula import Condition, Grouping, find_column_wise_calls, fit_grouping
from dfsurvey.limits import MAX_COLUMNS, MAX_ESTIMATES, check_level_count, is_within_matrix_limits
from dfsurvey.numerics.arrays import BoolArray, IntArray
from dfsurvey.numerics.frame import Chunk
from dfsurvey.variance.sample import find_unique_codes
from dfsurvey.weighting.standardization import exclude_from_standard

_UNSEEN_LEVEL_CODE = -2  # What a `Grouping` returns for a level that it was not fitted on.


@dataclass(frozen=True, kw_only=True)
class AnalysisData:
    """The rows, domains and outcomes of an analysis.

    Attributes
    ----------
    spec
        The spec, adapted to the missing values.
    variables
        The outcomes.
    read_rows
        The sampled rows on which they were read. These are the method's rows, or all sampled rows
        if that allows a comparison with the probability sample.
    domains
        The domain of each sampled row.
    group_labels
        The levels of the grouping terms in each domain; None without `by`.
    unfiltered_domains
        `domains` before `exclude_rows` was called; None if it was not.
    incomplete_columns
        The columns with missing values that `AnalysisTerms.restrict_rows` found to be read.
    """

    spec: AnalysisSpec
    variables: tuple[Variable, ...]
    read_rows: BoolArray
    domains: Domains
    group_labels: pd.Index | None = None
    unfiltered_domains: Domains | None = None
    incomplete_columns: tuple[str, ...] = ()

    @property
    def requested_domains(self) -> Domains:
        """The domains as the caller defined them, including rows with missing values."""
        return self.unfiltered_domains or self.domains

    def exclude_rows(self, rows: BoolArray) -> Self:
        """Remove the sampled `rows` from every domain. The frame then cannot locate the domains."""
        domains = Domains(np.where(rows, -1, self.domains.codes), self.domains.size)
        return replace(self, domains=domains, unfiltered_domains=self.requested_domains)

    def build_labels(self, names: Sequence[str]) -> Sequence[str] | pd.Index:
        """Label estimates that are ordered by domain, and within a domain by `names`."""
        groups = self.group_labels
        if groups is None:
            return names
        if len(names) == 1:
            return groups
        table = groups.repeat(len(names)).to_frame(index=False)
        levels = [*(table[column] for column in table), list(names) * len(groups)]
        return pd.MultiIndex.from_arrays(levels, names=[*groups.names, None])


def prepare_data(spec: AnalysisSpec) -> AnalysisData:
    """Read the data of `spec`. Drop the augmentation if it needs too many working regressions."""
    with collect_findings() as findings:
        data = _build_data(spec)
    if is_within_matrix_limits(len(spec.sample), _count_working_regressions(data)):
        emit_findings(*findings)
        return data
    options = replace(spec.options, learner=None)
    data = _build_data(replace(spec, options=options, is_unaugmented=True))
    message = (
        "There are too many domains or cells to fit a working regression for each, so the analysis "
        'is without augmentation, as with augment="~0".'
    )
    is_table = spec.terms.count_cells is not None
    if is_table:
        remedy = 'Pass augment="~0", or merge levels.'
    elif spec.terms.fits_per_domain:
        remedy = ""
    else:
        remedy = "If the frame has the grouping variables, name them in `augment` to gain from it."
    # A table has no summary in which to show a note, so it warns.
    emit_findings(Finding(FindingCode.TOO_MANY_DOMAINS, message, remedy, warns=is_table))
    return data


def restrict_to_complete_rows(data: AnalysisData) -> AnalysisData | None:
    """Return `data` on the complete units of both samples, for a test of agreement with P.

    Return None unless missing values were what prevented reading the probability sample.
    """
    spec, in_prob = data.spec, data.spec.sample.in_prob
    if data.read_rows[in_prob].all() or spec.method.get_reference(spec.context) is None:
        return None
    if _has_missing_variable(spec, in_prob & ~spec.sample.in_nonprob).all():
        return None
    method = copy(spec.method)
    method.outcome_source = "union"
    test_spec = replace(
        spec,
        context=build_design_context(spec.design),
        method=method,
        options=replace(spec.options, na_rm=True),
        excluded_rows=None,
        is_agreement_test=True,
    )
    complete = _build_data(test_spec)
    # The excluded rows have no weight on either side, so MI may still impute in these domains.
    domains = replace(complete.requested_domains, codes=complete.domains.codes)
    return replace(complete, domains=domains)


def exclude_missing_rows(data: AnalysisData, masks: MissingMasks, rows: BoolArray) -> AnalysisData:
    """Under `na_rm`, exclude the rows that `masks` marks from the domains; otherwise raise.

    Missing values matter only on the `rows` that are in a domain.
    """
    spec = data.spec
    required_rows = rows & data.domains.in_domain
    masks = {label: is_missing & required_rows for label, is_missing in masks.items()}
    masks = {label: is_missing for label, is_missing in masks.items() if is_missing.any()}
    if not masks:
        return data
    can_exclude = spec.options.na_rm and not spec.method.explain_unsupported_na_rm()
    for label, is_missing in masks.items():
        if (
            not can_exclude
            or is_missing[required_rows].all()
            or find_sample_without_variable(spec.design, is_missing, required_rows)
        ):
            raise _build_missing_value_error(spec, label, is_missing, required_rows)
    is_incomplete = np.any(list(masks.values()), axis=0)
    if is_incomplete[required_rows].all():
        raise DFSurveyError(
            f"No sampled row has a value for each of {format_values(masks)}, so na_rm=True leaves "
            "nothing. Analyse them one at a time.",
            code=ErrorCode.MISSING_VALUES,
        )
    message = (
        f"{format_count(int(spec.sample.multiplicity @ is_incomplete), 'sampled row')} with a "
        f"missing value in {format_values(masks)} lie outside the domain analysed."
    )
    emit_findings(Finding(FindingCode.MISSING_VALUES, message, warns=False))
    return data.exclude_rows(is_incomplete)


def _build_data(requested_spec: AnalysisSpec) -> AnalysisData:
    """Read the data of `requested_spec`, under the missing-value policy of its design."""
    policy = choose_missing_value_policy(requested_spec.design)
    with collect_findings() as membership_findings:
        spec = policy.adapt_spec(requested_spec)
    with collect_findings() as row_findings:
        data = _read_data(spec)
        if restrict_rows := spec.terms.restrict_rows:
            data = restrict_rows(data)
    if revised_spec := policy.add_function_columns(requested_spec, data.incomplete_columns):
        return _build_data(revised_spec)
    emit_findings(*row_findings, *membership_findings)
    if restrict_rows:
        excluded_rows = data.requested_domains.in_domain & ~data.domains.in_domain
        data = replace(data, spec=policy.remove_function_rows(spec, excluded_rows))

    # The frame would make the other levels' counts look exact, with those units among them.
    factors = [
        Grouping(variable.term, variable.levels, {})
        for variable in data.variables
        if variable.term and variable.levels
    ]
    _report_unsampled_levels(
        spec,
        factors,
        "it has no estimate, and its units are counted under the other levels.",
        "Merge it with one of them, or count the frame itself.",
    )
    return _restore_standard_mix(data)


def _restore_standard_mix(data: AnalysisData) -> AnalysisData:
    """If `data` excludes incomplete rows of a standardized design, standardize the other rows."""
    spec, design = data.spec, data.spec.design
    standard = design.applied_standard.standard if design.applied_standard else design.standard
    if standard is None:
        return data
    is_dropped = data.requested_domains.in_domain & ~data.domains.in_domain
    masks = find_missing_by_variable(design, (*spec.terms.outcomes, *spec.terms.regressors))
    # A subset such as "!is.na(y)" drops incomplete rows, as `na_rm` does.
    condition_variables = {name for condition in design.conditions for name in condition.variables}
    for name in condition_variables & masks.keys():
        is_dropped |= masks[name] & ~design.in_domain
    if not (is_dropped & (standard.cells < standard.size - 1)).any():
        return data
    adjusted = exclude_from_standard(design, np.any([is_dropped, *masks.values()], axis=0))
    if adjusted is design:
        return data

    has_rows = standard.sum_by_cell(1.0 * data.domains.in_domain) > 0
    had_rows = standard.sum_by_cell(1.0 * is_dropped) > 0
    is_emptied = had_rows & ~has_rows & (standard.shares > 0)
    if cell_count := int(is_emptied[has_rows.any(axis=1)].sum()):
        message = (
            f"Missing values leave no row in {format_count(cell_count, 'cell')} of the "
            "standardisation. Such a group is standardised on its remaining categories, so its "
            "estimates are not comparable with those of the other groups."
        )
        emit_findings(Finding(FindingCode.EMPTY_CELLS, message, "Merge categories."))
    context = spec.context if adjusted.sample is design.sample else build_design_context(adjusted)
    return replace(data, spec=replace(spec, design=adjusted, context=context))


def _read_data(spec: AnalysisSpec) -> AnalysisData:
    """Find the domains of `spec`, read its outcomes, and exclude the rows that lack a value."""
    terms = spec.terms
    read_rows = _find_readable_rows(spec)
    domains, group_labels = _build_domains(spec, spec.method.get_domain_rows(read_rows))
    cache = {} if terms.outcome_cache is None else terms.outcome_cache
    if (key := read_rows.tobytes()) not in cache:
        max_levels = MAX_ESTIMATES if terms.count_cells else MAX_COLUMNS
        cache[key] = read_variables(
            spec.design, terms.outcomes, read_rows, domains.in_domain, max_levels, terms.is_table
        )
    data = AnalysisData(
        spec=spec,
        variables=tuple(cache[key]),
        read_rows=read_rows,
        domains=domains,
        group_labels=group_labels,
    )
    masks = find_missing_by_variable(spec.design, terms.regressors)
    masks |= {variable.label: np.isnan(variable.values) for variable in data.variables}
    data = exclude_missing_rows(data, masks, read_rows)
    if spec.excluded_rows is not None and (spec.excluded_rows & data.domains.in_domain).any():
        data = data.exclude_rows(spec.excluded_rows)
    return data


def _find_readable_rows(spec: AnalysisSpec) -> BoolArray:
    """Return the method's rows, with the probability sample's if those have every variable."""
    rows, in_prob = spec.rows, spec.sample.in_prob
    if rows[in_prob].all() or _has_missing_variable(spec, in_prob & ~rows).any():
        return rows
    return in_prob | (spec.sample.nonprob_weight > 0)


def _has_missing_variable(spec: AnalysisSpec, rows: BoolArray) -> BoolArray:
    """Return, for each of the selected `rows`, whether it lacks some variable of `spec`."""
    names = list_variables((*spec.terms.outcomes, *spec.by, *spec.terms.regressors))
    return spec.design.get_columns(names)[rows].isna().any(axis=1).to_numpy()


def _count_working_regressions(data: AnalysisData) -> int:
    """Count the working regressions that the domains of `data` need; 0 if they share one."""
    spec, domains = data.spec, data.domains
    if spec.frame_formula is None:
        return 0
    if spec.terms.count_cells:
        return spec.terms.count_cells(data)
    if domains.size == 1:
        return 0
    is_shared = domains.is_known_on_frame and spec.design.population.has_frame
    column_count = 0 if is_shared else sum(len(variable.names) for variable in data.variables)
    return domains.size * (spec.terms.fits_per_domain or column_count)


def _build_missing_value_error(
    spec: AnalysisSpec, label: str, is_missing: BoolArray, required_rows: BoolArray
) -> DFSurveyError:
    """Return the error for the variable `label`, which `is_missing` on some `required_rows`."""
    sample, design = spec.sample, spec.design
    is_user_row = sample.multiplicity > 0
    missing_rows = is_missing & is_user_row
    cause = (
        f"{label!r} is missing on {missing_rows.sum():,} of the "
        f"{(required_rows & is_user_row).sum():,} sampled rows that {spec.method.name} reads "
        f"({(missing_rows & sample.in_prob).sum():,} in the probability sample), for example "
        f"{design.describe_row(int(missing_rows.argmax()))}."
    )
    absent_from = find_sample_without_variable(design, is_missing, required_rows)
    if absent_from and (other_methods := suggest_other_methods(spec)):
        return DFSurveyError(
            f"{cause} The {absent_from} sample does not have it at all. {other_methods}",
            code=ErrorCode.VARIABLE_IN_ONE_SAMPLE,
        )
    if absent_from or is_missing[required_rows].all():
        remedy = "There is nothing to analyse; check the column."
        return DFSurveyError(f"{cause} {remedy}", code=ErrorCode.MISSING_VALUES)
    if reason := spec.method.explain_unsupported_na_rm():
        return DFSurveyError(f"{cause} {reason}", code=ErrorCode.MISSING_VALUES)
    remedy = "Fill in the values, or pass na_rm=True to analyse the domain where it is present."
    return NeedsArgumentError(f"{cause} {remedy}", code=ErrorCode.MISSING_VALUES, na_rm=True)


# Domains


@dataclass(frozen=True)
class _DomainLocator:
    """Assigns the rows of a frame chunk to domains.

    A cell is a combination of levels of `groupings`. `domain_cells` has the sorted codes of the
    cells that are domains.
    """

    conditions: tuple[Condition, ...]
    groupings: tuple[Grouping, ...]
    domain_cells: IntArray

    def __call__(self, chunk: Chunk) -> IntArray:
        level_codes = [grouping.compute_codes(chunk.table) for grouping in self.groupings]
        cells = _combine_codes(level_codes, self.groupings, chunk.size)
        for condition in self.conditions:
            cells[condition(chunk.table) != 1] = -1
        return self.get_domain_indices(cells)

    def get_domain_indices(self, cells: IntArray) -> IntArray:
        """Return the domain index of each of `cells`; -1 for a cell that is not a domain."""
        domain_count = len(self.domain_cells)
        if self.domain_cells[-1] == domain_count - 1:  # The cell codes are 0, 1, 2, ...
            return np.where(cells < domain_count, cells, -1)
        return pd.Index(self.domain_cells).get_indexer(cells)

    def build_group_labels(self) -> pd.Index:
        """Return the levels of the groupings in each domain."""
        shape = [len(grouping.levels) for grouping in self.groupings]
        level_codes = np.unravel_index(self.domain_cells, shape)
        columns = [
            [grouping.levels[code] for code in codes]
            for grouping, codes in zip(self.groupings, level_codes, strict=True)
        ]
        names = [grouping.term.label for grouping in self.groupings]
        if len(columns) == 1:
            return pd.Index(columns[0], name=names[0])
        return pd.MultiIndex.from_arrays(columns, names=names)


def _build_domains(spec: AnalysisSpec, rows: BoolArray) -> tuple[Domains, pd.Index | None]:
    """Assign the sampled `rows` to domains. Return these, and their labels if there are groups."""
    design, subset = spec.design, spec.design.domain
    in_subset = rows if subset is None else rows & subset.mask
    if subset is None and not spec.by:
        codes = np.zeros(len(rows), dtype=np.intp) if in_subset.all() else in_subset - 1
        return Domains(codes, is_whole_population=True), None

    variables = spec.domain_variables
    _require_recorded_variables(spec, variables)
    sample_only_variables = [name for name in variables if not spec.is_on_frame((name,))]
    is_mask_subset = subset is not None and subset.conditions is None
    is_on_frame = not is_mask_subset and bool(variables) and not sample_only_variables
    if not is_on_frame and (
        reason := spec.method.explain_unsupported_domain(sample_only_variables)
    ):
        raise DFSurveyError(reason, code=ErrorCode.METHOD_NOT_APPLICABLE)

    codes = in_subset - 1
    group_labels = None
    if spec.by:
        groupings, cells = _fit_groupings(spec, in_subset)
        locator = _DomainLocator(design.conditions, groupings, find_unique_codes(cells[cells >= 0]))
        codes[in_subset] = locator.get_domain_indices(cells)
        group_labels = locator.build_group_labels()
    else:
        locator = _DomainLocator(design.conditions, (), np.zeros(1, dtype=np.intp))
    if is_on_frame and spec.frame_formula and not rows.all():
        # The frame's predictions count on every unit of a domain, whether or not it is read.
        codes = np.where(rows, codes, locator(Chunk(len(rows), (), design.get_columns(variables))))
    domains = Domains(codes, len(locator.domain_cells), locator=locator if is_on_frame else None)
    return domains, group_labels


def _fit_groupings(spec: AnalysisSpec, rows: BoolArray) -> tuple[tuple[Grouping, ...], IntArray]:
    """Find the levels of each grouping term on `rows`, and the cell code of each of those rows."""
    design, by = spec.design, spec.by
    table = take_rows(design, list_variables(by), rows)
    reference_rows = design.get_reference_rows(by)
    groupings, level_codes = zip(
        *(fit_grouping(term, table, reference_rows) for term in by), strict=True
    )
    is_distinct = design.deduplicate_units(rows)[rows]
    for grouping, codes in zip(groupings, level_codes, strict=True):
        unit_count = (codes[is_distinct] >= 0).sum()
        check_level_count(grouping.term.label, grouping.levels, unit_count, "`by`", MAX_ESTIMATES)
    cells = _combine_codes(level_codes, groupings, len(table))
    if (cells < 0).all():
        raise DFSurveyError(
            "No sampled row in the analysis has a value of "
            f"{format_values(term.label for term in by)}, so there are no groups. Check `by`, and "
            "the subset if there is one.",
            code=ErrorCode.EMPTY_DOMAIN,
        )

    _report_ungrouped_rows(spec, rows, level_codes, cells)
    if design.domain is None:
        _report_unsampled_levels(spec, groupings, "that part of the frame is in no group.")
    if calls := find_column_wise_calls((*spec.terms.outcomes, *spec.terms.regressors)):
        message = (
            f"{calls[0].text} is computed once for all the groups, where R would compute it "
            "within each."
        )
        remedy = "For that, call the statistic on each design.subset()."
        emit_findings(Finding(FindingCode.SHARED_CONSTANT, message, remedy))
    return groupings, cells


def _combine_codes(
    level_codes: Sequence[IntArray], groupings: Sequence[Grouping], row_count: int
) -> IntArray:
    """Return each row's cell code, with the first grouping slowest; -1 if any level is absent."""
    if len(level_codes) == 1:
        return np.maximum(level_codes[0], -1, dtype=np.int64)
    cells = np.zeros(row_count, dtype=np.int64)
    is_absent = np.zeros(row_count, dtype=bool)
    for codes, grouping in zip(level_codes, groupings, strict=True):
        cells = cells * len(grouping.levels) + codes
        is_absent |= codes < 0
    cells[is_absent] = -1
    return cells


def _require_recorded_variables(spec: AnalysisSpec, names: list[str]) -> None:
    """Raise if a sample lacks one of the domain variables `names`.

    The domain would otherwise depend on sample membership.
    """
    design = spec.design
    for name, column in zip(names, design.store.fetch_columns(names), strict=True):
        is_missing = pd.isna(column.array)
        if not is_missing.any():
            continue
        if absent_from := find_sample_without_variable(design, is_missing, spec.rows):
            raise DFSurveyError(
                f"{name!r} defines a domain, but the {absent_from} sample does not have it at all, "
                f"so {spec.method.name} cannot tell which of its rows belong. Add it there, or use "
                f'method="{METHOD_BY_MISSING_SAMPLE[absent_from].name}", which needs it in the '
                "other sample only.",
                code=ErrorCode.VARIABLE_IN_ONE_SAMPLE,
            )


def _report_ungrouped_rows(
    spec: AnalysisSpec, rows: BoolArray, level_codes: Sequence[IntArray], cells: IntArray
) -> None:
    """Warn of the `rows` with negative `cells`, and of members removed for lack of a group."""
    removed_members = [find_removed_members(spec, [term], rows) for term in spec.by]
    counts = spec.design.sample.multiplicity
    ungrouped_count = int(
        counts[rows] @ (cells < 0) + counts[np.any(removed_members, axis=0)].sum()
    )
    if not ungrouped_count:
        return
    labels = [
        term.label
        for term, codes, is_removed in zip(spec.by, level_codes, removed_members, strict=True)
        if codes.min() < 0 or is_removed.any()
    ]
    message = (
        f"{format_count(ungrouped_count, 'sampled row')} with a missing value in "
        f"{format_values(labels)} fell in no group, and were left out."
    )
    emit_findings(Finding(FindingCode.NO_GROUP, message))


def _report_unsampled_levels(
    spec: AnalysisSpec, groupings: Sequence[Grouping], consequence: str, remedy: str = ""
) -> None:
    """Warn of frame levels that `groupings` lack. `consequence` completes the message."""
    design = spec.design
    if not design.population.has_frame or not spec.frame_formula:
        return
    for grouping in groupings:
        name = grouping.term.column
        if not name or not spec.is_on_frame((name,)):
            continue
        possible_levels = design.get_possible_levels(name)
        if possible_levels is not None and set(grouping.levels) >= set(possible_levels.tolist()):
            continue
        frame_levels = design.count_frame_levels(name).index
        codes = grouping.compute_codes(pd.DataFrame({name: frame_levels}))
        if len(unsampled := frame_levels[codes == _UNSEEN_LEVEL_CODE]):
            message = f"No sampled row has {name} = {format_values(unsampled)}, so {consequence}"
            emit_findings(Finding(FindingCode.UNREACHED_LEVEL, message, remedy))
