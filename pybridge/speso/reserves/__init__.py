"""Reserve requirements that bring sequential markets close to the stochastic ideal (Paper B)."""

from speso.networks.reserves import ReserveSystem
from speso.reserves.bilevel import optimize_requirements
from speso.reserves.clearing import Clearing
from speso.reserves.demo import demo_system
from speso.reserves.quantiles import quantile_requirements
from speso.reserves.sequential import clear_markets
from speso.reserves.settlement import Settlement
from speso.reserves.stochastic import stochastic_dispatch

__all__ = [
    "Clearing",
    "ReserveSystem",
    "Settlement",
    "clear_markets",
    "demo_system",
    "optimize_requirements",
    "quantile_requirements",
    "stochastic_dispatch",
]
