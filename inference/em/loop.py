"""The loop: `init`, then `step` at the schedule's pace until the change is small."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sppsbl.inference.em import schedule as accelerations
from sppsbl.inference.em.schedule import SCHEDULE, Memory, Schedule
from sppsbl.inference.em.step import EM, State, step
from sppsbl.inference.em.stopping import distance_left
from sppsbl.inference.em.updates import log_posterior
from sppsbl.model.weights import log_density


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
    return Path(Run(state, accelerations.begin(schedule, state)), [])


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
    pace = accelerations.pace(schedule, model, int(run.memory.depth), run.n_iter)
    new = step(em, old, pace)
    move = np.log(new.precision / old.precision)
    refused = em.rule.monotone and not objective(em, new) >= objective(em, old)
    if refused:
        new = step(em, old)  # a plain step always climbs
    memory = accelerations.remember(schedule, run.memory, move, refused)

    change = distance_left(model, old, new, move, run.memory.move)
    return Run(new, memory, run.n_iter + 1, max(change, 1 - pace.a_share))


def objective(em: EM, state: State) -> float:
    """The log posterior density of (log α, log β, log γ), less a constant."""
    alpha, beta, noise_variance, _, moments, rows, _ = state
    prior = em.prior_at(noise_variance)
    total = log_posterior(em.model, prior, alpha, beta, noise_variance, moments.cost)
    return float(total + log_density(rows.weights).sum() if rows else total)
