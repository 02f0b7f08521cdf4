"""The error of a working regression for an outcome that is nearly a curve in its variables.

The residuals of such an outcome are mostly the spline's approximation error. That error lies in
the tails, so a sample that contains no extreme unit underestimates the variance. The frame does
contain those units. A second, more flexible regression predicts their residuals d(X), and the
square of Σ_frame d − Σ w d is added to the variance. The estimate does not change.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.numerics.basis import MarginalBasis, SplineCurvature, refine_tails
from dfsurvey.numerics.frame import Chunk, RowFunction
from dfsurvey.numerics.smoothers import (
    PenaltyTerms,
    TrainingSet,
    WorkingFit,
    WorkingRegressors,
    compute_posterior_kernels,
)
from dfsurvey.variance.influence import Influence, create_variance_source

_APPROXIMATION = create_variance_source()
# A bias of this many standard errors lowers a 95% interval's coverage by less than 0.01.
_NEGLIGIBLE_BIAS_RATIO = 0.25
# A curve with a smaller share of the fitted sum of squares is an artefact of the ridge penalty.
_MIN_CURVE_SHARE = 1e-8


@dataclass(frozen=True)
class ApproximationModel:
    """Estimates the approximation error of regressions on `regressors`, for the weights w."""

    regressors: WorkingRegressors
    terms: PenaltyTerms
    weights: FloatArray
    training_rows: BoolArray

    def find_curved_outcomes(
        self, training: TrainingSet, coefficients: FloatArray, residuals: FloatArray
    ) -> BoolArray:
        """Mark the outcomes whose fitted curves have a larger sum of squares than `residuals`."""
        curved = coefficients * self._curved_columns[:, None]
        curve_squares = np.einsum("jk,jk->k", curved, training.gram @ curved)
        fitted_squares = np.einsum(
            "jk,jk->k", coefficients[1:], training.gram[1:, 1:] @ coefficients[1:]
        )
        residual_squares = np.einsum("i,ik,ik->k", training.counted_weights, residuals, residuals)
        return curve_squares > np.maximum(residual_squares, _MIN_CURVE_SHARE * fitted_squares)

    def attach_error(
        self, working: WorkingFit, values: FloatArray, coefficients: FloatArray, curved: BoolArray
    ) -> WorkingFit:
        """Return `working` with the approximation error of its `curved` outcomes."""
        training = self._training
        refined_basis = training.regressors.basis
        outcomes = training.take(values)[:, curved]
        means = training.counted_weights @ outcomes / training.counted_weights.sum()
        outcomes = outcomes - means
        cross = training.compute_cross_products(outcomes).T[:, :, None]
        squares = np.abs(training.counted_weights @ outcomes**2)
        gram = np.broadcast_to(training.gram, (len(squares), *training.gram.shape))
        terms = replace(self.terms, widths=np.array(refined_basis.widths))
        refined = np.zeros((refined_basis.size, len(curved)))
        refined[:, curved] = (compute_posterior_kernels(gram, cross, squares, terms) @ cross)[
            :, :, 0
        ].T
        refined[0, curved] += means
        original = coefficients * curved
        refined_imbalance, original_imbalance = self._imbalances
        return replace(
            working,
            approximation_error=refined_imbalance @ refined - original_imbalance @ original,
            predict_approximation_error=partial(
                _subtract_predictions,
                partial(refined_basis.predict, refined),
                partial(self.regressors.basis.predict, original),
            ),
        )

    @cached_property
    def _curved_columns(self) -> BoolArray:
        """A mask of the basis columns that are curves, or interactions with a curve."""
        basis = self.regressors.basis
        margins = [isinstance(margin.expand, SplineCurvature) for margin in basis.margins]
        products = [margins[first] or margins[second] for first, second in basis.products]
        return np.repeat([False, *margins, *products], [1, *basis.widths])

    @cached_property
    def _training(self) -> TrainingSet:
        """The refined basis, on every row that has the outcome."""
        basis = self.regressors.basis
        frame = self.regressors.frame
        rows = np.flatnonzero((self.weights != 0) & self.training_rows)
        margins = list(basis.margins)
        for index, margin in enumerate(margins):
            if isinstance(margin.expand, SplineCurvature):
                x = frame.sampled.covariates[margin.covariate].values[rows]
                spline = refine_tails(margin.expand, x)
                margins[index] = MarginalBasis(margin.covariate, len(spline.mixing), spline)
        regressors = WorkingRegressors(replace(basis, margins=tuple(margins)), frame)
        return TrainingSet(regressors, rows, np.ones(len(rows)))

    @cached_property
    def _imbalances(self) -> list[FloatArray]:
        """The imbalances of the refined basis and of the original one."""
        return [
            compute_imbalance(regressors, self.weights)
            for regressors in (self._training.regressors, self.regressors)
        ]


def compute_imbalance(regressors: WorkingRegressors, weights: FloatArray) -> FloatArray:
    """Return Σ_frame b − Σ `weights` · b, the error of the weighted totals of `regressors` b."""
    excess = regressors.frame.multiplicity * (1 - weights)
    return regressors.unsampled_total + excess @ regressors.matrix


def _subtract_predictions(first: RowFunction, second: RowFunction, chunk: Chunk) -> FloatArray:
    """Return the predictions of `first` minus those of `second` on `chunk`."""
    return first(chunk) - second(chunk)


def add_approximation_variance(
    influence: Influence, errors: FloatArray, variances: FloatArray
) -> Influence:
    """Add to `influence` the part of `errors`² that is not negligible relative to `variances`."""
    excess = errors**2 - _NEGLIGIBLE_BIAS_RATIO**2 * variances
    if not (excess > 0).any():
        return influence
    scores = np.copysign(np.sqrt(np.maximum(excess, 0)), errors)
    return Influence({**influence.sources, _APPROXIMATION: scores[None]}, influence.units)
