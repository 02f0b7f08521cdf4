"""`Formula` and `Term`, and the parser that builds them from text.

`syntax` parses each name or call, which is then replaced with a placeholder. formulaic expands the
model operators in the resulting template, subject to limits on the number of terms.
"""

import functools
import operator
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet

from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError
from dfsurvey.formula.syntax import (
    Expression,
    ExpressionParser,
    Token,
    build_column_expression,
    tokenize,
)
from dfsurvey.limits import MAX_INTERACTION_ORDER, MAX_PAIRS, MAX_TERMS, build_limit_error

type _TermSet = OrderedSet[Any]  # Of formulaic's terms.
type _Expansion = Callable[[_TermSet, _TermSet], _TermSet]

_POWER_OPERATORS = ("^", "**")
_MODEL_OPERATORS = ("+", "-", "*", "/", ":", "%in%", *_POWER_OPERATORS)
_ARITHMETIC_HINT = "Arithmetic and comparisons go inside I(), as in I(x / 100) or I(x > 5)."


@dataclass(frozen=True, eq=False)
class Term:
    """One expression, or the interaction of several `parts`. ``a:b`` equals ``b:a``."""

    parts: tuple[Expression, ...]

    @functools.cached_property
    def label(self) -> str:
        """The text of the term in coefficient names."""
        return ":".join(part.label for part in self.parts)

    @functools.cached_property
    def variables(self) -> tuple[str, ...]:
        """The names of the columns that the term reads."""
        return tuple(dict.fromkeys(name for part in self.parts for name in part.variables))

    @property
    def column(self) -> str | None:
        """The column name if the term is an untransformed column, and otherwise None."""
        first, *others = self.parts
        return first.value if first.kind == "column" and not others else None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Term) and set(self.parts) == set(other.parts)

    def __hash__(self) -> int:
        return hash(frozenset(self.parts))

    def __str__(self) -> str:
        return ":".join(part.text if part.is_term else f"{{{part.text}}}" for part in self.parts)

    def __repr__(self) -> str:
        return f"Term({self.label!r})"


