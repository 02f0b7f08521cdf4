"""Contingency tables, and tests of association in a two-way table."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import Self, Unpack

import numpy as np
import pandas as pd
from scipy import sparse
lazy from scipy import special

from dfsurvey.analysis.data import AnalysisData
from dfsurvey.analysis.estimates import AnalysisMetadata
from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.options import AnalysisOptions, check_choice
from dfsurvey.analysis.outcomes import Variable, build_outcomes
from dfsurvey.analysis.run import run_analysis
from dfsurvey.analysis.statistic import SolvedTarget, Statistic
from dfsurvey.analysis.terms import AnalysisTerms, parse_variable_list, require_ungrouped
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.equations.estimator import Bounds, Estimator, Residuals, Target
from dfsurvey.equations.moments import Domains, Means, Outcomes, Totals
from dfsurvey.errors import DFSurveyError, Finding, emit_findings, format_count, format_values
from dfsurvey.formula import Formula, Term
from dfsurvey.limits import check_estimate_count, check_matrix_size
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.matrices import select_rows
from dfsurvey.numerics.special import compute_f_tail
from dfsurvey.results.hypothesis_tests import TestResult
from dfsurvey.statistics.decorator import analysis_function
from dfsurvey.statistics.proportions import count_sampled_rows
from dfsurvey.variance.covariance import Covariance
from dfsurvey.variance.influence import Solution
from dfsurvey.variance.sample import find_unique_codes
from dfsurvey.variance.wald import compute_quadratic_form

# A variance below this fraction of P's differs from zero only by rounding and regularisation.
_MIN_RELATIVE_VARIANCE = 1e-8

_TEST_NAMES = frozendict(
    F="Pearson's X^2: Rao & Scott adjustment",
    Chisq="Pearson's X^2: Rao & Scott adjustment",
    Wald="Design-based Wald test of association",
    adjWald="Design-based adjusted Wald test of association",
)
_KNOWN_TABLE = Finding(
    FindingCode.KNOWN_TABLE,
    "The frame gives this table exactly, so there is nothing to test in this population.",
    'To test the process that generated it, pass target="superpopulation".',
)
_NO_TEST = Finding(
    FindingCode.NO_TEST,
    "The design gives this table no variance, or too few degrees of freedom for its size, so the "
    "test has no p-value.",
    "Merge levels, or use a larger domain.",
)


@analysis_function
def svytable(
    formula: str,
    design: DualFrameDesign,
    method: str | None = None,
    *,
    Ntotal: float | None = None,
    **options: Unpack[AnalysisOptions],
) -> pd.DataFrame | pd.Series:
    """Estimate the population's counts in a contingency table.

    Parameters
    ----------
    formula : str
        The classifying variables, such as ``"~ region + smsa"``. Numbers are taken as levels.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.
    Ntotal : float, optional
        Scale the table to this sum: 1 for shares, 100 for percentages.

    Returns
    -------
    pandas.DataFrame
        With the last variable across the columns and the others down the rows; a Series for one
        variable. For standard errors, use `svytotal` in `svyby`.

    See Also
    --------
    svychisq : Test that two of the variables are independent.

    Notes
    -----
    Each count is an estimated total. With auxiliary variables, a rare cell's can be negative, as
    any GREG estimate can; you then get a warning.

    Examples
    --------
    >>> table = dfs.svytable("~ region + smsa", design)
    >>> table.shape, round(table.to_numpy().sum())
    ((4, 2), 28155)
    """
    require_ungrouped(design, "svytable")
    if Ntotal is not None and not (isinstance(Ntotal, Real) and 0 < Ntotal < math.inf):
        raise DFSurveyError(
            f"`Ntotal` must be a positive number, such as 100, not {Ntotal!r}.",
            code=ErrorCode.INVALID_VALUE,
        )
    terms = AnalysisTerms(
        parse_variable_list(formula, design),
        count_cells=_count_filled_cells,
        is_joint=True,
        is_table=True,
    )
    statistic = partial(CellCounts, is_rescaled=Ntotal is not None)
    estimates = run_analysis(design, method, options, terms, statistic)
    layout = estimates.details
    counts = layout.expand_values(estimates.estimate).ravel()
    if Ntotal is not None:
        counts *= Ntotal / (counts.sum() or np.nan)
    _warn_if_negative(counts, layout)
    *row_margins, column_margin = layout.margins
    if not row_margins:
        return pd.Series(counts, column_margin, name="count")
    index = row_margins[0] if len(row_margins) == 1 else pd.MultiIndex.from_product(row_margins)
    return pd.DataFrame(counts.reshape(len(index), -1), index, column_margin)


@analysis_function
def svychisq(
    formula: str,
    design: DualFrameDesign,
    method: str | None = None,
    *,
    statistic: str = "F",
    **options: Unpack[AnalysisOptions],
) -> TestResult:
    """Test that two categorical variables are independent.

    Parameters
    ----------
    formula : str
        The two variables, such as ``"~ region + smsa"``.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.
    statistic : {"F", "Chisq", "Wald", "adjWald"}
        "F" and "Chisq" are Pearson's statistic, with Rao and Scott's second-order and first-order
        corrections for the design. "Wald" is a Wald test on the counts, and "adjWald" adjusts it
        for the design's degrees of freedom. "F" holds its level best in small samples and sparse
        tables.

    Returns
    -------
    TestResult

    See Also
    --------
    svytable : The counts themselves.

    References
    ----------
    Rao, J. N. K. and Scott, A. J. (1984). On chi-squared tests for multiway contingency tables
    with cell proportions estimated from survey data. The Annals of Statistics 12, 46–60.

    Examples
    --------
    >>> dfs.svychisq("~ smsa + I(wage > 600)", design).pvalue < 0.01
    True
    """
    require_ungrouped(design, "svychisq")
    if isinstance(method, str) and method in _TEST_NAMES and statistic in ("F", method):
        statistic = method  # In R, `statistic` is the third positional argument.
        method = None
    check_choice("statistic", statistic, tuple(_TEST_NAMES))
    is_wald = statistic in ("Wald", "adjWald")
    terms = AnalysisTerms(parse_variable_list(formula, design), is_joint=True, is_table=True)
    target_class = _CellTotals if is_wald else _CellProportions
    estimates = run_analysis(
        design, method, options, terms, partial(TwoWayTable, target_class=target_class)
    )
    table = estimates.test_basis.details
    if (compute_expected_table(table.values) <= 0).any():
        raise DFSurveyError(
            f"A level of {format_values(term.label for term in terms.outcomes)} is so rare that "
            'its estimated count is not positive. Merge rare levels, or pass augment="~0".',
            code=ErrorCode.INSUFFICIENT_DATA,
        )

    metadata = estimates.metadata
    denominator_df = table.design_df - table.df + 1 if statistic == "adjWald" else table.design_df
    if (estimates.relative_variance < _MIN_RELATIVE_VARIANCE).all():
        return _build_undefined_test(statistic, table, _KNOWN_TABLE, metadata)
    if not np.trace(table.covariance) > 0 or (denominator_df < 1 and statistic != "Chisq"):
        return _build_undefined_test(statistic, table, _NO_TEST, metadata)
    if is_wald:
        return _run_wald_test(statistic, table, denominator_df, metadata)
    return _run_rao_scott_test(statistic, table, metadata)


# Table layout


@dataclass(frozen=True)
class _TableLayout:
    """The shape of a table, and which of its cells are parameters.

    Attributes
    ----------
    margins
        The levels of each variable.
    filled_cells
        The flat indices of the cells that contain a sampled row of the domain.
    """

    margins: list[pd.Index]
    filled_cells: IntArray

    @property
    def cell_count(self) -> int:
        return math.prod(len(margin) for margin in self.margins)

    @property
    def parameter_names(self) -> list[str]:
        return [f"cell[{cell}]" for cell in self.filled_cells]

    def expand_values(self, values: FloatArray) -> FloatArray:
        """Return the whole table, with `values` in the filled cells and zero elsewhere."""
        table = np.zeros([len(margin) for margin in self.margins])
        table.flat[self.filled_cells] = values
        return table

    def expand_covariance(self, covariance: FloatArray) -> FloatArray:
        """Return the covariance of all the cells, given the `covariance` of the filled ones."""
        expanded = np.zeros((self.cell_count, self.cell_count))
        expanded[np.ix_(self.filled_cells, self.filled_cells)] = covariance
        return expanded


@dataclass(frozen=True)
class _CrossClassification:
    """The assignment of the sampled rows to the cells of `layout`.

    Attributes
    ----------
    cell_codes
        The flat index of each row's cell; −1 if it has none.
    column_codes
        Each row's level of the last variable; −1 if it has none.
    """

    layout: _TableLayout
    cell_codes: IntArray
    column_codes: IntArray

    @classmethod
    def from_data(cls, data: AnalysisData, *, drop_unused_levels: bool) -> Self:
        """Classify `data`. Levels outside the domain stay, as in R, unless `drop_unused_levels`."""
        in_domain = data.domains.in_domain & data.spec.rows
        if not in_domain.any():
            raise DFSurveyError(
                "The domain has no sampled row to tabulate. Check the subset.",
                code=ErrorCode.EMPTY_DOMAIN,
            )
        rows = in_domain if drop_unused_levels else None
        margins, level_codes = zip(
            *(_encode_margin(variable, rows) for variable in data.variables), strict=True
        )
        check_estimate_count(math.prod(len(margin) for margin in margins), 1)
        cell_codes = level_codes[0]
        for margin, codes in zip(margins[1:], level_codes[1:], strict=True):
            is_missing = (cell_codes < 0) | (codes < 0)
            cell_codes = np.where(is_missing, -1, cell_codes * len(margin) + codes)
        layout = _TableLayout(list(margins), find_unique_codes(select_rows(cell_codes, in_domain)))
        return cls(layout, cell_codes, level_codes[-1])

    def build_target(self, target_class: type[_CellTotals], fit: FittedEstimator) -> _CellTotals:
        """Return a `target_class` for the filled cells in the domain of `fit`."""
        indices = np.where(fit.domains.in_domain, self._find_parameter_indices(), np.int32(-1))
        build_outcomes = partial(self._build_outcomes, fit)
        return target_class(indices, len(self.layout.filled_cells), fit.domains, build_outcomes)

    def _find_parameter_indices(self) -> IntArray:
        """Return the index of each row's cell among the filled cells, or −1."""
        return _build_index_map(self.layout.filled_cells, self.layout.cell_count)[self.cell_codes]

    def _build_outcomes(self, fit: FittedEstimator, with_indicators: bool) -> Outcomes:
        """Return the table as outcomes, with a column for each filled cell if `with_indicators`."""
        observed = ~np.any([np.isnan(variable.values) for variable in fit.variables], axis=0)
        crossed = self.column_codes, self.cell_codes // len(self.layout.margins[-1])
        if not with_indicators:
            return Outcomes(np.empty((len(observed), 0)), observed, crossed=crossed)
        filled_cells = self.layout.filled_cells
        check_matrix_size(len(self.cell_codes), len(filled_cells), "the table (one for each cell)")
        indices = np.where(observed, self._find_parameter_indices(), np.nan)
        outcomes, _ = build_outcomes([Variable("cell", indices, tuple(filled_cells))], 1)
        return replace(outcomes, crossed=crossed)


