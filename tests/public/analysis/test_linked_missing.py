"""Missing values in linked samples."""

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close
from scipy.special import expit

import dfsurvey as dfs

pytestmark = pytest.mark.filterwarnings("ignore::dfsurvey.DFSurveyWarning")
POPULATION_SIZE, SURVEY_SIZE = 20_000, 2_000
WEIGHT = POPULATION_SIZE / SURVEY_SIZE


def build_population():
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=POPULATION_SIZE), rng.choice(list("abc"), POPULATION_SIZE)
    y = 10 + x + (group == "a") + rng.normal(size=POPULATION_SIZE)
    return pd.DataFrame({"id": np.arange(POPULATION_SIZE), "x": x, "group": group, "y": y})


POPULATION = build_population()


def draw_samples(survey_rate=0.0, panel_rate=0.0, column="y", population=POPULATION):
    """Draw both samples. Each rate is the probability that `column` is missing for a unit."""
    rng = np.random.default_rng(1)
    in_survey = rng.permutation(POPULATION_SIZE) < SURVEY_SIZE
    in_panel = rng.random(POPULATION_SIZE) < expit(POPULATION["y"] - 10)
    survey, panel = (
        population.assign(**{column: population[column].mask(rng.random(POPULATION_SIZE) < rate)})
        for rate in (survey_rate, panel_rate)
    )
    return survey[in_survey].assign(w=WEIGHT), panel[in_panel]


def link_samples(survey, panel, *frame, **options):
    return dfs.DualFrameDesign.from_samples(survey, panel, *frame, on="id", weights="w", **options)


def get_codes(result):
    return {finding.code for finding in result.findings}


def assert_same_estimates(actual, expected, rtol=1e-7):
    assert_close(actual.params, expected.params, rtol=rtol)
    assert_close(actual.bse, expected.bse, rtol=rtol)


def assert_near_truth(result, truth):
    assert (np.abs(result.params - np.asarray(truth)) < 3.5 * result.bse).all()


def compute_total(survey, panel, weights):
    """Evaluate the estimator with a constant response rate, for other row of `weights`."""
    members = panel.dropna(subset="y")
    is_member = survey["id"].isin(members["id"]).to_numpy()
    responded = survey["y"].notna().to_numpy()
    response_rate = weights @ (is_member & responded) / (weights @ is_member)
    return members["y"].sum() + weights @ (survey["y"].fillna(0) * ~is_member) / response_rate


@pytest.mark.parametrize("column", ["y", "x", "group"])
@pytest.mark.parametrize(
    "analyse_design",
    [
        lambda design: dfs.svyglm("y ~ x", design, "P", na_rm=True),
        lambda design: dfs.svyby("~ y", "~ group", design, dfs.svytotal, "P", na_rm=True),
        lambda design: dfs.svymean("~ y", design.subset("x > 0"), "P", na_rm=True),
        lambda design: dfs.svymean("~ z", design.update(z="x * y"), "P", na_rm=True),
        lambda design: dfs.svymean("~ z", design.update(z=lambda d: d.x * d.y), "P", na_rm=True),
        lambda design: dfs.svysolve(lambda t, d: d.y - t, design, 1, "P", na_rm=True),
    ],
)
def test_p_survey_missing_values_equals_survey_alone(analyse_design, column):
    survey, panel = draw_samples(0.3, 0.1, column)
    expected = analyse_design(dfs.svydesign(survey, weights="w"))
    assert_same_estimates(analyse_design(link_samples(survey, panel)), expected)


@pytest.mark.parametrize("na_rm", [True, "nonmember"])
@pytest.mark.parametrize("rates", [(0.3, 0), (0, 0.3), (0.3, 0.3)])
def test_default_random_missing_values_is_near_truth(rates, na_rm):
    result = dfs.svymean("~ y", link_samples(*draw_samples(*rates)), na_rm=na_rm)
    assert result.method == "Eff-sub"
    assert_near_truth(result, POPULATION["y"].mean())
    assert not any(finding.warns for finding in result.findings)


