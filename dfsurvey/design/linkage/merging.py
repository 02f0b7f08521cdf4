"""Merge the columns of separate tables onto the sampled rows.

Tables often share columns that no analysis uses, such as an interview date. A conflict between them
is therefore stored, and raised only when a formula names the column.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dfsurvey.codes import ErrorCode
from dfsurvey.design.linkage.levels import (
    classify_column,
    has_labels,
    is_ordered,
    reconcile_versions,
    require_same_coding,
)
from dfsurvey.design.store import ColumnStore, RowSelector, SourceTable, scan_table, select_no_rows
from dfsurvey.errors import DFSurveyError, format_count, format_values
from dfsurvey.io.tables import ChunkedTable, MemoryTable
from dfsurvey.numerics.arrays import BoolArray, IntArray

# Single precision, which Stata and SAS files often use, keeps about seven digits.
_FLOAT_RELATIVE_TOLERANCE = 1e-6
_NOT_IN_FRAME_REASON = (
    "it is in the samples but not in the frame table. Add it there, or leave it out."
)


def merge_linked(
    sources: Mapping[str, SourceTable],
    store: ColumnStore,
    on: Sequence[str],
    deferred: Collection[str],
) -> ColumnStore:
    """Merge `sources`, linked by the key `on`, into `store`, which has the frame if there is one.

    The columns in `deferred` are copied only when they are fetched.
    """
    names = _list_column_names(sources)
    nonprob_source = sources["nonprob"]
    values = dict(store.cache.values)
    column_errors = {}
    survey_only = {}
    nonprob_missing = {}
    source_columns = {}
    for name in names:
        in_frame = name in store.columns
        if name in deferred:
            survey_only[name] = _NOT_IN_FRAME_REASON
        if (name in on and in_frame) or name in deferred:
            continue
        try:
            versions = {"frame": store.fetch_columns([name])[0]} if in_frame else {}
            merged = _merge_linked_column(name, sources, versions, on)
        except DFSurveyError as error:
            column_errors[name] = str(error)
            continue
        nonprob_missing[name] = (nonprob_source.rows >= 0) & (
            values[name].isna().to_numpy() if in_frame else True
        )
        if name in nonprob_source.table.columns:
            nonprob_missing[name] &= (
                nonprob_source.table.get_column(name).isna().to_numpy()[nonprob_source.rows]
                if len(nonprob_source.table)
                else False
            )
        if name not in on and all(name in source.table.columns for source in sources.values()):
            for label, source in sources.items():
                if (
                    is_filled := _find_filled_rows(source, merged, name, versions.get("frame"))
                ).any():
                    source_columns[label, name] = merged.mask(is_filled)
        filled_count = int(values[name].isna().sum() - merged.isna().sum()) if in_frame else 0
        if filled_count:
            survey_only[name] = (
                f"the frame lacks it for {format_count(filled_count, 'unit')} for which a sample "
                "has it, so its missing values would depend on membership. To use the frame's "
                "version alone, drop the column from the samples."
            )
        elif not in_frame and store.table is not None:
            survey_only[name] = _NOT_IN_FRAME_REASON
        if filled_count or not in_frame or has_labels(merged) or is_ordered(merged):
            values[name] = merged
    columns = tuple(dict.fromkeys([*names, *store.columns]))
    # A method that reads the probability sample alone can still use its version of a column.
    conflicting_names = [name for name in column_errors if name in sources["prob"].table.columns]
    deferred_sources = dict.fromkeys([*deferred, *conflicting_names], sources["prob"])
    return replace(
        store,
        columns=columns,
        cache=store.cache.with_values(values),
        column_errors=column_errors,
        survey_only=survey_only,
        deferred=deferred_sources,
        nonprob_missing=nonprob_missing,
        source_columns=source_columns,
    )


def _find_filled_rows(
    source: SourceTable, merged: pd.Series, name: str, frame_column: pd.Series | None
) -> BoolArray:
    """Mark the rows of `source` on which only the other sample gave `merged` its value."""
    is_missing = source.table.get_column(name).isna().to_numpy()
    if not is_missing.any():
        return np.zeros(len(merged), dtype=bool)
    filled = (source.rows >= 0) & is_missing[source.rows] & merged.notna().to_numpy()
    return filled if frame_column is None else filled & frame_column.isna().to_numpy()


def merge_stacked(
    sources: Mapping[str, SourceTable], frame: ChunkedTable | None, deferred: Collection[str]
) -> ColumnStore:
    """Merge `sources` that share no rows, with levels spelled as in `frame` if it is given."""
    names = _list_column_names(sources)
    size = len(sources["prob"].rows)
    store = ColumnStore(tuple(names), size)
    empty_columns: dict[str, pd.Series] = {}
    if frame is not None:
        shared_names = [
            name for name in names if name in frame.columns and name not in frame.duplicate_columns
        ]
        scan = scan_table(frame, shared_names or frame.columns[:1], RowSelector((), select_no_rows))
        empty_columns = {name: scan.columns[name] for name in shared_names}
        columns = tuple(dict.fromkeys([*names, *frame.columns]))
        store = ColumnStore(
            columns,
            size,
            frame,
            scan.n_rows,
        )
        store.cache.profiles.update(scan.profiles)
        store.survey_only.update(
            {name: _NOT_IN_FRAME_REASON for name in names if name not in shared_names}
        )
        for name in columns[len(names) :]:
            store.column_errors[name] = (
                f"{name!r} is in the frame but in neither sample, and without a key it cannot "
                "be looked up. Add it to both samples, or link the tables with `on`."
            )
    store.deferred.update(dict.fromkeys(deferred, sources["prob"]))
    for name in (name for name in names if name not in deferred):
        try:
            versions = _get_versions(name, sources)
            levels = None
            if frame is not None and name in empty_columns:
                levels = _list_frame_values(frame, empty_columns[name], versions)
            if levels is not None:
                versions = reconcile_versions(name, {"frame": levels, **versions}, fixed=True)
                del versions["frame"]
            elif len(versions) > 1:
                versions = reconcile_versions(name, versions, fixed=False)
                _validate_coding(name, sources, versions)
            column = _coalesce_columns(
                [sources[label].align_column(version) for label, version in versions.items()]
            )
        except DFSurveyError as error:
            store.column_errors[name] = str(error)
            continue
        store.cache.values[name] = column
        if levels is not None and classify_column(levels) != "number":
            unknown_values = column[column.notna() & ~column.isin(levels.tolist())]
            if len(unknown_values):
                store.column_errors[name] = (
                    f"{name!r} is {format_values(unknown_values.unique())} on "
                    f"{format_count(len(unknown_values), 'sampled row')}, but never in the frame, "
                    f"which has {format_values(levels)}. Recode it so that the tables agree."
                )
    return store


def _list_column_names(sources: Mapping[str, SourceTable]) -> list[str]:
    """List the distinct column names of `sources`, in order."""
    return list(dict.fromkeys(name for source in sources.values() for name in source.table.columns))


def _get_versions(name: str, sources: Mapping[str, SourceTable]) -> dict[str, pd.Series]:
    """Return the column `name` of each table in `sources` that has it."""
    return {
        label: source.table.get_column(name)
        for label, source in sources.items()
        if name in source.table.columns
    }


def _list_frame_values(
    frame: ChunkedTable, empty_column: pd.Series, versions: Mapping[str, pd.Series]
) -> pd.Series | None:
    """List the distinct values in `frame` of the column that `empty_column` is a slice of.

    Return None if it and all `versions` are numeric, so that no spelling needs to be matched.
    """
    if all(column.dtype.kind in "iuf" for column in (empty_column, *versions.values())):
        return None
    values = pd.Series(frame.count_values(str(empty_column.name)).index.dropna()).infer_objects()
    if values.empty:
        return None
    # Text that was factorised for speed is not a factor with an order of its own.
    name = str(empty_column.name)
    dtype = frame.get_column(name).dtype if isinstance(frame, MemoryTable) else empty_column.dtype
    if isinstance(dtype, pd.CategoricalDtype) and values.isin(dtype.categories).all():
        return values.astype(dtype)
    return values


def _merge_linked_column(
    name: str, sources: Mapping[str, SourceTable], frame: dict[str, pd.Series], on: Sequence[str]
) -> pd.Series:
    """Combine the versions of `name` in `sources` and `frame`, and raise if they conflict."""
    versions = _get_versions(name, sources)
    if len(versions) + len(frame) > 1:
        versions = reconcile_versions(name, {**frame, **versions}, fixed=bool(frame))
    aligned = {
        label: sources[label].align_column(column) if label in sources else column
        for label, column in versions.items()
    }
    labels = list(aligned)
    for index, second in enumerate(labels):
        for first in labels[:index]:
            rows = _find_conflicting_rows(aligned[first], aligned[second])
            if len(rows) and name not in on:
                source = sources[second]
                row = rows[0]
                hint = _suggest_proxies(name) if {first, second} == {"prob", "nonprob"} else ""
                key = format_values(
                    source.table.get_column(label).iloc[source.rows[row]] for label in on
                )
                raise DFSurveyError(
                    f"{name!r} differs between `{first}` and `{second}` for "
                    f"{format_count(len(rows), 'unit')}; for example, the key {key} has "
                    f"{format_values([aligned[first][row]])} and "
                    f"{format_values([aligned[second][row]])}. A unit has one value: decide which "
                    "source to trust, and correct or blank the other." + hint,
                    code=ErrorCode.LINKAGE_MISMATCH,
                )
    if not frame and len(versions) > 1 and name not in on:
        _validate_coding(name, sources, versions)
    return _coalesce_columns(list(aligned.values()))


def _suggest_proxies(name: str) -> str:
    """Build the hint for a column `name` that the two samples may measure differently."""
    return (
        f' If the two measure an outcome differently, give from_samples proxies=["{name}"], and '
        'the register will help to predict it. method="P" and "P-AUG" use the survey\'s value.'
    )


def _validate_coding(
    name: str, sources: Mapping[str, SourceTable], versions: Mapping[str, pd.Series]
) -> None:
    """Raise if the `versions` of `name` are coded differently, unless they share categories."""
    first, second = (source.table.get_column(name).dtype for source in sources.values())
    if not (isinstance(first, pd.CategoricalDtype) and first == second):
        require_same_coding(name, versions["prob"], versions["nonprob"])


def _find_conflicting_rows(first: pd.Series, second: pd.Series) -> IntArray:
    """Return the indices at which `first` and `second` are both present and differ."""
    shared_rows = np.flatnonzero(first.notna() & second.notna())
    first_values, second_values = (
        first.iloc[shared_rows].to_numpy(),
        second.iloc[shared_rows].to_numpy(),
    )
    is_different = np.asarray(first_values != second_values, dtype=bool)
    if first_values.dtype.kind == "f":
        # Integers may be codes, which must agree exactly however long they are.
        is_integer = (first_values == np.round(first_values)) & (
            second_values == np.round(second_values)
        )
        is_different &= is_integer | ~np.isclose(
            first_values, second_values, rtol=_FLOAT_RELATIVE_TOLERANCE, atol=0
        )
    return shared_rows[is_different]


def _coalesce_columns(columns: Sequence[pd.Series]) -> pd.Series:
    """Return the first non-missing value of `columns` on each row."""
    merged, *others = columns
    for column in others:
        merged = merged.where(merged.notna(), column)
    return merged
