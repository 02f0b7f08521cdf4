"""The value types of the formula evaluator, and conversions between them and table columns.

A numeric column is a float64 array, with NaN for a missing value. A constant is a Python scalar or
a tuple of scalars. The `as_*` conversions raise `ValueError` with a sentence fragment, which the
evaluator appends to the text of the failing expression.
"""

import datetime as dt
import numbers
import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError, format_count, format_values
from dfsurvey.io.labels import build_level_index, get_level_codes, get_levels_by_code
from dfsurvey.io.options import MAX_EXACT_INTEGER
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray

MICROSECONDS_PER_DAY = 86_400e6
_DURATION_TYPES = (dt.timedelta, np.timedelta64, dt.time)
_DATE_TYPES = (dt.date, np.datetime64, pd.Period)
# Only year-first dates are unambiguous: 03/02/2024 is March or February, depending on the locale.
_YEAR_FIRST_DATE = re.compile(r"\s*(\d{4}[-/]\d\d?[-/]\d\d?|\d{8})(?!\d)")

type Vector = FloatArray | Logical | Factor | Times
type Column = Vector | Matrix


@dataclass(frozen=True)
class Logical:
    """A three-valued logical column: 1 is true, 0 is false and NaN is missing."""

    values: FloatArray


@dataclass(frozen=True)
class Matrix:
    """Several numeric columns, such as a spline basis, with one name per column."""

    values: FloatArray
    names: tuple[str, ...]


@dataclass(frozen=True)
class Factor:
    """A categorical column.

    Attributes
    ----------
    codes
        The index in `levels` of each row's level, or -1 for a missing value.
    levels
        The levels, some of which may be unused.
    ordered
        Whether the order of `levels` is meaningful.
    has_declared_levels
        Whether the formula created the factor, with a function such as ``factor`` or ``cut``.
    contrasts
        The formulaic contrasts passed to ``C``, or None.
    has_declared_order
        Whether the user chose the sequence of `levels`, as with ``levels=`` or ``cut``.
    """

    codes: IntArray
    levels: tuple[Any, ...]
    ordered: bool = False
    has_declared_levels: bool = False
    contrasts: Any = None
    has_declared_order: bool = False

    @property
    def has_order(self) -> bool:
        """Whether `levels` can be ranked in sequence. Text that was merely sorted cannot."""
        return self.ordered or self.has_declared_order or _is_ascending(self.levels)

    def map_levels(
        self, level_values: Sequence[Any] | FloatArray, missing: float = np.nan
    ) -> FloatArray:
        """Return each row's entry of `level_values`, or `missing`, which sets the dtype."""
        return np.array([*level_values, missing], dtype=type(missing)).take(self.codes)

    def match_levels(self, levels: Sequence[Any], default: int = -1) -> list[int]:
        """Return the index in `levels` of each level of this factor, or `default` if absent.

        1, 1.0 and "1" match each other. A number also matches the value label that has that code.
        """
        if tuple(levels) == self.levels:
            return list(range(len(levels)))
        indices = {level: index for index, level in enumerate(levels)}
        with suppress(KeyError):
            return list(map(indices.__getitem__, self.levels))
        labels_by_code = get_levels_by_code(levels)
        indices = {code: indices[label] for code, label in labels_by_code.items()} | indices
        for to_text in (str, format_level):
            indices = {to_text(level): index for index, level in enumerate(levels)} | indices
        return [
            indices.get(level, indices.get(str(level), indices.get(format_level(level), default)))
            for level in self.levels
        ]

    def with_levels(self, levels: Sequence[Any]) -> Factor:
        """Return the factor recoded to `levels`. Rows with any other level become missing."""
        codes = self.map_levels(self.match_levels(levels), -1)
        return replace(self, codes=codes, levels=tuple(levels))

    def resolve_labels(self, constants: Sequence[Any]) -> list[Any]:
        """Replace each of `constants` that is the code of a value label with that label."""
        labels_by_code = get_levels_by_code(self.levels)
        return [labels_by_code.get(constant, constant) for constant in constants]

    def get_used_levels(self) -> tuple[Any, ...]:
        """Return the levels that occur on at least one row."""
        is_used = np.zeros(len(self.levels) + 1, dtype=bool)
        is_used[self.codes] = True
        return tuple(compress(self.levels, is_used.tolist()))


