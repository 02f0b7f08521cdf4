"""Read weighting targets: counts, shares or percentages by level, and totals of numeric columns.

`calibrate`, `rake`, `postStratify`, `svystandardize` and a design's `totals` all use this reader.
"""

import math
import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from itertools import permutations
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dfsurvey.codes import ErrorCode
from dfsurvey.design.linkage.levels import match_level_spelling
from dfsurvey.errors import DFSurveyError, format_values
from dfsurvey.formula import Term
from dfsurvey.numerics.arrays import FloatArray

# One level for each of the crossed terms.
type Cell = tuple[Hashable, ...]

# Published tables are rounded one by one, so their sums differ a little.
TOTALS_RELATIVE_TOLERANCE = 1e-3
# Shares that are rounded to whole percentages sum to between 98% and 102%.
_ROUNDED_SHARE_TOLERANCE = 0.0201
# `cut` prints its edges with three significant digits, and `pandas.cut` with three decimals.
_EDGE_RELATIVE_TOLERANCE = 5e-3
_EDGE_ABSOLUTE_TOLERANCE = 1.001e-3
# A total is not a mean if the implied mean is within this many standard errors of the sample's.
_MAX_STANDARD_ERRORS = 6
_COUNT_COLUMNS = ("Freq", "count", "proportion")
_GRAND_TOTAL_LABELS = ("all", "total", "sum")
_INTERVAL_PATTERN = re.compile(r"\s*([\[(])([^,]+),([^,]+)([\])])\s*")


class CellCounts(NamedTuple):
    """A table of targets that is matched to the sample.

    Attributes
    ----------
    counts
        The count, share or percentage of each cell, with levels spelt as in the sample.
    sample_cells
        The key in `counts` for each cell of the sample. A number is replaced by its interval if
        the table is keyed by intervals.
    """

    counts: dict[Cell, float]
    sample_cells: list[Cell]


def read_cell_counts(table: object, terms: Sequence[Term], cells: Sequence[Cell]) -> CellCounts:
    """Read `table`, in any accepted form, for the sample's `cells` of the crossed `terms`."""
    term_levels = [list(dict.fromkeys(levels)) for levels in zip(*cells, strict=True)]
    series = _convert_to_series(table, terms)
    series = _select_axes(series, terms, term_levels or [[] for _ in terms])
    values = pd.to_numeric(series, errors="coerce").to_numpy(float, na_value=np.nan)
    if (is_invalid := ~(np.isfinite(values) & (values >= 0))).any():
        raise DFSurveyError(
            f"The population count for {format_terms(terms)} = "
            f"{format_values(series.index[is_invalid][:1])} is "
            f"{series[is_invalid].tolist()[0]!r:.60}. Counts must be non-negative numbers.",
            code=ErrorCode.INVALID_TOTALS,
        )

    key_columns, sample_columns = [], []
    for axis in range(len(terms)):
        keys, level_map = _match_keys(
            series.index.get_level_values(axis).tolist(), term_levels[axis] if cells else []
        )
        key_columns.append(keys)
        sample_columns.append([level_map[cell[axis]] for cell in cells])
    counts: dict[Cell, float] = {}
    for cell, count in zip(zip(*key_columns, strict=True), values.tolist(), strict=True):
        counts[cell] = counts.get(cell, 0.0) + count
    _reject_conditional_shares(counts, terms)
    return CellCounts(counts, list(zip(*sample_columns, strict=True)))


def format_terms(terms: Sequence[Term]) -> str:
    """Return the label of the crossed `terms`."""
    return " × ".join(term.label for term in terms)


def is_table(value: object) -> bool:
    """Return whether `value` has the type of a table of targets."""
    return isinstance(value, Mapping | pd.Series | pd.DataFrame)


def list_table_names(table: object) -> list[Hashable]:
    """Return the names in `table` that may be variables: those of its axes and its columns."""
    names: list[Hashable] = []
    if isinstance(table, pd.DataFrame):
        names = [*table.index.names, *table.columns.names]
        if not any(table.columns.names):
            names += table.columns.tolist()
    elif isinstance(table, pd.Series):
        names = list(table.index.names)
    elif isinstance(table, Mapping) and "Freq" in table:
        names = list(table)
    return [name for name in names if name is not None]


