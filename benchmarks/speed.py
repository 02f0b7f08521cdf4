"""Time dfsurvey and its peers in turn, and print the ratios and peak memory.

means       Eff-sub and Eff-sieve on the paper's S1, against a statsmodels logistic regression
many        20 outcomes and 50 domains, against one outcome; Eff-shrink, against statsmodels
areas       thousands of domains and a large table, against pandas and svy (which takes 6 GB)
growth      the time and memory of ten times the rows, domains or replicates
memory      what a replicate design and a mean add, against the replicate weights
stratified  a million sampled rows, against svy and R's survey
register    Parquet frames of 15 and 50 million rows (4 GB of disk), against decoding them
files       read_table on clean CSV files of a million rows, against pandas.read_csv
import      importing the package

Each job runs in a new process, once to warm up and then several times; the median counts. Our
times include building the design and the standard error. A peer that is not installed is skipped.
"""

import compileall
import importlib.util
import multiprocessing
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import speed_jobs as jobs
from report import build_parser, publish_table

import dfsurvey as dfs

METHODS = ("Eff-sub", "Eff-sieve")
SIZES = (10_000, 100_000, 1_000_000)
SECONDS_PER_JOB = 3
LONG_RUN_SECONDS = 30  # Above this, warm-up time is negligible and the first run is used.


@dataclass(frozen=True)
class Timing:
    seconds: float
    megabytes: float | None = None


