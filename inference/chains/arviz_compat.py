"""The one module that knows how ArviZ 0.23 (InferenceData) and 1.x (DataTree) differ."""

import warnings
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.x when it is imported
    import arviz as az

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
