"""Random formulas, conditions and contrasts. Each must give a result or a DFSurveyError.

For a long run, give the parser, the seconds of CPU and the first seed:

    python tests/support/fuzzing.py formula 120 0
"""

import inspect
import random
import sys
import time
import warnings
from collections import Counter

import numpy as np
import pandas as pd

import dfsurvey as dfs
from dfsurvey.analysis.estimates import AnalysisMetadata, Estimates
from dfsurvey.formula import (
    evaluate_columns,
    find_missing_values,
    fit_encoder,
    fit_grouping,
    parse_condition,
    parse_formula,
)
from dfsurvey.formula.functions import CONSTANTS, CONTINUOUS_FUNCTIONS, FUNCTIONS, METHODS

_ROWS = np.arange(24)
TABLE = pd.DataFrame(
    {
        "x": np.linspace(-1, 3, 24),
        "k": _ROWS % 4,
        "gap": np.where(_ROWS % 5, _ROWS, np.nan),
        "none": np.nan,
        "g": np.resize(["a", "b", "c"], 24),
        "o": pd.Categorical(np.resize(["lo", "hi", None], 24), ["lo", "hi", "no"], ordered=True),
        "b": _ROWS % 2 == 0,
        "a b": 1e300,
        "day": pd.Timestamp("2024-03-01") + pd.to_timedelta(_ROWS % 3, unit="D"),
        "at": pd.date_range("2024-03-09", periods=24, freq="5h", tz="America/New_York"),
        "lag": pd.to_timedelta(np.where(_ROWS % 7, _ROWS % 3, np.nan), unit="D"),
    }
)
LABELS = ["a", "b", "g[T.x]", "500+", "a, b", "2", "exp", "zero", "lost"]
RESULT = dfs.Result(
    Estimates.from_arrays(
        LABELS,
        [2, -1, 0.5, 1e200, 1e-200, 3, 4, 0, np.nan],
        np.diag([1, 1, 0.1, 1e100, 0, 1, 1, 1, np.nan]),
        statistic="mean",
        metadata=AnalysisMetadata("P"),
        df=[5, 9, 20, 30, np.inf, 1, 2, 3, np.nan],
    )
)

_NUMBERS = ["0", "1", "2", "3", "-1", ".5", "2L", "1e-320", "1e308", "1e999", "1e9", "40", "1_0"]
_STRINGS = ["'a'", "'hi'", "''", "'2'", "'['", "'2024-03-02'", "'9999-12-31'", "'2 days'", "'NaT'"]
_COLUMNS = [f"`{name}`" if " " in name else name for name in TABLE]
_COMMON_ARGUMENTS = [
    "2", "3", "4", "TRUE", "FALSE", "NULL", "NA", "c(0, 1)", "0:3", "c('a', 'b')", "c()", "x", "g",
    "Poly", "Poly(1:3)", "Sum", "Helmert(0)", "Treatment('b')", "Sum(1)", "'center'", "'clip'",
]  # fmt: skip
_ARITHMETIC = ["+", "-", "*", "/", "^", "**"]
_OPERATORS = [*_ARITHMETIC, "%%", "//", ":", "==", "!=", "<", ">=", "%in%", "not in", "&", "|"]
_NOISE = [*"()[]{}`'\",~.=!$@\\ \n\0é٣²", "in", ".dt.", "Q("]
_MODELLING = ["C", "factor", "cut", "poly", "bs", "ns", "cr", "cc", "te", "relevel", "scale", "c"]
_NAMES = [name for name in FUNCTIONS if name[0].isalpha()]
_NON_NUMPY_NAMES = [name for name in _NAMES if not name.startswith("np.")]


def _generate_expression(rng, depth):
    """Generate a random expression with at most `depth` levels of nesting."""

    def generate_argument():
        return (
            rng.choice(_COMMON_ARGUMENTS)
            if rng.random() < 0.6
            else _generate_expression(rng, depth - 1)
        )

    def generate_arguments(counts, keywords=()):
        positional = [generate_argument() for _ in range(rng.choice(counts))]
        named = rng.sample([*keywords, "axis", "out"], rng.choice([0, 1, 2]) * bool(keywords))
        return positional + [f"{name}={generate_argument()}" for name in named]

    uniform = rng.random()
    if depth <= 0 or uniform < 0.25:
        return rng.choice(rng.choice([_COLUMNS, _COLUMNS, _NUMBERS, _STRINGS, list(CONSTANTS)]))
    if uniform < 0.45:
        return f" {rng.choice(_OPERATORS)} ".join(
            _generate_expression(rng, depth - 1) for _ in range(2)
        )
    if uniform < 0.56:
        return (
            f"{rng.choice(['-', '!', '', 'c'])}({', '.join(generate_arguments([0, 1, 1, 2, 3]))})"
        )
    if uniform < 0.64:
        callee = f"{rng.choice(_COLUMNS)}.{rng.choice(list(METHODS))}"
        return f"{callee}({', '.join(generate_arguments([0, 1]))})"
    name = rng.choice(rng.choice([_NAMES, _NON_NUMPY_NAMES, _MODELLING]))
    first = rng.sample(_COLUMNS, rng.random() < 0.9)
    keywords = list(inspect.signature(FUNCTIONS[name]).parameters)[2:]
    return f"{name}({', '.join(first + generate_arguments([0, 0, 0, 1, 1, 2], keywords))})"


