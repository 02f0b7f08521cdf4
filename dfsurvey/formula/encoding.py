"""Model matrices: `fit_encoder` fits a formula's right side, and `Encoder` applies it to rows."""

import itertools
import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, PolyContrasts, TreatmentContrasts

from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError, format_values
from dfsurvey.formula.definitions import Definition, collect_definitions
from dfsurvey.formula.evaluation import Evaluator, TransformParameters
from dfsurvey.formula.parsing import Formula, Term
from dfsurvey.formula.syntax import Expression
from dfsurvey.formula.values import (
    Column,
    Factor,
    Logical,
    Matrix,
    Times,
    as_factor,
    as_numbers,
    build_ambiguous_times_error,
    format_level,
    is_missing,
)
from dfsurvey.limits import (
    FITTING_COPIES,
    MAX_COLUMNS,
    MAX_DEGREE,
    build_limit_error,
    check_level_count,
    check_matrix_size,
    check_memory,
)
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray

type UnseenPolicy = Literal["error", "zero", "missing"]
type _FactorLevels = dict[Expression, tuple[Any, ...]]
# Maps each part of an interaction to whether it is coded with reduced rank.
type _Product = dict[Expression, bool]

# Enough rows to detect more than MAX_COLUMNS levels, even if some levels repeat.
_IDENTIFIER_PROBE_ROWS = 3 * MAX_COLUMNS


@dataclass(frozen=True)
class _Coding:
    """The model columns of one `part` of a term.

    For a factor, `lookup` has one row per model column and one column per level, followed by a
    column of zeros for an unseen level and one of NaN for a missing value. For numbers it is None.
    """

    part: Expression
    column_names: tuple[str, ...]
    lookup: FloatArray | None = None


