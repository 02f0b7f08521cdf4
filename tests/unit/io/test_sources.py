"""Every kind of table and file gives the same estimates."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error, warns_finding
from frames import build_linked_design
from held_data import (
    FRAME,
    assert_results_close,
    build_design_from_samples,
    ignore_model_checks,
    run_all_analyses,
    run_basic_analyses,
    split_tables,
)
from local_dask import start_dask_cluster

import dfsurvey as dfs

pytestmark = ignore_model_checks
METHODS = ["Eff-sub", "Eff-sieve"]
# Sorted, so that each chunk of a streamed table lacks some levels and most of the range of x.
SORTED = FRAME.sort_values(["g", "x"], ignore_index=True)


@cache
def clean(method):
    return run_basic_analyses(build_linked_design(FRAME), method)


def as_polars(frame, folder):
    return pytest.importorskip("polars").from_pandas(frame)


def as_lazy_polars(frame, folder):
    return as_polars(frame, folder).lazy()


def as_arrow(frame, folder):
    return pytest.importorskip("pyarrow").Table.from_pandas(frame)


def as_csv(frame, folder):
    frame.to_csv(folder / "frame.csv", index=False)
    return str(folder / "frame.csv")


def as_parquet(frame, folder):
    pytest.importorskip("pyarrow")
    frame.to_parquet(folder / "frame.parquet", row_group_size=300)
    return folder / "frame.parquet"


def as_parquet_folder(frame, folder):
    pytest.importorskip("pyarrow")
    frame.to_parquet(folder / "frame", partition_cols=["g"])
    return folder / "frame"


def as_dask(frame, folder):
    return pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=4)


@pytest.mark.parametrize(
    "convert",
    [as_polars, as_lazy_polars, as_arrow, as_csv, as_parquet, as_parquet_folder],
)
def test_all_table_types_give_equal_results(convert, tmp_path):
    design = build_linked_design(convert(SORTED, tmp_path))
    for method in METHODS:
        assert_results_close(run_basic_analyses(design, method), clean(method))


def test_memory_stream_and_cluster_give_equal_results(tmp_path):
    def run(table):
        design = build_linked_design(table)
        fit = dfs.svyglm("b ~ x + g", design, "Eff-sieve", family="binomial")
        check = dfs.check_inclusion("~ y", design)
        return np.r_[run_all_analyses(design, "Eff-sub"), fit.params, fit.bse, check.pvalue]

    expected = run(FRAME)
    found = [run(as_parquet_folder(SORTED, tmp_path))]
    with start_dask_cluster():
        found.append(run(as_dask(SORTED, tmp_path)))
    assert_close(found, [expected] * 2, rtol=1e-8)


@pytest.mark.parametrize("convert", [as_polars, as_parquet_folder, as_dask])
@pytest.mark.parametrize("link", [{"on": "id"}, {"overlap": "panel"}])
def test_all_register_types_give_equal_results(convert, link, tmp_path):
    survey, panel, register = split_tables()
    design = build_design_from_samples(
        survey, panel, convert(register.sort_values("g"), tmp_path), **link
    )
    assert_results_close(run_basic_analyses(design, "Eff-sub"), clean("Eff-sub"))


SAVED = FRAME.assign(
    g=FRAME.g.map({"a": "Genève", "b": "Köln", "c": "São Paulo"}),
    in_prob=FRAME.in_prob.astype(int),
    in_nonprob=np.where(FRAME.in_nonprob, "Yes", "No"),
)


def text(**options):
    return lambda path: SAVED.to_csv(path, index=False, **options)


def below_a_title(path):
    path.write_text("Labour force survey 2024\n\n" + SAVED.to_csv(index=False), encoding="utf-8")


def excel(path):
    pytest.importorskip("openpyxl")
    SAVED.to_excel(path, index=False, startrow=2)


def stata(path):
    pytest.importorskip("pyreadstat")
    SAVED.astype({"g": "category", "s": "category"}).to_stata(path, write_index=False, version=118)


def readstat(writer):
    def save(path):
        text_as_objects = SAVED.astype(dict.fromkeys(["g", "s", "in_nonprob"], object))
        getattr(pytest.importorskip("pyreadstat"), writer)(text_as_objects, str(path))

    return save


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("bom.csv", text(encoding="utf-8-sig", lineterminator="\r\n")),
        ("unicode.txt", text(encoding="utf-16", sep="\t")),
        ("european.csv", text(sep=";", decimal=",")),
        ("from_r.csv", text(na_rep="NA")),
        ("tabs.tsv.gz", text(sep="\t")),
        ("title.csv", below_a_title),
        ("book.xlsx", excel),
        ("stata.dta", stata),
        ("spss.sav", readstat("write_sav")),
        ("sas.xpt", readstat("write_xport")),
    ],
)
def test_all_file_formats_give_equal_results(name, save, tmp_path):
    save(tmp_path / name)
    assert_results_close(
        dfs.svymean("~ y + s", build_linked_design(tmp_path / name)), clean("Eff-sub")[0]
    )


def test_windows_code_page_is_read_with_a_warning(tmp_path):
    text(encoding="cp1252")(tmp_path / "windows.csv")
    with warns_finding("guessed_encoding") as records:
        table = dfs.svyby("~ y", "~ g", build_linked_design(tmp_path / "windows.csv"))
    assert "cp1252" in str(records[0].message)
    assert_results_close(table, clean("Eff-sub")[1])
    assert list(table.params.index) == ["Genève", "Köln", "São Paulo"]


@pytest.mark.filterwarnings("ignore::dfsurvey.errors.DFSurveyWarning")
def test_numeric_column_with_one_string_raises(tmp_path):
    y = FRAME.y.astype(object).mask(FRAME.index == FRAME.in_prob.idxmax(), "refused")
    FRAME.assign(y=y).to_csv(tmp_path / "frame.csv", index=False)
    with raises_error("wrong_column_type", mentions=["'y'", "'refused'"]):
        dfs.svymean("~ y", build_linked_design(tmp_path / "frame.csv"))


def test_nonexistent_path_raises(tmp_path):
    with raises_error("file_not_found", mentions=["frame.csv"]):
        build_linked_design(tmp_path / "frame.csv")


def test_unsupported_table_type_raises():
    with raises_error("invalid_type", mentions=["`data`"]):
        build_linked_design(pd.Series([1, 2]))


@pytest.mark.parametrize("method", METHODS)
def test_memory_table_results_are_invariant_to_chunk_size(method, monkeypatch):
    expected = clean(method)
    monkeypatch.setattr("dfsurvey.io.tables.CHUNK_ROWS", 700)
    monkeypatch.setattr("dfsurvey.analysis.auxiliary._MAX_PRELOADED_ROWS", 0)
    assert_results_close(run_basic_analyses(build_linked_design(SORTED), method), expected)
