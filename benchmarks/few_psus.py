"""Rejection rates of 5% tests of five identical groups, in a sample of few PSUs.

python benchmarks/few_psus.py [draws] [PSUs] [within|between]

The groups vary within PSUs, or between them only.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import dfsurvey as dfs

ROW_COUNT, GROUP_COUNT, ALPHA = 600, 5, 0.05


def draw_design(seed, psu_count, between_psus):
    """Draw `psu_count` PSUs; groups are constant within a PSU if `between_psus` is true."""
    rng = np.random.default_rng(seed)
    psu = np.arange(ROW_COUNT) % psu_count
    group = psu % GROUP_COUNT if between_psus else rng.integers(GROUP_COUNT, size=ROW_COUNT)
    y = 0.3 * rng.normal(size=psu_count)[psu] + rng.normal(size=ROW_COUNT)
    rows = pd.DataFrame({"psu": psu, "group": np.array(list("abcde"))[group], "y": y})
    rows["time"], rows["event"] = np.exp(y), 1 * (rng.random(ROW_COUNT) < 0.8)
    rows["grade"] = pd.cut(y, [-np.inf, -0.5, 0.5, np.inf], labels=["low", "middle", "high"])
    return dfs.svydesign(rows, ids="psu", weights=50)


def compute_pvalues(design):
    """Yield each test's name, its p-value by default, and its p-value with R's distribution."""
    survival, residual_df = "Surv(time, event) ~ group", dfs.degf(design) - GROUP_COUNT + 1
    fits = {
        "svyglm": dfs.svyglm("y ~ group", design),
        "svycoxph": dfs.svycoxph(survival, design),
        "svyolr": dfs.svyolr("grade ~ group", design),
    }
    means = dfs.svyby("~ y", "~ group", design)
    tests = {
        "svylogrank": (lambda **df: dfs.svylogrank(survival, design, **df), np.inf),
        "svyranktest": (lambda **df: dfs.svyranktest("y ~ group", design, **df), residual_df),
        "test_equal": (means.test_equal, residual_df),
    }
    for name, (run_test, df) in tests.items():
        yield name, run_test().pvalue, run_test(df=df).pvalue
    for name, fit in fits.items():
        unadjusted = dfs.regTermTest(fit, "group", df=fit.df_resid)
        yield f"regTermTest of {name}", dfs.regTermTest(fit, "group").pvalue, unadjusted.pvalue
    unchanged = {
        "anova": dfs.anova(dfs.svyglm("y ~ 1", design), fits["svyglm"]),
        "svychisq": dfs.svychisq("~ grade + group", design),
    }
    for name, test in unchanged.items():
        yield name, test.pvalue, test.pvalue


def main(draw_count=1000, psu_count=20, layout="within"):
    warnings.simplefilter("ignore", dfs.DFSurveyWarning)
    designs = (
        draw_design(seed, int(psu_count), layout == "between") for seed in range(int(draw_count))
    )
    pvalues = pd.DataFrame(
        [row for design in designs for row in compute_pvalues(design)],
        columns=["test", "default", "R's distribution"],
    ).set_index("test")
    print((pvalues < ALPHA).groupby("test", sort=False).mean().round(3).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
