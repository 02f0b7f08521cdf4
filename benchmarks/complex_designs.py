"""Coverage of 95% intervals in stratified and clustered samples of California's schools.

stratified  100 elementary, 50 middle and 50 high schools, as in R's apistrat
clustered   every school in 80 districts drawn with equal probability
two-stage   60 districts drawn in proportion to size within three strata, then up to 5 schools each

About 1,200 schools form the non-probability sample, with probabilities that rise with the score.
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from report import build_parser, publish_table
from scipy.linalg import block_diag
from scipy.special import expit

import dfsurvey as dfs
from dfsurvey.analysis.estimates import Estimates
from dfsurvey.results.base import get_estimates
from dfsurvey.simulation import Population, fixed_size, poisson, simulate

METHODS = ["P", "Eff-sub", "Eff-sieve"]
MIN_COVERAGE = 0.93
OUTCOMES = ["api00", "api.stu", "enroll"]
MODELS = {"inclusion": "~ api00 + meals", "augment": "~ meals + ell + stype"}
SCHOOLS_PER_DISTRICT = 5


def load_schools():
    """Load the schools with recorded enrolment, with their districts in three poverty bands."""
    table = dfs.datasets.api().dropna(subset="enroll")
    table = table[["snum", "dnum", "stype", "meals", "ell", *OUTCOMES]].reset_index(drop=True)
    poverty = table.groupby("dnum")["meals"].transform("mean")
    return table.assign(band=pd.qcut(poverty, 3, labels=False))


def compute_inclusion_probability(table):
    """Return the probability that each school in `table` is in the non-probability sample."""
    return expit(-1.5 + 0.6 * (table["api00"] - 665) / 128 + 0.2 * (table["meals"] - 48) / 30)


def draw_two_stage(table, rng):
    """Draw districts and then schools from `table`.

    A certainty district is a stratum, and its schools are the first-stage units.
    """
    drawn, first_stage = fixed_size(20, 1, strata="band", ids="dnum")(table, rng)
    size = table.groupby("dnum")["snum"].transform("size").to_numpy()
    is_certain = first_stage["probs"] == 1
    # Sample certainty districts at the overall rate, so that their weights match the others.
    rate = SCHOOLS_PER_DISTRICT * 20 / table.groupby("band")["snum"].transform("size").to_numpy()
    school_count = np.minimum(
        np.where(is_certain, np.round(rate * size), SCHOOLS_PER_DISTRICT), size
    )
    random_rank = pd.Series(rng.random(len(table))).groupby(table["dnum"]).rank().to_numpy()
    return drawn & (random_rank <= school_count), {
        "probs": first_stage["probs"] * school_count / size,
        "strata": np.where(is_certain, 3 + table["dnum"], table["band"]),
        "ids": np.where(is_certain, table["snum"], table["dnum"]),
        "nest": True,
    }


DESIGNS = {
    "stratified": fixed_size({"E": 100, "M": 50, "H": 50}, strata="stype"),
    "clustered": fixed_size(80, ids="dnum"),
    "two-stage": draw_two_stage,
}


def run_analyses(_, design, method):
    """Combine all statistics in one result, so that they share a draw and its inclusion model."""
    fits = [
        dfs.svymean("~ api00", design, method).rename({"api00": "mean"}),
        dfs.svyratio("~ api.stu", "~ enroll", design, method).rename({"api.stu/enroll": "ratio"}),
        dfs.svyquantile("~ api00", design, 0.5, method).rename({"api00[0.5]": "median"}),
        dfs.svyglm("api00 ~ meals + ell", design, method),
    ]
    estimates = pd.concat(fit.params for fit in fits)
    return dfs.Result(
        Estimates.from_arrays(
            estimates.index.tolist(),
            estimates,
            block_diag(*(fit.cov_params() for fit in fits)),
            statistic="estimate",
            metadata=get_estimates(fits[0]).metadata,
            interval=lambda alpha: np.vstack([fit.conf_int(alpha) for fit in fits]),
        )
    )


def format_coverage(table):
    """Format each method's coverage and RMSE relative to P's, with one row per parameter."""
    cells = table.set_index(["scenario", "term", "method"])
    coverage = cells["coverage"].map("{:.3f}".format) + cells["coverage_mcse"].map(
        " ({:.3f})".format
    )
    coverage, rmse = (column.unstack(sort=False)[METHODS] for column in (coverage, cells["rmse"]))
    relative = rmse[METHODS[1:]].div(rmse["P"], axis=0).map("{:.2f}".format)
    failures = cells["failures"].unstack(sort=False)[METHODS].astype(str).agg("/".join, axis=1)
    formatted = pd.concat(
        [coverage, relative.add_prefix("RMSE, "), failures.rename("failed")], axis=1
    )
    return formatted.reset_index().rename(columns={"scenario": "design"})


def summarize_coverage(table):
    """List the cells of `table` whose coverage is below MIN_COVERAGE."""
    combined = table[table["method"] != "P"]
    # A draw that gave no interval counts as a miss.
    coverage = combined["coverage"] * (1 - combined["failures"] / combined["replications"])
    undercovered = combined[coverage.round(9) < MIN_COVERAGE]
    covered_count = len(combined) - len(undercovered)
    lines = [f"Coverage of at least {MIN_COVERAGE}: {covered_count} of {len(combined)} cells."]
    lines += [
        f"- {cell.scenario}, {cell.method}, {cell.term}: {coverage[cell.Index]:.3f}"
        for cell in undercovered.itertuples()
    ]
    return "\n".join(lines)


def main():
    parser = build_parser(__doc__)
    parser.add_argument("--design", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1, help="workers; by default one a core")
    parser.add_argument("--save", type=Path, metavar="FILE", help="write the raw draws as CSV")
    arguments = parser.parse_args()
    settings = {"replications": arguments.draws, "seed": arguments.seed, "n_jobs": arguments.jobs}

    table, start = load_schools(), time.perf_counter()
    populations = {
        name: Population(
            table,
            OUTCOMES,
            prob=DESIGNS[name],
            nonprob=poisson(compute_inclusion_probability),
            **MODELS,
        )
        for name in arguments.design
    }
    study = simulate(populations, METHODS, statistic=run_analyses, **settings)
    if arguments.save:
        study.draws.to_csv(arguments.save, index=False)
    print("Coverage (Monte Carlo error), RMSE over P's, and the draws that gave no interval.\n")
    note = f"Each row has {arguments.draws:,} draws."
    publish_table("complex_designs/coverage", format_coverage(study.table), arguments.write, note)
    print(summarize_coverage(study.table))
    print(f"\n{arguments.draws:,} draws took {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
