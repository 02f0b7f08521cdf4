"""Evaluation of expressions on a table: as variables, as groupings and as subset conditions."""

import contextlib
import copy
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.errors import (
    DFSurveyError,
    Finding,
    emit_findings,
    format_count,
    format_values,
    suggest_name,
)
from dfsurvey.formula.factors import LABEL_CODES_KEY
from dfsurvey.formula.functions import (
    COLUMN_WISE_FUNCTIONS,
    CONSTANTS,
    FUNCTIONS,
    MISSING_VALUE_NAMES,
    OPERATORS,
    STATEFUL_FUNCTIONS,
)
from dfsurvey.formula.operators import parse_dates_to_match
from dfsurvey.formula.parsing import Term
from dfsurvey.formula.syntax import Expression, ExpressionParser, build_column_expression
from dfsurvey.formula.values import (
    Column,
    Factor,
    Matrix,
    Times,
    TransformState,
    as_constants,
    as_factor,
    as_numbers,
    as_times,
    is_missing,
    normalize_level,
    read_column,
    to_series,
)
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray

# The fitted parameters of each stateful call, keyed by the call and `Evaluator.has_intercept`.
type TransformParameters = dict[tuple[Expression, bool], dict[str, Any]]

_EQUALITY_TESTS = ("==", "!=", "in", "not in", "np.isin")


