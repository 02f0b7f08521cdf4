"""`check_inclusion`: tests of the model for inclusion in the non-probability sample."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes

from dfsurvey.analysis.estimates import AnalysisMetadata, HypothesisTest
from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.fit_diagnostics import copy_diagnostic
from dfsurvey.analysis.formatting import (
    format_df,
    format_fixed,
    format_label,
    format_pvalue,
    format_pvalue_clause,
)
from dfsurvey.analysis.options import AnalysisOptions
from dfsurvey.analysis.outcomes import build_outcomes
from dfsurvey.analysis.run import solve_analysis
from dfsurvey.analysis.statistic import Statistic
from dfsurvey.analysis.terms import parse_mean_terms, unpack_design
from dfsurvey.codes import ErrorCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.diagnostics.context import Check
from dfsurvey.diagnostics.model_checks import (
    MODEL_TEST_ALPHA,
    check_agreement,
    check_identification,
)
from dfsurvey.equations.moments import Means
from dfsurvey.errors import DFSurveyError, Finding, format_values
from dfsurvey.estimators.efficient import EfficientEstimator
from dfsurvey.estimators.registry import METHODS, MODEL_BASED_METHOD, find_method
from dfsurvey.formula import Term, parse_formula
from dfsurvey.integration.predictors import (
    POLYNOMIAL_DEGREE,
    Predictor,
    build_covariate_predictors,
    build_model_columns,
    build_outcome_predictors,
    build_term_columns,
)
from dfsurvey.integration.score_tests import CandidateColumns, CellCounts, Score, ScoreTests
from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.results import plots, summaries
from dfsurvey.results.hypothesis_tests import TestResult
from dfsurvey.results.result import Result
from dfsurvey.results.tables.model import Table
from dfsurvey.statistics.decorator import analysis_function
from dfsurvey.variance import intervals
from dfsurvey.variance.wald import WaldTest, combine_pvalues
lazy from dfsurvey.results.tables.summary import Summary

# A test of more columns has little power, and its cells are too sparse.
_MAX_INTERACTION_COLUMNS = 30
_COUNT_COLUMNS = ["variable", "level", "observed", "fitted", "std_error", "p_value"]
# A summary fits on one screen; the attributes have the remaining rows.
_MAX_SUMMARY_TERMS = 10
_MAX_SUMMARY_COUNTS = 30
_READING_NOTE = (
    "Each p-value tests that the inclusion model is correct, and a small one contradicts it. "
    "The overall p-value allows for the number of tests; the others do not. The agreement test "
    "compares the efficient estimate with one that needs no such model. Each term is tested "
    "alone, so an omitted term also makes correlated terms significant."
)


@analysis_function
def check_inclusion(
    formula: str,
    design: DualFrameDesign,
    method: str | None = None,
    *,
    terms: str | None = None,
    **options: Unpack[AnalysisOptions],
) -> InclusionCheck:
    """Test the model for inclusion in the non-probability sample, and name the terms it lacks.

    Parameters
    ----------
    formula : str
        The outcomes, as in `svymean`.
    design : DualFrameDesign
        A subset narrows the agreement test. The model is fitted to all rows, and tested on all.
    method : {"Eff-sieve", "Eff-DML"}, optional
        The method whose fit of the model is checked: by default Eff-sieve's, which is
        Eff-adaptive's too.
    terms : str, optional
        More terms to test, each by itself and as written, such as ``"~ ethnicity + age:region"``.
        They need only be known on sampled rows.

    Returns
    -------
    InclusionCheck
        With the overall ``pvalue``, the ``omitted`` terms and a sentence of ``advice``.

    Raises
    ------
    ConvergenceError
        If the model cannot be fitted. Check a simpler one.

    Notes
    -----
    The check is dfsurvey's own. Its agreement test is a Hausman test of the outcome's mean,
    against a method that needs no inclusion model. It then makes a score test of each term that
    the model leaves out: the outcomes and the variables of `augment`, curvature in those and in
    the model's own variables, and each outcome's interactions with them. Simes's rule combines
    all the tests in one p-value. A pass does not prove that the model is right.

    References
    ----------
    Hausman, J. A. (1978). Specification tests in econometrics. Econometrica 46, 1251–1271.

    Simes, R. J. (1986). An improved Bonferroni procedure for multiple tests of significance.
    Biometrika 73, 751–754.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p",
    ...     augment="~ education + experience + smsa",
    ... )
    >>> check = dfs.check_inclusion("~ wage", design, inclusion="~ log(wage) + smsa")
    >>> check.pvalue < 0.001, check.omitted["term"][0]
    (True, 'education')
    """
    outcome_terms = parse_mean_terms(formula, design)
    unpack_design(design)[0].require_unstandardized("check_inclusion")
    statistic, solved, estimates = solve_analysis(
        design, _resolve_method(method), options, outcome_terms, partial(_CheckedMeans, terms=terms)
    )
    agreement = solved.agreement or WaldTest(np.nan, 0, np.nan)
    term_tests, counts = _run_score_tests(solved.fit, statistic.requested_columns)

    pvalues_by_family: dict[str, list[float]] = {"agreement": [agreement.pvalue]}
    for row in term_tests:
        pvalues_by_family.setdefault(row.family, []).append(row.test.pvalue)
    pvalue = combine_pvalues(list(pvalues_by_family.values()))

    # The most significant come first, and those with no test last.
    term_tests.sort(
        key=lambda row: tuple(np.nan_to_num([row.test.pvalue, -row.test.statistic], nan=2))
    )
    table = pd.DataFrame(
        [(row.term, row.test.statistic, row.test.rank, row.test.pvalue) for row in term_tests],
        columns=["term", "statistic", "df", "p_value"],
    )
    assert solved.fit.reference is not None
    reference_name = solved.fit.reference.method.name
    title = f"Agreement with {reference_name}"
    test = HypothesisTest(title, agreement.statistic, agreement.rank, agreement.pvalue, "chi2")
    metadata = replace(estimates.metadata, agreement=test)
    advice = _format_advice(solved.fit, reference_name, pvalue, term_tests, counts)
    return InclusionCheck(pvalue, TestResult(*test), table, counts, metadata, advice)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class InclusionCheck(summaries.SummaryDisplay):
    """Tests of the model for inclusion in the non-probability sample.

    Attributes
    ----------
    pvalue : float
        One p-value for all the tests together. A small one says that the model is wrong.
    agreement : TestResult
        The test that the efficient estimate agrees with one that needs no such model.
    advice : str
        What to do next.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p",
    ...     inclusion="~ log(wage) + education + smsa", augment="~ education + region",
    ... )
    >>> list(dfs.check_inclusion("~ wage", design).omitted.columns)
    ['term', 'statistic', 'df', 'p_value']
    """

    pvalue: float
    agreement: TestResult
    advice: str
    _omitted: pd.DataFrame
    _counts: pd.DataFrame
    _metadata: AnalysisMetadata

    def __init__(
        self,
        pvalue: float,
        agreement: TestResult,
        omitted: pd.DataFrame,
        counts: pd.DataFrame,
        metadata: AnalysisMetadata,
        advice: str,
    ) -> None:
        vars(self).update(
            pvalue=float(pvalue),
            agreement=agreement,
            advice=advice,
            _omitted=copy_diagnostic(omitted),
            _counts=copy_diagnostic(counts),
            _metadata=metadata,
        )

    @property
    def omitted(self) -> pd.DataFrame:
        """Score tests of terms that the model leaves out, the most significant first.

        Columns ``term``, ``statistic``, ``df`` and ``p_value``.
        """
        return copy_diagnostic(self._omitted)

    @property
    def counts(self) -> pd.DataFrame:
        """Observed and fitted sizes of the non-probability sample, by level of a frame variable.

        Columns ``variable``, ``level``, ``observed``, ``fitted``, ``std_error`` and ``p_value``.
        The last two are NaN for a count that the model fits by construction.
        """
        return copy_diagnostic(self._counts)

    @property
    def inclusion(self) -> Result | None:
        """The fitted model that was checked."""
        fitted = self._metadata.inclusion
        return None if fitted is None else Result(fitted)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What the analysis warned of or noted, each with a ``code``, ``found`` and ``remedy``."""
        return self._metadata.findings

    def summary(self) -> Summary:
        """Return the tests and the advice, for printing or as HTML or LaTeX."""
        facts = [
            ("Overall", format_pvalue_clause(self.pvalue)),
            ("Agreement test", summaries.format_agreement(self._metadata)),
            ("Advice", self.advice),
            ("Method", self._metadata.method),
            *self._metadata.formulas.items(),
            *summaries.list_sample_facts(self._metadata),
        ]
        terms = [
            [
                str(row.term),
                format_fixed(row.statistic),
                format_df(row.df),
                format_pvalue(row.p_value),
            ]
            for row in self._omitted.head(_MAX_SUMMARY_TERMS).itertuples()
        ]
        tested = self._tested_counts
        is_shown = tested["p_value"].rank(method="first", na_option="bottom") <= _MAX_SUMMARY_COUNTS
        counts = [
            [
                format_label(row.variable),
                format_label(row.level),
                f"{row.observed:,.0f}",
                f"{row.fitted:,.1f}",
                format_fixed(row.std_error, 1),
                format_pvalue(row.p_value),
            ]
            for row in tested[is_shown].itertuples()
        ]
        tables = [
            summaries.build_facts_table("Check of the inclusion model", facts),
            Table.from_text(
                _format_title("Omitted terms", len(terms), len(self._omitted)),
                ["term", "statistic", "df", "p-value"],
                terms,
            ),
            Table.from_text(
                _format_title("Non-probability counts", len(counts), len(tested)),
                ["variable", "level", "observed", "fitted", "SE", "p-value"],
                counts,
                text_column_count=2,
            ),
        ]
        notes = [_READING_NOTE, *summaries.list_reading_notes(self._metadata)]
        if exact := self._counts["variable"].drop(tested.index).unique().tolist():
            notes.insert(1, f"The model fits the counts of {format_values(exact)} by construction.")
        return summaries.build_summary(tables, notes)

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Draw the observed non-probability counts against the fitted ones.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure sized to fit.
        alpha : float
            The chance that any one count falls outside its band when the model is right.

        Returns
        -------
        matplotlib.axes.Axes
        """
        intervals.check_alpha(alpha)
        tested = self._tested_counts
        return plots.plot_inclusion_counts(
            tested if len(tested) else self._counts, self.pvalue, ax, alpha
        )

    @property
    def _tested_counts(self) -> pd.DataFrame:
        """The counts, less the variables that cannot disagree with the model."""
        return self._counts[self._counts.groupby("variable")["p_value"].transform("count") > 0]


def _format_title(title: str, shown_count: int, total_count: int) -> str:
    """Return `title`, with the number of rows if the table omits some."""
    if shown_count == total_count:
        return title
    return f"{title} (the {shown_count} most significant of {total_count})"


class _CheckedMeans(Statistic):
    """The outcomes' means. A fault in the model is reported in the result, and not as a warning."""

    name = "mean"
    skipped_checks = (check_identification, check_agreement)

    def __init__(self, fit: FittedEstimator, terms: object) -> None:
        super().__init__(fit)
        outcomes, self.parameter_names = build_outcomes(fit.variables, fit.domains.size)
        self.target = Means(outcomes, fit.domains)
        self.requested_columns = {
            term: build_term_columns(fit, term) for term in _parse_requested_terms(terms, fit)
        }
        if fit.spec.design.domain:
            self.notes = [
                "The agreement test is for the domain; the other tests use all sampled rows."
            ]

    def list_checks(self) -> Sequence[Check]:
        return [partial(check_identification, warns=False)]


