"""The reader for Excel workbooks. A sheet has a text file's layout, but its cells are typed."""

import datetime
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import pandas as pd
lazy from openpyxl import Workbook, load_workbook
lazy from openpyxl.cell.text import Text
lazy from openpyxl.reader.excel import ExcelReader
lazy from openpyxl.utils.escape import unescape
lazy from openpyxl.xml.constants import SHARED_STRINGS
lazy from openpyxl.xml.functions import fromstring

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.errors import (
    DFSurveyError,
    Finding,
    emit_findings,
    format_values,
    import_optional,
    suggest_name,
)
from dfsurvey.io.cells import STORED
from dfsurvey.io.grid import tabulate
from dfsurvey.io.options import ReadOptions

_MIN_TABLE_WIDTH = 2  # A sheet with one column is more likely to be a note than a table.
_ERROR_TEXT = " "  # Read as missing. Unlike "", it does not make its row a blank line.


class _Cell(NamedTuple):
    """A cell's `value` and `number_format`. `may_be_formula` marks a stored cell with no value."""

    value: Any
    number_format: str | None = None
    may_be_formula: bool = False


def read_excel(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Load one sheet of the .xlsx or .xls workbook at `path`, and apply `options`."""
    options.warn_unused("a workbook", "header", "names", "skiprows", "sheet")
    engine = "openpyxl" if zipfile.is_zipfile(path) else "xlrd"
    import_optional(engine, "files", "Reading an Excel file")
    with (
        path.open("rb") as stream,
        pd.ExcelFile(_open_xlsx(stream) if engine == "openpyxl" else stream, engine) as workbook,
    ):
        sheet = _select_sheet(workbook, options.sheet)
        cells = list(_read_cells(workbook, sheet))
    if any(cell.may_be_formula for row in cells for cell in row):
        _warn_unsaved_formulas(path, sheet, cells)
    rows = [list(map(_format_cell, row)) for row in cells]
    width = max(map(len, rows), default=0)
    padded_rows = (row + [""] * (width - len(row)) if any(row) else [] for row in rows)
    table = tabulate(enumerate(padded_rows, start=1), options, sep=None)
    # ISO dates sort correctly as text, but durations do not, so they are converted back.
    values = (cell.value for row in cells for cell in row)
    durations = {str(value): value for value in values if isinstance(value, datetime.timedelta)}
    for name in table.columns.difference(options.text) if durations else ():
        if table[name].notna().any() and table[name].dropna().isin(durations).all():
            table[name] = pd.to_timedelta(table[name].map(durations))
    return table


def _open_xlsx(stream: IO[bytes]) -> Workbook:
    """Open the workbook in `stream`, leaving the escapes such as _x000D_ in all of its strings."""
    reader = ExcelReader(stream, read_only=True, data_only=True, keep_links=False)
    reader.read()
    # openpyxl decodes the escaped underscore in shared strings, which would then be decoded twice.
    if (part := reader.package.find(SHARED_STRINGS)) is not None:
        xml = reader.archive.read(part.PartName.removeprefix("/"))
        if b"x005F_" in xml:
            nodes = fromstring(xml).iterfind("{*}si")
            reader.shared_strings[:] = [Text.from_tree(node).content for node in nodes]
    return reader.wb


def _select_sheet(workbook: pd.ExcelFile, sheet: str | int | None) -> str:
    """Return the name of `sheet`, which is a name, an index, or None for the default sheet."""
    names: list[str] = workbook.sheet_names
    if sheet is None:
        return _select_default_sheet(workbook)
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return names[sheet]
    if str(sheet) not in names:
        raise DFSurveyError(
            f"The workbook has no sheet {sheet!r}.{suggest_name(sheet, names)} "
            f"Its sheets are {format_values(names, 20)}.",
            code=ErrorCode.UNKNOWN_NAME,
        )
    return str(sheet)


def _select_default_sheet(workbook: pd.ExcelFile) -> str:
    """Return the first visible sheet that has a table, and warn if another could be meant."""
    widths: dict[str, int] = {name: _measure_width(workbook, name) for name in workbook.sheet_names}
    visible_names = [name for name in widths if widths[name] and _is_visible(workbook, name)]
    selected = max(visible_names or widths, key=widths.__getitem__)
    has_visible_table = bool(visible_names) and widths[selected] == _MIN_TABLE_WIDTH
    candidates = visible_names if has_visible_table else [name for name in widths if widths[name]]
    if len(candidates) > 1:
        message = (
            f"The workbook has the sheets {format_values(candidates)}, and {selected!r} was read."
        )
        remedy = f"Choose one with sheet=, such as sheet={selected!r}."
        emit_findings(Finding(FindingCode.GUESSED_SHEET, message, remedy))
    return selected


def _is_visible(workbook: pd.ExcelFile, sheet: str) -> bool:
    """Return whether `sheet` is neither hidden nor "very hidden"."""
    if workbook.engine == "xlrd":
        return not workbook.book.sheet_by_name(sheet).visibility
    return bool(workbook.book[sheet].sheet_state == "visible")


def _measure_width(workbook: pd.ExcelFile, sheet: str) -> int:
    """Return the maximum number of values in a row of `sheet`, up to `_MIN_TABLE_WIDTH`."""
    width = 0
    for row in _read_cells(workbook, sheet):
        width = max(width, sum(cell.value not in (None, "") for cell in row))
        if width >= _MIN_TABLE_WIDTH:
            return _MIN_TABLE_WIDTH
    return width


def _read_cells(workbook: pd.ExcelFile, sheet: str) -> Iterator[list[_Cell]]:
    """Yield the rows of `sheet`. pandas' own parser would drop the number formats of .xlsx."""
    if workbook.engine == "xlrd":
        for row in workbook.parse(sheet, header=None, dtype=object, na_filter=False).to_numpy():
            yield [_Cell(_ERROR_TEXT if pd.isna(value) else value) for value in row]
        return
    worksheet = workbook.book[sheet]
    worksheet.reset_dimensions()  # Some programs record too small a size, which would drop rows.
    for row in worksheet.iter_rows():
        yield list(map(_convert_xlsx_cell, row))


def _convert_xlsx_cell(cell: Any) -> _Cell:
    """Convert openpyxl's `cell`. An error such as #N/A is missing, and escapes are decoded."""
    value = cell.value
    if cell.data_type == "e":
        return _Cell(_ERROR_TEXT)
    if isinstance(value, str) and "_x" in value:
        # An escape is a UTF-16 code unit, so surrogate pairs must be joined.
        return _Cell(unescape(value).encode("utf-16", "surrogatepass").decode("utf-16", "replace"))
    # A formula that evaluates to "" has the type "s", and an absent cell has no number format.
    may_be_formula = value is None and cell.data_type == "n" and cell.number_format is not None
    return _Cell(value, cell.number_format, may_be_formula)


def _warn_unsaved_formulas(path: Path, sheet: str, cells: list[list[_Cell]]) -> None:
    """Warn of formulas in `sheet` with no cached value, as libraries write them."""
    with path.open("rb") as stream:
        worksheet = load_workbook(stream, read_only=True)[sheet]
        worksheet.reset_dimensions()
        coordinates = [
            source.coordinate
            for source_row, row in zip(worksheet.iter_rows(), cells, strict=True)
            for source, cell in zip(source_row, row, strict=True)
            if source.data_type == "f" and cell.may_be_formula
        ]
    if coordinates:
        message = (
            f"The formulas in {format_values(coordinates)} have no saved value, so they are read "
            "as missing."
        )
        remedy = "Open the workbook in a spreadsheet program, and save it."
        emit_findings(Finding(FindingCode.UNSAVED_FORMULAS, message, remedy))


def _format_cell(cell: _Cell) -> str:
    """Return the text of `cell`, with the suffix `STORED` if the sheet stores a number."""
    value, number_format, _ = cell
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    # A numeric code has leading zeros only in a number format such as 00000.
    if type(value) is int and number_format and re.fullmatch("00+", number_format):
        return str(value).zfill(len(number_format))
    if type(value) in (int, float):
        return repr(value) + STORED
    return str(value).replace("\0", " ").rstrip(STORED)
