"""The layout of text files and sheets: finding the header, and validating the rows below it."""

import re
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache
from itertools import compress, count, zip_longest
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.errors import DFSurveyError, Finding, emit_findings, format_count, format_values
from dfsurvey.io.cells import Column, convert_columns, is_number, is_word, normalize_text
from dfsurvey.io.options import ReadOptions
from dfsurvey.io.platforms import parse_platform_header

SAMPLE_ROW_COUNT = 200  # The rows that are searched for the separator and the header.
_MIN_PARALLEL_ROW_COUNT = 10_000  # With fewer rows, threads mostly contend for the GIL.
YEAR = re.compile(r"(19|20)\d\d")
_TOTAL = re.compile(r"((grand )?totals?|totale|sum|summe|gesamt|insgesamt):?", re.IGNORECASE)


@dataclass(frozen=True)
class Grid:
    """The cells of a file, as Arrow `columns` of strings in which short rows are padded with "".

    `lines` has each row's line number, from 1, and `field_counts` its length before padding.
    `sep` is None for a sheet.
    """

    columns: list[Any]
    lines: np.ndarray
    field_counts: np.ndarray
    sep: str | None

    def __len__(self) -> int:
        return len(self.lines)

    def select_rows(self, mask: np.ndarray) -> Grid:
        """Return the rows where `mask` is true. Consecutive rows are not copied."""
        start = int(mask.argmax()) if len(mask) else 0
        rows = slice(start, start + np.count_nonzero(mask))
        if mask[rows].all():
            columns = [column[rows] for column in self.columns]
            return Grid(columns, self.lines[rows], self.field_counts[rows], self.sep)
        columns = [column.filter(mask) for column in self.columns]
        return Grid(columns, self.lines[mask], self.field_counts[mask], self.sep)

    def get_rows(self, indices: Iterable[int]) -> list[list[str]]:
        """Return the cells of the rows at `indices`, without padding."""
        rows = np.fromiter(indices, int)
        start, stop = rows.min(), rows.max() + 1
        offsets = pa.array(rows - start)
        columns = [column[start:stop].take(offsets).to_pylist() for column in self.columns]
        return [
            list(cells[:field_count])
            for cells, field_count in zip(
                zip(*columns, strict=True), self.field_counts[rows], strict=True
            )
        ]

    def get_row(self, index: int | np.integer) -> list[str]:
        """Return the cells of the row at `index`, without padding."""
        return [column[index].as_py() for column in self.columns[: self.field_counts[index]]]


def tabulate(
    records: Iterable[tuple[int, list[str]]], options: ReadOptions, sep: str | None
) -> pd.DataFrame:
    """Convert `records`, each a line number and its cells, to a table."""
    rows = dict(records)
    cells = zip_longest(*rows.values(), fillvalue="")
    columns = [pa.chunked_array([column], pa.string()) for column in cells]
    field_counts = np.fromiter(map(len, rows.values()), int)
    return parse_grid(Grid(columns, np.fromiter(rows, int), field_counts, sep), options)


def parse_grid(grid: Grid, options: ReadOptions) -> pd.DataFrame:
    """Find the header in `grid`, validate the rows below it, and convert the columns."""
    is_blank = _find_blank_rows(grid.columns, len(grid))
    is_included = ~np.isin(grid.lines - 1, list(options.skiprows))
    names, labels, header_line = _parse_header(grid, is_included & ~is_blank, options)
    if len(names) == 1:  # In a table of one column, an empty field is a missing value.
        is_blank &= grid.field_counts != 1
    body = grid.select_rows(is_included & ~is_blank & (grid.lines > header_line))
    body = _drop_notes(_resize_rows(body, len(names)))
    _check_short_rows(body, names)
    # A trailing separator, or a sheet's margin, makes a column with no name and no values.
    named_cells = [
        (name or f"unnamed_{index + 1}", cells)
        for index, (name, cells) in enumerate(zip(names, body.columns, strict=True))
        if name or not _find_blank_rows([cells], len(body)).all()
    ]
    selected = options.select_columns([name for name, _ in named_cells])
    # Unselected columns are parsed too, since they are evidence of the file's conventions.
    thread_count = pa.cpu_count() if len(body) >= _MIN_PARALLEL_ROW_COUNT else 1
    with ThreadPoolExecutor(thread_count) as pool:
        tasks = [
            pool.submit(Column, name, cells, body.lines, options) for name, cells in named_cells
        ]
        columns = [task.result() for task in tasks]
    if options.header is None:
        _check_first_row(body, columns)
    _check_repeated_header(body, names)
    _check_total_row(body)
    table = convert_columns(columns, selected, options.decimal, grid.sep, is_export=bool(labels))
    labels_by_name = dict(zip(names, labels, strict=False))
    if variable_labels := {name: label for name in selected if (label := labels_by_name.get(name))}:
        table.attrs["variable_labels"] = variable_labels
    return table


