"""Logical, comparison and date operators. A missing operand gives a missing result, never false.

The parameter names of the functions that `functions.FUNCTIONS` lists are keywords in formulas.
"""

import numbers
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dfsurvey.errors import format_values
from dfsurvey.formula.text_dates import has_text_dates, is_text_date, parse_text_dates
from dfsurvey.formula.values import (
    MICROSECONDS_PER_DAY,
    Factor,
    Logical,
    Times,
    as_constants,
    as_factor,
    as_numbers,
    as_times,
    format_level,
    is_date_string,
    is_missing,
    normalize_level,
)
from dfsurvey.io.labels import get_unambiguous_codes, is_labelled
from dfsurvey.numerics.arrays import FloatArray

type BinaryFunction = Callable[[Any, Any], Any]

DATE_COMPONENTS = ("year", "quarter", "month", "day", "hour", "dayofweek")


# Logic


def as_truth_values(value: object) -> FloatArray:
    """Convert `value` to 1, 0 or NaN. As in R, any nonzero number is true."""
    if isinstance(value, Logical):
        return value.values
    if isinstance(value, Factor) and any(isinstance(level, str) for level in value.levels):
        raise ValueError(
            f"expected logical values; got the categories {format_values(value.levels)}. "
            f"Compare with one of them, as in == {value.levels[-1]!r}"
        )
    return np.abs(np.sign(as_numbers(value)))


def logical_not(value: object) -> Logical:
    """Negate `value`."""
    return Logical(1 - as_truth_values(value))


def logical_and(left: object, right: object) -> Logical:
    """Return `left` and `right`, which is false if either is false, even if one is missing."""
    left_values = as_truth_values(left)
    right_values = as_truth_values(right)
    is_false = (left_values == 0) | (right_values == 0)
    return Logical(np.where(is_false, 0.0, left_values * right_values))


def logical_or(left: object, right: object) -> Logical:
    """Return `left` or `right`, which is true if either is true, even if one is missing."""
    return logical_not(logical_and(logical_not(left), logical_not(right)))


def is_na(value: object) -> Logical:
    """Test whether `value` is missing."""
    return Logical(is_missing(value).astype(float))


def select_values(test: object, yes: object, no: object) -> FloatArray | Logical | Factor:
    """Return `yes` where `test` is true and `no` where it is false, as R's ``ifelse`` does."""
    truth = as_truth_values(test)
    if isinstance(yes, str | Factor) or isinstance(no, str | Factor):
        yes, no = as_factor(yes), as_factor(no)
        levels = tuple(sorted({*yes.levels, *no.levels}, key=lambda x: (isinstance(x, str), x)))
        codes = np.where(truth == 1, yes.with_levels(levels).codes, no.with_levels(levels).codes)
        return Factor(np.where(np.isnan(truth), -1, codes), levels)
    values = np.where(truth == 1, as_numbers(yes), np.where(truth == 0, as_numbers(no), np.nan))
    is_logical = isinstance(yes, Logical | bool) and isinstance(no, Logical | bool)
    return Logical(values) if is_logical else values


# Comparisons


def is_in(value: object, options: object) -> Logical:
    """Test whether `value` is in `options`. A missing value gives NaN, unless NA is an option."""
    constants = as_constants(options)
    value, constants = _convert_time_operands(parse_dates_to_match(value, constants), constants)
    levels = [normalize_level(constant) for constant in constants if constant == constant]
    missing_result = np.nan if len(levels) == len(constants) else 1.0
    if isinstance(value, Factor | str):
        factor = as_factor(value)
        indices = factor.match_levels(factor.resolve_labels(levels))
        return Logical(factor.map_levels(np.array(indices) >= 0, missing_result))
    values = as_numbers(value)
    if np.isnan(values).all():  # An all-missing chunk of a text column has a numeric dtype.
        return Logical(np.full(values.shape, missing_result))
    is_member = np.isin(values, [_parse_number(level) for level in levels])
    return Logical(np.where(np.isnan(values), missing_result, is_member))


def is_equal(left: Any, right: Any) -> Logical:
    """Test whether `left` equals `right`. Either may be a column or a constant."""
    if as_times(left) or as_times(right):
        left, right = _convert_date_operands(left, right)
    if isinstance(left, str | tuple | numbers.Real):
        left, right = right, left
    if isinstance(right, float) and np.isnan(right):
        raise ValueError("== and != cannot compare with a missing value. Use is.na()")
    if isinstance(right, tuple):
        raise ValueError("== and != take one value. For a list of values use in, or %in%")
    if isinstance(right, str | numbers.Real):
        return is_in(left, right)
    if isinstance(left, Factor) and isinstance(right, Factor):
        left_ranks = left.map_levels(left.match_levels(right.levels))
        return _compare_numbers(operator.eq, left_ranks, _get_level_ranks(right))
    if is_missing(left).all() or is_missing(right).all():
        return Logical(np.full(is_missing(left).shape, np.nan))
    return _compare_numbers(operator.eq, as_numbers(left), as_numbers(right))


