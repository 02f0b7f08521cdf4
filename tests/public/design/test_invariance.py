"""Results do not depend on how a table happens to be stored."""

from functools import cache

import numpy as np
import pandas as pd
from assertions import assert_close
from frames import build_linked_design
from held_data import (
    FRAME,
    METHODS,
    SAMPLED,
    TRUTH,
    assert_results_close,
    ignore_model_checks,
    run_basic_analyses,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import dfsurvey as dfs

pytestmark = ignore_model_checks
seeded = settings(max_examples=6, derandomize=True, deadline=None, database=None)

# Whole numbers, so that every numeric type holds the same values.
BASE = FRAME.assign(x=(FRAME.x * 25).round(), psu=np.arange(len(FRAME)) % 50)
SIZE = len(BASE)

seeds = st.integers(0, 2**32 - 1)
magnitudes = st.builds(lambda s, e: s * 10.0**e, st.sampled_from([-1.7, 3.1]), st.integers(-9, 9))
text_types = st.sampled_from([object, "string", "string[pyarrow]", "category", "unused"])
INDEXES = {
    "reversed": pd.RangeIndex(SIZE)[::-1],
    "duplicated": pd.Index(np.arange(SIZE) % 3),
    "text": pd.Index([f"r{row % 700}" for row in range(SIZE)]),
    "two levels": pd.MultiIndex.from_arrays([BASE.g, np.arange(SIZE) % 5], names=["g", "x"]),
}


@cache
def compute_baseline(method, ids=None):
    return run_basic_analyses(build_linked_design(BASE, ids=ids), method)


def assert_matches_baseline(frame, ids=None):
    """Check the results, and that neither the design nor the analyses touched the table."""
    before = frame.copy(deep=True)
    design = build_linked_design(frame, ids=ids)
    for method in METHODS:
        results = run_basic_analyses(design, method)
        assert_results_close(results, compute_baseline(method, ids))
        assert [list(r.params.index) for r in results] == [
            list(r.params.index) for r in compute_baseline(method, ids)
        ]
    pd.testing.assert_frame_equal(frame, before)


@seeded
@given(seeds, st.sampled_from(list(INDEXES)), st.sampled_from([None, "psu"]))
def test_design_row_order_and_index_do_not_change_estimates(seed, index, ids):
    assert_matches_baseline(BASE.sample(frac=1, random_state=seed).set_axis(INDEXES[index]), ids)


@seeded
@given(
    st.sampled_from(["int8", "Int16", "float32", "Float64", "int64[pyarrow]", object]),
    st.sampled_from(["Float64", "double[pyarrow]", object]),
    text_types,
    text_types,
)
def test_design_column_dtypes_do_not_change_estimates(whole, real, g, s):
    def text(column, dtype):
        if dtype == "unused":
            return pd.Categorical(column, categories=["0", *sorted(column.dropna().unique()), "z"])
        return column.astype(dtype)

    numbers = BASE.astype({"x": whole, "y": real, "p": real})
    assert_matches_baseline(numbers.assign(g=text(BASE.g, g), s=text(BASE.s, s)))


@seeded
@given(
    st.sampled_from([0, -99, 1e300, np.inf, "refused", TRUTH.y]),
    st.sampled_from([0, -99, 7, "n/a", TRUTH.p]),
    st.sampled_from(["", "other", -99, TRUTH.s]),
)
def test_design_invalid_unused_cells_are_ignored(y, p, s):
    def fill(column, rows, junk):
        numeric = column.dtype == float and not isinstance(junk, str)
        return (column if numeric else column.astype(object)).where(rows, junk)

    junk = {
        "y": fill(BASE.y, SAMPLED, y),
        "s": fill(BASE.s, SAMPLED, s),
        "p": fill(BASE.p, BASE.in_prob, p),
        "psu": BASE.psu.where(BASE.in_prob),
    }
    assert_matches_baseline(BASE.assign(**junk), ids="psu")


@seeded
@given(st.permutations("abc"), st.permutations("uv"))
def test_design_level_order_does_not_change_estimates(g, s):
    frame = BASE.assign(g=pd.Categorical(BASE.g, g), s=pd.Categorical(BASE.s, s))
    design, rows = build_linked_design(frame), BASE[["x", "g"]].head(20)
    for method in METHODS:
        *actual, fit = run_basic_analyses(design, method)
        *expected, reference = compute_baseline(method)
        for one, other in zip(actual, expected, strict=True):
            pd.testing.assert_frame_equal(
                one.conf_int().loc[other.params.index], other.conf_int(), rtol=1e-7
            )
        assert list(actual[1].params.index) == g
        assert list(fit.params.index[2:]) == [f"g[T.{level}]" for level in g[1:]]
        assert_close(fit.predict(rows), reference.predict(rows), rtol=1e-7)


@seeded
@given(magnitudes, magnitudes, st.floats(-100, 100), st.floats(-100, 100))
def test_estimates_affine_rescaling_is_equivariant(y_unit, x_unit, y_origin, x_origin):
    design = build_linked_design(
        BASE.assign(y=y_unit * (BASE.y + y_origin), x=x_unit * (BASE.x + x_origin))
    )
    for method in METHODS:
        (mean, table, fit), expected = run_basic_analyses(design, method), compute_baseline(method)
        for one, other, rows in ((mean, expected[0], ["y"]), (table, expected[1], list("abc"))):
            assert_close(one.params[rows] / y_unit - y_origin, other.params[rows], 1e-7)
            assert_close(one.bse[rows] / abs(y_unit), other.bse[rows], 1e-6)
        slope = np.array([fit.params["x"], fit.bse["x"]]) * x_unit / y_unit
        assert_close(
            [slope[0], abs(slope[1])], [expected[2].params["x"], expected[2].bse["x"]], 1e-6
        )


def test_design_source_table_mutated_is_unchanged():
    frame = BASE.copy()
    design = build_linked_design(frame)
    frame.loc[:, ["x", "y"]] = 0.0
    assert_results_close(dfs.svymean("~ y + s", design), compute_baseline("Eff-sub")[0])
