"""`compare`: run one analysis by several methods."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import batched
from typing import Any

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes

from dfsurvey.analysis import formatting
from dfsurvey.analysis.estimates import Estimates
from dfsurvey.analysis.options import ValidatedOptions
from dfsurvey.analysis.spec import build_design_context
from dfsurvey.analysis.terms import unpack_design
from dfsurvey.analysis.unused import allow_unused_options
from dfsurvey.codes import ErrorCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.diagnostics.model_checks import MODEL_TEST_ALPHA
from dfsurvey.errors import (
    DFSurveyError,
    Finding,
    collect_findings,
    emit_findings,
    format_values,
    suggest_name,
)
from dfsurvey.estimators.method import Method
from dfsurvey.estimators.registry import (
    METHODS,
    find_method,
    is_spelling_of,
)
from dfsurvey.results import plots, summaries
from dfsurvey.results.base import get_estimates
from dfsurvey.results.hypothesis_tests import TestResult
from dfsurvey.results.result import Result
from dfsurvey.results.tables.model import Table
from dfsurvey.statistics.decorator import multi_analysis_function
from dfsurvey.statistics.means import svymean
lazy from dfsurvey.results.tables.summary import Summary

_AGREEMENT_NOTE = (
    "An agreement p tests that the method estimates the same thing as a safer one, "
    "which its own summary names."
)
_WIDTH_NOTE = (
    "With few degrees of freedom (df) an interval can be wider than P's though its variance is "
    "smaller, so compare the widths too. df is inf where the interval is normal, as R's is."
)


@multi_analysis_function
def compare(
    formula: str,
    design: DualFrameDesign,
    methods: Sequence[str] | str | None = None,
    *,
    statistic: Callable[..., Any] = svymean,
    **options: Any,
) -> Comparison:
    """Run several methods, and show each one's variance relative to P and what it assumes.

    Parameters
    ----------
    formula : str
        The statistic's formula.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.
    methods : list of str, optional
        By default those that suit the design, with those whose intervals depend on a model last.
        For linked samples they are P, P-AUG, Eff-sub, Eff-adaptive and Eff-sieve. One that cannot
        run is listed with the reason.
    statistic : function
        The analysis to run: `svymean`, `svytotal`, `svyglm` and so on.
    **options
        The statistic's own arguments. A `learner` goes to the cross-fitted methods only.

    Returns
    -------
    Comparison
        With ``table``, ``summary()`` and ``plot()``; ``comparison["P"]`` is one method's result.

    See Also
    --------
    check_inclusion : Find out why the methods disagree.

    Notes
    -----
    Each method that relies on a model is tested against one that does not, by a Hausman test.

    References
    ----------
    Hausman, J. A. (1978). Specification tests in econometrics. Econometrica 46, 1251–1271.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p",
    ...     inclusion="~ log(wage) + education + smsa", augment="~ education + experience",
    ... )
    >>> dfs.compare("~ wage", design).table["method"].tolist()
    ['P', 'P-AUG', 'Eff-sub', 'Eff-adaptive', 'Eff-sieve']
    """
    selected = _list_default_methods(design) if methods is None else _find_methods(methods)
    if "method" in options:
        raise DFSurveyError(
            'compare takes `methods`, and not `method`, as in methods=["P", "Eff-sub"].',
            code=ErrorCode.UNKNOWN_ARGUMENT,
        )
    if not callable(statistic):
        raise DFSurveyError(
            f"`statistic` must be a function such as svymean or svyglm; got {statistic!r}.",
            code=ErrorCode.INVALID_TYPE,
        )
    ValidatedOptions(learner=options.get("learner"))  # Raises if the learner is invalid.

    results, failures = {}, {}
    with collect_findings() as findings, allow_unused_options():
        for method in selected:
            arguments = options if method.supports_cross_fitting else options | {"learner": None}
            try:
                results[method.name] = statistic(
                    formula, design=design, method=method.name, **arguments
                )
            except DFSurveyError as error:
                failures[method.name] = error
    emit_findings(*dict.fromkeys(findings))
    if not results:
        raise next(iter(failures.values()))
    return Comparison(results, failures)


class _MissingMethodError(DFSurveyError, KeyError):
    """A failed lookup in a `Comparison`. `Mapping` requires it to be a KeyError."""

    __str__ = DFSurveyError.__str__


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Comparison(summaries.SummaryDisplay, Mapping[str, Result]):
    """The same analysis by several methods: a read-only mapping from method to `Result`.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> comparison = dfs.compare("~ wage", design, methods=["P", "Eff-sub"])
    >>> list(comparison.table["method"])
    ['P', 'Eff-sub']
    >>> comparison["eff_sub"].method
    'Eff-sub'
    """

    _results: dict[str, Result]
    _failures: dict[str, str]

    def __init__(
        self, results: Mapping[str, Result], failures: Mapping[str, object] | None = None
    ) -> None:
        reasons = {method: str(reason) for method, reason in (failures or {}).items()}
        if not results:
            lines = [f"{method} could not run: {reason}" for method, reason in reasons.items()]
            raise DFSurveyError(
                "\n".join(["There is no method to compare.", *lines]),
                code=ErrorCode.METHOD_NOT_APPLICABLE,
            )
        estimates = {method: _convert_to_result(result) for method, result in results.items()}
        vars(self).update(_results=estimates, _failures=reasons)

    @property
    def failures(self) -> dict[str, str]:
        """The methods that could not run, and why."""
        return dict(self._failures)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The findings of all the methods, each once. Each method's result has its own."""
        return tuple(
            dict.fromkeys(finding for result in self.values() for finding in result.findings)
        )

    @property
    def table(self) -> pd.DataFrame:
        """The table that `tidy` returns, with 95% intervals."""
        return self.tidy()

    def tidy(self, alpha: float = 0.05, *, details: bool = False) -> pd.DataFrame:
        """Return a table with one row for each method and term.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        details : bool
            Add each interval's degrees of freedom ``df``, infinite if it is normal, and its
            ``width``.

        Returns
        -------
        pandas.DataFrame
            Columns ``method``, ``term``, ``estimate``, ``std_error``, ``conf_low``,
            ``conf_high``, ``relative_variance`` and ``assumption``.
        """
        tables = []
        for method, result in self._results.items():
            table = result.tidy(alpha)[["term", "estimate", "std_error", "conf_low", "conf_high"]]
            table.insert(0, "method", method)
            relative = result.diagnostics.relative_variance.to_numpy()
            tables.append(
                table.assign(
                    relative_variance=relative, assumption=get_estimates(result).metadata.assumption
                )
            )
            if details:
                tables[-1]["df"] = np.full(len(table), get_estimates(result).df)
                tables[-1]["width"] = table["conf_high"] - table["conf_low"]
        return pd.concat(tables, ignore_index=True)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the estimates, each method's assumption and agreement test, and the failures.

        Print it, or call its ``as_text``, ``as_html`` or ``as_latex``. `alpha` is one minus the
        confidence level.
        """
        first = self._first_estimates
        facts = [
            *self._list_formula_facts(),
            *summaries.list_family_facts(first),
            *summaries.list_sample_facts(first.metadata),
        ]
        notes = [summaries.RELATIVE_VARIANCE_NOTE, _WIDTH_NOTE, *self._list_agreement_notes()]
        for note, methods in self._attribute_to_methods(
            [
                summaries.list_reading_notes(get_estimates(result).metadata)
                for result in self.values()
            ]
        ):
            notes.append(f"{methods}: {note}" if methods else note)
        tests = (
            test
            for result in self.values()
            for test in get_estimates(result).metadata.assumption_tests
        )
        tables = [
            summaries.build_facts_table(f"Comparison of methods: {first.statistic}", facts),
            self._build_estimates_table(alpha),
            self._build_assumptions_table(),
            summaries.build_assumption_table({test.subject: test for test in tests}.values()),
            summaries.build_facts_table("Could not run", list(self._failures.items())),
        ]
        return summaries.build_summary(tables, notes)

    def plot(
        self, ax: Axes | None = None, *, alpha: float = 0.05, terms: Sequence[str] | None = None
    ) -> Axes:
        """Draw a forest plot, with a dotted line at the first method's estimate.

        Methods whose agreement test rejects at 5% are marked, unless their interval holds anyway.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure sized to fit.
        alpha : float
            One minus the confidence level.
        terms : list of str, optional
            The terms to draw, which share one axis. By default all, less an intercept.

        Returns
        -------
        matplotlib.axes.Axes
        """
        metadata_by_method = {
            name: get_estimates(self[name]).metadata for name in self._list_rejected_methods()
        }
        marked = [
            name
            for name, metadata in metadata_by_method.items()
            if not metadata.uses_reference_variance
        ]
        return plots.plot_method_comparison(
            self.tidy(alpha), self._first_estimates.statistic, marked, ax, alpha, terms
        )

    def __getitem__(self, method: str) -> Result:
        for name in (*self._results, *self._failures):
            if is_spelling_of(method, name):
                if name in self._failures:
                    raise _MissingMethodError(
                        f"{name} could not run: {self._failures[name]}",
                        code=ErrorCode.NOT_AVAILABLE,
                    )
                return self._results[name]
        raise _MissingMethodError(
            f"The comparison has no method {method!r}.{suggest_name(method, self)} It has "
            f"{format_values(self, 13)}; for columns such as 'estimate', use comparison.table.",
            code=ErrorCode.UNKNOWN_NAME,
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def _first_estimates(self) -> Estimates:
        return get_estimates(next(iter(self.values())))

    def _attribute_to_methods(self, texts: Sequence[Sequence[str]]) -> list[tuple[str, str]]:
        """Pair each distinct text with the methods that have it, or with "" if all of them do.

        `texts` has a list for each method.
        """
        methods_by_text: dict[str, list[str]] = {}
        for method, method_texts in zip(self, texts, strict=True):
            for text in dict.fromkeys(method_texts):
                methods_by_text.setdefault(text, []).append(method)
        return [
            (text, "" if len(methods) == len(self) else ", ".join(methods))
            for text, methods in methods_by_text.items()
        ]

    def _list_formula_facts(self) -> list[tuple[str, str | None]]:
        """Return each distinct formula under its label, with the methods that use it."""
        by_method = [get_estimates(result).metadata.formulas for result in self.values()]
        facts: list[tuple[str, str | None]] = []
        for label in dict.fromkeys(label for formulas in by_method for label in formulas):
            texts = [[formulas[label]] if label in formulas else [] for formulas in by_method]
            for text, methods in self._attribute_to_methods(texts):
                facts.append((label, f"{text}  ({methods})" if methods else text))
        return facts

    def _build_estimates_table(self, alpha: float) -> Table:
        """Return the estimates and their intervals at level 1 − `alpha`, grouped by term."""
        rows = []
        for term, group in self.tidy(alpha, details=True).groupby("term", sort=False):
            # The methods share a number of decimals, so that a column can be compared by eye.
            numbers = group[["estimate", "std_error", "conf_low", "conf_high", "width"]].to_numpy()
            _, *texts = formatting.format_with_standard_error(
                group["std_error"].max(), *numbers.ravel()
            )
            text_rows = batched(texts, numbers.shape[1], strict=True)
            for index, (row, cells) in enumerate(zip(group.itertuples(), text_rows, strict=True)):
                df = formatting.format_df(row.df)
                relative_variance = formatting.format_fixed(row.relative_variance, 3)
                rows.append(["" if index else term, row.method, *cells, df, relative_variance])
        limits = summaries.format_limit_headings(alpha)
        statistic = self._first_estimates.statistic
        header = ["term", "method", statistic, "SE", *limits, "width", "df", "Var/P"]
        return Table.from_text("Estimates", header, rows, text_column_count=2)

    def _build_assumptions_table(self) -> Table:
        """Return each method's assumption, and its agreement test if it has one."""
        header = ["method", "assumption"]
        rows = [
            [method, get_estimates(result).metadata.assumption] for method, result in self.items()
        ]
        tests = [result.agreement for result in self.values()]
        if any(tests):
            header.append("agreement p")
            for row, test in zip(rows, tests, strict=True):
                row.append(formatting.format_pvalue(test.pvalue) if test else "")
        return Table.from_text("Assumptions", header, rows, text_column_count=2)

    def _list_rejected_methods(self) -> list[str]:
        """Return the methods whose agreement test rejects."""
        return [
            method
            for method, result in self.items()
            if result.agreement and result.agreement.pvalue < MODEL_TEST_ALPHA
        ]

    def _list_agreement_notes(self) -> list[str]:
        """Explain the agreement tests, if there are any, and name the methods that they reject."""
        notes = []
        if any(result.agreement for result in self.values()):
            notes.append(_AGREEMENT_NOTE)
        if rejected := ", ".join(self._list_rejected_methods()):
            notes.append(
                f"The agreement test rejects at {MODEL_TEST_ALPHA:.0%} for {rejected}: an "
                "assumption above may be wrong. check_inclusion() tests Eff-sieve's inclusion "
                "model."
            )
        return notes


