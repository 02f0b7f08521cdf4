"""The reader for Stata, SPSS and SAS files, including their value labels."""

import codecs
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.errors import DFSurveyError, Finding, emit_findings, import_optional
from dfsurvey.io.cells import normalize_text
from dfsurvey.io.date_formats import convert_dates
from dfsurvey.io.labels import Label, build_level_index, set_variable_labels
from dfsurvey.io.options import Code, ReadOptions, format_code

type _ValueLabels = dict[Code, str]


def read_labelled(file_format: str, path: Path, options: ReadOptions) -> pd.DataFrame:
    """Load `path` with pyreadstat's ``read_<file_format>``, and apply `options`."""
    options.warn_unused("a Stata, SPSS or SAS file", "catalog")
    pyreadstat = import_optional("pyreadstat", "files", "Reading a Stata, SPSS or SAS file")
    encoding_option = {}
    if options.encoding and file_format != "por":
        encoding_option["encoding"] = _get_iconv_name(options.encoding)
    read_file = partial(getattr(pyreadstat, f"read_{file_format}"), str(path), **encoding_option)
    missing_option = {"user_missing": True} if file_format == "sav" else {}
    _, metadata = read_file(metadataonly=True, **missing_option)
    names = options.select_columns(metadata.column_names)
    display_formats = metadata.original_variable_types
    value_labels = metadata.variable_value_labels
    if options.catalog is not None:
        _, catalog = pyreadstat.read_sas7bcat(str(options.catalog), **encoding_option)
        value_labels = _match_catalog_labels(catalog.value_labels, display_formats)
    # pyreadstat returns NaN for the codes that the file declares missing, such as Stata's .a.
    raw_data, _ = read_file(usecols=names, disable_datetime_conversion=True)
    columns = {}
    for name in names:
        column = _normalize_column(raw_data[name])
        if metadata.readstat_variable_types[name] != "string":
            dates = convert_dates(column, file_format, display_formats[name] or "")
            if dates is not None:
                columns[name] = options.convert_column(dates)
                continue
        if metadata.readstat_variable_types[name] == "float":
            column = column.mask(options.is_missing(column.astype(np.float32)))
        missing_ranges = metadata.missing_ranges.get(name, ())
        labels = _filter_labels(value_labels.get(name, {}), column, missing_ranges)
        columns[name] = _apply_labels(column, labels, options)
    table = pd.DataFrame(columns)
    descriptions = metadata.column_names_to_labels
    set_variable_labels(
        table,
        {name: normalize_text(descriptions[name]) for name in names if descriptions.get(name)},
    )
    return table


def _get_iconv_name(encoding: str) -> str:
    """Return iconv's name for `encoding`. iconv does not accept all of Python's names."""
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        return encoding
    name = {"mac-roman": "macintosh", "utf-8-sig": "utf-8"}.get(name, name)
    return name.replace("iso8859", "iso-8859").replace("euc_", "euc-").upper()


def _match_catalog_labels(
    catalog: dict[str, _ValueLabels], display_formats: dict[str, str | None]
) -> dict[str, _ValueLabels]:
    """Look up each SAS variable's labels in `catalog`, by its format name without the width."""
    labels_by_format = {name.upper().rstrip("."): labels for name, labels in catalog.items()}
    format_names = {
        name: (display_format or "").upper().rstrip("0123456789.")
        for name, display_format in display_formats.items()
    }
    if not labels_by_format.keys() & format_names.values():
        raise DFSurveyError(
            "No variable has a format from `catalog`. Give this file's catalogue.",
            code=ErrorCode.SCHEMA_MISMATCH,
        )
    return {name: labels_by_format.get(key, {}) for name, key in format_names.items()}


def _normalize_column(column: pd.Series) -> pd.Series:
    """Strip the strings of `column`, where "" is missing, or give its numbers a numeric dtype."""
    inferred_type = pd.api.types.infer_dtype(column)
    if inferred_type == "string":
        return column.map(
            {value: normalize_text(value) or np.nan for value in column.dropna().unique()}
        )
    is_numeric = inferred_type in ("integer", "floating", "mixed-integer-float", "empty")
    return pd.to_numeric(column) if column.dtype == object and is_numeric else column


def _filter_labels(
    labels: _ValueLabels, column: pd.Series, missing_ranges: Sequence[dict[str, Any]]
) -> _ValueLabels:
    """Drop the `labels` that are empty, not of the type of `column`, or in `missing_ranges`."""
    if not labels:
        return {}
    is_string = pd.api.types.infer_dtype(column) == "string"
    return {
        (normalize_text(code) if isinstance(code, str) else code): normalize_text(label)
        for code, label in labels.items()
        if isinstance(code, str) == is_string
        and pd.notna(code)
        and code != ""
        and normalize_text(label)
        and not any(bounds["lo"] <= code <= bounds["hi"] for bounds in missing_ranges)
    }


def _apply_labels(column: pd.Series, labels: _ValueLabels, options: ReadOptions) -> pd.Series:
    """Apply `options` to `column`, and convert it to a categorical of `labels` in code order."""
    name = column.name
    if labels and options.get_missing_codes(name):
        codes = pd.Series(labels.keys(), name=name)
        label_texts = pd.Series(labels.values(), name=name)
        missing_codes = codes[options.is_missing(codes) | options.is_missing(label_texts)].tolist()
        column = column.mask(column.isin(missing_codes))
        labels = {code: label for code, label in labels.items() if code not in missing_codes}
    column = options.convert_column(column)
    is_requested = not isinstance(options.labels, bool) and name in options.labels
    if not labels or name in options.text or not (is_requested or options.labels is True):
        return column
    values = set(column.dropna().unique().tolist())
    labelled_values = sorted(values & labels.keys())
    if not labelled_values:
        return column
    is_partial = len(labelled_values) < len(values)
    if is_partial and not is_requested and pd.api.types.is_numeric_dtype(column):
        examples = ", ".join(f"{format_code(x)} = {labels[x]!r}" for x in labelled_values[:5])
        message = (
            f"Column {name!r} has labels for only some of its values ({examples}), so it was kept "
            "as numbers, those included."
        )
        remedy = (
            f"If they mean missing, list them in na_values={{{name!r}: [...]}}. For categories, "
            "name it in labels=[...]; labels=False keeps every column's numbers without this "
            "warning."
        )
        emit_findings(Finding(FindingCode.PARTLY_LABELLED, message, remedy))
        return column
    texts = {code: labels.get(code, format_code(code)) for code in sorted(values | labels.keys())}
    counts = Counter(texts.values())
    levels = [
        _build_level(f"{text} ({format_code(code)})" if counts[text] > 1 else text, code)
        for code, text in texts.items()
    ]
    indices = pd.Index(list(texts)).get_indexer(column)
    return pd.Series(pd.Categorical.from_codes(indices, build_level_index(levels)))


def _build_level(text: str, code: Code) -> str:
    """Return `text` as a `Label` if `code` is a number or a numeric string."""
    try:
        return Label(text, float(code))
    except ValueError:
        return text
