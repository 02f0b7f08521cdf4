"""Solve a statistic's target in every domain, and compute the covariance of the estimates."""

from dataclasses import replace
from typing import Any

import numpy as np

from dfsurvey.analysis.degrees_of_freedom import compute_effective_df
from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.statistic import SolvedTarget, Statistic
from dfsurvey.codes import FindingCode
from dfsurvey.diagnostics.model_checks import compute_agreement_test
from dfsurvey.diagnostics.variance_support import find_support
from dfsurvey.equations.estimator import BoundedTarget, Bounds, Target
from dfsurvey.errors import Finding, collect_findings, emit_findings
from dfsurvey.estimators.method import MethodSolution
from dfsurvey.estimators.shrinkage_posterior import PosteriorSolution, limit_correction
from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.numerics.matrices import build_diagonal
from dfsurvey.variance.covariance import Covariance, Deviations
from dfsurvey.variance.influence import Influence, Solution

# A standard error below this share of its estimate is rounding error.
_MIN_RELATIVE_SE = 1e-12
# So is a replicate's deviation below this share of the largest one.
_MIN_RELATIVE_DEVIATION = 1e-6

_BOUND_APPLIED = Finding(
    FindingCode.BOUND_APPLIED,
    "the estimate of {what} was outside its logical range, and is set to the nearest bound. Its "
    "standard error is that of the unbounded estimate. Domain totals may no longer add up.",
    warns=False,
)


def solve_target(statistic: Statistic[Any], fit: FittedEstimator) -> SolvedTarget:
    """Solve `statistic.target` by the estimator of `fit`."""
    solutions, reference = _solve_by_method(statistic, fit)
    solution, domains, selection = solutions.solution, fit.domains, fit.data
    covariance, support = compute_covariance(fit, solution), find_support(fit, domains)
    estimate, relative_variance = solution.estimate, np.ones(len(covariance))
    if not fit.method.is_r_compatible:
        is_empty = np.repeat(support.is_empty, len(statistic.parameter_names))
        estimate = np.where(is_empty, np.nan, estimate)
        baseline_variances = _compute_baseline_variances(fit, statistic.target, solutions)
        relative_variance = covariance.variances / baseline_variances
    agreement, inclusion = None, fit.estimator.inclusion
    if solutions.difference is not None:
        agreement = compute_agreement_test(
            solutions.difference, solutions.unadjusted, fit.variance, domains.size
        )
    solved = SolvedTarget(
        fit=fit,
        domains=domains,
        requested_domains=selection.requested_domains,
        domain_labels=None if selection.group_labels is None else selection.group_labels.tolist(),
        parameter_names=statistic.parameter_names,
        is_total=statistic.is_total,
        domain_targets=statistic.get_domain_targets(),
        solutions=solutions,
        estimate=estimate,
        covariance=covariance,
        df=compute_effective_df(fit, solution.influence, covariance.variances, reference),
        relative_variance=relative_variance,
        support=support,
        agreement=agreement,
        inclusion_covariance=(
            None if inclusion is None else fit.variance(inclusion.solution.influence)
        ),
        bounds=_find_bounds(fit, statistic.target, len(estimate), statistic.value_range),
        reference=reference,
    )
    solved = _apply_bounds(statistic, solved)
    emit_findings(*fit.method.check_solution(fit, solutions))
    return solved.drop_standard_errors(np.flatnonzero(np.isnan(solved.estimate)))


def _solve_by_method(
    statistic: Statistic[Any], fit: FittedEstimator
) -> tuple[MethodSolution, SolvedTarget | None]:
    """Return the method's solution, and the reference estimates if they limit it."""
    solutions = fit.method.solve(fit, statistic.target)
    if not isinstance(solutions.unadjusted, PosteriorSolution):
        return solutions, None
    with collect_findings() as findings:
        reference = solve_target(statistic, _get_reference_fit(fit))
    # Of the reference's findings, only this one affects the intervals that are based on it.
    emit_findings(*(f for f in findings if f.code == FindingCode.FAILED_REPLICATES))
    limited = limit_correction(
        solutions.unadjusted, reference.estimate, reference.covariance.variances, fit.variance
    )
    return MethodSolution(limited, limited, reference.solutions.solution), reference


def _get_reference_fit(fit: FittedEstimator) -> FittedEstimator:
    """Return `fit` as it would be if the call had named the method's reference."""
    reference = fit.reference
    assert reference is not None
    return replace(
        fit,
        method=reference.method,
        estimator=reference.estimator,
        variance=reference.variance,
        reference=None,
        baseline=None,
        data=replace(fit.data, spec=fit.spec.with_substitute_method(reference.method)),
    )


def _find_bounds(
    fit: FittedEstimator,
    target: Target,
    parameter_count: int,
    value_range: tuple[float, float] | None = None,
    include_observed: bool = True,
) -> Bounds:
    """Return `value_range` if given, or else the range that `target` declares.

    With `include_observed`, a total is bounded by the sum over the observed units. R's estimator
    has no bounds.
    """
    if not fit.method.is_r_compatible:
        if value_range is not None:
            return Bounds.from_range(parameter_count, *value_range)
        if isinstance(target, BoundedTarget):
            return target.get_bounds(_count_observed_units(fit) if include_observed else None)
    return Bounds.from_range(parameter_count, -np.inf, np.inf)


