"""The fast posterior of a fit: by EP where that can be trusted, or else by short Gibbs chains."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.ep.propagation import ROUNDS, e_step_for, propagate
from sppsbl.inference.ep.tilted import AlphaChains
from sppsbl.inference.fitting import starts_from
from sppsbl.inference.results.approximation import Approximation
from sppsbl.inference.results.fit import Fit
from sppsbl.inference.results.groups import Drawn, posterior_alone
from sppsbl.inference.results.marginals import Mixture, Sampled
from sppsbl.inference.results.result import effects_of, standard_power
from sppsbl.model.base.chance import stream
from sppsbl.model.base.checks import ConvergenceWarning, warn
from sppsbl.model.base.machine import TooLargeError, one_blas_thread, require_room_to_sample
from sppsbl.model.base.scalars import abs2
from sppsbl.model.coupling import require_continuous
from sppsbl.model.data.design import blas_threads
from sppsbl.model.noise import NO_WEIGHTS
from sppsbl.model.prior import each_prior, numbers

MAX_GAP = 0.35  # posterior radii between the two means that EP should have brought together
MUCH_WORSE = 2.0  # what a fast posterior leaves of y, over what its fit leaves or calls noise
MOST_KEPT = 1000  # draws of the short chains that a result keeps, for its intervals and predictions


def approximate(fit: Fit, seed: int, progress: bool) -> Approximation:
    """`sppsbl.approximate`."""
    require_continuous(fit.problem.models[0].coupling)
    trouble = "EP is unreliable where columns are so alike"
    if not _is_coherent(fit):
        (quick, gap), trouble = _by_ep(fit, seed, ROUNDS), "EP did not settle"
        if gap <= MAX_GAP and misfit_over_fits(quick) <= MUCH_WORSE:
            return quick
    quick = _in_place_of_ep(fit, seed, progress, trouble)
    if not (ratio := misfit_over_fits(quick)) <= MUCH_WORSE:
        sentence = (
            f"The fast posterior leaves {ratio:.2g} times as much of y unexplained as its fit "
            "does, so it calls noise what the fit calls signal. Do not trust either until "
            "`validate` has said which predicts better, or give noise_std if it is known."
        )
        quick = replace(quick, warnings=(*quick.warnings, sentence))
    for sentence in quick.warnings:
        warn(sentence, ConvergenceWarning)
    return quick


def misfit_over_fits(quick: Approximation) -> float:
    """The root mean square of y − Φ`mean` over the fit's, for the worst of separate signals.

    A fit can leave much less than its own noise, so its figure is at least its `noise_std`.
    """
    fit, (data, transform, _) = quick.fit, quick.problem

    def misfit(mean: NDArray) -> NDArray:
        x = transform.to_standard(mean).reshape(len(mean), -1)
        left = abs2(transform.observed - transform.design.operator.forward(x))
        return np.sqrt(left.mean(axis=0 if data.separate else None))

    return float(np.max(misfit(quick.mean) / np.maximum(misfit(fit.mean), fit.noise_std)))


def _in_place_of_ep(fit: Fit, seed: int, progress: bool, trouble: str) -> Approximation:
    """Short Gibbs chains; or failing those, EP with no rounds in which to diverge."""
    try:
        return _by_gibbs(fit, seed, progress)
    except TooLargeError:
        sentence = (
            f"{trouble}, and the problem is too large for Gibbs chains to take over. Do not "
            "trust these error bars; judge them by `validate` on a smaller problem of the kind."
        )
        return replace(_by_ep(fit, seed, 0)[0], warnings=(sentence,))


def _is_coherent(fit: Fit) -> bool:
    """Whether a coefficient's column is like another, which would claim its signal too.

    Copies count even if the fit has switched them off, unless Φ is too large to be sampled.
    """
    (data, transform, _), power = fit.problem, standard_power(fit)
    columns = transform.design.like_columns
    if transform.design.can_factor and data.layout != "image" and columns.has_copy.any():
        return True
    means = data.each_block(transform.to_standard(fit.mean).reshape(len(power), -1))
    each = zip(means, data.each(fit.noise_std**2), strict=True)
    found = (columns.of_the_strongest(mean, power, noise) for mean, noise in each)
    return any(alike.sum() > len(strong) for strong, alike in found)


def _by_ep(fit: Fit, seed: int, rounds: int) -> tuple[Approximation, float]:
    """EP's answer after so many `rounds`, and the largest gap that they leave."""
    (data, transform, models), rng = fit.problem, stream("EP", seed)
    blocks, found = fit.spread(), []
    # An image is one model, whose columns are a block each.
    sites = np.column_stack([block.site_precision for block in blocks]).reshape(fit.alpha.shape)
    means = np.hstack([block.site_mean() for block in blocks]).reshape(len(fit.alpha), -1)
    each = zip(
        models,
        each_prior(fit.prior, data.signals),
        *map(data.each, (fit.alpha, fit.beta, sites, fit.noise_std**2)),
        data.each_block(means),
        strict=True,
    )
    with blas_threads(transform.design, fit.method), np.errstate(all="ignore"):
        for model, prior, alpha, beta, precision, noise_variance, site_mean in each:
            chains = AlphaChains(model, numbers(prior), alpha, beta, rng)
            e_step = e_step_for(model, fit.variances, seed)
            found.append(
                propagate(model, e_step, chains, precision, site_mean, noise_variance, rounds)
            )

    def side_by_side(name: str, power: int) -> NDArray:
        return transform.to_user(np.column_stack([getattr(one, name) for one in found]), power)

    shrinkage = np.stack([one.shrinkage for one in found], axis=1)
    quick = Approximation(
        mean=side_by_side("mean", 1).reshape(fit.mean.shape),
        std=np.sqrt(side_by_side("variance", 2)).reshape(fit.mean.shape),
        noise_std=data.stack([np.sqrt(one.noise_variance) for one in found]),
        method="ep",
        warnings=(),
        seed=seed,
        fit=fit,
        problem=fit.problem,
        marginals=Mixture(side_by_side("centre", 1), side_by_side("tau", 2), shrinkage, data.law),
        site_precision=side_by_side("site_precision", -2).reshape(fit.alpha.shape),
    )
    return _with_effects(quick, *effects_of(quick)), float(np.max([one.gap for one in found]))


