"""Figures of one market's results."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from speso import plotting
from speso.arrays import Floats
from speso.plotting import Plot

WIND = "Wind (MW)"


def plot_outcomes(outcomes: pd.DataFrame, day_ahead_price: float) -> Plot:
    """Draw `Equilibrium.outcomes`."""
    table = outcomes.sort_values("wind")
    wind, marker = table["wind"], "o" if len(table) <= 30 else ""
    with plotting.figure(1, 3, size=(12, 3.6)) as (plot, (beliefs, prices, welfare)):
        for agent, dashes in (("producer", "-"), ("consumer", "--")):
            beliefs.step(wind, table[f"{agent}_belief"].cumsum(), dashes, where="post", label=agent)
            prices.plot(wind, table[f"{agent}_price"], dashes, marker=marker, label=agent)
        reference = table["probability"].cumsum()
        beliefs.step(wind, reference, ":", where="post", color=plotting.GREY, label="reference")
        prices.axhline(day_ahead_price, linestyle=":", color=plotting.GREY, label="day-ahead")
        for column, label, dashes, color in (
            ("welfare", "cleared in real time", "-", plotting.GREEN),
            ("planned_welfare", "as planned", "--", plotting.PURPLE),
        ):
            welfare.plot(wind, table[column], dashes, marker=marker, color=color, label=label)
        beliefs.set(title="Beliefs", xlabel=WIND, ylabel="Cumulative probability")
        prices.set(title="Anticipated real-time price", xlabel=WIND, ylabel="Price ($/MWh)")
        welfare.set(title="Welfare", xlabel=WIND, ylabel="Welfare ($)")
        for axes in (beliefs, prices, welfare):
            axes.legend()
    return plot


def plot_residuals(residuals: Mapping[str, Floats], tolerance: float) -> Plot:
    """Draw the residuals of one tatonnement or several, by label."""
    with plotting.figure(size=(7.5, 3.8)) as (plot, axes):
        for label, values in residuals.items():
            # A residual of exactly zero has no place on a log scale.
            shown = np.where(values > 0, values, tolerance / 10)
            axes.loglog(np.arange(1, len(values) + 1), shown, label=label, linewidth=1)
        axes.axhline(tolerance, linestyle=":", color=plotting.GREY, label="tolerance")
        axes.set(xlabel="Iteration", ylabel="Imbalance over all scenarios (MW)")
        plot.legend(loc="outside right upper")
    return plot
