"""Rounded survival times, extreme Cox predictions, and the variance of one unit."""

import numpy as np
import pandas as pd
import pytest

import dfsurvey as dfs
from tests.support.assertions import assert_close, warns_finding

INDEX = np.arange(48)
ROWS = pd.DataFrame({"x": INDEX * 5 % 7, "time": INDEX % 5, "event": INDEX % 3 > 0, "w": 4.0})
ROUNDING_ERROR = (INDEX % 4 - 1) * 1e-15


def build_design(**columns):
    return dfs.svydesign(ROWS.assign(**columns), weights="w")


@pytest.mark.parametrize(
    "times",
    [
        ROWS.time + ROUNDING_ERROR,
        ROWS.time + ROUNDING_ERROR * 1e6,
        ROWS.time * 1e-10,
        ROWS.time + 1.7e9,
    ],
)
def test_svycoxph_with_rounded_or_rescaled_times_keeps_ties(times):
    expected = dfs.svycoxph("Surv(time, event) ~ x", build_design()).params
    assert_close(dfs.svycoxph("Surv(time, event) ~ x", build_design(time=times)).params, expected)


def test_svykm_at_time_just_below_event_includes_event():
    expected = dfs.svykm("Surv(time, event) ~ 1", build_design(), times=[2]).params
    design = build_design(time=ROWS.time + 1e-15)
    assert_close(dfs.svykm("Surv(time, event) ~ 1", design, times=[2]).params, expected)


@pytest.mark.parametrize("sign", [1, -1])
def test_cox_predict_far_from_zero_is_relative_to_mean(sign):
    design = build_design(year=2000 + ROWS.x, time=ROWS.time + 10 + sign * ROWS.x)
    fit = dfs.svycoxph("Surv(time, event) ~ year", design)
    with warns_finding("rescaled"):
        hazards = fit.predict({"year": [2001, 2005]})
    assert_close(hazards, np.exp(fit.params["year"] * (np.array([1, 5]) - ROWS.x.mean())))


def test_svyvar_of_one_unit_is_nan():
    design = build_design(is_first=INDEX == 0)
    with warns_finding("thin_domain"), warns_finding("single_unit"):
        result = dfs.svyby("~ x + time", "~ is_first", design, dfs.svyvar)
    assert_close(result.params, [*ROWS[1:][["x", "time"]].var(), np.nan, np.nan], expect_nan=True)
    assert result.matrix[2:].isna().all(axis=None)
