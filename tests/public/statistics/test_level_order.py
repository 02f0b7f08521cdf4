"""The order of levels in analyses and merges, and declared levels in report tables."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import dfsurvey as dfs
from tests.support.assertions import assert_close, raises_error

LEVELS = ["low", "medium", "high"]


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(3)
    x = rng.normal(size=120)
    code = np.digitize(x + rng.normal(size=120), [-0.6, 0.6])
    rating = pd.Categorical.from_codes(code, LEVELS, ordered=True)
    columns = {"x": x, "code": code, "rating": rating, "text": rating.astype(str)}
    return pd.DataFrame(columns).assign(id=range(120), group=["a", "b"] * 60, w=2.0)


@pytest.fixture(scope="module")
def design(rows):
    return dfs.svydesign(
        rows.assign(
            sorted_text=rows.text.astype("category"),
            declared=rows.rating.cat.as_unordered(),
            extended=rows.rating.cat.set_categories(["none", *LEVELS]),
        ),
        weights="w",
    )


@pytest.mark.parametrize("function", [dfs.svyolr, dfs.svyranktest])
@pytest.mark.parametrize("outcome", ["text", "sorted_text", "factor(text)", "relevel(text, 'low')"])
def test_ordinal_analysis_of_unordered_text_raises(design, function, outcome):
    with raises_error("wrong_column_type", mentions="levels=c("):
        function(f"{outcome} ~ group", design)


@pytest.mark.parametrize(
    "outcome",
    [
        "declared",
        "factor(code)",
        "factor(text, levels=c('low', 'medium', 'high'))",
        "factor(code, labels=c('a', 'b', 'c'))",
        "cut(code, c(-1, 0, 1, 2))",
    ],
)
def test_svyolr_with_declared_order_equals_fit_to_codes(design, outcome):
    expected = dfs.svyolr("code ~ x", design).params["x"]
    assert_close(dfs.svyolr(f"{outcome} ~ x", design).params["x"], expected)
    assert_close(dfs.svyolr("y ~ x", design.update(y=outcome)).params["x"], expected)


@pytest.mark.parametrize("dtype", ["str", "category"])
@pytest.mark.parametrize("ordered_table", ["prob", "nonprob", "frame"])
def test_from_samples_with_one_ordered_version_uses_its_order(rows, dtype, ordered_table):
    tables = {"prob": rows[::2], "nonprob": rows[60:].drop(columns="w")}
    if ordered_table == "frame" or dtype == "str":
        tables["frame"] = rows.drop(columns="w")
    for name in tables.keys() - {ordered_table}:
        tables[name] = tables[name].assign(rating=tables[name].text.astype(dtype))
    design = dfs.DualFrameDesign.from_samples(**tables, on="id", weights="w")
    assert list(dfs.svyolr("rating ~ x", design, "P").params.index[1:]) == [
        "low|medium",
        "medium|high",
    ]


def test_from_samples_with_conflicting_orders_has_no_order(rows):
    panel = rows[60:].drop(columns="w")
    panel["rating"] = panel.rating.cat.reorder_categories(LEVELS[::-1])
    design = dfs.DualFrameDesign.from_samples(rows[::2], panel, on="id", weights="w")
    with raises_error("wrong_column_type"):
        dfs.svyolr("rating ~ x", design, "P")


def test_svysummary_with_unobserved_level_shows_zero_and_keeps_test(design):
    table = dfs.svysummary("~ extended + rating", design, by="~ group").tidy()
    assert list(table.level[:4]) == ["none", *LEVELS]
    assert_close(table.estimate[table.level == "none"], [0.0, 0.0, 0.0])
    assert_close(table.p_value.iloc[0], table.p_value.iloc[-1])


def test_svysummary_with_empty_bin_from_update_shows_zero(design):
    table = dfs.svysummary("~ bin", design.update(bin="cut(x, c(-9, 0, 9, 99))")).tidy()
    assert list(table.level) == ["(-9,0]", "(0,9]", "(9,99]"]


def test_svysummary_with_unused_value_labels_shows_scale_points_only(rows, tmp_path):
    labels = {-1: "skipped", 0: "low", 1: "medium", 2: "high", 3: "top", 9: "refused"}
    path = tmp_path / "survey.sav"
    pyreadstat.write_sav(rows[["code", "w"]], path, variable_value_labels={"code": labels})
    table = dfs.svysummary("~ code", dfs.svydesign(path, weights="w")).tidy()
    assert list(table.level) == [*LEVELS, "top"]


def test_svysummary_by_unobserved_level_has_empty_column(design):
    table = dfs.svysummary("~ x + group", design, by="~ extended").to_frame()
    assert list(table["none"][:2]) == ["0", "—"]


@pytest.mark.parametrize("percent", ["row", "column", "total"])
def test_svycrosstab_with_unobserved_level_shows_zero_counts(design, percent):
    actual, expected = (
        dfs.svycrosstab(f"~ {name} + group", design, percent=percent)
        for name in ("extended", "rating")
    )
    cells = actual.to_frame().to_numpy()
    assert list(cells[0, ::2]) == ["0", "0", "0"]
    assert cells[0, 1].startswith("—" if percent == "row" else "0.0")
    assert (cells[1:] == expected.to_frame().to_numpy()).all()
    assert_close(actual.test.pvalue, expected.test.pvalue)


@pytest.mark.parametrize(("non_event_count", "is_marked"), [(7, True), (40, False)])
def test_svysummary_with_unreliable_complement_adds_footnote(non_event_count, is_marked):
    rows = pd.DataFrame({"y": np.arange(170) >= non_event_count, "w": 9.0})
    table = dfs.svysummary("~ y", dfs.svydesign(rows, weights="w"))
    assert table.tidy().reliable.all()
    assert ("‡" in table.to_frame().iloc[-1, 0]) == is_marked
    assert ("complement" in " ".join(table.notes)) == is_marked
    assert (r"\ddag" in table.to_latex()) == is_marked
