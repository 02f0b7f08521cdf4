"""Quantiles, with Woodruff's intervals, and the weighted distribution function behind them.

The estimating equation is solved for the proportions at or below some thresholds near the
quantiles. Inverting the distribution function then maps these to quantiles and confidence limits.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from dfsurvey.analysis.assemble import build_estimates
from dfsurvey.analysis.count_samples import ParameterDescription, describe_variables
from dfsurvey.analysis.estimates import Estimates
from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.options import AnalysisOptions
from dfsurvey.analysis.outcomes import build_outcomes
from dfsurvey.analysis.run import run_analysis
from dfsurvey.analysis.solve import solve_target
from dfsurvey.analysis.statistic import SolvedTarget, Statistic
from dfsurvey.analysis.terms import AnalysisTerms, parse_variable_list
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.diagnostics.context import Check
from dfsurvey.diagnostics.variance_support import check_constant_event
from dfsurvey.equations.compose import StackedTarget
from dfsurvey.equations.moments import Domains, Means, Outcomes
from dfsurvey.errors import DFSurveyError, Finding, collect_findings, emit_findings, format_values
from dfsurvey.limits import check_estimate_count, check_matrix_size
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.results.result import Result
from dfsurvey.statistics.decorator import analysis_function
from dfsurvey.variance import intervals
from dfsurvey.variance.sample import DomainMembership

# The second iteration seldom moves a threshold, and the final solve acts as a third.
_MAX_SEARCH_ITERATIONS = 2
# As in R, the standard error is computed from the width of the interval at this alpha.
_STANDARD_ERROR_ALPHA = 0.05
# A cumulative weight that should equal a level exactly may differ from it by rounding error.
_LEVEL_TOLERANCE = 1e-12

_NO_INTERVAL = Finding(
    FindingCode.NO_QUANTILE_INTERVAL,
    "too few sampled values lie beyond {what}, or too many are tied with it, to find both limits "
    "of an interval. The standard error is NaN.",
    "Use a level nearer 0.5 or a larger domain, or estimate a proportion with svyciprop.",
)
_HEAPED_ADJUSTED = Finding(
    FindingCode.HEAPED_QUANTILE,
    "{what} lies on or beside a heap of tied values, so it moves in steps. Its interval allows for "
    "that, and its standard error is a conservative one, from the farther confidence limit.",
    "The share at or below that value, from svyciprop, is more precise.",
    warns=False,
)
_HEAPED_UNADJUSTED = Finding(
    FindingCode.HEAPED_QUANTILE,
    "{what} lies on or beside a heap of tied values, so its interval and standard error may be far "
    "too small.",
    "Omit `adjust_ties=False`.",
)


@analysis_function
def svyquantile(
    formula: str,
    design: DualFrameDesign,
    quantiles: ArrayLike,
    method: str | None = None,
    *,
    adjust_ties: bool = True,
    **options: Unpack[AnalysisOptions],
) -> Result:
    """Estimate quantiles, with Woodruff's intervals.

    Parameters
    ----------
    formula : str
        Numeric outcomes, such as ``"~ wage + hours"``.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.
    quantiles : float or sequence of float
        Levels between 0 and 1.
    adjust_ties : bool
        Whether to widen the interval and the standard error of a quantile on or beside a heap of
        tied values. False gives R's, which can be far too small there.

    Returns
    -------
    Result
        Labelled as ``wage[0.5]``. A limit beyond the sample's range is NaN, with a warning, and
        so is the standard error then.

    Raises
    ------
    DFSurveyError
        If the method is MI or DR, which predict means and not distributions.

    Notes
    -----
    A quantile is the smallest value at which the estimated distribution function reaches the
    level, which is R's default rule. Its interval is one for the share of the population below
    it, turned back into values of the outcome, and so is not symmetric. Its standard error is
    the width of the 95% interval over twice the critical value. On or beside a heap of ties, it is
    the distance to the farther limit over the critical value.

    References
    ----------
    Woodruff, R. S. (1952). Confidence intervals for medians and other position measures. Journal
    of the American Statistical Association 47, 635–646.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p",
    ...     augment="~ education + experience",
    ... )
    >>> list(dfs.svyquantile("~ wage", design, [0.25, 0.5]).params.index)
    ['wage[0.25]', 'wage[0.5]']
    """
    analysis_options: dict[str, object] = dict(options)
    analysis_options.pop("se", None)  # R's switch; standard errors are always computed here.
    if analysis_options.pop("ci", False):
        analysis_options.setdefault("vartype", "ci")
    levels = _parse_levels(quantiles)
    outcomes = parse_variable_list(formula, design)
    terms = AnalysisTerms(outcomes, fits_per_domain=len(levels) * len(outcomes))
    statistic = partial(Quantile, levels=levels, adjust_ties=bool(adjust_ties))
    return Result(run_analysis(design, method, analysis_options, terms, statistic))


def _parse_levels(quantiles: ArrayLike) -> FloatArray:
    """Validate the `quantiles` argument, and return its distinct levels in the order given."""
    levels = np.atleast_1d(np.asarray(quantiles, dtype=object))
    is_numeric = all(isinstance(level, Real) and not isinstance(level, bool) for level in levels)
    if not (len(levels) and is_numeric and all(0 <= level <= 1 for level in levels)):
        raise DFSurveyError(
            "`quantiles` must be one or more levels between 0 and 1, such as 0.5 for the median "
            f"or [0.25, 0.75], not {quantiles!r:.80}.",
            code=ErrorCode.INVALID_VALUE,
        )
    return np.array(list(dict.fromkeys(levels)), dtype=float)


class Quantile(Statistic):
    """The quantiles of each outcome at `levels`. `adjust_ties` is as in `svyquantile`."""

    name = "quantile"
    design_df_offset = 0

    def __init__(self, fit: FittedEstimator, levels: FloatArray, adjust_ties: bool) -> None:
        super().__init__(fit)
        self._levels = levels
        self._adjust_ties = adjust_ties
        fit.method.require_arbitrary_totals("quantiles")
        for variable in fit.variables:
            if variable.levels is not None:
                raise DFSurveyError(
                    f"A quantile needs a numeric outcome, but {variable.label!r} has levels "
                    f"({format_values(variable.levels)}). Number them from lowest to highest, as "
                    f"in as.numeric(factor({variable.label}, levels=c('lowest', ..., 'highest'))), "
                    "or use svymean for the proportion at each level.",
                    code=ErrorCode.WRONG_COLUMN_TYPE,
                )
        outcomes, self._outcome_names = build_outcomes(fit.variables, fit.domains.size)
        self.parameter_names = [
            f"{name}[{level:.12g}]" for name in self._outcome_names for level in levels
        ]
        check_matrix_size(len(outcomes.values), len(self.parameter_names), "the quantiles")
        check_estimate_count(len(self.parameter_names), fit.domains.size)
        self._search = _search_thresholds(fit, outcomes, levels)
        self.target = self._search.build_target(fit.estimator.is_augmented)

    def list_checks(self) -> Sequence[Check]:
        outcomes = self._search.indicators
        return [partial(check_constant_event, outcomes=outcomes, template=_NO_INTERVAL)]

    def describe_parameters(self, solved: SolvedTarget) -> Iterator[ParameterDescription]:
        descriptions = describe_variables(solved.fit, self.fit.variables, as_means=False)
        for name in self._outcome_names:
            info, _ = descriptions[name]
            for level in self._levels.tolist():
                yield info._replace(level=level), np.nan

    def transform_estimates(self, solved: SolvedTarget, estimates: Estimates) -> Estimates:
        search = self._search
        if not solved.fit.is_weighted_sum:
            search = search.shift_levels(solved.estimate)
        quantiles = np.where(np.isnan(solved.estimate), np.nan, search.quantiles)
        if solved.reference is None:
            return self._add_woodruff_intervals(solved, estimates, search, quantiles)
        return self._add_reference_intervals(solved.reference.fit, estimates, quantiles)

    def _add_woodruff_intervals(
        self,
        solved: SolvedTarget,
        proportions: Estimates,
        search: _ThresholdSearch,
        quantiles: FloatArray,
    ) -> Estimates:
        """Return `quantiles` with intervals that invert those of the estimated `proportions`."""
        interval = _WoodruffInterval(
            tuple(search.cdfs), search.interval_centers, proportions.standard_errors, proportions.df
        )
        is_heaped = interval.find_heaped()
        is_adjusted = is_heaped & self._adjust_ties
        if is_adjusted.any():
            # R centers on F(quantile), which a heap puts far above the level. Its lower limit is
            # then the quantile, even if the level is within sampling error of the previous F.
            levels = search.shifted_levels
            lower_centers = np.where(is_adjusted.reshape(levels.shape), levels, interval.centers)
            interval = replace(interval, lower_centers=lower_centers)

        # A quantile's SE is its proportion's SE times the slope of the quantile function. That
        # slope is the width of the quantile's interval over the width of the proportion's.
        limits = interval(_STANDARD_ERROR_ALPHA)
        margins = interval.compute_margins(_STANDARD_ERROR_ALPHA)
        max_distances = np.abs(limits - quantiles[:, None]).max(axis=1)
        widths = np.where(is_adjusted, 2 * max_distances, np.ptp(limits, axis=1))
        slopes = np.divide(widths, 2 * margins, out=np.zeros(len(widths)), where=margins != 0)
        # An interval within one tied value has width zero, which does not imply an SE of zero.
        slopes[(widths == 0) & (margins > 0)] = np.nan

        heaped_finding = _HEAPED_ADJUSTED if self._adjust_ties else _HEAPED_UNADJUSTED
        emit_findings(
            *solved.report_parameters(np.isnan(slopes) & ~np.isnan(margins), _NO_INTERVAL),
            *solved.report_parameters(is_heaped & (slopes > 0), heaped_finding),
        )
        return replace(
            proportions,
            estimate=quantiles,
            covariance=(solved.covariance * slopes).compact(),
            interval=interval,
            bounds=None,
        )

    def _add_reference_intervals(
        self, reference_fit: FittedEstimator, proportions: Estimates, quantiles: FloatArray
    ) -> Estimates:
        """Return Eff-shrink's `quantiles`, with the intervals of `reference_fit` in unequal tails.

        The tails are split on the scale of the `proportions`, which needs no estimate of the
        density. That estimate is too noisy to split a contrast's tails, so those are equal.
        """
        reference = self._estimate_reference_quantiles(reference_fit, proportions)
        assert isinstance(reference.interval, _WoodruffInterval)

        max_shift = np.nan_to_num(reference.standard_errors)
        shift = np.clip(quantiles - reference.estimate, -max_shift, max_shift)
        by_outcome = (reference.estimate + shift).reshape(-1, len(self._levels))
        by_outcome[:, np.argsort(self._levels)] = np.sort(by_outcome)  # Quantiles must not cross.

        proportion_errors = proportions.test_basis.standard_errors
        slopes = reference.standard_errors / np.where(
            proportion_errors > 0, proportion_errors, np.inf
        )
        return replace(
            proportions,
            estimate=by_outcome.ravel(),
            covariance=proportions.covariance * slopes,
            interval=partial(_compute_split_limits, proportions, reference.interval),
            bounds=None,
        ).with_reference(reference)

    def _estimate_reference_quantiles(
        self, reference_fit: FittedEstimator, proportions: Estimates
    ) -> Estimates:
        """Estimate the quantiles by `reference_fit`, at thresholds from a search of its own.

        A quantile has no standard error if its entry in `proportions` has none.
        """
        with collect_findings() as findings:
            statistic = Quantile(reference_fit, self._levels, self._adjust_ties)
            solved = solve_target(statistic, reference_fit)
        emit_findings(*(finding for finding in findings if finding.warns))
        solved = solved.drop_standard_errors(np.flatnonzero(np.isnan(proportions.standard_errors)))
        return replace(build_estimates(statistic, solved), metadata=proportions.metadata)


@dataclass(frozen=True)
class WeightedCDF:
    """A weighted empirical distribution function.

    Attributes
    ----------
    values
        The distinct values, in increasing order.
    probabilities
        The proportion of the weight at or below each of the `values`.
    """

    values: FloatArray
    probabilities: FloatArray

    @classmethod
    def from_sample(cls, values: FloatArray, weights: FloatArray) -> Self:
        """Tabulate `values`. If the sum of `weights` is not positive, every quantile is NaN."""
        distinct_values, codes = np.unique(values, return_inverse=True)
        masses = np.bincount(codes, weights, len(distinct_values))
        if not masses.sum() > 0:
            return cls(np.full(1, np.nan), np.ones(1))
        has_mass = masses != 0
        cumulative = np.cumsum(masses[has_mass])
        # A row that cancels a duplicated unit has a negative weight, and its value may differ from
        # the duplicate's, so the cumulative sum can decrease.
        probabilities = np.minimum(np.maximum.accumulate(cumulative / cumulative[-1]), 1)
        return cls(distinct_values[has_mass], probabilities)

    def find_quantiles(self, levels: FloatArray) -> FloatArray:
        """Return the smallest value at which F reaches each of `levels`; NaN outside [0, 1]."""
        is_valid = (levels >= 0) & (levels <= 1 + _LEVEL_TOLERANCE)
        return np.where(is_valid, self.values[self._find_indices(levels)], np.nan)

    def get_probabilities(self, values: FloatArray) -> FloatArray:
        """Return F at `values`, which must occur in the sample."""
        return self.probabilities[np.searchsorted(self.values, values)]

    def find_nearest_values(self, levels: FloatArray) -> FloatArray:
        """Return the value whose F is nearest each of `levels`: the quantile or its predecessor."""
        above = self._find_indices(levels)
        below = np.maximum(above - 1, 0)
        is_below_nearer = levels - self.probabilities[below] < self.probabilities[above] - levels
        return self.values[np.where(is_below_nearer, below, above)]

    def compute_woodruff_limits(self, levels: FloatArray, margins: FloatArray) -> FloatArray:
        """Return the quantiles at `levels` ± `margins`, as two columns.

        As in R, the upper limit is at least the next distinct value after the quantile.
        """
        lower = self.find_quantiles(levels - margins)
        upper = self.find_quantiles(levels + margins)
        next_values = self.values[np.minimum(self._find_indices(levels) + 1, len(self.values) - 1)]
        upper = np.where(margins > 0, np.maximum(upper, next_values), upper)
        return np.column_stack([lower, upper])

    def find_max_step(self, lower: float, upper: float) -> float:
        """Return the largest probability mass of one value from `lower` to `upper`, inclusive."""
        first, last = np.searchsorted(self.values, [lower, upper])
        previous = self.probabilities[first - 1] if first > 0 else 0.0
        return float(np.diff(self.probabilities[first : last + 1], prepend=previous).max())

    def _find_indices(self, levels: FloatArray) -> IntArray:
        """Return the index in `values` of the quantile at each of `levels`."""
        indices = np.searchsorted(self.probabilities, levels - _LEVEL_TOLERANCE)
        return np.minimum(indices, len(self.probabilities) - 1)


def split_weighted_rows(domains: Domains, weights: FloatArray) -> list[IntArray]:
    """Return the indices of the rows with nonzero `weights` in each of the `domains`."""
    return list(
        DomainMembership.from_codes(np.where(weights != 0, domains.codes, -1), domains.size).split()
    )


def normalize_domains(domains: Domains, fit: FittedEstimator) -> Domains:
    """Return `domains` such that their means divide by the sum of the weights of `fit`.

    A distribution function must end at 1, even under a method that divides a mean by N.
    """
    return Domains(domains.codes, domains.size) if fit.estimator.divisor else domains


@dataclass(frozen=True)
class _ThresholdSearch:
    """The state of the search for q in T(1(y ≤ q) − p) = 0, for every outcome in every domain.

    An augmented distribution function need not be monotone. The search therefore inverts the
    weighted one, shifted by the augmentation's correction near each quantile.

    Attributes
    ----------
    cdfs
        The weighted distribution functions, ordered by domain and then by outcome.
    levels
        The requested levels, p.
    shifted_levels
        For each of the `cdfs`, its levels at which the estimated distribution function equals p.
    is_r_compatible
        Whether an interval is centered on F at the quantile, as in R, and not on p.
    """

    outcomes: Outcomes
    domains: Domains
    cdfs: list[WeightedCDF]
    levels: FloatArray
    shifted_levels: FloatArray
    is_r_compatible: bool

    @property
    def quantiles(self) -> FloatArray:
        return self._map_cdfs(WeightedCDF.find_quantiles, self.shifted_levels).ravel()

    @cached_property
    def thresholds(self) -> FloatArray:
        """The values at which the distribution functions are estimated, with a row for each."""
        find = (
            WeightedCDF.find_quantiles if self.is_r_compatible else WeightedCDF.find_nearest_values
        )
        return self._map_cdfs(find, self.shifted_levels)

    @property
    def interval_centers(self) -> FloatArray:
        """The levels on which Woodruff's intervals are centered."""
        if self.is_r_compatible:
            return self._map_cdfs(WeightedCDF.get_probabilities, self.thresholds)
        return self.shifted_levels

    @cached_property
    def indicators(self) -> Outcomes:
        """Whether each row is at or below each threshold of its domain."""
        domain_indices = self.domains.codes if self.domains.size > 1 else 0
        return self._build_indicators(self._thresholds_by_domain[domain_indices])

    def build_target(self, is_augmented: bool) -> Means | StackedTarget:
        """Return the target for the proportion at or below each threshold.

        If `is_augmented`, the working regression is fitted to the rows of all domains, so each
        domain's thresholds define separate outcomes.
        """
        if not is_augmented:
            return Means(self.indicators, self.domains)
        pairs = zip(self._thresholds_by_domain, self.domains.split(), strict=True)
        return StackedTarget(
            [Means(self._build_indicators(thresholds), domain) for thresholds, domain in pairs]
        )

    def shift_levels(self, proportions: FloatArray) -> Self:
        """Return the next state, given the method's estimated `proportions` for `build_target`."""
        weighted_proportions = self._map_cdfs(WeightedCDF.get_probabilities, self.thresholds)
        shift = np.nan_to_num(proportions.reshape(self.thresholds.shape) - weighted_proportions)
        is_interior = (self.levels > 0) & (self.levels < 1)
        shifted_levels = np.clip(self.levels - shift * is_interior, 0, 1)
        # Quantiles must not cross.
        shifted_levels[:, np.argsort(self.levels)] = np.sort(shifted_levels)
        return replace(self, shifted_levels=shifted_levels)

    @property
    def _thresholds_by_domain(self) -> FloatArray:
        return self.thresholds.reshape(self.domains.size, -1, len(self.levels))

    def _build_indicators(self, thresholds: FloatArray) -> Outcomes:
        """Return 1(y ≤ threshold), with a column for each outcome and each of its `thresholds`."""
        values, observed = self.outcomes.values, self.outcomes.observed
        is_below = (values[:, :, None] <= thresholds).reshape(len(values), -1)
        return Outcomes((is_below & observed[:, None]).astype(float), observed)

    def _map_cdfs(
        self, function: Callable[[WeightedCDF, FloatArray], FloatArray], arguments: FloatArray
    ) -> FloatArray:
        """Call `function` on each of the `cdfs` with its row of `arguments`."""
        return np.array([function(cdf, row) for cdf, row in zip(self.cdfs, arguments, strict=True)])


