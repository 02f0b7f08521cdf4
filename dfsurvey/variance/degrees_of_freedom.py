"""Summaries of the sampling units from which a result computes degrees of freedom later."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dfsurvey.numerics.arrays import FloatArray, IntArray
from dfsurvey.variance.covariance import Deviations
from dfsurvey.variance.sampling_design import SamplingDesign
from dfsurvey.variance.scores import Scores

# Units stored for each source and estimate. An omitted unit then has under 1/25 of the variance on
# average, and the t distribution hardly changes above 25 degrees of freedom.
_UNITS_PER_ESTIMATE = 25
# With many estimates, this keeps the stored units no larger than the covariance matrix.
_MAX_DOMINANT_UNITS = 500
# 8 MB. With thousands of estimates, no unit dominates many of them.
_MAX_DOMINANT_CELLS = 1_000_000

# These two limit the size of a result, and the memory of a hypothesis test.
_MAX_PSUS = 200
_MAX_INFORMATION_CELLS = 100_000
# Larger score matrices are made dense one PSU at a time.
_MAX_DENSE_CELLS = 5_000_000
_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True)
class DominantUnits:
    """The units that contribute most to some variances, for Satterthwaite's df of a contrast.

    A variance V = Σ d², summed over units, has about V² / Σ d⁴ degrees of freedom. A contrast c
    needs Σ (d·c)⁴, and so the d of every unit, which is too large to store in a result. The largest
    terms dominate that sum, so only those units are stored. The contribution of the others is
    inferred from the estimates' degrees of freedom and correlations.

    Attributes
    ----------
    deviations, counts
        The units' d divided by each estimate's standard error, and their multiplicities.
    design_df
        The design's degrees of freedom. A contrast exceeds them only as far as its estimates do.
    """

    deviations: FloatArray
    counts: FloatArray
    design_df: float

    @classmethod
    def from_deviations(
        cls,
        sources: Sequence[tuple[Deviations, FloatArray]],
        variances: FloatArray,
        design_df: float,
    ) -> Self:
        """Select the units that dominate `variances`, from each source's d and multiplicities."""
        precision = _invert_or_zero(variances)
        max_unit_count = min(
            _UNITS_PER_ESTIMATE * len(variances),
            _MAX_DOMINANT_UNITS,
            _MAX_DOMINANT_CELLS // len(variances),
        )
        selected_deviations, selected_counts = [], []
        for deviations, counts in sources:
            unit_count = min(max_unit_count, len(counts))
            order = np.argpartition(deviations.compute_squared_norms(precision), -unit_count)
            rows = order[len(counts) - unit_count :]
            scales = np.outer(np.sqrt(deviations.weights[rows]), np.sqrt(precision))
            selected_deviations.append(np.nan_to_num(deviations.get_dense_rows(rows) * scales))
            selected_counts.append(counts[rows])
        return cls(np.vstack(selected_deviations), np.concatenate(selected_counts), design_df)

    def apply_contrasts(
        self, contrasts: FloatArray, covariance: FloatArray, df: FloatArray
    ) -> tuple[Self, FloatArray]:
        """Return these units' deviations for the rows of `contrasts`, and the contrasts' df.

        `covariance` and `df` are those of the original estimates.
        """
        covariance = np.nan_to_num(covariance)
        standard_errors = np.sqrt(np.maximum(np.diag(covariance), 0))
        correlation = _divide_or_zero(covariance, np.outer(standard_errors, standard_errors))
        contrasts = np.nan_to_num(contrasts) * standard_errors
        contrast_errors = np.sqrt(np.maximum(_compute_quadratic_forms(contrasts, correlation), 0))
        contrasts = _divide_or_zero(contrasts, contrast_errors[:, None])
        squared_contrasts = contrasts**2
        transformed = replace(self, deviations=self.deviations @ contrasts.T)

        omitted_covariance = correlation - (self.deviations.T * self.counts) @ self.deviations
        omitted_variances = np.maximum(np.diag(omitted_covariance), 0)
        omitted_moments = np.clip(
            _invert_or_zero(df) - self._fourth_moments, 0, omitted_variances**2
        )
        # The correlation of two variance estimates is the squared correlation of the estimates.
        variance_correlation = np.minimum(
            _divide_or_zero(omitted_covariance**2, np.outer(omitted_variances, omitted_variances)),
            1,
        )
        # The omitted units' variance, relative to its value for uncorrelated estimates.
        inflation = _divide_or_zero(
            _compute_quadratic_forms(contrasts, omitted_covariance),
            squared_contrasts @ omitted_variances,
        )
        inverse_df = transformed._fourth_moments + inflation**2 * _compute_quadratic_forms(
            squared_contrasts * np.sqrt(omitted_moments), variance_correlation
        )
        min_inverse_df = _divide_or_zero(
            squared_contrasts @ _invert_or_zero(np.fmax(df, self.design_df)),
            squared_contrasts.sum(axis=1),
        )
        with np.errstate(divide="ignore"):
            return transformed, 1 / np.maximum(inverse_df, min_inverse_df)

    @property
    def _fourth_moments(self) -> FloatArray:
        return self.counts @ np.square(np.square(self.deviations))


