"""Program (3) of Paper E: the cheapest solution that answers the noise and keeps its margins."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from speso.arrays import Flags, Floats, Indices
from speso.engines import Check, Model, Settings, Solution, convex


@dataclass(frozen=True, kw_only=True, eq=False)
class Region:
    """The points z (n,) with `equalities` z = `rhs` and `lower` ≤ `limits` z ≤ `upper`.

    `equalities` is (l, n) and `limits` (m, n). A limit may have one infinite side. Bounds on
    variables are rows of `limits`. l or m may be 0.
    """

    equalities: sparse.csr_array
    rhs: Floats
    limits: sparse.csr_array
    lower: Floats
    upper: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Cost:
    """c(z) = `linear`ᵀz + zᵀ `quadratic` z + Σₖ max over the pieces j of term k of (aⱼᵀz + bⱼ).

    `quadratic` (n, n) is symmetric and positive semidefinite. Piece j has aⱼ in row j of `slopes`
    (q, n) and bⱼ in `intercepts` (q,), and belongs to term `term[j]`. Each of the `terms` terms
    has a piece. q may be 0.
    """

    linear: Floats
    quadratic: sparse.csr_array
    slopes: sparse.csr_array
    intercepts: Floats
    term: Indices
    terms: int

    def at(self, points: Floats) -> Floats:
        """The cost of each column of `points`."""
        tops = np.full((self.terms, points.shape[1]), -np.inf)
        np.maximum.at(tops, self.term, self.slopes @ points + self.intercepts[:, None])
        curved = (points * (self.quadratic @ points)).sum(axis=0)
        return self.linear @ points + curved + tops.sum(axis=0)


@dataclass(frozen=True, kw_only=True, eq=False)
class PolicyProblem:
    """Choose the mean z (n,) and the response Y (n, p) to p independent noises u of variance 1.

    The solution is z + Y u. With p = 0 this is problem (1). Write A for `region.limits`, Aᵢ for
    its row i, and Rᵢ = Aᵢ Y. The program is

        minimise    cost_weight · (c(z) + trace(Yᵀ Q Y)) + ‖spread_rows · Y · spread_columns‖_F
        subject to  z in `region`
                    region.equalities · Y = 0                                               (4)
                    query · Y = share · diag(noise_std)
                    lowerᵢ + wᵢ ≤ Aᵢ z + Rᵢ · centre ≤ upperᵢ − wᵢ       for i in `guarded`
                    Aᵢ z + Rᵢ · cut_noise[k] ≤ upperᵢ     for i = cut_row[k], if cut_upper[k]
                    Aᵢ z + Rᵢ · cut_noise[k] ≥ lowerᵢ     for i = cut_row[k], otherwise

    where Q is `cost.quadratic` and share = 1. The margin wᵢ is ‖Rᵢ ∘ radius‖, in the 1-norm if
    `box`, which is (6), and otherwise in the 2-norm, which is (7). Infinite sides are left out;
    no cut is on one.

    If `shrink`, the share is a variable in [0, 1], and the objective is −share alone.

    Attributes:
        query: (p, n). noise_std, centre, radius: (p,).
        spread_rows: (r, n), and r = 0 for no such term. spread_columns: (p, s).
        guarded: (g,), distinct rows of A.
        cut_row, cut_upper: (k,). cut_noise: (k, p). g and k may be 0, and are if p is.
    """

    region: Region
    cost: Cost
    cost_weight: float
    spread_rows: sparse.csr_array
    spread_columns: Floats
    query: sparse.csr_array
    noise_std: Floats
    guarded: Indices
    box: bool
    centre: Floats
    radius: Floats
    cut_row: Indices
    cut_upper: Flags
    cut_noise: Floats
    shrink: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class PolicySolution(Solution):
    """`mean` is z (n,), `response` is Y (n, p), and `share` is 1 unless the problem shrinks.

    `limit_dual` (m,) adds up, for each row of A, the non-negative multipliers of all inequalities
    in which its `lower` or `upper` appears.
    """

    mean: Floats
    response: Floats
    share: float
    limit_dual: Floats


def _solve(problem: PolicyProblem, settings: Settings) -> PolicySolution:
    region, noises = problem.region, len(problem.noise_std)
    size = region.limits.shape[1]
    mean, response = cp.Variable(size), cp.Variable((size, noises)) if noises else None
    share = cp.Variable(bounds=[0, 1]) if problem.shrink else cp.Constant(1.0)
    every = np.arange(len(region.lower))
    rules = [region.equalities @ mean == region.rhs] if len(region.rhs) else []
    sides = _sides(region, every, region.limits @ mean, region.limits @ mean) if len(every) else []
    if response is not None:
        rules.append(problem.query @ response == share * np.diag(problem.noise_std))
        if len(region.rhs):
            rules.append(region.equalities @ response == 0)
        sides += _margins(problem, mean, response, rules) + _cuts(problem, mean, response, rules)
    objective = -share if problem.shrink else _objective(problem, mean, response, rules)
    program = cp.Problem(cp.Minimize(objective), rules + [side for _, side in sides])
    status = convex.run(program, settings)

    limit_dual = np.zeros(len(every))
    for rows, side in sides:
        np.add.at(limit_dual, rows, convex.inequality_dual(side))
    return PolicySolution(
        status=status,
        objective=float(program.value),
        mean=convex.value(mean),
        response=np.zeros((size, 0)) if response is None else convex.value(response),
        share=float(share.value),
        limit_dual=limit_dual,
    )


Sides = list[tuple[Indices, cp.Constraint]]


def _sides(region: Region, rows: Indices, low: cp.Expression, high: cp.Expression) -> Sides:
    floor, cap = (np.flatnonzero(np.isfinite(side[rows])) for side in (region.lower, region.upper))
    sides = [(rows[floor], low[floor] >= region.lower[rows[floor]])] if len(floor) else []
    return sides + ([(rows[cap], high[cap] <= region.upper[rows[cap]])] if len(cap) else [])


def _margins(
    problem: PolicyProblem, mean: cp.Variable, response: cp.Variable, rules: list[cp.Constraint]
) -> Sides:
    if not len(problem.guarded):
        return []
    limits = problem.region.limits[problem.guarded]
    # Both sides of a limit share one margin, and naming it keeps their rows short.
    margin, middle = cp.Variable(limits.shape[0]), limits @ mean
    reach = limits @ response @ sparse.diags_array(problem.radius)
    if problem.box:
        middle = cp.Variable(limits.shape[0])
        rules.append(middle == limits @ (mean + response @ problem.centre))
        rules.append(cp.sum(cp.abs(reach), axis=1) <= margin)
    else:
        if problem.centre.any():
            middle = middle + limits @ response @ problem.centre
        rules.append(cp.SOC(margin, reach, axis=1))
    return _sides(problem.region, problem.guarded, middle - margin, middle + margin)


def _cuts(
    problem: PolicyProblem, mean: cp.Variable, response: cp.Variable, rules: list[cp.Constraint]
) -> Sides:
    count, noises = problem.cut_noise.shape
    if not count:
        return []
    region = problem.region
    rows, place = np.unique(problem.cut_row, return_inverse=True)
    sign = np.where(problem.cut_upper, 1.0, -1.0)
    bound = np.where(problem.cut_upper, region.upper[rows][place], region.lower[rows][place])
    # Each limit's mean and response get variables of their own, so that a cut has p + 1 entries.
    level = cp.Variable((len(rows), noises + 1))
    rules.append(level[:, 0] == region.limits[rows] @ mean)
    rules.append(level[:, 1:] == region.limits[rows] @ response)
    entries = sign[:, None] * np.column_stack([np.ones(count), problem.cut_noise])
    columns = place[:, None] * (noises + 1) + np.arange(noises + 1)
    cuts = sparse.csr_array(
        (entries.ravel(), columns.ravel(), np.arange(count + 1) * (noises + 1)),
        shape=(count, level.size),
    )
    return [(problem.cut_row, cuts @ cp.vec(level, order="C") <= sign * bound)]


def _objective(
    problem: PolicyProblem,
    mean: cp.Variable,
    response: cp.Variable | None,
    rules: list[cp.Constraint],
) -> cp.Expression:
    cost = problem.cost
    expected = cost.linear @ mean
    if cost.quadratic.count_nonzero():
        expected += cp.quad_form(mean, cost.quadratic, assume_PSD=True)
        if response is not None:
            blocks = sparse.block_diag([cost.quadratic] * response.shape[1], format="csc")
            expected += cp.quad_form(cp.vec(response, order="F"), blocks, assume_PSD=True)
    if cost.terms and problem.cost_weight:
        tops = cp.Variable(cost.terms)
        rules.append(cost.slopes @ mean + cost.intercepts <= tops[cost.term])
        expected += cp.sum(tops)
    if response is None or not problem.spread_rows.shape[0]:
        return problem.cost_weight * expected
    spread = problem.spread_rows @ response @ sparse.csr_array(problem.spread_columns)
    return problem.cost_weight * expected + cp.norm(cp.vec(spread, order="F"), 2)


def verify_region(region: Region, point: Floats, check: Check) -> None:
    """Check that `point` lies in `region`."""
    terms = np.maximum(1.0, abs(region.equalities) @ np.abs(point))
    check.equal("an equality", region.equalities @ point, region.rhs, terms)
    terms = np.maximum(1.0, abs(region.limits) @ np.abs(point))
    check.between("a limit", region.lower, region.limits @ point, region.upper, terms)


def _verify(problem: PolicyProblem, solution: PolicySolution, check: Check) -> None:
    region, mean, response = problem.region, solution.mean, solution.response
    verify_region(region, mean, check)
    terms = np.maximum(1.0, abs(region.equalities) @ np.abs(response))
    check.equal("the response's balance", region.equalities @ response, 0.0, terms)
    check.between("the share", 0.0 if problem.shrink else 1.0, solution.share, 1.0)
    check.equal("the query", problem.query @ response, solution.share * np.diag(problem.noise_std))

    level, reach = region.limits @ mean, region.limits @ response
    terms = np.maximum(1.0, abs(region.limits) @ np.abs(mean))
    rows = problem.guarded
    if len(rows):
        middle = level[rows] + reach[rows] @ problem.centre
        margin = np.linalg.norm(reach[rows] * problem.radius, 1 if problem.box else 2, axis=1)
        low, high = region.lower[rows] + margin, region.upper[rows] - margin
        check.between("a margin", low, middle, high, terms[rows])
    rows = problem.cut_row
    low = np.where(problem.cut_upper, -np.inf, region.lower[rows])
    high = np.where(problem.cut_upper, region.upper[rows], np.inf)
    shifted = level[rows] + (reach[rows] * problem.cut_noise).sum(axis=1)
    check.between("a scenario", low, shifted, high, terms[rows])

    cost = problem.cost
    expected = cost.at(mean[:, None])[0] + (response * (cost.quadratic @ response)).sum()
    spread = np.linalg.norm(problem.spread_rows @ response @ problem.spread_columns)
    objective = -solution.share if problem.shrink else problem.cost_weight * expected + spread
    check.equal("the objective", solution.objective, objective)


QUERY_POLICY = Model(
    name="query_policy",
    problem=PolicyProblem,
    solution=PolicySolution,
    python=_solve,
    verify=_verify,
    tolerance=1e-5,
)
