"""`blend`: both samples in one table with one weight, for use in other software."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from dfsurvey.analysis.fit import FittedEstimator, fit_inclusion_model
from dfsurvey.analysis.outcomes import build_row_labels, merge_cancelling_weights
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.design.data import DesignData
from dfsurvey.design.values import require_integer
from dfsurvey.diagnostics.model_checks import MODEL_TEST_ALPHA
from dfsurvey.errors import (
    DFSurveyError,
    Finding,
    InclusionModelWarning,
    emit_findings,
    format_count,
    format_values,
)
from dfsurvey.estimators.method import Difference
from dfsurvey.formula import Term, as_variable
from dfsurvey.integration.blend_matching import calibrate_weights, has_disjoint_values, select_terms
from dfsurvey.integration.blend_weights import compute_initial_weights
from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.numerics.matrices import compute_whitening
from dfsurvey.variance.wald import combine_pvalues, compute_wald_test

# A factor is tested on this many of its most frequent levels, since the others have few rows.
_MAX_TESTED_LEVELS = 10


def blend(
    design: DualFrameDesign,
    *,
    match: str | None = None,
    inclusion: str | None = None,
    replicates: int | None = None,
    seed: int = 0,
    trim: float | None = None,
) -> pd.DataFrame:
    """Return both samples' rows with one weight, for colleagues who use R, Stata or SPSS.

    The weight is never negative, and reproduces the default method's overall mean or shares of
    each matched column, among its non-missing rows. It starts as Eff-sieve's, and is calibrated by
    exponential tilting. Differences between the groups of the `inclusion` variables are moved
    towards the survey's, and further where the samples disagree. For a panel on its own the weight
    is Rake's, and there is nothing to match.

    Parameters
    ----------
    design : DualFrameDesign
        For a subset, the model is fitted to all rows and the domain's rows are returned.
    match : str, optional
        A formula of the columns whose overall estimates the weight must reproduce, in addition to
        the variables of `inclusion`. By default it is every column that both samples hold, apart
        from identifiers and design variables. ``"~0"`` trusts the inclusion model alone. A shared
        column that is not matched is tested, and a warning names it if the samples disagree.
    inclusion : str, optional
        A formula that replaces the design's. If there is neither, its `augment` serves.
    replicates : int, optional
        The number of bootstrap replicate weights. Each resamples both samples, and repeats the
        fit and the calibration. Without them, other software gives wrong standard errors.
    seed : int
        Fixes the replicates.
    trim : float, optional
        Cap the weights at this multiple of their mean, such as 5, or if it is below 1, at this
        quantile, such as 0.99. The other weights change to keep the sum and the matched
        estimates. Trimming adds bias to other estimates.

    Returns
    -------
    pandas.DataFrame
        The tables' columns, then ``source`` ("prob", "nonprob" or "both"), ``blend_weight`` and
        ``blend_weight_1``, ``blend_weight_2`` and so on. A non-probability unit with a
        missing value in `inclusion` has weight zero.

    Notes
    -----
    The variance is the sum of the replicates' squared deviations from their mean, over one less
    than their number. In R that is ``svrepdesign(data = table, weights = ~blend_weight,
    repweights = "blend_weight_[0-9]+", type = "bootstrap")``.

    See Also
    --------
    balance : How alike the samples are, before and after weighting.
    svyweights : Weights that reproduce any method's totals of chosen outcomes.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign.from_samples(
    ...     *dfs.datasets.wage_samples(), weights="weight", strata="stratum",
    ...     inclusion="~ I(log(wage) - 6) * region + education + smsa",
    ... )
    >>> list(dfs.blend(design, replicates=2).columns[-4:])
    ['source', 'blend_weight', 'blend_weight_1', 'blend_weight_2']
    """
    require_integer("seed", seed, minimum=0)
    if replicates is not None:
        require_integer("replicates", replicates, minimum=2)
    fit = fit_inclusion_model(design, inclusion, "blend")
    design_data, sample = fit.spec.design, fit.sample
    terms = select_terms(match, fit)

    rng = np.random.default_rng(seed)
    weights, bootstrap_factors = compute_initial_weights(fit, replicates or 0, rng)
    weights = _remove_negative_weights(merge_cancelling_weights(sample, weights))
    if terms:
        compute_cap = None if trim is None else partial(_compute_cap, trim)
        weights = calibrate_weights(fit, terms, weights, bootstrap_factors, compute_cap, rng)
    elif trim is not None:
        cap = _compute_cap(trim, weights[:, 0])
        weights *= _compute_trimming_factors(weights[:, 0], cap)[:, None]

    table = _build_table(fit, weights)
    if not design_data.is_nonprob_only:
        emit_findings(*_check_unmatched_columns(fit, terms))
    emit_findings(*_check_replicate_signs(weights))
    return table


def _remove_negative_weights(weights: FloatArray) -> FloatArray:
    """Zero the rows whose main weight is negative, as after linear calibration; keep the sums."""
    if not (is_negative := weights[:, 0] < 0).any():
        return weights
    remaining = weights * ~is_negative[:, None]
    return remaining * (weights.sum(axis=0) / remaining.sum(axis=0))


def _compute_cap(trim: object, weights: FloatArray) -> float:
    """Return the maximum weight that `trim` sets: a quantile, or a multiple of the mean."""
    nonzero = weights[weights != 0]
    if isinstance(trim, int | float | np.number) and not isinstance(trim, bool) and trim > 0:
        level = float(trim)
        cap = np.quantile(nonzero, level) if level < 1 else level * nonzero.mean()
        if cap > nonzero.mean():
            return float(cap)
    raise DFSurveyError(
        f"`trim` must set a cap above the mean weight; got {trim!r}. Give a multiple of the mean, "
        "such as 5, or a high quantile, such as 0.99.",
        code=ErrorCode.INVALID_VALUE,
    )


def _compute_trimming_factors(weights: FloatArray, cap: float) -> FloatArray:
    """Return the factors that reduce `weights` to `cap`, and raise the others to keep the sum."""
    descending = np.sort(weights)[::-1]
    capped_counts = np.arange(len(descending))
    uncapped_sums = weights.sum() - np.r_[0, np.cumsum(descending)[:-1]]
    with np.errstate(divide="ignore", invalid="ignore"):
        factors = (weights.sum() - cap * capped_counts) / uncapped_sums
        return np.minimum(factors[np.argmax(factors * descending <= cap)], cap / np.abs(weights))


def _build_table(fit: FittedEstimator, weights: FloatArray) -> pd.DataFrame:
    """Return the domain's rows of the input tables, with their source and `weights`."""
    design_data, sample = fit.spec.design, fit.sample
    is_input_row = sample.multiplicity > 0
    names = ["blend_weight", *(f"blend_weight_{index}" for index in range(1, weights.shape[1]))]
    new_columns = pd.DataFrame(weights, columns=names)
    source = np.where(sample.in_prob, np.where(sample.in_nonprob, "both", "prob"), "nonprob")
    new_columns.insert(0, "source", source[is_input_row])
    input_columns = _read_input_columns(design_data, new_columns.columns)[is_input_row]
    table = pd.concat([input_columns.reset_index(drop=True), new_columns], axis=1)
    table = table.set_axis(build_row_labels(design_data)[is_input_row])
    return table[fit.domains.in_domain[is_input_row]] if design_data.domain else table


