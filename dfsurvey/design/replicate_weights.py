"""Validate the arguments of R's ``svrepdesign`` and build a replicate-weight design."""

import re
from collections import Counter
from collections.abc import Hashable
from typing import TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design.values import (
    NEGLIGIBLE_RATIO,
    convert_to_floats,
    is_finite_number,
    parse_choice,
    read_numbers,
)
from dfsurvey.errors import DFSurveyError, Finding, emit_findings, format_count, format_values
from dfsurvey.numerics.arrays import FloatArray, IntArray
from dfsurvey.variance.replicates import ReplicateWeights, find_psus
from dfsurvey.variance.sampling_design import SamplingDesign

REPLICATE_TYPES = (
    "JK1",
    "JKn",
    "JK2",
    "BRR",
    "Fay",
    "bootstrap",
    "ACS",
    "successive-difference",
    "other",
)
STRATIFIED_TYPES = ("JKn", "JK2", "BRR", "Fay")
# Replicates estimate the same population as the full weights, so on average their sums agree
# far more closely than by this factor.
_MAX_SUM_RATIO = 1.5
# Two files may hold one weight to different numbers of decimals.
_WEIGHT_RELATIVE_TOLERANCE = 1e-3
# The variance formula's multiplier of a row's squared score is 1 - f for the correct `rep_type`,
# where f is the sampling fraction. A wrong type typically changes it by the number of replicates.
_MAX_MULTIPLIER_RATIO = 10
# The limit if the factors have the pattern of another type. Fay's rho of 0.3 for 0.5 gives 1.96.
_MAX_PATTERN_RATIO = 1.4
# `combined_weights` is wrong if its opposite reduces the mean squared error by this factor.
_MIN_ERROR_RATIO = 3
_TYPE_CHECK_ROW_COUNT = 2000
# A full weight that is stored with its replicates is often numbered 0.
_ZERO_SUFFIX = re.compile(r"\D0+$")


class ReplicateOptions(TypedDict, total=False):
    """The arguments of R's ``svrepdesign`` that determine the variance formula."""

    rep_type: str | None
    scale: float | None
    rscales: ArrayLike | None
    rho: float | None
    mse: bool | None
    combined_weights: bool


def select_replicate_columns(
    matched: list[pd.Series], full_weights: FloatArray | None, other_names: list[str]
) -> list[pd.Series]:
    """Return the replicates among the columns `matched` by a `repweights` pattern.

    Raise if the pattern matches two series of replicates, or misses some among `other_names`.
    """
    common_stem, dropped_names = _find_non_replicates(matched, full_weights)
    if dropped_names:
        message = (
            f"`repweights` also matches {format_values(dropped_names)}: not a replicate, and left "
            "out."
        )
        emit_findings(Finding(FindingCode.NOT_A_REPLICATE, message, warns=False))
    replicates = [column for column in matched if column.name not in dropped_names]
    names = [str(column.name) for column in replicates]
    series_names = [name for name in names if _get_stem(name) == common_stem]
    if series_names and (mixed_names := [name for name in names if _get_stem(name) != common_stem]):
        message = (
            f"`repweights` matches {len(series_names):,} columns of the form {common_stem!r}, but "
            f"also {format_values(mixed_names, 3)}, which may be the replicates of another weight."
        )
        remedy = 'Begin the pattern with "^" and end it with "$"; to use them all, list them.'
        raise DFSurveyError(f"{message} {remedy}", code=ErrorCode.INVALID_REPLICATES)
    # A number that all share, such as a wave's, is a part of the name.
    pieces = zip(*(re.split(r"(\d+)", name) for name in series_names), strict=True)
    full_pattern = "".join(
        re.escape(variants[0]) if len({*variants}) == 1 else "[0-9]+" for variants in pieces
    )
    if missed_names := [
        name
        for name in other_names
        if re.fullmatch(full_pattern, name) and not _ZERO_SUFFIX.search(name)
    ]:
        message = (
            f"`repweights` matches {len(series_names):,} columns of the form {common_stem!r}, but "
            f"not {format_values(missed_names, 3)}. In a pattern, [1-80] is one digit and not a "
            "range of numbers."
        )
        remedy = (
            f"To use them all, write repweights='^{full_pattern}$'; to use only some, list them."
        )
        raise DFSurveyError(f"{message} {remedy}", code=ErrorCode.INVALID_REPLICATES)
    return replicates


