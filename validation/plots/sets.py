"""A picture of the credible sets."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sppsbl.validation.plots.canvas import axis_name, legend_above, line_style, one_panel, places
from sppsbl.validation.plots.selection import Selection

if TYPE_CHECKING:
    from sppsbl.inference.results.approximation import Approximation
    from sppsbl.validation.report import Report

NAMED = 8  # sets that get a marker of their own


def credible_sets(
    result: Approximation | Report, level: float = 0.95, *, column: int = 0, ax: Axes | None = None
) -> Figure:
    """The posterior mean of x, with the coefficients of each credible set marked alike.

    Example:
        >>> import sppsbl
        >>> from sppsbl.validation.signals import heteroscedastic
        >>> Phi, y, x, _ = heteroscedastic(seed=0, m=20, n=40, nonzeros=6, blocks=1, snr=25)
        >>> quick = sppsbl.approximate(sppsbl.fit(Phi, y), progress=False)
        >>> sppsbl.plots.credible_sets(quick).savefig("credible_sets.png")
    """
    one = Selection(result, column)
    if result is one.fit:
        raise ValueError("Credible sets need the posterior: pass approximate(fit), or a Report.")
    mean = one.draws("x").mean(axis=0) if one.sampled else one.of(one.estimate.mean)
    heights = np.abs(mean) if np.iscomplexobj(mean) else mean
    figure, ax = one_panel(ax, 3.4)
    at = places(ax, one.fit.coords.get("coefficient"), len(mean))
    ax.vlines(at, 0, heights, color="0.6", lw=1)
    ax.axhline(0, color="0.6", lw=0.6)
    sets = result.credible_sets(level, column=column)
    for number, members in enumerate(sets[:NAMED]):
        style: dict = line_style(number + (number > 6)) | {"ls": "", "ms": 6}  # C7 is grey
        ax.plot(at[members], heights[members], label=f"set {number + 1} ({len(members)})", **style)
    if sets[NAMED:]:
        rest = np.concatenate(sets[NAMED:])
        ax.plot(at[rest], heights[rest], "k.", label=f"{len(sets) - NAMED} more sets")
    name = "|x|" if np.iscomplexobj(mean) else "x"
    ax.set_xlabel(axis_name(one.fit, "coefficient"), parse_math=False)
    ax.set_ylabel(f"posterior mean of {name}")
    ax.margins(x=0.01)
    if sets:
        legend_above(ax)
    else:
        ax.set_title(f"No set holds an effect with probability {level:g}", loc="left")
    return figure
