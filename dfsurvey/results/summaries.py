"""The content of summaries and reprs: their tables and closing notes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from dfsurvey.analysis.estimates import AnalysisMetadata, Estimates, HypothesisTest
from dfsurvey.analysis.formatting import (
    format_df,
    format_df_range,
    format_fixed,
    format_label,
    format_number,
    format_pvalue,
    format_pvalue_clause,
    format_with_standard_error,
)
from dfsurvey.codes import FindingCode
from dfsurvey.design.validation.assumption_tests import AssumptionTest
from dfsurvey.errors import Finding
from dfsurvey.results import reliability
from dfsurvey.results.description import INTERVAL_NOTE_PREFIX, get_interval_name
from dfsurvey.results.tables.model import Table
lazy from dfsurvey.results.tables.summary import Summary

type Facts = list[tuple[str, str | None]]
"""The (name, value) rows at the top of a summary. Rows with an empty value are omitted."""

RELATIVE_VARIANCE_NOTE = (
    "Var/P is the variance relative to P, which uses the probability sample alone."
)
_ROW_COUNT_NOTE = (
    "n and n NP count a group's rows in the probability and the non-probability sample."
)
_NULL_ZERO_NOTE = "Each p-value in a table tests that row's value against zero, two-sided."
_NULL_ONE_NOTE = (
    "The ratios are tested against 1. Their tests and intervals are made on the log scale, and "
    "their standard errors by the delta method."
)
_CONTRAST_NULL_NOTE = (
    "Zero is not the null value for a ratio or an odds ratio. To test one against 1, contrast its "
    "logarithm, or write it as 'a / b = 1'."
)
# A test against zero is of no interest for these statistics, so summaries omit their p-values.
_UNTESTED_STATISTICS = (
    "mean", "total", "ratio", "quantile", "proportion", "Gini coefficient", "share ratio",
    "poverty rate", "variance", "survival", "predictive margin",
)  # fmt: skip
_STATISTIC_SYMBOLS = frozendict(
    {"chi2": "X-squared", "chisq": "X-squared", "normal": "z", "norm": "z"}
)
# Findings with these codes describe the procedure, and do not change how the table is read.
# Summaries omit them unless they are warnings.
_PROCEDURAL_CODES = frozenset(
    {
        FindingCode.ALL_RESPONDED,
        FindingCode.FINE_GROUPS,
        FindingCode.FRAME_GAPS,
        FindingCode.LINK_UNUSED,
        FindingCode.NON_MEMBERS,
        FindingCode.NOT_A_REPLICATE,
        FindingCode.OUTCOME_LEFT_OUT,
        FindingCode.ROWS_NOT_POOLED,
        FindingCode.SHARED_CONSTANT,
        FindingCode.SHARED_REGRESSION,
        FindingCode.TESTED_IN_PART,
        FindingCode.TOO_MANY_DOMAINS,
        FindingCode.UNCHECKED,
        FindingCode.UNUSED_RIGHT_SIDE,
        FindingCode.UNUSED_TOTALS,
    }
)
_REPR_ALPHA = 0.05


class SummaryDisplay(ABC):
    """A base class for objects that display as their summary, in a terminal and in a notebook."""

    @abstractmethod
    def summary(self) -> Summary:
        """Return the summary to display."""

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def build_summary(tables: Sequence[Table], notes: Sequence[str]) -> Summary:
    """Return the summary made of `tables` and closing `notes`. Empty tables are omitted."""
    return Summary(tables, notes)


def summarize_estimates(estimates: Estimates, alpha: float) -> Summary:
    """Return the summary of `estimates`, with intervals at level 1 − `alpha`."""
    metadata = estimates.metadata
    basis = estimates.log_estimates or estimates
    facts = [
        *_list_analysis_facts(estimates),
        ("Design df", None if estimates.design_df is None else format_df(estimates.design_df)),
        ("Intervals", _describe_intervals(basis)),
    ]
    tables = [
        build_facts_table(f"Survey estimates: {estimates.statistic}", facts),
        _build_estimates_table("Estimates", estimates, alpha),
    ]
    if metadata.inclusion is not None:
        tables.append(_build_estimates_table("Inclusion model (logit)", metadata.inclusion, alpha))
    headings = {heading.group for table in tables for heading in table.headings}
    is_exponentiated = estimates.log_estimates is not None
    is_note_needed = {
        RELATIVE_VARIANCE_NOTE: "Var/P" in headings,
        _ROW_COUNT_NOTE: "n NP" in headings,
        _NULL_ZERO_NOTE: "p-value" in headings and not is_exponentiated,
        _NULL_ONE_NOTE: is_exponentiated,
        _CONTRAST_NULL_NOTE: estimates.statistic == "contrast",
    }
    notes = [note for note, is_needed in is_note_needed.items() if is_needed]
    if df_note := _explain_df(basis):
        notes.append(df_note)
    notes += reliability.list_proportion_notes(estimates, alpha)
    notes += list_closing_notes(metadata)
    return build_summary([*tables, build_assumption_table(metadata.assumption_tests)], notes)


def summarize_test(
    test: HypothesisTest, estimates: Estimates, has_estimate: bool, alpha: float
) -> Summary:
    """Return the summary of `test`, with a table of the tested quantity if it `has_estimate`."""
    facts = [("Test", _format_test_line(test)), *_list_analysis_facts(estimates)]
    tables = [build_facts_table(test.name, facts)]
    notes = []
    if has_estimate:
        tables.append(_build_estimates_table("Estimate", estimates, alpha))
        notes.append(_NULL_ZERO_NOTE)
    tables.append(build_assumption_table(estimates.metadata.assumption_tests))
    return build_summary(tables, [*notes, *list_closing_notes(estimates.metadata)])


def list_closing_notes(metadata: AnalysisMetadata) -> Iterator[str]:
    """Yield the notes and findings of `metadata` that affect reading, then count the others."""
    yield from list_reading_notes(metadata)
    if omitted_count := sum(map(_is_procedural, metadata.findings)):
        subject = "1 more note is" if omitted_count == 1 else f"{omitted_count} more notes are"
        yield f"{subject} in `findings`; `describe_methods()` describes the method."


def list_reading_notes(metadata: AnalysisMetadata) -> list[str]:
    """Return the distinct notes and findings of `metadata` that affect how a table is read."""
    notes = [note for note in metadata.notes if not note.startswith(INTERVAL_NOTE_PREFIX)]
    notes += [str(finding) for finding in metadata.findings if not _is_procedural(finding)]
    return list(dict.fromkeys(notes))


def _is_procedural(finding: Finding) -> bool:
    """Return whether `finding` is a note that does not change how the table is read."""
    return finding.code in _PROCEDURAL_CODES and not finding.warns and not finding.blanked_indices


def _describe_intervals(estimates: Estimates) -> str | None:
    """Name the distribution or the method of the intervals of `estimates`."""
    if estimates.interval is not None:
        return get_interval_name(estimates.metadata)
    df = estimates.df[~np.isnan(estimates.df)]
    if not df.size:
        return None
    if np.isposinf(df).all():
        return "normal"
    return f"t with {format_df_range(df)} degrees of freedom"


def _explain_df(estimates: Estimates) -> str | None:
    """Explain why the printed degrees of freedom differ from the design's; None if they do not."""
    df = estimates.df[~np.isnan(estimates.df)]
    if estimates.design_df is None or estimates.interval is not None or not df.size:
        return None
    if format_df_range(df) == format_df(estimates.design_df):
        return None
    if "imputations" in estimates.metadata.diagnostics:
        return "The df are Barnard and Rubin's: the design's, reduced for the missing information."
    if estimates.is_df_stated:
        return "The df are those that the call gave, not the design's."
    if np.isposinf(df).all():
        return "As in R, the intervals are normal; pass df=degf(design) to use the design's df."
    if estimates.metadata.has_effective_df:
        return (
            "The df are Satterthwaite's, lower than the design's when a few units dominate an SE."
        )
    if estimates.statistic == "coefficient":
        return "As in R, the df are the design's less the number of slopes."
    if np.ptp(df) > 0:
        return "Each group has its own df; Design df is that of the smallest group."
    if estimates.reference is not None:
        return "The df are the whole design's; Design df is that of the smallest group."
    return "The df are the design's, less the parameters that the statistic estimates."