def _generate_contrast(rng, depth):
    """Generate a random contrast with at most `depth` levels of nesting."""
    uniform = rng.random()
    if depth <= 0 or uniform < 0.2:
        return rng.choice([*LABELS, "`2`", "`a, b`", *_NUMBERS])
    if uniform < 0.7:
        sign = rng.choice([*_ARITHMETIC * 3, "=", "=", ",", *_OPERATORS[6:]])
        return f"{_generate_contrast(rng, depth - 1)} {sign} {_generate_contrast(rng, depth - 1)}"
    callee = rng.choice([*CONTINUOUS_FUNCTIONS, *["", "-"] * 8, "c"])
    return f"{callee}({_generate_contrast(rng, depth - 1)})"


def _mutate_text(rng, text):
    """Insert or delete random characters in `text`, with probability 0.1 for each edit."""
    while rng.random() < 0.1:
        index = rng.randrange(len(text) + 1)
        text = text[:index] + rng.choice([*_NOISE, "", "", ""]) + text[index + rng.randrange(3) :]
    return text


def _generate_formula(rng):
    """Generate a random formula."""
    terms = (
        rng.choice(["{}", "{}", "I({})"]).format(_generate_expression(rng, rng.choice([1, 1, 2])))
        for _ in range(3)
    )
    right = next(terms)
    while rng.random() < 0.3:
        right += rng.choice([" + ", ":", " * ", " / ", " - ", " %in% "]) + next(terms, "1")
    return rng.choice(["~ {}", "~ {}", "x ~ {}", "{} ~ 1", "~ 0 + {}", "~ ({} + .)^2"]).format(
        right
    )


def _evaluate_formula(text):
    """Parse the formula `text` and evaluate it on TABLE."""
    formula = parse_formula(text, TABLE.columns, dot=["x", "g"])
    find_missing_values(formula.lhs + formula.rhs, TABLE)
    for term in formula.lhs:
        evaluate_columns(term, TABLE)
        fit_grouping(term, TABLE)[0].compute_codes(TABLE[:3])
    encoder, _ = fit_encoder(formula, TABLE, role="the model", allow_missing=True)
    for rows in (TABLE[:3], TABLE[:0]):
        encoder.transform(rows, allow_missing=True)


def _evaluate_condition(text):
    """Assert that the condition `text` selects the same rows in a slice as in all of TABLE."""
    condition = parse_condition(text, TABLE.columns)
    full_mask = condition(TABLE, check_levels=True)
    np.testing.assert_array_equal(condition(TABLE[:3]), full_mask[:3])


PARSERS = {
    "formula": (_generate_formula, _evaluate_formula),
    "condition": (
        lambda rng: rng.choice(["{}", "{} > 1", "is.na({})"]).format(
            _generate_expression(rng, rng.choice([1, 2, 3]))
        ),
        _evaluate_condition,
    ),
    "contrast": (
        lambda rng: _generate_contrast(rng, 3),
        lambda text: repr(dfs.svycontrast(RESULT, text)),
    ),
}


def run_fuzz_case(parser, seed):
    """Return a random text, and "result", "refused" or the exception that escaped."""
    generate, evaluate = PARSERS[parser]
    rng = random.Random(seed)
    text = _mutate_text(rng, generate(rng))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            evaluate(text)
        except dfs.DFSurveyError:
            return text, "refused"
        except Exception as error:
            return text, f"{type(error).__name__}: {error}"
    return text, "result"


if __name__ == "__main__":
    seed, end, seen = int(sys.argv[3]), time.process_time() + float(sys.argv[2]), Counter[str]()
    while (start := time.process_time()) < end:
        text, status = run_fuzz_case(sys.argv[1], seed := seed + 1)
        status = " ".join(status.split())[:70] if time.process_time() < start + 2 else "slow"
        if not seen[status]:
            print(f"{status}  {text!r}", flush=True)
        seen[status] += 1
    print(seen)
