import numpy as np
import pandas as pd
import pytest
from pytest import approx

from speso.equilibrium import excess_demand, solve, tatonnement
from speso.errors import InputError, SolveError


@pytest.mark.parametrize("weights", [(1, 1), (0.25, 1), (1, 3), (1, 5), (50, 20)])
def test_default_step_converges_for_any_asymmetry(demo, weights):
    market = demo.weighted(producer=weights)
    result = tatonnement(market)
    assert result.converged and result.iterations <= 25
    assert result.prices == approx(solve(market).prices, rel=1e-6, abs=0)


@pytest.mark.parametrize("seed", range(20))
def test_converges_with_limits_and_zero_prices(random_market, seed):
    market = random_market(seed)
    for step in ("scaled", "uniform"):
        assert tatonnement(market, step=step).prices == approx(solve(market).prices, abs=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_spectrum_is_that_of_the_differenced_jacobian(random_market, seed):
    result = solve(random_market(seed))
    free = np.flatnonzero(result.prices > 0)
    spectrum = result.stability()
    if not len(free):
        assert spectrum.stable and np.isnan(spectrum.eigenvalue_ratio)
        return
    base = excess_demand(result.market, result.prices)
    nudges = 1e-7 * np.eye(len(base))[free]
    rows = [(excess_demand(result.market, result.prices + h) - base) / 1e-7 for h in nudges]
    expected = np.linalg.eigvalsh(np.array(rows)[:, free])[[0, -1]]
    assert [spectrum.fastest_eigenvalue, spectrum.slowest_eigenvalue] == approx(expected, abs=1e-4)


def test_largest_step_is_the_edge_of_convergence(demo):
    market = demo.weighted(producer=(1, 2))
    edge = solve(market).stability().largest_step
    assert tatonnement(market, step=0.98 * edge).converged
    with pytest.raises(SolveError, match=f"overshoots: it must be below {edge:.3g}"):
        tatonnement(market, step=1.02 * edge, max_iterations=2000)


def test_a_slow_run_says_how_long_it_needs(demo):
    market = demo.weighted(producer=(1, 2.5))
    cut = tatonnement(market, step="uniform", max_iterations=100, strict=False)
    assert not cut.converged and cut.summary()["failure"] == cut.failure
    estimate = float(cut.failure.split("about ")[1].split()[0])
    assert 100 + estimate == approx(tatonnement(market, step="uniform").iterations, rel=0.2)


def test_other_reasons_are_named(make, demo):
    with pytest.raises(SolveError, match="gives scenario 1 no probability"):
        tatonnement(make([1, 3], [0, 1]), step=0.01, max_iterations=500)
    with pytest.raises(SolveError, match=r"limit binds \(max_supply_adjustment\)"):
        tatonnement(make([1, 3], [1e-9, 1], max_supply_adjustment=1), max_iterations=500)
    with pytest.raises(SolveError, match="rounding"):
        tatonnement(demo, tolerance=1e-30, max_iterations=100)


def test_prices_are_matched_by_id(make):
    market = make([1, 3], [0.9, 0.1])
    start = solve(market).outcomes["price"][::-1]
    assert tatonnement(market, start=start).iterations == 1


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"step": 0}, "step must be above 0"),
        ({"step": "scale"}, "Did you mean 'scaled'"),
        ({"tolerance": -1}, "tolerance must be above 0"),
        ({"max_iterations": 10**12}, "at most 10,000,000"),
        ({"start": [1, 2]}, "one for each of the 100"),
        ({"start": -1}, "not negative"),
        ({"start": pd.Series({"s1": 1.0})}, "one for each of the 100"),
    ],
)
def test_bad_options(demo, option, message):
    with pytest.raises(InputError, match=message):
        tatonnement(demo, **option)
