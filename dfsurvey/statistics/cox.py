"""Cox regression with Efron's approximation for ties, and its score test, the log-rank test."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import NamedTuple, Unpack

import numpy as np

from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.options import AnalysisOptions
from dfsurvey.analysis.outcomes import take_rows
from dfsurvey.analysis.run import run_analysis
from dfsurvey.analysis.statistic import SolvedTarget
from dfsurvey.analysis.terms import require_ungrouped
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.diagnostics.context import Check, DiagnosticContext
from dfsurvey.diagnostics.variance_support import check_events
from dfsurvey.equations.compose import MappedTarget
from dfsurvey.equations.estimator import Estimator, Residuals, Target
from dfsurvey.errors import (
    ConvergenceError,
    DFSurveyError,
    Finding,
    emit_findings,
    format_count,
    format_values,
)
from dfsurvey.formula import Formula, Term, fit_grouping
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.matrices import (
    compute_weighted_gram,
    compute_whitening,
    scatter_rows,
    sum_by_group,
)
from dfsurvey.results.hypothesis_tests import TestResult
from dfsurvey.results.result import Result
from dfsurvey.statistics.decorator import analysis_function
from dfsurvey.statistics.likelihood import (
    Derivatives,
    LikelihoodEquation,
    LikelihoodStatistic,
    ModelResult,
    build_model_result,
)
from dfsurvey.statistics.regression import (
    DomainModel,
    Predictors,
    build_group_formula,
    compare_groups,
    read_group_levels,
    read_regressors,
)
from dfsurvey.statistics.risk_sets import (
    RISK_SET_TOLERANCE,
    RiskSets,
    compute_prefix_sums,
    parse_survival_formula,
    read_spells,
)
from dfsurvey.variance.influence import Solution

# A column whose variation within strata is below this fraction of its norm counts as constant.
_CONSTANT_TOLERANCE = 1e-9
# Values of `method` that select a variant of R's log-rank test, and not an estimator.
_R_LOG_RANK_METHODS = ("small", "large", "score")
# np.exp overflows above about 709, so this leaves room for rows far from the mean.
_MAX_MEAN_LOG_HAZARD = 500
_CENTERED_HAZARDS = Finding(
    FindingCode.RESCALED,
    "The predicted hazards are relative to a unit with the mean regressors, because those relative "
    "to regressors of zero are outside the range of floating-point numbers.",
    "To choose the reference, subtract it in the formula, as in I(year - 2010).",
)
_NO_EVENTS = Finding(
    FindingCode.NO_EVENTS, "{what} is NaN, because no row has an event.", "Use a larger domain."
)


@analysis_function
def svycoxph(
    formula: str,
    design: DualFrameDesign,
    method: str | None = None,
    **options: Unpack[AnalysisOptions],
) -> ModelResult:
    """Fit Cox's proportional-hazards regression to the population.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, status) ~ age + sex"``. The status is 1 or true for an event and 0
        or false if censored, or as in R, 2 and 1. ``Surv(entry, exit, status)`` allows late entry.
        ``strata(x)`` gives each level of x its own baseline hazard, and ``offset()`` works too.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.

    Returns
    -------
    ModelResult
        The log hazard ratios.

    Raises
    ------
    ConvergenceError
        If a coefficient is infinite, as when a level has no events; or if negative weights leave
        the rows at risk at some event time with a total weight of zero or less.

    See Also
    --------
    svykm : Survival curves.

    Notes
    -----
    Ties are handled by Efron's approximation. The estimand is the model's fit to the whole
    population, and the standard errors do not assume proportional hazards. To pool the samples,
    both must follow their units up in the same way. MI and DR cannot fit the model.

    References
    ----------
    Binder, D. A. (1992). Fitting Cox's proportional hazards models from survey data. Biometrika
    79, 139–147.

    Examples
    --------
    Wages that are top-coded at 1,000 are censored there.

    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> fit = dfs.svycoxph("Surv(pmin(wage, 1000), wage < 1000) ~ education + smsa", design)
    >>> list(fit.params.index)
    ['education', 'smsa[T.yes]']
    """
    parsed, terms = parse_survival_formula(formula, design)
    right_side, strata = _split_strata(parsed)
    statistic = partial(CoxRegression, formula=parsed, right_side=right_side, strata=strata)
    return build_model_result(run_analysis(design, method, options, terms, statistic))


@analysis_function
def svylogrank(
    formula: str,
    design: DualFrameDesign,
    method: str | None = None,
    *,
    rho: float = 0,
    gamma: float = 0,
    **options: Unpack[AnalysisOptions],
) -> TestResult:
    """Test that two or more groups have the same survival curve.

    Parameters
    ----------
    formula : str
        ``"Surv(time, status) ~ group"``, with the left side as in `svycoxph`. Add ``strata(x)`` to
        compare the groups within the levels of x.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.
    rho, gamma : float
        Each event time gets Fleming and Harrington's weight S^rho (1 − S)^gamma, where S is the
        share that survived until then. ``rho=1`` emphasises early differences.

    Returns
    -------
    TestResult
        An F test, which allows for a variance based on few PSUs or a few heavy weights.
        Under P with many PSUs it is R's chi-squared test, which ``df=float("inf")`` always gives.

    See Also
    --------
    svykm : The curves themselves.
    svycoxph : The hazard ratios.

    Notes
    -----
    It is the score test of a Cox regression on the groups, with a design-based variance. Under P
    tied events are handled as in R's default, which loses power if there are many. On a
    one-sample design, R's ``method="score"`` gives the score test itself, as the other methods do.

    References
    ----------
    Rader, K. A. (2014). Methods for analyzing survival and binary data in complex surveys.
    Doctoral dissertation, Harvard University.

    Examples
    --------
    >>> dfs.svylogrank("Surv(pmin(wage, 1000), wage < 1000) ~ smsa", design).pvalue < 0.01
    True
    """
    require_ungrouped(design, "svylogrank")
    for name, power in (("rho", rho), ("gamma", gamma)):
        if not (isinstance(power, Real) and 0 <= power < np.inf):
            raise DFSurveyError(
                f"`{name}` must be a non-negative number; got {power!r}.",
                code=ErrorCode.INVALID_VALUE,
            )
    parsed, terms = parse_survival_formula(formula, design)
    right_side, strata = _split_strata(parsed)
    right_side = build_group_formula(right_side, design, "A log-rank test", "Surv(time, status)")
    terms = replace(terms, predictors=Formula.from_terms((*right_side.rhs, *strata)))
    statistic = partial(
        LogRankScores,
        formula=parsed,
        right_side=right_side,
        strata=strata,
        rho=rho,
        gamma=gamma,
        is_exact=method == "score",
    )
    estimator_name = None if method in _R_LOG_RANK_METHODS else method
    result = Result(run_analysis(design, estimator_name, options, terms, statistic))
    name = f"Fleming-Harrington ({rho:g}, {gamma:g})" if rho or gamma else "log-rank"
    return compare_groups(f"Design-based {name} test", result)


def _split_strata(formula: Formula) -> tuple[Formula, list[Term]]:
    """Split `formula` into its regressors and its `strata()` terms.

    The regressors always have an intercept, which the baseline hazard absorbs.
    """
    strata = [
        term for term in formula.rhs if len(term.parts) == 1 and term.parts[0].is_call_to("strata")
    ]
    terms = tuple(term for term in formula.rhs if term not in strata)
    if not terms:
        raise DFSurveyError(
            '`formula` needs a right-side term, as in "Surv(time, status) ~ group". For one '
            "survival curve, use svykm.",
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    return replace(formula, rhs=terms, intercept=True), strata


class CoxRegression(LikelihoodStatistic):
    """The log hazard ratios of the terms of `right_side`, with a baseline hazard per stratum."""

    description = "a Cox regression"
    intercept_count = 0

    def __init__(
        self, fit: FittedEstimator, formula: Formula, right_side: Formula, strata: list[Term]
    ) -> None:
        fit.method.require_arbitrary_totals(self.description)
        rows, spells = read_spells(fit)
        super().__init__(fit, formula, read_regressors(fit, right_side))
        self.spells = spells
        self.stratum_codes = _read_strata(fit, strata, rows)
        if not (spells.event & (fit.estimator.weights != 0)).any():
            raise DFSurveyError(
                f"No analysed row has an event, which {self.description} requires. Check the "
                "status, and the subset if there is one.",
                code=ErrorCode.INSUFFICIENT_DATA,
            )
        self.kind = "proportional hazards" + "".join(f", within {term.label}" for term in strata)
        self.parameter_names = self.regressors.encoder.column_names[1:]
        self.coefficient_indices = np.arange(-1, len(self.parameter_names))[None]
        entry_times = np.nan_to_num(spells.entry, neginf=0)
        self.response_values = spells.exit * (1 + spells.event) + np.e * entry_times
        predictors = self.regressors.predictors
        weights = np.abs(fit.estimator.weights[predictors.rows])
        weights /= weights.sum()
        self.response_function = partial(
            _compute_relative_hazards,
            weights @ predictors.matrix[:, 1:],
            float(weights @ predictors.offset),
        )

    def build_model(self, predictors: Predictors) -> MappedTarget:
        rows = predictors.rows
        if not (self.spells.event[rows] & (self.fit.estimator.weights[rows] != 0)).any():
            return self.build_undefined_target()
        stratum_codes = self.stratum_codes[rows]
        is_absorbed = _find_absorbed_columns(self.fit, predictors, stratum_codes)
        predictors, whitening = self.whiten_predictors(predictors, is_absorbed)
        if whitening.shape[1] == 1:
            target = None
            mapping = self.build_undefined_target().matrix
        else:
            risk_sets = RiskSets(self.spells.select_rows(rows), stratum_codes)
            target = self.build_target(predictors, risk_sets)
            mapping = whitening[1:, 1:]
        return DomainModel(target, mapping, predictors=predictors, whitening=whitening)

    def build_target(self, predictors: Predictors, risk_sets: RiskSets) -> CoxTarget:
        """Return the target for one domain's orthonormal `predictors` and its `risk_sets`."""
        return CoxTarget(predictors, risk_sets, self.fit.sample.multiplicity)

    def get_equation(self, model: DomainModel, fit: FittedEstimator) -> LikelihoodEquation:
        assert isinstance(model.target, CoxTarget)
        return model.target.build_likelihood(fit.weights)

    def list_checks(self) -> Sequence[Check]:
        return [*super().list_checks(), self._check_events]

    def _check_events(self, context: DiagnosticContext) -> Iterator[Finding]:
        """Report the domains in `context` that have no event, or too few for a variance."""
        slope_count = len(self.parameter_names)
        lacks_events = [not isinstance(model, DomainModel) for model in context.domain_targets]
        mask = np.repeat(lacks_events & ~context.support.is_empty, slope_count)
        yield from context.flag_parameters(mask, _NO_EVENTS)
        yield from check_events(
            context, self.spells.event - 1, np.ones((slope_count, 1), dtype=bool)
        )


