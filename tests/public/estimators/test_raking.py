"""Rake, and MI and DR for a panel that has totals and no survey."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error, warns_finding
from unlinked_pairs import build_unlinked_design, draw_unlinked_samples

import dfsurvey as dfs

REFERENCE = Path(__file__).parents[2] / "reference"
ROWS = pd.read_csv(REFERENCE / "raking.csv")
TOTALS = {"stype": {"E": 4421, "H": 755, "M": 1018}, "api99": 3914069}
TARGETS = np.array([6194, 755, 1018, 3914069])
RAKED = ROWS.pop("weight").to_numpy()
Y = ROWS.api00.to_numpy(float)


def columns(rows):
    return np.column_stack([np.ones(len(rows)), rows.stype == "H", rows.stype == "M", rows.api99])


def slopes(values, weights):
    matrix = columns(ROWS)
    return np.linalg.solve(matrix.T * weights @ matrix, matrix.T * weights @ values)


def build_nonprob_design(rows=ROWS, **arguments):
    return dfs.DualFrameDesign.from_samples(None, rows, **{"totals": TOTALS} | arguments)


def test_rake_weights_match_r_and_variance_allows_for_calibration():
    design = build_nonprob_design()
    assert np.allclose(dfs.svyweights("~ api00", design, "Rake"), RAKED, rtol=1e-8)
    assert np.allclose(dfs.blend(design)["blend_weight"], RAKED, rtol=1e-8)
    actual = dfs.svytotal("api00 ~ stype + api99", design, method="Rake")
    errors = Y - columns(ROWS) @ slopes(Y, RAKED)
    assert actual.params["api00"] == pytest.approx(RAKED @ Y)
    assert actual.bse["api00"] ** 2 == pytest.approx(RAKED * (RAKED - 1) @ errors**2)


def test_rake_estimated_totals_add_variance():
    survey = ROWS[["stype", "api99"]][::2].assign(
        pw=np.linspace(40, 80, 100), dnum=np.arange(100) % 15
    )
    sampling = {"weights": "pw", "ids": "dnum"}
    design = dfs.DualFrameDesign.from_samples(survey, ROWS, inclusion="~ stype + api99", **sampling)
    weights = dfs.svyweights("~ api00", design, "Rake")["nonprob"].to_numpy()
    assert np.allclose(weights @ columns(ROWS), survey.pw @ columns(survey))
    beta = slopes(Y, weights)
    fitted = dfs.svydesign(survey.assign(fitted=columns(survey) @ beta), **sampling)
    expected = weights * (weights - 1) @ (Y - columns(ROWS) @ beta) ** 2
    expected += dfs.svytotal("~ fitted", fitted).bse["fitted"] ** 2
    assert dfs.svytotal("~ api00", design, method="Rake").bse["api00"] ** 2 == pytest.approx(
        expected
    )

    mixed = dfs.DualFrameDesign.from_samples(
        survey, ROWS, inclusion="~ stype + api99", totals={"stype": TOTALS["stype"]}, **sampling
    )
    weights = dfs.svyweights("~ api00", mixed, "Rake")["nonprob"].to_numpy()
    mean = np.average(survey.api99, weights=survey.pw)
    assert np.allclose(weights @ columns(ROWS), [*TARGETS[:3], 6194 * mean])


def test_mi_and_dr_from_totals_match_explicit_formulas():
    beta = slopes(Y, np.ones(len(Y)))
    assert dfs.svytotal("~ api00", build_nonprob_design(), method="MI").params.iloc[
        0
    ] == pytest.approx(TARGETS @ beta)
    inverse = ROWS.stype.map(pd.Series(TOTALS["stype"]) / ROWS.stype.value_counts())
    actual = dfs.svytotal("~ api00", build_nonprob_design(), method="DR", inclusion="~ stype")
    assert actual.params.iloc[0] == pytest.approx(
        TARGETS @ beta + inverse @ (Y - columns(ROWS) @ beta)
    )


@pytest.mark.parametrize("method", ["Rake", "MI", "DR"])
def test_totals_methods_one_factor_equal_post_stratification(method):
    actual = dfs.svytotal("api00 ~ stype", build_nonprob_design(), method=method)
    cells, sizes = ROWS.groupby("stype").api00, pd.Series(TOTALS["stype"])
    variance = sizes * (sizes / cells.size() - 1) @ cells.var(ddof=0)
    assert np.allclose([*actual.params, *actual.bse**2], [sizes @ cells.mean(), variance])
    assert "Nothing in the data can test" in str(actual.summary())
    assert f"“{method}”" in actual.describe_methods()


def test_totals_methods_other_functions_succeed():
    design = build_nonprob_design()
    by = dfs.svyby("~ api00", "~ stype", design, method="Rake")
    assert by.params["H"] == pytest.approx(np.average(Y, weights=RAKED * (ROWS.stype == "H")))
    fit = dfs.svyglm("api00 ~ meals", design, method="Rake")
    assert np.allclose(fit.params, np.polyfit(ROWS.meals, Y, 1, w=RAKED**0.5)[::-1])
    for method in ("Rake", "DR"):
        assert dfs.svyquantile("~ api00", design, 0.5, method).bse.iloc[0] > 0
        assert dfs.svyciprop("~ I(api00 > 700)", design, method).bse.iloc[0] > 0
        assert 0 < dfs.svychisq("~ stype + I(api00 > 700)", design, method).pvalue < 1
        assert dfs.svyttest("api00 ~ I(meals > 50)", design, method).pvalue < 1e-6
        assert "api00" in str(dfs.svysummary("~ api00", design, by="~ stype", method=method))
    process = dfs.svymean("~ api00", design, "Rake", target="superpopulation", deff=True)
    assert process.bse.iloc[0] > dfs.svymean("~ api00", design, "Rake").bse.iloc[0]
    assert dfs.compare("~ api00", design).table["method"].tolist() == [
        "NP-mean",
        "MI",
        "DR",
        "Rake",
    ]
    assert "Panel on its own: 200 units" in design.subset("meals > 5").summary()
    with warns_finding("implied_weights"):
        dfs.svyby("~ api00", "~ stype", design, method="MI")


def test_balance_and_blend_nonprob_only_design_match_totals():
    actual = dfs.balance(build_nonprob_design(), "~ stype + api99 + meals")
    table = actual.tidy().set_index("term")
    assert table.loc["stype[H]", ["survey", "panel"]].tolist() == pytest.approx([755 / 6194, 0.25])
    assert np.allclose(table["smd_weighted"][:-1], 0) and np.isnan(table["survey"]["meals"])
    assert "population" in str(actual)
    replicates = (
        dfs.blend(build_nonprob_design(), replicates=200).filter(like="blend_weight_").to_numpy()
    )
    assert np.allclose(replicates.T @ columns(ROWS), TARGETS)
    error = dfs.svytotal("~ api00", build_nonprob_design(), "Rake").bse.iloc[0]
    assert (Y @ replicates).std() == pytest.approx(error, rel=3 / np.sqrt(2 * 200))


def test_rake_supports_frame_nonprob_weights_and_missing_values():
    frame = pd.DataFrame({"stype": np.repeat(list("EHM"), [4421, 755, 1018])})
    by_frame = dfs.DualFrameDesign.from_samples(None, ROWS, frame)
    actual, same = (
        dfs.svymean("api00 ~ stype", each, "DR") for each in (by_frame, build_nonprob_design())
    )
    assert np.allclose([actual.params, actual.bse], [same.params, same.bse])
    own = np.arange(len(ROWS)) % 3
    weighted = dfs.svymean(
        "~ api00", build_nonprob_design(ROWS.assign(v=own), nonprob_weights="v"), "Rake"
    )
    repeated = dfs.svymean(
        "~ api00", build_nonprob_design(ROWS.loc[ROWS.index.repeat(own)]), "Rake"
    )
    assert np.allclose(weighted.params, repeated.params)
    for name in ("api00", "api99"):
        differences = build_nonprob_design(ROWS.assign(**{name: ROWS[name].mask(ROWS.index < 9)}))
        actual, same = (
            dfs.svymean("~ api00", d, "Rake", na_rm=True)
            for d in (differences, build_nonprob_design(ROWS[9:]))
        )
        assert np.allclose([actual.params, actual.bse], [same.params, same.bse])


@pytest.mark.parametrize(
    ("call", "code", "mentions"),
    [
        (
            lambda: dfs.svymean("~ api00", build_nonprob_design()),
            "no_default_method",
            ['"DR"'],
        ),
        (
            lambda: dfs.svymean("~ api00", build_nonprob_design(), "IPW"),
            "method_not_applicable",
            ['"Rake"'],
        ),
        (
            lambda: dfs.svymean("~ api00", build_nonprob_design(), "raking"),
            "unknown_name",
            ["'Rake'"],
        ),
        (
            lambda: dfs.svymean("~ api00", build_nonprob_design(), "P"),
            "method_not_applicable",
            [],
        ),
        (
            lambda: dfs.svymean("api00 ~ meals", build_nonprob_design(), "MI"),
            "not_a_frame_variable",
            ["'meals'"],
        ),
        (
            lambda: dfs.svymean("~ api00", build_nonprob_design(ROWS[ROWS.stype != "H"]), "Rake"),
            "unknown_level",
            ["'H'"],
        ),
        (lambda: build_nonprob_design(totals=None), "unknown_population", []),
        (
            lambda: build_nonprob_design(weights="meals"),
            "conflicting_arguments",
            ["nonprob_weights"],
        ),
        (
            lambda: dfs.calibrate(build_nonprob_design(), "~ stype"),
            "unsupported_design",
            [],
        ),
    ],
)
def test_method_invalid_input_raises(call, code, mentions):
    with raises_error(code, mentions=mentions):
        call()


def test_totals_given_as_shares_or_means_are_reported():
    shares = pd.Series(TOTALS["stype"]) / 6194
    with raises_error("unknown_population"):
        build_nonprob_design(totals={"stype": 100 * shares})
    with warns_finding("panel_is_population"):
        build_nonprob_design(totals={"stype": len(ROWS) * shares})
    with raises_error("unreachable_totals", mentions="'api99'"):
        build_nonprob_design(totals=TOTALS | {"api99": 632})


def test_rake_margin_used_as_outcome_is_matched():
    both = dfs.svymean("~ api00 + api99", build_nonprob_design(), "Rake").params
    assert_close(both, [np.average(Y, weights=RAKED), 3914069 / 6194])
    table = dfs.svytable("~ stype + I(api00 > 600)", build_nonprob_design(), "Rake")
    assert_close(table.sum(axis=1), [4421, 755, 1018])
    shown = dfs.svysummary("~ stype", build_nonprob_design(), method="Rake").tidy()["estimate"]
    assert_close(shown / shown.sum(), np.array([4421, 755, 1018]) / 6194)


def test_rake_table_matches_survey_margin_and_sole_covariate_warns():
    survey, panel = draw_unlinked_samples(slope=0)
    design = build_unlinked_design(survey.drop(columns="k"), panel)
    table = dfs.svytable("~ g + k", design, "Rake")
    assert_close(table.sum(axis=1), survey.groupby("g")["w"].sum())
    with pytest.warns(dfs.DFSurveyWarning) as records:
        dfs.svymean("~ g", design, "Rake")
    assert any("leaves out 'g'" in str(each.message) for each in records)


def test_clw_table_margin_stays_in_inclusion_model():
    survey, panel = draw_unlinked_samples(slope=0)
    design = build_unlinked_design(survey.drop(columns="k"), panel)
    shares, table = dfs.svymean("~ k", design, "CLW").params, dfs.svytable("~ g + k", design, "CLW")
    assert_close(table.sum() / table.sum().sum(), shares)
    crossed = dfs.svycrosstab("~ g + k", design, "CLW", percent="total").estimates.params
    assert_close(crossed.to_numpy().reshape(4, 3).sum(axis=0), shares)
