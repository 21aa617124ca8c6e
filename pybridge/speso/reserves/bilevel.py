"""The requirements that minimise the sequential market's expected cost (5)."""

import warnings
from dataclasses import asdict
from functools import partial

import numpy as np

from speso import options
from speso.engines import Settings
from speso.errors import InfeasibleError, SolveError, SpesoWarning, listing
from speso.networks.reserves import ReserveSystem
from speso.parallel import Executor
from speso.reserves.clearing import Clearing
from speso.reserves.day import File, Hours, Record, chosen_hours, run_hours
from speso.reserves.floors import Floors
from speso.reserves.search import Effort, Search
from speso.reserves.sequential import clear_hour

METHODS = ("benders", "milp")
_CAVEATS = {
    "time_limit": "the time limit was reached",
    "tie": "the bound relies on a tie that the markets break another way",
}


def optimize_requirements(
    system: ReserveSystem,
    *,
    hours: Hours = None,
    method: str = "benders",
    gap: float = 1e-5,
    time_limit: float | None = 300.0,
    price_bound: float | None = None,
    checkpoint: File = None,
    executor: Executor | None = None,
    engine: str = "python",
    solver: str | None = None,
) -> Clearing:
    """Find each hour's zonal requirements by the bilevel model (5).

    The result is the sequential market cleared at those requirements, so its cost is a real one,
    and its `gap` says how much lower the best can be.

    Args:
        hours: one hour or several, counted from 1. Default: all.
        method: "benders" for the multi-cut decomposition (6)–(7), or "milp" for one program.
        gap: ε, the relative optimality gap at which an hour stops; at least 1e-8.
        time_limit: seconds for each hour, or None. The best answer so far is then returned with
            its gap, and a warning.
        price_bound: the bound in $/MWh assumed on day-ahead nodal and line prices, needed only if
            a line can bind. Default: 50 times the highest offer. If a replay reaches it, it is
            widened and the search goes on.
        checkpoint: a file that keeps finished hours, so that the same call resumes from them. It
            is refused for any other data or options. In an existing folder, the file is named
            after the inputs and removed once the day is complete.
    """
    options.choice("method", method, METHODS)
    chosen = chosen_hours(system, hours, extensive=method == "milp")
    effort = Effort(
        method=method,
        gap=options.number("gap", gap, at_least=1e-8, below=1),
        time_limit=_positive_or_none("time_limit", time_limit),
        price_bound=_positive_or_none("price_bound", price_bound),
    )
    task = partial(_optimize, Floors(system, Settings(engine=engine, solver=solver)), effort)
    fields = run_hours(task, chosen, executor, checkpoint, ("bilevel", system, asdict(effort)))
    result = Clearing(system=system, design="sequential", hours=chosen, **fields)
    for reason, words in _CAVEATS.items():
        if (short := fields["stopped_by"] == reason).any():
            warnings.warn(
                f"In hour {listing(np.array(chosen)[short])}, {words}. The requirements are the "
                f"best found, with a gap of up to {result.costs['gap'][short].max():.3%}.",
                SpesoWarning,
                stacklevel=2,
            )
    return result


def _positive_or_none(name: str, value: float | None) -> float | None:
    return None if value is None else options.number(name, value, above=0)


def _optimize(floors: Floors, effort: Effort, hour: int) -> Record:
    search = Search(floors, hour, effort)
    reason = search.run()
    try:
        record = clear_hour(floors, hour, search.up, search.down)
    except InfeasibleError as error:
        if reason == "optimal":
            raise InfeasibleError(f"No requirements work. With none: {error}") from None
        raise SolveError(
            f"No requirements that work were found: {_CAVEATS[reason]}. With none: {error}"
        ) from None
    return record | {
        "lower_bound": min(search.lower_bound, search.cost),
        "assumed_price_bound": search.assumed_bound,
        "highest_price": search.highest_price,
        "iterations": search.iterations,
        "stopped_by": reason,
    }