def _count_filled_cells(data: AnalysisData) -> int:
    """Return the number of parameters that `svytable` estimates from `data`."""
    return len(_CrossClassification.from_data(data, drop_unused_levels=False).layout.filled_cells)


def _encode_margin(variable: Variable, rows: BoolArray | None) -> tuple[pd.Index, IntArray]:
    """Return the levels of `variable` on `rows` (None for all), and each row's level or −1."""
    if variable.levels is None:
        codes, numbers = pd.factorize(variable.values, sort=True)
    else:
        codes = np.fmax(variable.values, -1).astype(np.int32)
    used_codes = find_unique_codes(select_rows(codes, codes >= 0 if rows is None else rows))
    if variable.levels is None:
        is_integer = (numbers[used_codes] % 1 == 0).all()
        labels = numbers[used_codes].astype(int if is_integer else float).tolist()
    else:
        labels = [variable.levels[code] for code in used_codes]
    index_map = _build_index_map(used_codes, int(codes.max()) + 1)
    return pd.Index(labels, name=variable.label), index_map[codes]


def _build_index_map(selected_codes: IntArray, code_count: int) -> IntArray:
    """Map each code to its index in `selected_codes`, or −1. An extra entry maps the code −1."""
    index_map = np.full(code_count + 1, -1, dtype=np.int32)
    index_map[selected_codes] = np.arange(len(selected_codes))
    return index_map


