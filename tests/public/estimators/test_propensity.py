"""Eff-0, NP, NP-mean, CLW and CLW+P, against their equations written out and by simulation."""

import numpy as np
import pytest
from assertions import assert_close, raises_error, warns_finding
from frames import build_linked_design, generate_population, generate_sampled_frame
from held_data import ignore_unused_options
from scipy.optimize import fsolve, minimize_scalar
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime

import dfsurvey as dfs
from dfsurvey.simulation import Population, poisson, simulate

pytestmark = pytest.mark.filterwarnings("ignore::dfsurvey.InclusionModelWarning")


@pytest.fixture(scope="module")
def frame():
    return generate_sampled_frame()


@pytest.fixture(scope="module")
def design(frame):
    return build_linked_design(frame, pps="poisson", frame_probs=True)


def contributions(frame, method, normalize):
    """Each unit's ψ for (θ, φ), as a function of those and of δNP and δP."""
    x, y, p = (frame[name].to_numpy() for name in ("x", "y", "p"))
    terms = np.column_stack([np.ones(len(x)), *([x] if method == "CLW" else [y, x])])

    def psi(xi, nonprob, prob):
        pi = expit(terms @ xi[1:])
        weight = prob / p if method == "Eff-0" else nonprob / pi
        target = weight * (y - xi[0]) if normalize else weight * y - xi[0]
        score = nonprob - prob * pi / p if method == "CLW" else prob * (nonprob - pi)
        return np.column_stack([target, score[:, None] * terms])

    return psi, terms


def solve(frame, method, normalize):
    """The root, and the two samples' parts of its influence: each variance is a sum of squares."""
    psi, terms = contributions(frame, method, normalize)
    nonprob, prob = frame["in_nonprob"].to_numpy(), frame["in_prob"].to_numpy()
    p = frame["p"].to_numpy()[:, None]

    def equation(xi):
        return psi(xi, nonprob, prob).sum(axis=0)

    xi = fsolve(equation, np.r_[2, -1, np.zeros(terms.shape[1] - 1)], xtol=1e-12)
    inverse = -np.linalg.inv(approx_fprime(xi, equation, centered=True))
    by_design = np.sqrt(1 - p) * (psi(xi, nonprob, 1) - psi(xi, nonprob, 0))
    by_selection = (1 - p) * (psi(xi, 1, 0) - psi(xi, 0, 0)) + p * (psi(xi, 1, 1) - psi(xi, 0, 1))
    by_selection *= np.sqrt(1 - expit(terms @ xi[1:]))[:, None]
    return xi, np.vstack([by_design[prob], by_selection[nonprob]]) @ inverse.T


@pytest.mark.parametrize(
    ("method", "normalize"), [("Eff-0", True), ("NP", False), ("CLW", True), ("CLW", False)]
)
def test_propensity_methods_match_stacked_equations(frame, design, method, normalize):
    xi, influence = solve(frame, method, normalize)
    result = dfs.svymean("y", design, method, normalize=normalize)
    assert_close([*result.params, *result.inclusion.params], xi, rtol=1e-7)
    errors = np.linalg.norm(influence, axis=0)
    assert_close([*result.bse, *result.inclusion.bse], errors, rtol=1e-6)


@ignore_unused_options
def test_eff_0_and_np_ignore_normalize(design):
    for method in ("Eff-0", "NP"):
        one, other = (dfs.svymean("y", design, method, normalize=n) for n in (True, False))
        assert one.params["y"] == other.params["y"]


def test_np_mean_matches_simple_random_sample(frame, design):
    y = frame["y"][frame["in_nonprob"]]
    finite = dfs.svymean("y", design, "NP-mean")
    assert_close(finite.params["y"], y.mean())
    assert_close(finite.bse["y"], y.sem() * np.sqrt(1 - len(y) / len(frame)))
    unbounded = dfs.svymean("y", design, "NP-mean", target="superpopulation")
    assert_close(unbounded.bse["y"], y.sem(), rtol=1 / len(y))


@pytest.mark.parametrize(("normalize", "mixed"), [(True, False), (False, True)])
def test_clw_plus_p_equals_minimum_variance_combination(frame, design, normalize, mixed):
    (clw, *_), of_clw = solve(frame, "CLW", normalize)
    (plain, *_), of_plain = solve(frame, "Eff-0", normalize)

    def error(share):
        return np.linalg.norm(share * of_clw[:, 0] + (1 - share) * of_plain[:, 0])

    best = minimize_scalar(error, bounds=(0, 1), options={"xatol": 1e-9})
    assert (0.01 < best.x < 0.99) == mixed
    result = dfs.svymean("y", design, "CLW+P", normalize=normalize)
    assert_close(result.params["y"], best.x * clw + (1 - best.x) * plain, rtol=1e-6)
    assert_close(result.bse["y"], best.fun, rtol=1e-6)


@pytest.mark.parametrize("method", ["CLW", "CLW+P"])
def test_clw_outcome_terms_are_dropped_with_warning(design, method):
    with warns_finding("outcome_left_out"):
        result = dfs.svymean("y", design, method, inclusion="~ y + x + x:y + I(y**2)")
    assert list(result.inclusion.params.index) == ["Intercept", "x"]
    assert result.params["y"] == dfs.svymean("y", design, method, inclusion="~ x").params["y"]
    records = " ".join(str(result.summary()).split())
    note = records[records.index(f"{method} cannot use the outcome") :]
    assert all(term in note for term in ("'y'", "'x:y'", "I(y"))


def test_clw_level_without_members_raises(frame):
    frame = frame.assign(in_nonprob=frame["in_nonprob"] & (frame["g"] != "c"))
    with raises_error("no_convergence", error_class=dfs.ConvergenceError):
        dfs.svymean("y", build_linked_design(frame), "CLW", inclusion="~ g")


def test_propensity_standard_errors_match_monte_carlo_deviation():
    """Selection depends on x alone, so that every model is right."""
    units = Population(
        generate_population(np.random.default_rng(0), 2000)[["x", "y", "p"]],
        "y",
        prob=poisson("3 * p"),
        nonprob=poisson(lambda table: expit(-0.5 + 0.4 * table["x"])),
        inclusion="~ x",
    )
    methods = ["Eff-0", "NP", "CLW", "CLW+P"]
    table = simulate(units, methods, replications=100, progress=False).table
    assert not table["failures"].any()
    assert (table["bias"].abs() < 3 * table["bias_mcse"]).all()
    assert ((table["mean_se"] - table["sd"]).abs() < 3 * table["sd_mcse"]).all()
