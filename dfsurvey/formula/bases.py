"""Scaling, polynomials and splines. Each is fitted once, on non-missing values, and then reused.

The parameter names of the functions that `functions.FUNCTIONS` lists are keywords in formulas.
They have the meanings that R and formulaic document.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic import transforms
from numpy.typing import ArrayLike
lazy import patsy

from dfsurvey.formula.values import Matrix, TransformState, as_constants, as_integer, as_numbers
from dfsurvey.limits import (
    FITTING_COPIES,
    MAX_DEGREE,
    build_limit_error,
    check_matrix_size,
    check_memory,
)
from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.numerics.basis import NaturalSpline

_DEFAULT_DF = 4  # Enough for a curve with two turning points.
_DEFAULT_MARGIN_DF = 5  # As in mgcv's te().


def scale_column(
    state: TransformState, x: object, center: Any = True, scale: Any = True, ddof: Any = 1
) -> FloatArray:
    """Subtract `center` from `x` and divide by `scale`. True selects the mean and the SD."""
    values = as_numbers(x)
    if state.is_fitting:
        fitting_values = _select_fitting_values(values, min_unique=2 if scale is True else 1)
        transforms.scale(fitting_values, center, scale, ddof, _state=state.parameters)
    return np.asarray(transforms.scale(values, _state=state.parameters))


def build_polynomial(
    state: TransformState, x: object, degree: Any = 1, raw: bool = False
) -> Matrix:
    """Return orthonormal polynomials of `x` up to `degree`, or its powers if `raw` is true."""
    values = as_numbers(x)
    degree = _validate_degree(degree, minimum=1)
    _check_basis_size(values.size, degree, "the polynomial")
    if raw:
        return _build_numbered_matrix(transforms.poly(values, degree, raw=True), start=0)
    parameters = state.parameters
    if state.is_fitting:
        fitting_values = _select_fitting_values(values, min_unique=degree + 1)
        # Orthonormal polynomials are scale-invariant, but unstandardized norms can overflow.
        parameters.update(mean=fitting_values.mean(), std=fitting_values.std(), recurrence={})
    standardized = (values - parameters["mean"]) / parameters["std"]
    return _build_numbered_matrix(
        transforms.poly(standardized, degree, _state=parameters["recurrence"])
    )


def build_b_spline(
    state: TransformState,
    x: object,
    df: object = None,
    knots: object = None,
    degree: Any = 3,
    intercept: bool = False,
    boundary_knots: object = None,
    *,
    include_intercept: bool = False,
    lower_bound: object = None,
    upper_bound: object = None,
    extrapolation: str = "extend",
) -> Matrix:
    """Return a B-spline basis for `x`. The keyword-only arguments are formulaic's spellings."""
    values = as_numbers(x)
    degree = _validate_degree(degree, minimum=0)
    intercept = intercept or include_intercept
    if state.is_fitting:
        bounds = boundary_knots or (lower_bound, upper_bound)
        state.parameters["knots"] = _choose_knots(values, df, knots, bounds, degree + intercept)
    lower, *inner_knots, upper = state.parameters["knots"]
    arguments = (None, inner_knots, degree, intercept, lower, upper, extrapolation)
    basis = _evaluate_spline(transforms.basis_spline, values, arguments, {})
    return _build_numbered_matrix(basis, start=0 if intercept else 1)


def build_natural_spline(
    state: TransformState,
    x: object,
    df: object = None,
    knots: object = None,
    intercept: bool = False,
    boundary_knots: object = None,
) -> Matrix:
    """Return R's natural cubic spline basis for `x`, which is linear beyond `boundary_knots`."""
    values = as_numbers(x)
    if state.is_fitting:
        bounds = boundary_knots or (None, None)
        state.parameters["knots"] = _choose_knots(values, df, knots, bounds, 1 + intercept)
    lower, *inner_knots, upper = state.parameters["knots"]
    spline = NaturalSpline(np.array(inner_knots), lower, upper, bool(intercept))
    return _build_numbered_matrix(spline(values).T)


def _wrap_cubic_spline(transform: Callable[..., Any]) -> Callable[..., Matrix]:
    """Wrap `transform`, formulaic's ``cr`` or ``cc``, to centre it if there is an intercept."""

    def build_spline(
        state: TransformState,
        x: object,
        df: Any = None,
        knots: Any = None,
        lower_bound: object = None,
        upper_bound: object = None,
        constraints: object = None,
    ) -> Matrix:
        values = as_numbers(x)
        if knots is None:
            df = as_integer(_DEFAULT_DF if df is None else df, "df")
        else:
            df = None
            knots = as_constants(knots)
        _check_basis_size(values.size, df or len(knots), "the spline")
        constraints = constraints or ("center" if state.has_intercept else None)
        arguments = (df, knots, lower_bound, upper_bound, constraints)
        if state.is_fitting:
            _select_fitting_values(values, min_unique=2)
        return _build_numbered_matrix(
            _evaluate_spline(transform, values, arguments, state.parameters)
        )

    return build_spline


build_cubic_spline = _wrap_cubic_spline(transforms.natural_cubic_spline)
build_cyclic_spline = _wrap_cubic_spline(transforms.cyclic_cubic_spline)


