"""The text of `describe_methods`: a paragraph for a paper, followed by its references."""

import sys
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from dfsurvey.analysis.estimates import AnalysisMetadata, Estimates
from dfsurvey.analysis.formatting import format_df_range, format_number
from dfsurvey.codes import FindingCode
from dfsurvey.diagnostics.model_checks import MODEL_TEST_ALPHA
from dfsurvey.errors import Finding
from dfsurvey.results.reliability import get_sample_counts

# A note that starts with this prefix names the kind of interval.
INTERVAL_NOTE_PREFIX = "Interval: "

# The full reference for each citation that this module writes.
_REFERENCES = frozendict(
    {
        "Binder 1983": "Binder, D. A. (1983). On the variances of asymptotically normal estimators "
        "from complex surveys. International Statistical Review 51, 279–292.",
        "Hausman 1978": "Hausman, J. A. (1978). Specification tests in econometrics. Econometrica "
        "46, 1251–1271.",
        "Korn and Graubard 1998": "Korn, E. L. and Graubard, B. I. (1998). Confidence intervals "
        "for proportions with small expected number of positive counts estimated from survey data. "
        "Survey Methodology 24, 193–201.",
        "Parker et al. 2017": "Parker, J. D., Talih, M., Malec, D. J. et al. (2017). National "
        "Center for Health Statistics data presentation standards for proportions. Vital and "
        "Health Statistics 2(175).",
        "Rao and Scott 1984": "Rao, J. N. K. and Scott, A. J. (1984). On chi-squared tests for "
        "multiway contingency tables with cell proportions estimated from survey data. The Annals "
        "of Statistics 12, 46–60.",
        "Rubin 1987": "Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.",
        "Satterthwaite 1946": "Satterthwaite, F. E. (1946). An approximate distribution of "
        "estimates of variance components. Biometrics Bulletin 2, 110–114.",
        "Woodruff 1952": "Woodruff, R. S. (1952). Confidence intervals for medians and other "
        "position measures. Journal of the American Statistical Association 47, 635–646.",
    }
)
_FORMULA_SENTENCES = frozendict(
    {
        "Augmentation": "The auxiliary variables, known for the population, were {}.",
        "Outcome model": "The outcome was modelled on {}.",
        "Inclusion": "Inclusion in the non-probability sample was modelled on {}.",
    }
)
_DESCRIPTIVE_STATISTICS = (
    "mean", "total", "proportion", "quantile", "Gini coefficient", "share ratio", "poverty rate",
    "variance",
)  # fmt: skip
_VARIANCE_METHODS = frozendict(
    {
        "refitted": "come from recomputing the estimate with each set of replicate weights",
        "replicated": "come from applying the replicate weights to the linearised estimate "
        "(Binder 1983)",
        "linearised": "are by Taylor linearisation (Binder 1983)",
    }
)
# These findings advise the analyst, and do not describe what was done.
_ADVISORY_CODES = (FindingCode.NO_GAIN, FindingCode.UNUSED_ARGUMENT)
_PROPORTION_CRITERIA = (
    "Percentages were judged by the standards of the US National Center for Health Statistics "
    "(Parker et al. 2017), on intervals that allow for the design (Korn and Graubard 1998)."
)
_MEAN_CRITERIA = (
    "A mean or median was considered unreliable if it was based on fewer than 30 units or 8 "
    "degrees of freedom, or if a positive quantity's coefficient of variation was over 30%."
)
# With more assumption tests than this, only the smallest p-value is given.
_MAX_LISTED_TESTS = 5


def describe_estimates(estimates: Estimates) -> str:
    """Return the methods paragraph for `estimates`."""
    metadata = estimates.metadata
    inference = [
        *_describe_intervals(estimates),
        *metadata.method_notes,
        *(note for note in metadata.notes if not note.startswith(INTERVAL_NOTE_PREFIX)),
        *_describe_agreement(metadata),
    ]
    introduction = [_describe_statistic(estimates), *_describe_analysed_rows(metadata)]
    return _build_paragraph([metadata], inference, metadata.findings, introduction)


def describe_test(name: str, metadata: AnalysisMetadata) -> str:
    """Return the methods paragraph for the test called `name`."""
    citation = " (Rao and Scott 1984)" if "Rao & Scott" in name and "Pearson" in name else ""
    inference = [f"The test was: {name}{citation}.", *_describe_agreement(metadata)]
    return _build_paragraph([metadata], inference, metadata.findings)


def describe_table(
    analyses: Sequence[Estimates], test_description: str, findings: Iterable[Finding]
) -> str:
    """Return the methods paragraph for a table of `analyses`.

    `test_description` explains the table's p-values, and is empty if it has none.
    """
    share_masks = [get_sample_counts(estimates).is_kind("share") for estimates in analyses]
    inference = [test_description.replace("Rao–Scott test", "Rao–Scott test (Rao and Scott 1984)")]
    if any(is_share.any() for is_share in share_masks):
        inference.append(_PROPORTION_CRITERIA)
    if not all(is_share.all() for is_share in share_masks):
        inference.append(_MEAN_CRITERIA)
    return _build_paragraph([estimates.metadata for estimates in analyses], inference, findings)