class LogRankScores(CoxRegression):
    """The scores of a Cox regression at zero. With `is_exact`, ties are never handled as in R."""

    description = "a log-rank test"
    # No coefficient is fitted, so no df are spent, and the covariance lacks the bias of residuals.
    regressor_counts = None
    has_joint_tests = False

    def __init__(
        self,
        fit: FittedEstimator,
        formula: Formula,
        right_side: Formula,
        strata: list[Term],
        rho: float,
        gamma: float,
        is_exact: bool,
    ) -> None:
        self._formulas = {
            "Outcome": formula.lhs[0].label,
            "Groups": format_values(read_group_levels(fit, right_side)),
        }
        if strata:
            self._formulas["Within"] = str(Formula.from_terms(strata))
        super().__init__(fit, formula, right_side, strata)
        self.rho = rho
        self.gamma = gamma
        self.merges_ties = fit.method.is_r_compatible and not is_exact

    def get_formulas(self) -> Mapping[str, str]:
        return self._formulas

    def build_target(self, predictors: Predictors, risk_sets: RiskSets) -> CoxTarget:
        return LogRankTarget(
            predictors,
            risk_sets,
            self.fit.sample.multiplicity,
            rho=self.rho,
            gamma=self.gamma,
            merges_ties=self.merges_ties,
        )

    def build_details(self, solved: SolvedTarget) -> None:
        return None


