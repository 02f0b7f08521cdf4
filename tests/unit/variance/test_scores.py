"""Sparse and low-rank scores, compared with the equivalent dense matrix."""

import pickle

import numpy as np
import pytest
from assertions import assert_close
from r_reference import build_sampling_design

from dfsurvey.numerics.matrices import expand_by_domain, repeat_block_diagonal
from dfsurvey.variance.covariance import Covariance, Deviations, MatrixProduct
from dfsurvey.variance.scores import Scores, join_scores

DOMAINS, WIDTH = 7, 2


def generate_scores(rows, shared, seed=0, domains=DOMAINS):
    """Return scores with some rows in no domain, and the equivalent dense matrix."""
    rng = np.random.default_rng(seed)
    codes, values = rng.integers(-1, domains, rows), 3 + rng.normal(size=(rows, WIDTH))
    inside = np.flatnonzero(codes >= 0)
    columns, loadings = rng.normal(size=(rows, shared)), rng.normal(size=(shared, domains * WIDTH))
    direct = expand_by_domain(values[inside], inside, codes[inside], rows, domains)
    dense = (codes[:, None] == np.arange(domains))[:, :, None] * values[:, None, :]
    return Scores.from_matrix(direct).add_low_rank(columns, loadings), dense.reshape(
        rows, -1
    ) + columns @ loadings


def assert_nearly_equal(actual, expected):
    assert_close(actual, expected, 1e-11, 1e-12 * np.abs(expected).max())


def test_scores_operators_match_dense_matrix():
    (a, dense), (b, other) = generate_scores(40, 2), generate_scores(40, 1, seed=1)
    rng = np.random.default_rng(2)
    block, weights = rng.normal(size=(WIDTH, 3)), rng.normal(size=(3, 40))
    assert_nearly_equal((a - b).to_dense(), dense - other)
    assert_nearly_equal((a + Scores.from_matrix(other)).to_dense(), dense + other)
    assert_nearly_equal((a * other[0]).to_dense(), dense * other[0])
    assert_nearly_equal((a @ other.T).to_dense(), dense @ other.T)
    assert_nearly_equal(
        (a @ repeat_block_diagonal(block, DOMAINS)).to_dense(),
        dense @ np.kron(np.eye(DOMAINS), block),
    )
    assert_nearly_equal(weights @ a, weights @ dense)
    assert_nearly_equal(
        join_scores([a, Scores.from_matrix(other), b]).to_dense(), np.hstack([dense, other, other])
    )


@pytest.mark.parametrize("shared", [0, 2, 20])
@pytest.mark.parametrize("name", ["apistrat", "apiclus1", "poisson", "lonely_average", "Fay"])
def test_score_covariance_any_design_matches_dense_matrix(name, shared):
    sampling, prob = build_sampling_design(name)
    scores, dense = generate_scores(len(prob), shared)
    actual, expected = sampling.compute_score_covariance(scores), sampling.compute_covariance(dense)
    assert_nearly_equal(actual.variances, np.diag(expected))
    assert_nearly_equal(actual.to_dense(), expected)
    assert_nearly_equal(actual.get_diagonal_blocks(WIDTH)[3], expected[6:8, 6:8])
    assert_nearly_equal((actual @ dense[:3].T).to_dense(), dense[:3] @ expected @ dense[:3].T)


@pytest.mark.parametrize("shared", [0, 3, 8])
def test_sum_powers_stratum_centers_matches_dense_matrix(shared):
    scores, dense = generate_scores(60, shared)
    strata, weights = np.arange(60) % 4, np.linspace(1, 2, 60)
    centers = scores.sum_by_group(strata, 4).scale_rows(np.full(4, 1 / 15))
    actual = Deviations.from_centers(centers, strata, scores, weights).sum_powers(4, weights)
    assert_nearly_equal(
        actual, weights @ (dense - np.tile(dense.reshape(15, 4, -1).mean(axis=0), (15, 1))) ** 4
    )


def test_covariance_stratum_count_is_exactly_zero():
    strata, weights = np.arange(3000) % 3, np.full(3000, 1.1)
    scores = Scores.from_matrix(
        expand_by_domain(np.full((3000, 1), 0.5), np.arange(3000), strata, 3000, 3)
    )
    centers = scores.sum_by_group(strata, 3).scale_rows(np.full(3, 1 / 1000))
    assert (
        not Deviations.from_centers(centers, strata, scores, weights)
        .compute_covariance()
        .variances.any()
    )


def test_covariance_masked_estimate_affects_only_its_combinations():
    covariance = Covariance.from_matrix(np.eye(3) + 1).mask_estimates(
        np.array([False, False, True])
    )
    actual = (covariance @ np.array([[1.0, 1], [1, 0], [0, 1]])).to_dense()
    np.testing.assert_array_equal(actual, [[6, np.nan], [np.nan, np.nan]])


def test_covariance_many_domains_pickles_compactly():
    scores, dense = generate_scores(3000, 2, domains=400)
    covariance = Deviations.from_weighted_mean(scores, np.ones(3000)).compute_covariance().compact()
    assert len(pickle.dumps(covariance)) < 0.05 * 8 * len(covariance) ** 2
    assert_nearly_equal(covariance.to_dense(), 2999 * np.cov(dense.T))


def test_matrix_product_wide_dense_rows_matches_dense_matrix():
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=(600, 260)), rng.normal(size=600)
    matrix = expand_by_domain(values, np.arange(600), rng.integers(2, size=600), 600, 2)
    expected = (matrix.toarray().T * weights) @ matrix.toarray()
    assert_close(MatrixProduct(matrix, weights, matrix).evaluate(), expected, atol=1e-10)