# Estimating equations


@dataclass(frozen=True)
class _CellTotals:
    """The number of population units in each of `cell_count` cells.

    Attributes
    ----------
    cell_indices
        Each sampled row's cell, or −1.
    build_outcomes
        Returns the table as outcomes. If its argument is True they have a dense indicator column
        for each cell, which only a working regression needs.
    """

    cell_indices: IntArray
    cell_count: int
    domains: Domains
    build_outcomes: Callable[[bool], Outcomes]

    @property
    def shares(self) -> Sequence[IntArray]:
        return [np.arange(self.cell_count)]

    def solve(self, estimator: Estimator) -> Solution:
        if estimator.is_augmented:
            return Totals(self._indicators, self.domains).solve(estimator)
        has_cell = self.cell_indices >= 0
        row_offsets = np.cumsum(np.r_[False, has_cell], dtype=self.cell_indices.dtype)
        indicators = sparse.csr_array(
            (np.ones(row_offsets[-1]), select_rows(self.cell_indices, has_cell), row_offsets),
            shape=(len(has_cell), self.cell_count),
        )
        return estimator.compute_domain_totals(indicators)

    def get_bounds(self, unit_counts: FloatArray | None) -> Bounds:
        """Bound each cell's count below by the sum of its rows' `unit_counts`."""
        lower = np.zeros(self.cell_count)
        if unit_counts is not None:
            counts = np.bincount(self.cell_indices + 1, unit_counts, self.cell_count + 1)
            lower = np.maximum(counts[1:], 0)
        return Bounds(lower, np.full(self.cell_count, np.inf))

    def compute_residuals(self, weights: FloatArray) -> Residuals:
        return Totals(self.build_outcomes(False), self.domains).compute_residuals(weights)

    def split(self) -> Sequence[tuple[Target, IntArray]]:
        return ()

    @cached_property
    def _indicators(self) -> Outcomes:
        return self.build_outcomes(True)


