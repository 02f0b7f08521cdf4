"""Eff-shrink's estimate: the reference estimate plus a shrunk and limited pooling correction.

The scores of the outcome × covariate terms have a normal bias, with t² times their sampling
covariance. On that scale a group of small firms counts as much as a group of large firms, and the
units of one estimate cannot hide the bias of another. t has the uniform shrinkage prior: the
shrinkage λ = t² / (1 + t²) is uniform between full pooling (0) and no pooling (1).

With a the reference estimate and D the change that full pooling makes to it, the posterior mean is
a + (1 − λ)D. Each parameter's correction is then limited to one reference standard error (Efron and
Morris 1972; Fay and Herriot 1979), so its RMSE is at most about √2 times the reference's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
lazy from scipy.optimize import nnls
lazy from scipy.special import logsumexp

from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.special import expit
from dfsurvey.variance.covariance import Covariance
from dfsurvey.variance.influence import (
    Influence,
    Solution,
    VarianceEstimator,
    VarianceSource,
    create_variance_source,
)

# Maximum reported variance, as a multiple of the reference's: the bound on the mean squared error.
MAX_VARIANCE_RATIO = 2.0
# Added to the unit diagonal of the scaled covariance, so that the projection always has a solution.
_RIDGE = 1e-10
# A limit counts as violated if it is exceeded by more than this many standard errors.
_LIMIT_TOLERANCE = 1e-9
# The grid of log t. The prior has under 0.1% of its mass below it, and λ is 1 at its upper end.
_LOG_SCALES = np.linspace(-4, 8, 385)
# A direction of the scores with less than this multiple of the largest variance is rounding error.
_RANK_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Heterogeneity:
    """The posterior of the scale t, and of the shrinkage λ = t² / (1 + t²).

    Attributes
    ----------
    shrinkage, shrinkage_deviation
        The posterior mean and standard deviation of λ.
    score_statistic, score_df
        The Wald statistic of all the scores, and its degrees of freedom.
    scales, posterior
        The size of a typical coefficient at each t, and the posterior probability of that t.
    """

    shrinkage: float
    shrinkage_deviation: float
    score_statistic: float
    score_df: int
    scales: FloatArray
    posterior: FloatArray

    def compute_scale_quantiles(self, levels: Sequence[float]) -> FloatArray:
        """Return the posterior quantiles of `scales` at the probabilities `levels`."""
        return np.interp(levels, np.cumsum(self.posterior) - self.posterior / 2, self.scales)


def fit_heterogeneity(
    scores: FloatArray, covariance: FloatArray, slopes: FloatArray, target_directions: FloatArray
) -> Heterogeneity:
    """Compute the posterior of t from `scores` that are N(`slopes` · δ, `covariance`).

    `covariance` may be singular. The estimates depend on the combinations of scores in the columns
    of `target_directions`, each of about unit length. The other scores also inform t. But with
    prior probability 1/2 they have a separate t, so that many covariates with a uniform bias
    cannot hide heterogeneity in the reported one.
    """
    variances, directions = np.linalg.eigh(covariance)
    min_variance = _RANK_TOLERANCE * variances.max(initial=0)
    target_covariance = target_directions.T @ covariance @ target_directions
    target_variances, rotation = np.linalg.eigh(target_covariance)
    target_scores = scores @ target_directions @ rotation
    target_log_likelihood = _compute_log_likelihood(
        *_test_scores(target_scores, target_variances, min_variance)
    )
    statistic, df = _test_scores(scores @ directions, variances, min_variance)
    other_log_likelihood = _compute_log_likelihood(statistic, df) - target_log_likelihood

    log_prior = -2 * np.log(np.cosh(_LOG_SCALES))
    log_prior -= logsumexp(log_prior)
    mixture = np.logaddexp(other_log_likelihood, logsumexp(log_prior + other_log_likelihood))
    log_density = log_prior + target_log_likelihood + mixture
    posterior = np.exp(log_density - logsumexp(log_density))

    shrinkages = expit(2 * _LOG_SCALES)
    mean = posterior @ shrinkages
    deviation = np.sqrt(posterior @ (shrinkages - mean) ** 2)
    standard_error = np.sqrt(np.trace(covariance) / (slopes @ slopes)) if len(scores) else 0.0
    scales = standard_error * np.exp(_LOG_SCALES)
    return Heterogeneity(mean, deviation, statistic, df, scales, posterior)


def _test_scores(
    scores: FloatArray, variances: FloatArray, min_variance: float
) -> tuple[float, int]:
    """Return the Wald statistic and df of the independent `scores` above `min_variance`."""
    is_usable = variances > min_variance
    return float(np.sum(scores[is_usable] ** 2 / variances[is_usable])), int(is_usable.sum())


def _compute_log_likelihood(statistic: float, df: int) -> FloatArray:
    """Return the log-likelihood of each t, given the scores' Wald `statistic` and its `df`."""
    inflation = 1 + np.exp(2 * _LOG_SCALES)
    return -(statistic / inflation + df * np.log(inflation)) / 2


@dataclass(frozen=True)
class OutcomeFit:
    """Eff-shrink's fit for one outcome.

    Attributes
    ----------
    parameter_indices
        The indices of the outcome's parameters in the target.
    pooled
        The rows on which the two samples could be compared.
    heterogeneity
        None if no row could be pooled.
    """

    parameter_indices: IntArray
    pooled: BoolArray
    heterogeneity: Heterogeneity | None = None


