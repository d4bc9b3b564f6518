"""Finding the noise: a pilot EM in which b and h follow the noise estimate."""

import numpy as np

from sppsbl.inference.em.defaults import flat_start
from sppsbl.inference.em.loop import Listener, Run, Trace, iterate, start
from sppsbl.inference.em.schedule import SCHEDULE
from sppsbl.inference.em.separate import choose
from sppsbl.inference.em.step import EM
from sppsbl.model.types import PerSignal

# The share of y's power at which a learned noise starts: first, and if that start overfits.
LOW_NOISE, HIGH_NOISE = 0.01, 0.3
# Nats of evidence that each degree of freedom must earn: to be above doubt, and to be preferred.
CONVINCING, WORTHWHILE = 1.5, 1.0


def pilot(em: EM, tol: float, max_iter: int, listener: Listener | None) -> tuple[Run, Trace]:
    """A run that ends at a fixed point of the prior that it sets.

    From a low noise, x sometimes fits the noise itself. Such a run earns little evidence for its
    degrees of freedom; a run from a high noise and under full pressure is then made too, and the
    better is kept.
    """
    problem = em.problem
    rows, columns = problem.shape
    # What pure noise can earn; the more columns there are to pick from, the more.
    by_chance = WORTHWHILE + 0.5 * np.log(max(columns / (2 * rows), 1))

    def profit(run: Run, price: float) -> PerSignal:
        all_noise, moments = problem.rows * (np.log(problem.power) + 1), run.state.moments
        return all_noise - moments.cost - 2 * price * moments.dof

    first = start(flat_start(em, LOW_NOISE * problem.power))
    low, low_trace = iterate(em, first, tol, max_iter, SCHEDULE, listener)
    doubtful = profit(low, max(CONVINCING, by_chance)) < 0
    if not np.any(doubtful):
        return low, low_trace
    second = start(flat_start(em, HIGH_NOISE * problem.power))
    second = second._replace(change=np.where(doubtful, np.inf, 0)[()])
    high, high_trace = iterate(em, second, tol, max_iter, SCHEDULE._replace(onset=0), listener)
    only_noise = (profit(high, WORTHWHILE) < 0) & (profit(low, by_chance) < 0)
    better = doubtful & (only_noise | (profit(high, WORTHWHILE) > profit(low, WORTHWHILE)))
    length = max(len(low_trace), len(high_trace))
    traces = [trace + trace[-1:] * (length - len(trace)) for trace in (high_trace, low_trace)]
    best = choose(better, high, low)
    return best, list(np.where(better, *np.array(traces)))[: int(np.max(best.n_iter))]
