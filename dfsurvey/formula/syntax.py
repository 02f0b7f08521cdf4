"""The tokenizer and parser for expressions in R or pandas syntax.

Python's parser is not usable here: it reads ``^`` as exclusive-or, gives ``&`` a higher precedence
than ``>``, and rejects ``%in%`` and names such as ``class`` and ``api.stu``.
"""

import functools
import re
import unicodedata
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError, suggest_name
from dfsurvey.formula.functions import CONSTANTS, FUNCTIONS, METHODS
from dfsurvey.limits import MAX_CHARACTERS, MAX_NESTING, build_limit_error

_LETTER = r"(?:[A-Za-z_]|[^\x00-\x7f\s])"
_NAME = rf"\.?{_LETTER}(?:{_LETTER}|[0-9.])*"
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
    |(?P<name>{_NAME})
    |(?P<quoted>`[^`]*`)
    |(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    |(?P<symbol>%in%|%/%|%%|\*\*|//|&&|\|\||[=!<>]=|\S)""",
    re.VERBOSE,
)

_NOT_PRECEDENCE = 3
_COMPARISON_PRECEDENCE = 4
_SIGN_PRECEDENCE = 9
_POWER_PRECEDENCE = 10
_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=", "in", "not in")

# Symbol -> (key in FUNCTIONS, precedence). R and pandas' queries have the same precedence order.
_BINARY_OPERATORS = frozendict(
    {
        **dict.fromkeys(("|", "||", "or"), ("|", 1)),
        **dict.fromkeys(("&", "&&", "and"), ("&", 2)),
        **{symbol: (symbol, _COMPARISON_PRECEDENCE) for symbol in _COMPARISONS},
        **{symbol: (symbol, 5) for symbol in "+-"},
        **{symbol: (symbol, 6) for symbol in ("*", "/", "%", "//")},
        "%in%": ("in", 7),
        "%%": ("%", 7),
        "%/%": ("//", 7),
        ":": (":", 8),
        **dict.fromkeys(("^", "**"), ("^", _POWER_PRECEDENCE)),
    }
)
_UNARY_OPERATORS = frozendict(
    {
        "!": ("!", _NOT_PRECEDENCE),
        "not": ("!", _NOT_PRECEDENCE),
        "~": ("!", _SIGN_PRECEDENCE),
        "-": ("np.negative", _SIGN_PRECEDENCE),
        "+": ("np.positive", _SIGN_PRECEDENCE),
    }
)
_TOKEN_HINTS = frozendict(
    {
        "=": "Write == to compare.",
        "@": "Python variables are not looked up; put the value in the text with an f-string.",
        "$": "Name the column alone, without its table.",
        "if": "Write ifelse(test, yes, no).",
        **dict.fromkeys("'\"`", "A quotation mark is not closed."),
    }
)


class Token(NamedTuple):
    """A token. `kind` is a group name of the token pattern, or "end"."""

    kind: str
    text: str


@dataclass(frozen=True)
class Expression:
    """A node of the syntax tree.

    Attributes
    ----------
    kind
        "named" is a constant such as ``pi``. A "chain" is a left-associative sequence of
        arithmetic or logical operators, stored flat so that a long sum is not a deep tree. Any
        other operator is a "call".
    value
        The column name, constant or function name; for a chain, the operators between `arguments`.
    text
        The normalized source text, which is used in coefficient names.
    arguments, keywords
        The child nodes.
    depth
        The height of the tree below this node.
    is_term
        Whether `text` is valid as a formula term without ``I()``.
    """

    kind: Literal["column", "constant", "named", "call", "chain"]
    value: Any
    text: str = field(compare=False)
    arguments: tuple[Expression, ...] = ()
    keywords: tuple[tuple[str, Expression], ...] = ()
    depth: int = field(default=0, compare=False)
    is_term: bool = field(default=False, compare=False)

    @property
    def label(self) -> str:
        """The text of the expression, without back-quotes if it is a column."""
        return self.value if self.kind == "column" else self.text

    @functools.cached_property
    def variables(self) -> tuple[str, ...]:
        """The names of the columns that the expression reads."""
        return tuple(dict.fromkeys(node.value for node in self.walk() if node.kind == "column"))

    def walk(self) -> Iterator[Expression]:
        """Yield this node and all its descendants."""
        yield self
        for child in (*self.arguments, *(value for _, value in self.keywords)):
            yield from child.walk()

    def is_call_to(self, function: str) -> bool:
        """Return whether this node is a call to `function`."""
        return self.kind == "call" and self.value == function


