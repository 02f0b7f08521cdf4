"""A grid of designs, functions and methods, evaluated through the public interface only.

`tests/public/test_recorded_results.py` compares the grid with its recorded results. After an
intended change, record it again, optionally only the groups that match a regular expression:

    python tests/support/result_grid.py
    python tests/support/result_grid.py '^unlinked.*-svymean$'
"""

import gzip
import json
import re
import sys
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import dfsurvey as dfs

RECORD_PATH = Path(__file__).parents[1] / "reference" / "recorded_results.json.gz"
POPULATION_SIZE = 2400
METHODS = (
    *("P", "P-AUG", "Eff-sub", "Eff-sieve", "Eff-DML", "Eff-adaptive", "Eff-shrink", "Eff-proxy"),
    *("Eff-0", "NP", "NP-mean", "CLW", "CLW+P", "MI", "DR", "Rake"),
)
VARIABLES = ["id", "x", "z", "g", "h", "y", "income", "binary", "count", "grade", "time", "event"]
MODELS = {"inclusion": "~ y + x", "augment": "~ x + z + g"}
CLUSTERS = {"strata": "stratum", "ids": "psu"}
NEW_DATA = {"x": [-1.0, 0.5], "g": ["a", "c"]}


@cache
def generate_population():
    """Return a seeded population with a Poisson sample, a cluster sample and a panel."""
    rng = np.random.default_rng(2024)
    size = POPULATION_SIZE
    index = np.arange(size)
    psu = index // 12
    x, z = rng.normal(size=(2, size))
    g = rng.choice(["a", "b", "c"], size, p=[0.45, 0.3, 0.25])
    y = 3 + 0.7 * x + 0.4 * z + 0.4 * (g == "b") + rng.normal(0, 0.2, psu.max() + 1)[psu]
    y += rng.normal(0, 0.8, size)
    probability = 0.09 + 0.08 / (1 + np.exp(-z))
    sampled_psus = [50 * stratum + rng.permutation(50)[:8] for stratum in range(4)]
    grade = pd.cut(y + rng.normal(size=size), [-np.inf, 2.5, 3.7, np.inf], labels=["l", "m", "n"])
    return pd.DataFrame(
        {
            "id": index,
            "x": x,
            "z": z,
            "g": g,
            "h": rng.choice(["u", "v"], size),
            "y": y,
            "proxy": 0.5 + 0.8 * y + rng.normal(0, 0.3, size),
            "income": 100 * np.exp(y / 2),
            "binary": 1 * (y + rng.normal(size=size) > 3.3),
            "count": rng.poisson(np.exp(y / 4)),
            "grade": grade,
            "time": np.round(rng.exponential(np.exp(-0.3 * x)), 1) + 0.1,
            "event": 1 * (rng.random(size) < 0.75),
            "stratum": psu // 50,
            "psu": psu,
            "psu_count": 50,
            "psu_size": 12,
            "p": probability,
            "w": 1 / probability,
            "cluster_weight": 50 / 8,
            "panel_weight": rng.uniform(0.8, 1.25, size),
            "responded": rng.random(size) < 0.75 + 0.1 * np.tanh(x),
            "is_missing": rng.random(size) < 0.08,
            "in_prob": rng.random(size) < probability,
            "in_cluster": np.isin(psu, sampled_psus),
            "in_nonprob": rng.random(size) < 1 / (1 + np.exp(2.4 - 0.35 * y - 0.3 * x)),
        }
    )


