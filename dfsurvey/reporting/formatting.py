"""The text of a publication table: its cells, footnotes and labels."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from dfsurvey.analysis.estimates import Estimates
from dfsurvey.analysis.formatting import format_label
from dfsurvey.analysis.options import check_choice
from dfsurvey.codes import ErrorCode
from dfsurvey.design.data import DesignData
from dfsurvey.design.values import parse_boolean
from dfsurvey.errors import DFSurveyError, suggest_name
from dfsurvey.formula import Term
from dfsurvey.io.labels import get_level_codes
from dfsurvey.reporting.estimation import CellEstimate
from dfsurvey.results.reliability import EXACT_TOLERANCE
from dfsurvey.results.tables.model import Cell, Row, replace_unprintable

PERCENT_DECIMALS = 1
_MAX_DECIMALS = 12  # Further decimals of a number of ordinary size are rounding error.

_UNRELIABLE_MARK = "†"
_COMPLEMENT_MARK = "‡"
_SUPPRESSED_MARK = "*"
_UNDEFINED_MARK = "—"
_HEADING_SUFFIXES = frozendict({"se": " (SE)", "ci": " (95% CI)", None: ""})

# Formula functions that only change a column's type, so the column's labels still apply.
_FACTOR_FUNCTIONS = ("factor", "as.factor", "C", "ordered", "relevel")


@dataclass(frozen=True)
class CellStyle:
    """How estimates are displayed.

    Attributes
    ----------
    uncertainty
        What follows an estimate in brackets: "se", "ci" or None. The public argument is `spread`.
    suppress
        Whether to hide the estimates that fail the reliability standards.
    """

    uncertainty: str | None
    suppress: bool

    def __post_init__(self) -> None:
        if self.uncertainty is not None:
            check_choice("spread", self.uncertainty, ("se", "ci"))
        parse_boolean("suppress", self.suppress)

    @property
    def heading_suffix(self) -> str:
        """The text after a statistic's name that explains the brackets, such as " (SE)"."""
        return _HEADING_SUFFIXES[self.uncertainty]

    def build_cell(
        self, estimate: CellEstimate | None, decimals: int, quartiles: Sequence[float] = ()
    ) -> Cell:
        """Round `estimate` to `decimals`, and mark it. Any `quartiles` replace its uncertainty."""
        if estimate is None or math.isnan(estimate.estimate):
            return Cell(text=_UNDEFINED_MARK)
        if self._is_suppressed(estimate):
            return Cell(text=_SUPPRESSED_MARK)
        # With no events the standard error is zero, which would overstate the precision.
        is_upper_bound = estimate.has_no_events and self.uncertainty == "se"
        if quartiles:
            bracketed = quartiles
        elif self.uncertainty == "se":
            bracketed = [estimate.conf_high if is_upper_bound else estimate.std_error]
        elif self.uncertainty == "ci":
            bracketed = [estimate.conf_low, estimate.conf_high]
        else:
            bracketed = []
        if not all(map(math.isfinite, bracketed)):
            bracketed = []
        scale = 100 if estimate.is_share else 1
        mark = "" if estimate.reliable else _UNRELIABLE_MARK
        return Cell(
            scale * estimate.estimate,
            decimals,
            uncertainty=tuple(scale * value for value in bracketed),
            text=_COMPLEMENT_MARK if estimate.has_unreliable_complement else mark,
            is_upper_bound=is_upper_bound,
        )

    def build_footnotes(
        self, sentences: Iterable[str], estimates: Sequence[CellEstimate], rows: Sequence[Row]
    ) -> tuple[str, ...]:
        """Return a paragraph that starts with `sentences`, and a note for each mark in `rows`.

        `estimates` are those that `rows` display.
        """
        defined = [estimate for estimate in estimates if not math.isnan(estimate.estimate)]
        paragraph = " ".join(dict.fromkeys([*sentences, *self._describe_uncertainty(defined)]))
        notes = [paragraph, *self._describe_marks(defined, rows)]
        return tuple(map(replace_unprintable, notes))

    def _describe_uncertainty(self, estimates: Sequence[CellEstimate]) -> Iterator[str]:
        """Yield the sentences on intervals and reliability standards that apply to `estimates`."""
        shares = [estimate for estimate in estimates if estimate.is_share]
        if self.uncertainty == "ci" and shares:
            yield "A percentage's interval is Korn and Graubard's."
        if self.uncertainty is not None and any(
            estimate.cv < EXACT_TOLERANCE and estimate.reliable for estimate in estimates
        ):
            yield (
                "No sampling error is shown for what is known for the population, or does not vary."
            )
        if any(share.has_unreliable_complement or not share.reliable for share in shares):
            yield "Percentages are judged by the NCHS data presentation standards."

    def _describe_marks(
        self, estimates: Sequence[CellEstimate], rows: Sequence[Row]
    ) -> Iterator[str]:
        """Yield a footnote for each mark in `rows`, with the reasons given in `estimates`."""
        if reasons := _join_reasons(filter(self._is_suppressed, estimates)):
            yield f"{_SUPPRESSED_MARK} Suppressed as unreliable: {reasons}."
        displayed = (estimate for estimate in estimates if not self._is_suppressed(estimate))
        if reasons := _join_reasons(displayed):
            yield f"{_UNRELIABLE_MARK} May be unreliable: {reasons}."
        if any(estimate.has_unreliable_complement for estimate in estimates):
            yield f"{_COMPLEMENT_MARK} Reliable, but its complement (100 minus it) is not."
        cells = [cell for row in rows for cell in row.cells]
        if any(cell.is_upper_bound and cell.uncertainty for cell in cells):
            yield "≤ No sampled unit has this level; shown is the upper limit of the 95% interval."
        if any(cell.text == _UNDEFINED_MARK for cell in cells):
            yield f"{_UNDEFINED_MARK} The sample allows no estimate or test."

    def _is_suppressed(self, estimate: CellEstimate) -> bool:
        """Return whether `estimate` is hidden."""
        return self.suppress and estimate.is_suppressible


