"""Variances, rank tests, models and survival, against tests/reference/make_models.R."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close

import dfsurvey as dfs

REFERENCE_DIRECTORY = Path(__file__).parents[2] / "reference"
EXPECTED = json.loads((REFERENCE_DIRECTORY / "models.json").read_text())["cases"]


def load_schools(name):
    rows = pd.read_csv(REFERENCE_DIRECTORY / f"{name}.csv").merge(dfs.datasets.api(), on="snum")
    score = rows["api00"]
    school_number = rows["snum"]
    half = rows["dnum"] % 2
    return rows.assign(
        time=score - 300,
        coarse=score // 50,
        entry=(score - 300) * (school_number % 5) / 8,
        status=1 * (school_number % 4 > 0),
        band=np.searchsorted([580, 660, 740], score),
        half=half,
        districts=np.where(half == 0, 380, 377),
    )


@cache
def build_design(name):
    if name == "apistrat":
        return dfs.svydesign(load_schools(name), strata="stype", weights="pw", fpc="fpc")
    if name == "apiclus1":
        return dfs.svydesign(load_schools(name), ids="dnum", weights="pw", fpc="fpc")
    if name == "apiclus2":
        return dfs.svydesign(load_schools(name), ids="~ dnum + snum", fpc="~ fpc1 + fpc2")
    if name == "staged":
        stages = {"ids": "~ dnum + snum", "fpc": "~ districts + fpc2"}
        return dfs.svydesign(load_schools("apiclus2"), strata="half", **stages)
    if name == "jackknife":
        return dfs.as_svrepdesign(build_design("apiclus1"))
    if name == "calibrated":
        totals = pd.Series({"(Intercept)": 6194, "api99": 3914069})
        return dfs.calibrate(build_design("apistrat"), "~ api99", totals)
    return build_design("staged").subset("meals > 10")


def fit_logistic(formula, design):
    return dfs.svyglm(f"I(api00 > 650) ~ {formula}", design, family="quasibinomial")


def fit_poisson(design):
    return dfs.svyglm("api.stu ~ ell", design, family="quasipoisson")


def build_anova_case(function, small, large):
    return lambda design: dfs.anova(function(small, design), function(large, design))


def build_ordinal_case(link):
    return lambda design: dfs.svyolr("band ~ I(ell / 20) + awards", design, link=link)


SURVIVAL = "Surv(time, status) ~ "
CASES = {
    "variance": lambda design: dfs.svyvar("~ api00", design),
    "covariance": lambda design: dfs.svyvar("~ api00 + ell + meals", design),
    "margins": lambda design: dfs.svypredmeans(
        dfs.svyglm("api00 ~ ell", design), "~ stype", design
    ),
    "margins_logit": lambda design: dfs.svypredmeans(
        fit_logistic("ell", design), "~ awards", design
    ),
    "margins_at": lambda design: dfs.svypredmeans(
        fit_poisson(design), "~ meals", design, predictat=[20, 50]
    ),
    "aic": lambda design: dfs.svyglm("api00 ~ ell + stype", design),
    "aic_logit": lambda design: fit_logistic("ell + stype", design),
    "aic_poisson": fit_poisson,
    "anova": build_anova_case(dfs.svyglm, "growth ~ ell", "growth ~ ell + stype"),
    "anova_one": build_anova_case(fit_logistic, "ell", "ell + awards"),
    "anova_poly": build_anova_case(dfs.svyglm, "growth ~ ell", "growth ~ poly(ell, 3)"),
    "anova_cox": build_anova_case(dfs.svycoxph, SURVIVAL + "ell", SURVIVAL + "ell + stype"),
    "wilcoxon": lambda design: dfs.svyranktest("growth ~ awards", design),
    "waerden": lambda design: dfs.svyranktest("ell ~ awards", design, test="vanderWaerden"),
    "median": lambda design: dfs.svyranktest("ell ~ awards", design, test="median"),
    "kruskal": lambda design: dfs.svyranktest(
        "ell ~ stype", design, test="KruskalWallis", df=dfs.degf(design) - 2
    ),
    "olr": build_ordinal_case("logistic"),
    "olr_probit": build_ordinal_case("probit"),
    "olr_loglog": build_ordinal_case("loglog"),
    "olr_cloglog": build_ordinal_case("cloglog"),
    "multinom": lambda design: dfs.svymultinom("band ~ I(ell / 20)", design),
    "cox": lambda design: dfs.svycoxph(SURVIVAL + "ell + stype", design),
    "cox_ties": lambda design: dfs.svycoxph("Surv(coarse, status) ~ ell + awards", design),
    "cox_strata": lambda design: dfs.svycoxph(
        "Surv(entry, time, status) ~ ell + offset(meals / 100) + strata(awards)", design
    ),
    "km": lambda design: dfs.svykm(SURVIVAL + "awards", design).at([200, 300, 400]),
    "logrank": lambda design: dfs.svylogrank(SURVIVAL + "awards", design, df=np.inf),
    "logrank_ties": lambda design: dfs.svylogrank(
        "Surv(coarse, status) ~ stype", design, df=np.inf
    ),
    "logrank_score": lambda design: dfs.svylogrank(
        "Surv(coarse, status) ~ stype", design, "score", df=np.inf
    ),
    "logrank_rho": lambda design: dfs.svylogrank(SURVIVAL + "awards", design, rho=1, df=np.inf),
}


def compute_differences(key):
    """Return the differences from R for the case `key`, each relative to its natural scale."""
    design, case = key.split()
    result, expected = CASES[case](build_design(design)), EXPECTED[key]
    if "covariance" in expected:
        covariance = np.reshape(expected["covariance"], (len(expected["estimate"]), -1))
        errors = np.sqrt(np.diag(covariance))
        return {
            "estimate": (result.params - expected["estimate"]) / errors,
            "covariance": (result.cov_params() - covariance) / np.outer(errors, errors),
        }
    return {name: np.ravel(getattr(result, name)) / value - 1 for name, value in expected.items()}


@pytest.mark.filterwarnings("ignore:.*high leverage")  # The cubic fit has some.
@pytest.mark.parametrize("key", EXPECTED)
def test_result_for_each_case_equals_r(key):
    # R's optimiser stops early on svyolr's replicates, and nnet uses numerical derivatives.
    is_approximate = key == "jackknife olr" or (key.endswith("multinom") and "jackknife" not in key)
    for name, difference in compute_differences(key).items():
        tolerance = 1e-4 if is_approximate and name == "covariance" else 1e-6
        assert_close(difference, 0, atol=tolerance, err_msg=name)


def test_reference_file_covers_every_case():
    assert {key.split()[1] for key in EXPECTED} == set(CASES)
