"""The entry points for tables: `read_table` for files, and `open_table` for any source."""

import bz2
import gzip
import lzma
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError, MissingExtraError, format_values, suggest_name
from dfsurvey.io.arrow import convert_arrow_table, convert_polars_table, read_feather
from dfsurvey.io.delimited import read_delimited
from dfsurvey.io.excel import read_excel
from dfsurvey.io.options import Codes, ReadOptions
from dfsurvey.io.parquet_dataset import PARQUET_SUFFIXES, ParquetTable, read_parquet
from dfsurvey.io.readstat import read_labelled
from dfsurvey.io.tables import ChunkedTable, DaskTable, MemoryTable

type FileReader = Callable[[Path, ReadOptions], pd.DataFrame]

_UNSUPPORTED_SUFFIXES = frozenset(
    {".rds", ".rda", ".rdata", ".json", ".jsonl", ".xml", ".html", ".ods", ".xlsb", ".pkl"}
)


class FileFormat(NamedTuple):
    """A file format: its `reader`, a regular expression for its magic bytes, and its suffixes."""

    reader: FileReader
    signature: bytes = b""
    suffixes: tuple[str, ...] = ()


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    na_values: Codes | Mapping[str, Codes] | None = None,
    text: Sequence[str] = (),
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    names: Sequence[str] | None = None,
    skiprows: int | Iterable[int] = (),
    sheet: str | int | None = None,
    labels: bool | Sequence[str] = True,
    widths: Sequence[int] | None = None,
    catalog: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Read a table from a text, Excel, Parquet, Feather, Stata, SPSS or SAS file.

    The encoding, the separator, the decimal mark and the header line are found from the file.
    Codes keep their leading zeros, long identifiers their digits, and value labels become
    categories that remember their codes. Where a file can be read in two ways, an error or a
    warning names the line, the value and the option that resolves it. The extra header
    rows of Qualtrics and SurveyMonkey exports become variable labels.

    Parameters
    ----------
    path : str or path-like
        A local file, which may be compressed (gzip, bzip2, xz, Zstandard, or a zip archive of
        one file), or a directory of Parquet files.
    columns : list of str, optional
        The columns to read, in this order. By default, all.
    na_values : value, list or dict, optional
        Further codes for a missing value, such as ``[-99, "refused"]``, or a dict of them by
        column. A value label is equivalent to its code.
    text : list of str, optional
        Columns to keep as text, whatever they look like; ``"NA"`` in them is a level.
    encoding : str, optional
        The encoding of a text, Stata, SPSS or SAS file, such as ``"cp1250"``.
    sep : str, optional
        The character between the fields of a text file; ``" "`` matches any run of spaces.
    decimal : {".", ","}, optional
        The decimal mark in text. The other one may then separate thousands.
    header : int, optional
        The number of lines above the column names, blank ones included.
    names : list of str, optional
        Column names for a text file or sheet with none. With `header`, they replace its own.
    skiprows : int or list of int, optional
        The number of lines to leave out at the top, or a list of lines, counted from 0.
    sheet : str or int, optional
        An Excel sheet's name, or its position from 0. By default, the first with a table.
    labels : bool or list of str, default True
        True makes categories of each column whose values all have labels. False keeps the
        codes. A list names the only columns to convert, fully labelled or not.
    widths : list of int, optional
        The number of characters in each field of a fixed-width file. A negative number skips
        that many. Leading zeros are taken for padding, except in the columns of `text`.
    catalog : str or path-like, optional
        The ``.sas7bcat`` file that holds the value labels of a SAS file.

    Returns
    -------
    pandas.DataFrame
        The table, with rows numbered from 0. Any variable labels are in
        ``attrs["variable_labels"]``.

    Raises
    ------
    DFSurveyError
        If the file is missing or damaged, or can be read in two ways that no option resolves.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     path = pathlib.Path(directory, "panel.csv")
    ...     _ = path.write_text("Panel 2024\\n\\nzip;wage\\n01067;1.250,5\\n80331;980\\n")
    ...     read_table(path)
         zip    wage
    0  01067  1250.5
    1  80331   980.0
    """
    options = ReadOptions(
        columns=None if columns is None else _as_names(columns),
        na_values=na_values,
        text=_as_names(text),
        encoding=encoding,
        sep=sep,
        decimal=decimal,
        header=header,
        names=None if names is None else _as_names(names),
        skiprows=frozenset(range(skiprows) if isinstance(skiprows, int) else skiprows),
        sheet=sheet,
        labels=labels if isinstance(labels, bool) else _as_names(labels),
        widths=None if widths is None else tuple(np.atleast_1d(widths).tolist()),
        catalog=None if catalog is None else _resolve_path(catalog),
    )
    file = _resolve_path(path)
    try:
        return _read_file(file, options)
    except MissingExtraError, MemoryError, Warning:
        raise
    except DFSurveyError as error:
        raise DFSurveyError(
            f"Cannot read {file.name!r} with read_table. {error}", code=error.code
        ) from None
    except Exception as error:
        # The libraries' exceptions for a corrupt file have no common base class.
        raise DFSurveyError(
            f"Cannot read {file.name!r}: {error}. Check that the file is complete, that its "
            "format matches its suffix, that it has no password, and its encoding.",
            code=ErrorCode.UNREADABLE_FILE,
        ) from error


def open_table(data: Any, argument: str) -> ChunkedTable:
    """Wrap `data`, the value of `argument`. Parquet files and Dask tables are not loaded."""
    if isinstance(data, str | os.PathLike):
        path = Path(data).expanduser()
        if path.exists() and _select_reader(path) is read_parquet:
            return ParquetTable(path)
    if _get_library_name(data) == "dask" and hasattr(data, "columns"):
        return DaskTable(data)
    return MemoryTable(to_pandas(data, argument))


def to_pandas(data: Any, argument: str) -> pd.DataFrame:
    """Load the table or path `data`, the value of `argument`, into memory."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    library = _get_library_name(data)
    if library == "polars" and hasattr(data, "lazy"):
        return convert_polars_table(data)
    if library == "pyarrow" and hasattr(data, "column_names"):
        return convert_arrow_table(data)
    if library == "dask" and hasattr(data, "columns"):
        return DaskTable(data).load()
    raise DFSurveyError(
        f"`{argument}` must be a pandas, Polars, Arrow or Dask table, or the path of a file, "
        f"not {type(data).__name__}. Try `pandas.DataFrame({argument})`.",
        code=ErrorCode.INVALID_TYPE,
    )


