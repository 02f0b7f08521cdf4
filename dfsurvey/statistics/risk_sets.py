"""Survival data: the `Surv()` term, each row's time at risk, and sums over the risk sets."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.outcomes import Variable
from dfsurvey.analysis.terms import AnalysisTerms, parse_analysis_formula
from dfsurvey.codes import ErrorCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.errors import DFSurveyError, format_count, format_values
from dfsurvey.formula import Formula, Term
from dfsurvey.io.labels import get_unambiguous_codes
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.matrices import sum_by_group

# A sum over a risk set is a difference of cumulative sums, with about this relative rounding error.
RISK_SET_TOLERANCE = 1e-12
# Times are tied if they differ by this fraction of the typical time, as in R's `aeqSurv`.
_TIE_TOLERANCE = np.finfo(float).eps ** 0.5
# Times that are large compared with their range, such as timestamps, use this fraction instead.
_MIN_TIE_TOLERANCE = 1e-12
_SURV_PARAMETERS = ("time", "time2", "event")


@dataclass(frozen=True)
class Spells:
    """Each row's interval at risk, (`entry`, `exit`], and whether it ends in an `event`."""

    entry: FloatArray
    exit: FloatArray
    event: BoolArray

    def select_rows(self, rows: IntArray) -> Self:
        """Return the spells at the indices `rows`."""
        return type(self)(self.entry[rows], self.exit[rows], self.event[rows])


class RiskSets:
    """One risk set for each event time in each stratum, ordered by stratum and then by time.

    Attributes
    ----------
    start, stop
        A row belongs to the sets `range(start, stop)`. Its event, if any, is in the last of them.
    event
        Whether each row has an event.
    strata, times
        The stratum code and the event time of each set.
    """

    def __init__(self, spells: Spells, strata: IntArray) -> None:
        self.event = spells.event
        self._event_times = np.unique(spells.exit[spells.event])
        self._keys = np.unique(self._compute_keys(strata, spells.exit)[spells.event])
        self.strata, time_ranks = np.divmod(self._keys, len(self._event_times) + 1)
        self.times = self._event_times[time_ranks - 1]
        self.start = self.count_sets_until(strata, spells.entry)
        self.stop = self.count_sets_until(strata, spells.exit)

    def __len__(self) -> int:
        return len(self._keys)

    def count_sets_until(self, strata: IntArray, times: FloatArray) -> IntArray:
        """Count the sets up to and including `times` in `strata`, and those of earlier strata."""
        return np.searchsorted(self._keys, self._compute_keys(strata, times), side="right")

    def sum_at_risk(self, values: FloatArray) -> FloatArray:
        """Sum the matrix `values` over the rows at risk in each set."""
        exits = sum_by_group(values, self.stop, len(self) + 1)
        entries = sum_by_group(values, self.start, len(self) + 1)
        return np.cumsum((exits - entries)[:0:-1], axis=0)[::-1]

    def sum_events(self, values: FloatArray) -> FloatArray:
        """Sum the matrix `values` over the rows that have their event in each set."""
        return sum_by_group(values * self.event[:, None], self.stop, len(self) + 1)[1:]

    def sum_over_spells(self, set_values: FloatArray) -> FloatArray:
        """For each row, sum `set_values` over the sets in which the row is at risk."""
        sums = compute_prefix_sums(set_values)
        return sums[self.stop] - sums[self.start]

    def take_at_event(self, set_values: FloatArray) -> FloatArray:
        """For each row, return the `set_values` of its event's set, or zero if it is censored."""
        zero_row = np.zeros((1, *set_values.shape[1:]))
        return np.concatenate([zero_row, set_values])[self.stop * self.event]

    def _compute_keys(self, strata: IntArray, times: FloatArray) -> IntArray:
        """Encode `strata` and `times` as integers that sort by stratum and then by time."""
        time_ranks = np.searchsorted(self._event_times, times, side="right")
        return np.asarray(strata, dtype=np.int64) * (len(self._event_times) + 1) + time_ranks


def compute_prefix_sums(values: FloatArray) -> FloatArray:
    """Return the sums of the first 0, 1, 2, … rows of `values`."""
    return np.concatenate([np.zeros((1, *values.shape[1:])), np.cumsum(values, axis=0)])


