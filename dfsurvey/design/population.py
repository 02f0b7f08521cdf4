"""Represent what is known about the population: a frame, totals, its size, or nothing."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, override

import numpy as np
import pandas as pd

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design.arguments import DesignOptions
from dfsurvey.design.store import ColumnStore
from dfsurvey.design.targets import (
    TOTALS_RELATIVE_TOLERANCE,
    is_share_sum,
    is_table,
    list_table_names,
    name_table_axes,
    read_cell_counts,
    resolve_population_size,
    validate_total,
)
from dfsurvey.design.validation.frame_variables import FrameVariableTest, compute_effective_size
from dfsurvey.design.values import is_finite_number
from dfsurvey.errors import (
    DFSurveyError,
    Finding,
    emit_findings,
    format_count,
    format_values,
    suggest_name,
)
from dfsurvey.formula import Term, as_variable
from dfsurvey.formula.syntax import build_column_expression
from dfsurvey.numerics.arrays import IntArray
from dfsurvey.numerics.matrices import select_rows
from dfsurvey.variance.sample import Sample

# For each column, its population total or a mapping from level to count.
type Totals = Mapping[str, Any]

# A sum of weights misses the population's size by more in under one sample in 10,000.
_MAX_STANDARD_ERRORS = 4.0
# A table of sampled rows may include a few others, such as refusals. It differs from a frame by
# their small share, and by weights whose sum is well above its length.
_MIN_UNSAMPLED_SHARE = 0.1
_MAX_WEIGHT_SUM_RATIO = 1.2


@dataclass(frozen=True)
class Population(ABC):
    """What a design knows about its population.

    Attributes
    ----------
    totals
        The population totals that the user supplied. Only `TotalsPopulation` has any.
    has_frame
        Whether the design's table lists every unit, and supplies the auxiliary variables.
    has_totals
        Whether `totals` supplies the auxiliary variables.
    has_auxiliary_data
        Whether either does, so that augmentation is possible.
    is_unknown
        Whether the user supplied neither auxiliary data nor the population size.
    """

    has_frame: ClassVar[bool] = False
    has_totals: ClassVar[bool] = False
    has_auxiliary_data: ClassVar[bool] = False
    is_unknown: ClassVar[bool] = False

    totals: Totals = frozendict()

    @abstractmethod
    def describe(self, size: float | None) -> str:
        """Describe the population of `size` units for the design summary."""

    @abstractmethod
    def find_variable_problem(
        self,
        name: str,
        column: pd.Series,
        store: ColumnStore,
        sample: Sample,
        clusters: IntArray | None,
    ) -> str | None:
        """Explain why `name`, with sampled values `column`, is not valid in `augment`; or None."""

    def count_levels(self, name: str, store: ColumnStore) -> pd.Series:
        """Count the population by the levels of the auxiliary variable `name`."""
        return pd.Series(self.totals[name])

    def count_missing(self, name: str, store: ColumnStore) -> int:
        """Count the population units for which the auxiliary variable `name` is missing."""
        return 0


class FramePopulation(Population):
    """A population whose units are all listed in the design's table."""

    has_frame = True
    has_auxiliary_data = True

    @override
    def describe(self, size: float | None) -> str:
        return f"{_format_size(size)}, all listed in the frame"

    @override
    def find_variable_problem(
        self,
        name: str,
        column: pd.Series,
        store: ColumnStore,
        sample: Sample,
        clusters: IntArray | None,
    ) -> str | None:
        if name in store.survey_only:
            return f"{name!r} cannot be used in `augment`: {store.survey_only[name]}"
        test = FrameVariableTest(sample, clusters, store.positions is not None)
        problem = test.find_problem(column, store.get_profiles([name])[0])
        if problem is None:
            return None
        return (
            f"{name!r} {problem}. It is a survey variable, not a frame variable, and using it "
            "in `augment` would bias the estimate. Take it out of `augment` (it may stay in "
            "`inclusion`), or supply it from the frame for every row."
        )

    @override
    def count_levels(self, name: str, store: ColumnStore) -> pd.Series:
        assert store.table is not None
        counts = store.table.count_values(name)
        return counts[counts.index.notna()]

    @override
    def count_missing(self, name: str, store: ColumnStore) -> int:
        missing_count = store.get_profiles([name])[0].missing
        if store.positions is not None:  # The profile excludes the sampled rows.
            missing_count += int(store.fetch_columns([name])[0].isna().sum())
        return missing_count


