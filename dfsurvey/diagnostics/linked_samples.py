"""Find variables that two linked samples did not record alike.

Pooling needs each variable to mean the same in both samples. That fails if one sample's values were
filled with a constant, if a domain is the probability sample itself, or if the shares of missing
values differ.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dfsurvey.codes import FindingCode
from dfsurvey.design.validation.assumption_tests import (
    MAX_CLASS_COUNT,
    MAX_MEMBER_ODDS_RATIO,
    MIN_SURPRISAL,
    AssumptionFailure,
    is_improbable_draw,
)
from dfsurvey.diagnostics.context import DiagnosticContext
from dfsurvey.errors import Finding, format_count, format_values
from dfsurvey.estimators.method import DesignContext
from dfsurvey.estimators.registry import BASELINE_METHOD, METHOD_BY_MISSING_SAMPLE
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.variance.sample import Sample

# Equal shares of missing values differ by more standard errors in about one analysis in 400.
_MISSINGNESS_CRITICAL_VALUE = 3.0


class Measurement(NamedTuple):
    """An outcome or a regressor on the sampled rows.

    Attributes
    ----------
    values, levels
        Numbers, or codes of `levels`; NaN where missing.
    is_unrecorded_in_prob
        Whether a column from which it is computed is missing on all the rows that only the
        probability sample has.
    """

    label: str
    values: FloatArray
    levels: tuple[object, ...] | None
    is_unrecorded_in_prob: bool


def check_membership(
    context: DiagnosticContext, measurements: Iterable[Measurement]
) -> Iterator[Finding]:
    """Report a domain, or one of the `measurements`, that only tells which sample a row is in."""
    method, design, domains = context.fit.method, context.fit.context, context.requested_domains
    if method.outcome_source != "union" or not design.sample.is_linked:
        return
    if (
        not domains.is_whole_population
        and _find_constant_nonprob_rows(design, domains.codes) is not None
    ):
        yield AssumptionFailure(
            FindingCode.DOMAIN_FOLLOWS_MEMBERSHIP,
            "The domains follow membership of the probability sample: all the other sampled rows "
            f"fall on one side. {method.name} needs parts of the population, and is biased here.",
            "Check the variables that define them. For that sample alone, use "
            f'method="{BASELINE_METHOD.name}".',
            assumption="pooling",
        )
    for variable in measurements:
        sample_name, rows = "non-probability", _find_constant_nonprob_rows(design, variable.values)
        if rows is None:
            sample_name, rows = "probability", _find_filled_prob_rows(design.sample, variable)
        if rows is None:
            continue
        value = variable.values[rows][0]
        label = format_values([value if variable.levels is None else variable.levels[int(value)]])
        yield AssumptionFailure(
            FindingCode.FILLED_IN,
            f"{variable.label!r} is {label} on all {format_count(int(rows.sum()))} that only the "
            f"{sample_name} sample supplies, but not in the other sample.",
            f"If it was not recorded there and was filled in, {method.name} is biased: use "
            f'method="{METHOD_BY_MISSING_SAMPLE[sample_name].name}", which reads the other sample '
            "alone.",
            assumption="survey_values" if sample_name == "probability" else "pooling",
        )


def _find_constant_nonprob_rows(design: DesignContext, values: FloatArray) -> BoolArray | None:
    """Return the non-probability sample's own rows, if they share a value that the overlap lacks.

    The overlap is a probability sample of the members, so it cannot hold every exception.
    """
    sample, is_observed = design.sample, ~np.isnan(values)
    rows = is_observed & ~sample.in_prob & (sample.multiplicity > 0)
    if (exceptions := _find_exceptions(values, rows)) is None:
        return None
    exceptions &= is_observed & sample.in_nonprob
    return rows if is_improbable_draw(exceptions, sample, design.sampling.clusters) else None


def _find_filled_prob_rows(sample: Sample, variable: Measurement) -> BoolArray | None:
    """Return the probability sample's own rows, if they share a value that looks filled in."""
    is_observed = ~np.isnan(variable.values)
    rows = is_observed & ~sample.in_nonprob
    if (exceptions := _find_exceptions(variable.values, rows)) is None:
        return None
    member_values = variable.values[is_observed & sample.in_nonprob]
    exception_count = np.count_nonzero(exceptions & is_observed)
    odds = exception_count / (len(member_values) - exception_count + 1) / MAX_MEMBER_ODDS_RATIO
    if rows.sum() * math.log1p(odds) < MIN_SURPRISAL:
        return None
    # A register may hold every unit of some class, so a constant class alone proves nothing.
    is_continuous = len(np.unique(member_values)) > MAX_CLASS_COUNT
    return rows if variable.is_unrecorded_in_prob or is_continuous else None


def _find_exceptions(values: FloatArray, rows: BoolArray) -> BoolArray | None:
    """If several `rows` all have one value, mark all the rows that differ from it."""
    if np.count_nonzero(rows) < 2:
        return None
    differs = values != values[rows.argmax()]
    return None if (differs & rows).any() else differs


def describe_unequal_missingness(
    design: DesignContext, missing: BoolArray, names: Sequence[str]
) -> str:
    """Describe how the samples' shares of `missing` rows differ; return "" if they agree.

    A question may apply to members and non-members at different rates. That is harmless, and the
    overlap shows it by having the members' share of missing values.
    """
    sample = design.sample
    nonprob_only = ~sample.in_prob & (sample.multiplicity > 0)
    overlap = sample.in_prob & sample.in_nonprob
    prob_only = sample.in_prob & ~sample.in_nonprob
    if has_unequal_missingness(design, missing, nonprob_only, overlap):
        prob_rows, description = overlap, "units that are in both samples"
    elif not (missing & overlap).any() and has_unequal_missingness(
        design, missing, nonprob_only, prob_only
    ):
        prob_rows, description = prob_only, "other units"
    else:
        return ""
    return (
        f"{format_values(names)} is missing for {missing[nonprob_only].mean():.1%} of the "
        f"non-probability sample, but for {missing[prob_rows].mean():.1%} of the probability "
        f"sample's {description}. Pooling the remaining rows would bias the estimate."
    )


def has_unequal_missingness(
    design: DesignContext, missing: BoolArray, nonprob_rows: BoolArray, prob_rows: BoolArray
) -> bool:
    """Compare the share `missing` among `nonprob_rows` with the weighted one among `prob_rows`.

    This is a score test. It uses the design's variance if that exceeds the binomial one.
    """
    if not (nonprob_rows.any() and prob_rows.any()):
        return False
    sample = design.sample
    weights = sample.weight * prob_rows / (sample.weight @ prob_rows)
    prob_share = weights @ missing
    common_share = missing[nonprob_rows | prob_rows].mean()
    unit_variance = common_share * (1 - common_share)
    scores = (weights * (missing - prob_share))[sample.in_prob, None]
    variance = max(
        design.sampling.compute_covariance(scores).item(), unit_variance * (weights @ weights)
    )
    variance += unit_variance / nonprob_rows.sum()
    # A continuity correction of one row, since one missing value among a few rows proves nothing.
    difference = abs(prob_share - missing[nonprob_rows].mean()) - np.abs(weights).max()
    return bool(difference > _MISSINGNESS_CRITICAL_VALUE * np.sqrt(variance))
