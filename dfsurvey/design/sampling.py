"""Validate the arguments of R's ``svydesign`` and build a `SamplingDesign` from them."""

from dataclasses import replace
from functools import reduce
from typing import Unpack

import numpy as np
import pandas as pd

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design.replicate_weights import ReplicateOptions, build_replicate_design
from dfsurvey.design.values import factorize_integers, factorize_labels, parse_choice, read_numbers
from dfsurvey.errors import DFSurveyError, Finding, emit_findings, format_count, format_values
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.variance.sampling_design import SamplingDesign, Stage

LONELY_PSU_OPTIONS = ("fail", "remove", "certainty", "adjust", "average")
# Fractions closer than this are equal. As in R, one this close to 1 is a census.
FRACTION_TOLERANCE = 1e-7


def build_sampling(
    row_count: int,
    *,
    prob: FloatArray | None,
    strata: pd.DataFrame | None = None,
    ids: pd.DataFrame | None = None,
    fpc: pd.DataFrame | None = None,
    nest: bool = False,
    pps: str | None = None,
    lonely_psu: str = "fail",
    repweights: pd.DataFrame | None = None,
    total: float | None = None,
    **replicate_options: Unpack[ReplicateOptions],
) -> tuple[SamplingDesign, FloatArray]:
    """Return the design of `row_count` probability-sample rows, and their probabilities.

    `strata`, `ids`, `fpc` and `repweights` hold those rows, with one column for each stage or
    replicate. If `prob` is None, it is the product of the sampling fractions from `fpc`. As in R,
    it is infinite where the weight is zero: the design keeps such a row's unit, but takes no score
    for the row. If `total` is given, the weights are rescaled to sum to it.
    """
    lonely_psu = parse_choice("lonely_psu", lonely_psu, LONELY_PSU_OPTIONS)
    is_poisson = (
        pps is not None and pps is not False and bool(parse_choice("pps", pps, ["poisson"]))
    )
    has_weight = np.ones(row_count, dtype=bool) if prob is None else np.isfinite(prob)
    if (weighted_count := int(has_weight.sum())) < 2:
        qualifier = " whose weight is not zero" if weighted_count < row_count else ""
        suspect = "the weights" if weighted_count < row_count else "in_prob"
        raise DFSurveyError(
            f"The probability sample has {format_count(weighted_count)}{qualifier}, and a "
            f"variance needs at least 2. Check {suspect}.",
            code=ErrorCode.INSUFFICIENT_DATA,
        )
    if repweights is not None:
        if conflicts := _format_supplied_names(strata=strata, fpc=fpc, pps=pps or None):
            raise DFSurveyError(
                f"repweights already carries the whole design, so {conflicts} would not be used. "
                f"Give either repweights with weights or probs, or {conflicts}.",
                code=ErrorCode.CONFLICTING_ARGUMENTS,
            )
        assert prob is not None
        factor = _compute_rescale_factor(prob, total)
        prob = prob / factor
        design = build_replicate_design(repweights, 1 / prob, factor, **replicate_options)
        if ids is not None:
            psus, psu_count = factorize_labels("ids", ids.iloc[has_weight, 0])
            design = replace(design, clusters=None if psu_count == weighted_count else psus)
        return design, prob
    if unused_names := _format_supplied_names(
        **{name: replicate_options.get(name) for name in ("rep_type", "scale", "rscales", "rho")}
    ):
        raise DFSurveyError(
            f"{unused_names} cannot be used without repweights. Give repweights.",
            code=ErrorCode.MISSING_ARGUMENT,
        )
    if replicate_options.get("mse") or not replicate_options.get("combined_weights", True):
        name = "mse" if replicate_options.get("mse") else "combined_weights"
        emit_findings(
            Finding(
                FindingCode.UNUSED_ARGUMENT,
                f"`{name}` is not used without `repweights`.",
                "Leave it out.",
            )
        )

    strata_columns = _list_columns(strata)
    id_columns = _list_columns(ids)
    fpc_columns = _list_columns(fpc)
    if len(strata_columns) > 1 >= len(id_columns):
        strata_columns = [_cross_strata(strata_columns)]
    _validate_stage_count(strata_columns, id_columns, fpc_columns)
    stages = _build_stages(row_count, strata_columns, id_columns, nest, lonely_psu)
    fractions = _compute_sampling_fractions(stages, fpc_columns, strata_columns, id_columns)
    if prob is None:
        prob = _compute_prob_from_fpc(stages, fractions, fpc_columns)
    if total is not None:
        prob = prob / _compute_rescale_factor(prob, total)
    if is_poisson:
        variance_stages = [_build_poisson_stage(stages[0], prob, fractions, id_columns)]
    else:
        variance_stages = _apply_fpc(stages, fractions)
    with_replacement = not is_poisson and not (fractions and fractions[0].any())
    design = SamplingDesign(
        stages=tuple(variance_stages),
        replicates=None,
        clusters=stages[0].units,
        with_replacement=with_replacement,
        is_stratified=len(stages[0].sizes) > 1,
        description=_describe_stages(stages, is_poisson, with_replacement),
    )
    _require_estimable_variance(design, strata_columns, id_columns)
    return design if weighted_count == row_count else design.take(has_weight), prob


