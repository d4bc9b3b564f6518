"""All that `sppsbl.fit` does with a problem: screen its rows, choose, solve, check, and warn."""

from dataclasses import replace

import numpy as np

from sppsbl.inference.checks.review import review
from sppsbl.inference.choice.contest import contest
from sppsbl.inference.em.solve import MAX_ITER, Settings, after, as_settings, solution_of
from sppsbl.inference.linear.screening import screened
from sppsbl.inference.progress import Progress
from sppsbl.inference.result import Fit
from sppsbl.model.checks import ConvergenceWarning, ModelWarning, warn
from sppsbl.model.prior import PriorLike
from sppsbl.model.problem import Problem


def fit_quietly(
    problem: Problem, prior: PriorLike, settings: Settings, progress: bool = False
) -> Fit:
    """The fit, with its `warnings` listed but not raised."""
    problem, selection, trial = screened(problem), None, None
    if isinstance(prior, str) and prior == "auto":
        # The choice ignores update, max_iter and tol, so the model depends on the data alone.
        usual = as_settings(problem, "paper", settings.method, seed=settings.seed)
        with Progress(progress, "Choosing the prior") as bar:
            model, found, selection = contest(solution_of(problem, None, usual), None, bar)
        problem, prior = (
            problem.coupled_by(model.problem.graph, model.problem.coupling),
            model.prior,
        )
        if not (selection[0].chosen or settings.start):
            trial = replace(found.fit, converged=True)  # so that EM goes on at full pressure
            settings = settings._replace(start=trial)
    with Progress(progress, "EM") as bar:
        found = solution_of(problem, prior, settings, lambda change: bar(f"change {change:.3g}"))
    if trial and settings.update == "paper":
        found = found._replace(fit=after(trial, found.fit))
    # A fit that was cut short has its own warning, and may fail checks for that reason alone.
    cut_short = not found.fit.converged and settings.max_iter < MAX_ITER[settings.update]
    warnings = () if cut_short else review(found, chosen=selection is not None)
    return replace(found.fit, warnings=warnings, selection=selection)


def fit_and_warn(problem: Problem, prior: PriorLike, settings: Settings, progress: bool) -> Fit:
    """The fit, with its warnings raised."""
    fit = fit_quietly(problem, prior, settings, progress)
    if not fit.converged:
        change = np.max(fit.history.change[-1])
        remedy = (
            "Raise max_iter, loosen tol, or give noise_std if it is known."
            if change >= settings.tol
            else "Its conjugate gradients stalled: pass method='exact', or a larger noise_std."
        )
        warn(
            f"EM did not converge in {fit.n_iter} iterations: its last change was {change:.3g}, "
            f"and tol is {settings.tol:g}. {remedy}",
            ConvergenceWarning,
        )
    raise_warnings(fit)
    return fit


def raise_warnings(fit: Fit) -> None:
    """A `ModelWarning` for each sentence of `fit.warnings`."""
    for sentence in fit.warnings:
        warn(sentence, ModelWarning)