def _find_blank_rows(columns: list[Any], row_count: int) -> np.ndarray:
    """Return the mask of the rows that have only white space in `columns`."""
    is_blank = np.ones(row_count, bool)
    # A column with a value in its last row usually excludes most rows, so it is tested first.
    for cells in sorted(columns, key=lambda cells: row_count and not cells[-1].as_py()):
        if not is_blank.any():
            break
        candidates = cells if is_blank.all() else cells.filter(is_blank)
        is_empty = pc.equal(pc.binary_length(candidates), 0)
        is_blank[is_blank.copy()] = pc.or_(is_empty, pc.utf8_is_space(candidates)).to_numpy()
    return is_blank


def _find_filled_indices(cells: Iterable[str]) -> set[int]:
    return set(compress(count(), map(str.strip, cells)))


def _has_no_numbers(cells: Iterable[str]) -> bool:
    return not any(is_number(normalize_text(cell)) for cell in cells)


def _parse_header(
    grid: Grid, is_candidate: np.ndarray, options: ReadOptions
) -> tuple[list[str], list[str], int]:
    """Return the column names, the variable labels, and the header's last line (0 if none)."""
    indices = np.flatnonzero(is_candidate)[:SAMPLE_ROW_COUNT]
    if not len(indices):
        raise DFSurveyError("It is empty.", code=ErrorCode.EMPTY_DATA)
    if options.header is None and options.names is not None:
        return list(options.names), [], 0
    lines = grid.lines[indices].tolist()
    normalize_cell = cache(normalize_text)
    rows = [list(map(normalize_cell, cells)) for cells in grid.get_rows(indices)]
    if options.header is None:
        index = _find_header_index(rows, lines)
    elif options.header + 1 in lines:
        index = lines.index(options.header + 1)
    else:
        raise DFSurveyError(
            f"header={options.header} refers to line {options.header + 1}, which is blank, "
            "skipped or too far down. header is the number of lines above the column names.",
            code=ErrorCode.INVALID_VALUE,
        )
    names, labels, row_count = parse_platform_header(rows[index:]) or (rows[index], [], 1)
    return list(options.names or names), labels, lines[index + row_count - 1]


def _find_header_index(rows: list[list[str]], lines: list[int]) -> int:
    """Skip titles: rows that fill few of the table's columns, or that are separated from it."""
    filled = [_find_filled_indices(cells) for cells in rows]
    lengths = Counter(map(len, rows))
    width = min(max(map(len, filled)), max(lengths, key=lambda length: (lengths[length], length)))
    for index, cells in enumerate(rows):
        if len(filled[index]) > 1 and parse_platform_header(rows[index:]):
            return index
        if index == len(rows) - 1:
            break
        next_row = rows[index + 1]
        # pandas and R do not name the first column, which has the row names.
        name_count = len(filled[index] | {0})
        is_sparse = name_count <= max(width / 2, 1) < width
        is_separated = lines[index + 1] > lines[index] + 1 or cells[0].startswith("#")
        is_separated |= len(cells) < len(next_row) and not all(
            map(_has_no_numbers, rows[index + 2 : index + 3])
        )
        precedes_header = name_count < len(filled[index + 1]) and _has_no_numbers(next_row)
        if not (is_sparse or (is_separated and precedes_header)):
            break
    numbers = list(filter(is_number, cells))
    if numbers and not (len(numbers) < len(filled[index]) and all(map(YEAR.fullmatch, numbers))):
        raise DFSurveyError(
            f"Line {lines[index]} should be the header, but looks like data: "
            f"{format_values(cells)}. If these are the column names, give "
            f"header={lines[index] - 1}. If the file has none, give names=[...]; if the fields "
            "are split wrongly, give sep= or widths=.",
            code=ErrorCode.AMBIGUOUS_LAYOUT,
        )
    return index


