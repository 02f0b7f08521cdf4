"""Write a `Table` to an Excel worksheet. Numbers are stored as numbers, and labels as text."""

import math
import re
from itertools import accumulate

lazy from openpyxl import Workbook
lazy from openpyxl.cell import Cell as WorksheetCell
lazy from openpyxl.styles import Alignment, Border, Font, Side
lazy from openpyxl.workbook.child import avoid_duplicate_name
lazy from openpyxl.worksheet.worksheet import Worksheet

from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError, import_optional
from dfsurvey.results.tables.model import MIN_PRINTED_PVALUE, Cell, Table

_COLUMN_MARGIN = 3  # In characters.
_NOTE_LINE_HEIGHT = 12.5  # In points.
_FIRST_HEADER_ROW = 2  # Worksheet rows count from 1, and the first holds the title.
_MAX_SHEET_NAME_LENGTH = 31  # In UTF-16 code units.
_INVALID_SHEET_NAME = re.compile(r"[\\/?*:\[\]\x00-\x1f]|^'|'$|^history$", re.IGNORECASE)
_ESCAPE_START = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")  # Excel would decode _x0020_ as a space.


def create_workbook() -> Workbook:
    """Return a workbook with no worksheets."""
    workbook = import_optional("openpyxl", "report", "A table in Excel").Workbook()
    workbook.remove(workbook.active)
    return workbook


