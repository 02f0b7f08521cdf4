"""`svysummary`: a paper's Table 1, which describes a population overall and by group."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Unpack

import numpy as np
import pandas as pd

from dfsurvey.analysis.default_method import choose_method
from dfsurvey.analysis.options import AnalysisOptions, check_choice
from dfsurvey.analysis.outcomes import take_rows
from dfsurvey.analysis.terms import (
    AnalysisTerms,
    parse_variable_list,
    require_ungrouped,
    unpack_design,
)
from dfsurvey.codes import ErrorCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.design.data import DesignData
from dfsurvey.design.values import parse_boolean, require_integer
from dfsurvey.errors import DFSurveyError, collect_findings, format_count
from dfsurvey.estimators.registry import find_method
from dfsurvey.formula import Term, fit_grouping
from dfsurvey.r_spellings import resolve_argument_names
from dfsurvey.reporting.estimation import (
    build_tidy_columns,
    emit_table_findings,
    list_declared_levels,
)
from dfsurvey.reporting.formatting import (
    CellStyle,
    TableLabels,
    build_pvalue_cell,
    choose_decimals,
    describe_assumptions,
    describe_disagreement,
    require_variable_keys,
)
from dfsurvey.reporting.survey_table import SurveyTable
from dfsurvey.reporting.table_one_estimates import (
    OVERALL,
    GroupKey,
    SummaryEstimator,
    VariableSpec,
    VariableSummary,
)
from dfsurvey.results.description import describe_table
from dfsurvey.results.tables.model import Cell, Heading, Row, Table, replace_unprintable
from dfsurvey.statistics.decorator import analysis_function

type _UnitCounts = dict[GroupKey, dict[str, int]]
"""Group -> a method's `outcome_source` ("prob", "nonprob" or "union") -> sampled units."""


