"""Intervals for an outcome that is nearly a curve in an auxiliary variable."""

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close
from scipy import stats

import dfsurvey as dfs
from dfsurvey.estimators import weighted

pytestmark = pytest.mark.filterwarnings("ignore::dfsurvey.DFSurveyWarning")

POPULATION_SIZE, SAMPLE_SIZE, DRAW_COUNT = 6000, 200, 60
# A true 95% interval covers less often than this in one study of 1,000.
MIN_COVERAGE = stats.binom.ppf(0.001, DRAW_COUNT, 0.95) / DRAW_COUNT
CURVES = ["square", "exponential", "noisy_square"]


def draw_design(seed, skewed=False):
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=(2, POPULATION_SIZE))
    auxiliary = np.exp(0.8 * x) if skewed else x
    frame = pd.DataFrame(
        {
            "x": auxiliary,
            "group": rng.choice(["a", "b"], POPULATION_SIZE),
            "square": auxiliary**2,
            "exponential": np.exp(2 * x if skewed else x),
            "noisy_square": auxiliary**2 + 0.1 * noise,
            "ordinary": x + 0.2 * x**2 + noise,
            "drawn": rng.permutation(POPULATION_SIZE) < SAMPLE_SIZE,
            "member": rng.random(POPULATION_SIZE) < 0.1,
            "weight": POPULATION_SIZE / SAMPLE_SIZE,
        }
    )
    return frame, dfs.DualFrameDesign(
        frame, in_prob="drawn", in_nonprob="member", weights="weight", augment="~ x + group"
    )


def check_coverage(result, expected):
    lower, upper = result.conf_int().to_numpy().T
    return (lower <= expected) & (expected <= upper)


@pytest.mark.parametrize(("method", "skewed"), [(None, False), (None, True), ("P-AUG", False)])
def test_svymean_curve_in_auxiliary_variable_interval_covers(method, skewed):
    covered = []
    for seed in range(DRAW_COUNT):
        frame, design = draw_design(seed, skewed)
        result = dfs.svymean("~" + "+".join(CURVES), design, method)
        covered.append(check_coverage(result, frame[CURVES].mean().to_numpy()))
    assert np.mean(covered, axis=0).min() >= MIN_COVERAGE


def test_svyby_curve_in_auxiliary_variable_interval_covers_in_each_domain():
    covered = []
    for seed in range(DRAW_COUNT):
        frame, design = draw_design(seed, skewed=True)
        result = dfs.svyby("~ square", "~ group", design, dfs.svytotal)
        covered.append(check_coverage(result, frame.groupby("group").square.sum().to_numpy()))
    assert np.mean(covered, axis=0).min() >= MIN_COVERAGE


def test_svymean_noisy_outcome_standard_error_is_unchanged(monkeypatch):
    design = draw_design(0)[1]
    actual = dfs.svymean("~ ordinary + square", design)
    monkeypatch.setattr(weighted, "add_approximation_variance", lambda influence, *_: influence)
    unadjusted = dfs.svymean("~ ordinary + square", design)
    assert_close(actual.params, unadjusted.params)
    assert actual.bse["ordinary"] == pytest.approx(unadjusted.bse["ordinary"])
    assert actual.bse["square"] > unadjusted.bse["square"]