def _count_observed_units(fit: FittedEstimator) -> FloatArray | None:
    """Count each unit of linked samples once; None if the method does not enumerate its units."""
    sample = fit.sample
    enumerated = fit.method.get_enumerated_rows(sample)
    if enumerated is None or sample.has_relative_weights or fit.spec.design.standard is not None:
        return None
    return sample.multiplicity * (enumerated | (sample.weight >= 1))


def _apply_bounds(statistic: Statistic[Any], solved: SolvedTarget) -> SolvedTarget:
    """Project the estimates into their logical range, and report those that were outside it."""
    bounds, target = solved.bounds, statistic.target
    violations = bounds.find_violations(solved.estimate)
    emit_findings(*solved.report_parameters(violations, _BOUND_APPLIED))
    estimate = bounds.project_estimate(solved.estimate, target.shares if violations.any() else ())
    if solved.fit.spec.options.superpopulation:
        # An expected total can be below the observed sum, so its confidence limits can be too.
        bounds = _find_bounds(
            solved.fit, target, len(estimate), statistic.value_range, include_observed=False
        )
    return replace(solved, estimate=estimate, bounds=bounds)


def _compute_baseline_variances(
    fit: FittedEstimator, target: Target, solutions: MethodSolution
) -> FloatArray | float:
    """Return P's variances for `target`; NaN where it has none."""
    baseline = solutions.reference
    if fit.baseline is not fit.reference:
        baseline = None if fit.baseline is None else fit.baseline.try_solve(target)
    if baseline is None:
        return np.nan
    variances = fit.variance.compute_covariance(baseline.influence).variances
    is_positive = variances > (_MIN_RELATIVE_SE * baseline.estimate) ** 2
    return np.where(np.isfinite(baseline.estimate) & is_positive, variances, np.nan)


def compute_covariance(fit: FittedEstimator, solution: Solution) -> Covariance:
    """Return the covariance of `solution`, from its replicate estimates if it has any."""
    sampling, influence = fit.context.sampling, solution.influence
    if solution.replicates is not None and sampling.replicates:
        deviations = sampling.replicates.compute_deviations(
            _fill_failed_replicates(fit, solution), solution.estimate, fit.domains.size
        )
        covariance = Deviations.from_scores(deviations).compute_covariance()
        return (
            covariance + fit.variance.compute_model_covariance(influence)
            if influence.units
            else covariance
        )
    if fit.method.is_r_compatible and any(stage.is_lonely.any() for stage in sampling.stages):
        return _compute_lonely_psu_covariance(fit, influence)
    return fit.variance.compute_covariance(influence)


def _compute_lonely_psu_covariance(fit: FittedEstimator, influence: Influence) -> Covariance:
    """Apply R's rules for a lonely PSU, which depend on the strata that each domain reaches."""
    domains, stages = fit.domains, fit.context.sampling.stages
    # Under "adjust" all the domains share one centre, or else their totals would not add up.
    if domains.size == 1 or stages[0].lonely_psu != "average":
        return fit.variance.compute_covariance(influence, domains.in_domain)

    parameter_count = influence.width // domains.size
    identity = build_diagonal(np.ones(influence.width))
    unadjusted = fit.variance.compute_covariance(influence, np.zeros_like(domains.in_domain))
    adjusted_variances = unadjusted.variances.reshape(domains.size, parameter_count).copy()
    in_lonely_stratum = np.any([stage.is_lonely[stage.row_strata] for stage in stages], axis=0)
    for domain in np.setdiff1d(domains.codes[fit.sample.in_prob][in_lonely_stratum], -1):
        selector = identity[parameter_count * domain : parameter_count * (domain + 1)].T.toarray()
        covariance = fit.variance(influence @ selector, domains.codes == domain)
        adjusted_variances[domain] = covariance.diagonal()
    # Scaling each estimate by its own factor keeps the correlations, and so a valid covariance.
    divisors = np.where(unadjusted.variances > 0, unadjusted.variances, np.inf)
    return unadjusted * np.sqrt(adjusted_variances.ravel() / divisors)


def _fill_failed_replicates(fit: FittedEstimator, solution: Solution) -> FloatArray:
    """Return the replicate estimates, linearised where a fit failed although it had rows.

    Such a replicate moves the estimate most, as when it drops a level's only event. Omitting it,
    which is correct for a replicate with no row of the domain, could leave no variance at all.
    """
    estimates, replicates = solution.replicates, fit.context.sampling.replicates
    assert estimates is not None and replicates is not None
    has_failed = ~np.isfinite(estimates) & np.isfinite(solution.estimate)
    if not has_failed.any():
        return estimates
    scores = solution.influence.design
    deviations = replicates.compute_totals(scores) - np.ones(len(scores)) @ scores
    has_moved = np.abs(deviations) > _MIN_RELATIVE_DEVIATION * np.abs(deviations).max(axis=0)
    by_domain = (has_failed & has_moved).reshape(len(estimates), fit.domains.size, -1)
    should_fill = has_failed & np.repeat(by_domain.any(axis=2), by_domain.shape[2], axis=1)
    if failure_count := np.count_nonzero(should_fill.any(axis=1)):
        message = (
            f"The estimate does not exist on {failure_count:,} of the {len(estimates):,} "
            "replicates, as when one drops a level's only event. A linear approximation is used "
            "there, so the standard error may be too small."
        )
        remedy = "Merge rare levels, or use fewer terms."
        emit_findings(Finding(FindingCode.FAILED_REPLICATES, message, remedy))
    return np.where(should_fill, solution.estimate + deviations, estimates)
