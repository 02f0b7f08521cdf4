"""The Gini coefficient, the quintile share ratio and the at-risk-of-poverty rate.

Each measure is computed from the weighted distribution, and linearised there (Deville, 1999). The
method's estimate of the mean of the linearised variable then corrects it, and gives its variance.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Unpack

import numpy as np
from scipy import sparse
lazy from scipy import special

from dfsurvey.analysis.count_samples import ParameterDescription
from dfsurvey.analysis.estimates import Estimates, IntervalFunction
from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.formatting import format_number
from dfsurvey.analysis.options import AnalysisOptions
from dfsurvey.analysis.outcomes import build_outcomes
from dfsurvey.analysis.run import run_analysis
from dfsurvey.analysis.sample_counts import ParameterInfo
from dfsurvey.analysis.statistic import SolvedTarget, Statistic
from dfsurvey.analysis.terms import parse_mean_terms
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.design.values import parse_choice
from dfsurvey.diagnostics.context import Check, DiagnosticContext
from dfsurvey.diagnostics.variance_support import (
    check_constant_event,
    check_constant_outcome,
    sum_by_domain,
)
from dfsurvey.equations.estimator import Bounds, Estimator, Residuals, Target
from dfsurvey.equations.moments import Domains, Means, Outcomes
from dfsurvey.errors import DFSurveyError, Finding, format_count, format_values
from dfsurvey.numerics.arrays import FloatArray, IntArray
from dfsurvey.numerics.matrices import build_diagonal
from dfsurvey.results.result import Result
from dfsurvey.statistics.decorator import analysis_function
from dfsurvey.statistics.quantiles import WeightedCDF, normalize_domains, split_weighted_rows
from dfsurvey.variance import intervals
from dfsurvey.variance.influence import (
    Influence,
    Solution,
    VarianceEstimator,
    create_variance_source,
    join_influences,
)
from dfsurvey.variance.sample import DomainMembership

type Linearization = tuple[float, Callable[[FloatArray], FloatArray]]
"""A measure's value, and its influence function up to an additive constant."""

type Measure = Callable[[FloatArray, FloatArray], Linearization]
"""Linearises a measure at the distribution that has the given values and weights."""

_UNDEFINED: Linearization = (np.nan, np.zeros_like)
# The number of points at which the sampling distribution of the median is evaluated. In a sample of
# 1,000, that is about one for each row that could be the median.
_GRID_SIZE = 64
# The poverty line is lowered by this fraction, so that rounding error cannot put an income that
# equals the line below it.
_LINE_TOLERANCE = 1e-12
# The variance source for the part of a poverty rate that is not linear in the quantile's level.
_NONLINEARITY_SOURCE = create_variance_source()

_NONPOSITIVE_MEAN = Finding(
    FindingCode.UNDEFINED_MEASURE,
    "the mean of {what} is not positive, so it has no Gini coefficient, and the estimate is NaN.",
    "Check for negative codes that represent missing values.",
)
_NONPOSITIVE_BOTTOM_TOTAL = Finding(
    FindingCode.UNDEFINED_MEASURE,
    "the lowest group's total of {what} is not positive, so the ratio is NaN.",
    "Take the subset with positive incomes, raise `alpha1`, or use svygini.",
)
_CONSTANT_POVERTY_STATUS = Finding(
    FindingCode.CONSTANT_OUTCOME,
    "{what} is on the same side of the poverty line on every row from which the variance is "
    "estimated, so the standard error is NaN.",
    "Use a larger domain.",
)
_UNSPLIT_TIES_NOTE = (
    'With ties="below" the ratio is discontinuous where a quantile passes a tied value. The '
    "standard error omits that, and is too small for incomes reported in round numbers."
)


