"""Monte Carlo studies: the paper's scenarios, and repeated sampling from a real population."""

from dfsurvey.simulation.mechanisms import fixed_size, poisson
from dfsurvey.simulation.runner import simulate
from dfsurvey.simulation.scenarios import Population, Scenario
from dfsurvey.simulation.study import Simulation

__all__ = ["Population", "Scenario", "Simulation", "fixed_size", "poisson", "simulate"]


def __dir__() -> list[str]:
    return list(__all__)
