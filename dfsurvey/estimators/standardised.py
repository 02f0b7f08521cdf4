"""Direct standardisation of the totals of any estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dfsurvey.equations.estimator import Estimator, Residuals, Target
from dfsurvey.equations.moments import build_indicators
from dfsurvey.numerics.arrays import FloatArray, IntArray
from dfsurvey.numerics.matrices import stack_columns, sum_by_group
from dfsurvey.variance.influence import Solution
from dfsurvey.variance.sample import StandardPopulation


class DirectlyStandardised(Estimator):
    """T(g) in a population with the cell shares of `standard`: Σ cell size · cell mean of g.

    Adjusting the design weights is not enough: a pooling method weights the non-probability sample
    separately, and a working regression on the frame would undo the adjustment.
    """

    def __init__(self, unstandardised: Estimator, standard: StandardPopulation) -> None:
        self.unstandardised = unstandardised
        self._standard = standard
        self.sample = unstandardised.sample
        self.is_informative = unstandardised.is_informative
        self.is_augmented = unstandardised.is_augmented
        self.inclusion = unstandardised.inclusion
        self.is_eligible = unstandardised.is_eligible
        self.is_benchmarked = unstandardised.is_benchmarked
        self._factors = standard.compute_factors(unstandardised.weights)
        if self.is_augmented and self.sample.population_size:
            self._factors *= self.sample.population_size / unstandardised.weights.sum()
        self.weights = unstandardised.weights * self._factors

    def with_estimator(self, unstandardised: Estimator) -> Self:
        """Apply the same standard to another estimator, `unstandardised`."""
        return type(self)(unstandardised, self._standard)

    def compute_total(self, values: FloatArray, shared: bool = False) -> Solution:
        cells = self._standard.cells
        cell_count = self._standard.size
        cell_sizes = np.bincount(cells, self.weights, cell_count)[:, None]
        cell_totals = sum_by_group(values * self.weights[:, None], cells, cell_count)
        cell_means = cell_totals / np.where(cell_sizes != 0, cell_sizes, np.inf)
        residuals = (values - cell_means[cells]) * self._factors[:, None]
        correction = self.unstandardised.compute_total(residuals, shared)
        return Solution(self.weights @ values + correction.estimate, correction.influence)

    def solve(self, target: Target) -> Solution:
        return self.unstandardised.solve(_StandardisedTarget(target, self._standard))

    @property
    def anchor_weights(self) -> FloatArray:
        weights = self.unstandardised.anchor_weights
        return weights * self._standard.compute_factors(weights)

    @property
    def base_estimator(self) -> Estimator:
        return self.unstandardised.base_estimator

    @property
    def diagnostics(self) -> dict[str, Any]:
        return self.unstandardised.diagnostics


@dataclass(frozen=True)
class _StandardisedTarget:
    """A target that standardises the estimator it is given.

    Its covariates include the cells, for estimators that adapt to their target.
    """

    target: Target
    standard: StandardPopulation

    @property
    def shares(self) -> Sequence[IntArray]:
        return self.target.shares

    def solve(self, estimator: Estimator) -> Solution:
        return self.target.solve(DirectlyStandardised(estimator, self.standard))

    def compute_residuals(self, weights: FloatArray) -> Residuals:
        residuals = self.target.compute_residuals(weights * self.standard.compute_factors(weights))
        covariates = stack_columns([residuals.covariates, build_indicators(self.standard.cells)])
        return replace(residuals, covariates=covariates, is_known_on_frame=False)

    def split(self) -> Sequence[tuple[Target, IntArray]]:
        return [(replace(self, target=part), indices) for part, indices in self.target.split()]