@analysis_function
def svygini(
    formula: str,
    design: DualFrameDesign,
    method: str | None = None,
    **options: Unpack[AnalysisOptions],
) -> Result:
    """Estimate the Gini coefficient: 0 if all have the same income, and 1 if one has it all.

    Parameters
    ----------
    formula : str
        Numeric outcomes, such as ``"~ income"``.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.

    Returns
    -------
    Result

    See Also
    --------
    svyqsr, svyarpr

    Notes
    -----
    The coefficient is the mean absolute difference between two units, over twice the mean. It does
    not depend on the weights' scale. Negative incomes are kept, and can take it above 1. The
    variance is linearised, and allows for the ranks being estimated.

    References
    ----------
    Deville, J.-C. (1999). Variance estimation for complex statistics and estimators: linearization
    and residual techniques. Survey Methodology 25, 193–203.

    Examples
    --------
    >>> round(float(dfs.svygini("~ wage", design).params["wage"]), 1)
    0.4
    """
    return Result(run_analysis(design, method, options, parse_mean_terms(formula, design), Gini))


@analysis_function
def svyqsr(
    formula: str,
    design: DualFrameDesign,
    method: str | None = None,
    *,
    alpha1: float = 0.2,
    alpha2: float | None = None,
    ties: str = "split",
    **options: Unpack[AnalysisOptions],
) -> Result:
    """Estimate the quintile share ratio, S80/S20: the richest fifth's income over the poorest's.

    Parameters
    ----------
    formula : str
        Numeric outcomes, such as ``"~ income"``.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.
    alpha1, alpha2 : float
        The levels of the lower and upper quantiles. `alpha2` is by default 1 − `alpha1`. With 0.4
        and 0.9 the result is the Palma ratio.
    ties : {"split", "below"}
        How to treat the units whose income equals a quantile. By default they are divided, so
        that each fifth is exactly a fifth. "below" counts them all in the group below it, as R's
        convey does; its intervals are too short if incomes are reported in round numbers.

    Returns
    -------
    Result

    See Also
    --------
    svygini, svyarpr

    Notes
    -----
    The variance is linearised, and allows for both quantiles being estimated. The interval is
    made on the log scale.

    References
    ----------
    Osier, G. (2009). Variance estimation for complex indicators of poverty and inequality using
    linearization techniques. Survey Research Methods 3, 167–195.

    Examples
    --------
    >>> list(dfs.svyby("~ wage", "~ smsa", design, dfs.svyqsr).params.index)
    ['no', 'yes']
    """
    lower_level = _validate_fraction("alpha1", alpha1)
    upper_level = 1 - lower_level if alpha2 is None else _validate_fraction("alpha2", alpha2)
    if lower_level > upper_level:
        raise DFSurveyError(
            f"`alpha1` is the lower quantile's level, but {lower_level:g} is above the upper "
            f"level, {upper_level:g}. For the top and bottom fifths, pass alpha1=0.2.",
            code=ErrorCode.INVALID_VALUE,
        )
    statistic = partial(
        ShareRatio,
        lower_level=lower_level,
        upper_level=upper_level,
        split_ties=parse_choice("ties", ties, ("split", "below")) == "split",
    )
    return Result(
        run_analysis(design, method, options, parse_mean_terms(formula, design), statistic)
    )


@analysis_function
def svyarpr(
    formula: str,
    design: DualFrameDesign,
    method: str | None = None,
    *,
    quantiles: float = 0.5,
    percent: float = 0.6,
    line: str = "population",
    **options: Unpack[AnalysisOptions],
) -> Result:
    """Estimate the at-risk-of-poverty rate: the share with under 60% of the median income.

    Parameters
    ----------
    formula : str
        Numeric outcomes, such as ``"~ income"``.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.
    quantiles, percent : float
        The poverty line is the fraction `percent` of the quantile at the level `quantiles`.
    line : {"population", "domain"}
        Whose median sets the line, in a subset or under `svyby`. By default the whole
        population's, as in official statistics; or else each domain's own.

    Returns
    -------
    Result

    See Also
    --------
    svygini, svyqsr
    svyciprop : The share under a line that is fixed.

    Notes
    -----
    The variance allows for the median being estimated. It needs no estimate of a density: the
    rate is evaluated over the sampling distribution of the median.

    References
    ----------
    Osier, G. (2009). Variance estimation for complex indicators of poverty and inequality using
    linearization techniques. Survey Research Methods 3, 167–195.

    Examples
    --------
    >>> rates = dfs.svyby("~ wage", "~ parttime", design, dfs.svyarpr).params
    >>> bool(rates["yes"] > 0.5 > rates["no"])
    True
    """
    statistic = partial(
        PovertyRate,
        level=_validate_fraction("quantiles", quantiles),
        fraction=_validate_fraction("percent", percent, upper_bound=2),
        use_domain_line=parse_choice("line", line, ("population", "domain")) == "domain",
    )
    return Result(
        run_analysis(design, method, options, parse_mean_terms(formula, design), statistic)
    )


