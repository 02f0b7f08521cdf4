"""Splitting and converting text files that are long or irregular."""

import pandas as pd
import pytest
from assertions import raises_error, warns_finding

from dfsurvey import read_table

ROW_COUNT = 2100  # More than the sample that type inference tests first.


@pytest.fixture
def read_content(tmp_path):
    def write_and_read(content, encoding="utf-8", **options):
        (path := tmp_path / "table.csv").write_bytes(content.encode(encoding))
        return read_table(path, **options)

    return write_and_read


@pytest.mark.parametrize(
    ("template", "last_cell", "expected_first", "expected_last"),
    [
        ("Иван {}", "Zoe\u0308", "Иван 0", "Zoë"),
        ("Иван {}", "\xa0Zoë\u3000", "Иван 0", "Zoë"),
        ("Иван {}", "5", "Иван 0", "5"),
        ("{}", "007", "0", "007"),
        ("{}", "9007199254740993", 0, 9007199254740993),
        ("{}.5", '"1,234.5"', 0.5, 1234.5),
    ],
)
def test_last_cell_of_long_column_affects_conversion(
    read_content, template, last_cell, expected_first, expected_last
):
    cells = [*map(template.format, range(ROW_COUNT)), last_cell]
    column = read_content("a,b\n" + "".join(f"1,{cell}\n" for cell in cells))["b"]
    assert column.iloc[[0, -1]].tolist() == [expected_first, expected_last]


def test_accent_after_long_ascii_prefix_is_decoded(read_content):
    content = "n,city\n" + "1,Ottawa\n" * 30_000 + "2,Montréal\n"
    assert read_content(content)["city"].iloc[-1] == "Montréal"
    with warns_finding("guessed_encoding"):
        assert read_content(content, "cp1252")["city"].iloc[-1] == "Montréal"


def test_line_number_counts_line_breaks_in_values(read_content):
    content = 'a,b,c\n1,"x\ny",2\n\n3,z\n4,w,5\n'
    with raises_error("malformed_row", mentions=["Line 5", "skiprows=[4]"]):
        read_content(content)
    assert read_content(content, skiprows=[4])["b"].tolist() == ["x\ny", "w"]


def test_non_ascii_separator_is_kept_inside_quotes(read_content):
    assert read_content('a§b\n1§"x§y"\n', sep="§").iloc[0].tolist() == [1, "x§y"]


def test_table_is_writable(tmp_path):
    expected = pd.DataFrame({"n": range(ROW_COUNT), "g": "a"}).assign(x=lambda table: table.n / 16)
    expected.to_csv(tmp_path / "a.csv", index=False)
    expected.to_parquet(tmp_path / "a.parquet")
    for name in ("a.csv", "a.parquet"):
        table = read_table(tmp_path / name)
        pd.testing.assert_frame_equal(table, expected)
        table.iloc[0] = [7, "z", 7.5]
        assert table.iloc[0].tolist() == [7, "z", 7.5]
