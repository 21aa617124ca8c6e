"""Problem (5) transcribed as printed: a cone for each limit, with its own sums along the paths.

It shares no model code with the package, so the tests also use it as a second opinion.
"""

import cvxpy as cp
import networkx as nx
import numpy as np
from scipy.stats import norm


def literal_cost(feeder, std, violation=(0.01, 0.02, 0.1)):
    """The expected cost under the `outside` rule, where each line's noise has `std` MW."""
    ders, top = feeder.ders, feeder.substation
    graph = nx.DiGraph(zip(feeder.sending.tolist(), feeder.receiving.tolist(), strict=True))
    line_into = {node: line for line, node in enumerate(feeder.receiving)}
    fed = [[node, *nx.descendants(graph, node)] for node in feeder.receiving]
    below = np.array([np.isin(np.r_[feeder.root, ders.node], nodes) for nodes in fed])
    noisy = np.flatnonzero(std)
    z_generation, z_voltage, z_flow = norm.isf(violation)

    output, top_reactive = cp.Variable(len(ders) + 1), cp.Variable()
    alpha = cp.Variable((len(ders) + 1, len(noisy)))
    rho = cp.multiply(np.where(below[noisy].T, -1, 1) * std[noisy], alpha)
    tan_phi = np.r_[0, ders.tan_phi]
    constraints = [
        cp.sum(output) == feeder.load_mw.sum(),
        top_reactive + tan_phi @ output == feeder.load_mvar.sum(),
    ]
    for k, line in enumerate(noisy):
        constraints += [below[line] @ alpha[:, k] == 1, ~below[line] @ alpha[:, k] == 1]

    def keep(mean, response, z, low, high):
        if np.isfinite(high):
            constraints.append(z * cp.norm(response) <= high - mean)
        if np.isfinite(low):
            constraints.append(z * cp.norm(response) <= mean - low)

    keep(output[0], rho[0], z_generation, top.p_min_mw, top.p_max_mw)
    keep(top_reactive, tan_phi @ rho, z_generation, top.q_min_mvar, top.q_max_mvar)
    for at, ratio in enumerate(ders.tan_phi):
        mean, response = output[at + 1], rho[at + 1]
        keep(mean, response, z_generation, ders.p_min_mw[at], ders.p_max_mw[at])
        keep(ratio * mean, ratio * response, z_generation, ders.q_min_mvar[at], ders.q_max_mvar[at])

    def mix(line, a, b):
        """a·fᵖ + b·fᵠ of a line, as a constant less weights times the units' outputs."""
        loads = a * feeder.load_mw[fed[line]].sum() + b * feeder.load_mvar[fed[line]].sum()
        return loads, below[line] * (a + b * tan_phi)

    for node in feeder.receiving:
        path = [line_into[step] for step in nx.shortest_path(graph, feeder.root, node)[1:]]
        parts = [mix(line, feeder.r_pu[line], feeder.x_pu[line]) for line in path]
        loads, weights = (2 / feeder.base_mva * sum(part) for part in zip(*parts, strict=True))
        limits = feeder.v_min_pu[node] ** 2, feeder.v_max_pu[node] ** 2
        keep(top.voltage_pu**2 - loads + weights @ output, weights @ rho, z_voltage, *limits)
    for line in np.flatnonzero(np.isfinite(feeder.limit_mva)):
        for angle in np.radians(15 + 30 * np.arange(12)):
            loads, weights = mix(line, np.cos(angle), np.sin(angle))
            limit = np.cos(np.pi / 12) * feeder.limit_mva[line]
            keep(loads - weights @ output, weights @ rho, z_flow, -np.inf, limit)
    program = cp.Problem(cp.Minimize(np.r_[top.cost, ders.cost] @ output), constraints)
    return program.solve(solver="CLARABEL")
