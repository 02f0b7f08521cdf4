"""Match the targets of a weighting step to the rows and model matrix of the probability sample."""

import math
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design.data import DesignData
from dfsurvey.design.targets import (
    TOTALS_RELATIVE_TOLERANCE,
    Cell,
    format_terms,
    is_share_sum,
    is_table,
    list_table_names,
    match_term_names,
    name_table_axes,
    read_cell_counts,
    reject_mean_as_total,
    resolve_population_size,
    validate_total,
)
from dfsurvey.design.values import factorize_integers
from dfsurvey.errors import DFSurveyError, Finding, format_count, format_values, suggest_name
from dfsurvey.formula import Encoder, Formula, Term, evaluate_term, fit_grouping, parse_formula
from dfsurvey.limits import check_matrix_size
from dfsurvey.numerics.arrays import FloatArray, IntArray
from dfsurvey.weighting.adjustment import get_prob_columns, get_prob_weights

# Normalised column name -> the user's name for the column, and its total.
type _NamedTotals = dict[frozenset[str], tuple[Hashable, float]]
# The variables that a table of counts may cover, and the table in any accepted form.
type _CountTables = list[tuple[list[Hashable], Any]]

# A total below this many standard deviations is zero, whether it is a sum or a mean.
_ZERO_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Margin:
    """The population counts for the cells of some crossed terms.

    Attributes
    ----------
    label
        The terms, joined by "×".
    codes
        For each probability-sample row, the index of its cell.
    cells, counts
        The display label and the population count of each cell that occurs in the sample.
    empty_cells
        The population count of each cell that does not occur in the sample.
    is_binned
        Whether the cells are intervals of a numeric variable.
    """

    label: str
    codes: IntArray
    cells: list[Hashable]
    counts: FloatArray
    empty_cells: Mapping[Hashable, float]
    is_binned: bool

    @property
    def total(self) -> float:
        """The sum of the counts, including those of the empty cells."""
        return float(self.counts.sum() + sum(self.empty_cells.values()))

    def scale_to(self, size: float) -> Margin:
        """Return this margin with counts that sum to `size`."""
        factor = size / self.total
        empty_cells = {cell: count * factor for cell, count in self.empty_cells.items()}
        return replace(self, counts=self.counts * factor, empty_cells=empty_cells)


@dataclass(frozen=True)
class CalibrationTargets:
    """The columns to calibrate on, and their population totals.

    Attributes
    ----------
    matrix, column_names, totals
        The columns on the probability-sample rows, their names and their totals.
    size
        The sum of the weights that the totals imply, or None if they leave it free.
    has_estimated_size
        Whether all the targets are shares, and `size` is the sum of the input weights.
    """

    matrix: FloatArray
    column_names: Sequence[str]
    totals: FloatArray
    size: float | None
    has_estimated_size: bool = False