@dataclass(frozen=True)
class _TermTest:
    """The test of an omitted `term`. `addition` includes the lower powers that the model lacks."""

    family: str
    term: str
    addition: str
    test: WaldTest


@dataclass(frozen=True)
class _MainEffect:
    """One factor of an interaction, whose values are `columns` times `transform`."""

    formula_text: str
    columns: CandidateColumns
    transform: FloatArray
    is_in_model: bool

    def compute_centered_values(self, weights: FloatArray) -> FloatArray:
        """Return the values less their mean under `weights`."""
        values = self.columns.evaluate() @ self.transform
        return values - weights @ values / weights.sum()


def _resolve_method(name: object) -> str:
    """Return the method that fits the inclusion model of the method called `name`."""
    method = MODEL_BASED_METHOD if name is None else find_method(name)
    if method.inclusion_check_method is None:
        supported = [other.name for other in METHODS.values() if other.inclusion_check_method]
        raise DFSurveyError(
            f"check_inclusion tests the inclusion model of {format_values(supported)}, and not "
            f"that of {method.name}. Omit `method`.",
            code=ErrorCode.METHOD_NOT_APPLICABLE,
        )
    return method.inclusion_check_method


def _parse_requested_terms(text: object, fit: FittedEstimator) -> tuple[Term, ...]:
    """Parse `text`, which is the `terms` argument."""
    if text is None:
        return ()
    usage = '`terms` must list terms to test, as in "~ ethnicity + age:region"'
    if not isinstance(text, str):
        raise DFSurveyError(f"{usage}; got {text!r}.", code=ErrorCode.INVALID_TYPE)
    design_data = fit.spec.design
    formula = parse_formula(
        text, design_data.columns, dot=lambda: design_data.list_usable_columns(False)
    )
    if formula.lhs or formula.offsets:
        raise DFSurveyError(
            f'{usage}; got "{formula}". Remove any left side or offset.',
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    return formula.rhs


def _run_score_tests(
    fit: FittedEstimator, requested: Mapping[Term, CandidateColumns]
) -> tuple[list[_TermTest], pd.DataFrame]:
    """Test the `requested` and the default terms; return the tests and the covariates' counts."""
    estimator = fit.estimator.base_estimator
    assert isinstance(estimator, EfficientEstimator)
    outcomes = build_outcome_predictors(fit)
    covariates = build_covariate_predictors(fit, outcomes)
    candidates = [
        block
        for covariate in covariates
        for block in (covariate.cells, covariate.polynomials)
        if block
    ]
    tests = ScoreTests(
        estimator,
        fit.context.sampling,
        build_model_columns(fit),
        [*candidates, *requested.values()],
    )

    results = [
        _TermTest("requested", str(term), str(term), tests.test_score(tests.compute_score(columns)))
        for term, columns in requested.items()
    ]
    effects, count_rows = [], []
    for index, predictor in enumerate((*outcomes, *covariates)):
        is_covariate = index >= len(outcomes)
        if is_covariate or not predictor.polynomials:
            cell_score, counts = tests.compute_cell_score(predictor.cells)
        if is_covariate:
            count_rows += _list_count_rows(predictor, counts)
        if predictor.polynomials:
            effect, predictor_tests = _test_powers(tests, predictor)
        else:
            effect, predictor_tests = _test_levels(tests, predictor, cell_score)
        effects.append(effect)
        results += [result for result in predictor_tests if result.test.rank]
    for outcome in effects[: len(outcomes)]:
        results += _test_interactions(tests, outcome, effects[len(outcomes) :], estimator.weights)

    # A requested term keeps its own test, which comes first.
    by_term: dict[str, _TermTest] = {}
    for result in results:
        by_term.setdefault(result.term, result)
    return list(by_term.values()), pd.DataFrame(count_rows, columns=_COUNT_COLUMNS)


def _list_count_rows(predictor: Predictor, counts: CellCounts) -> list[tuple[object, ...]]:
    """Return a row of the counts table for each level of `predictor` that is not empty."""
    rows = zip(
        predictor.levels,
        counts.observed,
        counts.fitted,
        counts.std_error,
        counts.pvalue,
        strict=True,
    )
    return [
        (predictor.label, level, round(observed), fitted, std_error, pvalue)
        for level, observed, fitted, std_error, pvalue in rows
        if observed or fitted
    ]


def _test_levels(
    tests: ScoreTests, predictor: Predictor, cell_score: Score
) -> tuple[_MainEffect, list[_TermTest]]:
    """Test the main effect of a categorical `predictor`, with its sparse levels merged."""
    text = predictor.formula_text
    merging = tests.build_merging_matrix(cell_score)
    test = tests.test_score(cell_score @ merging)
    effect = _MainEffect(text, predictor.cells, merging, is_in_model=test.rank == 0)
    return effect, [_TermTest("main effect", text, text, test)]


def _test_powers(tests: ScoreTests, predictor: Predictor) -> tuple[_MainEffect, list[_TermTest]]:
    """Test each power of `predictor` that the model lacks, on ranks so that outliers do no harm."""
    assert predictor.polynomials is not None
    text, values = _choose_scale(tests, predictor)
    standardized = np.nan_to_num((values - np.nanmean(values)) / np.nanstd(values))
    powers = np.vander(standardized, POLYNOMIAL_DEGREE + 1, increasing=True)[:, 1:]
    is_omitted = tests.find_sequentially_unspanned(powers)
    score = tests.compute_score(predictor.polynomials)
    is_sparse = tests.find_sparse(score)
    selectors = np.eye(POLYNOMIAL_DEGREE)
    omitted_terms, results = [], []
    for index in np.flatnonzero(is_omitted):
        omitted_terms.append(f"I({text}^{index + 1})" if index else text)
        if not is_sparse[index]:
            test = tests.test_score(score @ selectors[:, [index]])
            family = "curvature" if index else "main effect"
            results.append(_TermTest(family, omitted_terms[-1], " + ".join(omitted_terms), test))
    effect = _MainEffect(text, predictor.polynomials, selectors[:, :1], not is_omitted[0])
    return effect, results


def _choose_scale(tests: ScoreTests, predictor: Predictor) -> tuple[str, FloatArray]:
    """Return the text and values of `predictor`: its logarithm, if modelled or if it is skewed."""
    text, values = predictor.formula_text, predictor.values
    assert values is not None
    if np.nanmin(values) <= 0:
        return text, values
    logs = np.log(values)
    model_has_log = not tests.find_unspanned(np.nan_to_num(logs)[:, None])[0]
    if model_has_log or _compute_skewness(values) > max(1, abs(_compute_skewness(logs))):
        return f"log({text})", logs
    return text, values


def _compute_skewness(values: FloatArray) -> float:
    """Return the skewness of the non-missing `values`."""
    centered = values - np.nanmean(values)
    return float(np.nanmean(centered * centered * centered) / np.nanstd(values) ** 3)


def _test_interactions(
    tests: ScoreTests, outcome: _MainEffect, covariates: Sequence[_MainEffect], weights: FloatArray
) -> Iterator[_TermTest]:
    """Test the interaction of `outcome` with each of the `covariates`, unless it is too sparse."""
    outcome_values = outcome.compute_centered_values(weights)
    for covariate in covariates:
        if outcome_values.shape[1] * covariate.transform.shape[1] > _MAX_INTERACTION_COLUMNS:
            continue
        products = outcome_values[:, :, None] * covariate.compute_centered_values(weights)[:, None]
        score = tests.compute_score(
            CandidateColumns.from_matrix(products.reshape(len(weights), -1))
        )
        if tests.find_sparse(score).any() or not (test := tests.test_score(score)).rank:
            continue
        operator = ":" if outcome.is_in_model and covariate.is_in_model else " * "
        term = f"{outcome.formula_text}{operator}{covariate.formula_text}"
        yield _TermTest("interaction", term, term, test)


def _format_advice(
    fit: FittedEstimator,
    reference_name: str,
    pvalue: float,
    term_tests: Sequence[_TermTest],
    counts: pd.DataFrame,
) -> str:
    """Say what to do, given the overall `pvalue` and the sorted `term_tests`."""
    adaptive_name = next(name for name, method in METHODS.items() if method.uses_reference_variance)
    alternatives = f'method="{reference_name}" or "{adaptive_name}"'
    if np.isnan(pvalue):
        return f"The data allow no test of the inclusion model. Use {alternatives}."
    if pvalue >= MODEL_TEST_ALPHA:
        return (
            "No test contradicts the inclusion model. An error too small to detect can still bias "
            f'{fit.method.name}; the interval of method="{adaptive_name}" allows for that.'
        )
    is_significant = counts["p_value"] * len(counts) < MODEL_TEST_ALPHA
    uncovered = counts[(counts["observed"] == 0) & is_significant]
    if len(uncovered):
        cell = uncovered.loc[uncovered["fitted"].idxmax()]
        return (
            f"The non-probability sample has no unit whose {cell['variable']} is {cell['level']}, "
            f"where the model expects {cell['fitted']:,.0f}. No added term corrects undercoverage: "
            f"use {alternatives}."
        )
    if term_tests and term_tests[0].test.pvalue < MODEL_TEST_ALPHA:
        addition = term_tests[0].addition
        return (
            f"Add {addition} to the inclusion model, which makes it "
            f'"{fit.spec.inclusion_formula} + {addition}", and check again. Or use {alternatives}.'
        )
    return (
        f"The efficient estimate differs from {reference_name}, but no tested term explains why. "
        f"Test others with `terms`, check how the overlap was recorded, or use {alternatives}."
    )
