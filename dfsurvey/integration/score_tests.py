"""Score tests of the inclusion model: if it is correct, Σ_NP h − T(π h) has mean zero for any h.

A score's variance is the one that the model implies, summed over both samples. The sandwich
estimator would use only the probability sample's rows, and be far too small whenever that sample
missed a rare group. The sampling design then enters as Rao and Scott's correction. V is the
inclusion model's matrix, and π the fitted inclusion probability.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
lazy from scipy.special import fdtrc

from dfsurvey.estimators.efficient import EfficientEstimator
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.numerics.frame import Chunk, RowFunction, Summand
from dfsurvey.numerics.matrices import compute_weighted_gram, compute_whitening
from dfsurvey.numerics.smoothers import WorkingFit
from dfsurvey.variance.sampling_design import SamplingDesign
from dfsurvey.variance.wald import WaldTest

# The usual rule for a chi-squared test: five expected events in each cell.
_MIN_EXPECTED_EVENTS = 5
# A direction with less than this share of a variance is rounding error.
_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class CandidateColumns:
    """Functions h of a row, which are tested or which span the model.

    Attributes
    ----------
    width
        The number of columns.
    evaluate
        Computes them on the sampled rows. All the candidates together may not fit in memory.
    sum_chunk
        Sums them over a chunk of the frame; None if the frame does not determine them.
    """

    width: int
    evaluate: Callable[[], FloatArray]
    sum_chunk: Summand | None = None

    @classmethod
    def from_matrix(cls, matrix: FloatArray, sum_chunk: Summand | None = None) -> Self:
        """Wrap columns that are already computed."""
        return cls(matrix.shape[1], lambda: matrix, sum_chunk)


@dataclass(frozen=True)
class Score:
    """The scores of some columns h. Each row adds δNP · `direct` − w · `residuals` to `estimate`.

    Attributes
    ----------
    columns
        h on the sampled rows.
    weights
        The number of units that each row represents in the variance.
    empty_cell_factor
        A matrix whose cross-product is the variance of the cells that have no sampled row.
    """

    columns: FloatArray
    estimate: FloatArray
    direct: FloatArray
    residuals: FloatArray
    weights: FloatArray
    empty_cell_factor: FloatArray

    def __matmul__(self, matrix: FloatArray) -> Score:
        return Score(
            self.columns @ matrix,
            self.estimate @ matrix,
            self.direct @ matrix,
            self.residuals @ matrix,
            self.weights,
            self.empty_cell_factor @ matrix,
        )


@dataclass(frozen=True)
class CellCounts:
    """The non-probability sample's observed and fitted sizes in some cells."""

    observed: FloatArray
    fitted: FloatArray
    std_error: FloatArray
    pvalue: FloatArray


