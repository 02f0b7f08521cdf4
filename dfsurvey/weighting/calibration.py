"""Calibration, post-stratification, raking and direct standardisation of the weights."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from numbers import Real
from typing import TypedDict

import numpy as np

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design.data import AppliedStandard, DesignData
from dfsurvey.design.design import DualFrameDesign, get_design_data, wrap_design_data
from dfsurvey.design.targets import Cell, is_table, list_table_names, match_term_names
from dfsurvey.design.values import factorize_integers, parse_boolean, parse_choice, require_integer
from dfsurvey.errors import ConvergenceError, DFSurveyError, Finding, format_count, format_values
from dfsurvey.formula import Formula, fit_encoder, fit_grouping
from dfsurvey.limits import check_level_count
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.matrices import compute_whitening
from dfsurvey.variance.sample import StandardPopulation
from dfsurvey.weighting.adjustment import (
    apply_step,
    get_prob_columns,
    get_prob_weights,
    is_standalone_sample,
    parse_one_sided_formula,
    prepare_design,
)
from dfsurvey.weighting.matching import CALIBRATION_FUNCTIONS, Bounds, Calibration, Raking
from dfsurvey.weighting.regressors import Regressors
from dfsurvey.weighting.standardization import apply_standard
from dfsurvey.weighting.targets import (
    Margin,
    assign_tables,
    check_empty_cells,
    find_example_rows,
    read_calibration_targets,
    read_margin,
    read_standard_shares,
    rescale_margins,
)

# Far below any sampling error, and well above the rounding error in a sum of millions of weights.
_DEFAULT_TOLERANCE = 1e-10
# Relative tolerance for the totals of aliased columns, which the user may have rounded.
_ALIASED_TOTAL_TOLERANCE = 1e-6
# As in R, weights whose sum is wrong by more than this factor are rescaled before `bounds` apply.
_RESCALE_THRESHOLD = 20
_DEFAULT_RAKING_ITERATIONS = 1000
# One pass matches a single margin exactly, and the second confirms convergence.
_SINGLE_MARGIN_ITERATIONS = 2


class RakingControl(TypedDict, total=False):
    """The `control` argument of `rake`. `verbose` is accepted for compatibility with R."""

    maxit: int
    epsilon: float
    verbose: bool


def calibrate(
    design: DualFrameDesign,
    formula: str | Sequence[str],
    population: object = None,
    calfun: str = "linear",
    bounds: Sequence[float | None] | None = None,
    *,
    maxit: int = 100,
    epsilon: float = _DEFAULT_TOLERANCE,
    r_variance: bool = False,
) -> DualFrameDesign:
    """Adjust the weights as little as possible, so that they reproduce known totals.

    Standard errors allow for the calibration under every method, and each replicate is calibrated.

    Parameters
    ----------
    design
        Any design. Only the probability sample's weights change.
    formula
        The auxiliary variables, such as ``"~ sex + age"``, or a list of margins.
    population
        Their totals: a mapping such as ``{"age": 41_000, "sex": {"f": 510, "m": 490}}``; a Series
        of the model matrix's totals under R's names (``"(Intercept)"``, ``"sexm"``) or ours; or one
        or more tables in any form that `postStratify` takes. A numeric variable with counts by
        level is treated as a factor. By default, the design's frame or `totals`.
    calfun
        ``"linear"`` gives the GREG estimator, whose weights can be negative. ``"raking"`` keeps
        them positive, and ``"logit"`` strictly within `bounds`.
    bounds
        The minimum and maximum ratio of a new weight to the old one.
    maxit, epsilon
        The maximum iterations, and the relative error in the totals at which they stop.
    r_variance
        Whether standard errors follow R's if the previous step was a calibration too. R treats the
        earlier totals as if they still held, which understates the standard errors.

    Returns
    -------
    DualFrameDesign

    Raises
    ------
    DFSurveyError
        If a level is empty or has no count, a total is outside the range of the sample, or the
        totals cannot be met within the bounds.

    See Also
    --------
    postStratify, rake : The special cases of one table of counts, and of several margins.

    References
    ----------
    Deville, J.-C. and Särndal, C.-E. (1992). Calibration estimators in survey sampling.
    *Journal of the American Statistical Association*, 87, 376–382.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> frame = dfs.datasets.wage_survey()
    >>> design = dfs.svydesign(data=frame[frame.in_prob], probs="pi_p")
    >>> known = {"region": frame.region.value_counts(), "education": frame.education.sum()}
    >>> calibrated = dfs.calibrate(design, "~ region + education", known, "logit", (0.5, 2))
    >>> round(dfs.weights(calibrated).sum())
    28155
    """
    survey = prepare_design(design, "calibrate")
    parsed_formula = _parse_calibration_formula(survey, formula)
    margin_formulas = _parse_margin_formulas(survey, formula)
    calfun = parse_choice("calfun", calfun, list(CALIBRATION_FUNCTIONS))
    ratio_bounds = _validate_bounds(bounds, calfun)
    _validate_iteration_options(maxit, epsilon)
    encoder, matrix = fit_encoder(
        parsed_formula,
        get_prob_columns(survey, parsed_formula.variables),
        role="the calibration",
        rows="probability-sample rows",
    )
    if not matrix.any():
        raise DFSurveyError(
            '`formula` has no terms to calibrate on. The simplest formula is "~ 1".',
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    targets = read_calibration_targets(
        survey, parsed_formula, margin_formulas, encoder, matrix, population
    )
    matrix, totals = targets.matrix, targets.totals

    weights = get_prob_weights(survey)
    size_ratio = 1.0 if targets.size is None else targets.size / weights.sum()
    should_rescale = (
        bounds is None
        or not 1 / _RESCALE_THRESHOLD <= size_ratio <= _RESCALE_THRESHOLD
        or (
            survey.sample.has_relative_weights
            and not ratio_bounds[0] < size_ratio < ratio_bounds[1]
        )
    )
    whitening_matrix = compute_whitening(matrix, weights)[1]
    step = Calibration(
        weights,
        Regressors(matrix @ whitening_matrix),
        totals @ whitening_matrix,
        epsilon,
        maxit,
        calfun,
        ratio_bounds,
        size_ratio if should_rescale else 1.0,
        has_estimated_size=targets.has_estimated_size,
        r_variance=parse_boolean("r_variance", r_variance),
    )
    _validate_calibrated_totals(step, matrix, totals, targets.column_names)

    findings = _check_negative_weights(step.fitted[0])
    bounds_label = "" if bounds is None else f", ratios {ratio_bounds[0]:g} to {ratio_bounds[1]:g}"
    label = f"calibrated on {parsed_formula} ({calfun}{bounds_label})"
    return apply_step(survey, step, label, findings, sets_scale=targets.size is not None)


def _parse_calibration_formula(survey: DesignData, formula: str | Sequence[str]) -> Formula:
    """Parse `formula` for `survey`. In a list of margins, the terms of each margin are crossed."""
    if isinstance(formula, list | tuple):
        margin_terms = [
            parse_one_sided_formula(survey, margin, "formula").rhs for margin in formula
        ]
        formula = "~ " + " + ".join(" * ".join(map(str, terms)) for terms in margin_terms)
    return parse_one_sided_formula(survey, formula, "formula")


def _validate_bounds(bounds: Sequence[float | None] | None, calfun: str) -> Bounds:
    """Return `bounds` as two floats that are valid for `calfun`. None means unbounded."""
    try:
        given_lower, given_upper = (None, None) if bounds is None else bounds
        lower = -np.inf if given_lower is None else float(given_lower)
        upper = np.inf if given_upper is None else float(given_upper)
    except TypeError, ValueError:
        lower = upper = np.nan
    if not lower < upper:
        raise DFSurveyError(
            "`bounds` must be the minimum and maximum ratio of a new weight to the old weight, "
            f"such as (0.5, 2); got {bounds!r}.",
            code=ErrorCode.INVALID_VALUE,
        )
    if calfun == "logit" and not -np.inf < lower < 1 < upper < np.inf:
        raise DFSurveyError(
            'calfun="logit" needs finite `bounds` on either side of 1, such as (0.5, 2); got '
            f"{bounds!r}.",
            code=ErrorCode.INVALID_VALUE,
        )
    return lower, upper


def _validate_iteration_options(maxit: object, epsilon: object) -> None:
    """Raise an error unless `maxit` is a positive integer and `epsilon` a positive number."""
    require_integer("maxit", maxit, minimum=1)
    if not (isinstance(epsilon, Real) and float(epsilon) > 0):
        raise DFSurveyError(
            f"`epsilon` must be a positive number; got {epsilon!r}.", code=ErrorCode.INVALID_VALUE
        )


def _validate_calibrated_totals(
    step: Calibration, matrix: FloatArray, totals: FloatArray, column_names: Sequence[str]
) -> None:
    """Raise an error unless the weights from `step` reproduce the column `totals` of `matrix`.

    The message names the one of `column_names` with the largest relative error.
    """
    new_weights, has_converged = step.fitted
    actual_totals = new_weights @ matrix
    magnitudes = np.maximum(np.abs(new_weights) @ np.abs(matrix), np.abs(totals)).clip(1e-300)
    relative_errors = np.abs(actual_totals - totals) / magnitudes
    tolerance = max(_ALIASED_TOTAL_TOLERANCE, 100 * step.tolerance)
    if has_converged and not relative_errors.max() > tolerance:
        return

    index = int(relative_errors.argmax())
    discrepancy = (
        f"the total of {column_names[index]!r} is {actual_totals[index]:,.6g} instead of "
        f"{totals[index]:,.6g}"
    )
    if has_converged:
        raise DFSurveyError(
            f"No weights can match all the totals: {discrepancy}. In the sample, that column is "
            "zero or is a linear combination of the others. Merge its level with another, or drop "
            "the term.",
            code=ErrorCode.UNREACHABLE_TOTALS,
        )
    if np.isfinite(step.bounds).any():
        unbounded_step = replace(step, calfun="linear", bounds=(-np.inf, np.inf))
        is_nonzero = step.input_weights != 0
        ratios = unbounded_step.fitted[0][is_nonzero] / (
            step.start * step.input_weights[is_nonzero]
        )
        raise ConvergenceError(
            f"The totals cannot be matched within bounds=({step.bounds[0]:g}, "
            f"{step.bounds[1]:g}): {discrepancy}. Without bounds, the ratios of new to old weights "
            f"range from {ratios.min():.3g} to {ratios.max():.3g}. Widen `bounds`, or drop terms.",
            code=ErrorCode.UNREACHABLE_TOTALS,
        )
    raise ConvergenceError(
        f"No positive weights were found that match the totals: {discrepancy}. Check that the "
        'totals are sums in the same units as the sample, or use calfun="linear".',
        code=ErrorCode.UNREACHABLE_TOTALS,
    )


def _check_negative_weights(weights: FloatArray) -> list[Finding]:
    """Return a finding if any of `weights` is negative."""
    negative_count = int((weights < 0).sum())
    if not negative_count:
        return []
    return [
        Finding(
            FindingCode.NEGATIVE_WEIGHTS,
            f"Calibration produced {format_count(negative_count, 'negative weight')}.",
            'To avoid them, use calfun="raking" or `bounds`.',
            warns=False,
        )
    ]


def postStratify(
    design: DualFrameDesign,
    strata: str,
    population: object = None,
    partial: bool = False,
    *,
    r_variance: bool = False,
) -> DualFrameDesign:
    """Scale the weights within cells, so that each cell has its known number of units.

    Parameters
    ----------
    design
        Any design. Only the probability sample's weights change.
    strata
        The variables whose combinations are the cells, such as ``"~ sex + agegroup"``.
    population
        The count, share or percentage of each cell: a mapping, a Series such as `value_counts`
        gives, a two-way table, or a table with those variables and a ``Freq`` column. Targets that
        sum to 1 or 100 are scaled to the design's population size, or else to the weights' sum.
        By default, from the design's frame or `totals`.
    partial
        Whether cells that the sample missed are left out, with a warning, and not an error.
    r_variance
        Whether standard errors follow R's if the previous step was a calibration too. R treats the
        earlier totals as if they still held, which understates the standard errors.

    Returns
    -------
    DualFrameDesign

    See Also
    --------
    rake : For when only the margins are known, or the cells are too small.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> frame = dfs.datasets.wage_survey()
    >>> design = dfs.svydesign(data=frame[frame.in_prob], probs="pi_p")
    >>> counts = frame.value_counts(["region", "smsa"])
    >>> round(dfs.weights(dfs.postStratify(design, "~ region + smsa", counts)).sum())
    28155
    """
    survey = prepare_design(design, "postStratify")
    formula = parse_one_sided_formula(survey, strata, "strata")
    margin = read_margin(survey, formula, population, allow_empty=parse_boolean("partial", partial))
    (margin,), has_estimated_size = rescale_margins(survey, [margin])
    step = _fit_raking(
        survey,
        [margin],
        _SINGLE_MARGIN_ITERATIONS,
        _DEFAULT_TOLERANCE,
        r_variance,
        has_estimated_size,
    )
    label = f"post-stratified on {margin.label}"
    return apply_step(survey, step, label, check_empty_cells(margin), sets_scale=True)


def rake(
    design: DualFrameDesign,
    sample_margins: Sequence[str] | str,
    population_margins: object = None,
    control: RakingControl | None = None,
    *,
    r_variance: bool = False,
) -> DualFrameDesign:
    """Post-stratify on each margin in turn, until the weights match them all.

    Parameters
    ----------
    design
        Any design. Only the probability sample's weights change.
    sample_margins
        A formula for each margin, such as ``["~ sex", "~ region + agegroup"]``. In one formula by
        itself, each term is a margin.
    population_margins
        A list with the counts of each margin, in any form that `postStratify` takes, or one mapping
        from variables to their counts. By default, from the design's frame or `totals`.
    control
        ``{"maxit": 1000, "epsilon": 1e-10}``: the maximum passes, and the relative change at which
        they stop. As in R, an `epsilon` of 1 or more is a number of units.
    r_variance
        Whether standard errors follow R's if the previous step was a calibration too. R treats the
        earlier totals as if they still held, which understates the standard errors.

    Returns
    -------
    DualFrameDesign

    Raises
    ------
    DFSurveyError
        If a level is empty or has no count, or the margins have different sums or cannot all be
        met.

    See Also
    --------
    calibrate : With ``calfun="raking"`` it gives the same, and takes numeric variables and bounds.

    References
    ----------
    Deming, W. E. and Stephan, F. F. (1940). On a least squares adjustment of a sampled frequency
    table when the expected marginal totals are known. *Annals of Mathematical Statistics*, 11,
    427–444.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> frame = dfs.datasets.wage_survey()
    >>> design = dfs.svydesign(data=frame[frame.in_prob], probs="pi_p")
    >>> margins = [frame.region.value_counts(), frame.parttime.value_counts()]
    >>> round(dfs.weights(dfs.rake(design, ["~ region", "~ parttime"], margins)).sum())
    28155
    """
    survey = prepare_design(design, "rake")
    formulas = _parse_margin_formulas(survey, sample_margins)
    if isinstance(population_margins, list | tuple):
        margin_counts = list(population_margins)
    elif is_table(population_margins) and not isinstance(population_margins, Mapping):
        names = list_table_names(population_margins)
        covers_all = all(match_term_names(formula.main_effects, names) for formula in formulas)
        margin_counts = [population_margins] * (len(formulas) if covers_all else 1)
    else:
        margin_counts = [population_margins] * len(formulas)
    if not formulas or len(margin_counts) != len(formulas):
        raise DFSurveyError(
            f"`sample_margins` has {format_count(len(formulas), 'margin')} and "
            f"`population_margins` has {len(margin_counts)}. Pass at least one margin, and the "
            "same margins in the same order in both.",
            code=ErrorCode.LENGTH_MISMATCH,
        )

    control = control or {}
    for name in control:
        parse_choice("control", name, ("maxit", "epsilon", "verbose"))
    max_iterations = control.get("maxit", _DEFAULT_RAKING_ITERATIONS)
    tolerance = control.get("epsilon", _DEFAULT_TOLERANCE)
    _validate_iteration_options(max_iterations, tolerance)
    margins, has_estimated_size = rescale_margins(
        survey,
        [
            read_margin(survey, formula, counts)
            for formula, counts in zip(
                formulas, assign_tables(margin_counts, formulas), strict=True
            )
        ],
    )
    if tolerance >= 1:  # As in R, this is a number of units.
        tolerance /= margins[0].counts.sum()
    step = _fit_raking(
        survey, margins, int(max_iterations), tolerance, r_variance, has_estimated_size
    )
    label = "raked on " + ", ".join(margin.label for margin in margins)
    return apply_step(survey, step, label, sets_scale=True)


def _parse_margin_formulas(
    survey: DesignData, sample_margins: Sequence[str] | str
) -> list[Formula]:
    """Return a formula for each of `sample_margins`. In a single formula, each term is a margin."""
    if isinstance(sample_margins, list | tuple):
        return [
            parse_one_sided_formula(survey, margin, "sample_margins") for margin in sample_margins
        ]
    formula = parse_one_sided_formula(survey, sample_margins, "sample_margins")
    return [Formula.from_terms([term]) for term in formula.rhs]


def _fit_raking(
    survey: DesignData,
    margins: Sequence[Margin],
    max_iterations: int,
    tolerance: float,
    r_variance: bool,
    has_estimated_size: bool,
) -> Raking:
    """Rake the weights of `survey` to `margins`, and return the step.

    Raise `ConvergenceError` if it does not reach the relative `tolerance` in `max_iterations`.
    `has_estimated_size` is whether `margins` were scaled to the sum of the weights.
    """
    cell_codes = margins[0].codes
    for margin in margins[1:]:
        cell_codes = factorize_integers(cell_codes * len(margin.counts) + margin.codes)[0]
    example_rows = find_example_rows(cell_codes)
    cell_levels = tuple(margin.codes[example_rows] for margin in margins)
    totals = np.concatenate([margin.counts for margin in margins])
    step = Raking(
        get_prob_weights(survey),
        Regressors.from_margins(cell_levels, cell_codes),
        totals,
        tolerance,
        max_iterations,
        cell_levels,
        has_estimated_size=has_estimated_size,
        r_variance=parse_boolean("r_variance", r_variance),
    )
    new_weights, has_converged = step.fitted
    if has_converged:
        return step

    actual_totals = np.concatenate([np.bincount(margin.codes, new_weights) for margin in margins])
    index = int(np.abs(actual_totals / totals - 1).argmax())
    cell_labels = [
        f"{margin.label} = {format_values([cell])}" for margin in margins for cell in margin.cells
    ]
    raise ConvergenceError(
        f"Raking did not converge in {format_count(max_iterations, 'iteration')}: "
        f"{cell_labels[index]} differs from its target of {totals[index]:,.6g} by "
        f"{actual_totals[index] - totals[index]:+.3g}, and the relative tolerance is "
        f'{tolerance:.3g}. Increase "maxit" or "epsilon" in `control`. If the difference persists, '
        "the sample lacks combinations of levels that the margins require: merge rare levels.",
        code=ErrorCode.NO_CONVERGENCE,
    )


def svystandardize(
    design: DualFrameDesign,
    by: str,
    over: str = "~ 1",
    population: object = None,
    excluding_missing: str | None = None,
) -> DualFrameDesign:
    """Reweight each group to a standard population, as for age-adjusted rates.

    Parameters
    ----------
    design
        Any design, or a subset of one.
    by
        The categories of the standard population, such as ``"~ agecat"``.
    over
        The groups to be compared, such as ``"~ race + sex"``. Each keeps its size, and gets the
        standard's mix of categories. By default the whole population is one group.
    population
        The standard's counts or shares: a mapping, a Series or a table with a ``Freq`` column, by
        level; or a list in the order of the levels, the first variable changing fastest.
    excluding_missing
        Variables such as ``"~ cholesterol + agecat"``. The design is first narrowed to the rows
        that have them all. ``na_rm=True`` does the same for the variables of one analysis.

    Returns
    -------
    DualFrameDesign
        Analyse it by the groups of `over`, with `svyby` and any method other than MI and DR.

    Warns
    -----
    DFSurveyWarning
        If a group has no row in some category. It is standardised on the others.

    Notes
    -----
    One sample is post-stratified, as in R. With a second sample or a frame, each method's own
    estimates within the cells are combined instead. Either way, the standard errors take the
    standard's shares and the groups' sizes as fixed.

    References
    ----------
    Klein, R. J. and Schoenborn, C. A. (2001). Age adjustment using the 2000 projected U.S.
    population. Healthy People Statistical Notes 20.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> alike = dfs.svystandardize(design, "~ smsa", "~ region", {"no": 1, "yes": 3})
    >>> round(float(dfs.svymean("~ smsa", alike, "P").params["smsa[yes]"]), 9)
    0.75
    """
    survey = get_design_data(design)
    category_formula = parse_one_sided_formula(survey, by, "by")
    group_formula = parse_one_sided_formula(survey, over, "over")
    _validate_standardization_formulas(category_formula, group_formula)
    if excluding_missing is not None:
        names = parse_one_sided_formula(survey, excluding_missing, "excluding_missing").variables
        if names:
            is_complete = " & ".join(f"!is.na(`{name}`)" for name in names)
            survey = get_design_data(design.subset(is_complete))

    in_subset = survey.in_domain
    categories, category_codes = _cross_levels(survey, category_formula, in_subset)
    groups, group_codes = _cross_levels(survey, group_formula, in_subset)
    categories, merged_codes, shares = read_standard_shares(
        population, category_formula.main_effects, categories
    )
    category_codes = merged_codes[category_codes]
    # The rows outside the subset form one extra cell, after all the others.
    cell_codes = np.full(len(in_subset), len(groups) * len(categories))
    cell_codes[in_subset] = group_codes * len(categories) + category_codes
    standard = StandardPopulation(shares, len(groups), cell_codes)

    weights = survey.sample.weight
    cell_weights = np.bincount(cell_codes, weights, standard.size)[:-1].reshape(-1, len(categories))
    findings = _check_standardization_cells(cell_weights, shares, groups, categories)
    label = f"standardised on {category_formula}"
    if group_formula.rhs:
        label += f" within {group_formula}"

    if not is_standalone_sample(survey):
        # The estimators combine their own cell estimates, so the weights do not change.
        if survey.standard is not None:
            raise DFSurveyError(
                "`design` is already standardised. Start from the original design, and cross the "
                'variables in one call, as in by="~ agecat + sex".',
                code=ErrorCode.UNSUPPORTED_DESIGN,
            )
        survey = replace(survey, standard=standard, adjustments=(*survey.adjustments, label))
        return wrap_design_data(survey.with_findings(findings))

    return apply_standard(survey, AppliedStandard(standard, weights), label, findings)


def _validate_standardization_formulas(by: Formula, over: Formula) -> None:
    """Raise an error if `by` has no terms, or shares a term with `over`."""
    if not by.rhs:
        raise DFSurveyError(
            '`by` must name the categories of the standard population, as in by="~ agecat".',
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    if shared_terms := set(by.rhs) & set(over.rhs):
        raise DFSurveyError(
            f"{format_values(term.label for term in shared_terms)} is in both `by` and `over`. "
            "`by` names the categories to adjust for, and `over` the groups to compare.",
            code=ErrorCode.CONFLICTING_ARGUMENTS,
        )


def _cross_levels(
    survey: DesignData, formula: Formula, in_subset: BoolArray
) -> tuple[list[Cell], IntArray]:
    """Return all level combinations of `formula`, and the index of each `in_subset` row's.

    As in R, the first variable changes fastest.
    """
    cell_codes = np.zeros(in_subset.sum(), dtype=np.intp)
    term_levels = []
    for term in reversed(formula.main_effects):
        table = survey.get_columns(term.variables)[in_subset]
        grouping, level_codes = fit_grouping(term, table, survey.get_reference_rows([term]))
        if (is_missing := level_codes < 0).any():
            first_row = int(np.flatnonzero(in_subset)[is_missing][0])
            raise DFSurveyError(
                f"{term.label!r} is missing on "
                f"{format_count(int(is_missing.sum()), 'sampled row')}, such as "
                f"{survey.describe_row(first_row)}. To exclude those rows, pass "
                f'excluding_missing="~ {" + ".join(term.variables)}".',
                code=ErrorCode.MISSING_VALUES,
            )
        check_level_count(term.label, grouping.levels, len(level_codes), "the standardisation")
        cell_codes = cell_codes * len(grouping.levels) + level_codes
        term_levels.append(grouping.levels)
    return [cell[::-1] for cell in product(*term_levels)], cell_codes


def _check_standardization_cells(
    cell_weights: FloatArray, shares: FloatArray, groups: Sequence[Cell], categories: Sequence[Cell]
) -> list[Finding]:
    """Return a finding if a sampled group has no row in a category with positive `shares`.

    `cell_weights` has the sum of weights for each of `groups` (rows) and `categories` (columns).
    """
    is_empty = (cell_weights == 0) & cell_weights.any(axis=1, keepdims=True) & (shares > 0)
    cell_labels = [
        ", ".join(map(str, groups[group_index] + categories[category_index]))
        for group_index, category_index in np.argwhere(is_empty).tolist()
    ]
    if not cell_labels:
        return []
    return [
        Finding(
            FindingCode.EMPTY_CELLS,
            f"The probability sample has no row in {format_values(cell_labels)}. Such a group is "
            "standardised on its remaining categories, so its estimates are not comparable with "
            "those of the other groups.",
            "Merge categories.",
        )
    ]
