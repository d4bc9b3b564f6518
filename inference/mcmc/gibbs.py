"""An exact Gibbs sampler for the model on any graph, as a NumPyro kernel.

One sweep draws x given the rest; lets α move with x integrated out; then draws α, β and γ from
Gamma conditionals. docs/model.md derives each step.

No random number that a sweep needs depends on the state, so all are drawn beforehand.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from numpy.typing import NDArray
from numpyro.infer.mcmc import MCMCKernel

from sppsbl.inference.em.updates import alpha_rate, beta_rate
from sppsbl.inference.mcmc.robust import RowVariates, covariate_term, evened, weights_given_misfit
from sppsbl.inference.mcmc.target import Target
from sppsbl.model.coupling import Coupling, coupled_variances
from sppsbl.model.evidence import draw_x
from sppsbl.model.graph import Graph, collect, couple, edge_index, ends
from sppsbl.model.scalars import abs2, half
from sppsbl.model.types import AnyArray
from sppsbl.model.weights import SHAPES

THIN = 16  # sweeps for each draw that is kept
PASSES = 6  # Metropolis passes in a sweep; on a chain, three visit every α
STRIDE = 8.0  # the widest step in log α, for a single real signal
TINY = 1e-290  # keeps α, which underflows when a is small, a positive number


Position = dict[str, Any]  # arrays of NumPy or of JAX, by the name of their variable


class GibbsState(NamedTuple):
    """`z` holds "x" (N, L), "alpha" (N,), "beta" (E,), "noise_std" and, if robust, "weights"."""

    z: Position
    accept_prob: "Array | np.generic"  # the share of Metropolis proposals taken
    diverging: (
        "Array | np.generic"  # whether the sweeps were refused because a Cholesky factor failed
    )
    rng_key: Array | None


class Variates(NamedTuple):
    """The random numbers of a sweep."""

    x: AnyArray  # standard noise of y's kind, (N + R, L)
    blurred: AnyArray  # the same, (2, N, L)
    parts: "AnyArray | None"  # the same, (N + 2E, L), for A-EBSBL
    steps: AnyArray  # uniform, (PASSES, N)
    trials: AnyArray  # exponential, (PASSES, N)
    colour: AnyArray  # uniform
    race: "AnyArray | None"  # exponential, (2N + 2E, ⌈k⌉)
    t: AnyArray  # normal, (N,)
    alpha: AnyArray  # Gamma(a, 1), (N,), and so on: the part of each shape that is always there
    beta: AnyArray
    gamma: AnyArray
    rows: "RowVariates | None"


class Gibbs(MCMCKernel):
    """The kernel, for `numpyro.infer.MCMC`. Get one for your data from `sppsbl.gibbs_kernel`.

    Args:
        target: The posterior.
        start: The values in `z`, except x, to begin from, unless `init_params` gives others.
        units: (N,), the user's x over the standard one; None if they are the same.
    """

    sample_field = "z"
    default_fields = ("z", "diverging")

    def __init__(self, target: Target, start: Position, units: NDArray | None = None) -> None:
        require_conditional(target.coupling)
        self.target, self.start, self.units = target, start, units

    def init(
        self,
        rng_key: Array | None,
        num_warmup: int,
        init_params: Position | None,
        model_args: tuple,
        model_kwargs: dict,
    ) -> GibbsState:
        """The first state. Nothing adapts, and the data are in the kernel, not in the arguments."""
        if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            raise RuntimeError("The Gibbs kernel needs double precision: use jax.enable_x64().")
        x = np.zeros((self.target.graph.n, self.target.y.shape[1]), self.target.y.dtype)
        z = {"x": x, **self.start, **(init_params or {})}
        return GibbsState(z, np.float64(0), np.False_, rng_key)

    def postprocess_fn(
        self, model_args: tuple, model_kwargs: dict
    ) -> Callable[[Position], Position]:
        """The map from `z` to what NumPyro keeps: x goes to the user's units."""
        return lambda z: z if self.units is None else z | {"x": z["x"] * self.units[:, None]}

    def sample(self, state: GibbsState, model_args: tuple, model_kwargs: dict) -> GibbsState:
        """The state after `THIN` more sweeps."""
        assert state.rng_key is not None
        rng = _KeyedGenerator(state.rng_key)
        variates = draw_variates(self.target, rng)
        return advance(self.target, state._replace(rng_key=rng.key), variates)


