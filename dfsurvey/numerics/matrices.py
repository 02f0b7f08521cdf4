"""Operations on tall, narrow matrices, dense or sparse.

Dense matrices are column-major where possible, because numpy's loops are slow along a short row.
A matrix with separate columns for each domain is stored in compressed sparse rows.
"""

import importlib
import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from threading import RLock
from typing import Any, Self

import numpy as np
from scipy import sparse
lazy from scipy.linalg import block_diag
lazy from threadpoolctl import ThreadpoolController

from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray

Matrix = Any
"""A two-dimensional numpy array or a `scipy.sparse.csr_array`. scipy ships no type for both."""

# Above this column count, a symmetric product is faster despite a square root and a copy.
_SYMMETRIC_PRODUCT_MIN_COLUMNS = 16
# A column is aliased if its residual on the earlier columns has less than this relative norm.
# It has then lost more than half of its digits.
_ALIASING_TOLERANCE = 1e-9
# An eigenvalue of a scaled Gram matrix below this fraction of the largest is rounding error.
_EIGENVALUE_TOLERANCE = 1e-11
# Minimum eigenvalue of the scaled Gram matrix for using Cholesky, which then loses three digits.
_CHOLESKY_MIN_EIGENVALUE = 1e-3
# Column norms within this factor of 1 can be squared without overflow or underflow.
_MAX_COLUMN_NORM = 1e100
# The cost of one sparse entry, relative to one dense entry.
_SPARSE_ENTRY_COST = 8
# The BLAS thread limit is process-wide, so two threads could otherwise restore each other's value.
_BLAS_LOCK = RLock()


def iterate_slices(length: int, block_size: int) -> Iterator[slice]:
    """Yield consecutive slices of at most `block_size` that cover `range(length)`."""
    for start in range(0, length, block_size):
        yield slice(start, start + block_size)


def scatter_rows(values: FloatArray, rows: IntArray, n_rows: int) -> FloatArray:
    """Return a matrix of `n_rows` rows with `values` at the ascending `rows` and zero elsewhere."""
    if len(rows) == n_rows:
        return values
    result = np.zeros((n_rows, values.shape[1]), order="F")
    result[rows] = values
    return result


def expand_by_domain(
    values: FloatArray, rows: IntArray, domain: IntArray, n_rows: int, n_domains: int
) -> Matrix:
    """Return a matrix with one block of columns for each of `n_domains` domains.

    Row `rows[i]` has `values[i]` in the block `domain[i]`, and all other entries are zero. `rows`
    must be ascending. The result is sparse unless there is one domain.
    """
    width = values.shape[1]
    if n_domains == 1:
        return scatter_rows(values, rows, n_rows)
    index_type = np.int32 if max(values.size, n_domains * width) < 2**31 else np.int64
    row_pointers = np.zeros(n_rows + 1, dtype=index_type)
    row_pointers[1:][rows if len(rows) < n_rows else slice(None)] = width
    np.cumsum(row_pointers, out=row_pointers)
    block_starts = np.multiply(domain, width, dtype=index_type)
    columns = np.add.outer(block_starts, np.arange(width, dtype=index_type))
    shape = n_rows, n_domains * width
    return sparse.csr_array((values.ravel(), columns.ravel(), row_pointers), shape)


def repeat_block_diagonal(block: FloatArray, n_domains: int) -> Matrix:
    """Return the block-diagonal matrix with `n_domains` copies of `block`."""
    if n_domains == 1:
        return block
    return sparse.csr_array(sparse.kron(sparse.eye_array(n_domains), block))


def build_diagonal(values: FloatArray) -> Matrix:
    """Return the sparse diagonal matrix of `values`."""
    indices = np.arange(len(values) + 1)
    return sparse.csr_array((values, indices[:-1], indices), (len(values), len(values)))


def to_dense(matrix: Matrix) -> FloatArray:
    """Return `matrix` as a numpy array, without a copy if it already is one."""
    return matrix.toarray(order="F") if sparse.issparse(matrix) else matrix


