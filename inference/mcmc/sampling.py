"""Run chains until their draws can be trusted, or the budget is spent."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.mcmc.chains import Chain, begin, extend, progress_bar, stack
from sppsbl.inference.mcmc.diagnostics import MAX_DIVERGENT, Diagnostics, diagnose
from sppsbl.inference.mcmc.plan import FIRST_ROUND, Plan
from sppsbl.inference.threads import one_blas_thread
from sppsbl.model.checks import ConvergenceWarning, warn
from sppsbl.model.linear_model import LinearModel
from sppsbl.model.prior import Prior, numbers
from sppsbl.model.scalars import as_parts

GROWTH = 1.5  # of the number of draws, between checks
DIFFUSE_A = 1e-3  # between the paper's a and the least that "auto" chooses, which samples well
HOPELESS_AFTER, HOPELESS_RHAT = 500, 1.5


def run(
    models: Sequence[LinearModel],
    priors: Sequence[Prior],
    plan: Plan,
    rng: np.random.Generator,
    progress: bool,
) -> tuple[list[dict[str, NDArray]], int]:
    """Each model's draws (chain, draw, ...) under its complete prior; and the warm-up's length."""
    count = plan.draws or min(FIRST_ROUND, plan.budget)
    with one_blas_thread(), progress_bar(plan.sampler, progress) as bar:
        chains = [begin(*pair, plan, rng) for pair in zip(models, priors, strict=True)]
        while True:
            warmup = plan.warmup_for(count)
            extend([chain for group in chains for chain in group], warmup + count, bar)
            if plan.draws:
                break
            found = _diagnose(models[0], chains, warmup)
            bar.set_postfix_str(f"R-hat {found.rhat:.3f}, ESS {found.ess:.0f}")
            if not found.faults:
                break
            lost = (
                not found.rhat < HOPELESS_RHAT
                or found.divergences > 10 * MAX_DIVERGENT * found.draws
            )
            if count == plan.budget or (lost and count >= HOPELESS_AFTER):
                _warn(found, count, plan, min(numbers(prior).a for prior in priors))
                break
            count = min(int(GROWTH * count), plan.budget)

    return [_kept(group, warmup) for group in chains], warmup


def _kept(chains: list[Chain], warmup: int) -> dict[str, NDArray]:
    """The draws after the warm-up. It empties `chains`, to free their memory."""
    draws = {name: stack(chains, name, warmup) for name in chains[0].draws[0]}
    if not np.isfinite(draws["x"]).all():
        raise np.linalg.LinAlgError(
            "A Cholesky factor failed while drawing x: the noise is too small beside the "
            "signal for double precision. Give a larger noise_std."
        )
    chains.clear()
    return draws


def _diagnose(model: LinearModel, chains: list[list[Chain]], warmup: int) -> Diagnostics:
    x, noise_std, diverging = (
        np.stack([stack(group, name, warmup) for group in chains], axis=-1)
        for name in ("x", "noise_std", "diverging")
    )
    return diagnose(
        as_parts(x),
        noise_std if model.noise_std is None else None,
        np.asarray(diverging.any(axis=-1)),
    )


def _warn(found: Diagnostics, count: int, plan: Plan, a: float) -> None:
    why = "its budget" if count == plan.budget else "as more would not help"
    remedy = "Raise max_draws, or try the other sampler."
    if a < DIFFUSE_A:
        remedy = "A prior on α that is so diffuse mixes slowly: leave a and b unset."
    warn(
        f"Sampling stopped at {count} draws a chain, {why}. {' '.join(found.faults)} {remedy}",
        ConvergenceWarning,
    )