def parse_survival_formula(formula: str, design: DualFrameDesign) -> tuple[Formula, AnalysisTerms]:
    """Parse `formula`. Also return its terms, with the arguments of `Surv()` as the outcomes."""
    parsed = parse_analysis_formula(formula, design)
    parts = [part for term in parsed.lhs for part in term.parts]
    if len(parts) != 1 or not parts[0].is_call_to("Surv"):
        raise DFSurveyError(
            'The left side of `formula` must be Surv(), as in "Surv(time, status) ~ group"; '
            f'got "{parsed}".',
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    call = parts[0]
    keywords = dict(call.keywords)
    positional = list(call.arguments)
    arguments = [
        keywords.pop(name) if name in keywords else positional.pop(0)
        for name in _SURV_PARAMETERS
        if name in keywords or positional
    ]
    if keywords or positional or not arguments:
        raise DFSurveyError(
            f"{call.text} has invalid arguments. Write Surv(time, status), or for late entry "
            "Surv(entry, exit, status). Only right censoring is supported.",
            code=ErrorCode.INVALID_FUNCTION_CALL,
        )
    outcomes = tuple(Term((argument,)) for argument in arguments)
    return parsed, AnalysisTerms(outcomes, replace(parsed, lhs=()), fits_per_domain=1)


def read_spells(
    fit: FittedEstimator, report_times: FloatArray | None = None
) -> tuple[IntArray, Spells]:
    """Return the indices of the rows that `fit` analyses, and the spells of all sampled rows.

    A time that ties with one of `report_times` is replaced by it.
    """
    is_analysed = fit.domains.in_domain & fit.data.read_rows
    variables = list(fit.variables)
    event = _read_events(variables.pop(), is_analysed) if len(variables) > 1 else is_analysed
    for variable in variables:
        if variable.levels is not None:
            raise DFSurveyError(
                f"A time must be numeric, but {variable.label!r} is categorical. The times come "
                "first, as in Surv(time, status).",
                code=ErrorCode.WRONG_COLUMN_TYPE,
            )
    times = np.array([variable.values for variable in variables])
    exact_times = np.zeros(1) if report_times is None else np.r_[0, report_times]
    times[:, is_analysed] = _merge_tied_times(times[:, is_analysed], exact_times)
    exit_times = times[-1]
    if len(times) > 1:
        entry_times = times[0]
        is_invalid = is_analysed & (exit_times <= entry_times)
        problem = f"not after {variables[0].label!r}"
    else:
        entry_times = np.full(len(exit_times), -np.inf)
        is_invalid = is_analysed & (exit_times < 0)
        problem = "negative"
    if is_invalid.any():
        raise DFSurveyError(
            f"{variables[-1].label!r} is {problem} on "
            f"{format_count(int(is_invalid.sum()), 'sampled row')}, for example "
            f"{fit.spec.design.describe_row(int(is_invalid.argmax()))}. "
            "Correct those rows, or exclude them with design.subset().",
            code=ErrorCode.VALUE_OUT_OF_RANGE,
        )
    return np.flatnonzero(is_analysed), Spells(entry_times, exit_times, event & is_analysed)


def _read_events(status: Variable, is_analysed: BoolArray) -> BoolArray:
    """Decode `status` as an event indicator. It is validated on the rows where `is_analysed`."""
    values, levels = status.values, status.levels
    if levels is None:
        # If every analysed row has status 1, the rows outside the domain determine the coding.
        if np.isin(values[is_analysed], (1, 2)).all() and 2 in values and 0 not in values:
            return values == 2
        if np.isin(values[is_analysed], (0, 1)).all():
            return values == 1
    elif all(isinstance(level, bool) for level in levels):
        return values == (levels.index(True) if True in levels else -1)
    else:
        # Labelled codes 1 and 2 are rejected, because they may mean yes and no, in that order.
        codes = get_unambiguous_codes(levels)
        if len(codes) == len(levels) and set(codes.values()) <= {0, 1}:
            return np.isin(values, np.flatnonzero([codes[str(level)] for level in levels]))
    distinct_values = levels or tuple(f"{value:g}" for value in np.unique(values[is_analysed]))
    example = repr(distinct_values[-1]) if levels else distinct_values[-1]
    raise DFSurveyError(
        "The status must be 0 and 1, 1 and 2, or false and true, with the event second, but "
        f"{status.label!r} has {format_values(distinct_values)}. Specify the event, as in "
        f'"Surv(time, {status.label} == {example})".',
        code=ErrorCode.VALUE_OUT_OF_RANGE,
    )


def _merge_tied_times(times: FloatArray, exact_times: FloatArray) -> FloatArray:
    """Give one value to the `times` that differ only by rounding error.

    It is the one of `exact_times` that they tie with, if any, and otherwise the smallest of them.
    """
    finite_times = np.unique(times[np.isfinite(times)])
    if not len(finite_times):
        return times
    scale = np.abs(finite_times).mean()
    tolerance = max(_TIE_TOLERANCE * min(scale, np.ptp(finite_times)), _MIN_TIE_TOLERANCE * scale)
    distinct_times, codes = np.unique(times, return_inverse=True)
    starts_group = np.r_[True, ~(np.diff(distinct_times) <= tolerance)]
    group_times = distinct_times[starts_group]
    for time in exact_times:
        group_times[np.abs(group_times - time) <= tolerance] = time
    return group_times[np.cumsum(starts_group) - 1][codes].reshape(times.shape)
