"""What can be checked of Speso.jl without Julia, and a planted fault for each check."""

import json
import re
import shutil
import subprocess
import sys
import tomllib
from dataclasses import is_dataclass, replace
from pathlib import Path

import pytest

from speso import engines
from speso.engines import jump
from speso.engines.jump_values import field_types

from . import confirmed, known, names
from .parity import CASES, capture
from .shape_rules import FaultError
from .shapes import Tracer, described
from .source import PACKAGE, Source, definition, models, parts, text, walk

SOURCE = Source()
SHARED = ("Speso.jl", "algebra.jl", "building.jl", "solving.jl", "bridge.jl")
UNUSED = {"BilevelProblem.cutoff", "MarketHour.zones", "Schedule.angle", "Schedule.wind"}
"""Fields that the mathematical programs do not need."""


def trace(source, cases=CASES):
    tracer = Tracer(source)
    for case in cases:
        tracer.check(*capture(case))
    return tracer


def test_every_name_is_bound_or_confirmed():
    assert names.faults(SOURCE) == []


def test_every_confirmed_name_is_used():
    used = {text(node) for tree in SOURCE.trees.values() for node in walk(tree)}
    assert (confirmed.NAMES | confirmed.BASE) - used == set()


def test_every_file_is_included_and_every_model_exported():
    module = SOURCE.files["Speso.jl"]
    assert {"Speso.jl", *re.findall(r'include\("(.+)"\)', module)} == SOURCE.files.keys()
    exported = set(re.findall(r"\w+", " ".join(re.findall(r"^export (.+)", module, re.M))))
    sessions = {f"{name}_session" for name in jump.SESSIONS}
    assert exported == {*models(), *sessions, "InfeasibleError", "SolveError"}
    assert sessions == {name for name in SOURCE.functions if name[:-8] in models()}


def test_the_walk_finds_every_model_in_the_source(root):
    files = (root / "pybridge").rglob("*.py")
    stated = sum(len(re.findall(r"= (engines\.)?Model\(", f.read_text("utf-8"))) for f in files)
    assert len(models()) == stated > 0


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_twin_takes_its_problem_to_its_solution(case):
    trace(SOURCE, [case])


def test_the_cases_reach_every_statement_and_the_twins_read_every_field():
    tracer = trace(SOURCE)
    for file, function in SOURCE.functions.values():
        for node in walk(function) if file not in SHARED else ():
            if node.type in ("macrocall_expression", "return_statement"):
                while node.parent.type not in _BLOCKS:
                    node = node.parent
                line = node.start_point.row + 1
                assert (file, line) in tracer.reached, f"no case reaches {file}:{line}"
    kinds = [model.problem for model in models().values()]
    for kind in kinds:
        kinds += filter(is_dataclass, field_types(kind).values())
    unread = {
        f"{kind.__name__}.{name}"
        for kind in kinds
        for name in field_types(kind)
        if (kind, name) not in tracer.read
    }
    assert unread == UNUSED


_BLOCKS = ("function_definition", "for_statement", "if_statement", "elseif_clause", "else_clause")


@pytest.mark.parametrize("name", jump.SESSIONS)
def test_a_session_reads_exactly_the_updatable_fields(name):
    model, problem, _ = capture(next(case for case in CASES if case.model == name))
    tracer = Tracer(SOURCE)
    again = tracer.call(tracer.function(f"{name}_session"), [described(problem)], {})
    changes = described(problem, only=model.updatable)
    changes.kind = "changes"
    tracer.call(again, [changes], {})
    assert {field for kind, field in tracer.read if kind == "changes"} == set(model.updatable)


def test_the_twins_fit_the_small_problems_too():
    """These have the empty arrays."""
    for case in known.cases():
        model = models()[case["model"]]
        problem = known.as_python(model.problem, case["problem"])
        Tracer(SOURCE).check(model, problem, engines.solve(model, problem))


@pytest.mark.parametrize(
    ("file", "old", "new", "fault"),
    [
        ("opf.jl", "== load[n]", "== lode[n]", "lode is not bound"),
        ("opf.jl", "== load[n]", "== load[l]", "l is not bound"),
        ("opf.jl", "== load[n]", "= load[n]", "a constraint needs"),
        ("opf.jl", "== load[n]", "< load[n]", "a constraint needs"),
        ("opf.jl", "== load[n])", "== load[n]", "syntax error"),
        ("opf.jl", "Min, dispatch", "Max, dispatch", "must be minimised"),
        ("opf.jl", "JuMP.objective_value", "JuMP.getobjectivevalue", "not a confirmed name"),
        ("opf.jl", "@objective", "@NLobjective", "not a confirmed name"),
        ("opf.jl", "marginals(dispatch.balance)", "JuMP.dual(dispatch)", "only solving.jl"),
        ("opf.jl", "    cost =", "    total =", "a local hides the function total"),
        ("opf.jl", "function dc_opf", "function times", "defined twice"),
        ("algebra.jl", "times(row(weight), x)", "times(row(weight))", "times does not take"),
        ("building.jl", "(model; low = low)", "(model; least = low)", "variable does not take"),
        ("solving.jl", "MOI.TIME_LIMIT", "MOI.TIMELIMIT", "not a confirmed name"),
        ("reserves.jl", "force = true", "forced = true", "not a confirmed keyword"),
        ("building.jl", "@variable(model)", "@variable(model, x)", "must be anonymous"),
    ],
)
def test_a_planted_name_is_caught(file, old, new, fault):
    assert fault in " ".join(names.faults(SOURCE.planted(file, old, new)))


