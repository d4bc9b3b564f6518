"""The one loop of EM: the pace of each step, and when to stop.

None of the accelerations moves a fixed point. `benchmarks/schedule.py` measures what each
one buys, and how its constant could be refitted.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.em.step import EM, Pace, State, step
from sppsbl.inference.em.updates import log_posterior
from sppsbl.inference.linear.moments import snapshot_mean
from sppsbl.model.base.scalars import abs2
from sppsbl.model.linear_model import LinearModel
from sppsbl.model.noise import log_density

# The ρ at which `tol` bounds the last step itself; and the largest that is believed, so that steps
# of rounding error can end a run.
USUAL, SLOWEST = 0.65, 0.97
TRIAL_TOL, TRIAL_STEPS = 0.2, 60  # the limits of a rough fit, which is only to be compared
MOST_IN_USE = 0.85  # past this share of the measurements, x leaves too few to measure the noise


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


def pace_of(schedule: Schedule, model: LinearModel, depth: int, n_iter: int) -> Pace:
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


class Run(NamedTuple):
    """Where EM stands."""

    state: State
    memory: Memory
    n_iter: int = 0
    change: float = np.inf  # the distance left, which `tol` bounds; never small while `a` is rising


class Path(NamedTuple):
    """A run, and how it got there."""

    run: Run
    trace: list[tuple[float, ...]]  # after each step: the change, σ² and any objective


Listener = Callable[[float], None]  # hears the change after each step


def start(state: State, schedule: Schedule = SCHEDULE) -> Path:
    """A run that has taken no step yet."""
    return Path(Run(state, begin(schedule, state)), [])


def iterate(
    em: EM,
    path: Path,
    tol: float,
    max_iter: float,
    schedule: Schedule = SCHEDULE,
    listener: Listener | None = None,
) -> Path:
    """Go on from `path` until the change is below `tol`, or `max_iter` steps are taken in all."""
    run, trace = path.run, list(path.trace)
    while not run.change < tol and run.n_iter < max_iter:
        run = advance(em, run, schedule)
        climbed = (objective(em, run.state),) if em.rule.monotone else ()
        trace.append((run.change, run.state.noise_variance, *climbed))
        if listener:
            listener(run.change)
    return Path(run, trace)


def advance(em: EM, run: Run, schedule: Schedule) -> Run:
    """One step, as the schedule and the stopping rule see it."""
    old, model = run.state, em.model
    pace = pace_of(schedule, model, int(run.memory.depth), run.n_iter)
    new = step(em, old, pace)
    move = np.log(new.precision / old.precision)
    refused = em.rule.monotone and not objective(em, new) >= objective(em, old)
    if refused:
        new = step(em, old)  # a plain step always climbs
    memory = remember(schedule, run.memory, move, refused)

    change = distance_left(model, old, new, move, run.memory.move)
    return Run(new, memory, run.n_iter + 1, max(change, 1 - pace.a_share))


def objective(em: EM, state: State) -> float:
    """The log posterior density of (log α, log β, log γ), less a constant."""
    alpha, beta, noise_variance, _, moments, rows, _ = state
    prior = em.prior_at(noise_variance)
    total = log_posterior(em.model, prior, alpha, beta, noise_variance, moments.cost)
    return float(total + log_density(rows.weights).sum() if rows else total)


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
