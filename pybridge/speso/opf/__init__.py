"""DC optimal power flow, with prices and under uncertainty (thesis sections 2.1 and 2.2)."""

from speso.networks.grid import Grid
from speso.opf.dispatch import Dispatch, solve

__all__ = ["Dispatch", "Grid", "solve"]