@analysis_function
def svysummary(
    formula: str,
    design: DualFrameDesign,
    by: str | Sequence[str] | None = None,
    method: str | Mapping[str, str] | None = None,
    *,
    statistic: str | Mapping[str, str] = "mean",
    spread: str | None = "se",
    counts: bool = False,
    overall: bool = True,
    test: bool = True,
    digits: int | Mapping[str, int] | None = None,
    labels: Mapping[str, object] | None = None,
    suppress: bool = False,
    title: str = "",
    **options: Unpack[AnalysisOptions],
) -> SurveyTable:
    """Build a paper's Table 1: means or medians and percentages, by group, with tests.

    Parameters
    ----------
    formula : str
        The variables, such as ``"~ age + sex + bmi"``. A categorical one gets a percentage for each
        level, even a declared one with no rows, and a boolean or 0/1 one a single percentage. For
        numbers that are codes, write ``factor(x)``. Each is estimated on its non-missing rows, so
        `na_rm` is True by default here, and the table counts the missing values.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.
    by : str or list of str, optional
        The variables whose groups are the columns, as in `svyby`. They get no row of their own.
    method : str or dict, optional
        The estimator, as in `svymean`, or a dict of estimators by variable. By default one is
        chosen for each variable from the design. The footnotes name them.
    statistic : {"mean", "median"} or dict
        The statistic of numeric variables, or a dict by variable. A median is shown with the
        quartiles.
    spread : {"se", "ci", None}
        What follows a mean or a percentage: its standard error, its 95% interval, or nothing.
    counts : bool
        Whether to show each cell's unweighted number of rows.
    overall, test : bool
        With `by`, whether to show a column for all groups together, and one of p-values.
    digits : int or dict, optional
        The number of decimals, or a dict by variable. By default a percentage has one, and a mean
        has enough to show its standard error.
    labels : dict, optional
        For a variable, its label, a dict of labels for its levels, or a pair of both, as in
        ``{"sex": ("Sex", {"f": "Women"})}``. The default is the labels of a Stata or SPSS file.
    suppress : bool
        Whether to hide the estimates that fail the reliability standards. By default they are
        shown with a dagger. In both cases a footnote gives the reasons.
    title : str
        The caption.

    Returns
    -------
    SurveyTable
        With ``to_docx``, ``to_excel``, ``to_latex``, ``to_html``, ``to_frame`` and ``tidy``.

    See Also
    --------
    svycrosstab : Two categorical variables, with margins.

    Notes
    -----
    The estimates are those of `svymean`, `svyquantile` and `svyby`. Means are compared by a Wald
    test, and percentages by Rao and Scott's test. Where medians are shown, the test is that of
    `svyranktest`. The p-values are not adjusted for multiple testing.

    References
    ----------
    Parker, J. D., Talih, M., Malec, D. J. and others (2017). National Center for Health Statistics
    data presentation standards for proportions. Vital and Health Statistics 2(175).

    Examples
    --------
    >>> table = dfs.svysummary("~ wage + region", design, by="~ smsa", labels={"wage": "Wage"})
    >>> table.to_frame().loc[("Wage, mean (SE)", ""), "p-value"]
    '<0.001'
    """
    require_ungrouped(design, "svysummary")
    style = CellStyle(spread, suppress)
    shows_counts = parse_boolean("counts", counts)
    shows_overall = parse_boolean("overall", overall)
    shows_tests = parse_boolean("test", test)
    design_data, _ = unpack_design(design)
    terms, by_terms = _parse_terms(formula, by, design)
    table_labels = TableLabels.from_argument(labels, design_data, (*terms, *by_terms))
    methods = _broadcast_argument("method", method, terms, design_data, None)
    statistics = _broadcast_argument("statistic", statistic, terms, design_data, "mean")
    decimals = _broadcast_argument("digits", digits, terms, design_data, None)

    specs = []
    for term in terms:
        check_choice("statistic", statistics[term], ("mean", "median"))
        if decimals[term] is not None:
            require_integer("digits", decimals[term], minimum=0)
        specs.append(
            VariableSpec(
                term,
                choose_method(methods[term], design_data, AnalysisTerms((term,)), by_terms),
                is_default_method=methods[term] is None,
                requests_median=statistics[term] == "median",
            )
        )
    estimator = SummaryEstimator(
        design,
        by_terms,
        {"na_rm": True} | resolve_argument_names(options, "analysis"),
        runs_tests=shows_tests and bool(by_terms),
    )
    with collect_findings() as collected_findings:
        summaries = estimator.summarize_variables(specs)
        if all(_get_outcome_source(summary) == "prob" for summary in summaries):
            design_data = design_data.restrict_to_source("prob")
        unit_counts = _count_units(design_data, by_terms)
        declared_groups = _list_declared_groups(design_data, by_terms)
    findings = tuple(dict.fromkeys(collected_findings))
    emit_table_findings(findings)

    estimated_groups = {group for summary in summaries for group in summary.cells}
    if by_terms and not shows_overall:
        estimated_groups.remove(OVERALL)
    groups = [group for group in unit_counts if group in estimated_groups]
    if declared_groups and set(groups) <= {OVERALL, *declared_groups}:
        groups = [OVERALL, *declared_groups] if shows_overall else declared_groups
        for group in declared_groups:
            unit_counts.setdefault(group, dict.fromkeys(unit_counts[OVERALL], 0))
    layout = _SummaryLayout(
        summaries, by_terms, groups, unit_counts, style, table_labels, decimals, shows_counts
    )
    # The table counts each variable's missing values, so the paragraph omits the notes on them.
    methods_paragraph = describe_table(
        [summary.overall for summary in summaries],
        layout.describe_tests(),
        [finding for finding in findings if finding.warns],
    )
    return SurveyTable(
        layout.build_table(str(title)), layout.build_tidy_columns(), methods_paragraph, findings
    )