@dataclass(frozen=True, eq=False)
class PsuInformation:
    """For each PSU, the sum of its rows' outer products of influence values, and its stratum.

    If each group lies in a few PSUs, its variance has far fewer degrees of freedom than the design,
    and is biased downwards because residuals replace errors. Both effects follow from a working
    model in which the PSUs' scores are independent and normal. The degrees of freedom are those of
    the Wishart distribution with the same mean and the same sum of variances.
    """

    matrices: FloatArray
    strata: IntArray

    @classmethod
    def from_scores(cls, scores: Scores, sampling: SamplingDesign) -> Self | None:
        """Summarize `scores`. Return None unless `sampling` has few PSUs, all informative."""
        if not sampling.stages or sampling.clusters is None:
            return None
        stage = sampling.stages[0]
        estimate_count = scores.shape[1]
        psu_count = len(stage.strata)
        if psu_count > _MAX_PSUS or psu_count * estimate_count**2 > _MAX_INFORMATION_CELLS:
            return None
        if stage.units is None or stage.sizes.min() < 2 or not stage.is_informative.all():
            return None
        ends = np.cumsum(np.bincount(stage.units, minlength=psu_count))
        psu_rows = np.split(np.argsort(stage.units.astype(np.uint8), kind="stable"), ends[:-1])
        if len(scores) * estimate_count <= _MAX_DENSE_CELLS:
            values = scores.to_dense()
            blocks = (values.take(rows, axis=0) for rows in psu_rows)
        else:
            blocks = (scores.take(rows).to_dense() for rows in psu_rows)
        return cls(np.nan_to_num([block.T @ block for block in blocks]), stage.strata)

    def take(self, indices: IntArray) -> PsuInformation:
        """Return the information on the estimates at `indices`."""
        return PsuInformation(self.matrices[:, indices][:, :, indices], self.strata)

    def compute_moments(self, contrasts: FloatArray) -> tuple[float, float] | None:
        """Return the factor by which bias inflates a Wald statistic, and its covariance's df.

        `contrasts` has a row for each restriction. Return None if their covariance is singular, or
        if they have a column count other than the number of estimates.
        """
        if contrasts.shape[1] != self.matrices.shape[1]:
            return None
        restriction_count = len(contrasts)
        total_information = self.matrices.sum(axis=0)
        cross_products = contrasts @ self.matrices
        whitened = cross_products @ _compute_inverse_root(total_information)
        # The covariance of the PSUs' residual scores, as [PSU, PSU, contrast, contrast].
        covariance = -np.einsum("gip,hjp->ghij", whitened, whitened, optimize=True)
        psus = np.arange(len(self.strata))
        covariance[psus, psus] += cross_products @ contrasts.T
        sizes = np.bincount(self.strata)[self.strata]
        centering = np.eye(len(psus)) - (self.strata[:, None] == self.strata) / sizes
        centering *= np.sqrt(sizes / (sizes - 1))
        covariance = np.einsum("ag,ghij,bh->abij", centering, covariance, centering, optimize=True)

        whitening = _compute_inverse_root(covariance[psus, psus].sum(axis=0))
        if whitening.shape[1] < restriction_count:
            return None
        covariance = whitening.T @ covariance @ whitening
        traces = np.einsum("ghii->gh", covariance)
        variance = (traces**2).sum() + np.einsum("ghij,ghji->", covariance, covariance)
        normalized = whitening.T @ contrasts
        inflation = np.trace(normalized @ total_information @ normalized.T) / restriction_count
        return float(inflation), float(restriction_count * (restriction_count + 1) / variance)


def _compute_inverse_root(covariance: FloatArray) -> FloatArray:
    """Return W with W' · `covariance` · W = I, and as many columns as `covariance` has rank."""
    variances = np.diag(covariance)
    scales = np.where(variances > 0, variances, np.inf) ** -0.5
    eigenvalues, eigenvectors = np.linalg.eigh(covariance * np.outer(scales, scales))
    is_positive = eigenvalues > _RANK_TOLERANCE
    return scales[:, None] * eigenvectors[:, is_positive] / np.sqrt(eigenvalues[is_positive])


def _compute_quadratic_forms(vectors: FloatArray, matrix: FloatArray) -> FloatArray:
    """Return x' · `matrix` · x for each row x of `vectors`."""
    return ((vectors @ matrix) * vectors).sum(axis=1)


def _divide_or_zero(numerator: FloatArray, denominator: FloatArray) -> FloatArray:
    """Return `numerator` / `denominator`, with zero where `denominator` is not positive."""
    return np.divide(numerator, denominator, out=np.zeros(numerator.shape), where=denominator > 0)


def _invert_or_zero(values: FloatArray) -> FloatArray:
    """Return 1 / `values`, with zero where `values` is not positive."""
    return _divide_or_zero(np.ones(len(values)), values)
