"""Encode the variables on which `check_inclusion` tests a model, as cells and rank polynomials."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, pairwise

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import legvander

from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.formatting import format_label
from dfsurvey.errors import DFSurveyError
from dfsurvey.formula import (
    Encoder,
    Formula,
    Grouping,
    Term,
    as_variable,
    evaluate_term,
    fit_encoder,
    fit_grouping,
)
from dfsurvey.formula.syntax import build_column_expression
from dfsurvey.formula.values import normalize_level
from dfsurvey.integration.score_tests import CandidateColumns
from dfsurvey.numerics.arrays import FloatArray, IntArray
from dfsurvey.numerics.frame import Chunk

# A cubic detects both a bend and an S shape.
POLYNOMIAL_DEGREE = 3
# Quintiles leave enough non-probability units in each bin to test its count.
_BIN_COUNT = 5
# Ranks to the nearest percentile are accurate enough for a cubic.
_RANK_KNOT_COUNT = 100
# Rarer levels would be merged as sparse anyway.
_MAX_LEVELS = 100
# A correct model expects about one unit beyond the non-probability sample's range. A tail gets its
# own bin if the model expects many more, on the evidence of several rows and not one large weight.
_MIN_TAIL_UNITS = 15
_MIN_TAIL_ROWS = 5
_FACTOR_FUNCTIONS = ("factor", "as.factor", "ordered", "C")
_UNKNOWN_LEVEL_CODE = -2

type ColumnReader = Callable[[pd.DataFrame], np.ndarray]
"""Computes values from a chunk of the frame."""


@dataclass(frozen=True)
class Predictor:
    """A variable on which inclusion may depend.

    Attributes
    ----------
    label, formula_text
        Its name in a table, and in a formula.
    levels, cells
        Its levels or quantile bins, and their indicators.
    values, polynomials
        Its numeric values, and Legendre polynomials in their ranks. None for a factor, and for a
        variable with two values.
    """

    label: str
    formula_text: str
    levels: tuple[str, ...]
    cells: CandidateColumns
    values: FloatArray | None = None
    polynomials: CandidateColumns | None = None


def build_outcome_predictors(fit: FittedEstimator) -> list[Predictor]:
    """Return a predictor for each outcome of `fit`."""
    expressions = (term.parts[0] for term in fit.spec.terms.outcomes)
    texts = {part.label: part.text if part.is_term else f"I({part.text})" for part in expressions}
    predictors = []
    for variable in fit.variables:
        label = variable.label
        text = texts.get(label, label)
        if variable.levels is None:
            predictors.append(_build_numeric_predictor(fit, label, text, variable.values))
        else:
            codes = np.nan_to_num(variable.values, nan=-1).astype(np.intp)
            predictors.append(_build_factor_predictor(label, text, variable.levels, codes))
    return predictors


def build_covariate_predictors(
    fit: FittedEstimator, outcomes: Sequence[Predictor]
) -> list[Predictor]:
    """Return predictors for the variables of `augment` and `inclusion`, other than `outcomes`."""
    assert fit.spec.inclusion_formula is not None
    terms = (*(fit.spec.augmentation or Formula()).rhs, *fit.spec.inclusion_formula.rhs)
    # A polynomial in the ranks of log(y) covers y too, but I(y > 0) leaves most of y untested.
    ranked_labels = {outcome.label for outcome in outcomes if outcome.polynomials}
    covered = {
        term.variables
        for term in fit.spec.terms.outcomes
        if term.column or term.label in ranked_labels
    }
    return [
        _build_covariate_predictor(fit, name, terms)
        for name in Formula.from_terms(terms).variables
        if (name,) not in covered
    ]


def build_model_columns(fit: FittedEstimator) -> list[CandidateColumns]:
    """Return blocks that span the inclusion model, with the terms that the frame has first."""
    formula = fit.spec.inclusion_formula
    assert formula is not None
    full_model = CandidateColumns.from_matrix(fit.inclusion.whitened.terms.matrix)
    frame_terms = [term for term in formula.rhs if _is_on_frame(fit, term.variables)]
    if not frame_terms:
        return [full_model]
    frame_formula = Formula.from_terms(frame_terms, formula.intercept)
    encoder, matrix = _encode_formula(fit, frame_formula, "the inclusion model")
    # The full model's copy of these columns comes second, so it is dropped as aliased.
    return [CandidateColumns.from_matrix(matrix, partial(_sum_encoded, encoder)), full_model]


def build_term_columns(fit: FittedEstimator, term: Term) -> CandidateColumns:
    """Return the columns of `term`, as the user wrote it."""
    encoder, matrix = _encode_formula(fit, Formula.from_terms([term]), "`terms`")
    sum_chunk = partial(_sum_encoded, encoder) if _is_on_frame(fit, term.variables) else None
    return CandidateColumns.from_matrix(matrix, sum_chunk)


def _is_on_frame(fit: FittedEstimator, variables: tuple[str, ...]) -> bool:
    """Return whether a complete frame has all the `variables`."""
    frame = fit.variance.frame
    return bool(frame and frame.complete and variables and fit.spec.is_on_frame(variables))


def _encode_formula(
    fit: FittedEstimator, formula: Formula, role: str
) -> tuple[Encoder, FloatArray]:
    """Encode `formula`, with zeros for missing values: such rows have inclusion probability 0."""
    table = fit.spec.design.get_columns(formula.variables)
    encoder, matrix = fit_encoder(formula, table, role=role, full_rank=False, allow_missing=True)
    return encoder, np.nan_to_num(matrix)


def _build_covariate_predictor(fit: FittedEstimator, name: str, terms: Sequence[Term]) -> Predictor:
    """Encode column `name`: as a factor if it is categorical, or if `terms` convert it to one."""
    table = fit.spec.design.get_columns([name])
    term = Term((build_column_expression(name),))
    is_on_frame = _is_on_frame(fit, (name,))
    variable = as_variable(table[name])
    if not isinstance(variable.dtype, pd.CategoricalDtype):
        if (factor_term := _find_factor_call(name, terms)) is None:
            read_values = partial(_read_numeric_term, term) if is_on_frame else None
            return _build_numeric_predictor(fit, name, str(term), variable.to_numpy(), read_values)
        term = factor_term

    grouping, codes = fit_grouping(term, table)
    if not is_on_frame:
        return _build_factor_predictor(name, str(term), grouping.levels, codes)
    frame_levels = pd.DataFrame({name: fit.spec.design.count_frame_levels(name).index})
    if (is_unsampled := grouping.compute_codes(frame_levels) == _UNKNOWN_LEVEL_CODE).any():
        unsampled_levels = map(normalize_level, frame_levels[name][is_unsampled].tolist())
        grouping = replace(grouping, levels=(*grouping.levels, *unsampled_levels))
    return _build_factor_predictor(name, str(term), grouping.levels, codes, grouping)


def _find_factor_call(name: str, terms: Sequence[Term]) -> Term | None:
    """Return the call in `terms`, such as factor(x), that converts column `name` to a factor."""
    for term in terms:
        for part in term.parts:
            if part.variables == (name,) and any(map(part.is_call_to, _FACTOR_FUNCTIONS)):
                return Term((part,)) if part.arguments[0].kind == "column" else None
    return None


def _build_factor_predictor(
    label: str,
    formula_text: str,
    levels: Sequence[object],
    codes: IntArray,
    frame_grouping: Grouping | None = None,
) -> Predictor:
    """Give each of the `levels` a cell, and merge the rarest if there are too many."""
    cell_names = [format_label(level) for level in levels]
    cell_of_level = np.arange(len(levels))
    if len(levels) > _MAX_LEVELS:
        sizes = np.bincount(codes + 1, minlength=len(levels) + 1)[1:]
        is_frequent = sizes > np.sort(sizes)[-_MAX_LEVELS]
        cell_of_level = np.where(is_frequent, np.cumsum(is_frequent) - 1, is_frequent.sum())
        cell_names = [*compress(cell_names, is_frequent), "(other)"]
    # The codes −1 (missing) and −2 (unknown) index from the end, and select the last cell.
    cell_of_level = np.append(cell_of_level, [len(cell_names)] * 2)
    read_cells = partial(_read_cells, frame_grouping, cell_of_level) if frame_grouping else None
    cells = _build_indicators(cell_of_level[codes], len(cell_names) + 1, read_cells)
    return Predictor(label, formula_text, (*cell_names, "(missing)"), cells)


def _build_numeric_predictor(
    fit: FittedEstimator,
    label: str,
    formula_text: str,
    values: FloatArray,
    read_values: ColumnReader | None = None,
) -> Predictor:
    """Encode `values` as quantile bins and rank polynomials; `read_values` reads the frame's."""
    is_observed = ~np.isnan(values)
    distinct, codes = np.unique(values[is_observed], return_inverse=True)
    sizes = np.bincount(codes, fit.estimator.weights[is_observed])
    cdf = np.cumsum(sizes) / sizes.sum()

    upper_limits = distinct[_find_quantile_indices(cdf, _BIN_COUNT)]
    if len(upper_limits) < len(distinct):
        upper_limits = _add_tail_bins(fit, values, upper_limits)
    edges = upper_limits[:-1]
    if len(upper_limits) == len(distinct):
        names = [format_label(value) for value in upper_limits.tolist()]
    else:
        names = _format_bin_names(edges)
    assign_bins = partial(_assign_bins, edges)
    read_bins = partial(_read_transformed, read_values, assign_bins) if read_values else None
    cells = _build_indicators(assign_bins(values), len(upper_limits) + 1, read_bins)
    predictor = Predictor(label, formula_text, (*names, "(missing)"), cells)
    if len(distinct) <= 2:
        return predictor

    knots = np.union1d([0], _find_quantile_indices(cdf, _RANK_KNOT_COUNT))
    midranks = 2 * cdf - sizes / sizes.sum() - 1  # From −1 to 1.
    evaluate = partial(_evaluate_rank_polynomials, distinct[knots], midranks[knots])
    sum_chunk = None
    if read_values:
        sum_chunk = partial(_sum_columns, partial(_read_transformed, read_values, evaluate))
    polynomials = CandidateColumns(POLYNOMIAL_DEGREE, partial(evaluate, values), sum_chunk)
    return replace(predictor, values=values, polynomials=polynomials)


