"""The closed forms of the working regressions, compared with direct computation."""

import numpy as np
import pytest
from assertions import assert_close

from dfsurvey.estimators.tuning.auto import build_auto_basis
from dfsurvey.numerics.basis import fit_curvature, refine_tails
from dfsurvey.numerics.frame import Chunk, Covariate, Frame
from dfsurvey.numerics.matrices import compute_whitening
from dfsurvey.numerics.smoothers import (
    CrossFittedSmoother,
    LeaveOutOperator,
    PenaltyTerms,
    RidgeSmoother,
    TrainingSet,
    WorkingRegressors,
    compute_posterior_kernels,
    group_cluster_rows,
)
from dfsurvey.numerics.solvers import find_root


def generate_chunk(rng, size, numeric_count=2):
    covariates = [Covariate("numeric", rng.lognormal(size=size)) for _ in range(numeric_count)]
    covariates.append(Covariate("factor", rng.integers(-1, 3, size), 3))
    covariates.append(Covariate("written", rng.normal(size=(size, 2))))
    return Chunk(size, tuple(covariates))


@pytest.mark.parametrize("clusters", [None, np.repeat(np.arange(5), [1, 2, 2, 10, 15])])
def test_leave_out_operator_any_clusters_matches_refitting(clusters):
    rng = np.random.default_rng(0)
    matrix, values, weights = rng.normal(size=(30, 4)), rng.normal(size=(30, 2)), rng.random(30)
    penalties, units = [0.1, 5.0], np.arange(30) if clusters is None else clusters

    def compute_kernel(rows, penalty):
        return np.linalg.inv((matrix[rows].T * weights[rows]) @ matrix[rows] + penalty * np.eye(4))

    def compute_residuals(rows, column):
        beta = compute_kernel(rows, penalties[column]) @ (weights * values[:, column])[rows].dot(
            matrix[rows]
        )
        return values[:, column] - matrix @ beta

    all_rows = slice(None)
    kernels = np.array([compute_kernel(all_rows, penalty) for penalty in penalties])
    in_sample = np.column_stack([compute_residuals(all_rows, column) for column in (0, 1)])
    expected = [
        [compute_residuals(units != units[i], column)[i] for column in (0, 1)] for i in range(30)
    ]
    actual = LeaveOutOperator(matrix, weights, kernels, group_cluster_rows(clusters))(in_sample)
    assert_close(actual, expected, rtol=1e-9)


@pytest.mark.parametrize("numeric_count", [1, 3, 12])
@pytest.mark.parametrize("size", [0, 1, 9000])
def test_basis_totals_and_predictions_match_dense_matrix(numeric_count, size):
    rng = np.random.default_rng(1)
    basis, _ = build_auto_basis(generate_chunk(rng, 700, numeric_count), np.ones(700))
    frame = generate_chunk(rng, size, numeric_count)
    matrix, beta = basis.build_matrix(frame), rng.normal(size=(basis.size, 2))
    for weights in (np.ones(size), rng.normal(size=size)):
        assert_close(basis.compute_total(frame, weights), weights @ matrix, atol=1e-6)
    assert_close(basis.predict(beta, frame), matrix @ beta, atol=1e-9)


def test_smoother_adjoint_reproduces_fitted_total():
    rng = np.random.default_rng(2)
    population = generate_chunk(rng, 500)
    sampled, count = population.take(slice(120)), np.ones(120)
    frame = Frame(sampled, count, lambda summand: summand(population, np.ones(500)))
    regressors = WorkingRegressors(build_auto_basis(sampled, count)[0], frame)

    def build_ridge(rows):
        training = TrainingSet(regressors, rows, rng.random(len(rows)))
        kernel = np.linalg.inv(training.gram + np.eye(len(training.gram)))
        blocks = group_cluster_rows(rows // 4)
        return RidgeSmoother(
            training, kernel, LeaveOutOperator(training.matrix, training.weights, kernel, blocks)
        )

    folds = np.arange(120) % 2
    cross_fitted = CrossFittedSmoother(
        folds, [build_ridge(np.flatnonzero(folds != fold)) for fold in (0, 1)]
    )
    values, weights = rng.normal(size=(120, 3)), 1 + 9 * rng.random(120)
    for smoother in (build_ridge(np.arange(120)), build_ridge(np.arange(40, 100)), cross_fitted):
        expected = smoother.fit(values).compute_total(values, weights, count)
        assert_close((weights + smoother.apply_adjoint(1 - weights)) @ values, expected)


def test_posterior_kernels_one_strong_predictor_shrinks_the_others():
    rng = np.random.default_rng(3)
    matrix = np.column_stack([np.ones(300), rng.normal(size=(300, 100))])
    y = matrix[:, 1] + rng.normal(size=300)
    y -= y.mean()
    terms, cross = PenaltyTerms(np.ones(100, int), np.zeros(100, int)), matrix.T @ y
    kernel = compute_posterior_kernels(
        (matrix.T @ matrix)[None], cross[None, :, None], y @ y[:, None], terms
    )
    beta = kernel[0] @ cross
    assert beta[1] == pytest.approx(1, abs=4 / np.sqrt(300))
    # Least squares would add a half to the prediction error: 99 / (300 − 101).
    assert (beta[2:] ** 2).sum() < 0.05


def test_whitening_any_units_drops_aliased_column():
    rng = np.random.default_rng(4)
    a, b = rng.normal(size=(2, 50))
    matrix, weights = np.column_stack([1e9 * a, 1e-9 * b, a - b, np.ones(50)]), rng.random(50)
    indices, transform = compute_whitening(matrix, weights)
    whitened = matrix @ transform
    assert indices.tolist() == [0, 1, 3]
    assert_close((whitened.T * weights) @ whitened / weights.sum(), np.eye(3), atol=1e-10)


def test_find_root_nonzero_minimum_returns_none():
    def compute_slope(x):
        return np.diag(2 * x)

    assert find_root(lambda x: x**2 - 2, compute_slope, np.ones(1)) == pytest.approx(np.sqrt(2))
    assert find_root(lambda x: x**2 + 1e-3, compute_slope, np.ones(1)) is None


@pytest.mark.parametrize("is_weighted", [False, True])
def test_quadratic_spline_total_equals_sum_of_columns(is_weighted):
    rng = np.random.default_rng(0)
    sample, x = rng.normal(size=500), 2 * rng.normal(size=900)
    spline = refine_tails(fit_curvature(sample, np.ones(500), 6), sample)
    weights = rng.random(900) if is_weighted else np.ones(900)
    actual = spline.compute_total(x, weights if is_weighted else None)
    assert_close(actual, spline(x) @ weights, rtol=1e-10)
