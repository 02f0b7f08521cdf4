"""Eff-proxy: a linked register that measures a proxy of the outcome (Kim and Tam, 2021).

Register membership and the proxy are known for every unit, so they are frame variables. The
estimator has P's weights, with one working regression for members and another for non-members.
"""

from dataclasses import dataclass, replace

import numpy as np

from dfsurvey.codes import FindingCode
from dfsurvey.equations.products import ProductColumns, fit_product_regression
from dfsurvey.errors import Finding, format_count
from dfsurvey.estimators.method import DesignContext, FittedMethod, Inputs, Method, MethodSolution
from dfsurvey.estimators.tuning.rules import Smoother, Weighting
from dfsurvey.estimators.weighted import P_AUG, WeightedEstimator
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.numerics.matrices import Matrix, scale_rows, to_dense
from dfsurvey.numerics.smoothers import LinearSmoother, WorkingFit, ZeroSmoother
from dfsurvey.variance.influence import Influence, Solution

# A regression on fewer rows of the probability sample adds more variance than it removes.
_MIN_TRAINING_ROWS = 10
_KIM_TAM_CITATION = (
    "Kim, J. K. and Tam, S.-M. (2021). Data integration by combining big data and survey "
    "sample data for finite population inference. International Statistical Review 89, 382–401."
)


class ProxyEstimator(WeightedEstimator):
    """T(g) = Σ_frame ĝ + Σ_P (g − ĝ)/p, where ĝ uses register membership and the proxies."""

    def __init__(self, inputs: Inputs) -> None:
        super().__init__(inputs, Weighting.from_weights(inputs.sample.weight), inputs.tuning)
        self.register = inputs.register
        self.is_augmented = True
        self._is_member = self.sample.nonprob_weight > 0

    def compute_product_totals(
        self, products: ProductColumns
    ) -> tuple[Solution, FloatArray] | None:
        if self.register.on_frame:
            return super().compute_product_totals(products)
        if products.locator is None:
            return None
        # The register assigns its members to domains. The probability sample covers non-members.
        frame = self.register.tuning.rule.frame
        assert frame is not None
        products = replace(products, layout=products.locator(frame.sampled))
        smoother = self._get_smoother(products.observed)
        assert isinstance(smoother, _SplitSmoother)
        is_member = self._is_member
        weights = self.weighting.estimation
        values = products.values
        outcome_fit = smoother.member_smoother.fit(products.outcomes)
        member_fit, member_jacobians = fit_product_regression(
            products, outcome_fit, frame, weights * is_member, self.clusters
        )
        if self.frame is None:
            nonmember_fit = WorkingFit(values * 0.0, values, np.zeros(values.shape[1]), None)
        else:
            nonmember_fit = smoother.nonmember_smoother.fit(to_dense(values))
            nonmember_fit = replace(
                nonmember_fit, residuals=nonmember_fit.adjusted_residuals, gain=None
            )
        nonmember_jacobians = products.layout.compute_jacobians(
            weights * ~is_member, products.n_domains
        )
        solution = self._build_solution(values, _merge_fits(is_member, member_fit, nonmember_fit))
        return solution, member_jacobians + nonmember_jacobians

    def _build_smoother(self, training_rows: BoolArray) -> Smoother:
        assert self.tuning is not None
        is_member = self._is_member
        weighting = self.weighting
        member_smoother = self.register.tuning.build_smoother(
            Weighting(weighting.estimation * is_member, weighting.regression * is_member),
            training_rows & is_member,
        )
        if self.frame is None:
            return _SplitSmoother(is_member, member_smoother, _ZeroSmoother())
        # If the register covers nearly everyone, its members also train the non-members' model.
        nonmember_rows = training_rows & ~is_member
        if np.count_nonzero(self.sample.in_prob & nonmember_rows) >= _MIN_TRAINING_ROWS:
            weights = np.where(is_member, 1.0, weighting.estimation)
            weighting = Weighting(weights, weighting.regression * ~is_member)
            training_rows = nonmember_rows
        nonmember_smoother = self.tuning.build_smoother(weighting, training_rows)
        return _SplitSmoother(is_member, member_smoother, nonmember_smoother)

    def _compute_influence(
        self, values: FloatArray, working: WorkingFit, total: FloatArray
    ) -> Influence:
        influence = super()._compute_influence(values, working, total)
        if influence.units is None or self.frame is not None:
            return influence
        return replace(influence, units=replace(influence.units, sampled=None, unsampled=()))


class _ZeroSmoother:
    """The `Smoother` with ĝ = 0."""

    def fit(self, values: FloatArray, shared: bool = False) -> WorkingFit:
        return WorkingFit.from_zero_prediction(values)

    def build_linear_smoother(self, values: FloatArray) -> LinearSmoother:
        return ZeroSmoother()

    def fit_nonlinear(self, values: FloatArray) -> None:
        return None


