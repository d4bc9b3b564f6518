"""Figures that need no pyplot, and so choose no backend and stay in no global list."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from numpy.typing import NDArray

from sppsbl.inference.results.approximation import Approximation
from sppsbl.inference.results.fit import Fit
from sppsbl.model.base.checks import as_count
from sppsbl.model.data.labels import as_text

if TYPE_CHECKING:
    from sppsbl.validation.report import Report

# Series differ in line and marker as well as in colour, so that greyscale loses nothing.
EM, POSTERIOR, BAND, TRUTH = "#b2182b", "#2166ac", "#c6dbef", "black"
DARK_BAND = "#7fb2d9"  # for a band with no outline
MOST_TICKS, LONGEST = 20, 18  # labels of text along an axis, and the characters of each
Plottable: TypeAlias = "Fit | Approximation | Report"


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


class Shown:
    """Picks `column` from the arrays that have several, and passes the others through.

    Attributes:
        estimate: The fast posterior, if the result is one or judges one; otherwise the fit.
        name: What a legend calls that.
        sampled: Whether there are draws.
    """

    def __init__(self, result: Plottable, column: int) -> None:
        fit = getattr(result, "fit", result)
        if not isinstance(fit, Fit):
            raise ValueError(
                f"Plots take a Fit, an Approximation or a Report, not a {type(result).__name__}."
            )
        self.result, self.fit, self.sampled = result, fit, hasattr(result, "posterior")
        quick = getattr(result, "approximation", result)
        self.estimate = quick if isinstance(quick, Approximation) else fit
        self.name = "EM" if self.estimate is fit else "fast posterior"
        self.column, columns = as_count(column, "column", 0), self.fit.mean[0].size
        if column >= columns:
            raise ValueError(f"column is {column}, but they run from 0 to {columns - 1}.")

    @property
    def posterior(self) -> Any:
        """The draws, in ArviZ's container."""
        if isinstance(self.result, Fit | Approximation):
            raise ValueError("This plot needs draws: pass a Report, from validate or compare.")
        return self.result.posterior

    def of(self, values: NDArray) -> NDArray:
        """(N,) from (N,) or (N, L)."""
        return values[:, self.column] if values.ndim == 2 else values

    def draws(self, name: str) -> NDArray:
        """A posterior variable, (draws,) or (draws, N)."""
        from sppsbl.inference.results.container import values_of

        values = values_of(self.posterior, name)
        has_columns = "column" in self.posterior.posterior[name].dims
        return values[..., self.column] if has_columns else values

    def names(self, indices: NDArray) -> list[str]:
        """What these coefficients are called."""
        labels = self.fit.coords.get("coefficient", np.arange(len(self.fit.mean)))
        return [f"x[{label}]" for label in as_text(labels[indices])]
