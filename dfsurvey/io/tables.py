"""`ChunkedTable`, the common interface to tables, with its pandas and Dask implementations.

Most variables of a register are categories or whole years, so millions of rows reduce to a few
thousand unique ones. A `Tally` holds those rows with their counts: sums over it are exact and
fast, and it is small enough to cache.
"""

from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError, import_optional
from dfsurvey.io.labels import build_level_index, get_variable_labels
from dfsurvey.io.options import MAX_EXACT_INTEGER

CHUNK_ROWS = 250_000  # 2 MB per column: little memory, but enough to amortize per-chunk overhead.
_THREAD_COUNT = 2  # Each thread holds a chunk's arrays, and more would mostly wait for the GIL.
_MAX_DEEP_COPY_CELLS = 2_000_000  # 16 MB, which is copied in a few milliseconds.
_PROBE_ROWS = 2048  # The number of evenly spaced rows sampled to test whether a column is discrete.
_MAX_KEY_RANGE = 2**40  # A composite key is renumbered above this, before it can overflow int64.


class Tally(NamedTuple):
    """Some `rows`, indexed from zero, and the number of table rows that each represents."""

    rows: pd.DataFrame
    counts: np.ndarray


class ChunkedTable(ABC):
    """A table that is read in chunks, always in the same row order.

    Attributes
    ----------
    columns
        The unique column names.
    duplicate_columns
        Maps each name that several columns share to the number of those columns.
    variable_labels
        Maps column names to their descriptions.
    chunk_count
        The number of chunks or partitions, as far as it is known without reading them.
    tally_columns
        The columns that analyses are expected to sum over. The first pass tallies them.
    cached_tally
        That tally, if it is small enough to cache. Its columns are then never read again.
    """

    chunk_count: int = 1
    tally_columns: tuple[str, ...] = ()
    cached_tally: Tally | None = None

    def __init__(self, names: Iterable[object]) -> None:
        counts = Counter(map(str, names))
        self.columns = tuple(counts)
        self.duplicate_columns = {name: count for name, count in counts.items() if count > 1}
        self.variable_labels: dict[str, str] = {}

    @abstractmethod
    def map[T](self, names: Sequence[str], function: Callable[[pd.DataFrame], T]) -> Iterable[T]:
        """Apply `function` to each chunk of the columns `names`, giving results in row order."""

    def map_counted[T](
        self, names: Sequence[str], function: Callable[[pd.DataFrame, np.ndarray], T]
    ) -> Iterable[T]:
        """Apply ``function(rows, counts)`` to tallies that together cover the columns `names`."""
        if self.cached_tally is None or not set(names) <= set(self.cached_tally.rows):
            return self.map(names, partial(_apply_to_tally, function))
        self.require_unchanged()
        rows, counts = tally_rows(self.cached_tally.rows[list(names)], self.cached_tally.counts)
        count_chunks = np.split(counts, range(CHUNK_ROWS, len(rows), CHUNK_ROWS))
        return map(function, split_into_chunks(rows), count_chunks, strict=False)

    def stack(self, chunks: Sequence[pd.Series]) -> pd.Series:
        """Concatenate the `chunks` of one column."""
        return _stack_chunks(chunks)

    def cache_tally(self, tallies: Sequence[Tally]) -> None:
        """Merge the `tallies` of all the chunks, and store the result in `cached_tally`."""
        counts = np.concatenate([tally.counts for tally in tallies])
        columns = {
            name: _stack_chunks([tally.rows[name] for tally in tallies]) for name in tallies[0].rows
        }
        self.cached_tally = tally_rows(as_frame(columns, len(counts)), counts)

    def load_column(self, name: str) -> pd.Series:
        """Return the whole column `name`."""
        return self.stack(list(self.map([name], itemgetter(name))))

    def count_values(self, name: str) -> pd.Series:
        """Count the rows with each value of column `name`. The key for missing values is None."""
        counts: Counter[Hashable] = Counter()
        for chunk_counts in self.map_counted([name], _count_values):
            counts.update(chunk_counts)
        return pd.Series(list(counts.values()), pd.Index(list(counts), dtype=object), dtype=int)

    def require_unchanged(self) -> None:  # noqa: B027
        """Raise if the source has been modified. Only file-backed tables can detect that."""

    def require_unique(self, names: Iterable[str]) -> None:
        """Raise if several columns share one of `names`. Unused duplicates are allowed."""
        for name in names:
            if name in self.duplicate_columns:
                raise DFSurveyError(
                    f"The table has {self.duplicate_columns[name]} columns named {name!r}. "
                    "Drop or rename all but one.",
                    code=ErrorCode.DUPLICATE_NAME,
                )


