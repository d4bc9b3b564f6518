"""All that `sppsbl.fit` does with a problem: screen its rows, choose, solve, check, and warn.

Separate signals are a list of single problems here, which a `Stack` joins into one `Fit`.
"""

from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from typing import cast

import numpy as np

from sppsbl.inference.checks.checked_fit import Ties
from sppsbl.inference.checks.findings import Check, Finding, advise
from sppsbl.inference.checks.inputs import (
    background_at_its_limit,
    discrete_y,
    replicates,
    rows_left_out,
    unseen_or_copied,
)
from sppsbl.inference.choice.choosing import SAMPLE_SIZES, Choice, choose
from sppsbl.inference.choice.selection import Selection
from sppsbl.inference.em.batching import estimate_each
from sppsbl.inference.em.loop import Stop
from sppsbl.inference.em.settings import Settings
from sppsbl.inference.progress import Progress, progress_of_call
from sppsbl.inference.results.fit import Fit
from sppsbl.inference.solving import Solved, solve_and_check
from sppsbl.inference.stacking import Stack, check_is_fit, starts_from
from sppsbl.inference.workers import Workers
from sppsbl.model.base.machine import require_memory
from sppsbl.model.base.messages import ConvergenceWarning, ModelWarning, warn
from sppsbl.model.data.problem import Problem
from sppsbl.model.data.screening import screened
from sppsbl.model.prior import Prior, PriorLike, each_prior

# Guard: the peak memory of prior="auto", which keeps an estimate under every candidate, over that
# of a plain fit of the signals on which it chooses, as measured.
AUTO_MEMORY_FACTOR = 9

WarningKinds = Collection[type[Warning]]
ALL_WARNINGS = (ConvergenceWarning, ModelWarning)


def fit_problem(
    problem: Problem,
    prior: PriorLike,
    settings: Settings,
    *,
    progress: bool = False,
    start: Fit | None = None,
    executor: Executor | None = None,
    warnings: WarningKinds = ALL_WARNINGS,
    before_em: Callable[[Problem], object] | None = None,
) -> Fit:
    """Screen the rows of `problem`, fit it by EM, check the fit, and warn of what was found.

    Every public function that returns or samples a `Fit` comes through here.

    Args:
        problem: From `as_problem` or `as_image_problem`.
        prior, progress, start, executor: As in `sppsbl.fit`.
        settings: EM's checked options.
        warnings: The kinds of warning to raise. `Fit.warnings` is filled in either way.
        before_em: Is called with the screened problem, and may refuse it by raising an error.
    """
    data = problem.data
    varies_prior = isinstance(prior, str) and prior == "auto"
    if prior is None and data.auto_basis:
        varies_prior = True
    stated = None if varies_prior else cast(Prior | None, prior)  # `each_prior` checks it
    _require_room_for_fit(problem, varies_prior)
    problem = screened(problem)
    if before_em is not None:
        before_em(problem)

    if data.auto_basis:
        check_is_fit(start)
    else:
        starts = starts_from(problem, start)  # which refuses a bad start before any trial is run
    with progress_of_call(progress) as bar:
        if varies_prior or data.auto_basis or data.background:
            workers = Workers(executor, lambda note, _: bar.say(f"Choosing the model: {note}"))
            choice = choose(
                problem,
                stated,
                settings,
                workers,
                varies_prior=varies_prior,
                varies_basis=data.auto_basis,
                learns_drift=data.background is not None,
            )
            default_ties = None
            if varies_prior:
                default_ties = Ties.of(problem.models[0])
            solved = _solve_winner(choice, settings, start, executor, bar, default_ties)
            fit = _with_advice(choice.problem, solved, stated, settings, choice.selection)
        else:
            priors = each_prior(stated, data.signals)
            solved = solve_and_check(problem, priors, starts, settings, executor, bar)
            fit = _with_advice(problem, solved, stated, settings, None)

    if ConvergenceWarning in warnings:
        _warn_unless_converged(fit, solved, settings)
    if ModelWarning in warnings:
        for sentence in fit.warnings:
            warn(sentence, ModelWarning)
    return fit


