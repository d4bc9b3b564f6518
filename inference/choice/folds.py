"""Cross-validation over the rows of a standard model."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.em.estimate import Estimate
from sppsbl.inference.em.solve import Settings, solve
from sppsbl.inference.linear.twins import twin_rows
from sppsbl.model.linear_model import LinearModel
from sppsbl.model.prior import Prior
from sppsbl.model.row_map import RowMap
from sppsbl.model.scalars import abs2

# With fewer and larger folds, too few rows are left for recovery, and every sparse model fails.
FOLDS = 10
ENOUGH = 400  # held-out rows that make further folds needless


def folds_of(model: LinearModel, seed: int) -> list[NDArray]:
    """The rows that are held out in turn. Twins go together, or each would give the other away."""
    rows, group = len(model.y), twin_rows(model.Phi.operator)
    if np.bincount(group).max() > -(-rows // FOLDS) + 1:  # they form a chain, as a blur's rows do
        group = np.arange(rows)
    order = np.random.default_rng(seed).permutation(group.max() + 1)
    parts = np.array_split(order, min(FOLDS, len(order)))
    folds = [np.flatnonzero(np.isin(group, part)) for part in parts]
    return folds[: -(-ENOUGH // len(folds[0]))]


def held_out_error(
    held: NDArray, settings: Settings, model: LinearModel, estimate: Estimate
) -> float:
    """The mean square error on the rows `held`, of a fit to the others.

    That fit has the prior and the noise of `estimate`. It starts flat: a start from `estimate`
    would remember which coefficients the held-out rows had favoured.
    """
    whole = replace(model, noise_std=np.sqrt(estimate.state.noise_variance))
    rest = whole.mapped(RowMap(len(model.y), np.delete(np.arange(len(model.y)), held)))
    mean = solve(rest, Prior(*estimate.prior), settings).estimate.state.moments.mean
    missed = model.y - model.Phi.operator.forward(mean.reshape(model.shape[1], -1))
    return max(abs2(missed[held]).mean(), whole.least_noise)


def cross_validated(
    model: LinearModel, estimate: Estimate, settings: Settings
) -> tuple[float, float]:
    """`held_out_error` over all the folds, over y's power; and the share of the rows held out."""
    folds, rough = folds_of(model, settings.seed), settings.for_trials(estimate.variances)
    sizes = [len(held) for held in folds]
    errors = [held_out_error(held, rough, model, estimate) for held in folds]
    return float(np.average(errors, weights=sizes)) / model.power, sum(sizes) / len(model.y)