def _validate_fraction(name: str, value: object, upper_bound: float = 1) -> float:
    """Return argument `name` as a float, or raise unless 0 < `value` < `upper_bound`."""
    if not (isinstance(value, Real) and 0 < float(value) < upper_bound):
        raise DFSurveyError(
            f"`{name}` must be one number between 0 and {upper_bound:g}, such as 0.4 for 40%, not "
            f"{value!r:.60}.",
            code=ErrorCode.INVALID_VALUE,
        )
    return float(value)


class _IncomeStatistic(Statistic):
    """Base class of the statistics that have one parameter for each numeric outcome."""

    def __init__(self, fit: FittedEstimator) -> None:
        super().__init__(fit)
        fit.method.require_arbitrary_totals(f"a {self.name}")
        for variable in fit.variables:
            if variable.levels is not None:
                raise DFSurveyError(
                    f"A {self.name} needs numeric incomes, but {variable.label!r} has levels "
                    f"({format_values(variable.levels)}). Recode it, for example to the midpoints "
                    "of its brackets.",
                    code=ErrorCode.WRONG_COLUMN_TYPE,
                )
        self.incomes, self.parameter_names = build_outcomes(fit.variables, fit.domains.size)


class _InequalityStatistic(_IncomeStatistic):
    """A `measure` of each domain's distribution. `undefined_finding` explains a NaN estimate."""

    undefined_finding: Finding

    def __init__(self, fit: FittedEstimator, measure: Measure) -> None:
        super().__init__(fit)
        self.target = _InequalityTarget(self.incomes, normalize_domains(fit.domains, fit), measure)

    def list_checks(self) -> Sequence[Check]:
        check_constant = partial(check_constant_outcome, outcomes=self.incomes, kind="mean")
        return [check_constant, self._check_undefined]

    def describe_parameters(self, solved: SolvedTarget) -> Iterable[ParameterDescription]:
        return [(ParameterInfo(name, None, "size"), np.nan) for name in self.parameter_names]

    def _check_undefined(self, context: DiagnosticContext) -> list[Finding]:
        """Report the estimates that are NaN in a domain that has rows."""
        is_empty = np.repeat(context.support.is_empty, len(self.parameter_names))
        is_undefined = np.isnan(context.estimate) & ~is_empty
        return context.report_parameters(is_undefined, self.undefined_finding)


class Gini(_InequalityStatistic):
    """The Gini coefficient of each outcome."""

    name = "Gini coefficient"
    undefined_finding = _NONPOSITIVE_MEAN

    def __init__(self, fit: FittedEstimator) -> None:
        super().__init__(fit, _linearize_gini)