@dataclass(frozen=True, eq=False)
class Encoder:
    """The fitted right side of a formula. It holds levels and knots, but no rows.

    Attributes
    ----------
    column_names
        The name of each column of the model matrix.
    term_slices
        Maps the label of each term, including "Intercept", to its columns.
    variables
        The names of the table columns that the terms and offsets read.
    categorical_terms
        The labels of the terms whose parts are all factors.
    """

    column_names: tuple[str, ...]
    term_slices: dict[str, slice]
    variables: tuple[str, ...]
    categorical_terms: frozenset[str]
    _formula: Formula = field(repr=False)
    _role: str = field(repr=False)
    _column_blocks: tuple[tuple[_Coding, ...], ...] = field(repr=False)
    _factor_levels: _FactorLevels = field(repr=False)
    _parameters: TransformParameters = field(repr=False)

    @property
    def factors(self) -> list[Expression]:
        """The categorical parts of the terms."""
        return list(self._factor_levels)

    def get_definitions(self) -> dict[str, Definition]:
        """Map the label of each part to what its columns depend on, besides their names."""
        offsets = [term.parts[0] for term in self._formula.offsets]
        definitions = collect_definitions([*_list_parts(self._formula), *offsets], self._parameters)
        codings = {
            coding.part: coding.lookup[:, :-2]
            for block in self._column_blocks
            for coding in block
            if coding.lookup is not None and len(coding.lookup) < coding.lookup.shape[1] - 2
        }
        for part, contrasts in codings.items():
            levels = self._factor_levels[part]
            # The names of treatment contrasts show every level but the reference.
            is_reference = ~contrasts.any(axis=0)
            if is_reference.any() and np.count_nonzero(contrasts) == len(contrasts):
                levels = (levels[is_reference.argmax()],)
            constants, fitted_levels = definitions.get(part.label, Definition())
            names = dict.fromkeys([*fitted_levels, *map(format_level, levels)])
            definitions[part.label] = Definition(constants, tuple(names))
        return definitions

    def transform(
        self,
        table: pd.DataFrame,
        *,
        rows: str = "rows",
        allow_missing: bool = False,
        unseen: UnseenPolicy = "error",
        factors: pd.DataFrame | None = None,
    ) -> FloatArray:
        """Return the model matrix of `table`. Each row is encoded independently of the others.

        Parameters
        ----------
        rows, allow_missing
            As in `fit_encoder`.
        unseen
            Whether a level that did not occur at fitting raises an error, or gives zeros or NaN in
            the columns of its terms.
        factors
            A table from which to read the categorical parts, in place of `table`.
        """
        check_matrix_size(len(table), len(self.column_names), self._role)
        evaluator = self._build_evaluator(table, rows)
        values = _evaluate_parts(evaluator, _list_parts(self._formula), self._role, allow_missing)
        if factors is not None:
            factor_evaluator = self._build_evaluator(factors, rows)
            values |= _evaluate_parts(factor_evaluator, self.factors, self._role, allow_missing)
        return self._build_matrix(evaluator, values, unseen)

    def compute_offset(self, table: pd.DataFrame, *, allow_missing: bool = False) -> FloatArray:
        """Return the sum of the offsets on each row of `table`, or zeros if there are none."""
        evaluator = self._build_evaluator(table, "rows")
        return _sum_offsets(evaluator, self._formula, self._role, allow_missing)

    def _build_evaluator(self, table: pd.DataFrame, row_description: str) -> Evaluator:
        """Return an evaluator that applies the fitted parameters to `table`."""
        return Evaluator(
            table,
            self._parameters,
            is_fitting=False,
            has_intercept=self._formula.intercept,
            check_levels=False,
            row_description=row_description,
        )

    def _build_matrix(
        self, evaluator: Evaluator, values: dict[Expression, Column], unseen: UnseenPolicy
    ) -> FloatArray:
        """Build the model matrix from the `values` of the parts."""
        inputs = {
            part: self._compute_codes(evaluator, part, value, unseen)
            if part in self._factor_levels
            else _as_numeric_rows(part, value, self._role)
            for part, value in values.items()
        }
        # The matrix is built transposed, so that each column is contiguous in memory.
        matrix = np.empty((len(self.column_names), len(evaluator.table)))
        start = 0
        for codings in self._column_blocks:
            stop = start + math.prod(len(coding.column_names) for coding in codings)
            _fill_block(matrix[start:stop], codings, inputs)
            start = stop
        return matrix.T

    def _compute_codes(
        self, evaluator: Evaluator, part: Expression, value: Column, unseen: UnseenPolicy
    ) -> IntArray:
        """Return each row's column index in the `_Coding.lookup` of the factor `part`."""
        levels = self._factor_levels[part]
        factor = as_factor(value)
        if factor.levels == levels:
            return factor.codes
        unseen_code = -1 if unseen == "missing" else len(levels)
        codes = factor.map_levels(factor.match_levels(levels, unseen_code), -1)
        if unseen != "zero" and (is_unseen := codes == len(levels)).any():
            unseen_levels = [factor.levels[code] for code in np.unique(factor.codes[is_unseen])]
            raise DFSurveyError(
                f"On {evaluator.format_row_count(is_unseen)}, {part.label} has a level that "
                f"{self._role} was not fitted on: {format_values(unseen_levels)}. The fitted "
                f"levels are {format_values(levels)}. Merge each new level with one of those, or "
                "leave the variable out.",
                code=ErrorCode.UNKNOWN_LEVEL,
            )
        return codes


