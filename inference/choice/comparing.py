"""Whether one model beats another: every such decision between two models, with its threshold.

| Decision | Criterion | Used by |
|---|---|---|
| `evidence_lead` | penalised log evidence, in the user's units | "auto"; `lead_over_flat` |
| `lead_over_flat` | that evidence, and for x ≥ 0 the change in x | `background`; `clear_gain` |
| `stands_in_for_baseline` | the floor of a positive signal | `basis="auto"`; `clear_gain` |
| `clear_gain` | leave-one-out error, or else that evidence | the warnings' refits |
| `ridge_predicts_better` | generalised cross-validation | the warnings |
| `beats_noise_alone` | description length | the warnings |
| `predicts_better_than_zero` | cross-validation | the warnings |
| `is_much_lower_error` | cross-validation | the model check |

The scores themselves are in `inference/criteria.py`. `racing.py` ranks more than two models.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.choice.candidate import FittedCandidate
from sppsbl.inference.choice.folds import MIN_ROWS_FOR_FOLDS, cross_validation_errors
from sppsbl.inference.choice.priors import NATS_PER_VARIANCE, variance_penalty
from sppsbl.inference.choice.ridge import ridge_gcv_error
from sppsbl.inference.criteria import (
    gcv_error,
    log_likelihood_ratio,
    mdl_score,
    null_log_evidence,
    penalised_log_evidence,
)
from sppsbl.inference.em.step import EM, State
from sppsbl.inference.linear.leave_one_out import LeaveOneOut
from sppsbl.model.base.batches import Mask, maximum
from sppsbl.model.base.critical_values import FALSE_ALARM, normal_critical_value
from sppsbl.model.base.random import rng_for
from sppsbl.model.base.scalars import abs2, stacked
from sppsbl.model.data.drift import SMOOTH, Kernel
from sppsbl.model.data.problem import Transform
from sppsbl.model.linear_model import LinearModel

# Tuned (benchmarks/tuning/constants.py checks), as are the next four: the nats by which a refit
# must lead the fit.
MIN_LEAD = 3.0
# A refit's leave-one-out error must be under this fraction of the fit's.
MAX_ERROR_RATIO = 0.95
# A refit whose `squared_distance` from the fit is less than this has found the same x.
MIN_DISTANCE = 0.3
# Some other model nearly always has a little more evidence. So a lead in evidence alone needs this
# distance, at which the refit promises a third of the fit's squared error.
MIN_DISTANCE_FOR_EVIDENCE = 2.0
# Ridge regression is worth a refit if the fit's GCV error is this many times its own.
RIDGE_GCV_RATIO = 1.5

# Derived: a drift has a size and a length, and each is penalised as a free variance is.
NATS_PER_DRIFT = 2 * NATS_PER_VARIANCE
# Tuned (benchmarks/tuning/constants.py background): the lead that the smooth kernel needs over the
# rough one. Where it wins by chance, its error bars are too narrow.
NATS_FOR_SMOOTH_KERNEL = 3.0

# A guard against the scatter of ten folds: the model check reports another prior only if its error
# is under this fraction of the fit's.
MUCH_LOWER_ERROR = 0.7
# A guard against rows that no other row can predict, such as one with a covariate to itself: their
# leave-one-out variance is over this many times the median, and their residual is rounding.
UNPREDICTABLE_VARIANCE = 1e12
# A guard against a few low values: the floor of a signal is this quantile of it.
FLOOR_QUANTILE = 0.1
# Derived: Hutchinson's estimate of a trace has a relative error under √(2/32), a quarter.
SIGNAL_TRACE_PROBES = 32


# The evidence.


def evidence_lead(
    fitted: FittedCandidate, reference: FittedCandidate, sample_fraction: float = 1.0
) -> float:
    """Return the penalised log evidence of `fitted` less that of `reference`, in nats.

    Each model gives the density of its own whitened data Wy. That of the user's y also has the
    Jacobian |det W|, so the two may differ in their noise as well as in their basis and prior.
    `sample_fraction` is as in `effective_sample_fraction`.
    """
    lead = _total_evidence(fitted, sample_fraction) - _total_evidence(reference, sample_fraction)

    log_det = _log_det_ratio(fitted.transform, reference.transform)
    data = fitted.transform.data
    new_intercepts = int(data.intercept) - int(reference.transform.data.intercept)
    if new_intercepts:
        # A flat prior has no evidence, so a normal as wide as y stands in for it.
        log_det += new_intercepts * (np.log(np.nanmean(abs2(data.y))) + 1)

    models = fitted.candidate.models
    columns = models[0].rows // len(models[0].y)  # an image's columns, which `k` does not count
    lead -= sample_fraction * len(models) * columns * models[0].k * log_det

    for transform, sign in ((fitted.transform, 1), (reference.transform, -1)):
        if transform.drift is not None:
            lead -= sign * drift_penalty(transform.drift.kernel)
    return lead


def lead_over_flat(fitted: FittedCandidate, flat: FittedCandidate) -> float:
    """Return the nats by which `fitted`, which may add a drift, beats the `flat` fit of one signal.

    This is the `evidence_lead`, whose penalty keeps out a drift that is only noise. But a positive
    x can imitate a real drift at little cost in evidence, by broad and weak blocks. A user who asks
    for both x ≥ 0 and a baseline means that x is zero between its peaks. So if x ≥ 0, a drift
    that changes x is not charged `NATS_PER_DRIFT`.
    """
    lead = evidence_lead(fitted, flat)
    adds_drift = fitted.transform.drift is not None and flat.transform.drift is None
    if not (adds_drift and flat.transform.data.positive and flat.transform.data.intercept):
        return lead
    if squared_distance(fitted, flat) < MIN_DISTANCE:
        return lead
    return lead + NATS_PER_DRIFT


def drift_penalty(kernel: Kernel) -> float:
    """Return the nats that a drift with this `kernel` pays for what was learned of it."""
    if kernel.smoothness == SMOOTH:
        return NATS_PER_DRIFT + NATS_FOR_SMOOTH_KERNEL
    return NATS_PER_DRIFT


def _total_evidence(fitted: FittedCandidate, sample_fraction: float) -> float:
    """Return the sum of `penalised_log_evidence` over the signals, in their standard models."""
    nats, group_size = variance_penalty(fitted.candidate)
    return sum(
        penalised_log_evidence(model, estimate.state, nats, group_size, sample_fraction)
        for model, estimate in zip(fitted.candidate.models, fitted.estimates, strict=True)
    )


def _log_det_ratio(transform: Transform, reference: Transform) -> float:
    """Return log det C − log det C_reference, for noise of covariance σ²C in the user's rows.

    This is −2 log |det W| for the whitening W, less the reference's. Covariates X that are
    projected out add log det XᴴC⁻¹X, as in restricted maximum likelihood.

    Raises:
        ValueError: If the two are densities of different data, which no Jacobian makes comparable.
    """
    if has_same_rows(transform, reference):
        return 0.0
    if (
        not np.array_equal(transform.rows.kept, reference.rows.kept)
        or transform.rows.white_rows != reference.rows.white_rows
        or transform.data.covariates is not reference.data.covariates
    ):
        raise ValueError(
            "Two models can be compared only if they keep the same rows and covariates, and "
            "their noise covariances have the same rank."
        )
    return transform.rows.log_det_with_variances - reference.rows.log_det_with_variances


def has_same_rows(transform: Transform, reference: Transform) -> bool:
    """Return whether two transforms share their map W of the rows, and differ at most in x."""
    return (
        transform.kept is reference.kept
        and transform.span is reference.span
        and transform.serial == reference.serial
        and transform.drift is reference.drift
        and np.array_equal(transform.weights, reference.weights)
        and transform.data.noise_cov is reference.data.noise_cov
        and transform.data.covariates is reference.data.covariates
        and transform.data.intercept == reference.data.intercept
    )


def effective_sample_fraction(fitted: FittedCandidate) -> float:
    """Return the effective number of independent rows, over the number of rows.

    It is (1 − ρ)/(1 + ρ) if the residuals have a significant lag-one autocorrelation ρ, and
    otherwise 1. A drift or a misfit that runs through many rows is one error and not many. Counted
    in each row, it would decide for whichever candidate is best at absorbing it.
    """
    models = fitted.candidate.models
    residuals = np.hstack(
        [model.residual_model(fitted.mean(signal)).y for signal, model in enumerate(models)]
    )
    norms = np.maximum(np.linalg.norm(residuals, axis=0), np.finfo(float).tiny)
    residuals = residuals / norms
    correlation = np.vdot(residuals[:-1], residuals[1:]).real / residuals.shape[1]
    critical_value = normal_critical_value(FALSE_ALARM) / np.sqrt(residuals.size)
    if correlation > critical_value:
        return (1 - correlation) / (1 + correlation)
    return 1.0


def stands_in_for_baseline(fitted: FittedCandidate) -> bool:
    """Return whether a positive signal has a floor that takes over σ or more from the intercept.

    Smooth atoms make a floor cheaply, and y cannot tell it from a baseline. But a user who asks for
    both a positive x and an intercept means that x is zero between its peaks.
    """
    data = fitted.transform.data
    if not (data.basis and data.positive and data.intercept):
        return False
    rows = fitted.transform.rows
    column_sum = data.Phi.forward(np.ones((data.Phi.shape[1], 1)))
    if data.real:
        column_sum = stacked(column_sum)
    power_of_unit_floor = abs2(rows.whitened(column_sum[rows.kept])).mean()
    ratios = []
    for signal, estimate in enumerate(fitted.estimates):
        floor = np.quantile(data.synthesize(fitted.mean(signal)), FLOOR_QUANTILE)
        ratios.append(floor**2 * power_of_unit_floor / estimate.state.noise_variance)
    return bool(np.median(ratios) > 1)


# A refit of one signal against its fit.


class Gain(NamedTuple):
    """By how much a refit beats a fit. Only the criterion that decided is filled in."""

    error_ratio: float | None = None  # its leave-one-out squared error over the fit's
    nats: float | None = None  # its lead in penalised log evidence


def clear_gain(refit: FittedCandidate, fit: FittedCandidate, left_out: LeaveOneOut) -> Gain | None:
    """Return the gain of `refit` if it clearly beats `fit` and finds another x; otherwise None.

    A refit with another noise model may win by leave-one-out error; `left_out` is the fit's. That
    is taken at fixed λ, so it flatters a fit that has bent its variances to the flaw, and cannot
    judge between priors. So any refit may also win by evidence.
    """
    distance = squared_distance(refit, fit)
    if distance < MIN_DISTANCE:
        return None
    if refit.transform.data.basis is not fit.transform.data.basis and stands_in_for_baseline(refit):
        return None

    sets_rows_aside = len(refit.candidate.set_aside) > 0
    if not has_same_rows(refit.transform, fit.transform):
        ratio, z_over_all_rows = _leave_one_out_gain(refit, fit, left_out)
        # Rows that are set aside may be the signal. So the less the others gain, the surer the
        # gain over all rows must be: from one standard error below zero, to one above.
        is_safe = not sets_rows_aside or z_over_all_rows > 2 * ratio - 1
        lead = log_likelihood_ratio(refit.candidate.models[0], ratio)
        if is_safe and ratio < MAX_ERROR_RATIO and lead > MIN_LEAD:
            return Gain(error_ratio=ratio)
    if sets_rows_aside:
        return None  # heavy tails alone would give it more evidence

    lead = lead_over_flat(refit, fit)
    if lead > MIN_LEAD and distance > MIN_DISTANCE_FOR_EVIDENCE:
        return Gain(nats=lead)
    return None


def squared_distance(refit: FittedCandidate, fit: FittedCandidate) -> float:
    """Return ‖x_refit − x_fit‖² / tr Σ_refit: how far apart they are, in posterior variances.

    Coefficients of different bases cannot be subtracted. The signals Bx are then compared, over
    tr(B diag(Σ) Bᴴ).
    """
    transform = refit.transform
    mean = refit.mean()
    variance = refit.estimates[0].state.moments.variance.reshape(len(mean), -1).mean(axis=1)
    x_of_fit = fit.transform.to_user(fit.mean())
    if transform.data.basis is fit.transform.data.basis:
        difference = mean - transform.to_standard(x_of_fit)
        return abs2(difference).mean(axis=1).sum() / variance.sum()

    signal = transform.data.synthesize(transform.to_user(mean))
    difference = signal - fit.transform.data.synthesize(x_of_fit)
    signs = rng_for("trace of a signal").choice([-1.0, 1.0], (len(mean), SIGNAL_TRACE_PROBES))
    probes = transform.data.synthesize(transform.to_user(np.sqrt(variance)[:, None] * signs))
    return abs2(difference).mean(axis=1).sum() / abs2(probes).mean(axis=1).sum()


def _leave_one_out_gain(
    refit: FittedCandidate, fit: FittedCandidate, left_out: LeaveOneOut
) -> tuple[float, float]:
    """Compare the errors with which two fits predict each of the user's rows from the others.

    Returns:
        The refit's squared error over the fit's, on the rows that it does not set aside; and its
        mean gain over all rows, in standard errors.
    """
    (estimate,) = refit.estimates
    model = refit.candidate.models[0].weighted(estimate.state.rows.weights)
    posterior = estimate.posterior(model, fit.settings.seed)
    refit_left_out = posterior.left_out(refit.transform.rows, float(estimate.state.moments.dof))

    # Both are scored with the fit's weights on the rows, unless those are what the refit doubts.
    rows = fit.transform.rows
    if fit.transform.data.robust and not refit.transform.data.robust:
        rows = refit.transform.rows
    precision = np.ones(len(rows.kept))
    if rows.factors is not None:
        precision = rows.factors**2
    before = precision * abs2(left_out.residual).mean(axis=1)
    after = precision * abs2(refit_left_out.residual).mean(axis=1)

    variance = np.maximum(left_out.variance, refit_left_out.variance)
    predictable = variance < UNPREDICTABLE_VARIANCE * np.median(refit_left_out.variance)
    gains = (before - after)[predictable]
    z = gains.mean() * np.sqrt(len(gains)) / (gains.std() or 1)

    scored = predictable.copy()
    scored[refit.candidate.set_aside] = False
    ratio = max(after[scored].sum(), 1e-300) / max(before[scored].sum(), 1e-300)
    return ratio, z


# A fit against models that need no refit.


def ridge_predicts_better(em: EM, state: State) -> Mask:
    """Return whether ridge regression has a clearly lower GCV error than the fit in `state`."""
    ridge_error = maximum(ridge_gcv_error(em, state.noise_variance), em.model.least_noise)
    return gcv_error(em.model, state.moments) > RIDGE_GCV_RATIO * ridge_error


def beats_noise_alone(model: LinearModel, state: State) -> Mask:
    """Return whether the fit in `state` describes y in fewer nats than noise alone does."""
    return mdl_score(model, state, nats_per_dof=0) >= null_log_evidence(model)


def predicts_better_than_zero(fitted: FittedCandidate) -> NDArray:
    """Return whether held-out rows favour each signal's fit over x = 0 by more than chance would.

    Under noise alone, the likelihood ratio of one fixed prediction passes 1/p with a probability
    under p (Markov's inequality). A column that resembles y by chance is picked in every fold, so p
    is shared among the N columns (Bonferroni's correction).
    """
    model = fitted.candidate.models[0]
    if len(model.y) < MIN_ROWS_FOR_FOLDS:
        return np.zeros(len(fitted.estimates), bool)
    errors, fraction = cross_validation_errors(fitted)
    log_ratios = log_likelihood_ratio(model, errors, fraction)
    return log_ratios > np.log(model.graph.n / FALSE_ALARM)


def is_much_lower_error(error: float, reference_error: float) -> bool:
    """Return whether one cross-validation error is far enough below another for a warning."""
    return error < MUCH_LOWER_ERROR * reference_error
