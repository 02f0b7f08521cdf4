"""Test that the two samples and the population agree on the distribution of a variable.

No other check detects that one table has months where another has years, that a mean was given as a
total, or that a frame has units from outside the population.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dfsurvey.codes import FindingCode
from dfsurvey.design.data import DesignData
from dfsurvey.design.validation.assumption_tests import (
    AssumptionFailure,
    AssumptionTest,
    AssumptionTester,
    compare_overlap_with_nonprob,
    compute_relative_ranks,
    subsample_rows,
)
from dfsurvey.design.validation.weight_scale import suggest_prob_only_method
from dfsurvey.errors import DFSurveyError, Finding, format_values
from dfsurvey.formula import as_variable
from dfsurvey.numerics.arrays import BoolArray, FloatArray

# The level for all auxiliary variables together. It is below that of the other tests, because
# augmentation corrects much of what else can cause a difference, such as nonresponse.
_TOTALS_ALPHA = 0.001
# In a large survey, nonresponse alone makes a difference of this many standard deviations.
_MIN_STANDARDIZED_DIFFERENCE = 0.1
_MAX_TESTED_LEVELS = 12  # Only the most frequent levels are tested. The rest have few rows each.
# Selection alone separates unlinked samples, so only this difference in mean rank counts.
_MIN_RANK_DIFFERENCE = 0.43
_RANGE_ALPHA = 1e-6
_KEY_ALPHA = 2e-4  # A batch of keys that never link gives a very small p-value.
_MIN_NONPROB_COUNT = 25  # Ranks among fewer rows are uninformative.
# If one variable matches this share of the flagged rows, those units are in `nonprob`.
_MIN_MATCH_SHARE = 0.9
# Fewer unmatched rows than this may be recording errors.
_MIN_UNMATCHED_COUNT = 5


class _PopulationMean(NamedTuple):
    """A `known` population mean or share, and the probability sample's `values` to estimate it."""

    subject: str
    values: FloatArray
    known: float
    standard_deviation: float


def check_totals(
    design_data: DesignData, names: Sequence[str]
) -> tuple[list[AssumptionTest], list[Finding]]:
    """Test the auxiliary variables `names` against the frame or totals, and report the worst."""
    population_means = [
        mean for name in names for mean in _list_population_means(design_data, name)
    ]
    results = []
    tester = AssumptionTester(
        design_data.sample,
        design_data.sampling,
        early_exit_pvalue=1 / max(len(population_means), 1),
    )
    for mean in population_means:
        estimate, pvalue = tester.test_mean(mean.values, mean.known, mean.standard_deviation)
        if not math.isnan(pvalue):
            is_material = (
                abs(estimate - mean.known) > _MIN_STANDARDIZED_DIFFERENCE * mean.standard_deviation
            )
            results.append(
                (AssumptionTest(mean.subject, estimate, mean.known, pvalue), is_material)
            )
    if not results:
        return [], []
    failed = [
        test
        for test, is_material in results
        if is_material and test.pvalue * len(results) < _TOTALS_ALPHA
    ]
    worst = min(failed or [test for test, _ in results], key=lambda test: test.pvalue)
    adjusted_test = worst._replace(
        subject=f"Auxiliary ({worst.subject})",
        pvalue=min(worst.pvalue * len(results), 1),
    )
    if not failed:
        return [adjusted_test], []
    message = (
        f"By {'`totals`' if design_data.totals else 'the frame'}, the population's "
        f"{worst.subject} is {worst.known:.4g}, but the probability sample puts it at "
        f"{worst.found:.4g}. The augmentation trusts the first."
    )
    causes = "the frame has no duplicates or out-of-scope rows"
    remedy = (
        "Check that both use the same units and coding, and that "
        f'{"totals are sums and not means" if design_data.totals else causes}. method="P" is safe '
        "from those. If the cause is nonresponse, adjust the weights for it, or calibrate them."
    )
    return [adjusted_test], [
        AssumptionFailure(FindingCode.TOTALS_DIFFER, message, remedy, assumption="frame")
    ]


