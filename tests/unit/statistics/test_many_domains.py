"""An analysis of thousands of domains agrees with the analysis of each one as a subset."""

import pickle
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error, warns_finding
from frames import build_linked_design, generate_sampled_frame

import dfsurvey as dfs

AREA_COUNT, FRAME_SIZE = 3_000, 16_000
# The first area is large, so that every method can give it a standard error.
rng = np.random.default_rng(0)
FRAME = generate_sampled_frame(0, FRAME_SIZE).assign(
    area=pd.Categorical(
        np.where(rng.random(FRAME_SIZE) < 0.04, 0, rng.integers(AREA_COUNT, size=FRAME_SIZE))
    ),
    stratum=rng.integers(8, size=FRAME_SIZE),
    psu=rng.integers(40, size=FRAME_SIZE),
    z=rng.gamma(4, size=FRAME_SIZE),
)
CLUSTERS = {"strata": "stratum", "ids": "psu", "nest": True}
LONELY = FRAME.assign(stratum=FRAME.stratum.where((FRAME.psu > 0) | (FRAME.stratum > 0), 9))
DESIGNS = {
    "poisson": lambda: build_linked_design(FRAME, pps="poisson"),
    "clusters": lambda: build_linked_design(FRAME, **CLUSTERS),
    "lonely": lambda: build_linked_design(LONELY, **CLUSTERS, lonely_psu="adjust"),
    "calibrated": lambda: dfs.calibrate(build_linked_design(FRAME, strata="stratum"), "~ x + g"),
    "replicates": lambda: dfs.as_svrepdesign(
        build_linked_design(FRAME, **CLUSTERS), "bootstrap", 12
    ),
}
pytestmark = pytest.mark.filterwarnings("ignore::dfsurvey.DFSurveyWarning")


@cache
def get_design(name):
    return DESIGNS[name]()


def assert_first_area(by_area, subset_result):
    assert len(by_area.params) > 1_000 and subset_result.bse.notna().all()
    for field in ("params", "bse"):
        actual = getattr(by_area, field).iloc[: len(subset_result.params)]
        assert_close(actual, getattr(subset_result, field), 1e-8)
    assert_close(
        by_area.conf_int().iloc[: len(subset_result.params)], subset_result.conf_int(), 1e-8
    )


@pytest.mark.parametrize(
    ("name", "method"),
    [*product(DESIGNS, ["P"]), ("calibrated", "Eff-sub"), ("clusters", "Eff-sieve")],
)
def test_svyby_thousands_of_domains_equals_subset(name, method):
    options = {"method": method} | ({} if method == "P" else {"augment": "~ x + area"})
    by_area = dfs.svyby("~ y + s", "~ area", get_design(name), **options)
    assert_first_area(
        by_area, dfs.svymean("~ y + s", get_design(name).subset("area == 0"), **options)
    )


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (dfs.svymean, {"target": "superpopulation"}),
        (dfs.svytotal, {"method": "Eff-adaptive"}),
        (dfs.svyratio, {"denominator": "~ z", "method": "Eff-sieve"}),
        (dfs.svyquantile, {"quantiles": 0.5}),
    ],
)
def test_svyby_too_many_domains_drops_augmentation(function, options):
    by_area = dfs.svyby("~ y", "~ area", get_design("poisson"), function, **options)
    assert "too_many_domains" in {finding.code for finding in by_area.findings}
    first = get_design("poisson").subset("area == 0")
    assert_first_area(by_area, function("~ y", design=first, augment="~0", **options))


@pytest.mark.parametrize("name", ["clusters", "calibrated", "replicates"])
def test_domain_totals_and_covariances_sum_to_overall_total(name):
    by_area = dfs.svyby("~ y", "~ area", get_design(name), dfs.svytotal, method="P")
    overall = dfs.svytotal("~ y", get_design(name), "P")
    total = dfs.svycontrast(pickle.loads(pickle.dumps(by_area)), np.ones(len(by_area.params)))
    assert_close([total.params, total.bse], [overall.params, overall.bse], 1e-9)
    assert by_area.cov_params().to_numpy().sum() == pytest.approx(overall.bse.iloc[0] ** 2, 1e-9)


def test_svyby_two_row_domains_have_closed_form_errors():
    rows = pd.DataFrame({"area": np.arange(200_000) // 2, "w": 3.0})
    rows["y"] = np.random.default_rng(0).normal(size=len(rows))
    sample = dfs.svydesign(rows, weights="w")
    result = dfs.svyby("~ y", "~ area", sample)
    first, second = rows["y"].to_numpy().reshape(-1, 2).T
    bessel = np.sqrt(len(rows) / (len(rows) - 1))
    assert_close(result.bse, np.abs(first - second) / np.sqrt(8) * bessel, 1e-6)


def test_svytable_thousands_of_cells_match_weighted_counts():
    rows = FRAME[FRAME.in_prob].assign(w=lambda rows: 1 / rows.p)
    actual = dfs.svytable("~ psu + stratum + g + s + b", dfs.svydesign(rows, weights="w"))
    expected = rows.groupby(["psu", "stratum", "g", "s", "b"])["w"].sum()
    assert actual.size > 2_000
    assert_close(actual.to_numpy()[actual.to_numpy() > 0], expected)


@pytest.mark.parametrize("method", ["Eff-sub", "Eff-sieve"])
def test_svytable_too_many_cells_drops_augmentation(method):
    with warns_finding("too_many_domains"):
        table = dfs.svytable("~ area + g", get_design("poisson"), method)
    totals = dfs.svyby(
        "~ g", "~ area", get_design("poisson"), dfs.svytotal, method=method, augment="~0"
    )
    surveyed = totals.params.notna().to_numpy()  # An area that the survey missed has no estimate.
    assert np.count_nonzero(totals.params[surveyed]) > 2_000
    assert_close(table.to_numpy().ravel()[surveyed], totals.params[surveyed], atol=1e-8)


def test_eff_shrink_too_many_domains_suggests_other_method():
    with raises_error("limit_exceeded", mentions="Eff-sieve"):
        dfs.svyby("~ y", "~ area", get_design("poisson"), method="Eff-shrink")


def test_dense_covariance_beyond_memory_limit_raises_error(monkeypatch):
    data = pd.DataFrame({"y": np.arange(8000.0), "area": np.arange(8000) // 2, "w": 5})
    design = dfs.svydesign(data, weights="w")
    means = dfs.svyby("~ y", "~ area", design)
    monkeypatch.setattr("dfsurvey.limits._get_memory_limit", lambda: 2e8)
    for call in (
        means.cov_params,
        lambda: dfs.MIcombine([means, means]),
        lambda: dfs.as_svrepdesign(design),
    ):
        with raises_error("insufficient_memory"):
            call()
    assert dfs.svycontrast(means, ["`0`", "`1`"]).cov_params().shape == (2, 2)
