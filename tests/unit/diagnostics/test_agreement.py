"""The agreement test in each method's result, and the methods side by side."""

import warnings

import numpy as np
import pytest
from assertions import assert_close, warns_finding
from frames import build_linked_design, generate_sampled_frame
from scipy import stats

import dfsurvey as dfs
from dfsurvey.variance.wald import compute_wald_test

REFERENCE_BY_METHOD = {
    "Eff-sieve": "Eff-sub",
    "Eff-DML": "Eff-sub",
    "Eff-adaptive": "Eff-sub",
    "NP": "P",
    "CLW": "P",
    "CLW+P": "P",
    "MI": "P",
    "DR": "P",
}


@pytest.fixture(scope="module")
def design():
    return build_linked_design(generate_sampled_frame())


@pytest.fixture(scope="module")
def misspecified():
    """Inclusion depends on y, and the model says that it depends on nothing."""
    return build_linked_design(generate_sampled_frame(size=12_000), inclusion="~ 1", augment="~ g")


@pytest.mark.parametrize(("method", "reference"), REFERENCE_BY_METHOD.items())
def test_agreement_wrong_model_warns(misspecified, method, reference):
    with warns_finding("disagreement"):
        result = dfs.svymean("~ y", misspecified, method)
    assert result.agreement.pvalue < 0.001
    assert result.agreement.name.endswith(f" {reference}")
    assert "Agreement test:" in str(result.summary())


@pytest.mark.parametrize(
    "analyse",
    [
        lambda design, **method: dfs.svytotal("~ y", design, **method),
        lambda design, **method: dfs.svyglm("y ~ x", design, **method),
        lambda design, **method: dfs.svyratio("~ y", "~ b", design, **method),
        lambda design, **method: dfs.svyquantile("~ y", design, 0.5, **method),
        lambda design, **method: dfs.svyby("~ y", "~ g", design, **method),
        lambda design, **method: dfs.svyciprop("~ I(y > 2)", design, **method),
    ],
)
def test_agreement_wrong_model_warns_in_every_function(misspecified, analyse):
    with pytest.warns(dfs.InclusionModelWarning):
        analyse(misspecified, method="Eff-sieve")


@pytest.mark.parametrize("method", ["P", "P-AUG", "Eff-sub"])
def test_agreement_model_free_method_has_no_test(misspecified, method):
    result = dfs.svymean("~ y", misspecified, method)
    assert result.agreement is None
    assert "Agreement" not in str(result.summary())


def test_agreement_warns_only_when_test_rejects(design):
    for inclusion in ("~ y + x", "~ y", "~ x", "~ 1"):
        with warnings.catch_warnings(record=True) as records:
            warnings.simplefilter("always", dfs.InclusionModelWarning)
            test = dfs.svymean("~ y", design, "Eff-sieve", inclusion=inclusion).agreement
        assert bool(records) == (test.pvalue < 0.05)
        assert (
            dfs.check_inclusion("~ y", design, inclusion=inclusion).agreement.pvalue == test.pvalue
        )


@pytest.mark.filterwarnings("ignore::dfsurvey.errors.InclusionModelWarning")
def test_agreement_factor_has_levels_less_one_df(design):
    banded = design.update(band=np.digitize(generate_sampled_frame()["y"], [1, 2, 3]).astype(str))
    assert dfs.svymean("~ band", banded, "Eff-sieve").agreement.df == 3


def test_compute_wald_test_equals_hotelling():
    rows = np.random.default_rng(0).normal(0.2, size=(30, 3))
    mean, covariance = rows.mean(axis=0), np.cov(rows.T) / 30
    squared = mean @ np.linalg.solve(covariance, mean)
    # A redundant fourth column changes nothing.
    wide = np.vstack([np.eye(3), np.ones(3)])
    test = compute_wald_test(wide @ mean, wide @ covariance @ wide.T, 29)
    assert_close([stats.chi2.sf(test.statistic, 3), test.rank], [test.pvalue, 3])
    assert_close(test.pvalue, stats.f.sf(squared * 27 / (29 * 3), 3, 27))


@pytest.mark.filterwarnings("ignore::dfsurvey.errors.InclusionModelWarning")
def test_compare_matches_each_method(design):
    table = dfs.compare("~ y", design).table.set_index("method")
    assert list(table.index) == ["P", "P-AUG", "Eff-sub", "Eff-adaptive", "Eff-sieve"]
    for method, row in table.iterrows():
        expected = dfs.svymean("~ y", design, method)
        assert_close([row.estimate, row.std_error], [expected.params["y"], expected.bse["y"]])
        assert_close([row.conf_low, row.conf_high], expected.conf_int().loc["y"])
    assert_close(table["relative_variance"], (table["std_error"] / table["std_error"]["P"]) ** 2)
    assert table["assumption"].str.contains("inclusion model").tolist() == [0, 0, 0, 1, 1]


def test_compare_wrong_model_is_reported(misspecified):
    with pytest.warns(dfs.InclusionModelWarning):
        comparison = dfs.compare("y ~ x", misspecified, ["P", "eff_sieve"], statistic=dfs.svyglm)
    assert comparison.table["term"].tolist() == ["Intercept", "x"] * 2
    assert "rejects at 5% for Eff-sieve" in str(comparison)


def test_compare_failed_method_has_reason():
    comparison = dfs.compare("~ y", build_linked_design(generate_sampled_frame(), inclusion=None))
    assert list(comparison) == ["P", "P-AUG", "Eff-sub"]
    assert list(comparison.failures) == ["Eff-adaptive", "Eff-sieve"]
    assert "inclusion" in comparison.failures["Eff-sieve"]


@pytest.mark.filterwarnings("ignore::dfsurvey.DFSurveyWarning")
def test_agreement_many_domains_have_nominal_size():
    draws, rng, rejection_count = 40, np.random.default_rng(0), 0
    for seed in range(draws):
        design = (
            dfs.simulation.Scenario("S1").design(seed).update(area=rng.integers(20, size=10_000))
        )
        rejection_count += (
            dfs.svyby("y", "area", design, method="Eff-sieve").agreement.pvalue < 0.05
        )
    assert rejection_count <= stats.binom.ppf(0.999, draws, 0.05)


def test_agreement_shared_bias_across_domains_warns():
    design = dfs.DualFrameDesign(
        dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    )
    formulas = {"inclusion": "~ log(wage)", "augment": "~ education + experience + region"}
    with pytest.warns(dfs.InclusionModelWarning):
        dfs.svyby("wage", "region", design, method="Eff-sieve", **formulas)
