"""`sensitivity`: a mean as a function of the outcome's coefficient in the inclusion model."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from scipy.interpolate import PchipInterpolator

from dfsurvey.analysis.fit import EstimatorInputs, FittedEstimator
from dfsurvey.analysis.formatting import format_fixed, format_number, format_with_standard_error
from dfsurvey.analysis.options import AnalysisOptions
from dfsurvey.analysis.outcomes import Variable, convert_to_indicator
from dfsurvey.analysis.run import solve_analysis
from dfsurvey.analysis.solve import compute_covariance
from dfsurvey.analysis.statistic import SolvedTarget
from dfsurvey.analysis.terms import parse_mean_terms, require_ungrouped
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.equations.estimator import Estimator, Target
from dfsurvey.equations.moments import Domains, Means, Outcomes
from dfsurvey.errors import (
    ConvergenceError,
    DFSurveyError,
    Finding,
    collect_findings,
    emit_findings,
    format_values,
    import_optional,
)
from dfsurvey.estimators.item_response import adjust_for_response
from dfsurvey.estimators.raking import RakingEstimator
from dfsurvey.estimators.registry import METHODS
from dfsurvey.formula import fit_encoder
from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.results import summaries
from dfsurvey.results.plots import BLUE, GREY, VERMILION
from dfsurvey.results.tables.model import Table
from dfsurvey.statistics.decorator import analysis_function
from dfsurvey.statistics.means import Mean
from dfsurvey.variance.influence import Influence, Solution
from dfsurvey.variance.intervals import check_alpha, compute_wald_interval
lazy from dfsurvey.results.tables.summary import Summary

# Steps of 0.1 up to an odds ratio of e, where the plausible values lie, and a few larger values.
_DEFAULT_MAGNITUDES = np.r_[np.arange(1, 11) / 10, 1.25, 1.5, 1.75, 2, 2.5, 3]
# In log odds. A row with this offset already has all of the weight or none.
_MAX_OFFSET = 30
# The relative step of a finite difference, which is far above any solver's tolerance.
_DERIVATIVE_STEP = 0.01
# The smallest effective sample size from which many agencies publish.
_MIN_EFFECTIVE_SIZE = 30
# A summary of a longer curve shows only its round coefficients.
_MAX_SUMMARY_ROWS = 13
_READING_NOTE = (
    "The coefficient is the change in the log odds of joining for one standard deviation of the "
    "outcome, among units with the same covariates. The method assumes that it is zero. Each "
    "interval holds if that row's coefficient is the true one."
)


@analysis_function
def sensitivity(
    formula: str,
    design: DualFrameDesign,
    method: str | None = None,
    *,
    coefficients: Sequence[float] | None = None,
    sd: float | None = None,
    **options: Unpack[AnalysisOptions],
) -> Sensitivity:
    """Show how a mean and its interval change if inclusion depends on the outcome.

    Rake, CLW, MI and DR assume that, given the covariates, inclusion in the non-probability sample
    does not depend on the outcome. This function fixes the outcome's coefficient in the inclusion
    model at each of several values, and refits the rest. At zero it gives the method's own result.

    Parameters
    ----------
    formula : str
        One numeric or yes/no outcome, as in ``"~ y"``, or ``"y ~ age + sex"`` with covariates.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.
    method : str
        "Rake", "DR", "MI", "CLW" or "CLW+P"; or "Eff-sieve" or "Eff-DML" with an `inclusion` that
        leaves the outcome out.
    coefficients : list of float, optional
        In log odds of joining for each standard deviation of the outcome; by default from −3 to 3.
        A positive one says that high values are too common in the panel. Zero is always added.
    sd : float, optional
        That standard deviation. By default it is the outcome's under the method's own weights,
        or for MI, under raking to the same covariates.

    Returns
    -------
    Sensitivity
        With ``tidy()``, ``summary()``, ``plot()`` and ``tipping_point(value)``.

    Notes
    -----
    With γ the coefficient, an inclusion model gets the offset γy/sd, and Rake's weights start
    from exp(−γy/sd). An outcome model is fitted with those same factors for weights, which makes it
    a model for the non-members. The intervals allow for the error in sd, unless you give it.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> men = dfs.datasets.wage_survey()
    >>> totals = {"smsa": men["smsa"].value_counts(), "education": men["education"].sum()}
    >>> panel = dfs.DualFrameDesign.from_samples(None, men[men["in_nonprob"]], totals=totals)
    >>> curve = dfs.sensitivity("~ log(wage)", panel, method="DR")
    >>> round(curve.tipping_point(6.17), 1), curve.covariates.index[0]
    (0.5, 'education')
    """
    require_ungrouped(design, "sensitivity")
    grid = _build_grid(coefficients)
    if sd is not None and not (isinstance(sd, int | float | np.number) and 0 < sd < np.inf):
        raise DFSurveyError(
            f"`sd` must be a positive number; got {sd!r}.", code=ErrorCode.INVALID_VALUE
        )
    with collect_findings() as findings:
        terms = parse_mean_terms(formula, design)
        mean, solved, _ = solve_analysis(design, method, options, terms, _build_single_mean)
        _require_offset_support(solved.fit)
    fit = solved.fit
    (outcome,) = mean.variables

    with collect_findings():  # Each refit would repeat the findings of the first fit.
        weighting = _get_weighting_estimator(fit)
        centered, outcome_sd, log_sd_influence = _estimate_outcome_scale(fit, outcome, weighting)
        if sd is not None:
            outcome_sd, log_sd_influence = float(sd), None
        points = [
            _estimate_with_offset(
                solved, mean.target, coefficient * centered / outcome_sd, log_sd_influence
            )
            for coefficient in grid
        ]
        covariate_effects = _compute_covariate_effects(fit, weighting)

    curve = pd.DataFrame(points)
    curve.insert(0, "coefficient", grid)
    findings += _check_curve(curve, warns=coefficients is not None)
    if coefficients is None:
        curve = curve[curve["estimate"].notna() | (grid == 0)].reset_index(drop=True)
    emit_findings(*findings)
    return Sensitivity(
        curve, fit.method.name, outcome.label, outcome_sd, covariate_effects, tuple(findings)
    )


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(summaries.SummaryDisplay):
    """How an estimate moves if joining the non-probability sample depends on the outcome.

    Attributes
    ----------
    method, outcome : str
        What was estimated, and how.
    outcome_sd : float
        The standard deviation that gives the coefficient its scale.
    covariates : pandas.Series
        For each term of the model, strongest first: by how much one standard deviation of it moves
        the log odds of joining. That is on the scale of the coefficient.
    findings : tuple of Finding
        What was warned of or noted.
    """

    _curve: pd.DataFrame
    method: str
    outcome: str
    outcome_sd: float
    covariates: pd.Series
    findings: tuple[Finding, ...]

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``coefficient``, ``estimate``, ``conf_low`` and ``conf_high``, a row for each.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.
        """
        check_alpha(alpha)
        estimate, error, df = self._curve[["estimate", "std_error", "df"]].to_numpy().T
        low, high = compute_wald_interval(estimate, error, df, alpha).T
        return self._curve[["coefficient", "estimate"]].assign(conf_low=low, conf_high=high)

    def tipping_point(self, value: float, *, interval: bool = False, alpha: float = 0.05) -> float:
        """Return the coefficient nearest to zero at which the estimate equals `value`.

        It is NaN, with a warning, if the curve does not reach the value.

        Parameters
        ----------
        value : float
            A value that would change the conclusion, such as 0.5 for a majority.
        interval : bool
            Find instead where the interval first holds the value; 0 if it does already.
        alpha : float
            One less the level of that interval.
        """
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise DFSurveyError(
                f"`value` must be a finite number; got {value!r}.", code=ErrorCode.INVALID_VALUE
            )
        columns = ["conf_low", "conf_high"] if interval else ["estimate"]
        table = self.tidy(alpha).set_index("coefficient")[columns].dropna() - float(value)
        if 0 in table.index and table.loc[0.0].min() <= 0 <= table.loc[0.0].max():
            return 0.0
        grid = table.index.to_numpy()
        roots = [root for name in columns for root in _find_roots(grid, table[name].to_numpy())]
        if roots:
            return float(min(roots, key=abs))
        message = (
            f"The {'interval' if interval else 'estimate'} does not reach {value:g} at any "
            f"coefficient from {table.index.min():g} to {table.index.max():g}."
        )
        emit_findings(
            Finding(
                FindingCode.NO_TIPPING_POINT, message, "Give sensitivity() wider `coefficients`."
            )
        )
        return math.nan

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the curve and its scale, for printing or as HTML or LaTeX.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.
        """
        table = self.tidy(alpha).assign(error=self._curve["std_error"])
        if len(table) > _MAX_SUMMARY_ROWS:
            is_round = table["coefficient"].abs().isin([0, 0.1, 0.2, 0.5, 1, 2])
            table = table[is_round] if is_round.sum() > 2 else table.iloc[:: len(table) // 6]
        rows = [
            [f"{coefficient:g}", *format_with_standard_error(error, *values)[1:]]
            for coefficient, *values, error in table.itertuples(index=False)
        ]
        effects = (f"{term}, {format_fixed(effect)}" for term, effect in self.covariates.items())
        facts: summaries.Facts = [
            ("Method", self.method),
            ("Outcome", f"{self.outcome}, standard deviation {format_number(self.outcome_sd, 4)}"),
            ("Strongest covariate", next(effects, None)),
        ]
        header = ["coefficient", "mean", *summaries.format_limit_headings(alpha)]
        tables = [
            summaries.build_facts_table("Sensitivity to selection on the outcome", facts),
            Table.from_text("Estimates", header, rows),
        ]
        return summaries.build_summary(tables, [_READING_NOTE, *map(str, self.findings)])

    def plot(
        self, ax: Axes | None = None, *, value: float | None = None, alpha: float = 0.05
    ) -> Axes:
        """Draw the curve and its intervals, and mark the strongest covariate on either side.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        value : float, optional
            A value to draw a line at. The curve crosses it at the tipping point.
        alpha : float
            One less the level of the intervals.
        """
        if ax is None:
            pyplot = import_optional("matplotlib.pyplot", "plot", "Plotting")
            ax = pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
        coefficient, estimate, low, high = self.tidy(alpha).to_numpy().T
        band = f"{100 * (1 - alpha):g}% interval"
        ax.fill_between(coefficient, low, high, color=BLUE, alpha=0.2, linewidth=0, label=band)
        ax.plot(coefficient, estimate, color=BLUE, label=self.method)
        ax.axvline(0, color=GREY, linewidth=0.8)
        for term, strength in self.covariates[:1].items():
            name = f"as strong as {term}".replace("$", r"\$")
            ax.axvline(-strength, color=VERMILION, linestyle="--", linewidth=1, label=name)
            ax.axvline(strength, color=VERMILION, linestyle="--", linewidth=1)
        if value is not None:
            ax.axhline(value, color=GREY, linestyle=":")
        ax.set_xlabel("log odds of joining, for each standard deviation of the outcome")
        ax.set_ylabel(f"mean of {self.outcome}".replace("$", r"\$"))
        ax.set_title("Sensitivity to selection on the outcome")
        ax.legend(frameon=False, fontsize="small")
        return ax


def _find_roots(x: FloatArray, y: FloatArray) -> FloatArray:
    """Return the roots of the piecewise monotone cubic through the points (`x`, `y`)."""
    if len(x) < 2:
        return x[y == 0]
    roots = PchipInterpolator(x, y).roots(extrapolate=False)
    return roots[np.isfinite(roots)]


class _CurvePoint(NamedTuple):
    """The mean at one coefficient. Every field is NaN if the model cannot be fitted there."""

    estimate: float = np.nan
    std_error: float = np.nan
    df: float = np.nan
    effective_size: float = np.nan


def _build_grid(coefficients: Sequence[float] | None) -> FloatArray:
    """Return the sorted, distinct `coefficients` and zero, or the default values."""
    if coefficients is None:
        values = np.r_[-_DEFAULT_MAGNITUDES, _DEFAULT_MAGNITUDES]
    else:
        try:
            values = np.array(coefficients, dtype=float)
        except TypeError, ValueError:
            values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise DFSurveyError(
            f"`coefficients` must be finite numbers; got {coefficients!r:.60}.",
            code=ErrorCode.INVALID_VALUE,
        )
    return np.union1d(values, [0.0]) + 0.0  # Adding zero turns −0 into 0.


def _build_single_mean(fit: FittedEstimator) -> Mean:
    """Return the mean of the only outcome of `fit`, with a binary factor coded as 0 and 1."""
    if len(fit.variables) != 1:
        labels = format_values(variable.label for variable in fit.variables)
        raise DFSurveyError(
            f"sensitivity takes one outcome; got {labels}. Call it once for each.",
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    (outcome,) = fit.variables
    if outcome.levels is not None:
        indicator = convert_to_indicator(outcome, ~np.isnan(outcome.values))
        outcome = replace(indicator, term=outcome.term)
    return Mean(fit, [outcome])


def _require_offset_support(fit: FittedEstimator) -> None:
    """Raise unless the method of `fit` assumes that inclusion does not depend on the outcome."""
    fit.spec.design.require_unstandardized("sensitivity")
    if not fit.method.supports_offset:
        supported = [name for name, method in METHODS.items() if method.supports_offset]
        raise DFSurveyError(
            f"{fit.method.name} does not assume that inclusion is independent of the outcome given "
            "the covariates, so there is no assumption to vary. Set `method` to one of "
            f"{format_values(supported, len(supported))}.",
            code=ErrorCode.METHOD_NOT_APPLICABLE,
        )
    model = fit.spec.inclusion_formula
    outcome_columns = {name for term in fit.spec.terms.outcomes for name in term.variables}
    if model is not None and outcome_columns & set(model.variables):
        raise DFSurveyError(
            f"The inclusion model {model} contains the outcome, so {fit.method.name} estimates its "
            "coefficient. To fix it at given values, give an `inclusion` without the outcome.",
            code=ErrorCode.CONFLICTING_ARGUMENTS,
        )


def _get_weighting_estimator(fit: FittedEstimator) -> Estimator:
    """Return the estimator of `fit`, or for MI, raking to the same covariates.

    MI fits no inclusion model, and its linear weights underestimate a standard deviation.
    """
    if fit.spec.inclusion_formula is None:
        with suppress(DFSurveyError):
            inputs = EstimatorInputs(fit.spec)
            return RakingEstimator(inputs, inputs.outcome_benchmark)
    return fit.estimator


def _estimate_outcome_scale(
    fit: FittedEstimator, outcome: Variable, weighting: Estimator
) -> tuple[FloatArray, float, Influence | None]:
    """Return the centered `outcome`, its population SD, and the influence of the SD's logarithm.

    The center is the non-probability sample's mean, and `weighting` estimates the SD.
    """
    is_observed = ~np.isnan(outcome.values) & fit.rows
    is_member = is_observed & (fit.sample.nonprob_weight > 0)
    centered = np.where(is_observed, outcome.values - outcome.values[is_member].mean(), 0)
    weights = np.maximum(weighting.weights, 0)
    squares = (centered - np.average(centered, weights=weights * is_observed)) ** 2
    sd = np.sqrt(np.average(squares, weights=weights * is_observed))
    if not (np.ptp(centered[is_member]) > 0 and sd > 0):
        raise DFSurveyError(
            f"{outcome.label!r} is constant in the non-probability sample, so no weighting can "
            "change its mean. Check the column.",
            code=ErrorCode.CONSTANT_VARIABLE,
        )
    observed_share = np.average(is_observed, weights=weights)
    log_sd_scores = (squares / sd**2 - 1) * is_observed / (2 * observed_share)
    population = Domains(np.zeros(len(centered), dtype=np.intp), is_whole_population=True)
    solution = weighting.solve(Means(Outcomes(log_sd_scores[:, None], is_observed), population))
    return centered, float(sd), solution.influence


def _refit_with_offset(
    fit: FittedEstimator, target: Target, offset: FloatArray
) -> tuple[FittedEstimator, Solution]:
    """Refit the method of `fit` with `offset` in the log odds of inclusion, and solve `target`."""
    inputs = EstimatorInputs(fit.spec, offset.clip(-_MAX_OFFSET, _MAX_OFFSET))
    estimator = adjust_for_response(fit.method.build_estimator(inputs), fit.spec.response)
    refit = replace(fit, estimator=estimator)
    return refit, refit.method.solve(refit, target).solution


def _estimate_with_offset(
    solved: SolvedTarget, target: Target, offset: FloatArray, log_sd_influence: Influence | None
) -> _CurvePoint:
    """Estimate `target` under `offset`; `solved` is the estimate with no offset.

    `log_sd_influence` adds the sampling error of the SD by which the offset is divided.
    """
    fit, estimate, variances = solved.fit, solved.estimate, solved.covariance.variances
    df = np.inf if solved.df is None else solved.df
    if offset.any():
        try:
            fit, solution = _refit_with_offset(solved.fit, target, offset)
            if log_sd_influence is not None:
                smaller_offset = offset / np.exp(_DERIVATIVE_STEP)  # That of a larger SD.
                _, shifted = _refit_with_offset(solved.fit, target, smaller_offset)
                slope = np.nan_to_num(shifted.estimate - solution.estimate) / _DERIVATIVE_STEP
                influence = solution.influence + log_sd_influence * slope
                solution = replace(solution, influence=influence)
        except ConvergenceError, np.linalg.LinAlgError:
            return _CurvePoint()
        # An estimate or variance that is NaN with no offset is NaN at every coefficient.
        bounded = solved.bounds.project_estimate(solution.estimate, ())
        estimate = np.where(np.isnan(estimate), np.nan, bounded)
        refit_variances = compute_covariance(fit, solution).variances
        variances = np.where(np.isnan(variances), np.nan, refit_variances)
        if fit.uses_effective_df and fit.spec.options.df is None:
            df = fit.variance.compute_effective_df(solution.influence, variances)

    weights = fit.estimator.weights
    if fit.estimator.is_imputation and not fit.estimator.inclusion:
        weights = weights * np.exp(-offset.clip(-_MAX_OFFSET, _MAX_OFFSET))
    return _CurvePoint(
        estimate=estimate[0],
        std_error=np.sqrt(np.maximum(variances[0], 0)),
        df=np.ravel(df)[0],
        effective_size=weights.sum() ** 2 / (weights @ weights),
    )


def _check_curve(curve: pd.DataFrame, *, warns: bool) -> Iterator[Finding]:
    """Report the coefficients from which the `curve` is missing or unreliable."""
    coefficients, sizes = curve["coefficient"], curve["effective_size"]
    min_size = min(_MIN_EFFECTIVE_SIZE, sizes[coefficients == 0].iloc[0] / 2)
    problems = [
        (FindingCode.NO_FIT, sizes.isna(), "the model could not be fitted"),
        (
            FindingCode.HEAVY_WEIGHTS,
            sizes < min_size,
            "a few rows dominate the estimate, and its interval is unreliable",
        ),
    ]
    for code, is_affected, description in problems:
        affected = coefficients[is_affected]
        first_values = affected[affected < 0].max(), affected[affected > 0].min()
        if limits := [f"{value:g}" for value in first_values if not np.isnan(value)]:
            message = f"From {' and from '.join(limits)} outwards, {description}."
            yield Finding(code, message, warns=warns)


def _compute_covariate_effects(fit: FittedEstimator, estimator: Estimator) -> pd.Series:
    """Return the SD of each term's contribution to the log odds of inclusion, largest first."""
    spec = fit.spec
    formula = spec.inclusion_formula or spec.outcome_formula
    assert formula is not None
    if spec.inclusion_formula is None and not isinstance(estimator, RakingEstimator):
        return pd.Series(dtype=float)
    assert estimator.is_eligible is not None
    rows = (fit.sample.nonprob_weight > 0) & fit.context.is_distinct & estimator.is_eligible
    if isinstance(estimator, RakingEstimator):
        log_odds = estimator.log_odds[rows]
        inverse_probabilities = estimator.weights[rows]
    else:
        log_odds = fit.inclusion.whitened.matrix[rows] @ fit.inclusion.phi
        inverse_probabilities = 1 + np.exp(-log_odds)
    weights = np.abs(fit.sample.nonprob_weight[rows] * inverse_probabilities)

    table = spec.design.get_columns(formula.variables)[rows]
    encoder, matrix = fit_encoder(formula, table, role="the inclusion model")
    scales = np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    slopes = np.linalg.lstsq(matrix / scales, log_odds, rcond=None)[0] / scales
    effects = {
        term: float(np.sqrt(np.cov(matrix[:, columns] @ slopes[columns], aweights=weights, ddof=0)))
        for term, columns in encoder.term_slices.items()
        if term != "Intercept"
    }
    return pd.Series(effects, dtype=float).sort_values(ascending=False)
