"""Walrasian tatonnement (Algorithm 1): prices follow excess demand until every scenario clears."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from speso import options
from speso.arrays import Floats, frozen
from speso.equilibrium import responses
from speso.equilibrium.clearing import reported, require_feasible, require_market, solve
from speso.equilibrium.problem import ClearingProblem, problem_of
from speso.equilibrium.results import Tatonnement
from speso.equilibrium.spectrum import stability_of
from speso.errors import InputError, SolveError, listing
from speso.networks.market import Market

STEP_RULES = ("scaled", "uniform")
MAX_ITERATIONS = 10_000_000
_DEFAULT_ITERATIONS = 100_000
_DEFAULT_WORK = 10**9
_MAX_WORK = 10**11


def excess_demand(market: Market, prices: ArrayLike) -> pd.Series:
    """z(λ) in MW: by how much demand exceeds supply and wind in each scenario at these prices.

    `prices` is one number, one for each scenario in order, or a Series by scenario id.
    """
    excess = responses.excess(problem_of(require_market(market)), _prices(market, "prices", prices))
    return pd.Series(excess, index=market.index, name="excess_demand")


def tatonnement(
    market: Market,
    *,
    step: float | str = "scaled",
    tolerance: float | None = None,
    max_iterations: int | None = None,
    start: ArrayLike = 0.0,
    strict: bool = True,
) -> Tatonnement:
    """Find the equilibrium by Algorithm 1. The agents' answers are exact, so no solver is used.

    Args:
        step: ρ in $/MWh per MW, above 0, or a rule that takes it from the Jacobian's spectrum.
            "uniform" is the best single step. "scaled" gives each scenario its own, which brings
            the eigenvalue ratio down to at most 2 for any beliefs while no limit binds.
        tolerance: ε in MW, above 0, on Σ|z|; a surplus at a price of zero is spilled and does
            not count. Default: 1e-10 of γ/β + max|wind|, for each scenario.
        max_iterations: default 100,000, or fewer above 10,000 scenarios.
        start: the first prices, as for `excess_demand`.
        strict: if False, return the last round instead of raising when it is no equilibrium.

    Raises:
        SolveError: if the prices do not converge, with the reason.
    """
    require_feasible(market)
    problem = problem_of(market)
    steps = _steps(problem, step)
    if tolerance is None:
        size = problem.utility_intercept / problem.utility_slope + np.abs(market.wind).max()
        tolerance = 1e-10 * len(market) * size
    tolerance = options.number("tolerance", tolerance, above=0)
    rounds = _rounds(max_iterations, len(market))
    following = _prices(market, "start", start)
    residuals = []
    for _ in range(rounds):
        prices = following
        excess = responses.excess(problem, prices)
        residuals.append(np.abs(excess[(prices > 0) | (excess > 0)]).sum())
        if residuals[-1] <= tolerance:
            break
        following = np.maximum(prices + steps * excess, 0)
    supply, demand = responses.day_ahead(problem, float(prices.sum()))
    more_supply, more_demand = responses.real_time(problem, prices)
    result = Tatonnement(
        market=market,
        method="tatonnement",
        supply=supply,
        demand=demand,
        supply_adjustment=frozen(more_supply),
        demand_adjustment=frozen(more_demand),
        prices=reported(market, prices),
        steps=frozen(steps),
        residuals=frozen(residuals),
        tolerance=tolerance,
    )
    if residuals[-1] <= tolerance:
        return result
    failure = (
        f"Tatonnement did not converge in {rounds:,} iterations: the residual is "
        f"{residuals[-1]:.3g} MW, and the tolerance {tolerance:.3g}. {_reason(result, step)}"
    )
    if strict:
        raise SolveError(failure)
    return replace(result, failure=failure)


def _steps(problem: ClearingProblem, step: float | str) -> Floats:
    """A rule gives 2/(slowest + fastest). Limits only flatten z, so that step is always safe."""
    own, shared = responses.slopes(problem)
    if not isinstance(step, str):
        return np.full(len(own), options.number("step", step, above=0, at_most=1e15))
    if options.choice("step rule", step, STEP_RULES) == "scaled":
        # Divided by its diagonal, the Jacobian has the eigenvalues −1 and −1 − shared·Σ1/own.
        return 2 / (2 + shared * (1 / own).sum()) / own
    spectrum = stability_of(own, shared)
    return np.full(len(own), -2 / (spectrum.slowest_eigenvalue + spectrum.fastest_eigenvalue))


def _rounds(max_iterations: int | None, scenarios: int) -> int:
    if max_iterations is None:
        return min(_DEFAULT_ITERATIONS, _DEFAULT_WORK // scenarios)
    rounds = options.count("max_iterations", max_iterations, at_most=MAX_ITERATIONS)
    options.within_size(
        "iterations × scenarios", rounds * scenarios, limit=_MAX_WORK, fix="Lower max_iterations."
    )
    return rounds


def _prices(market: Market, name: str, given: ArrayLike) -> Floats:
    try:
        ordered = given.reindex(market.index) if isinstance(given, pd.Series) else given
        prices = np.broadcast_to(np.asarray(ordered, dtype=float), len(market))
        if ((prices >= 0) & (prices < 1e30)).all():
            return prices
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{name} must be one price, or one for each of the {len(market):,} scenarios, "
        "finite and not negative."
    )


def _reason(last: Tatonnement, step: float | str) -> str:
    market, exact = last.market, solve(last.market)
    spectrum, size = exact.stability(), float(last.steps[0])
    if last.residuals[-1] <= 1e-13 * len(market) * np.abs(exact.demand_adjustment).max():
        return "That is as small as rounding allows. Raise the tolerance."
    if step == "scaled":
        if not exact.binding_limits:
            return "Raise max_iterations or the tolerance."
        return (
            f"Where a limit binds ({listing(exact.binding_limits)}), excess demand barely answers "
            "to the price. Raise max_iterations, or use the equivalent problem."
        )
    advice = 'Use the step "scaled".'
    if size >= spectrum.largest_step:
        return (
            f"The step {size:.3g} overshoots: it must be below {spectrum.largest_step:.3g}, "
            f"which is 2 over the size of the fastest eigenvalue. {advice}"
        )
    ruled_out = np.minimum(market.producer_belief, market.consumer_belief) == 0
    if ruled_out.any():
        return (
            f"An agent gives scenario {listing(market.index[ruled_out])} no probability, so its "
            f"answer jumps at any price above zero. {advice}"
        )
    rate = -size * spectrum.slowest_eigenvalue
    if not rate > 0:
        return f"At the equilibrium, excess demand does not answer to every price. {advice}"
    needed = math.log(last.residuals[-1] / last.tolerance) / rate
    return (
        f"The eigenvalue ratio is {spectrum.eigenvalue_ratio:.3g}, and with the step {size:.3g} "
        f"the slowest price needs about {needed:.2g} more iterations. {advice}"
    )