@dataclass(frozen=True)
class Evaluator:
    """Evaluates expressions on the rows of one table.

    Attributes
    ----------
    table
        The table that supplies the columns.
    parameters
        The fitted knots, means and levels of each stateful call.
    is_fitting
        Whether stateful calls estimate their `parameters`. If False, they apply the stored ones.
    has_intercept
        Whether the model has an intercept, which a spline basis must then not span.
    check_levels
        Whether to warn about a comparison with a level that `table` does not have.
    row_description
        The name of the rows of `table` in messages, such as "sampled rows".
    reference
        The probability sample's rows, if column-wise functions are to be fitted on them.
    """

    table: pd.DataFrame
    parameters: TransformParameters = field(default_factory=dict)
    is_fitting: bool = True
    has_intercept: bool = False
    check_levels: bool = True
    row_description: str = "rows"
    reference: pd.DataFrame | None = None
    _column_cache: dict[str, Column] = field(default_factory=dict)

    def get_column(self, name: str) -> Column:
        """Return column `name` of the table as an evaluator value."""
        if name not in self._column_cache:
            if name not in self.table.columns:
                raise DFSurveyError(
                    f"The table has no column {name!r}.{suggest_name(name, self.table.columns)}",
                    code=ErrorCode.UNKNOWN_COLUMN,
                )
            series = self.table[name]
            if isinstance(series, pd.DataFrame):
                raise DFSurveyError(
                    f"Several columns are named {name!r}. Rename all but one.",
                    code=ErrorCode.DUPLICATE_NAME,
                )
            self._column_cache[name] = read_column(series, name)
        return self._column_cache[name]

    def evaluate(self, expression: Expression) -> Column:
        """Return the value of `expression` on each row. Raise if one is infinite or undefined."""
        with np.errstate(all="ignore"):
            value = self._evaluate_node(expression)
        values = value.codes if isinstance(value, Factor) else getattr(value, "values", value)
        if not isinstance(values, np.ndarray) or values.shape[:1] != (len(self.table),):
            raise DFSurveyError(
                f"{expression.text} does not give one value for each row.",
                code=ErrorCode.LENGTH_MISMATCH,
            )
        if not isinstance(value, Factor) and not np.isfinite(values).all():
            self._check_finite(expression, values)
        return value

    def format_row_count(self, mask: BoolArray) -> str:
        """Describe the number of rows in `mask`, as in "3 of the 100 sampled rows"."""
        return f"{mask.sum():,} of the {len(mask):,} {self.row_description}"

    def format_first_row(self, expression: Expression, mask: BoolArray) -> str:
        """List the inputs of `expression` on the first row in `mask`."""
        row = int(mask.argmax())
        return ", ".join(f"{name} = {self.table[name].iloc[row]}" for name in expression.variables)

    def _check_finite(self, expression: Expression, values: FloatArray) -> None:
        """Raise if the `values` of `expression` are infinite, or NaN without a missing input."""
        values = values.reshape(len(values), -1)
        is_undefined = np.asarray(np.isinf(values).any(axis=1))
        if not any(_can_create_missing(node) for node in expression.walk()):
            masks = [is_missing(self.get_column(name)) for name in expression.variables]
            is_undefined |= np.isnan(values).any(axis=1) & ~np.any(masks, axis=0)
        if is_undefined.any():
            raise DFSurveyError(
                f"{expression.label} is not finite on {self.format_row_count(is_undefined)}, for "
                f"example where {self.format_first_row(expression, is_undefined)}. Correct those "
                "values, or use a term that is defined for them, such as log(x + 1) in place of "
                "log(x).",
                code=ErrorCode.NON_FINITE_VALUES,
            )

    def _evaluate_node(self, node: Expression) -> Any:
        """Return the column or constant that `node` evaluates to."""
        match node.kind:
            case "column":
                return self.get_column(node.value)
            case "constant":
                return node.value
            case "named":
                return CONSTANTS[node.value]
            case "chain":
                operands = map(self._evaluate_node, node.arguments)
                result = next(operands)
                for operation, operand in zip(node.value, operands, strict=True):
                    result = _call_function(node, operation, [result, operand], {})
                return result
            case "call":
                return self._evaluate_call(node)

    def _evaluate_call(self, call: Expression) -> Any:
        """Evaluate the arguments of `call`, and apply its function to them."""
        if self.is_fitting and self.reference is not None and call.value in COLUMN_WISE_FUNCTIONS:
            return self._evaluate_with_reference(call, self.reference)
        # A tensor product is centred as a whole, so its margins must not be.
        evaluator = replace(self, has_intercept=False) if call.is_call_to("te") else self
        arguments = [evaluator._evaluate_node(argument) for argument in call.arguments]
        keywords = {name: evaluator._evaluate_node(value) for name, value in call.keywords}
        if call.value in STATEFUL_FUNCTIONS:
            arguments.insert(0, self._get_state(call))
        result = _call_function(call, call.value, arguments, keywords)
        if self.check_levels and call.value in _EQUALITY_TESTS and len(arguments) == 2:
            self._warn_of_absent_levels(call, *arguments)
        if call.is_call_to("cbind"):
            names = [argument.label for argument in call.arguments] + list(keywords)
            return replace(result, names=tuple(names))
        return result

    def _evaluate_with_reference(self, call: Expression, reference: pd.DataFrame) -> Any:
        """Fit `call` on `reference` and apply it to the table. If that fails, fit on the table."""
        reference_evaluator = Evaluator(
            reference, self.parameters, has_intercept=self.has_intercept, check_levels=False
        )
        try:
            reference_evaluator._evaluate_node(call)
        except DFSurveyError:
            value = replace(self, reference=None)._evaluate_node(call)
            message = (
                f"{call.text} cannot be computed on the probability sample, so it comes "
                "from the rows analysed, without weights. They need not resemble the population."
            )
            remedy = "Replace it with a constant."
            emit_findings(Finding(FindingCode.UNWEIGHTED_SUMMARY, message, remedy))
            return value
        return replace(self, is_fitting=False)._evaluate_node(call)

    def _get_state(self, call: Expression) -> TransformState:
        """Return an empty state for `call` when fitting, and otherwise a copy of its fitted one."""
        key = (call, self.has_intercept)
        if self.is_fitting:
            parameters = self.parameters[key] = {}
        else:
            # formulaic mutates its state even after fitting, and threads share `parameters`.
            parameters = copy.deepcopy(self.parameters[key])
        return TransformState(parameters, self.is_fitting, self.has_intercept)

    def _warn_of_absent_levels(self, call: Expression, left: object, right: object) -> None:
        """Warn if `left` or `right` is a factor and the other names a level that it lacks."""
        factor, constants = (left, right) if isinstance(left, Factor) else (right, left)
        if not isinstance(factor, Factor) or not isinstance(constants, str | float | bool | tuple):
            return
        if as_times(factor):
            return
        resolved = factor.resolve_labels(as_constants(constants))
        levels = tuple(normalize_level(level) for level in resolved if level == level)
        indices = Factor(factor.codes, levels).match_levels(factor.levels)
        absent = [level for level, index in zip(levels, indices, strict=True) if index < 0]
        if absent and isinstance(dates := parse_dates_to_match(factor, levels), Times):
            absent = [level for level in absent if dates.parse_constant(level) not in dates.values]
        if absent:
            message = (
                f"In {call.text}, none of the {self.row_description} has {format_values(absent)}. "
                f"The levels are {format_values(factor.levels, 10)}."
            )
            remedy = suggest_name(absent[0], factor.levels).strip()
            emit_findings(Finding(FindingCode.ABSENT_LEVEL, message, remedy))


def _call_function(
    node: Expression, name: str, arguments: list[object], keywords: dict[str, object]
) -> Any:
    """Call the function `name`, and convert its exceptions to errors that quote `node`."""
    try:
        return FUNCTIONS[name](*arguments, **keywords)
    except (ValueError, TypeError, ArithmeticError, LookupError, re.error) as error:
        if isinstance(error, DFSurveyError):
            code = error.code
        elif name in OPERATORS:
            code = ErrorCode.INVALID_OPERANDS
        else:
            code = ErrorCode.INVALID_FUNCTION_CALL
        # Python's message for wrong arguments starts with the name of the implementation.
        reason = re.sub(r"^[\w.<>]+\(\) ", "it ", str(error))
        if not reason.endswith((".", "?")):
            reason += "."
        raise DFSurveyError(f"Cannot compute {node.text}: {reason}", code=code) from error


