"""Proven releases, the budget ledger and the audit."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from speso.privacy.guarantee import Guarantee
from speso.privacy.noise import Noise

if TYPE_CHECKING:
    from speso.privacy.auditing import Audit, audit, audit_function
    from speso.privacy.ledger import BudgetError, Ledger
    from speso.privacy.outcomes import Confidential, Release
    from speso.privacy.publishing import assess, release

__all__ = [
    "Audit",
    "BudgetError",
    "Confidential",
    "Guarantee",
    "Ledger",
    "Noise",
    "Release",
    "assess",
    "audit",
    "audit_function",
    "release",
]

# These build on the studies, which import this package for its noise.
_HOMES = {
    "auditing": ("Audit", "audit", "audit_function"),
    "ledger": ("BudgetError", "Ledger"),
    "outcomes": ("Confidential", "Release"),
    "publishing": ("assess", "release"),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
