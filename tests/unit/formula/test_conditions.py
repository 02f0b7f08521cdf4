"""The queries that define a domain."""

import pickle

import numpy as np
import pandas as pd
import pytest
from assertions import raises_error, warns_finding
from numpy.testing import assert_array_equal

from dfsurvey.formula import parse_condition

rng = np.random.default_rng(0)
N = 60
TABLE = pd.DataFrame(
    {
        "age": rng.integers(10, 90, N),
        "g": rng.choice(["north", "south", "a & b"], N),
        "h": rng.choice(["north", "west"], N),
        "flag": rng.random(N) < 0.5,
        "sch.wide": rng.choice(["Yes", "No"], N),
        "code": pd.Categorical(rng.choice([1, 5, 10], N)),
        "grade": pd.Categorical(
            rng.choice(["low", "mid", "high"], N), ["low", "mid", "high"], True
        ),
    }
)


@pytest.mark.parametrize(
    ("text", "query"),
    [
        ("age > 30 & g == 'north' | flag", None),
        ("flag | age > 30 & g != 'a & b'", None),
        ("not flag and age >= 65 or g == h", None),
        ("~flag & ~(age < 40)", None),
        ("18 <= age < 65", None),
        ("g in ['north', 'south']", None),
        ("g in ('north',)", None),
        ("g == ['north', 'south']", None),
        ("code not in (1, 5)", None),
        ("age % 2 == 0 and age**2 / 2 > 1e3", None),
        ("age.between(20, 40) | g.isin(['south'])", None),
        ("g.str.startswith('no') | g.str.contains('u.h')", None),
        ("grade >= 'mid'", None),
        ("'mid' > grade", None),
        ("flag", None),
        ("flag == False", None),
        ("`sch.wide` == 'Yes'", None),
        ('sch.wide == "Yes" && !flag', "`sch.wide` == 'Yes' and not flag"),
        ("!age > 30 || flag == TRUE", "age <= 30 or flag"),
        ("!g %in% c('north', 'south')", "g == 'a & b'"),
        ("age %in% 20:40 & !is.na(g)", "20 <= age <= 40"),
        ("code > 1 & code != '10'", "code == 5"),
        ("cut(age, c(0, 50, 100)) == '(0,50]'", "age <= 50"),
    ],
)
def test_condition_complete_data_matches_pandas(text, query):
    expected = TABLE.index.isin(TABLE.query(query or text, engine="python").index)
    test = pickle.loads(pickle.dumps(parse_condition(text, TABLE.columns)))
    assert_array_equal(test(TABLE, check_levels=True), expected)
    assert_array_equal(np.concatenate([test(TABLE[:1]), test(TABLE[1:])]), expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x > 0 & t", [1, np.nan, 0, np.nan]),
        ("x > 0 | t", [1, 1, np.nan, np.nan]),
        ("!(x > 0)", [0, np.nan, np.nan, np.nan]),
        ("g != 'a'", [0, 1, np.nan, np.nan]),
        ("g %in% c('a')", [1, 0, np.nan, np.nan]),
        ("g %in% c('a', NA)", [1, 0, 1, 1]),
        ("is.na(x) & g.notna()", [0, 1, 0, 0]),
    ],
)
def test_condition_missing_operand_uses_three_valued_logic(text, expected):
    table = pd.DataFrame(
        {"x": [1, None, None, None], "t": [True, True, False, None], "g": ["a", "b", None, None]}
    )
    assert_array_equal(parse_condition(text, table.columns)(table), expected)


@pytest.mark.parametrize("text", ["g == 'North'", "'North' != g", "g in ['south', 'North']"])
def test_comparison_misspelt_level_warns(text):
    with warns_finding("absent_level") as records:
        parse_condition(text, TABLE.columns)(TABLE, check_levels=True)
    assert "'north'" in str(records[0].message)


@pytest.mark.parametrize("text", ["g == 1", "g == TRUE", "code == 2"])
def test_comparison_absent_code_warns(text):
    with warns_finding("absent_level"):
        parse_condition(text, TABLE.columns)(TABLE, check_levels=True)


@pytest.mark.parametrize(
    ("text", "code", "mentions"),
    [
        ("age > age.mean()", "invalid_function_call", []),
        ("age > median(age)", "invalid_function_call", []),
        ("scale(age) > 0", "invalid_function_call", []),
        ("cut(age, 2, labels=FALSE) == 1", "invalid_function_call", []),
        ("as.numeric(g) == 1", "invalid_function_call", []),
        ("age", "invalid_value", []),
        ("g", "invalid_value", []),
        ("g & flag", "invalid_operands", []),
        ("g == north", "unknown_column", []),
        ("age = 3", "formula_syntax", []),
        ("age > @limit", "formula_syntax", []),
        ("age == NA", "invalid_operands", ["is.na()"]),
        ("age == 'old'", "invalid_operands", ["'old'"]),
        ("flag == 'yes'", "invalid_operands", ["'yes'"]),
        ("g == c('north', 'south')", "invalid_operands", ["%in%"]),
        ("g > 'north'", "invalid_operands", []),
        ("grade > 'top'", "invalid_operands", []),
        ("'age' > 3", "formula_syntax", []),
    ],
)
def test_condition_invalid_input_raises(text, code, mentions):
    with raises_error(code, mentions=mentions):
        parse_condition(text, TABLE.columns)(TABLE)
