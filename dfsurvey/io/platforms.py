"""The multi-row headers of Qualtrics and SurveyMonkey exports, in text files and sheets."""

import re
from collections import Counter
from itertools import zip_longest
from typing import NamedTuple

_IMPORT_ID = re.compile(r"""\{\s*["']ImportId["']\s*:""")
# Normalized names of the metadata columns. Qualtrics repeats each name as its label.
_QUALTRICS_METADATA = frozenset(
    {"startdate", "enddate", "recordeddate", "responseid", "ipaddress", "durationinseconds"}
)
_SINGLE_ANSWER_SUBHEADERS = frozenset({"Response", "Open-Ended Response"})


class PlatformHeader(NamedTuple):
    """The column `names` and variable `labels` of a header with `row_count` rows."""

    names: list[str]
    labels: list[str]
    row_count: int


def parse_platform_header(rows: list[list[str]]) -> PlatformHeader | None:
    """Parse the header at the start of `rows`; return None if it is not a platform's."""
    if len(rows) < 2 or rows[0] == rows[1]:
        return None
    names, second_row = rows[:2]
    if _is_import_id_row(second_row):
        return PlatformHeader(names, [], 2)
    if len(rows) > 2 and _is_import_id_row(rows[2]):
        return PlatformHeader(names, second_row, 3)
    columns = list(zip_longest(*rows, fillvalue=""))
    if _has_qualtrics_labels(columns):
        return PlatformHeader(names, second_row, 2)
    if _has_surveymonkey_subheader(columns):
        return _join_subheader(columns)
    return None


def _normalize_name(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def _is_import_id_row(cells: list[str]) -> bool:
    return any(map(_IMPORT_ID.match, cells))


def _has_qualtrics_labels(columns: list[tuple[str, ...]]) -> bool:
    """Detect question text with no ImportId row below it, as in Excel and legacy exports."""
    if any(name and not label for name, label, *_ in columns[:2]):
        return False
    for name, label, *values in columns:
        key = _normalize_name(name)
        if key in _QUALTRICS_METADATA and key == _normalize_name(label):
            return True
        # The label may be translated, but every response ID starts with "R_".
        is_id_column = key in ("responseid", "v1") and bool(values)
        has_id_label = "id" in label.lower() and not label.startswith("R_")
        if is_id_column and has_id_label and all(value.startswith("R_") for value in values):
            return True
    return False


def _has_surveymonkey_subheader(columns: list[tuple[str, ...]]) -> bool:
    """Detect a second row that is empty under the metadata, and names each question's answers."""
    subheaders = {_normalize_name(name): subheader for name, subheader, *_ in columns}
    has_markers = any(
        name and subheader in _SINGLE_ANSWER_SUBHEADERS and subheader not in values
        for name, subheader, *values in columns
    )
    if subheaders.get("respondentid") == "":
        has_options = any(subheader and not name for name, subheader, *_ in columns[1:])
        return has_markers or has_options or subheaders.get("collectorid") == ""
    # Without the ID column, every question that has one column must have a marker or nothing.
    return has_markers and all(
        column[1] in ("", *_SINGLE_ANSWER_SUBHEADERS)
        for column, next_column in zip(columns, [*columns[1:], columns[0]], strict=True)
        if column[0] and next_column[0]
    )


def _join_subheader(columns: list[tuple[str, ...]]) -> PlatformHeader:
    """Name each column "question" or "question - option". A question spans its options."""
    names, labels, question = [], [], ""
    counts = Counter[str]()
    for name, subheader, *_ in columns:
        question = name or question
        is_option = subheader and subheader not in _SINGLE_ANSWER_SUBHEADERS
        label = f"{question} - {subheader}" if is_option else name
        counts[label] += 1
        names.append(f"{label} ({counts[label]})" if label and counts[label] > 1 else label)
        labels.append(label)
    return PlatformHeader(names, labels, 2)
