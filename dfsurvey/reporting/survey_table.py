"""The result class of publication tables, and its export methods."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import pandas as pd

from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError, Finding
from dfsurvey.results.tables import excel, renderers, word
from dfsurvey.results.tables.model import Table

type Destination = str | os.PathLike[str] | IO[bytes]


@dataclass(frozen=True, eq=False, repr=False)
class SurveyTable:
    """A table for a report, with its title and footnotes. `svysummary` returns one.

    It displays as text in a terminal, and as HTML in a notebook. Export to Excel and Word needs
    the extra ``report``.

    Attributes
    ----------
    findings : tuple of Finding
        The warnings and notes of the table's analyses.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> list(dfs.svysummary("~ wage", design, by="~ smsa").to_frame().columns)
    ['Overall', 'no', 'yes', 'p-value']
    """

    _table: Table
    _tidy_columns: Mapping[str, Sequence[object]]
    _methods_paragraph: str
    findings: tuple[Finding, ...]

    @property
    def notes(self) -> tuple[str, ...]:
        """The footnotes."""
        return self._table.notes

    def tidy(self) -> pd.DataFrame:
        """Return the numbers, unrounded and unsuppressed, with a row for each estimate.

        Shares run from 0 to 1. ``n_cell`` counts the sampled units that have a level, and the
        other columns are as in ``Result.tidy(details=True)``. A share's interval is Korn and
        Graubard's.
        """
        return pd.DataFrame(self._tidy_columns)

    def describe_methods(self) -> str:
        """Return a paragraph for a paper, as `Result.describe_methods` does."""
        return self._methods_paragraph

    def to_frame(self) -> pd.DataFrame:
        """Return the cells as they are shown, as text. The footnotes are in `notes`."""
        return self._table.to_frame()

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the table as an HTML fragment with styles, and save it to `path` if given."""
        text = renderers.render_html(self._table)
        if path is not None:
            Path(path).write_text(f'<!DOCTYPE html>\n<meta charset="utf-8">\n{text}\n', "utf-8")
        return text

    def to_latex(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        label: str | None = None,
        longtable: bool | None = None,
    ) -> str:
        """Return the table as LaTeX, which needs the ``booktabs`` package.

        Parameters
        ----------
        path : path, optional
            The file to write.
        label : str, optional
            The LaTeX label for cross-references.
        longtable : bool, optional
            Whether the table may span several pages, which also needs the ``longtable`` package.
            By default it may if it has more than 36 rows.
        """
        text = renderers.render_latex(self._table, label, longtable)
        if path is not None:
            Path(path).write_text(text, "utf-8")
        return text

    def to_excel(self, path: Any, sheet_name: str | None = None) -> None:
        """Save the table as an Excel workbook, in which the estimates are numbers.

        Parameters
        ----------
        path : path or openpyxl.Workbook
            An ``.xlsx`` file to write, or an open workbook to which a sheet is added.
        sheet_name : str, optional
            The name of the worksheet; "Table" by default. Excel allows at most 31 characters,
            and no slash, backslash, square bracket, colon, asterisk or question mark.
        """
        is_open = hasattr(path, "create_sheet")
        workbook = path if is_open else excel.create_workbook()
        excel.write_table(excel.add_worksheet(workbook, sheet_name or "Table"), self._table)
        if not is_open:
            workbook.save(_resolve_destination(path, ".xlsx"))

    def to_docx(self, path: Any) -> None:
        """Save the table as a Word document.

        Parameters
        ----------
        path : path or docx.Document
            A ``.docx`` file to write, or an open document to which the table is appended.
        """
        is_open = hasattr(path, "add_table")
        document = path if is_open else word.create_document(self._table)
        word.add_table(document, self._table)
        if not is_open:
            document.save(_resolve_destination(path, ".docx"))

    def __repr__(self) -> str:
        return renderers.render_text(self._table)

    def _repr_html_(self) -> str:
        return self.to_html()


def _resolve_destination(path: Destination, suffix: str) -> str | IO[bytes]:
    """Return `path` as a string, or unchanged if it is an open file.

    A file name must end in `suffix`, because Excel and Word choose the format by it.
    """
    if not isinstance(path, str | os.PathLike):
        return path
    if Path(path).suffix.lower() != suffix:
        raise DFSurveyError(
            f"`path` must end in {suffix}; got {str(path)!r}.", code=ErrorCode.UNSUPPORTED_FORMAT
        )
    return os.fspath(path)
