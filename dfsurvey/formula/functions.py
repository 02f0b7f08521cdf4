"""The allowlist of the functions, methods and constants that an expression may use.

The parameter names of these functions are keywords in formulas, so they follow R and pandas.
"""

import functools
import math
import operator
import re
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS, ContrastsRegistry
lazy from scipy import special

from dfsurvey.errors import format_count
from dfsurvey.formula import bases, factors, operators
from dfsurvey.formula.values import (
    Factor,
    Logical,
    Matrix,
    TransformState,
    Vector,
    as_constants,
    as_factor,
    as_integer,
    as_numbers,
    is_missing,
    normalize_level,
)
from dfsurvey.limits import MAX_SEQUENCE, build_limit_error
from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.numerics.special import expit

type Function = Callable[..., Any]


def _wrap_elementwise(function: Function, arity: int = 1) -> Function:
    """Adapt the numpy `function` of `arity` arguments to columns, constants and lists."""

    def apply_elementwise(*arguments: object) -> Any:
        # numpy would treat an extra argument as `out`, and overwrite a column.
        if len(arguments) != arity:
            raise ValueError(f"expected {format_count(arity, 'argument')}; got {len(arguments)}")
        if all(isinstance(argument, tuple | float | bool) for argument in arguments):
            result = np.asarray(function(*(np.array(x, float) for x in arguments)), float).tolist()
            return tuple(result) if isinstance(result, list) else result
        columns = [as_numbers(argument) for argument in arguments]
        result = function(*columns)
        # NaN ** 0 is 1 and NaN > 0 is false, but a missing input must give a missing result.
        has_missing = functools.reduce(np.logical_or, map(np.isnan, columns))
        values = np.where(has_missing, np.nan, result)
        return Logical(values) if result.dtype == bool else values

    return apply_elementwise


def _wrap_row_reduction(skip_missing: np.ufunc, keep_missing: np.ufunc) -> Function:
    """Build ``pmin`` or ``pmax``, which use `skip_missing` if ``na.rm`` and else `keep_missing`."""

    def reduce_rows(*arguments: object, na_rm: bool = False) -> FloatArray:
        return functools.reduce(skip_missing if na_rm else keep_missing, map(as_numbers, arguments))

    return reduce_rows


def _wrap_summary(statistic: Function, **defaults: object) -> Function:
    """Build a stateful function that computes `statistic` at fitting and then reuses the value."""

    def summarize_column(
        state: TransformState, x: object, *arguments: object, na_rm: bool = True, **options: object
    ) -> Any:
        if state.is_fitting:
            values = as_numbers(x)[~is_missing(x)]
            if values.size < 2:
                raise ValueError("expected at least two non-missing values")
            if arguments and statistic is not _compute_quantiles:
                raise ValueError("expected one column. For a row-wise result, use pmin() or pmax()")
            result = np.asarray(statistic(values, *arguments, **defaults | options)).tolist()
            state.parameters["value"] = tuple(result) if isinstance(result, list) else result
        return state.parameters["value"]

    return summarize_column


def _compute_quantiles(
    values: FloatArray, probs: Any = (0, 0.25, 0.5, 0.75, 1), q: Any = None
) -> FloatArray:
    """Return the quantiles of `values` at R's `probs` or numpy's `q`."""
    return np.quantile(values, probs if q is None else q)


def _compute_log(x: object, base: object = math.e) -> Any:
    """Return the logarithm of `x` to `base`."""
    return _wrap_elementwise(lambda x, base: np.log(x) / np.log(base), 2)(x, base)


def _round_like_r(x: object, digits: Any = 0) -> Any:
    """Round `x` to `digits` decimals: to the nearer representable candidate, with ties to even."""
    scale = 10.0 ** int(digits)

    def round_values(values: FloatArray) -> FloatArray:
        floor = np.floor(values * scale)
        lower = floor / scale
        upper = np.ceil(values * scale) / scale
        is_tie = upper - values == values - lower
        rounds_down = np.where(is_tie, floor % 2 == 0, values - lower < upper - values)
        return np.where(rounds_down, lower, upper)

    return _wrap_elementwise(round_values)(x)


