"""Build replicate weights from the strata and clusters of a design.

The jackknife, half-sample and bootstrap builders return two arrays. The factors multiply the
weights, and have one row for each probability-sample row and one column for each replicate. The
scales define the variance: the sum of each scale times its replicate's squared deviation.

Supplementary replicates carry a variance component that the PSU replicates omit. One for each
unit would be exact, but could outnumber the PSU replicates by thousands. Units therefore share
supplementary replicates, with random signs, so that their cross-products have mean zero.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.design.data import DesignData
from dfsurvey.design.design import get_design_data, wrap_design_data
from dfsurvey.design.replicate_weights import build_replicate_sampling
from dfsurvey.design.values import parse_boolean, parse_choice, require_integer
from dfsurvey.errors import DFSurveyError, Finding, collect_findings, emit_findings
from dfsurvey.limits import MAX_CELLS, check_memory
from dfsurvey.numerics.arrays import FloatArray, IntArray
from dfsurvey.r_spellings import resolve_option_value
from dfsurvey.variance.replicates import ReplicateWeights
from dfsurvey.variance.sampling_design import Stage, compute_sampling_fractions
from dfsurvey.weighting.adjustment import adjust_replicates, get_prob_weights

_JACKKNIFE_TYPES = ("JK1", "JKn")
_HALF_SAMPLE_TYPES = ("BRR", "Fay")
_BOOTSTRAP_TYPES = ("bootstrap", "subbootstrap", "mrbbootstrap")
_REPLICATE_TYPES = ("auto", *_JACKKNIFE_TYPES, *_HALF_SAMPLE_TYPES, *_BOOTSTRAP_TYPES)
_DEFAULT_REPLICATE_COUNT = 50

# If later stages contribute at most this share of a variance, omitting them changes the standard
# error by at most 5%, and the jackknife keeps one replicate for each PSU, as in R.
_MAX_OMITTED_SHARE = 0.1
# The bootstrap scale R / (R − 1) can take a factor this far below zero. Clipping it is harmless.
_NEGATIVE_FACTOR_TOLERANCE = 0.03
# K supplements for a share s of a variance give the standard error a relative error of s / √(2K).
_SUPPLEMENT_RELATIVE_ERROR = 0.025
_MIN_SUPPLEMENT_COUNT = 20
_MAX_SUPPLEMENT_CELLS = 20_000_000  # 160 MB. _MIN_SUPPLEMENT_COUNT takes precedence.


@dataclass(frozen=True)
class _ReplicateOptions:
    """The validated arguments of `as_svrepdesign`, with `type` resolved to `replicate_type`."""

    replicate_type: str
    replicate_count: int
    seed: int | np.random.Generator | None
    rho: float = 0.0
    mse: bool = False
    r_variance: bool = False


def as_svrepdesign(
    design: DualFrameDesign,
    type: str = "auto",
    replicates: int = _DEFAULT_REPLICATE_COUNT,
    seed: int | None = 0,
    *,
    fay_rho: float | None = None,
    rho: float | None = None,
    mse: bool = False,
    r_variance: bool = False,
) -> DualFrameDesign:
    """Replace a design's strata and clusters by replicate weights.

    Calibration and other adjustments are repeated on each replicate, whether they come before
    this call or after it.

    Parameters
    ----------
    design
        A design that has no replicate weights yet.
    type
        ``"JK1"`` or ``"JKn"``, the jackknife without or with strata, between which ``"auto"``
        chooses. ``"BRR"`` or ``"Fay"``, for strata with an even number of PSUs. ``"bootstrap"``
        (or ``"mrbbootstrap"``), Rao and Wu's, with every stage's finite-population correction;
        ``"subbootstrap"`` leaves those out.
    replicates, seed
        The number of bootstrap replicates, and the seed of their draws.
    fay_rho, rho
        Two names for the share of its weight that ``"Fay"`` leaves to the half not chosen.
    mse
        Whether deviations are taken from the full-sample estimate, not the replicates' mean.
    r_variance
        Whether a jackknife omits the variance of later stages, as in R, even if over a tenth of
        the PSUs were drawn. By default it then gets supplementary replicates for them.

    Returns
    -------
    DualFrameDesign

    See Also
    --------
    svrepdesign : For replicate weights that came with the data.
    weights : Returns the replicate weights.

    References
    ----------
    Rao, J. N. K. and Wu, C. F. J. (1988). Resampling inference with complex survey data.
    *Journal of the American Statistical Association*, 83, 231–241.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> rows = dfs.datasets.wage_survey().query("in_prob")
    >>> design = dfs.svydesign(data=rows, probs="pi_p", strata="region")
    >>> dfs.weights(dfs.as_svrepdesign(design, "bootstrap", 200), "analysis").shape
    (992, 200)
    """
    if fay_rho is not None and rho is not None:
        raise DFSurveyError(
            "`fay_rho` and `rho` are two names for the same argument. Pass only one of them.",
            code=ErrorCode.CONFLICTING_ARGUMENTS,
        )
    survey = get_design_data(design)
    survey.require_prob_sample()
    replicate_type = resolve_option_value("type", parse_choice("type", type, _REPLICATE_TYPES))
    has_bootstrap_arguments = replicates != _DEFAULT_REPLICATE_COUNT or seed != 0
    if has_bootstrap_arguments and replicate_type not in _BOOTSTRAP_TYPES:
        emit_findings(
            Finding(
                FindingCode.UNUSED_ARGUMENT,
                f"`replicates` and `seed` are not used: with type={type!r}, the PSUs determine "
                "the replicates.",
                'Omit them, or use type="bootstrap".',
            )
        )
    if replicate_type == "auto":
        replicate_type = "JKn" if survey.sampling.is_stratified else "JK1"
    options = _ReplicateOptions(
        replicate_type,
        replicates,
        seed,
        rho=(fay_rho if rho is None else rho) or 0.0,
        mse=parse_boolean("mse", mse),
        r_variance=parse_boolean("r_variance", r_variance),
    )
    return wrap_design_data(_convert_to_replicates(survey, options))


def draw_bootstrap_factors(
    survey: DesignData, replicate_count: int, rng: np.random.Generator
) -> FloatArray:
    """Return `replicate_count` columns of weight factors for `survey`, on the bootstrap scale.

    If `survey` has replicates, sample from them and rescale their deviations. Where rescaling
    would make weights negative, as for a jackknife, use random linear combinations instead.
    """
    replicates = survey.sampling.replicates
    if replicates is None:
        options = _ReplicateOptions("bootstrap", replicate_count, rng)
        replicates = _convert_to_replicates(survey, options).sampling.replicates
        assert replicates is not None
        return replicates.weights * replicates.inverse_full_weights[:, None]

    multipliers = np.sqrt(replicates.scales.sum()) * replicates.inverse_full_weights
    min_deviation = ((replicates.weights.min(axis=1) - replicates.full) * multipliers).min()
    if min_deviation > -1 - _NEGATIVE_FACTOR_TOLERANCE:
        probabilities = replicates.scales / replicates.scales.sum()
        indices = rng.choice(len(replicates), replicate_count, p=probabilities)
        deviations = replicates.weights[:, indices] - replicates.full[:, None]
        return np.maximum(1 + deviations * multipliers[:, None], 0)

    centre = replicates.full if replicates.mse else replicates.weights.mean(axis=1)
    signs = rng.choice([-1.0, 1.0], (len(replicates), replicate_count))
    coefficients = signs * np.sqrt(replicates.scales)[:, None]
    deviations = replicates.weights - centre[:, None]
    return 1 + deviations @ coefficients * replicates.inverse_full_weights[:, None]


def _convert_to_replicates(survey: DesignData, options: _ReplicateOptions) -> DesignData:
    """Replace the sampling stages of `survey` by the replicates that `options` describes."""
    sampling = survey.sampling
    if sampling.replicates:
        raise DFSurveyError(
            "`design` already has replicate weights. Use it without conversion.",
            code=ErrorCode.UNSUPPORTED_DESIGN,
        )
    stages = sampling.original_stages or sampling.stages
    _validate_options(options, sampling.is_stratified, stages[0].is_independent)
    _validate_size(options, len(survey.drawn_rows), len(stages[0].strata))

    replicate_type = options.replicate_type
    base_weights = sampling.steps[0].input_weights if sampling.steps else get_prob_weights(survey)
    with collect_findings() as findings:
        if replicate_type in _JACKKNIFE_TYPES:
            replicates = _build_jackknife(stages, base_weights, options)
        elif replicate_type in _HALF_SAMPLE_TYPES:
            replicate_type = "Fay" if options.rho else "BRR"
            replicates = _build_half_samples(stages[0], base_weights, options)
            if not sampling.with_replacement:
                _emit_fpc_dropped(replicate_type, "this design")
        else:
            replicates = _build_bootstrap(stages, base_weights, options)
        for step in sampling.steps:
            replicates = adjust_replicates(replicates, step)
            if step.retained_rows is not None:
                replicates = replicates.take(step.retained_rows)
    if not len(replicates):
        raise DFSurveyError(
            "Every PSU was selected with certainty, so the jackknife has none to drop. Use "
            'type="bootstrap".',
            code=ErrorCode.UNSUPPORTED_DESIGN,
        )
    replicate_sampling = replace(
        build_replicate_sampling(replicates, sampling.clusters, replicate_type),
        stated_degf=sampling.stated_degf,
    )
    return replace(survey, sampling=replicate_sampling, cache={}).with_findings(findings)


def _validate_options(options: _ReplicateOptions, is_stratified: bool, is_poisson: bool) -> None:
    """Raise an error if `options` are invalid for a stratified or Poisson design, as flagged."""
    require_integer("replicates", options.replicate_count, minimum=2)
    replicate_type = options.replicate_type
    if not isinstance(options.rho, Real) or not 0 <= float(options.rho) < 1:
        raise DFSurveyError(
            f"`fay_rho` must be at least 0 and less than 1; got {options.rho!r}.",
            code=ErrorCode.INVALID_VALUE,
        )
    if options.rho and replicate_type not in _HALF_SAMPLE_TYPES:
        raise DFSurveyError(
            f'`fay_rho` does not apply to type={replicate_type!r}. Use type="Fay".',
            code=ErrorCode.CONFLICTING_ARGUMENTS,
        )
    if replicate_type == "JK1" and is_stratified:
        raise DFSurveyError(
            'type="JK1" would ignore the strata. Use type="JKn".',
            code=ErrorCode.UNSUPPORTED_DESIGN,
        )
    if replicate_type in _HALF_SAMPLE_TYPES and is_poisson:
        raise DFSurveyError(
            'A Poisson sample has no half-samples. Use type="bootstrap".',
            code=ErrorCode.UNSUPPORTED_DESIGN,
        )


def _validate_size(options: _ReplicateOptions, row_count: int, psu_count: int) -> None:
    """Raise an error if the replicates for `row_count` rows in `psu_count` PSUs are too large."""
    is_bootstrap = options.replicate_type in _BOOTSTRAP_TYPES
    replicate_count = options.replicate_count if is_bootstrap else psu_count
    description = f"About {replicate_count:,} replicates of {row_count:,} rows"
    remedy = 'Use type="bootstrap" with fewer replicates.'
    if replicate_count * row_count > MAX_CELLS:
        raise DFSurveyError(
            f"{description} exceed the limit of {MAX_CELLS:,} cells. {remedy}",
            code=ErrorCode.LIMIT_EXCEEDED,
        )
    # The factors are stored once by PSU and once by row.
    check_memory(replicate_count * (row_count + psu_count), description, remedy)


def _build_jackknife(
    stages: Sequence[Stage], base_weights: FloatArray, options: _ReplicateOptions
) -> ReplicateWeights:
    """Build jackknife replicates of `base_weights`, with supplements if later `stages` matter."""
    factors, scales = build_jackknife_factors(stages[0])
    # In a Poisson sample no other unit compensates for a dropped one, so the mean of the
    # replicates differs from the estimate.
    mse = options.mse or stages[0].is_independent
    has_later_variance = any(stage.is_informative.any() for stage in stages[1:])
    later_share = _compute_later_stage_share(stages) if has_later_variance else 0.0
    if options.r_variance or later_share <= _MAX_OMITTED_SHARE:
        if has_later_variance:
            _emit_fpc_dropped(options.replicate_type, "the later stages")
        return _assemble_replicates(factors, scales, base_weights, stages[:1], mse)

    replicates = _assemble_replicates(factors, scales, base_weights, stages, mse)
    for index, stage in enumerate(stages[1:]):
        if stage.is_informative.any():
            rng = np.random.default_rng(index)
            replicates = _add_stage_supplements(replicates, stage, later_share, rng)
    return replicates


def _build_half_samples(
    stage: Stage, base_weights: FloatArray, options: _ReplicateOptions
) -> ReplicateWeights:
    """Build BRR or Fay replicates of `base_weights` from the first `stage`."""
    factors, scales = build_half_sample_factors(stage, options.rho)
    return _assemble_replicates(factors, scales, base_weights, [_remove_fpc(stage)], options.mse)


def _build_bootstrap(
    stages: Sequence[Stage], base_weights: FloatArray, options: _ReplicateOptions
) -> ReplicateWeights:
    """Build bootstrap replicates of `base_weights`. A subbootstrap uses the first of `stages`."""
    if options.replicate_type == "subbootstrap":
        stages = [_remove_fpc(stages[0])]
    rng = np.random.default_rng(options.seed)
    factors, scales = build_bootstrap_factors(stages, options.replicate_count, rng)
    return _assemble_replicates(factors, scales, base_weights, stages, options.mse)


def _assemble_replicates(
    factors: FloatArray,
    scales: FloatArray,
    base_weights: FloatArray,
    stages: Sequence[Stage],
    mse: bool,
) -> ReplicateWeights:
    """Multiply `factors` by `base_weights` in place, and return them as replicates of `stages`."""
    is_varying = (factors.max(axis=1, initial=1) != 1) | (factors.min(axis=1, initial=1) != 1)
    factors *= base_weights[:, None]
    fractions = compute_sampling_fractions(stages)
    return ReplicateWeights(factors, base_weights, is_varying, scales, mse, fractions)


def _remove_fpc(stage: Stage) -> Stage:
    """Return `stage` without its finite-population correction."""
    return replace(stage, correction=np.ones(len(stage.strata)))


def _emit_fpc_dropped(replicate_type: str, scope: str) -> None:
    """Emit the finding that `replicate_type` omits the finite-population correction of `scope`."""
    emit_findings(
        Finding(
            FindingCode.FPC_DROPPED,
            f"{replicate_type} replicates omit the finite-population correction of {scope}, as "
            "in R.",
            'type="bootstrap" keeps it.',
        )
    )


def _compute_later_stage_share(stages: Sequence[Stage]) -> float:
    """Return the largest share of a row's variance that comes from `stages` after the first."""
    first_variances, *later_variances = (
        stage.expand_to_rows(stage.correction * stage.is_informative) for stage in stages
    )
    later_sums = np.sum(later_variances, axis=0)
    return float((later_sums / np.where(later_sums > 0, first_variances + later_sums, 1)).max())


