"""Type inference for text files and sheets: numbers, booleans, codes and levels."""

import re
import unicodedata
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.errors import DFSurveyError, Finding, emit_findings, format_count
from dfsurvey.io.options import MAX_EXACT_INTEGER, ReadOptions

# What programs write for a missing number. "None" is excluded, since it is a common answer.
_NA_STRINGS = frozenset(
    {"", "NA", "N/A", "n/a", "na", "NaN", "nan", "NAN", "<NA>", "NULL", "null", "\\N", "."}
    | {"#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?"}
)
# The suffix of a cell that a sheet stores as a number. It is white space, so trimming removes it.
STORED = "\x1f"
_TO_ASCII = str.maketrans("０１２３４５６７８９．，＋－−\xa0\u202f\u2009’", "0123456789.,+--   '")
_OTHER_MARK = {".": ",", ",": "."}
_RANGE_LABEL = re.compile(r"[<>≤≥]=? ?\d+|\d+ ?(\+|[-–] ?\d+|(to|or|and) .+)")
_NUMBER_WITH_UNIT = "-?[$€£¥] ?-?\\d[\\d.,]*|-?\\d[\\d., \xa0]*[%$€£¥]"
_DOTTED_CODE = r"\p{Nd}{1,2}(\.\d\d?)?"  # As in classifications of industries and occupations.
_MAX_OPTION_CODE = 20  # Above this, a pair such as "34,5" is more likely a decimal number.
_MAX_BLOCK_COUNT = 50  # pandas warns of fragmentation at 100 blocks; a copy consolidates them.
_MAX_SCALE_POINTS = 10  # More distinct integers than this are a measurement, not a rating.
_MAX_LEVEL_COUNT = 500  # More distinct strings than this are identifiers or free text.
_SAMPLE_SIZE = 2000  # The values that are tested first, so that a failing test is fast.


