"""Predictions from a regression with aliased coefficients."""

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, warns_finding

import dfsurvey as dfs

CELLS = pd.DataFrame([(a, s) for a in "abc" for s in "uv"], columns=["a", "s"])


def fit_aliased_model(formula, table, **options):
    design = dfs.DualFrameDesign(
        table.assign(p=1, q=0, prob=0.1), in_prob="p", in_nonprob="q", probs="prob"
    )
    with warns_finding("aliased"):
        return dfs.svyglm(formula, design, method="P", **options)


@pytest.mark.parametrize("empty", range(6))
@pytest.mark.parametrize("formula", ["y ~ a * s", "y ~ 0 + a:s", "y ~ C(a, Sum) * s"])
def test_predict_empty_cell_is_nan_and_others_equal_means(formula, empty):
    table = pd.concat([CELLS.drop(empty)] * 8, ignore_index=True)
    table["y"] = np.random.default_rng(0).normal(50, 10, len(table))
    fit, means = fit_aliased_model(formula, table), table.groupby(["a", "s"]).y.mean()
    assert_close(fit.predict(CELLS.drop(empty)), means)
    with warns_finding("not_estimable") as warnings:
        predicted = fit.get_prediction(CELLS)
    assert f" {empty})" in str(warnings[0].message)
    assert predicted.loc[empty].isna().all()
    assert predicted.drop(empty).notna().all(axis=None)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_predict_collinear_regressors_is_nan_where_not_estimable(unit):
    age = np.arange(20.0, 60)
    table = pd.DataFrame({"age": age, "born": (2020 - age) * unit, "y": age + age % 2})
    new = pd.DataFrame({"age": [90, 90], "born": [1930 * unit, 1931 * unit]})
    with warns_finding("not_estimable"):
        predicted = fit_aliased_model("y ~ age + born", table).predict(new)
    assert_close(predicted, [np.polyval(np.polyfit(age, table.y, 1), 90), np.nan], expect_nan=True)