def test_total_constant_response_rate_matches_formula_and_jackknife():
    survey, panel = draw_samples(0.3, 0.3)
    # Ties in a constant outcome leave no predictor of response to select.
    survey, panel = (table.assign(y=table["y"] * 0 + 1) for table in (survey, panel))
    design = link_samples(survey, panel)
    weights = (1 - np.eye(SURVEY_SIZE)) * WEIGHT * SURVEY_SIZE / (SURVEY_SIZE - 1)
    expected_se = np.sqrt((SURVEY_SIZE - 1) * compute_total(survey, panel, weights).var())
    for variant in (design, dfs.as_svrepdesign(design, type="JK1")):
        result = dfs.svytotal("~ y", variant, na_rm=True)
        expected = compute_total(survey, panel, survey["w"].to_numpy())
        assert result.params.iloc[0] == pytest.approx(expected)
        assert result.bse.iloc[0] == pytest.approx(expected_se, rel=0.005)


@pytest.mark.parametrize("rate", [expit(POPULATION["y"] - 12), 0.7 * expit(POPULATION["y"] - 10)])
def test_variance_outcome_dependent_response_matches_numerical_influence(rate):
    """Scaling a cluster's weights moves the estimate by that cluster's score."""
    survey, panel = draw_samples(rate)
    survey = survey.assign(cluster=np.arange(SURVEY_SIZE) % 8)

    def estimate_total(weights):
        design = link_samples(survey.assign(w=weights), panel, ids="cluster")
        return dfs.svytotal("~ y", design, "Eff-sub", na_rm=True)

    result, step = estimate_total(WEIGHT), 1e-5
    perturbed = [estimate_total(WEIGHT * (1 + step * (survey["cluster"] == k))) for k in range(8)]
    scores = np.array([other.params.iloc[0] - result.params.iloc[0] for other in perturbed]) / step
    assert result.bse.iloc[0] == pytest.approx(np.sqrt(8 * scores.var(ddof=1)), rel=0.01)


def test_default_high_values_skip_survey_is_near_truth():
    design = link_samples(*draw_samples(expit(POPULATION["y"] - 12)))
    assert_near_truth(dfs.svymean("~ y", design, na_rm=True), POPULATION["y"].mean())


def test_svyby_response_rate_differs_by_group_is_near_truth():
    design = link_samples(*draw_samples(np.where(POPULATION["group"] == "b", 0.5, 0.1)))
    result = dfs.svyby("~ y", "~ group", design, dfs.svytotal, na_rm=True)
    assert_near_truth(result, POPULATION.groupby("group")["y"].sum())


@pytest.mark.parametrize("method", ["Eff-sub", "Eff-sieve", "Eff-adaptive", "Eff-shrink"])
@pytest.mark.parametrize("has_undefined_units", [False, True])
def test_pooled_method_with_frame_is_near_truth(method, has_undefined_units):
    population = POPULATION.assign(
        y=POPULATION["y"].mask(has_undefined_units & (POPULATION.x < -1))
    )
    samples = draw_samples(0.3, 0.3, population=population)
    design = link_samples(*samples, POPULATION[["id", "x"]], augment="~ x", inclusion="~ y")
    assert_near_truth(dfs.svymean("~ y", design, method, na_rm=True), population["y"].mean())
    assert_near_truth(dfs.svytotal("~ y", design, method, na_rm=True), population["y"].sum())


@pytest.mark.parametrize("column", ["y", "x", "group"])
def test_functions_missing_values_in_any_role_are_near_truth(column):
    design = link_samples(*draw_samples(0.4, 0.1, column))
    coefficients = np.polyfit(POPULATION["x"], POPULATION["y"], 1)[::-1]
    assert_near_truth(dfs.svyglm("y ~ x", design, na_rm=True), coefficients)
    assert_near_truth(dfs.svyquantile("~ y", design, 0.5, na_rm=True), POPULATION["y"].median())
    by_group = dfs.svyby("~ y", "~ group", design, na_rm=True)
    assert_near_truth(by_group, POPULATION.groupby("group")["y"].mean())
    in_subset = dfs.svytotal("~ y", design.subset("x > 0"), na_rm=True)
    assert_near_truth(in_subset, POPULATION.query("x > 0")["y"].sum())


def test_svysolve_missing_values_equals_svymean():
    design = link_samples(*draw_samples(0.3, 0.2))
    result = dfs.svysolve(lambda theta, data: data["y"] - theta, design, 1, na_rm=True)
    assert_same_estimates(result, dfs.svymean("~ y", design, na_rm=True), rtol=1e-5)


