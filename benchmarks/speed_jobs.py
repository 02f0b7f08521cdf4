"""The work that speed.py times. Each job prepares its data, and returns the function to time."""

import numpy as np
import pandas as pd
from scipy.special import expit

import dfsurvey as dfs
from dfsurvey.simulation import Scenario

INDICATORS = {"in_prob": "in_prob", "in_nonprob": "in_nonprob", "probs": "pi_p"}
S1_ARGUMENTS = {**INDICATORS, "pps": "poisson", "inclusion": "~ x + y", "augment": "~ x + z"}
COVARIATES = [f"x{number}" for number in range(10)]
REGRESSORS = ["x1", "x2", "x3"]


def prepare_logit(size):
    """Prepare a statsmodels logistic regression on `size` rows of S1."""
    import statsmodels.formula.api as smf

    frame = Scenario("S1", size=size).draw()
    frame["joined"] = frame["in_nonprob"].astype(int)
    return lambda: smf.logit("joined ~ x + z", frame).fit(disp=False).bse


def prepare_mean(size, method, outcome_count=1):
    """Prepare the means of `outcome_count` outcomes on `size` rows of S1."""
    frame, rng = Scenario("S1", size=size).draw(), np.random.default_rng(0)
    extra_outcomes = {
        f"y{index}": frame["y"] + np.sin(index * frame["x"] / 5) + rng.standard_normal(size)
        for index in range(1, outcome_count)
    }
    frame, formula = frame.assign(**extra_outcomes), " + ".join(["~ y", *extra_outcomes])
    return lambda: dfs.svymean(formula, dfs.DualFrameDesign(frame, **S1_ARGUMENTS), method).bse


def prepare_domains(size, method, count=50, named=False):
    """Prepare means in `count` areas. With `named`, `augment` includes the area."""
    frame = Scenario("S1", size=size).draw()
    frame["area"] = np.random.default_rng(0).integers(count, size=size)
    frame["area"] = frame["area"].astype("category") if named else frame["area"]
    arguments = S1_ARGUMENTS | {"augment": "~ x + z + area"} if named else S1_ARGUMENTS
    return lambda: (
        dfs.svyby("~ y", "~ area", dfs.DualFrameDesign(frame, **arguments), method=method).bse
    )


def generate_unlinked_samples():
    """Generate a survey of 5,000 and a panel of 100,000 in 50 areas, as one table."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((105_000, len(COVARIATES))), columns=COVARIATES)
    table["joined"] = (np.arange(len(table)) >= 5_000).astype(int)
    table["x0"] += 0.4 * table["joined"]
    table["y"] = table["x0"] + 0.2 * table["joined"] + rng.standard_normal(len(table))
    return table.assign(area=rng.integers(50, size=len(table)), w=rng.uniform(1e3, 3e3, len(table)))


def prepare_shrinkage():
    """Prepare Eff-shrink's means by area."""
    table, inclusion = generate_unlinked_samples(), "~ " + " + ".join(COVARIATES)
    survey, panel = table[table["joined"] == 0], table[table["joined"] == 1].drop(columns="w")

    def run():
        design = dfs.DualFrameDesign.from_samples(survey, panel, weights="w", inclusion=inclusion)
        return dfs.svyby("~ y", "~ area", design, method="Eff-shrink").bse

    return run


def prepare_stacked_logit():
    """Prepare a statsmodels logistic regression of panel membership on the stacked samples."""
    import statsmodels.formula.api as smf

    table = generate_unlinked_samples()
    return lambda: smf.logit("joined ~ " + " + ".join(COVARIATES), table).fit(disp=False).bse


def generate_microdata(size, areas, replicates):
    """Generate `size` rows in `areas` areas and 50 strata, with successive-difference weights."""
    rng = np.random.default_rng(0)
    area, weight = rng.integers(areas, size=size), rng.uniform(20, 200, size)
    columns = {"area": area, "stratum": area % 50, "y": rng.gamma(2, size=size), "w": weight}
    factors = 1 + np.array([0, 0, 1, -1]) * 2**-0.5
    for index in range(replicates):
        columns[f"rep{index}"] = weight * rng.choice(factors, size)
    return pd.DataFrame(columns, copy=False)


def build_replicate_design(table):
    """Build the successive-difference design of `table`."""
    return dfs.svrepdesign(table, weights="w", repweights="rep[0-9]+", type="successive-difference")


def prepare_area_means(size, areas, replicates):
    """Prepare means by area, with linearised variances if `replicates` is 0."""
    table = generate_microdata(size, areas, replicates)

    def run():
        design = (
            build_replicate_design(table)
            if replicates
            else dfs.svydesign(table, weights="w", strata="stratum")
        )
        return dfs.svyby("~ y", "~ area", design, method="P").bse

    return run


def prepare_pandas_area_means(size, areas, replicates):
    """Prepare the means by area of every replicate, in pandas."""
    table = generate_microdata(size, areas, replicates)

    def run():
        weights = table.filter(regex="^w$|^rep")
        sums = weights.mul(table["y"], axis=0).groupby(table["area"]).sum()
        return sums / weights.groupby(table["area"]).sum()

    return run


def prepare_svy_area_means(size, areas):
    """Prepare means by area in svy."""
    import polars
    import svy

    table = polars.from_pandas(generate_microdata(size, areas, 0))
    design = svy.Design(stratum="stratum", wgt="w")
    return lambda: svy.Sample(table, design).estimation.mean("y", by="area")


