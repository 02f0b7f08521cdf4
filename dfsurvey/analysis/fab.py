"""Intervals and p-values that hold for each estimate, whatever the non-probability sample's bias.

They invert a test of the reference estimate a alone. The non-probability sample decides only how
alpha is split between the two tails, through a statistic that is independent of a. This is the
"frequentist, assisted by Bayes" (FAB) interval of Yu and Hoff (2018).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy import sparse
lazy from scipy import special

from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.numerics.matrices import Matrix
from dfsurvey.variance import intervals
from dfsurvey.variance.covariance import Covariance

# The split is optimal at this alpha, and the same at any other, so that intervals are nested.
_DESIGN_ALPHA = 0.05
# Each tail gets at least this share of alpha, which bounds the interval's width.
_MIN_TAIL_SHARE = 0.02
# If a has skewness γ, giving its long tail the share w of alpha lowers the coverage of a 95%
# interval by about 0.2 γ (w − ½), by the Edgeworth expansion of a studentised mean.
_COVERAGE_LOSS_RATE = 0.2
_MAX_COVERAGE_LOSS = 0.01
# A correction with less than this share of the reference's variance is rounding error.
_MIN_VARIANCE_RATIO = 1e-10
_BISECTION_STEPS = 32


@dataclass(frozen=True)
class TailSplit:
    """The share w(θ) of alpha that the test of θ allocates to rejecting θ as too high.

    Attributes
    ----------
    prior_mean, prior_slope
        w(θ) solves g(w) = (θ − `prior_mean`) / `prior_slope`.
    min_share, max_share
        The range of w. Both are ½ where the non-probability sample has no information on θ.
    """

    prior_mean: FloatArray
    prior_slope: FloatArray
    min_share: FloatArray
    max_share: FloatArray

    def compute_limits(
        self, reference_limits: Callable[[FloatArray], FloatArray], alpha: float | FloatArray
    ) -> FloatArray:
        """Return the intervals, given the reference's equal-tailed ones for an array of alphas."""
        lower, upper = self.compute_alphas(reference_limits, alpha)
        return np.column_stack([reference_limits(lower)[:, 0], reference_limits(upper)[:, 1]])

    def compute_alphas(
        self, reference_limits: Callable[[FloatArray], FloatArray], alpha: float | FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the alphas of the equal-tailed intervals that have the lower and upper limits."""
        lower = self._solve_share(lambda share: reference_limits(2 * alpha * (1 - share))[:, 0])
        upper = self._solve_share(lambda share: reference_limits(2 * alpha * share)[:, 1])
        return 2 * alpha * (1 - lower), 2 * alpha * upper

    def compute_pvalues(self, statistic: FloatArray, df: FloatArray) -> FloatArray:
        """Return the p-values for θ = 0, given the reference's t `statistic` and its `df`."""
        share = self._solve_share(np.zeros_like)
        tail = intervals.compute_two_sided_pvalues(statistic, df) / 2
        below = np.where(statistic < 0, tail, 1 - tail)
        above = np.where(statistic < 0, 1 - tail, tail)
        return np.minimum(below / share, above / (1 - share))

    def _solve_share(self, compute_value: Callable[[FloatArray], FloatArray]) -> FloatArray:
        """Solve w = w(`compute_value`(w)) by bisection; `compute_value` must not increase."""
        low, high = self.min_share, self.max_share
        for _ in range(_BISECTION_STEPS if (low < high).any() else 0):
            share = (low + high) / 2
            g = special.ndtri(_DESIGN_ALPHA * share) - special.ndtri(_DESIGN_ALPHA * (1 - share))
            is_too_high = self.prior_mean + self.prior_slope * g > compute_value(share)
            low, high = np.where(is_too_high, low, share), np.where(is_too_high, share, high)
        return (low + high) / 2


@dataclass(frozen=True)
class PoolingPrior:
    """The non-probability sample's information on some parameters; contrasts map it linearly.

    Attributes
    ----------
    correction, covariance, cross_covariance
        D, the change that full pooling makes to a; Var(D); and the symmetric part of Cov(a, D).
    fit_usage
        A row for each fitted outcome, non-zero for the parameters that depend on that fit.
    score_tests
        A row for each fitted outcome: the Wald statistic of its outcome × covariate scores, and
        its degrees of freedom.
    deviations
        The largest contributions of single sampling units to a, which give its skewness.
    """

    correction: FloatArray
    covariance: Covariance
    cross_covariance: Covariance
    fit_usage: FloatArray
    score_tests: FloatArray
    deviations: FloatArray

    @classmethod
    def create_empty(cls, size: int) -> PoolingPrior:
        """Return the prior that gives `size` parameters equal-tailed intervals."""
        zero, no_rows = Covariance.from_matrix(sparse.csr_array((size, size))), np.zeros((0, size))
        return cls(np.zeros(size), zero, zero, no_rows, np.zeros((0, 2)), no_rows)

    def transform(self, gradients: Matrix) -> PoolingPrior:
        """Return the prior of some contrasts, each with a row of `gradients`."""
        return replace(
            self,
            correction=gradients @ self.correction,
            covariance=self.covariance @ gradients.T,
            cross_covariance=self.cross_covariance @ gradients.T,
            fit_usage=self.fit_usage @ abs(gradients.T),
            deviations=self.deviations @ gradients.T,
        )

    def __sub__(self, other: PoolingPrior) -> PoolingPrior:
        """Return the prior of the differences between two independent sets of estimates."""
        return PoolingPrior(
            self.correction - other.correction,
            self.covariance + other.covariance,
            self.cross_covariance + other.cross_covariance,
            np.vstack([self.fit_usage, other.fit_usage]),
            np.vstack([self.score_tests, other.score_tests]),
            np.vstack([self.deviations, -other.deviations]),
        )

    def split_tails(self, estimate: FloatArray, error: FloatArray) -> TailSplit:
        """Return the split for the reference's `estimate` and its standard `error`.

        The part of D that is independent of a gives θ a normal prior, N(μ, τ²).
        """
        variance = self.covariance.variances
        cross_covariance = self.cross_covariance.variances
        is_informative = (
            (cross_covariance < 0) & (variance > _MIN_VARIANCE_RATIO * error**2) & (error > 0)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic, df = self.score_tests.T @ (self.fit_usage != 0)
            retained = _estimate_retained_share(statistic - self.correction**2 / variance, df - 1)
            slope = error**2 / cross_covariance
            prior_variance = np.maximum(variance / retained * slope**2 - error**2, 0)
            skewness = np.sum(self.deviations**3, axis=0) / error**3
            max_shift = (
                _MAX_COVERAGE_LOSS / _COVERAGE_LOSS_RATE / np.maximum([-skewness, skewness], 0)
            )
            below, above = np.where(
                is_informative, np.fmin(np.abs(max_shift), 0.5 - _MIN_TAIL_SHARE), 0
            )
            return TailSplit(
                np.where(is_informative, estimate - slope * self.correction, 0),
                np.where(is_informative, prior_variance / (2 * error), 0),
                0.5 - below,
                0.5 + above,
            )


def _estimate_retained_share(statistic: FloatArray, df: FloatArray) -> FloatArray:
    """Return the posterior mean of k = 1 − λ, if k · `statistic` is χ² and k is uniform."""
    shape, rate = np.maximum(df, 0) / 2 + 1, np.maximum(statistic, 0) / 2
    upper, lower = (scipy.special.gammainc(shape + step, rate) for step in (1, 0))
    return np.where(upper > 0, shape / rate * upper / lower, shape / (shape + 1))
