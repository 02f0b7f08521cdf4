"""Model matrices equal R's, on the fitted rows and beyond their range."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close

from dfsurvey.formula import fit_encoder, parse_formula

HERE = Path(__file__).parents[2] / "reference" / "formula"
ROWS = pd.read_csv(HERE / "rows.csv")
MATRICES = dict(list(pd.read_csv(HERE / "model_matrices.csv").groupby("formula")))


def fit(text):
    return fit_encoder(parse_formula(text, ROWS.columns), ROWS[ROWS.new == 0], role="the model")


@pytest.mark.parametrize("text", MATRICES)
def test_model_matrix_matches_r(text):
    expected = np.array([values.split() for values in MATRICES[text]["values"]], dtype=float).T
    encoder, matrix = fit(text)
    assert_close(matrix, expected[: len(matrix)], rtol=1e-10, atol=1e-11)
    replayed = encoder.transform(ROWS[: len(expected)])
    assert_close(replayed, expected, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize(
    "text", [t for t in MATRICES if t.startswith("cut") and "= FALSE)" not in t]
)
def test_cut_labels_match_r(text):
    ours = [name.partition("[T.")[2][:-1] for name in fit(text)[0].column_names[1:]]
    theirs = MATRICES[text]["name"].str.extract(r"\)([(\[][^()]*[)\]]|\w+)$")[0]
    assert ours == theirs.tolist()[1:]