def require_only_replicates(columns: list[pd.Series], full_weights: FloatArray | None) -> None:
    """Raise if `columns` include a flag or a copy of `full_weights`."""
    if invalid_names := _find_non_replicates(columns, full_weights)[1]:
        message = (
            f"`repweights` holds {format_values(invalid_names)}, which looks like a flag or the "
            "full weight. Using it as a replicate would change the standard errors."
        )
        remedy = "Leave it out; if it is a replicate, name it like the others."
        raise DFSurveyError(f"{message} {remedy}", code=ErrorCode.INVALID_REPLICATES)


def _find_non_replicates(
    columns: list[pd.Series], full_weights: FloatArray | None
) -> tuple[str | None, list[Hashable]]:
    """Return the replicates' common stem, and the names of the `columns` that are not replicates.

    Replicates share a stem and are numbered from 1. Other columns are recognised by their values:
    REPWTP is a flag, and PWWGT0 equals `full_weights`.
    """
    stem_counts = Counter(_get_stem(column.name) for column in columns)
    common_stem, count = stem_counts.most_common(1)[0]
    if count == 1:
        return None, []

    def equals_full_weight(column: pd.Series) -> bool:
        return full_weights is not None and np.allclose(
            convert_to_floats(column), full_weights, _WEIGHT_RELATIVE_TOLERANCE, 0
        )

    def is_non_replicate(column: pd.Series) -> bool:
        if stem_counts[_get_stem(column.name)] > 1:
            return bool(_ZERO_SUFFIX.search(str(column.name))) and equals_full_weight(column)
        return column.nunique() <= 2 or equals_full_weight(column)

    return common_stem, [column.name for column in columns if is_non_replicate(column)]


def _get_stem(name: object) -> str:
    """Return `name` with each run of digits replaced by "#"."""
    return re.sub(r"\d+", "#", str(name))


def build_replicate_design(
    repweights: pd.DataFrame,
    full_weights: FloatArray,
    factor: float,
    *,
    rep_type: str | None = None,
    scale: float | None = None,
    rscales: ArrayLike | None = None,
    rho: float | None = None,
    mse: bool | None = None,
    combined_weights: bool = True,
) -> SamplingDesign:
    """Build the design from `repweights`, on the rows where `full_weights` is not zero.

    `factor` is the rescaling that has been applied to `full_weights`, but not yet to `repweights`.
    """
    if rep_type is None and scale is None:
        raise DFSurveyError(
            "repweights needs rep_type, because the variance formula depends on how the "
            "replicates were made. The survey's documentation says which: "
            f"{format_values(REPLICATE_TYPES, 9)}.",
            code=ErrorCode.MISSING_ARGUMENT,
        )
    replicate_type = (
        "other" if rep_type is None else parse_choice("rep_type", rep_type, REPLICATE_TYPES)
    )
    replicate_count = repweights.shape[1]
    is_combined = bool(combined_weights)
    if replicate_count < 2:
        raise DFSurveyError(
            f"repweights holds {replicate_count} of the replicates "
            f"({format_values(repweights.columns)}), and a variance needs at least 2. Give every "
            "replicate-weight column.",
            code=ErrorCode.INVALID_REPLICATES,
        )
    # The Census Bureau's formula takes deviations from the full estimate, and R follows it.
    mse = replicate_type == "ACS" if mse is None else bool(mse)
    has_weight = full_weights != 0
    full_weights = full_weights[has_weight]
    has_ignored_weight = np.zeros((~has_weight).sum(), dtype=bool)
    weights = np.empty((len(full_weights), replicate_count), order="F")
    for replicate, (_, column) in zip(weights.T, repweights.items(), strict=True):
        if len(has_ignored_weight):
            has_ignored_weight |= (
                np.abs(convert_to_floats(column[~has_weight])) > NEGLIGIBLE_RATIO * full_weights[0]
            )
            column = column[has_weight]
        np.multiply(
            read_numbers("repweights", column),
            factor if is_combined else full_weights,
            out=replicate,
        )
    if is_combined and has_ignored_weight.any():
        message = (
            f"{format_count(int(has_ignored_weight.sum()))} of weight zero have replicate weights "
            "that are not zero. They are left out of every replicate, where R would count them."
        )
        emit_findings(Finding(FindingCode.REPLICATES_OF_ZERO_WEIGHT, message))
    scales = _compute_scales(
        replicate_type, weights, None if is_combined else full_weights, scale, rscales, rho
    )
    _validate_replicate_sums(weights, full_weights, repweights.columns, is_combined)
    _validate_combined_weights(weights, full_weights, factor, is_combined)
    varies, clusters = find_psus(weights, full_weights)
    replicates = ReplicateWeights(weights, full_weights, varies, scales, mse)
    if scale is None and rscales is None:
        _validate_replicate_type(replicates, replicate_type)
    return build_replicate_sampling(replicates, clusters, replicate_type)