def fit_encoder(
    formula: Formula,
    table: pd.DataFrame,
    *,
    role: str,
    rows: str = "sampled rows",
    allow_missing: bool = False,
    full_rank: bool = True,
    reference: pd.DataFrame | None = None,
) -> tuple[Encoder, FloatArray]:
    """Fit the right side of `formula` to `table`, and return the encoder and the model matrix.

    The matrix has one row for each row of `table`; no row is dropped.

    Parameters
    ----------
    role, rows
        The names of the model and of the rows in messages.
    allow_missing
        Whether a missing value gives NaN in the columns of its terms. If False, it raises an error.
    full_rank
        Whether to drop the factor columns that other terms already span.
    reference
        The rows on which to fit means and knots, in place of `table`.

    Examples
    --------
    >>> from dfsurvey.formula import parse_formula
    >>> table = pd.DataFrame({"age": [2, 3], "smsa": ["yes", "no"]})
    >>> formula = parse_formula("~ I(age^2) + smsa", table)
    >>> encoder, matrix = fit_encoder(formula, table, role="the model")
    >>> encoder.column_names
    ('Intercept', 'I(age^2)', 'smsa[T.yes]')
    >>> matrix
    array([[1., 4., 1.],
           [1., 9., 0.]])
    """
    _check_for_identifiers(formula, table, role)
    evaluator = Evaluator(
        table, has_intercept=formula.intercept, row_description=rows, reference=reference
    )
    values = _evaluate_parts(evaluator, _list_parts(formula), role, allow_missing)
    if formula.offsets:
        _sum_offsets(evaluator, formula, role, allow_missing)  # Fits and validates them.
    factor_levels = {
        part: _fit_levels(part, value, role)
        for part, value in values.items()
        if isinstance(value, Factor | Logical)
    }

    column_names: list[str] = []
    term_slices: dict[str, slice] = {}
    column_blocks: list[tuple[_Coding, ...]] = []
    spanned: set[frozenset[Expression]] = set()
    if formula.intercept:
        column_names.append("Intercept")
        term_slices["Intercept"] = slice(0, 1)
        column_blocks.append(())
        spanned.add(frozenset())
    for term in formula.rhs:
        widths = (
            len(factor_levels[part]) if part in factor_levels else _count_columns(values[part])
            for part in term.parts
        )
        check_matrix_size(0, math.prod(widths), f"the term {term.label} of {role}")
        if full_rank:
            products = _find_full_rank_products(term, factor_levels, spanned)
        else:
            products = [dict.fromkeys(term.parts, False)]
        start = len(column_names)
        for product in products:
            codings = tuple(
                _build_coding(part, values[part], factor_levels, is_reduced)
                for part, is_reduced in product.items()
            )
            column_blocks.append(codings)
            column_names += _build_column_names(codings)
            check_matrix_size(len(table), len(column_names), role)
        term_slices[term.label] = slice(start, len(column_names))

    # A full-rank matrix is used to fit a model, which also needs copies and a covariance matrix.
    column_count = len(column_names)
    check_memory(
        (len(table) + column_count) * column_count * (FITTING_COPIES if full_rank else 1),
        f"The {len(table):,} rows by {column_count:,} columns of {role}",
        "Use fewer terms, or group the levels of the widest factor.",
    )
    if duplicates := [name for name, count in Counter(column_names).items() if count > 1]:
        raise DFSurveyError(
            f"Two columns of {role} would both be called {duplicates[0]!r}. Rename the variable.",
            code=ErrorCode.DUPLICATE_NAME,
        )
    encoder = Encoder(
        column_names=tuple(column_names),
        term_slices=term_slices,
        variables=Formula(rhs=formula.rhs, offsets=formula.offsets).variables,
        categorical_terms=frozenset(
            term.label for term in formula.rhs if factor_levels.keys() >= set(term.parts)
        ),
        _formula=formula,
        _role=role,
        _column_blocks=tuple(column_blocks),
        _factor_levels=factor_levels,
        _parameters=evaluator.parameters,
    )
    return encoder, encoder._build_matrix(evaluator, values, "error")


# Evaluation of the parts


def _list_parts(formula: Formula) -> list[Expression]:
    """List the unique parts of the right-side terms of `formula`."""
    return list(dict.fromkeys(part for term in formula.rhs for part in term.parts))


def _count_columns(value: Column) -> int:
    """Return the number of columns of `value`, counting a factor as one."""
    return len(value.names) if isinstance(value, Matrix) else 1


def _evaluate_parts(
    evaluator: Evaluator, parts: list[Expression], role: str, allow_missing: bool
) -> dict[Expression, Column]:
    """Evaluate `parts`, checking their total size and, unless `allow_missing`, missing values."""
    values = {}
    column_count = 0
    for part in parts:
        values[part] = evaluator.evaluate(part)
        column_count += _count_columns(values[part])
        check_matrix_size(len(evaluator.table), column_count, role)
        if not allow_missing and (mask := is_missing(values[part])).any():
            raise _build_missing_error(evaluator, part, mask, role)
    return values


def _build_missing_error(
    evaluator: Evaluator, part: Expression, mask: BoolArray, role: str
) -> DFSurveyError:
    """Return the error for `part`, which is missing on the rows in `mask`."""
    for name in part.variables:
        if (column_mask := mask & is_missing(evaluator.get_column(name))).any():
            return DFSurveyError(
                f"Column {name!r} is missing on {evaluator.format_row_count(column_mask)} (the "
                f"first at position {column_mask.argmax():,}), and {role} needs it. Rows are never "
                "dropped silently: fill in the values, make them a level of their own, or leave "
                "the variable out.",
                code=ErrorCode.MISSING_VALUES,
            )
    return DFSurveyError(
        f"{part.label} in {role} is missing on {evaluator.format_row_count(mask)}, for example "
        f"where {evaluator.format_first_row(part, mask)}. Make its breaks or levels cover every "
        "value; cut() leaves out the lowest break unless include.lowest=TRUE.",
        code=ErrorCode.MISSING_VALUES,
    )


