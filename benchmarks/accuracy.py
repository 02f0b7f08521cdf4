"""Measure the default tuning's RMSE and coverage.

scenarios    the paper's scenarios
populations  a mean, a proportion, a domain mean and coefficients in both bundled populations
frames       difficult frames: rare and skewed outcomes, many predictors, a small sample
"""

import numpy as np
import pandas as pd
from report import build_parser, publish_table
from scipy.special import expit

import dfsurvey as dfs
from dfsurvey.simulation import Population, Scenario, fixed_size, poisson, simulate

SCENARIOS = {
    **{Scenario(name): ["P-AUG", "Eff-sub", "Eff-sieve"] for name in ("S1", "S2", "S3")},
    Scenario("S1", concentration=5): ["Eff-sub", "Eff-sieve"],
    Scenario("S2", sigma=0.5): ["Eff-sub", "Eff-sieve"],
}
METHODS = ["P", "P-AUG", "Eff-sub", "Eff-sieve"]


def study_scenarios(settings):
    """Return the RMSE and coverage in SCENARIOS; `settings` is passed to `simulate`."""
    rows = []
    for scenario, methods in SCENARIOS.items():
        table = simulate(scenario, methods, target="superpopulation", **settings).table
        rows += [
            {
                "Scenario": cell.scenario,
                "Method": cell.method,
                "RMSE": f"{cell.rmse:.4f} ± {cell.rmse_mcse:.4f}",
                "Coverage": f"{cell.coverage:.3f}",
                "Failures": cell.failures,
            }
            for cell in table.itertuples()
        ]
    return pd.DataFrame(rows)


def study_populations(settings):
    """Compare the methods with P on the bundled populations, with the simulation `settings`."""
    men = dfs.datasets.cps1988()
    men["high_wage"] = (men["wage"] > 600).astype(int)
    rate = men["region"].map({"northeast": 1, "midwest": 1.25, "south": 1.5, "west": 1.75})
    cps = Population(
        men,
        ["wage", "high_wage"],
        prob=poisson(rate * np.where(men["smsa"] == "yes", 1, 2), n=1000),
        nonprob=poisson(expit(-8.2 + 0.8 * np.log(men["wage"]) + 0.1 * men["education"])),
        inclusion="~ log(wage) + education",
        augment="~ education + experience + region + smsa",
    )
    schools = dfs.datasets.api()[["api00", "awards", "stype", "meals", "ell", "api.stu", "both"]]
    schools["award"] = (schools.pop("awards") == "Yes").astype(int)
    api = Population(
        schools,
        ["api00", "award"],
        prob=fixed_size({"E": 150, "M": 75, "H": 75}, strata="stype"),
        nonprob=poisson(expit(-5 + 0.005 * schools["api00"] + 0.005 * schools["meals"])),
        inclusion="~ api00 + meals",
        augment="~ stype + meals + ell + api.stu",
    )
    analyses = [
        ("CPS", cps, dfs.svymean, "~ wage + high_wage"),
        ("CPS", cps, make_domain_statistic("region"), "~ wage"),
        ("CPS", cps, make_domain_statistic("ethnicity"), "~ wage"),
        ("CPS", cps, dfs.svyglm, "log(wage) ~ education + experience + parttime"),
        ("CPS", cps, fit_logistic, "high_wage ~ education + smsa"),
        ("Schools", api, dfs.svymean, "~ api00 + award"),
        ("Schools", api, make_domain_statistic("stype"), "~ api00"),
        ("Schools", api, make_domain_statistic("both"), "~ api00"),
        ("Schools", api, dfs.svyglm, "api00 ~ meals + ell"),
        ("Schools", api, fit_logistic, "award ~ meals + stype"),
    ]
    parts = []
    for name, population, statistic, formula in analyses:
        methods = ["P", "Eff-sub", "Eff-sieve"]
        study = simulate(population, methods, formula=formula, statistic=statistic, **settings)
        label = f"{name}: `{formula}`{getattr(statistic, 'label', '')}"
        parts.append(compare_with_p(study.table, "term").assign(Analysis=label))
    table = pd.concat(parts)
    return table[["Analysis", *table.columns[:-1]]].rename(columns={"term": "Term"})


