"""Reads a gas network in speso's layout or in that of Paper A's authors."""

import math
from typing import Any

import numpy as np

from speso.errors import InputError, listing
from speso.io.tables import Column, Source, Table, Tables
from speso.networks.gas import MAX_ELEMENTS, GasNetwork

AUTHORS_FUEL = 5e-5
"""The fuel factor b of Paper A, which its files do not hold."""

_NODES = (
    Column("node", "id", unique=True, aliases=("id",)),
    Column("demand", default=0.0, at_least=0, aliases=("load",)),
    Column("pressure_min", default=0.0, at_least=0, aliases=("min_pressure", "p_min")),
    Column("pressure_max", above=0, aliases=("max_pressure", "p_max")),
    Column("reference", "flag", default=False),
    Column("x", default=math.nan),
    Column("y", default=math.nan),
)
_PIPES = (
    Column("pipe", "id", unique=True, aliases=("id",)),
    Column("from", "id", aliases=("from_node",)),
    Column("to", "id", aliases=("to_node",)),
    Column("weymouth", above=0),
    Column("regulation_min", default=0.0, aliases=("min_regulation", "kappa_min")),
    Column("regulation_max", default=0.0, aliases=("max_regulation", "kappa_max")),
    Column("fuel", default=0.0, at_least=0, aliases=("fuel_factor",)),
)
_SUPPLIERS = (
    Column("supplier", "id", unique=True, aliases=("id",)),
    Column("node", "id"),
    Column("injection_min", default=0.0, at_least=0, aliases=("min_injection",)),
    Column(
        "injection_max", default=math.inf, at_least=0, infinite=True, aliases=("max_injection",)
    ),
    Column("linear_cost", default=0.0, aliases=("c1", "cost_linear")),
    Column("quadratic_cost", default=0.0, at_least=0, aliases=("c2", "cost_quadratic")),
)
_AUTHORS_NODES = (
    Column("node", "id", unique=True),
    Column("demand", at_least=0),
    Column("presh_min", at_least=0),
    Column("presh_max", above=0),
)
_AUTHORS_PIPES = (
    Column("edge", "id", unique=True),
    Column("n_s", "id"),
    Column("n_r", "id"),
    Column("k", above=0),
    Column("kappa_min"),
    Column("kappa_max"),
)
_AUTHORS_SUPPLIERS = (
    Column("node", "id", unique=True),
    Column("p_min", at_least=0),
    Column("p_max", at_least=0),
    Column("c", at_least=0),
)


def recognizes(tables: Tables) -> bool:
    """Whether these tables are meant as a gas network."""
    return "pipes" in tables or _by_authors(tables) or ("nodes" in tables and "suppliers" in tables)


def read(source: Source) -> GasNetwork:
    """Read the tables nodes, pipes and suppliers; or gas_node, gas_pipe and gas_prod."""
    tables = Tables(source, most_rows=MAX_ELEMENTS)
    if not recognizes(tables):
        raise InputError(
            f"{tables.source} is not a gas network, which is a folder or workbook with the tables "
            f"nodes, pipes and suppliers. Found: {listing(tables.names) or 'none'}. "
            "`speso cases --copy demo:gas FOLDER` writes a template."
        )
    if "pipes" in tables and "gas_pipe" in tables:
        raise InputError(f"{tables.source} has both pipes and gas_pipe. Keep one layout.")
    fields = _authors_layout(tables) if _by_authors(tables) else _own_layout(tables)
    try:
        return GasNetwork(**fields)
    except InputError as error:
        raise InputError(f"{tables.source}: {error}") from None


def _by_authors(tables: Tables) -> bool:
    return "pipes" not in tables and any(f"gas_{n}" in tables for n in ("node", "pipe", "prod"))


