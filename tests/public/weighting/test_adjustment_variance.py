"""Standard errors after chains of adjustments, and of replicates with an `fpc`."""

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close

import dfsurvey as dfs

pytestmark = pytest.mark.filterwarnings("ignore:.*replicates omit the finite-population")
ROW_COUNT = 360
# The standard error from K random replicates has a relative error of 1 / √(2K); this allows three.
BOOTSTRAP_COUNT = 500
BOOTSTRAP_TOLERANCE = 3 / np.sqrt(2 * BOOTSTRAP_COUNT)


def make_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=ROW_COUNT)
    return pd.DataFrame(
        {
            "x": x,
            "y": 5 + x + 0.5 * rng.normal(size=ROW_COUNT),
            "a": pd.qcut(x, 4, labels=False),
            "b": pd.qcut(x + rng.normal(size=ROW_COUNT), 4, labels=False),
            "w": 10 * np.exp(0.5 * rng.normal(size=ROW_COUNT)),
            "psu": np.arange(ROW_COUNT) % 30,
            "unit": np.arange(ROW_COUNT),
            "stratum": np.arange(ROW_COUNT) % 2,
            "contacted": rng.random(ROW_COUNT) < 0.8,
            "responded": rng.random(ROW_COUNT) < 0.7 + 0.1 * np.tanh(x),
        }
    )


ROWS = make_rows()
COUNTS = dict.fromkeys(range(4), 1000)
DESIGNS = {
    "simple": lambda: dfs.svydesign(ROWS, fpc=400),
    "take-all stratum": lambda: dfs.svydesign(ROWS, strata="stratum", fpc=180 + 20 * ROWS.stratum),
    "clusters": lambda: dfs.svydesign(ROWS, ids="psu", fpc=32),
    "two stages": lambda: dfs.svydesign(ROWS.assign(n=32, m=15), ids="~psu + unit", fpc="~n + m"),
    "poisson": lambda: dfs.svydesign(ROWS, probs=0.9, pps="poisson"),
}
STEPS = {
    "post_a": lambda design: dfs.postStratify(design, "~ a", COUNTS),
    "post_b": lambda design: dfs.postStratify(design, "~ b", COUNTS),
    "calibrate": lambda design: dfs.calibrate(design, "~ x", [4000, 0]),
    "rake": lambda design: dfs.rake(design, "~ b + stratum", [COUNTS, {0: 2000, 1: 2000}]),
    "trim": lambda design: dfs.trimWeights(design, upper=20),
    "classes": lambda design: dfs.adjust_nonresponse(design, "responded", "~ factor(b)"),
    "nonresponse": lambda design: dfs.adjust_nonresponse(design, "responded", "~ x"),
}


def compute_mean_se(design):
    return dfs.svymean("~ y", design).bse["y"]


def adjust_response(design):
    return dfs.adjust_nonresponse(design, "responded", "~ b")


def apply_steps(design, chain):
    for name in chain.split():
        design = STEPS[name](design)
    return design


@pytest.mark.parametrize("kind", ["auto", "bootstrap"])
@pytest.mark.parametrize("name", DESIGNS)
def test_nonresponse_replicates_with_fpc_match_linearisation_in_either_order(name, kind):
    design = DESIGNS[name]()
    options = {"replicates": BOOTSTRAP_COUNT} if kind == "bootstrap" else {}
    expected = compute_mean_se(adjust_response(design))
    replicated_first = adjust_response(dfs.as_svrepdesign(design, kind, **options))
    adjusted_first = dfs.as_svrepdesign(adjust_response(design), kind, **options)
    actual = compute_mean_se(replicated_first)
    assert actual == pytest.approx(expected, rel=BOOTSTRAP_TOLERANCE)
    assert compute_mean_se(adjusted_first) == pytest.approx(actual)
    weights = dfs.weights(replicated_first, "analysis")
    assert (weights >= 0).all(axis=None)
    assert f"{weights.shape[1]} replicate weights" in " ".join(replicated_first.summary().split())


@pytest.mark.parametrize("kind", ["BRR", "subbootstrap"])
def test_nonresponse_replicates_without_fpc_get_no_supplements(kind):
    design = dfs.as_svrepdesign(DESIGNS["clusters"](), kind)
    before, after = (dfs.weights(item, "replication") for item in (design, adjust_response(design)))
    assert after.shape == before.shape
    assert ((after == 0) == (before == 0))[ROWS.responded].all(axis=None)


def test_nonresponse_supplied_jackknife_with_fpc_matches_generated_jackknife():
    generated = dfs.as_svrepdesign(DESIGNS["clusters"]())
    supplied = dfs.svrepdesign(
        ROWS,
        weights=dfs.weights(generated),
        repweights=dfs.weights(generated, "analysis"),
        type="JK1",
        scale=(1 - 30 / 32) * 29 / 30,
    )
    expected = compute_mean_se(adjust_response(generated))
    assert compute_mean_se(adjust_response(supplied)) == pytest.approx(expected, rel=0.05)


