"""The Gibbs steps in α, β and x. docs/model.md derives each."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from sppsbl.inference.em.updates import alpha_rate, beta_rate
from sppsbl.inference.mcmc.target import Target
from sppsbl.inference.mcmc.variates import GammaVariates, Variates, passes_of
from sppsbl.model.graph import collect, couple, edge_index, ends
from sppsbl.model.scalars import abs2, half
from sppsbl.model.types import AnyArray

STRIDE = 8.0  # the widest step in log α, for a single real signal
TINY = 1e-290  # keeps α, which underflows when a is small, a positive number


def move_alpha(
    target: Target, seen: AnyArray, blur: Array, alpha: Array, beta: Array, variates: Variates
) -> tuple[Array, Array]:
    """Long Metropolis steps in log α with x integrated out, given seen_i ~ N(x_i, blur).

    Given x, α can only creep, for a small x pins a large α and the reverse. The second result is
    the share of proposals taken.
    """
    graph, p = target.graph, target.prior
    energy = half(seen) * abs2(seen).sum(axis=1)
    colours, count = target.colours, target.colours.max() + 1

    def one_colour(alpha: Array, row: tuple) -> tuple[Array, Array]:
        colour, turn = row
        uniform, trial = jnp.asarray(variates.steps)[turn], jnp.asarray(variates.trials)[turn]
        moving = colours == colour % count
        step = jnp.where(moving, (2 * uniform - 1) * (STRIDE / math.sqrt(2 * target.k)), 0)
        proposal = alpha * jnp.exp(step)
        old, new = (1 / target.precision(value, beta) + blur for value in (alpha, proposal))
        gain = couple(graph, target.k * jnp.log(old / new) + energy * (1 / old - 1 / new), 1.0)
        taken = moving & (gain + p.a * step - p.b * (proposal - alpha) > -trial)
        return jnp.where(taken, proposal, alpha), taken.sum() / moving.sum().astype(float)

    passes = np.arange(passes_of(target))
    order = (variates.colour * count).astype(int) + passes
    alpha, accepted = lax.scan(one_colour, alpha, (order, passes // count))
    return alpha, accepted[0]


def x_given_seen(
    target: Target, seen: AnyArray, blur: Array, alpha: Array, beta: Array
) -> tuple[Array, Array]:
    """Its mean (N, L) and its standard deviation (N, 1)."""
    variance = 1 / (target.precision(alpha, beta) + 1 / blur)[:, None]
    return variance * seen / blur, jnp.sqrt(variance)


def alpha_beta_given_picks(
    target: Target, alpha: Array, beta: Array, x: Array, variates: GammaVariates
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
    # The test for equality below needs each time to be rounded once.
    own, i_takes, j_takes = lax.optimization_barrier((own, i_takes, j_takes))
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
    target: Target, alpha: Array, beta: Array, x: Array, variates: GammaVariates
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


def redraw_widest(
    target: Target, x: Array, variance: Array, noise_variance: Array, noise: AnyArray
) -> Array:
    """x with the K coefficients of widest prior drawn anew, given the others; `noise` is (K, L).

    The others are narrow enough to mix in the sweeps, and this factor costs K³/3 and not M²N.
    Which K they are depends on α and β alone, so the draw is exact.
    """
    assert target.gram is not None
    widest = jnp.sort(lax.top_k(variance.astype(jnp.float32), len(noise))[1])
    rest = x.at[widest].set(0)
    back = target.adjoint(target.y - target.forward(rest))[widest]
    gram = jnp.asarray(target.gram)[widest][:, widest]
    precision = gram + jnp.diag(noise_variance / variance[widest])
    L = lax.linalg.cholesky(precision, symmetrize_input=False)
    half_way = solve_triangular(L, back, lower=True) + jnp.sqrt(noise_variance) * noise
    return rest.at[widest].set(solve_triangular(L, half_way, lower=True, trans="C"))
