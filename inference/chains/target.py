"""A posterior in the form that the samplers take, and their algebra at fixed λ and σ².

Large products and factors go through NumPy, which frees the interpreter for other chains while
it works. SciPy's wrappers do not.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_blas_funcs

from sppsbl.model.base.scalars import abs2, half, standard_normal
from sppsbl.model.coupling import require_continuous
from sppsbl.model.data.operators import Operator
from sppsbl.model.data.row_map import whiten
from sppsbl.model.linear_model import Form, LinearModel
from sppsbl.model.prior import Hyper

SMALL_SOLVE = 2e5  # multiplications, up to which a triangular solve is left to SciPy
FACTOR_FREE_FROM = 1e8  # the M²N from which orthonormal rows are sampled through the operator


class Position(NamedTuple):
    """The variables of a standard model. In a `Trace` each has the first axes (chain, draw)."""

    x: NDArray  # (N, L)
    alpha: NDArray  # (N,); empty in draws that are reduced to save memory
    beta: NDArray  # (E,); likewise
    noise_std: NDArray  # ()
    weights: NDArray  # (K,); empty under Gaussian noise


class Statistics(NamedTuple):
    """How a sampler fared on its way to a draw, under ArviZ's names. Three are NUTS's alone."""

    diverging: NDArray
    acceptance_rate: NDArray
    energy: NDArray | None = None
    n_steps: NDArray | None = None
    step_size: NDArray | None = None
    # If Gibbs is asked for them: the moments of x (N, L) over a cycle, or else the draw and 0.
    x_mean: NDArray | None = None
    x_variance: NDArray | None = None


class Trace(NamedTuple):
    """The draws of one model."""

    position: Position
    statistics: Statistics


Source = Iterator[tuple[Position, Statistics]]  # of endless draws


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

    def posterior(self, precision: NDArray, noise_variance: float) -> "Posterior":
        """That of x. Raises `LinAlgError` if rounding has swamped the noise."""
        square = self.gram if self.is_tall else self.covariance(slice(None), precision)
        return Posterior(self, precision, square, noise_variance)


class Posterior:
    """x given y, at fixed λ and σ², through a Cholesky factor L of the smaller side.

    For a tall Φ, `square` is ΦᴴΦ and LLᴴ = ΦᴴΦ + σ²Λ. Otherwise it is ΦΛ⁻¹Φᴴ, and LLᴴ = C.
    """

    def __init__(
        self, data: Regression, precision: NDArray, square: NDArray, noise_variance: float
    ) -> None:
        self.data, self.precision, self.square = data, precision, square
        self.noise_variance = noise_variance
        added = noise_variance * precision if data.is_tall else noise_variance
        self.L = np.linalg.cholesky(plus_diagonal(square, added))

    def at_noise(self, noise_variance: float) -> "Posterior":
        """The same at another σ², which costs the factor alone."""
        return Posterior(self.data, self.precision, self.square, noise_variance)

    def cost(self, rows: int) -> float:
        """−log p(y | λ, σ²) for so many `rows` of measurements, less what σ² does not change."""
        data, L, noise_variance = self.data, self.L, self.noise_variance
        if data.is_tall:
            mean = self._solve(data.PhiH @ data.y)
            misfit = abs2(data.y - data.Phi @ mean).sum() / noise_variance
            misfit += self.precision @ abs2(mean).sum(axis=1)
        else:
            misfit = abs2(solve_lower(L, data.y)).sum()
        log_det = 2 * np.log(L.diagonal().real).sum() + (rows - len(L)) * np.log(noise_variance)
        return half(data.y) * (data.y.shape[1] * log_det + misfit)

    def draw_x(self, rng: np.random.Generator) -> NDArray:
        """x (N, L) from N(μ, Σ)."""
        data, variance, sigma = self.data, 1 / self.precision[:, None], self.noise_variance**0.5
        (m, n), columns, is_complex = data.Phi.shape, data.y.shape[1], half(data.y) == 1
        u = standard_normal(rng, (n, columns), is_complex)
        if data.is_tall:
            return _solve_adjoint(self.L, solve_lower(self.L, data.PhiH @ data.y) + sigma * u)
        # Bhattacharya et al. (2016): draw x and y from the prior, and move x by the posterior mean
        # of what that y misses.
        x, e = np.sqrt(variance) * u, standard_normal(rng, (m, columns), is_complex)
        return x + variance * (data.PhiH @ self._solve(data.y - data.Phi @ x - sigma * e))

    def _solve(self, B: NDArray) -> NDArray:
        return _solve_adjoint(self.L, solve_lower(self.L, B))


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


@dataclass(frozen=True)
class Target:
    """The data and the prior of one model."""

    Phi: NDArray  # (R, N), with R ≤ N + L unless the model is robust; empty beside an `operator`
    y: NDArray  # (R, L)
    prior: Hyper
    noise_std: NDArray | None  # None if it is sampled
    covariates: NDArray | None  # (R, P), if weights keep them from being projected out once
    form: Form
    operator: Operator | None = None  # Φ, if it is never formed
    gain: float = 1.0  # of that operator: ΦΦᴴ = gain × I

    @classmethod
    def of(cls, model: LinearModel, prior: Hyper, dense: bool = True) -> "Target":
        """The posterior of one model under a complete prior; as a matrix if it must be `dense`."""
        require_continuous(model.coupling)
        gain = None if dense else factor_free_gain(model)
        Phi, y, covariates, rows = (
            (np.empty(0), model.y, None, model.rows) if gain else model.dense_rows()
        )
        return cls(
            Phi=Phi,
            y=y,
            prior=Hyper(*map(np.float64, prior)),
            noise_std=None if model.noise_variance is None else np.sqrt(model.noise_variance),
            covariates=covariates,
            form=Form(rows, model.graph, model.coupling, model.law, model.noise),
            operator=model.Phi.operator if gain else None,
            gain=gain or 1.0,
        )

    @property
    def k(self) -> float:
        """As `LinearModel.k`."""
        return half(self.y) * self.y.shape[1]

    def regression(self, weights: NDArray) -> Regression:
        """Φ and y with white noise, under these `weights` of the rows."""
        Phi, y, _, _ = whiten(self.Phi, self.y, weights, self.covariates)
        return self._as_given if Phi is self.Phi else Regression(Phi, y)

    @cached_property
    def _as_given(self) -> Regression:
        """Kept, with its products, for the cycles that do not change the rows."""
        return Regression(self.Phi, self.y)


def factor_free_gain(model: LinearModel) -> float | None:
    """`orthonormal_gain`, where a factor is dear enough that Gibbs should go without; or None."""
    return model.orthonormal_gain if model.Phi.work >= FACTOR_FREE_FROM else None
