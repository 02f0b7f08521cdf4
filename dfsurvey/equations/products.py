"""Estimating functions of the form z(X) · (y − μ(X)), where the frame determines z and μ.

Domain means and regression scores both have this form. An additive regression on X explains little
of such a product. But if m̂ is the working regression of y, then z · (m̂ − μ) explains as much of
the product as m̂ explains of y.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.frame import Chunk, Frame, RowFunction
from dfsurvey.numerics.matrices import (
    Matrix,
    compute_weighted_gram,
    expand_by_domain,
    scale_rows,
    stack_columns,
    sum_by_group,
    take_rows,
)
from dfsurvey.numerics.smoothers import (
    SMALL_SAMPLE_SIZE,
    WorkingFit,
    compute_leave_out_residuals,
    group_cluster_rows,
)

# The prior standard deviation, across domains, of the slope on m̂.
_SLOPE_PRIOR_SD = 0.3


@dataclass(frozen=True)
class ProductLayout:
    """The values of z and μ on the rows of a chunk that are in some domain.

    Attributes
    ----------
    rows, domain
        The rows' indices in the chunk, and their domains.
    center
        μ, with a column for each outcome.
    score, slope
        z and ∂μ/∂θ, with a column for each parameter of one domain and outcome.
    constant
        Whether `score` and `slope` are 1, as for a mean.
    """

    rows: IntArray
    domain: IntArray
    center: FloatArray
    score: FloatArray
    slope: FloatArray
    constant: bool = False

    def take(self, values: FloatArray) -> FloatArray:
        """Return `values[self.rows]`. Do not modify the result: it may be `values` itself."""
        return values if len(self.rows) == len(values) else take_rows(values, self.rows)

    def multiply_by_score(self, residuals: FloatArray) -> FloatArray:
        """Return z · `residuals`, by outcome and then parameter, possibly without a copy."""
        if self.constant:
            return residuals
        width = residuals.shape[1] * self.score.shape[1]
        return (residuals[:, :, None] * self.score[:, None, :]).reshape(len(self.rows), width)

    def expand_by_domain(self, values: FloatArray, n_rows: int, n_domains: int) -> Matrix:
        """Scatter `values` into `n_rows` rows, with separate columns for each of `n_domains`."""
        return expand_by_domain(values, self.rows, self.domain, n_rows, n_domains)

    def compute_jacobians(self, weights: FloatArray, n_domains: int) -> FloatArray:
        """Return Σ `weights` · z · slope' in each of `n_domains` domains."""
        weighted = self.multiply_by_score(self.take(weights)[:, None])
        if n_domains == 1:
            return (weighted.T @ self.slope)[None]
        products = weighted if self.constant else weighted * self.slope
        return sum_by_group(products, self.domain, n_domains)[:, :, None]


@dataclass(frozen=True)
class ProductColumns:
    """The columns z · (y − μ), ordered by domain, then outcome, then parameter.

    If there are several domains, each has one parameter for each outcome.

    Attributes
    ----------
    outcomes, observed
        y on the sampled rows, and the mask of the rows on which it was observed.
    layout, locator
        The layout of the sampled rows, and the function that computes it for a chunk of the frame.
        `locator` is None for the whole population with constant z and μ.
    needs_recalibration
        Whether to correct m̂ within each domain. Totals do not, so that they remain additive.
    """

    outcomes: FloatArray
    observed: BoolArray
    n_domains: int
    layout: ProductLayout
    locator: Callable[[Chunk], ProductLayout] | None
    needs_recalibration: bool

    def build_columns(self, residuals: FloatArray) -> Matrix:
        """Return z · `residuals` on all sampled rows. `residuals` has the layout's rows."""
        products = self.layout.multiply_by_score(residuals)
        return self.layout.expand_by_domain(products, len(self.outcomes), self.n_domains)

    @cached_property
    def values(self) -> Matrix:
        """z · (y − μ) on all sampled rows."""
        return self.build_columns(self.layout.take(self.outcomes) - self.layout.center)


