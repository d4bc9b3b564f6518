"""Draws as ArviZ's container, with what `loo`, predictive checks and `compare` need."""

import json
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sppsbl.inference.mcmc.arviz_compat import Draws, container
from sppsbl.model.problem import Problem

# The group and the dimensions of each quantity, and its name there.
LAYOUT = {
    "x": ("posterior", "x", ["coefficient"]),
    "signal": ("posterior", "signal", ["position"]),
    "alpha": ("posterior", "alpha", ["coefficient"]),
    "beta": ("posterior", "beta", ["edge"]),
    "precision": ("posterior", "precision", ["coefficient"]),
    "noise_std": ("posterior", "noise_std", []),
    "intercept": ("posterior", "intercept", []),
    "covariate": ("posterior", "covariate", ["effect"]),
    "weights": ("posterior", "weights", ["measurement"]),
    "y": ("posterior_predictive", "y", ["measurement"]),
    "log_likelihood": ("log_likelihood", "y", ["measurement"]),
}
# How the statistics of separate signals become one; the rest are averaged.
COMBINE = {"diverging": np.any, "lp": np.sum, "energy": np.sum, "n_steps": np.sum}


def to_container(
    problem: Problem, models: list[dict[str, NDArray]], about: dict[str, object]
) -> Draws:
    """The container for the derived draws of each of `problem.models()`."""
    rows = np.unique(problem.row_numbers)
    groups: dict[str, dict[str, tuple[list[str], NDArray]]] = {
        "observed_data": {"y": _variable(problem.y[rows], ["measurement"])}
    }
    for name in models[0]:
        values = (
            np.stack([model[name] for model in models], -1) if problem.batch else models[0][name]
        )
        group, label, dims = LAYOUT.get(name, ("sample_stats", name, []))
        if group == "sample_stats" and problem.batch:
            values = COMBINE.get(name, np.mean)(values, axis=-1)  # type: ignore[operator]
        dims = dims + ["part"] * (name == "weights" and problem.real)
        groups.setdefault(group, {})[label] = _variable(values, ["chain", "draw", *dims])
    datasets = {}
    for group in sorted(groups, key=lambda group: group != "posterior"):
        data = xr.Dataset(groups[group], attrs={"inference_library": "sppsbl"})
        coords = {
            dim: ["real", "imag"] if dim == "part" else np.arange(size)
            for dim, size in data.sizes.items()
        }
        coords |= {"measurement": rows} if "measurement" in coords else {}
        datasets[group] = data.assign_coords(coords)
    about = about | {"fingerprints": problem.fingerprints()}
    datasets["posterior"].attrs["sppsbl"] = json.dumps(about)
    return container(datasets)


def about(draws: Draws) -> dict[str, Any]:
    """The sampler, seed, warm-up, resolved prior and fingerprints that `draws` carry."""
    try:
        return json.loads(draws.posterior.attrs["sppsbl"])
    except (AttributeError, KeyError):
        raise ValueError(
            "draws must come from sppsbl.sample, which records the problem and the prior in them."
        ) from None


def values_of(draws: Draws, name: str) -> NDArray:
    """A posterior variable with its chains end to end, (draws, ...); complex if it has parts."""
    variable = draws.posterior[name].transpose("chain", "draw", ...)
    values = variable.to_numpy()
    values = values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])
    return values[..., 0] + 1j * values[..., 1] if "part" in variable.dims else values


def as_parts(values: NDArray) -> NDArray:
    """Complex values as reals with a last axis of two: ArviZ and netCDF take no others."""
    return np.stack([values.real, values.imag], -1) if values.dtype.kind == "c" else values


def _variable(values: NDArray, dims: list[str]) -> tuple[list[str], NDArray]:
    dims = dims + ["column"] * (values.ndim - len(dims)) + ["part"] * (values.dtype.kind == "c")
    return dims, np.ascontiguousarray(as_parts(values))
