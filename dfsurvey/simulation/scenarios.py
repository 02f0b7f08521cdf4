"""The data generators of a study: a real population, or one of the paper's scenarios."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dfsurvey.analysis.options import check_choice
from dfsurvey.codes import ErrorCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.design.arguments import DesignOptions, convert_to_column, resolve_column_names
from dfsurvey.design.values import require_integer
from dfsurvey.errors import DFSurveyError, format_values
from dfsurvey.io.reader import to_pandas
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.numerics.special import expit
from dfsurvey.simulation.mechanisms import Mechanism, run_mechanism

_ADDED_COLUMNS = ("in_prob", "in_nonprob", "pi_p")

INCLUSION_COEFFICIENTS = np.array([-2.15, -0.5, -0.75])
"""The coefficients of (1, x, y) in the inclusion mechanism M1."""

# The paper's range of design probabilities, and the concentration of their beta distribution.
_MIN_DESIGN_PROB = 0.002
_MAX_DESIGN_PROB = 0.08
_DEFAULT_CONCENTRATION = 50


class DataGenerator(ABC):
    """The base class of `Population` and `Scenario`, from which a study draws its samples."""

    _outcomes: tuple[str, ...]

    def draw(self, seed: int = 0) -> pd.DataFrame:
        """Draw both samples, and return the frame as an analyst would see it.

        The outcomes are missing on the units in neither sample. The columns ``in_prob`` and
        ``in_nonprob`` mark the samples, and ``pi_p`` holds the probability sample's inclusion
        probabilities. This is replication 0 of a study with the same `seed`.
        """
        return self._draw_replication(seed, 0)[0]

    def design(self, seed: int = 0) -> DualFrameDesign:
        """Return the design for the samples that `draw` gives."""
        frame, arguments = self._draw_replication(seed, 0)
        return DualFrameDesign(frame, **arguments)

    def _build_census_design(self, seed: int, replication: int) -> DualFrameDesign:
        """Return a census of the population for `seed` and `replication`, for the true values."""
        data = self._generate_population(_spawn_generators(seed, replication)[0])
        all_rows = np.ones(len(data), dtype=bool)
        return DualFrameDesign(data, in_prob=all_rows, in_nonprob=~all_rows, probs=1.0)

    def _draw_replication(self, seed: int, replication: int) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Return the observed frame and the design arguments for `seed` and `replication`."""
        data_rng, prob_rng, nonprob_rng = _spawn_generators(seed, replication)
        data = self._generate_population(data_rng)
        in_prob, in_nonprob, arguments = self._select_samples(data, prob_rng, nonprob_rng)
        columns: dict[str, Any] = {"in_prob": in_prob, "in_nonprob": in_nonprob}
        probs = arguments.get("probs")
        if probs is not None and not isinstance(probs, str):
            probs = convert_to_column(probs, "probs", data.index).to_numpy()
            is_known = in_prob | arguments.get("frame_probs", False)
            columns["pi_p"] = np.where(is_known, probs, np.nan)
            arguments["probs"] = "pi_p"
        for name in self._outcomes:
            column = data[name]
            # A nullable type preserves integers and booleans, and therefore their labels.
            column = column.convert_dtypes() if column.dtype.kind in "biu" else column
            columns[name] = column.where(in_prob | in_nonprob).array
        indicators = {"in_prob": "in_prob", "in_nonprob": "in_nonprob"}
        return data.assign(**columns), indicators | arguments

    @abstractmethod
    def _generate_population(self, rng: np.random.Generator) -> pd.DataFrame:
        """Return the population with all its outcomes, using `rng` if it is random."""

    @abstractmethod
    def _select_samples(
        self, data: pd.DataFrame, prob_rng: np.random.Generator, nonprob_rng: np.random.Generator
    ) -> tuple[BoolArray, BoolArray, dict[str, Any]]:
        """Draw both samples from `data`, and return their masks and the design arguments."""


