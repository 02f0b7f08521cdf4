"""Sampling mechanisms: functions that select a sample from a population table."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dfsurvey.codes import ErrorCode
from dfsurvey.design.arguments import convert_to_column, resolve_column_names
from dfsurvey.design.values import require_integer
from dfsurvey.errors import DFSurveyError, format_count, format_values
from dfsurvey.formula import evaluate_term, parse_formula
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray

type Mechanism = Callable[[pd.DataFrame, np.random.Generator], Any]
"""Returns a mask of the selected rows, alone or with their probabilities or design arguments."""


def poisson(probs: object, n: float | None = None) -> Mechanism:
    """Select each unit independently, so that the sample's size is random.

    Parameters
    ----------
    probs
        Each unit's probability: a number, a column, an expression such as ``"0.02 * (1 + rural)"``,
        a function of the table, or one value for each row. Zero means never.
    n : float, optional
        The expected size. The probabilities are then proportional to `probs`, up to 1.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> from dfsurvey.simulation import Population, poisson
    >>> men = Population(
    ...     dfs.datasets.cps1988(), "wage", prob=poisson(0.04), nonprob=poisson("wage", n=4000)
    ... )
    >>> men.draw(seed=1)["pi_p"].dropna().unique()
    array([0.04])
    """
    if n is not None and not (isinstance(n, int | float | np.number) and n > 0):
        raise DFSurveyError(
            f"`n`, the expected sample size, must be a positive number; got {n!r}.",
            code=ErrorCode.INVALID_VALUE,
        )
    return _PoissonSampling(probs, n)


def fixed_size(
    n: int | Mapping[Any, int],
    proportional_to: object = None,
    *,
    strata: str | None = None,
    ids: str | None = None,
) -> Mechanism:
    """Select a fixed number of units or of whole clusters, without replacement.

    Parameters
    ----------
    n : int or dict
        How many to draw; with `strata`, how many in each stratum, or ``{stratum: number}``.
    proportional_to : optional
        A measure of size, in any form that `poisson` takes; a cluster's is the sum over its units.
        Selection is then systematic from a shuffled list, and the analyst uses the
        with-replacement variance. By default, simple random sampling, analysed with its `fpc`.
    strata, ids : str, optional
        The columns that hold the strata and the clusters. A cluster that crosses strata counts
        as one in each.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> from dfsurvey.simulation import Population, fixed_size
    >>> schools = Population(
    ...     dfs.datasets.api(), "api00",
    ...     prob=fixed_size({"E": 100, "M": 50, "H": 50}, strata="stype"),
    ...     nonprob=fixed_size(1000, "api00^2"),
    ... )
    >>> design = schools.design(seed=1)
    >>> design.n_prob, design.n_nonprob
    (200, 1000)
    """
    if isinstance(n, Mapping) and strata is None:
        raise DFSurveyError(
            "`n` gives a size for each stratum, so `strata` must name a column.",
            code=ErrorCode.MISSING_ARGUMENT,
        )
    for sample_size in n.values() if isinstance(n, Mapping) else [n]:
        require_integer("n", sample_size, minimum=0 if isinstance(n, Mapping) else 1)
    return _FixedSizeSampling(n, proportional_to, strata, ids)


def run_mechanism(
    mechanism: Mechanism, data: pd.DataFrame, rng: np.random.Generator, argument: str
) -> tuple[BoolArray, dict[str, Any]]:
    """Run `mechanism` on `data`, and return the selection mask and its design arguments.

    Errors name `argument`, the parameter of `Population` that holds the mechanism.
    """
    returned_value = mechanism(data, rng)
    if isinstance(returned_value, tuple) and len(returned_value) == 2:
        mask, design_arguments = returned_value
    else:
        mask, design_arguments = returned_value, {}
    if not isinstance(design_arguments, Mapping):
        design_arguments = {"probs": design_arguments}
    is_selected = np.asarray(mask)
    if is_selected.shape != (len(data),) or not np.isin(is_selected, (0, 1)).all():
        raise DFSurveyError(
            f"`{argument}` must return True or False for each of the population's "
            f"{format_count(len(data))}, but returned {is_selected.dtype} values of shape "
            f"{is_selected.shape}. For a table of selected rows, return "
            "data.index.isin(selected.index). For a function that returns probabilities, pass "
            "poisson(function).",
            code=ErrorCode.USER_FUNCTION_FAILED,
        )
    is_selected = convert_to_column(mask, argument, data.index).to_numpy(dtype=bool)
    return is_selected, dict(design_arguments)


@dataclass(frozen=True, eq=False)
class _PoissonSampling:
    """The mechanism that `poisson` returns, with the same parameters."""

    probs: object
    n: float | None

    def __call__(
        self, data: pd.DataFrame, rng: np.random.Generator
    ) -> tuple[BoolArray, dict[str, Any]]:
        """Draw from `data` with `rng`, and return the selection mask and design arguments."""
        probs = _evaluate_size_measure(self.probs, data, "probs")
        if self.n is not None:
            probs = _compute_pps_probabilities(probs, self.n, "The population")
        elif (exceeds_one := probs > 1).any():
            raise DFSurveyError(
                f"`probs` is above 1 on {format_count(int(exceeds_one.sum()))}, for example "
                f"{probs.max():g}. If it is a measure of size, pass the expected sample size as "
                "`n`.",
                code=ErrorCode.VALUE_OUT_OF_RANGE,
            )
        return rng.random(len(data)) < probs, {"probs": probs, "pps": "poisson"}


@dataclass(frozen=True, eq=False)
class _FixedSizeSampling:
    """The mechanism that `fixed_size` returns, with the same parameters."""

    n: int | Mapping[Any, int]
    proportional_to: object
    strata: str | None
    ids: str | None

    def __call__(
        self, data: pd.DataFrame, rng: np.random.Generator
    ) -> tuple[BoolArray, dict[str, Any]]:
        """Draw from `data` with `rng`, and return the selection mask and design arguments."""
        row_strata, labels = _factorize_column(self.strata, data, "strata")
        # A sampling unit is a row, or else the part of a cluster that lies in one stratum.
        row_units = np.arange(len(data))
        if self.ids is not None:
            row_clusters, _ = _factorize_column(self.ids, data, "ids")
            row_units, _ = pd.factorize(row_clusters * len(labels) + row_strata)
        unit_strata = np.empty(row_units.max() + 1, dtype=int)
        unit_strata[row_units] = row_strata
        sizes: FloatArray = np.ones(len(unit_strata))
        if self.proportional_to is not None:
            row_sizes = _evaluate_size_measure(self.proportional_to, data, "proportional_to")
            sizes = np.bincount(row_units, row_sizes)

        probs = np.empty(len(unit_strata))
        is_selected = np.zeros(len(unit_strata), dtype=bool)
        unit_counts = np.bincount(unit_strata)
        units_by_stratum = np.split(
            np.argsort(unit_strata, kind="stable"), np.cumsum(unit_counts)[:-1]
        )
        for label, sample_size, units in zip(
            labels, self._get_sample_sizes(labels), units_by_stratum, strict=True
        ):
            scope = "The population" if self.strata is None else f"Stratum {label!r}"
            probs[units] = _compute_pps_probabilities(sizes[units], sample_size, scope)
            is_selected[_sample_systematically(units, probs, sample_size, rng)] = True

        design_arguments: dict[str, Any] = {"probs": probs[row_units]}
        if self.strata is not None:
            design_arguments["strata"] = self.strata
        if self.ids is not None:
            design_arguments |= {"ids": self.ids, "nest": self.strata is not None}
        if self.proportional_to is None:
            design_arguments["fpc"] = unit_counts[row_strata]
        return is_selected[row_units], design_arguments

    def _get_sample_sizes(self, labels: list[Any]) -> list[int]:
        """Return the sample size for each of the stratum `labels`."""
        if not isinstance(self.n, Mapping):
            return [self.n] * len(labels)
        if mismatched := sorted(set(labels) ^ set(self.n), key=str):
            raise DFSurveyError(
                f"`n` must give a size for each stratum of {self.strata!r}: "
                f"{format_values(labels)}. Missing or unknown: {format_values(mismatched)}.",
                code=ErrorCode.MISSING_LEVEL,
            )
        return [self.n[label] for label in labels]


def _sample_systematically(
    units: IntArray, probs: FloatArray, sample_size: int, rng: np.random.Generator
) -> IntArray:
    """Select `sample_size` of `units`, which index `probs`, from a list shuffled by `rng`.

    Each unit has an interval as long as its probability. For a uniform u, the selected units are
    those whose intervals contain u, u + 1, u + 2 and so on.
    """
    shuffled = rng.permutation(units)
    points = rng.random() + np.arange(sample_size)
    return shuffled[np.searchsorted(np.cumsum(probs[shuffled]), points)]


def _factorize_column(
    name: str | None, data: pd.DataFrame, argument: str
) -> tuple[IntArray, list[Any]]:
    """Return the codes and levels of the column `name` of `data`. Errors name `argument`."""
    if name is None:
        return np.zeros(len(data), dtype=int), [None]
    names = resolve_column_names(name, argument, list(data.columns))
    if names is None or len(names) != 1:
        raise DFSurveyError(
            f"`{argument}` must name one column of the population. For several stages, write a "
            "function of the table and a random generator.",
            code=ErrorCode.INVALID_VALUE,
        )
    codes, labels = pd.factorize(data[names[0]])
    if (is_missing := codes < 0).any():
        raise DFSurveyError(
            f"{names[0]!r} is missing on {format_count(is_missing.sum())} of the population, for "
            f"example row {data.index[is_missing][0]}. Every unit needs its `{argument}`.",
            code=ErrorCode.MISSING_VALUES,
        )
    return codes, labels.tolist()


def _evaluate_size_measure(value: object, data: pd.DataFrame, argument: str) -> FloatArray:
    """Evaluate `value` to a non-negative number for each row of `data`. Errors name `argument`."""
    if isinstance(value, str):
        expression = value if value in data.columns else f"I({value.strip().removeprefix('~')})"
        value = evaluate_term(parse_formula(expression, list(data.columns)).rhs[0], data).to_numpy()
    elif callable(value):
        value = value(data)
    column = convert_to_column(value, argument, data.index)
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if (is_invalid := ~(np.isfinite(numbers) & (numbers >= 0))).any():
        raise DFSurveyError(
            f"`{argument}` is negative, missing or not a number on "
            f"{format_count(is_invalid.sum())}, for example {column[is_invalid].iloc[0]} in row "
            f"{data.index[is_invalid][0]}. Every unit needs a number; use zero for a unit that can "
            "never be selected.",
            code=ErrorCode.VALUE_OUT_OF_RANGE,
        )
    return numbers


def _compute_pps_probabilities(sizes: FloatArray, sample_size: float, scope: str) -> FloatArray:
    """Return probabilities proportional to `sizes` that sum to `sample_size`.

    A unit whose probability would exceed 1 is selected with certainty. Errors name `scope`, the
    population or the stratum.
    """
    if (available_count := int((sizes > 0).sum())) < sample_size:
        raise DFSurveyError(
            f"{scope} has {format_count(available_count, 'unit')} to select from, fewer than the "
            f"{sample_size:,} requested. Reduce `n`.",
            code=ErrorCode.INSUFFICIENT_DATA,
        )
    is_certain = np.zeros(len(sizes), dtype=bool)
    while remaining_size := sizes[~is_certain].sum():
        probs = np.where(
            is_certain, 1.0, sizes * ((sample_size - is_certain.sum()) / remaining_size)
        )
        if not (probs > 1).any():
            return probs
        is_certain = probs >= 1
    return is_certain.astype(float)
