"""The accelerations: the `Pace` of each step. None of them moves a fixed point.

`benchmarks/schedule.py` measures what each one buys, and how its constant could be refitted.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.em.step import Pace, State
from sppsbl.model.linear_model import LinearModel


class Schedule(NamedTuple):
    """The accelerations and their constants.

    Attributes:
        depth: The most updates of α for each E-step. They cost O(N), and save E-steps.
        growth: Depth is gained at this rate for each step. Full depth at once would set to
            zero blocks that are still forming.
        backoff: Depth is divided by this when a step undoes the last. On coherent columns the
            cavities overlap, so deep steps overshoot.
        noise_updates: Updates of the noise for each E-step. One alone creeps when most of the
            measurements are used up by x.
        onset: `a` rises to its full value over this many steps for each unit of N/M, since a wide
            Φ learns less in a step. With the full `a` at once, blocks are set to zero before
            they have formed.
        longest_onset: A cap on that number of steps, for a very wide Φ.
        beta_waits: Whether a learned β keeps its prior mean until `a` has its full value. It ends
            near that mean, and its cubic is a sixth of a small step.
    """

    depth: float = 8
    growth: float = 1.0
    backoff: float = 2.0
    noise_updates: int = 4
    onset: float = 3.3
    longest_onset: float = 40
    beta_waits: bool = True


SCHEDULE = Schedule()
SUDDEN = Schedule(onset=0)  # for a start in which blocks have formed already


class Memory(NamedTuple):
    """What the schedule carries from one step to the next."""

    depth: float  # of the next step; its whole part counts
    ceiling: float  # the depth that has not yet swung
    move: NDArray  # of log λ in the last step, (N,)


def begin(schedule: Schedule, state: State) -> Memory:
    """The memory before the first step."""
    return Memory(1, schedule.depth, np.zeros_like(state.precision))


def pace(schedule: Schedule, model: LinearModel, depth: int, n_iter: int) -> Pace:
    """The pace of the step that follows `n_iter` others."""
    a_share = min((n_iter + 1) / onset_steps(schedule, model), 1) ** 3
    waits = schedule.beta_waits and model.coupling.learns_beta and a_share < 1
    return Pace(depth, schedule.noise_updates, a_share, not waits)


def onset_steps(schedule: Schedule, model: LinearModel) -> float:
    """The number of steps until `a` has its full value."""
    rows, columns = model.shape
    return max(min(schedule.onset * columns / rows, schedule.longest_onset), 1)


def remember(schedule: Schedule, memory: Memory, move: NDArray, refused: bool) -> Memory:
    """The memory after a step that moved log λ by `move`, or that was `refused` as too deep."""
    swings = refused or 2 * (move @ memory.move) < -(move @ move)
    ceiling = max(memory.depth / schedule.backoff, 1) if swings else memory.ceiling
    return Memory(min(memory.depth + schedule.growth, ceiling), ceiling, move)
