"""Numbers stay numbers and codes stay codes; any input gives a table or a DFSurveyError."""

import datetime
import tempfile
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from assertions import raises_error, warns_finding
from hypothesis import given
from hypothesis import strategies as st
from plain_sample import FEW_EXAMPLES, build_plain_design, estimate_means, generate_sample

from dfsurvey import DFSurveyError, DFSurveyWarning, read_table


def read_sheet(values, **options):
    book = openpyxl.Workbook()
    for row in [("id", "value"), *enumerate(values, start=1)]:
        book.active.append(row)
    with tempfile.TemporaryDirectory() as directory:
        book.save(path := Path(directory, "a.xlsx"))
        return read_table(path, **options)["value"].tolist()


def read_text(content, name="a.csv", **options):
    with tempfile.TemporaryDirectory() as directory:
        (path := Path(directory, name)).write_bytes(content.encode())
        return read_table(path, **options)


@FEW_EXAMPLES
@given(
    st.lists(st.integers(-(10**7), 10**7).map(lambda k: k / 1000), min_size=1, max_size=4),
    st.sampled_from([("2,5", 2.5), ("2.5", 2.5), ("1.234,5", 1234.5), ("1,234.5", 1234.5)]),
    st.booleans(),
)
def test_a_number_in_a_sheet_keeps_its_value_beside_any_text(numbers, typed, declared):
    text, value = typed
    options = {"decimal": text[-2]} if declared else {}
    assert read_sheet([1.234, *numbers, text], **options) == [1.234, *numbers, value]


def test_text_that_looks_like_a_number_of_the_same_sheet():
    assert read_sheet([1.234, "1.234", "2,5"]) == [1.234, 1234, 2.5]
    with warns_finding("guessed_decimal_mark") as records:
        assert read_sheet([1.5, "1,234"]) == [1.5, 1234]
    assert "'1,234'" in str(records[0].message)
    assert "line 3" in str(records[0].message)
    with warns_finding("numbers_and_text") as records:
        assert read_sheet([1.234, "2,5", "refused"]) == [1.234, 2.5, "refused"]
    assert "'refused'" in str(records[0].message)
    assert read_sheet([1.234, 7], text="value") == ["1.234", "7"]
    assert read_sheet(["1.5", "2.25"]) == [1.5, 2.25]


@FEW_EXAMPLES
@given(st.lists(st.builds("{}.{}".format, st.integers(0, 99), st.integers(0, 99)), max_size=4))
def test_dotted_codes_stay_apart(codes):
    assert read_sheet(["1.10", "1.1", *codes]) == ["1.10", "1.1", *codes]
    codes = ["01.1", "01.10", *codes]
    assert read_text("n,x\n" + "".join(f"1,{code}\n" for code in codes)).x.tolist() == codes


def test_codes_with_a_zero_or_an_e():
    assert read_sheet(["01.11", "47.3"]) == ["01.11", "47.3"]
    assert read_text("n,x\n1,12E3\n2,1234\n").x.tolist() == ["12E3", "1234"]
    assert read_text("n,x\n1,1E+3\n2,1234\n").x.tolist() == [1000, 1234]


@pytest.mark.parametrize("cells", [["1.10", "1.1"], ["01.11", "47.3"]])
def test_ambiguous_dotted_code_warns(cells):
    text = "n,x\n" + "".join(f"1,{cell}\n" for cell in cells)
    with warns_finding("code_or_number") as records:
        read_text(text)
    assert "line 2" in str(records[0].message)
    assert "text=" in str(records[0].message)
    assert read_text(text, text="x").x.tolist() == cells
    assert read_text(text, decimal=".").x.tolist() == list(map(float, cells))


@pytest.mark.parametrize(("name", "write"), [("a.csv", "to_csv"), ("a.xlsx", "to_excel")])
def test_dates_that_were_read_as_text_compare_as_dates(tmp_path, name, write):
    data = generate_sample(day=pd.date_range("2024-02-28", periods=5, freq="12h"))
    getattr(data, write)(tmp_path / name, index=False)
    later = build_plain_design(tmp_path / name).subset("day > '2024-02-29'")
    assert estimate_means("~ y", later).y == pytest.approx(data.y[data.day > "2024-02-29"].mean())


