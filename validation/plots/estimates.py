"""The estimate of x in its band, and EM beside the posterior."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from sppsbl.inference.result import Fit
from sppsbl.validation.metrics import above_noise
from sppsbl.validation.plots.canvas import (
    BAND,
    EM,
    POSTERIOR,
    TRUTH,
    legend_above,
    panels,
    plain_log_ticks,
)
from sppsbl.validation.plots.selection import Selection

if TYPE_CHECKING:
    from sppsbl.validation.report import Report

Z90 = 1.645


def signal(
    result: Fit | Report, truth: ArrayLike | None = None, *, column: int = 0, label: str = "signal"
) -> Figure:
    """The signal with its 90% band: the posterior's for a `Report`, EM's own for a `Fit`.

    A fit from `fit_image` is drawn as the image beside each pixel's standard deviation.
    """
    one = Selection(result, column)
    if one.fit.problem.layout == "image":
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
    doubt = "; model in doubt" if report.warnings else ""
    top.set_title(f"Verdict: {report.verdict}{doubt}", loc="left", fontweight="bold")
    return figure


def inclusion(report: Report, *, column: int = 0) -> Figure:
    """The probability that each coefficient matters: that it adds more to y than the noise does."""
    one = Selection(report, column)
    problem = one.fit.problem
    chance = above_noise(
        problem.in_units(one.draws("x").T, -1).T, problem.matrix, one.draws("noise_std")[:, None]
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


def _band(ax: Axes, one: Selection, truth: ArrayLike | None, in_basis: bool, label: str) -> None:
    fit, has_basis = one.fit, not in_basis and one.fit.problem.basis is not None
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


def _offsets(ax: Axes, one: Selection) -> None:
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
