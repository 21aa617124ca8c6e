"""The seeded generator of demo markets."""

import numpy as np

from speso import options
from speso.networks.market import Market, require_size


def demo_market(*, scenarios: int = 100, seed: int | None = 0) -> Market:
    """Equally likely wind, normal with mean 1.5 MW and deviation 0.5 MW, and cut off at zero.

    The defaults give `demo:equilibrium`.
    """
    require_size(options.count("scenarios", scenarios))
    draws = np.random.default_rng(options.seed(seed)).normal(1.5, 0.5, scenarios)
    equal = np.full(scenarios, 1 / scenarios)
    return Market(
        scenarios=tuple(f"s{number}" for number in range(1, scenarios + 1)),
        wind=np.sort(draws).clip(min=0).round(4),
        probability=equal,
        producer_belief=equal,
        consumer_belief=equal,
    )
