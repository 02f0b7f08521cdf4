"""The search for φ, where the overlap gives it a poor start."""

import pytest
from held_data import ignore_false_positives

import dfsurvey as dfs
from dfsurvey.simulation import Scenario
from dfsurvey.simulation.scenarios import INCLUSION_COEFFICIENTS


@pytest.mark.filterwarnings("ignore::dfsurvey.InclusionModelWarning")
@pytest.mark.parametrize(
    ("replication", "method"),
    [(55, "Eff-DML"), (133, "Eff-DML"), (351, "Eff-sieve"), (379, "Eff-DML")],
)
@ignore_false_positives
def test_inclusion_solver_half_recorded_overlap_converges(replication, method):
    frame, arguments = Scenario("S4")._draw_replication(0, replication)
    design = dfs.DualFrameDesign(frame, **arguments)
    inclusion = dfs.svymean("y", design, method, tuning="primary").inclusion
    assert ((inclusion.params - INCLUSION_COEFFICIENTS).abs() < 3 * inclusion.bse).all()
