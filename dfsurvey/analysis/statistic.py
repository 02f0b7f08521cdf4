"""The interface between a statistic and `run_analysis`.

A statistic names its parameters and supplies its target. Everything else has a default, so most
subclasses override two or three members.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from dfsurvey.analysis.estimates import Estimates, IntervalFunction
from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.sample_counts import ParameterInfo
from dfsurvey.codes import FindingCode
from dfsurvey.design.validation.assumption_tests import AssumptionTest
from dfsurvey.diagnostics.context import Check, DiagnosticContext
from dfsurvey.equations.compose import MappedTarget, StackedTarget
from dfsurvey.equations.estimator import Bounds, Target
from dfsurvey.equations.moments import Domains
from dfsurvey.errors import Finding
from dfsurvey.formula import Formula
from dfsurvey.formula.definitions import Definition, fit_definitions, has_fitted_basis
from dfsurvey.numerics.arrays import BoolArray, FloatArray


@dataclass(frozen=True, kw_only=True)
class SolvedTarget(DiagnosticContext):
    """The estimates while `run_analysis` still holds the rows; the argument of a statistic's hooks.

    Attributes
    ----------
    bounds
        Each parameter's logical range. `estimate` is within it, but `solutions` need not be.
    reference
        Under Eff-shrink, the same target solved by the reference estimator.
    findings, assumption_tests
        What the checks reported.
    """

    fit: FittedEstimator
    bounds: Bounds
    reference: SolvedTarget | None = None
    findings: tuple[Finding, ...] = ()
    assumption_tests: tuple[AssumptionTest, ...] = ()

    def find_blanked(self, code: FindingCode) -> BoolArray:
        """Mark the parameters whose standard error a finding with this `code` set to NaN."""
        mask = np.zeros(len(self.estimate), dtype=bool)
        for finding in self.findings:
            if finding.code == code:
                mask[list(finding.blanked_indices)] = True
        return mask


class Statistic[Details = None](ABC):
    """What a public function estimates. `run_analysis` builds it from the fitted estimator.

    Under Eff-shrink, hooks are also called for the reference estimator. They must therefore read
    the weights and rows from `solved.fit`, and not from `self.fit`.

    Attributes
    ----------
    name
        What the parameters are, such as "mean".
    parameter_names
        The names of one domain's parameters.
    target
        The estimating equation for all the domains.
    is_total
        Whether the parameters are totals, which depend on the scale of the weights.
    value_range
        The logical range of every parameter, if the target does not declare its own.
    notes
        Sentences for the summary.
    skipped_checks
        The entries of `checks.CHECKS` that do not apply.
    design_df_offset
        If not None, R's intervals are t on the design's degrees of freedom less this number.
    regressor_counts
        For a regression, each domain's number of columns with the intercept. R's intervals are then
        t on the residual degrees of freedom. If this and `design_df_offset` are None, they are
        normal.
    counts_incomplete_rows
        Whether R counts the degrees of freedom before it drops rows with missing values.
    has_joint_tests
        Whether users test several parameters together, even when the analysis is not by group.
    """

    name: str
    parameter_names: Sequence[str]
    target: Target
    is_total = False
    value_range: tuple[float, float] | None = None
    notes: Sequence[str] = ()
    skipped_checks: Collection[Check] = ()
    design_df_offset: int | None = None
    regressor_counts: Sequence[int] | None = None
    counts_incomplete_rows = False
    has_joint_tests = False

    def __init__(self, fit: FittedEstimator) -> None:
        self.fit = fit

    def get_domain_targets(self) -> Sequence[Target]:
        """Return the target of each domain, or the single target that covers them all."""
        return [self.target]

    def get_formulas(self) -> Mapping[str, str]:
        """Return the statistic's formulas, keyed by their labels in the summary."""
        return {"Outcome": str(Formula.from_terms(self.fit.spec.terms.outcomes))}

    def build_labels(self) -> Sequence[str] | pd.Index:
        """Return the result's index: a label for each parameter in each domain."""
        return self.fit.data.build_labels(self.parameter_names)

    def get_outcome_name(self) -> str | None:
        """Return the outcome's name for titles and table makers; None for the "Outcome" formula."""
        return None

    def get_term_indices(self) -> Mapping[str, Sequence[int]] | None:
        """Return the indices of each model term's parameters; None if there are no model terms."""
        return None

    def get_definitions(self) -> dict[str, Definition]:
        """Return the data-dependent definitions of the outcomes and groups, by label.

        A summary such as ``median(y)`` is part of the estimand, as in a relative poverty line, and
        is expected to differ between samples. So only bases, scales and bins are listed.
        """
        spec = self.fit.spec
        terms = [*spec.terms.outcomes, *spec.by]
        parts = [part for term in terms for part in term.parts if has_fitted_basis(part)]
        if not parts:
            return {}
        design = spec.design
        rows = (design.sample.in_prob | design.is_nonprob_only) & design.in_domain
        return fit_definitions(parts, design.get_columns(Formula.from_terms(terms).variables)[rows])

    def list_checks(self) -> Sequence[Check]:
        """Return the statistic's own checks, which run before those of `checks.CHECKS`."""
        return ()

    def adjust_solution(self, solved: SolvedTarget) -> SolvedTarget:
        """Correct the estimates or their covariance, after the checks have run."""
        return solved

    def describe_parameters(
        self, solved: SolvedTarget
    ) -> Iterable[tuple[ParameterInfo, FloatArray | float]]:
        """Yield each of `parameter_names`' outcome and kind, and its event count in each domain.

        The reliability standards read these. The count is NaN unless the parameter is a share.
        """
        variables = self.fit.variables
        info = ParameterInfo(variables[0].label if len(variables) == 1 else None)
        return [(info, np.nan)] * len(self.parameter_names)

    def compute_srs_variance(self, solved: SolvedTarget) -> FloatArray | None:
        """Return the variances under simple random sampling, if there are design effects."""
        return None

    def build_interval(self, solved: SolvedTarget, estimates: Estimates) -> IntervalFunction | None:
        """Return the function from alpha to confidence limits; None for estimate ± t · SE.

        A result keeps the function, so it must be picklable and hold no rows of data.
        """
        return None

    def build_details(self, solved: SolvedTarget) -> Details:
        """Return the values that the statistic's result class needs besides the estimates."""
        return cast(Details, None)

    def transform_estimates(
        self, solved: SolvedTarget, estimates: Estimates[Details]
    ) -> Estimates[Details]:
        """Map the target's parameters to the reported ones, if they differ, as quantiles do."""
        return estimates


class DomainStatistic[Details = None](Statistic[Details]):
    """A statistic with a separate estimating equation in each domain."""

    @abstractmethod
    def build_domain_target(self, domain: Domains) -> Target:
        """Return the target for one `domain`, which has at least one weighted row."""

    @cached_property
    def target(self) -> Target:  # type: ignore[override]
        return StackedTarget(self._domain_targets)

    def get_domain_targets(self) -> Sequence[Target]:
        return self._domain_targets

    @cached_property
    def _domain_targets(self) -> list[Target]:
        has_weight = self.fit.weights != 0
        undefined = MappedTarget(None, np.zeros((len(self.parameter_names), 1)))
        return [
            self.build_domain_target(domain) if has_weight[domain.rows].any() else undefined
            for domain in self.fit.domains.split()
        ]
