"""Targets that are composed of other targets."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dfsurvey.equations.equation import Equation, find_replicate_roots
from dfsurvey.equations.estimator import Estimator, Residuals, Target
from dfsurvey.equations.moments import Domains, Outcomes, Totals
from dfsurvey.io.progress import track_progress
from dfsurvey.numerics.arrays import FloatArray, IntArray
from dfsurvey.numerics.matrices import multiply_matrices, stack_columns
from dfsurvey.variance.influence import Solution, join_influences


@dataclass(frozen=True)
class MappedTarget:
    """The parameters `matrix` · θ, where θ holds the parameters of `target`.

    A zero row of `matrix` gives an undefined parameter. If `target` is None, all are undefined.
    """

    target: Target | None
    matrix: FloatArray
    shares: Sequence[IntArray] = ()

    def solve(self, estimator: Estimator) -> Solution:
        zero_or_nan = np.where(self.matrix.any(axis=1), 0, np.nan)
        if self.target is None:
            return _build_undefined_solution(estimator, zero_or_nan)
        solution = self.target.solve(estimator)
        replicates = None
        if solution.replicates is not None:
            replicates = solution.replicates @ self.matrix.T + zero_or_nan
        estimate = self.matrix @ solution.estimate + zero_or_nan
        return Solution(estimate, solution.influence @ self.matrix.T, replicates)

    def compute_residuals(self, weights: FloatArray) -> Residuals:
        if self.target is not None:
            return self.target.compute_residuals(weights)
        no_columns = np.zeros((len(weights), 0))
        all_rows = np.ones(len(weights), dtype=bool)
        return Residuals(no_columns, all_rows, ~all_rows, no_columns, is_known_on_frame=True)

    def split(self) -> Sequence[tuple[Target, IntArray]]:
        return ()


@dataclass(frozen=True)
class StackedTarget:
    """The concatenated parameters of `targets`, which have no shares, with a joint covariance."""

    targets: Sequence[Target]
    shares: Sequence[IntArray] = ()

    def solve(self, estimator: Estimator) -> Solution:
        if len(self.targets) == 1:
            return self.targets[0].solve(estimator)
        if not estimator.is_augmented and all(
            isinstance(_unwrap_target(target), Equation | None) for target in self.targets
        ):
            return _solve_equations_jointly(self.targets, estimator)
        solutions = (target.solve(estimator) for target in _track_targets(self.targets))
        return join_solutions(
            replace(solution, influence=solution.influence.compress()) for solution in solutions
        )

    def compute_residuals(self, weights: FloatArray) -> Residuals:
        """Return each row's residuals under `weights` from its domain's target, or the first."""
        first = self.targets[0].compute_residuals(weights)
        if len(self.targets) == 1:
            return first
        values = first.values.copy()
        observed, inside, known = first.observed, first.in_domain, first.is_known_on_frame
        covariates = [sparse.coo_array(first.covariates)]
        rest = [sparse.coo_array(columns) for columns in first.extra_columns]
        for target in self.targets[1:]:
            residuals = target.compute_residuals(weights)
            width = residuals.values.shape[1]
            if width > values.shape[1]:
                values = np.pad(values, ((0, 0), (0, width - values.shape[1])))
            values[residuals.in_domain] = 0
            values[residuals.in_domain, :width] = residuals.values[residuals.in_domain]
            observed = observed & residuals.observed
            inside = inside | residuals.in_domain
            known = known and residuals.is_known_on_frame
            covariates.append(sparse.coo_array(residuals.covariates))
            rest += map(sparse.coo_array, residuals.extra_columns)
        return Residuals(values, observed, inside, stack_columns(covariates), known, tuple(rest))

    def split(self) -> Sequence[tuple[Target, IntArray]]:
        """Split by outcome. All `targets` must have the same outcomes and parameter indices."""
        splits = [target.split() for target in self.targets]
        width = sum(len(indices) for _, indices in splits[0])
        starts = width * np.arange(len(splits))[:, None]
        return [
            (StackedTarget([target for target, _ in outcome]), (starts + outcome[0][1]).ravel())
            for outcome in zip(*splits, strict=True)
        ]


def join_solutions(solutions: Iterable[Solution]) -> Solution:
    """Concatenate the parameters of `solutions`, which must come from one estimator."""
    solutions = list(solutions)
    replicates = [solution.replicates for solution in solutions if solution.replicates is not None]
    return Solution(
        np.concatenate([solution.estimate for solution in solutions]),
        join_influences([solution.influence for solution in solutions]),
        np.hstack(replicates) if replicates else None,
    )


def _unwrap_target(target: Target) -> Target | None:
    """Return the inner target if `target` is a `MappedTarget`, and otherwise `target`."""
    return target.target if isinstance(target, MappedTarget) else target


def _track_targets(targets: Sequence[Target]) -> Iterable[Target]:
    """Iterate over `targets` with a progress bar."""
    return track_progress(targets, "Solving", len(targets), " domains")


def _solve_equations_jointly(targets: Sequence[Target], estimator: Estimator) -> Solution:
    """Solve each of `targets` on its domain's rows, and pass all scores to `estimator` at once."""
    weights = estimator.weights
    equations, roots, score_blocks, mappings = [], [], [], []
    for target in _track_targets(targets):
        equation = _unwrap_target(target)
        theta = equation.find_root(weights) if isinstance(equation, Equation) else np.empty(0)
        matrix = target.matrix.T if isinstance(target, MappedTarget) else np.eye(len(theta))
        mappings.append(matrix[: len(theta)])
        if isinstance(equation, Equation):
            rows, values = equation.compute_domain_values(theta)
            scores = values @ np.linalg.inv(equation.compute_jacobian(theta, weights)).T
            cells = np.repeat(rows, len(theta)), np.tile(np.arange(len(theta)), len(rows))
            shape = len(weights), len(theta)
            score_blocks.append(sparse.coo_array((scores.ravel(), cells), shape))
            equations.append(equation)
            roots.append(theta)
    zero_or_nan = np.where(np.concatenate([matrix.any(axis=0) for matrix in mappings]), 0, np.nan)
    if not equations:
        return _build_undefined_solution(estimator, zero_or_nan)
    mapping = sparse.csr_array(sparse.block_diag([sparse.coo_array(matrix) for matrix in mappings]))
    mapping.eliminate_zeros()
    total = estimator.compute_domain_totals(multiply_matrices(stack_columns(score_blocks), mapping))
    replicates = find_replicate_roots(estimator, equations, roots)
    if replicates is not None:
        replicates = replicates @ mapping + zero_or_nan
    return Solution(np.concatenate(roots) @ mapping + zero_or_nan, total.influence, replicates)


def _build_undefined_solution(estimator: Estimator, estimate: FloatArray) -> Solution:
    """Return the undefined `estimate`, with a zero influence of the shape `estimator` gives."""
    row_count = len(estimator.sample)
    zero_total = Totals(
        Outcomes(np.zeros((row_count, 1)), np.ones(row_count, bool)),
        Domains(np.zeros(row_count, int), is_whole_population=True),
    )
    influence = zero_total.solve(estimator).influence @ np.zeros((1, len(estimate)))
    replicates = np.tile(estimate, (len(estimator.replicates), 1)) if estimator.replicates else None
    return Solution(estimate, influence, replicates)
