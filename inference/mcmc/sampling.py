"""Run chains on all cores until their draws can be trusted, or the budget is spent."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from sppsbl.inference.em.solve import as_settings, solve
from sppsbl.inference.linear.e_step import blas_threads, exact_work
from sppsbl.inference.mcmc import prior_draws
from sppsbl.inference.mcmc.arviz_compat import Draws
from sppsbl.inference.mcmc.chains import CHAINS, Draw
from sppsbl.inference.mcmc.container import as_parts, to_container
from sppsbl.inference.mcmc.derived import derive
from sppsbl.inference.mcmc.diagnostics import MAX_DIVERGENT, Diagnostics, diagnose
from sppsbl.inference.mcmc.gibbs import THIN
from sppsbl.inference.mcmc.target import Target, factor_free_gain
from sppsbl.inference.result import Fit
from sppsbl.inference.threads import cores, one_blas_thread
from sppsbl.model.checks import (
    ConvergenceWarning,
    TooLargeError,
    as_count,
    check_choice,
    memory_limit,
    require_memory,
    warn,
)
from sppsbl.model.coupling import require_continuous
from sppsbl.model.prior import Prior, numbers
from sppsbl.model.problem import MAX_WORK, Problem

FIRST_ROUND, GROWTH = 250, 1.5  # draws in each chain before the first check, and between checks
WARMUP = {"gibbs": 50, "nuts": 300}
BUDGET = {"gibbs": 5000, "nuts": 2000}
HOPELESS_AFTER, HOPELESS_RHAT = 500, 1.5
# Chains start from EM fits with the noise held at these multiples of its estimate, so that a
# mode which calls part of the signal noise has a chain in it, and R-hat can see it.
START_NOISE = (1.0, 2.5, 0.5, 1.5)
# Past `MAX_WORK` only orthonormal rows are sampled, and the draws are *lean*: x in single
# precision, and the noise. By default such a run keeps no more than this, or its first round.
LEAN_BYTES = 2**30
OBJECT_BYTES = 3000


class Plan(NamedTuple):
    """The checked options of `sppsbl.sample`. `draws` is None when it is to be found."""

    sampler: str
    chains: int
    warmup: int | None
    draws: int | None
    budget: int
    seed: int


def as_plan(
    problem: Problem,
    sampler: str,
    chains: int,
    warmup: int | None,
    draws: int | None,
    max_draws: int | None,
    seed: int,
) -> Plan:
    """Check the options, and refuse a problem too large to sample before any work is done."""
    check_choice(sampler, "sampler", CHAINS)
    require_continuous(problem.coupling)
    chains, seed = as_count(chains, "chains"), as_count(seed, "seed", 0)
    warmup = None if warmup is None else as_count(warmup, "warmup", 0)
    draws = None if draws is None else as_count(draws, "draws")
    budget = draws or (BUDGET[sampler] if max_draws is None else as_count(max_draws, "max_draws"))
    if draws is None and chains < 2:
        raise ValueError(
            "chains is 1, but R-hat needs two to know when to stop. Fix draws, or use more."
        )
    (m, n), columns = problem.shape, problem.observed.shape[1]
    lean = (work := exact_work(problem)) > MAX_WORK
    if lean and not (sampler == "gibbs" and factor_free_gain(problem)):
        hours = 4 * 1000 * THIN * 2 * work / 30e9 / 3600
        raise TooLargeError(
            f"Sampling at {m} x {n} would take about {hours:.2g} core-hours at 30 GFLOP/s: "
            f"min(M, N)² N is {work:.2g}, and the limit is {MAX_WORK:.0g}, except for Gibbs on "
            "orthonormal rows. Use `approximate`, and validate on a smaller problem of the kind."
        )
    # Each draw is held three times at the peak, and its small arrays cost some kB as objects.
    numbers_kept = 4 * n + len(problem.graph.edges) + 4 * m + problem.Phi.shape[1]
    numbers_kept = (n + bool(problem.basis) * problem.Phi.shape[1]) // 2 if lean else numbers_kept
    size = chains * columns * (3 * problem.y.itemsize * numbers_kept + OBJECT_BYTES)
    if lean and not (draws or max_draws):
        budget = min(budget, max(3 * LEAN_BYTES // size, FIRST_ROUND))
    plan = Plan(sampler, chains, warmup, draws, budget, seed)
    first = draws or min(FIRST_ROUND, budget)
    besides = _warmup(plan, first) + (0 if lean else prior_draws.COUNT / chains)
    what = f"Keeping {chains} x {first} draws, and {_warmup(plan, first)} each of warm-up,"
    require_memory(size * (first + besides), what, "Ask for fewer draws")
    room = memory_limit() // size - besides  # a longer run has a longer warm-up, by an eighth
    return plan._replace(budget=int(min(budget, max(room * 8 / 9, first))))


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


def run(problem: Problem, prior: Prior, plan: Plan, progress: bool) -> Draws:
    """Draws from the posterior under the complete `prior`, in ArviZ's container."""
    problem = problem.weighted(None, problem.robust)  # the weights are drawn too
    models = problem.models()
    each = (np.broadcast_to(value, len(models)).tolist() for value in numbers(prior))
    priors = [Prior(*values) for values in zip(*each, strict=True)]
    rng = np.random.default_rng(plan.seed)
    count = plan.draws or min(FIRST_ROUND, plan.budget)
    bar = tqdm(
        total=0, desc=plan.sampler, unit="draw", disable=not progress, leave=False, mininterval=1
    )
    with one_blas_thread(), bar:
        chains = [_chains(*pair, plan, rng) for pair in zip(models, priors, strict=True)]
        while True:
            warmup = _warmup(plan, count)
            _extend([chain for group in chains for chain in group], warmup + count, bar)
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
    for model, its_prior, group in zip(models, priors, chains, strict=True):
        draws = {name: _stack(group, name, warmup) for name in group[0].draws[0]}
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