@dataclass(frozen=True)
class Times:
    """A column of dates or durations.

    Attributes
    ----------
    values
        Microseconds, counted from 1970 for dates. NaN is missing.
    is_duration
        Whether the values are durations.
    zone
        The time zone of time-zone-aware dates.
    period
        The frequency of pandas periods. A period is represented by its start time.
    """

    values: FloatArray
    is_duration: bool = False
    zone: dt.tzinfo | None = None
    period: pd.offsets.BaseOffset | None = None

    @classmethod
    def from_array(cls, values: Any) -> Times:
        """Convert the array `values` of dates, durations or periods, in any unit."""
        index = pd.Index(values)
        if isinstance(index, pd.PeriodIndex):
            return replace(cls.from_array(index.to_timestamp()), period=index.freq)
        zone = getattr(index, "tz", None)
        array = (index if zone is None else index.tz_convert(None)).to_numpy()
        microseconds = array.astype(f"{array.dtype.kind}8[us]").view(np.int64)
        return cls(np.where(np.isnat(array), np.nan, microseconds), array.dtype.kind == "m", zone)

    @classmethod
    def from_objects(cls, values: Sequence[Any]) -> Times | None:
        """Convert date or duration objects, or return None unless all `values` are of one kind.

        A time of day is converted to the duration since midnight.
        """
        time_types = _DATE_TYPES + _DURATION_TYPES
        if not values or not all(isinstance(value, time_types) for value in values):
            return None
        if any(value is pd.NaT for value in values):
            return None
        if all(isinstance(value, _DURATION_TYPES) for value in values):
            durations = [f"{x:%H:%M:%S.%f}" if isinstance(x, dt.time) else x for x in values]
            return cls.from_array(pd.to_timedelta(durations))
        if all(isinstance(value, pd.Period) and value.freq == values[0].freq for value in values):
            return cls.from_array(values)
        if any(isinstance(value, (*_DURATION_TYPES, pd.Period)) for value in values):
            return None
        timestamps = [pd.Timestamp(value) for value in values]
        if len({str(timestamp.tz) for timestamp in timestamps}) > 1:
            return None
        # Microseconds can represent the year 9999, a common sentinel for an open end date.
        array = np.array([timestamp.to_datetime64().astype("M8[us]") for timestamp in timestamps])
        return replace(cls.from_array(array), zone=timestamps[0].tz)

    @classmethod
    def from_strings(cls, texts: Sequence[object]) -> Times:
        """Parse `texts` as year-first dates."""
        for text in texts:
            if not is_date_string(str(text)):
                raise ValueError(
                    f"{text!r} is not a date in the format 2024-03-31. For other formats, use "
                    "as.Date(x, format='%d/%m/%Y')"
                )
        naive_dates = cls(np.empty(0))
        return cls(np.array([naive_dates.parse_constant(str(text)) for text in texts]))

    @property
    def kind(self) -> str:
        """The word for these values in messages: "dates" or "durations"."""
        return "durations" if self.is_duration else "dates"

    def to_index(self) -> pd.Index:
        """Return the values as a pandas index of dates, durations or periods."""
        microseconds = np.nan_to_num(np.atleast_1d(self.values), nan=-(2.0**63)).astype(np.int64)
        index = pd.Index(microseconds.view("m8[us]" if self.is_duration else "M8[us]"))
        if self.zone is not None:
            return index.tz_localize("UTC").tz_convert(self.zone)
        return index if self.period is None else index.to_period(self.period)

    def parse_constant(self, text: object) -> float:
        """Parse `text` as a value of the same kind, zone and period. NaN stays missing."""
        if text != text:
            return np.nan
        example = "2 days" if self.is_duration else "2024-03-31"
        error = ValueError(
            f"one operand has {self.kind} and the other is {text!r}. Write a string such as "
            f"{example!r}, or use as.numeric() for a number of days"
        )
        if not isinstance(text, str):
            raise error
        try:
            if self.is_duration and re.search("[A-Za-z:]", text):
                value = pd.Timedelta(text)
            elif self.period is not None:
                value = pd.Period(text, self.period)
            elif not self.is_duration and is_date_string(text):
                value = pd.Timestamp(text)
                value = value.tz_localize(self.zone) if value.tz is None else value
            else:
                raise error
        except Exception:  # Time-zone libraries raise different types for a nonexistent time.
            raise error from None
        times = Times.from_objects([value])
        if times is None:
            raise error
        self.check_comparable(times)
        return float(times.values[0])

    def check_comparable(self, other: Times) -> None:
        """Raise ValueError unless `other` is measured from the same origin as these values."""
        if self.is_duration != other.is_duration:
            raise ValueError("one operand has dates and the other has durations")
        if (self.zone is None) != (other.zone is None):
            raise ValueError("only one operand has a time zone. Give both a time zone")


