import functools

import numpy as np
import pytest

import speso
from speso.queries import ConvexProblem


@pytest.fixture(scope="session")
def pglib():
    return functools.cache(lambda name: speso.load(f"pglib:case{name}"))


@pytest.fixture
def two_suppliers():
    """The cheap supplier is capped at 1, and the dear one takes the rest of a load of 2."""
    return ConvexProblem.from_arrays(
        cost=[2, 1], equalities=([[1, 1]], [2.0]), upper=[np.inf, 1], names=["dear", "cheap"]
    )


@pytest.fixture(scope="session")
def random_arrays():
    """Keywords of a feasible problem with a full quadratic cost and limits that bind."""

    def draw(seed):
        rng = np.random.default_rng(seed)
        inside, factor = rng.uniform(1, 2, 7), rng.normal(size=(7, 7))
        balance, limits = rng.uniform(0, 1, (2, 7)), rng.normal(size=(5, 7))
        return {
            "cost": rng.uniform(1, 9, 7),
            "quadratic_cost": factor @ factor.T / 20 + np.eye(7) / 10,
            "equalities": (balance, balance @ inside),
            "inequalities": (limits, limits @ inside + 1),
            "upper": np.full(7, 4.0),
        }

    return draw