def add_worksheet(workbook: Workbook, sheet_name: object) -> Worksheet:
    """Add a worksheet to `workbook`, and raise unless Excel accepts `sheet_name`."""
    if not isinstance(sheet_name, str):
        raise DFSurveyError(
            f"`sheet_name` must be a string; got {sheet_name!r}.", code=ErrorCode.INVALID_TYPE
        )
    if match := _INVALID_SHEET_NAME.search(sheet_name):
        raise DFSurveyError(
            f"`sheet_name` {sheet_name!r} has {match[0]!r}. Excel does not allow \\ / ? * : [ ], "
            "control characters, an apostrophe at either end, or the name 'History'.",
            code=ErrorCode.INVALID_VALUE,
        )
    unique_name = avoid_duplicate_name(workbook.sheetnames, sheet_name)
    if (length := len(unique_name.encode("utf-16-le")) // 2) > _MAX_SHEET_NAME_LENGTH:
        numbered = "" if unique_name == sheet_name else f" is in use, and {unique_name!r}"
        raise DFSurveyError(
            f"`sheet_name` {sheet_name!r}{numbered} has {length} characters; Excel allows at most "
            f"{_MAX_SHEET_NAME_LENGTH}. Give a shorter name.",
            code=ErrorCode.INVALID_VALUE,
        )
    return workbook.create_sheet(unique_name)


def write_table(worksheet: Worksheet, table: Table) -> None:
    """Write `table` to an empty `worksheet`. Bracketed uncertainties get separate columns."""
    columns = list(zip(*(row.cells for row in table.rows), strict=True))
    spans = [2 if any(cell.uncertainty for cell in column) else 1 for column in columns]
    column_starts = list(accumulate(spans, initial=2))
    last_column = column_starts[-1] - 1
    first_body_row = _FIRST_HEADER_ROW + len(table.header)
    first_note_row = first_body_row + len(table.rows)

    _write_header(worksheet, table, column_starts)
    rules = {}
    for row_number, row in enumerate(table.rows, first_body_row):
        label = _write_text(worksheet.cell(row_number, 1), row.label)
        label.alignment = Alignment("left", indent=int(row.parent is not None))
        for column_number, cell in zip(column_starts, row.cells, strict=False):
            _write_cell(worksheet, row_number, column_number, cell)
        if row.has_rule:
            rules[row_number] = "thin"
    rules |= {_FIRST_HEADER_ROW: "medium", first_body_row: "thin", first_note_row: "medium"}
    for row_number, style in rules.items():
        for column_number in range(1, last_column + 1):
            target = worksheet.cell(row_number, column_number)
            target.border = Border(top=Side(style), bottom=target.border.bottom)

    widths = _compute_column_widths(table, columns, spans)
    for column_number, width in enumerate(widths, 1):
        letter = worksheet.cell(first_note_row, column_number).column_letter
        worksheet.column_dimensions[letter].width = width
    for row_number, note in enumerate(table.notes, first_note_row):
        target = _write_text(worksheet.cell(row_number, 1), note)
        target.font = Font(name="Calibri", size=9)
        target.alignment = Alignment(vertical="top", wrap_text=True)
        worksheet.merge_cells(None, row_number, 1, row_number, last_column)
        line_count = math.ceil(len(note) / sum(widths))
        worksheet.row_dimensions[row_number].height = _NOTE_LINE_HEIGHT * line_count + 2

    worksheet.sheet_view.showGridLines = False
    worksheet.freeze_panes = f"B{first_body_row}"
    worksheet.sheet_properties.pageSetUpPr.fitToPage = True
    worksheet.page_setup.fitToHeight = 0
    worksheet.print_title_rows = f"{_FIRST_HEADER_ROW}:{first_body_row - 1}"


def _write_header(worksheet: Worksheet, table: Table, column_starts: list[int]) -> None:
    """Write the title and header of `table`. `column_starts` maps its columns to `worksheet`'s."""
    bold = Font(name="Calibri", size=11, bold=True)
    header = table.header
    _write_text(worksheet.cell(1, 1), table.title).font = bold
    _write_text(
        worksheet.cell(_FIRST_HEADER_ROW + len(header) - 1, 1), table.label_heading
    ).font = bold
    for row_number, headings in enumerate(header, _FIRST_HEADER_ROW):
        index = 0
        for text, span in headings:
            first_column = column_starts[index]
            index += span
            last_column = column_starts[index] - 1
            is_merged = last_column > first_column
            target = _write_text(worksheet.cell(row_number, first_column), text)
            target.font = bold
            target.alignment = Alignment("center" if is_merged else "right", wrap_text=True)
            if table.spanner and text and row_number == _FIRST_HEADER_ROW:
                target.border = Border(top=Side("medium"), bottom=Side("thin"))
            if is_merged:
                worksheet.merge_cells(None, row_number, first_column, row_number, last_column)


def _compute_column_widths(
    table: Table, columns: list[tuple[Cell, ...]], spans: list[int]
) -> list[float]:
    """Return the worksheet's column widths. Each of `columns` takes one or two, as in `spans`."""
    widths: list[float] = [table.column_widths[0]]
    for heading, column, span in zip(table.headings, columns, spans, strict=True):
        content_widths = [max(len(str(cell)) - len(cell.uncertainty_text) for cell in column)]
        if span == 2:
            content_widths.append(max(len(cell.uncertainty_text) for cell in column))
        available_width = sum(content_widths) + _COLUMN_MARGIN * (span - 1)
        deficit = max(len(heading.part or heading.group) - available_width, 0)
        widths += [width + deficit / span for width in content_widths]
    return [width + _COLUMN_MARGIN for width in widths]


def _write_cell(worksheet: Worksheet, row_number: int, column_number: int, cell: Cell) -> None:
    """Write the value of `cell` at the given position, and its uncertainty in the next column."""
    target = worksheet.cell(row_number, column_number)
    target.alignment = Alignment("right")
    if math.isnan(cell.value):
        _write_text(target, cell.text)
        return
    digits = f"#,##0.{'0' * cell.decimals}".removesuffix(".")
    suffix = f'"{cell.text}"' if cell.text else ""
    target.value = float(cell.value)
    target.number_format = digits if cell.uncertainty else digits + suffix
    if cell.is_pvalue:
        target.number_format = f'[<{MIN_PRINTED_PVALUE}]"<{MIN_PRINTED_PVALUE}";{digits}'
    if not cell.uncertainty:
        return
    target = worksheet.cell(row_number, column_number + 1)
    target.alignment = Alignment("left")
    if len(cell.uncertainty) > 1:
        _write_text(target, cell.uncertainty_text + cell.text)
    else:
        prefix = "≤" if cell.is_upper_bound else ""
        target.value = float(cell.uncertainty[0])
        target.number_format = f'"({prefix}"{digits}")"{suffix}'


def _write_text(target: WorksheetCell, text: str) -> WorksheetCell:
    """Store `text` in `target` as a string, and return `target`.

    openpyxl would otherwise treat "=1+1" as a formula, and so would Excel once the cell is edited.
    """
    if text:
        target.value = _ESCAPE_START.sub("_x005F_", text)
        target.data_type = "s"
        target.quotePrefix = text.startswith(("=", "+", "-", "@"))
    return target
