"""Figures of dispatches."""

import numpy as np

from speso import plotting
from speso.arrays import Floats
from speso.networks.grid import Grid


def prices_and_loadings(
    grid: Grid, price: Floats, flow: Floats, reach: tuple[str, Floats] | None = None
) -> plotting.Plot:
    """Duration curves. `reach` names and gives the largest MW that each branch is planned for."""
    with plotting.figure(1, 2) as (plot, (left, right)):
        prices = np.sort(price[~np.isnan(price)])[::-1]
        left.stairs(prices, baseline=None, linewidth=2)
        left.set(xlabel="Buses, from the dearest", ylabel="Price (per MWh)", title="Nodal prices")
        if len(prices) and np.ptp(prices) < 1e-2 * max(1, abs(prices[0])):
            left.set_ylim(prices[0] - max(1, abs(prices[0]) / 10), prices[0] * 1.1 + 1)
        rated = np.isfinite(grid.rating)
        scale, title = (grid.rating / 100, "Loading (% of rating)")
        if not rated.any():
            rated, scale, title = ~rated, np.ones(len(flow)), "Flow (MW)"
        loading = (np.abs(flow) / scale)[rated]
        furthest = loading if reach is None else (reach[1] / scale)[rated]
        order = np.argsort(-furthest)
        if reach is not None:
            right.stairs(furthest[order], fill=True, color=plotting.ORANGE, label=reach[0])
        right.stairs(loading[order], fill=True, color=plotting.BLUE, label="Scheduled")
        if reach is not None:
            right.legend()
        right.set(xlabel="Branches, from the fullest", ylabel=title, title="Branch flows")
        for axes in (left, right):
            axes.locator_params(axis="x", integer=True)
    return plot