def _round_like_numpy(x: object, decimals: Any = 0) -> Any:
    """Round `x` to `decimals` with ``np.round``."""
    # numpy multiplies by ten once per decimal, which takes seconds for decimals=1e9.
    if abs(decimals) > sys.float_info.max_10_exp:
        raise build_limit_error(f"the limit is {sys.float_info.max_10_exp} decimals")
    return _wrap_elementwise(lambda x: np.round(x, int(decimals)))(x)


def _clip_values(x: object, lower: object = None, upper: object = None) -> FloatArray:
    """Clip `x` to the interval from `lower` to `upper`."""
    values = np.maximum(as_numbers(x), -np.inf if lower is None else as_numbers(lower))
    return np.minimum(values, np.inf if upper is None else as_numbers(upper))


def _convert_type(state: TransformState, x: object, dtype: Any) -> Vector:
    """Convert `x` to `dtype`, as pandas' ``astype`` does."""
    if dtype == "str":
        return factors.as_character(x)
    if dtype == "category":
        return as_factor(x)
    if dtype == "bool":
        return Logical(operators.as_truth_values(x))
    if dtype not in ("int", "int64", "float", "float64"):
        raise ValueError("dtype must be int, float, bool, str or 'category'")
    values = factors.as_numeric(state, x)
    return np.trunc(values) if dtype.startswith("int") else values


def _as_logical(x: object) -> Logical:
    """Convert `x` to logical values. The strings "TRUE" and "FALSE" may have any case."""
    if isinstance(x, Factor) and {str(level).upper() for level in x.levels} <= {"TRUE", "FALSE"}:
        return Logical(x.map_levels([str(level).upper() == "TRUE" for level in x.levels]))
    return Logical(operators.as_truth_values(x))


def _fill_missing(x: object, value: object) -> Vector:
    """Replace the missing values of `x` with `value`."""
    return operators.select_values(operators.is_na(x), value, x)


def _concatenate_constants(*items: object) -> tuple[Any, ...]:
    """Flatten `items` into one list, as R's ``c`` does."""
    return tuple(constant for item in items for constant in as_constants(item))


def _build_sequence(
    start: float, to: float, by: float | None = None, length_out: object = None
) -> tuple[float, ...]:
    """Return the numbers from `start` to `to`, in steps of `by` or with `length_out` values."""
    if length_out is None:
        by = math.copysign(1, to - start) if by is None else by
        length = math.floor((to - start) / by + 1e-10) + 1
    else:
        length = as_integer(length_out, "length.out", 2)
        by = (to - start) / (length - 1)
    if not 0 < length <= MAX_SEQUENCE:
        raise build_limit_error(f"a sequence must have from 1 to {MAX_SEQUENCE:,} values")
    values = start + by * np.arange(length)
    return tuple(values.clip(min(start, to), max(start, to)).tolist())


def _bind_columns(*columns: object, **named_columns: object) -> Matrix:
    """Stack `columns` and `named_columns`, as R's ``cbind`` does. The evaluator names them."""
    values = np.broadcast_arrays(*map(as_numbers, (*columns, *named_columns.values())))
    return Matrix(np.column_stack(values), tuple(map(str, range(len(values)))))


def _reject_surv(*arguments: object, **keywords: object) -> None:
    """Raise: the survival functions evaluate the arguments of ``Surv`` themselves."""
    raise ValueError("Surv() is valid only on the left side in svycoxph, svykm or svylogrank")


def _build_treatment_contrasts(reference: object = None, *, base: object = None) -> Any:
    """Return treatment contrasts against patsy's `reference` level or R's `base` level."""
    level = base if reference is None else reference
    if level is None:
        return ContrastsRegistry.treatment()
    return ContrastsRegistry.treatment(normalize_level(level))


