"""The efficient estimator on samples that cannot be linked."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error, warns_finding
from scipy.optimize import approx_fprime, fsolve
from scipy.special import expit
from unlinked_pairs import (
    POPULATION,
    TOTALS,
    build_unlinked_design,
    draw_unlinked_samples,
    stack_estimates,
)

import dfsurvey as dfs
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.estimators.efficient import UnlinkedWeights
from dfsurvey.variance.sample import Sample

SURVEY, PANEL = draw_unlinked_samples()
MODEL = "~ y + x"
POOLING = ["Eff-sieve", "Eff-DML", "Eff-adaptive", "Eff-shrink"]


def test_unlinked_equations_any_mean_odds_are_unbiased():
    """Over the four patterns of membership, a unit's expected weight is one."""
    cells = np.array(
        list(product([0.1, 0.5, 0.8], [0.02, 0.4, 0.9], [0.01, 0.3, 0.7], [0, 1], [0, 1]))
    )
    pi, p, any_mean_prob, joined, drawn = cells.T
    chance = np.where(joined, pi, 1 - pi) * np.where(drawn, p, 1 - p)
    sample = Sample.from_probs(drawn == 1, joined == 1, p)
    weights = UnlinkedWeights(sample, any_mean_prob, np.ones(len(p), dtype=bool))
    log_odds = np.log(pi / (1 - pi))
    actual = weights(log_odds)
    terms = np.column_stack([actual.weights, joined - actual.weights * actual.inclusion])
    expected = (chance[:, None] * terms).reshape(-1, 4, 2).sum(axis=1)
    assert_close(expected, np.tile([1, 0], (27, 1)), atol=1e-14)
    slope = (weights(log_odds + 1e-6).weights - weights(log_odds - 1e-6).weights) / 2e-6
    assert_close(actual.slope, slope, atol=1e-7)


def test_unlinked_estimator_matches_stacked_equations():
    survey, p = SURVEY[SURVEY["g"] != "c"], 0.01
    odds = (1 - p) / p

    def rows(parameters, table, drawn):
        terms = np.column_stack([np.ones(len(table)), table["y"] - 10, table["x"]])
        pi = expit(terms @ parameters[1:])
        a = odds / (1 - pi + pi * odds)
        w = (1 - pi * a) / p if drawn else a
        scores = terms * ((not drawn) - w * pi)[:, None]
        return np.column_stack([w * (table["y"] - parameters[0]), scores]), pi

    def equations(parameters):
        return rows(parameters, survey, True)[0].sum(0) + rows(parameters, PANEL, False)[0].sum(0)

    root = fsolve(equations, [10, -3, 0, 0], xtol=1e-12)
    bread = np.linalg.inv(approx_fprime(root, equations, 1e-7))
    (drawn, _), (joined, pi) = rows(root, survey, True), rows(root, PANEL, False)
    meat = len(drawn) * np.cov(drawn.T) + (joined.T * (1 - pi)) @ joined
    result = dfs.svymean("~ y", build_unlinked_design(survey, PANEL, inclusion=MODEL), "Eff-sieve")
    expected = [root[0], np.sqrt((bread @ meat @ bread.T)[0, 0])]
    assert_close(stack_estimates(result), expected, rtol=1e-5)


@pytest.mark.parametrize("method", [*POOLING, "CLW", "DR", "MI", "NP-mean"])
@pytest.mark.filterwarnings("ignore::dfsurvey.InclusionModelWarning")
@pytest.mark.filterwarnings("ignore:The weights are relative")
def test_relative_weights_any_scale_equal_large_population_limit(method):
    def run(scale, verb=dfs.svymean):
        weights = scale * SURVEY["w"] / SURVEY["w"].mean()
        return stack_estimates(
            verb("y ~ x", build_unlinked_design(SURVEY.assign(w=weights), PANEL), method)
        )

    assert_close(run(1), run(0.003), rtol=1e-7)
    assert_close(run(1), run(1e8), rtol=2e-3)
    assert_close(run(1, dfs.svytotal), 2 * run(0.5, dfs.svytotal), rtol=1e-7)