def define_designs():
    """Return a function without arguments for each design name."""
    population = generate_population()
    survey = population[population.in_prob].drop(columns="proxy")
    clustered = population[population.in_cluster].drop(columns="proxy")
    panel = population.loc[population.in_nonprob, [*VARIABLES, "panel_weight"]]
    frame = population[["id", "x", "z", "g"]]
    counts = {name: population[name].value_counts() for name in ("g", "h")}
    totals = {"x": population.x.sum(), "z": population.z.sum(), "g": counts["g"]}
    lonely = clustered.assign(
        stratum=clustered.stratum.mask(clustered.psu == clustered.psu.min(), 9)
    )
    replicate_weights = np.random.default_rng(1).gamma(4, 0.25, (len(survey), 20))
    replicates = {"repweights": replicate_weights, "combined_weights": False}
    from_samples = dfs.DualFrameDesign.from_samples

    def mask_outcome(table):
        return table.assign(y=table.y.mask(population.is_missing))

    def build_linked_design(data=population, **options):
        defaults = {"in_prob": "in_prob", "in_nonprob": "in_nonprob", "probs": "p", **MODELS}
        return dfs.DualFrameDesign(data, **defaults | options)

    def transform(name, function, *args, **options):
        return lambda: function(get_design(name), *args, **options)

    build_unlinked = partial(from_samples, weights="w", inclusion="~ y + x")
    build_flagged = partial(build_unlinked, overlap="in_nonprob")
    build_lonely = partial(dfs.svydesign, lonely, weights="cluster_weight", **CLUSTERS)
    standard = ("~ h", "~ g", {"u": 1, "v": 3})
    return {
        "survey": partial(dfs.svydesign, survey, probs="p"),
        "poisson": partial(dfs.svydesign, survey, probs="p", pps="poisson"),
        "stratified": partial(dfs.svydesign, survey, probs="p", strata="stratum"),
        "clustered": partial(dfs.svydesign, clustered, fpc="psu_count", **CLUSTERS),
        "two_stage": partial(
            dfs.svydesign,
            clustered[clustered.id % 3 > 0],
            strata="stratum",
            ids="~ psu + id",
            fpc="~ psu_count + psu_size",
        ),
        **{
            f"lonely_{rule}": partial(build_lonely, lonely_psu=rule)
            for rule in ("fail", "adjust", "average", "certainty")
        },
        "survey_missing": partial(dfs.svydesign, mask_outcome(survey), probs="p"),
        "survey_subset": transform("clustered", dfs.DualFrameDesign.subset, "z > -0.3"),
        "jackknife": transform("clustered", dfs.as_svrepdesign, "JKn"),
        "bootstrap": transform("two_stage", dfs.as_svrepdesign, "bootstrap", 20, mse=True),
        "fay": transform("clustered", dfs.as_svrepdesign, "Fay", fay_rho=0.3),
        "given_replicates": partial(
            dfs.svrepdesign, survey, weights="w", type="bootstrap", **replicates
        ),
        "calibrated": transform("clustered", dfs.calibrate, "~ x + g", totals, "logit", (0.3, 3)),
        "calibrated_jackknife": transform("jackknife", dfs.calibrate, "~ x + g", totals),
        "raked": transform("stratified", dfs.rake, ["~ g", "~ h"], list(counts.values())),
        "poststratified": transform("survey", dfs.postStratify, "~ g", counts["g"]),
        "trimmed": transform("raked", dfs.trimWeights, upper=9.5),
        "nonresponse": transform("clustered", dfs.adjust_nonresponse, "responded", "~ x"),
        "nonresponse_jackknife": transform("jackknife", dfs.adjust_nonresponse, "responded", "~ x"),
        "standardized": transform("stratified", dfs.svystandardize, *standard),
        "frame": build_linked_design,
        "frame_poisson": partial(build_linked_design, pps="poisson", frame_probs=True),
        "frame_clustered": partial(
            build_linked_design, in_prob="in_cluster", probs=None, fpc="psu_count", **CLUSTERS
        ),
        "frame_jackknife": transform("frame_clustered", dfs.as_svrepdesign, "JKn"),
        "frame_calibrated": transform("frame", dfs.calibrate, "~ x + g"),
        "frame_nonresponse": transform("frame", dfs.adjust_nonresponse, "responded", "~ x"),
        "frame_standardized": transform("frame", dfs.svystandardize, *standard),
        "frame_subset": transform("frame", dfs.DualFrameDesign.subset, "z > -0.3"),
        "key": partial(from_samples, survey, panel, frame, on="id", weights="w", **MODELS),
        "key_missing": partial(
            from_samples, mask_outcome(survey), mask_outcome(panel), on="id", weights="w"
        ),
        "overlap_flag": partial(build_flagged, survey, panel),
        "totals": partial(build_flagged, survey, panel, totals=totals, **MODELS),
        "unlinked": partial(build_unlinked, survey, panel),
        "unlinked_relative": partial(
            build_unlinked, survey.assign(w=survey.w / survey.w.mean()), panel
        ),
        "unlinked_frame": partial(build_unlinked, survey, panel, frame, **MODELS),
        "unlinked_clustered": partial(
            build_unlinked, clustered, panel, weights="cluster_weight", **CLUSTERS
        ),
        "unlinked_replicates": partial(
            build_unlinked, survey, panel, rep_type="bootstrap", **replicates
        ),
        "unlinked_missing": partial(build_unlinked, mask_outcome(survey), mask_outcome(panel)),
        "unlinked_weighted": partial(build_unlinked, survey, panel, nonprob_weights="panel_weight"),
        "unlinked_subset": transform("unlinked", dfs.DualFrameDesign.subset, "z > -0.3"),
        "covariate_model": partial(
            build_unlinked, survey, panel, inclusion="~ x + z + g", augment="~ x + z + g"
        ),
        "panel_totals": partial(from_samples, None, panel, totals=totals, augment="~ x + z + g"),
        "panel_frame": partial(from_samples, None, panel, frame, augment="~ x + z + g"),
        "proxy": partial(
            build_linked_design,
            population.assign(
                y=population.y.where(population.in_prob),
                proxy=population.proxy.where(population.in_nonprob),
            ),
            proxies={"y": "proxy"},
            inclusion=None,
        ),
        "fallback": partial(build_flagged, survey, panel.assign(y=panel.y + 1.5), frame, **MODELS),
        "fallback_unlinked": partial(build_unlinked, survey, panel.assign(y=4 * panel.y)),
    }