class ShareRatio(_InequalityStatistic):
    """The total above the quantile at `upper_level`, over the total up to `lower_level`."""

    name = "share ratio"
    undefined_finding = _NONPOSITIVE_BOTTOM_TOTAL

    def __init__(
        self, fit: FittedEstimator, lower_level: float, upper_level: float, split_ties: bool
    ) -> None:
        super().__init__(fit, partial(_linearize_share_ratio, lower_level, upper_level, split_ties))
        notes = [
            f"The ratio is of the top {100 * (1 - upper_level):g}%'s total to the bottom "
            f"{100 * lower_level:g}%'s.",
            "Interval: made on the log scale.",
        ]
        if not split_ties:
            notes.append(_UNSPLIT_TIES_NOTE)
        self.notes = notes

    def build_interval(self, solved: SolvedTarget, estimates: Estimates) -> IntervalFunction:
        # A ratio's standard error grows with the ratio, but that of its logarithm does not.
        log_errors = intervals.divide(estimates.standard_errors, estimates.estimate)
        return partial(_compute_log_scale_limits, estimates.estimate, log_errors, estimates.df)


def _compute_log_scale_limits(
    ratios: FloatArray, log_errors: FloatArray, df: FloatArray, alpha: float
) -> FloatArray:
    """Return the limits for `ratios`, given the standard errors of their logarithms."""
    with np.errstate(over="ignore", invalid="ignore"):
        log_factors = intervals.compute_wald_interval(np.zeros_like(ratios), log_errors, df, alpha)
        return ratios[:, None] * np.exp(log_factors)


class PovertyRate(_IncomeStatistic):
    """The proportion below the poverty line, which is `fraction` of the quantile at `level`.

    The quantile is each domain's if `use_domain_line` is true, and otherwise the population's.
    """

    name = "poverty rate"

    def __init__(
        self, fit: FittedEstimator, fraction: float, level: float, use_domain_line: bool
    ) -> None:
        super().__init__(fit)
        restriction = fit.spec.design.restriction
        if restriction and not use_domain_line:
            raise DFSurveyError(
                "The poverty line is computed from the whole population, but adjusting the weights "
                f"of the subset ({restriction.description}) dropped the other rows. Adjust first "
                'and take the subset afterwards, or pass line="domain" for the subset\'s own line.',
                code=ErrorCode.UNSUPPORTED_DESIGN,
            )
        has_domains = bool(fit.spec.by or fit.spec.design.domain or restriction)
        population = None
        if has_domains and not use_domain_line:
            population = _build_population_domain(fit, self.incomes)
        domains = normalize_domains(fit.domains, fit)
        target = _PovertyTarget(self.incomes, domains, population, fraction, level, fit.variance)
        self.target = target
        self._is_poor = target.find_poor(fit.weights)

        source = "the domain's own" if has_domains and use_domain_line else "the whole population's"
        quantile_name = "median" if level == 0.5 else f"{level:g} quantile"
        note = f"The poverty line is {100 * fraction:g}% of {source} {quantile_name}"
        lines = target.compute_lines(fit.weights)
        if len(lines) == 1:
            values = ", ".join(map(format_number, lines[0]))
            note += f": {values}" if fit.is_weighted_sum else f": about {values}"
        self.notes = [f"{note}."]

    def list_checks(self) -> Sequence[Check]:
        return [
            partial(check_constant_event, outcomes=self._is_poor, template=_CONSTANT_POVERTY_STATUS)
        ]

    def describe_parameters(self, solved: SolvedTarget) -> Iterator[ParameterDescription]:
        fit = solved.fit
        units = fit.spec.design.deduplicate_units(fit.rows)
        for name, is_poor in zip(self.parameter_names, self._is_poor.values.T, strict=True):
            yield ParameterInfo(name, None, "share"), sum_by_domain(fit.domains, units * is_poor)


def _build_population_domain(fit: FittedEstimator, incomes: Outcomes) -> Domains:
    """Return one domain of all the rows with observed `incomes`, in the call's domains or not."""
    is_missing = fit.rows & ~incomes.observed
    if is_missing.any() and not fit.spec.options.na_rm:
        raise DFSurveyError(
            "The poverty line is computed from the whole population, but outside the domain "
            f"{format_values(variable.label for variable in fit.variables)} is missing on "
            f"{format_count(int(is_missing.sum()), 'sampled row')}, such as "
            f"{fit.spec.design.describe_row(int(is_missing.argmax()))}. Pass na_rm=True to "
            'compute it from the other rows, or line="domain".',
            code=ErrorCode.MISSING_VALUES,
        )
    return normalize_domains(
        Domains(incomes.observed - 1, is_whole_population=not is_missing.any()), fit
    )