def _own_layout(tables: Tables) -> dict[str, Any]:
    nodes = tables.read("nodes", _NODES)
    pipes = tables.read("pipes", _PIPES)
    suppliers = tables.read("suppliers", _SUPPLIERS)
    _require_column(nodes, "demand")
    _require_column(suppliers, "injection_max")
    _require_column(suppliers, "linear_cost", "quadratic_cost")
    nodes.require_ordered("pressure_min", "pressure_max")
    suppliers.require_ordered("injection_min", "injection_max")
    ids = nodes.ids("node")
    marked = nodes.flags("reference")
    nodes.require(np.cumsum(marked) <= 1, "reference", "only one node can be the reference")
    return {
        "nodes": ids,
        **{name: nodes.numbers(name) for name in ("demand", "pressure_min", "pressure_max")},
        "reference": ids[marked.argmax()] if marked.any() else None,
        "coordinates": _coordinates(nodes),
        "pipes": pipes.ids("pipe"),
        **_pipe_fields(pipes, nodes, "from", "to", "regulation_min", "regulation_max"),
        "weymouth": pipes.numbers("weymouth"),
        "fuel": pipes.numbers("fuel"),
        "suppliers": suppliers.ids("supplier"),
        "supplier_node": suppliers.positions("node", ids, "node"),
        **{column.name: suppliers.numbers(column.name) for column in _SUPPLIERS[2:]},
    }


def _authors_layout(tables: Tables) -> dict[str, Any]:
    nodes = tables.read("gas_node", _AUTHORS_NODES)
    pipes = tables.read("gas_pipe", _AUTHORS_PIPES)
    producers = tables.read("gas_prod", _AUTHORS_SUPPLIERS)
    nodes.require_ordered("presh_min", "presh_max")
    producers.require_ordered("p_min", "p_max")
    ids = nodes.ids("node")
    # The file has a row for every node, and most of them produce nothing.
    real = producers.numbers("p_max") > 0
    places = producers.positions("node", ids, "node")[real]
    active = (pipes.numbers("kappa_min") < 0) | (pipes.numbers("kappa_max") > 0)
    return {
        "nodes": ids,
        "demand": nodes.numbers("demand"),
        "pressure_min": nodes.numbers("presh_min"),
        "pressure_max": nodes.numbers("presh_max"),
        "pipes": pipes.ids("edge"),
        **_pipe_fields(pipes, nodes, "n_s", "n_r", "kappa_min", "kappa_max"),
        "weymouth": pipes.numbers("k") ** 2,
        "fuel": AUTHORS_FUEL * active,
        "suppliers": tuple(ids[place] for place in places),
        "supplier_node": places,
        "injection_min": producers.numbers("p_min")[real],
        "injection_max": producers.numbers("p_max")[real],
        "linear_cost": np.zeros(len(places)),
        "quadratic_cost": producers.numbers("c")[real],
    }


def _pipe_fields(
    pipes: Table, nodes: Table, start: str, end: str, low: str, high: str
) -> dict[str, Any]:
    sending, receiving = (pipes.positions(name, nodes.ids("node"), "node") for name in (start, end))
    pipes.require(sending != receiving, end, "a pipe must join two different nodes")
    pipes.require_ordered(low, high)
    least, most = pipes.numbers(low), pipes.numbers(high)
    pipes.require(
        (least >= 0) | (most <= 0),
        low,
        "a pipe has a compressor (limits from 0 up) or a valve (limits from 0 down), not both. "
        "Split it in two pipes",
    )
    return {
        "sending": sending,
        "receiving": receiving,
        "regulation_min": least,
        "regulation_max": most,
    }


def _coordinates(nodes: Table) -> np.ndarray | None:
    points = np.column_stack([nodes.numbers("x"), nodes.numbers("y")])
    if np.isnan(points).all():
        return None
    for name, values in zip("xy", points.T, strict=True):
        nodes.require(~np.isnan(values), name, "give x and y for every node, or for none")
    return points


def _require_column(table: Table, *names: str) -> None:
    """For a column whose cells may be empty, but whose absence is most likely a mistake."""
    if not any(table.has(name) for name in names):
        raise InputError(f"{table.source}: no column {' or '.join(map(repr, names))}.")