def make_domain_statistic(group):
    """Return a statistic that estimates means by the variable `group`."""

    def estimate_domains(formula, design, **options):
        return dfs.svyby(formula, group, design, **options)

    estimate_domains.label = f" by `{group}`"
    return estimate_domains


def fit_logistic(formula, design, **options):
    """Fit the logistic regression `formula` to `design`."""
    return dfs.svyglm(formula, design, family="binomial", **options)


def study_frames(settings):
    """Compare the methods with P on generated frames of 20,000 rows.

    The outcome depends on two of the numeric predictors, or on two of the factors.
    """
    rng, size = np.random.default_rng(0), 20_000
    numeric_predictors = pd.DataFrame(rng.standard_normal((size, 100))).add_prefix("x")
    factors = pd.DataFrame(rng.choice(list("abcde"), (size, 20))).add_prefix("g").astype("category")
    signal = numeric_predictors["x0"] + np.sin(2 * numeric_predictors["x1"])
    effects = (factors["g0"] == "a") * 2.0 - factors["g1"].isin(["b", "c"]) * 1.5
    noise = rng.standard_normal(size)
    smooth_outcome, useful_predictors = signal + 0.7 * noise, numeric_predictors[["x0", "x1"]]
    cases = {
        "2 predictors": (smooth_outcome, useful_predictors, 300),
        "The same, and 98 useless ones": (smooth_outcome, numeric_predictors, 300),
        "2 factors": (effects + noise, factors[["g0", "g1"]], 300),
        "The same, and 18 useless ones": (effects + noise, factors, 300),
        "A probability sample of 60": (smooth_outcome, useful_predictors, 60),
        "A proportion of 0.1": (
            (smooth_outcome > smooth_outcome.quantile(0.9)).astype(int),
            useful_predictors,
            300,
        ),
        "A log-normal outcome": (np.exp(0.6 * smooth_outcome), useful_predictors, 300),
        "No useful predictor": (pd.Series(noise), numeric_predictors[["x2", "x3"]], 300),
    }
    size_measure = np.exp(0.4 * rng.standard_normal(size))
    populations = {
        label: Population(
            predictors.assign(y=y),
            "y",
            prob=poisson(size_measure, n=sample_size),
            nonprob=poisson(expit(-2.3 + 0.4 * (y - y.mean()) / y.std())),
            inclusion="~ y",
            augment="~ " + " + ".join(predictors),
        )
        for label, (y, predictors, sample_size) in cases.items()
    }
    table = compare_with_p(simulate(populations, METHODS, **settings).table, "scenario")
    return table.rename(columns={"scenario": "Frame"})


def compare_with_p(table, row_key):
    """Format each method's RMSE relative to P's and its coverage, by the column `row_key`."""
    reference = table[row_key].map(table[table["method"] == "P"].set_index(row_key)["rmse"])
    formatted = (table["rmse"] / reference).map("{:.2f}".format) + table["coverage"].map(
        " ({:.3f})".format
    )
    wide = table.assign(shown=formatted).pivot_table(
        "shown", row_key, "method", "first", sort=False
    )
    return wide.assign(Failures=table.groupby(row_key)["failures"].sum()).reset_index()


def main():
    studies = {
        "scenarios": study_scenarios,
        "populations": study_populations,
        "frames": study_frames,
    }
    parser = build_parser(__doc__)
    parser.add_argument("--study", nargs="+", choices=studies, default=studies, metavar="NAME")
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1, help="workers; by default one a core")
    arguments = parser.parse_args()
    settings = {"replications": arguments.draws, "seed": arguments.seed, "n_jobs": arguments.jobs}
    for name in arguments.study:
        note = f"Each row has {arguments.draws:,} draws."
        publish_table(f"accuracy/{name}", studies[name](settings), arguments.write, note)


if __name__ == "__main__":
    main()
