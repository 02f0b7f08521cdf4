"""`svycrosstab`: a two-way table of percentages, with margins, counts and a test."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, Unpack

import numpy as np
import pandas as pd

from dfsurvey.analysis.estimates import Estimates
from dfsurvey.analysis.fallback import MethodChoice, run_with_fallback
from dfsurvey.analysis.formatting import format_df
from dfsurvey.analysis.options import AnalysisOptions, check_choice
from dfsurvey.analysis.outcomes import Variable
from dfsurvey.analysis.terms import (
    AnalysisTerms,
    group_design,
    parse_variable_list,
    require_ungrouped,
    unpack_design,
)
from dfsurvey.codes import ErrorCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.design.values import parse_boolean, require_integer
from dfsurvey.errors import DFSurveyError, collect_findings
from dfsurvey.estimators.method import Method
from dfsurvey.formula import Term
from dfsurvey.limits import check_level_count
from dfsurvey.numerics.arrays import IntArray
from dfsurvey.reporting.estimation import (
    CellEstimate,
    Options,
    add_declared_levels,
    build_margin_options,
    build_tidy_columns,
    emit_table_findings,
    estimate_means,
    is_model_contradicted,
    list_cell_estimates,
    list_variable_levels,
    merge_model_findings,
)
from dfsurvey.reporting.formatting import (
    PERCENT_DECIMALS,
    CellStyle,
    TableLabels,
    build_pvalue_cell,
    describe_assumptions,
    describe_disagreement,
)
from dfsurvey.reporting.survey_table import SurveyTable
from dfsurvey.results.base import get_estimates
from dfsurvey.results.contrasts import svycontrast
from dfsurvey.results.description import describe_table
from dfsurvey.results.hypothesis_tests import TestResult
from dfsurvey.results.reliability import get_sample_counts
from dfsurvey.results.result import Result
from dfsurvey.results.tables.model import Cell, Heading, Row, Table, replace_unprintable
from dfsurvey.statistics.decorator import analysis_function
from dfsurvey.statistics.tables import svychisq

_MARGIN_LABEL = "Total"


@dataclass(frozen=True, eq=False, repr=False)
class Crosstab(SurveyTable):
    """A `SurveyTable` of two variables, from `svycrosstab`.

    Attributes
    ----------
    estimates : Result
        The shares, from 0 to 1 and without the margins, by row and then column.
    test : TestResult or None
        Rao and Scott's test of independence, if there is one.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> dfs.svycrosstab("~ region + smsa", design).estimates.params.index[1]
    ('midwest', 'yes')
    """

    estimates: Result
    test: TestResult | None


@analysis_function
def svycrosstab(
    formula: str,
    design: DualFrameDesign,
    method: str | None = None,
    *,
    percent: str = "row",
    spread: str | None = "se",
    counts: bool = True,
    margins: bool = True,
    test: bool = True,
    digits: int | None = None,
    labels: Mapping[str, object] | None = None,
    suppress: bool = False,
    title: str = "",
    **options: Unpack[AnalysisOptions],
) -> Crosstab:
    """Cross-tabulate two variables, with percentages, unweighted counts, margins and a test.

    Parameters
    ----------
    formula : str
        The row variable and the column variable, such as ``"~ educ + vote"``. Numbers are
        treated as levels.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.
    percent : {"row", "column", "total"}
        What adds up to 100: each row, each column, or the whole table.
    spread : {"se", "ci", None}
        What follows a percentage: its standard error, its 95% interval, or nothing.
    counts, margins, test : bool
        Whether to show each cell's unweighted number of rows, the totals, and the test of
        `svychisq`.
    digits : int, optional
        The number of decimals; one by default.
    labels : dict, optional
        Labels for the variables and their levels, as in `svysummary`.
    suppress : bool
        Whether to hide the percentages that fail the NCHS standards. By default they are shown
        with a dagger.
    title : str
        The caption.

    Returns
    -------
    Crosstab
        With ``to_docx``, ``to_excel``, ``to_latex``, ``to_html`` and ``to_frame``. Its
        ``estimates`` are the shares as a result, by row and then column.

    See Also
    --------
    svysummary : Many variables by group.
    svytable : Estimated counts.

    Notes
    -----
    Row and column percentages are those of `svyby`, with each row or column as a domain.

    Examples
    --------
    >>> table = dfs.svycrosstab("~ region + smsa", design)
    >>> round(float(table.estimates.params["west"].sum()), 6)
    1.0
    """
    require_ungrouped(design, "svycrosstab")
    check_choice("percent", percent, ("row", "column", "total"))
    decimals = PERCENT_DECIMALS if digits is None else digits
    require_integer("digits", decimals, minimum=0)
    style = CellStyle(spread, suppress)
    shows_counts = parse_boolean("counts", counts)
    shows_margins = parse_boolean("margins", margins)
    shows_test = parse_boolean("test", test)
    terms = parse_variable_list(formula, design)
    if len(terms) != 2:
        raise DFSurveyError(
            f'`formula` must have two variables, as in "~ a + b"; got "{formula}". For another '
            "number, use svysummary. For layers, call svycrosstab on each design.subset().",
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    design_data, _ = unpack_design(design)
    table_labels = TableLabels.from_argument(labels, design_data, terms)
    by_term, outcome_term = terms[::-1] if percent == "column" else terms

    def run_method(choice: MethodChoice) -> tuple[_ShareGrid, TestResult | None, Method]:
        """Estimate the cells, the margins and the test, all by the method of `choice`."""
        method_options = build_margin_options(
            choice.apply_to_options(options), choice.method, design_data, [by_term]
        )
        estimate_shares = _estimate_joint_shares if percent == "total" else _estimate_row_shares
        grid = estimate_shares(design, choice.method, method_options, (by_term, outcome_term))
        if percent == "column":
            grid = grid.transpose()
        if not shows_test:
            return grid, None, choice.method
        return (
            grid,
            _test_independence(formula, design, choice.method, method_options),
            choice.method,
        )

    with collect_findings() as collected_findings:
        grid, test_result, final_method = run_with_fallback(
            run_method,
            method,
            group_design(design, (by_term,)),
            options,
            AnalysisTerms((outcome_term,)),
        )
    findings = tuple(merge_model_findings(collected_findings, outcome_term.label))
    emit_table_findings(findings)

    is_estimated = grid.indices >= 0
    index = pd.MultiIndex.from_product(
        [grid.row_levels, grid.column_levels], names=[term.label for term in terms]
    )
    estimates = grid.estimates.select(
        grid.indices[is_estimated], index[is_estimated.ravel()].remove_unused_levels()
    )
    sentences = list(_describe_percentages(estimates, percent, style, shows_counts))
    if shows_test:
        sentences.append(_describe_test(test_result))
    if is_model_contradicted(findings, final_method):
        sentences.append(describe_disagreement("The percentages"))
    has_pvalue = test_result is not None and not math.isnan(test_result.pvalue)
    methods_paragraph = describe_table(
        [estimates], "The p-value is from a Rao–Scott test." if has_pvalue else "", findings
    )
    layout = _CrosstabLayout(
        grid, terms, style, table_labels, decimals, shows_counts, shows_margins
    )
    return Crosstab(
        layout.build_table(str(title), sentences),
        layout.build_tidy_columns(),
        methods_paragraph,
        findings,
        Result(estimates),
        test_result,
    )


@dataclass(frozen=True)
class _ShareGrid:
    """The shares of a two-way table.

    Attributes
    ----------
    indices
        The index in `estimates` of each cell, by row and column. Levels that are neither observed
        nor declared have no cells. The index is −1 if the percentage's base has no units.
    total_row, total_column
        The margins. One that is 100% by definition is None.
    """

    row_levels: Sequence[object]
    column_levels: Sequence[object]
    estimates: Estimates
    indices: IntArray
    total_row: Sequence[CellEstimate] | None
    total_column: Sequence[CellEstimate] | None

    def transpose(self) -> Self:
        """Return the grid with its rows and columns exchanged."""
        return replace(
            self,
            row_levels=self.column_levels,
            column_levels=self.row_levels,
            indices=self.indices.T,
            total_row=self.total_column,
            total_column=self.total_row,
        )


def _estimate_row_shares(
    design: DualFrameDesign, method: Method, options: Options, terms: tuple[Term, Term]
) -> _ShareGrid:
    """Estimate the distribution of the second of `terms` within each level of the first."""
    row_term, column_term = terms
    # The margin runs first: it reads both variables, so it reports missing values in either.
    margin_terms = AnalysisTerms(terms, is_joint=True, is_table=True)
    margin = estimate_means(design, method, options, margin_terms, _select_column_variable)
    declared_rows, declared_columns = (
        list_variable_levels(margin.fit.spec.design, variable) for variable in margin.fit.variables
    )
    total_row = [
        cell
        for cell in list_cell_estimates(margin.estimates)
        if cell.n_cell or cell.level in declared_columns
    ]
    column_levels = [cell.level for cell in total_row]

    grouped = estimate_means(
        group_design(design, (row_term,)),
        method,
        options,
        AnalysisTerms((column_term,), is_table=True),
        _select_column_variable,
    )
    row_levels = grouped.fit.data.group_labels
    assert row_levels is not None
    counts = get_sample_counts(grouped.estimates)
    level_count = len(grouped.parameter_names)
    row_starts = np.arange(len(row_levels)) * level_count
    has_units = counts.observed_count[row_starts].astype(int) > 0
    estimated_levels = [parameter.level for parameter in counts.parameters[:level_count]]
    indices = np.add.outer(
        row_starts[has_units], [estimated_levels.index(level) for level in column_levels]
    )
    indices_by_level = dict(zip(row_levels[has_units], indices, strict=True))
    levels = list(
        declared_rows if set(indices_by_level) <= set(declared_rows) else indices_by_level
    )
    empty_row = np.full(len(column_levels), -1)
    indices = np.array([indices_by_level.get(level, empty_row) for level in levels])
    return _ShareGrid(levels, column_levels, grouped.estimates, indices, total_row, None)


def _estimate_joint_shares(
    design: DualFrameDesign, method: Method, options: Options, terms: tuple[Term, Term]
) -> _ShareGrid:
    """Estimate the population share of each combination of the levels of `terms`."""
    analysis_terms = AnalysisTerms(terms, is_joint=True, is_table=True)
    estimates, fit, _ = estimate_means(design, method, options, analysis_terms, _cross_variables)
    row_levels, column_levels = (
        _to_categorical(add_declared_levels(fit.spec.design, variable)).levels or ()
        for variable in fit.variables
    )
    are_rows_declared, are_columns_declared = (
        bool(list_variable_levels(fit.spec.design, variable)) for variable in fit.variables
    )
    has_units = get_sample_counts(estimates).events.reshape(len(row_levels), -1) > 0
    rows = np.flatnonzero(has_units.any(axis=1) | are_rows_declared)
    columns = np.flatnonzero(has_units.any(axis=0) | are_columns_declared)
    indices = np.add.outer(rows * len(column_levels), columns)
    return _ShareGrid(
        [row_levels[row] for row in rows],
        [column_levels[column] for column in columns],
        estimates,
        indices,
        total_row=list_cell_estimates(_sum_shares(estimates, indices.T)),
        total_column=list_cell_estimates(_sum_shares(estimates, indices)),
    )


def _to_categorical(variable: Variable) -> Variable:
    """Return `variable` with levels. Those of a numeric variable are its distinct values."""
    if variable.levels is not None:
        return variable
    codes, values = pd.factorize(variable.values, sort=True)
    check_level_count(variable.label, values.tolist(), int((codes >= 0).sum()), "a crosstab")
    levels = values.astype(int) if (values % 1 == 0).all() else values
    return replace(
        variable, values=np.where(codes < 0, np.nan, codes), levels=tuple(levels.tolist())
    )


def _select_column_variable(variables: Sequence[Variable]) -> list[Variable]:
    """Return only the last of `variables`, as a categorical variable."""
    return [_to_categorical(variables[-1])]


def _cross_variables(variables: Sequence[Variable]) -> list[Variable]:
    """Combine two `variables` into one whose levels are their table's cells, in row-major order."""
    row_variable, column_variable = map(_to_categorical, variables)
    column_count = len(column_variable.names)
    levels = tuple(range(len(row_variable.names) * column_count))
    codes = row_variable.values * column_count + column_variable.values
    return [Variable("cell", codes, levels, width=column_count)]


