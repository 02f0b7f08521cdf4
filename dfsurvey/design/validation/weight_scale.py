"""Determine whether the weights are only relative, and otherwise test their scale.

Pooling gives each non-probability unit a weight of one next to the design weights, so their scale
matters more than for one sample. Two known numbers can test it: the population size, which the
weights estimate, and the non-probability sample size, which the weights of the overlap estimate.
"""

from dataclasses import dataclass

import numpy as np

from dfsurvey.codes import FindingCode
from dfsurvey.design.data import DesignData
from dfsurvey.design.validation.assumption_tests import (
    Assumption,
    AssumptionFailure,
    AssumptionTest,
    AssumptionTester,
)
from dfsurvey.errors import Finding, format_count
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.numerics.matrices import select_rows

# The level of the tests of the population size, the overlap and like measurement. With those of the
# frame's totals (0.001), the covariates and the keys (0.0002 each), the levels sum to under 1%.
ASSUMPTION_TEST_ALPHA = 0.0025
# Links are far more often missed than invented, so the lower tail gets this share of the level.
_LOWER_TAIL_SHARE = 0.8
# A design warns as it is made only if a count is off by these factors, and at this level. Anything
# less is left to the analyses that rest on it.
_SEVERE_SIZE_RATIO = 1.25
_SEVERE_OVERLAP_RATIO = 1.5
_SEVERE_ALPHA = 1e-4
# Frames and weights are seldom of quite the same date, so a smaller ratio is normal.
_MAX_SIZE_RATIO = 1.05
# Below `_MAX_SIZE_RATIO`, a difference invalidates a total only if it exceeds both of these: a
# number of the total's standard errors, and a relative difference that rounded weights can explain.
_MAX_STANDARD_ERRORS = 2.0
_ROUNDING_TOLERANCE = 0.01
# Weights scaled to the sample size keep a mean this close to one when they are rounded.
_UNIT_MEAN_RATIO = 1.05
# Without the population's size, only an overlap this close to its target shows the scale right.
_CONFIRMATION_RATIO = 1.25
# A panel with a quarter of the population cuts a standard error by over a tenth. One with two
# thirds that cannot be linked is rarer than weights that were scaled up.
_LARGE_SHARE = 1 / 4
_UNLIKELY_SHARE = 2 / 3


def has_relative_weights(design_data: DesignData) -> bool:
    """Return whether the weights of `design_data` are known only up to a factor."""
    min_unit_count = design_data.sample.min_unit_count
    drawn_count = len(design_data.drawn_rows)
    sample = design_data.sample
    size = sample.population_size
    weights = select_rows(sample.weight, sample.in_prob)
    total = float(weights.sum())
    has_weight_below_one = bool(weights.min() < 1)
    if weights.min() == weights.max() == 1:
        return (size or min_unit_count) > drawn_count
    may_be_normalized = has_weight_below_one or len(weights) < drawn_count
    if may_be_normalized and any(
        _is_within_ratio(total, count, _UNIT_MEAN_RATIO) for count in (len(weights), drawn_count)
    ):
        return size is None or not _is_within_ratio(total, size, _UNIT_MEAN_RATIO)
    if total < min_unit_count and (
        has_weight_below_one or _is_sum_different(design_data, min_unit_count)
    ):
        return size is None or _is_sum_different(design_data, size)
    if not has_weight_below_one:
        return False
    if size is not None:
        return total < size and _is_sum_different(design_data, size)
    overlap_weights, nonprob_count = _get_overlap_weights(design_data)
    return not (
        overlap_weights.any()
        and _is_within_ratio(overlap_weights.sum(), nonprob_count, _CONFIRMATION_RATIO)
    )


def is_relative_after_calibration(design_data: DesignData, total: float) -> bool:
    """Return whether the weights of `design_data` are relative after calibration to `total`."""
    sample = design_data.sample
    size = sample.population_size
    if size is not None and _is_within_ratio(total, size, _MAX_SIZE_RATIO):
        return False
    if _is_within_ratio(total, sample.weight.sum(), _MAX_SIZE_RATIO):
        return sample.has_relative_weights
    return total < max(sample.min_unit_count, _UNIT_MEAN_RATIO * len(design_data.drawn_rows))