class TotalsPopulation(Population):
    """A population that is described by the `totals` of some variables."""

    has_totals = True
    has_auxiliary_data = True

    @override
    def describe(self, size: float | None) -> str:
        return f"{_format_size(size)}; no frame, but totals of {format_values(self.totals, 10)}"

    @override
    def find_variable_problem(
        self,
        name: str,
        column: pd.Series,
        store: ColumnStore,
        sample: Sample,
        clusters: IntArray | None,
    ) -> str | None:
        if name not in self.totals:
            reason = f"`totals` covers only {format_values(self.totals, 10)}"
            return _explain_unknown_variable(name, reason)
        if column.hasnans:
            return (
                f"{name!r} is missing on {format_count(int(column.isna().sum()), 'sampled row')}, "
                "so the sample cannot be compared with its total. Fill in the missing values, or "
                "leave it out of `augment`."
            )
        return None


class SizeOnlyPopulation(Population):
    """A population of which only the size is known."""

    @override
    def describe(self, size: float | None) -> str:
        return f"{_format_size(size)}; no frame"

    @override
    def find_variable_problem(
        self,
        name: str,
        column: pd.Series,
        store: ColumnStore,
        sample: Sample,
        clusters: IntArray | None,
    ) -> str:
        return _explain_unknown_variable(name, "only the population size is known")


class UnknownPopulation(Population):
    """A population that is known only through the samples."""

    is_unknown = True

    @override
    def describe(self, size: float | None) -> str:
        return "sampled rows only (no frame or totals), so no augmentation"

    @override
    def find_variable_problem(
        self,
        name: str,
        column: pd.Series,
        store: ColumnStore,
        sample: Sample,
        clusters: IntArray | None,
    ) -> str:
        reason = "the data hold sampled rows only and are not a frame"
        return _explain_unknown_variable(name, reason)


def build_population(totals: Totals, has_frame: bool, size: float | None) -> Population:
    """Choose the kind of population: `totals` take precedence over a frame, then `size`."""
    if totals:
        return TotalsPopulation(totals)
    if has_frame:
        return FramePopulation()
    return SizeOnlyPopulation() if size else UnknownPopulation()


def _format_size(size: float | None) -> str:
    """Format the population `size`, which may be unknown."""
    return "size unknown" if size is None else f"{size:,.0f} units"


def _explain_unknown_variable(name: str, reason: str) -> str:
    """Build the message for a variable `name` that has no population values because of `reason`."""
    return (
        f"Augmenting with {name!r} needs its values for the whole population, but {reason}. Pass "
        "the full frame, give its total in `totals` (with `population_size`), or leave it out of "
        "`augment`."
    )


def read_declared_population(
    store: ColumnStore, options: DesignOptions, weight_sum: float = math.nan
) -> tuple[float | None, Totals]:
    """Return the population size (None if unknown) and the totals that `options` declare.

    `weight_sum` is the sum of the probability sample's weights, if that is known.
    """
    stated_size = options.population_size
    if stated_size is not None:
        stated_size = _read_number(stated_size, "`population_size`")
    totals = _read_totals(options.totals, store)
    sums = {
        name: math.fsum(total.values())
        for name, total in sorted(totals.items())
        if isinstance(total, Mapping)
    }
    # Weights that sum to the sample size may be relative, and then say nothing of the population.
    is_informative = weight_sum > store.size * (1 + TOTALS_RELATIVE_TOLERANCE)
    size = resolve_population_size(sums, stated_size, weight_sum if is_informative else None)
    if sums and size is None:
        # The weights only estimate the size, so they can confirm a frame but not replace it.
        has_unsampled_rows = store.table is not None and store.n_rows > store.size
        if not (
            has_unsampled_rows
            and is_informative
            and abs(math.log(weight_sum / store.n_rows)) < math.log(_MAX_WEIGHT_SUM_RATIO)
        ):
            raise DFSurveyError(
                f"`totals` gives shares or percentages for {format_values(sums)}, which do not "
                "determine the population size. Pass `population_size` too, or pass counts.",
                code=ErrorCode.UNKNOWN_POPULATION,
            )
        size = float(store.n_rows)
    return size, {name: _scale_total(name, total, size, store) for name, total in totals.items()}


