"""Value labels and variable labels, stored so that pandas operations preserve them."""

from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, Self

import pandas as pd

_VARIABLE_LABELS_KEY = "variable_labels"


class Label(str):
    """A value label that carries its numeric `code` from a Stata, SPSS or SAS file.

    pandas treats it as a string, so filters and joins preserve it. `code` is None if two files
    give the label different codes.
    """

    code: float | None

    def __new__(cls, text: str, code: float | None = None) -> Self:
        label = super().__new__(cls, text)
        label.code = code
        return label


def is_labelled(levels: Iterable[object]) -> bool:
    """Return whether any of `levels` is a `Label`."""
    return Label in map(type, levels)


def get_level_codes(levels: Iterable[object]) -> dict[str, float]:
    """Map each of `levels` that has a code to that code."""
    return {
        str(level): level.code
        for level in levels
        if isinstance(level, Label) and level.code is not None
    }


def get_unambiguous_codes(levels: Iterable[object]) -> dict[str, float]:
    """Return the codes of `levels`, or {} if a label is another number, as "2" for code 3."""
    codes = get_level_codes(levels)
    if not codes:
        return {}
    label_numbers = pd.to_numeric(pd.Series(list(codes), dtype=object), errors="coerce")
    is_ambiguous = any(
        pd.notna(number) and number != code
        for number, code in zip(label_numbers, codes.values(), strict=True)
    )
    return {} if is_ambiguous else codes


def get_levels_by_code[T](levels: Iterable[T]) -> dict[float, T]:
    """Map the unambiguous codes of `levels` to their levels."""
    levels = list(levels)
    codes = get_unambiguous_codes(levels)
    if not codes:
        return {}
    return {codes[level]: level for level in levels if isinstance(level, str) and level in codes}


def build_level_index(levels: Sequence[object]) -> pd.Index:
    """Return `levels` as an index. By default pandas would convert a `Label` to a plain string."""
    return pd.Index(levels, dtype=object if is_labelled(levels) else None, tupleize_cols=False)


class _SharedDict(dict[str, str]):
    """A dict that is never deep-copied. pandas copies `attrs` in every operation, which is slow."""

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self


def set_variable_labels(table: pd.DataFrame, labels: dict[str, str]) -> None:
    """Store the variable `labels` in the `attrs` of `table`."""
    if labels:
        table.attrs[_VARIABLE_LABELS_KEY] = _SharedDict(labels)


def get_variable_labels(table: pd.DataFrame) -> dict[str, str]:
    """Return the variable label of each column of `table` that has one."""
    return select_variable_labels(table.attrs, table.columns)


def select_variable_labels(attrs: Mapping[Any, Any], names: Container[str]) -> dict[str, str]:
    """Return the variable labels that a table's `attrs` has for the columns `names`."""
    labels = attrs.get(_VARIABLE_LABELS_KEY)
    if not isinstance(labels, dict):
        return {}
    return {name: label for name, label in labels.items() if name in names}