def test_nonresponse_supplements_keep_class_totals_and_degrees_of_freedom():
    design = dfs.as_svrepdesign(DESIGNS["clusters"]())
    adjusted = dfs.adjust_nonresponse(design, "responded", "~ factor(b)")
    totals = dfs.weights(adjusted, "analysis").iloc[:, 30:].groupby(ROWS.b).sum()
    assert_close(totals, 32 / 30 * ROW_COUNT / 4)
    assert dfs.degf(adjusted) == 29


@pytest.mark.parametrize("kind", [None, "auto"])
def test_nonresponse_in_two_steps_of_census_matches_one_step(kind):
    census = dfs.svydesign(ROWS, fpc=ROW_COUNT)
    design = dfs.adjust_nonresponse(dfs.adjust_nonresponse(census, "contacted"), "responded")
    expected = compute_mean_se(dfs.adjust_nonresponse(census, "contacted & responded"))
    actual = compute_mean_se(dfs.as_svrepdesign(design) if kind else design)
    assert actual == pytest.approx(expected, rel=0.02)


def test_jackknife_with_most_psus_drawn_includes_second_stage():
    design = DESIGNS["two stages"]()
    expected = dfs.svytotal("~ y", design).bse["y"]
    jackknife = dfs.as_svrepdesign(design)
    assert dfs.svytotal("~ y", jackknife).bse["y"] == pytest.approx(expected, rel=0.01)
    assert dfs.degf(jackknife) == 29
    first_stage = dfs.as_svrepdesign(design, r_variance=True)
    assert dfs.weights(first_stage, "analysis").shape[1] == 30
    assert dfs.svytotal("~ y", first_stage).bse["y"] < 0.8 * expected


@pytest.mark.parametrize(
    "chain",
    ["post_a post_b", "calibrate post_b", "post_a rake", "trim"],
)
def test_chained_steps_linearised_se_matches_jackknife(chain):
    design = apply_steps(dfs.svydesign(ROWS, weights="w"), chain)
    expected = dfs.svytotal("~ y", dfs.as_svrepdesign(design)).bse["y"]
    assert dfs.svytotal("~ y", design).bse["y"] == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize(
    "chain",
    [
        "post_a post_b",
        "trim",
        "calibrate trim",
        "post_a trim post_b trim calibrate",
        "classes post_a post_b",
        "calibrate classes trim",
    ],
)
def test_chained_steps_linearised_se_matches_derivative_in_row_multiplicity(chain):
    """The expected value differentiates a separate implementation of the steps numerically."""
    y, x = ROWS.y.to_numpy(), np.column_stack([np.ones(ROW_COUNT), ROWS.x])
    responded = ROWS.responded.to_numpy()
    cells = {"post_a": ROWS.a.to_numpy(), "post_b": ROWS.b.to_numpy()}

    def estimate_total(counts):
        weights = ROWS.w.to_numpy()
        for name in chain.split():
            if name in cells:
                weights = weights * 1000 / np.bincount(cells[name], counts * weights)[cells[name]]
            elif name == "classes":
                sums = [np.bincount(ROWS.b, counts * weights * flag) for flag in (1, responded)]
                weights = weights * responded * (sums[0] / sums[1])[cells["post_b"]]
            elif name == "calibrate":
                gram = (x.T * counts * weights) @ x
                weights = weights * (x @ np.linalg.solve(gram, [4000, 0]))
            else:
                excess, is_free = counts @ np.maximum(weights - 20, 0), weights <= 20
                is_free &= weights != 0
                weights = np.where(
                    is_free, weights + excess / (counts @ is_free), np.minimum(weights, 20)
                )
        return counts * weights @ y

    slopes = [
        (estimate_total(1 + step) - estimate_total(1 - step)) / 2e-5
        for step in 1e-5 * np.eye(ROW_COUNT)
    ]
    actual = dfs.svytotal("~ y", apply_steps(dfs.svydesign(ROWS, weights="w"), chain)).bse["y"]
    assert actual == pytest.approx(np.sqrt(ROW_COUNT * np.var(slopes, ddof=1)), rel=1e-5)


def test_chained_steps_domain_totals_match_subset_totals():
    design = apply_steps(dfs.svydesign(ROWS, weights="w"), "nonresponse post_a trim post_b")
    totals = dfs.svyby("~ y", "~ psu", design, dfs.svytotal)
    expected = dfs.svytotal("~ y", design.subset("psu == 7")).bse["y"]
    assert totals.bse.iloc[7] == pytest.approx(expected)
