"""Array types, and read-only copies for immutable inputs."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.int64]
"""Positions counted from 0. The JuMP bridge adds 1 to every integer array."""
Id = int | str
"""A user's name for a node, line or unit."""


def frozen(values: ArrayLike, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Return a read-only copy, laid out as a loaded one is, so that both round alike."""
    array = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array
