"""The parts that all regressions share: formulas, model matrices, checks and group comparisons.

Each domain's model is fitted on orthonormal columns, which makes every tolerance free of units. A
`DomainModel` maps those coefficients back to the columns of the formula.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
from scipy import sparse

from dfsurvey.analysis.auxiliary import encode_units
from dfsurvey.analysis.default_method import find_missing_by_variable
from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.outcomes import take_rows
from dfsurvey.analysis.statistic import DomainStatistic, SolvedTarget
from dfsurvey.analysis.terms import AnalysisTerms, parse_analysis_formula
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.diagnostics.context import Check, DiagnosticContext
from dfsurvey.diagnostics.variance_support import find_single_unit_parameters
from dfsurvey.equations.compose import MappedTarget
from dfsurvey.equations.moments import Domains
from dfsurvey.errors import DFSurveyError, Finding, format_values
from dfsurvey.estimators.method import FittedMethod
from dfsurvey.formula import Encoder, Formula, fit_grouping
from dfsurvey.formula.definitions import Definition
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.matrices import multiply_matrices
from dfsurvey.results.base import get_estimates
from dfsurvey.results.hypothesis_tests import TestResult, run_coefficient_test
from dfsurvey.results.result import Result
from dfsurvey.statistics.regression_results import Likelihood

# On orthonormal columns, a smaller relative eigenvalue or loading is rounding error.
_MIN_RELATIVE_EIGENVALUE = 1e-10
_MIN_RELATIVE_LOADING = 1e-6
# More findings than this with one code are merged into one, to keep the summary readable.
_MAX_FINDING_COUNT = 10
# More than the columns of nearly any model, at a cost of about 1 kB for each column.
_SKETCH_ROW_COUNT = 128

_ALIASED_COEFFICIENT = Finding(
    FindingCode.ALIASED,
    "{what} is aliased: constant, or a combination of earlier terms. Its coefficient is NaN, and "
    "the others are fitted without it.",
)
UNSUPPORTED_COEFFICIENT = Finding(
    FindingCode.UNSUPPORTED_COEFFICIENT,
    "{what} depends on non-probability rows alone, on a single sampling unit, or on no more rows "
    "than there are coefficients, so its standard error cannot be estimated and is NaN.",
    "Merge rare levels, or use fewer terms.",
)


@dataclass(frozen=True)
class Predictors:
    """The model matrix and the offset on `rows`, the indices of the rows that a model covers."""

    rows: IntArray
    matrix: FloatArray
    offset: FloatArray

    def take(self, selector: IntArray | BoolArray | slice) -> Self:
        """Return the predictors at `selector`, which indexes `rows`."""
        return type(self)(self.rows[selector], self.matrix[selector], self.offset[selector])

    def compute_linear_predictor(self, theta: FloatArray) -> FloatArray:
        """Return Xθ plus the offset, for the coefficients `theta`."""
        return self.matrix @ theta + self.offset


class Regressors(NamedTuple):
    """A formula's right side on the rows of all the domains. `table` holds its raw variables."""

    encoder: Encoder
    table: pd.DataFrame
    predictors: Predictors


@dataclass(frozen=True, kw_only=True)
class DomainModel(MappedTarget):
    """One domain's regression.

    Attributes
    ----------
    predictors
        The orthonormal columns: the model matrix times `whitening`.
    whitening
        A row for each column of the model matrix, which is zero if that column is aliased.
    trials
        Each row's number of binomial trials.
    """

    predictors: Predictors
    whitening: FloatArray
    trials: FloatArray | float = 1.0

    @property
    def is_aliased(self) -> BoolArray:
        """Whether each column of the model matrix is aliased."""
        return np.asarray(~self.whitening.any(axis=1))

    def find_unsupported(self, fit: FittedMethod, contrasts: FloatArray | None = None) -> BoolArray:
        """Mark the `contrasts` of the model matrix's columns whose variance `fit` cannot estimate.

        `contrasts` has a row for each linear combination. It defaults to the columns themselves.
        """
        loadings = self.whitening if contrasts is None else contrasts @ self.whitening
        sample, rows, matrix = fit.sample, self.predictors.rows, self.predictors.matrix
        used_rows = rows[fit.estimator.weights[rows] * self.trials != 0]
        is_saturated = 1 < sample.multiplicity[used_rows].sum() <= matrix.shape[1]
        if is_saturated and not sample.is_certain[used_rows].all():
            return np.linalg.norm(loadings, axis=1) > 0
        mask = find_single_unit_parameters(fit, rows, multiply_matrices(matrix, loadings.T))
        is_informative = fit.variance_source.estimator.is_informative
        if is_informative is None or fit.method.is_r_compatible:
            return mask
        return mask | _find_outside_row_space(loadings, matrix[is_informative[rows]])