def fit_product_regression(
    products: ProductColumns,
    outcome: WorkingFit,
    frame: Frame,
    weights: FloatArray,
    clusters: IntArray | None,
) -> tuple[WorkingFit, FloatArray]:
    """Derive a working regression for `products` from `outcome`, in one pass over `frame`.

    `weights` is the method's w, and `clusters` groups the rows that are left out together. Also
    return each domain's Jacobian, summed over `frame`.
    """
    assert products.locator is not None and outcome.predict is not None
    layout, n_domains = products.layout, products.n_domains
    parameter_count = layout.score.shape[1]
    fitted = layout.take(outcome.predictions)
    errors = layout.take(products.outcomes) - fitted
    leave_out_residuals = layout.take(outcome.residuals)
    corrections = np.zeros((n_domains, errors.shape[1], parameter_count + 1))
    if products.needs_recalibration:
        signal = fitted - layout.center
        corrections, leave_out_residuals = _fit_domain_corrections(
            products, leave_out_residuals, signal, frame.multiplicity, weights, clusters
        )
        # So few coefficients overfit little, and leave-out fits would add noise to the estimate.
        # Only the variance needs leave-out residuals.
        errors = errors - _evaluate_correction(corrections, layout, signal)
    predict_error = outcome.predict_approximation_error
    predictor = _ProductPredictor(products.locator, outcome.predict, corrections, predict_error)

    sums = frame.compute_total(predictor.compute_sums)
    width = products.values.shape[1]
    jacobians = sums[-n_domains * parameter_count**2 :].reshape(n_domains, parameter_count, -1)
    unsampled_total = (sums - predictor.compute_sums(frame.sampled, frame.multiplicity))[:width]
    approximation_error = None
    if predict_error is not None:
        sampled_errors = predictor.sum_errors(layout, frame.sampled, frame.multiplicity * weights)
        approximation_error = sums[width : 2 * width] - sampled_errors
    residuals = layout.multiply_by_score(leave_out_residuals)
    if products.needs_recalibration:
        scaled = _scale_to_frame(residuals, jacobians, layout, frame.multiplicity * weights)
        # A row of zero weight acts as an unsampled row, so its ĝ must not change.
        residuals = np.where(layout.take(weights)[:, None] != 0, scaled, residuals)
    fit = WorkingFit(
        predictions=products.values - products.build_columns(errors),
        residuals=layout.expand_by_domain(residuals, len(weights), n_domains),
        unsampled_total=unsampled_total,
        predict=partial(predictor.predict_columns, n_domains),
        approximation_error=approximation_error,
    )
    return fit, jacobians


def _fit_domain_corrections(
    products: ProductColumns,
    errors: FloatArray,
    signal: FloatArray,
    counts: FloatArray,
    weights: FloatArray,
    clusters: IntArray | None,
) -> tuple[FloatArray, FloatArray]:
    """Within each domain of `products`, regress the `errors` y − m̂ on z and the `signal` m̂ − μ.

    `counts`, `weights` and `clusters` have an element for each sampled row. The fit can cancel m̂
    entirely, so a poor m̂ costs a large domain nothing. Return the coefficients and the leave-out
    residuals.
    """
    layout, n_domains = products.layout, products.n_domains
    errors = errors.copy(order="F")
    width = layout.score.shape[1]
    counts = layout.take(counts)
    fit_weights = layout.take(weights * (weights - 1)) * (layout.score**2).sum(axis=1)
    has_weight = fit_weights > 0
    weight_sums = np.bincount(layout.domain, has_weight * fit_weights * counts, n_domains)
    is_estimable = (np.bincount(layout.domain, has_weight, n_domains) > width) & (weight_sums > 0)
    weight_sums = np.where(is_estimable, weight_sums, 1)
    rows = np.flatnonzero(has_weight & is_estimable[layout.domain])
    domain = layout.domain[rows]
    row_weights = fit_weights[rows]
    counted_weights = row_weights * counts[rows]
    cluster_rows = []
    if clusters is not None:
        row_clusters = clusters[layout.rows[rows]]
        cells = np.unique(row_clusters * np.int64(n_domains) + domain, return_inverse=True)[1]
        cluster_rows = group_cluster_rows(np.where(row_clusters < 0, -1, cells))

    def average_by_domain(values: FloatArray) -> FloatArray:
        return np.bincount(domain, counted_weights * values, n_domains) / weight_sums

    corrections = np.zeros((n_domains, errors.shape[1], width + 1))
    typical_weight = average_by_domain(row_weights)
    # The prior on z has the weight of one row, which only keeps very small domains solvable. Slopes
    # fitted to very few rows would extrapolate, so their prior is stronger.
    prior_row_count = 1.0
    if width > 1:
        prior_row_count = max(1, SMALL_SAMPLE_SIZE * (SMALL_SAMPLE_SIZE / max(len(rows), 1) - 1))
    for column in range(errors.shape[1]):
        error = errors[rows, column]
        matrix = stack_columns([layout.score[rows], signal[rows, column, None]])
        system = _compute_domain_grams(matrix, counted_weights, domain, n_domains)
        diagonal = np.einsum("kii->ki", system)  # A view, so the penalties update `system`.
        # If m̂ predicts worse than μ, its errors overstate the noise variance.
        mean_square = np.minimum(
            np.abs(average_by_domain(error**2)),
            np.abs(average_by_domain((error + matrix[:, -1]) ** 2)),
        )
        noise_variance = mean_square + 1e-12 * np.abs(diagonal[:, -1]) / weight_sums + 1e-300
        penalty = prior_row_count * typical_weight * diagonal[:, :-1].mean(axis=1) / weight_sums
        diagonal[:, :-1] += penalty[:, None]
        diagonal[:, -1] += typical_weight * noise_variance / _SLOPE_PRIOR_SD**2
        diagonal[~is_estimable] = 1
        kernels = np.linalg.inv(system)
        cross_products = sum_by_group(
            scale_rows(matrix, counted_weights * error), domain, n_domains
        )
        corrections[:, column] = np.einsum("kij,kj->ki", kernels, cross_products)
        fitted = _multiply_by_domain(matrix, corrections[:, column, :, None], domain)[:, 0]
        errors[rows, column] = compute_leave_out_residuals(
            _multiply_by_domain(matrix, kernels, domain),
            scale_rows(matrix, row_weights),
            error - fitted,
            cluster_rows,
        )
    # A row of weight 0 or 1 is not in the fit, but its prediction must equal the frame's.
    errors -= scale_rows(_evaluate_correction(corrections, layout, signal), ~has_weight)
    return corrections, errors


