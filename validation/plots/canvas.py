"""Figures that need no pyplot, and so choose no backend and stay in no global list."""

import io
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from numpy.typing import NDArray

from sppsbl.inference.results.fit import Fit
from sppsbl.model.labels import as_text

# Series differ in line and marker as well as in colour, so that greyscale loses nothing.
EM, POSTERIOR, BAND, TRUTH = "#b2182b", "#2166ac", "#c6dbef", "black"
DARK_BAND = "#7fb2d9"  # for a band with no outline
MOST_TICKS, LONGEST = 20, 18  # labels of text along an axis, and the characters of each


class Canvas(Figure):
    """A matplotlib `Figure` that shows itself in a notebook, and by `show` in a script."""

    def show(self, warn: bool = True) -> None:
        """Hand the figure to pyplot, and show it as `pyplot.show` does."""
        import matplotlib.pyplot as plt

        if self.canvas.manager is None:
            plt.figure(FigureClass=lambda *_, **__: self)  # type: ignore[arg-type]
        plt.show()

    def _repr_png_(self) -> bytes:
        return png(self)


def panels(
    rows: int = 1, columns: int = 1, height: float = 3.0, **options: Any
) -> tuple[Figure, Any]:
    """A page-wide figure and its axes, as a flat array. `height` is each row's, in inches."""
    figure = Canvas(figsize=(9.5, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def one_panel(ax: Axes | None, height: float = 3.0) -> tuple[Figure, Axes]:
    """`ax` and its figure; or, without one, a new pair."""
    if ax is None:
        figure, (ax,) = panels(height=height)
        return figure, ax
    if not isinstance(ax, Axes):
        raise ValueError(f"ax is a {type(ax).__name__}; give one matplotlib Axes.")
    return cast(Figure, ax.figure.figure), ax


def places(ax: Axes, labels: NDArray | None, count: int) -> NDArray:
    """Where `count` things stand along `ax`.

    That is at their labels, if those are numbers or dates in order. Otherwise it is at 0, 1, ...,
    and the labels are written there as text.
    """
    if labels is None:
        return np.arange(count)
    in_order = (labels[1:] > labels[:-1]).all() or (labels[1:] < labels[:-1]).all()
    if labels.dtype.kind in "iufM" and in_order:
        if labels.dtype.kind == "M":
            ax.xaxis.set_major_locator(locator := AutoDateLocator())
            ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        return labels
    ticks = np.arange(0, count, -(-count // MOST_TICKS))
    names = [
        name if len(name) <= LONGEST else name[: LONGEST - 1] + "…"
        for name in as_text(labels[ticks])
    ]
    slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if sum(map(len, names)) > 70 else {}
    ax.set_xticks(ticks, names, parse_math=False, **slant)
    return np.arange(count)


def axis_name(fit: Fit, dim: str, otherwise: str | None = None) -> str:
    """What the user calls this dimension, if anything."""
    return fit.problem.data.names.get(dim, otherwise or dim)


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