class DevianceEquation(Protocol):
    """An estimating equation that is the score of a likelihood."""

    def compute_jacobian(self, theta: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the information at `theta` under `weights`."""

    def compute_deviance(self, theta: FloatArray, weights: FloatArray) -> float:
        """Return −2 log L, up to a constant, at `theta` under `weights`."""


class RegressionStatistic[Details = None](DomainStatistic[Details]):
    """The coefficients of a regression, in each domain.

    Attributes
    ----------
    kind
        The name of the model. `anova` compares only fits of one kind.
    coefficient_indices
        The index among `parameter_names` of each linear predictor's coefficient (rows) on each
        column of the model matrix (columns); −1 for an intercept that thresholds or a baseline
        hazard replace.
    response_values
        A number for each sampled row, by which `anova` tells this response from any other.
    intercept_count
        The number of intercepts that R subtracts from the degrees of freedom.
    """

    name = "coefficient"
    has_joint_tests = True
    kind: str
    coefficient_indices: IntArray
    response_values: FloatArray
    intercept_count = 1

    def __init__(self, fit: FittedEstimator, formula: Formula, regressors: Regressors) -> None:
        super().__init__(fit)
        self.formula = formula
        self.regressors = regressors

    @cached_property
    def regressor_counts(self) -> Sequence[int] | None:  # type: ignore[override]
        """Each domain's number of slopes and intercepts, less those that are aliased."""
        return [
            model.whitening.shape[1] - 1 + self.intercept_count
            if isinstance(model, DomainModel) and model.target is not None
            else 1
            for model in self.get_domain_targets()
        ]

    @property
    def single_model(self) -> DomainModel | None:
        """The fitted model; None if the analysis is by group, or if no model could be fitted."""
        model = self.get_domain_targets()[0]
        if self.fit.spec.by or not isinstance(model, DomainModel) or model.target is None:
            return None
        return model

    def get_formulas(self) -> Mapping[str, str]:
        return {"Regression": str(self.formula)}

    def get_outcome_name(self) -> str | None:
        return None if self.fit.spec.by else self.formula.lhs[0].label

    def get_term_indices(self) -> Mapping[str, Sequence[int]] | None:
        if self.single_model is None:
            return None
        return build_term_indices(self.regressors.encoder, self.coefficient_indices)

    def get_definitions(self) -> dict[str, Definition]:
        return super().get_definitions() | self.regressors.encoder.get_definitions()

    def list_checks(self) -> Sequence[Check]:
        return [self._check_coefficients]

    def locate_domain(self, domain: Domains) -> IntArray | slice:
        """Return the positions of the rows of `domain` among the rows of `regressors`."""
        if self.fit.domains.size == 1:
            return slice(None)
        rows = self.regressors.predictors.rows
        positions = np.minimum(np.searchsorted(rows, domain.rows), len(rows) - 1)
        return positions[rows[positions] == domain.rows]

    def build_undefined_target(self) -> MappedTarget:
        """Return the target for a domain in which no parameter can be estimated."""
        return MappedTarget(None, np.zeros((len(self.parameter_names), 1)))

    def build_likelihood(
        self, solved: SolvedTarget, model: DomainModel, equation: DevianceEquation
    ) -> Likelihood:
        """Evaluate the likelihood `equation` of the ungrouped `model` at the `solved` estimates."""
        theta = compute_whitened_coefficients(solved, model)
        weights = normalize_weights(solved.fit, model.predictors.rows)
        inverse_information = np.linalg.pinv(equation.compute_jacobian(theta, weights))
        deviance = equation.compute_deviance(theta, weights)
        return Likelihood(
            kind=self.kind,
            coefficient_indices=self.coefficient_indices,
            deviance=deviance,
            inverse_information=model.matrix @ inverse_information @ model.matrix.T,
            unpenalized_aic=deviance,
            sketch=_compute_sketch(solved.fit, self.regressors.predictors, self.response_values),
            is_maximized=solved.fit.is_weighted_sum,
        )

    def _check_coefficients(self, context: DiagnosticContext) -> Iterator[Finding]:
        """Report the coefficients in `context` that are aliased, or that have no variance."""
        # The extra column receives the intercepts whose index is −1.
        shape = context.domains.size, len(self.parameter_names) + 1
        is_aliased = np.zeros(shape, dtype=bool)
        is_unsupported = np.zeros(shape, dtype=bool)
        for index, model in enumerate(context.domain_targets):
            if not isinstance(model, DomainModel):
                continue
            is_aliased[index, self.coefficient_indices] = model.is_aliased
            if model.target is not None:
                mask = model.find_unsupported(context.fit)
                is_unsupported[index, self.coefficient_indices] = mask
        yield from _flag_by_pattern(context, is_aliased[:, :-1], _ALIASED_COEFFICIENT)
        yield from _flag_by_pattern(context, is_unsupported[:, :-1], UNSUPPORTED_COEFFICIENT)


def parse_regression_formula(formula: str, design: object) -> Formula:
    """Parse `formula` against the columns of `design`, and raise unless it has one response."""
    parsed = parse_analysis_formula(formula, design)
    if len(parsed.lhs) != 1:
        raise DFSurveyError(
            'A regression needs one response on the left, as in "y ~ x", but the formula is '
            f'"{parsed}".',
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    return parsed


def build_regression_terms(formula: Formula) -> AnalysisTerms:
    """Return the terms of an analysis that fits the regression `formula` once in each domain."""
    return AnalysisTerms(formula.lhs, replace(formula, lhs=()), fits_per_domain=1)


def read_regressors(fit: FittedEstimator, formula: Formula) -> Regressors:
    """Encode the right side of `formula` on the rows of all the domains of `fit`."""
    design_data = fit.spec.design
    is_covered = fit.domains.in_domain & (fit.data.read_rows if fit.variance.frame else True)
    if fit.estimator.is_imputation:
        # The outcome model includes the regressors, and skips the rows where one is missing.
        missing_masks = find_missing_by_variable(design_data, formula.rhs).values()
        is_covered = is_covered & ~np.any(list(missing_masks), axis=0)
    if not is_covered.any():
        raise DFSurveyError(
            "The domain has no sampled row to fit the regression to. Check the subset.",
            code=ErrorCode.EMPTY_DOMAIN,
        )
    right_side = replace(formula, lhs=())
    table = take_rows(design_data, right_side.variables, is_covered)
    encoder, matrix = encode_units(
        right_side,
        table,
        design_data.deduplicate_units(is_covered)[is_covered],
        role="the regression",
        reference=design_data.get_reference_rows(fit.spec.terms.regressors),
    )
    if not matrix.shape[1]:
        raise DFSurveyError(
            'The regression has no terms. The simplest one is "y ~ 1".',
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    predictors = Predictors(np.flatnonzero(is_covered), matrix, encoder.compute_offset(table))
    return Regressors(encoder, table, predictors)


def build_term_indices(encoder: Encoder, coefficient_indices: IntArray) -> dict[str, list[int]]:
    """Return the `coefficient_indices` of each term of `encoder`, in all the linear predictors."""
    return {
        term: coefficient_indices[:, columns].ravel().tolist()
        for term, columns in encoder.term_slices.items()
        if coefficient_indices[:, columns].min() >= 0
    }


def compute_whitened_coefficients(solved: SolvedTarget, model: DomainModel) -> FloatArray:
    """Return the `solved` estimates as coefficients of the orthonormal columns of `model`."""
    is_defined = model.matrix.any(axis=1)
    return np.linalg.solve(model.matrix[is_defined], solved.solutions.solution.estimate[is_defined])


def normalize_weights(fit: FittedEstimator, rows: IntArray) -> FloatArray:
    """Return the weights of `fit`, scaled to a mean of one over the weighted units in `rows`."""
    unit_count = fit.sample.multiplicity[rows] @ (fit.weights[rows] != 0)
    return fit.weights * (unit_count / fit.weights[rows].sum())


def _compute_sketch(
    fit: FittedEstimator, predictors: Predictors, response_values: FloatArray
) -> FloatArray:
    """Return fixed random projections of `predictors`, `response_values` and the weights of `fit`.

    Projection preserves linear dependencies among the columns, and almost surely adds none. So
    `anova` can tell whether two models are nested without any rows of data.
    """
    is_used = fit.rows[predictors.rows]
    if not is_used.all():
        predictors = predictors.take(is_used)
    rows = predictors.rows
    factors = np.random.default_rng(0).uniform(-1, 1, rows[-1] + 1).take(rows)
    projection = sparse.csc_array(
        (factors, rows % _SKETCH_ROW_COUNT, np.arange(len(rows) + 1)),
        (_SKETCH_ROW_COUNT, len(rows)),
    )
    # The shift makes two sketches differ even if the only differing row has a response of zero.
    shifted_response = response_values[rows] + np.pi
    columns = (*predictors.matrix.T, shifted_response, predictors.offset, fit.weights[rows])
    return np.column_stack([projection @ column for column in columns])


def _find_outside_row_space(loadings: FloatArray, matrix: FloatArray) -> BoolArray:
    """Mark the rows of `loadings` that have a component outside the row space of `matrix`."""
    if len(matrix) < 2:
        # The whole domain is too small for a variance, or is a census. Other checks report that.
        return np.zeros(len(loadings), dtype=bool)
    eigenvalues, eigenvectors = np.linalg.eigh(matrix.T @ matrix)
    null_space = eigenvectors[:, eigenvalues < _MIN_RELATIVE_EIGENVALUE * eigenvalues[-1]]
    null_norms = np.linalg.norm(loadings @ null_space, axis=1)
    return null_norms > _MIN_RELATIVE_LOADING * np.linalg.norm(loadings, axis=1)


def _flag_by_pattern(
    context: DiagnosticContext, mask: BoolArray, template: Finding
) -> Iterator[Finding]:
    """Yield `template` for each set of domains that have the same row in `mask`."""
    patterns = np.unique(mask, axis=0)
    if len(patterns) > _MAX_FINDING_COUNT:
        yield from context.flag_parameters(mask, template)
        return
    for pattern in patterns:
        has_pattern = (mask == pattern).all(axis=1, keepdims=True)
        yield from context.flag_parameters(mask & has_pattern, template)


# Rank and log-rank tests compare groups by a regression on one factor.


def build_group_formula(
    formula: Formula, design: object, test_name: str, example_response: str
) -> Formula:
    """Return `formula` with its single term as a treatment-coded factor of `design`.

    `test_name` and `example_response` appear in the error if the formula has other terms.
    """
    if len(formula.rhs) != 1 or len(formula.rhs[0].parts) > 1 or formula.offsets:
        raise DFSurveyError(
            f'{test_name} takes one grouping variable, as in "{example_response} ~ group", but the '
            f'formula is "{formula}". To cross several, write interaction(a, b).',
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    factor = parse_analysis_formula(f"~ C({formula.rhs[0].parts[0].text}, Treatment)", design)
    return replace(formula, rhs=factor.rhs, intercept=True)


def read_group_levels(fit: FittedEstimator, formula: Formula) -> tuple[object, ...]:
    """Return the levels of the single term of `formula` on the rows that `fit` analyses."""
    design_data = fit.spec.design
    (term,) = formula.rhs
    table = take_rows(design_data, term.variables, fit.domains.in_domain & fit.data.read_rows)
    grouping, _ = fit_grouping(term, table, design_data.get_reference_rows([term]))
    if len(grouping.levels) < 2:
        raise DFSurveyError(
            "The test compares two or more groups, but the rows analysed have only "
            f"{format_values(grouping.levels) or 'none'}. Check the grouping variable, and any "
            "subset.",
            code=ErrorCode.WRONG_LEVEL_COUNT,
        )
    return grouping.levels


def compare_groups(name: str, result: Result, first_index: int = 0) -> TestResult:
    """Run the Wald test `name`, that the estimates of `result` from `first_index` on are zero."""
    estimates = get_estimates(result)
    indices = list(range(first_index, len(estimates.names)))
    return run_coefficient_test(estimates, {"the groups": indices}, name)
