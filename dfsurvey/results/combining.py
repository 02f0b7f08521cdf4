"""Combine several results: changes between independent waves, and multiple imputation."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from dfsurvey.analysis.estimates import AnalysisMetadata, Estimates, remove_levels
from dfsurvey.analysis.fab import PoolingPrior
from dfsurvey.analysis.formatting import format_label
from dfsurvey.analysis.sample_counts import SampleCounts
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.errors import DFSurveyError, Finding, emit_findings, format_values
from dfsurvey.limits import check_memory
from dfsurvey.numerics.arrays import FloatArray, IntArray
from dfsurvey.numerics.matrices import build_diagonal
from dfsurvey.results.base import get_estimates
from dfsurvey.results.reliability import get_sample_counts
from dfsurvey.results.result import Result
from dfsurvey.variance import intervals

# Copies of the covariance matrix in `MIcombine`: within, between, their sum and two temporaries.
_COVARIANCE_COPY_COUNT = 5
# A smaller ratio of between- to within-imputation variance is rounding error.
_MIN_BETWEEN_VARIANCE_RATIO = 1e-16
_CHANGE_NOTE = (
    "Each change is the later sample's estimate less the earlier one's, and its variance is the "
    "sum of theirs."
)
_ABSENT_REMEDY = "Merge that level with another in every imputation."
_SAME_DATA = Finding(
    FindingCode.SAME_DATA,
    "The two results have the same estimates and standard errors, so they seem to come from the "
    "same data. The standard errors of the change hold for independent samples only.",
    "Check that each design was made from its own wave.",
)


def svychange(before: Result, after: Result) -> Result:
    """Estimate the change from one sample to another that was drawn independently of it.

    Parameters
    ----------
    before, after : Result
        The same analysis of each wave. Their estimates are matched by label.

    Returns
    -------
    Result
        `after` less `before`. The covariances add, and the degrees of freedom are Welch's.

    Raises
    ------
    DFSurveyError
        If both come from one design, or from its subsets, since those are not independent. Also if
        a term has another basis or reference level in each, as ``poly(x, 2)`` and ``scale(x)`` do.

    See Also
    --------
    svycontrast : Differences within one design, such as that of waves which share PSUs.

    Notes
    -----
    Nothing in two separate designs shows that they share respondents, PSUs or other units. If they
    do, the standard errors are wrong, and usually too large. Stack the waves in one design instead.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> waves = [dfs.datasets.wage_survey(seed).query("in_prob") for seed in (1, 2)]
    >>> before, after = (dfs.svymean("~ wage", dfs.svydesign(data=w, probs="pi_p")) for w in waves)
    >>> list(dfs.svychange(before, after).params.index)
    ['wage']
    """
    earlier = get_estimates(before, "svychange()")
    later = get_estimates(after, "svychange()")
    if earlier is later or earlier.metadata.design_ids & later.metadata.design_ids:
        raise DFSurveyError(
            "Both results come from one design, so they are not independent, and svychange would "
            "omit their covariance. Estimate both in one call and use svycontrast, as in "
            'svycontrast(svyby("~ y", "~ wave", design), "second - first").',
            code=ErrorCode.INCOMPATIBLE_RESULTS,
        )
    _check_same_estimands(earlier, later, "`before`", "`after`")
    indices = _match_estimates(earlier, later, "`before`", "`after`")
    change = _subtract_estimates(earlier, later, indices)
    if _SAME_DATA in change.metadata.findings:
        emit_findings(_SAME_DATA)
    if earlier.reference is None and later.reference is None:
        return Result(change)
    empty_prior = PoolingPrior.create_empty(len(indices))
    later_prior = (later.prior or empty_prior).transform(
        build_diagonal(np.ones(len(indices)))[indices]
    )
    prior = later_prior - (earlier.prior or empty_prior)
    reference = _subtract_estimates(earlier.test_basis, later.test_basis, indices)
    return Result(change.with_reference(reference, prior))


def _subtract_estimates(earlier: Estimates, later: Estimates, indices: IntArray) -> Estimates:
    """Return `later` at `indices` minus `earlier`, treating the two as independent."""
    later_covariance = later.covariance
    if not np.array_equal(indices, np.arange(len(indices))):
        later_covariance = later_covariance @ np.eye(len(indices))[:, indices]
    variances = np.array([earlier.covariance.variances, later_covariance.variances])
    df = np.array([earlier.df_by_estimate, later.df_by_estimate[indices]])
    total = variances.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        welch_df = np.where(total > 0, total**2 / (variances**2 / df).sum(axis=0), df.min(axis=0))
    change = later.estimate[indices] - earlier.estimate
    findings = [
        replace(finding, found=f"{wave}: {finding.found}")
        for wave, estimates in (("Before", earlier), ("After", later))
        for finding in estimates.metadata.findings
    ]
    if not change.any() and np.array_equal(*variances):
        findings.append(_SAME_DATA)
    return Estimates.from_arrays(
        earlier.names,
        change,
        earlier.covariance + later_covariance,
        statistic="change",
        metadata=_merge_wave_metadata(earlier.metadata, later.metadata, findings),
        df=np.inf if np.isposinf(df).all() else welch_df,
        term_indices=earlier.term_indices,
        definitions=earlier.definitions,
        nobs=(earlier.nobs or 0) + (later.nobs or 0),
        sample_counts=_take_minimum_counts(
            get_sample_counts(earlier), get_sample_counts(later).take(indices)
        ),
    )


def _merge_wave_metadata(
    earlier: AnalysisMetadata, later: AnalysisMetadata, findings: Iterable[Finding]
) -> AnalysisMetadata:
    """Return the metadata of the change from `earlier` to `later`, with these `findings`."""
    assumption = _join_if_different(earlier.assumption, later.assumption)
    metadata = AnalysisMetadata(
        _join_if_different(earlier.method, later.method),
        {
            role: _join_if_different(formula, later.formulas.get(role))
            for role, formula in earlier.formulas.items()
        },
        target=_join_if_different(earlier.target, later.target),
        design=_join_if_different(earlier.design, later.design),
        domain=_join_if_different(earlier.domain, later.domain) or None,
        assumption=f"the two waves are independent, and {assumption}",
        notes=(_CHANGE_NOTE,),
        findings=_deduplicate_findings(findings),
        design_ids=earlier.design_ids | later.design_ids,
    )
    is_same_method = (
        earlier.method_description == later.method_description
        and earlier.variance_method == later.variance_method
    )
    if not is_same_method:
        return metadata
    return replace(
        metadata,
        method_description=earlier.method_description,
        references=earlier.references,
        variance_description=earlier.variance_description,
        variance_method=earlier.variance_method,
        uses_reference_variance=earlier.uses_reference_variance,
    )


def _join_if_different(earlier: str | None, later: str | None) -> str:
    """Return the common text, or "`earlier`, then `later`"."""
    if earlier == later:
        return earlier or ""
    return f"{earlier or 'none'}, then {later or 'none'}"


def _take_minimum_counts(earlier: SampleCounts, later: SampleCounts) -> SampleCounts:
    """Return the counts of a change, which is only as reliable as the smaller of its waves."""
    return replace(
        earlier.without_kinds(),
        n_prob=np.minimum(earlier.n_prob, later.n_prob),
        n_nonprob=np.minimum(earlier.n_nonprob, later.n_nonprob),
        observed_count=np.minimum(earlier.observed_count, later.observed_count),
        design_df=np.minimum(earlier.design_df, later.design_df),
        census=earlier.census & later.census,
        events=np.full(len(earlier.events), np.nan),
    )


def MIcombine(results: Iterable[Result], *, df_complete: float | None = None) -> Result:
    """Combine the analyses of multiply imputed data by Rubin's rules.

    Parameters
    ----------
    results : list of Result
        The same analysis of each completed data set; at least two.
    df_complete : float, optional
        The degrees of freedom that complete data would have. By default each estimate's own, or
        the design's if its interval is normal. ``float("inf")`` gives the default of R's mitools,
        whose intervals are too narrow if there are few PSUs.

    Returns
    -------
    Result
        With Barnard and Rubin's degrees of freedom for each estimate, and its fraction of missing
        information in ``diagnostics.missing_information``. Regressions give a result that can
        predict; it has no likelihood, so its `aic` is NaN and `anova` makes a Wald test.

    Raises
    ------
    DFSurveyError
        If a term's basis or reference level differs, as that of ``scale(x)`` does if x is imputed.

    Notes
    -----
    A level that has no rows in an imputation has a share and a total of zero there. Its other
    estimates, such as a group's mean or a coefficient, are NaN, with a warning.

    References
    ----------
    Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

    Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple imputation.
    Biometrika 86, 948–955.

    Examples
    --------
    >>> import pandas as pd
    >>> import dfsurvey as dfs
    >>> completed = [pd.DataFrame({"y": [1, 2, 3, guess], "w": 10}) for guess in (2, 4, 6)]
    >>> means = [dfs.svymean("~ y", dfs.svydesign(data=d, weights="w")) for d in completed]
    >>> dfs.MIcombine(means).params.to_dict()
    {'y': 2.5}
    """
    if isinstance(results, Mapping):
        results = results.values()
    results = list(results) if isinstance(results, Iterable) else [results]
    imputations = [get_estimates(result, "Each entry of MIcombine()") for result in results]
    if len(imputations) < 2:
        raise DFSurveyError(
            "MIcombine needs a list with a result for each imputation, at least two; got "
            f"{len(imputations)}.",
            code=ErrorCode.INVALID_VALUE,
        )
    # The result with the most levels supplies the order of the estimates, and the model.
    index = int(np.argmax([len(estimates.names) for estimates in imputations]))
    for number, estimates in enumerate(imputations[1:], 2):
        _check_same_estimands(imputations[0], estimates, "result 1", f"result {number}")
        if estimates.metadata.method != imputations[0].metadata.method:
            raise DFSurveyError(
                f"Result 1 is by {imputations[0].metadata.method}, but result {number} by "
                f"{estimates.metadata.method}. Analyse every imputation by one method.",
                code=ErrorCode.INCOMPATIBLE_RESULTS,
            )
    template = imputations[index]
    imputations = _add_absent_levels(imputations, template)
    combined = _apply_rubin_rules(imputations, df_complete)
    emit_findings(*(item for item in combined.metadata.findings if item.remedy == _ABSENT_REMEDY))
    if imputations[0].reference is not None:
        references = [estimates.test_basis for estimates in imputations]
        combined = combined.with_reference(_apply_rubin_rules(references, df_complete))
    if not isinstance(results[index], Result) or combined.labels != template.labels:
        return Result(combined)
    return results[index]._build_combined_result(combined)


def _add_absent_levels(imputations: list[Estimates], template: Estimates) -> list[Estimates]:
    """Give all `imputations` the same levels, with those of `template` first.

    They are returned unchanged unless their labels differ in levels only.
    """
    label_sets = [set(estimates.labels) for estimates in imputations]
    if all(labels == label_sets[0] for labels in label_sets):
        return imputations
    names = {
        label: name
        for estimates in (template, *imputations)
        for label, name in zip(estimates.labels, estimates.names, strict=True)
    }
    has_same_terms = len({_list_terms(estimates) for estimates in imputations}) == 1
    has_variant_spellings = len({"".join(label.casefold().split()) for label in names}) < len(names)
    if not has_same_terms or has_variant_spellings or not set.intersection(*label_sets):
        return imputations
    index = pd.Index(list(names.values())).set_names(template.build_index().names)
    term_indices = template.term_indices if len(names) == len(template.names) else None
    all_names = index if isinstance(template.names, pd.Index) else tuple(index)
    return [_pad_estimates(estimates, all_names, term_indices) for estimates in imputations]


def _list_terms(estimates: Estimates) -> tuple[frozenset[str], tuple[object, ...]]:
    """Return the parameters of `estimates` without their levels, and the grouping variables."""
    if estimates.term_indices is not None:
        return frozenset(estimates.term_indices), ()
    index = estimates.build_index()
    groups = tuple(name for name in index.names if name is not None)
    if index.names[-1] is not None:
        return frozenset([estimates.outcome_name]), groups
    return frozenset(remove_levels(str(name)) for name in index.get_level_values(-1)), groups


def _pad_estimates(
    estimates: Estimates,
    names: tuple[str, ...] | pd.Index,
    term_indices: Mapping[str, Sequence[int]] | None,
) -> Estimates:
    """Extend `estimates` to `names`. An absent share or total is zero; anything else is NaN."""
    own_indices = {label: index for index, label in enumerate(estimates.labels)}
    labels = [format_label(name) for name in names]
    indices = np.array([own_indices.get(label, -1) for label in labels])
    is_absent = indices < 0
    is_zero = np.full(len(names), estimates.is_total)
    if estimates.statistic == "mean" and estimates.build_index().names[-1] is None:
        groups = {name[:-1] for name in estimates.names if isinstance(name, tuple)}
        is_zero = np.array([not groups or name[:-1] in groups for name in names])
    is_undefined = is_absent & ~is_zero

    padding = np.where(is_undefined, np.nan, 0)
    covariance = estimates.covariance.get_submatrix(np.maximum(indices, 0))
    covariance = np.where(is_absent | is_absent[:, None], padding + padding[:, None], covariance)
    findings = [
        Finding(
            FindingCode.ABSENT_LEVEL,
            f"An imputation has no rows for {label!r}, so its combined estimate is NaN.",
            _ABSENT_REMEDY,
        )
        for label in compress(labels, is_undefined)
    ]
    reference = estimates.reference
    padded = Estimates.from_arrays(
        names,
        np.where(is_absent, padding, estimates.estimate[indices]),
        covariance,
        statistic=estimates.statistic,
        metadata=replace(estimates.metadata, findings=(*estimates.metadata.findings, *findings)),
        outcome_name=estimates.outcome_name,
        term_indices=term_indices,
        definitions=estimates.definitions,
        df=estimates.df_by_estimate[indices],
        design_df=estimates.design_df,
        is_df_stated=estimates.is_df_stated,
        nobs=estimates.nobs,
        sample_counts=get_sample_counts(estimates).take(indices),
    )
    return replace(padded, reference=reference and _pad_estimates(reference, names, term_indices))


def _apply_rubin_rules(imputations: Sequence[Estimates], df_complete: float | None) -> Estimates:
    """Combine `imputations`, in the order of the first one's estimates."""
    first = imputations[0]
    count = len(imputations)
    size = len(first.names)
    check_memory(
        _COVARIANCE_COPY_COUNT * size**2,
        f"Combining {size:,} estimates",
        "Take fewer groups at a time.",
    )
    values = []
    complete_dfs = []
    within = np.zeros((size, size))
    for number, estimates in enumerate(imputations, 1):
        indices = _match_estimates(first, estimates, "result 1", f"result {number}")
        values.append(estimates.estimate[indices])
        complete_dfs.append(_get_complete_df(estimates)[indices])
        within += estimates.covariance.get_submatrix(indices) / count
    # Subtracting the first imputation gives equal estimates a variance of exactly zero.
    between = np.atleast_2d(np.cov(np.subtract(values, values[0]), rowvar=False))
    if df_complete is None:
        complete_df = np.mean(complete_dfs, axis=0)
    else:
        complete_df = np.full(size, intervals.check_df(df_complete))
    df, missing_information = _compute_rubin_df(
        np.diag(within), np.diag(between), count, complete_df
    )
    if df_complete is None:
        # An estimate that the imputations do not change keeps its complete-data interval.
        is_unchanged = np.diag(between) <= _MIN_BETWEEN_VARIANCE_RATIO * np.diag(within)
        df = np.where(is_unchanged, complete_df, df)
        missing_information = np.where(is_unchanged, 0, missing_information)

    metadata = replace(
        first.metadata,
        notes=(f"{count} imputations were combined by Rubin's rules (Rubin 1987).",),
        method_notes=(),
        agreement=None,
        assumption_tests=(),
        inclusion=None,
        diagnostics={
            "imputations": count,
            "missing_information": first.build_series(missing_information),
        },
        findings=_deduplicate_findings(
            finding for estimates in imputations for finding in estimates.metadata.findings
        ),
        design_ids=frozenset().union(*(estimates.metadata.design_ids for estimates in imputations)),
    )
    return Estimates.from_arrays(
        first.names,
        np.mean(values, axis=0),
        within + (1 + 1 / count) * between,
        statistic=first.statistic,
        metadata=metadata,
        outcome_name=first.outcome_name,
        term_indices=first.term_indices,
        definitions=first.definitions,
        df=df,
        design_df=first.design_df,
        psu_information=first.psu_information,
        is_df_stated=first.is_df_stated or df_complete is not None,
        nobs=first.nobs,
        sample_counts=first.sample_counts,
    )