def get_interval_name(metadata: AnalysisMetadata) -> str | None:
    """Return the kind of interval that the notes of `metadata` name, if any."""
    for note in metadata.notes:
        if note.startswith(INTERVAL_NOTE_PREFIX):
            return note.removeprefix(INTERVAL_NOTE_PREFIX).removesuffix(".")
    return None


def _build_paragraph(
    analyses: Sequence[AnalysisMetadata],
    inference: Iterable[str],
    findings: Iterable[Finding],
    introduction: Iterable[str] = (),
) -> str:
    """Describe `analyses` of one design, and list the references that the text cites.

    The sentences of `introduction` follow the data, and those of `inference` follow the method.
    """
    by_method: dict[str, list[AnalysisMetadata]] = {}
    for metadata in analyses:
        by_method.setdefault(metadata.method, []).append(metadata)
    sentences = [*_describe_samples(analyses[0]), *introduction]
    for method_analyses in by_method.values():
        sentences += _describe_method(method_analyses, names_outcomes=len(by_method) > 1)
    sentences += [*inference, *_describe_assumption_tests(analyses), *_describe_findings(findings)]
    version = sys.modules["dfsurvey"].__version__
    sentences.append(f"The analysis used the Python package dfsurvey, version {version}.")
    text = " ".join(filter(None, sentences))
    references = {reference for metadata in analyses for reference in metadata.references}
    references |= {reference for citation, reference in _REFERENCES.items() if citation in text}
    return "\n".join([text, "", "References", *sorted(references)]) if references else text


def _describe_samples(metadata: AnalysisMetadata) -> Iterator[str]:
    """Yield sentences on the samples, population and domain of `metadata`."""
    if metadata.n_prob:
        article = "an" if metadata.design.startswith(tuple("aeiou")) else "a"
        yield (
            f"The data {'include' if metadata.n_nonprob else 'are'} a probability sample of "
            f"{metadata.n_prob:,} units, analysed as {article} {metadata.design}."
        )
    if metadata.n_nonprob:
        yield (
            f"{'They also include' if metadata.n_prob else 'The data are'} a non-probability "
            f"sample of {metadata.n_nonprob:,} units, whose inclusion probabilities are unknown."
        )
    if metadata.n_prob and metadata.n_nonprob:
        is_linked = metadata.n_overlap is not None
        yield (
            f"The two share {metadata.n_overlap:,} units." if is_linked else "They were not linked."
        )
    if metadata.population_size is not None:
        yield f"The population has {metadata.population_size:,.0f} units."
    if metadata.domain:
        yield f"The analysis is of the subpopulation in which {metadata.domain}."


def _describe_statistic(estimates: Estimates) -> str:
    """Return the sentence that says what `estimates` are; empty for derived statistics."""
    metadata = estimates.metadata
    formulas = metadata.formulas
    statistic = estimates.statistic
    by = f", by {_format_terms(formulas['By'])}" if "By" in formulas else ""
    if metadata.family and metadata.link and "Regression" in formulas:
        kind = f"{metadata.family} family, {metadata.link.lower()} link"
        return f"We fitted the generalised linear model {formulas['Regression']} ({kind}){by}."
    if "Model" in formulas:
        return f"We fitted the regression {formulas['Regression']} ({formulas['Model']}){by}."
    if statistic == "survival":
        return f"We estimated product-limit survival curves for {formulas['Outcome']}{by}."
    if statistic == "predictive margin":
        return f"We estimated predictive margins from the model {formulas['Regression']}{by}."
    if statistic == "effect":
        return f"We fitted the generalised linear model {formulas['Regression']}{by}."
    if "Outcome" not in formulas or statistic not in _DESCRIPTIVE_STATISTICS:
        return ""
    if statistic == "mean" and get_sample_counts(estimates).is_kind("share").all():
        statistic = "proportion"
    noun = f"{statistic}s" if len(estimates.names) > 1 else f"a {statistic}"
    return f"We estimated {noun} for {_format_terms(formulas['Outcome'])}{by}."


def _describe_analysed_rows(metadata: AnalysisMetadata) -> Iterator[str]:
    """Yield a sentence with the number of rows used, unless those are the whole samples."""
    prob_count, nonprob_count = metadata.analysed_counts or (0, 0)
    if prob_count in (0, metadata.n_prob) and nonprob_count in (0, metadata.n_nonprob):
        return
    counts = {"probability": prob_count, "non-probability": nonprob_count}
    sizes = [f"{count:,} units of the {name} sample" for name, count in counts.items() if count]
    yield f"The estimates are based on {' and '.join(sizes)}."


