"""Reduce a solved target to `Estimates`, which hold no rows of data."""

from dataclasses import replace
from typing import Any

import numpy as np

from dfsurvey.analysis.count_samples import build_sample_counts
from dfsurvey.analysis.degrees_of_freedom import (
    build_contrast_df_fields,
    count_incomplete_rows,
    resolve_df,
)
from dfsurvey.analysis.estimates import AnalysisMetadata, Estimates
from dfsurvey.analysis.fab import PoolingPrior
from dfsurvey.analysis.metadata import build_metadata
from dfsurvey.analysis.statistic import SolvedTarget, Statistic
from dfsurvey.estimators.shrinkage_posterior import PosteriorSolution
from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.variance.covariance import Deviations
from dfsurvey.variance.degrees_of_freedom import DominantUnits
from dfsurvey.variance.sampling_design import SamplingDesign
from dfsurvey.variance.scores import Scores


def build_estimates[Details](
    statistic: Statistic[Details], solved: SolvedTarget
) -> Estimates[Details]:
    """Call the `statistic`'s hooks on `solved`, and collect their values."""
    # Intervals and tests are based on the reference estimator, if there is one.
    basis = solved.reference or solved
    if statistic.counts_incomplete_rows:
        solved, basis = count_incomplete_rows(solved), count_incomplete_rows(basis)
    fields = build_contrast_df_fields(statistic, basis) | {"df": resolve_df(statistic, solved)}
    metadata = build_metadata(statistic, solved)

    estimates = collect_values(statistic, solved, metadata, fields)
    estimates = replace(estimates, srs_variance=statistic.compute_srs_variance(solved))
    if solved.reference is not None:
        reference = collect_values(statistic, basis, metadata, fields)
        estimates = estimates.with_reference(
            reference, build_prior(solved, reference.standard_errors)
        )
    if (interval := statistic.build_interval(basis, estimates.test_basis)) is not None:
        estimates = estimates.with_interval(interval)
    return statistic.transform_estimates(solved, estimates)


def collect_values[Details](
    statistic: Statistic[Details],
    solved: SolvedTarget,
    metadata: AnalysisMetadata,
    df_fields: dict[str, Any],
) -> Estimates[Details]:
    """Return the estimates of one estimator, with t intervals."""
    fit, design_df = solved.fit, solved.support.degf.min()
    return Estimates.from_arrays(
        statistic.build_labels(),
        solved.estimate,
        solved.covariance,
        statistic=statistic.name,
        is_total=statistic.is_total,
        outcome_name=statistic.get_outcome_name(),
        term_indices=statistic.get_term_indices(),
        definitions=statistic.get_definitions(),
        metadata=metadata,
        bounds=solved.bounds,
        extra_columns=fit.spec.options.extra_columns,
        relative_variance=solved.relative_variance,
        design_df=float(design_df) if np.isfinite(design_df) else None,
        nobs=fit.sample.count_units(fit.domains.in_domain & fit.rows),
        sample_counts=build_sample_counts(
            fit, statistic.describe_parameters(solved), solved.support
        ),
        details=statistic.build_details(solved),
        **df_fields,
    )


def build_prior(solved: SolvedTarget, reference_errors: FloatArray) -> PoolingPrior:
    """Return the prior with which Eff-shrink splits alpha between the tails of its intervals."""
    posterior = solved.solutions.unadjusted
    assert isinstance(posterior, PosteriorSolution)
    correction = posterior.correction
    fit_usage = np.zeros((len(correction.fits), len(correction.estimate)))
    score_tests = np.zeros((len(correction.fits), 2))
    for index, fit in enumerate(correction.fits):
        if fit.heterogeneity is not None:
            fit_usage[index, fit.parameter_indices] = 1
            score_tests[index] = fit.heterogeneity.score_statistic, fit.heterogeneity.score_df
    deviations = _find_largest_deviations(
        correction.unpooled.influence.design, solved.fit.context.sampling
    )
    return PoolingPrior(
        correction.estimate,
        correction.covariance.compact(),
        correction.cross_covariance.compact(),
        fit_usage,
        score_tests,
        deviations * np.nan_to_num(reference_errors),
    )


def _find_largest_deviations(scores: Scores, sampling: SamplingDesign) -> FloatArray:
    """Return the largest contributions of sampling units to `scores`, in standard errors.

    Replicates are symmetric by construction, so under them the rows are taken as the units.
    """
    if sampling.replicates:
        units = Deviations.from_weighted_mean(scores, np.ones(len(scores)))
    else:
        units = next(sampling.compute_deviations(scores))
    counts, variances = np.ones(len(units.weights)), units.sum_powers(2, units.weights)
    return DominantUnits.from_deviations([(units, counts)], variances, np.inf).deviations
