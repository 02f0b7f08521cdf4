"""Targets for totals, means and ratios, in any number of domains."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from dfsurvey.equations.estimator import Bounds, Estimator, Residuals, Target, infer_value_range
from dfsurvey.equations.products import ProductColumns, ProductLayout
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.frame import Chunk
from dfsurvey.numerics.matrices import (
    Matrix,
    build_diagonal,
    expand_by_domain,
    repeat_block_diagonal,
    stack_columns,
    sum_by_group,
    to_dense,
)
from dfsurvey.variance.influence import Solution
from dfsurvey.variance.sample import DomainMembership, find_unique_codes

type DomainLocator = Callable[[Chunk], IntArray]

# The working regression may change a domain's estimated size by at most this factor. Without a
# limit, it could reverse the sign of a very small domain's size.
_MAX_SIZE_RATIO = 3


@dataclass(frozen=True)
class Domains:
    """Disjoint subpopulations.

    Attributes
    ----------
    codes
        The domain of each sampled row, from 0 to `size` − 1; −1 if it is in none.
    is_whole_population
        Whether there is a single domain that contains the whole population.
    locator
        Computes the codes of a chunk of the frame; None unless the frame variables determine them.
    """

    codes: IntArray
    size: int = 1
    is_whole_population: bool = False
    locator: DomainLocator | None = None

    @property
    def is_known_on_frame(self) -> bool:
        """Whether the domain of every population unit is known."""
        return self.is_whole_population or self.locator is not None

    @cached_property
    def in_domain(self) -> BoolArray:
        """The mask of the sampled rows that are in some domain."""
        return self.codes >= 0

    @cached_property
    def rows(self) -> IntArray:
        """The indices of the sampled rows that are in some domain."""
        return np.flatnonzero(self.in_domain)

    def split(self) -> list[Domains]:
        """Return a separate `Domains` for each domain."""
        if self.size == 1:
            return [self]
        domain_rows = DomainMembership.from_codes(self.codes, self.size).split()
        return [_SingleDomain(self, code, rows) for code, rows in enumerate(domain_rows)]


class _SingleDomain(Domains):
    """The domain `code` of `parent`. To save memory, it stores no full-length array of its own."""

    def __init__(self, parent: Domains, code: int, rows: IntArray) -> None:
        self._parent = parent
        self._code = code
        self.rows = rows

    @property
    def locator(self) -> DomainLocator | None:
        if self._parent.locator is None:
            return None
        return partial(_locate_single_domain, self._parent.locator, self._code)

    @property
    def codes(self) -> IntArray:
        return self.in_domain - 1

    @property
    def in_domain(self) -> BoolArray:
        return self._parent.codes == self._code


def _locate_single_domain(locator: DomainLocator, code: int, chunk: Chunk) -> IntArray:
    """Return 0 for the rows of `chunk` that `locator` assigns to `code`, and −1 for the others."""
    return (locator(chunk) == code) - 1


@dataclass(frozen=True)
class Outcomes:
    """Outcome columns on the sampled rows.

    Attributes
    ----------
    values, observed
        The columns, and the mask of the rows on which they were observed. Other rows are zero.
    levels
        The indices of the indicator columns of each categorical outcome.
    crossed
        If the columns are the cells of a table, each row's code for the last variable, and its code
        for the combination of the other variables.
    """

    values: FloatArray
    observed: BoolArray
    levels: tuple[IntArray, ...] = ()
    crossed: tuple[IntArray, IntArray] | None = None


@dataclass(frozen=True)
class _Moments:
    """The base of `Totals` and `Means`. Parameters are ordered by domain, then by outcome."""

    outcomes: Outcomes
    domains: Domains

    def solve(self, estimator: Estimator) -> Solution:
        raise NotImplementedError

    @property
    def shares(self) -> Sequence[IntArray]:
        width = self.outcomes.values.shape[1]
        return [
            levels + width * domain
            for domain in range(self.domains.size)
            for levels in self.outcomes.levels
        ]

    def compute_residuals(self, weights: FloatArray) -> Residuals:
        domains, outcomes = self.domains, self.outcomes
        covariates = build_indicators(domains.codes)
        if outcomes.crossed is None:
            return Residuals(
                outcomes.values,
                outcomes.observed,
                domains.in_domain,
                covariates,
                domains.is_known_on_frame,
            )
        last_codes, other_codes = outcomes.crossed
        values = to_dense(build_indicators(last_codes))
        margins = build_indicators(np.where(domains.in_domain, other_codes, -1))
        covariates = stack_columns([covariates, margins])
        return Residuals(
            values, outcomes.observed, domains.in_domain, covariates, is_known_on_frame=False
        )

    def split(self) -> Sequence[tuple[Target, IntArray]]:
        width = self.outcomes.values.shape[1]
        numeric_columns = np.setdiff1d(
            np.arange(width), np.concatenate([[], *self.outcomes.levels])
        )
        groups = [(columns, True) for columns in self.outcomes.levels]
        groups += [(columns, False) for columns in numeric_columns[:, None]]
        if len(groups) <= 1:
            return ()
        starts = width * np.arange(self.domains.size)[:, None]
        return [
            (self._select_outcome(columns, is_categorical), (starts + columns).ravel())
            for columns, is_categorical in groups
        ]

    def _select_outcome(self, columns: IntArray, is_categorical: bool) -> Self:
        """Return this target for the `columns` of one outcome."""
        levels = (np.arange(len(columns)),) if is_categorical else ()
        outcomes = Outcomes(self.outcomes.values[:, columns], self.outcomes.observed, levels)
        return replace(self, outcomes=outcomes)

    def sum_by_domain(self, values: FloatArray, weights: FloatArray) -> FloatArray:
        """Return Σ `weights` · `values`, with a row for each domain."""
        domains = self.domains
        if domains.size == 1:
            inside = domains.in_domain
            return ((weights if inside.all() else weights * inside) @ values)[None]
        return sum_by_group(values * weights[:, None], domains.codes + 1, domains.size + 1)[1:]

    def _build_products(
        self, values: FloatArray, centers: FloatArray, needs_recalibration: bool
    ) -> ProductColumns:
        """Return the columns `values` − `centers[domain]` in each domain."""
        locator = self.domains.locator and partial(_locate_layout, self.domains.locator, centers)
        layout = _build_layout(self.domains.codes, centers)
        return ProductColumns(
            values, self.outcomes.observed, self.domains.size, layout, locator, needs_recalibration
        )

    def _compute_level_shares(self, estimator: Estimator) -> list[tuple[IntArray, FloatArray]]:
        """Return each categorical outcome's columns and proportions, if `estimator` is augmented.

        Separately tuned levels do not sum exactly. The discrepancy is allocated by these shares.
        """
        if not (estimator.is_augmented and self.outcomes.levels):
            return []
        sizes = np.maximum(estimator.weights @ self.outcomes.values, 0)
        return [
            (columns, sizes[columns] / sizes[columns].sum())
            for columns in self.outcomes.levels
            if sizes[columns].any()
        ]


class Totals(_Moments):
    """The population totals of the outcomes."""

    def solve(self, estimator: Estimator) -> Solution:
        values = self.outcomes.values
        width = values.shape[1]
        domain_count = self.domains.size
        level_shares = self._compute_level_shares(estimator)
        if level_shares:
            # An extra column estimates the domain size, to which the levels must sum.
            values = np.column_stack([values, self.outcomes.observed])
        centers = np.zeros((domain_count, values.shape[1]))
        products = self._build_products(values, centers, needs_recalibration=False)
        if self.domains.is_known_on_frame and (
            product_totals := estimator.compute_product_totals(products)
        ):
            total = product_totals[0]
        else:
            total = estimator.compute_domain_totals(products.values)
            if domain_count > 1 and estimator.is_augmented and estimator.is_benchmarked:
                total = self._benchmark_totals(estimator, total, values)
        if not level_shares:
            return total
        block = np.eye(width + 1, width)
        for columns, shares in level_shares:
            block[np.ix_(columns, columns)] -= shares
            block[width, columns] += shares
        transform = repeat_block_diagonal(block, domain_count)
        return Solution(total.estimate @ transform, total.influence @ transform)

    def get_bounds(self, unit_counts: FloatArray | None) -> Bounds:
        """Bound the total of an outcome of one sign by its sum over the observed `unit_counts`."""
        values = self.outcomes.values
        lower, upper = infer_value_range(values, self.outcomes.observed)
        sums = np.zeros((self.domains.size, values.shape[1]))
        if unit_counts is not None:
            sums = self.sum_by_domain(values, unit_counts)
        return Bounds(
            np.where(lower >= 0, np.maximum(sums, 0), -np.inf).ravel(),
            np.where(upper <= 0, np.minimum(sums, 0), np.inf).ravel(),
        )

    def _benchmark_totals(
        self, estimator: Estimator, total: Solution, values: FloatArray
    ) -> Solution:
        """Adjust the domain `total` of `values` to sum to the overall total, by domain size."""
        overall = estimator.compute_total(values * self.domains.in_domain[:, None])
        sizes = np.abs(self.sum_by_domain(np.ones((len(values), 1)), estimator.weights))
        identity = np.eye(values.shape[1])
        summation = np.tile(identity, (len(sizes), 1))
        allocation = np.kron(sizes.T / sizes.sum(), identity)
        discrepancy = overall.estimate - total.estimate @ summation
        discrepancy_influence = overall.influence - total.influence @ summation
        return Solution(
            total.estimate + discrepancy @ allocation,
            total.influence + discrepancy_influence.apply_low_rank(allocation),
        )


@dataclass(frozen=True)
class Means(_Moments):
    """The θ that solve Σ (y − θ x) = 0: ratios to `denominators`, or means if that is None."""

    denominators: FloatArray | None = None

    def solve(self, estimator: Estimator) -> Solution:
        if estimator.divisor and self.domains.is_whole_population and self.denominators is None:
            total = Totals(self.outcomes, self.domains).solve(estimator)
            scale = np.full(len(total.estimate), 1 / estimator.divisor)
            return Solution(total.estimate * scale, total.influence * scale)

        if estimator.is_imputation and self.denominators is not None:
            return self._solve_ratio_of_totals(estimator, self.denominators)

        numerators = self.outcomes.values
        denominators = self.denominators
        if denominators is None:
            denominators = np.ones((len(numerators), 1))
        sizes = self.sum_by_domain(denominators, estimator.weights)
        start = _divide_or_zero(self.sum_by_domain(numerators, estimator.weights), sizes)
        if estimator.is_augmented and self.denominators is not None:
            return self._solve_ratio_of_means(estimator, start, denominators, sizes != 0)

        total, sizes = self._evaluate_equation(estimator, start, denominators, sizes)
        if estimator.is_imputation:
            # No working regression absorbs the error in `start`, so linearize at the root.
            start += _divide_or_zero(total.estimate.reshape(start.shape), sizes)
            total, sizes = self._evaluate_equation(estimator, start, denominators, sizes)

        is_defined = np.broadcast_to(sizes != 0, start.shape)
        inverse_sizes = (1 / np.where(is_defined, sizes, np.inf)).ravel()
        step = total.estimate * inverse_sizes if estimator.is_augmented else 0.0
        estimate = np.where(is_defined.ravel(), start.ravel() + step, np.nan)
        influence = total.influence * inverse_sizes
        if level_shares := self._compute_level_shares(estimator):
            block = np.eye(start.shape[1])
            table = estimate.reshape(start.shape)  # A view, so the loop updates `estimate`.
            for columns, shares in level_shares:
                table[:, columns] -= np.outer(table[:, columns].sum(axis=1) - 1, shares)
                block[np.ix_(columns, columns)] -= shares
            influence @= repeat_block_diagonal(block, len(table))
        if estimator.replicates is None:
            return Solution(estimate, influence)
        deviations = self._compute_replicate_deviations(estimator, total, denominators)
        return Solution(estimate, influence, estimate + deviations)

    def get_bounds(self, unit_counts: FloatArray | None) -> Bounds:
        """Bound a mean by its outcome's range, and a ratio of a part to its whole by [0, 1]."""
        values, denominators = self.outcomes.values, self.denominators
        if denominators is None:
            lower, upper = infer_value_range(values, self.outcomes.observed)
        else:
            nonnegative = ((values >= 0) & (denominators >= 0)).all(axis=0)
            lower = np.where(nonnegative, 0.0, -np.inf)
            upper = np.where(nonnegative & (values <= denominators).all(axis=0), 1.0, np.inf)
        domain_count = self.domains.size
        return Bounds(np.tile(lower, domain_count), np.tile(upper, domain_count), group_sum=1)

    def compute_residuals(self, weights: FloatArray) -> Residuals:
        residuals = super().compute_residuals(weights)
        if self.denominators is None:
            return residuals
        sizes = self.sum_by_domain(self.denominators, weights)
        ratios = _divide_or_zero(self.sum_by_domain(residuals.values, weights), sizes)
        fitted = self._expand_ratios(ratios) * self.denominators
        return replace(residuals, values=residuals.values - fitted)

    def _expand_ratios(self, ratios: FloatArray) -> FloatArray:
        """Return the domains' `ratios` for each sampled row.

        A row in no domain still contributes to the working regression, and gets the median ratio.
        """
        return np.vstack([ratios, np.median(ratios, axis=0)])[self.domains.codes]

    def _select_outcome(self, columns: IntArray, is_categorical: bool) -> Self:
        target = super()._select_outcome(columns, is_categorical)
        if self.denominators is None:
            return target
        return replace(target, denominators=self.denominators[:, columns])

    def _solve_ratio_of_totals(self, estimator: Estimator, denominators: FloatArray) -> Solution:
        """Divide the totals of the outcomes by those of `denominators`, each with its own model."""
        outcomes = Outcomes(np.hstack([self.outcomes.values, denominators]), self.outcomes.observed)
        total = Totals(outcomes, self.domains).solve(estimator)
        indices = np.arange(len(total.estimate)).reshape(self.domains.size, 2, -1)
        numerator_indices = indices[:, 0].ravel()
        denominator_indices = indices[:, 1].ravel()
        sizes = total.estimate[denominator_indices]
        sizes = np.where(sizes != 0, sizes, np.inf)
        ratios = total.estimate[numerator_indices] / sizes
        identity = build_diagonal(np.ones(len(total.estimate)))
        scaled_denominators = identity[:, denominator_indices] @ build_diagonal(ratios)
        influence = total.influence @ (identity[:, numerator_indices] - scaled_denominators)
        return Solution(np.where(np.isinf(sizes), np.nan, ratios), influence * (1 / sizes))

    def _solve_ratio_of_means(
        self,
        estimator: Estimator,
        start: FloatArray,
        denominators: FloatArray,
        is_defined: BoolArray,
    ) -> Solution:
        """Take two steps of mean(y − θ x) / mean(x) from `start`, where x is `denominators`.

        The first step is long if the frame's total of x is far from the sample's.
        """

        def estimate_mean(values: FloatArray) -> Solution:
            return Means(Outcomes(values, self.outcomes.observed), self.domains).solve(estimator)

        sizes = estimate_mean(denominators).estimate.reshape(start.shape)
        is_defined = is_defined & (np.abs(sizes) > 0)
        inverse_sizes = 1 / np.where(is_defined, sizes, np.inf)
        ratios = start
        for _ in range(2):
            fitted = self._expand_ratios(ratios) * denominators
            residual = estimate_mean(self.outcomes.values - fitted)
            ratios = ratios + np.nan_to_num(residual.estimate).reshape(start.shape) * inverse_sizes
        estimate = np.where(is_defined, ratios, np.nan).ravel()
        return Solution(estimate, residual.influence * inverse_sizes.ravel())

    def _evaluate_equation(
        self, estimator: Estimator, start: FloatArray, denominators: FloatArray, sizes: FloatArray
    ) -> tuple[Solution, FloatArray]:
        """Return T(y − θ x) at θ = `start`, and T(x). `sizes` holds Σ w · `denominators`."""
        products = self._build_products(self.outcomes.values, start, needs_recalibration=True)
        layout = products.layout
        if self.denominators is None:
            if self.domains.is_known_on_frame and (
                result := estimator.compute_product_totals(products)
            ):
                total, jacobians = result
                return total, jacobians[:, 0]
            total = estimator.compute_domain_totals(products.values)
        else:
            residuals = layout.take(products.outcomes) - layout.center * layout.take(denominators)
            total = estimator.compute_domain_totals(products.build_columns(residuals))
        if not estimator.is_augmented:
            return total, sizes
        if self.domains.is_whole_population and estimator.sample.population_size:
            return total, np.full((1, 1), estimator.sample.population_size)
        ratios = _divide_or_zero(
            self.sum_by_domain(denominators, estimator.counting_weights), sizes
        )
        return total, sizes * np.clip(ratios, 1 / _MAX_SIZE_RATIO, _MAX_SIZE_RATIO)

    def _compute_replicate_deviations(
        self, estimator: Estimator, total: Solution, denominators: FloatArray
    ) -> FloatArray:
        """Return each replicate's ratios minus the full sample's; NaN where they are undefined.

        `total` is T(y − θ x) at the full-sample ratios, and x is `denominators`.
        """
        replicates = estimator.replicates
        assert replicates is not None
        in_prob = estimator.sample.in_prob
        layout = _build_layout(self.domains.codes[in_prob], np.zeros((self.domains.size, 0)))
        weighted = (denominators * estimator.weights[:, None])[in_prob][layout.rows]
        columns = layout.expand_by_domain(weighted, len(replicates.full), self.domains.size)
        sizes = replicates.compute_totals(columns)
        sizes = np.repeat(sizes, len(total.estimate) // sizes.shape[1], axis=1)
        residual_totals = replicates.compute_totals(total.influence.design)
        return residual_totals / np.where(sizes == 0, np.nan, sizes)


def build_indicators(codes: IntArray) -> Matrix:
    """Return the indicators of the non-negative values in `codes`, and at least one column."""
    rows = np.flatnonzero(codes >= 0)
    unique_codes = find_unique_codes(codes[rows])
    columns = np.searchsorted(unique_codes, codes[rows])
    column_count = max(len(unique_codes), 1)
    return expand_by_domain(np.ones((len(rows), 1)), rows, columns, len(codes), column_count)


def _divide_or_zero(numerators: FloatArray, denominators: FloatArray) -> FloatArray:
    """Return `numerators` / `denominators`, with zero where a denominator is zero."""
    return numerators / np.where(denominators != 0, denominators, np.inf)


def _build_layout(codes: IntArray, centers: FloatArray) -> ProductLayout:
    """Return the layout of a mean, for rows in the domains `codes` with the means `centers`."""
    rows = np.arange(len(codes)) if codes.min(initial=0) >= 0 else np.flatnonzero(codes >= 0)
    ones = np.broadcast_to(1.0, (len(rows), 1))
    domain = codes if len(rows) == len(codes) else codes[rows]
    center = centers if len(centers) == 1 else centers.take(domain, axis=0)
    return ProductLayout(rows, domain, center, ones, ones, constant=True)


def _locate_layout(locator: DomainLocator, centers: FloatArray, chunk: Chunk) -> ProductLayout:
    """Return the layout of a mean on `chunk`, for the domains of `locator` and their `centers`."""
    return _build_layout(locator(chunk), centers)
