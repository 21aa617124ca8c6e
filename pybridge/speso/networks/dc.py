"""A grid's linear (DC) network, and its flows for given injections."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from speso import options
from speso.arrays import Floats, Indices
from speso.errors import InputError, listing

if TYPE_CHECKING:
    from speso.networks.grid import Grid

__all__ = ["CONVENTIONS", "DCNetwork", "ShiftFactors"]

CONVENTIONS = ("matpower", "pglib")
_BLOCK_CELLS = 4_000_000


@dataclass(frozen=True, kw_only=True, eq=False)
class DCNetwork:
    """Per unit and in radians, in the grid's order. With angles θ and outputs p:

        flow = susceptance · (incidence θ − shift)
        generator_incidence p − load = incidenceᵀ flow,  or  = laplacian θ + shift_injection

    Attributes:
        incidence: branches × buses, +1 at a branch's first bus and −1 at its second.
        susceptance, shift, rating, angle_min, angle_max: of each branch; no limit is ±inf. The
            angle limits apply to incidence θ.
        load: of each bus, with its shunt.
        generator_incidence: buses × generators, 1 at each generator's bus.
        island: each bus's island, counted from 0.
        references: for each island, the position of the bus whose angle is 0.
    """

    convention: str
    base_mva: float
    incidence: sparse.csr_array
    susceptance: Floats
    shift: Floats
    rating: Floats
    angle_min: Floats
    angle_max: Floats
    load: Floats
    generator_incidence: sparse.csr_array
    island: Indices
    references: Indices

    @property
    def has_angle_limits(self) -> bool:
        """Whether any angle difference is limited."""
        return bool(np.isfinite([self.angle_min, self.angle_max]).any())

    @property
    def flow_matrix(self) -> sparse.csr_array:
        """Branches × buses: flow = flow_matrix θ + shift_flow."""
        return sparse.csr_array(sparse.diags_array(self.susceptance) @ self.incidence)

    @property
    def laplacian(self) -> sparse.csr_array:
        """Buses × buses: injection = laplacian θ + shift_injection."""
        return sparse.csr_array(self.incidence.T @ self.flow_matrix)

    @property
    def shift_flow(self) -> Floats:
        """Each branch's flow when all angles are equal."""
        return -self.susceptance * self.shift

    @property
    def shift_injection(self) -> Floats:
        """Each bus's injection when all angles are equal."""
        return self.incidence.T @ self.shift_flow

    def shift_factors(self) -> "ShiftFactors":
        """Factorise the network, for flows at given injections. Keep the result."""
        return ShiftFactors(self)


