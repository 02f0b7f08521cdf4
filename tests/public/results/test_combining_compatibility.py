"""`svychange` and `MIcombine` on results whose terms or levels depend on the data."""

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error, warns_finding

import dfsurvey as dfs

pytestmark = pytest.mark.filterwarnings("ignore:.*high leverage")
LEVELS = ["a", "b", "c", "d"]


def build_design(seed, levels="abc", order=LEVELS):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.uniform(-2, 2, 60), "z": np.arange(60) % 7, "w": 5.0})
    rows["g"] = pd.Categorical(np.resize(list(levels), 60), order)
    rows["y"] = rows.x + rng.normal(size=60)
    return dfs.svydesign(data=rows, weights="w")


WAVES = [build_design(1), build_design(2)]


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ poly(x, 2)",
        "y ~ bs(x, df=4)",
        "y ~ ns(x, knots=0)",
        "y ~ cr(x, df=3)",
        "y ~ z:scale(x)",
        "y ~ I(x - mean(x))",
        "y ~ cut(x, quantile(x), labels=FALSE, include.lowest=TRUE)",
        "scale(y) ~ x",
    ],
)
def test_combining_different_bases_raises(formula):
    fits = [dfs.svyglm(formula, design) for design in WAVES]
    with raises_error("incompatible_results", mentions="`after`"):
        dfs.svychange(*fits)
    with raises_error("incompatible_results", mentions="result 2"):
        dfs.MIcombine(fits)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ poly(x, 2, raw=TRUE) + scale(I(x^3), 40, 10)",
        "y ~ ns(x, knots=0, Boundary.knots=c(-4, 4)) + g",
        "y ~ x + poly(z, 2) + C(g, Sum)",
        "I(y > median(y)) ~ x",
    ],
)
def test_combining_equal_bases_matches_coefficients(formula):
    before, after = (dfs.svyglm(formula, design) for design in WAVES)
    assert_close(dfs.svychange(before, after).params, after.params - before.params)
    assert_close(dfs.MIcombine([before, after]).params, (after.params + before.params) / 2)


def test_svychange_of_groups_with_computed_bins_raises():
    results = [dfs.svyby("~ y", "~ cut(x, 2, labels=c('lo', 'hi'))", wave) for wave in WAVES]
    with raises_error("incompatible_results", mentions="cut(x, 2"):
        dfs.svychange(*results)


def test_svychange_of_derived_results_checks_only_bases_they_use():
    fits = [dfs.svyglm("y ~ scale(x) + z", design) for design in WAVES]
    change = dfs.svychange(*(dfs.svycontrast(fit, {"z": 1}) for fit in fits))
    assert_close(change.params, fits[1].params["z"] - fits[0].params["z"])
    before, after = (fit.get_margeff() for fit in fits)
    assert_close(dfs.svychange(before, after).params, after.params - before.params)
    with raises_error("incompatible_results", mentions="scale(x)"):
        dfs.svychange(*(dfs.svycontrast(fit, {"scale(x)": 1}) for fit in fits))


@pytest.mark.parametrize(
    ("formula", "levels", "order"),
    [
        ("y ~ g", "dbc", "dbc"),
        ("y ~ C(g, Poly)", "abc", "cba"),
        ("y ~ as.numeric(g)", "abc", "dcba"),
    ],
)
def test_svychange_different_level_coding_raises(formula, levels, order):
    fits = [dfs.svyglm(formula, item) for item in (WAVES[0], build_design(2, levels, list(order)))]
    with raises_error("incompatible_results", mentions="same order"):
        dfs.svychange(*fits)


@pytest.mark.parametrize(
    "analyze",
    [
        lambda design: dfs.svyglm("y ~ g", design).get_margeff(),
        lambda design: dfs.svymultinom("g ~ x", design),
    ],
)
def test_micombine_reference_level_without_rows_raises(analyze):
    with raises_error("incompatible_results", mentions="reference level"):
        dfs.MIcombine([analyze(build_design(1, "abc")), analyze(build_design(2, "bc"))])


def test_svychange_different_event_raises():
    designs = build_design(1, "ab", ["a", "b"]), build_design(2, "ab", ["b", "a"])
    with raises_error("incompatible_results", mentions="event"):
        dfs.svychange(*(dfs.svyglm("g ~ x", design, family="binomial") for design in designs))


@pytest.mark.parametrize(("function", "scale"), [(dfs.svymean, 1), (dfs.svytotal, 300)])
def test_micombine_level_without_rows_counts_as_zero(function, scale):
    designs = [build_design(1, "abc"), build_design(2, "abd")]
    combined = dfs.MIcombine([function("~ g", design) for design in designs])
    present_se = function("~ g", designs[1]).bse["g[d]"]
    assert_close(combined.params / scale, [1 / 3, 1 / 3, 1 / 6, 1 / 6])
    expected = present_se**2 / 2 + 1.5 * np.var([0, scale / 3], ddof=1)
    assert_close(combined.bse["g[d]"] ** 2, expected)


@pytest.mark.parametrize(
    "analyze",
    [lambda design: dfs.svyby("~ y", "~ g", design), lambda design: dfs.svyglm("y ~ g", design)],
)
def test_micombine_group_without_rows_is_nan_and_others_combine(analyze):
    first, second = analyze(build_design(1, "abc")), analyze(build_design(2, "abcd"))
    with warns_finding("absent_level"):
        combined = dfs.MIcombine([first, second])
    expected = [*(first.params.to_numpy() + second.params.to_numpy()[:3]) / 2, np.nan]
    assert_close(combined.params, expected, expect_nan=True)
    assert np.isfinite(combined.bse.iloc[:3]).all()
    assert "nan" in str(combined.summary()).lower()
