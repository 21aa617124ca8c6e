"""The seam between studies and solvers: a model maps a problem to a checked solution."""

from speso.engines.check import Check
from speso.engines.seam import ENGINES, Model, Settings, Solution, session, solve

__all__ = ["ENGINES", "Check", "Model", "Settings", "Solution", "session", "solve"]
