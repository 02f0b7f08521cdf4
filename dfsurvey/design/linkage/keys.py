"""Match the rows of separate tables by a key, whatever its type or padding in each table."""

from collections.abc import Mapping, Sequence
from numbers import Number

import numpy as np
import pandas as pd

from dfsurvey.codes import ErrorCode
from dfsurvey.design.linkage.levels import classify_column
from dfsurvey.errors import DFSurveyError, format_count, format_values
from dfsurvey.numerics.arrays import BoolArray, IntArray

_INTEGER_PATTERN = r"^0*(\d+)(?:\.0*)?$"


def _format_keys(values: pd.Series | pd.Index, normalize: bool = True) -> pd.Index:
    """Convert the key `values` to strings. With `normalize`, 7, 7.0, " 7" and "007" give "7"."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    text = pd.Index(values).astype(str).str.strip()
    return text.str.replace(_INTEGER_PATTERN, r"\1", regex=True) if normalize else text


def build_key_sets(column: pd.Series) -> tuple[pd.Index, pd.Index]:
    """Return the distinct keys of `column` as strings and as numbers, for `select_candidates`."""
    text = _format_keys(column).unique()
    numbers = pd.to_numeric(text.astype(object), errors="coerce")
    return text, numbers[~np.isnan(numbers)]


def select_candidates(
    key_sets: Mapping[str, tuple[pd.Index, pd.Index]], chunk: pd.DataFrame
) -> BoolArray:
    """Mark the rows of `chunk` on which every key column has a value in `key_sets`."""
    is_candidate = np.ones(len(chunk), dtype=bool)
    for name, (text, numbers) in key_sets.items():
        column = chunk[name]
        if column.dtype.kind in "iuf":
            is_candidate &= column.isin(numbers).to_numpy(dtype=bool)
        else:
            codes, values = pd.factorize(column)
            is_candidate &= np.append(_format_keys(values).isin(text), False)[codes]
    return is_candidate


def assign_unit_ids(tables: Mapping[str, pd.DataFrame]) -> dict[str, IntArray]:
    """Give each row of the key `tables` an integer id that is equal for equal keys."""
    ends = np.cumsum([len(table) for table in tables.values()])
    unit_ids = np.zeros(ends[-1], dtype=np.int64)
    for name in next(iter(tables.values())).columns:
        codes = _encode_key_column(name, {label: table[name] for label, table in tables.items()})
        unit_ids = pd.factorize(unit_ids * (codes.max() + 1) + codes)[0]
    ids_by_table = dict(zip(tables, np.split(unit_ids, ends[:-1]), strict=True))
    for label, codes in ids_by_table.items():
        is_duplicate = np.bincount(codes)[codes] > 1
        if is_duplicate.any():
            raise DFSurveyError(
                f"`{label}` has duplicate keys on {format_count(int(is_duplicate.sum()))}, for "
                f"example {format_key_examples(tables[label], is_duplicate)}. Keep one row for "
                "each unit, or add to `on` the column that tells them apart.",
                code=ErrorCode.INVALID_KEY,
            )
    return ids_by_table


def format_key_examples(keys: pd.DataFrame, rows: BoolArray | IntArray) -> str:
    """Format the first three distinct `keys` on `rows`."""
    first_keys = keys.iloc[rows].drop_duplicates().iloc[:3].itertuples(index=False, name=None)
    return format_values(key[0] if len(key) == 1 else key for key in first_keys)


def _encode_key_column(name: str, columns: Mapping[str, pd.Series]) -> IntArray:
    """Factorize the key `name` jointly over its `columns`, and concatenate the codes."""
    factors = {label: _factorize_key(name, label, column) for label, column in columns.items()}
    distinct_values = {label: values for label, (_, values) in factors.items()}
    if all(values.dtype.kind in "if" for values in distinct_values.values()):
        normalized = [values.to_numpy() for values in distinct_values.values()]
        if all((values == np.round(values)).all() for values in normalized):
            normalized = [values.astype(np.int64) for values in normalized]
    else:
        normalized = _normalize_keys(name, distinct_values)
    shared_codes = pd.factorize(np.concatenate(normalized))[0]
    parts = np.split(shared_codes, np.cumsum([len(values) for values in normalized])[:-1])
    return np.concatenate(
        [part[codes] for part, (codes, _) in zip(parts, factors.values(), strict=True)]
    )


def _factorize_key(name: str, label: str, column: pd.Series) -> tuple[IntArray, pd.Index]:
    """Factorize the key `column` of the table `label`. Reject missing and inexact values."""
    codes, values = pd.factorize(column)
    if not isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf":
        values = pd.Index(values.tolist())
    is_blank = np.zeros(len(values), dtype=bool)
    if values.dtype.kind == "O":
        is_blank = np.asarray(_format_keys(values, normalize=False) == "")
    if missing_count := int(np.append(is_blank, True)[codes].sum()):
        raise DFSurveyError(
            f"The key {name!r} is missing on {format_count(missing_count)} of `{label}`, so they "
            "cannot be linked. Fill it in, or use `overlap=` with a flag instead of a key.",
            code=ErrorCode.INVALID_KEY,
        )
    if values.dtype.kind == "f" and len(values):
        largest = np.abs(values.to_numpy()).max()
        if np.spacing(largest) > 1:
            raise DFSurveyError(
                f"The key {name!r} of `{label}` is stored as decimal numbers too long to be "
                f"exact, such as {largest:.0f}. Read it from its file as text.",
                code=ErrorCode.INVALID_KEY,
            )
    return codes, values


def _normalize_keys(name: str, distinct_values: Mapping[str, pd.Index]) -> list[np.ndarray]:
    """Convert `distinct_values` to normalized strings, unless that merges keys of one table."""
    normalized = {label: _format_keys(values) for label, values in distinct_values.items()}
    exact = {
        label: _format_keys(values, normalize=False) for label, values in distinct_values.items()
    }
    selected = normalized
    for label, values in distinct_values.items():
        if normalized[label].is_unique:
            continue
        is_text = np.array([not isinstance(value, Number) for value in values])
        text_keys = normalized[label][is_text][~exact[label][is_text].duplicated()]
        if text_keys.is_unique:
            continue
        if any(
            classify_column(pd.Series(other)) not in ("text", "empty")
            for other in distinct_values.values()
        ):
            colliding_keys = values[normalized[label] == text_keys[text_keys.duplicated()][0]]
            raise DFSurveyError(
                f"The key {name!r} is ambiguous: `{label}` holds {format_values(colliding_keys)}, "
                "which are the same number, and another table stores numbers. ColumnStore it as "
                "text in every table.",
                code=ErrorCode.INVALID_KEY,
            )
        selected = exact
    _require_same_case(name, selected["prob"], selected["nonprob"])
    return [values.to_numpy(dtype=object) for values in selected.values()]


def _require_same_case(name: str, prob: pd.Index, nonprob: pd.Index) -> None:
    """Raise if keys of `prob` and `nonprob` differ only in case, which would lose overlap.

    That is allowed if case distinguishes keys within a table.
    """
    prob_keys = prob.unique()
    nonprob_keys = nonprob.unique()
    prob_upper = prob_keys.str.upper()
    nonprob_upper = nonprob_keys.str.upper()
    differs_in_case = prob_upper.isin(nonprob_upper) & ~prob_keys.isin(nonprob_keys)
    if differs_in_case.any() and prob_upper.is_unique and nonprob_upper.is_unique:
        raise DFSurveyError(
            f"The key {name!r} matches between the samples only if letter case is ignored, for "
            f"{format_count(int(differs_in_case.sum()), 'value')} such as "
            f"{format_values(prob_keys[differs_in_case][:3])}. Write it alike in every table, for "
            "example with `.str.upper()`.",
            code=ErrorCode.INVALID_KEY,
        )


def find_unit_rows(unit_ids: IntArray, table_ids: IntArray) -> IntArray:
    """Return the index of each of `unit_ids` in `table_ids`, or −1 if it is absent."""
    return pd.Index(table_ids).get_indexer(unit_ids)


def require_key_columns(on: Sequence[str], label: str, columns: Sequence[str]) -> None:
    """Raise if the `columns` of the table `label` lack part of the key `on`."""
    if absent_names := [name for name in on if name not in columns]:
        raise DFSurveyError(
            f"`{label}` has no key column {absent_names[0]!r}; it has "
            f"{format_values(columns, 12)}. The key must have the same name in every table.",
            code=ErrorCode.UNKNOWN_COLUMN,
        )
