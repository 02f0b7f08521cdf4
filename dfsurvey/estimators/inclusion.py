"""Shared steps in fitting an inclusion model: usable rows, whitening and the validation fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.equations.inclusion_fit import InclusionFit, InclusionTerms, WhitenedTerms
from dfsurvey.errors import ConvergenceError, DFSurveyError, Finding, format_count, format_values
from dfsurvey.estimators.method import DesignContext
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.numerics.matrices import FactoredMatrix, compute_whitening, multiply_matrices
from dfsurvey.numerics.solvers import LogisticFit, fit_logistic
from dfsurvey.numerics.special import expit
from dfsurvey.variance.influence import Influence
from dfsurvey.variance.sample import Sample
from dfsurvey.variance.scores import Scores

# On orthonormal columns, an eigenvalue below this multiple of the largest is rounding error.
_RANK_TOLERANCE = 1e-11
# Item nonresponse seldom affects more than this share of a sample; a coding error often does.
_MAX_UNPOOLED_SHARE = 0.25
# A separation error names the terms that diverge at least this fast, relative to the fastest.
_MIN_NAMED_DIVERGENCE = 0.2


def build_inclusion_error(
    message: str, error_class: type[DFSurveyError] = ConvergenceError
) -> DFSurveyError:
    """Build an `error_class` with `message` for an inclusion model that cannot be fitted.

    The analysis catches it by its code, and appends the methods that need no inclusion model.
    """
    return error_class(message, code=ErrorCode.INCLUSION_MODEL_FAILED)


def whiten_terms(
    terms: InclusionTerms, weights: FloatArray, rows_label: str = "sampled rows"
) -> WhitenedTerms:
    """Make `terms` orthonormal under `weights`. An aliasing error calls the rows `rows_label`."""
    column_indices, transform = compute_whitening(terms.matrix, weights)
    if len(column_indices) < len(terms.names):
        aliased = [name for index, name in enumerate(terms.names) if index not in column_indices]
        raise build_inclusion_error(
            f"In the inclusion model, {format_values(aliased)} is constant on the {rows_label}, or "
            "a combination of earlier terms. Remove it, or merge rare levels.",
            DFSurveyError,
        )
    return WhitenedTerms(terms, multiply_matrices(terms.matrix, transform), transform)


def fit_validation_logit(sample: Sample, whitened: WhitenedTerms) -> LogisticFit:
    """Regress membership on the `whitened` terms within the probability sample of `sample`.

    The caller must check the fit for separation.
    """
    is_member = sample.in_nonprob[sample.in_prob]
    if not is_member.any() or is_member.all():
        units = "every unit" if is_member.any() else "no unit"
        raise build_inclusion_error(
            f"The overlap cannot identify the inclusion model: {units} of the probability "
            "sample is in the non-probability sample. Check the linkage.",
            DFSurveyError,
        )
    trials = np.ones(len(is_member))
    return fit_logistic(whitened.matrix[sample.in_prob], is_member.astype(float), trials)


def build_separation_error(
    sample: Sample, whitened: WhitenedTerms, direction: FloatArray
) -> DFSurveyError:
    """Build the error for a validation fit whose `whitened` coefficients diverge in `direction`."""
    terms = whitened.terms
    # A term that is constant in the probability sample also stops the fit, without diverging.
    # This call raises the more specific error for that case.
    whiten_terms(terms, sample.in_prob.astype(float), "probability sample")
    divergence = np.abs(whitened.transform @ direction) * terms.matrix[sample.in_prob].std(axis=0)
    threshold = _MIN_NAMED_DIVERGENCE * divergence.max()
    names = [
        terms.names[index] for index in np.argsort(-divergence) if divergence[index] > threshold
    ]
    overlap_count = int((sample.in_prob & sample.in_nonprob).sum())
    return build_inclusion_error(
        f"Separation in the inclusion model: within the probability sample, {format_values(names)} "
        f"perfectly predicts membership of the non-probability sample ({overlap_count:,} members "
        "there), so its coefficient is infinite. Drop it or merge rare levels."
    )


def fit_validation_model(
    sample: Sample, terms: InclusionTerms, mean_prob: FloatArray
) -> InclusionFit:
    """Fit `terms` within the probability sample. `mean_prob` replaces p where p is unknown."""
    whitened = whiten_terms(terms, sample.in_prob.astype(float), "probability sample")
    fit = fit_validation_logit(sample, whitened)
    if fit.divergence_direction is not None:
        raise build_separation_error(sample, whitened, fit.divergence_direction)
    inclusion_prob = expit(whitened.matrix @ fit.coefficients)
    leverage = whitened.matrix @ np.linalg.inv(fit.information)
    design_scores = leverage * (sample.in_nonprob - inclusion_prob)[:, None]
    design_prob = np.where(sample.in_prob, sample.prob, mean_prob)
    selection_scores = leverage * (design_prob * np.sqrt(1 - inclusion_prob))[:, None]
    influence = Influence.from_scores(
        design_scores[sample.in_prob], selection_scores[sample.in_nonprob]
    )
    return InclusionFit(whitened, fit.coefficients, influence, -fit.information)


@dataclass(frozen=True)
class CompleteCaseWeights:
    """Design weights under which the `complete` rows represent all `target_rows`, at one rate.

    They serve methods that never read the probability sample's outcome. Such a method has no use
    for a row that lacks a covariate.
    """

    sample: Sample
    target_rows: BoolArray
    complete: BoolArray

    @cached_property
    def weights(self) -> FloatArray:
        """The adjusted weight of each sampled row."""
        target_weights = self.sample.weight * self.target_rows
        complete_weights = target_weights * self.complete
        return complete_weights * (target_weights.sum() / complete_weights.sum())

    def compute_scores(self, values: Scores) -> Scores:
        """Return the design scores of Σ `weights` · `values`, allowing for the estimated rate."""
        scores = values.scale_rows(self.weights)
        target_weights = self.sample.weight * self.target_rows
        weight_changes = target_weights - self.weights
        if weight_changes.any():
            means = (self.weights @ values)[None] / target_weights.sum()
            scores = scores.add_low_rank(weight_changes[:, None], means)
        return scores.take(np.flatnonzero(self.sample.in_prob))


def find_common_support(
    span: FactoredMatrix, prob_rows: BoolArray, nonprob_rows: BoolArray, eligible: BoolArray
) -> BoolArray:
    """Return the `eligible` rows that lie in the row space of `prob_rows` and of `nonprob_rows`.

    The other rows are at a level, or in a cell, that one sample lacks, so an inclusion model would
    give them an infinite coefficient. `span` must be orthonormal on the `eligible` rows.
    """
    while (prob_rows & eligible).any() and (nonprob_rows & eligible).any():
        is_outside = _find_rows_outside(span, prob_rows & eligible)
        is_outside |= _find_rows_outside(span, nonprob_rows & eligible)
        if not (is_outside & eligible).any():
            return eligible
        eligible = eligible & ~is_outside
        if eligible.any():
            span = span.whiten_columns(1.0 * eligible)
    return np.zeros_like(eligible)


def _find_rows_outside(span: FactoredMatrix, rows: BoolArray) -> BoolArray:
    """Mark the rows of `span` that are not linear combinations of its `rows`."""
    eigenvalues, eigenvectors = np.linalg.eigh(span.compute_gram(1.0 * rows))
    null_space = eigenvectors[:, eigenvalues < _RANK_TOLERANCE * eigenvalues.max(initial=0)]
    return np.abs(span @ null_space).max(axis=1, initial=0) > np.sqrt(_RANK_TOLERANCE)


def check_unpooled_rows(
    context: DesignContext, pooled: BoolArray | None, treatment: str = "kept their design weights"
) -> list[Finding]:
    """Report the rows of `context` that have the analysis variables and are not `pooled`.

    `treatment` is a clause that states how such rows of the probability sample were handled.
    """
    if pooled is None:
        return []
    sample = context.sample
    unpooled = context.complete & ~pooled
    prob_rows = sample.in_prob & context.complete
    member_counts = sample.multiplicity * (sample.nonprob_weight > 0)
    prob_count = int((prob_rows & unpooled).sum())
    nonprob_count = int(member_counts @ unpooled)

    clauses = []
    if prob_count:
        clauses.append(f"{format_count(prob_count, 'probability-sample row')} {treatment}")
    if nonprob_count:
        clauses.append(f"{format_count(nonprob_count, 'non-probability-sample row')} were left out")
    if not clauses:
        return []
    message = (
        f"{', and '.join(clauses)}, because of a missing value in a covariate, or a level or "
        "domain that the other sample lacks."
    )
    if (
        prob_count > _MAX_UNPOOLED_SHARE * prob_rows.sum()
        or nonprob_count > _MAX_UNPOOLED_SHARE * member_counts.sum()
    ):
        remedy = "That costs precision. Check that the tables code their covariates alike."
        return [Finding(FindingCode.ROWS_NOT_POOLED, message, remedy)]
    return [Finding(FindingCode.ROWS_NOT_POOLED, message, warns=False)]
