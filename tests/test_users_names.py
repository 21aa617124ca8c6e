"""Names that look like formulas, HTML or TeX stay text in whatever speso writes."""

import csv

import pytest
from matplotlib.text import Text

import speso

MARK = r"=1+1 <b>&$\oops{$"
IDS = {"scenario", "node", "line", "from", "to", "der", "pipe", "supplier"}
IDS |= {"bus", "branch", "generator", "unit", "farm", "zone"}


def renamed(case):
    def label(name):
        return f"{MARK} {name}"

    frames = {}
    for name, frame in speso.load(f"demo:{case}").to_frames().items():
        frame = frame.rename(columns=label) if name in ("demand", "wind") else frame
        frame = frame.reset_index(drop=frame.index.names == [None])
        frames[name] = frame.assign(**{c: frame[c].map(label) for c in frame if c in IDS})
    return speso.load(frames)


def thirds(grid):
    return {bus: f"{MARK} {place // 8}" for place, bus in enumerate(grid.buses)}


STUDIES = {
    "equilibrium": ("equilibrium", lambda case: speso.equilibrium.solve(case)),
    "feeder": ("feeder", lambda case: speso.feeder.optimize_policy(case)),
    "gas": ("gas", lambda case: speso.gas.optimize_policy(case)),
    "opf": ("grid", lambda case: speso.opf.optimize_policy(case)),
    "admm": ("grid", lambda case: speso.admm.solve(case, zones=thirds(case))),
    "reserves": (
        "reserves",
        lambda case: speso.reserves.clear_markets(
            case, speso.reserves.quantile_requirements(case, hours=[1])
        ),
    ),
}


@pytest.mark.parametrize("study", STUDIES)
def test_names_stay_text(study, tmp_path):
    case, solve = STUDIES[study]
    result = solve(renamed(case))
    # Drawing would fail if the name were taken for TeX.
    result.save(tmp_path)
    cells = [
        cell
        for file in tmp_path.glob("*.csv")
        for row in csv.reader(file.read_text("utf-8-sig").splitlines())
        for cell in row
    ]
    assert any(cell.startswith(f"'{MARK}") for cell in cells)
    assert not any(cell.startswith("=") for cell in cells)
    assert "<b>&$" not in result._repr_html_()
    for plot in result.figures().values():
        named = [text for text in plot.findobj(Text) if "oops" in text.get_text()]
        assert not any(text.get_parse_math() for text in named)
