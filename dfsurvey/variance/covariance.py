"""Covariance matrices that are stored as sums of matrix products, and evaluated on demand."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.matrices import (
    Matrix,
    broadcast_to_entries,
    build_diagonal,
    compute_weighted_gram,
    iterate_slices,
    scale_columns,
    scale_rows,
    sum_by_group,
    take_rows,
    to_dense,
)
from dfsurvey.variance.scores import Scores

# A dense block of about this many cells fits in the CPU cache.
_BLOCK_CELLS = 60_000
# Rows in a block of a sparse matrix. This bounds the temporary arrays for a census.
_SPARSE_BLOCK_ROWS = 500_000
# A covariance of this many estimates takes 2 MB, and is faster to evaluate than to defer.
_MAX_DENSE_SIZE = 500
# The maximum column count of a Kronecker power of the shared scores.
_MAX_KRONECKER_COLUMNS = 256
# Two sums of the same million terms can differ by this relative rounding error.
_RELATIVE_ROUNDING_ERROR = 1e-11
# The cost of one multiplication in a sparse product, relative to one in a dense product.
_SPARSE_MULTIPLICATION_COST = 30


class MatrixProduct(NamedTuple):
    """The unevaluated matrix `left`' · diag(`weights`) · `right`."""

    left: Matrix
    weights: FloatArray
    right: Matrix

    @classmethod
    def from_matrix(cls, matrix: Matrix) -> MatrixProduct:
        """Represent `matrix` as a product with the identity."""
        ones = np.ones(matrix.shape[0])
        return _EvaluatedProduct(build_diagonal(ones), ones, matrix)

    def evaluate(self) -> Matrix:
        """Compute the product."""
        if self.left is self.right and isinstance(self.left, np.ndarray):
            return compute_weighted_gram(self.left, self.weights)
        left = scale_rows(self.left, self.weights)
        row_count, width = self.right.shape
        if self.left is self.right and np.diff(left.indptr).max(initial=0) <= 1:
            # Each row is in one domain or cell, so the product is diagonal.
            return build_diagonal(np.bincount(left.indices, left.data * self.right.data, width))
        if width > _MAX_DENSE_SIZE:
            sparse_cost = _SPARSE_MULTIPLICATION_COST * self._sparse_multiplication_count
            if sparse_cost > row_count * width**2:
                return sum(
                    to_dense(left[rows]).T @ to_dense(self.right[rows])
                    for rows in iterate_slices(row_count, _MAX_DENSE_SIZE)
                )
        product = left.T @ self.right
        return product.tocsr() if sparse.issparse(product) else product

    def compact(self) -> MatrixProduct:
        """Evaluate the product if the result takes no more memory than the factors."""
        dense_size = self.right.shape[1] ** 2
        result_size = min(dense_size, self._sparse_multiplication_count or dense_size)
        if result_size <= self.left.size + self.right.size:
            return MatrixProduct.from_matrix(self.evaluate())
        return self

    @property
    def _sparse_multiplication_count(self) -> float:
        """The number of multiplications in a sparse product; zero if either factor is dense."""
        if not (sparse.issparse(self.left) and sparse.issparse(self.right)):
            return 0.0
        return np.diff(self.left.indptr).astype(float) @ np.diff(self.right.indptr)


