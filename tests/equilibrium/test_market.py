from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import speso
from speso.equilibrium import Agents, Market, demo_market
from speso.errors import InputError, SpesoWarning
from speso.io import market as reader
from speso.io.tables import Tables
from speso.io.writing import csv_bytes

SCENARIOS = "scenario,wind,probability,producer_belief\ncalm,1.5,0.25,0.5\nwindy,3,0.75,0.5\n"


def load(folder, text, name="forecast.csv"):
    (folder / name).write_text(text)
    return speso.load(folder / name, kind="market")


def test_demo_files_are_the_generators_output(demo, root):
    for name, frame in demo.to_frames().items():
        assert (root / "data/demo/equilibrium" / f"{name}.csv").read_bytes() == csv_bytes(frame)
    assert speso.load("demo:equilibrium").wind.tolist() == demo.wind.tolist()


def test_every_container_gives_the_same_market(make, tmp_path):
    market = make([1, 3, 2], [0.2, 0.3, 0.5], [0, 0.9, 0.1], cost=2, max_demand=7)
    frames = market.to_frames()
    (tmp_path / "case").mkdir()
    (tmp_path / "case" / "README.txt").write_text("Winter forecast")
    with pd.ExcelWriter(tmp_path / "case.xlsx") as book:
        for name, frame in frames.items():
            frame.to_excel(book, sheet_name=name.title(), index=name == "scenarios")
            (tmp_path / "case" / f"{name}.csv").write_bytes(csv_bytes(frame))
    for source in (frames, tmp_path / "case", tmp_path / "case.xlsx"):
        read = speso.load(source)
        pd.testing.assert_frame_equal(read.to_frames()["scenarios"], frames["scenarios"])
        assert read.agents == market.agents


@pytest.mark.parametrize(
    "text",
    [
        SCENARIOS,
        "Winter\nID;Wind (MW);Prob;Producer\ncalm;1,5;0,25;0,5\n\nwindy;3;0,75;0,5\n",
        "index,L,Pr,ord,producer\r\ncalm,1.5,0.25,1,0.5\r\nwindy,3,0.75,2,0.5\r\n",
    ],
)
def test_a_lone_file_is_detected_and_read(tmp_path, text):
    (tmp_path / "any name.csv").write_text(text)
    market = speso.load(tmp_path / "any name.csv")
    assert market.scenarios == ("calm", "windy")
    assert market.wind.tolist() == [1.5, 3]
    assert market.producer_belief.tolist() == [0.5, 0.5]
    assert market.consumer_belief.tolist() == [0.25, 0.75]
    assert market.agents == Agents()


def test_wind_alone_is_enough():
    assert Market.from_frames(pd.DataFrame({"wind": [1, 2]})).probability.tolist() == [0.5, 0.5]
    named = Market.from_frames(pd.DataFrame({"wind": [1, 2]}, index=["low", "high"]))
    assert named.scenarios == ("low", "high")


def test_rounded_probabilities_are_rescaled(tmp_path):
    market = load(tmp_path, "wind,probability\n1,0.3333\n2,0.3333\n3,0.3333\n")
    assert market.probability == approx([1 / 3] * 3, rel=1e-14)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.75", "0.65", r"forecast.csv, column probability: the probabilities sum to 0.9, not 1"),
        ("0.75,0.5", "0.75,50", "column producer_belief: the probabilities sum to 50.5"),
        ("0.75", "-0.75", "row 3, column probability: -0.75 must be at least 0"),
        ("0.75", "", "row 3, column probability: the cell is empty"),
        ("1.5", "n/a", "row 2, column wind: 'n/a' is not a number"),
        ("windy", "calm", "row 3, column scenario: 'calm' is already in row 2"),
        ("windy", "Total", "row 3, column scenario: this row adds up the others"),
        ("windy", "", "row 3, column scenario: the id is empty"),
        ("probability", "probabilty", "did you mean 'probability'"),
        ("wind,", "wind (kW),", "the unit must be MW"),
        ("wind,", "power,", "no column 'wind'"),
    ],
)
def test_bad_cells_are_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, SCENARIOS.replace(old, new))


def test_an_unknown_column_cannot_pass_for_equal_probabilities(tmp_path):
    with pytest.warns(SpesoWarning, match="ignored the column likelihood.*default:.* probability"):
        load(tmp_path, "wind,likelihood\n1,0.9\n2,0.1\n")


@pytest.mark.parametrize("other", ["units", "lines"])
def test_another_kind_of_case_is_not_claimed(tmp_path, other):
    (tmp_path / "scenarios.csv").write_text(SCENARIOS)
    assert reader.recognizes(Tables(tmp_path))
    (tmp_path / f"{other}.csv").write_text("id\n1\n")
    assert not reader.recognizes(Tables(tmp_path))
    with pytest.raises(InputError, match=f"is not a market: it holds .*{other}"):
        reader.read(tmp_path)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("agent", "cost\n2\n", "did you mean 'agents'"),
        ("agents", "cost\n2\n3\n", "must have one row"),
        ("agents", "name,value\ncost,2\n", "agents.csv"),
        ("agents", "cost,max_supply\n,5\n", "row 2, column cost: the cell is empty"),
        ("agents", "cost\n0\n", "row 2, column cost: 0 must be above 0"),
    ],
)
def test_bad_agents(tmp_path, name, text, message):
    (tmp_path / "scenarios.csv").write_text(SCENARIOS)
    (tmp_path / f"{name}.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        reader.read(tmp_path)


def test_markets_built_in_python_are_validated(make, demo):
    for build, message in (
        (lambda: make([1, np.nan]), "wind is not a finite number.* scenario 2"),
        (lambda: make([1, 2], [1.0]), "one number for each of 2"),
        (lambda: make([1, 2], [0.5, 0.6]), "producer_belief: the probabilities sum to 1.1"),
        (lambda: replace(make([1, 2]), scenarios=("a", "a")), "appear twice: a"),
        (lambda: demo.with_agents(cots=1), "Did you mean 'cost'"),
        (lambda: demo.with_agents(max_supply=-1), "at least 0"),
        (lambda: demo.weighted(producer=2), "must be a pair"),
        (lambda: demo.weighted(consumer=(0, 1)), "consumer's weight δ must be above 0"),
        (lambda: demo_market(scenarios=10**12), "Too large"),
    ):
        with pytest.raises(InputError, match=message):
            build()
    assert not demo.wind.flags.writeable


@given(st.floats(0.05, 20), st.floats(0.1, 6))
def test_weighting_is_equation_4(demo, shift, sharpness):
    _, last = np.unique(demo.wind[::-1], return_index=True)
    ends = len(demo) - 1 - last
    share = (ends + 1) / len(demo)
    raised = shift * share**sharpness
    weighted = demo.weighted(consumer=(shift, sharpness))
    assert weighted.consumer_belief.cumsum()[ends] == approx(
        raised / (raised + (1 - share) ** sharpness)
    )
    assert weighted.producer_belief.tolist() == demo.producer_belief.tolist()


def test_weighting_shares_ties_and_keeps_zeros(make):
    market = make([3, 1, 9, 1], [0.5, 0.1, 0, 0.4]).weighted(producer=(3, 1))
    assert market.producer_belief == approx([0.25, 0.15, 0, 0.6])


def test_weighting_keeps_both_tails(demo):
    belief = demo.weighted(producer=(1, 20)).producer_belief
    assert belief[[0, -1]] == approx([99.0**-20] * 2, rel=1e-9, abs=0)
