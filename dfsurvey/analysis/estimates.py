"""`Estimates`, the value that an analysis returns, and its `AnalysisMetadata`.

The public result classes wrap an `Estimates`. Tables and plots read it directly.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dfsurvey.analysis.fab import PoolingPrior, TailSplit
from dfsurvey.analysis.fit_diagnostics import Diagnostics
from dfsurvey.analysis.formatting import format_label
from dfsurvey.analysis.sample_counts import SampleCounts
from dfsurvey.design.validation.assumption_tests import AssumptionTest
from dfsurvey.equations.estimator import Bounds
from dfsurvey.errors import Finding
from dfsurvey.formula.definitions import Definition
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.matrices import build_diagonal
from dfsurvey.variance import intervals
from dfsurvey.variance.covariance import Covariance
from dfsurvey.variance.degrees_of_freedom import DominantUnits, PsuInformation

type IntervalFunction = Callable[[Any], FloatArray]
"""Maps alpha, one number or one for each estimate, to the lower and upper limits in two columns."""

type VarianceMethod = Literal["linearised", "replicated", "refitted"]

# The bracketed level of each factor in a label such as "region[south]:smsa[yes]".
_LEVEL_SUFFIX = re.compile(r"(?<=.)\[.*?\](?=:|$)")


def remove_levels(label: str) -> str:
    """Return the term of `label`: "region:smsa" for "region[south]:smsa[yes]"."""
    return _LEVEL_SUFFIX.sub("", label)


class HypothesisTest(NamedTuple):
    """The values of a test. `TestResult` documents them."""

    name: str
    statistic: float
    df: float | tuple[float, float]
    pvalue: float
    distribution: str


@dataclass(frozen=True, eq=False)
class AnalysisMetadata:
    """How some estimates were obtained; the source of summaries and of `describe_methods`.

    Attributes
    ----------
    formulas
        Each formula, keyed by its label in the summary.
    family, link, event
        For a generalised linear model, the statsmodels class names and the modelled level.
    n_prob, n_nonprob, n_overlap
        The sizes of the samples and of their overlap; None if absent or unknown.
    analysed_counts
        The number of rows used from the probability and the non-probability sample.
    design_ids
        The identities of the designs, by which `svychange` detects dependent results.
    method_description, method_notes, references
        The method's text for `describe_methods`. Summaries omit it.
    variance_description
        The sources of variance, as a predicate that follows "The standard errors".
    variance_method
        "replicated" applies replicate weights to the linearised estimate; "refitted" solves the
        estimating equation again for each replicate.
    uses_reference_variance
        Whether the intervals remain valid if the agreement test rejects.
    has_effective_df
        Whether the degrees of freedom are Satterthwaite's, unless the call stated them.
    notes
        Sentences that define the estimates, for both the summary and `describe_methods`.
    inclusion
        The coefficients of the inclusion model.
    converged
        None if no equation was solved.
    """

    method: str
    formulas: Mapping[str, str] = field(default_factory=dict)
    family: str | None = None
    link: str | None = None
    event: str | None = None
    target: str = ""
    design: str = ""
    domain: str | None = None
    n_prob: int | None = None
    n_nonprob: int | None = None
    n_overlap: int | None = None
    analysed_counts: tuple[int, int] | None = None
    population_size: float | None = None
    design_ids: frozenset[str] = frozenset()
    assumption: str = ""
    method_description: str = ""
    method_notes: tuple[str, ...] = ()
    references: tuple[str, ...] = ()
    variance_description: str = ""
    variance_method: VarianceMethod = "linearised"
    uses_reference_variance: bool = False
    has_effective_df: bool = False
    notes: tuple[str, ...] = ()
    agreement: HypothesisTest | None = None
    assumption_tests: tuple[AssumptionTest, ...] = ()
    inclusion: Estimates | None = None
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    converged: bool | None = None

    @property
    def is_one_sample(self) -> bool:
        """Whether the design has a probability sample and no other."""
        return self.n_prob is not None and self.n_nonprob is None

    @property
    def is_inclusion_model(self) -> bool:
        """Whether the estimates are the coefficients of an inclusion model."""
        return list(self.formulas) == ["Inclusion"]


@dataclass(frozen=True, eq=False)
class Estimates[Details = Any]:
    """Estimates, their covariance, and how they were obtained. It holds no rows of data.

    Attributes
    ----------
    statistic
        What the estimates are, such as "mean".
    df
        The degrees of freedom of intervals and p-values; zero-dimensional if all share one value.
    relative_variance, srs_variance
        Each variance relative to method P's, and the variances under simple random sampling.
    outcome_name
        The outcome or response as written; empty if there is none.
    term_indices
        The indices of each model term's coefficients; None if the estimates have no model terms.
    definitions
        The knots, scales and reference levels that the estimates depend on, by the term's label.
        Results can be combined only if these agree.
    design_df, joint_df
        The design's degrees of freedom in the smallest group, and in all the groups together.
    is_df_stated
        Whether the call gave `df`. If so, contrasts and tests use it too.
    dominant_units
        The units that dominate the variance, if `df` is Satterthwaite's.
    psu_information
        The input to the few-PSU adjustment of joint tests under method P.
    interval
        The interval function; None for estimate ± t · SE.
    bounds
        The logical range, to which confidence limits are clipped.
    extra_columns
        The columns that the options `vartype` and `deff` requested.
    log_estimates
        For exponentiated estimates, the logarithms on which they are tested.
    reference, prior
        Under Eff-shrink, the reference estimator's values, on which all intervals and tests are
        based, and the prior that splits alpha between their tails.
    details
        The value of `Statistic.build_details`.
    """

    names: tuple[str, ...] | pd.Index
    estimate: FloatArray
    covariance: Covariance
    statistic: str
    metadata: AnalysisMetadata
    df: FloatArray
    relative_variance: FloatArray
    srs_variance: FloatArray | None = None
    outcome_name: str = ""
    term_indices: Mapping[str, Sequence[int]] | None = None
    definitions: Mapping[str, Definition] = field(default_factory=dict)
    is_total: bool = False
    nobs: int | None = None
    sample_counts: SampleCounts | None = None
    design_df: float | None = None
    joint_df: float | None = None
    is_df_stated: bool = False
    dominant_units: DominantUnits | None = None
    psu_information: PsuInformation | None = None
    interval: IntervalFunction | None = None
    bounds: Bounds | None = None
    extra_columns: tuple[str, ...] = ()
    log_estimates: Estimates[Details] | None = None
    reference: Estimates[Details] | None = None
    prior: PoolingPrior | None = None
    details: Details = field(default=cast(Any, None))

    @classmethod
    def from_arrays(
        cls,
        names: Sequence[str] | pd.Index,
        estimate: ArrayLike,
        covariance: Covariance | ArrayLike,
        *,
        metadata: AnalysisMetadata,
        df: ArrayLike = math.inf,
        relative_variance: ArrayLike | None = None,
        outcome_name: str | None = None,
        **fields: Any,
    ) -> Estimates:
        """Build estimates from copies of the arrays. `fields` sets any other attribute.

        `outcome_name` defaults to the "Outcome" formula of `metadata`.
        """
        size = len(names)
        if not isinstance(covariance, Covariance):
            covariance = Covariance.from_matrix(
                np.array(covariance, dtype=float).reshape(size, size)
            )
        if outcome_name is None:
            outcome_name = metadata.formulas.get("Outcome", "").removeprefix("~").strip()
        diagnostics = Diagnostics(metadata.diagnostics)
        return cls(
            names.copy() if isinstance(names, pd.Index) else tuple(names),
            np.array(estimate, dtype=float).reshape(size),
            covariance.compact(),
            metadata=replace(metadata, formulas=dict(metadata.formulas), diagnostics=diagnostics),
            df=np.array(df, dtype=float).reshape(size if np.ndim(df) else ()),
            relative_variance=np.full(size, np.array(relative_variance, dtype=float)),
            outcome_name=outcome_name,
            **fields,
        )

    @property
    def labels(self) -> list[str]:
        """The names as text."""
        return [format_label(name) for name in self.names]

    @property
    def standard_errors(self) -> FloatArray:
        """The standard errors; NaN where the variance is negative or missing."""
        return intervals.compute_standard_errors(self.covariance.variances)

    @property
    def df_by_estimate(self) -> FloatArray:
        """A read-only view of `df` with one entry for each estimate."""
        return np.broadcast_to(self.df, self.estimate.shape)

    @property
    def tvalues(self) -> FloatArray:
        """Each estimate over its standard error, on the log scale if exponentiated."""
        tested = self.log_estimates or self
        return intervals.divide(tested.estimate, tested.standard_errors)

    @property
    def pvalues(self) -> FloatArray:
        """The two-sided p-values against zero, or against one if exponentiated."""
        if self.log_estimates is not None:
            return self.log_estimates.pvalues
        if self.reference is not None:
            return self.tail_split.compute_pvalues(self.reference.tvalues, self.reference.df)
        return intervals.compute_two_sided_pvalues(self.tvalues, self.df)

    @property
    def test_basis(self) -> Estimates[Details]:
        """The estimates that joint tests use: the reference estimator's if there is one."""
        return self.reference or self

    @property
    def tail_split(self) -> TailSplit:
        """The split of alpha between the tails. It requires `reference` and `prior`."""
        assert self.reference is not None and self.prior is not None
        return self.prior.split_tails(self.reference.estimate, self.reference.standard_errors)

    def with_reference(self, reference: Self, prior: PoolingPrior | None = None) -> Self:
        """Base the intervals and tests on `reference`. With no `prior`, their tails are equal."""
        # An estimate that lacks a standard error under either estimator has no interval.
        missing = np.isnan(self.standard_errors) | np.isnan(reference.standard_errors)
        return replace(
            self,
            covariance=self.covariance.mask_estimates(missing),
            reference=replace(reference, covariance=reference.covariance.mask_estimates(missing)),
            prior=prior or PoolingPrior.create_empty(len(self.names)),
        )

    def with_metadata(self, **changes: Any) -> Self:
        """Return a copy with the given fields of `metadata` replaced, in the reference too."""
        reference = self.reference and self.reference.with_metadata(**changes)
        return replace(self, metadata=replace(self.metadata, **changes), reference=reference)

    def with_interval(self, interval: IntervalFunction) -> Self:
        """Replace the t intervals. `interval` maps alpha to the limits for `test_basis`."""
        if self.reference is not None:
            interval = partial(self.tail_split.compute_limits, interval)
        return replace(self, interval=interval)

    def compute_limits(self, alpha: float, df: float | None = None) -> FloatArray:
        """Return the confidence limits. `df` replaces the degrees of freedom of a t interval."""
        intervals.check_alpha(alpha)
        basis = self.test_basis
        interval = self.interval
        if interval is None:
            wald = partial(
                intervals.compute_wald_interval,
                basis.estimate,
                basis.standard_errors,
                df or basis.df,
            )
            interval = wald if basis is self else partial(self.tail_split.compute_limits, wald)
        limits = np.array(interval(alpha), dtype=float).reshape(-1, 2)
        if self.bounds is None:
            return limits
        return np.clip(limits, self.bounds.lower[:, None], self.bounds.upper[:, None])

    def select(self, indices: IntArray, names: pd.Index) -> Estimates:
        """Return the estimates at `indices` under new `names`, with t intervals."""
        dominant_units = self.dominant_units
        bounds = self.bounds
        selected = Estimates.from_arrays(
            names,
            self.estimate[indices],
            self.covariance.take(indices),
            statistic=self.statistic,
            definitions=self.definitions,
            metadata=self.metadata,
            df=self.df[indices] if self.df.ndim else self.df,
            relative_variance=self.relative_variance[indices],
            is_df_stated=self.is_df_stated,
            dominant_units=dominant_units
            and replace(dominant_units, deviations=dominant_units.deviations[:, indices]),
            design_df=self.design_df,
            nobs=self.nobs,
            bounds=bounds and Bounds(bounds.lower[indices], bounds.upper[indices]),
            sample_counts=self.sample_counts and self.sample_counts.take(indices),
        )
        if self.reference is None or self.prior is None:
            return selected
        prior = self.prior.transform(build_diagonal(np.ones(len(self.names)))[indices])
        return selected.with_reference(self.reference.select(indices, names), prior)

    def rename(self, names: tuple[str, ...] | pd.Index) -> Self:
        """Return a copy with new `names`, in the reference too."""
        renamed = [old for old, new in zip(self.labels, names, strict=True) if old != new]
        # The caller has matched the levels of a renamed term by hand.
        definitions = {
            term: definition
            for term, definition in self.definitions.items()
            if definition.constants or not any(f"{term}[" in label for label in renamed)
        }
        reference = self.reference and self.reference.rename(names)
        return replace(self, names=names, definitions=definitions, reference=reference)

    def select_definitions(self, is_used: BoolArray) -> dict[str, Definition]:
        """Return the `definitions` on which the estimates that `is_used` marks may depend."""
        if not self.definitions or self.term_indices is None:
            return dict(self.definitions)
        terms = [term for term, indices in self.term_indices.items() if is_used[indices].any()]
        has_intercept = "Intercept" in terms or any(
            is_used[index]
            for index in set(range(len(is_used))).difference(*self.term_indices.values())
        )
        # A main effect also depends on the coding of the variables that it interacts with.
        related = [term for term in self.term_indices if any(used in term for used in terms)]
        return {
            label: definition
            for label, definition in self.definitions.items()
            if has_intercept
            or any(label in term for term in related)
            or not any(label in term for term in self.term_indices)
        }

    def compute_extra_columns(self) -> dict[str, FloatArray]:
        """Return the values of `extra_columns`, other than the interval."""
        cv = intervals.divide(self.standard_errors, self.estimate)
        columns = {"var": self.standard_errors**2, "cv": cv, "cvpct": 100 * cv}
        if self.srs_variance is not None:
            columns["deff"] = intervals.divide(columns["var"], self.srs_variance)
        return {name: columns[name] for name in self.extra_columns if name in columns}

    def compute_contrast_df(self, weights: FloatArray) -> tuple[FloatArray, DominantUnits | None]:
        """Return the df of contrasts, a row of `weights` each, and `dominant_units`.

        Without `dominant_units`, a contrast takes the minimum df of the estimates that it involves.
        """
        min_df = np.where(weights != 0, self.df, np.inf).min(axis=1, initial=np.inf)
        if self.dominant_units is None or not self.df.ndim:
            return min_df, None
        used = np.flatnonzero((weights != 0).any(axis=0))
        dominant_units = replace(
            self.dominant_units, deviations=self.dominant_units.deviations[:, used]
        )
        covariance = self.covariance.get_submatrix(used)
        dominant_units, effective_df = dominant_units.apply_contrasts(
            weights[:, used], covariance, self.df[used]
        )
        # A smaller value comes from rounding error in a constant contrast.
        effective_df = np.maximum(effective_df, np.minimum(min_df, 1))
        uses_min_df = (
            (np.count_nonzero(weights, axis=1) == 1) | ~(min_df > 0) | np.isinf(effective_df)
        )
        return np.where(uses_min_df, min_df, effective_df), dominant_units

    def build_index(self) -> pd.Index:
        """Return the names as a new pandas index."""
        names = self.names
        return names.copy(deep=True) if isinstance(names, pd.Index) else pd.Index(list(names))

    def build_series(self, values: FloatArray | float) -> pd.Series:
        """Return a copy of `values` indexed by the names. A scalar is repeated."""
        return pd.Series(np.full(len(self.names), values), index=self.build_index())

    def get_term_indices(self) -> dict[str, list[int]]:
        """Return `term_indices`, or if there are none, group the labels that differ only in level.

        For example, the labels ``region[south]`` and ``region[west]`` form the term ``region``.
        """
        if self.term_indices is not None:
            return {term: list(indices) for term, indices in self.term_indices.items()}
        term_indices: dict[str, list[int]] = {}
        for index, label in enumerate(self.labels):
            term_indices.setdefault(remove_levels(label), []).append(index)
        return term_indices

    def tidy(self, alpha: float) -> pd.DataFrame:
        """Return the table of `Result.tidy`, with intervals at level 1 − `alpha`."""
        low, high = self.compute_limits(alpha).T
        columns = {
            "term": self.labels,
            "estimate": self.estimate,
            "std_error": self.standard_errors,
            "statistic": self.tvalues,
            "p_value": self.pvalues,
            "conf_low": low,
            "conf_high": high,
            **self.compute_extra_columns(),
        }
        index = self.build_index()
        for level_index, name in enumerate(index.names):
            if name is not None:
                while name in columns:
                    name = f"{name}_level"
                columns[name] = index.get_level_values(level_index)
        return pd.DataFrame(columns, copy=True)
