"""The fast posterior by short Gibbs chains, for fits on which EP cannot be trusted.

The chains run until their means and standard deviations are precise, which is all that is asked of
them. That comes long before R-hat and the least ESS would pass for every coefficient.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.chains.plan import as_plan
from sppsbl.inference.chains.running import begin, extend, progress_bar, stack
from sppsbl.model.base.machine import TooLargeError, one_blas_thread
from sppsbl.model.base.scalars import abs2
from sppsbl.model.linear_model import LinearModel
from sppsbl.model.prior import Prior

CHAINS = 4
FIRST, GROWTH, BUDGET = 40, 1.5, 1000  # draws in each chain: at first, between checks, and at most
WARMUP_SHARE = 0.25  # of the draws kept, which are discarded before them
# Monte Carlo errors in posterior radii: the one that is aimed at, and the one past which to warn.
AIM, LIMIT = 0.11, 0.175


def short_chains(
    models: Sequence[LinearModel],
    priors: Sequence[Prior],
    importance: NDArray,
    rng: np.random.Generator,
    progress: bool,
) -> tuple[list[dict[str, NDArray]], float]:
    """Each model's draws of x, the noise and any weights; and their largest Monte Carlo error.

    In that error each coefficient counts times its `importance` (N, 1).

    Raises:
        TooLargeError: If the models cannot be sampled.
    """
    if models[0].image:
        raise TooLargeError("Images are not sampled.")
    plan = as_plan(models, "gibbs", CHAINS, None, None, BUDGET, 0)
    count = min(FIRST, plan.budget)
    with one_blas_thread(), progress_bar("gibbs", progress) as bar:
        groups = [begin(*pair, plan, rng, cycles=1) for pair in zip(models, priors, strict=True)]
        while True:
            warmup = int(WARMUP_SHARE * count)
            extend([chain for group in groups for chain in group], warmup + count, bar)
            error = max(monte_carlo_error(stack(one, "x", warmup) * importance) for one in groups)
            if error <= AIM or count == plan.budget:
                break
            count = min(int(GROWTH * count), plan.budget)
    names = groups[0][0].draws[0].keys() & {"x", "noise_std", "weights"}
    return [{name: stack(one, name, warmup) for name in names} for one in groups], error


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