DESIGNS = define_designs()


@cache
def get_design(name):
    """Return the design called `name`. Its fit cache is shared by all cases."""
    return DESIGNS[name]()


def bind_arguments(function, *args, **defaults):
    """Return `f(design, **options)`, which calls `function` with `args` before the design."""
    return lambda design, **options: function(*args, design, **defaults | options)


def chain_calls(analyze, derive):
    """Return `f(design, **options)`, which applies `derive` to the result of `analyze`."""
    return lambda design, **options: derive(analyze(design, **options))


def compute_moments(theta, data):
    residual = data["y"] - theta["mean"]
    return np.column_stack([residual, residual**2 - theta["sd"] ** 2])


def compare_methods(design, method=None, **options):
    return dfs.compare("~ y", design, **options)


def run_simulation(design, method=None):
    study = dfs.simulation.simulate(
        dfs.simulation.Scenario("S1", size=2000),
        ["P", "Eff-sub", "Eff-sieve"],
        replications=2,
        n_jobs=1,
        progress=False,
    )
    return study.table


def estimate_with_learner(design, **options):
    from sklearn.linear_model import Ridge

    return fit_mean(design, learner=Ridge(), **options)


def combine_imputations(design, **options):
    """Combine three means, of outcomes that differ by a multiple of the column z."""
    designs = [design.update(score=f"y + {0.2 * index} * z") for index in range(3)]
    return dfs.MIcombine([dfs.svymean("~ score", imputed, **options) for imputed in designs])


def estimate_change(design, **options):
    """Return the change from the mean of a separate sample to the mean of `design`."""
    earlier = dfs.svydesign(generate_population().iloc[::20], weights=20)
    return dfs.svychange(fit_mean(earlier), fit_mean(design, **options))


SURVIVAL = "Surv(time, event)"
fit_mean = bind_arguments(dfs.svymean, "~ y")
fit_domains = bind_arguments(dfs.svyby, "~ y", "~ g")
fit_linear = bind_arguments(dfs.svyglm, "y ~ x + g")
fit_logistic = bind_arguments(dfs.svyglm, "binary ~ x + g", family="binomial")
fit_ordinal = bind_arguments(dfs.svyolr, "grade ~ x")
fit_quantiles = bind_arguments(dfs.svyquantile, "~ y", quantiles=[0.25, 0.5])

