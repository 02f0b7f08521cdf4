"""The forms of weighting targets that calibrate, rake, postStratify and `totals` accept."""

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error

import dfsurvey as dfs

INDEX = np.arange(60)
ROWS = pd.DataFrame(
    {
        "sex": np.where(INDEX % 5 < 3, "f", "m"),
        "band": 1 + INDEX % 7 % 3,
        "zone": INDEX % 2,
        "age": 20.0 + INDEX * 7 % 50,
        "spending": INDEX % 4 * 30.0,
        "w": 10.0 + INDEX % 4,
    }
)
EDGES = [18, 30, 50, 70]
ROWS["group"] = pd.cut(ROWS.age, EDGES)
DESIGN = dfs.svydesign(ROWS, weights="w")
SIZE = 690
SEX, BAND = {"f": 345, "m": 345}, {3: 90, 1: 200, 2: 400}
SEX_BY_BAND = pd.DataFrame(
    [[100, 150, 95], [100, 200, 45]],
    pd.Index(["f", "m"], name="sex"),
    pd.Index([1, 2, 3], name="band"),
)
SEX_BY_ZONE = pd.DataFrame(
    [[200, 145], [160, 185]], pd.Index(["f", "m"], name="sex"), pd.Index([0, 1], name="zone")
)
ADJUSTMENTS = [
    lambda design, formula, table: dfs.calibrate(design, [formula], table),
    lambda design, formula, table: dfs.rake(design, [formula], [table]),
    dfs.postStratify,
    lambda design, formula, table: dfs.svystandardize(design, formula, population=table),
]


def sum_weights(design, *names):
    return dfs.weights(design).groupby([ROWS[name] for name in names]).sum().to_numpy()


@pytest.mark.parametrize("adjust", ADJUSTMENTS)
def test_targets_one_way_forms_match_counts(adjust):
    counts = pd.Series({3: 90, 2: 400, 1: 200})
    for table in (
        BAND,
        counts,
        counts / SIZE,
        counts * 100 / SIZE,
        counts.rename(str),
        {"band": BAND},
        counts.rename_axis("band").reset_index(name="n"),
        BAND | {"Total": SIZE},
    ):
        assert_close(sum_weights(adjust(DESIGN, "~ band", table), "band"), [200, 400, 90])
    assert_close(sum_weights(adjust(DESIGN, "~ band", SEX_BY_BAND), "band"), [200, 350, 140])
    zones = pd.Series({0: 400, 1: 290})
    assert_close(sum_weights(adjust(DESIGN, "~ zone", zones), "zone"), [400, 290])


@pytest.mark.parametrize("adjust", ADJUSTMENTS)
def test_targets_two_way_forms_match_cells(adjust):
    unnamed = SEX_BY_BAND.rename_axis(index=None, columns=None)
    with_sums = SEX_BY_BAND.assign(All=SEX_BY_BAND.sum(axis=1))
    with_sums.loc["All"] = with_sums.sum()
    for table in (
        SEX_BY_BAND,
        SEX_BY_BAND.T / SIZE,
        unnamed.T,
        unnamed.to_dict(),
        unnamed.rename_axis("sex").reset_index(),
        SEX_BY_BAND.stack().to_dict(),
        {("sex", "band"): unnamed},
        with_sums,
    ):
        actual = sum_weights(adjust(DESIGN, "~ sex + band", table), "sex", "band")
        assert_close(actual, SEX_BY_BAND.to_numpy().ravel())


@pytest.mark.parametrize("adjust", ADJUSTMENTS)
@pytest.mark.parametrize("formula", ["~ group", "~ age", "~ cut(age, c(18, 30, 50, 70))"])
def test_targets_interval_keys_match_counts(adjust, formula):
    counts = pd.Series([100, 290, 300], pd.IntervalIndex.from_breaks(EDGES))
    for table in (counts[::-1], counts.rename(str).to_dict()):
        assert_close(sum_weights(adjust(DESIGN, formula, table), "group"), counts)


@pytest.mark.parametrize("formula", ["~ band + sex", "~ factor(band) + sex", "~ 0 + band + sex"])
def test_calibrate_integer_codes_match_counts(formula):
    for targets in ({"band": BAND, "sex": SEX}, [BAND, {"f": 50, "m": 50}]):
        design = dfs.calibrate(DESIGN, formula, targets, "raking")
        assert_close(sum_weights(design, "band"), [200, 400, 90])
        assert_close(sum_weights(design, "sex"), [345, 345])


def test_calibrate_two_crosstabs_match_both():
    margins = ["~ sex + band", "~ sex + zone"]
    design = dfs.calibrate(DESIGN, margins, [SEX_BY_BAND, SEX_BY_ZONE], "raking")
    assert_close(sum_weights(design, "sex", "band"), SEX_BY_BAND.to_numpy().ravel())
    assert_close(sum_weights(design, "sex", "zone"), SEX_BY_ZONE.to_numpy().ravel())
    raked = dfs.rake(DESIGN, margins, [SEX_BY_ZONE, SEX_BY_BAND])
    assert_close(dfs.weights(raked), dfs.weights(design))
    with raises_error("invalid_totals", mentions="'sex'"):
        dfs.calibrate(DESIGN, margins, [SEX_BY_BAND, SEX_BY_ZONE.add([10, -10], axis=0)])