def build_facts_table(title: str, facts: Facts) -> Table:
    """Return a two-column table of the `facts` that have a value."""
    rows = [(f"{name}:", value) for name, value in facts if value]
    return Table.from_text(title, (), rows, text_column_count=2)


def _list_analysis_facts(estimates: Estimates) -> Facts:
    """Return the method, formulas, samples and assumption of `estimates`."""
    metadata = estimates.metadata
    return [
        ("Method", metadata.method),
        *metadata.formulas.items(),
        *list_family_facts(estimates),
        *list_sample_facts(metadata),
        ("Rows analysed", _format_analysed_counts(metadata)),
        ("Assumption", metadata.assumption),
        ("Agreement test", format_agreement(metadata)),
    ]


def list_family_facts(estimates: Estimates) -> Facts:
    """Return the family and event of `estimates`, if they come from a generalised linear model."""
    metadata = estimates.metadata
    if metadata.family is None:
        return []
    return [
        ("Family", f"{metadata.family}, {metadata.link} link".lower()),
        ("Event", metadata.event),
    ]


def list_sample_facts(metadata: AnalysisMetadata) -> Facts:
    """Return the facts of `metadata` that all methods share: samples, design, domain and target."""
    sizes = []
    if metadata.n_prob:
        sizes.append(f"{metadata.n_prob:,} probability")
    if metadata.n_nonprob is not None:
        sizes.append(f"{metadata.n_nonprob:,} non-probability")
    if metadata.n_overlap is not None:
        sizes.append(f"{metadata.n_overlap:,} in both (overlap)")
    elif len(sizes) > 1:
        sizes.append("overlap unknown")
    if metadata.is_one_sample:
        samples = ("Sample", f"{metadata.n_prob:,} units")
    else:
        samples = ("Samples", ", ".join(sizes))
    population_size = metadata.population_size
    return [
        samples,
        ("Population", None if population_size is None else f"{population_size:,.0f}"),
        ("Design", metadata.design),
        ("Domain", metadata.domain),
        ("Target", metadata.target),
    ]


