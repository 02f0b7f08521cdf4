"""Render a `Table` as plain text, CSV, HTML or LaTeX. Labels are escaped in every format."""

import csv
import io
import re
import textwrap
from collections.abc import Sequence
from itertools import accumulate

from dfsurvey.analysis.formatting import to_single_line
from dfsurvey.errors import escape_html
from dfsurvey.results.tables.model import DECIMAL_NUMBER, DIGIT_SPACE, POINT_SPACE, Table

_COLUMN_SEPARATOR = "  "
# The minimum width of the notes under a narrow text table.
_MIN_NOTE_WIDTH = 72
_NEGATIVE_NUMBER = re.compile(r"-(\d+(\.\d+)?(e[-+]\d+)?|inf)")

# The rows on one page, and the characters in one line of the article class at each font size.
_LATEX_PAGE_ROW_COUNT = 36
_LATEX_LINE_WIDTHS = frozendict({r"\small": 84, r"\footnotesize": 92, r"\scriptsize": 104})
# A third of a line. Longer labels wrap before the font size is reduced.
_LATEX_MIN_LABEL_WIDTH = 27
_LATEX_COLUMN_SPACING = r"\setlength{\tabcolsep}{4pt}"
# LaTeX numbers its tables itself, so this prefix is removed from captions.
_TABLE_NUMBER = re.compile(r"^Table \w+[.:] ")
_LATEX_MATH_SYMBOLS = frozendict({
    "α": "alpha", "β": "beta", "δ": "delta", "η": "eta", "θ": "theta", "κ": "kappa",
    "λ": "lambda", "μ": "mu", "π": "pi", "σ": "sigma", "φ": "phi", "χ": "chi",
    "≤": "le", "≥": "ge", "≠": "ne", "≈": "approx", "∞": "infty",
})  # fmt: skip
_LATEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {sign: rf"\ensuremath{{\{name}}}" for sign, name in _LATEX_MATH_SYMBOLS.items()}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "−": r"\ensuremath{-}",
        "†": r"\dag{}",
        "‡": r"\ddag{}",
        "—": "---",
        DIGIT_SPACE: r"\hphantom{0}",
        POINT_SPACE: r"\hphantom{.}",
    }
)
# TeX typesets -- as a dash and '' as a quotation mark, and fails on control characters.
_LIGATURE = re.compile(r"([-',])(?=\1)")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f]")


def remove_padding_characters(text: str) -> str:
    """Replace the padding that `Table.align_decimals` added to `text` with ordinary spaces."""
    return text.replace(DIGIT_SPACE, " ").replace(POINT_SPACE, " ")


def build_header_grid(table: Table) -> list[list[str]]:
    """Return the header of `table` below any spanner. A group's text is in its last column."""
    grid = [
        ["", *(cell for text, span in row for cell in [""] * (span - 1) + [text])]
        for row in table.header[1 if table.spanner else 0 :]
    ]
    if grid:
        grid[-1][0] = table.label_heading
    return grid


def _lay_out_lines(table: Table) -> tuple[list[str], list[str], list[int]]:
    """Return the aligned header lines and body lines of `table`, and its column widths."""
    header = build_header_grid(table)
    body = [
        [row.label if row.parent is None else f"  {row.label}", *texts]
        for row, texts in zip(table.rows, table.cell_texts, strict=True)
    ]
    widths = [max(map(len, column)) for column in zip(*header, *body, strict=True)]

    def format_line(texts: Sequence[str]) -> str:
        cells = [
            text.ljust(width) if index < table.text_column_count else text.rjust(width)
            for index, (text, width) in enumerate(zip(texts, widths, strict=True))
        ]
        return remove_padding_characters(_COLUMN_SEPARATOR.join(cells)).rstrip()

    return list(map(format_line, header)), list(map(format_line, body)), widths


def render_matrix(table: Table) -> str:
    """Render `table` as text without title, rules or notes, as R prints a matrix."""
    header, body, _ = _lay_out_lines(table)
    return "\n".join([*header, *body])


