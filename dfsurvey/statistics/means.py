"""Means, totals and ratios."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np

from dfsurvey.analysis.count_samples import ParameterDescription, describe_variables
from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.missing_values import find_removed_members
from dfsurvey.analysis.options import AnalysisOptions
from dfsurvey.analysis.outcomes import Variable, build_outcomes
from dfsurvey.analysis.run import run_analysis
from dfsurvey.analysis.statistic import SolvedTarget, Statistic
from dfsurvey.analysis.terms import AnalysisTerms, parse_mean_terms, parse_variable_list
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.diagnostics.context import Check, DiagnosticContext
from dfsurvey.diagnostics.influential_units import check_denominators, compute_tail_inflation
from dfsurvey.diagnostics.variance_support import (
    CONSTANT_OUTCOME,
    check_constant_outcome,
    check_single_unit,
    restore_constants,
    sum_by_domain,
)
from dfsurvey.equations.moments import Means, Outcomes, Totals
from dfsurvey.errors import DFSurveyError, Finding, emit_findings
from dfsurvey.estimators.registry import MODEL_FREE_METHOD
from dfsurvey.formula import Formula, Term
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.results.result import Result
from dfsurvey.statistics.decorator import analysis_function

# Twice P's standard error: far more than the sampling error of two estimated variances.
_MAX_VARIANCE_RATIO = 4
_SHARED_FIT = Finding(
    FindingCode.SHARED_REGRESSION,
    f"{{what}} has over {_MAX_VARIANCE_RATIO} times the variance that P gives it. Totals share "
    "one working regression, so that they add up, and it fits badly there.",
    'Pass augment="~0", or use svymean.',
)
_UNSEEN_TAIL = Finding(
    FindingCode.UNSEEN_TAIL,
    "the residuals of {what} have a longer tail in the non-probability sample than the survey's "
    "clusters show, so the standard error is raised to allow for it.",
    warns=False,
)
_ZERO_DENOMINATOR = Finding(
    FindingCode.ZERO_DENOMINATOR,
    "The estimated total of a denominator is zero, so its ratio is NaN.",
)


@analysis_function
def svymean(
    formula: str,
    design: DualFrameDesign,
    method: str | None = None,
    *,
    inclusion: str | None = None,
    augment: str | None = None,
    tuning: str = "auto",
    learner: Any = None,
    folds: int | None = None,
    seed: int = 0,
    target: str = "finite",
    normalize: bool = True,
    na_rm: bool | str = False,
    **unknown: Any,
) -> Result:
    """Estimate means and proportions, with their joint covariance.

    Parameters
    ----------
    formula : str
        ``"~ y1 + y2"`` lists the outcomes. A text, categorical or boolean outcome gives a
        proportion for each level. In ``"y ~ age + metro"`` the right side lists the auxiliary
        variables; if no `inclusion` is given anywhere, that model is then ``~ y + age + metro``.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.

    Returns
    -------
    Result
        With ``params``, ``bse``, ``conf_int()`` and ``summary()``.

    Raises
    ------
    DFSurveyError
        If an outcome is missing on a sampled row, or the design lacks what the method needs.
    ConvergenceError
        If the method's inclusion model cannot be fitted.

    Warns
    -----
    InclusionModelWarning
        If a method that relies on a model differs from one that does not by more than chance
        allows, by a Hausman test at 5%.

    See Also
    --------
    svyby : Means in each of several groups.
    svyciprop : Better intervals for a proportion near 0 or 1.
    compare : Several methods side by side.

    Notes
    -----
    P is Hájek's weighted mean, and P-AUG is a generalised regression (GREG) estimator. Eff-sub
    gives each non-probability unit a weight of 1, and uses the probability sample for the rest of
    the population. Eff-sieve is augmented inverse-probability weighting of both samples.

    References
    ----------
    Särndal, C.-E., Swensson, B. and Wretman, J. (1992). Model Assisted Survey Sampling. Springer.

    Examples
    --------
    >>> dfs.svymean("~ smsa", design, method="P").params.round(2).to_dict()
    {'smsa[no]': 0.25, 'smsa[yes]': 0.75}
    >>> result = dfs.svymean("wage ~ education + experience", design)
    >>> bool(result.bse["wage"] < dfs.svymean("wage", design, method="P").bse["wage"])
    True
    """
    options = {
        "inclusion": inclusion,
        "augment": augment,
        "tuning": tuning,
        "learner": learner,
        "folds": folds,
        "seed": seed,
        "target": target,
        "normalize": normalize,
        "na_rm": na_rm,
    }
    terms = parse_mean_terms(formula, design)
    return Result(run_analysis(design, method, options | unknown, terms, Mean))


@analysis_function
def svytotal(
    formula: str,
    design: DualFrameDesign,
    method: str | None = None,
    **options: Unpack[AnalysisOptions],
) -> Result:
    """Estimate population totals, or counts of the levels of a categorical outcome.

    Parameters
    ----------
    formula : str
        The outcomes, such as ``"~ y1 + y2"``. A right side lists auxiliary variables, as in
        `svymean`.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.

    Returns
    -------
    Result

    See Also
    --------
    svytable : Counts in a cross-classification.
    svyweights : Weights that reproduce these totals.

    Notes
    -----
    P is the Horvitz–Thompson estimator. With auxiliary variables, a total is the sum of a
    prediction over the population, plus the weighted sum of the sample's residuals.

    References
    ----------
    Horvitz, D. G. and Thompson, D. J. (1952). A generalization of sampling without replacement
    from a finite universe. Journal of the American Statistical Association 47, 663–685.

    Examples
    --------
    >>> round(dfs.svytotal("~ parttime", design).params.sum())
    28155
    """
    return Result(run_analysis(design, method, options, parse_mean_terms(formula, design), Total))


@analysis_function
def svyratio(
    numerator: str,
    denominator: str,
    design: DualFrameDesign,
    method: str | None = None,
    **options: Unpack[AnalysisOptions],
) -> Result:
    """Estimate the ratio of each numerator's total to each denominator's.

    Parameters
    ----------
    numerator, denominator : str
        One-sided formulas, such as ``"~ api.stu"`` and ``"~ enroll"``.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.

    Returns
    -------
    Result
        Labelled as ``api.stu/enroll``.

    See Also
    --------
    svycontrast : Any other smooth function of estimates.

    Notes
    -----
    This is a ratio of totals, not the mean of each unit's ratio. The variance is linearised: it
    is that of the total of y − θx, over the squared total of x.

    References
    ----------
    Särndal, C.-E., Swensson, B. and Wretman, J. (1992). Model Assisted Survey Sampling. Springer.

    Examples
    --------
    >>> list(dfs.svyratio("~ wage", "~ education", design).params.index)
    ['wage/education']
    """
    numerators, denominators = (
        parse_variable_list(numerator, design),
        parse_variable_list(denominator, design),
    )
    terms = AnalysisTerms(Formula.from_terms((*numerators, *denominators)).rhs, is_joint=True)
    statistic = partial(Ratio, numerators=numerators, denominators=denominators)
    return Result(run_analysis(design, method, options, terms, statistic))


class _Moment(Statistic):
    """Base class of means and totals, with a parameter for each numeric outcome and each level."""

    target: Means | Totals

    def __init__(self, fit: FittedEstimator, variables: Sequence[Variable]) -> None:
        super().__init__(fit)
        self.variables = variables
        _warn_if_missing_rows_differ(fit, variables)
        self.outcomes, self.parameter_names = build_outcomes(variables, fit.domains.size)

    def list_checks(self) -> Sequence[Check]:
        kind: Literal["total", "mean"] = "total" if self.is_total else "mean"
        known = _find_known_columns(self.fit, self.variables)
        return [partial(check_constant_outcome, outcomes=self.outcomes, kind=kind, is_known=known)]

    def describe_parameters(self, solved: SolvedTarget) -> Iterable[ParameterDescription]:
        descriptions = describe_variables(solved.fit, self.variables, as_means=not self.is_total)
        return [descriptions[name] for name in self.parameter_names]

    def compute_srs_variance(self, solved: SolvedTarget) -> FloatArray | None:
        return compute_srs_variance(solved.fit, self.target)

    def _restore_constants(self, solved: SolvedTarget) -> SolvedTarget:
        """Set the estimate of an outcome that is constant in a domain to its exact value."""
        if not (is_constant := solved.find_blanked(CONSTANT_OUTCOME.code)).any():
            return solved
        estimate = restore_constants(self.target, solved.fit.rows, solved.estimate, is_constant)
        if self.is_total:
            estimate = solved.bounds.project_estimate(estimate, self.target.shares)
        return replace(solved, estimate=estimate)


class Mean(_Moment):
    """The means of the call's outcomes, or of `variables` that were recoded from them."""

    name = "mean"

    def __init__(self, fit: FittedEstimator, variables: Sequence[Variable] | None = None) -> None:
        super().__init__(fit, fit.variables if variables is None else variables)
        self.target = Means(self.outcomes, fit.domains)
        self.notes = _describe_divisor(fit)

    def adjust_solution(self, solved: SolvedTarget) -> SolvedTarget:
        return self._restore_constants(solved)