def _linearize_gini(values: FloatArray, weights: FloatArray) -> Linearization:
    """Linearise the mean absolute difference between two `values`, over twice their mean."""
    order = np.argsort(values)
    values = values[order]
    masses = weights[order] / weights.sum()
    cumulative_mass = np.r_[0, np.cumsum(masses)]
    cumulative_income = np.r_[0, np.cumsum(masses * values)]
    mean = cumulative_income[-1]
    if not mean > 0:
        return _UNDEFINED

    def compute_mean_distance(y: FloatArray) -> FloatArray:
        indices = np.searchsorted(values, y)
        return y * (2 * cumulative_mass[indices] - 1) + mean - 2 * cumulative_income[indices]

    gini = masses @ compute_mean_distance(values) / (2 * mean) if values[0] < values[-1] else 0.0
    return gini, lambda y: (compute_mean_distance(y) - gini * y) / mean


def _linearize_share_ratio(
    lower_level: float,
    upper_level: float,
    split_ties: bool,
    values: FloatArray,
    weights: FloatArray,
) -> Linearization:
    """Linearise the total of `values` above `upper_level`, over their total up to `lower_level`.

    The influence function includes the errors of the two quantiles, whose densities cancel.
    """
    cdf = WeightedCDF.from_sample(values, weights)
    lower, upper = cdf.find_quantiles(np.array([lower_level, upper_level]))
    masses = weights / weights.sum()
    if split_ties:
        bottom = masses @ np.minimum(values - lower, 0) + lower_level * lower
        top = masses @ np.maximum(values - upper, 0) + (1 - upper_level) * upper
    else:
        bottom = masses @ (values * (values <= lower))
        top = masses @ (values * (values > upper))
    if not bottom > 0:
        return _UNDEFINED
    ratio = top / bottom
    return ratio, lambda y: (np.maximum(y - upper, 0) - ratio * np.minimum(y - lower, 0)) / bottom


@dataclass(frozen=True)
class _IncomeTarget(Target):
    """Base class of targets whose parameters are ordered by domain, and then by outcome."""

    outcomes: Outcomes
    domains: Domains

    @property
    def shares(self) -> Sequence[IntArray]:
        return ()

    def split(self) -> Sequence[tuple[Target, IntArray]]:
        values = self.outcomes.values
        outcome_count = values.shape[1]
        if outcome_count == 1:
            return ()
        offsets = outcome_count * np.arange(self.domains.size)
        return [
            (replace(self, outcomes=self._build_outcomes(values[:, [column]])), offsets + column)
            for column in range(outcome_count)
        ]

    def _build_outcomes(self, values: FloatArray) -> Outcomes:
        """Return `values` as outcomes that are observed on the same rows as the incomes."""
        observed = self.outcomes.observed
        return Outcomes(values * observed[:, None], observed)

    def _iterate_weighted_domains(self, weights: FloatArray) -> Iterator[tuple[int, IntArray]]:
        """Yield each domain whose `weights` have a positive sum, and its weighted rows."""
        for domain, rows in enumerate(split_weighted_rows(self.domains, weights)):
            if weights[rows].sum() > 0:
                yield domain, rows


