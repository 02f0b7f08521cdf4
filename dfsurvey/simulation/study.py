"""The results of a Monte Carlo study: its draws, summary table and plot."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
lazy from statsmodels.stats.proportion import proportion_confint

from dfsurvey.analysis.options import check_choice
from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError, escape_html, format_count, format_values, import_optional
from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.results.plots import BLUE, GREY, VERMILION, arrange_grouped_rows, label_rows

_GROUP_COLUMNS = ["scenario", "method", "term"]
_DISPLAY_COLUMNS = ["bias", "sd", "rmse", "mean_se", "coverage", "failures", "warned"]

_METRIC_LABELS = frozendict(
    {
        "rmse": "RMSE",
        "coverage": "Coverage",
        "bias": "Bias",
        "sd": "Standard deviation",
        "mean_se": "Mean standard error",
    }
)
# Above this ratio between methods, a linear axis would hide all but the worst.
_MIN_LOG_AXIS_RATIO = 20
# Above this ratio, the ticks are powers of ten.
_MAX_DECIMAL_TICKS_RATIO = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The results of `simulate`. Each property returns a new table.

    Examples
    --------
    >>> from dfsurvey.simulation import simulate
    >>> study = simulate(["S1", "S2"], "P", replications=5, progress=False)
    >>> study.table[["scenario", "method", "term", "replications", "failures"]]
      scenario method term  replications  failures
    0       S1      P    y             5         0
    1       S2      P    y             5         0
    >>> len(study.draws)
    10
    """

    _draws: pd.DataFrame
    _alpha: float

    @property
    def table(self) -> pd.DataFrame:
        """One row for each scenario, method and term.

        - ``bias``, ``sd``, ``rmse``: the mean, standard deviation and root mean square of the
          estimate minus the true value.
        - ``mean_se``, ``coverage``: the mean standard error, and the share of intervals that
          contain the true value.
        - ``replications``: the draws made; ``failures``: those that gave no estimate or no
          interval, which the metrics above exclude; ``warned``: those with a warning.
        - ``bias_mcse`` to ``coverage_mcse``: each metric's Monte Carlo standard error.
        """
        groups = self._draws.groupby(_GROUP_COLUMNS, sort=False)
        return pd.DataFrame(
            [
                dict(zip(_GROUP_COLUMNS, key, strict=True)) | _summarize_draws(draws)
                for key, draws in groups
            ]
        )

    @property
    def draws(self) -> pd.DataFrame:
        """One row for each scenario, replication, method and term.

        It holds ``truth``, ``estimate``, ``std_error``, ``conf_low``, ``conf_high``, the reason
        for any ``failure``, the classes of any ``warnings``, and what `record` returned.
        """
        names = [", ".join(dict(warning_records)) for warning_records in self._draws["warnings"]]
        return self._draws.assign(warnings=names).copy()

    @property
    def failures(self) -> pd.DataFrame:
        """Each reason for a failure, with the number of replications in which it occurred."""
        failed = self._draws.dropna(subset="failure").rename(columns={"failure": "reason"})
        groups = failed.groupby([*_GROUP_COLUMNS, "reason"], sort=False)
        return groups.size().reset_index(name="count")

    @property
    def warnings(self) -> pd.DataFrame:
        """Each class of warning, with the number of replications that issued it and an example."""
        fits = self._draws.drop_duplicates(["scenario", "replication", "method"])
        rows = [
            (fit.scenario, fit.method, *pair)
            for fit in fits.itertuples()
            for pair in dict(fit.warnings).items()
        ]
        warning_records = pd.DataFrame(rows, columns=["scenario", "method", "warning", "message"])
        groups = warning_records.groupby(["scenario", "method", "warning"], sort=False)["message"]
        return groups.agg(count="size", example="first").reset_index()

    def plot(
        self,
        ax: Axes | Sequence[Axes] | None = None,
        *,
        metric: str | Sequence[str] = ("rmse", "coverage"),
        term: str | None = None,
        methods: Sequence[str] | None = None,
    ) -> Any:
        """Plot the metrics of each method, with 95% Monte Carlo intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or a list of them, optional
            One for each metric. By default, a new figure sized to fit.
        metric : str or list of str
            Any of "rmse", "coverage", "bias", "sd" and "mean_se".
        term : str, optional
            The term to draw, if the statistic has several.
        methods : list of str, optional
            The methods to draw. By default, all.

        Returns
        -------
        matplotlib.axes.Axes
            One for a single metric, and otherwise an array of them.
        """
        return plot_metrics(self.table, 1 - self._alpha, ax, metric, term, methods)

    def __repr__(self) -> str:
        table = self._build_display_table().to_string(float_format=_format_number)
        return f"{self._heading}\n{table}"

    def _repr_html_(self) -> str:
        table = self._build_display_table().rename(index=lambda name: escape_html(str(name)))
        return f"<p>{self._heading}</p>{table.to_html(float_format=_format_number, escape=False)}"

    @property
    def _heading(self) -> str:
        """The number of replications and the confidence level, for display."""
        replications = self._draws["replication"].max() + 1
        return f"{replications:,} replications, {100 * (1 - self._alpha):g}% intervals"

    def _build_display_table(self) -> pd.DataFrame:
        """Return the main columns of `table`, indexed by the method and the keys that vary."""
        table = self.table
        keys = [key for key in _GROUP_COLUMNS if key == "method" or table[key].nunique() > 1]
        return table.set_index(keys)[_DISPLAY_COLUMNS]


