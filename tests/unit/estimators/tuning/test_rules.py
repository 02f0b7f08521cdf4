"""The paper's tuning rules, against its table of dimensions and its equations written out."""

import numpy as np
import pytest
from assertions import assert_close
from frames import build_linked_design, generate_sampled_frame
from held_data import ignore_unused_options
from scipy.optimize import fsolve
from scipy.special import expit

import dfsurvey as dfs
from dfsurvey.estimators.tuning.rules import assign_folds
from dfsurvey.numerics.basis import NaturalSpline
from dfsurvey.simulation import Scenario
from dfsurvey.simulation.oracle import Oracle

pytestmark = pytest.mark.filterwarnings("ignore::dfsurvey.InclusionModelWarning")

SIZES = ("complete_spline_columns", "complete_basis_size", "spline_columns", "basis_size")
# The least, median and greatest K_L, J_L, K_X and J_X in the paper's table of spline dimensions.
PUBLISHED = {
    ("primary", "P-AUG"): [None, None, (3, 3, 3), (8, 8, 8)],
    ("primary", "Eff-sub"): [None, None, (3, 3, 3), (8, 8, 8)],
    ("primary", "Eff-sieve"): [(3, 3, 3), (17, 17, 17), (3, 4, 4), (8, 10, 10)],
    ("primary", "Eff-DML"): [(3, 3, 3), (17, 17, 17), (3, 3, 3), (8, 8, 8)],
    ("rich", "P-AUG"): [None, None, (4, 4, 5), (10, 10, 12)],
    ("rich", "Eff-sub"): [None, None, (4, 4, 5), (10, 10, 12)],
    ("rich", "Eff-sieve"): [(4, 4, 4), (26, 26, 26), (5, 5, 5), (12, 12, 12)],
    ("rich", "Eff-DML"): [(4, 4, 4), (26, 26, 26), (4, 4, 5), (10, 10, 12)],
}
RULES = {"primary": (1, 2), "rich": (1.5, 3)}


def s1_design(frame, **arguments):
    return build_linked_design(frame, probs="pi_p", pps="poisson", augment="~ x + z", **arguments)


@pytest.fixture(scope="module")
def frame():
    return Scenario("S1").draw()


@pytest.fixture(scope="module")
def by_sample_size():
    """Probability samples of the size that S1 averages, and of that ± 2.5 standard deviations."""
    frame = Scenario("S1", size=13_000).draw()
    rank = frame["in_prob"].cumsum()
    return [s1_design(frame[rank <= size]) for size in (210, 250, 290)]


@pytest.mark.parametrize(("rule", "method"), PUBLISHED)
def test_basis_sizes_match_paper(by_sample_size, rule, method):
    fits = [dfs.svymean("y", design, method, tuning=rule).diagnostics for design in by_sample_size]
    for name, published in zip(SIZES, PUBLISHED[rule, method], strict=True):
        if published is None:
            assert name not in fits[0]
        else:
            assert [set(np.ravel(fit[name])) for fit in fits] == [{size} for size in published]


@pytest.mark.parametrize(("rule", "sizes"), [("primary", [5, 37, 6, 14]), ("rich", [7, 65, 9, 20])])
def test_oracle_basis_sizes_match_paper(rule, sizes):
    actual = Oracle.train(Scenario("S1"), rule, seed=0).basis_sizes
    assert [actual[name] for name in SIZES] == sizes


def spline(values, training, rule, dimension):
    rate, least = RULES[rule]
    columns = max(least, int(np.ceil(rate * training.sum() ** (1 / (4 + dimension)))))
    knots = np.quantile(values[training], np.linspace(0, 1, columns + 1))
    return NaturalSpline(knots[1:-1], knots[0], knots[-1])(values).T


def frame_basis(frame, training, rule):
    x, z = frame["x"].to_numpy(), frame["z"].to_numpy()
    if rule == "linear":
        both = np.column_stack([x, z])
        scaled = (both - both[training].mean(axis=0)) / both[training].std(axis=0)
        return np.column_stack([np.ones(len(x)), scaled])
    curve = spline(x, training, rule, 1)
    return np.column_stack([np.ones(len(x)), z, curve, z[:, None] * curve])


