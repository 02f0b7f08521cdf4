"""The analyses behind `svysummary`: each variable overall and by group, and its test."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import batched
from typing import NamedTuple

import numpy as np
import pandas as pd

from dfsurvey.analysis.default_method import find_missing_by_variable
from dfsurvey.analysis.estimates import Estimates
from dfsurvey.analysis.fallback import MethodChoice, run_with_fallback
from dfsurvey.analysis.terms import AnalysisTerms, group_design
from dfsurvey.codes import ErrorCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.design.design import get_design_data
from dfsurvey.design.validation.assumption_tests import select_failures
from dfsurvey.diagnostics.variance_support import sum_by_domain
from dfsurvey.errors import DFSurveyError, collect_findings, emit_findings
from dfsurvey.estimators.method import Method
from dfsurvey.formula import Condition, Term
from dfsurvey.limits import MAX_COLUMNS
from dfsurvey.numerics.arrays import FloatArray, IntArray
from dfsurvey.numerics.special import compute_f_tail
from dfsurvey.reporting.estimation import (
    CellEstimate,
    MeanAnalysis,
    Options,
    build_margin_options,
    estimate_means,
    is_model_contradicted,
    list_cell_estimates,
    list_variable_levels,
    merge_model_findings,
)
from dfsurvey.results.base import get_estimates
from dfsurvey.results.hypothesis_tests import TestResult, run_equality_test
from dfsurvey.results.reliability import EXACT_TOLERANCE
from dfsurvey.statistics.quantiles import svyquantile
from dfsurvey.statistics.ranks import svyranktest
from dfsurvey.statistics.tables import (
    compute_design_effect_matrix,
    compute_pearson_statistic,
    svychisq,
)
from dfsurvey.variance.covariance import Covariance

type GroupKey = tuple[object, ...]
"""A group's level of each `by` term."""

OVERALL: GroupKey = ()

# Variables in one analysis share its fixed costs. Above these sizes the other costs dominate.
_MAX_BATCH_SIZE = 10
_MAX_BATCH_ROW_COUNT = 50_000
_MEDIAN_AND_QUARTILES = (0.5, 0.25, 0.75)
# Each completes the sentence "The p-values compare the groups' ...".
_WALD_TEST = "means by a Wald test"
_RAO_SCOTT_TEST = "percentages by a Rao–Scott test"
_RANK_TEST = "ranks by a Wilcoxon or Kruskal–Wallis test"


class VariableSpec(NamedTuple):
    """What the call requests for one variable. Only a default method has fallbacks."""

    term: Term
    method: Method
    is_default_method: bool
    requests_median: bool


class GroupTest(NamedTuple):
    """A test that the groups are equal. `pvalue` is NaN if the sample does not allow it."""

    description: str
    pvalue: float


@dataclass(frozen=True)
class VariableSummary:
    """The estimates of one variable.

    Attributes
    ----------
    cells
        For `OVERALL` and each group: the mean, each level's share, or the median and quartiles.
    overall
        The ungrouped analysis, which may include other variables.
    is_median
        Whether `cells` hold quantiles. A categorical variable has shares whatever was requested.
    is_model_contradicted
        Whether the data contradict the method's model.
    """

    spec: VariableSpec
    cells: Mapping[GroupKey, Sequence[CellEstimate]]
    overall: Estimates
    test: GroupTest | None
    is_median: bool = False
    is_model_contradicted: bool = False

    @property
    def method_name(self) -> str:
        """The method that produced the estimates, after any fallback."""
        return self.overall.metadata.method

    @property
    def pvalue(self) -> float:
        """The p-value of `test`, or NaN if there is none."""
        return math.nan if self.test is None else self.test.pvalue


