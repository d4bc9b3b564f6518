"""The fast posterior by short Gibbs chains, for fits on which EP cannot be trusted.

The chains run until their means and standard deviations are precise, which is all that is asked of
them. That comes long before R-hat and the least ESS would pass for every coefficient.
"""

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.ep.marginals import Sampled
from sppsbl.inference.ep.result import Approximation
from sppsbl.inference.mcmc.chains import begin, extend, models_of, progress_bar, stack
from sppsbl.inference.mcmc.derived import derive
from sppsbl.inference.mcmc.plan import as_plan
from sppsbl.inference.result import Fit
from sppsbl.inference.threads import one_blas_thread
from sppsbl.model.checks import TooLargeError
from sppsbl.model.prior import numbers
from sppsbl.model.scalars import abs2

CHAINS = 4
FIRST, GROWTH, BUDGET = 40, 1.5, 1000  # draws in each chain: at first, between checks, and at most
WARMUP_SHARE = 0.25  # of the draws kept, which are discarded before them
MOST_KEPT = 250  # draws of each chain in the result; longer chains are thinned
# Monte Carlo errors in posterior radii: the one that is aimed at, and the one past which to warn.
AIM, LIMIT = 0.11, 0.175


def by_gibbs(fit: Fit, seed: int, progress: bool) -> Approximation:
    """Raises `TooLargeError` if the problem cannot be sampled."""
    if fit.problem.layout == "image":
        raise TooLargeError("Images are not sampled.")
    plan, rng = (
        as_plan(fit.problem, "gibbs", CHAINS, None, None, BUDGET, seed),
        np.random.default_rng(seed),
    )
    models, count = models_of(fit.problem, fit.prior), min(FIRST, plan.budget)
    with one_blas_thread(), progress_bar("gibbs", progress) as bar:
        groups = [begin(*model, plan, rng, cycles=1) for model in models]
        while True:
            warmup = int(WARMUP_SHARE * count)
            extend([chain for group in groups for chain in group], warmup + count, bar)
            error = max(
                monte_carlo_error(stack(group, "x", warmup), model.units)
                for (model, _), group in zip(models, groups, strict=True)
            )
            if error <= AIM or count == plan.budget:
                break
            count = min(int(GROWTH * count), plan.budget)

        found, step = [], -(-count // MOST_KEPT)
        for (model, prior), group in zip(models, groups, strict=True):
            names = group[0].draws[0].keys() & {"x", "noise_std", "weights"}
            draws = {name: stack(group, name, warmup)[:, ::step] for name in names}
            found.append(derive(model, numbers(prior), draws, rng)["posterior"])

    def pooled(name: str) -> NDArray:
        """(draws, ...), with a last axis for separate signals."""
        each = [np.concatenate(posterior[name]) for posterior in found]
        return np.stack(each, axis=-1) if fit.problem.batch else each[0]

    x = pooled("x")
    parts = [np.zeros((len(x), 0, *fit.mean.shape[1:]))]
    parts += [pooled("intercept")[:, None]] if fit.problem.intercept else []
    parts += [] if fit.problem.covariates is None else [pooled("covariate")]
    effects = np.concatenate(parts, axis=1)
    sentence = (
        "EP could not be trusted, and the short Gibbs chains in its place have not mixed: the "
        f"means and the error bars are uncertain by {error:.0%} of the error bars' size. "
        "Use `sample`, which runs longer."
    )
    return Approximation(
        *(x.mean(axis=0), x.std(axis=0), np.median(pooled("noise_std"), axis=0), "gibbs"),
        *(() if error <= LIMIT else (sentence,), seed, fit),
        marginals=Sampled(np.moveaxis(x.reshape(len(x), len(fit.mean), -1), 0, 2)),
        site_precision=None,
        effects=(effects.mean(axis=0), effects.std(axis=0)),
    )


def monte_carlo_error(x: NDArray, units: NDArray | None = None) -> float:
    """The standard error of the means of x (chain, draw, N, L) or of its std, whichever is larger.

    It is in posterior radii, with x times `units` (N,). It comes from the scatter between the
    chains, so that a chain which stays in a mode of its own counts in full.
    """
    x = x if units is None else x * units[:, None]
    mean = x.mean(axis=(0, 1))
    variances = abs2(x - mean).mean(axis=1)  # each chain's share of the whole variance
    variance = np.maximum(variances.mean(axis=0), np.finfo(float).tiny)
    of_mean = x.mean(axis=1).var(axis=0, ddof=1).sum()
    of_std = (variances / (2 * np.sqrt(variance))).var(axis=0, ddof=1).sum()
    return float(np.sqrt(max(of_mean, of_std) / len(x) / variance.sum()))