def weights_and_penalty(basis, raw, size, rule):
    """The capped weights with mean one, and λ a D."""
    weights = np.minimum(raw, np.quantile(raw, max(0.95, 1 - size**-0.75)))
    weights /= weights.mean()
    scale = max(np.trace(basis.T @ (weights[:, None] * basis)) / basis.shape[1], 1)
    ridge = 0.01 if rule == "linear" else size**-0.75
    return weights, ridge * scale * np.diag(np.arange(basis.shape[1]) > 0)


def ridge_fit(frame, training, eligible, raw, target, rule, bound=10):
    basis = frame_basis(frame, training, rule)
    rows = basis[eligible]
    weights, penalty = weights_and_penalty(rows, raw[eligible], training.sum(), rule)
    weighted = rows.T * weights
    fitted = basis @ np.linalg.solve(weighted @ rows + penalty, weighted @ target[eligible])
    centre, reach = target[eligible].mean(axis=0), bound * target[eligible].std(axis=0)
    return np.clip(fitted, centre - reach, centre + reach)


def build_columns(frame):
    in_prob, in_nonprob = frame["in_prob"].to_numpy(), frame["in_nonprob"].to_numpy()
    return in_prob, in_nonprob, frame["pi_p"].fillna(1).to_numpy(), frame["y"].fillna(0).to_numpy()


def build_fold_masks(frame, design, number, seed):
    """Each fold's training rows, and each row's share in that fold's fit."""
    if number is None:
        return [(frame["in_prob"].to_numpy(), np.ones(len(frame)))]
    labels = np.full(len(frame), -1)
    labels[frame["y"].notna()] = assign_folds(design._survey.sample, None, number, seed)
    return [
        (frame["in_prob"].to_numpy() & (labels != k), np.where(labels < 0, 1 / number, labels == k))
        for k in range(number)
    ]


@pytest.mark.parametrize("rule", ["primary", "rich", "linear"])
@pytest.mark.parametrize("method", ["P-AUG", "Eff-sub"])
def test_cross_fitted_means_match_paper_formula(frame, method, rule):
    design = s1_design(frame)
    in_prob, in_nonprob, p, y = build_columns(frame)
    own = in_nonprob & (method == "Eff-sub")
    fitted = sum(
        share * ridge_fit(frame, training, training & ~own, (1 - p) / p**2, y, rule)
        for training, share in build_fold_masks(frame, design, 2, seed=0)
    )
    terms = np.where(own, y, in_prob / p * y + (1 - in_prob / p) * fitted)
    result = dfs.svymean("y", design, method, tuning=rule, target="superpopulation")
    assert_close(result.params["y"], terms.mean(), rtol=1e-9)
    assert_close(result.bse["y"], terms.std() / np.sqrt(len(frame)), rtol=1e-9)


def mean_prob(frame, training):
    """p̃, by a ridge fractional logit on the paper's basis in L."""
    _, _, p, y = build_columns(frame)
    in_x, in_y = (spline(v, training, "primary", 2) for v in (frame["x"].to_numpy(), y))
    tensor = (in_x[:, :, None] * in_y[:, None, :]).reshape(len(y), -1)
    basis = np.column_stack([np.ones(len(y)), frame["z"], in_x, in_y, tensor])
    rows, p = basis[training], p[training]
    weights, penalty = weights_and_penalty(rows, (1 - p) / p**2, len(p), "primary")
    start = np.r_[-4.0, np.zeros(basis.shape[1] - 1)]
    beta = fsolve(lambda b: (weights * (p - expit(rows @ b))) @ rows - penalty @ b, start)
    return expit(basis @ beta)


