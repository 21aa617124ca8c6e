"""Reads forecast errors: as shares of load, a covariance matrix, or a table of errors."""

import warnings

import numpy as np

from speso import chance
from speso.arrays import Floats, Indices
from speso.errors import InputError, SpesoWarning, listing
from speso.io.uncertainty import ErrorTable, read_covariance, read_samples, require_uncertain
from speso.networks.elements import ById
from speso.networks.gas import GasNetwork, elements

DEFAULT_ERROR_STD = 0.1
MAX_UNCERTAIN = 2_000
"""Most nodes with an error."""

_BIAS_STANDARD_ERRORS = 4


def error_model(
    network: GasNetwork,
    error_std: float | ById | None,
    covariance: ErrorTable | None,
    past_errors: ErrorTable | None,
) -> tuple[Indices, Floats]:
    """The positions of the uncertain nodes, and F for them with FFᵀ their covariance."""
    if sum(item is not None for item in (error_std, covariance, past_errors)) > 1:
        raise InputError("Give only one of error_std, covariance and past_errors.")
    nodes = elements(network, "nodes")
    if covariance is not None:
        places, matrix = read_covariance(nodes, covariance, most=MAX_UNCERTAIN)
    elif past_errors is not None:
        places, matrix = _sample_covariance(network, *read_errors(network, past_errors))
    else:
        given = DEFAULT_ERROR_STD if error_std is None else error_std
        std = network.demand * nodes.numbers("error_std", given, at_least=0, at_most=1)
        places = np.flatnonzero(std)
        require_uncertain(len(places), MAX_UNCERTAIN)
        matrix = np.diag(std[places] ** 2)
    order = np.argsort(places)
    factor = chance.covariance_factor(matrix[np.ix_(order, order)])
    moves = factor.any(axis=1)
    if not moves.any():
        return places[:0], np.zeros((0, 1))
    return places[order][moves], factor[moves]


def read_errors(network: GasNetwork, source: ErrorTable) -> tuple[Indices, Floats]:
    """A table with a column a node and a row a sample: the nodes' positions, and the values."""
    places, errors, probabilities = read_samples(elements(network, "nodes"), source)
    if probabilities is not None:
        raise InputError("The rows of a gas network's errors weigh equally. Drop `probability`.")
    return places, errors


def _sample_covariance(
    network: GasNetwork, places: Indices, errors: Floats
) -> tuple[Indices, Floats]:
    if len(errors) < 2:
        raise InputError("A covariance needs at least two rows of past errors.")
    used = errors.any(axis=0)
    require_uncertain(used.sum(), MAX_UNCERTAIN)
    places, errors = places[used], errors[:, used]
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
