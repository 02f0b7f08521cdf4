"""Plots of estimates, method comparisons, inclusion checks and balance, and their helpers."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
lazy from matplotlib import ticker
lazy from matplotlib.axes import Axes
lazy from matplotlib.transforms import offset_copy

from dfsurvey.analysis.estimates import Estimates
from dfsurvey.analysis.formatting import (
    find_label_index,
    format_label,
    format_pvalue_clause,
    to_single_line,
)
from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError, import_optional
from dfsurvey.variance.intervals import compute_wald_interval

# From Okabe and Ito's palette. The markers differ too, so that no meaning depends on colour alone.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREY = "#666666"
_COLOURS = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# In points, so that all look equally large. The cross is reserved for failed tests.
_MARKER_SIZES = frozendict({"o": 5.5, "s": 5, "^": 6, "D": 4.5, "v": 6, "P": 6.5, "*": 8, "X": 8})
# Plots of these statistics have a reference line at zero.
_DIFFERENCE_STATISTICS = ("coefficient", "contrast", "change", "effect")
_ROW_INCHES = 0.27  # About two lines of 10-point text.
_MAX_LABEL_COUNT = 100  # More would make a figure over two feet tall.
_LABEL_WIDTH = 36  # In characters: about a third of the figure.


def plot_estimates(
    estimates: Estimates, ax: Axes | None, alpha: float, terms: Sequence[str] | None
) -> Axes:
    """Draw a row with a 1 − `alpha` interval for each of `estimates`, or only for `terms`."""
    table = _select_terms(estimates.tidy(alpha), terms)
    keys = estimates.build_index()[table.index]
    scale = "log" if estimates.log_estimates else "linear"
    if keys.nlevels > 1 and keys.get_level_values(-1).nunique() > 1:
        ax = _plot_grouped_estimates(ax, keys, table, scale)
    else:
        ax = label_rows(ax, list(table["term"]), scale=scale)
        _draw_intervals(ax, np.arange(len(table)), table)
        ax.set_ylabel(wrap_label(", ".join(str(name) for name in keys.names if name)))
    if estimates.log_estimates or estimates.statistic in _DIFFERENCE_STATISTICS:
        ax.axvline(
            1 if estimates.log_estimates else 0, color=GREY, linewidth=0.8, linestyle="--", zorder=1
        )
    if estimates.log_estimates:
        _set_ratio_ticks(ax)
    ax.set_xlabel(_format_axis_label(estimates.statistic, alpha))
    title = estimates.metadata.method
    if estimates.metadata.is_inclusion_model:
        title = f"Inclusion model ({title})"
    elif estimates.outcome_name not in ("", estimates.statistic):
        title = f"{estimates.outcome_name} ({title})"
    ax.set_title(wrap_label(title, 48))
    return ax


def _plot_grouped_estimates(
    ax: Axes | None, keys: pd.Index, table: pd.DataFrame, scale: str
) -> Axes:
    """Draw the tidy `table` with a row for each outer group of `keys`, and a series by level."""
    outer = keys.droplevel(-1)
    inner = keys.get_level_values(-1)
    groups = pd.Series([format_label(key) for key in outer])
    # A group may lack a level, so take the order of the levels from the fullest group.
    series = max(
        (list(inner[groups == group]) for group in groups.unique()[:_MAX_LABEL_COUNT]), key=len
    )
    series = list(dict.fromkeys([*series, *inner]))
    if len(series) > len(_COLOURS):
        labels, headings, positions = arrange_grouped_rows(groups, pd.Series(inner))
        ax = label_rows(ax, labels, headings, scale=scale)
        _draw_intervals(ax, positions, table)
        return ax
    rows, names = groups.factorize()
    ax = label_rows(ax, list(names), lines=0.6 + 0.55 * len(series), scale=scale)
    for index, level in enumerate(series):
        is_in_series = np.asarray(inner == level)
        offset = (index + 1) / (len(series) + 1) - 0.5
        style = get_series_style(index)
        _draw_intervals(
            ax,
            rows[is_in_series] + 0.85 * offset,
            table[is_in_series],
            *style,
            wrap_label(format_label(level)),
        )
    for row in range(1, len(names)):
        ax.axhline(row - 0.5, color="#E8E8E8", linewidth=0.8)
    ax.set_ylabel(wrap_label(", ".join(str(name) for name in outer.names if name)))
    add_legend_below(ax, title=inner.name and wrap_label(str(inner.name)))
    return ax


def _set_ratio_ticks(ax: Axes) -> None:
    """Put ticks at round ratios on the logarithmic x-axis of `ax`, without exponents."""
    low, high = ax.get_xlim()
    locator: ticker.Locator = ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10])
    if high > 5 * low:
        locator = ticker.LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,))
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def get_series_style(index: int) -> tuple[str, str]:
    """Return the colour and the marker of the series at `index`."""
    return _COLOURS[index % len(_COLOURS)], list(_MARKER_SIZES)[index % len(_COLOURS)]


def plot_method_comparison(
    table: pd.DataFrame,
    statistic: str,
    rejected: Sequence[str],
    ax: Axes | None,
    alpha: float,
    terms: Sequence[str] | None,
) -> Axes:
    """Draw a forest plot of a comparison's tidy `table`, and highlight the `rejected` methods."""
    table = _select_terms(table, terms)
    groups = list(table.groupby("term", sort=False))
    labels, headings, positions = arrange_grouped_rows(
        table["term"], table["method"], len(groups) > 1
    )
    ax = label_rows(ax, labels, headings)
    for index, (term, group) in enumerate(groups):
        # The first method, usually P, gives the reference line.
        span = positions[table["term"] == term]
        reference = [group["estimate"].iloc[0]] * 2
        name = None if index else wrap_label(f"estimate by {group['method'].iloc[0]}")
        ax.plot(reference, [span[0] - 0.5, span[-1] + 0.5], ":", color=GREY, lw=1.2, label=name)
    is_rejected = table["method"].isin(rejected).to_numpy()
    _draw_intervals(ax, positions[~is_rejected], table[~is_rejected])
    if is_rejected.any():
        legend = "fails the agreement test"
        _draw_intervals(ax, positions[is_rejected], table[is_rejected], VERMILION, "X", legend)
    add_legend_below(ax)
    ax.set_xlabel(_format_axis_label(statistic, alpha))
    if len(groups) == 1:
        ax.set_title(wrap_label(groups[0][0], 48))
    return ax


