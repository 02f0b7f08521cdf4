"""`TestResult`, and the Wald tests on the estimates of a result."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from dfsurvey.analysis.estimates import (
    AnalysisMetadata,
    Estimates,
    HypothesisTest,
    IntervalFunction,
)
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.errors import (
    DFSurveyError,
    Finding,
    emit_findings,
    escape_html,
    format_values,
    suggest_name,
)
from dfsurvey.formula import parse_formula
from dfsurvey.limits import check_memory
from dfsurvey.numerics.arrays import FloatArray, IntArray
from dfsurvey.numerics.special import compute_f_tail
from dfsurvey.results import description, summaries
from dfsurvey.results.base import BaseResult
from dfsurvey.variance import intervals
from dfsurvey.variance.wald import (
    QuadraticForms,
    apply_hotelling_adjustment,
    compute_quadratic_form,
)
lazy from dfsurvey.results.tables.summary import Summary

# Coefficients such as those of x and x² can be almost collinear and still be tested together.
_COEFFICIENT_RANK_TOLERANCE = 1e-13
# Shares that sum to one give a direction with no variance or difference, up to these tolerances.
_DIFFERENCE_RANK_TOLERANCE = 1e-10
_MAX_NULL_DIFFERENCE = 1e-6
# Copies of the covariance matrix in memory while it is differenced and decomposed.
_COVARIANCE_COPY_COUNT = 4


class _NoEstimateError(DFSurveyError, AttributeError):
    """Also an AttributeError, so that ``hasattr(test, "params")`` returns False."""


@dataclass(frozen=True, init=False, eq=False, repr=False)
class TestResult(BaseResult):
    """A hypothesis test, which prints as R's tests do.

    A test of one quantity, such as a difference in means, also has `params`, `bse` and
    `conf_int`.

    Attributes
    ----------
    name : str
        What was tested.
    statistic, pvalue : float
    df : float or (float, float)
        The degrees of freedom; numerator and denominator for an F test.
    distribution : str
        The reference distribution: ``"t"``, ``"F"``, ``"chi2"`` or ``"normal"``.
    estimate : float or None
        The quantity tested against zero, if there is just one.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> test = dfs.regTermTest(dfs.svyglm("log(wage) ~ education + region", design), "region")
    >>> test.distribution, test.df_num
    ('F', 3.0)
    """

    # pytest would otherwise collect this class from any test module that imports it.
    __test__: ClassVar[bool] = False

    name: str
    statistic: float
    df: float | tuple[float, float]
    pvalue: float
    distribution: str
    estimate: float | None
    _test: HypothesisTest

    def __init__(
        self,
        name: str,
        statistic: float,
        df: float | tuple[float, float],
        pvalue: float,
        distribution: str,
        estimate: float | None = None,
        interval: IntervalFunction | None = None,
        *,
        std_error: float = math.nan,
        term: str | None = None,
        metadata: AnalysisMetadata | None = None,
        relative_variance: float | None = None,
    ) -> None:
        df = (float(df[0]), float(df[1])) if isinstance(df, tuple) else float(df)
        if estimate is not None and math.isnan(std_error) and statistic:
            std_error = abs(estimate / statistic)
        denominator_df = math.inf
        if isinstance(df, tuple):
            denominator_df = df[1]
        elif distribution == "t":
            denominator_df = df
        estimates = Estimates.from_arrays(
            [term or (name if estimate is None else "difference")],
            math.nan if estimate is None else estimate,
            std_error**2,
            statistic="estimate",
            metadata=metadata or AnalysisMetadata(""),
            df=denominator_df,
            interval=interval,
            relative_variance=relative_variance,
        )
        test = HypothesisTest(name, float(statistic), df, float(pvalue), distribution)
        estimate = None if estimate is None else float(estimate)
        vars(self).update(test._asdict(), estimate=estimate, _test=test, _estimates=estimates)

    @property
    def df_num(self) -> float:
        """The number of restrictions tested."""
        if isinstance(self.df, tuple):
            return self.df[0]
        return 1.0 if summaries.get_statistic_symbol(self._test) in ("t", "z") else self.df

    @property
    def df_denom(self) -> float:
        """The degrees of freedom of the variance; infinite for a chi-squared or normal test."""
        return float(self._estimates.df)

    @property
    def method(self) -> str | None:
        """The name of the method whose estimates were tested."""
        return self._estimates.metadata.method or None

    @property
    def tvalues(self) -> pd.Series:
        """The test statistic, as a Series."""
        return self._estimates.build_series(self.statistic)

    @property
    def pvalues(self) -> pd.Series:
        """The p-value, as a Series."""
        return self._estimates.build_series(self.pvalue)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return one row with the columns of `Result.tidy`, then ``df_num`` and ``df_denom``."""
        return self._estimates.tidy(alpha).assign(
            statistic=self.statistic,
            p_value=self.pvalue,
            df_num=self.df_num,
            df_denom=self.df_denom,
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the test with the analysis behind it, for printing or as HTML or LaTeX."""
        return summaries.summarize_test(
            self._test, self._estimates, self.estimate is not None, alpha
        )

    def describe_methods(self) -> str:
        """Return a paragraph for a paper, as `Result.describe_methods` does."""
        return description.describe_test(self.name, self._estimates.metadata)

    def __repr__(self) -> str:
        return summaries.format_test(self._test, self._estimates, self.estimate is not None)

    def _repr_html_(self) -> str:
        return f"<pre>{escape_html(repr(self))}</pre>"

    def _require_estimates(self) -> Estimates:
        if self.estimate is None:
            raise _NoEstimateError(
                f"This test ({self.name}) has no single estimate, and so no standard error or "
                "interval. Read its statistic, df and pvalue.",
                code=ErrorCode.NOT_AVAILABLE,
            )
        return self._estimates


def warn_if_untestable(
    name: str, has_covariance: bool, df: float, remedy: str = "Fit fewer terms"
) -> None:
    """Emit a finding if the test `name` lacks a covariance or a positive `df`."""
    if not has_covariance:
        message = f"{name}: some standard errors are NaN, so the test has no p-value."
        emit_findings(Finding(FindingCode.NO_TEST, message, "The result's findings say why."))
    elif not df > 0:
        message = f"{name}: the design leaves no degrees of freedom, so the test has no p-value."
        emit_findings(Finding(FindingCode.NO_TEST, message, f"{remedy}, or pass df=degf(design)."))


def _build_wald_result(
    name: str, statistic: float, rank: int, df: float, metadata: AnalysisMetadata, remedy: str
) -> TestResult:
    """Return the F test of a Wald `statistic` of this `rank`; the χ² test if `df` is infinite."""
    warn_if_untestable(name, not math.isnan(statistic), df, remedy)
    pvalue = compute_f_tail(statistic / rank, rank, df)
    if df == math.inf:
        return TestResult(name, statistic, rank, pvalue, "chi2", metadata=metadata)
    return TestResult(name, statistic / rank, (rank, df), pvalue, "F", metadata=metadata)


def _adjust_for_few_psus(
    estimates: Estimates, contrasts: FloatArray, statistic: float, df: float
) -> tuple[float, float]:
    """Return the Wald `statistic` and `df` after Hotelling's adjustment, unless df was stated.

    `contrasts` has a row of weights on `estimates` for each restriction.
    """
    if estimates.is_df_stated or not df > 0 or math.isnan(statistic):
        return statistic, df
    rank = len(contrasts)
    covariance_df = _get_covariance_df(estimates, df)
    if covariance_df <= rank - 1:
        return statistic, math.nan
    inflation = 1.0
    # A test of one restriction stays equal to the estimate's t test.
    if rank > 1 and estimates.psu_information is not None:
        moments = estimates.psu_information.compute_moments(contrasts)
        inflation, effective_df = moments or (1, math.inf)
        covariance_df = min(covariance_df, max(effective_df, rank))
    return apply_hotelling_adjustment(statistic, rank, df, covariance_df, inflation)


def _get_covariance_df(estimates: Estimates, df: float) -> float:
    """Return the design's degrees of freedom for all the `estimates`; infinity if unknown."""
    if estimates.joint_df is not None:
        return estimates.joint_df
    # With groups, `design_df` is that of the smallest group.
    is_grouped = any(name is not None for name in estimates.build_index().names)
    if estimates.design_df is None or is_grouped:
        return math.inf
    return estimates.design_df if math.isinf(df) else max(df, estimates.design_df)


def run_coefficient_test(
    estimates: Estimates, term_indices: Mapping[str, list[int]], name: str, df: float | None = None
) -> TestResult:
    """Test that the `estimates` at `term_indices` are all zero. `name` is the test's title."""
    estimates = estimates.test_basis
    indices = np.unique(np.concatenate(list(term_indices.values())))
    indices = indices[~np.isnan(estimates.estimate[indices])]
    if not len(indices):
        raise DFSurveyError(
            f"Every coefficient of {format_values(term_indices)} is aliased or missing, so there "
            "is nothing to test. Remove the collinear terms from the formula.",
            code=ErrorCode.NOT_ESTIMABLE,
        )
    covariance = estimates.covariance.get_submatrix(indices)
    statistic = math.nan
    if np.isfinite(covariance).all():
        statistic, rank = compute_quadratic_form(
            estimates.estimate[indices], covariance, _COEFFICIENT_RANK_TOLERANCE
        )
        if rank < len(indices):
            raise DFSurveyError(
                f"The covariance of these {len(indices)} coefficients is singular, so they cannot "
                "be tested together. That happens when they outnumber the design's degrees of "
                "freedom. Test fewer terms.",
                code=ErrorCode.SINGULAR_MATRIX,
            )
    if df is None:
        contrasts = (indices[:, None] == np.arange(len(estimates.estimate))).astype(float)
        min_df = estimates.df_by_estimate[indices].min()
        statistic, df = _adjust_for_few_psus(estimates, contrasts, statistic, min_df)
    else:
        df = intervals.check_df(df)
    return _build_wald_result(
        name, statistic, len(indices), df, estimates.metadata, "Fit fewer terms"
    )


def resolve_terms(
    estimates: Estimates, terms: str | Sequence[str], variable_names: tuple[str, ...]
) -> dict[str, list[int]]:
    """Return the coefficient indices of `terms`, which are formulas, terms or coefficient labels.

    `variable_names` are the names that a formula may use without backquotes.
    """
    term_indices = estimates.get_term_indices()
    available = {label: [index] for index, label in enumerate(estimates.labels)} | term_indices
    terms_by_factors = {split_factors(term): term for term in term_indices}
    selected = {}
    for text in terms if isinstance(terms, list | tuple) else [terms]:
        if not isinstance(text, str):
            raise DFSurveyError(
                f"`terms` must be text, such as '~ a + b', or a list; got {text!r}.",
                code=ErrorCode.INVALID_TYPE,
            )
        right_side = text.strip().removeprefix("~").strip()
        labels = [right_side] if right_side in available else _parse_terms(text, variable_names)
        for label in labels:
            term = terms_by_factors.get(split_factors(label), label)
            if term not in available:
                raise DFSurveyError(
                    f"The model has no term {term!r}.{suggest_name(term, term_indices)} "
                    f"Its terms are {format_values(term_indices, 10)}.",
                    code=ErrorCode.UNKNOWN_NAME,
                )
            selected[term] = available[term]
    if not selected:
        raise DFSurveyError(
            f"`terms` is empty. The model's terms are {format_values(term_indices, 10)}.",
            code=ErrorCode.MISSING_ARGUMENT,
        )
    return selected


def _parse_terms(text: str, variable_names: tuple[str, ...]) -> list[str]:
    """Return the term labels of the one-sided formula `text`."""
    formula = parse_formula(text, variable_names)
    if formula.lhs:
        raise DFSurveyError(
            f"`terms` takes no left side; got {text!r}. Write it as '~ a + b'.",
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    return [term.label for term in formula.rhs]


def split_factors(term: str) -> frozenset[str]:
    """Return the set of factors in `term`, so that "b:a" compares equal to "a:b"."""
    return frozenset(factor.strip("`") for factor in term.split(":"))


def run_equality_test(
    estimates: Estimates, by: str | Sequence[str] | None, df: float | None
) -> TestResult:
    """Test that `estimates` are equal across groups; see `Result.test_equal` for `by` and `df`."""
    index = estimates.build_index()
    variables = _resolve_grouping_variables(index, by)
    baseline, compared = _find_estimate_pairs(index, variables)
    check_memory(_COVARIANCE_COPY_COUNT * len(index) ** 2, "This test", "Compare fewer groups.")
    statistic, loadings = _standardize_differences(estimates, baseline, compared)
    rank = loadings.shape[1]
    if df is None:
        contrasts = np.zeros((len(index), rank))
        contrasts[compared] = loadings
        np.subtract.at(contrasts, baseline, loadings)
        if estimates.joint_df is None or estimates.is_df_stated:
            with np.errstate(divide="ignore"):
                df = float(1 / np.mean(1 / estimates.compute_contrast_df(contrasts.T)[0]))
        else:
            df = estimates.joint_df - rank
        statistic, df = _adjust_for_few_psus(estimates, contrasts.T, statistic, df)
    else:
        df = intervals.check_df(df)
    name = f"Wald test of an equal {estimates.statistic} across {' and '.join(variables)}"
    return _build_wald_result(name, statistic, rank, df, estimates.metadata, "Merge groups")


def _resolve_grouping_variables(index: pd.Index, by: str | Sequence[str] | None) -> list[str]:
    """Return the names of the levels of `index` that `by` selects; by default all."""
    available = [str(name) for name in index.names if name is not None]
    if not available:
        raise DFSurveyError(
            "test_equal compares the groups of a svyby result, and this result has none. For a "
            "regression's terms, use regTermTest.",
            code=ErrorCode.NOT_AVAILABLE,
        )
    if isinstance(by, str):
        text = by.strip().removeprefix("~").strip()
        by = [text] if text in available else [name.strip(" `") for name in text.split("+")]
    variables = available if by is None else list(by)
    for name in variables:
        if name not in available:
            raise DFSurveyError(
                f"The result is not grouped by {name!r}.{suggest_name(name, available)} Its "
                f"grouping variables are {format_values(available)}.",
                code=ErrorCode.UNKNOWN_NAME,
            )
    return variables


def _find_estimate_pairs(index: pd.Index, variables: list[str]) -> tuple[IntArray, IntArray]:
    """Return the baseline and compared indices of pairs that differ only in `variables`."""
    fixed_levels = [
        index.get_level_values(level)
        for level, name in enumerate(index.names)
        if name not in variables
    ]
    if fixed_levels:
        block_codes = pd.MultiIndex.from_arrays(fixed_levels).factorize()[0]
    else:
        block_codes = np.zeros(len(index), dtype=int)
    baseline = np.unique(block_codes, return_index=True)[1][block_codes]
    compared = np.flatnonzero(baseline != np.arange(len(index)))
    if not len(compared):
        raise DFSurveyError(
            f"There is only one group of {format_values(variables)}, so nothing to compare.",
            code=ErrorCode.WRONG_LEVEL_COUNT,
        )
    return baseline[compared], compared


def _standardize_differences(
    estimates: Estimates, baseline: IntArray, compared: IntArray
) -> tuple[float, FloatArray]:
    """Return the Wald statistic and the loadings of the differences `compared` − `baseline`."""
    indices = np.union1d(baseline, compared)
    is_missing = np.isnan(estimates.estimate + estimates.standard_errors)[indices]
    if is_missing.any():
        labels = np.array(estimates.labels)[indices][is_missing]
        raise DFSurveyError(
            f"{format_values(labels)} has no standard error, so the groups cannot be compared. "
            "Merge that group with another, or exclude it with subset().",
            code=ErrorCode.NOT_ESTIMABLE,
        )
    differences = estimates.estimate[compared] - estimates.estimate[baseline]
    covariance = estimates.covariance.to_dense()
    covariance = covariance[compared] - covariance[baseline]
    covariance = covariance[:, compared] - covariance[:, baseline]
    forms = QuadraticForms.from_stack(
        differences[None], covariance[None], _DIFFERENCE_RANK_TOLERANCE
    )
    null_differences = np.concatenate(
        [forms.components[~forms.is_retained], differences[np.diag(covariance) <= 0]]
    )
    if not forms.ranks[0] or (np.abs(null_differences) > _MAX_NULL_DIFFERENCE).any():
        raise DFSurveyError(
            f"The covariance of these {len(differences)} differences is singular, so they cannot "
            "be tested together. That happens when they outnumber the design's degrees of freedom, "
            "or an outcome is constant in several groups. Merge groups.",
            code=ErrorCode.SINGULAR_MATRIX,
        )
    return float(forms.statistics[0]), forms.compute_loadings(0)
