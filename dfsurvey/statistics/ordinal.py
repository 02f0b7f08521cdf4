"""Cumulative link models for an ordered response: link(P(Y ≤ k)) = ζ_k − x'β."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple, Unpack

import numpy as np
lazy from scipy import special

from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.options import AnalysisOptions, check_choice
from dfsurvey.analysis.outcomes import require_level_order
from dfsurvey.analysis.run import run_analysis
from dfsurvey.design import DualFrameDesign
from dfsurvey.formula import Formula
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.matrices import compute_weighted_gram
from dfsurvey.numerics.special import expit
from dfsurvey.r_spellings import resolve_option_value
from dfsurvey.statistics.categorical import CategoricalStatistic
from dfsurvey.statistics.decorator import analysis_function
from dfsurvey.statistics.likelihood import (
    Derivatives,
    LikelihoodEquation,
    ModelResult,
    build_model_result,
)
from dfsurvey.statistics.regression import (
    DomainModel,
    Predictors,
    build_regression_terms,
    parse_regression_formula,
)

type _ArrayFunction = Callable[[FloatArray], FloatArray]


class _LatentDistribution(NamedTuple):
    """The distribution that defines a link: F, 1 − F, the inverse of F, its density f, and f′/f."""

    cdf: _ArrayFunction
    survival: _ArrayFunction
    quantile: _ArrayFunction
    density: _ArrayFunction
    log_density_slope: _ArrayFunction

    def compute_probability(self, lower: FloatArray, upper: FloatArray) -> FloatArray:
        """Return F(`upper`) − F(`lower`), from the nearer tail to avoid cancellation."""
        with np.errstate(over="ignore"):
            from_upper_tail = self.survival(lower) - self.survival(upper)
            from_lower_tail = self.cdf(upper) - self.cdf(lower)
        return np.where(lower > 0, from_upper_tail, from_lower_tail)


# The lambdas around scipy.special's functions defer its import.
_LATENT_DISTRIBUTIONS = frozendict(
    logit=_LatentDistribution(
        cdf=expit,
        survival=lambda z: expit(-z),
        quantile=lambda p: special.logit(p),
        density=lambda z: expit(z) * expit(-z),
        log_density_slope=lambda z: -np.tanh(z / 2),
    ),
    probit=_LatentDistribution(
        cdf=lambda z: special.ndtr(z),
        survival=lambda z: special.ndtr(-z),
        quantile=lambda p: special.ndtri(p),
        density=lambda z: np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi),
        log_density_slope=np.negative,
    ),
    cloglog=_LatentDistribution(
        cdf=lambda z: -np.expm1(-np.exp(z)),
        survival=lambda z: np.exp(-np.exp(z)),
        quantile=lambda p: np.log(-np.log1p(-p)),
        density=lambda z: np.exp(z - np.exp(z)),
        log_density_slope=lambda z: -np.expm1(z),
    ),
    loglog=_LatentDistribution(
        cdf=lambda z: np.exp(-np.exp(-z)),
        survival=lambda z: -np.expm1(-np.exp(-z)),
        quantile=lambda p: -np.log(-np.log(p)),
        density=lambda z: np.exp(-z - np.exp(-z)),
        log_density_slope=lambda z: np.expm1(-z),
    ),
    cauchit=_LatentDistribution(
        cdf=lambda z: np.arctan2(1, -z) / np.pi,
        survival=lambda z: np.arctan2(1, z) / np.pi,
        quantile=lambda p: np.tan(np.pi * (p - 0.5)),
        density=lambda z: 1 / (np.pi * (1 + z**2)),
        log_density_slope=lambda z: -2 * z / (1 + z**2),
    ),
)


@analysis_function
def svyolr(
    formula: str,
    design: DualFrameDesign,
    method: str | None = None,
    *,
    link: str = "logit",
    **options: Unpack[AnalysisOptions],
) -> ModelResult:
    """Fit an ordinal regression to the population: logit P(Y ≤ k) = ζ_k − x'β.

    Parameters
    ----------
    formula : str
        The regression, such as ``"health ~ age + sex"``. It may include ``offset()``. The
        response is a number, or has ordered levels. Plain text is refused: give its order, as in
        ``factor(health, levels=c('poor', 'fair', 'good'))``.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.
    link : {"logit", "probit", "cloglog", "loglog", "cauchit"}
        The default gives the proportional-odds model. R calls this argument ``method``, and that
        spelling works too. Its "cloglog" is our "loglog"; ours is that of R's ``polr``.

    Returns
    -------
    ModelResult
        The coefficients β, and then the thresholds ζ, named as in ``poor|fair``. A positive
        coefficient makes higher levels more likely. ``predict()`` gives each level's probability.

    Raises
    ------
    ConvergenceError
        If the fit has no finite solution, as when a term predicts the response perfectly.

    See Also
    --------
    svymultinom : For levels that have no order, or odds that are not proportional.

    Notes
    -----
    The estimate is of the model's fit to the whole population, and the standard errors do not
    assume that the model is correct. MI and DR cannot fit it.

    References
    ----------
    McCullagh, P. (1980). Regression models for ordinal data. Journal of the Royal Statistical
    Society B 42, 109–142.

    Examples
    --------
    >>> pay = "cut(wage, c(0, 400, 800, Inf), labels=c('low', 'middle', 'high'))"
    >>> list(dfs.svyolr(f"{pay} ~ education + smsa", design).params.index)
    ['education', 'smsa[T.yes]', 'low|middle', 'middle|high']
    """
    if method in (*_LATENT_DISTRIBUTIONS, "logistic"):
        link, method = str(method), None
    link = resolve_option_value("link", link)
    check_choice("link", link, tuple(_LATENT_DISTRIBUTIONS))
    parsed = replace(parse_regression_formula(formula, design), intercept=True)
    statistic = partial(OrdinalRegression, formula=parsed, link=link)
    terms = build_regression_terms(parsed)
    return build_model_result(run_analysis(design, method, options, terms, statistic))


class OrdinalRegression(CategoricalStatistic):
    """The slopes β of a cumulative link model, followed by its thresholds ζ."""

    def __init__(self, fit: FittedEstimator, formula: Formula, link: str) -> None:
        fit.method.require_arbitrary_totals("an ordinal regression")
        super().__init__(fit, formula)
        require_level_order(fit.spec.design, fit.variables[0], "An ordinal regression")
        labels = self.level_labels
        slope_names = self.regressors.encoder.column_names[1:]
        self.link = link
        self.slope_count = len(slope_names)
        self.kind = f"cumulative {link}, for {' < '.join(labels)}"
        self.parameter_names = [*slope_names, *map("|".join, pairwise(labels))]
        self.coefficient_indices = np.arange(-1, self.slope_count)[None]
        self.response_function = partial(_compute_level_probabilities, link, len(labels))

    def build_model_for_levels(
        self, predictors: Predictors, present_codes: IntArray, row_codes: IntArray
    ) -> DomainModel:
        predictors, whitening = self.whiten_predictors(predictors)
        rank = whitening.shape[1] - 1
        threshold_indices = self.slope_count + present_codes[:-1]
        mapping = np.zeros((len(self.parameter_names), rank + len(threshold_indices)))
        mapping[: self.slope_count, :rank] = whitening[1:, 1:]
        # The orthonormal regressors are centred, and the thresholds absorb their means.
        mapping[threshold_indices, :rank] = -whitening[0, 1:]
        mapping[threshold_indices, rank:] = np.eye(len(threshold_indices))
        equation = OrdinalEquation(
            predictors, len(self.level_codes), row_codes, len(present_codes), self.link
        )
        return DomainModel(equation, mapping, predictors=predictors, whitening=whitening)

    def list_required_levels(self) -> Sequence[BoolArray]:
        # A threshold needs a row on each side of it. A slope needs a row of any level.
        level_count = len(self.level_labels)
        is_below = np.tri(level_count - 1, level_count, dtype=bool)
        any_level = np.ones((self.slope_count, level_count), dtype=bool)
        return [np.vstack([any_level, is_below]), np.vstack([any_level, ~is_below])]


class _Endpoint(NamedTuple):
    """∂z/∂θ, ∂log P/∂z and f′/f at one endpoint z of each row's latent interval."""

    gradient: FloatArray
    log_probability_slope: FloatArray
    log_density_slope: FloatArray

    def compute_scores(self) -> FloatArray:
        """Return this endpoint's contribution to each row's score."""
        return self.gradient * self.log_probability_slope[:, None]


