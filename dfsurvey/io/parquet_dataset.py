"""Parquet files and directories. Streaming a dataset and loading it give the same values."""

import contextlib
import math
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
lazy from pyarrow.parquet import ParquetFile

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.errors import DFSurveyError, Finding, emit_findings, format_values
from dfsurvey.io import arrow
from dfsurvey.io.labels import set_variable_labels
from dfsurvey.io.options import ReadOptions
from dfsurvey.io.progress import create_progress_bar
from dfsurvey.io.tables import CHUNK_ROWS, ChunkedTable, as_frame, map_in_threads

PARQUET_SUFFIXES = (".parquet", ".pq", ".parq")
ROW_INDEX_COLUMN = "\0row"  # A virtual column with each row's index, which needs no I/O.
_MIN_CHUNK_ROWS = 25_000  # In a shorter chunk, the overhead exceeds the computation.
_READ_BUFFER_BYTES = 1 << 20  # Bounds the memory for reading a column of a large row group.
_MAX_DICTIONARY_SIZE = 10_000  # A larger dictionary holds identifiers; plain strings are faster.
_OTHER_SUFFIXES = (".csv", ".tsv", ".gz", ".orc", ".avro", ".feather", ".arrow", ".dta", ".sav")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# Numbers as programs format them: no zero padding, and too few digits to be a rounded identifier.
_INTEGER = re.compile(r"0|-?[1-9]\d{0,18}", re.ASCII)
_DECIMAL = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+([eE][+-]?\d+)?|e[+-]\d+)?", re.ASCII)


