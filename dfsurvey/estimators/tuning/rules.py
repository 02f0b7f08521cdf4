"""The interface of a tuning rule, and cross-fitting of any rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from dfsurvey.equations.inclusion_fit import InclusionTerms
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.frame import Covariate, Frame
from dfsurvey.numerics.smoothers import CrossFittedSmoother, LinearSmoother, WorkingFit, pool_folds
from dfsurvey.variance.sample import Sample

type BasisSizes = dict[str, int | tuple[int, ...]]
"""The size of each kind of basis, by name. A tuple has one size for each training set."""


@dataclass(frozen=True)
class Weighting:
    """A method's `estimation` weights w, and the `regression` weights of the paper's rules."""

    estimation: FloatArray
    regression: FloatArray

    @classmethod
    def from_weights(cls, weights: FloatArray) -> Self:
        """Pair `weights` w = 1/p with the paper's regression weights, O/p = w(w − 1)."""
        return cls(weights, weights * (weights - 1))


class Smoother(Protocol):
    """Working regressions with fixed weights and training rows."""

    def fit(self, values: FloatArray, shared: bool = False) -> WorkingFit:
        """Regress each column of `values`, tuned separately unless `shared`."""

    def build_linear_smoother(self, values: FloatArray) -> LinearSmoother:
        """Build a linear smoother that is tuned to the columns of `values`."""

    def fit_nonlinear(self, values: FloatArray) -> WorkingFit | None:
        """Fit `values` for the inclusion equation; None if the linear smoother gives that fit."""


class Rule(Protocol):
    """A procedure for fitting working regressions."""

    @property
    def frame(self) -> Frame | None:
        """The covariates of the regressions; None if there is no augmentation."""

    def build_smoother(self, weighting: Weighting, training_rows: BoolArray) -> Smoother:
        """Build the working regressions for `weighting`, trained on `training_rows`."""

    def estimate_mean_prob(
        self,
        terms: InclusionTerms,
        non_frame_covariates: tuple[Covariate, ...],
        training_rows: BoolArray,
    ) -> FloatArray:
        """Estimate p̃(L), the mean of p given L under the weights (1 − p)/p, from `training_rows`.

        A rule reads L either from `terms`, or from its frame and `non_frame_covariates`.
        """

    def get_safeguards(self) -> tuple[float, float] | None:
        """Return the upper bounds on k2 and on μ2, or None if the rule has none."""

    def get_basis_sizes(self) -> BasisSizes:
        """Return the sizes of the bases used so far."""


@dataclass(frozen=True)
class Tuning:
    """A `rule`, applied to the whole sample or cross-fitted with the fold codes `folds`."""

    rule: Rule
    folds: IntArray | None = None

    def build_smoother(self, weighting: Weighting, training_rows: BoolArray) -> Smoother:
        """Build the working regressions for `weighting`, trained on `training_rows`."""
        if self.folds is None:
            return self.rule.build_smoother(weighting, training_rows)
        smoothers = [
            self.rule.build_smoother(weighting, training_rows & fold_complement)
            for fold_complement in self._list_fold_complements()
        ]
        return _CrossFittedSmoother(self.folds, smoothers)

    def estimate_mean_prob(
        self, terms: InclusionTerms, non_frame_covariates: tuple[Covariate, ...]
    ) -> FloatArray:
        """Estimate p̃ on every sampled row, given `terms` and `non_frame_covariates`."""
        if self.folds is None:
            all_rows = np.ones(len(terms.matrix), dtype=bool)
            return self.rule.estimate_mean_prob(terms, non_frame_covariates, all_rows)
        predictions = [
            self.rule.estimate_mean_prob(terms, non_frame_covariates, fold_complement)
            for fold_complement in self._list_fold_complements()
        ]
        return np.array(predictions)[self.folds, np.arange(len(self.folds))]

    def _list_fold_complements(self) -> list[BoolArray]:
        """Return, for each fold, the mask of the rows outside it."""
        assert self.folds is not None
        return [self.folds != fold for fold in range(self.folds.max() + 1)]


@dataclass(frozen=True)
class _CrossFittedSmoother:
    """A `Smoother` that predicts each fold with the entry of `smoothers` trained without it."""

    folds: IntArray
    smoothers: Sequence[Smoother]

    def fit(self, values: FloatArray, shared: bool = False) -> WorkingFit:
        fold_fits = [smoother.fit(values, shared) for smoother in self.smoothers]
        return pool_folds(values, self.folds, fold_fits)

    def build_linear_smoother(self, values: FloatArray) -> LinearSmoother:
        linear_smoothers = [smoother.build_linear_smoother(values) for smoother in self.smoothers]
        return CrossFittedSmoother(self.folds, linear_smoothers)

    def fit_nonlinear(self, values: FloatArray) -> WorkingFit | None:
        nonlinear_fits = [smoother.fit_nonlinear(values) for smoother in self.smoothers]
        if not any(nonlinear_fits):
            return None
        fold_fits = [
            fit or smoother.build_linear_smoother(values).fit(values)
            for fit, smoother in zip(nonlinear_fits, self.smoothers, strict=True)
        ]
        return pool_folds(values, self.folds, fold_fits)


def assign_folds(sample: Sample, clusters: IntArray | None, fold_count: int, seed: int) -> IntArray:
    """Assign the rows of `sample` to `fold_count` folds, evenly within each membership pattern.

    `clusters` has a code for each sampled row, negative if it has none. A cluster is never split.
    """
    rng = np.random.default_rng(seed)
    folds = np.empty(len(sample), dtype=int)
    # Assign the probability sample first, so that its folds do not depend on the other rows.
    assigned_count = 0
    for in_nonprob in (False, True):
        rows = np.flatnonzero(sample.in_prob & (sample.in_nonprob == in_nonprob))
        folds[rng.permutation(rows)] = (assigned_count + np.arange(len(rows))) % fold_count
        assigned_count += len(rows)
    if clusters is not None:
        cluster_folds = rng.permutation(clusters.max() + 1) % fold_count
        folds[sample.in_prob] = cluster_folds[clusters[sample.in_prob]]
    rows = np.flatnonzero(~sample.in_prob)
    folds[rows] = rng.permutation(len(rows)) % fold_count
    if (sample.multiplicity < 0).any():
        # A row with a negative count cancels a flagged overlap row, so it shares that row's fold.
        folds[sample.multiplicity < 0] = folds[sample.in_prob & sample.in_nonprob]
    return folds