CORE_FUNCTIONS = {
    "svymean": fit_mean,
    "svytotal": bind_arguments(dfs.svytotal, "~ y"),
    "svyby": fit_domains,
    "svyglm": fit_linear,
    "svyquantile": fit_quantiles,
}
OTHER_FUNCTIONS = {
    "svymean_joint": bind_arguments(dfs.svymean, "~ y + h"),
    "svyratio": bind_arguments(dfs.svyratio, "~ income", "~ y"),
    "svyvar": bind_arguments(dfs.svyvar, "~ y + x"),
    "svygini": bind_arguments(dfs.svygini, "~ income"),
    "svyqsr": bind_arguments(dfs.svyqsr, "~ income"),
    "svyarpr": bind_arguments(dfs.svyarpr, "~ income"),
    "svyciprop": bind_arguments(dfs.svyciprop, "~ binary"),
    "svyttest": bind_arguments(dfs.svyttest, "y ~ h"),
    "svyranktest": bind_arguments(dfs.svyranktest, "y ~ g"),
    "svytable": bind_arguments(dfs.svytable, "~ g + h"),
    "svychisq": bind_arguments(dfs.svychisq, "~ g + binary"),
    "svysolve": bind_arguments(dfs.svysolve, compute_moments, start={"mean": 3, "sd": 1}),
    "svyolr": chain_calls(fit_ordinal, lambda fit: [fit, fit.predict(NEW_DATA)]),
    "svymultinom": bind_arguments(dfs.svymultinom, "grade ~ x"),
    "svycoxph": bind_arguments(dfs.svycoxph, f"{SURVIVAL} ~ x + strata(h)"),
    "svykm": bind_arguments(dfs.svykm, f"{SURVIVAL} ~ h", times=[0.5, 1.5]),
    "svylogrank": bind_arguments(dfs.svylogrank, f"{SURVIVAL} ~ h"),
    "svyglm_poisson": bind_arguments(dfs.svyglm, "count ~ x", family="poisson"),
    "svyglm_binomial": chain_calls(
        fit_logistic, lambda fit: [fit, fit.get_prediction(NEW_DATA), fit.get_margeff()]
    ),
    "svypredmeans": lambda design, **options: dfs.svypredmeans(
        fit_logistic(design, **options), "~ h", design
    ),
    "regTermTest": chain_calls(fit_linear, lambda fit: dfs.regTermTest(fit, "g")),
    "anova": lambda design, **options: dfs.anova(
        dfs.svyglm("y ~ x", design, **options), fit_linear(design, **options)
    ),
    "svycontrast": chain_calls(
        fit_domains, lambda fit: [dfs.svycontrast(fit, {"b - a": [-1, 1, 0]}), fit.test_equal()]
    ),
    "svycontrast_nonlinear": chain_calls(fit_mean, lambda fit: dfs.svycontrast(fit, "log(y)")),
    "svyby_quantile": partial(fit_domains, statistic=dfs.svyquantile, quantiles=0.5),
    "svyby_ratio": partial(fit_domains, statistic=dfs.svyratio, denominator="~ income"),
    "MIcombine": combine_imputations,
    "svychange": estimate_change,
    "svysummary": bind_arguments(dfs.svysummary, "~ y + grade", by="~ h"),
    "svycrosstab": bind_arguments(dfs.svycrosstab, "~ g + h"),
    "svyweights": bind_arguments(dfs.svyweights, "~ y"),
}
INTEGRATION_FUNCTIONS = {
    "compare": compare_methods,
    "check_inclusion": bind_arguments(dfs.check_inclusion, "~ y"),
    "balance": lambda design, method: dfs.balance(design, "~ x + g + y"),
    "blend": lambda design, method: dfs.blend(design, replicates=4).filter(regex="weight|rep"),
    "plan": bind_arguments(dfs.plan, "~ y", cost_prob=40, cost_nonprob=2, budget=20_000),
}
FUNCTIONS = {
    **CORE_FUNCTIONS,
    **OTHER_FUNCTIONS,
    **INTEGRATION_FUNCTIONS,
    "sensitivity": bind_arguments(dfs.sensitivity, "~ y", coefficients=[-0.3, 0, 0.3]),
    "weights": lambda design, method: [dfs.weights(design), dfs.degf(design)],
    "deff": chain_calls(fit_mean, dfs.deff),
    "learner": estimate_with_learner,
    "simulate": run_simulation,
}