def _format_number(value: float) -> str:
    """Format `value` with three significant digits, or as an integer from 1,000."""
    return f"{value:#.3g}".rstrip(".") if abs(value) < 1000 else f"{value:,.0f}"


def _summarize_draws(draws: pd.DataFrame) -> dict[str, float]:
    """Return the metrics and Monte Carlo errors for the `draws` of one method and term."""
    successes = draws[draws["failure"].isna()]
    errors = successes["estimate"] - successes["truth"]
    is_covered = (
        (successes["conf_low"] <= successes["truth"])
        & (successes["truth"] <= successes["conf_high"])
    ).astype(float)
    sd = errors.std()
    rmse = np.sqrt((errors**2).mean())
    # The delta method gives the error of a root from that of the mean square, for any kurtosis.
    return {
        "truth": draws["truth"].mean(),
        "bias": errors.mean(),
        "sd": sd,
        "rmse": rmse,
        "mean_se": successes["std_error"].mean(),
        "coverage": is_covered.mean(),
        "replications": len(draws),
        "failures": len(draws) - len(successes),
        "warned": sum(map(bool, draws["warnings"])),
        "bias_mcse": errors.sem(),
        "sd_mcse": ((errors - errors.mean()) ** 2).sem() / (2 * sd) if sd else 0.0,
        "rmse_mcse": (errors**2).sem() / (2 * rmse) if rmse else 0.0,
        "mean_se_mcse": successes["std_error"].sem(),
        "coverage_mcse": is_covered.sem(ddof=0),
    }


