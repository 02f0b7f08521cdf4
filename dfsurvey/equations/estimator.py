"""The interface between methods and statistics: an `Estimator` supplies totals to a `Target`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np

from dfsurvey.equations.inclusion_fit import InclusionFit
from dfsurvey.equations.products import ProductColumns
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.matrices import Matrix, iterate_slices, to_dense
from dfsurvey.variance.influence import Solution, join_influences
from dfsurvey.variance.replicates import ReplicateWeights
from dfsurvey.variance.sample import Sample

# Sparse columns are made dense in batches of this many cells (80 MB), which a fit copies.
_BATCH_CELLS = 10_000_000
# An extreme value with this many ties is the end of the outcome's scale, as 5 is on a 1-5 rating.
_MIN_TIES_AT_SCALE_END = 10
# A violation below this fraction of the parameter's magnitude is floating-point error.
_RELATIVE_TOLERANCE = 1e-9


class Estimator(ABC):
    """An estimator T(g) of the population total of any columns g.

    Attributes
    ----------
    weights
        w on the sampled rows, times their multiplicity.
    is_informative
        The probability-sample rows from which the sampling variance is estimated; None if the
        method does not need them.
    is_augmented
        Whether T(g) differs from Σ w g.
    is_imputation
        Whether it relies on an outcome model, and so supports only `compute_product_totals`.
    divisor
        N, if a mean is a total divided by N; None if it is a ratio of two totals.
    replicates
        If not None, a target is solved again with each replicate's weights.
    inclusion
        The fitted inclusion model, if the method has one.
    is_eligible
        The rows that its models cover, if it has any. The others have a missing covariate.
    is_benchmarked
        Whether separately tuned domain totals are adjusted to sum to the overall total.
    max_refits
        The maximum number of linearizations of a target whose layout the frame determines.
    """

    sample: Sample
    weights: FloatArray
    is_informative: BoolArray | None = None
    is_augmented: bool = False
    is_imputation: bool = False
    divisor: float | None = None
    replicates: ReplicateWeights | None = None
    inclusion: InclusionFit | None = None
    is_eligible: BoolArray | None = None
    is_benchmarked: bool = False
    max_refits: int = 1

    @abstractmethod
    def compute_total(self, values: FloatArray, shared: bool = False) -> Solution:
        """Return T(g) for each column g of `values`, which has a row for each sampled row.

        With `shared`, all columns use one tuning, so that T is linear in the columns.
        """

    def solve(self, target: Target) -> Solution:
        """Estimate the parameters of `target`. Override this to adapt the estimator to it."""
        return target.solve(self)

    def compute_domain_totals(self, values: Matrix) -> Solution:
        """Return T(g) for the possibly sparse `values`. Override this to keep them sparse."""
        batch_size = max(_BATCH_CELLS // values.shape[0], 1)
        if values.shape[1] <= batch_size:
            return self.compute_total(to_dense(values))
        totals = [
            self.compute_total(to_dense(values[:, columns]))
            for columns in iterate_slices(values.shape[1], batch_size)
        ]
        influence = join_influences([total.influence for total in totals])
        return Solution(np.concatenate([total.estimate for total in totals]), influence)

    def compute_linear_weights(self, values: FloatArray) -> FloatArray:
        """Return w* such that T(g) = Σ w* g, for a linear working regression tuned to `values`."""
        return self.weights

    @cached_property
    def counting_weights(self) -> FloatArray:
        """The linear weights without tuning, which estimate the size of any domain."""
        return self.compute_linear_weights(np.empty((len(self.sample), 0)))

    def compute_product_totals(
        self, products: ProductColumns
    ) -> tuple[Solution, FloatArray] | None:
        """Return T(`products`) and each domain's Jacobian, or None if the layout is not used."""
        return None

    @property
    def anchor_weights(self) -> FloatArray:
        """The weights at which to linearize a target: those before any target-specific correction.

        A correction balances the target's residuals, but not the rest of the distribution.
        """
        return self.weights

    @property
    def base_estimator(self) -> Estimator:
        """The underlying estimator, before any standardization."""
        return self

    @property
    def diagnostics(self) -> dict[str, Any]:
        """Method-specific values to report with the result."""
        return {}