def stack_columns(blocks: Sequence[Matrix]) -> Matrix:
    """Concatenate `blocks` horizontally. The result is sparse if under half of it is stored."""
    stored_count = sum(block.size for block in blocks)  # A sparse `size` counts stored entries.
    if 2 * stored_count >= sum(math.prod(block.shape) for block in blocks):
        return np.concatenate([to_dense(block).T for block in blocks]).T
    return sparse.csr_array(sparse.hstack([sparse.coo_array(block) for block in blocks]))


def multiply_matrices(matrix: Matrix, coefficients: Matrix) -> Matrix:
    """Return `matrix @ coefficients`, column-major if `matrix` is dense."""
    return matrix @ coefficients if sparse.issparse(matrix) else (coefficients.T @ matrix.T).T


def take_rows(matrix: Matrix, rows: IntArray) -> Matrix:
    """Return `matrix[rows]` in the memory layout of `matrix`."""
    if sparse.issparse(matrix):
        return matrix[rows]
    return matrix.T.take(rows, -1).T if matrix.flags.f_contiguous else matrix.take(rows, 0)


def select_rows(values: FloatArray, mask: BoolArray) -> FloatArray:
    """Return `values[mask]`. Do not modify the result: it is `values` if `mask` is all true."""
    # Boolean indexing with an irregular mask is several times slower than `take`.
    return values if mask.all() else values.take(np.flatnonzero(mask), axis=0)


def broadcast_to_entries(matrix: Matrix, row_values: FloatArray) -> FloatArray:
    """Repeat `row_values` for each stored entry of the sparse `matrix`, possibly without a copy."""
    entry_counts = np.diff(matrix.indptr)
    return row_values if (entry_counts == 1).all() else np.repeat(row_values, entry_counts)


def scale_rows(matrix: Matrix, factors: FloatArray) -> Matrix:
    """Multiply each row of `matrix` by its element of `factors`."""
    if sparse.issparse(matrix):
        return _scale_entries(matrix, broadcast_to_entries(matrix, factors))
    return matrix * factors[:, None]


def scale_columns(matrix: Matrix, factors: FloatArray) -> Matrix:
    """Multiply each column of `matrix` by its element of `factors`."""
    if sparse.issparse(matrix):
        return _scale_entries(matrix, factors[matrix.indices])
    return matrix * factors


def _scale_entries(matrix: Matrix, factors: FloatArray) -> Matrix:
    """Multiply each stored entry of the sparse `matrix` by its element of `factors`."""
    # scipy may sort `indices` in place, so two matrices must not share that array.
    indices = matrix.indices.copy()
    return sparse.csr_array((matrix.data * factors, indices, matrix.indptr), matrix.shape)


