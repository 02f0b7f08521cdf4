"""Store the columns of a design, and fetch their sampled rows from the table on first use."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from dfsurvey.codes import ErrorCode
from dfsurvey.design.validation.frame_variables import Profile, compute_profile
from dfsurvey.errors import DFSurveyError, suggest_name
from dfsurvey.io.parquet_dataset import ROW_INDEX_COLUMN, ParquetTable
from dfsurvey.io.tables import (
    CHUNK_ROWS,
    ChunkedTable,
    MemoryTable,
    Tally,
    as_frame,
    take_values,
    tally_rows,
)
from dfsurvey.numerics.arrays import BoolArray, IntArray

_MAX_CACHED_VALUES = 16_000_000  # For a streamed frame: about 128 MB.
_NOT_ON_FRAME_REASON = (
    "`update` could compute it on the sampled rows only. Add it to the frame itself, or write "
    "the expression in the formula."
)


@dataclass(frozen=True)
class RowSelector:
    """A `function` that marks the sampled rows in any chunk of a table, from its `columns`."""

    columns: tuple[str, ...]
    function: Callable[[pd.DataFrame], BoolArray]


@dataclass(frozen=True)
class SourceTable:
    """A sample's table, and its row for each sampled row (−1 if none)."""

    table: MemoryTable
    rows: IntArray

    def align_column(self, column: pd.Series) -> pd.Series:
        """Reorder `column` of `table` to the sampled rows, with missing values for absent rows."""
        values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
        aligned = pd.api.extensions.take(values, self.rows, allow_fill=True)
        return pd.Series(aligned, name=column.name, dtype=aligned.dtype, copy=False)


@dataclass(frozen=True)
class ScanResult:
    """The result of one pass over a table: the selected rows, and `profiles` of the others."""

    columns: dict[str, pd.Series]
    positions: IntArray
    n_rows: int
    profiles: dict[str, Profile]

    def get_unsampled_profiles(self, sampled: IntArray) -> dict[str, Profile]:
        """Return the profiles of all rows except the selected rows at the indices `sampled`.

        Matching on a key may select more rows than were sampled.
        """
        return {
            name: Profile.merge([unselected_profile, compute_profile(self.columns[name], sampled)])
            if len(sampled) < len(self.positions)
            else unselected_profile
            for name, unselected_profile in self.profiles.items()
        }


def scan_table(table: ChunkedTable, names: Iterable[str], row_selector: RowSelector) -> ScanResult:
    """Read the columns `names` of `table` in one pass, keeping the rows that `row_selector` marks.

    The first pass also fetches and tallies the columns that the table is set to tally.
    """
    tally_names = list(table.tally_columns)
    profiled_names = list(dict.fromkeys([*names, *tally_names]))
    names = list(dict.fromkeys([*row_selector.columns, *profiled_names]))
    # A partition may hold any number of chunks, so none may keep more than a part of its rows.
    max_cell_count = min(
        _MAX_CACHED_VALUES // (table.chunk_count * (len(tally_names) + 1)), CHUNK_ROWS // 4
    )
    chunk_results = list(
        table.map(
            names, partial(_scan_chunk, row_selector, profiled_names, tally_names, max_cell_count)
        )
    )
    if not chunk_results:
        raise DFSurveyError("The table has no rows.", code=ErrorCode.EMPTY_DATA)
    parts, tallies = zip(*chunk_results, strict=True)
    table.tally_columns = ()
    if all(tallies):
        table.cache_tally(tallies)
    starts = np.cumsum([0] + [part.n_rows for part in parts])
    return ScanResult(
        {name: table.stack([part.columns[name] for part in parts]) for name in names},
        np.concatenate(
            [part.positions + start for part, start in zip(parts, starts, strict=False)]
        ),
        int(starts[-1]),
        {name: Profile.merge(part.profiles[name] for part in parts) for name in profiled_names},
    )


def _scan_chunk(
    row_selector: RowSelector,
    profiled_names: list[str],
    tally_names: list[str],
    max_cell_count: int,
    chunk: pd.DataFrame,
) -> tuple[ScanResult, Tally | None]:
    """Select and profile the rows of `chunk`; drop a tally of more than `max_cell_count` cells."""
    positions = np.flatnonzero(row_selector.function(chunk))
    columns = dict(chunk.items())
    scan_result = ScanResult(
        {name: take_values(column, positions) for name, column in columns.items()},
        positions,
        len(chunk),
        {name: compute_profile(columns[name], positions) for name in profiled_names},
    )
    cells = (
        tally_rows(as_frame({name: columns[name] for name in tally_names}, len(chunk)))
        if tally_names
        else None
    )
    return scan_result, cells if cells and len(cells.rows) <= max_cell_count else None


