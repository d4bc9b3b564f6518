"""The fast posterior by short Gibbs chains, for fits on which EP cannot be trusted.

The chains run until their means and standard deviations are precise, which is all that is asked of
them. That comes long before R-hat and the least ESS would pass for every coefficient.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.chains.plan import Check, Kept, as_plan
from sppsbl.inference.chains.running import ChainRun, run_chains
from sppsbl.model.base.machine import TooLargeError
from sppsbl.model.base.scalars import abs2
from sppsbl.model.linear_model import LinearModel
from sppsbl.model.prior import Prior

CHAINS = 4
FIRST, BUDGET = 40, 1000  # draws in each chain: at first, and at most
WARMUP_SHARE = 0.25  # of the draws kept, which are discarded before them
# Monte Carlo errors in posterior radii: the one that is aimed at, and the one past which to warn.
AIM, LIMIT = 0.11, 0.175


def short_chains(
    models: Sequence[LinearModel],
    priors: Sequence[Prior],
    importance: NDArray,
    rng: np.random.Generator,
    progress: bool,
) -> ChainRun:
    """Draws of each of the `models`, whose `fault` says if their Monte Carlo error is too large.

    In that error each coefficient counts times its `importance` (N, 1).

    Raises:
        TooLargeError: If the models cannot be sampled.
    """
    if models[0].image:
        raise TooLargeError("Images are not sampled.")
    plan = as_plan(models, "gibbs", CHAINS, None, None, BUDGET, 0)
    plan = plan._replace(
        warmup=0, warmup_share=WARMUP_SHARE, first=min(FIRST, plan.budget), cycles=1
    )
    return run_chains(models, priors, plan, partial(until_precise, importance), rng, progress)


def until_precise(importance: NDArray, kept: Kept) -> Check:
    """The rule for stopping."""
    error = max(monte_carlo_error(x * importance) for x in kept("x"))
    fault = (
        "EP could not be trusted, and the short Gibbs chains in its place have not mixed: the "
        f"means and the error bars are uncertain by {error:.0%} of the error bars' size. "
        "Use `sample`, which runs longer."
    )
    return Check(stop=error <= AIM, fault="" if error <= LIMIT else fault)


def monte_carlo_error(x: NDArray) -> float:
    """The standard error of the means of x (chain, draw, N, L) or of its std, whichever is larger.

    It is in posterior radii. It comes from the scatter between the chains, so that a chain which
    stays in a mode of its own counts in full.
    """
    mean = x.mean(axis=(0, 1))
    variances = abs2(x - mean).mean(axis=1)  # each chain's share of the whole variance
    variance = np.maximum(variances.mean(axis=0), np.finfo(float).tiny)
    of_mean = x.mean(axis=1).var(axis=0, ddof=1).sum()
    of_std = (variances / (2 * np.sqrt(variance))).var(axis=0, ddof=1).sum()
    return float(np.sqrt(max(of_mean, of_std) / len(x) / variance.sum()))