@dataclass(frozen=True)
class WeightSumTests:
    """Tests of the weight sums against the population size and the non-probability sample size.

    `size` tests the sum of all weights, and `overlap` the sum over the overlap. `exact` means that
    the former has no sampling error, so that any difference is real. `scale_is_wrong` is whether
    the overlap attributes such a difference to the weights, or None if it is inconclusive.
    """

    size: AssumptionTest | None
    overlap: AssumptionTest | None
    exact: bool
    scale_is_wrong: bool | None

    @classmethod
    def from_design(cls, design_data: DesignData) -> WeightSumTests:
        """Run both tests on `design_data`."""
        tester = AssumptionTester(design_data.sample, design_data.sampling)
        size = design_data.sample.population_size
        total = float(tester.weights.sum())
        weights, nonprob_count = _get_overlap_weights(design_data)
        overlap_sum = float(weights.sum())
        in_overlap = weights != 0
        is_exact = tester.has_fixed_sum
        size_test = overlap_test = scale_is_wrong = None
        if size is not None:
            pvalue = np.nan if is_exact else tester.test_count(np.ones_like(in_overlap), size)
            size_test = AssumptionTest("Population size", total, size, pvalue)
        if not nonprob_count:
            return cls(size_test, None, is_exact, None)

        def test_overlap(population_size: float | None) -> AssumptionTest:
            # As a share, the overlap is free of the sampling error in the sum of all the weights.
            if population_size is None or nonprob_count >= population_size:
                estimate = overlap_sum
                pvalue = tester.test_count(in_overlap, nonprob_count)
            else:
                estimate = overlap_sum * population_size / total
                pvalue = tester.test_share(in_overlap, nonprob_count / population_size)
            return AssumptionTest("Overlap", estimate, nonprob_count, pvalue)

        unscaled_test = test_overlap(total if is_exact else None)
        overlap_test = unscaled_test if is_exact or size is None else test_overlap(size)
        if cls(size_test, None, is_exact, None).has_size_mismatch():
            overlap_test = unscaled_test
            unscaled_fails = _has_overlap_mismatch(unscaled_test)
            if overlap_sum and unscaled_fails != _has_overlap_mismatch(test_overlap(size)):
                scale_is_wrong = unscaled_fails
        return cls(size_test, overlap_test, is_exact, scale_is_wrong)

    def has_size_mismatch(
        self, level: float = ASSUMPTION_TEST_ALPHA, tolerance: float = _MAX_SIZE_RATIO
    ) -> bool:
        """Return whether the size test fails at `level`, by a ratio beyond `tolerance`."""
        if (test := self.size) is None or _is_within_ratio(test.found, test.known, tolerance):
            return False
        return self.exact or test.pvalue < level

    def check(self, design_data: DesignData, relative_se: float = np.inf) -> list[Finding]:
        """Report the failed test. `relative_se` is the smallest among the estimated totals."""
        tolerance = max(_MAX_STANDARD_ERRORS * relative_se, _ROUNDING_TOLERANCE)
        if self.has_size_mismatch(tolerance=min(_MAX_SIZE_RATIO, 1 + tolerance)):
            return [_build_size_failure(design_data, self)]
        if self.overlap is not None and _has_overlap_mismatch(self.overlap):
            return [_build_overlap_failure(design_data, self)]
        if self.has_size_mismatch(tolerance=min(_MAX_SIZE_RATIO, 1 + relative_se / 2)):
            failure = _build_size_failure(
                design_data, self
            )  # Too small a difference to change the method.
            return [Finding(failure.code, failure.found, failure.remedy)]
        return []


def _has_overlap_mismatch(test: AssumptionTest) -> bool:
    """Return whether the overlap `test` fails, with unequal levels for the two tails."""
    return test.pvalue / 2 < ASSUMPTION_TEST_ALPHA * (
        _LOWER_TAIL_SHARE if test.found < test.known else 1 - _LOWER_TAIL_SHARE
    )


