"""`plan`: allocate a budget between a survey and a panel."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from scipy.optimize import minimize_scalar

from dfsurvey.analysis.fit_diagnostics import copy_diagnostic
from dfsurvey.analysis.formatting import format_number
from dfsurvey.analysis.terms import require_ungrouped, unpack_design
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.errors import DFSurveyError, Finding, import_optional
from dfsurvey.integration.forecast import StandardErrorForecast
from dfsurvey.results import summaries
from dfsurvey.results.plots import BLUE, GREY, VERMILION
from dfsurvey.statistics.decorator import analysis_function
from dfsurvey.statistics.means import svymean
lazy from dfsurvey.results.tables.summary import Summary

# A sample's variance formula is unreliable below this size.
_MIN_SAMPLE_SIZE = 30
# A panel must reduce the standard error to this ratio; a smaller gain is within forecast error.
_MAX_USEFUL_SE_RATIO = 0.99
# The multiples of the pilot's sizes at which forecasts have been validated.
_VALIDATED_SIZE_RATIOS = (0.5, 4)
_PANEL_SHARE_GRID = np.array([0.01, 0.03, 0.07, 0.13, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1])
# The search for a budget takes about five iterations to reach this relative tolerance.
_BUDGET_TOLERANCE = 1e-3
_MAX_ITERATIONS = 30
_LIMITATIONS_NOTE = (
    "The plan keeps the pilot's sampling design, and takes a larger panel to be recruited as this "
    "one was. It is only as precise as the pilot's own standard error, and it takes the method's "
    "assumption as true: it ignores bias."
)


@analysis_function
def plan(
    formula: str,
    design: DualFrameDesign,
    method: str | None = None,
    *,
    cost_prob: float | None = None,
    cost_nonprob: float | None = None,
    budget: float | None = None,
    se: float | None = None,
    statistic: Callable[..., Any] = svymean,
    term: str | None = None,
    **options: Any,
) -> Plan:
    """Find the best split between a survey and a panel, for a budget or a target precision.

    Parameters
    ----------
    formula : str
        The statistic's formula.
    design : DualFrameDesign
        A pilot or an earlier wave. To plan for a subpopulation, pass ``design.subset(...)``; the
        sizes are still those of the whole samples.
    cost_prob, cost_nonprob : float
        The cost of one unit of each sample. The new study buys all its units afresh.
    budget : float, optional
        The amount to spend. The plan has the smallest standard error for it.
    se : float, optional
        In place of `budget`: the target standard error. The plan is the cheapest that reaches it.
    statistic : function
        The analysis to plan for: `svymean`, `svytotal`, `svyglm` and so on.
    term : str, optional
        The estimate to plan for, if the analysis gives several.

    Returns
    -------
    Plan
        With ``n_prob``, ``n_nonprob``, ``se``, ``cost``, ``se_at(n_prob, n_nonprob)``, ``tidy()``,
        ``summary()`` and ``plot()``. If the panel is not worth its cost, ``n_nonprob`` is 0 and the
        summary says so.

    Notes
    -----
    A method's variance is a sum over the population, in each unit's two inclusion probabilities.
    The pilot estimates that sum with the probabilities scaled to the planned sizes. A cluster
    sample grows by more clusters of the same size. The plan takes the method's assumption as true.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> pilot = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> allocation = dfs.plan("~ wage", pilot, cost_prob=40, cost_nonprob=20, budget=50_000)
    >>> allocation.n_prob, allocation.n_nonprob
    (1250, 0)
    """
    require_ungrouped(design, "plan")
    design_data = unpack_design(design)[0]
    if (budget is None) == (se is None):
        raise DFSurveyError(
            "Give either `budget`, or the target standard error in `se`.",
            code=ErrorCode.MISSING_ARGUMENT if se is None else ErrorCode.CONFLICTING_ARGUMENTS,
        )
    if not callable(statistic):
        raise DFSurveyError(
            f"`statistic` must be a function such as svymean; got {statistic!r}.",
            code=ErrorCode.INVALID_TYPE,
        )
    if not (design_data.is_one_sample or design_data.sample.in_nonprob.any()):
        raise DFSurveyError(
            "The pilot's non-probability sample is empty, so it cannot show the gain from a panel. "
            "To plan the survey alone, make the design with svydesign.",
            code=ErrorCode.EMPTY_DATA,
        )
    costs = (
        0.0 if design_data.is_nonprob_only else _require_positive("cost_prob", cost_prob),
        0.0
        if design_data.is_one_sample
        else _require_positive("cost_nonprob", cost_nonprob, allow_zero=True),
    )
    if not any(costs):
        raise DFSurveyError(
            "`cost_nonprob` is 0 and the design has no survey, so there is no cost to allocate.",
            code=ErrorCode.INVALID_VALUE,
        )
    target = _require_positive("budget", budget) if se is None else _require_positive("se", se)

    forecast = StandardErrorForecast(partial(statistic, formula, **options), design, method, term)
    allocator = _BudgetAllocator(forecast, *costs)
    if se is None:
        budget, panel_share = target, allocator.find_best_share(target)
    else:
        budget, panel_share = allocator.find_cheapest_allocation(target)
    if not math.isfinite(allocator.predict_se(budget, panel_share)):
        raise DFSurveyError(
            f"A budget of {budget:,.6g} buys too few units for {forecast.method.name}, which needs "
            f"about {_MIN_SAMPLE_SIZE} of each sample that it uses. Raise `budget`.",
            code=ErrorCode.INSUFFICIENT_DATA,
        )
    return _build_plan(allocator, budget, panel_share)


@dataclass(frozen=True, eq=False, repr=False)
class Plan(summaries.SummaryDisplay):
    """The split between the two samples that buys the most precision.

    Attributes
    ----------
    n_prob, n_nonprob : int
        The sizes of the probability sample and of the panel. The second is 0 if the panel is not
        worth its cost.
    se, cost : float
        The standard error to expect at those sizes, and what they cost.
    se_survey_only : float
        The standard error if that cost all went to the probability sample; NaN if that sample
        cannot give the estimate.
    method, term : str
        The method and the estimate that were planned for.
    findings : tuple of Finding
        What was noted of the plan.
    """

    n_prob: int
    n_nonprob: int
    se: float
    cost: float
    se_survey_only: float
    method: str
    term: str
    findings: tuple[Finding, ...]
    _table: pd.DataFrame
    _pilot: tuple[int, int, float]
    _forecast: Callable[[float, float], float]

    def se_at(self, n_prob: float, n_nonprob: float) -> float:
        """Return the standard error to expect at any two sizes; NaN if the method would fail.

        Parameters
        ----------
        n_prob, n_nonprob : int
            The sizes of the probability sample and of the panel.
        """
        for name, size in (("n_prob", n_prob), ("n_nonprob", n_nonprob)):
            _require_positive(name, size, allow_zero=True)
        return self._forecast(n_prob, n_nonprob)

    def tidy(self) -> pd.DataFrame:
        """Return other splits of the same cost: ``n_prob``, ``n_nonprob``, ``cost`` and ``se``."""
        return copy_diagnostic(self._table)

    def summary(self) -> Summary:
        """Return the plan beside the pilot, for printing or as HTML or LaTeX."""
        template = "{:,} probability and {:,} non-probability units, standard error {}"
        survey_only_se = self.se_survey_only
        facts: summaries.Facts = [
            ("Method", self.method),
            ("Estimate", self.term),
            ("Pilot", template.format(*self._pilot[:2], format_number(self._pilot[2], 3))),
            ("Plan", template.format(self.n_prob, self.n_nonprob, format_number(self.se, 3))),
            ("Cost", f"{self.cost:,.0f}" if self.cost >= 100 else format_number(self.cost, 3)),
            (
                "Survey alone",
                None
                if math.isnan(survey_only_se)
                else f"standard error {format_number(survey_only_se, 3)}",
            ),
        ]
        notes = [*map(str, self.findings), _LIMITATIONS_NOTE]
        return summaries.build_summary(
            [summaries.build_facts_table("Plan of a study", facts)], notes
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the standard error against the panel's size, at the plan's cost.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        """
        if ax is None:
            pyplot = import_optional("matplotlib.pyplot", "plot", "Plotting")
            ax = pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
        ax.plot(self._table["n_nonprob"], self._table["se"], color=BLUE, label=self.method)
        if not math.isnan(self.se_survey_only):
            ax.axhline(self.se_survey_only, color=GREY, linestyle="--", label="survey alone")
        label = f"plan: {self.n_prob:,} and {self.n_nonprob:,}"
        ax.plot([self.n_nonprob], [self.se], "o", color=VERMILION, label=label)
        ax.set_xlabel("units in the panel; the rest of the cost goes to the survey")
        ax.set_ylabel(f"standard error of {self.term}".replace("$", r"\$"))
        ax.set_title(f"Splits of a cost of {self.cost:,.0f}")
        ax.legend(frameon=False, fontsize="small")
        return ax


