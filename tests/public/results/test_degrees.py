"""A contrast's degrees of freedom are those that it would have if estimated directly."""

import numpy as np
import pytest
from assertions import assert_close

import dfsurvey as dfs

FRAME = dfs.datasets.wage_survey()
FRAME["psu"] = np.arange(len(FRAME)) % 24
FRAME["year"] = FRAME.education + 2000


@pytest.fixture(scope="module", params=[None, "psu"])
def design(request):
    return dfs.DualFrameDesign(
        FRAME, in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p", ids=request.param
    )


def assert_same_interval(found, expected):
    assert_close(np.ravel(found), np.ravel(expected), atol=2e-3 * np.ptp(np.ravel(expected)))


def test_svycontrast_sum_of_domain_totals_equals_overall_total(design):
    totals = dfs.svyby("~ wage", "~ region + ethnicity", design, dfs.svytotal)
    whole = dfs.svycontrast(totals, [1] * 8)
    assert whole.df.item() > 2 * totals.df.min()
    assert_close(whole.df, dfs.svytotal("~ wage", design).df, rtol=0.2)
    regions = dfs.svycontrast(totals, np.kron(np.eye(4), [1, 1]))
    assert_same_interval(dfs.svycontrast(regions, [1] * 4).conf_int(), whole.conf_int())


def test_svycontrast_recoded_regression_gives_equal_interval(design):
    """The reference level is thin and the intercept far away, but the contrast feels neither."""
    fit = dfs.svyglm("wage ~ ethnicity + year", design)
    recoded = dfs.svyglm("wage ~ relevel(ethnicity, 'cauc') + I(year - 2012)", design)
    expected = recoded.conf_int().iloc[0]
    contrast = dfs.svycontrast(fit, "Intercept + ethnicity[T.cauc] + 2012 * year")
    assert_same_interval(contrast.conf_int(), expected)
    assert_close(contrast.df, recoded.df.iloc[0], rtol=0.2)
    prediction = fit.get_prediction({"ethnicity": "cauc", "year": 2012})
    assert_same_interval(prediction[["conf_low", "conf_high"]], expected)


def test_svycontrast_one_estimate_keeps_df_and_constant_has_interval(design):
    shares = dfs.svymean("~ region", design)
    assert dfs.svycontrast(shares, "log(region[west])").df.item() == shares.df.iloc[3]
    assert_close(dfs.svycontrast(shares, [1] * 4).conf_int(), 1)
