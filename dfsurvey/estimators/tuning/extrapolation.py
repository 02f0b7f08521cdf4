"""The error of a working regression on frame units that lie far outside the sampled range.

No sampled row shows whether the regression continues to such a unit, so the residuals cannot
reflect its error there. The alternative is that the outcome stays at its value at the end of the
sampled range. The square of the difference between the two totals is added to the variance. The
estimate does not change.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.numerics.basis import Basis
from dfsurvey.numerics.frame import Chunk, RowFunction
from dfsurvey.numerics.smoothers import TrainingSet, WorkingFit, WorkingRegressors

type Ranges = Mapping[int, tuple[float, float]]
"""The minimum and the maximum of some covariates, keyed by their indices."""

# An outcome with a smaller share of residual variance is linear in the covariates by definition.
_MIN_RESIDUAL_SHARE = 1e-8


@dataclass(frozen=True)
class ExtrapolationModel:
    """Estimates the extrapolation error of regressions on `regressors` that use `training_rows`."""

    regressors: WorkingRegressors
    training_rows: BoolArray

    def attach_error(
        self,
        working: WorkingFit,
        training: TrainingSet,
        values: FloatArray,
        coefficients: FloatArray,
    ) -> WorkingFit:
        """Return `working`, with the extrapolation error where that exceeds its existing error."""
        if not self._exceeded_ranges:
            return working
        residual_variances = training.take(working.residuals).var(axis=0)
        is_exact = residual_variances <= _MIN_RESIDUAL_SHARE * training.take(values).var(axis=0)
        errors = self._total_change @ coefficients
        previous = 0.0 if working.approximation_error is None else working.approximation_error
        is_larger = (np.abs(errors) > np.abs(previous)) & ~is_exact
        if not is_larger.any():
            return working
        predict = partial(
            _predict_change, self.regressors.basis, self._exceeded_ranges, coefficients
        )
        return replace(
            working,
            approximation_error=np.where(is_larger, errors, previous),
            predict_approximation_error=partial(
                _select_predictions, is_larger, predict, working.predict_approximation_error
            ),
        )

    @cached_property
    def _exceeded_ranges(self) -> Ranges:
        """The training ranges that the frame exceeds by more than their own width."""
        frame = self.regressors.frame
        ranges = {}
        for index, (frame_minimum, frame_maximum) in frame.unsampled_ranges.items():
            values = frame.sampled.covariates[index].values[self.training_rows]
            minimum, maximum = float(values.min()), float(values.max())
            if max(frame_maximum - maximum, minimum - frame_minimum) > maximum - minimum:
                ranges[index] = minimum, maximum
        return ranges

    @cached_property
    def _total_change(self) -> FloatArray:
        """The change in Σ_frame b(X) when X is clipped to the training ranges."""
        summand = partial(_sum_change, self.regressors.basis, self._exceeded_ranges)
        return self.regressors.frame.compute_total(summand)


def _clip_covariates(chunk: Chunk, ranges: Ranges) -> Chunk:
    """Return `chunk` with its covariates clipped to `ranges`."""
    covariates = list(chunk.covariates)
    for index, limits in ranges.items():
        covariates[index] = replace(
            covariates[index], values=covariates[index].values.clip(*limits)
        )
    return replace(chunk, covariates=tuple(covariates))


def _sum_change(basis: Basis, ranges: Ranges, chunk: Chunk, weights: FloatArray) -> FloatArray:
    """Return the change in the weighted sum of `basis` over `chunk` from clipping to `ranges`."""
    clipped_total = basis.compute_total(_clip_covariates(chunk, ranges), weights)
    return clipped_total - basis.compute_total(chunk, weights)


def _predict_change(
    basis: Basis, ranges: Ranges, coefficients: FloatArray, chunk: Chunk
) -> FloatArray:
    """Return the change in the predictions on `chunk` from clipping to `ranges`."""
    clipped = basis.predict(coefficients, _clip_covariates(chunk, ranges))
    return clipped - basis.predict(coefficients, chunk)


def _select_predictions(
    use_first: BoolArray, first: RowFunction, second: RowFunction | None, chunk: Chunk
) -> FloatArray:
    """Return the columns of `first` where `use_first`, and otherwise those of `second` or zero."""
    return np.where(use_first, first(chunk), second(chunk) if second else 0.0)
