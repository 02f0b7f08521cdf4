"""The degrees of freedom of an analysis's intervals and p-values. They are decided only here.

The first rule that applies gives them:

1. The call's `df` option.
2. Under Eff-shrink, the reference estimator's, by the rules below.
3. Satterthwaite's effective degrees of freedom, if `FittedEstimator.uses_effective_df`. That is
   every method but P, under the default tuning or in a clustered design.
4. R's rule, which the `Statistic` selects: the residual degrees of freedom for a regression, the
   design's for a proportion or a quantile, and otherwise the normal distribution.

`compute_effective_df` applies rules 1 to 3 before the checks run, and `resolve_df` applies rule 4.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.statistic import SolvedTarget, Statistic
from dfsurvey.codes import FindingCode
from dfsurvey.diagnostics.variance_support import NO_DEGREES_OF_FREEDOM, find_support
from dfsurvey.errors import Finding, emit_findings
from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.variance.degrees_of_freedom import PsuInformation
from dfsurvey.variance.influence import Influence
from dfsurvey.variance.sample import DomainMembership

_NO_RESIDUAL_DF = Finding(
    FindingCode.NO_DEGREES_OF_FREEDOM,
    "The regression has as many coefficients as the design has degrees of freedom, or more, so its "
    "intervals and p-values are NaN.",
    "Use fewer terms, or state the degrees of freedom with `df`, such as df=degf(design).",
)


def compute_effective_df(
    fit: FittedEstimator,
    influence: Influence,
    variances: FloatArray,
    reference: SolvedTarget | None,
) -> FloatArray | None:
    """Return the user's, the `reference`'s or Satterthwaite's df; None if R's rule applies."""
    if fit.spec.options.df is not None:
        return np.array(float(fit.spec.options.df))
    if reference is not None:
        return reference.df
    return (
        fit.variance.compute_effective_df(influence, variances) if fit.uses_effective_df else None
    )


def count_incomplete_rows(solved: SolvedTarget) -> SolvedTarget:
    """Under R's conventions, count the design's df on the domains before `na_rm` narrowed them."""
    if not solved.fit.method.is_r_compatible or solved.requested_domains is solved.domains:
        return solved
    design_df = find_support(solved.fit, solved.requested_domains).degf
    return replace(solved, support=replace(solved.support, degf=design_df))


def resolve_df(statistic: Statistic[Any], solved: SolvedTarget) -> FloatArray:
    """Return one df for all parameters, or one for each. NaN means that there is no interval."""
    if solved.fit.spec.options.df is not None and solved.df is not None:
        return solved.df
    if statistic.regressor_counts is not None:
        return compute_residual_df(solved, statistic.regressor_counts)
    if statistic.design_df_offset is not None:
        return compute_design_df(solved, statistic.design_df_offset)
    if solved.df is not None:
        return solved.df
    if solved.reference is not None:
        return _count_domain_df(solved.fit).repeat(len(solved.parameter_names))
    return np.array(np.inf)


def compute_design_df(solved: SolvedTarget, offset: int) -> FloatArray:
    """Return the effective df if there are any, or else the design's less `offset`."""
    df, support = solved.df, solved.support
    if df is None:
        df = np.where(support.is_certain & (support.degf <= offset), np.inf, support.degf - offset)
        if ((df <= 0) & ~support.has_too_few_units).any():
            emit_findings(NO_DEGREES_OF_FREEDOM)
        df = np.repeat(df, len(solved.parameter_names))
    return np.where(df > 0, df, np.nan)


def compute_residual_df(solved: SolvedTarget, regressor_counts: Sequence[int]) -> FloatArray:
    """Return the effective df if there are any, or else the design's less the number of slopes."""
    fit, support = solved.fit, solved.support
    sampling, domain, design_df = fit.context.sampling, fit.spec.design.domain, support.degf
    if sampling.replicates and not fit.spec.by:
        # R counts these before it drops the rows with missing values.
        rows = None if domain is None else domain.mask[fit.sample.in_prob]
        design_df = np.array([sampling.compute_degf(rows)])
    residual_df = design_df + 1.0 - regressor_counts
    residual_df[support.is_certain & (residual_df < 1)] = np.inf
    if ((residual_df < 1) & ~support.has_too_few_units).any():
        emit_findings(_NO_RESIDUAL_DF)
    residual_df[residual_df < 1] = np.nan
    by_parameter = np.repeat(residual_df, len(solved.parameter_names))
    if solved.df is not None:
        return np.where(np.isnan(by_parameter), np.nan, solved.df)
    return by_parameter if len(residual_df) > 1 else np.array(residual_df[0])


def build_contrast_df_fields(statistic: Statistic[Any], solved: SolvedTarget) -> dict[str, Any]:
    """Return the `Estimates` fields from which contrasts and joint tests later get their df."""
    fit, influence = solved.fit, solved.solutions.solution.influence
    sampling, is_stated = fit.context.sampling, fit.spec.options.df is not None
    fields: dict[str, Any] = {"is_df_stated": is_stated}
    if fit.uses_effective_df and not is_stated:
        fields["dominant_units"] = fit.variance.find_dominant_units(
            influence, solved.covariance.variances
        )
    if fit.method.is_r_compatible and (fit.spec.by or statistic.has_joint_tests):
        fields["psu_information"] = PsuInformation.from_scores(influence.design, sampling)
    if fit.method.is_r_compatible and fit.spec.by and not solved.support.is_certain.all():
        rows = fit.domains.in_domain[fit.sample.in_prob]
        fields["joint_df"] = sampling.compute_degf(None if rows.all() else rows)
    return fields


def _count_domain_df(fit: FittedEstimator) -> FloatArray:
    """Return each domain's df for Eff-shrink, where its reference's interval is normal.

    They are the design's, and in a clustered design at most the domain's PSUs less one.
    """
    sampling, domains = fit.context.sampling, fit.domains
    df = np.full(domains.size, float(sampling.compute_degf()))
    if fit.context.clusters is not None:
        rows = DomainMembership.from_codes(domains.codes[fit.sample.in_prob], domains.size)
        df = np.minimum(df, sampling.count_domain_psus(rows) - 1)
    return np.where(df > 0, df, np.inf)
