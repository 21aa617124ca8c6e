"""One colour-blind-safe style for every figure."""

from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from typing import Any

import matplotlib as mpl
from cycler import cycler
from matplotlib.figure import Figure

# The palette of Okabe and Ito.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, YELLOW, GREY = "#CC79A7", "#56B4E9", "#F0E442", "#555555"
COLORS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, YELLOW, GREY)
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
COLORMAP = "viridis"

_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLORS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 11,
    "axes.formatter.useoffset": False,
    "grid.alpha": 0.25,
    "font.size": 10,
    "image.cmap": COLORMAP,
    "legend.frameon": False,
    "lines.markersize": 5,
    # Users' names and dollar signs stay text: write symbols in Unicode.
    "text.parse_math": False,
    "axes.formatter.use_mathtext": False,
}


class Plot(Figure):
    """A figure that shows itself in Jupyter without pyplot's global state."""

    _rendered = b""

    def png(self) -> bytes:
        """Render the figure, unless it is unchanged since it was last rendered."""
        if self.stale or not self._rendered:
            buffer = BytesIO()
            self.savefig(buffer, format="png", dpi=120)
            self._rendered, self.stale = buffer.getvalue(), False
        return self._rendered

    def _repr_png_(self) -> bytes:
        return self.png()


@contextmanager
def figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] | None = None, **subplots: Any
) -> Iterator[tuple[Plot, Any]]:
    """Yield a figure and its axes; draw inside the block so that the style applies."""
    with mpl.rc_context(_STYLE):
        plot = Plot(figsize=size or (2 + 4 * columns, 0.6 + 3.2 * rows), layout="constrained")
        yield plot, plot.subplots(rows, columns, **subplots)
    for axes in plot.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() in ("log", "symlog"):
                # Matplotlib writes powers of ten in mathtext.
                for tick in (*axis.get_major_ticks(), *axis.get_minor_ticks()):
                    tick.label1.set_parse_math(True)
