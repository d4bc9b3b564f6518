"""Predicting each measurement from all the others, at fixed λ and σ².

With P the inverse of y's covariance, y_m less its prediction is (Py)_m/P_mm, with variance
1/P_mm. For the rows from which a map W leads to those of the model, P = WᴴC⁻¹W.
"""

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.linear.exact import Exact
from sppsbl.model.data.design import Design
from sppsbl.model.data.row_map import RowMap


def held_out(
    rows: RowMap,
    Phi: Design,
    solver: Exact,
    precision: NDArray,
    noise_variance: float,
    residual: NDArray | None = None,
) -> tuple[NDArray, NDArray, float]:
    """Py (K, L) and diag P (K,), over the K rows that `rows` keeps; and the E-step's cost.

    `Phi` and `solver` are of the model to which `rows` leads. If the prior on x is not centred on
    zero, give the `residual` y − Φμ, which is σ²C⁻¹ times y less its prior mean.
    """
    solved, diagonal, cost = solver.held_out(precision, noise_variance)
    solved = solved if residual is None else residual / noise_variance
    if not rows.within:
        return solved, diagonal, cost
    if rows.mixing is None and rows.covariates is None:
        diagonal = diagonal * rows.column_power
    else:
        explained = solver.variance_of(rows.within.adjoint(Phi.matrix), precision, noise_variance)
        left = np.maximum(rows.column_power - explained / noise_variance, 1e-16 * rows.column_power)
        diagonal = np.maximum(left, np.finfo(float).tiny) / noise_variance
    return rows.within.adjoint(solved), diagonal, cost + rows.log_det
