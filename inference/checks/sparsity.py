"""Diagnostics of the estimate: whether x is as sparse, and as clustered, as the prior expects."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.checks import remedies
from sppsbl.inference.checks.checked_fit import CheckedBatch, CheckedFit
from sppsbl.inference.checks.findings import Check, Finding
from sppsbl.inference.choice.candidate import FittedCandidate
from sppsbl.inference.choice.comparing import (
    beats_noise_alone,
    predicts_better_than_zero,
    ridge_predicts_better,
)
from sppsbl.inference.em.defaults import default_a, default_em, final_prior
from sppsbl.inference.em.loop import MAX_DOF_FRACTION, SCHEDULE
from sppsbl.inference.em.step import EM, StepOptions, step
from sppsbl.inference.linear.support import (
    SUPPORT_Z,
    coherent_group_support,
    joint_critical_value,
    marginal_support,
)
from sppsbl.model.base.batches import Mask, maximum
from sppsbl.model.base.scalars import PerSignal, abs2
from sppsbl.model.coupling import as_coupling
from sppsbl.model.data.graph_bases import GRAPH_BASES
from sppsbl.model.graph import Graph, ends

# Tuned (benchmarks/tuning/constants.py checks), as is the next: x is dense if more than this
# fraction of it is in use.
DENSE_FRACTION = 0.55
# The coupling is suspect if plain SBL has less than this fraction of the fit's total variance.
UNCOUPLED_VARIANCE_RATIO = 0.58
# Tuned by rule of thumb (the same script varies it): an x without runs is suspect if it takes up
# more than this fraction of the measurements.
SCATTERED_DOF_FRACTION = 0.4
# Tuned (that script's part "advice"), as are the next three: an estimate may be smooth if its
# neighbours have this correlation, by so many standard errors. A false alarm costs two refits.
SMOOTH_CORRELATION = 0.25
SMOOTH_Z = 1.8
# A refit is worth its time if neighbours could explain a variance of this fraction of ‖μ‖².
MIN_EXPLAINABLE_VARIANCE = 0.012
# Or if x takes up over this fraction of the measurements, for tr Σ then understates its error.
CROWDED_DOF_FRACTION = 0.65
# A guard against judging a pattern from a few entries: a shorter x is never dense or isolated.
MIN_COEFFICIENTS_FOR_PATTERN = 10


class Support(NamedTuple):
    """The coefficients that stand out from the noise, and the columns that could stand in for them.

    Attributes:
        active: One boolean for each λ.
        strongest: (K,): the numbers of the strongest coefficients.
        collinear: (K, N) booleans: the columns collinear with each of theirs, its own included.
    """

    active: NDArray
    strongest: NDArray = np.zeros(0, int)
    collinear: NDArray = np.zeros((0, 0), bool)

    @property
    def has_collinear_columns(self) -> bool:
        """Whether any strong coefficient's column is collinear with another column."""
        return bool(np.count_nonzero(self.collinear) > len(self.strongest))


def find_support(fit: CheckedFit) -> Support:
    """Return the coefficients that are significant alone, or as a group of collinear columns."""
    active = fit.statistic(_marginal_support)
    collinearity = fit.model.Phi.collinearity
    if fit.model.image or collinearity.is_known_incoherent(len(fit.batch.priors)):
        return Support(active)
    posterior = fit.estimate.posterior(fit.model, fit.settings.seed)
    power = fit.em.e_step.column_power
    strongest, collinear = collinearity.collinear_with_strongest(
        posterior.debiased_mean(), power, posterior.noise_variance
    )
    support = Support(active, strongest, collinear)
    if not support.has_collinear_columns:
        return support
    return support._replace(active=active | coherent_group_support(posterior, power))


def _marginal_support(batch: CheckedBatch) -> NDArray:
    """Return whether each coefficient is significant alone, (N, ...)."""
    return marginal_support(batch.solution.estimate.posterior(batch.model, batch.settings.seed))


def check_coherence(fit: CheckedFit, support: Support) -> Iterator[Finding]:
    """Note active coefficients that are significant only because collinear ones are switched off.

    Each column that is collinear with a strong one gets as wide a prior. One more E-step then shows
    whether the data can still tell which of them carries the signal.
    """
    if fit.transform.data.basis_name in GRAPH_BASES:
        return  # their atoms overlap by design, and the answer is the signal
    if not support.has_collinear_columns:
        return
    is_active = support.active[support.strongest]
    strong = support.strongest[is_active]
    collinear = support.collinear[is_active]
    has_stand_in = collinear.sum(axis=1) > 1
    if not has_stand_in.any():
        return

    state = fit.state
    power = state.moments.power[strong]
    widest_collinear = (collinear * power[:, None]).max(axis=0)
    prior_variance = np.maximum(1 / state.sites.precision, widest_collinear)
    solver = fit.em.e_step.solvers[0]
    variance = solver(1 / prior_variance, float(state.noise_variance)).variance[strong]
    critical_value = joint_critical_value(state.moments.mean, SUPPORT_Z)
    is_unsure = has_stand_in & (power < critical_value * variance)
    if not is_unsure.any():
        return
    message = (
        "Phi's columns are coherent: the data cannot tell {where} from others with nearly the same "
        "column. Sums over such neighbours can be trusted, but single values and their error bars "
        "cannot. `approximate` and `sample` allow for this."
    )
    yield Finding(Check.COHERENT_COLUMNS, message, where=strong[is_unsure], along="coefficient")


