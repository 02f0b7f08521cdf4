"""Rerun the studies of Morikawa and Kim, and print the published figures in brackets.

main           the paper's main table: S1 to S4
supplement     S1 to S4 for the methods that only the supplement reports
heterogeneity  S1 with ever more unequal design probabilities
weak           S2 with ever weaker identification of the inclusion model
stand-in       the experiment of Section 7, on the CPS population in place of the CCTC file
scale          a few draws from generated data of the CCTC file's size, timed
"""

import contextlib
import itertools
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from paper_populations import build_cps_population, generate_cctc_population
from report import build_parser, publish_table

import dfsurvey as dfs
from dfsurvey.simulation import Scenario, simulate

PAPER_OPTIONS = {"target": "superpopulation", "normalize": False}
PHI_Y = -0.75
SCALE_DRAWS = 4

MAIN_METHODS = ["P", "P-AUG", "Eff-sub", "Eff-sieve", "Eff-DML", "Oracle-Eff"]
SERIES_METHODS = [*MAIN_METHODS, "Eff-0", "NP"]
SECTION_7_METHODS = [
    "P",
    "P-AUG",
    "Eff-sub",
    "Eff-sieve",
    "Eff-DML",
    "CLW",
    "CLW+P",
    "NP",
    "NP-mean",
]
STUDIES = {
    "main": (["S1", "S2", "S3", "S4"], MAIN_METHODS),
    "supplement": (["S1", "S2", "S3", "S4"], ["Eff-0", "NP", "CLW", "CLW+P"]),
    "heterogeneity": ([Scenario("S1", concentration=c) for c in (100, 20, 5)], SERIES_METHODS),
    "weak": (
        [Scenario("S2", sigma=sigma) for sigma in (0.5, 0.25, 0.1, 0.05, 0.02)],
        SERIES_METHODS,
    ),
}

CELL_KEYS = ["scenario", "method"]
PERFORMANCE = {
    "bias": ("Bias", ".3f"),
    "sd": ("SD", ".3f"),
    "rmse": ("RMSE", ".3f"),
    "mean_se": ("Mean SE", ".3f"),
    "coverage": ("Coverage", ".3f"),
}
IDENTIFICATION = {
    "phi_y_rmse": ("RMSE of φ_Y", ".2f"),
    "singular_value": ("Smallest singular value", ".1e"),
    "condition_number": ("Condition number", ",.0f"),
}


def load_published(rule):
    """Load the paper's figures for the tuning `rule`."""
    table = pd.read_csv(Path(__file__).with_name("paper_published.csv"), comment="#")
    return table[table["rule"] == rule].set_index(CELL_KEYS)


def extract_identification(result):
    """Return the identification diagnostics of the inclusion model of `result`."""
    if result.inclusion is None or "y" not in result.inclusion.params:
        return {}
    diagnostics = result.diagnostics
    return {
        "squared_error": (result.inclusion.params["y"] - PHI_Y) ** 2,
        "singular_value": diagnostics["smallest_singular_value"],
        "condition_number": diagnostics["condition_number"],
    }


def format_number(value, format_spec):
    """Format `value` with `format_spec`, or in exponent notation above 1e6."""
    return format(value, ".0e" if abs(value) > 1e6 else format_spec)


def format_comparison(measured, reference, columns):
    """Format `columns` of `measured`, with the `reference` value in brackets if it exists."""
    reference = reference.reindex(measured.index)
    formatted = measured.index.to_frame().rename(columns=str.capitalize)
    for name, (heading, format_spec) in columns.items():
        formatted[heading] = [
            format_number(value, format_spec)
            + ("" if np.isnan(reference_value) else f" ({reference_value:{format_spec}})")
            for value, reference_value in zip(measured[name], reference[name], strict=True)
        ]
    return formatted.replace(r"-(0\.0+)\b", r"\1", regex=True)


def summarize_agreement(measured, reference):
    """List the cells where `measured` differs from the paper's figures in `reference`."""
    reference = reference.reindex(measured.index)
    difference = (measured["rmse"] - reference["rmse"]).abs()
    # Both studies have Monte Carlo error, assumed equal, and the paper rounds to 0.001.
    tolerance = 2 * np.sqrt(2) * measured["rmse_mcse"] + 0.0005
    checks = {
        "RMSE within 20% of the paper's": difference <= 0.2 * reference["rmse"],
        "RMSE within Monte Carlo error of it": difference <= tolerance,
        "Coverage at most 0.03 below it": (reference["coverage"] - measured["coverage"]).round(6)
        <= 0.03,
        "At most one failure in 500": 500 * measured["failures"] <= measured["replications"],
    }
    lines = []
    for claim, passed in checks.items():
        missed = "; ".join(" ".join(cell) for cell in passed.index[~passed])
        lines.append(
            f"- {claim}: {passed.sum()} of {len(passed)}" + (missed and f". Not: {missed}")
        )
    return "\n".join(lines) + "\n"