def define_groups():
    """Return the options of every case, by "design-function" group and then by case name."""
    groups = {}

    def add_cases(designs, functions, methods=(None,), **options):
        suffix = "".join(f" {name}={value}" for name, value in options.items())
        for design in designs:
            missing_options = {"na_rm": True} if design.endswith("missing") else {}
            for function in functions:
                cases = groups.setdefault(f"{design}-{function}", {})
                for method in methods:
                    name = (method or "default") + suffix
                    cases[name] = {"method": method, **missing_options, **options}

    # Every design with its default method.
    add_cases(DESIGNS, ["svymean"])
    analyzable = [name for name in DESIGNS if not name.startswith(("panel", "lonely"))]
    add_cases(analyzable, CORE_FUNCTIONS)
    add_cases([name for name in analyzable if not name.endswith("missing")], ["weights"])

    # Every function on each kind of variance and estimator.
    add_cases(["clustered", "jackknife", "frame", "unlinked"], OTHER_FUNCTIONS)
    secondary = ["calibrated", "overlap_flag", "frame_jackknife", "unlinked_clustered", "fallback"]
    secondary_methods = ["P-AUG", "Eff-sieve", "Eff-adaptive", "CLW", "Eff-DML"]
    for index, function in enumerate(OTHER_FUNCTIONS):
        add_cases([secondary[index % len(secondary)]], [function])
        add_cases(["frame"], [function], [secondary_methods[index % len(secondary_methods)]])
    add_cases(["frame", "overlap_flag", "unlinked"], INTEGRATION_FUNCTIONS)
    add_cases(["unlinked_clustered"], ["blend", "balance", "plan"])

    # Every method on each kind of linkage and population.
    method_designs = ["frame", "frame_clustered", "overlap_flag", "totals", "unlinked"]
    add_cases([*method_designs, "unlinked_relative", "unlinked_frame"], ["svymean"], METHODS)
    add_cases(["frame_poisson"], CORE_FUNCTIONS, METHODS)
    add_cases(
        ["key_missing", "unlinked_missing", "unlinked_replicates", "frame_calibrated"],
        ["svymean"],
        ["P", "Eff-sieve", "CLW"],
    )
    add_cases(["frame_standardized", "frame_subset"], ["svyby"], ["P", "P-AUG", "Eff-sieve"])
    panel_designs = ["covariate_model", "panel_totals", "panel_frame"]
    add_cases(panel_designs, ["svymean", "svytotal", "svyby"], ["CLW", "MI", "DR", "Rake"])
    add_cases(panel_designs, ["sensitivity"], ["DR"])
    add_cases(["proxy", "fallback"], ["svymean"], ["P", "P-AUG", "Eff-sub"])

    # Options.
    for tuning in ("primary", "rich", "linear"):
        add_cases(["frame"], ["svymean"], ["P-AUG", "Eff-sub", "Eff-sieve"], tuning=tuning)
    cross_fitted = ["P-AUG", "Eff-sub", "Eff-DML"]
    add_cases(["frame", "frame_clustered"], ["svymean"], cross_fitted, folds=3, seed=7)
    add_cases(["frame"], ["learner"], cross_fitted)
    add_cases(["frame"], ["svymean"], METHODS, target="superpopulation")
    add_cases(["clustered", "unlinked"], ["svymean", "svyglm"], target="superpopulation")
    add_cases(["frame"], ["svymean"], ["P", "CLW", "CLW+P", "MI", "DR"], normalize=False)
    add_cases(["frame"], ["svymean"], augment="~0")
    add_cases(["survey_missing", "key_missing", "unlinked_missing"], ["svymean"], na_rm=False)
    add_cases(["clustered", "frame"], ["svymean", "svyglm"], df=7)
    for deff in (True, "replace"):
        add_cases(["clustered", "jackknife", "frame", "unlinked"], ["deff"], deff=deff)
    for interval in ("beta", "mean", "asin", "xlogit"):
        add_cases(["clustered"], ["svyciprop"], interval=interval)
    for statistic in ("Chisq", "Wald", "adjWald"):
        add_cases(["clustered"], ["svychisq"], statistic=statistic)
    add_cases(["clustered"], ["svyolr"], link="probit")
    add_cases(["clustered"], ["svyranktest"], test="median")
    add_cases(["frame"], ["simulate"])
    return groups