def render_text(table: Table) -> str:
    """Render `table` as text with its title, rules and notes."""
    lines, body, widths = _lay_out_lines(table)
    column_starts = list(
        accumulate((width + len(_COLUMN_SEPARATOR) for width in widths), initial=0)
    )
    table_width = column_starts[-1] - len(_COLUMN_SEPARATOR)
    if table.spanner:
        start = column_starts[table.spanner_columns[0] + 1]
        end = column_starts[table.spanner_columns[-1] + 2] - len(_COLUMN_SEPARATOR)
        lines.insert(0, " " * start + f" {table.spanner} ".center(end - start, "-").rstrip())
    for index, (row, line) in enumerate(zip(table.rows, body, strict=True)):
        if row.has_rule or (index == 0 and lines):
            lines.append("-" * table_width)
        lines.append(line)
    notes = [wrap_text(note, max(table_width, _MIN_NOTE_WIDTH), "  ") for note in table.notes]
    border = "=" * table_width
    return "\n".join(filter(None, [table.title, border, *lines, border, *notes]))


def wrap_text(text: str, width: int, indent: str = "") -> str:
    """Wrap `text` to `width` characters, starting each continuation line with `indent`."""
    return textwrap.fill(text, width, subsequent_indent=indent, break_on_hyphens=False)


def render_csv(tables: Sequence[Table], notes: Sequence[str] = ()) -> str:
    """Render `tables`, separated by blank lines, and then `notes` as comma-separated text."""
    rows: list[Sequence[str]] = []
    for table in tables:
        rows += [[table.title], *build_header_grid(table), *table.row_texts]
        rows += [*([note] for note in table.notes), []]
    rows += [[note] for note in notes]
    output = io.StringIO()
    csv.writer(output, lineterminator="\n").writerows(map(_escape_csv, row) for row in rows)
    return output.getvalue()


def _escape_csv(text: str) -> str:
    """Prefix an apostrophe to `text` if a spreadsheet would evaluate it as a formula."""
    text = to_single_line(text)
    if text.lstrip().startswith(("=", "+", "-", "@")) and not _NEGATIVE_NUMBER.fullmatch(text):
        return f"'{text}"
    return text


def render_html(table: Table) -> str:
    """Render `table` as HTML. Styles are inline, so tables on one page do not affect each other."""
    lines = [
        '<table class="simpletable" style="border-collapse: collapse; margin: 0; '
        'font-variant-numeric: tabular-nums; border-top: 2px solid; border-bottom: 2px solid">'
    ]
    if table.title:
        style = "caption-side: top; text-align: left; font-weight: bold; padding: 0.4em 0"
        lines.append(f'<caption style="{style}">{escape_html(table.title)}</caption>')
    if table.header:
        lines += [
            '<thead style="border-bottom: 1px solid">',
            *_render_html_header(table),
            "</thead>",
        ]
    lines.append("<tbody>")
    for row, texts in zip(table.rows, table.cell_texts, strict=True):
        indent = "" if row.parent is None else "; padding-left: 1.8em"
        cells = [_render_html_cell("th", row.label, f"left; font-weight: normal{indent}")]
        for index, text in enumerate(texts, 1):
            is_text = index < table.text_column_count
            cells.append(
                _render_html_cell("td", text, "left" if is_text else "right; white-space: nowrap")
            )
        rule = "; border-top: 1px solid" if row.has_rule else ""
        lines.append(f'<tr style="background: none{rule}">{"".join(cells)}</tr>')
    lines += ["</tbody>", "</table>"]
    if table.notes:
        notes = "<br>\n".join(map(escape_html, table.notes))
        # With a width of zero, the notes take the table's width and do not add to it.
        style = "font-size: 85%; margin: 0.4em 0; width: 0; min-width: 100%"
        lines.insert(0, '<div style="display: table; min-width: 28em">')
        lines += [f'<p style="{style}">{notes}</p>', "</div>"]
    return "\n".join(lines)


