"""The terms and the fitted coefficients φ of a logistic model for non-probability inclusion."""

from dataclasses import dataclass

import numpy as np

from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.numerics.matrices import compute_whitening
from dfsurvey.numerics.special import expit
from dfsurvey.variance.influence import Influence, Solution


@dataclass(frozen=True)
class InclusionTerms:
    """The model matrix V(L) of an inclusion model, on the sampled rows.

    Attributes
    ----------
    names
        The name of each column of `matrix`.
    eligible
        The rows that the model covers. The other rows have π = 0, and zeros in `matrix`.
    """

    matrix: FloatArray
    names: tuple[str, ...]
    is_eligible: BoolArray

    def restrict_rows(self, eligible: BoolArray) -> InclusionTerms:
        """Restrict the terms to the `eligible` rows, and drop the columns that become aliased."""
        if np.array_equal(eligible, self.is_eligible):
            return self
        column_indices = compute_whitening(self.matrix, 1.0 * eligible)[0]
        names = tuple(self.names[index] for index in column_indices)
        return InclusionTerms(self.matrix[:, column_indices] * eligible[:, None], names, eligible)


@dataclass(frozen=True)
class WhitenedTerms:
    """Inclusion terms with orthonormal columns: `matrix` = `terms.matrix` · `transform`."""

    terms: InclusionTerms
    matrix: FloatArray
    transform: FloatArray


@dataclass(frozen=True)
class InclusionFit:
    """A fitted inclusion model.

    Attributes
    ----------
    phi, influence
        The coefficients on the `whitened` terms, and their influence.
    jacobian
        The Jacobian of the estimating equation of `phi`.
    validation_jacobian
        The Jacobian of the validation equation, if that equation only gave the starting value.
    offset
        A fixed term in the log odds of inclusion.
    """

    whitened: WhitenedTerms
    phi: FloatArray
    influence: Influence
    jacobian: FloatArray
    validation_jacobian: FloatArray | None = None
    offset: FloatArray | float = 0.0

    @property
    def prob(self) -> FloatArray:
        """The inclusion probability π of each sampled row."""
        return (
            expit(self.whitened.matrix @ self.phi + self.offset) * self.whitened.terms.is_eligible
        )

    @property
    def solution(self) -> Solution:
        """The coefficients on the original terms, with their influence."""
        transform = self.whitened.transform
        return Solution(transform @ self.phi, self.influence @ transform.T)

    def compute_conditioning(self, population_size: float) -> dict[str, float]:
        """Return the diagnostics of each Jacobian over `population_size`, in the original units."""
        inverse = np.linalg.inv(self.whitened.transform)
        diagnostics: dict[str, float] = {}
        for prefix, jacobian in (("", self.jacobian), ("validation_", self.validation_jacobian)):
            if jacobian is not None:
                mean_jacobian = inverse.T @ jacobian @ inverse / population_size
                diagnostics |= compute_conditioning(mean_jacobian, prefix)
        return diagnostics


def compute_conditioning(jacobian: FloatArray, prefix: str = "") -> dict[str, float]:
    """Return the smallest singular value and condition number of `jacobian`, keyed by `prefix`."""
    largest, smallest = map(float, np.linalg.svd(jacobian, compute_uv=False)[[0, -1]])
    return {
        f"{prefix}smallest_singular_value": smallest,
        f"{prefix}condition_number": largest / smallest if smallest else np.inf,
    }
