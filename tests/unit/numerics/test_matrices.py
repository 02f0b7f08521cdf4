"""`FactoredMatrix`, compared with the equivalent dense matrix."""

import numpy as np
import pytest
from assertions import assert_close

from dfsurvey.numerics.matrices import FactoredMatrix


def build_factored_matrix(rng, levels, size=400):
    factor = np.eye(levels)[rng.integers(levels, size=size)]
    block = np.column_stack([rng.normal(size=size), factor])
    return block, FactoredMatrix.from_blocks([np.ones((size, 1)), block], np.ones(size))


def to_dense(matrix):
    return matrix @ np.eye(matrix.shape[1])


def test_factored_matrix_many_levels_is_sparse_with_same_span():
    block, matrix = build_factored_matrix(np.random.default_rng(0), 30)
    whitened = to_dense(matrix)
    assert matrix.dense_columns.shape[1] == 2
    assert_close(whitened.T @ whitened / len(whitened), np.eye(31), atol=1e-10)
    assert_close(whitened @ (whitened.T @ block) / len(whitened), block, atol=1e-10)


@pytest.mark.parametrize("levels", [(2, 3), (2, 20), (20, 3), (20, 25)])
def test_multiply_rowwise_any_density_matches_dense_product(levels):
    rng = np.random.default_rng(1)
    first, second = (build_factored_matrix(rng, level_count)[1] for level_count in levels)
    expected = np.einsum("ni,nj->nij", to_dense(first), to_dense(second)).reshape(400, -1)
    assert_close(to_dense(first.multiply_rowwise(second)), expected, atol=1e-10)
