"""An unreliable standard error gets a finding, and following the remedy removes it."""

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, warns_finding
from frames import build_linked_design
from held_data import (
    NONPROB_ONLY,
    PROB_ONLY,
    TRUTH,
    ignore_model_checks,
    parametrize_methods,
    replace_cells,
)

import dfsurvey as dfs

pytestmark = ignore_model_checks
FRAME = TRUTH.assign(size=np.exp(TRUTH.x / 4), rating=np.round(TRUTH.y))


@parametrize_methods
def test_svyratio_dominant_denominator_warns(method):
    design = build_linked_design(replace_cells("size", PROB_ONLY[:1], 1e4, FRAME))
    with warns_finding("dominant_unit"):
        dfs.svyratio("~ y", "~ size", design, method)
    assert not dfs.svyratio("~ y", "~ size", design.subset("size < 100"), method).findings


@parametrize_methods
def test_svyglm_high_leverage_warns(method):
    design = build_linked_design(replace_cells("size", PROB_ONLY[:2], [9, 11], FRAME))
    with warns_finding("high_leverage"):
        dfs.svyglm("y ~ g + size", design, method)
    assert not dfs.svyglm("y ~ g + pmin(size, 2)", design, method).findings


@pytest.mark.parametrize("function", [dfs.svymean, dfs.svytotal])
def test_frame_variable_has_no_findings(function):
    design = build_linked_design(FRAME)
    assert not function("~ x + I(2 * x) + I(1 * (x > 0))", design, augment="~ x").findings
    exact = function("~ I(x^2)", design, augment="~ x + I(x^2)")
    expected = (FRAME.x**2).agg("mean" if function is dfs.svymean else "sum")
    assert not exact.findings
    assert_close(exact.params, expected, rtol=1e-5)


def test_svyglm_large_panel_gives_no_false_leverage_warning():
    """Of 60 normal values, the farthest holds a tenth of their squares more often than not."""
    rng, rows = np.random.default_rng(0), np.arange(3000)
    for _ in range(10):
        frame = pd.DataFrame(rng.normal(size=(3000, 2)), columns=["x", "y"])
        design = dfs.DualFrameDesign(
            frame, in_prob=rows % 50 == 0, in_nonprob=rows < 600, probs=0.02
        )
        assert not dfs.svyglm("y ~ x", design).findings


def test_dominant_nonprob_unit_has_no_findings():
    design = build_linked_design(replace_cells("size", NONPROB_ONLY[:1], 1e4, FRAME))
    assert not dfs.svyratio("~ y", "~ size", design).findings
    assert not dfs.svyglm("y ~ size", design).findings


def test_svyby_dominant_unit_names_only_its_domain():
    design = build_linked_design(replace_cells("size", PROB_ONLY[:1], 1e4, FRAME))
    with warns_finding("dominant_unit") as records:
        dfs.svyby("~ y", "~ g", design, dfs.svyratio, denominator="~ size")
    named = [level for level in FRAME.g.unique() if f"'{level}'" in str(records[0].message)]
    assert named == [FRAME.g[PROB_ONLY[0]]]


@parametrize_methods
def test_svyquantile_heaped_value_is_noted(method):
    design = build_linked_design(FRAME)
    result = dfs.svyquantile("~ rating + y", design, 0.5, method)
    assert [finding.code for finding in result.findings] == ["heaped_quantile"]
    median = result.params.iloc[0]
    assert not dfs.svyciprop(f"~ I(rating <= {median})", design, method).findings


def test_svyratio_unsampled_tail_raises_standard_error():
    """Residuals of non-probability units add no variance, so only the correction uses them."""
    frame = FRAME.assign(psu=FRAME.index % 40, cost=FRAME["size"] + np.sin(FRAME.index) / 10)
    with_outliers = replace_cells(
        "cost", NONPROB_ONLY[:6], frame.cost[NONPROB_ONLY[:6]] + [9, -9] * 3, frame
    )
    plain, raised = (
        dfs.svyratio("~ cost", "~ size", build_linked_design(table, ids="psu", augment="~0"))
        for table in (frame, with_outliers)
    )
    assert not plain.findings and [finding.code for finding in raised.findings] == ["unseen_tail"]
    assert_close(raised.bse, 2 * plain.bse)