@dataclass(frozen=True)
class TransformState:
    """The state of one call to a stateful transform, such as ``ns(x, 3)``.

    Attributes
    ----------
    parameters
        The values estimated from the fitting table, such as knots.
    is_fitting
        Whether to estimate `parameters`. If False, the stored ones are applied.
    has_intercept
        Whether the model has an intercept, which a spline basis must then not span.
    """

    parameters: dict[str, Any]
    is_fitting: bool
    has_intercept: bool


def is_date_string(text: object) -> bool:
    """Return whether `text` is a string that starts with a year-first date."""
    return isinstance(text, str) and bool(_YEAR_FIRST_DATE.match(text))


def format_level(level: object) -> str:
    """Return the label of `level`. Dates and whole-day durations have no time of day."""
    if isinstance(level, pd.Timestamp) and not any(level.timetuple()[3:6]):
        return str(level) if level.microsecond else level.isoformat().partition("T")[0]
    if isinstance(level, pd.Timedelta):
        return str(level).removesuffix(" 00:00:00").removesuffix(" +00:00:00")
    return str(level)


def normalize_level(level: Any) -> Any:
    """Convert a whole float `level` to int, so that its label does not depend on the dtype."""
    return int(level) if isinstance(level, float) and level.is_integer() else level


def as_variable(series: pd.Series, name: Hashable | None = None) -> pd.Series:
    """Convert `series` to float64 if it is numeric, and otherwise to a categorical.

    Unused categories are removed and strings are sorted. A boolean always has the categories False
    and True. Missing values stay missing. `name` replaces the name of the series.

    Examples
    --------
    >>> as_variable(pd.Series(["b", "a", None])).cat.categories.tolist()
    ['a', 'b']
    >>> as_variable(pd.Series([1, 2], dtype=object)).tolist()
    [1.0, 2.0]
    """
    name = series.name if name is None else name
    if series.dtype == np.float64 and name == series.name:
        return series
    value = read_column(series, name)
    return to_series(as_factor(value) if isinstance(value, Times) else value, series.index, name)