def test_relative_weights_give_no_intercept_and_need_rescaling_for_totals():
    survey = SURVEY.assign(w=SURVEY["w"] / SURVEY["w"].mean())
    fit = dfs.svymean(
        "~ y", build_unlinked_design(survey, PANEL, inclusion=MODEL), "Eff-sieve"
    ).inclusion
    assert list(fit.params.index) == ["y", "x"]
    with raises_error(ErrorCode.WEIGHT_SCALE, mentions=["rescale=True"]):
        dfs.svymean("y ~ x", build_unlinked_design(survey, PANEL, totals=TOTALS))
    total = dfs.svytotal("y ~ x", build_unlinked_design(survey, PANEL, totals=TOTALS, rescale=True))
    assert abs(total.params["y"] - POPULATION["y"].sum()) < 4 * total.bse["y"]


@pytest.mark.parametrize("method", ["CLW", "DR", "MI", "NP-mean"])
@pytest.mark.filterwarnings("ignore::dfsurvey.InclusionModelWarning")
def test_nonprob_weights_equal_repeated_rows(method):
    survey = SURVEY.assign(w=1.0)
    times = 1 + (PANEL["z"] > 5.5) * 2
    weighted = build_unlinked_design(survey, PANEL.assign(v=times), nonprob_weights="v")
    copied = build_unlinked_design(survey, PANEL.loc[PANEL.index.repeat(times)])
    ours, copies, plain = (
        dfs.svyby("z ~ x + g", "~ g", each, method=method)
        for each in (weighted, copied, build_unlinked_design(survey, PANEL))
    )
    assert_close(ours.params, copies.params, rtol=1e-6)
    assert (ours.bse > copies.bse).all()
    assert not np.allclose(ours.params, plain.params, rtol=1e-4)


@pytest.mark.parametrize("method", ["Eff-sieve", "Eff-shrink"])
@pytest.mark.filterwarnings("ignore::dfsurvey.InclusionModelWarning")
def test_pooling_starts_from_nonprob_weights(method):
    """Halving a row into two of half the weight changes no estimate."""
    survey, split = SURVEY.assign(w=1.0), PANEL["z"] > 5.5
    halves = pd.concat([PANEL, PANEL[split]])
    halves["v"] = np.where(halves["z"] > 5.5, 0.5, 1.0)
    # Weights of mean one count every row, so give the whole panel as many.
    others = pd.concat([PANEL.assign(v=1.0), PANEL[: split.sum()]])
    others["v"] = 1 / others.groupby(level=0)["v"].transform("size")
    first, second, plain = (
        dfs.svyby(
            "~ z", "~ g", build_unlinked_design(survey, panel, nonprob_weights="v"), method=method
        )
        for panel in (halves, others, halves.assign(v=1.0))
    )
    # Eff-shrink's weights follow the variances, which the halving changes a little.
    slack = 0.1 * first.bse if method == "Eff-shrink" else 1e-8
    assert (abs(first.params - second.params) < slack).all()
    assert not np.allclose(first.params, plain.params, rtol=1e-4)


def test_linked_design_empty_overlap_equals_unlinked_fit():
    panel = PANEL.drop(SURVEY.index, errors="ignore").iloc[:300]
    keyed = [each.rename_axis("id").reset_index() for each in (SURVEY, panel)]
    linked, unlinked = (
        build_unlinked_design(*keyed, on="id", inclusion=MODEL),
        build_unlinked_design(SURVEY, panel, inclusion=MODEL),
    )
    result = dfs.svymean("~ y", linked, "Eff-sieve")
    assert_close(
        stack_estimates(result), stack_estimates(dfs.svymean("~ y", unlinked, "Eff-sieve"))
    )
    assert FindingCode.LINK_UNUSED in [finding.code for finding in result.findings]
    with warns_finding(FindingCode.NOTHING_POOLED):
        dfs.svymean("~ y", linked)


