"""Accuracy on samples that cannot be linked, drawn from the CPS wages.

gains    Eff-sieve with a correct model: a survey of 1,000 and a panel of 5,000 from 141 million men
designs  its coverage at that sampling fraction and at a large one, under three designs
"""

import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from report import build_parser, publish_table
from scipy.optimize import brentq
from scipy.special import expit

import dfsurvey as dfs

NATIONAL_COPIES = 5000  # Copies of each man.
CLUSTER_SIZE = 10
WITHOUT_WAGE, WITH_WAGE = "~ education + smsa", "~ log(wage) + education"
TOTAL_COLUMNS = ["education", "experience", "smsa", "region"]


@cache
def load_population(copies):
    """Load all the men if `copies` exceeds 1, and otherwise 6,000.

    Clusters consist of men of one region with similar wages.
    """
    table = dfs.datasets.cps1988()
    table = table if copies > 1 else table.sample(6000, random_state=0)
    noisy = np.log(table["wage"]) + np.random.default_rng(0).normal(0, 1.5, len(table))
    table = table.assign(noisy=noisy).sort_values(["region", "noisy"], ignore_index=True)
    return table.assign(cluster=table.index // CLUSTER_SIZE, high=table["wage"] > 800)


@dataclass(frozen=True)
class Setting:
    """A survey of about 1,000, and a panel of about `panel`."""

    copies: int
    design: str
    model: str
    panel: int = 5000
    southern_slope: float = 0.0
    totals: bool = False


@cache
def compute_inclusion_probability(setting):
    """Return each man's probability of being in the panel under `setting`."""
    table = load_population(setting.copies)
    wage = np.log(table["wage"]) - 6.2
    log_odds = 0.1 * table["education"] + setting.southern_slope * wage * (
        table["region"] == "south"
    )
    log_odds += 0.8 * wage if setting.model == WITH_WAGE else 0.4 * (table["smsa"] == "yes")
    size = setting.panel / setting.copies
    return expit(log_odds + brentq(lambda a: expit(log_odds + a).sum() - size, -30, 5)).to_numpy()


def draw_design(setting, rng):
    """Draw the survey and the panel of `setting`, and return their unlinked design."""
    table, copies = load_population(setting.copies), setting.copies
    unit = table["cluster"] if setting.design == "clustered" else table.index
    rate = np.where((setting.design == "unequal") & (table["smsa"] == "no"), 4.0, 1.0)
    prob = 1000 * rate / rate.sum() / copies
    first_indices = np.flatnonzero(np.diff(unit, prepend=-1))
    if copies == 1:
        drawn = np.flatnonzero(rng.random(len(first_indices)) < prob[first_indices])
    else:
        expected = copies * prob[first_indices].sum()
        drawn = rng.choice(
            len(first_indices), round(expected), p=copies * prob[first_indices] / expected
        )
    sampled_units = pd.DataFrame({"unit": drawn, "psu": np.arange(len(drawn))})
    table = table[["wage", "high", *TOTAL_COLUMNS]]
    survey = sampled_units.merge(table.assign(unit=unit, p=prob))
    panel = table.loc[
        table.index.repeat(rng.binomial(copies, compute_inclusion_probability(setting)))
    ]

    arguments = {"probs": "p", "inclusion": setting.model}
    arguments |= {"ids": "psu"} if setting.design == "clustered" else {}
    arguments |= {"pps": "poisson"} if copies == 1 else {}
    if setting.totals:
        totals = {
            name: copies
            * (table[name].value_counts() if name in TOTAL_COLUMNS[2:] else table[name].sum())
            for name in TOTAL_COLUMNS
        }
        arguments |= {"totals": totals, "augment": "~ " + " + ".join(TOTAL_COLUMNS)}
    return dfs.DualFrameDesign.from_samples(survey, panel, **arguments)


ANALYSES = {
    "mean": lambda design, method: dfs.svymean("~ wage", design, method),
    "means by region": lambda design, method: dfs.svyby(
        "~ wage", "~ region", design, method=method
    ),
    "regression": lambda design, method: dfs.svyglm(
        "log(wage) ~ education + region + smsa", design, method
    ),
    "two-way table": lambda design, method: dfs.svyby(
        "~ high", "~ region + smsa", design, method=method
    ),
    "ratios": lambda design, method: dfs.svyby(
        "~ wage", "~ region", design, dfs.svyratio, method, denominator="~ education"
    ),
    "quartiles": lambda design, method: dfs.svyby(
        "~ wage", "~ region", design, dfs.svyquantile, method, quantiles=[0.25, 0.5, 0.75]
    ),
}


def run_draws(setting, analyses, methods, seeds):
    """Return a row per draw, analysis, method and parameter. A failed fit has a NaN error."""
    warnings.simplefilter("ignore", dfs.DFSurveyWarning)
    census = dfs.DualFrameDesign(
        load_population(setting.copies).assign(yes=True, no=False),
        in_prob="yes",
        in_nonprob="no",
        probs=1.0,
    )
    truths = {name: ANALYSES[name](census, "P").params for name in analyses}
    rows = []
    for seed in seeds:
        design = draw_design(setting, np.random.default_rng(seed))
        for name, truth in truths.items():
            for method in methods:
                try:
                    result = ANALYSES[name](design, method)
                    estimates = pd.concat([result.params, result.conf_int()], axis=1)
                    estimate, lower, upper = estimates.reindex(truth.index).to_numpy().T
                except dfs.DFSurveyError:
                    estimate = lower = upper = np.full(len(truth), np.nan)
                covered = (lower <= truth.to_numpy()) & (truth.to_numpy() <= upper)
                parts = enumerate(zip(estimate - truth.to_numpy(), covered, strict=True))
                rows += [
                    (name, method, index, error**2, is_covered)
                    for index, (error, is_covered) in parts
                ]
    return pd.DataFrame(rows, columns=["analysis", "method", "parameter", "square", "covered"])


def measure_setting(setting, analyses, methods, arguments):
    """Return each parameter's RMSE relative to P's, coverage and failure count under `setting`."""
    batches = np.array_split(arguments.seed + np.arange(arguments.draws), 4)
    jobs = (delayed(run_draws)(setting, analyses, ["P", *methods], seeds) for seeds in batches)
    groups = pd.concat(Parallel(arguments.jobs)(jobs)).groupby(["method", "analysis", "parameter"])
    table = groups.agg(
        mse=("square", "mean"),
        cover=("covered", "mean"),
        failed=("square", lambda errors: errors.isna().sum()),
    )
    return table.assign(ratio=np.sqrt(table["mse"].div(table.loc["P", "mse"])).reindex(table.index))


def format_range(values, digits=2):
    """Format the range of `values` with `digits` decimals."""
    lower, upper = (f"{value:.{digits}f}" for value in (values.min(), values.max()))
    return lower if lower == upper else f"{lower}–{upper}"


def summarize_sieve(setting, arguments):
    """Return Eff-sieve's table row for `setting`."""
    results = measure_setting(setting, ["mean", "means by region"], ["Eff-sieve"], arguments).loc[
        "Eff-sieve"
    ]
    return {
        "mean": format_range(results.loc["mean", "ratio"]),
        "by region": format_range(results.loc["means by region", "ratio"]),
        "coverage, mean": format_range(results.loc["mean", "cover"], 3),
        "coverage, by region": format_range(results.loc["means by region", "cover"], 3),
        "failed fits": results["failed"].max(),
    }


def study_gains(arguments):
    """Yield a row for each inclusion model, with and without population totals."""
    for model in (WITHOUT_WAGE, WITH_WAGE):
        for totals in (False, True):
            setting = Setting(NATIONAL_COPIES, "equal", model, totals=totals)
            label = {"inclusion": f"`{model}`", "totals": "yes" if totals else "no"}
            yield label | summarize_sieve(setting, arguments)


def study_designs(arguments):
    """Yield a row for each population size and survey design."""
    for population, copies, panel in (("141 million", NATIONAL_COPIES, 5000), ("6,000", 1, 2000)):
        for design in ("equal", "unequal", "clustered"):
            setting = Setting(copies, design, WITH_WAGE, panel)
            yield {"population": population, "design": design} | summarize_sieve(setting, arguments)


STUDIES = {"gains": study_gains, "designs": study_designs}


def main():
    parser = build_parser(__doc__)
    parser.add_argument("--study", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1, help="workers; by default one a core")
    arguments = parser.parse_args()
    for name in arguments.study:
        table, note = (
            pd.DataFrame(STUDIES[name](arguments)),
            f"Each row has {arguments.draws:,} draws.",
        )
        publish_table(f"unlinked/{name}", table, arguments.write, note)


if __name__ == "__main__":
    main()