def _by_gibbs(fit: Fit, seed: int, progress: bool) -> Approximation:
    """Raises `TooLargeError` if the problem cannot be sampled."""
    require_room_to_sample("gibbs")
    from sppsbl.inference.chains.short_chains import moments_of, short_chains  # which imports numba

    data, transform, models = problem = fit.problem.weighted(NO_WEIGHTS)
    rng = stream("short chains", seed)
    # A coefficient that the data never see has the prior's endless tails, and would never settle.
    units = transform.to_user(1.0 - transform.design.like_columns.empty[:, None])
    priors, starts = each_prior(fit.prior, data.signals), starts_from(problem, fit)
    sample = short_chains(models, priors, starts, units, rng, progress)
    with one_blas_thread():
        each = zip(models, data.each_block(data.columns), sample.traces, strict=True)
        found = [
            posterior_alone(Drawn(transform, model, y, trace.position), rng)
            for model, y, trace in each
        ]

    def pooled(name: str) -> NDArray:
        return data.stack([np.concatenate(posterior[name]) for posterior in found])

    x = pooled("x")
    parts = [np.zeros((len(x), 0, *fit.mean.shape[1:]))]
    parts += [pooled("intercept")[:, None]] if data.intercept else []
    parts += [] if data.covariates is None else [pooled("covariate")]
    effects = np.concatenate(parts, axis=1)
    moments = [
        moments_of(*map(np.asarray, (own.x_mean, own.x_variance))) for _, own in sample.traces
    ]
    mean, std = (transform.to_user(np.hstack(part)) for part in zip(*moments, strict=True))
    kept = x[:: -(-len(x) // MOST_KEPT)]
    quick = Approximation(
        mean=mean.reshape(fit.mean.shape),
        std=std.reshape(fit.mean.shape),
        noise_std=np.median(pooled("noise_std"), axis=0),
        method="gibbs",
        warnings=(sample.fault,) if sample.fault else (),
        seed=seed,
        fit=fit,
        problem=fit.problem,
        marginals=Sampled(np.moveaxis(kept.reshape(len(kept), len(fit.mean), -1), 0, 2).copy()),
        site_precision=None,
    )
    return _with_effects(quick, effects.mean(axis=0), effects.std(axis=0))


def _with_effects(quick: Approximation, mean: NDArray, std: NDArray) -> Approximation:
    return replace(quick, effects=(mean, np.hypot(std, quick.fit.effects_of_zeros(quick.mean))))
