"""The parts of a term's definition that come from the data, and that its label does not show."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from dfsurvey.errors import DFSurveyError, collect_findings
from dfsurvey.formula.evaluation import Evaluator, TransformParameters
from dfsurvey.formula.factors import LABEL_CODES_KEY
from dfsurvey.formula.syntax import Expression
from dfsurvey.formula.values import format_level

# Fitted constants that differ by less than this fraction differ by rounding error.
_RELATIVE_TOLERANCE = 1e-9
_BASIS_FUNCTIONS = frozenset(
    {"scale", "center", "standardize", "poly", "bs", "ns", "cr", "cs", "cc", "te", "cut"}
)


class Definition(NamedTuple):
    """The fitted `constants` of a term, such as knots, and the `levels` that its coding uses."""

    constants: tuple[float, ...] = ()
    levels: tuple[str, ...] = ()

    def matches(self, other: Definition) -> bool:
        """Return whether `other` defines the same columns."""
        if self.levels != other.levels or len(self.constants) != len(other.constants):
            return False
        # The absolute tolerance is for a constant that is zero, such as a centred column's mean.
        scale = min(np.abs(self.constants).max(initial=0), 1)
        return np.allclose(
            self.constants,
            other.constants,
            rtol=_RELATIVE_TOLERANCE,
            atol=_RELATIVE_TOLERANCE * scale,
            equal_nan=True,
        )


def has_fitted_basis(part: Expression) -> bool:
    """Return whether `part` may have a basis, a scale or bins that are fitted to the data."""
    return any(node.kind == "call" and node.value in _BASIS_FUNCTIONS for node in part.walk())


def collect_definitions(
    parts: Iterable[Expression], parameters: TransformParameters
) -> dict[str, Definition]:
    """Map the label of each of `parts` to the `parameters` that were fitted for its calls."""
    definitions = {}
    for part in parts:
        values = [
            value
            for node in part.walk()
            if node.kind == "call"
            for has_intercept in (False, True)
            for value in _flatten_state(parameters.get((node, has_intercept)))
        ]
        if values:
            definitions[part.label] = Definition(
                tuple(value for value in values if isinstance(value, float)),
                tuple(value for value in values if isinstance(value, str)),
            )
    return definitions


def fit_definitions(parts: Iterable[Expression], table: pd.DataFrame) -> dict[str, Definition]:
    """Fit `parts` on `table`, and return the definitions of those that can be evaluated there."""
    definitions: dict[str, Definition] = {}
    for part in parts:
        evaluator = Evaluator(table, check_levels=False)
        with collect_findings(), suppress(DFSurveyError):
            evaluator.evaluate(part)
            definitions |= collect_definitions([part], evaluator.parameters)
    return definitions


def _flatten_state(state: object) -> Iterator[float | str]:
    """Yield the numbers and levels in the fitted `state` of a call."""
    if isinstance(state, Mapping):
        for key, value in state.items():
            if key != LABEL_CODES_KEY:
                yield from _flatten_state(value)
    elif isinstance(state, np.ndarray):
        yield from _flatten_state(state.tolist())
    elif isinstance(state, list | tuple):
        for value in state:
            yield from _flatten_state(value)
    elif isinstance(state, Real):
        yield float(state)
    elif state is not None:
        yield format_level(state)
