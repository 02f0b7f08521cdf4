"""Read variables on the sampled rows, and convert between those rows and the user's."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from dfsurvey.codes import ErrorCode
from dfsurvey.design.data import DesignData
from dfsurvey.equations.moments import Outcomes
from dfsurvey.errors import DFSurveyError, collect_findings, format_count, format_values
from dfsurvey.formula import Term, evaluate_columns
from dfsurvey.formula.evaluation import Evaluator
from dfsurvey.formula.values import Factor, format_level
from dfsurvey.limits import MAX_COLUMNS, check_estimate_count, check_level_count, check_matrix_size
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.variance.sample import Sample


@dataclass(frozen=True)
class Variable:
    """One variable on all the sampled rows.

    Attributes
    ----------
    label
        Its name in results.
    values
        Numbers, or indices into `levels`. NaN where the value is missing or was not read.
    levels
        The levels of a categorical variable; None for a numeric one.
    term
        The term that it came from. A term such as ``cbind(a, b)`` gives several variables.
    width
        If `levels` are the cells of a table in row-major order, the table's number of columns.
    """

    label: str
    values: FloatArray
    levels: tuple[object, ...] | None = None
    term: Term | None = None
    width: int | None = None

    @property
    def names(self) -> list[str]:
        """The names of its columns: one for each level, or just `label`."""
        if self.levels is None:
            return [self.label]
        return [f"{self.label}[{format_level(level)}]" for level in self.levels]


def read_variables(
    design: DesignData,
    terms: Sequence[Term],
    rows: BoolArray,
    in_domain: BoolArray,
    max_levels: int = MAX_COLUMNS,
    is_table: bool = False,
) -> list[Variable]:
    """Evaluate `terms` on the `rows` that are `in_domain`, and if possible on the other `rows`.

    Rows outside the domain supply the levels that it lacks, and help the working regression. They
    are skipped if a term fails on them, or if they would change its values within the domain.
    A factor may have `max_levels` levels. If `is_table`, dates are treated as levels.
    """
    required_rows = rows & in_domain
    is_all_required = (required_rows == rows).all()
    variables = []
    for term in terms:
        evaluate_on = partial(_evaluate_term, design, term, max_levels, is_table)
        on_domain = None
        if (term.column is None or is_all_required) and required_rows.any():
            on_domain = evaluate_on(required_rows)
        if on_domain and is_all_required:
            variables += on_domain
            continue
        on_all_rows = None
        with collect_findings(), warnings.catch_warnings(), suppress(DFSurveyError):
            warnings.simplefilter("ignore")
            on_all_rows = evaluate_on(rows)
        preferred = on_all_rows or on_domain or evaluate_on(required_rows)
        if on_domain and not _has_same_values(on_domain, preferred, required_rows):
            preferred = on_domain
        variables += preferred
    return variables


def evaluate_factor(design: DesignData, term: Term, rows: BoolArray) -> Factor | None:
    """Evaluate `term` on `rows`, with its unused levels. Return None if it is not a factor."""
    table = take_rows(design, term.variables, rows)
    # The analysis has evaluated `term` already, and has reported any findings.
    with collect_findings():
        value = Evaluator(table, reference=design.get_reference_rows([term])).evaluate(
            term.parts[0]
        )
    return value if isinstance(value, Factor) else None


def require_level_order(design: DesignData, variable: Variable, purpose: str) -> None:
    """Raise if `variable` is text whose levels have no order. `purpose` names what needs one."""
    if variable.levels is None or variable.term is None:
        return
    factor = evaluate_factor(design, variable.term, ~np.isnan(variable.values))
    if factor is None or factor.has_order:
        return
    raise DFSurveyError(
        f"{purpose} needs ordered levels, but {variable.label!r} is text with no declared order: "
        f"{format_values(variable.levels)}. List the levels from lowest to highest, as "
        f"factor({variable.term.parts[0].text}, levels=c('lowest', ..., 'highest')) in the "
        "formula, or as pandas.Categorical(values, categories=[...], ordered=True) in the table.",
        code=ErrorCode.WRONG_COLUMN_TYPE,
    )


def build_outcomes(variables: Sequence[Variable], domain_count: int) -> tuple[Outcomes, list[str]]:
    """Return `variables` as a matrix with an indicator for each level, and its column names.

    Raise if there would be too many estimates in `domain_count` domains.
    """
    names = [name for variable in variables for name in variable.names]
    row_count = len(variables[0].values)
    check_matrix_size(row_count, len(names), "the outcomes")
    check_estimate_count(len(names), domain_count)
    is_observed = ~np.any([np.isnan(variable.values) for variable in variables], axis=0)
    columns = np.empty((len(names), row_count))
    factor_indices = []
    start = 0
    for variable in variables:
        width = len(variable.names)
        if variable.levels is None:
            columns[start] = variable.values
        else:
            columns[start : start + width] = variable.values == np.arange(width)[:, None]
            factor_indices.append(np.arange(start, start + width))
        start += width
    columns[:, ~is_observed] = 0
    margin_codes = _split_cell_codes(variables[0])
    return Outcomes(columns.T, is_observed, tuple(factor_indices), margin_codes), names


def convert_to_indicator(variable: Variable, in_domain: BoolArray) -> Variable:
    """Recode a binary `variable` as 0 and 1. Of two levels the second is the event, as in R.

    A numeric variable must be binary on the rows `in_domain`.
    """
    label, values, levels = variable.label, variable.values, variable.levels
    if levels is None:
        is_binary = (values == 0) | (values == 1)
        is_invalid = in_domain & ~np.isnan(values) & ~is_binary
        if is_invalid.any():
            raise DFSurveyError(
                f"A proportion needs a yes/no outcome, but {label!r} is neither 0 nor 1 on "
                f"{format_count(int(is_invalid.sum()), 'sampled row')}, for example "
                f'{values[is_invalid][0]:g}. Name the event, as in "~ I({label} > 1)".',
                code=ErrorCode.VALUE_OUT_OF_RANGE,
            )
        return Variable(label, np.where(is_binary, values, np.nan))
    if levels and all(isinstance(level, bool) for level in levels):
        event_index = levels.index(True) if True in levels else -1
    elif len(levels) == 2:
        event_index = 1
        label = variable.names[event_index]
    else:
        raise DFSurveyError(
            f"A yes/no outcome is needed, but {label!r} has {format_count(len(levels), 'level')}: "
            f'{format_values(levels)}. Name the event, as in "I({label} == {levels[-1]!r})", or '
            "use svymean for the share of each level.",
            code=ErrorCode.WRONG_LEVEL_COUNT,
        )
    return Variable(label, np.where(np.isnan(values), np.nan, values == event_index))


def take_rows(design: DesignData, names: Sequence[str], rows: BoolArray) -> pd.DataFrame:
    """Return the columns `names` on the sampled rows that `rows` marks."""
    table = design.get_columns(dict.fromkeys(names))
    return table if rows.all() else table.take(np.flatnonzero(rows))


def build_row_labels(design: DesignData) -> pd.Index:
    """Label the sampled rows by the key, or the user's index, or else by sample and position.

    The row that cancels a flagged row has the same label as that row.
    """
    store = design.store
    if design.key:
        return design.get_columns(design.key).set_index(list(design.key)).index
    if store.positions is not None:
        return store.index[store.positions]
    _, prob_indices = design.origins["prob"]
    _, nonprob_indices = design.origins["nonprob"]
    sample_names = np.where(prob_indices < 0, "nonprob", "prob")
    row_indices = np.maximum(prob_indices, nonprob_indices)
    return pd.MultiIndex.from_arrays([sample_names, row_indices], names=["sample", "row"])


def merge_cancelling_weights(sample: Sample, weights: FloatArray) -> FloatArray:
    """Return `weights` on the user's rows, adding each cancelling row's to its flagged row's."""
    weights = weights.copy()
    is_user_row = sample.multiplicity > 0
    if not is_user_row.all():
        weights[sample.in_prob & sample.in_nonprob] += weights[~is_user_row]
    return weights[is_user_row]


