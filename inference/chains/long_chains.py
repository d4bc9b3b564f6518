"""Run chains until their draws can be trusted, or the budget is spent."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from sppsbl.inference.chains.diagnostics import MAX_DIVERGENT, Diagnostics, diagnose
from sppsbl.inference.chains.plan import FIRST_ROUND, Plan
from sppsbl.inference.chains.running import Chain, begin, extend, progress_bar, stack
from sppsbl.model.base.checks import ConvergenceWarning, warn
from sppsbl.model.base.machine import one_blas_thread
from sppsbl.model.base.scalars import as_parts
from sppsbl.model.linear_model import LinearModel
from sppsbl.model.prior import Prior, numbers

GROWTH = 1.5  # of the number of draws, between checks
DIFFUSE_A = 1e-3  # between the paper's a and the least that "auto" chooses, which samples well
HOPELESS_AFTER, HOPELESS_RHAT = 500, 1.5


class Interrupted(KeyboardInterrupt):
    """Ctrl-C while chains were running. It holds what `run` would have returned by then."""

    def __init__(self, found: tuple[list[dict[str, NDArray]], int]) -> None:
        self.found = found


def run(
    models: Sequence[LinearModel],
    priors: Sequence[Prior],
    plan: Plan,
    rng: np.random.Generator,
    progress: bool,
) -> tuple[list[dict[str, NDArray]], int]:
    """Each model's draws (chain, draw, ...) under its complete prior; and the warm-up's length."""
    with one_blas_thread(), progress_bar(plan.sampler, progress) as bar:
        chains = [begin(*pair, plan, rng) for pair in zip(models, priors, strict=True)]
        try:
            warmup = _until_trusted(models[0], chains, plan, bar, min(numbers(p).a for p in priors))
        except KeyboardInterrupt as interrupt:
            every = [chain.draws for group in chains for chain in group]
            length = min(map(len, every))
            if length <= (warmup := plan.warmup_for(length)):
                interrupt.add_note("The chains were still warming up, so there are no draws yet.")
                raise
            for draws in every:
                del draws[length:]
            raise Interrupted(([_kept(group, warmup) for group in chains], warmup)) from None
    return [_kept(group, warmup) for group in chains], warmup


def _until_trusted(
    model: LinearModel, chains: list[list[Chain]], plan: Plan, bar: tqdm, a: float
) -> int:
    """Extend the `chains`, and return the length of their warm-up. `a` is the prior's least."""
    count = plan.draws or min(FIRST_ROUND, plan.budget)
    while True:
        warmup = plan.warmup_for(count)
        extend([chain for group in chains for chain in group], warmup + count, bar)
        if plan.draws:
            return warmup
        found = _diagnose(model, chains, warmup)
        bar.set_postfix_str(f"R-hat {found.rhat:.3f}, ESS {found.ess:.0f}")
        if not found.faults:
            return warmup
        lost = (
            not found.rhat < HOPELESS_RHAT or found.divergences > 10 * MAX_DIVERGENT * found.draws
        )
        if count == plan.budget or (lost and count >= HOPELESS_AFTER):
            _warn(found, count, plan, a)
            return warmup
        count = min(int(GROWTH * count), plan.budget)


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