def _require_positive(name: str, value: object, *, allow_zero: bool = False) -> float:
    """Return `value` as a float, or raise if the argument `name` is not a positive number."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if 0 < number < math.inf or (allow_zero and number == 0):
            return number
    expected = "zero or a positive number" if allow_zero else "a positive number"
    raise DFSurveyError(
        f"`{name}` must be {expected}; got {value!r}.", code=ErrorCode.INVALID_VALUE
    )


@dataclass(frozen=True)
class _BudgetAllocator:
    """Converts budgets to sample sizes and standard errors.

    A `panel_share` is the panel's share of the budget that remains after the smallest survey.
    """

    forecast: StandardErrorForecast
    cost_prob: float
    cost_nonprob: float

    def compute_sizes(self, budget: float, panel_share: float) -> tuple[int, int]:
        """Return the sizes of the survey and of the panel."""
        min_panel_size, max_panel_size = self.forecast.panel_size_range
        panel_size = survey_size = 0.0
        if panel_share and not self.cost_nonprob:  # A budget cannot enlarge a free panel.
            panel_size = min(self.forecast.pilot_sizes[1], max_panel_size)
        elif panel_share:
            affordable = max(budget - _MIN_SAMPLE_SIZE * self.cost_prob, 0) / self.cost_nonprob
            panel_size = max(int(panel_share * min(affordable, max_panel_size)), min_panel_size)
        if self.cost_prob:
            survey_budget = budget - panel_size * self.cost_nonprob
            survey_size = min(survey_budget / self.cost_prob, self.forecast.population_size)
        return int(max(survey_size, 0) + 1e-9), int(panel_size)

    def compute_cost(self, sizes: tuple[int, int]) -> float:
        """Return the cost of a survey and a panel of these `sizes`."""
        return self.cost_prob * sizes[0] + self.cost_nonprob * sizes[1]

    def predict_se(self, budget: float, panel_share: float) -> float:
        """Return the standard error; infinity if a sample is too small or the method fails."""
        survey_size, panel_size = self.compute_sizes(budget, panel_share)
        if (self.cost_prob and survey_size < _MIN_SAMPLE_SIZE) or 0 < panel_size < _MIN_SAMPLE_SIZE:
            return math.inf
        se = self.forecast(survey_size, panel_size)
        return math.inf if math.isnan(se) else se

    def find_best_share(self, budget: float) -> float:
        """Return the panel share that minimizes the standard error for `budget`."""
        predict_se = partial(self.predict_se, budget)
        grid = _PANEL_SHARE_GRID
        index = int(np.argmin([predict_se(share) for share in grid]))
        grid_share = float(grid[index])
        if not predict_se(grid_share) < _MAX_USEFUL_SE_RATIO * predict_se(0):
            return 0.0
        bounds = grid[max(index - 1, 0)], grid[min(index + 1, len(grid) - 1)]
        with np.errstate(invalid="ignore"):
            optimum = minimize_scalar(predict_se, bounds=bounds, options={"xatol": 0.005})
        return float(optimum.x) if optimum.fun < predict_se(grid_share) else grid_share

    def find_cheapest_allocation(self, target_se: float) -> tuple[float, float]:
        """Return the smallest budget that reaches `target_se`, and its panel share.

        The two are optimized alternately, since the best share changes slowly with the budget.
        """
        forecast = self.forecast
        budget = self.compute_cost(forecast.pilot_sizes) * (forecast.pilot_se / target_se) ** 2
        budget = min(max(budget, 2 * self._min_budget), self._max_budget)
        candidates = []
        for _ in range(2):
            panel_share = self.find_best_share(budget)
            if sufficient_budget := self._find_min_budget(target_se, panel_share, budget):
                budget = sufficient_budget
                candidates.append((budget, panel_share))
        if not candidates:
            raise DFSurveyError(
                f"No sizes within the population reduce the standard error to {target_se:g}. "
                f"The pilot's is {forecast.pilot_se:.3g}. Raise `se`.",
                code=ErrorCode.VALUE_OUT_OF_RANGE,
            )
        return min(candidates)

    @property
    def _min_budget(self) -> float:
        return _MIN_SAMPLE_SIZE * (self.cost_prob or self.cost_nonprob)

    @property
    def _max_budget(self) -> float:
        return self.forecast.population_size * (self.cost_prob + self.cost_nonprob)

    def _find_min_budget(self, target_se: float, panel_share: float, start: float) -> float | None:
        """Search from `start` for the smallest budget that reaches `target_se`, if any does."""
        lower, upper = self._min_budget * (1 - _BUDGET_TOLERANCE), math.inf
        budget = start
        for _ in range(_MAX_ITERATIONS):
            se = self.predict_se(budget, panel_share)
            if se <= target_se:
                upper = budget
            else:
                lower = budget
            if upper <= lower * (1 + 2 * _BUDGET_TOLERANCE) or lower >= self._max_budget:
                break
            # The variance is nearly proportional to 1 / budget. Overshoot, to bracket the solution.
            overshoot = _BUDGET_TOLERANCE if se > target_se else -_BUDGET_TOLERANCE
            budget *= (se / target_se) ** 2 * (1 + overshoot)
            if not lower < budget < min(upper, self._max_budget):
                is_bracketed = upper < math.inf
                budget = (
                    math.sqrt(lower * upper) if is_bracketed else min(4 * lower, self._max_budget)
                )
        return upper if upper < math.inf else None


def _build_plan(allocator: _BudgetAllocator, budget: float, panel_share: float) -> Plan:
    """Return the allocation at `panel_share`, with a table of the other splits of `budget`."""
    forecast = allocator.forecast
    planned_sizes = allocator.compute_sizes(budget, panel_share)
    alternatives = {allocator.compute_sizes(budget, share) for share in (0, *_PANEL_SHARE_GRID)}
    rows = [
        (*sizes, allocator.compute_cost(sizes), forecast(*sizes))
        for sizes in {planned_sizes, *alternatives}
    ]
    table = pd.DataFrame(rows, columns=["n_prob", "n_nonprob", "cost", "se"]).dropna()
    return Plan(
        n_prob=planned_sizes[0],
        n_nonprob=planned_sizes[1],
        se=forecast(*planned_sizes),
        cost=allocator.compute_cost(planned_sizes),
        se_survey_only=forecast(*allocator.compute_sizes(budget, 0)),
        method=forecast.method.name,
        term=forecast.term,
        findings=tuple(_check_sizes(forecast, planned_sizes)),
        _table=table.sort_values("n_nonprob", ignore_index=True),
        _pilot=(*forecast.pilot_sizes, forecast.pilot_se),
        _forecast=forecast,
    )


def _check_sizes(forecast: StandardErrorForecast, sizes: tuple[int, int]) -> Iterator[Finding]:
    """Report planned `sizes` that omit the panel, reach its limit, or are far from the pilot's."""
    if forecast.pilot_sizes[1] and not sizes[1]:
        message = (
            f"The panel is not worth its cost: under {forecast.method.name}, this estimate is at "
            "least as precise if the whole budget goes to the survey."
        )
        remedy = "A subgroup or a regression, or a method that assumes more, may gain from it."
        yield Finding(FindingCode.PANEL_NOT_WORTH_ITS_COST, message, remedy, warns=False)
    min_panel_size, max_panel_size = forecast.panel_size_range
    if min_panel_size < 0.98 * max_panel_size < sizes[1]:
        message = "The panel is at its limit: half the population, or the pilot's size if larger."
        yield Finding(FindingCode.LARGEST_PANEL, message, warns=False)
    min_ratio, max_ratio = _VALIDATED_SIZE_RATIOS
    if any(
        size and not min_ratio <= size / pilot_size <= max_ratio
        for size, pilot_size in zip(sizes, forecast.pilot_sizes, strict=True)
    ):
        message = "A size is below half or above four times the pilot's, so the forecast is rough."
        yield Finding(FindingCode.FAR_FROM_PILOT, message, warns=False)
