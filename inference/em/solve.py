"""From a checked problem to a `Fit`: resolve the prior, run EM, and say how it ended."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from sppsbl.inference.em.defaults import HIGH_NOISE, LOW_NOISE, Defaults
from sppsbl.inference.em.loop import EM, Run, select
from sppsbl.inference.em.updates import rule_for
from sppsbl.inference.linear.e_step import EStep, blas_threads, choose_method
from sppsbl.inference.result import Fit, History
from sppsbl.model.checks import as_count, as_number, warn
from sppsbl.model.prior import Hyper, Prior
from sppsbl.model.problem import Problem

TOLERANCES = {"paper": 0.05, "exact": 1e-6}
MAX_ITER = {"paper": 500, "exact": 5000}
PATIENCE = 2.0  # seconds before a progress bar appears
# Nats of evidence that each degree of freedom must earn: to be above doubt, and to be preferred.
CONVINCING, WORTHWHILE = 1.5, 1.0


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
    progress: bool = False,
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

    def attempt(probes: bool) -> tuple[EStep, Hyper, Run]:
        e_step = EStep(problem, method, seed, probes)
        return e_step, *_fit(problem, e_step, prior, update, max_iter, tol, bar)

    with blas_threads(problem, method), _Bar(progress) as bar:
        if method == "exact":
            e_step, resolved, run = attempt(probes=False)
        else:
            from sppsbl.inference.linear.matrix_free import ShortcutFailed

            try:
                e_step, resolved, run = attempt(probes=False)
                for solver, *at in e_step.each(run.state.precision, run.state.noise_variance):
                    solver.verify(*at)
            except ShortcutFailed:
                e_step, resolved, run = attempt(probes=True)

    fit = _as_fit(problem, e_step, resolved, run, update, tol, seed)
    if not quiet:
        e_step.warn_if_uneven()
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


def _fit(
    problem: Problem,
    e_step: EStep,
    prior: Prior | None,
    update: str,
    max_iter: int,
    tol: float,
    bar: "_Bar",
) -> tuple[Hyper, Run]:
    defaults = Defaults(problem, prior, e_step.typical_power())
    em = EM(problem, e_step, rule_for(problem.coupling, "paper"), defaults.prior_at, on_step=bar)
    noise_variance, run = problem.noise_variance, None
    if defaults.needs_pilot:
        # The pilot ignores update, max_iter and tol, so the prior depends on the data alone.
        pilot = _pilot(em, defaults)
        noise_variance = pilot.state.noise_variance
        if update == "paper" and np.all(pilot.n_iter <= max_iter):
            run = pilot
    elif noise_variance is None:
        g, h = defaults.g, defaults.stated.h
        noise_variance = np.where(g >= 1, h / g, LOW_NOISE * problem.power)[()]
    resolved = defaults.prior_at(noise_variance)
    rule = rule_for(problem.coupling, update)
    em = replace(em, rule=rule, prior_at=lambda _: resolved, monotone=update == "exact")
    em = replace(em, gradual=run is None and not em.monotone)
    return resolved, em.run(run or Run(em.state(*defaults.start(noise_variance))), max_iter, tol)


def _pilot(em: EM, defaults: Defaults) -> Run:
    """EM in which b and h follow the noise estimate. It ends at a fixed point of the prior it sets.

    From a low noise, x sometimes fits the noise itself. Such a run earns little evidence for its
    degrees of freedom; a run from a high noise and under full pressure is then made too, and the
    better is kept.
    """
    problem = em.problem
    rows, columns = problem.shape
    # What pure noise can earn; the more columns there are to pick from, the more.
    by_chance = WORTHWHILE + 0.5 * np.log(max(columns / (2 * rows), 1))

    def run_from(em: EM, share: float, skip: Any = False) -> Run:
        start = Run(
            em.state(*defaults.start(share * problem.power)), change=np.where(skip, 0, np.inf)[()]
        )
        return em.run(start, MAX_ITER["paper"], TOLERANCES["paper"])

    def profit(run: Run, price: float) -> Any:
        all_noise, moments = problem.rows * (np.log(problem.power) + 1), run.state.moments
        return all_noise - moments.cost - 2 * price * moments.dof

    low = run_from(em, LOW_NOISE)
    doubtful = profit(low, max(CONVINCING, by_chance)) < 0
    if not np.any(doubtful):
        return low
    high = run_from(replace(em, gradual=False), HIGH_NOISE, skip=~doubtful)
    only_noise = (profit(high, WORTHWHILE) < 0) & (profit(low, by_chance) < 0)
    better = doubtful & (only_noise | (profit(high, WORTHWHILE) > profit(low, WORTHWHILE)))
    length = max(len(low.trace), len(high.trace))
    traces = [run.trace + run.trace[-1:] * (length - len(run.trace)) for run in (high, low)]
    trace = tuple(np.where(better, *np.array(traces)))
    best = select(better, high, low)
    return best._replace(trace=trace[: np.max(best.n_iter)])


def _as_fit(
    problem: Problem, e_step: EStep, prior: Hyper, run: Run, update: str, tol: float, seed: int
) -> Fit:
    state, shape = run.state, (problem.shape[1], *problem.y.shape[1:])
    std = np.sqrt(state.moments.variance)
    std = np.repeat(std, shape[1]) if problem.layout == "joint" else std
    change, noise_variance, *objective = np.swapaxes(run.trace, 0, 1)
    solved = all(getattr(solver, "solved", True) for solver in e_step.solvers)
    noise_std = np.sqrt(state.noise_variance)
    return Fit(
        mean=state.moments.mean.reshape(shape),
        std=std.reshape(shape),
        alpha=state.alpha,
        beta=state.beta,
        noise_std=noise_std if problem.batch else float(noise_std),
        prior=Prior(*prior),
        n_iter=int(np.max(run.n_iter)),
        converged=bool(np.all(run.change < tol)) and solved,
        history=History(change, np.sqrt(noise_variance), *objective),
        update=update,
        variances=e_step.variances,
        seed=seed,
        problem=problem,
    )


class _Bar:
    """A count of iterations that appears only once a fit has been slow."""

    def __init__(self, wanted: bool) -> None:
        self.due = time.monotonic() + PATIENCE if wanted else np.inf
        self.steps = 0
        self.bar: Any = None

    def __call__(self, run: Run) -> None:
        self.steps += 1
        if self.bar is None and time.monotonic() > self.due:
            from tqdm import tqdm

            self.bar = tqdm(desc="EM", initial=self.steps - 1, leave=False)
        if self.bar is not None:
            self.bar.set_postfix_str(f"change {np.max(run.change):.3g}", refresh=False)
            self.bar.update()

    def __enter__(self) -> "_Bar":
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()
