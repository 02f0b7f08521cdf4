"""Rank tests, computed as linear regressions of rank scores on the groups."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
lazy from scipy.special import ndtri

from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.options import AnalysisOptions
from dfsurvey.analysis.outcomes import require_level_order
from dfsurvey.analysis.run import run_analysis
from dfsurvey.analysis.statistic import SolvedTarget
from dfsurvey.analysis.terms import require_ungrouped
from dfsurvey.codes import ErrorCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.design.values import parse_choice
from dfsurvey.equations.moments import Outcomes
from dfsurvey.errors import DFSurveyError, format_values
from dfsurvey.formula import Formula
from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.r_spellings import resolve_option_value
from dfsurvey.results.hypothesis_tests import TestResult
from dfsurvey.results.result import Result
from dfsurvey.statistics.decorator import analysis_function
from dfsurvey.statistics.families import Response, resolve_family
from dfsurvey.statistics.glm_model import GLMCoefficients
from dfsurvey.statistics.regression import (
    build_group_formula,
    build_regression_terms,
    compare_groups,
    parse_regression_formula,
    read_group_levels,
)
from dfsurvey.statistics.ttest import build_t_test

type ScoreFunction = Callable[[FloatArray, float], FloatArray]
"""Maps the ranks and the estimated population size to the rank scores."""


class _RankTest(NamedTuple):
    """A score function, and the test's names for two groups and for more."""

    two_group_name: str
    multigroup_name: str
    score_function: ScoreFunction


_RANK_TESTS = frozendict(
    wilcoxon=_RankTest("Wilcoxon", "Kruskal-Wallis", lambda ranks, size: ranks / size),
    vanderWaerden=_RankTest(
        "van der Waerden", "van der Waerden", lambda ranks, size: ndtri(ranks / size)
    ),
    median=_RankTest("median", "median", lambda ranks, size: (ranks > size / 2).astype(float)),
)


@analysis_function
def svyranktest(
    formula: str,
    design: DualFrameDesign,
    method: str | None = None,
    *,
    test: str | ScoreFunction = "wilcoxon",
    **options: Unpack[AnalysisOptions],
) -> TestResult:
    """Test whether an outcome tends to be larger in some groups than in others, by its ranks.

    Parameters
    ----------
    formula : str
        ``"y ~ group"``, for two or more groups. The outcome is a number, or has ordered levels.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.
    test : {"wilcoxon", "KruskalWallis", "vanderWaerden", "median"} or function
        The score that a rank gets: the rank as a share, for the first two; its normal quantile;
        whether it is above the middle; or ``test(ranks, N)``, for ranks from 0 to N.

    Returns
    -------
    TestResult
        For two groups a t test, whose ``estimate`` is the second group's mean score less the
        first's. For more, an F test.

    See Also
    --------
    svyttest : Compare two means.

    Notes
    -----
    A unit's rank is the estimated number of the population's units below it, with half of those
    that tie with it. With Wilcoxon's scores, the estimate plus one half is the probability that
    a unit of the second group lies above one of the first. The standard error takes the ranks as
    known, which is correct if the groups do not differ, and approximate otherwise.

    References
    ----------
    Lumley, T. and Scott, A. J. (2013). Two-sample rank tests under complex sampling. Biometrika
    100, 831–842.

    Examples
    --------
    >>> test = dfs.svyranktest("wage ~ smsa", design)
    >>> test.estimate > 0, test.pvalue < 0.01
    (True, True)
    """
    require_ungrouped(design, "svyranktest")
    if callable(test):
        rank_test = _RankTest("rank", "rank", test)
    else:
        rank_test = _RANK_TESTS[
            parse_choice("test", resolve_option_value("test", test), list(_RANK_TESTS))
        ]
    parsed = build_group_formula(
        parse_regression_formula(formula, design), design, "A rank test", "y"
    )
    statistic = partial(
        RankScoreRegression, formula=parsed, score_function=rank_test.score_function
    )
    estimates = run_analysis(design, method, options, build_regression_terms(parsed), statistic)
    result, levels = Result(estimates), estimates.details
    if len(levels) != 2:
        return compare_groups(
            f"Design-based {rank_test.multigroup_name} test", result, first_index=1
        )
    label = f"difference in mean rank score ({levels[1]} - {levels[0]})"
    return build_t_test(f"Design-based {rank_test.two_group_name} test", result, label)