@dataclass(frozen=True)
class _InequalityTarget(_IncomeTarget):
    """The one-step estimator of a `measure` of each domain's distribution."""

    measure: Measure

    def solve(self, estimator: Estimator) -> Solution:
        initial_estimate, score_means = self._linearize_measure(estimator.anchor_weights)
        step = score_means.solve(estimator)
        return Solution(initial_estimate + step.estimate, step.influence)

    def get_bounds(self, unit_counts: FloatArray | None) -> Bounds:
        """Bound every measure below by 0, and the Gini of non-negative incomes above by 1."""
        is_fraction = (self.outcomes.values >= 0).all(axis=0) & (self.measure is _linearize_gini)
        upper = np.tile(np.where(is_fraction, 1.0, np.inf), self.domains.size)
        return Bounds(np.zeros(len(upper)), upper)

    def compute_residuals(self, weights: FloatArray) -> Residuals:
        _, score_means = self._linearize_measure(weights)
        return score_means.compute_residuals(weights)

    def _linearize_measure(self, weights: FloatArray) -> tuple[FloatArray, Means]:
        """Return the measure under `weights`, and the target for its centered scores' means."""
        values, domains = self.outcomes.values, self.domains
        estimate = np.full((domains.size, values.shape[1]), np.nan)
        scores = np.zeros(values.shape)
        # Rows outside every domain enter the working regression, with the first domain's scores.
        rows_by_domain = DomainMembership.from_codes(
            np.maximum(domains.codes, 0), domains.size
        ).split()
        for domain, rows in self._iterate_weighted_domains(weights):
            scored_rows = rows_by_domain[domain]
            for column, incomes in enumerate(values.T):
                estimate[domain, column], influence = self.measure(incomes[rows], weights[rows])
                scores[scored_rows, column] = influence(incomes[scored_rows])
                mean_score = np.average(scores[rows, column], weights=weights[rows])
                scores[scored_rows, column] -= mean_score
        return estimate.ravel(), Means(self._build_outcomes(scores), domains)