def check_support(fit: CheckedFit, support: Support) -> Iterator[Finding]:
    """Find a support that is empty, due to chance, too large, no better than ridge, or isolated."""
    yield from _no_signal(fit, support.active)
    yield from _too_many_coefficients(fit, support.active)
    if fit.statistic(_ridge_predicts_better):
        may_help = (remedies.signed_coefficients, remedies.ridge_prior)
        yield Finding(Check.RIDGE_IS_BETTER, remedies=may_help)
    yield from _isolated_coefficients(fit, support.active)


def _ridge_predicts_better(batch: CheckedBatch) -> Mask:
    """Return whether ridge regression clearly beats each signal's fit."""
    return ridge_predicts_better(batch.solution.em, batch.state)


def _may_be_chance(batch: CheckedBatch) -> Mask:
    """Return whether noise alone may explain each signal, of those that have a support.

    The description length charges for picking columns as if all were independent. That is too much
    where they are collinear, so cross-validation has the last word.
    """
    model = batch.model
    may_be_chance = np.atleast_1d(np.logical_not(beats_noise_alone(model, batch.state)))
    doubtful = [
        fit for fit in compress(batch.fits, may_be_chance) if find_support(fit).active.any()
    ]
    if doubtful:
        candidate = replace(
            doubtful[0].candidate,
            models=[fit.model for fit in doubtful],
            priors=[batch.priors[fit.index] for fit in doubtful],
        )
        fitted = FittedCandidate(candidate, [fit.estimate for fit in doubtful], batch.settings)
        may_be_chance[[fit.index for fit in doubtful]] = ~predicts_better_than_zero(fitted)
    return may_be_chance.reshape(model.batch_shape)


def _no_signal(fit: CheckedFit, active: NDArray) -> Iterator[Finding]:
    """Warn if no coefficient is active, or if noise alone would explain those that are."""
    if not active.any():
        message = "No coefficient stands out from the noise, so the fit attributes all of y to it."
        may_help = (
            remedies.signed_coefficients,
            remedies.point_source_prior,
            remedies.ridge_or_basis,
        )
        yield Finding(Check.EMPTY_SUPPORT, message, may_help, warns=True)
    elif fit.model.noise_std is None and fit.statistic(_may_be_chance):
        message = (
            "Noise alone explains y as well as this fit does, so its non-zero coefficients may be "
            "spurious."
        )
        yield Finding(Check.CHANCE_SUPPORT, message, (remedies.ridge_or_basis,), warns=True)


def _too_many_coefficients(fit: CheckedFit, active: NDArray) -> Iterator[Finding]:
    """Find an x that uses most of its coefficients, or nearly all of the measurements."""
    model = fit.model
    n = len(active)
    dof = fit.state.moments.dof
    used = max(active.sum(), round(float(dof)))
    if used > DENSE_FRACTION * n and n >= MIN_COEFFICIENTS_FOR_PATTERN:
        if model.rows > n:
            message = f"The fit uses {used} of {n} coefficients, so x is not sparse."
            yield Finding(Check.DENSE_AND_TALL, message)
        else:
            message = (
                f"The fit uses {used} of {n} coefficients, and no spare rows measure the noise. A "
                "baseline, or noise that is not white, may have been taken for x."
            )
            may_help = (remedies.intercept, remedies.correlated_noise)
            yield Finding(Check.DENSE_AND_WIDE, message, may_help)
        return

    fraction = dof / model.rows
    if fraction <= MAX_DOF_FRACTION:
        return
    warns = not fit.prior_was_chosen  # a chosen prior has been tested on held-out rows
    if model.noise_std is None:
        message = (
            f"The noise may have collapsed: x takes up {fraction:.0%} of the measurements, which "
            "leaves too few to measure it."
        )
        yield Finding(Check.NOISE_COLLAPSED, message, warns=warns)
    else:
        message = (
            f"There may be too few measurements for this x, which takes up {fraction:.0%} of them. "
            "Check that noise_std is not too small."
        )
        yield Finding(Check.TOO_FEW_ROWS, message, warns=warns)


def _isolated_coefficients(fit: CheckedFit, active: NDArray) -> Iterator[Finding]:
    """Note a support with no two neighbours in it, under a prior that expects runs."""
    if not active.any() or len(active) < MIN_COEFFICIENTS_FOR_PATTERN or not fit.state.beta.any():
        return
    at_i, at_j = ends(fit.model.graph, active)
    if not np.logical_and(at_i, at_j).any():
        yield Finding(Check.ISOLATED_SUPPORT, "No two neighbours are both in the support.")


