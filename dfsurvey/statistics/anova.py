"""Rao and Scott's test of one regression against a larger one."""

from typing import NamedTuple, Self

import numpy as np
lazy from scipy.linalg import null_space

from dfsurvey.analysis.estimates import Estimates
from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError, format_values
from dfsurvey.numerics.arrays import FloatArray, IntArray
from dfsurvey.numerics.special import compute_mixture_tail
from dfsurvey.results.base import get_estimates
from dfsurvey.results.hypothesis_tests import TestResult, warn_if_untestable
from dfsurvey.results.result import Result
from dfsurvey.statistics.regression import build_term_indices
from dfsurvey.statistics.regression_results import Likelihood, RegressionDetails
from dfsurvey.variance import intervals

_RELATIVE_TOLERANCE = 1e-7  # A smaller relative difference between columns is rounding error.
# The indices of the last three columns of `Likelihood.sketch`.
_RESPONSE_COLUMN = -3
_OFFSET_COLUMN = -2
_WEIGHT_COLUMN = -1


class _Model(NamedTuple):
    """One of the two regressions that `anova` compares."""

    estimates: Estimates
    details: RegressionDetails
    likelihood: Likelihood

    @classmethod
    def from_estimates(cls, estimates: Estimates) -> Self:
        """Unpack `estimates`, and raise unless they are those of an ungrouped regression."""
        details = estimates.details
        if not isinstance(details, RegressionDetails) or details.likelihood is None:
            raise DFSurveyError(
                "anova() compares two results of svyglm, svyolr, svymultinom or svycoxph, each for "
                "one domain. In place of svyby, fit them to a design.subset().",
                code=ErrorCode.INCOMPATIBLE_RESULTS,
            )
        return cls(estimates, details, details.likelihood)

    def normalize_columns(self) -> tuple[IntArray, FloatArray, FloatArray]:
        """Return the indices, norms and unit-length sketches of the regressors not aliased."""
        columns = self.likelihood.sketch[:, :_RESPONSE_COLUMN]
        indices = np.arange(columns.shape[1])
        if self.details.dependencies is not None:
            indices = indices[~self.details.dependencies.is_aliased]
        norms = np.linalg.norm(columns[:, indices], axis=0)
        return indices, norms, columns[:, indices] / norms


def anova(small: Result, large: Result, df: float | None = None) -> TestResult:
    """Test whether the larger of two nested regressions fits the population better.

    Parameters
    ----------
    small, large : GLMResult or ModelResult
        Two fits of one kind, to the same rows by the same method, in either order. They are from
        `svyglm`, `svyolr`, `svymultinom` or `svycoxph`. The larger must be able to give any fit
        that the smaller can, as a spline can give a line.
    df : float, optional
        The denominator degrees of freedom; by default the larger model's.

    Returns
    -------
    TestResult
        The statistic is the one that R prints: twice the log-likelihood ratio, over the mean
        design effect of the coefficients tested.

    See Also
    --------
    regTermTest : The Wald test of some terms, from one fit.

    Notes
    -----
    If the smaller model holds, the weighted likelihood ratio is distributed as a weighted sum of
    chi-squared variables. The p-value is a saddlepoint approximation to that.

    A likelihood ratio needs both fits to maximise one weighted likelihood. They do not if they use
    a frame, or blend estimates, or have different inclusion models. The statistic is then the
    ratio's quadratic approximation, the working Wald statistic, which has the same distribution.

    References
    ----------
    Lumley, T. and Scott, A. (2014). Tests for regression models fitted to survey data. Australian
    and New Zealand Journal of Statistics 56, 1–14.

    Rao, J. N. K. and Scott, A. J. (1984). On chi-squared tests for multiway contingency tables
    with cell proportions estimated from survey data. Annals of Statistics 12, 46–60.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> line = dfs.svyglm("log(wage) ~ experience", design)
    >>> test = dfs.anova(line, dfs.svyglm("log(wage) ~ poly(experience, 3)", design))
    >>> test.df_num, test.pvalue < 0.001
    (2.0, True)
    """
    pair = [get_estimates(result, "anova()").test_basis for result in (small, large)]
    pair.sort(key=lambda estimates: np.isfinite(estimates.estimate).sum())
    reduced, full = map(_Model.from_estimates, pair)
    _require_comparable(reduced, full)
    contrasts = _build_contrasts(reduced, full)
    tested_indices = np.flatnonzero(contrasts.any(axis=0))
    contrasts = contrasts[:, tested_indices]

    # Scale the contrasts so that the likelihood's Hessian is the identity.
    model_covariance = full.likelihood.inverse_information[np.ix_(tested_indices, tested_indices)]
    cholesky_factor = np.linalg.cholesky(contrasts @ model_covariance @ contrasts.T)
    contrasts = np.linalg.solve(cholesky_factor, contrasts)
    covariance = contrasts @ full.estimates.covariance.get_submatrix(tested_indices) @ contrasts.T
    has_covariance = bool(np.isfinite(covariance).all())
    design_effects = (
        np.linalg.eigvalsh(covariance) if has_covariance else np.full(len(covariance), np.nan)
    )

    are_maximized = reduced.likelihood.is_maximized and full.likelihood.is_maximized
    if are_maximized and _has_same_column(reduced, full, _WEIGHT_COLUMN):
        test_kind = "likelihood-ratio"
        statistic = max(reduced.likelihood.deviance - full.likelihood.deviance, 0)
    else:
        test_kind = "Wald"
        statistic = float(((contrasts @ full.estimates.estimate[tested_indices]) ** 2).sum())

    term_indices = build_term_indices(full.details.encoder, full.likelihood.coefficient_indices)
    terms = [
        term for term, indices in term_indices.items() if np.isin(indices, tested_indices).any()
    ]
    name = f"Working (Rao-Scott) {test_kind} test for {' + '.join(terms)}"
    if df is None:
        df = full.estimates.df_by_estimate[tested_indices].min()
    else:
        df = intervals.check_df(df)
    warn_if_untestable(name, has_covariance, df)
    return TestResult(
        name,
        float(intervals.divide(np.array(statistic), np.array(design_effects.mean()))),
        (len(design_effects), df),
        compute_mixture_tail(statistic, design_effects, df),
        "Rao-Scott",
        metadata=full.estimates.metadata,
    )


