"""Plainer models than the fit's, tried just far enough to tell whether they do far better."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from sppsbl.inference.em.defaults import default_em, final_prior, flat_start
from sppsbl.inference.em.schedule import SCHEDULE
from sppsbl.inference.em.step import EM, Pace, State, step
from sppsbl.inference.linear.moments import Moments
from sppsbl.inference.linear.ridge import light_ridge_error, tuned_ridge
from sppsbl.model.coupling import as_coupling
from sppsbl.model.graph import Graph
from sppsbl.model.linear_model import LinearModel


def prediction_error(model: LinearModel, moments: Moments) -> float:
    """The mean square error on a new y, by generalised cross-validation at fixed λ."""
    return moments.residual * model.rows / max(model.rows - moments.dof, 1e-9) ** 2


def ridge_error(em: EM, state: State) -> float:
    """The same for ridge regression, at its best penalty; least squares is its limit.

    One penalty is tried where Φ sees every direction well, or is too large to factor.
    """
    model = em.model
    if not model.Phi.has_spectrum(model.y):
        return prediction_error(model, flat_start(em, state.noise_variance).moments)
    return tuned_ridge(model).error if model.has_faint_directions else light_ridge_error(model)


def uncoupled_variance(em: EM, state: State) -> float:
    """tr Σ after one deep step of plain SBL from the fit's λ, over the fit's own.

    Around an isolated point the coupling holds the neighbours open, and each adds its error.
    """
    model = replace(em.model, graph=_no_edges(em.model.graph.n), coupling=as_coupling("sbl"))
    plain = state._replace(alpha=state.precision, beta=np.zeros(0))
    pace = Pace(int(SCHEDULE.depth), 1)
    rival = default_em(model, em.e_step, {})
    prior = final_prior(rival, {}, state.noise_variance)
    after = step(EM(model, em.e_step, rival.rule, prior, rival.least_noise), plain, pace)
    return after.moments.variance.sum() / state.moments.variance.sum()


@lru_cache(maxsize=1)
def _no_edges(n: int) -> Graph:
    return Graph(n, [])