def test_svysummary_missing_values_equals_svymean():
    design = link_samples(*draw_samples(0.3, 0.2))
    table = dfs.svysummary("~ x + y", design).tidy()
    expected = [dfs.svymean(f"~ {name}", design, na_rm=True).params.iloc[0] for name in "xy"]
    assert_close(table["estimate"], expected)


def test_default_undefined_variable_equals_domain_analysis():
    population = POPULATION.assign(y=POPULATION["y"].where(POPULATION["x"] > 0))
    design = link_samples(*draw_samples(population=population))
    expected = dfs.svytotal("~ y", link_samples(*draw_samples()).subset("x > 0"))
    assert_same_estimates(dfs.svytotal("~ y", design, na_rm=True), expected)


@pytest.mark.parametrize("member_rate", [0.7, 1.0])
def test_default_members_skip_survey_more_often_is_near_truth(member_rate):
    is_member = POPULATION["id"].isin(draw_samples()[1]["id"])
    design = link_samples(*draw_samples(np.where(is_member, member_rate, 0.1)))
    assert_near_truth(dfs.svytotal("~ y", design, na_rm=True), POPULATION["y"].sum())


def test_variance_census_with_nonresponse_is_positive():
    survey = POPULATION.assign(y=POPULATION["y"].mask(POPULATION["id"] % 4 == 0), w=1.0)
    design = link_samples(survey.assign(size=POPULATION_SIZE), draw_samples()[1], fpc="size")
    result = dfs.svymean("~ y", design, na_rm=True)
    assert result.bse.iloc[0] > 0
    assert_near_truth(result, POPULATION["y"].mean())


def test_relative_variance_missing_values_refers_to_survey_alone():
    design = link_samples(*draw_samples(0.3, 0.2))
    pooled, alone = (dfs.svymean("~ y", design, name, na_rm=True) for name in ("Eff-sub", "P"))
    assert_close(pooled.diagnostics.relative_variance, (pooled.bse / alone.bse) ** 2)


@pytest.mark.parametrize("na_rm", [True, "nonmember"])
@pytest.mark.parametrize(
    ("rates", "expected_method"), [((0.3, 0), "P"), ((0, 0.3), "P"), ((0.3, 0.3), "Eff-sub")]
)
def test_overlap_flag_pools_only_if_missing_shares_agree(rates, expected_method, na_rm):
    survey, panel = draw_samples(*rates)
    survey = survey.assign(in_panel=survey["id"].isin(panel["id"]))
    design = dfs.DualFrameDesign.from_samples(survey, panel, overlap="in_panel", weights="w")
    result = dfs.svymean("~ y", design, na_rm=na_rm)
    assert result.method == expected_method
    assert ("unknown_members" in get_codes(result)) == (expected_method == "P")
    assert_near_truth(result, POPULATION["y"].mean())


def test_one_table_unequal_missing_shares_equals_p_aug():
    table = dfs.datasets.wage_survey()
    wage = table["wage"].mask(~table["in_prob"] & (np.arange(len(table)) % 3 == 0))
    design = dfs.DualFrameDesign(
        table.assign(wage=wage),
        in_prob="in_prob",
        in_nonprob="in_nonprob",
        probs="pi_p",
        augment="~ education",
    )
    expected = dfs.svymean("~ wage", design, "P-AUG")
    assert_same_estimates(dfs.svymean("~ wage", design, na_rm=True), expected)
    assert "Missing, n" not in str(dfs.svysummary("~ wage", design).to_frame())


def test_svysummary_unequal_missing_shares_in_by_uses_one_method():
    survey, panel = draw_samples(0, 0.3, "group")
    survey = survey.assign(in_panel=survey["id"].isin(panel["id"]))
    design = dfs.DualFrameDesign.from_samples(survey, panel, overlap="in_panel", weights="w")
    actual, expected = (dfs.svysummary("~ y", design, "~ group", name) for name in (None, "P"))
    pd.testing.assert_frame_equal(actual.to_frame(), expected.to_frame())


def test_svysummary_unlinked_samples_pvalues_equal_p():
    survey, panel = (table.assign(high=table["x"] > 0) for table in draw_samples())
    design = dfs.DualFrameDesign.from_samples(survey, panel, weights="w")
    actual, expected = (
        dfs.svysummary("~ x + high", design, "~ group", name).tidy()["p_value"]
        for name in (None, "P")
    )
    assert_close(actual, expected, rtol=0.02)
