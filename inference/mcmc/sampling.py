"""Run chains until their draws can be trusted, or the budget is spent."""

from dataclasses import asdict

import numpy as np

from sppsbl.inference.linear.e_step import blas_threads
from sppsbl.inference.mcmc.arviz_compat import Draws
from sppsbl.inference.mcmc.chains import Chain, begin, extend, models_of, progress_bar, stack
from sppsbl.inference.mcmc.container import as_parts, to_container
from sppsbl.inference.mcmc.derived import derive
from sppsbl.inference.mcmc.diagnostics import MAX_DIVERGENT, Diagnostics, diagnose
from sppsbl.inference.mcmc.plan import FIRST_ROUND, Plan
from sppsbl.inference.threads import one_blas_thread
from sppsbl.model.checks import ConvergenceWarning, warn
from sppsbl.model.prior import Prior, numbers
from sppsbl.model.problem import Problem

GROWTH = 1.5  # of the number of draws, between checks
DIFFUSE_A = 1e-3  # between the paper's a and the least that "auto" chooses, which samples well
HOPELESS_AFTER, HOPELESS_RHAT = 500, 1.5


def run(problem: Problem, prior: Prior, plan: Plan, progress: bool) -> Draws:
    """Draws from the posterior under the complete `prior`, in ArviZ's container."""
    problem = problem.weighted(None, problem.robust)  # the weights are drawn too
    models = models_of(problem, prior)
    rng = np.random.default_rng(plan.seed)
    count = plan.draws or min(FIRST_ROUND, plan.budget)
    with one_blas_thread(), progress_bar(plan.sampler, progress) as bar:
        chains = [begin(*model, plan, rng) for model in models]
        while True:
            warmup = plan.warmup_for(count)
            extend([chain for group in chains for chain in group], warmup + count, bar)
            if plan.draws:
                break
            found = _diagnose(problem, chains, warmup)
            bar.set_postfix_str(f"R-hat {found.rhat:.3f}, ESS {found.ess:.0f}")
            if not found.faults:
                break
            lost = (
                not found.rhat < HOPELESS_RHAT
                or found.divergences > 10 * MAX_DIVERGENT * found.draws
            )
            if count == plan.budget or (lost and count >= HOPELESS_AFTER):
                _warn(found, count, plan, prior)
                break
            count = min(int(GROWTH * count), plan.budget)

    derived = []
    for (model, its_prior), group in zip(models, chains, strict=True):
        draws = {name: stack(group, name, warmup) for name in group[0].draws[0]}
        if not np.isfinite(draws["x"]).all():
            raise np.linalg.LinAlgError(
                "A Cholesky factor failed while drawing x: the noise is too small beside the "
                "signal for double precision. Give a larger noise_std."
            )
        group.clear()
        with blas_threads(problem, "exact"):
            derived.append(derive(model, numbers(its_prior), draws, rng))
    about = {"sampler": plan.sampler, "seed": plan.seed, "warmup": warmup, "prior": asdict(prior)}
    return to_container(problem, derived, about)


def _diagnose(problem: Problem, chains: list[list[Chain]], warmup: int) -> Diagnostics:
    x, noise_std, diverging = (
        np.stack([stack(group, name, warmup) for group in chains], axis=-1)
        for name in ("x", "noise_std", "diverging")
    )
    return diagnose(
        as_parts(x),
        noise_std if problem.noise_std is None else None,
        np.asarray(diverging.any(axis=-1)),
    )


def _warn(found: Diagnostics, count: int, plan: Plan, prior: Prior) -> None:
    why = "its budget" if count == plan.budget else "as more would not help"
    remedy = "Raise max_draws, or try the other sampler."
    if np.min(prior.a) < DIFFUSE_A:  # type: ignore[arg-type]
        remedy = "A prior on α that is so diffuse mixes slowly: leave a and b unset."
    warn(
        f"Sampling stopped at {count} draws a chain, {why}. {' '.join(found.faults)} {remedy}",
        ConvergenceWarning,
    )
