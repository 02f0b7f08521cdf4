"""The bundled populations, and the survey drawn from one of them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from assertions import raises_error

from dfsurvey import datasets


def test_populations_match_published_sizes_and_means():
    men, schools = datasets.cps1988(), datasets.api()
    assert men.shape == (28155, 7)
    assert men["wage"].mean() == pytest.approx(603.7268, abs=5e-5)
    assert schools.shape == (6194, 37)
    # R: with(apipop, c(mean(api00), sum(enroll, na.rm = TRUE)))
    assert schools["api00"].mean() == pytest.approx(664.7126, abs=5e-5)
    assert schools["enroll"].sum() == 3811472
    assert {"sch.wide", "api.stu", "yr.rnd"} <= set(schools)


def test_api_school_codes_keep_leading_zeros():
    codes = datasets.api()["cds"]
    assert codes[0] == "01611190130229"
    assert codes.is_unique
    assert (codes.str.len() == 14).all()


@pytest.mark.parametrize("load", [datasets.cps1988, datasets.api, datasets.wage_survey])
def test_datasets_each_call_returns_new_table(load):
    first = load()
    original = first.copy()
    first.iloc[0, 0] = first.iloc[1, 0] = np.nan
    pd.testing.assert_frame_equal(load(), original)


def test_wage_survey_unsampled_values_are_missing():
    frame, men = datasets.wage_survey(), datasets.cps1988()
    sampled = frame["in_prob"] | frame["in_nonprob"]
    assert frame["wage"].notna().equals(sampled)
    assert frame["pi_p"].notna().equals(frame["in_prob"])
    pd.testing.assert_frame_equal(frame.loc[sampled, men.columns], men[sampled])
    assert frame["pi_p"].max() / frame["pi_p"].min() == pytest.approx(3.5)


def test_wage_survey_probabilities_match_draw():
    frame = datasets.wage_survey()
    weights = 1 / frame["pi_p"].dropna()
    assert abs(weights.sum() - len(frame)) < 4 * np.sqrt((weights * (weights - 1)).sum())
    assert abs(len(weights) - 1000) < 4 * np.sqrt(1000)


def test_wage_survey_self_selection_follows_documented_model():
    men, joined = datasets.cps1988(), datasets.wage_survey()["in_nonprob"]
    terms = np.column_stack([np.log(men["wage"]), men["education"], men["smsa"] == "yes"])
    fit = sm.Logit(joined.to_numpy(float), sm.add_constant(terms)).fit(disp=False)
    assert (np.abs(fit.params - [-8.53, 0.8, 0.1, 0.4]) < 4 * fit.bse).all()
    assert abs(joined.sum() - 4000) < 4 * np.sqrt(4000)
    assert men["wage"][joined].mean() > 1.25 * men["wage"].mean()


def test_wage_survey_same_seed_reproduces_draw():
    frame = datasets.wage_survey()
    assert pd.crosstab(frame["in_prob"], frame["in_nonprob"]).to_numpy().tolist() == [
        [23273, 3890],
        [850, 142],
    ]
    pd.testing.assert_frame_equal(datasets.wage_survey(seed=1988), frame)
    assert not datasets.wage_survey(seed=1)["in_prob"].equals(frame["in_prob"])


@pytest.mark.parametrize("seed", [-1, 1.5, None])
def test_wage_survey_invalid_seed_raises_error(seed):
    with raises_error("invalid_value", mentions="`seed`"):
        datasets.wage_survey(seed)
