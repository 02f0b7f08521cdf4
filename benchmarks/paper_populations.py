"""Populations for the experiment in Section 7 of the paper, whose own data cannot be bundled."""

import numpy as np
import pandas as pd
from scipy.special import expit

import dfsurvey as dfs
from dfsurvey.simulation import Population, fixed_size

REGION_RATE = {"northeast": 1.0, "midwest": 1.25, "south": 1.5, "west": 1.75}


def build_cps_population():
    """Return the CPS population, whose outcome is a weekly wage above $600.

    The non-probability sample excludes men with under 10 years of schooling. Other inclusion
    probabilities rise with wage and schooling, and peak at age 45. The fitted model is the paper's
    (outcome, age, metropolitan area, region and race), so it is misspecified.
    """
    men = dfs.datasets.cps1988()
    men["age"] = men["experience"] + men["education"] + 6
    men["high_wage"] = (men["wage"] > 600).astype(int)
    rate = men["region"].map(REGION_RATE) * np.where(men["smsa"] == "yes", 1, 2)
    size_measure = men["wage"] ** 0.2 * np.exp(
        0.05 * men["education"] - ((men["age"] - 45) / 30) ** 2
    )
    return Population(
        men.drop(columns="wage"),
        "high_wage",
        prob=fixed_size(1000, rate),
        nonprob=fixed_size(4000, size_measure * (men["education"] >= 10)),
        pps="poisson",
        inclusion="~ high_wage + age + smsa + region + ethnicity",
        augment="~ age + education + smsa + region + ethnicity + parttime",
    )


def generate_cctc_population(size=113_549, predictors=112, seed=0):
    """Generate `size` rows with `predictors` covariates, modelled on the paper's CCTC file."""
    rng = np.random.default_rng(seed)
    interest = rng.standard_normal(size)
    columns = {
        "age": rng.integers(18, 91, size),
        "METRO": rng.binomial(1, 0.85, size),
        "REGION9": pd.Categorical(rng.integers(1, 10, size)),
        "race": pd.Categorical(rng.choice(list("abcde"), size, p=[0.7, 0.1, 0.1, 0.05, 0.05])),
    }
    # Questionnaire items that all reflect one trait: five-point, binary and categorical.
    for index in range(predictors - len(columns)):
        signal = 0.4 * interest + rng.standard_normal(size)
        if index % 6 == 0:
            item = pd.Categorical(np.digitize(signal, [-0.5, 0.5]))
        else:
            item = np.digitize(signal, [-1.5, -0.5, 0.5, 1.5] if index % 2 else [0.8])
        columns[f"item{index}"] = item
    attends = rng.binomial(1, expit(-0.35 + 1.5 * interest + 0.02 * (columns["age"] - 54)))
    table = pd.DataFrame({**columns, "q7_22": attends})
    return Population(
        table,
        "q7_22",
        prob=fixed_size(1000, "2 - METRO"),
        nonprob=fixed_size(4000, "(age < 80) * exp(0.3 * q7_22 + 0.1 * item1)"),
        pps="poisson",
        inclusion="~ q7_22 + age + METRO + REGION9 + race",
        augment="~ " + " + ".join(columns),
    )