def _compute_rescale_factor(prob: FloatArray, total: float | None) -> float:
    """Return the factor that makes the inverses of `prob` sum to `total`, or 1 without `total`."""
    return 1.0 if total is None else total / float((1 / prob).sum())


def _format_supplied_names(**arguments: object) -> str:
    """Join the names of the `arguments` that are not None."""
    return " and ".join(name for name, value in arguments.items() if value is not None)


def _list_columns(table: pd.DataFrame | None) -> list[pd.Series]:
    """Return the columns of `table`, or an empty list for None."""
    return [] if table is None else [column for _, column in table.items()]


def _cross_strata(strata: list[pd.Series]) -> pd.Series:
    """Combine the `strata` columns of a single stage into one categorical column."""
    codes, count = reduce(_cross_codes, (factorize_labels("strata", column) for column in strata))
    rows = _select_per_group(np.arange(len(codes)), codes, count)
    names = [
        f"({format_values(combination, len(strata))})"
        for combination in zip(*(column.iloc[rows] for column in strata), strict=True)
    ]
    name = f"({', '.join(str(column.name) for column in strata)})"
    return pd.Series(pd.Categorical.from_codes(codes, names), name=name)


def _validate_stage_count(
    strata: list[pd.Series], ids: list[pd.Series], fpc: list[pd.Series]
) -> None:
    """Raise if `strata` or `fpc` has more columns than `ids` has stages."""
    stage_count = max(len(ids), 1)
    if len(strata) > stage_count:
        raise DFSurveyError(
            f"strata names {format_values(column.name for column in strata)}, one for each stage, "
            f"but ids gives {format_count(stage_count, 'stage')}. To stratify one stage by "
            "several columns, write interaction(a, b).",
            code=ErrorCode.LENGTH_MISMATCH,
        )
    if len(fpc) > stage_count:
        raise DFSurveyError(
            f"fpc names {format_values(column.name for column in fpc)}, but ids gives "
            f"{format_count(stage_count, 'stage')}. Give one column of ids and one of fpc for "
            "each stage.",
            code=ErrorCode.LENGTH_MISMATCH,
        )


def _build_stages(
    row_count: int, strata: list[pd.Series], ids: list[pd.Series], nest: bool, lonely_psu: str
) -> list[Stage]:
    """Build one `Stage` for each column of `ids`, nested in the units of the previous stage.

    With `nest`, equal labels in different `strata` denote different clusters.
    """
    stages: list[Stage] = []
    parent_units = (np.zeros(row_count, dtype=np.intp), 1)
    for depth in range(max(len(ids), 1)):
        stratum_codes = (
            _cross_codes(parent_units, factorize_labels("strata", strata[depth]))
            if depth < len(strata)
            else parent_units
        )
        parents = (
            _select_per_group(parent_units[0], *stratum_codes)
            if depth
            else np.zeros(stratum_codes[1], dtype=np.intp)
        )
        units = None
        unit_strata = stratum_codes[0]
        if ids:
            unit_codes = _cross_codes(parent_units, factorize_labels("ids", ids[depth]))
            if nest:
                unit_codes = _cross_codes(stratum_codes, unit_codes)
            unit_strata = _select_per_group(stratum_codes[0], *unit_codes)
            _require_nested_clusters(
                unit_codes[0], unit_strata[unit_codes[0]] != stratum_codes[0], ids[depth], depth
            )
            if unit_codes[1] == row_count:  # Every row is a unit of its own.
                unit_strata = stratum_codes[0]
                parent_units = (np.arange(row_count), row_count)
            else:
                units = unit_codes[0]
                parent_units = unit_codes
        sizes = np.bincount(unit_strata)
        correction = np.broadcast_to(1.0, len(unit_strata))
        stages.append(Stage(units, unit_strata, parents, sizes, correction, lonely_psu))
    return stages


