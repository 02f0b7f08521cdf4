"""Delimited text in each encoding, dialect and layout."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from assertions import raises_error, warns_finding

from dfsurvey.io import read_table

TABLE = pd.DataFrame(
    {
        "zip": ["01067", "80331", "00501", "10115"],
        "région": ["Île", "None", "a, b; c", "Île"],
        "wage": [1234.5, np.nan, 22000.25, 980.0],
        "age": [34, 51, 29, 43],
        "in_prob": [True, False, True, False],
    }
)
CSV = TABLE.to_csv(index=False, lineterminator="\n")
GERMAN = TABLE.to_csv(index=False, lineterminator="\n", sep=";", decimal=",")
TABS = TABLE.to_csv(index=False, lineterminator="\n", sep="\t")

VARIANTS = {
    "plain": CSV.encode(),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": TABS.encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-be"),
    "utf-32": CSV.encode("utf-32"),
    "decomposed accents": CSV.replace("Î", "I\u0302", 1).replace("é", "e\u0301"),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "no last line end": CSV.rstrip(),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234,", "1.234,").replace("22000", "22.000"),
    "thousands spaces": GERMAN.replace("22000", "22\xa0000"),
    "thousands commas": CSV.replace("22000.25", '"22,000.25"'),
    "pipes": TABS.replace("\t", "|"),
    "all quoted": TABLE.to_csv(index=False, quoting=1),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Wage survey\n\n" + CSV,
    "title in a cell": "Wage survey;;;;\n" + GERMAN,
    "title with commas": "Wages, men, 1988\n" + CSV,
    "export details": "Exported,2024-01-31\nRows,4\n# a, b, c\n\n" + CSV,
    "blank rows": "\n" + CSV.replace("\n80331", "\n\n  \n,,,,\n80331") + ",,,,\n\n",
    "padding": TABS.replace("\t", " \t ").replace("\n", " \n"),
    "padded quotes": TABLE.to_csv(index=False, quoting=1).replace('","', '" , "'),
    "trailing separator": CSV.replace("\n", ",\n"),
    "R's NA": CSV.replace(",,", ",NA,").replace("True", "TRUE").replace("False", "FALSE"),
    "spreadsheet error": CSV.replace(",,", ",#N/A,"),
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(GERMAN.encode("utf-16")),
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="survey.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


def list_values(column):
    return [None if pd.isna(value) else value for value in column]


@pytest.mark.parametrize("variant", VARIANTS)
def test_file_variant_gives_same_table(read, variant):
    pd.testing.assert_frame_equal(read(VARIANTS[variant]), TABLE, check_exact=True)


@pytest.mark.parametrize(
    ("content", "code", "mentions", "fix"),
    [
        (CSV + "Total,,24214.75,157,\n", "malformed_row", ["Line 6", "'Total'"], {"skiprows": [5]}),
        (
            CSV + "99999,x\n",
            "malformed_row",
            ["Line 6", "2 fields", "skiprows=[5]"],
            {"skiprows": [5]},
        ),
        (CSV + "1,x,2,5,3,True\n", "malformed_row", ["Line 6", "6 fields"], {"skiprows": [5]}),
        (CSV + CSV.splitlines()[0], "malformed_row", "Line 6", {"skiprows": [5]}),
        (CSV.replace("\n", "\n,,USD,years,\n", 1), "ambiguous_layout", "Line 2", {"skiprows": [1]}),
        (CSV.partition("\n")[2], "ambiguous_layout", "Line 1", {"names": list(TABLE)}),
        (
            CSV.replace(",age", ",wage"),
            "duplicate_name",
            "'wage'",
            {"names": list(TABLE), "header": 0},
        ),
        (CSV.encode("mac-roman").replace(b"\xeb", b"\x81"), "wrong_encoding", "encoding=", None),
        (CSV.replace("Île", '"Île', 1), "malformed_row", "Line 2", None),
        (CSV + '1,"x,2,3,True\n', "malformed_row", "Line 6", None),
        ("", "empty_data", [], None),
        (b"\x00\x01\x02\x00\x03\x04\x05\x06", "unsupported_format", [], None),
        (gzip.compress(CSV.encode())[:-9], "unreadable_file", [], None),
    ],
)
def test_invalid_file_raises_and_suggested_option_works(read, content, code, mentions, fix):
    with raises_error(code, mentions=mentions):
        read(content)
    if fix:
        pd.testing.assert_frame_equal(read(content, **fix), TABLE)


def test_code_page_warns_unless_encoding_is_given(read):
    with warns_finding("guessed_encoding") as records:
        pd.testing.assert_frame_equal(read(GERMAN.encode("cp1252")), TABLE)
    assert "cp1252" in str(records[0].message)
    pd.testing.assert_frame_equal(read(GERMAN.encode("cp1252"), encoding="cp1252"), TABLE)
    russian = "city;n\nМосква;1\n".encode("cp1251")
    with warns_finding("guessed_encoding") as records:
        read(russian)
    assert "line 2" in str(records[0].message)
    with raises_error("wrong_encoding", mentions=["Line 2", "cp1251"]):
        read(russian, encoding="utf-8")
    assert read(russian, encoding="cp1251")["city"][0] == "Москва"


@pytest.mark.parametrize("layout", [{}, {"sep": ";", "decimal": ","}])
def test_floats_round_trip_exactly(read, layout):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=120_000), "n": np.arange(120_000)})
    table["x"] *= 10.0 ** rng.integers(-30, 30, len(table))
    pd.testing.assert_frame_equal(
        read(table.to_csv(index=False, **layout)), table, check_exact=True
    )


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["007", "12", "NA"], ["007", "12", None]),
        (["0", "0.5", "1e-3"], [0, 0.5, 0.001]),
        (["9007199254740993", "1"], [9007199254740993, 1]),
        (["9007199254740993", ""], [9007199254740993, None]),
        (["9223372036854775807", "1"], [9223372036854775807, 1]),
        (["9223372036854775809", "1"], ["9223372036854775809", "1"]),
        (["−1.5", "１２"], [-1.5, 12]),
        (["true", "", "FALSE"], [True, None, False]),
        (["None", "Some", ""], ["None", "Some", None]),
        (["1", "2", "3+"], ["1", "2", "3+"]),
        (["1_000", "2_000"], ["1_000", "2_000"]),
        (["2024-01-31", "31.01.2024"], ["2024-01-31", "31.01.2024"]),
        (["", "NA"], [None, None]),
    ],
)
def test_column_values_are_preserved(read, cells, expected):
    table = read("n,x\n" + "".join(f"1,{cell}\n" for cell in cells))
    assert list_values(table["x"]) == expected


@pytest.mark.parametrize(
    ("content", "as_point", "as_comma"),
    [
        ("n;x\n1;1.234\n", 1.234, 1234),
        ("n;x\n1;1,234\n", 1234, 1.234),
        ('n,x\n1,"1,234"\n', 1234, 1.234),
    ],
)
def test_ambiguous_mark_requires_decimal(read, content, as_point, as_comma):
    with raises_error("ambiguous_value", mentions=["'x'", "line 2", "decimal="]):
        read(content)
    assert read(content, decimal=".")["x"][0] == as_point
    assert read(content, decimal=",")["x"][0] == as_comma


def test_other_columns_determine_decimal_mark(read):
    assert read("p;x;y\n0,5;1.234;1,234\n").iloc[0].tolist() == [0.5, 1234, 1.234]
    assert read('p,x,y\n0.5,1.234,"1,234"\n').iloc[0].tolist() == [0.5, 1.234, 1234]
    with warns_finding("two_decimal_marks") as records:
        assert read('p,answers\n0.5,"1,3"\n')["answers"][0] == "1,3"
    assert "'1,3'" in str(records[0].message)
    assert "line 2" in str(records[0].message)


def test_na_in_text_follows_file_convention(read):
    from_r = '"country","y"\n"NA",NA\nNA,2\n"ZA",3\n'
    assert list_values(read(from_r)["country"]) == ["NA", None, "ZA"]
    assert list_values(read("country,y\nNA,\nZA,3\n")["country"]) == ["NA", "ZA"]
    assert list_values(read("smsa,y\nNA,NA\nyes,3\n")["smsa"]) == [None, "yes"]
    ambiguous = "country,y\nNA,NA\nZA,3\n"
    with warns_finding("gap_or_level") as records:
        assert list_values(read(ambiguous)["country"]) == ["NA", "ZA"]
    assert "'NA'" in str(records[0].message)
    assert "line 2" in str(records[0].message)
    assert list_values(read(ambiguous, text="country")["country"]) == ["NA", "ZA"]
    assert list_values(read(ambiguous, na_values={"country": "NA"})["country"]) == [None, "ZA"]


def test_text_among_numbers_gives_mixed_column(read):
    content = "n,y\n1,2.5\n2,refused\n3,-99.0\n"
    with warns_finding("numbers_and_text") as records:
        assert read(content)["y"].tolist() == [2.5, "refused", -99]
    assert "'refused'" in str(records[0].message)
    assert "line 3" in str(records[0].message)
    assert "na_values" in str(records[0].message)
    assert list_values(read(content, na_values=["refused", -99])["y"]) == [2.5, None, None]


@pytest.mark.parametrize(
    ("content", "code"),
    [
        ("n,x\n1,12%\n2,7%\n", "numbers_with_unit"),
        ("n,x\n1,north\n2,NORTH\n", "level_spelt_twice"),
        ("n,x\n1,None\n2,3\n", "numbers_and_text"),
    ],
)
def test_suspect_text_is_kept_with_a_warning(read, content, code):
    expected = [line[2:] for line in content.splitlines()[1:]]
    with warns_finding(code):
        assert read(content)["x"].tolist() == expected
    assert read(content, text=["x"])["x"].tolist() == expected


def test_notes_below_the_table_are_reported(read):
    with warns_finding("notes_left_out") as records:
        pd.testing.assert_frame_equal(read(CSV + "\nSource: us\n"), TABLE)
    assert "line 7" in str(records[0].message)
    assert "'Source: us'" in str(records[0].message)


def test_unusual_shapes(read):
    assert list_values(read('y\n1.5\n""\n2\n')["y"]) == [1.5, None, 2]
    assert read("city\nNew York\nSan Jose\n", "cities.txt")["city"].tolist() == [
        "New York",
        "San Jose",
    ]
    assert list(read(",y\n0,1.5\n1,2.5\n")) == ["unnamed_1", "y"]
    assert list(read("region,2019,2020\nnorth,1,2\n")) == ["region", "2019", "2020"]
    assert list(read("id,1,2\n7,8,9\n", header=0)) == ["id", "1", "2"]
    assert read("a,b\n").shape == (0, 2)
    assert read('a,b\n"two\nlines",1\n')["a"][0] == "two\nlines"
    assert read('x   y\n1 "a b"\n 2  c\n', "table.txt").to_dict("list") == {
        "x": [1, 2],
        "y": ["a b", "c"],
    }
    with raises_error("malformed_row", mentions=["Line 3", "4 fields"]):
        read("a,b\nx,y\np,q,r,s\nx,y\n")


def test_columns_are_chosen_and_checked(read):
    pd.testing.assert_frame_equal(read(CSV, columns=["age", "zip"]), TABLE[["age", "zip"]])
    with raises_error("unknown_column", mentions=["'wage'"]):
        read(CSV, columns=["wages"])


def test_zip_archives(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("data/survey.csv", CSV)
        archive.writestr("__MACOSX/data/._survey.csv", "")
    pd.testing.assert_frame_equal(read_table(tmp_path / "a.zip"), TABLE)
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("panel.csv", CSV)
    with raises_error("unsupported_format", mentions=["panel.csv"]):
        read_table(tmp_path / "a.zip")


def test_path_without_table_raises(read, tmp_path):
    read(CSV)
    with raises_error("file_not_found", mentions=["'survey.csv'"]):
        read_table(tmp_path / "survy.csv")
    with raises_error("invalid_value"):
        read_table((tmp_path / "survey.csv").as_uri())
    with raises_error("file_not_found"):
        read_table(tmp_path)
    with raises_error("unsupported_format"):
        read(b"", "survey.rds")
