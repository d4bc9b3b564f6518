"""The random numbers of the Gibbs sampler. None depends on the state, so all are drawn first."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array, random

from sppsbl.inference.mcmc.robust import RowVariates
from sppsbl.inference.mcmc.target import Target
from sppsbl.model.graph import couple
from sppsbl.model.types import AnyArray
from sppsbl.model.weights import SHAPES

PASSES = 6  # Metropolis passes in a sweep; on a chain, three visit every α


class GammaVariates(NamedTuple):
    """Those of the Gamma conditionals of α and β."""

    parts: "AnyArray | None"  # standard noise of y's kind, (N + 2E, L), for A-EBSBL
    race: "AnyArray | None"  # exponential, (2N + 2E, ⌈k⌉), for the others
    t: AnyArray  # normal, (N,)
    alpha: AnyArray  # Gamma(a, 1), (N,): the part of the shape that is always there
    beta: AnyArray  # Gamma(c, 1), (E,)


class Variates(NamedTuple):
    """Those of one sweep. For several, each has a further first axis."""

    x: "AnyArray | None"  # standard noise of y's kind, for each sweep that begins with a factor
    blurred: AnyArray  # the same, (2, N, L)
    steps: AnyArray  # uniform, (T, N), for the T turns that each α gets
    trials: AnyArray  # exponential, (T, N)
    colour: AnyArray  # uniform
    gamma: AnyArray  # Gamma(g + kM, 1)
    gammas: GammaVariates | None  # None in a sweep that leaves those conditionals out
    rows: "RowVariates | None"


def passes_of(target: Target) -> int:
    """The Metropolis passes in a sweep. Through an operator they are much of its cost."""
    return PASSES // 2 if target.operator else PASSES


def draw_variates(
    target: Target,
    rng: "np.random.Generator | KeyedGenerator",
    sweeps: int,
    factors: int,
    gammas: bool = True,
) -> Variates:
    """For so many `sweeps`, of which `factors` begin with a Cholesky factor."""
    graph, p, k, (rows, columns) = target.graph, target.prior, target.k, target.y.shape
    n, e, sums = graph.n, len(graph.edges), target.sums_variances

    def noise(*shape: int, count: int = sweeps) -> AnyArray:
        if target.y.dtype.kind != "c":
            return rng.standard_normal((count, *shape, columns))
        real, imag = rng.standard_normal((2, count, *shape, columns)) / 2**0.5
        return real + 1j * imag

    def of_gammas() -> GammaVariates:
        alpha_shape = p.a + (k * couple(graph, np.ones(n), 1) if sums else 0)
        return GammaVariates(
            parts=noise(n + 2 * e) if sums else None,
            race=None if sums else rng.standard_exponential((sweeps, 2 * n + 2 * e, math.ceil(k))),
            t=rng.standard_normal((sweeps, n)),
            alpha=rng.standard_gamma(alpha_shape, (sweeps, n)),
            beta=rng.standard_gamma(p.c, (sweeps, e)),
        )

    def of_rows() -> RowVariates:
        return RowVariates(
            effects=noise(0 if target.covariates is None else target.covariates.shape[1]),
            even=noise(rows),
            part=rng.random((sweeps, rows)),
            weights=rng.standard_gamma(SHAPES + k, (sweeps, rows, 2)),
        )

    turns = math.ceil(passes_of(target) / (target.colours.max() + 1))
    return Variates(
        x=noise(target.draw_shape[0] if target.gram is None else target.block, count=factors),
        blurred=noise(2, n),
        steps=rng.random((sweeps, turns, n)),
        trials=rng.standard_exponential((sweeps, turns, n)),
        colour=rng.random((sweeps,)),
        gamma=rng.standard_gamma(p.g + k * target.rows, (sweeps,)),
        gammas=of_gammas() if gammas else None,
        rows=of_rows() if target.robust else None,
    )


class KeyedGenerator:
    """As much of `numpy.random.Generator` as `draw_variates` uses, on a JAX key."""

    def __init__(self, key: Array) -> None:
        self.key = key

    def _next(self) -> Array:
        self.key, key = random.split(self.key)
        return key

    def random(self, size: tuple[int, ...]) -> Array:
        return random.uniform(self._next(), size)

    def standard_normal(self, size: tuple[int, ...]) -> Array:
        return random.normal(self._next(), size)

    def standard_exponential(self, size: tuple[int, ...]) -> Array:
        return random.exponential(self._next(), size)

    def standard_gamma(self, shape: "float | AnyArray", size: tuple[int, ...]) -> Array:
        return random.gamma(self._next(), shape, size)