def _compute_domain_grams(
    matrix: FloatArray, weights: FloatArray, domain: IntArray, n_domains: int
) -> FloatArray:
    """Return `matrix`' · diag(`weights`) · `matrix` for the rows of each `domain`."""
    if n_domains == 1:
        return compute_weighted_gram(matrix, weights)[None]
    gram_rows = [
        sum_by_group(scale_rows(matrix, weights * column), domain, n_domains) for column in matrix.T
    ]
    return np.stack(gram_rows, axis=1)


def _multiply_by_domain(matrix: FloatArray, factors: FloatArray, domain: IntArray) -> FloatArray:
    """Multiply row i of `matrix` by the matrix `factors[domain[i]]`."""
    if len(factors) == 1:
        return matrix @ factors[0]
    return np.einsum("ni,nij->nj", matrix, factors[domain])


def _evaluate_correction(
    corrections: FloatArray, layout: ProductLayout, signal: FloatArray
) -> FloatArray:
    """Apply the coefficients `corrections` to z and `signal`, on the rows of `layout`."""
    if len(corrections) == 1:
        return layout.score @ corrections[0, :, :-1].T + signal * corrections[0, :, -1]
    intercepts, slopes = (
        coefficients.take(layout.domain, axis=0) for coefficients in np.moveaxis(corrections, 2, 0)
    )
    return layout.multiply_by_score(intercepts) + signal * slopes


def _scale_to_frame(
    residuals: FloatArray, jacobians: FloatArray, layout: ProductLayout, weights: FloatArray
) -> FloatArray:
    """Scale `residuals` by the ratio of the frame's `jacobians` to the sample's under `weights`."""
    sampled = layout.compute_jacobians(weights, len(jacobians))
    if layout.score.shape[1] > 1:
        return residuals @ np.linalg.solve(sampled[0], jacobians[0])
    ratios = np.divide(jacobians, sampled, out=np.ones_like(sampled), where=sampled > 0)
    return residuals * ratios[layout.domain, 0]


@dataclass(frozen=True)
class _ProductPredictor:
    """Evaluates ĝ on chunks of the frame. It stores no sampled rows, so it pickles cheaply."""

    locator: Callable[[Chunk], ProductLayout]
    predict_outcome: RowFunction
    corrections: FloatArray
    predict_error: RowFunction | None

    def compute_sums(self, chunk: Chunk, weights: FloatArray) -> FloatArray:
        """Sum ĝ, any approximation error and the Jacobians over `chunk`, with `weights`."""
        layout, values = self._predict_rows(chunk)
        n_domains = len(self.corrections)
        totals = sum_by_group(values * layout.take(weights)[:, None], layout.domain, n_domains)
        errors = self.sum_errors(layout, chunk, weights)
        return np.r_[totals.ravel(), errors, layout.compute_jacobians(weights, n_domains).ravel()]

    def sum_errors(self, layout: ProductLayout, chunk: Chunk, weights: FloatArray) -> FloatArray:
        """Return Σ `weights` · z · d over `chunk` by domain; d is the approximation error of m̂."""
        if self.predict_error is None:
            return np.empty(0)
        errors = layout.multiply_by_score(layout.take(self.predict_error(chunk) * weights[:, None]))
        return sum_by_group(errors, layout.domain, len(self.corrections)).ravel()

    def predict_columns(self, n_domains: int, chunk: Chunk) -> Matrix:
        """Return ĝ on `chunk`, with separate columns for each of `n_domains` domains."""
        layout, values = self._predict_rows(chunk)
        return layout.expand_by_domain(values, chunk.size, n_domains)

    def _predict_rows(self, chunk: Chunk) -> tuple[ProductLayout, FloatArray]:
        """Return the layout of `chunk`, and ĝ on the layout's rows."""
        layout = self.locator(chunk)
        domain_chunk = chunk if len(layout.rows) == chunk.size else chunk.take(layout.rows)
        signal = self.predict_outcome(domain_chunk) - layout.center
        corrected = signal + _evaluate_correction(self.corrections, layout, signal)
        return layout, layout.multiply_by_score(corrected)
