"""Speed of the equilibrium study: python benchmarks/bench_equilibrium.py"""

from functools import partial

import cvxpy as cp
import numpy as np
from measure import isolated, report, seconds

from speso.equilibrium import Market, demo_market, solve, tatonnement

STEP = TOLERANCE = 1e-4


def with_a_solver_in_the_loop(market: Market) -> int:
    """Algorithm 1 as written: each agent's QP, built once, goes to a solver in every round."""
    agents, size = market.agents, len(market)
    prices = cp.Parameter(size, value=np.zeros(size))
    sold, bought = cp.Variable(size + 1), cp.Variable(size + 1)
    cost = np.r_[1, market.producer_belief] @ (agents.cost / 2 * sold**2)
    value = agents.utility_intercept * bought - agents.utility_slope / 2 * bought**2
    utility = np.r_[1, market.consumer_belief] @ value
    programs = [
        cp.Problem(cp.Maximize(gain), [own[0] >= 0, own <= 1000, own >= -1000])
        for gain, own in (
            (prices @ (sold[0] + sold[1:]) - cost, sold),
            (utility - prices @ (bought[0] + bought[1:]), bought),
        )
    ]
    for iteration in range(1, 2000):
        for program in programs:
            program.solve(solver="CLARABEL")
        net = bought.value - sold.value
        excess = net[0] + net[1:] - market.wind
        if np.abs(excess).sum() <= TOLERANCE:
            return iteration
        prices.value = np.maximum(prices.value + STEP * excess, 0)
    raise RuntimeError("The baseline did not converge.")


def asymmetric(scenarios: int) -> Market:
    return demo_market(scenarios=scenarios).weighted(producer=(0.25, 1))


def end_to_end(scenarios: int) -> None:
    solve(asymmetric(scenarios)).summary()


def main() -> None:
    market = asymmetric(100)
    baseline, rounds = seconds(partial(with_a_solver_in_the_loop, market))
    report("Algorithm 1 with Clarabel in the loop", f"{baseline:.2f} s, {rounds} iterations")
    for label, step in (("the same step", STEP), ("the default step", "scaled")):
        time, run = seconds(partial(tatonnement, market, step=step, tolerance=TOLERANCE), 5)
        text = f"{time * 1e3:.2f} ms, {run.iterations} iterations, {baseline / time:,.0f} times"
        report(f"tatonnement with {label}", text)
    for scenarios in (100, 10_000):
        market = asymmetric(scenarios)
        general, _ = seconds(partial(solve, market, solver="CLARABEL"), 3)
        exact, _ = seconds(partial(solve, market), 5)
        text = f"{exact * 1e3:.1f} ms against {general * 1e3:.0f} ms, {general / exact:.0f} times"
        report(f"solve against Clarabel, {scenarios:,} scenarios", text)
    for scenarios in (1_000, 1_000_000):
        time, memory, _ = isolated(partial(end_to_end, scenarios))
        report(f"build, solve, summarise {scenarios:,} scenarios", f"{time:.3f} s, {memory:.0f} MB")


if __name__ == "__main__":
    main()
