"""Predictive margins: a regression's mean response, if every unit were in one group."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd

from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.options import AnalysisOptions
from dfsurvey.analysis.run import run_analysis
from dfsurvey.analysis.solve import compute_covariance
from dfsurvey.analysis.statistic import SolvedTarget
from dfsurvey.analysis.terms import parse_variable_list
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.diagnostics.context import Check, DiagnosticContext
from dfsurvey.equations.compose import MappedTarget, join_solutions
from dfsurvey.errors import DFSurveyError, Finding, collect_findings, format_values
from dfsurvey.formula import Encoder, Formula, Term, as_variable, fit_grouping
from dfsurvey.limits import check_level_count
from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.results.base import get_estimates
from dfsurvey.results.result import Result
from dfsurvey.statistics.decorator import analysis_function
from dfsurvey.statistics.families import Family, Link, get_family_name
from dfsurvey.statistics.glm import GLMDetails, GLMResult
from dfsurvey.statistics.margins import DomainFit, FittedMeans, MarginStatistic
from dfsurvey.statistics.regression import (
    UNSUPPORTED_COEFFICIENT,
    build_regression_terms,
    parse_regression_formula,
)

# Each level costs a model matrix. A variable with more is continuous, and needs `predictat`.
_MAX_LEVEL_COUNT = 200
_RESPONSE_RANGES = frozendict(
    Binomial=(0.0, 1.0),
    Poisson=(0.0, np.inf),
    NegativeBinomial=(0.0, np.inf),
    Gamma=(0.0, np.inf),
    InverseGaussian=(0.0, np.inf),
)
_MARGIN_NOT_ESTIMABLE = Finding(
    FindingCode.NOT_ESTIMABLE,
    "{what} needs predictions that the sample cannot estimate, such as those for an empty cell of "
    "an interaction, so it is NaN.",
    "Drop the interaction or the term that the group determines, or merge levels.",
)


@analysis_function
def svypredmeans(
    adjustmodel: GLMResult,
    groupfactor: str,
    design: DualFrameDesign,
    method: str | None = None,
    *,
    predictat: Sequence[object] | None = None,
    **options: Unpack[AnalysisOptions],
) -> Result:
    """Estimate each group's mean response, adjusted to the whole population's covariates.

    Parameters
    ----------
    adjustmodel : GLMResult
        From `svyglm`. It is fitted again on `design`, with its own method and options (other than
        `learner`) unless you give others.
    groupfactor : str
        One variable, such as ``"~ region"`` or ``"~ interaction(sex, race)"``. It is added to the
        model if it is not there. A number enters as a straight line; write ``factor(x)`` if not.
    design : DualFrameDesign
        The samples. If the model was fitted to a subset, pass that subset.
    predictat : list, optional
        The levels to report, or for a number any values. By default all that occur.

    Returns
    -------
    Result
        A predictive margin for each level: the mean prediction if everyone were at that level,
        and kept their other covariates. `svycontrast` gives adjusted differences and ratios.

    See Also
    --------
    svyby : The groups' means, with no adjustment.

    Notes
    -----
    The standard errors allow for both the coefficients and the covariates' distribution being
    estimated. Under P the two are taken as independent, as in R. The other methods include their
    covariance.

    References
    ----------
    Graubard, B. I. and Korn, E. L. (1999). Predictive margins with survey data. Biometrics 55,
    652–659.

    Examples
    --------
    >>> fit = dfs.svyglm("I(wage > 600) ~ education", design, family="binomial")
    >>> list(dfs.svypredmeans(fit, "~ smsa", design).params.index)
    ['smsa[no]', 'smsa[yes]']
    """
    if not isinstance(adjustmodel, GLMResult):
        raise DFSurveyError(
            f"`adjustmodel` must be a result of svyglm, not {type(adjustmodel).__name__}, as in "
            'svypredmeans(svyglm("y ~ age", design), "~ group", design).',
            code=ErrorCode.INVALID_TYPE,
        )
    estimates = get_estimates(adjustmodel)
    details: GLMDetails = estimates.details
    assert details.call is not None
    term, *other_terms = parse_variable_list(groupfactor, design)
    if other_terms:
        raise DFSurveyError(
            f"`groupfactor` must be one variable; got {groupfactor!r}. To cross several, write "
            '"~ interaction(a, b)".',
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    formula = parse_regression_formula(estimates.metadata.formulas["Regression"], design)
    if set(term.variables) & set(formula.lhs[0].variables):
        raise DFSurveyError(
            f"{term.label} is part of the response. Group by another variable.",
            code=ErrorCode.CONFLICTING_ARGUMENTS,
        )
    if not set(term.variables) <= set(Formula.from_terms(formula.rhs).variables):
        formula = replace(formula, rhs=(*formula.rhs, term))
    if method is None and not details.call.is_default_method:
        method = adjustmodel.method
    statistic = partial(
        PredictiveMargins, formula=formula, family=details.family, term=term, predictat=predictat
    )
    all_options = {**details.call.options, **options}
    terms = build_regression_terms(formula)
    return Result(run_analysis(design, method, all_options, terms, statistic))


class PredictiveMargins(MarginStatistic):
    """The mean prediction at each level of `term`, or at each value in `predictat`."""

    name = "predictive margin"

    def __init__(
        self,
        fit: FittedEstimator,
        formula: Formula,
        family: Family,
        term: Term,
        predictat: Sequence[object] | None,
    ) -> None:
        super().__init__(fit, formula, family)
        table = self.regression.regressors.table
        levels, self._settings = _build_settings(fit, formula, term, table, predictat)
        self.parameter_names = [f"{term.label}[{level!s}]" for level in levels]
        self.value_range = _RESPONSE_RANGES.get(get_family_name(family))
        # `build_margins` fills one row of each of these for its domain.
        self._is_inestimable = self.create_mask()
        self._is_unsupported = self.create_mask()

    def build_margins(self, domain_fit: DomainFit) -> MappedTarget:
        encoder = self.regression.regressors.encoder
        counterfactuals = _Counterfactuals(
            encoder, self.regression.family.link, domain_fit.table, self._settings
        )
        mean_regressors = np.zeros((len(self._settings), len(encoder.column_names)))
        is_estimable = np.zeros(len(self._settings), dtype=bool)
        for position, table in enumerate(counterfactuals.iterate_tables()):
            matrix = encoder.transform(table)[domain_fit.has_weight]
            if domain_fit.is_estimable(matrix):
                is_estimable[position] = True
                mean_regressors[position] = matrix.mean(axis=0)
        index, model = domain_fit.domain_index, domain_fit.model
        self._is_inestimable[index] = ~is_estimable
        self._is_unsupported[index] = model.find_unsupported(self.fit, mean_regressors)
        means = FittedMeans(model, counterfactuals.predict, domain_fit.rows, domain_fit.domain)
        return MappedTarget(means, np.diag(is_estimable.astype(float)))

    def list_checks(self) -> Sequence[Check]:
        return [self._check_margins]

    def adjust_solution(self, solved: SolvedTarget) -> SolvedTarget:
        """Under R's conventions, treat the coefficients and the covariates as independent."""
        fit = solved.fit
        if not fit.method.is_r_compatible:
            return solved
        components = []
        with collect_findings():  # Any failed replicate has already been reported.
            for target in solved.domain_targets:
                if isinstance(target, MappedTarget) and isinstance(target.target, FittedMeans):
                    components.append(target.target.solve_components(fit.estimator))
                else:
                    undefined = target.solve(fit.estimator)
                    components.append((undefined, undefined))
            mean_covariance, model_covariance = (
                compute_covariance(fit, join_solutions(solutions))
                for solutions in zip(*components, strict=True)
            )
        is_undefined = np.isnan(solved.covariance.variances)
        covariance = (mean_covariance + model_covariance).mask_estimates(is_undefined)
        return replace(solved, covariance=covariance)

    def _check_margins(self, context: DiagnosticContext) -> Iterator[Finding]:
        """Report the margins in `context` that have no estimate, or no variance."""
        yield from context.flag_parameters(self._is_inestimable, _MARGIN_NOT_ESTIMABLE)
        yield from context.flag_parameters(self._is_unsupported, UNSUPPORTED_COEFFICIENT)


