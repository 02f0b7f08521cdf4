"""The estimators' interface to the population frame: sums over chunks of its rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Covariate:
    """The values of one term of a working regression.

    Attributes
    ----------
    kind, values
        "numeric" is a vector that a tuning rule may expand into a spline. "factor" is a vector of
        level codes, with −1 for a level that is in neither sample. "written" is a matrix that the
        formula specifies explicitly, and is not expanded.
    levels
        The number of levels of a factor.
    """

    kind: Literal["numeric", "factor", "written"]
    values: FloatArray
    levels: int = 0


@dataclass(frozen=True)
class Chunk:
    """The `covariates` on `size` rows of the frame. `table` holds the rows' raw columns."""

    size: int
    covariates: tuple[Covariate, ...]
    table: Any = None

    def take(self, rows: slice | BoolArray | IntArray) -> Chunk:
        """Return the covariates on `rows`, without `table`."""
        size = len(range(self.size)[rows] if isinstance(rows, slice) else np.empty(self.size)[rows])
        covariates = tuple(
            Covariate(covariate.kind, covariate.values[rows], covariate.levels)
            for covariate in self.covariates
        )
        return Chunk(size, covariates)


type Summand = Callable[[Chunk, FloatArray], FloatArray]
"""A function that takes a chunk and row weights, and returns a weighted sum over the rows."""

type RowFunction = Callable[[Chunk], FloatArray]
"""A function of the frame variables, with one row of output for each row of a chunk."""


@dataclass(frozen=True)
class Frame:
    """The covariates of the population.

    Attributes
    ----------
    sampled, multiplicity
        The sampled rows, and the multiplicity of each.
    compute_total
        Sums a `Summand` over the whole population, in one pass.
    complete
        False if only totals are known. `compute_total` is then valid only for sums of single
        covariates.
    unsampled_ranges
        The minimum and maximum of each "numeric" covariate on the unsampled rows, by its index.
    """

    sampled: Chunk
    multiplicity: FloatArray
    compute_total: Callable[[Summand], FloatArray]
    complete: bool = True
    unsampled_ranges: Mapping[int, tuple[float, float]] = frozendict()

    def sum_unsampled(self, summand: Summand) -> FloatArray:
        """Sum `summand` over the units that are in neither sample."""
        return self.compute_total(summand) - summand(self.sampled, self.multiplicity)


def compute_weighted_sum(function: RowFunction, chunk: Chunk, weights: FloatArray) -> FloatArray:
    """Return Σ `weights` · `function`(`chunk`). With `function` bound, this is a `Summand`."""
    return weights @ function(chunk)
