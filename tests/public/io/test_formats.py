"""Dates, cells and metadata are read as the documentation of each file format defines them."""

import datetime as dt
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import dfsurvey as dfs
from tests.support.assertions import raises_error

DAY = dt.date(2024, 3, 1)
NOON = pd.Timestamp("2024-03-01 12:00")
DAYS = (DAY - dt.date(1960, 1, 1)).days
SECONDS = 86_400 * DAYS + 43_200
SPSS_SECONDS = 86_400 * (DAY - dt.date(1582, 10, 14)).days
DISPLAY_FORMATS = {
    "dta": {
        "%tdnn/dd/CCYY": (DAYS, DAY),
        "%-td": (-1, dt.date(1959, 12, 31)),
        "%dD_m_Y": (DAYS, DAY),
        "%tcCCYY-NN-DD_HH:MM:SS": (1000 * SECONDS + 123, NOON + pd.Timedelta("123ms")),
        "%tC": (1000 * (SECONDS + 27), NOON),
        "%tcHH:MM": (3_600_000, dt.time(1)),
        "%tw": (64 * 52 + 1, dt.date(2024, 1, 8)),
        "%tmMon_CCYY": (64 * 12 + 2, DAY),
        "%tq": (-1, dt.date(1959, 10, 1)),
        "%th": (129, dt.date(2024, 7, 1)),
        "%ty": (2024, 2024),
        "%9.0g": (DAYS, DAYS),
    },
    "sav": {
        "ADATE10": (SPSS_SECONDS, DAY),
        "MOYR8": (SPSS_SECONDS, DAY),
        "QYR8": (SPSS_SECONDS, DAY),
        "DATETIME23.2": (SPSS_SECONDS + 43_200, NOON),
        "TIME11.2": (3600, dt.time(1)),
        "DTIME12": (90_000, pd.Timedelta("25h")),
        "WKDAY3": (2, 2),
        "MONTH3": (3, 3),
    },
    "xport": {
        "DATE11": (DAYS, DAY),
        "MONYY7": (DAYS, DAY),
        "WORDDATE18": (DAYS, DAY),
        "YYQ6": (DAYS, DAY),
        "E8601DN10": (SECONDS, NOON),
        "DTDATE9": (SECONDS, NOON),
        "DATETIME25.6": (SECONDS, NOON),
        "TOD8": (SECONDS, NOON),
        "MMSS8": (90, dt.time(0, 1, 30)),
        "DOLLAR8": (DAYS, DAYS),
    },
}


def write_workbook(path, **sheets):
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for name, rows in sheets.items():
        worksheet = workbook.create_sheet(name)
        worksheet.sheet_state = name if name in ("hidden", "veryHidden") else "visible"
        for row in rows:
            worksheet.append(row)
    workbook.active = len(sheets) - 1
    workbook.save(path)
    return path


@pytest.fixture(scope="module")
def summary():
    data = pd.DataFrame({"y": np.arange(40.0), "weight": 10.0})
    data.attrs["variable_labels"] = {"y": "Pay per_x0020_week"}
    return dfs.svysummary("~ y", dfs.svydesign(data=data, weights="weight"))


@pytest.mark.parametrize("file_format", DISPLAY_FORMATS)
def test_read_table_display_format_gives_documented_value(tmp_path, file_format):
    cases = {f"v{i}": case for i, case in enumerate(DISPLAY_FORMATS[file_format].items())}
    data = pd.DataFrame(
        {name: [stored, np.nan, stored] for name, (_, (stored, _)) in cases.items()}
    )
    formats = {name: display_format for name, (display_format, _) in cases.items()}
    path = tmp_path / f"dates.{file_format}"
    getattr(pyreadstat, f"write_{file_format}")(data, str(path), variable_format=formats)
    table = dfs.read_table(path)
    assert {formats[name]: table[name][0] for name in table} == {
        display_format: expected for display_format, (_, expected) in cases.values()
    }
    assert table.loc[1].isna().all()


def test_read_table_excel_error_cells_are_missing(tmp_path):
    rows = [["y", "region"], [1, "north"], ["#DIV/0!", "south"], [2, "#N/A"], [3, "#REF!"]]
    table = dfs.read_table(write_workbook(tmp_path / "a.xlsx", data=rows))
    assert table["region"].fillna("").tolist() == ["north", "south", "", ""]
    assert table["y"].fillna(0).tolist() == [1, 0, 2, 3]


