"""Measure the bias, coverage and precision of variances, margins and models, and the tests' size.

The population is 6,000 men of the CPS, each duplicated, with a generated survival time whose
hazards are not proportional. The two copies form two groups with identical distributions.
"""

import warnings
from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from report import build_parser, publish_table
from scipy.special import expit

import dfsurvey as dfs

SURVIVAL = "Surv(time, status)"
METHODS = ["P", "Eff-sub", "Eff-sieve"]
MODELS = {
    "svyvar": lambda design, method: dfs.svyvar("~ log(wage)", design, method),
    "svyolr": lambda design, method: dfs.svyolr("pay ~ education + smsa", design, method),
    "svymultinom": lambda design, method: dfs.svymultinom("pay ~ education", design, method),
    "svycoxph": lambda design, method: dfs.svycoxph(
        f"{SURVIVAL} ~ education + smsa", design, method
    ),
    "svykm": lambda design, method: dfs.svykm(
        f"{SURVIVAL} ~ smsa", design, method, times=[0.5, 1.5]
    ),
    "svypredmeans": lambda design, method: dfs.svypredmeans(
        fit_logistic("education", design, method), "~ smsa", design
    ),
    "svyranktest": lambda design, method: dfs.svyranktest("wage ~ smsa", design, method),
}
TESTS = {
    "svyranktest": lambda design, method: dfs.svyranktest("wage ~ replica", design, method),
    "svylogrank": lambda design, method: dfs.svylogrank(f"{SURVIVAL} ~ replica", design, method),
    "anova": lambda design, method: dfs.anova(
        fit_logistic("education", design, method),
        fit_logistic("education * replica", design, method),
    ),
    "test_equal": lambda design, method: dfs.svyby(
        "~ wage", "~ replica", design, method=method
    ).test_equal(),
    "test_equal, in 4 regions": lambda design, method: dfs.svyby(
        "~ wage", "~ replica + region", design, method=method
    ).test_equal("replica"),
}


def fit_logistic(predictors, design, method):
    """Regress the indicator of a wage above 600 on `predictors`."""
    return dfs.svyglm(f"I(wage > 600) ~ {predictors}", design, method, family="binomial")


def generate_population():
    """Return the duplicated sample of men, with survival times and inclusion probabilities."""
    rng = np.random.default_rng(0)
    men = dfs.datasets.cps1988().sample(6000, random_state=0)
    z, urban = np.log(men["wage"]) - 6.2, men["smsa"] == "yes"
    survival_time = np.exp(0.5 * z + 0.05 * (men["education"] - 13)) * rng.weibull(
        np.where(urban, 1.4, 1)
    )
    censoring_time = rng.uniform(0.5, 4, len(men))
    rate = men["region"].map({"northeast": 1, "midwest": 1.25, "south": 1.5, "west": 1.75})
    rate = rate.astype(float) * np.where(urban, 1, 2)
    men = men.assign(
        time=np.minimum(survival_time, censoring_time),
        status=survival_time < censoring_time,
        pay=pd.cut(men["wage"], [0, 400, 800, np.inf], labels=["low", "middle", "high"]),
        p=300 * rate / rate.sum(),
        probability=expit(-3.2 + 0.8 * z + 0.1 * men["education"]),
    )
    return pd.concat([men.assign(replica=name) for name in "ab"], ignore_index=True)


def run_draw(study, men, methods, seed):
    """Return a row for each estimate or test of `study`, omitting fits that do not converge."""
    rng, rows = np.random.default_rng(seed), []
    drawn, joined = rng.random((2, len(men))) < men[["p", "probability"]].to_numpy().T
    design = dfs.DualFrameDesign(
        men.assign(drawn=drawn, joined=joined), in_prob="drawn", in_nonprob="joined", probs="p",
        inclusion="~ log(wage) + education", augment="~ education + smsa",
    )  # fmt: skip
    for method, (name, analysis) in product(methods, STUDIES[study][0].items()):
        with warnings.catch_warnings(), suppress(dfs.ConvergenceError):
            warnings.simplefilter("ignore", dfs.DFSurveyWarning)
            result = analysis(design, method)
            if study == "tests":
                rows.append((name, method, result.pvalue))
            else:
                estimates = np.column_stack([result.params, result.conf_int()])
                rows += [(name, method, term, *values) for term, values in enumerate(estimates)]
    return rows


def summarize_tests(men, rows, draw_count):
    """Return the rejection rate of each test in `rows` at the 5% level."""
    results = pd.DataFrame(rows, columns=["Function", "method", "pvalue"])
    table = results.pivot_table(
        "pvalue", "Function", "method", lambda p: (p < 0.05).mean(), sort=False
    )
    return table.map("{:.3f}".format).reset_index()


def summarize_estimates(men, rows, draw_count):
    """Return the bias, RMSE and coverage of `rows` relative to the census of `men`."""
    results = pd.DataFrame(rows, columns=["Function", "method", "term", "estimate", "low", "high"])
    census = dfs.svydesign(men, weights="~1")
    truth = {name: analysis(census, "P").params.to_numpy() for name, analysis in MODELS.items()}
    expected = [
        truth[function][term]
        for function, term in zip(results["Function"], results["term"], strict=True)
    ]
    results = results.assign(
        error=results["estimate"] - expected,
        covered=(results["low"] <= expected) & (expected <= results["high"]),
    )
    by_term = results.groupby(["Function", "term", "method"], sort=False).agg(
        bias=("error", lambda errors: abs(errors.mean()) / errors.std()),
        rmse=("error", lambda errors: np.sqrt((errors**2).mean())),
        coverage=("covered", "mean"),
        solved=("error", "count"),
    )
    by_term["rmse"] /= by_term["rmse"].groupby(["Function", "term"]).transform("first")
    table = by_term.groupby(["Function", "method"], sort=False).agg(
        **{
            "Largest bias, in SDs": ("bias", lambda values: f"{values.max():.2f}"),
            "RMSE over P's": ("rmse", format_range),
            "Mean coverage": ("coverage", lambda values: f"{values.mean():.3f}"),
            "Least": ("coverage", lambda values: f"{values.min():.3f}"),
            "Failures": ("solved", lambda values: draw_count - values.min()),
        }
    )
    return table.loc[list(MODELS)].reset_index(names=["Function", "Method"])


def format_range(values):
    """Format the range of `values`, as one number if both ends round to it."""
    return "–".join(dict.fromkeys(f"{bound:.2f}" for bound in (values.min(), values.max())))


STUDIES = {"estimates": (MODELS, summarize_estimates), "tests": (TESTS, summarize_tests)}


def main():
    parser = build_parser(__doc__)
    parser.add_argument(
        "--study", nargs="+", choices=STUDIES, default=["estimates"], metavar="NAME"
    )
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--methods", nargs="+", default=METHODS, help="the first is the baseline")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1, help="workers; by default one a core")
    arguments, men = parser.parse_args(), generate_population()
    seeds = np.random.SeedSequence(arguments.seed).spawn(arguments.draws)
    for study in arguments.study:
        draws = Parallel(arguments.jobs)(
            delayed(run_draw)(study, men, arguments.methods, seed) for seed in seeds
        )
        table = STUDIES[study][1](men, [row for rows in draws for row in rows], arguments.draws)
        publish_table(
            f"models/{study}", table, arguments.write, f"Each row has {arguments.draws:,} draws."
        )


if __name__ == "__main__":
    main()