def plot_inclusion_counts(
    table: pd.DataFrame, pvalue: float, ax: Axes | None, alpha: float
) -> Axes:
    """Draw the observed counts in `table` against the inclusion model's 1 − `alpha` ranges."""
    if table.empty:
        raise DFSurveyError(
            "There are no counts to draw, because no variable is known for the whole frame. "
            "Name frame variables in augment, or read the tests in summary().",
            code=ErrorCode.NOT_AVAILABLE,
        )
    labels, headings, positions = arrange_grouped_rows(table["variable"], table["level"])
    ax = label_rows(ax, labels, headings)
    observed, fitted, error = table[["observed", "fitted", "std_error"]].to_numpy(dtype=float).T
    low, high = compute_wald_interval(fitted, error, np.inf, alpha).T
    band = f"fitted, with {100 * (1 - alpha):g}% range"
    ax.barh(
        positions, high - np.maximum(low, 0), 0.6, np.maximum(low, 0), color="#CCCCCC", label=band
    )
    ax.vlines(fitted, positions - 0.3, positions + 0.3, color=GREY)
    is_outside = (observed < low) | (observed > high)
    for mask, marker, colour, legend in [
        (~is_outside, "o", BLUE, "observed"),
        (is_outside, "X", VERMILION, "observed, out of range"),
    ]:
        if mask.any():
            ax.plot(
                observed[mask],
                positions[mask],
                marker,
                color=colour,
                ms=_MARKER_SIZES[marker],
                label=legend,
            )
    # Bars pin the axis to their ends, which would cut a marker at zero in half.
    ax.use_sticky_edges = False
    ax.set_xlabel("Units in the non-probability sample")
    ax.set_title(f"Inclusion model: {format_pvalue_clause(pvalue)}")
    add_legend_below(ax)
    return ax


def arrange_grouped_rows(
    groups: pd.Series, rows: pd.Series, has_headings: bool = True
) -> tuple[list[str], list[int], np.ndarray]:
    """Order `rows` by `groups`, under a heading for each group if `has_headings`.

    Return the axis labels, the indices of the headings among them, and each row's position.
    """
    labels: list[str] = []
    headings = []
    positions = np.zeros(len(rows), dtype=int)
    for group, row_indices in groups.groupby(groups.to_numpy(), sort=False).indices.items():
        if has_headings:
            headings.append(len(labels))
            labels.append(format_label(group))
        positions[row_indices] = len(labels) + np.arange(len(row_indices))
        labels.extend(map(format_label, rows.iloc[row_indices]))
    return labels, headings, positions


def _select_terms(table: pd.DataFrame, terms: Sequence[str] | None) -> pd.DataFrame:
    """Return the rows of `table` for `terms`, in that order; by default all but the intercept."""
    if terms is None:
        slopes = table[table["term"] != "Intercept"]
        return table if slopes.empty else slopes
    available = list(dict.fromkeys(table["term"]))
    selected = list(dict.fromkeys(map(format_label, [terms] if np.ndim(terms) == 0 else terms)))
    selected = [available[find_label_index(term, available)] for term in selected or [""]]
    return pd.concat([table[table["term"] == term] for term in selected])