def _compile_number_pattern(mark: str) -> re.Pattern[str]:
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}(?:[{_OTHER_MARK[mark]} ']\d{{3}})+(?:[{mark}]\d*)?"
    return re.compile(rf"[+-]?(?:{plain}|{grouped}|[iI]nf(?:inity)?)", re.ASCII)


_NUMBER = {mark: _compile_number_pattern(mark) for mark in _OTHER_MARK}


def normalize_text(cell: str) -> str:
    """Trim `cell` and compose its accents, so that strings that look equal are equal."""
    return unicodedata.normalize("NFC", cell.strip())


def is_number(cell: str) -> bool:
    """Return whether the normalized `cell` is a number under either decimal mark."""
    plain = cell if cell.isascii() else cell.translate(_TO_ASCII)
    return any(pattern.fullmatch(plain) for pattern in _NUMBER.values())


def is_word(cell: str) -> bool:
    """Return whether the normalized `cell` is neither a number nor a missing number."""
    return cell not in _NA_STRINGS and not is_number(cell)


def _get_bytes(strings: Any) -> np.ndarray:
    """Return a view of the concatenated UTF-8 bytes of the Arrow array `strings`."""
    if not len(strings):
        return np.empty(0, np.uint8)
    _, offsets, data = strings.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(strings) + 1, 4 * strings.offset)
    return np.frombuffer(data, np.uint8)[bounds[0] : bounds[-1]]


def _get_byte_lengths(strings: Any) -> np.ndarray:
    """Return the length in bytes of each value of the Arrow array `strings`."""
    if not len(strings):
        return np.empty(0, np.int32)
    bounds = np.frombuffer(strings.buffers()[1], np.int32, len(strings) + 1, 4 * strings.offset)
    return bounds[1:] - bounds[:-1]


def _contains(strings: Any, characters: str) -> bool:
    """Return whether any of `strings` contains one of the ASCII `characters`."""
    data = _get_bytes(strings)
    parts = map(np.ndarray.tobytes, (data[:_SAMPLE_SIZE], data[_SAMPLE_SIZE:]))
    return any(code in part for part in parts for code in characters.encode())


def _split_sample(strings: Any) -> list[Any]:
    """Split `strings` into a sample and the rest, and omit either if it is empty."""
    return [part for part in (strings[:_SAMPLE_SIZE], strings[_SAMPLE_SIZE:]) if len(part)]


def _match_all(strings: Any, pattern: str) -> bool:
    """Return whether `pattern` matches the whole of each of `strings`."""
    return all(
        pc.all(pc.match_substring_regex(part, f"^(?:{pattern})$")).as_py()
        for part in _split_sample(strings)
    )


def _find_first(strings: Any, pattern: str) -> str | None:
    """Return the first of `strings` that contains a match of `pattern`, or None."""
    for part in _split_sample(strings):
        if len(matches := part.filter(pc.match_substring_regex(part, pattern))):
            return str(matches[0].as_py())
    return None


def _is_in(strings: Any, choices: set[str] | frozenset[str]) -> np.ndarray:
    is_match = pc.is_in(strings, pa.array(list(choices), pa.string()))
    return np.asarray(is_match.to_numpy(zero_copy_only=False))


def _filter_strings(strings: Any, mask: np.ndarray) -> Any:
    """Return the `strings` where `mask` is true, without a copy if `mask` is constant."""
    true_count = np.count_nonzero(mask)
    return strings[:true_count] if true_count in (0, len(mask)) else strings.filter(mask)


def _normalize_strings(strings: Any) -> Any:
    """Apply `normalize_text` to the Arrow array `strings`."""
    data = _get_bytes(strings)
    is_ascii = data.max(initial=0) < 128
    if not is_ascii and not unicodedata.is_normalized("NFC", str(data.data, "utf-8")):
        return pa.array(map(normalize_text, strings.to_pylist()), pa.string())
    if is_ascii and data.min(initial=127) > ord(" "):
        return strings
    return pc.utf8_trim_whitespace(strings)


def _remove_decimal_mark(number: str) -> str:
    """Write 1.234 as 1234e-3, which has the same value under either decimal mark."""
    if "." not in number or not _NUMBER["."].fullmatch(number) or re.search("[, ']", number):
        return number
    sign, digits, exponent = Decimal(number).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def _remove_grouping(strings: Any, mark: str) -> Any:
    """Remove the thousands separators from `strings`, and replace `mark` with a point."""
    for old, new in {_OTHER_MARK[mark]: "", " ": "", "'": "", "+": "", mark: "."}.items():
        if old != new and _contains(strings, old):
            strings = pc.replace_substring(strings, old, new)
    return strings


class Column:
    """A column of cells, dictionary-encoded unless most of them are distinct.

    Attributes
    ----------
    values, indices
        The normalized strings, and each row's index in them; None if there is one for each row.
    is_present, is_stored
        The masks of the `values` that are not missing numbers, and that a sheet stores as numbers.
    tokens
        The values that are present, with digits, signs and spaces converted to ASCII.
    floats
        The `tokens` as numbers, if all are finite and have no comma or thousands separator.
    marks
        The decimal marks under which all `tokens` are numbers: none, one or both.
    """

    def __init__(self, name: str, cells: Any, lines: np.ndarray, options: ReadOptions) -> None:
        self.name, self.lines = name, lines
        self.missing_codes = {str(code) for code in options.get_missing_codes(name)}
        self.is_text, self.is_zero_padded = name in options.text, options.widths is not None
        self.indices: np.ndarray | None = None
        limit = 0.9 * _SAMPLE_SIZE
        if not len(cells) or (len(cells) > limit and len(cells[:_SAMPLE_SIZE].unique()) > limit):
            strings = cells.combine_chunks()
        else:
            encoded = cells.dictionary_encode().combine_chunks()
            strings, self.indices = encoded.dictionary, encoded.indices.to_numpy()
        self.values = _normalize_strings(strings)
        if self.missing_codes:
            self.values = pc.if_else(_is_in(self.values, self.missing_codes), "", self.values)
        self.is_stored = np.zeros(len(strings), bool)
        if self.values is not strings:
            self.is_stored = np.asarray(pc.ends_with(strings, STORED))
        is_short = _get_byte_lengths(self.values) <= max(map(len, _NA_STRINGS))
        self.is_present = ~is_short
        self.is_present[is_short] = ~_is_in(_filter_strings(self.values, is_short), _NA_STRINGS)
        self.tokens = self._build_tokens()
        self.floats = self._cast_to_floats()
        self.marks = "" if self.is_text else "".join(filter(self._is_numeric, _NUMBER))

    def _build_tokens(self) -> Any:
        tokens = _filter_strings(self.values, self.is_present)
        is_ascii = int(_get_bytes(tokens).max(initial=0)) < 128
        needs_translation = not is_ascii and _find_first(
            tokens, f"[{''.join(map(chr, _TO_ASCII))}]"
        )
        if not needs_translation and not self.is_stored.any():
            return tokens
        pairs = zip(tokens.to_pylist(), self.is_stored[self.is_present], strict=True)
        return pa.array(
            [_remove_decimal_mark(x) if stored else x.translate(_TO_ASCII) for x, stored in pairs],
            pa.string(),
        )

    def _cast_to_floats(self) -> np.ndarray | None:
        try:
            if len(self.tokens) > _SAMPLE_SIZE:  # A cast is slow on invalid values.
                self.tokens[:_SAMPLE_SIZE].cast(pa.float64())
            floats = self.tokens.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
        except pa.ArrowInvalid:
            return None
        return floats if np.isfinite(floats).all() else None

    def _is_numeric(self, mark: str) -> bool:
        if self.floats is not None and (mark == "." or self.punctuated_token is None):
            return True
        return _match_all(self.tokens, _NUMBER[mark].pattern)

    @cached_property
    def punctuated_token(self) -> str | None:
        """The first token that contains a point or a comma."""
        return _find_first(self.tokens, "[.,]") if _contains(self.tokens, ".,") else None

    @cached_property
    def na_strings(self) -> set[str]:
        """The `_NA_STRINGS` that occur in the column."""
        return set(_filter_strings(self.values, ~self.is_present).unique().to_pylist())

    @cached_property
    def code_lists(self) -> list[list[int]]:
        """The distinct tokens as lists of codes, if all can be such lists and one has a comma."""
        if self.marks != "," or not _match_all(self.tokens, r"[1-9]\d?(,[1-9]\d?)?"):
            return []
        lists = [list(map(int, token.split(","))) for token in self.tokens.unique().to_pylist()]
        return lists if all(len(set(codes)) == len(codes) for codes in lists) else []

    def describe_value(self, value: str) -> str:
        """Format `value`, one of the `values` or `tokens`, with the first line that has it."""
        if (index := pc.index(self.values, value).as_py()) < 0:
            index = np.flatnonzero(self.is_present)[pc.index(self.tokens, value).as_py()]
        row = index if self.indices is None else np.argmax(self.indices == index)
        return f"{self.values[index].as_py()!r} on line {self.lines[row]}"

    def expand_to_rows(self, values: Any, mask: np.ndarray) -> pd.Series:
        """Return each row's value, given the converted `values` where `mask` is true."""
        if not mask.all():
            indices = np.where(mask, np.cumsum(mask) - 1, -1)
            values = pd.api.extensions.take(values, indices, allow_fill=True, fill_value=np.nan)
        return pd.Series(values if self.indices is None else values.take(self.indices), copy=False)

    def warn(self, code: FindingCode, description: str, remedy: str) -> None:
        """Emit a finding whose message is the column's name followed by `description`."""
        emit_findings(Finding(code, f"Column {self.name!r} {description}.", remedy))


def convert_columns(
    columns: list[Column],
    selected: list[str],
    decimal: str | None,
    sep: str | None,
    is_export: bool,
) -> pd.DataFrame:
    """Convert the `selected` columns, using all `columns` as evidence of the file's conventions.

    `sep` is None for a sheet. `is_export` is true if the file has a survey platform's header.
    """
    numeric = [column for column in columns if column.marks and len(column.tokens)]
    file_marks = {x.marks for x in numeric if len(x.marks) == 1 and not x.code_lists}
    multi_select = [x for x in columns if _is_multi_select(x, decimal, file_marks, sep, is_export)]
    file_marks |= {"," for column in numeric if column.code_lists and column not in multi_select}
    file_na_strings = {string for column in numeric for string in column.na_strings}
    # Stored fractions do not show how a sheet's text is written, but make a point more likely.
    prefers_point = any(_contains(x.values.filter(x.is_stored), ".") for x in numeric if not sep)
    columns_by_name = {column.name: column for column in columns}
    table = {}
    for name in selected:
        column = columns_by_name[name]
        if column in multi_select:
            _warn_if_possibly_decimal(column, file_marks, sep)
            table[name] = _convert_to_text(column, _NA_STRINGS)
            continue
        mark = _select_decimal_mark(column, decimal, file_marks, sep, prefers_point)
        if mark and not _is_code(column, decimal, is_sheet=sep is None):
            table[name] = _convert_to_numbers(column, mark)
        elif (
            not column.is_text
            and len(column.tokens)
            and _match_all(column.tokens, "(?i:true|false)")
        ):
            flags = np.asarray(pc.equal(pc.ascii_lower(column.tokens), "true"))
            values = flags if column.is_present.all() else pd.array(flags, dtype="boolean")
            table[name] = column.expand_to_rows(values, column.is_present)
        elif column.is_text or mark or not _check_partly_numeric(column, decimal):
            table[name] = _convert_to_text(column, _select_na_strings(column, file_na_strings))
        else:
            table[name] = _convert_to_mixed(column, decimal)
    return pd.DataFrame(table, copy=len(table) > _MAX_BLOCK_COUNT)


def _has_colliding_lists(column: Column) -> bool:
    """Return whether two code lists are the same decimal number, as "2,1" and "2,10" are."""
    pairs = {tuple(codes) for codes in column.code_lists if len(codes) == 2}
    return any((first, second * 10) in pairs for first, second in pairs)


def _is_multi_select(
    column: Column, decimal: str | None, file_marks: set[str], sep: str | None, is_export: bool
) -> bool:
    """Return whether `column` has lists of option codes, the answers to a select-all question."""
    if column.is_text:
        return False
    if not column.marks:
        # "1,23,456" is a number with Indian grouping, and not a list.
        is_list = _match_all(column.tokens, r"\d{1,3}(([,;|] ?| )\d{1,3})*")
        return is_list and bool(_find_first(column.tokens, r"[;| ]\d\d?\b|,\d\d?,\d\d?\b|;|\|"))
    if not column.code_lists or decimal == ",":
        return False
    if decimal == "." or _has_colliding_lists(column) or (sep == "," and "." in file_marks):
        return True
    if is_export:
        return "," not in file_marks
    uses_decimal_comma = "," in file_marks or (sep == ";" and not file_marks)
    # Codes from 96 to 99 usually mean "other" or "don't know".
    has_small_codes = all(
        code <= _MAX_OPTION_CODE or code >= 96 for codes in column.code_lists for code in codes
    )
    return has_small_codes and not uses_decimal_comma


def _warn_if_possibly_decimal(column: Column, file_marks: set[str], sep: str | None) -> None:
    if column.code_lists and (sep == ";" or "," in file_marks or not _has_colliding_lists(column)):
        column.warn(
            FindingCode.TWO_DECIMAL_MARKS if "." in file_marks else FindingCode.CODE_OR_NUMBER,
            f"has {column.describe_value(column.punctuated_token or '')}, which was read as "
            "text, since it may be a list of codes",
            f"If it is a number, give decimal=','; if not, text=[{column.name!r}].",
        )


def _select_decimal_mark(
    column: Column, decimal: str | None, file_marks: set[str], sep: str | None, prefers_point: bool
) -> str:
    """Return the decimal mark of `column`, or "" if it is not numeric."""
    if decimal:
        return decimal if decimal in column.marks else ""
    if column.marks == "," and sep == "," and "." in file_marks:
        return ""
    if len(column.marks) < 2 or (token := column.punctuated_token) is None:
        return column.marks[:1]
    if file_marks == {"."} or ("." in token and sep != ";" and "," not in file_marks):
        return "."
    if file_marks == {","} and ("," in token or sep == ";"):
        return ","
    description = (
        f"has {column.describe_value(token)}, where the mark may separate decimals or thousands"
    )
    remedy = "Give decimal='.' or decimal=','."
    if file_marks or not prefers_point:
        message = f"Column {column.name!r} {description}. {remedy}"
        raise DFSurveyError(message, code=ErrorCode.AMBIGUOUS_VALUE)
    column.warn(
        FindingCode.GUESSED_DECIMAL_MARK, f"{description}. It was read as thousands", remedy
    )
    return "."


def _is_code(column: Column, decimal: str | None, is_sheet: bool) -> bool:
    """Return whether the numeric `column` has codes, which conversion to numbers would change."""
    tokens = column.tokens
    if column.punctuated_token is not None:
        return decimal is None and _is_dotted_code(column, is_sheet and not column.is_stored.any())
    lengths = _get_byte_lengths(tokens)
    first_bytes = _get_bytes(tokens)[np.cumsum(lengths) - lengths]  # No token is empty.
    zero_prefixed = _filter_strings(tokens, (first_bytes == ord("0")) & (lengths > 1))
    if not column.is_zero_padded and _find_first(zero_prefixed, r"^0\d"):
        return True
    # Programs write an exponent with a sign, or after a decimal mark. 12E3 is a code, like 12F3.
    if _contains(tokens, "E") and _match_all(tokens, r"[\dE]+"):
        return bool(len(tokens) > 1 and np.ptp(lengths) == 0)
    long_tokens = _remove_grouping(_filter_strings(tokens, lengths >= 19), ".").to_pylist()
    integers = (token for token in long_tokens if token.lstrip("-").isdigit())
    return any(len(token) > 20 or abs(int(token)) >= 2**63 for token in integers)


def _is_dotted_code(column: Column, is_stored_as_text: bool) -> bool:
    """Distinguish codes such as 01.10 from measurements, and warn if they may be either."""
    pattern = r"\p{Nd}+(\.\d+)?" if is_stored_as_text else _DOTTED_CODE
    if column.is_zero_padded:
        return False
    values = _filter_strings(column.values, column.is_present)
    if not _match_all(values, pattern):
        return False
    zero_prefixed = _find_first(values, r"^0\d")
    is_collision = pc.is_in(pc.utf8_slice_codeunits(values, 0, -1), values)
    collision = _find_first(values.filter(is_collision), r"\.\d*[1-9]0$")
    example = zero_prefixed or collision
    if (zero_prefixed and collision) or (is_stored_as_text and example):
        return True
    if example:
        column.warn(
            FindingCode.CODE_OR_NUMBER,
            f"has {column.describe_value(example)}, which was read as {float(example):g}",
            f"If it is a code, give text=[{column.name!r}]; if not, decimal='.'.",
        )
    return False


def _convert_to_numbers(column: Column, mark: str) -> pd.Series:
    tokens, numbers = column.tokens, column.floats
    if numbers is None or mark == ",":
        tokens = _remove_grouping(tokens, mark)
        numbers = tokens.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
    codes = [float(code) for code in column.missing_codes if re.fullmatch(r"-?\d+(\.\d+)?", code)]
    is_valid = ~np.isin(numbers, codes) if codes else np.ones(len(numbers), bool)
    mask = column.is_present.copy()
    mask[column.is_present] = is_valid
    magnitude = max(numbers.max(initial=0), -numbers.min(initial=0))
    if MAX_EXACT_INTEGER <= magnitude <= 2.0**63 and not _find_first(tokens, r"[eE]|\.0*[1-9]"):
        strings = tokens.filter(is_valid).to_pylist()
        integers = np.array([int(string.partition(".")[0] or 0) for string in strings], np.int64)
        return column.expand_to_rows(integers if mask.all() else pd.array(integers, "Int64"), mask)
    if len(tokens) and magnitude < MAX_EXACT_INTEGER and not _contains(tokens, ".eE"):
        numbers = numbers.astype(np.int64)
    return column.expand_to_rows(numbers[is_valid] if codes else numbers, mask)


def _select_na_strings(column: Column, file_na_strings: set[str]) -> set[str]:
    """Return the strings that are missing in a text column: those that numeric columns use too."""
    if column.is_text:
        return set()
    if column.marks or column.na_strings <= {""}:
        return column.na_strings
    missing = column.na_strings & file_na_strings
    if _match_all(column.tokens, "[A-Z]{2}"):  # NA is the code of Namibia.
        missing.discard("NA")
    for value in sorted(column.na_strings - missing - {""}):
        if value in file_na_strings or "" not in file_na_strings | column.na_strings:
            column.warn(
                FindingCode.GAP_OR_LEVEL,
                f"has {column.describe_value(value)}, which was kept as a level",
                f"If it means missing, give na_values={{{column.name!r}: [{value!r}]}}; "
                f"if not, text=[{column.name!r}].",
            )
    return missing


def _convert_to_text(column: Column, na_strings: set[str] | frozenset[str]) -> pd.Series:
    if not column.is_text and len(column.values) <= _MAX_LEVEL_COUNT:
        _warn_if_levels_differ_in_case(column)
    is_missing = _is_in(column.values, {"", *na_strings})
    strings = pc.if_else(is_missing, None, column.values.cast(pa.large_string()))
    return (strings if column.indices is None else strings.take(column.indices)).to_pandas()


def _warn_if_levels_differ_in_case(column: Column) -> None:
    spellings: dict[str, str] = {}
    for value in column.values.filter(column.is_present).to_pylist():
        key = unicodedata.normalize("NFKC", value).casefold().rstrip(".")
        first = spellings.setdefault(key, value)
        # A design reads an indicator in any case, and single letters are often distinct codes.
        if first != value and len(key) > 1 and key not in ("yes", "no", "true", "false"):
            column.warn(
                FindingCode.LEVEL_SPELT_TWICE,
                f"has {column.describe_value(first)} and {column.describe_value(value)}, which "
                "were kept as two levels",
                f"If they are one level, use one spelling; if not, give text=[{column.name!r}].",
            )
            return


def _check_partly_numeric(column: Column, decimal: str | None) -> bool:
    """Warn about text that prevents conversion, and return whether `column` is a measurement."""
    text_remedy = f"If it has codes or levels, give text=[{column.name!r}]."
    if len(column.tokens) and _match_all(column.tokens, _NUMBER_WITH_UNIT):
        example = column.describe_value(column.tokens[0].as_py())
        column.warn(
            FindingCode.NUMBERS_WITH_UNIT,
            f"was read as text, since its numbers have a unit: {example}",
            f"To use them as numbers, remove the unit. {text_remedy}",
        )
        return False
    if not any(map(is_number, column.tokens[:_MAX_LEVEL_COUNT].to_pylist())):
        return False
    tokens = column.tokens.unique().to_pylist()
    pattern = _NUMBER[decimal or _find_majority_mark(column)]
    invalid = [token for token in tokens if not pattern.fullmatch(token)]
    if all(map(is_number, invalid)):
        example = column.describe_value(invalid[0] if invalid else column.punctuated_token or "")
        column.warn(
            FindingCode.TWO_DECIMAL_MARKS,
            f"has {example}, whose decimal mark differs from that of the file's other numbers, "
            "so it was read as text",
            f"Use one decimal mark, or give decimal=. {text_remedy}",
        )
        return False
    number_count = len(tokens) - len(invalid)
    # Identifiers may mix digits with letters, and must not be converted to floats.
    if number_count < len(invalid) or _find_first(column.tokens, r"^(0\d+|\d{16,})$"):
        return False
    is_measurement = number_count > _MAX_SCALE_POINTS or any(
        pattern.fullmatch(token) and not token.isdigit() for token in tokens
    )
    # Select-all answers with a word among them must not be converted either.
    if any(re.fullmatch(r"\d\d?(,\d\d?){2,}", token) for token in invalid) or not set(
        tokens
    ).isdisjoint(f"{token}0" for token in tokens if re.fullmatch(r"[1-9]\d?,[1-9]", token)):
        is_measurement = False
    if is_measurement or not all(map(_RANGE_LABEL.fullmatch, invalid)):
        column.warn(
            FindingCode.NUMBERS_AND_TEXT,
            f"has numbers, but also {format_count(len(invalid), 'other value')}, first "
            f"{column.describe_value(invalid[0])}",
            f"If that means missing, give na_values={{{column.name!r}: {invalid[:3]}}}. "
            f"{text_remedy}",
        )
    return is_measurement


def _find_majority_mark(column: Column) -> str:
    """Return the decimal mark under which the most tokens of `column` are numbers."""
    tokens = column.tokens.to_pylist()
    return max(_NUMBER, key=lambda mark: sum(map(bool, map(_NUMBER[mark].fullmatch, tokens))))


def _convert_to_mixed(column: Column, decimal: str | None) -> pd.Series:
    """Keep numbers and strings, so that an analysis raises and does not treat them as a factor."""
    mark = decimal or _find_majority_mark(column)
    pairs = zip(
        column.tokens.to_pylist(), _remove_grouping(column.tokens, mark).to_pylist(), strict=True
    )
    values = [float(plain) if _NUMBER[mark].fullmatch(token) else token for token, plain in pairs]
    return column.expand_to_rows(np.array(values, dtype=object), column.is_present)
