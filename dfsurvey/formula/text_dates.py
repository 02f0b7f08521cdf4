"""Parse a column of dates that are stored as text, in the field order that its values determine."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeGuard

import pandas as pd

from dfsurvey.formula.values import Factor, Times

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, None)
}
_MONTH = f"({'|'.join(_MONTH_NUMBERS)})"
_DAY = r"(\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(\d{4}|\d\d)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_TIME = r"(?:(?:T|:|,? +)(\d\d?:\d\d.*))?"
_ORDER_NAMES = {"mdy": "month first", "dmy": "day first", "ymd": "year first"}
# Each spelling has three fields and an optional time of day, and lists its possible field orders.
_SPELLINGS = [
    (re.compile(pattern + _TIME, re.IGNORECASE), orders)
    for pattern, orders in [
        (r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", ("ymd",)),
        (r"(\d\d)[-/.](\d\d)[-/.](\d\d)", ("mdy", "dmy", "ymd")),
        (rf"(\d\d?)[-/.](\d\d?)[-/.]{_YEAR}", ("mdy", "dmy")),
        (rf"{_WEEKDAY}{_DAY}[-/. ]*{_MONTH}[-/., ]*{_YEAR}", ("dmy",)),
        (rf"{_WEEKDAY}{_MONTH}[-/. ]*{_DAY}[-/., ]+{_YEAR}", ("mdy",)),
        (rf"(\d{{4}})[-/ ]{_MONTH}[-/ ](\d\d?)", ("ymd",)),
    ]
]
# Excel reads these two-digit years as 1930 to 1968, and POSIX as 2030 to 2068.
_AMBIGUOUS_YEARS = range(30, 69)
_REMEDY = "Give the format, as in as.Date(x, format='%d/%m/%Y'), or use pandas.to_datetime"


def is_text_date(value: object) -> bool:
    """Return whether `value` is a string that is spelled like a date."""
    return isinstance(value, str) and _split_date(value) is not None


def has_text_dates(value: object) -> TypeGuard[Factor]:
    """Return whether `value` is a factor with a level that is spelled like a date."""
    return isinstance(value, Factor) and any(map(is_text_date, value.levels))


def parse_text_dates(factor: Factor, date_format: str | None = None) -> Times:
    """Convert the text column `factor` to dates, with the strptime `date_format` if given.

    Otherwise the fields are read in the one order that makes every level a valid date, and
    ValueError is raised if there is no such order, or several.
    """
    used_levels = set(factor.get_used_levels())
    levels = [x for x in factor.levels if (x in used_levels or is_text_date(x)) and str(x).strip()]
    texts = [str(level).strip() for level in levels]
    iso_texts = texts if date_format else _convert_to_year_first(texts)
    timestamps = []
    for text, iso_text in zip(texts, iso_texts, strict=True):
        try:
            value = dt.datetime.strptime(text, date_format) if date_format else iso_text
            timestamps.append(pd.Timestamp(value))
        except ValueError:
            expected = f"a date in the format {date_format!r}" if date_format else "a valid date"
            raise ValueError(f"{text!r} is not {expected}") from None
    times = Times.from_objects(timestamps) if timestamps else Times.from_strings([])
    if times is None:
        raise ValueError(
            "the dates have different time zones. Convert them with pandas.to_datetime(utc=True)"
        )
    return replace(times, values=factor.with_levels(levels).map_levels(times.values))


def _split_date(text: str) -> tuple[tuple[str, ...], tuple[str, ...]] | None:
    """Return the three fields and the time of day of `text`, and its possible field orders."""
    for pattern, orders in _SPELLINGS:
        if match := pattern.fullmatch(text.strip()):
            return match.groups(""), orders
    return None


def _convert_to_year_first(texts: Sequence[str]) -> list[str]:
    """Rewrite `texts` as ISO dates, each followed by its time of day."""
    readings = [_list_readings(text) for text in texts]
    # The index of the first text that rules out each order.
    counterexamples: dict[str, int] = {}
    for index, dates in enumerate(readings):
        for order in _ORDER_NAMES.keys() - dates.keys():
            counterexamples.setdefault(order, index)
    orders = [order for order in _ORDER_NAMES if order not in counterexamples]
    if not orders:
        examples = dict.fromkeys(
            f"{texts[index]!r} has the {' or '.join(_ORDER_NAMES[x] for x in readings[index])}"
            for index in sorted((counterexamples["mdy"], counterexamples["dmy"]))
        )
        raise ValueError(
            f"the dates mix orders of day and month: {', and '.join(examples)}. Correct the column"
        )
    for text, dates in zip(texts, readings, strict=True):
        if len({dates[order] for order in orders}) > 1:
            options = " or ".join(f"{dates[x][:10]} ({_ORDER_NAMES[x]})" for x in orders)
            raise ValueError(
                f"the order of day, month and year is ambiguous: the date {text!r} can be "
                f"{options}, and no other value in the column settles it. {_REMEDY}"
            )
    results = [dates[orders[0]] for dates in readings]
    for text, result in zip(texts, results, strict=True):
        if result.startswith("00") and result[:4] not in text:
            raise ValueError(f"the century of the date {text!r} is ambiguous. {_REMEDY}")
    return results


def _list_readings(text: str) -> dict[str, str]:
    """Map each field order under which `text` is a valid date to its ISO spelling.

    A spelling with only one possible order, such as 5 Mar 2024, is valid under any column order.
    An ambiguous two-digit year is left without a century.
    """
    if re.fullmatch(r"\d{8}(T.+)?", text):
        return dict.fromkeys(_ORDER_NAMES, text)
    if (parts := _split_date(text)) is None:
        raise ValueError(
            f"{text!r} is not a date in a known format, such as 2024-03-31. If it means missing, "
            f"list it in na_values. {_REMEDY}"
        )
    (*fields, time), orders = parts
    readings = {}
    for order in orders:
        year_text, month, day = (fields[order.index(letter)] for letter in "ymd")
        year = int(year_text)
        if len(year_text) == 2 and year not in _AMBIGUOUS_YEARS:
            year += 2000 if year < _AMBIGUOUS_YEARS.start else 1900
        try:
            date = dt.date(year, _MONTH_NUMBERS.get(month.lower()) or int(month), int(day))
        except ValueError:
            continue
        readings[order] = f"{date} {time}".strip()
    if not readings:
        raise ValueError(f"{text!r} is not a valid date. Correct it, or list it in na_values")
    return dict.fromkeys(_ORDER_NAMES, readings[orders[0]]) if len(orders) == 1 else readings
