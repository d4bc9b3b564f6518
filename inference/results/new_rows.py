"""The rows at which to predict: checked, and with their columns in the model's order."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sppsbl.model.base.checks import as_array, is_sparse
from sppsbl.model.base.scalars import MatrixLike
from sppsbl.model.data.labels import Labelled, aligned, axis_labels
from sppsbl.model.data.measurements import as_covariates
from sppsbl.model.data.operators import Operator, as_operator
from sppsbl.model.data.user_data import Data


def as_new_rows(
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


def in_columns_of(Phi: Labelled, labels: NDArray | None, count: int) -> Labelled:
    """New rows, with their columns in the order of the model's `count`, which have `labels`."""
    last, labels = (
        max(getattr(Phi, "ndim", 2) - 1, 0),
        np.arange(count) if labels is None else labels,
    )
    return aligned(Phi, last, labels, "Phi_new", "the columns of Phi")


def rows_to_predict(
    data: Data, Phi: "MatrixLike | None", covariates: ArrayLike | None
) -> tuple[Operator, NDArray]:
    """`as_new_rows` for a model of these `data`; or, if `Phi` is None, its own rows."""
    count = 0 if data.covariates is None else data.covariates.shape[1]
    if Phi is None:
        rows, given = len(data.y), data.covariates if covariates is None else covariates
        labels = data.labels.get("measurement", np.arange(rows))
        given = aligned(given, 0, labels, "covariates", "the rows of y")
        return data.Phi, _nuisance(rows, given, count, data.labels.get("effect"), data.intercept)
    names = data.labels.get("position" if data.basis else "coefficient")
    sizes, known = (data.Phi.shape[1], count), (names, data.labels.get("effect"))
    return as_new_rows(Phi, covariates, sizes, known, data.intercept, data.real)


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
