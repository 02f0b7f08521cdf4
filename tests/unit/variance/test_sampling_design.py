"""The design variance against R's survey package, and against exact identities."""

import re
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, warns_finding
from r_reference import (
    REFERENCE,
    assert_matches,
    build_sampling_design,
    get_sample_rows,
    parametrize_cases,
)
from threadpoolctl import threadpool_info

from dfsurvey.codes import FindingCode
from dfsurvey.design.sampling import build_sampling
from dfsurvey.variance.replicates import ReplicateWeights, find_psus
from dfsurvey.variance.sample import DomainMembership


def build_membership(domain):
    return DomainMembership.from_codes(domain - 1)


def get_domain_mask(case):
    rows = get_sample_rows(case["design"])
    if "domain" not in case:
        return np.ones(len(rows), dtype=bool)
    return rows.eval(case["domain"]).to_numpy(dtype=bool)


def get_outcomes(case):
    """Return the outcomes, with a column for each level of a factor, and the domain mask."""
    names = case["arguments"]["formula"].removeprefix("~ ").split(" + ")
    columns = get_sample_rows(case["design"])[names]
    domain = get_domain_mask(case) & columns.notna().all(axis=1).to_numpy()
    values = np.hstack([pd.get_dummies(columns[[name]]).to_numpy(dtype=float) for name in names])
    return np.where(domain[:, None], values, 0.0), domain


def build_design(prob, lonely_psu="fail", pps=None, **columns):
    """Build a design from lists; a dict of lists gives several stages."""
    tables = {argument: pd.DataFrame(values) for argument, values in columns.items()}
    size = len(prob) if prob is not None else len(tables["fpc"])
    return build_sampling(size, prob=prob, lonely_psu=lonely_psu, pps=pps, nest=True, **tables)


@parametrize_cases("svytotal")
def test_covariance_of_totals_matches_r(case):
    sampling, prob = build_sampling_design(case["design"])
    values, domain = get_outcomes(case)
    scores = values / prob[:, None]
    assert_matches(
        case, estimate=scores.sum(axis=0), covariance=sampling.compute_covariance(scores, domain)
    )


@parametrize_cases("svymean")
def test_covariance_of_means_matches_r(case):
    sampling, prob = build_sampling_design(case["design"])
    values, domain = get_outcomes(case)
    weights = domain / prob / (domain / prob).sum()
    mean = weights @ values
    if sampling.replicates:
        replicated = sampling.replicates.weights.T * prob * weights
        means = replicated @ values / replicated.sum(axis=1, keepdims=True)
        covariance = sampling.replicates.compute_covariance(means, mean)
    else:
        covariance = sampling.compute_covariance(weights[:, None] * (values - mean), domain)
    assert_matches(case, estimate=mean, covariance=covariance)


@parametrize_cases("degf")
def test_degf_matches_r(case):
    sampling, _ = build_sampling_design(case["design"])
    assert_matches(
        case, df=sampling.compute_degf(get_domain_mask(case) if "domain" in case else None)
    )


def test_domain_degf_replicates_equals_rank_minus_one():
    rng = np.random.default_rng(0)
    psu, domain = rng.integers(60, size=600), rng.geometric(0.15, 600).clip(max=25) - 2
    factors = rng.integers(3, size=(60, 30)).astype(float)
    factors[:, 4], factors[:, 11], factors[:, 20] = factors[:, 0], 0, factors[:, 1] + factors[:, 9]
    full = rng.uniform(1, 9, 600)
    weights = np.asfortranarray(factors[psu] * full[:, None])
    replicates = ReplicateWeights(weights, full, full > 0, np.ones(30), False)
    expected = [max(np.linalg.matrix_rank(weights[domain == k]) - 1, 0) for k in range(24)]
    initial_thread_info = threadpool_info()
    assert (
        replicates.compute_domain_degf(DomainMembership.from_codes(domain, 24)).tolist() == expected
    )
    assert len(set(expected)) > 10
    assert all(library in threadpool_info() for library in initial_thread_info)


@pytest.mark.parametrize("name", REFERENCE["designs"])
def test_sampling_design_permuted_rows_gives_same_results(name):
    rng = np.random.default_rng(0)
    rows = get_sample_rows(name)
    order, domain = rng.permutation(len(rows)), rng.random(len(rows)) < 0.7
    scores = rng.normal(1, size=(len(rows), 2)) * domain[:, None]
    (original, prob), (permuted, permuted_prob) = (
        build_sampling_design(name, r) for r in (rows, rows.iloc[order])
    )
    assert_close(permuted_prob, prob[order])
    assert_close(
        permuted.compute_covariance(scores[order], domain[order]),
        original.compute_covariance(scores, domain),
    )
    assert permuted.compute_degf(domain[order]) == original.compute_degf(domain)
    assert permuted.count_domain_psus(
        build_membership(domain[order])
    ) == original.count_domain_psus(build_membership(domain))
    if original.clusters is not None:
        np.testing.assert_array_equal(permuted.clusters, original.clusters[order])


def test_covariance_two_stages_is_unbiased():
    population = np.random.default_rng(1).gamma(2, size=(4, 3))
    totals, variances = [], []
    for psus in combinations(range(4), 2):
        for within in product(combinations(range(3), 2), repeat=2):
            psu, unit = np.repeat(psus, 2), np.ravel(within)
            sampling, prob = build_design(
                None, ids={"psu": psu, "unit": unit}, fpc={"psus": [4] * 4, "units": [3] * 4}
            )
            scores = (population[psu, unit] / prob)[:, None]
            totals.append(scores.sum())
            variances.append(sampling.compute_covariance(scores)[0, 0])
    assert np.mean(totals) == pytest.approx(population.sum())
    assert np.mean(variances) == pytest.approx(np.var(totals))


