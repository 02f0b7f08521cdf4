"""Delimited and fixed-width text files: chardet decodes them, and pyarrow splits the fields."""

import codecs
import re
from collections import Counter, defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv
lazy import chardet

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.errors import DFSurveyError, Finding, emit_findings
from dfsurvey.io.fixed import check_header_is_not_record, split_fixed_width
from dfsurvey.io.grid import SAMPLE_ROW_COUNT, Grid, parse_grid
from dfsurvey.io.options import ReadOptions

# With more code pages as candidates, chardet misreads Western names such as "Montréal".
_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"),
    *("utf-32", "utf-32-le", "utf-32-be", "cp1252"),
)
_ENCODING_REMEDY = (
    "Give encoding=, such as 'cp1252' (Western), 'cp1250' (Central European), 'cp1251' "
    "(Cyrillic), 'gbk' or 'cp932', or save the file as UTF-8."
)
_SEPARATORS = "\t;|,"  # In order of preference: a comma is the most likely to be in a value.
_ASCII_SAMPLE_SIZE = 1 << 16
_BLOCK_SIZE = 1 << 22  # pyarrow requires each record to fit in one block.
_QUOTED_FIELD = rb'"[^"]*(?:""[^"]*)*"'


def read_delimited(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read the delimited or fixed-width text file at `path`."""
    options.warn_unused("a text file", "sep", "header", "names", "skiprows", "widths")
    return parse_grid(_read_grid(path, options), options)


def _read_grid(path: Path, options: ReadOptions) -> Grid:
    data = _normalize_lines(_convert_to_utf8(path.read_bytes(), options.encoding))
    if options.widths:
        return split_fixed_width(data, options.widths)
    sep = options.sep
    if declaration := re.match(rb'"?sep=([\t -~])"?\1* *(?=\n)', data, re.IGNORECASE):
        sep, data = sep or declaration[1].decode(), data[declaration.end() :]
    sample = _get_first_lines(data)
    sep = sep or _select_separator(sample, allow_space=path.suffix.lower() not in (".csv", ".tsv"))
    if options.header is None and options.names is None and not options.skiprows:
        check_header_is_not_record(sample.decode(), has_one_column=sep.encode() not in sample)
    if sep.isascii():
        return _split_fields(data, sep)
    # pyarrow accepts only an ASCII separator.
    grid = _split_fields(data.replace(sep.encode(), b"\x01"), "\x01")
    columns = [pc.replace_substring(column, "\x01", sep) for column in grid.columns]
    return replace(grid, columns=columns, sep=sep)


def _convert_to_utf8(data: bytes, encoding: str | None) -> bytes:
    """Convert `data` from `encoding`, or from the encoding that chardet detects if it is None."""
    is_ascii = data.isascii()
    codec = encoding
    if codec is None:
        detection = chardet.detect(
            data,
            max_bytes=_ASCII_SAMPLE_SIZE if is_ascii else len(data),
            include_encodings=_ENCODINGS,
            no_match_encoding=None,
            compat_names=False,
        )
        if (codec := detection["encoding"]) is None:
            is_binary = detection["confidence"] > 0
            raise DFSurveyError(
                f"It is not a known format, or text in Unicode or cp1252. {_ENCODING_REMEDY}",
                code=ErrorCode.UNSUPPORTED_FORMAT if is_binary else ErrorCode.WRONG_ENCODING,
            )
    if is_ascii and codec in ("ascii", "utf-8", "cp1252"):
        return data
    try:
        text = data.decode(codec)
    except LookupError:
        raise DFSurveyError(
            f"{codec!r} is not an encoding. {_ENCODING_REMEDY}", code=ErrorCode.WRONG_ENCODING
        ) from None
    except UnicodeDecodeError as error:
        line, excerpt = _get_excerpt(data, error.start)
        raise DFSurveyError(
            f"Line {line} is not {codec}: {excerpt!r}. {_ENCODING_REMEDY}",
            code=ErrorCode.WRONG_ENCODING,
        ) from None
    if encoding is None and codec == "cp1252" and (match := re.search(rb"[\x80-\xff]", data)):
        line, excerpt = _get_excerpt(data, match.start())
        sample = excerpt.decode(codec)
        message = f"The file is not Unicode and was read as cp1252, so line {line} has {sample!r}."
        remedy = "If that is right, give encoding='cp1252'; if not, give the file's encoding."
        emit_findings(Finding(FindingCode.GUESSED_ENCODING, message, remedy))
    return data if codec == "utf-8" else text.encode()


def _get_excerpt(data: bytes, offset: int) -> tuple[int, bytes]:
    """Return the line number of `offset` in `data`, and the bytes around it on that line."""
    start = max(offset - 15, data.rfind(b"\n", 0, offset) + 1)
    return data.count(b"\n", 0, offset) + 1, data[start : offset + 16].splitlines()[0]


def _normalize_lines(data: bytes) -> bytes:
    """End every line with LF, and remove byte-order marks, DOS end-of-file marks and NULs."""
    while data.startswith(codecs.BOM_UTF8):
        data = data.removeprefix(codecs.BOM_UTF8)
    data = data.rstrip(b"\x1a")
    if b"\0" in data:
        data = data.replace(b"\0", b" ")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data if data.endswith(b"\n") else data + b"\n"


def _get_first_lines(data: bytes) -> bytes:
    end = 0
    for _ in range(SAMPLE_ROW_COUNT):
        end = data.find(b"\n", end) + 1 or len(data)
    return data[:end]


def _collect_invalid_row(rows: list[Any], row: Any) -> str:
    """Append `row` to `rows`, and tell pyarrow to skip it."""
    rows.append(row)
    return "skip"


def _parse_csv(
    data: bytes, sep: str, width: int, other_rows: list[Any] | None = None, null_value: str = ""
) -> Any:
    """Return the records with `width` fields as an Arrow table, and append the `other_rows`.

    An unquoted `null_value` is null. Without `other_rows`, such a row raises `ArrowInvalid`.
    """
    names = [str(index) for index in range(width)]
    handler = None if other_rows is None else partial(_collect_invalid_row, other_rows)
    return csv.read_csv(
        pa.py_buffer(data),
        # pyarrow numbers the rows only when it uses one thread.
        csv.ReadOptions(column_names=names, use_threads=not handler, block_size=_BLOCK_SIZE),
        csv.ParseOptions(
            delimiter=sep,
            ignore_empty_lines=False,
            newlines_in_values=b'"' in data,
            invalid_row_handler=handler,
        ),
        csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            check_utf8=False,
            null_values=[null_value],
            strings_can_be_null=bool(null_value) or width == 1,
            quoted_strings_can_be_null=False,
        ),
    )


def _count_fields(sample: bytes, sep: str) -> list[int]:
    """Return the number of fields in each record of `sample` that is not blank."""
    rows: list[Any] = []
    single_fields = iter(_parse_csv(_remove_padding(sample, sep), sep, 1, rows)[0].to_pylist())
    rows_by_number = {row.number: row for row in rows}
    counts = []
    for number in range(1, sample.count(b"\n") + 1):
        row = rows_by_number.get(number)
        if ((row.text if row else next(single_fields, "")) or "").strip(f'{sep}" \t'):
            counts.append(row.actual_columns if row else 1)
    return counts or [1]


def _find_mode(counts: list[int]) -> int:
    """Return the most frequent of `counts`, or the largest of those that tie."""
    return max(Counter(counts).items(), key=lambda item: item[::-1])[0]


def _select_separator(sample: bytes, allow_space: bool) -> str:
    """Return the separator that gives the most records the same number of fields.

    `csv.Sniffer` is not used, since it fails on ragged rows and on padded quotation marks.
    """
    scores = {"\t": 0}  # The default for one column, as the least likely to be in a value.
    for sep in _SEPARATORS + " " * allow_space:
        if sep.encode() in sample:
            counts = _count_fields(sample, sep)
            width = _find_mode(counts)
            score = counts.count(width) if width > 1 else int(counts[0] > 1)
            if sep != " " or min(counts[0], score) > 1:
                scores[sep] = score
    return max(scores, key=scores.__getitem__)


def _remove_padding(data: bytes, sep: str) -> bytes:
    """Remove the spaces around quoted fields, or collapse runs of spaces if `sep` is a space."""
    if sep == " ":
        return re.sub(rb"(?m)(?<![^ \n])(%b)|^ +|( ) +" % _QUOTED_FIELD, rb"\1\2", data)
    if b' "' not in data and b'" ' not in data:
        return data
    content = rb"[^\x%02x\n]" % ord(sep)
    return re.sub(rb"(?<!%b) *(%b) *(?!%b)" % (content, _QUOTED_FIELD, content), rb"\1", data)


def _normalize_quotes(data: bytes, sep: str) -> bytes:
    """Remove padding, and raise on an unclosed quotation mark, which would merge records."""
    if sep == " ":
        data = _remove_padding(data, sep)
    if b'"' not in data:
        return data
    terminators = rb"\x%02x\n" % ord(sep)
    unquoted_field = rb' *(?:[^" %b][^%b]*)?' % (terminators, terminators)
    field = rb"(?:%b|%b)[%b]" % (_QUOTED_FIELD, unquoted_field, terminators)
    # RE2 validates a large file much faster than `re`, but does not report an offset.
    if pc.match_substring_regex(pa.scalar(data, pa.large_binary()), rb"^(?:%b)*$" % field).as_py():
        return data
    data = _remove_padding(data, sep)
    valid_prefix = re.match(rb"(?:%b)*+" % field, data)
    if valid_prefix and valid_prefix.end() < len(data):
        line, excerpt = _get_excerpt(data, valid_prefix.end())
        raise DFSurveyError(
            f"Line {line} has a quotation mark that is not closed where its field ends: "
            f"{excerpt.decode(errors='ignore')!r}. Close or remove it; a mark inside a quoted "
            'value is written "".',
            code=ErrorCode.MALFORMED_ROW,
        )
    return data


def _split_fields(data: bytes, sep: str) -> Grid:
    """Split `data` into records, which may differ in their number of fields."""
    data = _normalize_quotes(data, sep)
    width = _find_mode(_count_fields(_get_first_lines(data), sep))
    # R's write.csv quotes names and text, so an unquoted NA is missing and a quoted one is not.
    quoted_header = re.match(rb'(?:"[^"\n]*"\x%02x)+"[^"\n]*"\n' % ord(sep), data)
    quotes_text = quoted_header and sep != " " and data.find(b'"', quoted_header.end()) >= 0
    null_value = "NA" if quotes_text else ""
    other_rows: list[Any] = []
    try:
        table = _parse_csv(data, sep, width, None, null_value)
    except pa.ArrowInvalid:
        table = _parse_csv(data, sep, width, other_rows, null_value)
    field_counts = np.full(len(table), width)
    if width == 1:  # A blank line has no field, whereas "" is a missing value.
        field_counts[table[0].is_null().to_numpy()] = 0
    if other_rows:
        table, field_counts = _insert_rows(table, field_counts, other_rows, sep, null_value)
    columns = [column.fill_null("") if column.null_count else column for column in table.columns]
    lines = np.arange(1, len(table) + 1)
    if b'"' in data and data.count(b"\n") > len(table):
        line_breaks = sum(pc.count_substring(column, "\n").to_numpy() for column in columns)
        lines += np.cumsum(line_breaks) - line_breaks
    return Grid(columns, lines, field_counts, sep)


def _insert_rows(
    table: Any, field_counts: np.ndarray, rows: list[Any], sep: str, null_value: str
) -> tuple[Any, np.ndarray]:
    """Parse the `rows` of other widths, and insert them in `table` and in `field_counts`."""
    rows_by_width = defaultdict(list)
    for row in rows:
        rows_by_width[row.actual_columns].append(row)
    tables, indices = [table], []
    for width, group in rows_by_width.items():
        data = "".join(f"{row.text}\n" for row in group).encode()
        tables.append(_parse_csv(b"\n" + data, sep, width, None, null_value)[1:])
        indices += [row.number - 1 for row in group]
        field_counts = np.append(field_counts, [width] * len(group))
    order = np.argsort(np.append(np.delete(np.arange(len(field_counts)), indices), indices))
    return pa.concat_tables(tables, promote_options="default").take(order), field_counts[order]
