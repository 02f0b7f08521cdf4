"""Adjust the weights for unit nonresponse with a logistic response model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design.arguments import convert_to_column
from dfsurvey.design.data import DesignData
from dfsurvey.design.design import DualFrameDesign, get_design_data, wrap_design_data
from dfsurvey.design.values import read_indicator
from dfsurvey.errors import DFSurveyError, Finding, format_count, format_values
from dfsurvey.formula import fit_encoder, parse_condition
from dfsurvey.io.tables import take_values
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.numerics.matrices import Matrix, compute_whitening
from dfsurvey.numerics.solvers import fit_logistic
from dfsurvey.numerics.special import expit
from dfsurvey.variance.covariance import Deviations
from dfsurvey.variance.replicates import ReplicateWeights
from dfsurvey.variance.sampling_design import AdjustmentStep, Stage, compute_sampling_fractions
from dfsurvey.variance.scores import Scores
from dfsurvey.weighting.adjustment import (
    apply_step,
    get_prob_columns,
    get_prob_weights,
    parse_one_sided_formula,
    prepare_design,
)
from dfsurvey.weighting.regressors import Regressors
from dfsurvey.weighting.replicates import append_supplements, count_supplements, draw_perturbations

# A divergent fit gives response probabilities far below this value, and a convergent one far above.
_MIN_PROBABILITY = 1e-6
# A respondent whose adjustment factor exceeds the average by this ratio can dominate an estimate.
_MAX_FACTOR_RATIO = 20
# Replicates that omit a smaller share of a variance understate the standard error by under 1%.
_NEGLIGIBLE_VARIANCE_SHARE = 0.02


def adjust_nonresponse(
    design: DualFrameDesign, responded: str | ArrayLike, formula: str = "~ 1"
) -> DualFrameDesign:
    """Reweight the respondents to represent similar nonrespondents.

    Each respondent's weight is divided by their response probability, from a weighted logistic
    regression on all the units drawn. With factors alone, fully crossed, that is the
    weighting-class adjustment. It assumes that responding does not depend on the outcomes, given
    the formula.

    Parameters
    ----------
    design
        A design whose probability sample holds every unit drawn. Nonrespondents need only their
        weight, their stratum and cluster and the formula's variables.
    responded
        A yes/no column, a condition such as ``"status == 'complete'"``, or one value for each row.
    formula
        The variables that predict responding.

    Returns
    -------
    DualFrameDesign
        In which the nonrespondents have weight 0. One who is in the non-probability sample stays
        there.

    Raises
    ------
    DFSurveyError
        If some group has no respondent.

    Notes
    -----
    Standard errors allow for who responded and for the fitted model, even in a census. On a design
    with replicates the model is fitted again on each. If those carry a finite-population
    correction, it does not apply to nonresponse: a bootstrap's weights are perturbed, and a
    jackknife gets supplementary replicates.

    References
    ----------
    Kim, J. K. and Kim, J. J. (2007). Nonresponse weighting adjustment using estimated response
    probability. *Canadian Journal of Statistics*, 35, 501–514.

    Examples
    --------
    >>> import pandas as pd
    >>> import dfsurvey as dfs
    >>> rows = pd.DataFrame({"age": list("yyyyoooo"), "answered": [1, 1, 0, 0, 1, 1, 1, 0]})
    >>> design = dfs.adjust_nonresponse(dfs.svydesign(data=rows, weights=30), "answered", "~ age")
    >>> dfs.weights(design).round(6).tolist()
    [60.0, 60.0, 0.0, 0.0, 40.0, 40.0, 40.0, 0.0]
    """
    survey = prepare_design(design, "adjust_nonresponse")
    is_respondent = _read_response_indicator(survey, responded)
    parsed_formula = parse_one_sided_formula(survey, formula, "formula")
    respondent_count = int(is_respondent.sum())
    if respondent_count < 2:
        raise DFSurveyError(
            f"`responded` is true on {format_count(respondent_count)}, but a variance needs at "
            "least 2.",
            code=ErrorCode.INSUFFICIENT_DATA,
        )
    predictors = get_prob_columns(survey, parsed_formula.variables)
    _, matrix = fit_encoder(
        parsed_formula, predictors, role="the response model", rows="units drawn"
    )
    if not matrix.any():
        raise DFSurveyError(
            '`formula` has no terms. The simplest response model is "~ 1".',
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    if is_respondent.all():
        finding = Finding(FindingCode.ALL_RESPONDED, "Every unit drawn responded.", warns=False)
        return wrap_design_data(survey.with_findings([finding]))

    weights = get_prob_weights(survey)
    regressors = Regressors(matrix @ compute_whitening(matrix, weights)[1])
    step = NonresponseAdjustment(weights, regressors, is_respondent, _compute_fractions(survey))
    _validate_probabilities(step.probabilities, predictors)
    label = (
        f"adjusted for nonresponse on {parsed_formula} "
        f"({respondent_count:,} of {len(is_respondent):,} responded)"
    )
    adjusted_design = apply_step(survey, step, label, _check_adjustment_factors(step))
    return wrap_design_data(_add_response_stage(get_design_data(adjusted_design), step))


@dataclass(frozen=True, eq=False)
class NonresponseAdjustment(AdjustmentStep):
    """A step that divides the respondents' weights by their fitted response probabilities.

    Attributes
    ----------
    regressors
        The model matrix of the weighted logistic regression.
    is_respondent
        The response indicator of each row.
    sampling_fractions
        For each row, the share of the variance of its response indicator that the design's
        finite-population corrections would wrongly remove.
    """

    regressors: Regressors
    is_respondent: BoolArray
    sampling_fractions: FloatArray

    @property
    def retained_rows(self) -> BoolArray:
        """The mask of the respondents."""
        return self.is_respondent

    @cached_property
    def probabilities(self) -> FloatArray:
        """The response probability of each row, fitted to the full sample."""
        return self._fit_probabilities(self.input_weights)

    def adjust(self, weights: FloatArray) -> tuple[FloatArray, bool]:
        """Refit the model with `weights`, and return the new weights and whether it converged."""
        if not weights.any():  # A replicate that omits the only PSU of a subset.
            return weights, True
        probabilities = self._fit_probabilities(weights)
        new_weights = weights * self.is_respondent / np.maximum(probabilities, _MIN_PROBABILITY)
        return new_weights, bool(probabilities[weights != 0].min() > _MIN_PROBABILITY)

    def compute_residuals(self, scores: Scores) -> Scores:
        """Subtract from `scores` their projection on the logistic score, on all sampled rows."""
        scores, coefficients = self._regress_scores(scores)
        weighted_residuals = self.input_weights * (self.is_respondent - self.probabilities)
        return self.regressors.subtract_fitted(scores, weighted_residuals, coefficients)

    def compute_added_deviations(self, scores: Scores) -> list[Deviations]:
        """Return the nonresponse variance of `scores` that finite-population corrections remove."""
        if not self.sampling_fractions.any():
            return []
        scores, coefficients = self._regress_scores(scores)
        respondent_residuals = self.regressors.subtract_fitted(
            scores, self.input_weights * self.is_respondent, coefficients
        )
        return [
            Deviations(respondent_residuals, self.sampling_fractions * (1 - self.probabilities))
        ]

    def update_fractions(self, fractions: FloatArray) -> FloatArray:
        """Multiply the sampling `fractions` by the response probabilities."""
        return fractions * self.probabilities

    def add_replicate_variance(
        self, before: ReplicateWeights, after: ReplicateWeights
    ) -> ReplicateWeights:
        """Add nonresponse variance to the replicates `after` this step, given those `before` it.

        The response indicators are perturbed within the replicates of a bootstrap, and in
        supplementary replicates otherwise.
        """
        fractions = self.sampling_fractions if before.fractions is None else before.fractions
        after = replace(after, fractions=self.update_fractions(fractions))
        probabilities = self.probabilities
        is_random = (
            self.is_respondent & (self.input_weights != 0) & (probabilities < 1 - _MIN_PROBABILITY)
        )
        variances = is_random * fractions * (1 - probabilities)
        total_variances = np.maximum(1 - fractions * probabilities, _MIN_PROBABILITY)
        variance_share = (variances / total_variances).max()
        if variance_share < _NEGLIGIBLE_VARIANCE_SHARE:
            return after
        # The seed differs between successive adjustments, so that their signs are independent.
        rng = np.random.default_rng([len(variances), int(np.count_nonzero(variances))])
        after = replace(after, is_reweighted=after.is_reweighted | (variances > 0))
        has_bootstrap_scale = len(after) > 1 and np.allclose(after.scales * (len(after) - 1), 1)
        if has_bootstrap_scale:
            return self._perturb_bootstrap(after, variances, rng)
        return self._add_supplements(after, variances, variance_share, rng)

    def _perturb_bootstrap(
        self, replicates: ReplicateWeights, variances: FloatArray, rng: np.random.Generator
    ) -> ReplicateWeights:
        """Perturb the response indicators in the bootstrap `replicates` to add row `variances`."""
        # The replicate factors multiply the perturbation, so divide by their mean square.
        mean_squares = replicates.compute_factor_moments(0) / replicates.scales.sum()
        amplitudes = np.sqrt(variances / np.maximum(mean_squares, variances + _MIN_PROBABILITY))
        new_weights = np.empty_like(replicates.weights, order="F")
        for new_column, old_column in zip(new_weights.T, replicates.weights.T, strict=True):
            signs = rng.choice([-1.0, 1.0], len(new_column))
            new_column[:] = self._perturb_weights(old_column, signs * amplitudes)
        return replace(replicates, weights=new_weights)

    def _add_supplements(
        self,
        replicates: ReplicateWeights,
        variances: FloatArray,
        variance_share: float,
        rng: np.random.Generator,
    ) -> ReplicateWeights:
        """Append replicates for the row `variances`, which are `variance_share` of the total."""
        supplement_count = count_supplements(
            variance_share, int(np.count_nonzero(variances)), len(variances)
        )
        # Sort by contribution, so that the rows with the largest weights get different replicates.
        order = np.argsort(variances * replicates.full**2, kind="stable")
        supplements = draw_perturbations(variances, order, supplement_count, rng)
        for column in supplements.T:
            column[:] = self._perturb_weights(replicates.full, column)
        return append_supplements(replicates, supplements)

    def _perturb_weights(self, weights: FloatArray, perturbations: FloatArray) -> FloatArray:
        """Return the adjusted `weights` if the response indicators were 1 + `perturbations`.

        One Newton step refits the response model, which is exact for weighting classes.
        """
        matrix = self.regressors.matrix
        probabilities = self.probabilities
        perturbed_weights = weights * (1 + perturbations)
        inverse_information = self.regressors.invert_gram(
            np.abs(perturbed_weights) * probabilities * (1 - probabilities)
        )
        gradient = (np.abs(weights) * perturbations * probabilities) @ matrix
        log_odds_changes = matrix @ (inverse_information @ gradient)
        return perturbed_weights * np.maximum(1 - (1 - probabilities) * log_odds_changes, 0)

    def _fit_probabilities(self, weights: FloatArray) -> FloatArray:
        """Fit the logistic regression with `weights`, and return the response probabilities."""
        matrix = self.regressors.matrix
        trials = np.abs(weights) / np.abs(weights).mean()
        if not trials.all():
            # A replicate may lack a level, so drop the columns that become aliased.
            matrix = matrix @ compute_whitening(matrix, trials)[1]
        fit = fit_logistic(matrix, trials * self.is_respondent, trials)
        return expit(matrix @ fit.coefficients)

    def _regress_scores(self, scores: Scores) -> tuple[Scores, FloatArray]:
        """Return `scores` padded to all sampled rows, and their coefficients on the regressors."""
        scores = scores.sum_by_group(np.flatnonzero(self.is_respondent), len(self.is_respondent))
        cross_products = self.regressors.compute_cross_products(
            scores.scale_rows(1 - self.probabilities)
        )
        return scores, self._inverse_information @ cross_products

    @cached_property
    def _inverse_information(self) -> Matrix:
        """The inverse information matrix of the full-sample logistic regression."""
        return self.regressors.invert_gram(
            np.abs(self.input_weights) * self.probabilities * (1 - self.probabilities)
        )


def _read_response_indicator(survey: DesignData, responded: str | ArrayLike) -> BoolArray:
    """Evaluate `responded`, a column, condition or array, on the probability sample of `survey`."""
    if not isinstance(responded, str):
        row_labels, row_indices = survey.get_prob_rows()
        if np.shape(responded) == survey.drawn_rows.shape:
            row_labels = row_labels[survey.drawn_rows]
            row_indices = np.searchsorted(survey.drawn_rows, row_indices)
        column = convert_to_column(responded, "responded", row_labels)
        return read_indicator(take_values(column, row_indices), "responded")

    if responded not in survey.columns:
        responded = responded.strip().removeprefix("~").strip()
    if responded in survey.columns:
        return read_indicator(get_prob_columns(survey, [responded])[responded], "responded")
    predicate = parse_condition(responded, survey.columns)
    indicator = predicate(get_prob_columns(survey, predicate.variables), check_levels=True)
    if missing_count := int(np.isnan(indicator).sum()):
        raise DFSurveyError(
            f"`responded` cannot be evaluated on {format_count(missing_count)} because of missing "
            "values. Fill them in.",
            code=ErrorCode.MISSING_VALUES,
        )
    return indicator == 1


def _validate_probabilities(probabilities: FloatArray, predictors: pd.DataFrame) -> None:
    """Raise an error, with an example row of `predictors`, if any of `probabilities` is zero."""
    is_zero = probabilities <= _MIN_PROBABILITY
    if not is_zero.any():
        return
    example = ", ".join(
        f"{name} = {format_values([value])}" for name, value in predictors[is_zero].iloc[0].items()
    )
    raise DFSurveyError(
        f"There is no respondent among {format_count(int(is_zero.sum()))}, such as those with "
        f"{example}, so no weight can represent them. Merge levels, or drop terms from `formula`.",
        code=ErrorCode.INSUFFICIENT_DATA,
    )


def _check_adjustment_factors(step: NonresponseAdjustment) -> list[Finding]:
    """Return a finding if `step` multiplies a weight by much more than the average factor."""
    max_factor = 1 / step.probabilities[step.is_respondent].min()
    if max_factor <= _MAX_FACTOR_RATIO * len(step.is_respondent) / step.is_respondent.sum():
        return []
    return [
        Finding(
            FindingCode.LARGE_RESPONSE_FACTOR,
            f"The largest nonresponse adjustment factor is {max_factor:.3g}.",
            "Use a simpler `formula`, or trimWeights().",
        )
    ]


def _compute_fractions(survey: DesignData) -> FloatArray:
    """Return the share of each row's variance that the variance estimator of `survey` omits."""
    sampling = survey.sampling
    replicates = sampling.replicates
    if replicates is None:
        fractions = compute_sampling_fractions(sampling.original_stages or sampling.stages)
        for step in sampling.steps:
            fractions = step.update_fractions(fractions)
            if step.retained_rows is not None:
                fractions = fractions[step.retained_rows]
        return fractions
    if replicates.fractions is not None:
        return replicates.fractions
    # The variance of a row's replicate factor is one minus its sampling fraction. A bootstrap
    # estimates that with noise, so the fraction is capped at the inclusion probability.
    fractions = np.clip(1 - replicates.compute_factor_moments(1), 0, 1)
    if survey.sample.has_relative_weights:
        return fractions
    return np.where(
        replicates.is_reweighted, np.minimum(fractions, np.abs(replicates.inverse_full_weights)), 1
    )


def _add_response_stage(survey: DesignData, step: NonresponseAdjustment) -> DesignData:
    """Treat response in `step` as a sampling stage for the certainty units of `survey`."""
    is_random = (step.probabilities < 1 - _MIN_PROBABILITY)[step.is_respondent]
    sample = survey.sample
    is_certain = sample.is_certain.copy()
    is_certain[sample.in_prob] &= ~is_random
    sample = replace(sample, is_certain=is_certain).with_adjusted_weights(
        get_prob_weights(survey), sample.has_relative_weights
    )

    sampling = survey.sampling
    in_stage = is_random & (step.sampling_fractions[step.is_respondent] == 1)
    if sampling.stages and in_stage.any():
        # One stratum, in which each respondent is an independent unit.
        strata = np.zeros(len(in_stage), dtype=np.intp)
        sizes = np.array([len(in_stage)])
        stage = Stage(None, strata, strata[:1], sizes, in_stage.astype(float), is_independent=True)
        sampling = replace(sampling, stages=(*sampling.stages, stage))
    return replace(survey, sample=sample, sampling=sampling)
