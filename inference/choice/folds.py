"""Cross-validation over the rows of a standard model."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.em.estimate import Estimate
from sppsbl.inference.em.solve import Settings, solve
from sppsbl.model.linear_model import LinearModel
from sppsbl.model.prior import Prior
from sppsbl.model.row_map import RowMap
from sppsbl.model.scalars import abs2

# With fewer and larger folds, too few rows are left for recovery, and every sparse model fails.
FOLDS = 10
ENOUGH = 400  # held-out rows that make further folds needless
FOLD_TOL = 0.1


def folds_of(rows: int, seed: int) -> list[NDArray]:
    """The rows that are held out in turn."""
    folds = np.array_split(np.random.default_rng(seed).permutation(rows), min(FOLDS, rows))
    return folds[: -(-ENOUGH // len(folds[0]))]


def held_out_error(
    folds: list[NDArray], settings: Settings, model: LinearModel, estimate: Estimate
) -> float:
    """The mean square error on held-out rows.

    Each fold is fitted under the prior and the noise of `estimate`. It starts flat: a start from
    `estimate` would remember which coefficients the held-out rows had favoured.
    """
    whole = replace(model, noise_std=np.sqrt(estimate.state.noise_variance))
    prior, settings, errors = Prior(*estimate.prior), settings._replace(tol=FOLD_TOL), []
    for held in folds:
        rest = whole.mapped(RowMap(len(model.y), np.delete(np.arange(len(model.y)), held)))
        mean = solve(rest, prior, settings).estimate.state.moments.mean
        missed = model.y - model.Phi.operator.forward(mean.reshape(model.shape[1], -1))
        errors.append(abs2(missed[held]))
    return max(np.vstack(errors).mean(), whole.least_noise)
