"""Write a `Table` to a Word document."""

from collections.abc import Sequence

lazy from docx.document import Document
lazy from docx.enum.section import WD_ORIENT
lazy from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
lazy from docx.enum.text import WD_ALIGN_PARAGRAPH
lazy from docx.oxml import OxmlElement
lazy from docx.oxml.ns import qn
lazy from docx.oxml.xmlchemy import BaseOxmlElement
lazy from docx.section import Section
lazy from docx.shared import Inches, Pt
lazy from docx.table import _Cell as WordCell
lazy from docx.text.paragraph import Paragraph
lazy from docx.text.parfmt import ParagraphFormat

from dfsurvey.errors import import_optional
from dfsurvey.results.tables.model import Table

# Lengths are in points unless stated otherwise.
_FONT_SIZES = (10, 9, 8)  # Tried in order. Journals seldom accept smaller.
_CHARACTER_WIDTH_RATIO = 0.5  # Of the font size.
_CELL_MARGINS = 11
_LEVEL_INDENT = 10
_ROW_PADDING = 1.5
_MIN_LABEL_WIDTH = 22  # In characters. Longer labels wrap before the font size is reduced.
_MAX_UNBROKEN_ROW_COUNT = 20  # So many rows fit on one page, even in landscape.
_THICK_RULE = 8  # In eighths of a point.
_THIN_RULE = 4


def create_document(table: Table) -> Document:
    """Return an empty document, in landscape if `table` needs that."""
    document: Document = import_optional("docx", "report", "A table in Word").Document()
    document.styles["Normal"].font.name = "Times New Roman"
    document.core_properties.author = document.core_properties.comments = ""
    section = document.sections[0]
    section.left_margin = section.right_margin = Inches(1)
    if _needs_landscape(document, table):
        _toggle_orientation(section)
    return document


def add_table(document: Document, table: Table) -> None:
    """Append `table` to `document`, in a separate landscape section if it needs one."""
    is_landscape = _needs_landscape(document, table)
    if is_landscape:
        _toggle_orientation(document.add_section())
    _write_table(document, table)
    if is_landscape:
        _toggle_orientation(document.add_section())


def _needs_landscape(document: Document, table: Table) -> bool:
    """Return whether `document` ends in portrait, and `table` is too wide for that."""
    section = document.sections[-1]
    text_width = _get_text_width(document)
    _, widths = _fit_columns(table, text_width)
    return (section.page_width or 0) < (section.page_height or 0) and sum(widths) > text_width + 1


def _toggle_orientation(section: Section) -> None:
    """Switch `section` between portrait and landscape."""
    section.page_width, section.page_height = section.page_height, section.page_width
    is_landscape = (section.page_width or 0) > (section.page_height or 0)
    section.orientation = WD_ORIENT.LANDSCAPE if is_landscape else WD_ORIENT.PORTRAIT


def _write_table(document: Document, table: Table) -> None:
    """Append the title, rows and notes of `table` to `document`."""
    text_width = _get_text_width(document)
    font_size, widths = _fit_columns(table, text_width)
    # If the table is still too wide, its cells wrap.
    widths = [width * text_width / sum(widths) for width in widths]
    if table.title:
        title = _write_text(document.add_paragraph(), table.title, max(font_size, 10), is_bold=True)
        title.space_before = Pt(12)
        title.space_after = Pt(4)
        title.keep_with_next = True

    header_count = len(table.header)
    word_table = document.add_table(header_count + len(table.rows), len(widths))
    word_table.autofit = False
    for column, width in zip(word_table.columns, widths, strict=True):
        column.width = Pt(width)
    for index, word_row in enumerate(word_table.rows):
        cells = word_row.cells
        for cell, width in zip(cells, widths, strict=True):
            cell.width = Pt(width)
        properties = word_row._tr.get_or_add_trPr()
        _append_element(properties, "cantSplit")
        if index < header_count:
            _append_element(properties, "tblHeader")  # Repeats the row on each page.
            _write_header_row(cells, table, index, font_size)
        else:
            _write_body_row(cells, table, index - header_count, font_size)

    for index, note in enumerate(table.notes):
        paragraph = _write_text(document.add_paragraph(), note, font_size - 1)
        paragraph.space_before = Pt(4 if index == 0 else 0)
        paragraph.space_after = Pt(12 if index == len(table.notes) - 1 else 0)


