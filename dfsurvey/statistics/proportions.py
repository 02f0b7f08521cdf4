"""Proportions, with confidence intervals that remain accurate near 0 and 1."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Unpack

import numpy as np
lazy from scipy import special

from dfsurvey.analysis.count_samples import ParameterDescription, describe_variables
from dfsurvey.analysis.estimates import Estimates, IntervalFunction
from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.options import AnalysisOptions, check_choice
from dfsurvey.analysis.outcomes import build_outcomes, convert_to_indicator
from dfsurvey.analysis.run import run_analysis
from dfsurvey.analysis.sample_counts import SampleCounts
from dfsurvey.analysis.statistic import SolvedTarget, Statistic
from dfsurvey.analysis.terms import AnalysisTerms, parse_variable_list
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.diagnostics.context import Check
from dfsurvey.diagnostics.variance_support import check_constant_event, sum_by_domain
from dfsurvey.equations.moments import Means
from dfsurvey.errors import DFSurveyError, Finding, emit_findings
from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.numerics.special import expit
from dfsurvey.results import reliability
from dfsurvey.results.result import Result
from dfsurvey.statistics.decorator import analysis_function
from dfsurvey.statistics.means import compute_srs_variance
from dfsurvey.variance import intervals

_INTERVAL_DESCRIPTIONS = frozendict(
    logit="Wald, on the logit scale",
    mean="Wald",
    beta="Korn and Graubard's, from the beta distribution",
    asin="Wald, on the arcsine square-root scale",
    xlogit="Wald, on the logit scale",
    wilson="Wilson's, at the effective sample size",
)
# A proportion within this distance of 0 or 1 differs from it only by rounding error.
_BOUND_TOLERANCE = 1e-12

_NO_EVENTS = Finding(
    FindingCode.NO_EVENTS,
    "{what} is the same on every row from which the variance is estimated, so its standard error "
    "is NaN, not zero. If all the rows agree, its interval is the binomial one for their number.",
    "Use a larger domain or a more common event.",
)
_OUT_OF_RANGE = Finding(
    FindingCode.SHARE_OUT_OF_RANGE,
    "negative weights put the estimate of {what} outside 0 to 1, so its interval is NaN.",
    'Calibrate with `bounds`, or pass interval="mean".',
)


@analysis_function
def svyciprop(
    formula: str,
    design: DualFrameDesign,
    method: str | None = None,
    *,
    interval: str = "logit",
    **options: Unpack[AnalysisOptions],
) -> Result:
    """Estimate proportions, with intervals that remain accurate near 0 and 1.

    Parameters
    ----------
    formula : str
        Yes/no outcomes, such as ``"~ I(wage > 600)"``: 0 and 1, booleans, or two levels of which
        the second is the event.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.
    interval : {"logit", "mean", "beta", "asin", "xlogit", "wilson"}
        What R calls `method`, and that spelling works too: ``method="beta"`` takes this interval
        and the default estimator.
        "logit" is the interval of a logistic regression on an intercept,
        and "xlogit" its delta-method form; they differ with replicate weights only. "beta" is
        Korn and Graubard's, which suits very rare events. "asin" works on the arcsine of the
        square root, "wilson" is the score interval at the effective sample size, and "mean" is
        the estimate plus or minus t standard errors.

    Returns
    -------
    Result
        With the estimate and standard error of `svymean`. If the sample has no events, or
        only events, the standard error is NaN, with a warning, and the interval is Clopper and
        Pearson's for that many rows: an upper bound for an event that was never seen.

    See Also
    --------
    svymean : The proportion at every level of a categorical outcome.

    References
    ----------
    Korn, E. L. and Graubard, B. I. (1998). Confidence intervals for proportions with small
    expected number of positive counts estimated from survey data. Survey Methodology 24, 193–201.

    Examples
    --------
    >>> rare = dfs.svyciprop("~ I(wage > 2000)", design, interval="beta")
    >>> bool(0 < rare.conf_int().iloc[0, 0] < rare.params.iloc[0])
    True
    """
    if interval_from_method := _match_interval_name(method):
        if interval not in ("logit", interval_from_method):
            raise DFSurveyError(
                f"method={method!r} and interval={interval!r} both name an interval. Pass only "
                "`interval`.",
                code=ErrorCode.CONFLICTING_ARGUMENTS,
            )
        interval = interval_from_method
        method = None
    check_choice("interval", interval, tuple(_INTERVAL_DESCRIPTIONS))
    terms = AnalysisTerms(parse_variable_list(formula, design))
    statistic = partial(Proportion, interval_type=interval)
    return Result(run_analysis(design, method, options, terms, statistic))


def _match_interval_name(method: object) -> str | None:
    """Return the interval that `method` names or abbreviates, as in R; None if it names none."""
    if not isinstance(method, str) or len(method) < 2:
        return None
    if "likelihood".startswith(method):
        raise DFSurveyError(
            'The likelihood interval is not supported. Pass interval="beta", which also suits rare '
            "events.",
            code=ErrorCode.INVALID_VALUE,
        )
    return next((name for name in _INTERVAL_DESCRIPTIONS if name.startswith(method)), None)


class Proportion(Statistic):
    """The proportion of each binary outcome, with an interval of type `interval_type`."""

    name = "proportion"
    target: Means
    design_df_offset = 0
    counts_incomplete_rows = True

    def __init__(self, fit: FittedEstimator, interval_type: str) -> None:
        super().__init__(fit)
        self._interval_type = interval_type
        events = [
            convert_to_indicator(variable, fit.domains.in_domain) for variable in fit.variables
        ]
        self._outcomes, self.parameter_names = build_outcomes(events, fit.domains.size)
        self.target = Means(self._outcomes, fit.domains)
        self.notes = [f"Interval: {_INTERVAL_DESCRIPTIONS[interval_type]}."]

    def list_checks(self) -> Sequence[Check]:
        return [partial(check_constant_event, outcomes=self._outcomes, template=_NO_EVENTS)]

    def describe_parameters(self, solved: SolvedTarget) -> Iterable[ParameterDescription]:
        descriptions = describe_variables(solved.fit, self.fit.variables, as_means=True)
        return [descriptions[name] for name in self.parameter_names]

    def compute_srs_variance(self, solved: SolvedTarget) -> FloatArray:
        return compute_srs_variance(solved.fit, self.target)

    def build_interval(self, solved: SolvedTarget, estimates: Estimates) -> IntervalFunction:
        proportions = solved.estimate
        standard_errors = estimates.standard_errors
        if self._interval_type != "mean":
            out_of_range = (proportions < -_BOUND_TOLERANCE) | (proportions > 1 + _BOUND_TOLERANCE)
            emit_findings(*solved.report_parameters(out_of_range, _OUT_OF_RANGE))
            standard_errors = np.where(out_of_range, np.nan, standard_errors)
        if self._interval_type == "logit":
            standard_errors = _compute_replicate_logit_errors(solved, standard_errors)
        assert estimates.sample_counts is not None
        return _ProportionInterval(
            self._interval_type,
            proportions,
            standard_errors,
            estimates.df,
            np.repeat(count_sampled_rows(solved), len(self.parameter_names)),
            estimates.sample_counts,
        )


def count_sampled_rows(solved: SolvedTarget) -> FloatArray:
    """Return each domain's sample size. R's conventions include the rows that `na_rm` dropped."""
    fit = solved.fit
    domains = solved.requested_domains if fit.method.is_r_compatible else solved.domains
    return sum_by_domain(domains, fit.sample.multiplicity * fit.rows)


def _compute_replicate_logit_errors(
    solved: SolvedTarget, standard_errors: FloatArray
) -> FloatArray:
    """Return the replicate standard errors of the log odds, on the scale of the proportions.

    The delta method's `standard_errors` remain where some replicate's proportion is 0 or 1.
    """
    fit = solved.fit
    solution = solved.solutions.solution
    replicate_weights = fit.context.sampling.replicates
    if replicate_weights is None or solution.replicates is None or fit.spec.options.superpopulation:
        return standard_errors
    standard_errors = standard_errors.copy()
    is_interior = (np.abs(solution.replicates - 0.5) < 0.5 - _BOUND_TOLERANCE).all(axis=0)
    for column in np.flatnonzero((standard_errors > 0) & is_interior):
        proportion = solution.estimate[[column]]
        variance = replicate_weights.compute_covariance(
            special.logit(solution.replicates[:, [column]]), special.logit(proportion)
        )
        standard_errors[column] = (np.sqrt(variance) * proportion * (1 - proportion)).item()
    return standard_errors


@dataclass(frozen=True)
class _ProportionInterval:
    """The confidence limits of `proportions`, as a function of alpha.

    Attributes
    ----------
    interval_type
        A key of `_INTERVAL_DESCRIPTIONS`.
    row_counts
        The sample size of each proportion's domain, for Korn and Graubard's adjustment.
    sample_counts
        The event counts, for the exact interval of a proportion that has no standard error.
    """

    interval_type: str
    proportions: FloatArray
    standard_errors: FloatArray
    df: FloatArray
    row_counts: FloatArray
    sample_counts: SampleCounts

    def __call__(self, alpha: float) -> FloatArray:
        with np.errstate(divide="ignore", invalid="ignore"):
            limits = self._compute_limits(alpha)
        if self.interval_type != "mean":
            # The transformations are singular for an estimate that was set to 0 or 1.
            is_at_bound = (self.proportions == 0) | (self.proportions == 1)
            wald_limits = np.clip(self._compute_wald_limits(alpha), 0, 1)
            limits = np.where(is_at_bound[:, None], wald_limits, limits)
        limits = np.where((self.standard_errors == 0)[:, None], self.proportions[:, None], limits)
        is_constant = reliability.is_constant_share(self.sample_counts) & np.isnan(
            self.standard_errors
        )
        exact_limits = reliability.compute_constant_share_limits(self.sample_counts, alpha)
        return np.where(is_constant[:, None], exact_limits, limits)

    @property
    def _unit_variances(self) -> FloatArray:
        return self.proportions * (1 - self.proportions)

    def _compute_limits(self, alpha: float) -> FloatArray:
        """Return the limits of `interval_type`, without handling degenerate estimates."""
        match self.interval_type:
            case "mean":
                return self._compute_wald_limits(alpha)
            case "asin":
                return self._compute_arcsine_limits(alpha)
            case "beta":
                return self._compute_beta_limits(alpha)
            case "wilson":
                return self._compute_wilson_limits(alpha)
            case _:
                return self._compute_logit_limits(alpha)

    def _compute_wald_limits(self, alpha: float) -> FloatArray:
        """Return the proportions ± t standard errors."""
        return intervals.compute_wald_interval(
            self.proportions, self.standard_errors, self.df, alpha
        )

    def _compute_arcsine_limits(self, alpha: float) -> FloatArray:
        """Return the Wald limits on the arcsine square-root scale, transformed back."""
        angles = np.arcsin(np.sqrt(self.proportions))
        angle_errors = self.standard_errors / (2 * np.sqrt(self._unit_variances))
        limits = intervals.compute_wald_interval(angles, angle_errors, self.df, alpha)
        return np.sin(np.clip(limits, 0, np.pi / 2)) ** 2

    def _compute_logit_limits(self, alpha: float) -> FloatArray:
        """Return the Wald limits on the logit scale, transformed back."""
        log_odds = special.logit(self.proportions)
        log_odds_errors = self.standard_errors / self._unit_variances
        return expit(intervals.compute_wald_interval(log_odds, log_odds_errors, self.df, alpha))

    def _compute_wilson_limits(self, alpha: float) -> FloatArray:
        """Return the score interval of a simple random sample that has the same precision."""
        margin = intervals.compute_critical_value(self.df, alpha) * self.standard_errors
        shrinkage = margin**2 / self._unit_variances  # t² over the effective sample size
        center = self.proportions + shrinkage / 2
        half_width = np.hypot(margin, shrinkage / 2)
        limits = np.column_stack([center - half_width, center + half_width])
        return limits / (1 + shrinkage)[:, None]

    def _compute_beta_limits(self, alpha: float) -> FloatArray:
        """Return Clopper and Pearson's limits at the effective sample size, reduced for few df."""
        srs_critical_value = intervals.compute_critical_value(self.row_counts - 1, alpha)
        df_adjustment = srs_critical_value / intervals.compute_critical_value(self.df, alpha)
        effective_size = self._unit_variances * (df_adjustment / self.standard_errors) ** 2
        return reliability.compute_clopper_pearson_interval(self.proportions, effective_size, alpha)