class _CellProportions(_CellTotals):
    """The cell totals divided by their sum."""

    def get_bounds(self, unit_counts: FloatArray | None) -> Bounds:
        return Bounds(np.zeros(self.cell_count), np.ones(self.cell_count), group_sum=1)

    def solve(self, estimator: Estimator) -> Solution:
        if estimator.is_augmented or estimator.divisor:
            return Means(self._indicators, self.domains).solve(estimator)
        totals = super().solve(estimator)
        grand_total = totals.estimate.sum()
        if not grand_total:
            return replace(totals, estimate=np.full(self.cell_count, np.nan))
        proportions = totals.estimate / grand_total
        grand_total_influence = totals.influence @ np.ones((self.cell_count, 1))
        influence = totals.influence - grand_total_influence.apply_low_rank(proportions[None])
        solution = Solution(proportions, influence * np.full(self.cell_count, 1 / grand_total))
        if estimator.replicates is None:
            return solution
        replicate_totals = estimator.replicates.compute_totals(totals.influence.design)
        sums = replicate_totals.sum(axis=1, keepdims=True)
        return replace(solution, replicates=replicate_totals / np.where(sums == 0, np.nan, sums))


# Statistics


class CellCounts(Statistic[_TableLayout]):
    """The population count in each filled cell. `is_rescaled` is whether `Ntotal` was given."""

    name = "total"

    def __init__(self, fit: FittedEstimator, is_rescaled: bool) -> None:
        super().__init__(fit)
        cells = _CrossClassification.from_data(fit.data, drop_unused_levels=False)
        self._layout = cells.layout
        self.parameter_names = cells.layout.parameter_names
        self.target = cells.build_target(_CellTotals, fit)
        # Counts that are scaled to `Ntotal` do not depend on the scale of the weights.
        self.is_total = not is_rescaled

    def build_details(self, solved: SolvedTarget) -> _TableLayout:
        return self._layout