def _cross_codes(outer: tuple[IntArray, int], inner: tuple[IntArray, int]) -> tuple[IntArray, int]:
    """Factorize the combinations of `outer` and `inner`, which are pairs of codes and count."""
    if outer[1] == 1 or inner[1] == len(inner[0]):
        return inner
    return factorize_integers(outer[0].astype(np.int64) * inner[1] + inner[0])


def _select_per_group(values: FloatArray, groups: IntArray, group_count: int) -> FloatArray:
    """Return one of `values` for each of the `group_count` codes in `groups`."""
    group_values = np.empty(group_count, dtype=values.dtype)
    group_values[groups] = values
    return group_values


def _require_nested_clusters(
    units: IntArray, is_misplaced: BoolArray, ids: pd.Series, depth: int
) -> None:
    """Raise if `is_misplaced` marks a row whose cluster in `units` spans several strata."""
    if is_misplaced.any():
        raise DFSurveyError(
            f"Clusters are not nested in strata at stage {depth + 1}: {ids.name!r} has "
            f"{format_count(len(np.unique(units[is_misplaced])), 'label')} in more than one "
            f"stratum ({format_values(ids[is_misplaced].unique(), 3)}). If each stratum numbers "
            "its own clusters, set nest=True.",
            code=ErrorCode.INVALID_NESTING,
        )


def _format_strata(
    stage: Stage, depth: int, is_selected: BoolArray, strata: list[pd.Series], ids: list[pd.Series]
) -> str:
    """Format the first five strata of `stage` in `is_selected`, using the user's labels."""
    columns = [*strata[: depth + 1], *ids[:depth]]
    if not columns:
        return "the whole sample"
    row_strata = stage.row_strata
    stratum_indices = np.flatnonzero(is_selected)
    rows = [int(np.argmax(row_strata == stratum)) for stratum in stratum_indices[:5]]
    names = [
        ", ".join(f"{column.name} = {format_values([column.iloc[row]])}" for column in columns)
        for row in rows
    ]
    return "; ".join(names) + (
        f" and {len(stratum_indices) - 5:,} more" if len(stratum_indices) > 5 else ""
    )


