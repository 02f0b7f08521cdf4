"""The validation estimate of φ, and the diagnostics of weak identification."""

import numpy as np
import pytest
from assertions import assert_close, raises_error, warns_finding
from frames import build_linked_design, generate_sampled_frame
from scipy.special import expit
from statsmodels.discrete.discrete_model import Logit
from statsmodels.tools.numdiff import approx_fprime

import dfsurvey as dfs
from dfsurvey.simulation import Scenario

pytestmark = pytest.mark.filterwarnings("ignore::dfsurvey.InclusionModelWarning")
MODELLED = ["Eff-0", "NP", "CLW", "Eff-sieve", "Eff-DML"]


@pytest.fixture(scope="module")
def frame():
    return generate_sampled_frame().assign(one=1.0)


@pytest.fixture(scope="module")
def logit(frame):
    rows = frame[frame["in_prob"]]
    return Logit(rows["in_nonprob"], rows[["one", "y", "x"]]).fit(disp=False, tol=1e-12)


def assert_conditioning(diagnostics, jacobian, prefix=""):
    values = np.linalg.svd(jacobian, compute_uv=False)
    assert_close(diagnostics[f"{prefix}smallest_singular_value"], values[-1], rtol=1e-6)
    assert_close(diagnostics[f"{prefix}condition_number"], values[0] / values[-1], rtol=1e-6)


@pytest.mark.parametrize("method", ["Eff-0", "NP"])
def test_validation_estimate_equals_logistic_regression(frame, logit, method):
    result = dfs.svymean("y", build_linked_design(frame), method)
    assert_close(result.inclusion.params, logit.params, rtol=1e-8)
    assert_conditioning(result.diagnostics, logit.model.hessian(logit.params) / len(frame))


@pytest.mark.parametrize("method", ["Eff-sieve", "Eff-DML"])
def test_efficient_diagnostics_include_validation_jacobian(frame, logit, method):
    diagnostics = dfs.svymean("y", build_linked_design(frame), method).diagnostics
    assert_conditioning(diagnostics, logit.model.hessian(logit.params) / len(frame), "validation_")


@pytest.mark.parametrize("method", ["CLW", "Eff-sieve"])
def test_conditioning_each_method_matches_numerical_jacobian(frame, method):
    design = build_linked_design(frame, frame_probs=True, augment="~0")
    result = dfs.svymean("y", design, method, inclusion="~ x")
    terms, p = frame[["one", "x"]].to_numpy(), frame["p"].to_numpy()
    in_prob, in_nonprob = frame["in_prob"].to_numpy(), frame["in_nonprob"].to_numpy()

    def equation(phi):
        pi = expit(terms @ phi)
        weights = in_prob / p if method == "CLW" else (in_prob | in_nonprob) / (pi + p - pi * p)
        return (in_nonprob - weights * pi) @ terms / len(frame)

    jacobian = approx_fprime(result.inclusion.params.to_numpy(), equation, centered=True)
    assert_conditioning(result.diagnostics, jacobian)


@pytest.mark.parametrize("method", MODELLED)
def test_identification_check_rescaled_covariate_emits_no_warning(frame, method):
    """The suite turns any WeakIdentificationWarning into an error."""
    years, days = (
        dfs.svymean("y", build_linked_design(frame.assign(x=(45 + 12 * frame["x"]) * unit)), method)
        for unit in (1, 365.25)
    )
    assert days.diagnostics["condition_number"] > 1e5 * years.diagnostics["condition_number"]
    weakest = [fit.diagnostics["weakest_direction_se"] for fit in (years, days)]
    assert_close(weakest[0], weakest[1], rtol=1e-5)
    assert_close(days.params, years.params, rtol=1e-6)


@pytest.mark.parametrize("method", ["Eff-0", "Eff-sieve", "Eff-DML"])
@pytest.mark.parametrize("unit", [1, 1000])
def test_identification_check_near_collinearity_warns_in_any_unit(method, unit):
    frame = Scenario("S2", sigma=0.02).draw()
    design = build_linked_design(frame.assign(y=frame["y"] * unit), probs="pi_p", augment="~ x + z")
    with warns_finding("weak_identification"):
        dfs.svymean("y", design, method)


@pytest.mark.parametrize("method", ["Eff-0", "NP"])
@pytest.mark.parametrize(
    ("member", "inclusion", "code", "mentions"),
    [
        ("in_nonprob & ~in_prob", "~ y + x", "inclusion_model_failed", []),
        ("y > 2.5", "~ y + x", "inclusion_model_failed", ["'y'"]),
        ("in_nonprob", "~ y + x + I(2 * x)", "inclusion_model_failed", []),
    ],
)
@pytest.mark.filterwarnings("ignore:By the weights of")
def test_inclusion_model_unidentified_raises(frame, method, member, inclusion, code, mentions):
    design = build_linked_design(frame.assign(in_nonprob=frame.eval(member)), inclusion=inclusion)
    with raises_error(code, mentions=mentions):
        dfs.svymean("y", design, method)
