import numpy as np
import pytest

import speso
from speso.equilibrium import Agents, Market, demo_market
from speso.networks.market import LIMITS


@pytest.fixture(scope="session")
def demo():
    return demo_market()


@pytest.fixture(scope="session")
def wind100(authors_data):
    return speso.load("published:wind100", data=authors_data)


@pytest.fixture(scope="session")
def make():
    """A market from lists; beliefs that are left out are uniform."""

    def market(wind, producer=None, consumer=None, **agents):
        equal = np.full(len(wind), 1 / len(wind))
        return Market(
            scenarios=tuple(range(1, len(wind) + 1)),
            wind=wind,
            probability=equal,
            producer_belief=equal if producer is None else producer,
            consumer_belief=equal if consumer is None else consumer,
            agents=Agents(**agents),
        )

    return market


@pytest.fixture(scope="session")
def random_market(make):
    """Seeded markets in which limits bind, wind is spilled and the consumer is priced out."""

    def market(seed):
        rng = np.random.default_rng(seed)
        size = rng.integers(1, 8)
        return make(
            rng.uniform(0, rng.choice([3, 50]), size),
            rng.dirichlet(np.full(size, 2)),
            rng.dirichlet(np.full(size, 2)),
            cost=rng.uniform(0.2, 4),
            utility_intercept=rng.uniform(2, 8),
            utility_slope=rng.uniform(0.2, 2),
            **{name: rng.uniform(0.1, 5) for name in LIMITS if rng.random() < 0.4},
        )

    return market