def check_coupling(fit: CheckedFit, support: Support, earlier: set[Check]) -> Iterator[Finding]:
    """Call for refits if x seems to have no runs, given the `earlier` checks that found something.

    Either the signal has none, and the coupling does harm, or x has been bent to explain outliers.
    """
    if not (support.active.any() and fit.state.beta.any()):
        return
    lacks_runs = fit.statistic(uncoupled_variance_ratio) < UNCOUPLED_VARIANCE_RATIO
    has_other_pattern = not earlier.isdisjoint(
        {Check.ISOLATED_SUPPORT, Check.DENSE_AND_TALL, Check.DENSE_AND_WIDE}
    )
    if lacks_runs or has_other_pattern or support.has_collinear_columns:
        yield Finding(Check.NEEDLESS_COUPLING, remedies=(remedies.point_source_prior,))

    # A lower `a` than the default's expects many small coefficients, as do collinear columns.
    if fit.estimate.prior.a < default_a(fit.model) or support.has_collinear_columns:
        return
    uses_many_rows = fit.state.moments.dof > SCATTERED_DOF_FRACTION * fit.model.rows
    if uses_many_rows and (lacks_runs or Check.OUTLIERS in earlier):
        message = "x has many degrees of freedom for so few rows, and may be overfitting outliers."
        yield Finding(Check.SCATTERED_SUPPORT, message, (remedies.robust_noise,))


def smooth_signal(fit: CheckedFit) -> Iterator[Finding]:
    """Call for a refit in a basis if neighbours in the estimate are strongly correlated.

    With a correlation r, a neighbour explains the fraction r² of a coefficient's variance. So a
    basis has little to gain if r² tr Σ is small beside ‖μ‖².
    """
    if not fit.statistic(_may_advise_basis):
        return
    correlation, z = fit.statistic(_neighbour_correlation)
    if correlation <= SMOOTH_CORRELATION or z < SMOOTH_Z:
        return
    moments = fit.state.moments
    explainable = correlation**2 * moments.variance.sum() / moments.power.sum()
    is_crowded = moments.dof > CROWDED_DOF_FRACTION * fit.model.rows
    if explainable < MIN_EXPLAINABLE_VARIANCE and not is_crowded:
        return
    message = (
        f"Neighbours in the estimate have a correlation of {correlation:.2f}, which the prior does "
        "not model."
    )
    yield Finding(Check.SMOOTH_SIGNAL, message, (remedies.smooth_basis,), needs_remedy=True)


def _may_advise_basis(batch: CheckedBatch) -> bool:
    """Return whether a basis suits the options, which all the signals share."""
    return remedies.may_advise_basis(batch.fits[0])


def _neighbour_correlation(batch: CheckedBatch) -> tuple[PerSignal, PerSignal]:
    """Return the correlation of the estimate's neighbours, and its z-score.

    The prior takes their signs to be independent. Then the products p_e = Re x̄_i x_j along the
    edges are as often negative as positive, and Σ p_e / √Σ p_e² is about standard normal.
    """
    x = batch.state.moments.mean
    at_i, at_j = ends(batch.fits[0].as_stated.graph, x)
    products = (at_i.conj() * at_j).real
    total = products.sum(axis=(0, 1))
    power = (abs2(at_i) + abs2(at_j)).sum(axis=(0, 1)) / 2
    standard_error = np.sqrt(abs2(products).sum(axis=(0, 1)))
    tiny = np.finfo(float).tiny
    return total / maximum(power, tiny), total / maximum(standard_error, tiny)


def uncoupled_variance_ratio(batch: CheckedBatch) -> PerSignal:
    """Return tr Σ after one step of plain SBL from the fit's λ, over the fit's own tr Σ.

    Around an isolated coefficient the coupling keeps the neighbours' variances large, and each adds
    its error. So the ratio is small if x has no runs.
    """
    state = batch.state
    e_step = batch.solution.rough or batch.solution.em.e_step
    model = replace(batch.model, graph=_no_edges(batch.model.graph.n), coupling=as_coupling("sbl"))
    default = default_em(model, e_step, {})
    prior = final_prior(default, {}, state.noise_variance)
    em = EM(model, e_step, default.rule, prior, default.least_noise)
    start = state._replace(alpha=state.precision, beta=state.beta[:0])
    after = step(em, start, StepOptions(SCHEDULE.max_alpha_updates, 1))
    return after.moments.variance.sum(axis=0) / state.moments.variance.sum(axis=0)


@lru_cache(maxsize=1)
def _no_edges(n: int) -> Graph:
    """Return the graph of n nodes and no edges. Separate signals share it."""
    return Graph(n, [])
