"""Markov chains of either sampler: where they start, and running them on all cores."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from sppsbl.inference.chains.plan import Plan
from sppsbl.inference.chains.target import Draw, Target, factor_free_gain
from sppsbl.inference.em.solve import Estimate, as_settings, solve
from sppsbl.inference.gibbs.sampler import Sampler
from sppsbl.model.base.machine import cores
from sppsbl.model.data.design import MAX_WORK
from sppsbl.model.linear_model import LinearModel
from sppsbl.model.prior import Prior, numbers

# Chains start from EM fits with the noise held at these multiples of its estimate, so that a
# mode which calls part of the signal noise has a chain in it, and R-hat can see it.
START_NOISE = (1.0, 2.5, 0.5, 1.5)
STRETCH = 50  # draws


class Chain(NamedTuple):
    """An endless source of draws, and those that it has given."""

    source: Iterator[Draw]
    draws: list[Draw]


def begin(
    model: LinearModel,
    prior: Prior,
    plan: Plan,
    rng: np.random.Generator,
    cycles: int | None = None,
) -> list[Chain]:
    """The chains of one model. `cycles` is the thinning of Gibbs, if not its usual one."""
    target = Target.of(model, numbers(prior), dense=plan.sampler != "gibbs")
    rngs = rng.spawn(plan.chains)
    pairs = zip(starts(model, prior, rngs), rngs, strict=True)
    if plan.sampler == "gibbs":
        sampler = Sampler(target)
        sources = [sampler.chain(*pair, cycles) for pair in pairs]
    else:
        from sppsbl.inference.chains.nuts import nuts_chain

        sources = [nuts_chain(target, *pair, plan.warmup_for(0)) for pair in pairs]
    reduced = model.Phi.work > MAX_WORK
    return [Chain(map(_reduced, source) if reduced else source, []) for source in sources]


def starts(model: LinearModel, prior: Prior, rngs: list[np.random.Generator]) -> list[Draw]:
    """A starting point for each chain, spread more widely than one mode of the posterior."""
    settings = as_settings(model, method="auto" if factor_free_gain(model) else "exact")
    first, found = solve(model, prior, settings).estimate, []
    held, sigma = model.weighted(first.weights), np.sqrt(first.state.noise_variance)
    for index, rng in enumerate(rngs):
        own = replace(held, noise_std=sigma * START_NOISE[index % len(START_NOISE)])
        start = position_of(solve(own, prior, settings).estimate._replace(weights=first.weights))
        start["alpha"] = start["alpha"] * np.exp(0.5 * rng.standard_normal(model.graph.n))
        found.append(start if model.noise_std is None else start | {"noise_std": sigma})
    return found


def position_of(estimate: Estimate) -> Draw:
    """Where a chain that begins at EM's `estimate` begins."""
    state = estimate.state
    position = {"x": state.moments.mean, "alpha": state.alpha, "beta": state.beta}
    weights = {} if estimate.weights is None else {"weights": estimate.weights}
    return position | {"noise_std": np.sqrt(state.noise_variance)} | weights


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

    if not chains[0].draws:  # alone, so that the others find it compiled
        chains[0].draws.append(next(chains[0].source))
        bar.unpause()  # or the time to compile would be taken for that of every draw
        bar.update()
    with ThreadPoolExecutor(cores()) as pool:
        try:
            # A stretch at a time, so that an interrupt finds all chains about as long.
            for end in [*range(min(len(chain.draws) for chain in chains), length, STRETCH), length]:
                list(pool.map(extend_one, chains, [end] * len(chains)))
        finally:
            stop.set()


def stack(chains: list[Chain], name: str, warmup: int) -> NDArray:
    """The draws of one variable after the warm-up, (chain, draw, ...)."""
    return np.array([[draw[name] for draw in chain.draws[warmup:]] for chain in chains])


def _reduced(draw: Draw) -> Draw:
    x = draw["x"].astype(np.complex64 if draw["x"].dtype.kind == "c" else np.float32)
    return {name: value for name, value in draw.items() if not value.ndim} | {"x": x}