def _list_population_means(design_data: DesignData, name: str) -> Iterator[_PopulationMean]:
    """Yield the population mean of `name`, or the shares of its most frequent levels."""
    (column,) = design_data.store.fetch_columns([name])
    in_prob = design_data.sample.in_prob
    total = design_data.totals.get(name)
    # A profile leaves out the sampled rows, if they could be found in the frame.
    frame_profile = None if design_data.totals else design_data.store.get_profiles([name])[0]
    is_located = design_data.store.positions is not None
    is_numeric = (
        not isinstance(total, Mapping)
        if frame_profile is None
        else frame_profile.low <= frame_profile.high
    )
    if is_numeric and (numbers := _get_numeric_values(column)) is not None:
        if frame_profile is None:
            assert total is not None and design_data.sample.population_size
            known = total / design_data.sample.population_size
            standard_deviation = float(np.nanstd(numbers))
        else:
            sampled_numbers = numbers[~np.isnan(numbers) & is_located]
            size = frame_profile.rows - frame_profile.missing + len(sampled_numbers)
            known = (frame_profile.total + sampled_numbers.sum()) / size
            squares = (frame_profile.squares + sampled_numbers @ sampled_numbers) / size
            standard_deviation = math.sqrt(max(squares - known**2, 0))
        yield _PopulationMean(f"mean of {name!r}", numbers[in_prob], known, standard_deviation)
    elif (
        isinstance(
            level_counts := total if frame_profile is None else frame_profile.counts, Mapping
        )
        and level_counts
    ):
        codes, unique_values = pd.factorize(column)
        counts = Counter(level_counts)
        levels = unique_values.tolist()
        if frame_profile is not None and is_located:
            counts.update(dict(zip(levels, np.bincount(codes + 1)[1:].tolist(), strict=True)))
        common = [pair for pair in counts.most_common(_MAX_TESTED_LEVELS) if pair[1]]
        for level, count in common[: 1 if len(common) == 2 else None]:
            share = count / counts.total()
            level_indicator = [*(value == level for value in levels), np.nan]
            values = np.array(level_indicator)[codes[in_prob]]
            standard_deviation = math.sqrt(share * (1 - share))
            yield _PopulationMean(f"share of {name} = {level!r}", values, share, standard_deviation)


def check_keys(design_data: DesignData) -> list[Finding]:
    """Find a range of non-probability keys that links too seldom, such as another key format.

    The overlap is a probability sample of the non-probability sample, so the keys of both have the
    same distribution.
    """
    sample = design_data.sample
    nonprob_rows = np.flatnonzero(sample.in_nonprob)
    overlap_rows = np.flatnonzero(sample.in_prob & sample.in_nonprob)
    if not 0 < len(overlap_rows) < len(nonprob_rows):
        return []
    nonprob_rows = subsample_rows(nonprob_rows)
    tester = AssumptionTester(sample, design_data.sampling, _KEY_ALPHA)
    for column in design_data.store.fetch_columns(design_data.key):
        keys = column.iloc[np.r_[nonprob_rows, overlap_rows]]
        keys = keys if pd.api.types.is_numeric_dtype(keys) else keys.astype(str)
        ranks = compute_relative_ranks(
            slice(len(nonprob_rows)), 1.0 * pd.factorize(keys, sort=True)[0]
        )
        difference, pvalue = compare_overlap_with_nonprob(
            tester, overlap_rows, ranks, np.ones((len(ranks), 1))
        )
        if pvalue < _KEY_ALPHA:
            example = keys.iloc[(ranks if difference > 0 else -ranks)[: len(nonprob_rows)].argmin()]
            end = "first" if difference > 0 else "last"
            example_text = str(example).removesuffix(".0")
            message = (
                f"The rows of `nonprob` whose {column.name!r} sorts {end}, such as "
                f"{format_values([example_text])}, link to the survey significantly less often "
                "than expected. A missed link counts a unit twice, which biases the estimates that "
                "pool the samples."
            )
            remedy = (
                "Check that all keys are written alike, and that the survey could draw those "
                f"units. {suggest_prob_only_method(design_data)} is safe from this."
            )
            return [
                AssumptionFailure(FindingCode.UNEVEN_LINKS, message, remedy, assumption="pooling")
            ]
    return []


