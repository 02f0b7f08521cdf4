"""Trim extreme weights."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np

from dfsurvey.codes import ErrorCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.design.values import parse_boolean
from dfsurvey.errors import DFSurveyError, format_count
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.variance.sampling_design import AdjustmentStep
from dfsurvey.variance.scores import Scores
from dfsurvey.weighting.adjustment import apply_step, get_prob_weights, prepare_design

# A weight that trimming increases by a larger factor was near zero, so the ratio of a replicate
# weight to it is mostly noise.
_MAX_INCREASE_FACTOR = 10


def trimWeights(
    design: DualFrameDesign,
    upper: float | None = None,
    lower: float | None = None,
    strict: bool = False,
    *,
    r_variance: bool = False,
) -> DualFrameDesign:
    """Cut extreme weights back to a limit, keeping their sum. It trades variance for some bias.

    Parameters
    ----------
    design
        Any design. Only the probability sample's weights change.
    upper, lower
        The limits, on the weights' own scale. What is cut off is shared equally among the rows
        within the limits, which can push some of them outside.
    strict
        Whether to repeat that until every weight is within the limits. As in R, the default is one
        pass.
    r_variance
        Whether standard errors take the trimmed weights as given, as R's do. That omits the
        variance of the amount that is redistributed, and understates the standard error of a total.

    Returns
    -------
    DualFrameDesign

    Notes
    -----
    Trimming undoes a little of any earlier calibration. Standard errors allow for that, and for
    the redistribution, but not for the bias.

    Examples
    --------
    >>> import pandas as pd
    >>> import dfsurvey as dfs
    >>> design = dfs.svydesign(data=pd.DataFrame({"w": [10, 20, 30, 100]}), weights="w")
    >>> dfs.weights(dfs.trimWeights(design, upper=70)).tolist()
    [20.0, 30.0, 40.0, 70.0]
    """
    survey = prepare_design(design, "trimWeights")
    weights = get_prob_weights(survey)
    upper = _validate_limit("upper", upper, default=np.inf)
    lower = _validate_limit("lower", lower, default=-np.inf)
    step = Trimming(
        weights,
        lower,
        upper,
        parse_boolean("strict", strict),
        r_variance=parse_boolean("r_variance", r_variance),
    )
    trimmed_weights, preserves_sum = step.fitted
    is_feasible = lower <= weights.mean() <= upper or np.allclose(weights, trimmed_weights)
    if not (is_feasible and preserves_sum):
        raise DFSurveyError(
            f"The weights cannot keep their sum with lower={lower:g} and upper={upper:g}: they "
            f"range from {weights.min():.4g} to {weights.max():.4g}, with mean "
            f"{weights.mean():.4g}. `lower` and `upper` are weights, not ratios or quantiles; "
            "widen them.",
            code=ErrorCode.INVALID_VALUE,
        )
    trimmed_count = int(((weights < lower) | (weights > upper)).sum())
    limit_labels = [
        f"{direction} {limit:g}"
        for direction, limit in (("below", lower), ("above", upper))
        if np.isfinite(limit)
    ]
    label = f"trimmed on {format_count(trimmed_count)} {' or '.join(limit_labels)}".rstrip()
    return apply_step(survey, step, label)


def _validate_limit(argument: str, limit: float | None, default: float) -> float:
    """Return the number `limit`, or `default` if it is None. Errors name `argument`."""
    if limit is None:
        return default
    if not isinstance(limit, Real) or np.isnan(limit):
        raise DFSurveyError(
            f"`{argument}` must be a number; got {limit!r}.", code=ErrorCode.INVALID_VALUE
        )
    return limit


@dataclass(frozen=True, eq=False)
class Trimming(AdjustmentStep):
    """A step that clips the weights, and divides the excess equally among the untrimmed rows.

    Attributes
    ----------
    lower, upper
        The limits of the weights.
    strict
        Whether to iterate until the redistribution leaves every weight within the limits.
    """

    lower: float
    upper: float
    strict: bool

    @cached_property
    def fitted(self) -> tuple[FloatArray, bool]:
        """The trimmed full-sample weights, and whether their sum was preserved."""
        weights = self.input_weights.copy()
        is_untrimmed = self.input_weights != 0
        while (
            is_outside := is_untrimmed & ((weights < self.lower) | (weights > self.upper))
        ).any():
            clipped_weights = np.clip(weights[is_outside], self.lower, self.upper)
            excess = (weights[is_outside] - clipped_weights).sum()
            weights[is_outside] = clipped_weights
            is_untrimmed &= ~is_outside
            if not is_untrimmed.any():
                return weights, False
            weights[is_untrimmed] += excess / is_untrimmed.sum()
            if not self.strict:
                break
        return weights, True

    def adjust(self, weights: FloatArray) -> tuple[FloatArray, bool]:
        """Add each row's full-sample change to the replicate `weights`, times its multiplicity.

        Clipping the replicate weights themselves would reduce a row that is drawn twice to about
        one draw, which would remove most of the variance.
        """
        multiplicities = (weights != 0).astype(float)
        has_stable_ratio = (self.input_weights != 0) & ~self._is_raised_from_zero
        np.divide(weights, self.input_weights, out=multiplicities, where=has_stable_ratio)
        changes = (self.fitted[0] - self.input_weights) * multiplicities
        untrimmed_counts = multiplicities * self._is_untrimmed
        if not self.r_variance and untrimmed_counts.sum() > 0:
            # Preserve the sum of the replicate's weights.
            changes -= untrimmed_counts * (changes.sum() / untrimmed_counts.sum())
        return weights + changes, True

    def compute_residuals(self, scores: Scores) -> Scores:
        """Linearise `scores` with respect to the weights before trimming.

        A change in an untrimmed row's weight affects only that row. A change in a trimmed row's
        weight is redistributed to the untrimmed rows.
        """
        if self._is_identity:
            return scores
        untrimmed_scores = scores.scale_rows(self.input_weights * self._inverse_untrimmed_weights)
        trimmed_weights = self.input_weights * ~self._is_untrimmed
        return untrimmed_scores.add_low_rank(
            trimmed_weights[:, None], self._compute_untrimmed_mean(scores)
        )

    def compute_fixed_scores(self, scores: Scores) -> Scores | None:
        """Return the part of `scores` that does not depend on the weights before trimming.

        It is a trimmed row's limit, or an untrimmed row's increment, times the deviation of the
        row's value from the mean of the untrimmed rows.
        """
        if self._is_identity:
            return None
        fixed_weights = self.fitted[0] - self.input_weights * self._is_untrimmed
        fixed_scores = scores.scale_rows(1 - self.input_weights * self._inverse_untrimmed_weights)
        return fixed_scores.add_low_rank(
            -fixed_weights[:, None], self._compute_untrimmed_mean(scores)
        )

    def _compute_untrimmed_mean(self, scores: Scores) -> FloatArray:
        """Return the unweighted mean of the untrimmed rows' values in `scores`, as one row."""
        return (self._inverse_untrimmed_weights @ scores)[None] / self._is_untrimmed.sum()

    @cached_property
    def _is_untrimmed(self) -> BoolArray:
        """The mask of the rows that receive the excess weight."""
        new_weights = self.fitted[0]
        is_at_limit = (new_weights == self.lower) | (new_weights == self.upper)
        return (self.input_weights != 0) & (new_weights != 0) & ~is_at_limit

    @cached_property
    def _inverse_untrimmed_weights(self) -> FloatArray:
        """The reciprocals of the new weights on untrimmed rows, and 0 on the other rows."""
        return np.divide(
            1, self.fitted[0], out=np.zeros(len(self.input_weights)), where=self._is_untrimmed
        )

    @cached_property
    def _is_identity(self) -> bool:
        """Whether the linearisation leaves the scores unchanged."""
        is_unchanged = np.array_equal(self.input_weights, self.fitted[0])
        return self.r_variance or is_unchanged or not self._is_untrimmed.any()

    @cached_property
    def _is_raised_from_zero(self) -> BoolArray:
        """The mask of the rows whose weights were raised from near zero."""
        return np.abs(self.fitted[0]) > _MAX_INCREASE_FACTOR * np.abs(self.input_weights)
