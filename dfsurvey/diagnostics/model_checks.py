"""Checks of a method that relies on a model: its agreement with a reference, and identification."""

import math
from collections.abc import Iterator

import numpy as np

from dfsurvey.codes import FindingCode
from dfsurvey.diagnostics.context import DiagnosticContext
from dfsurvey.equations.inclusion_fit import InclusionFit
from dfsurvey.errors import Finding, WeakIdentificationWarning, format_values
from dfsurvey.estimators.method import Difference
from dfsurvey.estimators.raking import RAKE, ImputationFromTotals
from dfsurvey.limits import MAX_COLUMNS
from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.variance.influence import Influence, Solution, VarianceEstimator
from dfsurvey.variance.wald import WaldTest, combine_pvalues, compute_wald_test, compute_wald_tests

MODEL_TEST_ALPHA = 0.05  # A test of the inclusion model fails at this level.
# With this standard error, one standard error doubles the odds ratio for a standard deviation.
_MAX_LOG_ODDS_ERROR = math.log(2)
# A term with this loading is about a tenth of the weakest direction, and is named in the message.
_MIN_NAMED_LOADING = 0.3


def compute_agreement_test(
    difference: Difference, model_based: Solution, variance: VarianceEstimator, domain_count: int
) -> WaldTest:
    """Test that `difference`, the `model_based` estimate less the reference's, has mean zero.

    With several domains, test it in each and on average, and combine the p-values.
    """

    def compute_df(influence: Influence, variances: FloatArray) -> FloatArray:
        return np.minimum(
            variance.compute_effective_df(influence, variances), variance.sampling.compute_degf()
        )

    variances = difference.covariance.variances
    df = compute_df(difference.influence, variances)
    if domain_count == 1 and len(df) > MAX_COLUMNS:
        domain_count = len(df)  # A large table's covariance is too large to form: test each cell.
    if domain_count == 1:
        return compute_wald_test(difference.estimate, difference.covariance.to_dense(), df.min())

    parameter_count = len(df) // domain_count
    shape = domain_count, parameter_count
    model_variances = variance.compute_covariance(model_based.influence.finite_population).variances
    usable = (variances > 0) & (model_variances > 0)
    precisions = np.divide(1, model_variances, out=np.zeros(len(df)), where=usable)
    # If a small domain's sample has none of its large-weight units, its difference is large and
    # that difference's estimated variance is too small. The model-based variance uses more rows and
    # is stable, so each domain's ratio of the two is raised to at least the mean ratio.
    ratios = (variances * precisions).reshape(shape)
    mean_ratios = ratios.sum(axis=0) / np.maximum((ratios > 0).sum(axis=0), 1)
    inflation = np.sqrt(np.maximum(mean_ratios / np.where(ratios > 0, ratios, np.inf), 1))
    blocks = difference.covariance.get_diagonal_blocks(parameter_count)
    domain_tests = compute_wald_tests(
        difference.estimate.reshape(shape),
        blocks * inflation[:, :, None] * inflation[:, None, :],
        df.reshape(shape).min(axis=1),
    )

    # A bias that all domains share is tested by the precision-weighted sum of their differences.
    averaging = np.tile(np.eye(parameter_count), (domain_count, 1)) * precisions[:, None]
    influence = difference.influence @ averaging
    sum_covariance = variance(influence)
    average_df = compute_df(influence, np.diag(sum_covariance)).min()
    average_test = compute_wald_test(difference.estimate @ averaging, sum_covariance, average_df)
    pvalue = combine_pvalues([[average_test.pvalue], [test.pvalue for test in domain_tests]])
    return WaldTest.from_pvalue(pvalue, sum(test.rank for test in domain_tests))


def check_agreement(context: DiagnosticContext) -> Iterator[Finding]:
    """Report a failed agreement test, or that the method's estimate could not be tested."""
    method, design, test = context.fit.method, context.fit.context, context.agreement
    if (reference := method.get_reference(design)) is None:
        return
    if test is None:
        # If the reference was solved and there is no test, the method does not need one.
        if context.solutions.reference is None:
            message = (
                "The estimate is not tested against the probability sample, which has missing "
                "values in these variables or cannot give this estimate."
            )
            yield Finding(FindingCode.UNCHECKED, message, warns=False)
    elif test.pvalue < MODEL_TEST_ALPHA:
        message = (
            f"differs from {reference.name} by more than chance allows (p = {test.pvalue:.2g})"
        )
        yield method.build_disagreement_finding(message, reference.name, design)


def find_weakest_direction(fit: InclusionFit, covariance: FloatArray) -> tuple[float, FloatArray]:
    """Return the largest standard error of a combination of standardised terms, and its weights."""
    deviations = fit.whitened.terms.matrix.std(axis=0)
    scaled = np.nan_to_num(covariance) * np.outer(deviations, deviations)
    eigenvalues, eigenvectors = np.linalg.eigh(scaled)
    return math.sqrt(max(eigenvalues[-1], 0)), eigenvectors[:, -1]


def check_identification(context: DiagnosticContext, warns: bool = True) -> Iterator[Finding]:
    """Report a direction of the inclusion model about which the data say little."""
    if context.inclusion_covariance is None:
        return
    fit = context.fit.estimator.inclusion
    assert fit is not None
    error, loadings = find_weakest_direction(fit, context.inclusion_covariance)
    if error > _MAX_LOG_ODDS_ERROR:
        names = np.array(fit.whitened.terms.names)[np.abs(loadings) > _MIN_NAMED_LOADING]
        yield Finding(
            FindingCode.WEAK_IDENTIFICATION,
            f"The inclusion model is weakly identified in {format_values(names)}: per standard "
            f"deviation, the log odds have a standard error of {error:.2g}. Those terms are "
            "nearly collinear, or the overlap is too small for them.",
            "Do not interpret their coefficients; the target may still be estimated well.",
            warns=warns,
            category=WeakIdentificationWarning,
        )


def check_implied_weights(context: DiagnosticContext) -> Iterator[Finding]:
    """Report a domain that MI must estimate from totals that are not broken down by domain."""
    is_domain = not context.requested_domains.is_whole_population
    if is_domain and isinstance(context.fit.method, ImputationFromTotals):
        yield Finding(
            FindingCode.IMPLIED_WEIGHTS,
            "The totals are not broken down by domain, so within one MI has only the weights that "
            "its regression implies. It can be biased there even if the outcome model is correct.",
            f'Use method="{RAKE.name}" or "DR".',
        )