def fit_unchecked(problem: Problem, prior: Prior | None, settings: Settings) -> Fit:
    """Return EM's fit with no screening of rows and no checks, for experiments that time EM."""
    priors = each_prior(prior, problem.data.signals)
    estimates = estimate_each("EM", problem.models, priors, settings, Workers())
    stack = Stack(len(estimates))
    for signal, estimate in enumerate(estimates):
        stack.add(signal, estimate)
    return stack.as_fit(problem, prior, settings)


def _require_room_for_fit(problem: Problem, is_auto: bool) -> None:
    """Refuse, before any signal is solved, a fit whose results would not fit in memory.

    The work space of one solution is checked by the E-step that needs it, and a batch is kept to a
    quarter of the limit.
    """
    data = problem.data
    model = problem.models[0]
    signals = len(problem.models)
    columns = signals * model.y.shape[1]
    n = model.shape[1]
    bytes_of_means = model.y.itemsize * n * columns
    bytes_of_stds = 8 * n * columns
    bytes_of_precisions = 8 * (2 * model.graph.n + len(model.graph.edges)) * signals
    size: float = bytes_of_means + bytes_of_stds + bytes_of_precisions
    if is_auto:
        sampled_fraction = min(2 * SAMPLE_SIZES[-1] / signals, 1)
        size *= max(AUTO_MEMORY_FACTOR * sampled_fraction, 1)
    if data.basis:
        size += model.y.itemsize * data.Phi.shape[1] * columns
    if data.separate:
        what = f"A fit of {signals:,} separate signals of {n:,} coefficients"
        require_memory(size, what, "Fit fewer columns of y at a time")
    else:
        require_memory(size, f"A fit of {n * columns:,} coefficients")


def _solve_winner(
    choice: Choice,
    settings: Settings,
    start: Fit | None,
    executor: Executor | None,
    bar: Progress,
    default_ties: Ties | None,
) -> Solved:
    """Solve each signal to the end under the candidate that was chosen, and check it.

    EM begins at the user's `start`, unless basis="auto" has chosen another basis than that fit's.
    Otherwise it goes on from the winner's trials, if the choice has any.
    """
    data = choice.problem.data
    if start is not None and data.auto_basis and start.basis != data.basis_name:
        start = None
    trials = choice.trials if start is None else None
    starts = starts_from(choice.problem, start)
    return solve_and_check(
        choice.problem, choice.priors, starts, settings, executor, bar, default_ties, trials
    )


def _with_advice(
    problem: Problem,
    solved: Solved,
    stated: Prior | None,
    settings: Settings,
    selection: Selection | None,
) -> Fit:
    """Return the `solved` signals as one `Fit`, with its warnings, notes and `selection`.

    The checks that concern Φ or the whole fit are run once, and listed under the first signal.
    """
    fit = solved.estimates.as_fit(problem, stated, settings)
    transform = problem.transform
    findings = solved.findings
    findings[0] = [
        *rows_left_out(transform),
        *background_at_its_limit(transform),
        *findings[0],
        *replicates(transform),
        *discrete_y(transform),
        *unseen_or_copied(transform.design.collinearity),
        *_low_baseline(fit),
    ]
    advice = advise(findings, transform)
    return replace(fit, selection=selection, **advice._asdict())


def _low_baseline(fit: Fit) -> Iterator[Finding]:
    """Yield a note if the bias from inactive coefficients is over half of an effect's variance.

    Under `positive` they have small positive means, whose sum lowers the intercept.
    """
    bias = fit._effects_of_zeros(fit.mean)
    if not np.any(bias):
        return
    _, effects_std = fit.effects
    if np.any(2 * bias**2 > effects_std**2):
        message = (
            "The inactive coefficients are slightly positive. Together they bias the intercept, or "
            f"the coefficient of any covariate, by up to {np.max(bias):.2g}. The error bars of "
            "`fit` and `approximate` allow for that; the draws of `sample` do not."
        )
        yield Finding(Check.LOW_BASELINE, message, for_all_signals=True)


def _warn_unless_converged(fit: Fit, solved: Solved, settings: Settings) -> None:
    """Raise one `ConvergenceWarning`, with the reason of the first signal that EM left early."""
    for stop in solved.estimates.stops:
        if stop is not Stop.CONVERGED:
            warn(
                f"EM did not converge in {fit.n_iter} iterations: its last change was "
                f"{np.max(fit.history.change[-1]):.3g}, and tol is {settings.limits.tol:g}. "
                f"{stop.value}",
                ConvergenceWarning,
            )
            return