def _sum_shares(shares: Estimates, indices: IntArray) -> Estimates:
    """Sum the `shares` in each row of `indices`, which are levels of one variable in one domain."""
    coefficients = np.zeros((len(indices), len(shares.names)))
    np.put_along_axis(coefficients, indices, 1, axis=1)
    sums = get_estimates(svycontrast(Result(shares), coefficients))

    def restore_counts(contrast: Estimates, source: Estimates) -> Estimates:
        """Make `contrast` a share again, with the summed event counts of `source`."""
        counts = get_sample_counts(source)
        counts = replace(counts.take(indices[:, 0]), events=counts.events[indices].sum(axis=1))
        return replace(contrast, statistic="mean", sample_counts=counts)

    reference = sums.reference and restore_counts(sums.reference, shares.test_basis)
    return replace(restore_counts(sums, shares), reference=reference)


def _test_independence(
    formula: str, design: DualFrameDesign, method: Method, options: Options
) -> TestResult | None:
    """Return the result of `svychisq` on `formula`, or None if the table does not allow it."""
    try:
        return svychisq(formula, design, method.name, **options)
    except DFSurveyError:  # A level is too rare, or is the only one. A footnote reports it.
        return None


def _describe_test(test: TestResult | None) -> str:
    """Return the footnote sentence that reports `test`, or its absence."""
    if test is None or math.isnan(test.pvalue):
        return "Independence is not tested: the table is too sparse, too large, or known exactly."
    pvalue = str(build_pvalue_cell(test.pvalue))
    comparison = pvalue.replace("<", "< ") if pvalue.startswith("<") else f"= {pvalue}"
    df = f"{format_df(test.df_num)}, {format_df(test.df_denom)}"
    return f"Rao–Scott test of independence: F({df}) = {test.statistic:.2f}, p {comparison}."


