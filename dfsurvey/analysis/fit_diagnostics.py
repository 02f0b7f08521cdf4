"""The read-only mapping that `Result.diagnostics` returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dfsurvey.analysis.formatting import format_diagnostic
from dfsurvey.errors import suggest_name


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Diagnostics(Mapping[str, Any]):
    """A read-only mapping whose entries are also attributes.

    Examples
    --------
    >>> diagnostics = Diagnostics({"n_prob": 1000, "converged": True})
    >>> diagnostics.n_prob, diagnostics["converged"]
    (1000, True)
    """

    _entries: dict[str, Any]

    def __init__(self, entries: Mapping[str, Any]) -> None:
        vars(self)["_entries"] = {key: copy_diagnostic(value) for key, value in entries.items()}

    def __getitem__(self, key: str) -> Any:
        return copy_diagnostic(self._entries[key])

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __getattr__(self, name: str) -> Any:
        # Unpickling looks for attributes before there are any entries.
        entries = vars(self).get("_entries", {})
        if name not in entries:
            raise AttributeError(f"There is no diagnostic {name!r}.{suggest_name(name, entries)}")
        return self[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *map(str, self)]

    def __repr__(self) -> str:
        width = max((len(str(key)) for key in self), default=0)
        return "\n".join(
            f"{key!s:{width}}  {format_diagnostic(value)}" for key, value in self.items()
        )


def copy_diagnostic(value: Any) -> Any:
    """Return a copy of `value` that shares no mutable state with it."""
    if isinstance(value, pd.Series | pd.DataFrame):
        # Even a deep copy of a table shares the memory of its index and columns.
        copy = value.copy()
        copy.index = value.index.copy(deep=True)
        if isinstance(value, pd.DataFrame):
            copy.columns = value.columns.copy(deep=True)
        return copy
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Mapping) and not isinstance(value, Diagnostics):
        return Diagnostics(value)
    if type(value) in (list, tuple):
        return type(value)(map(copy_diagnostic, value))
    return value
