"""Score matrices, with a row for each unit and a column for each estimate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from dfsurvey.numerics.arrays import FloatArray, IntArray
from dfsurvey.numerics.matrices import (
    Matrix,
    multiply_matrices,
    scale_columns,
    scale_rows,
    stack_columns,
    sum_by_group,
    take_rows,
    to_dense,
)

# Above this density, dense storage is cheaper: a sparse entry takes twice the memory, and several
# times the work.
_MAX_SPARSE_DENSITY = 0.2


@dataclass(frozen=True)
class Scores:
    """The matrix `direct` + `shared` · `loadings`, stored as a sparse and a low-rank part.

    Attributes
    ----------
    direct
        Each row's values in the columns of its domain; see `expand_by_domain`.
    shared, loadings
        A few columns that affect every estimate, such as the scores of a fitted model or of a
        calibration, and the effect of each column on each estimate.
    """

    direct: Matrix
    shared: FloatArray
    loadings: FloatArray

    # Make numpy defer `weights @ scores` to `__rmatmul__`.
    __array_ufunc__ = None

    @classmethod
    def from_matrix(cls, values: Scores | Matrix) -> Scores:
        """Wrap the matrix `values`, or return it unchanged if it is already a `Scores`."""
        if isinstance(values, Scores):
            return values
        return cls(values, np.empty((values.shape[0], 0)), np.empty((0, values.shape[1])))

    @classmethod
    def zeros(cls, row_count: int, column_count: int) -> Scores:
        """Return a `row_count` × `column_count` matrix of zeros."""
        shape = row_count, column_count
        return cls.from_matrix(np.zeros(shape) if column_count == 1 else sparse.csr_array(shape))

    @classmethod
    def from_low_rank(cls, shared: FloatArray, loadings: FloatArray) -> Scores:
        """Return the scores `shared` · `loadings`."""
        return cls.zeros(len(shared), loadings.shape[1]).add_low_rank(shared, loadings)

    @property
    def shape(self) -> tuple[int, int]:
        return self.direct.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> FloatArray:
        return np.array(self.to_dense(), dtype)

    def to_dense(self) -> FloatArray:
        """Return the full matrix. Do not modify it: it may be `direct` itself."""
        direct = to_dense(self.direct)
        if not len(self.loadings):
            return direct
        return direct + multiply_matrices(self.shared, self.loadings)

    def add_low_rank(self, shared: FloatArray, loadings: FloatArray) -> Scores:
        """Return these scores plus `shared` · `loadings`."""
        if not len(loadings):
            return self
        if np.array_equal(loadings, self.loadings):
            return Scores(self.direct, self.shared + shared, loadings)
        rank = len(self.loadings) + len(loadings)
        if isinstance(self.direct, np.ndarray) or rank >= self.shape[1]:
            # The factored form would save no memory.
            return Scores.from_matrix(self.to_dense() + multiply_matrices(shared, loadings))
        if not len(self.loadings):
            return Scores(self.direct, shared, loadings)
        return Scores(
            self.direct, stack_columns([self.shared, shared]), np.vstack([self.loadings, loadings])
        )

    def __add__(self, other: Scores) -> Scores:
        total = Scores.from_matrix(self.direct + other.direct)
        total = total.add_low_rank(self.shared, self.loadings)
        return total.add_low_rank(other.shared, other.loadings)

    def __neg__(self) -> Scores:
        return Scores(-self.direct, self.shared, -self.loadings)

    def __sub__(self, other: Scores) -> Scores:
        if isinstance(other.direct, np.ndarray):
            return Scores.from_matrix(self.to_dense() - other.to_dense())
        return self + -other

    def __mul__(self, factors: FloatArray) -> Scores:
        """Multiply each column by its element of `factors`."""
        return Scores(scale_columns(self.direct, factors), self.shared, self.loadings * factors)

    def __matmul__(self, matrix: Matrix) -> Scores:
        """Transform the columns by `matrix`. A sparse `matrix` keeps sparse scores sparse."""
        direct = Scores.from_matrix(multiply_matrices(self.direct, matrix))
        return direct.add_low_rank(self.shared, self.loadings @ matrix)

    def __rmatmul__(self, weights: FloatArray) -> FloatArray:
        """Sum the rows with `weights`, a vector or a matrix with one weight vector in each row."""
        if weights.ndim == 2 and sparse.issparse(self.direct):
            # For a matrix product, scipy would copy all of `weights` into another memory order.
            transposed = self.direct.T
            direct_sums = np.array([transposed @ row_weights for row_weights in weights])
        else:
            direct_sums = weights @ self.direct
        return direct_sums + (weights @ self.shared) @ self.loadings

    def compress(self) -> Scores:
        """Convert mostly zero scores to coordinate format. Only `join_scores` accepts that."""
        if sparse.issparse(self.direct):
            return self
        if np.count_nonzero(self.direct) > _MAX_SPARSE_DENSITY * self.direct.size:
            return self
        return Scores.from_matrix(sparse.coo_array(self.direct))

    def take(self, rows: IntArray) -> Scores:
        """Return the scores of `rows`."""
        return self._transform_rows(lambda matrix: take_rows(matrix, rows))

    def scale_rows(self, weights: FloatArray) -> Scores:
        """Multiply each row by its element of `weights`."""
        return self._transform_rows(lambda matrix: scale_rows(matrix, weights))

    def sum_by_group(self, groups: IntArray, group_count: int, fill: bool = False) -> Scores:
        """Sum the rows within `groups`. `group_count` and `fill` are as in `sum_by_group`."""
        return self._transform_rows(lambda matrix: sum_by_group(matrix, groups, group_count, fill))

    def _transform_rows(self, transform: Callable[[Matrix], Matrix]) -> Scores:
        """Apply `transform`, a linear map of the rows, to both parts."""
        direct = Scores.from_matrix(transform(self.direct))
        if not len(self.loadings):
            return direct
        return direct.add_low_rank(transform(self.shared), self.loadings)


def join_scores(blocks: Sequence[Scores]) -> Scores:
    """Concatenate `blocks` horizontally."""
    joined = Scores.from_matrix(stack_columns([block.direct for block in blocks]))
    start = 0
    for block in blocks:
        stop = start + block.shape[1]
        if len(block.loadings):
            loadings = np.pad(block.loadings, ((0, 0), (start, joined.shape[1] - stop)))
            joined = joined.add_low_rank(block.shared, loadings)
        start = stop
    return joined
