"""The JuMP engine. This module alone starts Julia, and it downloads nothing unless asked."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from speso.engines import jump_values
from speso.engines.seam import Model, P, S, Settings
from speso.errors import EngineError, InfeasibleError, SolveError, SpesoError, suggestion
from speso.resources import resource

SOLVERS = {
    "CLARABEL": "Clarabel",
    "HIGHS": "HiGHS",
    "IPOPT": "Ipopt",
    "CPLEX": "CPLEX",
    "GUROBI": "Gurobi",
    "MOSEK": "MosekTools",
    "SCIP": "SCIP",
    "SCS": "SCS",
    "XPRESS": "Xpress",
}
"""The Julia package behind each `solver`. The first three are installed with the engine."""
OWN_SOLVER = ("gas_flow",)
"""Non-convex models. As on the Python engine, they keep Ipopt whatever the `solver`."""
SESSIONS = ("admm_zone", "query_distance")
"""Models that Speso.jl builds once, in `<name>_session`. It rebuilds the others for each solve."""

_INSTALL = "speso doctor --install-julia"
_NO_EXTRA = f"juliacall is not installed. Run `pip install 'speso[julia]'`, then `{_INSTALL}`."


def obstacle() -> str | None:
    """Why the engine cannot start, and what to do; or None. Starts and downloads nothing."""
    if "juliacall" in sys.modules:
        return None
    if find_spec("juliacall") is None or find_spec("juliapkg") is None:
        return _NO_EXTRA
    if _own_julia():
        return None
    try:
        # Importing juliacall would install whatever this finds missing.
        ready = import_module("juliapkg").resolve(dry_run=True)
    except Exception as error:
        return f"juliapkg cannot read its environment ({error}). Mend that and run `{_INSTALL}`."
    return None if ready else f"Julia and its packages are not set up. Run `{_INSTALL}`."


def install() -> None:
    """Download Julia, unless a suitable one is installed, and then JuMP and the solvers."""
    if find_spec("juliapkg") is None:
        raise EngineError(_NO_EXTRA)
    if _own_julia():
        raise EngineError(
            "PYTHON_JULIACALL_EXE and PYTHON_JULIACALL_PROJECT name a Julia that you manage. Add "
            "PythonCall, JuMP, Clarabel, HiGHS and Ipopt to that project, or unset both."
        )
    try:
        import_module("juliapkg").resolve(force=True)
    except Exception as error:
        raise EngineError(f"Julia could not be set up: {error}") from error


def start() -> None:
    """Start Julia and load Speso.jl, once in a process."""
    _host()


def solver_for(model: Model[P, S]) -> Callable[[P, Settings], S]:
    """The model's JuMP twin."""

    def solve(problem: P, settings: Settings) -> S:
        options, wire = _options(model, settings), jump_values.encode(problem)
        with _translated(f"Julia failed in {model.name}"):
            speso = _host().Speso
            return _solution(model, speso.run_model(getattr(speso, model.name), wire, **options))

    return solve


def session_for(model: Model[P, S], problem: P, settings: Settings) -> Callable[[P], S]:
    """The twin for problems that differ from `problem` only in the model's updatable fields."""
    options, wire = _options(model, settings), jump_values.encode(problem)
    with _translated(f"Julia failed in {model.name}"):
        speso = _host().Speso
        builder = getattr(speso, f"{model.name}_session") if model.name in SESSIONS else None
        again = speso.open_session(getattr(speso, model.name), builder, wire, **options)

    def solve(changed: P) -> S:
        start()
        with _translated(f"Julia failed in {model.name}"):
            return _solution(model, again(jump_values.encode(changed, model.updatable)))

    return solve


def _own_julia() -> bool:
    """Whether the user has told juliacall to bypass juliapkg."""
    return all(
        sys._xoptions.get(f"juliacall-{name}") or os.environ.get(f"PYTHON_JULIACALL_{name.upper()}")
        for name in ("exe", "project")
    )


def _host() -> Any:
    host, owner = _started()
    if owner != (os.getpid(), threading.get_ident()):
        # Julia would crash the process instead.
        raise EngineError(
            "Julia runs only in the thread and process that started it. Spawn processes instead "
            "of forking them, and start Dask workers with --nthreads 1."
        )
    return host


@cache
def _started() -> tuple[Any, tuple[int, int]]:
    """The Julia module that holds Speso, and the process and thread that own it."""
    if reason := obstacle():
        raise EngineError(f"The JuMP engine cannot start: {reason}")
    os.environ.setdefault("PYTHON_JULIACALL_AUTOLOAD_IPYTHON_EXTENSION", "no")
    with _translated("The JuMP engine did not start", f"Try `{_INSTALL}`."):
        # CasADi takes any loaded libipopt.so.3 for its own, so it must load before Julia's does.
        import_module("casadi").has_nlpsol("ipopt")
        host = import_module("juliacall").newmodule("SpesoHost")
        # Included, not installed: one juliapkg.json then serves a wheel and a checkout alike.
        host.include(os.fspath(resource("julia_src", "src", "Speso.jl")))
    return host, (os.getpid(), threading.get_ident())


def _options(model: Model[P, S], settings: Settings) -> dict[str, Any]:
    options: dict[str, Any] = {}
    if settings.time_limit is not None:
        options["time_limit"] = float(settings.time_limit)
    if settings.solver is not None and model.name not in OWN_SOLVER:
        name = settings.solver.upper()
        if name not in SOLVERS:
            raise EngineError(
                f"The JuMP engine knows no solver {settings.solver!r}. {suggestion(name, SOLVERS)}"
            )
        start()
        options["optimizer"] = _optimizer(SOLVERS[name])
    return options


@cache
def _optimizer(package: str) -> Any:
    host = _host()
    advice = f"Add it with `juliapkg.add({package!r})` in Python, then run `{_INSTALL}`."
    with _translated(f"The Julia package {package} did not load", advice):
        host.seval(f"import {package}")
        return host.seval(f"{package}.Optimizer")


def _solution(model: Model[P, S], outcome: Any) -> S:
    status, content = outcome
    if status == "infeasible":
        raise InfeasibleError(content)
    if status == "unsolved":
        raise SolveError(content)
    return jump_values.decode(model.solution, status, content)


@contextmanager
def _translated(what: str, advice: str = "") -> Iterator[None]:
    """juliacall raises JuliaError, but also TypeError, AttributeError and plain Exception."""
    try:
        yield
    except (SpesoError, MemoryError):
        raise
    except Exception as error:
        reason = str(error).split("\nStacktrace:")[0].strip()
        raise EngineError(f"{what}: {reason}\n{advice}".strip()) from error
