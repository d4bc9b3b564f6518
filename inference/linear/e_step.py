"""The E-step of a whole problem: which route it takes, and how y's columns share it."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_blas_funcs

from sppsbl.inference.linear.exact import ADJOINT, Exact, exact_solvers
from sppsbl.inference.linear.moments import Moments, Solver
from sppsbl.inference.threads import one_blas_thread
from sppsbl.model.checks import check_choice, memory_limit, require_memory
from sppsbl.model.operators import Operator
from sppsbl.model.problem import Layout, Problem
from sppsbl.model.types import PerSignal

if TYPE_CHECKING:
    from sppsbl.inference.linear.matrix_free import MatrixFree

METHODS = ("auto", "exact", "matrix-free")
# In units of min(M, N)² N, which is half the flops of an exact E-step.
EXACT_UP_TO, THREADS_FROM = 1e9, 1e8
DENSE_UP_TO = 2**25  # entries that "auto" will form from a sparse matrix or an operator

Route = TypeVar("Route", bound=Solver, covariant=True)


@dataclass(frozen=True)
class EStep(Generic[Route]):
    """Moments of x from (λ, σ²), for every layout of y.

    Attributes:
        solvers: One for each block of y's columns that shares its λ.
        layout: As `Problem.layout`.
        column_power: ‖φ_i‖², (N,).
        variances: "exact", or how they are estimated: "shortcut" or "probes".
    """

    solvers: Sequence[Route]
    layout: Layout
    column_power: NDArray
    variances: str

    def __call__(self, precision: NDArray, noise_variance: PerSignal) -> Moments:
        """`precision` is (N,); (N, L) for separate signals; or (NL,) for an image."""
        if self.layout in ("single", "joint"):
            return self.solvers[0](precision, float(noise_variance))
        found = [solver(lam, noise) for solver, lam, noise in self.each(precision, noise_variance)]
        mean, power, variance, *totals = (np.array(field).T for field in zip(*found, strict=True))
        if self.layout == "separate":
            return Moments(mean[0], power, variance, *totals)
        return Moments(
            mean.reshape(-1, 1), power.ravel(), variance.ravel(), *np.sum(totals, axis=1)
        )

    def each(
        self, precision: NDArray, noise_variance: PerSignal
    ) -> list[tuple[Route, NDArray, float]]:
        """Each solver, with its own λ (N,) and σ²."""
        columns = np.ascontiguousarray(precision.reshape(-1, len(self.solvers)).T)
        noise = np.broadcast_to(noise_variance, len(self.solvers))
        return list(zip(self.solvers, columns, noise, strict=True))

    def observe(self, y: NDArray, shift: NDArray) -> None:
        """Go on with another y (M, L), under which μ is expected to move by `shift` (N, L)."""
        blocks = (np.hsplit(values, len(self.solvers)) for values in (y, shift))
        for solver, *own in zip(self.solvers, *blocks, strict=True):
            solver.observe(*own)

    def only(self, signals: NDArray) -> "EStep[Route]":
        """The E-step of the separate signals with these numbers."""
        return replace(self, solvers=[self.solvers[signal] for signal in signals])


def exact_e_step(problem: Problem) -> EStep[Exact]:
    """By a Cholesky factor."""
    m, n = problem.shape
    require_memory(exact_bytes(problem), f"An exact fit at {m} x {n}", "Use method='matrix-free'")
    power = np.einsum("ij,ij->j", problem.matrix, problem.matrix.conj()).real
    return EStep(exact_solvers(problem.matrix, _blocks(problem)), problem.layout, power, "exact")


def matrix_free_e_step(problem: Problem, seed: int, probes: bool = False) -> "EStep[MatrixFree]":
    """By conjugate gradients, with variances from the shortcut or from `probes`."""
    from sppsbl.inference.linear.matrix_free import MatrixFree, probe_count, survey

    (m, n), y = problem.shape, problem.observed
    count = probe_count(n) if probes else 0
    size = y.itemsize * (m + n) * (12 * count + (50 + 3 * count) * y.shape[1])
    require_memory(size, f"A matrix-free fit at {m} x {n}")
    found = survey(problem.operator, np.random.default_rng(seed))
    solvers = [MatrixFree(problem.operator, b, found, seed, count) for b in _blocks(problem)]
    return EStep(solvers, problem.layout, found.column_power, "probes" if probes else "shortcut")


def rough_e_step(problem: Problem) -> "EStep[MatrixFree]":
    """By the shortcut, for a problem whose matrix is formed; products are in single precision.

    They are bound by memory, so that halves their time, and exact steps are to follow anyway.
    They go through SciPy's BLAS, as those do: NumPy's threads would spin on and slow them.
    """
    from sppsbl.inference.linear.matrix_free import MatrixFree, survey

    matrix = problem.matrix
    scale = max(matrix.view(float).max(), -matrix.view(float).min()) or 1.0
    PhiH = np.empty(matrix.shape, np.complex64 if problem.is_complex else np.float32).T
    np.multiply(matrix.conj().T, 1 / scale, out=PhiH, casting="same_kind")
    gemm, gemv = get_blas_funcs(("gemm", "gemv"), (PhiH,))

    def product(x: NDArray, transpose: int) -> NDArray:
        size = np.abs(x).max() or 1.0
        x = (x / size).astype(PhiH.dtype)
        if x.shape[1] == 1:
            return gemv(1, PhiH, x[:, 0], trans=transpose)[:, None] * np.float64(size * scale)
        return gemm(1, PhiH, x, trans_a=transpose) * np.float64(size * scale)

    forward, back = (partial(product, transpose=transpose) for transpose in (ADJOINT, 0))
    Phi = Operator(problem.shape, problem.is_complex, forward, back, matrix)
    found = survey(Phi, np.random.default_rng(0))
    solvers = [MatrixFree(Phi, block, found, 0, 0) for block in _blocks(problem)]
    for solver in solvers:
        solver.test_probes = 4  # enough for a gross failure; the exact steps mend a slight one
    return EStep(solvers, problem.layout, found.column_power, "shortcut")


def exact_work(problem: Problem) -> float:
    """min(M, N)² N: the cost of one exact E-step grows as this does."""
    return float(min(problem.shape)) ** 2 * problem.shape[1]


def exact_bytes(problem: Problem) -> float:
    """The memory that an exact fit needs."""
    (m, n), y = problem.shape, problem.observed
    return y.itemsize * (3 * m * n + 3 * min(m, n) ** 2 + 40 * n * y.shape[1])


def has_spectrum(problem: Problem) -> bool:
    """Whether `problem.spectrum` is cheap to have, on either route."""
    return can_factor(problem) and exact_bytes(problem) <= memory_limit()


def has_faint_directions(problem: Problem) -> bool:
    """Whether `problem.spectrum` is cheap to have, and shows directions that Φ barely sees."""
    return has_spectrum(problem) and problem.light_ridge_error is None


def choose_method(problem: Problem, method: str) -> str:
    """The route asked for, "exact" or "matrix-free"; or for "auto" the cheaper."""
    check_choice(method, "method", METHODS)
    if method != "auto":
        return method
    return "exact" if can_factor(problem) else "matrix-free"


def can_factor(problem: Problem) -> bool:
    """Whether the problem is small enough to form its matrix and factor it."""
    m, n = problem.shape
    fits = isinstance(problem.Phi.source, np.ndarray) or m * n <= DENSE_UP_TO
    return fits and exact_work(problem) <= EXACT_UP_TO


def blas_threads(problem: Problem, method: str) -> AbstractContextManager[None]:
    """One BLAS thread for small factorisations, where waking a second costs more than it saves."""
    small = method == "exact" and exact_work(problem) < THREADS_FROM
    return one_blas_thread() if small else nullcontext()


def _blocks(problem: Problem) -> list[NDArray]:
    y = problem.observed
    return [y] if problem.layout in ("single", "joint") else np.hsplit(y, y.shape[1])
