"""Crosstabs from `blend` on a real opt-in panel, where a large survey supplies the truth.

Small surveys are drawn from the large one in proportion to its weights, and each is blended with
the whole panel. The subgroups are the levels of each grouping variable that hold at least 7% of
people, with age in four bands. The outcomes are the other numeric columns that both files have.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from report import build_parser, publish_table
from scipy import stats

import dfsurvey as dfs

AGE_BANDS = [0, 29, 44, 64, np.inf]
MIN_SHARE = 0.07
CHECK_INTERVAL = 20  # One draw in this many is compared with the default method, which is slower.


def build_indicators(table, groups):
    """Return an indicator column for each level of each variable in `groups`."""
    columns = table[groups]
    if "age" in groups:
        columns = columns.assign(age=pd.cut(columns["age"], AGE_BANDS))
    return pd.get_dummies(columns.astype("category"), dtype=float)


def compute_means(table, weights, subgroups, arguments):
    """Return means indexed by outcome, subgroup and column of `weights`; subgroup 0 is everyone."""
    indicators = build_indicators(table, arguments.groups).reindex(columns=subgroups, fill_value=0)
    indicators = np.vstack([np.ones(len(table)), indicators.to_numpy().T])
    return np.array(
        [
            (indicators * np.nan_to_num(values))
            @ weights
            / (indicators * ~np.isnan(values) @ weights)
            for values in table[arguments.outcomes].to_numpy(float).T
        ]
    )


def run_draw(survey, panel, subgroups, seed, arguments):
    """Return blend's means and standard errors, P's means, and the default's overall means."""
    warnings.simplefilter("ignore", dfs.DFSurveyWarning)
    sample = survey.sample(
        arguments.size, replace=True, weights=arguments.weight, random_state=seed
    )
    design = dfs.DualFrameDesign.from_samples(
        sample.assign(one=1.0),
        panel,
        weights="one",
        inclusion="~ " + " + ".join(arguments.covariates),
    )
    table = dfs.blend(design, match=arguments.match, replicates=arguments.replicates, seed=seed)
    weights = table.filter(like="blend_weight").to_numpy()
    means = compute_means(table, weights, subgroups, arguments)
    baseline = compute_means(sample, np.ones((len(sample), 1)), subgroups, arguments)
    default = [
        dfs.svymean(f"~ {outcome}", design, na_rm=True).params.item()
        if (seed - arguments.seed) % CHECK_INTERVAL == 0
        else np.nan
        for outcome in arguments.outcomes
    ]
    return means[..., 0], means[..., 1:].std(axis=2, ddof=1), baseline[..., 0], default


def run_study(survey, panel, arguments):
    """Return the RMSE and coverage by subgroup of subsamples of `survey` blended with `panel`."""
    weights = survey[arguments.weight].to_numpy()
    shares = weights @ (indicators := build_indicators(survey, arguments.groups)) / weights.sum()
    subgroups = indicators.columns[shares >= MIN_SHARE]
    truth = compute_means(survey, weights[:, None], subgroups, arguments)[..., 0]
    draws = Parallel(arguments.jobs)(
        delayed(run_draw)(survey, panel, subgroups, arguments.seed + draw, arguments)
        for draw in range(arguments.draws)
    )
    means, errors, baseline, default = map(np.array, zip(*draws, strict=True))
    ratio = np.sqrt(((means - truth) ** 2).mean(axis=0) / ((baseline - truth) ** 2).mean(axis=0))
    quantile = stats.t.ppf(0.975, arguments.replicates - 1)
    coverage = (np.abs(means - truth) <= quantile * errors).mean(axis=0)
    difference = np.nanmax(np.abs(means[..., 0] - default), axis=0)
    selections = {f"`{name}`": index for index, name in enumerate(arguments.outcomes)}
    return pd.DataFrame(
        {
            "outcome": label,
            "subgroups' RMSE": f"{ratio[index, 1:].mean():.3f}",
            "worst RMSE": f"{ratio[index, 1:].max():.2f}",
            "coverage": f"{coverage[index, 1:].mean():.3f}",
            "least coverage": f"{coverage[index, 1:].min():.2f}",
            "overall difference": f"{difference[index].max():.0e}",
        }
        for label, index in (selections | {"all": slice(None)}).items()
    )


def main():
    parser = build_parser(__doc__)
    parser.add_argument("survey", type=Path)
    parser.add_argument("panel", type=Path)
    parser.add_argument("--covariates", nargs="+", default=["age", "sex", "educ", "race"])
    parser.add_argument("--groups", nargs="+", help="grouping variables; by default the covariates")
    parser.add_argument("--outcomes", nargs="+")
    parser.add_argument("--match", help="blend's `match`")
    parser.add_argument("--weight", default="weight", help="the survey's column of weights")
    parser.add_argument("--size", type=int, default=500, help="of each small survey")
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--replicates", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1, help="workers; by default one a core")
    arguments = parser.parse_args()
    survey, panel = (
        dfs.read_table(path).dropna(subset=arguments.covariates)
        for path in (arguments.survey, arguments.panel)
    )
    arguments.groups = arguments.groups or arguments.covariates
    arguments.outcomes = arguments.outcomes or [
        name
        for name in survey.select_dtypes("number")
        if name in panel and name not in {*arguments.covariates, *arguments.groups}
    ]
    note = (
        f"RMSE is relative to P's. The last column is the largest difference from the default's "
        f"overall mean. There are {arguments.draws:,} draws of {arguments.replicates} replicates."
    )
    publish_table("blend/subgroups", run_study(survey, panel, arguments), arguments.write, note)


if __name__ == "__main__":
    main()