class RankScoreRegression(GLMCoefficients[tuple[object, ...]]):
    """The linear regression of the outcome's rank scores on the groups, which are its details."""

    def __init__(
        self, fit: FittedEstimator, formula: Formula, score_function: ScoreFunction
    ) -> None:
        fit.method.require_arbitrary_totals("a rank test")
        self.group_levels = read_group_levels(fit, formula)
        scores = _compute_rank_scores(formula, score_function, fit)
        super().__init__(fit, formula, resolve_family("gaussian"), Response(scores))

    def get_formulas(self) -> Mapping[str, str]:
        outcome = self.fit.variables[0]
        formulas = {"Outcome": outcome.label}
        if outcome.levels:
            formulas["Order"] = " < ".join(map(str, outcome.levels))
        formulas["Groups"] = format_values(self.group_levels)
        return formulas

    def adjust_solution(self, solved: SolvedTarget) -> SolvedTarget:
        """As in R, apply replicates to the influence's total, without recomputing the ranks."""
        solution = solved.solutions.solution
        if solution.replicates is None:
            return solved
        covariance = solved.fit.variance.compute_covariance(solution.influence)
        is_undefined = np.isnan(solved.covariance.variances)
        return replace(solved, covariance=covariance.mask_estimates(is_undefined))

    def build_details(self, solved: SolvedTarget) -> tuple[object, ...]:
        return self.group_levels


def _compute_rank_scores(
    formula: Formula, score_function: ScoreFunction, fit: FittedEstimator
) -> Outcomes:
    """Apply `score_function` to the ranks of the outcome of `formula`, in the domain of `fit`."""
    outcome, *other_outcomes = fit.variables
    rows = fit.domains.in_domain & fit.data.read_rows
    values, weights = outcome.values[rows], fit.weights[rows]
    if other_outcomes or len(np.unique(values[weights != 0])) < 2:
        raise DFSurveyError(
            "A rank test needs one outcome that varies on the rows analysed, which "
            f"{formula.lhs[0].label!r} is not. Check it, and the subset if there is one.",
            code=ErrorCode.WRONG_FORMULA_SHAPE if other_outcomes else ErrorCode.CONSTANT_VARIABLE,
        )
    require_level_order(fit.spec.design, outcome, "A rank test")
    ranks = _compute_midranks(values, weights, fit.method.is_r_compatible)
    scores = np.zeros((len(rows), 1))
    scores[rows, 0] = score_function(ranks, weights.sum())
    if not np.isfinite(scores).all():
        raise DFSurveyError(
            "`test` returned a score that is not finite. It must return a number for each rank.",
            code=ErrorCode.USER_FUNCTION_FAILED,
        )
    return Outcomes(scores, rows)


def _compute_midranks(values: FloatArray, weights: FloatArray, is_r_compatible: bool) -> FloatArray:
    """Return the sum of the `weights` below each of the `values`, plus half of those tied with it.

    If `is_r_compatible`, tied rows instead get the unweighted mean of their ranks in row order.
    """
    distinct_values, codes = np.unique(values, return_inverse=True)
    masses = np.bincount(codes, weights)
    has_weight = weights != 0
    ranks = np.cumsum(masses) - masses / 2
    if is_r_compatible:
        order = np.flatnonzero(has_weight)[np.argsort(codes[has_weight], kind="stable")]
        row_ranks = np.cumsum(weights[order]) - weights[order] / 2
        rank_sums = np.bincount(codes[order], row_ranks, len(distinct_values))
        row_counts = np.bincount(codes[order], minlength=len(distinct_values))
        np.divide(rank_sums, row_counts, out=ranks, where=row_counts > 0)
    # A row with zero or negative weight can have a rank at or beyond 0 or the sum of the weights.
    min_rank = np.abs(weights[has_weight]).min() / 2
    return np.clip(ranks, min_rank, weights.sum() - min_rank)[codes]
