"""Histograms, distribution functions and box plots of an outcome in the population.

Each plot estimates the proportions in some bins of the outcome. Within a bin, the weighted rows
give the shape of the distribution.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, Self, Unpack

import numpy as np
lazy from matplotlib.axes import Axes

from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.formatting import format_label
from dfsurvey.analysis.options import AnalysisOptions
from dfsurvey.analysis.run import run_analysis
from dfsurvey.analysis.statistic import SolvedTarget, Statistic
from dfsurvey.analysis.terms import (
    AnalysisTerms,
    group_design,
    parse_analysis_formula,
    require_ungrouped,
)
from dfsurvey.codes import ErrorCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.design.design import get_design_data
from dfsurvey.diagnostics.variance_support import check_degrees_of_freedom, check_support
from dfsurvey.equations.moments import Means, Outcomes
from dfsurvey.errors import DFSurveyError, collect_findings, format_values, import_optional
from dfsurvey.formula import Formula, Term
from dfsurvey.limits import check_matrix_size
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.results.plots import add_legend_below, get_series_style, label_rows, wrap_label
from dfsurvey.statistics.decorator import analysis_function
from dfsurvey.statistics.quantiles import (
    WeightedCDF,
    normalize_domains,
    split_weighted_rows,
    svyquantile,
)

type EdgeFunction = Callable[[WeightedCDF, FloatArray], FloatArray]
"""Chooses the bin edges, given the outcome's weighted distribution and its sampled values."""

type BoxStatistics = dict[str, float | FloatArray]
"""The statistics of one box, under the keys that `Axes.bxp` takes."""

_PROB_METHOD = "P"
_NONPROB_METHOD = "NP-mean"
_DECILE_LEVELS = np.arange(1, 10) / 10
_QUARTILE_LEVELS = (0.25, 0.5, 0.75)
# Tukey's maximum length of a whisker, in interquartile ranges.
_WHISKER_LENGTH = 1.5
# With more bins, each would contain only a few rows of a survey of typical size.
_MAX_DEFAULT_BINS = 40
# More groups cannot be distinguished in one plot.
_MAX_GROUPS = 60
_LINE_STYLES = ("-", "--", ":", "-.")
# In inches. The width is matplotlib's default.
_FIGURE_SIZE = (6.4, 4.2)


