"""Private optimal power flow on distribution feeders (Paper F)."""

from speso.feeder.dispatch import Dispatch, optimize_dispatch
from speso.networks.feeder import Feeder

__all__ = ["Dispatch", "Feeder", "optimize_dispatch"]
