"""Reconcile the types and level spellings of a column that several tables have."""

import datetime
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from numbers import Real
from operator import attrgetter
from typing import Any

import pandas as pd

from dfsurvey.codes import ErrorCode
from dfsurvey.design.values import INVALID_INDICATOR, convert_to_floats, parse_indicator_value
from dfsurvey.errors import DFSurveyError, format_values
from dfsurvey.formula.values import is_alphabetical
from dfsurvey.io.labels import (
    Label,
    build_level_index,
    get_levels_by_code,
    get_unambiguous_codes,
    is_labelled,
)

# Above this, a column is a measurement or has rare levels, which two samples need not share.
_MAX_COMPARED_LEVELS = 20
# A level that another table should show this often, and never does, is not absent by chance.
_MIN_EXPECTED_COUNT = 14


def _normalize_values(values: Iterable[Any]) -> dict[Any, Any]:
    """Map `values` to canonical forms, so that 1, "1" and "01" agree, as do "West " and "west".

    "Yes", "Y" and True map to 1 only if every value is a yes or a no: "N" may mean north.
    """
    values = list(values)
    if all(parse_indicator_value(value) != INVALID_INDICATOR for value in values):
        return {value: float(parse_indicator_value(value)) for value in values}
    return {value: _normalize_value(value) for value in values}


def match_level_spelling(values: Sequence[Any], levels: Sequence[Any]) -> list[Any]:
    """Replace `values` by the `levels` that they equal up to case, padding, type or label code."""
    canonical = _normalize_values({*levels, *values})
    level_set = set(levels)
    labels = get_levels_by_code(levels)
    level_by_canonical = {canonical[level]: level for level in levels}

    def match_level(value: Any) -> Any:
        if isinstance(value, str) and value in level_set:
            return value
        if value in labels and not isinstance(value, bool):
            return labels[value]
        return level_by_canonical.get(canonical[value], value)

    return list(map(match_level, values))


def _normalize_value(value: Any) -> Any:
    """Return the canonical form of `value`: a timestamp, a float or case-folded text."""
    if isinstance(value, datetime.date):
        return pd.Timestamp(value)
    if not isinstance(value, str):
        return float(value) if isinstance(value, Real) else value
    text = " ".join(value.split()).casefold()
    try:
        return float(text) if math.isfinite(float(text)) else text
    except ValueError:
        return text


def classify_column(column: pd.Series) -> str:
    """Classify `column` as "number", "boolean", "text", "empty" or "other"."""
    if not column.notna().any():
        return "empty"
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    inferred = pd.api.types.infer_dtype(values)
    if inferred in ("integer", "floating", "mixed-integer-float", "decimal"):
        return "number"
    return {"boolean": "boolean", "string": "text"}.get(inferred, "other")