def _sum_offsets(
    evaluator: Evaluator, formula: Formula, role: str, allow_missing: bool
) -> FloatArray:
    """Return the row-wise sum of the offsets of `formula`."""
    total = np.zeros(len(evaluator.table))
    parts = [term.parts[0] for term in formula.offsets]
    for part, value in _evaluate_parts(evaluator, parts, role, allow_missing).items():
        if isinstance(value, Matrix):
            raise DFSurveyError(
                f"{part.label} has several columns; an offset must have one.",
                code=ErrorCode.WRONG_FORMULA_SHAPE,
            )
        total += _as_numeric_rows(part, value, role)[0]
    return total


def _as_numeric_rows(part: Expression, value: Column, role: str) -> FloatArray:
    """Return the numeric `value` of `part` transposed, with one row per model column."""
    try:
        return value.values.T if isinstance(value, Matrix) else as_numbers(value)[None]
    except ValueError as error:
        raise DFSurveyError(
            f"{part.label} is numeric in {role}: {error}.", code=ErrorCode.WRONG_COLUMN_TYPE
        ) from None


def _fit_levels(part: Expression, value: Factor | Logical, role: str) -> tuple[Any, ...]:
    """Return the levels that occur in `value`, the value of `part`, and check their number."""
    if isinstance(value, Logical):
        return (False, True)
    levels = value.get_used_levels()
    if not levels:
        raise DFSurveyError(
            f"{part.label} has no values, so it cannot be used in {role}.",
            code=ErrorCode.MISSING_VALUES,
        )
    check_level_count(part.label, levels, int((value.codes >= 0).sum()), role)
    return levels


def _check_for_identifiers(formula: Formula, table: pd.DataFrame, role: str) -> None:
    """Reject an identifier column from the first rows of `table`; sorting it all takes seconds."""
    if len(table) <= 10 * _IDENTIFIER_PROBE_ROWS:
        return
    evaluator = Evaluator(table.iloc[:_IDENTIFIER_PROBE_ROWS])
    for part in _list_parts(formula):
        if part.kind == "column" and isinstance(value := evaluator.get_column(part.value), Factor):
            check_level_count(part.label, value.get_used_levels(), len(table), role)


# Contrast coding


def _build_coding(
    part: Expression, value: Column, factor_levels: _FactorLevels, is_reduced: bool
) -> _Coding:
    """Return the coding of `part`. If `is_reduced`, a factor has one column fewer than levels."""
    if isinstance(value, Factor):
        return _build_factor_coding(part, factor_levels[part], value.contrasts, is_reduced)
    if isinstance(value, Logical):
        # It is a factor, as in R, but its single contrast has no level suffix, as in formulaic.
        coding = _build_factor_coding(part, factor_levels[part], None, is_reduced)
        return _Coding(part, (part.label,), coding.lookup) if is_reduced else coding
    if isinstance(value, Times):
        raise build_ambiguous_times_error(part.label, value)
    if isinstance(value, Matrix):
        return _Coding(part, tuple(f"{part.label}[{name}]" for name in value.names))
    return _Coding(part, (part.label,))


def _build_factor_coding(
    part: Expression, levels: Sequence[Any], contrasts: Contrasts | None, is_reduced: bool
) -> _Coding:
    """Code the `levels` of `part` with formulaic's `contrasts`, by default treatment contrasts."""
    # Dates become text, both for the column names and to match a reference level.
    levels = [format_level(x) if isinstance(x, pd.Timestamp | pd.Timedelta) else x for x in levels]
    # A factor with one level keeps its column, so that it is reported as constant and not dropped.
    is_reduced = is_reduced and len(levels) > 1
    scheme = contrasts or TreatmentContrasts()
    try:
        suffixes = scheme.get_coding_column_names(levels, reduced_rank=is_reduced)
    except ValueError as error:
        raise DFSurveyError(
            f"The reference level in {part.label} is not one of the levels "
            f"{format_values(levels)}.",
            code=ErrorCode.UNKNOWN_LEVEL,
        ) from error
    if contrasts is None:
        matrix = np.eye(len(levels))[int(is_reduced) :]
    elif is_reduced and isinstance(scheme, PolyContrasts):
        matrix = _build_polynomial_contrasts(part, scheme.scores or range(len(levels)), len(levels))
    else:
        matrix = scheme.get_coding_matrix(levels, reduced_rank=is_reduced).to_numpy().T
    lookup = np.zeros((len(suffixes), len(levels) + 2))
    lookup[:, :-2] = matrix
    lookup[:, -1] = np.nan
    template = scheme.get_factor_format(levels, reduced_rank=is_reduced)
    column_names = tuple(template.format(name=part.label, field=suffix) for suffix in suffixes)
    return _Coding(part, column_names, lookup)


