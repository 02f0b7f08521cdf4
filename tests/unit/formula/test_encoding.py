"""The encoder equals formulaic where formulaic is safe, and is safe where it is not."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
from assertions import assert_close, raises_error, warns_finding
from numpy.testing import assert_array_equal

from dfsurvey.formula import fit_encoder, parse_formula

rng = np.random.default_rng(0)
N = 120
TABLE = pd.DataFrame(
    {
        "x": rng.gamma(3, 10, N),
        "z": rng.normal(size=N),
        "k": rng.integers(1, 4, N),
        "a": rng.choice(["u", "500+", "v"], N),
        "b": rng.choice(["yes", "no"], N),
        "c": pd.Categorical(rng.choice(["low", "high"], N), ["low", "high"]),
        "flag": rng.random(N) < 0.5,
        "household size": rng.integers(1, 9, N),
    }
).astype({"a": object, "b": object})
FITTED_TERMS = [
    "scale(x)", "center(x)", "poly(x, 3)", "bs(x, df=5)", "ns(x, 4)", "cr(x, df=4)", "cc(x, df=3)",
    "te(cr(x, df=3), cr(z, df=3))", "te(x, z, k=3)", "I(x - x.mean())", "I(x > median(x))",
    "I(x / np.max(x))", "cut(x, 3)", "x:a", "log(x)", "I(x > 30)", "I(x^0)", "factor(x > 30)",
    "ifelse(x > 30, 'old', 'young')", "as.numeric(cut(x, 3))",
]  # fmt: skip


def fit(text, table=TABLE, **options):
    return fit_encoder(parse_formula(text, table.columns), table, role="the model", **options)


@pytest.mark.parametrize("full_rank", [True, False])
@pytest.mark.parametrize(
    "text",
    [
        "1", "x + a + c", "0 + a + b", "a:b", "0 + a:b", "a * b * c", "a:b:c", "a + a:b:c", "x:a",
        "b:a + a", "x * a", "0 + x:a + b", "a / b", "(x + a + b)**2", "x:a:b + x", "a:b + b:c",
        "`household size` + np.log(`household size`+1) + {x+1} + I(x**2)", "C(k) * z",
        'C(a, Treatment("u"))', "C(k, Treatment(reference=2))", "C(a, contr.sum) * b",
        "C(a, Helmert)", "C(k, contr.poly)", "C(a, contr.treatment(base='v'))",
        "C(a, levels=['v', 'u', '500+'])", "scale(x) + center(z) + standardize(k)",
        "poly(x, 2):a + poly(z, 2, raw=True)", "bs(x, df=5) + bs(z, degree=1, knots=[0, 1])",
        "cr(x, df=4, constraints='center')", "0 + cr(x, df=4)", "0 + cc(x, df=4)",
    ],
)  # fmt: skip
def test_encoder_names_and_values_match_formulaic(text, full_rank):
    expected = formulaic.model_matrix(text, TABLE, ensure_full_rank=full_rank)
    encoder, matrix = fit(text, full_rank=full_rank)
    assert list(encoder.column_names) == list(expected.columns)
    assert_close(matrix, expected.to_numpy(float), atol=1e-12)


def test_encoder_boolean_name_matches_formulaic():
    expected = formulaic.model_matrix("flag * x + I(z > 0)", TABLE)
    encoder, matrix = fit("flag * x + I(z > 0)")
    assert list(encoder.column_names) == list(expected.columns)
    assert_array_equal(matrix, expected)


def test_tensor_product_matches_patsy():
    expected = patsy.dmatrix("te(cr(x, df=3), cr(z, df=4), constraints='center')", TABLE)
    assert_close(fit("te(cr(x, df=3), cr(z, df=4))")[1], expected, atol=1e-10)


def test_encoder_exposes_term_slices_and_variables():
    encoder, _ = fit("a * x + flag + offset(z)")
    assert {label: (s.start, s.stop) for label, s in encoder.term_slices.items()} == {
        "Intercept": (0, 1), "a": (1, 3), "x": (3, 4), "flag": (4, 5), "a:x": (5, 7),
    }  # fmt: skip
    assert encoder.categorical_terms == {"a", "flag"}
    assert encoder.variables == ("a", "x", "flag", "z")


@pytest.mark.parametrize("text", ["cr(x)", "cc(x, df=4)", "te(x, z)", "te(bs(x), bs(z))"])
def test_splines_have_full_rank_beside_an_intercept(text):
    matrix = fit(text)[1]
    assert np.linalg.matrix_rank(matrix) == matrix.shape[1]


@pytest.mark.parametrize(
    "text", [*FITTED_TERMS, "relevel(a, 'v')", "as.numeric(a)", "factor(k, labels=c(7, 8, 9))"]
)
def test_encoder_after_pickling_transforms_rows_independently(text):
    encoder, matrix = fit(text)
    encoder = pickle.loads(pickle.dumps(encoder))
    chunks = [TABLE[:0], TABLE[:1], TABLE[1:3], TABLE[3:]]
    assert_close(np.vstack([encoder.transform(chunk) for chunk in chunks]), matrix, atol=1e-12)


def test_encoder_stores_no_rows():
    text = " + ".join(FITTED_TERMS)
    small, large = (len(pickle.dumps(fit(text, t)[0])) for t in (TABLE, pd.concat([TABLE] * 50)))
    assert large < small + 100


@pytest.mark.parametrize("text", FITTED_TERMS)
def test_encoder_missing_value_affects_only_its_row(text):
    table = TABLE.assign(x=TABLE.x[1:], z=TABLE.z[1:]).set_axis([7] * N)
    with raises_error("missing_values", mentions=["'x'", "1 of the 120"]):
        fit(text, table)
    encoder, matrix = fit(text, table, allow_missing=True)
    assert np.isnan(matrix[0, 1:]).all()
    assert_close(matrix[1:], fit(text, TABLE[1:])[1], atol=1e-10)
    assert_array_equal(encoder.transform(table[:1], allow_missing=True), matrix[:1])


def test_missing_values_can_be_filled_in_the_formula():
    table = pd.DataFrame({"x": [2, None]})
    assert fit("0 + ifelse(is.na(x), 0, x) + x.fillna(5)", table)[1].tolist() == [[2, 2], [0, 5]]


@pytest.mark.parametrize("text", ["log(x)", "sqrt(x - 1)", "I(1 / x)", "I(x / x)", "ns(log(x), 2)"])
def test_encoder_undefined_value_raises(text):
    code = "invalid_function_call" if text.startswith("ns") else "non_finite_values"
    with raises_error(code, mentions=[text, "1 of the"]):
        fit(text, pd.DataFrame({"x": [0, 2, 3, 4, None]}), allow_missing=True)


def test_ifelse_undefined_unused_branch_is_allowed():
    assert fit("0 + ifelse(x > 0, log(x), 5)", pd.DataFrame({"x": [0, 1]}))[1].tolist() == [
        [5],
        [0],
    ]


def test_cut_value_outside_breaks_raises():
    with raises_error("missing_values", mentions=["include.lowest"]):
        fit("cut(k, c(1, 2, 3))")


def test_small_integers_do_not_overflow():
    table = pd.DataFrame({"u": [100], "v": [100]}, dtype="int8")
    assert fit("0 + I(u^2) + u:v", table)[1].tolist() == [[10_000, 10_000]]


@pytest.mark.parametrize("dtype", ["string", "string[pyarrow]", "category"])
def test_encoder_is_invariant_to_dtype_and_row_order(dtype):
    encoder, matrix = fit("a + k + factor(k)")
    other = TABLE.astype({"a": dtype, "k": object})[::-1]
    assert fit("a + k + factor(k)", other)[0].column_names == encoder.column_names
    assert_array_equal(fit("a + k + factor(k)", other)[1], matrix[::-1])
    assert_array_equal(encoder.transform(other), matrix[::-1])


def test_reference_level_defaults_to_first_used_category():
    table = TABLE.assign(a=pd.Categorical(TABLE.a, ["unused", "v", "u", "500+"]))
    assert fit("a", table)[0].column_names == ("Intercept", "a[T.u]", "a[T.500+]")


def test_encoder_constant_factor_keeps_one_column():
    assert fit("a", TABLE.assign(a="u"))[0].column_names == ("Intercept", "a[u]")


def test_transform_unseen_level_follows_policy():
    encoder, _ = fit("C(b, Sum) + x:b")
    new = pd.DataFrame({"b": ["maybe", "no"], "x": [2.0, 3.0]})
    with raises_error("unknown_level", mentions=["1 of the 2", "'maybe'"]):
        encoder.transform(new)
    assert encoder.transform(new, unseen="zero").tolist() == [[1, 0, 0, 0], [1, 1, 3, 0]]


def test_transform_wrong_or_absent_column_raises():
    with raises_error("wrong_column_type"):
        fit("x")[0].transform(pd.DataFrame({"x": ["old"]}))
    with raises_error("unknown_column", mentions=["'x'"]):
        fit("x")[0].transform(pd.DataFrame({"X": [1]}))


def test_transform_all_missing_text_chunk_is_accepted():
    encoder, _ = fit("a + I(a == 'u') + relevel(b, 'yes') + I(a == b) + startsWith(a, 'u')")
    empty = pd.DataFrame({"a": [None], "b": [None]})
    assert np.isnan(encoder.transform(empty, allow_missing=True)[0, 1:]).all()


def test_similar_names_do_not_share_state():
    table = pd.DataFrame({"a b": [1, 2, 3], "a-b": [30, 20, 10]})
    assert fit("0 + scale(`a b`) + scale(`a-b`)", table)[1].tolist() == [[-1, 1], [0, 0], [1, -1]]


def test_offsets_are_summed_with_fitted_parameters():
    encoder, matrix = fit("offset(log(x)) + offset(z - mean(z))")
    assert matrix.shape == (N, 1)
    assert_close(
        encoder.compute_offset(TABLE[:3]), (np.log(TABLE.x) + TABLE.z - TABLE.z.mean())[:3]
    )
    assert_array_equal(fit("x")[0].compute_offset(TABLE), np.zeros(N))


@pytest.mark.parametrize("text", ["bs(x, df=8)", "ns(x, df=6)"])
def test_spline_knots_equal_to_boundary_are_dropped(text):
    matrix = fit(text, TABLE.assign(x=TABLE.x.clip(20, 35)))[1]
    assert np.linalg.matrix_rank(matrix) == matrix.shape[1]


def test_comparison_misspelt_level_warns():
    with warns_finding("absent_level") as records:
        fit("I(b == 'Yes')")
    assert "'yes'" in str(records[0].message)


@pytest.mark.parametrize(
    ("text", "code", "mentions"),
    [
        ("log(a)", "invalid_function_call", []),
        ("mean(x)", "length_mismatch", []),
        ("I(max(x, 1))", "invalid_function_call", ["pmin()", "pmax()"]),
        ("np.exp(x, z)", "invalid_function_call", []),
        ("I(x + c(1, 2))", "invalid_operands", []),
        ("poly(k, 3)", "invalid_function_call", []),
        ("ns(x, dof=3)", "invalid_function_call", ["'dof'"]),
        ("relevel(b, 'Yes')", "invalid_function_call", ["'yes'"]),
        ("relevel(factor(k + 1), ref=2)", "invalid_function_call", []),
        ("C(b, Treatment('Yes'))", "unknown_level", []),
        ("bs(x, df=1e9)", "limit_exceeded", []),
        ("te(x, z, k=50)", "limit_exceeded", []),
        ("cut(x, 1e9)", "limit_exceeded", []),
        ("I(x %in% 1:1e12)", "limit_exceeded", []),
        ("factor(x)", "limit_exceeded", ["120 levels"]),
    ],
)
def test_encoder_invalid_input_raises(text, code, mentions):
    with raises_error(code, mentions=mentions):
        fit(text)


def test_encoder_oversized_model_raises_before_allocation():
    rows = np.arange(300_000)
    table = pd.DataFrame({"id": rows // 2, "u": rows % 1900, "v": rows % 1901})
    table["key"] = table.id.astype(str)
    for text, mention in [
        ("key", "key"),
        ("factor(id)", "150,000 levels"),
        ("factor(u):factor(v)", "3,611,900 columns"),
        ("factor(u)", "500,000,000 cells"),
    ]:
        with raises_error("limit_exceeded", mentions=mention):
            fit(text, table)
