"""Linked tables, an overlap flag, totals or no frame: each uses what it has."""

import re

import numpy as np
import pytest
from assertions import assert_close, raises_error, warns_finding
from frames import build_linked_design
from held_data import (
    FRAME,
    SAMPLED,
    assert_results_close,
    build_design_from_samples,
    ignore_model_checks,
    ignore_unused_options,
    run_all_analyses,
    run_basic_analyses,
    split_tables,
)

import dfsurvey as dfs
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.estimators.registry import METHODS

pytestmark = ignore_model_checks
SURVEY, PANEL, REGISTER = split_tables()
DESIGN = build_linked_design(FRAME)
BY_KEY = build_design_from_samples(SURVEY, PANEL, REGISTER, on="id")
BY_FLAG = build_design_from_samples(
    *(table.drop(columns="id") for table in split_tables()), overlap="panel"
)
TOTALS = {"x": FRAME.x.sum(), "g": FRAME.g.value_counts().to_dict()}
NO_OUTCOME = SURVEY.drop(columns=["y", "b", "s"])


@pytest.mark.filterwarnings("ignore:NP divides")
@pytest.mark.parametrize(
    "method", [name for name in METHODS if name not in ("Eff-DML", "Eff-proxy")]
)
@ignore_unused_options
def test_estimates_frame_key_and_flag_are_equal(method):
    def run(design):
        return [
            *run_basic_analyses(design, method),
            dfs.svytotal("~ y + s", design, method, target="superpopulation"),
            dfs.svyratio("~ y", "~ b", design, method),
            dfs.svyglm("b ~ ns(x, df=2)", design, method, family="binomial"),
            dfs.svymean("y ~ bs(x, df=4)", design, method, inclusion="~ y + ns(x, df=2)"),
        ]

    expected = run(DESIGN)
    assert_results_close(run(BY_KEY), expected, 1e-7)
    assert_results_close(run(BY_FLAG), expected, 1e-7)


@pytest.mark.filterwarnings("ignore:The weight is negative")
@pytest.mark.parametrize("method", ["P-AUG", "Eff-sub", "Eff-sieve"])
def test_all_analyses_frame_key_and_flag_are_equal(method):
    expected = run_all_analyses(DESIGN, method)
    assert np.isfinite(expected).all()
    for design in (BY_KEY, BY_FLAG):
        assert_close(run_all_analyses(design, method), expected, rtol=1e-6)


@pytest.mark.parametrize("known", [{"totals": TOTALS}, {"augment": None}])
def test_all_analyses_without_frame_are_equal(known):
    expected = run_all_analyses(build_linked_design(FRAME[SAMPLED], **known), "Eff-sub")
    actual = run_all_analyses(
        build_design_from_samples(SURVEY, PANEL, overlap="panel", **known), "Eff-sub"
    )
    assert_close(actual, expected, rtol=1e-6)


def test_p_aug_nonprob_sample_changed_is_unchanged():
    expected = run_all_analyses(build_linked_design(FRAME.assign(in_nonprob=False)), "P-AUG")
    assert_close(run_all_analyses(DESIGN, "P-AUG"), expected, rtol=1e-6)
    parts = dfs.svyby("~ y", "~ g", DESIGN, dfs.svytotal, method="P-AUG").params
    assert parts.sum() == pytest.approx(dfs.svytotal("~ y", DESIGN, "P-AUG").params["y"])


@pytest.mark.parametrize("link", [{"on": "id"}, {"overlap": "panel"}])
def test_domain_variable_missing_in_one_sample_raises(link):
    design = build_design_from_samples(SURVEY, PANEL.drop(columns="s"), REGISTER, **link)
    with warns_finding(FindingCode.UNDECIDED_ROWS):
        part = design.subset("s == 'u'")
    with raises_error(ErrorCode.VARIABLE_IN_ONE_SAMPLE, mentions=["'s'"]):
        dfs.svyby("~ y", "~ s", design)
    with raises_error(ErrorCode.VARIABLE_IN_ONE_SAMPLE, mentions=["'s'"]):
        dfs.svymean("~ y", part)
    assert_results_close(
        dfs.svymean("~ y", part, "P"), dfs.svymean("~ y", DESIGN.subset("s == 'u'"), "P")
    )


