import numpy as np
import pandas as pd
import pytest

import speso
from speso.reserves import ReserveSystem

UNIT_COLUMNS = ["unit", "bus", "capacity", "cost", "up_max", "down_max", "up_cost", "down_cost"]


def small_frames():
    """One bus and one hour that can be cleared by hand. The expected wind is 40 MW."""
    return {
        "buses": pd.DataFrame({"bus": ["hub"]}),
        "units": pd.DataFrame(
            [("coal", "hub", 100, 10, 20, 20, 2, 1), ("gas", "hub", 100, 30, 50, 50, 5, 4)],
            columns=UNIT_COLUMNS,
        ),
        "farms": pd.DataFrame({"farm": ["hill"], "bus": "hub", "capacity": 100}),
        "demand": pd.DataFrame({"hour": [1], "hub": 170}),
        "wind": pd.DataFrame({"hour": 1, "scenario": ["calm", "windy"], "hill": [0.1, 0.5]}),
        "probabilities": pd.DataFrame({"scenario": ["calm", "windy"], "probability": [0.25, 0.75]}),
    }


def random_frames(seed, *, zones=1, scenarios=5, hours=1, ties=False):
    """A triangle with tight lines, and units whose two reserve offers compete for capacity."""
    rng = np.random.default_rng(seed)
    count = 6
    capacity = rng.uniform(50, 110, count).round()
    units = pd.DataFrame(
        {
            "unit": [f"g{i}" for i in range(count)],
            "bus": np.arange(count) % 3 + 1,
            "zone": [f"z{i % zones}" for i in range(count)],
            "capacity": capacity,
            "cost": rng.uniform(8, 40, count).round(2),
            "up_max": (capacity * rng.uniform(0.1, 0.9, count)).round(),
            "down_max": (capacity * rng.uniform(0.1, 0.9, count)).round(),
            "up_cost": rng.uniform(1, 9, count).round(2),
            "down_cost": rng.uniform(1, 9, count).round(2),
        }
    )
    if ties:
        units["up_cost"] = units["down_cost"] = rng.choice([2.0, 4.0], count)
    names = [f"s{i}" for i in range(scenarios)]
    wind = pd.DataFrame(
        rng.uniform(0, 1, (hours * scenarios, 2)).round(3),
        pd.MultiIndex.from_product([range(1, hours + 1), names], names=["hour", "scenario"]),
        ["w1", "w2"],
    )
    demand = pd.DataFrame(rng.uniform(60, 110, (hours, 3)).round(), columns=[1, 2, 3])
    return {
        "buses": pd.DataFrame({"bus": [1, 2, 3]}),
        "lines": pd.DataFrame(
            {
                "line": ["a", "b", "c"],
                "from": [1, 2, 1],
                "to": [2, 3, 3],
                "reactance": rng.uniform(0.1, 0.3, 3),
                "capacity": rng.uniform(35, 80, 3).round(),
            }
        ),
        "units": units,
        "farms": pd.DataFrame(
            {"farm": ["w1", "w2"], "bus": [1, 3], "zone": ["z0", f"z{zones - 1}"], "capacity": 110}
        ),
        "demand": demand.assign(hour=range(1, hours + 1)),
        "wind": wind.reset_index(),
        "probabilities": pd.DataFrame(
            {"scenario": names, "probability": rng.dirichlet(np.full(scenarios, 5))}
        ),
    }


@pytest.fixture
def frames():
    return small_frames()


@pytest.fixture
def small():
    return ReserveSystem.from_frames(**small_frames())


@pytest.fixture(scope="session")
def triangle_frames():
    return random_frames


@pytest.fixture(scope="session")
def triangle():
    return lambda seed, **shape: ReserveSystem.from_frames(**random_frames(seed, **shape))


@pytest.fixture(scope="session")
def counterflow():
    """Wind at bus 2 relieves line a. When it drops, coal at bus 1 must back down."""
    return ReserveSystem.from_frames(
        buses=pd.DataFrame({"bus": [1, 2, 3]}),
        lines=pd.DataFrame(
            {"line": list("abc"), "from": [1, 2, 1], "to": [2, 3, 3], "reactance": 1}
        ).assign(capacity=[20, 500, 500]),
        units=pd.DataFrame(
            [("coal", 1, 200, 10, 0, 100, 0, 1), ("gas", 3, 200, 30, 200, 0, 2, 0)],
            columns=UNIT_COLUMNS,
        ),
        farms=pd.DataFrame({"farm": ["w"], "bus": 2, "capacity": 100}),
        demand=pd.DataFrame({"hour": [1], 3: 200}),
        wind=pd.DataFrame({"hour": 1, "scenario": ["windy", "calm"], "w": [1, 0]}),
    )


@pytest.fixture(scope="session")
def demo():
    return speso.load("demo:reserves")


@pytest.fixture(scope="session")
def published(authors_data):
    return lambda name: speso.load(f"published:{name}", data=authors_data)
