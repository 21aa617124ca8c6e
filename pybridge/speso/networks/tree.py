"""The topology of a radial network: its check, and sums over its subtrees and paths."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from speso.arrays import Flags, Floats, Id, Indices
from speso.errors import InputError, listing


class Tree:
    """A tree whose lines all point away from the root. Sums run along the first axis.

    Attributes:
        feeding: for each node, the line that feeds it; −1 at the root.
        order: the lines, depth first: each is followed at once by all those below it.
    """

    def __init__(self, sending: Indices, receiving: Indices) -> None:
        self.sending, self.receiving = sending, receiving
        self.feeding = np.full(len(sending) + 1, -1)
        self.feeding[receiving] = np.arange(len(sending))
        self.root = int(self.feeding.argmin())
        leaving: list[list[int]] = [[] for _ in self.feeding]
        for line, node in enumerate(sending.tolist()):
            leaving[node].append(line)
        order, stack = [], leaving[self.root][::-1]
        while stack:
            order.append(stack.pop())
            stack += leaving[receiving[order[-1]]][::-1]
        self.order = np.array(order, dtype=np.int64)
        self._steps = list(
            zip(order, sending[order].tolist(), receiving[order].tolist(), strict=True)
        )

    def below(self, node_values: ArrayLike) -> Floats:
        """For each line, the sum over the nodes that it feeds."""
        total = np.array(node_values, dtype=float)
        for _, upper, lower in reversed(self._steps):
            total[upper] += total[lower]
        return total[self.receiving]

    def along(self, line_values: ArrayLike) -> Floats:
        """For each node, the sum over the lines on its path from the root."""
        values = np.asarray(line_values, dtype=float)
        total = np.zeros((len(self.feeding), *values.shape[1:]))
        for line, upper, lower in self._steps:
            total[lower] = total[upper] + values[line]
        return total

    def sides(self, lines: Indices) -> tuple[Flags, Flags]:
        """Nodes × `lines`: whether the node is below the line, and whether on its path up."""
        chosen = np.zeros((len(self.sending), len(lines)))
        chosen[lines, np.arange(len(lines))] = 1
        below = self.along(chosen) > 0
        on_path = np.ones_like(below)
        on_path[self.receiving] = self.below(self.sending[lines] == np.c_[: len(below)]) > 0
        return below, on_path


def points_away(
    nodes: Sequence[Id], lines: Sequence[Id], sending: Indices, receiving: Indices, root: int
) -> Flags:
    """Whether each line points away from the root. Refuses a loop, and a node that is cut off."""
    links: list[list[tuple[int, int]]] = [[] for _ in nodes]
    for line, (start, end) in enumerate(zip(sending.tolist(), receiving.tolist(), strict=True)):
        links[start].append((line, end))
        links[end].append((line, start))
    reached_by = {root: (-1, root)}
    forward = np.zeros(len(lines), dtype=bool)
    queue = [root]
    for node in queue:
        for line, other in links[node]:
            if line == reached_by[node][0]:
                continue
            if other in reached_by:
                up, down = (_path_up(reached_by, end) for end in (node, other))
                shared = set(up) & set(down)
                loop = [at for at in (*reversed(up), line, *down) if at not in shared]
                raise InputError(
                    f"The feeder is not radial: lines {listing((lines[at] for at in loop), 100)} "
                    "form a loop. Open or remove one of them."
                )
            reached_by[other] = line, node
            forward[line] = sending[line] == node
            queue.append(other)
    if len(queue) < len(nodes):
        lost = [name for position, name in enumerate(nodes) if position not in reached_by]
        raise InputError(
            f"No line in service leads from the substation to nodes {listing(lost)}. "
            "Add the missing lines, or remove those nodes."
        )
    return forward


def _path_up(reached_by: dict[int, tuple[int, int]], node: int) -> list[int]:
    path = []
    while reached_by[node][0] >= 0:
        line, node = reached_by[node]
        path.append(line)
    return path
