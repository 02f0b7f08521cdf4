"""The date and time display formats of Stata, SPSS and SAS, which store dates as numbers.

pyreadstat's own conversion recognizes only some formats, by their exact text, and fails on a whole
file if one date is out of range.
"""

import re
from typing import Literal

import numpy as np
import pandas as pd

from dfsurvey.codes import FindingCode
from dfsurvey.errors import Finding, emit_findings, format_count

type _Kind = Literal["date", "datetime", "time"]

_SECONDS_PER_DAY = 86_400
_MAX_DURATION_SECONDS = 9e9  # About the 292 years that a pandas Timedelta can represent.
_SPSS_EPOCH = np.datetime64("1582-10-14", "us")
_EPOCH = np.datetime64("1960-01-01", "us")  # Of Stata and SAS.
_DATE_RANGE = np.array(["0001-01-01", "10000-01-01"], "M8[us]")

# Format names, without the width. SPSS's WKDAY and MONTH are ordinary numbers.
_SPSS_FORMATS: dict[_Kind, str] = {
    "date": "[AEJS]?DATE|QYR|MOYR|WKYR",
    "datetime": "DATETIME|YMDHMS",
    "time": "[DM]?TIME",
}
_SAS_LANGUAGE = "(EUR|AFR|CAT|CRO|CSY|DAN|DE[SU]|ENG|ESP|FIN|FR[AS]|HUN|ITA|MAC|NLD|NOR|POL|PTG"
_SAS_LANGUAGE += "|RUS|SLO|SVE)DF"
_SAS_FORMATS: dict[_Kind, str] = {
    "date": (
        "DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|YYMON|QTRR?|YEAR|NENGO|MINGUO"
        "|WEEKDAY|WEEK[UVW]|YYWEEK[UVW]|(WEEK|WORD)DAT[EX]|H(EB)?DATE|NLDATE[A-Z]*"
        "|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|([BE]|IS|ND)8601DA"
        f"|{_SAS_LANGUAGE}(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
    ),
    "datetime": (
        "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|NLDATM[A-Z]*"
        f"|([BE]|IS|ND)8601(D[NTXZ]|LX)|{_SAS_LANGUAGE}DT"
    ),
    "time": "TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIME|NLTIMAP|([BE]|IS|ND)8601(T[MXZ]|LZ)",
}
_SAS_CLOCK_FORMATS = ("TOD", "TIMEAMPM", "NLTIME", "NLTIMAP")  # These also display datetimes.
# %d is the old spelling of %td. A year (%ty) and a generic or business date stay numbers.
_STATA_FORMAT = re.compile(r"%-?(?:t([cCdwmqh])|d)(.*)")
_STATA_TIME_DETAILS = re.compile(r"(?:[Hh][Hh]|MM|mm|SS|ss?|[AaPp]\.?[Mm]|[-:._+ ])+")
_STATA_PERIODS_PER_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}
# A leap second was inserted just before each of these months. Only Stata's %tC counts them.
_LEAP_SECOND_MONTHS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 "
    "1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 "
    "2006-01 2009-01 2012-07 2015-07 2017-01"
)


def convert_dates(column: pd.Series, file_format: str, display_format: str) -> pd.Series | None:
    """Convert the numeric `column` as its `display_format` defines, or return None if no date."""
    if file_format == "dta":
        return _convert_stata_dates(column, display_format)
    is_spss = file_format in ("sav", "por")
    name = display_format.upper().rstrip("0123456789.")
    patterns = _SPSS_FORMATS if is_spss else _SAS_FORMATS
    kind = next((kind for kind, pattern in patterns.items() if re.fullmatch(pattern, name)), None)
    if kind is None:
        return None
    seconds = column.astype(float) * (_SECONDS_PER_DAY if kind == "date" and not is_spss else 1)
    if kind == "time" and not _is_time_of_day(seconds):
        if name not in _SAS_CLOCK_FORMATS:
            return pd.to_timedelta(seconds.where(seconds.abs() < _MAX_DURATION_SECONDS), unit="s")
        kind = "datetime"
    return _convert_seconds(column, seconds, _SPSS_EPOCH if is_spss else _EPOCH, kind)


def _convert_stata_dates(column: pd.Series, display_format: str) -> pd.Series | None:
    """Convert `column` by the unit of `display_format`. A period becomes its first day."""
    if not (match := _STATA_FORMAT.fullmatch(display_format)):
        return None
    unit, details = match.groups("d")
    values = column.astype(float)
    if unit in "cC":
        seconds = values / 1000
        if unit == "C":
            starts = _count_seconds(np.array(_LEAP_SECOND_MONTHS.split(), "M8[M]"), _EPOCH)
            seconds -= np.searchsorted(starts + np.arange(len(starts)), seconds, side="right")
        is_time = _STATA_TIME_DETAILS.fullmatch(details) and _is_time_of_day(seconds)
        return _convert_seconds(column, seconds, _EPOCH, "time" if is_time else "datetime")
    if unit == "d":
        return _convert_seconds(column, values * _SECONDS_PER_DAY, _EPOCH, "date")
    # Clipping prevents overflow, and leaves an impossible date out of range.
    years, periods = divmod(np.floor(values.clip(-1e6, 1e6)), _STATA_PERIODS_PER_YEAR[unit])
    months = 12 * years + (0 if unit == "w" else periods * 12 / _STATA_PERIODS_PER_YEAR[unit])
    month_starts = _EPOCH.astype("M8[M]") + months.to_numpy().astype("m8[M]")
    days = periods * (7 if unit == "w" else 0)
    seconds = _count_seconds(month_starts, _EPOCH) + days * _SECONDS_PER_DAY
    return _convert_seconds(column, seconds, _EPOCH, "date")


def _count_seconds(dates: np.ndarray, epoch: np.datetime64) -> np.ndarray:
    """Return the number of seconds from `epoch` to each of `dates`."""
    return np.asarray((dates - epoch) / np.timedelta64(1, "s"))


def _is_time_of_day(seconds: pd.Series) -> bool:
    """Return whether all of `seconds` are within one day."""
    return bool(seconds.dropna().between(0, _SECONDS_PER_DAY, inclusive="left").all())


def _convert_seconds(
    column: pd.Series, seconds: pd.Series, epoch: np.datetime64, kind: _Kind
) -> pd.Series:
    """Convert `column`, given as `seconds` since `epoch`. Years outside 1 to 9999 are missing."""
    lower, upper = _count_seconds(_DATE_RANGE, epoch)
    is_invalid = column.notna() & ~seconds.between(lower, upper, inclusive="left")
    # Whole seconds and fractions are converted separately, since float64 would round their sum.
    whole, fractions = divmod(seconds.mask(is_invalid).to_numpy(), 1)
    offsets = whole.astype("m8[s]") + np.round(fractions * 1e6).astype("m8[us]")
    dates = pd.Series(epoch + offsets, name=column.name)
    if is_invalid.any():
        first_row = int(is_invalid.argmax())
        message = (
            f"Column {column.name!r} has {format_count(int(is_invalid.sum()), 'impossible date')}, "
            f"first {column.iloc[first_row]:g} in row {first_row + 1}, read as missing."
        )
        remedy = "If they are dates, correct them in the file."
        emit_findings(Finding(FindingCode.IMPOSSIBLE_DATES, message, remedy))
        return dates
    if kind == "datetime":
        return dates
    return (dates.dt.date if kind == "date" else dates.dt.time).where(dates.notna(), np.nan)
