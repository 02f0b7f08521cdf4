"""The table model of summaries and publication tables. Every renderer reads a `Table`."""

import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby, zip_longest
from typing import NamedTuple, Self

import pandas as pd

from dfsurvey.analysis.formatting import to_single_line

# Journals print "<0.001" for smaller p-values.
MIN_PRINTED_PVALUE = 0.001
# Unicode's spaces with the widths of a digit and of a decimal point. Each renderer converts them.
DIGIT_SPACE = "\u2007"
POINT_SPACE = "\u2008"
DECIMAL_NUMBER = re.compile(r"[<-]?[\d,]+(\.\d+)?")

# A longer table is truncated to its ends, as in pandas.
_MAX_ROW_COUNT = 60
_END_ROW_COUNT = 10
# Labels wrapped to fewer characters are unreadable.
_MIN_LABEL_WIDTH = 10
# Line breaks would split a row, and XML forbids the other characters.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f\x85\u2028\u2029\ud800-\udfff\ufffe\uffff]")


def replace_unprintable(text: str) -> str:
    """Replace the control characters and line separators in `text` with spaces."""
    return _UNPRINTABLE.sub(" ", text)


@dataclass(frozen=True)
class Cell:
    """A number, its uncertainty in brackets, and text. Any of them may be absent.

    Attributes
    ----------
    uncertainty
        A standard error or two confidence limits; one upper limit if `is_upper_bound`.
    text
        A footnote mark after the number, or the whole content if `value` is NaN.
    """

    value: float = math.nan
    decimals: int = 0
    uncertainty: tuple[float, ...] = ()
    text: str = ""
    is_upper_bound: bool = False
    is_pvalue: bool = False

    @property
    def uncertainty_text(self) -> str:
        """The uncertainty in brackets, or the empty string."""
        if not self.uncertainty:
            return ""
        prefix = "≤" if self.is_upper_bound else ""
        return f"({prefix}{', '.join(map(self._format_number, self.uncertainty))})"

    def __str__(self) -> str:
        if math.isnan(self.value):
            return self.text
        if self.is_pvalue and self.value < MIN_PRINTED_PVALUE:
            return f"<{MIN_PRINTED_PVALUE}"
        return f"{self._format_number(self.value)} {self.uncertainty_text}".rstrip() + self.text

    def _format_number(self, value: float) -> str:
        """Format `value` to the cell's decimals, with no sign on zero."""
        return f"{round(float(value), self.decimals):z,.{self.decimals}f}"


class Heading(NamedTuple):
    """A column heading. Adjacent columns with the same `group` share it, above each `part`."""

    group: str
    part: str = ""


class Row(NamedTuple):
    """A table row. It is indented if it has a `parent` label; `has_rule` draws a line above it."""

    label: str
    cells: tuple[Cell, ...]
    parent: str | None = None
    has_rule: bool = False


