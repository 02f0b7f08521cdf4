"""Eff-sieve and Eff-DML in S1 by the paper's algorithm, on its main table's draws and folds.

The package fits p̃ once and regresses πV on X. Here μκ = 1 − μ2, m00 and κ are each refitted at
every φ, as in the paper's Section S.3. This measures the algorithm's effect on the RMSE.
"""

import numpy as np
import pandas as pd
from report import build_parser, publish_table
from scipy.optimize import root
from scipy.special import expit

from dfsurvey.estimators.tuning.paper import SIEVES, PaperRule, cap_weights, compute_ridge_penalty
from dfsurvey.estimators.tuning.rules import Weighting, assign_folds
from dfsurvey.numerics.frame import Chunk, Frame
from dfsurvey.numerics.solvers import fit_logistic
from dfsurvey.simulation.oracle import ScenarioArrays
from dfsurvey.simulation.scenarios import INCLUSION_COEFFICIENTS, Scenario


def build_fold_equations(rule, complete, terms, is_training, held_out):
    """Return a function of φ: the `held_out` fold's terms of the total of y and the φ equations."""
    sample = rule.sample
    in_prob, training = sample.in_prob, sample.in_prob & is_training
    p, size = np.nan_to_num(sample.prob, nan=1.0), training.sum()
    odds, y = (1 - p) / p, terms[:, 2]
    basis = rule._build_basis(complete.take(training), 1)[0].build_matrix(complete)
    rows = basis[training]

    def fit_regression(values, weights):
        return (
            rule.build_smoother(Weighting(weights, weights), is_training)
            .build_linear_smoother(values)
            .fit(values)
        )

    def evaluate_equations(phi):
        pi = np.clip(expit(terms @ phi), 1e-6, 1 - 1e-6)
        q = pi + p - pi * p
        weights = cap_weights((odds * q / p)[training], size)
        penalty = compute_ridge_penalty(weights @ rows**2, size**-0.75)
        fit = fit_logistic(rows, weights * (p / q)[training], weights, penalty)
        mu_kappa = expit(basis @ fit.coefficients)
        k2 = np.minimum(np.minimum(1 - mu_kappa, max(0.95, 1 - size**-0.75)) * (1 - pi) / pi, 50)
        kappa_1 = -((1 - pi) * mu_kappa)[:, None] * terms
        w = np.where(in_prob, 1 + odds * (1 - pi * (1 + k2)), 1 + k2)
        m00 = fit_regression(pi[:, None] * terms, (1 - pi) * odds).predictions
        for_kappa = (m00 - kappa_1 * (pi * odds)[:, None]) / w[:, None]
        on_frame = fit_regression(np.column_stack([y, -for_kappa]), (1 - pi) * odds * w)
        residual, outside = (
            in_prob * (sample.in_nonprob - pi),
            sample.in_nonprob * (1 - in_prob / p),
        )
        score = residual[:, None] * terms - (residual * odds + outside)[:, None] * kappa_1
        sampled = np.column_stack([w * y, score]) + (1 - w)[:, None] * on_frame.predictions
        return held_out @ sampled + on_frame.unsampled_total / (1 if is_training.all() else 2)

    return evaluate_equations


def estimate_mean(table, cross_fit):
    """Estimate the mean of y in `table`, with two folds if `cross_fit`; NaN if the solver fails."""
    population, _, sample, complete, terms = ScenarioArrays.from_table(table)
    sampled = Chunk(len(sample), complete.covariates[:2])
    frame = Frame(
        sampled, sample.multiplicity, lambda summand: summand(population, np.ones(len(table)))
    )
    rule, folds = PaperRule(sample, frame, SIEVES["primary"]), assign_folds(sample, None, 2, 0)
    splits = [(folds != k, folds == k) for k in (0, 1)] if cross_fit else [(folds >= 0,) * 2]
    parts = [build_fold_equations(rule, complete, terms, *split) for split in splits]
    solution = root(
        lambda phi: sum(part(phi) for part in parts)[1:],
        INCLUSION_COEFFICIENTS,
        options={"xtol": 1e-4},
    )
    return sum(part(solution.x) for part in parts)[0] / len(table) if solution.success else np.nan


def main():
    parser = build_parser(__doc__)
    parser.add_argument("--replications", type=int, default=500)
    arguments = parser.parse_args()
    methods = {"Eff-sieve": False, "Eff-DML": True}
    tables = (
        Scenario("S1")._draw_replication(0, index)[0] for index in range(arguments.replications)
    )
    errors = np.array(
        [[estimate_mean(table, cross_fit) for cross_fit in methods.values()] for table in tables]
    )
    rmse = [f"{value:.3f}" for value in np.sqrt(np.nanmean(errors**2, axis=0))]
    columns = {"Method": list(methods), "RMSE": rmse, "Failed": np.isnan(errors).sum(axis=0)}
    note = f"Each row has {arguments.replications:,} draws."
    publish_table("paper_long_route/S1", pd.DataFrame(columns), arguments.write, note)


if __name__ == "__main__":
    main()
