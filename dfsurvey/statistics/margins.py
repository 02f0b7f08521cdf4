"""Population means of a function of a fitted GLM, and the average marginal effects among them."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.statistic import DomainStatistic
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.diagnostics.context import Check, DiagnosticContext
from dfsurvey.equations.compose import MappedTarget
from dfsurvey.equations.estimator import Estimator, Residuals, Target
from dfsurvey.equations.moments import Domains, Means, Outcomes
from dfsurvey.errors import DFSurveyError, Finding, collect_findings, format_values, suggest_name
from dfsurvey.formula import Encoder, Formula, Term, as_variable, fit_grouping
from dfsurvey.formula.definitions import Definition
from dfsurvey.formula.syntax import build_column_expression
from dfsurvey.formula.values import format_level
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.derivatives import compute_central_differences
from dfsurvey.numerics.matrices import scatter_rows
from dfsurvey.statistics.families import Family, Link
from dfsurvey.statistics.glm_model import GLMCoefficients
from dfsurvey.statistics.regression import UNSUPPORTED_COEFFICIENT, DomainModel
from dfsurvey.statistics.regression_results import LinearDependencies, find_dependencies
from dfsurvey.variance.influence import Influence, Solution, UnitTerms, join_influences

type FittedFunction = Callable[[FloatArray, FloatArray], tuple[FloatArray, FloatArray]]
"""Maps θ and the rows' weights to f(θ), a column for each f, and Σ weights · ∂f/∂θ', a row each."""

# About the cube root of machine epsilon, at which a central difference is most accurate.
_RELATIVE_STEP = 1e-5
# A step is proportional to its value, so that logarithms stay defined. If the variable can be zero,
# the value is taken as at least this fraction of the standard deviation, to limit rounding error.
_MIN_RELATIVE_VALUE = 1e-5
# A smooth term has the same slope over a longer step. A jump's slope falls in proportion.
_LONG_STEP_FACTOR = 4
_SMOOTHNESS_TOLERANCE = 1e-3

_EFFECT_NOT_ESTIMABLE = Finding(
    FindingCode.NOT_ESTIMABLE,
    "the effect of {what} needs predictions that the sample cannot estimate, such as those for an "
    "empty cell of an interaction or for an aliased term, so it is NaN.",
    "Drop that term, or merge levels.",
)
_NO_SLOPE = Finding(
    FindingCode.NO_SLOPE,
    "the model has no slope in {what} at some sampled values, so its effect is NaN.",
    "Write a step as a factor, such as I(x > 5), or use svypredmeans with `predictat`.",
)


@dataclass(frozen=True)
class FittedMeans:
    """The mean over `domain` of a `function` of θ, where θ solves `model`.

    Its influence includes both the sampling of the rows averaged over and the estimation of θ.

    Attributes
    ----------
    function
        It receives 0 for an aliased coefficient.
    rows
        The sampled rows on which `function` is evaluated.
    """

    model: Target
    function: FittedFunction
    rows: IntArray
    domain: Domains
    shares: Sequence[IntArray] = ()

    def solve(self, estimator: Estimator) -> Solution:
        mean, model_error = self.solve_components(estimator)
        influences = join_influences([mean.influence, model_error.influence])
        influence = influences @ np.tile(np.eye(len(mean.estimate)), (2, 1))
        if mean.replicates is None or model_error.replicates is None:
            return Solution(mean.estimate, influence)
        return Solution(mean.estimate, influence, mean.replicates + model_error.replicates)

    def solve_components(self, estimator: Estimator) -> tuple[Solution, Solution]:
        """Return the mean by `estimator` with θ fixed, and its change due to the error in θ."""
        coefficients = self.model.solve(estimator)
        theta = np.nan_to_num(coefficients.estimate)
        weights = (estimator.sample.weight if estimator.is_imputation else estimator.weights)[
            self.rows
        ]
        weights = weights / (weights.sum() or np.inf)
        values, gradient = self.function(theta, weights)
        if estimator.is_imputation:
            mean = self._solve_survey_mean(estimator, values, weights, coefficients.influence.units)
        else:
            row_count = len(estimator.sample)
            is_observed = np.bincount(self.rows, minlength=row_count) > 0
            outcomes = Outcomes(scatter_rows(values, self.rows, row_count), is_observed)
            mean = Means(outcomes, self.domain).solve(estimator)
        replicates = coefficients.replicates
        if replicates is not None:
            deviations = np.where(np.isnan(coefficients.estimate), 0, replicates - theta)
            replicates = deviations @ gradient.T
        influence = coefficients.influence @ gradient.T
        return mean, Solution(np.zeros(len(gradient)), influence, replicates)

    def compute_residuals(self, weights: FloatArray) -> Residuals:
        return self.model.compute_residuals(weights)

    def split(self) -> Sequence[tuple[Target, IntArray]]:
        return ()

    def _solve_survey_mean(
        self, estimator: Estimator, values: FloatArray, weights: FloatArray, units: UnitTerms | None
    ) -> Solution:
        """Average `values` by the probability sample's `weights`, for an imputing `estimator`.

        That sample has the regressors, so nothing needs imputing. The influence has unit terms only
        if the model's influence has `units`.
        """
        sample = estimator.sample
        mean = weights @ values
        deviations = scatter_rows(values - mean, self.rows, len(sample))
        scale = 1 / sample.weight[self.rows].sum()
        scores = (deviations * (sample.weight * scale)[:, None])[sample.in_prob]
        if units is not None:
            units = UnitTerms(deviations * scale, units.weights, np.zeros(len(mean)))
        return Solution(mean, Influence.from_scores(scores, units=units))


class DomainFit(NamedTuple):
    """One domain's GLM, and the rows over which its margins average.

    `rows` holds the indices of the rows of `table` in the sample, and `has_weight` marks those with
    a non-zero weight.
    """

    domain_index: int
    domain: Domains
    model: DomainModel
    rows: IntArray
    table: pd.DataFrame
    has_weight: BoolArray
    dependencies: LinearDependencies | None

    def is_estimable(self, matrix: FloatArray) -> bool:
        """Return whether every row of `matrix` satisfies the sample's linear dependencies."""
        return self.dependencies is None or not self.dependencies.find_violations(matrix).any()


