import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import sparse

import speso
from speso import opf
from speso.errors import InputError
from speso.opf import Grid


def assert_same(grid, other):
    for name, table in grid.to_frames().items():
        pd.testing.assert_frame_equal(table, other.to_frames()[name])


def test_the_demo_is_the_generators_output(demo):
    assert_same(demo, opf.synthetic_grid())


def test_tables_hold_the_whole_grid(tmp_path):
    curve = {"curve_generator": [3, 3], "curve_output": [0, 9], "curve_cost": [1, 2]}
    grid = speso.load("pglib:case300_ieee").replace(base_mva=50, rating={3: np.inf}, **curve)
    assert_same(grid, Grid.from_frames(**grid.to_frames()))
    for name, table in grid.to_frames().items():
        table.to_csv(tmp_path / f"{name}.csv")
    assert_same(grid, speso.load(tmp_path))


def test_rows_out_of_service_are_left_out(demo):
    tables = demo.to_frames()
    tables["buses"]["in_service"] = tables["buses"].index != 1
    tables["generators"]["status"] = tables["generators"].index != "G3"
    tables["cost_curves"] = pd.DataFrame(
        {"generator": ["G3", "G3", "G4", "G4"], "output": [0, 1, 0, 1], "cost": [0, 5, 0, 7]}
    )
    grid = Grid.from_frames(**tables)
    assert grid.generators[:2] == ("G2", "G4")
    assert [part.tolist() for part in grid.cost_segments()] == [[1], [7], [0]]
    kept = demo.to_frames()["branches"].query("`from` != 1 and to != 1")
    pd.testing.assert_frame_equal(grid.to_frames()["branches"], kept)


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("branches", "to", 99, "row 2, column to: unknown bus 99"),
        ("branches", "to", 1, "row 2, column to: a branch must join two"),
        ("branches", "rating", -1, "row 2, column rating"),
        ("branches", "reactance", None, "row 2, column reactance: the cell is empty"),
        ("generators", "output_min", 999, "row 2, column output_min: the minimum"),
        ("generators", "generator", "G1", "already in row 1"),
        ("generators", "generator", None, "row 2, column generator: the cell is empty"),
    ],
)
def test_a_faulty_cell_is_named(demo, table, column, value, message):
    tables = {name: frame.reset_index() for name, frame in demo.to_frames().items()}
    tables[table].loc[1, column] = value
    with pytest.raises(InputError, match=message):
        Grid.from_frames(**tables)


@pytest.mark.parametrize(
    ("table", "old", "new"),
    [
        ("buses", "load", "load_kw"),
        ("buses", "load", "consumption"),
        ("branches", "rating", "rating (kW)"),
        ("branches", "rating", "thermal"),
        ("branches", "reactance", "reactance (ohm)"),
    ],
)
def test_a_column_under_another_name_or_unit_is_not_passed_over(demo, table, old, new):
    tables = demo.to_frames()
    tables[table] = tables[table].rename(columns={old: new})
    with pytest.raises(InputError, match=old):
        Grid.from_frames(**tables)


def test_another_kind_of_case_is_refused():
    with pytest.raises(InputError, match="is not a grid"):
        speso.load("demo:gas", kind="grid")


def test_replace(pair):
    changed = pair.replace(load={"west": 5}, output_max=[1, 2], linear_cost=7)
    assert (changed.load.tolist(), pair.load.tolist()) == ([5, 100], [0, 100])
    assert (changed.output_max.tolist(), changed.linear_cost.tolist()) == ([1, 2], [7, 7])
    fresh = pair.replace(generators=["new"], generator_bus=[1], output_max=500)
    assert opf.solve(fresh).output == approx([100])
    for changes, message in (
        ({"lod": 1}, "Did you mean 'load'"),
        ({"load": {"north": 1}}, "No bus 'north'"),
        ({"load": [1, 2, 3]}, "one value for each"),
        ({"load": {"east": np.nan}}, "finite number: see bus east"),
        ({"rating": 0}, "rating must be positive"),
        ({"generator_bus": 2}, "a bus's position"),
    ):
        with pytest.raises(InputError, match=message):
            pair.replace(**changes)
    with pytest.raises(ValueError, match="read-only"):
        pair.load[0] = 1


def test_shift_factors_give_the_flows_of_the_opf(doubled):
    grid = doubled(speso.load("pglib:case300_ieee"))
    network, found = grid.dc(), opf.solve(grid)
    assert len(network.references) == 2
    assert network.shift.any()
    factors = network.shift_factors()
    injection = network.generator_incidence @ found.output / 100 - network.load
    assert 100 * factors.power_flow(injection)[0] == approx(found.flow, abs=1e-4)
    dense = network.flow_matrix @ np.linalg.pinv(network.laplacian.toarray())
    dense -= dense[:, network.references[network.island]]
    blocks = [flows for _, flows, _ in factors.blocks(sparse.eye_array(600))]
    np.testing.assert_allclose(np.hstack(blocks), dense, atol=1e-8)
    rows = network.susceptance[[5, 700], None] * factors.angle_rows([5, 700])
    np.testing.assert_allclose(rows, dense[[5, 700]], atol=1e-8)