@dataclass(frozen=True)
class ColumnCache:
    """The columns of a design, and everything computed from them, by column name.

    Attributes
    ----------
    values
        Columns on the sampled rows: those that the store's table lacks, and those fetched so far.
    profiles
        Summary statistics of columns on the unsampled rows.
    has_missing
        For each validated frame variable, whether it has missing values.
    level_counts
        Population counts by level.
    tables
        Data frames of `values`, by their column names. They share memory with `values`, but are
        slow to build. They are not pickled.
    """

    values: dict[str, pd.Series] = field(default_factory=dict)
    profiles: dict[str, Profile] = field(default_factory=dict)
    has_missing: dict[str, bool] = field(default_factory=dict)
    level_counts: dict[str, pd.Series] = field(default_factory=dict)
    tables: dict[tuple[str, ...], pd.DataFrame] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "tables": {}}

    def with_values(self, values: dict[str, pd.Series]) -> Self:
        """Return a cache with these sampled `values`, which shares the population statistics."""
        return replace(self, values=values, tables={})

    def replace_column(self, name: str, column: pd.Series) -> ColumnCache:
        """Return a cache in which `name` is `column`, without results from its old values."""
        return ColumnCache(
            values={**self.values, name: column},
            profiles=_drop_key(self.profiles, name),
            has_missing=_drop_key(self.has_missing, name),
        )


