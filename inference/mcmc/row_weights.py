"""The Gibbs steps that a robust model adds, where row m has the noise variance σ²/w_m."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import expit, gammaln

from sppsbl.model.scalars import half, standard_normal
from sppsbl.model.weights import LOG_SCALES, RATES, SHAPES

TINY = 1e-200  # keeps a weight positive


def covariate_term(
    covariates: NDArray, residual: NDArray, sigma: float, weights: NDArray, rng: Generator
) -> NDArray:
    """The `covariates` (M, P) times a draw of their effects, given y − Φx (M, L)."""
    root = np.sqrt(weights)[:, None]
    Q, R = np.linalg.qr(root * covariates)
    noise = standard_normal(rng, (len(R), residual.shape[1]), half(residual) == 1)
    return covariates @ np.linalg.solve(R, Q.conj().T @ (root * residual) + sigma * noise)


def evened(
    y: NDArray, fitted: NDArray, sigma: float, weights: NDArray, rng: Generator
) -> tuple[NDArray, float]:
    """A draw of y as it was before each row got its further noise; and the noise that all share.

    Split each row's noise into that of the quietest row and the rest. Given the first part alone
    the noise is white again, as the steps in α need.
    """
    share, even = (weights / weights.max())[:, None], sigma / np.sqrt(weights.max())
    noise = standard_normal(rng, y.shape, half(y) == 1)
    return fitted + share * (y - fitted) + even * np.sqrt(1 - share) * noise, even


def weights_given_misfit(misfit: NDArray, k: float, rng: Generator) -> NDArray:
    """Draw whether each row is sound or bad, with w integrated out; then w ~ Gamma.

    `misfit` (M,) is ½|y_m − φ_m x|²/σ² for real data, summed over snapshots.
    """
    rates = RATES + misfit[:, None]
    sound, bad = (LOG_SCALES + gammaln(SHAPES + k) - (SHAPES + k) * np.log(rates)).T
    part = (rng.random(len(misfit)) < expit(bad - sound)).astype(int)
    return np.maximum(rng.standard_gamma(SHAPES[part] + k) / (RATES[part] + misfit), TINY)