def build_column_expression(name: str) -> Expression:
    """Return the expression for column `name`, back-quoted unless it is a valid identifier."""
    text = name if re.fullmatch(_NAME, name) else f"`{name}`"
    return Expression("column", name, text, is_term=True)


def truncate_text(text: str) -> str:
    """Truncate `text` to 120 characters, for a message."""
    return text if len(text) <= 120 else text[:117] + "..."


@functools.lru_cache(maxsize=512)
def tokenize(text: str) -> tuple[Token, ...]:
    """Split the formula or condition `text` into tokens."""
    if len(text) > MAX_CHARACTERS:
        raise build_limit_error(
            f"The text has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}. "
            "Write '.' for all the columns, or compute long expressions as columns first."
        )
    return tuple(Token(str(match.lastgroup), match.group()) for match in _TOKEN.finditer(text))


class ExpressionParser:
    """A precedence-climbing parser for `text`, in which only `columns` are valid variable names."""

    def __init__(self, text: str, columns: Collection[str]) -> None:
        self.text = text
        self.columns = columns
        self.tokens = (*tokenize(text), Token("end", ""))
        self._token_index = 0
        self._depth = 0

    def peek(self, offset: int = 0) -> Token:
        """Return the token `offset` positions after the current one, without consuming it."""
        return self.tokens[min(self._token_index + offset, len(self.tokens) - 1)]

    def advance(self) -> Token:
        """Consume and return the current token."""
        token = self.peek()
        self._token_index += 1
        return token

    def accept(self, text: str) -> bool:
        """Consume the current token if it is `text`, and return whether it was."""
        if self.peek().text != text:
            return False
        self.advance()
        return True

    def expect(self, text: str) -> None:
        """Consume the token `text`, or raise. The empty string is the end of the input."""
        if not self.accept(text):
            raise self.build_token_error(self.peek(), f"{text!r} is missing." if text else "")

    def build_error(self, reason: str, code: ErrorCode = ErrorCode.FORMULA_SYNTAX) -> DFSurveyError:
        """Return an error with `code` that quotes the source text and gives `reason`."""
        return DFSurveyError(f"Cannot parse {truncate_text(self.text)!r}: {reason}", code=code)

    def build_token_error(self, token: Token, default_hint: str = "") -> DFSurveyError:
        """Return the error for the unexpected `token`, with a specific hint or `default_hint`."""
        hint = self._suggest_quoting() or _TOKEN_HINTS.get(token.text, default_hint)
        description = "end of text" if token.kind == "end" else repr(token.text)
        return self.build_error(f"unexpected {description}. {hint}".strip())

    def parse_expression(self, min_precedence: int = 0, until: str | None = None) -> Expression:
        """Parse up to the operator `until`, or one whose precedence is at most `min_precedence`."""
        self._depth += 1
        self._check_depth(self._depth)
        left = self._parse_unary()
        previous_comparand: Expression | None = None
        while True:
            is_not_in = self.peek().text == "not" and self.peek(1).text == "in"
            symbol = "not in" if is_not_in else self.peek().text
            operation, precedence = _BINARY_OPERATORS.get(symbol, ("", 0))
            if precedence <= min_precedence or symbol == until:
                break
            self._token_index += 2 if is_not_in else 1
            # A power is right-associative, and its exponent may have a sign.
            is_power = precedence == _POWER_PRECEDENCE
            right = self.parse_expression(_SIGN_PRECEDENCE if is_power else precedence)
            if right.text.startswith("["):  # pandas reads g == ["a", "b"] as a membership test.
                operation = {"==": "in", "!=": "not in"}.get(operation, operation)
            separator = "" if symbol in ("^", ":") else " "
            text = separator.join((left.text, symbol, right.text))
            is_comparison = precedence == _COMPARISON_PRECEDENCE
            if is_comparison and previous_comparand is not None:  # As in 18 <= age < 65.
                comparison_text = f"{previous_comparand.text} {symbol} {right.text}"
                comparison = self._build_call(operation, comparison_text, previous_comparand, right)
                left = self._extend_chain("&", text, left, comparison)
            elif operation in ("+", "-", "*", "/", "^", "&", "|"):
                left = self._extend_chain(operation, text, left, right)
            else:
                left = self._build_call(operation, text, left, right)
            previous_comparand = right if is_comparison else None
        self._depth -= 1
        return left

    def parse_primary(self) -> Expression:
        """Parse a name, constant, call or bracketed expression, and any method calls on it."""
        expression = self._parse_atom()
        while self.peek().kind == "name" and self.peek().text[0] == ".":
            expression = self._parse_method(expression, self.advance().text[1:])
        return expression

    def _parse_unary(self) -> Expression:
        """Parse a primary expression, or a unary operator and its operand."""
        symbol = self.peek().text
        if symbol not in _UNARY_OPERATORS or symbol in self.columns:
            return self.parse_primary()
        self.advance()
        operation, precedence = _UNARY_OPERATORS[symbol]
        operand = self.parse_expression(precedence)
        separator = " " if symbol.isalpha() else ""
        return self._build_call(operation, symbol + separator + operand.text, operand)

    def _parse_atom(self) -> Expression:
        """Parse a name, constant, call or bracketed expression."""
        token = self.advance()
        kind, text = token
        if kind == "number":
            return Expression("constant", float(text.rstrip("L")), text)
        if kind == "string":
            string = re.sub(r"""\\([\\'"])""", r"\1", text[1:-1])
            return Expression("constant", string, repr(string))
        if kind == "quoted":
            return self._resolve_column(text[1:-1])
        if kind == "name":
            return self._parse_call(text) if self.peek().text == "(" else self._resolve_name(text)
        if text == "{":
            expression = self.parse_expression()
            self.expect("}")
            return expression
        if text not in ("(", "["):
            raise self.build_token_error(token)
        closing_bracket = ")" if text == "(" else "]"
        expression = self._parse_arguments("c", closing_bracket)
        if text == "(" and len(expression.arguments) == 1 and not expression.keywords:
            expression = expression.arguments[0]
        return replace(expression, text=text + expression.text + closing_bracket, is_term=False)

    def _resolve_name(self, name: str) -> Expression:
        """Resolve `name` to a column, a named constant, or an accessor such as ``day.dt.year``."""
        if name in CONSTANTS and name not in self.columns:
            return Expression("named", name, name)
        receiver, _, component = name.rpartition(".dt.")
        if name not in self.columns and receiver and f"dt.{component}" in FUNCTIONS:
            return self._parse_method(self._resolve_column(receiver), f"dt.{component}")
        return self._resolve_column(name)

    def _resolve_column(self, name: str) -> Expression:
        """Return the expression for column `name`, or raise if there is no such column."""
        if name in self.columns:
            return build_column_expression(name)
        # The file and the formula may use different Unicode normalization forms for an accent.
        for form in ("NFC", "NFD"):
            if (normalized := unicodedata.normalize(form, name)) in self.columns:
                return build_column_expression(normalized)
        hint = (
            self._suggest_quoting()
            or suggest_name(name, self.columns).strip()
            or "Names must be columns of the data; text goes in quotes."
        )
        raise self.build_error(f"there is no column {name!r}. {hint}", ErrorCode.UNKNOWN_COLUMN)

    def _parse_call(self, name: str) -> Expression:
        """Parse the arguments after `name`, which is a function or ``column.method``."""
        function = re.sub(r"^numpy\.", "np.", name)
        if function == "Q" and self.peek(1).kind == "string":
            call = self._parse_arguments(function)
            return self._resolve_column(call.arguments[0].value)
        if function in FUNCTIONS:
            call = self._parse_arguments(function)
            return replace(call, text=f"{name}({call.text})", is_term=True)
        receiver = name
        while "." in receiver:
            receiver = receiver.rpartition(".")[0]
            if receiver in self.columns:
                method = name.removeprefix(f"{receiver}.")
                return self._parse_method(build_column_expression(receiver), method)
        receiver, _, method = name.rpartition(".")
        if receiver and method in METHODS and receiver not in ("np", "numpy"):
            return self._parse_method(self._resolve_column(receiver), method)
        raise self._build_function_error(name, [key for key in FUNCTIONS if key[0].isalpha()])

    def _parse_method(self, receiver: Expression, name: str) -> Expression:
        """Parse the arguments of the pandas method or accessor `name` of `receiver`."""
        if name.startswith("dt.") and name in FUNCTIONS:
            call = self._build_call(name, f"{receiver.text}.{name}", receiver)
            return replace(call, is_term=receiver.is_term)
        if name not in METHODS:
            raise self._build_function_error(name, METHODS)
        call = self._parse_arguments(METHODS[name])
        text = f"{receiver.text}.{name}({call.text})"
        call = self._build_call(call.value, text, receiver, *call.arguments, keywords=call.keywords)
        return replace(call, is_term=receiver.is_term)

    def _parse_arguments(self, function: str, closing_bracket: str | None = None) -> Expression:
        """Parse the arguments of `function`. Without `closing_bracket`, "(" is consumed first."""
        if closing_bracket is None:
            self.expect("(")
            closing_bracket = ")"
        arguments: list[Expression] = []
        keywords: dict[str, Expression] = {}
        texts: list[str] = []
        while not self.accept(closing_bracket):
            if self.peek().kind == "name" and self.peek(1).text == "=" and function != "c":
                keyword = self.advance().text
                self.expect("=")
                value = self.parse_expression()
                keywords[keyword.replace(".", "_").lower()] = value
                texts.append(f"{keyword}={value.text}")
            else:
                arguments.append(self.parse_expression())
                texts.append(arguments[-1].text)
            if not self.accept(","):
                self.expect(closing_bracket)
                break
        text = ", ".join(texts)
        return self._build_call(function, text, *arguments, keywords=tuple(keywords.items()))

    def _build_call(
        self,
        function: str,
        text: str,
        *arguments: Expression,
        keywords: tuple[tuple[str, Expression], ...] = (),
    ) -> Expression:
        """Return the node that applies `function` to `arguments` and `keywords`."""
        children = (*arguments, *dict(keywords).values())
        depth = 1 + max((child.depth for child in children), default=0)
        self._check_depth(depth)
        return Expression("call", function, text, arguments, keywords, depth)

    def _extend_chain(
        self, operation: str, text: str, left: Expression, right: Expression
    ) -> Expression:
        """Append `operation` and `right` to `left`, which starts a chain if it is not one."""
        if left.kind != "chain":
            left = Expression("chain", (), text, (left,), depth=left.depth + 1)
        depth = max(left.depth, right.depth + 1)
        self._check_depth(depth)
        operands = (*left.arguments, right)
        return Expression("chain", (*left.value, operation), text, operands, depth=depth)

    def _check_depth(self, depth: int) -> None:
        """Raise if `depth` exceeds `MAX_NESTING`."""
        if depth > MAX_NESTING:
            raise self.build_error(
                f"the nesting depth exceeds the limit of {MAX_NESTING}. "
                "Compute the expression as a column first, or use %in% for a list of values.",
                ErrorCode.LIMIT_EXCEEDED,
            )

    def _build_function_error(self, name: str, valid_names: Collection[str]) -> DFSurveyError:
        """Return the error for the function `name`, which is not one of `valid_names`."""
        return self.build_error(
            f"{name}() is not supported in formulas and conditions."
            f"{suggest_name(name, valid_names)} Compute anything else as a column first.",
            ErrorCode.UNKNOWN_FUNCTION,
        )

    def _suggest_quoting(self) -> str:
        """Return a hint if the text contains a column name that needs back-quotes, else ""."""
        for name in self.columns:
            quoted = build_column_expression(name).text
            if quoted != name and name.strip() and name in self.text and quoted not in self.text:
                return f"If you mean the column {name!r}, put it in back-quotes: {quoted}."
        return ""
