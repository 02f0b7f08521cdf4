"""The multinomial logit model: log P(Y = k) / P(Y = first) = x'β_k."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from typing import Unpack

import numpy as np
lazy from scipy.special import log_softmax

from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.options import AnalysisOptions
from dfsurvey.analysis.run import run_analysis
from dfsurvey.codes import ErrorCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.equations.compose import MappedTarget
from dfsurvey.errors import DFSurveyError
from dfsurvey.formula import Formula
from dfsurvey.formula.definitions import Definition
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.matrices import compute_weighted_gram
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


@analysis_function
def svymultinom(
    formula: str,
    design: DualFrameDesign,
    method: str | None = None,
    **options: Unpack[AnalysisOptions],
) -> ModelResult:
    """Fit a multinomial logistic regression to the population.

    Parameters
    ----------
    formula : str
        The regression, such as ``"vote ~ age + sex"``. Each level of the response is compared with
        the first. For another, write ``relevel(vote, 'none')``.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.

    Returns
    -------
    ModelResult
        The coefficients of each level's log odds against the first, by level and then by term,
        named as in ``left:age``. ``predict()`` gives each level's probability.

    Raises
    ------
    ConvergenceError
        If the fit has no finite solution, as when a level never occurs in some group.

    See Also
    --------
    svyolr : For ordered levels, with one coefficient for each term.
    regTermTest : Test a term for all the levels at once.

    Notes
    -----
    The estimate is of the model's fit to the whole population, and the standard errors do not
    assume that the model is correct. MI and DR cannot fit it.

    References
    ----------
    Binder, D. A. (1983). On the variances of asymptotically normal estimators from complex
    surveys. International Statistical Review 51, 279–292.

    Examples
    --------
    >>> list(dfs.svymultinom("region ~ education", design).params.index[:3])
    ['northeast:Intercept', 'northeast:education', 'south:Intercept']
    """
    parsed = parse_regression_formula(formula, design)
    if parsed.offsets:
        raise DFSurveyError(
            "A multinomial regression has a linear predictor for each level, so it takes no "
            "offset. Enter it as a plain term.",
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    statistic = partial(MultinomialRegression, formula=parsed)
    terms = build_regression_terms(parsed)
    return build_model_result(run_analysis(design, method, options, terms, statistic))


class MultinomialRegression(CategoricalStatistic):
    """The coefficients of each level's log odds against the first, by level and then by column."""

    def __init__(self, fit: FittedEstimator, formula: Formula) -> None:
        fit.method.require_arbitrary_totals("a multinomial regression")
        super().__init__(fit, formula)
        reference_label, *labels = self.level_labels
        columns = self.regressors.encoder.column_names
        self.kind = f"multinomial logit, against {reference_label}"
        self.parameter_names = [f"{label}:{column}" for label in labels for column in columns]
        self.coefficient_indices = np.arange(len(self.parameter_names)).reshape(-1, len(columns))
        self.response_function = _compute_level_probabilities

    def get_definitions(self) -> dict[str, Definition]:
        reference = Definition(levels=(self.level_labels[0],))
        return super().get_definitions() | {"the response": reference}

    def build_model_for_levels(
        self, predictors: Predictors, present_codes: IntArray, row_codes: IntArray
    ) -> MappedTarget:
        if present_codes[0] != 0:  # The reference level is absent.
            return self.build_undefined_target()
        predictors, whitening = self.whiten_predictors(predictors)
        mapping = np.kron(np.eye(len(self.level_labels))[1:, present_codes[1:]], whitening)
        equation = MultinomialEquation(
            predictors, len(self.level_codes), row_codes, len(present_codes)
        )
        return DomainModel(equation, mapping, predictors=predictors, whitening=whitening)

    def list_required_levels(self) -> Sequence[BoolArray]:
        # A coefficient needs a row of its level, and a row of the reference level.
        identity = np.eye(len(self.level_labels), dtype=bool)
        return [
            np.repeat(identity[1:], self.coefficient_indices.shape[1], axis=0),
            np.tile(identity[0], (len(self.parameter_names), 1)),
        ]


@dataclass(frozen=True)
class MultinomialEquation(LikelihoodEquation):
    """The score, by level and then by regressor. All `level_count` levels occur in `codes`."""

    codes: IntArray
    level_count: int
    separation_cause = "a level of the response never occurs at some level of a term"

    def compute_derivatives(self, theta: FloatArray, weights: FloatArray) -> Derivatives:
        matrix = self.predictors.matrix
        log_probabilities = self._compute_log_probabilities(theta)
        probabilities = np.exp(log_probabilities[:, 1:])
        information = np.empty((self.level_count - 1, matrix.shape[1]) * 2)
        for i, j in combinations_with_replacement(range(self.level_count - 1), 2):
            covariances = probabilities[:, i] * ((i == j) - probabilities[:, j])
            block = compute_weighted_gram(matrix, weights * covariances)
            information[i, :, j] = information[j, :, i] = block
        score = ((self._indicators - probabilities).T * weights) @ matrix
        log_likelihood = float(weights @ log_probabilities[np.arange(len(matrix)), self.codes])
        return Derivatives(log_likelihood, score.ravel(), information.reshape(len(theta), -1))

    def compute_scores(self, theta: FloatArray) -> FloatArray:
        residuals = self.compute_residual_columns(theta)
        products = residuals[:, :, None] * self.predictors.matrix[:, None, :]
        return products.reshape(len(products), -1)

    def compute_residual_columns(self, theta: FloatArray) -> FloatArray:
        return self._indicators - np.exp(self._compute_log_probabilities(theta)[:, 1:])

    def compute_start(self, weights: FloatArray) -> FloatArray:
        return np.zeros((self.level_count - 1) * self.predictors.matrix.shape[1])

    @property
    def _indicators(self) -> FloatArray:
        """A 0/1 column for each level after the first."""
        return (self.codes[:, None] == np.arange(1, self.level_count)).astype(float)

    def _compute_log_probabilities(self, theta: FloatArray) -> FloatArray:
        """Return log P(Y = k) at `theta`, by row and level."""
        coefficients = theta.reshape(self.level_count - 1, -1)
        return _normalize_log_odds(self.predictors.matrix @ coefficients.T)


def _compute_level_probabilities(log_odds: FloatArray, estimate: FloatArray) -> FloatArray:
    """Return P(Y = k) from `log_odds`. `ResponseFunction` requires the unused `estimate`."""
    return np.exp(_normalize_log_odds(log_odds))


def _normalize_log_odds(log_odds: FloatArray) -> FloatArray:
    """Return log P(Y = k), from the `log_odds` of each level after the first."""
    return log_softmax(np.column_stack([np.zeros(len(log_odds)), log_odds]), axis=1)
