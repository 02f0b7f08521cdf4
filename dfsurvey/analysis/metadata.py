"""Describe an analysis for its summary: the method, formulas, samples, tests and notes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dfsurvey.analysis.count_samples import count_rows
from dfsurvey.analysis.estimates import (
    AnalysisMetadata,
    Estimates,
    HypothesisTest,
    VarianceMethod,
)
from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.statistic import SolvedTarget, Statistic
from dfsurvey.design.summary import count_sample_sizes, describe_sampling
from dfsurvey.diagnostics.model_checks import find_weakest_direction
from dfsurvey.estimators.propensity import get_population_size
from dfsurvey.numerics import matrices
from dfsurvey.numerics.arrays import FloatArray


def build_metadata(statistic: Statistic[Any], solved: SolvedTarget) -> AnalysisMetadata:
    """Return everything but the findings, which `run_analysis` adds once it has them all."""
    fit, design_data = solved.fit, solved.fit.spec.design
    basics = _describe_samples(fit)
    inclusion = _build_inclusion_estimates(fit, solved.inclusion_covariance, basics)
    prob_counts, nonprob_counts = count_rows(fit)
    return replace(
        basics,
        formulas={**statistic.get_formulas(), **fit.spec.formulas},
        domain=design_data.domain.description if design_data.domain else None,
        notes=(*fit.method.get_notes(fit, solved.solutions), *statistic.notes),
        method_notes=(
            *_describe_augmentation(fit),
            *_describe_nonprob_weights(fit),
            *fit.method.describe_fit(fit, solved.solutions),
        ),
        agreement=_describe_agreement(solved),
        assumption_tests=solved.assumption_tests,
        inclusion=inclusion,
        diagnostics={**_describe_fit(fit), **(inclusion.metadata.diagnostics if inclusion else {})},
        converged=fit.converged,
        method_description=fit.method.get_description(fit.context),
        references=fit.method.references,
        variance_description=fit.method.variance_description,
        variance_method=_get_variance_method(solved),
        uses_reference_variance=fit.method.uses_reference_variance,
        has_effective_df=(solved.reference or solved).fit.uses_effective_df,
        analysed_counts=(int(prob_counts.sum()), int(nonprob_counts.sum())),
    )


def _describe_samples(fit: FittedEstimator) -> AnalysisMetadata:
    design_data, counts = fit.spec.design, count_sample_sizes(fit.sample)
    return AnalysisMetadata(
        fit.method.name,
        target="superpopulation" if fit.spec.options.superpopulation else "finite population",
        design=describe_sampling(design_data),
        n_prob=counts.prob,
        n_nonprob=None if design_data.is_one_sample else counts.nonprob,
        n_overlap=None if design_data.is_one_sample else counts.overlap,
        population_size=fit.sample.population_size,
        assumption=fit.method.get_assumption(fit.context),
        design_ids=frozenset([design_data.identity]),
    )


def _describe_fit(fit: FittedEstimator) -> dict[str, object]:
    """Return the entries of `Result.diagnostics` that describe the weights and the tuning."""
    weights = fit.estimator.weights
    weights = matrices.select_rows(weights, (weights != 0) & (fit.sample.multiplicity > 0))
    entries = {"min_weight": weights.min(initial=np.inf), "max_weight": weights.max(initial=0)}
    entries |= fit.estimator.diagnostics
    if fit.spec.frame_formula:
        entries |= {"tuning": fit.spec.options.tuning, "folds": fit.spec.fold_count}
    return entries


def _get_variance_method(solved: SolvedTarget) -> VarianceMethod:
    """Return how the standard errors of `solved` were computed."""
    if not solved.fit.context.sampling.replicates:
        return "linearised"
    return "replicated" if solved.solutions.solution.replicates is None else "refitted"


def _describe_agreement(solved: SolvedTarget) -> HypothesisTest | None:
    reference, test = solved.fit.method.get_reference(solved.fit.context), solved.agreement
    if test is None or reference is None:
        return None
    name = f"Agreement with {reference.name}"
    return HypothesisTest(name, test.statistic, test.rank, test.pvalue, "chi2")


def _build_inclusion_estimates(
    fit: FittedEstimator, covariance: FloatArray | None, basics: AnalysisMetadata
) -> Estimates | None:
    """Return the inclusion model's coefficients; None if they have no `covariance`."""
    model = fit.estimator.inclusion
    if model is None or covariance is None:
        return None
    diagnostics = model.compute_conditioning(get_population_size(fit.sample))
    diagnostics["weakest_direction_se"] = find_weakest_direction(model, covariance)[0]
    formulas = {"Inclusion": str(fit.spec.inclusion_formula)}
    names = model.whitened.terms.names
    coefficients = model.whitened.transform @ model.phi
    # Under relative weights the intercept only reflects their scale, so it is omitted.
    indices = np.flatnonzero(
        [not (fit.sample.has_relative_weights and name == "Intercept") for name in names]
    )
    return Estimates.from_arrays(
        [names[index] for index in indices],
        coefficients[indices],
        covariance[np.ix_(indices, indices)],
        statistic="coefficient",
        metadata=replace(basics, formulas=formulas, diagnostics=diagnostics),
    )


def _describe_nonprob_weights(fit: FittedEstimator) -> Iterator[str]:
    if fit.method.uses_nonprob_outcome and not fit.sample.is_linked:
        weights = fit.sample.nonprob_weight[fit.sample.nonprob_weight > 0]
        if len(weights) and np.ptp(weights):
            yield "The non-probability sample starts from the weights that were supplied with it."


def _describe_augmentation(fit: FittedEstimator) -> Iterator[str]:
    options, frame, fold_count = fit.spec.options, fit.variance.frame, fit.spec.fold_count
    if frame is not None and (options.tuning != "auto" or fold_count):
        learner = options.learner
        rule = f"tuning {options.tuning!r}" if learner is None else type(learner).__name__
        folds = f", cross-fitted in {fold_count} folds (seed {options.seed})" if fold_count else ""
        yield f"Working regressions: {rule}{folds}."
    if frame is not None and not frame.complete and fit.context.has_frame:
        yield "Only totals are known, so the augmentation is linear."
    lacks_population = fit.sample.population_size is None and not fit.spec.proxies
    if fit.method.uses_working_regression and lacks_population:
        yield (
            "The data hold sampled rows only, with no frame or population size, so the analysis "
            "is without augmentation."
        )
