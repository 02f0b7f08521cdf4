"""Parse and validate scalar options, and columns of indicators, weights, labels and numbers."""

from collections.abc import Sequence
from numbers import Integral, Number, Real

import numpy as np
import pandas as pd

from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError, format_count, format_values, suggest_name
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray

_BOOLEAN_STRINGS = {
    **dict.fromkeys(("yes", "y", "true", "t", "1", "1.0"), 1),
    **dict.fromkeys(("no", "n", "false", "f", "0", "0.0"), 0),
}
INVALID_INDICATOR = -1
# Probabilities that were computed, such as n * size / total, overshoot 1 by rounding.
PROBABILITY_TOLERANCE = 1e-9
# Some readers of SAS transport files turn a zero into 5.4e-79. No real weight is below this
# multiple of another.
NEGLIGIBLE_RATIO = 1e-20


def parse_indicator_value(value: object) -> int:
    """Return 1 if `value` means yes, 0 if it means no, and `INVALID_INDICATOR` otherwise."""
    if isinstance(value, str):
        return _BOOLEAN_STRINGS.get(value.strip().casefold(), INVALID_INDICATOR)
    if isinstance(value, Number | np.bool_) and value in (0, 1):
        return int(value == 1)
    return INVALID_INDICATOR


def read_indicator(column: pd.Series, argument: str) -> BoolArray:
    """Convert the yes/no `column` to booleans. An error names `argument`."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        values = column.to_numpy()
        is_one = values == 1
        if values.dtype.kind == "b" or np.count_nonzero(is_one) == np.count_nonzero(values):
            return is_one
    else:
        codes, distinct_values = pd.factorize(column)
        if INVALID_INDICATOR in map(
            parse_indicator_value, distinct_values
        ):  # value labels such as "in" and "out"
            distinct_values = [getattr(value, "code", value) for value in distinct_values]
        parsed = np.array(
            [*map(parse_indicator_value, distinct_values), INVALID_INDICATOR], dtype=np.int8
        )[codes]
        if not (parsed == INVALID_INDICATOR).any():
            return parsed == 1
    raise build_indicator_error(column.value_counts(dropna=False), str(column.name), argument)


def build_indicator_error(counts: pd.Series, name: str, argument: str) -> DFSurveyError:
    """Build the error for the invalid yes/no column `name`, from its `counts` by value."""
    counts = counts[counts > 0]
    formatted_counts = ", ".join(
        f"{'missing' if pd.isna(value) else format_values([value])} ({format_count(count)})"
        for value, count in counts.iloc[:6].items()
    )
    if all(parse_indicator_value(value) != INVALID_INDICATOR for value in counts.index.dropna()):
        remedy = "If a missing value means no, fill it in first, for example with `fillna`."
    else:
        remedy = f"Recode it first, for example as `data[{name!r}] == 1` if 1 means yes."
    return DFSurveyError(
        f"{format_argument(name, argument)} must be yes or no on every row (1/0, True/False, "
        f'"yes"/"no"), but it holds {formatted_counts}{" and more" if len(counts) > 6 else ""}. '
        f"{remedy}",
        code=ErrorCode.INVALID_VALUE,
    )


def format_argument(name: object, argument: str) -> str:
    """Format `argument` for a message, with the column `name` if that differs."""
    return f"`{argument}`" if name == argument else f"`{argument}` (column {name!r})"


def read_probabilities(columns: list[pd.Series], argument: str, row_noun: str) -> FloatArray:
    """Return inclusion probabilities from the `columns` of `argument`, "probs" or "weights".

    A zero weight gives an infinite probability, as in R. `row_noun` names the rows in errors.
    """
    prob = read_weights(columns, argument, row_noun)
    if argument == "weights":
        with np.errstate(divide="ignore"):
            np.reciprocal(prob, out=prob)
    prob[(prob > 1) & (prob <= 1 + PROBABILITY_TOLERANCE)] = 1.0
    return prob


def read_weights(columns: list[pd.Series], argument: str, row_noun: str) -> FloatArray:
    """Multiply `columns`, one for each stage, and set negligible weights to zero."""
    product = np.array(_read_stage_values(columns[0], argument, row_noun), dtype=float)
    for column in columns[1:]:
        product *= _read_stage_values(column, argument, row_noun)
    if argument != "probs":
        product[product < NEGLIGIBLE_RATIO * product.max()] = 0
    return product


def _read_stage_values(column: pd.Series, argument: str, row_noun: str) -> FloatArray:
    """Return `column` as floats, and raise if a value is not valid for `argument`."""

    def reject_rows(is_invalid: BoolArray, problem: str, remedy: str) -> None:
        if is_invalid.any():
            examples = column[is_invalid].dropna().iloc[:3].tolist()
            raise DFSurveyError(
                f"{format_argument(column.name, argument)} is {problem} on "
                f"{format_count(int(is_invalid.sum()), row_noun)}"
                f"{f', for example {format_values(examples)}' if examples else ''}. {remedy}",
                code=ErrorCode.INVALID_WEIGHTS,
            )

    values = convert_to_floats(column)
    upper_bound = 1 + PROBABILITY_TOLERANCE if argument == "probs" else np.finfo(float).max
    if values.min() > 0 and values.max() <= upper_bound:
        return values
    default_remedy = f"Every {row_noun} needs a positive value: correct these rows."
    if argument != "probs":
        default_remedy = (
            "Correct these rows, or give them weight 0 to leave them out of the analysis."
        )
    reject_rows(column.isna().to_numpy(), "missing", default_remedy)
    reject_rows(~np.isfinite(values), "not a finite number", "Convert the column to numbers.")
    if argument == "probs":
        reject_rows(values <= 0, "zero or negative", default_remedy)
    reject_rows(values < 0, "negative", default_remedy)
    reject_rows(
        values > upper_bound,
        "above 1",
        "If these are weights, pass them as `weights=`; if they are percentages, divide by 100.",
    )
    return values


def parse_choice(argument: str, value: object, options: Sequence[str]) -> str:
    """Return the entry of `options` that equals `value`, ignoring case and reading _ as -."""
    for option in options:
        if isinstance(value, str) and value.casefold().replace("_", "-") == option.casefold():
            return option
    raise DFSurveyError(
        f"{argument}={value!r} is not a valid option. Choose from "
        f"{format_values(options, len(options))}." + suggest_name(value, options),
        code=ErrorCode.INVALID_VALUE,
    )


def parse_boolean(argument: str, value: object) -> bool:
    """Return `value` as a bool. Reject strings such as "FALSE", which are truthy in Python."""
    if not isinstance(value, (int, np.bool_)) or value not in (0, 1):
        raise DFSurveyError(
            f"`{argument}` must be True or False, not {value!r}.", code=ErrorCode.INVALID_TYPE
        )
    return bool(value)


def require_formula_strings(**arguments: object) -> None:
    """Raise if a value in `arguments` is neither a string nor None."""
    for name, text in arguments.items():
        if not isinstance(text, str | None):
            raise DFSurveyError(
                f'`{name}` must be a formula such as "~ age + region", not {text!r}.',
                code=ErrorCode.INVALID_TYPE,
            )


def require_integer(name: str, value: object, minimum: int) -> None:
    """Raise unless `value`, the argument `name`, is an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise DFSurveyError(
            f"`{name}` must be an integer of at least {minimum}; got {value!r}.",
            code=ErrorCode.INVALID_VALUE,
        )


