"""The fast posterior by short Gibbs chains, for fits on which EP cannot be trusted.

The chains run until their means, standard deviations and intervals are precise, which is all that
is asked of them. That comes long before R-hat and the least ESS would pass for every coefficient.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.chains.plan import Check, Kept, as_plan
from sppsbl.inference.chains.running import ChainRun, run_chains
from sppsbl.inference.em.solve import Start
from sppsbl.model.base.chance import special
from sppsbl.model.base.machine import TooLargeError
from sppsbl.model.base.scalars import abs2
from sppsbl.model.linear_model import LinearModel
from sppsbl.model.prior import Prior

CHAINS = 4
FIRST, BUDGET = 40, 1000  # draws in each chain: at first, and at most
GROWTH = 1.2, 1.5  # of that number between two looks; more looks would find more chance agreement
WARMUP_SHARE = 0.2  # of the draws kept, which are discarded before them
# Monte Carlo errors in posterior radii: the typical one that is aimed at, and the one that a run
# must be below with this confidence, or else warn.
AIM, LIMIT, CONFIDENCE = 0.09, 0.175, 0.95


def short_chains(
    models: Sequence[LinearModel],
    priors: Sequence[Prior],
    starts: Sequence[Start | None],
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
        warmup=0, warmup_share=WARMUP_SHARE, first=min(FIRST, plan.budget), averaged=True
    )
    return run_chains(
        models, priors, plan, partial(until_precise, importance), rng, progress, starts
    )


def until_precise(importance: NDArray, kept: Kept) -> Check:
    """The rule for stopping."""
    each = zip(kept("x"), kept("x_mean"), kept("x_variance"), strict=True)
    errors = [
        monte_carlo_error(terms)
        for x, mean, variance in each
        for terms in error_terms(x * importance, mean * importance, variance * importance**2)
    ]
    typical, bound = np.max(errors, axis=0)
    fault = (
        "EP could not be trusted, and the short Gibbs chains in its place have not mixed: the "
        f"means and the error bars may be off by {bound:.0%} of the error bars' size. "
        "Use `sample`, which runs longer."
    )
    left = max(typical / AIM, bound / LIMIT) ** 2  # since an error falls as the root of the draws
    note = f"until the error is below {LIMIT:.0%} of the error bars ({bound:.0%})"
    fault = "" if bound <= LIMIT else fault
    return Check(left <= 1, fault, note, left, float(np.clip(left, *GROWTH)))


def moments_of(mean: NDArray, variance: NDArray) -> tuple[NDArray, NDArray]:
    """The mean and the std of x, from those within each cycle: (chain, draw, ...) each."""
    return mean.mean(axis=(0, 1)), np.sqrt(mean.var(axis=(0, 1)) + variance.mean(axis=(0, 1)))


def error_terms(x: NDArray, mean: NDArray, variance: NDArray) -> Iterator[NDArray]:
    """For the means, the std and the 90% intervals: terms whose average errs as they do.

    All are (chain, draw, N, L). The first two are in posterior radii. The last is the share of
    draws inside each interval, in its own standard deviations. Each coefficient counts in it as
    much as in a radius.
    """
    centre, std = moments_of(mean, variance)
    radius = max(float(np.linalg.norm(std)), 1e-150)
    yield mean / radius
    yield (abs2(mean - centre) + variance) / (2 * np.maximum(std, 1e-150) * radius)
    low, high = np.quantile(x.real, [0.05, 0.95], axis=(0, 1))
    yield ((low <= x.real) & (x.real <= high)) * std / (math.sqrt(0.9 * 0.1) * radius)


def monte_carlo_error(terms: NDArray) -> tuple[float, float]:
    """The norm of the error in the average of `terms` (chain, draw, ...): typical, and at most.

    The scatter between whole chains counts one that stays in a mode of its own in full. But so few
    may agree by chance, so their halves must agree too. An error that lies in few directions, ν,
    is often far above its estimate: their squared ratio has about the distribution F(ν, ν × dof).
    """
    chains, draws = terms.shape[:2]
    parts = terms[:, : draws // 4 * 4].reshape(4 * chains, draws // 4, -1).mean(axis=1)
    parts = parts - parts.mean(axis=0)
    gram = (parts @ parts.conj().T).real
    if not (total := np.trace(gram)) > 0:
        return (0.0, 0.0) if total == 0 else (np.inf, np.inf)
    variance = max(
        abs2(parts.reshape(count, -1, parts.shape[1]).mean(axis=1)).sum() / (count * (count - 1))
        for count in (chains, 2 * chains)
    )
    # ν = (tr V)²/tr V², with the bias of a Wishart matrix taken out of the latter.
    dof = len(parts) - 1
    share = (np.sum(gram**2) / total**2 - 1 / dof) * dof**2 / ((dof - 1) * (dof + 2))
    directions = 1 / max(share, 1 / parts.shape[1])
    ratio = special.fdtri(directions, directions * (2 * chains - 1), CONFIDENCE)
    return math.sqrt(variance), math.sqrt(variance * ratio)
