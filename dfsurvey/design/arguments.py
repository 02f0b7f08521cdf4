"""Validate the arguments of a design, and resolve column arguments to names or values."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dfsurvey.codes import ErrorCode
from dfsurvey.design.values import is_finite_number, parse_boolean, require_formula_strings
from dfsurvey.errors import DFSurveyError, format_count, format_values, suggest_name
from dfsurvey.formula import Formula, Term, parse_formula
from dfsurvey.io.reader import to_pandas

_COLUMN_ARGUMENTS = ("probs", "weights", "strata", "ids", "fpc", "repweights")
_CONSTANT_FORMULA = re.compile(r"\s*~\s*[01]\s*")
_PLUS_OUTSIDE_QUOTES = re.compile(r"\+(?=(?:[^`]*`[^`]*`)*[^`]*$)")

# A column name, a formula, a list of names, a scalar, or an array-like of any table library.
type ColumnArgument = Any


@dataclass(frozen=True)
class DesignOptions:
    """The arguments shared by the constructors of `DualFrameDesign`, which documents them."""

    probs: ColumnArgument = None
    weights: ColumnArgument = None
    inclusion: str | None = None
    augment: str | None = None
    strata: ColumnArgument = None
    ids: ColumnArgument = None
    fpc: ColumnArgument = None
    nest: bool = False
    pps: str | None = None
    lonely_psu: str = "fail"
    repweights: ColumnArgument = None
    rep_type: str | None = None
    scale: float | None = None
    rscales: ArrayLike | None = None
    rho: float | None = None
    mse: bool | None = None
    combined_weights: bool = True
    frame_probs: bool = False
    population_size: float | None = None
    totals: Mapping[str, Any] | None = None
    rescale: bool = False
    nonprob_weights: ColumnArgument = None
    degf: int | None = None
    proxies: Mapping[str, str] | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.probs is not None and self.weights is not None:
            raise DFSurveyError(
                "Give `probs` or `weights`, not both: each implies the other.",
                code=ErrorCode.CONFLICTING_ARGUMENTS,
            )
        if self.probs is None and self.weights is None:
            if self.fpc is None and not self.has_half_samples:
                raise DFSurveyError(
                    "The design needs the probability sample's inclusion probabilities: give "
                    "`probs`, `weights` or `fpc`. Equal probabilities are never assumed; if they "
                    'are equal, say weights="~1".',
                    code=ErrorCode.MISSING_ARGUMENT,
                )
            if self.frame_probs:
                raise DFSurveyError(
                    "`frame_probs=True` needs `probs` or `weights`: `fpc` gives probabilities "
                    "for the probability sample only.",
                    code=ErrorCode.MISSING_ARGUMENT,
                )
        for name in ("nest", "combined_weights", "frame_probs", "rescale"):
            parse_boolean(name, getattr(self, name))
        parse_boolean("mse", self.mse or False)
        if self.degf is not None and not (is_finite_number(self.degf) and self.degf >= 1):
            raise DFSurveyError(
                f"`degf` must be a number, at least 1, not {self.degf!r}.",
                code=ErrorCode.INVALID_VALUE,
            )
        require_formula_strings(**self.formulas)

    @classmethod
    def require_known_names(cls, names: Iterable[str], function_name: str) -> None:
        """Raise if any of `names`, the keywords passed to `function_name`, is not a field."""
        field_names = [field.name for field in fields(cls)]
        for name in names:
            if name not in field_names:
                raise DFSurveyError(
                    f"{function_name} has no argument {name!r}.{suggest_name(name, field_names)}",
                    code=ErrorCode.UNKNOWN_ARGUMENT,
                )

    @property
    def has_half_samples(self) -> bool:
        """Whether the replicates are BRR or Fay half-samples, which average to the full weights."""
        return self.repweights is not None and str(self.rep_type).casefold() in ("brr", "fay")

    @property
    def has_weights(self) -> bool:
        """Whether the design has weights, whose scale is arbitrary, and not probabilities."""
        return self.probs is None and (self.weights is not None or self.has_half_samples)

    @property
    def has_equal_weights(self) -> bool:
        """Whether the weights or probabilities were given as "~1"."""
        return any(
            isinstance(value, str) and _CONSTANT_FORMULA.fullmatch(value)
            for value in (self.probs, self.weights)
        )

    @property
    def formulas(self) -> dict[str, str]:
        """The `inclusion` and `augment` formulas that are not None, by argument name."""
        texts = {"inclusion": self.inclusion, "augment": self.augment}
        return {name: text for name, text in texts.items() if text is not None}

    def resolve_columns(self, columns: Sequence[str]) -> dict[str, list[str] | None]:
        """Map each supplied column argument to its names in `columns`, or to None for values."""
        arguments = {name: getattr(self, name) for name in _COLUMN_ARGUMENTS}
        column_names: dict[str, list[str] | None] = {}
        for argument, value in arguments.items():
            if value is None:
                continue
            if terms := parse_computed_terms(value, argument, columns):
                column_names[argument] = list(Formula.from_terms(terms).variables)
            else:
                column_names[argument] = resolve_column_names(value, argument, columns)
        return column_names


def parse_computed_terms(
    value: ColumnArgument, argument: str, columns: Sequence[str]
) -> tuple[Term, ...]:
    """Return the terms of `value` if it calls a function, as "~ I(weight / 2)" does."""
    if not isinstance(value, str) or "(" not in value or value in columns:
        return ()
    if argument == "repweights" or set(_split_names(value)) <= set(columns):
        return ()
    if not value.lstrip().startswith("~") and not re.match(r"\s*\w+\(", value):
        return ()
    return parse_formula(value, columns).rhs


def _split_names(text: str) -> list[str]:
    """Split `text`, such as "~ a + b", into column names."""
    parts = _PLUS_OUTSIDE_QUOTES.split(text.strip().removeprefix("~"))
    return [part.strip().strip("`") for part in parts]


def is_pattern(value: ColumnArgument, columns: Sequence[str]) -> bool:
    """Return whether `value` is a regular expression that matches a name in `columns`."""
    return isinstance(value, str) and bool(_match_columns(value, columns))


def resolve_column_names(
    value: ColumnArgument, argument: str, columns: Sequence[str]
) -> list[str] | None:
    """Return the names in `columns` that `value` selects, or None if `value` holds data."""
    if isinstance(value, str):
        if argument == "repweights" and (matches := _match_columns(value, columns)):
            return matches
        if value in columns:
            return [value]
        if argument in ("ids", "strata", "probs", "weights") and _CONSTANT_FORMULA.fullmatch(value):
            return []
        names = _split_names(value)
    elif isinstance(value, list | tuple | pd.Index) and _is_list_of_names(value, columns):
        names = list(value)
    else:
        return None
    for name in names:
        if name not in columns:
            hint = suggest_name(name, columns) or f" The columns are {format_values(columns, 12)}."
            raise DFSurveyError(
                f"`{argument}` names {name!r}, which is not a column.{hint}",
                code=ErrorCode.UNKNOWN_COLUMN,
            )
    return names


def _is_list_of_names(value: ColumnArgument, columns: Sequence[str]) -> bool:
    """Return whether `value` lists names in `columns`, as opposed to one string for each row."""
    return (
        0 < len(value) <= len(columns)
        and all(isinstance(item, str) for item in value)
        and len(set(value)) == len(value)
        and (len(value) == 1 or any(item in columns for item in value))
    )


def _match_columns(pattern: str, columns: Sequence[str]) -> list[str]:
    """Return the `columns` that match the regular expression `pattern`, as R's svrepdesign does."""
    try:
        return [name for name in columns if re.search(pattern, name)]
    except re.error:
        return []


