"""Plainer models than the fit's, tried just far enough to tell whether they do far better."""

from functools import lru_cache

import numpy as np

from sppsbl.inference.em.defaults import default_em, final_prior, flat_start
from sppsbl.inference.em.schedule import SCHEDULE
from sppsbl.inference.em.step import EM, Pace, State, step
from sppsbl.inference.linear.e_step import has_spectrum
from sppsbl.inference.linear.moments import Moments
from sppsbl.model.coupling import as_coupling
from sppsbl.model.graph import Graph
from sppsbl.model.problem import Problem
from sppsbl.model.types import PerSignal

PENALTIES = np.logspace(-13, 1, 29)[:, None]  # of ridge regression, over Φ's largest gain
LEAST_FREE = 1.5  # with fewer measurements left over, cross-validation says nothing


def prediction_error(problem: Problem, moments: Moments) -> PerSignal:
    """The mean square error on a new y, by generalised cross-validation at fixed λ."""
    return moments.residual * problem.rows / np.maximum(problem.rows - moments.dof, 1e-9) ** 2


def ridge_error(em: EM, state: State) -> PerSignal:
    """The same for ridge regression, at its best penalty; least squares is its limit.

    One penalty is tried where Φ sees every direction well, or is too large to factor.
    """
    problem = em.problem
    if not has_spectrum(problem):
        return prediction_error(problem, flat_start(em, state.noise_variance).moments)
    if (errors := problem.light_ridge_error) is not None:
        return errors if problem.batch else errors.mean()
    U, gain, inside, outside = problem.spectrum
    left = PENALTIES / (gain / (gain[-1] or 1) + PENALTIES)
    free = left.sum(axis=1, keepdims=True) + len(U) - len(gain)
    errors = (left**2 @ inside + outside) * len(U) / free**2
    errors = np.where(free >= LEAST_FREE, errors, np.inf)
    return (errors if problem.batch else errors.mean(axis=1)).min(axis=0)


def uncoupled_variance(em: EM, state: State) -> PerSignal:
    """tr Σ after one deep step of plain SBL from the fit's λ, over the fit's own.

    Around an isolated point the coupling holds the neighbours open, and each adds its error.
    """
    problem = em.problem.coupled_by(_no_edges(em.problem.graph.n), as_coupling("sbl"))
    plain = state._replace(alpha=state.precision, beta=np.zeros((0, *problem.batch)))
    pace = Pace(int(SCHEDULE.depth), 1)
    rival = default_em(problem, em.e_step, {})
    prior = final_prior(rival, {}, state.noise_variance)
    moments = step(
        EM(problem, em.e_step, rival.rule, prior, rival.least_noise), plain, pace
    ).moments
    return moments.variance.sum(axis=0) / state.moments.variance.sum(axis=0)


@lru_cache(maxsize=1)
def _no_edges(n: int) -> Graph:
    return Graph(n, [])
