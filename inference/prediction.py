"""From a fit back to the user's rows: the covariates' effects, predictions and residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sppsbl.inference.linear.spread import variance_along
from sppsbl.model.checks import as_array, is_sparse, require_memory
from sppsbl.model.labels import aligned, axis_labels
from sppsbl.model.measurements import as_covariates
from sppsbl.model.operators import Operator, as_operator, compose, to_dense
from sppsbl.model.problem import Problem
from sppsbl.model.row_map import variances_in
from sppsbl.model.scalars import abs2, unstacked
from sppsbl.model.types import MatrixLike

if TYPE_CHECKING:
    from sppsbl.inference.result import Fit


def effects_given(problem: Problem, x: NDArray, noise: NDArray | None = None) -> NDArray:
    """The mean (P, L) of the intercept and the covariates' effects, given x (N, L).

    With `noise`, which is N(0, σ²) and has as many rows as `problem.nuisance` has columns, a draw.
    """
    rows = problem.row_map
    effects = rows.to_effects @ (problem.user_y - problem.user_operator.forward(x))[rows.rows]
    return _as_given(problem, effects if noise is None else effects + rows.effects_root @ noise)


def effects_of(fit: Fit) -> tuple[NDArray, NDArray]:
    """Their means and standard deviations, each (P,) or (P, L)."""
    problem, shape = fit.problem, (-1, *fit.mean.shape[1:])
    mean = effects_given(problem, _columns(fit.mean))
    variance = _variance(fit, np.zeros((len(mean), len(fit.mean))), np.eye(len(mean)))
    return mean.reshape(shape), np.sqrt(np.broadcast_to(variance, mean.shape)).reshape(shape)


def predict(
    fit: Fit, Phi: MatrixLike | None, covariates: ArrayLike | None, return_std: bool
) -> NDArray | tuple[NDArray, NDArray]:
    """`Fit.predict`."""
    problem, shape = fit.problem, (-1, *fit.mean.shape[1:])
    rows, nuisance = _rows_of(problem, Phi, covariates)
    mean = rows.forward(_columns(fit.signal))
    if nuisance.size:
        mean = mean + nuisance @ _columns(fit.effects[0])
    if not return_std:
        return mean.reshape(shape)

    require_memory(64.0 * rows.shape[0] * len(fit.mean), "The spread of so many predictions")
    variance = _variance(fit, to_dense(compose(rows, problem.basis)), nuisance)
    if problem.layout == "image":
        variance = variance @ abs2(to_dense(problem.row_basis)).T
    level: Any = np.ones(1) if problem.noise_cov is None else variances_in(problem.noise_cov)
    level = level[:, None] if Phi is None else level.mean()
    std = np.sqrt(np.broadcast_to(variance + level * fit.noise_std**2, mean.shape))
    return mean.reshape(shape), std.reshape(shape)


def new_rows(
    Phi: MatrixLike,
    covariates: ArrayLike | None,
    sizes: tuple[int, int],
    labels: tuple[NDArray | None, NDArray | None],
    intercept: bool,
    real: bool,
) -> tuple[Operator, NDArray]:
    """The rows to predict at, and their columns for the intercept and the covariates.

    `sizes` and `labels` are those of the columns of the model's own Phi and covariates.
    """
    last = max(getattr(Phi, "ndim", 2) - 1, 0)
    given: Any = aligned(Phi, last, labels[0], "Phi_new", "the columns of Phi")
    if not (hasattr(given, "matvec") or is_sparse(given)):
        given = np.atleast_2d(as_array(given, "Phi_new"))
    rows = as_operator(given, "Phi_new", real)
    if rows.shape[1] != sizes[0]:
        raise ValueError(f"Phi_new has {rows.shape[1]} columns, but the fit's Phi had {sizes[0]}.")
    covariates = aligned(covariates, 0, axis_labels(Phi, 0), "covariates", "the rows of Phi_new")
    covariates = aligned(covariates, 1, labels[1], "covariates", "the fit's covariates")
    return rows, _nuisance(rows.shape[0], covariates, sizes[1], intercept)


def _rows_of(
    problem: Problem, Phi: MatrixLike | None, covariates: ArrayLike | None
) -> tuple[Operator, NDArray]:
    count = 0 if problem.covariates is None else problem.covariates.shape[1]
    if Phi is None:
        covariates = problem.covariates if covariates is None else covariates
        return problem.Phi, _nuisance(len(problem.y), covariates, count, problem.intercept)
    names = problem.labels.get("position" if problem.basis else "coefficient")
    sizes, labels = (problem.Phi.shape[1], count), (names, problem.labels.get("effect"))
    return new_rows(Phi, covariates, sizes, labels, problem.intercept, problem.real)


def _nuisance(rows: int, covariates: ArrayLike | None, count: int, intercept: bool) -> NDArray:
    given = np.zeros((rows, 0)) if covariates is None else as_covariates(covariates, rows)
    if given.shape[1] != count:
        raise ValueError(
            f"The fit has {count} covariates, but {given.shape[1]} are given for the new rows."
        )
    return np.hstack([np.ones((rows, int(intercept))), given])


def _variance(fit: Fit, A: NDArray, nuisance: NDArray) -> NDArray:
    """That of Ax + nuisance @ effects, (K, L) or (K, 1).

    Given x the effects are G(y − Φx) plus noise of their own, so x enters through A − nuisance GΦ.
    """
    problem, own = fit.problem, np.zeros((len(A), 1))
    if nuisance.size:
        rows = problem.row_map
        G = np.zeros((len(rows.to_effects), len(problem.user_y)), rows.to_effects.dtype)
        G[:, rows.rows] = rows.to_effects
        A = A - nuisance @ _as_given(problem, problem.user_operator.adjoint(G.conj().T).conj().T)
        own = abs2(nuisance @ _as_given(problem, rows.effects_root)).sum(axis=1, keepdims=True)
    noise_variance = fit.noise_std**2
    spread = variance_along(problem, A, fit.precision, noise_variance, fit.method, fit.seed)
    return spread + own * noise_variance


def _as_given(problem: Problem, values: NDArray) -> NDArray:
    """Effects as the user knows them: complex again, if `real` had split them in two."""
    return unstacked(values) if problem.real else values


def _columns(values: NDArray) -> NDArray:
    return values.reshape(len(values), -1)
