import numpy as np
import pandas as pd
import pytest
from pytest import approx

import speso
from speso.errors import InputError
from speso.io import saved
from speso.io.writing import csv_bytes
from speso.reserves import ReserveSystem, clear_markets, demo_system

AUTHORS = {
    "gen": "dummy,P_max,C,C_up,C_dw,R_up_max,R_dw_max\ni1,100,10,2,1,20,20\ni2,90,30,5,4,,50",
    "demand": ",t1,t2\nj1,70,60\nj2,5,6",
    "wind_scenarios": "dummy,t1,t2\ns1,0.1,0.2\ns2,0.5,0.6",
    "gen_location": "dummy,n1,n2\ni2,,1\ni1,1,",
    "load_location": ",N2\nj1,1\nj2,1",
    "wind_location": "dummy,N1\nk1,1",
    "node_connection": "dummy,N1,N2\nN1,,1\nN2,1,",
    "reactances": "n1,n2,0.1\nn2,n1,0.1",
    "trans_capacity": "n1,n2,55\nn2,n1,55",
}


def authors_folder(folder, **changes):
    for name, text in (AUTHORS | changes).items():
        (folder / f"data_{name}.csv").write_bytes(text.replace("\n", "\r\n").encode())
    return speso.load(folder)


def test_demo_files_are_the_generators_output(demo, root):
    generated = demo_system()
    for name, frame in generated.to_frames().items():
        assert (root / "data/demo/reserves" / f"{name}.csv").read_bytes() == csv_bytes(frame)
    assert saved.dumps(demo) == saved.dumps(generated)
    assert np.corrcoef(demo.wind[:, :, 0].ravel(), demo.wind[:, :, 1].ravel())[0, 1] > 0.6


def test_frames_and_workbooks_give_the_same_system(triangle_frames, tmp_path):
    frames = triangle_frames(0, zones=2, hours=2)
    frames["requirements"] = pd.DataFrame({"zone": ["z1", "z0"], "up": [3, 4], "down": 0})
    system = ReserveSystem.from_frames(**frames)
    assert system.stored_up.tolist() == [[4, 3], [4, 3]]
    assert saved.dumps(ReserveSystem.from_frames(**system.to_frames())) == saved.dumps(system)
    with pd.ExcelWriter(tmp_path / "case.xlsx") as book:
        for name, frame in frames.items():
            frame.to_excel(book, sheet_name=name.title(), index=False)
    assert speso.load(tmp_path / "case.xlsx").wind == approx(system.wind)


def test_farm_columns_match_in_any_case(frames, small):
    frames["wind"] = frames["wind"].rename(columns=str.upper)
    assert ReserveSystem.from_frames(**frames).wind.tolist() == small.wind.tolist()
    with pytest.raises(InputError, match="farm hill appears twice"):
        ReserveSystem.from_frames(**frames | {"wind": frames["wind"].assign(hill=0)})


def test_zones_default_to_those_of_the_buses(triangle_frames):
    frames = triangle_frames(0)
    frames["buses"]["zone"] = ["west", "west", "east"]
    frames["units"]["zone"] = ["east", *[None] * 5]
    del frames["farms"]["zone"]
    tables = ReserveSystem.from_frames(**frames).to_frames()
    assert tables["units"]["zone"].tolist() == ["east", "west", "east", "west", "west", "east"]
    assert tables["farms"]["zone"].tolist() == ["west", "east"]


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        (
            "units",
            lambda t: t.assign(bus=[1, 2, 9, 1, 2, 3]),
            "row 3, column bus: unit g2 .* bus 9",
        ),
        ("units", lambda t: t.drop(columns="up_cost"), "needs its price"),
        ("units", lambda t: t.drop(columns="down_max"), "no column 'down_max'"),
        ("units", lambda t: t.assign(min_output=999), "above capacity"),
        ("units", lambda t: t.assign(initial_output=5, initially_on=0), "initial output is on"),
        ("farms", lambda t: t.drop(columns="zone"), "give a zone"),
        ("farms", lambda t: t.assign(zone="zz"), "zone 'zz'"),
        ("lines", lambda t: t.iloc[:1], "2 islands.*bus 3"),
        ("lines", lambda t: t.drop(columns="capacity"), "no column 'capacity'"),
        ("wind", lambda t: t.drop(index=8), "scenario s3 lacks hour 2"),
        ("wind", lambda t: pd.concat([t, t.iloc[:1]]), "row 1, column scenario: a later row"),
        ("wind", lambda t: t.assign(w1=40), "column w1: wind is a share"),
        ("wind", lambda t: t.drop(columns="w2"), "no column for the farm w2"),
        ("demand", lambda t: t.assign(hour=[0, 1]), "at least 1"),
        ("demand", lambda t: t.assign(hour=[1, 3]), "from 1 to 2"),
        ("demand", lambda t: t.assign(total=1), "column total: unknown bus"),
        ("probabilities", lambda t: t.assign(probability=0.1), "add up to 0.5"),
        ("probabilities", lambda t: t.iloc[1:], "no probability for the scenario s0"),
    ],
)
def test_bad_tables_are_named(triangle_frames, table, change, message):
    frames = triangle_frames(0, zones=2, hours=2)
    with pytest.raises(InputError, match=message):
        ReserveSystem.from_frames(**frames | {table: change(frames[table])})


def test_tables_that_would_be_missed_are_refused(frames, triangle):
    frames["scenarios"] = frames.pop("probabilities")
    with pytest.raises(InputError, match="rename the table 'scenarios'"):
        speso.load(frames)
    with pytest.raises(InputError, match="not a case for the reserves study"):
        speso.load("demo:gas", kind="reserves")
    with pytest.raises(InputError, match="no requirement for zone z1 in hour 1"):
        clear_markets(triangle(0, zones=2), pd.DataFrame({"zone": ["z0"], "up": 1, "down": 1}))


def test_the_authors_layout(tmp_path):
    system = authors_folder(tmp_path)
    assert system.buses == ("n1", "n2")
    assert system.unit_bus.tolist() == [0, 1]
    assert system.up_max.tolist() == [20, 0]
    assert system.demand.tolist() == [[0, 75], [0, 66]]
    assert system.line_capacity.tolist() == [55]
    assert (system.wind * system.farm_capacity).ravel() == approx([10, 50, 20, 60])
    for change, message in (
        ({"gen_location": "dummy,n1,n7\ni1,1,\ni2,,1"}, "i2 is at the unknown bus n7"),
        ({"wind_scenarios": "dummy,t1,t2\ns1,0.1,0.2\ns2,0.5"}, "row 3, column t2: s2 has no"),
        ({"reactances": "n1,n2,0.1\nn2,n1,0.2"}, "line n1-n2 needs one value"),
        ({"load_location": ",N2\nj1,1\nj2,"}, "j2 needs a 1"),
    ):
        with pytest.raises(InputError, match=message):
            authors_folder(tmp_path, **change)


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("rts24", (24, 34, 12, 6, 1)),
        ("rts24-zones", (24, 34, 12, 6, 3)),
        ("rts24-proxy", (24, 34, 12, 6, 1)),
        ("rts96", (3, 3, 96, 3, 3)),
        ("rts96-proxy", (73, 109, 96, 19, 3)),
    ],
)
def test_all_five_folders_load(published, name, sizes):
    system = published(name)
    groups = (system.buses, system.lines, system.units, system.farms, system.zones)
    assert tuple(map(len, groups)) == sizes
    assert system.wind.shape[:2] == (24, 100)
    assert saved.dumps(ReserveSystem.from_frames(**system.to_frames())) == saved.dumps(system)