@dataclass(frozen=True)
class _PovertyTarget(_IncomeTarget):
    """The proportion of each domain below `fraction` of the quantile at `level`.

    The quantile is that of `population`, or if that is None, of the domain itself.

    Incomes are reported in round numbers, so the density at the line is a poor guide to how the
    rate varies with the quantile. The rate is instead evaluated over the quantile's sampling
    distribution. Its regression slope enters the influence, and its residuals add variance.
    """

    population: Domains | None
    fraction: float
    level: float
    variance: VarianceEstimator

    def solve(self, estimator: Estimator) -> Solution:
        weights = estimator.anchor_weights
        cdfs = self._build_cdfs(weights)
        is_poor, is_below_quantile = self._build_indicators(cdfs)
        rate = Means(is_poor, self.domains).solve(estimator)

        # Estimate F at the weighted quantile, and its difference from the weighted F there.
        cdf_target = Means(is_below_quantile, self._line_domains)
        cdf_at_quantile = cdf_target.solve(estimator)
        sizes = cdf_target.sum_by_domain(np.ones((len(weights), 1)), weights)
        totals = cdf_target.sum_by_domain(is_below_quantile.values, weights)
        weighted_cdf = totals / np.where(sizes != 0, sizes, np.inf)
        cdf_shifts = np.nan_to_num(cdf_at_quantile.estimate - weighted_cdf.ravel())
        cdf_variances = self.variance.compute_covariance(cdf_at_quantile.influence).variances
        slopes, residuals = self._regress_rates(cdfs, weights, np.sqrt(np.fmax(cdf_variances, 0)))

        # A larger F at the weighted quantile implies a lower quantile, and so a lower poverty line.
        # Each rate therefore moves by −slope times the shift in F of its line's domain.
        indices = np.arange(len(slopes))
        loadings = sparse.csr_array((-slopes, (indices % len(cdf_shifts), indices)))
        jacobian = sparse.vstack([build_diagonal(np.ones(len(indices))), loadings], format="csr")
        influence = join_influences([rate.influence, cdf_at_quantile.influence]) @ jacobian
        if self.population is None and self.domains.size > 1:
            # Each domain has a separate line, so their residuals are uncorrelated.
            residuals = build_diagonal(np.linalg.norm(residuals, axis=0))
        influence += Influence({_NONLINEARITY_SOURCE: residuals})
        return Solution(rate.estimate + cdf_shifts @ loadings, influence)

    def get_bounds(self, unit_counts: FloatArray | None) -> Bounds:
        return Bounds.from_range(self.domains.size * self.outcomes.values.shape[1], 0, 1)

    def compute_residuals(self, weights: FloatArray) -> Residuals:
        is_poor, is_below_quantile = self._build_indicators(self._build_cdfs(weights))
        indicators = np.hstack([is_poor.values, is_below_quantile.values])
        return Means(self._build_outcomes(indicators), self.domains).compute_residuals(weights)

    def find_poor(self, weights: FloatArray) -> Outcomes:
        """Return the indicators of an income below the line that `weights` give."""
        is_poor, _ = self._build_indicators(self._build_cdfs(weights))
        return is_poor

    def compute_lines(self, weights: FloatArray) -> FloatArray:
        """Return the lines under `weights`: a row for the population, or one for each domain."""
        return self.fraction * self._find_quantiles(self._build_cdfs(weights))

    @property
    def _line_domains(self) -> Domains:
        """The domains whose quantiles define the lines."""
        return self.population or self.domains

    def _build_cdfs(self, weights: FloatArray) -> list[list[WeightedCDF]]:
        """Return the distribution under `weights` of each outcome in each of `_line_domains`."""
        values = self.outcomes.values
        return [
            [WeightedCDF.from_sample(incomes, weights[rows]) for incomes in values[rows].T]
            for rows in split_weighted_rows(self._line_domains, weights)
        ]

    def _find_quantiles(self, cdfs: list[list[WeightedCDF]]) -> FloatArray:
        """Return the quantile at `level` of each of the `cdfs`."""
        level = np.array(self.level)
        return np.array([[cdf.find_quantiles(level) for cdf in row] for row in cdfs])

    def _compute_thresholds(self, quantiles: FloatArray) -> FloatArray:
        """Return the lines for `quantiles`, less the tolerance for rounding error."""
        return self.fraction * (quantiles - _LINE_TOLERANCE * np.abs(quantiles))

    def _build_indicators(self, cdfs: list[list[WeightedCDF]]) -> tuple[Outcomes, Outcomes]:
        """Return the indicators of being below the line, and at or below the quantile."""
        values = self.outcomes.values
        quantiles = self._find_quantiles(cdfs)[np.maximum(self._line_domains.codes, 0)]
        is_poor = (values < self._compute_thresholds(quantiles)).astype(float)
        is_below_quantile = (values <= quantiles).astype(float)
        return self._build_outcomes(is_poor), self._build_outcomes(is_below_quantile)

    def _regress_rates(
        self, cdfs: list[list[WeightedCDF]], weights: FloatArray, level_errors: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Regress each rate on the quantile's level, over a normal grid with SD `level_errors`.

        Return the slopes, and the residuals scaled so that their cross-product is a covariance.
        """
        values = self.outcomes.values
        outcome_count = values.shape[1]
        normal_grid = special.ndtri((np.arange(_GRID_SIZE) + 0.5) / _GRID_SIZE)
        slopes = np.zeros((self.domains.size, outcome_count))
        residuals = np.zeros((_GRID_SIZE, *slopes.shape))
        for domain, rows in self._iterate_weighted_domains(weights):
            line_domain = 0 if self.population else domain
            for column, line_cdf in enumerate(cdfs[line_domain]):
                offsets = level_errors[line_domain * outcome_count + column] * normal_grid
                if not offsets.any():
                    continue
                quantiles = line_cdf.find_quantiles(np.clip(self.level + offsets, 0, 1))
                domain_cdf = WeightedCDF.from_sample(values[rows, column], weights[rows])
                indices = np.searchsorted(domain_cdf.values, self._compute_thresholds(quantiles))
                rates = np.r_[0, domain_cdf.probabilities][indices]
                rates -= rates.mean()
                slopes[domain, column] = rates @ offsets / (offsets @ offsets)
                residuals[:, domain, column] = rates - slopes[domain, column] * offsets
        return slopes.ravel(), residuals.reshape(_GRID_SIZE, -1) / np.sqrt(_GRID_SIZE)