def _describe_method(analyses: Sequence[AnalysisMetadata], names_outcomes: bool) -> Iterator[str]:
    """Yield sentences on the method that `analyses` share; `names_outcomes` lists the outcomes."""
    first = analyses[0]
    text = first.method_description or f"The estimator was {first.method}."
    if names_outcomes:
        outcomes = dict.fromkeys(
            metadata.formulas["Outcome"].removeprefix("~ ") for metadata in analyses
        )
        text = f"For {_format_terms(' + '.join(outcomes))}, {text[0].lower()}{text[1:]}"
    yield text
    for role, sentence in _FORMULA_SENTENCES.items():
        formulas = dict.fromkeys(
            metadata.formulas[role] for metadata in analyses if role in metadata.formulas
        )
        terms = [_format_terms(formula) for formula in formulas if formula not in ("none", "~ 1")]
        if terms:
            yield sentence.format("; or ".join(terms))
        elif formulas and role == "Augmentation":
            yield "No auxiliary variables were used."
    if first.assumption:
        yield f"The method assumes that {first.assumption}."
    if first.variance_description:
        target = "this finite population"
        if first.target == "superpopulation":
            target = "the process that generated the population"
        yield f"Standard errors {_VARIANCE_METHODS[first.variance_method]}."
        yield f"They {first.variance_description}, and refer to {target}."


def _format_terms(formula: str) -> str:
    """List the terms of `formula` in words. A sum inside brackets is part of a term."""
    terms: list[str] = []
    for part in formula.removeprefix("~ ").split(" + "):
        if terms and terms[-1].count("(") > terms[-1].count(")"):
            terms[-1] += f" + {part}"
        else:
            terms.append(part)
    return " and ".join(filter(None, [", ".join(terms[:-1]), terms[-1]]))


def _describe_intervals(estimates: Estimates) -> Iterator[str]:
    """Yield sentences on the confidence intervals of `estimates`."""
    if estimates.statistic == "contrast":
        yield "Functions of the estimates have standard errors by the delta method."
    if np.isnan(estimates.standard_errors).all():
        return
    df = estimates.df[np.isfinite(estimates.df)]
    distribution = "the normal distribution"
    if df.size:
        distribution = f"the t distribution with {format_df_range(df)} degrees of freedom"
        if estimates.dominant_units is not None and not estimates.is_df_stated:
            distribution += ", estimated from the sample (Satterthwaite 1946)"
    if estimates.reference is not None:
        distribution += ", with unequal tails"
    if estimates.statistic == "quantile":
        yield (
            "A quantile's interval and standard error come from inverting an interval for the "
            f"distribution function (Woodruff 1952), which uses {distribution}."
        )
    elif name := get_interval_name(estimates.metadata):
        citation = " (Korn and Graubard 1998)" if "Korn" in name else ""
        yield f"Confidence intervals are {name}{citation}, and use {distribution}."
    else:
        yield f"Confidence intervals use {distribution}."


def _describe_agreement(metadata: AnalysisMetadata) -> Iterator[str]:
    """Yield a sentence on the agreement test of `metadata`, if it has a p-value."""
    if (test := metadata.agreement) is None or np.isnan(test.pvalue):
        return
    reference = test.name.removeprefix("Agreement with ")
    outcome = "a difference" if test.pvalue < MODEL_TEST_ALPHA else "no significant difference"
    yield (
        f"We compared the model-based estimate with one that needs no such model ({reference}), by "
        f"a Hausman test (Hausman 1978), which found {outcome} ({_format_pvalue(test.pvalue)})."
    )


def _describe_assumption_tests(analyses: Sequence[AnalysisMetadata]) -> Iterator[str]:
    """Yield a sentence with the p-values of the assumption tests of `analyses`, if any."""
    pvalues = {
        test.subject: test.pvalue for metadata in analyses for test in metadata.assumption_tests
    }
    pvalues = {subject: pvalue for subject, pvalue in pvalues.items() if not np.isnan(pvalue)}
    if not pvalues:
        return
    clauses = [
        f"{subject[0].lower()}{subject[1:]}, {_format_pvalue(pvalue)}"
        for subject, pvalue in pvalues.items()
    ]
    if len(clauses) > _MAX_LISTED_TESTS:
        smallest = clauses[int(np.argmin(list(pvalues.values())))]
        clauses = [f"of {len(pvalues)} tests, the smallest p-value was for {smallest}"]
    yield (
        "To check the assumptions, we tested the probability sample's estimates against "
        f"values that are known: {'; '.join(clauses)}."
    )


def _format_pvalue(pvalue: float) -> str:
    """Format `pvalue` as journals do."""
    return "p < 0.001" if pvalue < 0.001 else f"p = {format_number(pvalue, 2)}"


def _describe_findings(findings: Iterable[Finding]) -> Iterator[str]:
    """Yield the notes among `findings`, then one sentence that quotes the warnings."""
    findings = [finding for finding in findings if finding.code not in _ADVISORY_CODES]
    yield from dict.fromkeys(finding.found for finding in findings if not finding.warns)
    if warnings := dict.fromkeys(finding.found for finding in findings if finding.warns):
        yield f"The software warned: “{' '.join(warnings)}”"
    else:
        yield "The software's checks of the data and of the fit raised no warning."