@dataclass(frozen=True)
class Formula:
    """A formula with its operators expanded. `rhs` excludes the intercept and the offsets."""

    lhs: tuple[Term, ...] = ()
    rhs: tuple[Term, ...] = ()
    intercept: bool = True
    offsets: tuple[Term, ...] = ()

    @classmethod
    def from_terms(cls, rhs_terms: Iterable[Term], intercept: bool = True) -> Self:
        """Build a one-sided formula from `rhs_terms`, in their order and without duplicates."""
        return cls(rhs=tuple(dict.fromkeys(rhs_terms)), intercept=intercept)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the columns that the formula reads, on either side."""
        terms = (*self.lhs, *self.rhs, *self.offsets)
        return tuple(dict.fromkeys(name for term in terms for name in term.variables))

    @property
    def main_effects(self) -> tuple[Term, ...]:
        """One term for each part of `rhs`: ``a + a:b`` gives ``a`` and ``b``."""
        return tuple(dict.fromkeys(Term((part,)) for term in self.rhs for part in term.parts))

    def __str__(self) -> str:
        left = " + ".join(map(str, self.lhs))
        right = [str(term) for term in (*self.rhs, *self.offsets)]
        if not self.intercept:
            right.insert(0, "0")
        return f"{left} ~ {' + '.join(right) or 1}".lstrip()


def parse_formula(
    text: str, columns: Iterable[str], *, dot: Iterable[str] | Callable[[], Iterable[str]] = ()
) -> Formula:
    """Parse a formula.

    Parameters
    ----------
    text
        The formula. Without ``~`` it is a right side. The exact name of a column is that column.
    columns
        The valid variable names. No other namespace is searched.
    dot
        The columns that ``.`` expands to, or a function that returns them, called only if needed.

    Examples
    --------
    >>> print(parse_formula("log(api.stu) ~ (a + b)^2 + I(a^2)", ["api.stu", "a", "b"]))
    log(api.stu) ~ a + b + I(a^2) + a:b
    """
    if not isinstance(text, str):
        raise DFSurveyError(
            f"A formula must be a string, such as 'y ~ x' or '~ x + z'; got {type(text).__name__}.",
            code=ErrorCode.INVALID_TYPE,
        )
    names = frozenset(name for name in columns if isinstance(name, str))
    if text in names:
        return Formula(rhs=(Term((build_column_expression(text),)),))
    if Token("symbol", ".") not in tokenize(text):
        return _parse_cached(text, names, ())
    return _parse_cached(text, names, tuple(dot() if callable(dot) else dot))


@functools.lru_cache(maxsize=512)
def _parse_cached(text: str, columns: frozenset[str], dot_columns: tuple[str, ...]) -> Formula:
    """Parse `text`, given the arguments of `parse_formula` in hashable form."""
    parser = ExpressionParser(text, columns)
    is_two_sided = not parser.accept("~") and _has_left_side(parser.tokens)
    lhs = _parse_left_side(parser) if is_two_sided else ()
    outcome_columns = set(Formula(lhs).variables)
    template, parts = _parse_right_side(
        parser, [name for name in dot_columns if name not in outcome_columns]
    )
    for part in (*parts, *(term.parts[0] for term in lhs)):
        if not part.variables:
            raise parser.build_error(
                f"{part.text} does not refer to a column. A name goes in back-quotes, "
                "not quotes; a sum with a number goes inside I()."
            )
    expanded = _expand_template(template, parts, parser)
    terms = sorted((term for term in expanded if term.parts), key=lambda term: len(term.parts))
    _check_term_count(len(terms))
    offsets = tuple(Term((part,)) for part in parts if part.is_call_to("offset"))
    offset_terms = {term for term in terms if any(part.is_call_to("offset") for part in term.parts)}
    if offset_terms != set(offsets):
        raise parser.build_error("an offset can only be added, as in y ~ x + offset(-log(n)).")
    rhs = tuple(term for term in terms if term not in offset_terms)
    return Formula(lhs, rhs, intercept=Term(()) in expanded, offsets=offsets)


def _has_left_side(tokens: Iterable[Token]) -> bool:
    """Return whether `tokens` has a ``~`` outside brackets."""
    depth = 0
    for token in tokens:
        if token.text in ("(", "{"):
            depth += 1
        elif token.text in (")", "}"):
            depth -= 1
        elif token.text == "~" and depth <= 0:
            return True
    return False


def _parse_left_side(parser: ExpressionParser) -> tuple[Term, ...]:
    """Parse outcomes joined by ``+``. As in R, any other operator is arithmetic on this side."""
    outcomes = [parser.parse_expression(until="+")]
    while parser.accept("+"):
        outcomes.append(parser.parse_expression(until="+"))
    parser.expect("~")
    _check_term_count(len(outcomes))
    return tuple(dict.fromkeys(Term((outcome,)) for outcome in outcomes))


def _parse_right_side(
    parser: ExpressionParser, dot_columns: list[str]
) -> tuple[str, list[Expression]]:
    """Return the right side with placeholders v0, v1, ..., and the expression for each of them."""
    part_indices: dict[Expression, int] = {}
    output: list[str] = []
    depth = 0
    expects_operand = True

    def get_placeholder(part: Expression) -> str:
        return f"v{part_indices.setdefault(part, len(part_indices))}"

    while (token := parser.peek()).kind != "end" or expects_operand:
        previous = output[-1] if output else "+"
        if not expects_operand:
            if token.text == ")" and depth:
                depth -= 1
            elif token.text in _MODEL_OPERATORS:
                expects_operand = True
            else:
                raise parser.build_token_error(
                    token, f"Terms are separated by +. {_ARITHMETIC_HINT}"
                )
            output.append(parser.advance().text)
        elif previous in _POWER_OPERATORS:
            if not re.fullmatch("[1-9][0-9]*", token.text):
                raise parser.build_token_error(token, _ARITHMETIC_HINT)
            output.append(parser.advance().text)
            expects_operand = False
        elif token.text == "(":
            output.append(parser.advance().text)
            depth += 1
        elif token.text in ("+", "-") and previous in ("+", "-", "("):
            output.append(parser.advance().text)
        else:
            if token.kind == "number":
                is_whole_term = previous in ("+", "-") and parser.peek(1).text in ("+", "-", "")
                if token.text not in ("0", "1") or depth or not is_whole_term:
                    raise parser.build_token_error(token, _ARITHMETIC_HINT)
                output.append(parser.advance().text)
            elif parser.accept("."):
                if not dot_columns:
                    raise parser.build_error("'.' expands to no column. List the columns by name.")
                _check_term_count(len(dot_columns))
                expressions = map(build_column_expression, dot_columns)
                output.append(f"({' + '.join(map(get_placeholder, expressions))})")
            else:
                output.append(get_placeholder(parser.parse_primary()))
            expects_operand = False
    if depth:
        parser.expect(")")
    return " ".join(output), list(part_indices)


def _expand_template(
    template: str, parts: list[Expression], parser: ExpressionParser
) -> list[Term]:
    """Expand the operators in `template` and substitute `parts`. The intercept has no parts."""
    _check_term_count(len(parts))
    try:
        terms = _FORMULAIC_PARSER.get_terms(template).root
    except DFSurveyError as error:
        raise parser.build_error(str(error), error.code) from None
    except (FormulaicError, TypeError) as error:
        raise parser.build_error("the operators do not form a valid model formula.") from error
    return [
        Term(tuple(parts[int(factor.expr[1:])] for factor in term.factors if factor.expr != "1"))
        for term in terms
    ]


def _check_term_count(count: int, limit: int = MAX_TERMS) -> None:
    """Raise if `count` exceeds `limit`."""
    if count > limit:
        raise build_limit_error(
            f"The formula expands past the limit of {MAX_TERMS:,} terms. "
            "Use fewer variables or interactions of a lower order."
        )


def _add_size_checks(expand: _Expansion) -> _Expansion:
    """Wrap `expand` to check the size of a product of terms before and after computing it."""

    def expand_checked(left: _TermSet, right: _TermSet) -> _TermSet:
        _check_term_count(len(left) * len(right), MAX_PAIRS)
        terms = expand(left, right)
        _check_term_count(len(terms))
        if any(len(term.factors) > MAX_INTERACTION_ORDER for term in terms):
            raise build_limit_error(
                f"The limit is {MAX_INTERACTION_ORDER} variables in an interaction."
            )
        return terms

    return expand_checked


@_add_size_checks
def _cross_terms(left: _TermSet, right: _TermSet) -> _TermSet:
    """Return the interaction of every term in `left` with every term in `right`."""
    return OrderedSet(a * b for a in left for b in right)


def _expand_power(terms: _TermSet, exponent: _TermSet) -> _TermSet:
    """Expand ``terms ^ exponent`` stepwise. formulaic would list all n^k products first."""
    if len(terms) == 1:
        raise DFSurveyError(
            "^ and ** cross terms. For a power write I(x^2) or poly(x, 2).",
            code=ErrorCode.FORMULA_SYNTAX,
        )
    order = min(int(str(next(iter(exponent)))), len(terms))
    result = terms
    for _ in range(order - 1):
        result = _cross_terms(result, terms)
    return result


def _expand_nesting(inner: _TermSet, outer: _TermSet) -> _TermSet:
    """Expand R's ``inner %in% outer``, which unlike formulaic's does not add the `outer` terms."""
    return _cross_terms(inner, OrderedSet([functools.reduce(operator.mul, outer)]))


class _OperatorResolver(DefaultOperatorResolver):
    """formulaic's operators, with size limits and with R's ``%in%``."""

    @property
    def operators(self) -> list[Operator]:
        operators = {(default.symbol, default.arity): default for default in super().operators}
        expansions = {
            **{symbol: _add_size_checks(operators[symbol, 2].to_terms) for symbol in "*:/"},
            **dict.fromkeys(_POWER_OPERATORS, _expand_power),
            "in": _expand_nesting,
        }
        for symbol, expand in expansions.items():
            # In R, the precedence of %in% is between those of * and the colon.
            precedence = 250 if symbol == "in" else operators[symbol, 2].precedence
            operators[symbol, 2] = Operator(
                symbol, arity=2, precedence=precedence, associativity="left", to_terms=expand
            )
        return list(operators.values())


_FORMULAIC_PARSER = DefaultFormulaParser(operator_resolver=_OperatorResolver())
