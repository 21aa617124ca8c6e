"""The neighbouring loads that an audit tries."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from speso import options
from speso.arrays import Floats, Id
from speso.errors import InfeasibleError, InputError
from speso.privacy.auditing import sampled
from speso.privacy.auditing.report import Finding
from speso.privacy.outcomes import known_buses

MOST_BUSES = 150
"""A larger network is searched at this many buses, drawn at random, unless buses are named."""
PRECISION = 1e-3
"""The relative error that is allowed for in what a solver returns."""
EXACT = "exact, from the two laws"

Sampler = Callable[[int, np.random.Generator], Floats]
"""Gives that many independent outputs of a mechanism on fixed loads, a row each."""


class Neighbour(NamedTuple):
    """`loads` has the load at `place` changed by `change`."""

    bus: Id
    place: int
    change: float
    loads: Floats

    def finding(self, bound: float, method: str = EXACT) -> Finding:
        original = float(self.loads[self.place] - self.change)
        return Finding(self.bus, original, self.change, bound, method)


@dataclass(frozen=True, kw_only=True)
class Search:
    """The options of `audit` that every mechanism shares."""

    buses: Iterable[Id] | None
    pairs: int
    samples: int
    seed: int | None

    def __post_init__(self) -> None:
        options.count("pairs", self.pairs)
        options.count("samples", self.samples, at_least=100, at_most=10_000_000)
        options.seed(self.seed)

    def neighbours(self, ids: Sequence[Id], loads: Floats, adjacency: Floats) -> list[Neighbour]:
        """Each protected load raised and lowered by its adjacency, but not to below zero."""
        places = np.flatnonzero(adjacency).tolist()
        if self.buses is not None:
            named = set(known_buses(self.buses, ids))
            places = [place for place in places if ids[place] in named]
            if not places:
                raise InputError("None of the buses to search is protected.")
        elif len(places) > MOST_BUSES:
            rng = np.random.default_rng(self.seed or 0)
            places = sorted(rng.choice(places, MOST_BUSES, replace=False).tolist())
        found = []
        for place in places:
            for change in (float(adjacency[place]), -float(adjacency[place])):
                moved = np.array(loads)
                moved[place] += change
                if moved[place] >= 0 or loads[place] < 0:
                    found.append(Neighbour(ids[place], place, change, moved))
        return found

    def attack(
        self, original: Sampler, others: Sequence[tuple[Neighbour, Sampler]], delta: float
    ) -> Finding:
        """Choose a pair and a test on half of the runs, and score them on the other half."""
        rng, runs = np.random.default_rng(self.seed), self.samples // 2
        practice = original(runs, rng)
        attacks = [sampled.choose_attack(practice, draw(runs, rng), delta) for _, draw in others]
        best = int(np.argmax([attack.promise for attack in attacks]))
        neighbour, draw = others[best]
        bound = attacks[best].score(original(runs, rng), draw(runs, rng), delta)
        method = f"an attack scored on {runs:,} runs a side, at confidence {sampled.CONFIDENCE:g}"
        return neighbour.finding(bound, method)


def feasible(
    neighbours: list[Neighbour], measure: Callable[[Neighbour], Any]
) -> list[tuple[Neighbour, Any]]:
    """Loads that cannot be served are not among the papers' data sets, so they are passed over."""
    found = []
    for each in neighbours:
        with suppress(InfeasibleError):
            found.append((each, measure(each)))
    return found
