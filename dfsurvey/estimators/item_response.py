"""The survey's item response rate ρ, estimated on the overlap of linked samples.

A missing value in the survey is either item nonresponse or an undefined variable. On the overlap
the non-probability sample shows that the variables are defined, so there it is nonresponse.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
lazy from scipy.special import chdtrc, ndtri

from dfsurvey.equations.estimator import Estimator, Residuals, Target
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.matrices import Matrix, compute_weighted_gram, scale_rows, take_rows
from dfsurvey.numerics.solvers import LogisticFit, fit_logistic
from dfsurvey.numerics.special import expit
from dfsurvey.variance.influence import DESIGN, Influence, Solution, create_variance_source
from dfsurvey.variance.sample import Sample
from dfsurvey.variance.sampling_design import SamplingDesign
from dfsurvey.variance.scores import Scores

PREDICTOR_TEST_ALPHA = 0.01  # For each predictor. A spurious one adds much variance.
# The prior probability that a non-significant effect of an outcome is real, and leaves a bias.
OMITTED_EFFECT_PROBABILITY = 0.5
MIN_EVENTS_PER_COEFFICIENT = 10  # Events are rows of the rarer class: respondents or the others.
RIDGE_PENALTY = 0.1  # Keeps a slope finite under separation. One row's information is up to 0.25.
MAX_EXCESS_Z = 2.58  # Limit, in standard errors, on implied less observed nonrespondents.
MAX_KNOTS = 5
MAX_LEVELS = 60  # Of one predictor. Rarer levels share a response rate.
RANK_TOLERANCE = 1e-8

ITEM_RESPONSE = create_variance_source()
"""The share of the response variance that a finite-population correction removes."""

OMITTED_EFFECT = create_variance_source()
"""The possible bias from an effect of the outcome on response that is not significant."""


class ResponsePredictor(NamedTuple):
    """A candidate predictor of response on the survey's rows: numbers or level codes, else NaN."""

    name: str
    values: FloatArray
    is_categorical: bool
    is_outcome: bool = False


class _Candidate(NamedTuple):
    """A predictor's columns. The first `main_effect_width` are its main effect."""

    predictor: ResponsePredictor
    columns: FloatArray
    main_effect_width: int


class _ResponseModel(NamedTuple):
    """A selected model. `omitted_effects` has the change in log odds from each omitted outcome."""

    matrix: FloatArray
    fit: LogisticFit
    predictor_names: tuple[str, ...]
    omitted_effects: FloatArray


@dataclass(frozen=True)
class ResponseAdjustment:
    """The term Σ w r (1 − m) (1/ρ − 1) g, which represents the survey's item nonrespondents.

    Attributes
    ----------
    sample
        Its members are those with m = 1.
    weights
        w r (1 − m) (1/ρ − 1) on the sampled rows.
    parameter_scores
        The influence of each survey row on each parameter of ρ.
    weight_derivatives
        The derivative of each survey row's entry of `weights` in those parameters.
    omitted_changes
        How each outcome that is not in the model would change those entries if it were.
    correction_scale
        For each survey row, the square root of the share of variance removed by the
        finite-population correction; None if the design has no such correction.
    response_rate
        The weighted response rate on the overlap.
    predictor_names
        The variables on which ρ depends; empty if it is constant.
    is_calibrated
        Whether ρ was rescaled to the number of missing values among the survey's non-members.
    """

    sample: Sample
    weights: FloatArray
    parameter_scores: FloatArray
    weight_derivatives: FloatArray
    omitted_changes: FloatArray
    correction_scale: FloatArray | None = None
    response_rate: float = 1.0
    predictor_names: tuple[str, ...] = ()
    is_calibrated: bool = False

    @classmethod
    def from_fixed_weights(cls, sample: Sample, weights: FloatArray) -> Self:
        """Build an adjustment that adds `weights` to `sample`, with no estimated parameter."""
        no_columns = np.empty((np.count_nonzero(sample.in_prob), 0))
        return cls(sample, weights, no_columns, no_columns, no_columns)

    def compute_influence(self, values: Matrix) -> Influence:
        """Linearise `weights @ values`, stacked with the estimating equation of ρ."""
        indices = np.flatnonzero(self.sample.in_prob)
        survey_values = take_rows(values, indices)
        weights = self.weights[indices]
        loadings = self.weight_derivatives.T @ survey_values
        scores = Scores.from_matrix(scale_rows(survey_values, weights)).add_low_rank(
            self.parameter_scores, loadings
        )
        biases = np.sqrt(OMITTED_EFFECT_PROBABILITY) * (self.omitted_changes.T @ survey_values)
        influence = Influence({DESIGN: scores} | ({OMITTED_EFFECT: biases} if len(biases) else {}))
        if self.correction_scale is None:
            return influence
        # With odds = 1/ρ − 1, a respondent's response variance is (w g)² · odds · (1 + odds).
        deviations = np.sqrt(np.abs(weights * (weights + self.sample.weight[indices])))
        response_scores = Scores.from_matrix(scale_rows(survey_values, deviations))
        response_scores = response_scores.add_low_rank(self.parameter_scores, loadings)
        return influence + Influence(
            {ITEM_RESPONSE: response_scores.scale_rows(self.correction_scale)}
        )


