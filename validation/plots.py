"""Pictures of a `Fit` or a `Report`. Each function returns a matplotlib figure.

`column` picks one of several signals. Complex values are drawn as magnitudes. `truth` is shaped
like the array that is drawn, and in its units.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from sppsbl.inference.result import Fit
from sppsbl.model.graph import collect, couple
from sppsbl.validation.arviz_views import energy, forest, predictive, rank, trace
from sppsbl.validation.canvas import (
    BAND,
    EM,
    POSTERIOR,
    TRUTH,
    legend_above,
    panels,
    plain_log_ticks,
)
from sppsbl.validation.metrics import above_noise
from sppsbl.validation.report import Report
from sppsbl.validation.selection import Selection

__all__ = [
    "agreement",
    "coefficients",
    "convergence",
    "energy",
    "forest",
    "heatmaps",
    "inclusion",
    "overview",
    "predictive",
    "rank",
    "signal",
    "trace",
]

Z90 = 1.645


def signal(
    result: Fit | Report, truth: ArrayLike | None = None, *, column: int = 0, label: str = "signal"
) -> Figure:
    """The signal with its 90% band: the posterior's for a `Report`, EM's own for a `Fit`.

    A fit from `fit_image` is drawn as the image beside each pixel's standard deviation.
    """
    one = Selection(result, column)
    if one.fit._problem.layout == "image":
        return _image(one.fit, truth)
    figure, (ax,) = panels(height=3.4)
    _band(ax, one, truth, in_basis=False, label=label)
    return figure


def coefficients(
    result: Fit | Report, truth: ArrayLike | None = None, *, column: int = 0
) -> Figure:
    """As `signal`, for the coefficients x."""
    figure, (ax,) = panels(height=3.4)
    _band(ax, Selection(result, column), truth, in_basis=True, label="x")
    return figure


def agreement(report: Report, *, column: int = 0) -> Figure:
    """EM against the posterior, coefficient by coefficient: where it sits, and its error bars."""
    one = Selection(report, column)
    figure, (left, right) = panels(1, 2, height=3.6, width_ratios=[2, 1])
    _offsets(left, one)
    ours, theirs, on = one.of(one.fit.std), one.draws("x").std(axis=0), one.of(one.fit.support)
    right.loglog(theirs[on], ours[on], "o", color=EM, ms=4, label="on support")
    right.loglog(theirs[~on], ours[~on], "x", color="0.4", ms=4, label="off")
    span = [min(ours.min(), theirs.min()), max(ours.max(), theirs.max())]
    right.plot(span, span, ":", color=TRUTH, label="equal")
    plain_log_ticks(right.xaxis, right.yaxis)
    right.set(xlabel="posterior std", ylabel="EM std")
    legend_above(right)
    return figure


def overview(report: Report, truth: ArrayLike | None = None, *, column: int = 0) -> Figure:
    """`signal`, and under it how far each of EM's coefficients is from the posterior mean."""
    one = Selection(report, column)
    figure, (top, bottom) = panels(2, height=2.9, height_ratios=[3, 2])
    _band(top, one, truth, in_basis=False, label="signal")
    _offsets(bottom, one)
    top.set_title(f"Verdict: {report.verdict}", loc="left", fontweight="bold")
    return figure


def inclusion(report: Report, *, column: int = 0) -> Figure:
    """The probability that each coefficient matters: that it adds more to y than the noise does."""
    one = Selection(report, column)
    chance = above_noise(
        one.draws("x"), one.fit._problem.matrix, one.draws("noise_std")[:, None]
    ).mean(axis=0)
    figure, (ax,) = panels()
    ax.stairs(
        chance,
        np.arange(len(chance) + 1) - 0.5,
        fill=True,
        fc=BAND,
        ec=POSTERIOR,
        lw=1,
        label="posterior",
    )
    on = np.flatnonzero(one.of(one.fit.support))
    ax.plot(on, np.full(len(on), 1.05), "v", color=EM, ms=4, label="EM's support")
    ax.set(xlabel="coefficient", ylabel=r"P( $|x_i|\,\|\phi_i\| > \sigma$ )", ylim=(0, 1.1))
    legend_above(ax)
    return figure


def heatmaps(result: Fit | Report, *, column: int = 0) -> Figure:
    """The variance of x and the coupling β, by EM and, for a `Report`, by the posterior.

    β is averaged over each coefficient's edges. It is left out where it is not learned.
    """
    one = Selection(result, column)
    fit, graph = one.fit, one.fit.graph
    variance = fit.std.ravel() ** 2 if fit._problem.layout == "image" else one.of(fit.std) ** 2
    maps = {"variance of x": {"EM": variance}}
    if one.sampled:
        maps["variance of x"]["posterior"] = one.draws("x").var(axis=0)
    if fit.coupling == "spp" and fit.beta.size:
        betas = {"EM": one.of(fit.beta)} | (
            {"posterior": one.draws("beta").mean(axis=0)} if one.sampled else {}
        )
        degree = couple(graph, np.ones(graph.n), 1.0) - 1
        degree[degree == 0] = np.nan
        maps["β"] = {
            who: collect(graph, np.zeros(graph.n), beta, beta) / degree
            for who, beta in betas.items()
        }

    flat, sources = len(graph.shape) == 1, 1 + one.sampled
    layout = (len(maps) * sources, 1, 1.15) if flat else (sources, len(maps), 3.6)
    figure, axes = panels(*layout, sharex=True)
    grid = axes.reshape(len(maps), sources) if flat else axes.reshape(sources, len(maps)).T
    for row, (what, found) in zip(grid, maps.items(), strict=True):
        every = np.concatenate(list(found.values()))
        norm = None if what == "β" else LogNorm(every.min(), every.max())
        for ax, (who, values) in zip(row, found.items(), strict=True):
            picture = ax.imshow(
                np.atleast_2d(values.reshape(graph.shape)),
                norm=norm,
                aspect="auto" if flat else "equal",
                interpolation="nearest",
            )
            figure.colorbar(picture, ax=ax, aspect=5 if flat else 20, pad=0.01)
            ax.set_title(f"{what}: {who}", loc="left", fontsize=10)
            if flat:
                ax.set_yticks([])
            else:
                ax.set(xlabel="column", ylabel="row")
    if flat:
        axes[-1].set_xlabel("coefficient")
    return figure