@dataclass(frozen=True)
class SummaryEstimator:
    """Runs the analyses of one table, whose groups are the levels of `by`."""

    design: DualFrameDesign
    by: tuple[Term, ...]
    options: Options
    runs_tests: bool

    @property
    def _grouped_design(self) -> DualFrameDesign:
        return group_design(self.design, self.by)

    def summarize_variables(self, specs: Sequence[VariableSpec]) -> list[VariableSummary]:
        """Return a summary for each of `specs`, in their order."""
        terms = [spec.term for spec in specs]
        summaries = [
            summary for batch in self._split_batches(specs) for summary in self._run_batch(batch)
        ]
        return sorted(summaries, key=lambda summary: terms.index(summary.spec.term))

    def _split_batches(self, specs: Sequence[VariableSpec]) -> Iterator[Sequence[VariableSpec]]:
        """Split `specs` into batches whose joint analysis equals their separate analyses."""
        design = get_design_data(self.design)
        missing_rows = find_missing_by_variable(
            design, [spec.term for spec in specs if spec.term.column]
        )
        # In linked samples, these columns each have separate members and a response model.
        adjusted_columns = {name for _, name in design.store.source_columns}
        domain_terms: tuple[Term | Condition, ...] = (*self.by, *design.conditions)
        can_batch = (
            len(design.sample) <= _MAX_BATCH_ROW_COUNT
            and all(adjusted_columns.isdisjoint(term.variables) for term in domain_terms)
            # In a formula, "." expands to every column except the analysis's outcomes.
            and "." not in str(self.options.get("augment") or design.augment)
        )
        batches: dict[object, list[VariableSpec]] = {}
        for spec in specs:
            column = spec.term.column
            key: object
            if (
                not can_batch
                or column is None
                or column in adjusted_columns
                or spec.requests_median
                or _has_outcome_dependent_model(spec.method)
            ):
                key = spec
            else:
                pattern = missing_rows[column].tobytes() if column in missing_rows else None
                key = (spec.method, spec.is_default_method, pattern)
            batches.setdefault(key, []).append(spec)
        for batch in batches.values():
            yield from batched(batch, _MAX_BATCH_SIZE, strict=False)

    def _run_batch(self, batch: Sequence[VariableSpec]) -> list[VariableSummary]:
        """Summarize `batch`, with one method for a variable's estimates and its test."""

        def run_method(choice: MethodChoice) -> list[VariableSummary]:
            estimator = replace(self, options=choice.apply_to_options(self.options))
            return estimator._summarize_batch(_replace_method(batch, choice.method))

        method = None if batch[0].is_default_method else batch[0].method
        terms = AnalysisTerms(tuple(spec.term for spec in batch))
        with collect_findings() as findings:
            summaries = run_with_fallback(
                run_method, method, self._grouped_design, self.options, terms
            )
        if method is None and len(batch) > 1 and select_failures(findings):
            # The failed test may concern only one variable, so choose each method separately.
            return [summary for spec in batch for summary in self._run_batch([spec])]
        emit_findings(*merge_model_findings(findings, ", ".join(spec.term.label for spec in batch)))
        is_contradicted = is_model_contradicted(findings, summaries[0].spec.method)
        return [replace(summary, is_model_contradicted=is_contradicted) for summary in summaries]

    def _summarize_batch(self, batch: Sequence[VariableSpec]) -> list[VariableSummary]:
        """Estimate and test the variables of `batch` by the method that it names."""
        first = batch[0]
        terms = AnalysisTerms(
            tuple(spec.term for spec in batch), outcome_cache={} if first.term.column else None
        )
        overall = estimate_means(
            self.design, first.method, self._build_margin_options(first), terms
        )
        if len(overall.fit.variables) != len(batch):
            raise DFSurveyError(
                f"The term {first.term.label} evaluates to several columns. List them separately "
                "in `formula`, joined by +.",
                code=ErrorCode.WRONG_FORMULA_SHAPE,
            )
        overall_cells = list_cell_estimates(overall.estimates)
        is_numeric = overall.fit.variables[0].levels is None and not overall_cells[0].is_share
        if first.requests_median and is_numeric:
            return [self._summarize_median(first)]

        batch_cells = {OVERALL: overall_cells}
        grouped = None
        if self.by:
            grouped = estimate_means(self._grouped_design, first.method, self.options, terms)
            if grouped.fit.method.outcome_source != overall.fit.method.outcome_source:
                # Missing values restricted one analysis to the probability sample; restrict both.
                restricted = grouped if overall.fit.method.uses_nonprob_outcome else overall
                return self._summarize_batch(_replace_method(batch, restricted.fit.method))
            if grouped.parameter_names != overall.parameter_names:
                raise DFSurveyError(
                    f"The levels of {first.term.label} depend on which rows are analysed. Store "
                    "it as a column first, with design.update().",
                    code=ErrorCode.AMBIGUOUS_VALUE,
                )
            assert grouped.fit.data.group_labels is not None
            batch_cells |= _split_by_group(grouped.estimates, grouped.fit.data.group_labels)

        summaries = []
        for spec, variable in zip(batch, overall.fit.variables, strict=True):
            declared_levels = list_variable_levels(overall.fit.spec.design, variable)
            indices = [
                index
                for index, cell in enumerate(overall_cells)
                if cell.outcome == variable.label
                and _is_displayed(cell, variable.levels, declared_levels)
            ]
            cells = {key: [row[index] for index in indices] for key, row in batch_cells.items()}
            test = None
            if self.runs_tests and grouped is not None:
                # A level with no rows is displayed, but is not a category of the test.
                tested = [index for index in indices if overall_cells[index].n_cell] or indices
                test = self._test_groups(spec, grouped, tested, cells, overall.estimates.design_df)
            summaries.append(VariableSummary(spec, cells, overall.estimates, test))
        return summaries

    def _summarize_median(self, spec: VariableSpec) -> VariableSummary:
        """Estimate the median and quartiles for `spec`, and compare the groups by ranks."""

        def estimate_quartiles(design: DualFrameDesign, options: Options) -> Estimates:
            formula = f"~ {spec.term}"
            return get_estimates(
                svyquantile(formula, design, _MEDIAN_AND_QUARTILES, spec.method.name, **options)
            )

        overall = estimate_quartiles(self.design, self._build_margin_options(spec))
        cells = {OVERALL: list_cell_estimates(overall)}
        if self.by:
            grouped = estimate_quartiles(self._grouped_design, self.options)
            cells |= _split_by_group(grouped, grouped.build_index().droplevel(-1).unique())
        test = None
        if self.runs_tests:
            formula = f"{spec.term} ~ {self._format_groups()}"
            test = GroupTest(_RANK_TEST, self._compute_pvalue(svyranktest, formula, spec))
        return VariableSummary(spec, cells, overall, test, is_median=True)

    def _test_groups(
        self,
        spec: VariableSpec,
        grouped: MeanAnalysis,
        parameter_indices: Sequence[int],
        cells: Mapping[GroupKey, Sequence[CellEstimate]],
        design_df: float | None,
    ) -> GroupTest:
        """Test that the variable of `spec` has equal means or shares in the non-empty groups.

        `parameter_indices` select the variable's `cells` among one group's parameters in `grouped`.
        """
        has_rows = np.array(
            [row[0].observed_count > 0 for key, row in cells.items() if key != OVERALL]
        )
        group_starts = len(grouped.parameter_names) * np.flatnonzero(has_rows)
        indices = np.add.outer(group_starts, parameter_indices)  # Groups by levels.
        estimates = grouped.estimates.test_basis
        if not cells[OVERALL][0].is_share:
            return GroupTest(_WALD_TEST, _compute_wald_pvalue(estimates, indices[:, 0]))
        if (
            indices.size > MAX_COLUMNS  # The same limit as in svychisq.
            or len(indices) < 2
            or np.nanmax(estimates.standard_errors[indices], initial=0) < EXACT_TOLERANCE
        ):
            return GroupTest(_RAO_SCOTT_TEST, math.nan)

        shares = estimates.estimate[indices]
        covariance = estimates.covariance.get_submatrix(indices.ravel())
        if shares.shape[1] == 1:  # A binary variable displays one level; add its complement.
            shares = np.hstack([shares, 1 - shares])
            covariance = np.kron(covariance, [[1, -1], [-1, 1]])
        if (shares > 0).all() and np.isfinite(covariance).all():
            group_sizes = sum_by_domain(grouped.fit.domains, grouped.fit.weights)[has_rows]
            pvalue = _compute_rao_scott_pvalue(shares, covariance, group_sizes, design_df)
        else:
            formula = f"~ {self._format_groups()} + {spec.term}"
            pvalue = self._compute_pvalue(svychisq, formula, spec)
        return GroupTest(_RAO_SCOTT_TEST, pvalue)

    def _compute_pvalue(
        self, run_test: Callable[..., TestResult], formula: str, spec: VariableSpec
    ) -> float:
        """Return the p-value of `run_test` on `formula` by the method of `spec`, or else NaN."""
        options = self._build_margin_options(spec)
        # Rows with a missing group are excluded from the test, as from the groups' estimates.
        options = options | {"na_rm": options["na_rm"] or True}
        try:
            return run_test(formula, self.design, spec.method.name, **options).pvalue
        except DFSurveyError:  # A level is too rare, or is the only one. A footnote reports it.
            return math.nan

    def _format_groups(self) -> str:
        """Return one formula term whose levels are the table's groups."""
        terms = ", ".join(map(str, self.by))
        return terms if len(self.by) == 1 else f"interaction({terms})"

    def _build_margin_options(self, spec: VariableSpec) -> Options:
        """Return the options for the ungrouped analyses of `spec`."""
        design = get_design_data(self.design)
        return build_margin_options(self.options, spec.method, design, self.by)


