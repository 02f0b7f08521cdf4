"""Replicate weights that contradict their declared type."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard

import dfsurvey as dfs
from tests.support.assertions import assert_close, raises_error

INDEX = np.arange(120)
SIGNS = hadamard(16)[1 + INDEX % 15] * np.where(INDEX % 2, 1, -1)[:, None]
FACTORS = {
    "BRR": 1.0 + SIGNS,
    "Fay": 1 + SIGNS / 2,
    "successive-difference": 1 + (SIGNS - np.roll(SIGNS, 1, axis=0)) / 8**0.5,
    "JK1": (INDEX[:, None] % 16 != np.arange(16)) * 16 / 15,
    "JK2": 1.0 + SIGNS[:, :1] * (INDEX[:, None] % 15 == np.arange(15)),
}
WEIGHTS = 0.7 + INDEX % 7 / 10  # The mean is about 1, so sums do not distinguish factors.
ROWS = pd.DataFrame({"y": INDEX * 7 % 13, "w": WEIGHTS})


def build_design(replicates, **arguments):
    return dfs.svrepdesign(ROWS, repweights=replicates, weights="w", **arguments)


@pytest.mark.parametrize(
    ("actual_type", "arguments", "expected_call"),
    [
        ("Fay", {"type": "BRR"}, "rep_type='Fay', rho=0.5"),
        ("Fay", {"type": "Fay", "rho": 0.3}, "rep_type='Fay', rho=0.5"),
        ("Fay", {"type": "bootstrap"}, "rep_type='Fay', rho=0.5"),
        ("BRR", {"type": "Fay", "rho": 0.5}, "rep_type='BRR'"),
        ("BRR", {"type": "ACS"}, "rep_type='BRR'"),
        ("BRR", {"type": "JK1"}, "rep_type='BRR'"),
        ("successive-difference", {"type": "BRR"}, "rep_type='successive-difference'"),
        ("JK1", {"type": "bootstrap"}, "rep_type='JK1'"),
        ("JK2", {"type": "BRR"}, "rep_type='JK2'"),
    ],
)
def test_svrepdesign_with_wrong_type_shows_correct_call(actual_type, arguments, expected_call):
    with raises_error("invalid_replicates", mentions=expected_call):
        build_design(FACTORS[actual_type] * WEIGHTS[:, None], **arguments)


@pytest.mark.parametrize("rep_type", FACTORS)
def test_svrepdesign_accepts_only_correct_combined_weights(rep_type):
    arguments = {"type": rep_type, "rho": 0.5 if rep_type == "Fay" else None}
    standard_errors = []
    for is_combined in (False, True):
        replicates = FACTORS[rep_type] * WEIGHTS[:, None] ** is_combined
        design = build_design(replicates, combined_weights=is_combined, **arguments)
        standard_errors.append(dfs.svymean("~ y", design).bse)
        with raises_error("invalid_replicates", mentions=f"combined_weights={is_combined}"):
            build_design(replicates, combined_weights=not is_combined, **arguments)
    assert_close(*standard_errors)