class MemoryTable(ChunkedTable):
    """A private snapshot of the pandas table `data`. `index` is its original index."""

    def __init__(self, data: pd.DataFrame) -> None:
        if data.columns.nlevels > 1:
            raise DFSurveyError(
                "The table's columns have several levels of names. Give each column one name, "
                'for example with `data.columns = data.columns.map("_".join)`.',
                code=ErrorCode.INVALID_TYPE,
            )
        names = [str(name) for name in data.columns.tolist()]
        super().__init__(names)
        self.variable_labels = get_variable_labels(data)
        self.index = data.index
        # Copy-on-write isolates a large table from edits through pandas, without doubling memory.
        self.data = data.copy(deep=data.size <= _MAX_DEEP_COPY_CELLS)
        self.data.attrs = {}
        self.data.index = pd.RangeIndex(len(data))
        if names != data.columns.tolist():
            self.data.columns = names
        self._column_cache: dict[str, pd.Series] = {}

    def __len__(self) -> int:
        return len(self.index)

    def get_column(self, name: str) -> pd.Series:
        """Return column `name` with its original dtype."""
        self.require_unique([name])
        return self.data[name]

    def load_column(self, name: str) -> pd.Series:
        """Return column `name`. Strings are converted to a categorical, which is cached."""
        if name not in self._column_cache:
            column = self.get_column(name)
            if column.dtype.kind in "OU" and pd.api.types.infer_dtype(column) == "string":
                codes, levels = pd.factorize(column, sort=True)
                column = pd.Series(pd.Categorical.from_codes(codes, levels.tolist()), name=name)
            self._column_cache[name] = column
        return self._column_cache[name]

    def assign(self, name: str, values: pd.Series) -> MemoryTable:
        """Return a copy of the table in which column `name` has `values`."""
        is_duplicate = name in self.duplicate_columns
        table = MemoryTable(self.data.drop(columns=name) if is_duplicate else self.data)
        table.data[name] = values
        ChunkedTable.__init__(table, table.data.columns)
        table.index = self.index
        return table

    def map[T](self, names: Sequence[str], function: Callable[[pd.DataFrame], T]) -> Iterable[T]:
        data = as_frame({name: self.load_column(name) for name in names}, len(self))
        if len(data) <= CHUNK_ROWS:
            return [function(data)]
        return map_in_threads(function, split_into_chunks(data))


class DaskTable(ChunkedTable):
    """The Dask DataFrame `data`. Passes run on the current scheduler and return only results."""

    def __init__(self, data: Any) -> None:
        super().__init__(data.columns)
        self.data = data.rename(columns={name: str(name) for name in data.columns})
        self.chunk_count = data.npartitions

    def map[T](self, names: Sequence[str], function: Callable[[pd.DataFrame], T]) -> Iterable[T]:
        dask = import_optional("dask", "dask", "A Dask table")
        self.require_unique(names)
        partitions = self.data[list(names) or list(self.columns[:1])].to_delayed()
        task = dask.delayed(partial(_map_partition, function, list(names)), pure=False)
        return [result for results in dask.compute(*map(task, partitions)) for result in results]

    def load(self) -> pd.DataFrame:
        """Load the whole table, with the levels in the same order as in a chunked pass."""
        dask = import_optional("dask", "dask", "A Dask table")
        partitions = dask.compute(*self.data.to_delayed())
        partitions = [partition for partition in partitions if len(partition)] or partitions[:1]
        data = pd.concat(partitions)
        for index in range(data.shape[1]):
            column = self.stack([partition.iloc[:, index] for partition in partitions])
            data.isetitem(index, column.array)
        return data


def as_frame(columns: dict[str, pd.Series], length: int) -> pd.DataFrame:
    """Combine `columns`, each of `length` rows, into a data frame without copying them."""
    return pd.DataFrame(columns, index=pd.RangeIndex(length), copy=False)


def take_values(column: pd.Series, indices: np.ndarray) -> pd.Series:
    """Return the values of `column` at `indices`, indexed from zero."""
    values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
    return pd.Series(values.take(indices), name=column.name, dtype=column.dtype, copy=False)


