"""Simulate proxies, panels without survey outcomes, sensitivity analysis and planning.

    python benchmarks/registers.py [proxy] [panel] [sensitivity] [plan] [--draws N] [--write]

The covariates, and the wages, are those of the 28,155 men of `cps1988`. All studies take about
fifteen minutes.
"""

import warnings

import numpy as np
import pandas as pd
from report import build_parser, publish_table
from scipy.special import expit

import dfsurvey as dfs

MEN = dfs.datasets.cps1988()
POPULATION_SIZE = len(MEN)


def compute_performance(results, truth):
    """Return the RMSE and coverage for `truth` of `results`, rows of (estimate, lower, upper)."""
    estimate, lower, upper = np.array(results).T
    return np.sqrt(np.mean((estimate - truth) ** 2)), np.mean((lower <= truth) & (truth <= upper))


def get_first_estimate(result):
    """Return the first estimate of `result` and its confidence limits."""
    return [result.params.iloc[0], *result.conf_int().iloc[0]]


def study_proxy(draw_count):
    """Simulate a survey of 1,000 and a register of y* = 50 + 0.8 y exp(0.2 ε), or of noise."""
    rows, wage, rng = [], MEN["wage"].to_numpy(), np.random.default_rng(7)
    measures = {
        "close": 50 + 0.8 * wage * np.exp(0.2 * rng.normal(size=POPULATION_SIZE)),
        "pure noise": rng.normal(size=POPULATION_SIZE),
    }
    for level in (-1.8, 0.2):
        probability, results = expit(level + 0.8 * (np.log(wage) - 6)), {}
        for _ in range(draw_count):
            in_prob = np.isin(
                np.arange(POPULATION_SIZE), rng.choice(POPULATION_SIZE, 1000, replace=False)
            )
            in_register = rng.random(POPULATION_SIZE) < probability
            frame = MEN[["education", "experience"]].assign(wage=np.where(in_prob, wage, np.nan))
            for name, measure in measures.items():
                design = dfs.DualFrameDesign(
                    frame.assign(register=np.where(in_register, measure, np.nan)),
                    in_prob=in_prob,
                    in_nonprob=in_register,
                    fpc=POPULATION_SIZE,
                    augment="~ education + experience",
                    proxies={"wage": "register"},
                )
                results.setdefault(name, []).append(
                    get_first_estimate(dfs.svymean("~ wage", design))
                )
            for method in ("P", "P-AUG"):
                result = dfs.svymean("~ wage", design, method=method)
                results.setdefault(method, []).append(get_first_estimate(result))
        scores = {
            name: compute_performance(estimates, wage.mean()) for name, estimates in results.items()
        }
        for name in measures:
            rmse, coverage = scores[name]
            ratios = [f"{rmse / scores[method][0]:.2f}" for method in ("P", "P-AUG")]
            rows.append([f"{probability.mean():.0%}", name, *ratios, f"{coverage:.3f}"])
    columns = ["register holds", "proxy", "RMSE / P's", "RMSE / P-AUG's", "coverage"]
    return pd.DataFrame(rows, columns=columns)


def build_totals_design(rows):
    """Build a design from the panel `rows` and the population totals."""
    totals = {"education": MEN["education"].sum(), "smsa": MEN["smsa"].value_counts()}
    return dfs.DualFrameDesign.from_samples(None, rows, totals=totals)


def draw_survey_design(rows, rng):
    """Build a design from the panel `rows` and a new reference survey of 1,000."""
    survey = MEN[["education", "smsa"]].iloc[rng.choice(POPULATION_SIZE, 1000, replace=False)]
    return dfs.DualFrameDesign.from_samples(survey, rows, fpc=POPULATION_SIZE)


def generate_linear_outcome(rng):
    """Generate an outcome that is linear in education and smsa."""
    return (
        0.2 * MEN["education"] + 0.5 * (MEN["smsa"] == "yes") + rng.normal(size=POPULATION_SIZE)
    ).values


def study_panel(draw_count):
    """Simulate a panel of about 2,000, with population totals or a reference survey of 1,000."""
    rows, rng = [], np.random.default_rng(10)
    linear_predictor = (-4.9 + 0.14 * MEN["education"] + 0.5 * (MEN["smsa"] == "yes")).to_numpy()
    nonlinear_probability = expit(
        linear_predictor - 0.2 + 0.5 * (MEN["education"] >= 16).to_numpy()
    )
    wage = MEN["wage"].to_numpy()
    cases = {
        "the outcome model": (
            generate_linear_outcome(rng),
            nonlinear_probability,
            ("Rake", "MI", "DR"),
        ),
        "the log-linear inclusion model": (wage, np.exp(linear_predictor), ("Rake",)),
        "the logistic inclusion model": (wage, expit(linear_predictor), ("DR",)),
    }
    for correct_model, (y, probability, methods) in cases.items():
        results = {}
        for _ in range(draw_count):
            members = MEN[["education", "smsa"]].assign(y=y)[
                rng.random(POPULATION_SIZE) < probability
            ]
            designs = {"totals": build_totals_design(members)}
            runs = [(method, "totals") for method in methods]
            if "Rake" in methods:
                designs["a survey"] = draw_survey_design(members, rng)
                runs.append(("Rake", "a survey"))
            for method, source in runs:
                result = dfs.svymean("y ~ education + smsa", designs[source], method=method)
                results.setdefault((method, source), []).append(get_first_estimate(result))
        rows += [
            [correct_model, *key, f"{compute_performance(estimates, y.mean())[1]:.3f}"]
            for key, estimates in results.items()
        ]
    return pd.DataFrame(rows, columns=["what is right", "method", "towards", "coverage"])


