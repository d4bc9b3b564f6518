"""The one module that knows how ArviZ 0.23 (InferenceData) and 1.x (DataTree) differ."""

import warnings
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.x when it is imported
    import arviz as az

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Draws: TypeAlias = Any  # InferenceData or DataTree; each ArviZ has only one of them
LEGACY = az.__version__.startswith("0.")


def container(groups: dict[str, Any]) -> Draws:
    """ArviZ's own container, holding `groups`."""
    return az.InferenceData(**groups) if LEGACY else xr.DataTree.from_dict(groups)


def groups_of(draws: Draws) -> dict[str, xr.Dataset]:
    """The datasets in either container."""
    if isinstance(draws, xr.DataTree):
        return {name: node.to_dataset() for name, node in draws.children.items()}
    return {name: draws[name] for name in draws.groups()}


def rhat_and_ess(values: NDArray) -> tuple[NDArray, NDArray]:
    """Rank-normalised R-hat and bulk ESS of each column of `values` (chain, draw, K)."""
    data = xr.Dataset({"v": (("chain", "draw", "k"), values)})
    with np.errstate(all="ignore"):  # a stuck chain gives NaN, which the caller reports
        return az.rhat(data)["v"].to_numpy(), az.ess(data, method="bulk")["v"].to_numpy()


def draw(kind: str, draws: Draws, **options: Any) -> tuple["Figure", list["Axes"]]:
    """ArviZ's `plot_<kind>`: its matplotlib figure, and one axes for each variable."""
    import matplotlib.pyplot as plt

    if kind == "ppc":
        count = (
            {"num_pp_samples": 50, "random_seed": 0}
            if LEGACY
            else {"num_samples": 50, "kind": "kde"}
        )
        kind, options = "ppc" if LEGACY else "ppc_dist", options | count
    elif kind in ("trace", "rank") and not LEGACY:
        options |= {"col_wrap": 2} | ({"thin": True} if kind == "rank" else {})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # about ArviZ's own use of xarray
        result = getattr(az, f"plot_{kind}")(draws, backend="matplotlib", **options)
    if LEGACY:
        axes = list(np.ravel(result[:, 1] if kind == "trace" else result))
        figure = axes[0].figure
    else:
        figure = result.viz["figure"].item()
        axes = [ax for ax in figure.axes if ax.has_data()]
    plt.close(figure)  # the caller owns it, as with every other plot here
    return figure, axes


def forest(draws: Draws) -> tuple["Figure", "Axes", NDArray]:
    """A forest plot of 50% and 90% intervals: its figure, its axes and each variable's height."""
    if LEGACY:
        figure, (ax, *_) = draw("forest", draws, combined=True, hdi_prob=0.9)
        return figure, ax, ax.get_yticks()[::-1]
    figure, axes = draw("forest", draws, combined=True, ci_probs=(0.5, 0.9))
    return (
        figure,
        axes[-1],
        np.array([np.asarray(dot.get_offsets())[0, 1] for dot in axes[-1].collections]),
    )
