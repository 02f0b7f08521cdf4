"""Derive one design from another: restrict it to a domain, or add and replace columns."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design.arguments import ColumnArgument, convert_to_column
from dfsurvey.design.construction import list_augment_variables, validate_formulas
from dfsurvey.design.data import DesignData, Domain
from dfsurvey.design.values import read_indicator
from dfsurvey.errors import DFSurveyError, Finding, format_count
from dfsurvey.formula import (
    Condition,
    Term,
    as_variable,
    evaluate_term,
    parse_condition,
    parse_formula,
)
from dfsurvey.formula.values import format_level
from dfsurvey.io.options import format_code
from dfsurvey.io.tables import MemoryTable, as_frame
from dfsurvey.numerics.arrays import BoolArray

# A condition that lists more levels is not a readable description of a domain.
_MAX_CONDITION_LEVELS = 200


def subset_design(design_data: DesignData, selector: ColumnArgument) -> DesignData:
    """Intersect the domain of `design_data` with `selector`, a query string or a boolean mask."""
    domain_condition: Condition | None
    if isinstance(selector, str):
        domain_condition = parse_condition(selector, design_data.columns)
        values = domain_condition(
            design_data.get_columns(domain_condition.variables), check_levels=True
        )
        mask = values == 1
        is_undecided = np.isnan(values)
        description = domain_condition.text
        if design_data.list_prob_only_columns(domain_condition.variables):
            is_undecided &= design_data.sample.in_prob
    else:
        mask, is_undecided, domain_condition = _read_mask(design_data, selector)
        description = "the rows of a mask" if domain_condition is None else domain_condition.text

    conditions: tuple[Condition, ...] | None = (
        None if domain_condition is None else (domain_condition,)
    )
    if (outer_domain := design_data.domain) is not None:
        mask = mask & outer_domain.mask
        is_undecided = is_undecided & outer_domain.mask
        description = f"({outer_domain.description}) and ({description})"
        conditions = conditions and outer_domain.conditions and outer_domain.conditions + conditions
    if is_undecided.any():
        row_count_text = format_count(
            int((is_undecided & (design_data.sample.multiplicity > 0)).sum()), "sampled row"
        )
        message = f"Missing values leave the domain ({description}) undecided on {row_count_text}."
        design_data = design_data.with_findings(
            [Finding(FindingCode.UNDECIDED_ROWS, f"{message} They are taken to be outside it.")]
        )
    return replace(design_data, domain=Domain(mask, description, conditions))


def _read_mask(
    design_data: DesignData, selector: ColumnArgument
) -> tuple[BoolArray, BoolArray, Condition | None]:
    """Return the mask `selector` on the sampled rows, its missing rows, and its condition.

    The condition is None unless one on a single `augment` variable reproduces the mask on the whole
    frame.
    """
    store = design_data.store
    if not design_data.has_user_rows:
        raise DFSurveyError(
            "This design was made from separate tables, so a mask cannot be aligned with its rows. "
            'Give a query, such as "age >= 65".',
            code=ErrorCode.UNSUPPORTED_DESIGN,
        )
    if np.isscalar(selector) or selector is None or callable(selector):
        raise DFSurveyError(
            'A subset needs a query, such as "age >= 65", or a mask with True or False for '
            f"each row, not {selector!r}.",
            code=ErrorCode.INVALID_TYPE,
        )
    column = convert_to_column(selector, "condition", store.index)
    mask, is_undecided = _split_missing(store.select_sampled(column))
    if store.table is None or not design_data.population.has_frame:
        return mask, is_undecided, None
    try:
        frame_mask, _ = _split_missing(column)
    except DFSurveyError:  # the mask need not mean anything on unsampled rows
        return mask, is_undecided, None
    for name in list_augment_variables(design_data):
        (sampled,) = store.fetch_columns([name])
        # A value on both sides of the mask excludes the variable without a pass over the frame.
        if name not in store.survey_only and not sampled[~mask].isin(sampled[mask]).any():
            inferred_condition = _infer_condition(
                store.table.load_column(name), frame_mask, design_data.columns
            )
            if inferred_condition is not None:
                return mask, is_undecided, inferred_condition
    return mask, is_undecided, None


def _split_missing(column: pd.Series) -> tuple[BoolArray, BoolArray]:
    """Return the yes/no `column` as a mask that is False where missing, and the missing rows."""
    is_missing = column.isna().to_numpy()
    mask = np.zeros(len(column), dtype=bool)
    mask[~is_missing] = read_indicator(column[~is_missing], "condition")
    return mask, is_missing


def _infer_condition(
    column: pd.Series, mask: BoolArray, columns: tuple[str, ...]
) -> Condition | None:
    """Return a condition on `column` that equals `mask` exactly, or None if there is none."""
    name = str(column.name)
    variable = as_variable(column, name)
    is_present = variable.notna().to_numpy()
    if not mask.any() or (mask & ~is_present).any() or "`" in name:
        return None
    inside, outside = variable[mask], variable[~mask & is_present]
    text = _format_condition(name if name.isidentifier() else f"`{name}`", inside, outside)
    if text is None:
        return None
    try:
        candidate = parse_condition(text, columns)
        is_exact = np.array_equal(candidate(as_frame({name: column}, len(column))) == 1, mask)
    except DFSurveyError:  # a level that has no literal in the formula syntax
        return None
    return candidate if is_exact else None


def _format_condition(name: str, inside: pd.Series, outside: pd.Series) -> str | None:
    """Write a condition on `name` that accepts the values `inside` and rejects those `outside`."""
    if not isinstance(inside.dtype, pd.CategoricalDtype):
        low, high = float(inside.min()), float(inside.max())
        below, above = outside < low, outside > high
        if len(outside) and (below | above).all():
            if low == high:
                return f"{name} == {format_code(low)}"
            bounds = {f">= {format_code(low)}": below.any(), f"<= {format_code(high)}": above.any()}
            return " and ".join(
                f"{name} {bound}" for bound, is_binding in bounds.items() if is_binding
            )
    levels = inside.unique().tolist()
    if len(levels) > _MAX_CONDITION_LEVELS or not len(outside) or outside.isin(levels).any():
        return None
    # If no value repeats, any set of rows is a set of levels, so the match means nothing.
    if len(levels) == len(inside) and not isinstance(inside.dtype, pd.CategoricalDtype):
        return None
    levels = [
        format_level(level) if isinstance(level, pd.Timestamp | pd.Timedelta) else level
        for level in levels
    ]
    literals = [
        format_code(level) if isinstance(level, float) else repr(level) for level in sorted(levels)
    ]
    return (
        f"{name} == {literals[0]}" if len(literals) == 1 else f"{name} in [{', '.join(literals)}]"
    )


def update_design(design_data: DesignData, columns: Mapping[str, ColumnArgument]) -> DesignData:
    """Add or replace `columns` in order, so that each may use the earlier ones."""
    for name, value in columns.items():
        if name in design_data.design_columns or name in design_data.totals:
            raise DFSurveyError(
                f"{name!r} is part of the design, so `update` cannot replace it. Choose another "
                "name, or make a new design.",
                code=ErrorCode.INVALID_VALUE,
            )
        nonprob_missing = _propagate_nonprob_missing(design_data, name, value)
        sampled_values, table_values = _compute_column(design_data, name, value)
        source_columns = dict(_compute_source_columns(design_data, name, value, sampled_values))
        design_data = _assign_column(design_data, name, sampled_values, table_values)
        design_data.store.source_columns.update(source_columns)
        if nonprob_missing is not None:
            design_data.store.nonprob_missing[name] = nonprob_missing
    validate_formulas(design_data)
    return design_data


def _propagate_nonprob_missing(
    design_data: DesignData, name: str, value: ColumnArgument
) -> BoolArray | None:
    """Mark the non-probability rows that lack a variable of the expression `value`.

    Return None if that is unknown, as it is when `value` is a function.
    """
    if not design_data.key or not isinstance(value, str):
        return None
    masks = [
        design_data.find_nonprob_missing(variable)
        for variable in _parse_expression(design_data, name, value).variables
    ]
    known_masks = [mask for mask in masks if mask is not None]
    return np.any(known_masks, axis=0) if known_masks and len(known_masks) == len(masks) else None


def _compute_source_columns(
    design_data: DesignData, name: str, value: ColumnArgument, merged: pd.Series
) -> Iterator[tuple[tuple[str, str], pd.Series]]:
    """Yield the column `name` computed from each linked sample alone, if not equal to `merged`."""
    for source in ("prob", "nonprob"):
        restricted = design_data.restrict_to_source(source)
        if restricted is design_data or not (isinstance(value, str) or callable(value)):
            continue
        if isinstance(value, str):
            term = _parse_expression(design_data, name, value)
            if all(
                (source, variable) not in design_data.store.source_columns
                for variable in term.variables
            ):
                continue
            column = evaluate_term(
                term,
                restricted.get_columns(term.variables),
                restricted.get_reference_rows([term]),
                keeps_levels=True,
            )
            yield (source, name), column.rename(name)
            continue
        # A function may depend on all of a table's rows, so compare two calls on the same rows.
        readable_names = design_data.store.readable_columns
        merged_result, source_result = (
            convert_to_column(value(view.get_columns(readable_names).copy()), name, merged.index)
            for view in (design_data, restricted)
        )
        if not source_result.equals(merged_result):
            yield (source, name), merged.mask(source_result.isna())


def _compute_column(
    design_data: DesignData, name: str, value: ColumnArgument
) -> tuple[pd.Series, pd.Series | None]:
    """Evaluate `value` on the sampled rows, and on the whole table if that is possible."""
    store = design_data.store
    if isinstance(value, str):
        return _evaluate_expression(design_data, name, value)
    if callable(value):
        return _evaluate_function(design_data, name, value)
    if np.isscalar(value):
        sampled_index, table_index = (pd.RangeIndex(size) for size in (store.size, store.n_rows))
        return convert_to_column(value, name, sampled_index), convert_to_column(
            value, name, table_index
        )
    if not design_data.has_user_rows:
        raise DFSurveyError(
            f"This design was made from separate tables, so the values of {name!r} cannot be "
            'aligned with its rows. Give an expression, such as "log(income)", or a function.',
            code=ErrorCode.UNSUPPORTED_DESIGN,
        )
    column = convert_to_column(value, name, store.index)
    return store.select_sampled(column), column


def _parse_expression(design_data: DesignData, name: str, text: str) -> Term:
    """Parse `text`, the expression for the column `name`, as one term."""
    formula_text = text if text in design_data.columns else f"I({text.strip().removeprefix('~')})"
    try:
        (term,) = parse_formula(formula_text, design_data.columns).rhs
    except DFSurveyError as error:
        raise DFSurveyError(
            f"The text given for {name!r} is read as an expression. {error} For a constant "
            f"text, use a function: `{name}=lambda data: {text!r}`.",
            code=ErrorCode.FORMULA_SYNTAX,
        ) from error
    return term


def _evaluate_expression(
    design_data: DesignData, name: str, text: str
) -> tuple[pd.Series, pd.Series | None]:
    """Evaluate `text` on the sampled rows, and on the frame if it reads only frame variables."""
    term = _parse_expression(design_data, name, text)
    # Other variables may hold anything on unsampled rows, which must not be read.
    in_memory = (
        isinstance(design_data.store.table, MemoryTable) and design_data.population.has_frame
    )
    if in_memory and all(map(design_data.is_frame_variable, term.variables)):
        try:
            return _evaluate_on_frame(
                design_data, name, partial(evaluate_term, term, keeps_levels=True), term.variables
            )
        except DFSurveyError:
            pass  # undefined on some frame row; the sampled rows decide whether that matters
    return evaluate_term(
        term,
        design_data.get_columns(term.variables),
        design_data.get_reference_rows([term]),
        keeps_levels=True,
    ).rename(name), None


def _evaluate_function(
    design_data: DesignData, name: str, function: Callable[[pd.DataFrame], Any]
) -> tuple[pd.Series, pd.Series | None]:
    """Call `function` on the frame, or on the sampled rows if it needs their other columns."""
    store = design_data.store
    if isinstance(store.table, MemoryTable):
        excluded_names = {*store.survey_only, *store.column_errors, *store.table.duplicate_columns}
        frame_names = [column for column in store.table.columns if column not in excluded_names]
        try:
            return _evaluate_on_frame(design_data, name, function, frame_names)
        except KeyError, AttributeError:
            if not store.survey_only and not store.column_errors:
                raise
    data = design_data.get_columns(
        column for column in design_data.columns if column not in store.column_errors
    )
    return convert_to_column(function(data.copy()), name, data.index), None


def _evaluate_on_frame(
    design_data: DesignData,
    name: str,
    function: Callable[[pd.DataFrame], Any],
    names: Sequence[str],
) -> tuple[pd.Series, pd.Series]:
    """Call `function` on the columns `names`; return its values on the sample and the frame."""
    store = design_data.store
    assert isinstance(store.table, MemoryTable)
    data = as_frame({column: store.table.get_column(column) for column in names}, store.n_rows)
    if store.positions is not None:
        data = data.copy().set_axis(store.index)
        table_values = convert_to_column(function(data), name, store.index)
        return store.select_sampled(table_values), table_values
    # One call for both, so that a centre or a set of cut points is the same in each.
    sampled = design_data.get_columns(column for column in names if column in design_data.columns)
    data = pd.concat([data[sampled.columns], sampled], ignore_index=True)
    stacked_values = convert_to_column(function(data), name, data.index)
    return stacked_values.iloc[store.n_rows :].reset_index(drop=True), stacked_values.iloc[
        : store.n_rows
    ]


def _assign_column(
    design_data: DesignData, name: str, sampled_values: pd.Series, table_values: pd.Series | None
) -> DesignData:
    """Return `design_data` with the column `name` set. `table_values` may be unknown (None)."""
    store = design_data.store.with_column(name, sampled_values, table_values)
    domain = design_data.domain
    # The domain keeps its rows, but a condition on the old values no longer describes them.
    if domain and any(name in condition.variables for condition in domain.conditions or ()):
        domain = replace(domain, conditions=None)
    return replace(design_data, store=store, domain=domain, cache={})
