"""Solves program (3), giving margins only to the limits that turn out to need them."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from speso import engines
from speso.arrays import Flags, Floats
from speso.engines import Settings
from speso.errors import InfeasibleError, SolveError
from speso.queries import diagnosis
from speso.queries.mechanism import Mechanism
from speso.queries.policy_model import QUERY_POLICY, PolicyProblem, PolicySolution, Region
from speso.queries.problem import ConvexProblem
from speso.queries.scaling import Scaled

TOLERANCE = 1e-6
"""How far a scaled limit may be passed before it counts as broken."""
_MAX_ROUNDS = 200


def optimum(problem: ConvexProblem, scaled: Scaled, settings: Settings) -> Floats:
    """The solution of problem (1)."""
    try:
        return scaled.unit * engines.solve(QUERY_POLICY, scaled.deterministic(), settings).mean
    except InfeasibleError:
        raise InfeasibleError(diagnosis.without_noise(problem, scaled, settings)) from None


def policy(
    problem: ConvexProblem,
    scaled: Scaled,
    query: sparse.csr_array,
    mechanism: Mechanism,
    best: Floats,
    settings: Settings,
) -> tuple[Floats, Floats]:
    """The mean z̃ and the recourse Z of (2), given the solution `best` of problem (1)."""
    std = mechanism.noise.std
    rows, answer_unit = scaled.query(query)
    program = replace(
        scaled.deterministic(),
        query=rows,
        noise_std=std / answer_unit,
        spread_columns=np.eye(len(std)),
        cut_noise=np.zeros((0, len(std))),
        centre=np.zeros(len(std)),
        radius=np.full(len(std), mechanism.safety_factor or 0.0),
    )
    program = _with_variance(program, problem, scaled, mechanism, best)
    scenarios = None if mechanism.samples is None else mechanism.samples / std
    if scenarios is not None and mechanism.method == "box":
        low, high = scenarios
        program = replace(program, box=True, centre=(low + high) / 2, radius=(high - low) / 2)
        scenarios = None

    def solve(start: PolicyProblem) -> PolicySolution:
        if scenarios is None:
            return _by_limits(start, best / scaled.unit, settings)
        return _by_scenarios(start, scenarios, best / scaled.unit, settings)

    try:
        solution = solve(program)
    except SolveError as error:
        # Near the edge of feasibility a solver may stall instead of saying so.
        shrunk = solve(replace(program, shrink=True))
        if shrunk.share > 1 - TOLERANCE and not isinstance(error, InfeasibleError):
            raise
        raise InfeasibleError(diagnosis.with_noise(problem, scaled, mechanism, shrunk)) from None
    return scaled.unit * solution.mean, scaled.unit[:, None] * solution.response / std


def _with_variance(
    program: PolicyProblem,
    problem: ConvexProblem,
    scaled: Scaled,
    mechanism: Mechanism,
    best: Floats,
) -> PolicyProblem:
    """Objectives (8) and (9), over the unit of cost."""
    weight = mechanism.variance_weight
    if not weight:
        return program
    rows = sparse.diags_array(scaled.unit / scaled.cost_unit, format="csr")
    if mechanism.variance == "cost":
        rows = sparse.csr_array(problem.gradient(best)[None, :]) @ rows
    if mechanism.variance == "printed":
        program = replace(program, spread_columns=np.ones((len(program.noise_std), 1)))
    total = 1 - weight + weight * np.abs(rows.data).max(initial=0) or 1.0
    return replace(program, cost_weight=(1 - weight) / total, spread_rows=rows * (weight / total))


def _room(region: Region, level: Floats) -> Floats:
    return np.minimum(level - region.lower, region.upper - level)


def _likely(program: PolicyProblem, best: Floats) -> Flags:
    """The limits that a share of the noise would reach from the optimum without it."""
    reach = program.noise_std.max() * max(program.radius.max(), 3.0)
    return _room(program.region, program.region.limits @ best) < _FIRST_GUESS * reach


_FIRST_GUESS = 1.0
_NEXT_GUESS = 2.0


def _by_limits(program: PolicyProblem, best: Floats, settings: Settings) -> PolicySolution:
    """Leave out far margins. The optimum without them is the optimum, once it keeps them too."""
    region, guarded = program.region, _likely(program, best)
    for _ in range(_MAX_ROUNDS):
        rows = np.flatnonzero(guarded)
        solution = engines.solve(QUERY_POLICY, replace(program, guarded=rows), settings)
        reach = region.limits @ solution.response
        room = _room(region, region.limits @ solution.mean + reach @ program.centre)
        margin = np.linalg.norm(reach * program.radius, 1 if program.box else 2, axis=1)
        if not (~guarded & (margin > room + TOLERANCE / 10)).any():
            return solution
        guarded |= _NEXT_GUESS * margin > room
    raise SolveError(f"The limits that need margins did not settle in {_MAX_ROUNDS} rounds.")


def _by_scenarios(
    program: PolicyProblem, scenarios: Floats, best: Floats, settings: Settings
) -> PolicySolution:
    """Add the scenarios that break each limit most, until none does."""
    region, (count, noises) = program.region, scenarios.shape
    bounds = np.array([region.lower, region.upper])[:, :, None]
    sign = np.array([-1.0, 1.0])[:, None, None]
    chosen = np.zeros((2, len(region.lower), count), dtype=bool)

    # Margins of about the scenarios' reach show which of them will matter.
    reach = float(np.median(np.abs(scenarios).max(axis=0)))
    try:
        solution = _by_limits(replace(program, radius=np.full(noises, 0.6 * reach)), best, settings)
    except SolveError:
        solution = engines.solve(QUERY_POLICY, program, settings)
    for step in range(_MAX_ROUNDS):
        level = (region.limits @ solution.mean)[:, None]
        shift = region.limits @ solution.response @ scenarios.T
        excess = np.where(chosen, -np.inf, sign * (level + shift - bounds))
        broken = excess.max(axis=2) > TOLERANCE / 10
        if step and not broken.any():
            return solution
        if not step:
            broken |= excess.max(axis=2) > -1e-3 - np.abs(shift).max(axis=1) / 2
            # Without these, a limit that binds with no response could lean away from its cuts.
            extremes = np.concatenate([scenarios.argmin(axis=0), scenarios.argmax(axis=0)])
            chosen[:, :, extremes] |= (sign * (level - bounds) > -1e-3)[:, :, :1]
        most = min(count, max(noises, 4))
        for side, row in zip(*np.nonzero(broken), strict=True):
            chosen[side, row, np.argpartition(excess[side, row], -most)[-most:]] = True
        side, row, scenario = np.nonzero(chosen)
        cuts = replace(program, cut_row=row, cut_upper=side == 1, cut_noise=scenarios[scenario])
        solution = engines.solve(QUERY_POLICY, cuts, settings)
    raise SolveError(f"The scenarios that matter did not settle in {_MAX_ROUNDS} rounds.")