@pytest.mark.parametrize(
    "targets",
    [
        {"sex": {"f": 0.5, "m": 0.5}},
        {"sex": {"f": 49.5, "m": 49.5}},
        [1, 0.5],
        {"f": 345, "m": 345},
    ],
)
def test_calibrate_bounds_apply_to_rescaled_weights(targets):
    design = dfs.svydesign(ROWS, weights="~1")
    weights = dfs.weights(dfs.calibrate(design, "~ sex", targets, "raking", (0.3, 3)))
    assert_close((weights / weights.mean()).groupby(ROWS.sex).mean(), [5 / 6, 1.25])


def test_rake_percentages_take_size_from_counts_or_design():
    percentages = {"f": 40, "m": 60}
    doubled = {level: 2 * count for level, count in BAND.items()}
    design = dfs.rake(DESIGN, "~ sex + band", [percentages, doubled])
    assert_close(sum_weights(design, "sex"), [552, 828])
    sized = dfs.svydesign(ROWS, weights="w", population_size=700)
    assert_close(sum_weights(dfs.rake(sized, "~ sex", [percentages]), "sex"), [280, 420])
    small = dfs.svydesign(ROWS, weights=ROWS.w / 7, population_size=100)
    assert_close(sum_weights(dfs.rake(small, "~ sex", [percentages]), "sex"), [40, 60])


def test_post_stratify_shares_keep_variance_of_population_size():
    design = DESIGN.update(one=np.ones(60))
    for variant in (design, dfs.as_svrepdesign(design)):
        adjusted = dfs.postStratify(variant, "~ sex", {"f": 0.5, "m": 0.5})
        assert_close(dfs.svytotal("~ one", adjusted).bse, dfs.svytotal("~ one", variant).bse)
        counted = dfs.postStratify(variant, "~ sex", SEX)
        assert_close(dfs.svymean("~ age", adjusted).bse, dfs.svymean("~ age", counted).bse)


@pytest.mark.parametrize("name", ["age", "spending", "zone"])
def test_targets_mean_given_as_total_raises(name):
    mean = ROWS[name].mean()
    with raises_error("unreachable_totals", mentions=name):
        dfs.calibrate(DESIGN, f"~ {name}", {"(Intercept)": SIZE, name: mean})
    with raises_error("unreachable_totals", mentions=name):
        dfs.calibrate(DESIGN, f"~ 0 + {name}", {name: mean})
    with raises_error("unreachable_totals", mentions=name):
        dfs.svydesign(ROWS, weights="w", totals={"sex": SEX, name: mean})


def test_calibrate_mean_beside_shares_needs_intercept_of_one():
    design = DESIGN.update(centered="age - 44")
    targets = {"sex": {"f": 0.5, "m": 0.5}, "centered": -2}
    with raises_error("unreachable_totals", mentions="(Intercept)"):
        dfs.calibrate(design, "~ sex + centered", targets)
    calibrated = dfs.calibrate(design, "~ sex + centered", targets | {"(Intercept)": 1})
    assert_close(dfs.weights(calibrated) @ ROWS.age, 42 * SIZE)


def test_calibrate_level_counts_above_population_size_raise():
    with raises_error("unreachable_totals", mentions="factor(band)"):
        dfs.calibrate(DESIGN, "~ factor(band)", [SIZE, 400, 400])


def test_post_stratify_row_shares_raise():
    with raises_error("invalid_totals", mentions="'sex'"):
        dfs.postStratify(DESIGN, "~ sex + band", SEX_BY_BAND / 345)


def test_rake_no_convergence_reports_difference():
    design = DESIGN.update(kind=np.where((ROWS.sex == "f") ^ (INDEX % 6 == 0), "a", "b"))
    with raises_error("no_convergence", mentions="1e-10") as error:
        dfs.rake(design, "~ sex + kind", [SEX, {"a": 380, "b": 310}], {"maxit": 15})
    assert 0 < abs(float(str(error.value).split(" by ")[1].split(",")[0])) < 0.01


def test_totals_shares_need_population_size():
    shares = {"sex": {"f": 40, "m": 60}}
    with raises_error("unknown_population", mentions="population_size"):
        dfs.svydesign(ROWS, weights="w", totals=shares)
    for arguments in (
        {"totals": shares, "population_size": SIZE},
        {"totals": shares | {"band": BAND}},
    ):
        design = dfs.svydesign(ROWS, weights="w", **arguments)
        assert design.population_size == SIZE
        assert_close(sum_weights(dfs.calibrate(design, "~ sex"), "sex"), [276, 414])


@pytest.mark.parametrize("totals", [SEX_BY_BAND, {("sex", "band"): SEX_BY_BAND}])
def test_totals_two_way_table_rakes_panel_to_margins(totals):
    panel = dfs.DualFrameDesign.from_samples(None, ROWS, totals=totals)
    actual = dfs.svytotal("~ factor(band)", panel, "Rake").params
    assert_close(actual, [200, 350, 140])
