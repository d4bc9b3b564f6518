"""An exact Gibbs sampler for the model on any graph, as a NumPyro kernel.

One sweep gives each x_i an observation of its own, lets α move with x integrated out, and then
draws x, α, β and γ. Some sweeps begin with a joint draw of x, which takes a Cholesky factor.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray
from numpyro.infer.mcmc import MCMCKernel

from sppsbl.inference.mcmc.conditionals import (
    alpha_beta_given_picks,
    alpha_given_parts,
    move_alpha,
    redraw_widest,
    x_given_seen,
)
from sppsbl.inference.mcmc.robust import covariate_term, evened, weights_given_misfit
from sppsbl.inference.mcmc.target import Target
from sppsbl.inference.mcmc.variates import KeyedGenerator, Variates, draw_variates
from sppsbl.model.coupling import Coupling, coupled_variances
from sppsbl.model.evidence import draw_x
from sppsbl.model.graph import couple
from sppsbl.model.scalars import abs2, half
from sppsbl.model.types import AnyArray

THIN = 16  # sweeps for each draw that is kept
FACTORS = ((1e5, 16), (1e7, 4), (math.inf, 1))  # up to this M²N, so many among those
BLOCK_FACTORS = 8  # or so many of the cheaper ones of `redraw_widest`
RELAX = 0.92  # of `relaxed`; the least ESS is three times that at 0, and level from 0.8 to 0.95

Position = dict[str, Any]  # arrays of NumPy or of JAX, by the name of their variable


class GibbsState(NamedTuple):
    """`z` holds "x" (N, L), "alpha" (N,), "beta" (E,), "noise_std" and, if robust, "weights"."""

    z: Position
    accept_prob: AnyArray  # the share of Metropolis proposals taken
    diverging: AnyArray  # whether a Cholesky factor failed, so that nothing moved
    rng_key: Array | None


class Gibbs(MCMCKernel):
    """The kernel, for `numpyro.infer.MCMC`. Get one for your data from `sppsbl.gibbs_kernel`.

    Args:
        target: The posterior.
        start: The values in `z` to begin from, unless `init_params` gives others.
        units: (N,), the user's x over the standard one; None if they are the same.
    """

    sample_field = "z"
    default_fields = ("z", "diverging")
    model = None  # ArviZ's `from_numpyro` asks for it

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
        chains = _chain_shape(rng_key)
        z = {name: np.broadcast_to(v, chains + np.shape(v)) for name, v in self.start.items()}
        return GibbsState(
            z | (init_params or {}), np.zeros(chains), np.zeros(chains, bool), rng_key
        )

    def postprocess_fn(
        self, model_args: tuple, model_kwargs: dict
    ) -> Callable[[Position], Position]:
        """The map from `z` to what NumPyro keeps: x in the user's units, and γ if it is sampled."""
        units = 1.0 if self.units is None else self.units[:, None]

        def kept(z: Position) -> Position:
            gamma = {"gamma": z["noise_std"] ** -2} if self.target.noise_std is None else {}
            return z | {"x": z["x"] * units} | gamma

        return kept

    def sample(self, state: GibbsState, model_args: tuple, model_kwargs: dict) -> GibbsState:
        """The state after `THIN` more sweeps."""
        assert state.rng_key is not None
        if _chain_shape(state.rng_key):
            return jax.vmap(lambda one: self.sample(one, model_args, model_kwargs))(state)
        rng = KeyedGenerator(state.rng_key)
        variates = draw_variates(self.target, rng, THIN, factors(self.target))
        return advance(self.target, state._replace(rng_key=rng.key), variates)


