"""`svyglm` and its results."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, Unpack, cast

import numpy as np
import pandas as pd

from dfsurvey.analysis.estimates import Estimates
from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.options import AnalysisOptions
from dfsurvey.analysis.run import run_analysis
from dfsurvey.analysis.statistic import SolvedTarget
from dfsurvey.analysis.terms import group_design, ungroup_design, unpack_design
from dfsurvey.codes import ErrorCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.errors import DFSurveyError
from dfsurvey.formula import Formula, Term
from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.results.result import Result
from dfsurvey.statistics.decorator import analysis_function
from dfsurvey.statistics.families import Family, Link, get_family_name, resolve_family
from dfsurvey.statistics.glm_model import GLMCoefficients, GLMEquation
from dfsurvey.statistics.margins import MarginalEffects, select_effect_variables
from dfsurvey.statistics.regression import (
    DomainModel,
    build_regression_terms,
    compute_whitened_coefficients,
    normalize_weights,
    parse_regression_formula,
)
from dfsurvey.statistics.regression_results import (
    DataReference,
    RegressionDetails,
    RegressionResult,
    check_prediction_scale,
    find_dependencies,
)
from dfsurvey.variance import intervals


@analysis_function
def svyglm(
    formula: str,
    design: DualFrameDesign,
    method: str | None = None,
    *,
    family: str | Family | type[Family] = "gaussian",
    **options: Unpack[AnalysisOptions],
) -> GLMResult:
    """Fit a generalised linear model to the population.

    Parameters
    ----------
    formula : str
        The regression, such as ``"log(wage) ~ education + region"``. It may include ``offset()``.
        If no `inclusion` is given anywhere, the inclusion model is its response and regressors.
        The regression gains most from the frame when its regressors are named in `augment` too.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.
    family : str or statsmodels family
        "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "quasibinomial" or
        "quasipoisson", each with R's default link. The quasi families give the same numbers as
        their base families. A binomial response is 0/1, a proportion,
        ``cbind(successes, failures)``, or a variable with two levels, the first being failure.

    Returns
    -------
    GLMResult
        The coefficients, with ``predict()`` and ``get_margeff()``. One that other terms determine
        (aliased) is NaN.

    Raises
    ------
    ConvergenceError
        If the fit has no finite solution, as when a term predicts the response perfectly.

    See Also
    --------
    regTermTest : Test several coefficients at once.
    svysolve : A model with your own estimating function.

    Notes
    -----
    The estimate is of the coefficients that the same model would have if it were fitted to the
    whole population. The standard errors are design-based, and do not assume that it is correct.

    References
    ----------
    Binder, D. A. (1983). On the variances of asymptotically normal estimators from complex
    surveys. International Statistical Review 51, 279–292.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p",
    ...     augment="~ education + experience + smsa",
    ... )
    >>> fit = dfs.svyglm("I(wage > 600) ~ education + smsa", design, family="binomial")
    >>> list(fit.params.index)
    ['Intercept', 'education', 'smsa[T.yes]']
    """
    parsed = parse_regression_formula(formula, design)
    _, by = unpack_design(design)
    call = GLMCall(
        formula=parsed,
        by=by,
        is_default_method=method is None,
        options={name: value for name, value in options.items() if name != "learner"},
        data=DataReference(ungroup_design(design), options.get("learner")),
    )
    statistic = partial(GLMRegression, call=call, family=resolve_family(family))
    estimates = run_analysis(design, method, options, build_regression_terms(parsed), statistic)
    # Only `svyby` passes a grouped design, and its return type is `Result`.
    return cast(GLMResult, GroupedGLMResult(estimates)) if by else GLMResult(estimates)


@dataclass(frozen=True, eq=False, kw_only=True)
class GLMCall:
    """The arguments of `svyglm`, with which margins fit the model again.

    Attributes
    ----------
    is_default_method
        Whether the call named no method. If so, a refit names none, and has the same fallback.
    options
        The analysis options, other than `learner`.
    data
        None if the estimates combine several fits.
    """

    formula: Formula
    by: tuple[Term, ...]
    is_default_method: bool
    options: Mapping[str, object]
    data: DataReference | None


@dataclass(frozen=True, eq=False, kw_only=True)
class GLMDetails(RegressionDetails):
    """The details of a GLM. `call` is None if the estimates do not come from `svyglm`."""

    family: Family
    call: GLMCall | None = None

    def detach_from_sample(self) -> Self:
        details = super().detach_from_sample()
        return replace(details, call=self.call and replace(self.call, data=None))


class GLMRegression(GLMCoefficients[GLMDetails]):
    """The coefficients of `svyglm`, with the details that its results need."""

    def __init__(self, fit: FittedEstimator, call: GLMCall, family: Family) -> None:
        super().__init__(fit, call.formula, family)
        self.call = call

    def build_details(self, solved: SolvedTarget) -> GLMDetails:
        encoder, _, predictors = self.regressors
        details = GLMDetails(encoder=encoder, family=copy.deepcopy(self.family), call=self.call)
        model = self.single_model
        if model is None:
            return details
        assert isinstance(model.target, GLMEquation)
        likelihood = self.build_likelihood(solved, model, model.target)
        if self.kind == "gaussian, identity link":
            aic, variance = _compute_gaussian_aic(solved, model, self.response_values)
            likelihood = replace(likelihood, unpenalized_aic=aic, dispersion=variance)
        is_used = (solved.fit.weights * self.response.trials != 0)[predictors.rows]
        dependencies = find_dependencies(predictors.matrix, is_used, model.is_aliased)
        return replace(details, dependencies=dependencies, likelihood=likelihood)

    def transform_estimates(
        self, solved: SolvedTarget, estimates: Estimates[GLMDetails]
    ) -> Estimates[GLMDetails]:
        if self.call.by:
            return estimates
        return estimates.with_metadata(
            family=get_family_name(self.family),
            link=type(self.family.link).__name__,
            event=self.response.event,
        )


def _compute_gaussian_aic(
    solved: SolvedTarget, model: DomainModel, response: FloatArray
) -> tuple[float, float]:
    """Return −2 log L of a linear `model` plus R's penalty for its variance, and that variance."""
    rows = model.predictors.rows
    weights = normalize_weights(solved.fit, rows)[rows]
    theta = compute_whitened_coefficients(solved, model)
    squared_residuals = (response[rows] - model.predictors.compute_linear_predictor(theta)) ** 2
    unit_count = weights.sum()
    variance = float(weights @ squared_residuals / unit_count)
    with np.errstate(all="ignore"):  # A perfect fit has no finite likelihood.
        penalty = 2 * unit_count / (weights @ (squared_residuals / variance - 1) ** 2)
        return float(unit_count * (np.log(2 * np.pi * variance) + 1) + 2 * penalty), variance


