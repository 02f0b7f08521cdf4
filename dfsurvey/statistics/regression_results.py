"""The values that a regression's result stores for AIC, `anova` and predictions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from dfsurvey.analysis.estimates import Estimates
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.errors import (
    DFSurveyError,
    Finding,
    emit_findings,
    format_count,
    format_values,
    suggest_name,
)
from dfsurvey.formula import Encoder
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.results.result import Result
from dfsurvey.variance.covariance import Covariance

# A linear dependency holds if its terms cancel to this relative error, as float32 columns do.
_DEPENDENCY_TOLERANCE = 1e-6
# The name of the exponentiated coefficients, keyed by the start of `Likelihood.kind`.
_RATIO_NAMES = frozendict(
    {
        "binomial, logit link": "odds ratio",
        "binomial, log link": "risk ratio",
        "binomial, cloglog link": "hazard ratio",
        "poisson, log link": "rate ratio",
        "negativebinomial, log link": "rate ratio",
        "cumulative logit": "odds ratio",
        "multinomial logit": "odds ratio",
        "proportional hazards": "hazard ratio",
    }
)


@dataclass(frozen=True, eq=False)
class DataReference:
    """The design and learner of a fit, for methods that need its rows. Pickling drops both."""

    design: DualFrameDesign | None = None
    learner: object = None

    def __reduce__(self) -> tuple[type[Self], tuple[()]]:
        return type(self), ()

    def __deepcopy__(self, memo: object) -> Self:
        return self


class LinearDependencies(NamedTuple):
    """The aliased columns of a model matrix.

    `combinations` has a column for each of them: the linear combination of the regressors that is
    zero in the sample.
    """

    is_aliased: BoolArray
    combinations: FloatArray

    def find_violations(self, matrix: FloatArray) -> BoolArray:
        """Mark, by row of `matrix` and by aliased column, where a dependency does not hold."""
        magnitudes = np.abs(matrix) @ np.abs(self.combinations)
        return np.abs(matrix @ self.combinations) > _DEPENDENCY_TOLERANCE * magnitudes


def find_dependencies(
    matrix: FloatArray, is_used: BoolArray, is_aliased: BoolArray
) -> LinearDependencies | None:
    """Express the `is_aliased` columns of `matrix` by the others, on the rows `is_used`.

    Return None if no column, or every column, is aliased.
    """
    if is_aliased.all() or not is_aliased.any():
        return None
    matrix = matrix[is_used]
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1
    matrix /= norms
    combinations = -np.eye(len(is_aliased))[:, is_aliased]
    combinations[~is_aliased] = np.linalg.lstsq(matrix[:, ~is_aliased], matrix[:, is_aliased])[0]
    # Rounding error in a zero would count as a violation on a row where the other terms are zero.
    combinations[np.abs(combinations) < _DEPENDENCY_TOLERANCE**1.5] = 0
    return LinearDependencies(is_aliased, combinations / norms[:, None])


@dataclass(frozen=True, eq=False, kw_only=True)
class Likelihood:
    """A fitted model's likelihood, with the weights scaled to a mean of one.

    Attributes
    ----------
    kind
        What nested models must share: the family or model, its link, and any strata.
    coefficient_indices
        See `RegressionStatistic`.
    deviance, inverse_information
        −2 log L up to a constant, and the inverse of half its Hessian.
    unpenalized_aic, dispersion
        AIC before the slopes' penalty, and the factor that makes `inverse_information` a
        covariance.
    sketch
        Random projections of the regressors, then of the response, the offset and the weights.
    is_maximized
        Whether the estimates maximise this likelihood. With a frame or a blend they do not.
    """

    kind: str
    coefficient_indices: IntArray
    deviance: float
    inverse_information: FloatArray
    unpenalized_aic: float
    dispersion: float = 1.0
    sketch: FloatArray
    is_maximized: bool

    def compute_aic(self, covariance: Covariance, has_intercept: bool) -> float:
        """Return Lumley and Scott's AIC, which penalises each slope by its design effect.

        `covariance` is design-based. If `has_intercept`, the first column is not a slope.
        """
        variances = self.inverse_information.diagonal()
        slope_indices = self.coefficient_indices[:, int(has_intercept) :].ravel()
        slope_indices = slope_indices[variances[slope_indices] > 0]
        if not len(slope_indices):
            return self.unpenalized_aic
        standard_errors = np.sqrt(variances[slope_indices])
        scale = np.outer(standard_errors, standard_errors)
        design_effects = np.linalg.solve(
            self.inverse_information[np.ix_(slope_indices, slope_indices)] / scale,
            covariance.get_submatrix(slope_indices) / scale,
        )
        penalty = 2 * np.trace(design_effects) / (self.dispersion or np.nan)
        return float(self.unpenalized_aic + penalty)


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionDetails:
    """The `Estimates.details` of a regression. `likelihood` is None unless one model was fitted."""

    encoder: Encoder
    dependencies: LinearDependencies | None = None
    likelihood: Likelihood | None = None

    def detach_from_sample(self) -> Self:
        """Return a copy for estimates that combine fits, and so maximise no likelihood."""
        if self.likelihood is None:
            return self
        likelihood = replace(self.likelihood, unpenalized_aic=np.nan, is_maximized=False)
        return replace(self, likelihood=likelihood)

    def encode_newdata(self, newdata: object) -> tuple[pd.Index, FloatArray, FloatArray]:
        """Return the index, model matrix and offset of `newdata`.

        An aliased column is zero. A row that the fit cannot estimate is NaN, with a warning.
        """
        table = _convert_newdata(newdata, self.encoder.variables)
        rows = table.reset_index(drop=True)
        matrix = self.encoder.transform(rows, rows="rows of newdata")
        if self.dependencies is not None:
            is_aliased = self.dependencies.is_aliased
            violations = self.dependencies.find_violations(matrix)
            is_inestimable = np.asarray(violations.any(axis=1))
            if is_inestimable.any():
                names = np.array(self.encoder.column_names)[is_aliased][violations.any(axis=0)]
                row_count = int(is_inestimable.sum())
                message = (
                    f"The prediction is NaN for {format_count(row_count)} of newdata "
                    f"(the first at position {is_inestimable.argmax():,}), which the sample cannot "
                    "estimate: it has no rows in that cell, or its regressors have a linear "
                    f"dependency that these rows violate. See {format_values(names)}, aliased in "
                    "the fit."
                )
                remedy = "Drop that term, or merge levels."
                emit_findings(Finding(FindingCode.NOT_ESTIMABLE, message, remedy))
            matrix = np.where(is_inestimable[:, None], np.nan, np.where(is_aliased, 0, matrix))
        return table.index.copy(), matrix, self.encoder.compute_offset(rows)


@dataclass(frozen=True, eq=False, repr=False)
class RegressionResult(Result):
    """The base class of the results of ungrouped regressions."""

    @property
    def df_resid(self) -> float:
        """The residual degrees of freedom: the smallest of `df`, if the coefficients differ."""
        return float(np.fmin.reduce(self._estimates.df, axis=None))

    @property
    def aic(self) -> float:
        """Lumley and Scott's AIC for survey data. The smaller, the better the model predicts.

        It is the deviance, with the weights scaled to a mean of one, plus twice the sum of the
        slopes' design effects. Compare it only between fits to the same rows by one method, with
        one `inclusion` model if the method has any.
        """
        details = self._details
        assert details.likelihood is not None
        has_intercept = "Intercept" in details.encoder.term_slices
        return details.likelihood.compute_aic(self._estimates.covariance, has_intercept)

    @property
    def _details(self) -> RegressionDetails:
        return self._estimates.details

    def _get_ratio_name(self) -> str:
        likelihood = self._details.likelihood
        kind = "" if likelihood is None else likelihood.kind
        for prefix, name in _RATIO_NAMES.items():
            if kind.startswith(prefix):
                return name
        return "ratio of means" if kind.endswith(", log link") else super()._get_ratio_name()

    def _get_variable_names(self) -> tuple[str, ...]:
        if self._details.likelihood is None:
            return super()._get_variable_names()
        return self._details.encoder.variables

    def _build_combined_result(self, estimates: Estimates) -> Result:
        reference = estimates.reference
        if reference is not None:
            reference_details = self._estimates.test_basis.details.detach_from_sample()
            reference = replace(reference, details=reference_details)
        details = self._details.detach_from_sample()
        return type(self)(replace(estimates, details=details, reference=reference))


def check_prediction_scale(scale: str) -> None:
    """Raise unless `scale`, the argument `type` of a prediction, is "response" or "link"."""
    if scale not in ("response", "link"):
        raise DFSurveyError(
            f"`type` must be 'response' or 'link'; got {scale!r}.", code=ErrorCode.INVALID_VALUE
        )


def _convert_newdata(newdata: object, variables: tuple[str, ...]) -> pd.DataFrame:
    """Return `newdata` as a DataFrame, and raise unless it has each of `variables` exactly once."""
    if newdata is None:
        raise DFSurveyError(
            "A result does not store fitted values, so `newdata` is required. Pass a table with "
            f"the columns of the formula's right side ({format_values(variables)}).",
            code=ErrorCode.MISSING_ARGUMENT,
        )
    if hasattr(newdata, "to_pandas"):
        newdata = newdata.to_pandas()
    elif isinstance(newdata, pd.Series):
        is_column = newdata.name in variables
        newdata = newdata.to_frame() if is_column else pd.DataFrame([newdata])
    elif isinstance(newdata, Mapping):
        is_row = all(pd.api.types.is_scalar(value) for value in newdata.values())
        try:
            newdata = pd.DataFrame([dict(newdata)] if is_row else dict(newdata))
        except ValueError as error:
            raise DFSurveyError(
                f"The columns of `newdata` do not form a table: {error}.",
                code=ErrorCode.LENGTH_MISMATCH,
            ) from error
    if not isinstance(newdata, pd.DataFrame):
        raise DFSurveyError(
            "`newdata` must be a table or a dict of columns, so that its columns have names; "
            f"got {type(newdata).__name__}.",
            code=ErrorCode.INVALID_TYPE,
        )
    for name in variables:
        column_count = list(newdata.columns).count(name)
        if column_count == 0:
            raise DFSurveyError(
                f"The regression needs one column {name!r}, and `newdata` has none."
                + suggest_name(name, newdata.columns),
                code=ErrorCode.UNKNOWN_COLUMN,
            )
        if column_count > 1:
            raise DFSurveyError(
                f"The regression needs one column {name!r}, and `newdata` has {column_count}.",
                code=ErrorCode.DUPLICATE_NAME,
            )
    return newdata