@analysis_function
def svyhist(
    formula: str,
    design: DualFrameDesign,
    method: str | Sequence[str] | None = None,
    *,
    breaks: int | Sequence[float] | None = None,
    freq: bool = False,
    side_by_side: bool = False,
    ax: Axes | None = None,
    **options: Unpack[AnalysisOptions],
) -> Axes:
    """Draw a histogram of the population.

    Parameters
    ----------
    formula : str
        One numeric outcome, such as ``"~ log(wage)"``.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.
    method : str or list of str, optional
        The estimator, by default the design's. Several are drawn side by side.
    breaks : int or list of float, optional
        About how many bins to draw, or their edges. As in R, a bin holds its upper edge. Units
        beyond the edges are not drawn, but still count in the whole.
    freq : bool
        Show each bin's number of units, and not its density.
    side_by_side : bool
        Also draw the survey alone and the unadjusted non-probability sample.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> dfs.svyhist("~ log(wage)", design, side_by_side=True).get_ylabel()
    'Density'
    """
    plot = _PlotSpec.from_call("svyhist", formula, design, options)
    if plot.by:
        raise DFSurveyError(
            f'svyhist draws one variable, as in "~ {plot.outcome}". To compare groups, use '
            "svyboxplot or svycdf, or draw each design.subset().",
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    edges: FloatArray | None = None

    def choose_edges(cdf: WeightedCDF, values: FloatArray) -> FloatArray:
        nonlocal edges
        if edges is None:  # Every series uses the bins of the first.
            edges = _choose_histogram_edges(breaks, cdf, values)
        # The first bin includes its lower edge too.
        return np.r_[np.nextafter(edges[0], -np.inf), edges[1:]]

    series = plot.estimate_series(method, side_by_side, choose_edges)
    assert edges is not None
    heights = {}
    for name, distribution in series.items():
        proportions = distribution.proportions[0, 1:-1]  # The outer bins are beyond the edges.
        if freq:
            heights[name] = proportions * distribution.domain_size
        else:
            heights[name] = proportions / np.diff(edges)
    ax = _prepare_axes(ax, plot.outcome.label, "Units" if freq else "Density")
    _draw_histogram(ax, edges, heights)
    return ax


@analysis_function
def svycdf(
    formula: str,
    design: DualFrameDesign,
    method: str | Sequence[str] | None = None,
    *,
    side_by_side: bool = False,
    ax: Axes | None = None,
    **options: Unpack[AnalysisOptions],
) -> Axes:
    """Draw the population's cumulative distribution function.

    Parameters
    ----------
    formula : str
        A numeric outcome, ``"~ wage"``, or one by groups, ``"wage ~ region"``.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.
    method : str or list of str, optional
        The estimator, by default the design's. Several are drawn side by side.
    side_by_side : bool
        Also draw the survey alone and the unadjusted non-probability sample.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Notes
    -----
    A method with a working regression estimates the function near its deciles. The weighted rows
    give its shape between those.

    Examples
    --------
    >>> [line.get_label() for line in dfs.svycdf("log(wage) ~ smsa", design).lines]
    ['no', 'yes']
    """
    plot = _PlotSpec.from_call("svycdf", formula, design, options)
    series = plot.estimate_series(
        method, side_by_side, lambda cdf, _: cdf.find_quantiles(_DECILE_LEVELS)
    )
    cdfs = {name: distribution.build_cdfs() for name, distribution in series.items()}
    ax = _prepare_axes(ax, plot.outcome.label, "Share at or below")
    _draw_cdfs(ax, cdfs)
    return ax


@analysis_function
def svyboxplot(
    formula: str,
    design: DualFrameDesign,
    method: str | Sequence[str] | None = None,
    *,
    all_outliers: bool = False,
    side_by_side: bool = False,
    ax: Axes | None = None,
    **options: Unpack[AnalysisOptions],
) -> Axes:
    """Draw box plots of the population.

    A box shows the quartiles that `svyquantile` gives. Its whiskers reach to the farthest sampled
    values within one and a half times its length.

    Parameters
    ----------
    formula : str
        A numeric outcome by groups, ``"wage ~ region"``, or by itself, ``"wage ~ 1"``.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.
    method : str or list of str, optional
        The estimator, by default the design's. Several are drawn side by side.
    side_by_side : bool
        Also draw the survey alone and the unadjusted non-probability sample.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    all_outliers : bool
        Mark every value beyond the whiskers. By default only the least and the greatest are
        marked, as in R, since the rows represent different numbers of units.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> dfs.svyboxplot("log(wage) ~ region", design, side_by_side=True).get_ylabel()
    'region'
    """
    plot = _PlotSpec.from_call("svyboxplot", formula, design, options)
    series = plot.estimate_series(
        method, side_by_side, lambda cdf, _: cdf.find_quantiles(np.array([0.5]))
    )
    boxes = {}
    for name, distribution in series.items():
        quartiles = plot.estimate_quartiles(distribution)
        groups = distribution.group_labels
        boxes[name] = {
            group: _compute_box_statistics(cdf.values, quartiles[groups.index(group)], all_outliers)
            for group, cdf in distribution.build_cdfs().items()
        }
    return _draw_boxes(ax, boxes, plot.outcome.label, ", ".join(term.label for term in plot.by))


# Estimation


@dataclass(frozen=True)
class _BinnedDistribution:
    """One method's estimate of a distribution. It refers to the rows, so no result keeps it.

    Attributes
    ----------
    bin_indices
        The bin of each row.
    proportions
        The estimated proportions, with a row for each domain and a column for each bin.
    options
        The options that the analysis was called with.
    """

    fit: FittedEstimator
    bin_indices: IntArray
    proportions: FloatArray
    options: AnalysisOptions

    @property
    def group_labels(self) -> list[str]:
        """The label of each domain; one empty string if the plot is not by group."""
        groups = self.fit.data.group_labels
        return [""] if groups is None else list(map(format_label, groups))

    @property
    def domain_size(self) -> float:
        """The number of population units in all the domains."""
        fit = self.fit
        if (
            fit.estimator.is_augmented
            and fit.domains.is_whole_population
            and fit.sample.population_size
        ):
            return fit.sample.population_size
        return float(fit.weights @ fit.domains.in_domain)

    def build_cdfs(self) -> dict[str, WeightedCDF]:
        """Return each non-empty group's CDF, with weights scaled to the bins' `proportions`."""
        fit = self.fit
        rows_by_domain = split_weighted_rows(fit.domains, fit.weights)
        cdfs = {}
        for group, rows, proportions in zip(
            self.group_labels, rows_by_domain, self.proportions, strict=True
        ):
            bin_indices = self.bin_indices[rows]
            bin_weights = np.bincount(bin_indices, fit.weights[rows], len(proportions))
            factors = proportions / np.where(bin_weights > 0, bin_weights, np.inf)
            weights = fit.weights[rows] * factors[bin_indices]
            if weights.sum() > 0:
                cdfs[group] = WeightedCDF.from_sample(fit.variables[0].values[rows], weights)
        return cdfs


class BinProportions(Statistic[_BinnedDistribution]):
    """The proportion of each domain in the bins that `choose_edges` defines."""

    name = "share"
    skipped_checks = (check_support, check_degrees_of_freedom)  # No interval is drawn.

    def __init__(
        self, fit: FittedEstimator, choose_edges: EdgeFunction, options: AnalysisOptions
    ) -> None:
        super().__init__(fit)
        self._options = options
        has_weight = fit.domains.in_domain & (fit.weights != 0)
        _validate_plot_data(fit, has_weight)
        (variable,) = fit.variables
        values = variable.values
        cdf = WeightedCDF.from_sample(values[has_weight], fit.weights[has_weight])
        edges = choose_edges(cdf, values[fit.domains.in_domain & fit.rows])

        self._bin_count = len(edges) + 1
        self._bin_indices = np.searchsorted(edges, np.nan_to_num(values))
        self._filled_bins = np.flatnonzero(np.bincount(self._bin_indices[has_weight]))
        check_matrix_size(len(values), len(self._filled_bins), "the plot (one for each bin)")
        observed = ~np.isnan(values)
        indicators = (self._bin_indices[:, None] == self._filled_bins) & observed[:, None]
        outcomes = Outcomes(
            indicators.astype(float), observed, (np.arange(len(self._filled_bins)),)
        )
        self.parameter_names = [f"{variable.label}, bin {index + 1}" for index in self._filled_bins]
        self.target = Means(outcomes, normalize_domains(fit.domains, fit))

    def build_details(self, solved: SolvedTarget) -> _BinnedDistribution:
        domain_count = solved.domains.size
        proportions = np.zeros((domain_count, self._bin_count))
        # A working regression can make a rare bin's proportion negative.
        proportions[:, self._filled_bins] = np.maximum(solved.estimate, 0).reshape(domain_count, -1)
        proportions /= proportions.sum(axis=1, keepdims=True)
        return _BinnedDistribution(solved.fit, self._bin_indices, proportions, self._options)


def _validate_plot_data(fit: FittedEstimator, has_weight: BoolArray) -> None:
    """Raise unless `fit` has one numeric outcome, a row that `has_weight`, and few groups."""
    fit.method.require_arbitrary_totals("a distribution")
    variable, *other_variables = fit.variables
    if other_variables or variable.levels is not None:
        raise DFSurveyError(
            f"This plot needs one numeric outcome, and {variable.label!r} is not one. For the "
            f'proportion at each level, use svymean("~ {variable.label}", design).plot().',
            code=ErrorCode.WRONG_COLUMN_TYPE,
        )
    if not has_weight.any():
        raise DFSurveyError(
            f"{fit.method.name} has no row to draw. Check the subset.", code=ErrorCode.EMPTY_DOMAIN
        )
    if fit.domains.size > _MAX_GROUPS:
        raise DFSurveyError(
            f"{format_values(term.label for term in fit.spec.by)} makes {fit.domains.size:,} "
            f"groups, and at most {_MAX_GROUPS} can be drawn. Merge them, for example with cut().",
            code=ErrorCode.LIMIT_EXCEEDED,
        )


@dataclass(frozen=True)
class _PlotSpec:
    """The parsed arguments that the three plots share."""

    outcome: Term
    by: tuple[Term, ...]
    design: DualFrameDesign
    options: AnalysisOptions

    @classmethod
    def from_call(
        cls,
        function_name: str,
        formula: str,
        design: DualFrameDesign,
        options: AnalysisOptions,
    ) -> Self:
        """Parse `formula` into one outcome and any groups. Errors name `function_name`."""
        require_ungrouped(design, function_name)
        parsed = parse_analysis_formula(formula, design)
        outcomes, by = (parsed.lhs, parsed.main_effects) if parsed.lhs else (parsed.rhs, ())
        if len(outcomes) != 1:
            raise DFSurveyError(
                f'{function_name} draws one outcome, but the formula is "{parsed}".',
                code=ErrorCode.WRONG_FORMULA_SHAPE,
            )
        return cls(outcomes[0], by, design, options)

    def estimate_series(
        self, method: str | Sequence[str] | None, side_by_side: bool, choose_edges: EdgeFunction
    ) -> dict[str, _BinnedDistribution]:
        """Return the estimate by each `method`, keyed by its label in the legend.

        With `side_by_side`, the estimates from each sample alone come first.
        """
        design_data = get_design_data(self.design)
        if side_by_side and not design_data.sample.in_nonprob.any():
            raise DFSurveyError(
                "side_by_side=True compares a probability sample with a non-probability sample, "
                "but this design has one sample.",
                code=ErrorCode.UNSUPPORTED_DESIGN,
            )
        methods = list(method) if isinstance(method, list | tuple) and method else [method]
        distributions = [self._estimate_bins(name, self.options, choose_edges) for name in methods]
        by_method = {distribution.fit.method.name: distribution for distribution in distributions}
        if not side_by_side:
            return by_method

        na_options = AnalysisOptions(na_rm=self.options.get("na_rm", False))
        series = {}
        with collect_findings():  # The estimates above have emitted the findings about the data.
            if not design_data.is_nonprob_only:
                series["Survey"] = self._estimate_bins(_PROB_METHOD, na_options, choose_edges)
            if not design_data.list_prob_only_columns(
                Formula.from_terms((self.outcome, *self.by)).variables
            ):
                series["Panel"] = self._estimate_bins(_NONPROB_METHOD, na_options, choose_edges)
        prefix = "Weighted" if design_data.is_nonprob_only else "Pooled"
        for name, distribution in by_method.items():
            if name not in (_PROB_METHOD, _NONPROB_METHOD):
                series[f"{prefix} ({name})"] = distribution
        return series

    def estimate_quartiles(self, distribution: _BinnedDistribution) -> FloatArray:
        """Return a row of quartiles for each domain, by the method that gave `distribution`."""
        formula = str(Formula.from_terms([self.outcome]))
        method = distribution.fit.method.name
        resolved = distribution.fit.spec.options  # A fallback may have changed the formulas.
        options = distribution.options.copy()
        options["augment"] = resolved.augment
        options["inclusion"] = resolved.inclusion
        with collect_findings():  # They concern the intervals, which are not drawn.
            result = svyquantile(formula, self._grouped_design, _QUARTILE_LEVELS, method, **options)
        return result.params.to_numpy().reshape(-1, len(_QUARTILE_LEVELS))

    @property
    def _grouped_design(self) -> DualFrameDesign:
        return group_design(self.design, self.by) if self.by else self.design

    def _estimate_bins(
        self, method: object, options: AnalysisOptions, choose_edges: EdgeFunction
    ) -> _BinnedDistribution:
        """Estimate the proportions in the bins of `choose_edges`, by `method` with `options`."""
        terms = AnalysisTerms((self.outcome,))
        statistic = partial(BinProportions, choose_edges=choose_edges, options=options)
        return run_analysis(self._grouped_design, method, options, terms, statistic).details


def _choose_histogram_edges(
    breaks: int | Sequence[float] | None, cdf: WeightedCDF, values: FloatArray
) -> FloatArray:
    """Return the edges that `breaks` lists, or else round numbers that cover all the `values`.

    By default, the bin width follows Freedman and Diaconis's rule for the quartiles of `cdf`.
    """
    minimum, maximum = values.min(), values.max()
    if breaks is None:
        if maximum - minimum <= _MAX_DEFAULT_BINS and (values == np.round(values)).all():
            return np.arange(minimum - 0.5, maximum + 1)
        interquartile_range = np.ptp(cdf.find_quantiles(np.array([0.25, 0.75])))
        width = 2 * interquartile_range / len(values) ** (1 / 3)
        breaks = _MAX_DEFAULT_BINS
        if width:
            breaks = int(min(np.ceil((maximum - minimum) / width), _MAX_DEFAULT_BINS))
    if isinstance(breaks, Integral) and int(breaks) > 0:
        ticker = import_optional("matplotlib.ticker", "plot", "Plotting")
        if minimum == maximum:
            return np.array([minimum - 0.5, minimum + 0.5])
        locator = ticker.MaxNLocator(int(breaks), steps=[1, 2, 2.5, 5, 10])
        return np.asarray(locator.tick_values(minimum, maximum))
    edges = np.ravel(breaks)
    is_numeric = edges.dtype.kind in "iuf" and np.isfinite(edges).all()
    if not (is_numeric and len(edges) > 1 and (np.diff(edges) > 0).all()):
        raise DFSurveyError(
            "`breaks` must be a number of bins, or their edges in increasing order, such as "
            f"[0, 500, 1000]; got {breaks!r:.60}.",
            code=ErrorCode.INVALID_VALUE,
        )
    return edges.astype(float)


def _compute_box_statistics(
    values: FloatArray, quartiles: FloatArray, all_outliers: bool
) -> BoxStatistics:
    """Return the box for sorted `values`. Only the extremes are outliers, unless `all_outliers`."""
    lower, median, upper = quartiles
    max_whisker = _WHISKER_LENGTH * (upper - lower)
    is_within_whiskers = (values >= lower - max_whisker) & (values <= upper + max_whisker)
    is_shown = all_outliers | (values == values[0]) | (values == values[-1])
    return {
        "q1": lower,
        "med": median,
        "q3": upper,
        "whislo": values[is_within_whiskers].min(initial=lower),
        "whishi": values[is_within_whiskers].max(initial=upper),
        "fliers": values[~is_within_whiskers & is_shown],
    }


# Drawing


def _draw_histogram(ax: Axes, edges: FloatArray, series: Mapping[str, FloatArray]) -> None:
    """Draw the heights of one of `series` as bars, or of several as outlines; fill the last."""
    for index, (name, heights) in enumerate(series.items()):
        color = get_series_style(index)[0]
        text = wrap_label(name)
        if len(series) == 1:
            widths = np.diff(edges)
            ax.bar(edges[:-1], heights, widths, align="edge", color=color, edgecolor="white")
        elif index == len(series) - 1:
            ax.stairs(heights, edges, color=color, fill=True, alpha=0.3, linewidth=0, label=text)
        else:
            line_style = _LINE_STYLES[index % len(_LINE_STYLES)]
            ax.stairs(heights, edges, color=color, linestyle=line_style, linewidth=1.6, label=text)
    _label_series(ax, list(series))


def _draw_cdfs(ax: Axes, series: Mapping[str, Mapping[str, WeightedCDF]]) -> None:
    """Draw a step function for each group in each of the `series`."""
    groups = _list_groups(series)
    has_several_series = len(series) > 1
    for series_index, (name, cdfs) in enumerate(series.items()):
        for group, cdf in cdfs.items():
            color_index = groups.index(group) if group else series_index
            style_index = series_index if has_several_series else color_index
            text = ", ".join(filter(None, [group, name])) if has_several_series else group
            style: dict[str, Any] = {
                "color": get_series_style(color_index)[0],
                "label": wrap_label(text),
            }
            if has_several_series and series_index == len(series) - 1:
                # A pooled curve often coincides with the survey's, so it is a band behind that.
                style.update(linewidth=5, alpha=0.3, zorder=1.9)
            else:
                style.update(linewidth=1.4, linestyle=_LINE_STYLES[style_index % len(_LINE_STYLES)])
            values = np.r_[cdf.values[0], cdf.values]
            ax.step(values, np.r_[0, cdf.probabilities], where="post", **style)
    ax.set_ylim(0, 1.02)
    _label_series(ax, list(series), has_groups=len(groups) > 1)


def _draw_boxes(
    ax: Axes | None, series: Mapping[str, Mapping[str, BoxStatistics]], x_label: str, y_label: str
) -> Axes:
    """Draw a row for each group, with a horizontal box for each of the `series`."""
    groups = _list_groups(series)
    ax = label_rows(ax, groups, lines=0.6 + 0.9 * len(series))
    ax.locator_params(axis="x", nbins=8, steps=[1, 2, 5, 10])
    box_spacing = 0.8 / len(series)
    legend_handles = []
    for index, boxes in enumerate(series.values()):
        color = get_series_style(index)[0]
        offset = box_spacing * (index - (len(series) - 1) / 2)
        line_style = {"color": color, "linewidth": 1.2}
        artists = ax.bxp(
            list(boxes.values()),
            [groups.index(group) + offset for group in boxes],
            widths=0.75 * box_spacing,
            orientation="horizontal",
            patch_artist=True,
            manage_ticks=False,
            boxprops={"facecolor": f"{color}40", "edgecolor": color},
            medianprops=line_style | {"linewidth": 2, "solid_capstyle": "butt"},
            whiskerprops=line_style,
            capprops=line_style,
            flierprops={"markeredgecolor": color, "markersize": 3.5},
        )
        legend_handles.append(artists["boxes"][0])
    ax.set(xlabel=wrap_label(x_label, 60), ylabel=wrap_label(y_label))
    if len(series) == 1:
        _label_series(ax, list(series))
    else:
        add_legend_below(ax, handles=legend_handles, labels=list(map(wrap_label, series)))
    return ax


def _list_groups(series: Mapping[str, Mapping[str, object]]) -> list[str]:
    """Return the groups that occur in any of the `series`, in order of first appearance."""
    return list(dict.fromkeys(group for by_group in series.values() for group in by_group))


def _prepare_axes(ax: Axes | None, x_label: str, y_label: str) -> Axes:
    """Label and style `ax`, or new axes if it is None."""
    if ax is None:
        pyplot = import_optional("matplotlib.pyplot", "plot", "Plotting")
        _, ax = pyplot.subplots(figsize=_FIGURE_SIZE, layout="constrained")
    ax.set(xlabel=wrap_label(x_label, 60), ylabel=y_label, axisbelow=True)
    ax.grid(axis="y", color="#E8E8E8")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _label_series(ax: Axes, names: Sequence[str], has_groups: bool = False) -> None:
    """Show a single one of `names` as the title. Add a legend for several, or if `has_groups`."""
    if len(names) == 1:
        ax.set_title(wrap_label(names[0], 48))
    if has_groups or len(names) > 1:
        add_legend_below(ax)