def build_comparison(relation: BinaryFunction) -> Callable[[Any, Any], Logical]:
    """Extend `relation`, such as ``operator.lt``, to dates, value labels and ordered factors."""

    def compare_operands(left: Any, right: Any) -> Logical:
        left, right = _convert_date_operands(left, right)
        left, right = _convert_labels_to_codes(left, right), _convert_labels_to_codes(right, left)
        return _compare_numbers(relation, _get_sort_keys(left, right), _get_sort_keys(right, left))

    return compare_operands


def is_between(value: object, left: object, right: object, inclusive: str = "both") -> Logical:
    """Test whether `value` lies between `left` and `right`. `inclusive` names the closed ends."""
    if inclusive not in ("both", "neither", "left", "right"):
        raise ValueError("inclusive must be 'both', 'neither', 'left' or 'right'")
    is_above = build_comparison(operator.ge if inclusive in ("both", "left") else operator.gt)
    is_below = build_comparison(operator.le if inclusive in ("both", "right") else operator.lt)
    return logical_and(is_above(value, left), is_below(value, right))


def build_string_test(predicate: BinaryFunction) -> Callable[[Any, Any], Logical]:
    """Return a function that applies ``predicate(text, pattern)`` to each level of a column."""

    def match_pattern(value: object, pattern: object) -> Logical:
        factor = as_factor(value)
        matches = [bool(predicate(str(level), pattern)) for level in factor.levels]
        return Logical(factor.map_levels(matches))

    return match_pattern


def _compare_numbers(relation: BinaryFunction, left: FloatArray, right: FloatArray) -> Logical:
    """Apply `relation`, with a missing result where `left` or `right` is NaN."""
    return Logical(np.where(np.isnan(left) | np.isnan(right), np.nan, relation(left, right)))


def _get_level_ranks(factor: Factor) -> FloatArray:
    """Return the codes of `factor` as floats, with NaN for a missing value."""
    return factor.map_levels(range(len(factor.levels)))


def _has_text_levels(value: object) -> bool:
    """Return whether `value` is a factor with a non-numeric level."""
    return isinstance(value, Factor) and not all(isinstance(x, numbers.Real) for x in value.levels)


def _convert_date_operands(left: object, right: object) -> tuple[Any, Any]:
    """Convert `left` and `right` to microseconds if either has dates, which may be text."""

    def parse_operand(value: object, other: object) -> object:
        if not has_text_dates(value):
            return value
        is_other_date = as_times(other) or (is_date_string(other) and other not in value.levels)
        has_order = value.ordered or is_labelled(value.levels)
        return value if has_order and not is_other_date else parse_text_dates(value)

    return _convert_time_operands(parse_operand(left, right), parse_operand(right, left))


def parse_dates_to_match(value: object, constants: tuple[Any, ...]) -> object:
    """Convert the text column `value` to dates if `constants` are year-first dates."""
    constants = tuple(constant for constant in constants if constant == constant)
    are_dates = constants and all(is_date_string(x) and is_text_date(x) for x in constants)
    if not are_dates or not has_text_dates(value):
        return value
    try:
        return parse_text_dates(value)
    except ValueError:
        # Year-first dates among other levels, such as "unknown", can still be matched as text.
        if all(map(is_date_string, filter(is_text_date, value.levels))):
            return value
        raise


def _convert_labels_to_codes(value: Any, other: object) -> object:
    """Replace a labelled column `value`, or a label of the column `other`, with its codes."""
    factor = other if isinstance(value, str) else value
    if not isinstance(factor, Factor) or factor.ordered or factor.has_declared_levels:
        return value
    codes = get_unambiguous_codes(factor.levels)
    if not codes or len(codes) < len(factor.levels):
        return value
    if isinstance(value, str):
        return codes.get(value, value)
    return value.map_levels(list(codes.values()))


def _get_sort_keys(value: Any, other: Any) -> FloatArray:
    """Return the numbers that represent `value` when it is ordered against `other`."""
    if _has_text_levels(value):
        if not value.ordered:
            raise ValueError(
                f"the categories {format_values(value.levels)} have no order. List the levels "
                "with %in%, or make the column an ordered categorical"
            )
        if isinstance(other, np.ndarray | Logical) or (
            isinstance(other, Factor) and other.levels != value.levels
        ):
            raise ValueError("ordered columns can be compared only if they have the same levels")
        return _get_level_ranks(value)
    if _has_text_levels(other) and other.ordered and isinstance(value, str | numbers.Real):
        rank = as_factor(value).with_levels([str(level) for level in other.levels]).codes[0]
        if rank < 0:
            raise ValueError(f"{value!r} is not one of the levels {format_values(other.levels)}")
        return np.asarray(rank, dtype=float)
    if isinstance(value, str):
        is_undefined = _has_text_levels(other) or is_missing(other).all()
        return np.asarray(np.nan if is_undefined else _parse_number(value))
    return as_numbers(value)


def _parse_number(constant: Any) -> float:
    """Convert `constant` to a float, for comparison with a numeric or logical column."""
    try:
        return float(constant)
    except ValueError:
        raise ValueError(
            f"numbers or logical values cannot be compared with the text {constant!r}"
        ) from None