def test_covariance_poisson_clusters_ignores_strata():
    prob = np.array([0.2, 0.2, 0.5, 1.0, 1.0])
    scores = np.array([[1.0], [2.0], [4.0], [8.0], [16.0]])
    sampling, _ = build_design(prob, pps="poisson", ids=[1, 1, 2, 3, 3], strata=list("aabbb"))
    assert sampling.compute_covariance(scores)[0, 0] == pytest.approx(0.8 * 3**2 + 0.5 * 4**2)
    assert sampling.find_census_domains(build_membership(prob == 1))
    assert not sampling.find_census_domains(sampling.all_rows)


def test_lonely_adjust_centers_at_mean_of_domain_strata():
    sampling, _ = build_design(np.full(5, 0.1), "adjust", strata=list("aabbc"))
    scores = np.array([[1.0], [3.0], [4.0], [8.0], [14.0]])
    assert sampling.compute_covariance(scores)[0, 0] == pytest.approx(
        2**2 + 4**2 + (14 - 30 / 5) ** 2
    )
    domain = np.array([True, False, False, False, True])
    variance = sampling.compute_covariance(scores * domain[:, None], domain)[0, 0]
    assert variance == pytest.approx(1 + (14 - 15 / 3) ** 2)


def test_lonely_adjust_later_stage_centers_within_cluster():
    sampling, _ = build_design(
        None,
        "adjust",
        strata={"all": [0] * 5, "part": list("aabaa")},
        ids={"psu": [1, 1, 1, 2, 2], "unit": range(5)},
        fpc={"psus": [1.0] * 5, "units": [0.5] * 5},
    )
    scores = np.array([[1.0], [3.0], [8.0], [5.0], [5.0]])
    assert sampling.compute_covariance(scores)[0, 0] == pytest.approx(
        0.5 * (2**2 + (8 - 12 / 3) ** 2)
    )


def test_lonely_average_only_lonely_strata_gives_nan():
    sampling, _ = build_design(np.full(3, 0.1), "average", strata=list("aab"))
    domain = np.array([False, False, True])
    assert np.isnan(sampling.compute_covariance(domain[:, None] * 1.0, domain)).all()
    assert sampling.count_domain_psus(build_membership(domain)) == 0
    assert not sampling.find_census_domains(build_membership(domain))


@pytest.mark.parametrize(
    ("name", "condition", "units", "certain"),
    [
        ("paired", "psu == 3", 1, False),
        ("paired", "psu <= 3", 3, False),
        ("paired", "psu < 0", 0, False),
        ("JKn", "psu == 3", 1, False),
        ("Fay", "psu <= 3", 3, False),
        ("JKn", "psu < 0", 0, False),
        ("fractions", "stratum == 'census'", 0, True),
        ("fractions", "cluster <= 2", 2, False),
        ("three_stages", "stratum == 'census'", 8, False),
        ("three_stages", "cluster == 2 & block == 1", 1, False),
        ("lonely_remove", "cluster <= 3", 0, False),
        ("lonely_certainty", "cluster <= 3", 0, True),
        ("lonely_adjust", "cluster <= 3", 3, False),
    ],
)
def test_domain_psus_census_is_distinguished_from_too_few_units(name, condition, units, certain):
    sampling, _ = build_sampling_design(name)
    domain = get_sample_rows(name).eval(condition).to_numpy(dtype=bool)
    assert (
        sampling.count_domain_psus(build_membership(domain)),
        sampling.find_census_domains(build_membership(domain)),
    ) == (
        units,
        certain,
    )


@pytest.mark.parametrize("name", ["JK1", "JKn", "JK2", "BRR", "Fay", "bootstrap", "ACS"])
def test_find_psus_replicate_weights_recovers_clusters(name):
    sampling, _ = build_sampling_design(name)
    pairs = set(zip(sampling.clusters, get_sample_rows(name)["psu"], strict=True))
    assert sorted(code for code, _ in pairs) == list(range(20))


def test_find_psus_unchanged_rows_are_separate_certainty_units():
    factors = np.vstack([1.5 * (1 - np.eye(3)), np.ones((2, 3))])
    varies, clusters = find_psus(factors, np.ones(5))
    assert varies.tolist() == [True, True, True, False, False]
    assert clusters is None


def test_replicate_covariance_failed_replicate_is_omitted_with_warning():
    replicates = ReplicateWeights(
        np.ones((2, 4)), np.ones(2), np.ones(2, bool), np.full(4, 0.25), mse=False
    )
    estimates = np.array([[1.0, np.nan], [np.nan, np.nan], [2.0, np.nan], [6.0, np.nan]])
    with warns_finding(FindingCode.FAILED_REPLICATES) as records:
        covariance = replicates.compute_covariance(estimates, np.array([2.5, np.nan]))
    assert re.findall(r"\d+", str(records[0].message)) == ["1", "4"]
    assert covariance[0, 0] == pytest.approx(0.25 * (4 + 1 + 9))
    assert np.isnan(covariance[1]).all()


@pytest.mark.parametrize("name", ["apistrat", "apiclus1", "poisson", "lonely_average", "Fay"])
def test_covariance_nan_column_leaves_other_columns_unchanged(name):
    sampling, prob = build_sampling_design(name)
    scores = np.column_stack([np.sin(np.arange(len(prob))) / prob, np.full(len(prob), np.nan)])
    covariance, first_column_covariance = (
        sampling.compute_covariance(scores),
        sampling.compute_covariance(scores[:, :1]),
    )
    assert covariance[0, 0] == pytest.approx(first_column_covariance[0, 0])
    assert np.isnan(covariance[1, 1])
