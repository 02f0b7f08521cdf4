"""Weighting: coverage after nonresponse and raking, and the speed of raking.

coverage  1,500 men are drawn from the 1988 CPS wages, at twice the rate outside the cities. About
          60% respond, with higher rates for educated and full-time workers. The weights are
          adjusted for nonresponse, and raked to region, city and part-time work. Inclusion in the
          non-probability sample of about 4,000 depends on wage and education. Eff-shrink uses
          the two samples unlinked.
speed     a million rows are raked to five margins, here and by R's survey package.
"""

import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from report import build_parser, publish_table
from scipy.special import expit

import dfsurvey as dfs

MARGINS = ["region", "smsa", "parttime"]
RESPONSE = "~ education + parttime"
LEVELS = {"sex": 2, "age": 7, "education": 5, "race": 4, "state": 50}


def draw_frame(men, rng):
    """Draw both samples from `men`; wages are missing except for respondents and panel members."""
    size = np.where(men["smsa"] == "yes", 1.0, 2.0)
    prob, schooling = 1500 * size / size.sum(), (men["education"] - 13) / 3
    probabilities = {
        "drawn": prob,
        "responded": expit(0.5 + 0.6 * schooling - 0.7 * (men["parttime"] == "yes")),
        "joined": expit(-2 + 0.6 * (np.log(men["wage"]) - 6.2) + 0.3 * schooling),
    }
    frame = men.assign(
        p=prob, **{name: rng.random(len(men)) < p for name, p in probabilities.items()}
    )
    return frame.assign(wage=frame["wage"].where(frame.drawn & frame.responded | frame.joined))


def iterate_estimates(frame, counts):
    """Yield the method, the weighting, and the mean wage overall and in each region."""
    linked = dfs.DualFrameDesign(
        frame, in_prob="drawn", in_nonprob="joined", probs="p", pps="poisson",
        augment="~ education + experience",
    )  # fmt: skip
    survey = frame[frame.drawn].assign(wage=lambda rows: rows.wage.where(rows.responded))
    unlinked = dfs.DualFrameDesign.from_samples(
        survey, frame[frame.joined].drop(columns="responded"), probs="p", pps="poisson",
        inclusion="~ education + experience + parttime",
    )  # fmt: skip

    def adjust_weights(design):
        return dfs.rake(dfs.adjust_nonresponse(design, "responded", RESPONSE), MARGINS, counts)

    adjusted = adjust_weights(linked)
    for method, weighting, design in [
        ("P", "none", linked.subset("responded")),
        ("P", "adjusted and raked", adjusted),
        ("Eff-sub", "adjusted and raked", adjusted),
        ("Eff-shrink", "adjusted and raked", adjust_weights(unlinked)),
    ]:
        yield method, weighting, "mean", dfs.svymean("~ wage", design, method)
        yield method, weighting, "by region", dfs.svyby("~ wage", "~ region", design, method=method)


def study_coverage(draw_count, seed):
    """Return the bias, standard error and coverage over `draw_count` draws."""
    men, rng = dfs.datasets.cps1988(), np.random.default_rng(seed)
    counts = {name: men[name].value_counts() for name in MARGINS}
    truth = {"mean": men["wage"].mean(), "by region": men.groupby("region")["wage"].mean()}
    rows = []
    for _ in range(draw_count):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dfs.DFSurveyWarning)
            for *labels, result in iterate_estimates(draw_frame(men, rng), counts):
                expected, (lower, upper) = truth[labels[-1]], result.conf_int().T.to_numpy()
                parts = (
                    result.params.index,
                    result.params - expected,
                    result.bse,
                    (lower <= expected) & (expected <= upper),
                )
                rows += [(*labels, *values) for values in zip(*parts, strict=True)]
    keys = ["method", "weighting", "estimate"]
    table = pd.DataFrame(rows, columns=[*keys, "term", "error", "se", "covered"])
    by_term = table.groupby([*keys, "term"], sort=False).agg(
        bias=("error", "mean"), sd=("error", "std"), se=("se", "mean"), covered=("covered", "mean")
    )
    by_estimate = by_term.assign(
        z=by_term.bias.abs() / by_term.sd, ratio=by_term.se / by_term.sd
    ).groupby(keys, sort=False)
    return pd.DataFrame(
        {
            "SD": by_estimate.sd.mean().map("{:.1f}".format),
            "largest bias / SD": by_estimate.z.max().map("{:.2f}".format),
            "SE / SD": by_estimate.ratio.mean().map("{:.2f}".format),
            "coverage": by_estimate.covered.mean().map("{:.3f}".format),
            "lowest": by_estimate.covered.min().map("{:.3f}".format),
        }
    ).reset_index()


def study_speed(rscript, size=1_000_000):
    """Time raking `size` rows in dfsurvey and in R, which the command `rscript` runs.

    Each uses its default convergence criterion; that of dfsurvey is stricter.
    """
    rng = np.random.default_rng(0)
    shared, rows = rng.normal(size=size), pd.DataFrame({"w": rng.lognormal(5, 0.5, size)})
    for name, count in LEVELS.items():
        codes = (count * expit(0.6 * shared + rng.logistic(0.3, size=size))).astype(int)
        rows[name] = pd.Categorical.from_codes(codes, [f"{name}{k:02}" for k in range(count)])
    counts = [pd.Series(2.5e8 / count, rows[name].cat.categories) for name, count in LEVELS.items()]
    design = dfs.svydesign(rows, weights="w")
    start = time.process_time()
    raked = dfs.rake(design, list(LEVELS), counts)
    python_seconds = time.process_time() - start
    with tempfile.TemporaryDirectory() as directory:
        data_path, weights_path = Path(directory, "rows.csv"), Path(directory, "weights.txt")
        rows.to_csv(data_path, index=False)
        command = [rscript, Path(__file__).with_suffix(".R"), data_path, weights_path]
        r_seconds = float(
            subprocess.run(command, capture_output=True, text=True, check=True).stdout
        )
        np.testing.assert_allclose(dfs.weights(raked)[:1000], np.loadtxt(weights_path), rtol=1e-5)
    row = {
        "work": f"raking {size:,} rows to five margins",
        "dfsurvey": f"{python_seconds:.2f} s",
        "R": f"{r_seconds:.1f} s",
        "ratio": f"{python_seconds / r_seconds:.3f}",
    }
    return pd.DataFrame([row])


if __name__ == "__main__":
    parser = build_parser(__doc__)
    parser.add_argument("study", choices=["coverage", "speed"])
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rscript", default="Rscript", help="the command that runs R")
    arguments = parser.parse_args()
    if arguments.study == "coverage":
        note = f"{arguments.draws:,} draws. The rows by region average over the four regions."
        publish_table(
            "weighting/coverage",
            study_coverage(arguments.draws, arguments.seed),
            arguments.write,
            note,
        )
    else:
        publish_table(
            "weighting/speed",
            study_speed(arguments.rscript),
            arguments.write,
            "CPU time, in one run.",
        )