def match_term_names(terms: Sequence[Term], names: Collection[Hashable]) -> list[str] | None:
    """Return each term's label or first variable that is in `names`, or None if one has none."""
    candidates = [
        [name for name in (term.label, *term.variables[:1]) if name in names] for term in terms
    ]
    return [matches[0] for matches in candidates] if all(candidates) else None


def name_table_axes(table: Any, key: Hashable) -> Any:
    """Name the axes of `table` after `key`, a tuple of variables, unless it names them itself."""
    if not isinstance(key, tuple) or set(key) <= set(list_table_names(table)):
        return table
    series = _stack_columns(table) if isinstance(table, pd.DataFrame) else _flatten_mapping(table)
    return series.rename_axis(list(key)) if series.index.nlevels == len(key) else table


# Counts, shares and percentages


def is_share_sum(total: float, population_size: float | None) -> bool:
    """Return whether targets that sum to `total` are shares or percentages, and not counts."""
    if population_size and math.isclose(total, population_size, rel_tol=TOTALS_RELATIVE_TOLERANCE):
        return False
    return any(abs(total / unit - 1) <= _ROUNDED_SHARE_TOLERANCE for unit in (1, 100))


def resolve_population_size(
    sums: Mapping[str, float], stated_size: float | None, design_size: float | None
) -> float | None:
    """Return the size on which `stated_size` and the tables of counts agree, or None if all shares.

    `sums` has the sum of each table, by its label. `design_size` is the design's population size,
    or an estimate of it, and only serves to distinguish counts from percentages.
    """
    sizes = {} if stated_size is None else {"the population size is given as": stated_size}
    for label, total in sums.items():
        if not is_share_sum(total, stated_size or design_size):
            sizes[f"the counts of {label!r} sum to"] = total
    if not sizes:
        return None
    (first_source, size), *other_sizes = sizes.items()
    for other_source, other_size in other_sizes:
        if not math.isclose(other_size, size, rel_tol=TOTALS_RELATIVE_TOLERANCE):
            raise DFSurveyError(
                f"The targets disagree: {first_source} {size:,.10g}, but {other_source} "
                f"{other_size:,.10g}. For every level, pass a count that agrees with the other "
                "counts and with any `population_size`, or shares that sum to 1 or 100.",
                code=ErrorCode.INVALID_TOTALS,
            )
    return size


def validate_total(name: str, total: float, size: float, values: FloatArray) -> None:
    """Raise an error if the sampled `values` of `name` cannot reach `total` in `size` units."""
    if not len(values):
        return
    mean = total / size
    nearest = np.clip(mean, values.min(), values.max())
    if not math.isclose(mean, nearest, rel_tol=1e-6, abs_tol=1e-9 * np.abs(values).max()):
        raise DFSurveyError(
            f"The total of {name!r} is {total:,.6g}, which in a population of {size:,.6g} is a "
            f"mean of {mean:.4g}, but no sampled value is {'below' if mean < nearest else 'above'} "
            f"{nearest:.4g}. Pass a sum in the units of the sample: multiply a mean by the "
            "population size.",
            code=ErrorCode.UNREACHABLE_TOTALS,
        )
    reject_mean_as_total(name, total, size, values)


def reject_mean_as_total(name: str, total: float, size: float, values: FloatArray) -> None:
    """Raise an error if `total` is close to the mean of `values`, and `total / size` is not.

    The range of `values` does not reveal this mistake if it includes zero.
    """
    sample_mean = values.mean()
    tolerance = max(
        _MAX_STANDARD_ERRORS * values.std() / math.sqrt(len(values)), 0.75 * abs(sample_mean)
    )
    if abs(total - sample_mean) < 0.75 * abs(sample_mean) and (
        abs(total / size - sample_mean) > tolerance
    ):
        raise DFSurveyError(
            f"The total of {name!r} is {total:,.6g}, which is close to its sample mean of "
            f"{sample_mean:.4g}, but the population has {size:,.6g} units. Pass a sum: multiply a "
            "mean or a share by the population size.",
            code=ErrorCode.UNREACHABLE_TOTALS,
        )


def _reject_conditional_shares(counts: Mapping[Cell, float], terms: Sequence[Term]) -> None:
    """Raise an error if `counts` sums to 1 within each level of one of several `terms`."""
    for axis, term in enumerate(terms if len(terms) > 1 else ()):
        sums: dict[Hashable, float] = {}
        for cell, count in counts.items():
            sums[cell[axis]] = sums.get(cell[axis], 0.0) + count
        if len(sums) > 1 and np.allclose(list(sums.values()), 1, atol=_ROUNDED_SHARE_TOLERANCE):
            raise DFSurveyError(
                f"The shares of {format_terms(terms)} sum to 1 within each level of "
                f"{term.label!r}. Pass shares of the whole population, or counts.",
                code=ErrorCode.INVALID_TOTALS,
            )


