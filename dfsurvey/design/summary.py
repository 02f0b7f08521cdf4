"""Describe a design as text and as a plot."""

import textwrap
from dataclasses import dataclass
from itertools import compress

import numpy as np
lazy from matplotlib.axes import Axes

from dfsurvey.design.data import DesignData
from dfsurvey.errors import escape_html, format_count, import_optional
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.variance.sample import Sample

_LINE_WIDTH = 88
_LABEL_WIDTH = 20
# Okabe and Ito's blue, orange and green; the overlap is also hatched.
_PROB_COLOR = "#0072B2"
_OVERLAP_COLOR = "#E69F00"
_NONPROB_COLOR = "#009E73"
_OVERLAP_HATCH = "///"
_BIN_COUNT = 24  # Each bar stays wide enough to show its hatching.
# Weights that span more than this factor would crowd into the first bin of a linear scale.
_LOG_SCALE_RATIO = 30


@dataclass(frozen=True)
class SampleSizes:
    """The sizes of the two samples, and of their overlap if it is known."""

    prob: int
    nonprob: int
    overlap: int | None


def count_sample_sizes(sample: Sample, rows: BoolArray | None = None) -> SampleSizes:
    """Count the units of each sample in `sample`, among `rows` if that mask is given."""
    prob, nonprob = (
        is_member if rows is None else is_member & rows
        for is_member in (sample.in_prob, sample.in_nonprob)
    )
    overlap = sample.count_units(prob & nonprob) if sample.is_linked else None
    return SampleSizes(sample.count_units(prob), sample.count_units(nonprob), overlap)


class DesignSummary(str):
    """A string that displays without quotes, in a terminal and in a notebook."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{escape_html(self)}</pre>"


def format_headline(design_data: DesignData) -> str:
    """Describe `design_data` in a few lines, for its `repr`."""
    lines = [f"{_get_title(design_data)}: {_format_sample_sizes(design_data)}"]
    return "\n".join(
        lines + _format_fields(_list_main_fields(design_data, describe_sampling(design_data)))
    )


def describe_sampling(design_data: DesignData) -> str:
    """Describe in one line how the probability sample of `design_data` was drawn and weighted."""
    steps = ", then ".join(line.partition(": weights")[0] for line in design_data.adjustments)
    return "; ".join(filter(None, [design_data.sampling.description, steps]))


def format_summary(design_data: DesignData) -> DesignSummary:
    """Describe the samples, weights, formulas and findings of `design_data`."""
    if design_data.is_nonprob_only:
        notes = [
            ("" if index else "Notes", str(note)) for index, note in enumerate(design_data.findings)
        ]
        return DesignSummary("\n".join([format_headline(design_data), *_format_fields(notes)]))
    weights = design_data.sample.weight[design_data.sample.in_prob]
    weights_text = describe_weights(weights)
    if design_data.sample.has_relative_weights:
        weights_text += "; relative, so taken to come from a large population"
        if design_data.sample.is_linked and design_data.sample.in_nonprob.any():
            weights_text += ". Pooling linked samples needs `rescale=True`"
    elif design_data.frame_probs:
        weights_text += "; probabilities are known on every row"
    if zero_weight_count := len(design_data.drawn_rows) - len(weights):
        weights_text += (
            f"; zero on {format_count(zero_weight_count, 'more row')}, outside the analysis"
        )
    fields = _list_main_fields(design_data, design_data.sampling.description)
    insert_index = 1 + [label for label, _ in fields].index(_get_sampling_label(design_data))
    fields[insert_index:insert_index] = [
        ("Weights", weights_text),
        ("Degrees of freedom", f"{design_data.sampling.compute_degf():,}"),
    ]
    fields += [
        ("" if index else "Adjustments", f"{index + 1}. {line}")
        for index, line in enumerate(design_data.adjustments)
    ]
    fields += [("" if index else "Linkage", line) for index, line in enumerate(design_data.linkage)]
    if len(
        nonprob_weights := design_data.sample.nonprob_weight[design_data.sample.in_nonprob]
    ) and np.ptp(nonprob_weights):
        fields.append(
            (
                "Panel's weights",
                f"{_format_weight(nonprob_weights.min())} to "
                f"{_format_weight(nonprob_weights.max())}, mean 1",
            )
        )
    fields += [
        ("" if index else "Notes", str(note)) for index, note in enumerate(design_data.findings)
    ]
    if design_data.is_one_sample:
        header_lines = [f"{_get_title(design_data)}: {_format_sample_sizes(design_data)}"]
    else:
        header_lines = [_get_title(design_data), "", *_format_membership_table(design_data.sample)]
    return DesignSummary("\n".join([*header_lines, "", *_format_fields(fields)]))


def describe_weights(weights: FloatArray) -> str:
    """Format the range, median and sum of `weights`, and Kish's design effect."""
    kish_effect = len(weights) * (weights @ weights) / weights.sum() ** 2
    return (
        f"{_format_weight(weights.min())} to {_format_weight(weights.max())}, median "
        f"{_format_weight(float(np.median(weights)))}, sum {_format_weight(weights.sum())}, "
        f"Kish's effect {kish_effect:.2f}"
    )


