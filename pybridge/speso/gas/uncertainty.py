"""Reads forecast errors: as shares of load, a covariance matrix, or a table of errors."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from speso import chance, options
from speso.arrays import Floats, Id, Indices
from speso.errors import InputError, SpesoWarning, listing, suggestion
from speso.io import values
from speso.io.cells import Sheet
from speso.io.tables import Column, key, parse_table, read_sheet
from speso.networks.gas import GasNetwork

DEFAULT_ERROR_STD = 0.1
MAX_UNCERTAIN = 2_000
"""Most nodes with an error."""

ByElement: TypeAlias = Mapping[Any, float] | pd.Series
NodeTable: TypeAlias = pd.DataFrame | np.ndarray | str | os.PathLike[str]
_ROW_LABELS = ("", "sample", "scenario", "date", "time", "datetime", "timestamp", "day", "hour")
_SUMMARY_LABELS = ("total", "totals", "sum", "mean", "average")
_BIAS_STANDARD_ERRORS = 4


def error_model(
    network: GasNetwork,
    error_std: float | ByElement | None,
    covariance: NodeTable | None,
    past_errors: NodeTable | None,
) -> tuple[Indices, Floats]:
    """The positions of the uncertain nodes, and F for them with FFᵀ their covariance."""
    if sum(item is not None for item in (error_std, covariance, past_errors)) > 1:
        raise InputError("Give only one of error_std, covariance and past_errors.")
    if covariance is not None:
        places, matrix = _read_covariance(network, covariance)
    elif past_errors is not None:
        places, matrix = _sample_covariance(network, *read_errors(network, past_errors))
    else:
        given = DEFAULT_ERROR_STD if error_std is None else error_std
        std = network.demand * per_element("error_std", given, network.nodes, at_most=1)
        places = _not_too_many(np.flatnonzero(std))
        matrix = np.diag(std[places] ** 2)
    order = np.argsort(places)
    factor = chance.covariance_factor(matrix[np.ix_(order, order)])
    moves = factor.any(axis=1)
    if not moves.any():
        return places[:0], np.zeros((0, 1))
    return places[order][moves], factor[moves]


def per_element(
    name: str,
    given: float | ByElement,
    ids: Sequence[Id],
    *,
    at_least: float | None = 0,
    at_most: float | None = None,
) -> Floats:
    """One number for all ids, or numbers by id with 0 for the rest."""
    if not isinstance(given, Mapping | pd.Series):
        return np.full(len(ids), options.number(name, given, at_least=at_least, at_most=at_most))
    pairs = list(given.items())
    result = np.zeros(len(ids))
    result[_positions(name, [label for label, _ in pairs], ids)] = [
        options.number(f"{name} of {label!r}", value, at_least=at_least, at_most=at_most)
        for label, value in pairs
    ]
    return result


def read_errors(network: GasNetwork, source: NodeTable) -> tuple[Indices, Floats]:
    """A table with a column a node and a row a sample: the nodes' positions, and the values."""
    if isinstance(source, np.ndarray):
        source = _labelled(network, source, "errors")
    if isinstance(source, pd.DataFrame):
        source = source.reset_index(drop=True)
    sheet = read_sheet(source, "errors")
    if sheet.rows:
        sheet = _without_row_labels(network, sheet)
    columns = parse_table(sheet, (), others=True).others
    places = _positions(sheet.source, list(columns), network.nodes)
    if not columns:
        raise InputError(f"{sheet.source} has no column that is named after a node.")
    return places, np.column_stack(list(columns.values()))


def _without_row_labels(network: GasNetwork, sheet: Sheet) -> Sheet:
    """Drop the columns that number or date the rows."""
    nodes = {str(node) for node in network.nodes}
    first = sheet.rows[0][1]
    titled = len(sheet.rows) > 1 and sum(cell != "" for cell in first) == 1
    start = int(titled and not {str(cell) for cell in first} & nodes)
    number, header = sheet.rows[start]
    for place, cell in enumerate(header[1:], 1):
        if cell == "" and any(
            row[place : place + 1] not in ([], [""]) for _, row in sheet.rows[start:]
        ):
            raise InputError(f"{sheet.source}, row {number}: column {place + 1} has no name.")
    kept = [
        place
        for place, cell in enumerate(header)
        if str(cell) in nodes or key(cell) not in (*_ROW_LABELS, "unnamed0")
    ]
    for line, row in sheet.rows[start + 1 :]:
        if any(isinstance(cell, str) and cell.lower() in _SUMMARY_LABELS for cell in row):
            raise InputError(f"{sheet.source}, row {line}: this row sums up the others. Delete it.")
    rows = [
        (line, [cell for place, cell in enumerate(row) if place in kept or place >= len(header)])
        for line, row in sheet.rows[start:]
    ]
    return Sheet(sheet.source, rows, sheet.delimiter)


