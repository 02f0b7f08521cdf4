"""GLM families by R's names, their link functions, and the responses that each accepts."""

import warnings
from typing import NamedTuple

import numpy as np
lazy from statsmodels.genmod import families

from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.outcomes import Variable
from dfsurvey.codes import ErrorCode
from dfsurvey.equations.moments import Outcomes
from dfsurvey.errors import DFSurveyError, format_count, format_values, suggest_name
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.numerics.special import expit
from dfsurvey.r_spellings import resolve_option_value

# Aliases are evaluated on demand, so annotating a field with one does not import statsmodels.
type Family = families.Family
type Link = families.links.Link

# A design-based variance has no dispersion parameter, so a quasi family equals its base family.
_FAMILY_CLASS_NAMES = frozendict(
    gaussian="Gaussian",
    binomial="Binomial",
    quasibinomial="Binomial",
    poisson="Poisson",
    quasipoisson="Poisson",
    gamma="Gamma",
    inverse_gaussian="InverseGaussian",
    quasi="Gaussian",
)
_CANONICAL_LINKS = frozendict(
    Gaussian="identity",
    Binomial="logit",
    Poisson="log",
    Gamma="inversepower",
    InverseGaussian="inversesquared",
)
_MEAN_RANGES = frozendict(Gaussian=(-np.inf, np.inf), Binomial=(0.0, 1.0))


class Response(NamedTuple):
    """The response of a GLM on every sampled row.

    `trials` is each row's number of binomial trials. `event` is the modelled level, if the response
    has levels.
    """

    outcomes: Outcomes
    trials: FloatArray | float = 1.0
    event: str | None = None


def resolve_family(family: str | Family | type[Family]) -> Family:
    """Return the statsmodels family for `family`: an instance, a class, or a name in R."""
    if isinstance(family, type) and issubclass(family, families.Family):
        return family()
    if isinstance(family, families.Family):
        return family
    name = resolve_option_value("family", str(family).strip().lower().removesuffix("()"))
    if name not in _FAMILY_CLASS_NAMES:
        raise DFSurveyError(
            f"There is no family {family!r}.{suggest_name(family, _FAMILY_CLASS_NAMES)} Choose "
            f"from {', '.join(_FAMILY_CLASS_NAMES)}, or pass a statsmodels family for another "
            "link.",
            code=ErrorCode.UNKNOWN_NAME,
        )
    if name == "gamma":
        with warnings.catch_warnings():  # statsmodels warns about the inverse link, R's default.
            warnings.simplefilter("ignore")
            return families.Gamma()
    return getattr(families, _FAMILY_CLASS_NAMES[name])()


def get_family_name(family: Family) -> str:
    """Return the class name of `family`, such as "Binomial"."""
    return type(family).__name__


def get_link_name(family: Family) -> str:
    """Return the lowercase class name of the link of `family`, such as "logit"."""
    return type(family.link).__name__.lower().replace("_", "")


def has_canonical_link(family: Family) -> bool:
    """Return whether `family` uses its canonical link."""
    return _CANONICAL_LINKS.get(get_family_name(family)) == get_link_name(family)


def get_mean_range(family: Family) -> tuple[float, float]:
    """Return the lower and upper limits of the mean under `family`."""
    return _MEAN_RANGES.get(get_family_name(family), (0.0, np.inf))


def is_valid_mean(family: Family, mean: FloatArray) -> bool:
    """Return whether every value of `mean` is within the range of `family`."""
    lower, upper = get_mean_range(family)
    return bool(mean.min() >= lower and mean.max() <= upper)