@pytest.mark.parametrize("is_shared", [False, True])
def test_read_table_excel_escapes_are_decoded_once(tmp_path, is_shared):
    texts = ["north_x000D_\n", "a_x005F_x0020_b", "_xD83D__xDE00_"]
    path = write_workbook(tmp_path / "a.xlsx", data=[["y", "text"], *enumerate(texts)])
    if is_shared:  # Excel stores strings in a shared table; openpyxl writes them inline.
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name).decode() for name in archive.namelist()}
        inline = f't="inlineStr"><is><t>{texts[1]}</t></is>'
        sheet = parts["xl/worksheets/sheet1.xml"]
        assert inline in sheet
        parts["xl/worksheets/sheet1.xml"] = sheet.replace(inline, 't="s"><v>0</v>')
        constants = openpyxl.xml.constants
        parts["xl/sharedStrings.xml"] = (
            f'<sst xmlns="{constants.SHEET_MAIN_NS}"><si><t>{texts[1]}</t></si></sst>'
        )
        part = f'PartName="/xl/sharedStrings.xml" ContentType="{constants.SHARED_STRINGS}"'
        types = parts["[Content_Types].xml"]
        parts["[Content_Types].xml"] = types.replace("</Types>", f"<Override {part}/></Types>")
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in parts.items():
                archive.writestr(name, content)
    assert dfs.read_table(path)["text"].tolist() == ["north", "a_x0020_b", "\U0001f600"]


@pytest.mark.filterwarnings("error")
def test_read_table_hidden_sheet_is_read_only_on_request(tmp_path):
    lookup = [["code", "label"], [1, "north"]]
    path = write_workbook(
        tmp_path / "a.xlsx", hidden=lookup, veryHidden=lookup, data=[["y", "weight"], [5, 6]]
    )
    assert list(dfs.read_table(path)) == ["y", "weight"]
    assert list(dfs.read_table(path, sheet="hidden")) == ["code", "label"]


@pytest.mark.parametrize("name", ["x" * 32, "2023/24", "Pay [net]", "'Pay'", "History"])
def test_to_excel_invalid_sheet_name_raises(tmp_path, summary, name):
    with raises_error("invalid_value", mentions=["sheet_name", name]):
        summary.to_excel(tmp_path / "a.xlsx", sheet_name=name)


def test_to_excel_numbered_sheet_name_above_limit_raises(summary):
    workbook = openpyxl.Workbook()
    summary.to_excel(workbook, sheet_name="x" * 31)
    with raises_error("invalid_value", mentions="in use"):
        summary.to_excel(workbook, sheet_name="x" * 31)
    assert workbook.sheetnames == ["Sheet", "x" * 31]


def test_to_excel_text_like_an_escape_is_escaped(summary):
    workbook = openpyxl.Workbook()
    summary.to_excel(workbook)
    labels = [str(cell.value) for cell in workbook["Table"]["A"]]
    assert any("Pay per_x005F_x0020_week" in label for label in labels), labels


def test_read_table_parquet_part_with_broken_link_raises(tmp_path):
    pq.write_table(pa.table({"y": [1.0]}), tmp_path / "part.0.parquet")
    (tmp_path / "part.1.parquet").symlink_to(tmp_path / "absent")
    with raises_error("unreadable_file", mentions="part.1.parquet"):
        dfs.read_table(tmp_path)


def test_read_table_parquet_footer_without_total_reads_row_groups(tmp_path):
    path = tmp_path / "a.parquet"
    pq.write_table(pa.table({"y": np.arange(5.0)}), path, row_group_size=3)
    # In Thrift's compact encoding, num_rows = 5 precedes the list of two row groups.
    path.write_bytes(path.read_bytes().replace(b"\x16\x0a\x19\x2c", b"\x16\x00\x19\x2c"))
    assert pq.read_metadata(path).num_rows == 0
    assert dfs.read_table(path)["y"].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("file_format", "options"),
    [("parquet", {}), ("parquet", {"partition_cols": ["region"]}), ("feather", {})],
)
def test_variable_labels_saved_by_pandas_are_restored(tmp_path, file_format, options):
    data = pd.DataFrame({"y": np.arange(40.0), "region": ["a", "b"] * 20, "weight": 10.0})
    data.attrs["variable_labels"] = {"y": "Weekly wage", "region": "Region"}
    path = tmp_path / f"a.{file_format}"
    getattr(data, f"to_{file_format}")(path, **options)
    assert dfs.read_table(path).attrs == data.attrs
    assert dfs.read_table(path, columns=["y"]).attrs == {"variable_labels": {"y": "Weekly wage"}}
    assert "Weekly wage" in str(dfs.svysummary("~ y", dfs.svydesign(data=path, weights="weight")))