def _has_outcome_dependent_model(method: Method) -> bool:
    """Return whether a model that `method` fits may depend on which outcomes are analysed."""
    return bool(
        method.inclusion_kind or method.augmentation == "outcome model" or method.uses_proxies
    )


def _replace_method(batch: Sequence[VariableSpec], method: Method) -> list[VariableSpec]:
    """Return the specs of `batch` with `method` as their method."""
    return [spec._replace(method=method) for spec in batch]


def _is_displayed(
    cell: CellEstimate, levels: tuple[object, ...] | None, declared_levels: tuple[object, ...]
) -> bool:
    """Return whether `cell` gets a row. Of `levels`, True or those observed or declared do."""
    if levels is None:
        return True
    if True in levels and all(isinstance(level, bool) for level in levels):
        return cell.level is True
    return cell.n_cell > 0 or cell.level in declared_levels


def _split_by_group(estimates: Estimates, groups: pd.Index) -> dict[GroupKey, list[CellEstimate]]:
    """Return the cells of each of the `groups`, by which `estimates` are ordered."""
    cells = list_cell_estimates(estimates)
    rows = batched(cells, len(cells) // len(groups), strict=True)
    keys = (group if isinstance(group, tuple) else (group,) for group in groups)
    return {key: list(row) for key, row in zip(keys, rows, strict=True)}


def _compute_wald_pvalue(estimates: Estimates, indices: IntArray) -> float:
    """Return the p-value of `Result.test_equal` for the `estimates` at `indices`, or else NaN."""
    means = estimates.estimate[indices]
    has_sampling_error = estimates.standard_errors[indices] > EXACT_TOLERANCE * np.abs(means)
    if len(indices) > MAX_COLUMNS or not has_sampling_error.any():
        return math.nan
    dominant_units = estimates.dominant_units
    selected = replace(
        estimates,
        names=pd.RangeIndex(len(indices), name="group"),
        estimate=means,
        covariance=Covariance.from_matrix(estimates.covariance.get_submatrix(indices)),
        df=estimates.df[indices] if estimates.df.ndim else estimates.df,
        dominant_units=dominant_units
        and replace(dominant_units, deviations=dominant_units.deviations[:, indices]),
        psu_information=estimates.psu_information and estimates.psu_information.take(indices),
    )
    try:
        return run_equality_test(selected, None, None).pvalue
    except DFSurveyError:  # A group has no standard error, or is the only one.
        return math.nan


def _compute_rao_scott_pvalue(
    shares: FloatArray, covariance: FloatArray, group_sizes: FloatArray, design_df: float | None
) -> float:
    """Return the p-value of `svychisq` from the groups' `shares` and their `covariance`.

    The `group_sizes` do not contribute to the variance of a log-linear interaction, so they are
    treated as fixed. A `design_df` of None means infinite degrees of freedom.
    """
    if design_df is None:
        design_df = math.inf
    if design_df < 1:
        return math.nan
    group_shares = group_sizes / group_sizes.sum()
    proportions = shares * group_shares[:, None]
    scale = np.repeat(group_shares, shares.shape[1])
    effects = compute_design_effect_matrix(proportions, covariance * np.outer(scale, scale))
    numerator_df = np.trace(effects) ** 2 / np.trace(effects @ effects)
    statistic = float(compute_pearson_statistic(proportions) / np.trace(effects))
    return compute_f_tail(statistic, numerator_df, numerator_df * design_df)
