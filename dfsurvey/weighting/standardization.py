"""Post-stratify one sample to a standard population, and restore that mix on its complete rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dfsurvey.design.data import AppliedStandard, DesignData
from dfsurvey.design.design import DualFrameDesign, get_design_data
from dfsurvey.errors import Finding, collect_findings
from dfsurvey.numerics.arrays import BoolArray
from dfsurvey.weighting.adjustment import apply_step
from dfsurvey.weighting.matching import Raking
from dfsurvey.weighting.regressors import Regressors

_TOLERANCE = 1e-10
_ITERATION_COUNT = 2  # One pass matches a single margin, and the second confirms it.


def apply_standard(
    survey: DesignData, applied: AppliedStandard, label: str, findings: Sequence[Finding] = ()
) -> DualFrameDesign:
    """Post-stratify `survey` to `applied.standard`. `applied.input_weights` size the groups."""
    standard, weights = applied.standard, survey.sample.weight
    group_sizes = standard.sum_by_cell(applied.input_weights).sum(axis=1)
    outside_weight = weights[standard.cells == standard.size - 1].sum()
    totals = np.append(np.outer(group_sizes, standard.shares), outside_weight)
    observed_cells, observed_codes = np.unique(standard.cells, return_inverse=True)
    cell_levels = (np.arange(len(observed_cells)),)
    regressors = Regressors.from_margins(cell_levels, observed_codes)
    step = Raking(
        weights, regressors, totals[observed_cells], _TOLERANCE, _ITERATION_COUNT, cell_levels
    )
    return apply_step(replace(survey, applied_standard=applied), step, label, findings)


def exclude_from_standard(survey: DesignData, rows: BoolArray) -> DesignData:
    """Standardize `survey` again without `rows`, as `excluding_missing` would have.

    Return `survey` itself if it has no standard, or if a later adjustment has replaced the mix.
    """
    if survey.standard is not None:
        return replace(survey, standard=survey.standard.exclude_rows(rows))
    applied = survey.applied_standard
    if applied is None:
        return survey
    weights = survey.sample.weight
    if not np.allclose(weights * applied.standard.compute_factors(weights), weights):
        return survey
    applied = replace(applied, standard=applied.standard.exclude_rows(rows))
    with collect_findings():  # The design has reported on its weights already.
        adjusted = get_design_data(apply_standard(survey, applied, ""))
    return replace(adjusted, adjustments=survey.adjustments, findings=survey.findings)
