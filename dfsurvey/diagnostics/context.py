"""What a check sees of an analysis."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dfsurvey.equations.estimator import Target
from dfsurvey.equations.moments import Domains
from dfsurvey.errors import Finding, format_values
from dfsurvey.estimators.method import FittedMethod, MethodSolution
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.variance.covariance import Covariance
from dfsurvey.variance.wald import WaldTest


@dataclass(frozen=True)
class Support:
    """The data available in each domain for estimating a variance.

    Attributes
    ----------
    is_empty, has_too_few_units
        Whether it has no usable row, and whether it has fewer than two sampling units.
    is_certain
        Whether it was fully observed with certainty, so that its standard error is exactly zero.
    degf
        The design's degrees of freedom in it.
    """

    is_empty: BoolArray
    has_too_few_units: BoolArray
    is_certain: BoolArray
    degf: FloatArray


@dataclass(frozen=True, kw_only=True)
class DiagnosticContext:
    """A solved target, as arrays. Parameters are ordered by domain, and then by name.

    Attributes
    ----------
    requested_domains
        The domains before any rows with missing values were excluded.
    domain_labels
        The label of each domain; None if the analysis is not by group.
    parameter_names
        The names of one domain's parameters.
    is_total
        Whether the target is a total, which has a design variance even within one sampling unit.
    domain_targets
        The target of each domain, or the single target that covers them all.
    df
        Each parameter's effective or user-supplied degrees of freedom; None if R's rule applies.
    relative_variance
        Each variance divided by that of P; NaN where P has none.
    agreement
        The test against the method's reference, if it has one.
    inclusion_covariance
        The covariance of the inclusion model's coefficients, if there are any.
    """

    fit: FittedMethod
    domains: Domains
    requested_domains: Domains
    domain_labels: Sequence[object] | None
    parameter_names: Sequence[str]
    is_total: bool
    domain_targets: Sequence[Target]
    solutions: MethodSolution
    estimate: FloatArray
    covariance: Covariance
    df: FloatArray | None
    relative_variance: FloatArray
    support: Support
    agreement: WaldTest | None
    inclusion_covariance: FloatArray | None

    def describe_domains(self, indices: Iterable[int]) -> str:
        """Name the domains at `indices`, for a message."""
        if self.domain_labels is None:
            return "the sample" if self.domains.is_whole_population else "the domain"
        labels = [self.domain_labels[index] for index in indices]
        return f"the {'domain' if len(labels) == 1 else 'domains'} {format_values(labels)}"

    def report_parameters(self, mask: BoolArray, template: Finding) -> list[Finding]:
        """Return `template` for the parameters in `mask`, whose names replace its "{what}".

        The list is empty if `mask` is all False.
        """
        if not mask.any():
            return []
        by_domain = mask.reshape(-1, len(self.parameter_names))
        domains = self.describe_domains(np.flatnonzero(by_domain.any(axis=1)).tolist())
        names = format_values(np.array(self.parameter_names)[by_domain.any(axis=0)])
        return [replace(template, found=f"In {domains}, {template.found.format(what=names)}")]

    def flag_parameters(self, mask: BoolArray, template: Finding) -> list[Finding]:
        """Like `report_parameters`, but the finding also sets their standard errors to NaN."""
        indices = tuple(np.flatnonzero(mask).tolist())
        return self.report_parameters(mask, replace(template, blanked_indices=indices))

    def drop_standard_errors(self, indices: IntArray | Sequence[int]) -> Self:
        """Return a copy in which the parameters at `indices` have a variance of NaN."""
        if not len(indices):
            return self
        mask = np.zeros(len(self.estimate), dtype=bool)
        mask[list(indices)] = True
        return replace(
            self,
            covariance=self.covariance.mask_estimates(mask),
            relative_variance=np.where(mask, np.nan, self.relative_variance),
        )


type Check = Callable[[DiagnosticContext], Iterable[Finding]]
