"""The root of an estimating function that the user supplies."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dfsurvey.analysis.data import AnalysisData, exclude_missing_rows
from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.options import AnalysisOptions
from dfsurvey.analysis.outcomes import build_row_labels
from dfsurvey.analysis.run import run_analysis
from dfsurvey.analysis.statistic import DomainStatistic
from dfsurvey.analysis.terms import AnalysisTerms
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.design.data import DesignData
from dfsurvey.diagnostics.context import Check, DiagnosticContext
from dfsurvey.diagnostics.variance_support import check_single_unit
from dfsurvey.equations.equation import NumericalEquation
from dfsurvey.equations.moments import Domains
from dfsurvey.errors import DFSurveyError, Finding, emit_findings, format_count, format_values
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.results.result import Result
from dfsurvey.statistics.decorator import analysis_function

type EstimatingFunction = Callable[[Any, pd.DataFrame], ArrayLike]
"""The user's f(theta, data). `theta` is a number, an array or a Series, according to `start`."""


@analysis_function
def svysolve(
    estimating_function: EstimatingFunction,
    design: DualFrameDesign,
    start: ArrayLike | Mapping[str, float] | pd.Series,
    method: str | None = None,
    **options: Unpack[AnalysisOptions],
) -> Result:
    """Estimate the θ at which your estimating function sums to zero over the population.

    Parameters
    ----------
    estimating_function : function
        Called as ``f(theta, data)``, where `data` is a DataFrame of the sampled rows in the
        domain. It returns one row for each row of `data` and one column for each parameter. It
        must be continuous in `theta`, use no weights, and compute each row from that row alone.
        For the mean of y, it returns ``data["y"] - theta``.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.
    start : float, sequence, dict or Series
        The initial values. A dict or Series names the parameters. `theta` is passed as a
        number, an array or a Series to match; a function written for a plain array works too.

    Returns
    -------
    Result

    Raises
    ------
    DFSurveyError
        If the function is discontinuous in `theta`, or the method is MI or DR.
    ConvergenceError
        If no solution is found from `start`.

    Notes
    -----
    The variance is Binder's sandwich, with numerical derivatives. With ``na_rm=True``, a row is
    outside the domain if it lacks any column that the function reads.

    References
    ----------
    Binder, D. A. (1983). On the variances of asymptotically normal estimators from complex
    surveys. International Statistical Review 51, 279–292.

    Examples
    --------
    >>> import numpy as np
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> def moments(theta, data):
    ...     error = data["wage"] - theta["mean"]
    ...     return np.column_stack([error, error**2 - theta["sd"] ** 2])
    >>> list(dfs.svysolve(moments, design, {"mean": 500, "sd": 300}).params.index)
    ['mean', 'sd']
    """
    if not callable(estimating_function):
        raise DFSurveyError(
            "`estimating_function` must be a function f(theta, data), such as "
            f'lambda theta, data: data["y"] - theta, not {estimating_function!r:.60}.',
            code=ErrorCode.INVALID_TYPE,
        )
    initial = _parse_start(start)
    select_rows = partial(_select_defined_rows, estimating_function, initial)
    terms = AnalysisTerms((), fits_per_domain=1, restrict_rows=select_rows)
    statistic = partial(EquationRoot, function=estimating_function, initial=initial)
    with np.errstate(all="ignore"):  # The solver may evaluate the function outside its domain.
        return Result(run_analysis(design, method, options, terms, statistic))


class _InitialParameters(NamedTuple):
    """The parsed `start` argument. `convert_theta` gives an array the type that `start` has."""

    names: list[str]
    values: FloatArray
    convert_theta: Callable[[FloatArray], object]