def draw_variates(target: Target, rng: "np.random.Generator | _KeyedGenerator") -> Variates:
    """`Variates` for `THIN` sweeps, from a NumPy generator or one like it."""
    graph, p, k, (rows, columns) = target.graph, target.prior, target.k, target.y.shape
    n, e, sums = graph.n, len(graph.edges), _sums_variances(target)

    def noise(*shape: int) -> AnyArray:
        if target.y.dtype.kind != "c":
            return rng.standard_normal((THIN, *shape, columns))
        real, imag = rng.standard_normal((2, THIN, *shape, columns)) / 2**0.5
        return real + 1j * imag

    return Variates(
        x=noise(target.draw_shape[0]),
        blurred=noise(2, n),
        parts=noise(n + 2 * e) if sums else None,
        steps=rng.random((THIN, PASSES, n)),
        trials=rng.standard_exponential((THIN, PASSES, n)),
        colour=rng.random((THIN,)),
        race=None if sums else rng.standard_exponential((THIN, 2 * n + 2 * e, math.ceil(k))),
        t=rng.standard_normal((THIN, n)),
        alpha=rng.standard_gamma(
            p.a + (k * couple(graph, np.ones(n), 1) if sums else 0), (THIN, n)
        ),
        beta=rng.standard_gamma(p.c, (THIN, e)),
        gamma=rng.standard_gamma(p.g + k * target.rows, (THIN,)),
        rows=RowVariates(
            effects=noise(0 if target.covariates is None else target.covariates.shape[1]),
            even=noise(rows),
            part=rng.random((THIN, rows)),
            weights=rng.standard_gamma(SHAPES + k, (THIN, rows, 2)),
        )
        if target.robust
        else None,
    )


@jax.jit
def advance(target: Target, state: GibbsState, variates: Variates) -> GibbsState:
    """One sweep for each row of `variates`."""
    z, accepted = lax.scan(lambda z, variates: sweep(target, z, variates), state.z, variates)
    failed = ~jnp.isfinite(z["x"].sum() + z["alpha"].sum())  # a NaN anywhere spreads to these
    z = lax.cond(failed, lambda: state.z, lambda: z)
    return GibbsState(z, accepted.mean(), failed, state.rng_key)


def sweep(target: Target, z: Position, variates: Variates) -> tuple[Position, Array]:
    """New values of every variable, and the share of Metropolis proposals taken."""
    Phi, y, alpha, beta, sigma = target.Phi, target.y, z["alpha"], z["beta"], z["noise_std"]
    weights = z["weights"] if target.robust else None
    x = draw_x(*target.at(weights), 1 / target.precision(alpha, beta), sigma**2, variates.x)
    even_y: AnyArray
    if variates.rows and weights is not None:
        y = y - covariate_term(target, x, sigma, weights, variates.rows)
        even_y, even_sigma = evened(y, Phi @ x, sigma, weights, variates.rows)
    else:
        even_y, even_sigma = y, sigma
    alpha, x, accepted = move_alpha(target, even_y, alpha, beta, x, even_sigma, variates)
    if _sums_variances(target):
        alpha = alpha_given_parts(target, alpha, beta, x, variates)
    else:
        alpha, beta = alpha_beta_given_picks(target, alpha, beta, x, variates)
    misfit = half(y) * abs2(y - Phi @ x).sum(axis=1)
    if target.noise_std is None:
        total = misfit.sum() if weights is None else weights @ misfit
        sigma = jnp.sqrt((target.prior.h + total) / variates.gamma)
    z = {"x": x, "alpha": alpha, "beta": beta, "noise_std": sigma}
    if variates.rows:
        z["weights"] = weights_given_misfit(misfit / sigma**2, target.k, variates.rows)
    return z, accepted


def alpha_beta_given_picks(
    target: Target, alpha: Array, beta: Array, x: Array, variates: Variates
) -> tuple[Array, Array]:
    """α ~ Gamma(a + picks, b + Tr), then β ~ Gamma(c + picks, d + α_j r_i + α_i r_j).

    λ^k = λ^n λ^(k − n), with n = ⌈k⌉. Each factor λ_i is a sum, of which i picks one term in
    proportion to its size. What is left is 1, or λ^(−½): an integral over t ~ Gamma(½, λ).
    """
    graph, p, n, e = target.graph, target.prior, len(alpha), len(beta)
    (alpha_i, alpha_j), (i, j) = ends(graph, alpha), edge_index(graph)
    precision = target.precision(alpha, beta)
    r = half(x) * abs2(x).sum(axis=1) + (target.k % 1) * variates.t**2 / precision

    # The terms race, each an exponential clock at its own rate, and the first is picked.
    assert variates.race is not None
    own, i_takes, j_takes, spare = jnp.split(variates.race, [n, n + e, n + 2 * e])
    own = own / alpha[:, None]
    i_takes, j_takes = i_takes / (beta * alpha_j)[:, None], j_takes / (beta * alpha_i)[:, None]
    own, i_takes, j_takes = lax.optimization_barrier(
        (own, i_takes, j_takes)
    )  # == needs one rounding
    first = own.at[i].min(i_takes).at[j].min(j_takes)

    # Gamma(a + picks) is Gamma(a) plus an Exp(1) for each pick; λ times the winning time is one.
    def for_picks(units: Array) -> list[Array]:
        races = ((own, slice(None)), (i_takes, i), (j_takes, j))
        return [jnp.where(time == first[at], units[at], 0).sum(axis=1) for time, at in races]

    stays, for_j, for_i = for_picks(first * precision[:, None])
    shape = collect(graph, variates.alpha + stays, for_i, for_j)
    alpha = jnp.maximum(shape / alpha_rate(graph, p, beta, r), TINY)
    if target.coupling.learns_beta:
        beta = (variates.beta + sum(for_picks(spare)[1:])) / beta_rate(graph, p, alpha, r)
    return alpha, beta


