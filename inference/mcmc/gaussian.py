"""The Gaussian algebra of the samplers, at fixed λ and σ²: integrating x out, and drawing it.

Large products and factors go through NumPy, which frees the interpreter for other chains while
it works. SciPy's wrappers do not.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_blas_funcs

from sppsbl.model.scalars import half, standard_normal

SMALL_SOLVE = 2e5  # multiplications, up to which a triangular solve is left to SciPy


@dataclass(frozen=True)
class Regression:
    """y = Φx + white noise, with Φ (M, N) and y (M, L)."""

    Phi: NDArray
    y: NDArray

    @cached_property
    def PhiH(self) -> NDArray:
        """Φᴴ, laid out so that a column of Φ is quick to fetch."""
        return np.ascontiguousarray(self.Phi.conj().T)

    @cached_property
    def gram(self) -> NDArray:
        """ΦᴴΦ."""
        return self.PhiH @ self.Phi

    @property
    def is_tall(self) -> bool:
        """Whether there are as many rows as coefficients, so that `gram` is the smaller side."""
        return len(self.Phi) >= self.Phi.shape[1]

    def covariance(self, chosen: NDArray | slice, precision: NDArray) -> NDArray:
        """ΦΛ⁻¹Φᴴ (M, M) over the `chosen` columns, whose λ is `precision`."""
        B = self.PhiH[chosen] * (precision**-0.5)[:, None]
        return B.conj().T @ B

    def draw_x(
        self, precision: NDArray, noise_variance: float, rng: np.random.Generator
    ) -> NDArray:
        """x (N, L) from N(μ, Σ). Raises `LinAlgError` if rounding has swamped the noise."""
        (m, n), is_complex = self.Phi.shape, half(self.y) == 1
        u = standard_normal(rng, (n, self.y.shape[1]), is_complex)
        if self.is_tall:
            L = np.linalg.cholesky(plus_diagonal(self.gram, noise_variance * precision))
            half_way = solve_lower(L, self.PhiH @ self.y) + np.sqrt(noise_variance) * u
            return _solve_adjoint(L, half_way)
        # Bhattacharya et al. (2016): draw x and y from the prior, and move x by the posterior mean
        # of what that y misses.
        x, e = u * (precision**-0.5)[:, None], standard_normal(rng, (m, u.shape[1]), is_complex)
        missed = self.y - self.Phi @ x - np.sqrt(noise_variance) * e
        C = plus_diagonal(self.covariance(slice(None), precision), noise_variance)
        L = np.linalg.cholesky(C)
        return x + self.PhiH @ _solve_adjoint(L, solve_lower(L, missed)) / precision[:, None]


def information(C: NDArray, Phi: NDArray, y: NDArray) -> NDArray:
    """[S q] = ΦᴴC⁻¹[Φ y]: what y says of the coefficients of Φ, if all else has covariance C."""
    Z = solve_lower(np.linalg.cholesky(C), np.hstack([Phi, y]))
    return Z[:, : Phi.shape[1]].conj().T @ Z


def integrate_out(Sq: NDArray, kept: NDArray, others: NDArray, precision: NDArray) -> NDArray:
    """[S q] of the `kept` coefficients, once the `others`, whose λ is `precision`, are integrated.

    With K for the first and O for the second, this is [S q]_K − S_KO (S_OO + Λ_O)⁻¹ [S q]_O.
    """
    columns, theirs = np.concatenate([kept, np.arange(*Sq.shape)]), Sq[others]
    L = np.linalg.cholesky(plus_diagonal(theirs.take(others, axis=1), precision))
    Z = solve_lower(L, theirs.take(columns, axis=1))
    return Sq[kept].take(columns, axis=1) - Z[:, : len(kept)].conj().T @ Z


def plus_diagonal(A: NDArray, diagonal: NDArray | float) -> NDArray:
    """A + diag(`diagonal`)."""
    total = A.copy()
    total.flat[:: len(A) + 1] += diagonal
    return total


def solve_lower(L: NDArray, B: NDArray) -> NDArray:
    """L⁻¹B for a lower triangular L, by halves, so that most of the work is in NumPy's products."""
    if len(L) * B.size <= SMALL_SOLVE or len(L) == 1:
        return get_blas_funcs("trsm", (L, B))(1, L.T, B.T, side=1).T
    h = len(L) // 2
    first = solve_lower(L[:h, :h], B[:h])
    return np.vstack([first, solve_lower(L[h:, h:], B[h:] - L[h:, :h] @ first)])


def _solve_adjoint(L: NDArray, B: NDArray) -> NDArray:
    """L⁻ᴴB."""
    return get_blas_funcs("trsm", (L, B))(1, L.T, B.conj()).conj()