_CONTRASTS = {
    **{name: TRANSFORMS[name] for name in ("Sum", "Helmert", "Diff", "Poly")},
    **{
        f"contr.{name}": getattr(ContrastsRegistry, name)
        for name in ("sum", "helmert", "diff", "poly", "SAS")
    },
}
_UFUNCS = {
    f"np.{name}": _wrap_elementwise(function, function.nin)
    for name, function in vars(np).items()
    if isinstance(function, np.ufunc) and function.nout == 1 and function.signature is None
}
_MATH_FUNCTION_NAMES = "exp expm1 exp2 log log1p log2 log10 sqrt abs sin cos tan tanh"

# Continuous functions of one number. Only these are valid in a contrast, which differentiates them.
# The lambdas defer the import of scipy.special.
CONTINUOUS_FUNCTIONS: frozendict[str, Function] = frozendict(
    {
        **{name: getattr(np, name) for name in _MATH_FUNCTION_NAMES.split()},
        **dict.fromkeys(("expit", "plogis"), expit),
        **dict.fromkeys(("logit", "qlogis"), lambda values: special.logit(values)),
        "atanh": np.arctanh,
        "pnorm": lambda values: special.ndtr(values),
        "qnorm": lambda values: special.ndtri(values),
    }
)

# Functions whose result depends on the whole column. They are not valid in a condition.
COLUMN_WISE_FUNCTIONS: frozendict[str, Function] = frozendict(
    {
        **{
            prefix + name: _wrap_summary(getattr(np, name))
            for name in ("mean", "median", "min", "max", "sum")
            for prefix in ("", "np.", "np.nan")
        },
        "sd": _wrap_summary(np.std, ddof=1),
        "var": _wrap_summary(np.var, ddof=1),
        "np.std": _wrap_summary(np.std),
        "np.var": _wrap_summary(np.var),
        "quantile": _wrap_summary(_compute_quantiles),
        "np.quantile": _wrap_summary(_compute_quantiles),
        "scale": bases.scale_column,
        "center": lambda state, x: bases.scale_column(state, x, scale=False),
        "standardize": lambda state, x, ddof=0: bases.scale_column(state, x, ddof=ddof),
        "poly": bases.build_polynomial,
        "bs": bases.build_b_spline,
        "ns": bases.build_natural_spline,
        "cr": bases.build_cubic_spline,
        "cs": bases.build_cubic_spline,
        "cc": bases.build_cyclic_spline,
        "te": bases.build_tensor_product,
    }
)

# Functions whose first argument is a TransformState.
STATEFUL_FUNCTIONS: frozendict[str, Function] = frozendict(
    {
        **COLUMN_WISE_FUNCTIONS,
        "factor": factors.build_factor,
        "as.factor": factors.build_factor,
        "ordered": functools.partial(factors.build_factor, ordered=True),
        "C": factors.set_contrasts,
        "relevel": factors.set_reference_level,
        "cut": factors.cut_into_intervals,
        "as.numeric": factors.as_numeric,
        "as.double": factors.as_numeric,
        "as.integer": functools.partial(_convert_type, dtype="int"),
        "astype": _convert_type,
    }
)

OPERATORS: frozendict[str, Function] = frozendict(
    {
        "+": operators.build_time_arithmetic("+", _UFUNCS["np.add"]),
        "-": operators.build_time_arithmetic("-", _UFUNCS["np.subtract"]),
        "*": _UFUNCS["np.multiply"],
        "/": operators.build_time_arithmetic("/", _UFUNCS["np.divide"]),
        "^": _UFUNCS["np.power"],
        "%": _UFUNCS["np.mod"],
        "//": _UFUNCS["np.floor_divide"],
        ":": _build_sequence,
        "==": operators.is_equal,
        "!=": lambda left, right: operators.logical_not(operators.is_equal(left, right)),
        "<": operators.build_comparison(operator.lt),
        "<=": operators.build_comparison(operator.le),
        ">": operators.build_comparison(operator.gt),
        ">=": operators.build_comparison(operator.ge),
        "in": operators.is_in,
        "not in": lambda x, options: operators.logical_not(operators.is_in(x, options)),
        "&": operators.logical_and,
        "|": operators.logical_or,
        "!": operators.logical_not,
    }
)

