"""Coverage where an estimate meets a logical bound, and where an outcome is a curve in x."""

import warnings

import numpy as np
import pandas as pd
from report import build_parser, publish_table

import dfsurvey as dfs

POPULATION_SIZE = 10_000
AREA_COUNT = 20


def check_coverage(result, expected):
    """Return 1 or 0 for each interval, and NaN where there is none."""
    lower, upper = result.conf_int().to_numpy().T
    return np.where(np.isnan(lower), np.nan, (lower <= expected) & (expected <= upper))


def draw_design(frame, rng, probability, augment):
    """Draw a Poisson sample with `probability` and a 10% non-probability sample from `frame`."""
    samples = frame.assign(
        probability=probability,
        drawn=rng.random(len(frame)) < probability,
        member=rng.random(len(frame)) < 0.1,
    )
    return dfs.DualFrameDesign(
        samples,
        in_prob="drawn",
        in_nonprob="member",
        probs="probability",
        pps="poisson",
        augment=augment,
        inclusion="~ x",
    )


def measure_curves(draw_count):
    """Return the coverage over `draw_count` draws for outcomes that are nonlinear in x."""
    rows = []
    for distribution in ("normal", "lognormal"):
        coverages = {"Eff-sub": [], "P-AUG": [], "Eff-sieve": []}
        for seed in range(draw_count):
            rng = np.random.default_rng(seed)
            z, noise = rng.normal(size=(2, POPULATION_SIZE))
            x = z if distribution == "normal" else np.exp(0.8 * z)
            outcomes = {
                "x²": x**2,
                "x² + noise of SD 0.1": x**2 + 0.1 * noise,
                "x² + noise of SD 0.5": x**2 + 0.5 * noise,
                **({"exp(x)": np.exp(x)} if distribution == "normal" else {"√x": np.sqrt(x)}),
                "x + noise of SD 1": x + noise,
            }
            frame = pd.DataFrame({f"y{index}": y for index, y in enumerate(outcomes.values())})
            design = draw_design(frame.assign(x=x), rng, 0.03, "~ x")
            for method, covered in coverages.items():
                result = dfs.svymean("~" + "+".join(frame), design, method)
                covered.append(check_coverage(result, frame.mean().to_numpy()))
        table = pd.DataFrame(
            {name: np.nanmean(values, axis=0) for name, values in coverages.items()}
        )
        rows.append(table.map("{:.2f}".format).assign(x=distribution, Outcome=list(outcomes)))
    return pd.concat(rows)[["x", "Outcome", *coverages]]


def measure_bounds(draw_count):
    """Return the coverage over `draw_count` draws for a rare event in small areas."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=POPULATION_SIZE)
    area = rng.choice(AREA_COUNT, POPULATION_SIZE, p=rng.dirichlet(np.full(AREA_COUNT, 4)))
    score = x + rng.normal(0, 0.5, POPULATION_SIZE)
    frame = pd.DataFrame({"x": x, "area": area, "event": 1.0 * (score > 1.6)})
    records = []
    for _ in range(draw_count):
        design = draw_design(frame, rng, 0.06, "~ x + factor(area)")
        for name, statistic in (("mean", dfs.svymean), ("sum", dfs.svytotal)):
            expected = frame.groupby("area").event.agg(name).to_numpy()
            for method in ("P", "P-AUG", "Eff-sub"):
                result = dfs.svyby("~ event", "~ area", design, statistic, method=method)
                is_bounded = any(finding.code == "bound_applied" for finding in result.findings)
                coverage = np.nanmean(check_coverage(result, expected))
                records.append((name, method, is_bounded, coverage))
    table = pd.DataFrame(records, columns=["Statistic", "Method", "Draws with a bound", "Coverage"])
    table["Statistic"] = table["Statistic"].map({"mean": "share", "sum": "count"})
    means = table.groupby(["Statistic", "Method"], sort=False).mean()
    return means.map("{:.2f}".format).reset_index()


def main():
    parser = build_parser(__doc__)
    parser.add_argument("--draws", type=int, default=300)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dfs.DFSurveyWarning)
    for name, measure in (("curves", measure_curves), ("bounds", measure_bounds)):
        table, note = measure(arguments.draws), f"{arguments.draws:,} draws."
        publish_table(f"ranges/{name}", table, arguments.write, note)


if __name__ == "__main__":
    main()
