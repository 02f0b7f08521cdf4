"""From the text of a formula to its terms."""

import pytest
from assertions import raises_error

from dfsurvey.formula import Formula, parse_formula

COLUMNS = ["y", "x", "z", "a", "api.stu", "household size", "class", "C", "âge", "log", "in", "T"]
MANY = [f"x{i}" for i in range(3000)]


@pytest.mark.parametrize(
    ("text", "tidy"),
    [
        ("y~x+z", "y ~ x + z"),
        ("y", "~ y"),
        ("y + x", "~ y + x"),
        ("~1", "~ 1"),
        ("~0", "~ 0"),
        ("~ -1", "~ 0"),
        ("y ~ x + 0", "y ~ 0 + x"),
        ("y ~ -1 + x", "y ~ 0 + x"),
        ("y ~ x + -1", "y ~ 0 + x"),
        ("y ~ 1 + x\n + x", "y ~ x"),
        ("y ~ x:z + a + z:x", "y ~ a + x:z"),
        ("y ~ (x + z + a)^2 - x:a", "y ~ x + z + a + x:z + z:a"),
        ("y ~ (x + z)^1000000", "y ~ x + z + x:z"),
        ("y ~ offset(log(z)) + x", "y ~ x + offset(log(z))"),
        ("household size", "~ `household size`"),
        ("~ Q('household size') + `x` + (z)", "~ `household size` + x + z"),
        ("log(api.stu) ~ class + C(C) + âge + log(log) + in + T", None),
        ("~ a\u0302ge", "~ âge"),
        ("y ~ I( x^2 )+{x*z}+np.log(x)+x.abs()", "y ~ I(x^2) + {x * z} + np.log(x) + x.abs()"),
        ("y ~ {log(x) + 1}", None),
        ("y / 100 + x ~ z", "{y / 100} + x ~ z"),
        ("{y + x} ~ z", None),
        ("cbind(y, x - y) ~ z", None),
        ("log(y) ~ . - a", "log(y) ~ x + z"),
        ("y ~ .^2 - a:x", "y ~ x + z + a + x:z + z:a"),
    ],
)
def test_formula_text_round_trips(text, tidy):
    formula = parse_formula(text, COLUMNS, dot=["y", "x", "z", "a"])
    assert str(formula) == (tidy or text)
    assert parse_formula(str(formula), COLUMNS) == formula


def test_parse_formula_expands_expected_terms():
    formula = parse_formula("log(y) ~ `household size` * log(api.stu) + offset(z) + a - a", COLUMNS)
    assert formula.variables == ("y", "household size", "api.stu", "z")
    assert [(term.label, term.column) for term in formula.rhs] == [
        ("household size", "household size"),
        ("log(api.stu)", None),
        ("household size:log(api.stu)", None),
    ]
    assert Formula.from_terms(formula.rhs * 2).rhs == formula.rhs


def test_left_side_arithmetic_is_one_outcome():
    assert [term.label for term in parse_formula("y - x ~ z", COLUMNS).lhs] == ["y - x"]


def test_dot_columns_are_computed_only_if_used():
    assert parse_formula("y ~ api.stu + I(x * .5)", COLUMNS, dot=pytest.fail).intercept
    assert str(parse_formula("y ~ .", COLUMNS, dot=lambda: ["x"])) == "y ~ x"


@pytest.mark.parametrize(
    ("text", "code", "mentions"),
    [
        ("y ~ log(api.st)", "unknown_column", ["'api.stu'"]),
        ("y ~ COLUMNS", "unknown_column", ["'COLUMNS'"]),
        ("y ~ household size", "unknown_column", []),
        ("y ~ sqr(x)", "unknown_function", ["'sqrt'"]),
        ("y ~ x.cumsum()", "unknown_function", ["cumsum()"]),
        ("y ~ np.cumsum(x)", "unknown_function", ["np.cumsum()"]),
        ("y ~ x^2", "formula_syntax", ["I(x^2)"]),
        ("y ~ x / 100", "formula_syntax", ["I()"]),
        ("y ~ x > 5", "formula_syntax", ["I()"]),
        ("y ~ (x - 1)", "formula_syntax", ["I()"]),
        ("y + 1 ~ x", "formula_syntax", ["I()"]),
        ("y ~ 'x'", "formula_syntax", []),
        ("y ~ x | z", "formula_syntax", ["'|'"]),
        ("y ~ x ~ z", "formula_syntax", ["'~'"]),
        ("y ~ x +", "formula_syntax", []),
        ("", "formula_syntax", []),
        ("y ~ log(x", "formula_syntax", ["')'"]),
        ("y ~ (x + z", "formula_syntax", ["')'"]),
        ("y ~ `x", "formula_syntax", []),
        ("y ~ x - offset(z)", "formula_syntax", []),
        ("y ~ x * offset(z)", "formula_syntax", []),
        ("y ~ .", "formula_syntax", []),
        (["y"], "invalid_type", []),
    ],
)
def test_parse_formula_invalid_input_raises(text, code, mentions):
    with raises_error(code, mentions=mentions):
        parse_formula(text, COLUMNS)


@pytest.mark.parametrize(
    "text",
    [
        ".",
        " + ".join(MANY),
        f"({' + '.join(MANY[:40])})^40",
        f"({' + '.join(MANY[:1000])})^2",
        " * ".join(MANY[:40]),
        ":".join(MANY[:40]),
        "x1 + " * 20_000 + "x1",
        "log(" * 500 + "x1" + ")" * 500,
        "I(" + "x1 + (" * 200 + "x1" + ")" * 201,
    ],
    ids=range(9),
)
def test_parse_formula_above_size_limit_raises(text):
    with raises_error("limit_exceeded"):
        parse_formula(text, MANY, dot=MANY)


def test_parse_formula_accepts_many_outcomes_and_long_sums():
    assert len(parse_formula(" + ".join(MANY[:300]) + " ~ x400", MANY).lhs) == 300
    assert len(parse_formula(f"I({' + '.join(MANY[:90])})", MANY).variables) == 90