class Total(_Moment):
    """The population totals of the call's outcomes."""

    name = "total"
    is_total = True

    def __init__(self, fit: FittedEstimator) -> None:
        super().__init__(fit, fit.variables)
        self.target = Totals(self.outcomes, fit.domains)

    def list_checks(self) -> Sequence[Check]:
        return [*super().list_checks(), _check_weight_scale, _check_shared_regression]

    def adjust_solution(self, solved: SolvedTarget) -> SolvedTarget:
        # Totals over domains that the frame knows add up, and replacing one would undo that.
        return solved if solved.domains.is_known_on_frame else self._restore_constants(solved)


class Ratio(Statistic):
    """The ratio of the total of each of the `numerators` to that of each of the `denominators`."""

    name = "ratio"
    target: Means

    def __init__(
        self, fit: FittedEstimator, numerators: Sequence[Term], denominators: Sequence[Term]
    ) -> None:
        super().__init__(fit)
        self._terms = {"Numerator": numerators, "Denominator": denominators}
        outcomes, names = build_outcomes(fit.variables, fit.domains.size)
        column_terms = [variable.term for variable in fit.variables for _ in variable.names]
        columns_by_side = [
            [index for term in side for index, source in enumerate(column_terms) if source == term]
            for side in (numerators, denominators)
        ]
        numerator_columns, denominator_columns = (
            grid.ravel() for grid in np.meshgrid(*columns_by_side)
        )
        self.parameter_names = [
            f"{names[i]}/{names[j]}"
            for i, j in zip(numerator_columns, denominator_columns, strict=True)
        ]
        self._numerators = Outcomes(outcomes.values[:, numerator_columns], outcomes.observed)
        self._denominators = outcomes.values[:, denominator_columns]
        self._is_known = _find_known_columns(fit, fit.variables)[numerator_columns]
        self.target = Means(self._numerators, fit.domains, self._denominators)

    def get_formulas(self) -> Mapping[str, str]:
        return {label: str(Formula.from_terms(terms)) for label, terms in self._terms.items()}

    def list_checks(self) -> Sequence[Check]:
        contributes = (self._numerators.values != 0) | (self._denominators != 0)
        return [
            partial(check_single_unit, compute_effects=lambda _, rows: contributes[rows]),
            partial(
                check_constant_outcome,
                outcomes=self._numerators,
                kind="ratio",
                is_known=self._is_known,
            ),
            partial(check_denominators, denominators=self._denominators),
            _check_zero_denominator,
        ]

    def adjust_solution(self, solved: SolvedTarget) -> SolvedTarget:
        """Under Eff-sub with clusters, raise standard errors for a tail that the survey missed."""
        fit = solved.fit
        if fit.method is not MODEL_FREE_METHOD or fit.context.clusters is None:
            return solved
        in_nonprob = fit.sample.in_nonprob & fit.context.is_distinct
        in_prob = fit.estimator.is_informative
        assert in_prob is not None
        ratios = solved.estimate.reshape(fit.domains.size, -1)
        factors = []
        for domain, ratio in zip(fit.domains.split(), ratios, strict=True):
            rows = domain.rows
            residuals = self._numerators.values[rows] - ratio * self._denominators[rows]
            factors += [
                compute_tail_inflation(column[in_nonprob[rows]], column[in_prob[rows]])
                for column in residuals.T
            ]
        inflation = np.array(factors)
        emit_findings(*solved.report_parameters(inflation > 1, _UNSEEN_TAIL))
        return replace(
            solved,
            covariance=solved.covariance * inflation,
            relative_variance=solved.relative_variance * inflation**2,
        )

    def compute_srs_variance(self, solved: SolvedTarget) -> FloatArray:
        return compute_srs_variance(solved.fit, _linearize_ratios(solved.fit, self.target))