def _validate_replicate_type(replicates: ReplicateWeights, rep_type: str) -> None:
    """Raise if the replicate factors contradict the default scale of `rep_type`."""
    rows = slice(None, None, 1 + len(replicates.full) // _TYPE_CHECK_ROW_COUNT)
    factors = replicates.weights[rows] / replicates.full[rows, None]
    deviations = factors - factors.mean(axis=1, keepdims=True)
    multipliers = deviations**2 @ replicates.scales
    is_varying = multipliers > NEGLIGIBLE_RATIO
    if not is_varying.any():
        return
    # Rows drawn with certainty have small multipliers, so only the upper quantile shows a deficit.
    median, upper = np.quantile(multipliers[is_varying], [0.5, 0.99])
    inferred_type, rho = _infer_replicate_type(factors[is_varying])
    max_ratio: float = _MAX_MULTIPLIER_RATIO
    if inferred_type in ("BRR", "Fay", "successive-difference"):
        # A bootstrap with a finite population correction can have Fay's pattern.
        max_ratio = 3 if rep_type == "bootstrap" else _MAX_PATTERN_RATIO
        is_same_type = rep_type in ("ACS", "successive-difference") and rho is None
        if not is_same_type:
            upper = median
    lacks_half_samples = rep_type == "BRR" and inferred_type == "Fay" and factors.min() > 0
    if not (lacks_half_samples or median > max_ratio or upper < 1 / max_ratio):
        return
    message = (
        f"The replicate weights do not fit rep_type={rep_type!r}: its formula would give about "
        f"{median:.2g} times the variance of a total under sampling with replacement."
    )
    arguments = f"rep_type={inferred_type!r}"
    if inferred_type == "Fay":
        arguments += f", rho={rho:.2g}"
    elif inferred_type == "JKn":
        arguments += ", rscales=(n - 1)/n for the n PSUs of each replicate's stratum"
    elif inferred_type == "other":
        arguments += f", scale={replicates.scales.mean() / median:.2g}"
    remedy = (
        f"They fit {arguments}. Confirm that in the survey's documentation, and pass it; "
        "svrepdesign calls `rep_type` `type`."
    )
    raise DFSurveyError(f"{message} {remedy}", code=ErrorCode.INVALID_REPLICATES)


def _infer_replicate_type(factors: FloatArray) -> tuple[str, float | None]:
    """Return the type whose pattern the replicate `factors` have, and rho for BRR or Fay.

    The thresholds allow for replicates that were calibrated after they were formed.
    """
    distances = np.abs(factors - 1)
    low, middle, high = np.quantile(distances, [0.25, 0.5, 0.75])
    zero_count = np.median((factors < NEGLIGIBLE_RATIO).sum(axis=1))
    is_balanced = 0.35 < (factors < 1).mean() < 0.65
    if is_balanced and middle > 0.05 and high - low < middle / 2 and zero_count != 1:
        return ("BRR", 0.0) if zero_count else ("Fay", float(1 - middle))
    # Half of the successive-difference factors are 1, and the others are 1 ± 0.71.
    is_unchanged, is_shifted = distances < 0.2, np.abs(distances - 0.5**0.5) < 0.2
    if not zero_count and min(is_unchanged.mean(), is_shifted.mean()) > 0.4:
        return "successive-difference", None
    if np.median((distances > 0.5).sum(axis=1)) == 1 and (factors > 1.75).any(axis=1).mean() > 0.3:
        return "JK2", None
    if zero_count == 1:
        is_unstratified = abs(middle * (factors.shape[1] - 1) - 1) < 0.25
        return "JK1" if is_unstratified else "JKn", None
    return "bootstrap" if 0.7 < np.median(factors.var(axis=1)) < 1.4 else "other", None


def _validate_combined_weights(
    weights: FloatArray, full_weights: FloatArray, factor: float, is_combined: bool
) -> None:
    """Raise if the rows' mean replicate `weights` fit `full_weights` under `not is_combined`.

    The sums cannot show this if the full weights average about 1. `factor` is their rescaling.
    """
    ratios = weights.mean(axis=1) / full_weights
    alternative_ratios = ratios * (full_weights / factor) ** (1 if is_combined else -1)
    error, alternative_error = (
        np.mean((values - 1) ** 2) for values in (ratios, alternative_ratios)
    )
    if error > max(_MIN_ERROR_RATIO * alternative_error, _WEIGHT_RELATIVE_TOLERANCE**2):
        contents = "multipliers of the full weight" if is_combined else "whole weights"
        raise DFSurveyError(
            f"The replicate weights are {contents}, judging by each row's mean, so standard errors "
            f"would be wrong. Pass combined_weights={not is_combined}.",
            code=ErrorCode.INVALID_REPLICATES,
        )


def build_replicate_sampling(
    replicates: ReplicateWeights, clusters: IntArray | None, rep_type: str
) -> SamplingDesign:
    """Build the `SamplingDesign` whose variance comes from `replicates` of type `rep_type`."""
    type_label = f"{rep_type}, MSE" if replicates.mse else rep_type
    return SamplingDesign(
        stages=(),
        replicates=replicates,
        clusters=clusters,
        with_replacement=True,
        is_stratified=rep_type in STRATIFIED_TYPES,
        description=f"sample with {len(replicates):,} replicate weights ({type_label})",
    )


def _compute_scales(
    rep_type: str,
    weights: FloatArray,
    full_weights: FloatArray | None,
    scale: float | None,
    rscales: ArrayLike | None,
    rho: float | None,
) -> FloatArray:
    """Return each replicate's multiplier, ``scale * rscales``, with R's defaults for `rep_type`.

    `full_weights` is given only if the user supplied the replicates as multipliers of it. A
    jackknife's number of PSUs can then be inferred from `weights`.
    """
    replicate_count = weights.shape[1]

    def compute_max_factors() -> FloatArray:
        """Return each jackknife replicate's largest factor, which is n/(n − 1)."""
        return np.maximum([(replicate / full_weights).max() for replicate in weights.T], 1.0)

    if scale is not None and not (is_finite_number(scale) and scale > 0):
        raise DFSurveyError(
            f"scale must be one positive number, not {scale!r}.", code=ErrorCode.INVALID_VALUE
        )
    if rep_type == "Fay" and not (rho is not None and is_finite_number(rho) and 0 <= rho < 1):
        raise DFSurveyError(
            f"rep_type='Fay' needs rho, at least 0 and below 1, not {rho!r}. It is the factor "
            "of the half-sample that is weighted down, often 0.5 or 0.3.",
            code=ErrorCode.INVALID_VALUE,
        )
    if rep_type != "Fay" and rho is not None and rho != 0:
        _emit_scale_finding(
            f"rho is ignored with rep_type={rep_type!r}, as in R.", "Did you mean rep_type='Fay'?"
        )
    replicate_scales = (
        np.ones(replicate_count) if rscales is None else _read_rscales(rscales, replicate_count)
    )

    fixed_scales = {
        "BRR": 1 / replicate_count,
        "Fay": 1 / (replicate_count * (1 - (rho or 0)) ** 2) if rep_type == "Fay" else np.nan,
        "JK2": 1.0,
        "ACS": 4 / replicate_count,
        "successive-difference": 4 / replicate_count,
    }
    if rep_type in fixed_scales:
        scales = fixed_scales[rep_type] * (
            replicate_scales if rep_type in ("BRR", "Fay") else np.ones(replicate_count)
        )
        if not np.allclose(
            scales, (fixed_scales[rep_type] if scale is None else scale) * replicate_scales, atol=0
        ):
            _emit_scale_finding(
                f"rep_type={rep_type!r} sets its own scale, {fixed_scales[rep_type]:.4g}, so the "
                "scale or rscales given is ignored, as in R.",
                "To use yours, set rep_type='other'.",
            )
        return scales

    if rep_type == "JKn" and rscales is None:
        if full_weights is None:
            raise DFSurveyError(
                "rep_type='JKn' needs rscales: for each replicate, (n - 1)/n, where n is the "
                "number of PSUs in the stratum that it drops a PSU from.",
                code=ErrorCode.MISSING_ARGUMENT,
            )
        replicate_scales = 1 / compute_max_factors()
    if scale is not None:
        return scale * replicate_scales
    if rep_type == "JK1":
        return replicate_scales * (
            (replicate_count - 1) / replicate_count
            if full_weights is None
            else 1 / compute_max_factors()[0]
        )
    if rep_type == "bootstrap":
        return replicate_scales / (replicate_count - 1)
    if rep_type == "other" and rscales is None:
        _emit_scale_finding(
            "rep_type='other' with neither scale nor rscales takes both to be 1, as in R.",
            "Give the multiplier from the survey's documentation as scale.",
        )
    return replicate_scales


def _emit_scale_finding(message: str, remedy: str) -> None:
    """Report a problem with `scale`, `rscales` or `rho`."""
    emit_findings(Finding(FindingCode.REPLICATE_SCALE, message, remedy))


def _read_rscales(rscales: ArrayLike | None, replicate_count: int) -> FloatArray:
    """Validate `rscales` and broadcast it to `replicate_count` values."""
    try:
        scales = np.broadcast_to(np.asarray(rscales, dtype=float), replicate_count)
    except TypeError, ValueError:
        raise DFSurveyError(
            f"rscales must be one number, or one for each of the {replicate_count:,} replicates; "
            f"found {format_values(np.ravel(np.asarray(rscales, dtype=object)))}.",
            code=ErrorCode.INVALID_VALUE,
        ) from None
    if not (np.isfinite(scales).all() and scales.min() >= 0 and scales.max() > 0):
        raise DFSurveyError(
            "rscales must be finite, not negative and not all 0; found "
            f"{format_values(np.unique(scales))}.",
            code=ErrorCode.INVALID_VALUE,
        )
    return scales


def _validate_replicate_sums(
    weights: FloatArray, full_weights: FloatArray, names: pd.Index, is_combined: bool
) -> None:
    """Raise if the replicate `weights` are zero, identical, or on another scale than the full."""
    sums = np.ones(len(full_weights)) @ weights
    if (is_empty := sums == 0).any():
        raise DFSurveyError(
            f"The replicate weights {format_values(names[is_empty])} are 0 on every "
            "probability-sample row. Give the whole sample, and use design.subset() for a part of "
            "it.",
            code=ErrorCode.INVALID_REPLICATES,
        )
    if all(np.allclose(replicate, weights[:, 0], atol=0) for replicate in weights.T[1:]):
        raise DFSurveyError(
            f"The replicate weights {format_values(names)} are all the same, so they give no "
            "variance. Check that repweights names the replicate-weight columns.",
            code=ErrorCode.INVALID_REPLICATES,
        )

    def is_near_one(sum_ratio: float) -> bool:
        return 1 / _MAX_SUM_RATIO < sum_ratio < _MAX_SUM_RATIO

    sum_ratio = sums.mean() / full_weights.sum()
    if is_near_one(sum_ratio):
        return
    alternative_sums = full_weights @ weights if is_combined else (1 / full_weights) @ weights
    if is_near_one(alternative_sums.mean() / full_weights.sum()):
        remedy = f"Pass combined_weights={not is_combined}."
    else:
        remedy = (
            "If the full weights were multiplied or divided, as when years are pooled, do the "
            "same to the replicate weights."
        )
    message = (
        f"Read as {'whole weights' if is_combined else 'multipliers of the full weight'}, the "
        f"replicate weights {format_values(names, 2)} add up to {sum_ratio:.3g} times the full "
        "weights, where about 1 is expected, so standard errors would be wrong."
    )
    raise DFSurveyError(f"{message} {remedy}", code=ErrorCode.INVALID_REPLICATES)
