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
    rows = problem.row_map
    if not rows.within:
        return solved, diagonal
    if rows.mixing is None and rows.covariates is None:
        return rows.within.adjoint(solved), diagonal * rows.column_power
    explained = solver.variance_of(rows.within.adjoint(problem.matrix), precision, noise_variance)
    left = np.maximum(rows.column_power - explained / noise_variance, 1e-16 * rows.column_power)
    return rows.within.adjoint(solved), np.maximum(left, np.finfo(float).tiny) / noise_variance


def for_residuals(problem: Problem) -> Problem:
    """The problem in whose rows the noise should look white: the user's, unless they correlate."""
    correlated = problem.noise_cov is not None and problem.noise_cov.ndim == 2
    return problem.standard() if correlated else problem
