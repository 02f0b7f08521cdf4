"""Eff-adaptive: its rule in the normal limit, and what it does on data."""

import numpy as np
import pytest
from assertions import assert_close, raises_error, warns_finding
from frames import build_linked_design, generate_sampled_frame
from scipy.integrate import simpson
from scipy.stats import norm

import dfsurvey as dfs
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.estimators.blends import get_adaptive_factors, shrink_difference

pytestmark = pytest.mark.filterwarnings("ignore::dfsurvey.errors.InclusionModelWarning")

BIASES = np.r_[np.arange(0, 6, 0.1), 10, 1000]


def simulate_normal_limit(explained, alpha=0.05):
    """RMSE in safe SEs, and coverage, at each bias. D explains that share of the safe variance."""
    z = np.linspace(-8, 8, 1601)
    damping, widening = get_adaptive_factors(explained)
    step = damping * shrink_difference((z + BIASES[:, None])[..., None], np.eye(1))[..., 0]
    centre, noise = np.sqrt(explained) * (step - z), np.sqrt(1 - explained)
    edge = norm.isf(alpha / 2) * widening
    covered = norm.cdf((edge - centre) / noise) - norm.cdf((-edge - centre) / noise)
    risk, coverage = (simpson(each * norm.pdf(z), x=z) for each in (centre**2 + noise**2, covered))
    return np.sqrt(risk), coverage


@pytest.mark.parametrize("explained", [0.05, 0.3, 0.55, 0.66, 0.8, 0.95])
def test_risk_is_capped_and_the_interval_covers_at_every_bias(explained):
    rmse, coverage = simulate_normal_limit(explained)
    # The calibration is interpolated from a grid, which is worth about 0.002.
    assert rmse.max() < 1.152
    assert_close(coverage.min(), 0.95, atol=0.002)
    assert_close(rmse[-1], 1, atol=1e-4)
    # With a right model, it saves over half of the variance that the efficient estimate does.
    assert 1 - rmse[0] ** 2 > explained / 2
    assert simulate_normal_limit(explained, alpha=0.1)[1].min() > 0.88
    assert simulate_normal_limit(explained, alpha=0.01)[1].min() > 0.99


def test_adaptive_risk_se_ratio_two_thirds_matches_expected():
    rmse, _ = simulate_normal_limit(1 - (2 / 3) ** 2)
    # With no bias, the loss is Z² − 2 + 1/Z² beyond ±1, and each term has a closed integral.
    loss = 2 * (norm.pdf(1) + norm.sf(1)) - 4 * norm.sf(1) + 2 * (norm.pdf(1) - norm.sf(1))
    assert_close(rmse[0], np.sqrt(4 / 9 + 5 / 9 * loss), atol=1e-4)
    assert_close([rmse[0], rmse.max()], [0.79, 1.13], atol=0.005)


@pytest.mark.parametrize("shares", [[0.6, 0.25, 0.1, 0.05], [0.1] * 10])
def test_adaptive_risk_bias_in_one_level_is_bounded(shares):
    covariance, explained, draws = np.diag(shares) - np.outer(shares, shares), 0.6, 10_000
    errors = np.sqrt(np.diag(covariance))
    z = np.random.default_rng(0).multivariate_normal(np.zeros(len(shares)), covariance, draws)
    for bias in range(7):
        difference = z + bias * covariance[0] / errors[0]
        step = shrink_difference(difference, covariance, [np.arange(len(shares))])
        assert_close(step.sum(axis=1), 0, atol=1e-6)
        loss = explained * ((step - z) / errors) ** 2 + 1 - explained
        assert (loss.mean(axis=0) < 1.15**2 + 3 * loss.std(axis=0) / np.sqrt(draws)).all()


@pytest.fixture(scope="module")
def frame():
    return generate_sampled_frame()