@dataclass(frozen=True)
class ColumnStore:
    """The columns of a design, fetched from its table on first use.

    Attributes
    ----------
    columns
        Every name that a formula may use.
    size
        The number of sampled rows.
    table, n_rows
        The table that may be the frame, and its length.
    positions
        The row of `table` for each sampled row; None if they are not linked.
    row_selector
        How a later pass finds the sampled rows of a table that is not in memory.
    cache
        The columns on the sampled rows, and statistics computed from them.
    survey_only
        Columns that cannot be frame variables, each with the reason.
    column_errors
        Columns that cannot be used at all, each with the error to raise if they are.
    deferred
        Columns of a sample's own table that are copied only if they are asked for.
    nonprob_missing
        With a key: for each column, the non-probability rows that have no value of their own.
    source_columns
        With a key: for "prob" or "nonprob" and a column, the version without the values that the
        other sample filled in on the overlap. A column with no such value has no entry.
    variable_labels
        The descriptions of columns that a Stata, SPSS or SAS file gave.
    """

    columns: tuple[str, ...]
    size: int
    table: ChunkedTable | None = None
    n_rows: int = 0
    positions: IntArray | None = None
    row_selector: RowSelector | None = None
    cache: ColumnCache = field(default_factory=ColumnCache)
    survey_only: dict[str, str] = field(default_factory=dict)
    column_errors: dict[str, str] = field(default_factory=dict)
    deferred: dict[str, SourceTable] = field(default_factory=dict)
    nonprob_missing: dict[str, BoolArray] = field(default_factory=dict)
    source_columns: dict[tuple[str, str], pd.Series] = field(default_factory=dict)
    variable_labels: dict[str, str] = field(default_factory=dict)

    @property
    def index(self) -> pd.Index:
        """The row labels of the user's table."""
        table = self.table
        return table.index if isinstance(table, MemoryTable) else pd.RangeIndex(self.n_rows)

    @property
    def readable_columns(self) -> list[str]:
        """The columns that can be fetched: those without an error or a duplicate name."""
        excluded_names = {
            *self.column_errors,
            *(() if self.table is None else self.table.duplicate_columns),
        }
        return [name for name in self.columns if name not in excluded_names]

    def fetch_columns(self, names: Iterable[str]) -> list[pd.Series]:
        """Return the columns `names` on the sampled rows, in at most one pass over the table."""
        names = list(names)
        for name in names:
            if name in self.column_errors:
                raise DFSurveyError(self.column_errors[name], code=ErrorCode.SCHEMA_MISMATCH)
            if name not in self.columns:
                raise DFSurveyError(
                    f"There is no column {name!r}.{suggest_name(name, self.columns)}",
                    code=ErrorCode.UNKNOWN_COLUMN,
                )
            if name not in self.cache.values and (source := self.deferred.get(name)):
                self.cache.values[name] = source.align_column(source.table.get_column(name))
        uncached_names = [name for name in names if name not in self.cache.values]
        if isinstance(self.table, MemoryTable) and self.positions is not None:
            for name in uncached_names:
                self.cache.values[name] = self.select_sampled(self.table.get_column(name))
        elif uncached_names:
            self._scan_columns(uncached_names)
        return [self.cache.values[name] for name in names]

    def get_columns(self, names: Iterable[str]) -> pd.DataFrame:
        """Return the columns `names` on the sampled rows as a data frame."""
        names = tuple(names)
        if names not in self.cache.tables:
            columns = dict(zip(names, self.fetch_columns(names), strict=True))
            self.cache.tables[names] = as_frame(columns, self.size)
        return self.cache.tables[names].copy(deep=False)

    def with_column(
        self, name: str, sampled_values: pd.Series, table_values: pd.Series | None
    ) -> Self:
        """Return a store in which the column `name` is added or replaced.

        `table_values` is the column on all rows of `table`. Without it, the column cannot be a
        frame variable.
        """
        table = self.table
        survey_only = _drop_key(self.survey_only, name)
        if table_values is not None and isinstance(table, MemoryTable):
            table = table.assign(name, table_values)
        else:
            survey_only[name] = _NOT_ON_FRAME_REASON
        return replace(
            self,
            columns=tuple(dict.fromkeys([*self.columns, name])),
            table=table,
            cache=self.cache.replace_column(name, sampled_values),
            survey_only=survey_only,
            column_errors=_drop_key(self.column_errors, name),
            nonprob_missing=_drop_key(self.nonprob_missing, name),
            source_columns={
                key: column for key, column in self.source_columns.items() if key[1] != name
            },
            variable_labels=_drop_key(self.variable_labels, name),
        )

    def select_sampled(self, column: pd.Series) -> pd.Series:
        """Select the sampled rows of `column`, which has one value for each row of the table."""
        assert self.positions is not None
        if self.size == len(column):
            return column.reset_index(drop=True)
        return take_values(column, self.positions)

    def take_rows(self, rows: BoolArray) -> Self:
        """Keep the sampled `rows`. The others become unsampled rows of the table."""
        indices = np.flatnonzero(rows)
        values = {name: take_values(column, indices) for name, column in self.cache.values.items()}
        profiles = {} if isinstance(self.table, MemoryTable) else dict(self.cache.profiles)
        return replace(
            self,
            size=len(indices),
            positions=None if self.positions is None else self.positions[indices],
            cache=replace(self.cache.with_values(values), profiles=profiles),
            deferred={
                name: replace(source, rows=source.rows[indices])
                for name, source in self.deferred.items()
            },
            nonprob_missing={
                name: is_missing[indices] for name, is_missing in self.nonprob_missing.items()
            },
            source_columns={
                key: take_values(column, indices) for key, column in self.source_columns.items()
            },
        )

    def get_profiles(self, names: Sequence[str]) -> list[Profile]:
        """Return profiles of the columns `names` on the rows that are not known to be sampled."""
        uncached_names = [name for name in names if name not in self.cache.profiles]
        if isinstance(self.table, MemoryTable):
            sampled = np.empty(0, int) if self.positions is None else self.positions
            for name in uncached_names:
                self.cache.profiles[name] = compute_profile(self.table.load_column(name), sampled)
        elif uncached_names:
            self._scan_columns(uncached_names)
        return [self.cache.profiles[name] for name in names]

    def cache_scan(self, scan_result: ScanResult) -> None:
        """Add the columns and profiles of `scan_result` to the cache."""
        if self.positions is None:
            self.cache.profiles.update(scan_result.profiles)
            return
        order = pd.Index(scan_result.positions).get_indexer(self.positions)
        if scan_result.n_rows != self.n_rows or (order < 0).any():
            raise DFSurveyError(
                "The table's rows have changed since the design was made. Make the design again; "
                "call `.persist()` first on a Dask table that is shuffled or drawn at random.",
                code=ErrorCode.LINKAGE_MISMATCH,
            )
        self.cache.profiles.update(scan_result.get_unsampled_profiles(order))
        for name, column in scan_result.columns.items():
            self.cache.values.setdefault(name, take_values(column, order))

    def _scan_columns(self, names: Sequence[str]) -> None:
        """Read the columns `names` from a table that is not in memory, and cache them."""
        assert self.table is not None
        row_selector = self.row_selector or RowSelector((), select_no_rows)
        # A file's row positions are stable, so its keys need not be read and matched again.
        if isinstance(self.table, ParquetTable) and self.positions is not None:
            row_selector = RowSelector(
                (ROW_INDEX_COLUMN,), partial(_select_positions, np.sort(self.positions))
            )
        scan_result = scan_table(self.table, names, row_selector)
        scan_result.columns.pop(ROW_INDEX_COLUMN, None)
        self.cache_scan(scan_result)


def _drop_key[T](mapping: dict[str, T], key: str) -> dict[str, T]:
    """Return a copy of `mapping` without `key`."""
    return {name: value for name, value in mapping.items() if name != key}


def _select_positions(positions: IntArray, chunk: pd.DataFrame) -> BoolArray:
    """Mark the rows of `chunk` whose row number is in the sorted array `positions`."""
    is_selected = np.zeros(len(chunk), dtype=bool)
    start = chunk[ROW_INDEX_COLUMN].iloc[0]
    first, last = np.searchsorted(positions, [start, start + len(chunk)])
    is_selected[positions[first:last] - start] = True
    return is_selected


def select_no_rows(chunk: pd.DataFrame) -> BoolArray:
    """Mark no row of `chunk`, for a frame in which the sampled rows cannot be identified."""
    return np.zeros(len(chunk), dtype=bool)
