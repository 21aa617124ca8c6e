"""Answers a query under Paper E's mechanisms."""

import warnings
from dataclasses import replace

import numpy as np

from speso import options
from speso.engines import Settings
from speso.errors import InputError, SpesoWarning
from speso.networks.grid import Grid
from speso.queries import diagnosis, mechanism, results
from speso.queries.grids import as_problem
from speso.queries.mechanism import Mechanism
from speso.queries.problem import ConvexProblem
from speso.queries.query import Query
from speso.queries.results import QueryResult
from speso.queries.scaling import scale

MAX_RECOURSE = 2_000_000
"""Most entries of Z, counting a row for each variable and each limit."""
MAX_SCENARIO_CELLS = 20_000_000
MAX_ATTEMPTS = 1_000


def answer(
    case: ConvexProblem | Grid,
    query: Query,
    *,
    epsilon: float = 1.0,
    delta: float = 0.0,
    adjacency: float = 1.0,
    violation: float = 0.025,
    method: str = "analytic",
    confidence: float | None = None,
    scenarios: int | None = None,
    failure: float | None = None,
    variance: str | None = None,
    variance_weight: float | None = None,
    sensitivity: float | None = None,
    gaussian: str = "exact",
    convention: str | None = None,
    seed: int | None = None,
    engine: str = "python",
    solver: str | None = None,
) -> QueryResult:
    """Release a noisy answer that a feasible solution gives with high probability.

    The privacy is the paper's claim and is not proven: see the result's `guarantee`.

    Args:
        case: a grid, with its own generators and costs, or any problem of the form (1).
        epsilon: ε > 0, over all attempts.
        delta: δ in [0, 1), over all attempts. The noise is Laplace at 0, and otherwise Gaussian.
        adjacency: α > 0, the change of one private value that is to be hidden; MW on a grid.
        violation: η in (0, 1), the chance of breaking a limit, (3b).
        method: "analytic" keeps each limit with probability 1 − η, (7); "bonferroni" keeps all
            together; "box" does too, by withstanding a sampled box, (6); "scenarios" withstands
            the samples themselves, with no guarantee; "output" only adds noise to the optimum.
        confidence: β of Theorem 6, the chance that the box is too small. Default: 0.01.
        scenarios: how many the method "scenarios" draws. Default: 1,000.
        failure: μ in (0, 1). Draw up to T = ⌈log μ / log η⌉ times, each at ε/T and δ/T, until the
            limits hold (Algorithms 3 and 4).
        variance: also minimise the standard deviation of the "cost", (8), or of the "solution",
            (9). "printed" is (9) to the letter, which lets responses cancel. A curved cost is
            linearised at the optimum for (8).
        variance_weight: φ in [0, 1], the weight on that term. Default: 0.5.
        sensitivity: Δα, the most that the queried values move in all (1-norm) between adjacent
            data. Default: α, as the paper assumes.
        gaussian: "exact" is the least σ for (ε, δ); "classical" is Theorem 4's, for ε ≤ 1.
        convention: of a grid's DC model, "matpower" (default) or "pglib".
        seed: for experiments. Without one, the noise comes from OpenDP's samplers.
    """
    problem, settings = as_problem(case, convention), Settings(engine=engine, solver=solver)
    if not isinstance(query, Query):
        raise InputError("query must be a Query, such as Query.identity([10, 12]).")
    options.choice("method", method, mechanism.METHODS)
    epsilon = options.number("epsilon", epsilon, above=0)
    delta = options.number("delta", delta, at_least=0, below=1)
    adjacency = options.number("adjacency", adjacency, above=0)
    violation = options.probability("violation", violation)
    for name, value, applies in (
        ("confidence", confidence, method == "box"),
        ("scenarios", scenarios, method == "scenarios"),
        ("failure", failure, method != "output"),
        ("variance", variance, method != "output"),
    ):
        if value is not None and not applies:
            raise InputError(f"{name} does not apply to the method {method!r}.")
    if method != "output":
        options.within_size(
            "answers × (variables + limits)",
            len(query) * (len(problem.variables) + len(problem.lower)),
            limit=MAX_RECOURSE,
            fix="Release fewer values, or sums of them.",
        )

    attempts = 1 if failure is None else _attempts(method, violation, failure)
    moves = (
        adjacency if sensitivity is None else options.number("sensitivity", sensitivity, above=0)
    )
    chosen = Mechanism(
        method=method,
        epsilon=epsilon,
        delta=delta,
        adjacency=adjacency,
        violation=violation,
        noise=mechanism.calibrate(
            query.weighting(problem),
            sensitivity=moves,
            epsilon=epsilon / attempts,
            delta=delta / attempts,
            gaussian=gaussian,
        ),
        attempts=attempts,
        variance=variance,
        variance_weight=_variance_weight(variance, variance_weight),
    )
    scaled = scale(problem)
    sides = np.array([scaled.region.lower, scaled.region.upper])
    chosen = _with_margins(chosen, sides, confidence, scenarios, results.stream(seed, 0))
    if method != "output":
        diagnosis.require_implementable(problem, scaled, query, settings)
    return results.run(problem, scaled, query, chosen, seed, settings)


def _attempts(method: str, violation: float, failure: float) -> int:
    attempts = mechanism.attempts_needed(violation, options.probability("failure", failure))
    options.within_size(
        "the number of attempts", attempts, limit=MAX_ATTEMPTS, fix="Lower the violation."
    )
    if method in ("analytic", "scenarios"):
        warnings.warn(
            f"The method {method!r} does not bound the chance that any limit breaks, so all "
            f"attempts may fail more often than {failure:g}. Use 'bonferroni' or 'box'.",
            SpesoWarning,
            stacklevel=3,
        )
    return attempts


def _variance_weight(variance: str | None, weight: float | None) -> float:
    if variance is None:
        if weight is not None:
            raise InputError("variance_weight needs variance: 'cost' or 'solution'.")
        return 0.0
    options.choice("variance", variance, mechanism.VARIANCES)
    return (
        0.5 if weight is None else options.number("variance_weight", weight, at_least=0, at_most=1)
    )


def _with_margins(
    chosen: Mechanism,
    sides: np.ndarray,
    confidence: float | None,
    scenarios: int | None,
    rng: np.random.Generator,
) -> Mechanism:
    noise, violation = chosen.noise, chosen.violation
    if chosen.method == "analytic":
        return replace(chosen, safety_factor=mechanism.individual_factor(noise, violation))
    if chosen.method == "bonferroni":
        limits = int(np.isfinite(sides).sum())
        return replace(chosen, safety_factor=mechanism.bonferroni_factor(noise, violation, limits))
    if chosen.method == "box":
        beta = 0.01 if confidence is None else options.number("confidence", confidence, above=0)
        if beta >= 0.5:
            raise InputError(
                f"confidence is the chance that the box is too small, and must be below 0.5, not "
                f"{beta:g}. For 99% confidence, give 0.01."
            )
        samples = mechanism.box_samples(len(noise.scale), violation, beta)
        return replace(chosen, samples=mechanism.draw_box(noise, samples, rng))
    if chosen.method == "scenarios":
        count, fix = (
            options.count("scenarios", 1000 if scenarios is None else scenarios),
            "Draw fewer.",
        )
        cells = count * sides.shape[1]
        options.within_size("scenarios × limits", cells, limit=MAX_SCENARIO_CELLS, fix=fix)
        return replace(chosen, samples=mechanism.draw_scenarios(noise, count, rng, fix=fix))
    return chosen
