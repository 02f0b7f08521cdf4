"""Frames whose units differ in size by orders of magnitude."""

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, warns_finding
from frames import build_linked_design
from scipy.special import expit
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

import dfsurvey as dfs

parametrize_methods = pytest.mark.parametrize("method", ["P-AUG", "Eff-sub"])
FRAME_SIZE = 6000


def generate_business_frame():
    """Return a frame whose sales are proportional to x, and 50 times smaller in one industry."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"x": rng.lognormal(2, 1.2, FRAME_SIZE), "small": rng.random(FRAME_SIZE) < 0.08}
    )
    frame["y"] = frame["x"] * rng.gamma(4, 0.25, FRAME_SIZE)
    frame["sales"] = frame["y"] * np.where(frame["small"], 0.02, 1)
    frame["event"] = 1 * (rng.random(FRAME_SIZE) < expit(-1 + 0.03 * frame["x"]))
    return frame.assign(
        p=0.05, in_prob=rng.random(FRAME_SIZE) < 0.05, in_nonprob=rng.random(FRAME_SIZE) < 0.1
    )


def assert_as_precise_as_p(estimate, method, expected):
    """Assert that `expected` is within four standard errors, which are under twice P's."""
    actual, prob_only = estimate(method), estimate("P")
    assert (abs(actual.params - expected) < 4 * actual.bse).all()
    assert (actual.bse < 2 * prob_only.bse).all()


@parametrize_methods
@pytest.mark.parametrize("augment", ["~ x", "~ log(x)"])
def test_svyglm_gamma_log_link_is_as_precise_as_p(method, augment):
    frame, family = generate_business_frame(), families.Gamma(families.links.Log())
    expected = (
        GLM(frame["y"].to_numpy(), np.c_[np.ones(FRAME_SIZE), np.log(frame["x"])], family)
        .fit()
        .params
    )
    design = build_linked_design(frame, augment=augment)
    assert_as_precise_as_p(
        lambda m: dfs.svyglm("y ~ log(x)", design, m, family=family), method, expected
    )


@parametrize_methods
def test_domain_estimates_small_values_are_as_precise_as_p(method):
    frame = generate_business_frame()
    domain = build_linked_design(frame, augment="~ x + small").subset("small")
    domain_means = frame[frame.small].mean()
    assert_as_precise_as_p(
        lambda m: dfs.svymean("~ sales", domain, m), method, domain_means["sales"]
    )
    ratio = domain_means["sales"] / domain_means["x"]
    assert_as_precise_as_p(lambda m: dfs.svyratio("~ sales", "~ x", domain, m), method, ratio)
    with warns_finding("shared_regression"):
        dfs.svytotal("~ sales", domain, method)


@parametrize_methods
@pytest.mark.parametrize("outlier_in_nonprob", [False, True])
def test_svymean_concave_outcome_does_not_extrapolate_to_outlier(method, outlier_in_nonprob):
    frame = generate_business_frame()
    frame.loc[:1, ["x", "in_prob", "in_nonprob"]] = [
        [1e4, False, False],
        [3e3, False, outlier_in_nonprob],
    ]
    design = build_linked_design(frame.assign(y=np.log(frame["x"])), augment="~ x")
    with warns_finding("extrapolation"):
        actual = dfs.svymean("~ y", design, method).params["y"]
    assert abs(actual - np.log(frame["x"]).mean()) < dfs.svymean("~ y", design, "P").bse["y"]


@parametrize_methods
def test_svytotal_linear_outcome_is_exact_despite_outlier(method):
    frame = generate_business_frame()
    frame.loc[0, ["x", "in_prob", "in_nonprob"]] = [1e4, False, False]
    with warns_finding("extrapolation"):
        total = dfs.svytotal("~ x", build_linked_design(frame, augment="~ x"), method).params["x"]
    assert total == pytest.approx(frame["x"].sum(), rel=1e-6)


@pytest.mark.parametrize(("size", "event"), [(1000, 0), (50_000, 1)])
def test_svyglm_logistic_with_outlier_solves_score_equation(size, event):
    frame = generate_business_frame()
    frame.loc[0, ["x", "event", "p", "in_prob"]] = [size, event, 1, True]
    beta = dfs.svyglm(
        "event ~ x", build_linked_design(frame, augment=None), "P", family="binomial"
    ).params
    prob_sample = frame[frame["in_prob"]]
    matrix = np.c_[np.ones(len(prob_sample)), prob_sample["x"]]
    assert (matrix @ beta).max() > 20
    scores = matrix.T * np.asarray((prob_sample["event"] - expit(matrix @ beta)) / prob_sample["p"])
    assert_close(scores.sum(axis=1) / np.abs(scores).sum(axis=1), 0, atol=1e-9)
