"""Cross-validation over the rows of the standard problem."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.em.solve import Settings, solve
from sppsbl.inference.result import Fit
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
    fit: Fit, folds: list[NDArray], steps: int, tick: Callable[[], None] = lambda: None
) -> NDArray:
    """The mean square error on held-out rows, (L,) for separate signals and otherwise (1,).

    Each fold is fitted under the prior and the noise of `fit`, in at most `steps`. It starts
    flat: a start from `fit` would remember which coefficients the held-out rows had favoured.
    """
    whole = replace(fit.problem.standard(), noise_std=fit.noise_std)
    settings = Settings("paper", fit.method, steps, FOLD_TOL, fit.seed, None)
    errors = []
    for held in folds:
        rest = replace(whole, kept=np.delete(np.arange(len(whole.y)), held))
        mean = solve(rest, fit.prior, settings).mean
        missed = whole.observed - whole.operator.forward(mean.reshape(len(mean), -1))
        errors.append(abs2(missed[held]))
        tick()
    error = np.vstack(errors).mean(axis=0)
    return np.maximum(error if whole.batch else error.mean(keepdims=True), whole.least_noise)
