"""The rule that breaks ties between offers, the same on every engine and in the bilevel model.

Units are ranked by energy cost and then by id. At equal prices, energy comes from wind first and
then from the lowest rank; down-reserve goes to the lowest rank and up-reserve to the highest. That
keeps cheap units running.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from speso.arrays import Floats, Id, Indices
from speso.reserves.market import Units

_HIGHEST = 1e4
"""Offers are scaled to this, so that the shifts stay far above a solver's tolerance."""
_SHIFT = 1e-3
"""The most that a scaled offer moves: one part in ten million of the highest."""


def tie_free(units: Units, unit_ids: Sequence[Id], farm_ids: Sequence[Id]) -> tuple[Units, Floats]:
    """The units with scaled and shifted offers, and the farms' offers on the same scale."""
    rank = _ranks(units.cost, unit_ids) / len(unit_ids)
    farm_rank = _ranks(np.zeros(len(farm_ids)), farm_ids) / len(farm_ids)
    reserve = _HIGHEST / (max(units.up_cost.max(), units.down_cost.max()) or 1)
    energy = _HIGHEST / (np.abs(units.cost).max() or 1)
    shifted = replace(
        units,
        cost=units.cost * energy + _SHIFT * rank,
        up_cost=units.up_cost * reserve + _SHIFT * (1 - rank),
        down_cost=units.down_cost * reserve + _SHIFT * rank,
    )
    return shifted, _SHIFT * (farm_rank - 1)


def _ranks(cost: Floats, ids: Sequence[Id]) -> Indices:
    keys = [(price, isinstance(name, str), name) for price, name in zip(cost, ids, strict=True)]
    return np.argsort(sorted(range(len(ids)), key=keys.__getitem__))