def evaluate_inverse_link(
    family: Family, linear_predictor: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the mean μ, its derivative μ′ and the factor μ′/Var(μ) at `linear_predictor`."""
    if get_family_name(family) == "Binomial" and has_canonical_link(family):
        # In the tails μ′ and Var(μ) underflow, but their ratio is exactly 1.
        mean = expit(linear_predictor)
        return mean, mean * (1 - mean), np.ones_like(mean)
    mean = family.link.inverse(linear_predictor)
    derivative = family.link.inverse_deriv(linear_predictor)
    return mean, derivative, derivative / family.variance(mean)


def read_response(fit: FittedEstimator, family: Family) -> Response:
    """Read the outcome of `fit` as a response, and raise unless `family` can model it."""
    family_name = get_family_name(family)
    variables = fit.variables
    is_analyzed = fit.domains.in_domain & fit.data.read_rows
    label, values = variables[0].label, variables[0].values
    trials: FloatArray | float = 1.0
    event = None
    has_levels = any(variable.levels for variable in variables)
    if len(variables) == 2 and family_name == "Binomial" and not has_levels:
        for variable in variables:
            _require_range(variable.label, variable.values[is_analyzed], 0, np.inf, family_name)
        trials = np.nan_to_num(values + variables[1].values)
        values = values / np.where(trials > 0, trials, 1)
    elif len(variables) > 1:
        raise DFSurveyError(
            "The response has several columns. Only a binomial model takes two, as "
            "cbind(successes, failures).",
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    elif variables[0].levels is not None:
        values, event = _encode_binary_response(variables[0], is_analyzed, family_name)

    lower, upper = get_mean_range(family)
    if family_name in ("Gamma", "InverseGaussian"):
        lower = float(np.finfo(float).tiny)
    analyzed_values = values[is_analyzed]
    _require_range(label, analyzed_values, lower, upper, family_name)
    if len(analyzed_values) and any((analyzed_values == limit).all() for limit in (lower, upper)):
        raise DFSurveyError(
            f"The response {label!r} does not vary on the "
            f"{format_count(len(analyzed_values), 'row')} analysed, so a {family_name.lower()} "
            "regression cannot converge to finite coefficients. Use a larger domain.",
            code=ErrorCode.CONSTANT_VARIABLE,
        )
    return Response(Outcomes(np.nan_to_num(values)[:, None], ~np.isnan(values)), trials, event)


def _encode_binary_response(
    variable: Variable, is_analyzed: BoolArray, family_name: str
) -> tuple[FloatArray, str | None]:
    """Return the two levels of `variable` as 0 and 1, and the name of the event if it is binomial.

    As in R, the first level is failure. Of more than two levels, only those on the rows
    `is_analyzed` count.
    """
    label, codes, levels = variable.label, variable.values, variable.levels
    assert levels is not None
    if family_name != "Binomial" and not all(isinstance(level, bool) for level in levels):
        raise DFSurveyError(
            f"The response {label!r} has levels ({format_values(levels)}), which only "
            'family="binomial" can model. Change `family`, or recode the response as numbers.',
            code=ErrorCode.WRONG_COLUMN_TYPE,
        )
    used_codes = np.arange(len(levels))
    if len(levels) > 2:
        used_codes = np.unique(codes[is_analyzed]).astype(int)
    if len(used_codes) != 2:
        raise DFSurveyError(
            f"A binomial response needs two levels, but {label!r} has {len(used_codes)}: "
            f"{format_values(levels[code] for code in used_codes)}. Name the event, as in "
            f'"I({label} == {levels[-1]!r}) ~ ...".',
            code=ErrorCode.WRONG_LEVEL_COUNT,
        )
    values = np.where(np.isin(codes, used_codes), codes == used_codes[1], np.nan)
    return values, str(levels[used_codes[1]]) if family_name == "Binomial" else None


def _require_range(
    label: str, values: FloatArray, lower: float, upper: float, family_name: str
) -> None:
    """Raise unless the `values` of the response `label` are between `lower` and `upper`."""
    invalid_values = values[(values < lower) | (values > upper)]
    if not len(invalid_values):
        return
    expected = "positive" if lower > 0 else "zero or more"
    if upper == 1:
        expected = "between 0 and 1"
    raise DFSurveyError(
        f"A {family_name.lower()} response must be {expected}, but {label!r} is not on "
        f"{format_count(len(invalid_values), 'sampled row')}, for example {invalid_values[0]:g}. "
        "Recode it, or choose another family.",
        code=ErrorCode.VALUE_OUT_OF_RANGE,
    )