def convert_to_columns(value: ColumnArgument, argument: str, index: pd.Index) -> list[pd.Series]:
    """Copy `value` into a list of columns, aligned with the rows of a table that has `index`."""
    if np.isscalar(value):
        return [pd.Series(value, index=pd.RangeIndex(len(index)), name=argument)]
    if isinstance(value, pd.Series | pd.DataFrame):
        value = _align_to_index(value, argument, index)
    elif hasattr(value, "to_pandas"):
        value = to_pandas(value, argument) if hasattr(value, "columns") else value.to_pandas()
    elif isinstance(value, np.ma.MaskedArray) and value.ndim == 1:
        value = pd.Series(value)
    elif not isinstance(value, pd.api.extensions.ExtensionArray | pd.Index):
        array = np.array(value, dtype=object if isinstance(value, list | tuple) else None)
        if array.ndim not in (1, 2):
            raise DFSurveyError(
                f"`{argument}` must be a column's name or one value for each row, "
                f"not {type(value).__name__}.",
                code=ErrorCode.INVALID_TYPE,
            )
        if array.shape == index.shape:
            return [pd.Series(array, name=argument, copy=False).infer_objects()]
        value = pd.DataFrame(array).infer_objects().rename(columns=lambda j: f"{argument}[{j}]")
    if len(value) != len(index):
        raise _build_length_error(argument, len(value), len(index))
    table = pd.DataFrame(value).reset_index(drop=True).copy()
    if table.shape[1] == 1:
        return [table.iloc[:, 0].rename(argument)]
    return [column.rename(str(name)) for name, column in table.items()]


def convert_to_column(value: ColumnArgument, argument: str, index: pd.Index) -> pd.Series:
    """Copy `value` into one column, aligned with the rows of a table that has `index`."""
    columns = convert_to_columns(value, argument, index)
    if len(columns) != 1:
        raise DFSurveyError(
            f"`{argument}` must be one column, but it has {len(columns)}.",
            code=ErrorCode.INVALID_VALUE,
        )
    return columns[0]


def _align_to_index(value: ColumnArgument, argument: str, index: pd.Index) -> Any:
    """Reorder the pandas object `value` to `index`, and raise if its labels are ambiguous."""
    if value.index.equals(index):
        return value
    if len(value) < len(index):
        raise _build_length_error(argument, len(value), len(index))
    has_default_index = value.index.equals(pd.RangeIndex(len(index)))
    is_comparable = (
        value.index.is_unique and index.is_unique and value.index.nlevels == index.nlevels
    )
    if is_comparable and not has_default_index:
        positions = value.index.get_indexer(index)
        if (positions >= 0).all():
            return value.iloc[positions]
    raise DFSurveyError(
        f"The index of `{argument}` ({format_values(value.index[:3])}, …) is not the table's "
        f"({format_values(index[:3])}, …), so its values cannot be matched to the rows with "
        "certainty. Pass `.to_numpy()` to match by position, or `.reindex(data.index)` to match "
        "by label.",
        code=ErrorCode.AMBIGUOUS_VALUE,
    )


def _build_length_error(argument: str, actual: int, expected: int) -> DFSurveyError:
    """Build the error for an `argument` of length `actual` instead of `expected`."""
    return DFSurveyError(
        f"`{argument}` has {format_count(actual, 'value')}, but the table has "
        f"{format_count(expected)}: the lengths must agree. Give one value for each row, or a "
        "column's name.",
        code=ErrorCode.LENGTH_MISMATCH,
    )
