"""R's spellings of argument names and option values, and their dfsurvey equivalents."""

from collections.abc import Mapping
from typing import Literal

from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError

type ArgumentGroup = Literal["analysis", "design", "svyby"]

# For each group of functions: R's argument name -> dfsurvey's.
R_ARGUMENT_NAMES: Mapping[ArgumentGroup, Mapping[str, str]] = frozendict(
    {
        "analysis": frozendict(degf="df", df_resid="df", ddf="df"),
        # R accepts any unambiguous prefix of an argument name. These are the common prefixes.
        "design": frozendict(id="ids", weight="weights", prob="probs", repweight="repweights"),
        "svyby": frozendict(FUN="statistic"),
    }
)

# For each argument: R's option value -> dfsurvey's.
R_OPTION_VALUES: Mapping[str, Mapping[str, str]] = frozendict(
    family=frozendict({"inverse.gaussian": "inverse_gaussian"}),
    link=frozendict(logistic="logit"),
    test=frozendict(KruskalWallis="wilcoxon"),
    type=frozendict(mrbbootstrap="bootstrap"),
)


def resolve_argument_name(name: str, group: ArgumentGroup) -> str:
    """Return dfsurvey's spelling of the argument `name` of a function in `group`.

    Dots become underscores, so "na.rm" resolves to "na_rm". Unknown names are not rejected.
    """
    name = name.replace(".", "_")
    return R_ARGUMENT_NAMES[group].get(name, name)


def resolve_argument_names[T](arguments: Mapping[str, T], group: ArgumentGroup) -> dict[str, T]:
    """Return the keyword `arguments` of a function in `group` under dfsurvey's names.

    Raises
    ------
    DFSurveyError
        If two keys of `arguments` are spellings of the same argument.
    """
    given_names: dict[str, str] = {}
    for given_name in arguments:
        name = resolve_argument_name(given_name, group)
        if name in given_names:
            raise DFSurveyError(
                f"`{given_names[name]}` and `{given_name}` are two names for the argument "
                f"`{name}`. Pass only one of them.",
                code=ErrorCode.CONFLICTING_ARGUMENTS,
            )
        given_names[name] = given_name
    return {name: arguments[given_name] for name, given_name in given_names.items()}


def resolve_option_value[T](argument: str, value: T) -> T | str:
    """Return dfsurvey's spelling of `value` for `argument`, or `value` if it has no other."""
    if isinstance(value, str):
        return R_OPTION_VALUES[argument].get(value, value)
    return value