class _EvaluatedProduct(MatrixProduct):
    """A product that equals its `right` factor."""

    def evaluate(self) -> Matrix:
        return self.right


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance matrix, stored as its diagonal `variances` and as a sum of `products`.

    If an estimate's variance is NaN, so are all its covariances.
    """

    variances: FloatArray
    products: tuple[MatrixProduct, ...]

    # Make numpy's arithmetic raise TypeError instead of implicitly evaluating a large matrix.
    __array_ufunc__ = None

    @classmethod
    def from_matrix(cls, matrix: Covariance | Matrix) -> Covariance:
        """Wrap the square `matrix`, or return it unchanged if it is already a `Covariance`."""
        if isinstance(matrix, Covariance):
            return matrix
        return cls(matrix.diagonal().copy(), (MatrixProduct.from_matrix(matrix),))

    def __len__(self) -> int:
        return len(self.variances)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> FloatArray:
        return np.asarray(self.to_dense(), dtype)

    def to_dense(self) -> FloatArray:
        """Evaluate the full matrix."""
        matrix = np.zeros((len(self), len(self)))
        for product in self.products:
            matrix += to_dense(product.evaluate())
        np.fill_diagonal(matrix, self.variances)
        is_missing = np.isnan(self.variances)
        matrix[is_missing] = np.nan
        matrix[:, is_missing] = np.nan
        return matrix

    def get_submatrix(self, indices: IntArray) -> FloatArray:
        """Evaluate the covariance matrix of the estimates at `indices`."""
        if len(self) <= _MAX_DENSE_SIZE:
            return self.to_dense()[np.ix_(indices, indices)]
        return self.take(indices).to_dense()

    def take(self, indices: IntArray) -> Covariance:
        """Return the unevaluated covariance of the estimates at `indices`."""
        selected = self @ build_diagonal(np.ones(len(self)))[indices].T
        return replace(selected, variances=self.variances[indices])

    def get_diagonal_blocks(self, width: int) -> FloatArray:
        """Return the stack of `width` × `width` diagonal blocks, such as one for each domain."""
        if width == 1:
            return self.variances[:, None, None]
        if width == len(self):
            return self.to_dense()[None]
        indices = np.arange(len(self))
        batches = []
        for batch in iterate_slices(len(self), max(_MAX_DENSE_SIZE // width, 1) * width):
            matrix = self.get_submatrix(indices[batch])
            block_count = len(matrix) // width
            blocks = matrix.reshape(block_count, width, block_count, width)
            batches.append(np.einsum("kikj->kij", blocks).copy())
        return np.concatenate(batches)

    def compact(self) -> Covariance:
        """Return the same covariance in the representation that takes least memory."""
        if len(self) <= _MAX_DENSE_SIZE:
            return Covariance.from_matrix(self.to_dense())
        return replace(self, products=tuple(product.compact() for product in self.products))

    def mask_estimates(self, mask: BoolArray) -> Covariance:
        """Set the variances and covariances of the estimates in `mask` to NaN."""
        return replace(self, variances=np.where(mask, np.nan, self.variances))

    def __add__(self, other: Covariance) -> Covariance:
        return Covariance(self.variances + other.variances, self.products + other.products)

    def __sub__(self, other: Covariance) -> Covariance:
        negated = (MatrixProduct(left, -weights, right) for left, weights, right in other.products)
        return self + Covariance(-other.variances, tuple(negated))

    def __matmul__(self, matrix: Matrix) -> Covariance:
        """Return the covariance of `estimates @ matrix`."""
        # A sparse product skips zeros, so a NaN propagates only to the columns that use it.
        matrix = sparse.csr_array(matrix, copy=True)
        matrix.eliminate_zeros()
        products = tuple(
            MatrixProduct(left @ matrix, weights, right @ matrix)
            for left, weights, right in self.products
        )
        zero_or_nan = np.where(np.isfinite(self.variances), 0, np.nan) @ matrix
        diagonals = (weights @ (left * right) for left, weights, right in products)
        return Covariance(sum(diagonals, zero_or_nan), products)

    def __mul__(self, factors: FloatArray) -> Covariance:
        """Return the covariance of `estimates * factors`."""
        products = tuple(
            MatrixProduct(scale_columns(left, factors), weights, scale_columns(right, factors))
            for left, weights, right in self.products
        )
        return Covariance(self.variances * factors**2, products)


@dataclass(frozen=True)
class Deviations:
    """The rows d = `scores` − `centers[strata]`, whose covariance is Σ `weights` · d d'.

    `centers` is stored separately only for sparse scores, which subtraction would make dense.
    """

    scores: Scores
    weights: FloatArray
    strata: IntArray | None = None
    centers: Matrix | None = None

    @classmethod
    def from_scores(cls, scores: Scores | Matrix, weights: FloatArray | float = 1.0) -> Deviations:
        """Use `scores` without centering, with the row `weights`."""
        return cls(Scores.from_matrix(scores), np.broadcast_to(weights, scores.shape[0]))

    @classmethod
    def from_centers(
        cls, centers: Scores, strata: IntArray, scores: Scores, weights: FloatArray
    ) -> Deviations:
        """Subtract `centers[strata]` from `scores`. Each center is a weighted sum of their rows."""
        if isinstance(scores.direct, np.ndarray):
            row_centers = take_rows(centers.to_dense(), strata)
            centered = np.subtract(scores.to_dense(), row_centers, out=row_centers)
            return cls.from_scores(centered, weights)
        shared = scores.shared - centers.shared[strata]
        return cls(replace(scores, shared=shared), weights, strata, centers.direct)

    @classmethod
    def from_weighted_mean(cls, scores: Scores, weights: FloatArray) -> Deviations:
        """Subtract from `scores` their mean under `weights`."""
        strata = np.zeros(len(scores), dtype=np.intp)
        mean = scores.scale_rows(weights / weights.sum()).sum_by_group(strata, 1)
        return cls.from_centers(mean, strata, scores, weights)

    def compute_covariance(self) -> Covariance:
        """Return Σ weights · d d'."""
        direct, shared, loadings = self.scores.direct, self.scores.shared, self.scores.loadings
        weights, strata, centers = self.weights, self.strata, self.centers
        products = [MatrixProduct(direct, weights, direct)]
        if centers is not None and strata is not None:
            stratum_count = centers.shape[0]
            sums = sum_by_group(scale_rows(direct, weights), strata, stratum_count)
            stratum_weights = sum_by_group(weights[:, None], strata, stratum_count)[:, 0]
            products += _build_symmetric_products(
                centers, scale_rows(centers, stratum_weights / 2) - sums
            )
        if len(loadings):
            weighted = scale_rows(shared, weights)
            cross_products = weighted.T @ direct + (weighted.T @ shared) @ loadings / 2
            if centers is not None and strata is not None:
                cross_products -= sum_by_group(weighted, strata, stratum_count).T @ centers
            products += _build_symmetric_products(loadings, cross_products)
        return Covariance(self.sum_powers(2, weights), tuple(products))

    def sum_powers(self, power: int, weights: FloatArray) -> FloatArray:
        """Return Σ `weights` · d^`power` for each column. `power` must be even."""
        width = self.scores.shape[1]
        degree = power // 2 if self.centers is None else power - 1
        is_high_rank = degree > 1 and len(self.scores.loadings) ** degree > _MAX_KRONECKER_COLUMNS
        if isinstance(self.scores.direct, np.ndarray) or is_high_rank:
            sums = np.zeros(width)
            for rows in iterate_slices(len(weights), max(_BLOCK_CELLS // max(width, 1), 256)):
                sums += weights[rows] @ _raise_to_even_power(self.get_dense_rows(rows), power)
            return sums
        if np.isnan(weights).any():
            return np.full(width, np.nan)
        return self._sum_sparse_powers(power, weights)

    def _sum_sparse_powers(self, power: int, weights: FloatArray) -> FloatArray:
        """Compute `sum_powers(power, weights)` in time proportional to the stored entries.

        A cell without a stored entry holds only its baseline: the low-rank part less the center.
        Sum the baseline over all cells in closed form, then correct the stored cells.
        """
        direct = self.scores.direct
        row_count, width = direct.shape
        stored_sums, stored_baseline_sums = np.zeros((2, width))
        for start in range(0, row_count, _SPARSE_BLOCK_ROWS):
            stop = min(start + _SPARSE_BLOCK_ROWS, row_count)
            block = direct[start:stop] if stop - start < row_count else direct
            rows = broadcast_to_entries(block, np.arange(start, stop))
            columns = block.indices.astype(np.intp)
            baseline = self._compute_baseline(rows, columns)
            entry_weights = weights[rows]
            stored_sums += np.bincount(
                columns, entry_weights * _raise_to_even_power(block.data + baseline, power), width
            )
            stored_baseline_sums += np.bincount(
                columns, entry_weights * _raise_to_even_power(baseline, power), width
            )
        baseline_sums = self._sum_baseline_powers(power, weights)
        unstored_sums = baseline_sums - stored_baseline_sums
        is_rounding = np.abs(unstored_sums) < _RELATIVE_ROUNDING_ERROR * np.abs(baseline_sums)
        return stored_sums + np.where(is_rounding, 0, unstored_sums)

    def compute_squared_norms(self, precision: FloatArray) -> FloatArray:
        """Return each row's weight times Σ `precision` · d². Separate `centers` are ignored."""
        if isinstance(self.scores.direct, np.ndarray):
            direct = self.scores.direct if precision.all() else self.scores.direct[:, precision > 0]
            return self.weights * np.einsum("ik,ik,k->i", direct, direct, precision[precision > 0])
        scaled = self.scores * np.sqrt(precision)
        loadings = np.nan_to_num(scaled.loadings)
        direct_terms = scaled.direct.power(2).sum(axis=1)
        shared_factors = scaled.shared @ (loadings @ loadings.T) + 2 * (scaled.direct @ loadings.T)
        shared_terms = (shared_factors * scaled.shared).sum(axis=1)
        return np.fmax(self.weights * (direct_terms + shared_terms), 0)

    def get_dense_rows(self, rows: IntArray | slice) -> FloatArray:
        """Return `rows` of d as a dense array."""
        scores = self.scores
        block = Scores(scores.direct[rows], scores.shared[rows], scores.loadings).to_dense()
        if self.centers is None or self.strata is None:
            return block
        return block - self.centers[self.strata[rows]].toarray()

    def _compute_baseline(self, rows: IntArray, columns: IntArray) -> FloatArray:
        """Return shared · loadings − center in the cells (`rows[i]`, `columns[i]`)."""
        factors = zip(self.scores.shared.T, self.scores.loadings, strict=True)
        low_rank = sum(
            (shared[rows] * loading[columns] for shared, loading in factors), np.zeros(1)
        )
        if self.centers is None or self.strata is None or not len(rows):
            return low_rank
        return low_rank - _get_cells(self.centers, self.strata[rows], columns)

    def _sum_baseline_powers(self, power: int, weights: FloatArray) -> FloatArray:
        """Return Σ `weights` · (shared · loadings − center)^`power`, by the binomial theorem."""
        shared, loadings = self.scores.shared, self.scores.loadings.T
        total = np.zeros(len(loadings))
        if shared.size:
            loading_powers = _compute_kronecker_power(loadings, power // 2)
            gram = compute_weighted_gram(_compute_kronecker_power(shared, power // 2), weights)
            total += np.einsum("ki,ki->k", loading_powers @ gram, loading_powers)
        if self.centers is None or self.strata is None:
            return total
        for degree in range(power if shared.size else 1):
            weighted = weights[:, None]
            if degree:
                weighted = weighted * _compute_kronecker_power(shared, degree)
            moments = sum_by_group(weighted, self.strata, self.centers.shape[0])
            cross_moments = (-self.centers).power(power - degree).T @ moments
            terms = cross_moments * _compute_kronecker_power(loadings, degree)
            total += math.comb(power, degree) * terms.sum(axis=1)
        return total


def _raise_to_even_power(values: FloatArray, power: int) -> FloatArray:
    """Return `values`^`power` by squaring, which is many times faster than `np.power`."""
    return np.square(values) ** (power // 2) if power > 2 else np.square(values)


def _compute_kronecker_power(matrix: FloatArray, degree: int) -> FloatArray:
    """Return all ordered products of `degree` columns of `matrix`."""
    row_count, column_count = matrix.shape
    products = np.ones((1, row_count))
    for _ in range(degree):
        products = (products[:, None] * matrix.T).reshape(len(products) * column_count, row_count)
    return products.T


def _get_cells(matrix: Matrix, rows: IntArray, columns: IntArray) -> FloatArray:
    """Return `matrix[rows, columns]` for a sparse `matrix`, from a dense copy if that is small."""
    if math.prod(matrix.shape) <= 4 * len(rows):
        return matrix.toarray().take(rows * matrix.shape[1] + columns)
    matrix.sort_indices()
    return np.asarray(matrix[rows, columns]).ravel()


def _build_symmetric_products(left: Matrix, right: Matrix) -> list[MatrixProduct]:
    """Return the products `left`' · `right` and `right`' · `left`."""
    ones = np.ones(left.shape[0])
    return [MatrixProduct(left, ones, right), MatrixProduct(right, ones, left)]