def _render_html_header(table: Table) -> list[str]:
    """Return a ``tr`` element for each header row of `table`."""
    header = table.header
    rows = []
    for depth, spans in enumerate(header):
        is_last = depth == len(header) - 1
        cells = [_render_html_cell("th", table.label_heading if is_last else "", "left")]
        for index, (text, span) in enumerate(spans, 1):
            style = "left" if index < table.text_column_count else "right"
            if span > 1:
                style = "center"
            if table.spanner and depth == 0 and text:
                style += "; border-bottom: 1px solid"
            cells.append(_render_html_cell("th", text, f"{style}; vertical-align: bottom", span))
        rows.append(f"<tr>{''.join(cells)}</tr>")
    return rows


def _render_html_cell(tag: str, text: str, style: str, span: int = 1) -> str:
    """Return a `tag` element over `span` columns. `style` starts with the text alignment."""
    colspan = f' colspan="{span}"' if span > 1 else ""
    attributes = f'{colspan} style="padding: 0.2em 0.6em; text-align: {style}"'
    return f"<{tag}{attributes}>{escape_html(text)}</{tag}>"


def escape_latex(text: str) -> str:
    """Escape `text` so that LaTeX typesets it literally."""
    if DECIMAL_NUMBER.fullmatch(text.rstrip()):
        text = text.replace("-", "−")
    # At the start of a row, [ and * would be parsed as options of the preceding line break.
    prefix = "{}" if text.lstrip().startswith(("[", "*")) else ""
    text = _LIGATURE.sub(lambda match: f"{match[0]}\0", _CONTROL_CHARACTER.sub(" ", text))
    return prefix + text.translate(_LATEX_ESCAPES).replace("\0", "{}")


def render_latex_inline(table: Table) -> str:
    """Render `table` as centred LaTeX that does not float and has no number."""
    title = rf"\textbf{{{escape_latex(to_single_line(table.title))}}}\par\nopagebreak\smallskip"
    # In a box, a table wider than the text is still centred, and extends into both margins.
    box = rf"\makebox[\linewidth]{{{_render_tabular(table, 'l')}}}"
    return "\n".join(
        [rf"\begin{{center}}\small{_LATEX_COLUMN_SPACING}", title, box, r"\end{center}"]
    )


def render_latex(table: Table, label: str | None, longtable: bool | None) -> str:
    """Render `table` as a LaTeX float with a cross-reference `label`, or as a `longtable`.

    If `longtable` is None, one is used when the rows do not fit on a page.
    """
    if longtable is None:
        longtable = len(table.rows) > _LATEX_PAGE_ROW_COUNT
    font_size, label_format = _fit_latex_columns(table)
    note_size = r"\footnotesize" if font_size == r"\small" else r"\scriptsize"
    notes = rf"{note_size}\raggedright " + "\\par\n".join(map(escape_latex, table.notes))
    title = escape_latex(_TABLE_NUMBER.sub("", table.title))
    caption = rf"\caption{{{title}}}" if title else ""
    label_command = rf"\label{{{label}}}" if label else ""
    if longtable:
        lines = [
            rf"\begingroup{font_size}{_LATEX_COLUMN_SPACING}",
            # A table wider than the text extends into both margins.
            r"\setlength{\LTleft}{0pt plus 1fill minus 1fill}\setlength{\LTright}{\LTleft}",
            _render_longtable(table, label_format, caption, label_command),
            rf"\noindent\parbox{{\linewidth}}{{{notes}}}\par",
            r"\endgroup",
        ]
    else:
        lines = [
            r"\begin{table}[htbp]",
            caption,
            label_command,
            rf"\smallskip{font_size}{_LATEX_COLUMN_SPACING}",
            rf"\sbox0{{{_render_tabular(table, label_format)}}}",
            # The notes are as wide as the table, and both are centred even if wider than the text.
            r"\makebox[\linewidth]{\begin{minipage}{\ifdim\wd0<20em 20em\else\wd0\fi}\usebox0\par",
            rf"\smallskip{notes}",
            r"\end{minipage}}",
            r"\end{table}",
        ]
    return "\n".join(filter(None, lines)) + "\n"


