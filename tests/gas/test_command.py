import pytest
from pytest import approx

import speso
from speso.gas import optimize_policy


def test_flags_reach_the_library(cli, demo):
    flags = "--violation 0.05 --error-std 0.08 --pressure-penalty 1 --flow-penalty 2 --reference 8"
    printed = cli("gas", "demo:gas", *flags.split(), "--json").json
    policy = optimize_policy(
        demo, violation=0.05, error_std=0.08, pressure_penalty=1, flow_penalty=2, reference=8
    )
    for key in ("expected_cost", "flow_variance", "payments"):
        assert printed[key] == approx(policy.summary()[key])
    assert list(printed["payments"]) == ["suppliers", "active_pipes", "consumers"]


def test_trials_are_printed_and_saved(cli, line, tmp_path):
    for name, table in line.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    flags = "--simulate 100 --project 2 --error town -3 --deterministic --json"
    printed = cli("gas", tmp_path, *flags.split(), "--out", tmp_path / "out").json
    assert printed["control"]["injection"] == approx({"W": 58, "E": 29})
    assert (printed["safety_factor"], printed["projection"]["samples"]) == (0, 2)
    assert speso.load_result(tmp_path / "out").simulation.samples == 100
    assert (tmp_path / "out/control_suppliers.csv").is_file()


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("demo:gas --error-std 0.6", 3, "Limits that bind"),
        ("demo:gas --violation 2", 2, "violation must be below 1"),
        ("demo:gas --error 3 much", 2, "'much' is not a number"),
        ("demo:gas --covariance nowhere.csv", 2, "does not exist"),
        ("pglib:case5_pjm", 2, "is not a gas network"),
    ],
)
def test_failures(cli, words, status, message):
    outcome = cli("gas", *words.split())
    assert (outcome.status, outcome.out) == (status, "")
    assert message in outcome.err
