"""The formula functions of R and formulaic that create and recode factors.

The parameter names of the functions that `functions.FUNCTIONS` lists are keywords in formulas.
"""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import Contrasts

from dfsurvey.errors import format_values, suggest_name
from dfsurvey.formula.text_dates import has_text_dates, parse_text_dates
from dfsurvey.formula.values import (
    MICROSECONDS_PER_DAY,
    Factor,
    Times,
    TransformState,
    as_constants,
    as_factor,
    as_integer,
    as_numbers,
    format_level,
    normalize_level,
)
from dfsurvey.io.labels import get_level_codes, get_unambiguous_codes, is_labelled
from dfsurvey.limits import MAX_COLUMNS, MAX_SEQUENCE, build_limit_error
from dfsurvey.numerics.arrays import FloatArray

# The state key for the codes of a labelled variable. Unlike other state, the codes do not depend
# on the rows used for fitting.
LABEL_CODES_KEY = "codes"


def build_factor(
    state: TransformState,
    x: object,
    levels: object = None,
    labels: object = None,
    ordered: bool = False,
) -> Factor:
    """Convert `x` to a factor with these `levels`, renamed to `labels`, as R's ``factor`` does."""
    factor = as_factor(x)
    factor = replace(factor, has_declared_levels=True, ordered=bool(ordered) or factor.ordered)
    if levels is not None:
        factor = factor.with_levels(factor.resolve_labels(_as_unique_levels(levels, "levels")))
        factor = replace(factor, has_declared_order=True)
    elif labels is not None:
        factor = replace(factor, has_declared_order=factor.has_order)
        factor = _recode_to_fitted_levels(state, factor, factor.get_used_levels())
    elif isinstance(x, Factor) and not x.ordered:
        factor = factor.with_levels(factor.get_used_levels())
    return factor if labels is None else _rename_levels(factor, labels)


def set_contrasts(
    state: TransformState, x: object, contrasts: object = None, *, levels: object = None
) -> Factor:
    """Convert `x` to a factor with these `contrasts` and `levels`, as formulaic's ``C`` does."""
    if isinstance(contrasts, type):
        contrasts = contrasts()
    if contrasts is not None and not isinstance(contrasts, Contrasts):
        raise ValueError("the second argument must be contrasts, such as Treatment('a') or Sum")
    return replace(build_factor(state, x, levels), contrasts=contrasts)


def set_reference_level(state: TransformState, x: object, ref: object) -> Factor:
    """Make `ref` the first level of `x`, as R's ``relevel`` does."""
    factor = as_factor(x)
    if state.is_fitting:
        state.parameters["reference"] = _find_reference_level(factor.get_used_levels(), ref)
    reference = state.parameters["reference"]
    other_levels = [level for level in factor.levels if level != reference]
    return factor.with_levels([reference, *other_levels])


def _find_reference_level(levels: tuple[Any, ...], ref: Any) -> Any:
    """Return the one of `levels` that `ref` denotes. As in R, an integer is a 1-based index."""
    ref = normalize_level(ref)
    matches = [
        level for level in levels if level == ref or str(ref) in (str(level), format_level(level))
    ]
    if type(ref) is int and 1 <= ref <= len(levels):
        if matches and matches[0] != levels[ref - 1]:
            raise ValueError(
                f"ref={ref} could be the level {ref} or the level in that position, "
                f"{levels[ref - 1]}. Put the level in quotes"
            )
        return levels[ref - 1]
    if not matches:
        raise ValueError(
            f"{ref!r} is not one of the levels {format_values(levels)}.{suggest_name(ref, levels)}"
        )
    return matches[0]


def as_numeric(state: TransformState, x: object) -> FloatArray:
    """Convert `x` to numbers, as R's ``as.numeric`` does.

    Dates become days, value labels become their codes, and numeric strings are parsed. The levels
    of any other factor become their 1-based indices.
    """
    if isinstance(x, Times):
        return x.values / MICROSECONDS_PER_DAY
    if not isinstance(x, Factor | str):
        return as_numbers(x)
    factor = as_factor(x)
    if state.is_fitting and is_labelled(factor.levels) and not factor.has_declared_levels:
        state.parameters[LABEL_CODES_KEY] = get_level_codes(factor.levels)
    if LABEL_CODES_KEY in state.parameters:
        codes = get_level_codes(factor.levels) | state.parameters[LABEL_CODES_KEY]
        if uncoded := [level for level in factor.get_used_levels() if level not in codes]:
            raise ValueError(
                f"the labels {format_values(uncoded)} have no code, or different codes in "
                "different tables. Recode them first"
            )
        return factor.map_levels([codes.get(level, np.nan) for level in factor.levels])
    if not (factor.has_declared_levels or factor.ordered) and has_text_dates(factor):
        return parse_text_dates(factor).values / MICROSECONDS_PER_DAY
    numbers = [_try_parse_number(level) for level in factor.levels]
    has_numbers = any(number is not None for number in numbers)
    uses_indices = factor.has_declared_levels or factor.ordered or not has_numbers
    if state.is_fitting and uses_indices and factor.levels:
        state.parameters["levels"] = factor.levels
    if "levels" in state.parameters:
        factor = _recode_to_fitted_levels(state, factor, factor.levels)
        return factor.map_levels(range(1, len(factor.levels) + 1))
    non_numeric = [level for level in factor.get_used_levels() if _try_parse_number(level) is None]
    if non_numeric:
        raise ValueError(
            f"some values are not numbers: {format_values(non_numeric)}. Recode them first"
        )
    return factor.map_levels([np.nan if number is None else number for number in numbers])


