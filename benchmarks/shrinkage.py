"""Eff-shrink's coverage for each parameter, and its tests' size, when the panel's bias varies.

wages     the CPS wages, where high earners in the south have a higher inclusion probability
business  skewed turnover by size class, with a register whose bias differs between the classes
tests     joint tests of true hypotheses, where the panel's bias differs between the groups tested
"""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
import unlinked
from joblib import Parallel, delayed
from report import build_parser, publish_table

import dfsurvey as dfs

FIRM_COUNT = 40_000
SMSA_SHARES = {"no": 0.4, "yes": 0.6}


def estimate_standardised_means(design, method):
    """Estimate regional mean wages from `design`, standardised to SMSA_SHARES."""
    standardised = dfs.svystandardize(design, "~ smsa", "~ region", SMSA_SHARES)
    return dfs.svyby("~ wage", "~ region", standardised, method=method)


def estimate_differences(design, method):
    """Estimate contrasts of the regional mean wages from `design`."""
    means = dfs.svyby("~ wage", "~ region", design, method=method)
    return dfs.svycontrast(means, "south - west, south - midwest, west / northeast")


WAGE_ANALYSES = {name: run for name, run in unlinked.ANALYSES.items() if name != "mean"} | {
    "contrasts": estimate_differences,
    "Cox regression": lambda design, method: dfs.svycoxph(
        "Surv(pmin(wage, 1000), wage < 1000) ~ education + region", design, method
    ),
    "standardised means": estimate_standardised_means,
}
BUSINESS_ANALYSES = {
    "means by size class": lambda design, method: dfs.svyby(
        "~ turnover", "~ size_class", design, method=method
    ),
    "totals by trade": lambda design, method: dfs.svyby(
        "~ turnover", "~ trade", design, dfs.svytotal, method
    ),
    "Poisson regression": lambda design, method: dfs.svyglm(
        "turnover ~ size_class", design, method, family="quasipoisson"
    ),
}
JOINT_TESTS = {
    "`svychisq`": lambda design, method: dfs.svychisq("~ group + I(y > 0)", design, method),
    "`regTermTest`": lambda design, method: dfs.regTermTest(
        dfs.svyglm("y ~ group", design, method), "group"
    ),
    "`anova`": lambda design, method: dfs.anova(
        dfs.svyglm("y ~ x", design, method), dfs.svyglm("y ~ x + group", design, method)
    ),
    "`test_equal`": lambda design, method: dfs.svyby(
        "~ y", "~ group", design, method=method
    ).test_equal(),
    "`svyranktest`": lambda design, method: dfs.svyranktest("y ~ group", design, method),
    "`svylogrank`": lambda design, method: dfs.svylogrank(
        "Surv(exp(y), y < 1) ~ group", design, method
    ),
}


@cache
def generate_firms():
    """Generate a population of firms with skewed turnover."""
    rng = np.random.default_rng(0)
    staff = np.exp(rng.normal(1.6, 1.4, FIRM_COUNT))
    firms = pd.DataFrame(
        {
            "turnover": staff * rng.lognormal(0, 0.6, FIRM_COUNT),
            "trade": rng.choice(list("abcdefgh"), FIRM_COUNT),
            "size_class": np.digitize(staff, [10, 50]).astype(str),
        }
    )
    return firms.assign(class_count=firms.groupby("size_class")["trade"].transform("size"))


def draw_firms(rng):
    """Draw 300 firms from each size class, and a register that favours high turnover."""
    firms = generate_firms()
    survey = firms.groupby("size_class").sample(300, random_state=rng)
    register = firms[rng.random(FIRM_COUNT) < 0.03 * np.minimum(firms["turnover"], 1000) ** 0.45]
    return dfs.DualFrameDesign.from_samples(
        survey,
        register.drop(columns="class_count"),
        strata="size_class",
        fpc="class_count",
        inclusion="~ size_class + trade",
    )


def draw_equal_groups(rng, cluster_size):
    """Draw five groups with one distribution. In the panel, group "a" has 0.3 SD more bias."""
    survey, panel = (
        pd.DataFrame({"group": rng.choice(list("abcde"), n), "x": rng.normal(size=n)})
        for n in (600, 3000)
    )
    survey["psu"] = np.arange(len(survey)) // cluster_size
    effects = rng.normal(0, 0.3, len(survey))[survey["psu"]]
    survey["y"] = effects + rng.normal(size=len(survey))
    panel["y"] = rng.normal(0.2 + 0.3 * (panel["group"] == "a"), np.hypot(1, 0.3))
    return dfs.DualFrameDesign.from_samples(
        survey.assign(w=1.0), panel, weights="w", ids="psu", inclusion="~ x + group"
    )


