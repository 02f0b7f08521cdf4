"""Measure warning rates on valid analyses, on faulty data, and where intervals undercover.

sound     false positives, in several designs on the two bundled populations
faults    the power of the tests of the assumptions, and the coverage of the default
fragile   analyses with low coverage, and their warning rates
register  Eff-sub's RMSE over that without augmentation, when a register holds nearly everyone
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from complex_designs import compute_inclusion_probability, draw_two_stage, load_schools
from joblib import Parallel, delayed
from report import build_parser, publish_table
from scipy.special import expit

import dfsurvey as dfs
from dfsurvey.simulation import Population, fixed_size, poisson

CODES_BY_TEST = {
    "population size": {"weight_sum"},
    "link": {"overlap_size", "uneven_links"},
    "frame's totals": {"totals_differ"},
    "measurement": {
        "measured_differently",
        "sources_differ",
        "filled_in",
        "domain_follows_membership",
    },
}
ASSUMPTION_CODES = set().union(*CODES_BY_TEST.values())
UNSTABLE_SE_CODES = {"dominant_unit", "high_leverage", "heaped_quantile"}
CODES_BY_TEST |= {"fragile SE": UNSTABLE_SE_CODES, "any": ASSUMPTION_CODES | UNSTABLE_SE_CODES}
MEN, SCHOOLS = dfs.datasets.cps1988(), load_schools()
MEN_AUGMENT, SCHOOL_AUGMENT = "~ education + experience + smsa + region", "~ meals + ell + stype"
INCLUSION_PROBABILITY = expit(
    -8.53 + 0.8 * np.log(MEN.wage) + 0.1 * MEN.education + 0.4 * (MEN.smsa == "yes")
)


def build_design(frame, **arguments):
    """Build a linked design from `frame` and the design `arguments`."""
    return dfs.DualFrameDesign(frame, in_prob="in_prob", in_nonprob="in_nonprob", **arguments)


def get_warning_codes(result, design=None):
    """Return the codes of the findings of `result` and `design` that issue a warning."""
    findings = (*result.findings, *(design.findings if design else ()))
    return {finding.code for finding in findings if finding.warns}


def run_draws(function, options, *arguments):
    """Return a table with one row of `function(*arguments, seed)` for each draw."""

    def run_without_warnings(seed):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dfs.DFSurveyWarning)
            return function(*arguments, options.seed * options.draws + seed)

    return pd.DataFrame(
        Parallel(options.jobs)(
            delayed(run_without_warnings)(index) for index in range(options.draws)
        )
    )


def make_wage_sampler(prob):
    """Return a function from a seed to a design on the CPS wages, with the sampler `prob`."""
    nonprob = poisson(lambda _: INCLUSION_PROBABILITY)
    return Population(MEN, ["wage"], prob=prob, nonprob=nonprob, augment=MEN_AUGMENT).design


def make_school_sampler(prob):
    """Return a function from a seed to a design on the schools, with the sampler `prob`."""
    outcomes, nonprob = ["api00", "api.stu", "enroll"], poisson(compute_inclusion_probability)
    return Population(SCHOOLS, outcomes, prob=prob, nonprob=nonprob, augment=SCHOOL_AUGMENT).design


def draw_undeclared_poisson(seed):
    """Draw a Poisson sample with `seed`, and build its design without `pps="poisson"`."""
    return build_design(dfs.datasets.wage_survey(seed=seed), probs="pi_p", augment=MEN_AUGMENT)


WAGE_VARIABLES = "wage", "education", "log(wage) ~ education + experience + smsa", "region"
SCHOOL_VARIABLES = "api00", "enroll", "api00 ~ meals + ell", "stype"
VALID_DESIGNS = {
    "wages, simple random": (make_wage_sampler(fixed_size(1000)), *WAGE_VARIABLES),
    "wages, Poisson": (draw_undeclared_poisson, *WAGE_VARIABLES),
    "schools, stratified": (
        make_school_sampler(fixed_size({"E": 100, "M": 50, "H": 50}, strata="stype")),
        *SCHOOL_VARIABLES,
    ),
    "schools, 80 clusters": (make_school_sampler(fixed_size(80, ids="dnum")), *SCHOOL_VARIABLES),
    "schools, 15 clusters": (make_school_sampler(fixed_size(15, ids="dnum")), *SCHOOL_VARIABLES),
    "schools, two-stage": (make_school_sampler(draw_two_stage), *SCHOOL_VARIABLES),
}


def run_valid_draw(name, analysis, seed):
    """Return whether each test warns or raises for `analysis` on the design `name`."""
    draw_design, y, x, regression, group = VALID_DESIGNS[name]
    design = draw_design(seed)
    run_analysis = {
        "mean": partial(dfs.svymean, y, design),
        "total": partial(dfs.svytotal, y, design),
        "by-group": partial(dfs.svyby, y, group, design),
        "ratio": partial(dfs.svyratio, "api.stu" if x == "enroll" else y, x, design),
        "median": partial(dfs.svyquantile, y, design, 0.5),
        "regression": partial(dfs.svyglm, regression, design),
    }[analysis]
    try:
        failed_codes = get_warning_codes(run_analysis(), design)
    except dfs.DFSurveyError as error:
        if error.code != "assumption_failed":
            raise
        # A named method warns where the default raises, which identifies the failed test.
        method = "Eff-shrink" if design.n_overlap is None else "Eff-sub"
        failed_codes = get_warning_codes(
            run_analysis(method=method), design
        ) & ASSUMPTION_CODES or {"weight_sum"}
    return {label: bool(failed_codes & test_codes) for label, test_codes in CODES_BY_TEST.items()}


def study_false_positives(arguments):
    """Return the false positive rate of each test in each of VALID_DESIGNS."""
    return pd.DataFrame(
        {"design": name}
        | run_draws(run_valid_draw, arguments, name, arguments.analysis)
        .mean()
        .map("{:.1%}".format)
        .to_dict()
        for name in VALID_DESIGNS
    )


def run_faulty_draw(fault, size, seed):
    """Analyse samples of 1,000 and about 4,000 men with one `fault` of magnitude `size`."""
    rng = np.random.default_rng(seed)
    in_prob = MEN.index.isin(rng.choice(len(MEN), 1000, replace=False))
    in_nonprob = rng.random(len(MEN)) < INCLUSION_PROBABILITY
    survey, panel, frame = (
        MEN[in_prob].assign(both=in_nonprob[in_prob]),
        MEN[in_nonprob],
        MEN.drop(columns="wage"),
    )
    if fault == "panel's wages too high by":
        panel = panel.assign(wage=panel.wage * (1 + size))
    elif fault == "links missed":
        survey["both"] &= rng.random(len(survey)) > size
    elif fault == "frame rows out of scope":
        frame = pd.concat([frame, frame.sample(frac=size / (1 - size), random_state=seed)])
    design = dfs.DualFrameDesign.from_samples(
        survey.assign(p=1000 / len(MEN)),
        panel,
        frame,
        overlap="both",
        probs="p",
        augment=MEN_AUGMENT,
    )

    def is_covered(result):
        lower, upper = result.conf_int().iloc[0]
        return lower <= MEN.wage.sum() <= upper

    pooled = dfs.svytotal("~ wage", design, "Eff-sub")
    try:
        refused, covered = False, is_covered(dfs.svytotal("~ wage", design))
    except dfs.DFSurveyError:
        refused, covered = True, np.nan
    return {
        "detected": bool(get_warning_codes(pooled, design) & ASSUMPTION_CODES),
        "refused": refused,
        "default covers": covered,
        "Eff-sub covers": is_covered(pooled),
    }


def study_faults(arguments):
    """Return the detection rate and the coverage for each fault."""
    cases = [("none", 0), *(("panel's wages too high by", size) for size in (0.15, 0.25))]
    cases += [("links missed", 0.2), ("links missed", 0.3), ("frame rows out of scope", 0.08)]
    rates = [run_draws(run_faulty_draw, arguments, *case).astype(float).mean() for case in cases]
    return pd.DataFrame(
        {"fault": f"{fault} {size:.0%}" if size else fault}
        | {column: "" if np.isnan(value) else f"{value:.1%}" for column, value in rate.items()}
        for (fault, size), rate in zip(cases, rates, strict=True)
    )


def run_register_draw(share, seed):
    """Return the errors for a 1% survey of 10,000 units and a register that covers `share`."""
    rng, size = np.random.default_rng(seed), 10_000
    x, group = rng.normal(size=size), rng.choice(list("ABCD"), size)
    frame = pd.DataFrame({"x": x, "g": group, "y": 10 + x + rng.normal(size=size), "p": 0.01})
    frame["in_prob"], frame["in_nonprob"] = rng.random(size) < 0.01, rng.random(size) < share
    design = build_design(frame, probs="p", pps="poisson")
    means, errors = frame.groupby("g").y.mean(), {}
    for label, augment in (("with", "~ x + g"), ("without", "~0")):
        errors["mean", label] = (
            dfs.svymean("~ y", design, augment=augment).params["y"] - frame.y.mean()
        )
        errors["total", label] = (
            dfs.svytotal("~ y", design, augment=augment).params["y"] - frame.y.sum()
        )
        errors["by group", label] = (
            dfs.svyby("~ y", "~ g", design, augment=augment).params - means
        )["A"]
        slope = dfs.svyglm("y ~ x", design, augment=augment).params["x"]
        errors["slope", label] = slope - np.polyfit(x, frame.y, 1)[0]
    return errors


def study_register(arguments):
    """Return the RMSE with augmentation relative to that without, by register share."""
    rows = []
    for share in (0.9, 0.95, 0.97, 0.99, 0.996):
        rmse = np.sqrt((run_draws(run_register_draw, arguments, share) ** 2).mean())
        ratios = {key: f"{rmse[key, 'with'] / rmse[key, 'without']:.2f}" for key, _ in rmse.index}
        rows.append({"register": f"{share:.1%}", **ratios})
    return pd.DataFrame(rows)


def run_unstable_draw(kind, sigma, seed):
    """Run the analysis `kind` on 1,000 men, with a log-normal size variable of log SD `sigma`."""
    size = np.exp(sigma * np.random.default_rng(0).normal(size=len(MEN)))
    frame, rng = MEN.assign(size=size, p=1000 / len(MEN)), np.random.default_rng(seed)
    frame["y"] = np.log(frame.wage * size)
    frame["rounded"] = frame.wage.mask(frame.index % 10 > 0, frame.wage.round(-2))
    frame["in_prob"] = frame.index.isin(rng.choice(len(MEN), 1000, replace=False))
    design = build_design(
        frame.assign(in_nonprob=rng.random(len(MEN)) < INCLUSION_PROBABILITY), probs="p"
    )
    if kind == "ratio to a skewed size":
        result, truth = dfs.svyratio("~ wage", "~ size", design), frame.wage.sum() / size.sum()
    elif kind == "slope on a skewed size":
        result, truth = dfs.svyglm("y ~ size", design), np.polyfit(size, frame.y, 1)[0]
    else:
        result, truth = dfs.svyquantile("~ rounded", design, 0.5), frame.rounded.median()
    lower, upper = result.conf_int().iloc[-1]
    return {
        "covered": lower <= truth <= upper,
        "warned": bool(get_warning_codes(result) & UNSTABLE_SE_CODES),
    }


def study_unstable_errors(arguments):
    """Return the coverage and the warning rate of analyses with unstable standard errors."""
    kinds = ["ratio to a skewed size", "slope on a skewed size"]
    cases = [(kind, sigma) for kind in kinds for sigma in (0.5, 1, 1.5, 2, 2.5, 3)]
    return pd.DataFrame(
        {"analysis": kind, "SD of log size": sigma or ""}
        | run_draws(run_unstable_draw, arguments, kind, sigma).mean().map("{:.2f}".format).to_dict()
        for kind, sigma in [*cases, ("median of rounded wages", 0)]
    )


STUDIES = {
    "sound": study_false_positives,
    "faults": study_faults,
    "fragile": study_unstable_errors,
    "register": study_register,
}


def main():
    parser = build_parser(__doc__)
    parser.add_argument("--study", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    analyses = ["regression", "mean", "total", "by-group", "ratio", "median"]
    parser.add_argument("--analysis", choices=analyses, default=analyses[0], help="for `sound`")
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1, help="workers; by default one a core")
    arguments = parser.parse_args()
    for name in arguments.study:
        note = f"Each row has {arguments.draws:,} draws."
        publish_table(f"checks/{name}", STUDIES[name](arguments), arguments.write, note)


if __name__ == "__main__":
    main()