def _read_input_columns(design_data: DesignData, reserved_names: pd.Index) -> pd.DataFrame:
    """Return the input tables' columns, and rename those that are in `reserved_names`."""
    store = design_data.store
    if omitted := [name for name in store.column_errors if name not in design_data.design_columns]:
        message = f"The table omits {format_values(omitted)}, which cannot be put in one column."
        reason = store.column_errors[omitted[0]]
        emit_findings(Finding(FindingCode.COLUMNS_LEFT_OUT, message, reason))
    names = store.readable_columns
    if renamed := {name: f"{name}_original" for name in names if name in reserved_names}:
        message = (
            f"The input's {format_values(renamed)} is renamed {format_values(renamed.values())}."
        )
        emit_findings(Finding(FindingCode.COLUMNS_RENAMED, message))
    table = design_data.get_columns(names).rename(columns=renamed)
    return table.drop(columns=list(design_data.key))


def _check_replicate_signs(weights: FloatArray) -> list[Finding]:
    """Report the rows on which a column of `weights` is negative."""
    if not (row_count := int((weights < 0).any(axis=1).sum())):
        return []
    message = (
        f"Some replicate weight is negative on {format_count(row_count)}, as it can be for linked "
        "samples, or a survey with a jackknife or successive differences. Software that refuses or "
        "drops such weights cannot give the standard errors."
    )
    remedy = "Use software that keeps them, as R does."
    return [Finding(FindingCode.NEGATIVE_REPLICATES, message, remedy)]