def read_margin(
    survey: DesignData, formula: Formula, population: object, *, allow_empty: bool = False
) -> Margin:
    """Cross the terms of `formula`, and look up the count of each cell in `population`.

    If `population` is None, use the totals or the frame of `survey`. Population cells without a
    sample row are an error unless `allow_empty` is true.
    """
    terms = formula.main_effects
    if not terms:
        raise DFSurveyError(
            'The formula has no variables. To match only the population size, calibrate on "~ 1".',
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    label = format_terms(terms)
    table = get_prob_columns(survey, formula.variables)
    if population is None:
        has_totals = set(formula.variables) <= set(survey.totals)
        population = survey.totals if has_totals else _count_frame_cells(survey, terms, table)

    cells, cell_codes = _find_sample_cells(terms, table)
    counts, target_cells = read_cell_counts(population, terms, cells)
    is_binned = target_cells != cells
    if is_binned:
        cells, merged_codes = merge_cells(target_cells)
        cell_codes = merged_codes[cell_codes]
    sample_cells = set(cells)
    margin = Margin(
        label,
        cell_codes,
        [_get_cell_label(cell) for cell in cells],
        np.array([counts.get(cell, 0.0) for cell in cells]),
        {
            _get_cell_label(cell): count
            for cell, count in counts.items()
            if count and cell not in sample_cells
        },
        is_binned,
    )
    _validate_margin(margin, allow_empty)
    return margin


def check_empty_cells(margin: Margin) -> list[Finding]:
    """Return a finding if `margin` has population cells without a sample row."""
    if not margin.empty_cells:
        return []
    message = f"{_describe_empty_cells(margin)} They are left out of the population."
    return [Finding(FindingCode.EMPTY_CELLS, message)]


def rescale_margins(survey: DesignData, margins: Sequence[Margin]) -> tuple[list[Margin], bool]:
    """Scale `margins` to one population size, which is that of `survey` if all are shares.

    Also return whether that size is only the sum of the weights.
    """
    size, is_estimated = _resolve_size(survey, {margin.label: margin.total for margin in margins})
    return [margin.scale_to(size) for margin in margins], is_estimated


def assign_tables(tables: Sequence[object], formulas: Sequence[Formula]) -> list[object]:
    """Return the one of `tables` for each of `formulas`: by variable names, or else by position."""
    return [
        next(
            (
                table
                for table in (default_table, *tables)
                if match_term_names(formula.main_effects, list_table_names(table))
            ),
            default_table,
        )
        for formula, default_table in zip(formulas, tables, strict=True)
    ]


def merge_cells(cells: Sequence[Cell]) -> tuple[list[Cell], IntArray]:
    """Return the distinct `cells`, and the index among them of each of `cells`."""
    indices = {cell: index for index, cell in enumerate(dict.fromkeys(cells))}
    return list(indices), np.array([indices[cell] for cell in cells], dtype=np.intp)


def _get_design_size(survey: DesignData) -> float:
    """Return the population size of `survey` if it is known, and otherwise the weights' sum."""
    return survey.sample.population_size or float(get_prob_weights(survey).sum())


def _resolve_size(
    survey: DesignData, sums: Mapping[str, float], stated_size: float | None = None
) -> tuple[float, bool]:
    """Return the size that `stated_size` and the tables' `sums` give, or else that of `survey`.

    Also return whether that size is only the sum of the weights.
    """
    design_size = _get_design_size(survey)
    size = resolve_population_size(sums, stated_size, design_size)
    return size or design_size, not (size or survey.sample.population_size)


def find_example_rows(cell_codes: IntArray) -> IntArray:
    """Return the index of one row for each cell in `cell_codes`."""
    row_indices = np.empty(cell_codes.max() + 1, dtype=np.intp)
    row_indices[cell_codes] = np.arange(len(cell_codes))
    return row_indices


def _get_cell_label(cell: Cell) -> Hashable:
    """Return `cell` for display: its only level, or the tuple of its levels."""
    return cell[0] if len(cell) == 1 else cell


def _find_sample_cells(terms: Sequence[Term], table: pd.DataFrame) -> tuple[list[Cell], IntArray]:
    """Return the cells of `terms` that occur in `table`, and the cell index of each row."""
    cell_codes = np.zeros(len(table), dtype=np.int64)
    groupings = []
    for index, term in enumerate(terms):
        grouping, level_codes = fit_grouping(term, table)
        if missing_count := int((level_codes < 0).sum()):
            raise DFSurveyError(
                f"{term.label!r} is missing on {format_count(missing_count)} of the probability "
                "sample, which therefore belong to no cell. Fill in the missing values, or make "
                "them a separate level in both the sample and the population.",
                code=ErrorCode.MISSING_VALUES,
            )
        if index == 0:
            cell_codes = level_codes
        else:
            cell_codes = factorize_integers(cell_codes * len(grouping.levels) + level_codes)[0]
        groupings.append((grouping.levels, level_codes))
    example_rows = find_example_rows(cell_codes)
    cell_levels = [[levels[code] for code in codes[example_rows]] for levels, codes in groupings]
    return list(zip(*cell_levels, strict=True)), cell_codes


def _validate_margin(margin: Margin, allow_empty: bool) -> None:
    """Raise an error if a cell of `margin` has no count, or no rows unless `allow_empty`."""
    uncounted_codes = np.flatnonzero(margin.counts == 0)
    if len(uncounted_codes):
        uncounted_cells = [margin.cells[code] for code in uncounted_codes]
        row_count = int(np.isin(margin.codes, uncounted_codes).sum())
        hint = ""
        if empty_cells := list(margin.empty_cells):
            hint = (
                f" It has counts for {format_values(empty_cells)}, which no row has."
                f"{suggest_name(empty_cells[0], uncounted_cells)}"
            )
        raise DFSurveyError(
            f"The population has no count for {margin.label} = {format_values(uncounted_cells)}, "
            f"which the sample has on {format_count(row_count)}.{hint} Pass a positive count for "
            "every level, with the same spelling as in the sample.",
            code=ErrorCode.MISSING_LEVEL,
        )
    if margin.empty_cells and not allow_empty:
        raise DFSurveyError(
            f"{_describe_empty_cells(margin)} Merge the empty cells with others; postStratify can "
            "also omit them, with `partial=True`.",
            code=ErrorCode.UNREACHABLE_TOTALS,
        )


def _describe_empty_cells(margin: Margin) -> str:
    """Return a sentence that lists the empty cells of `margin` and their population count."""
    return (
        f"No row of the probability sample has {margin.label} = "
        f"{format_values(margin.empty_cells)}, so no weight can represent the "
        f"{sum(margin.empty_cells.values()):,.10g} units there."
    )


def _require_frame(survey: DesignData, column_names: Sequence[str]) -> None:
    """Raise an error unless `survey` has a frame on which all `column_names` are known."""
    if not survey.population.has_frame:
        raise DFSurveyError(
            "The design has no frame from which to count the population. Pass `population`, such "
            'as {"sex": {"f": 510, "m": 490}}.',
            code=ErrorCode.UNKNOWN_POPULATION,
        )
    if unknown_names := [name for name in column_names if not survey.is_frame_variable(name)]:
        raise DFSurveyError(
            f"{format_values(unknown_names)} is not known for every row of the frame, so its total "
            "cannot be computed from the frame. Pass `population`, or omit the variable.",
            code=ErrorCode.NOT_A_FRAME_VARIABLE,
        )


def _count_frame_cells(
    survey: DesignData, terms: Sequence[Term], sample_table: pd.DataFrame
) -> pd.Series:
    """Count the frame rows of `survey` by the levels that `terms` have in `sample_table`."""
    column_names = list(sample_table.columns)
    _require_frame(survey, column_names)
    assert survey.store.table is not None
    counts = pd.concat(survey.store.table.map_counted(column_names, _count_distinct_rows))
    distinct_rows = counts.index.to_frame(index=False)
    levels = [
        evaluate_term(term, distinct_rows, sample_table, times_as_levels=True) for term in terms
    ]
    for term, column in zip(terms, levels, strict=True):
        if missing_count := int(counts.to_numpy() @ column.isna().to_numpy()):
            raise DFSurveyError(
                f"{term.label!r} is missing on {format_count(missing_count, 'frame row')}, which "
                "belong to no cell. Fill in the missing values, or pass `population`.",
                code=ErrorCode.MISSING_VALUES,
            )
    return counts.set_axis(pd.MultiIndex.from_arrays(levels))


def _count_distinct_rows(chunk: pd.DataFrame, counts: FloatArray) -> pd.Series:
    """Sum `counts` over the identical rows of `chunk`."""
    keys = [column for _, column in chunk.items()]
    return pd.Series(counts.astype(int)).groupby(keys, observed=True, dropna=False).sum()


def read_standard_shares(
    population: object, terms: Sequence[Term], cells: Sequence[Cell]
) -> tuple[list[Cell], IntArray, FloatArray]:
    """Read the standard `population` for the sample's `cells` of `terms`.

    Return its categories, the category index of each of `cells`, and each category's share.
    """
    label = format_terms(terms)
    category_codes = np.arange(len(cells))
    if isinstance(population, pd.DataFrame) and list(population) == ["Freq"]:
        population = population["Freq"]
    if is_table(population) and not _is_unlabelled(population, cells):
        cell_counts, target_cells = read_cell_counts(population, terms, cells)
        cells, category_codes = merge_cells(target_cells)
        unmatched_cells = [
            cell for cell, count in cell_counts.items() if count and cell not in cells
        ]
        unmatched_cells += [cell for cell in cells if cell not in cell_counts]
        if unmatched_cells:
            raise DFSurveyError(
                f"`population` needs a count for exactly the levels of {label} in the sample "
                f"({format_values(map(_get_cell_label, cells), 10)}), but they differ in "
                f"{format_values(map(_get_cell_label, unmatched_cells))}. Use the same spelling, "
                "and merge any level that the sample lacks with an adjacent one.",
                code=ErrorCode.INVALID_TOTALS,
            )
        population = [cell_counts[cell] for cell in cells]
    try:
        counts = np.array(population, dtype=float).ravel(order="F")
    except TypeError, ValueError:
        counts = np.array([])
    is_valid = (np.isfinite(counts) & (counts >= 0)).all() and counts.any()
    if len(counts) != len(cells) or not is_valid:
        raise DFSurveyError(
            f"`population` needs a non-negative count or share for each of the {len(cells)} "
            f"levels of {label} ({format_values(map(_get_cell_label, cells), 10)}); got "
            f"{population!r:.80}.",
            code=ErrorCode.INVALID_TOTALS,
        )
    return list(cells), category_codes, counts / counts.sum()


def _is_unlabelled(population: object, cells: Sequence[Cell]) -> bool:
    """Return whether `population` is a Series whose index is 0, 1, …, and not the `cells`."""
    return (
        isinstance(population, pd.Series)
        and population.index.name is None
        and population.index.equals(pd.RangeIndex(len(population)))
        and {str(_get_cell_label(cell)) for cell in cells} != set(map(str, population.index))
    )


def read_calibration_targets(
    survey: DesignData,
    formula: Formula,
    margin_formulas: Sequence[Formula],
    encoder: Encoder,
    matrix: FloatArray,
    population: object,
) -> CalibrationTargets:
    """Return the columns to calibrate on and their totals in `population`.

    `encoder` built the model `matrix` from `formula`. Tables that do not name their variables are
    matched to `margin_formulas` by position. If `population` is None, use the frame or the totals
    of `survey`.
    """
    if population is None and formula.variables and not survey.population.has_totals:
        _require_frame(survey, formula.variables)
        totals = survey.sum_over_frame(formula.variables, partial(_sum_encoded_columns, encoder))
        has_size = formula.intercept or encoder.categorical_terms
        size = survey.sample.population_size if has_size else None
        targets = CalibrationTargets(matrix, encoder.column_names, totals, size)
    else:
        source = "The design's `totals`" if population is None else "`population`"
        named_totals, tables = _split_totals(
            survey,
            survey.totals if population is None else population,
            formula,
            margin_formulas,
            encoder.column_names,
        )
        targets = _build_targets(survey, formula, encoder, matrix, named_totals, tables, source)

    for name, total, column in zip(
        targets.column_names, targets.totals, targets.matrix.T, strict=True
    ):
        if targets.size is None:
            reject_mean_as_total(name, total, _get_design_size(survey), column)
        else:
            validate_total(name, total, targets.size, column)
    return targets


def _build_targets(
    survey: DesignData,
    formula: Formula,
    encoder: Encoder,
    matrix: FloatArray,
    named_totals: _NamedTotals,
    tables: _CountTables,
    source: str,
) -> CalibrationTargets:
    """Combine `named_totals` and `tables`, which errors call `source`, into calibration targets."""
    names = list(encoder.column_names)
    totals = np.array(
        [named_totals.pop(_normalize_name(name), (name, np.nan))[1] for name in names]
    )
    stated_size = float(totals[0]) if formula.intercept and not np.isnan(totals[0]) else None
    if stated_size is not None and stated_size <= 0:
        raise DFSurveyError(
            f"The population size in {source} must be positive; got {stated_size:g}.",
            code=ErrorCode.INVALID_TOTALS,
        )
    margins = {
        term: margin
        for term in formula.rhs
        if np.isnan(totals[encoder.term_slices[term.label]]).any()
        and (margin := _read_term_margin(survey, term, tables, encoder))
    }
    sums = {margin.label: margin.total for margin in margins.values()}
    if not sums and stated_size is None:
        # The counts of a variable outside the formula also give the size.
        sums = {
            str(table_names[0]): float(pd.to_numeric(pd.Series(table), errors="coerce").sum())
            for table_names, table in tables[:1]
            if len(table_names) == 1 and not isinstance(table, pd.DataFrame)
        }
    if stated_size in (1, 100) and is_share_sum(stated_size, _get_design_size(survey)):
        # The totals are per unit or per 100 units.
        size, is_estimated = _resolve_size(survey, sums)
        totals *= size / stated_size
    else:
        size, is_estimated = _resolve_size(survey, sums, stated_size)
        is_estimated &= bool(np.isnan(totals).all())
        if (
            stated_size is None
            and sums
            and all(is_share_sum(total, size) for total in sums.values())
        ):
            _reject_possible_means(matrix, totals, names)
    if formula.intercept and (sums or stated_size or survey.sample.population_size):
        totals[0] = size

    is_retained = np.ones(len(names), dtype=bool)
    indicator_margins = []
    for term, margin in margins.items():
        columns = encoder.term_slices[term.label]
        margin = margin.scale_to(size)
        totals[columns] = margin.counts @ matrix[find_example_rows(margin.codes), columns]
        # Counts by level make a numeric column a factor: its total alone would not match them.
        is_untransformed = all(Term((part,)).column for part in term.parts)
        if margin.is_binned or (is_untransformed and term.label not in encoder.categorical_terms):
            is_retained[columns] = False
            indicator_margins.append(margin)

    # A mapping such as the design's `totals` may also cover variables outside the formula.
    unused_names = [
        name for name, total in named_totals.values() if total and name not in survey.columns
    ]
    _validate_totals(totals, names, unused_names, source)
    for term in formula.rhs if formula.intercept else ():
        # The reference level has no column, so its count is the remainder.
        if term.label in encoder.categorical_terms and term not in margins:
            columns = encoder.term_slices[term.label]
            validate_total(term.label, totals[columns].sum(), size, matrix[:, columns].sum(axis=1))
    if indicator_margins:
        names = [name for name, retained in zip(names, is_retained, strict=True) if retained]
        names += [
            f"{margin.label}[{cell}]" for margin in indicator_margins for cell in margin.cells
        ]
        check_matrix_size(len(matrix), len(names), "the calibration")
        indicators = [
            margin.codes[:, None] == np.arange(len(margin.cells)) for margin in indicator_margins
        ]
        matrix = np.hstack([matrix[:, is_retained], *indicators])
        totals = np.hstack([totals[is_retained], *(margin.counts for margin in indicator_margins)])
    if not formula.intercept and not margins:
        factor_columns = [encoder.term_slices[label] for label in encoder.categorical_terms]
        first_columns = min(factor_columns, key=lambda columns: columns.start, default=None)
        factor_sum = None if first_columns is None else float(totals[first_columns].sum())
        if not factor_sum:
            return CalibrationTargets(matrix, names, totals, None)
        size, is_estimated = _resolve_size(survey, {"": factor_sum})
        totals *= size / factor_sum
    return CalibrationTargets(matrix, names, totals, size, is_estimated)


def _reject_possible_means(matrix: FloatArray, totals: FloatArray, names: Sequence[str]) -> None:
    """Raise an error if one of `totals`, given beside shares, could be the mean of its column."""
    for name, total, column in zip(names, totals, matrix.T, strict=True):
        if column.min() <= total <= column.max() and abs(total) > _ZERO_TOLERANCE * column.std():
            raise DFSurveyError(
                f"`population` has shares, and {total:,.6g} for {name!r} could be a mean and not a "
                'total. Add "(Intercept)": 1 if it is a mean, or "(Intercept)" with the population '
                "size if it is a total.",
                code=ErrorCode.UNREACHABLE_TOTALS,
            )


def _read_term_margin(
    survey: DesignData, term: Term, tables: _CountTables, encoder: Encoder
) -> Margin | None:
    """Return the counts for `term` from the `tables` that cover it, which must agree; or None."""
    is_factor = term.label in encoder.categorical_terms
    parts = Formula.from_terms([term])
    margins = []
    for names, table in tables:
        if all(part.label in names for part in term.parts):
            margins.append(read_margin(survey, parts, table))
        elif set(term.variables) <= set(names):
            # The keys are the values of the columns, or else the levels of a function of them.
            try:
                margins.append(read_margin(survey, _cross_variables(term, survey), table))
            except DFSurveyError:
                if not is_factor:
                    raise
                margins.append(read_margin(survey, parts, table))
    for margin in margins[1:]:
        first_shares, shares = (
            (item.counts / item.total)[item.codes] for item in (margins[0], margin)
        )
        if np.abs(first_shares - shares).max() > TOTALS_RELATIVE_TOLERANCE:
            raise DFSurveyError(
                f"Two tables in `population` give different counts for {margin.label!r}, so no "
                "weights can match both.",
                code=ErrorCode.INVALID_TOTALS,
            )
    return margins[0] if margins else None


def _validate_totals(
    totals: FloatArray, column_names: Sequence[str], unused_names: Sequence[Hashable], source: str
) -> None:
    """Raise an error if any of `column_names` has NaN `totals`, or `source` has `unused_names`."""
    missing_names = [
        name for name, total in zip(column_names, totals, strict=True) if np.isnan(total)
    ]
    if missing_names:
        hint = ""
        if unused_names:
            hint = (
                f" It has {format_values(unused_names)}, which match no column."
                f"{suggest_name(unused_names[0], missing_names)}"
            )
        raise DFSurveyError(
            f"{source} has no total for {format_values(missing_names)}.{hint} Pass a total for "
            'each numeric variable and counts for each factor, as in {"age": 41_000, "sex": '
            '{"f": 510, "m": 490}}; "(Intercept)" is the population size.',
            code=ErrorCode.INVALID_TOTALS,
        )
    if unused_names:
        raise DFSurveyError(
            f"`population` has totals for {format_values(unused_names)}, but the columns of the "
            f"formula are {format_values(column_names, 12)}. If no sample row has that level, "
            "merge it with another.",
            code=ErrorCode.INVALID_TOTALS,
        )


def _label_vector(vector: Sequence[Any], column_names: Sequence[str]) -> dict[str, Any]:
    """Key the unlabelled `vector` of totals by `column_names`."""
    if len(vector) != len(column_names):
        raise DFSurveyError(
            f"`population` has {format_count(len(vector), 'total')}, but the formula has "
            f"{format_count(len(column_names), 'column')}: {format_values(column_names, 12)}.",
            code=ErrorCode.LENGTH_MISMATCH,
        )
    return dict(zip(column_names, vector, strict=True))


def _sum_encoded_columns(encoder: Encoder, chunk: pd.DataFrame, counts: FloatArray) -> FloatArray:
    """Return the column sums of the model matrix of `chunk`, whose rows occur `counts` times."""
    return counts @ encoder.transform(chunk, rows="frame rows")


def _cross_variables(term: Term, survey: DesignData) -> Formula:
    """Return the formula that crosses the columns of `term`. Its counts give the term's totals."""
    interaction = ":".join(f"`{name}`" for name in term.variables)
    return Formula.from_terms([parse_formula(f"~ {interaction}", survey.columns).rhs[0]])


def _normalize_name(name: object) -> frozenset[str]:
    """Return one key for R's and dfsurvey's column `name`, such as "stypeH" and "stype[T.H]"."""
    text = re.sub(r"\[(?:T\.)?(.*?)\](?=:|$)", r"\1", str(name))
    text = re.sub(r"\b(?:as\.factor|factor|C)\((.*?)\)", r"\1", text)
    text = text.replace("(Intercept)", "Intercept")
    text = re.sub(r"[`\s]", "", text).replace("TRUE", "True").replace("FALSE", "False")
    return frozenset(text.split(":"))


def _is_single_table(
    survey: DesignData, population: Any, formula: Formula, column_names: Sequence[str]
) -> bool:
    """Return whether `population` is keyed by levels, and not by variables or `column_names`."""
    if isinstance(population, pd.DataFrame):
        return True
    if not (is_table(population) and formula.rhs):
        return False
    terms, names = formula.main_effects, list_table_names(population)
    if any(match_term_names([term], names) for term in terms):
        return True
    if _is_unlabelled(population, []):
        cells, _ = _find_sample_cells(terms, get_prob_columns(survey, formula.variables))
        return not _is_unlabelled(population, cells)
    known_names = {_normalize_name(name) for name in (*column_names, "Intercept")}
    known_names |= {_normalize_name(term.label) for term in terms}
    return bool(len(population)) and not any(
        _normalize_name(name) in known_names or name in survey.columns
        for key in population.keys()  # noqa: SIM118 (iterating a Series gives its values)
        for name in (key if isinstance(key, tuple) else [key])
    )


def _split_totals(
    survey: DesignData,
    population: Any,
    formula: Formula,
    margin_formulas: Sequence[Formula],
    column_names: Sequence[str],
) -> tuple[_NamedTotals, _CountTables]:
    """Split `population` into totals and tables of counts. See `read_calibration_targets`."""
    if _is_single_table(survey, population, formula, column_names):
        if match_term_names(formula.main_effects, list_table_names(population)):
            return {}, [(list_table_names(population), population)]
        population, margin_formulas = [population], [formula]
    elif isinstance(population, Real):
        population = [population]
    elif _is_unlabelled(population, []):
        population = population.tolist()

    if isinstance(population, list | tuple | np.ndarray):
        if all(map(np.isscalar, population)):
            population = _label_vector(list(population), column_names)
        elif all(map(is_table, population)):
            return {}, _name_tables(survey, list(population), formula, margin_formulas)
    if not isinstance(population, Mapping | pd.Series):
        raise DFSurveyError(
            "`population` must map variables to their totals or counts, or be a vector of totals "
            f"or a table with a `Freq` column; got {type(population).__name__}.",
            code=ErrorCode.INVALID_TYPE,
        )
    named_totals: _NamedTotals = {}
    tables: _CountTables = []
    for name, total in population.items():
        if is_table(total):
            names = list(name) if isinstance(name, tuple) else [name]
            tables.append((names, name_table_axes(total, name)))
        elif isinstance(total, Real) and math.isfinite(total):
            named_totals[_normalize_name(name)] = name, float(total)
        else:
            raise DFSurveyError(
                f"The total of {name!r} must be a finite number; got {total!r:.60}.",
                code=ErrorCode.INVALID_TOTALS,
            )
    return named_totals, tables


def _name_tables(
    survey: DesignData, tables: Sequence[Any], formula: Formula, margin_formulas: Sequence[Formula]
) -> _CountTables:
    """Pair each of `tables` with the variables that it names, or else with its margin's."""
    named_tables: _CountTables = []
    for index, table in enumerate(tables):
        names = list_table_names(table)
        if len(tables) == len(margin_formulas):
            terms = margin_formulas[index].main_effects
            named_count = sum(
                bool(match_term_names([term], names)) for term in formula.main_effects
            )
            if named_count < len(terms):
                columns = get_prob_columns(survey, margin_formulas[index].variables)
                counts = read_cell_counts(
                    table, terms, _find_sample_cells(terms, columns)[0]
                ).counts
                table = pd.Series(counts).rename_axis([term.label for term in terms])
                names = list_table_names(table)
        named_tables.append((names, table))
    return named_tables
