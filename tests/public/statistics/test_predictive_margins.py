"""Predictive margins, against identities. test_models_against_r.py compares them with R."""

import numpy as np
import pytest
from assertions import assert_close, raises_error, warns_finding
from held_data import ignore_unused_options

import dfsurvey as dfs

# Inclusion depends on the wage, so CLW, MI and DR correctly warn.
pytestmark = pytest.mark.filterwarnings("ignore::dfsurvey.InclusionModelWarning")


@pytest.fixture(scope="module")
def design():
    return dfs.DualFrameDesign(
        dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p",
        inclusion="~ log(wage) + education + smsa",
    )  # fmt: skip


@pytest.mark.parametrize("method", ["P", "Eff-sub", "Eff-sieve", "CLW"])
def test_svypredmeans_without_covariates_equals_group_means(design, method):
    options = {"method": method, "augment": "~0"}
    margins = dfs.svypredmeans(dfs.svyglm("wage ~ 1", design, **options), "~ region", design)
    means = dfs.svyby("~ wage", "~ region", design, **options)
    assert margins.method == method
    assert_close(margins.params, means.params)
    assert_close(margins.bse, means.bse)


def test_svypredmeans_standard_error_equals_stacked_equations(design):
    def compute_scores(theta, rows):
        x = np.column_stack([np.ones(len(rows)), rows["education"], rows["smsa"] == "yes"])
        scores = x * (rows["wage"].to_numpy() - np.exp(x @ theta[:3]))[:, None]
        return np.column_stack([scores, np.exp(x[:, :2] @ theta[:2]) - theta[3]])

    fit = dfs.svyglm("wage ~ education", design, family="poisson", augment="~0")
    margins = dfs.svypredmeans(fit, "~ smsa", design)
    expected = dfs.svysolve(compute_scores, design, start=[5, 0.1, 0, 500], augment="~0")
    assert_close(margins.params.iloc[0], expected.params.iloc[3])
    assert_close(margins.bse.iloc[0], expected.bse.iloc[3], rtol=1e-5)


@pytest.mark.parametrize("method", ["P", "P-AUG", "Eff-adaptive", "MI", "DR"])
@ignore_unused_options
def test_svypredmeans_of_linear_model_differ_by_coefficient(design, method):
    fit = dfs.svyglm("wage ~ education + smsa", design, method, augment="~ education + smsa")
    margins = dfs.svypredmeans(fit, "~ smsa", design)
    assert np.isfinite(margins.bse).all()
    difference = margins.params.diff().iloc[1] - fit.params.iloc[-1]
    assert abs(difference) < (fit.bse.iloc[-1] if method == "Eff-adaptive" else 1e-6)


@pytest.mark.parametrize("method", ["P", "Eff-sub"])
def test_svypredmeans_by_group_equals_subset(design, method):
    fit = dfs.svyglm("wage ~ education", design, method)
    by = dfs.svyby(fit, "~ region", design, dfs.svypredmeans, groupfactor="~ smsa")
    expected = dfs.svypredmeans(fit, "~ smsa", design.subset("region == 'south'"))
    assert_close(by.params["south"], expected.params)
    assert_close(by.bse["south"], expected.bse)


def test_svypredmeans_with_empty_cell_gives_nan(design):
    subset = design.subset("!(region == 'west' & smsa == 'no')")
    with warns_finding("aliased"):
        fit = dfs.svyglm("wage ~ region * smsa", subset)
    with warns_finding("not_estimable") as records:
        margins = dfs.svypredmeans(fit, "~ smsa", subset)
    assert any("smsa[no]" in str(record.message) for record in records)
    assert margins.params.isna().tolist() == margins.bse.isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("group", "options", "code", "mentions"),
    [
        ("~ smsa + region", {}, "wrong_formula_shape", "smsa + region"),
        ("~ I(education > 12)", {}, "not_estimable", "education"),
        ("~ smsa", {"predictat": ["maybe"]}, "unknown_level", ["maybe", "smsa"]),
        ("~ education", {"predictat": ["high"]}, "invalid_type", "`predictat`"),
        ("~ I(wage > 5)", {}, "conflicting_arguments", "wage > 5"),
    ],
)
def test_svypredmeans_with_invalid_argument_raises(design, group, options, code, mentions):
    with raises_error(code, mentions=mentions):
        dfs.svypredmeans(dfs.svyglm("wage ~ education", design), group, design, **options)