@pytest.mark.parametrize(("method", "folds"), [("Eff-sieve", None), ("Eff-DML", 2), ("Eff-DML", 5)])
@ignore_unused_options
def test_efficient_fits_solve_the_papers_pooled_equations(frame, method, folds):
    design = s1_design(frame, inclusion="~ x + y")
    result = dfs.svymean(
        "y", design, method, tuning="primary", folds=folds, seed=3, target="superpopulation"
    )
    in_prob, in_nonprob, p, y = build_columns(frame)
    odds, terms = (1 - p) / p, np.column_stack([np.ones(len(y)), frame["x"], y])
    root = np.r_[result.params, result.inclusion.params]

    def working_functions(training):
        pi, tilde = expit(terms @ root[1:]), mean_prob(frame, training)
        mu_2 = np.minimum(1 - tilde / (pi + tilde - pi * tilde), 1 - in_prob.sum() ** -0.75)
        k2 = np.minimum(mu_2 * (1 - pi) / pi, 50)
        raw = (1 - pi) * odds * (1 + odds * (1 - pi * (1 + k2)))
        targets = np.column_stack([root[0] - y, pi[:, None] * terms])
        on_frame = ridge_fit(frame, training, training, raw, targets, "primary", [10, 20, 20, 20])
        k1, kappa_1 = (root[0] - y) * (1 + k2), -(1 - pi * (1 + k2))[:, None] * terms
        return np.column_stack([k1, k2, on_frame[:, 0], kappa_1, on_frame[:, 1:]])

    masks = build_fold_masks(frame, design, folds, seed=3)
    zeta = sum(share[:, None] * working_functions(training) for training, share in masks)
    (k1, k2, eta), kappa_1, kappa = zeta[:, :3].T, zeta[:, 3:6], zeta[:, 6:]
    pi, outside = expit(terms @ root[1:]), in_nonprob * (1 - in_prob / p)
    difference = in_prob * (in_nonprob - pi)
    residual = 1 - in_nonprob * in_prob / (pi * p) - outside * (1 + k2)
    residual -= in_prob * (1 - in_nonprob / pi) * (1 + odds * (1 - pi - pi * k2))
    for_theta = in_prob / p * (root[0] - y) + (difference * odds + outside) * k1 + eta * residual
    for_phi = difference[:, None] * (terms - odds[:, None] * kappa_1) - outside[:, None] * kappa_1
    scores = np.column_stack([for_theta, for_phi - kappa * residual[:, None]])
    # The paper's own stopping rule: no studentised mean is above 0.02.
    assert np.abs(scores.sum(axis=0) / np.linalg.norm(scores, axis=0)).max() < 0.02


def test_more_variables_extend_the_bases():
    frame = generate_sampled_frame(size=6000)
    frame["u"] = np.random.default_rng(1).random(len(frame))
    design = build_linked_design(frame, augment="~ x + u + g")
    actual = dfs.svymean("y", design, "Eff-sieve", tuning="primary").diagnostics
    assert 243 < design.n_prob <= 729  # so K_X = 4 and K_L = 3
    assert actual["basis_size"] == 1 + 2 + 2 * 4 + 2 * 2 * 4
    assert actual["complete_basis_size"] == 1 + 2 + 3 * 3 + 2 * 3 * 3


@pytest.mark.parametrize(
    ("rows", "columns", "size"), [(160, 2, 1 + 2 + 4 + 8), (100, 3, 1 + 2 + 6)]
)
def test_basis_limit_drops_spline_columns_before_interactions(rows, columns, size):
    frame = generate_sampled_frame()
    frame["u"] = np.random.default_rng(1).random(len(frame))
    frame = frame[frame["in_prob"].cumsum() <= rows]
    actual = dfs.svymean(
        "y ~ x + u + g", build_linked_design(frame), "P-AUG", tuning="primary"
    ).diagnostics
    assert actual["spline_columns"] == (columns, columns)
    assert actual["basis_size"] == (size, size)


@pytest.mark.parametrize("rule", ["primary", "linear"])
@pytest.mark.parametrize("method", ["Eff-sub", "Eff-sieve", "Eff-DML"])
def test_paper_rule_is_scale_invariant(frame, method, rule):
    """An outcome in the millions is far past the paper's fixed bounds of 10 and 20."""
    plain = dfs.svymean("y", s1_design(frame), method, tuning=rule)
    moved = frame.assign(y=5e6 + 1e5 * frame["y"], x=16_000 + 3650 * frame["x"])
    result = dfs.svymean("y", s1_design(moved), method, tuning=rule)
    assert_close((result.params - 5e6) / 1e5, plain.params, atol=1e-7)
    assert_close(result.bse / 1e5, plain.bse, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:'x' reaches")
@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_paper_rule_extreme_prediction_is_clipped(frame, unit):
    frame = frame.assign(y=frame["y"] * unit)
    stray = frame.index[frame["y"].isna()][0]

    def total(x):
        moved = frame.assign(x=frame["x"].mask(frame.index == stray, x))
        return dfs.svytotal("y", s1_design(moved), "P-AUG", tuning="linear").params["y"]

    design = s1_design(frame)
    spreads = [
        frame["y"][rows].std(ddof=0) for rows, _ in build_fold_masks(frame, design, 2, seed=0)
    ]
    assert_close(total(1e6) - total(-1e6), 20 * np.mean(spreads), rtol=1e-8)
