"""From a problem to its draws: the samplers see its standard models, and ArviZ the user's."""

from dataclasses import asdict

import numpy as np

from sppsbl.inference.chains.arviz_compat import Draws
from sppsbl.inference.chains.long_chains import Interrupted, run
from sppsbl.inference.chains.plan import Plan, as_plan
from sppsbl.inference.results.container import to_container
from sppsbl.inference.results.groups import Group, Run, all_groups
from sppsbl.model.base.machine import TooLargeError
from sppsbl.model.data.design import blas_threads
from sppsbl.model.data.problem import Problem
from sppsbl.model.prior import Prior, each_prior, numbers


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
    if problem.data.layout == "image":
        raise TooLargeError("An image is not sampled. Use `approximate` for its error bars.")
    signal = problem.data.Phi.shape[1] if problem.data.basis else 0
    models = problem.weighted(None).models
    return as_plan(models, sampler, chains, warmup, draws, max_draws, seed, signal)


def draws_of(problem: Problem, prior: Prior, plan: Plan, progress: bool) -> Draws:
    """Draws from the posterior under the complete `prior`, in ArviZ's container.

    Raises:
        KeyboardInterrupt: After Ctrl-C. Past the warm-up, its attribute `draws` has those so far.
    """
    data, transform, models = problem = problem.weighted(None)  # the weights are drawn too
    priors, rng = each_prior(prior, data.signals), np.random.default_rng(plan.seed)

    def contained(draws: list[Group], warmup: int) -> Draws:
        runs = zip(models, data.each_block(data.columns), draws, strict=True)
        with blas_threads(transform.design, "exact"):
            groups = [
                all_groups(Run(transform, *own), numbers(its_prior), rng)
                for own, its_prior in zip(runs, priors, strict=True)
            ]
        about = {"sampler": plan.sampler, "seed": plan.seed, "warmup": warmup}
        return to_container(problem, groups, about | {"prior": asdict(prior)})

    found = None
    try:
        return contained(*(found := run(models, priors, plan, rng, progress)))
    except KeyboardInterrupt as stopped:
        found = stopped.found if isinstance(stopped, Interrupted) else found
        if found is None:
            raise
    raise interrupt_with(contained(*found))


def interrupt_with(draws: Draws) -> KeyboardInterrupt:
    """Ctrl-C again, so that the user's program still stops, but with the `draws` attached."""
    sizes = draws.posterior.sizes
    interrupt = KeyboardInterrupt(
        f"Stopped with {sizes['chain']} chains of {sizes['draw']} draws, which are in this "
        "exception's attribute `draws`. In a notebook: import sys; draws = sys.last_value.draws"
    )
    interrupt.draws = draws  # type: ignore[attr-defined]
    return interrupt