def _describe_percentages(
    estimates: Estimates, percent: str, style: CellStyle, shows_counts: bool
) -> Iterator[str]:
    """Yield footnote sentences on the base `percent`, sample sizes and method of `estimates`."""
    subject = "percentages of the total" if percent == "total" else f"{percent} percentages"
    prob_count, nonprob_count = estimates.metadata.analysed_counts or (0, 0)
    if estimates.metadata.is_one_sample:
        sample_sizes = f"{prob_count:,} sampled units"
    else:
        counts = {"probability": prob_count, "non-probability": nonprob_count}
        sample_sizes = " and ".join(
            f"{count:,} units of the {kind} sample" for kind, count in counts.items() if count
        )
    yield f"Weighted {subject}{style.heading_suffix}, from {sample_sizes}."
    if shows_counts:
        yield "n counts sampled units, unweighted."
    yield from describe_assumptions([estimates])


@dataclass(frozen=True)
class _CrosstabLayout:
    """Arranges `grid` as a table of the two `terms`. With `shows_counts`, a cell is two columns."""

    grid: _ShareGrid
    terms: tuple[Term, ...]
    style: CellStyle
    labels: TableLabels
    decimals: int
    shows_counts: bool
    shows_margins: bool

    @cached_property
    def _shares(self) -> list[list[CellEstimate | None]]:
        """The shares by row and column, margins last. None is 100%, or has an empty base."""
        grid = self.grid
        cells = list_cell_estimates(grid.estimates)
        rows: list[list[CellEstimate | None]] = [
            [cells[index] if index >= 0 else None for index in row] for row in grid.indices
        ]
        if self.shows_margins:
            for index, row in enumerate(rows):
                row.append(None if grid.total_column is None else grid.total_column[index])
            empty_row: Sequence[CellEstimate | None] = [None] * len(grid.column_levels)
            rows.append([*(grid.total_row or empty_row), None])
        return rows

    def build_table(self, title: str, sentences: Sequence[str]) -> Table:
        """Return the table, with `title` as its caption and `sentences` in its first footnote."""
        row_term, column_term = self.terms
        parts = ("n", f"%{self.style.heading_suffix}") if self.shows_counts else ("",)
        headings = [
            Heading(label, part)
            for label in self._format_levels(column_term, self.grid.column_levels)
            for part in parts
        ]
        if self.shows_counts and self.shows_margins and self.grid.total_column is None:
            headings[-1] = Heading(_MARGIN_LABEL, "%")  # 100% has no uncertainty.
        rows = tuple(self._build_rows())
        estimates = [share for row in self._shares for share in row if share is not None]
        return Table(
            title=replace_unprintable(title),
            label_heading=self.labels.format_variable(row_term),
            headings=tuple(headings),
            rows=rows,
            notes=self.style.build_footnotes(sentences, estimates, rows),
            spanner=self.labels.format_variable(column_term),
            spanner_columns=range(len(self.grid.column_levels) * len(parts)),
        )

    def build_tidy_columns(self) -> dict[str, Sequence[object]]:
        """Return the columns of `SurveyTable.tidy`."""
        row_levels = [*self.grid.row_levels, _MARGIN_LABEL]
        column_levels = [*self.grid.column_levels, _MARGIN_LABEL]
        entries = [
            (row_levels[row], column_levels[column], share)
            for row, shares in enumerate(self._shares)
            for column, share in enumerate(shares)
            if share is not None
        ]
        return {
            "row": [row_level for row_level, _, _ in entries],
            "column": [column_level for _, column_level, _ in entries],
            **build_tidy_columns([share for _, _, share in entries]),
        }

    def _build_rows(self) -> Iterator[Row]:
        """Yield the rows of the table, with a rule above the margin."""
        row_labels = self._format_levels(self.terms[0], self.grid.row_levels)
        unit_counts = self._count_units()
        for index, (label, shares) in enumerate(zip(row_labels, self._shares, strict=True)):
            cells = []
            for unit_count, share in zip(unit_counts[index], shares, strict=True):
                if self.shows_counts:
                    cells.append(Cell(unit_count))
                if share is None and unit_count:
                    cells.append(Cell(100, self.decimals))
                else:
                    cells.append(self.style.build_cell(share, self.decimals))
            yield Row(label, tuple(cells), has_rule=index == len(self.grid.row_levels))

    def _count_units(self) -> IntArray:
        """Return the unweighted count for each of `_shares`. The margins are sums of the cells."""
        counts = np.array([[share.n_cell if share else 0 for share in row] for row in self._shares])
        if self.shows_margins:
            counts[-1] = counts[:-1].sum(axis=0)
            counts[:, -1] = counts[:, :-1].sum(axis=1)
        return counts

    def _format_levels(self, term: Term, levels: Sequence[object]) -> list[str]:
        """Return the labels of the `levels` of `term`, and then that of any margin."""
        labels = [self.labels.format_level(term, level) for level in levels]
        return [*labels, _MARGIN_LABEL] if self.shows_margins else labels