def _read_covariance(network: GasNetwork, source: NodeTable) -> tuple[Indices, Floats]:
    if isinstance(source, np.ndarray):
        if source.shape[:1] != source.shape[1:]:
            raise InputError(f"A covariance matrix must be square, not of shape {source.shape}.")
        source = _labelled(network, source, "covariance").set_axis(list(network.nodes))
    if isinstance(source, pd.DataFrame) and "node" not in source:
        source = source.rename_axis("node")
    sheet = read_sheet(source, "covariance")
    if sheet.rows and sheet.rows[0][1][0] == "":
        # As pandas writes a matrix: the corner is empty.
        (number, header), *body = sheet.rows
        sheet = Sheet(sheet.source, [(number, ["node", *header[1:]]), *body], sheet.delimiter)
    table = parse_table(sheet, (Column("node", "id", unique=True),), others=True)
    places = table.positions("node", network.nodes, "node")
    rows = table.ids("node")
    if odd := set(rows) ^ table.others.keys():
        raise InputError(
            f"{sheet.source}: a covariance matrix has the same nodes as rows and as columns, "
            f"but {listing(sorted(odd, key=str))} is only one of the two."
        )
    matrix = np.column_stack([table.others[node] for node in rows])
    used = matrix.any(axis=0) | matrix.any(axis=1)
    return _not_too_many(places[used]), matrix[np.ix_(used, used)]


def _sample_covariance(
    network: GasNetwork, places: Indices, errors: Floats
) -> tuple[Indices, Floats]:
    if len(errors) < 2:
        raise InputError("A covariance needs at least two rows of past errors.")
    used = errors.any(axis=0)
    places, errors = _not_too_many(places[used]), errors[:, used]
    mean = errors.mean(axis=0)
    centred = np.where(np.ptp(errors, axis=0) > 0, errors - mean, 0)
    matrix = centred.T @ centred / (len(errors) - 1)
    biased = np.abs(mean) > _BIAS_STANDARD_ERRORS * np.sqrt(np.diag(matrix) / len(errors))
    if biased.any():
        warnings.warn(
            f"The past errors of node {listing(network.index('nodes')[places[biased]])} do not "
            "average zero, and the policy takes only their spread. Give actual minus forecast "
            "demand, and add any bias to the forecast.",
            SpesoWarning,
            stacklevel=4,
        )
    if len(errors) <= len(places):
        warnings.warn(
            f"{len(errors)} past errors cannot show every way in which {len(places)} loads vary, "
            "so the policy is likely to break limits more often than asked.",
            SpesoWarning,
            stacklevel=4,
        )
    return places, matrix


def _labelled(network: GasNetwork, array: np.ndarray, name: str) -> pd.DataFrame:
    if array.ndim != 2 or array.shape[1] != len(network.nodes):
        raise InputError(
            f"As an array, {name} needs a column for each of the {len(network.nodes)} nodes, not "
            f"the shape {array.shape}. To give only some, use a DataFrame labelled by node."
        )
    return pd.DataFrame(array, columns=list(network.nodes))


def _positions(name: str, labels: Sequence[object], ids: Sequence[Id]) -> Indices:
    index = {known: position for position, known in enumerate(ids)}
    found: dict[int, None] = {}
    for label in labels:
        try:
            position = index[values.to_id(label)]
        except (KeyError, ValueError):
            raise InputError(
                f"{name}: {label!r} is not in the network. {suggestion(label, ids)}"
            ) from None
        if position in found:
            raise InputError(f"{name}: {label!r} is given twice.")
        found[position] = None
    return np.array(list(found), dtype=np.int64)


def _not_too_many(places: Indices) -> Indices:
    options.within_size(
        "the number of uncertain loads",
        len(places),
        limit=MAX_UNCERTAIN,
        fix="Give errors for the largest loads only.",
    )
    return places