def test_dates_and_durations_in_a_sheet():
    lags = [datetime.timedelta(hours=26), datetime.timedelta(hours=3)]
    assert read_sheet(lags) == lags
    assert read_sheet([datetime.date(2024, 3, 1)]) == ["2024-03-01"]


@FEW_EXAMPLES
@given(st.lists(st.integers(0, 99_999), min_size=3, max_size=6), st.sampled_from(["05", "5"]))
def test_fixed_width_records_require_widths(wages, padding):
    text = "".join(f"A{k:03}x{'MF'[k % 2]}{wage:{padding}}\n" for k, wage in enumerate(wages))
    with raises_error("ambiguous_layout", mentions=["widths="]):
        read_text(text, "a.dat")
    table = read_text(text, widths=[-1, 3, -1, 1, 5], names=["id", "sex", "wage"], text="id")
    assert table.wage.tolist() == wages
    assert table.iloc[1, :2].tolist() == ["001", "F"]


@pytest.mark.parametrize(
    "text",
    [
        "SMITH, J  0341M\nJONES, MA 0512F\nLEE, K    0290F\n",
        "NYM20YN\nCAF31NN\nTXF45YY\n",
        "0134120\n0251220\n0329110\n",
        "id  age  wage\n1   34   900\n2        950\n3   29   700\n",
    ],
)
def test_fixed_width_without_widths_raises(text):
    code = "malformed_row" if text.startswith("id") else "ambiguous_layout"
    with raises_error(code, mentions="widths="):
        read_text(text, "a.txt")


def test_fixed_width_with_a_header_and_missing_values():
    table = read_text("id  age  wage\n1   34   900\n2        950\n", widths=[4, 5, 4])
    assert table.fillna(0).to_dict("list") == {"id": [1, 2], "age": [34, 0], "wage": [900, 950]}
    with raises_error("length_mismatch", mentions=["2 fields"]):
        read_text("1234\n", widths=[2, 2], names=["a"])


@pytest.mark.parametrize(
    "text", ["q101\n1\n2\n3\n", "y2020\n12345\n23456\n34567\n", "id\nA1\nA2\n"]
)
def test_one_column_is_not_taken_for_fixed_width(text):
    assert list(read_text(text)) == [text.split()[0]]


def test_unsupported_option_warns():
    with warns_finding("unused_argument") as records:
        read_text("a,b\n1,2\n", sheet=0)
    assert "sheet=" in str(records[0].message)
    with warns_finding("unused_argument") as records:
        read_sheet([1], sep=";")
    assert "sep=" in str(records[0].message)


PIECES = [
    *'0011259..,,,;;\t|\n\n\n"" -+eE%$\'#\0\r\x1f\x1a\xa0\ufeff１²٣−é',
    *["NA", "nan", "inf", "TRUE", "Total", "sep=;", "a", "b", "1.10", "1,234", "9" * 20, "1e999"],
]
OPTIONS = [{}] * 4 + [
    *[{"decimal": ","}, {"decimal": "."}, {"sep": " "}, {"header": 0}, {"skiprows": [1]}],
    *[{"names": ["a", "b"]}, {"na_values": [1, "a", -9.9]}, {"text": "a"}, {"widths": [2, -1, 3]}],
]


def read_random_file(seed):
    """Read a random text file or sheet. An error that wraps another library's is a crash."""
    rng = np.random.default_rng(seed)

    def cell():
        return "".join(PIECES[i] for i in rng.integers(len(PIECES), size=rng.integers(4)))

    options = OPTIONS[rng.integers(len(OPTIONS))]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", DFSurveyWarning)
        try:
            if seed % 20 == 0:
                pool = [1.234, -7, 1e300, True, None, datetime.timedelta(1), "1,234", "1.10"]
                pool += [openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub("", cell()) for _ in "abc"]
                values = [pool[i] for i in rng.integers(len(pool), size=4)]
                return pd.DataFrame(read_sheet(values, decimal=options.get("decimal")))
            rows = [f"{cell()},{cell()}" for _ in range(rng.integers(6))]
            return read_text("\n".join(["a,b"] * (seed % 4 > 0) + rows), "a.txt", **options)
        except DFSurveyError as error:
            assert error.__cause__ is None, seed
    return None


def test_random_input_gives_table_or_dfsurvey_error():
    tables = [read_random_file(seed) for seed in range(200)]
    assert 30 < sum(table is not None for table in tables) < 200
