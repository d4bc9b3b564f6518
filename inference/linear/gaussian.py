"""The posterior of x at fixed λ and σ², beyond the diagonal of its covariance Σ."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.linear.exact import Exact, exact_solvers
from sppsbl.inference.linear.matrix_free import matrix_free_solvers, survey
from sppsbl.model.base.scalars import abs2
from sppsbl.model.data.design import Design, blas_threads
from sppsbl.model.data.operators import Operator, from_matrix

DRAWS, AT_ONCE = 64, 8  # from N(0, Σ), where Σ is not factored


class Gaussian(NamedTuple):
    """N(mean, Σ), for columns of y that share their λ."""

    Phi: Design
    y: NDArray  # (M, L)
    mean: NDArray  # (N, L)
    precision: NDArray  # λ, (N,)
    noise_variance: float
    method: str  # "exact" or "matrix-free"
    seed: int

    def solver(self) -> Exact:
        """A new exact E-step. It is not kept, for its work space is as large as Φ."""
        return exact_solvers(self.Phi, [self.y])[0]

    def residual(self) -> NDArray:
        """y − Φ`mean`, (M, L)."""
        return self.y - self.Phi.operator.forward(self.mean)

    def prior_mean(self) -> NDArray:
        """The centre (N, L) of the prior under which `mean` is the posterior's."""
        pull = self.Phi.operator.adjoint(self.residual()) / self.noise_variance
        return self.mean - pull / self.precision[:, None]

    def covariance(self) -> NDArray:
        """Σ, (N, N)."""
        return self.solver().covariance(self.precision, self.noise_variance)

    def variance_of(self, A: NDArray) -> NDArray:
        """diag(AΣAᴴ) for A (K, N); an estimate on the matrix-free route."""
        if self.method != "exact":
            return self.sampled_variance(from_matrix(A), DRAWS)
        if np.iscomplexobj(A) and not np.iscomplexobj(self.y):
            return self.variance_of(A.real) + self.variance_of(A.imag)
        with blas_threads(self.Phi, self.method):
            return self.solver().variance_of(A, self.precision, self.noise_variance)

    def sampled_variance(self, A: Operator, count: int) -> NDArray:
        """diag(AΣAᴴ), from `count` draws."""
        (solver,) = matrix_free_solvers(self.Phi.operator, [self.y], self.seed)
        at = self.precision, self.noise_variance, AT_ONCE
        draws = (A.forward(solver.deviations(*at)) for _ in range(count // AT_ONCE))
        return np.mean([abs2(draw).mean(axis=1) for draw in draws], axis=0)


def column_power(Phi: Design, method: str, seed: int) -> NDArray:
    """‖φ_i‖², (N,); an estimate for an operator on the matrix-free route."""
    if method == "exact":
        return Phi.column_power
    return survey(Phi.operator, np.random.default_rng(seed)).column_power
