"""When EM has gone far enough."""

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.em.step import State
from sppsbl.inference.linear.moments import snapshot_mean
from sppsbl.model.linear_model import LinearModel
from sppsbl.model.scalars import abs2

# The ρ at which `tol` bounds the last step itself; and the largest that is believed, so that steps
# of rounding error can end a run.
USUAL, SLOWEST = 0.65, 0.97
TRIAL_TOL, TRIAL_STEPS = 0.2, 60  # the limits of a rough fit, which is only to be compared
MOST_IN_USE = 0.85  # past this share of the measurements, x leaves too few to measure the noise


def distance_left(
    model: LinearModel, old: State, new: State, move: NDArray, last_move: NDArray
) -> float:
    """How far EM still has to go, judged by its last step and by how fast steps are shrinking.

    If each step is ρ times the last, those to come add up to ρ/(1 − ρ) of this one. A small step
    therefore ends the run only if the one before was clearly larger. ρ is measured on the last
    two moves of log λ, (N,).
    """
    rate = move @ last_move / (last_move @ last_move + 1e-300)
    # With too few measurements left to measure it, the noise drifts for ever, and x stays put.
    drifts = model.noise_std is None and new.moments.dof >= MOST_IN_USE * model.rows
    rate = USUAL if drifts else min(max(rate, USUAL), SLOWEST)
    return step_size(old, new) * (rate / (1 - rate) * (1 - USUAL) / USUAL)


def step_size(old: State, new: State) -> float:
    """The size of a step: the largest of three measures, none of which has units.

    They are the root-mean-square move of μ in posterior standard deviations, over the
    coefficients that the data determine; that of log std; and three times that of log σ.
    """
    now, before = new.moments, old.moments
    mean = snapshot_mean(abs2(now.mean - before.mean)) @ (1 / now.variance) / max(now.dof, 1)
    widened = np.log(now.variance / before.variance)
    std = widened @ widened / (4 * len(widened))
    noise = (1.5 * np.log(new.noise_variance / old.noise_variance)) ** 2
    return np.sqrt(max(mean, std, noise))
