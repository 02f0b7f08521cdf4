"""Standard errors at other sizes, and the split of a budget."""

import numpy as np
import pandas as pd
import pytest
from assertions import raises_error

import dfsurvey as dfs

# The agreement test rejects 5% of correct models, which does not affect a plan.
pytestmark = pytest.mark.filterwarnings("ignore::dfsurvey.InclusionModelWarning")
SIZE = 20_000
RNG = np.random.default_rng(4)
POPULATION = pd.DataFrame({"x": RNG.normal(size=SIZE), "p": 0.025})
POPULATION["y"] = POPULATION.x + RNG.normal(size=SIZE)
INCLUSION_PROB = 0.2 / (1 + np.exp(-POPULATION.x))
POPULATION["drawn"], POPULATION["joined"] = (
    RNG.random(SIZE) < POPULATION.p,
    RNG.random(SIZE) < INCLUSION_PROB,
)
SURVEY, PANEL = (
    POPULATION.loc[POPULATION.drawn, ["x", "y"]],
    POPULATION.loc[POPULATION.joined, ["x", "y"]],
)
LINKED = dfs.DualFrameDesign(
    POPULATION, in_prob="drawn", in_nonprob="joined", probs="p", pps="poisson"
)
COSTS = {"cost_prob": 40, "cost_nonprob": 4}


def build_unlinked_design(survey_ratio=1, panel_ratio=1):
    survey, panel = pd.concat([SURVEY] * survey_ratio), pd.concat([PANEL] * panel_ratio)
    return dfs.DualFrameDesign.from_samples(
        survey, panel, weights=1000 / survey_ratio, pps="poisson", inclusion="~ x"
    )


@pytest.mark.parametrize("method", ["P", "Eff-sieve", "Rake", "CLW", "DR", "MI"])
def test_plan_forecast_equals_se_of_repeated_pilot(method):
    options = {"augment": "~ x"} if method in ("DR", "MI") else {}
    allocation = dfs.plan("~ y", build_unlinked_design(), method, budget=30_000, **COSTS, **options)
    repeated = dfs.svymean("~ y", build_unlinked_design(2, 3), method, **options).bse.iloc[0]
    assert allocation.se_at(2 * len(SURVEY), 3 * len(PANEL)) == pytest.approx(repeated, rel=1e-4)
    assert 29_950 < allocation.cost <= 30_000 and allocation.se == allocation.tidy().se.min()


def test_plan_eff_sub_matches_formula():
    allocation = dfs.plan(
        "~ y", LINKED, budget=30_000, statistic=dfs.svytotal, augment="~0", **COSTS
    )
    nonmember_sum = (POPULATION.y[POPULATION.drawn & ~POPULATION.joined] ** 2).sum() / 0.025
    for survey, panel in [(1, 1), (2, 3), (0.5, 0.5)]:
        variance = (1 / (0.025 * survey) - 1) * (nonmember_sum - (panel - 1) * (PANEL.y**2).sum())
        assert allocation.se_at(survey * len(SURVEY), panel * len(PANEL)) ** 2 == pytest.approx(
            variance
        )


def test_plan_budget_and_se_give_same_allocation():
    by_budget = dfs.plan("~ y", build_unlinked_design(), "Eff-sieve", budget=30_000, **COSTS)
    by_se = dfs.plan("~ y", build_unlinked_design(), "Eff-sieve", se=by_budget.se, **COSTS)
    assert by_se.se <= by_budget.se < by_budget.se_survey_only
    assert by_se.cost == pytest.approx(30_000, rel=0.01)
    for step in (-40, 40):
        assert (
            by_budget.se_at(by_budget.n_prob + step, by_budget.n_nonprob - 10 * step) > by_budget.se
        )
    assert by_budget.plot().get_title().startswith("Splits")


@pytest.mark.parametrize("design", [LINKED, build_unlinked_design()], ids=["Eff-sub", "Eff-shrink"])
def test_plan_expensive_panel_is_omitted(design):
    allocation = dfs.plan("~ y", design, budget=30_000, **COSTS)
    assert (allocation.n_prob, allocation.n_nonprob) == (750, 0) and allocation.findings[
        0
    ].code == "panel_not_worth_its_cost"


def test_plan_supports_other_designs_and_statistics():
    cheap = {"cost_prob": 40, "cost_nonprob": 0.5, "budget": 30_000}
    assert dfs.plan("y ~ x", LINKED, statistic=dfs.svyglm, term="x", **cheap).n_nonprob > 0
    assert dfs.plan("~ y", LINKED, "Eff-sieve", inclusion="~ x", **cheap).n_nonprob > 0
    assert dfs.plan("~ y", build_unlinked_design().subset("x > 1"), **cheap).se > 0
    panel_only = dfs.DualFrameDesign.from_samples(None, PANEL, totals={"x": 0}, population_size=1e8)
    target_se = dfs.svymean("~ y", panel_only, "Rake").bse.iloc[0] / 2
    allocation = dfs.plan("~ y", panel_only, "Rake", cost_nonprob=4, se=target_se)
    assert allocation.n_prob == 0 and allocation.n_nonprob == pytest.approx(
        4 * len(PANEL), rel=0.01
    )


@pytest.mark.parametrize(
    ("arguments", "code", "name"),
    [
        ({}, "missing_argument", "`budget`"),
        ({"budget": -1}, "invalid_value", "`budget`"),
        ({"budget": 100}, "insufficient_data", "`budget`"),
        ({"se": 1e-4, "target": "superpopulation"}, "value_out_of_range", "`se`"),
        ({"budget": 1e4, "statistic": dfs.svyglm}, "missing_argument", "`term`"),
    ],
)
def test_plan_invalid_arguments_raise(arguments, code, name):
    with raises_error(code, mentions=name):
        dfs.plan("y ~ x", LINKED, **COSTS, **arguments)


def test_plan_empty_panel_raises():
    empty = dfs.DualFrameDesign(
        POPULATION.assign(joined=False), in_prob="drawn", in_nonprob="joined", probs="p"
    )
    with raises_error("empty_data"):
        dfs.plan("~ y", empty, **COSTS, budget=50_000)