def build_tensor_product(
    state: TransformState, *margins: Any, k: object = _DEFAULT_MARGIN_DF, constraints: object = None
) -> Matrix:
    """Return the tensor product of `margins`. As in mgcv, a variable becomes ``cr(x, df=k)``."""
    if not margins or constraints not in (None, "center"):
        raise ValueError("write te(x, z), or te(cr(x, df=3), cr(z, df=4), constraints='center')")
    margin_dfs = k if isinstance(k, tuple) else (k,) * len(margins)
    if len(margin_dfs) != len(margins):
        raise ValueError("k must be one number, or one for each variable")
    bases = []
    for index, (margin, df) in enumerate(zip(margins, margin_dfs, strict=True)):
        if not isinstance(margin, Matrix):
            parameters = state.parameters.setdefault(f"margin {index}", {})
            margin_state = TransformState(parameters, state.is_fitting, has_intercept=False)
            margin = build_cubic_spline(margin_state, margin, df)
        bases.append(margin.values)
    column_count = math.prod(basis.shape[1] for basis in bases)
    _check_basis_size(len(bases[0]), column_count, "the tensor product")
    if state.is_fitting:
        product = patsy.te(*bases)
        product = product[~np.isnan(product).any(axis=1)]
        spans_intercept = np.allclose(product.sum(axis=1), 1)
        is_centred = constraints or (state.has_intercept and spans_intercept)
        state.parameters["constraint"] = product.mean(axis=0) if is_centred else None
    return _build_numbered_matrix(
        patsy.te(*bases, constraints=state.parameters["constraint"]), start=0
    )


def _validate_degree(degree: object, minimum: int) -> int:
    """Return `degree` as an int between `minimum` and `MAX_DEGREE`."""
    value = as_integer(degree, "degree", minimum)
    if value > MAX_DEGREE:
        raise build_limit_error(
            f"the limit is a degree of {MAX_DEGREE}. For a more flexible curve, raise df in ns()"
        )
    return value


def _check_basis_size(row_count: int, column_count: int, description: str) -> None:
    """Raise if a basis is too large. Computing one needs as many copies as fitting a model."""
    check_matrix_size(row_count, column_count, description)
    check_memory(
        FITTING_COPIES * row_count * column_count,
        f"{column_count:,} columns in {description}",
        "Use fewer degrees of freedom.",
    )


def _choose_knots(
    values: FloatArray, df: object, knots: object, bounds: Any, min_df: int
) -> list[float]:
    """Return the lower boundary knot, the inner knots and the upper boundary knot.

    `bounds` defaults to the range of `values`, and `knots` to ``df - min_df`` of their quantiles.
    """
    fitting_values = _select_fitting_values(values, min_unique=2)
    if len(as_constants(bounds)) != 2:
        raise ValueError("Boundary.knots must be two numbers")
    lower = float(fitting_values.min() if bounds[0] is None else bounds[0])
    upper = float(fitting_values.max() if bounds[1] is None else bounds[1])
    inner_values = fitting_values[(fitting_values >= lower) & (fitting_values <= upper)]
    if not inner_values.size:
        raise ValueError("no value lies between the boundary knots")
    if knots is None:
        knot_count = 0 if df is None else as_integer(df, "df", max(min_df, 1)) - min_df
    else:
        knot_count = len(as_constants(knots))
    _check_basis_size(values.size, knot_count + min_df, "the spline")
    if knots is None:
        quantiles = np.quantile(inner_values, np.linspace(0, 1, knot_count + 2)[1:-1])
        # With many ties a quantile can equal a boundary knot, which would add a zero column.
        return [lower, *quantiles[(quantiles > lower) & (quantiles < upper)], upper]
    inner_knots = sorted(map(float, as_constants(knots)))
    if inner_knots and not lower < inner_knots[0] <= inner_knots[-1] < upper:
        raise ValueError(f"knots must lie between {lower:g} and {upper:g}")
    return [lower, *inner_knots, upper]


def _select_fitting_values(values: FloatArray, min_unique: int) -> FloatArray:
    """Return the non-missing `values`, which must be finite with `min_unique` unique values."""
    observed = values[~np.isnan(values)]
    if infinite_count := np.isinf(observed).sum():
        raise ValueError(f"x is not finite on {infinite_count:,} of the rows")
    # The first rows nearly always have enough unique values, which avoids sorting the column.
    if all(len(np.unique(subset)) < min_unique for subset in (observed[:1000], observed)):
        raise ValueError(
            f"x must have {min_unique} or more different values; got {len(np.unique(observed))}"
        )
    return observed


def _evaluate_spline(
    transform: Callable[..., Any],
    values: FloatArray,
    arguments: tuple[object, ...],
    parameters: dict[str, Any],
) -> FloatArray:
    """Apply the formulaic spline `transform`, which rejects missing or empty `values`."""
    is_finite = np.isfinite(values)
    inputs = values[is_finite] if is_finite.any() else np.zeros(1)
    columns = transform(inputs, *arguments, _state=parameters)
    basis = np.full((len(values), len(columns)), np.nan)
    basis[is_finite] = np.column_stack(list(columns.values()))
    return basis


def _build_numbered_matrix(values: ArrayLike, start: int = 1) -> Matrix:
    """Wrap `values` in a `Matrix` whose columns are numbered from `start`."""
    array = np.asarray(values)
    return Matrix(array, tuple(str(start + index) for index in range(array.shape[1])))
