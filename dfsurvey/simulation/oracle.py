"""Oracle-Eff: the efficient equations, with working functions fitted at the true parameters."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from dfsurvey.analysis.estimates import AnalysisMetadata, Estimates
from dfsurvey.codes import ErrorCode
from dfsurvey.equations.inclusion_fit import compute_conditioning
from dfsurvey.errors import ConvergenceError
from dfsurvey.estimators.efficient import LinkedWeights
from dfsurvey.estimators.tuning.paper import SIEVES, PaperRule
from dfsurvey.numerics.arrays import FloatArray, IntArray
from dfsurvey.numerics.frame import Chunk, Covariate, Frame, RowFunction
from dfsurvey.numerics.solvers import find_root
from dfsurvey.numerics.special import expit
from dfsurvey.results.result import Result
from dfsurvey.simulation.scenarios import INCLUSION_COEFFICIENTS, Scenario
from dfsurvey.variance.sample import Sample

ORACLE_METHOD = "Oracle-Eff"
# The paper gives no size, but its oracle's spline dimensions imply 4,300 to 7,800 sampled units.
_TRAINING_SIZE = 200_000
# No study has this many replications, so the training population is independent of them all.
_TRAINING_REPLICATION = 2**32 - 1


class ScenarioArrays(NamedTuple):
    """One draw of a scenario, as the arrays of the paper's equations.

    Attributes
    ----------
    frame_covariates
        X = (x, z), on every row of the frame.
    sampled_indices, sample
        The frame rows that are in either sample, and their memberships and weights.
    complete_covariates, inclusion_matrix
        L = (x, z, y) and V = (1, x, y), on the sampled rows.
    """

    frame_covariates: Chunk
    sampled_indices: IntArray
    sample: Sample
    complete_covariates: Chunk
    inclusion_matrix: FloatArray

    @classmethod
    def from_table(cls, table: pd.DataFrame) -> Self:
        """Convert the `table` that `Scenario.draw` returns."""
        x, z, y, prob = (table[name].to_numpy(dtype=float) for name in ("x", "z", "y", "pi_p"))
        in_prob = table["in_prob"].to_numpy()
        in_nonprob = table["in_nonprob"].to_numpy()
        indices = np.flatnonzero(in_prob | in_nonprob)
        sample = Sample.from_probs(
            in_prob[indices], in_nonprob[indices], prob[indices], population_size=len(table)
        )
        frame_covariates = Chunk(len(table), (Covariate("numeric", x), Covariate("numeric", z)))
        outcome = Covariate("numeric", y[indices])
        complete = Chunk(len(indices), (*frame_covariates.take(indices).covariates, outcome))
        inclusion_matrix = np.column_stack([np.ones(len(indices)), x[indices], y[indices]])
        return cls(frame_covariates, indices, sample, complete, inclusion_matrix)


@dataclass(frozen=True)
class Oracle:
    """The working functions p̃ and (η, −κ), fitted at the true parameters to a large population.

    `mean_prob` is p̃ and `frame_functions` is (η, −κ). `safeguards` and `basis_sizes` come from the
    tuning rule.
    """

    mean_prob: RowFunction
    frame_functions: RowFunction
    safeguards: tuple[float, float]
    basis_sizes: dict[str, Any]

    @classmethod
    def train(cls, scenario: Scenario, tuning: str, seed: int) -> Self:
        """Fit the working functions to an independent population from `scenario` and `seed`.

        `tuning` names one of the paper's rules. The paper has no "auto" rule, so "primary" is used
        for it.
        """
        training_scenario = replace(scenario, size=_TRAINING_SIZE)
        table, _ = training_scenario._draw_replication(seed, _TRAINING_REPLICATION)
        frame_covariates, _, sample, complete_covariates, inclusion_matrix = (
            ScenarioArrays.from_table(table)
        )
        sampled_covariates = Chunk(len(sample), complete_covariates.covariates[:2])
        all_rows = np.ones(len(sample), bool)
        frame = Frame(
            sampled_covariates,
            sample.multiplicity,
            lambda summand: summand(frame_covariates, np.ones(len(table))),
        )
        rule = PaperRule(sample, frame, SIEVES.get(tuning, SIEVES["primary"]))
        mean_prob = rule.fit_mean_prob(complete_covariates, 1, all_rows)
        weights = LinkedWeights(
            sample, mean_prob(complete_covariates), all_rows, rule.get_safeguards()
        )
        inclusion_weights = weights(inclusion_matrix @ INCLUSION_COEFFICIENTS)
        smoother = rule.build_smoother(weights.build_weighting(inclusion_weights), all_rows)
        # The true mean is zero, so that U is −y.
        targets = np.column_stack(
            [-inclusion_matrix[:, 2], -inclusion_matrix * inclusion_weights.inclusion[:, None]]
        )
        frame_functions = smoother.fit(targets).predict
        assert frame_functions is not None
        return cls(mean_prob, frame_functions, rule.get_safeguards(), rule.get_basis_sizes())

    def estimate_mean(self, table: pd.DataFrame) -> Result:
        """Solve the paper's joint equations for the mean and φ on `table`, with fixed functions."""
        frame_covariates, sampled_indices, sample, complete_covariates, inclusion_matrix = (
            ScenarioArrays.from_table(table)
        )
        mean_prob = self.mean_prob(complete_covariates)
        is_eligible = np.ones(len(sample), dtype=bool)
        true_weights = LinkedWeights(sample, mean_prob, is_eligible, self.safeguards)(
            inclusion_matrix @ INCLUSION_COEFFICIENTS
        )
        nonprob_weights = true_weights.nonprob_weight
        y = inclusion_matrix[:, 2]
        # (k1, −κ1), the sample-level counterparts of (η, −κ).
        sample_functions = nonprob_weights[:, None] * np.column_stack(
            [-y, ((1 - true_weights.inclusion) * mean_prob)[:, None] * inclusion_matrix]
        )
        frame_functions = self.frame_functions(frame_covariates)
        in_prob = sample.in_prob
        design_weights = sample.weight
        design_odds = design_weights - in_prob

        def compute_contributions(parameters: FloatArray) -> FloatArray:
            """Return each frame row's estimating function at `parameters`, the mean and φ."""
            prob = expit(inclusion_matrix @ parameters[1:])
            residual = in_prob * (sample.in_nonprob - prob)
            direct = np.column_stack(
                [design_weights * (parameters[0] - y), residual[:, None] * inclusion_matrix]
            )
            multiplier = np.where(in_prob, -design_odds * prob, 1.0)
            weights = np.where(
                in_prob, 1 + design_odds * (1 - prob * nonprob_weights), nonprob_weights
            )
            contributions = frame_functions.copy()
            contributions[sampled_indices] *= (1 - weights)[:, None]
            contributions[sampled_indices] += direct + multiplier[:, None] * sample_functions
            return contributions

        def compute_jacobian(parameters: FloatArray) -> FloatArray:
            """Return the derivative of the summed estimating function at `parameters`."""
            prob = expit(inclusion_matrix @ parameters[1:])
            slope = design_odds[:, None] * (
                nonprob_weights[:, None] * frame_functions[sampled_indices] - sample_functions
            )
            slope[:, 1:] -= in_prob[:, None] * inclusion_matrix
            coefficient_derivatives = slope.T @ ((prob * (1 - prob))[:, None] * inclusion_matrix)
            return np.column_stack([[design_weights.sum(), 0, 0, 0], coefficient_derivatives])

        parameters = find_root(
            lambda parameters: compute_contributions(parameters).sum(axis=0),
            compute_jacobian,
            np.r_[0, INCLUSION_COEFFICIENTS],
        )
        if parameters is None:
            raise ConvergenceError(
                f"{ORACLE_METHOD} found no root of its equations.", code=ErrorCode.NO_CONVERGENCE
            )
        jacobian = compute_jacobian(parameters)
        influence = np.linalg.solve(jacobian, compute_contributions(parameters).T)
        diagnostics = {**self.basis_sizes, **compute_conditioning(jacobian[1:, 1:] / len(table))}
        return _build_result(parameters, influence @ influence.T, diagnostics)


def _build_result(
    parameters: FloatArray, covariance: FloatArray, diagnostics: dict[str, Any]
) -> Result:
    """Return the mean, the first of `parameters`, with its `covariance` and `diagnostics`.

    The other parameters are φ, and become the result's inclusion model.
    """
    metadata = AnalysisMetadata(ORACLE_METHOD, target="superpopulation", diagnostics=diagnostics)
    inclusion = Estimates.from_arrays(
        ["Intercept", "x", "y"],
        parameters[1:],
        covariance[1:, 1:],
        statistic="coefficient",
        metadata=metadata,
    )
    metadata = replace(metadata, inclusion=inclusion)
    return Result(
        Estimates.from_arrays(
            ["y"], parameters[0], covariance[0, 0], statistic="mean", metadata=metadata
        )
    )
