"""Private queries on the solutions of convex problems (Paper E). Their privacy is not proven."""

from speso.queries.answering import answer
from speso.queries.attack import Reconstruction, reconstruct
from speso.queries.grids import grid_problem, paper_buses, paper_setup
from speso.queries.problem import ConvexProblem
from speso.queries.query import Query
from speso.queries.results import QueryResult
from speso.queries.violations import Violations

__all__ = [
    "ConvexProblem",
    "Query",
    "QueryResult",
    "Reconstruction",
    "Violations",
    "answer",
    "grid_problem",
    "paper_buses",
    "paper_setup",
    "reconstruct",
]