@dataclass(frozen=True)
class _SplitSmoother:
    """A `Smoother` with separate regressions for register members and non-members."""

    is_member: BoolArray
    member_smoother: Smoother
    nonmember_smoother: Smoother

    def fit(self, values: FloatArray, shared: bool = False) -> WorkingFit:
        member_fit = self.member_smoother.fit(values, shared)
        return _merge_fits(self.is_member, member_fit, self.nonmember_smoother.fit(values, shared))

    def build_linear_smoother(self, values: FloatArray) -> LinearSmoother:
        return _SplitLinearSmoother(
            self.is_member,
            self.member_smoother.build_linear_smoother(values),
            self.nonmember_smoother.build_linear_smoother(values),
        )

    def fit_nonlinear(self, values: FloatArray) -> None:
        return None


@dataclass(frozen=True)
class _SplitLinearSmoother:
    """A `LinearSmoother` with separate regressions for register members and non-members."""

    is_member: BoolArray
    member_smoother: LinearSmoother
    nonmember_smoother: LinearSmoother

    def fit(self, values: FloatArray) -> WorkingFit:
        member_fit = self.member_smoother.fit(values)
        return _merge_fits(self.is_member, member_fit, self.nonmember_smoother.fit(values))

    def apply_adjoint(self, multiplier: FloatArray, share: float = 1.0) -> FloatArray:
        member_part = self.member_smoother.apply_adjoint(multiplier * self.is_member, share)
        return member_part + self.nonmember_smoother.apply_adjoint(
            multiplier * ~self.is_member, share
        )


def _merge_fits(
    is_member: BoolArray, member_fit: WorkingFit, nonmember_fit: WorkingFit
) -> WorkingFit:
    """Use `member_fit` on the `is_member` rows, and `nonmember_fit` on all other units.

    Every member is a sampled row, so the units in neither sample are non-members.
    """

    def merge_rows(member_values: Matrix, nonmember_values: Matrix) -> FloatArray:
        member_part = scale_rows(member_values, 1.0 * is_member)
        return member_part + scale_rows(nonmember_values, 1.0 * ~is_member)

    both_fits = (member_fit, nonmember_fit)
    gain = None
    if member_fit.gain is not None or nonmember_fit.gain is not None:
        gains = (1.0 if fit.gain is None else fit.gain for fit in both_fits)
        gain = np.where(is_member[:, None], *gains)
    working = WorkingFit(
        merge_rows(member_fit.predictions, nonmember_fit.predictions),
        merge_rows(member_fit.residuals, nonmember_fit.residuals),
        nonmember_fit.unsampled_total,
        nonmember_fit.predict,
        gain,
    )
    errors = [fit.approximation_error for fit in both_fits if fit.approximation_error is not None]
    return replace(working, approximation_error=np.sum(errors, axis=0)) if errors else working


def _count_overlap(context: DesignContext) -> int:
    """Count the rows of the probability sample of `context` that are in the register."""
    return int(np.count_nonzero(context.sample.nonprob_weight[context.sample.in_prob]))


class EfficientProxy(Method):
    """Eff-proxy: a regression estimator on register membership and the register's proxies."""

    name = "Eff-proxy"
    assumes = "the design weights and the link are correct"
    description = (
        "We used membership of the register, and its own measure of the outcome, as auxiliary "
        "variables in a regression estimator from the probability sample (“Eff-proxy”; Kim and Tam "
        "2021). Members and non-members have separate working regressions."
    )
    references = (_KIM_TAM_CITATION,)
    outcome_source = "prob"
    augmentation = "frame"
    cross_fitting = "optional"
    requires_overlap = True
    uses_proxies = True

    def build_estimator(self, inputs: Inputs, /) -> WeightedEstimator:
        if _count_overlap(inputs.context) < _MIN_TRAINING_ROWS:
            return P_AUG.build_estimator(inputs)
        return ProxyEstimator(inputs)

    def is_compared_by_default(self, context: DesignContext) -> bool:
        return context.has_proxies

    def is_frame_optional(self, context: DesignContext) -> bool:
        return True

    def find_design_problem(self, context: DesignContext) -> str | None:
        if context.has_proxies:
            return super().find_design_problem(context)
        return (
            "needs the register's own measure of an outcome. Name it in the design, as in "
            'proxies={"wage": "wage_register"}.'
        )

    def check_solution(self, fit: FittedMethod, solutions: MethodSolution) -> list[Finding]:
        if isinstance(fit.estimator.base_estimator, ProxyEstimator):
            return []
        message = (
            f"The probability sample has {format_count(_count_overlap(fit.context), 'unit')} of "
            "the register, too few for a regression on the proxy, so the estimate uses only the "
            "probability sample and the frame."
        )
        remedy = "If you expected more, check the link."
        return [Finding(FindingCode.SMALL_OVERLAP, message, remedy)]

    def get_notes(self, fit: FittedMethod, solutions: MethodSolution) -> list[str]:
        estimator = fit.estimator.base_estimator
        return list(estimator.register.agreement) if isinstance(estimator, ProxyEstimator) else []


EFF_PROXY = EfficientProxy()