def alpha_given_parts(
    target: Target, alpha: Array, beta: Array, x: Array, variates: Variates
) -> Array:
    """A-EBSBL: x_i = Σ_j √T_ij z_ij with z_ij ~ N(0, 1/α_j). Draw z given x, then α given z."""
    graph, n, root = target.graph, len(alpha), jnp.sqrt(beta)[:, None]
    variances = (1 / alpha[:, None], *ends(graph, 1 / alpha[:, None])[::-1])
    assert variates.parts is not None
    noise = jnp.split(variates.parts, [n, n + len(beta)])
    own, at_i, at_j = parts = [jnp.sqrt(v) * u for v, u in zip(variances, noise, strict=True)]
    missed = x - collect(graph, own, root * at_i, root * at_j)
    pull = missed * target.precision(alpha, beta)[:, None]
    pulls = (pull, *(root * end for end in ends(graph, pull)))
    own, at_i, at_j = (
        half(x) * abs2(part + v * pull).sum(axis=1)
        for part, v, pull in zip(parts, variances, pulls, strict=True)
    )
    return variates.alpha / (target.prior.b + collect(graph, own, at_j, at_i))


def move_alpha(
    target: Target,
    y: AnyArray,
    alpha: Array,
    beta: Array,
    x: Array,
    sigma: Array,
    variates: Variates,
) -> tuple[Array, Array, Array]:
    """Long Metropolis steps in log α with x integrated out; then x again.

    Given x, α can only creep, for a small x pins a large α and the reverse. So imagine further
    measurements that make Φ's columns orthogonal. With them each x_i has its own observation,
    seen_i ~ N(x_i, σ²/top), and integrating x out costs O(N).
    """
    Phi, graph, p, blur = target.Phi, target.graph, target.prior, sigma**2 / target.top
    jitter = jnp.sqrt(blur) * variates.blurred[0]
    pull = (y - Phi @ x) / target.top - target.completion @ jitter
    seen = x + jitter + (pull.conj().T @ Phi).conj().T
    energy = half(x) * abs2(seen).sum(axis=1)
    colours = colouring(graph)
    count = colours.max() + 1

    def one_colour(alpha: Array, row: tuple) -> tuple[Array, Array]:
        colour, uniform, trial = row
        moving = colours == colour % count
        step = jnp.where(moving, (2 * uniform - 1) * (STRIDE / math.sqrt(2 * target.k)), 0)
        proposal = alpha * jnp.exp(step)
        old, new = (1 / target.precision(value, beta) + blur for value in (alpha, proposal))
        gain = couple(graph, target.k * jnp.log(old / new) + energy * (1 / old - 1 / new), 1.0)
        taken = moving & (gain + p.a * step - p.b * (proposal - alpha) > -trial)
        return jnp.where(taken, proposal, alpha), taken.sum() / moving.sum().astype(float)

    order = (variates.colour * count).astype(int) + np.arange(PASSES)
    alpha, accepted = lax.scan(one_colour, alpha, (order, variates.steps, variates.trials))
    variance = 1 / (target.precision(alpha, beta) + 1 / blur)[:, None]
    return alpha, variance * seen / blur + jnp.sqrt(variance) * variates.blurred[1], accepted[0]


def colouring(graph: Graph) -> NDArray:
    """Colours such that no λ depends on two α of one colour, which can then move at once."""
    near: list[list[int]] = [[node] for node in range(graph.n)]
    for i, j in graph.edges.tolist():
        near[i].append(j)
        near[j].append(i)
    taken: list[set[int]] = [set() for _ in near]
    colours = np.empty(graph.n, int)
    for node, others in enumerate(near):
        used = set().union(*(taken[other] for other in others))
        colours[node] = colour = min(set(range(len(used) + 1)) - used)
        for other in others:
            taken[other].add(colour)
    return colours


def require_conditional(coupling: Coupling) -> None:
    """Refuse a form of λ for which `sweep` has no conditional."""
    if coupling.precision not in (couple, coupled_variances):
        raise ValueError(f"Gibbs cannot sample coupling={coupling.name!r}; use sampler='nuts'.")


def _sums_variances(target: Target) -> bool:
    return target.coupling.precision is coupled_variances and bool(target.coupling.beta)


class _KeyedGenerator:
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