class MarginStatistic(DomainStatistic):
    """The base class of statistics that average a function of a GLM in each domain."""

    def __init__(self, fit: FittedEstimator, formula: Formula, family: Family) -> None:
        super().__init__(fit)
        self.regression: GLMCoefficients = GLMCoefficients(fit, formula, family)

    @abstractmethod
    def build_margins(self, domain_fit: DomainFit) -> MappedTarget:
        """Return the target for the margins of `domain_fit`."""

    def get_formulas(self) -> Mapping[str, str]:
        return self.regression.get_formulas()

    def build_domain_target(self, domain: Domains) -> MappedTarget:
        model = self.regression.build_domain_target(domain)
        if not isinstance(model, DomainModel):
            return self.build_undefined_target()
        _, table, predictors = self.regression.regressors
        positions = self.regression.locate_domain(domain)
        predictors = predictors.take(positions)
        has_weight = self.fit.estimator.weights[predictors.rows] != 0
        return self.build_margins(
            DomainFit(
                domain_index=int(self.fit.domains.codes[domain.rows[0]]),
                domain=domain,
                model=model,
                rows=predictors.rows,
                table=table.iloc[positions],
                has_weight=has_weight,
                dependencies=find_dependencies(predictors.matrix, has_weight, model.is_aliased),
            )
        )

    def build_undefined_target(self) -> MappedTarget:
        """Return the target for a domain in which no margin can be estimated."""
        return MappedTarget(None, np.zeros((len(self.parameter_names), 1)))

    def create_mask(self) -> BoolArray:
        """Return an array of False, by domain and parameter."""
        return np.zeros((self.fit.domains.size, len(self.parameter_names)), dtype=bool)


