"""Wald tests with a covariance matrix of any rank, and the combination of their p-values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
lazy from scipy.special import chdtrc, chdtri, fdtrc, fdtri

from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.numerics.special import compute_f_tail

# Near the smallest float, and still within the range of the χ² quantile function.
_MIN_PVALUE = 1e-300
# An eigenvalue of a correlation matrix below this fraction of the largest is rounding error.
_DEFAULT_RANK_TOLERANCE = 1e-8
# The unadjusted F test is used while its size at `_NOMINAL_SIZE` is at most `_MAX_SIZE`.
_NOMINAL_SIZE = 0.05
_MAX_SIZE = 0.055


@dataclass(frozen=True)
class WaldTest:
    """A test of `rank` linear restrictions. The p-value is NaN if `rank` is zero.

    `statistic` is on the scale of χ² with `rank` degrees of freedom, after any small-sample
    correction, so that it always determines `pvalue`.
    """

    statistic: float
    rank: int
    pvalue: float

    @classmethod
    def from_pvalue(cls, pvalue: float, rank: int) -> Self:
        """Return the test whose χ² statistic with `rank` degrees of freedom has this `pvalue`."""
        return cls(float(chdtri(rank, max(pvalue, _MIN_PVALUE))), rank, pvalue)

    @classmethod
    def from_f(
        cls, statistic: float, rank: int, numerator_df: float, denominator_df: float
    ) -> Self:
        """Convert an F `statistic` to the χ² scale with `rank` degrees of freedom."""
        pvalue = float(fdtrc(numerator_df, denominator_df, statistic))
        if pvalue > _MIN_PVALUE:
            return cls.from_pvalue(pvalue, rank)
        # The p-value underflows, so match the leading terms of the two tail probabilities.
        total_df = numerator_df + denominator_df
        chi_squared = total_df * np.log1p(numerator_df * statistic / denominator_df)
        return cls(float(max(chi_squared, chdtri(rank, _MIN_PVALUE))), rank, pvalue)


@dataclass(frozen=True)
class QuadraticForms:
    """The forms d' V⁻ d of a stack of vectors d with covariance matrices V.

    Each V is decomposed as a correlation matrix, so that the units of d do not affect its rank.
    The first axis of every attribute indexes the stack.

    Attributes
    ----------
    scales
        The standard errors, with 1 in place of any that is not positive.
    eigenvalues, eigenvectors
        The decomposition of each correlation matrix.
    is_retained
        Whether each eigenvalue counts towards the rank.
    components
        The coordinates of d / `scales` in the basis of `eigenvectors`.
    """

    scales: FloatArray
    eigenvalues: FloatArray
    eigenvectors: FloatArray
    is_retained: BoolArray
    components: FloatArray

    @classmethod
    def from_stack(
        cls,
        estimates: FloatArray,
        covariances: FloatArray,
        rank_tolerance: float = _DEFAULT_RANK_TOLERANCE,
    ) -> Self:
        """Decompose `covariances`. `rank_tolerance` is relative to the largest eigenvalue."""
        variances = np.einsum("kii->ki", covariances)
        has_variance = variances > 0
        scales = np.sqrt(np.where(has_variance, variances, 1))
        correlations = np.where(
            has_variance[:, :, None] & has_variance[:, None, :],
            covariances / (scales[:, :, None] * scales[:, None, :]),
            0,
        )
        eigenvalues, eigenvectors = np.linalg.eigh(correlations)
        threshold = rank_tolerance * eigenvalues.max(axis=1, keepdims=True, initial=0)
        standardized = np.where(has_variance, estimates / scales, 0)
        components = np.einsum("ki,kij->kj", standardized, eigenvectors)
        return cls(scales, eigenvalues, eigenvectors, eigenvalues > threshold, components)

    @property
    def statistics(self) -> FloatArray:
        """The value of each form."""
        divisors = np.where(self.is_retained, self.eigenvalues, np.inf)
        return (self.components**2 / divisors).sum(axis=1)

    @property
    def ranks(self) -> list[int]:
        """The rank of each covariance matrix."""
        return self.is_retained.sum(axis=1).tolist()

    def compute_loadings(self, index: int) -> FloatArray:
        """Return columns of weights that map vector `index` to uncorrelated unit-variance ones."""
        is_retained = self.is_retained[index]
        divisors = np.outer(self.scales[index], np.sqrt(self.eigenvalues[index, is_retained]))
        return self.eigenvectors[index][:, is_retained] / divisors


def compute_quadratic_form(
    estimate: FloatArray, covariance: FloatArray, rank_tolerance: float = _DEFAULT_RANK_TOLERANCE
) -> tuple[float, int]:
    """Return `estimate`' `covariance`⁻ `estimate`, and the rank of `covariance`."""
    forms = QuadraticForms.from_stack(estimate[None], covariance[None], rank_tolerance)
    return float(forms.statistics[0]), forms.ranks[0]


