"""The fast posterior of a fit: by EP where that can be trusted, or else by short Gibbs chains."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.ep.marginals import Mixture, Sampled
from sppsbl.inference.ep.propagation import ROUNDS, Propagated, propagate
from sppsbl.inference.ep.result import Approximation
from sppsbl.inference.linear.e_step import EStep, blas_threads, exact_e_step, matrix_free_e_step
from sppsbl.inference.result import Fit
from sppsbl.inference.support import overlaps, strongest
from sppsbl.model.checks import ConvergenceWarning, TooLargeError, warn
from sppsbl.model.coupling import as_coupling, require_continuous
from sppsbl.model.graph import Graph
from sppsbl.model.prior import Hyper, numbers
from sppsbl.model.problem import Problem
from sppsbl.model.scalars import abs2

MAX_GAP = 0.35  # posterior radii between the two means that EP should have brought together
STRONGEST = 16  # coefficients whose columns are compared with all others
# The short chains, and what they must reach: an ESS of 50 puts a mean within 0.15 of its std.
CHAINS, DRAWS, MAX_RHAT, LEAST_ESS = 4, 250, 1.1, 50


def approximate(fit: Fit, seed: int, progress: bool) -> Approximation:
    """`sppsbl.approximate`."""
    require_continuous(fit.problem.coupling)
    quick, trouble = _by_ep(fit, seed)
    if trouble:
        try:
            quick = _by_gibbs(fit, seed, progress)
        except TooLargeError:
            sentence = (
                f"{trouble}, and the problem is too large for Gibbs chains to take over. Do not "
                "trust these error bars; judge them by `validate` on a smaller problem of the kind."
            )
            quick = replace(quick, warnings=(sentence,))
    for sentence in quick.warnings:
        warn(sentence, ConvergenceWarning)
    return quick


def _by_ep(fit: Fit, seed: int) -> tuple[Approximation, str | None]:
    """EP's answer, with no rounds where they would diverge; and what is wrong, if anything is."""
    problem, rng = fit.problem, np.random.default_rng(seed)
    precision = problem.in_units(fit.precision, 2).reshape(problem.graph.n, -1)
    alpha, noise = fit.alpha.reshape(precision.shape), np.ravel(fit.noise_std) ** 2
    mean = problem.in_units(fit.mean, -1).reshape(problem.graph.n, -1)
    found, trouble = [], None
    with blas_threads(problem, fit.method), np.errstate(all="ignore"):
        for i, model in enumerate(problem.models()):
            e_step = _e_step(model, fit, seed)
            if fit.variances != "shortcut" and _is_coherent(
                fit, e_step, mean[:, [i]] if problem.batch else mean
            ):
                trouble = "EP is unreliable where the columns of Phi are so alike"
            prior = Hyper(*(np.broadcast_to(value, len(noise))[i] for value in numbers(fit.prior)))
            start = alpha[:, i], precision[:, i], noise[i]
            one = propagate(model, e_step, prior, *start, rng, 0 if trouble else ROUNDS)
            if not trouble and not one.gap <= MAX_GAP:
                trouble, one = (
                    "EP did not settle",
                    propagate(model, _e_step(model, fit, seed), prior, *start, rng, 0),
                )
            found.append(one)
    return _gathered(fit, found, seed), trouble


def _e_step(model: Problem, fit: Fit, seed: int) -> EStep:
    """By the route that `fit` took, which has been tested already."""
    if fit.method == "exact":
        return exact_e_step(model)
    e_step = matrix_free_e_step(model, seed, fit.variances == "probes")
    for solver in e_step.solvers:
        solver.tested, solver.forcing = True, 0.0  # a cavity magnifies any error in μ
    return e_step


def _is_coherent(fit: Fit, e_step: EStep, mean: NDArray) -> bool:
    """Whether a strong coefficient's column is like another, which would claim its signal too."""
    power = e_step.column_power
    strong = strongest(abs2(mean.reshape(len(power), -1)).mean(axis=1) * power, 0)[:STRONGEST]
    return bool(np.count_nonzero(overlaps(fit.problem, strong, power)) > len(strong))


def _gathered(fit: Fit, found: list[Propagated], seed: int) -> Approximation:
    problem = fit.problem

    def side_by_side(name: str, power: int) -> NDArray:
        return problem.in_units(np.column_stack([getattr(one, name) for one in found]), power)

    mean = side_by_side("mean", 1).reshape(fit.mean.shape)
    std = np.sqrt(side_by_side("variance", 2)).reshape(mean.shape)
    noise_std = np.sqrt([one.noise_variance for one in found]).reshape(problem.batch)[()]
    sites = side_by_side("site_precision", -2).reshape(fit.alpha.shape)
    shrinkage = np.stack([one.shrinkage for one in found], axis=1)
    # EP's Gaussian is that of an uncoupled fit whose α are the sites.
    uncoupled = problem.coupled_by(Graph(problem.graph.n, []), as_coupling("sbl"))
    gaussian = replace(
        fit, mean=mean, alpha=problem.in_units(sites, 2), noise_std=noise_std, problem=uncoupled
    )
    return Approximation(
        *(mean, std, noise_std, "ep", (), seed, fit),
        marginals=Mixture(side_by_side("centre", 1), side_by_side("tau", 2), shrinkage),
        site_precision=sites,
        effects=gaussian.effects,
    )


def error_of_std(x: NDArray) -> float:
    """The Monte Carlo error, in radii, of the standard deviations of x (chain, draw, N).

    R-hat and the ESS go by ranks, and so pass chains whose rare large draws decide those.
    """
    between = x.std(axis=1).var(axis=0, ddof=1).sum() / len(x)
    return float(np.sqrt(between / x.var(axis=(0, 1)).sum()))


def _by_gibbs(fit: Fit, seed: int, progress: bool) -> Approximation:
    from sppsbl.inference.mcmc.container import diagnostics_of, values_of
    from sppsbl.inference.mcmc.plan import as_plan
    from sppsbl.inference.mcmc.sampling import run

    problem = fit.problem
    if problem.layout == "image":
        raise TooLargeError("Images are not sampled.")
    plan = as_plan(problem, "gibbs", CHAINS, None, DRAWS, None, seed)
    draws = run(problem, fit.prior, plan, progress)
    found, x, sentences = diagnostics_of(draws, problem), values_of(draws, "x"), []
    error = error_of_std(x.reshape(CHAINS, DRAWS, -1))
    if not (found.rhat <= MAX_RHAT and found.ess >= LEAST_ESS and error <= MAX_GAP / 2):
        sentences.append(
            f"EP could not be trusted, and the short Gibbs chains in its place have not mixed: "
            f"R-hat is {found.rhat:.2f}, the least ESS {found.ess:.0f}, and the error bars are "
            f"uncertain by {error:.0%}. Use `sample`, which runs longer."
        )
    parts = [np.zeros((len(x), 0, *fit.mean.shape[1:]))]
    parts += [values_of(draws, "intercept")[:, None]] if problem.intercept else []
    parts += [] if problem.covariates is None else [values_of(draws, "covariate")]
    effects = np.concatenate(parts, axis=1)
    noise_std = np.median(values_of(draws, "noise_std"), axis=0)
    return Approximation(
        *(x.mean(axis=0), x.std(axis=0), noise_std, "gibbs", tuple(sentences), seed, fit),
        marginals=Sampled(np.moveaxis(x.reshape(len(x), len(fit.mean), -1), 0, 2)),
        site_precision=None,
        effects=(effects.mean(axis=0), effects.std(axis=0)),
    )
