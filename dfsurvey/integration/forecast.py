"""Forecast an estimate's standard error at other sample sizes, from a pilot.

For most methods the pilot is reweighted to represent the other sizes, and the analysis is rerun.
Eff-sub depends on the link, which that reweighting loses, so it has a formula of its own.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dfsurvey.analysis.spec import build_design_context
from dfsurvey.codes import ErrorCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.design.data import DesignData
from dfsurvey.design.design import get_design_data, wrap_design_data
from dfsurvey.equations.estimator import Estimator, Target
from dfsurvey.errors import DFSurveyError, collect_findings, format_values, suggest_name
from dfsurvey.estimators.method import FittedMethod, Method, MethodSolution
from dfsurvey.estimators.propensity import get_population_size
from dfsurvey.estimators.registry import (
    BASELINE_METHOD,
    MODEL_ASSISTED_METHOD,
    MODEL_FREE_METHOD,
    find_method,
)
from dfsurvey.estimators.standardised import DirectlyStandardised
from dfsurvey.estimators.tuning.auto import fit_mean_prob
from dfsurvey.estimators.weighted import SubEfficient, WeightedEstimator
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.numerics.basis import build_linear_basis
from dfsurvey.numerics.matrices import compute_weighted_gram, compute_whitening, multiply_matrices
from dfsurvey.numerics.smoothers import WorkingFit
from dfsurvey.results.result import Result
from dfsurvey.variance.covariance import Deviations
from dfsurvey.variance.influence import Influence, create_variance_source
from dfsurvey.variance.sample import Sample
from dfsurvey.variance.sampling_design import SamplingDesign
from dfsurvey.variance.scores import Scores

# Few of the units outside a pilot can be recruited, so no plan assumes a larger population share.
_MAX_PANEL_SHARE = 0.5
# The gain from a link is extrapolated up to this multiple of the pilot's panel.
_MAX_LINK_EXTRAPOLATION = 4
# Eff-sub's formula scales each inclusion probability, which fails once they exceed 1. It is used
# until this share of the variance remains, which is half of the pilot's standard error.
_MIN_RELIABLE_VARIANCE_RATIO = 0.25
# The number of panel sizes, from the pilot's to the population's, at which that ratio is checked.
_SIZE_GRID_LENGTH = 200
_RESIDUAL_SOURCE = create_variance_source()


class StandardErrorForecast:
    """The pilot's standard error, times the change that the method's variance formula predicts.

    `analyze(design=..., method=...)` runs the analysis, and `term` selects one of its estimates.

    Attributes
    ----------
    pilot_sizes
        The sizes of the pilot's survey and panel.
    panel_size_range
        The smallest and the largest panel that a plan may have.
    """

    def __init__(
        self,
        analyze: Callable[..., Any],
        design: DualFrameDesign,
        method: str | None,
        term: str | None,
    ) -> None:
        pilot = analyze(design=design, method=method)
        if not isinstance(pilot, Result):
            raise DFSurveyError(
                "`statistic` must return estimates with standard errors, as svymean and svyglm do.",
                code=ErrorCode.INVALID_TYPE,
            )
        self._analyze = analyze
        self._design_data = get_design_data(design)
        self._index = _find_term_index(pilot, term)
        self._se_cache: dict[tuple[str, float, float | None], float] = {}
        self.method = find_method(pilot.method)
        self.term = str(pilot.tidy()["term"].iloc[self._index])
        self.pilot_sizes = design.n_prob, design.n_nonprob
        self.pilot_se = float(pilot.bse.iloc[self._index])
        if not self.pilot_se > 0:
            raise DFSurveyError(
                f"The pilot gives {self.term} a standard error of {self.pilot_se:g}, so there is "
                "nothing to forecast from. Use a larger pilot or domain.",
                code=ErrorCode.INSUFFICIENT_DATA,
            )

        sample, context = self._design_data.sample, build_design_context(self._design_data)
        self.population_size = design.population_size or sample.weight.sum() / sample.unit_weight
        self.panel_size_range = self._find_panel_size_range()
        self._survey_only_method: Method = BASELINE_METHOD
        if sample.is_linked or (context.has_frame and not sample.has_relative_weights):
            self._survey_only_method = MODEL_ASSISTED_METHOD

        self._curve: _PanelVarianceCurve | None = None
        reference = self.method.uses_reference_variance and self.method.get_reference(context)
        if MODEL_FREE_METHOD in (self.method, reference):
            recorder = _RecordingSubEfficient()
            with collect_findings():
                variance = analyze(design=design, method=recorder).bse.iloc[self._index] ** 2
            self._curve = _PanelVarianceCurve.from_fit(recorder.fit, recorder.target, self._index)
            # No sample size reduces the superpopulation's part of the variance.
            self._model_variance = max(variance - self._curve.pilot_variance, 0)

        self._calibration_factor = self.pilot_se / self._predict_uncalibrated(1, 1)
        if math.isnan(self._calibration_factor):
            raise DFSurveyError(
                f"The standard error of {self.method.name} cannot be forecast on this design. "
                f'Plan for method="{MODEL_FREE_METHOD.name}" or "{BASELINE_METHOD.name}".',
                code=ErrorCode.METHOD_NOT_APPLICABLE,
            )

    def __call__(self, n_prob: float, n_nonprob: float) -> float:
        """Return the standard error at the sizes `n_prob` and `n_nonprob`; NaN if there is none."""
        pilot_n_prob, pilot_n_nonprob = self.pilot_sizes
        min_panel_size, max_panel_size = self.panel_size_range
        if (pilot_n_prob and n_prob < 2) or max(n_prob, n_nonprob) > self.population_size:
            return math.nan
        survey_ratio = n_prob / pilot_n_prob if pilot_n_prob else 1.0
        if max_panel_size and not n_nonprob and self._curve is None:
            if not pilot_n_prob:
                return math.nan
            return self._rerun_analysis(self._survey_only_method.name, survey_ratio, None)
        if self.method.uses_proxies and n_nonprob != min_panel_size:
            return math.nan
        panel_ratio = n_nonprob / max(pilot_n_nonprob, 1)
        factor = self._calibration_factor
        if self._design_data.sample.is_linked and self.method.pools_samples and self._curve is None:
            # Resizing loses the link, whose gain grows with the panel's share of the population.
            factor **= min(panel_ratio, _MAX_LINK_EXTRAPOLATION)
        return factor * self._predict_uncalibrated(survey_ratio, panel_ratio)

    def _find_panel_size_range(self) -> tuple[float, float]:
        """Return the smallest and the largest panel that the method can use."""
        pilot_size = self.pilot_sizes[1]
        if self.method.uses_proxies:  # A register's size is fixed.
            return pilot_size, pilot_size
        if self.method.uses_nonprob_outcome:
            return 1, max(_MAX_PANEL_SHARE * self.population_size, pilot_size)
        return 0, 0

    def _predict_uncalibrated(self, survey_ratio: float, panel_ratio: float) -> float:
        """Return the formula's standard error at these multiples of the pilot's sizes."""
        if self._curve is None:
            resized_panel = panel_ratio if self.method.uses_nonprob_outcome else None
            return self._rerun_analysis(self.method.name, survey_ratio, resized_panel)
        factor = _compute_variance_factor(self._design_data.sample, survey_ratio)
        return math.sqrt(self._model_variance + factor * self._curve(panel_ratio))

    def _rerun_analysis(self, method: str, survey_ratio: float, panel_ratio: float | None) -> float:
        """Return the standard error of `method` on the resized pilot; NaN if it fails."""
        key = method, survey_ratio, panel_ratio
        if key not in self._se_cache:
            self._se_cache[key] = math.nan
            # The checks would report the resized samples as faulty.
            with collect_findings(), suppress(DFSurveyError, np.linalg.LinAlgError):
                resized = _resize_samples(self._design_data, survey_ratio, panel_ratio)
                result = self._analyze(design=wrap_design_data(resized), method=method)
                self._se_cache[key] = float(result.bse.iloc[self._index])
        return self._se_cache[key]


def _find_term_index(result: Result, term: object) -> int:
    """Return the index of `term` in `result`. It may be None if all standard errors are equal."""
    terms = result.tidy()["term"].astype(str).tolist()
    errors = result.bse.to_numpy()
    if term is None and np.allclose(errors, errors[0], rtol=1e-6, atol=0, equal_nan=True):
        return len(terms) - 1
    if term is None or str(term) not in terms:
        raise DFSurveyError(
            f"Name the estimate to plan for in `term`: one of {format_values(terms, 10)}."
            f"{'' if term is None else suggest_name(term, terms)}",
            code=ErrorCode.MISSING_ARGUMENT if term is None else ErrorCode.UNKNOWN_NAME,
        )
    return int(terms.index(str(term)))


@dataclass(frozen=True, eq=False)
class _ScaledDesign(SamplingDesign):
    """A sampling design whose variances are multiplied by `factor`."""

    factor: float = 1.0

    @property
    def poisson(self) -> bool:
        return False  # The Poisson variance comes from the rows' weights, and would omit `factor`.

    def compute_deviations(
        self, scores: Scores, domain: BoolArray | None = None
    ) -> Iterator[Deviations]:
        for deviations in super().compute_deviations(scores, domain):
            yield replace(deviations, weights=deviations.weights * self.factor)


def _compute_variance_factor(sample: Sample, size_ratio: float) -> float:
    """Return the factor by which a survey `size_ratio` times as large changes Σ (1 − p) / p."""
    weights, probs = sample.weight[sample.in_prob], sample.prob[sample.in_prob]
    before, after = (weights**2 @ np.maximum(1 - ratio * probs, 0) for ratio in (1, size_ratio))
    return float(after / before / size_ratio) if before else 1.0


def _resize_samples(
    design_data: DesignData, survey_ratio: float, panel_ratio: float | None
) -> DesignData:
    """Make the pilot represent samples of `survey_ratio` and `panel_ratio` times its sizes.

    The survey's weights do not change, since they estimate the same sums at any size; its
    probabilities and variance are scaled. With `panel_ratio`, each panel row's count is scaled, and
    the link between the samples is lost.
    """
    sample = design_data.sample
    values = {
        field.name: getattr(design_data.sampling, field.name) for field in fields(SamplingDesign)
    }
    sampling = _ScaledDesign(**values, factor=_compute_variance_factor(sample, survey_ratio))
    sample = replace(sample, prob=np.minimum(sample.prob * survey_ratio, 1))
    design_data = replace(design_data, sample=sample, sampling=sampling, cache={})
    if panel_ratio is None:
        return design_data
    # The members outside the survey also represent the members that are in it.
    is_member = ~sample.in_prob & (sample.multiplicity > 0)
    member_count = panel_ratio * sample.count_units(sample.in_nonprob) / is_member.sum()
    sample = replace(
        sample,
        in_nonprob=~sample.in_prob,
        nonprob_weight=sample.nonprob_weight * is_member,
        multiplicity=np.where(is_member, member_count, 1.0),
        is_linked=False,
    )
    return replace(design_data, sample=sample, overlap_source=None, key=())


class _RecordingSubEfficient(SubEfficient):
    """Eff-sub, which stores the last fit and target that it solved."""

    fit: FittedMethod
    target: Target

    def solve(self, fit: FittedMethod, target: Target) -> MethodSolution:
        self.fit, self.target = fit, target
        return super().solve(fit, target)


class _ResidualTrackingEstimator(WeightedEstimator):
    """A copy of `estimator` whose influence also has the residual of every sampled row."""

    def __init__(self, estimator: Estimator) -> None:
        vars(self).update(vars(estimator))

    def _compute_influence(
        self, values: FloatArray, working: WorkingFit, total: FloatArray
    ) -> Influence:
        influence = super()._compute_influence(values, working, total)
        return Influence(
            {**influence.sources, _RESIDUAL_SOURCE: working.residuals}, influence.units
        )


def _track_residuals(estimator: Estimator) -> Estimator:
    """Return `estimator` with a `_ResidualTrackingEstimator` inside any standardization."""
    if isinstance(estimator, DirectlyStandardised):
        return estimator.with_estimator(_track_residuals(estimator.unstandardised))
    return _ResidualTrackingEstimator(estimator.base_estimator)


@dataclass(frozen=True)
class _PanelVarianceCurve:
    """Eff-sub's sampling variance with a panel k times as large: Σ O e² − k Σ_NP O e².

    O is the odds against selection into the survey, and e the residual. No model is assumed.

    Attributes
    ----------
    nonmember_gram, member_gram
        Σ O c c' over the units outside and inside the panel. c has the working regression's linear
        terms, which are refitted to the remaining non-members, and then the residual.
    max_ratio
        The k at which every unit is a member.
    """

    pilot_variance: float
    nonmember_gram: FloatArray
    member_gram: FloatArray
    max_ratio: float

    @classmethod
    def from_fit(cls, fit: FittedMethod, target: Target, index: int) -> Self:
        """Estimate the curve of parameter `index` of `target`."""
        sample, frame = fit.sample, fit.variance.frame
        is_member = sample.nonprob_weight > 0
        influence = _track_residuals(fit.estimator).solve(target).influence
        influence = influence @ np.eye(influence.width)[:, [index]]
        terms = np.zeros((len(sample), 0))
        if frame is not None:
            terms = build_linear_basis(frame.sampled, sample.multiplicity).build_matrix(
                frame.sampled
            )
            terms = multiply_matrices(terms, compute_whitening(terms, sample.multiplicity)[1])
        all_rows = np.ones(len(sample), dtype=bool)
        predicted_probs = fit_mean_prob(sample, np.column_stack([terms, is_member]), all_rows)
        probs = np.where(np.isnan(sample.prob), predicted_probs, sample.prob)
        odds = sample.multiplicity * (1 / probs - 1)
        columns = np.hstack([terms, influence.sources[_RESIDUAL_SOURCE].to_dense()])
        return cls(
            pilot_variance=float(fit.variance(Influence.from_scores(influence.design))[0, 0]),
            nonmember_gram=compute_weighted_gram(columns, odds * sample.weight * ~is_member),
            member_gram=compute_weighted_gram(columns, odds * is_member),
            max_ratio=get_population_size(sample) / (sample.multiplicity @ is_member),
        )

    def __call__(self, panel_ratio: float) -> float:
        """Return the sampling variance with a panel `panel_ratio` times as large."""
        if not self.pilot_variance:
            return 0.0
        limit = self._max_reliable_ratio
        residual_sum = self._compute_residual_sum(min(panel_ratio, limit))
        if panel_ratio > limit:  # Further members are assumed to resemble the remaining units.
            residual_sum *= max(self.max_ratio - panel_ratio, 0) / max(self.max_ratio - limit, 1e-9)
        return self.pilot_variance * residual_sum / self._compute_residual_sum(1)

    def _compute_residual_sum(self, panel_ratio: float) -> float:
        """Return Σ O e² over the non-members at `panel_ratio`, after refitting the regression."""
        gram = self.nonmember_gram - (panel_ratio - 1) * self.member_gram
        # The terms' block of `gram` is too noisy to invert, so it is scaled down in proportion.
        nonmember_share = max(1 - panel_ratio / self.max_ratio, 1e-9)
        term_gram = (self.nonmember_gram + self.member_gram)[:-1, :-1] * nonmember_share
        slopes = np.linalg.lstsq(term_gram, gram[:-1, -1], rcond=None)[0]
        return float(gram[-1, -1] - gram[-1, :-1] @ slopes)

    @cached_property
    def _max_reliable_ratio(self) -> float:
        """The largest panel ratio at which the formula is used."""
        min_sum = _MIN_RELIABLE_VARIANCE_RATIO * self._compute_residual_sum(1)
        reliable_ratio = 1.0
        for ratio in np.geomspace(1, max(self.max_ratio, 1), _SIZE_GRID_LENGTH)[1:-1]:
            if self._compute_residual_sum(ratio) < min_sum:
                break
            reliable_ratio = ratio
        return reliable_ratio