class _EncodedRows(NamedTuple):
    """A model matrix and its offset, or their derivatives with respect to a variable."""

    matrix: FloatArray
    offset: FloatArray

    @classmethod
    def from_table(
        cls, encoder: Encoder, table: pd.DataFrame, factor_table: pd.DataFrame | None = None
    ) -> Self:
        """Apply `encoder` to `table`. If given, `factor_table` supplies the factors' values."""
        # Counterfactual rows may lie beyond a spline's last knot, or outside a logarithm's domain.
        with collect_findings(), np.errstate(all="ignore"):
            matrix = encoder.transform(
                table, allow_missing=True, unseen="missing", factors=factor_table
            )
            return cls(matrix, encoder.compute_offset(table, allow_missing=True))

    def apply_coefficients(self, theta: FloatArray) -> FloatArray:
        """Return `matrix` times `theta`, plus `offset`."""
        return self.matrix @ theta + self.offset


@dataclass(frozen=True)
class _DiscreteChange:
    """The effect of moving every row from the first of two `values` of `variable` to the second."""

    label: str
    variable: str
    values: ExtensionArray

    def compute_effects(
        self,
        encoder: Encoder,
        link: Link,
        table: pd.DataFrame,
        theta: FloatArray,
        weights: FloatArray,
    ) -> tuple[FloatArray, FloatArray]:
        """Return the effect on each row of `table`, and the gradient of their mean at `theta`."""
        before, after = (self._encode_at(encoder, table, index) for index in (0, 1))
        linear_before = before.apply_coefficients(theta)
        linear_after = after.apply_coefficients(theta)
        gradient = (weights * link.inverse_deriv(linear_after)) @ after.matrix
        gradient -= (weights * link.inverse_deriv(linear_before)) @ before.matrix
        return link.inverse(linear_after) - link.inverse(linear_before), gradient

    def compute_direction(self, encoder: Encoder, table: pd.DataFrame) -> FloatArray:
        """Return the change in the model matrix of `table`."""
        before, after = (self._encode_at(encoder, table, index) for index in (0, 1))
        return after.matrix - before.matrix

    def _encode_at(self, encoder: Encoder, table: pd.DataFrame, index: int) -> _EncodedRows:
        """Encode `table` with `variable` set to the entry of `values` at `index`."""
        column = self.values.take(np.full(len(table), index))
        return _EncodedRows.from_table(encoder, table.assign(**{self.variable: column}))


@dataclass(frozen=True)
class _Slope:
    """The derivative with respect to a numeric `variable`, through every term but the factors."""

    label: str
    variable: str

    def compute_effects(
        self,
        encoder: Encoder,
        link: Link,
        table: pd.DataFrame,
        theta: FloatArray,
        weights: FloatArray,
    ) -> tuple[FloatArray, FloatArray]:
        """Return the slope on each row of `table`, and the gradient of their mean at `theta`."""
        encoded = _EncodedRows.from_table(encoder, table)
        derivatives = self._differentiate(encoder, table, _RELATIVE_STEP)
        linear_predictor = encoded.apply_coefficients(theta)
        linear_slope = derivatives.apply_coefficients(theta)
        link_slope = link.inverse_deriv(linear_predictor)
        gradient = (weights * link.inverse_deriv2(linear_predictor) * linear_slope) @ encoded.matrix
        gradient += (weights * link_slope) @ derivatives.matrix
        return link_slope * linear_slope, gradient

    def compute_direction(self, encoder: Encoder, table: pd.DataFrame) -> FloatArray:
        """Return the derivative of the model matrix of `table`."""
        return self._differentiate(encoder, table, _RELATIVE_STEP).matrix

    def is_smooth(self, encoder: Encoder, table: pd.DataFrame, direction: FloatArray) -> bool:
        """Return whether `direction` is not zero, and is the same over a longer step."""
        long_step = self._differentiate(encoder, table, _LONG_STEP_FACTOR * _RELATIVE_STEP)
        differences = np.abs(long_step.matrix - direction).sum(axis=0)
        magnitudes = np.abs(direction).sum(axis=0)
        return bool(magnitudes.any() and (differences <= _SMOOTHNESS_TOLERANCE * magnitudes).all())

    def _differentiate(
        self, encoder: Encoder, table: pd.DataFrame, relative_step: float
    ) -> _EncodedRows:
        """Return the central differences of the encoded `table`, with steps of `relative_step`."""
        values = as_variable(table[self.variable]).to_numpy(float)
        scale = values.std() or 1.0
        min_value = 0 if values.min() > 0 else _MIN_RELATIVE_VALUE * scale
        steps = relative_step * np.clip(np.abs(values), min_value, scale)

        def encode_values(shifted_values: FloatArray) -> FloatArray:
            shifted_table = table.assign(**{self.variable: shifted_values})
            encoded = _EncodedRows.from_table(encoder, shifted_table, table)
            return np.column_stack([encoded.matrix, encoded.offset])

        slopes = compute_central_differences(encode_values, values, steps).slopes
        return _EncodedRows(slopes[:, :-1], slopes[:, -1])


