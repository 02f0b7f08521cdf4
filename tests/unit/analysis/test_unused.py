"""An argument that a call is given either changes its result, or is reported as unused."""

import warnings

import numpy as np
import pytest
from assertions import warns_finding
from frames import build_linked_design
from held_data import FRAME, SAMPLED, ignore_model_checks

import dfsurvey as dfs
from dfsurvey.estimators.registry import METHODS

pytestmark = ignore_model_checks
DESIGN = build_linked_design(FRAME)
OPTIONS = {"inclusion": "~ x + g", "augment": "~ x", "folds": 3, "seed": 4}


def run_svymean(method, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = dfs.svymean("~ y", DESIGN, method, **options)
    return np.r_[result.params, result.bse], [finding.code for finding in result.findings]


@pytest.mark.parametrize(
    "method", ["P", "P-AUG", "Eff-sub", "Eff-sieve", "Eff-DML", "NP-mean", "CLW", "MI"]
)
def test_option_without_effect_is_reported_as_unused(method):
    plain, _ = run_svymean(method)
    for name, value in OPTIONS.items():
        values, codes = run_svymean(method, **{name: value})
        assert np.array_equal(values, plain) == ("unused_argument" in codes), name


def test_unused_inclusion_remedy_names_methods_that_use_it():
    with warns_finding("unused_argument") as records:
        dfs.svymean("~ y", DESIGN, inclusion="~ y + x")
    named = [name for name in METHODS if repr(name) in str(records[0].message)]
    assert named and all(
        dfs.svymean("~ y", DESIGN, name, inclusion="~ y + x").inclusion for name in named
    )


def test_svytotal_normalize_false_warns_unused():
    with warns_finding("unused_argument"):
        dfs.svytotal("~ y", DESIGN, "P", normalize=False)


def test_design_settings_for_other_methods_emit_no_warning():
    assert not dfs.svymean("~ y", DESIGN, "P").findings
    assert not dfs.compare("~ y", DESIGN, ["P", "P-AUG", "Eff-sub"], **OPTIONS).findings
    warned = {finding.code: finding.warns for finding in dfs.svymean("~ y", DESIGN, "CLW").findings}
    assert warned["outcome_left_out"] is False


def test_clw_outcome_in_inclusion_option_warns():
    with warns_finding("outcome_left_out"):
        dfs.svymean("~ y", DESIGN, "CLW", inclusion="~ x + y")


def test_totals_without_augmentation_warns():
    design = build_linked_design(FRAME[SAMPLED], totals={"g": FRAME.g.value_counts()}, augment=None)
    with warns_finding("unused_totals"):
        dfs.svymean("~ y", design)
    for augment in ("~ g", "~0"):
        assert not dfs.svymean("~ y", design, augment=augment).findings


def test_p_formula_right_side_suggests_svyby():
    (note,) = dfs.svymean("y ~ g", DESIGN, "P").findings
    assert note.code == "unused_right_side" and "svyby" in note.remedy
    with warns_finding("unused_right_side"):
        dfs.svymean("y ~ g", dfs.svydesign(FRAME[FRAME.in_prob], probs="p"))
