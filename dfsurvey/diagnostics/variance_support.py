"""Find the parameters whose variance the sample cannot estimate.

The usual formulas give such a parameter a standard error of zero, or rounding noise. These checks
set it to NaN. The causes are too few sampling units in a domain, a parameter that depends on one
unit, and an outcome or event that does not vary on the rows from which the variance is estimated.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal

import numpy as np

from dfsurvey.codes import FindingCode
from dfsurvey.diagnostics.context import DiagnosticContext, Support
from dfsurvey.equations.moments import Domains, Means, Outcomes, Totals
from dfsurvey.errors import Finding
from dfsurvey.estimators.method import FittedMethod
from dfsurvey.estimators.registry import MODEL_BASED_METHOD
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.frame import Chunk
from dfsurvey.numerics.matrices import select_rows, sum_by_group, take_rows
from dfsurvey.variance.sample import DomainMembership

# A row affects a parameter if its effect is at least this share of the largest row's.
_MIN_RELATIVE_EFFECT = 1e-6

_EMPTY_DOMAIN_MESSAGE = (
    "There is no {sample}-sample row in {domains}, so nothing can be inferred there: the standard "
    "error is NaN."
)
_ALL_MISSING_MESSAGE = (
    "Every {sample}-sample row in {domains} has a missing value in the variables analysed, so "
    "nothing can be inferred there: the standard error is NaN."
)
_THIN_DOMAIN_MESSAGE = (
    "The {sample}-sample rows of {domains} lie in fewer than two sampling units that contribute to "
    "the variance, so the standard error is NaN."
)
NO_DEGREES_OF_FREEDOM = Finding(
    FindingCode.NO_DEGREES_OF_FREEDOM,
    "The design leaves no degrees of freedom here: it has too few first-stage units for its "
    "strata. Intervals and p-values are NaN.",
    "Merge strata, or use a larger domain.",
)
CONSTANT_OUTCOME = Finding(
    FindingCode.CONSTANT_OUTCOME,
    "{what} is the same on every sampled row, so its standard error cannot be estimated and is "
    "NaN, not zero.",
    "Merge rare levels, or use a larger domain.",
)
_VARIES_IN_NONPROB_ONLY = Finding(
    FindingCode.VARIES_IN_NONPROB_ONLY,
    "{what} does not vary among the rows that represent the unsampled units, so its standard error "
    "cannot be estimated and is NaN.",
    f'Merge rare levels, use a larger domain, or try method="{MODEL_BASED_METHOD.name}".',
)
_EVENTS_IN_NONPROB_ONLY = Finding(
    FindingCode.VARIES_IN_NONPROB_ONLY,
    "{what} depends on a level or on events that occur only in the non-probability sample, so its "
    "standard error cannot be estimated and is NaN.",
    "Merge rare levels, or use a larger domain or a later time.",
)
_SINGLE_UNIT = Finding(
    FindingCode.SINGLE_UNIT,
    "{what} depends on a single sampling unit, so its standard error cannot be estimated and is "
    "NaN, not zero.",
    "Merge rare levels, or use a larger domain.",
)


def sum_by_domain(domains: Domains, weights: FloatArray) -> FloatArray:
    """Return the sum of the sampled rows' `weights` in each of the `domains`."""
    if domains.size == 1:
        inside = select_rows(weights, domains.in_domain)
        return np.array([np.count_nonzero(inside) if inside.dtype == bool else inside.sum()], float)
    return np.bincount(domains.codes + 1, weights, domains.size + 1)[1:]


def find_variance_rows(fit: FittedMethod) -> BoolArray:
    """Mark the sampled rows from which the standard errors of `fit` are estimated."""
    source = fit.variance_source
    return source.method.get_variance_rows(source.estimator)


