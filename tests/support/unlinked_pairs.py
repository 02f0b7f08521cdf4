"""A population, and a survey and a panel from it that cannot be linked."""

import numpy as np
import pandas as pd
from scipy.special import expit

import dfsurvey as dfs


def generate_population(size=40_000, seed=0):
    """Generate `size` rows with an outcome y, covariates x and g, and correlated z and k."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.normal(size=size), "g": rng.choice(list("abcd"), size)})
    table["y"] = 10 + table["x"] + (table["g"] == "b") + rng.normal(size=size)
    table["z"] = table["y"] / 2 + rng.normal(size=size)
    return table.assign(k=pd.cut(table["z"], [-99, 4.5, 5.5, 99], labels=["lo", "mid", "up"]))


POPULATION = generate_population()
TOTALS = {"x": POPULATION["x"].sum(), "g": POPULATION["g"].value_counts()}


def draw_unlinked_samples(seed=0, slope=0.5, extra=0.0, table=POPULATION):
    """Draw a survey of about 500 and a panel of about 2,000 from `table`.

    The coefficient of y in the panel's log odds is `slope`, plus `extra` in group "a".
    """
    rng = np.random.default_rng(seed)
    prob = np.where(table["g"] == "c", 0.02, 0.01)
    log_odds = -3.2 + 0.3 * table["x"] + (slope + extra * (table["g"] == "a")) * (table["y"] - 10)
    survey = table.assign(w=1 / prob)[rng.random(len(table)) < prob]
    survey = survey.assign(psu=np.arange(len(survey)) // 5)
    return survey, table[rng.random(len(table)) < expit(log_odds)]


def build_unlinked_design(survey, panel, *frame, **arguments):
    """Build the unlinked design of `survey` and `panel`; `arguments` overrides the defaults."""
    arguments = {"weights": "w", "inclusion": "~ x + g", **arguments}
    return dfs.DualFrameDesign.from_samples(survey, panel, *frame, **arguments)


def stack_estimates(result):
    """Return the estimates of `result`, followed by its standard errors."""
    return np.r_[result.params, result.bse]
