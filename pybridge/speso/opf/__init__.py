"""DC optimal power flow, with prices and under uncertainty (thesis sections 2.1 and 2.2)."""

from speso.networks.grid import Grid
from speso.opf.dispatch import Dispatch, solve
from speso.opf.optimize import optimize_policy
from speso.opf.policy import Policy
from speso.opf.scenarios import ScenarioDispatch, solve_scenarios
from speso.opf.simulation import Simulation
from speso.opf.synthetic import synthetic_grid

__all__ = [
    "Dispatch",
    "Grid",
    "Policy",
    "ScenarioDispatch",
    "Simulation",
    "optimize_policy",
    "solve",
    "solve_scenarios",
    "synthetic_grid",
]