def plot_balance(table: pd.DataFrame, bound: float, ax: Axes | None) -> Axes:
    """Draw the standardised differences in `table` before and after weighting, and ±`bound`."""
    ax = label_rows(ax, list(table["term"]))
    positions = np.arange(len(table))
    ax.axvspan(-bound, bound, color="#F0F0F0", zorder=0, label=f"within ±{bound}")
    ax.axvline(0, color=GREY, linewidth=0.8, linestyle="--")
    ax.hlines(positions, table["smd"], table["smd_weighted"], color=GREY, linewidth=0.8)
    for column, colour, marker, name in (
        ("smd", VERMILION, "X", "panel"),
        ("smd_weighted", BLUE, "o", "weighted panel"),
    ):
        ax.plot(
            table[column], positions, marker, color=colour, ms=_MARKER_SIZES[marker], label=name
        )
    ax.set_xlabel("panel less survey, in standard deviations")
    ax.set_title("Balance of the samples")
    add_legend_below(ax)
    return ax


def wrap_label(text: str, width: int = _LABEL_WIDTH) -> str:
    """Wrap `text` to two lines of `width` characters, and escape matplotlib's math delimiter."""
    text = to_single_line(text)
    lines = textwrap.wrap(text, width)
    if len(lines) > 2:
        # Long labels tend to differ at their ends, where the level is.
        ending = textwrap.wrap(text[::-1], width - 1)[0][::-1]
        lines = [lines[0], f"…{ending}"]
    return "\n".join(lines).replace("$", r"\$")


def _format_axis_label(statistic: str, alpha: float) -> str:
    """Return the x-axis label for `statistic` with intervals at level 1 − `alpha`."""
    name = statistic if statistic.startswith("exp(") else statistic.capitalize()
    return f"{name}, with {100 * (1 - alpha):g}% confidence interval"


def label_rows(
    ax: Axes | None,
    labels: Sequence[str],
    headings: Sequence[int] = (),
    lines: float = 1,
    scale: str = "linear",
) -> Axes:
    """Label a row for each of `labels`, from the top down, and return the axes.

    `headings` holds the indices of the bold labels. If `ax` is None, a new figure is created, in
    which each row is `lines` lines of markers high.
    """
    texts = [wrap_label(text) for text in labels]
    if ax is None:
        pyplot = import_optional("matplotlib.pyplot", "plot", "Plotting")
        text_lines = [line for text in texts for line in text.splitlines()]
        row = _ROW_INCHES * max(lines, 1.5 if len(text_lines) > len(texts) else 1)
        width = 5.6 + 0.085 * max(map(len, text_lines), default=0)
        height = 1.6 + 0.4 * (lines > 1) + row * min(len(texts), _MAX_LABEL_COUNT / lines)
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    step = max(1, math.ceil(len(texts) / _MAX_LABEL_COUNT))
    # With too many rows, show only some labels: in a grouped plot, the headings.
    positions = list(headings if headings and step > 1 else range(0, len(texts), step))
    ax.set_yticks(positions, [texts[position] for position in positions])
    for position, tick in zip(positions, ax.get_yticklabels(), strict=True):
        if position in headings:
            tick.set_fontweight("bold")
    ax.set_ylim(len(texts) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    if scale == "linear":
        ax.locator_params(axis="x", nbins=6)
        ax.ticklabel_format(axis="x", useOffset=False, scilimits=(-4, 7))
    else:
        ax.set_xscale(scale)
    ax.grid(axis="x", color="#E8E8E8")
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _draw_intervals(
    ax: Axes,
    positions: np.ndarray,
    table: pd.DataFrame,
    colour: str = BLUE,
    marker: str = "o",
    legend: str | None = None,
) -> None:
    """Draw the estimates and intervals in `table` at `positions`, and annotate missing ones."""
    estimate, low, high = table[["estimate", "conf_low", "conf_high"]].to_numpy(dtype=float).T
    has_interval = np.isfinite(low) & np.isfinite(high)
    ax.hlines(
        positions[has_interval], low[has_interval], high[has_interval], color=colour, linewidth=1.8
    )
    ax.plot(estimate, positions, marker, color=colour, ms=_MARKER_SIZES[marker], label=legend)
    for position, value in zip(positions[~has_interval], estimate[~has_interval], strict=True):
        has_estimate = np.isfinite(value)
        # Put the annotation on the side opposite the point.
        is_right = has_estimate and value < np.mean(ax.get_xlim())
        ax.text(
            0.99 if is_right else 0.01,
            position,
            "no interval" if has_estimate else "no estimate",
            transform=ax.get_yaxis_transform(),
            horizontalalignment="right" if is_right else "left",
            verticalalignment="center",
            color=GREY,
            fontsize="small",
        )


def add_legend_below(ax: Axes, **options: Any) -> None:
    """Add a legend below the axis label of `ax`. `options` are passed to ``Axes.legend``."""
    below = offset_copy(ax.transAxes, ax.get_figure(root=True), y=-34, units="points")
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=4 if len(ax.get_legend_handles_labels()[1]) in (4, 7, 8) else 3,
        frameon=False,
        fontsize="small",
        columnspacing=1,
        handletextpad=0.4,
        title_fontsize="small",
        **options,
    )