# Dates and durations


def build_time_arithmetic(symbol: str, numeric_function: BinaryFunction) -> BinaryFunction:
    """Extend `numeric_function`, the operator `symbol` (+, - or /), to dates and durations."""

    def apply_operator(left: Any, right: Any) -> Any:
        left_times = _parse_time_operand(left)
        right_times = _parse_time_operand(right)
        if left_times is None and right_times is None:
            return numeric_function(left, right)
        if left_times is None or right_times is None:
            other = left if left_times is None else right
            if not (isinstance(other, np.ndarray) and np.isnan(other).all()):
                raise ValueError(
                    "dates or durations cannot be combined with numbers. Write a duration as a "
                    "string, such as '7 days', or use as.numeric() for a number of days"
                )
            return other
        if symbol == "/" and left_times.is_duration and right_times.is_duration:
            return left_times.values / right_times.values
        if symbol != "/" and right_times.is_duration:
            values = numeric_function(left_times.values, right_times.values)
            return replace(left_times, values=values, period=None)
        if symbol == "+" and left_times.is_duration:
            return replace(right_times, values=left_times.values + right_times.values, period=None)
        if symbol == "-" and not left_times.is_duration:
            reference = as_times(left) or as_times(right) or left_times
            start = _convert_to_microseconds(right, reference)
            end = _convert_to_microseconds(left, reference)
            return Times(np.asarray(end - start), is_duration=True)
        raise ValueError(f"{left_times.kind} {symbol} {right_times.kind} is not defined")

    return apply_operator


def as_date(x: object, format: object = None) -> Times | str | tuple[str, ...]:
    """Convert `x` to dates, as R's ``as.Date`` does. `format` is a strptime format for text.

    A constant stays a string, so that a comparison can parse it in the time zone of its column.
    """
    if not isinstance(format, str | None):
        raise ValueError(f"format must be a string such as '%d/%m/%Y'; got {format!r}")
    if isinstance(x, str | tuple):
        constants = as_constants(x)
        factor = Factor(np.arange(len(constants)), constants)
        times = parse_text_dates(factor, format) if format else Times.from_strings(constants)
        dates = times.to_index().normalize()
        texts = tuple(map(format_level, dates))
        return texts if isinstance(x, tuple) else texts[0]
    if isinstance(x, Factor) and not as_times(x):
        x = parse_text_dates(x, format)
    return Times.from_array(_as_datetime_index(x).tz_localize(None).normalize())


def build_component_getter(component: str) -> Callable[[object], FloatArray]:
    """Return the function that extracts `component`, one of `DATE_COMPONENTS`, from dates."""

    def get_component(x: object) -> FloatArray:
        return getattr(_as_datetime_index(x), component).to_numpy(dtype=float, na_value=np.nan)

    return get_component


def count_days(x: object) -> FloatArray:
    """Return the number of whole days in the durations `x`."""
    times = as_times(x)
    if times is None and is_missing(x).all():
        return as_numbers(x)
    if times is None or not times.is_duration:
        raise ValueError("expected durations")
    return np.floor(times.values / MICROSECONDS_PER_DAY)


def _convert_time_operands(left: object, right: object) -> tuple[Any, Any]:
    """Convert `left` and `right` to microseconds if either has dates or durations."""
    reference = as_times(left) or as_times(right)
    if reference is None:
        return left, right
    return _convert_to_microseconds(left, reference), _convert_to_microseconds(right, reference)


def _convert_to_microseconds(value: object, reference: Times) -> Any:
    """Convert the column or constant `value` to the kind and time zone of `reference`."""
    if times := as_times(value):
        reference.check_comparable(times)
        return times.values
    if isinstance(value, tuple):
        return tuple(map(reference.parse_constant, value))
    if not isinstance(value, np.ndarray | Factor):
        return reference.parse_constant(value)
    if not is_missing(value).all():  # An all-missing chunk of a date column has a numeric dtype.
        raise ValueError(
            f"only one operand has {reference.kind}. Convert text with as.Date(), or "
            f"{reference.kind} with as.numeric()"
        )
    return np.full(is_missing(value).shape, np.nan)


def _parse_time_operand(value: object) -> Times | None:
    """Return the column or string `value` as dates or durations, or None if it is neither."""
    if not isinstance(value, str):
        return as_times(value)
    reference = Times(np.empty(0), is_duration=not is_date_string(value))
    try:
        return replace(reference, values=np.asarray(reference.parse_constant(value)))
    except ValueError:
        return None


def _as_datetime_index(value: object) -> pd.DatetimeIndex:
    """Convert `value`, which must be dates or entirely missing, to a pandas index."""
    times = parse_text_dates(value) if has_text_dates(value) else as_times(value)
    if times is None and isinstance(value, np.ndarray) and np.isnan(value).all():
        times = Times(value)
    if times is None or times.is_duration:
        raise ValueError("expected dates. Convert text such as 2024-03-31 with as.Date()")
    return replace(times, period=None).to_index()
