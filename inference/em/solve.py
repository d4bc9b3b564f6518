"""EM on one standard model: the route of its E-step, and the stages of a run."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.em.defaults import (
    default_em,
    final_prior,
    flat_start,
    start_from,
    stated_numbers,
)
from sppsbl.inference.em.loop import (
    SCHEDULE,
    SUDDEN,
    TRIAL_STEPS,
    TRIAL_TOL,
    Listener,
    Path,
    Schedule,
    iterate,
    start,
)
from sppsbl.inference.em.search import find_noise, first_noise, quick_search, robust_start
from sppsbl.inference.em.step import EM, State, init
from sppsbl.inference.em.updates import rule_for
from sppsbl.inference.linear.e_step import (
    METHODS,
    EStep,
    exact_e_step,
    matrix_free_e_step,
    rough_e_step,
    tested_e_step,
)
from sppsbl.inference.linear.matrix_free import ShortcutFailed
from sppsbl.inference.linear.moments import moments
from sppsbl.inference.linear.reweighted import e_step_at
from sppsbl.model.base.checks import as_count, as_number, check_choice
from sppsbl.model.data.design import blas_threads
from sppsbl.model.linear_model import LinearModel
from sppsbl.model.prior import Hyper, Prior

TOLERANCES = {"paper": 0.05, "exact": 1e-6}
MAX_ITER = {"paper": 500, "exact": 5000}
CHEAP_STEPS_FROM = 1e8  # min(M, N)² N, for each snapshot


class History(NamedTuple):
    """One row for each iteration; one column for each signal, if they are separate.

    Attributes:
        change: How far EM had left to go, which `tol` bounds. No units.
        noise_std: In units of y.
        objective: The log posterior density of (log α, log β, log γ), less a constant, which
            `update="exact"` climbs. None for the paper's update, which has no objective.
    """

    change: NDArray
    noise_std: NDArray
    objective: NDArray | None = None


class Start(NamedTuple):
    """What EM takes over from an earlier run."""

    precision: NDArray  # λ, (N,)
    coupled: tuple[NDArray, NDArray] | None  # α and β, if they are of the same graph and coupling
    noise_variance: float
    weights: NDArray | None  # of a robust model's rows
    converged: bool  # if so, `a` has its full value from the first step


class Estimate(NamedTuple):
    """EM's result. It holds nothing as large as Φ, so it is cheap to send between processes."""

    state: State
    weights: NDArray | None  # of a robust model's rows
    prior: Hyper
    history: History
    converged: bool
    variances: str  # as in `EStep`

    def as_start(self) -> Start:
        """For EM to go on from here, as from a run that has converged."""
        state = self.state
        coupled = state.alpha, state.beta
        return Start(state.precision, coupled, state.noise_variance, self.weights, True)

    def after(self, earlier: "Estimate") -> "Estimate":
        """This one, with the steps of the `earlier` one that it went on from."""
        pairs = zip(earlier.history[:2], self.history[:2], strict=True)
        return self._replace(history=History(*(np.concatenate(pair) for pair in pairs)))


class Settings(NamedTuple):
    """How to solve, and not what. The first five are checked arguments of `sppsbl.fit`."""

    update: str
    method: str
    max_iter: int
    tol: float
    seed: int
    start: Start | None = None
    quick: bool = False  # whether a run or two within `max_iter` replace the search for the noise
    variances: str | None = None  # how the matrix-free route is to estimate them, if that is known

    def usual(self) -> "Settings":
        """With the default update and limits, on which the choice of the prior is to depend."""
        return self._replace(update="paper", max_iter=MAX_ITER["paper"], tol=TOLERANCES["paper"])

    def for_trials(self, variances: str) -> "Settings":
        """For rough fits that are only to be compared, by the route that gave these `variances`."""
        return self._replace(max_iter=TRIAL_STEPS, tol=TRIAL_TOL, variances=variances)


class Solution(NamedTuple):
    """An estimate, and EM as it stood at the end, with a robust model's weights fixed."""

    estimate: Estimate
    em: EM
    rough: EStep | None = None  # the cheap E-step that took the first steps, if one did


def as_settings(
    model: LinearModel,
    update: str = "paper",
    method: str = "auto",
    max_iter: int | None = None,
    tol: float | None = None,
    seed: int = 0,
) -> Settings:
    """Check them, and fill in their defaults."""
    rule_for(model.coupling, update)
    max_iter = MAX_ITER[update] if max_iter is None else as_count(max_iter, "max_iter")
    tol = TOLERANCES[update] if tol is None else as_number(tol, "tol")
    check_choice(method, "method", METHODS)
    if method == "auto":
        method = "exact" if update == "exact" or model.Phi.can_factor else "matrix-free"
    if update == "exact" and method != "exact":
        raise ValueError(
            "update='exact' needs exact variances to be monotone. Pass method='exact', or use "
            "update='paper' on the matrix-free route."
        )
    return Settings(update, method, max_iter, tol, as_count(seed, "seed", 0))


def solve(
    model: LinearModel, prior: Prior | None, settings: Settings, listener: Listener | None = None
) -> Solution:
    """Run EM, by the route that `settings` names. It neither checks the result nor warns."""
    given = model, prior, settings, listener
    with blas_threads(model.Phi, settings.method):
        if settings.method == "exact":
            return _cheap_steps_first(*given) or _in_stages(exact_e_step(model), *given)
        if settings.variances:
            return _in_stages(tested_e_step(model, settings.variances, settings.seed), *given)
        try:
            found = _in_stages(e_step := matrix_free_e_step(model, settings.seed), *given)
            state = found.estimate.state
            e_step.solvers[0].verify(state.gaussian_precision, state.noise_variance)
        except ShortcutFailed:
            found = _in_stages(matrix_free_e_step(model, settings.seed, probes=True), *given)
        return found