def _read_strata(fit: FittedEstimator, terms: list[Term], rows: IntArray) -> IntArray:
    """Return a code for each combination of the `terms`' levels on `rows`, and 0 on other rows."""
    design = fit.spec.design
    stratum_codes = np.zeros(len(fit.sample), dtype=np.intp)
    is_analysed = np.bincount(rows, minlength=len(fit.sample)) > 0
    for term in terms:
        table = take_rows(design, term.variables, is_analysed)
        grouping, codes = fit_grouping(term, table, design.get_reference_rows([term]))
        combined_codes = stratum_codes[rows] * len(grouping.levels) + codes
        stratum_codes[rows] = np.unique_inverse(combined_codes).inverse_indices
    return stratum_codes


def _find_absorbed_columns(
    fit: FittedEstimator, predictors: Predictors, stratum_codes: IntArray
) -> BoolArray:
    """Mark the columns of `predictors` that are aliased with the strata's baseline hazards."""
    matrix = predictors.matrix
    if not stratum_codes.any():
        return np.zeros(matrix.shape[1], dtype=bool)
    unit_weights = (fit.estimator.weights[predictors.rows] != 0).astype(float)
    sums = sum_by_group(matrix * unit_weights[:, None], stratum_codes, stratum_codes.max() + 1)
    centred = matrix - (sums / np.maximum(sums[:, :1], 1))[stratum_codes]
    column_norms = np.sqrt(unit_weights @ matrix**2)
    centred *= np.sqrt(unit_weights @ centred**2) > _CONSTANT_TOLERANCE * column_norms
    independent_columns = compute_whitening(centred, unit_weights)[0]
    return ~np.isin(np.arange(matrix.shape[1]), [0, *independent_columns])