def check_common_range(design_data: DesignData, names: Sequence[str]) -> list[Finding]:
    """Find the numeric variables among `names` on which two unlinked samples hardly overlap."""
    sample = design_data.sample
    findings: list[Finding] = []
    for name, column in zip(names, design_data.store.fetch_columns(names), strict=True):
        if (values := _get_numeric_values(column)) is None:
            continue
        is_nonprob = np.isfinite(values) & ~sample.in_prob
        nonprob_values = values[is_nonprob]
        prob_values = values[sample.in_prob]
        if len(nonprob_values) < _MIN_NONPROB_COUNT or np.isnan(prob_values).all():
            continue
        ranks = compute_relative_ranks(is_nonprob, values)[sample.in_prob]
        standard_deviation = math.sqrt(1 / 12)  # Of the uniform distribution.
        tester = AssumptionTester(sample, design_data.sampling, early_exit_pvalue=_RANGE_ALPHA)
        mean_rank, pvalue = tester.test_mean(ranks, 0.5, standard_deviation, len(nonprob_values))
        if abs(mean_rank - 0.5) > _MIN_RANK_DIFFERENCE and pvalue < _RANGE_ALPHA:
            message = (
                f"The two samples hardly overlap in {name!r}. Its quartiles are "
                f"{format_quartiles(nonprob_values)} in `nonprob`, but "
                f"{format_quartiles(prob_values)} on the rows of `prob`."
            )
            remedy = (
                "Check that both use the same units and coding; if they do, pooled estimates rest "
                "on extrapolation."
            )
            findings.append(
                AssumptionFailure(FindingCode.SOURCES_DIFFER, message, remedy, assumption="pooling")
            )
    return findings


def check_flagged_rows(design_data: DesignData, names: Sequence[str]) -> list[Finding]:
    """Check that flagged rows match a non-probability row on all the variables `names`.

    The weighted count of the overlap is too noisy to show that the shared units were removed.
    """
    if design_data.overlap_source != "flag" or not names:
        return []
    sample = design_data.sample
    is_flagged = sample.in_prob & sample.in_nonprob
    is_nonprob = ~sample.in_prob & (sample.multiplicity > 0)

    def match_rows(columns: Sequence[str]) -> BoolArray:
        table = design_data.get_columns(columns)
        # Single precision, as in Stata and SAS files, must not prevent a match.
        with np.errstate(over="ignore"):
            table = table.astype(dict.fromkeys(table.select_dtypes(float), np.float32))
        records = pd.util.hash_pandas_object(table, index=False)
        return records.isin(records[is_nonprob]).to_numpy()

    is_unmatched = is_flagged & ~match_rows(names)
    if is_unmatched.sum() < max(_MIN_UNMATCHED_COUNT, is_flagged.sum() / 2):
        return []
    # A variable that finds the flagged rows and no others shows that the units are there, and
    # that some other variable was merely measured twice.
    for name in design_data.list_usable_columns(frame_only=False):
        matched = match_rows([name])
        unflagged_matches = matched[~sample.in_nonprob]
        if (
            matched[is_flagged].mean() > _MIN_MATCH_SHARE
            and unflagged_matches.sum() < len(unflagged_matches) / 2
        ):
            return []
    message = (
        f"{is_unmatched.sum():,} of the {is_flagged.sum():,} flagged rows of `prob` match no row "
        f"of `nonprob` in {format_values(names)}, for example "
        f"{design_data.describe_row(int(is_unmatched.argmax()))}. If the shared units were "
        "removed from `nonprob`, the estimates are biased: put them back. Otherwise check the "
        "flag, and that both sources record a unit's values alike."
    )
    remedy = f"{suggest_prob_only_method(design_data)} is safe from this."
    return [AssumptionFailure(FindingCode.SOURCES_DIFFER, message, remedy, assumption="pooling")]


def _get_numeric_values(column: pd.Series) -> FloatArray | None:
    """Return the values of `column` as floats, or None if it is not numeric."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return column.to_numpy(float)
    try:
        variable = as_variable(column, str(column.name))
    except DFSurveyError:
        return None
    return None if isinstance(variable.dtype, pd.CategoricalDtype) else variable.to_numpy(float)


def format_quartiles(values: FloatArray) -> str:
    """Format the three quartiles of the non-missing `values`."""
    return ", ".join(f"{value:.4g}" for value in np.nanquantile(values, [0.25, 0.5, 0.75]))
