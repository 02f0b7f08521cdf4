"""Dates that are stored as text compare as dates, in the order that the column settles."""

import pandas as pd
import pytest

import dfsurvey as dfs
from tests.support.assertions import assert_close, raises_error

DAYS = pd.to_datetime(["2024-02-11", "2024-03-10", "2024-03-25", "2024-10-03"])


def sum_matching_rows(texts, condition):
    """Return the sum of 2**i over the rows i that satisfy `condition`."""
    data = pd.DataFrame({"day": texts, "y": [2.0**i for i in range(len(texts))], "weight": 10.0})
    data["date"] = DAYS[1]
    design = dfs.svydesign(data=pd.concat([data] * 10, ignore_index=True), weights="weight")
    return dfs.svytotal("~ y", design.subset(condition)).params.iloc[0] / 100


@pytest.mark.parametrize(
    "spelling",
    [
        *["%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%m/%d/%y", "%d%b%Y", "%d-%b-%y", "%A, %B %d, %Y"],
        *["%m/%d/%Y 12:00:00 AM", "%d%b%Y:00:00:00", "%Y-%m-%dT00:00:00Z"],
    ],
)
def test_condition_text_dates_compare_as_dates(spelling):
    texts = DAYS.strftime(spelling)
    assert_close(sum_matching_rows(texts, "day >= '2024-03-10'"), 14)
    assert_close(sum_matching_rows(texts, "day == '2024-03-10'"), 2)


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("day %in% c('2024-02-11', '2024-10-03')", 9),
        ("day != '2024-10-03'", 7),
        ("day == '03/10/2024'", 8),
        ("day == date", 2),
        ("day > date", 12),
        ("as.numeric(day) == as.numeric(date)", 2),
        ("month(day) == 3", 6),
        ("as.Date(day) - date > '10 days'", 12),
    ],
)
def test_condition_day_first_column_selects_rows(condition, expected):
    assert_close(sum_matching_rows(DAYS.strftime("%d/%m/%Y"), condition), expected)


@pytest.mark.parametrize("operator", [">=", "=="])
@pytest.mark.parametrize(
    ("texts", "mentions"),
    [
        (["3/4/2024", "5/6/2024"], ["2024-03-04", "2024-04-03", "format="]),
        (["3/14/2024", "15/6/2024"], ["'3/14/2024'", "'15/6/2024'"]),
        (["3/14/2024", "refused"], ["'refused'"]),
        (["3/14/2024", "2/30/2024"], ["'2/30/2024'"]),
        (["3/14/24", "3/14/55"], ["century", "'3/14/55'"]),
    ],
)
def test_condition_unsettled_dates_raise(texts, mentions, operator):
    with raises_error("invalid_operands", mentions=mentions):
        sum_matching_rows(texts, f"day {operator} '2024-03-14'")


def test_as_date_format_settles_order():
    condition = "as.Date(day, format='%d/%m/%Y') == as.Date('3.4.2024', '%d.%m.%Y')"
    assert_close(sum_matching_rows(["4/3/2024", "3/4/2024"], condition), 2)


def test_condition_iso_dates_among_words_match_as_text():
    assert_close(sum_matching_rows(["unknown", "2024-03-10"], "day == '2024-03-10'"), 2)
