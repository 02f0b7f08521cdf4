"""The model matrix of a weighting step, and the regression of scores on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError
from dfsurvey.limits import MAX_CELLS
from dfsurvey.numerics.arrays import FloatArray, IntArray
from dfsurvey.numerics.matrices import (
    Matrix,
    compute_weighted_gram,
    multiply_matrices,
    scale_rows,
    take_rows,
    to_dense,
)
from dfsurvey.variance.scores import Scores

# Margins share an intercept, and an empty cell gives a column of zeros, so Gram matrices can be
# singular. Eigenvalues below this fraction of the largest are treated as zero.
_EIGENVALUE_TOLERANCE = 1e-11
# Above this density, the indices and intermediate copies make a sparse product slower than a
# dense one.
_MAX_SPARSE_DENSITY = 0.1


@dataclass(frozen=True, eq=False)
class Regressors:
    """A model matrix X, optionally stored with one row for each cell of identical rows.

    Attributes
    ----------
    matrix
        The dense or sparse model matrix.
    cells
        For each sample row, the index of its row in `matrix`. None if the rows correspond.
    """

    matrix: Matrix
    cells: IntArray | None = None

    @classmethod
    def from_margins(cls, margins: Sequence[IntArray], cells: IntArray) -> Self:
        """Build sparse level indicators from `margins`, each of which has a level for each cell."""
        offsets = np.cumsum([0, *(int(levels.max()) + 1 for levels in margins)])
        column_indices = (np.column_stack(margins) + offsets[:-1]).ravel()
        row_pointers = np.arange(0, len(column_indices) + 1, len(margins))
        indicators = sparse.csr_array((np.ones(len(column_indices)), column_indices, row_pointers))
        return cls(indicators, cells)

    def sum_by_cell(self, weights: FloatArray) -> FloatArray:
        """Sum the `weights` of the sample rows within each cell."""
        if self.cells is None:
            return weights
        return np.bincount(self.cells, weights, self.matrix.shape[0])

    def expand_to_rows(self, cell_values: Matrix) -> Matrix:
        """Broadcast `cell_values` from the cells to the sample rows."""
        return cell_values if self.cells is None else take_rows(cell_values, self.cells)

    def invert_gram(self, weights: FloatArray) -> Matrix:
        """Return a generalised inverse of X'WX, where W has the row `weights` on its diagonal."""
        cell_weights = self.sum_by_cell(weights)
        if not sparse.issparse(self.matrix):
            return invert_symmetric(compute_weighted_gram(self.matrix, cell_weights))
        gram = self.matrix.T @ scale_rows(self.matrix, cell_weights)
        if self.matrix.nnz > self.matrix.shape[0]:
            return invert_symmetric(to_dense(gram))
        # A single margin may have thousands of levels, but its Gram matrix is diagonal.
        diagonal = gram.diagonal()
        reciprocals = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal != 0)
        return sparse.diags_array(reciprocals)

    def compute_cross_products(self, scores: Scores) -> FloatArray:
        """Return X' times `scores`."""
        if self.cells is not None:
            scores = scores.sum_by_group(self.cells, self.matrix.shape[0])
        return (
            to_dense(self.matrix.T @ scores.direct)
            + (self.matrix.T @ scores.shared) @ scores.loadings
        )

    def subtract_fitted(
        self, scores: Scores, row_factors: FloatArray, coefficients: FloatArray
    ) -> Scores:
        """Return `scores` minus diag(`row_factors`) X `coefficients`, sparse where possible."""
        column_count = min(coefficients.shape)
        # Post-strata that are nested in domains, or nearly so, give sparse coefficients.
        max_nonzero_count = _MAX_SPARSE_DENSITY * column_count * len(coefficients)
        has_sparse_coefficients = np.count_nonzero(coefficients) < max_nonzero_count
        has_sparse_scores = sparse.issparse(scores.direct)
        if has_sparse_coefficients and has_sparse_scores and sparse.issparse(self.matrix):
            fitted_values = self.expand_to_rows(self.matrix @ sparse.csr_array(coefficients))
            return scores + Scores.from_matrix(scale_rows(fitted_values, -row_factors))
        if len(scores) * column_count > MAX_CELLS:
            raise DFSurveyError(
                f"The variances of {scores.shape[1]:,} estimates, after an adjustment with "
                f"{len(coefficients):,} totals on {len(scores):,} rows, exceed the limit of "
                f"{MAX_CELLS:,} cells. Request fewer estimates at a time, or use as_svrepdesign().",
                code=ErrorCode.LIMIT_EXCEEDED,
            )
        if has_sparse_scores and len(coefficients) < scores.shape[1]:
            scaled_matrix = scale_rows(to_dense(self.expand_to_rows(self.matrix)), row_factors)
            return scores.add_low_rank(scaled_matrix, -coefficients)
        fitted_values = self.expand_to_rows(multiply_matrices(self.matrix, coefficients))
        return Scores.from_matrix(scores.to_dense() - scale_rows(fitted_values, row_factors))


def invert_symmetric(gram: FloatArray) -> FloatArray:
    """Return a generalised inverse of `gram`, with a rank that does not depend on column scales."""
    norms = np.sqrt(np.abs(np.diag(gram)))
    inverse_norms = 1 / np.where(norms > 0, norms, np.inf)
    scale = np.outer(inverse_norms, inverse_norms)
    return np.linalg.pinv(gram * scale, _EIGENVALUE_TOLERANCE, hermitian=True) * scale
