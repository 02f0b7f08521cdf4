"""R's spellings of the analysis options, against the output of tests/reference/make_options.R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error, warns_finding

import dfsurvey as dfs

REFERENCE_DIRECTORY = Path(__file__).parents[2] / "reference"
R_VALUES = pd.read_csv(REFERENCE_DIRECTORY / "options.csv").groupby("name")["value"]
SCHOOLS = pd.read_csv(REFERENCE_DIRECTORY / "apiclus1.csv").merge(dfs.datasets.api(), on="snum")
DESIGN = dfs.svydesign(data=SCHOOLS, ids="~dnum", weights="~pw", fpc="~fpc")
HIGH_SCORE, VARTYPES = "~ I(api00 > 800)", ["cv", "cvpct", "var"]


def estimate_median(**options):
    table = dfs.svyquantile("~ api00", DESIGN, 0.5, **options).tidy()
    return table[["estimate", "conf_low", "conf_high", "std_error"]]


CALLS = {
    "deff_mean": lambda: dfs.deff(dfs.svymean("~ api00 + ell", DESIGN, deff="replace")),
    "deff_total": lambda: dfs.deff(dfs.svytotal("~ api00", DESIGN, deff="replace")),
    "deff_ratio": lambda: dfs.deff(dfs.svyratio("~ api00", "~ api99", DESIGN, deff="replace")),
    "deff_true": lambda: dfs.svymean("~ api00", DESIGN, deff=True).tidy()["deff"],
    "groups": lambda: dfs.svyby(
        "~ api00", "~ stype", DESIGN, FUN=dfs.svymean, deff="replace", vartype=VARTYPES, covmat=True
    ).tidy()[[*VARTYPES, "deff"]],
    "beta": lambda: dfs.svyciprop(HIGH_SCORE, DESIGN, method="beta").conf_int(),
    "wilson": lambda: dfs.svyciprop(HIGH_SCORE, DESIGN, "wilson").conf_int(),
    "wilson_df": lambda: dfs.svyciprop(HIGH_SCORE, DESIGN, "P", interval="wilson", df=5).conf_int(),
    "asin_df": lambda: dfs.svyciprop(HIGH_SCORE, DESIGN, method="as", df=5).conf_int(),
    "mean_df": lambda: dfs.svymean("~ api00", DESIGN, degf=5).conf_int(),
    "quantile_df": lambda: estimate_median(df=5, ci=True),
    "regression_df": lambda: dfs.svyglm("api00 ~ ell + meals", DESIGN, df=5).pvalues,
}


@pytest.mark.parametrize("name", CALLS)
def test_r_option_spellings_match_r(name):
    assert_close(np.ravel(CALLS[name]()), R_VALUES.get_group(name), rtol=1e-6)


def test_vartype_and_deff_appear_in_output():
    result = dfs.svymean("~ api00", DESIGN, deff=True, vartype=("ci", "cv"))
    assert repr(result).splitlines()[-2].split()[-6:] == [
        "mean",
        "SE",
        "2.5%",
        "97.5%",
        "cv",
        "deff",
    ]
    assert "deff" in str(result.summary())


def test_df_option_applies_to_tests_and_contrasts():
    assert dfs.svyttest("api00 ~ sch.wide", DESIGN, df=5).df == 5
    assert dfs.svyttest("api00 ~ 0", DESIGN, df=5).df == 5
    assert dfs.svychisq("~ stype + sch.wide", DESIGN, "Wald", df=5).df == (2, 5)
    means = dfs.svyby("~ api00", "~ stype", DESIGN, df=5)
    assert np.all(dfs.svycontrast(means, "E - H").df == 5)


@pytest.mark.parametrize(
    "call",
    [
        lambda: dfs.svyglm("api00 ~ acs.k3", DESIGN, family="poisson"),
        lambda: dfs.svyby("~ acs.k3", "~ sch.wide", DESIGN, dfs.svytotal, na_rm=False),
    ],
)
def test_missing_values_error_suggests_working_call(call):
    with raises_error("missing_values", mentions="acs.k3") as exception_info:
        call()
    result = eval(str(exception_info.value).partition("then: ")[2], vars(dfs) | {"design": DESIGN})
    assert result.nobs == SCHOOLS["acs.k3"].notna().sum()


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("deff", lambda: dfs.svyquantile("~ api00", DESIGN, 0.5, deff=True)),
        ("vartype", lambda: dfs.svyttest("api00 ~ sch.wide", DESIGN, vartype="ci")),
        ("df", lambda: dfs.svytable("~ stype", DESIGN, df=5)),
    ],
)
def test_unused_option_warns_once(name, call):
    with warns_finding("unused_argument") as records:
        call()
    assert len(records) == 1
    assert f"`{name}`" in str(records[0].message)


@pytest.mark.parametrize(
    ("options", "code", "name"),
    [
        ({"df": 0}, "invalid_value", "df"),
        ({"degf": True}, "invalid_value", "df"),
        ({"df": 3, "degf": 4}, "conflicting_arguments", "df"),
        ({"deff": "yes"}, "invalid_value", "deff"),
        ({"vartype": "sd"}, "invalid_value", "vartype"),
    ],
)
def test_invalid_option_values_raise_error(options, code, name):
    with raises_error(code, mentions=f"`{name}`"):
        dfs.svymean("~ api00", DESIGN, **options)