def test_linkage_key_formats_and_flag_response_are_equivalent():
    survey, panel = SURVEY.astype({"id": float}), PANEL.assign(id=PANEL.id.map("{:06}".format))
    expected = dfs.svymean("~ y", DESIGN, "Eff-sieve")
    for design in (build_design_from_samples(survey, panel, REGISTER, on="id"), BY_FLAG):
        assert_results_close(
            dfs.svymean("~ y", design, "Eff-sieve", inclusion="panel ~ y + x"), expected
        )


@pytest.mark.parametrize(
    ("panel", "code", "mentions"),
    [
        (
            PANEL.iloc[[0, *range(len(PANEL))]],
            ErrorCode.INVALID_KEY,
            ["`nonprob`", PANEL.id.iloc[0]],
        ),
        (
            PANEL.assign(id=PANEL.id.mask(PANEL.id == PANEL.id.max(), 7)),
            ErrorCode.LINKAGE_MISMATCH,
            ["1 key", " 7"],
        ),
        (
            PANEL.assign(y=PANEL.y + 1),
            ErrorCode.SCHEMA_MISMATCH,
            ["'y'", f"{SURVEY.panel.sum()} units"],
        ),
    ],
)
def test_from_samples_unlinkable_tables_raises(panel, code, mentions):
    with raises_error(code, mentions=mentions):
        dfs.svymean("~ y", build_design_from_samples(SURVEY, panel, REGISTER, on="id"))


def test_missing_outcome_error_names_source_table():
    label = PANEL.index[~PANEL.id.isin(SURVEY.id)][5]
    panel = PANEL.assign(b=PANEL.b.mask(PANEL.index == label))
    for link in ({"on": "id"}, {"overlap": "panel"}):
        with raises_error(ErrorCode.MISSING_VALUES, mentions=["Eff-sub", "nonprob"]):
            dfs.svymean("~ b", build_design_from_samples(SURVEY, panel, REGISTER, **link))


@pytest.mark.parametrize("method", ["P-AUG", "Eff-sub", "Eff-sieve"])
@pytest.mark.parametrize(
    ("known", "augment", "on_frame"),
    [
        ({"totals": TOTALS}, "~ x + g", "~ I(x) + g"),
        ({"population_size": len(FRAME)}, None, "~ 1"),
        ({}, None, "~ 0"),
    ],
)
def test_augmentation_totals_or_size_match_frame(method, known, augment, on_frame):
    def run(design, **options):
        return [
            dfs.svymean("~ y + s", design, method, **options),
            dfs.svytotal("~ y", design, method, **options),
            dfs.svyby("~ y", "~ s", design, method=method, **options),
        ]

    expected = run(DESIGN, augment=on_frame)
    for design in (
        build_linked_design(FRAME[SAMPLED], augment=augment, **known),
        build_design_from_samples(SURVEY, PANEL, on="id", augment=augment, **known),
        build_design_from_samples(SURVEY, PANEL, overlap="panel", augment=augment, **known),
    ):
        assert_results_close(run(design), expected, 1e-7)


def test_totals_boolean_column_accepts_count():
    frame = FRAME.assign(high=FRAME.x > 0)
    known = {"totals": {"high": int(frame.high.sum())}, "population_size": len(frame)}
    actual = dfs.svymean("y ~ high", build_linked_design(frame[SAMPLED], augment=None, **known))
    assert_results_close(actual, dfs.svymean("y ~ high", build_linked_design(frame)))