def fit_response_adjustment(
    sample: Sample,
    sampling: SamplingDesign,
    responded: BoolArray,
    in_overlap: BoolArray,
    needs_adjustment: BoolArray,
    predictors: Sequence[ResponsePredictor],
) -> ResponseAdjustment | None:
    """Fit ρ on the `in_overlap` rows and apply it to the non-members in `needs_adjustment`.

    The masks have an entry for each survey row. Returns None if no weight changes.
    """
    design_weights = sample.weight[sample.in_prob]
    in_overlap = in_overlap & (design_weights > 0)
    respondent_weights = design_weights * (needs_adjustment & responded)
    missing_weights = design_weights * (needs_adjustment & ~responded)
    if responded[in_overlap].all() or not (respondent_weights.any() and missing_weights.any()):
        return None

    trials = design_weights * in_overlap / design_weights[in_overlap].mean()
    matrix, fit, names, omitted_effects = _select_response_model(responded, trials, predictors)
    log_odds = matrix @ fit.coefficients
    survey_weights = respondent_weights * np.exp(-log_odds)
    residuals = trials * (responded - expit(log_odds))
    parameter_scores = scale_rows(matrix, residuals) @ np.linalg.pinv(fit.information)
    weights = np.zeros(len(sample))
    weights[sample.in_prob] = survey_weights
    adjustment = ResponseAdjustment(
        sample,
        weights,
        parameter_scores,
        -scale_rows(matrix, survey_weights),
        -omitted_effects * survey_weights[:, None],
        None if sampling.with_replacement else np.sqrt(sample.prob[sample.in_prob].clip(0, 1)),
        response_rate=float(trials @ responded / trials.sum()),
        predictor_names=names,
    )
    if responded[in_overlap].any() and not _exceeds_missing(adjustment, missing_weights, sampling):
        return adjustment
    return _calibrate_to_missing(adjustment, missing_weights)


def _exceeds_missing(
    adjustment: ResponseAdjustment, missing_weights: FloatArray, sampling: SamplingDesign
) -> bool:
    """Test whether `adjustment` implies more nonrespondents than the sum of `missing_weights`."""
    influence = adjustment.compute_influence(np.ones((len(adjustment.sample), 1)))
    variance = sampling.compute_covariance(
        influence.design.to_dense() - missing_weights[:, None]
    ).item()
    if ITEM_RESPONSE in influence.sources:
        variance += np.sum(influence.sources[ITEM_RESPONSE].to_dense() ** 2)
    excess = adjustment.weights.sum() - missing_weights.sum()
    return bool(excess > MAX_EXCESS_Z * np.sqrt(variance))


def _calibrate_to_missing(
    adjustment: ResponseAdjustment, missing_weights: FloatArray
) -> ResponseAdjustment:
    """Shift the intercept of ρ so that the added weights sum to `missing_weights`."""
    scale = missing_weights.sum() / adjustment.weights.sum()
    weights = scale * adjustment.weights
    derivatives = scale * adjustment.weight_derivatives
    survey_weights = weights[adjustment.sample.in_prob]
    slope_scores = adjustment.parameter_scores
    scores = missing_weights - survey_weights - slope_scores[:, 1:] @ derivatives[:, 1:].sum(axis=0)
    changes = scale * adjustment.omitted_changes
    return replace(
        adjustment,
        weights=weights,
        parameter_scores=np.column_stack([-scores / weights.sum(), slope_scores[:, 1:]]),
        weight_derivatives=derivatives,
        omitted_changes=changes - np.outer(survey_weights, changes.sum(axis=0) / weights.sum()),
        is_calibrated=True,
    )


