"""The solver for the inclusion model: it finds hard roots, and never returns a non-root."""

import pytest
from assertions import assert_close, raises_error, warns_finding
from frames import build_linked_design, generate_sampled_frame

import dfsurvey as dfs
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.simulation import Scenario
from dfsurvey.simulation.scenarios import INCLUSION_COEFFICIENTS


@pytest.mark.filterwarnings("ignore::dfsurvey.DFSurveyWarning")
@pytest.mark.parametrize(
    ("scenario", "draw", "method"),
    [
        # Draws that defeat Newton's preconditioning, and a working regression fitted at the start.
        (Scenario("S4"), 351, "Eff-sieve"),
        (Scenario("S4"), 55, "Eff-DML"),
        (Scenario("S1", concentration=5), 383, "Eff-sieve"),
    ],
)
def test_inclusion_solver_poor_start_converges(scenario, draw, method):
    frame, arguments = scenario._draw_replication(0, draw)
    fit = dfs.svymean("y", dfs.DualFrameDesign(frame, **arguments), method, tuning="primary")
    assert (abs(fit.inclusion.params - INCLUSION_COEFFICIENTS) < 4 * fit.inclusion.bse).all()
    assert_close(fit.inclusion.params, INCLUSION_COEFFICIENTS, atol=0.25)


@pytest.mark.parametrize("augment", ["~0", "~ x + g"])
@pytest.mark.filterwarnings("ignore::dfsurvey.InclusionModelWarning")
def test_eff_sieve_level_without_members_uses_probability_sample(augment):
    frame = generate_sampled_frame()
    frame["in_nonprob"] &= frame["g"] != "c"
    design, options = build_linked_design(frame), {"inclusion": "~ y + g", "augment": augment}
    with warns_finding(FindingCode.LEVEL_IN_ONE_SAMPLE):
        actual = dfs.svyby("y", "~ g", design, method="Eff-sieve", **options)
    plain = dfs.svyby("y", "~ g", design, method="P-AUG", augment=augment)
    assert abs(actual.params["c"] - plain.params["c"]) < (
        1e-9 if augment == "~0" else plain.bse["c"]
    )


def test_inclusion_solver_no_root_raises():
    frame = generate_sampled_frame()
    frame["in_nonprob"] = frame["y"] > frame["y"].quantile(0.7)
    frame["in_prob"] &= frame["y"] < frame["y"].quantile(0.6)
    with (
        pytest.warns(dfs.DFSurveyWarning),
        raises_error(
            ErrorCode.INCLUSION_MODEL_FAILED, mentions=["Eff-sub"], error_class=dfs.ConvergenceError
        ),
    ):
        dfs.svymean("y", build_linked_design(frame), "Eff-sieve", inclusion="~ y", augment="~0")
