"""Which loads are protected, and by how many MW. Both are public, so no load is read here."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from speso import options
from speso.arrays import Floats, Id
from speso.errors import InputError, listing
from speso.io.tables import Column, parse_table, read_sheet
from speso.privacy.outcomes import known_buses

Adjacency: TypeAlias = (
    float | Mapping[Id, float] | pd.Series | pd.DataFrame | str | os.PathLike[str]
)

_SCHEMA = (
    Column("bus", "id", unique=True, aliases=("node", "id")),
    Column("adjacency_mw", unit="MW", aliases=("adjacency",), at_least=0),
)


def adjacency_by_bus(
    buses: Sequence[Id], adjacency_mw: Adjacency, protected: Iterable[Id] | None
) -> Floats:
    """MW at each bus: one number for all, a dict or Series, or a table of bus and adjacency_mw."""
    mw = np.zeros(len(buses))
    if isinstance(adjacency_mw, pd.DataFrame | str | os.PathLike):
        table = parse_table(read_sheet(adjacency_mw, "adjacency"), _SCHEMA)
        mw[table.positions("bus", buses, "bus")] = table.numbers("adjacency_mw")
    elif isinstance(adjacency_mw, Mapping | pd.Series):
        places = _positions(list(adjacency_mw.keys()), buses)
        if len(set(places)) < len(places):
            raise InputError("adjacency_mw names a bus twice.")
        mw[places] = [
            options.number(f"adjacency_mw of bus {bus}", value, at_least=0)
            for bus, value in adjacency_mw.items()
        ]
    else:
        mw[:] = options.number("adjacency_mw", adjacency_mw, above=0)
    if protected is not None:
        named = np.isin(np.arange(len(buses)), _positions(protected, buses))
        if bare := [buses[place] for place in np.flatnonzero(named & (mw == 0)).tolist()]:
            raise InputError(f"Bus {listing(bare)} is to be protected, but its adjacency is 0.")
        mw *= named
    if not mw.any():
        raise InputError("No load is protected: every adjacency is 0.")
    return mw


def describe(mw: Floats) -> str:
    """The neighbouring loads that a guarantee speaks of."""
    least, most, count = mw[mw > 0].min(), mw.max(), np.count_nonzero(mw)
    size = f"{most:g} MW" if least == most else f"its adjacency ({least:g} to {most:g} MW)"
    if count == len(mw):
        return f"a change of any one bus's load by up to {size}"
    return (
        f"a change of one load by up to {size} at {count} of {len(mw)} buses (the other buses' "
        "loads are published as they are)"
    )


def _positions(names: Iterable[Id], buses: Sequence[Id]) -> list[int]:
    place = {bus: position for position, bus in enumerate(buses)}
    return [place[bus] for bus in known_buses(names, buses)]
