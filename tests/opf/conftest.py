from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import speso
from speso.opf import Grid


@pytest.fixture(scope="session")
def demo():
    return speso.load("demo:grid")


@pytest.fixture(scope="session")
def pair():
    """A cheap generator in the west, behind a line of 60 MW; 100 MW of load in the east."""
    return Grid.from_frames(
        buses=pd.DataFrame({"bus": ["west", "east"], "load": [0, 100]}),
        branches=pd.DataFrame({"from": ["west"], "to": "east", "reactance": 0.1, "rating": 60}),
        generators=pd.DataFrame(
            {"generator": ["cheap", "dear"], "bus": ["west", "east"], "output_max": 200}
            | {"linear_cost": [10, 30]}
        ),
    )


@pytest.fixture(scope="session")
def disguise():
    """The same grid with other ids, order, reference, base and currency (× 1000)."""

    def change(grid, seed):
        rng, tables = np.random.default_rng(seed), grid.to_frames()
        for name in ("buses", "branches", "generators"):
            tables[name] = tables[name].sample(frac=1, random_state=rng).rename(index="x{}".format)
            for column in {"from", "to", "bus"} & set(tables[name]):
                tables[name][column] = tables[name][column].map("x{}".format)
        tables["buses"]["reference"] = False
        other = Grid.from_frames(**tables)
        scaled = {name: 10 * getattr(other, name) for name in ("resistance", "reactance")}
        for name in ("fixed_cost", "linear_cost", "quadratic_cost"):
            scaled[name] = 1000 * getattr(other, name)
        return replace(other, base_mva=10 * grid.base_mva, **scaled)

    return change


@pytest.fixture(scope="session")
def doubled():
    """Two islands, each a copy of one grid."""

    def double(grid):
        tables = grid.to_frames()
        for name in ("buses", "branches", "generators"):
            twin = tables[name].rename(index="b{}".format)
            for column in {"from", "to", "bus"} & set(twin):
                twin[column] = twin[column].map("b{}".format)
            tables[name] = pd.concat([tables[name], twin])
        return Grid.from_frames(**tables)

    return double
