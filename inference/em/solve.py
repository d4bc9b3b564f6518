"""From a checked problem to a `Fit`: resolve the prior, run EM, and say how it ended."""

import numpy as np

from sppsbl.inference.em.defaults import default_em, flat_start, stated_numbers, warn_if_uneven
from sppsbl.inference.em.loop import Listener, Run, Trace, iterate, start
from sppsbl.inference.em.noise import LOW_NOISE, pilot
from sppsbl.inference.em.schedule import SCHEDULE
from sppsbl.inference.em.step import EM
from sppsbl.inference.em.updates import rule_for
from sppsbl.inference.linear.e_step import (
    EStep,
    blas_threads,
    choose_method,
    exact_e_step,
    matrix_free_e_step,
)
from sppsbl.inference.result import Fit, History
from sppsbl.model.checks import as_count, as_number, warn
from sppsbl.model.prior import Prior
from sppsbl.model.problem import Problem
from sppsbl.model.types import PerSignal

TOLERANCES = {"paper": 0.05, "exact": 1e-6}
MAX_ITER = {"paper": 500, "exact": 5000}


class ConvergenceWarning(UserWarning):
    """EM or a sampler stopped before it had converged. The message names the remedy."""


def solve(
    problem: Problem,
    prior: Prior | None = None,
    *,
    update: str = "paper",
    method: str = "auto",
    max_iter: int | None = None,
    tol: float | None = None,
    seed: int = 0,
    listener: Listener | None = None,
    quiet: bool = False,
) -> Fit:
    """Run EM. The arguments are those of `sppsbl.fit`; `quiet` holds back its warnings."""
    rule_for(problem.coupling, update)
    max_iter = MAX_ITER[update] if max_iter is None else as_count(max_iter, "max_iter")
    tol = TOLERANCES[update] if tol is None else as_number(tol, "tol")
    method = "exact" if (update, method) == ("exact", "auto") else method
    method, seed = choose_method(problem, method), as_count(seed, "seed", 0)
    if update == "exact" and method != "exact":
        raise ValueError(
            "update='exact' needs exact variances to be monotone. Pass method='exact', or use "
            "update='paper' on the matrix-free route."
        )

    stated = stated_numbers(problem, prior)

    def attempt(e_step: EStep) -> tuple[EM, Run, Trace]:
        return _run(problem, e_step, stated, update, max_iter, tol, listener)

    with blas_threads(problem, method):
        if method == "exact":
            em, run, trace = attempt(exact_e_step(problem))
        else:
            from sppsbl.inference.linear.matrix_free import ShortcutFailed

            try:
                em, run, trace = attempt(e_step := matrix_free_e_step(problem, seed))
                for solver, lam, noise in e_step.each(
                    run.state.precision, run.state.noise_variance
                ):
                    solver.verify(lam, noise)
            except ShortcutFailed:
                em, run, trace = attempt(matrix_free_e_step(problem, seed, probes=True))

    fit = _as_fit(em, run, trace, update, tol, seed)
    if not quiet:
        warn_if_uneven(em.e_step.column_power)
        if not fit.converged:
            remedy = (
                "Raise max_iter, loosen tol, or give noise_std if it is known."
                if np.any(run.change >= tol)
                else "Its conjugate gradients stalled: pass method='exact', or a larger noise_std."
            )
            warn(
                f"EM did not converge in {fit.n_iter} iterations: its last change was "
                f"{np.max(run.change):.3g}, and tol is {tol:g}. {remedy}",
                ConvergenceWarning,
            )
    return fit


def _run(
    problem: Problem,
    e_step: EStep,
    stated: dict[str, PerSignal],
    update: str,
    max_iter: int,
    tol: float,
    listener: Listener | None,
) -> tuple[EM, Run, Trace]:
    em = default_em(problem, e_step, stated)
    noise_variance, run, trace = problem.noise_variance, None, []
    if noise_variance is None and not stated.keys() >= {"b", "h"}:
        # The pilot ignores update, max_iter and tol, so the prior depends on the data alone.
        first, its_trace = pilot(em, TOLERANCES["paper"], MAX_ITER["paper"], listener)
        noise_variance = first.state.noise_variance
        if update == "paper" and np.all(first.n_iter <= max_iter):
            run, trace = first, its_trace
    elif noise_variance is None:
        g, h = em.prior.g, em.prior.h
        noise_variance = np.where(g >= 1, h / g, LOW_NOISE * problem.power)[()]
    rule = rule_for(problem.coupling, update)
    em = EM(problem, e_step, rule, em.prior_at(noise_variance), problem.least_noise)
    schedule = SCHEDULE._replace(onset=0) if run or rule.monotone else SCHEDULE
    run = run or start(flat_start(em, noise_variance))
    run, more = iterate(em, run, tol, max_iter, schedule, listener)
    return em, run, trace + more


def _as_fit(em: EM, run: Run, trace: Trace, update: str, tol: float, seed: int) -> Fit:
    problem, e_step, prior = em.problem, em.e_step, em.prior
    state, shape = run.state, (problem.shape[1], *problem.y.shape[1:])
    std = np.sqrt(state.moments.variance)
    std = np.repeat(std, shape[1]) if problem.layout == "joint" else std
    change, noise_variance, *objective = np.array(trace).swapaxes(0, 1)
    solved = all(solver.solved for solver in e_step.solvers)
    noise_std = np.sqrt(state.noise_variance)
    return Fit(
        mean=state.moments.mean.reshape(shape),
        std=std.reshape(shape),
        alpha=state.alpha,
        beta=state.beta,
        noise_std=noise_std if problem.batch else float(noise_std),
        prior=Prior(*(np.asarray(value).tolist() for value in prior)),
        n_iter=int(np.max(run.n_iter)),
        converged=bool(np.all(run.change < tol)) and solved,
        history=History(change, np.sqrt(noise_variance), *objective),
        update=update,
        variances=e_step.variances,
        seed=seed,
        problem=problem,
    )