def convergence(result: Fit | Report) -> Figure:
    """The size of each EM step, the noise estimate and, for `update="exact"`, the objective."""
    history = Selection(result, 0).fit.history
    series = {"change (what tol bounds)": history.change, "noise std": history.noise_std}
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


def gallery(report: Report, label: str) -> Iterator[tuple[str, Figure]]:
    """The captions and figures of a report's page."""
    first = " (first column)" if report.fit.mean.ndim > 1 else ""
    yield f"The signal{first}", signal(report, label=label)
    if report.fit._problem.basis:
        yield f"Its coefficients{first}", coefficients(report)
    yield "EM against the posterior", agreement(report)
    yield "Which coefficients matter", inclusion(report)
    yield "Variance and coupling", heatmaps(report)
    yield "EM's convergence", convergence(report)
    if report.figures["ess"] > 20:  # ArviZ cannot estimate densities from stuck chains
        yield "The largest coefficients", forest(report)
        yield "Traces", trace(report)
        yield "Ranks by chain", rank(report)
        if len(report.fit._problem.y) > 4:
            yield "Posterior predictive check", predictive(report)
        if "energy" in report.posterior.sample_stats:
            yield "Energy", energy(report)


def _band(ax: Any, one: Selection, truth: ArrayLike | None, in_basis: bool, label: str) -> None:
    fit, has_basis = one.fit, not in_basis and one.fit._problem.basis is not None
    whole = fit.signal if has_basis else fit.mean
    estimate = _real(one.of(whole))
    at = np.arange(len(estimate))
    if one.sampled:
        draws = one.draws("signal" if has_basis else "x")
        low, high = np.quantile(_real(draws), [0.05, 0.95], axis=0)
    else:
        reach = Z90 * one.of(fit.signal_std if has_basis else fit.std)
        low, high = estimate - reach, estimate + reach
        low = np.maximum(low, 0) if np.iscomplexobj(whole) else low
    name = "posterior 90%" if one.sampled else "EM's 90% (too narrow)"
    ax.fill_between(at, low, high, fc=BAND, ec=POSTERIOR, lw=0.4, label=name)
    if truth is not None:
        ax.plot(
            at, _real(one.of(_like(truth, whole))), "--", color=TRUTH, lw=1, label="truth", zorder=3
        )
    ax.plot(at, estimate, color=EM, lw=1.2, label="EM")
    ax.set_xlabel("sample" if has_basis else "coefficient")
    ax.set_ylabel(f"|{label}|" if np.iscomplexobj(whole) else label, parse_math=False)
    ax.margins(x=0)
    legend_above(ax)


def _offsets(ax: Any, one: Selection) -> None:
    draws, estimate = _real(one.draws("x")), _real(one.of(one.fit.mean))
    mean, std = draws.mean(axis=0), np.maximum(draws.std(axis=0), 1e-150)
    low, high = (np.quantile(draws, [0.05, 0.95], axis=0) - mean) / std
    at = np.arange(len(mean))
    ax.fill_between(at, low, high, step="mid", fc=BAND, ec=POSTERIOR, lw=0.4, label="posterior 90%")
    ax.plot(at, (estimate - mean) / std, ".", color=EM, ms=4, label="EM")
    ax.set(xlabel="coefficient", ylabel="from the posterior mean\n(posterior std)")
    ax.margins(x=0.005)
    legend_above(ax)


def _image(fit: Fit, truth: ArrayLike | None) -> Figure:
    pictures = {} if truth is None else {"truth": _real(_like(truth, fit.signal))}
    pictures |= {"EM": _real(fit.signal), "standard deviation": fit.signal_std}
    figure, axes = panels(1, len(pictures), height=3.9 if truth is None else 3.0)
    first = next(iter(pictures.values()))
    for ax, (name, values) in zip(axes, pictures.items(), strict=True):
        scale = (
            {}
            if values is fit.signal_std
            else {"cmap": "gray", "vmin": first.min(), "vmax": first.max()}
        )
        figure.colorbar(ax.imshow(values, **scale), ax=ax, shrink=0.7)
        ax.set(title=name, xticks=[], yticks=[])
    return figure


def _like(truth: ArrayLike, drawn: NDArray) -> NDArray:
    if np.shape(truth) != drawn.shape:
        raise ValueError(f"truth has shape {np.shape(truth)}, but what is drawn has {drawn.shape}.")
    return np.asarray(truth, dtype=np.result_type(np.asarray(truth), drawn))


def _real(values: NDArray) -> NDArray:
    return np.abs(values) if np.iscomplexobj(values) else values
