import numpy as np
import pandas as pd
import pytest
from pytest import approx

from speso import Executor, opf
from speso.errors import InfeasibleError, InputError

ERRORS = pd.DataFrame({"east": [-60, 20], "probability": [0.25, 0.75]})


def test_two_buses_in_closed_form(pair):
    found = opf.solve_scenarios(pair, errors=ERRORS)
    assert found.output == approx(np.array([[40, 0], [60, 60]]), abs=1e-5)
    assert found.price == approx(np.array([[10, 10], [10, 30]]))
    assert found.expected_cost == approx(0.25 * 400 + 0.75 * 2400)
    assert found.generators["output_mw"].tolist() == approx([55, 45])
    assert found.scenarios["congestion_rent"].tolist() == approx([0, 1200], abs=1e-4)


def test_an_inflexible_generator_holds_one_output(pair):
    found = opf.solve_scenarios(pair, errors=ERRORS, recourse_limit={"cheap": 0})
    assert found.output == approx(np.array([[40, 0], [40, 80]]), abs=1e-5)
    # It breaks even in expectation only: the price of the low scenario is negative.
    assert found.price[:, 1] == approx([-50, 30])
    assert found.generators["profit"].tolist() == approx([0, 0], abs=1e-3)


def test_a_limit_is_measured_from_the_expected_output(pair):
    found = opf.solve_scenarios(pair, errors=ERRORS, recourse_limit={"cheap": 6})
    assert found.output[:, 0] == approx([40, 48])
    assert found.generators.loc["cheap", ["up_mw", "down_mw"]].tolist() == approx([2, 6])


def test_a_slack_limit_changes_nothing(demo):
    curve = {"curve_generator": [5] * 3, "curve_output": [0, 70, 99], "curve_cost": [0, 0, 58]}
    grid = demo.replace(**curve)
    errors = pd.DataFrame({24: [-30, 0, 25], 2: [9, 0, -9], "probability": [0.2, 0.5, 0.3]})
    free, tied = (opf.solve_scenarios(grid, errors=errors, recourse_limit=r) for r in (None, 90))
    assert tied.expected_cost == approx(free.expected_cost)
    assert tied.price == approx(free.price, rel=1e-4)


def test_costs_are_recovered_and_revenue_is_adequate_in_expectation(demo):
    free, tied = (opf.solve_scenarios(demo, samples=20, recourse_limit=r) for r in (None, 6))
    assert tied.expected_cost > free.expected_cost + 0.1
    assert tied.generators[["up_mw", "down_mw"]].max(axis=None) == approx(6)
    assert (tied.generators["profit"] > -1e-3).all()
    assert tied.summary()["congestion_rent"] > 0


def test_a_policy_costs_no_less_than_free_recourse_on_the_same_errors(demo):
    found = opf.solve_scenarios(demo, samples=30, error_std=0.1, seed=3)
    errors = pd.DataFrame(found.error, columns=demo.buses)
    assert np.std(found.error[:, demo.load > 0] / demo.load[demo.load > 0]) == approx(0.1, rel=0.1)
    trial = opf.optimize_policy(demo, error_std=0.1).simulate(errors=errors)
    assert trial.violation_rate == 0
    assert found.expected_cost < trial.mean_cost < 1.01 * found.expected_cost


def test_a_seed_gives_one_result_with_any_workers(demo):
    one, two = (opf.solve_scenarios(demo, samples=4, executor=Executor(workers=n)) for n in (1, 2))
    np.testing.assert_array_equal(one.output, two.output)


def test_a_file_of_scenarios(pair, tmp_path):
    for label in (None, "scenario"):
        ERRORS.rename_axis(label).to_csv(tmp_path / "errors.csv")
        assert opf.solve_scenarios(pair, errors=tmp_path / "errors.csv").expected_cost == approx(
            1900
        )


def test_infeasibility_names_the_scenario_or_the_limit(pair):
    with pytest.raises(InfeasibleError, match=r"in scenario 2.*rating of branch 1"):
        opf.solve_scenarios(pair.replace(output_max={"dear": 50}), errors=ERRORS)
    with pytest.raises(InfeasibleError, match="dear by 40 MW, cheap by 10 MW"):
        opf.solve_scenarios(pair, errors=ERRORS, recourse_limit=5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": ERRORS.assign(probability=0.4)}, "sum to 0.8"),
        ({"errors": ERRORS.assign(north=1)}, "No bus 'north'"),
        ({"errors": ERRORS.assign(east=[1, None])}, "row 2, column east"),
        ({"errors": ERRORS.assign(**{"": 1})}, "values but no name"),
        ({"errors": ERRORS, "error_std": 0.1}, "Give errors, or"),
        ({"samples": 10**9}, "Too large"),
        ({"recourse_limit": -1}, "at least 0"),
    ],
)
def test_bad_options(pair, options, message):
    with pytest.raises(InputError, match=message):
        opf.solve_scenarios(pair, **options)


@pytest.mark.parametrize("seed", range(3))
def test_ids_order_and_units_change_nothing(disguise, seed):
    grid = opf.synthetic_grid(15, seed=seed)
    shares = np.random.default_rng(seed).uniform(-0.1, 0.1, (4, len(grid.buses)))
    errors = pd.DataFrame(shares * grid.load, columns=grid.buses)
    found = opf.solve_scenarios(grid, errors=errors, recourse_limit=20)
    mixed = errors.iloc[::-1, ::-1].add_prefix("x")
    other = opf.solve_scenarios(disguise(grid, seed), errors=mixed, recourse_limit=20)
    assert other.expected_cost == approx(1000 * found.expected_cost, rel=1e-6)