def _resize_rows(body: Grid, width: int) -> Grid:
    """Return `body` with `width` columns, and raise if a row has values beyond them."""
    for row in np.flatnonzero(~_find_blank_rows(body.columns[width:], len(body)))[:1]:
        raise DFSurveyError(
            f"Line {body.lines[row]} has {body.field_counts[row]} fields, but the header has "
            f"{width}: {format_values(body.get_row(row), 8)}. Quote any value that contains the "
            "separator, or give sep=, header= or, for fixed widths, widths=. If the rows begin "
            "with row names, as from R's write.table, give header=0 and names=[...] with a name "
            "for those too.",
            code=ErrorCode.MALFORMED_ROW,
        )
    padding = [
        pa.chunked_array([pa.repeat("", len(body))]) for _ in range(len(body.columns), width)
    ]
    return replace(body, columns=body.columns[:width] + padding)


def _drop_notes(body: Grid) -> Grid:
    """Drop the footnotes: final rows with one cell of text each, below a blank line."""
    start, lines = len(body), body.lines
    if not start or lines[-1] - lines[0] < start or len(body.columns) < 3:
        return body
    while start:
        cells = body.get_row(start - 1)
        if len(_find_filled_indices(cells)) != 1 or not _has_no_numbers(cells):
            break
        start -= 1
    if not start or not len(offsets := np.flatnonzero(np.diff(lines[start - 1 :]) > 1)):
        return body
    start += int(offsets[0])
    message = (
        f"{format_count(len(lines) - start, 'line')} below the table, from line {lines[start]} "
        f"({''.join(body.get_row(start))!r}), treated as notes and skipped."
    )
    remedy = f"Confirm it with skiprows={(lines[start:] - 1).tolist()}."
    emit_findings(Finding(FindingCode.NOTES_LEFT_OUT, message, remedy))
    return body.select_rows(lines < lines[start])


def _check_short_rows(body: Grid, names: list[str]) -> None:
    width = max(_find_filled_indices(names), default=0) + 1
    if body.sep is not None and len(rows := np.flatnonzero(body.field_counts < width)):
        line, cells = body.lines[rows[0]], body.get_row(rows[0])
        hint = " If the fields have fixed widths, give widths=[...]." if body.sep.isspace() else ""
        raise DFSurveyError(
            f"Line {line} has {format_count(len(cells), 'field')} separated by {body.sep!r}, but "
            f"the header has {width}: {format_values(cells, 8)} "
            f"({format_count(len(rows), 'short line')} in all). Complete it, or skip it with "
            f"skiprows=[{line - 1}].{hint}",
            code=ErrorCode.MALFORMED_ROW,
        )


def _check_first_row(body: Grid, columns: list[Column]) -> None:
    """Raise on a row of units or labels, which would turn every numeric column into text."""
    if len(body) < 3 or not _has_no_numbers(body.get_row(0)):
        return
    for column in columns:
        first_value = column.values[0].as_py()
        if not is_word(first_value) or (column.indices is not None and 0 in column.indices[1:]):
            continue
        other_values = column.values[1:].to_pylist()
        if not any(map(is_word, other_values)) and any(map(is_number, other_values)):
            raise DFSurveyError(
                f"Line {body.lines[0]} looks like a second header, or units: it has "
                f"{first_value!r} in {column.name!r}, above numbers. Skip it with "
                f"skiprows=[{body.lines[0] - 1}], or give header= as the number of lines above "
                "the column names.",
                code=ErrorCode.AMBIGUOUS_LAYOUT,
            )


def _check_repeated_header(body: Grid, names: list[str]) -> None:
    if len(names) < 2 or not names[-1]:
        return
    for row in np.flatnonzero(pc.equal(body.columns[-1], names[-1]).to_numpy()):
        if list(map(normalize_text, body.get_row(row))) == names:
            raise DFSurveyError(
                f"Line {body.lines[row]} repeats the header, as when files are concatenated. "
                f"Skip it with skiprows=[{body.lines[row] - 1}].",
                code=ErrorCode.MALFORMED_ROW,
            )


def _check_total_row(body: Grid) -> None:
    """Raise on a last row that is labelled as a total, unless other rows have that label."""
    for cells in body.columns if len(body) > 2 else ():
        label = cells[-1].as_py()
        if _TOTAL.fullmatch(label.strip()) and pc.index(cells, label).as_py() == len(body) - 1:
            raise DFSurveyError(
                f"Line {body.lines[-1]} is labelled {label!r}, and would be counted as a unit. "
                f"Skip it with skiprows=[{body.lines[-1] - 1}]; if it is a unit, move it up.",
                code=ErrorCode.MALFORMED_ROW,
            )