@dataclass(frozen=True)
class PoolingCorrection:
    """The unpooled solution a, the correction D that full pooling adds to it, and their covariance.

    `cross_covariance` is the symmetric part of Cov(a, D), which is all that a contrast needs.
    """

    unpooled: Solution
    estimate: FloatArray
    influence: Influence
    covariance: Covariance
    cross_covariance: Covariance
    fits: Sequence[OutcomeFit]

    @classmethod
    def from_solutions(
        cls,
        unpooled: Solution,
        pooled: Solution,
        fits: Sequence[OutcomeFit],
        variance: VarianceEstimator,
    ) -> PoolingCorrection:
        """Subtract `unpooled` from `pooled`. The result is zero where either is undefined."""
        difference = pooled.estimate - unpooled.estimate
        defined = np.isfinite(difference)
        influence = (pooled.influence - unpooled.influence) * (1.0 * defined)
        base = unpooled.influence.finite_population
        covariance = variance.compute_covariance(influence)
        cross_terms = (
            variance.compute_covariance(base + influence)
            - variance.compute_covariance(base)
            - covariance
        )
        cross = cross_terms * np.full(len(defined), np.sqrt(0.5))
        return cls(unpooled, np.where(defined, difference, 0), influence, covariance, cross, fits)

    def compute_posterior(self) -> PosteriorSolution:
        """Return the posterior mean, with an influence that gives the posterior covariance."""
        retained = np.zeros(len(self.estimate))
        shrinkage_scores = np.zeros((len(self.fits), len(self.estimate)))
        for row, fit in zip(shrinkage_scores, self.fits, strict=True):
            if fit.heterogeneity is not None:
                indices = fit.parameter_indices
                retained[indices] = 1 - fit.heterogeneity.shrinkage
                row[indices] = fit.heterogeneity.shrinkage_deviation * self.estimate[indices]
        # The remaining bias has λ(1 − λ) times D's covariance, and is independent of both samples.
        bias = self.influence * np.sqrt(retained * (1 - retained))
        independent = {
            VarianceSource(source.compute_covariance): scores
            for source, scores in bias.sources.items()
        }
        influence = self.unpooled.influence + self.influence * retained
        influence += Influence({**independent, create_variance_source(): shrinkage_scores})
        estimate = self.unpooled.estimate + retained * self.estimate
        return PosteriorSolution(estimate, influence, correction=self)


@dataclass(frozen=True)
class PosteriorSolution(Solution):
    """Eff-shrink's solution, with the `correction` from which it was computed."""

    correction: PoolingCorrection = field(kw_only=True)


def limit_correction(
    posterior: PosteriorSolution,
    reference: FloatArray,
    reference_variances: FloatArray,
    variance: VarianceEstimator,
) -> PosteriorSolution:
    """Keep each estimate of `posterior` within one standard error of the `reference` estimate.

    The square of the amount removed is added to the variance, up to `MAX_VARIANCE_RATIO`.
    """
    correction = posterior.correction
    errors = np.sqrt(np.fmax(reference_variances, 0))
    shift = np.nan_to_num(posterior.estimate - reference)
    removed = np.zeros((len(correction.fits), len(shift)))
    for row, fit in zip(removed, correction.fits, strict=True):
        indices = fit.parameter_indices
        if (np.abs(shift[indices]) > errors[indices]).any():
            covariance = np.nan_to_num(correction.covariance.get_submatrix(indices))
            row[indices] = shift[indices] - project_to_box(
                shift[indices], errors[indices], covariance
            )
    influence = posterior.influence + Influence({create_variance_source(): removed})
    influence *= compute_cap_factors(variance.compute_covariance(influence).variances, errors**2)
    return replace(posterior, estimate=posterior.estimate - removed.sum(0), influence=influence)


def compute_cap_factors(variances: FloatArray, reference_variances: FloatArray) -> FloatArray:
    """Return the SE factors that cap `variances` / `reference_variances` at the maximum ratio."""
    maximum = MAX_VARIANCE_RATIO * np.maximum(reference_variances, 0)
    ones = np.ones(len(variances))
    return np.sqrt(np.divide(maximum, variances, out=ones, where=variances > maximum))


def project_to_box(point: FloatArray, limits: FloatArray, covariance: FloatArray) -> FloatArray:
    """Return the x with |x| ≤ `limits` that is nearest to `point` in the Mahalanobis distance.

    A linear combination with no variance under `covariance` keeps its value, so domain totals still
    add up and shares still sum to one. Limits join the problem as they are violated.
    """
    scale = np.sqrt(np.maximum(np.diag(covariance), limits**2))
    scale = np.where(scale > 0, scale, np.inf)
    start = point / scale
    bounds = limits / scale
    correlation = covariance / np.outer(scale, scale)
    projected = start
    active = np.zeros(len(point), dtype=bool)
    while (violated := ~active & (np.abs(projected) > bounds + _LIMIT_TOLERANCE)).any():
        active |= violated
        block = correlation[np.ix_(active, active)]
        projected = start - correlation[:, active] @ _solve_multipliers(
            start[active], bounds[active], block
        )
    return np.clip(projected * np.where(np.isinf(scale), 0, scale), -limits, limits)


def _solve_multipliers(point: FloatArray, limits: FloatArray, covariance: FloatArray) -> FloatArray:
    """Return the Lagrange multipliers u of the projection `point` − `covariance` · u.

    This is least-distance programming, solved by its dual: non-negative least squares.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    root = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0) + _RIDGE)).T
    system = np.vstack([np.hstack([root, -root]), np.r_[point - limits, -point - limits]])
    target = np.r_[np.zeros(len(point)), 1.0]
    dual, residual_norm = nnls(system, target, maxiter=30 * len(target))
    upper, lower = np.split(dual, 2)
    return (upper - lower) / residual_norm**2
