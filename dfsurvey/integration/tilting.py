"""Exponential tilting of weights, with exact constraints and ridge-penalised product constraints.

The weights are w = base · exp(C α + Σ_jk β_jk y_j x_k). The coefficients minimise the convex dual
Σ w − α'(targets of C) − β'(targets of the products) + Σ penalty · β² / 2. The products y_j x_k are
never stored, so an evaluation costs two matrix multiplications.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.numerics.matrices import Matrix, compute_weighted_gram

# In standard deviations of a constraint column.
_EXACT_TOLERANCE = 1e-11
# Keeps the dual bounded when a replicate cannot satisfy an exact constraint.
_MIN_PENALTY = 1e-6
_MAX_NEWTON_ITERATIONS = 100
_MAX_QUASI_NEWTON_ITERATIONS = 300
_MIN_STEP_LENGTH = 1e-10
# With more coefficients, the preconditioner uses only the diagonal of the products' Hessian.
_MAX_DENSE_COEFFICIENTS = 800
_BLOCK_ROWS = 5_000
# Added to the preconditioner's eigenvalues, since the constraints may be collinear.
_PRECONDITIONER_RIDGE = 1e-3


@dataclass(frozen=True)
class TiltingProblem:
    """Constraints on weights that sum to one.

    Attributes
    ----------
    base_weights
        The starting weights. A negative one is left unchanged.
    max_log_ratio
        For each row, the upper bound on log(weight / base weight).
    columns, targets
        The exact constraints: `weights @ columns == targets`.
    """

    base_weights: FloatArray
    max_log_ratio: FloatArray
    columns: FloatArray
    targets: FloatArray

    def evaluate_dual(self, log_ratio: FloatArray) -> tuple[float, FloatArray]:
        """Return the rows' part of the dual objective, and its gradient, which is the weights."""
        bounded = np.minimum(log_ratio, self.max_log_ratio)
        tilted = np.maximum(self.base_weights, 0) * np.exp(bounded)
        negative = np.minimum(self.base_weights, 0)
        return tilted @ (1 + log_ratio - bounded) + negative @ log_ratio, tilted + negative

    def solve_exact(self, log_ratio: FloatArray) -> FloatArray | None:
        """Return the weights by Newton's method from `log_ratio`; None if there is no solution."""
        value, weights = self.evaluate_dual(log_ratio)
        for _ in range(_MAX_NEWTON_ITERATIONS):
            residual = self.targets - weights @ self.columns
            if (error := np.abs(residual).max()) < _EXACT_TOLERANCE:
                return weights
            hessian = compute_weighted_gram(
                self.columns, weights * (log_ratio < self.max_log_ratio)
            )
            # Damping in proportion to the error allows collinear columns and rows at their bound.
            step = np.linalg.solve(hessian + 0.01 * error * np.eye(len(hessian)), residual)
            direction, length = self.columns @ step, 1.0
            while length > _MIN_STEP_LENGTH:
                new_value, weights = self.evaluate_dual(log_ratio + length * direction)
                if new_value - length * step @ self.targets <= value + 1e-13 * abs(value):
                    break
                length /= 2
            log_ratio, value = log_ratio + length * direction, new_value
        return None


class PenalizedTilting:
    """Solves tilting problems that share the penalised products of `outcomes` and `covariates`.

    `penalty` has a row for each outcome and a column for each covariate. The Hessian at `weights`
    preconditions every solve, and `columns` are the exact constraints there.
    """

    def __init__(
        self,
        columns: FloatArray,
        outcomes: FloatArray,
        covariates: FloatArray,
        penalty: FloatArray,
        weights: FloatArray,
    ) -> None:
        self._outcomes, self._covariates, self._penalty = outcomes, covariates, penalty
        self._transform = self._build_preconditioner(columns, weights)

    def _build_preconditioner(self, columns: FloatArray, weights: FloatArray) -> Matrix:
        """Return T such that T'HT is near the identity, where H is the dual's Hessian."""
        outcomes, covariates, penalty = self._outcomes, self._covariates, self._penalty
        if columns.shape[1] + penalty.size > _MAX_DENSE_COEFFICIENTS:
            diagonal = ((outcomes.T**2 * weights) @ covariates**2 + penalty).ravel()
            exact_block = _compute_inverse_root(compute_weighted_gram(columns, weights))
            return sparse.block_diag([exact_block, sparse.diags_array(diagonal**-0.5)], "csr")
        hessian = np.diag(np.r_[np.zeros(columns.shape[1]), penalty.ravel()])
        for start in range(0, len(weights), _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            products = outcomes[rows, :, None] * covariates[rows, None, :]
            block = np.hstack([columns[rows], products.reshape(len(products), penalty.size)])
            hessian += compute_weighted_gram(block, weights[rows])
        return _compute_inverse_root(hessian)

    def solve(
        self, problem: TiltingProblem, product_targets: FloatArray, tolerance: float
    ) -> FloatArray:
        """Return each row's log(weight / base weight), before the bound, by L-BFGS.

        `tolerance` bounds the preconditioned gradient, in standard deviations of a constraint.
        """
        from scipy.optimize import minimize

        column_count = len(problem.targets)

        def unpack_coefficients(scaled: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
            alpha, beta = np.split(self._transform @ scaled, [column_count])
            beta = beta.reshape(self._penalty.shape)
            products = np.einsum("ki,ik->i", beta.T @ self._outcomes.T, self._covariates)
            return alpha, beta, problem.columns @ alpha + products

        def evaluate_objective(scaled: FloatArray) -> tuple[float, FloatArray]:
            alpha, beta, log_ratio = unpack_coefficients(scaled)
            value, weights = problem.evaluate_dual(log_ratio)
            value += alpha @ (_MIN_PENALTY * alpha / 2 - problem.targets)
            value += np.vdot(beta, self._penalty * beta / 2 - product_targets)
            alpha_gradient = weights @ problem.columns - problem.targets + _MIN_PENALTY * alpha
            beta_gradient = (self._outcomes.T * weights) @ self._covariates
            beta_gradient += self._penalty * beta - product_targets
            return value, np.concatenate([alpha_gradient, beta_gradient.ravel()]) @ self._transform

        solution = minimize(
            evaluate_objective,
            np.zeros(column_count + self._penalty.size),
            jac=True,
            method="L-BFGS-B",
            options={
                "gtol": tolerance,
                "ftol": 0,
                "maxiter": _MAX_QUASI_NEWTON_ITERATIONS,
            },
        )
        return unpack_coefficients(solution.x)[2]


def _compute_inverse_root(hessian: FloatArray) -> FloatArray:
    values, vectors = np.linalg.eigh(hessian)
    return vectors / np.sqrt(np.maximum(values, 0) + _PRECONDITIONER_RIDGE)
