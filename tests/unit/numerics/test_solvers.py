"""Step halving and stopping rules of the shared Newton iteration."""

import numpy as np
from assertions import assert_close

from dfsurvey.numerics.solvers import run_newton


def solve_arctan(**options):
    """Solve arctan(x) = 0 from x = 10, where full Newton steps diverge."""
    defaults = {
        "compute_step": lambda x: -np.arctan(x) * (1 + x**2),
        "is_acceptable": lambda current, trial, step: abs(trial[0]) < abs(current[0]),
        "is_step_negligible": lambda point, step: abs(step[0]) < 1e-8,
        "max_iterations": 50,
    }
    return run_newton(lambda x: x, np.array([10.0]), **defaults | options)


def test_run_newton_overshooting_steps_converges_by_halving():
    result = solve_arctan()
    assert result.converged
    assert_close(result.point, [0], atol=1e-12)


def test_run_newton_max_step_limits_each_step():
    result = solve_arctan(max_step=1, max_iterations=3)
    assert not result.converged
    assert_close(result.point, [7])


def test_run_newton_evaluation_limit_reached_does_not_converge():
    assert not solve_arctan(max_evaluations=3).converged


def test_run_newton_no_step_stops_at_start():
    result = solve_arctan(compute_step=lambda x: None)
    assert not result.converged
    assert_close(result.point, [10])