class Population(DataGenerator):
    """A complete table, from which both samples are drawn repeatedly.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow table, or the path of a file, with one row for each unit.
    outcomes : str or list of str
        The columns that an analyst would see on sampled units only.
    prob, nonprob
        How each sample is drawn: `poisson`, `fixed_size`, or your own function of the table and
        a NumPy generator. Yours returns True or False for each row. For `prob` it returns a
        pair: that mask, and either each row's probability or a dict of design arguments such as
        ``{"probs": p, "strata": "region"}``. The analyst learns nothing about `nonprob`.
    **design_arguments
        Passed to `DualFrameDesign`: `inclusion`, `augment`, and any argument that overrides
        those that `prob` returns.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> from dfsurvey.simulation import Population, fixed_size, poisson
    >>> men = Population(
    ...     dfs.datasets.cps1988(), "wage",
    ...     prob=fixed_size(1000), nonprob=poisson("sqrt(wage)", n=4000),
    ...     augment="~ education + experience",
    ... )
    >>> frame = men.draw(seed=1)
    >>> frame["wage"].notna().equals(frame["in_prob"] | frame["in_nonprob"])
    True
    """

    def __init__(
        self,
        data: object,
        outcomes: str | Sequence[str],
        *,
        prob: Mechanism,
        nonprob: Mechanism,
        **design_arguments: Any,
    ) -> None:
        table = to_pandas(data, "data")
        self._data = table.copy()
        names = resolve_column_names(outcomes, "outcomes", list(table.columns))
        if not names:
            raise DFSurveyError(
                f"`outcomes` must name the columns seen on sampled units only; got {outcomes!r}.",
                code=ErrorCode.INVALID_VALUE,
            )
        self._outcomes = tuple(names)
        if conflicting_names := [name for name in _ADDED_COLUMNS if name in table.columns]:
            raise DFSurveyError(
                f"Each draw adds the columns {format_values(_ADDED_COLUMNS)}, but the population "
                f"already has {format_values(conflicting_names)}. Rename or drop them.",
                code=ErrorCode.DUPLICATE_NAME,
            )
        for argument, mechanism in (("prob", prob), ("nonprob", nonprob)):
            if not callable(mechanism):
                raise DFSurveyError(
                    f"`{argument}` must be poisson(...), fixed_size(...) or a function of the "
                    f"table and a random generator; got {type(mechanism).__name__}.",
                    code=ErrorCode.INVALID_TYPE,
                )
        DesignOptions.require_known_names(design_arguments, "`Population`")
        self._prob = prob
        self._nonprob = nonprob
        self._arguments = design_arguments

    def __repr__(self) -> str:
        outcomes = format_values(self._outcomes)
        return f"Population of {len(self._data):,} units, with outcomes {outcomes}"

    def _generate_population(self, rng: np.random.Generator) -> pd.DataFrame:
        """Return the fixed population. `rng` is not used."""
        return self._data

    def _select_samples(
        self, data: pd.DataFrame, prob_rng: np.random.Generator, nonprob_rng: np.random.Generator
    ) -> tuple[BoolArray, BoolArray, dict[str, Any]]:
        """Run both mechanisms on `data`, and return their masks and the design arguments."""
        # Each mechanism gets a shallow copy, in case it adds a temporary column.
        in_prob, design_arguments = run_mechanism(
            self._prob, data.copy(deep=False), prob_rng, "prob"
        )
        in_nonprob = run_mechanism(self._nonprob, data.copy(deep=False), nonprob_rng, "nonprob")[0]
        if "weights" in self._arguments:
            design_arguments.pop("probs", None)
        arguments = {**design_arguments, **self._arguments}
        if not {"probs", "weights", "fpc"} & set(arguments):
            raise DFSurveyError(
                "`prob` must return a pair: the mask of selected rows, and each row's inclusion "
                "probability. It returned the mask alone.",
                code=ErrorCode.USER_FUNCTION_FAILED,
            )
        return in_prob, in_nonprob, arguments


def _spawn_generators(seed: int, replication: int) -> list[np.random.Generator]:
    """Return generators for the population and each sample, given `seed` and `replication`.

    The streams are independent, so changing one mechanism does not change the other draws.
    """
    require_integer("seed", seed, minimum=0)
    return np.random.default_rng([seed, replication]).spawn(3)


