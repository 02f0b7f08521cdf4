"""Average marginal effects, against statsmodels, identities and a jackknife."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from assertions import assert_close, raises_error, warns_finding
from frames import build_linked_design, generate_sampled_frame
from held_data import assert_results_close, ignore_model_checks

import dfsurvey as dfs

pytestmark = ignore_model_checks
FRAME = generate_sampled_frame()
ROWS = FRAME[FRAME.in_prob].assign(w=lambda table: 1 / table.p, psu=lambda table: table.index % 60)
SURVEY_DESIGN = dfs.svydesign(data=ROWS, weights="w", ids="psu")
DUAL_DESIGN = build_linked_design(FRAME)


def compute_expected_effects(weights, family):
    """Return the effects of x and s in b ~ x * s + x², under `weights` and `family`."""

    def build_matrix(x, v):
        return np.column_stack([np.ones(len(x)), x, v + 0 * x, x * v, x**2])

    x, v = ROWS.x.to_numpy(), (ROWS.s == "v").to_numpy(float)
    fit = sm.GLM(ROWS.b.to_numpy(), build_matrix(x, v), family, var_weights=weights).fit(tol=1e-12)
    _, linear, _, interaction, square = fit.params
    link_slope = family.link.inverse_deriv(build_matrix(x, v) @ fit.params)
    change = fit.predict(build_matrix(x, 1)) - fit.predict(build_matrix(x, 0))
    return np.average(
        [link_slope * (linear + interaction * v + 2 * square * x), change], 1, weights
    )


@pytest.mark.parametrize(
    "family", [sm.families.Binomial(), sm.families.Binomial(sm.families.links.Probit())]
)
def test_get_margeff_binomial_matches_direct_calculation_and_jackknife(family):
    actual = dfs.svyglm("b ~ x * s + I(x^2)", SURVEY_DESIGN, family=family).get_margeff()
    assert list(actual.params.index) == ["x", "s[T.v]"]
    weights = ROWS.w.to_numpy()
    assert_close(actual.params, compute_expected_effects(weights, family), rtol=1e-6)
    replicates = [
        compute_expected_effects(weights * np.where(ROWS.psu == k, 1e-9, 1), family)
        for k in range(60)
    ]
    assert_close(actual.bse, np.sqrt(59 * np.var(replicates, axis=0)), rtol=0.1)


def test_get_margeff_with_perfect_fit_has_variance_of_mean():
    """With an almost perfect fit, the effect and its variance are those of the mean of 2x."""
    design = SURVEY_DESIGN.update(square=lambda table: table.x**2 + 1e-7 * table.y)
    actual = dfs.svyglm("square ~ poly(x, 2)", design).get_margeff()
    expected = dfs.svymean("~ I(2 * x)", design)
    assert_close([actual.params, actual.bse], [expected.params, expected.bse], rtol=1e-4)


@pytest.mark.parametrize("method", ["P", "Eff-sub", "Eff-sieve", "Eff-shrink"])
def test_get_margeff_of_linear_model_equals_coefficients(method):
    fit = dfs.svyglm("y ~ x + relevel(g, 'b') + I(s == 'u')", DUAL_DESIGN.subset("x > -1"), method)
    actual = fit.get_margeff()
    assert actual.method == method and list(actual.params.index) == list(fit.params.index[1:])
    assert_close([actual.params, actual.bse], [fit.params[1:], fit.bse[1:]], rtol=1e-5)


def test_get_margeff_with_steps_dummies_and_logs_differentiates_only_smooth_terms():
    design = SURVEY_DESIGN.update(k="round(x)", money="exp(4 * x)")
    fit = dfs.svyglm("y ~ k + I(k > 0) + b + log(money)", design)
    actual = fit.get_margeff(dummy=True).params
    assert list(actual.index) == ["k", "b[T.1]", "money"]
    inverse = np.average(np.exp(-4 * ROWS.x), weights=ROWS.w)
    assert_close(actual, fit.params.iloc[[1, 3, 4]] * [1, 1, inverse], rtol=1e-4)
    with warns_finding("no_slope") as records:
        actual = dfs.svyglm("y ~ ifelse(k > 0, 1, 0) + b", design).get_margeff().params
    assert any("'k'" in str(record.message) for record in records)
    assert actual.isna().tolist() == [True, False]


def test_get_margeff_with_empty_cell_gives_nan_for_affected_effects():
    with warns_finding("aliased"), warns_finding("not_estimable"):
        actual = dfs.svyglm(
            "y ~ x + g * s", SURVEY_DESIGN.subset("g != 'c' | s == 'u'")
        ).get_margeff()
    assert list(actual.params.dropna().index) == ["x", "g[T.b]"]


def test_get_margeff_after_pickling_requires_design():
    fit = dfs.svyglm("b ~ x + s", DUAL_DESIGN, family="binomial")
    pickled = pickle.dumps(fit)
    assert len(pickled) < len(pickle.dumps(DUAL_DESIGN)) / 5
    with raises_error("missing_argument", mentions="design=design"):
        pickle.loads(pickled).get_margeff()
    assert_results_close(
        pickle.loads(pickled).get_margeff("s", design=DUAL_DESIGN), fit.get_margeff("s")
    )
    with raises_error("unknown_name", mentions="'z'"):
        fit.get_margeff("z")


@pytest.mark.parametrize("design", [SURVEY_DESIGN, DUAL_DESIGN, dfs.as_svrepdesign(SURVEY_DESIGN)])
def test_get_margeff_by_group_equals_subsets(design):
    fits = dfs.svyby("b ~ x * s", "~ g", design, dfs.svyglm, family="binomial")
    actual = pickle.loads(pickle.dumps(fits)).get_margeff(design=design)
    assert_results_close(actual, fits.get_margeff())
    for level in "abc":
        subset = design.subset(f"g == '{level}'")
        expected = dfs.svyglm("b ~ x * s", subset, family="binomial").get_margeff()
        assert_close(actual.params[level], expected.params)
        assert_close(actual.bse[level], expected.bse)
