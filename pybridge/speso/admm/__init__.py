"""Distributed optimal power flow by consensus ADMM, with noise and attacks (Paper D)."""

from speso.admm.agent import Signal
from speso.admm.attacks import fit_load, reconstruct_load, trace_load
from speso.admm.dispatch import coordinate, solve
from speso.admm.mechanism import Mechanism
from speso.admm.probe import Message, ZoneProbe
from speso.admm.results import DistributedDispatch, Simulation
from speso.admm.simulation import simulate
from speso.admm.zoning import assign_zones

__all__ = [
    "DistributedDispatch",
    "Mechanism",
    "Message",
    "Signal",
    "Simulation",
    "ZoneProbe",
    "assign_zones",
    "coordinate",
    "fit_load",
    "reconstruct_load",
    "simulate",
    "solve",
    "trace_load",
]
