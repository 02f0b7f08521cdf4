"""The internal representation of a design, which every analysis reads."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import add
from typing import Any, Literal, Self
from uuid import uuid4

import numpy as np
import pandas as pd

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design.population import Population, Totals, UnknownPopulation
from dfsurvey.design.store import ColumnStore
from dfsurvey.design.values import read_indicator
from dfsurvey.errors import DFSurveyError, Finding, emit_findings, format_count, format_values
from dfsurvey.formula import (
    Condition,
    Formula,
    Term,
    as_variable,
    evaluate_term,
    find_column_wise_calls,
)
from dfsurvey.formula.values import Times, read_column
from dfsurvey.io.tables import MemoryTable
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.variance.sample import Sample, StandardPopulation
from dfsurvey.variance.sampling_design import SamplingDesign

type OverlapSource = Literal["frame", "key", "flag"]
_IDENTIFIER_PATTERN = re.compile(
    r"(?i:(^|[\W_])(id|key|index|unit|row|serial)([\W_\d]|$))|[a-z]I[dD]$"
)
# A column with at most this many values is a factor or a count, and not an identifier.
_MAX_FACTOR_LEVELS = 20


@dataclass(frozen=True)
class Domain:
    """A subpopulation: its sampled rows, and the conditions that define it if any do."""

    mask: BoolArray
    description: str
    conditions: tuple[Condition, ...] | None


@dataclass(frozen=True)
class Restriction:
    """A subset whose other rows an adjustment dropped, and the sums of weights before that."""

    description: str
    subset_weight: float
    population_weight: float


@dataclass(frozen=True, eq=False)
class AppliedStandard:
    """The `standard` to which one sample was post-stratified, and its weights before that."""

    standard: StandardPopulation
    input_weights: FloatArray

    def take(self, rows: BoolArray) -> Self:
        """Return a copy with `rows` only."""
        return type(self)(self.standard.take(rows), self.input_weights[rows])


@dataclass(frozen=True)
class DesignData:
    """The sampled rows, their design, and access to the population they came from.

    Attributes
    ----------
    design_columns
        Indicators, probabilities, strata, clusters, corrections, replicate weights and keys.
    frame_probs
        Whether `sample.prob` is known on all sampled rows.
    population
        What is known about the population: a frame, totals, its size, or nothing.
    overlap_source
        How the overlap of the samples is known: from the indicators of one table ("frame"), a
        "key" or a "flag". None if the samples are not linked.
    drawn_rows
        The indices of the probability sample's rows in the user's table, in order. They include
        rows of weight zero, which are not sampled rows.
    is_one_sample
        Whether the design was made without a non-probability sample, not with an empty one.
    adjustments
        A sentence on each adjustment of the weights.
    findings
        The findings from building or adjusting the design.
    linkage
        Sentences on how separate tables were joined.
    origins
        For each separate table: its row labels, and its row for each sampled row (−1 if none).
    key
        The columns that linked separate tables, if any did.
    proxies
        For each outcome that the register measures in its own way, the column of that measure.
    standard
        The standard population to which each method's estimates are taken, if there is one.
    applied_standard
        The standard population that is already in the weights, if there is one.
    restriction
        The subset that the design represents, if the rows outside it were dropped.
    by
        The grouping terms that `svyby` passes to the function that it calls.
    identity
        Shared with every design made from this one, whose estimates are therefore correlated.
    cache
        The fit cache. A design shares it with its subsets; it is not pickled.
    """

    sample: Sample
    sampling: SamplingDesign
    store: ColumnStore
    design_columns: frozenset[str]
    nonprob_column: str | None
    inclusion: str | None
    augment: str | None
    frame_probs: bool
    population: Population
    overlap_source: OverlapSource | None
    drawn_rows: IntArray
    is_one_sample: bool = False
    adjustments: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    linkage: tuple[str, ...] = ()
    origins: dict[str, tuple[pd.Index, IntArray]] = field(default_factory=dict)
    key: tuple[str, ...] = ()
    proxies: dict[str, str] = field(default_factory=dict)
    domain: Domain | None = None
    standard: StandardPopulation | None = None
    applied_standard: AppliedStandard | None = None
    restriction: Restriction | None = None
    by: tuple[Term, ...] = ()
    identity: str = field(default_factory=lambda: uuid4().hex)
    cache: dict[Any, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "cache": {}}

    @property
    def totals(self) -> Totals:
        """The population totals that the user supplied, by column name."""
        return self.population.totals

    @property
    def columns(self) -> tuple[str, ...]:
        """The column names that a formula may use."""
        return self.store.columns

    @property
    def is_nonprob_only(self) -> bool:
        """Whether there is no probability sample."""
        return not len(self.drawn_rows)

    @property
    def has_user_rows(self) -> bool:
        """Whether the design has one table of the user's, with which an array can be aligned."""
        return self.overlap_source == "frame" or self.store.row_selector is not None

    @property
    def is_distinct_unit(self) -> BoolArray:
        """A mask with one sampled row per unit. With a flag, an overlap unit has three rows."""
        sample = self.sample
        if self.overlap_source != "flag":
            return np.ones(len(sample), dtype=bool)
        return (sample.multiplicity > 0) & ~(sample.in_prob & sample.in_nonprob)

    @property
    def in_domain(self) -> BoolArray:
        """A mask of the sampled rows in the domain; all rows if there is no domain."""
        return np.ones(len(self.sample), dtype=bool) if self.domain is None else self.domain.mask

    @property
    def conditions(self) -> tuple[Condition, ...]:
        """The conditions that define the domain; empty if there is none or a mask defines it."""
        return (self.domain and self.domain.conditions) or ()

    def drop_population(self) -> Self:
        """Return a copy for which nothing is known about the population."""
        return replace(self, population=UnknownPopulation())

    def with_findings(self, findings: Sequence[Finding]) -> Self:
        """Emit `findings`, and return a copy that records them for its summary."""
        emit_findings(*findings)
        return replace(self, findings=(*self.findings, *findings))

    def drop_rows(self, dropped: BoolArray) -> Self:
        """Remove the rows `dropped` from the probability sample. Their PSUs stay in the design."""
        sample, is_retained = self.sample.drop_rows(dropped)
        return replace(
            self,
            sample=sample,
            sampling=self.sampling.take(~dropped[self.sample.in_prob]),
            store=self.store.take_rows(is_retained),
            standard=self.standard and self.standard.take(is_retained),
            applied_standard=self.applied_standard and self.applied_standard.take(is_retained),
            origins={
                name: (index, rows[is_retained]) for name, (index, rows) in self.origins.items()
            },
            cache={},
        )

    def require_unstandardized(self, function_name: str) -> None:
        """Raise if the design is standardized, which `function_name` does not support."""
        if self.standard is not None:
            raise DFSurveyError(
                f"{function_name} needs the design as it was before svystandardize.",
                code=ErrorCode.UNSUPPORTED_DESIGN,
            )

    def require_prob_sample(self) -> None:
        """Raise if the design has no probability sample."""
        if self.is_nonprob_only:
            raise DFSurveyError(
                "This step requires a probability sample, and the design has none. An analysis "
                'weights the panel itself, under method="Rake", and blend(design) returns those '
                "weights.",
                code=ErrorCode.UNSUPPORTED_DESIGN,
            )

    def get_prob_rows(self) -> tuple[pd.Index, IntArray]:
        """Return the labels of the probability sample's table, and the sample's indices in it."""
        self.require_prob_sample()
        labels, rows = self.origins.get("prob") or (self.store.index, self.store.positions)
        assert rows is not None
        return labels, rows[self.sample.in_prob]

    def find_nonprob_missing(self, name: str) -> BoolArray | None:
        """Mark the non-probability rows on which only the probability sample can supply `name`.

        A value in the frame counts as present. Return None unless a key links separate tables.
        """
        store = self.store
        if not self.key or name in store.nonprob_missing:
            return store.nonprob_missing.get(name)
        if name in store.survey_only or store.row_selector is None:
            return None
        return self.sample.in_nonprob & store.fetch_columns([name])[0].isna().to_numpy()

    def is_complete_in_nonprob(self, name: str) -> bool:
        """Return whether the non-probability sample itself has `name` for all of its units."""
        if name in self.store.column_errors or name in self.proxies:
            return False
        is_missing = self.store.fetch_columns([name])[0].isna().to_numpy() & self.sample.in_nonprob
        return not (is_missing.any() or np.any(self.store.nonprob_missing.get(name, False)))

    def list_prob_only_columns(self, names: Iterable[str]) -> list[str]:
        """List the `names` that have a proxy, or that an unlinked non-probability sample lacks."""
        in_nonprob = self.sample.in_nonprob
        has_unlinked_samples = (
            not self.sample.is_linked and in_nonprob.any() and not self.is_nonprob_only
        )
        return [
            name
            for name, column in self.get_columns(names).items()
            if name in self.proxies or (has_unlinked_samples and column[in_nonprob].isna().all())
        ]

    def prefer_prob_values(self) -> Self:
        """Return a copy with the probability sample's version of columns on which tables differ."""
        store = self.store
        conflicts = {
            name: text for name, text in store.column_errors.items() if name in store.deferred
        }
        if not conflicts:
            return self
        values = {
            name: column for name, column in store.cache.values.items() if name not in conflicts
        }
        store = replace(
            store,
            column_errors={
                name: text for name, text in store.column_errors.items() if name not in conflicts
            },
            cache=store.cache.with_values(values),
            survey_only=store.survey_only | conflicts,
        )
        return replace(self, store=store)

    def restrict_to_source(self, source: str, names: Iterable[str] | None = None) -> Self:
        """Remove the values that the other sample filled in for `source`, "prob" or "nonprob".

        That applies to the columns in `names` and in the subset's conditions; by default, to all.
        """
        condition_names = {name for condition in self.conditions for name in condition.variables}
        selected_names = {*(self.columns if names is None else names), *condition_names}
        columns = {
            name: column
            for (label, name), column in self.store.source_columns.items()
            if label == source and name in selected_names
        }
        if not columns:
            return self
        cache = self.store.cache.with_values(self.store.cache.values | columns)
        design_data = replace(self, store=replace(self.store, cache=cache))
        if self.domain is None or condition_names.isdisjoint(columns):
            return design_data
        mask = np.all(
            [
                condition(design_data.get_columns(condition.variables)) == 1
                for condition in self.conditions
            ],
            axis=0,
        )
        return replace(design_data, domain=replace(self.domain, mask=mask))

    def deduplicate_units(self, rows: BoolArray) -> BoolArray:
        """Restrict the mask `rows` so that it includes no unit twice."""
        return (
            rows & self.is_distinct_unit if (rows & (self.sample.multiplicity < 0)).any() else rows
        )

    def describe_row(self, row: int) -> str:
        """Identify the sampled row with index `row` by its label in the user's table."""
        for table, (labels, rows) in self.origins.items():
            if rows[row] >= 0:
                return f"the row labelled {format_values([labels[rows[row]]])} of `{table}`"
        assert self.store.positions is not None
        return f"the row labelled {format_values([self.store.index[self.store.positions[row]]])}"

    def is_nonprob_indicator(self, term: Term) -> bool:
        """Return whether `term` equals the non-probability sample's indicator, under any name."""
        if term.variables == (self.nonprob_column,):
            return True
        try:
            values = evaluate_term(term, self.get_columns(term.variables))
            is_present = values.notna().to_numpy()
            indicator = read_indicator(values[is_present], term.label)
        except DFSurveyError:
            return False
        return bool(indicator.any()) and np.array_equal(
            indicator, self.sample.in_nonprob[is_present]
        )

    def is_frame_variable(self, name: str) -> bool:
        """Return whether the column `name` can be used in `augment`."""
        return self._find_variable_problem(name) is None

    def get_columns(self, names: Iterable[str]) -> pd.DataFrame:
        """Return the columns `names` on the sampled rows as a data frame."""
        return self.store.get_columns(names)

    def get_reference_rows(self, terms: Sequence[Term]) -> pd.DataFrame | None:
        """Return the rows on which `terms` learn their means and knots; None if they have none.

        These are the rows that R would use, whatever the method. Non-probability rows would shift a
        median, and so change the estimand.
        """
        if not find_column_wise_calls(terms):
            return None
        rows = (self.sample.in_prob | self.is_nonprob_only) & self.in_domain
        return self.get_columns(Formula.from_terms(terms).variables)[rows]

    def list_usable_columns(self, frame_only: bool) -> tuple[str, ...]:
        """List the columns that "." expands to; with `frame_only`, only the frame variables."""
        names = [name for name in self.store.readable_columns if name not in self.design_columns]
        columns = zip(names, self.store.fetch_columns(names), strict=True)
        names = [name for name, column in columns if _is_analysis_variable(name, column)]
        return tuple(name for name in names if not frame_only or self.is_frame_variable(name))

    def list_covariates(self, frame_only: bool) -> list[str]:
        """List the columns that "." expands to in a model, omitting those that a sample lacks."""
        sample = self.sample
        names = self.list_usable_columns(frame_only)
        exclusive_rows = [
            self.is_distinct_unit & ~in_sample for in_sample in (sample.in_prob, sample.in_nonprob)
        ]
        is_present = self.get_columns(names).notna()
        return [
            name
            for name in names
            if all(is_present[name][rows].any() for rows in exclusive_rows if rows.any())
        ]

    def check_frame_variables(self, names: Iterable[str]) -> frozenset[str]:
        """Validate `names` as frame variables, and return those that have missing values.

        Raise if one is not known for the whole population.
        """
        names = list(names)
        has_missing = self.store.cache.has_missing
        unchecked = [name for name in names if name not in has_missing]
        for name, column in zip(unchecked, self.store.fetch_columns(unchecked), strict=True):
            if problem := self._find_variable_problem(name):
                raise DFSurveyError(problem, code=ErrorCode.NOT_A_FRAME_VARIABLE)
            missing_count = self.population.count_missing(name, self.store)
            has_missing[name] = bool(missing_count or column.hasnans)
            if has_missing[name]:
                message = (
                    f"The frame variable {name!r} is missing on {missing_count:,} of "
                    f"{format_count(self.store.n_rows, 'frame row')}. The missing values look "
                    "unrelated to the samples, so the augmentation gets an indicator for them."
                )
                emit_findings(Finding(FindingCode.FRAME_GAPS, message))
        return frozenset(name for name in names if has_missing[name])

    def sum_over_frame(
        self, names: Iterable[str], function: Callable[[pd.DataFrame, FloatArray], FloatArray]
    ) -> FloatArray:
        """Sum `function(rows, counts)` over chunks of the frame's columns `names`."""
        table = self.store.table
        assert table is not None and self.population.has_frame
        names = list(dict.fromkeys(names))
        try:
            return reduce(add, table.map_counted(names, function))
        except DFSurveyError:
            # Repeat without merging equal rows, so that the error counts the user's rows.
            return reduce(add, table.map(names, partial(_call_with_unit_counts, function)))

    def count_frame_levels(self, name: str) -> pd.Series:
        """Count the population by the levels of the variable `name`, without missing values."""
        level_counts = self.store.cache.level_counts
        if name not in level_counts:
            counts = self.population.count_levels(name, self.store)
            (column,) = self.store.fetch_columns([name])
            level_counts[name] = _sort_by_level(counts, column).rename(name)
        return level_counts[name]

    def get_possible_levels(self, name: str) -> pd.Index | None:
        """Return the levels of the frame variable `name` if they are known without a scan."""
        table = self.store.table
        if not (isinstance(table, MemoryTable) and name in table.columns):
            return None
        return getattr(table.load_column(name).dtype, "categories", None)

    def _find_variable_problem(self, name: str) -> str | None:
        """Explain why the column `name` cannot be used in `augment`; None if it can."""
        (column,) = self.store.fetch_columns([name])
        return self.population.find_variable_problem(
            name, column, self.store, self.sample, self.sampling.clusters
        )