def _select_response_model(
    responded: BoolArray, trials: FloatArray, predictors: Sequence[ResponsePredictor]
) -> _ResponseModel:
    """Select the logistic model of response by forward score tests, on rows with `trials` > 0."""
    rows = trials > 0
    event_count = min(np.count_nonzero(rows & responded), np.count_nonzero(rows & ~responded))
    max_columns = 2 + int(event_count) // MIN_EVENTS_PER_COEFFICIENT
    max_columns = max_columns if event_count else 1
    candidates = [_encode_predictor(predictor, rows, max_columns - 2) for predictor in predictors]
    matrix = np.ones((len(trials), 1))
    names: list[str] = []
    while True:
        penalty = np.r_[0, np.full(matrix.shape[1] - 1, RIDGE_PENALTY)]
        fit = fit_logistic(matrix[rows], (trials * responded)[rows], trials[rows], penalty)
        test_columns = partial(
            _test_columns, matrix, expit(matrix @ fit.coefficients), responded, trials
        )
        spare_columns = max_columns - matrix.shape[1]
        pvalues = []
        omitted_effects = [np.empty((len(trials), 0))]
        for predictor, columns, width in candidates if spare_columns else ():
            pvalue, effect = test_columns(columns[:, : min(width, spare_columns)])
            if width < min(columns.shape[1], spare_columns):  # The effect may not be monotone.
                spline_pvalue, _ = test_columns(columns[:, :spare_columns])
                pvalue = min(pvalue, spline_pvalue * columns.shape[1])
            pvalues.append(pvalue)
            if predictor.is_outcome:
                omitted_effects.append(effect[:, None])
        if min(pvalues, default=1) >= PREDICTOR_TEST_ALPHA:
            return _ResponseModel(matrix, fit, tuple(names), np.hstack(omitted_effects))
        predictor, columns, _ = candidates.pop(int(np.argmin(pvalues)))
        matrix = np.hstack([matrix, columns[:, :spare_columns]])
        names.append(predictor.name)


