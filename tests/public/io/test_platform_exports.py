"""Exports from survey platforms, as CSV files and workbooks."""

import csv

import openpyxl
import pandas as pd
import pytest
from assertions import warns_finding

from dfsurvey import read_table

NAMES = ["ResponseId", "Q1", "Q2"]
QUESTIONS = ["Response ID", "Your age,\nin years", "Which party?"]
IMPORT_IDS = [f'{{"ImportId":"QID{index}"}}' for index in range(3)]
RESPONSES = [["R_a", 31, "left"], ["R_b", 45, "right"], ["R_c", 27, "left"]]


@pytest.fixture(params=["csv", "xlsx"])
def read_rows(request, tmp_path):
    path = tmp_path / f"export.{request.param}"

    def write_and_read(rows, **options):
        if request.param == "csv":
            with path.open("w", newline="", encoding="utf-8") as stream:
                csv.writer(stream).writerows(rows)
        else:
            workbook = openpyxl.Workbook()
            for row in rows:
                workbook.active.append(row)
            workbook.save(path)
        return read_table(path, **options)

    return write_and_read


@pytest.mark.parametrize("header", [[NAMES, QUESTIONS, IMPORT_IDS], [NAMES, QUESTIONS]])
def test_qualtrics_header_becomes_variable_labels(read_rows, header):
    table = read_rows(header + RESPONSES)
    pd.testing.assert_frame_equal(table, pd.DataFrame(RESPONSES, columns=NAMES))
    assert table.attrs["variable_labels"] == dict(zip(NAMES, QUESTIONS, strict=True))


@pytest.mark.parametrize("options", [{"skiprows": [1]}, {"header": 0}])
def test_qualtrics_header_with_layout_option_keeps_all_responses(read_rows, options):
    table = read_rows([NAMES, ["ID", "Age", "Party"], IMPORT_IDS, *RESPONSES], **options)
    assert table.to_numpy().tolist() == RESPONSES


def test_surveymonkey_subheader_is_joined_to_its_question(read_rows):
    responses = [[101, "yes", "cat", "dog", "fish"], [102, "no", "cat", "dog", "bird"]]
    header = [
        ["Respondent ID", "Employed?", "Pets", None, None],
        [None, "Response", "Cat", "Dog", "Other"],
    ]
    table = read_rows(header + responses)
    assert list(table) == ["Respondent ID", "Employed?", "Pets - Cat", "Pets - Dog", "Pets - Other"]
    assert table.to_numpy().tolist() == responses
    assert table.attrs["variable_labels"]["Pets - Dog"] == "Pets - Dog"


def test_first_row_with_level_named_response_is_kept(read_rows):
    rows = [[1, "Response"], [2, "Refusal"]]
    assert read_rows([["Respondent ID", "outcome"], *rows]).to_numpy().tolist() == rows


@pytest.mark.parametrize("answers", [["3,1", "3,10", "4"], ["1,2,5", "1,2", "4"]])
def test_select_all_codes_stay_text(read_rows, answers):
    assert read_rows([["id", "Q"], *enumerate(answers)])["Q"].tolist() == answers


def test_ambiguous_code_pairs_stay_text_with_warning(read_rows):
    rows = [["id", "Q"], [1, "1,3"], [2, "2"]]
    with warns_finding("code_or_number"):
        assert read_rows(rows)["Q"].tolist() == ["1,3", "2"]
    assert read_rows(rows, decimal=",")["Q"].tolist() == [1.3, 2]


def test_columns_option_does_not_change_values(read_rows):
    rows = [["share", "wage", "smsa"], ["0,5", "1,234", "NA"], ["NA", "2,500", "yes"]]
    table = read_rows(rows, columns=["smsa", "wage"])
    assert table["wage"].tolist() == [1.234, 2.5]
    assert table["smsa"].isna().tolist() == [True, False]


def test_large_code_pairs_in_export_stay_text(read_rows):
    with warns_finding("code_or_number"):
        table = read_rows([NAMES, QUESTIONS, IMPORT_IDS, ["R_a", 31, "24,35"]])
    assert table["Q2"].tolist() == ["24,35"]


def test_select_all_codes_with_word_stay_text(read_rows):
    answers = ["3,1", "3,10", "4", "other"]
    with warns_finding("numbers_and_text"):
        assert read_rows([["id", "Q"], *enumerate(answers)])["Q"].tolist() == answers