def _build_polynomial_contrasts(part: Expression, scores: Any, level_count: int) -> FloatArray:
    """Return the orthonormal polynomial contrasts of `scores`, with one row per degree.

    formulaic's recurrence loses orthogonality above 30 levels, so this uses Gram-Schmidt.
    """
    if level_count > MAX_DEGREE + 1:
        raise build_limit_error(
            f"{part.label} has {level_count:,} levels; the limit for Poly is {MAX_DEGREE + 1}. Use "
            "other contrasts, or for a trend, poly() or ns() of the variable as a number."
        )
    if not (
        isinstance(scores, tuple | range)
        and all(isinstance(score, Real) for score in scores)
        and len(scores) == len(set(scores)) == level_count
        and np.isfinite(scores).all()
    ):
        raise DFSurveyError(
            f"The scores in {part.label} must be {level_count} different numbers.",
            code=ErrorCode.INVALID_FUNCTION_CALL,
        )
    scaled_scores = (np.asarray(scores) - np.mean(scores)) / np.ptp(scores)
    basis = np.full((level_count, level_count), level_count**-0.5)
    for degree in range(1, level_count):
        row = scaled_scores * basis[degree - 1]
        for _ in range(2):  # The second pass removes the rounding error of the first.
            row -= basis[:degree] @ row @ basis[:degree]
        basis[degree] = row / np.linalg.norm(row)
    return basis[1:]


def _find_full_rank_products(
    term: Term, factors: Collection[Expression], spanned: set[frozenset[Expression]]
) -> list[_Product]:
    """Return the products that span the part of `term` that earlier terms do not.

    A factor spans the constant and its contrasts, so a term spans one product of contrasts for
    each subset of its `factors`. The subsets that are not yet in `spanned` are added to it.
    """
    choices = [(True, False) if part in factors else (True,) for part in term.parts]
    subsets = [list(itertools.compress(term.parts, mask)) for mask in itertools.product(*choices)]
    products: list[_Product] = []
    for subset in sorted(subsets, key=len):
        if frozenset(subset) not in spanned:
            spanned.add(frozenset(subset))
            products = _merge_product(products, {part: part in factors for part in subset})
    return products


def _merge_product(products: list[_Product], new_product: _Product) -> list[_Product]:
    """Add `new_product` to `products`.

    Two products that differ by one reduced factor are merged into one with all its levels.
    """
    for product in products:
        if len(new_product) == len(product) + 1 and product.items() <= new_product.items():
            (extra_part,) = new_product.keys() - product.keys()
            if new_product[extra_part]:
                others = [other for other in products if other is not product]
                return _merge_product(others, new_product | {extra_part: False})
    return [*products, new_product]


# Interactions. Within a block, the columns of the first part vary fastest.


def _build_column_names(codings: tuple[_Coding, ...]) -> list[str]:
    """Return the column names of the interaction of `codings`."""
    combinations = itertools.product(*(coding.column_names for coding in reversed(codings)))
    return [":".join(reversed(names)) for names in combinations]


def _fill_block(
    out: FloatArray, codings: tuple[_Coding, ...], inputs: dict[Expression, FloatArray]
) -> None:
    """Write the interaction of `codings` to `out`. `inputs` has each part's codes or values."""
    if len(codings) == 1:
        coding = codings[0]
        if coding.lookup is None:
            out[:] = inputs[coding.part]
        else:
            np.take(coding.lookup, inputs[coding.part], axis=1, out=out, mode="wrap")
        return
    grid = out.reshape(*(len(coding.column_names) for coding in reversed(codings)), out.shape[1])
    grid[...] = 1
    for index, coding in enumerate(codings):
        values = inputs[coding.part]
        columns = values if coding.lookup is None else coding.lookup[:, values]
        grid *= columns.reshape(len(columns), *(1,) * index, out.shape[1])
