"""The package's errors and warnings, findings, and helpers for formatting messages."""

import difflib
import html
import importlib
import inspect
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from types import ModuleType

from dfsurvey.codes import ErrorCode, FindingCode


class DFSurveyError(ValueError):
    """Input that cannot be analysed. The message names the cause and the remedy.

    Attributes
    ----------
    code : str
        The kind of error, such as ``"missing_values"``. Programs should test this and not the
        wording of the message.
    """

    default_code = ErrorCode.UNSPECIFIED

    def __init__(self, *args: object, code: ErrorCode | None = None) -> None:
        super().__init__(*args)
        self.code = code or self.default_code


class ConvergenceError(DFSurveyError):
    """The solver found no root of an estimating equation."""

    default_code = ErrorCode.NO_CONVERGENCE


class NeedsArgumentError(DFSurveyError):
    """An error that passing `arguments` would resolve. The public function appends that call."""

    def __init__(self, message: str, code: ErrorCode | None = None, **arguments: object) -> None:
        super().__init__(message, code=code)
        self.arguments = arguments


class MissingExtraError(DFSurveyError, ImportError):
    """An optional dependency that is not installed."""

    default_code = ErrorCode.MISSING_DEPENDENCY


class DFSurveyWarning(UserWarning):
    """A result that needs review. `code` is that of the result's matching finding."""

    code: FindingCode | None = None


class InclusionModelWarning(DFSurveyWarning):
    """The data contradict the model for inclusion in the non-probability sample."""


class WeakIdentificationWarning(DFSurveyWarning):
    """Some combination of the inclusion model's coefficients is weakly identified."""


@dataclass(frozen=True)
class Finding:
    """A warning or note about an analysis.

    Attributes
    ----------
    code : str
        The kind of finding. Programs should test this and not the wording.
    found : str
        The message that describes the finding.
    remedy : str
        The recommended action, or "" if there is none.
    blanked_indices : tuple of int
        The indices of the parameters whose standard errors are set to NaN.
    warns : bool
        Whether a warning is issued. If False, the finding is only a note.
    category : type
        The class of its warning.
    """

    code: FindingCode
    found: str
    remedy: str = ""
    blanked_indices: tuple[int, ...] = ()
    warns: bool = True
    category: type[DFSurveyWarning] = DFSurveyWarning

    def __str__(self) -> str:
        return f"{self.found} {self.remedy}".rstrip()


_INTERNAL_PACKAGES = ("dfsurvey", "contextlib")
_ACTIVE_COLLECTOR: ContextVar[list[Finding] | None] = ContextVar("findings", default=None)


def emit_findings(*findings: Finding) -> None:
    """Append `findings` to the innermost `collect_findings` list, or if there is none, warn.

    A warning is attributed to the first stack frame outside this package.
    """
    if (collector := _ACTIVE_COLLECTOR.get()) is not None:
        collector.extend(findings)
        return
    for finding in findings:
        if not finding.warns:
            continue
        frame = inspect.currentframe()
        stack_level = 1
        while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _INTERNAL_PACKAGES:
            frame = frame.f_back
            stack_level += 1
        warning = finding.category(str(finding))
        warning.code = finding.code
        warnings.warn(warning, stacklevel=stack_level)


@contextmanager
def collect_findings() -> Iterator[list[Finding]]:
    """Yield a list that collects the findings emitted in the block.

    If the block raises, the findings are emitted again, because they may explain the error.
    """
    findings: list[Finding] = []
    try:
        with _ACTIVE_COLLECTOR.set(findings):
            yield findings
    except BaseException:
        emit_findings(*findings)
        raise


def build_unused_argument_finding(name: str, reason: str, remedy: str = "Leave it out.") -> Finding:
    """Return the finding that the argument `name` has no effect, with `reason` and `remedy`."""
    return Finding(FindingCode.UNUSED_ARGUMENT, f"`{name}` is not used: {reason}.", remedy)


def import_optional(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or raise an error saying that `purpose` needs the package extra `extra`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which is not installed. "
            f'Run: pip install "dfsurvey[{extra}]" (in a clone: pip install ".[{extra}]").'
        ) from error


def suggest_name(name: object, options: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the closest of `options` to `name`, or else ""."""
    options_by_key = {str(option).casefold(): option for option in options}
    matches = difflib.get_close_matches(str(name).casefold(), options_by_key, n=1)
    return f" Did you mean {options_by_key[matches[0]]!r}?" if matches else ""


def format_values(values: Iterable[object], max_count: int = 5) -> str:
    """List the first `max_count` of `values`, followed by the number of the others."""
    texts = [repr(str(value)) if isinstance(value, str) else str(value) for value in values]
    suffix = f" and {len(texts) - max_count:,} more" if len(texts) > max_count else ""
    return ", ".join(texts[:max_count]) + suffix


def format_count(number: int, noun: str = "row") -> str:
    """Format `number` with the singular or plural of `noun`: "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def escape_html(text: str) -> str:
    r"""Escape `text` for HTML, including the $x$ and \(x\) that a notebook typesets as maths."""
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(text, quote=False))
