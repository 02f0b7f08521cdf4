"""Measure check_inclusion and Eff-adaptive under increasing inclusion model misspecification.

The fitted model is fixed. The faults change the true probability of being in the non-probability
sample. "Bias" is Eff-sieve's, in standard deviations of its difference from Eff-sub: from about
1 to 3, a fault is large enough to bias the estimate and too small for the agreement test to detect
reliably.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from report import build_parser, publish_table
from scipy.optimize import brentq
from scipy.special import expit

import dfsurvey as dfs
from dfsurvey.simulation import Population, fixed_size, poisson

METHODS = ("Eff-sub", "Eff-sieve", "Eff-adaptive")
DEGREES = ("right", "slight", "gross")
ALPHA = 0.05
DRAWS_PER_TASK = 50


@dataclass(frozen=True)
class Setting:
    """A population and its two samples.

    `faults` maps a name to a function from the fault's size to its shift of the log odds,
    followed by the slight size and the gross size.
    """

    data: pd.DataFrame
    outcome: str
    log_odds: pd.Series
    n_nonprob: int
    faults: dict[str, tuple[Callable[[float], pd.Series], float, float]]
    arguments: dict

    def build_population(self, shift: pd.Series | float) -> Population:
        """Add `shift` to the log odds, and solve for the intercept that keeps `n_nonprob`."""
        log_odds = (self.log_odds + shift).to_numpy()
        intercept = brentq(lambda a: expit(a + log_odds).sum() - self.n_nonprob, -50, 50)
        nonprob = poisson(expit(intercept + log_odds))
        return Population(self.data, self.outcome, nonprob=nonprob, **self.arguments)


def standardize(values):
    """Scale `values` to mean 0 and standard deviation 1."""
    return (values - values.mean()) / values.std()


def exclude_highest(values, share):
    """Return a log odds shift that excludes about the top `share` of `values`."""
    return np.where(values > values.quantile(1 - share), -np.inf, 0)


def build_wage_setting():
    """Return the setting for the CPS wages."""
    men = dfs.datasets.cps1988()[["wage", "education", "experience", "smsa"]]
    log_wage, rate = np.log(men["wage"]), np.where(men["smsa"] == "yes", 1, 2)
    return Setting(
        men.astype({"smsa": "category"}),
        "wage",
        0.8 * log_wage + 0.1 * men["education"],
        4000,
        {
            "omitted covariate": (lambda size: size * standardize(men["experience"]), 0.13, 0.6),
            "undercoverage": (lambda size: exclude_highest(men["experience"], size), 0.33, 0.5),
            "wrong outcome term": (lambda size: size * standardize(log_wage) ** 2, 0.12, 0.35),
        },
        {
            "prob": poisson(1000 * rate / rate.sum()),
            "inclusion": "~ log(wage) + education",
            "augment": "~ education + experience + smsa",
        },
    )


def build_school_setting():
    """Return the setting for the California schools."""
    api = dfs.datasets.api()[["api00", "meals", "ell", "stype"]]
    score = standardize(api["api00"])
    return Setting(
        api.astype({"stype": "category", "api00": float}),
        "api00",
        0.7 * score + 0.4 * (api["stype"] == "H"),
        1200,
        {
            "omitted covariate": (lambda size: size * standardize(api["meals"]), 0.35, 0.9),
            "undercoverage": (lambda size: exclude_highest(api["ell"], size), 0.17, 0.4),
            "wrong outcome term": (lambda size: size * score**2, 0.4, 1.2),
        },
        {
            "prob": fixed_size({"E": 200, "M": 100, "H": 100}, strata="stype"),
            "inclusion": "~ api00 + stype",
            "augment": "~ meals + ell + stype",
        },
    )


SETTINGS = {"cps1988": build_wage_setting, "api": build_school_setting}


def iterate_faults(setting):
    """Yield the name, degree and log odds shift of each fault in `setting`."""
    yield "none", "right", 0.0
    for fault, (shift, *sizes) in setting.faults.items():
        for degree, size in zip(DEGREES[1:], sizes, strict=True):
            yield fault, degree, shift(size)


def run_draw(design, formula, truth, run_check):
    """Return each method's error, coverage and interval width on `design`.

    The columns of a failed fit are omitted. Eff-adaptive fails if it falls back to Eff-sub.
    """
    row = {}
    for method in METHODS:
        try:
            result = dfs.svymean(formula, design, method)
        except dfs.DFSurveyError:
            continue
        if result.method == method:
            lower, upper = result.conf_int().iloc[0]
            row[method, "error"] = result.params.iloc[0] - truth
            row[method, "covers"] = float(lower <= truth <= upper)
            row[method, "width"] = upper - lower
        if result.agreement:
            row["agreement", "p"] = result.agreement.pvalue
    if run_check and ("Eff-sieve", "error") in row:
        row["check", "p"] = dfs.check_inclusion(formula, design).pvalue
    return row


def run_draws(population, outcome, truth, run_check, seeds):
    """Return the row of `run_draw` for each of `seeds`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dfs.DFSurveyWarning)
        return [
            run_draw(population.design(seed), f"~ {outcome}", truth, run_check) for seed in seeds
        ]


