"""Inputs that reveal their own fault get a correct result or an error under default settings."""

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error, warns_finding

import dfsurvey as dfs


def test_svyquantile_rounded_outcome_covers_at_every_level():
    rng, levels, draw_count = np.random.default_rng(0), [0.1, 0.4, 0.6, 0.9], 150
    population = np.round(rng.normal(5, 2, 20_000))
    expected = np.quantile(population, levels, method="inverted_cdf")
    interval_covers, wald_covers = [], []
    for _ in range(draw_count):
        design = dfs.svydesign(pd.DataFrame({"y": rng.choice(population, 400)}), weights="~1")
        result = dfs.svyquantile("~ y", design, levels)
        lower, upper = result.conf_int().to_numpy().T
        interval_covers.append((lower <= expected) & (expected <= upper))
        wald_covers.append(np.abs(result.params - expected) <= 2 * result.bse)
    minimum = 0.95 - 3 * np.sqrt(0.95 * 0.05 / draw_count)
    assert np.mean(interval_covers, axis=0).min() > minimum
    assert np.mean(wald_covers, axis=0).min() > minimum


def test_svyquantile_adjust_ties_false_centers_on_the_share_at_the_quantile():
    rows = pd.DataFrame({"y": np.repeat([1, 2, 3], [198, 102, 100])})
    design = dfs.svydesign(rows, weights="~1")
    with pytest.warns(dfs.DFSurveyWarning):
        unadjusted = dfs.svyquantile("~ y", design, 0.5, adjust_ties=False)
    assert unadjusted.conf_int().to_numpy().tolist() == [[2, 3]]
    assert dfs.svyquantile("~ y", design, 0.5).conf_int().to_numpy().tolist() == [[1, 3]]


@pytest.mark.parametrize("code", [999, 99998, -999, 999.9])
def test_svymean_missing_code_in_frame_drops_augmentation(code):
    rng, size = np.random.default_rng(0), 20_000
    frame = pd.DataFrame({"x": rng.normal(50, 10, size)})
    frame["y"] = frame.x + rng.normal(0, 5, size)
    frame["drawn"], frame["joined"] = rng.random(size) < 0.02, rng.random(size) < 0.1
    frame.loc[frame.index[~frame.drawn & ~frame.joined][:30], "x"] = code
    design = dfs.DualFrameDesign(frame, in_prob="drawn", in_nonprob="joined", probs=0.02)
    with pytest.warns(dfs.DFSurveyWarning):
        result = dfs.svymean("~ y", design, augment="~ x")
    assert "frame_missing_code" in {finding.code for finding in result.findings}
    assert_close(result.params, dfs.svymean("~ y", design, augment="~0").params)


def make_replicate_factors(rep_type, count=40):
    rng = np.random.default_rng(0)
    if rep_type == "JK1":
        return (1 - np.eye(count)) * count / (count - 1)
    if rep_type == "bootstrap":
        return rng.multinomial(count - 1, np.full(count, 1 / count), count).T * count / (count - 1)
    signs = np.kron(rng.choice([-1, 1], (count // 2, count)), [[1], [-1]])
    return 1 + signs * {"BRR": 1.0, "Fay": 0.7}[rep_type]


def make_replicate_design(factors, **options):
    rows = pd.DataFrame({"y": np.arange(len(factors)), "w": 10.0})
    return dfs.svrepdesign(rows, weights="w", repweights=10 * factors, **options)


@pytest.mark.parametrize(
    ("actual_type", "stated_type"),
    [("Fay", "BRR"), ("JK1", "bootstrap"), ("JK1", "BRR"), ("bootstrap", "JK1"), ("BRR", "JK2")],
)
def test_svrepdesign_wrong_type_raises(actual_type, stated_type):
    factors = make_replicate_factors(actual_type)
    make_replicate_design(factors, type=actual_type, rho=0.3 if actual_type == "Fay" else None)
    with raises_error("invalid_replicates"):
        make_replicate_design(factors, type=stated_type)


def test_svrepdesign_explicit_scale_skips_the_type_check():
    design = make_replicate_design(make_replicate_factors("JK1"), type="other", scale=0.01)
    assert dfs.svymean("~ y", design).bse["y"] > 0


def test_svrepdesign_replicates_on_another_scale_raises():
    with raises_error("invalid_replicates"):
        make_replicate_design(3 * make_replicate_factors("BRR"), type="BRR")


@pytest.mark.parametrize("function", [dfs.svymean, dfs.svytotal])
def test_far_frame_outlier_adds_its_extrapolation_to_the_standard_error(function):
    rng, size = np.random.default_rng(0), 3000
    frame = pd.DataFrame({"x": rng.uniform(0, 100, size), "drawn": np.arange(size) % 10 == 1})
    frame = frame.assign(y=frame.x + rng.normal(size=size), joined=np.arange(size) % 7 == 1)
    frame.loc[0, "x"] = 5100  # A recording error, which adds 5,000 to the predicted total.
    design = dfs.DualFrameDesign(
        frame, in_prob="drawn", in_nonprob="joined", probs=0.1, augment="~ x"
    )
    with warns_finding("extrapolation"):
        result = function("~ y", design)
    divisor = size if function is dfs.svymean else 1
    assert_close(result.bse, 5000 / divisor, rtol=0.05)
    lower, upper = result.conf_int().iloc[0]
    assert lower < frame.y.sum() / divisor < upper
    with warns_finding("extrapolation"):
        assert function("~ x", design).bse["x"] < 1e-3 * result.bse["y"]