GROUPS = define_groups()


def convert_to_floats(values):
    return np.asarray(values, dtype=float).ravel().tolist()


def extract_table(table):
    """Return the row labels and the columns of `table`; text columns stay text."""
    fields = {"labels": [str(label) for label in table.index]}
    for name, column in table.items():
        if pd.api.types.is_numeric_dtype(column):
            fields[str(name)] = convert_to_floats(column)
        elif name == "reason":
            # Record whether a cell is suppressed, and not the wording of the reason.
            fields["has_reason"] = convert_to_floats(column != "")
        else:
            fields[str(name)] = [str(value) for value in column]
    return fields


def extract_fields(value):
    """Return a flat mapping from field names to lists of floats or lists of strings."""
    if isinstance(value, list):
        return {
            f"{index}.{name}": field
            for index, item in enumerate(value)
            for name, field in extract_fields(item).items()
        }
    if isinstance(value, pd.Series):
        return extract_table(value.to_frame("value"))
    if isinstance(value, pd.DataFrame):
        return extract_table(value)
    if isinstance(value, int | float | np.number | np.ndarray):
        return {"value": convert_to_floats(value)}

    if isinstance(value, dfs.Comparison):
        names = sorted(value)
        fields = extract_fields([value[name] for name in names]) | {"methods": names}
    elif isinstance(value, dfs.InclusionCheck):
        fields = {"pvalue": convert_to_floats(value.pvalue)}
    elif isinstance(value, dfs.TestResult):
        fields = {"method": [str(value.method)]}
        for name in ("statistic", "df", "pvalue", "estimate"):
            fields[name] = convert_to_floats(getattr(value, name))
        if value.estimate is not None:
            fields["bse"] = convert_to_floats(value.bse)
            fields["interval"] = convert_to_floats(value.conf_int())
    elif isinstance(value, dfs.Result):
        fields = {
            "method": [str(value.method)],
            "labels": [str(label) for label in value.params.index],
            "interval": convert_to_floats(value.conf_int()),
            "covariance": convert_to_floats(value.cov_params()),
        }
        for name in ("params", "bse", "df", "pvalues"):
            fields[name] = convert_to_floats(getattr(value, name))
    else:
        fields = extract_table(value.tidy())
    if isinstance(value, dfs.Plan):
        fields["optimum"] = convert_to_floats([value.n_prob, value.n_nonprob])
        fields["bse"] = convert_to_floats(value.se)
    return fields | {"findings": sorted(str(finding.code) for finding in value.findings)}


def evaluate_group(group):
    """Return the fields of each case in `group`. A refused call has the one field "error"."""
    design, function = group.split("-")
    results = {}
    for name, options in GROUPS[group].items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dfs.DFSurveyWarning)
            try:
                value = FUNCTIONS[function](get_design(design), **options)
            except dfs.DFSurveyError as error:
                # Record the nearest public class, so that private subclasses can be renamed.
                names = [base.__name__ for base in type(error).__mro__]
                results[name] = {"error": [name for name in names if name in dfs.__all__][:1]}
            else:
                results[name] = extract_fields(value)
    return results


def load_results():
    return json.loads(gzip.decompress(RECORD_PATH.read_bytes()))


def record_results(pattern=""):
    """Evaluate the groups that match `pattern` and save them, keeping the other groups."""
    previous = load_results() if pattern else {}
    results = {
        group: evaluate_group(group) if re.search(pattern, group) else previous[group]
        for group in GROUPS
        if re.search(pattern, group) or group in previous
    }
    RECORD_PATH.write_bytes(gzip.compress(json.dumps(results, sort_keys=True).encode(), mtime=0))


if __name__ == "__main__":
    record_results(*sys.argv[1:])