def find_support(fit: FittedMethod, domains: Domains) -> Support:
    """Count what each of the `domains` has for estimating a variance under `fit`."""
    fit = fit.variance_source
    sample, sampling = fit.sample, fit.context.sampling
    if fit.estimator.is_informative is None:  # The variance comes from the non-probability sample.
        row_counts = sum_by_domain(domains, sample.multiplicity * sample.in_nonprob)
        is_census = np.zeros(domains.size, dtype=bool)
        return Support(row_counts < 1, row_counts < 2, is_census, np.full(domains.size, np.inf))

    codes = select_rows(domains.codes, sample.in_prob)
    is_informative = select_rows(fit.estimator.is_informative, sample.in_prob)
    rows = (
        sampling.all_rows
        if domains.is_whole_population
        else DomainMembership.from_codes(codes, domains.size)
    )
    informative_rows = rows
    if not is_informative.all():
        informative_rows = DomainMembership.from_codes(
            np.where(is_informative, codes, -1), rows.size
        )
    has_few_units = sampling.count_domain_psus(informative_rows) < 2
    is_census = (
        has_few_units & sampling.find_census_domains(rows) if has_few_units.any() else has_few_units
    )
    is_empty = rows.count() == 0
    is_thin = has_few_units & ~is_census
    if is_thin.any() and (enumerated := fit.method.get_enumerated_rows(sample)) is not None:
        is_complete = _find_fully_observed(fit, domains, sample.multiplicity * enumerated)
        is_empty, is_thin = is_empty & ~is_complete, is_thin & ~is_complete
        is_census = is_census | is_complete
    return Support(is_empty, is_thin, is_census, 1.0 * sampling.compute_domain_degf(rows))


def _find_fully_observed(fit: FittedMethod, domains: Domains, unit_counts: FloatArray) -> BoolArray:
    """Mark the domains that have no unit besides the `unit_counts` observed with certainty."""
    population_size, frame = fit.sample.population_size, fit.variance.frame
    observed_counts = sum_by_domain(domains, unit_counts)
    if population_size is not None and unit_counts.sum() >= population_size:
        return observed_counts > 0
    if domains.locator is None or frame is None or not frame.complete:
        return np.zeros(domains.size, dtype=bool)
    frame_counts = frame.compute_total(
        partial(_count_chunk_by_domain, domains.locator, domains.size)
    )
    return (observed_counts > 0) & (observed_counts >= frame_counts)


def _count_chunk_by_domain(
    locate: Callable[[Chunk], IntArray], domain_count: int, chunk: Chunk, weights: FloatArray
) -> FloatArray:
    return sum_by_domain(Domains(locate(chunk), domain_count), weights)


def check_support(context: DiagnosticContext) -> Iterator[Finding]:
    """Flag the domains that have no row, or fewer than two sampling units."""
    support, fit = context.support, context.fit
    variances = context.covariance.variances.reshape(context.domains.size, -1)
    lacks_variance = np.broadcast_to(support.has_too_few_units[:, None], variances.shape)
    if context.is_total and fit.method.is_r_compatible:
        lacks_variance = lacks_variance & ~(variances > 0)

    if fit.estimator.is_informative is None:
        sample_name, sample_rows = "non-probability", fit.sample.in_nonprob
    else:
        sample_name, sample_rows = "probability", fit.sample.in_prob
    had_rows = sum_by_domain(context.requested_domains, 1.0 * sample_rows) > 0
    # A method may take its variance from one sample, and start from the other's estimate.
    lacks_start = support.is_empty
    if fit.method.get_anchor(fit) is not fit:
        lacks_start = sum_by_domain(context.domains, fit.weights != 0) == 0
    is_thin = lacks_variance.any(axis=1) & ~support.is_empty

    for code, mask, template, sample in (
        (FindingCode.EMPTY_DOMAIN, support.is_empty & had_rows, _ALL_MISSING_MESSAGE, sample_name),
        (
            FindingCode.EMPTY_DOMAIN,
            support.is_empty & ~had_rows,
            _EMPTY_DOMAIN_MESSAGE,
            sample_name,
        ),
        (
            FindingCode.EMPTY_DOMAIN,
            lacks_start & ~support.is_empty,
            _EMPTY_DOMAIN_MESSAGE,
            "probability",
        ),
        (FindingCode.THIN_DOMAIN, is_thin, _THIN_DOMAIN_MESSAGE, sample_name),
    ):
        if mask.any():
            domains = context.describe_domains(np.flatnonzero(mask).tolist())
            indices = tuple(np.flatnonzero(lacks_variance & mask[:, None]).tolist())
            message = template.format(sample=sample, domains=domains)
            yield Finding(code, message, "Use a larger domain.", indices)