@dataclass(frozen=True)
class OrdinalEquation(LikelihoodEquation):
    """The score of the slopes, then the thresholds. All `level_count` levels occur in `codes`."""

    codes: IntArray
    level_count: int
    link: str
    separation_cause = "some term separates the levels of the response perfectly"

    def compute_derivatives(self, theta: FloatArray, weights: FloatArray) -> Derivatives:
        probabilities, (lower, upper) = self._evaluate_intervals(theta)
        scores = lower.compute_scores() + upper.compute_scores()
        information = compute_weighted_gram(scores, weights)
        for endpoint in (lower, upper):
            curvature = weights * endpoint.log_probability_slope * endpoint.log_density_slope
            information -= compute_weighted_gram(endpoint.gradient, curvature)
        has_weight = weights != 0
        log_likelihood = float(weights[has_weight] @ np.log(probabilities[has_weight]))
        return Derivatives(log_likelihood, weights @ scores, information)

    def compute_scores(self, theta: FloatArray) -> FloatArray:
        _, (lower, upper) = self._evaluate_intervals(theta)
        return lower.compute_scores() + upper.compute_scores()

    def compute_residual_columns(self, theta: FloatArray) -> FloatArray:
        """Return the thresholds' scores. A slope's score is its regressor times minus their sum."""
        return self.compute_scores(theta)[:, 1 - self.level_count :]

    def compute_start(self, weights: FloatArray) -> FloatArray:
        cumulative_weights = np.cumsum(np.bincount(self.codes, np.abs(weights), self.level_count))
        shares = cumulative_weights[:-1] / cumulative_weights[-1]
        thresholds = _LATENT_DISTRIBUTIONS[self.link].quantile(shares)
        slopes = np.zeros(self.predictors.matrix.shape[1] - 1)
        return np.r_[slopes, thresholds + weights @ self.predictors.offset]

    def _evaluate_intervals(self, theta: FloatArray) -> tuple[FloatArray, list[_Endpoint]]:
        """Return the probability P of each row's level at `theta`, and its two endpoints."""
        distribution = _LATENT_DISTRIBUTIONS[self.link]
        matrix = self.predictors.matrix[:, 1:]
        slopes, thresholds = np.split(theta, [matrix.shape[1]])
        linear_predictor = matrix @ slopes + self.predictors.offset
        cutpoints = np.r_[-np.inf, thresholds, np.inf]
        lower = cutpoints[self.codes] - linear_predictor
        upper = cutpoints[self.codes + 1] - linear_predictor
        probabilities = distribution.compute_probability(lower, upper)

        endpoints = []
        for limits, threshold_indices, sign in (
            (lower, self.codes - 1, -1),
            (upper, self.codes, 1),
        ):
            is_finite = np.isfinite(limits) & (probabilities > 0)
            z = np.where(is_finite, limits, 0)
            density = sign * is_finite * distribution.density(z)
            indicators = threshold_indices[:, None] == np.arange(len(thresholds))
            endpoints.append(
                _Endpoint(
                    gradient=np.hstack([-matrix, indicators]),
                    log_probability_slope=density / np.where(is_finite, probabilities, 1),
                    log_density_slope=distribution.log_density_slope(z),
                )
            )
        return probabilities, endpoints


def _compute_level_probabilities(
    link: str, level_count: int, linear_predictor: FloatArray, estimate: FloatArray
) -> FloatArray:
    """Return P(Y = k) under `link`, for a column `linear_predictor`.

    The last `level_count` − 1 values of `estimate` are the thresholds.
    """
    limits = np.r_[-np.inf, estimate[1 - level_count :], np.inf] - linear_predictor
    return _LATENT_DISTRIBUTIONS[link].compute_probability(limits[:, :-1], limits[:, 1:])