# Forms of a table


def _convert_to_series(table: Any, terms: Sequence[Term]) -> pd.Series:
    """Convert `table` to a Series with an index level for each of its variables."""
    label = format_terms(terms)
    if isinstance(table, Mapping) and "Freq" in table:
        table = pd.DataFrame(table)
    elif isinstance(table, Mapping):
        for key, value in sorted(table.items(), key=lambda item: isinstance(item[0], tuple)):
            if is_table(value) and match_term_names(terms, key if type(key) is tuple else [key]):
                return _convert_to_series(name_table_axes(value, key), terms)
        if len(terms) > 1 and match_term_names(terms, table):
            raise DFSurveyError(
                f"The cells of {label} need joint counts, not one margin for each variable. Pass a "
                "two-way table or one with a `Freq` column, or use rake() to match the margins.",
                code=ErrorCode.INVALID_TOTALS,
            )
    if isinstance(table, pd.DataFrame):
        return _extract_counts(table, terms)
    if not is_table(table):
        raise _build_form_error(table, terms)
    return _flatten_mapping(table)


def _build_form_error(table: object, terms: Sequence[Term]) -> DFSurveyError:
    """Return the error for a `table` that is not keyed by the levels of `terms`."""
    return DFSurveyError(
        f"The population counts for {format_terms(terms)} must be a table with a `Freq` column, or "
        f"map each {'level' if len(terms) == 1 else 'combination of levels'} to its count; got "
        f"{table!r:.80}.",
        code=ErrorCode.INVALID_TOTALS,
    )


def _flatten_mapping(table: Mapping[Any, Any] | pd.Series) -> pd.Series:
    """Convert `table` to a Series. Nested mappings give one index level each."""
    if isinstance(table, pd.Series):
        return table
    if table and all(isinstance(value, Mapping | pd.Series) for value in table.values()):
        return _flatten_mapping(
            {
                (*(key if isinstance(key, tuple) else (key,)), inner_key): count
                for key, value in table.items()
                for inner_key, count in value.items()
            }
        )
    return pd.Series(dict(table))


def _stack_columns(table: pd.DataFrame) -> pd.Series:
    """Return the non-missing cells of the cross-tabulation `table`."""
    stacked = table.stack(list(range(table.columns.nlevels)))
    assert isinstance(stacked, pd.Series)
    return stacked.dropna()


def _extract_counts(table: pd.DataFrame, terms: Sequence[Term]) -> pd.Series:
    """Return the counts in `table`, a long table or a cross-tabulation, indexed by its levels."""
    key_columns = [
        names[0] for term in terms if (names := match_term_names([term], table.columns.tolist()))
    ]
    if key_columns:
        has_named_index = set(table.index.names).isdisjoint([None, *key_columns])
        table = table.set_index(list(dict.fromkeys(key_columns)), append=has_named_index)
    count_columns = [name for name in _COUNT_COLUMNS if name in table.columns.tolist()]
    if count_columns:
        return table[count_columns[0]]
    has_all_terms = match_term_names(terms, table.index.names) is not None
    if table.shape[1] == 1 and (has_all_terms or table.index.nlevels == len(terms)):
        return table.iloc[:, 0]
    if any(table.columns.names) or table.index.nlevels < len(terms):
        return _stack_columns(table)
    if has_all_terms and (numeric_columns := table.select_dtypes("number")).shape[1] == 1:
        return numeric_columns.iloc[:, 0]
    raise DFSurveyError(
        f"The table of counts for {format_terms(terms)} needs a column for each variable and "
        f"one named `Freq`, but it has {format_values([*key_columns, *table.columns], 10)}.",
        code=ErrorCode.INVALID_TOTALS,
    )


