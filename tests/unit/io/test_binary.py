"""Excel, Parquet, Feather, Stata, SPSS and SAS files."""

import gzip
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from assertions import raises_error, warns_finding

from dfsurvey.errors import MissingExtraError
from dfsurvey.io import read_table

TABLE = pd.DataFrame(
    {
        "zip": ["01067", "80331", "00501", "10115"],
        "country": ["NA", "None", np.nan, "Åland"],
        "wage": [1.234, np.nan, 22.125, 980.375],
        "age": [34, 51, 29, 43],
    }
)
BLANKED = TABLE.fillna({"country": ""})


def save_zstd(path):
    with pa.output_stream(path, compression="zstd") as stream:
        stream.write(TABLE.to_csv(index=False).encode())


def save_gzipped_stata(path):
    pyreadstat.write_dta(BLANKED, str(path))
    path.write_bytes(gzip.compress(path.read_bytes()))


WRITERS = {
    "a.xlsx": lambda path: TABLE.to_excel(path, index=False),
    "margins.xlsx": lambda path: TABLE.to_excel(path, index=False, startrow=3, startcol=2),
    "a.parquet": TABLE.to_parquet,
    "shuffled index.PARQUET": TABLE.set_axis([7, 3, 3, 1]).to_parquet,
    "named index.parquet": TABLE.set_index("zip").to_parquet,
    "no suffix": TABLE.to_parquet,
    "a.feather": TABLE.to_feather,
    "a.dta": lambda path: BLANKED.to_stata(path, write_index=False, version=118),
    "old.dta": lambda path: BLANKED.to_stata(path, write_index=False, version=114),
    "a.dta.gz": save_gzipped_stata,
    "a.sav": lambda path: pyreadstat.write_sav(BLANKED, str(path)),
    "a.zsav": lambda path: pyreadstat.write_sav(BLANKED, str(path), compress=True),
    "a.xpt": lambda path: pyreadstat.write_xport(BLANKED, str(path)),
    "a.csv.zst": save_zstd,
    "text called.xls": lambda path: TABLE.to_csv(path, sep="\t", index=False),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_table(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    pd.testing.assert_frame_equal(
        read_table(path), TABLE, check_dtype=False, check_exact=True, check_like=True
    )
    part = read_table(path, columns=["age", "zip"], na_values={"age": 51}, text="age")
    assert part.fillna("-").to_dict("list") == {
        "age": ["34", "-", "29", "43"],
        "zip": list(TABLE["zip"]),
    }
    with raises_error("unknown_column", mentions=["'wage'"]):
        read_table(path, columns=["wages"])


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet", "a.feather", "a.dta", "a.sav"])
def test_read_table_truncated_file_raises(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[:200])
    with raises_error("unreadable_file"):
        read_table(path)


def test_read_table_missing_extra_gives_install_command(tmp_path, monkeypatch):
    WRITERS["a.sav"](tmp_path / "a.sav")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with raises_error(
        "missing_dependency", mentions=["dfsurvey[files]"], error_class=MissingExtraError
    ):
        read_table(tmp_path / "a.sav")


def test_read_table_formatted_sheet_finds_table(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Exported on Monday"])
    sheet = book.create_sheet("Data")
    rows = [["Panel"], [], [" zip ", "y", "ok"], [1067, 1.5, True], [], [80331, "#N/A", False]]
    for row in [*rows, [501, " 2.5", True]]:
        sheet.append(row)
    for cell in sheet["A"]:
        cell.number_format = "00000"
    book.create_sheet("Codebook").append(["name", "meaning"])
    path = tmp_path / "a.xlsx"
    book.save(path)
    expected = pd.DataFrame(
        {"zip": ["01067", "80331", "00501"], "y": [1.5, np.nan, 2.5], "ok": [True, False, True]}
    )
    with warns_finding("guessed_sheet") as records:
        pd.testing.assert_frame_equal(read_table(path), expected)
    assert "'Codebook'" in str(records[0].message)
    assert "'Data'" in str(records[0].message)
    pd.testing.assert_frame_equal(read_table(path, sheet="Data"), expected)
    pd.testing.assert_frame_equal(read_table(path, sheet=1, header=2), expected)
    with raises_error("unknown_name", mentions=["'Data'"]):
        read_table(path, sheet="data")


def test_parquet_keeps_identifiers_and_categories(tmp_path):
    table = pd.DataFrame(
        {
            "key": pd.array([2**53 + 1, None], dtype="Int64"),
            "size": pd.Categorical(["small", "large"], ["small", "large"]),
            "flag": pd.array([True, None], dtype="boolean"),
        },
        index=pd.RangeIndex(5, 7, name="id"),
    )
    table.to_parquet(tmp_path / "a.parquet")
    pd.testing.assert_frame_equal(read_table(tmp_path / "a.parquet"), table.reset_index())
    assert read_table(tmp_path / "a.parquet", columns="id")["id"].tolist() == [5, 6]


def test_parquet_directory_keeps_the_codes_in_its_names(tmp_path):
    TABLE.to_parquet(tmp_path / "frame", partition_cols=["zip", "age"])
    table = read_table(tmp_path / "frame").sort_values("age", ignore_index=True)
    pd.testing.assert_frame_equal(table[list(TABLE)], TABLE.sort_values("age", ignore_index=True))


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_read_table_value_labels_become_categories(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    codes = pd.DataFrame({"size": [10, 2, 1, np.nan], "age": [30, 99, 40, 50], "job": [1, 2, 3, 3]})
    labels = {
        "size": {10: "large", 1: "small", 2: "medium"},
        "age": {99: "refused"},
        "job": {1: "other", 2: "other", 3: "clerk"},
    }
    getattr(pyreadstat, f"write_{suffix}")(codes, str(path), variable_value_labels=labels)
    with warns_finding("partly_labelled") as records:
        assert read_table(path)["age"].tolist() == [30, 99, 40, 50]
    assert "'age'" in str(records[0].message)
    assert "'refused'" in str(records[0].message)
    assert "na_values" in str(records[0].message)
    table = read_table(path, na_values={"age": [99]})
    assert table["age"].mean() == 40
    assert table["size"].cat.categories.tolist() == ["small", "medium", "large"]
    assert table["size"].cat.codes.tolist() == [2, 1, 0, -1]
    assert table["job"].tolist() == ["other (1)", "other (2)", "clerk", "clerk"]
    pd.testing.assert_frame_equal(read_table(path, labels=False), codes, check_dtype=False)
    assert read_table(path, labels=["age"])["age"].tolist() == ["30", "refused", "40", "50"]


def test_codes_that_the_file_declares_missing_are_missing(tmp_path):
    spss, stata = tmp_path / "a.sav", tmp_path / "a.dta"
    pyreadstat.write_sav(
        pd.DataFrame({"y": [1.5, -9, 2]}),
        str(spss),
        missing_ranges={"y": [-9]},
        variable_value_labels={"y": {-9: "refused"}},
    )
    pyreadstat.write_dta(
        pd.DataFrame({"y": [1.5, "a", 2.0]}), str(stata), missing_user_values={"y": ["a"]}
    )
    for path in (spss, stata):
        np.testing.assert_array_equal(read_table(path)["y"], [1.5, np.nan, 2])


def test_read_table_unsaved_excel_formula_warns(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "twice"], [1, 2], [2, "=A3*2"], [3, None]):
        book.active.append(row)
    book.active["B4"].number_format = "0.0"  # A blank that is stored, and is no formula.
    book.save(path := tmp_path / "book.xlsx")
    with warns_finding("unsaved_formulas") as records:
        assert read_table(path)["twice"].isna().tolist() == [False, True, True]
    assert "'B3'" in str(records[0].message)
