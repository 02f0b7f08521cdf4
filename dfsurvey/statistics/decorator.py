"""The decorator of the public analysis functions: shared documentation and call handling."""

import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar

from dfsurvey.design import DualFrameDesign
from dfsurvey.errors import (
    Finding,
    NeedsArgumentError,
    build_unused_argument_finding,
    emit_findings,
)
from dfsurvey.estimators.registry import METHODS
from dfsurvey.results.base import get_estimates
from dfsurvey.results.hypothesis_tests import TestResult
from dfsurvey.results.result import Result

_IS_NESTED_CALL: ContextVar[bool] = ContextVar("is_nested_call", default=False)
_MAX_ARGUMENT_LENGTH = 200  # A longer argument is data, and is shown as "..." in a message.

_METHOD_NAMES = textwrap.fill(
    f"The estimator, in any letter case: {', '.join(METHODS)}.", 88, subsequent_indent="    "
)
_METHOD_DOC = f"""\
method : str, optional
    {_METHOD_NAMES}
    "P" uses the probability sample alone, as R does. By default the design picks: "Eff-sub"
    for linked samples, "Eff-shrink" for unlinked ones, and "P" if only the probability sample
    has the variables, or "Eff-proxy" for an outcome that has a proxy. If a test of its
    assumptions fails, the default changes to a method that does not rely on them, with a warning.
    The manual's "Choosing a method" compares them.
"""
_OPTIONS_DOC = """\
inclusion : str, optional
    The logistic (propensity) model for inclusion in the non-probability sample, such as
    ``"~ y + age"``, in place of the design's. Eff-shrink adds the outcome itself.
augment : str, optional
    The auxiliary variables, known for the whole population, in place of the design's. They
    predict the outcome, as in a GREG estimator. ``"~0"`` uses none.
na_rm : bool
    If True, allow missing values; by default they are an error. P analyses the survey's complete
    rows, as in R. A unit of the non-probability sample with a missing value counts as a
    non-member, and samples linked by a key adjust for the survey's item nonresponse.
    ``"nonmember"`` means the same as True.
target : {"finite", "superpopulation"}
    What the standard errors are for: by default the value in this population, as in R; or
    else that in the process that generated it, as in the paper.
normalize : bool
    By default a mean by P, CLW, CLW+P, MI or DR divides by the sum of the weights, as in R.
    If False it divides by the population size, as in the paper.
tuning : {"auto", "primary", "rich", "linear"}
    How the prediction from `augment` is fitted. The default, "auto", is dfsurvey's rule, and
    the others are the paper's.
learner : scikit-learn regressor, optional
    Fits that prediction instead, in P-AUG, Eff-sub or Eff-DML. It must take `sample_weight`.
folds : int, optional
    The number of cross-fitting folds: 5 by default, or 2 under the paper's tuning. Under
    "auto", P-AUG and Eff-sub use folds only if you ask for them or pass a learner.
seed : int
    Fixes the random split into folds; 0 by default.
df, degf : float, optional
    Degrees of freedom for the intervals and p-values, in place of the method's own. Both names
    mean the same; ``float("inf")`` gives the normal distribution.
deff : bool or "replace"
    Show the design effect of a mean, proportion, total or ratio. "replace" compares with simple
    random sampling with replacement, here and in ``deff(result)``.
vartype : str or list of str, optional
    What to show beside each standard error: any of "ci", "var", "cv" and "cvpct".
covmat : bool
    Accepted for compatibility with R. A result always holds the joint covariance.
"""
_PAPER_REFERENCE = """\
Morikawa, K. and Kim, J. K. Semiparametric efficient data integration using the dual-frame
sampling framework. The manual's bibliography gives the sources of the other methods.
"""
_EXAMPLE_SETUP = """\
>>> import dfsurvey as dfs
>>> design = dfs.DualFrameDesign(
...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
... )
"""
_SECTION_HEADING = re.compile(r"^(\w[\w ]*)\n-+\n", re.MULTILINE)
_SECTION_ORDER = (
    "Parameters", "Returns", "Other Parameters", "Raises", "Warns", "See Also", "Notes",
    "References", "Examples",
)  # fmt: skip