def read_parquet(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Load the Parquet file or directory at `path`, and apply `options`."""
    options.warn_unused("Parquet")
    table = ParquetTable(path)
    data = table.load(options.select_columns(table.columns))
    data = pd.DataFrame({name: options.convert_column(data[name]) for name in data})
    set_variable_labels(data, {k: v for k, v in table.variable_labels.items() if k in data})
    return data


@dataclass(frozen=True)
class _Fragment:
    """One file of a dataset: its `index` among the files, column `types` and virtual `ranges`."""

    path: Path
    index: int
    row_count: int
    types: dict[str, pa.DataType]
    ranges: dict[str, range]


class ParquetTable(ChunkedTable):
    """The Parquet file or directory at `path`, which may have Hive partitions.

    The table is the concatenation of the files. A column that a file lacks is missing on its rows,
    and a column that is stored with two types gets the wider one.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.row_count = 0
        self._fragments: list[_Fragment] = []
        self._factors: dict[str, bool] = {}
        self._dictionary_columns: set[str] = set()
        self._type_cache: dict[str, pa.DataType] = {}
        names: Counter[str] = Counter()
        pandas_metadata: dict[str, dict[str, Any]] = {}
        schemas = []
        paths = _find_parquet_files(self.path)
        for index, file_path in enumerate(paths):
            with _open_parquet(file_path) as file:
                schema = file.schema_arrow
                # Some writers leave the footer's own total at 0.
                row_groups = map(file.metadata.row_group, range(file.num_row_groups))
                row_count = sum(row_group.num_rows for row_group in row_groups)
            schemas.append(schema)
            types = {field.name: arrow.get_value_type(field.type) for field in schema}
            # Each file of a partitioned table has the index of the whole table in its metadata.
            ranges = {
                name: values
                for name, values in arrow.get_range_indexes(schema).items()
                if len(values) == row_count
            }
            names |= Counter([*ranges, *arrow.get_column_names(schema)])
            ranges[ROW_INDEX_COLUMN] = range(self.row_count, self.row_count + row_count)
            self._fragments.append(_Fragment(file_path, index, row_count, types, ranges))
            self.row_count += row_count
            pandas_metadata |= arrow.get_pandas_metadata(schema)
            self._factors |= arrow.find_factors(schema)
            self._dictionary_columns |= {
                field.name for field in schema if pa.types.is_dictionary(field.type)
            }
        self._partition_keys = {
            name: pa.array(_parse_key_values(texts, pandas_metadata.get(name, {})))
            for name, texts in _extract_partition_keys(self.path, paths).items()
        }
        super().__init__((names | Counter(self._partition_keys.keys())).elements())
        for schema in schemas:
            self.variable_labels |= arrow.read_variable_labels(schema, set(self.columns))
        chunk_counts = (math.ceil(fragment.row_count / CHUNK_ROWS) for fragment in self._fragments)
        self.chunk_count = sum(chunk_counts) or 1
        self._file_stats = self._get_file_stats()

    def map[T](self, names: Sequence[str], function: Callable[[pd.DataFrame], T]) -> Iterable[T]:
        # Dictionary-encoded strings are faster to read and to compute with.
        return self._map_chunks(names, function, encode_strings=True)

    def stack(self, chunks: Sequence[pd.Series]) -> pd.Series:
        if self._is_string_column(str(chunks[0].name)):
            chunks = [arrow.decode_strings(chunk) for chunk in chunks]
        return super().stack(chunks)

    def load(self, names: Sequence[str]) -> pd.DataFrame:
        """Load the columns `names` into memory."""
        chunks = list(
            self._map_chunks(names, lambda chunk: dict(chunk.items()), encode_strings=False)
        )
        columns = {name: self.stack([chunk.pop(name) for chunk in chunks]) for name in names}
        for name in self._dictionary_columns.intersection(names) - self._factors.keys():
            columns[name] = columns[name].astype("category")
        return as_frame(columns, self.row_count)

    def require_unchanged(self) -> None:
        if self._get_file_stats() != self._file_stats:
            raise DFSurveyError(
                f"{str(self.path)!r} has been changed or removed since the design was created. "
                "Create the design again.",
                code=ErrorCode.UNREADABLE_FILE,
            )

    def _map_chunks[T](
        self, names: Sequence[str], function: Callable[[pd.DataFrame], T], encode_strings: bool
    ) -> Iterator[T]:
        """Apply `function` to each chunk. With `encode_strings`, strings are categoricals."""
        self.require_unique(names)
        self.require_unchanged()
        encoded_names = [name for name in names if self._is_string_column(name) and encode_strings]
        return map_in_threads(function, self._read_chunks(names, encoded_names))

    def _read_chunks(
        self, names: Sequence[str], encoded_names: list[str]
    ) -> Iterator[pd.DataFrame]:
        """Yield the columns `names`, joining batches into chunks of at least `_MIN_CHUNK_ROWS`."""
        fragments = [fragment for fragment in self._fragments if fragment.row_count]
        buffer: list[pd.DataFrame] = []
        buffered_rows = 0
        with create_progress_bar(f"Reading {self.path.name}", self.row_count, " rows") as progress:
            for fragment in fragments or self._fragments[:1]:
                for batch in self._read_fragment(fragment, names, encoded_names):
                    buffer.append(batch)
                    buffered_rows += len(batch)
                    if buffered_rows >= _MIN_CHUNK_ROWS:
                        yield self._concatenate_batches(buffer)
                        buffer = []
                        buffered_rows = 0
                    progress.update(len(batch))
        if buffer:
            yield self._concatenate_batches(buffer)

    def _concatenate_batches(self, batches: list[pd.DataFrame]) -> pd.DataFrame:
        """Concatenate `batches` into one chunk."""
        if len(batches) == 1:
            return batches[0]
        columns = {name: self.stack([batch[name] for batch in batches]) for name in batches[0]}
        return as_frame(columns, sum(map(len, batches)))

    def _read_fragment(
        self, fragment: _Fragment, names: Sequence[str], encoded_names: list[str]
    ) -> Iterator[pd.DataFrame]:
        """Yield the columns `names` of `fragment` in batches, encoding `encoded_names`."""
        stored_names = [name for name in names if name in fragment.types]
        with _open_parquet(
            fragment.path,
            read_dictionary=[n for n in encoded_names if fragment.types.get(n) == "string"],
            buffer_size=_READ_BUFFER_BYTES,
            pre_buffer=False,
        ) as file:
            batches = file.iter_batches(CHUNK_ROWS, columns=stored_names)
            start = 0
            for batch in batches if fragment.row_count else [file.read(stored_names)]:
                columns = {
                    name: self._convert_array(name, self._get_array(fragment, name, batch, start))
                    for name in names
                }
                start += batch.num_rows
                yield as_frame(columns, batch.num_rows)

    def _get_array(
        self, fragment: _Fragment, name: str, batch: pa.RecordBatch, start: int
    ) -> pa.Array:
        """Return column `name` of the `batch` at row `start`, from the data, metadata or path."""
        if name in fragment.types:
            return batch.column(name)
        if name in fragment.ranges:
            values = fragment.ranges[name][start : start + batch.num_rows]
            return pa.array(np.arange(values.start, values.stop, values.step))
        if name not in self._partition_keys:
            return pa.nulls(batch.num_rows)
        key = self._partition_keys[name].slice(fragment.index, 1)
        if key.type == "string":
            key = key.dictionary_encode()
        return key.take(np.zeros(batch.num_rows, int))

    def _convert_array(self, name: str, array: pa.Array) -> pd.Series:
        """Cast `array` to the type of column `name`, and convert it to pandas."""
        column_type = self._get_column_type(name)
        if arrow.get_value_type(array.type) != column_type:
            is_all_null = array.null_count == len(array)
            array = pa.nulls(len(array), column_type) if is_all_null else array.cast(column_type)
        elif (
            self._is_string_column(name)
            and len(getattr(array, "dictionary", ())) > _MAX_DICTIONARY_SIZE
        ):
            array = array.dictionary_decode()
        column = arrow.to_series(array)
        if name not in self._factors:
            return arrow.sort_levels(column)
        column = column.astype("category")
        # The level order of a partition key is not stored, so a key is never ordered.
        if self._factors[name] and any(name in fragment.types for fragment in self._fragments):
            return column.cat.as_ordered()
        return column

    def _is_string_column(self, name: str) -> bool:
        """Return whether column `name` has strings that were not written as a factor."""
        return self._get_column_type(name) == "string" and name not in self._factors

    def _get_column_type(self, name: str) -> pa.DataType:
        """Return the common type of column `name`. Only a column that is read can conflict."""
        if name not in self._type_cache:
            fragments = [fragment for fragment in self._fragments if name in fragment.types]
            if fragments:
                column_type = _unify_types([fragment.types[name] for fragment in fragments])
                self._type_cache[name] = column_type or _unify_non_null_types(name, fragments)
            elif name in self._partition_keys:
                self._type_cache[name] = self._partition_keys[name].type
            else:
                self._type_cache[name] = pa.int64()
        return self._type_cache[name]

    def _get_file_stats(self) -> list[tuple[int, int]]:
        """Return the size and modification time of each file that still exists."""
        stats = [fragment.path.stat() for fragment in self._fragments if fragment.path.exists()]
        return [(stat.st_size, stat.st_mtime_ns) for stat in stats]


def _unify_types(types: list[pa.DataType]) -> pa.DataType | None:
    """Return a type that can represent all of `types`, or None."""
    schemas = [pa.schema({"x": data_type}) for data_type in dict.fromkeys(types)]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return None


def _unify_non_null_types(name: str, fragments: list[_Fragment]) -> pa.DataType:
    """Unify the types of column `name`, ignoring all-null `fragments`, whose type is arbitrary."""
    paths_by_type: dict[pa.DataType, Path] = {}
    for fragment in fragments:
        if fragment.types[name] not in paths_by_type:
            with _open_parquet(fragment.path) as file:
                if file.read([name])[name].null_count < fragment.row_count:
                    paths_by_type[fragment.types[name]] = fragment.path
    if column_type := _unify_types(list(paths_by_type) or [fragments[0].types[name]]):
        return column_type
    conflicts = [f"{data_type} in {str(path)!r}" for data_type, path in paths_by_type.items()]
    raise DFSurveyError(
        f"Column {name!r} is stored as {' and '.join(conflicts)}. Write the files again with one "
        "type for it, or leave it out.",
        code=ErrorCode.SCHEMA_MISMATCH,
    )


@contextlib.contextmanager
def _open_parquet(path: Path, **options: object) -> Iterator[ParquetFile]:
    """Open `path` with pyarrow's `options`, and convert read errors to `DFSurveyError`."""
    try:
        with ParquetFile(path, **options) as file:
            yield file
    except (OSError, pa.ArrowException) as error:
        raise DFSurveyError(
            f"{str(path)!r} cannot be read as Parquet: {str(error).rstrip('. ')}. Check that it "
            "is complete, and has no column of a type that pyarrow lacks, such as Polars' Int128.",
            code=ErrorCode.UNREADABLE_FILE,
        ) from error


# File discovery and partition keys


def _find_parquet_files(path: Path) -> list[Path]:
    """List the Parquet files at `path`, in the order in which they were written."""
    if not path.is_dir():
        return [path]
    parquet_files = []
    other_names = []
    for file in _walk_directory(path):
        if _is_parquet_file(file):
            parquet_files.append(file)
        elif file.suffix in _OTHER_SUFFIXES:
            other_names.append(file.name)
    if not parquet_files:
        raise DFSurveyError(
            f"{str(path)!r} is a directory with no Parquet files. Give the path of one file.",
            code=ErrorCode.FILE_NOT_FOUND,
        )
    if other_names:
        message = f"The directory {path.name!r} also contains {format_values(other_names)}."
        remedy = "Only its Parquet files are read: convert the others, or move them out."
        emit_findings(Finding(FindingCode.OTHER_FILES, message, remedy))
    if len(list(path.glob("_delta_log/*.json"))) > 1:
        message = (
            f"The directory {path.name!r} is a Delta table. Its log is not read, so rows that were "
            "deleted or replaced are included."
        )
        remedy = "Write its current version to a new directory."
        emit_findings(Finding(FindingCode.DELTA_TABLE, message, remedy))
    return parquet_files


def _walk_directory(directory: Path) -> Iterator[Path]:
    """Yield the data files under `directory`, recursively and in natural order.

    pyarrow.dataset's discovery would silently omit a part that is a broken symbolic link.
    """
    # The metadata files of Spark and Dask, such as _SUCCESS, start with an underscore or a dot.
    names = [name for name in os.listdir(directory) if not re.match(r"\.|_[^=]*$", name)]
    for name in _sort_naturally(names):
        path = directory / name
        yield from _walk_directory(path) if path.is_dir() else [path]


def _sort_naturally(names: list[str]) -> list[str]:
    """Sort `names` with part.10 after part.9. Polars numbers its files in padded hexadecimal."""
    is_hexadecimal = "0000000a.parquet" in names

    def get_sort_key(name: str) -> list[str | int]:
        if is_hexadecimal and re.fullmatch(r"[0-9a-f]{8}\.parquet", name):
            return ["", int(name[:8], 16)]
        return [int(text) if i % 2 else text for i, text in enumerate(re.split(r"(\d+)", name))]

    return sorted(sorted(names), key=get_sort_key)


def _is_parquet_file(path: Path) -> bool:
    """Return whether `path` has the suffix or the magic bytes of Parquet."""
    if path.suffix.lower() in PARQUET_SUFFIXES:
        return True
    with path.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def _extract_partition_keys(root: Path, paths: list[Path]) -> dict[str, list[str | None]]:
    """Return the value of each key for each of `paths`, from names such as region=north."""
    file_keys: list[dict[str, str | None]] = []
    for path in paths:
        pairs = [name.split("=", 1) for name in path.relative_to(root).parent.parts if "=" in name]
        keys = {unquote(name): unquote(value) for name, value in pairs}
        file_keys.append({name: None if x == _NULL_PARTITION else x for name, x in keys.items()})
    names = dict.fromkeys(name for keys in file_keys for name in keys)
    return {name: [keys.get(name) for keys in file_keys] for name in names}


def _parse_key_values(texts: list[str | None], pandas_metadata: dict[str, Any]) -> Sequence[object]:
    """Convert `texts` to the type in `pandas_metadata`, or else to one that all of them match.

    Arrow's own inference would read region=01 as the number 1, and a large number as a string.
    """
    pandas_type = pandas_metadata.get("pandas_type", "")
    if pandas_type == "unicode" or pandas_metadata.get("numpy_type", "").startswith("str"):
        return texts
    unique_texts = {text for text in texts if text is not None} - {"", "nan", "NaN"}
    values: dict[str | None, object]
    if pandas_type == "date":
        values = {text: pd.Timestamp(text).date() for text in unique_texts}
    elif pandas_type in ("datetime", "datetimetz"):
        values = {text: pd.Timestamp(text) for text in unique_texts}
    elif all(text.lower() in ("true", "false") for text in unique_texts):
        return [text.lower() == "true" if text in unique_texts else None for text in texts]
    elif all(_INTEGER.fullmatch(text) and abs(int(text)) < 2**63 for text in unique_texts):
        values = {text: int(text) for text in unique_texts}
    elif all(map(_DECIMAL.fullmatch, unique_texts)):
        values = {text: float(text) for text in unique_texts}
    else:
        return texts
    # Keep strings if conversion would merge two codes, such as 1.1 and 1.10.
    return list(map(values.get, texts)) if len(set(values.values())) == len(values) else texts