def compute_wald_test(estimate: FloatArray, covariance: FloatArray, df: float) -> WaldTest:
    """Test that `estimate` has mean zero, given a `covariance` with `df` degrees of freedom."""
    return compute_wald_tests(estimate[None], covariance[None], np.array([df]))[0]


def compute_wald_tests(
    estimates: FloatArray, covariances: FloatArray, dfs: FloatArray
) -> list[WaldTest]:
    """Apply `compute_wald_test` along the first axis of `estimates`, `covariances` and `dfs`."""
    forms = QuadraticForms.from_stack(estimates, covariances)
    has_variance = np.einsum("kii->ki", covariances) > 0
    squared_t = np.where(has_variance, (estimates / forms.scales) ** 2, np.nan)
    return list(
        map(
            _evaluate_statistic,
            forms.statistics.tolist(),
            forms.ranks,
            dfs.tolist(),
            (~np.isnan(squared_t)).sum(axis=1).tolist(),
            np.fmax.reduce(squared_t, axis=1, initial=0).tolist(),
            strict=True,
        )
    )


def _evaluate_statistic(
    statistic: float, rank: int, df: float, estimate_count: int, max_squared_t: float
) -> WaldTest:
    """Refer a Wald `statistic` to Hotelling's distribution, or to χ² if `df` is infinite.

    If `df` is too small to estimate a covariance of this `rank`, apply Bonferroni's bound to
    `max_squared_t`, the largest of `estimate_count` squared t statistics.
    """
    if rank == 0 or df < 1:
        return WaldTest(np.nan, rank, np.nan)
    if math.isinf(df):
        return WaldTest(statistic, rank, float(chdtrc(rank, statistic)))
    if 2 * rank <= df + 1:
        denominator_df = df - rank + 1
        return WaldTest.from_f(statistic * denominator_df / (df * rank), rank, rank, denominator_df)
    pvalue = float(estimate_count * fdtrc(1, df, max_squared_t))
    return WaldTest.from_pvalue(min(1.0, pvalue), rank)


def apply_hotelling_adjustment(
    statistic: float, rank: int, df: float, covariance_df: float, inflation: float = 1.0
) -> tuple[float, float]:
    """Return the Wald `statistic` and the denominator df of its F test, adjusted for few PSUs.

    If the covariance of q = `rank` restrictions has d = `covariance_df` degrees of freedom, then
    `statistic` · (d − q + 1) / (d q) is F(q, d − q + 1). `inflation` is the factor by which the
    statistic's mean exceeds that distribution's. The unadjusted test, `statistic` / q against
    F(q, `df`), is returned if its size under that distribution is at most `_MAX_SIZE`.
    """
    if math.isinf(covariance_df):
        return statistic, df
    adjusted_df = covariance_df - rank + 1
    factor = adjusted_df / covariance_df / max(inflation, 1)
    if math.isinf(df):
        critical_value = float(chdtri(rank, _NOMINAL_SIZE)) / rank
    else:
        critical_value = float(fdtri(rank, df, 1 - _NOMINAL_SIZE))
    if compute_f_tail(critical_value * factor, rank, adjusted_df) <= _MAX_SIZE:
        return statistic, df
    return statistic * factor, adjusted_df


def combine_pvalues(families: Sequence[Sequence[float]]) -> float:
    """Combine `families` of p-values by Simes's method, ignoring NaN.

    Each family has equal weight, divided equally among its tests. The method is exact for
    independent tests and loses little to correlation. Unlike in a Cauchy combination, a p-value
    near one cannot cancel a small one.
    """
    valid = ([pvalue for pvalue in family if not math.isnan(pvalue)] for family in families)
    nonempty = [family for family in valid if family]
    if not nonempty:
        return np.nan
    pvalues = np.concatenate(nonempty)
    weights = np.concatenate([np.full(len(family), 1 / len(family)) for family in nonempty])
    order = np.argsort(pvalues)
    return float(np.min(pvalues[order] / np.cumsum(weights[order] / len(nonempty))))
