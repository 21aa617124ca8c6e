"""A policy together with what the command line tried on it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from speso.gas.flow import GasState
from speso.gas.policy import Policy
from speso.gas.projection import Projection
from speso.gas.simulation import Simulation
from speso.io.saved import storable
from speso.results import Result

if TYPE_CHECKING:
    from speso.plotting import Plot


@storable("gas.trial.Trial")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Trial(Result):
    """What `speso gas` saves when given --simulate, --project or --error."""

    title = Policy.title

    policy: Policy
    simulation: Simulation | None = None
    projection: Projection | None = None
    control: GasState | None = None

    def summary(self) -> dict[str, Any]:
        summary = self.policy.summary() | {name: part.summary() for name, part in self._parts()}
        if self.control is not None:
            active = self.control.pipes.iloc[self.policy.network.active]
            summary["control"] = {
                "injection": self.control.suppliers["injection"].rename(str).to_dict(),
                "regulation": active["regulation"].rename(str).to_dict(),
            }
        return summary

    def tables(self) -> dict[str, pd.DataFrame]:
        return self.policy.tables() | {
            f"{prefix}_{name}": table
            for prefix, part in self._parts()
            for name, table in part.tables().items()
        }

    def figures(self) -> "dict[str, Plot]":
        return self.policy.figures()

    def _parts(self) -> list[tuple[str, Result]]:
        names = ("simulation", "projection", "control")
        return [(name, getattr(self, name)) for name in names if getattr(self, name) is not None]
