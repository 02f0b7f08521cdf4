"""Bias and coverage of the inequality measures, marginal effects and standardised means.

Both samples are drawn from the CPS wages. Eff-sub and Eff-sieve see those of `wage_survey`, linked
and with the frame. Eff-shrink sees those of `wage_samples`: unlinked, with missing values
and no frame.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from report import build_parser, publish_table

import dfsurvey as dfs

METHODS = ["Eff-sub", "Eff-sieve", "Eff-shrink"]
MODEL = "I(wage > 600) ~ education + experience + I(experience^2) + smsa"
STANDARD = {"no": 0.5, "yes": 0.5}


def draw_designs(seed):
    """Return the design of each method for the draw `seed`."""
    linked = dfs.DualFrameDesign(
        dfs.datasets.wage_survey(seed),
        in_prob="in_prob",
        in_nonprob="in_nonprob",
        probs="pi_p",
        inclusion="~ log(wage) + education + smsa",
        augment="~ education + experience + smsa",
    )
    unlinked = dfs.DualFrameDesign.from_samples(
        *dfs.datasets.wage_samples(seed),
        weights="weight",
        strata="stratum",
        inclusion="~ education + experience + smsa + region",
    )
    return dict(zip(METHODS, (linked, linked, unlinked), strict=True))


def estimate_measures(design, method):
    """Return each estimate from `design` and `method`, with its standard error and interval."""
    options = {"method": method, "na_rm": True}
    standardised = dfs.svystandardize(design, "~ smsa", "~ region", STANDARD)
    results = {
        "Gini coefficient": dfs.svygini("~ wage", design, **options),
        "poverty rate": dfs.svyarpr("~ wage", design, **options),
        "quintile share ratio": dfs.svyqsr("~ wage", design, **options),
        "marginal effect": dfs.svyglm(MODEL, design, family="binomial", **options).get_margeff(),
        "standardised mean": dfs.svyby("~ wage", "~ region", standardised, **options),
    }
    table = pd.concat(result.tidy().assign(measure=name) for name, result in results.items())
    table["measure"] += (", " + table["term"]).replace(", wage", "")
    return table[["measure", "estimate", "std_error", "conf_low", "conf_high"]]


def run_draw(seed):
    """Return the estimates of every method for the draw `seed`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dfs.DFSurveyWarning)  # Tests have false positives.
        tables = [
            estimate_measures(design, name).assign(method=name)
            for name, design in draw_designs(seed).items()
        ]
    return pd.concat(tables).assign(seed=seed)


def summarize_draws(draws):
    """Format the coverage, bias and standard error of each measure over `draws`."""
    census = dfs.svydesign(data=dfs.datasets.cps1988(), probs=1.0)
    truth = draws["measure"].map(estimate_measures(census, "P").set_index("measure")["estimate"])
    # A draw that gave no interval counts as a miss.
    covered = (draws["conf_low"] <= truth) & (truth <= draws["conf_high"])
    cells = draws.assign(error=draws["estimate"] - truth, covered=covered).groupby(
        ["measure", "method"], sort=False
    )
    standard_deviation = cells["error"].std()
    formatted = (
        cells["covered"].mean().map("{:.3f}".format)
        + (cells["error"].mean() / standard_deviation).map(" / {:+.2f}".format)
        + (np.sqrt(cells["std_error"].agg(lambda se: np.mean(se**2))) / standard_deviation).map(
            " / {:.2f}".format
        )
    )
    return formatted.unstack(sort=False)[METHODS].reset_index()


def main():
    parser = build_parser(__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0, help="that of the first draw")
    parser.add_argument("--jobs", type=int, default=-1, help="workers; by default one a core")
    parser.add_argument("--save", type=Path, metavar="FILE", help="write the raw draws as CSV")
    arguments = parser.parse_args()
    seeds = range(arguments.seed, arguments.seed + arguments.draws)
    draws = pd.concat(Parallel(arguments.jobs)(map(delayed(run_draw), seeds)), ignore_index=True)
    if arguments.save:
        draws.to_csv(arguments.save, index=False)
    publish_table("measures/coverage", summarize_draws(draws), arguments.write, format_note(draws))


def format_note(draws):
    """Return the table's note, with the number of `draws` of each method."""
    counts = draws.groupby("method")["seed"].nunique()
    sizes = ", ".join(f"{counts[method]:,} for {method}" for method in METHODS)
    return f"Each cell shows coverage / bias over SD / SE over SD. Draws: {sizes}."


if __name__ == "__main__":
    main()
