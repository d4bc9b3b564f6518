"""Predictions from draws, at rows that were not measured."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sppsbl.inference.draws.container import about, labelled, values_of, variable
from sppsbl.inference.mcmc.arviz_compat import Draws
from sppsbl.inference.results.prediction import new_rows
from sppsbl.model.checks import require_memory
from sppsbl.model.labels import as_labels, axis_labels, distinct, is_plain
from sppsbl.model.scalars import standard_normal
from sppsbl.model.types import MatrixLike


def predict(
    draws: Draws, Phi: MatrixLike, covariates: ArrayLike | None, noise: bool, seed: int
) -> xr.DataArray:
    """`sppsbl.predict`."""
    recorded, posterior = about(draws), draws.posterior
    name, dim = ("signal", "position") if "signal" in posterior else ("x", "coefficient")
    signal, lead = values_of(draws, name), (posterior.sizes["chain"], posterior.sizes["draw"])
    effects = [values_of(draws, "intercept")[:, None]] if "intercept" in posterior else []
    effects += [values_of(draws, "covariate")] if "covariate" in posterior else []

    known = {d: as_labels(posterior[d]) for d in (dim, "effect", "column") if d in posterior.dims}
    known = {d: labels for d, labels in known.items() if not is_plain(labels)}
    rows, nuisance = new_rows(
        Phi,
        covariates,
        (signal.shape[1], posterior.sizes.get("effect", 0)),
        (known.get(dim), known.get("effect")),
        intercept="intercept" in posterior,
        real=not np.iscomplexobj(signal),
    )
    require_memory(48.0 * rows.shape[0] * signal[:, 0].size, "So many predictions")
    columns = np.moveaxis(signal, 1, 0).reshape(signal.shape[1], -1)
    y = np.moveaxis(rows.forward(columns).reshape(-1, len(signal), *signal.shape[2:]), 0, 1)
    if effects:
        y = y + np.einsum("kp,sp...->sk...", nuisance, np.concatenate(effects, axis=1))
    y = y.astype(complex) if recorded.get("complex_y") else y
    if noise:
        std = values_of(draws, "noise_std") * np.sqrt(recorded.get("noise_level", 1.0))
        std = std.reshape(len(y), 1, *[-1] * (y.ndim - 2))
        y = y + std * standard_normal(np.random.default_rng(seed), y.shape, np.iscomplexobj(y))

    found = variable(y.reshape(*lead, *y.shape[1:]), ["chain", "draw", "measurement"])
    if (names := axis_labels(Phi, 0)) is not None and len(names) == rows.shape[0]:
        known |= distinct({"measurement": names})
    return labelled(xr.Dataset({"y": found}), known)["y"]