@dataclass(frozen=True)
class Table:
    """A titled table whose first column holds the row labels.

    Attributes
    ----------
    label_heading, headings
        The headings of the label column and of the others. If all are empty there is no header.
    spanner, spanner_columns
        A heading above several columns, and their indices in `headings`.
    text_column_count
        The number of leading columns, the labels included, that are left-aligned text.
    """

    title: str
    label_heading: str
    headings: tuple[Heading, ...]
    rows: tuple[Row, ...]
    notes: tuple[str, ...] = ()
    spanner: str = ""
    spanner_columns: range = range(0)
    text_column_count: int = 1

    @classmethod
    def from_text(
        cls,
        title: str,
        header: Sequence[str],
        rows: Sequence[Sequence[str]],
        text_column_count: int = 1,
    ) -> Self:
        """Build a table from `rows` of formatted cells. `header` may be empty."""
        names = [to_single_line(name) for name in header] or [""] * len(rows[0] if rows else [""])
        return cls(
            title,
            names[0],
            tuple(map(Heading, names[1:])),
            _build_rows([list(map(to_single_line, row)) for row in rows]),
            text_column_count=text_column_count,
        )

    @property
    def header(self) -> list[list[tuple[str, int]]]:
        """The header rows without the label column, as (text, column span) pairs."""
        column_indices = range(len(self.headings))
        levels = [
            [self.spanner if index in self.spanner_columns else "" for index in column_indices],
            [heading.group if heading.part else "" for heading in self.headings],
            # A heading that has no part goes in the lowest row.
            [heading.part or heading.group for heading in self.headings],
        ]
        header = [
            [(path[-1], len(list(run))) for path, run in groupby(zip(*levels[:depth], strict=True))]
            for depth in (1, 2)
            if any(levels[depth - 1])
        ]
        if any(levels[-1]):
            header.append([(text, 1) for text in levels[-1]])
        return header

    @property
    def cell_texts(self) -> list[list[str]]:
        """The text of each row's cells, without the label."""
        return [[str(cell) for cell in row.cells] for row in self.rows]

    @property
    def row_texts(self) -> list[list[str]]:
        """Each row's label, followed by the text of its cells."""
        return [[row.label, *map(str, row.cells)] for row in self.rows]

    @property
    def column_widths(self) -> list[int]:
        """The characters that each column needs, the labels first, if headings may wrap."""
        label_widths = [len(row.label) + (0 if row.parent is None else 2) for row in self.rows]
        widths = [max(len(self.label_heading), *label_widths)]
        for heading, *texts in zip(self.headings, *self.cell_texts, strict=True):
            widths.append(max(map(len, [*texts, *(heading.part or heading.group).split()])))
        return widths

    def truncate(self) -> Self:
        """Return the table with only its first and last rows, if it is long."""
        if len(self.rows) <= _MAX_ROW_COUNT:
            return self
        omitted_count = len(self.rows) - 2 * _END_ROW_COUNT
        ellipsis = Row(f"... {omitted_count:,} more", (Cell(),) * len(self.headings))
        return replace(
            self, rows=(*self.rows[:_END_ROW_COUNT], ellipsis, *self.rows[-_END_ROW_COUNT:])
        )

    def align_decimals(self) -> Self:
        """Pad the numbers of a `from_text` table so that each column's decimal points align.

        Each row is rounded to suit its standard error, so the rows differ in their decimals.
        """
        columns = [list(column) for column in zip(*self.row_texts, strict=True)]
        for column in columns[self.text_column_count :]:
            fraction_widths = {
                index: len(match[1] or "")
                for index, text in enumerate(column)
                if (match := DECIMAL_NUMBER.fullmatch(text))
            }
            padding = POINT_SPACE + DIGIT_SPACE * max(fraction_widths.values(), default=0)
            for index, width in fraction_widths.items():
                column[index] += padding[width:-1]
        return replace(self, rows=_build_rows(list(zip(*columns, strict=True))))

    def wrap_labels(self, line_width: int) -> Self:
        """Wrap the text columns of a `from_text` table onto more rows, to fit `line_width`."""
        header = [self.label_heading, *(heading.group for heading in self.headings)]
        widths = [max(map(len, column)) for column in zip(header, *self.row_texts, strict=True)]
        for _ in range(sum(widths) + 2 * (len(widths) - 1) - line_width):
            widest = max(range(self.text_column_count), key=widths.__getitem__)
            if widths[widest] > _MIN_LABEL_WIDTH:
                widths[widest] -= 1
        rows: list[Sequence[str]] = []
        for texts in self.row_texts:
            wrapped = [
                textwrap.wrap(text, width, break_on_hyphens=False) if len(text) > width else [text]
                for text, width in zip(texts, widths, strict=True)
            ]
            rows.extend(zip_longest(*wrapped, fillvalue=""))
        return replace(self, rows=_build_rows(rows))

    def to_frame(self) -> pd.DataFrame:
        """Return the cells as text, without the rows that only head others."""
        rows = [row for row in self.rows if any(map(str, row.cells))]
        keys = [(row.label, "") if row.parent is None else (row.parent, row.label) for row in rows]
        index = _build_index(keys)
        return pd.DataFrame(
            [list(map(str, row.cells)) for row in rows],
            index.set_names(self.label_heading, level=0 if index.nlevels > 1 else None),
            _build_index(self.headings),
        )


def _build_rows(rows: Sequence[Sequence[str]]) -> tuple[Row, ...]:
    """Convert `rows` of text, each starting with its label."""
    return tuple(Row(label, tuple(Cell(text=text) for text in texts)) for label, *texts in rows)


def _build_index(pairs: Sequence[tuple[str, str]]) -> pd.Index:
    """Return an index of `pairs`, with one level if every second element is empty."""
    if any(second for _, second in pairs):
        return pd.MultiIndex.from_tuples(list(pairs))
    return pd.Index([first for first, _ in pairs])
