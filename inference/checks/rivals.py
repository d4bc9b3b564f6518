"""Plainer models than the fit's, tried just far enough to tell whether they do far better."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.choice.candidates import (
    POINT_SOURCE_FACTOR,
    as_hypothesis,
    light_ridge_error,
    tuned_ridge,
)
from sppsbl.inference.choice.choosing import FEWEST_ROWS, Fitted, priced_evidence, trial
from sppsbl.inference.choice.folds import cross_validated
from sppsbl.inference.em.defaults import default_a, default_em, final_prior, flat_start
from sppsbl.inference.em.loop import SCHEDULE
from sppsbl.inference.em.solve import Estimate, Settings
from sppsbl.inference.em.step import EM, Pace, State, step
from sppsbl.inference.linear.moments import Moments
from sppsbl.model.base.chance import FALSE_ALARM
from sppsbl.model.base.scalars import abs2
from sppsbl.model.coupling import as_coupling
from sppsbl.model.data.like_columns import not_empty
from sppsbl.model.data.row_map import RowMap
from sppsbl.model.graph import Graph
from sppsbl.model.linear_model import LinearModel
from sppsbl.model.prior import Prior

APART = 1.5  # the squared distance to a rival's x, over that rival's own expected squared error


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
    return tuned_ridge(model).error if model.has_dependent_rows else light_ridge_error(model)


def predicts_better_than_zero(model: LinearModel, estimate: Estimate, settings: Settings) -> bool:
    """Whether it predicts held-out rows with a likelihood ratio that noise alone would not give.

    Under noise alone, the ratio of one fixed prediction passes 1/p with a chance under p. A column
    that is like y by chance is picked in every fold, so p is shared among the N columns.
    """
    if len(model.y) < FEWEST_ROWS:
        return False
    error, share = cross_validated(model, estimate, settings.usual())
    log_ratio = -model.k * model.rows * share * np.log(error)
    return bool(log_ratio > np.log(model.graph.n / FALSE_ALARM))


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


def uncoupled_wins(model: LinearModel, estimate: Estimate, settings: Settings) -> bool:
    """Whether a prior for point sources, with no coupling and a high `a`, beats `estimate`."""
    prior = Prior(a=POINT_SOURCE_FACTOR * default_a(model))
    return _wins(replace(model, coupling=as_coupling("sbl")), prior, model, estimate, settings)


def equal_norms_win(
    model: LinearModel, estimate: Estimate, settings: Settings, column_power: NDArray
) -> bool:
    """Whether the same prior beats `estimate` once the columns of Φ have equal norms."""
    factors = np.where(not_empty(column_power), column_power, 1) ** -0.5
    rival = replace(model, Phi=model.Phi.mapped(RowMap(len(model.y)), factors))
    prior = Prior(a=estimate.prior.a, c=estimate.prior.c, d=estimate.prior.d)
    return _wins(
        rival, prior, model, estimate, settings, np.repeat(factors, model.graph.n // len(factors))
    )


def _wins(
    rival: LinearModel,
    prior: Prior,
    model: LinearModel,
    estimate: Estimate,
    settings: Settings,
    factors: NDArray | float = 1.0,
) -> bool:
    """Whether a rough fit of `rival` has more priced evidence, and an x that is clearly another.

    Its x times `factors` is in the units of the model's.
    """
    found = trial(settings.usual().for_trials(estimate.variances), rival, prior, estimate)
    ours, theirs = (
        priced_evidence(Fitted(as_hypothesis(m, [Prior(*e.prior)]), [m], [e]))
        for m, e in ((model, estimate), (rival, found))
    )
    mean, _, variance, *_ = found.state.moments
    distance = abs2((mean.T * factors).T - estimate.state.moments.mean).mean(axis=1).sum()
    return bool(theirs > ours and distance > APART * np.sum(variance * factors**2))


@lru_cache(maxsize=1)
def _no_edges(n: int) -> Graph:
    return Graph(n, [])