def _convert_to_result(result: object) -> Result:
    """Return `result` if it has estimates, or the estimate of a test of one quantity."""
    if isinstance(result, TestResult) and result.estimate is not None:
        return Result(get_estimates(result))
    if not isinstance(result, Result):
        raise DFSurveyError(
            "`statistic` must return estimates with standard errors, as svymean does. Call this "
            "one for each method in turn.",
            code=ErrorCode.INVALID_TYPE,
        )
    return result


def _find_methods(names: object) -> list[Method]:
    """Return the distinct methods in `names`, which is one name or several."""
    name_list = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    methods = list(dict.fromkeys(map(find_method, name_list)))
    if not methods:
        raise DFSurveyError(
            "`methods` is empty. Name at least one method, or omit the argument.",
            code=ErrorCode.INVALID_VALUE,
        )
    return methods


def _list_default_methods(design: DualFrameDesign) -> list[Method]:
    """Return the methods that suit `design`, with those whose intervals depend on a model last."""
    design_data = unpack_design(design)[0]
    context = build_design_context(design_data)

    def is_suitable(method: Method) -> bool:
        if design_data.is_one_sample and method.uses_nonprob_outcome:
            return False
        if design_data.is_nonprob_only and method.specialize_for(context).requires_survey:
            return False
        return method.is_compared_by_default(context)

    def has_model_based_interval(method: Method) -> bool:
        return bool(method.get_reference(context)) and not method.uses_reference_variance

    return sorted(filter(is_suitable, METHODS.values()), key=has_model_based_interval)
