"""The table of estimation methods, and the methods that have a fixed role in an analysis."""

from pkgutil import resolve_name

from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError, suggest_name
from dfsurvey.estimators.method import Method

# One "module:instance" line for each method of this package, in display order.
_METHOD_PATHS = (
    "weighted:P",
    "weighted:P_AUG",
    "weighted:EFF_SUB",
    "efficient:EFF_SIEVE",
    "efficient:EFF_DML",
    "blends:EFF_ADAPTIVE",
    "shrinkage:EFF_SHRINK",
    "proxy:EFF_PROXY",
    "propensity:EFF_ZERO",
    "propensity:NP",
    "propensity:NP_MEAN",
    "propensity:CLW",
    "blends:CLW_PLUS_P",
    "imputation:MI",
    "imputation:DR",
    "raking:RAKE",
)

METHODS: frozendict[str, Method] = frozendict(
    (method.name, method)
    for method in (resolve_name(f"dfsurvey.estimators.{path}") for path in _METHOD_PATHS)
)

# Relative variances have this method's variance as their denominator.
BASELINE_METHOD = METHODS["P"]
# This method uses the probability sample and the frame, and never the non-probability sample.
MODEL_ASSISTED_METHOD = METHODS["P-AUG"]
# These methods pool linked samples, without and with an inclusion model.
MODEL_FREE_METHOD = METHODS["Eff-sub"]
MODEL_BASED_METHOD = METHODS["Eff-sieve"]
# The defaults for unlinked samples, and for an outcome that has a proxy.
UNLINKED_DEFAULT_METHOD = METHODS["Eff-shrink"]
PROXY_METHOD = METHODS["Eff-proxy"]
# The preferred method for an outcome that only the non-probability sample has.
NONPROB_OUTCOME_METHOD = METHODS["DR"]
# The method for a variable that one sample lacks, keyed by the name of that sample.
METHOD_BY_MISSING_SAMPLE = frozendict(
    {"probability": METHODS["CLW"], "non-probability": METHODS["P"]}
)
# The methods that a simulation compares by default.
SIMULATION_METHOD_NAMES = ("P", "P-AUG", "Eff-sub", "Eff-adaptive", "Eff-sieve")


def is_spelling_of(value: object, name: str) -> bool:
    """Return whether `value` equals `name`, ignoring letter case and reading "_" as "-"."""
    return str(value).strip().casefold().replace("_", "-") == name.casefold()


def find_method(name: object) -> Method:
    """Return the method with any spelling of `name`. A `Method` instance is returned unchanged."""
    if isinstance(name, Method):
        return name
    if is_spelling_of(name, "IPW"):  # nonprobsvy's name for inverse-probability weighting.
        return METHODS["CLW"]
    for method in METHODS.values():
        if is_spelling_of(name, method.name):
            return method
    raise DFSurveyError(
        f"There is no method {name!r}.{_suggest_method(name)} Choose from {', '.join(METHODS)}.",
        code=ErrorCode.UNKNOWN_NAME,
    )


def _suggest_method(name: object) -> str:
    """Return a sentence that names the method which the unknown `name` probably means."""
    for method in METHODS.values():
        if any(is_spelling_of(name, other_name) for other_name in method.other_names):
            return f" Here that is called {method.name!r}."
    return suggest_name(name, METHODS)
