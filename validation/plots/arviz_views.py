"""ArviZ's own plots of a `Report`, with EM's values marked. Each returns a matplotlib figure.

`indices` are the coefficients to show; by default, the largest. Of complex ones the real part is
shown. `column` picks one of several signals.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from sppsbl.validation.plots.canvas import EM
from sppsbl.validation.plots.selection import Selection

if TYPE_CHECKING:
    from sppsbl.validation.report import Report

# ArviZ is imported on use: plots of a Fit do without it.


def forest(report: Report, indices: Sequence[int] | None = None, *, column: int = 0) -> Figure:
    """The 50% and 90% intervals of some coefficients."""
    from sppsbl.inference.mcmc import arviz_compat

    draws, marks = _scalars(Selection(report, column), indices, 12, with_noise=False)
    figure, ax, heights = arviz_compat.forest(draws)
    ax.plot(marks, heights, "x", color=EM, ms=9, mew=2, label="EM", zorder=10)
    ax.set(xlabel="value", title="Posterior 50% and 90% intervals")
    ax.legend(handles=ax.lines[-1:])
    return _sized(figure, 1.2 + 0.28 * len(marks))


def trace(report: Report, indices: Sequence[int] | None = None, *, column: int = 0) -> Figure:
    """Each chain's path, for some coefficients and the noise."""
    draws, marks = _scalars(Selection(report, column), indices, 3)
    figure, axes = _draw("trace", draws)
    for ax, mark in zip(axes, marks, strict=False):
        line = ax.axhline(mark, color="black", ls="--", lw=1.5, label="EM", zorder=10)
        ax.set_xlabel("draw")
    axes[0].legend(handles=[line], loc="upper right")
    return _sized(figure, 1.2 + 1.2 * len(marks))


def rank(report: Report, indices: Sequence[int] | None = None, *, column: int = 0) -> Figure:
    """Whether each chain's ranks are uniform, as they are when the chains have mixed."""
    draws, marks = _scalars(Selection(report, column), indices, 3)
    return _sized(_draw("rank", draws)[0], 1.5 + 0.9 * len(marks))


def energy(report: Report) -> Figure:
    """Whether NUTS's momentum draws span the energies that the posterior holds."""
    draws = Selection(report, 0).posterior
    if "energy" not in draws.sample_stats:
        raise ValueError("Gibbs draws have no Hamiltonian energy; sample with sampler='nuts'.")
    figure, axes = _draw("energy", draws)
    axes[-1].set_xlabel("energy")
    return _sized(figure, 3.4)


def predictive(report: Report) -> Figure:
    """The distribution of y, beside those of replicates from the posterior predictive."""
    figure, axes = _draw("ppc", Selection(report, 0).posterior)
    axes[0].set(xlabel="y", ylabel="density", title="y (black) and its replicates")
    return _sized(figure, 3.4)


def _draw(kind: str, draws: Any) -> tuple[Figure, list[Any]]:
    from sppsbl.inference.mcmc import arviz_compat

    return arviz_compat.draw(kind, draws)


def _scalars(
    one: Selection, indices: Sequence[int] | None, count: int, with_noise: bool = True
) -> tuple[Any, list[float]]:
    """A container with one variable for each coefficient shown, and EM's value of each."""
    import xarray as xr

    from sppsbl.inference.mcmc.arviz_compat import container

    mean, x = one.of(one.fit.mean), one.draws("x")
    chosen = np.sort(np.argsort(-np.abs(mean))[:count]) if indices is None else np.asarray(indices)
    if (
        chosen.ndim != 1
        or chosen.dtype.kind not in "iu"
        or np.any((chosen < 0) | (chosen >= len(mean)))
    ):
        raise ValueError(f"indices must be a list of whole numbers from 0 to {len(mean) - 1}.")
    prefix = "Re " if np.iscomplexobj(mean) else ""
    shown = {f"{prefix}x[{i}]": (x[:, i].real, mean[i].real) for i in chosen}
    if with_noise and one.fit.problem.noise_std is None:
        noise_std = np.broadcast_to(one.fit.noise_std, one.fit.mean[0].size)[one.column]
        shown["noise_std"] = (one.draws("noise_std"), noise_std)
    like = one.posterior.posterior
    data = {
        name: (("chain", "draw"), values.reshape(like.sizes["chain"], -1))
        for name, (values, _) in shown.items()
    }
    dataset = xr.Dataset(data, coords={dim: like[dim].to_numpy() for dim in ("chain", "draw")})
    return container({"posterior": dataset}), [mark for _, mark in shown.values()]


def _sized(figure: Figure, height: float) -> Figure:
    figure.set_size_inches(9.5, height)
    figure.set_layout_engine("constrained")
    return figure