def _sort_by_level(counts: pd.Series, column: pd.Series) -> pd.Series:
    """Sort `counts` in the order in which a formula sorts the levels of `column`."""
    levels = counts.index.tolist()
    if isinstance(column.dtype, pd.CategoricalDtype):
        present = set(levels)
        declared_levels = [level for level in column.cat.categories.tolist() if level in present]
        order = declared_levels + sorted(present - set(declared_levels), key=str)
    else:
        order = sorted(levels, key=lambda level: (isinstance(level, str), level))
    count_by_level = dict(zip(levels, counts, strict=True))
    return pd.Series([count_by_level[level] for level in order], index=order)


def _call_with_unit_counts(
    function: Callable[[pd.DataFrame, FloatArray], FloatArray], rows: pd.DataFrame
) -> FloatArray:
    """Call `function` on `rows`, with a count of one for each row."""
    return function(rows, np.ones(len(rows)))


def _is_analysis_variable(name: str, column: pd.Series) -> bool:
    """Return whether `column` is a measurement or a factor: not an identifier, date or text."""
    try:
        if isinstance(read_column(column.dropna()[:1], name), Times):
            return False
        variable = as_variable(column, name).dropna()
    except DFSurveyError:
        return False
    distinct_count = variable.nunique()
    if distinct_count <= _MAX_FACTOR_LEVELS:
        return distinct_count > 0
    if isinstance(variable.dtype, pd.CategoricalDtype):
        return distinct_count <= len(variable) / 2
    values = variable.to_numpy()
    if (values != np.round(values)).any():
        return True
    differences = np.diff(values)
    is_serial_number = (differences > 0).all() or (
        distinct_count == len(values) == np.ptp(values) + 1
    )
    return not (
        is_serial_number or (_IDENTIFIER_PATTERN.search(name) and distinct_count > len(values) / 2)
    )