def test_augment_term_without_total_raises():
    design = build_linked_design(FRAME[SAMPLED], totals=TOTALS, augment=None)
    findings = dfs.svymean("y ~ g", design).findings
    assert any(finding.code == "unused_totals" and "'x'" in finding.found for finding in findings)
    for terms in ("I(x^2)", "x:g", "b"):
        with raises_error(ErrorCode.NOT_A_FRAME_VARIABLE, mentions=terms):
            dfs.svymean(f"y ~ {terms}", design)


@pytest.mark.parametrize("method", ["NP-mean", "CLW", "MI", "DR"])
@ignore_unused_options
def test_nonprob_methods_without_link_or_prob_outcome_succeed(method):
    expected = dfs.svymean("~ y + s", DESIGN, method, inclusion="~ x + g")
    for link in ({}, {"on": "id"}, {"overlap": "panel"}):
        design = build_design_from_samples(NO_OUTCOME, PANEL, REGISTER, inclusion="~ x + g", **link)
        assert_results_close(dfs.svymean("~ y + s", design, method), expected)


def test_p_aug_unlinked_samples_succeeds():
    actual = run_basic_analyses(build_design_from_samples(SURVEY, PANEL, REGISTER), "P-AUG")
    assert_results_close(actual, run_basic_analyses(DESIGN, "P-AUG"))


def test_dot_column_in_one_sample_is_excluded():
    design = build_design_from_samples(NO_OUTCOME, PANEL, inclusion=None, augment=None)
    assert_results_close(dfs.svymean("y ~ .", design, "DR"), dfs.svymean("y ~ x + g", design, "DR"))


@pytest.mark.parametrize(
    "design",
    [
        build_design_from_samples(SURVEY, PANEL),
        build_design_from_samples(SURVEY, PANEL, REGISTER, inclusion=None),
        build_design_from_samples(NO_OUTCOME, PANEL, REGISTER),
        build_design_from_samples(NO_OUTCOME, PANEL, inclusion=None, augment=None),
        build_design_from_samples(NO_OUTCOME, PANEL, REGISTER, on="id", inclusion="~ x"),
        build_design_from_samples(NO_OUTCOME, PANEL, REGISTER, overlap="panel"),
        build_design_from_samples(SURVEY, PANEL.drop(columns="y"), REGISTER, on="id"),
        build_design_from_samples(SURVEY, PANEL.iloc[:0], REGISTER, on="id"),
    ],
)
def test_method_error_lists_applicable_methods(design):
    applicable_methods, lists = [], []
    for method in METHODS:
        try:
            dfs.svymean("~ y", design, method)
            applicable_methods.append(method)
        except dfs.DFSurveyError as error:
            lists += re.findall(r"can run on what was given: ([^.]*)\.", str(error))
            assert "Eff-sub" in applicable_methods or 'method="Eff-sub"' not in str(error)
    assert lists and {", ".join(applicable_methods)} == set(lists)


def test_outcome_only_in_nonprob_suggests_methods():
    design = build_design_from_samples(NO_OUTCOME, PANEL, inclusion=None, augment=None)
    with raises_error(
        ErrorCode.VARIABLE_IN_ONE_SAMPLE,
        mentions=["augment", "inclusion", "CLW", "MI", "DR", "Rake"],
    ):
        dfs.svymean("~ y", design, "P")


def test_na_rm_sample_without_outcome_raises():
    design = build_design_from_samples(SURVEY, PANEL.drop(columns="y"), REGISTER, on="id")
    with raises_error(ErrorCode.VARIABLE_IN_ONE_SAMPLE, mentions=["'y'"]):
        dfs.svymean("~ y", design, na_rm=True)


def test_compare_inapplicable_methods_are_skipped():
    table = dfs.compare("~ y", build_design_from_samples(NO_OUTCOME, PANEL)).table
    assert table.loc[np.isfinite(table.estimate), "method"].tolist() == ["CLW", "MI", "DR", "Rake"]