def _find_quantile_indices(cdf: FloatArray, part_count: int) -> IntArray:
    """Return the last index of each of `part_count` nearly equal parts of a discrete `cdf`."""
    if len(cdf) <= part_count:
        return np.arange(len(cdf))
    # Where many values tie, the nearest cut may lie below them.
    midpoints = (cdf[1:] + cdf[:-1]) / 2
    indices = np.searchsorted(midpoints, np.arange(1, part_count) / part_count - 1e-9)
    return np.unique([*indices, len(cdf) - 1])


def _add_tail_bins(fit: FittedEstimator, values: FloatArray, limits: FloatArray) -> FloatArray:
    """Add to the bins' upper `limits` a tail of `values` that has no non-probability unit."""
    member_values = values[fit.sample.in_nonprob & ~np.isnan(values)]
    if not len(member_values):
        return limits
    minimum, maximum = member_values.min(), member_values.max()
    expected = fit.estimator.weights * fit.inclusion.prob / fit.sample.unit_weight
    is_below, is_above = values < minimum, values > maximum
    if is_above.sum() >= _MIN_TAIL_ROWS and expected[is_above].sum() >= _MIN_TAIL_UNITS:
        limits = np.r_[limits[limits < maximum], maximum, limits[-1]]
    if is_below.sum() >= _MIN_TAIL_ROWS and expected[is_below].sum() >= _MIN_TAIL_UNITS:
        limits = np.r_[values[is_below].max(), limits[limits >= minimum]]
    return limits