class ShiftFactors:
    """How angles and flows change with injections, from one sparse LU factorisation.

    Injections are per unit: a vector over buses, or buses × cases. Each island's reference bus
    takes up its imbalance. These maps are linear, so they leave out phase shifts; `power_flow`
    includes them.
    """

    def __init__(self, network: DCNetwork) -> None:
        self._network = network
        self._free = np.setdiff1d(np.arange(len(network.load)), network.references)
        reduced = sparse.csc_array(network.laplacian[self._free][:, self._free])
        try:
            self._lu = splu(reduced, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        except RuntimeError:
            raise InputError(
                "The injections do not determine the flows, because positive and negative "
                "reactances cancel. Check the negative reactances."
            ) from None

    def angles(self, injections: ArrayLike) -> Floats:
        """The change of each bus's angle."""
        given = np.asarray(injections, dtype=float)
        angles = np.zeros(given.shape)
        angles[self._free] = self._lu.solve(given[self._free])
        return angles

    def angle_differences(self, injections: ArrayLike) -> Floats:
        """The change of each branch's angle difference."""
        return self._network.incidence @ self.angles(injections)

    def flows(self, injections: ArrayLike) -> Floats:
        """The change of each branch's flow."""
        return (self.angle_differences(injections).T * self._network.susceptance).T

    def power_flow(self, injections: ArrayLike) -> tuple[Floats, Floats]:
        """The flows and angle differences themselves, at net injections (output less load)."""
        network = self._network
        net = (np.asarray(injections, dtype=float).T - network.shift_injection).T
        differences = self.angle_differences(net)
        return ((differences.T - network.shift) * network.susceptance).T, differences

    def angle_rows(self, branches: ArrayLike) -> Floats:
        """Chosen branches × buses: angle difference per unit injected. × susceptance is flow."""
        chosen = self._network.incidence[np.asarray(branches, dtype=np.int64)]
        return self.angles(chosen.T.toarray()).T

    def blocks(self, injections: sparse.sparray) -> Iterator[tuple[slice, Floats, Floats]]:
        """Columns, flows and angle differences of sparse buses × cases, a few cases at a time."""
        columns = sparse.csc_array(injections)
        width = max(1, _BLOCK_CELLS // max(self._network.incidence.shape))
        for start in range(0, columns.shape[1], width):
            part = slice(start, min(start + width, columns.shape[1]))
            differences = self.angle_differences(columns[:, part].toarray())
            yield part, self._network.susceptance[:, None] * differences, differences


def dc_network(grid: "Grid", convention: str, angle_limits: bool | None) -> DCNetwork:
    """See `Grid.dc`."""
    pglib = options.choice("convention", convention, CONVENTIONS) == "pglib"
    if not isinstance(angle_limits, bool | None):
        raise InputError(f"angle_limits must be True, False or None, not {angle_limits!r}.")
    limited = pglib if angle_limits is None else angle_limits
    susceptance = _susceptance(grid, pglib)
    buses, lines, units = len(grid.buses), len(grid.branches), len(grid.generators)
    incidence = sparse.csr_array(
        (
            np.repeat([1.0, -1.0], lines),
            (np.tile(np.arange(lines), 2), np.concatenate([grid.from_bus, grid.to_bus])),
        ),
        shape=(lines, buses),
    )
    carrying = incidence[np.flatnonzero(susceptance)]
    _, island = csgraph.connected_components(carrying.T @ carrying, directed=False)
    # A marked bus comes first, and then the first bus in the grid's order.
    order = np.lexsort((~grid.reference, island))
    # Each island has its own zero of angle, so a difference between two means nothing.
    unlimited = (not limited) | (island[grid.from_bus] != island[grid.to_bus])
    return DCNetwork(
        convention=convention,
        base_mva=grid.base_mva,
        incidence=incidence,
        susceptance=susceptance,
        shift=np.zeros(lines) if pglib else np.radians(grid.shift),
        rating=grid.rating / grid.base_mva,
        angle_min=np.where(unlimited, -np.inf, np.radians(grid.angle_min)),
        angle_max=np.where(unlimited, np.inf, np.radians(grid.angle_max)),
        load=(grid.load + grid.shunt) / grid.base_mva,
        generator_incidence=sparse.csr_array(
            (np.ones(units), (grid.generator_bus, np.arange(units))), shape=(buses, units)
        ),
        island=island.astype(np.int64),
        references=order[np.unique(island[order], return_index=True)[1]],
    )


def _turning(grid: "Grid") -> Floats:
    """The factor on each impedance when parallel branches are made to run the same way.

    PowerModels, which computed PGLib's baseline, does this before it drops the taps, and a
    transformer's impedance seen from its other side is tap² times as large. Which of a pair it
    turns is arbitrary; turning the one that starts at the later bus agrees with the baseline.
    """
    start, end, buses = grid.from_bus, grid.to_bus, len(grid.buses)
    opposed = np.isin(end * buses + start, start * buses + end)
    return np.where(opposed & (start > end), grid.tap**2, 1.0)


def _susceptance(grid: "Grid", pglib: bool) -> Floats:
    r, x = grid.resistance, grid.reactance
    with np.errstate(all="ignore"):
        susceptance = x / (r**2 + x**2) / _turning(grid) if pglib else 1 / (x * grid.tap)
    if not np.isfinite(susceptance).all():
        shorted = ~np.isfinite(susceptance)
        other = "" if pglib or not r[shorted].all() else ', or use the convention "pglib"'
        raise InputError(
            f"A reactance of 0 leaves a branch's DC flow undefined: see branch "
            f"{listing(grid.index('branches')[shorted])}. Give it a small one, such as 1e-5 per "
            f"unit, or merge its buses{other}."
        )
    return susceptance
