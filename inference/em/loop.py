"""The loop: `init`, then `step` at the schedule's pace until `terminate`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.em import schedule as accelerations
from sppsbl.inference.em.schedule import SCHEDULE, Memory, Schedule
from sppsbl.inference.em.separate import choose, put, take
from sppsbl.inference.em.step import EM, State, step
from sppsbl.inference.em.stopping import distance_left, terminate
from sppsbl.inference.em.updates import log_posterior
from sppsbl.model.types import PerSignal
from sppsbl.model.weights import log_density


class Run(NamedTuple):
    """Where EM stands."""

    state: State
    memory: Memory
    n_iter: PerSignal
    change: PerSignal  # the distance left, which `tol` bounds; never small under part pressure


# After each step: the change, σ² and, if the rule is monotone, the objective.
Trace = list[tuple[PerSignal, ...]]
Listener = Callable[[float], None]  # hears the largest change after each step


def start(state: State, schedule: Schedule = SCHEDULE) -> Run:
    """A run that has taken no step yet."""
    zeros = np.zeros(np.shape(state.noise_variance))[()]
    return Run(state, accelerations.begin(schedule, state), zeros, zeros + np.inf)


def iterate(
    em: EM,
    run: Run,
    tol: float,
    max_iter: PerSignal,
    schedule: Schedule = SCHEDULE,
    listener: Listener | None = None,
) -> tuple[Run, Trace]:
    """Go on from `run` until the change is below `tol`, or `max_iter` steps are taken in all."""
    trace: Trace = []
    while not (done := terminate(run.change, run.n_iter, tol, max_iter)).all():
        if em.problem.batch:
            run = _advance_each(em, run, schedule, ~done)
        else:
            run = advance(em, run, schedule, int(run.memory.depth))
        climbed = (objective(em, run.state),) if em.rule.monotone else ()
        trace.append((run.change, run.state.noise_variance, *climbed))
        if listener:
            listener(np.max(run.change))
    return run, trace


def advance(em: EM, run: Run, schedule: Schedule, depth: int) -> Run:
    """One step with `depth` updates of α, as the schedule and the stopping rule see it."""
    old, problem = run.state, em.problem
    pace = accelerations.pace(schedule, problem, depth, run.n_iter)
    new = step(em, old, pace)
    move = np.log(new.precision / old.precision)
    refused = em.rule.monotone and ~np.greater_equal(objective(em, new), objective(em, old))
    if em.rule.monotone and np.any(refused):
        new = choose(refused, step(em, old), new)  # a plain step always climbs
    memory = accelerations.remember(schedule, run.memory, move, refused)

    change = distance_left(problem, old, new, move, run.memory.move)
    return Run(new, memory, run.n_iter + 1, np.maximum(change, 1 - pace.pressure))


def objective(em: EM, state: State) -> PerSignal:
    """The log posterior density of (log α, log β, log γ), less a constant."""
    alpha, beta, noise_variance, _, moments, rows = state
    prior = em.prior_at(noise_variance)
    total = log_posterior(em.problem, prior, alpha, beta, noise_variance, moments.cost)
    return total + log_density(rows.weights).sum() if rows else total


def _advance_each(em: EM, run: Run, schedule: Schedule, going: NDArray) -> Run:
    """Advance the separate signals that are still `going`; those of one depth go together."""
    depths = np.where(going, run.memory.depth, 0).astype(int)
    for depth in np.unique(depths[going]):
        signals = np.flatnonzero(depths == depth)
        if len(signals) == len(depths):
            return advance(em, run, schedule, depth)
        run = put(run, signals, advance(take(em, signals), take(run, signals), schedule, depth))
    return run
