"""From a problem to its draws: the samplers see its standard models, and ArviZ the user's."""

from dataclasses import asdict

import numpy as np

from sppsbl.inference.draws.container import to_container
from sppsbl.inference.draws.groups import Run, all_groups
from sppsbl.inference.linear.e_step import blas_threads
from sppsbl.inference.mcmc.arviz_compat import Draws
from sppsbl.inference.mcmc.plan import Plan, as_plan
from sppsbl.inference.mcmc.sampling import run
from sppsbl.model.prior import Prior, each_prior, numbers
from sppsbl.model.problem import Problem


def plan_for(
    problem: Problem,
    sampler: str,
    chains: int,
    warmup: int | None,
    draws: int | None,
    max_draws: int | None,
    seed: int,
) -> Plan:
    """`as_plan`, with room for the signal that a basis adds to each draw."""
    signal = problem.data.Phi.shape[1] if problem.data.basis else 0
    return as_plan(problem.models, sampler, chains, warmup, draws, max_draws, seed, signal)


def draws_of(problem: Problem, prior: Prior, plan: Plan, progress: bool) -> Draws:
    """Draws from the posterior under the complete `prior`, in ArviZ's container."""
    data, transform, models = problem = problem.weighted(None)  # the weights are drawn too
    priors, rng = each_prior(prior, data.signals), np.random.default_rng(plan.seed)
    draws, warmup = run(models, priors, plan, rng, progress)
    runs = zip(models, data.each_block(data.columns), draws, strict=True)
    with blas_threads(transform.design, "exact"):
        groups = [
            all_groups(Run(transform, *own), numbers(its_prior), rng)
            for own, its_prior in zip(runs, priors, strict=True)
        ]
    about = {"sampler": plan.sampler, "seed": plan.seed, "warmup": warmup, "prior": asdict(prior)}
    return to_container(problem, groups, about)