def _parse_start(start: ArrayLike | Mapping[str, float] | pd.Series) -> _InitialParameters:
    """Validate `start`, and name the parameters after its keys or indices."""
    try:
        values = np.array(
            list(start.values()) if isinstance(start, Mapping) else start, dtype=float
        )
    except TypeError, ValueError:
        values = np.array([])
    if values.ndim > 1 or not values.size or not np.isfinite(values).all():
        raise DFSurveyError(
            "`start` must hold a finite number for each parameter, such as 0, [0, 1] or "
            f'{{"mean": 0, "sd": 1}}, not {start!r:.60}.',
            code=ErrorCode.INVALID_VALUE,
        )
    if isinstance(start, Mapping | pd.Series):
        keys = pd.Index(list(start.keys()))
        names = [str(key) for key in keys]
        return _InitialParameters(names, values, lambda theta: pd.Series(theta, keys))
    if not values.ndim:
        return _InitialParameters(["theta"], values[None], lambda theta: theta[0])
    names = [f"theta[{index}]" for index in range(len(values))]
    return _InitialParameters(names, values, np.asarray)


class EquationRoot(DomainStatistic):
    """The root of the user's estimating `function` in each domain, solved from `initial`."""

    name = "estimate"

    def __init__(
        self, fit: FittedEstimator, function: EstimatingFunction, initial: _InitialParameters
    ) -> None:
        super().__init__(fit)
        self.parameter_names = initial.names
        self._initial = initial
        self._table = _read_sampled_rows(fit.spec.design)
        self._function = _BoundFunction.from_initial(
            function, initial, self._table[fit.domains.in_domain]
        )

    def build_domain_target(self, domain: Domains) -> NumericalEquation:
        function = replace(self._function, data=self._table.take(domain.rows))
        return NumericalEquation(
            function, domain.rows, len(self._table), self._initial.values, self._initial.names
        )

    def get_formulas(self) -> Mapping[str, str]:
        function = self._function.function
        return {"Estimating function": getattr(function, "__name__", type(function).__name__)}

    def list_checks(self) -> Sequence[Check]:
        return [_check_single_unit_effects]


def _check_single_unit_effects(context: DiagnosticContext) -> list[Finding]:
    """Report the parameters that depend on only one sampling unit."""

    def compute_effects(domain: int, rows: IntArray) -> FloatArray:
        equation = context.domain_targets[domain]
        if isinstance(equation, NumericalEquation):
            return equation.compute_row_effects(context.fit.weights)
        return np.zeros((len(rows), len(context.parameter_names)))

    return check_single_unit(context, compute_effects)


def _read_sampled_rows(design_data: DesignData) -> pd.DataFrame:
    """Return every readable column of `design_data` on the sampled rows, with their labels."""
    return design_data.get_columns(design_data.store.readable_columns).set_axis(
        build_row_labels(design_data)
    )


@dataclass(frozen=True)
class _BoundFunction:
    """The user's `function` bound to `data`: it maps a parameter array to a matrix of scores."""

    function: EstimatingFunction
    convert_theta: Callable[[FloatArray], object]
    data: pd.DataFrame

    @classmethod
    def from_initial(
        cls, function: EstimatingFunction, initial: _InitialParameters, data: pd.DataFrame
    ) -> Self:
        """Bind `function` to `data`, and raise its error if it fails at the `initial` values.

        `theta` is passed as a plain array if the function accepts only that.
        """
        bound = cls(function, initial.convert_theta, data)
        array_form = replace(bound, convert_theta=np.asarray)
        if not bound.can_evaluate(initial.values) and array_form.can_evaluate(initial.values):
            return array_form
        bound.compute_scores(initial.values)
        return bound

    def __call__(self, theta: FloatArray) -> FloatArray:
        """Return the scores at `theta`, or NaN if the function raises a numerical error."""
        try:
            return self.compute_scores(theta)
        except DFSurveyError:
            raise
        except ArithmeticError, ValueError:  # For example, from math.log at a trial point.
            return np.full((len(self.data), len(theta)), np.nan)

    def compute_scores(self, theta: FloatArray) -> FloatArray:
        """Call the function on copies of `theta` and `data`, and validate its output."""
        with np.errstate(all="ignore"):
            output = self.function(self.convert_theta(theta.copy()), self.data.copy(deep=False))
        return _convert_to_matrix(output, self.data.index, len(theta))

    def can_evaluate(self, theta: FloatArray) -> bool:
        """Return whether `compute_scores` succeeds at `theta`."""
        try:
            self.compute_scores(theta)
        except Exception:
            return False
        return True

    def requires_column(self, name: str, theta: FloatArray) -> bool:
        """Return whether the function fails at `theta` without the column `name`."""
        return not replace(self, data=self.data.drop(columns=name)).can_evaluate(theta)