def compute_weighted_gram(matrix: FloatArray, weights: FloatArray) -> FloatArray:
    """Return `matrix`' · diag(`weights`) · `matrix`, in row blocks to avoid a full-size copy."""
    column_count = matrix.shape[1]
    gram = np.zeros((column_count, column_count))
    for rows in iterate_slices(len(matrix), max(50_000 // max(column_count, 1), 4096)):
        block = matrix[rows].T
        block_weights = weights[rows]
        if column_count > _SYMMETRIC_PRODUCT_MIN_COLUMNS and block_weights.min() >= 0:
            # BLAS multiplies a matrix by its own transpose in half the operations.
            block = block * np.sqrt(block_weights)
            gram += block @ block.T
        else:
            gram += (block * block_weights) @ block.T
    return gram


def sum_by_group(values: Matrix, groups: IntArray, group_count: int, fill: bool = False) -> Matrix:
    """Sum the rows of `values` within `groups`, which are codes below `group_count`.

    The sums of a sparse matrix are sparse. With `fill`, they are dense if they then have no more
    entries than `values` stores.
    """
    row_count = len(groups)
    if isinstance(values, np.ndarray) and group_count == 1:
        # Several times faster than sum() on a tall, narrow matrix.
        return np.ones((1, row_count)) @ values
    if isinstance(values, np.ndarray) and values.flags.f_contiguous and values.shape[1]:
        return np.array([np.bincount(groups, column, group_count) for column in values.T], float).T
    cell_count = group_count * values.shape[1]
    if sparse.issparse(values) and cell_count <= values.nnz:
        cells = broadcast_to_entries(values, groups) * np.int64(values.shape[1])
        cells += values.indices
        sums = np.bincount(cells, values.data, cell_count).reshape(group_count, -1)
        return sums if fill else sparse.csr_array(sums)
    indicators = sparse.csc_array(
        (np.ones(row_count), groups, np.arange(row_count + 1)), (group_count, row_count)
    )
    return (indicators.tocsr() if sparse.issparse(values) else indicators) @ values


def compute_whitening(matrix: FloatArray, weights: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return the indices of the non-aliased columns of `matrix`, and a whitening transform A.

    The columns of `matrix @ A` are orthonormal under the normalized `weights`. Coefficients β on
    those columns correspond to A β on the columns of `matrix`.
    """
    factor = _compute_triangular_factor(matrix, np.abs(weights))
    basis = np.empty((len(factor), 0))
    independent_indices = []
    for index, column in enumerate(factor.T):
        residual = column - basis @ (basis.T @ column)
        residual -= basis @ (basis.T @ residual)  # A second pass removes the rounding error.
        if np.linalg.norm(residual) > _ALIASING_TOLERANCE * np.linalg.norm(column):
            independent_indices.append(index)
            basis = np.column_stack([basis, residual / np.linalg.norm(residual)])
    transform = np.zeros((matrix.shape[1], len(independent_indices)))
    reduced_factor = np.triu(basis.T @ factor[:, independent_indices])
    transform[independent_indices] = np.linalg.inv(reduced_factor)
    if independent_indices and weights.min() < 0 < weights.sum():
        signed_gram = compute_weighted_gram(matrix @ transform, weights / weights.sum())
        transform = transform @ correct_for_negative_weights(signed_gram)
    return np.array(independent_indices, dtype=int), transform


def correct_for_negative_weights(gram: FloatArray) -> FloatArray:
    """Return the transform that completes a whitening computed from absolute weights.

    `gram` is the Gram matrix of the whitened columns under the signed weights. A row of negative
    weight cancels a duplicate row, and the whitening must not depend on such a pair. Return the
    identity if `gram` is ill-conditioned.
    """
    if np.linalg.eigvalsh(gram)[0] > _CHOLESKY_MIN_EIGENVALUE:
        return np.linalg.inv(np.linalg.cholesky(gram)).T
    return np.eye(len(gram))


def _compute_triangular_factor(matrix: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the upper triangular R with R'R equal to the `weights`-averaged Gram of `matrix`."""
    with np.errstate(over="ignore", invalid="ignore"):
        gram = compute_weighted_gram(matrix, weights) / weights.sum()
    norms = np.sqrt(gram.diagonal())
    is_in_range = len(gram) and np.all((norms > 1 / _MAX_COLUMN_NORM) & (norms < _MAX_COLUMN_NORM))
    # Cholesky is several times faster than QR, but loses twice as many digits.
    if is_in_range:
        min_eigenvalue = np.linalg.eigvalsh(gram / np.outer(norms, norms))[0]
        if min_eigenvalue > _CHOLESKY_MIN_EIGENVALUE:
            return np.linalg.cholesky(gram).T
    row_scales = np.sqrt(weights / weights.sum())
    block_size = max(40_000 // max(matrix.shape[1], 1), 20 * matrix.shape[1])
    factors = [
        np.linalg.qr((matrix[rows].T * row_scales[rows]).T, mode="r")
        for rows in iterate_slices(max(len(matrix), 1), block_size)
    ]
    if len(factors) == 1:
        return np.asarray(factors[0])
    return np.asarray(np.linalg.qr(np.vstack(factors), mode="r"))


@dataclass(frozen=True)
class FactoredMatrix:
    """The matrix [`dense_columns` `sparse_columns`] · `mapping`, stored as its factors.

    It represents a model matrix with terms for many domains. The cost of a product is proportional
    to the number of stored entries, and does not depend on the number of domains.
    """

    dense_columns: FloatArray
    sparse_columns: Matrix
    mapping: FloatArray

    # Make numpy defer `weights @ matrix` to `__rmatmul__`.
    __array_ufunc__ = None

    @classmethod
    def from_blocks(cls, blocks: Sequence[Matrix], weights: FloatArray) -> Self:
        """Return columns that span `blocks`, and are orthonormal under `weights`."""
        dense_blocks, sparse_blocks = zip(*map(_split_by_density, blocks), strict=True)
        dense_columns = np.concatenate([block.T for block in dense_blocks]).T
        dense_columns = dense_columns @ compute_whitening(dense_columns, weights)[1]
        sparse_columns = _stack_sparse(sparse_blocks)
        norms = np.sqrt(np.abs(weights) @ sparse_columns.power(2) / np.abs(weights).sum())
        scales = np.r_[np.ones(dense_columns.shape[1]), 1 / np.where(norms > 0, norms, np.inf)]
        return cls(dense_columns, sparse_columns, np.diag(scales)).whiten_columns(weights)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense_columns), self.mapping.shape[1]

    @property
    def _mapping_blocks(self) -> list[FloatArray]:
        """The rows of `mapping` for the dense columns, and those for the sparse columns."""
        return np.split(self.mapping, [self.dense_columns.shape[1]])

    def __getitem__(self, rows: IntArray) -> FloatArray:
        """Return `rows` as a dense array."""
        return self.take(rows) @ np.eye(self.shape[1])

    def __matmul__(self, coefficients: FloatArray) -> FloatArray:
        dense_coefficients, sparse_coefficients = np.split(
            self.mapping @ coefficients, [self.dense_columns.shape[1]]
        )
        product = self.sparse_columns @ sparse_coefficients
        product += self.dense_columns @ dense_coefficients
        return product

    def __rmatmul__(self, weights: FloatArray) -> FloatArray:
        return np.r_[weights @ self.dense_columns, weights @ self.sparse_columns] @ self.mapping

    def take(self, rows: IntArray) -> FactoredMatrix:
        """Return `rows` in factored form."""
        return FactoredMatrix(
            self.dense_columns.take(rows, axis=0), self.sparse_columns[rows], self.mapping
        )

    def scale_rows(self, weights: FloatArray) -> FactoredMatrix:
        """Multiply each row by its element of `weights`."""
        return FactoredMatrix(
            scale_rows(self.dense_columns, weights),
            scale_rows(self.sparse_columns, weights),
            self.mapping,
        )

    def multiply_rowwise(self, other: FactoredMatrix) -> FactoredMatrix:
        """Return the row-wise Kronecker product: each column times each column of `other`."""
        if 0 < self.shape[1] <= self.dense_columns.shape[1]:
            columns = (self @ np.eye(self.shape[1])).T
            return stack_factored_matrices([other.scale_rows(column) for column in columns])
        # There are three blocks: dense × dense, dense × sparse, and sparse × all of `other`.
        # Only the first is dense.
        dense_blocks = [scale_rows(other.dense_columns, column) for column in self.dense_columns.T]
        sparse_blocks = [
            scale_rows(other.sparse_columns, column) for column in self.dense_columns.T
        ]
        other_columns = _stack_sparse([sparse.csr_array(other.dense_columns), other.sparse_columns])
        sparse_blocks.append(_multiply_sparse_rowwise(self.sparse_columns, other_columns))
        dense_mapping, sparse_mapping = self._mapping_blocks
        mappings = [np.kron(dense_mapping, block) for block in other._mapping_blocks]
        mappings.append(np.kron(sparse_mapping, other.mapping))
        return FactoredMatrix(
            np.hstack(dense_blocks), _stack_sparse(sparse_blocks), np.vstack(mappings)
        )

    def transform_columns(self, matrix: FloatArray) -> Self:
        """Return `self @ matrix` in factored form."""
        return replace(self, mapping=self.mapping @ matrix)

    def compute_cross_products(self, weights: FloatArray, values: Matrix) -> FloatArray:
        """Return `self`' · diag(`weights`) · `values`."""
        weighted = scale_rows(values, weights).T
        products = [weighted @ self.dense_columns, to_dense(weighted @ self.sparse_columns)]
        return np.hstack(products).dot(self.mapping).T

    def compute_gram(self, weights: FloatArray) -> FloatArray:
        """Return `self`' · diag(`weights`) · `self`."""
        weighted = scale_rows(self.sparse_columns, weights).T
        dense_gram = compute_weighted_gram(self.dense_columns, weights)
        sparse_gram = to_dense(weighted @ self.sparse_columns)
        off_diagonal = weighted @ self.dense_columns
        gram = np.block([[dense_gram, off_diagonal.T], [off_diagonal, sparse_gram]])
        return self.mapping.T @ gram @ self.mapping

    def whiten_columns(self, weights: FloatArray) -> Self:
        """Orthonormalize columns of similar norm under `weights`, and drop the aliased ones."""
        gram = self.compute_gram(np.abs(weights) / np.abs(weights).sum())
        eigenvalues, eigenvectors = np.linalg.eigh(gram)
        is_nonzero = eigenvalues > _EIGENVALUE_TOLERANCE * eigenvalues.max(initial=0)
        transform = eigenvectors[:, is_nonzero] / np.sqrt(eigenvalues[is_nonzero])
        whitened = self.transform_columns(transform)
        if is_nonzero.any() and weights.min() < 0 < weights.sum():
            signed_gram = whitened.compute_gram(weights / weights.sum())
            return whitened.transform_columns(correct_for_negative_weights(signed_gram))
        return whitened


def stack_factored_matrices(matrices: Sequence[FactoredMatrix]) -> FactoredMatrix:
    """Concatenate `matrices` horizontally."""
    mappings = zip(*(matrix._mapping_blocks for matrix in matrices), strict=True)
    return FactoredMatrix(
        np.hstack([matrix.dense_columns for matrix in matrices]),
        _stack_sparse([matrix.sparse_columns for matrix in matrices]),
        np.vstack([block_diag(*blocks) for blocks in mappings]),
    )


def _split_by_density(block: Matrix) -> tuple[FloatArray, Matrix]:
    """Split `block` into dense columns and mostly zero ones, such as rare levels' indicators."""
    if sparse.issparse(block):
        return np.empty((block.shape[0], 0)), block
    is_sparse = np.array(
        [_SPARSE_ENTRY_COST * np.count_nonzero(column) < len(column) for column in block.T], bool
    )
    dense_columns = block[:, ~is_sparse] if is_sparse.any() else block
    return dense_columns, sparse.csr_array(block[:, is_sparse])


def _multiply_sparse_rowwise(left: Matrix, right: Matrix) -> Matrix:
    """Return the row-wise Kronecker product of the sparse matrices `left` and `right`."""
    entry_rows = broadcast_to_entries(left, np.arange(left.shape[0]))
    products = scale_rows(right[entry_rows], left.data)
    columns = products.indices + broadcast_to_entries(products, left.indices * right.shape[1])
    shape = left.shape[0], left.shape[1] * right.shape[1]
    return sparse.csr_array((products.data, columns, products.indptr[left.indptr]), shape)


def _stack_sparse(blocks: Sequence[Matrix]) -> Matrix:
    """Concatenate the sparse `blocks` horizontally."""
    return sparse.csr_array(sparse.hstack(blocks, format="csr"))


@contextmanager
def limit_blas_threads() -> Generator[None]:
    """Limit BLAS to one thread, for a sequence of small factorizations.

    numpy and scipy each bundle a BLAS whose threads spin after a call. Calls that alternate between
    the two compete for the cores, and take 10 to 50 times as long.
    """
    with _BLAS_LOCK, _get_threadpool_controller().limit(limits=1, user_api="blas"):
        yield


@cache
def _get_threadpool_controller() -> ThreadpoolController:
    """Return a controller for the BLAS libraries of numpy and scipy."""
    importlib.import_module("scipy.linalg")  # The controller finds only loaded libraries.
    return ThreadpoolController()
