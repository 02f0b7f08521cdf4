"""Statistics by group."""

import inspect
from annotationlib import Format
from collections.abc import Callable, Mapping, Sequence

from dfsurvey.analysis.terms import group_design, parse_variable_list
from dfsurvey.codes import ErrorCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.errors import DFSurveyError
from dfsurvey.r_spellings import resolve_argument_name
from dfsurvey.results.result import Result
from dfsurvey.statistics.decorator import analysis_function
from dfsurvey.statistics.means import svymean

_EXPECTED_STATISTIC = "svyby needs a statistic that returns estimates, such as svymean."


@analysis_function
def svyby(
    formula: str | Callable[..., object],
    by: str | Sequence[str],
    design: DualFrameDesign,
    statistic: Callable[..., object] = svymean,
    method: str | None = None,
    **options: object,
) -> Result:
    """Estimate a statistic in each domain, with the joint covariance across domains.

    Parameters
    ----------
    formula : str
        The statistic's formula.
    by : str or list of str
        The grouping variables, such as ``"~ region + smsa"``. They need only be known on sampled
        rows. Rows with a missing value are left out, with a warning that counts them.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.
    statistic : function
        `svymean`, `svytotal`, `svyratio`, `svyquantile`, `svyciprop`, `svyvar`, `svykm` or a
        regression; or `svysolve` or `svypredmeans`, with its first argument in place of `formula`.
    **options
        The statistic's own arguments, such as ``denominator=`` or ``quantiles=``.

    Returns
    -------
    Result
        Indexed by the levels that occur, in order. With several estimates in each domain, their
        names form the last level of the index.

    See Also
    --------
    svycontrast : Differences between the domains.

    Notes
    -----
    Each domain's estimate is the one that ``design.subset`` gives, and all share one fit of the
    inclusion model. If the frame has a grouping variable, name it in `augment` too: the
    estimates are then more precise.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p",
    ...     augment="~ education + experience + region",
    ... )
    >>> list(dfs.svyby("~ wage", "~ region", design).params.index)
    ['midwest', 'northeast', 'south', 'west']
    """
    # The other keywords keep their spelling, because the statistic resolves them itself.
    function: object = statistic
    for keyword in list(options):
        if resolve_argument_name(keyword, "svyby") == "statistic":
            function = options.pop(keyword)
    if not callable(function):
        raise DFSurveyError(
            f"`statistic` must be a function such as svymean or svytotal, not {function!r}. "
            "Give the method by name, as method=...",
            code=ErrorCode.INVALID_TYPE,
        )
    by_terms = parse_variable_list(" + ".join(by) if isinstance(by, list | tuple) else by, design)
    if method is not None:
        options["method"] = method
    arguments = _bind_arguments(function, formula, group_design(design, by_terms), options)
    try:
        result = function(*arguments.args, **arguments.kwargs)
    except TypeError as error:
        if str(getattr(function, "__module__", "")).startswith("dfsurvey."):
            raise
        # A function such as numpy's mean accepts two arguments, but not a design.
        raise DFSurveyError(
            f"{_EXPECTED_STATISTIC} Called with a formula and a design, `statistic` raised "
            f"TypeError: {error}",
            code=ErrorCode.USER_FUNCTION_FAILED,
        ) from error
    if not isinstance(result, Result):
        raise DFSurveyError(_EXPECTED_STATISTIC, code=ErrorCode.INVALID_TYPE)
    return result


def _bind_arguments(
    statistic: Callable[..., object],
    formula: object,
    design: DualFrameDesign,
    options: Mapping[str, object],
) -> inspect.BoundArguments:
    """Bind `formula`, `design` and `options` to the parameters of `statistic`, or raise."""
    signature = inspect.signature(statistic, annotation_format=Format.STRING)
    try:
        if "design" in signature.parameters:
            return signature.bind(formula, design=design, **options)
        return signature.bind(formula, design, **options)
    except TypeError as error:
        raise DFSurveyError(
            f"svyby cannot call {getattr(statistic, '__name__', 'the statistic')}: {error}. Give "
            "the statistic's own arguments by name, as in quantiles=0.5 or denominator='~ x'.",
            code=ErrorCode.MISSING_ARGUMENT,
        ) from None
