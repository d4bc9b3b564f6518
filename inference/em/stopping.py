"""When EM has gone far enough."""

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.em.step import State
from sppsbl.inference.linear.moments import snapshot_mean
from sppsbl.model.problem import Problem
from sppsbl.model.scalars import abs2
from sppsbl.model.types import PerSignal

SLOWEST = 0.95  # the largest ρ that is believed, so that steps of rounding error can end a run
SPENT = 0.85  # past this share of the measurements, x leaves too few to measure the noise


def terminate(change: PerSignal, n_iter: PerSignal, tol: float, max_iter: PerSignal) -> NDArray:
    """Whether each signal is done."""
    return np.logical_or(change < tol, n_iter >= max_iter)


def distance_left(problem: Problem, old: State, new: State, last_move: NDArray) -> PerSignal:
    """How far EM still has to go, judged by its last step and by how fast steps are shrinking.

    If each step is ρ times the last, those to come add up to ρ/(1 − ρ) of this one. A small step
    therefore ends the run only if the one before was clearly larger. ρ is measured on the moves
    of log λ (N,), of which `last_move` is the earlier.
    """
    move = np.log(new.precision / old.precision)
    rate = _dot(move, last_move) / np.maximum(_dot(last_move, last_move), np.finfo(float).tiny)
    rate = np.minimum(np.maximum(rate, 0.5), SLOWEST)
    if problem.noise_std is None:
        # With too few measurements left to measure it, the noise drifts for ever, and x stays put.
        rate = np.where(new.moments.dof < SPENT * problem.rows, rate, 0.5)
    return step_size(problem, old, new) * rate / (1 - rate)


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
    std = _dot(widened, widened) / (4 * len(widened))
    noise = (1.5 * np.log(new.noise_variance / old.noise_variance)) ** 2
    return np.sqrt(np.maximum(np.maximum(mean, std), noise))


def _dot(a: NDArray, b: NDArray) -> PerSignal:
    return np.einsum("i...,i...->...", a, b)