def as_character(x: object) -> Factor:
    """Convert `x` to a factor with sorted string levels, as R's ``as.character`` does."""
    factor = as_factor(x)
    if get_unambiguous_codes(factor.levels):
        # Value labels are strings already, and as.numeric needs their codes.
        return Factor(factor.codes, factor.levels).with_levels(sorted(factor.levels, key=str))
    texts = tuple(map(format_level, factor.levels))
    return Factor(factor.codes, texts).with_levels(sorted(set(texts)))


def cut_into_intervals(
    state: TransformState,
    x: object,
    breaks: object,
    labels: object = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: object = 3,
    ordered_result: bool = False,
) -> Factor | FloatArray:
    """Bin `x` at `breaks`, a list of edges or a number of bins. The arguments are R's ``cut``'s."""
    values = as_numbers(x)
    if isinstance(breaks, tuple):
        edges = np.sort(np.array(_as_unique_levels(breaks, "breaks"), dtype=float))
    else:
        if state.is_fitting:
            state.parameters["edges"] = _compute_edges(values, as_integer(breaks, "breaks", 2))
        edges = state.parameters["edges"]
    if len(edges) < 2:
        raise ValueError("breaks must have at least two values")
    last_code = len(edges) - 2
    codes = np.searchsorted(edges, values, side="left" if right else "right") - 1
    if include_lowest:
        codes[values == edges[0 if right else -1]] = 0 if right else last_code
    codes[codes > last_code] = -1
    levels = _format_intervals(edges, as_integer(dig_lab, "dig.lab"), right, include_lowest)
    factor = Factor(
        codes, levels, bool(ordered_result), has_declared_levels=True, has_declared_order=True
    )
    if labels is False:
        return factor.map_levels(range(1, last_code + 2))
    return factor if labels is None else _rename_levels(factor, labels)


def _compute_edges(values: FloatArray, bin_count: int) -> FloatArray:
    """Return the edges of `bin_count` equal-width bins that cover `values`."""
    if bin_count > MAX_COLUMNS:
        raise build_limit_error(f"the limit is {MAX_COLUMNS:,} intervals")
    finite_values = values[np.isfinite(values)]
    if not finite_values.size or finite_values.min() == finite_values.max():
        raise ValueError("x must have at least two different values")
    edges = np.linspace(finite_values.min(), finite_values.max(), bin_count + 1)
    # R widens the range by 0.1% at each end, so that the minimum and maximum are included.
    edges[[0, -1]] += np.ptp(finite_values) * np.array([-1e-3, 1e-3])
    return edges


def _format_intervals(
    edges: FloatArray, min_digits: int, right: bool, include_lowest: bool
) -> tuple[str, ...]:
    """Return R's labels for the intervals between `edges`, with enough digits to be unique."""
    for digits in range(min(min_digits, 17), 18):
        texts = [f"{edge + 0.0:.{digits}g}" for edge in edges]
        if len(set(texts)) == len(texts):
            break
    texts = [{"inf": " Inf", "-inf": "-Inf"}.get(text, text) for text in texts]
    template = "({},{}]" if right else "[{},{})"
    labels = [template.format(lower, upper) for lower, upper in itertools.pairwise(texts)]
    if include_lowest:
        index = 0 if right else -1
        labels[index] = f"[{labels[index][1:-1]}]"
    return tuple(labels)


def cross_factors(*columns: object, sep: str = ".", drop: bool = True) -> Factor:
    """Cross `columns` and join their levels with `sep`, as R's ``interaction`` does.

    `drop` is ignored: unused combinations are always omitted.
    """
    if not isinstance(sep, str):
        raise ValueError("sep must be a string")
    factors = [as_factor(column) for column in reversed(columns)]
    if math.prod(len(factor.levels) for factor in factors) > MAX_SEQUENCE:
        raise build_limit_error(f"the limit is {MAX_SEQUENCE:,} combinations of levels")
    combinations = itertools.product(*(map(format_level, factor.levels) for factor in factors))
    levels = tuple(sep.join(reversed(combination)) for combination in combinations)
    codes = np.zeros(1, dtype=int)
    for factor in factors:
        has_missing = (codes < 0) | (factor.codes < 0)
        codes = np.where(has_missing, -1, codes * len(factor.levels) + factor.codes)
    return Factor(codes, _as_unique_levels(levels, "combined levels"), has_declared_levels=True)


def _recode_to_fitted_levels(
    state: TransformState, factor: Factor, levels: tuple[Any, ...]
) -> Factor:
    """Recode `factor` to the levels in `state`, which are set to `levels` on the first call."""
    recoded = factor.with_levels(state.parameters.setdefault("levels", levels))
    unseen_codes = factor.codes[(recoded.codes < 0) & (factor.codes >= 0)]
    if unseen_codes.size:
        unseen = format_values(factor.levels[code] for code in np.unique(unseen_codes))
        raise ValueError(f"the levels {unseen} did not occur at fitting. List them in levels=")
    return recoded


def _rename_levels(factor: Factor, labels: object) -> Factor:
    """Rename the levels of `factor` to `labels`, merging levels that get the same label."""
    names = tuple(map(normalize_level, as_constants(labels)))
    if len(names) != len(factor.levels):
        raise ValueError(f"there are {len(names)} labels for {len(factor.levels)} levels")
    return replace(factor, levels=names).with_levels(tuple(dict.fromkeys(names)))


def _as_unique_levels(values: object, argument: str) -> tuple[Any, ...]:
    """Normalize the constants `values` of `argument`, and raise if they have duplicates."""
    levels = tuple(map(normalize_level, as_constants(values)))
    if len(set(levels)) < len(levels):
        raise ValueError(f"the {argument} must be unique; got {format_values(levels)}")
    return levels


def _try_parse_number(level: Any) -> float | None:
    """Convert `level` to a float, or return None if it is not numeric."""
    try:
        return float(level)
    except TypeError, ValueError:
        return None
