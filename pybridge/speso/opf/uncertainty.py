"""Forecast errors of a grid's loads: as shares, a covariance matrix or a table of samples."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from speso import chance, options
from speso.arrays import Floats, Indices
from speso.errors import InputError
from speso.io.cells import Sheet
from speso.io.tables import Column, key, parse_table, read_sheet
from speso.networks.grid import Grid

DEFAULT_ERROR_STD = 0.05
MAX_CORRELATED = 5_000
"""Most buses in a covariance matrix."""

ById: TypeAlias = Mapping[Any, float] | pd.Series
BusTable: TypeAlias = pd.DataFrame | str | os.PathLike[str]
_LABELS = ("", "unnamed0", "scenario", "sample", "time", "date", "timestamp", "hour")
_SUMS = ("total", "totals", "sum", "mean", "average")


def by_id(
    grid: Grid, group: str, name: str, given: float | ById, *, rest: float = 0.0, **limits: float
) -> Floats:
    """One number for all of a group, or numbers by id with `rest` for the others."""
    values = np.full(len(getattr(grid, group)), rest)
    if isinstance(given, Mapping | pd.Series):
        values[distinct(grid, group, name, given.keys())] = [
            options.number(f"{name} of {label!r}", value, **limits)
            for label, value in given.items()
        ]
    else:
        values[:] = options.number(name, given, **limits)
    return values


def distinct(grid: Grid, group: str, name: str, ids: Any) -> Indices:
    """The positions of `ids`, none of which may come twice."""
    try:
        places = grid.positions(group, ids)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if (counts := np.bincount(places, minlength=1)).max() > 1:
        raise InputError(f"{name}: {getattr(grid, group)[counts.argmax()]!r} is given twice.")
    return places


def error_factor(
    grid: Grid, error_std: float | ById | None, covariance: BusTable | None
) -> tuple[Indices, sparse.csr_array]:
    """The positions of the uncertain buses, and F in MW, with FFᵀ their errors' covariance."""
    if covariance is None:
        given = DEFAULT_ERROR_STD if error_std is None else error_std
        std = np.abs(grid.load) * by_id(grid, "buses", "error_std", given, at_least=0, at_most=1)
        places = np.flatnonzero(std)
        factor = sparse.diags_array(std[places], format="csr")
    elif error_std is not None:
        raise InputError("Give error_std or covariance, not both.")
    else:
        places, matrix = _read_covariance(grid, covariance)
        dense = chance.covariance_factor(matrix)
        places, factor = places[dense.any(axis=1)], sparse.csr_array(dense[dense.any(axis=1)])
    if not len(places):
        raise InputError("No load has a forecast error. Give one, or solve the plain OPF.")
    return places, factor


def sample(factor: sparse.csr_array, samples: int, rng: np.random.Generator) -> Floats:
    """Gaussian errors, one sample a row."""
    return (factor @ rng.standard_normal((samples, factor.shape[1])).T).T


def read_errors(grid: Grid, source: BusTable) -> tuple[Indices, Floats, Floats | None]:
    """A row a sample and a column a bus: the buses' positions, MW, and any probabilities."""
    frame = source.reset_index(drop=True) if isinstance(source, pd.DataFrame) else source
    sheet = read_sheet(frame, "errors")
    names = {str(bus) for bus in grid.buses}
    for number, row in sheet.rows[1:]:
        if isinstance(row[0], str) and row[0].lower() in _SUMS:
            raise InputError(f"{sheet.source}, row {number}: this row sums up others. Delete it.")
    corner = sheet.rows[0][1][0] if sheet.rows else "?"
    if key(corner) in _LABELS and str(corner) not in names:
        sheet = Sheet(sheet.source, [(n, row[1:]) for n, row in sheet.rows], sheet.delimiter)
    table = parse_table(sheet, (Column("probability", default=np.nan, above=0),), others=True)
    header = sheet.rows[0][1]
    for number, row in sheet.rows[1:]:
        if any(cell != "" and name == "" for name, cell in zip(header, row, strict=False)):
            raise InputError(f"{sheet.source}, row {number}: a column has values but no name.")
    if not table.others:
        raise InputError(f"{sheet.source} has no column that is named after a bus.")
    places = distinct(grid, "buses", sheet.source, table.others)
    errors = np.column_stack(list(table.others.values()))
    if not table.has("probability"):
        return places, errors, None
    weights = table.numbers("probability")
    table.require(~np.isnan(weights), "probability", "the cell is empty")
    if abs(weights.sum() - 1) > 1e-3:
        raise InputError(f"{sheet.source}: the probabilities sum to {weights.sum():.6g}, not 1.")
    return places, errors, weights / weights.sum()


def _read_covariance(grid: Grid, source: BusTable) -> tuple[Indices, Floats]:
    if isinstance(source, pd.DataFrame) and "bus" not in source:
        source = source.rename_axis("bus")
    sheet = read_sheet(source, "covariance")
    options.within_size(
        "the number of rows of the covariance matrix",
        len(sheet.rows) - 1,
        limit=MAX_CORRELATED,
        fix="Give it for the largest loads only.",
    )
    if sheet.rows and sheet.rows[0][1][0] == "":
        sheet.rows[0][1][0] = "bus"
    table = parse_table(sheet, (Column("bus", "id", unique=True),), others=True)
    rows = table.ids("bus")
    if set(rows) != set(table.others):
        odd = min(set(rows) ^ set(table.others), key=str)
        raise InputError(f"{sheet.source}: bus {odd!r} needs both a row and a column.")
    places = table.positions("bus", grid.buses, "bus")
    order = np.argsort(places)
    return places[order], np.column_stack([table.others[rows[k]] for k in order])[order]