def _search_thresholds(
    fit: FittedEstimator, outcomes: Outcomes, levels: FloatArray
) -> _ThresholdSearch:
    """Find thresholds near the quantiles of `outcomes` at `levels`, from the weighted quantiles."""
    domains = normalize_domains(fit.domains, fit)
    weights = fit.weights
    cdfs = [
        WeightedCDF.from_sample(column, weights[rows])
        for rows in split_weighted_rows(domains, weights)
        for column in outcomes.values[rows].T
    ]
    initial_levels = np.tile(levels, (len(cdfs), 1))
    search = _ThresholdSearch(
        outcomes, domains, cdfs, levels, initial_levels, fit.method.is_r_compatible
    )
    if fit.is_weighted_sum:
        return search
    for _ in range(_MAX_SEARCH_ITERATIONS):
        previous_thresholds = search.thresholds
        proportions = fit.method.compute_estimate(
            fit, search.build_target(fit.estimator.is_augmented)
        )
        search = search.shift_levels(proportions)
        if np.array_equal(previous_thresholds, search.thresholds, equal_nan=True):
            break
    return search


@dataclass(frozen=True)
class _WoodruffInterval:
    """Woodruff's confidence limits, as a function of alpha.

    Attributes
    ----------
    centers
        The levels on which the intervals are centered, with a row for each of the `cdfs`.
    proportion_errors
        The standard errors of the distribution functions at the quantiles.
    lower_centers
        If not None, replaces `centers` for the lower limits.
    """

    cdfs: tuple[WeightedCDF, ...]
    centers: FloatArray
    proportion_errors: FloatArray
    df: FloatArray
    lower_centers: FloatArray | None = None

    def __call__(self, alpha: float | FloatArray) -> FloatArray:
        margins = self.compute_margins(alpha).reshape(self.centers.shape)
        limits = self._compute_limits(self.centers, margins)
        if self.lower_centers is not None:
            # If the level less its margin is negative, the limit is the smallest sampled value.
            lower = self._compute_limits(self.lower_centers, margins)[:, 0]
            is_below_sample = np.isnan(lower) & ~np.isnan(limits[:, 0])
            limits[:, 0] = np.where(is_below_sample, self.sample_ranges[:, 0], lower)
        return limits

    @property
    def sample_ranges(self) -> FloatArray:
        """The smallest and largest sampled values, with a row for each quantile."""
        ranges = [cdf.values[[0, -1]] for cdf in self.cdfs]
        return np.repeat(ranges, self.centers.shape[1], axis=0)

    def compute_margins(self, alpha: float | FloatArray) -> FloatArray:
        """Return the half-widths of the intervals at `alpha`, on the scale of the proportions."""
        margins = intervals.compute_critical_value(self.df, alpha) * self.proportion_errors
        return np.where(self.proportion_errors == 0, 0, margins)

    def find_heaped(self) -> BoolArray:
        """Mark the intervals that contain a value with more probability mass than they span."""
        limits = self(_STANDARD_ERROR_ALPHA)
        margins = self.compute_margins(_STANDARD_ERROR_ALPHA)
        level_count = self.centers.shape[1]
        is_heaped = np.zeros(len(margins), dtype=bool)
        for index in np.flatnonzero(~np.isnan(limits).any(axis=1) & (margins > 0)):
            max_step = self.cdfs[index // level_count].find_max_step(*limits[index])
            is_heaped[index] = max_step > 2 * margins[index]
        return is_heaped

    def _compute_limits(self, centers: FloatArray, margins: FloatArray) -> FloatArray:
        """Return the quantiles at `centers` ± `margins`, which have a row for each of `cdfs`."""
        rows = zip(self.cdfs, centers, margins, strict=True)
        return np.vstack([cdf.compute_woodruff_limits(row, margin) for cdf, row, margin in rows])


def _compute_split_limits(
    proportions: Estimates, interval: _WoodruffInterval, alpha: float
) -> FloatArray:
    """Return the limits of `interval`, with `alpha` split between tails as for `proportions`."""
    basis = proportions.test_basis
    wald_interval = partial(
        intervals.compute_wald_interval, basis.estimate, basis.standard_errors, basis.df
    )
    # A proportion's lower limit gives the quantile's upper limit, and vice versa.
    upper_alpha, lower_alpha = proportions.tail_split.compute_alphas(wald_interval, alpha)
    limits = np.column_stack([interval(lower_alpha)[:, 0], interval(upper_alpha)[:, 1]])
    # The smaller tail can extend beyond the sample where equal tails do not; use its extreme value.
    limits = np.where(np.isnan(limits), interval.sample_ranges, limits)
    return np.where(np.isnan(interval(alpha)), np.nan, limits)
