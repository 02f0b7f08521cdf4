"""Columns of any storage type become numbers or factors, or are refused."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from assertions import raises_error
from numpy.testing import assert_array_equal

from dfsurvey.formula import as_variable, evaluate_columns, evaluate_term, parse_formula


@pytest.mark.parametrize(
    "dtype", [float, "float32", object, "Int8", "UInt16", "Float64", "int64[pyarrow]"]
)
def test_as_variable_numeric_column_gives_float64(dtype):
    result = as_variable(pd.Series([3, None, 1], index=[5, 5, 2], dtype=dtype, name="x"))
    pd.testing.assert_series_equal(result, pd.Series([3, np.nan, 1], index=[5, 5, 2], name="x"))


def test_as_variable_mixed_number_types_gives_float64():
    assert_array_equal(as_variable(pd.Series([Decimal("1.5"), 2, pd.NA])), [1.5, 2, np.nan])


@pytest.mark.parametrize(
    "dtype",
    [
        object,
        "string",
        "string[pyarrow]",
        pd.ArrowDtype(pa.large_string()),
        pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string())),
        pd.CategoricalDtype(["a", "unused", "b"]),
    ],
)
def test_as_variable_strings_give_sorted_categorical(dtype):
    result = as_variable(pd.Series(["b", None, "a"], dtype=dtype))
    assert result.cat.categories.tolist() == ["a", "b"]
    assert result.cat.codes.tolist() == [1, -1, 0]


@pytest.mark.parametrize("dtype", [object, "boolean", "bool[pyarrow]", "category"])
def test_booleans_have_both_levels(dtype):
    result = as_variable(pd.Series([True, None], dtype=dtype))
    assert result.cat.categories.tolist() == [False, True]
    assert result.cat.codes.tolist() == [1, -1]


def test_category_order_is_kept():
    series = pd.Series(pd.Categorical(["a", "b"], ["b", "a"], ordered=True))
    pd.testing.assert_series_equal(as_variable(series), series)


@pytest.mark.parametrize(
    ("values", "code", "mentions"),
    [
        ([1, "n/a", "n/a"], "wrong_column_type", ["'x'", "2 rows", "'n/a'"]),
        ([[1], [2]], "wrong_column_type", ["'x'"]),
        ([2**60, 2**60 + 1], "value_out_of_range", ["'x'"]),
    ],
)
def test_as_variable_unsupported_column_raises(values, code, mentions):
    with raises_error(code, mentions=mentions):
        as_variable(pd.Series(values), "x")


TABLE = pd.DataFrame(
    {"x": [1, 9, None], "n": [9, 9, 9], "text": ["10", "2", None]}, index=[3, 3, 1]
)


def term(text):
    return parse_formula(text, TABLE.columns).rhs[0]


def test_evaluate_keeps_missing_values_and_the_index():
    result = evaluate_term(term("I(x > 5)"), TABLE)
    assert (result.name, result.index.tolist()) == ("I(x > 5)", [3, 3, 1])
    assert result.cat.codes.tolist() == [0, 1, -1]
    assert_array_equal(evaluate_term(term("as.numeric(text)"), TABLE), [10, 2, np.nan])
    assert_array_equal(evaluate_term(term("ifelse(x > 5, NA, x)"), TABLE), [1, np.nan, np.nan])


def test_evaluate_multi_column_term_names_each_column():
    columns = dict(evaluate_columns(term("cbind(x, n - x)"), TABLE))
    assert_array_equal(columns["n - x"], [8, 0, np.nan])
    with raises_error("wrong_formula_shape", mentions=["2 columns"]):
        evaluate_term(term("cbind(x, n)"), TABLE)
    with raises_error("wrong_formula_shape"):
        evaluate_term(term("x:n"), TABLE)
