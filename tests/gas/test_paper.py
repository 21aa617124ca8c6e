"""The authors' 48-node network, against values from an independent implementation."""

import numpy as np
import pytest
from pytest import approx

from speso import InfeasibleError
from speso.gas import optimize_policy, synthetic_network


@pytest.mark.parametrize(
    ("given", "cost", "variances", "regulation", "payments"),
    [
        ({"safety_factor": 0}, 80_987.8, None, (1939.9, 0), (161_976, 3405, 196_954)),
        ({}, 82_507.5, (64.5, 58.68), (3914.2, 0), (186_988, 13_128, 276_248)),
        (
            {"pressure_penalty": 0.1},
            93_954.8,
            (8.27, 34.82),
            (3661.3, 576.3),
            (636_165, 265_335, 2_249_419),
        ),
        (
            {"flow_penalty": 100},
            92_926.9,
            (15.93, 15.18),
            (3887.8, 500.0),
            (525_661, 152_017, 1_469_642),
        ),
    ],
)
def test_policies(gas48, given, cost, variances, regulation, payments):
    policy = optimize_policy(gas48, **given)
    assert policy.expected_cost == approx(cost, abs=0.2)
    roots = np.sqrt(policy.pipes["regulation"].abs()).groupby(policy.pipes["kind"]).sum()
    assert (roots["compressor"], roots["valve"]) == approx(regulation, abs=0.5)
    assert tuple(policy.summary()["payments"].values()) == approx(payments, rel=1e-5, abs=1)
    books = policy.settlement()
    assert books["surplus"] == approx(sum(policy.operator_revenue.values()), abs=0.01)
    assert books["revenue_adequate"] and books["cost_recovery"]
    if variances:
        assert policy.pressure_variance / 1000 == approx(variances[0], rel=0.01)
        assert policy.flow_variance / 1000 == approx(variances[1], abs=0.006)
        assert policy.simulate(samples=100_000).violation_rate < 0.001


def test_the_command_has_the_papers_conventions(cli, authors_data):
    printed = cli("gas", "published:gas48", "--data", authors_data, "--json").json
    assert printed["reference_node"] == 26
    assert printed["reference_pressure"] == approx(910.7709, abs=1e-3)
    assert printed["safety_factor"] == approx(3.9244, abs=1e-4)


def test_errors_of_eleven_percent_are_infeasible(gas48):
    with pytest.raises(InfeasibleError, match="pressure_min at node 35"):
        optimize_policy(gas48, error_std=0.11)


@pytest.mark.long
def test_five_hundred_nodes():
    policy = optimize_policy(synthetic_network(nodes=500, loads=50))
    assert policy.simulate().violation_rate < 0.01
    assert policy.expected_cost > policy.stationary.cost
