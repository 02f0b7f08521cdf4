"""The variances and covariances of outcomes in the population."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, Unpack

import numpy as np
import pandas as pd

from dfsurvey.analysis.data import AnalysisData, prepare_data
from dfsurvey.analysis.estimates import Estimates
from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.options import AnalysisOptions
from dfsurvey.analysis.outcomes import Variable, build_outcomes, convert_to_indicator
from dfsurvey.analysis.run import run_analysis
from dfsurvey.analysis.spec import build_spec
from dfsurvey.analysis.statistic import SolvedTarget, Statistic
from dfsurvey.analysis.terms import AnalysisTerms, parse_mean_terms
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.diagnostics.context import Check, DiagnosticContext
from dfsurvey.diagnostics.variance_support import check_constant_outcome, sum_by_domain
from dfsurvey.equations.estimator import Estimator, Residuals, Target
from dfsurvey.equations.moments import Domains, Means, Outcomes
from dfsurvey.errors import DFSurveyError, Finding, collect_findings
from dfsurvey.numerics.arrays import FloatArray, IntArray
from dfsurvey.results.result import Result
from dfsurvey.statistics.decorator import analysis_function
from dfsurvey.variance.influence import Solution, VarianceEstimator

_NEGATIVE_VARIANCE = Finding(
    FindingCode.NEGATIVE_VARIANCE,
    "the estimated variance of {what} is negative. Negative weights can cause that if a few rows "
    "contribute most of the variance.",
    "Use a larger domain. If the weights are calibrated, set bounds.",
)
_SINGLE_UNIT = Finding(
    FindingCode.SINGLE_UNIT,
    "{what} is NaN, because a variance needs at least two sampled units.",
    "Use a larger domain.",
)


@dataclass(frozen=True, eq=False, repr=False)
class VarianceResult(Result):
    """The population's variances: a `Result` that holds the covariances too.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> dfs.svyvar("~ wage + education", design).matrix.shape
    (2, 2)
    """

    _estimates: Estimates[pd.DataFrame]

    @property
    def matrix(self) -> pd.DataFrame:
        """The variables' covariance matrix; from `svyby`, the domains' matrices stacked by row.

        It is not ``cov_params()``, which is the sampling covariance of the estimated variances.
        """
        return self._estimates.details.copy()


@analysis_function
def svyvar(
    formula: str,
    design: DualFrameDesign,
    method: str | None = None,
    **options: Unpack[AnalysisOptions],
) -> VarianceResult:
    """Estimate the variances and covariances of some variables in the population.

    Parameters
    ----------
    formula : str
        The variables, such as ``"~ wage + education"``. They are numbers, or true and false. As in
        `svymean`, a right side holds auxiliary variables.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.

    Returns
    -------
    VarianceResult
        The variances with their standard errors. ``.matrix`` has the covariances too.

    See Also
    --------
    svycontrast : ``svycontrast(result, "sqrt(wage)")`` is a standard deviation, with its SE.

    Notes
    -----
    The population's variance has the divisor N − 1. Under P the estimate is R's: the mean of
    (y − ȳ)², times n / (n − 1) for the domain's n rows. That corrects for ȳ being an estimate, and
    the other methods do so by adding the variance of their ȳ. The standard error rests on fourth
    powers, so for a skewed variable the interval needs a large sample. If a variable is in
    `augment`, its square is added there too. MI and DR cannot estimate a variance.

    References
    ----------
    Lumley, T. (2010). Complex Surveys: A Guide to Analysis Using R. Wiley.

    Examples
    --------
    >>> result = dfs.svyvar("~ log(wage) + education", design)
    >>> bool(result.matrix.loc["log(wage)", "education"] > 0)
    True
    """
    terms = parse_mean_terms(formula, design)
    analysis_options: dict[str, object] = dict(options)
    with collect_findings():  # `run_analysis` emits the same findings.
        data = prepare_data(build_spec(design, method, analysis_options, terms))
        augment = _add_squared_outcomes(data)
    if augment is not None:
        terms = AnalysisTerms(terms.outcomes)
        analysis_options["augment"] = augment
    return VarianceResult(run_analysis(design, method, analysis_options, terms, PopulationVariance))


def _add_squared_outcomes(data: AnalysisData) -> str | None:
    """Return the augmentation plus the square of each outcome on the frame; None if there is none.

    A spline fits such a square everywhere except in its tails, which are seldom sampled. The
    standard error would then be far too small. With the square itself, the estimate is exact.
    """
    spec = data.spec
    if spec.frame_formula is None or not spec.design.population.has_frame:
        return None
    added_terms = []
    for variable in data.variables:
        term = variable.term
        if term and not variable.levels and spec.is_on_frame(term.variables):
            center = np.nanmean(variable.values)
            if variable.label == term.label and np.isfinite(center):
                added_terms += [str(term), f"I(({term.parts[0].text} - ({center:.6g}))^2)"]
    return " + ".join([str(spec.frame_formula), *added_terms]) if added_terms else None


class PopulationVariance(Statistic[pd.DataFrame]):
    """The variance of each outcome. The details are the domains' covariance matrices."""

    name = "variance"
    target: _CovarianceTarget
    value_range = (0, np.inf)

    def __init__(self, fit: FittedEstimator) -> None:
        super().__init__(fit)
        fit.method.require_arbitrary_totals("a variance")
        variables = [_convert_to_numeric(variable, fit.domains) for variable in fit.variables]
        outcomes, self.parameter_names = build_outcomes(variables, fit.domains.size)
        is_r_compatible = fit.variance_source.method.is_r_compatible
        indices = np.arange(len(self.parameter_names))
        unit_counts = sum_by_domain(fit.domains, fit.sample.multiplicity * (fit.weights != 0))
        self._has_one_unit = np.repeat(unit_counts == 1, len(indices))
        self.target = _CovarianceTarget(
            outcomes,
            fit.domains,
            (indices, indices),
            _compute_bessel_factors(fit, is_r_compatible),
            None if is_r_compatible else fit.variance,
        )

    def list_checks(self) -> Sequence[Check]:
        check_constant = partial(check_constant_outcome, outcomes=self.target.outcomes, kind="mean")
        return [self._check_unit_counts, check_constant, _check_negative_variance]

    def adjust_solution(self, solved: SolvedTarget) -> SolvedTarget:
        """Set the variance of a domain that has one sampled unit to NaN."""
        return replace(solved, estimate=np.where(self._has_one_unit, np.nan, solved.estimate))

    def _check_unit_counts(self, context: DiagnosticContext) -> list[Finding]:
        """Report the domains in `context` that have one sampled unit."""
        return context.flag_parameters(self._has_one_unit, _SINGLE_UNIT)

    def build_details(self, solved: SolvedTarget) -> pd.DataFrame:
        fit = solved.fit
        outcome_count = len(self.parameter_names)
        matrices = solved.estimate.reshape(-1, outcome_count, 1) * np.eye(outcome_count)
        if outcome_count > 1:
            rows, columns = np.triu_indices(outcome_count, 1)
            with collect_findings():  # Solving for the variances emitted the same findings.
                covariances = fit.method.compute_estimate(
                    fit, replace(self.target, pairs=(rows, columns))
                )
            covariances = covariances.reshape(len(matrices), -1)
            if not fit.method.is_r_compatible:  # A correlation lies in [-1, 1].
                limits = np.sqrt(matrices[:, rows, rows] * matrices[:, columns, columns])
                covariances = np.clip(covariances, -limits, limits)
            matrices[:, rows, columns] = matrices[:, columns, rows] = covariances
        matrices[self._has_one_unit[::outcome_count]] = np.nan
        index = self.build_labels()
        if not isinstance(index, pd.Index):
            index = pd.Index(index)
        return pd.DataFrame(matrices.reshape(-1, outcome_count), index, list(self.parameter_names))