def summarize_draws(rows):
    """Return the bias, rejection rates, RMSE and coverage over the draws in `rows`."""
    draws = pd.DataFrame(rows)
    draws.columns = pd.MultiIndex.from_tuples(draws.columns)
    errors, covers = (draws.xs(name, axis=1, level=1) for name in ("error", "covers"))
    rmse, rejects = (errors**2).mean() ** 0.5, draws.xs("p", axis=1, level=1).lt(ALPHA).mean()
    difference = errors["Eff-sieve"] - errors["Eff-sub"]
    return {
        "draws": len(draws),
        "failed": int(draws.isna().any(axis=1).sum()),
        "bias": abs(difference.mean()) / difference.std(),
        "check rejects": rejects.get("check", np.nan),
        "agreement rejects": rejects["agreement"],
        "sub RMSE": rmse["Eff-sub"],
        "sieve/sub": rmse["Eff-sieve"] / rmse["Eff-sub"],
        "adaptive/sub": rmse["Eff-adaptive"] / rmse["Eff-sub"],
        **{f"{name.removeprefix('Eff-')} covers": covers[name].mean() for name in METHODS},
        "width/sub": draws["Eff-adaptive", "width"].mean() / draws["Eff-sub", "width"].mean(),
    }


def format_table(table):
    """Return the columns of `table` that the manual shows, and the table's note."""
    columns = {
        "bias": ("bias", "{:.1f}"),
        "check rejects": ("check rejects", "{:.3f}"),
        "agreement rejects": ("agreement rejects", "{:.3f}"),
        "sieve/sub": ("Eff-sieve RMSE", "{:.2f}"),
        "sieve covers": ("Eff-sieve covers", "{:.3f}"),
        "adaptive/sub": ("Eff-adaptive RMSE", "{:.2f}"),
        "adaptive covers": ("Eff-adaptive covers", "{:.3f}"),
    }
    formatted = table[["population", "fault", "degree"]].copy()
    for name, (heading, template) in columns.items():
        formatted[heading] = table[name].map(template.format).replace("nan", "")
    note = (
        f"Each row has {table['draws'].max():,} draws, and {table['failed'].sum()} draws in all "
        f"had a fit that failed. Eff-adaptive's interval is {table['width/sub'].min():.2f} to "
        f"{table['width/sub'].max():.2f} times as long as Eff-sub's."
    )
    return formatted, note


def check_targets(table):
    """Return whether each target is met in the rows of `table`."""
    rejects, degree = table["check rejects"], table["degree"]
    checks = {
        "the check rejects 3 to 7% of right models": rejects[degree == "right"].between(0.03, 0.07),
        "the check rejects over 95% of grossly wrong ones": rejects[degree == "gross"] > 0.95,
        "Eff-adaptive covers at least 0.93": table["adaptive covers"] >= 0.93,
        "its RMSE is at most 1.2 times Eff-sub's": table["adaptive/sub"] <= 1.2,
        "no fit fails": table["failed"] == 0,
    }
    return {target: met.all() for target, met in checks.items() if len(met)}


def main():
    parser = build_parser(__doc__)
    parser.add_argument("--draws", type=int, default=2000, help="draws in each cell")
    parser.add_argument("--jobs", type=int, default=1, help="workers; -1 for one a core")
    parser.add_argument("--seed", type=int, default=1_000_000, help="the first draw's seed")
    parser.add_argument("--populations", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--degrees", nargs="+", choices=DEGREES, default=DEGREES)
    parser.add_argument(
        "--check-slight", action="store_true", help="run the check on slight faults too"
    )
    arguments = parser.parse_args()
    seeds = range(arguments.seed, arguments.seed + arguments.draws)
    batches = [
        seeds[offset : offset + DRAWS_PER_TASK] for offset in range(0, len(seeds), DRAWS_PER_TASK)
    ]

    rows, start = [], time.perf_counter()
    for name in arguments.populations:
        setting = SETTINGS[name]()
        truth = setting.data[setting.outcome].mean()
        for fault, degree, shift in iterate_faults(setting):
            if degree not in arguments.degrees:
                continue
            run_check = degree != "slight" or arguments.check_slight
            task = setting.build_population(shift), setting.outcome, truth, run_check
            batch_rows = Parallel(arguments.jobs)(
                delayed(run_draws)(*task, batch) for batch in batches
            )
            summary = summarize_draws([row for part in batch_rows for row in part])
            rows.append({"population": name, "fault": fault, "degree": degree, **summary})
            print(f"{name}, {fault}, {degree}: {time.perf_counter() - start:.0f} s", flush=True)

    table = pd.DataFrame(rows)
    print(table.to_string(index=False, float_format="{:.3f}".format, na_rep=""))
    formatted, note = format_table(table)
    publish_table("misspecification/faults", formatted, arguments.write, note)
    for target, met in check_targets(table).items():
        print(f"{'met' if met else 'MISSED':>6}: {target}")


if __name__ == "__main__":
    main()