def _format_bin_names(edges: FloatArray) -> list[str]:
    """Name the bins that `edges` separate, with enough digits to distinguish them."""
    if not len(edges):
        return ["(all)"]
    for digits in range(4, 18):
        texts = [
            np.format_float_positional(edge, digits, fractional=False, trim="-") for edge in edges
        ]
        if len(set(texts)) == len(texts):
            break
    inner_names = (f"({low}, {high}]" for low, high in pairwise(texts))
    return [f"up to {texts[0]}", *inner_names, f"over {texts[-1]}"]


def _assign_bins(edges: FloatArray, values: FloatArray) -> IntArray:
    """Return the bin of each of the `values`, with an extra last bin for missing values."""
    return np.where(np.isnan(values), len(edges) + 1, np.searchsorted(edges, values))


def _evaluate_rank_polynomials(
    knots: FloatArray, ranks: FloatArray, values: FloatArray
) -> FloatArray:
    """Return Legendre polynomials in the ranks of `values`, interpolated between the `knots`."""
    return np.nan_to_num(legvander(np.interp(values, knots, ranks), POLYNOMIAL_DEGREE)[:, 1:])


def _build_indicators(
    codes: IntArray, cell_count: int, read_cells: ColumnReader | None
) -> CandidateColumns:
    """Return an indicator column for each value of `codes`; `read_cells` reads the frame's."""

    def evaluate_indicators() -> FloatArray:
        return (codes == np.arange(cell_count)[:, None]).T.astype(float)

    sum_chunk = partial(_sum_by_cell, read_cells, cell_count) if read_cells else None
    return CandidateColumns(cell_count, evaluate_indicators, sum_chunk)


# The functions below are bound with `partial`, and not as closures, so that Dask can pickle them.


def _read_numeric_term(term: Term, table: pd.DataFrame) -> FloatArray:
    """Evaluate `term` on `table`."""
    return evaluate_term(term, table).to_numpy(dtype=float)


def _read_cells(grouping: Grouping, cell_of_level: IntArray, table: pd.DataFrame) -> IntArray:
    """Return the cell of each row of `table`."""
    return cell_of_level[grouping.compute_codes(table)]


def _read_transformed(
    read_values: ColumnReader, transform: Callable[[FloatArray], np.ndarray], table: pd.DataFrame
) -> np.ndarray:
    """Apply `transform` to the values that `read_values` takes from `table`."""
    return transform(read_values(table))


def _sum_columns(read_columns: ColumnReader, chunk: Chunk, weights: FloatArray) -> FloatArray:
    """Return the weighted sums of the columns that `read_columns` takes from `chunk`."""
    return weights @ read_columns(chunk.table)


def _sum_by_cell(
    read_cells: ColumnReader, cell_count: int, chunk: Chunk, weights: FloatArray
) -> FloatArray:
    """Return the sum of the `weights` of `chunk` in each cell."""
    return np.bincount(read_cells(chunk.table), weights, cell_count)


def _sum_encoded(encoder: Encoder, chunk: Chunk, weights: FloatArray) -> FloatArray:
    """Return the weighted sums of the columns of `encoder` over `chunk`.

    They are NaN if a term fails there: an inclusion model need not be defined on unsampled rows.
    """
    try:
        matrix = encoder.transform(chunk.table, allow_missing=True, unseen="zero")
    except DFSurveyError:
        return np.full(len(encoder.column_names), np.nan)
    return weights @ np.nan_to_num(matrix)
