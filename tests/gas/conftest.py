import pandas as pd
import pytest

import speso
from speso.gas import GasNetwork, optimize_policy


@pytest.fixture(scope="session")
def demo():
    return speso.load("demo:gas")


@pytest.fixture(scope="session")
def demo_policy(demo):
    return optimize_policy(demo, pressure_penalty=1, flow_penalty=10)


@pytest.fixture(scope="session")
def gas48(authors_data):
    return speso.load("published:gas48", data=authors_data)


def _table(columns, *rows):
    return pd.DataFrame(rows, columns=columns.split())


@pytest.fixture
def line():
    """Two suppliers at the ends of two plain pipes, and one load between them."""
    return {
        "nodes": _table(
            "node demand pressure_min pressure_max",
            ("west", 0, 30, 70),
            ("town", 90, 30, 70),
            ("east", 0, 30, 70),
        ),
        "pipes": _table(
            "pipe from to weymouth", ("a", "west", "town", 9), ("b", "east", "town", 4)
        ),
        "suppliers": _table(
            "supplier node injection_max linear_cost quadratic_cost",
            ("W", "west", 200, 0, 1),
            ("E", "east", 200, 0, 2),
        ),
    }


@pytest.fixture
def mesh():
    """A loop with a compressor and a valve, in which pressure limits bind."""
    return {
        "nodes": _table(
            "node demand pressure_min pressure_max",
            *((name, load, 40, 70) for name, load in enumerate((0, 0, 0, 30, 40, 25, 20), 1)),
        ),
        "pipes": _table(
            "pipe from to weymouth regulation_min regulation_max fuel",
            (1, 1, 2, 4.0, 0, 0, 0),
            (2, 2, 3, 4.5, 0, 0, 0),
            (3, 3, 4, 5.0, 0, 1500, 0.002),
            (4, 4, 5, 1.1, 0, 0, 0),
            (5, 4, 6, 1.3, -600, 0, 0.0005),
            (6, 6, 5, 0.4, 0, 0, 0),
            (7, 5, 7, 0.5, 0, 0, 0),
        ),
        "suppliers": _table(
            "supplier node injection_max linear_cost quadratic_cost",
            ("far", 1, 150, 10, 0.02),
            ("near", 7, 60, 25, 0.1),
            ("mid", 4, 30, 22, 0.2),
        ),
    }


@pytest.fixture
def build():
    return lambda frames: GasNetwork.from_frames(**frames)