def _get_title(design_data: DesignData) -> str:
    """Return the title for the kind of design that `design_data` is."""
    if design_data.is_nonprob_only:
        return "Panel on its own"
    return "Survey design" if design_data.is_one_sample else "Dual-frame design"


def _get_sampling_label(design_data: DesignData) -> str:
    """Return the label of the field that describes the sampling design."""
    return "Sampling" if design_data.is_one_sample else "Probability sample"


def _list_main_fields(design_data: DesignData, sampling_text: str) -> list[tuple[str, str]]:
    """List the (label, text) fields that the headline and the summary share."""
    size = design_data.sample.population_size
    population = design_data.population.describe(size)
    default = "none" if size is None else "an intercept, unless an analysis gives one"
    fields = [
        ("Population", population),
        (_get_sampling_label(design_data), sampling_text),
        ("Inclusion", design_data.inclusion or "not given"),
        ("Augmentation", design_data.augment or default),
    ]
    if design_data.is_one_sample:
        is_shown = (size is not None, True, False, design_data.augment is not None)
        fields = list(compress(fields, is_shown))
    if design_data.is_nonprob_only:
        fields = list(compress(fields, (True, False, design_data.inclusion, design_data.augment)))
    if design_data.proxies:
        pairs = (f"{proxy} for {outcome}" for outcome, proxy in design_data.proxies.items())
        fields.append(("Proxies", ", ".join(pairs)))
    if design_data.domain is not None:
        domain_sizes = _format_sample_sizes(design_data, design_data.domain.mask)
        fields.append(("Domain", f"{design_data.domain.description}: {domain_sizes}"))
    return fields


def _format_sample_sizes(design_data: DesignData, rows: BoolArray | None = None) -> str:
    """Format the sample sizes of `design_data`, among `rows` if that mask is given."""
    counts = count_sample_sizes(design_data.sample, rows)
    if design_data.is_one_sample or design_data.is_nonprob_only:
        return format_count(counts.prob + counts.nonprob, "unit")
    overlap = "overlap unknown" if counts.overlap is None else f"{counts.overlap:,} in both"
    return f"{counts.prob:,} probability and {counts.nonprob:,} non-probability units, {overlap}"


def _format_weight(value: float) -> str:
    """Format `value` to three significant digits, or as an integer from 1,000."""
    return f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"


def _format_fields(fields: list[tuple[str, str]]) -> list[str]:
    """Wrap each (label, text) pair in `fields`, with the text in an aligned column."""
    return [
        textwrap.fill(
            text,
            _LINE_WIDTH,
            initial_indent=f"{label}{':' if label else ''}".ljust(_LABEL_WIDTH),
            subsequent_indent=" " * _LABEL_WIDTH,
            break_on_hyphens=False,
        )
        for label, text in fields
    ]


def _format_membership_table(sample: Sample) -> list[str]:
    """Format the two-by-two membership table of `sample`, with "?" for unknown counts."""
    counts = count_sample_sizes(sample)

    def subtract(total: float | None, part: float | None) -> float | None:
        return None if total is None or part is None else total - part

    size = sample.population_size
    in_prob_row = [counts.overlap, subtract(counts.prob, counts.overlap), counts.prob]
    totals = [counts.nonprob, subtract(size, counts.nonprob), size]
    not_in_prob_row = [
        subtract(total, part) for total, part in zip(totals, in_prob_row, strict=True)
    ]
    cells = [["in", "not in", "total"]]
    cells += [
        ["?" if count is None else f"{count:,.0f}" for count in row]
        for row in (in_prob_row, not_in_prob_row, totals)
    ]
    width = max(9, 2 + max(len(cell) for row in cells for cell in row))
    labels = ["Probability sample", "  in", "  not in", "  total"]
    return [" " * _LABEL_WIDTH + "Non-probability sample".rjust(3 * width)] + [
        label.ljust(_LABEL_WIDTH) + "".join(cell.rjust(width) for cell in row)
        for label, row in zip(labels, cells, strict=True)
    ]


