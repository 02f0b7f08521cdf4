"""Standard errors after chains of weight adjustments, relative to the estimates' true variation.

Each figure is the root mean squared standard error over the standard deviation of the estimates.
"""

import warnings

import numpy as np
import pandas as pd
from report import build_parser, publish_table

import dfsurvey as dfs

POPULATION_SIZE, SAMPLE_SIZE = 20_000, 400


def generate_population():
    """Generate a population with unequal weights and two post-stratification variables."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=POPULATION_SIZE)
    size = np.exp(-0.4 * x + 0.7 * rng.normal(size=POPULATION_SIZE))
    return pd.DataFrame(
        {
            "x": x,
            "y": 5 + x + 0.2 * rng.normal(size=POPULATION_SIZE),
            "a": pd.qcut(x, 4, labels=False),
            "b": pd.qcut(x + rng.normal(size=POPULATION_SIZE), 4, labels=False),
            "w": size.sum() / size / SAMPLE_SIZE,
        }
    )


POPULATION = generate_population()
COUNTS = {name: POPULATION[name].value_counts() for name in "ab"}
TOTALS = [POPULATION_SIZE, POPULATION.x.sum()]
STEPS = {
    "post a": lambda design, **options: dfs.postStratify(design, "~ a", COUNTS["a"], **options),
    "post b": lambda design, **options: dfs.postStratify(design, "~ b", COUNTS["b"], **options),
    "calibrate": lambda design, **options: dfs.calibrate(design, "~ x", TOTALS, **options),
    "trim": lambda design, **options: dfs.trimWeights(design, upper=120, **options),
}
CHAINS = ["post a, post b", "trim", "calibrate, trim", "calibrate, trim, post b"]


def estimate_totals(rows):
    """Yield the total and its variance for each adjustment chain applied to the sample `rows`."""
    design = dfs.svydesign(rows, weights="w")
    variants = {
        "linearised": (design, False),
        "bootstrap": (dfs.as_svrepdesign(design, "bootstrap", 20, seed=int(rows.index[0])), False),
        "`r_variance=True`": (design, True),
    }
    for chain in CHAINS:
        for variant, (adjusted, r_variance) in variants.items():
            for name in chain.split(", "):
                adjusted = STEPS[name](adjusted, r_variance=r_variance)
            result = dfs.svytotal("~ y", adjusted)
            yield chain, variant, result.params["y"], result.bse["y"] ** 2


def estimate_nonresponse_totals(seed):
    """Draw 200 of 240 units, of which about 70% respond."""
    rng = np.random.default_rng(seed)
    rows = POPULATION.iloc[rng.choice(240, 200, replace=False)]
    responded = rng.random(200) < 1 / (1 + np.exp(-0.8 - 0.5 * rows.x))
    design = dfs.svydesign(rows, fpc=240)
    variants = {
        "linearised": design,
        "bootstrap": dfs.as_svrepdesign(design, "bootstrap", 20, seed),
    }
    for variant, replicated in variants.items():
        result = dfs.svytotal("~ y", dfs.adjust_nonresponse(replicated, responded, "~ x"))
        yield "nonresponse with fpc", variant, result.params["y"], result.bse["y"] ** 2


def main():
    parser = build_parser(__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    arguments = parser.parse_args()
    draw_count = arguments.draws
    warnings.simplefilter("ignore", dfs.DFSurveyWarning)
    samples = (
        POPULATION.iloc[
            np.random.default_rng(seed).choice(
                POPULATION_SIZE, SAMPLE_SIZE, p=1 / POPULATION.w / SAMPLE_SIZE
            )
        ]
        for seed in range(draw_count)
    )
    results = pd.DataFrame(
        [row for rows in samples for row in estimate_totals(rows)]
        + [row for seed in range(draw_count) for row in estimate_nonresponse_totals(seed)],
        columns=["steps", "variant", "estimate", "variance"],
    ).groupby(["steps", "variant"], sort=False)
    ratios = np.sqrt(results.variance.mean() / results.estimate.var())
    table = ratios.unstack(sort=False).map("{:.2f}".format, na_action="ignore").fillna("")
    publish_table(
        "adjustment_variance/steps", table.reset_index(), arguments.write, f"{draw_count:,} draws."
    )


if __name__ == "__main__":
    main()