def run_scenarios(name, rule, output_directory, **settings):
    """Run the study `name` with the tuning `rule`, publish its tables and return it."""
    record = extract_identification if name == "weak" else None
    study = simulate(*STUDIES[name], tuning=rule, record=record, **PAPER_OPTIONS, **settings)
    measured, reference = study.table.set_index(CELL_KEYS), load_published(rule)
    formatted = format_comparison(measured, reference, PERFORMANCE).assign(
        Failed=measured["failures"]
    )
    note = f"Each row has {settings['replications']:,} draws, under the {rule} tuning."
    publish_table(f"paper/{name}", formatted, output_directory, note)
    print(summarize_agreement(measured, reference))
    if record:
        fits = study.draws.dropna(subset="squared_error")
        fits["weak"] = fits["warnings"].str.contains("WeakIdentification")
        means = fits.groupby(CELL_KEYS, sort=False).mean(numeric_only=True)
        means["phi_y_rmse"] = np.sqrt(means["squared_error"])
        formatted = format_comparison(means, reference, IDENTIFICATION)
        formatted["Warned"] = means["weak"].map("{:.0%}".format)
        publish_table("paper/identification", formatted, output_directory, note)
    return study


def run_cps_study(output_directory, **settings):
    """Run the experiment of Section 7 on the CPS population, publish its table and return it."""
    print("A stand-in: these are other data, so only the pattern compares with the paper's.\n")
    study = simulate(
        build_cps_population(), SECTION_7_METHODS, tuning="linear", **PAPER_OPTIONS, **settings
    )
    measured, draws = study.table.set_index("method"), study.draws
    outside = (draws["estimate"] < 0) | (draws["estimate"] > 1)
    rejected = draws["warnings"].str.contains("InclusionModelWarning")
    formatted = format_comparison(measured, load_published("linear").loc["CCTC"], PERFORMANCE)
    formatted["Outside [0, 1]"] = outside.groupby(draws["method"]).sum()
    formatted["Failed"] = measured["failures"]
    formatted["Warned"] = rejected.groupby(draws["method"]).mean().map("{:.0%}".format)
    truth = f"The true proportion is {measured['truth'].iloc[0]:.4f}."
    note = f"Each row has {settings['replications']:,} draws. {truth}"
    publish_table("paper/stand-in", formatted, output_directory, note)
    return study


def run_scale(seed, output_directory):
    """Time each method on generated data of the CCTC file's size, and publish the table."""
    population, rows = generate_cctc_population(), []
    for draw, tuning in itertools.product(range(SCALE_DRAWS), ("linear", "auto")):
        design = population.design(seed + draw)
        for method in SECTION_7_METHODS:
            start, estimate = time.process_time(), np.nan
            # The inclusion model is deliberately misspecified, and NP's may have separation.
            with warnings.catch_warnings(), contextlib.suppress(dfs.ConvergenceError):
                warnings.simplefilter("ignore", dfs.DFSurveyWarning)
                result = dfs.svymean("q7_22", design, method, tuning=tuning, **PAPER_OPTIONS)
                estimate = result.params.iloc[0]
            rows.append([method, tuning, estimate, time.process_time() - start])
    fits = pd.DataFrame(rows, columns=["Method", "tuning", "estimate", "seconds"])
    formatted = {}
    for tuning, part in fits.groupby("tuning", sort=False):
        by_method = part.groupby("Method", sort=False)
        formatted[f"{tuning}: fits"] = by_method["estimate"].count()
        formatted[f"{tuning}: mean"] = by_method["estimate"].mean().map("{:.3f}".format)
        formatted[f"{tuning}: CPU s"] = by_method["seconds"].median().map("{:.2f}".format)
    note = f"The true proportion is {population._data['q7_22'].mean():.3f}."
    publish_table("paper/scale", pd.DataFrame(formatted).reset_index(), output_directory, note)


def main():
    parser = build_parser(__doc__)
    names = [*STUDIES, "stand-in", "scale"]
    parser.add_argument("--study", nargs="+", choices=names, default=["main"], metavar="NAME")
    parser.add_argument("--rule", choices=["primary", "rich"], default="primary")
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1, help="workers; by default one a core")
    parser.add_argument("--save", type=Path, metavar="DIRECTORY", help="write the raw draws there")
    arguments = parser.parse_args()
    settings = {
        "replications": arguments.replications,
        "seed": arguments.seed,
        "n_jobs": arguments.jobs,
    }
    for name in arguments.study:
        start = time.perf_counter()
        if name == "scale":
            run_scale(arguments.seed, arguments.write)
            continue
        if name == "stand-in":
            study = run_cps_study(arguments.write, **settings)
        else:
            study = run_scenarios(name, arguments.rule, arguments.write, **settings)
        for (method, reason), count in study.failures.groupby(["method", "reason"])["count"]:
            print(f"{method} failed in {count.sum()}: {reason}\n")
        if arguments.save:
            arguments.save.mkdir(parents=True, exist_ok=True)
            study.draws.to_csv(arguments.save / f"{name}.csv", index=False)
        seconds = time.perf_counter() - start
        print(f"{arguments.replications} replications took {seconds:.0f} s.\n", flush=True)


if __name__ == "__main__":
    main()