def _get_complete_df(estimates: Estimates) -> FloatArray:
    """Return the df of `estimates`, with the design's in place of infinity."""
    df = estimates.df_by_estimate
    if estimates.is_df_stated or estimates.design_df is None:
        return df
    counts = estimates.sample_counts
    design_df = estimates.design_df if counts is None else counts.design_df
    return np.where(np.isposinf(df) & (design_df > 0), design_df, df)


def _compute_rubin_df(
    within: FloatArray, between: FloatArray, count: int, complete_df: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return Barnard and Rubin's df and the fractions of missing information.

    `within` and `between` are the variances within and between `count` imputations.
    """
    added_variance = (1 + 1 / count) * between
    with np.errstate(divide="ignore", invalid="ignore"):
        missing_share = np.where(added_variance == 0, 0, added_variance / (within + added_variance))
        inverse_df = missing_share**2 / (count - 1)
        # As in mitools, this share is computed without the factor 1 + 1/m.
        observed_share = np.where(between == 0, 1, within / (within + between))
        small_sample_term = (complete_df + 3) / ((complete_df + 1) * complete_df * observed_share)
        inverse_df += np.where(np.isposinf(complete_df), 0, small_sample_term)
        df = 1 / inverse_df
    return df, missing_share + (1 - missing_share) * 2 / (df + 3)


def _check_same_estimands(
    first: Estimates, second: Estimates, first_name: str, second_name: str
) -> None:
    """Raise if equal labels in `first` and `second` denote different quantities."""
    if first.statistic != second.statistic:
        raise DFSurveyError(
            f"{first_name} estimates a {first.statistic}, but {second_name} a {second.statistic}. "
            "Run the same analysis on each.",
            code=ErrorCode.INCOMPATIBLE_RESULTS,
        )
    for setting in ("event", "link") if first.statistic == "coefficient" else ("event",):
        values = getattr(first.metadata, setting), getattr(second.metadata, setting)
        if all(values) and values[0] != values[1]:
            raise DFSurveyError(
                f"The model's {setting} is {values[0]!r} in {first_name}, but {values[1]!r} in "
                f"{second_name}. Fit the same model, with the response's levels in the same order.",
                code=ErrorCode.INCOMPATIBLE_RESULTS,
            )
    for term, definition in first.definitions.items():
        other = second.definitions.get(term, definition)
        if definition.matches(other):
            continue
        if definition._replace(levels=other.levels).matches(other):
            message = (
                f"{term} is coded relative to {format_values(definition.levels)} in {first_name}, "
                f"but to {format_values(other.levels)} in {second_name}. Give each data set the "
                "same levels in the same order, with a reference level that has rows in each."
            )
        else:
            message = (
                f"{term} is computed from the data, and differs between {first_name} and "
                f"{second_name}, so the estimates are not comparable. State its constants, as in "
                "poly(x, 2, raw=TRUE), scale(x, 40, 10), cut(x, c(0, 30, 60, 90)) or "
                "ns(x, knots=c(30, 60), Boundary.knots=c(0, 90))."
            )
        raise DFSurveyError(message, code=ErrorCode.INCOMPATIBLE_RESULTS)


def _match_estimates(
    first: Estimates, second: Estimates, first_name: str, second_name: str
) -> IntArray:
    """Return the index in `second` of each label of `first`. The names appear in errors."""
    if first.labels == second.labels:
        return np.arange(len(first.names))
    first_labels = set(first.labels)
    second_indices = {label: index for index, label in enumerate(second.labels)}
    unmatched = {
        first_name: [label for label in first.labels if label not in second_indices],
        second_name: [label for label in second_indices if label not in first_labels],
    }
    clauses = [
        f"only {name} has {format_values(labels)}" for name, labels in unmatched.items() if labels
    ]
    if clauses:
        raise DFSurveyError(
            f"The results must hold the same estimates, but {', and '.join(clauses)}. Give the "
            "data the same levels, or relabel a result with rename().",
            code=ErrorCode.INCOMPATIBLE_RESULTS,
        )
    return np.array([second_indices[label] for label in first.labels])


def _deduplicate_findings(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Return the distinct `findings`, without indices that refer to their original results."""
    return tuple(dict.fromkeys(replace(finding, blanked_indices=()) for finding in findings))