def check_degrees_of_freedom(context: DiagnosticContext) -> Iterator[Finding]:
    """Report a parameter that has a standard error but no effective degrees of freedom."""
    has_variance = ~np.isnan(context.covariance.variances)
    if context.df is not None and ((context.df <= 0) & has_variance).any():
        yield NO_DEGREES_OF_FREEDOM


def check_single_unit(
    context: DiagnosticContext, compute_effects: Callable[[int, IntArray], FloatArray]
) -> list[Finding]:
    """Flag the parameters that depend on one sampling unit, in a domain that has several.

    An example is the mean of a level that occurs in one cluster. Its residuals sum to zero within
    that cluster. `compute_effects(domain, rows)` returns each row's effect on each parameter.
    """
    rows_by_domain = DomainMembership.from_codes(
        context.domains.codes, context.domains.size
    ).split()
    mask = [
        find_single_unit_parameters(context.fit, rows, compute_effects(domain, rows))
        for domain, rows in enumerate(rows_by_domain)
    ]
    return context.flag_parameters(np.array(mask), _SINGLE_UNIT)


def find_single_unit_parameters(
    fit: FittedMethod, rows: IntArray, effects: FloatArray
) -> BoolArray:
    """Mark the columns of `effects` that are non-zero in only one sampling unit of `rows`."""
    design, informative = fit.context, fit.estimator.is_informative
    all_false = np.zeros(effects.shape[1], dtype=bool)
    if informative is None:
        return all_false
    if not (is_informative := informative[rows]).all():
        rows, effects = rows[is_informative], take_rows(effects, np.flatnonzero(is_informative))
    units = rows if design.clusters is None else design.clusters[rows]

    def is_single_unit(mask: BoolArray) -> bool:
        if not mask.any() or (mask & (units != units[mask.argmax()])).any():
            return False
        members = DomainMembership.from_rows(design.prob_indices[rows[mask]])
        return bool(
            design.sampling.count_domain_psus(members) < 2
            and not design.sampling.find_census_domains(members)
        )

    if not len(rows) or is_single_unit(np.ones(len(rows), dtype=bool)):
        return all_false  # `check_support` reports a domain that is thin as a whole.
    magnitudes = map(np.abs, effects.T)
    return np.array(
        [is_single_unit(size > _MIN_RELATIVE_EFFECT * size.max()) for size in magnitudes], bool
    )


def check_events(
    context: DiagnosticContext, event_kinds: IntArray, required_kinds: BoolArray
) -> list[Finding]:
    """Flag the parameters whose events occur only outside the rows that give the variance.

    `event_kinds` codes each sampled row's event, or is −1. `required_kinds` has a row for each of a
    domain's parameters, which marks the kinds of which the parameter needs at least one event.
    """
    domains = context.domains

    def has_required_event(rows: BoolArray) -> BoolArray:
        rows = rows & domains.in_domain & (event_kinds >= 0)
        occurs = np.zeros((domains.size, required_kinds.shape[1]), dtype=bool)
        occurs[domains.codes[rows], event_kinds[rows]] = True
        return occurs @ required_kinds.T

    has_estimate = has_required_event(context.fit.weights != 0)
    has_variance = has_required_event(find_variance_rows(context.fit))
    mask = has_estimate & ~has_variance & _find_sampled_domains(context.support)
    return context.flag_parameters(mask, _EVENTS_IN_NONPROB_ONLY)