@dataclass(frozen=True)
class _Counterfactuals:
    """The rows of `table`, with some of their variables set to each row of `settings` in turn."""

    encoder: Encoder
    link: Link
    table: pd.DataFrame
    settings: pd.DataFrame

    def iterate_tables(self) -> Iterator[pd.DataFrame]:
        """Yield a copy of `table` for each row of `settings`."""
        for position in range(len(self.settings)):
            table = self.table.copy()
            for name, column in self.settings.items():
                table[name] = column.array.take(np.full(len(table), position))
            yield table

    def predict(self, theta: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the predictions at `theta`, and the gradients of their means under `weights`."""
        predictions, gradients = [], []
        for table in self.iterate_tables():
            matrix = self.encoder.transform(table)
            linear_predictor = matrix @ theta + self.encoder.compute_offset(table)
            predictions.append(self.link.inverse(linear_predictor))
            gradients.append((weights * self.link.inverse_deriv(linear_predictor)) @ matrix)
        return np.column_stack(predictions), np.array(gradients)


def _build_settings(
    fit: FittedEstimator,
    formula: Formula,
    term: Term,
    table: pd.DataFrame,
    predictat: Sequence[object] | None,
) -> tuple[list[object], pd.DataFrame]:
    """Return the levels of `term` to report, and for each a row of values that gives that level.

    The levels are `predictat`, or else all those in `table`.
    """
    requested = None if predictat is None else np.array(predictat, dtype=object).ravel().tolist()
    if requested is not None and (not requested or len(set(requested)) < len(requested)):
        raise DFSurveyError(
            "`predictat` needs at least one value, and no duplicates.", code=ErrorCode.INVALID_VALUE
        )
    columns = table[list(term.variables)]
    if requested and term.column and as_variable(columns[term.column]).dtype.kind == "f":
        numbers = pd.to_numeric(pd.Series(requested), errors="coerce")
        if not np.isfinite(numbers).all():
            raise DFSurveyError(
                f"{term.label} is numeric, so `predictat` must hold numbers.",
                code=ErrorCode.INVALID_TYPE,
            )
        return requested, numbers.to_frame(term.column)

    grouping, codes = fit_grouping(term, table, fit.spec.design.get_reference_rows([term]))
    levels = list(grouping.levels) if requested is None else requested
    if len(levels) > _MAX_LEVEL_COUNT and term.column:
        raise DFSurveyError(
            f"{term.label} has {len(levels):,} values. List those to report in `predictat`.",
            code=ErrorCode.LIMIT_EXCEEDED,
        )
    check_level_count(term.label, levels, np.inf, "`groupfactor`", _MAX_LEVEL_COUNT)
    if unknown_levels := [level for level in levels if level not in grouping.levels]:
        raise DFSurveyError(
            f"`predictat` has {format_values(unknown_levels)}, but the levels of {term.label} are "
            f"{format_values(grouping.levels)}.",
            code=ErrorCode.UNKNOWN_LEVEL,
        )
    others = Formula.from_terms(other for other in formula.rhs if term.parts[0] not in other.parts)
    shared_variables = [name for name in term.variables if name in others.variables]
    if shared_variables and len(columns.drop_duplicates()) > len(grouping.levels):
        raise DFSurveyError(
            f"The model includes {format_values(shared_variables)}, which varies within the levels "
            f"of {term.label}, so a unit cannot be moved to another level. Use "
            f'"~ {shared_variables[0]}" with `predictat`.',
            code=ErrorCode.NOT_ESTIMABLE,
        )
    first_rows = [(codes == grouping.levels.index(level)).argmax() for level in levels]
    return levels, columns.iloc[first_rows]
