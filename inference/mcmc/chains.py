"""Markov chains of either sampler: where they start, and running them on all cores."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from sppsbl.inference.em.solve import as_settings, solve
from sppsbl.inference.linear.e_step import exact_work
from sppsbl.inference.mcmc.plan import Plan
from sppsbl.inference.mcmc.sampler import Sampler
from sppsbl.inference.mcmc.target import Draw, Target, factor_free_gain
from sppsbl.inference.result import Fit
from sppsbl.inference.threads import cores
from sppsbl.model.prior import Prior, numbers
from sppsbl.model.problem import MAX_WORK, Problem

# Chains start from EM fits with the noise held at these multiples of its estimate, so that a
# mode which calls part of the signal noise has a chain in it, and R-hat can see it.
START_NOISE = (1.0, 2.5, 0.5, 1.5)


class Chain(NamedTuple):
    """An endless source of draws, and those that it has given."""

    source: Iterator[Draw]
    draws: list[Draw]


def models_of(problem: Problem, prior: Prior) -> list[tuple[Problem, Prior]]:
    """Each separate signal with its own prior, and with a robust model's weights set free."""
    models = problem.weighted(None, problem.robust).models()
    each = (np.broadcast_to(value, len(models)).tolist() for value in numbers(prior))
    priors = (Prior(*values) for values in zip(*each, strict=True))
    return list(zip(models, priors, strict=True))


def begin(
    problem: Problem, prior: Prior, plan: Plan, rng: np.random.Generator, cycles: int | None = None
) -> list[Chain]:
    """The chains of one model. `cycles` is the thinning of Gibbs, if not its usual one."""
    target = Target.of(problem, numbers(prior), dense=plan.sampler != "gibbs")
    rngs = rng.spawn(plan.chains)
    pairs = zip(starts(problem, prior, rngs), rngs, strict=True)
    if plan.sampler == "gibbs":
        sampler = Sampler(target)
        sources = [sampler.chain(*pair, cycles) for pair in pairs]
    else:
        from sppsbl.inference.mcmc.nuts import nuts_chain  # which imports JAX

        sources = [nuts_chain(target, *pair, plan.warmup_for(0)) for pair in pairs]
    lean = exact_work(problem) > MAX_WORK
    return [Chain(map(_lean, source) if lean else source, []) for source in sources]


def starts(problem: Problem, prior: Prior, rngs: list[np.random.Generator]) -> list[Draw]:
    """A starting point for each chain, spread more widely than one mode of the posterior."""
    settings = as_settings(problem, method="auto" if factor_free_gain(problem) else "exact")
    first = solve(problem, prior, settings)
    held, found = first.problem.weighted(first.problem.weights), []
    for index, rng in enumerate(rngs):
        noise_std = first.noise_std * START_NOISE[index % len(START_NOISE)]
        start = position_of(solve(replace(held, noise_std=noise_std), prior, settings))
        start["alpha"] = start["alpha"] * np.exp(0.5 * rng.standard_normal(problem.graph.n))
        if problem.noise_std is not None:
            start["noise_std"] = np.float64(first.noise_std)
        found.append(start)
    return found


def position_of(fit: Fit) -> Draw:
    """Where a chain that begins at `fit` begins."""
    weights = {} if fit.problem.weights is None else {"weights": fit.problem.weights}
    x, noise_std = fit.problem.in_units(fit.mean, -1).reshape(fit.graph.n, -1), fit.noise_std
    return {
        "x": x,
        "alpha": fit.alpha,
        "beta": fit.beta,
        "noise_std": np.float64(noise_std),
    } | weights


def progress_bar(sampler: str, shown: bool) -> tqdm:
    """The bar that `extend` moves."""
    return tqdm(total=0, desc=sampler, unit="draw", disable=not shown, leave=False, mininterval=1)


def extend(chains: list[Chain], length: int, bar: tqdm) -> None:
    """Bring every chain to `length`. Threads suffice, for compiled code frees the interpreter."""
    stop = threading.Event()
    bar.total = length * len(chains)

    def extend_one(chain: Chain, length: int) -> None:
        while len(chain.draws) < length and not stop.is_set():
            chain.draws.append(next(chain.source))
            bar.update()

    extend_one(chains[0], 1)  # alone, so that the others find it compiled
    with ThreadPoolExecutor(cores()) as pool:
        try:
            list(pool.map(extend_one, chains, [length] * len(chains)))
        finally:
            stop.set()


def stack(chains: list[Chain], name: str, warmup: int) -> NDArray:
    """The draws of one variable after the warm-up, (chain, draw, ...)."""
    return np.array([[draw[name] for draw in chain.draws[warmup:]] for chain in chains])


def _lean(draw: Draw) -> Draw:
    x = draw["x"].astype(np.complex64 if draw["x"].dtype.kind == "c" else np.float32)
    return {name: value for name, value in draw.items() if not value.ndim} | {"x": x}