def run_in_subprocess(function, *arguments):
    """Return `function(*arguments)`, evaluated in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def measure_job(job, *arguments):
    """Return the `Timing` of `job(*arguments)` in a new process."""
    return run_in_subprocess(measure_in_process, job, *arguments)


def measure_in_process(job, *arguments):
    """Return the median time and peak memory of the callable that `job(*arguments)` returns."""
    warnings.simplefilter("ignore", dfs.DFSurveyWarning)
    run, times = job(*arguments), []
    if (first := time_call(run)) > LONG_RUN_SECONDS:
        times.append(first)
    while first <= LONG_RUN_SECONDS and (len(times) < 3 or sum(times) < SECONDS_PER_JOB):
        times.append(time_call(run))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Timing(statistics.median(times), peak / (2**20 if sys.platform == "darwin" else 2**10))


def measure_added_memory(job, *arguments):
    """Return the peak megabytes that `job` allocates in addition to its input data."""
    warnings.simplefilter("ignore", dfs.DFSurveyWarning)
    run = job(*arguments)
    run()
    tracemalloc.start()
    run()
    return tracemalloc.get_traced_memory()[1] / 2**20


def time_call(run):
    """Return the elapsed seconds of `run()`."""
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def format_target(ratio, target):
    """Format `target`, and mark it as missed if `ratio` exceeds it."""
    return f"{target:g}, missed" if ratio > target else f"{target:g}"


def format_row(description, measured, baseline_name, baseline, target=None):
    """Return a table row that compares the timings `measured` and `baseline`."""
    ratio = measured.seconds / baseline.seconds
    return {
        "Work": description,
        "Seconds": f"{measured.seconds:.3g}",
        "Peak MB": f"{measured.megabytes:,.0f}" if measured.megabytes else "",
        "Against": baseline_name,
        "Its seconds": f"{baseline.seconds:.3g}",
        "Ratio": f"{ratio:.2f}",
        "Target": format_target(ratio, target) if target else "",
    }


def study_means():
    """Yield the timings of one mean for each of SIZES."""
    targets = {10_000: (1.5, 3), 100_000: (None, None), 1_000_000: (1, 0.75)}
    times = {}
    for size in SIZES:
        baseline = measure_job(jobs.prepare_logit, size)
        for method, target in zip(METHODS, targets[size], strict=True):
            times[method, size] = measured = measure_job(jobs.prepare_mean, size, method)
            yield format_row(
                f"{method} mean, N = {size:,}", measured, "statsmodels", baseline, target
            )
    for (method, size), measured in times.items():
        if smaller := times.get((method, size // 10)):
            yield format_row(
                f"{method} mean, N = {size:,}", measured, "a tenth of the rows", smaller, 12
            )


def study_many_outcomes():
    """Yield the timings of many outcomes and many domains."""
    for size in (SIZES[0], SIZES[-1]):
        for method in METHODS:
            single_mean = measure_job(jobs.prepare_mean, size, method)
            for description, measured in (
                ("20 outcomes", measure_job(jobs.prepare_mean, size, method, 20)),
                ("50 domains", measure_job(jobs.prepare_domains, size, method)),
            ):
                yield format_row(
                    f"{method}, {description}, N = {size:,}",
                    measured,
                    "one outcome",
                    single_mean,
                    4,
                )
    measured, baseline = (
        measure_job(jobs.prepare_shrinkage),
        measure_job(jobs.prepare_stacked_logit),
    )
    yield format_row("Eff-shrink, 50 domains, 105,000 rows", measured, "statsmodels", baseline, 3)


def study_areas(size=300_000, count=2_400):
    """Yield the timings of `count` domains in `size` rows, and of a large table."""
    description = f"Means in {count:,} domains"
    measured, baseline = (
        measure_job(function, size, count, 80)
        for function in (jobs.prepare_area_means, jobs.prepare_pandas_area_means)
    )
    yield format_row(f"{description}, 80 replicates", measured, "pandas `groupby`", baseline, 2)
    if importlib.util.find_spec("svy"):
        measured = measure_job(jobs.prepare_area_means, size, count, 0)
        baseline = measure_job(jobs.prepare_svy_area_means, size, count)
        yield format_row(f"{description}, linearised", measured, "svy", baseline, 0.05)
    measured, baseline = (
        measure_job(function, 13_000_000)
        for function in (jobs.prepare_table, jobs.prepare_pandas_table)
    )
    yield format_row(
        "`svytable`, 5 × 10, 13 million rows", measured, "`pandas.crosstab`", baseline, 3
    )
    single_mean = measure_job(jobs.prepare_mean, SIZES[-1], "Eff-sub")
    for named, label in ((True, "named in `augment`"), (False, "not named, so unaugmented")):
        measured = measure_job(jobs.prepare_domains, SIZES[-1], "Eff-sub", 3_000, named)
        yield format_row(f"Eff-sub, 3,000 domains {label}", measured, "one mean", single_mean, 3)


def study_growth():
    """Yield the time and memory ratios for tenfold increases of each dimension."""
    for dimension, small, large in (
        ("rows", (100_000, 1_000, 80), (1_000_000, 1_000, 80)),
        ("domains", (300_000, 1_000, 80), (300_000, 10_000, 80)),
        ("replicates", (300_000, 1_000, 20), (300_000, 1_000, 200)),
        ("rows and domains", (100_000, 10_000, 0), (1_000_000, 100_000, 0)),
    ):
        times = [measure_job(jobs.prepare_area_means, *shape).seconds for shape in (small, large)]
        added = [
            run_in_subprocess(measure_added_memory, jobs.prepare_area_means, *shape)
            for shape in (small, large)
        ]
        ratios = times[1] / times[0], added[1] / added[0]
        yield {
            "Ten times the": dimension,
            "To rows, domains, replicates": "; ".join(f"{number:,}" for number in large),
            "Seconds": f"{times[1]:.3g}",
            "Time ratio": f"{ratios[0]:.1f}",
            "Added MB": f"{added[1]:,.0f}",
            "Memory ratio": f"{ratios[1]:.1f}",
            "Target": format_target(max(ratios), 12),
        }


def study_memory(size=500_000, replicates=80):
    """Yield the added memory of a design with `size` rows and `replicates` replicate weights."""
    measured = run_in_subprocess(
        measure_added_memory, jobs.prepare_replicate_mean, size, replicates
    )
    weight_megabytes = size * replicates * 8 / 2**20
    yield {
        "Work": f"A design and a mean, {size:,} rows, {replicates} replicates",
        "Added MB": f"{measured:,.0f}",
        "The replicate weights' MB": f"{weight_megabytes:,.0f}",
        "Ratio": f"{measured / weight_megabytes:.2f}",
        "Target": format_target(measured / weight_megabytes, 1.5),
    }


def study_stratified(size=1_000_000):
    """Yield the timings of a mean and a regression on a stratified sample of `size` rows."""
    r_timings = time_r(size)
    for regression, description in enumerate(("Stratified mean", "Stratified logistic regression")):
        measured = measure_job(jobs.prepare_stratified, size, regression)
        if importlib.util.find_spec("svy"):
            yield format_row(
                description,
                measured,
                "svy",
                measure_job(jobs.prepare_svy_stratified, size, regression),
                0.5,
            )
        if r_timings:
            yield format_row(description, measured, "R's survey", r_timings[regression], 0.2)


def time_r(size):
    """Return the timings of speed.R on `size` rows, or None if Rscript is not installed."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "sample.csv")
        jobs.generate_stratified_sample(size).to_csv(path, index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), path]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return [Timing(float(number)) for number in output.split()]


