"""Progress bars, which are shown in a terminal or notebook and not in a log."""

import sys
from collections.abc import Iterable, Iterator
from typing import Any

lazy from tqdm import tqdm

_DELAY_SECONDS = 2.0  # A shorter job shows no bar.


def is_interactive() -> bool:
    """Return whether standard error is a terminal or a notebook."""
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return is_notebook or (sys.stderr is not None and sys.stderr.isatty())


def create_progress_bar(description: str, total: int, unit: str) -> tqdm[Any]:
    """Return a bar for `total` items of `unit`, which appears after a delay and clears itself."""
    # Passing disable=False would override the TQDM_DISABLE environment variable.
    options: dict[str, Any] = {} if is_interactive() else {"disable": True}
    return tqdm(
        desc=description,
        total=total,
        unit=unit,
        unit_scale=True,
        delay=_DELAY_SECONDS,
        leave=False,
        **options,
    )


def track_progress[T](items: Iterable[T], description: str, total: int, unit: str) -> Iterator[T]:
    """Yield `items`, advancing a bar from `create_progress_bar` after each."""
    with create_progress_bar(description, total, unit) as bar:
        for item in items:
            yield item
            bar.update()