def _can_create_missing(node: Expression) -> bool:
    """Return whether `node` can give a valid missing value although no input is missing."""
    return (node.kind == "named" and node.value in MISSING_VALUE_NAMES) or node.is_call_to("cut")


# Terms


def evaluate_columns(
    term: Term,
    table: pd.DataFrame,
    reference: pd.DataFrame | None = None,
    times_as_levels: bool = False,
    keeps_levels: bool = False,
) -> list[tuple[str, pd.Series]]:
    """Evaluate `term` on `table`, and return the name and values of each of its columns.

    Column-wise functions are fitted on `reference`, if given. Dates and durations raise an error
    unless `times_as_levels` is true. For `keeps_levels`, see `to_series`.

    Examples
    --------
    >>> from dfsurvey.formula import parse_formula
    >>> table = pd.DataFrame({"yes": [1, 2], "n": [5, 5]})
    >>> response = parse_formula("cbind(yes, n - yes) ~ 1", table.columns).lhs[0]
    >>> [(name, values.tolist()) for name, values in evaluate_columns(response, table)]
    [('yes', [1.0, 2.0]), ('n - yes', [4.0, 3.0])]
    """
    if len(term.parts) > 1:
        arguments = ", ".join(part.text for part in term.parts)
        raise DFSurveyError(
            f"{term.label} is an interaction, where one variable is needed. Write "
            f"interaction({arguments}) to cross categories, or put a product or ratio inside I().",
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    value = Evaluator(table, reference=reference).evaluate(term.parts[0])
    if times_as_levels and isinstance(value, Times):
        value = as_factor(value)
    if not isinstance(value, Matrix):
        return [(term.label, to_series(value, table.index, term.label, keeps_levels))]
    is_cbind = term.parts[0].is_call_to("cbind")
    names = [name if is_cbind else f"{term.label}[{name}]" for name in value.names]
    return [
        (name, to_series(values, table.index, name))
        for name, values in zip(names, value.values.T, strict=True)
    ]


def evaluate_term(
    term: Term,
    table: pd.DataFrame,
    reference: pd.DataFrame | None = None,
    times_as_levels: bool = False,
    keeps_levels: bool = False,
) -> pd.Series:
    """Evaluate a single-column `term` on `table`. The arguments are those of `evaluate_columns`.

    Examples
    --------
    >>> from dfsurvey.formula import parse_formula
    >>> table = pd.DataFrame({"x": [1, 9, None]})
    >>> evaluate_term(parse_formula("~ I(x > 5)", ["x"]).rhs[0], table).tolist()
    [False, True, nan]
    """
    columns = evaluate_columns(term, table, reference, times_as_levels, keeps_levels)
    if len(columns) != 1:
        raise DFSurveyError(
            f"{term.label} has {format_count(len(columns), 'column')}, where one is needed. "
            "List the variables with + between them.",
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    return columns[0][1]


def find_column_wise_calls(terms: Iterable[Term]) -> list[Expression]:
    """List the calls in `terms` that depend on a whole column, such as ``median(x)``."""
    nodes = (node for term in terms for part in term.parts for node in part.walk())
    return [node for node in nodes if node.kind == "call" and node.value in COLUMN_WISE_FUNCTIONS]


def find_missing_values(terms: Iterable[Term], table: pd.DataFrame) -> dict[str, BoolArray]:
    """Map each column of `table` to the rows where it is missing and so is one of `terms`.

    Columns with no such row are omitted.

    Examples
    --------
    >>> from dfsurvey.formula import parse_formula
    >>> table = pd.DataFrame({"x": [1, None], "z": [None, 2]})
    >>> find_missing_values(parse_formula("~ log(x) + is.na(z)", table).rhs, table)
    {'x': array([False,  True])}
    """
    column_masks = {name: np.asarray(pd.isna(column.array)) for name, column in table.items()}
    result: dict[str, BoolArray] = {}
    for part in dict.fromkeys(part for term in terms for part in term.parts):
        masks = {name: column_masks[name] for name in part.variables if column_masks[name].any()}
        if masks and part.kind != "column":
            part_mask = _find_missing_results(part, table, np.any(list(masks.values()), axis=0))
            masks = {name: mask & part_mask for name, mask in masks.items()}
        result |= {name: mask | result.get(name, False) for name, mask in masks.items()}
    return {name: mask for name, mask in result.items() if mask.any()}


def _find_missing_results(
    expression: Expression, table: pd.DataFrame, has_missing_input: BoolArray
) -> BoolArray:
    """Return the rows on which `expression` is missing; `has_missing_input` is the fallback."""
    # Rows outside a domain may have values that the expression rejects, so retry without them.
    for rows in (np.ones_like(has_missing_input), has_missing_input):
        with contextlib.suppress(DFSurveyError):
            mask = np.zeros_like(has_missing_input)
            mask[rows] = is_missing(Evaluator(table[rows], check_levels=False).evaluate(expression))
            return mask
    return has_missing_input


# Groupings


@dataclass(frozen=True, eq=False)
class Grouping:
    """A `term` treated as a grouping variable, with its fitted `levels`. It holds no rows."""

    term: Term
    levels: tuple[Any, ...]
    _parameters: TransformParameters = field(repr=False)

    def compute_codes(self, table: pd.DataFrame) -> IntArray:
        """Return each row's index in `levels`: -1 for a missing value, -2 for an unseen level."""
        evaluator = Evaluator(table, self._parameters, is_fitting=False, check_levels=False)
        factor = as_factor(evaluator.evaluate(self.term.parts[0]))
        return factor.map_levels(factor.match_levels(self.levels, default=-2), -1)


def fit_grouping(
    term: Term, table: pd.DataFrame, reference: pd.DataFrame | None = None
) -> tuple[Grouping, IntArray]:
    """Return the grouping of `table` by `term`, and each row's level index (-1 if missing).

    Numbers are levels too. Column-wise functions are fitted on `reference`, if given.
    """
    evaluator = Evaluator(table, reference=reference)
    value = evaluator.evaluate(term.parts[0])
    if len(term.parts) > 1 or isinstance(value, Matrix):
        raise DFSurveyError(
            f"{term.label} is not a single variable. List grouping variables with + between them.",
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    factor = as_factor(value)
    levels = factor.get_used_levels()
    codes = factor.map_levels(factor.match_levels(levels), -1)
    return Grouping(term, levels, evaluator.parameters), np.asarray(codes, dtype=np.intp)


# Conditions


@dataclass(frozen=True)
class Condition:
    """A row-wise predicate. Its results do not depend on how a table is split into chunks."""

    text: str
    expression: Expression = field(repr=False)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the columns that the condition reads."""
        return self.expression.variables

    def __call__(self, table: pd.DataFrame, *, check_levels: bool = False) -> FloatArray:
        """Return 1 or 0 for each row of `table`, or NaN where a missing value leaves it undecided.

        With `check_levels`, warn about a comparison with a level that `table` lacks. Do that once,
        on the sampled rows: a chunk of the frame may lack any level.
        """
        evaluator = Evaluator(table, check_levels=check_levels)
        value = evaluator.evaluate(self.expression)
        for (call, _), parameters in evaluator.parameters.items():
            if parameters.keys() - {LABEL_CODES_KEY}:
                raise _build_column_wise_error(self.text, call)
        is_categorical = isinstance(value, Factor) and not set(value.levels) <= {0, 1}
        if not is_categorical and not isinstance(value, Matrix | Times):
            values = as_numbers(value)
            if ((values == 0) | (values == 1) | np.isnan(values)).all():
                return values.copy()
        raise DFSurveyError(
            f"The condition {self.text!r} is not true or false on each row. "
            "Write a comparison, such as age >= 65 or region == 'south'.",
            code=ErrorCode.INVALID_VALUE,
        )


def parse_condition(text: str, columns: Iterable[str]) -> Condition:
    """Parse `text`, a query on `columns` in the syntax of ``DataFrame.query`` or R's ``subset``.

    Examples
    --------
    >>> table = pd.DataFrame({"age": [70, 30, None, None], "sex": ["f", "f", "f", "m"]})
    >>> parse_condition("age >= 65 & sex == 'f'", table.columns)(table)
    array([ 1.,  0., nan,  0.])
    """
    names = frozenset(name for name in columns if isinstance(name, str))
    if text in names:
        return Condition(text, build_column_expression(text))
    parser = ExpressionParser(text, names)
    expression = parser.parse_expression()
    parser.expect("")
    if not expression.variables:
        raise parser.build_error(
            "it names no column. A column name goes in back-quotes, not quotes."
        )
    if calls := find_column_wise_calls([Term((expression,))]):
        raise _build_column_wise_error(text, calls[0])
    return Condition(text.strip(), expression)


def _build_column_wise_error(text: str, call: Expression) -> DFSurveyError:
    """Return the error for the condition `text`, which contains the column-wise `call`."""
    return DFSurveyError(
        f"The condition {text!r} must be evaluated row by row, but {call.text} depends on the "
        "whole column, and so on the rows available. Compute it first and write its value.",
        code=ErrorCode.INVALID_FUNCTION_CALL,
    )
