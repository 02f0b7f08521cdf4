"""Size limits for formulas, matrices and results. Each is checked before memory is allocated."""

import math
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
lazy import resource  # Not available on Windows.

from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError, format_values

MAX_CHARACTERS = 50_000  # Enough for MAX_TERMS names of 20 characters.
MAX_NESTING = 100  # Each level uses up to six of Python's 1,000 stack frames.
MAX_COLUMNS = 2_000  # The cost is cubic in the column count, and is seconds at this limit.
MAX_TERMS = MAX_COLUMNS  # Each term has at least one column.
MAX_PAIRS = 20_000  # A product of term sets can have more pairs than unique terms.
MAX_INTERACTION_ORDER = 10  # Coding an interaction of k factors enumerates 2^k subsets.
MAX_CELLS = 500_000_000  # 4 GB of float64.
MAX_ESTIMATES = 5_000_000  # Over all domains. With 80 replicates, they take 3 GB.
MAX_SEQUENCE = 100_000  # A Python list of this length takes a few milliseconds to build.
MAX_DEGREE = 100  # The columns are collinear in float64 well below this; the cost is quadratic.
# A factor with more levels than this, and one row per level, is treated as an identifier.
MAX_SINGLE_ROW_LEVELS = 100
# The peak memory of a fit, in copies of the model matrix: 5 for P, and 8.6 for Eff-sieve.
FITTING_COPIES = 9
# The imported libraries use more than this, so smaller requests skip the system query.
_MIN_CHECKED_BYTES = 2**27


def build_limit_error(message: str) -> DFSurveyError:
    """Return the error with `message` for an exceeded limit."""
    return DFSurveyError(message, code=ErrorCode.LIMIT_EXCEEDED)


def check_level_count(
    label: str, levels: Sequence[object], row_count: float, role: str, max_levels: int = MAX_COLUMNS
) -> None:
    """Raise if the factor `label` is an identifier, or has more than `max_levels` `levels`.

    `row_count` is its number of non-missing values, and `role` names its use in the message.
    """
    if len(levels) > MAX_SINGLE_ROW_LEVELS and len(levels) >= row_count:
        reason = "one for each row"
    elif len(levels) > max_levels:
        reason = f"past the limit of {max_levels:,} columns"
    else:
        return
    raise build_limit_error(
        f"{label} has at least {len(levels):,} levels ({format_values(levels[:3])}, ...), "
        f"{reason}, and cannot be a factor in {role}. If it is an identifier, leave it out; if it "
        "holds numbers as text, use as.numeric(); otherwise group its levels."
    )


def is_within_matrix_limits(row_count: int, column_count: int) -> bool:
    """Return whether `check_matrix_size` accepts `row_count` by `column_count`."""
    return column_count <= MAX_COLUMNS and row_count * column_count <= MAX_CELLS


def check_matrix_size(row_count: int, column_count: int, description: str) -> None:
    """Raise if the matrix that `description` names exceeds `MAX_COLUMNS` or `MAX_CELLS`."""
    if column_count > MAX_COLUMNS:
        raise build_limit_error(
            f"There would be at least {column_count:,} columns in {description}; the limit is "
            f"{MAX_COLUMNS:,}. Use fewer terms, fewer degrees of freedom or coarser categories."
        )
    if row_count * column_count > MAX_CELLS:
        raise build_limit_error(
            f"There would be {row_count:,} rows by {column_count:,} columns in {description}; the "
            f"limit is {MAX_CELLS:,} cells. Use fewer terms or coarser categories."
        )


def check_estimate_count(estimates_per_domain: int, domain_count: int) -> None:
    """Raise if `estimates_per_domain` times `domain_count` exceeds `MAX_ESTIMATES`."""
    if estimates_per_domain * domain_count > MAX_ESTIMATES:
        raise build_limit_error(
            f"There would be {estimates_per_domain:,} estimates in each of {domain_count:,} "
            f"domains; the limit is {MAX_ESTIMATES:,} in all. Use fewer outcomes at a time, or "
            "coarser categories."
        )


def check_memory(cell_count: float, description: str, remedy: str) -> None:
    """Raise if `cell_count` floats do not fit in memory, naming `description` and `remedy`."""
    required_bytes = 8 * cell_count
    if required_bytes <= _MIN_CHECKED_BYTES:
        return
    available_bytes = _get_memory_limit()
    if required_bytes > available_bytes:
        raise DFSurveyError(
            f"{description} would need about {required_bytes / 1e9:.1f} GB of memory, past the "
            f"limit of {available_bytes / 1e9:.1f} GB that this process can have. {remedy}",
            code=ErrorCode.INSUFFICIENT_MEMORY,
        )


def _get_memory_limit() -> float:
    """Return the least of the physical, cgroup and ``ulimit -v`` memory limits, in bytes."""
    if sys.platform == "win32":
        return math.inf
    page_size = resource.getpagesize()
    limits = [page_size * os.sysconf("SC_PHYS_PAGES")]
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    used_bytes = 0
    with suppress(OSError):
        used_bytes = page_size * int(Path("/proc/self/statm").read_text().split()[0])
    address_space_limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space_limit != resource.RLIM_INFINITY:
        limits.append(address_space_limit - used_bytes)
    return min(limits)
