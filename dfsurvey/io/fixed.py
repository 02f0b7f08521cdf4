"""Fixed-width text: splitting it by `widths`, and detecting it when `widths` is not given."""

import re
from itertools import accumulate

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError
from dfsurvey.io.grid import YEAR, Grid

_MIN_DIGIT_COUNT = 3  # A column name may end in one or two digits.
_MIN_RECORD_COUNT = 3  # Fewer lines can match by chance.
_MIN_RECORD_LENGTH = 5  # A name such as q1 may be above codes such as A1.
_MIN_MATCHING_SHARE = 0.8  # Of the characters. Below 1, to allow numbers padded with spaces.


def split_fixed_width(data: bytes, widths: tuple[int, ...]) -> Grid:
    """Split each line of `data` into fields. A negative width skips characters, as in R."""
    lines = pc.split_pattern(pa.array([data], pa.large_string()), "\n").flatten()
    columns = [
        pa.chunked_array([pc.utf8_slice_codeunits(lines, end - width, end).cast(pa.string())])
        for width, end in zip(widths, accumulate(map(abs, widths)), strict=True)
        if width > 0
    ]
    has_text = np.asarray(pc.not_equal(pc.utf8_trim_whitespace(lines), ""))
    return Grid(columns, np.arange(1, len(lines) + 1), has_text * len(columns), sep="\t")


def check_header_is_not_record(sample: str, has_one_column: bool) -> None:
    """Raise if the first line of `sample` has the layout of the others, or unseparated names."""
    lines = [line for line in sample.split("\n") if line.strip()]
    if len(lines) < _MIN_RECORD_COUNT:
        return
    header, *records = lines
    has_equal_lengths = all(len(record) == len(header) for record in records)
    digit_count = sum(len(run) for run in re.findall(r"\d+", header) if not YEAR.fullmatch(run))
    is_long_field = has_equal_lengths and has_one_column and len(header) >= _MIN_RECORD_LENGTH
    min_digit_count = 1 if is_long_field else _MIN_DIGIT_COUNT
    is_record = False
    if digit_count >= min_digit_count and (has_equal_lengths or has_one_column):
        matches = [
            a.isdigit() == b.isdigit()
            for record in records
            for a, b in zip(header, record, strict=False)
        ]
        is_record = sum(matches) > _MIN_MATCHING_SHARE * len(matches)
    if is_record or (has_one_column and re.search(r"\S  +\S", header)):
        index = sample.count("\n", 0, sample.index(header))
        raise DFSurveyError(
            f"Line {index + 1} should be the header, but looks like "
            f"{'a record' if is_record else 'several fields with no separator'}: {header[:60]!r}. "
            "If the file is fixed-width, give widths=[...] and names=[...]. If it only lacks a "
            f"header, give names=[...]; if this line is the header, give header={index}.",
            code=ErrorCode.AMBIGUOUS_LAYOUT,
        )
