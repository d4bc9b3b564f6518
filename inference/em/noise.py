"""Finding the noise: a search among the fixed points of EM, with b and h following σ².

EM can settle at a noise that is too high, and call weak signal noise; or too low, and fit the
noise with x. Which it does depends on where it starts. So it starts low, and where the end looks
doubtful it starts again from the other side. One score decides between any two ends.

`benchmarks/constants.py` varies the constants.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.em.defaults import flat_start, reopened
from sppsbl.inference.em.loop import Listener, Run, Trace, iterate, start
from sppsbl.inference.em.schedule import SCHEDULE, Schedule, onset_steps
from sppsbl.inference.em.separate import choose
from sppsbl.inference.em.step import EM, Cavity, State
from sppsbl.inference.linear.e_step import has_faint_directions
from sppsbl.model.graph import ends
from sppsbl.model.problem import Problem
from sppsbl.model.types import PerSignal
from sppsbl.model.weights import log_density

# Where a run starts, as a share of the power that is still to be explained.
LOW_NOISE, HIGH_NOISE = 0.01, 0.3
# A fit that determines less of min(M, N) than this has room for more signal: if its noise came
# down to where it is, and so never tried lower; or else.
ROOM_FROM_ABOVE, ROOM = 0.45, 0.25
# The nats that fitting one more variance earns from noise alone.
MARGIN = 0.5


class Path(NamedTuple):
    """A run, and how it got there."""

    run: Run
    trace: Trace


def find_noise(
    em: EM,
    first: Run | None,
    schedule: Schedule,
    tol: float,
    max_iter: int,
    listener: Listener | None,
) -> Path:
    """The best fixed point found from `first`, or from a flat start at a low noise."""
    problem = em.problem

    def run_from(state: State, wanted: NDArray, schedule: Schedule, steps: float) -> Path:
        run = start(state)._replace(change=np.where(wanted, np.inf, 0)[()])
        return Path(*iterate(em, run, tol, steps, schedule, listener))

    first = first or start(flat_start(em, first_noise(problem)))
    best = Path(*iterate(em, first, tol, max_iter, schedule, listener))

    # Too high? One strong coefficient can set the scale, and leave the rest for noise. Treat that
    # noise as a new y. A trial that is not ahead once the prior has set in is dropped.
    trial_steps = onset_steps(SCHEDULE, problem) + 1
    going, lower = np.True_, first.state.noise_variance
    while np.any(going := going & _may_hide_signal(em, state := best.run.state, lower)):
        lower = np.maximum(LOW_NOISE * state.noise_variance, problem.least_noise)
        trial = run_from(reopened(em, state, lower), going, SCHEDULE, trial_steps)
        if np.any(going := going & _explains_more(problem, trial.run.state, state)):
            run, more = iterate(em, trial.run, tol, max_iter * going, SCHEDULE, listener)
            going &= _explains_more(problem, run.state, state)
            going &= run.state.noise_variance < state.noise_variance / 2  # and so another end
            best = _choose(going, Path(run, trial.trace + more), best)

    # Too low? Then it is not to be believed even against calling all of y noise.
    low = best.run.state
    all_noise = -problem.k * problem.rows * (np.log(problem.power) + 1)
    if np.any(doubtful := score(problem, low) < all_noise):
        state = flat_start(em, HIGH_NOISE * problem.power)
        high = run_from(state, doubtful, SCHEDULE._replace(onset=0), max_iter)
        best = _choose(doubtful & ~_explains_more(problem, low, high.run.state), high, best)
    return best


def score(problem: Problem, state: State) -> PerSignal:
    """The log evidence, less the nats that it takes to say which coefficients are switched on.

    They can be listed one by one, or by the places where their runs begin and end; the shorter
    list counts. Without this price, picking columns to fit the noise would always pay.
    """
    graph, n = problem.graph, problem.graph.n
    on = 1 - state.precision * state.moments.variance  # from 0 to 1
    count = np.minimum(state.moments.dof, n - state.moments.dof)
    if len(graph.edges):
        at_i, at_j = ends(graph, on)
        count = np.minimum(count, n * np.abs(at_i - at_j).mean(axis=0))
    share = np.maximum(count / n, 1e-12)
    entropy = -share * np.log(share) - (1 - share) * np.log1p(-share)
    # A tall Φ leaves residuals that no choice of variances can fit.
    margin = MARGIN * state.moments.dof * (problem.rows <= n)
    weights = log_density(state.rows.weights).sum() if state.rows else 0.0
    return weights - problem.k * state.moments.cost - n * entropy - margin


def first_noise(problem: Problem) -> PerSignal:
    """A low share of y's power, and no more than y holds where Φ sees least.

    For a tall Φ that bound is the residual of least squares.
    """
    low = LOW_NOISE * problem.power
    if not has_faint_directions(problem):
        return low
    U, _, inside, outside = problem.spectrum
    faint = problem.spectrum.faint
    count = len(U) - np.sum(~faint)
    if not count:
        return low
    bound = (inside[faint].sum(axis=0) + outside) / count
    return np.maximum(
        np.minimum(low, bound if problem.batch else bound.mean()), problem.least_noise
    )


def _may_hide_signal(em: EM, state: State, started_at: PerSignal) -> NDArray:
    room = _has_room(em.problem, state, started_at)
    if em.e_step.variances != "shortcut" or not room.any():
        return room
    return room & ~leftover_is_noise(em.problem, state)


def leftover_is_noise(problem: Problem, state: State) -> NDArray:
    """Whether a sparse signal within the noise is ruled out, for a wide and incoherent Φ.

    For the coefficients that are off, noise alone makes z = |q|²/s a gamma variate of shape k.
    Were half of that noise the work of K ≤ M/2 coefficients, the mean of z² would be larger by a
    share of M²/(4NK) ≥ M/(2N). Only on a large problem is its standard error well below that.
    """
    cavity, k, n = Cavity.of(state), problem.k, problem.graph.n
    off = state.precision * state.moments.variance > 0.5
    z, count = off * cavity.q2 / np.maximum(cavity.s, 1e-300), np.maximum(off.sum(axis=0), 1)
    excess = count * (z**2).sum(axis=0) / np.maximum(z.sum(axis=0) ** 2, 1e-300) / (1 + 1 / k) - 1
    error = np.sqrt(2 / (k * (k + 1) * count))
    return (np.maximum(excess, 0) + 3 * error < problem.rows / (2 * n)) & (problem.rows < n)


def _has_room(problem: Problem, state: State, started_at: PerSignal) -> NDArray:
    room = np.where(state.noise_variance < started_at / 2, ROOM_FROM_ABOVE, ROOM)
    few = state.moments.dof < room * min(problem.rows, problem.graph.n)
    return np.logical_and(few, state.noise_variance > 2 * problem.least_noise)


def _explains_more(problem: Problem, state: State, other: State) -> NDArray:
    return np.greater(score(problem, state), score(problem, other))


def _choose(condition: NDArray, chosen: Path, other: Path) -> Path:
    """For each signal, one of two paths. The shorter trace repeats its last row."""
    if not np.any(condition):
        return other
    length = max(len(chosen.trace), len(other.trace))
    traces = [path.trace + path.trace[-1:] * (length - len(path.trace)) for path in (chosen, other)]
    run = choose(condition, chosen.run, other.run)
    return Path(run, list(np.where(condition, *np.array(traces)))[: int(np.max(run.n_iter))])