def prepare_replicate_mean(size, replicates):
    """Prepare one mean on `size` rows with `replicates` replicate weights."""
    table = generate_microdata(size, 50, replicates)
    return lambda: dfs.svymean("~ y", build_replicate_design(table)).bse


def generate_factors(size):
    """Generate `size` weighted rows of two factors."""
    rng = np.random.default_rng(0)
    columns = {
        name: pd.Categorical.from_codes(rng.integers(len(levels), size=size), list(levels))
        for name, levels in (("row", "abcde"), ("column", "ABCDEFGHIJ"))
    }
    return pd.DataFrame(columns | {"w": rng.uniform(5, 50, size)}, copy=False)


def prepare_table(size):
    """Prepare a two-way table of `size` rows."""
    data = generate_factors(size)
    return lambda: dfs.svytable("~ row + column", dfs.svydesign(data, weights="w"), "P")


def prepare_pandas_table(size):
    """Prepare a two-way table of `size` rows in pandas."""
    data = generate_factors(size)
    return lambda: pd.crosstab(data["row"], data["column"], data["w"], aggfunc="sum")


def generate_stratified_sample(size):
    """Generate `size` sampled rows in 200 strata."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((size, 3)), columns=REGRESSORS)
    table["stratum"] = rng.integers(200, size=size)
    table["w"] = 5 + table["stratum"] / 10 + rng.random(size)
    table["y"] = table["x1"] + rng.standard_normal(size)
    table["event"] = rng.binomial(1, expit(table["x1"] - 0.5 * table["x2"]))
    return table


def prepare_stratified(size, regression):
    """Prepare a stratified mean, or a logistic regression if `regression` is true."""
    table = generate_stratified_sample(size)

    def run():
        design = dfs.svydesign(table, weights="w", strata="stratum")
        if regression:
            return dfs.svyglm("event ~ x1 + x2 + x3", design, "P", family="quasibinomial").bse
        return dfs.svymean("~ y", design, "P").bse

    return run


def prepare_svy_stratified(size, regression):
    """Prepare the analysis of `prepare_stratified` in svy."""
    import polars
    import svy

    table = polars.from_pandas(generate_stratified_sample(size))

    def run():
        sample = svy.Sample(table, svy.Design(stratum="stratum", wgt="w"))
        if regression:
            return sample.glm.fit("event", x=REGRESSORS, family="binomial")
        return sample.estimation.mean("y")

    return run


def generate_numeric_covariates(rng, size):
    """Return ten normal covariates, and three scores that determine the outcome and sampling."""
    x = rng.standard_normal((size, len(COVARIATES)))
    return pd.DataFrame(x, columns=COVARIATES), x[:, 0], x[:, 1], x[:, 2]


def generate_categorical_covariates(rng, size):
    """Return age, sex, region and education, and three scores for the outcome and sampling."""
    codes = [rng.integers(levels, size=size) for levels in (80, 2, 20, 5)]
    table = pd.DataFrame({"x0": codes[0] + 18})
    for index, level_codes in enumerate(codes[1:], start=1):
        table[f"x{index}"] = np.array([f"level {k}" for k in range(level_codes.max() + 1)])[
            level_codes
        ]
    return table, codes[0] / 23 - 1.7, codes[3] - 2.0, codes[2] / 6 - 1.6


def write_register(path, size, covariates=generate_numeric_covariates, partition_size=1_000_000):
    """Write `size` rows to `path`, with sampling rates of 1 in 10,000 and about 1 in 100."""
    import pyarrow
    import pyarrow.parquet

    rng = np.random.default_rng(0)
    for index in range(size // partition_size):
        table, first, second, third = covariates(rng, partition_size)
        y = np.cos(2 * first) + 0.5 * second + 0.5 * rng.standard_normal(partition_size)
        prob = 2e-4 * expit(0.5 * third)
        in_prob = rng.random(partition_size) < prob
        in_nonprob = rng.random(partition_size) < expit(-4.75 + 0.3 * first + 0.4 * y)
        table = table.assign(
            in_prob=in_prob,
            in_nonprob=in_nonprob,
            pi_p=np.where(in_prob, prob, np.nan),
            y=np.where(in_prob | in_nonprob, y, np.nan),
        )
        pyarrow.parquet.write_table(pyarrow.table(table), f"{path}/part-{index:03}.parquet")


def prepare_register_scan(path):
    """Prepare a scan that decodes and discards every batch of the dataset at `path`."""
    import pyarrow.dataset

    return lambda: sum(batch.num_rows for batch in pyarrow.dataset.dataset(path).to_batches())


def prepare_register_mean(path, method):
    """Prepare a mean by `method` on the Parquet dataset at `path`."""
    import pyarrow.dataset

    names = [name for name in pyarrow.dataset.dataset(path).schema.names if name in COVARIATES]
    formulas = {"inclusion": "~ x0 + y", "augment": "~ " + " + ".join(names)}

    def run():
        design = dfs.DualFrameDesign(path, **INDICATORS, **formulas, pps="poisson")
        return dfs.svymean("~ y", design, method).bse

    return run


def sample_wage_rows(size):
    """Resample `size` rows of `wage_survey`."""
    return dfs.datasets.wage_survey().sample(size, replace=True, random_state=0)


CSV_FILES = {"numbers": generate_stratified_sample, "text, numbers and gaps": sample_wage_rows}


def prepare_read(reader, path):
    """Prepare the call `reader(path)`."""
    return lambda: reader(path)
