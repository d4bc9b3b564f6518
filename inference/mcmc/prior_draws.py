"""Draws from the prior, and its density, for ArviZ's groups.

This is `model.generative` in NumPy, which a test holds it to: JAX would compile for a second.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from sppsbl.model import weights
from sppsbl.model.prior import Hyper
from sppsbl.model.problem import Problem
from sppsbl.model.scalars import standard_normal
from sppsbl.model.types import PerSignal

COUNT = 500
TINY = 1e-200  # keeps a draw positive when its shape is small


def draw_prior(problem: Problem, prior: Hyper, rng: np.random.Generator) -> dict[str, NDArray]:
    """One chain of `COUNT` draws of the standard problem's variables, as a sampler gives them."""

    def gamma(shape: PerSignal, rate: PerSignal, *size: int) -> NDArray:
        return np.maximum(rng.standard_gamma(shape, (1, COUNT, *size)), TINY) / rate

    graph, coupling, edges = problem.graph, problem.coupling, len(problem.graph.edges)
    alpha = gamma(prior.a, prior.b, graph.n)
    beta = np.full((1, COUNT, edges), coupling.beta or 0.0)
    beta = gamma(prior.c, prior.d, edges) if coupling.learns_beta else beta
    precision = coupling.precision(graph, alpha.T, beta.T).T
    x = standard_normal(rng, (*alpha.shape, problem.snapshots), problem.is_complex)
    given = problem.noise_variance
    noise = 1 / gamma(prior.g, prior.h) if given is None else np.full((1, COUNT), given)
    found = {"x": x / np.sqrt(precision)[..., None], "alpha": alpha, "beta": beta}
    if problem.robust:
        rows = len(problem.row_numbers)
        part = rng.choice(2, (1, COUNT, rows), p=weights.SHARES)
        found["weights"] = gamma(weights.SHAPES[part], weights.RATES[part], rows)
    return found | {"noise_std": np.sqrt(noise)}


def log_prior(problem: Problem, prior: Hyper, draws: dict[str, NDArray]) -> dict[str, NDArray]:
    """The log densities (chain, draw) of all α, of all β and of γ, where each is sampled.

    That of x given λ is left out: power-scaling is meant for the top of a hierarchy alone.
    """

    def gamma(values: NDArray, shape: PerSignal, rate: PerSignal) -> NDArray:
        return shape * np.log(rate) - gammaln(shape) + (shape - 1) * np.log(values) - rate * values

    found = {"alpha": gamma(draws["alpha"], prior.a, prior.b).sum(axis=-1)}
    if problem.coupling.learns_beta:
        found["beta"] = gamma(draws["beta"], prior.c, prior.d).sum(axis=-1)
    if problem.noise_std is None:
        found["gamma"] = gamma(draws["noise_std"] ** -2, prior.g, prior.h)
    return found