def _require_comparable(reduced: _Model, full: _Model) -> None:
    """Raise unless `reduced` and `full` share their method, kind, rows, response and offset."""
    methods = reduced.estimates.metadata.method, full.estimates.metadata.method
    kinds = reduced.likelihood.kind, full.likelihood.kind
    if methods[0] != methods[1]:
        message = (
            f"anova() needs two fits with one method, but got {format_values(methods)}. Refit both "
            "with the same `method` argument."
        )
    elif kinds[0] != kinds[1]:
        message = f"anova() needs two fits with one kind of model, but got {format_values(kinds)}."
    elif not _has_same_column(reduced, full, _RESPONSE_COLUMN):
        message = (
            "The two models were not fitted to the same response on the same rows (they have "
            f"{reduced.estimates.nobs:,} and {full.estimates.nobs:,}). If na_rm=True dropped "
            "different rows, fit both to those that have every variable, as in "
            'design.subset("!is.na(x)").'
        )
    elif not _has_same_column(reduced, full, _OFFSET_COLUMN):
        message = "The two models have different offsets. Give both the same one."
    else:
        return
    raise DFSurveyError(message, code=ErrorCode.INCOMPATIBLE_RESULTS)


def _has_same_column(reduced: _Model, full: _Model, index: int) -> bool:
    """Return whether the sketches of `reduced` and `full` have the same column at `index`."""
    column = reduced.likelihood.sketch[:, index]
    difference = column - full.likelihood.sketch[:, index]
    return bool(np.linalg.norm(difference) <= _RELATIVE_TOLERANCE * np.linalg.norm(column))


def _build_contrasts(reduced: _Model, full: _Model) -> FloatArray:
    """Return the combinations of the coefficients of `full` that `reduced` sets to zero."""
    reduced_indices, _, reduced_columns = reduced.normalize_columns()
    full_indices, full_norms, full_columns = full.normalize_columns()

    def is_exact(mapping: FloatArray) -> bool:
        return np.allclose(full_columns @ mapping, reduced_columns, 0, _RELATIVE_TOLERANCE)

    # Express the reduced model's columns by the full model's: by name, or else by least squares.
    reduced_names = np.array(reduced.details.encoder.column_names)[reduced_indices]
    full_names = np.array(full.details.encoder.column_names)[full_indices]
    embedding = (full_names[:, None] == reduced_names).astype(float)
    if not is_exact(embedding) and len(full_indices) < len(full_columns):
        embedding = np.linalg.lstsq(full_columns, reduced_columns)[0]
    if not is_exact(embedding):
        raise DFSurveyError(
            "The models are not nested: the larger cannot give every fit that the smaller can. "
            "Add the smaller one's terms to it, or compare the two by `aic`.",
            code=ErrorCode.INCOMPATIBLE_RESULTS,
        )
    restrictions = null_space(embedding.T).T
    if not len(restrictions):
        raise DFSurveyError(
            "The two models give the same fits, so there is nothing to test.",
            code=ErrorCode.INCOMPATIBLE_RESULTS,
        )
    restrictions[np.abs(restrictions) < _RELATIVE_TOLERANCE] = 0

    # Apply the restrictions to each linear predictor that has estimates. The extra column receives
    # the intercepts whose index is −1.
    estimate = full.estimates.estimate
    coefficient_indices = full.likelihood.coefficient_indices[:, full_indices]
    coefficient_indices = coefficient_indices[np.isfinite(estimate[coefficient_indices[:, -1]])]
    contrasts = np.zeros((len(coefficient_indices), len(restrictions), len(estimate) + 1))
    for block, indices in zip(contrasts, coefficient_indices, strict=True):
        block[:, indices] = restrictions * full_norms
    return contrasts.reshape(-1, len(estimate) + 1)[:, :-1]