def _parse_terms(
    formula: str, by: str | Sequence[str] | None, design: DualFrameDesign
) -> tuple[list[Term], tuple[Term, ...]]:
    """Return the terms of `formula` that are not in `by`, and the terms of `by`."""
    by_formula = " + ".join(by) if isinstance(by, list | tuple) else by
    by_terms = () if by_formula is None else parse_variable_list(by_formula, design)
    terms = [term for term in parse_variable_list(formula, design) if term not in by_terms]
    if not terms:
        raise DFSurveyError(
            "Every variable of `formula` is also in `by`. Add variables to describe.",
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    return terms, by_terms


def _broadcast_argument[T](
    argument: str, value: T | Mapping[str, T], terms: Sequence[Term], design: DesignData, default: T
) -> dict[Term, T]:
    """Return the `value` of `argument` for each of `terms`, or `default` if a dict omits it."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(terms, value)
    require_variable_keys(argument, value, design, terms)
    return {
        term: value.get(term.label, value.get(term.column or term.label, default)) for term in terms
    }


def _get_outcome_source(summary: VariableSummary) -> str:
    """Return the sample whose outcomes the method of `summary` reads."""
    return find_method(summary.method_name).outcome_source


def _list_declared_groups(design: DesignData, by: Sequence[Term]) -> list[GroupKey]:
    """Return a group for each declared level of `by`, if it is a single term."""
    if len(by) != 1:
        return []
    return [(level,) for level in list_declared_levels(design, by[0], design.in_domain)]


def _count_units(design: DesignData, by: Sequence[Term]) -> _UnitCounts:
    """Count the sampled units in the domain of `design`, overall and in each group of `by`."""
    sample = design.sample
    in_prob = sample.weight != 0
    in_nonprob = sample.nonprob_weight > 0
    masks = {"prob": in_prob, "nonprob": in_nonprob, "union": in_prob | in_nonprob}
    row_counts = pd.DataFrame(
        {source: (sample.multiplicity * mask)[design.in_domain] for source, mask in masks.items()}
    )
    unit_counts: _UnitCounts = {OVERALL: row_counts.sum().astype(int).to_dict()}
    if not by:
        return unit_counts
    table = take_rows(design, [name for term in by for name in term.variables], design.in_domain)
    groupings, row_codes = zip(
        *(fit_grouping(term, table, design.get_reference_rows(by)) for term in by), strict=True
    )
    group_counts = row_counts.groupby(list(row_codes)).sum().astype(int)
    for key, counts in group_counts.to_dict("index").items():
        codes = np.atleast_1d(key)
        if codes.min() >= 0:  # A negative code is a missing value.
            pairs = zip(groupings, codes, strict=True)
            unit_counts[tuple(grouping.levels[code] for grouping, code in pairs)] = counts
    return unit_counts


@dataclass(frozen=True)
class _SummaryLayout:
    """Arranges `summaries` in rows, with a column for each of `groups`.

    With `shows_counts`, each group has two columns: its unweighted count and its estimate. Columns
    for the p-value and the method may follow the groups.
    """

    summaries: Sequence[VariableSummary]
    by: tuple[Term, ...]
    groups: Sequence[GroupKey]
    unit_counts: _UnitCounts
    style: CellStyle
    labels: TableLabels
    decimals: Mapping[Term, int | None]
    shows_counts: bool

    @property
    def _shows_pvalues(self) -> bool:
        return self.summaries[0].test is not None

    @cached_property
    def _shows_methods(self) -> bool:
        return len({summary.method_name for summary in self.summaries}) > 1

    def build_table(self, title: str) -> Table:
        """Return the table, with `title` as its caption."""
        parts = ("n", "Estimate") if self.shows_counts else ("",)
        headings = [
            Heading(self._format_group(group), part) for group in self.groups for part in parts
        ]
        spanner_columns = range(len(parts) if OVERALL in self.groups else 0, len(headings))
        if self._shows_pvalues:
            headings.append(Heading("p-value"))
        if self._shows_methods:
            headings.append(Heading("Method"))

        size_rows = list(self._build_sample_size_rows())
        first_row, *other_rows = (
            row for summary in self.summaries for row in self._build_variable_rows(summary)
        )
        rows = (*size_rows, first_row._replace(has_rule=True), *other_rows)
        # The quartiles are in the median's brackets, and have no marks of their own.
        marked_estimates = [
            cell
            for summary in self.summaries
            for group in self.groups
            for cell in summary.cells.get(group, ())[: 1 if summary.is_median else None]
        ]
        return Table(
            title=replace_unprintable(title),
            label_heading="Variable",
            headings=tuple(headings),
            rows=rows,
            notes=self.style.build_footnotes(self._describe_table(), marked_estimates, rows),
            spanner=", ".join(map(self.labels.format_variable, self.by)),
            spanner_columns=spanner_columns,
        )

    def build_tidy_columns(self) -> dict[str, Sequence[object]]:
        """Return the columns of `SurveyTable.tidy`."""
        entries = [
            (summary, group, cell)
            for summary in self.summaries
            for group in self.groups
            for cell in summary.cells.get(group, ())
        ]
        return {
            "variable": [summary.spec.term.label for summary, _, _ in entries],
            "level": [cell.level for _, _, cell in entries],
            "group": [self._format_group(group) for _, group, _ in entries],
            **build_tidy_columns([cell for _, _, cell in entries]),
            "p_value": [summary.pvalue for summary, _, _ in entries],
        }

    def describe_tests(self) -> str:
        """Return the sentence that names the tests, or "" if there are none."""
        tests = [summary.test.description for summary in self.summaries if summary.test]
        if not tests:
            return ""
        return f"The p-values compare the groups' {', '.join(dict.fromkeys(tests))}."

    def _format_group(self, group: GroupKey) -> str:
        """Return the column heading of `group`."""
        if group == OVERALL:
            return "Overall"
        return ", ".join(map(self.labels.format_level, self.by, group, strict=True))

    def _build_sample_size_rows(self) -> Iterator[Row]:
        """Yield a row of unit counts for each sample that some variable's method uses."""
        overall_cells = [summary.cells[OVERALL][0] for summary in self.summaries]
        row_labels = {}
        if any(cell.n for cell in overall_cells):
            is_one_sample = self.summaries[0].overall.metadata.is_one_sample
            row_labels["prob"] = "n" if is_one_sample else "n, probability sample"
        if any(cell.n_nonprob for cell in overall_cells):
            row_labels["nonprob"] = "n, non-probability sample"
        for source, label in row_labels.items():
            counts = [self.unit_counts[group][source] for group in self.groups]
            yield self._build_count_row(label, counts)

    def _build_variable_rows(self, summary: VariableSummary) -> Iterator[Row]:
        """Yield the main row of `summary`, and the rows for its levels and its missing values."""
        term = summary.spec.term
        overall_cells = summary.cells[OVERALL]
        decimals = self.decimals[term]
        if decimals is None:
            decimals = choose_decimals(cells[0] for cells in summary.cells.values())
        if summary.is_median:
            statistic = "median (Q1, Q3)"
        else:
            statistic = ("%" if overall_cells[0].is_share else "mean") + self.style.heading_suffix
        label = f"{self.labels.format_variable(term)}, {statistic}"

        first_level = overall_cells[0].level
        if summary.is_median or first_level is None or first_level is True:
            yield self._build_row(label, self._build_group_cells(summary, 0, decimals), summary)
        else:
            yield self._build_row(label, [(Cell(), Cell())] * len(self.groups), summary)
            for index, cell in enumerate(overall_cells):
                group_cells = self._build_group_cells(summary, index, decimals)
                level_label = self.labels.format_level(term, cell.level)
                yield self._build_row(level_label, group_cells, parent=label)
        if any(missing_counts := self._count_missing(summary)):
            yield self._build_count_row("Missing, n", missing_counts, parent=label)

    def _build_group_cells(
        self, summary: VariableSummary, index: int, decimals: int
    ) -> list[tuple[Cell, Cell]]:
        """Return each group's count and estimate for the level of `summary` at `index`."""
        pairs = []
        for group in self.groups:
            if not (cells := summary.cells.get(group)):
                pairs.append((Cell(0), self.style.build_cell(None, decimals)))
                continue
            quartiles = [cell.estimate for cell in cells[1:]] if summary.is_median else []
            estimate_cell = self.style.build_cell(cells[index], decimals, quartiles)
            pairs.append((Cell(cells[index].n_cell), estimate_cell))
        return pairs

    def _count_missing(self, summary: VariableSummary) -> list[int]:
        """Return each group's number of units on which the variable of `summary` is missing."""
        source = _get_outcome_source(summary)
        missing_counts = []
        for group in self.groups:
            cells = summary.cells.get(group)
            observed_count = cells[0].observed_count if cells else 0
            missing_counts.append(self.unit_counts[group][source] - observed_count)
        return missing_counts

    def _build_count_row(self, label: str, counts: Sequence[int], parent: str | None = None) -> Row:
        """Return a row of `counts`. They go in the estimate columns if there are no others."""
        if self.shows_counts:
            pairs = [(Cell(count), Cell()) for count in counts]
        else:
            pairs = [(Cell(), Cell(count)) for count in counts]
        return self._build_row(label, pairs, parent=parent)

    def _build_row(
        self,
        label: str,
        pairs: Sequence[tuple[Cell, Cell]],
        summary: VariableSummary | None = None,
        parent: str | None = None,
    ) -> Row:
        """Return a row of (count, estimate) `pairs`, and any `summary`'s p-value and method."""
        if self.shows_counts:
            cells = [cell for pair in pairs for cell in pair]
        else:
            cells = [estimate_cell for _, estimate_cell in pairs]
        if self._shows_pvalues:
            cells.append(build_pvalue_cell(summary.pvalue) if summary else Cell())
        if self._shows_methods:
            cells.append(Cell(text=summary.method_name) if summary else Cell())
        return Row(label, tuple(cells), parent)

    def _describe_table(self) -> Iterator[str]:
        """Yield the sentences of the first footnote."""
        yield "Estimates are weighted; n counts sampled units, unweighted."
        yield from describe_assumptions(summary.overall for summary in self.summaries)
        contradicted_labels = [
            self.labels.format_variable(summary.spec.term)
            for summary in self.summaries
            if summary.is_model_contradicted
        ]
        if contradicted_labels:
            yield describe_disagreement(f"The estimates for {', '.join(contradicted_labels)}")
        sources = set(map(_get_outcome_source, self.summaries))
        source = sources.pop() if len(sources) == 1 else "union"
        overall_count, *group_counts = (counts[source] for counts in self.unit_counts.values())
        if self.by and (ungrouped_count := overall_count - sum(group_counts)):
            treatment = "count in Overall only" if OVERALL in self.groups else "are left out"
            yield f"Those who have no group ({format_count(ungrouped_count, 'unit')}) {treatment}."
        if self._shows_pvalues:
            yield self.describe_tests()
