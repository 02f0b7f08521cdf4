"""Kaplan–Meier survival curves: `svykm`, its result, and the product-limit estimating equation."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
lazy from matplotlib.axes import Axes

from dfsurvey.analysis.estimates import Estimates, IntervalFunction
from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.formatting import format_label
from dfsurvey.analysis.options import AnalysisOptions
from dfsurvey.analysis.run import run_analysis
from dfsurvey.analysis.statistic import SolvedTarget, Statistic
from dfsurvey.analysis.terms import group_design
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.diagnostics.context import Check, DiagnosticContext
from dfsurvey.diagnostics.variance_support import check_events
from dfsurvey.equations.estimator import Estimator, Residuals, Target
from dfsurvey.equations.moments import Domains, Means, Outcomes
from dfsurvey.errors import DFSurveyError, Finding, collect_findings, import_optional
from dfsurvey.limits import check_matrix_size
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.matrices import scatter_rows
from dfsurvey.results.result import Result
from dfsurvey.statistics.decorator import analysis_function
from dfsurvey.statistics.regression_results import DataReference
from dfsurvey.statistics.risk_sets import (
    RISK_SET_TOLERANCE,
    RiskSets,
    Spells,
    compute_prefix_sums,
    parse_survival_formula,
    read_spells,
)
from dfsurvey.variance.influence import Solution
from dfsurvey.variance.intervals import compute_wald_interval

_MAX_PLOT_TIMES = 100  # Each plotted step is then about 1% of the curve's total decrease.
_MAX_DEFAULT_TIMES = 5
_FOLLOW_UP_QUANTILE = 0.9  # The default times end while each group has 10% of its rows at risk.
_MAX_EXPONENT = 700  # np.exp overflows above about 709.
_LINE_STYLES = ("-", "--", "-.", ":")  # Curves must be distinguishable without colour.

_BEYOND_FOLLOW_UP = Finding(
    FindingCode.BEYOND_FOLLOW_UP,
    "{what} is NaN, because the time is beyond every row's follow-up.",
    "Pass earlier `times`.",
)
_NEGATIVE_SURVIVORS = Finding(
    FindingCode.NEGATIVE_SURVIVORS,
    "{what} is NaN, because negative weights make the survivors' total weight negative by then.",
    "Pass earlier `times`. If the weights come from calibration, give it bounds.",
)


@analysis_function
def svykm(
    formula: str,
    design: DualFrameDesign,
    method: str | None = None,
    *,
    times: ArrayLike | None = None,
    se: bool = True,
    **options: Unpack[AnalysisOptions],
) -> SurvivalResult:
    """Estimate the population's survival curves, by the Kaplan–Meier product-limit method.

    Parameters
    ----------
    formula : str
        ``"Surv(time, status) ~ group"`` for a curve in each group, or ``"… ~ 1"`` for one. The
        left side is as in `svycoxph`.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.
    times : list of float, optional
        The times at which to estimate survival. By default, up to five round numbers.
    se : bool
        Accepted for compatibility with R. Standard errors are always computed.

    Returns
    -------
    SurvivalResult
        The share that survives beyond each time, by group and then by time. ``.at(times)`` gives
        it for other times, and ``.plot()`` draws the curves.

    See Also
    --------
    svylogrank : Test whether the curves differ.

    Notes
    -----
    The intervals are formed for log S(t), as in R. Before a group's first event, and after its
    curve has reached zero, the standard error is zero. Beyond its follow-up the estimate is NaN,
    and so it is once negative weights leave the survivors with a negative weight. MI and DR cannot
    estimate a curve.

    References
    ----------
    Williams, R. L. (1995). Product-limit survival functions with correlated survival times.
    Lifetime Data Analysis 1, 171–186.

    Examples
    --------
    Wages that are top-coded at 1,000 are censored there.

    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> curves = dfs.svykm("Surv(pmin(wage, 1000), wage < 1000) ~ smsa", design)
    >>> curves.at([300, 600]).params.index.tolist()
    [('no', 300.0), ('no', 600.0), ('yes', 300.0), ('yes', 600.0)]
    """
    estimates = _estimate_survival(formula, design, method, options, times)
    stored_options = {name: value for name, value in options.items() if name != "learner"}
    data = DataReference(design, options.get("learner"))
    return SurvivalResult(estimates, _CallArguments(formula, method, stored_options, data))


@dataclass(frozen=True)
class _CallArguments:
    """The arguments of `svykm`, for estimating other times. The learner is in `data`."""

    formula: str
    method: str | None
    options: Mapping[str, object]
    data: DataReference


@dataclass(frozen=True, eq=False, repr=False)
class SurvivalResult(Result):
    """Survival curves: a `Result` for the requested times, which can also estimate other times.

    It holds a reference to the design. A pickle omits the design, and has only the requested times.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> curve = dfs.svykm("Surv(wage, wage < 2000) ~ 1", design)
    >>> curve.at([300, 600]).params.is_monotonic_decreasing
    True
    """

    _arguments: _CallArguments

    def at(self, times: ArrayLike) -> Result:
        """Estimate the share that survives beyond each of `times`.

        Parameters
        ----------
        times : float or list of float

        Returns
        -------
        Result
            By group, and then by time, with the joint covariance. A time beyond a group's
            follow-up gets NaN. The intervals are formed for log S(t).
        """
        return Result(self._estimate_at(times))

    def plot(  # type: ignore[override]
        self, ax: Axes | None = None, *, alpha: float = 0.05, ci: bool = True
    ) -> Axes:
        """Draw the curves. Of more than 100 event times, 100 evenly ranked ones are drawn.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, a new figure.
        alpha : float
            One minus the confidence level.
        ci : bool
            Whether to shade the pointwise confidence intervals.

        Returns
        -------
        matplotlib.axes.Axes
        """
        pyplot = import_optional("matplotlib.pyplot", "plot", "Plotting")
        plot_times = self._estimates.details
        # Discard the findings: the plot itself shows that the ends of a curve have no interval.
        with collect_findings():
            estimates = self._estimate_at(plot_times)
        ax = ax or pyplot.subplots(layout="constrained")[1]
        time_count = len(plot_times)
        index = estimates.build_index()
        is_grouped = isinstance(index, pd.MultiIndex)
        table = np.column_stack([estimates.estimate, estimates.compute_limits(alpha)])
        times = np.r_[0, plot_times]
        for group_index, group_table in enumerate(table.reshape(-1, time_count, 3)):
            curve, lower, upper = np.vstack([np.ones(3), group_table]).T
            label = None
            if is_grouped:
                label = ", ".join(map(format_label, index[group_index * time_count][:-1]))
            line_style = _LINE_STYLES[group_index % len(_LINE_STYLES)]
            (line,) = ax.step(times, curve, where="post", linestyle=line_style, label=label)
            if ci:
                ax.fill_between(
                    times, lower, upper, step="post", color=line.get_color(), alpha=0.2, linewidth=0
                )
        if is_grouped:
            ax.legend(title=", ".join(map(str, index.names[:-1])), frameon=False)
        suffix = f", with {100 * (1 - alpha):g}% intervals" if ci else ""
        ax.set(xlabel="time", ylabel=f"share surviving{suffix}", ylim=(0, 1.02), xlim=(0, None))
        ax.set_title(f"{estimates.outcome_name} ({estimates.metadata.method})", parse_math=False)
        return ax

    def _estimate_at(self, times: ArrayLike) -> Estimates:
        """Repeat the analysis at `times`."""
        arguments = self._arguments
        if arguments.data.design is None:
            raise DFSurveyError(
                "This result was loaded from a pickle, which omits the design, so other times are "
                "not available. Call svykm again, or pass it `times` before pickling.",
                code=ErrorCode.NOT_AVAILABLE,
            )
        options = {**arguments.options, "learner": arguments.data.learner}
        return _estimate_survival(
            arguments.formula, arguments.data.design, arguments.method, options, times
        )


def _estimate_survival(
    formula: str,
    design: DualFrameDesign,
    method: str | None,
    options: Mapping[str, object],
    times: ArrayLike | None,
) -> Estimates[FloatArray]:
    """Validate the arguments of `svykm`, and run the analysis."""
    parsed, terms = parse_survival_formula(formula, design)
    if parsed.offsets or any(len(term.parts) > 1 for term in parsed.rhs):
        raise DFSurveyError(
            "svykm takes grouping variables joined by +, and estimates a curve for each "
            f'combination; got "{parsed}". For a regression, use svycoxph.',
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    design = group_design(design, parsed.rhs)
    statistic = partial(
        SurvivalCurves,
        outcome_label=parsed.lhs[0].label,
        times=None if times is None else _parse_times(times),
    )
    return run_analysis(design, method, options, replace(terms, fits_per_domain=0), statistic)


def _parse_times(times: ArrayLike) -> FloatArray:
    """Convert `times` to a vector of distinct, finite numbers."""
    try:
        values = np.array(times, dtype=float).ravel()
    except TypeError, ValueError:
        values = np.empty(0)
    if not len(values) or not np.isfinite(values).all() or len(np.unique(values)) < len(values):
        raise DFSurveyError(
            f"`times` must be distinct numbers, such as [1, 5]; got {times!r:.60}.",
            code=ErrorCode.INVALID_VALUE,
        )
    return values


class SurvivalCurves(Statistic[FloatArray]):
    """S(t) in each domain, at `times` or at default ones. The details are the times to plot."""

    name = "survival"
    target: ProductLimit

    def __init__(self, fit: FittedEstimator, outcome_label: str, times: FloatArray | None) -> None:
        super().__init__(fit)
        fit.method.require_arbitrary_totals("a survival curve")
        rows, spells = read_spells(fit, times)
        if not len(rows):
            raise DFSurveyError(
                "The domain has no sampled rows. Check the subset.", code=ErrorCode.EMPTY_DOMAIN
            )
        if times is None:
            times = _choose_default_times(fit, rows, spells)
            _, spells = read_spells(fit, times)
        self.outcome_label = outcome_label
        self.spells = spells
        self.times = times
        check_matrix_size(len(fit.sample), len(self.times), "the times")
        risk_sets = RiskSets(spells.select_rows(rows), fit.domains.codes[rows])
        self.target = ProductLimit(rows, spells.exit[rows], risk_sets, fit.domains, self.times)
        self.parameter_names = [f"S({time:g})" for time in self.times]

    def get_formulas(self) -> Mapping[str, str]:
        return {"Outcome": self.outcome_label}

    def build_labels(self) -> pd.Index:
        groups = self.fit.data.group_labels
        if groups is None:
            return pd.Index(self.times, name="time")
        table = groups.repeat(len(self.times)).to_frame(index=False)
        arrays = [*(column for _, column in table.items()), np.tile(self.times, len(groups))]
        time_name = "time_at" if "time" in groups.names else "time"
        return pd.MultiIndex.from_arrays(arrays, names=[*groups.names, time_name])

    def list_checks(self) -> Sequence[Check]:
        return [self._check_follow_up]

    def adjust_solution(self, solved: SolvedTarget) -> SolvedTarget:
        """Sort each curve: the augmentation is tuned for each time, which can make it increase."""
        if solved.fit.is_weighted_sum:
            return solved
        curves = solved.estimate.reshape(-1, len(self.times)).copy()
        time_order = np.argsort(self.times)
        for curve in curves:
            defined_indices = time_order[~np.isnan(curve[time_order])]
            curve[defined_indices] = np.sort(curve[defined_indices])[::-1]
        return replace(solved, estimate=curves.ravel())

    def build_interval(self, solved: SolvedTarget, estimates: Estimates) -> IntervalFunction:
        return partial(
            _compute_log_interval, estimates.estimate, estimates.standard_errors, estimates.df
        )

    def build_details(self, solved: SolvedTarget) -> FloatArray:
        """Return evenly ranked event times, and the end of each domain's follow-up."""
        target = self.target
        event_times = np.unique(target.risk_sets.times)
        ranks = np.linspace(0, len(event_times) - 1, min(len(event_times), _MAX_PLOT_TIMES))
        end_times = np.full(target.domains.size, target.exit_times.min())
        np.maximum.at(end_times, target.domain_codes, target.exit_times)
        return np.union1d(event_times[ranks.round().astype(int)], end_times)

    def _check_follow_up(self, context: DiagnosticContext) -> Iterator[Finding]:
        """Report the estimates in `context` that are NaN, or have too few events for a variance."""
        is_undefined = np.isnan(context.estimate).reshape(-1, len(self.times))
        is_undefined &= ~context.support.is_empty[:, None]
        is_beyond = self.target.find_times_beyond_follow_up(self.fit.weights)
        yield from context.flag_parameters(is_undefined & is_beyond, _BEYOND_FOLLOW_UP)
        yield from context.flag_parameters(is_undefined & ~is_beyond, _NEGATIVE_SURVIVORS)
        # Classify each event by the interval between `times` that contains it.
        sorted_times = np.sort(self.times)
        spells = self.spells
        event_classes = np.where(spells.event, np.searchsorted(sorted_times, spells.exit), -1)
        includes_class = np.r_[sorted_times, np.inf] <= self.times[:, None]
        yield from check_events(context, event_classes, includes_class)


