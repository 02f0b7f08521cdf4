"""Large formulas: right up to each limit, and refused past it before the work starts."""

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error

from dfsurvey import limits
from dfsurvey.formula import fit_encoder, parse_condition, parse_formula

TABLE = pd.DataFrame({"x": np.linspace(1, 2, 306), "h": np.arange(306) % 102})


def matrix(text, table=TABLE):
    return fit_encoder(parse_formula(text, table), table, role="the model")[1]


@pytest.mark.parametrize("count", [2, 5, 40, 101])
def test_polynomial_contrasts_stay_orthogonal(count):
    table = TABLE[TABLE.h < count]
    contrasts = matrix("C(h, Poly)", table)[:count, 1:]
    assert_close(contrasts.T @ contrasts, np.eye(count - 1), atol=1e-12)
    # The highest degree is the alternating binomial coefficients, which sum lower ones to zero.
    last = np.polynomial.polynomial.polypow([-1, 1], count - 1, maxpower=100)
    assert_close(contrasts[:, -1], last / np.linalg.norm(last), atol=1e-10)


@pytest.mark.parametrize("text", ["C(h, Poly)", "bs(x, degree=101)", "poly(x, 101, raw=TRUE)"])
def test_basis_degree_above_limit_raises(text):
    with raises_error("limit_exceeded"):
        matrix(text)


@pytest.mark.parametrize("text", ["factor(h)", "ns(x, df=100)", "te(x, h, k=10)"])
def test_encoder_insufficient_memory_raises(monkeypatch, text):
    monkeypatch.setattr(limits, "_get_memory_limit", lambda: 2e8)
    assert matrix(text).shape[1] >= 100
    with raises_error("insufficient_memory", mentions=["0.4 GB", "0.2 GB"]):
        matrix(text, pd.concat([TABLE] * 170))


def test_long_sums_and_conditions_are_evaluated():
    assert_close(matrix(f"I({' + '.join(['x / 2'] * 1000)})")[:, 1], 500 * TABLE.x)
    odd = parse_condition(" or ".join(f"h == {k}" for k in range(1, 1000, 2)), TABLE)
    assert_close(odd(TABLE), TABLE.h % 2)