def _compute_sampling_fractions(
    stages: list[Stage], fpc: list[pd.Series], strata: list[pd.Series], ids: list[pd.Series]
) -> list[FloatArray]:
    """Return each stratum's sampling fraction at each stage. `fpc` has sizes or fractions."""
    columns = [read_numbers("fpc", column, allow_infinite=True) for column in fpc]
    are_sizes = any(values.max() > 1 for values in columns)
    fractions = []
    for depth, (stage, column, values) in enumerate(zip(stages, fpc, columns, strict=False)):
        if (is_too_small := values < (1 if are_sizes else 0)).any():
            raise DFSurveyError(
                "fpc must hold either population sizes (all at least 1) or sampling fractions "
                f"(all from 0 to 1), but {column.name!r} has values such as "
                f"{values[is_too_small][0]:g} on {format_count(int(is_too_small.sum()))}, while "
                f"the largest is {max(map(np.max, columns)):g}.",
                code=ErrorCode.INVALID_FPC,
            )
        row_strata = stage.row_strata
        row_fractions = stage.sizes[row_strata] / values if are_sizes else values
        fraction = _select_per_group(row_fractions, row_strata, len(stage.sizes))
        if (
            differs := np.abs(row_fractions - fraction[row_strata])
            > FRACTION_TOLERANCE * row_fractions
        ).any():
            is_varying = np.bincount(row_strata[differs], minlength=len(fraction)) > 0
            example = np.unique(values[row_strata == is_varying.argmax()])
            raise DFSurveyError(
                f"The fpc column {column.name!r} varies within a stratum at stage {depth + 1} "
                f"({_format_strata(stage, depth, is_varying, strata, ids)}), with values "
                f"{format_values(example, 3)}. It must be the stratum's one population size or "
                "sampling fraction. Check strata; for unequal probabilities, use probs with "
                "pps='poisson'.",
                code=ErrorCode.INVALID_FPC,
            )
        if (exceeds_one := fraction > 1 + FRACTION_TOLERANCE).any():
            sample_size = stage.sizes[exceeds_one][0]
            raise DFSurveyError(
                f"The fpc column {column.name!r} gives a population smaller than the sample at "
                f"stage {depth + 1} ({_format_strata(stage, depth, exceeds_one, strata, ids)}): "
                f"{sample_size:,} units drawn from {sample_size / fraction[exceeds_one][0]:g}. It "
                "must count the stratum's sampling units in the population, which are clusters if "
                "ids is given.",
                code=ErrorCode.INVALID_FPC,
            )
        fractions.append(np.where(fraction > 1 - FRACTION_TOLERANCE, 1.0, fraction))
    return fractions


def _compute_prob_from_fpc(
    stages: list[Stage], fractions: list[FloatArray], fpc: list[pd.Series]
) -> FloatArray:
    """Multiply the sampling `fractions` of all `stages` into row inclusion probabilities."""
    if len(fpc) < len(stages):
        raise DFSurveyError(
            f"fpc covers {len(fpc)} of the {len(stages)} stages of ids, so it gives no inclusion "
            "probability. Give probs or weights too, or one column of fpc for each stage.",
            code=ErrorCode.INVALID_FPC,
        )
    by_stage = [
        fraction[stage.row_strata] for stage, fraction in zip(stages, fractions, strict=True)
    ]
    for column, fraction in zip(fpc, by_stage, strict=True):
        if not fraction.all():
            raise DFSurveyError(
                f"The fpc column {column.name!r} implies an infinite population on "
                f"{format_count(int((fraction == 0).sum()))}, so it gives no inclusion "
                "probability. Give probs or weights too.",
                code=ErrorCode.INVALID_FPC,
            )
    return np.prod(by_stage, axis=0)


def _apply_fpc(stages: list[Stage], fractions: list[FloatArray]) -> list[Stage]:
    """Apply the sampling `fractions` to `stages`, and return the stages that add variance.

    The variance between first-stage units already includes that of later stages, except for a share
    equal to the sampling fraction. With no fpc that share is 0, and one stage is enough. For the
    same reason, the first stage without an fpc is the last that contributes.
    """
    if not fractions:
        return stages[:1]
    corrected_stages = []
    share = np.ones(1)
    if len(fractions) < len(stages):
        fractions = [*fractions, np.zeros(len(stages[len(fractions)].sizes))]
    for stage, fraction in zip(stages, fractions, strict=False):
        share = share[stage.parents]
        corrected_stages.append(replace(stage, correction=(share * (1 - fraction))[stage.strata]))
        share = (share * fraction)[stage.strata]
    return corrected_stages