type _Effect = _DiscreteChange | _Slope


def select_effect_variables(
    formula: Formula, variables: Sequence[str] | str | None
) -> tuple[str, ...]:
    """Return the distinct `variables`, by default all on the right of `formula`, or raise."""
    available = Formula.from_terms(formula.rhs).variables
    names = available if variables is None else tuple(dict.fromkeys(np.ravel(variables).tolist()))
    for name in names:
        if name not in available:
            raise DFSurveyError(
                f"The regression has no variable {name!r}.{suggest_name(name, available)} Its "
                f"variables are {format_values(available, 10)}.",
                code=ErrorCode.UNKNOWN_NAME,
            )
    if not names:
        raise DFSurveyError(
            "There is no regressor, and so no marginal effect.", code=ErrorCode.NOT_AVAILABLE
        )
    return names


class MarginalEffects(MarginStatistic):
    """The average marginal effects of `variables`. With `dummy`, a 0/1 number is a factor."""

    name = "effect"

    def __init__(
        self,
        fit: FittedEstimator,
        formula: Formula,
        family: Family,
        variables: Sequence[str],
        dummy: bool,
    ) -> None:
        super().__init__(fit, formula, family)
        self._effects = [effect for name in variables for effect in self._list_effects(name, dummy)]
        self.parameter_names = [effect.label for effect in self._effects]
        self.notes = list(self._list_notes())
        # `build_margins` fills one row of each of these for its domain.
        self._is_inestimable = self.create_mask()
        self._lacks_slope = self.create_mask()
        self._is_unsupported = self.create_mask()
        self._regressor_counts = [1] * fit.domains.size

    @cached_property
    def regressor_counts(self) -> Sequence[int]:  # type: ignore[override]
        """The rank of each domain's model matrix."""
        self.get_domain_targets()
        return self._regressor_counts

    def get_definitions(self) -> dict[str, Definition]:
        """Add the factors' reference levels. A slope does not depend on its variable's basis."""
        definitions = self.regression.regressors.encoder.get_definitions()
        return super().get_definitions() | {
            term: definition
            for term, definition in definitions.items()
            if any(name.startswith(f"{term}[") for name in self.parameter_names)
        }

    def build_margins(self, domain_fit: DomainFit) -> MappedTarget:
        encoder = self.regression.regressors.encoder
        index, table, model = domain_fit.domain_index, domain_fit.table, domain_fit.model
        mean_directions = np.zeros((len(self._effects), len(encoder.column_names)))
        for position, effect in enumerate(self._effects):
            direction = effect.compute_direction(encoder, table)
            used_direction = direction[domain_fit.has_weight]
            if isinstance(effect, _Slope) and not effect.is_smooth(encoder, table, direction):
                self._lacks_slope[index, position] = True
            elif np.isnan(used_direction).any() or not domain_fit.is_estimable(used_direction):
                self._is_inestimable[index, position] = True
            mean_directions[position] = np.nan_to_num(used_direction.mean(axis=0))

        is_defined = ~(self._is_inestimable[index] | self._lacks_slope[index])
        if not is_defined.any():
            return self.build_undefined_target()
        self._is_unsupported[index] = is_defined & model.find_unsupported(self.fit, mean_directions)
        self._regressor_counts[index] = model.whitening.shape[1]
        effects = list(compress(self._effects, is_defined))
        function = partial(_compute_effects, effects, encoder, self.regression.family.link, table)
        means = FittedMeans(model, function, domain_fit.rows, domain_fit.domain)
        return MappedTarget(means, np.eye(len(self._effects))[:, is_defined])

    def list_checks(self) -> Sequence[Check]:
        return [self._check_effects]

    def _check_effects(self, context: DiagnosticContext) -> Iterator[Finding]:
        """Report the effects in `context` that have no estimate, or no variance."""
        yield from context.flag_parameters(self._is_inestimable, _EFFECT_NOT_ESTIMABLE)
        yield from context.flag_parameters(self._lacks_slope, _NO_SLOPE)
        yield from context.flag_parameters(self._is_unsupported, UNSUPPORTED_COEFFICIENT)

    def _list_effects(self, variable: str, dummy: bool) -> Sequence[_Effect]:
        """Return the slope of a numeric `variable`, or each level's change from the reference."""
        encoder, table, _ = self.regression.regressors
        expression, *other_expressions = dict.fromkeys(
            part
            for term in self.regression.formula.rhs
            for part in term.parts
            if variable in part.variables
        )
        values = as_variable(table[variable])
        is_one_factor = (
            not other_expressions
            and expression in encoder.factors
            and expression.variables == (variable,)
        )
        if not is_one_factor:
            if values.dtype.kind == "f" and not (dummy and set(values) == {0, 1}):
                return [_Slope(variable, variable)]
            expression = build_column_expression(variable)

        term = Term((expression,))
        grouping, codes = fit_grouping(term, table, self.fit.spec.design.get_reference_rows([term]))
        labels = [f"{term.label}[T.{format_level(level)}]" for level in grouping.levels]
        if term.label in encoder.column_names and expression in encoder.factors:
            labels[-1] = term.label  # The coefficient of a condition has no level in its name.
        omitted = [code for code, label in enumerate(labels) if label not in encoder.column_names]
        reference_code = omitted[0] if len(omitted) == 1 else 0
        _, first_rows = np.unique(codes, return_index=True)
        column = table[variable].array
        return [
            _DiscreteChange(label, variable, column.take(first_rows[[reference_code, code]]))
            for code, label in enumerate(labels)
            if code != reference_code
        ]

    def _list_notes(self) -> Iterator[str]:
        """Yield the sentences that define the effects, for the summary."""
        response, event = self.regression.formula.lhs[0].label, self.regression.response.event
        quantity = (
            f"the probability that {response} is {event}" if event else f"the mean of {response}"
        )
        yield (
            f"These are average marginal effects on {quantity}: per unit of a number, or from a "
            "factor's reference level."
        )
        factors = self.regression.regressors.encoder.factors
        factor_variables = {name for factor in factors for name in factor.variables}
        names = [
            effect.label
            for effect in self._effects
            if isinstance(effect, _Slope) and effect.variable in factor_variables
        ]
        if names:
            yield (
                f"The slope in {format_values(names)} excludes the steps of any factor derived "
                "from it."
            )


def _compute_effects(
    effects: Sequence[_Effect],
    encoder: Encoder,
    link: Link,
    table: pd.DataFrame,
    theta: FloatArray,
    weights: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Evaluate `effects` on `table`. With the first four arguments bound, a `FittedFunction`."""
    pairs = [effect.compute_effects(encoder, link, table, theta, weights) for effect in effects]
    values, gradients = zip(*pairs, strict=True)
    return np.nan_to_num(np.column_stack(values)), np.array(gradients)