def run_coverage_draws(population, draw_design, analyses, seeds):
    """Return a row for each draw, analysis, method and parameter."""
    warnings.simplefilter("ignore", dfs.DFSurveyWarning)
    census = dfs.svydesign(population.assign(w=1.0), weights="w")
    truths = {name: analyse(census, "P").params for name, analyse in analyses.items()}
    rows = []
    for seed in seeds:
        design = draw_design(np.random.default_rng(seed))
        for name, truth in truths.items():
            for method in ("P", "Eff-shrink"):
                result, expected = analyses[name](design, method), truth.to_numpy()
                lower, upper = result.conf_int().loc[truth.index].to_numpy().T
                errors = result.params[truth.index].to_numpy() - expected
                covered = (lower <= expected) & (expected <= upper)
                values = enumerate(zip(errors**2, covered, upper - lower, strict=True))
                rows += [(name, method, index, *row) for index, row in values]
    columns = ["analysis", "method", "parameter", "squared_error", "covered", "width"]
    return pd.DataFrame(rows, columns=columns)


def run_test_draws(cluster_size, seeds):
    """Return each draw's p-values under the default method."""
    warnings.simplefilter("ignore", dfs.DFSurveyWarning)
    designs = (draw_equal_groups(np.random.default_rng(seed), cluster_size) for seed in seeds)
    return pd.DataFrame(
        {name: test(design, None).pvalue for name, test in JOINT_TESTS.items()}
        for design in designs
    )


def run_in_batches(run, arguments):
    """Call `run` on four batches of seeds in parallel, and concatenate the tables."""
    batches = np.array_split(arguments.seed + np.arange(arguments.draws), 4)
    return pd.concat(Parallel(arguments.jobs)(delayed(run)(seeds) for seeds in batches))


def measure_coverage(population, draw_design, analyses, arguments):
    """Yield a summary row for each of `analyses`, over draws from `draw_design`."""
    draws = run_in_batches(
        partial(run_coverage_draws, population, draw_design, analyses), arguments
    )
    means = draws.groupby(["analysis", "method", "parameter"]).mean()
    for name in analyses:
        yield {"analysis": name} | summarize_parameters(means.loc[name])


def summarize_parameters(means):
    """Compare Eff-shrink with P, from the `means` over draws of each method and parameter."""
    pooled, baseline = means.loc["Eff-shrink"], means.loc["P"]
    ratio = np.sqrt(pooled["squared_error"] / baseline["squared_error"])
    return {
        "RMSE": f"{ratio.mean():.3f}",
        "largest RMSE": f"{ratio.max():.2f}",
        "width": f"{(pooled['width'] / baseline['width']).mean():.3f}",
        "coverage": f"{pooled['covered'].mean():.3f}",
        "P's coverage": f"{baseline['covered'].mean():.3f}",
        "worst coverage less P's": f"{(pooled['covered'] - baseline['covered']).min():+.3f}",
    }


def study_wages(arguments):
    """Yield the coverage rows for the CPS wages under two survey designs."""
    for design in ("unequal", "clustered"):
        setting = unlinked.Setting(unlinked.NATIONAL_COPIES, design, unlinked.WITH_WAGE, 3000, 0.5)
        population, draw_design = (
            unlinked.load_population(setting.copies),
            partial(unlinked.draw_design, setting),
        )
        for row in measure_coverage(population, draw_design, WAGE_ANALYSES, arguments):
            yield {"design": design} | row


def study_business(arguments):
    """Return the coverage rows for the generated firms."""
    return measure_coverage(generate_firms(), draw_firms, BUSINESS_ANALYSES, arguments)


def study_tests(arguments):
    """Yield the rejection rates of JOINT_TESTS, with and without clusters."""
    for label, cluster_size in (("600 rows", 1), ("20 clusters of 30", 30)):
        pvalues = run_in_batches(partial(run_test_draws, cluster_size), arguments)
        yield {"survey": label} | (pvalues < 0.05).mean().map("{:.3f}".format).to_dict()


STUDIES = {"wages": study_wages, "business": study_business, "tests": study_tests}


def main():
    parser = build_parser(__doc__)
    parser.add_argument("--study", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1, help="workers; by default one a core")
    arguments = parser.parse_args()
    for name in arguments.study:
        table = pd.DataFrame(STUDIES[name](arguments))
        note = f"Each row has {arguments.draws:,} draws."
        publish_table(f"shrinkage/{name}", table, arguments.write, note)


if __name__ == "__main__":
    main()