class ScoreTests:
    """The score tests of the inclusion model that `estimator` fitted.

    `model_columns` span V. `candidates` lists the columns that will be tested, so that one pass
    over the frame sums all those that the frame determines.
    """

    def __init__(
        self,
        estimator: EfficientEstimator,
        sampling: SamplingDesign,
        model_columns: Sequence[CandidateColumns],
        candidates: Sequence[CandidateColumns],
    ) -> None:
        weight_formula = estimator.equation.weights
        self._sample = estimator.sample
        self._sampling = sampling
        self._smoother = estimator.equation.smoother
        self._fitted = estimator.inclusion_weights
        self._weights = self._sample.multiplicity * self._fitted.weights
        self._members = weight_formula.members
        self._moments = weight_formula.compute_moments(self._fitted)
        self._inclusion = np.minimum(self._fitted.inclusion, 1 - 1e-9)[:, None]

        # Projections on V need positive weights, but a cancelling row's count is negative.
        shares = np.abs(self._sample.multiplicity) * weight_formula.is_eligible
        self._row_shares = shares / shares.sum()
        model_matrix = estimator.inclusion.whitened.matrix
        self._basis = model_matrix @ compute_whitening(model_matrix, self._row_shares)[1]

        # Where the frame determines h, the working regression of π h is h times that of π.
        regression = self._smoother.fit(self._inclusion)
        self._predicted_inclusion = np.clip(regression.predictions, 0, 1)
        self._unsampled_totals = _sum_expected_values(
            estimator, regression.predict, [*model_columns, *candidates]
        )

        model_score = _stack_scores([self._compute_raw_score(block) for block in model_columns])
        eligible_counts = self._sample.multiplicity * weight_formula.is_eligible
        model_score @= compute_whitening(model_score.columns, eligible_counts)[1]
        self._model_score = model_score @ np.linalg.inv(self._compute_jacobian(model_score))

    def compute_score(self, columns: CandidateColumns) -> Score:
        """Return Neyman's C(α) score of `columns`, which is insensitive to the fitted φ."""
        return self._remove_model_effect(self._compute_raw_score(columns))

    def compute_cell_score(self, indicators: CandidateColumns) -> tuple[Score, CellCounts]:
        """Return the score of the `indicators` of disjoint cells, and a test of each count."""
        score = self._compute_raw_score(indicators)
        cells = score.columns
        observed = (self._sample.multiplicity * self._members) @ cells
        # A cell with fewer rows than the frame predicts would otherwise get too small a variance.
        expected = np.maximum(observed - score.estimate, 0)
        sample_expected = (self._weights * self._inclusion[:, 0]) @ cells
        inflation = np.maximum(expected / np.where(sample_expected > 0, sample_expected, np.inf), 1)
        is_empty = ~cells.any(axis=0)
        score = replace(
            score,
            weights=self._weights * (cells @ inflation),
            empty_cell_factor=np.diag(np.sqrt(expected))[is_empty],
        )
        score = self._remove_model_effect(score)

        is_testable = self.find_unspanned(cells) | (is_empty & (expected > 0))
        selection_variance, poisson_variance = (
            np.diag(covariance) * is_testable for covariance in self._compute_null_covariance(score)
        )
        deviations = np.sqrt(np.abs(selection_variance + poisson_variance))
        scales = np.divide(1, deviations, out=np.zeros(len(deviations)), where=is_testable)
        design_effect = _compute_mean_design_effect(
            *self._estimate_design_covariances(score.residuals * scales)
        )
        variance = selection_variance + poisson_variance * design_effect
        variance = np.where(variance > 0, variance, np.nan)
        difference = score.estimate * is_testable
        pvalue = fdtrc(1, self._sampling.compute_degf(), difference**2 / variance)
        fitted = np.maximum(observed - difference, 0)
        return score, CellCounts(observed, fitted, np.sqrt(variance), pvalue)

    def test_score(self, score: Score) -> WaldTest:
        """Test the directions of `score` that V does not span."""
        score @= self._find_unspanned_directions(score)
        selection_covariance, poisson_covariance = self._compute_null_covariance(score)
        eigenvalues, eigenvectors = np.linalg.eigh(selection_covariance + poisson_covariance)
        is_nonzero = eigenvalues > _RANK_TOLERANCE * eigenvalues.max(initial=0)
        rank = int(is_nonzero.sum())
        design_df = self._sampling.compute_degf()
        if rank == 0 or design_df < 1:
            return WaldTest(np.nan, rank, np.nan)

        whitening = eigenvectors[:, is_nonzero] / np.sqrt(eigenvalues[is_nonzero])
        actual, independent = self._estimate_design_covariances(score.residuals @ whitening)
        design_effect = _compute_mean_design_effect(actual, independent)
        poisson_share = whitening.T @ poisson_covariance @ whitening
        effects = (
            np.eye(rank)
            + (design_effect - 1) * poisson_share
            + actual
            - design_effect * independent
        )
        numerator_df = np.trace(effects) ** 2 / np.sum(effects**2)
        statistic = np.sum((score.estimate @ whitening) ** 2) / np.trace(effects)
        return WaldTest.from_f(statistic, rank, numerator_df, numerator_df * design_df)

    def find_unspanned(self, columns: FloatArray) -> BoolArray:
        """Mark the `columns` that V does not span."""
        return np.diag(self._compute_residual_gram(columns)) > _RANK_TOLERANCE

    def find_sequentially_unspanned(self, columns: FloatArray) -> BoolArray:
        """Mark the `columns` that V and the earlier columns do not span."""
        gram = self._compute_residual_gram(columns)
        ranks = [
            np.linalg.matrix_rank(gram[:size, :size], _RANK_TOLERANCE)
            for size in range(1, len(gram) + 1)
        ]
        return np.diff(ranks, prepend=0) > 0

    def find_sparse(self, score: Score) -> BoolArray:
        """Mark the components of `score` that depend on too few units to be nearly normal.

        A Poisson count's mean is its squared variance over its fourth cumulant, so that ratio
        serves as the expected number of events.
        """
        inclusion, prob_only = self._inclusion[:, 0], self._moments.prob_only_probability
        if_unsampled = score.residuals - self._inclusion * score.direct
        if_prob_only = if_unsampled - self._moments.prob_only_weight[:, None] * score.residuals
        if_nonprob = (
            if_unsampled - self._fitted.nonprob_weight[:, None] * score.residuals + score.direct
        )
        second_moment = fourth_moment = (score.empty_cell_factor**2).sum(axis=0)
        for probability, contribution in [
            (1 - inclusion - prob_only, if_unsampled),
            (prob_only, if_prob_only),
            (inclusion, if_nonprob),
        ]:
            weights = score.weights * probability
            squares = contribution * contribution
            second_moment = second_moment + weights @ squares
            fourth_moment = fourth_moment + weights @ (squares * squares)
        return second_moment**2 <= _MIN_EXPECTED_EVENTS * fourth_moment

    def build_merging_matrix(self, cell_score: Score) -> FloatArray:
        """Return a matrix that merges the sparse cells: into one, or else into the largest cell."""
        is_sparse = self.find_sparse(cell_score)
        matrix = np.eye(len(cell_score.estimate))[:, ~is_sparse]
        merged = is_sparse[:, None].astype(float)
        if is_sparse.all() or (is_sparse.any() and not self.find_sparse(cell_score @ merged)[0]):
            return np.hstack([matrix, merged])
        matrix[is_sparse, np.argmax(self._weights @ cell_score.columns[:, ~is_sparse])] = 1
        return matrix

    def _compute_raw_score(self, candidate: CandidateColumns) -> Score:
        """Return Σ_NP h − T(π h) for the columns h of `candidate`, treating φ as known."""
        columns = candidate.evaluate()
        values = columns * self._inclusion
        if candidate in self._unsampled_totals:
            fitted = columns * self._predicted_inclusion
            working = WorkingFit(fitted, values - fitted, self._unsampled_totals[candidate], None)
        else:
            working = self._smoother.fit(values)
        total = working.compute_total(values, self._fitted.weights, self._sample.multiplicity)
        estimate = (self._sample.multiplicity * self._members) @ columns - total
        no_empty_cells = np.zeros((0, len(total)))
        return Score(columns, estimate, columns, working.residuals, self._weights, no_empty_cells)

    def _remove_model_effect(self, score: Score) -> Score:
        """Subtract the part of `score` that the error in φ explains."""
        explained = self._model_score @ self._compute_jacobian(score)
        return replace(
            score,
            estimate=score.estimate - explained.estimate,
            direct=score.direct - explained.direct,
            residuals=score.residuals - explained.residuals,
        )

    def _compute_inclusion_effect(self, score: Score) -> FloatArray:
        """Return the change in `score` when a row enters the non-probability sample."""
        return score.direct - self._moments.membership_effect[:, None] * score.residuals

    def _compute_jacobian(self, score: Score) -> FloatArray:
        """Return minus the expected derivative of `score` in φ, with a row for each coefficient."""
        derivative = self._weights[:, None] * self._inclusion * (1 - self._inclusion)
        return self._basis.T @ (derivative * self._compute_inclusion_effect(score))

    def _compute_null_covariance(self, score: Score) -> tuple[FloatArray, FloatArray]:
        """Return the model's covariances of `score` from self-selection and Poisson sampling."""
        inclusion, members = self._inclusion[:, 0], self._members
        # A panel's weights add variance. Kish's design effect replaces a non-member's weight.
        panel_weights = np.where(members > 0, members, members @ members / members.sum())
        weights = score.weights * inclusion * (1 - inclusion) * panel_weights
        selection = compute_weighted_gram(self._compute_inclusion_effect(score), weights)
        poisson = compute_weighted_gram(
            score.residuals, score.weights * self._moments.design_variance
        )
        return selection + score.empty_cell_factor.T @ score.empty_cell_factor, poisson

    def _estimate_design_covariances(self, residuals: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Estimate the covariance of the totals of `residuals`: by the design, and as Poisson."""
        in_prob = self._sample.in_prob
        weights = self._fitted.weights - self._members * self._fitted.nonprob_weight
        scores = weights[in_prob, None] * residuals[in_prob]
        independent = compute_weighted_gram(scores, 1 - self._sample.prob[in_prob])
        return self._sampling.compute_covariance(scores), independent

    def _compute_residual_gram(self, columns: FloatArray) -> FloatArray:
        """Return the Gram matrix of the residuals on V of `columns`, scaled to unit variance."""
        scaled = columns / self._compute_scales(columns)
        residuals = scaled - self._basis @ (self._basis.T @ (scaled * self._row_shares[:, None]))
        return compute_weighted_gram(residuals, self._row_shares)

    def _find_unspanned_directions(self, score: Score) -> FloatArray:
        """Return a basis of the combinations of the columns of `score` that V does not span."""
        is_empty_cell = score.empty_cell_factor.any(axis=0) & ~score.columns.any(axis=0)
        gram = self._compute_residual_gram(score.columns) + np.diag(is_empty_cell)
        eigenvalues, eigenvectors = np.linalg.eigh(gram)
        directions = eigenvectors[:, eigenvalues > _RANK_TOLERANCE]
        return directions / self._compute_scales(score.columns)[:, None]

    def _compute_scales(self, columns: FloatArray) -> FloatArray:
        """Return the SDs of `columns`, with a positive floor for a constant column."""
        means = self._row_shares @ columns
        deviations = np.sqrt(self._row_shares @ (columns - means) ** 2)
        scales = np.maximum(deviations, 1e-6 * np.abs(means))
        return np.where(scales > 0, scales, 1.0)


def _sum_expected_values(
    estimator: EfficientEstimator,
    predict: RowFunction | None,
    candidates: Sequence[CandidateColumns],
) -> dict[CandidateColumns, FloatArray]:
    """Sum π h over the unsampled units, for the `candidates` that the frame determines.

    `predict` gives π from the frame's variables.
    """
    summands = {block: block.sum_chunk for block in candidates if block.sum_chunk}
    frame = estimator.frame
    if not (summands and predict and frame and frame.complete):
        return {}
    totals = frame.sum_unsampled(partial(_sum_chunk, predict, list(summands.values())))
    block_totals = np.split(totals, np.cumsum([block.width for block in summands])[:-1])
    return {
        block: total
        for block, total in zip(summands, block_totals, strict=True)
        if np.isfinite(total).all()
    }


def _sum_chunk(
    predict: RowFunction, summands: Sequence[Summand], chunk: Chunk, weights: FloatArray
) -> FloatArray:
    """Apply the `summands` to `chunk`, with `weights` times the predicted probabilities."""
    weights = weights * np.clip(predict(chunk)[:, 0], 0, 1)
    return np.concatenate([summand(chunk, weights) for summand in summands])


def _stack_scores(scores: Sequence[Score]) -> Score:
    """Concatenate the columns of `scores`, which have no empty cells."""
    estimate = np.hstack([score.estimate for score in scores])
    return Score(
        np.hstack([score.columns for score in scores]),
        estimate,
        np.hstack([score.direct for score in scores]),
        np.hstack([score.residuals for score in scores]),
        scores[0].weights,
        np.zeros((0, len(estimate))),
    )


def _compute_mean_design_effect(actual: FloatArray, independent: FloatArray) -> float:
    """Return the ratio of the traces of the `actual` and the `independent` covariance."""
    return np.trace(actual) / np.trace(independent) if np.trace(independent) > 1e-12 else 1.0
