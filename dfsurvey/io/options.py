"""The validated options of `read_table`."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path

import numpy as np
import pandas as pd

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.errors import (
    DFSurveyError,
    Finding,
    emit_findings,
    format_count,
    format_values,
    suggest_name,
)

MAX_EXACT_INTEGER = 2**53  # Above this, float64 cannot represent consecutive integers.

type Code = str | float
type Codes = Code | Sequence[Code]


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read_table`. See its docstring for the fields."""

    columns: tuple[str, ...] | None = None
    na_values: Codes | Mapping[str, Codes] | None = None
    text: tuple[str, ...] = ()
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    header: int | None = None
    names: tuple[str, ...] | None = None
    skiprows: frozenset[int] = frozenset()
    sheet: str | int | None = None
    labels: bool | tuple[str, ...] = True
    widths: tuple[int, ...] | None = None
    catalog: Path | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise DFSurveyError(
                f"decimal must be '.' or ',', not {self.decimal!r}.", code=ErrorCode.INVALID_VALUE
            )
        if self.sep is not None and (len(self.sep) != 1 or self.sep in '"\r\n'):
            raise DFSurveyError(
                f"sep must be one character, such as ';', not {self.sep!r}.",
                code=ErrorCode.INVALID_VALUE,
            )
        if self.header is not None and (type(self.header) is not int or self.header < 0):
            raise DFSurveyError(
                f"header must be the number of lines above the column names, not {self.header!r}."
                " For a file with no column names, give names=[...].",
                code=ErrorCode.INVALID_VALUE,
            )
        if self.widths is not None:
            if self.sep is not None:
                raise DFSurveyError(
                    "Give sep or widths, not both: fixed fields have no separator.",
                    code=ErrorCode.CONFLICTING_ARGUMENTS,
                )
            if not all(isinstance(width, Integral) and width for width in self.widths):
                raise DFSurveyError(
                    f"widths must be numbers of characters, not {self.widths}.",
                    code=ErrorCode.INVALID_VALUE,
                )
            field_count = sum(width > 0 for width in self.widths)
            if not field_count or field_count != len(self.names or range(field_count)):
                raise DFSurveyError(
                    f"widths gives {format_count(field_count, 'field')}. It needs a positive "
                    "width for each of the names.",
                    code=ErrorCode.LENGTH_MISMATCH,
                )

    def warn_unused(self, file_description: str, *supported: str) -> None:
        """Warn about each layout option that was given and is not one of `supported`."""
        for name in ("sep", "header", "names", "skiprows", "sheet", "widths", "catalog"):
            if name not in supported and getattr(self, name) != getattr(ReadOptions, name):
                message = f"{name}= does not apply to {file_description}, and was not used."
                emit_findings(Finding(FindingCode.UNUSED_ARGUMENT, message, "Leave it out."))

    def select_columns(self, available: Sequence[str]) -> list[str]:
        """Return the columns to read, and check that every name in an option is in `available`."""
        names_by_option = {
            "columns": self.columns or (),
            "text": self.text,
            "na_values": self.na_values if isinstance(self.na_values, Mapping) else (),
            "labels": () if isinstance(self.labels, bool) else self.labels,
        }
        counts = Counter(available)
        for option, names in names_by_option.items():
            for name in names:
                if name not in counts:
                    raise DFSurveyError(
                        f"{option} names {name!r}, which is not a column."
                        f"{suggest_name(name, counts)} "
                        f"The columns are {format_values(counts, 20)}.",
                        code=ErrorCode.UNKNOWN_COLUMN,
                    )
        selected = list(dict.fromkeys(available if self.columns is None else self.columns))
        if duplicates := [name for name in selected if counts[name] > 1]:
            raise DFSurveyError(
                f"The header has duplicate names: {format_values(duplicates)}. Rename these "
                "columns, in the file or with names=[...], or leave them out with columns=[...].",
                code=ErrorCode.DUPLICATE_NAME,
            )
        return selected

    def get_missing_codes(self, name: str) -> tuple[Code, ...]:
        """Return the `na_values` that apply to column `name`."""
        codes = self.na_values.get(name) if isinstance(self.na_values, Mapping) else self.na_values
        if codes is None:
            return ()
        return (
            tuple(codes) if isinstance(codes, Iterable) and not isinstance(codes, str) else (codes,)
        )

    def is_missing(self, column: pd.Series) -> pd.Series:
        """Return the mask of the `na_values` in `column`, matching numbers with numeric strings."""
        codes = self.get_missing_codes(column.name)
        if not codes:
            return pd.Series(False, column.index)
        if column.dtype == "category":
            levels = pd.Series(column.cat.categories, name=column.name)
            return column.isin(levels[self.is_missing(levels)])
        if pd.api.types.infer_dtype(column) == "decimal":
            column = column.astype(float)
        if column.dtype.kind in "mM" or pd.api.types.infer_dtype(column) == "date":
            column = column.astype(str).str.removesuffix(" 00:00:00")
        if not pd.api.types.is_numeric_dtype(column):
            return column.isin([*codes, *(format_code(c).removesuffix(" 00:00:00") for c in codes)])
        numbers = [x for code in codes if (x := pd.to_numeric(code, errors="coerce")) == x]
        # -99.9 has a different value in float32, which widening to float64 preserves.
        rounded = [x for x in numbers if abs(x) < 1e38 and (column.dtype == "float32" or x % 1)]
        return column.isin([*numbers, *np.array(rounded, np.float32).tolist()])

    def convert_column(self, column: pd.Series) -> pd.Series:
        """Apply `na_values` and `text` to `column`, which comes from a typed file format."""
        if self.get_missing_codes(column.name) and (missing := self.is_missing(column)).any():
            if column.dtype == "category":
                levels = column.cat.categories
                column = column.cat.set_categories(levels[~levels.isin(column[missing].unique())])
            elif column.dtype.kind in "iu" and column.abs().max() >= MAX_EXACT_INTEGER:
                column = column.convert_dtypes()
            column = column.mask(missing)
        if column.name in self.text:
            column = column.astype(object).map(format_code, na_action="ignore")
        return column


def format_code(code: object) -> str:
    """Format `code` without a trailing ".0"."""
    return str(code).removesuffix(".0") if isinstance(code, float) else str(code)