FUNCTIONS: frozendict[str, Function] = frozendict(
    {
        **_UFUNCS,
        **{name: _wrap_elementwise(function) for name, function in CONTINUOUS_FUNCTIONS.items()},
        **{name: _UFUNCS[f"np.{name}"] for name in ("sign", "floor", "ceil", "trunc")},
        **STATEFUL_FUNCTIONS,
        **_CONTRASTS,
        **OPERATORS,
        "np.isin": operators.is_in,
        "np.logical_and": operators.logical_and,
        "np.logical_or": operators.logical_or,
        "np.logical_not": operators.logical_not,
        **dict.fromkeys(("is.na", "np.isnan", "pd.isna"), operators.is_na),
        **dict.fromkeys(("ifelse", "np.where"), operators.select_values),
        **dict.fromkeys(("I", "offset"), lambda x: x),
        **dict.fromkeys(("c", "np.array"), _concatenate_constants),
        **dict.fromkeys(("Treatment", "contr.treatment"), _build_treatment_contrasts),
        "pd.notna": lambda x: operators.logical_not(operators.is_na(x)),
        "np.isfinite": lambda x: Logical(np.isfinite(as_numbers(x)).astype(float)),
        "np.clip": _clip_values,
        "np.round": _round_like_numpy,
        "round": _round_like_r,
        "log": _compute_log,
        "ceiling": _UFUNCS["np.ceil"],
        "pmin": _wrap_row_reduction(np.fmin, np.minimum),
        "pmax": _wrap_row_reduction(np.fmax, np.maximum),
        "between": operators.is_between,
        "fillna": _fill_missing,
        "seq": _build_sequence,
        "cbind": _bind_columns,
        **dict.fromkeys(("interaction", "strata"), factors.cross_factors),
        "Surv": _reject_surv,
        "as.character": factors.as_character,
        "as.Date": operators.as_date,
        **{
            f"dt.{name}": operators.build_component_getter(name)
            for name in operators.DATE_COMPONENTS
        },
        "dt.days": operators.count_days,
        **{name: operators.build_component_getter(name) for name in ("year", "quarter", "month")},
        "as.logical": _as_logical,
        "startsWith": operators.build_string_test(str.startswith),
        "endsWith": operators.build_string_test(str.endswith),
        "str.contains": operators.build_string_test(lambda text, pattern: re.search(pattern, text)),
    }
)

# Maps each pandas method to the function that takes the receiver as its first argument.
METHODS = frozendict(
    {
        **{name: name for name in ("abs", "between", "fillna", "astype", "str.contains")},
        **{name: name for name in ("mean", "median", "min", "max", "sum", "var", "quantile")},
        **dict.fromkeys(("isna", "isnull"), "is.na"),
        **dict.fromkeys(("notna", "notnull"), "pd.notna"),
        "std": "sd",
        "round": "np.round",
        "isin": "in",
        "clip": "np.clip",
        "str.startswith": "startsWith",
        "str.endswith": "endsWith",
    }
)

MISSING_VALUE_NAMES = ("NA", "NaN", "np.nan")
CONSTANTS: frozendict[str, object] = frozendict(
    {
        **dict.fromkeys(("TRUE", "True", "T"), True),
        **dict.fromkeys(("FALSE", "False", "F"), False),
        **dict.fromkeys(("NULL", "None")),
        **dict.fromkeys(MISSING_VALUE_NAMES, math.nan),
        **dict.fromkeys(("Inf", "inf", "np.inf"), math.inf),
        **dict.fromkeys(("pi", "np.pi"), math.pi),
        "np.e": math.e,
        **{name: name for name in ("int", "float", "bool", "str")},
        **dict.fromkeys(("Treatment", "contr.treatment"), ContrastsRegistry.treatment),
        **_CONTRASTS,
    }
)
