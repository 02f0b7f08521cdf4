"""The single form T(g) against the paper's equations, on a law whose expectations are sums."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close
from scipy.special import expit

import dfsurvey as dfs
from dfsurvey.estimators.efficient import LinkedWeights
from dfsurvey.variance.sample import Sample

# π is 1/4, 1/2 or 3/4 and p is 1/8 or 1/2, so 32 units can hold a cell's four patterns exactly.
PHI = np.array([-np.log(3), np.log(3)])
UNITS = 32


@pytest.fixture(scope="module")
def law():
    """One row for each value of (x, y, p, δNP, δP), with its probability."""
    cells = list(product("abc", [0.0, 1.0, 2.0], [1 / 8, 1 / 2]))
    sizes = np.random.default_rng(0).integers(1, 9, len(cells))
    rows = [
        (*cell, size, *pattern)
        for cell, size in zip(cells, sizes, strict=True)
        for pattern in product([0, 1], repeat=2)
    ]
    law = pd.DataFrame(rows, columns=["x", "y", "p", "size", "nonprob", "prob"])
    law["pi"] = expit(PHI[0] + PHI[1] * law["y"])
    law["pattern"] = np.where(law["nonprob"], law["pi"], 1 - law["pi"])
    law["pattern"] *= np.where(law["prob"], law["p"], 1 - law["p"])
    law["mass"] = law["size"] * law["pattern"] / sizes.sum()
    return law


def expect(law, values, *given):
    """E(values | given) on each row, for a vector or a matrix."""
    keys, mass = [law[name] for name in given], law["mass"]
    weighted = pd.DataFrame(values).mul(mass, axis=0).groupby(keys).transform("sum")
    return weighted.div(mass.groupby(keys).transform("sum"), axis=0).to_numpy()


def columns(law, *names):
    return [law[[name]].to_numpy() for name in names]


def terms(law):
    return np.column_stack([np.ones(len(law)), law["y"]])


def compute_paper_score(law, theta, phi):
    """The theorem on the efficient influence functions, symbol for symbol: both scores."""
    y, p, d_np, d_p = columns(law, "y", "p", "nonprob", "prob")
    pi = expit(terms(law) @ phi)[:, None]
    pi_dot, u = pi * (1 - pi) * terms(law), theta - y
    q, odds = pi + p - pi * p, (1 - p) / p

    def on_l(values):
        return expect(law, values, "x", "y")

    def on_x(values):
        return expect(law, values, "x")

    m00 = on_x((1 - p) * pi_dot) / on_x(1 - q)
    k1 = u * on_l(odds) / on_l(odds * q)
    k2 = on_l(odds * (1 - q)) / on_l(odds * q)
    below = on_x((1 - q) * (1 + odds * (1 - pi * (1 + k2))))
    eta = on_x((1 - q) * (u / p - k1 * pi * odds)) / below
    kappa1 = -on_l((1 - p) * pi_dot / pi) / on_l(odds * q)
    kappa = on_x((1 - q) * (m00 - kappa1 * pi * odds)) / below

    r = 1 - d_np * d_p / (pi * p) - d_np * (1 - d_p / p) * (1 + k2)
    r -= d_p * (1 - d_np / pi) * (1 + odds * (1 - pi - pi * k2))
    s_theta = d_p / p * u + (d_p * (d_np - pi) * odds + d_np * (1 - d_p / p)) * k1 + eta * r
    s_phi = d_p * (d_np - pi) * (pi_dot / (pi * (1 - pi)) - odds * kappa1)
    s_phi += -d_np * (1 - d_p / p) * kappa1 - kappa * r
    return np.hstack([s_theta, s_phi])


def compute_weighting(law, phi, mean_prob):
    """The package's w and regression weights; both are zero off the union."""
    in_prob, in_nonprob = law["prob"].to_numpy(bool), law["nonprob"].to_numpy(bool)
    sample = Sample.from_probs(in_prob, in_nonprob, law["p"].to_numpy())
    weights = LinkedWeights(sample, mean_prob, np.ones(len(law), dtype=bool))
    weighting = weights.build_weighting(weights(terms(law) @ phi))
    return (weighting.estimation * (in_prob | in_nonprob))[:, None], weighting.regression[:, None]


def true_mean_prob(law):
    (p,) = columns(law, "p")
    return (expect(law, 1 - p, "x", "y") / expect(law, (1 - p) / p, "x", "y"))[:, 0]


def compute_single_form(law, theta, phi, w, regress):
    y, d_np = columns(law, "y", "nonprob")
    g = np.hstack([theta - y, expit(terms(law) @ phi)[:, None] * terms(law)])
    total = regress(g) + w * (g - regress(g))
    return np.hstack([total[:, :1], d_np * terms(law) - total[:, 1:]])