def _get_library_name(data: object) -> str:
    """Return the top-level package that defines the type of `data`."""
    return type(data).__module__.partition(".")[0]


def _as_names(names: str | Iterable[str]) -> tuple[str, ...]:
    """Convert `names`, one name or several, to a tuple."""
    return (names,) if isinstance(names, str) else tuple(names)


def _resolve_path(path: str | os.PathLike[str]) -> Path:
    """Return `path` as an absolute path, and raise unless it is local and exists."""
    if not isinstance(path, str | os.PathLike):
        raise DFSurveyError(
            f"read_table needs the path of a file, not a {type(path).__name__}.",
            code=ErrorCode.INVALID_TYPE,
        )
    if re.match(r"\w{2,}://", str(path)):
        raise DFSurveyError(
            f"read_table reads local files only. Download {str(path)!r} first.",
            code=ErrorCode.INVALID_VALUE,
        )
    file = Path(path).expanduser().absolute()
    if not os.path.exists(file):
        siblings = os.listdir(file.parent) if os.path.isdir(file.parent) else []
        raise DFSurveyError(
            f"There is no file {str(file)!r}.{suggest_name(file.name, siblings)}",
            code=ErrorCode.FILE_NOT_FOUND,
        )
    return file


def _read_file(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read the file or Parquet directory at `path` with the reader for its format."""
    if (suffix := path.suffix.lower()) in _UNSUPPORTED_SUFFIXES:
        raise DFSurveyError(
            f"It does not read {suffix} files. Save the table as CSV or Parquet.",
            code=ErrorCode.UNSUPPORTED_FORMAT,
        )
    return _select_reader(path)(path, options)


def _select_reader(path: Path) -> FileReader:
    """Select the reader for `path` by its magic bytes, then its suffix. The default is text."""
    if path.is_dir():
        return read_parquet
    with path.open("rb") as stream:
        header = stream.read(32)
    for file_format in FORMATS:
        if file_format.signature and re.match(file_format.signature, header):
            return file_format.reader
    for file_format in FORMATS:
        if path.suffix.lower() in file_format.suffixes:
            return file_format.reader
    return read_delimited


def _read_compressed(
    open_stream: Callable[[Path], Any], path: Path, options: ReadOptions, member_name: str = ""
) -> pd.DataFrame:
    """Decompress `path` with `open_stream` to a temporary file, since most readers need a path."""
    with tempfile.TemporaryDirectory() as directory:
        temporary_path = Path(directory, "table" + Path(member_name or path.stem).suffix)
        with open_stream(path) as source, temporary_path.open("wb") as target:
            shutil.copyfileobj(source, target)
        return _read_file(temporary_path, options)


def _read_zip(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read the zip archive at `path`, which is an Excel workbook or contains one file."""
    with zipfile.ZipFile(path) as archive:
        if "[Content_Types].xml" in archive.namelist():
            return read_excel(path, options)
        members = [name for name in archive.namelist() if not re.search(r"/$|(^|/)\.", name)]
        if len(members) != 1:
            raise DFSurveyError(
                f"The archive holds {format_values(members) or 'no file'}. Unpack it and read one "
                "file.",
                code=ErrorCode.UNSUPPORTED_FORMAT,
            )
        return _read_compressed(lambda _: archive.open(members[0]), path, options, members[0])


# To add a format, write its reader and list it here.
FORMATS = (
    FileFormat(read_parquet, rb"PAR1\x15", PARQUET_SUFFIXES),
    FileFormat(read_feather, rb"ARROW1\0", (".feather", ".arrow", ".ipc")),
    FileFormat(partial(read_labelled, "dta"), rb"<stata_dta>", (".dta",)),
    FileFormat(partial(read_labelled, "sav"), rb"\$FL[23]", (".sav", ".zsav")),
    FileFormat(partial(read_labelled, "por"), suffixes=(".por",)),
    FileFormat(partial(read_labelled, "sas7bdat"), suffixes=(".sas7bdat",)),
    FileFormat(partial(read_labelled, "xport"), rb"HEADER RECORD\*{7}LIB", (".xpt",)),
    FileFormat(read_excel, rb"\xd0\xcf\x11\xe0"),
    FileFormat(_read_zip, rb"PK\x03\x04"),
    FileFormat(partial(_read_compressed, gzip.open), rb"\x1f\x8b"),
    FileFormat(partial(_read_compressed, bz2.open), rb"BZh\d1AY"),
    FileFormat(partial(_read_compressed, lzma.open), rb"\xfd7zXZ"),
    FileFormat(
        partial(_read_compressed, partial(pa.input_stream, compression="zstd")),
        rb"\x28\xb5\x2f\xfd",
    ),
)
