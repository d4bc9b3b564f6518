"""Ridge regression, in which all of x has one prior variance: the plainest rival of a fit."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs

from sppsbl.model.linear_model import LinearModel
from sppsbl.model.scalars import abs2

PENALTIES = np.logspace(-13, 1, 57)  # σ²/variance, over Φ's largest squared singular value
LEAST_FREE = 1.5  # with fewer measurements left over, cross-validation says nothing


class Ridge(NamedTuple):
    """The best of all penalties, by two criteria."""

    variance: float  # of x, where the evidence is highest
    error: float  # the least mean square error on a new y, by generalised cross-validation


def tuned_ridge(model: LinearModel) -> Ridge:
    """From the model's spectrum, in which each penalty costs O(M)."""
    (_, gain, inside, outside), m = model.spectrum, len(model.y)
    inside, outside, largest = inside.mean(axis=1), outside.mean(), gain[-1] or 1
    # The share of y that is left in the residual, for each penalty and each direction.
    left = 1 / (1 + gain / largest / PENALTIES[:, None])

    misfit = left @ inside + outside
    noise = np.maximum(model.noise_variance or misfit / m, np.full(len(left), model.least_noise))
    best = np.argmin(m * np.log(noise) - np.log(left).sum(axis=1) + misfit / noise)

    free = left.sum(axis=1) + m - len(gain)
    errors = np.where(free >= LEAST_FREE, (left**2 @ inside + outside) * m / free**2, np.inf)
    return Ridge(noise[best] / (PENALTIES[best] * largest), errors.min())


def light_ridge_error(model: LinearModel) -> float:
    """`Ridge.error` at one light penalty, for a Φ that has no small singular value."""
    root = model.Phi.light_ridge_root
    assert root is not None
    gemm = get_blas_funcs("gemm", (root,))
    solved = gemm(1, root, gemm(1, root, model.y), trans_a=2)
    return len(root) * abs2(solved).sum(axis=0).mean() / abs2(root).sum() ** 2