def _format_analysed_counts(metadata: AnalysisMetadata) -> str | None:
    """Format the number of rows used from each sample; None if those are the whole samples."""
    if metadata.analysed_counts is None:
        return None
    prob_count, nonprob_count = metadata.analysed_counts
    uses_all_rows = prob_count in (0, metadata.n_prob) and nonprob_count in (0, metadata.n_nonprob)
    if metadata.domain is None and uses_all_rows:
        return None
    sizes = []
    if prob_count or not nonprob_count:
        sizes.append(f"{prob_count:,} probability")
    if nonprob_count:
        sizes.append(f"{nonprob_count:,} non-probability")
    return ", ".join(sizes)


def build_assumption_table(tests: Iterable[AssumptionTest]) -> Table:
    """Return the table of `tests`, which compare the probability sample with known values."""

    def format_value(value: float) -> str:
        return f"{value:,.0f}" if abs(value) >= 1000 else format_number(value, 4)

    rows = [
        [
            subject,
            format_value(estimate),
            format_value(known),
            "" if math.isnan(pvalue) else format_pvalue(pvalue),
        ]
        for subject, estimate, known, pvalue in tests
    ]
    header = ["", "estimated", "known", "p, if equal"]
    return Table.from_text("Tests of the assumptions, by the probability sample", header, rows)


def get_statistic_symbol(test: HypothesisTest) -> str:
    """Return R's name for the statistic of `test`."""
    return _STATISTIC_SYMBOLS.get(test.distribution.lower(), test.distribution)


