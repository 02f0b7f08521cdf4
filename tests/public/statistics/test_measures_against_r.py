"""Standardisation, Rubin's rules and the test of equal means, against make_measures.R."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close

import dfsurvey as dfs

REFERENCE_DIRECTORY = Path(__file__).parents[2] / "reference"
R_VALUES = pd.read_csv(REFERENCE_DIRECTORY / "measures.csv").groupby(["design", "case", "name"])[
    "value"
]
parametrize_designs = pytest.mark.parametrize("name", ["stratified", "clustered", "jackknife"])


@cache
def build_api_design(name):
    if name == "jackknife":
        return dfs.as_svrepdesign(build_api_design("stratified"))
    file_stem, design_arguments = (
        ("apistrat", {"strata": "stype"}) if name == "stratified" else ("apiclus1", {"ids": "dnum"})
    )
    schools = pd.read_csv(REFERENCE_DIRECTORY / f"{file_stem}.csv").merge(
        dfs.datasets.api(), on="snum"
    )
    return dfs.svydesign(data=schools, weights="pw", fpc="fpc", **design_arguments)


def assert_matches_r(design, case, **actual):
    for name, values in actual.items():
        expected = R_VALUES.get_group((design, case, name))
        assert_close(np.ravel(values), expected, rtol=1e-6, err_msg=f"{case}: {name}")


@parametrize_designs
def test_svystandardize_matches_r(name):
    design = build_api_design(name)
    within = dfs.svystandardize(design, "~ stype", "~ awards", [5, 2, 3])
    crossed = dfs.svystandardize(design, "~ stype + awards", population=[3, 1, 1, 6, 2, 4])
    shares = {"M": 0.3, "E": 0.5, "H": 0.2}
    subset = dfs.svystandardize(design.subset("meals > 10"), "~ stype", "~ 1", shares, "~ avg.ed")
    for case, result in {
        "within": dfs.svyby("~ api00", "~ awards", within),
        "within, total": dfs.svytotal("~ api00", within),
        "crossed": dfs.svymean("~ api00", crossed),
        "subset": dfs.svymean("~ avg.ed", subset),
    }.items():
        assert_matches_r(name, case, estimate=result.params, se=result.bse)


@parametrize_designs
def test_micombine_matches_r(name):
    completed = [
        build_api_design(name).update(
            y=lambda d, m=m: d.api00 + (d.snum % 5 == 0) * 90 * np.sin(m * d.snum)
        )
        for m in (1, 2, 3)
    ]
    fits = [dfs.svyglm("y ~ meals + ell", design) for design in completed]
    for case, result in {
        "imputed regression": dfs.MIcombine(fits, df_complete=np.inf),
        "imputed regression, few df": dfs.MIcombine(fits, df_complete=12),
        "imputed means": dfs.MIcombine(
            (dfs.svymean("~ y + ell", design) for design in completed), df_complete=np.inf
        ),
    }.items():
        missing, covariance = result.diagnostics.missing_information, result.cov_params()
        assert_matches_r(
            name, case, estimate=result.params, covariance=covariance, df=result.df, missing=missing
        )


@pytest.mark.parametrize("name", ["stratified", "clustered"])
def test_equal_means_test_matches_r_regression(name):
    test = dfs.svyby("~ api00", "~ stype", build_api_design(name)).test_equal(
        df=dfs.degf(build_api_design(name)) - 2
    )
    assert_matches_r(name, "equal means", statistic=test.statistic, df=test.df, pvalue=test.pvalue)
