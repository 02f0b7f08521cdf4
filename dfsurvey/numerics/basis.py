"""Bases b(X) for working regressions: linear terms, indicators, splines and pairwise products.

For speed, every expansion of a single covariate returns its columns as the rows of an array.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise

import numpy as np
lazy from scipy.interpolate import BSpline

from dfsurvey.numerics.arrays import FloatArray, IntArray
from dfsurvey.numerics.frame import Chunk, Covariate
from dfsurvey.numerics.matrices import compute_weighted_gram, iterate_slices

# A block of about this many cells fits in the CPU cache.
_BLOCK_CELLS = 80_000
# Sums use longer blocks: they need few columns at a time, and have more overhead for each block.
_SUM_BLOCK_ROWS = 125_000
# The spline powers of this many rows fit in the CPU cache.
_SPLINE_BLOCK_ROWS = 4096
# Knots closer than this fraction of the range lose precision without improving the fit.
_MIN_KNOT_SPACING = 1e-3
# The fraction of rows beyond each outer knot.
_TAIL_FRACTION = 0.001
# How far beyond the outer knots, as a fraction of their span, a fit follows its linear term.
_EXTRAPOLATION_MARGIN = 0.25
# A larger fraction of isolated rows is treated as a second mode, and not as outliers.
_MAX_OUTLIER_FRACTION = 0.02
# A refined spline splits each outer knot interval into this many.
_TAIL_INTERVAL_COUNT = 3


@dataclass(frozen=True)
class MarginalBasis:
    """The `width` columns that `expand` computes from the covariate at index `covariate`."""

    covariate: int
    width: int
    expand: Callable[[FloatArray], FloatArray]

    @property
    def fast_total(self) -> Callable[[FloatArray, FloatArray | None], FloatArray] | None:
        """The method of `expand` that sums its columns without forming them, if it has one."""
        return getattr(self.expand, "compute_total", None)


@dataclass(frozen=True)
class StandardizedColumns:
    """The columns `indices` of a covariate, minus `center` and divided by `scale`."""

    indices: IntArray
    center: FloatArray
    scale: FloatArray

    def __call__(self, values: FloatArray) -> FloatArray:
        columns = np.atleast_2d(values.T)
        if len(self.indices) < len(columns):
            columns = columns[self.indices]
        centered = columns - self.center[:, None]
        return np.multiply(centered, 1 / self.scale[:, None], out=centered)


@dataclass(frozen=True)
class IndicatorColumns:
    """The indicators of the `levels` of a factor, minus `center` and divided by `scale`."""

    levels: IntArray
    center: FloatArray
    scale: FloatArray

    def __call__(self, codes: IntArray) -> FloatArray:
        present = (1 - self.center) / self.scale
        absent = -self.center / self.scale
        return np.where(codes == self.levels[:, None], present[:, None], absent[:, None])

    def compute_total(self, codes: IntArray, weights: FloatArray | None) -> FloatArray:
        """Return the column sums for `codes`, with optional `weights`."""
        counts = np.bincount(codes + 1, weights, self.levels.max() + 2)
        return (counts[self.levels + 1] - self.center * counts.sum()) / self.scale

    def predict(self, coefficients: FloatArray, codes: IntArray) -> FloatArray:
        """Return the columns for `codes` times `coefficients`, by table lookup."""
        scaled = coefficients / self.scale[:, None]
        table_length = max(self.levels.max(), codes.max(initial=0)) + 2
        table = np.zeros((table_length, coefficients.shape[1]))
        table[self.levels] = scaled
        return (table - self.center @ scaled).take(codes, axis=0)


def build_linear_margin(
    index: int, covariate: Covariate, count: FloatArray
) -> MarginalBasis | None:
    """Standardize the `covariate` at `index` to a total variance of one; None if it is constant.

    `count` holds the rows' multiplicities. A factor has a column for every level, so that the
    penalty does not depend on a reference level.
    """
    if covariate.kind == "factor":
        shares = compute_level_shares(covariate, count)
        levels = np.flatnonzero(shares > 0)
        if len(levels) < 2:
            return None
        shares = shares[levels]
        scale = np.full(len(levels), np.sqrt(shares @ (1 - shares)))
        return MarginalBasis(index, len(levels), IndicatorColumns(levels, shares, scale))
    weights = count / count.sum()
    columns = np.atleast_2d(covariate.values.T)
    means = columns @ weights
    standard_deviations = np.sqrt(np.maximum((columns - means[:, None]) ** 2 @ weights, 0))
    indices = np.flatnonzero(standard_deviations > 1e-12 * np.abs(means))
    if not len(indices):
        return None
    scale = standard_deviations[indices] * np.sqrt(len(indices))
    return MarginalBasis(index, len(indices), StandardizedColumns(indices, means[indices], scale))


def compute_level_shares(factor: Covariate, count: FloatArray) -> FloatArray:
    """Return the proportion of rows at each level of `factor`, with multiplicities `count`."""
    return np.bincount(factor.values + 1, count, factor.levels + 1)[1:] / count.sum()


@dataclass(frozen=True)
class Basis:
    """An intercept, the `margins`, and the products of the index pairs in `products`."""

    margins: tuple[MarginalBasis, ...] = ()
    products: tuple[tuple[int, int], ...] = ()

    @cached_property
    def widths(self) -> list[int]:
        """The column count of each term after the intercept."""
        widths = [margin.width for margin in self.margins]
        return widths + [widths[left] * widths[right] for left, right in self.products]

    @property
    def size(self) -> int:
        """The total column count."""
        return 1 + sum(self.widths)

    def build_matrix(self, chunk: Chunk) -> FloatArray:
        """Return b(X) on the rows of `chunk`."""
        transposed = np.empty((self.size, chunk.size))
        for rows, margins in self._expand_blocks(chunk):
            self._fill_block(margins, transposed[:, rows])
        return transposed.T

    def predict(self, coefficients: FloatArray, chunk: Chunk) -> FloatArray:
        """Return b(X)' · `coefficients` on `chunk`, in row blocks and with lookups for factors."""
        predictions = np.zeros((chunk.size, coefficients.shape[1]))
        boundaries = np.cumsum([1, *self.widths])
        interacting = np.ravel(self.products)
        remaining = []
        is_remaining_column = np.ones(self.size, dtype=bool)
        for index, margin in enumerate(self.margins):
            if isinstance(margin.expand, IndicatorColumns) and index not in interacting:
                columns = slice(*boundaries[index : index + 2])
                codes = chunk.covariates[margin.covariate].values
                predictions += margin.expand.predict(coefficients[columns], codes)
                is_remaining_column[columns] = False
            else:
                remaining.append(index)
        basis = Basis(
            tuple(self.margins[index] for index in remaining),
            tuple((remaining.index(left), remaining.index(right)) for left, right in self.products),
        )
        for rows, margins in basis._expand_blocks(chunk):
            block = basis._fill_block(margins, np.empty((basis.size, len(predictions[rows]))))
            predictions[rows] += block.T @ coefficients[is_remaining_column]
        return predictions

    def compute_total(self, chunk: Chunk, weights: FloatArray) -> FloatArray:
        """Return Σ `weights` · b(X) over `chunk`, without forming the product columns."""
        blocks = iterate_slices(max(chunk.size, 1), _SUM_BLOCK_ROWS)
        return np.sum([self._sum_block(chunk.take(rows), weights[rows]) for rows in blocks], axis=0)

    def _sum_block(self, chunk: Chunk, weights: FloatArray) -> FloatArray:
        """Return Σ `weights` · b(X) over a `chunk` that is small enough to expand."""
        margins = self.margins
        optional_weights = None if (weights == 1).all() else weights
        values = [chunk.covariates[margin.covariate].values for margin in margins]
        expand_margin = cache(lambda index: margins[index].expand(values[index]))

        def sum_margin(index: int, row_weights: FloatArray | None) -> FloatArray:
            if fast_total := margins[index].fast_total:
                return fast_total(values[index], row_weights)
            if row_weights is None:
                return expand_margin(index).sum(axis=1)
            # Unlike @, einsum starts no BLAS threads to compete with the chunks' worker threads.
            return np.einsum("ij,j->i", expand_margin(index), row_weights)

        sums = [weights.sum(keepdims=True)]
        sums += [sum_margin(index, optional_weights) for index in range(len(margins))]
        for pair in self.products:
            # Expand the cheaper margin, and use each of its columns as weights for the other.
            expanded, summed = sorted(
                pair,
                key=lambda index: (margins[index].fast_total is not None, margins[index].width),
            )
            product_sums = [
                sum_margin(summed, column if optional_weights is None else column * weights)
                for column in expand_margin(expanded)
            ]
            sums.append(np.array(product_sums).ravel("C" if expanded == pair[0] else "F"))
        return np.concatenate(sums)

    def _expand_blocks(self, chunk: Chunk) -> Iterator[tuple[slice, list[FloatArray]]]:
        """Yield blocks of the rows of `chunk`, each with the columns of every margin."""
        # An empty chunk still yields one block, so that its results have the right shape.
        for rows in iterate_slices(max(chunk.size, 1), max(_BLOCK_CELLS // self.size, 4096)):
            columns = [
                margin.expand(chunk.covariates[margin.covariate].values[rows])
                for margin in self.margins
            ]
            yield rows, columns

    def _fill_block(self, margins: list[FloatArray], output: FloatArray) -> FloatArray:
        """Write the intercept, `margins` and their products to the rows of `output`."""
        pairs = ((margins[left], margins[right]) for left, right in self.products)
        products = (
            (left[:, None] * right).reshape(len(left) * len(right), -1) for left, right in pairs
        )
        return np.concatenate([np.ones((1, output.shape[1])), *margins, *products], out=output)


def build_linear_basis(chunk: Chunk, count: FloatArray) -> Basis:
    """Return an intercept and the covariates of `chunk`, standardized with the weights `count`."""
    margins = (
        build_linear_margin(index, covariate, count)
        for index, covariate in enumerate(chunk.covariates)
    )
    return Basis(tuple(margin for margin in margins if margin))


@dataclass(frozen=True)
class SplineCurvature:
    """The nonlinear part of a natural cubic spline, constant just beyond its outer knots.

    Further out, it has the slope between the last two knots. A fit that has become flat then stays
    flat at an outlier in the frame, and a linear fit stays linear.

    The columns are scaled so that a ridge penalty on them is a roughness penalty, and so that their
    total variance is one. They are orthogonal to a straight line.

    Attributes
    ----------
    low, span
        The first knot, and the distance to the last.
    knots
        All knots but the last, rescaled to [0, 1].
    mixing
        The matrix that maps the result of `compute_powers` to the columns.
    """

    low: float
    span: float
    knots: FloatArray
    mixing: FloatArray

    def compute_powers(self, x: FloatArray) -> FloatArray:
        """Return the truncated cubes of `x`, the linear term and the constant, one row each."""
        powers = np.empty((len(self.knots) + 2, len(x)))
        position = np.clip((x - self.low) / self.span, 0.0, 1.0, out=powers[-2])
        powers[-1] = 1.0
        truncated = np.maximum(position - self.knots[:, None], 0.0)
        np.multiply(truncated, truncated, out=powers[:-2])
        powers[:-2] *= truncated
        return powers

    def __call__(self, x: FloatArray) -> FloatArray:
        columns = self.mixing @ self.compute_powers(x)
        distances = np.abs(x - (self.low + self.span / 2))
        outliers = np.flatnonzero(distances > self.span * (0.5 + _EXTRAPOLATION_MARGIN))
        if len(outliers):
            columns[:, outliers] += self._evaluate_tails(x[outliers])
        return columns

    def compute_total(self, x: FloatArray, weights: FloatArray | None) -> FloatArray:
        """Return the column sums for `x`, with optional `weights`."""
        starts = np.r_[self.knots, 1.0]
        moments, tails, tail_weights = _sum_interval_moments(
            x, weights, self.low, self.span, starts
        )
        is_below = tails < self.low
        moments = np.column_stack([moments, [tail_weights[~is_below].sum(), 0, 0, 0]])
        # An interval adds Σ (offset + distance)³ to the cube of each knot at or below its start.
        distance = starts - self.knots[:, None]
        cubes = np.triu(
            distance**3 * moments[0]
            + 3 * distance * (distance * moments[1] + moments[2])
            + moments[3]
        )
        linear_sum = starts @ moments[0] + moments[1].sum()
        weight_sum = moments[0].sum() + tail_weights[is_below].sum()
        tail_sums = self._evaluate_tails(tails) @ tail_weights
        return self.mixing @ np.r_[cubes.sum(axis=1), linear_sum, weight_sum] + tail_sums

    def _evaluate_tails(self, x: FloatArray) -> FloatArray:
        """Return the linear continuation of the columns at `x`, which is zero near the knots."""
        position = (x - self.low) / self.span
        below = np.minimum(position + _EXTRAPOLATION_MARGIN, 0)
        above = np.maximum(position - 1 - _EXTRAPOLATION_MARGIN, 0)
        return self._outer_slopes @ [below, above]

    @cached_property
    def _outer_slopes(self) -> FloatArray:
        """Each column's mean slope on the first and on the last knot interval."""
        knots = np.r_[self.knots, 1.0]
        values = self.mixing @ self.compute_powers(self.low + self.span * knots)
        return (np.diff(values) / np.diff(knots))[:, [0, -1]]


def _sum_interval_moments(
    x: FloatArray, weights: FloatArray | None, low: float, span: float, knots: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Sum the powers 0 to 3 of `x` between consecutive `knots`, which is faster than expanding it.

    The `knots` and the offsets from them are on the scale (x − `low`) / `span`. Return the sums,
    with a column for each interval, and then the values outside the knots and their weights.
    """
    edges = low + span * knots
    # A radix sort by interval is sufficient. A full sort can take ten times as long.
    intervals = (x >= edges[:, None]).view(np.uint8).sum(axis=0, dtype=np.uint8)
    order = np.argsort(intervals, kind="stable")
    x = x.take(order, mode="wrap")
    weights = None if weights is None else weights.take(order, mode="wrap")
    boundaries = np.searchsorted(x, edges)
    moments = np.zeros((4, len(edges) - 1))
    for interval, (start, stop) in enumerate(pairwise(boundaries)):
        offset = x[start:stop] - edges[interval]
        offset *= 1 / span
        first = offset if weights is None else offset * weights[start:stop]
        second = first * offset
        # Unlike @, einsum starts no BLAS threads to compete with the chunks' worker threads.
        third_moment = np.einsum("i,i", second, offset)
        count = stop - start if weights is None else weights[start:stop].sum()
        moments[:, interval] = count, first.sum(), second.sum(), third_moment
    tail_rows = np.r_[: boundaries[0], boundaries[-1] : len(x)]
    tail_weights = np.ones(len(tail_rows)) if weights is None else weights[tail_rows]
    return moments, x[tail_rows], tail_weights


def fit_curvature(x: FloatArray, count: FloatArray, columns: int) -> SplineCurvature | None:
    """Fit up to `columns` nonlinear columns to `x`, whose multiplicities are `count`.

    Return None if `x` has too few distinct values.
    """
    knots = _compute_quantile_knots(x, count, columns + 2)
    if len(knots) < 3:
        return None
    low = knots[0]
    span = knots[-1] - knots[0]
    knots = (knots - low) / span
    spacings = np.diff(knots)
    # Row j has second derivative 1 at the j-th inner knot and 0 at the others.
    slopes = np.diff(np.eye(len(knots)), axis=0) / spacings[:, None]
    cubes = np.diff(slopes, axis=0)[:, :-1]
    # Penalize curvature less where knots are dense, so that a skewed variable can bend near zero.
    cubes /= ((spacings[1:] + spacings[:-1]) ** 1.5)[:, None]

    spline = SplineCurvature(low, span, knots[:-1], cubes)
    grams = (
        compute_weighted_gram(spline.compute_powers(x[rows]).T, count[rows])
        for rows in iterate_slices(len(x), _SPLINE_BLOCK_ROWS)
    )
    moments = sum(grams) / count.sum()
    line = np.linalg.solve(moments[-2:, -2:], moments[-2:, :-2] @ cubes.T).T
    mixing = np.hstack([cubes, -line])
    variance = np.trace(mixing @ moments @ mixing.T)
    return replace(spline, mixing=mixing / np.sqrt(variance)) if variance > 0 else None


@dataclass(frozen=True)
class QuadraticSpline:
    """The nonlinear part of a quadratic spline, whose outer pieces continue beyond its knots."""

    low: float
    span: float
    inner_knots: FloatArray
    mixing: FloatArray

    def compute_powers(self, x: FloatArray) -> FloatArray:
        """Return the square and truncated squares of `x`, the linear term and the constant."""
        powers = np.empty((len(self.inner_knots) + 3, len(x)))
        position = np.divide(x - self.low, self.span, out=powers[-2])
        powers[-1] = 1.0
        powers[0] = position
        truncated = np.subtract(position, self.inner_knots[:, None], out=powers[1:-2])
        np.maximum(truncated, 0.0, out=truncated)
        powers[:-2] *= powers[:-2]
        return powers

    def __call__(self, x: FloatArray) -> FloatArray:
        return self.mixing @ self.compute_powers(x)

    def compute_total(self, x: FloatArray, weights: FloatArray | None) -> FloatArray:
        """Return the column sums for `x`, with optional `weights`."""
        starts = np.r_[0.0, self.inner_knots]
        moments, tails, tail_weights = _sum_interval_moments(
            x, weights, self.low, self.span, np.r_[starts, 1.0]
        )
        # An interval adds Σ (offset + distance)² to the square of each knot at or below its start.
        distance = starts - starts[:, None]
        squares = np.triu(distance * (distance * moments[0] + 2 * moments[1]) + moments[2])
        sums = np.r_[squares.sum(axis=1), starts @ moments[0] + moments[1].sum(), moments[0].sum()]
        return self.mixing @ (sums + self.compute_powers(tails) @ tail_weights)


def refine_tails(curve: SplineCurvature, x: FloatArray) -> QuadraticSpline:
    """Return a spline with more knots than `curve` in the tails, scaled like it on `x`."""
    lower = np.linspace(0, curve.knots[1], _TAIL_INTERVAL_COUNT + 1)
    upper = np.linspace(curve.knots[-1], 1, _TAIL_INTERVAL_COUNT + 1)
    knots = np.unique(np.r_[lower, curve.knots, upper])
    spacings = np.diff(knots)
    # Row j has a constant second derivative on the j-th knot interval, and none elsewhere.
    squares = (np.eye(len(spacings)) - np.eye(len(spacings), k=1)) / spacings[:, None] ** 1.5
    spline = QuadraticSpline(curve.low, curve.span, knots[1:-1], squares)
    powers = spline.compute_powers(x)
    moments = powers @ powers.T / len(x)
    line = np.linalg.lstsq(moments[-2:, -2:], moments[-2:, :-2] @ squares.T)[0].T
    mixing = np.hstack([squares, -line])
    variance = np.trace(mixing @ moments @ mixing.T)
    return replace(spline, mixing=mixing / np.sqrt(variance) if variance > 0 else mixing)


def _compute_quantile_knots(x: FloatArray, count: FloatArray, knot_count: int) -> FloatArray:
    """Return up to `knot_count` knots at evenly spaced quantiles of `x`, weighted by `count`.

    Mid-ranks keep the knots distinct under ties, and symmetric under negation of `x`.
    """
    if (count == 1).all():
        values, tie_counts = np.unique(x, return_counts=True)
        frequencies = tie_counts.astype(float)
    else:
        values, codes = np.unique(x, return_inverse=True)
        frequencies = np.bincount(codes, count)
        values, frequencies = values[frequencies > 0], frequencies[frequencies > 0]
    start = _count_upper_outliers(-values[::-1], frequencies[::-1])
    stop = len(values) - _count_upper_outliers(values, frequencies)
    values, frequencies = values[start:stop], frequencies[start:stop]
    if len(values) > knot_count:
        ranks = (np.cumsum(frequencies) - frequencies / 2) / frequencies.sum()
        probabilities = np.linspace(
            max(ranks[0], _TAIL_FRACTION), min(ranks[-1], 1 - _TAIL_FRACTION), knot_count
        )
        values = np.interp(probabilities, ranks, values)
    if len(values) < 3:
        return values
    # Replace each run of closely spaced knots by its mean.
    runs = np.r_[0, np.cumsum(np.diff(values) > _MIN_KNOT_SPACING * np.ptp(values))]
    return np.bincount(runs, values) / np.bincount(runs)


def _count_upper_outliers(values: FloatArray, frequencies: FloatArray) -> int:
    """Count the largest sorted `values` that are further from the others than the others' range.

    Their `frequencies` must be a small fraction of the total. A knot among them would leave the
    spline unconstrained in the empty interval.
    """
    upper = np.arange(max(int((1 - _MAX_OUTLIER_FRACTION) * len(values)), 1), len(values))
    for index in upper[values[upper] - values[upper - 1] > values[upper - 1] - values[0]]:
        if frequencies[index:].sum() <= _MAX_OUTLIER_FRACTION * frequencies.sum():
            return len(values) - index
    return 0


@dataclass(frozen=True)
class NaturalSpline:
    """The natural cubic B-spline basis of R's `ns`, which is linear outside [`low`, `high`]."""

    inner_knots: FloatArray
    low: float
    high: float
    intercept: bool = False

    def __call__(self, x: FloatArray) -> FloatArray:
        clipped = np.clip(x, self.low, self.high)
        columns = self._spline(clipped)
        is_outside = np.abs(x - clipped) > 0
        slopes = self._spline(clipped[is_outside], 1)
        columns[is_outside] += slopes * (x - clipped)[is_outside, None]
        return columns.T

    @cached_property
    def _spline(self) -> Callable[..., FloatArray]:
        """The B-splines, constrained to a zero second derivative at `low` and `high`."""
        knots = np.r_[[self.low] * 4, self.inner_knots, [self.high] * 4]
        coefficients = np.eye(len(knots) - 4)[:, 0 if self.intercept else 1 :]
        second_derivatives = BSpline(knots, coefficients, 3)([self.low, self.high], 2)
        null_space = np.linalg.qr(second_derivatives.T, mode="complete")[0][:, 2:]
        return BSpline(knots, coefficients @ null_space, 3)