def compute_srs_variance(fit: FittedEstimator, target: Means | Totals) -> FloatArray:
    """Return the variances of `target` under simple random sampling, for design effects.

    The sample size in each domain is that of the probability sample of `fit`.
    """
    weights = fit.estimator.weights
    values = target.outcomes.values
    centered = values - weights @ values / weights.sum()
    domain_sizes = sum_by_domain(fit.domains, weights)[:, None]
    row_counts = sum_by_domain(fit.domains, fit.sample.in_prob)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        means = target.sum_by_domain(centered, weights) / domain_sizes
        unit_variance = target.sum_by_domain(centered**2, weights) / domain_sizes - means**2
        variance = unit_variance / (row_counts - 1)
        # Relative weights represent a large population, whatever their sum, so there is no FPC.
        if not (fit.sample.has_relative_weights or fit.spec.options.deff == "replace"):
            variance *= np.where(domain_sizes >= row_counts, 1 - row_counts / domain_sizes, np.nan)
    if isinstance(target, Totals):
        variance *= domain_sizes**2
    return variance.ravel()


def _linearize_ratios(fit: FittedEstimator, ratios: Means) -> Totals:
    """Return the totals that have the variance of `ratios`: (y − θx) / Σwx in each domain."""
    numerators = ratios.outcomes
    denominators = ratios.denominators
    assert denominators is not None
    denominator_totals = ratios.sum_by_domain(denominators, fit.weights)
    denominator_totals[denominator_totals == 0] = np.inf
    theta = ratios.sum_by_domain(numerators.values, fit.weights) / denominator_totals
    codes = fit.domains.codes
    values = (numerators.values - theta[codes] * denominators) / denominator_totals[codes]
    return Totals(Outcomes(values, numerators.observed), fit.domains)


