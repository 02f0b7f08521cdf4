"""The paper's scenarios follow its equations."""

import numpy as np
import pytest
from assertions import assert_close, raises_error
from numpy.testing import assert_array_equal
from scipy.special import expit

from dfsurvey.codes import ErrorCode
from dfsurvey.simulation import Scenario, simulate
from dfsurvey.simulation.oracle import Oracle

SIZE = 200_000
CURVED = "-exp(-2) + cos(2 * x) + 0.5 * x"
M1, M2 = "-2.15 - 0.5 * x - 0.75 * y", "-1.5 - 0.3 * cos(2 * y) - 0.1 * (y - 1) ** 2"


def draw_complete_population(scenario):
    """The population with nothing hidden."""
    rngs = np.random.default_rng(0).spawn(3)
    units = scenario._generate_population(rngs[0])
    in_prob, in_nonprob, arguments = scenario._select_samples(units, *rngs[1:])
    return units.assign(in_prob=in_prob, in_nonprob=in_nonprob, p=arguments["probs"])


def assert_mean_zero(values, units):
    """The values are unrelated to a constant, x, z and a curve, within four standard errors."""
    for instrument in (1, units["x"], units["z"], np.cos(2 * units["x"])):
        product = values * instrument
        assert abs(product.mean()) < 4 * product.sem()


@pytest.mark.parametrize(
    ("name", "sigma", "mean", "variance", "log_odds"),
    [
        ("S1", None, CURVED, 0.25, M1),
        ("S2", None, "0.8 * x", 0.01, M1),
        ("S2", 0.02, "0.8 * x", 0.0004, M1),
        ("S3", None, "0.2 + 0.8 * x - 0.4 * z", 0.25, M2),
    ],
)
def test_scenario_outcomes_and_selection_follow_models(name, sigma, mean, variance, log_odds):
    units = draw_complete_population(Scenario(name, size=SIZE, sigma=sigma))
    error = units["y"] - units.eval(mean)
    assert abs(units["y"].mean()) < 4 * units["y"].sem()
    assert_mean_zero(error, units)
    assert_mean_zero(error**2 - variance, units)
    surprise = units["in_nonprob"] - expit(units.eval(log_odds))
    assert_mean_zero(surprise, units)
    assert_mean_zero(surprise * error, units)


@pytest.mark.parametrize("concentration", [50, 5])
def test_scenario_design_probabilities_match_paper(concentration):
    units = draw_complete_population(Scenario("S1", size=SIZE, concentration=concentration))
    mean = 0.005 + expit(-3 - 0.25 * (units["x"] - 2) ** 2)
    variance = (mean - 0.002) * (0.08 - mean) / (concentration + 1)
    assert units["p"].between(0.002, 0.08).all()
    assert_mean_zero(units["p"] - mean, units)
    assert_mean_zero((units["p"] - mean) ** 2 - variance, units)
    assert_mean_zero(units["in_prob"] - units["p"], units)


def test_scenario_s4_equals_s1_with_half_of_overlap_unrecorded():
    whole, coarse = Scenario("S1").draw(3), Scenario("S4").draw(3)
    assert whole.drop(columns="in_nonprob").equals(coarse.drop(columns="in_nonprob"))
    overlap = whole["in_prob"] & whole["in_nonprob"]
    changed = whole["in_nonprob"] != coarse["in_nonprob"]
    assert overlap[changed].all()
    assert abs(changed.sum() - overlap.sum() / 2) <= 0.5


def test_draw_unsampled_values_are_missing():
    frame = Scenario("S3").draw()
    assert_array_equal(frame["y"].notna(), frame["in_prob"] | frame["in_nonprob"])
    assert_array_equal(frame["pi_p"].notna(), frame["in_prob"])


def test_oracle_estimate_is_unbiased_and_near_efficiency_bound():
    """In S2, x all but gives y, so the bound is the standard error of a census."""
    scenario = Scenario("S2", size=SIZE, sigma=0.02)
    result = Oracle.train(scenario, "primary", seed=0).estimate_mean(scenario.draw())
    census = np.hypot(0.8, 0.02) / np.sqrt(SIZE)
    assert census * 0.99 < result.bse["y"] < census * 1.1
    assert abs(result.params["y"]) < 3 * result.bse["y"]
    deviations = (result.inclusion.params - [-2.15, -0.5, -0.75]) / result.inclusion.bse
    assert_close(deviations, 0, atol=3)


def test_oracle_wrong_inclusion_model_is_omitted():
    options = {"replications": 2, "progress": False}
    study = simulate(["S1", "S3"], ["P", "oracle_eff"], target="superpopulation", **options)
    cells = study.table[["scenario", "method", "truth"]].to_numpy().tolist()
    assert cells == [["S1", "P", 0], ["S1", "Oracle-Eff", 0], ["S3", "P", 0]]
    with raises_error(ErrorCode.METHOD_NOT_APPLICABLE, mentions='target="superpopulation"'):
        simulate("S1", "Oracle-Eff", **options)


@pytest.mark.parametrize(
    "arguments", [{"name": "S5"}, {"size": 0}, {"sigma": 0}, {"concentration": "high"}]
)
def test_scenario_invalid_arguments_raise_error(arguments):
    with raises_error(ErrorCode.INVALID_VALUE, mentions=list(arguments)):
        Scenario(**arguments)
