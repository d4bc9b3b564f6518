"""The Gaussian algebra in JAX: the density of y with x integrated out, and exact draws of x.

Phi is (M, N), y is (M, L), `variance` (N,) is 1/λ, and C = σ²I + Φ diag(variance) Φᴴ.
A Cholesky factor that fails comes back as NaN, which the samplers report as a divergence.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.typing import ArrayLike

from sppsbl.model.scalars import abs2, half
from sppsbl.model.types import AnyArray, Values


def compress(
    Phi: Values, y: Values, qr: Callable = jnp.linalg.qr, empty: int = 0
) -> tuple[Values, Values]:
    """Rotate a tall problem, and drop the rows that are then zero in both Phi and y.

    `empty` directions are zero already; they must not count, or the factor has no gradient.
    """
    n = Phi.shape[1]
    if len(Phi) - empty <= n + y.shape[1]:
        return Phi, y
    R = qr(Phi.__array_namespace__().concat([Phi, y], axis=1), mode="r")
    return R[:, :n], R[:, n:]


def whiten(
    Phi: AnyArray, y: AnyArray, weights: Array | None, covariates: "AnyArray | None"
) -> tuple[Array, Array, int, ArrayLike]:
    """Weigh the rows, and project out the covariates (M, P), as `RowMap` does in NumPy.

    Returns Phi and y, which are now zero in P directions; P; and what this adds to y's log density.
    """
    Phi, y, log_det = jnp.asarray(Phi), jnp.asarray(y), jnp.zeros(())
    if weights is not None:
        root = jnp.sqrt(weights)[:, None]
        Phi, y, log_det = root * Phi, root * y, -jnp.log(weights).sum()
        covariates = None if covariates is None else root * covariates
    if covariates is None:
        return Phi, y, 0, -half(y) * y.shape[1] * log_det

    Q, R = jnp.linalg.qr(covariates)
    Phi, y = (values - Q @ (Q.conj().T @ values) for values in (Phi, y))
    log_det += jnp.log(abs2(R.diagonal())).sum()
    return Phi, y, len(R), -half(y) * y.shape[1] * log_det


def log_evidence(
    Phi: Array, y: Array, variance: Array, noise_variance: ArrayLike, rows: int
) -> Array:
    """log N(y | 0, C), summed over y's columns. `rows` is M as it was before `compress`."""
    dropped = (rows - len(y)) * jnp.log(noise_variance) + rows * jnp.log(jnp.pi / half(y))
    return -half(y) * (_cost(Phi, y, variance, noise_variance) + y.shape[1] * dropped)


def draw_x(
    Phi: AnyArray, y: AnyArray, variance: Array, noise_variance: ArrayLike, noise: AnyArray
) -> Array:
    """x (N, L) given y, from standard `noise` (N + M, L), by Bhattacharya et al. (2016).

    Draw x and y from the prior, and move x by the posterior mean of what y misses.
    """
    x = jnp.sqrt(variance)[:, None] * noise[: len(variance)]
    missed = y - Phi @ x - jnp.sqrt(noise_variance) * noise[len(variance) :]
    solved = cho_solve((_factor(Phi, variance, noise_variance), True), missed)
    return x + variance[:, None] * (solved.conj().T @ Phi).conj().T


def _factor(Phi: AnyArray, variance: Array, noise_variance: ArrayLike) -> Array:
    C = (Phi * variance) @ Phi.conj().T + noise_variance * jnp.eye(len(Phi))
    return jax.lax.linalg.cholesky(C, symmetrize_input=False)


def _from_factor(L: Array, z: Array) -> Array:
    return 2 * z.shape[1] * jnp.log(L.diagonal().real).sum() + abs2(z).sum()


@jax.custom_jvp
def _cost(Phi: Array, y: Array, variance: Array, noise_variance: ArrayLike) -> Array:
    """log det C + yᴴC⁻¹y, summed over y's columns."""
    L = _factor(Phi, variance, noise_variance)
    return _from_factor(L, solve_triangular(L, y, lower=True))


def _cost_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """One E-step gives the gradient: s_i − |q_i|² in 1/λ_i, with q = ΦᴴC⁻¹y, s = diag ΦᴴC⁻¹Φ."""
    Phi, y, variance, noise_variance = primals
    L, snapshots = _factor(Phi, variance, noise_variance), y.shape[1]
    Li = solve_triangular(L, jnp.eye(len(L), dtype=L.dtype), lower=True)
    W, z = Li @ Phi, Li @ y
    q, w = W.conj().T @ z, Li.conj().T @ z
    gradients = (
        lambda: 2 * (snapshots * Li.conj().T @ W - w @ q.conj().T) * variance,
        lambda: 2 * w,
        lambda: snapshots * abs2(W).sum(axis=0) - abs2(q).sum(axis=1),
        lambda: snapshots * abs2(Li).sum() - abs2(w).sum(),
    )
    change = sum(
        (gradient().conj() * tangent).real.sum()
        for gradient, tangent in zip(gradients, tangents, strict=True)
        if not isinstance(tangent, SymbolicZero)
    )
    return _from_factor(L, z), jnp.asarray(change)


_cost.defjvp(_cost_derivative, symbolic_zeros=True)