def _warn_if_negative(counts: FloatArray, layout: _TableLayout) -> None:
    """Warn about the negative `counts`, which have an entry for every cell of `layout`."""
    is_negative = counts < 0
    if is_negative.any():
        labels = pd.MultiIndex.from_product(layout.margins)[is_negative]
        message = (
            f"The estimated count is negative in {format_count(len(labels), 'cell')} with few "
            f"sampled rows: {format_values(labels)}."
        )
        remedy = "Merge rare levels, or avoid negative weights."
        emit_findings(Finding(FindingCode.NEGATIVE_COUNT, message, remedy))


@dataclass(frozen=True)
class _EstimatedTable:
    """The inputs of a test of association.

    Attributes
    ----------
    cell_estimates, cell_covariance
        The estimated counts or proportions in the filled cells of `layout`, and their covariance.
    design_df
        The call's `df` option, or else the design's degrees of freedom.
    is_weighted_sum
        Whether the estimates are weighted sums, with no working regression.
    """

    layout: _TableLayout
    cell_estimates: FloatArray
    cell_covariance: Covariance
    sample_size: float
    design_df: float
    is_weighted_sum: bool

    @cached_property
    def values(self) -> FloatArray:
        """The estimates, as a matrix that includes the empty cells."""
        return self.layout.expand_values(self.cell_estimates)

    @cached_property
    def covariance(self) -> FloatArray:
        """The covariance of the flattened `values`."""
        return self.layout.expand_covariance(self.cell_covariance.to_dense())

    @property
    def df(self) -> int:
        """The number of constraints that independence imposes."""
        return math.prod(len(margin) - 1 for margin in self.layout.margins)


class TwoWayTable(Statistic[_EstimatedTable]):
    """The cells of a two-way table, as counts or as proportions according to `target_class`."""

    name = "cell"
    counts_incomplete_rows = True

    def __init__(self, fit: FittedEstimator, target_class: type[_CellTotals]) -> None:
        super().__init__(fit)
        # The test uses the rows of the estimator that supplies the variance.
        data = replace(fit.data, spec=fit.spec.with_substitute_method(fit.variance_source.method))
        cells = _CrossClassification.from_data(data, drop_unused_levels=True)
        self._layout = cells.layout
        _validate_two_way(cells.layout, fit.spec.terms.outcomes)
        check_matrix_size(0, cells.layout.cell_count, "the table (one for each cell)")
        self.parameter_names = cells.layout.parameter_names
        self.target = cells.build_target(target_class, fit)

    def get_formulas(self) -> Mapping[str, str]:
        return {"Table": str(Formula.from_terms(self.fit.spec.terms.outcomes))}

    def build_details(self, solved: SolvedTarget) -> _EstimatedTable:
        (sample_size,) = count_sampled_rows(solved)
        return _EstimatedTable(
            self._layout,
            solved.estimate,
            solved.covariance,
            sample_size,
            design_df=solved.fit.spec.options.df or solved.support.degf[0],
            is_weighted_sum=solved.fit.is_weighted_sum,
        )


