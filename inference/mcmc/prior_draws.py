"""Draws from the prior, and its density, for ArviZ's groups.

This is `model.generative` in NumPy, which a test holds it to: JAX would compile for a second.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from sppsbl.model import weights
from sppsbl.model.linear_model import LinearModel
from sppsbl.model.prior import Hyper
from sppsbl.model.scalars import standard_normal

COUNT = 500
TINY = 1e-200  # keeps a draw positive when its shape is small


def draw_prior(model: LinearModel, prior: Hyper, rng: np.random.Generator) -> dict[str, NDArray]:
    """One chain of `COUNT` draws of the standard model's variables, as a sampler gives them."""

    def gamma(shape: float | NDArray, rate: float | NDArray, *size: int) -> NDArray:
        return np.maximum(rng.standard_gamma(shape, (1, COUNT, *size)), TINY) / rate

    graph, coupling, edges = model.graph, model.coupling, len(model.graph.edges)
    alpha = gamma(prior.a, prior.b, graph.n)
    beta = np.full((1, COUNT, edges), coupling.beta or 0.0)
    beta = gamma(prior.c, prior.d, edges) if coupling.learns_beta else beta
    precision = coupling.precision(graph, alpha.T, beta.T).T
    x = standard_normal(rng, (*alpha.shape, model.snapshots), model.is_complex)
    x = np.abs(x) if model.positive else x
    given = model.noise_variance
    noise = 1 / gamma(prior.g, prior.h) if given is None else np.full((1, COUNT), given)
    found = {"x": x / np.sqrt(precision)[..., None], "alpha": alpha, "beta": beta}
    if model.robust:
        rows = len(model.robust.y)
        part = rng.choice(2, (1, COUNT, rows), p=weights.SHARES)
        found["weights"] = gamma(weights.SHAPES[part], weights.RATES[part], rows)
    return found | {"noise_std": np.sqrt(noise)}


def log_prior(model: LinearModel, prior: Hyper, draws: dict[str, NDArray]) -> dict[str, NDArray]:
    """The log densities (chain, draw) of all α, of all β and of γ, where each is sampled.

    That of x given λ is left out: power-scaling is meant for the top of a hierarchy alone.
    """

    def gamma(values: NDArray, shape: float, rate: float) -> NDArray:
        return shape * np.log(rate) - gammaln(shape) + (shape - 1) * np.log(values) - rate * values

    found = {"alpha": gamma(draws["alpha"], prior.a, prior.b).sum(axis=-1)}
    if model.coupling.learns_beta:
        found["beta"] = gamma(draws["beta"], prior.c, prior.d).sum(axis=-1)
    if model.noise_std is None:
        found["gamma"] = gamma(draws["noise_std"] ** -2, prior.g, prior.h)
    return found
