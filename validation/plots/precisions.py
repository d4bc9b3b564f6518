"""What EM learned besides x, and how it got there."""

from __future__ import annotations

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from sppsbl.model.data.labels import as_text
from sppsbl.model.graph import collect, couple
from sppsbl.validation.plots.canvas import (
    EM,
    Plottable,
    Shown,
    axis_name,
    panels,
    places,
)


def heatmaps(result: Plottable, *, column: int = 0) -> Figure:
    """The variance of x and the coupling β, by EM and, for a `Report`, by the posterior.

    β is averaged over each coefficient's edges. It is left out where it is not learned.

    Example:
        >>> import sppsbl
        >>> from sppsbl.validation.signals import heteroscedastic
        >>> Phi, y, x, _ = heteroscedastic(seed=0, m=20, n=40, nonzeros=6, blocks=1, snr=25)
        >>> fit = sppsbl.fit(Phi, y)
        >>> sppsbl.plots.heatmaps(fit).savefig("heatmaps.png")
    """
    one = Shown(result, column)
    fit, graph = one.fit, one.fit.graph
    variance = fit.std.ravel() ** 2 if fit.problem.data.layout == "image" else one.of(fit.std) ** 2
    maps = {"variance of x": {"EM": variance}}
    if one.sampled:
        maps["variance of x"]["posterior"] = one.draws("x").var(axis=0)
    is_reduced = one.sampled and "beta" not in one.posterior.posterior
    if fit.problem.models[0].coupling.learns_beta and fit.beta.size and not is_reduced:
        betas = {"EM": one.of(fit.beta)}
        betas |= {"posterior": one.draws("beta").mean(axis=0)} if one.sampled else {}
        degree = couple(graph, np.ones(graph.n), 1.0) - 1
        degree[degree == 0] = np.nan
        maps["coupling β"] = {
            who: collect(graph, np.zeros(graph.n), beta, beta) / degree
            for who, beta in betas.items()
        }

    flat, sources = len(graph.shape) == 1, 1 + one.sampled
    layout = (len(maps) * sources, 1, 1.15) if flat else (sources, len(maps), 3.6)
    figure, axes = panels(*layout, sharex=True)
    grid = axes.reshape(len(maps), sources) if flat else axes.reshape(sources, len(maps)).T
    for row, (what, found) in zip(grid, maps.items(), strict=True):
        every = np.concatenate(list(found.values()))
        norm = (Normalize if "β" in what else LogNorm)(np.nanmin(every), np.nanmax(every))
        for ax, (who, values) in zip(row, found.items(), strict=True):
            picture = ax.imshow(
                np.atleast_2d(values.reshape(graph.shape)),
                norm=norm,
                aspect="auto" if flat else "equal",
                interpolation="nearest",
            )
            ax.set_title(f"{what}: {who}", loc="left", fontsize=10)
            if flat:
                ax.set_yticks([])
            else:
                ax.set(xlabel="column", ylabel="row")
        figure.colorbar(picture, ax=list(row), aspect=5 * sources if flat else 20, pad=0.01)
    if flat:
        if (labels := fit.coords.get("coefficient")) is not None:
            places(axes[-1], np.array(as_text(labels)), graph.n)  # as text: the cells are even
        axes[-1].set_xlabel(axis_name(fit, "coefficient"), parse_math=False)
    return figure


def convergence(result: Plottable) -> Figure:
    """The size of each EM step, the noise estimate and, for `update="exact"`, the objective.

    Example:
        >>> import sppsbl
        >>> from sppsbl.validation.signals import heteroscedastic
        >>> Phi, y, x, _ = heteroscedastic(seed=0, m=20, n=40, nonzeros=6, blocks=1, snr=25)
        >>> fit = sppsbl.fit(Phi, y)
        >>> sppsbl.plots.convergence(fit).savefig("convergence.png")
    """
    history = Shown(result, 0).fit.history
    series = {
        "distance left to go": history.change,
        "standard deviation of the noise": history.noise_std,
    }
    if history.objective is not None:
        series["log posterior"] = history.objective
    figure, axes = panels(1, len(series))
    for ax, (name, values) in zip(axes, series.items(), strict=True):
        ax.plot(np.arange(1, len(values) + 1), values, ".-", color=EM)
        ax.set(xlabel="iteration", ylabel=name)
        ax.xaxis.get_major_locator().set_params(integer=True)
    if np.any(history.change > 0):
        axes[0].set_yscale("log", nonpositive="mask")
    return figure
