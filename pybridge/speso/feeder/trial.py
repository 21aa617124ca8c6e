"""A policy together with what the command line tried on it."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import pandas as pd

from speso.feeder.ac import AcCheck
from speso.feeder.output import OutputPerturbation
from speso.feeder.policy import Policy
from speso.feeder.simulation import Simulation
from speso.feeder.tracing import Trace
from speso.io.saved import storable
from speso.results import Result

if TYPE_CHECKING:
    from speso.plotting import Plot


@storable("feeder.trial.Trial")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Trial(Result):
    """What `speso feeder` saves when given --simulate, --check-ac, --trace or --perturb-output."""

    title = Policy.title
    confidential = True

    policy: Policy
    simulation: Simulation | None = None
    ac: AcCheck | None = None
    trace: Trace | None = None
    output_perturbation: OutputPerturbation | None = None

    def summary(self) -> dict[str, Any]:
        summary = self.policy.summary()
        for name, part in self._tried().items():
            summary[name] = {k: value for k, value in part.summary().items() if k != "guarantee"}
        return summary

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = self.policy.tables()
        for prefix, part in self._tried().items():
            tables |= {f"{prefix}_{name}": table for name, table in part.tables().items()}
        return tables

    def figures(self) -> "dict[str, Plot]":
        return self.policy.figures() | (self.trace.figures() if self.trace else {})

    def _tried(self) -> dict[str, Result]:
        parts = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        return {name: part for name, part in parts.items() if part is not None}