def _check_weight_scale(context: DiagnosticContext) -> Iterator[Finding]:
    """Report totals that are on the scale of relative weights."""
    sample = context.fit.sample
    if sample.has_relative_weights:
        yield Finding(
            FindingCode.RELATIVE_TOTAL,
            "The weights are relative, so these totals are on their scale: of "
            f"{sample.weight.sum():,.6g} units, not of the population.",
            "Give the design `rescale=True`, with `population_size` or the frame.",
            # With nothing known of the population, P's total is what R users expect.
            warns=sample.population_size is not None or not context.fit.method.is_r_compatible,
        )


def _check_shared_regression(context: DiagnosticContext) -> list[Finding]:
    """Report the domains in which the totals' shared working regression fits badly."""
    if not (context.fit.variance.frame and context.domains.locator):
        return []
    return context.report_parameters(context.relative_variance > _MAX_VARIANCE_RATIO, _SHARED_FIT)


def _check_zero_denominator(context: DiagnosticContext) -> Iterator[Finding]:
    """Report ratios that are NaN in a domain that has rows."""
    ratios = context.estimate.reshape(context.domains.size, -1)
    if np.isnan(ratios[~context.support.is_empty]).any():
        yield _ZERO_DENOMINATOR


def _warn_if_missing_rows_differ(fit: FittedEstimator, variables: Sequence[Variable]) -> None:
    """Warn if one of the `variables` loses rows because another is missing there."""
    if not fit.spec.options.na_rm or len(variables) < 2:
        return
    domain = fit.spec.design.domain
    rows = fit.data.read_rows & (domain is None or domain.mask)
    missing = {
        variable.label: rows & np.isnan(variable.values)
        | find_removed_members(fit.spec, [variable.term] if variable.term else [], rows)
        for variable in variables
    }
    if any((mask != missing[variables[0].label]).any() for mask in missing.values()):
        counts = ", ".join(f"{label}: {mask.sum():,}" for label, mask in missing.items())
        message = (
            f"The outcomes are missing on different rows ({counts}). As in R, all are estimated on "
            "the rows where every one is present."
        )
        remedy = "Analyse them one at a time to use all rows."
        emit_findings(Finding(FindingCode.UNEVEN_GAPS, message, remedy))


def _find_known_columns(fit: FittedEstimator, variables: Sequence[Variable]) -> BoolArray:
    """Mark the columns of the `variables` that the frame knows, or that define the domain."""
    spec = fit.spec
    known = {name for condition in spec.design.conditions for name in condition.variables}
    known.update(term.label for term in spec.by)
    # The frame knows a variable within domains only if it knows the domains too.
    if spec.augmentation and fit.domains.is_known_on_frame:
        known.update(spec.augmentation.variables)
    return np.array([variable.label in known for variable in variables for _ in variable.names])


def _describe_divisor(fit: FittedEstimator) -> list[str]:
    """Return a note on what a weighted mean is divided by, or raise if that is invalid."""
    divisor = fit.estimator.divisor
    if divisor and fit.domains.is_whole_population:
        return ["The mean is the weighted total divided by the population size (Horvitz–Thompson)."]
    if divisor and not fit.spec.options.normalize:
        raise DFSurveyError(
            "normalize=False divides by the size of the whole population, so it cannot give a "
            "domain's mean. Keep normalize=True, or use svytotal.",
            code=ErrorCode.CONFLICTING_ARGUMENTS,
        )
    if divisor:
        message = (
            f"{fit.method.name} divides a whole population's total by its size, but a domain's "
            "by the sum of the weights, so the two means are not comparable."
        )
        emit_findings(Finding(FindingCode.MIXED_DIVISORS, message, "For totals, use svytotal."))
    if fit.variance.frame is not None:
        return []
    return ["The mean is the weighted total divided by the sum of the weights (Hájek), as in R."]
