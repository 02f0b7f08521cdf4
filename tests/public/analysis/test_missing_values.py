"""Missing values in covariates and outcomes, and levels that one sample lacks."""

import numpy as np
import pytest
from assertions import assert_close, raises_error, warns_finding
from unlinked_pairs import POPULATION, build_unlinked_design, draw_unlinked_samples, stack_estimates

import dfsurvey as dfs

SURVEY, PANEL = draw_unlinked_samples(slope=0)
FRAME = dfs.datasets.wage_survey().rename_axis("id").reset_index()
IS_SKIPPED = np.random.default_rng(1).random(len(FRAME)) < 0.3
pytestmark = pytest.mark.filterwarnings("ignore::dfsurvey.InclusionModelWarning")
AUGMENT = "~ education + experience + region"


def mask_every_nth(table, name, step):
    return table.assign(**{name: table[name].mask(np.arange(len(table)) % step == 0)})


def get_finding(result, code):
    return next(finding for finding in result.findings if finding.code == code)


def build_linked_design(wage, **arguments):
    indicators = {"in_prob": "in_prob", "in_nonprob": "in_nonprob", "probs": "pi_p"}
    return dfs.DualFrameDesign(FRAME.assign(wage=wage), **indicators, augment=AUGMENT, **arguments)


@pytest.mark.parametrize("method", ["Eff-sieve", "Eff-shrink", "CLW", "MI", "DR"])
@pytest.mark.parametrize("name", ["y", "x"])
def test_svytotal_incomplete_nonprob_rows_equals_dropping_them(method, name):
    incomplete = mask_every_nth(PANEL, name, 5)
    retained, dropped = (
        dfs.svytotal("y ~ x", build_unlinked_design(SURVEY, panel), method, na_rm=True)
        for panel in (incomplete, incomplete.dropna())
    )
    assert_close(stack_estimates(retained), stack_estimates(dropped))


@pytest.mark.parametrize("method", ["Eff-sieve", "Eff-shrink"])
def test_svytotal_missing_survey_covariate_keeps_design_weight(method):
    survey = mask_every_nth(SURVEY, "x", 10)
    total = dfs.svytotal("~ y", build_unlinked_design(survey, PANEL), method)
    rest = dfs.svytotal("~ y", build_unlinked_design(survey.dropna(), PANEL), method)
    incomplete_rows = survey[survey["x"].isna()]
    assert_close(total.params, rest.params + incomplete_rows["w"] @ incomplete_rows["y"])
    assert get_finding(total, "rows_not_pooled").found.startswith(f"{len(incomplete_rows)} ")


@pytest.mark.parametrize("method", ["CLW", "MI", "DR"])
def test_svytotal_missing_covariate_without_survey_outcome_rescales_complete_rows(method):
    survey = mask_every_nth(SURVEY, "x", 5).drop(columns="y")
    total = dfs.svytotal("y ~ x", build_unlinked_design(survey, PANEL), method)
    rest = survey.dropna()
    rest = rest.assign(w=rest["w"] * survey["w"].sum() / rest["w"].sum())
    assert_close(
        total.params, dfs.svytotal("y ~ x", build_unlinked_design(rest, PANEL), method).params
    )
    assert get_finding(total, "rows_not_pooled").found.startswith(f"{len(survey) - len(rest)} ")


@pytest.mark.parametrize("method", ["CLW", "NP-mean", "CLW+P", "Eff-shrink"])
@pytest.mark.parametrize("na_rm", [False, True])
def test_svyby_missing_nonprob_group_warns_with_count(method, na_rm):
    panel = mask_every_nth(PANEL, "k", 9)
    with warns_finding("no_group") as records:
        dfs.svyby("~ y", "~ k", build_unlinked_design(SURVEY, panel), method=method, na_rm=na_rm)
    assert str(records[0].message).startswith(f"{panel['k'].isna().sum()} ")


@pytest.mark.parametrize("method", ["CLW", "NP-mean", "CLW+P", "Eff-shrink"])
def test_svymean_outcomes_missing_on_different_rows_warns_with_counts(method):
    panel = mask_every_nth(PANEL.assign(z=PANEL["y"] ** 2), "z", 9)
    design = build_unlinked_design(SURVEY.assign(z=SURVEY["y"] ** 2), panel)
    with warns_finding("uneven_gaps") as records:
        dfs.svymean("~ y + z", design, method, na_rm=True)
    assert f"y: 0, z: {panel['z'].isna().sum()}" in str(records[0].message)


@pytest.mark.parametrize("method", ["CLW", "MI", "DR"])
def test_nonprob_method_missing_survey_outcome_is_unchanged(method):
    incomplete, whole = (
        dfs.svytotal("y ~ x", build_unlinked_design(survey, PANEL), method, na_rm=True)
        for survey in (mask_every_nth(SURVEY, "y", 5), SURVEY)
    )
    assert_close(stack_estimates(incomplete), stack_estimates(whole))


