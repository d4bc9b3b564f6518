"""Where a robust fit starts. An outlier that x has once been bent to explain stays hidden."""

from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.chance import variance_limit
from sppsbl.inference.em.defaults import flat_start
from sppsbl.inference.em.loop import Listener, Path, iterate, start
from sppsbl.inference.em.noise import LOW_NOISE, first_noise, score
from sppsbl.inference.em.step import EM
from sppsbl.inference.em.stopping import TRIAL_STEPS, TRIAL_TOL

# Every row starts at one of these weights. A low one lets a row's noise compete with x for y.
START_WEIGHTS = (1.0, 0.1, 0.01)
TRIMMINGS, GROSS = 5, 3.0  # rounds of leaving out rows that miss by this many times the usual


def robust_start(em: EM, noise_variance: float | None, listener: Listener | None) -> Path:
    """The start, of several, from which a short run scores best.

    They start at `noise_variance`, or if that is None at a low share of what is not outliers.
    """
    model, trimmed = em.model, _without_gross_outliers(em)
    starts = [np.minimum(trimmed, weight) for weight in START_WEIGHTS]
    starts += [np.ones(len(trimmed))] * bool(trimmed.min() < 1)  # they may be signal after all
    tried = []
    for weights in starts:
        seen = model.weighted(trimmed if weights.min() < 1 else None)
        noise = first_noise(seen) if noise_variance is None else noise_variance
        first = start(flat_start(em, noise, seen.power, weights))
        end = iterate(em, first, TRIAL_TOL, TRIAL_STEPS, listener=listener).run.state
        tried.append((float(score(model, end)), first))
    return max(tried, key=itemgetter(0))[1]


def _without_gross_outliers(em: EM) -> NDArray:
    """Weights of 1, but tiny where even a flat prior on x predicts a row far worse than most."""
    model = em.model
    assert model.robust is not None
    weights, typical = np.ones(len(model.robust.y)), variance_limit(0.5, 2 * model.k)
    # The first round gives x no room, since a flat x would smear large outliers over all rows.
    for room in [1e-9] + [1.0] * TRIMMINGS:
        noise = LOW_NOISE * (power := model.weighted(weights).power)
        rows = flat_start(em, noise, room * power, weights).rows
        assert rows is not None
        surprise = rows.missed / (rows.spread + noise)
        gross = surprise > GROSS**2 * np.median(surprise) / typical
        weights = noise / np.where(gross, np.maximum(rows.missed, noise), noise)
        if room == 1 and not gross.any():
            break
    return weights
