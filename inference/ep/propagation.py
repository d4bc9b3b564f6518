"""The rounds of EP. Each x_i has a Gaussian site N(m_i, v_i) that stands in for its prior.

1. An E-step under the sites gives each cavity: what the data say of x_i, as r_i ~ N(x_i, τ_i).
2. Under the true prior and those cavities, x_i has a mean and a variance: the tilted moments.
3. Each site moves so that the Gaussian has those moments too.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.ep.tilted import Chains
from sppsbl.inference.linear.e_step import EStep, tested_e_step
from sppsbl.inference.linear.moments import snapshot_mean
from sppsbl.inference.linear.positive import cut_normal
from sppsbl.model.base.chance import normal_limit
from sppsbl.model.base.scalars import abs2
from sppsbl.model.linear_model import LinearModel
from sppsbl.model.prior import Hyper

ROUNDS, DAMPING = 8, 0.75
SWEEPS, LAST_SWEEPS = 3, 12  # of the chains on α: in each round, and at the end
# The number of chains at each N. Where they are most of the work, 8 take the time of 4 fits and
# leave 0.13 radii of Monte Carlo error. Beyond that, memory limits them.
CHAINS = ((2**12, 24), (2**19, 8), (2**20, 6), (np.inf, 2))
WIDEST = 30  # a site's variance over its cavity's; wider ones change little and can be negative
NOISE_SHIFT = 1.6  # of `_noise_scales`; `benchmarks/constants.py` varies it
COMPONENTS = 32  # that are kept of each marginal


class Propagated(NamedTuple):
    """Where EP ends for one model, in the standard model's units."""

    mean: NDArray  # (N, L)
    variance: NDArray  # (N, L)
    noise_variance: float
    site_precision: NDArray  # (N,)
    centre: NDArray  # r, (N, L)
    tau: NDArray  # (N,)
    shrinkage: NDArray  # (N, K): x_i is an equal mixture of N(s r_i, s τ_i) over these s
    gap: float  # between the Gaussian's mean and the tilted one, in posterior radii


def propagate(
    model: LinearModel,
    e_step: EStep,
    prior: Hyper,
    alpha: NDArray,
    beta: NDArray,
    precision: NDArray,
    site_mean: NDArray,
    noise_variance: float,
    rng: np.random.Generator,
    rounds: int,
) -> Propagated:
    """EP from EM's α (N,), β (E,) and σ², and sites of this `precision` (N,) and mean (N, L)."""
    count = next(count for up_to, count in CHAINS if model.graph.n <= up_to)
    chains = Chains(model.graph, model.coupling, prior, model.k, alpha, beta, count, rng)
    last_mean, shape = np.zeros_like(site_mean), (model.shape[1], -1)

    for round_ in range(rounds + 1):
        unexplained = model.less(site_mean.reshape(shape)).y
        e_step.observe(unexplained, (last_mean - site_mean).reshape(shape))
        moments, last_mean = e_step(precision, noise_variance), site_mean
        determined = np.maximum(1 - precision * moments.variance, 1e-9)
        tau = moments.variance / determined
        centre = site_mean + moments.mean / determined[:, None]
        power = snapshot_mean(abs2(centre))

        free = prior.g + model.k * (model.rows - moments.dof)
        scales = _noise_scales(count, free if model.noise_std is None else np.inf)
        sweeps = LAST_SWEEPS if round_ == rounds else SWEEPS
        cut = centre if model.positive else None
        draws = np.hstack(list(chains.shrinkages(power, np.outer(tau, scales), sweeps, cut)))
        mean, variances, within = _tilted(
            centre, tau, np.tile(scales, sweeps), draws, model.positive
        )
        if round_ == rounds:
            break

        variance = snapshot_mean(variances)
        wanted = np.maximum(1 / variance - 1 / tau, np.minimum(1 / (WIDEST * tau), precision))
        pull = mean * (wanted + 1 / tau)[:, None] - centre / tau[:, None]
        pull = DAMPING * pull + (1 - DAMPING) * precision[:, None] * site_mean
        precision = DAMPING * wanted + (1 - DAMPING) * precision
        site_mean = pull / precision[:, None]
        if model.noise_std is None:
            noise_variance = float(
                max((prior.h + model.k * moments.residual) / free, model.least_noise)
            )

    gap = np.sqrt(abs2(site_mean + moments.mean - mean).sum() / variances.sum())
    draws.sort(axis=1)
    size = max(draws.shape[1] // COMPONENTS, 1)
    kept = draws.reshape(len(draws), -1, size).mean(axis=2) if draws.shape[1] % size == 0 else draws
    return Propagated(mean, variances, noise_variance, precision, centre, within, kept, float(gap))


def _tilted(
    centre: NDArray, tau: NDArray, scales: NDArray, draws: NDArray, positive: bool
) -> tuple[NDArray, NDArray, NDArray]:
    """The mean and the variance (N, L) of an equal mixture of N(s r, s c τ); and its usual c τ.

    The shrinkage s has the `draws` (N, K), and c the `scales` (K,). If x is `positive`, each of the
    normals is cut at zero.
    """
    shrinkage, within = draws.mean(axis=1, dtype=float), tau * (draws @ scales) / len(scales)
    if positive:
        std = np.sqrt(draws * np.outer(tau, scales))[:, None]
        means, variances = cut_normal(draws[:, None] * centre[..., None] / std)
        means, variances = means * std, variances * std**2
        mean, variance = means.mean(axis=2), variances.mean(axis=2) + means.var(axis=2)
    else:
        mean = shrinkage[:, None] * centre
        variance = within[:, None] + draws.var(axis=1).astype(float)[:, None] * abs2(centre)
    return mean, variance, within / shrinkage


def e_step_for(model: LinearModel, variances: str, seed: int) -> EStep:
    """By the route on which EM found its `variances`, but solved in full at every call."""
    e_step = tested_e_step(model, variances, seed)
    for solver in e_step.solvers if variances != "exact" else ():
        solver.forcing = 0.0  # a cavity magnifies any error in μ
    return e_step


def _noise_scales(count: int, free: float) -> NDArray:
    """Each chain's factor on τ, so that together they span the doubt about a learned noise.

    log σ² has the variance 1/`free`, as under a Gamma of that shape. Its posterior is also shifted
    upward, for the higher the noise is the fewer coefficients it leaves on.
    """
    free = max(free, 1.0)
    z = np.array([normal_limit((chain + 0.5) / count) for chain in range(count)])
    return np.exp(z / np.sqrt(free) + NOISE_SHIFT / free).astype(np.float32)
