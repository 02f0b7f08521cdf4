"""MI and DR against their published formulas, and in repeated sampling."""

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error, warns_finding
from held_data import (
    FRAME,
    assert_results_close,
    build_design_from_samples,
    ignore_model_checks,
    split_tables,
)
from scipy.special import expit

import dfsurvey as dfs

pytestmark = ignore_model_checks
SURVEY, PANEL, _ = split_tables()
SURVEY = SURVEY[["x", "g", "p"]]
DESIGN = build_design_from_samples(SURVEY, PANEL, inclusion="~ x", population_size=len(FRAME))
WEIGHTS = 1 / SURVEY.p.to_numpy()
both = pytest.mark.parametrize("method", ["MI", "DR"])


def columns(table):
    return np.column_stack([np.ones(len(table)), table.x, table.g == "b", table.g == "c"])


B_SURVEY, B_PANEL = columns(SURVEY), columns(PANEL)
OUTCOMES = {name: PANEL[name].to_numpy() for name in "yb"}


def fit(matrix, observed, weights, logistic=True):
    """Solve Σ weights · mean(b'β) · b = observed by Newton's method."""
    beta = np.zeros(matrix.shape[1])
    for _ in range(8 if logistic else 1):
        mean = expit(matrix @ beta) if logistic else matrix @ beta
        slope = weights * (mean * (1 - mean) if logistic else 1)
        beta += np.linalg.solve((matrix.T * slope) @ matrix, observed - (weights * mean) @ matrix)
    return beta


def compute_expected(method, outcome, weights=WEIGHTS, members=1.0, inside=(1.0, 1.0), size=None):
    """Kim, Park, Chen and Wu's MI, or Chen, Li and Wu's DR2 (DR1 if `size` is given).

    `members` weights the panel's rows, and `inside` marks a domain in each sample.
    """
    y = OUTCOMES[outcome]
    mean = expit if outcome == "b" else np.asarray
    beta = fit(B_PANEL, (members * y) @ B_PANEL, members, outcome == "b")
    total = (weights * inside[0]) @ mean(B_SURVEY @ beta)
    if method == "DR":
        inverse = members / propensities(weights, members)
        scale = 1 if size else weights.sum() / inverse.sum()
        errors = inside[1] * (y - mean(B_PANEL @ beta))
        total += scale * inverse @ errors
    return total / (size or (weights * inside[0]).sum())


def propensities(weights=WEIGHTS, members=1.0):
    survey, panel = B_SURVEY[:, :2], B_PANEL[:, :2]
    observed = (members * panel.T).sum(axis=1)
    return expit(panel @ fit(survey, observed, weights))


@both
@pytest.mark.parametrize("outcome", ["y", "b"])
def test_imputation_estimates_match_explicit_formulas(method, outcome):
    mean = compute_expected(method, outcome)
    actual = [
        dfs.svymean(outcome, DESIGN, method),
        dfs.svymean(outcome, DESIGN, method, normalize=False),
        dfs.svytotal(outcome, DESIGN, method),
        dfs.svymean(outcome, DESIGN.subset("x > 0"), method),
    ]
    expected = [
        mean,
        compute_expected(method, outcome, size=len(FRAME)),
        mean * WEIGHTS.sum(),
        compute_expected(method, outcome, inside=(SURVEY.x.to_numpy() > 0, PANEL.x.to_numpy() > 0)),
    ]
    assert_close([result.params[outcome] for result in actual], expected, rtol=1e-7)


@both
@pytest.mark.parametrize("outcome", ["y", "b"])
def test_imputation_variance_matches_numerical_linearisation(method, outcome):
    def slopes(estimate, size, step=1e-3):
        moves = step * np.eye(size)
        return np.array([estimate(1 + move) - estimate(1 - move) for move in moves]) / (2 * step)

    survey = slopes(lambda f: compute_expected(method, outcome, weights=WEIGHTS * f), len(SURVEY))
    panel = slopes(lambda f: compute_expected(method, outcome, members=f), len(PANEL))
    implied = B_PANEL @ np.linalg.solve(B_PANEL.T @ B_PANEL, WEIGHTS @ B_SURVEY)
    chance = propensities() if method == "DR" else 1 / np.maximum(implied, 1)
    variance = len(survey) * survey.var(ddof=1) + (1 - chance) @ panel**2
    assert dfs.svymean(outcome, DESIGN, method).bse[outcome] ** 2 == pytest.approx(variance, 1e-5)


def test_mi_reproduces_a_regression_on_its_own_variables():
    beta = np.linalg.lstsq(B_PANEL, PANEL.y, rcond=None)[0]
    assert_close(dfs.svyglm("y ~ x + g", DESIGN, "MI").params, beta)


def test_outcome_model_uses_formula_without_added_terms():
    slope = PANEL.x @ PANEL.y / (PANEL.x @ PANEL.x)
    expected = slope * np.average(SURVEY.x, weights=WEIGHTS)
    assert dfs.svymean("y ~ 0 + x", DESIGN, "MI").params["y"] == pytest.approx(expected)


@both
def test_imputation_ratio_equals_contrast_of_totals(method):
    totals = dfs.svytotal("~ y + b", DESIGN, method)
    (y, b), covariance = totals.params, totals.cov_params().to_numpy()
    gradient = np.array([1 / b, -y / b**2])
    ratio = dfs.svyratio("~ y", "~ b", DESIGN, method)
    assert ratio.params["y/b"] == pytest.approx(y / b)
    assert ratio.bse["y/b"] ** 2 == pytest.approx(gradient @ covariance @ gradient)