def check_weight_scale(design_data: DesignData) -> list[Finding]:
    """Find scale errors in `design_data` that are severe enough to report when it is built."""
    sample = design_data.sample
    size = sample.population_size
    if sample.has_relative_weights:
        return []
    total = sample.weight.sum()
    min_unit_count = sample.min_unit_count
    weights, nonprob_count = _get_overlap_weights(design_data)
    has_overlap_mismatch = nonprob_count > 0 and not _is_within_ratio(
        weights.sum(), nonprob_count, _SEVERE_OVERLAP_RATIO
    )
    if has_overlap_mismatch or (
        size is not None and not _is_within_ratio(total, size, _SEVERE_SIZE_RATIO)
    ):
        counts = WeightSumTests.from_design(design_data)
        has_overlap_mismatch = (
            has_overlap_mismatch
            and counts.overlap is not None
            and counts.overlap.pvalue < _SEVERE_ALPHA
        )
        if has_overlap_mismatch or counts.has_size_mismatch(_SEVERE_ALPHA, _SEVERE_SIZE_RATIO):
            return counts.check(design_data)
    if size is None and total < min_unit_count and _is_sum_different(design_data, min_unit_count):
        message = (
            f"The data hold {min_unit_count:,} units, but the probability sample's weights sum to "
            f"only {total:,.0f}. Every method but P needs weights that add up to the population."
        )
        remedy = "Check the inclusion probabilities."
        return [
            AssumptionFailure(FindingCode.WEIGHT_SUM, message, remedy, assumption="weight_scale")
        ]
    if size is None and not sample.is_linked:
        return _check_nonprob_share(sample.count_units(sample.in_nonprob), total)
    return []


def check_relative_weights(design_data: DesignData) -> list[AssumptionFailure]:
    """Report weights that are known only up to a factor."""
    if not design_data.sample.has_relative_weights:
        return []
    message = (
        f"The weights are relative: they sum to {design_data.sample.weight.sum():,.6g}, which is "
        "not the population size."
    )
    remedy = (
        "Give the design `rescale=True`, with `population_size` or the frame. If the weights are "
        "probabilities, pass them as `probs`."
    )
    return [AssumptionFailure(FindingCode.WEIGHT_SUM, message, remedy, assumption="weight_scale")]


def check_weight_sum(design_data: DesignData) -> list[AssumptionFailure]:
    """Test that the weights sum to the population size, as a total requires.

    With one sample and no population size, the weights define the population, as in R.
    """
    size = design_data.sample.population_size
    if design_data.is_nonprob_only or (size is None and design_data.is_one_sample):
        return []
    if design_data.sample.has_relative_weights:
        return check_relative_weights(design_data)
    if size is None or _is_within_ratio(design_data.sample.weight.sum(), size, _MAX_SIZE_RATIO):
        return []
    counts = WeightSumTests.from_design(design_data)
    return [_build_size_failure(design_data, counts)] if counts.has_size_mismatch() else []


def _check_nonprob_share(nonprob_count: int, total: float) -> list[Finding]:
    """Report a `nonprob_count` that is a large share of the weight sum `total`.

    Without a link or a population size the scale cannot be tested, so state what it implies.
    """
    if nonprob_count <= _LARGE_SHARE * total:
        return []
    message = (
        f"The weights sum to {total:,.0f}, so the non-probability sample is taken to hold "
        f"{nonprob_count / total:.0%} of the population. That lessens the standard errors of the "
        "methods that use it."
    )
    remedy = (
        "If so, give `population_size`. If the weights are only relative, divide by their mean."
    )
    return [
        Finding(
            FindingCode.WEIGHT_SUM,
            message,
            remedy,
            warns=bool(nonprob_count > _UNLIKELY_SHARE * total),
        )
    ]


def check_inverted_weights(design_data: DesignData, weights: FloatArray) -> list[Finding]:
    """Detect probabilities that were passed as `weights`, from the sum of their inverses."""
    if weights.max() > 1 or weights.min() == 1:
        return []
    size = design_data.sample.population_size
    inverses = 1 / weights
    overlap_weights, nonprob_count = _get_overlap_weights(design_data)
    if size is not None:
        is_consistent = _is_within_ratio(inverses.sum(), size, _CONFIRMATION_RATIO)
    else:
        is_consistent = bool(overlap_weights.any()) and _is_within_ratio(
            inverses @ (overlap_weights != 0), nonprob_count, _CONFIRMATION_RATIO
        )
    if not is_consistent:
        return []
    message = (
        f"No weight is above 1, and they sum to {weights.sum():,.4g}, while their inverses sum to "
        f"{inverses.sum():,.0f}, which fits the population. They look like inclusion probabilities."
    )
    return [
        Finding(
            FindingCode.PROBS_AS_WEIGHTS, message, "If so, pass them as `probs=`, not `weights=`."
        )
    ]


def _get_overlap_weights(design_data: DesignData) -> tuple[FloatArray, float]:
    """Return the weights, zero outside the overlap, and the size they estimate (0 if unlinked)."""
    sample = design_data.sample
    if not sample.in_nonprob.any():
        return np.zeros(np.count_nonzero(sample.in_prob)), 0.0
    nonprob_count = float(sample.count_units(sample.in_nonprob)) if sample.is_linked else 0.0
    return select_rows(sample.weight * sample.in_nonprob, sample.in_prob), nonprob_count