def _join_reasons(estimates: Iterable[CellEstimate]) -> str:
    """Join the distinct reasons for which `estimates` are unreliable."""
    return "; ".join(dict.fromkeys(estimate.reason for estimate in estimates if estimate.reason))


def choose_decimals(estimates: Iterable[CellEstimate]) -> int:
    """Return the number of decimals that shows the smallest standard error of `estimates`."""
    finite = [estimate for estimate in estimates if math.isfinite(estimate.estimate)]
    if all(estimate.is_share for estimate in finite):
        return PERCENT_DECIMALS
    errors = [estimate.std_error for estimate in finite if estimate.cv > EXACT_TOLERANCE]
    # If every estimate is exact, show three significant digits of the largest.
    largest = max(abs(estimate.estimate) for estimate in finite)
    resolution = min(errors, default=largest / 100) or 1
    if resolution >= 10:
        return 0
    return min(max(1, -math.floor(math.log10(resolution))), _MAX_DECIMALS)


def build_pvalue_cell(pvalue: float) -> Cell:
    """Return the cell for `pvalue`, which is NaN if there is no test."""
    return Cell(text=_UNDEFINED_MARK) if math.isnan(pvalue) else Cell(pvalue, 3, is_pvalue=True)


def describe_assumptions(analyses: Iterable[Estimates]) -> Iterator[str]:
    """Yield footnote sentences that state the domain of `analyses` and each method's assumption."""
    metadata_by_method = {analysis.metadata.method: analysis.metadata for analysis in analyses}
    if domain := next(iter(metadata_by_method.values())).domain:
        yield f"Domain: {domain}."
    for method_name, metadata in metadata_by_method.items():
        if metadata.is_one_sample and method_name == "P":
            yield "Estimates use the survey's weights, and allow for its design (method P)."
        else:
            yield f"Method {method_name} assumes that {metadata.assumption}."


def describe_disagreement(subject: str) -> str:
    """Return the footnote sentence for estimates, called `subject`, whose model was rejected."""
    return (
        f"{subject} may be biased: they differ by more than chance allows from those of a method "
        "that needs no model."
    )


@dataclass(frozen=True)
class TableLabels:
    """The display labels of variables and levels, from the call or else from the data file.

    Attributes
    ----------
    variable_labels
        Variable name -> label.
    level_labels
        Variable name -> formatted level -> label.
    """

    variable_labels: Mapping[str, str]
    level_labels: Mapping[str, Mapping[str, object]]

    @classmethod
    def from_argument(
        cls, labels: Mapping[str, object] | None, design: DesignData, terms: Iterable[Term]
    ) -> Self:
        """Validate the public argument `labels` for a table of `terms` in `design`."""
        if labels is None:
            labels = {}
        if not isinstance(labels, Mapping):
            raise DFSurveyError(
                "`labels` must be a dict, such as {'age': 'Age in years', 'sex': {'f': 'Women'}}; "
                f"got {labels!r:.60}.",
                code=ErrorCode.INVALID_TYPE,
            )
        require_variable_keys("labels", labels, design, terms)
        variable_labels = dict(design.store.variable_labels)
        level_labels = {}
        for name, entry in labels.items():
            for part in entry if isinstance(entry, tuple | list) else [entry]:
                if isinstance(part, Mapping):
                    level_labels[name] = _normalize_level_keys(part, design, name)
                else:
                    variable_labels[name] = str(part)
        return cls(variable_labels, level_labels)

    def format_variable(self, term: Term) -> str:
        """Return the display label of `term`."""
        for name in _list_label_keys(term):
            if label := self.variable_labels.get(name):
                return replace_unprintable(label)
        return replace_unprintable(term.column or term.label)

    def format_level(self, term: Term, level: object) -> str:
        """Return the display label of one `level` of `term`."""
        text = format_label(level)
        for name in _list_label_keys(term):
            if name in self.level_labels:
                return replace_unprintable(str(self.level_labels[name].get(text, text)))
        return replace_unprintable(text)


def require_variable_keys(
    argument: str, values: Mapping[str, object], design: DesignData, terms: Iterable[Term]
) -> None:
    """Raise unless each key of `values`, the dict `argument`, is in `design` or `terms`."""
    known_names = [*design.columns, *(term.label for term in terms)]
    for key in values:
        if key not in known_names:
            raise DFSurveyError(
                f"`{argument}` has the key {key!r}, which is not a variable."
                f"{suggest_name(key, known_names)}",
                code=ErrorCode.UNKNOWN_COLUMN,
            )


def _normalize_level_keys(
    labels: Mapping[Any, object], design: DesignData, name: str
) -> dict[str, object]:
    """Key the `labels` of the variable `name` by formatted level.

    If the column of `design` came from a file with value labels, a key may be the stored code.
    """
    dtype = design.get_columns([name])[name].dtype if name in design.columns else None
    level_codes = get_level_codes(getattr(dtype, "categories", ()))
    from_codes = {level: labels[code] for level, code in level_codes.items() if code in labels}
    return from_codes | {format_label(level): label for level, label in labels.items()}


def _list_label_keys(term: Term) -> tuple[str, ...]:
    """Return the names under which `term` may be labelled. ``factor(x)`` uses the labels of x."""
    if term.column:
        return term.label, term.column
    call = term.parts[0]
    if any(map(call.is_call_to, _FACTOR_FUNCTIONS)) and call.arguments[0].kind == "column":
        return (term.label, *term.variables[:1])
    return (term.label,)
