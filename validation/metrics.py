"""The paper's three measures of recovery (Section VI). None has units."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def nmse(estimate: ArrayLike, truth: ArrayLike) -> float:
    """‖estimate − truth‖² / ‖truth‖², for arrays of one shape.

    Example:
        >>> from sppsbl.validation import metrics
        >>> metrics.nmse([1, 0], [2, 0])
        0.25
    """
    estimate, truth = _pair(estimate, truth)
    return float((np.linalg.norm(estimate - truth) / np.linalg.norm(truth)) ** 2)


def correlation(estimate: ArrayLike, truth: ArrayLike) -> float:
    """The cosine of the angle between two arrays of one shape; 0 if `estimate` is all zero.

    Example:
        >>> from sppsbl.validation import metrics
        >>> metrics.correlation([1, 0], [2, 0])
        1.0
    """
    estimate, truth = _pair(estimate, truth)
    lengths = np.linalg.norm(estimate) * np.linalg.norm(truth)
    return float(np.vdot(estimate, truth).real / lengths) if lengths else 0.0


def srr(support: ArrayLike, truth: ArrayLike) -> float:
    """The support recovery rate: the overlap of two supports over their union.

    Entries that are not zero are in the support. An estimate that is nowhere exactly zero needs
    a threshold first: pass `fit.support`, or `above_noise(...)`.

    Example:
        >>> from sppsbl.validation import metrics
        >>> metrics.srr([True, True, False], [True, False, False])
        0.5
    """
    found, true = (values != 0 for values in _pair(support, truth))
    return float((found & true).sum() / (found | true).sum())


def above_noise(x: ArrayLike, Phi: ArrayLike, noise_std: ArrayLike) -> NDArray:
    """Which entries of `x` (N,) matter: `|x_i| ‖φ_i‖ > σ`, for `Phi` (M, N) and σ in units of y.

    Example:
        >>> from sppsbl.validation import metrics
        >>> metrics.above_noise([2, 0.1], [[1, 0], [0, 1]], 0.5).tolist()
        [True, False]
    """
    return np.abs(x) * np.linalg.norm(np.asarray(Phi), axis=0) > np.asarray(noise_std)


def _pair(estimate: ArrayLike, truth: ArrayLike) -> tuple[NDArray, NDArray]:
    estimate, truth = np.asarray(estimate) + 0.0, np.asarray(truth) + 0.0
    if estimate.shape != truth.shape:
        raise ValueError(f"The estimate has shape {estimate.shape}, and the truth {truth.shape}.")
    if not (np.isfinite(estimate).all() and np.isfinite(truth).all()):
        raise ValueError("The estimate or the truth holds NaN or infinity.")
    if not truth.any():
        raise ValueError("The truth is all zero, so an error relative to it is undefined.")
    return estimate, truth
