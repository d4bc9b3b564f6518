"""From a checked problem to a `Fit`: resolve the prior, and run EM."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sppsbl.inference.em.defaults import (
    default_em,
    final_prior,
    flat_start,
    start_from,
    stated_numbers,
)
from sppsbl.inference.em.loop import Listener, iterate, start
from sppsbl.inference.em.noise import Path, find_noise, first_noise
from sppsbl.inference.em.outliers import robust_start
from sppsbl.inference.em.schedule import SCHEDULE
from sppsbl.inference.em.step import EM, State, init
from sppsbl.inference.em.updates import rule_for
from sppsbl.inference.linear.e_step import (
    EStep,
    blas_threads,
    choose_method,
    exact_e_step,
    exact_work,
    has_faint_directions,
    matrix_free_e_step,
    rough_e_step,
)
from sppsbl.inference.linear.reweighted import e_step_at
from sppsbl.inference.result import Fit, History
from sppsbl.model.checks import as_count, as_number
from sppsbl.model.prior import Prior
from sppsbl.model.problem import Problem
from sppsbl.model.types import PerSignal

TOLERANCES = {"paper": 0.05, "exact": 1e-6}
MAX_ITER = {"paper": 500, "exact": 5000}
CHEAP_STEPS_FROM = 1e8  # min(M, N)² N, for each snapshot


class Settings(NamedTuple):
    """The checked arguments of `sppsbl.fit` that say how to solve, and not what."""

    update: str
    method: str
    max_iter: int
    tol: float
    seed: int
    start: Fit | None
    # For a quick trial: one run from this σ², within `max_iter`, in place of the search for it.
    trial_noise: PerSignal | None = None


class Solution(NamedTuple):
    """A fit, and EM as it stood at the end."""

    fit: Fit
    em: EM
    state: State
    rough: EStep | None = None  # the cheap E-step that took the first steps, if one did


def as_settings(
    problem: Problem,
    update: str = "paper",
    method: str = "auto",
    max_iter: int | None = None,
    tol: float | None = None,
    seed: int = 0,
    start: Fit | None = None,
) -> Settings:
    """Check them, and fill in their defaults."""
    rule_for(problem.coupling, update)
    max_iter = MAX_ITER[update] if max_iter is None else as_count(max_iter, "max_iter")
    tol = TOLERANCES[update] if tol is None else as_number(tol, "tol")
    method = choose_method(problem, "exact" if (update, method) == ("exact", "auto") else method)
    if update == "exact" and method != "exact":
        raise ValueError(
            "update='exact' needs exact variances to be monotone. Pass method='exact', or use "
            "update='paper' on the matrix-free route."
        )
    if start is not None and not isinstance(start, Fit):
        raise ValueError(f"start is a {type(start).__name__}; give an earlier Fit.")
    if start and start.alpha.shape != (shape := (problem.graph.n, *problem.batch)):
        raise ValueError(
            f"start has precisions of shape {start.alpha.shape}, but this problem's are {shape}. "
            "Start from a fit of as many coefficients and separate signals."
        )
    return Settings(update, method, max_iter, tol, as_count(seed, "seed", 0), start)


def solve(
    problem: Problem,
    prior: Prior | None = None,
    settings: Settings | None = None,
    listener: Listener | None = None,
) -> Fit:
    """Run EM. It neither checks the fit nor warns."""
    return solution_of(problem, prior, settings or as_settings(problem), listener).fit


def solution_of(
    problem: Problem, prior: Prior | None, settings: Settings, listener: Listener | None = None
) -> Solution:
    """Run EM, by the route that `settings` names."""
    with blas_threads(problem, settings.method):
        if settings.method == "exact":
            found = _cheap_steps_first(problem, prior, settings, listener)
            return found or _solve(problem, exact_e_step(problem), prior, settings, listener)

        from sppsbl.inference.linear.matrix_free import ShortcutFailed

        try:
            e_step = matrix_free_e_step(problem, settings.seed)
            found = _solve(problem, e_step, prior, settings, listener)
            for solver, lam, noise in e_step.each(
                found.state.precision, found.state.noise_variance
            ):
                solver.verify(lam, noise)
        except ShortcutFailed:
            e_step = matrix_free_e_step(problem, settings.seed, probes=True)
            found = _solve(problem, e_step, prior, settings, listener)
        return found


def _cheap_steps_first(
    problem: Problem, prior: Prior | None, settings: Settings, listener: Listener | None
) -> Solution | None:
    """Nearly all the way by the matrix-free shortcut, and the last steps exactly.

    None where that would not pay, or where the shortcut does not hold.
    """
    work = exact_work(problem) / problem.snapshots
    if work < CHEAP_STEPS_FROM or settings.start or problem.robust or problem.layout == "image":
        return None
    if has_faint_directions(problem) or problem.shape[0] > problem.shape[1]:
        return None
    from sppsbl.inference.linear.matrix_free import ShortcutFailed

    usual = settings._replace(update="paper", max_iter=MAX_ITER["paper"], tol=TOLERANCES["paper"])
    usual = usual if settings.trial_noise is None else settings
    try:
        rough = _solve(problem, cheap := rough_e_step(problem), prior, usual, listener).fit
    except ShortcutFailed:
        return None
    e_step = exact_e_step(problem)
    if settings.update != "paper" or rough.n_iter > settings.max_iter:
        return _solve(problem, e_step, rough.prior, settings, listener)  # as asked, from the start
    left = max(settings.max_iter - rough.n_iter, 1)
    last = settings._replace(start=replace(rough, converged=True), max_iter=left)
    found = _solve(problem, e_step, rough.prior, last, listener)
    return found._replace(fit=after(rough, found.fit), rough=cheap)


def after(earlier: Fit, fit: Fit) -> Fit:
    """`fit`, with the steps of the `earlier` one that it went on from."""
    pairs = zip(earlier.history[:2], fit.history[:2], strict=True)
    change, noise_std = (np.concatenate(pair) for pair in pairs)
    return replace(fit, n_iter=len(change), history=History(change, noise_std))


def _solve(
    problem: Problem,
    e_step: EStep,
    prior: Prior | None,
    settings: Settings,
    listener: Listener | None,
) -> Solution:
    stated, earlier = stated_numbers(problem, prior), settings.start
    em = default_em(problem, e_step, stated)
    rule, noise_variance = rule_for(problem.coupling, settings.update), problem.noise_variance
    if noise_variance is None and stated.keys() >= {"b", "h"}:
        noise_variance = np.where(em.prior.g >= 1, em.prior.h / em.prior.g, first_noise(problem))[
            ()
        ]

    # Pressure sets in gradually only from a start in which no blocks have formed.
    sudden, first = SCHEDULE._replace(onset=0), None
    if earlier:
        em = em._replace(least_tilt=0 if earlier.converged else 1)
        first = start(_resumed(em, earlier))
    elif problem.robust:
        first = robust_start(em, noise_variance, listener)
    schedule = sudden if earlier and earlier.converged else SCHEDULE

    path = None
    if noise_variance is None:
        if settings.trial_noise is None:
            # The search ignores update, max_iter and tol, so the prior depends on the data alone.
            found = find_noise(
                em, first, schedule, TOLERANCES["paper"], MAX_ITER["paper"], listener
            )
        else:
            trial = start(flat_start(em, settings.trial_noise))
            found = Path(*iterate(em, trial, settings.tol, settings.max_iter))
        noise_variance = found.run.state.noise_variance
        if settings.update == "paper" and np.all(found.run.n_iter <= settings.max_iter):
            path, schedule = found, sudden

    final = final_prior(em, stated, noise_variance)
    if path:  # the error bars of the coefficients that are off have this far to go
        left = np.abs(np.log(final.b / em.prior_at(noise_variance).b)) / 2
        path = Path(path.run._replace(change=np.maximum(path.run.change, left)), path.trace)
    em = EM(problem, e_step, rule, final, problem.least_noise)
    path = path or Path(first or start(flat_start(em, noise_variance)), [])
    schedule = sudden if rule.monotone else schedule
    run, more = iterate(em, path.run, settings.tol, settings.max_iter, schedule, listener)
    state = run.state
    if state.rows:  # from here on the weights are fixed, as α and β are
        weighted = problem.weighted(state.rows.weights)
        em, state = (
            em._replace(problem=weighted, e_step=e_step_at(weighted, e_step)),
            state._replace(rows=None),
        )
        problem = problem.weighted(weighted.weights, robust=True)
    return Solution(_as_fit(problem, em, Path(run, path.trace + more), settings), em, state)


def _resumed(em: EM, earlier: Fit) -> State:
    """The state in which `earlier` ended, or the nearest that this model has."""
    problem, before = em.problem, earlier.problem
    given = problem.noise_variance
    noise = np.maximum(earlier.noise_std**2, problem.least_noise) if given is None else given
    noise = noise + np.zeros(problem.batch)
    same_rows = np.array_equal(before.row_numbers, problem.row_numbers)
    weights = before.weights if same_rows else None
    alike = (before.graph, before.coupling) == (problem.graph, problem.coupling)
    if alike and before.standardize == problem.standardize:
        return init(em, earlier.alpha, earlier.beta, noise, weights)
    return start_from(em, problem.in_units(earlier.precision, 2), noise, weights)


def _as_fit(problem: Problem, em: EM, path: Path, settings: Settings) -> Fit:
    run = path.run
    state, shape = run.state, (problem.shape[1], *problem.y.shape[1:])
    std = np.sqrt(state.moments.variance)
    std = np.repeat(std, shape[1]) if problem.layout == "joint" else std
    change, noise_variance, *objective = np.array(path.trace).swapaxes(0, 1)
    solved = all(solver.solved for solver in em.e_step.solvers)
    noise_std = np.sqrt(state.noise_variance)
    return Fit(
        mean=problem.in_units(state.moments.mean.reshape(shape)),
        std=problem.in_units(std.reshape(shape)),
        alpha=state.alpha,
        beta=state.beta,
        noise_std=noise_std if problem.batch else float(noise_std),
        prior=Prior(*(np.asarray(value).tolist() for value in em.prior)),
        n_iter=int(np.max(run.n_iter)),
        converged=bool(np.all(run.change < settings.tol)) and solved,
        history=History(change, np.sqrt(noise_variance), *objective),
        update=settings.update,
        variances=em.e_step.variances,
        seed=settings.seed,
        problem=problem,
    )