def factorize_labels(argument: str, column: pd.Series) -> tuple[IntArray, int]:
    """Return an integer code for each label in `column`, and the number of distinct labels.

    If labels repeat, the codes follow their sorted order, so that row order does not matter.
    """
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
        return factorize_integers(column.to_numpy(dtype=np.int64))
    codes, distinct_labels = pd.factorize(column)
    is_missing = codes < 0
    if isinstance(distinct_labels, pd.CategoricalIndex):
        distinct_labels = distinct_labels.categories[distinct_labels.codes]
    if distinct_labels.inferred_type.startswith("mixed"):
        # A spreadsheet can hold the same code as 7 in one cell and "7" in the next.
        merged_codes, distinct_labels = pd.factorize(
            pd.Index([str(label).removesuffix(".0") for label in distinct_labels])
        )
        codes = merged_codes[codes]
    if distinct_labels.inferred_type == "string":
        is_blank = np.array([not label.strip() for label in distinct_labels.tolist()], dtype=bool)
        if is_blank.any():
            is_missing |= is_blank[codes]
    if is_missing.any():
        raise _build_missing_values_error(argument, column, np.flatnonzero(is_missing))
    if len(distinct_labels) < len(codes):
        codes = distinct_labels.argsort().argsort()[codes]
    return codes, len(distinct_labels)


def factorize_integers(integers: IntArray) -> tuple[IntArray, int]:
    """Return the rank of each of `integers` among the distinct values, and the number of those."""
    minimum = int(integers.min())
    if (span := int(integers.max()) - minimum) > 4 * len(integers):
        codes, distinct_values = pd.factorize(integers, sort=True)
        return codes, len(distinct_values)
    # Over a short range, a lookup table is several times faster than hashing.
    offsets = integers - minimum if minimum else integers
    is_present = np.zeros(span + 1, dtype=bool)
    is_present[offsets] = True
    ranks = is_present.cumsum() - 1
    return offsets.astype(np.intp) if is_present.all() else ranks.take(offsets), int(ranks[-1]) + 1


def read_numbers(argument: str, column: pd.Series, *, allow_infinite: bool = False) -> FloatArray:
    """Return `column` as floats. Reject missing values, and infinity unless `allow_infinite`."""
    values = convert_to_floats(column)
    is_invalid = np.isnan(values) if allow_infinite else ~np.isfinite(values)
    if not is_invalid.any():
        return values
    if (is_missing := column.isna().to_numpy()).any():
        raise _build_missing_values_error(argument, column, np.flatnonzero(is_missing))
    raise DFSurveyError(
        f"The {argument} column {column.name!r} must hold numbers, but has values such as "
        f"{format_values(column[is_invalid].unique(), 3)} on "
        f"{format_count(int(is_invalid.sum()))} of the probability sample. Correct them.",
        code=ErrorCode.WRONG_COLUMN_TYPE,
    )


def _build_missing_values_error(argument: str, column: pd.Series, rows: IntArray) -> DFSurveyError:
    """Build the error for a design `column` that is missing at the indices `rows`."""
    return DFSurveyError(
        f"The {argument} column {column.name!r} is missing on {format_count(len(rows))} of the "
        f"probability sample, first on its row {rows[0] + 1:,}. The variance needs it on every "
        "row of that sample, and on no other: fill it in.",
        code=ErrorCode.MISSING_VALUES,
    )


def convert_to_floats(column: pd.Series) -> FloatArray:
    """Return `column` as floats, with NaN for missing and non-numeric values."""
    if column.dtype.kind not in "iufb":
        column = pd.to_numeric(column.astype(object), errors="coerce")
    return column.to_numpy(dtype=float, na_value=np.nan)


def is_finite_number(value: object) -> bool:
    """Return whether `value` is a finite real number, and not a bool."""
    return (
        isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))
    )
