"""Variance estimation from replicate weights."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
lazy from scipy.linalg.lapack import dpotrf, dtrtrs

from dfsurvey.codes import FindingCode
from dfsurvey.errors import Finding, emit_findings
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.matrices import Matrix, iterate_slices, limit_blas_threads
from dfsurvey.variance.sample import DomainMembership
from dfsurvey.variance.scores import Scores

# R's rule: a replicate adds a degree of freedom if its residual on the earlier replicates exceeds
# this fraction of its norm.
RANK_TOLERANCE = 1e-5
# Replicate factors are ratios of rounded weights, so smaller differences are treated as zero.
FACTOR_RESOLUTION = 1e-4
# A block of this many cells fits in the CPU cache.
_BLOCK_CELLS = 100_000
# Gathering the rows of many domains at once and in order is much faster. Each batch copies about
# this reciprocal fraction of the weights.
_BATCH_COUNT = 8


@dataclass(frozen=True, eq=False)
class ReplicateWeights:
    """The replicate weights of the probability sample, and their variance formula.

    Attributes
    ----------
    weights
        A row for each unit and a column for each replicate. This is the only copy.
    full
        The full-sample weights.
    is_reweighted
        The rows that some replicate reweights. The others were selected with certainty.
    scales
        The multiplier of each replicate's squared deviation: R's ``scale * rscales``.
    mse
        Whether deviations are taken from the full-sample estimate, and not the replicates' mean.
    fractions
        The fraction of each row's variance that finite-population corrections remove; None if the
        replicates were supplied with the data.
    supplement_count
        The number of trailing replicates that carry the variance of nonresponse or of later
        stages. They add no degrees of freedom to those of the PSUs.
    """

    weights: FloatArray
    full: FloatArray
    is_reweighted: BoolArray
    scales: FloatArray
    mse: bool
    fractions: FloatArray | None = None
    supplement_count: int = 0

    def __len__(self) -> int:
        return len(self.scales)

    @cached_property
    def inverse_full_weights(self) -> FloatArray:
        """1 / `full`, or 0 where `full` is 0."""
        return np.divide(1.0, self.full, out=np.zeros(len(self.full)), where=self.full != 0)

    def compute_totals(self, scores: Scores | Matrix) -> FloatArray:
        """Return each replicate's totals of `scores`, which include the full-sample weights."""
        return self.weights.T @ Scores.from_matrix(scores).scale_rows(self.inverse_full_weights)

    def take(self, rows: BoolArray) -> Self:
        """Return the replicate weights of `rows`."""
        return replace(
            self,
            weights=self.weights.T.compress(rows, axis=1).T,
            full=self.full[rows],
            is_reweighted=self.is_reweighted[rows],
            fractions=None if self.fractions is None else self.fractions[rows],
        )

    def compute_factor_moments(self, center: float) -> FloatArray:
        """Return Σ scale · (factor − `center`)² for each row, where factor = weight / `full`."""
        moments = np.zeros(len(self.full))
        for scale, weights in zip(self.scales, self.weights.T, strict=True):
            moments += scale * (weights * self.inverse_full_weights - center) ** 2
        return moments

    def compute_deviations(
        self, estimates: FloatArray, full: FloatArray, n_domains: int = 1
    ) -> FloatArray:
        """Center and scale the replicate `estimates` into D, such that D'D is their covariance.

        As in R, a replicate with no estimate in one of the `n_domains` domains is omitted there,
        with a warning. A column whose full-sample estimate `full` is NaN stays NaN, and does not
        cause any replicate to be omitted.
        """
        is_missing = ~np.isfinite(estimates) & np.isfinite(full)
        has_failed = is_missing.reshape(len(self), n_domains, -1).any(axis=2)
        if failure_count := has_failed.sum(axis=0).max():
            message = (
                f"{failure_count:,} of the {len(self):,} replicates gave no estimate, usually "
                "because they contain no row of a small domain. They are omitted, as in R, so "
                "the standard error may be too small."
            )
            emit_findings(Finding(FindingCode.FAILED_REPLICATES, message, "Use a larger domain."))
        is_usable = ~has_failed & (self.scales > 0)[:, None]
        is_used = np.repeat(is_usable, len(full) // n_domains, axis=1)
        used_counts = np.where(is_used.any(axis=0), is_used.sum(axis=0), np.nan)
        center = full if self.mse else estimates.sum(axis=0, where=is_used) / used_counts
        fill_values = np.where(np.isnan(used_counts), np.nan, 0.0)
        return np.where(is_used, estimates - center, fill_values) * np.sqrt(self.scales)[:, None]

    def compute_covariance(self, estimates: FloatArray, full: FloatArray) -> FloatArray:
        """Return the covariance of the estimate `full` from the rows of replicate `estimates`."""
        deviations = self.compute_deviations(estimates, full)
        return deviations.T @ deviations

    def compute_domain_degf(self, membership: DomainMembership) -> IntArray:
        """Return the rank of the replicate weights in each domain of `membership`, minus one."""
        if membership.size == 1 and len(membership.domains) == len(self.full):
            return np.array([self._degf])
        ranks: list[int] = []
        domain_rows = membership.split()
        for batch in np.array_split(np.arange(membership.size), min(membership.size, _BATCH_COUNT)):
            batch_rows = np.sort(np.concatenate([domain_rows[domain] for domain in batch]))
            batch_weights = self.weights[batch_rows]
            with limit_blas_threads():
                for domain in batch:
                    indices = batch_rows.searchsorted(domain_rows[domain])
                    ranks.append(self._compute_rank(batch_weights[indices]))
        return np.maximum(np.array(ranks) - 1, 0)

    @cached_property
    def _degf(self) -> int:
        return max(self._compute_rank(self.weights) - 1, 0)

    def _compute_rank(self, weights: FloatArray) -> int:
        """Return the rank of the PSU replicates in `weights`, or of all if that is at most one."""
        rank = _compute_column_rank(weights[:, : len(self) - self.supplement_count])
        return _compute_column_rank(weights) if rank <= 1 and self.supplement_count else rank


def find_psus(weights: FloatArray, full: FloatArray) -> tuple[BoolArray, IntArray | None]:
    """Infer the PSUs from the replicate `weights` and the full-sample weights `full`, in one pass.

    Return the mask of rows that some replicate reweights, and a code for each group of rows with
    the same replicate factors. The codes are None if every such group is a single row.
    """
    varies = np.empty(len(full), dtype=bool)
    hashes = np.empty(len(full), dtype=np.int64)
    # Hashing the rows is much faster than sorting them. Numbering the PSUs by hash also makes
    # their cross-fitting folds independent of the order of the rows.
    multipliers = np.random.default_rng(0).integers(2**62, size=weights.shape[1])
    unit_factor = 1 / FACTOR_RESOLUTION
    for rows in iterate_slices(len(full), max(_BLOCK_CELLS // weights.shape[1], 1)):
        factors = weights[rows].T * (1 / (FACTOR_RESOLUTION * full[rows]))
        changes = np.maximum(factors.max(axis=0) - unit_factor, unit_factor - factors.min(axis=0))
        varies[rows] = changes > 1
        # The irrational shift keeps round factors such as 1.5 away from the bin edges.
        factors += 1 / np.pi
        bins = np.floor(factors, out=factors).astype(np.int64)
        hashes[rows] = np.einsum("r,ri->i", multipliers, bins)
    codes = np.empty(len(full), dtype=np.intp)
    unique_hashes, codes[varies] = np.unique(hashes[varies], return_inverse=True)
    if len(unique_hashes) == varies.sum():
        return varies, None
    codes[~varies] = len(unique_hashes) + np.arange((~varies).sum())
    return varies, codes


def _compute_column_rank(matrix: FloatArray) -> int:
    """Count the columns of `matrix` that are independent of the earlier ones, by Cholesky."""
    gram = matrix.T @ matrix
    thresholds = RANK_TOLERANCE**2 * gram.diagonal()
    rank = 0
    while (is_independent := gram.diagonal() > thresholds).any():
        if not is_independent.all():
            gram = gram[np.ix_(is_independent, is_independent)]
            thresholds = thresholds[is_independent]
        factor, failed_order = dpotrf(gram.T, lower=True)
        # The number of leading columns that are independent.
        count = failed_order - 1 if failed_order else len(gram)
        is_dependent = factor.diagonal()[:count] ** 2 <= thresholds[:count]
        if is_dependent.any():
            count = max(is_dependent.argmax(), 1)
        rank += count
        if rank >= len(matrix) or count == len(gram):
            break
        # Continue with the Schur complement of the leading columns.
        projection = dtrtrs(factor[:count, :count], gram[:count, count:], lower=True)[0]
        gram = gram[count:, count:] - projection.T @ projection
        thresholds = thresholds[count:]
    return min(rank, len(matrix))
