import pandas as pd
import pytest
from pytest import approx

import speso


def test_json(cli):
    found = cli("opf", "pglib:case118_ieee", "--convention", "pglib", "--json").json
    assert (found["cost"], found["total_load_mw"]) == approx((93_100.73, 4242), abs=0.01)


def test_uncertainty_costs_more_the_less_risk_is_taken(cli):
    costs = [
        cli("opf", "demo:grid", "--json", *flags).json["cost"]
        for flags in (
            ["--error-std", 0],
            ["--error-std", 0.1, "--violation", 0.2],
            ["--error-std", 0.1, "--violation", 0.001],
        )
    ]
    assert costs[0] + 1 < costs[1] < costs[2] - 1


@pytest.mark.parametrize(
    "flags", [[], ["--simulate", 500, "--flow-penalty", 2], ["--scenarios", 5]], ids=str
)
def test_results_load_back_whole(cli, tmp_path, flags):
    shown = cli("opf", "demo:grid", "--json", "--out", tmp_path, *flags).json
    result = speso.load_result(tmp_path)
    assert result.summary() == shown
    assert list(tmp_path.glob("*.png"))
    saved = pd.read_csv(tmp_path / "generators.csv", index_col="generator")
    pd.testing.assert_frame_equal(saved, result.generators)
    if "--simulate" in flags:
        assert result.simulate(samples=500).summary() == approx(shown["simulation"])


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["demo:gas"], 2, "not a grid"),
        (["pglib:case118"], 2, "Did you mean"),
        (["demo:grid", "--scenarios", 5, "--violation", 0.1], 2, "Choose one"),
        (["demo:grid", "--error-std", -1], 2, "error_std"),
        (["demo:grid", "--error-std", 0, "--violation", 7], 2, "violation"),
        (["demo:grid", "--error-std", 1], 3, "reserve"),
    ],
)
def test_refusals(cli, words, status, message):
    outcome = cli("opf", *words)
    assert (outcome.status, outcome.out) == (status, "")
    assert message in outcome.err