def test_adaptive_estimate_lies_between_components_with_wider_interval(frame):
    design = build_linked_design(frame)
    reference_result, model_based, blend = (
        dfs.svymean("~ y + b", design, method)
        for method in ("Eff-sub", "Eff-sieve", "Eff-adaptive")
    )
    assert (
        ((blend.params - reference_result.params) / (model_based.params - reference_result.params))
        .between(0.01, 1)
        .all()
    )
    assert (blend.bse / reference_result.bse).between(1.001, 1.22).all()
    assert "widened" in str(blend.summary())


def test_adaptive_misspecified_model_stays_near_reference():
    design = build_linked_design(generate_sampled_frame(size=20_000), inclusion="~ 1")
    reference_result, model_based, blend = (
        dfs.svymean("~ y", design, method) for method in ("Eff-sub", "Eff-sieve", "Eff-adaptive")
    )
    assert (
        abs(model_based.params - reference_result.params).item() > 4 * reference_result.bse.item()
    )
    assert abs(blend.params - reference_result.params).item() < 0.25 * reference_result.bse.item()


@pytest.mark.parametrize("inclusion", ["~ y + x", "~ 1"])
def test_adaptive_factor_levels_add_up(frame, inclusion):
    design = build_linked_design(frame.assign(band=np.digitize(frame["y"], [1, 2, 3]).astype(str)))
    options = {"method": "Eff-adaptive", "inclusion": inclusion}
    shares = dfs.svymean("~ band", design, **options)
    assert not np.allclose(shares.params, dfs.svymean("~ band", design).params, atol=1e-4)
    assert_close(shares.params.sum(), 1)
    assert_close(shares.cov_params().sum(), 0, atol=1e-12)
    assert_close(dfs.svytotal("~ band", design, **options).params.sum(), len(frame))
    assert_close(dfs.svyby("~ band", "~ g", design, **options).params.sum(), 3)


def test_adaptive_two_level_factor_equals_indicator(frame):
    design = build_linked_design(frame.assign(u=1.0 * (frame["s"] == "u")))
    levels, number = (dfs.svymean(text, design, "Eff-adaptive") for text in ("~ s", "~ u"))
    assert_close(levels.params["s[u]"], number.params["u"])
    assert_close(levels.bse["s[u]"], number.bse["u"])


def test_adaptive_no_root_falls_back_to_reference(frame):
    unreached = frame.assign(in_nonprob=frame["in_nonprob"] & (frame["g"] != "c"))
    design = build_linked_design(unreached, inclusion="~ y + x + g")
    with warns_finding(FindingCode.FELL_BACK):
        result = dfs.svymean("~ y", design, "Eff-adaptive")
    assert result.method == "Eff-sub"
    assert result.tidy().equals(dfs.svymean("~ y", design).tidy())
    assert "fallen back" in str(result.summary())


def test_adaptive_aliased_inclusion_terms_raises(frame):
    with raises_error(ErrorCode.INCLUSION_MODEL_FAILED):
        dfs.svymean("~ y", build_linked_design(frame), "Eff-adaptive", inclusion="~ x + I(2 * x)")


@pytest.mark.filterwarnings("ignore::dfsurvey.errors.DFSurveyWarning")
@pytest.mark.parametrize(
    "analyse",
    [
        lambda design, method: dfs.svymean("~ rare", design, method),
        lambda design, method: dfs.svyciprop("~ rare", design, method),
        lambda design, method: dfs.svymean("~ y", design.subset("rare == 1"), method),
        lambda design, method: dfs.svyglm("y ~ rare", design, method),
    ],
)
def test_adaptive_undefined_reference_variance_gives_nan(frame, analyse):
    design = build_linked_design(
        frame.assign(rare=1.0 * (frame["in_nonprob"] & (frame.index % 10 == 0)))
    )
    reference_result, blend = (
        analyse(design, method).bse.isna() for method in ("Eff-sub", "Eff-adaptive")
    )
    assert reference_result.any()
    assert blend.tolist() == reference_result.tolist()