def test_svyby_missing_nonprob_group_is_near_truth():
    design = build_unlinked_design(SURVEY, mask_every_nth(PANEL, "k", 2))
    with warns_finding("no_group"):
        totals = dfs.svyby("~ y", "~ k", design, dfs.svytotal, "Eff-sieve", na_rm=True)
    truth = POPULATION.groupby("k", observed=True)["y"].sum()
    assert (abs(totals.params - truth) < 4 * totals.bse).all()


@pytest.mark.parametrize("method", ["Eff-sieve", "Eff-shrink"])
@pytest.mark.parametrize("level", ["a", "d"])
def test_svytotal_prob_only_level_uses_design_weights(method, level):
    panel, inside = PANEL[PANEL["g"] != level], SURVEY["g"] == level
    with warns_finding("level_in_one_sample") as records:
        total = dfs.svytotal("~ y", build_unlinked_design(SURVEY, panel), method)
    assert repr(level) in str(records[0].message)
    rest = dfs.svytotal("~ y", build_unlinked_design(SURVEY[~inside], panel), method).params
    assert_close(total.params, rest + SURVEY["w"][inside] @ SURVEY["y"][inside])


@pytest.mark.parametrize("method", ["Eff-sieve", "Eff-shrink"])
def test_svymean_nonprob_only_level_equals_dropping_it(method):
    is_recoded = np.arange(len(PANEL)) % 50 == 0
    with warns_finding("level_in_one_sample") as records:
        result = dfs.svymean(
            "~ y",
            build_unlinked_design(SURVEY, PANEL.assign(g=PANEL["g"].mask(is_recoded, "e"))),
            method,
        )
    assert "'e'" in str(records[0].message)
    without = dfs.svymean("~ y", build_unlinked_design(SURVEY, PANEL[~is_recoded]), method)
    assert_close(stack_estimates(result), stack_estimates(without))


def test_svymean_covariate_in_one_sample_raises():
    with raises_error("inclusion_model_failed", mentions="'x'"):
        dfs.svymean("~ y", build_unlinked_design(SURVEY, PANEL.drop(columns="x")))


def test_eff_sieve_linked_missing_covariate_is_near_truth():
    incomplete = FRAME["education"].mask(FRAME.index % 40 == 0)
    design = build_linked_design(FRAME["wage"]).update(years=incomplete)
    result = dfs.svymean("~ wage", design, "Eff-sieve", inclusion="~ log(wage) + years + smsa")
    assert abs(result.params["wage"] - 603.73) < 3 * result.bse["wage"] < 3 * 9
    assert not get_finding(result, "rows_not_pooled").warns


def test_svymean_unit_level_missing_values_emits_no_warning():
    """Members have fewer missing values, but the same units have them in both samples."""
    design = build_linked_design(FRAME["wage"].mask(FRAME["education"] < 13))
    result = dfs.svymean("~ wage", design, na_rm=True)
    assert not [finding for finding in result.findings if finding.warns]


@pytest.mark.parametrize("method", ["Eff-sub", "Eff-shrink"])
def test_svyby_keyed_nonprob_nonresponse_equals_dropping_rows(method):
    survey = FRAME.loc[FRAME["in_prob"], ["id", "wage", "pi_p"]]
    panel = FRAME.assign(wage=FRAME["wage"].mask(IS_SKIPPED)).loc[
        FRAME["in_nonprob"], ["id", "wage"]
    ]
    frame = FRAME.drop(columns=["wage", "pi_p"])
    models = {"augment": AUGMENT, "inclusion": "~ log(wage) + education + smsa"}
    retained, dropped = (
        dfs.DualFrameDesign.from_samples(survey, table, frame, on="id", probs="pi_p", **models)
        for table in (panel, panel.dropna())
    )
    assert_close(
        stack_estimates(
            dfs.svyby("~ wage", "~ region", retained, method=method, na_rm="nonmember")
        ),
        stack_estimates(dfs.svyby("~ wage", "~ region", dropped, method=method)),
        rtol=1e-6,
    )


@pytest.mark.parametrize("method", ["CLW", "Rake", "MI", "DR"])
@pytest.mark.parametrize("function", [dfs.svymean, dfs.svytotal])
def test_agreement_test_missing_survey_outcome_uses_complete_rows(method, function):
    survey, panel = draw_unlinked_samples(slope=0.5)
    incomplete = mask_every_nth(survey, "y", 4)
    result, unasked, answered = (
        function("y ~ x + g", build_unlinked_design(table, panel, pps="poisson"), method)
        for table in (incomplete, survey.drop(columns="y"), incomplete.dropna())
    )
    assert_close(stack_estimates(result), stack_estimates(unasked))
    assert result.agreement.statistic == pytest.approx(answered.agreement.statistic)
    assert "Nothing in the data" not in str(result.summary()) and unasked.agreement is None


@pytest.mark.parametrize("method", ["MI", "DR"])
def test_svyglm_imputation_missing_survey_regressor_equals_complete_rows(method):
    survey = mask_every_nth(SURVEY.drop(columns="y"), "x", 10)
    incomplete, complete = (
        dfs.svyglm("y ~ x", build_unlinked_design(table, PANEL), method, augment="~ x + g")
        for table in (survey, survey.dropna())
    )
    assert_close(incomplete.params, complete.params, rtol=1e-3)