def _evaluate_term(
    design: DesignData, term: Term, max_levels: int, is_table: bool, rows: BoolArray
) -> list[Variable]:
    """Return the variables of `term`, evaluated on `rows` and NaN elsewhere."""
    table = take_rows(design, term.variables, rows)
    variables = []
    for label, column in evaluate_columns(term, table, design.get_reference_rows([term]), is_table):
        values = np.full(len(rows), np.nan)
        levels = None
        if isinstance(column.dtype, pd.CategoricalDtype):
            values[rows] = column.array.codes
            values[values < 0] = np.nan
            levels = tuple(column.array.categories.tolist())
            unit_count = int(design.deduplicate_units(~np.isnan(values)).sum())
            check_level_count(label, levels, unit_count, "the outcomes", max_levels)
        else:
            values[rows] = column.to_numpy()
        variables.append(Variable(label, values, levels, term))
    return variables


def _has_same_values(
    on_domain: list[Variable], on_all_rows: list[Variable], rows: BoolArray
) -> bool:
    """Return whether two evaluations of a term agree on `rows`. `on_all_rows` may add levels."""
    for restricted, extended in zip(on_domain, on_all_rows, strict=True):
        values = restricted.values[rows]
        if restricted.levels is not None:
            if extended.levels is None or not set(restricted.levels) <= set(extended.levels):
                return False
            # The last entry is selected by the index -1 of a missing value.
            extended_codes = np.array([*map(extended.levels.index, restricted.levels), np.nan])
            values = extended_codes[np.nan_to_num(values, nan=-1).astype(int)]
        if not np.array_equal(values, extended.values[rows], equal_nan=True):
            return False
    return True


def _split_cell_codes(variable: Variable) -> tuple[IntArray, IntArray] | None:
    """Return the column and row indices of the table cells in `variable`; None if not a table."""
    if variable.width is None:
        return None
    cells = np.nan_to_num(variable.values, nan=-1).astype(np.intp)
    return np.where(cells < 0, -1, cells % variable.width), cells // variable.width
