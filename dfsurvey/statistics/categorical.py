"""The base class of regressions for a response with levels, ordered or not."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.diagnostics.context import Check, DiagnosticContext
from dfsurvey.diagnostics.variance_support import check_events
from dfsurvey.equations.compose import MappedTarget
from dfsurvey.errors import DFSurveyError, Finding, format_count, format_values
from dfsurvey.formula import Formula
from dfsurvey.formula.values import format_level, normalize_level
from dfsurvey.numerics.arrays import BoolArray, IntArray
from dfsurvey.statistics.likelihood import LikelihoodStatistic
from dfsurvey.statistics.regression import DomainModel, Predictors, read_regressors

_MAX_LEVEL_COUNT = 101  # Allows a rating from 0 to 100. A response with more is continuous.
_ABSENT_LEVEL = Finding(
    FindingCode.ABSENT_LEVEL,
    "{what} is NaN, because a level of the response that it compares does not occur. Any other "
    "estimates are for the levels that do.",
    "Merge rare levels, or use a larger domain.",
)


class CategoricalStatistic(LikelihoodStatistic):
    """A regression that is fitted, in each domain, to the response's levels that occur there.

    Attributes
    ----------
    level_labels
        The response's levels as text.
    level_codes
        The index of each sampled row's level; −1 if the row is not analysed.
    """

    def __init__(self, fit: FittedEstimator, formula: Formula) -> None:
        levels, self.level_codes = _read_response_levels(fit)
        super().__init__(fit, formula, read_regressors(fit, formula))
        self.levels = levels
        self.level_labels = [format_level(level) for level in levels]
        self.response_values = self.level_codes.astype(float)

    @abstractmethod
    def build_model_for_levels(
        self, predictors: Predictors, present_codes: IntArray, row_codes: IntArray
    ) -> MappedTarget:
        """Return one domain's model for the two or more levels `present_codes`.

        `row_codes` is the index in `present_codes` of the level of each row of `predictors`.
        """

    @abstractmethod
    def list_required_levels(self) -> Sequence[BoolArray]:
        """Return masks by parameter and level. A variance needs a row of some level in each."""

    def build_model(self, predictors: Predictors) -> MappedTarget:
        codes = self.level_codes[predictors.rows]
        present_codes = np.unique(codes[self.fit.estimator.weights[predictors.rows] != 0])
        if len(present_codes) < 2:
            return self.build_undefined_target()
        is_present = np.isin(codes, present_codes)
        if not is_present.all():
            predictors, codes = predictors.take(is_present), codes[is_present]
        row_codes = np.searchsorted(present_codes, codes)
        return self.build_model_for_levels(predictors, present_codes, row_codes)

    def list_checks(self) -> Sequence[Check]:
        return [*super().list_checks(), self._check_levels]

    def _check_levels(self, context: DiagnosticContext) -> Iterator[Finding]:
        """Report the parameters in `context` that lack an estimate or variance for a rare level."""
        # The extra column receives the intercepts whose index is −1.
        lacks_level = np.zeros((context.domains.size, len(self.parameter_names) + 1), dtype=bool)
        for index, model in enumerate(context.domain_targets):
            assert isinstance(model, MappedTarget)
            lacks_level[index, :-1] = ~model.matrix.any(axis=1)
            if isinstance(model, DomainModel):
                lacks_level[index, self.coefficient_indices[:, model.is_aliased]] = False
        mask = lacks_level[:, :-1] & ~context.support.is_empty[:, None]
        yield from context.flag_parameters(mask, _ABSENT_LEVEL)
        for required_levels in self.list_required_levels():
            yield from check_events(context, self.level_codes, required_levels)


def _read_response_levels(fit: FittedEstimator) -> tuple[tuple[object, ...], IntArray]:
    """Return the levels that the response of `fit` takes, and each sampled row's index or −1."""
    response, *other_columns = fit.variables
    if other_columns:
        raise DFSurveyError(
            "The response has several columns. Give one variable that has levels.",
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    is_analyzed = fit.domains.in_domain & fit.data.read_rows
    values = np.unique(response.values[is_analyzed & ((fit.weights != 0) | fit.sample.in_nonprob)])
    levels = tuple(
        normalize_level(value) if response.levels is None else response.levels[int(value)]
        for value in values.tolist()
    )
    if not 2 <= len(levels) <= _MAX_LEVEL_COUNT:
        remedy = (
            "Use a larger domain." if len(levels) < 2 else "Use svyglm, or group it with cut()."
        )
        raise DFSurveyError(
            f"The response needs from 2 to {_MAX_LEVEL_COUNT} levels, but {response.label!r} has "
            f"{format_count(len(levels), 'value')} on the rows analysed: {format_values(levels)}. "
            f"{remedy}",
            code=ErrorCode.WRONG_LEVEL_COUNT,
        )
    has_level = is_analyzed & np.isin(response.values, values)
    return levels, np.where(has_level, np.searchsorted(values, response.values), -1)