def _choose_default_times(fit: FittedEstimator, rows: IntArray, spells: Spells) -> FloatArray:
    """Return a few round times within the follow-up of `rows`.

    Only the probability sample's rows count, if there are any, so all methods get the same times.
    """
    prob_rows = rows[fit.sample.weight[rows] != 0]
    if len(prob_rows):
        rows = prob_rows
    exits_by_domain = pd.Series(spells.exit[rows]).groupby(fit.domains.codes[rows])
    start = spells.exit[rows].min()
    end = exits_by_domain.quantile(_FOLLOW_UP_QUANTILE, interpolation="lower").min()
    if not end > start:
        return np.array([end])
    magnitude = 10.0 ** np.floor(np.log10((end - start) / _MAX_DEFAULT_TIMES))
    candidate_steps = (factor * magnitude for factor in (1, 2, 5, 10))
    step = next(step for step in candidate_steps if step * _MAX_DEFAULT_TIMES >= end - start)
    multiples = np.arange(np.floor(start / step) + 1, np.floor(end / step) + 1)
    return np.array([float(f"{step * multiple:.12g}") for multiple in multiples])


def _compute_log_interval(
    estimate: FloatArray, standard_errors: FloatArray, df: FloatArray, alpha: float
) -> FloatArray:
    """Return the back-transformed t interval for the logarithm of `estimate`, capped at 1."""
    log_errors = standard_errors / np.where(estimate > 0, estimate, np.inf)
    log_ratios = compute_wald_interval(np.zeros(len(estimate)), log_errors, df, alpha)
    return np.minimum(estimate[:, None] * np.exp(np.minimum(log_ratios, _MAX_EXPONENT)), 1)