def check_constant_event(
    context: DiagnosticContext, outcomes: Outcomes, template: Finding
) -> list[Finding]:
    """Flag with `template` the 0/1 `outcomes` that are constant on the rows of the variance."""
    fit, domains = context.fit, context.domains
    if fit.estimator.is_imputation:
        # One outcome model, fitted to the whole non-probability sample, serves every domain.
        is_constant = np.tile(np.ptp(outcomes.values[fit.rows], axis=0) == 0, domains.size)
        return context.flag_parameters(is_constant, template)
    is_constant = _find_constant(outcomes.values, domains, find_variance_rows(fit))
    return context.flag_parameters(is_constant & _find_sampled_domains(context.support), template)


def check_constant_outcome(
    context: DiagnosticContext,
    outcomes: Outcomes,
    kind: Literal["mean", "total", "ratio"],
    is_known: BoolArray | None = None,
) -> list[Finding]:
    """Flag the columns of `outcomes` that are constant in a domain, as when an event is rare.

    P is exempt, as in R. So is a column that is constant in all domains, or that `is_known` from
    the frame or the domain's definition. A total or a ratio is flagged only if its column is zero.
    """
    fit, domains, values = context.fit, context.domains, outcomes.values
    findings = []
    if not (
        domains.is_whole_population or fit.method.is_r_compatible or fit.estimator.is_imputation
    ):
        is_constant = _find_constant(values, domains, fit.rows, zero_only=kind != "mean")
        is_constant &= _find_sampled_domains(context.support)
        if is_constant.any():
            is_constant &= np.ptp(values[outcomes.observed & fit.rows], axis=0) > 0
            if is_known is not None:
                is_constant &= ~is_known
            findings += context.flag_parameters(is_constant, CONSTANT_OUTCOME)

    # With no inclusion model, the non-probability rows contribute nothing to the variance.
    pools_without_model = fit.method.pools_samples and not fit.variance_source.estimator.inclusion
    if kind != "ratio" and pools_without_model:
        rows = find_variance_rows(fit) & ~fit.sample.is_certain & domains.in_domain
        is_constant = _find_constant(values, domains, rows)
        if is_constant.any():
            is_constant &= ~_find_constant(values, domains, fit.context.is_distinct)
            is_constant &= np.bincount(domains.codes[rows], minlength=domains.size)[:, None] > 1
            findings += context.flag_parameters(is_constant, _VARIES_IN_NONPROB_ONLY)
    return findings


def restore_constants(
    target: Means | Totals, rows: BoolArray, estimate: FloatArray, is_constant: BoolArray
) -> FloatArray:
    """Replace the entries of `estimate` marked `is_constant` by their value on the `rows`.

    This removes a working regression's noise. The shares of one outcome keep their sum.
    """
    values = _take_one_row_per_domain(
        target.outcomes.values, target.domains, rows & target.domains.in_domain
    )
    restored = np.where(is_constant, values.ravel(), estimate)
    for group in target.shares:
        if is_constant[group].any():
            group_sum = 1 if isinstance(target, Means) else estimate[group].sum()
            restored[group] *= group_sum / (restored[group].sum() or 1)
    return restored


def _find_sampled_domains(support: Support) -> BoolArray:
    """Mark, as a column, the domains that are no census and that `check_support` does not flag."""
    return ~(support.is_certain | support.has_too_few_units)[:, None]


def _find_constant(
    values: FloatArray, domains: Domains, rows: BoolArray, zero_only: bool = False
) -> BoolArray:
    """Mark, by domain and column, the `values` that are constant on `rows`, or zero on them."""
    rows = rows & domains.in_domain
    codes = domains.codes[rows]
    expected = 0.0 if zero_only else _take_one_row_per_domain(values, domains, rows)[codes]
    return sum_by_group((values[rows] != expected) * 1.0, codes, domains.size) == 0


def _take_one_row_per_domain(values: FloatArray, domains: Domains, rows: BoolArray) -> FloatArray:
    indices = np.zeros(domains.size, dtype=np.intp)
    indices[domains.codes[rows]] = np.flatnonzero(rows)
    return values[indices]