# Replicate factors


def build_jackknife_factors(stage: Stage) -> tuple[FloatArray, FloatArray]:
    """Return factors and scales that drop one PSU of `stage` at a time and reweight its stratum."""
    dropped_psus = np.flatnonzero(stage.is_informative)
    factors = np.ones((len(dropped_psus), len(stage.strata)))
    scales = stage.correction[dropped_psus].copy()
    if not stage.is_independent:
        for replicate_index, psu in enumerate(dropped_psus):
            is_reweighted = stage.strata == stage.strata[psu]
            group_size = stage.sizes[stage.strata[psu]]
            if group_size == 1:
                # With lonely_psu="adjust", the other strata are reweighted instead.
                is_reweighted = np.ones_like(is_reweighted)
                group_size = len(stage.sizes)
            factors[replicate_index, is_reweighted] = group_size / (group_size - 1)
            scales[replicate_index] *= (group_size - 1) / group_size
    factors[np.arange(len(dropped_psus)), dropped_psus] = 0
    return _expand_factors(factors, stage), scales * _compute_lonely_psu_factor(stage)


def build_half_sample_factors(stage: Stage, rho: float = 0.0) -> tuple[FloatArray, FloatArray]:
    """Return factors and scales for balanced repeated replication of `stage`.

    The PSUs outside a half-sample get the factor `rho`, which is positive in Fay's method. A
    stratum of four, six or more PSUs is split into pairs, in row order.
    """
    if odd_count := int((stage.sizes % 2).sum()):
        raise DFSurveyError(
            f"Half-samples need an even number of PSUs in every stratum, but {odd_count:,} of the "
            f'{len(stage.sizes):,} strata have an odd number. Use type="JKn" or "bootstrap".',
            code=ErrorCode.UNSUPPORTED_DESIGN,
        )
    first_rows = np.arange(len(stage.strata))
    if stage.units is not None:
        np.put(first_rows, stage.units[::-1], np.arange(len(stage.units))[::-1])
    psu_ranks = np.lexsort((first_rows, stage.strata)).argsort()
    # Skip the first row of the Hadamard matrix, which is constant.
    hadamard_matrix = build_hadamard_matrix(len(psu_ranks) // 2 + 1)
    signs = hadamard_matrix[1 + psu_ranks // 2].T * np.where(psu_ranks % 2, -1, 1)
    scale = 1 / (len(signs) * (1 - rho) ** 2)
    return _expand_factors(1 + (1 - rho) * signs, stage), np.full(len(signs), scale)


def build_bootstrap_factors(
    stages: Sequence[Stage], replicate_count: int, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Return factors and scales for Rao and Wu's rescaled bootstrap of `stages`.

    Each stratum's n units are resampled n − 1 times with replacement, at every stage that adds
    variance. The factors are shrunk towards 1 by the stage's finite-population correction, so that
    the variance of a total equals the design's in expectation. No factor is negative. The scale is
    1 / (`replicate_count` − 1), which other software assumes for bootstrap weights.
    """
    factors = np.ones(1)
    mean_squares = np.ones(1)
    for stage in stages:
        # The factors of earlier stages multiply this stage's, so divide by their mean square.
        parent_mean_squares = mean_squares[stage.parents[stage.strata]]
        lonely_psu_factor = _compute_lonely_psu_factor(stage)
        variances = (
            stage.correction * stage.is_informative * lonely_psu_factor / parent_mean_squares
        )
        unit_factors = 1 + np.sqrt(variances) * (_draw_multipliers(stage, replicate_count, rng) - 1)
        factors = factors * _expand_factors(np.maximum(unit_factors, 0), stage)
        mean_squares = parent_mean_squares * (1 + variances)
    return factors, np.full(replicate_count, 1 / (replicate_count - 1))


def _draw_multipliers(stage: Stage, replicate_count: int, rng: np.random.Generator) -> FloatArray:
    """Draw `replicate_count` multipliers with mean 1 and variance 1 for each unit of `stage`."""
    stratum_sizes = stage.sizes[stage.strata]
    is_poisson = (stratum_sizes == 1) | stage.is_independent
    units_by_stratum = np.argsort(stage.strata, kind="stable")
    stratum_offsets = np.cumsum(stage.sizes) - stage.sizes
    draw_counts = 0 if stage.is_independent else stage.sizes - 1
    draw_strata = np.repeat(np.arange(len(stage.sizes)), draw_counts)
    multipliers = np.empty((replicate_count, len(stratum_sizes)))
    for replicate in multipliers:
        indices = stratum_offsets[draw_strata] + rng.integers(stage.sizes[draw_strata])
        selection_counts = np.bincount(units_by_stratum[indices], minlength=len(stratum_sizes))
        replicate[:] = selection_counts * stratum_sizes / np.maximum(stratum_sizes - 1, 1)
        replicate[is_poisson] = rng.poisson(size=is_poisson.sum())
    return multipliers


def _compute_lonely_psu_factor(stage: Stage) -> float:
    """Return the variance inflation for single-PSU strata of `stage` with lonely_psu="average"."""
    if stage.lonely_psu != "average":
        return 1.0
    return len(stage.sizes) / int((~stage.is_lonely).sum())


def _expand_factors(unit_factors: FloatArray, stage: Stage) -> FloatArray:
    """Convert `unit_factors` of `stage` from replicate-by-unit to row-by-replicate."""
    if stage.units is None:
        return unit_factors.T
    return unit_factors.take(stage.units, axis=1).T


def build_hadamard_matrix(min_order: int) -> IntArray:
    """Return a Hadamard matrix with at least `min_order` rows, whose first row is all ones."""
    order = 4 * math.ceil(min_order / 4)
    # The loop ends at the next power of two at the latest.
    while (matrix := _construct_hadamard_matrix(order)) is None:
        order += 4
    return matrix


def _construct_hadamard_matrix(order: int) -> IntArray | None:
    """Apply Sylvester's or Paley's construction for `order`; return None if neither applies."""
    if order == 1:
        return np.ones((1, 1), dtype=np.int8)
    if order % 2 == 0 and (block := _construct_hadamard_matrix(order // 2)) is not None:
        return np.block([[block, block], [block, -block]])
    # Paley's construction uses the quadratic residues modulo the prime order − 1.
    modulus = order - 1
    if order % 4 or any(modulus % divisor == 0 for divisor in range(3, math.isqrt(modulus) + 1)):
        return None
    residues = np.arange(modulus)
    signs = np.ones(modulus, dtype=np.int8)
    signs[residues**2 % modulus] = -1
    return np.pad(signs[(residues[:, None] + residues) % modulus], (1, 0), constant_values=1)


# Supplementary replicates


def count_supplements(variance_share: float, unit_count: int, row_count: int) -> int:
    """Return the number of supplements for a component that is `variance_share` of the variance.

    It is at most `unit_count`, and is limited by the memory needed for `row_count` rows.
    """
    required_count = math.ceil((variance_share / _SUPPLEMENT_RELATIVE_ERROR) ** 2 / 2)
    supplement_count = min(required_count, _MAX_SUPPLEMENT_CELLS // row_count)
    return min(max(supplement_count, _MIN_SUPPLEMENT_COUNT), unit_count)


def draw_perturbations(
    variances: FloatArray, order: IntArray, replicate_count: int, rng: np.random.Generator
) -> FloatArray:
    """Return a matrix of `replicate_count` columns with one entry, ±√`variances`, in each row.

    Units that are adjacent in `order` get different replicates.
    """
    units = order[variances[order] > 0]
    replicate_indices = np.arange(len(units)) % replicate_count
    signs = rng.choice([-1.0, 1.0], len(units))
    perturbations = np.zeros((len(variances), replicate_count), order="F")
    perturbations[units, replicate_indices] = signs * np.sqrt(variances[units])
    return perturbations


def append_supplements(replicates: ReplicateWeights, weights: FloatArray) -> ReplicateWeights:
    """Append the columns of `weights` to `replicates` as supplements with a scale of 1."""
    return replace(
        replicates,
        weights=np.vstack([replicates.weights.T, weights.T]).T,
        scales=np.r_[replicates.scales, np.ones(weights.shape[1])],
        supplement_count=replicates.supplement_count + weights.shape[1],
    )


def _add_stage_supplements(
    replicates: ReplicateWeights, stage: Stage, variance_share: float, rng: np.random.Generator
) -> ReplicateWeights:
    """Append supplements to `replicates` for a later `stage` with `variance_share` of the total."""
    sizes = stage.sizes[stage.strata]
    variances = stage.correction * stage.is_informative * sizes / np.maximum(sizes - 1, 1)
    supplement_count = count_supplements(
        variance_share, int(np.count_nonzero(variances)), len(replicates.full)
    )
    order = np.argsort(stage.strata, kind="stable")
    perturbations = draw_perturbations(variances, order, supplement_count, rng)
    for column in perturbations.T:
        # The only unit of a stratum is not centred, which is conservative.
        column -= (sizes > 1) * np.bincount(stage.strata, column)[stage.strata] / sizes
    factors = np.maximum(1 + stage.expand_to_rows(perturbations), 0)
    return replace(
        append_supplements(replicates, factors * replicates.full[:, None]),
        is_reweighted=replicates.is_reweighted | stage.expand_to_rows(stage.is_informative),
    )