def study_register():
    """Yield the timings of a mean on large Parquet frames."""
    for size, label, covariates, target in (
        (50_000_000, "categories", jobs.generate_categorical_covariates, 4),
        (15_000_000, "measurements", jobs.generate_numeric_covariates, 2),
        (50_000_000, "measurements", jobs.generate_numeric_covariates, 4),
    ):
        with tempfile.TemporaryDirectory() as path:
            run_in_subprocess(jobs.write_register, path, size, covariates)
            decoding = measure_job(jobs.prepare_register_scan, path)
            for method, max_ratio in zip(METHODS, (target, None), strict=True):
                description = f"{method} mean, {size:,} rows of {label}"
                yield format_row(
                    description,
                    measure_job(jobs.prepare_register_mean, path, method),
                    "decoding them",
                    decoding,
                    max_ratio,
                )


def study_files(size=1_000_000):
    """Yield the timings of reading CSV files of `size` rows."""
    with tempfile.TemporaryDirectory() as directory:
        for kind, generate_table in jobs.CSV_FILES.items():
            generate_table(size).to_csv(path := Path(directory, "table.csv"), index=False)
            measured, baseline = (
                measure_job(jobs.prepare_read, function, path)
                for function in (dfs.read_table, pd.read_csv)
            )
            yield format_row(f"`read_table`, {kind}", measured, "`pandas.read_csv`", baseline, 1.2)


def study_import():
    """Yield the timing of `import dfsurvey`."""

    def time_import(statement):
        return time_call(lambda: subprocess.run([sys.executable, "-c", statement], check=True))

    # pip compiles what it installs, but an editable install is compiled only if Python may write.
    compileall.compile_dir(Path(dfs.__file__).parent, quiet=True)
    pairs = [
        (time_import("import dfsurvey"), time_import("import pandas, formulaic")) for _ in range(9)
    ]
    measured, baseline = (Timing(statistics.median(times)) for times in zip(*pairs, strict=True))
    yield format_row("`import dfsurvey`", measured, "pandas and formulaic", baseline, 1.3)


def main():
    studies = {
        "means": study_means,
        "many": study_many_outcomes,
        "areas": study_areas,
        "growth": study_growth,
        "memory": study_memory,
        "stratified": study_stratified,
        "register": study_register,
        "files": study_files,
        "import": study_import,
    }
    parser = build_parser(__doc__)
    parser.add_argument("--study", nargs="+", choices=studies, default=studies, metavar="NAME")
    os.environ["TQDM_DISABLE"] = "1"
    arguments = parser.parse_args()
    for name in arguments.study:
        table = pd.DataFrame(studies[name]())
        publish_table(f"speed/{name}", table, arguments.write, printed_only=["Target"])


if __name__ == "__main__":
    main()