@dataclass(frozen=True)
class ProductLimit:
    """The target for S(t), ordered by domain and then by time.

    The weights determine the product-limit curve. The weighted mean of the rows' influence values
    is zero, so an augmented estimator's estimate of that mean is its correction to the curve.

    Attributes
    ----------
    rows, exit_times
        The indices of the analysed rows in the sample, and the ends of their spells.
    risk_sets
        The risk sets of those rows, stratified by domain.
    """

    rows: IntArray
    exit_times: FloatArray
    risk_sets: RiskSets
    domains: Domains
    times: FloatArray
    shares: Sequence[IntArray] = ()

    @property
    def domain_codes(self) -> IntArray:
        """The domain of each of `rows`."""
        return self.domains.codes[self.rows]

    def solve(self, estimator: Estimator) -> Solution:
        weights = estimator.weights
        curves = self.compute_curves(weights)
        curves[self.find_times_beyond_follow_up(weights) & (curves != 0)] = np.nan
        population_size = estimator.divisor if self.domains.is_whole_population else None
        correction = self._build_influence_means(weights, curves, population_size).solve(estimator)
        estimate = curves.ravel()
        if estimator.is_augmented:
            estimate = np.clip(estimate + np.nan_to_num(correction.estimate), 0, 1)
        # A curve at 0 or 1 has zero influence, whatever a working regression predicts.
        is_interior = (curves > 0) & (curves != 1)
        influence = correction.influence * is_interior.ravel().astype(float)
        if estimator.replicates is None:
            return Solution(estimate, influence)
        prob_rows = np.flatnonzero(estimator.sample.in_prob)
        replicate_weights = (
            scatter_rows(column[:, None], prob_rows, len(weights))[:, 0]
            for column in estimator.replicates.weights.T
        )
        replicates = np.array([self.compute_curves(column).ravel() for column in replicate_weights])
        replicates[:, np.isnan(estimate)] = np.nan
        return Solution(estimate, influence, replicates)

    def compute_residuals(self, weights: FloatArray) -> Residuals:
        means = self._build_influence_means(weights, self.compute_curves(weights), None)
        residuals = means.compute_residuals(weights)
        return replace(residuals, observed=residuals.observed | ~residuals.in_domain)

    def split(self) -> Sequence[tuple[Target, IntArray]]:
        """Return a target for each time, so that no estimate depends on the other times."""
        time_count = len(self.times)
        if time_count <= 1:
            return ()
        domain_offsets = time_count * np.arange(self.domains.size)
        return [
            (replace(self, times=self.times[[index]]), domain_offsets + index)
            for index in range(time_count)
        ]

    def compute_curves(self, weights: FloatArray) -> FloatArray:
        """Return a row of S(t) for each domain; NaN once the survivors' `weights` sum below 0."""
        events, survivors = self._sum_weights(weights)
        has_events = events != 0
        reaches_zero = has_events & (survivors == 0)
        is_invalid = has_events & ((survivors < 0) | (survivors + events <= 0))
        is_regular = has_events & ~reaches_zero & ~is_invalid
        odds = np.divide(events, survivors, out=np.zeros(len(events)), where=is_regular)
        sums = compute_prefix_sums(np.column_stack([-np.log1p(odds), reaches_zero, is_invalid]))
        domain_sums = sums[self._count_sets(self.times)] - sums[self._count_sets(-np.inf)]
        log_survival, zero_counts, invalid_counts = domain_sums.T
        is_empty = np.bincount(self.domain_codes, weights[self.rows] != 0, self.domains.size) == 0
        survival = np.exp(log_survival) * (zero_counts == 0)
        return np.where((invalid_counts > 0) | is_empty, np.nan, survival).T

    def find_times_beyond_follow_up(self, weights: FloatArray) -> BoolArray:
        """Mark, in each domain, the times after the last exit of a row with nonzero `weights`."""
        has_weight = weights[self.rows] != 0
        end_times = np.full(self.domains.size, -np.inf)
        np.maximum.at(end_times, self.domain_codes[has_weight], self.exit_times[has_weight])
        return self.times > end_times[:, None]

    def _count_sets(self, times: FloatArray | float) -> IntArray:
        """Count the risk sets up to each of `times`, with a row for each domain."""
        domain_codes = np.arange(self.domains.size)[:, None]
        return self.risk_sets.count_sets_until(domain_codes, np.atleast_1d(times))

    def _sum_weights(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Sum `weights` over each risk set's events, and over its survivors."""
        row_weights = weights[self.rows, None]
        events = self.risk_sets.sum_events(row_weights)[:, 0]
        sums = np.array([events, self.risk_sets.sum_at_risk(row_weights)[:, 0] - events])
        sums[np.abs(sums) < RISK_SET_TOLERANCE * np.abs(row_weights).sum()] = 0
        return sums[0], sums[1]

    def _build_influence_means(
        self, weights: FloatArray, curves: FloatArray, population_size: float | None
    ) -> Means:
        """Return the target for the domain means of the rows' influence on `curves`.

        A row's value is the derivative of S(t) in its weight, times `population_size`, or if that
        is None, times the sum of its domain's `weights`.
        """
        risk_sets, codes = self.risk_sets, self.domain_codes
        events, survivors = self._sum_weights(weights)
        is_regular = (survivors > 0) & (survivors + events > 0)
        jumps = 1 / np.where(is_regular, survivors, np.inf)
        at_risk = np.where(is_regular, survivors + events, np.inf)
        compensator = compute_prefix_sums(jumps * events / at_risk)
        set_counts = self._count_sets(self.times)[codes]
        start = np.minimum(risk_sets.start[:, None], set_counts)
        stop = np.minimum(risk_sets.stop[:, None], set_counts)
        values = compensator[stop] - compensator[start]
        values -= risk_sets.take_at_event(jumps)[:, None] * (risk_sets.stop[:, None] <= set_counts)
        domain_sizes = np.bincount(codes, weights[self.rows], self.domains.size)[:, None]
        values *= (np.nan_to_num(curves) * (population_size or domain_sizes))[codes]
        is_observed = np.bincount(self.rows, minlength=len(weights)) > 0
        outcomes = Outcomes(scatter_rows(values, self.rows, len(weights)), is_observed)
        return Means(outcomes, self.domains)