def plot_metrics(
    table: pd.DataFrame,
    level: float,
    ax: Axes | Sequence[Axes] | None,
    metric: str | Sequence[str],
    term: str | None,
    methods: Sequence[str] | None,
) -> Any:
    """Plot a panel for each `metric` of the study `table`, with a row for each method.

    `level` is the nominal coverage. `ax`, `term` and `methods` are as in `Simulation.plot`.
    """
    metrics = [metric] if isinstance(metric, str) else list(metric)
    for name in metrics:
        check_choice("metric", name, tuple(_METRIC_LABELS))
    table = _select_plot_rows(table, term, methods)
    failure_labels = table["failures"].map(
        lambda failure_count: f" ({failure_count:,} failed)" if failure_count else ""
    )
    has_several_scenarios = table["scenario"].nunique() > 1
    labels, headings, y_positions = arrange_grouped_rows(
        table["scenario"], table["method"] + failure_labels, has_several_scenarios
    )
    if ax is None:
        pyplot = import_optional("matplotlib.pyplot", "plot", "Plotting")
        width = 1 + 0.085 * max(map(len, labels)) + 3.2 * len(metrics)  # In inches.
        height = 1.2 + 0.23 * len(labels)
        _, ax = pyplot.subplots(
            1, len(metrics), figsize=(width, height), layout="constrained", sharey=True
        )
    axes = np.asarray(ax, dtype=object).ravel()
    if len(axes) != len(metrics):
        raise DFSurveyError(
            f"There are {format_count(len(metrics), 'metric')} to draw, so `ax` must hold as many "
            f'axes, not {len(axes)}. For one panel, pass metric="rmse" or metric="coverage".',
            code=ErrorCode.LENGTH_MISMATCH,
        )
    for panel, name in zip(axes, metrics, strict=True):
        panel.tick_params(labelleft=True)
        label_rows(panel, labels, headings)
        if panel is not axes[0] and panel.get_shared_y_axes().joined(panel, axes[0]):
            panel.tick_params(labelleft=False)
        _plot_metric(panel, table, y_positions, name, level)
    return axes[0] if isinstance(metric, str) else axes


def _select_plot_rows(
    table: pd.DataFrame, term: str | None, methods: Sequence[str] | None
) -> pd.DataFrame:
    """Return the rows of `table` for `term` and `methods`. None selects all."""
    terms = tuple(table["term"].unique())
    if term is None and len(terms) > 1:
        raise DFSurveyError(
            f"The study has the terms {format_values(terms)}. Choose one with `term`.",
            code=ErrorCode.MISSING_ARGUMENT,
        )
    if term is not None:
        check_choice("term", str(term), terms)
        table = table[table["term"] == str(term)]
    if methods is not None:
        methods = [methods] if isinstance(methods, str) else methods
        for method in methods:
            check_choice("methods", method, tuple(table["method"].unique()))
        table = table[table["method"].isin(methods)]
    return table


def _plot_metric(
    ax: Axes, table: pd.DataFrame, y_positions: FloatArray, metric: str, level: float
) -> None:
    """Plot `metric` from `table` on `ax` at `y_positions`, and mark coverage below `level`."""
    values = table[metric].to_numpy()
    half_widths = 1.96 * table[f"{metric}_mcse"].to_numpy()
    lower, upper = values - half_widths, values + half_widths
    is_undercovered = np.zeros(len(values), dtype=bool)
    if metric == "coverage":
        # The exact interval has positive width even if the coverage is 0 or 1.
        success_counts = (table["replications"] - table["failures"]).to_numpy()
        lower, upper = proportion_confint(
            np.round(values * success_counts), success_counts, method="beta"
        )
        is_undercovered = upper < level
    if metric in ("coverage", "bias"):
        ax.axvline(level if metric == "coverage" else 0, color=GREY, linewidth=0.8, linestyle="--")
    elif table[metric].max() > _MIN_LOG_AXIS_RATIO * table[metric].min() > 0:
        lower, upper = values * np.exp(-half_widths / values), values * np.exp(half_widths / values)
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter(NullFormatter())
        if table[metric].max() < _MAX_DECIMAL_TICKS_RATIO * table[metric].min():
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
            ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    else:
        ax.update_datalim([(0, 0)])
    for mask, colour, marker, size in (
        (~is_undercovered, BLUE, "o", 5.5),
        (is_undercovered, VERMILION, "X", 8),
    ):
        ax.hlines(y_positions[mask], lower[mask], upper[mask], color=colour, linewidth=1.8)
        ax.plot(values[mask], y_positions[mask], marker, color=colour, markersize=size)
    note = f" (× clearly below {level:g})" if is_undercovered.any() else ""
    scale = " (log scale)" if ax.get_xscale() == "log" else ""
    ax.set_xlabel(_METRIC_LABELS[metric] + scale + note)