def validate_population_size(
    store: ColumnStore, min_unit_count: int, declared_size: float | None, from_totals: bool
) -> None:
    """Raise if the frame or `declared_size` is below the `min_unit_count` of the samples."""
    if store.table is not None and store.positions is None and store.n_rows < min_unit_count:
        raise DFSurveyError(
            f"The frame has {format_count(store.n_rows)}, fewer than the {min_unit_count:,} "
            "sampled units. It must list the whole population.",
            code=ErrorCode.POPULATION_MISMATCH,
        )
    min_unit_count = max(min_unit_count, store.n_rows)
    tolerance = TOTALS_RELATIVE_TOLERANCE if from_totals else 0
    if declared_size is not None and declared_size < min_unit_count * (1 - tolerance):
        raise DFSurveyError(
            f"The population size is given as {declared_size:,.10g}, but the data hold "
            f"{min_unit_count:,} units. Correct `population_size` or `totals`; a full frame needs "
            "neither.",
            code=ErrorCode.POPULATION_MISMATCH,
        )


def is_frame(
    store: ColumnStore, sample: Sample, clusters: IntArray | None, unsampled_count: int
) -> bool:
    """Return whether the table of `store` lists the whole population.

    `sample` has the declared population size, if any. Without one, compare the weights' sum with
    the length of the table, of which `unsampled_count` rows are in neither sample.
    """
    if store.table is None:
        return False
    if sample.population_size is not None:
        return round(sample.population_size) == store.n_rows
    weights = select_rows(sample.weight, sample.in_prob)
    log_ratio = math.log(weights.sum() / store.n_rows)
    tolerance = _MAX_STANDARD_ERRORS / math.sqrt(compute_effective_size(weights, clusters))
    if unsampled_count:
        return unsampled_count >= _MIN_UNSAMPLED_SHARE * store.n_rows or log_ratio <= max(
            tolerance, math.log(_MAX_WEIGHT_SUM_RATIO)
        )
    is_census = (sample.in_nonprob | sample.is_certain).all() and len(sample) >= store.n_rows
    return bool(is_census and weights.min() >= 1 and abs(log_ratio) <= min(tolerance, math.log(2)))


def report_unused_rows(
    n_rows: int, unsampled_count: int, sample: Sample, has_frame: bool, totals: Totals
) -> None:
    """Emit a finding if the `unsampled_count` unsampled rows of the table are not used."""
    if unsampled_count and not has_frame:
        declared_size = sample.population_size
        size_source = "the weights sum to" if declared_size is None else "the population size is"
        message = (
            f"The table has {format_count(n_rows)}, but {size_source} "
            f"{declared_size or sample.weight.sum():,.0f}, so it is not taken for the frame and "
            f"its {format_count(unsampled_count, 'unsampled row')} will be ignored."
        )
        emit_findings(
            Finding(FindingCode.NOT_THE_FRAME, message, "Drop them, or pass the whole frame.")
        )
    elif unsampled_count and totals:
        message = (
            "Both a frame and `totals` were given. The totals are used, and the frame gives only "
            "the population size."
        )
        emit_findings(
            Finding(
                FindingCode.FRAME_AND_TOTALS,
                message,
                "Leave `totals` out to use the frame's variables.",
            )
        )


def _read_number(value: Any, description: str) -> float:
    """Return `value` as a finite float. An error calls it `description`."""
    if not is_finite_number(value):
        raise DFSurveyError(
            f"{description} must be a finite number, not {value!r}.", code=ErrorCode.INVALID_TOTALS
        )
    return float(value)