@dataclass(frozen=True)
class Scenario(DataGenerator):
    """One of Morikawa and Kim's scenarios. Each draw makes a new population.

    The frame holds a standard normal ``x`` and a binary ``z``; the outcome ``y`` has mean zero.
    The design is Poisson, with ``inclusion="~ x + y"`` and ``augment="~ x + z"``. Of 10,000 units,
    about 250 are in the probability sample and 1,500 in the non-probability sample.

    Parameters
    ----------
    name : {"S1", "S2", "S3", "S4"}
        S1: a nonlinear outcome, and a correct inclusion model. S2: ``y`` is nearly collinear with
        ``x``. S3: a misspecified inclusion model. S4: as S1, with half of the overlap unrecorded.
    size : int
        The number of units in the population.
    concentration : float
        The concentration of the design probabilities' beta distribution: a lower value makes them
        vary more. The paper's series on design heterogeneity is S1 at 100, 20 and 5.
    sigma : float, optional
        The outcome's residual standard deviation: 0.1 in S2, and otherwise 0.5. The paper's
        series on weak identification is S2 at 0.5, 0.25, 0.1, 0.05 and 0.02.

    Examples
    --------
    >>> from dfsurvey.simulation import Scenario
    >>> list(Scenario("S1").draw(seed=1).columns)
    ['x', 'z', 'y', 'in_prob', 'in_nonprob', 'pi_p']
    >>> print(Scenario("S2", sigma=0.02))
    S2, σ = 0.02
    """

    name: str = "S1"
    _: KW_ONLY
    size: int = 10_000
    concentration: float = _DEFAULT_CONCENTRATION
    sigma: float | None = None

    _outcomes = ("y",)

    def __post_init__(self) -> None:
        check_choice("name", self.name, ("S1", "S2", "S3", "S4"))
        require_integer("size", self.size, minimum=1)
        for name, value in (("concentration", self.concentration), ("sigma", self._residual_sd)):
            if not (isinstance(value, Real) and 0 < float(value) < np.inf):
                raise DFSurveyError(
                    f"`{name}` must be a positive number; got {value!r}.",
                    code=ErrorCode.INVALID_VALUE,
                )

    def __str__(self) -> str:
        parts = [self.name]
        if self.size != Scenario.size:
            parts.append(f"N = {self.size:,}")
        if self.concentration != _DEFAULT_CONCENTRATION:
            parts.append(f"c = {self.concentration:g}")
        if self.sigma is not None:
            parts.append(f"σ = {self.sigma:g}")
        return ", ".join(parts)

    @property
    def _residual_sd(self) -> float:
        """The residual standard deviation: `sigma`, or the scenario's default."""
        if self.sigma is not None:
            return self.sigma
        return 0.1 if self.name == "S2" else 0.5

    def _generate_population(self, rng: np.random.Generator) -> pd.DataFrame:
        """Draw a new population of x, z and y with `rng`."""
        x = rng.standard_normal(self.size)
        z = rng.integers(2, size=self.size)
        if self.name == "S2":
            mean = 0.8 * x
        elif self.name == "S3":
            mean = 0.2 + 0.8 * x - 0.4 * z
        else:
            mean = np.cos(2 * x) - np.exp(-2) + 0.5 * x
        return pd.DataFrame({"x": x, "z": z, "y": rng.normal(mean, self._residual_sd)})

    def _select_samples(
        self, data: pd.DataFrame, prob_rng: np.random.Generator, nonprob_rng: np.random.Generator
    ) -> tuple[BoolArray, BoolArray, dict[str, Any]]:
        """Draw both samples from `data`, and return their masks and the design arguments."""
        x, y = data["x"].to_numpy(), data["y"].to_numpy()
        # Draw the uniforms first, so that the samples are similar across concentrations.
        uniform = prob_rng.random(self.size)
        probs = self._draw_design_probs(x, prob_rng)
        if self.name == "S3":
            log_odds = -1.5 - 0.3 * np.cos(2 * y) - 0.1 * (y - 1) ** 2
        else:
            intercept, x_slope, y_slope = INCLUSION_COEFFICIENTS
            log_odds = intercept + x_slope * x + y_slope * y
        in_prob = uniform < probs
        in_nonprob = nonprob_rng.random(self.size) < expit(log_odds)
        if self.name == "S4":
            overlap = nonprob_rng.permutation(np.flatnonzero(in_prob & in_nonprob))
            # Round an odd count at random, so that half are unrecorded on average.
            in_nonprob[overlap[: (len(overlap) + nonprob_rng.integers(2)) // 2]] = False
        arguments = {"probs": probs, "pps": "poisson", "inclusion": "~ x + y", "augment": "~ x + z"}
        return in_prob, in_nonprob, arguments

    def _draw_design_probs(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Draw the design probabilities with `rng` from a scaled beta distribution given `x`."""
        prob_range = _MAX_DESIGN_PROB - _MIN_DESIGN_PROB
        mean = (0.005 + expit(-3 - 0.25 * (x - 2) ** 2) - _MIN_DESIGN_PROB) / prob_range
        shapes = self.concentration * mean, self.concentration * (1 - mean)
        return _MIN_DESIGN_PROB + prob_range * rng.beta(*shapes)