def _fit_latex_columns(table: Table) -> tuple[str, str]:
    """Return the largest font size at which `table` fits, and the format of its label column."""
    label_width, *cell_widths = table.column_widths
    body_width = sum(cell_widths) + 2 * len(cell_widths)
    min_width = body_width + min(label_width, _LATEX_MIN_LABEL_WIDTH)
    font_size = next(
        (size for size, width in _LATEX_LINE_WIDTHS.items() if min_width <= width), r"\scriptsize"
    )
    line_width = _LATEX_LINE_WIDTHS[font_size]
    available_width = max(line_width - body_width, _LATEX_MIN_LABEL_WIDTH)
    if label_width <= available_width:
        return font_size, "l"
    return font_size, rf"p{{{available_width / line_width:.2f}\linewidth}}"


def _render_tabular(table: Table, label_format: str) -> str:
    """Return the ``tabular`` environment of `table`; `label_format` is its first column's."""
    lines = [
        rf"\begin{{tabular}}{{{_build_column_format(table, label_format)}}}",
        *_render_latex_header(table),
        *_render_latex_body(table, label_format),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines)


def _render_longtable(table: Table, label_format: str, caption: str, label_command: str) -> str:
    """Return the ``longtable`` environment of `table`, which repeats the header on each page."""
    header = _render_latex_header(table)
    lines = [
        rf"\begin{{longtable}}{{{_build_column_format(table, label_format)}}}",
        rf"{caption} {label_command} \\" if caption or label_command else "",
        *header,
        r"\endfirsthead",
        caption.replace(r"\caption", r"\caption[]", 1) + r" \\" if caption else "",
        *header,
        r"\endhead",
        r"\midrule",
        rf"\multicolumn{{{len(table.headings) + 1}}}{{r}}{{Continued on next page}} \\",
        r"\midrule",
        r"\endfoot",
        r"\bottomrule",
        r"\endlastfoot",
        *_render_latex_body(table, label_format),
        r"\end{longtable}",
    ]
    return "\n".join(filter(None, lines))


def _build_column_format(table: Table, label_format: str) -> str:
    """Return the column specification of `table`, starting with `label_format`."""
    left_count = table.text_column_count - 1
    return "@{}" + label_format + "l" * left_count + "r" * (len(table.headings) - left_count)


def _render_latex_header(table: Table) -> list[str]:
    """Return the lines of `table` from the top rule to the rule below the header."""
    header = table.header
    lines = [r"\toprule"]
    for depth, spans in enumerate(header):
        cells = [escape_latex(table.label_heading) if depth == len(header) - 1 else ""]
        for text, span in spans:
            escaped = escape_latex(text)
            cells.append(rf"\multicolumn{{{span}}}{{c}}{{{escaped}}}" if span > 1 else escaped)
        lines.append(" & ".join(cells) + r" \\")
        if table.spanner and depth == 0:
            columns = table.spanner_columns
            lines[-1] += rf" \cmidrule(l){{{columns[0] + 2}-{columns[-1] + 2}}}"
    if header:
        lines.append(r"\midrule")
    return lines


def _render_latex_body(table: Table, label_format: str) -> list[str]:
    """Return the lines for the rows of `table`. Labels wrap unless `label_format` is "l"."""
    parents = {row.parent for row in table.rows}
    lines = []
    for index, (row, texts) in enumerate(zip(table.rows, table.cell_texts, strict=True)):
        label = escape_latex(row.label)
        if row.parent is not None:
            label = rf"\quad {label}"
        if label_format != "l":
            label = rf"\raggedright\hangindent1.5em {label}"
        cells = [
            escape_latex(text).replace(r"\dag{}", r"\rlap{\textsuperscript{\dag}}")
            for text in texts
        ]
        if row.has_rule and index > 0:
            lines.append(r"\midrule")
        # The starred form prevents a page break between a variable and its levels.
        line_break = r" \\*" if row.parent is None and row.label in parents else r" \\"
        lines.append(" & ".join([label, *cells]) + line_break)
    return lines
