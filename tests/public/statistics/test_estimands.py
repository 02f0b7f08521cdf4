"""A formula or a mask defines the same estimand for every method and storage format."""

import numpy as np
import pytest
from assertions import warns_finding
from frames import build_linked_design
from held_data import (
    FRAME,
    SAMPLED,
    TRUTH,
    assert_results_close,
    build_design_from_samples,
    ignore_model_checks,
    parametrize_methods,
    replace_cells,
    split_tables,
)

import dfsurvey as dfs

pytestmark = ignore_model_checks

DESIGN = build_linked_design(FRAME)
PROB_ROWS = FRAME[FRAME.in_prob]


@parametrize_methods
def test_formula_aggregate_in_outcome_uses_prob_sample(method):
    assert PROB_ROWS.y.between(PROB_ROWS.y.median(), FRAME.y.median(), "neither").any()
    expected = dfs.svymean(f"~ I(y < {PROB_ROWS.y.median()})", DESIGN, method)
    assert_results_close(dfs.svymean("~ I(y < median(y))", DESIGN, method), expected)
    assert_results_close(dfs.svymean("~ low", DESIGN.update(low="y < median(y)"), method), expected)


@parametrize_methods
def test_formula_aggregate_in_group_uses_prob_sample(method):
    expected = dfs.svyby("~ x", f"~ I(y < {PROB_ROWS.y.median()})", DESIGN, method=method)
    assert_results_close(dfs.svyby("~ x", "~ I(y < median(y))", DESIGN, method=method), expected)


@parametrize_methods
@pytest.mark.filterwarnings("ignore:'b' is missing for")
def test_scale_in_regressor_uses_domain_before_na_rm(method):
    design = build_linked_design(
        replace_cells("b", PROB_ROWS.index[PROB_ROWS.x > 1], np.nan)
    ).subset("g != 'c'")
    x = PROB_ROWS.x[PROB_ROWS.g != "c"]
    fits = [
        dfs.svyglm(f"b ~ {term}", design, method, na_rm=True)
        for term in ("scale(x)", f"I((x - {x.mean()}) / {x.std()})")
    ]
    assert_results_close(*fits)


def test_formula_aggregate_counts_flagged_unit_once():
    flagged = build_design_from_samples(*split_tables(), overlap="panel")
    expected = dfs.svymean(f"~ I(y - {PROB_ROWS.y.mean()})", flagged)
    assert_results_close(dfs.svymean("~ I(y - mean(y))", flagged), expected)


def test_formula_aggregate_of_nonprob_only_column_warns():
    survey, panel, _ = split_tables()
    design = build_design_from_samples(
        survey.drop(columns="y"), panel, inclusion="~ x", augment=None
    )
    with warns_finding("unweighted_summary"):
        dfs.svymean("~ I(y < median(y))", design, "CLW")


def test_svyby_shared_aggregate_warns():
    with warns_finding("shared_constant"):
        dfs.svyby("~ I(y < median(y))", "~ g", DESIGN)


@pytest.mark.parametrize("mask", [FRAME.x >= 0.5, FRAME.g != "a", FRAME.x * FRAME.index > 100])
def test_subset_mask_on_streamed_frame_matches_in_memory(mask, tmp_path):
    FRAME.to_parquet(tmp_path / "frame.parquet")
    streamed = build_linked_design(tmp_path / "frame.parquet")
    assert_results_close(
        dfs.svymean("~ y", streamed.subset(mask)), dfs.svymean("~ y", DESIGN.subset(mask))
    )


@pytest.mark.parametrize("function", [dfs.svymean, dfs.svytotal, dfs.svytable])
def test_outcome_level_only_on_frame_warns(function):
    design = build_linked_design(replace_cells("g", TRUTH.index[~SAMPLED][:5], "d"))
    with warns_finding("unreached_level"):
        function("~ g", design)


def test_svymean_np_in_domain_warns_of_mixed_divisors():
    with warns_finding("mixed_divisors"):
        dfs.svymean("~ y", DESIGN.subset("x > 0"), "NP")


def test_svyglm_fixed_trial_count_has_default_inclusion_model():
    design = build_linked_design(FRAME.assign(k=FRAME.y.round().clip(0, 5)), inclusion=None)
    arguments = {"formula": "cbind(k, 5 - k) ~ x", "design": design, "family": "binomial"}
    assert_results_close(
        dfs.svyglm(**arguments, method="Eff-sieve"),
        dfs.svyglm(**arguments, method="Eff-sieve", inclusion="~ k + x"),
    )
