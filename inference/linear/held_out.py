"""Predicting each of the user's measurements from all the others, at fixed λ and σ².

With P the inverse of y's covariance, y_m less its prediction is (Py)_m/P_mm, with variance
1/P_mm. In the user's rows P = WᴴC⁻¹W, where W leads to the standard problem.
"""

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.linear.exact import Exact
from sppsbl.model.problem import Problem


def held_out(
    problem: Problem, precision: NDArray, noise_variance: float, solver: Exact
) -> tuple[NDArray, NDArray]:
    """Py (K, L) and diag P (K,), over the K rows that are kept; for a problem with one λ."""
    solved, diagonal, _ = solver.held_out(precision, noise_variance)
    return in_users_rows(problem, solver, precision, noise_variance, solved, diagonal)


def in_users_rows(
    problem: Problem,
    solver: Exact,
    precision: NDArray,
    noise_variance: float,
    solved: NDArray,
    diagonal: NDArray,
) -> tuple[NDArray, NDArray]:
    """Py and diag P, from the standard problem's C⁻¹y and diag C⁻¹."""
    if problem.span is None:
        return solved, diagonal
    back = problem.span.conj().T
    explained = solver.variance_of(back @ problem.matrix, precision, noise_variance)
    whole = np.sum(np.abs(back) ** 2, axis=1)
    left = np.maximum(whole - explained / noise_variance, np.finfo(float).eps * whole.max())
    return back @ solved, left / noise_variance
