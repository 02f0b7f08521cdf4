"""The outcome's coefficient in the inclusion model, fixed at other values than zero."""

import numpy as np
import pandas as pd
import pytest
from assertions import raises_error, warns_finding
from scipy import stats
from scipy.optimize import brentq

import dfsurvey as dfs

SIZE, SLOPE = 20_000, 0.6
RNG = np.random.default_rng(3)
POPULATION = pd.DataFrame({"x": RNG.normal(size=SIZE), "g": RNG.choice(list("ab"), SIZE)})
POPULATION["y"] = POPULATION.x + RNG.normal(size=SIZE)
PANEL = POPULATION[
    RNG.random(SIZE) < 1 / (1 + np.exp(3 - 0.4 * POPULATION.x - SLOPE * POPULATION.y))
]
SURVEY = POPULATION.sample(1500, random_state=1)
SIZES = POPULATION.g.value_counts()
PANEL_ONLY = dfs.DualFrameDesign.from_samples(
    None, PANEL, totals={"x": POPULATION.x.sum(), "g": SIZES}
)
MODELS = {"fpc": SIZE, "inclusion": "~ x + g"}
OUTCOME_IN_PANEL = dfs.DualFrameDesign.from_samples(
    SURVEY[["x", "g"]], PANEL, augment="~ x + g", **MODELS
)
OUTCOME_IN_BOTH = dfs.DualFrameDesign.from_samples(SURVEY, PANEL, **MODELS)
CASES = [(PANEL_ONLY, m) for m in ("Rake", "MI", "DR")] + [
    (OUTCOME_IN_PANEL, m) for m in ("Rake", "CLW", "MI", "DR")
]


@pytest.mark.filterwarnings("ignore::dfsurvey.InclusionModelWarning")
@pytest.mark.parametrize(
    ("design", "method"), [*CASES, (OUTCOME_IN_BOTH, "Eff-sieve"), (OUTCOME_IN_BOTH, "CLW+P")]
)
def test_sensitivity_zero_matches_method_and_true_coefficient_removes_bias(design, method):
    table = dfs.sensitivity("~ y", design, method, coefficients=[1e-7, SLOPE], sd=1).tidy()
    expected = dfs.svymean("~ y", design, method)
    assert list(table) == ["coefficient", "estimate", "conf_low", "conf_high"]
    for row in (0, 1):  # The second is refitted, so the curve has no step at zero.
        assert np.allclose(
            table.iloc[row, 1:], [*expected.params, *expected.conf_int().iloc[0]], atol=1e-6
        )
    errors = (table.conf_high - table.conf_low) / 4
    z_scores = (table.estimate - POPULATION.y.mean()) / errors
    assert abs(z_scores[2]) < 3 and (z_scores[0] > 3 or method == "CLW+P")


@pytest.mark.parametrize("method", ["Rake", "MI"])
def test_sensitivity_estimated_sd_matches_jackknife(method):
    """Each jackknife replicate re-estimates the SD. The sampling fraction is negligible."""
    panel, totals = PANEL[:80], {"g": SIZES}

    def estimate_point(rows):
        design = dfs.DualFrameDesign.from_samples(None, rows, totals=totals)
        return dfs.sensitivity("y ~ g", design, method, coefficients=[0.4]).tidy().iloc[1]

    expected, jackknife_estimates = (
        estimate_point(panel),
        [estimate_point(panel.drop(row)).estimate for row in panel.index],
    )
    error = (expected.conf_high - expected.conf_low) / (2 * stats.t.ppf(0.975, 79))
    assert error == pytest.approx(np.std(jackknife_estimates) * np.sqrt(79), rel=1 / np.sqrt(80))


def test_sensitivity_one_factor_matches_direct_calculation():
    curves = {
        m: dfs.sensitivity("y ~ g", PANEL_ONLY, m, coefficients=[0.5], sd=2) for m in ("Rake", "DR")
    }
    raked = robust = 0
    for level, y in PANEL.groupby("g").y:
        factors = np.exp(-0.25 * y)
        raked += SIZES[level] * np.average(y, weights=factors)
        robust += y.sum() + (SIZES[level] - len(y)) * np.average(y, weights=factors)
    actual = [curve.tidy().estimate[1] for curve in curves.values()]
    assert np.allclose(actual, np.array([raked, robust]) / SIZE)


def test_sensitivity_tipping_point_and_scale_match_direct_calculation():
    curve = dfs.sensitivity("~ y", PANEL_ONLY, "Rake")
    weights = dfs.blend(PANEL_ONLY).blend_weight.to_numpy()
    assert curve.outcome_sd**2 == pytest.approx(np.cov(PANEL.y, aweights=weights, ddof=0))
    columns = np.column_stack([np.ones(len(PANEL)), PANEL.g == "b", PANEL.x])
    slope = np.linalg.lstsq(columns, -np.log(weights), rcond=None)[0][2]
    sd = np.sqrt(np.cov(PANEL.x, aweights=weights, ddof=0))
    assert curve.covariates.index[0] == "x" and curve.covariates["x"] == pytest.approx(slope * sd)

    def estimate_at(coefficient):
        return dfs.sensitivity("~ y", PANEL_ONLY, "Rake", coefficients=[coefficient]).tidy().iloc[1]

    assert curve.tipping_point(0) == pytest.approx(
        brentq(lambda c: estimate_at(c).estimate, 0.1, 2), abs=1e-3
    )
    assert estimate_at(curve.tipping_point(0, interval=True)).conf_low == pytest.approx(0, abs=1e-3)
    assert (
        curve.tipping_point(
            curve.tidy().set_index("coefficient").conf_low[0.0] + 0.01, interval=True
        )
        == 0
    )
    with warns_finding("no_tipping_point"):
        assert np.isnan(curve.tipping_point(99))
    assert "Strongest covariate" in str(curve)
    assert "as strong as x" in curve.plot(value=0).get_legend_handles_labels()[1]


@pytest.mark.parametrize("method", ["MI", "DR"])
def test_sensitivity_binary_outcome_in_domain_is_monotone(method):
    table = dfs.sensitivity("~ I(y > 0)", OUTCOME_IN_PANEL.subset("g == 'a'"), method).tidy()
    assert table.estimate.is_monotonic_decreasing and table.estimate.between(0, 1).all()


@pytest.mark.parametrize(
    ("formula", "design", "method", "options", "code"),
    [
        ("~ y", OUTCOME_IN_BOTH, "P", {}, "method_not_applicable"),
        ("~ y + I(y^2)", PANEL_ONLY, "DR", {}, "wrong_formula_shape"),
        ("~ I(0 * y)", PANEL_ONLY, "Rake", {}, "constant_variable"),
        ("~ y", OUTCOME_IN_BOTH, "Eff-sieve", {"inclusion": "~ x + y"}, "conflicting_arguments"),
    ],
)
def test_sensitivity_unsupported_call_raises(formula, design, method, options, code):
    with raises_error(code):
        dfs.sensitivity(formula, design, method, **options)
