"""Draws as ArviZ's container, with what `loo`, predictive checks and `compare` need."""

import json
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sppsbl.inference.em.updates import log_posterior
from sppsbl.inference.linear.exact import exact_solvers
from sppsbl.inference.linear.held_out import in_users_rows
from sppsbl.inference.mcmc.arviz_compat import Draws, container
from sppsbl.model.prior import Hyper
from sppsbl.model.problem import Problem
from sppsbl.model.scalars import abs2, half, standard_normal

# The group and the dimensions of each quantity, and its name there.
LAYOUT = {
    "x": ("posterior", "x", ["coefficient"]),
    "signal": ("posterior", "signal", ["position"]),
    "alpha": ("posterior", "alpha", ["coefficient"]),
    "beta": ("posterior", "beta", ["edge"]),
    "precision": ("posterior", "precision", ["coefficient"]),
    "noise_std": ("posterior", "noise_std", []),
    "y": ("posterior_predictive", "y", ["measurement"]),
    "log_likelihood": ("log_likelihood", "y", ["measurement"]),
}
# How the statistics of separate signals become one; the rest are averaged.
COMBINE = {"diverging": np.any, "lp": np.sum, "energy": np.sum, "n_steps": np.sum}


def derive(
    problem: Problem, prior: Hyper, draws: dict[str, NDArray], rng: np.random.Generator
) -> dict[str, NDArray]:
    """Add to one model's `draws` (chain, draw, ...) all that follows from them.

    The log-likelihood of y_m is log p(y_m | the other y, α, β, γ), with x integrated out. Given
    x, each y_m would sway its own fit so much that `loo`'s importance sampling would fail.
    """
    lead, y = draws["noise_std"].shape, problem.observed
    alpha, beta, x = (np.moveaxis(draws[name], 2, 0) for name in ("alpha", "beta", "x"))
    precision = np.moveaxis(problem.coupling.precision(problem.graph, alpha, beta), 0, 2)
    noise_variance, k = draws["noise_std"] ** 2, half(y)

    solver = exact_solvers(problem.matrix, [y])[0]
    shape = (len(problem.row_numbers), y.shape[1])
    log_likelihood, cost = np.empty(lead + shape), np.empty(lead)
    for at in np.ndindex(lead):
        solved, diagonal, cost[at] = solver.held_out(precision[at], noise_variance[at])
        solved, diagonal = in_users_rows(
            problem, solver, precision[at], noise_variance[at], solved, diagonal
        )
        diagonal = diagonal[:, None]
        log_likelihood[at] = k * (np.log(k * diagonal / np.pi) - abs2(solved) / diagonal)

    noise = draws["noise_std"][..., None, None] * standard_normal(
        rng, lead + y.shape, problem.is_complex
    )
    replicates = np.moveaxis(np.tensordot(problem.matrix, x, 1), 0, 2) + noise
    derived = {
        "precision": precision,
        "y": replicates if problem.span is None else problem.span.conj().T @ replicates,
        "log_likelihood": log_likelihood,
        "lp": log_posterior(problem, prior, alpha, beta, noise_variance, cost),
    }
    if problem.basis:
        derived["signal"] = np.moveaxis(problem.synthesize(x), 0, 2)
    every = draws | derived
    if problem.layout == "single":
        every |= {
            name: every[name][..., 0]
            for name in ("x", "y", "log_likelihood", "signal")
            if name in every
        }
    return every


def to_container(
    problem: Problem, models: list[dict[str, NDArray]], about: dict[str, object]
) -> Draws:
    """The container for the derived draws of each of `problem.models()`."""
    groups: dict[str, dict[str, tuple[list[str], NDArray]]] = {
        "observed_data": {"y": _variable(problem.y[problem.row_numbers], ["measurement"])}
    }
    for name in models[0]:
        values = (
            np.stack([model[name] for model in models], -1) if problem.batch else models[0][name]
        )
        group, label, dims = LAYOUT.get(name, ("sample_stats", name, []))
        if group == "sample_stats" and problem.batch:
            values = COMBINE.get(name, np.mean)(values, axis=-1)  # type: ignore[operator]
        groups.setdefault(group, {})[label] = _variable(values, ["chain", "draw", *dims])
    datasets = {}
    for group in sorted(groups, key=lambda group: group != "posterior"):
        data = xr.Dataset(groups[group], attrs={"inference_library": "sppsbl"})
        coords = {
            dim: ["real", "imag"] if dim == "part" else np.arange(size)
            for dim, size in data.sizes.items()
        }
        coords |= {"measurement": problem.row_numbers} if "measurement" in coords else {}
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
