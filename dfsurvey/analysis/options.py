"""The keyword options that every analysis function accepts, and their validation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Self, TypedDict

import numpy as np

from dfsurvey.codes import ErrorCode
from dfsurvey.design.values import parse_boolean, require_formula_strings, require_integer
from dfsurvey.errors import DFSurveyError, format_values, suggest_name
from dfsurvey.estimators.tuning.learner import check_learner
from dfsurvey.estimators.tuning.paper import SIEVES
from dfsurvey.r_spellings import resolve_argument_name

_VARTYPES = ("se", "ci", "var", "cv", "cvpct")
# R arguments that have no equivalent option, and what to do instead.
_ADVICE_BY_R_ARGUMENT = frozendict(
    na_action="Pass na_rm=True to analyse the rows that have no missing value.",
    level="Set the level on the result: confint(result, level={value!r}).",
    alpha="Set the level on the result: result.conf_int(alpha={value!r}).",
    subset="Pass design.subset({value!r}) as the design.",
    na_rm_by="Rows that have no group are always left out, with a count.",
    separate="For a ratio in each stratum, call svyby with statistic=svyratio.",
)


class AnalysisOptions(TypedDict, total=False):
    """The type of `**options` in a public function. statistics/decorator.py documents each key."""

    inclusion: str | None
    augment: str | None
    tuning: str
    learner: object
    folds: int | None
    seed: int
    target: str
    normalize: bool
    na_rm: bool | str
    df: float | None
    degf: float | None
    deff: bool | str
    vartype: str | Sequence[str] | None
    covmat: bool


@dataclass(frozen=True)
class ValidatedOptions:
    """`AnalysisOptions` after validation, with the defaults filled in."""

    inclusion: str | None = None
    augment: str | None = None
    tuning: str = "auto"
    learner: Any = None  # A scikit-learn regressor; that library is optional.
    folds: int | None = None
    seed: int = 0
    target: str = "finite"
    normalize: bool = True
    na_rm: bool | str = False
    df: float | None = None
    deff: bool | str = False
    vartype: str | Sequence[str] | None = None
    covmat: bool = True

    def __post_init__(self) -> None:
        check_choice("tuning", self.tuning, ("auto", *SIEVES))
        check_choice("target", self.target, ("finite", "superpopulation"))
        parse_boolean("normalize", self.normalize)
        _require_boolean_or_keyword("na_rm", self.na_rm, "nonmember")
        require_formula_strings(inclusion=self.inclusion, augment=self.augment)
        if self.folds is not None:
            require_integer("folds", self.folds, minimum=2)
        require_integer("seed", self.seed, minimum=0)
        if self.learner is not None:
            check_learner(self.learner)
        if self.df is not None and not _is_positive_number(self.df):
            raise DFSurveyError(
                f"`df` must be a positive number, such as degf(design); got {self.df!r}.",
                code=ErrorCode.INVALID_VALUE,
            )
        _require_boolean_or_keyword("deff", self.deff, "replace")
        parse_boolean("covmat", self.covmat)
        for vartype in self._vartypes:
            check_choice("vartype", vartype, _VARTYPES)

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, object]) -> Self:
        """Validate the `keywords` of a public function, which may use R's spellings."""
        option_names = [field.name for field in fields(cls)]
        options: dict[str, Any] = {}
        for keyword, value in keywords.items():
            name = resolve_argument_name(keyword, "analysis")
            if name in options and options[name] != value:
                # R's spelling may override False, which a function passes as its own default.
                if keyword == name or options[name] is not False:
                    raise DFSurveyError(
                        f"`{name}` is given twice, under two names. Pass only one of them.",
                        code=ErrorCode.CONFLICTING_ARGUMENTS,
                    )
            elif advice := _ADVICE_BY_R_ARGUMENT.get(name):
                raise DFSurveyError(
                    f"There is no option {keyword!r}. {advice.format(value=value)}",
                    code=ErrorCode.UNKNOWN_ARGUMENT,
                )
            elif name not in option_names:
                raise DFSurveyError(
                    f"There is no option {keyword!r}.{suggest_name(name, option_names)} "
                    f"The options are {', '.join(option_names)}.",
                    code=ErrorCode.UNKNOWN_ARGUMENT,
                )
            options[name] = value
        return cls(**options)

    @property
    def extra_columns(self) -> tuple[str, ...]:
        """The columns that a result displays beside its standard errors."""
        columns = [vartype for vartype in dict.fromkeys(self._vartypes) if vartype != "se"]
        return (*columns, "deff") if self.deff else tuple(columns)

    @property
    def superpopulation(self) -> bool:
        """Whether standard errors refer to the process that generated the population."""
        return self.target == "superpopulation"

    @property
    def _vartypes(self) -> Sequence[Any]:
        if self.vartype is None:
            return ()
        return self.vartype if isinstance(self.vartype, list | tuple) else [self.vartype]


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Raise unless `value`, given for the argument `name`, is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise DFSurveyError(
            f"`{name}` must be one of {format_values(choices, 10)}, not {value!r}."
            f"{suggest_name(value, choices)}",
            code=ErrorCode.INVALID_VALUE,
        )


def _require_boolean_or_keyword(name: str, value: object, keyword: str) -> None:
    """Raise unless `value`, given for the option `name`, is a boolean or the string `keyword`."""
    if not isinstance(value, bool | np.bool_) and str(value) != keyword:
        raise DFSurveyError(
            f'`{name}` must be True, False or "{keyword}", not {value!r}.',
            code=ErrorCode.INVALID_VALUE,
        )


def _is_positive_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and float(value) > 0