def _convert_to_numeric(variable: Variable, domains: Domains) -> Variable:
    """Return a numeric `variable` unchanged and a boolean one as 0 and 1; raise for any other."""
    if not variable.levels:
        return variable
    if not all(isinstance(level, bool) for level in variable.levels):
        raise DFSurveyError(
            f"A variance needs a numeric outcome, but {variable.label!r} has levels. Name one, as "
            f'in "~ I({variable.label} == {variable.levels[-1]!r})", or number them in order, '
            f"as in as.numeric(factor({variable.label}, levels=c('lowest', ..., 'highest'))).",
            code=ErrorCode.WRONG_COLUMN_TYPE,
        )
    return convert_to_indicator(variable, domains.in_domain)


def _compute_bessel_factors(fit: FittedEstimator, is_r_compatible: bool) -> FloatArray:
    """Return n / (n − 1), where n is a domain's row count if `is_r_compatible`, or else Σw."""
    counts = fit.sample.multiplicity * (fit.weights != 0) if is_r_compatible else fit.weights
    sizes = sum_by_domain(fit.domains, counts)
    is_corrected = (sizes >= 2) & (is_r_compatible or not fit.sample.has_relative_weights)
    return 1 + 1 / np.where(is_corrected, sizes - 1, np.inf)


def _check_negative_variance(context: DiagnosticContext) -> list[Finding]:
    """Report negative estimates, and set their standard errors to NaN."""
    return context.flag_parameters(context.estimate < 0, _NEGATIVE_VARIANCE)


