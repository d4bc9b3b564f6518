"""From an estimate back to the user's rows: the covariates' effects, and predictions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sppsbl.inference.results.spread import Spread
from sppsbl.model.base.checks import as_array, is_sparse
from sppsbl.model.base.machine import require_memory
from sppsbl.model.base.scalars import MatrixLike, abs2, unstacked
from sppsbl.model.data.labels import Table, aligned, axis_labels
from sppsbl.model.data.measurements import as_covariates
from sppsbl.model.data.operators import Operator, as_operator, compose, to_dense
from sppsbl.model.data.user_data import Data


def effects_of(spread: Spread) -> tuple[NDArray, NDArray]:
    """The means and the std of the intercept and the covariates' effects, each (P,) or (P, L)."""
    data, x = spread.data, spread.mean
    if data.nuisance is None:
        return (none := np.zeros((0, *x.shape[1:]))), none
    mean = _as_given(data, spread.transform.effects_given(data.columns, _columns(x)))
    variance = _variance(spread, np.zeros((len(mean), len(x))), np.eye(len(mean)))
    shape = -1, *x.shape[1:]
    return mean.reshape(shape), np.sqrt(np.broadcast_to(variance, mean.shape)).reshape(shape)


def predict(
    spread: Spread,
    signal: NDArray,
    effects: NDArray,
    Phi: "MatrixLike | None",
    covariates: ArrayLike | None,
    return_std: bool,
) -> NDArray | tuple[NDArray, NDArray]:
    """`Result.predict`, from the means of the `signal` and of the `effects`."""
    data, shape = spread.data, (-1, *signal.shape[1:])
    rows, nuisance = _rows_of(data, Phi, covariates)
    mean = rows.forward(_columns(signal))
    if nuisance.size:
        mean = mean + nuisance @ _columns(effects)
    if not return_std:
        return mean.reshape(shape)

    require_memory(64.0 * rows.shape[0] * len(spread.mean), "The spread of so many predictions")
    variance = _variance(spread, to_dense(compose(rows, data.basis)), nuisance)
    level = data.variances[:, None] if Phi is None else spread.transform.usual_variance
    std = np.sqrt(np.broadcast_to(variance + level * spread.noise_std**2, mean.shape))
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
    given: Any = in_columns_of(Phi, labels[0], sizes[0])
    if not (hasattr(given, "matvec") or is_sparse(given)):
        given = np.atleast_2d(as_array(given, "Phi_new"))
    rows = as_operator(given, "Phi_new", real)
    if rows.shape[1] != sizes[0]:
        raise ValueError(f"Phi_new has {rows.shape[1]} columns, but the fit's Phi had {sizes[0]}.")
    covariates = aligned(covariates, 0, axis_labels(Phi, 0), "covariates", "the rows of Phi_new")
    return rows, _nuisance(rows.shape[0], covariates, sizes[1], labels[1], intercept)


def in_columns_of(Phi: Table, labels: NDArray | None, count: int) -> Table:
    """New rows, with their columns in the order of the model's `count`, which have `labels`."""
    last, labels = (
        max(getattr(Phi, "ndim", 2) - 1, 0),
        np.arange(count) if labels is None else labels,
    )
    return aligned(Phi, last, labels, "Phi_new", "the columns of Phi")


def _rows_of(
    data: Data, Phi: "MatrixLike | None", covariates: ArrayLike | None
) -> tuple[Operator, NDArray]:
    count = 0 if data.covariates is None else data.covariates.shape[1]
    if Phi is None:
        rows, given = len(data.y), data.covariates if covariates is None else covariates
        labels = data.labels.get("measurement", np.arange(rows))
        given = aligned(given, 0, labels, "covariates", "the rows of y")
        return data.Phi, _nuisance(rows, given, count, data.labels.get("effect"), data.intercept)
    names = data.labels.get("position" if data.basis else "coefficient")
    sizes, known = (data.Phi.shape[1], count), (names, data.labels.get("effect"))
    return new_rows(Phi, covariates, sizes, known, data.intercept, data.real)


def _nuisance(
    rows: int, covariates: ArrayLike | None, count: int, labels: NDArray | None, intercept: bool
) -> NDArray:
    """Their columns, with the `count` covariates in the order of the model's `labels`."""
    labels = np.arange(count) if labels is None else labels
    covariates = aligned(covariates, 1, labels, "covariates", "the fit's covariates")
    given = np.zeros((rows, 0)) if covariates is None else as_covariates(covariates, rows)
    if given.shape[1] != count:
        raise ValueError(
            f"The fit has {count} covariates, but {given.shape[1]} are given for the new rows."
        )
    return np.hstack([np.ones((rows, int(intercept))), given])


def _variance(spread: Spread, A: NDArray, nuisance: NDArray) -> NDArray:
    """That of Ax + nuisance @ effects, (K, L) or (K, 1).

    Given x the effects are G(y − Φx) plus noise of their own, so x enters through A − nuisance GΦ.
    """
    data, rows, own = spread.data, spread.transform.rows, np.zeros((len(A), 1))
    if nuisance.size:
        of_kept, root = spread.transform.to_effects
        G = np.zeros((len(of_kept), rows.count), of_kept.dtype)
        G[:, rows.kept] = of_kept
        A = A - nuisance @ _as_given(data, data.design.operator.adjoint(G.conj().T).conj().T)
        own = abs2(nuisance @ _as_given(data, root)).sum(axis=1, keepdims=True)
    return spread.variance_of(A) + own * spread.noise_std**2


def _as_given(data: Data, values: NDArray) -> NDArray:
    """Effects as the user knows them: complex again, if `real` had split them in two."""
    return unstacked(values) if data.real else values


def _columns(values: NDArray) -> NDArray:
    return values.reshape(len(values), -1)
