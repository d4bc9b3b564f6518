"""The Gibbs steps that a robust model adds, where row m has the noise variance σ²/w_m."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from scipy.special import gammaln

from sppsbl.inference.mcmc.target import Target
from sppsbl.model.types import AnyArray
from sppsbl.model.weights import LOG_SCALES, RATES, SHAPES

TINY = 1e-200  # keeps a weight positive


class RowVariates(NamedTuple):
    """The further random numbers of a robust model's sweep."""

    effects: AnyArray  # standard noise of y's kind, (P, L)
    even: AnyArray  # the same, (R, L)
    part: AnyArray  # uniform, (R,)
    weights: AnyArray  # Gamma(shape + k, 1) for each part of the prior, (R, 2)


def covariate_term(
    target: Target, x: Array, sigma: Array, weights: Array, variates: RowVariates
) -> Array:
    """The covariates times a draw of their effects given x, (R, L); zero if there are none."""
    if target.covariates is None:
        return jnp.zeros(())
    root = jnp.sqrt(weights)[:, None]
    Q, R = jnp.linalg.qr(root * target.covariates)
    along = Q.conj().T @ (root * (target.y - target.Phi @ x)) + sigma * variates.effects
    return target.covariates @ solve_triangular(R, along)


def evened(
    y: AnyArray, fitted: AnyArray, sigma: Array, weights: Array, variates: RowVariates
) -> tuple[Array, Array]:
    """A draw of y as it was before each row got its further noise; and the noise that all share.

    Split each row's noise into that of the quietest row and the rest. Given the first part alone
    the noise is white again, as the steps in α need.
    """
    share, even = (weights / weights.max())[:, None], sigma / jnp.sqrt(weights.max())
    return fitted + share * (y - fitted) + even * jnp.sqrt(1 - share) * variates.even, even


def weights_given_misfit(misfit: Array, k: float, variates: RowVariates) -> Array:
    """Draw whether each row is sound or bad, with w integrated out; then w ~ Gamma.

    `misfit` (R,) is ½|y_m − φ_m x|²/σ² for real data, summed over snapshots.
    """
    rates = RATES + misfit[:, None]
    evidence = LOG_SCALES + gammaln(SHAPES + k)
    sound, bad = (evidence - (SHAPES + k) * jnp.log(rates)).T
    drawn = variates.weights / rates
    is_bad = variates.part < jax.nn.sigmoid(bad - sound)
    return jnp.maximum(jnp.where(is_bad, drawn[:, 1], drawn[:, 0]), TINY)
