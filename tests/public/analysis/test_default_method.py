"""The design picks the default method."""

import pytest
from assertions import raises_error
from unlinked_pairs import build_unlinked_design, draw_unlinked_samples

import dfsurvey as dfs

SURVEY, PANEL = draw_unlinked_samples(slope=0)
DESIGN = build_unlinked_design(
    SURVEY.assign(asked=SURVEY["z"]), PANEL.assign(told=PANEL["z"]), augment="~ x"
)


@pytest.mark.parametrize(
    ("formula", "method"), [("y ~ x", "Eff-shrink"), ("asked ~ x", "P"), ("y ~ asked", "P")]
)
def test_svyglm_unlinked_samples_pools_only_shared_variables(formula, method):
    assert dfs.svyglm(formula, DESIGN).method == method


def test_svymean_linked_empty_nonprob_sample_uses_eff_sub():
    design = dfs.DualFrameDesign(SURVEY.assign(a=1, b=0), in_prob="a", in_nonprob="b", weights="w")
    assert dfs.svymean("~ y", design).method == "Eff-sub"


def test_svymean_nonprob_only_outcome_has_no_default():
    with raises_error("no_default_method", mentions=["told", "DR"]):
        dfs.svymean("~ told", DESIGN)
    assert dfs.svymean("~ told", DESIGN, "DR").bse["told"] > 0


def test_svymean_outcomes_with_different_defaults_raises():
    with raises_error("no_default_method", mentions="'asked'"):
        dfs.svymean("~ y + asked", DESIGN)


@pytest.mark.filterwarnings("ignore::dfsurvey.InclusionModelWarning")
def test_compare_unlinked_samples_lists_applicable_methods():
    methods = list(dfs.compare("~ y", DESIGN).table["method"])
    assert methods == ["P", "Eff-adaptive", "Eff-shrink", "Eff-sieve", "CLW", "MI", "DR", "Rake"]


def test_svyby_bundled_samples_is_near_truth_without_warning():
    design = dfs.DualFrameDesign.from_samples(
        *dfs.datasets.wage_samples(),
        weights="weight",
        strata="stratum",
        inclusion="~ education + experience + smsa",
    )
    result = dfs.svyby("~ wage", "~ region", design, na_rm=True)
    truth = dfs.datasets.cps1988().groupby("region", observed=True)["wage"].mean()
    assert (abs(result.params - truth) < 3.5 * result.bse).all()


@pytest.mark.parametrize(
    "call",
    [
        lambda **method: dfs.svyratio("~ asked", "~ y", DESIGN, **method),
        lambda **method: dfs.svychisq("~ g + I(asked > 5)", DESIGN, **method),
        lambda **method: dfs.svymean("~ y", DESIGN.subset("asked > 5"), **method),
    ],
)
def test_default_method_prob_only_variable_equals_p(call):
    result = call()
    assert repr(result) == repr(call(method="P"))
    assert "panel_unused" in [finding.code for finding in result.findings]