def _compute_relative_hazards(
    mean_regressors: FloatArray, mean_offset: float, linear_predictor: FloatArray, theta: FloatArray
) -> FloatArray:
    """Return the hazards for `linear_predictor`, relative to regressors of zero.

    If those would overflow or underflow under the slopes `theta`, the reference is the unit with
    `mean_regressors` and `mean_offset`. The choice depends only on the fit, so all calls agree.
    """
    mean_log_hazard = mean_regressors @ np.nan_to_num(theta) + mean_offset
    if abs(mean_log_hazard) <= _MAX_MEAN_LOG_HAZARD:
        return np.exp(linear_predictor)
    emit_findings(_CENTERED_HAZARDS)
    return np.exp(linear_predictor - mean_log_hazard)


@dataclass(frozen=True)
class CoxTarget:
    """The target for the slopes. A row's score depends on the weights of the other rows at risk.

    `unit_counts` holds the number of units that each sampled row represents when counting ties.
    """

    predictors: Predictors
    risk_sets: RiskSets
    unit_counts: FloatArray
    shares: Sequence[IntArray] = ()

    def build_likelihood(self, weights: FloatArray) -> PartialLikelihood:
        """Return the partial likelihood whose risk sets have these `weights`."""
        rows = self.predictors.rows
        likelihood = PartialLikelihood(
            self.predictors, len(weights), self.risk_sets, weights[rows], self.unit_counts[rows]
        )
        likelihood.validate_risk_sets()
        return likelihood

    def solve(self, estimator: Estimator) -> Solution:
        return self.build_likelihood(estimator.weights).solve(estimator)

    def compute_residuals(self, weights: FloatArray) -> Residuals:
        return self.build_likelihood(weights).compute_residuals(weights)

    def split(self) -> Sequence[tuple[Target, IntArray]]:
        return ()


