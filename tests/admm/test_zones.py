import networkx as nx
import pytest

import speso
from speso import InputError, admm
from speso.networks.grid import Grid


@pytest.mark.parametrize("case", ["case57_ieee", "case300_ieee"])
def test_a_partition_has_connected_parts_of_like_size(case):
    grid = speso.load(f"pglib:{case}")
    branches = grid.to_frames()["branches"]
    graph = nx.Graph(zip(branches["from"], branches["to"], strict=True))
    for parts in (1, 2, 3, 7, 20, len(grid.buses)):
        zones = admm.assign_zones(grid, parts)
        assert sorted(set(zones)) == list(range(1, parts + 1))
        assert all(nx.is_connected(graph.subgraph(own.index)) for _, own in zones.groupby(zones))
        assert zones.value_counts().max() <= 3 * len(grid.buses) / parts


def test_areas_are_the_default_and_survive_frames(case14):
    grid = speso.load("pglib:case73_ieee_rts")
    for same in (grid, Grid.from_frames(**grid.to_frames())):
        assert admm.assign_zones(same).tolist() == [bus // 100 for bus in grid.buses]
    assert admm.assign_zones(case14).nunique() == 3


def test_a_file_in_any_order(case14, tmp_path):
    zones = {bus: "Süd" if bus > 5 else "Nord" for bus in case14.buses}
    rows = "".join(f"{zone};{bus}\r\n" for bus, zone in reversed(zones.items()))
    (tmp_path / "zones.csv").write_text(f"Zone;Bus\r\n{rows}", encoding="utf-16")
    assert admm.assign_zones(case14, tmp_path / "zones.csv").to_dict() == zones
    assert admm.assign_zones(case14, admm.assign_zones(case14, zones).to_frame()).to_dict() == zones


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("", "no zone for bus 14"),
        ("13,b\n", "row 15, column bus: 13 is already in row 14"),
        ("41,b\n", "row 15, column bus: unknown"),
        ("14,\n", "row 15, column zone: the cell is empty"),
    ],
)
def test_a_faulty_file(case14, tmp_path, last, message):
    file = tmp_path / "zones.csv"
    file.write_text("bus,zone\n" + "".join(f"{bus},a\n" for bus in range(1, 14)) + last)
    with pytest.raises(InputError, match=message):
        admm.assign_zones(case14, file)


@pytest.mark.parametrize(
    ("zones", "message"),
    [
        (0, "at least 1"),
        (15, "at most 14"),
        (True, "whole number"),
        (2.5, "none of these"),
        ("zones.csv", "no file"),
        ("areas", "does not divide into areas"),
    ],
)
def test_bad_zones(case14, zones, message):
    with pytest.raises(InputError, match=message):
        admm.assign_zones(case14, zones)