def study_sensitivity(draw_count):
    """Simulate inclusion that depends on the outcome, by 0.5 per standard deviation.

    The effect is on the log probability for Rake, as in its model, and otherwise on the log odds.
    """
    rng, results = np.random.default_rng(11), {}
    y = generate_linear_outcome(rng)
    linear_predictor = -4.9 + 0.1 * MEN["education"] + 0.5 * (MEN["smsa"] == "yes")
    linear_predictor = linear_predictor.to_numpy() + 0.5 * (y - y.mean()) / y.std()
    men = MEN[["education", "smsa"]].assign(y=y)
    for _ in range(draw_count):
        uniform = rng.random(POPULATION_SIZE)
        members = men[uniform < expit(linear_predictor)]
        for source, design, methods in (
            ("totals", build_totals_design(men[uniform < np.exp(linear_predictor)]), ("Rake",)),
            ("totals", build_totals_design(members), ("MI", "DR")),
            ("a survey", draw_survey_design(members, rng), ("CLW", "MI", "DR")),
        ):
            for method in methods:
                curve = dfs.sensitivity("y ~ education + smsa", design, method, coefficients=[0.5])
                results.setdefault((method, source), []).append(curve.tidy().to_numpy()[:, 1:])
    rows = [
        [
            *key,
            *(
                f"{compute_performance(estimates, y.mean())[1]:.3f}"
                for estimates in np.swapaxes(curves, 0, 1)
            ),
        ]
        for key, curves in results.items()
    ]
    return pd.DataFrame(rows, columns=["method", "towards", "coverage at 0", "coverage at 0.5"])


def study_plan(draw_count):
    """Compare planned and simulated standard errors of the mean log wage.

    The planned value is the mean over 20 pilots, with samples of 500 and about 1,500.
    """
    rows, rng = [], np.random.default_rng(12)
    men = MEN[["education"]].assign(y=np.log(MEN["wage"]))
    linear_predictor = -2.8 + 0.25 * men["education"]
    probabilities = {
        "Eff-sub": 0.09 * expit(linear_predictor + 0.8 * (men["y"] - 6.2)).to_numpy(),
        "Eff-sieve": 0.09 * expit(linear_predictor).to_numpy(),
    }
    # The unlinked method needs a correct model: the log odds of inclusion are linear in `score`.
    men["score"] = np.log(probabilities["Eff-sieve"])

    def draw_design(method, survey_factor, panel_factor):
        in_prob = np.zeros(POPULATION_SIZE, dtype=bool)
        in_prob[rng.choice(POPULATION_SIZE, int(500 * survey_factor), replace=False)] = True
        in_nonprob = rng.random(POPULATION_SIZE) < panel_factor * probabilities[method]
        if method == "Eff-sieve":
            return dfs.DualFrameDesign.from_samples(
                men[in_prob], men[in_nonprob], fpc=POPULATION_SIZE, inclusion="~ score"
            )
        return dfs.DualFrameDesign(
            men, in_prob=in_prob, in_nonprob=in_nonprob, fpc=POPULATION_SIZE, augment="~ education"
        )

    costs = {"cost_prob": 40, "cost_nonprob": 4, "budget": 50_000}
    for method, kind in (("Eff-sub", "linked"), ("Eff-sieve", "unlinked")):
        plans = [dfs.plan("~ y", draw_design(method, 1, 1), method, **costs) for _ in range(20)]
        for factors in ((0.5, 0.5), (0.5, 4), (4, 0.5), (4, 4)):
            means = [
                dfs.svymean("~ y", draw_design(method, *factors), method).params
                for _ in range(draw_count)
            ]
            sizes = 500 * factors[0], probabilities[method].sum() * factors[1]
            ratios = np.array([plan.se_at(*sizes) for plan in plans]) / np.std(means, ddof=1)
            ratio_range = f"{ratios.min():.2f} to {ratios.max():.2f}"
            rows.append(
                [
                    f"{kind}, {method}",
                    *map("{:g}×".format, factors),
                    f"{ratios.mean():.2f}",
                    ratio_range,
                ]
            )
    columns = ["design", "survey", "panel", "planned / simulated SE", "from pilot to pilot"]
    return pd.DataFrame(rows, columns=columns)


STUDIES = {
    "proxy": study_proxy,
    "panel": study_panel,
    "sensitivity": study_sensitivity,
    "plan": study_plan,
}

if __name__ == "__main__":
    parser = build_parser(__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--draws", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dfs.DFSurveyWarning)
    for name in arguments.studies or STUDIES:
        table = STUDIES[name](arguments.draws)
        publish_table(f"registers/{name}", table, arguments.write, f"{arguments.draws:,} draws.")
