"""Stochastic and private energy system optimization.

Names load on first use, so importing the package starts no solver and no Julia.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from speso.errors import EngineError, InfeasibleError, InputError, SolveError, SpesoError

if TYPE_CHECKING:
    from speso.cases import load
    from speso.io.saved import load_result
    from speso.parallel import Executor

__version__ = "0.1.0"
__all__ = [
    "EngineError",
    "Executor",
    "InfeasibleError",
    "InputError",
    "SolveError",
    "SpesoError",
    "load",
    "load_result",
]

_SUBPACKAGES = ("admm", "equilibrium", "feeder", "gas", "opf", "privacy", "queries", "reserves")
_HOMES = {"Executor": "speso.parallel", "load": "speso.cases", "load_result": "speso.io.saved"}


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"speso.{name}")
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'speso' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES])
