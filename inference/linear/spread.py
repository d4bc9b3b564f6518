"""The spread of x beyond the diagonal of Σ, at fixed λ and σ².

All that goes in and comes out is in the user's units, except where a docstring says otherwise.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.linear.e_step import blas_threads, exact_e_step, matrix_free_e_step
from sppsbl.model.checks import require_memory
from sppsbl.model.operators import compose, diagonal, to_dense
from sppsbl.model.problem import Problem
from sppsbl.model.scalars import abs2
from sppsbl.model.types import PerSignal

if TYPE_CHECKING:
    from sppsbl.inference.linear.matrix_free import MatrixFree

EXACT_SIGNAL_STD_UP_TO = 4096  # coefficients; past it, the basis is not formed
SIGNAL_DRAWS, AT_ONCE = 128, 8


def covariance(problem: Problem, precision: NDArray, noise_variance: PerSignal) -> NDArray:
    """Σ: (N, N), or (N, N, L) if each column of y has its own."""
    n, shared = problem.shape[1], problem.layout in ("single", "joint")
    count = 1 if shared else problem.y.shape[1]
    require_memory(problem.y.itemsize * n * n * (2 * count + 2), "The covariance", "Use `std`")
    blocks = exact_e_step(problem).each(problem.in_units(precision, 2), noise_variance)
    matrices = [solver.covariance(lam, noise) for solver, lam, noise in blocks]
    matrices = [problem.in_units(problem.in_units(Sigma).T).T for Sigma in matrices]
    return matrices[0] if shared else np.stack(matrices, axis=-1)


def signal_variance(
    problem: Problem, precision: NDArray, noise_variance: PerSignal, method: str, seed: int
) -> NDArray:
    """diag(BΣBᴴ) for the basis B: one row for each sample, and one column for each of y's.

    It is exact if `has_exact_signal_variance`, and otherwise from draws of N(0, Σ).
    """
    basis = problem.basis
    columns: list = []
    assert basis is not None
    basis = compose(basis, None if problem.units is None else diagonal(problem.units))
    precision = problem.in_units(precision, 2)
    if has_exact_signal_variance(problem, method):
        with blas_threads(problem, method):
            atoms = to_dense(basis)
            for exact, lam, noise in exact_e_step(problem).each(precision, noise_variance):
                columns.append(exact.variance_of(atoms, lam, noise))
    else:
        for free, lam, noise in matrix_free_e_step(problem, seed).each(precision, noise_variance):
            draws = (free.deviations(lam, noise, AT_ONCE) for _ in range(SIGNAL_DRAWS // AT_ONCE))
            total = sum(abs2(basis.forward(draw)).sum(axis=1) for draw in draws)
            columns.append(total / SIGNAL_DRAWS)
    variance = np.column_stack(columns)
    if problem.layout == "image":
        variance = variance @ abs2(to_dense(problem.row_basis)).T
    return np.broadcast_to(variance, (len(variance), problem.observed.shape[1]))


def variances_of(
    problem: Problem, precision: NDArray, noise_variance: PerSignal, method: str, seed: int
) -> tuple[NDArray, list[Callable[[NDArray], NDArray]]]:
    """‖φ_i‖² (N,); and for each block of y with its own λ, the function A (K, N) ↦ diag(AΣAᴴ).

    These are of the standard problem, and so is `precision`.
    """
    if method == "exact":
        exact = exact_e_step(problem)
        return exact.column_power, [
            partial(solver.variance_of, precision=lam, noise_variance=noise)
            for solver, lam, noise in exact.each(precision, noise_variance)
        ]
    free = matrix_free_e_step(problem, seed)
    return free.column_power, [
        partial(_from_draws, *block) for block in free.each(precision, noise_variance)
    ]


def variance_along(
    problem: Problem,
    A: NDArray,
    precision: NDArray,
    noise_variance: PerSignal,
    method: str,
    seed: int,
) -> NDArray:
    """diag(AΣAᴴ) for A (K, N): (K, L), or (K, 1) where all columns of y share it."""
    A, precision = problem.in_units(A.T).T, problem.in_units(precision, 2)
    with blas_threads(problem, method):
        spreads = variances_of(problem, precision, noise_variance, method, seed)[1]
        if np.iscomplexobj(A) and not problem.is_complex:
            return np.column_stack([spread(A.real) + spread(A.imag) for spread in spreads])
        return np.column_stack([spread(A) for spread in spreads])


def column_power(problem: Problem, method: str, seed: int) -> NDArray:
    """‖φ_i‖² of the standard problem, (N,); an estimate for an operator."""
    return (
        exact_e_step(problem) if method == "exact" else matrix_free_e_step(problem, seed)
    ).column_power


def has_exact_signal_variance(problem: Problem, method: str) -> bool:
    """Whether `signal_variance` is exact, and costs about as much as an iteration."""
    return method == "exact" and problem.shape[1] <= EXACT_SIGNAL_STD_UP_TO


def _from_draws(
    solver: "MatrixFree", precision: NDArray, noise_variance: float, A: NDArray
) -> NDArray:
    draws = (
        solver.deviations(precision, noise_variance, AT_ONCE)
        for _ in range(SIGNAL_DRAWS // AT_ONCE // 2)
    )
    return np.mean([abs2(A @ draw).mean(axis=1) for draw in draws], axis=0)