class _Chain(NamedTuple):
    source: Iterator[Draw]
    draws: list[Draw]


def _chains(problem: Problem, prior: Prior, plan: Plan, rng: np.random.Generator) -> list[_Chain]:
    target = Target.of(problem, numbers(prior), dense=plan.sampler != "gibbs")
    rngs = rng.spawn(plan.chains)
    sources = [
        CHAINS[plan.sampler](target, start, its_rng, _warmup(plan, 0))
        for start, its_rng in zip(starts(problem, prior, rngs), rngs, strict=True)
    ]
    lean = exact_work(problem) > MAX_WORK
    return [_Chain(map(_lean, source) if lean else source, []) for source in sources]


def _lean(draw: Draw) -> Draw:
    x = draw["x"].astype(np.complex64 if draw["x"].dtype.kind == "c" else np.float32)
    return {name: value for name, value in draw.items() if not value.ndim} | {"x": x}


def _warmup(plan: Plan, count: int) -> int:
    if plan.warmup is not None:
        return plan.warmup
    # Gibbs adapts nothing, so a run that turns out long can drop more of its start.
    return max(WARMUP[plan.sampler], count // 8 if plan.sampler == "gibbs" else 0)


def _extend(chains: list[_Chain], length: int, bar: tqdm) -> None:
    """Bring every chain to `length`. Threads suffice, for JAX frees the interpreter as it runs."""
    stop = threading.Event()
    bar.total = length * len(chains)

    def extend(chain: _Chain, length: int) -> None:
        with jax.enable_x64(True):  # the setting belongs to the thread
            while len(chain.draws) < length and not stop.is_set():
                chain.draws.append(next(chain.source))
                bar.update()

    extend(chains[0], 1)  # alone, so that the others find it compiled
    with ThreadPoolExecutor(cores()) as pool:
        try:
            list(pool.map(extend, chains, [length] * len(chains)))
        finally:
            stop.set()


def _stack(chains: list[_Chain], name: str, warmup: int) -> NDArray:
    return np.array([[draw[name] for draw in chain.draws[warmup:]] for chain in chains])


def _diagnose(problem: Problem, chains: list[list[_Chain]], warmup: int) -> Diagnostics:
    x, noise_std, diverging = (
        np.stack([_stack(group, name, warmup) for group in chains], axis=-1)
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
    if np.min(prior.a) < 0.01:  # type: ignore[arg-type]
        remedy = "A prior on α with a this small is too diffuse to sample: leave a and b unset."
    warn(
        f"Sampling stopped at {count} draws a chain, {why}. {' '.join(found.faults)} {remedy}",
        ConvergenceWarning,
    )