def _encode_predictor(
    predictor: ResponsePredictor, in_overlap: BoolArray, max_knots: int
) -> _Candidate:
    """Encode `predictor` as level indicators, or as a linear spline in its normal scores.

    The levels and up to `max_knots` knots are chosen from the `in_overlap` rows.
    """
    values = predictor.values
    is_present = ~np.isnan(values)
    levels, codes, counts = np.unique(values[is_present], return_inverse=True, return_counts=True)
    if predictor.is_categorical or len(levels) <= 2:
        overlap_counts = np.bincount(codes, in_overlap[is_present], len(levels))
        order = np.argsort(-overlap_counts, kind="stable")
        common = order[overlap_counts[order] >= MIN_EVENTS_PER_COEFFICIENT][:MAX_LEVELS]
        # If every level is common, the most common one is the reference.
        common = common[1:] if len(common) == len(levels) else common
        return _Candidate(predictor, 1.0 * (values[:, None] == levels[common]), len(common))
    scores = np.zeros(len(values))
    scores[is_present] = ndtri((counts.cumsum() - counts / 2) / counts.sum())[codes]
    # The overlap gives no evidence on ρ outside its own range, so the spline is constant there.
    overlap_scores = scores[in_overlap]
    scores = scores.clip(overlap_scores.min(), overlap_scores.max())
    knot_count = min(max(max_knots, 0) // 2, MAX_KNOTS)
    knots = np.unique(np.quantile(overlap_scores, np.linspace(0, 1, knot_count + 2)[1:-1]))
    knots = knots[(knots > scores.min()) & (knots < scores.max())]
    return _Candidate(
        predictor, np.column_stack([scores, np.maximum(scores[:, None] - knots, 0)]), 1
    )


def _test_columns(
    matrix: FloatArray,
    rates: FloatArray,
    responded: BoolArray,
    trials: FloatArray,
    columns: FloatArray,
) -> tuple[float, FloatArray]:
    """Score-test adding `columns` to `matrix`; return the p-value and the change in log odds."""
    if not columns.shape[1]:
        return 1.0, np.zeros(len(matrix))
    information_weights = trials * rates * (1 - rates)
    cross_products = scale_rows(matrix, information_weights).T @ columns
    projection = np.linalg.lstsq(
        compute_weighted_gram(matrix, information_weights), cross_products
    )[0]
    residuals = columns - matrix @ projection
    variances, eigenvectors = np.linalg.eigh(
        compute_weighted_gram(residuals, trials * information_weights)
    )
    is_identified = variances > RANK_TOLERANCE * (trials @ information_weights)
    if not is_identified.any():
        return 1.0, np.zeros(len(matrix))
    residuals = residuals @ eigenvectors[:, is_identified]
    scores = (trials * (responded - rates)) @ residuals
    pvalue = chdtrc(len(scores), np.sum(scores**2 / variances[is_identified]))
    step = np.linalg.solve(compute_weighted_gram(residuals, information_weights), scores)
    return float(pvalue), residuals @ step


class ResponseAdjusted(Estimator):
    """T(g) = T₀(g) + Σ w r (1 − m) (1/ρ − 1) g.

    T₀ estimates the total over the members and the non-members who would respond to the survey.
    """

    def __init__(self, unadjusted: Estimator, adjustment: ResponseAdjustment) -> None:
        self._unadjusted = unadjusted
        self._adjustment = adjustment
        self.sample = unadjusted.sample
        self.is_informative = unadjusted.is_informative
        self.is_augmented = unadjusted.is_augmented
        self.inclusion = unadjusted.inclusion
        self.is_eligible = unadjusted.is_eligible
        self.is_benchmarked = unadjusted.is_benchmarked
        self.weights = unadjusted.weights + adjustment.weights

    def compute_total(self, values: FloatArray, shared: bool = False) -> Solution:
        return self._add_adjustment(self._unadjusted.compute_total(values, shared), values)

    def compute_domain_totals(self, values: Matrix) -> Solution:
        return self._add_adjustment(self._unadjusted.compute_domain_totals(values), values)

    def solve(self, target: Target) -> Solution:
        return self._unadjusted.solve(_AdjustedTarget(target, self._adjustment))

    def compute_linear_weights(self, values: FloatArray) -> FloatArray:
        return self._unadjusted.compute_linear_weights(values) + self._adjustment.weights

    @property
    def anchor_weights(self) -> FloatArray:
        return self._unadjusted.anchor_weights + self._adjustment.weights

    @property
    def base_estimator(self) -> Estimator:
        return self._unadjusted.base_estimator

    @property
    def diagnostics(self) -> dict[str, Any]:
        return self._unadjusted.diagnostics | {"response_rate": self._adjustment.response_rate}

    def _add_adjustment(self, solution: Solution, values: Matrix) -> Solution:
        """Add the nonrespondents' total of `values` to `solution`."""
        weights = self._adjustment.weights
        total = solution.estimate + weights @ values
        influence = solution.influence + self._adjustment.compute_influence(values)
        if units := influence.units:
            units = replace(units, weights=units.weights + weights, total=total)
        return Solution(total, replace(influence, units=units))


@dataclass(frozen=True)
class _AdjustedTarget:
    """A target that adjusts the estimator it is given, for estimators that adapt to a target."""

    target: Target
    adjustment: ResponseAdjustment

    @property
    def shares(self) -> Sequence[IntArray]:
        return self.target.shares

    def solve(self, estimator: Estimator) -> Solution:
        return self.target.solve(ResponseAdjusted(estimator, self.adjustment))

    def compute_residuals(self, weights: FloatArray) -> Residuals:
        return self.target.compute_residuals(weights + self.adjustment.weights)

    def split(self) -> Sequence[tuple[Target, IntArray]]:
        return [(replace(self, target=part), indices) for part, indices in self.target.split()]


def adjust_for_response(estimator: Estimator, adjustment: ResponseAdjustment | None) -> Estimator:
    """Wrap `estimator` in `ResponseAdjusted`, unless `adjustment` is None."""
    return estimator if adjustment is None else ResponseAdjusted(estimator, adjustment)
