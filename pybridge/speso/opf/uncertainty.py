"""Forecast errors of a grid's loads: as shares, a covariance matrix or a table of samples."""

import numpy as np
from scipy import sparse

from speso import chance
from speso.arrays import Floats, Indices
from speso.errors import InputError
from speso.io.uncertainty import ErrorTable, read_covariance
from speso.networks.elements import ById
from speso.networks.grid import Grid, elements

DEFAULT_ERROR_STD = 0.05
MAX_CORRELATED = 5_000
"""Most buses in a covariance matrix."""


def error_factor(
    grid: Grid, error_std: float | ById | None, covariance: ErrorTable | None
) -> tuple[Indices, sparse.csr_array]:
    """The positions of the uncertain buses, and F in MW, with FFᵀ their errors' covariance."""
    buses = elements(grid, "buses")
    if covariance is None:
        given = DEFAULT_ERROR_STD if error_std is None else error_std
        std = np.abs(grid.load) * buses.numbers("error_std", given, at_least=0, at_most=1)
        places = np.flatnonzero(std)
        factor = sparse.diags_array(std[places], format="csr")
    elif error_std is not None:
        raise InputError("Give error_std or covariance, not both.")
    else:
        places, matrix = read_covariance(buses, covariance, most=MAX_CORRELATED)
        dense = chance.covariance_factor(matrix)
        places, factor = places[dense.any(axis=1)], sparse.csr_array(dense[dense.any(axis=1)])
    if not len(places):
        raise InputError("No load has a forecast error. Give one, or solve the plain OPF.")
    return places, factor


def sample(factor: sparse.csr_array, samples: int, rng: np.random.Generator) -> Floats:
    """Gaussian errors, one sample a row."""
    return (factor @ rng.standard_normal((samples, factor.shape[1])).T).T