def _convert_to_matrix(output: ArrayLike, index: pd.Index, parameter_count: int) -> FloatArray:
    """Return the function's `output` as floats; raise unless it has the rows of `index`."""
    expected_shape = (len(index), parameter_count)

    def build_error(problem: str) -> DFSurveyError:
        return DFSurveyError(
            "The estimating function must return numbers, with a row for each row of `data` and a "
            f"column for each value of `start`: shape {expected_shape}. {problem}",
            code=ErrorCode.USER_FUNCTION_FAILED,
        )

    output_index = None
    try:
        if isinstance(output, pd.Series | pd.DataFrame):
            output_index = output.index
            matrix = output.to_numpy(float, na_value=np.nan)
        else:
            matrix = np.asarray(output, float)
    except TypeError, ValueError:
        raise build_error(f"It returned {output!r:.60}.") from None
    is_single_column = parameter_count == 1 and matrix.shape == (len(index),)
    if matrix.shape != expected_shape and not is_single_column:
        raise build_error(
            f"It returned shape {matrix.shape}. Do not sum over the rows, and combine several "
            "equations with numpy.column_stack."
        )
    has_row_labels = output_index is not None and not isinstance(output_index, pd.RangeIndex)
    if has_row_labels and not index.equals(output_index):
        raise build_error("It returned other rows, or another order. Keep the index of `data`.")
    return matrix.reshape(expected_shape)


def _select_defined_rows(
    function: EstimatingFunction, initial: _InitialParameters, data: AnalysisData
) -> AnalysisData:
    """Apply `na_rm` to the columns that `function` reads; raise if it is undefined at `initial`."""
    spec = data.spec
    spec.method.require_arbitrary_totals("the root of an estimating function")
    if (spec.rows != data.read_rows).any():
        # Use only the rows that the method reads: the columns that other rows need are unknown.
        codes = np.where(spec.rows, data.domains.codes, -1)
        data = replace(data, domains=Domains(codes, data.domains.size))
    in_domain = data.domains.in_domain
    if not in_domain.any():
        raise DFSurveyError(
            "The domain has no sampled row to solve the equation on. Check the subset.",
            code=ErrorCode.EMPTY_DOMAIN,
        )
    table = _read_sampled_rows(spec.design)[in_domain]
    bound = _BoundFunction.from_initial(function, initial, table)
    is_undefined = ~np.isfinite(bound.compute_scores(initial.values)).all(axis=1)

    missing_by_column: dict[str, BoolArray] = {}
    ignored_columns = []  # The function returns numbers even where these are missing.
    for name in table.columns[table.isna().any()]:
        if not bound.requires_column(name, initial.values):
            continue
        is_missing = table[name].isna().to_numpy()
        if spec.options.na_rm or is_undefined[is_missing].all():
            missing_by_column[name] = np.zeros(len(in_domain), dtype=bool)
            missing_by_column[name][in_domain] = is_missing
        else:
            ignored_columns.append(name)
    data = exclude_missing_rows(data, missing_by_column, spec.rows)

    is_undefined &= data.domains.in_domain[in_domain]
    if is_undefined.any():
        raise DFSurveyError(
            "The estimating function is NaN or infinite at `start` on "
            f"{format_count(int(is_undefined.sum()), 'sampled row')}, for example the row labelled "
            f"{format_values(table.index[is_undefined][:1])}. Choose another `start`, or take a "
            "subset without those rows.",
            code=ErrorCode.NON_FINITE_VALUES,
        )
    if ignored_columns:
        message = (
            f"The estimating function reads {format_values(ignored_columns)}, and returns numbers "
            "even where that is missing. A comparison with a missing value is False."
        )
        remedy = "To analyse only the rows where it is present, pass na_rm=True."
        emit_findings(Finding(FindingCode.GAPS_PASSED_OVER, message, remedy))
    return replace(data, read_rows=spec.rows, incomplete_columns=tuple(missing_by_column))
