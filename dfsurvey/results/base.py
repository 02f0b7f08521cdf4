"""The base class of `Result` and `TestResult`."""

from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from dfsurvey.analysis.estimates import Estimates
from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError, Finding
from dfsurvey.limits import check_memory


class ModelNames(NamedTuple):
    """The names that statsmodels' table makers read from a fitted model."""

    endog_names: str
    exog_names: list[str]


@dataclass(frozen=True, eq=False, repr=False)
class BaseResult:
    """A wrapper that exposes `Estimates` under statsmodels' attribute names."""

    _estimates: Estimates

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._estimates.build_series(self._require_estimates().estimate)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._estimates.build_series(self._require_estimates().standard_errors)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The analysis's warnings and notes, each with a ``code``, ``found`` and ``remedy``."""
        return self._estimates.metadata.findings

    @property
    def model(self) -> ModelNames:
        """The names of the outcome and the estimates, for ``summary_col`` and maketables."""
        estimates = self._require_estimates()
        return ModelNames(estimates.outcome_name or estimates.statistic, estimates.labels)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates."""
        estimates = self._require_estimates()
        size = len(estimates.names)
        remedy = "svycontrast gives the covariance of the estimates that you name."
        # The matrix is a sum, so one term is in memory together with it.
        check_memory(2 * size**2, f"The covariance of {size:,} estimates", remedy)
        return pd.DataFrame(
            estimates.covariance.to_dense(),
            estimates.build_index(),
            estimates.build_index(),
            copy=False,
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            Lower limits in column 0 and upper limits in column 1, as in statsmodels.
        """
        return pd.DataFrame(
            self._require_estimates().compute_limits(alpha), index=self._estimates.build_index()
        )

    def _require_estimates(self) -> Estimates:
        """Return the estimates. A test that has none overrides this to raise."""
        return self._estimates


def get_estimates(result: object, caller: str = "This function") -> Estimates:
    """Return the estimates of `result`. `caller` names the function in the error message."""
    if not isinstance(result, BaseResult):
        raise DFSurveyError(
            f"{caller} takes the result of one analysis, such as svymean() or svyglm(); got "
            f"{type(result).__name__}. From a comparison, pick a method: comparison['Eff-sub'].",
            code=ErrorCode.INVALID_TYPE,
        )
    return result._require_estimates()