@pytest.mark.parametrize(
    ("file", "old", "new", "fault"),
    [
        ("opf.jl", "function dc_opf", "function dcopf", "no function dc_opf"),
        ("opf.jl", "problem.link_min", "problem.link_low", "no field link_low"),
        ("opf.jl", "shift, load,", "shift, loads,", "no field loads"),
        ("opf.jl", "dispatch.balance", "dispatch.balances", "no field balances"),
        ("opf.jl", "        flow = primal(dispatch.flow),\n", "", r"solution in \['flow'\]"),
        ("opf.jl", "        status,\n", "        status, model,\n", r"solution in \['model'\]"),
        ("opf.jl", "primal(dispatch.angle)", "primal(dispatch.flow)", "returns angle as"),
        ("opf.jl", "times(incidence', flow)", "times(incidence, flow)", "do not fit"),
        ("opf.jl", "[n = 1:buses]", "[n = 1:units]", "an index runs to"),
        ("opf.jl", "[n = 1:buses]", "[n = 0:buses]", "counted from 1"),
        ("opf.jl", "== load[n]", "== load", "do not fit"),
        ("opf.jl", "== load[n]", "== load[0]", "index 0 is outside"),
        ("opf.jl", "answered[i, k] ==", "answered[i] ==", "has 2 axes"),
        ("opf.jl", "add_dispatch(model, problem.dispatch)", "add_dispatch(model)", "takes 2"),
        ("gas.jl", "answered[n, k]", "answered[k, n]", "an index runs to"),
        ("reserves.jl", "row(plan.output) .+", "plan.output .+", "do not fit"),
        ("reserves.jl", ".- spill)", "- spill')", "do not fit"),
        ("admm.jl", "    load = variable(model)\n", "", "load has no value yet"),
    ],
)
def test_a_planted_field_or_shape_is_caught(file, old, new, fault):
    with pytest.raises(FaultError, match=fault):
        trace(SOURCE.planted(file, old, new))


def test_a_model_without_a_twin_is_caught():
    model, problem, solution = capture(CASES[0])
    with pytest.raises(FaultError, match="no function brand_new"):
        Tracer(SOURCE).check(replace(model, name="brand_new"), problem, solution)


@pytest.mark.parametrize(
    ("command", "old", "new"),
    [
        ("format --check", "row(x) = reshape", "row(x)=reshape"),
        ("lint", "return zip(rows,", "return zip(rose,"),
    ],
)
def test_fatou_passes_the_source_and_catches_a_planted_fault(command, old, new, tmp_path):
    fatou = shutil.which("fatou", path=Path(sys.executable).parent) or "fatou"
    copy = shutil.copytree(PACKAGE, tmp_path / "julia_src")

    def status():
        return subprocess.run([fatou, *command.split(), copy], capture_output=True).returncode

    assert status() == 0
    planted = SOURCE.planted("algebra.jl", old, new).files["algebra.jl"]
    (copy / "src" / "algebra.jl").write_text(planted, encoding="utf-8")
    assert status() != 0


def test_the_bridge_uses_only_names_that_exist():
    code = Path(jump.__file__).read_text(encoding="utf-8")
    assert set(re.findall(r'(?:\bhost|"juliacall"\))\.(\w+)\(', code)) == confirmed.JULIACALL
    for name, count in {"run_model": 2, "open_session": 3}.items():
        assert f"speso.{name}(" in code
        parameters = definition(SOURCE.functions[name][1])[1]
        assert [p.type for p in parts(parameters)] == [*["identifier"] * count, "splat_expression"]


def test_the_environments_agree(root):
    package = tomllib.loads((PACKAGE / "Project.toml").read_text())
    checkout = tomllib.loads((root / "Project.toml").read_text())
    bridge = json.loads((root / "pybridge" / "speso" / "juliapkg.json").read_text())
    imported = set(re.findall(r"^import (\w+)", SOURCE.files["Speso.jl"], re.M))
    assert package["deps"].keys() == imported
    assert checkout["deps"] == package["deps"] | {"Speso": package["uuid"]}
    assert root / checkout["sources"]["Speso"]["path"] == PACKAGE
    assert bridge["julia"] == package["compat"]["julia"]
    assert bridge["packages"] == {
        name: {"uuid": package["deps"][name], "version": package["compat"][name]}
        for name in imported - {"SparseArrays"}
    }
