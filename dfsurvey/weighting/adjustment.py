"""Apply a weighting step to a design, and read the resulting weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design.data import DesignData, Restriction
from dfsurvey.design.design import DualFrameDesign, get_design_data, wrap_design_data
from dfsurvey.design.summary import describe_weights
from dfsurvey.design.validation.weight_scale import (
    check_weight_scale,
    is_relative_after_calibration,
)
from dfsurvey.design.values import parse_choice
from dfsurvey.errors import DFSurveyError, Finding, collect_findings, emit_findings
from dfsurvey.formula import Formula, parse_formula
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.variance.replicates import ReplicateWeights
from dfsurvey.variance.sampling_design import AdjustmentStep
from dfsurvey.variance.scores import Scores

# Findings about the scale of the weights. They are recomputed after each step.
_WEIGHT_SCALE_CODES = (FindingCode.WEIGHT_SUM, FindingCode.OVERLAP_SIZE)
# A subset that is calibrated to within this fraction of the whole design's weight represents the
# whole population, as the respondents do.
_POPULATION_WEIGHT_TOLERANCE = 0.1


def weights(design: DualFrameDesign, type: str = "sampling") -> pd.Series | pd.DataFrame:
    """Return the probability sample's weights, after any adjustments.

    Parameters
    ----------
    design
        Any design. Rows outside a subset have weight 0, and so do nonrespondents.
    type
        ``"sampling"`` for the full sample's weights. On a design with replicates, ``"analysis"``
        gives a table of the replicate weights, and ``"replication"`` their ratios to the full ones.

    Returns
    -------
    pandas.Series or pandas.DataFrame
        With the probability sample's rows, labelled and ordered as in its table.

    See Also
    --------
    svyweights : The weights that a pooling method gives to both samples.

    Examples
    --------
    >>> import pandas as pd
    >>> import dfsurvey as dfs
    >>> rows = pd.DataFrame({"p": [0.1, 0.1, 0.25]}, index=["a", "b", "c"])
    >>> dfs.weights(dfs.svydesign(data=rows, probs="p")).to_dict()
    {'a': 10.0, 'b': 10.0, 'c': 4.0}
    """
    survey = get_design_data(design)
    weight_type = parse_choice("type", type, ("sampling", "analysis", "replication"))
    sample = survey.sample
    replicates = survey.sampling.replicates
    if not replicates or weight_type == "sampling":
        weight_matrix = sample.weight[sample.in_prob, None]
    elif weight_type == "analysis":
        weight_matrix = replicates.weights
    else:
        weight_matrix = replicates.weights * replicates.inverse_full_weights[:, None]

    if survey.standard is not None:
        standard = survey.standard.take(sample.in_prob)
        factors = np.column_stack([standard.compute_factors(column) for column in weight_matrix.T])
        weight_matrix = weight_matrix * factors
    if survey.domain is not None:
        weight_matrix = weight_matrix * survey.domain.mask[sample.in_prob, None]

    # Rows that an adjustment dropped are reported with weight 0.
    row_labels, row_indices = survey.get_prob_rows()
    values = np.zeros((len(survey.drawn_rows), weight_matrix.shape[1]))
    values[np.searchsorted(survey.drawn_rows, row_indices)] = weight_matrix
    table = pd.DataFrame(values, index=row_labels[survey.drawn_rows], copy=False)
    if table.shape[1] == 1:
        return table[0].rename("weight")
    return table.rename(columns=lambda replicate_index: f"weight_{replicate_index + 1}")


@dataclass(frozen=True, eq=False)
class _SubsetRestriction(AdjustmentStep):
    """A step that drops the rows outside a subset. Their PSUs stay in the variance, as in R."""

    in_subset: BoolArray

    @property
    def retained_rows(self) -> BoolArray:
        """The mask of the rows in the subset."""
        return self.in_subset

    def adjust(self, weights: FloatArray) -> tuple[FloatArray, bool]:
        """Set `weights` to zero outside the subset. This always succeeds."""
        return weights * self.in_subset, True

    def compute_residuals(self, scores: Scores) -> Scores:
        """Pad `scores` with zeros for the rows outside the subset."""
        return scores.sum_by_group(np.flatnonzero(self.in_subset), len(self.in_subset))


def is_standalone_sample(survey: DesignData) -> bool:
    """Return whether `survey` has no non-probability sample, frame or population totals."""
    return survey.is_one_sample and not survey.population.has_auxiliary_data


def get_prob_weights(survey: DesignData) -> FloatArray:
    """Return the weights of the probability-sample rows of `survey`."""
    return survey.sample.weight[survey.sample.in_prob]


def get_prob_columns(survey: DesignData, column_names: Sequence[str]) -> pd.DataFrame:
    """Return the columns `column_names` for the probability-sample rows of `survey`."""
    table = survey.get_columns(column_names)
    in_prob = survey.sample.in_prob
    return table if in_prob.all() else table[in_prob]


def parse_one_sided_formula(survey: DesignData, formula: object, argument: str) -> Formula:
    """Parse `formula`, a one-sided formula or a column of `survey`. Errors name `argument`."""
    if not isinstance(formula, str):
        raise DFSurveyError(
            f'`{argument}` must be a formula such as "~ sex + age"; got {formula!r:.60}.',
            code=ErrorCode.INVALID_TYPE,
        )
    parsed_formula = parse_formula(formula, survey.columns)
    if parsed_formula.lhs:
        raise DFSurveyError(
            f'`{argument}` must be a one-sided formula that starts with "~"; got {formula!r}.',
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    return parsed_formula


def prepare_design(design: DualFrameDesign, function_name: str) -> DesignData:
    """Return the data of `design` for adjustment. A subset becomes the whole population.

    `function_name` is the public function that error messages name.
    """
    survey = get_design_data(design)
    survey.require_prob_sample()
    domain = survey.domain
    if domain is None:
        return survey
    if not is_standalone_sample(survey):
        raise DFSurveyError(
            f"{function_name} cannot adjust a subset ({domain.description}) of a design with a "
            "second sample, a frame or totals, because those cover the whole population. Adjust "
            "first and take the subset afterwards, or remove the other rows from all the tables.",
            code=ErrorCode.UNSUPPORTED_DESIGN,
        )
    if not domain.mask.any():
        raise DFSurveyError(
            f"The subset ({domain.description}) has no rows to adjust.",
            code=ErrorCode.EMPTY_DOMAIN,
        )
    sample = replace(survey.sample, population_size=None)
    population_weight = (
        survey.restriction.population_weight if survey.restriction else float(sample.weight.sum())
    )
    restriction = Restriction(domain.description, sample.weight @ domain.mask, population_weight)
    survey = replace(
        survey.drop_population(),
        sample=sample,
        domain=None,
        restriction=survey.restriction if domain.mask.all() else restriction,
    )
    step = _SubsetRestriction(sample.weight, domain.mask)
    return get_design_data(apply_step(survey, step, f"restricted to ({domain.description})"))


def apply_step(
    survey: DesignData,
    step: AdjustmentStep,
    label: str,
    findings: Sequence[Finding] = (),
    *,
    sets_scale: bool = False,
) -> DualFrameDesign:
    """Return a new design whose weights, replicates, rows and summary reflect `step`.

    Parameters
    ----------
    survey
        The design data before the step.
    step
        The adjustment, constructed from the probability-sample weights of `survey`.
    label
        The description of the step in the design's summary.
    findings
        The results of the caller's checks, to store on the new design.
    sets_scale
        Whether the step matches the weights to population counts, which determines their scale.
    """
    new_weights = step.fitted[0]
    sample = survey.sample
    is_relative = (
        is_relative_after_calibration(survey, new_weights.sum())
        if sets_scale
        else sample.has_relative_weights
    )
    if is_relative and not sample.has_relative_weights and sample.population_size:
        raise DFSurveyError(
            f"`population` would make the weights sum to {new_weights.sum():,.6g}, but the "
            f"population has {sample.population_size:,.0f} units. Pass its counts, or shares "
            "that sum to 1 or 100.",
            code=ErrorCode.WEIGHT_SCALE,
        )

    if sets_scale and survey.restriction and _covers_population(survey.restriction, new_weights):
        survey = replace(survey, restriction=None)

    with collect_findings() as replicate_findings:
        survey = _add_step_to_sampling(survey, step)
    if step.retained_rows is not None:
        is_dropped = sample.in_prob.copy()
        is_dropped[sample.in_prob] = ~step.retained_rows
        survey = survey.drop_rows(is_dropped)
        new_weights = new_weights[step.retained_rows]
    survey = replace(
        survey,
        sample=survey.sample.with_adjusted_weights(new_weights, is_relative),
        adjustments=(*survey.adjustments, f"{label}: weights {describe_weights(new_weights)}"),
    )

    # A scale finding that the design already had is stored again, but does not warn twice.
    previous_codes = {finding.code for finding in survey.findings}
    scale_findings = [
        replace(finding, warns=finding.warns and finding.code not in previous_codes)
        for finding in check_weight_scale(survey)
    ]
    retained_findings = tuple(
        finding for finding in survey.findings if finding.code not in _WEIGHT_SCALE_CODES
    )
    survey = replace(survey, findings=retained_findings)
    return wrap_design_data(survey.with_findings([*findings, *replicate_findings, *scale_findings]))


def _covers_population(restriction: Restriction, new_weights: FloatArray) -> bool:
    """Return whether `new_weights` sum to the population's size rather than to the subset's."""
    total = float(new_weights.sum())
    return abs(total - restriction.population_weight) < min(
        abs(total - restriction.subset_weight),
        _POPULATION_WEIGHT_TOLERANCE * restriction.population_weight,
    )


def _add_step_to_sampling(survey: DesignData, step: AdjustmentStep) -> DesignData:
    """Repeat `step` on the replicates of `survey`, or else record it for linearisation."""
    sampling = survey.sampling
    if sampling.replicates:
        replicates = adjust_replicates(sampling.replicates, step)
        old_count = f"{len(sampling.replicates):,}"
        description = sampling.description.replace(old_count, f"{len(replicates):,}", 1)
        sampling = replace(sampling, replicates=replicates, description=description)
    else:
        sampling = replace(
            sampling,
            steps=(*sampling.steps, step),
            original_stages=sampling.original_stages or sampling.stages,
        )
    return replace(survey, sampling=sampling, frame_probs=False, cache={})


def adjust_replicates(replicates: ReplicateWeights, step: AdjustmentStep) -> ReplicateWeights:
    """Repeat `step` on each of `replicates`, and emit a finding if it fails on any.

    Rows that `step` drops remain in the result, with weight 0.
    """
    new_weights = np.empty_like(replicates.weights, order="F")
    failure_count = 0
    for new_column, old_column in zip(new_weights.T, replicates.weights.T, strict=True):
        new_column[:], has_converged = step.adjust(old_column)
        if not has_converged:
            failure_count += 1
    if failure_count:
        emit_findings(
            Finding(
                FindingCode.REPLICATES_UNADJUSTED,
                f"The adjustment failed in {failure_count:,} of the {len(replicates):,} "
                "replicates, usually because they have no row in a small cell. They keep the "
                "closest weights that were found, so standard errors may be too large.",
                "Merge small cells, or widen `bounds`.",
            )
        )
    adjusted_replicates = replace(replicates, weights=new_weights, full=step.fitted[0])
    return step.add_replicate_variance(replicates, adjusted_replicates)