def _select_axes(
    series: pd.Series, terms: Sequence[Term], term_levels: Sequence[Sequence[Hashable]]
) -> pd.Series:
    """Return `series` without grand totals, and with one index level for each of `terms`.

    Axes are identified by name, or else by the sample's `term_levels`, or else by position.
    """
    series = _drop_grand_totals(series)
    index = series.index
    axis_keys = [index.get_level_values(axis).tolist() for axis in range(index.nlevels)]
    if (names := match_term_names(terms, index.names)) and len(set(names)) == len(terms):
        axes: Sequence[int] = [index.names.index(name) for name in names]
    elif index.nlevels == len(terms):

        def score_axis(term_index: int, axis: int) -> int:
            keys, level_map = _match_keys(list(set(axis_keys[axis])), term_levels[term_index])
            is_named = match_term_names([terms[term_index]], [index.names[axis]]) is not None
            return 2 * is_named + (set(level_map.values()) <= set(keys))

        positions = range(len(terms))
        scores = [[score_axis(row, axis) for axis in positions] for row in positions]
        axes = max(
            permutations(positions),
            key=lambda order: sum(row[axis] for row, axis in zip(scores, order, strict=True)),
        )
    else:
        raise _build_form_error(series.to_dict(), terms)
    levels = [index.get_level_values(axis) for axis in axes]
    return series.set_axis(levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels))


def _drop_grand_totals(series: pd.Series) -> pd.Series:
    """Drop the entries of `series` labelled like "All" that hold the sum of the other entries."""
    for axis in range(series.index.nlevels):
        labels = series.index.get_level_values(axis)
        is_total = np.array([str(key).strip().lower() in _GRAND_TOTAL_LABELS for key in labels])
        if is_total.any():
            values = pd.to_numeric(series, errors="coerce")
            total, other_sum = values[is_total].sum(), values[~is_total].sum()
            if math.isclose(total, other_sum, rel_tol=_ROUNDED_SHARE_TOLERANCE):
                series = series[~is_total]
    return series


# Keys


def _match_keys(
    keys: Sequence[Any], levels: Sequence[Any]
) -> tuple[list[Any], dict[Hashable, Hashable]]:
    """Return `keys` spelt as the sample's `levels`, and the key that each level belongs to."""
    keys = match_level_spelling(keys, levels)
    level_map = {level: level for level in levels}
    intervals = {key: _parse_interval(key) for key in dict.fromkeys(keys) if key not in level_map}
    key_intervals = {key: interval for key, interval in intervals.items() if interval is not None}
    if not key_intervals:
        return keys, level_map
    if all(isinstance(level, Real) for level in levels):
        for level in levels:
            matches = [key for key, interval in key_intervals.items() if level in interval]
            if len(matches) > 1:
                raise DFSurveyError(
                    f"The intervals {format_values(matches)} overlap: each contains {level}.",
                    code=ErrorCode.INVALID_TOTALS,
                )
            level_map[level] = matches[0] if matches else level
        return keys, level_map

    level_intervals = {level: _parse_interval(level) for level in levels}
    replacements = {}
    for key, interval in key_intervals.items():
        matches = [level for level, other in level_intervals.items() if interval == other] or [
            level
            for level, other in level_intervals.items()
            if other is not None and _is_same_interval(interval, other)
        ]
        if len(matches) == 1:
            replacements[key] = matches[0]
    return [replacements.get(key, key) for key in keys], level_map


def _parse_interval(value: object) -> pd.Interval[Any] | None:
    """Return `value` as a numeric interval if it is one, or is text such as "(0,10]"."""
    if isinstance(value, pd.Interval):
        return value if isinstance(value.left, Real) else None
    if not (isinstance(value, str) and (match := _INTERVAL_PATTERN.fullmatch(value))):
        return None
    closed: Any = {"[]": "both", "[)": "left", "(]": "right", "()": "neither"}[match[1] + match[4]]
    try:
        return pd.Interval(float(match[2]), float(match[3]), closed)
    except ValueError:
        return None


def _is_same_interval(first: pd.Interval[Any], second: pd.Interval[Any]) -> bool:
    """Return whether two intervals differ only by the rounding of their labels.

    For `include_lowest`, R closes both ends where pandas moves the edge.
    """

    def is_same_edge(one: float, other: float) -> bool:
        if abs(one - other) <= _EDGE_ABSOLUTE_TOLERANCE:
            return True
        is_rounded = any(edge == float(f"{edge:.3g}") for edge in (one, other))
        return one == other or (
            is_rounded and math.isclose(one, other, rel_tol=_EDGE_RELATIVE_TOLERANCE)
        )

    return (
        (first.closed == second.closed or "both" in (first.closed, second.closed))
        and is_same_edge(first.left, second.left)
        and is_same_edge(first.right, second.right)
    )