def reconcile_versions(
    name: str, versions: Mapping[str, pd.Series], fixed: bool
) -> dict[str, pd.Series]:
    """Convert the `versions` of the column `name`, by table, to one type and one set of levels.

    If `fixed`, the first version determines both. Otherwise a categorical or numeric version is
    preferred, since text carries the least type information. The order of the levels comes
    from the ordered categoricals, in whichever tables they are.
    """
    kinds = {label: classify_column(column) for label, column in versions.items()}
    nonempty_tables = [label for label in versions if kinds[label] != "empty"] or list(versions)
    if not fixed:
        nonempty_tables.sort(
            key=lambda label: (not _is_factor(versions[label]), kinds[label] != "number")
        )
    base_table = nonempty_tables[0]
    base_column = versions[base_table]
    if not _is_factor(base_column) and all(
        kinds[label] in ("number", "empty") for label in versions
    ):
        return {
            label: pd.Series(convert_to_floats(column), name=name)
            for label, column in versions.items()
        }
    try:
        factors = {label: pd.factorize(column) for label, column in versions.items()}
    except TypeError:
        raise DFSurveyError(
            f"{name!r} holds lists or other containers.", code=ErrorCode.WRONG_COLUMN_TYPE
        ) from None
    levels = (
        base_column.cat.categories if _is_factor(base_column) else factors[base_table][1]
    ).tolist()
    values_by_table = {
        label: set(unique_values.tolist()) for label, (_, unique_values) in factors.items()
    }
    categories = (column.cat.categories for column in versions.values() if _is_factor(column))
    canonical_by_value = _normalize_values(set().union(*categories))
    canonical_by_value |= _normalize_values(set(levels).union(*values_by_table.values()))
    levels_by_canonical: dict[Any, list[Any]] = {}
    for level in levels:
        levels_by_canonical.setdefault(canonical_by_value[level], []).append(level)
    level_set = set(levels)
    labelled = {
        table_name: column.cat.categories
        for table_name, column in versions.items()
        if has_labels(column)
    }
    codes_by_table = {label: get_unambiguous_codes(labelled.get(label, ())) for label in versions}
    label_by_code = get_levels_by_code(labelled.get(base_table, ()))

    def translate(value: Any, label: str) -> Any:
        if kinds[label] == kinds[base_table] and value in level_set:
            return value
        canonical = canonical_by_value[value]
        matches = levels_by_canonical.get(canonical, [])
        # A table that holds both spellings may mean two things by them.
        if len(matches) == 1 and (matches[0] == value or matches[0] not in values_by_table[label]):
            return matches[0]
        if not matches:
            if kinds[label] == kinds[base_table]:
                return value
            if kinds[base_table] == "number" and isinstance(canonical, float):
                return canonical
            if kinds[base_table] == "boolean" and canonical in (0, 1):
                return bool(canonical)
            if kinds[label] == "number" and value in label_by_code:
                return label_by_code[value]
            if kinds[base_table] == "number" and value in codes_by_table[label]:
                return codes_by_table[label][value]
        raise DFSurveyError(
            f"{name!r} is recorded differently in the tables: `{label}` holds {value!r}, which is "
            f"not clearly one of the values in `{base_table}` ({format_values(levels)}). Recode "
            "it so that the tables agree.",
            code=ErrorCode.SCHEMA_MISMATCH,
        )

    translated = {}
    for label, (codes, unique_values) in factors.items():
        values = (
            unique_values.tolist()
            if label == base_table
            else [translate(value, label) for value in unique_values.tolist()]
        )
        translated[label] = pd.Series([*values, None], dtype=object).take(codes)
    dtype: Any = {"number": float, "boolean": "boolean"}.get(kinds[base_table], object)
    has_ordered_version = any(map(is_ordered, versions.values()))
    is_text = kinds[base_table] == "text"
    if _is_factor(base_column) or (is_text and (labelled or has_ordered_version)):
        declared_levels: dict[str, list[Any]] = {}
        for label, column in versions.items():
            if _is_factor(column):
                declared_levels[label] = []
                for level in column.cat.categories.tolist():
                    with suppress(DFSurveyError):  # An unused level need not match `base_table`.
                        declared_levels[label].append(
                            level if label == base_table else translate(level, label)
                        )
        unique_values = {
            value for column in translated.values() for value in column.dropna().unique()
        }
        levels, has_order = _merge_level_orders(
            levels if _is_factor(base_column) else sorted(levels),
            unique_values,
            [declared_levels[label] for label in versions if is_ordered(versions[label])],
            [] if labelled else list(declared_levels.values()),
        )
        if labelled and is_text:
            sort_by_code = base_table in labelled and not has_order
            levels = _attach_codes(levels, labelled.values(), sort_by_code)
        dtype = pd.CategoricalDtype(build_level_index(levels), has_order)
    return {
        label: column.astype(dtype).reset_index(drop=True).rename(name)
        for label, column in translated.items()
    }


def _merge_level_orders(
    base_levels: list[Any],
    values: set[Any],
    ordered_lists: Sequence[list[Any]],
    category_lists: Sequence[list[Any]],
) -> tuple[list[Any], bool]:
    """Return the levels of a merged column that has `values`, and whether they are ordered.

    `ordered_lists` are the categories of the ordered versions. They decide if they imply one order
    of all `values`. Without them, the first of `category_lists` that is not alphabetical is next
    in precedence, and then `base_levels`.
    """
    if ordered_lists:
        levels = _find_total_order(ordered_lists)
        if levels is not None and values <= set(levels):
            return levels, True
        # Sorted text counts as having no order, so an analysis that needs one asks for it.
        all_levels = values.union(base_levels, *ordered_lists)
        return sorted(all_levels, key=lambda level: (isinstance(level, str), level)), False
    for categories in category_lists:
        if not is_alphabetical(categories) and values.union(base_levels) <= set(categories):
            return list(dict.fromkeys(categories)), False
    levels = base_levels + sorted(values - set(base_levels), key=str)
    keeps_sequence = is_labelled(base_levels) or not is_alphabetical(base_levels)
    return (levels if keeps_sequence else sorted(levels, key=str)), False


