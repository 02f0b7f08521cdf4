"""Sources with no key between them are held against the probability sample."""

import numpy as np
import pandas as pd
import pytest
from assertions import raises_error, warns_finding
from frames import build_linked_design, draw_samples, generate_population
from held_data import FRAME, SAMPLED, build_design_from_samples, ignore_model_checks, split_tables

import dfsurvey as dfs

pytestmark = ignore_model_checks
SURVEY, PANEL, REGISTER = split_tables()
ORDINARY = {"extrapolation", "overlap_size"}
COUNTS = FRAME.g.value_counts().sort_index()


@pytest.mark.parametrize(
    ("survey", "panel", "link"),
    [
        (SURVEY.assign(panel=~SURVEY.panel), PANEL, {"overlap": "panel"}),
        (SURVEY.assign(panel=False), PANEL, {"overlap": "panel"}),
        (SURVEY, pd.concat([PANEL, PANEL]), {"overlap": "panel"}),
        (SURVEY, PANEL[~PANEL.id.isin(SURVEY.id)], {"on": "id"}),
    ],
)
def test_design_overlap_sum_mismatch_warns(survey, panel, link):
    with warns_finding("overlap_size"):
        build_design_from_samples(survey, panel, REGISTER, **link)


def test_design_weight_sum_below_unit_count_warns():
    with warns_finding("weight_sum"):
        build_design_from_samples(SURVEY.assign(p=0.8), PANEL)


@pytest.mark.parametrize(("name", "unit"), [("y", 1000), ("y", 0.1), ("x", 12)])
def test_flagged_samples_different_units_warns(name, unit):
    design = build_design_from_samples(
        SURVEY, PANEL.assign(**{name: PANEL[name] * unit}), REGISTER, overlap="panel"
    )
    with warns_finding("measured_differently"):
        result = dfs.svymean("~ y", design)
    assert "is not recorded alike" in " ".join(str(result.summary()).split())
    # A column that is not used, or a method that reads one sample, gives no cause for doubt.
    assert dfs.svymean("b ~ g", design).bse["b"] > 0 < dfs.svymean("~ y", design, "P").bse["y"]


def test_unlinked_samples_different_units_warns():
    design = build_design_from_samples(
        SURVEY.assign(x=SURVEY.x + 9), PANEL.assign(x=12 * (PANEL.x + 9))
    )
    with warns_finding("sources_differ"):
        dfs.svymean("~ y", design, "MI")


@pytest.mark.parametrize(
    ("totals", "column_text"),
    [
        ({"x": 41.0 * len(FRAME), "g": COUNTS}, "'x' is 41"),
        ({"x": FRAME.x.sum() + 80_000, "g": COUNTS.set_axis(list("cba"))}, "g = 'a'"),
    ],
)
def test_totals_inconsistent_with_sample_warns(totals, column_text):
    design = build_linked_design(FRAME[SAMPLED].assign(x=FRAME.x + 40), totals=totals)
    with warns_finding("totals_differ") as records:
        dfs.svymean("~ y", design)
    assert any(column_text in str(record.message) for record in records)


def test_totals_skewed_variable_in_thousands_raises():
    frame = FRAME.assign(income=1000 * np.exp(FRAME.x))
    totals = {"income": frame.income.sum() / 1000, "g": COUNTS}
    with raises_error("unreachable_totals", mentions="'income'"):
        build_linked_design(frame[SAMPLED], totals=totals, augment=None)


@pytest.mark.filterwarnings("ignore:'x' reaches")
def test_unlinked_frame_different_units_warns():
    design = build_design_from_samples(
        SURVEY, PANEL, REGISTER.assign(x=REGISTER.x + 1980), overlap="panel"
    )
    with warns_finding("totals_differ"):
        dfs.svymean("~ y", design)


