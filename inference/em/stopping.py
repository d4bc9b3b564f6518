"""When EM has gone far enough."""

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.em.step import State
from sppsbl.inference.linear.moments import snapshot_mean
from sppsbl.model.problem import Problem
from sppsbl.model.scalars import abs2
from sppsbl.model.types import PerSignal


def terminate(change: PerSignal, n_iter: PerSignal, tol: float, max_iter: int) -> NDArray:
    """Whether each signal is done."""
    return np.logical_or(change < tol, n_iter >= max_iter)


def step_size(problem: Problem, old: State, new: State) -> PerSignal:
    """The size of a step: the largest of three measures, none of which has units.

    They are the root-mean-square move of μ in posterior standard deviations, over the
    coefficients that the data determine; that of log std; and three times that of log σ.
    """
    now, before = new.moments, old.moments
    moved = abs2(now.mean - before.mean)
    moved = moved if problem.batch else snapshot_mean(moved)
    mean = _dot(moved, 1 / now.variance) / np.maximum(now.dof, 1)
    widened = np.log(now.variance / before.variance)
    rows, columns = problem.shape
    slowness = max(columns / (4 * rows), 1)  # on a very wide Φ every step is small
    std = _dot(widened, widened) * slowness**2 / (4 * len(widened))
    noise = (1.5 * np.log(new.noise_variance / old.noise_variance)) ** 2
    return np.sqrt(np.maximum(np.maximum(mean, std), noise))


def _dot(a: NDArray, b: NDArray) -> PerSignal:
    return np.einsum("i...,i...->...", a, b)
