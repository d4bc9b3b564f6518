"""The cheap sweep of the Gibbs sampler, which needs products with Φ and no factor.

Take a diagonal D such that D − ΦᴴΦ is positive semidefinite, and imagine further measurements
whose Gram matrix is that difference. Draw them given x. Together with y they make the likelihood
of x diagonal, with the precision s = D/σ² and the score

    q = (Dx + Φᴴ(y − Φx))/σ² + √s u,   u ~ N(0, I − ΨᴴΨ),   Ψ = ΦD^(−½).

So α can move with x integrated out at a cost of O(N), and then x_i ~ N(q_i/p_i, 1/p_i) with
p = s + λ. The larger D has to be, the more tightly q holds x, and the slower the chain.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator
from scipy.special import expit, gammaln

from sppsbl.inference.chains.target import Draw, Target
from sppsbl.inference.gibbs import metropolis
from sppsbl.inference.gibbs.metropolis import Coupled, Moves
from sppsbl.model.base.scalars import abs2, half, standard_normal
from sppsbl.model.data.like_columns import unit_columns
from sppsbl.model.noise import LOG_SCALES, RATES, SHAPES

# `benchmarks/constants.py gibbs` varies these.
TURNS, OPERATOR_TURNS = 5.0, 1.5  # Metropolis moves for each α in a sweep
ROBUST_SWEEPS = 2  # sweeps for each draw of a robust model's weights
TINY = 1e-200  # keeps a weight positive


class Sweeper(NamedTuple):
    """Φ, the diagonal D, and the means to draw u."""

    Phi: NDArray | LinearOperator
    PhiH: NDArray | LinearOperator
    root: NDArray  # √D, (N, 1)
    B: NDArray | LinearOperator  # such that u = e − BᴴBe for standard noise e
    BH: NDArray | LinearOperator
    largest: float  # the largest eigenvalue of ΦᴴΦ, once its columns have norm 1


def sweeper_of(target: Target) -> Sweeper:
    """D in proportion to each column's ‖φ‖², so that one long column does not slow the rest."""
    if given := target.operator:  # ΦΦᴴ = gain × I, so that I − ΨᴴΨ is a projection
        maps = {"matmat": given.forward, "rmatmat": given.adjoint}
        maps |= {"matvec": given.forward, "rmatvec": given.adjoint}  # which get columns too
        Phi, root = LinearOperator(given.shape, dtype=target.y.dtype, **maps), target.gain**0.5
        return Sweeper(Phi, Phi.H, np.full((given.shape[1], 1), root), Phi / root, Phi.H / root, 1)
    unit, norms = unit_columns(target.Phi)
    _, singular, Vh = np.linalg.svd(unit, full_matrices=False)
    largest = max(singular[0] ** 2, 1.0)
    B = np.sqrt(1 - np.sqrt(1 - singular**2 / largest))[:, None] * Vh
    Phi = np.array(target.Phi, order="C")  # numba compiles anew for other layouts
    return Sweeper(Phi, Phi.conj().T.copy(), math.sqrt(largest) * norms, B, B.conj().T, largest)


def sweep(
    target: Target,
    sweeper: Sweeper,
    count: int,
    z: Draw,
    state: Coupled,
    moves: Moves,
    rng: Generator,
) -> Draw:
    """So many sweeps. They move the α in `state`, and return new values of the rest.

    The last u travels in `z`, and so does the share of Metropolis moves taken.
    """
    n, columns = z["x"].shape
    fresh = standard_normal(rng, (count + 1, 2, n, columns), half(target.y) == 1)
    e = fresh[:, 0].swapaxes(0, 1).reshape(n, -1)
    fresh[:, 0] -= (sweeper.BH @ (sweeper.B @ e)).reshape(n, -1, columns).swapaxes(0, 1)
    x, u, sigma, weights = z["x"], z.get("u", fresh[-1, 0]), z["noise_std"], z.get("weights")
    shape = target.prior.g + target.k * target.form.rows if target.noise_std is None else 0.0

    def run(y: NDArray, sigma: float, shape: float, fresh: NDArray) -> tuple:
        function, turns = metropolis.sweeps, TURNS
        if target.operator:
            function, turns = metropolis.sweeps.py_func, OPERATOR_TURNS  # type: ignore[attr-defined]
        data = sweeper.Phi, sweeper.PhiH, np.array(y, order="C"), sweeper.root
        now = np.array(x, order="C"), u, float(sigma), (float(shape), float(target.prior.h))
        return function(*data, *now, fresh, int(turns * n), state, moves, rng)

    if weights is None:
        x, u, sigma, accepted = run(target.y, sigma, shape, fresh[:-1])
        return z | {"x": x, "u": u, "noise_std": sigma, "acceptance_rate": accepted}

    for part in np.array_split(fresh[:-1], max(count // ROBUST_SWEEPS, 1)):
        y, fitted = target.y, sweeper.Phi @ x
        if target.covariates is not None:
            y = y - covariate_term(target.covariates, y - fitted, sigma, weights, rng)
        x, u, _, accepted = run(*evened(y, fitted, sigma, weights, rng), 0.0, part)
        misfit = half(y) * abs2(y - sweeper.Phi @ x).sum(axis=1)
        if shape:
            sigma = np.sqrt((target.prior.h + weights @ misfit) / rng.standard_gamma(shape))
        weights = weights_given_misfit(misfit / sigma**2, target.k, rng)
    return z | {"x": x, "u": u, "noise_std": sigma, "acceptance_rate": accepted, "weights": weights}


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
