"""Format numbers and labels as text, and look up estimates by label."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError, format_values, suggest_name
from dfsurvey.formula.values import format_level, normalize_level


def format_number(value: float, digits: int = 5) -> str:
    """Format `value` to `digits` significant digits, with an exponent only at extreme scales."""
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else f"{value}"
    if value == 0:
        return "0"
    if not 1e-4 <= abs(value) < 1e12:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(0, digits - 1 - _get_exponent(value))}f}"


def format_with_standard_error(standard_error: float, *values: float) -> list[str]:
    """Format `standard_error` to four digits, followed by `values` at the same precision.

    Rounding therefore never hides a significant difference, whatever the units.
    """
    numbers = (standard_error, *values)
    largest = max((abs(number) for number in numbers if math.isfinite(number)), default=0)
    if not 0 < standard_error < math.inf or standard_error < largest * 1e-10:
        return [format_number(standard_error, 4), *map(format_number, values)]
    decimals = max(0, 3 - _get_exponent(standard_error))
    if decimals <= 9 and largest < 1e13:
        error_format = value_format = f".{decimals}f"
    else:
        error_format = ".3e"
        value_format = f".{3 + _get_exponent(largest) - _get_exponent(standard_error)}e"
    texts = ["NaN" if math.isnan(value) else format(value, value_format) for value in values]
    return [format(standard_error, error_format), *texts]


def _get_exponent(value: float) -> int:
    """Return the base-10 exponent of a non-zero `value`."""
    return math.floor(math.log10(abs(value)))


def format_fixed(value: float, decimals: int = 2) -> str:
    """Format a unit-free `value`, such as a test statistic, with a fixed number of `decimals`."""
    return f"{value:.{decimals}f}" if abs(value) < 1e5 else format_number(value, 3)


def format_df(df: float) -> str:
    """Format degrees of freedom, with one decimal unless `df` is an integer."""
    return format_fixed(df, 1).removesuffix(".0")


def format_df_range(df: np.ndarray) -> str:
    """Format the range of `df` as "12 to 40", or as one number if its ends are equal."""
    return " to ".join(dict.fromkeys(map(format_df, (df.min(), df.max()))))


def format_pvalue(pvalue: float) -> str:
    """Format `pvalue` for a table cell."""
    return "<0.0001" if pvalue < 1e-4 else format_fixed(pvalue, 4)


def format_pvalue_clause(pvalue: float) -> str:
    """Format `pvalue` as R's tests print it, such as "p-value = 0.0312"."""
    return "p-value < 2.2e-16" if pvalue < 2.2e-16 else f"p-value = {format_number(pvalue, 4)}"


def format_label(key: object) -> str:
    """Format an index `key`: a coefficient name, a level, or a tuple of levels."""
    if isinstance(key, tuple):
        return ":".join(map(format_label, key))
    return format_level(normalize_level(key))


def to_single_line(text: str) -> str:
    """Replace the line breaks and tabs in `text`, which would misalign a table, with spaces."""
    return " ".join(text.splitlines()).replace("\t", " ")


def format_diagnostic(value: object, max_items: int = 4) -> str:
    """Format `value` on one line, with at most `max_items` items of a collection."""
    if isinstance(value, pd.Series | Mapping):
        parts = [f"{format_label(key)}: {format_diagnostic(item)}" for key, item in value.items()]
    elif isinstance(value, np.ndarray):
        return format_diagnostic(value.tolist())
    elif isinstance(value, list | tuple):
        parts = [format_diagnostic(item) for item in value]
    elif isinstance(value, float):
        is_whole = value.is_integer() and abs(value) < 1e12
        return f"{value:.0f}" if is_whole else format_number(value, 4)
    else:
        return to_single_line(str(value))
    if len(parts) > max_items:
        parts = [*parts[:max_items], f"... ({len(parts)} in all)"]
    return ", ".join(parts)


def find_label_index(label: str, labels: Sequence[str]) -> int:
    """Return the index of `label` in `labels`; raise unless it occurs exactly once.

    R's spelling "(Intercept)" is accepted.
    """
    if label == "(Intercept)" and label not in labels:
        label = "Intercept"
    if labels.count(label) > 1:
        raise DFSurveyError(
            f"Several estimates are called {label!r}. Give the contrast as a vector of weights.",
            code=ErrorCode.DUPLICATE_NAME,
        )
    if label not in labels:
        raise DFSurveyError(
            f"The result has no estimate {label!r}.{suggest_name(label, labels)} "
            f"Its estimates are {format_values(labels, 10)}.",
            code=ErrorCode.UNKNOWN_NAME,
        )
    return labels.index(label)
