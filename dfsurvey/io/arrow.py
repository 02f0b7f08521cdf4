"""Conversion from Arrow to pandas, shared by Parquet, Feather, Arrow and Polars tables."""

import json
import re
from collections.abc import Container
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
lazy from pyarrow.dataset import dataset as open_dataset

from dfsurvey.errors import import_optional
from dfsurvey.io.labels import select_variable_labels, set_variable_labels
from dfsurvey.io.options import MAX_EXACT_INTEGER, ReadOptions

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


def read_feather(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Load the Feather file at `path`, and apply `options`."""
    options.warn_unused("a Feather file")
    dataset = open_dataset(path, format="feather")
    ranges = get_range_indexes(dataset.schema)
    factors = find_factors(dataset.schema)
    names = options.select_columns([*ranges, *get_column_names(dataset.schema)])
    table = dataset.to_table([name for name in names if name not in ranges])
    columns = {name: pd.Series(values) for name, values in ranges.items()}
    for name in table.column_names:
        column = to_series(table[name])
        columns[name] = column if name in factors else sort_levels(column)
    data = pd.DataFrame(
        {name: options.convert_column(columns[name].rename(name)) for name in names}
    )
    set_variable_labels(data, read_variable_labels(dataset.schema, names))
    return data


def convert_arrow_table(table: pa.Table) -> pd.DataFrame:
    """Convert `table` to pandas, with the same column types as a Parquet file of it gives."""
    data = _correct_dtypes(table.to_pandas(), table)
    set_variable_labels(data, read_variable_labels(table.schema, data.columns))
    return data


def convert_polars_table(data: Any) -> pd.DataFrame:
    """Convert the Polars DataFrame or LazyFrame `data` to pandas."""
    polars = import_optional("polars", "polars", "A Polars table")
    data = data.lazy().collect()
    # Arrow has no 128-bit integers. A column that overflows int64 is an identifier.
    for name in [name for name, dtype in data.schema.items() if str(dtype).endswith("Int128")]:
        narrowed = data[name].cast(polars.Int64, strict=False)
        is_lossless = narrowed.null_count() == data[name].null_count()
        data = data.with_columns(narrowed if is_lossless else data[name].cast(polars.String))
    # A Categorical lists its levels in order of first occurrence; only an Enum declares an order.
    data = data.with_columns(polars.col(polars.Categorical).cast(polars.String))
    integer_columns = data.select(polars.col(polars.Int64, polars.UInt64)).to_arrow()
    return _correct_dtypes(data.to_pandas(), integer_columns)


def _correct_dtypes(data: pd.DataFrame, table: pa.Table) -> pd.DataFrame:
    """Correct the dictionary and integer columns of `data`, a default conversion of `table`."""
    factors = find_factors(table.schema)
    for name in data.columns[~data.columns.duplicated(keep=False)].intersection(table.column_names):
        if data[name].dtype == "category" and name not in factors:
            is_string = get_value_type(table[name].type) == "string"
            data[name] = decode_strings(data[name]) if is_string else sort_levels(data[name])
        elif data[name].dtype == float and str(table[name].type) in ("int64", "uint64"):
            data[name] = to_series(table[name]).array
    return data


def to_series(array: pa.Array | pa.ChunkedArray) -> pd.Series:
    """Convert `array` to pandas, without rounding integers or boxing booleans that have nulls."""
    type_name = str(array.type)
    if type_name == "double":  # A fast path, with the same result as to_pandas.
        return pd.Series(array.to_numpy(zero_copy_only=False), copy=False)
    column = array.to_pandas()
    if not array.null_count:
        return column
    if type_name == "bool":
        return column.astype("boolean")
    if type_name in ("int64", "uint64") and column.abs().max() >= MAX_EXACT_INTEGER:
        nullable_dtype = pd.Int64Dtype() if type_name == "int64" else pd.UInt64Dtype()
        return array.to_pandas(types_mapper=lambda _: nullable_dtype)
    return column


def sort_levels(column: pd.Series) -> pd.Series:
    """Sort the categories of `column`, which a dictionary lists in order of first occurrence."""
    if column.dtype != "category":
        return column
    return column.cat.reorder_categories(column.cat.categories.sort_values())


def decode_strings(column: pd.Series) -> pd.Series:
    """Convert `column` to plain strings if it is dictionary-encoded."""
    return column.astype(column.cat.categories.dtype) if column.dtype == "category" else column


def get_value_type(data_type: pa.DataType) -> pa.DataType:
    """Return `data_type` without dictionary encoding, and with one type for all strings."""
    if pa.types.is_dictionary(data_type):
        data_type = data_type.value_type
    return pa.string() if str(data_type) in ("large_string", "string_view") else data_type


def find_factors(schema: pa.Schema) -> dict[str, bool]:
    """Map each column of `schema` that has declared levels to whether it is ordered.

    These are pandas categoricals, R factors, and ordered dictionaries such as Polars' Enum.
    """
    is_from_r = b"r" in (schema.metadata or {})
    factors = {
        name: bool(column["metadata"]["ordered"])
        for name, column in get_pandas_metadata(schema).items()
        if column["pandas_type"] == "categorical"
    }
    for field in schema:
        if pa.types.is_dictionary(field.type) and (field.type.ordered or is_from_r):
            factors[field.name] = field.type.ordered
    return factors


def get_pandas_metadata(schema: pa.Schema) -> dict[str, dict[str, Any]]:
    """Return pandas' metadata for each column of `schema`, if pandas wrote the file."""
    columns = (schema.pandas_metadata or {}).get("columns", ())
    return {column.get("field_name", column["name"]): column for column in columns}


def read_variable_labels(schema: pa.Schema, names: Container[str]) -> dict[str, str]:
    """Return the labels of the columns `names`, from the pandas `attrs` saved in `schema`."""
    # pandas saves them under the first key, and pyarrow under the second.
    attrs = json.loads((schema.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
    return select_variable_labels(
        attrs or (schema.pandas_metadata or {}).get("attributes") or {}, names
    )


def get_column_names(schema: pa.Schema) -> list[str]:
    """List the columns of `schema`, excluding any unnamed index."""
    return [name for name in schema.names if not _UNNAMED_INDEX.fullmatch(name)]


def get_range_indexes(schema: pa.Schema) -> dict[str, range]:
    """Return each named RangeIndex of `schema`, which pandas stores only as metadata."""
    return {
        str(index["name"]): range(index["start"], index["stop"], index["step"])
        for index in (schema.pandas_metadata or {}).get("index_columns", ())
        if isinstance(index, dict) and index["name"] and index["name"] not in schema.names
    }
