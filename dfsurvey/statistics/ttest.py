"""One-sample and two-sample t tests."""

from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd

from dfsurvey.analysis.data import AnalysisData, prepare_data
from dfsurvey.analysis.estimates import Estimates
from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.options import AnalysisOptions
from dfsurvey.analysis.outcomes import Variable, build_outcomes, convert_to_indicator, take_rows
from dfsurvey.analysis.run import run_analysis
from dfsurvey.analysis.spec import build_spec
from dfsurvey.analysis.statistic import Statistic
from dfsurvey.analysis.terms import AnalysisTerms, parse_analysis_formula, require_ungrouped
from dfsurvey.codes import ErrorCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.equations.moments import Means
from dfsurvey.errors import DFSurveyError, collect_findings, format_count, format_values
from dfsurvey.formula import Formula, Term, fit_grouping
from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.results.base import get_estimates
from dfsurvey.results.hypothesis_tests import TestResult
from dfsurvey.results.result import Result
from dfsurvey.statistics.decorator import analysis_function
from dfsurvey.statistics.glm import GLMDetails, svyglm


@analysis_function
def svyttest(
    formula: str,
    design: DualFrameDesign,
    method: str | None = None,
    **options: Unpack[AnalysisOptions],
) -> TestResult:
    """Test that a mean is zero, or that two groups have the same mean.

    Parameters
    ----------
    formula : str
        ``"y ~ 0"`` for one mean, ``"I(y - 5) ~ 0"`` to test it against 5, or ``"y ~ group"``
        for a variable with two values. The difference is the second group's mean less the first's.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.

    Returns
    -------
    TestResult
        With ``statistic``, ``df``, ``pvalue``, ``estimate`` and ``conf_int()``.

    See Also
    --------
    svyby : The means of any number of groups, for `svycontrast` to compare.

    Notes
    -----
    The statistic is the estimate over its design-based standard error, and the p-value is
    two-sided. The groups need not have equal variances. For paired values, test their difference
    against zero, as in ``"I(after - before) ~ 0"``.

    Examples
    --------
    >>> test = dfs.svyttest("wage ~ smsa", design)
    >>> test.estimate > 0, test.pvalue < 0.01
    (True, True)
    """
    require_ungrouped(design, "svyttest")
    parsed = parse_analysis_formula(formula, design)
    if not parsed.lhs:
        parsed = replace(parsed, lhs=parsed.rhs, rhs=())
    if len(parsed.lhs) != 1 or len(parsed.rhs) > 1 or parsed.offsets:
        raise DFSurveyError(
            'A t test takes one outcome and at most one group, as in "y ~ 0" or "y ~ group", but '
            f"the formula is {formula!r}. Use svyglm to adjust for other variables.",
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    if not parsed.rhs:
        terms = AnalysisTerms(parsed.lhs)
        mean = Result(run_analysis(design, method, options, terms, OneSampleMean))
        label = f"mean of {mean.params.index[0]}"
        return build_t_test("Design-based one-sample t-test", mean, label)

    terms = AnalysisTerms(parsed.lhs, Formula.from_terms(parsed.rhs))
    with collect_findings():  # `svyglm` emits the same findings.
        data = prepare_data(build_spec(design, method, options, terms))
        _read_numeric_outcome(data)
        (first_level, second_level), group_rows = _read_two_groups(data, parsed.rhs[0])
    regression = svyglm(str(replace(parsed, intercept=True)), design, method, **options)
    # The slope is per unit, and the groups' values or contrast codes need not differ by one unit.
    details: GLMDetails = get_estimates(regression).details
    code_difference = np.diff(details.encoder.transform(group_rows)[:, -1]).item()
    label = f"difference in means ({second_level} - {first_level})"
    return build_t_test("Design-based t-test", regression, label, code_difference)


class OneSampleMean(Statistic):
    """The mean of one outcome, with the degrees of freedom of R's one-sample t test."""

    name = "mean"
    design_df_offset = 1

    def __init__(self, fit: FittedEstimator) -> None:
        super().__init__(fit)
        outcomes, self.parameter_names = build_outcomes([_read_numeric_outcome(fit.data)], 1)
        self.target = Means(outcomes, fit.domains)


def _read_numeric_outcome(data: AnalysisData) -> Variable:
    """Return the outcome of `data` as numbers; raise unless it is one numeric or boolean column."""
    variable, *other_variables = data.variables
    if other_variables or not all(isinstance(level, bool) for level in variable.levels or ()):
        raise DFSurveyError(
            f"A t test needs one column of numbers or booleans, which {variable.label!r} is not. "
            "Name an event, as in \"I(y == 'yes') ~ group\", or use svychisq.",
            code=ErrorCode.WRONG_COLUMN_TYPE,
        )
    if variable.levels is None:
        return variable
    return convert_to_indicator(variable, data.domains.in_domain)


def _read_two_groups(data: AnalysisData, term: Term) -> tuple[tuple[object, ...], pd.DataFrame]:
    """Return the two levels of `term` in the domain of `data`, and one row with each level."""
    design_data = data.spec.design
    table = take_rows(design_data, term.variables, data.domains.in_domain)
    grouping, codes = fit_grouping(term, table, design_data.get_reference_rows([term]))
    levels = grouping.levels
    if len(levels) != 2:
        raise DFSurveyError(
            f"A t test compares two groups, but {term.label!r} has "
            f"{format_count(len(levels), 'value')} on the rows analysed: "
            f"{format_values(levels) or 'none'}. Take a subset with two of them, or use svyglm and "
            "regTermTest.",
            code=ErrorCode.WRONG_LEVEL_COUNT,
        )
    return levels, table.iloc[[(codes == 0).argmax(), (codes == 1).argmax()]]


def build_t_test(name: str, result: Result, label: str, scale: float = 1) -> TestResult:
    """Test that the last estimate of `result` is zero, and report it multiplied by `scale`.

    `name` is the title of the test, and `label` describes the estimate.
    """
    estimates = get_estimates(result)
    interval = None
    if estimates.reference is not None:
        interval = partial(_compute_scaled_limits, estimates, scale)
    return TestResult(
        name,
        result.tvalues.iloc[-1] * np.sign(scale),
        np.ravel(result.df)[-1],
        result.pvalues.iloc[-1],
        "t",
        result.params.iloc[-1] * scale,
        interval,
        std_error=result.bse.iloc[-1] * abs(scale),
        term=label,
        metadata=estimates.metadata,
        relative_variance=result.diagnostics.relative_variance.iloc[-1],
    )


def _compute_scaled_limits(estimates: Estimates, scale: float, alpha: float) -> FloatArray:
    """Return the confidence limits of the last of the `estimates`, multiplied by `scale`."""
    return np.sort(estimates.compute_limits(alpha)[-1] * scale)
