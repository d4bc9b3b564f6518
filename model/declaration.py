"""SPP-SBL, declared in NumPyro (Section III of the paper).

    α_i ~ Gamma(a, b)      β_e ~ Gamma(c, d)      γ ~ Gamma(g, h)
    x_i ~ N(0, 1/λ_i)      λ = Tα                 y ~ N(Φx, I/γ)

`prior` must hold every number that is used: take `fit.prior`, or state them. These functions run
at the caller's JAX precision; for inference, call them under `jax.enable_x64()`.
"""

from typing import Any

import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Gamma, Normal

from sppsbl.model.coupling import as_coupling, require_continuous
from sppsbl.model.evidence import compress, log_evidence
from sppsbl.model.graph import Graph, as_graph


def generative(
    Phi: Any,
    y: Any = None,
    *,
    prior: Any,
    noise_std: Any = None,
    graph: Any = None,
    snapshots: int | None = None,
    **coupling: Any,
) -> None:
    """The whole model, with sites "alpha", "beta", "gamma", "noise_std", "x" and "y".

    Args:
        Phi: (M, N).
        y: (M,), or (M, L) for joint snapshots. Leave it out to simulate with `Predictive`.
        prior: A complete `Prior`.
        noise_std: In units of y; None gives it its prior.
        graph: As in `fit`; the chain by default.
        snapshots: L, when simulating joint snapshots.
        coupling: `coupling=` and `beta=`, as in `fit`.

    If Phi or y is complex, the sites "x" and "y" have a last axis of real and imaginary parts.
    """
    Phi, columns = _matrix(Phi, y), jnp.shape(y)[1:] if y is not None else (snapshots or ())
    graph, is_complex = as_graph(graph, Phi.shape[1]), jnp.iscomplexobj(Phi)

    x = space_power_prior(graph, prior, columns=columns, is_complex=is_complex, **coupling)
    sigma = noise_prior(prior, noise_std)
    _normal("y", Phi @ x, sigma, observed=y)


def collapsed(
    Phi: Any,
    y: Any,
    *,
    prior: Any,
    noise_std: Any = None,
    graph: Any = None,
    rows: int | None = None,
    **coupling: Any,
) -> None:
    """The same model with x integrated out: y ~ N(0, I/γ + ΦΛ⁻¹Φᴴ). NUTS samples this one.

    Its arguments are those of `generative`. `rows` is M, if rows of zeros were dropped from both
    Phi and y.
    """
    Phi = _matrix(Phi, y)
    graph, rows = as_graph(graph, Phi.shape[1]), rows or len(Phi)
    Phi, y = compress(Phi, jnp.asarray(y, Phi.dtype).reshape(len(Phi), -1))

    precision = precision_prior(graph, prior, **coupling)
    sigma = noise_prior(prior, noise_std)
    numpyro.factor("y", log_evidence(Phi, y, 1 / precision, sigma**2, rows))


def space_power_prior(
    graph: Graph, prior: Any, *, columns: Any = (), is_complex: bool = False, **coupling: Any
) -> Array:
    """Sample "alpha", "beta" and "x" inside a NumPyro model of your own, and return x.

    x is (N,), or (N, L) with `columns=L`; its units are those of √`prior.b`. For two such
    vectors in one model, wrap each call in `numpyro.handlers.scope`.
    """
    precision = precision_prior(graph, prior, **coupling)
    zero = jnp.zeros((graph.n, *jnp.zeros(columns).shape), complex if is_complex else float)
    return _normal("x", zero, jnp.expand_dims(precision**-0.5, range(1, zero.ndim)))


def precision_prior(graph: Graph, prior: Any, coupling: str = "spp", beta: Any = None) -> Array:
    """Sample α and β, and return λ = Tα, (N,)."""
    T = as_coupling(coupling, beta)
    require_continuous(T)
    alpha = numpyro.sample("alpha", _gamma(prior, "a", "b", graph.n))
    if T.beta is None:
        beta = numpyro.sample("beta", _gamma(prior, "c", "d", len(graph.edges)))
    else:
        beta = numpyro.deterministic("beta", jnp.full(len(graph.edges), T.beta))
    return numpyro.deterministic("precision", T.precision(graph, jnp.asarray(alpha), beta))


def noise_prior(prior: Any, noise_std: Any = None) -> Array:
    """σ: as given, or γ^(−½) with γ sampled."""
    if noise_std is None:
        noise_std = numpyro.sample("gamma", _gamma(prior, "g", "h")) ** -0.5
    return numpyro.deterministic("noise_std", jnp.asarray(noise_std))


def _gamma(prior: Any, shape: str, rate: str, *size: int) -> Any:
    values = getattr(prior, shape), getattr(prior, rate)
    if any(value is None or isinstance(value, tuple) for value in values):
        raise ValueError(
            f"The NumPyro model needs one number each for {shape} and {rate} of the prior. "
            "State them, or pass `fit.prior` from a fit of one signal."
        )
    return Gamma(*values).expand(size).to_event()


def _normal(name: str, mean: Array, std: Array, observed: Any = None) -> Array:
    """A Gaussian site. NumPyro has no complex ones, so those are held as pairs of reals."""
    if not jnp.iscomplexobj(mean):
        return jnp.asarray(numpyro.sample(name, Normal(mean, std).to_event(), obs=observed))

    def pair(values: Any) -> Array:
        return jnp.stack([jnp.real(values), jnp.imag(values)], axis=-1)

    observed = None if observed is None else pair(observed)
    parts = _normal(name, pair(mean), std[..., None] / 2**0.5, observed)
    return parts[..., 0] + 1j * parts[..., 1]


def _matrix(Phi: Any, y: Any) -> Array:
    Phi = jnp.asarray(Phi)
    if Phi.ndim != 2 or (y is not None and jnp.shape(y)[:1] != Phi.shape[:1]):
        raise ValueError(f"Phi has shape {Phi.shape}; it must be (M, N), with M the length of y.")
    return Phi.astype(complex if jnp.iscomplexobj(Phi) or jnp.iscomplexobj(y) else float)
