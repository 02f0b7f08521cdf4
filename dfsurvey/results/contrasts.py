"""Linear and smooth functions of a result's estimates."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dfsurvey.analysis.estimates import Estimates
from dfsurvey.analysis.formatting import find_label_index, format_label
from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError, format_values
from dfsurvey.estimators.shrinkage_posterior import compute_cap_factors
from dfsurvey.formula.functions import CONTINUOUS_FUNCTIONS
from dfsurvey.formula.syntax import Expression, ExpressionParser, truncate_text
from dfsurvey.limits import MAX_CHARACTERS, MAX_NESTING, check_memory
from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.numerics.derivatives import compute_adaptive_jacobian
from dfsurvey.results.base import get_estimates
from dfsurvey.results.reliability import get_sample_counts
from dfsurvey.results.result import Result
from dfsurvey.variance import intervals

# Matrices in memory while the covariance and the degrees of freedom are computed.
_MATRIX_COPY_COUNT = 5
# Each operator's value, followed by its derivatives with respect to the two operands.
_OPERATOR_RULES: Mapping[str, Callable[[float, float], tuple[float, float, float]]] = frozendict(
    {
        "+": lambda a, b: (a + b, 1, 1),
        "-": lambda a, b: (a - b, 1, -1),
        "*": lambda a, b: (a * b, b, a),
        "/": lambda a, b: (a / b, 1 / b, -a / b / b),
        "^": lambda a, b: (a**b, b * a ** (b - 1), a**b * np.log(a)),
    }
)
_UNARY_SIGNS = frozendict({"np.positive": 1, "np.negative": -1})
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# The symbol that replaces the label of an estimate: b0, b1, and so on.
_SYMBOL = re.compile(r"b\d+")


class _LinearizedContrasts(NamedTuple):
    """Contrasts with their derivatives in the estimates, one row for each."""

    names: list[str]
    values: FloatArray
    gradients: FloatArray


def svycontrast(result: Result, contrasts: Any) -> Result:
    """Estimate linear or smooth functions of a result's estimates, by the delta method.

    Parameters
    ----------
    result : Result
    contrasts : str, dict, vector, callable, or a list or dict of these
        Text such as ``"west - south"``, ``"a = b, b = c"`` or ``"log(a / b)"``; weights by name,
        ``{"west": 1, "south": -1}``; a vector or matrix with a weight for each estimate; or a
        function of ``result.params``. A dict of any of these names the contrasts. In text, a
        label that looks like a number goes in backquotes.

    Returns
    -------
    Result
        The contrasts with their joint covariance. Where the estimates have effective degrees of
        freedom, each contrast gets its own by the same rule (Satterthwaite's). Otherwise its
        interval is normal, as in R, and ``confint(..., df=...)`` gives a t interval. Under
        Eff-shrink each contrast gets its own interval, which holds whatever the sample's bias.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> wages = dfs.svyby("~ wage", "~ smsa", design)
    >>> list(dfs.svycontrast(wages, {"diff": "yes - no", "ratio": "yes / no"}).params.index)
    ['diff', 'ratio']
    """
    estimates = get_estimates(result, "svycontrast()")
    contrasted, _ = _estimate_contrasts(estimates, contrasts)
    if estimates.reference is None or estimates.prior is None:
        return Result(contrasted)
    reference, gradients = _estimate_contrasts(estimates.reference, contrasts)
    covariance = contrasted.covariance
    covariance *= compute_cap_factors(covariance.variances, reference.covariance.variances)
    prior = estimates.prior.transform(gradients)
    return Result(replace(contrasted, covariance=covariance).with_reference(reference, prior))


def _estimate_contrasts(estimates: Estimates, contrasts: Any) -> tuple[Estimates, FloatArray]:
    """Return the delta-method estimates of `contrasts`, and their gradients."""
    parts = []
    count = 0
    for part in _linearize_contrast(contrasts, estimates, estimates.labels):
        parts.append(part)
        count += len(part.names)
        cells = _MATRIX_COPY_COUNT * count * (count + len(estimates.names))
        check_memory(cells, f"The covariance of {count:,} contrasts", "Ask for fewer at a time.")
    if not parts:
        raise DFSurveyError(
            "No contrast was given. Pass one such as 'a - b'.", code=ErrorCode.INVALID_CONTRAST
        )
    values = np.concatenate([part.values for part in parts])
    gradients = np.vstack([part.gradients for part in parts])
    covariance = (estimates.covariance @ gradients.T).to_dense()
    covariance = (covariance + covariance.T) / 2

    # The variance of a constant, such as a sum of proportions, is rounding error of either sign.
    max_variance = intervals.combine_linearly(np.abs(gradients), estimates.standard_errors) ** 2
    is_constant = np.abs(np.diag(covariance)) <= 1e-14 * max_variance
    covariance[is_constant, :] = covariance[:, is_constant] = 0
    covariance[np.isnan(values), :] = covariance[:, np.isnan(values)] = np.nan

    df, dominant_units = (
        estimates.compute_contrast_df(gradients) if estimates.df.ndim else (np.inf, None)
    )
    df = estimates.df if estimates.is_df_stated else df
    contrasted = Estimates.from_arrays(
        _make_unique([name for part in parts for name in part.names]),
        values,
        covariance,
        statistic="contrast",
        definitions=estimates.select_definitions((gradients != 0).any(axis=0)),
        metadata=estimates.metadata,
        df=df,
        is_df_stated=estimates.is_df_stated,
        dominant_units=dominant_units,
        design_df=estimates.design_df,
        nobs=estimates.nobs,
        sample_counts=get_sample_counts(estimates).aggregate_contrasts(gradients),
    )
    return contrasted, gradients


def _make_unique(names: list[str]) -> list[str]:
    """Append an occurrence number to each of `names` that occurs more than once."""
    total = Counter(names)
    seen = Counter[str]()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(f"{name} [{seen[name]}]" if total[name] > 1 else name)
    return distinct


def _linearize_contrast(
    contrast: Any, estimates: Estimates, labels: list[str], name: str | None = None
) -> Iterator[_LinearizedContrasts]:
    """Yield the values and gradients of `contrast`, in any form that `svycontrast` accepts.

    `labels` are those of `estimates`, and `name` is the user's name for the contrast, if any.
    """
    if isinstance(contrast, pd.DataFrame):
        for key, weights in contrast.iterrows():
            yield from _linearize_contrast({key: weights}, estimates, labels, name)
    elif isinstance(contrast, str):
        for written, symbolic in _split_contrasts(contrast, labels):
            differentiate = partial(
                _differentiate_text, written, symbolic, standard_errors=estimates.standard_errors
            )
            yield _linearize_function(differentiate, estimates, name or written)
    elif callable(contrast):
        yield _linearize_callable(contrast, estimates, name)
    elif isinstance(contrast, Mapping | pd.Series):
        items = list(contrast.items())
        if items and all(isinstance(weight, Number) for _, weight in items):
            weights = np.zeros(len(labels))
            for key, weight in items:
                weights[find_label_index(format_label(key), labels)] += weight
            yield _linearize_weights(weights, estimates, name or "contrast")
        else:
            for key, item in items:
                yield from _linearize_contrast(
                    item, estimates, labels, format_label(key) if name is None else f"{name}:{key}"
                )
    elif isinstance(contrast, list | tuple) and not any(isinstance(x, Number) for x in contrast):
        for item in contrast:
            yield from _linearize_contrast(item, estimates, labels, name)
    else:
        yield _linearize_weights(contrast, estimates, name or "contrast")


def _linearize_weights(weights: Any, estimates: Estimates, name: str) -> _LinearizedContrasts:
    """Evaluate a vector or matrix of `weights` on `estimates`."""
    try:
        matrix = np.array(weights, dtype=float)
    except TypeError, ValueError:
        matrix = np.array(np.nan)
    if (
        matrix.ndim not in (1, 2)
        or matrix.shape[-1] != len(estimates.names)
        or not np.isfinite(matrix).all()
    ):
        labels = estimates.labels
        raise DFSurveyError(
            f"The contrast {truncate_text(name)!r} needs one finite weight for each of the "
            f"{len(labels)} estimates ({format_values(labels)}); got "
            f"{truncate_text(repr(weights))}. To leave some out, give the weights by name, as in "
            f"{{{labels[0]!r}: 1}}.",
            code=ErrorCode.INVALID_CONTRAST,
        )
    matrix = np.atleast_2d(matrix)
    return _LinearizedContrasts(
        [name] * len(matrix), intervals.combine_linearly(matrix, estimates.estimate), matrix
    )


def _linearize_callable(
    contrast: Callable[[pd.Series], Any], estimates: Estimates, name: str | None
) -> _LinearizedContrasts:
    """Evaluate the user's function `contrast`, which may return a number, array or mapping."""
    index = estimates.build_index()
    keys: list[str] = []

    def call_contrast(point: FloatArray) -> FloatArray:
        try:
            value = contrast(pd.Series(point, index=index, copy=True))
        except KeyError as error:
            find_label_index(format_label(error.args[0]), estimates.labels)
            raise
        if isinstance(value, Mapping):
            value = pd.Series(dict(value))
        if isinstance(value, pd.Series) and not keys:
            keys.extend(map(format_label, value.index))
        values = np.ravel(value)
        if values.dtype.kind not in "iufc":
            raise DFSurveyError(
                f"A contrast function must return numbers; it returned {value!r}.",
                code=ErrorCode.USER_FUNCTION_FAILED,
            )
        return values

    def differentiate(point: FloatArray) -> FloatArray:
        return np.column_stack(
            [
                call_contrast(point),
                compute_adaptive_jacobian(call_contrast, point, estimates.standard_errors),
            ]
        )

    rows = _linearize_function(differentiate, estimates, name or "contrast")
    if keys:
        return rows._replace(names=[key if name is None else f"{name}:{key}" for key in keys])
    return rows


def _linearize_function(
    differentiate: Callable[[FloatArray], FloatArray], estimates: Estimates, name: str
) -> _LinearizedContrasts:
    """Evaluate `differentiate` at `estimates`. It returns rows of a value and its gradient."""
    is_missing = ~np.isfinite(estimates.estimate)

    def evaluate_with(placeholder: float) -> FloatArray:
        with np.errstate(all="ignore"):
            return differentiate(np.where(is_missing, placeholder, estimates.estimate))

    table = evaluate_with(0.25)
    if is_missing.any():
        # A row involves a missing estimate if its value depends on the placeholder. Passing NaN
        # would not detect that: pandas skips it in a sum, and zero times NaN is NaN.
        uses_missing = (table != evaluate_with(0.75)).any(axis=1)
        table[uses_missing] = np.concatenate([[np.nan], is_missing])
    elif not np.isfinite(table).all():
        raise DFSurveyError(
            f"The contrast {truncate_text(name)!r} or its derivative is not finite at the "
            "estimates. Look for a division by zero, or a log or root of an estimate that is not "
            "positive.",
            code=ErrorCode.INVALID_CONTRAST,
        )
    return _LinearizedContrasts([name] * len(table), table[:, 0], table[:, 1:])


def _split_contrasts(text: str, labels: Sequence[str]) -> list[tuple[str, str]]:
    """Split `text` at commas, and return each part as written and with symbols for `labels`.

    A label needs no quoting, and the longest match is taken, unless it could be read as a
    number or an operator; then it goes in backquotes.
    """
    token = _compile_token_pattern(tuple(labels))
    parts = [["", ""]]
    depth = 0
    for match in token.finditer(text):
        written = symbolic = match[0]
        if match.lastgroup == "function":
            symbolic = match["function"]
            if symbolic not in CONTINUOUS_FUNCTIONS:
                raise DFSurveyError(
                    f"In the contrast {truncate_text(text)!r}, {symbolic}(...) is neither an "
                    f"estimate ({format_values(labels)}) nor a known function "
                    f"({', '.join(CONTINUOUS_FUNCTIONS)}). For any other function, pass a "
                    "callable.",
                    code=ErrorCode.UNKNOWN_FUNCTION,
                )
        elif match.lastgroup:
            symbolic = f" b{find_label_index(match[match.lastgroup], labels)} "
        depth += (written == "(") - (written == ")")
        if written == "," and not depth:
            parts.append(["", ""])
        else:
            parts[-1][0] += written
            parts[-1][1] += "==" if symbolic == "=" else symbolic
    for written, symbolic in parts:
        if not _SYMBOL.search(symbolic):
            raise DFSurveyError(
                f"The contrast {written.strip()!r} names no estimate. The estimates are "
                f"{format_values(labels)}; one that looks like a number goes in backquotes: `2` - "
                "`1`.",
                code=ErrorCode.INVALID_CONTRAST,
            )
    return [(written.strip(), symbolic.strip()) for written, symbolic in parts]


@lru_cache(maxsize=1)
def _compile_token_pattern(labels: tuple[str, ...]) -> re.Pattern[str]:
    """Compile the pattern of a token: one of `labels`, a function, a number or a character."""
    unquoted_labels = [
        name
        for name in set(labels)
        if re.search(r"\w", name) and not re.fullmatch(f"[-+]?{_NUMBER}", name)
    ]
    alternatives = (
        "|".join(map(re.escape, sorted(unquoted_labels, key=len, reverse=True))) or "(?!)"
    )
    return re.compile(
        rf"(?P<label>{alternatives})(?![\w.\[]|\s*\()|`(?P<quoted>[^`]*)`"
        rf"|(?:np\.)?(?P<function>[^\W\d]\w*)(?=\s*\()|{_NUMBER}(?!\w)"
        r"|(?P<unknown>\w(?:[\w.:]|\[[^\]]*\])*)|.",
        re.DOTALL,
    )


def _differentiate_text(
    written: str, symbolic: str, point: FloatArray, standard_errors: FloatArray
) -> FloatArray:
    """Return a row for each contrast in `symbolic`: its value at `point`, then its gradient.

    `written` is the user's text, for messages. `standard_errors` scale the numerical derivatives.
    """
    excerpt = truncate_text(written)
    syntax_error = DFSurveyError(
        f"The contrast {excerpt!r} cannot be parsed. Use the estimates' names, numbers, "
        "+ - * / ^, parentheses, and functions of one argument such as log(); or pass a callable.",
        code=ErrorCode.INVALID_CONTRAST,
    )
    try:
        cursor = ExpressionParser(symbolic, set(_SYMBOL.findall(symbolic)))
        expression = cursor.parse_expression()
        cursor.expect("")
    except DFSurveyError as error:
        if error.code == ErrorCode.LIMIT_EXCEEDED:
            raise DFSurveyError(
                f"The contrast {excerpt!r} exceeds the limit of about {MAX_CHARACTERS // 10:,} "
                f"terms, or of {MAX_NESTING} levels of brackets. Give it as a vector of weights "
                "or a callable.",
                code=ErrorCode.LIMIT_EXCEEDED,
            ) from None
        raise syntax_error from None

    def evaluate_rows(part: Expression) -> FloatArray:
        """Evaluate ``a = b`` as a - b. The parser reads ``a = b = c`` as ``a = b & b = c``."""
        is_equality_chain = (
            part.kind == "chain" and set(part.value) == {"&"} and "&" not in symbolic
        )
        if is_equality_chain or part.is_call_to("c"):
            return np.vstack([evaluate_rows(argument) for argument in part.arguments])
        return (
            np.subtract(*map(evaluate_row, part.arguments))
            if part.is_call_to("==")
            else evaluate_row(part)
        )

    def evaluate_row(part: Expression) -> FloatArray:
        """Return the value and gradient of `part` by the chain rule, which is exact."""
        result = np.zeros(1 + len(point))
        operands = map(evaluate_row, part.arguments)
        if part.kind == "column":
            index = int(part.value[1:])
            result[[0, 1 + index]] = point[index], 1
        elif part.kind == "constant" and isinstance(part.value, float):
            result[0] = part.value
        elif part.kind == "chain" and set(part.value) <= set(_OPERATOR_RULES):
            result = next(operands)
            for operation, right in zip(part.value, operands, strict=True):
                value, *slopes = _OPERATOR_RULES[operation](result[0], right[0])
                result = np.r_[
                    value,
                    _scale_gradient(slopes[0], result[1:]) + _scale_gradient(slopes[1], right[1:]),
                ]
        elif part.kind == "call" and part.value in _UNARY_SIGNS:
            result = _UNARY_SIGNS[part.value] * next(operands)
        elif part.value in CONTINUOUS_FUNCTIONS and len(part.arguments) == 1:
            function = CONTINUOUS_FUNCTIONS[part.value]
            x, gradient = np.split(next(operands), [1])
            slope = compute_adaptive_jacobian(
                function, x, np.abs(gradient[None]) @ np.nan_to_num(standard_errors)
            )
            result = np.r_[function(x), _scale_gradient(slope.item(), gradient)]
        else:
            raise syntax_error
        return result

    return np.atleast_2d(evaluate_rows(expression))


def _scale_gradient(slope: float, gradient: FloatArray) -> FloatArray:
    """Return `slope` · `gradient`. Zeros stay zero even if `slope` is NaN, as for 2 in (-a)^2."""
    return np.where(gradient != 0, slope * gradient, 0)
