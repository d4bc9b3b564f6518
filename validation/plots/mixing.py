"""Pictures of a `Report`'s draws, with the estimate marked.

`indices` are the coefficients to show; by default, the largest. Of complex ones the real part is
shown. They are drawn here, and not by ArviZ, so that they read alike under both its versions.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from sppsbl.validation.plots.canvas import (
    BAND,
    EM,
    POSTERIOR,
    Shown,
    legend_above,
    one_panel,
    panels,
)

if TYPE_CHECKING:
    from sppsbl.validation.report import Report

RANK_BINS = 10


class Scalar(NamedTuple):
    """One quantity."""

    name: str
    draws: NDArray  # (chain, draw)
    estimate: float


def forest(
    report: Report, indices: Sequence[int] | None = None, *, column: int = 0, ax: Axes | None = None
) -> Figure:
    """The 50% and 90% intervals of some coefficients.

    The ends of each 90% interval are written beside it, for it may be too short to see.

    Example:
        >>> import sppsbl
        >>> from sppsbl.validation.signals import heteroscedastic
        >>> Phi, y, x, _ = heteroscedastic(seed=0, m=20, n=40, nonzeros=6, blocks=1, snr=25)
        >>> report = sppsbl.validate(Phi, y, draws=10, progress=False)
        >>> sppsbl.plots.forest(report).savefig("forest.png")
    """
    one = Shown(report, column)
    shown = _scalars(one, indices, 12, with_noise=False)
    figure, ax = one_panel(ax, 1.2 + 0.28 * len(shown))
    ends = np.array([np.quantile(each.draws, [0.05, 0.95, 0.25, 0.75]) for each in shown]).T
    heights = -np.arange(len(shown))
    ax.axvline(0, color="0.6", lw=0.6)
    ax.hlines(heights, *ends[:2], color=POSTERIOR, lw=1.5, label="90%")
    ax.hlines(heights, *ends[2:], color=POSTERIOR, lw=6, label="50%")
    ax.plot([each.estimate for each in shown], heights + 0.35, "v", color=EM, ms=4, label=one.name)
    names = [f"{s.name}  {a:.4g} to {b:.4g}" for s, a, b in zip(shown, *ends[:2], strict=True)]
    ax.set_yticks(heights, names, parse_math=False)
    ax.set(xlabel="value of the coefficient", ylim=(0.4 - len(shown), 0.7))
    legend_above(ax)
    return figure


def trace(report: Report, indices: Sequence[int] | None = None, *, column: int = 0) -> Figure:
    """Each chain's path, for some coefficients and the noise.

    Example:
        >>> import sppsbl
        >>> from sppsbl.validation.signals import heteroscedastic
        >>> Phi, y, x, _ = heteroscedastic(seed=0, m=20, n=40, nonzeros=6, blocks=1, snr=25)
        >>> report = sppsbl.validate(Phi, y, draws=10, progress=False)
        >>> sppsbl.plots.trace(report).savefig("trace.png")
    """
    one = Shown(report, column)
    shown = _scalars(one, indices, 3)
    figure, axes = panels(len(shown), height=1.2 + 0.5 / len(shown), sharex=True)
    for ax, each in zip(axes, shown, strict=True):
        for number, path in enumerate(each.draws):
            ax.plot(path, lw=0.5, alpha=0.7, label=f"chain {number}" if number < 4 else None)
        ax.axhline(each.estimate, color="black", ls="--", lw=1.2, label=one.name)
        ax.set_ylabel(each.name, parse_math=False)
        ax.margins(x=0)
    axes[-1].set_xlabel("draw")
    legend_above(axes[0])
    return figure


def rank(report: Report, indices: Sequence[int] | None = None, *, column: int = 0) -> Figure:
    """Each chain's share of the lowest tenth of all draws, of the next, and so on.

    The shares are level when the chains have mixed (Vehtari et al. 2021).

    Example:
        >>> import sppsbl
        >>> from sppsbl.validation.signals import heteroscedastic
        >>> Phi, y, x, _ = heteroscedastic(seed=0, m=20, n=40, nonzeros=6, blocks=1, snr=25)
        >>> report = sppsbl.validate(Phi, y, draws=10, progress=False)
        >>> sppsbl.plots.rank(report).savefig("rank.png")
    """
    shown = _scalars(Shown(report, column), indices, 3)
    figure, axes = panels(1, len(shown), height=2.8, sharey=True)
    edges = np.linspace(0, 1, RANK_BINS + 1)
    for ax, each in zip(axes, shown, strict=True):
        ranks = (each.draws.argsort(axis=None).argsort() + 0.5) / each.draws.size
        for number, own in enumerate(ranks.reshape(each.draws.shape)):
            heights = 0.5 * RANK_BINS * np.histogram(own, edges)[0] / len(own)
            ax.stairs(
                number + heights, edges, baseline=number, fill=True, fc=BAND, ec=POSTERIOR, lw=0.8
            )
            ax.axhline(number + 0.5, color="black", ls="--", lw=0.8)
        ax.set_title(each.name, fontsize=10, parse_math=False)
        ax.set(
            xlabel="rank among all draws", xlim=(0, 1), xticks=[0, 1], xticklabels=["low", "high"]
        )
    count = len(shown[0].draws)
    axes[0].set_yticks(np.arange(count) + 0.25, [f"chain {number}" for number in range(count)])
    return figure


def energy(report: Report, *, ax: Axes | None = None) -> Figure:
    """Whether NUTS's momentum draws span the energies that the posterior holds.

    Example:
        >>> import sppsbl
        >>> from sppsbl.validation.signals import heteroscedastic
        >>> Phi, y, x, _ = heteroscedastic(seed=0, m=20, n=40, nonzeros=6, blocks=1, snr=25)
        >>> options = {"sampler": "nuts", "chains": 1, "warmup": 20, "draws": 20}
        >>> report = sppsbl.validate(Phi, y, progress=False, **options)
        >>> sppsbl.plots.energy(report).savefig("energy.png")
    """
    statistics = Shown(report, 0).posterior.sample_stats
    if "energy" not in statistics:
        raise ValueError("Gibbs draws have no Hamiltonian energy; sample with sampler='nuts'.")
    values = statistics["energy"].transpose("chain", "draw").to_numpy()
    held, steps = (values - values.mean()).ravel(), np.diff(values).ravel()
    edges = np.histogram_bin_edges(np.r_[held, steps], 30).tolist()
    figure, ax = one_panel(ax)
    ax.hist(held, edges, density=True, color=BAND, label="about its mean")
    ax.hist(steps, edges, density=True, histtype="step", color=EM, label="from draw to draw")
    ax.set(xlabel="energy", ylabel="density")
    legend_above(ax)
    return figure


def _scalars(
    one: Shown, indices: Sequence[int] | None, count: int, with_noise: bool = True
) -> list[Scalar]:
    mean, x = one.of(one.estimate.mean), one.draws("x")
    chosen = np.sort(np.argsort(-np.abs(mean))[:count]) if indices is None else np.asarray(indices)
    whole = chosen.ndim == 1 and chosen.dtype.kind in "iu"
    if not whole or np.any((chosen < 0) | (chosen >= len(mean))):
        raise ValueError(f"indices must be a list of whole numbers from 0 to {len(mean) - 1}.")
    prefix, shape = "Re " * np.iscomplexobj(mean), (one.posterior.posterior.sizes["chain"], -1)
    shown = [
        Scalar(prefix + name, x[:, i].real.reshape(shape), mean[i].real)
        for i, name in zip(chosen, one.names(chosen), strict=True)
    ]
    if with_noise and one.fit.problem.data.noise_std is None:
        noise_std = np.broadcast_to(one.estimate.noise_std, one.fit.mean[0].size)[one.column]
        shown.append(Scalar("noise_std", one.draws("noise_std").reshape(shape), noise_std))
    return shown
