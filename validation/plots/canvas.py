"""Figures that need no pyplot, and so choose no backend and stay in no global list."""

import io
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

# Series differ in line and marker as well as in colour, so that greyscale loses nothing.
EM, POSTERIOR, BAND, TRUTH = "#b2182b", "#2166ac", "#c6dbef", "black"


class Canvas(Figure):
    """A matplotlib `Figure` that shows itself in a notebook."""

    def _repr_png_(self) -> bytes:
        return png(self)


def panels(
    rows: int = 1, columns: int = 1, height: float = 3.0, **options: Any
) -> tuple[Figure, Any]:
    """A page-wide figure and its axes, as a flat array. `height` is each row's, in inches."""
    figure = Canvas(figsize=(9.5, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def png(figure: Figure) -> bytes:
    """The figure as a PNG."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def legend_above(ax: Any) -> None:
    """A legend in one row over the axes, where it hides no data."""
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=5,
        frameon=False,
        borderaxespad=0,
        fontsize=9,
    )


def plain_log_ticks(*axes: Any) -> None:
    """Label a logarithmic axis that spans little at 1, 2 and 5, as plain numbers."""
    for axis in axes:
        low, high = axis.get_data_interval()
        if 0 < high < 100 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())


def line_style(index: int) -> dict[str, Any]:
    """The colour, dashes and marker of the `index`-th series."""
    dashes = ("-", "--", ":", "-.")[index % 4]
    return {"color": f"C{index}", "ls": dashes, "marker": "os^vDPX*"[index % 8], "ms": 4}
