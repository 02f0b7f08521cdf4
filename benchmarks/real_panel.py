"""Eff-shrink beside a real opt-in panel, where a large survey supplies the truth.

Small surveys are drawn from the large one in proportion to its weights, and each is pooled with the
whole panel. The subgroups are the levels of each covariate that hold at least 7% of people, with
age in four bands. The defaults suit extracts of the ANES 2020 Time Series and its 2020 Exploratory
Testing Survey, which may not be redistributed.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from report import build_parser, publish_table
from shrinkage import summarize_parameters

import dfsurvey as dfs

AGE_BANDS = [0, 29, 44, 64, np.inf]
MIN_SUBGROUP_SHARE = 0.07
OUTCOMES = [
    "ft_trump", "pid7", "health5", "homeowner", "food_stamps", "twitter", "attends_church",
    "shark_bite",
]  # fmt: skip


def read_sample(path, arguments):
    """Read the rows that have every covariate and outcome."""
    table = dfs.read_table(path).dropna(subset=[*arguments.covariates, *arguments.outcomes])
    if "age" in arguments.covariates:
        table["band"] = pd.cut(table["age"], AGE_BANDS).astype(str)
    return table


def compute_true_means(survey, by, arguments):
    """Return the large survey's mean of each outcome in the large subgroups of `by`."""
    weights = survey[arguments.weight]
    sizes = weights.groupby(survey[by], observed=True).sum()
    totals = (
        survey[arguments.outcomes].mul(weights, axis=0).groupby(survey[by], observed=True).sum()
    )
    return totals.div(sizes, axis=0)[sizes >= MIN_SUBGROUP_SHARE * sizes.sum()].stack()


def run_draws(survey, panel, seeds, arguments):
    """Return a row for each draw, method, subgroup and outcome."""
    warnings.simplefilter("ignore", dfs.DFSurveyWarning)
    groupings = ["band" if name == "age" else name for name in arguments.covariates]
    true_means = {by: compute_true_means(survey, by, arguments) for by in groupings}
    formula, rows = "~ " + " + ".join(arguments.outcomes), []
    for seed in seeds:
        subsample = survey.sample(
            arguments.size, replace=True, weights=arguments.weight, random_state=seed
        )
        design = dfs.DualFrameDesign.from_samples(
            subsample.assign(one=1.0),
            panel,
            weights="one",
            inclusion="~ " + " + ".join(arguments.covariates),
        )
        for method in ("P", "Eff-shrink"):
            for by, truth in true_means.items():
                result = dfs.svyby(formula, f"~ {by}", design, method=method)
                indices = result.params.index.get_indexer(truth.index)
                estimate = result.params.to_numpy()[indices]
                lower, upper = result.conf_int().to_numpy()[indices].T
                expected = truth.to_numpy()
                covered = (lower <= expected) & (expected <= upper)
                values = zip(truth.index, estimate - expected, covered, upper - lower, strict=True)
                rows += [
                    (method, key[1], by, key[0], error**2, is_covered, width)
                    for key, error, is_covered, width in values
                ]
    columns = ["method", "outcome", "by", "level", "squared_error", "covered", "width"]
    return pd.DataFrame(rows, columns=columns)


def main():
    parser = build_parser(__doc__)
    parser.add_argument("survey", type=Path)
    parser.add_argument("panel", type=Path)
    parser.add_argument("--outcomes", nargs="+", default=OUTCOMES, help="two or more")
    parser.add_argument(
        "--rare", nargs="*", default=["shark_bite"], help="left out of the last row"
    )
    parser.add_argument("--covariates", nargs="+", default=["age", "sex", "educ", "race"])
    parser.add_argument("--weight", default="weight", help="the survey's column of weights")
    parser.add_argument("--size", type=int, default=500, help="of each small survey")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1, help="workers; by default one a core")
    arguments = parser.parse_args()
    survey, panel = (read_sample(path, arguments) for path in (arguments.survey, arguments.panel))
    batches = np.array_split(arguments.seed + np.arange(arguments.draws), 4)
    draws = Parallel(arguments.jobs)(
        delayed(run_draws)(survey, panel, seeds, arguments) for seeds in batches
    )
    means = pd.concat(draws).groupby(["method", "outcome", "by", "level"]).mean()
    rows = [
        {"outcome": f"`{outcome}`"} | summarize_parameters(means.xs(outcome, level="outcome"))
        for outcome in arguments.outcomes
    ]
    common = means[~means.index.isin(arguments.rare, level="outcome")]
    rows.append({"outcome": "all but the rare"} | summarize_parameters(common))
    note = f"RMSE and width are relative to P's. Each row has {arguments.draws:,} draws."
    publish_table("real_panel/subgroups", pd.DataFrame(rows), arguments.write, note)


if __name__ == "__main__":
    main()
