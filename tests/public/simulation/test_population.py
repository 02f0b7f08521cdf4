"""A user's own population and mechanisms."""

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error
from frames import generate_population
from numpy.testing import assert_array_equal

import dfsurvey as dfs
from dfsurvey.simulation import Population, fixed_size, poisson, simulate

QUICK = {"replications": 2, "progress": False}
SMALL = pd.DataFrame(
    {"size": [0, 1, 1, 2, 2, 3, 3, 40], "area": list("aaaabbbb"), "home": [1, 1, 2, 3, 4, 4, 5, 6]}
)


@pytest.fixture(scope="module")
def units():
    return generate_population(np.random.default_rng(0), 600).set_axis(np.arange(600)[::-1] * 3)


def build_population(units, **arguments):
    defaults = {"outcomes": "y", "prob": fixed_size(100), "nonprob": poisson(0.3)}
    return Population(units, **defaults | arguments)


@pytest.mark.parametrize(
    ("mechanism", "expected", "size"),
    [
        (poisson("size / 50"), SMALL["size"] / 50, None),
        (poisson("size", n=3), np.array([0, 1, 1, 2, 2, 3, 3, 6]) / 6, None),
        (fixed_size(3, "size"), np.array([0, 1, 1, 2, 2, 3, 3, 6]) / 6, 3),
        (fixed_size({"a": 1, "b": 2}, strata="area"), np.repeat([0.25, 0.5], 4), 3),
        (fixed_size(2, strata="area", ids="home"), np.full(8, 2 / 3), None),
    ],
)
def test_mechanism_selection_frequencies_match_probabilities(mechanism, expected, size):
    rng, draws = np.random.default_rng(0), 400
    masks = np.array([mechanism(SMALL, rng)[0] for _ in range(draws)])
    assert_close(mechanism(SMALL, rng)[1]["probs"], expected)
    error = np.sqrt(expected * (1 - expected) / draws)
    assert (np.abs(masks.mean(axis=0) - expected) <= 3.5 * error).all()
    assert size is None or (masks.sum(axis=1) == size).all()


def test_population_cluster_sample_has_clustered_design(units):
    units = units.assign(village=np.arange(600) // 10)
    setting = build_population(units, prob=fixed_size(15, ids="village"))
    chosen = setting.draw().query("in_prob").groupby("village")["y"]
    assert list(chosen.size()) == [10] * 15
    result = dfs.svymean("y", setting.design(), "P")
    assert_close(result.bse["y"], chosen.mean().sem() * np.sqrt(1 - 15 / 60))


def test_simulate_custom_mechanisms_use_population_truth(units):
    def analyze_by_group(table, rng):
        table["chance"] = table["g"].map({"a": 0.1, "b": 0.2, "c": 0.4})
        return rng.random(len(table)) < table["chance"], table["chance"]

    def select_top_half(table, rng):
        return (table["y"] > table["y"].median()).sort_index()

    before = units.copy()
    setting = build_population(
        units, outcomes=["y", "s"], prob=analyze_by_group, nonprob=select_top_half
    )
    frame = setting.draw(seed=4)
    assert_array_equal(frame["in_nonprob"], units["y"] > units["y"].median())
    assert_array_equal(frame["s"].notna(), frame["in_prob"] | frame["in_nonprob"])

    draws = simulate(setting, ["P", "NP-mean"], seed=4, **QUICK).draws
    first = draws[draws["replication"] == 0].set_index(["method", "term"])
    shares = units["s"].value_counts(normalize=True)
    assert_close(first.loc["P", "truth"], [units["y"].mean(), shares["u"], shares["v"]])
    rows = frame[frame["in_prob"]]
    hajek = np.average(rows["y"], weights=1 / rows["g"].map({"a": 1, "b": 2, "c": 4}))
    assert_close(first.loc[("P", "y"), "estimate"], hajek)
    assert_close(first.loc[("NP-mean", "y"), "estimate"], units["y"].nlargest(300).mean())
    assert units.equals(before)


def test_simulate_other_statistics_use_population_values(units):
    table = simulate(
        build_population(units), "P", statistic=dfs.svyglm, formula="y ~ x", **QUICK
    ).table
    assert_close(table["truth"], np.polyfit(units["x"], units["y"], 1)[::-1])

    def analyze_by_group(formula, design, **options):
        return dfs.svyby(formula, "~ g", design, **options)

    table = simulate(build_population(units), "Eff-sub", statistic=analyze_by_group, **QUICK).table
    assert_close(table["truth"], units.groupby("g")["y"].mean())


@pytest.mark.parametrize(
    ("arguments", "code", "mentions"),
    [
        ({"outcomes": "wage"}, "unknown_column", ["wage"]),
        ({"prob": 0.1}, "invalid_type", ["`prob`"]),
        ({"augmnet": "~ x"}, "unknown_argument", ["augmnet", "'augment'"]),
        ({"prob": poisson("10 * p")}, "value_out_of_range", ["`probs`", "`n`"]),
        ({"prob": poisson("x")}, "value_out_of_range", ["`probs`"]),
        ({"prob": fixed_size(601)}, "insufficient_data", ["601"]),
        ({"prob": fixed_size({"a": 5}, strata="g")}, "missing_level", ["'b'"]),
        ({"prob": lambda table, rng: table["x"] > 0}, "user_function_failed", ["`prob`"]),
        (
            {"nonprob": lambda table, rng: table["p"]},
            "user_function_failed",
            ["`nonprob`", "poisson("],
        ),
        ({"nonprob": lambda table, rng: table.head()}, "user_function_failed", ["`nonprob`"]),
    ],
)
def test_population_invalid_arguments_raise_error(units, arguments, code, mentions):
    with raises_error(code, mentions=mentions):
        build_population(units, **arguments).draw()
