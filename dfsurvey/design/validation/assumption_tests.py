"""Test the assumptions of pooling: the weights, the link, the frame and equal measurement.

The probability sample estimates quantities that are known exactly, such as the size of the other
sample. Each test compares such an estimate with the known value.

With small counts or long tails, the estimated variance is smallest when the estimate is worst. A
difference must therefore be significant under two variances: that of the design, and that of
independent units under the null hypothesis.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
lazy from scipy.special import ndtr, stdtr

from dfsurvey.errors import Finding
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.variance.influence import Influence, VarianceEstimator
from dfsurvey.variance.sample import Sample
from dfsurvey.variance.sampling_design import SamplingDesign

# A sample that misses a few very large clusters is biased and underestimates its variance. These
# factors inflate the variance of a mean, and of a count that is too low. They are the values that
# hold the test level on California's school districts, one of which has a tenth of the schools.
_MEAN_VARIANCE_INFLATION = 1.5
_COUNT_VARIANCE_INFLATION = 3.0
# A standard error below this multiple of that for independent units is rounding error.
_ZERO_TOLERANCE = 1e-6
# Weights that are fractions with a larger denominator seldom sum to an integer by chance.
_MAX_DENOMINATOR = 50
# A systematic subsample of this size ranks the overlap as well as a larger sample does.
_MAX_SUBSAMPLE_SIZE = 20_000

# exp(−MIN_SURPRISAL) bounds the probability of each tail: one in a million in total.
MIN_SURPRISAL = math.log(2e6)
# Non-probability units differ from the rest in every variable, so only a large ratio counts.
MAX_MEMBER_ODDS_RATIO = 10.0
# A variable with more distinct values is a measurement, and not a classification.
MAX_CLASS_COUNT = 20

Assumption = Literal["pooling", "frame", "weight_scale", "survey_values"]


@dataclass(frozen=True)
class AssumptionFailure(Finding):
    """A failed test, which rules out as the default every method that relies on `assumption`.

    Attributes
    ----------
    assumption
        "pooling": the link is correct, and both samples measure each variable alike.
        "frame": the frame, totals or population size describe the sampled population.
        "weight_scale": the weights sum to the population size, up to sampling error.
        "survey_values": the probability sample recorded the variable.
    """

    assumption: Assumption = field(kw_only=True)


def select_failures(findings: Iterable[Finding]) -> list[AssumptionFailure]:
    """Return the distinct failed tests among `findings`."""
    return [
        finding for finding in dict.fromkeys(findings) if isinstance(finding, AssumptionFailure)
    ]


class AssumptionTest(NamedTuple):
    """An estimate (`found`) of a `known` quantity, and the p-value of their difference."""

    subject: str
    found: float
    known: float
    pvalue: float


@dataclass(frozen=True)
class AssumptionTester:
    """Runs tests on one design. Arrays have one entry for each probability-sample row.

    The design variance is expensive and can only raise a p-value. It is skipped if the p-value for
    independent units is already at least `early_exit_pvalue`.
    """

    sample: Sample
    sampling: SamplingDesign
    early_exit_pvalue: float = 1.0

    @cached_property
    def weights(self) -> FloatArray:
        """The design weights of the probability sample."""
        return self.sample.weight[self.sample.in_prob]

    @cached_property
    def has_fixed_sum(self) -> bool:
        """Whether every sample that the design can draw has the same sum of weights.

        A Poisson sample is often declared as one of fixed size, so a variance of zero is not
        enough. An fpc, an adjustment or replicates confirm it, as do unequal weights that sum to an
        integer.
        """
        weights = self.weights
        sampling = self.sampling
        if sampling.compute_covariance(weights[:, None])[0, 0] > _ZERO_TOLERANCE**2 * (
            weights @ weights
        ):
            return False
        if sampling.steps or sampling.replicates or not sampling.with_replacement:
            return True
        multiples = np.outer(np.unique(weights), np.arange(1, _MAX_DENOMINATOR + 1))
        return bool(_is_integer(weights.sum()) and not _is_integer(multiples).all(axis=0).any())

    def test_count(self, rows: BoolArray, known: float) -> float:
        """Return the p-value for the sum of the weights on `rows` being equal to `known`."""
        weights = self.weights
        scores = weights * rows
        estimate = max(float(scores.sum()), 0.0)
        unit_variance = max(weights @ (weights - 1), 0) / weights.sum()
        inflation = 1.0
        if 0 < estimate < known and self.sampling.clusters is not None:
            inflation = _COUNT_VARIANCE_INFLATION * known / estimate
        difference = max(abs(estimate - known) - unit_variance / 2, 0)
        return self._compute_pvalue(
            difference, scores, unit_variance * _interpolate_count(known, estimate), inflation
        )

    def test_share(self, rows: BoolArray, known: float) -> float:
        """Return the p-value for the weighted share of `rows` being equal to `known`."""
        estimate = self.weights @ rows / self.weights.sum()
        variance_share = float(np.clip(_interpolate_count(known, estimate), 0, 1))
        max_correction = self._compute_mean_variance(self.weights) / 2
        corrected_estimate = estimate + np.clip(known - estimate, -max_correction, max_correction)
        return self.test_mean(
            1.0 * rows,
            known + (estimate - corrected_estimate),
            math.sqrt(variance_share * (1 - variance_share)),
        )[1]

    def test_mean(
        self,
        values: FloatArray,
        known: float,
        standard_deviation: float,
        known_sample_size: float = math.inf,
    ) -> tuple[float, float]:
        """Return the weighted mean of the non-missing `values`, and its p-value against `known`.

        `standard_deviation` belongs to the `known` mean, which may itself be estimated from
        `known_sample_size` units.
        """
        is_present = ~np.isnan(values)
        weights = self.weights * is_present
        values = np.where(is_present, values, 0)
        if not weights.sum() > 0:
            return math.nan, math.nan
        estimate = float(weights @ values / weights.sum())
        scores = weights / weights.sum() * (values - estimate)
        if (clusters := self.sampling.clusters) is not None:
            # A dominant cluster pulls the mean to its own, so rescale as the jackknife does.
            leverage = np.bincount(clusters, weights)[clusters] / weights.sum()
            scores = scores / np.where(leverage < 1 - _ZERO_TOLERANCE, 1 - leverage, 1)
        independent_variance = standard_deviation**2 * (
            self._compute_mean_variance(weights) + 1 / known_sample_size
        )
        inflation = 1.0 if self.sampling.clusters is None else _MEAN_VARIANCE_INFLATION
        if inflation > 1 and values[is_present].min() < known < values[is_present].max():
            # Clusters that miss a long tail underestimate the variance. As in a score test, use the
            # known variance with their design effect. Values all on one side indicate other units.
            sample_variance = np.average((values - estimate) ** 2, weights=np.abs(weights))
            inflation = max(inflation, standard_deviation**2 / sample_variance)
        return estimate, self._compute_pvalue(
            abs(estimate - known), scores, independent_variance, inflation
        )

    def _compute_mean_variance(self, weights: FloatArray) -> float:
        """Return the variance of a mean with `weights` of independent values with unit variance."""
        correction = (
            0.0 if self.sample.has_relative_weights else np.clip(weights, 0, 1) @ weights.clip(0)
        )
        return float(max(weights @ weights - correction, 0) / weights.sum() ** 2)

    def _compute_pvalue(
        self, difference: float, scores: FloatArray, independent_variance: float, inflation: float
    ) -> float:
        """Return the larger p-value of `difference` under the two variances.

        One is `independent_variance`, and the other is `inflation` times the design variance of the
        sum of `scores`.
        """
        if not independent_variance > 0:
            return math.nan
        if (
            min_pvalue := float(2 * ndtr(-difference / math.sqrt(independent_variance)))
        ) >= self.early_exit_pvalue:
            return min_pvalue
        variance = VarianceEstimator(self.sample, self.sampling)
        influence = Influence.from_scores(scores[:, None])
        design_variance = variance(influence).diagonal()
        design_pvalue = 0.0
        if design_variance[0] > _ZERO_TOLERANCE**2 * independent_variance:
            # An interval's degrees of freedom are half of Satterthwaite's, to be conservative.
            df = min(
                2 * variance.compute_effective_df(influence, design_variance)[0],
                self.sampling.compute_degf(),
            )
            design_pvalue = 2 * stdtr(
                max(df, 1), -difference / math.sqrt(inflation * design_variance[0])
            )
        elif (clusters := self.sampling.clusters) is not None:
            # The intracluster correlation cannot be estimated, so assume that it is one.
            totals = np.bincount(clusters, self.weights)
            independent_variance *= (totals @ totals) / (self.weights @ self.weights)
        return float(max(design_pvalue, 2 * ndtr(-difference / math.sqrt(independent_variance))))


def _interpolate_count(known: float, estimate: float) -> float:
    """Return the count between `known` and `estimate` whose variance best corrects for skewness."""
    return (2 * known + estimate) / 3


def _is_integer(values: FloatArray) -> BoolArray:
    """Mark the `values` that are integers up to rounding error."""
    return np.abs(values - np.round(values)) < 1e-6


def compute_relative_ranks(reference: BoolArray | slice, values: FloatArray) -> FloatArray:
    """Return the midrank of `values` among `values[reference]`, from 0 to 1. NaN stays NaN."""
    distinct, codes = np.unique(values, return_inverse=True)
    counts = np.bincount(codes[reference], minlength=len(distinct))
    return np.where(np.isnan(values), np.nan, (counts.cumsum() - counts / 2)[codes] / counts.sum())


def subsample_rows(rows: IntArray) -> IntArray:
    """Return a systematic subsample of `rows`, or all of them if they are few."""
    return rows[:: -(-len(rows) // _MAX_SUBSAMPLE_SIZE)]


def compare_overlap_with_nonprob(
    tester: AssumptionTester, overlap: IntArray, values: FloatArray, predictors: FloatArray
) -> tuple[float, float]:
    """Test that the `overlap` rows are a probability sample of the non-probability sample.

    `values` and `predictors` have the non-probability rows first (all, or those from
    `subsample_rows`), and then the overlap rows. A regression on the former removes what
    `predictors` explain, which increases the power. Return the mean residual of the overlap, and
    its p-value.
    """
    if not np.ptp(values):  # Its residuals would be rounding errors.
        return 0.0, math.nan
    nonprob_count = len(values) - len(overlap)
    slopes = np.linalg.lstsq(
        predictors[:nonprob_count].T @ predictors[:nonprob_count],
        values[:nonprob_count] @ predictors[:nonprob_count],
    )[0]
    residuals = values - predictors @ slopes
    if (
        not (standard_deviation := float(residuals[:nonprob_count].std())) > _ZERO_TOLERANCE
    ):  # Ranks and shares have no unit.
        return 0.0, math.nan
    overlap_residuals = np.full(len(tester.sample), np.nan)
    overlap_residuals[overlap] = residuals[nonprob_count:]
    known_sample_size = nonprob_count if 2 * nonprob_count > _MAX_SUBSAMPLE_SIZE else math.inf
    return tester.test_mean(
        overlap_residuals[tester.sample.in_prob], 0.0, standard_deviation, known_sample_size
    )


def is_improbable_draw(marked: BoolArray, sample: Sample, clusters: IntArray | None) -> bool:
    """Return whether it is too unlikely that the design drew all `marked` rows of `sample`."""
    surprisals = -np.log(np.minimum(sample.prob[sample.in_prob], 1)) * marked[sample.in_prob]
    if clusters is not None:
        by_cluster = np.zeros(clusters.max() + 1)
        np.maximum.at(by_cluster, clusters, surprisals)
        surprisals = by_cluster
    return bool(surprisals.sum() > MIN_SURPRISAL)