def split_into_chunks(data: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Yield `data` in chunks of `CHUNK_ROWS` rows, each indexed from zero."""
    for start in range(0, len(data), CHUNK_ROWS):
        yield data.iloc[start : start + CHUNK_ROWS].reset_index(drop=True)


def map_in_threads[S, T](function: Callable[[S], T], items: Iterable[S]) -> Iterator[T]:
    """Apply `function` to `items` in a thread pool, in order and with bounded read-ahead."""
    with ThreadPoolExecutor(_THREAD_COUNT) as pool:
        pending: deque[Future[T]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > _THREAD_COUNT:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _map_partition[T](
    function: Callable[[pd.DataFrame], T], names: list[str], partition: pd.DataFrame
) -> list[T]:
    """Apply `function` to each chunk of the columns `names` of `partition`."""
    return list(map(function, split_into_chunks(partition[names])))


def _stack_chunks(chunks: Sequence[pd.Series]) -> pd.Series:
    """Concatenate `chunks`, merging their categories if all that have values are categorical."""
    if not any(isinstance(chunk.dtype, pd.CategoricalDtype) for chunk in chunks):
        return _concatenate_chunks(chunks)
    non_missing = [chunk for chunk in chunks if chunk.notna().any()] or chunks[:1]
    if not all(isinstance(chunk.dtype, pd.CategoricalDtype) for chunk in non_missing):
        return _concatenate_chunks(chunks)
    levels = _merge_levels([chunk.cat.categories for chunk in non_missing])
    dtype = pd.CategoricalDtype(levels, ordered=non_missing[0].cat.ordered)
    recoded = [chunk.astype("category").cat.set_categories(dtype.categories) for chunk in chunks]
    codes = np.concatenate([chunk.cat.codes for chunk in recoded])
    return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype), name=chunks[0].name)


def _merge_levels(chunk_levels: list[pd.Index]) -> pd.Index:
    """Return the union of `chunk_levels`, which is sorted if each of them is."""
    longest = max(chunk_levels, key=len)
    if all(levels.equals(longest) for levels in chunk_levels):
        return longest
    unique_levels = dict.fromkeys(level for levels in (longest, *chunk_levels) for level in levels)
    merged = build_level_index(list(unique_levels))
    is_sorted = all(levels.is_monotonic_increasing for levels in chunk_levels)
    if is_sorted and not merged.inferred_type.startswith("mixed"):
        return merged.sort_values()
    return merged


def _concatenate_chunks(chunks: Sequence[pd.Series]) -> pd.Series:
    """Concatenate `chunks` without rounding large integers."""
    chunks = [chunk for chunk in chunks if len(chunk)] or chunks[:1]
    dtypes = {chunk.dtype for chunk in chunks}
    # A chunk with missing values stores integers as floats, and pandas would cast the others too.
    if len(dtypes) > 1 and all(dtype.kind in "iuf" for dtype in dtypes):
        inexact_kinds = [
            chunk.dtype.kind
            for chunk in chunks
            if chunk.dtype.kind != "f" and (chunk.abs() >= MAX_EXACT_INTEGER).any()
        ]
        if inexact_kinds and all((chunk.dropna() % 1 == 0).all() for chunk in chunks):
            nullable_dtype = "UInt64" if inexact_kinds[0] == "u" else "Int64"
            chunks = [chunk.astype(nullable_dtype) for chunk in chunks]
    return pd.concat(chunks, ignore_index=True)


def tally_rows(rows: pd.DataFrame, counts: np.ndarray | None = None) -> Tally:
    """Merge equal `rows` and sum their `counts`, if that at least halves the number of rows.

    The rows stay in order of first occurrence. `counts` defaults to ones.
    """
    columns = [column for _, column in rows.items()]
    if len(rows) and all(map(_is_discrete, columns)):
        codes, unique_count = _factorize_rows(columns, len(rows))
        if 2 * unique_count <= len(rows):
            representatives = np.empty(unique_count, dtype=np.intp)
            representatives[codes] = np.arange(len(rows))
            unique_rows = rows.take(representatives).reset_index(drop=True)
            return Tally(unique_rows, np.bincount(codes, counts).astype(float))
    return Tally(rows, np.ones(len(rows)) if counts is None else counts)


def _is_discrete(column: pd.Series) -> bool:
    """Return whether at most half of a sample of the values of `column` are unique."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    # In a column of mixed objects, 1 and True would be merged.
    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        return False
    sample = column.array[:: max(len(column) // _PROBE_ROWS, 1)]
    return 2 * len(sample.unique()) <= len(sample)


def _factorize_rows(columns: list[pd.Series], row_count: int) -> tuple[np.ndarray, int]:
    """Return a code for each row of `columns`, and the number of unique rows."""
    keys = np.zeros(row_count, dtype=np.int64)
    key_range = 1
    for column in columns:
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes, levels = column.array.codes, column.array.categories
        else:
            codes, levels = pd.factorize(column)
        radix = len(levels) + 1  # A missing value, coded -1, counts as one more level.
        keys *= radix
        keys += codes
        key_range *= radix
        if key_range > _MAX_KEY_RANGE:
            keys, unique_keys = pd.factorize(keys)
            key_range = len(unique_keys)
    row_codes, unique_keys = pd.factorize(keys)
    return row_codes, len(unique_keys)


def _apply_to_tally[T](function: Callable[[pd.DataFrame, np.ndarray], T], chunk: pd.DataFrame) -> T:
    """Call `function` with the rows and counts of the tally of `chunk`."""
    return function(*tally_rows(chunk))


def _count_values(chunk: pd.DataFrame, row_counts: np.ndarray) -> dict[Hashable, int]:
    """Sum `row_counts` by the value in the first column of `chunk`."""
    codes, values = pd.factorize(chunk.iloc[:, 0])
    counts = np.bincount(codes + 1, row_counts, minlength=1).astype(int).tolist()
    keys = [None, *values.tolist()]
    return {key: count for key, count in zip(keys, counts, strict=True) if count}