def _write_header_row(cells: Sequence[WordCell], table: Table, depth: int, font_size: int) -> None:
    """Write row `depth` of the header of `table` to `cells`."""
    header = table.header
    is_last = depth == len(header) - 1
    start = 0
    for text, span in [(table.label_heading if is_last else "", 1), *header[depth]]:
        cell = cells[start].merge(cells[start + span - 1]) if span > 1 else cells[start]
        alignment = WD_ALIGN_PARAGRAPH.RIGHT if start else WD_ALIGN_PARAGRAPH.LEFT
        if span > 1:
            alignment = WD_ALIGN_PARAGRAPH.CENTER
        paragraph = _write_text(cell.paragraphs[0], text, font_size, alignment, is_bold=True)
        paragraph.keep_with_next = True
        is_underlined = is_last or (depth == 0 and table.spanner and text)
        _set_borders(
            cell, top=_THICK_RULE if depth == 0 else 0, bottom=_THIN_RULE if is_underlined else 0
        )
        cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
        start += span


def _write_body_row(cells: Sequence[WordCell], table: Table, index: int, font_size: int) -> None:
    """Write row `index` of `table` to `cells`."""
    row = table.rows[index]
    is_last = index == len(table.rows) - 1
    # Keep the last row with the notes, and a variable with its first level.
    keeps_with_next = (
        is_last
        or (row.parent is None and table.rows[index + 1].parent is not None)
        or len(table.rows) <= _MAX_UNBROKEN_ROW_COUNT
    )
    texts = [row.label, *map(str, row.cells)]
    for column, (cell, text) in enumerate(zip(cells, texts, strict=True)):
        is_text = column < table.text_column_count
        alignment = WD_ALIGN_PARAGRAPH.LEFT if is_text else WD_ALIGN_PARAGRAPH.RIGHT
        paragraph = _write_text(cell.paragraphs[0], text, font_size, alignment)
        paragraph.keep_with_next = keeps_with_next
        if column == 0 and row.parent is not None:
            paragraph.left_indent = Pt(_LEVEL_INDENT)
        _set_borders(
            cell, top=_THIN_RULE if row.has_rule else 0, bottom=_THICK_RULE if is_last else 0
        )


def _get_text_width(document: Document) -> float:
    """Return the width between the margins of the last section of `document`."""
    section = document.sections[-1]
    lengths = section.page_width, section.left_margin, section.right_margin
    page_width, left_margin, right_margin = (length.pt if length else 0.0 for length in lengths)
    return page_width - left_margin - right_margin


def _fit_columns(table: Table, text_width: float) -> tuple[int, list[float]]:
    """Return the largest font size at which `table` fits, and widths that fill `text_width`."""
    label_length, *cell_lengths = table.column_widths
    for font_size in _FONT_SIZES:
        min_label_width, full_label_width, *widths = (
            length * font_size * _CHARACTER_WIDTH_RATIO + _CELL_MARGINS
            for length in (min(label_length, _MIN_LABEL_WIDTH), label_length, *cell_lengths)
        )
        if min_label_width + sum(widths) <= text_width:
            break
    widths.insert(0, max(min_label_width, min(full_label_width, text_width - sum(widths))))
    padding = max(text_width - sum(widths), 0) / len(widths)
    return font_size, [width + padding for width in widths]


def _write_text(
    paragraph: Paragraph,
    text: str,
    font_size: int,
    alignment: WD_ALIGN_PARAGRAPH | None = None,
    is_bold: bool = False,
) -> ParagraphFormat:
    """Add `text` to `paragraph`, and return the paragraph's format."""
    run = paragraph.add_run(text)
    run.font.size = Pt(font_size)
    run.bold = is_bold or None
    paragraph_format: ParagraphFormat = paragraph.paragraph_format
    paragraph_format.alignment = WD_ALIGN_PARAGRAPH.LEFT if alignment is None else alignment
    paragraph_format.line_spacing = Pt(font_size + 2)
    paragraph_format.space_before = paragraph_format.space_after = Pt(_ROW_PADDING)
    return paragraph_format


def _set_borders(cell: WordCell, **widths: int) -> None:
    """Draw the sides of `cell` that have non-zero `widths`. python-docx has no API for borders."""
    if any(widths.values()):
        borders = _append_element(cell._tc.get_or_add_tcPr(), "tcBorders")
        for side, width in widths.items():
            if width:
                _append_element(borders, side, val="single", sz=str(width), color="auto")


def _append_element(parent: BaseOxmlElement, tag: str, **attributes: str) -> BaseOxmlElement:
    """Append the WordprocessingML element `tag` with `attributes` to `parent`, and return it."""
    element: BaseOxmlElement = OxmlElement(
        f"w:{tag}", {qn(f"w:{name}"): value for name, value in attributes.items()}
    )
    parent.append(element)
    return element
