"""Measure the default method when samples that are linked by a key have missing values.

The population is the 1988 CPS. Each draw has a simple random survey of 2,000, and a register of
about half the population that favours high earners. P is the survey file alone.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from report import build_parser, publish_table
from scipy.special import expit

import dfsurvey as dfs

SURVEY_SIZE = 2000
POPULATION = dfs.datasets.cps1988().reset_index(drop=True).rename_axis("id").reset_index()
LOG_WAGE = np.log(POPULATION["wage"].to_numpy())
MEMBERSHIP_PROBABILITY = expit(1.5 * (LOG_WAGE - 6.2))


class Scenario(NamedTuple):
    """Each unit's probability of a missing wage in each sample, and where the wage is defined."""

    survey_missing_rate: float | np.ndarray = 0.0
    register_missing_rate: float = 0.0
    is_defined: bool | np.ndarray = True
    augment: str | None = None


SCENARIOS = {
    "20% missing in the survey": Scenario(0.2),
    "20% missing in the register": Scenario(0, 0.2),
    "20% missing in both": Scenario(0.2, 0.2),
    "the same, with a frame": Scenario(0.2, 0.2, augment="~ education + experience"),
    "the same, and undefined below 12 years of education": Scenario(
        0.2, 0.2, POPULATION["education"].to_numpy() >= 12
    ),
    "high earners skip the survey's question: smoothly": Scenario(expit(1.5 * (LOG_WAGE - 7.1))),
    "the same, weakly": Scenario(expit(0.2 * (LOG_WAGE - 6.2) - 1.4)),
    "the same, half of those above 800": Scenario(np.where(POPULATION["wage"] > 800, 0.5, 0.05)),
}


def draw_design(scenario, rng):
    """Draw both samples, remove their missing values, and link them."""
    wage = POPULATION["wage"].where(np.broadcast_to(scenario.is_defined, len(POPULATION)))

    def build_table(rows, missing_rate):
        recorded_wage = wage.mask(rng.random(len(wage)) < missing_rate)
        return pd.DataFrame({"id": POPULATION["id"], "wage": recorded_wage}).iloc[rows]

    survey = build_table(
        rng.choice(len(wage), SURVEY_SIZE, replace=False), scenario.survey_missing_rate
    )
    register = build_table(
        rng.random(len(wage)) < MEMBERSHIP_PROBABILITY, scenario.register_missing_rate
    )
    design = dfs.DualFrameDesign.from_samples(
        survey.assign(weight=len(wage) / SURVEY_SIZE, size=len(wage)),
        register,
        POPULATION[["id", "education", "experience"]] if scenario.augment else None,
        on="id",
        weights="weight",
        fpc="size",
        augment=scenario.augment,
    )
    return design, wage.mean(), wage.sum(), survey["wage"].mean()


def is_covered(result, truth):
    """Return whether the first interval of `result` contains `truth`."""
    lower, upper = result.conf_int().iloc[0]
    return lower <= truth <= upper


def measure_scenario(scenario, draw_count, seed):
    """Return the bias, RMSE and coverage in `scenario` over `draw_count` draws."""
    rng, records = np.random.default_rng(seed), []
    for _ in range(draw_count):
        design, true_mean, true_total, survey_mean = draw_design(scenario, rng)
        mean = dfs.svymean("~ wage", design, na_rm=True)
        try:
            total_covered = is_covered(dfs.svytotal("~ wage", design, na_rm=True), true_total)
        except dfs.DFSurveyError:  # A false positive of the linkage test counts as a miss.
            total_covered = False
        errors = mean.params.iloc[0] - true_mean, survey_mean - true_mean
        records.append((*errors, is_covered(mean, true_mean), total_covered))
    errors, survey_errors, mean_covered, total_covered = np.array(records).T
    return {
        "P's bias": f"{survey_errors.mean():.1f}",
        "bias": f"{errors.mean():.1f}",
        "RMSE over P's": f"{np.sqrt(np.mean(errors**2) / np.mean(survey_errors**2)):.2f}",
        "coverage, mean": f"{mean_covered.mean():.3f}",
        "coverage, total": f"{total_covered.mean():.3f}",
    }


def main():
    parser = build_parser(__doc__)
    parser.add_argument("--draws", type=int, default=500)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dfs.DFSurveyWarning)
    table = pd.DataFrame(
        {"wage": name, **measure_scenario(scenario, arguments.draws, seed)}
        for seed, (name, scenario) in enumerate(SCENARIOS.items())
    )
    publish_table(
        "missing_values/linked", table, arguments.write, f"{arguments.draws:,} draws each."
    )


if __name__ == "__main__":
    main()
