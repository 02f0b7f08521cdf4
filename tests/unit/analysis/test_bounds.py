"""Estimates of pooled and augmented methods stay within their logical range."""

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close

import dfsurvey as dfs
from dfsurvey.equations.estimator import Bounds, infer_value_range

pytestmark = pytest.mark.filterwarnings("ignore::dfsurvey.DFSurveyWarning")

AREA_COUNT = 40
TOLERANCE = 1e-9


def get_finding_codes(result):
    return {finding.code for finding in result.findings}


@pytest.fixture(scope="module")
def frame():
    """Skewed firms in small areas, with rare events that depend strongly on `staff`."""
    rng, row_count = np.random.default_rng(0), 6000
    staff = np.ceil(rng.lognormal(1.5, 1.1, row_count))
    area = rng.choice(AREA_COUNT, row_count, p=rng.dirichlet(np.full(AREA_COUNT, 1.5)))
    sales = staff * rng.lognormal(3, 0.8, row_count)
    score = np.log(staff) + rng.normal(0, 0.5, row_count)
    probability = np.where(staff > 20, 0.3, 0.03)
    return pd.DataFrame(
        {
            "staff": staff,
            "area": area.astype(str),
            "sales": sales,
            "loss": -sales,
            "exports": 1.0 * (score > 3),
            "rating": np.digitize(score, [2.6, 3, 3.4, 3.8]) + 1.0,
            "grade": np.array(list("abc"))[np.digitize(score, [2.5, 3.5])],
            "probability": probability,
            "drawn": rng.random(row_count) < probability,
            "registered": rng.random(row_count) < 1 / (1 + np.exp(2.5 - 0.5 * np.log(sales))),
        }
    )


@pytest.fixture(scope="module")
def design(frame):
    return dfs.DualFrameDesign(
        frame,
        in_prob="drawn",
        in_nonprob="registered",
        probs="probability",
        pps="poisson",
        augment="~ staff + area",
        inclusion="~ staff",
    )


@pytest.mark.parametrize("method", ["P-AUG", "Eff-sub", "Eff-shrink", "DR"])
def test_svyby_small_domains_shares_are_bounded_and_sum_to_one(design, method):
    result = dfs.svyby("~ grade", "~ area", design, method=method)
    shares = result.params.to_numpy().reshape(-1, 3)
    shares = shares[~np.isnan(shares).any(axis=1)]
    assert "bound_applied" in get_finding_codes(result)
    assert shares.min() >= 0 and shares.max() <= 1
    assert_close(shares.sum(axis=1), 1)


@pytest.mark.parametrize(("outcome", "lower", "upper"), [("exports", 0, 1), ("rating", 1, 5)])
def test_svyby_numeric_scale_mean_is_within_scale(design, outcome, lower, upper):
    result = dfs.svyby(f"~ {outcome}", "~ area", design, method="P-AUG")
    assert "bound_applied" in get_finding_codes(result)
    assert result.params.dropna().between(lower, upper).all()


@pytest.mark.parametrize("method", ["Eff-sub", "Eff-shrink"])
@pytest.mark.parametrize(("outcome", "sign"), [("sales", 1), ("loss", -1), ("exports", 1)])
def test_svytotal_one_signed_outcome_includes_register_sum(frame, design, method, outcome, sign):
    totals = dfs.svyby(
        f"~ {outcome}", "~ area", design, dfs.svytotal, method=method
    ).params.dropna()
    register_sums = (frame[outcome] * frame.registered).groupby(frame.area).sum()[totals.index]
    assert (sign * (totals - register_sums) >= -TOLERANCE).all()


def test_svytotal_bound_applied_is_reported(design):
    result = dfs.svyby("~ exports", "~ area", design, dfs.svytotal)
    assert "bound_applied" in get_finding_codes(result)


def test_svytable_rare_cells_include_register_counts_and_sum_to_population(frame, design):
    table = dfs.svytable("~ area + grade", design)
    register = frame[frame.registered]
    register_counts = pd.crosstab(register.area, register.grade).reindex_like(table).fillna(0)
    assert (table >= register_counts - TOLERANCE).all(axis=None)
    assert table.to_numpy().sum() == pytest.approx(len(frame))


@pytest.mark.parametrize("statistic", [dfs.svyvar, dfs.svygini, dfs.svyarpr])
def test_svyby_nonnegative_statistic_is_not_negative(design, statistic):
    result = dfs.svyby("~ sales", "~ area", design, statistic, method="P-AUG")
    assert (result.params.dropna() >= 0).all()


def test_svymean_estimate_within_range_has_no_finding(design):
    assert "bound_applied" not in get_finding_codes(dfs.svymean("~ grade + sales", design))


def test_svymean_method_p_with_negative_weights_is_not_bounded():
    rows = pd.DataFrame({"x": [0.0, 1, 2, 3, 4, 5], "y": [1.0, 1, 0, 0, 0, 0], "w": 10.0})
    calibrated = dfs.calibrate(dfs.svydesign(rows, weights="w"), "~ x", [60, 300])
    assert dfs.svymean("~ y", calibrated, "P").params.iloc[0] < 0


def test_project_estimate_negative_share_rescales_its_group_only():
    bounds = Bounds(np.zeros(5), np.ones(5), group_sum=1)
    groups = [np.arange(3), np.arange(3, 5)]
    projected = bounds.project_estimate(np.array([-0.2, 0.3, 0.9, 0.4, 0.6]), groups)
    assert_close(projected, [0, 0.25, 0.75, 0.4, 0.6])


def test_project_estimate_lower_bounds_above_sum_take_precedence():
    bounds = Bounds(np.array([6.0, 5.0]), np.full(2, np.inf))
    projected = bounds.project_estimate(np.array([2.0, 7.0]), [np.arange(2)])
    assert_close(projected, [6, 5])


def test_infer_value_range_continuous_column_is_bounded_by_sign_only():
    values = np.column_stack([np.linspace(-1, 1, 50), np.linspace(3, 4, 50)])
    lower, upper = infer_value_range(values, np.ones(50, dtype=bool))
    assert list(lower) == [-np.inf, 0] and list(upper) == [np.inf, np.inf]