@pytest.mark.parametrize("fit_weights", ["the paper's", "w(w - 1) on the union"])
def test_single_weight_form_equals_paper_efficient_score(law, fit_weights):
    w, paper = compute_weighting(law, PHI, true_mean_prob(law))
    weights = paper if fit_weights == "the paper's" else w * (w - 1)

    def regress(g):
        return expect(law, weights * g, "x") / expect(law, weights, "x")

    expected = compute_paper_score(law, 0.7, PHI)
    assert_close(compute_single_form(law, 0.7, PHI, w, regress), expected, atol=1e-12)


def test_linked_equations_any_working_functions_are_unbiased(law):
    rng = np.random.default_rng(1)
    any_mean_prob = rng.uniform(0.01, 0.9, 9)[law.groupby(["x", "y"]).ngroup()]
    any_regression = rng.normal(size=(3, 3))[law.groupby("x").ngroup()]
    w, _ = compute_weighting(law, PHI, any_mean_prob)
    scores = compute_single_form(law, 0.7, PHI, w, lambda g: any_regression)
    expected = np.column_stack([0.7 - law["y"], np.zeros((len(law), 2))])
    assert_close(expect(law, scores, "x", "y", "p"), expected, atol=1e-12)


def efficient_influence(law):
    """−J⁻¹ S, up to its sign, with J by central differences."""
    at = np.r_[law["mass"] @ law["y"], PHI]

    def scores(point):
        return compute_paper_score(law, point[0], point[1:])

    slopes = [law["mass"] @ (scores(at + h) - scores(at - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    return scores(at) @ np.linalg.inv(np.array(slopes))


def build_design_from_law(law, copies=20):
    """A frame whose shares are the law's, exactly."""
    frame = law.loc[law.index.repeat((copies * UNITS * law["size"] * law["pattern"]).round())]
    return dfs.DualFrameDesign(
        frame,
        in_prob="prob",
        in_nonprob="nonprob",
        probs="p",
        pps="poisson",
        inclusion="~ y",
        augment="~ x",
    )


@pytest.mark.parametrize("method", ["P", "P-AUG", "Eff-sub", "Eff-sieve"])
def test_eff_sieve_exact_distribution_attains_efficiency_bound(law, method):
    design, theta = build_design_from_law(law), law["mass"] @ law["y"]
    result = dfs.svymean("y", design, method, target="superpopulation")
    # Leaving each row out of its own fit moves an estimate by the order of 1/n.
    assert result.params["y"] == pytest.approx(theta, abs=10 / design.n_prob)

    y, p, pi, d_np, d_p = columns(law, "y", "p", "pi", "nonprob", "prob")
    u, odds = theta - y, (1 - p) / p
    if method == "Eff-sieve":
        influence = efficient_influence(law)
        actual = np.r_[result.bse, result.inclusion.bse]
        assert_close(result.inclusion.params, PHI, atol=10 / design.n_prob)
    else:
        taken = method == "Eff-sub"
        weight = odds * (1 - taken * pi)
        gamma = (method != "P") * expect(law, weight * u, "x") / expect(law, weight, "x")
        influence = taken * d_np * u + (1 - taken * d_np) * (d_p / p * u + (1 - d_p / p) * gamma)
        actual = result.bse
    bound = np.sqrt(law["mass"] @ influence**2 / design.population_size)
    assert_close(actual, bound, rtol=0.01)

    # The finite population's own variance is all that separates the two targets.
    own = law["mass"] @ u[:, 0] ** 2 / design.population_size
    finite = dfs.svymean("y", design, method).bse["y"]
    assert finite == pytest.approx(np.sqrt(bound[0] ** 2 - own), rel=0.01)


def test_phi_variance_with_mean_probability_is_not_conservative(law):
    """The finite target's one approximation. The sandwich, tested above, does without it."""
    design, influence = build_design_from_law(law), efficient_influence(law)[:, 1:]
    neither, prob_only, nonprob_only, both = influence.reshape(-1, 4, 2).swapaxes(0, 1)
    p, pi, size = (values[::4] for values in columns(law, "p", "pi", "size"))

    def selection_variance(chance):
        d = (1 - chance) * (nonprob_only - neither) + chance * (both - prob_only)
        return (size * pi * (1 - pi) * (1 - p) * d**2).sum(axis=0) / size.sum()

    shortfall = selection_variance(p) - selection_variance(true_mean_prob(law)[::4, None])
    ours = dfs.svymean("y", design, "Eff-sieve").inclusion.bse ** 2 * design.population_size
    assert (shortfall > 0).all()
    assert_close(ours, law["mass"] @ influence**2 - shortfall, rtol=0.02)
