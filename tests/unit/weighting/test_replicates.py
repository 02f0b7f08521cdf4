"""Replicates that we make reproduce the design's variance of a total."""

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error, warns_finding
from r_reference import build_sampling_design, get_sample_rows

import dfsurvey as dfs
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.weighting.replicates import build_bootstrap_factors, build_hadamard_matrix

PAIRED = get_sample_rows("paired")
DESIGN = dfs.svydesign(PAIRED, ids="psu", strata="stratum", weights="w")


def estimate_total(design):
    return dfs.svytotal("~ y + x", design, "P").cov_params()


@pytest.mark.parametrize("least", [1, 4, 5, 9, 21, 26, 49, 101])
def test_hadamard_matrix_rows_are_orthogonal(least):
    matrix = build_hadamard_matrix(least).astype(int)
    assert least <= len(matrix) <= 1.25 * least + 3
    assert (matrix[0] == 1).all()
    np.testing.assert_array_equal(matrix @ matrix.T, len(matrix) * np.eye(len(matrix)))


@pytest.mark.parametrize(
    "options", [{}, {"type": "BRR"}, {"type": "Fay", "fay_rho": 0.3}, {"type": "jkn", "mse": True}]
)
def test_jackknife_and_half_samples_total_variance_is_exact(options):
    replicated = dfs.as_svrepdesign(DESIGN, **options)
    assert_close(estimate_total(replicated), estimate_total(DESIGN))
    assert dfs.degf(replicated) == dfs.degf(DESIGN)


@pytest.mark.parametrize(
    "arguments",
    [
        {"pps": "poisson"},
        {"strata": PAIRED.psu.clip(upper=4), "ids": "psu", "lonely_psu": "remove"},
        {"strata": PAIRED.psu.clip(upper=4), "ids": "psu", "lonely_psu": "average"},
        {"ids": "psu", "fpc": np.full(len(PAIRED), 30)},
        {"ids": "psu", "weights": PAIRED.w.where(PAIRED.psu != 3, 0)},
    ],
)
def test_jackknife_other_designs_match_linearisation(arguments):
    design = dfs.svydesign(PAIRED, **{"weights": "w"} | arguments)
    assert_close(estimate_total(dfs.as_svrepdesign(design)), estimate_total(design))


@pytest.mark.parametrize("name", ["apistrat", "apiclus2", "poisson", "paired", "lonely_average"])
def test_bootstrap_total_variance_is_unbiased(name):
    sampling, prob = build_sampling_design(name)
    scores = np.random.default_rng(0).normal(0.3, 1, len(prob)) / prob
    factors, _ = build_bootstrap_factors(sampling.stages, 3000, np.random.default_rng(1))
    squares = (scores @ factors - scores.sum()) ** 2
    error = squares.std() / np.sqrt(len(squares))
    assert abs(squares.mean() - sampling.compute_covariance(scores[:, None])[0, 0]) < 4 * error
    assert factors.min() >= 0


def test_bootstrap_exported_weights_need_only_type():
    generated = dfs.as_svrepdesign(DESIGN, "bootstrap", 30, seed=5)
    table = pd.concat([PAIRED, dfs.weights(generated, "analysis")], axis=1)
    again = dfs.svrepdesign(table, weights="w", repweights="^weight_", type="bootstrap")
    assert_close(estimate_total(again), estimate_total(generated))
    assert_close(
        estimate_total(dfs.as_svrepdesign(DESIGN, "bootstrap", 30, 5)), estimate_total(generated)
    )


@pytest.mark.parametrize(
    ("options", "code", "mentions"),
    [
        ({"type": "JK1"}, ErrorCode.UNSUPPORTED_DESIGN, ["JK1"]),
        ({"type": "bootstrap", "replicates": 1}, ErrorCode.INVALID_VALUE, ["`replicates`"]),
        ({"type": "Fay", "fay_rho": 1}, ErrorCode.INVALID_VALUE, ["`fay_rho`"]),
        ({"fay_rho": 0.5}, ErrorCode.CONFLICTING_ARGUMENTS, ["`fay_rho`"]),
        ({"type": "bootstrp"}, ErrorCode.INVALID_VALUE, ["bootstrp", "Did you mean"]),
    ],
)
def test_as_svrepdesign_invalid_options_raise_error(options, code, mentions):
    with raises_error(code, mentions=mentions):
        dfs.as_svrepdesign(DESIGN, **options)


def test_half_samples_unsupported_design_raises_or_warns():
    odd = dfs.svydesign(PAIRED, ids="psu", strata=PAIRED.psu > 3, weights="w")
    with raises_error(ErrorCode.UNSUPPORTED_DESIGN):
        dfs.as_svrepdesign(odd, "BRR")
    finite = dfs.svydesign(PAIRED.assign(n=9), ids="psu", strata="stratum", fpc="n")
    with warns_finding(FindingCode.FPC_DROPPED):
        dfs.as_svrepdesign(finite, "BRR")


def test_jackknife_replicate_count_warns_unused_argument():
    design = dfs.svydesign(pd.DataFrame({"y": range(9), "w": 5}), weights="w")
    with warns_finding(FindingCode.UNUSED_ARGUMENT):
        assert dfs.weights(dfs.as_svrepdesign(design, replicates=200), "analysis").shape == (9, 9)
