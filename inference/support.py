"""Which coefficients stand out from zero: alone, over snapshots, or together with their like."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_blas_funcs

from sppsbl.inference.chance import variance_limit
from sppsbl.inference.linear.e_step import blas_threads, can_factor
from sppsbl.inference.linear.spread import variances_of
from sppsbl.model.problem import Problem
from sppsbl.model.scalars import abs2

if TYPE_CHECKING:
    from sppsbl.inference.result import Fit

# A coefficient is in the support when its mean is this many std from zero. EM's std are about
# 0.8 of the posterior's, so this stands for two of those.
SUPPORT_Z = 2.5
# Columns are alike when their squared correlation is above this: a beam's half-power width.
ALIKE = 0.5
MOST_POOLED, POOL_ENTRIES = 256, 2**22  # limits on the coefficients looked at, and on those times N


def support_of(fit: "Fit") -> NDArray:
    """`Fit.support`."""
    problem = fit.problem
    found = standing_alone(problem, fit.mean, fit.std, SUPPORT_Z, fit.precision)
    if fit.variances == "shortcut":  # which holds only where no columns are alike
        return found
    noise_variance = fit.noise_std**2
    with blas_threads(problem, fit.method):
        power, spreads = variances_of(
            problem, problem.in_units(fit.precision, 2), noise_variance, fit.method, fit.seed
        )
        means = np.hsplit(problem.in_units(fit.mean, -1).reshape(len(fit.mean), -1), len(spreads))
        blocks = zip(means, np.broadcast_to(noise_variance, len(spreads)), spreads, strict=True)
        peaks = [standing_together(problem, m, power, noise, f) for m, noise, f in blocks]
    return found | (peaks[0] if found.ndim == 1 else np.column_stack(peaks))


def standing_alone(
    problem: Problem, mean: NDArray, std: NDArray, z: float, precision: NDArray | None = None
) -> NDArray:
    """Booleans shaped like `mean`: whether it is more than `z` of its `std` from zero.

    Joint snapshots are judged by their mean square, against a limit that falls as they add up.
    If λ is given, the data must also reach that limit with the coefficient's own prior taken away.
    """
    score = abs2(mean) / np.maximum(std**2, np.finfo(float).tiny)
    if problem.snapshots == 1:
        return score > z**2
    limit, score = chance_limit(problem, z), score.mean(axis=1)
    # With its variance fitted, a coefficient's score is about 1 less than the cavity's.
    found = score > limit - 1 + 1 / problem.snapshots
    if precision is not None:
        found &= score > limit * (1 - precision * std[:, 0] ** 2)
    return np.repeat(found[:, None], mean.shape[1], axis=1)


def chance_limit(problem: Problem, z: float) -> float:
    """What the mean of L squared standard scores exceeds by chance 1/L as often as one does z²."""
    if problem.snapshots == 1:
        return z**2
    return variance_limit(math.erfc(z / math.sqrt(2)) / problem.snapshots, 2 * problem.k)


def overlaps(problem: Problem, chosen: NDArray, column_power: NDArray) -> NDArray:
    """(K, N): φ_iᴴφ_j/‖φ_i‖² for each `chosen` i where column j is like it, and 0 elsewhere."""
    if can_factor(problem):
        matrix = problem.matrix  # by SciPy's BLAS, whose threads are the ones that are awake
        gram = get_blas_funcs("gemm", (matrix,))(1, matrix.T, matrix[:, chosen].conj()).T
    else:
        picks = 1.0 * (np.arange(problem.shape[1])[:, None] == chosen)
        gram = problem.operator.adjoint(problem.operator.forward(picks)).conj().T
    own = gram[np.arange(len(chosen)), chosen].real[:, None]
    alike = abs2(gram) > ALIKE * own * column_power
    return np.where(alike, gram, 0) / np.maximum(own, np.finfo(float).tiny)


def strongest(energy: NDArray, least: float) -> NDArray:
    """The numbers of the largest entries of `energy` (N,) above `least`, as many as are pooled."""
    most = max(min(MOST_POOLED, POOL_ENTRIES // len(energy)), 1)
    above = np.flatnonzero(energy > least)
    return above[np.argsort(-energy[above])[:most]]


def standing_together(
    problem: Problem,
    mean: NDArray,
    column_power: NDArray,
    noise_variance: float,
    variance_of: Callable[[NDArray], NDArray],
) -> NDArray:
    """Booleans (N,): the peaks that are spread over columns so alike that none stands out alone.

    The amplitude along φ_i is the sum of x over the columns like it. Where that sum is clear of
    zero, the coefficients that carry at least half as much as its largest are in the support.

    Args:
        mean: (N, L), of one λ.
        variance_of: From A (K, N), diag(AΣAᴴ).
    """
    found, energy = np.zeros(len(mean), bool), abs2(mean).mean(axis=1) * column_power
    # Even spread over every column, a peak under this level would not be clear of the noise.
    chosen = strongest(energy, noise_variance / len(mean) ** 2)
    sums = overlaps(problem, chosen, column_power)
    members = sums != 0
    leading = (members.sum(axis=1) > 1) & (4 * energy[chosen] >= (members * energy).max(axis=1))
    if leading.any():
        power = abs2(sums[leading] @ mean).mean(axis=1)
        limit = chance_limit(problem, SUPPORT_Z)
        found[chosen[leading]] = power > limit * variance_of(sums[leading])
    return found