def _cheap_steps_first(
    model: LinearModel, prior: Prior | None, settings: Settings, listener: Listener | None
) -> Solution | None:
    """Nearly all the way by the matrix-free shortcut, and the last steps exactly.

    None where that would not pay, or where the shortcut does not hold.
    """
    if model.Phi.work / model.snapshots < CHEAP_STEPS_FROM or settings.start:
        return None
    if model.robust or model.image or model.has_dependent_rows or model.rows > model.shape[1]:
        return None
    usual = settings if settings.quick else settings.usual()
    try:
        rough = _in_stages(cheap := rough_e_step(model), model, prior, usual, listener).estimate
    except ShortcutFailed:
        return None
    given = exact_e_step(model), model, Prior(*rough.prior)
    left = settings.max_iter - len(rough.history.change)
    if settings.update != "paper" or left < 0:
        return _in_stages(*given, settings, listener)  # as asked, from the start
    last = settings._replace(start=rough.as_start(), max_iter=max(left, 1))
    estimate, em, _ = _in_stages(*given, last, listener)
    return Solution(estimate.after(rough), em, cheap)


def _in_stages(
    e_step: EStep,
    model: LinearModel,
    prior: Prior | None,
    settings: Settings,
    listener: Listener | None,
) -> Solution:
    """Begin; find the noise, which settles the default prior; and run to the end under that."""
    stated = stated_numbers(prior)
    em = default_em(model, e_step, stated)
    noise_variance = _noise_that_needs_no_search(em, stated)
    em, first, schedule = _beginning(em, noise_variance, settings.start, listener)

    search = None
    if noise_variance is None:
        search = _search(em, first, schedule, settings, listener)
        noise_variance = search.run.state.noise_variance

    rule = rule_for(model.coupling, settings.update)
    final = EM(model, e_step, rule, final_prior(em, stated, noise_variance), model.least_noise)
    if search and settings.update == "paper" and search.run.n_iter <= settings.max_iter:
        first, schedule = _under_the_final_b(search, em, final), SUDDEN
    first = first or start(flat_start(final, noise_variance))
    schedule = SUDDEN if rule.monotone else schedule
    path = iterate(final, first, settings.tol, settings.max_iter, schedule, listener)
    return _solution(final, path, settings.tol)


def _noise_that_needs_no_search(em: EM, stated: dict[str, float]) -> float | None:
    """σ² if it is given. If b and h are stated no default waits for it, and this is its start."""
    if em.model.noise_variance is None and stated.keys() >= {"b", "h"}:
        return em.prior.h / em.prior.g if em.prior.g >= 1 else first_noise(em.model)
    return em.model.noise_variance


def _beginning(
    em: EM, noise_variance: float | None, earlier: Start | None, listener: Listener | None
) -> tuple[EM, Path | None, Schedule]:
    """EM, its start and its schedule. The start is None where a flat one will do."""
    if earlier is None:
        return em, robust_start(em, noise_variance, listener) if em.model.robust else None, SCHEDULE
    em = em._replace(searching=not earlier.converged)
    noise = em.model.noise_variance or max(earlier.noise_variance, em.model.least_noise)
    if earlier.coupled:
        state = init(em, *earlier.coupled, noise, earlier.weights)
    else:
        state = start_from(em, earlier.precision, noise, earlier.weights)
    return em, start(state), SUDDEN if earlier.converged else SCHEDULE


def _search(
    em: EM, first: Path | None, schedule: Schedule, settings: Settings, listener: Listener | None
) -> Path:
    """A run that ends at the noise. It ignores the limits, which must not sway the prior."""
    if settings.quick:
        return quick_search(em, settings.tol, settings.max_iter)
    return find_noise(em, first, schedule, TOLERANCES["paper"], MAX_ITER["paper"], listener)


def _under_the_final_b(search: Path, em: EM, final: EM) -> Path:
    """`search`, with the way that the final b leaves for the small error bars to go."""
    run = search.run
    left = abs(np.log(final.prior.b / em.prior_at(run.state.noise_variance).b)) / 2
    return Path(run._replace(change=max(run.change, left)), search.trace)


def _solution(em: EM, path: Path, tol: float) -> Solution:
    state, weights = path.run.state, None
    if state.rows:  # from here on the weights are fixed, as α and β are
        weights, state = state.rows.weights, state._replace(rows=None)
        weighted = em.model.weighted(weights)
        em = em._replace(model=weighted, e_step=e_step_at(weighted, em.e_step))
    if state.sites:  # EP stops a little short of its fixed point, at which no mean is negative
        cut = state.sites.cavity(state.moments).moments(state.precision)[0]
        mean = np.where(state.moments.mean > 0, state.moments.mean, cut)
        state = state._replace(moments=moments(mean, *state.moments[2:]))
    change, noise_variance, *objective = np.array(path.trace).T
    history = History(change, np.sqrt(noise_variance), *objective)
    converged = bool(path.run.change < tol) and all(one.solved for one in em.e_step.solvers)
    return Solution(Estimate(state, weights, em.prior, history, converged, em.e_step.variances), em)
