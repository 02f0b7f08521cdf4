"""`Result`, which every analysis returns, and R's functions for reading one."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Self

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes

from dfsurvey.analysis.estimates import Estimates
from dfsurvey.analysis.fit_diagnostics import Diagnostics
from dfsurvey.analysis.formatting import find_label_index, format_label
from dfsurvey.codes import ErrorCode
from dfsurvey.design.validation.assumption_tests import AssumptionTest
from dfsurvey.errors import DFSurveyError, format_values
from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.results import description, plots, reliability, summaries
from dfsurvey.results.base import BaseResult, get_estimates
from dfsurvey.results.hypothesis_tests import (
    TestResult,
    resolve_terms,
    run_coefficient_test,
    run_equality_test,
    split_factors,
)
from dfsurvey.results.tables import renderers
from dfsurvey.variance import intervals
lazy from dfsurvey.results.tables.summary import Summary

# An identifier, possibly with dots, that is not the name of a called function.
_VARIABLE_NAME = re.compile(r"[^\W\d][\w.]*(?![\w.(])")


@dataclass(frozen=True, eq=False, repr=False)
class Result(BaseResult):
    """Estimates, their covariance, and how they were obtained.

    A result never changes and does not hold on to the data, except as `GLMResult.get_margeff`
    needs. Each table it returns is a new one, which you may change freely. The analyses make
    results; you do not build one yourself.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> result = dfs.svymean("~ wage", design)
    >>> result.method, list(result.params.index)
    ('Eff-sub', ['wage'])
    >>> list(result.tidy().columns)
    ['term', 'estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high']
    """

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self._estimates.build_series(self._estimates.tvalues)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for the hypotheses that each parameter is zero."""
        return self._estimates.build_series(self._estimates.pvalues)

    @property
    def df(self) -> float | pd.Series:
        """The degrees of freedom of intervals and p-values; infinite for the normal distribution.

        A number, or a Series where each estimate has its own.
        """
        df = self._estimates.df
        return self._estimates.build_series(df) if df.ndim else float(df)

    @property
    def nobs(self) -> int:
        """The number of sampled units."""
        if self._estimates.nobs is not None:
            return int(self._estimates.nobs)
        metadata = self._estimates.metadata
        return int((metadata.n_prob or 0) + (metadata.n_nonprob or 0) - (metadata.n_overlap or 0))

    @property
    def method(self) -> str:
        """The method's name."""
        return self._estimates.metadata.method

    @property
    def inclusion(self) -> Result | None:
        """The fitted model for inclusion in the non-probability sample, if the method has one."""
        coefficients = self._estimates.metadata.inclusion
        return None if coefficients is None else Result(coefficients)

    @property
    def agreement(self) -> TestResult | None:
        """The test against the reference estimator, if the method depends on a model."""
        test = self._estimates.metadata.agreement
        return None if test is None else TestResult(*test)

    @property
    def assumption_tests(self) -> pd.DataFrame:
        """The tests of the weights, link, frame and measurement equivalence, a row for each.

        The columns are ``subject``, ``found`` (the probability sample's estimate), ``known`` and
        ``pvalue``. There are no rows if the method assumes none of these.
        """
        tests = self._estimates.metadata.assumption_tests
        return pd.DataFrame(list(tests), columns=list(AssumptionTest._fields))

    @property
    def diagnostics(self) -> Diagnostics:
        """Sample sizes, the variance relative to P, and what the method reports of its fit."""
        metadata = self._estimates.metadata
        return Diagnostics(
            {
                "n_prob": metadata.n_prob,
                "n_nonprob": metadata.n_nonprob,
                "n_overlap": metadata.n_overlap,
                "population_size": metadata.population_size,
                **({} if metadata.converged is None else {"converged": metadata.converged}),
                **metadata.diagnostics,
                "relative_variance": self._estimates.build_series(
                    self._estimates.relative_variance
                ),
            }
        )

    def tidy(
        self, alpha: float = 0.05, *, details: bool = False, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Return a table with one row for each estimate.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        details : bool
            Add the details of each estimate: its ``outcome`` and ``level``; ``n`` and
            ``n_nonprob``, the unweighted rows of its domain in each sample that the method reads;
            its coefficient of variation ``cv``; the ``df`` of its standard error; whether it is
            ``reliable``, and if not the ``reason``; and for a proportion, Korn and Graubard's
            interval, ``kg_low`` to ``kg_high``. Proportions are judged by the NCHS standards.
        exponentiate : bool
            Show odds, rate or hazard ratios in place of their logarithms. The limits are the
            exponentials of the usual ones, and the p-values test against 1. The standard error
            is the ratio's own, by the delta method.

        Returns
        -------
        pandas.DataFrame
            Columns ``term``, ``estimate``, ``std_error``, ``statistic``, ``p_value``,
            ``conf_low`` and ``conf_high``, any that `vartype` or `deff` asked for, and then any
            grouping variables. One whose name is taken gets the suffix ``_level``.
        """
        estimates = self._get_display_estimates(exponentiate)
        table = estimates.tidy(alpha)
        return reliability.add_reliability_columns(table, estimates, alpha) if details else table

    def rename(self, labels: Mapping[str, str] | None = None) -> Self:
        """Return a copy indexed by text labels: those of `tidy`, or new ones.

        maketables needs text labels, which a result grouped by numbers or by several variables
        does not have.

        Parameters
        ----------
        labels : dict, optional
            New labels for any of the terms.
        """
        old_labels = self._estimates.labels
        if not isinstance(labels, Mapping | None):
            raise DFSurveyError(
                f"`labels` must be a dict such as {{{old_labels[0]!r}: 'new label'}}; got "
                f"{labels!r:.60}.",
                code=ErrorCode.INVALID_TYPE,
            )
        new_labels = list(old_labels)
        for term, label in (labels or {}).items():
            new_labels[find_label_index(format_label(term), old_labels)] = str(label)
        if len(set(new_labels)) < len(set(old_labels)):
            raise DFSurveyError(
                f"Each estimate needs a distinct label; got {labels!r}.",
                code=ErrorCode.DUPLICATE_NAME,
            )
        return replace(self, _estimates=self._estimates.rename(tuple(new_labels)))

    def summary(self, alpha: float = 0.05, *, exponentiate: bool = False) -> Summary:
        """Return the estimates with the method, formulas, samples and assumption behind them.

        It ends with the warnings, and the notes that affect how the table is read. The other notes
        are in `findings`, and `describe_methods` describes the method.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        exponentiate : bool
            Show ratios, as in `tidy`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call its ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``.
        """
        return summaries.summarize_estimates(self._get_display_estimates(exponentiate), alpha)

    def describe_methods(self) -> str:
        """Return a paragraph for a paper, followed by its references.

        It covers the samples, the method and what it assumes, the standard errors, and what the
        checks found. It knows nothing of how the data were collected, so add that.
        """
        return description.describe_estimates(self._estimates)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        alpha: float = 0.05,
        terms: Sequence[str] | None = None,
        exponentiate: bool = False,
    ) -> Axes:
        """Draw the estimates with their confidence intervals.

        Where `svyby` crossed two variables, or gave several estimates for each group, the last
        of those is distinguished by colour and marker.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure sized to fit.
        alpha : float
            One minus the confidence level.
        terms : list of str, optional
            The estimates to draw, as named by `tidy`. By default all, less a regression's
            intercept, which would dwarf the slopes.
        exponentiate : bool
            Draw a forest plot of ratios, on a logarithmic axis with a line at 1.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plots.plot_estimates(self._get_display_estimates(exponentiate), ax, alpha, terms)

    def test_equal(
        self, by: str | Sequence[str] | None = None, df: float | None = None
    ) -> TestResult:
        """Test that the groups of a `svyby` result have equal means, or other values.

        It is a Wald test, which allows for the covariance between groups. Under Eff-shrink it
        tests the reference estimator's values, so its level holds whatever the sample's bias.

        Parameters
        ----------
        by : str or list of str, optional
            The grouping variables to compare, within each level of the others. By default all.
            With several estimates in each group, all are tested together.
        df : float, optional
            Denominator degrees of freedom; infinity gives a chi-squared test. By default, under P
            the design's less the number of differences, as in R's test of a regression on the
            groups; otherwise the harmonic mean of the differences' own.

        Returns
        -------
        TestResult
        """
        return run_equality_test(self._estimates.test_basis, by, df)

    def __repr__(self) -> str:
        return renderers.render_matrix(summaries.build_repr_table(self._estimates))

    def _repr_html_(self) -> str:
        return renderers.render_html(summaries.build_repr_table(self._estimates))

    def _get_display_estimates(self, exponentiate: bool) -> Estimates:
        """Return the estimates, as ratios if `exponentiate` is true."""
        if exponentiate:
            return _exponentiate_estimates(self._estimates, self._get_ratio_name())
        return self._estimates

    # Result classes of regression models override the following three methods.

    def _get_ratio_name(self) -> str:
        """Return the name of the exponentiated estimates, such as "odds ratio"."""
        if self._estimates.metadata.is_inclusion_model:
            return "odds ratio"
        return f"exp({self._estimates.statistic})"

    def _get_variable_names(self) -> tuple[str, ...]:
        """Return the names that the `terms` formula of `regTermTest` may use."""
        terms = self._estimates.get_term_indices()
        factors = [factor for term in terms for factor in sorted(split_factors(term))]
        return tuple(dict.fromkeys([*factors, *_VARIABLE_NAME.findall(" ".join(factors))]))

    def _build_combined_result(self, estimates: Estimates) -> Result:
        """Wrap the `estimates` that `MIcombine` computed from this result and later ones.

        `estimates` and its reference have no `details`.
        """
        return Result(estimates)


def _exponentiate_estimates(log_estimates: Estimates, ratio_name: str) -> Estimates:
    """Return exp(`log_estimates`), with delta-method variances, and log-scale limits and tests."""
    ratios = _exponentiate_values(log_estimates.estimate)
    srs_variance = log_estimates.srs_variance
    return replace(
        log_estimates,
        estimate=ratios,
        covariance=log_estimates.covariance * np.where(np.isfinite(ratios), ratios, np.nan),
        statistic=ratio_name,
        interval=partial(_compute_ratio_limits, log_estimates),
        srs_variance=None if srs_variance is None else srs_variance * ratios**2,
        sample_counts=reliability.get_sample_counts(log_estimates).without_kinds(),
        log_estimates=log_estimates,
        reference=None,
        prior=None,
        bounds=None,
    )


def _compute_ratio_limits(log_estimates: Estimates, alpha: float) -> FloatArray:
    """Return the exponentiated confidence limits of `log_estimates`."""
    return _exponentiate_values(log_estimates.compute_limits(alpha))


def _exponentiate_values(values: FloatArray) -> FloatArray:
    """Return exp(`values`), with infinity and no warning on overflow."""
    with np.errstate(over="ignore"):
        return np.exp(values)


def coef(result: Result | TestResult) -> pd.Series:
    """Return the estimates, as ``result.params`` does.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> list(dfs.coef(dfs.svymean("~ smsa", design)).index)
    ['smsa[no]', 'smsa[yes]']
    """
    return Result(get_estimates(result, "coef()")).params


def SE(result: Result | TestResult) -> pd.Series:
    """Return the standard errors, as ``result.bse`` does.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> result = dfs.svymean("~ wage", design)
    >>> dfs.SE(result).equals(result.bse)
    True
    """
    return Result(get_estimates(result, "SE()")).bse


def vcov(result: Result | TestResult) -> pd.DataFrame:
    """Return the covariance matrix of the estimates, as ``result.cov_params()`` does.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> dfs.vcov(dfs.svymean("~ wage + education", design)).shape
    (2, 2)
    """
    return Result(get_estimates(result, "vcov()")).cov_params()


def confint(
    result: Result | TestResult,
    level: float = 0.95,
    df: float | None = None,
    *,
    parm: str | list[str] | None = None,
) -> pd.DataFrame:
    """Return confidence intervals, with R's column names.

    Parameters
    ----------
    result : Result
    level : float
        The confidence level.
    df : float, optional
        Degrees of freedom to use in place of the result's own, such as ``degf(design)``.
    parm : str or list of str, optional
        The terms to keep; by default all.

    Returns
    -------
    pandas.DataFrame
        The lower and upper limits.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> list(dfs.confint(dfs.svymean("~ wage", design), level=0.9).columns)
    ['5 %', '95 %']
    """
    estimates = get_estimates(result, "confint()")
    if not (isinstance(level, Real) and 0.5 <= level < 1):
        raise DFSurveyError(
            f"level is the confidence level, at least 0.5 and below 1; got {level!r}. "
            "For a 95% interval, pass level=0.95.",
            code=ErrorCode.INVALID_VALUE,
        )
    alpha = 1 - level
    if df is None:
        limits = estimates.compute_limits(alpha)
    elif estimates.interval is None:
        limits = estimates.compute_limits(alpha, intervals.check_df(df))
    else:
        raise DFSurveyError(
            "This result's interval is not the estimate plus or minus t standard errors, so df "
            "cannot be changed afterwards. Call confint() without df.",
            code=ErrorCode.NOT_AVAILABLE,
        )
    columns = [f"{100 * tail:g} %" for tail in (alpha / 2, 1 - alpha / 2)]
    table = pd.DataFrame(limits, index=estimates.build_index(), columns=columns)
    if parm is None:
        return table
    terms = parm if isinstance(parm, list) else [parm]
    for term in terms:
        if term not in table.index:
            raise DFSurveyError(
                f"There is no term {term!r}. The terms are {format_values(table.index)}.",
                code=ErrorCode.UNKNOWN_NAME,
            )
    return table.loc[terms]


def deff(result: Result) -> pd.Series:
    """Return design effects: each variance over that of a simple random sample.

    Parameters
    ----------
    result : Result
        From `svymean`, `svyciprop`, `svytotal` or `svyratio`, or from `svyby` with one of them.
        The simple random sample is without replacement, unless the call had ``deff="replace"``.

    Returns
    -------
    pandas.Series

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> list(dfs.deff(dfs.svymean("~ wage", design, method="P")).index)
    ['wage']
    """
    estimates = get_estimates(result, "deff()")
    if estimates.srs_variance is None:
        raise DFSurveyError(
            f"This result ({estimates.statistic}, method {estimates.metadata.method}) has no "
            "variance under simple random sampling to compare with. Call deff() on a mean, total "
            "or ratio, or read result.diagnostics.relative_variance for the variance relative to "
            "P.",
            code=ErrorCode.NOT_AVAILABLE,
        )
    return estimates.build_series(
        intervals.divide(estimates.standard_errors**2, estimates.srs_variance)
    )


def regTermTest(result: Result, terms: str | Sequence[str], df: float | None = None) -> TestResult:
    """Test that all the coefficients of some terms are zero, by a Wald test.

    Parameters
    ----------
    result : Result
        From `svyglm` or another regression, or a result's fitted ``inclusion`` model.
    terms : str or list of str
        A formula such as ``"~ region + smsa"``, the name of a term or coefficient, or a list of
        these. Aliased coefficients are left out, as in R.
    df : float, optional
        Denominator degrees of freedom; infinity gives a chi-squared test. By default the
        result's own, or the smallest of those tested if they differ, with Hotelling's adjustment
        if there are few PSUs. ``df=result.df_resid`` gives R's unadjusted test.

    Returns
    -------
    TestResult

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> fit = dfs.svyglm("log(wage) ~ education + region", design)
    >>> dfs.regTermTest(fit, "~ education + region").pvalue < 0.001
    True
    """
    estimates = get_estimates(result, "regTermTest()")
    if not isinstance(result, Result):
        result = Result(estimates)
    term_indices = resolve_terms(estimates, terms, result._get_variable_names())
    name = f"Wald test for {' + '.join(term_indices)}"
    return run_coefficient_test(estimates, term_indices, name, df)
