"""Working regressions by a scikit-learn regressor. They are always cross-fitted."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
lazy from sklearn import config_context
lazy from sklearn.base import clone
lazy from sklearn.utils.validation import has_fit_parameter

from dfsurvey.codes import ErrorCode
from dfsurvey.equations.inclusion_fit import InclusionTerms
from dfsurvey.errors import DFSurveyError, format_count, import_optional
from dfsurvey.estimators.tuning.paper import build_nonlinear_fit, cap_weights
from dfsurvey.estimators.tuning.rules import BasisSizes, Rule, Smoother, Weighting
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.numerics.basis import Basis, build_linear_basis
from dfsurvey.numerics.frame import Chunk, Covariate, Frame, RowFunction
from dfsurvey.numerics.smoothers import LinearSmoother, WorkingFit

if TYPE_CHECKING:  # Not lazy: @dataclass evaluates annotations, which would import scikit-learn.
    from sklearn.base import BaseEstimator


def check_learner(learner: object) -> None:
    """Raise unless `learner` is a scikit-learn regressor that accepts sample weights."""
    sklearn_base = import_optional("sklearn.base", "learn", "learner=")
    if (
        isinstance(learner, type)
        or not isinstance(learner, sklearn_base.BaseEstimator)
        or not sklearn_base.is_regressor(learner)
    ):
        raise DFSurveyError(
            f"learner={learner!r} is not a scikit-learn regressor. Pass an instance such as "
            "HistGradientBoostingRegressor(); a regressor also works for binary outcomes.",
            code=ErrorCode.INVALID_TYPE,
        )
    _find_weight_keyword(learner)


def _find_weight_keyword(learner: BaseEstimator) -> str:
    """Return the keyword of `learner.fit` for weights. A pipeline passes them to its last step."""
    if hasattr(learner, "steps"):
        step_name, last_step = learner.steps[-1]
        return f"{step_name}__{_find_weight_keyword(last_step)}"
    if has_fit_parameter(learner, "sample_weight"):
        return "sample_weight"
    # Searches, target transforms and ensembles forward their keywords to the nested learners.
    nested = [getattr(learner, name, None) for name in ("estimator", "regressor")]
    nested += [estimator for _, estimator in getattr(learner, "estimators", ())]
    keywords = {_find_weight_keyword(model) for model in nested if hasattr(model, "fit")}
    if len(keywords) == 1:
        return keywords.pop()
    raise DFSurveyError(
        f"{type(learner).__name__} does not take sample_weight, which the working regressions "
        "need. Choose a learner that does, such as HistGradientBoostingRegressor or Ridge.",
        code=ErrorCode.INVALID_VALUE,
    )


@dataclass(frozen=True)
class LearnerRule:
    """The `Rule` that fits ĝ and κ with `learner`.

    Attributes
    ----------
    base
        The rule that supplies p̃, and the linear smoother for the search for φ.
    seed
        The value for each `random_state` of `learner` that is None.
    pooled
        Whether `learner` is also trained on the non-probability sample, as in the default rule.
    """

    base: Rule
    frame: Frame | None
    learner: BaseEstimator
    seed: int
    pooled: bool

    @cached_property
    def features(self) -> Basis:
        """The encoding of the frame variables. Its intercept is not passed to the learner."""
        assert self.frame is not None
        return build_linear_basis(self.frame.sampled, self.frame.multiplicity)

    def build_smoother(self, weighting: Weighting, training_rows: BoolArray) -> Smoother:
        base_smoother = self.base.build_smoother(weighting, training_rows)
        return _LearnerSmoother(self, weighting, training_rows, base_smoother)

    def estimate_mean_prob(
        self,
        terms: InclusionTerms,
        non_frame_covariates: tuple[Covariate, ...],
        training_rows: BoolArray,
    ) -> FloatArray:
        return self.base.estimate_mean_prob(terms, non_frame_covariates, training_rows)

    def get_safeguards(self) -> tuple[float, float] | None:
        return self.base.get_safeguards()

    def get_basis_sizes(self) -> BasisSizes:
        return {"basis_size": self.features.size}


@dataclass(frozen=True)
class _LearnerSmoother:
    """A `Smoother` that trains a clone of the learner per column, or uses `base` if it cannot."""

    rule: LearnerRule
    weighting: Weighting
    training_rows: BoolArray
    base: Smoother

    def fit(self, values: FloatArray, shared: bool = False) -> WorkingFit:
        basis = self.rule.features
        frame = self.rule.frame
        assert frame is not None
        weights = self._compute_weights() * self.training_rows * (frame.multiplicity > 0)
        rows = np.flatnonzero(weights)
        if len(rows) < 2 or not basis.margins:
            return self.base.fit(values, shared)
        features = basis.build_matrix(frame.sampled.take(rows))[:, 1:]
        weights = cap_weights(weights[rows], len(rows))
        models = [self._train_model(features, column, weights) for column in values[rows].T]
        predict: RowFunction = partial(_predict_columns, basis, models)
        return build_nonlinear_fit(predict, predict(frame.sampled), values, frame)

    def fit_nonlinear(self, values: FloatArray) -> WorkingFit:
        return self.fit(values)

    def build_linear_smoother(self, values: FloatArray) -> LinearSmoother:
        return self.base.build_linear_smoother(values)

    def _compute_weights(self) -> FloatArray:
        """Return the training weight of each sampled row."""
        if not self.rule.pooled:
            return self.weighting.regression
        # A row with w > 1 is weighted by its factor in the standard error, and a row with w = 1 by
        # the mean factor: a flexible learner gains more from extra rows than from optimal weights.
        weights = self.weighting.estimation
        factors = np.sqrt(np.maximum(weights * (weights - 1), 0))
        mean_factor = factors[factors > 0].mean() if factors.any() else 1.0
        return np.where(weights == 1, mean_factor, factors)

    def _train_model(
        self, features: FloatArray, target: FloatArray, weights: FloatArray
    ) -> BaseEstimator:
        """Fit a seeded clone of the learner to `features` and `target`, with `weights`."""
        model = clone(self.rule.learner)
        unseeded = [
            name
            for name, value in model.get_params().items()
            if name.endswith("random_state") and value is None
        ]
        model.set_params(**dict.fromkeys(unseeded, self.rule.seed))
        try:
            # With metadata routing enabled, every step would have to request the weights.
            with config_context(enable_metadata_routing=False):
                return model.fit(features, target, **{_find_weight_keyword(model): weights})
        except ValueError as error:
            raise DFSurveyError(
                f"{type(model).__name__} could not fit a working regression to "
                f"{format_count(len(target))}: {error} Its targets may be negative, whatever the "
                "outcome. Change its settings, or leave `learner` out.",
                code=ErrorCode.USER_FUNCTION_FAILED,
            ) from error


def _predict_columns(basis: Basis, models: Sequence[BaseEstimator], chunk: Chunk) -> FloatArray:
    """Encode `chunk` with `basis`, and return a column of predictions for each of `models`."""
    if not chunk.size:
        return np.empty((0, len(models)))
    features = basis.build_matrix(chunk)[:, 1:]
    predictions = np.column_stack([model.predict(features) for model in models]).astype(float)
    is_invalid = ~np.isfinite(predictions).all(axis=1)
    if is_invalid.any():
        raise DFSurveyError(
            f"{type(models[0]).__name__} predicted a missing or infinite value for "
            f"{format_count(is_invalid.sum())} of the frame. Choose another learner, or leave "
            "`learner` out.",
            code=ErrorCode.USER_FUNCTION_FAILED,
        )
    return predictions