@dataclass(frozen=True)
class _CovarianceTarget:
    """The means of (y − ȳ)(z − z̄), ordered by domain and then by pair of outcomes.

    Their derivative with respect to ȳ and z̄ is zero, so those add nothing to the influence.

    Attributes
    ----------
    pairs
        The column indices of y and of z.
    factors
        A multiplier for each domain.
    variance
        If not None, it gives the covariance of ȳ and z̄. Products of deviations from estimated
        means are too small by that amount, so it is added to the estimates.
    """

    outcomes: Outcomes
    domains: Domains
    pairs: tuple[IntArray, IntArray]
    factors: FloatArray
    variance: VarianceEstimator | None = None
    shares: Sequence[IntArray] = ()

    def solve(self, estimator: Estimator) -> Solution:
        means = Means(self.outcomes, self.domains).solve(estimator)
        centers = means.estimate.reshape(self.domains.size, -1)
        products = self._multiply_pairs(self._compute_deviations(centers))
        moments = Means(replace(self.outcomes, values=products), self.domains).solve(estimator)
        factors = np.repeat(self.factors, len(self.pairs[0]))
        replicates = None
        if moments.replicates is not None and means.replicates is not None:
            # Center each replicate on its own means.
            shifts = means.replicates.reshape(-1, *centers.shape) - centers
            replicates = moments.replicates - self._multiply_pairs(shifts).reshape(len(shifts), -1)
            replicates *= factors
        estimate = moments.estimate
        if self.variance is not None:
            blocks = self.variance.compute_covariance(
                means.influence.finite_population
            ).get_diagonal_blocks(centers.shape[1])
            estimate = estimate + np.nan_to_num(blocks[:, self.pairs[0], self.pairs[1]]).ravel()
        return Solution(estimate * factors, moments.influence * factors, replicates)

    def compute_residuals(self, weights: FloatArray) -> Residuals:
        means = Means(self.outcomes, self.domains)
        sizes = means.sum_by_domain(np.ones((len(weights), 1)), weights)
        centers = means.sum_by_domain(self.outcomes.values, weights) / np.where(
            sizes != 0, sizes, np.inf
        )
        products = self._multiply_pairs(self._compute_deviations(centers))
        return replace(
            means.compute_residuals(weights), values=np.hstack([self.outcomes.values, products])
        )

    def split(self) -> Sequence[tuple[Target, IntArray]]:
        pair_count = len(self.pairs[0])
        if pair_count == 1:
            return ()
        offsets = pair_count * np.arange(self.domains.size)
        return [(self._select_pair(index), offsets + index) for index in range(pair_count)]

    def _select_pair(self, index: int) -> Self:
        """Return the target for the pair at `index`, with only the outcomes that it uses."""
        columns, pair = np.unique([side[index] for side in self.pairs], return_inverse=True)
        outcomes = replace(self.outcomes, values=self.outcomes.values[:, columns])
        return replace(self, outcomes=outcomes, pairs=(pair[:1], pair[1:]))

    def _compute_deviations(self, centers: FloatArray) -> FloatArray:
        """Subtract from each row its domain's row of `centers`.

        Rows outside every domain enter the working regression, and use the median of `centers`.
        """
        is_finite = np.isfinite(centers.sum(axis=1))
        default_center = np.zeros(centers.shape[1])
        if is_finite.any():
            default_center = np.median(centers[is_finite], axis=0)
        # The last row is for the domain code −1.
        centers = np.vstack([np.where(is_finite[:, None], centers, default_center), default_center])
        deviations = self.outcomes.values - centers[self.domains.codes]
        return deviations * self.outcomes.observed[:, None]

    def _multiply_pairs(self, values: FloatArray) -> FloatArray:
        """Return the product of the two columns of `values` in each of the `pairs`."""
        return values[..., self.pairs[0]] * values[..., self.pairs[1]]