def _validate_two_way(layout: _TableLayout, terms: Sequence[Term]) -> None:
    """Raise unless `layout` has two variables with at least two levels each."""
    if len(layout.margins) != 2:
        raise DFSurveyError(
            'A test of association takes two variables, as in "~ a + b", but the formula is '
            f'"{Formula.from_terms(terms)}". Use svyglm and regTermTest to adjust for others.',
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    for margin in layout.margins:
        if len(margin) < 2:
            raise DFSurveyError(
                f"{margin.name!r} is {format_values(margin)} on every row analysed, so there is no "
                "association to test. Use a larger domain.",
                code=ErrorCode.CONSTANT_VARIABLE,
            )


# Tests of association


def _build_undefined_test(
    statistic: str, table: _EstimatedTable, reason: Finding, metadata: AnalysisMetadata
) -> TestResult:
    """Emit `reason`, and return a test of `table` whose statistic and p-value are NaN."""
    emit_findings(reason)
    metadata = replace(metadata, findings=(*metadata.findings, reason))
    name = _TEST_NAMES[statistic]
    return TestResult(name, np.nan, (table.df, np.nan), np.nan, "F", metadata=metadata)


def _run_wald_test(
    statistic: str, table: _EstimatedTable, denominator_df: float, metadata: AnalysisMetadata
) -> TestResult:
    """Test that the counts in `table` equal those expected under independence."""
    chi_squared, rank = compute_quadratic_form(
        *_compute_count_residuals(table.values, table.covariance)
    )
    if rank < table.df:
        raise DFSurveyError(
            f"The table has {table.df} free cells, but their covariance has rank {rank}, so there "
            'is no Wald test. Merge levels, or use statistic="F".',
            code=ErrorCode.SINGULAR_MATRIX,
        )
    f_value = chi_squared / table.df
    if denominator_df < table.design_df:
        f_value *= denominator_df / table.design_df
    df = (float(table.df), denominator_df)
    pvalue = compute_f_tail(f_value, *df)
    return TestResult(_TEST_NAMES[statistic], f_value, df, pvalue, "F", metadata=metadata)


def _run_rao_scott_test(
    statistic: str, table: _EstimatedTable, metadata: AnalysisMetadata
) -> TestResult:
    """Correct Pearson's test of `table`: to first order for "Chisq", and to second for "F"."""
    # An augmented proportion of a rare cell can be near or below zero, but its margins cannot.
    proportions = table.values if table.is_weighted_sum else compute_expected_table(table.values)
    design_effects = compute_design_effect_matrix(proportions, table.covariance)
    pearson = compute_pearson_statistic(table.values)
    f_value = float(pearson / np.trace(design_effects))
    name = _TEST_NAMES[statistic]
    if statistic == "Chisq":
        chi_squared = table.sample_size * pearson
        pvalue = special.chdtrc(table.df, f_value * table.df)
        return TestResult(name, chi_squared, table.df, pvalue, "chi2", metadata=metadata)
    numerator_df = np.trace(design_effects) ** 2 / np.trace(design_effects @ design_effects)
    df = (numerator_df, numerator_df * table.design_df)
    return TestResult(name, f_value, df, compute_f_tail(f_value, *df), "F", metadata=metadata)


def compute_expected_table(table: FloatArray) -> FloatArray:
    """Return the table that has the margins of `table` and no association."""
    return np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()


def compute_pearson_statistic(proportions: FloatArray) -> float:
    """Return Pearson's statistic for a table of `proportions`, divided by the sample size."""
    expected = compute_expected_table(proportions)
    return float(((proportions - expected) ** 2 / expected).sum())


def compute_design_effect_matrix(proportions: FloatArray, covariance: FloatArray) -> FloatArray:
    """Return Rao and Scott's matrix for `proportions` with `covariance`, over the sample size.

    It is the covariance of the log-linear interactions, relative to that under multinomial
    sampling. Its eigenvalues weight the chi-squared terms of Pearson's statistic.
    """
    row_contrasts, column_contrasts = (np.eye(size)[:, 1:] - 1 / size for size in proportions.shape)
    interactions = np.kron(row_contrasts, column_contrasts)
    reciprocals = np.divide(1, proportions, out=np.zeros(proportions.shape), where=proportions != 0)
    gradient = interactions * reciprocals.reshape(-1, 1)
    multinomial_covariance = interactions.T @ gradient
    return np.linalg.pinv(multinomial_covariance, 1e-12) @ (gradient.T @ covariance @ gradient)


def _compute_count_residuals(
    counts: FloatArray, covariance: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the free cells' `counts` less their expected values, and the covariance of that."""
    margins = counts.sum(axis=1) / counts.sum(), counts.sum(axis=0) / counts.sum()
    gradient = np.kron(*(np.eye(len(margin))[1:] - margin[1:, None] for margin in margins))
    residuals = (counts - compute_expected_table(counts))[1:, 1:].ravel()
    return residuals, gradient @ covariance @ gradient.T