@dataclass(frozen=True, eq=False, repr=False)
class GLMResult(RegressionResult):
    """A fitted regression: a `Result` that can also predict, and has `aic` and `df_resid`.

    An aliased coefficient, whose column the others already span, is NaN.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> fit = dfs.svyglm("log(wage) ~ education", design)
    >>> fit.predict({"education": [12, 16]}).is_monotonic_increasing
    True
    """

    @property
    def family(self) -> Family:
        """The statsmodels family, with its link."""
        return copy.deepcopy(self._details.family)

    def predict(self, newdata: object = None, type: str = "response") -> pd.Series:
        """Predict the mean response for new rows.

        Parameters
        ----------
        newdata : table or dict of columns
            The regressors and any offset variables. A level that the fit did not see, or a
            missing value, is an error. A row that the fit cannot estimate, such as an empty cell
            of an interaction, gets NaN and a warning.
        type : {"response", "link"}
            The scale of the prediction. R's default is ``"link"``; ours is statsmodels'.

        Returns
        -------
        pandas.Series
            With the index of `newdata`.
        """
        check_prediction_scale(type)
        index, matrix, offset = self._details.encode_newdata(newdata)
        predictions = intervals.combine_linearly(matrix, self._estimates.estimate) + offset
        if type == "response":
            predictions = self._details.family.link.inverse(predictions)
        return pd.Series(predictions, index)

    def get_prediction(
        self, newdata: object = None, type: str = "response", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Predict the mean response with standard errors and confidence intervals.

        The interval is formed on the link scale and then transformed, so that a probability's
        stays between 0 and 1. It is for the mean, not for one new observation.

        Parameters
        ----------
        newdata, type
            As in `predict`.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate``, ``std_error``, ``conf_low`` and ``conf_high``.
        """
        check_prediction_scale(type)
        intervals.check_alpha(alpha)
        estimates = self._estimates
        index, matrix, offset = self._details.encode_newdata(newdata)
        predictions, standard_errors = _predict_on_link_scale(estimates, matrix, offset)
        df, _ = estimates.compute_contrast_df(matrix)
        if estimates.reference is None or estimates.prior is None:
            limits = intervals.compute_wald_interval(predictions, standard_errors, df, alpha)
        else:
            reference = _predict_on_link_scale(estimates.reference, matrix, offset)
            tail_split = estimates.prior.transform(np.nan_to_num(matrix)).split_tails(*reference)
            reference_interval = partial(intervals.compute_wald_interval, *reference, df)
            limits = tail_split.compute_limits(reference_interval, alpha)
        if type == "response":
            link = self._details.family.link
            derivative = link.inverse_deriv(predictions)
            limits = _transform_limits(limits, link, predictions, derivative)
            predictions = link.inverse(predictions)
            standard_errors = standard_errors * np.abs(derivative)
        columns = ["estimate", "std_error", "conf_low", "conf_high"]
        return pd.DataFrame(np.column_stack([predictions, standard_errors, limits]), index, columns)

    def get_margeff(
        self,
        variables: Sequence[str] | str | None = None,
        *,
        dummy: bool = False,
        design: DualFrameDesign | None = None,
    ) -> Result:
        """Estimate average marginal effects, on the scale of the response.

        A number's effect is the slope of the mean response, through every term that uses it. A
        factor's is the change from its reference level. Each is averaged over the population, and
        the standard errors allow for that average being estimated too, as Stata's
        ``margins, vce(unconditional)`` does.

        Parameters
        ----------
        variables : str or list of str, optional
            The columns whose effects to estimate. By default, all on the right of the formula.
        dummy : bool
            Treat a number that is only ever 0 or 1 as a factor.
        design : DualFrameDesign, optional
            The design that the model was fitted to. A result refers to it already, unless it has
            been pickled.

        Returns
        -------
        Result
            By the regression's own method and options.
        """
        return _estimate_marginal_effects(self._estimates, variables, dummy, design)

    @property
    def _details(self) -> GLMDetails:
        return self._estimates.details


@dataclass(frozen=True, eq=False, repr=False)
class GroupedGLMResult(Result):
    """A regression in each group, from `svyby`."""

    def get_margeff(
        self,
        variables: Sequence[str] | str | None = None,
        *,
        dummy: bool = False,
        design: DualFrameDesign | None = None,
    ) -> Result:
        """Estimate each group's average marginal effects, as `GLMResult.get_margeff` does."""
        return _estimate_marginal_effects(self._estimates, variables, dummy, design)


def _predict_on_link_scale(
    estimates: Estimates[GLMDetails], matrix: FloatArray, offset: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return `matrix` times the `estimates` plus `offset`, and the standard error of each row."""
    products = matrix * intervals.combine_linearly(matrix, estimates.covariance.to_dense())
    variances = np.where(matrix != 0, products, 0).sum(axis=1)
    linear_predictor = intervals.combine_linearly(matrix, estimates.estimate) + offset
    return linear_predictor, intervals.compute_standard_errors(variances)


def _transform_limits(
    limits: FloatArray, link: Link, linear_predictor: FloatArray, derivative: FloatArray
) -> FloatArray:
    """Map the `limits` around `linear_predictor` through the inverse of `link`.

    Where the inverse link's `derivative` is negative, the two limits are swapped.
    """
    if getattr(link, "power", 1) != 1:
        # The inverse of a power link has a pole at zero, and is monotone only on each side of it.
        center = linear_predictor[:, None]
        limits = np.where(limits * center <= 0, np.copysign(0, center), limits)
    with np.errstate(divide="ignore", over="ignore"):
        limits = link.inverse(limits)
    return np.where(derivative[:, None] < 0, limits[:, ::-1], limits)


def _estimate_marginal_effects(
    estimates: Estimates[GLMDetails],
    variables: Sequence[str] | str | None,
    dummy: bool,
    design: DualFrameDesign | None,
) -> Result:
    """Refit the model of `estimates`. The other arguments are those of `GLMResult.get_margeff`."""
    call = estimates.details.call
    if call is None or call.data is None:
        raise DFSurveyError(
            "get_margeff needs one fit by svyglm. For imputed data, call it on each fit, and "
            "pass those results to MIcombine.",
            code=ErrorCode.NOT_AVAILABLE,
        )
    if design is None:
        design = call.data.design
    if design is None:
        raise DFSurveyError(
            "Marginal effects average over the data, which a pickled result does not store. "
            "Pass the design that it was fitted to: get_margeff(design=design).",
            code=ErrorCode.MISSING_ARGUMENT,
        )
    statistic = partial(
        MarginalEffects,
        formula=call.formula,
        family=estimates.details.family,
        variables=select_effect_variables(call.formula, variables),
        dummy=dummy,
    )
    effects = run_analysis(
        group_design(design, call.by) if call.by else design,
        None if call.is_default_method else estimates.metadata.method,
        {**call.options, "learner": call.data.learner},
        build_regression_terms(call.formula),
        statistic,
    )
    return Result(effects)
