"""`blend`'s calibration to the default method's estimates."""

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error
from unlinked_pairs import POPULATION, TOTALS, build_unlinked_design, draw_unlinked_samples

import dfsurvey as dfs
from dfsurvey.errors import collect_findings

SURVEY, PANEL = draw_unlinked_samples()
KEYED = [table.rename_axis("id").reset_index() for table in (SURVEY, PANEL)]
REPLICATE_COUNT = 100
pytestmark = pytest.mark.filterwarnings("ignore:Some replicate weight is negative")


def remove_values(table):
    return table.assign(
        y=table["y"].where(table.index % 5 > 0), k=table["k"].where(table.index % 7 > 0)
    )


DESIGNS = {
    "unlinked": lambda: build_unlinked_design(SURVEY, PANEL, ids="psu"),
    "missing": lambda: build_unlinked_design(remove_values(SURVEY), remove_values(PANEL)),
    "totals": lambda: build_unlinked_design(
        SURVEY, PANEL, totals=TOTALS, population_size=len(POPULATION), augment="~ x + g"
    ),
    "key": lambda: build_unlinked_design(*KEYED, on="id"),
    "key_missing": lambda: build_unlinked_design(remove_values(KEYED[0]), KEYED[1], on="id"),
    "flag": lambda: build_unlinked_design(
        SURVEY.assign(both=SURVEY.index.isin(PANEL.index)), PANEL, overlap="both"
    ),
    "jackknife": lambda: dfs.as_svrepdesign(
        build_unlinked_design(SURVEY, PANEL, ids="psu"), type="JK1"
    ),
}


def compute_means(table, name):
    """Return the mean or shares of column `name` (rows) under each weight (columns)."""
    table = table.dropna(subset=name)
    values = pd.get_dummies(table[[name]], dtype=float).to_numpy()
    weights = table.filter(like="blend_weight").to_numpy()
    return values.T @ weights / weights.sum(axis=0)


def assert_matches_default(table, design, names):
    assert table["blend_weight"].min() >= 0
    for name in names:
        expected = dfs.svymean(f"~ {name}", design, na_rm=True).params
        assert_close(compute_means(table, name)[:, 0], expected, atol=1e-7)


@pytest.mark.parametrize("design_name", DESIGNS)
def test_blend_default_match_reproduces_estimates_and_standard_errors(design_name):
    design = DESIGNS[design_name]()
    table = dfs.blend(design, replicates=REPLICATE_COUNT)
    assert_matches_default(table, design, "xgyzk")
    # A bootstrap's standard error has a relative error of 1 / √(2 replicates).
    assert_close(
        compute_means(table, "y")[:, 1:].std(ddof=1),
        dfs.svymean("~ y", design, na_rm=True).bse,
        rtol=4 / np.sqrt(2 * REPLICATE_COUNT),
    )


def test_blend_wage_samples_keep_survey_mean():
    design = dfs.DualFrameDesign.from_samples(
        *dfs.datasets.wage_samples(),
        weights="weight",
        strata="stratum",
        inclusion="~ education + experience + smsa",
    )
    assert_matches_default(dfs.blend(design), design, ["wage"])


def test_blend_large_bias_in_one_group_stays_near_survey():
    design = build_unlinked_design(SURVEY, PANEL.assign(z=PANEL["z"] + 2 * (PANEL["g"] == "a")))
    means = [compute_means(rows, "z").item() for _, rows in dfs.blend(design).groupby("g")]
    baseline = dfs.svyby("~ z", "~ g", design, method="P")
    assert (abs(means - baseline.params) < baseline.bse).all()


def test_blend_trim_keeps_matched_estimates():
    design = build_unlinked_design(SURVEY, PANEL)
    table = dfs.blend(design, trim=3, replicates=2)
    assert table["blend_weight"].max() == pytest.approx(3 * table["blend_weight"].mean())
    assert_matches_default(table, design, "yk")


def test_blend_event_absent_from_survey_gets_zero_weight():
    design = build_unlinked_design(
        SURVEY.assign(event=0), PANEL.assign(event=1 * (PANEL.index % 50 == 0))
    )
    table = dfs.blend(design, replicates=3)
    assert not compute_means(table, "event").any()


def test_blend_identifier_and_sample_marker_are_not_matched():
    design = build_unlinked_design(
        KEYED[0].assign(day=100 + SURVEY.index % 30), KEYED[1].assign(day=PANEL.index % 30)
    )
    with collect_findings() as findings:
        table = dfs.blend(design)
    assert [finding.code for finding in findings] == ["columns_not_matched"]
    expected = dfs.blend(build_unlinked_design(SURVEY, PANEL))["blend_weight"]
    assert_close(table["blend_weight"], expected)


def test_blend_many_columns_match_survey_means():
    rng, names = np.random.default_rng(0), [f"q{index}" for index in range(170)]
    survey, panel = (
        table.join(pd.DataFrame(rng.normal(mean, size=(len(table), 170)), table.index, names))
        for table, mean in ((SURVEY, 0), (PANEL, 0.05))
    )
    table = dfs.blend(build_unlinked_design(survey, panel), replicates=2)
    assert_close(
        np.average(table[names], axis=0, weights=table["blend_weight"]),
        np.average(survey[names], axis=0, weights=survey["w"]),
        atol=1e-8,
    )


def test_blend_partial_match_tests_other_columns():
    design = build_unlinked_design(SURVEY, PANEL)
    with collect_findings() as findings:
        table = dfs.blend(design, match="~ k")
    assert_matches_default(table, design, "xgk")
    assert [finding.code for finding in findings] == ["blend_disagrees"]


def test_blend_match_without_survey_raises():
    design = dfs.DualFrameDesign.from_samples(
        None, PANEL, totals=TOTALS, population_size=len(POPULATION), inclusion="~ x + g"
    )
    with raises_error("unsupported_design", mentions="`match`"):
        dfs.blend(design, match="~ y")


@pytest.mark.parametrize(("method", "expected"), [(None, True), ("P", False), ("Eff-sieve", False)])
def test_svyweights_zero_panel_weights_warns(method, expected):
    with collect_findings() as findings:
        dfs.svyweights("~ y", build_unlinked_design(SURVEY, PANEL), method)
    assert ("panel_unweighted" in [finding.code for finding in findings]) == expected