def read_column(series: pd.Series, name: Hashable) -> Vector:
    """Convert `series`, of any dtype, to an evaluator value. Messages call it `name`."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = _normalize_categories(dtype.categories)
        factor = Factor(
            series.array.codes,
            levels,
            bool(dtype.ordered),
            has_declared_order=not is_alphabetical(levels),
        )
        is_boolean = set(map(type, levels)) == {bool} and levels != (True, False)
        return Logical(factor.map_levels(levels)) if is_boolean else factor
    if dtype.kind in "fiub":
        if isinstance(dtype, np.dtype):
            values = series.to_numpy().astype(float, copy=False)
        else:
            values = series.to_numpy(dtype=float, na_value=np.nan)
        if dtype.kind in "iu":
            _check_exact_integers(values, name)
        return Logical(values) if dtype.kind == "b" else values
    if dtype.kind in "mM":
        if isinstance(dtype, pd.ArrowDtype):
            return read_column(series.array.__arrow_array__().to_pandas(), name)
        return Times.from_array(series.array)
    if dtype.kind == "c":
        raise _build_type_error(name, f"values of type {dtype}")
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "ordered"):
        # An unordered Arrow dictionary lists its values in order of first occurrence.
        categorical = series.array.__arrow_array__().to_pandas()
        return read_column(
            categorical if categorical.cat.ordered else categorical.astype(object), name
        )
    return _read_object_column(series, name)


def _read_object_column(series: pd.Series, name: Hashable) -> Vector:
    """Convert `series` according to the types of its unique values, in one pass over the rows."""
    try:
        codes, unique_values = pd.factorize(
            series.array if series.dtype != object else series.to_numpy()
        )
    except TypeError, NotImplementedError:
        raise _build_type_error(name, "lists or other containers") from None
    levels = tuple(unique_values.tolist())
    factor = Factor(codes, levels)
    level_types = set(map(type, levels))
    string_types = {level_type for level_type in level_types if issubclass(level_type, str)}
    if level_types and level_types == string_types:
        order = sorted(range(len(levels)), key=levels.__getitem__)
        return Factor(factor.map_levels(np.argsort(order), -1), tuple(levels[i] for i in order))
    if level_types and level_types <= {bool, np.bool_}:
        return Logical(factor.map_levels(levels))
    if (times := as_times(factor)) is not None:
        return times
    for level_type in level_types - string_types:
        if not issubclass(level_type, numbers.Real | Decimal | np.bool_):
            raise _build_type_error(name, f"values of type {level_type.__name__}")
    if string_types:
        is_string = [isinstance(level, str) for level in levels]
        string_count = int(np.nansum(factor.map_levels(is_string)))
        raise DFSurveyError(
            f"Column {name!r} mixes numbers, such as {levels[is_string.index(False)]}, with "
            f"text on {format_count(string_count)} ({format_values(compress(levels, is_string))}). "
            "Convert it to numbers with pandas.to_numeric, or to text with astype(str).",
            code=ErrorCode.WRONG_COLUMN_TYPE,
        )
    values = factor.map_levels(levels)
    if level_types <= {int}:
        _check_exact_integers(values, name)
    return values


def is_alphabetical(levels: Sequence[Any]) -> bool:
    """Return whether `levels` are all strings, sorted with or without regard to case."""
    return all(isinstance(level, str) for level in levels) and any(
        list(levels) == sorted(levels, key=key) for key in (str, str.casefold)
    )


def _is_ascending(levels: Sequence[Any]) -> bool:
    """Return whether `levels` ascend as numbers, dates, label codes, or "no" before "yes"."""
    if not any(isinstance(level, str) for level in levels):
        return True
    if [str(level).casefold() for level in levels] in (["no", "yes"], ["false", "true"]):
        return True
    codes = get_level_codes(levels)
    try:
        values = [float(codes.get(level, level)) for level in levels]
    except TypeError, ValueError:
        return len(levels) < 2
    return values == sorted(values)


def _normalize_categories(categories: pd.Index) -> tuple[Any, ...]:
    """Return `categories` as a tuple of normalized levels."""
    levels = categories.tolist()
    is_normalized = categories.dtype.kind in "iu" or categories.inferred_type == "string"
    return tuple(levels if is_normalized else map(normalize_level, levels))


def _check_exact_integers(values: FloatArray, name: Hashable) -> None:
    """Raise if converting the integer column `name` to the floats `values` may have rounded it."""
    if np.fmax.reduce(np.abs(values), initial=0) >= MAX_EXACT_INTEGER:
        raise DFSurveyError(
            f"Column {name!r} has integers too large to represent exactly as floats. "
            "If they are codes, convert them with astype(str); otherwise use astype(float).",
            code=ErrorCode.VALUE_OUT_OF_RANGE,
        )


def _build_type_error(name: Hashable, contents: str) -> DFSurveyError:
    """Return the error for column `name`, whose unsupported values `contents` describes."""
    return DFSurveyError(
        f"Column {name!r} holds {contents}, which are neither numbers nor categories. "
        "Convert it first.",
        code=ErrorCode.WRONG_COLUMN_TYPE,
    )


def build_ambiguous_times_error(name: Hashable, value: Times) -> DFSurveyError:
    """Return the error for the variable `name`, whose `value` needs an explicit conversion."""
    return DFSurveyError(
        f"{name!r} holds {value.kind}, which can be treated as categories or as numbers. "
        f"Write factor({name}) for one level per value, or as.numeric({name}) for days.",
        code=ErrorCode.WRONG_COLUMN_TYPE,
    )


def to_series(
    value: Vector, index: pd.Index, name: Hashable, keeps_levels: bool = False
) -> pd.Series:
    """Return `value` as a float64 or categorical series with this `index` and `name`.

    Unused levels are dropped. With `keeps_levels`, a declared order and all its levels are kept.
    """
    if isinstance(value, np.ndarray):
        return pd.Series(value, index=index, name=name, copy=False)
    if isinstance(value, Times):
        raise build_ambiguous_times_error(name, value)
    factor = as_factor(value)
    if keeps_levels and factor.has_declared_order:
        # Unless it is marked as ordered, an alphabetical order would be read back as plain text.
        if is_alphabetical(factor.levels) and not _is_ascending(factor.levels):
            factor = replace(factor, ordered=True)
    elif isinstance(value, Factor) and (used_levels := factor.get_used_levels()) != factor.levels:
        factor = factor.with_levels(used_levels)
    categories = build_level_index(factor.levels)
    values = pd.Categorical.from_codes(factor.codes, categories, factor.ordered, validate=False)
    return pd.Series(values, index=index, name=name, copy=False)


def as_factor(value: object) -> Factor:
    """Convert `value` to a factor with sorted levels. A factor is returned unchanged."""
    if isinstance(value, Factor):
        return value
    if isinstance(value, Logical):
        codes = np.where(np.isnan(value.values), -1, value.values).astype(np.int8)
        return Factor(codes, (False, True))
    if isinstance(value, str):
        return Factor(np.zeros(1, dtype=int), (value,))
    if isinstance(value, Times):
        codes, unique_values = pd.factorize(np.atleast_1d(value.values), sort=True)
        return Factor(codes, tuple(replace(value, values=unique_values).to_index()))
    codes, levels = pd.factorize(np.atleast_1d(as_numbers(value)), sort=True)
    return Factor(codes, tuple(map(normalize_level, levels.tolist())))


def as_times(value: object) -> Times | None:
    """Return `value` as `Times` if it, or its levels, are dates or durations; otherwise None."""
    if isinstance(value, Factor) and (levels := Times.from_objects(value.levels)):
        return replace(levels, values=value.map_levels(levels.values))
    return value if isinstance(value, Times) else None


def as_numbers(value: object) -> FloatArray:
    """Convert the column or constant `value` to floats. True is 1 and false is 0."""
    if isinstance(value, Logical):
        return value.values
    if isinstance(value, Factor):
        if all(isinstance(level, numbers.Real) for level in value.levels):
            return value.map_levels(value.levels)
        raise ValueError(
            f"expected numbers; got the categories {format_values(value.levels)}. "
            "Compare them with a level, or convert them with as.numeric()"
        )
    if isinstance(value, Times):
        raise ValueError(f"expected numbers; got {value.kind}. as.numeric() converts them to days")
    if isinstance(value, Matrix):
        raise ValueError("expected a single column; got several")
    if not isinstance(value, np.ndarray | numbers.Real):
        raise ValueError(f"expected a numeric column or a number; got {value!r}")
    return np.asarray(value, dtype=float)


def as_integer(value: object, argument: str, minimum: int = 1) -> int:
    """Convert the `value` of `argument` to an int, which must be at least `minimum`."""
    if not isinstance(value, float | int) or value < minimum or not float(value).is_integer():
        raise ValueError(f"{argument} must be an integer, at least {minimum}")
    return int(value)


def as_constants(value: object) -> tuple[Any, ...]:
    """Convert `value` to a tuple of constants. As in R, a scalar is a list of length 1."""
    if isinstance(value, tuple):
        return value
    if not isinstance(value, str | numbers.Real):
        raise ValueError("expected a constant or a list such as c(1, 2); got a column")
    return (value,)


def is_missing(value: object) -> BoolArray:
    """Return the mask of the rows on which `value` is missing."""
    if isinstance(value, Factor):
        return value.codes < 0
    if isinstance(value, Matrix):
        return np.asarray(np.isnan(value.values).any(axis=1))
    return np.isnan(value.values if isinstance(value, Times) else as_numbers(value))
