"""Checks on y, and on what the user says of its rows: gaps, noise and covariates."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import eigvalsh

from sppsbl.model.base.checks import as_amount, as_array, check_magnitude
from sppsbl.model.base.scalars import PerSignal
from sppsbl.model.data.row_map import variances_in

ASYMMETRY = 1e-5  # in a correlation, or its least eigenvalue: more than six saved digits explain


def as_measurements(y: ArrayLike, shape: tuple[int, int], own_shape: object, drop: bool) -> NDArray:
    """y as (M,) or (M, L), with NaN in the rows to `drop`.

    `shape` is Phi's, and `own_shape` the one that an operator gives its output.
    """
    values = as_array(y, "y", gaps=drop, gap_remedy="Fill it in, or pass missing='drop'.")
    values = _in_rows(values.ravel() if values.shape == own_shape else values, shape)
    gaps = np.isnan(values).reshape(len(values), -1)
    if gaps.all():
        raise ValueError("Every value of y is missing, so there is nothing to fit.")
    if (uneven := gaps.any(axis=1) & ~gaps.all(axis=1)).any():
        raise ValueError(
            f"missing='drop' needs the columns of y to have the same gaps, but row "
            f"{np.argmax(uneven)} is missing in only some. Fit the columns in turn, or mark such "
            "rows as missing in all."
        )
    return values


def as_noise(noise_std: ArrayLike | None, signals: int) -> PerSignal | None:
    """None, one number, or one for each of several `signals`."""
    if noise_std is None:
        return None
    values = as_amount(noise_std, "noise_std").ravel()
    if len(values) not in (1, signals):
        each = f", or one for each of the {signals} columns" if signals > 1 else ""
        raise ValueError(
            f"noise_std has {len(values)} values; give one{each}. If the noise differs from row to "
            "row, pass the variances as noise_cov, which will divide each row by its own."
        )
    check_magnitude(values.max(), "noise_std")
    return values[0] if len(values) == 1 else values


def as_noise_cov(noise_cov: ArrayLike, y: NDArray) -> NDArray:
    """(M,) variances, or an (M, M) covariance that is not diagonal."""
    m, cov = len(y), as_array(noise_cov, "noise_cov", squared=True)
    cov = cov.ravel() if cov.shape in ((m, 1), (1, m)) else cov
    if cov.shape not in ((m,), (m, m)):
        raise ValueError(
            f"noise_cov has shape {cov.shape}, but y has {m} rows. Give ({m},) variances or an "
            f"({m}, {m}) covariance; for one level of noise in all rows, use noise_std."
        )
    cov = cov if cov.imag.any() else cov.real.copy()
    if cov.dtype.kind == "c" and (y.dtype.kind != "c" or cov.ndim == 1):
        raise ValueError(
            "noise_cov is complex, but variances, and the noise of a real y, are real."
        )
    variances = variances_in(cov)
    if variances.min() < 0 or not variances.any():
        raise ValueError(
            f"noise_cov is not positive: the variance of row {np.argmin(variances)} is "
            f"{variances.min():.3g}."
        )
    if cov.ndim == 1 or np.count_nonzero(cov) == np.count_nonzero(variances):
        return variances.copy()

    std = np.sqrt(np.where(variances > 0, variances, variances.max()))
    correlation = cov / np.outer(std, std)
    if (skew := np.abs(correlation - correlation.conj().T)).max() > ASYMMETRY:
        i, j = np.unravel_index(np.argmax(skew), skew.shape)
        raise ValueError(
            f"noise_cov is not symmetric: [{i}, {j}] is {cov[i, j]:.6g}, and [{j}, {i}] is "
            f"{cov[j, i]:.6g}. Give the covariance itself, not a factor of it."
        )
    values = eigvalsh(correlation)
    if values[0] < -ASYMMETRY * values[-1]:
        raise ValueError(
            "noise_cov is not positive semi-definite: as a correlation matrix, its least "
            f"eigenvalue is {values[0]:.3g}. Estimate it from complete rows, or shrink it."
        )
    return (cov + cov.conj().T) / 2


def as_covariates(covariates: ArrayLike, rows: int) -> NDArray:
    """(M, K); one covariate may be given as (M,)."""
    values = as_array(covariates, "covariates")
    if values.ndim not in (1, 2) or len(values) != rows:
        raise ValueError(
            f"covariates has shape {values.shape}; give ({rows}, K), with one row for each row of "
            "Phi."
        )
    return values.reshape(rows, -1)


def _in_rows(y: NDArray, shape: tuple[int, int]) -> NDArray:
    m, n = shape
    if y.size == m and (y.ndim < 2 or (y.ndim == 2 and 1 in y.shape)):
        return y.reshape(m)
    y = np.atleast_1d(y)
    if len(y) == m and y.ndim == 2:
        return y
    if y.size == m:
        remedy = "If that is the shape of one signal's measurements, pass y.ravel()."
    elif y.ndim > 2:
        remedy = "Give (M,), or (M, L) for L signals."
    elif len(y) == n or y.shape == (1, n):
        remedy = "Phi looks transposed: pass Phi.T."
    elif y.shape[-1] == m:
        remedy = "y looks transposed: pass y.T, with one signal in each column."
    else:
        remedy = "Phi needs one row for each measurement."
    raise ValueError(f"Phi has shape {shape}, but y has shape {y.shape}. {remedy}")
