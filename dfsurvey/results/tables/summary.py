"""The statsmodels `Summary` subclass. Import it lazily, because statsmodels is slow to load."""

from collections.abc import Sequence
from dataclasses import replace

from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from dfsurvey.errors import escape_html
from dfsurvey.results.tables import renderers
from dfsurvey.results.tables.model import Table

# In characters: enough for the eight columns of a regression on an ordinary terminal.
_LINE_WIDTH = 90


class Summary(summary.Summary):
    """A statsmodels summary whose labels are escaped in every format.

    statsmodels escapes nothing in HTML and only some cells in LaTeX, so this class uses the
    package's renderers. The attribute `tables` holds the same cells as ``SimpleTable`` objects.
    """

    def __init__(self, tables: Sequence[Table], notes: Sequence[str]) -> None:
        super().__init__()
        self._tables = [table for table in tables if table.rows]
        self.tables = [_to_simple_table(table) for table in self._tables]
        self.extra_txt = "\n".join(notes) or None

    def as_text(self) -> str:
        """Return the summary as plain text."""
        blocks = [
            renderers.render_text(
                replace(table, title=renderers.wrap_text(table.title, _LINE_WIDTH))
            )
            for table in self._wrap_tables()
        ]
        if self._notes:
            blocks.append(
                "\n".join(renderers.wrap_text(note, _LINE_WIDTH, "  ") for note in self._notes)
            )
        return "\n\n".join(blocks)

    def as_html(self) -> str:
        """Return the summary as HTML."""
        tables = [renderers.render_html(table.align_decimals()) for table in self._tables]
        return "\n".join(tables + [f"<p>{escape_html(note)}</p>" for note in self._notes])

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs the ``booktabs`` package."""
        tables = [renderers.render_latex_inline(table) for table in self._wrap_tables()]
        notes = [rf"\noindent {renderers.escape_latex(note)}" for note in self._notes]
        return "\n\n".join(tables + notes)

    def as_csv(self) -> str:
        """Return the summary as comma-separated text."""
        return renderers.render_csv(self._tables, self._notes)

    def __repr__(self) -> str:
        return self.as_text()

    def __reduce__(self) -> tuple[type[Summary], tuple[list[Table], list[str]]]:
        return Summary, (self._tables, self._notes)

    @property
    def _notes(self) -> list[str]:
        """The notes, including any added through statsmodels' ``add_extra_txt``."""
        return self.extra_txt.splitlines() if self.extra_txt else []

    def _wrap_tables(self) -> list[Table]:
        """Return the tables with aligned decimals, and labels wrapped to the line width."""
        return [table.align_decimals().wrap_labels(_LINE_WIDTH) for table in self._tables]


def _to_simple_table(table: Table) -> SimpleTable:
    """Convert `table`. The header becomes a data row, so that it aligns with its column."""
    header = renderers.build_header_grid(table)
    rows = [*header, *table.align_decimals().row_texts]
    simple_table = SimpleTable(
        [list(map(renderers.remove_padding_characters, row)) for row in rows],
        title=table.title,
        data_aligns="l" * table.text_column_count + "r" * (len(rows[0]) - table.text_column_count),
        txt_fmt={"colsep": "  ", "table_dec_below": "="},
        ltx_fmt={"replacements": {}},
    )
    if header:
        simple_table[0].dec_below = "header_dec_below"
    return simple_table