def plot_design(design_data: DesignData, ax: Axes | None) -> Axes:
    """Draw a histogram of the design weights on `ax`, below a bar of the sample sizes."""
    design_data.require_prob_sample()
    if ax is None:
        pyplot = import_optional("matplotlib.pyplot", "plot", "Plotting")
        ax = pyplot.subplots(figsize=(6.4, 4.4), layout="constrained")[1]
    sample = design_data.sample
    in_domain = design_data.in_domain
    rows = sample.in_prob & in_domain
    _draw_weights(ax, sample.weight[rows], sample.in_nonprob[rows])
    if not design_data.is_one_sample:
        _draw_sizes(ax.inset_axes((0, 1.06, 1, 0.09)), design_data, in_domain)
    return ax


def _draw_weights(ax: Axes, weights: FloatArray, in_overlap: BoolArray) -> None:
    """Draw a histogram of `weights` on `ax`, with the rows `in_overlap` stacked on top."""
    ticker = import_optional("matplotlib.ticker", "plot", "Plotting")
    low, high = (weights.min(), weights.max()) if len(weights) else (1.0, 1.0)
    if np.isclose(low, high):
        low, high = 0.5 * low, 1.52 * high
    if high > _LOG_SCALE_RATIO * low > 0:
        edges = np.geomspace(low, high, _BIN_COUNT + 1)
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
    else:
        edges = np.linspace(low, high, _BIN_COUNT + 1)
    prob_counts, overlap_counts = (
        np.histogram(weights[rows], edges)[0] for rows in (~in_overlap, in_overlap)
    )
    widths = np.diff(edges)
    ax.bar(
        edges[:-1],
        prob_counts,
        widths,
        align="edge",
        color=_PROB_COLOR,
        edgecolor="white",
        linewidth=0.5,
    )
    ax.bar(
        edges[:-1],
        overlap_counts,
        widths,
        prob_counts,
        align="edge",
        color=_OVERLAP_COLOR,
        edgecolor="white",
        hatch=_OVERLAP_HATCH,
        linewidth=0,
    )
    ax.set_ylim(0, 1.05 * max((prob_counts + overlap_counts).max(), 1))
    ax.yaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    ax.set_xlabel("Design weight")
    ax.set_ylabel("Probability-sample units")
    ax.spines[["top", "right"]].set_visible(False)


def _draw_sizes(ax: Axes, design_data: DesignData, in_domain: BoolArray) -> None:
    """Draw the sample sizes among the rows `in_domain` as one stacked bar on `ax`."""
    counts = count_sample_sizes(design_data.sample, in_domain)
    if counts.overlap is None:
        title = "Sampled units (overlap unknown)"
        segments = [
            ("probability", counts.prob, _PROB_COLOR),
            ("non-probability", counts.nonprob, _NONPROB_COLOR),
        ]
    else:
        title = "Sampled units"
        segments = [
            ("probability only", counts.prob - counts.overlap, _PROB_COLOR),
            ("both", counts.overlap, _OVERLAP_COLOR),
            ("non-probability only", counts.nonprob - counts.overlap, _NONPROB_COLOR),
        ]
    left = 0
    for label, size, color in segments:
        # A white edge separates the blue from the green, which are similar in greyscale.
        is_overlap = color == _OVERLAP_COLOR
        ax.barh(
            0,
            size,
            left=left,
            color=color,
            label=f"{size:,} {label}",
            edgecolor="white",
            hatch=_OVERLAP_HATCH if is_overlap else None,
            linewidth=0 if is_overlap else None,
        )
        left += size
    ax.set_xlim(0, max(left, 1))
    ax.set_axis_off()
    ax.legend(
        title=title + (" in the domain" if design_data.domain else ""),
        loc="lower center",
        bbox_to_anchor=(0.5, 0.9),
        ncols=len(segments),
        frameon=False,
        fontsize="small",
        columnspacing=1.2,
    )
