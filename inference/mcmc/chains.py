"""One Markov chain of either sampler, advanced by a function that compiles once for each shape."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState
from numpyro.infer.util import potential_energy

from sppsbl.inference.mcmc.gibbs import THIN, Gibbs, advance, factors, sweep
from sppsbl.inference.mcmc.target import Target
from sppsbl.inference.mcmc.variates import draw_variates
from sppsbl.model.declaration import collapsed
from sppsbl.model.evidence import draw_x
from sppsbl.model.scalars import standard_normal

MAX_TREE_DEPTH, TARGET_ACCEPT = 8, 0.85
# Through an operator: the sweeps for each draw, which is large; and how seldom the Gamma
# conditionals are drawn, which cost more than the rest of a sweep and add little to its mixing.
OPERATOR_THIN, GAMMAS_EVERY = 33, 11

Draw = dict[str, Any]

# A chain is an endless iterator of draws, to be run under `jax.enable_x64`. It starts at the
# "alpha", "beta", "noise_std" and any "weights" of `start`. Each draw has those, "x" (N, L) and
# its statistics, all of the standard problem.


def gibbs_chain(
    target: Target, start: Draw, rng: np.random.Generator, warmup: int
) -> Iterator[Draw]:
    """Gibbs. Its random numbers are NumPy's: JAX's would double the time to compile and run."""
    if target.operator:
        yield from _operator_chain(target, start, rng)
    on_device, state = jax.device_put(
        (target, Gibbs(target, start).init(None, warmup, None, (), {}))
    )
    while True:
        state = advance(on_device, state, draw_variates(target, rng, THIN, factors(target)))
        yield _to_numpy(
            {**state.z, "acceptance_rate": state.accept_prob, "diverging": state.diverging}
        )


def _operator_chain(target: Target, z: Draw, rng: np.random.Generator) -> Iterator[Draw]:
    """Sweeps alone, with no factor, and one at a time so that their random numbers stay few."""
    z = z | {"jitter": standard_normal(rng, z["x"].shape, z["x"].dtype.kind == "c")}
    while True:
        for number in range(OPERATOR_THIN):
            variates = draw_variates(target, rng, 1, 0, number % GAMMAS_EVERY == 0)._replace(x=None)
            z, accepted = sweep(target, z, jax.tree.map(lambda values: values[0], variates))
            z = {name: np.asarray(values) for name, values in z.items()}
        draw = {name: values for name, values in z.items() if name != "jitter"}
        yield _to_numpy(draw | {"acceptance_rate": accepted, "diverging": False})


def nuts_chain(
    target: Target, start: Draw, rng: np.random.Generator, warmup: int
) -> Iterator[Draw]:
    """NUTS on the collapsed model, adapting for `warmup` draws; x is then drawn exactly."""
    position = {"alpha": np.log(start["alpha"])}
    if target.coupling.learns_beta:
        position["beta"] = np.log(start["beta"])
    if target.noise_std is None:
        position["gamma"] = -2 * np.log(start["noise_std"])
    if target.robust:
        position["weights"] = np.log(start["weights"])
    target = jax.device_put(target)
    state = _nuts_begin(target, position, rng.integers(2**32, size=2, dtype=np.uint32), warmup)
    while True:
        noise = standard_normal(rng, target.draw_shape, target.y.dtype.kind == "c")
        state, draw = _nuts_step(target, state, noise, warmup)
        yield _to_numpy(draw)


CHAINS = {"gibbs": gibbs_chain, "nuts": nuts_chain}


def _nuts(target: Target, position: Draw, key: Array, warmup: int) -> tuple[NUTS, HMCState]:
    options = {
        "prior": target.prior,
        "noise_std": target.noise_std,
        "graph": target.graph,
        "rows": target.rows,
        "coupling": target.coupling.name,
        "beta": target.coupling.beta,
        "robust": target.robust,
        "covariates": target.covariates,
    }
    kernel = NUTS(
        potential_fn=partial(potential_energy, collapsed, (target.Phi, target.y), options),
        step_size=0.1,
        target_accept_prob=TARGET_ACCEPT,
        max_tree_depth=MAX_TREE_DEPTH,
    )
    return kernel, kernel.init(key, warmup, position, (), {})


@partial(jax.jit, static_argnums=3)
def _nuts_begin(target: Target, position: Draw, key: Array, warmup: int) -> HMCState:
    return _strongly_typed(_nuts(target, position, key, warmup)[1])


@partial(jax.jit, static_argnums=3)
def _nuts_step(target: Target, state: HMCState, noise: Array, warmup: int) -> tuple[HMCState, Draw]:
    # NumPyro builds a kernel's step function in `init`; the compiler drops the unused state.
    kernel, _ = _nuts(target, state.z, state.rng_key, warmup)
    state = kernel.sample(state, (), {})
    z = {name: jnp.exp(value) for name, value in state.z.items()}
    fixed = target.coupling.beta
    beta = z["beta"] if fixed is None else jnp.full(len(target.graph.edges), fixed)
    sigma = z["gamma"] ** -0.5 if target.noise_std is None else target.noise_std
    x = draw_x(
        *target.at(z.get("weights")), 1 / target.precision(z["alpha"], beta), sigma**2, noise
    )
    weights = {"weights": z["weights"]} if target.robust else {}
    return _strongly_typed(state), weights | {
        "x": x,
        "alpha": z["alpha"],
        "beta": beta,
        "noise_std": sigma,
        "acceptance_rate": state.accept_prob,
        "diverging": state.diverging,
        "energy": state.energy,
        "n_steps": state.num_steps,
        "step_size": state.adapt_state.step_size,
    }


def _strongly_typed(state: HMCState) -> HMCState:
    """A weakly typed scalar that turned strong between calls would cost a second compilation."""
    return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, jnp.result_type(leaf)), state)


def _to_numpy(draw: Draw) -> Draw:
    return {name: np.array(value) for name, value in draw.items()}