@dataclass(frozen=True)
class LogRankTarget(CoxTarget):
    """The total score at β = 0, with the weight S^`rho` (1 − S)^`gamma` at each event time.

    `merges_ties` treats the Efron steps at each time as one, with their mean x̄, as R does.
    """

    rho: float = 0.0
    gamma: float = 0.0
    merges_ties: bool = False

    @property
    def _null_slopes(self) -> FloatArray:
        return np.zeros(self.predictors.matrix.shape[1] - 1)

    def solve(self, estimator: Estimator) -> Solution:
        likelihood = self.build_likelihood(estimator.weights)
        time_weights = self._compute_time_weights(likelihood.weights)
        scores, _ = likelihood.integrate_scores(self._null_slopes, time_weights, self.merges_ties)
        return estimator.compute_total(
            scatter_rows(scores, self.predictors.rows, likelihood.row_count), True
        )

    def compute_residuals(self, weights: FloatArray) -> Residuals:
        return self.build_likelihood(weights).compute_residuals_at(self._null_slopes)

    def _compute_time_weights(self, weights: FloatArray) -> FloatArray:
        """Return each risk set's Fleming–Harrington weight, given the rows' `weights`.

        S is the stratum's product-limit curve just before the event time.
        """
        risk_sets = self.risk_sets
        column = weights[:, None]
        hazards = _divide_or_zero(risk_sets.sum_events(column), risk_sets.sum_at_risk(column))[:, 0]
        log_sums = compute_prefix_sums(np.log(np.clip(1 - hazards, RISK_SET_TOLERANCE, None)))[:-1]
        stratum_starts = np.searchsorted(risk_sets.strata, risk_sets.strata)
        survival = np.exp(np.minimum(log_sums - log_sums[stratum_starts], 0))
        return survival**self.rho * (1 - survival) ** self.gamma


class _EfronSteps(NamedTuple):
    """The d steps into which Efron's approximation divides d tied events.

    Attributes
    ----------
    set_indices
        The risk set of each step.
    removed_fraction
        The fraction of the tied events that has left the risk set before the step.
    event_fraction
        The fraction of the tied events that the step accounts for, 1 / d.
    """

    set_indices: IntArray
    removed_fraction: FloatArray
    event_fraction: FloatArray