def _build_poisson_stage(
    stage: Stage, prob: FloatArray, fractions: list[FloatArray], ids: list[pd.Series]
) -> Stage:
    """Convert `stage` to Poisson sampling of rows, or of whole clusters, with `prob`."""
    if fractions:
        raise DFSurveyError(
            "pps='poisson' takes its finite-population correction from the inclusion "
            "probabilities. Give probs or weights, and leave out fpc.",
            code=ErrorCode.CONFLICTING_ARGUMENTS,
        )
    has_weight = np.isfinite(prob)
    if (exceeds_one := has_weight & (prob > 1 + FRACTION_TOLERANCE)).any():
        raise DFSurveyError(
            "pps='poisson' needs true inclusion probabilities, but the weight is below 1 on "
            f"{format_count(int(exceeds_one.sum()))} (as low as "
            f"{1 / prob[exceeds_one].max():.3g}). Give unscaled weights, or `rescale=True` with "
            "the population's size, or leave out pps.",
            code=ErrorCode.WEIGHT_SCALE,
        )
    unit_prob = prob
    varying_count = 0
    if stage.units is not None:
        units = stage.units[has_weight]
        row_prob = prob[has_weight]
        unit_prob = np.ones(len(stage.strata))
        unit_prob[units] = row_prob
        varying_count = int(
            (np.abs(row_prob - unit_prob[units]) > FRACTION_TOLERANCE * row_prob).sum()
        )
    if varying_count or len(ids) > 1:
        problem = f"ids gives {len(ids)} stages" if len(ids) > 1 else "it varies within clusters"
        raise DFSurveyError(
            f"pps='poisson' with ids means that whole clusters of {ids[0].name!r} were drawn "
            f"independently, each with one probability, but {problem}. Leave out pps for the "
            "with-replacement variance, which allows subsampling.",
            code=ErrorCode.UNSUPPORTED_DESIGN,
        )
    correction = np.where(unit_prob > 1 - FRACTION_TOLERANCE, 0.0, 1 - unit_prob)
    return replace(stage, correction=correction, lonely_psu="fail", is_independent=True)


def _require_estimable_variance(
    design: SamplingDesign, strata: list[pd.Series], ids: list[pd.Series]
) -> None:
    """Raise if `design` has too few PSUs for a variance, which would give a zero standard error."""
    first_stage = design.stages[0]
    if len(first_stage.strata) == 1 and first_stage.correction[0] > 0:
        raise DFSurveyError(
            f"The design has only one PSU ({ids[0].name} = {format_values(ids[0].iloc[:1])}), so "
            "it gives no variance. Check ids; for one cluster of a larger sample, build the "
            "design on all of it and use design.subset().",
            code=ErrorCode.LONELY_PSU,
        )
    if not any(stage.is_lonely.any() for stage in design.stages):
        return
    for depth, stage in enumerate(design.stages):
        is_unresolved = stage.is_lonely
        remedy = f"set lonely_psu to one of {format_values(LONELY_PSU_OPTIONS[1:])}"
        if stage.lonely_psu == "average":
            is_unresolved = (
                is_unresolved & (np.bincount(stage.parents, ~is_unresolved) == 0)[stage.parents]
            )
            remedy = "set lonely_psu='adjust': 'average' has no other stratum to average there"
        if stage.lonely_psu in ("fail", "average") and is_unresolved.any():
            count = int(is_unresolved.sum())
            raise DFSurveyError(
                f"{'A stratum has' if count == 1 else f'{count:,} strata have'} only one PSU at "
                f"stage {depth + 1} ({_format_strata(stage, depth, is_unresolved, strata, ids)}), "
                f"which gives no variance. Merge similar strata, or {remedy}.",
                code=ErrorCode.LONELY_PSU,
            )
    if not design.count_domain_psus(design.all_rows).any():
        raise DFSurveyError(
            "Every stratum that is not a census has only one PSU, so with "
            f"lonely_psu={first_stage.lonely_psu!r} the design has no degrees of freedom and "
            "gives no variance. Check strata and ids, or merge similar strata into pairs.",
            code=ErrorCode.LONELY_PSU,
        )


def _describe_stages(stages: list[Stage], is_poisson: bool, with_replacement: bool) -> str:
    """Describe the design with these `stages` in one line."""
    first_stage = stages[0]
    words = ["Poisson"] if is_poisson else []
    counts = []
    if len(first_stage.sizes) > 1:
        words.insert(0, "stratified")
        counts.append(f"{len(first_stage.sizes):,} strata")
    if first_stage.units is not None or len(stages) > 1:
        words.append("cluster" if len(stages) == 1 else f"{len(stages)}-stage cluster")
        counts.append(format_count(len(first_stage.strata), "PSU"))
    text = " ".join(words or ["unstratified"]) + " sample"
    if counts:
        text += f" ({', '.join(counts)})"
    if not is_poisson:
        text += ", with replacement" if with_replacement else ", without replacement"
    return text