# Extrapolating to a lone giant is worth a warning, but says nothing against the sources.
@pytest.mark.filterwarnings("ignore:'skewed' reaches")
@pytest.mark.filterwarnings("ignore:By the weights of the")  # Its level has a test of its own.
@pytest.mark.parametrize("seed", range(10))
def test_consistent_samples_emit_no_warning(seed):
    rng = np.random.default_rng(seed)
    frame = draw_samples(rng, generate_population(rng, 1500))
    frame["skewed"] = np.exp(2 * frame.x)
    totals = {"skewed": frame.skewed.sum(), "g": frame.g.value_counts()}
    samples = frame[frame.in_prob], frame[frame.in_nonprob]
    for known in ({"frame": frame}, {"totals": totals}):
        design = build_design_from_samples(
            *samples, overlap="in_nonprob", augment="~ skewed + g", **known
        )
        assert {each.code for each in dfs.svymean("~ y + b", design).findings} <= ORDINARY


@pytest.mark.parametrize("method", ["Eff-sub", "Eff-sieve"])
def test_flagged_samples_overlap_removed_warns(method):
    design = build_design_from_samples(
        SURVEY, PANEL[~PANEL.id.isin(SURVEY.id)], REGISTER, overlap="panel"
    )
    with warns_finding("sources_differ"):
        dfs.svymean("~ y", design, method)


def test_flagged_rows_float32_or_remeasured_emit_no_warning():
    noise = np.random.default_rng(0).normal(0, 0.01, len(PANEL))
    for panel in (PANEL.astype({"x": "float32", "y": "float32"}), PANEL.assign(y=PANEL.y + noise)):
        design = build_design_from_samples(
            SURVEY, panel.drop(columns="id"), REGISTER, overlap="panel"
        )
        assert "sources_differ" not in {
            finding.code for finding in dfs.svymean("~ y", design).findings
        }


@pytest.mark.parametrize("link", [{"on": "id"}, {"overlap": "panel"}])
@pytest.mark.parametrize(
    "analyse",
    [
        lambda design: dfs.svymean("~ k.fillna(0)", design, "Eff-sub"),
        lambda design: dfs.svytotal("~ z", design.update(z="ifelse(is.na(k), 0, k)"), "Eff-sub"),
        lambda design: dfs.svyglm("y ~ x + k.fillna(0)", design, "Eff-sub"),
    ],
)
@pytest.mark.parametrize("lacking", ["probability", "non-probability"])
def test_column_filled_in_one_sample_warns(link, analyse, lacking):
    samples = [SURVEY, PANEL]
    has = lacking == "probability"
    samples[has] = samples[has].assign(k=lambda table: np.exp(table.y / 3))
    with pytest.warns(dfs.DFSurveyWarning) as caught:
        result = analyse(build_design_from_samples(*samples, REGISTER, **link))
    message = f"that only the {lacking} sample supplies"
    assert message in " ".join(str(each.message) for each in caught)
    assert message in " ".join(str(result.summary()).split())


def test_domain_equal_to_prob_sample_warns():
    design = build_linked_design(FRAME)
    for domain in (design.subset("in_prob"), design.subset(FRAME.in_prob)):
        with warns_finding("domain_follows_membership"):
            dfs.svytotal("~ y", domain)


@pytest.mark.filterwarnings("ignore:.*'listed' depends on non-probability rows alone")
def test_samples_with_selection_differences_emit_no_warning():
    frame = FRAME.assign(
        online=FRAME.in_nonprob | (FRAME.x > 0),
        listed=FRAME.in_nonprob & (FRAME.x > 0),
        asked=FRAME.y.where(FRAME.in_prob),
        given=FRAME.y.where(FRAME.in_nonprob),
    )
    design = build_linked_design(frame)
    for formula in ("y ~ online + listed", "b ~ ifelse(is.na(asked), given, asked)"):
        assert not {"filled_in", "varies_in_nonprob_only"} & {
            finding.code for finding in dfs.svyglm(formula, design).findings
        }