def designs():
    factors = np.random.default_rng(0).poisson(1, (len(SURVEY), 30)) * SURVEY[["w"]].to_numpy()
    yield "clusters", build_unlinked_design(SURVEY, PANEL, ids="psu", inclusion=MODEL)
    yield (
        "replicates",
        build_unlinked_design(
            SURVEY, PANEL, repweights=factors, rep_type="bootstrap", inclusion=MODEL
        ),
    )
    yield (
        "totals",
        build_unlinked_design(
            SURVEY, PANEL, strata="g", totals=TOTALS, augment="~ x + g", inclusion=MODEL
        ),
    )
    yield (
        "frame",
        build_unlinked_design(
            SURVEY, PANEL, POPULATION[["x", "g"]], augment="~ x + g", inclusion=MODEL
        ),
    )


VERBS = [
    lambda d, m: dfs.svytotal("~ k", d, m),
    lambda d, m: dfs.svyby("~ y", "~ g", d, method=m),
    lambda d, m: dfs.svyratio("~ y", "~ z", d.subset("x > 0"), m),
    lambda d, m: dfs.svyglm("I(y > 10) ~ x + g", d, m, family="binomial"),
    lambda d, m: dfs.svyquantile("~ y", d, 0.5, m),
    lambda d, m: dfs.svysolve(lambda theta, t: np.log(t["y"]) - theta, d, 2.0, m),
]
CENSUS = dfs.DualFrameDesign(POPULATION.assign(a=1, b=0), in_prob="a", in_nonprob="b", probs=1.0)


@pytest.mark.parametrize("method", POOLING)
@pytest.mark.parametrize("design", [pytest.param(d, id=name) for name, d in designs()])
@pytest.mark.filterwarnings("ignore::dfsurvey.InclusionModelWarning")
def test_unlinked_functions_are_near_census_value(design, method):
    for verb in VERBS:
        result, truth = verb(design, method), verb(CENSUS, "P").params
        assert (abs(result.params - truth) < 4.5 * result.bse).all()


@pytest.mark.filterwarnings("ignore::dfsurvey.InclusionModelWarning")
def test_unlinked_intervals_cover_and_check_has_nominal_size():
    truth, draws = POPULATION.groupby("g")["y"].mean(), 60
    errors, rejected = [], 0
    for seed in range(draws):
        design = build_unlinked_design(*draw_unlinked_samples(seed), inclusion=MODEL, pps="poisson")
        check = dfs.check_inclusion("~ y", design)
        rejected += check.pvalue < 0.05
        result = dfs.svyby("~ y", "~ g", design, method="Eff-sieve")
        errors.append((result.params - truth) / result.bse)
    # The four groups share an error, so count each draw once.
    errors = pd.concat(errors)
    assert abs(errors.mean()) < 3.5 / np.sqrt(draws)
    assert abs(errors.std() - 1) < 3.5 / np.sqrt(2 * draws)
    assert rejected <= 0.05 * draws + 3.5 * np.sqrt(0.05 * draws)


def test_check_inclusion_omitted_term_is_named():
    check = dfs.check_inclusion(
        "~ y", build_unlinked_design(*draw_unlinked_samples(slope=0.9), inclusion="~ x + g")
    )
    assert check.pvalue < 0.001
    assert check.omitted["term"][0] == "y"
    assert "Agreement with P" in str(check.agreement)


def test_design_weights_implying_large_nonprob_share_warn():
    survey, panel = draw_unlinked_samples()
    scaled = survey.assign(w=survey["w"] / survey["w"].sum() * len(panel) / 0.8)
    with warns_finding(FindingCode.WEIGHT_SUM):
        build_unlinked_design(scaled, panel)
    build_unlinked_design(scaled, panel, population_size=len(panel) / 0.8)
