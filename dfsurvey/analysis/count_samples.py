"""Count the rows behind each estimate, for its summary and the reliability standards."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

import numpy as np

from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.outcomes import Variable
from dfsurvey.analysis.sample_counts import ParameterInfo, SampleCounts
from dfsurvey.diagnostics.context import Support
from dfsurvey.diagnostics.variance_support import sum_by_domain
from dfsurvey.numerics.arrays import BoolArray, FloatArray

type ParameterDescription = tuple[ParameterInfo, FloatArray | float]
"""What a parameter measures, and its event count in each domain; NaN unless it is a share."""


def count_rows(fit: FittedEstimator) -> tuple[FloatArray, FloatArray]:
    """Return each domain's rows in the probability sample and in the other; 0 if not read."""
    sample, zeros = fit.sample, np.zeros(fit.domains.size)
    reads_prob = (fit.method.get_domain_rows(fit.rows) | ~sample.in_prob).all()
    reads_nonprob = fit.method.uses_nonprob_outcome
    return (
        sum_by_domain(fit.domains, sample.apply_counts(sample.weight != 0))
        if reads_prob
        else zeros,
        sum_by_domain(fit.domains, sample.apply_counts(sample.nonprob_weight > 0))
        if reads_nonprob
        else zeros,
    )


def build_sample_counts(
    fit: FittedEstimator, parameters: Iterable[ParameterDescription], support: Support
) -> SampleCounts:
    """Repeat the descriptions of one domain's `parameters` over the domains, with their counts."""
    infos, event_counts = zip(*parameters, strict=True)
    domain_count = fit.domains.size
    events = np.empty((domain_count, len(infos)))
    for index, counts in enumerate(event_counts):
        events[:, index] = counts
    domain = np.repeat(np.arange(domain_count), len(infos))
    prob_counts, nonprob_counts = count_rows(fit)
    return SampleCounts(
        infos * domain_count,
        domain,
        n_prob=prob_counts[domain],
        n_nonprob=nonprob_counts[domain],
        observed_count=sum_by_domain(fit.domains, _find_read_units(fit))[domain],
        design_df=support.degf[domain],
        census=support.is_certain[domain],
        events=events.ravel(),
    )


def describe_variables(
    fit: FittedEstimator, variables: Sequence[Variable], *, as_means: bool
) -> dict[str, ParameterDescription]:
    """Describe the means, or else the totals, of `variables`, keyed by parameter name."""
    units = _find_read_units(fit)
    return {
        name: description
        for variable in variables
        for name, description in _describe_variable(fit, variable, as_means, units)
    }


def _find_read_units(fit: FittedEstimator) -> BoolArray:
    """Mark one row for each distinct unit on which the method read the outcome."""
    return fit.spec.design.deduplicate_units(fit.rows) & (
        (fit.sample.weight != 0) | (fit.sample.nonprob_weight > 0)
    )


def _describe_variable(
    fit: FittedEstimator, variable: Variable, as_means: bool, units: BoolArray
) -> Iterator[tuple[str, ParameterDescription]]:
    """Yield every name that a parameter of `variable` may have, with its description."""
    label, values, levels, domains = variable.label, variable.values, variable.levels, fit.domains
    is_observed = ~np.isnan(values)
    if levels is None:
        if as_means and ((values == 0) | (values == 1) | ~is_observed).all():
            event_counts = sum_by_domain(domains, units & (values > 0))
            yield label, (ParameterInfo(label, None, "share"), event_counts)
        else:
            yield (
                label,
                (ParameterInfo(label, None, "other" if (values < 0).any() else "size"), np.nan),
            )
        return
    rows = is_observed & domains.in_domain
    cells = values[rows].astype(np.intp) * domains.size + domains.codes[rows]
    counts = np.bincount(cells, units[rows], len(levels) * domains.size).reshape(len(levels), -1)
    kind: Literal["share", "size"] = "share" if as_means else "size"
    # A condition's own name refers to its being true, even if no row has that value.
    yield label, (ParameterInfo(label, True, kind), 0)
    for level_name, level, event_counts in zip(variable.names, levels, counts, strict=True):
        for name in (level_name, label) if level is True else (level_name,):
            yield name, (ParameterInfo(label, level, kind), event_counts if as_means else np.nan)
