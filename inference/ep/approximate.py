"""The fast posterior of a fit: by EP where that can be trusted, or else by short Gibbs chains."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.ep.marginals import Mixture
from sppsbl.inference.ep.propagation import ROUNDS, Propagated, propagate
from sppsbl.inference.ep.result import Approximation
from sppsbl.inference.linear.e_step import EStep, blas_threads, exact_e_step, matrix_free_e_step
from sppsbl.inference.linear.spread import column_power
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
MUCH_WORSE = 2.0  # what a fast posterior leaves of y, over what its fit leaves or calls noise


def approximate(fit: Fit, seed: int, progress: bool) -> Approximation:
    """`sppsbl.approximate`."""
    require_continuous(fit.problem.coupling)
    if _is_coherent(fit):
        quick = _in_place_of_ep(fit, seed, progress, "EP is unreliable where columns are so alike")
    else:
        quick, gap = _by_ep(fit, seed, ROUNDS)
        if not (gap <= MAX_GAP and misfit_over_fits(quick) <= MUCH_WORSE):
            quick = _in_place_of_ep(fit, seed, progress, "EP did not settle")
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
    fit, problem = quick.fit, quick.fit.problem

    def misfit(mean: NDArray) -> NDArray:
        x = problem.in_units(mean, -1).reshape(problem.shape[1], -1)
        left = abs2(problem.observed - problem.operator.forward(x))
        return np.sqrt(left.mean(axis=0 if problem.batch else None))

    return float(np.max(misfit(quick.mean) / np.maximum(misfit(fit.mean), fit.noise_std)))


def _in_place_of_ep(fit: Fit, seed: int, progress: bool, trouble: str) -> Approximation:
    """Short Gibbs chains; or failing those, EP with no rounds in which to diverge."""
    from sppsbl.inference.ep.short_chains import by_gibbs  # which imports numba

    try:
        return by_gibbs(fit, seed, progress)
    except TooLargeError:
        sentence = (
            f"{trouble}, and the problem is too large for Gibbs chains to take over. Do not "
            "trust these error bars; judge them by `validate` on a smaller problem of the kind."
        )
        return replace(_by_ep(fit, seed, 0)[0], warnings=(sentence,))


def _by_ep(fit: Fit, seed: int, rounds: int) -> tuple[Approximation, float]:
    """EP's answer after so many `rounds`, and the largest gap that they leave."""
    problem, rng, found = fit.problem, np.random.default_rng(seed), []
    precision = problem.in_units(fit.precision, 2).reshape(problem.graph.n, -1)
    alpha, noise = fit.alpha.reshape(precision.shape), np.ravel(fit.noise_std) ** 2
    beta = fit.beta.reshape(len(fit.beta), len(noise))
    with blas_threads(problem, fit.method), np.errstate(all="ignore"):
        for i, model in enumerate(problem.models()):
            prior = Hyper(*(np.broadcast_to(value, len(noise))[i] for value in numbers(fit.prior)))
            start = alpha[:, i], beta[:, i], precision[:, i], noise[i]
            found.append(propagate(model, _e_step(model, fit, seed), prior, *start, rng, rounds))
    return _gathered(fit, found, seed), float(np.max([one.gap for one in found]))


def _e_step(model: Problem, fit: Fit, seed: int) -> EStep:
    """By the route that `fit` took, which has been tested already."""
    if fit.method == "exact":
        return exact_e_step(model)
    e_step = matrix_free_e_step(model, seed, fit.variances == "probes")
    for solver in e_step.solvers:
        solver.tested, solver.forcing = True, 0.0  # a cavity magnifies any error in μ
    return e_step


def _is_coherent(fit: Fit) -> bool:
    """Whether a strong coefficient's column is like another, which would claim its signal too."""
    if fit.variances == "shortcut":  # which holds only where no columns are alike
        return False
    problem = fit.problem
    power = column_power(problem, fit.method, fit.seed)
    energy = abs2(problem.in_units(fit.mean, -1).reshape(len(power), -1)) * power[:, None]
    with blas_threads(problem, fit.method):
        for own in energy.T if problem.batch else [energy.mean(axis=1)]:
            strong = strongest(own, 0)[:STRONGEST]
            if np.count_nonzero(overlaps(problem, strong, power)) > len(strong):
                return True
    return False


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
