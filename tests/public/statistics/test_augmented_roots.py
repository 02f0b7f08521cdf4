"""Augmented ratios and estimating equations, when the samples miss a dominant unit."""

import numpy as np
import pandas as pd
import pytest
from frames import build_linked_design, generate_sampled_frame
from held_data import assert_results_close

import dfsurvey as dfs

parametrize_methods = pytest.mark.parametrize("method", ["P-AUG", "Eff-sub"])


def generate_frame_with_dominant_unit():
    """Return a frame in which one unsampled unit has most of the total of x."""
    rng, size = np.random.default_rng(0), 4000
    frame = pd.DataFrame({"x": rng.lognormal(size=size), "y": rng.normal(5, size=size), "p": 0.05})
    frame["in_prob"], frame["in_nonprob"] = rng.random(size) < 0.05, rng.random(size) < 0.1
    frame.loc[0, ["x", "in_prob", "in_nonprob"]] = [10.0 * size, False, False]
    return frame


def assert_near_truth(result, frame):
    population_ratio = frame["y"].sum() / frame["x"].sum()
    prob_only_estimate = dfs.svyratio(
        "~ y", "~ x", build_linked_design(frame, augment=None), "P"
    ).params.iloc[0]
    assert prob_only_estimate > 5 * population_ratio
    assert abs(result.params.iloc[0] - population_ratio) < 4 * result.bse.iloc[0] < population_ratio


@parametrize_methods
def test_svyratio_frame_denominator_uses_frame_total(method):
    frame = generate_frame_with_dominant_unit()
    assert_near_truth(
        dfs.svyratio("~ y", "~ x", build_linked_design(frame, augment="~ I(x)"), method), frame
    )


@parametrize_methods
def test_svysolve_frame_regressor_uses_frame_derivative(method):
    frame = generate_frame_with_dominant_unit()
    design = build_linked_design(frame, augment="~ I(x)")
    root = dfs.svysolve(lambda theta, data: data["y"] - theta * data["x"], design, 1, method)
    assert_near_truth(root, frame)


@parametrize_methods
@pytest.mark.parametrize("domain", ["g == 'c'", "s == 'u'"])
def test_svyratio_constant_denominator_equals_domain_mean(method, domain):
    design = build_linked_design(generate_sampled_frame().assign(one=1)).subset(domain)
    assert_results_close(
        dfs.svyratio("~ y", "~ one", design, method), dfs.svymean("~ y", design, method)
    )