@dataclass(frozen=True)
class PartialLikelihood(LikelihoodEquation):
    """Cox's partial likelihood. `weights` determine the risk sets and the number of ties."""

    risk_sets: RiskSets
    weights: FloatArray
    unit_counts: FloatArray
    separation_cause = (
        "some level of a term has no events, or has all of its events before any other's"
    )

    def compute_start(self, weights: FloatArray) -> FloatArray:
        return np.zeros(self._regressors.shape[1])

    def compute_derivatives(self, theta: FloatArray, weights: FloatArray) -> Derivatives:
        return self._differentiate_likelihood(theta, weights, weights)

    def compute_jacobian(self, theta: FloatArray, weights: FloatArray) -> FloatArray:
        """Apply `weights` to the events only. They may be negative, which a risk set cannot be."""
        return self._differentiate_likelihood(theta, self.weights, weights[self.predictors.rows])[2]

    def compute_scores(self, theta: FloatArray) -> FloatArray:
        return self.integrate_scores(theta, np.ones(len(self.risk_sets)))[0]

    def compute_residual_columns(self, theta: FloatArray) -> FloatArray:
        """Return the martingale residual M, and the first principal component of the drift.

        The score is x M − ∫ x̄ dM, and x̄ drifts over time, mostly in one direction.
        """
        martingale, drift = self._decompose_scores(theta)
        return np.hstack([martingale, drift[:, -1:]])

    def compute_residuals_at(self, theta: FloatArray) -> Residuals:
        """Add the drift's other components. Interacting them with x would square the width."""
        _, drift = self._decompose_scores(theta)
        components = scatter_rows(drift[:, :-1], self.predictors.rows, self.row_count)
        residuals = super().compute_residuals_at(theta)
        return replace(residuals, extra_columns=(components,) if components.size else ())

    def integrate_scores(
        self, theta: FloatArray, time_weights: FloatArray, merges_ties: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """Return each row's ∫ (x − x̄) dM at `theta` (Binder, 1992), and its martingale residual M.

        The weighted sum of the former is the score. `time_weights` has a factor for each risk set.
        For `merges_ties`, see `LogRankTarget`.
        """
        risk_sets, steps = self.risk_sets, self._steps
        log_risks, total_risks, means = self._compute_moments(theta, self.weights)
        integrands = np.column_stack([np.ones(len(means)), means])
        integrands *= time_weights[steps.set_indices, None]
        hazards = _divide_or_zero(self._sum_event_weights(self.weights), total_risks)[:, None]
        set_means = self._sum_by_set(integrands * steps.event_fraction[:, None])
        if merges_ties:
            exposure = risk_sets.sum_over_spells(set_means * self._sum_by_set(hazards))
        else:
            exposure = self._sum_exposure(integrands * hazards)
        integrals = risk_sets.take_at_event(set_means) - np.exp(log_risks)[:, None] * exposure
        martingale = integrals[:, :1]
        return self._regressors * martingale - integrals[:, 1:], martingale

    def validate_risk_sets(self) -> None:
        """Raise `ConvergenceError` if negative weights make a risk set's total non-positive."""
        if self.weights.min(initial=0) >= 0:
            return
        has_events = self._sum_event_weights(self.weights) != 0
        with np.errstate(all="ignore"):
            _, total_risks, _ = self._compute_moments(
                self.compute_start(self.weights), self.weights
            )
        invalid_sets = np.unique(self._steps.set_indices[has_events & ~(total_risks > 0)])
        if len(invalid_sets):
            time = f"{self.risk_sets.times[invalid_sets].min():g}"
            raise ConvergenceError(
                "Negative weights make the total weight at risk zero or less at "
                f"{format_count(len(invalid_sets), 'event time')}, first at {time}, so the hazard "
                "is undefined there. End the follow-up earlier, as in "
                f'"Surv(time, status & time < {time})". '
                "If the weights come from calibration, give it bounds.",
                code=ErrorCode.NO_CONVERGENCE,
            )

    @cached_property
    def _regressors(self) -> FloatArray:
        """The model matrix without the intercept, which the baseline hazard absorbs."""
        return self.predictors.matrix[:, 1:]

    @cached_property
    def _steps(self) -> _EfronSteps:
        """One step for each event with nonzero weight, and at least one for each risk set."""
        unit_counts = self.unit_counts * (self.weights != 0)
        event_counts = self.risk_sets.sum_events(unit_counts[:, None])[:, 0]
        tie_counts = np.maximum(np.rint(event_counts), 1).astype(np.intp)
        set_indices = np.repeat(np.arange(len(tie_counts)), tie_counts)
        first_steps = np.cumsum(tie_counts) - tie_counts
        step_ranks = np.arange(len(set_indices)) - first_steps[set_indices]
        step_counts = tie_counts[set_indices]
        return _EfronSteps(set_indices, step_ranks / step_counts, 1 / step_counts)

    def _decompose_scores(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return M at `theta`, and the drift's principal components, with the largest last.

        The drift is the residual of ∫ x̄ dM from its regression on M.
        """
        scores, martingale = self.integrate_scores(theta, np.ones(len(self.risk_sets)))
        weights = np.abs(self.weights)[:, None]
        drift = self._regressors * martingale - scores
        slopes = _divide_or_zero((weights * martingale).T @ drift, weights.T @ martingale**2)
        drift -= martingale * slopes
        eigenvalues, eigenvectors = np.linalg.eigh(compute_weighted_gram(drift, weights[:, 0]))
        is_nonzero = eigenvalues > RISK_SET_TOLERANCE * (weights * martingale**2).sum()
        return martingale, drift @ eigenvectors[:, is_nonzero]

    def _sum_by_set(self, step_values: FloatArray) -> FloatArray:
        """Sum `step_values` over the steps of each risk set."""
        return sum_by_group(step_values, self._steps.set_indices, len(self.risk_sets))

    def _sum_event_weights(self, weights: FloatArray) -> FloatArray:
        """Return each step's fraction of the sum of `weights` over its risk set's events."""
        set_totals = self.risk_sets.sum_events(weights[:, None])[:, 0]
        return set_totals[self._steps.set_indices] * self._steps.event_fraction

    def _sum_exposure(self, increments: FloatArray) -> FloatArray:
        """For each row, sum the `increments` of the steps in which it is at risk."""
        totals = self._sum_by_set(increments)
        removed = self._sum_by_set(increments * self._steps.removed_fraction[:, None])
        return self.risk_sets.sum_over_spells(totals) - self.risk_sets.take_at_event(removed)

    def _compute_moments(
        self, theta: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return each row's log risk at `theta`, and each step's total risk and mean regressors."""
        risk_sets = self.risk_sets
        set_indices, removed_fraction, _ = self._steps
        has_weight = weights != 0
        log_risks = self._regressors @ theta + self.predictors.offset
        log_risks -= log_risks[has_weight].max()
        values = np.column_stack([np.ones(len(log_risks)), self._regressors])
        values *= (weights * np.exp(log_risks))[:, None]
        sums = risk_sets.sum_at_risk(values)[set_indices]
        sums -= removed_fraction[:, None] * risk_sets.sum_events(values)[set_indices]
        # Remove the rounding error from the sets whose rows all have zero weight.
        row_counts = risk_sets.sum_at_risk(has_weight.astype(float)[:, None])[set_indices, 0]
        sums[row_counts == 0] = 0
        return log_risks, sums[:, 0], _divide_or_zero(sums[:, 1:], sums[:, :1])

    def _differentiate_likelihood(
        self, theta: FloatArray, risk_weights: FloatArray, event_weights: FloatArray
    ) -> Derivatives:
        """Return the log likelihood, score and information at `theta`.

        `risk_weights` apply to the rows at risk, and `event_weights` to the events.
        """
        log_risks, total_risks, means = self._compute_moments(theta, risk_weights)
        step_weights = self._sum_event_weights(event_weights)
        events = event_weights * self.risk_sets.event
        hazards = _divide_or_zero(step_weights, total_risks)[:, None]
        expected_events = np.exp(log_risks) * self._sum_exposure(hazards)[:, 0]
        second_moments = compute_weighted_gram(self._regressors, risk_weights * expected_events)
        information = second_moments - compute_weighted_gram(means, step_weights)
        is_used = (step_weights != 0) & (total_risks != 0)
        with np.errstate(invalid="ignore"):
            log_totals = np.log(total_risks[is_used])
            log_likelihood = events @ log_risks - step_weights[is_used] @ log_totals
        score = events @ self._regressors - step_weights @ means
        return Derivatives(log_likelihood, score, information)


def _divide_or_zero(numerator: FloatArray, denominator: FloatArray) -> FloatArray:
    """Return `numerator` / `denominator`, or zero where `denominator` is zero."""
    return numerator / np.where(denominator != 0, denominator, np.inf)