def analysis_function[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a public `function` that accepts `AnalysisOptions`.

    The shared options are added to its docstring. If it raises `NeedsArgumentError`, the message
    gains the corrected call. Options that its result cannot use cause a warning.
    """
    return _wrap_public_call(function, checks_options=True)


def multi_analysis_function[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Like `analysis_function`, for a `function` whose result is a collection of results."""
    return _wrap_public_call(function, checks_options=False)


def _wrap_public_call[**P, R](function: Callable[P, R], checks_options: bool) -> Callable[P, R]:
    """Wrap `function`. Only the outermost call is handled, because the user wrote that one."""

    @functools.wraps(function)
    def call_function(*args: P.args, **kwargs: P.kwargs) -> R:
        if _IS_NESTED_CALL.get():
            return function(*args, **kwargs)
        token = _IS_NESTED_CALL.set(True)
        try:
            result = function(*args, **kwargs)
        except NeedsArgumentError as error:
            keywords = {name: kwargs[name] for name in kwargs if name not in error.arguments}
            corrected_call = _format_call(function.__name__, args, keywords | error.arguments)
            error.args = (f"{error} The call is then: {corrected_call}",)
            raise
        finally:
            _IS_NESTED_CALL.reset(token)
        if checks_options:
            emit_findings(*_check_result_options(function.__name__, result, kwargs))
        return result

    if function.__doc__ is not None:  # Python's -OO strips docstrings.
        # `inspect.signature` would evaluate the annotations, and so resolve lazy imports.
        code = function.__code__
        parameter_names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        call_function.__doc__ = _extend_docstring(function.__doc__, "method" in parameter_names)
    return call_function


def _extend_docstring(docstring: str, has_method_parameter: bool) -> str:
    """Add the shared options and the paper's reference to a numpydoc `docstring`.

    With `has_method_parameter`, `method` is documented too, unless `docstring` already does so.
    An example that does not import the package is prefixed with the wage survey's design.
    """
    summary, *parts = _SECTION_HEADING.split(inspect.cleandoc(docstring) + "\n")
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    documents_method = re.search(r"^method :", sections.get("Parameters", ""), re.MULTILINE)
    method_doc = _METHOD_DOC if has_method_parameter and not documents_method else ""
    sections["Other Parameters"] = method_doc + _OPTIONS_DOC
    references = sections.get("References", "").rstrip()
    sections["References"] = f"{references}\n\n{_PAPER_REFERENCE}".lstrip()
    if "Examples" in sections and "import dfsurvey" not in sections["Examples"]:
        sections["Examples"] = _EXAMPLE_SETUP + sections["Examples"]
    headings = dict.fromkeys(name for name in (*_SECTION_ORDER, *sections) if name in sections)
    blocks = [summary, *(f"{name}\n{'-' * len(name)}\n{sections[name]}" for name in headings)]
    return "\n\n".join(block.rstrip() for block in blocks)


def _format_call(function_name: str, args: Sequence[object], kwargs: Mapping[str, object]) -> str:
    """Return the source code of a call of `function_name` with `args` and `kwargs`."""
    keywords = (f"{name}={_format_argument(value)}" for name, value in kwargs.items())
    return f"{function_name}({', '.join([*map(_format_argument, args), *keywords])})"


def _format_argument(value: object) -> str:
    """Return `value` as the user might write it, or "..." if it has no short source form."""
    if isinstance(value, DualFrameDesign):
        return "design"
    if isinstance(value, str) and not {'"', "\\", "\n"} & set(value):
        return f'"{value}"'
    text = getattr(value, "__name__", None) or repr(value)
    is_unwritable = len(text) > _MAX_ARGUMENT_LENGTH or "\n" in text or text.startswith("<")
    return "..." if is_unwritable else text


def _check_result_options(
    function_name: str, result: object, kwargs: Mapping[str, object]
) -> Iterator[Finding]:
    """Find the options in `kwargs` that have no effect on the `result` of `function_name`."""
    requested = {name for name, value in kwargs.items() if value is not None and value is not False}
    if isinstance(result, Result):
        if "deff" in requested and get_estimates(result).srs_variance is None:
            reason = "has design effects only for a mean, proportion, total or ratio"
            yield build_unused_argument_finding("deff", f"{function_name} {reason}")
        return
    for name in sorted(requested & {"deff", "vartype", "covmat"}):
        reason = f"{function_name} does not return estimates with standard errors"
        yield build_unused_argument_finding(name, reason)
    if not isinstance(result, TestResult):
        for name in sorted(requested & {"df", "degf"}):
            reason = f"{function_name} gives no interval or test that takes it"
            yield build_unused_argument_finding(name, reason)