@dataclass(frozen=True)
class Residuals:
    """A target's outcome residuals, whose products with `covariates` span its function U.

    Attributes
    ----------
    values
        y for a mean, y − μ(x) for a regression, and so on, with a row for each sampled row.
    observed, in_domain
        The rows on which `values` could be computed, and the rows that the target covers.
    covariates
        The indicators of the target's domains, and its regressors.
    is_known_on_frame
        Whether the frame variables determine `covariates`.
    extra_columns
        Additional columns of U that the products do not span.
    """

    values: FloatArray
    observed: BoolArray
    in_domain: BoolArray
    covariates: Matrix
    is_known_on_frame: bool = False
    extra_columns: tuple[Matrix, ...] = ()


class Target(Protocol):
    """Population parameters that are defined by an estimating equation."""

    def solve(self, estimator: Estimator) -> Solution:
        """Estimate the parameters by `estimator`. An inestimable one is NaN, with no influence."""

    @property
    def shares(self) -> Sequence[IntArray]:
        """The groups of parameters that partition a whole, and must keep their sum."""

    def compute_residuals(self, weights: FloatArray) -> Residuals:
        """Return the outcome's residuals at the estimate under `weights`."""

    def split(self) -> Sequence[tuple[Target, IntArray]]:
        """Return each outcome's target and parameter indices; nothing if there is one outcome."""


@dataclass(frozen=True)
class Bounds:
    """The `lower` and `upper` bound of each parameter; infinite where there is none.

    Attributes
    ----------
    group_sum
        The sum of each group of shares, or None if a group keeps its estimated sum.
    """

    lower: FloatArray
    upper: FloatArray
    group_sum: float | None = None

    @classmethod
    def from_range(cls, parameter_count: int, lower: float, upper: float) -> Self:
        """Give all parameters the same range."""
        return cls(np.full(parameter_count, float(lower)), np.full(parameter_count, float(upper)))

    def find_violations(self, estimate: FloatArray) -> BoolArray:
        """Mark the estimates that are outside their range by more than floating-point error."""
        excess = np.abs(np.clip(estimate, self.lower, self.upper) - estimate)
        width = self.upper - self.lower
        scale = np.where(np.isfinite(width), width, np.maximum(np.abs(estimate), 1))
        return excess > _RELATIVE_TOLERANCE * scale

    def project_estimate(self, estimate: FloatArray, groups: Sequence[IntArray]) -> FloatArray:
        """Clip `estimate`, and restore the sum of each of the `groups` that was clipped.

        A group's distances from its lower bounds are rescaled by one factor, so a small positive
        share stays positive. If the lower bounds exceed the sum, they take precedence.
        """
        projected = np.clip(estimate, self.lower, self.upper)
        violated = self.find_violations(estimate)
        for group in groups:
            if not violated[group].any():
                continue
            lower = self.lower[group]
            total = estimate[group].sum() if self.group_sum is None else self.group_sum
            slack = projected[group] - lower
            if slack.sum() > 0:
                projected[group] = lower + slack * max(total - lower.sum(), 0) / slack.sum()
        return np.clip(projected, self.lower, self.upper)


@runtime_checkable
class BoundedTarget(Protocol):
    """A target that declares the logical range of its parameters."""

    def get_bounds(self, unit_counts: FloatArray | None) -> Bounds:
        """Return the range.

        `unit_counts` is the number of distinct population units that each sampled row is known
        to contribute to a total, or None if a total need not include the observed values.
        """


def infer_value_range(values: FloatArray, observed: BoolArray) -> tuple[FloatArray, FloatArray]:
    """Return the lower and upper bound of each column of `values`, from its `observed` rows.

    A column keeps the sign that all its values have. An indicator lies in [0, 1], and a rating
    between the ends of its scale.
    """
    lower, upper = np.full(values.shape[1], -np.inf), np.full(values.shape[1], np.inf)
    rows = slice(None) if observed.all() else np.flatnonzero(observed)
    for index in range(values.shape[1] if observed.any() else 0):
        column = values[rows, index]
        minimum, maximum = column.min(), column.max()
        if minimum >= 0:
            lower[index] = 0
            if maximum == 1 or maximum == 0:
                upper[index] = 1
        elif maximum <= 0:
            upper[index] = 0
        if minimum == maximum:
            continue
        if lower[index] < minimum and _is_scale_end(column, minimum):
            lower[index] = minimum
        if upper[index] > maximum and _is_scale_end(column, maximum):
            upper[index] = maximum
    return lower, upper


def _is_scale_end(column: FloatArray, extreme: float) -> bool:
    """Return whether `extreme` occurs in `column` often enough to be the end of its scale."""
    return bool(np.count_nonzero(column == extreme) >= _MIN_TIES_AT_SCALE_END)