def _find_total_order(sequences: Iterable[list[Any]]) -> list[Any] | None:
    """Return the only order that agrees with all `sequences`; None if there are none or several."""
    predecessors: dict[Any, set[Any]] = {}
    for sequence in map(dict.fromkeys, sequences):
        for level in sequence:
            predecessors.setdefault(level, set())
        for lower, higher in pairwise(sequence):
            predecessors[higher].add(lower)
    try:
        levels = list(TopologicalSorter(predecessors).static_order())
    except CycleError:
        return None
    is_unique = all(lower in predecessors[higher] for lower, higher in pairwise(levels))
    return levels if is_unique else None


def is_ordered(column: pd.Series) -> bool:
    """Return whether `column` is an ordered categorical."""
    return _is_factor(column) and bool(column.cat.ordered)


def has_labels(column: pd.Series) -> bool:
    """Return whether the levels of `column` are value labels with codes."""
    return _is_factor(column) and is_labelled(column.cat.categories)


def _attach_codes(
    levels: list[Any], label_sets: Iterable[pd.Index], sort_by_code: bool
) -> list[Any]:
    """Give each of `levels` the code on which `label_sets` agree, and optionally sort by it."""
    labels = [label for label_set in label_sets for label in label_set if isinstance(label, Label)]
    codes_by_label: dict[Any, set[float | None]] = defaultdict(set)
    codes_by_canonical: dict[Any, set[float | None]] = defaultdict(set)
    spelling_counts = Counter(map(_normalize_value, levels))
    for label in labels:
        codes_by_label[label].add(label.code)
        codes_by_canonical[_normalize_value(label)].add(label.code)
    level_codes = [
        codes_by_canonical[_normalize_value(level)]
        if spelling_counts[_normalize_value(level)] == 1
        else codes_by_label[level]
        for level in levels
    ]
    labelled_levels = [
        Label(level, codes.copy().pop() if len(codes) == 1 else None)
        for level, codes in zip(levels, level_codes, strict=True)
    ]
    if sort_by_code and all(label.code is not None for label in labelled_levels):
        labelled_levels.sort(key=attrgetter("code"))
    return labelled_levels


def require_same_coding(name: str, prob: pd.Series, nonprob: pd.Series) -> None:
    """Raise if `prob` and `nonprob` code `name` differently, as "M"/"F" and "male"/"female" do.

    One sample may lack levels of the other, but each may not lack the other's common levels.
    """
    if max(column.iloc[:1000].nunique() for column in (prob, nonprob)) > _MAX_COMPARED_LEVELS:
        return
    prob_counts, nonprob_counts = (
        column.dropna().astype(object).value_counts() for column in (prob, nonprob)
    )
    if prob_counts.empty or nonprob_counts.empty:
        return
    prob_only = prob_counts[~prob_counts.index.isin(nonprob_counts.index)]
    nonprob_only = nonprob_counts[~nonprob_counts.index.isin(prob_counts.index)]
    is_disjoint = len(prob_only) == len(prob_counts) and classify_column(prob) == "text"
    # How many rows of the smaller sample would show a level, were it coded alike.
    shares = [
        exclusive.max() / counts.sum()
        for exclusive, counts in ((prob_only, prob_counts), (nonprob_only, nonprob_counts))
        if len(exclusive)
    ]
    if is_disjoint or (
        len(shares) == 2
        and min(shares) * min(prob_counts.sum(), nonprob_counts.sum()) > _MIN_EXPECTED_COUNT
    ):
        raise DFSurveyError(
            f"{name!r} seems to be coded differently in the two samples: only `prob` has "
            f"{format_values(prob_only.index)} ({prob_only.sum():,} rows), and only `nonprob` has "
            f"{format_values(nonprob_only.index)} ({nonprob_only.sum():,} rows). Recode it so "
            "that the tables agree. If these really are different levels, make it a categorical "
            "with the same categories in both tables.",
            code=ErrorCode.SCHEMA_MISMATCH,
        )


def _is_factor(column: pd.Series) -> bool:
    """Return whether `column` is categorical."""
    return isinstance(column.dtype, pd.CategoricalDtype)
