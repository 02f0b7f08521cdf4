"""What a formula library would get wrong on survey data, seen through the analyses."""

import numpy as np
import pytest
from assertions import assert_close, raises_error
from frames import build_linked_design
from held_data import (
    FRAME,
    PROB_ONLY,
    assert_results_close,
    compute_union_weights,
    ignore_model_checks,
    replace_cells,
)

import dfsurvey as dfs

# Powers of a variable, in a sample this small, do give a few rows high leverage.
_LEVERAGE = pytest.mark.filterwarnings("ignore:In the sample, a few rows of high leverage")
pytestmark = [ignore_model_checks, _LEVERAGE]
WHOLE = (FRAME.x * 25).round()
TABLE = FRAME.assign(
    k=WHOLE.astype("int8"),
    boxed=WHOLE.astype(int).astype(object),
    text=FRAME.g.astype("string[pyarrow]"),
    **{"api.stu": np.exp(FRAME.x), "a b": FRAME.x, "a-b": 5 + 3 * FRAME.b},
)
DESIGN = build_linked_design(TABLE, augment="~0")
SAMPLE = TABLE[compute_union_weights(TABLE) > 0]
GAPS = build_linked_design(
    replace_cells("b", PROB_ONLY[:1], np.nan).set_axis(np.arange(len(FRAME)) % 3)
)


def least_squares(*columns):
    """The coefficients of Eff-sub's regression without augmentation."""
    matrix, root = (
        np.column_stack([np.ones(len(SAMPLE)), *columns]),
        compute_union_weights(SAMPLE) ** 0.5,
    )
    return np.linalg.lstsq(matrix * root[:, None], SAMPLE.y * root, rcond=None)[0]


X, B, G, K = SAMPLE.x, SAMPLE.b, SAMPLE.g, SAMPLE.k.astype(float)
DRAWN = SAMPLE.in_prob


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("I(k^2)", [K**2]),
        ("I(k * k) + k:I(k * boxed)", [K**2, K**3]),
        ("boxed + text", [K, G == "b", G == "c"]),
        ("log(api.stu) + sqrt(api.stu)", [X, np.exp(X / 2)]),
        ("center(`a b`) + center(`a-b`)", [X - X[DRAWN].mean(), 3 * (B - B[DRAWN].mean())]),
        ('relevel(factor(g), "c") + as.factor(b)', [G == "a", G == "b", B]),
        ("cut(x, c(-Inf, 0, 1, Inf))", [(X > 0) & (X <= 1), X > 1]),
        ("(x + b)^2", [X, B, X * B]),
        ("poly(x, 2, raw=TRUE)", [X, X**2]),
    ],
)
def test_formula_r_syntax_gives_expected_columns(terms, columns):
    assert_close(dfs.svyglm(f"y ~ {terms}", DESIGN).params, least_squares(*columns), rtol=1e-7)


@pytest.mark.parametrize("term", ["poly(x, 3)", "bs(x, df=3)"])
def test_cubic_basis_outside_fitted_range_predicts(term):
    beta = least_squares(X, X**2, X**3)
    new = SAMPLE.head(2).assign(x=[-9.0, 9.0])
    found = dfs.svyglm(f"y ~ {term}", DESIGN).predict(new)
    assert_close(found, np.polyval(beta[::-1], new.x), rtol=1e-6)


@pytest.mark.parametrize("term", ["ns(x, df=3)", "cr(x, df=3)", "te(x, k, k=3)"])
def test_spline_basis_has_full_rank_and_spans_linear_term(term):
    design = build_linked_design(TABLE.assign(k=np.arange(len(TABLE)) % 17), augment="~0")
    fit = dfs.svyglm(f"I(2 * x + 1) ~ {term}", design, "P")
    assert np.isfinite(fit.params).all()
    assert_close(fit.predict(SAMPLE.assign(k=5)), 2 * X + 1, atol=1e-7)


@pytest.mark.parametrize("term", ["b", "scale(b)", "center(b)", "I(b > 0.5)"])
def test_missing_value_drops_one_row_only_with_na_rm(term):
    with raises_error("missing_values", mentions=["'b'"]):
        dfs.svyglm(f"y ~ {term}", GAPS)
    others = build_linked_design(FRAME).subset(FRAME.index != PROB_ONLY[0])
    assert_results_close(
        dfs.svyglm(f"y ~ {term}", GAPS, na_rm=True), dfs.svyglm(f"y ~ {term}", others)
    )


@pytest.mark.parametrize(
    ("formula", "code", "mentions"),
    [
        ("y ~ log(b)", "non_finite_values", ["log(b)"]),
        ("y ~ log(api.st)", "unknown_column", ["'api.stu'"]),
        ("y ~ I(x * WHOLE)", "unknown_column", ["'WHOLE'"]),
        ("y ~ " + " + ".join(["x"] * 20_000), "limit_exceeded", []),
    ],
    ids=["log of zero", "misspelt", "a Python variable", "too long"],
)
def test_formula_invalid_input_raises(formula, code, mentions):
    with raises_error(code, mentions=mentions):
        dfs.svyglm(formula, DESIGN)