def format_test(test: HypothesisTest, estimates: Estimates, has_estimate: bool) -> str:
    """Format `test` as R prints it, with the tested quantity if it `has_estimate`."""
    lines = [test.name, "", _format_test_line(test)]
    if has_estimate:
        _, estimate, low, high = format_with_standard_error(
            estimates.standard_errors[0],
            estimates.estimate[0],
            *estimates.compute_limits(_REPR_ALPHA)[0],
        )
        lines.append(f"{estimates.labels[0]}: {estimate}")
        lines.append(f"95 percent confidence interval: {low} to {high}")
    return "\n".join(lines)


def _format_test_line(test: HypothesisTest) -> str:
    """Format the statistic, the finite degrees of freedom and the p-value of `test`."""
    df_names = ("ndf", "ddf") if isinstance(test.df, tuple) else ("df",)
    parts = [f"{get_statistic_symbol(test)} = {format_number(test.statistic)}"]
    for name, df in zip(df_names, np.atleast_1d(test.df), strict=True):
        if math.isfinite(df):
            parts.append(f"{name} = {format_df(df)}")
    return ", ".join([*parts, format_pvalue_clause(test.pvalue)])


def format_agreement(metadata: AnalysisMetadata) -> str | None:
    """Format the agreement test of `metadata`, naming the reference estimator."""
    if (test := metadata.agreement) is None:
        return None
    return f"{test.name.replace('Agreement with', 'against')}, {_format_test_line(test)}"


def format_limit_headings(alpha: float) -> list[str]:
    """Return the headings of the two confidence limits at level 1 − `alpha`."""
    return [f"{100 * alpha / 2:g}%", f"{100 * (1 - alpha / 2):g}%"]


def build_repr_table(estimates: Estimates) -> Table:
    """Return `estimates` and their standard errors as R prints them, with any extra columns."""
    alpha = _REPR_ALPHA if "ci" in estimates.extra_columns else None
    table = _tabulate_estimates(estimates.metadata.method, estimates, alpha, {})
    return table.truncate().align_decimals()


def _build_estimates_table(title: str, estimates: Estimates, alpha: float) -> Table:
    """Return the summary's table of `estimates`, with limits, tests and row counts."""
    columns = {}
    if estimates.statistic not in _UNTESTED_STATISTICS:
        symbol = "z" if np.isposinf(estimates.df).all() else "t"
        columns[symbol] = [format_fixed(value) for value in estimates.tvalues]
        columns["p-value"] = [format_pvalue(value) for value in estimates.pvalues]
    is_baseline = estimates.metadata.is_one_sample and estimates.metadata.method == "P"
    if not (is_baseline or np.isnan(estimates.relative_variance).all()):
        columns["Var/P"] = [format_fixed(value, 3) for value in estimates.relative_variance]
    counts = reliability.get_sample_counts(estimates)
    if counts.domain.max(initial=0) > 0:
        for name, row_counts in {"n": counts.n_prob, "n NP": counts.n_nonprob}.items():
            if row_counts.any():
                columns[name] = [f"{count:,.0f}" for count in row_counts]
    return _tabulate_estimates(title, estimates, alpha, columns)


def _tabulate_estimates(
    title: str, estimates: Estimates, alpha: float | None, last_columns: Mapping[str, list[str]]
) -> Table:
    """Tabulate `estimates`, with limits unless `alpha` is None, followed by `last_columns`."""
    index = estimates.build_index()
    header = ["" if name is None else str(name) for name in index.names]
    header += [estimates.statistic, "SE"]
    numbers = [estimates.standard_errors, estimates.estimate]
    if alpha is not None:
        numbers.extend(estimates.compute_limits(alpha).T)
        header += format_limit_headings(alpha)
    keys = index if isinstance(index, pd.MultiIndex) else [(key,) for key in index]
    rows = []
    for key, *values in zip(keys, *numbers, strict=True):
        standard_error, estimate, *limits = format_with_standard_error(*values)
        rows.append([*map(format_label, key), estimate, standard_error, *limits])
    columns = {
        name: [format_number(value, 4) for value in column]
        for name, column in estimates.compute_extra_columns().items()
    }
    for name, texts in (columns | dict(last_columns)).items():
        header.append(name)
        for row, text in zip(rows, texts, strict=True):
            row.append(text)
    return Table.from_text(title, header, rows, index.nlevels)
