"""The density of y with x integrated out, and its gradient, in JAX.

Phi is (M, N), y is (M, L), `variance` (N,) is 1/λ, and C = σ²I + Φ diag(variance) Φᴴ.
A Cholesky factor that fails comes back as NaN, which NUTS reports as a divergence.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from sppsbl.model.base.scalars import abs2, half


def log_evidence(
    Phi: Array, y: Array, variance: Array, noise_variance: ArrayLike, rows: int
) -> Array:
    """log N(y | 0, C), summed over y's columns. `rows` is M as it was before `compress`."""
    dropped = (rows - len(y)) * jnp.log(noise_variance) + rows * jnp.log(jnp.pi / half(y))
    return -half(y) * (_cost(Phi, y, variance, noise_variance) + y.shape[1] * dropped)


def _factor(Phi: Array, variance: Array, noise_variance: ArrayLike) -> Array:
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