@both
def test_imputation_proportions_sum_to_one_and_are_shift_invariant(method):
    design = DESIGN.update(third="cut(y, c(-Inf, 1.5, 3, Inf))", far="y + 1000")
    assert dfs.svymean("~ third", design, method).params.sum() == pytest.approx(1)
    near, far = dfs.svymean("~ y + far", design, method).bse
    assert far == pytest.approx(near)


def test_mi_domain_without_members_is_estimated():
    panel = PANEL[PANEL.x < 1]
    beta = np.linalg.lstsq(columns(panel), panel.y, rcond=None)[0]
    actual = dfs.svymean("~ y", build_design_from_samples(SURVEY, panel).subset("x > 1"), "MI")
    expected = np.average(B_SURVEY @ beta, weights=WEIGHTS * (SURVEY.x > 1))
    assert actual.params["y"] == pytest.approx(expected)


@both
def test_imputation_ignores_probability_sample_outcome(method):
    with_outcome = build_design_from_samples(split_tables()[0], PANEL, inclusion="~ x")
    assert_results_close(
        dfs.svymean("~ y", with_outcome, method), dfs.svymean("~ y", DESIGN, method)
    )


@both
def test_imputation_svyciprop_standard_error_equals_svymean(method):
    share, mean = dfs.svyciprop("~ b", DESIGN, method), dfs.svymean("~ b", DESIGN, method)
    assert_close([share.params, share.bse], [mean.params, mean.bse])
    with warns_finding("no_events"):
        assert dfs.svyciprop("~ I(y > 99)", DESIGN, method).bse.isna().all()


@both
def test_imputation_summary_states_assumption(method):
    text = " ".join(str(dfs.svymean("~ y", DESIGN, method).summary()).split())
    assert "selection does not depend on the outcome" in text
    assert "Outcome model: ~ x + g" in text


@pytest.mark.parametrize(
    ("call", "code", "mentions"),
    [
        (
            lambda: dfs.svyby("~ y", "~ s", DESIGN, method="MI"),
            "method_not_applicable",
            ["'s'"],
        ),
        (
            lambda: dfs.svyglm("y ~ x + s", DESIGN, "DR"),
            "method_not_applicable",
            ["'s'", "CLW"],
        ),
        (lambda: dfs.svymean("y ~ s", DESIGN, "MI"), "variable_in_one_sample", ["'s'"]),
        (
            lambda: dfs.svymean(
                "~ y", build_design_from_samples(SURVEY, PANEL, augment=None), "MI"
            ),
            "method_not_applicable",
            ["`augment`"],
        ),
        (
            lambda: dfs.svymean(
                "~ y", build_design_from_samples(SURVEY, PANEL[PANEL.g != "c"]), "MI"
            ),
            "not_estimable",
            [],
        ),
    ],
)
def test_method_invalid_input_raises(call, code, mentions):
    with raises_error(code, mentions=mentions):
        call()


DRAWS = 200
RIGHT, WRONG = "~ x + z", "~ x"
# The method, its outcome model and its inclusion model.
UNBIASED = [("MI", RIGHT, RIGHT), ("DR", RIGHT, WRONG), ("DR", WRONG, RIGHT)]


def draw(rng, size=4000):
    """A new population with its two samples, and the true mean and proportion."""
    x, z = rng.normal(size=size), rng.uniform(-1.7, 1.7, size)
    y, b = x + z + rng.normal(size=size), 1.0 * (rng.random(size) < expit(0.5 * x + z))
    frame = pd.DataFrame({"x": x, "z": z, "y": y, "b": b, "p": 0.05 + 0.1 * expit(-x)})
    survey = frame.loc[rng.random(size) < frame.p, ["x", "z", "p"]]
    panel = frame.loc[rng.random(size) < expit(-1.8 + 0.3 * x + 0.6 * z), ["x", "z", "y", "b"]]
    design = dfs.DualFrameDesign.from_samples(survey, panel, probs="p", pps="poisson")
    return design, [y.mean(), b.mean()]


@pytest.fixture(scope="module")
def repeated():
    """Errors and standard errors in repeated sampling."""
    rng, actual = np.random.default_rng(0), {models: [] for models in UNBIASED}
    for _ in range(DRAWS):
        design, truth = draw(rng)
        for (method, augment, inclusion), rows in actual.items():
            own = {"inclusion": inclusion} if method == "DR" else {}
            result = dfs.svymean("~ y + b", design, method, augment=augment, **own)
            rows.append([result.params.to_numpy() - truth, result.bse.to_numpy()])
    return {models: np.swapaxes(rows, 0, 1) for models, rows in actual.items()}


@pytest.mark.parametrize("models", UNBIASED)
def test_dr_one_correct_model_is_unbiased_with_valid_standard_errors(repeated, models):
    errors, standard_errors = repeated[models]
    dispersion = errors.std(axis=0, ddof=1)
    # Three and a half Monte Carlo errors: of a mean, and of a standard deviation.
    assert (np.abs(errors.mean(axis=0)) < 3.5 * dispersion / np.sqrt(DRAWS)).all()
    assert_close(standard_errors.mean(axis=0), dispersion, rtol=3.5 / np.sqrt(2 * DRAWS))


def test_dr_two_misspecified_models_is_biased():
    design, truth = draw(np.random.default_rng(0), size=20_000)
    result = dfs.svymean("~ y + b", design, "DR", augment=WRONG, inclusion=WRONG)
    assert (result.params - truth > 4 * result.bse).all()