def _check_unmatched_columns(fit: FittedEstimator, matched: Sequence[Term]) -> list[Finding]:
    """Report the shared columns, other than `matched`, on which the weighted samples disagree.

    Benjamini and Hochberg's rule limits the expected share of false reports to 5%.
    """
    pvalues = {
        name: _test_column_agreement(fit, values)
        for name, values in _encode_unmatched_columns(fit, matched).items()
    }
    ranked = sorted((pvalue, name) for name, pvalue in pvalues.items() if not np.isnan(pvalue))
    rejected_ranks = [
        rank
        for rank, (pvalue, _) in enumerate(ranked, 1)
        if pvalue < MODEL_TEST_ALPHA * rank / len(ranked)
    ]
    if not rejected_ranks:
        return []
    names = [name for _, name in ranked[: rejected_ranks[-1]]]
    message = (
        f"The weighted panel and the survey disagree on {format_values(names, len(names))} "
        f"(smallest p = {ranked[0][0]:.2g}), overall or within groups, so `blend_weight` gives "
        "biased estimates and crosstabs there."
    )
    remedy = "Add those columns to `match`, or omit `match`."
    return [Finding(FindingCode.BLEND_DISAGREES, message, remedy, category=InclusionModelWarning)]


def _encode_unmatched_columns(
    fit: FittedEstimator, matched: Sequence[Term]
) -> dict[str, FloatArray]:
    """Encode the columns that both samples have, and that are neither `matched` nor modelled."""
    design_data = fit.spec.design
    assert fit.spec.inclusion_formula is not None
    excluded = {*fit.spec.inclusion_formula.variables, *(term.column for term in matched)}
    matrices = {}
    for name, column in design_data.get_columns(design_data.list_covariates(False)).items():
        if name in excluded or (matched and has_disjoint_values(design_data, name)):
            continue
        variable = as_variable(column, name)
        if isinstance(variable.dtype, pd.CategoricalDtype):
            codes = variable.cat.codes.to_numpy()
            frequent = np.argsort(-np.bincount(codes + 1)[1:])[:_MAX_TESTED_LEVELS]
            matrices[name] = np.where(codes[:, None] < 0, np.nan, codes[:, None] == frequent)
        else:
            # Ranks prevent a long tail from dominating the test.
            matrices[name] = variable.rank(pct=True).to_numpy()[:, None]
    return matrices


def _test_column_agreement(fit: FittedEstimator, values: FloatArray) -> float:
    """Return the p-value for equal means of `values` in the samples, overall and by covariate."""
    model = fit.inclusion.whitened
    is_tested = model.terms.is_eligible & ~np.isnan(values).any(axis=1)
    weights = np.abs(fit.weights) * is_tested
    if not weights.any():
        return np.nan
    # Residuals on the covariates have mean zero in every group, whichever values are missing.
    columns = np.column_stack([is_tested, model.matrix, np.nan_to_num(values)]) * is_tested[:, None]
    column_indices, transform = compute_whitening(columns, weights)
    whitened = columns @ transform
    is_residual = column_indices > model.matrix.shape[1]
    residuals = whitened[:, is_residual]
    covariates = whitened[:, ~is_residual][:, 1:]
    products = (residuals[:, :, None] * covariates[:, None]).reshape(len(values), -1)
    return combine_pvalues([[_test_totals(fit, residuals)], [_test_totals(fit, products)]])


def _test_totals(fit: FittedEstimator, columns: FloatArray) -> float:
    """Return the p-value for equal totals of `columns` under `fit` and under its reference."""
    if not columns.shape[1]:
        return np.nan
    assert fit.reference is not None
    difference = Difference.from_solutions(
        fit.estimator.compute_total(columns),
        fit.reference.estimator.compute_total(columns),
        fit.variance,
    )
    covariance = difference.covariance
    column_df = fit.variance.compute_effective_df(difference.influence, covariance.variances)
    df = min(float(np.median(column_df)), fit.context.sampling.compute_degf())
    return compute_wald_test(difference.estimate, covariance.to_dense(), df).pvalue
