import pytest
from pytest import approx

import speso
from speso.equilibrium import solve

KEYS = ("day_ahead_price", "supply", "demand")


@pytest.mark.parametrize("method", ["equivalent", "closed-form", "tatonnement"])
def test_published_case(cli, authors_data, method):
    words = ("published:wind100", "--data", authors_data, "--producer-weights", 1, 3)
    answer = cli("equilibrium", *words, "--method", method, "--json").json
    assert [answer[key] for key in KEYS] == approx([3.31765, 2.21177, 5.60782], abs=5e-6)


def test_flags_reach_the_model(cli, demo, tmp_path):
    flags = "--producer-weights 2 1 --consumer-weights 1 0.5 --cost 2 --utility 9 0.4"
    flags += " --max-supply 1 --seed 3 --engine python --json"
    answer = cli("equilibrium", "demo:equilibrium", *flags.split(), "--out", tmp_path).json
    market = demo.with_agents(cost=2, utility_intercept=9, utility_slope=0.4, max_supply=1)
    assert answer == solve(market.weighted(producer=(2, 1), consumer=(1, 0.5))).summary()
    assert speso.load_result(tmp_path).summary() == answer


def test_agents_come_from_the_case_unless_overridden(cli, tmp_path):
    (tmp_path / "scenarios.csv").write_text("wind\n4\n")
    (tmp_path / "agents.csv").write_text("cost,utility_intercept,utility_slope\n7,10,0.5\n")
    answer = cli("equilibrium", tmp_path, "--cost", 2, "--method", "centralized", "--json").json
    assert [answer[key] for key in KEYS] == approx([7.2, 3.6, 5.6])


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--cost 0", 2, "cost must be above 0"),
        ("--utility 5 nan", 2, "utility_slope must be a finite number"),
        ("--producer-weights 1 -1", 2, "weight γ must be above 0"),
        ("--step 0.1", 2, "need --method tatonnement"),
        ("--method centralized --producer-weights 2 1", 2, "ignores the agents' beliefs"),
        ("--method closed-form --solver highs", 2, "uses no solver"),
        ("--method closed-form --max-demand 1", 3, "not valid here"),
        ("--method tatonnement --step 0.1 --max-iterations 50", 3, "overshoots"),
    ],
)
def test_errors(cli, flags, status, message):
    outcome = cli("equilibrium", "demo:equilibrium", *flags.split())
    assert (outcome.status, outcome.out) == (status, "")
    assert message in outcome.err


def test_a_grid_is_refused(cli):
    outcome = cli("equilibrium", "pglib:case14_ieee")
    assert outcome.status == 2
    assert "is not a market" in outcome.err