def _is_within_ratio(actual: float, expected: float, factor: float) -> bool:
    """Return whether `actual` is within a multiplicative `factor` of `expected`."""
    return expected / factor <= actual <= expected * factor


def _is_sum_different(design_data: DesignData, expected: float) -> bool:
    """Return whether the sum of the weights differs from `expected` by more than sampling error."""
    tester = AssumptionTester(design_data.sample, design_data.sampling)
    all_rows: BoolArray = np.ones(len(tester.weights), dtype=bool)
    if _is_within_ratio(tester.weights.sum(), expected, _MAX_SIZE_RATIO):
        return False
    return not tester.test_count(all_rows, expected) >= _SEVERE_ALPHA


def suggest_prob_only_method(design_data: DesignData) -> str:
    """Format the best `method` that uses neither the link nor the non-probability sample."""
    name = "P-AUG" if design_data.population.has_auxiliary_data else "P"
    return f'method="{name}"'


def _build_size_failure(design_data: DesignData, counts: WeightSumTests) -> AssumptionFailure:
    """Build the failure for a weight sum in `counts` that differs from the population size."""
    assert counts.size is not None
    size = counts.size.known
    is_frame = design_data.population.has_frame
    size_text = f"frame has {size:,.0f} rows" if is_frame else f"population size is {size:,.0f}"
    message = (
        f"The {size_text}, but the probability sample's weights sum to {counts.size.found:,.0f}. "
        "Both should count the same population, or else every estimate that pools the samples or "
        "uses the population's size is biased."
    )
    source = "that size"
    if is_frame:
        causes = "duplicates and out-of-scope rows" if size > counts.size.found else "missing units"
        source = f"the frame for {causes}"
    remedy = {
        True: "The overlap shows that the weights are on the wrong scale: pass `rescale=True`.",
        False: f"The overlap agrees with the weights, so check {source}.",
        None: f"Check {source}, and that the weights allow for nonresponse.",
    }[counts.scale_is_wrong]
    # Rescaling would hide an error in the frame, the likelier cause of a small difference.
    if counts.scale_is_wrong is None and not _is_within_ratio(
        counts.size.found, size, _SEVERE_OVERLAP_RATIO
    ):
        remedy = f"Check {source}. If it is the weights' scale that is wrong, pass `rescale=True`."
    if not counts.scale_is_wrong:
        remedy += f' method="P" does not use {"the frame" if is_frame else "that size"}.'
    assumption: Assumption = "frame" if counts.scale_is_wrong is False else "weight_scale"
    return AssumptionFailure(FindingCode.WEIGHT_SUM, message, remedy, assumption=assumption)


def _build_overlap_failure(design_data: DesignData, counts: WeightSumTests) -> Finding:
    """Build the failure for an overlap in `counts` that differs from the non-probability size."""
    assert counts.overlap is not None
    source = design_data.overlap_source
    total = counts.overlap.found
    nonprob_count = counts.overlap.known
    nonprob_name = "the non-probability sample" if source == "frame" else "`nonprob`"
    row_count_text = format_count(int(np.count_nonzero(_get_overlap_weights(design_data)[0])))
    message = (
        f"By the weights of the {row_count_text} in both samples, the overlap represents "
        f"{total:,.0f} units, but {nonprob_name} has {nonprob_count:,.0f}. These should agree, or "
        "else the estimates that pool the samples are biased."
    )
    link = "indicators" if source == "frame" else source
    remedy = (
        f"Check the {link} for missed or false links, and that {nonprob_name} lists each of its "
        "units once, those in the survey included."
    )
    # Without the population size, missed links and wrongly scaled weights fail the same test.
    assumption: Assumption = "weight_scale" if counts.size is None else "pooling"
    if not total and source == "key":
        remedy = (
            "No key is in both samples. If the tables number their units differently, leave "
            "`on` out. Otherwise put the shared units back in `nonprob`."
        )
    elif total and counts.size is None:
        remedy += (
            " If instead the weights do not add up to the population, give `population_size` "
            "and `rescale=True`."
        )
    remedy += f" {suggest_prob_only_method(design_data)} does not use the link."
    return AssumptionFailure(FindingCode.OVERLAP_SIZE, message, remedy, assumption=assumption)