def _read_totals(totals: object, store: ColumnStore) -> Totals:
    """Validate the argument `totals` against the columns of `store`.

    A table of several variables gives the margin of each.
    """
    if totals is None:
        return {}
    if table_names := [name for name in list_table_names(totals) if name in store.columns]:
        totals = dict.fromkeys(table_names, totals)
    if not isinstance(totals, Mapping | pd.Series):
        raise DFSurveyError(
            '`totals` must map columns to their totals, as in {"age": 41_000, "sex": '
            f'{{"f": 510, "m": 490}}}}, or be a table of counts; got {type(totals).__name__}.',
            code=ErrorCode.INVALID_TYPE,
        )
    validated: dict[str, Any] = {}
    for key, total in totals.items():
        for name in key if isinstance(key, tuple) else [key]:
            if not isinstance(name, str) or name not in store.columns:
                hint = suggest_name(name, store.columns)
                raise DFSurveyError(
                    f"`totals` names {name!r}, which is not a column.{hint}",
                    code=ErrorCode.UNKNOWN_COLUMN,
                )
            if is_table(total):
                variable = _fetch_variable(name, store)
                validated[name] = _read_level_counts(name, name_table_axes(total, key), variable)
            else:
                validated[name] = _read_number(total, f"The total of {name!r}")
    return validated


def _fetch_variable(name: str, store: ColumnStore) -> pd.Series:
    """Return the column `name` of `store` on the sampled rows, as numbers or a factor."""
    return as_variable(store.fetch_columns([name])[0], name)


def _scale_total(name: str, total: Any, size: float | None, store: ColumnStore) -> Any:
    """Convert shares in the `total` of `name` to counts of `size` units, or validate a number."""
    if isinstance(total, Mapping):
        assert size is not None
        count_sum = math.fsum(total.values())
        factor = size / count_sum if is_share_sum(count_sum, size) else 1.0
        return {level: count * factor for level, count in total.items()}
    variable = _fetch_variable(name, store)
    is_logical = bool(size) and _is_boolean(variable)
    if isinstance(variable.dtype, pd.CategoricalDtype) and not is_logical:
        raise DFSurveyError(
            f"{name!r} is categorical, so its entry in `totals` must be {{level: count}} "
            f"for the levels {format_values(variable.cat.categories)}.",
            code=ErrorCode.INVALID_TOTALS,
        )
    if size is None or size <= 0:
        return total
    validate_total(name, total, size, variable.dropna().to_numpy(float))
    if is_logical:
        return _read_level_counts(name, {True: total, False: size - total}, variable)
    return total


def _is_boolean(variable: pd.Series) -> bool:
    """Return whether `variable` is a factor with the levels True and False."""
    return isinstance(variable.dtype, pd.CategoricalDtype) and variable.cat.categories.dtype == bool


def _read_level_counts(name: str, table: object, variable: pd.Series) -> dict[Any, float]:
    """Read the `table` of counts of the column `name`, and key them by the levels of `variable`."""
    levels = variable.dropna().unique().tolist()
    cells = [(level,) for level in levels]
    term = Term((build_column_expression(name),))
    counts, target_cells = read_cell_counts(table, [term], cells)
    if target_cells != cells:
        raise DFSurveyError(
            f"`totals` counts intervals of {name!r}, which is numeric. Add a column of those "
            "intervals with `pandas.cut`, and name that column in `totals`.",
            code=ErrorCode.INVALID_TOTALS,
        )
    validated = {level: count for (level,), count in counts.items()}
    if absent_levels := [level for level in levels if not validated.get(level)]:
        row_count_text = format_count(int(np.sum(variable.isin(absent_levels))), "sampled row")
        raise DFSurveyError(
            f"`totals` has no count for {format_values(absent_levels)}, which {name!r} holds on "
            f"{row_count_text}. It counts {format_values(validated)}. Give a positive count for "
            "every level, spelled as in the column.",
            code=ErrorCode.INVALID_TOTALS,
        )
    return validated