@jax.jit
def advance(target: Target, state: GibbsState, variates: Variates) -> GibbsState:
    """`THIN` sweeps in equal stretches, each begun by an exact draw of x given the rest."""

    def stretch(z: Position, own: tuple) -> tuple[Position, Array]:
        variance = 1 / target.precision(z["alpha"], z["beta"])
        if target.gram is None:
            x = draw_x(*target.at(z.get("weights")), variance, z["noise_std"] ** 2, own[0])
        else:
            x = redraw_widest(target, z["x"], variance, z["noise_std"] ** 2, own[0])
        return lax.scan(partial(sweep, target), z | {"x": x}, own[1])

    count = factors(target)
    rest = jax.tree.map(
        lambda a: a.reshape(count, THIN // count, *a.shape[1:]), variates._replace(x=None)
    )
    z, accepted = lax.scan(stretch, state.z, (variates.x, rest))
    failed = ~jnp.isfinite(z["x"].sum() + z["alpha"].sum())  # a NaN anywhere spreads to these
    z = lax.cond(failed, lambda: state.z, lambda: z)
    return GibbsState(z, accepted.mean(), failed, state.rng_key)


def sweep(target: Target, z: Position, variates: Variates) -> tuple[Position, Array]:
    """New values of every variable, and the share of Metropolis proposals taken.

    All but the products with Φ is compiled, so it also runs where Φ is a function in NumPy.
    """
    y, x, sigma = target.y, z["x"], z["noise_std"]
    weights = z["weights"] if target.robust else None
    even_y, even_sigma = y, sigma
    if variates.rows and weights is not None:
        y = y - covariate_term(target, x, sigma, weights, variates.rows)
        even_y, even_sigma = evened(y, target.forward(x), sigma, weights, variates.rows)

    blur = even_sigma**2 / target.top
    jitter = relaxed(z.get("jitter"), variates.blurred[0])
    seen = seen_alone(target, even_y, x, blur**0.5 * jitter)
    x, alpha, beta, accepted = _given_seen(target, z, seen, blur, variates)

    misfit = half(y) * abs2(y - target.forward(x)).sum(axis=1)
    if target.noise_std is None:
        total = misfit.sum() if weights is None else weights @ misfit
        sigma = ((target.prior.h + total) / variates.gamma) ** 0.5
    kept = {"jitter": (seen - np.asarray(x)) / blur**0.5} if "jitter" in z else {}
    z = {"x": x, "alpha": alpha, "beta": beta, "noise_std": sigma} | kept
    if variates.rows:
        z["weights"] = weights_given_misfit(misfit / sigma**2, target.k, variates.rows)
    return z, accepted


def seen_alone(target: Target, y: AnyArray, x: Array, jitter: AnyArray) -> AnyArray:
    """seen_i ~ N(x_i, σ²/top), independently, from `jitter` (N, L) of that variance.

    Imagine further measurements that make Φ's columns orthogonal, and draw them given x. Together
    with y they come down to one observation of each x_i.
    """
    if target.completion is None:  # orthonormal rows, for which it is Φ/top
        return x + jitter + target.adjoint(y - target.forward(x + jitter)) / target.top
    pull = (y - target.forward(x)) / target.top - target.completion @ jitter
    return x + jitter + target.adjoint(pull)


def relaxed(last: "AnyArray | None", fresh: AnyArray) -> AnyArray:
    """Standard noise that leans against the `last`, if that is kept: Adler's over-relaxation.

    Each is standard and independent of the rest of the state, so the sampler stays exact. Without
    a factor, x and `seen` pin each other; this carries both on in the way that they were going.
    """
    return fresh if last is None else math.sqrt(1 - RELAX**2) * fresh - RELAX * last


@jax.jit
def _given_seen(
    target: Target, z: Position, seen: AnyArray, blur: Array, variates: Variates
) -> tuple[Array, Array, Array, Array]:
    """x, α, β and the share of proposals taken."""
    beta, last = z["beta"], None
    if "jitter" in z:
        mean, std = x_given_seen(target, seen, blur, z["alpha"], beta)
        last = (z["x"] - mean) / std
    alpha, accepted = move_alpha(target, seen, blur, z["alpha"], beta, variates)
    mean, std = x_given_seen(target, seen, blur, alpha, beta)
    x = mean + std * relaxed(last, variates.blurred[1])
    if variates.gammas and target.sums_variances:
        alpha = alpha_given_parts(target, alpha, beta, x, variates.gammas)
    elif variates.gammas:
        alpha, beta = alpha_beta_given_picks(target, alpha, beta, x, variates.gammas)
    return x, alpha, beta, accepted


def factors(target: Target) -> int:
    """How many of `THIN` sweeps begin with a Cholesky factor: the dearer it is, the fewer."""
    if target.gram is not None:
        return BLOCK_FACTORS
    rows, n = target.draw_shape[0] - target.graph.n, target.graph.n
    return next(count for work, count in FACTORS if rows**2 * n < work)


def require_conditional(coupling: Coupling) -> None:
    """Refuse a form of λ for which `sweep` has no conditional."""
    if coupling.precision not in (couple, coupled_variances):
        raise ValueError(f"Gibbs cannot sample coupling={coupling.name!r}; use sampler='nuts'.")


def _chain_shape(key: Array | None) -> tuple[int, ...]:
    """(chains,) if they are vectorized, and otherwise ()."""
    return () if key is None else jax.random.key_data(key).shape[:-1]
