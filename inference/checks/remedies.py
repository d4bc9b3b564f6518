"""The remedies that a warning can advise. Each is a function from a fit to candidates.

A remedy returns no candidate if it is in use already, or cannot be used. A diagnostic passes on
what it has measured by `functools.partial`.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.checks.checked_fit import CheckedFit, Remedy
from sppsbl.inference.choice.background import with_pilot_drift
from sppsbl.inference.choice.bases import in_basis, suitable_bases
from sppsbl.inference.choice.candidate import Candidate, fit_roughly
from sppsbl.inference.choice.comparing import MIN_LEAD, evidence_lead
from sppsbl.inference.choice.priors import first_priors_in_basis, point_source_a, ridge_candidate
from sppsbl.inference.em.defaults import typical_column_power
from sppsbl.inference.em.search import uses_few_measurements
from sppsbl.inference.workers import Workers
from sppsbl.model.coupling import as_coupling
from sppsbl.model.data.problem import Transform
from sppsbl.model.matrices.collinearity import not_empty
from sppsbl.model.noise import NO_WEIGHTS
from sppsbl.model.prior import Prior

# Tuned by rule of thumb (benchmarks/tuning/constants.py checks varies it): the lag-one correlation
# that is tried where x has absorbed the noise, so that the residuals do not show it.
ASSUMED_CORRELATION = 0.9
# A guard against a singular covariance, which a correlation of 1 would give.
MAX_NOISE_CORRELATION = 0.99
# A guard against advice that means nothing: a shorter signal has no room for a bump or a wave.
MIN_LENGTH_FOR_BASIS = 10
# A guard against dividing by zero: the weight of a row that is as good as left out.
SET_ASIDE_WEIGHT = 1e-8


def robust_noise(fit: CheckedFit, outliers: NDArray | None = None) -> list[Candidate]:
    """Propose `robust=True`.

    If the `outliers` are known, as numbers of kept rows, a fit without them stands in for that
    option, at a tenth of its cost.
    """
    data = fit.transform.data
    if data.robust:
        return []
    refuses_robust = data.has_correlated_noise or data.background is not None
    if refuses_robust:
        advice = "set y to NaN there, and pass missing='drop'"
    elif fit.is_separate:
        advice = "fit this column alone, and pass robust=True"
    else:
        advice = "pass robust=True"

    if outliers is not None:
        weights = np.ones(len(fit.left_out.variance))
        weights[outliers] = SET_ASIDE_WEIGHT
        name = "A fit without the outliers"
        candidates = _under(fit.transform.weighted(weights), fit, name, advice)
        return [replace(candidate, set_aside=outliers) for candidate in candidates]
    if refuses_robust:
        return []
    transform = replace(fit.transform, data=replace(data, robust=True))
    return _under(transform, fit, "A fit that looks for outliers", advice)


def gaussian_noise(fit: CheckedFit) -> list[Candidate]:
    """Propose leaving out `robust=True`."""
    data = replace(fit.transform.data, robust=False)
    transform = replace(fit.transform, data=data).weighted(NO_WEIGHTS)
    return _under(transform, fit, "A plain fit", "leave out robust=True")


def without_row(fit: CheckedFit, row: int, size: float) -> list[Candidate]:
    """Propose leaving out one kept `row`, which x has been bent to explain.

    The fit predicts that row well, so only the evidence can judge. The row stays in it, with a
    standard deviation of M times the `size` of its error, which is in units of its noise. The
    factor M costs log M nats, the price of picking one of M rows.
    """
    weights = np.ones(len(fit.left_out.variance))
    weights[row] = 1 / max(len(weights) * size, 1) ** 2
    advice = "check that row; to leave it out, set y to NaN there and pass missing='drop'"
    return _under(fit.transform.weighted(weights), fit, "A fit without it", advice)


def intercept(fit: CheckedFit) -> list[Candidate]:
    """Propose `intercept=True`."""
    data = fit.transform.data
    if data.intercept:
        return []
    transform = replace(fit.transform, data=replace(data, intercept=True))
    return _under(transform, fit, "A fit with a baseline", "pass intercept=True")


def smooth_background(fit: CheckedFit) -> list[Candidate]:
    """Propose `background="smooth"`, if a pilot fit with a drift finds both a drift and a signal.

    Where rows are sorted by y, a drift explains all of it, and says nothing about the model.
    """
    data = fit.transform.data
    if data.background or data.robust or fit.model.image:
        return []
    transform = replace(fit.transform, data=replace(data, background="smooth", intercept=True))
    try:
        flat = fit.as_stated.with_transform(
            "A fit with a smooth background", "pass background='smooth'", transform
        )
        return with_pilot_drift(flat, fit)
    except ValueError:  # as when the covariates hold a baseline, or a row's label is missing
        return []


def correlated_noise(fit: CheckedFit, correlation: float | None = None) -> list[Candidate]:
    """Propose a smooth background, which is the easier to ask for, and then `_serial_noise`."""
    return smooth_background(fit) + _serial_noise(fit, correlation)


def _serial_noise(fit: CheckedFit, correlation: float | None) -> list[Candidate]:
    """Propose AR(1) noise, in which rows i and j have the correlation ρ^|i − j|.

    ρ is the measured `correlation`, or else `ASSUMED_CORRELATION`, rounded as the advice prints it.
    """
    data = fit.transform.data
    if data.robust or data.noise_cov is not None or fit.transform.span is not None:
        return []
    rho = round(min(correlation or ASSUMED_CORRELATION, MAX_NOISE_CORRELATION), 2)
    m = len(data.y)
    advice = (
        "pass the noise's covariance if you know it, or else "
        f"noise_cov={rho} ** abs(np.subtract.outer(range({m}), range({m})))"
    )
    return _under(replace(fit.transform, serial=rho), fit, "A fit with correlated noise", advice)


def standardized_columns(fit: CheckedFit) -> list[Candidate]:
    """Propose `standardize=True`."""
    if fit.transform.data.standardize:
        return []
    power = fit.em.e_step.column_power
    units = np.where(not_empty(power), power, power.max()) ** -0.5
    transform = replace(fit.transform, units=units)
    name = "A fit with columns of equal norm"
    candidates = _under(transform, fit, name, "pass standardize=True")

    (prior,) = fit.candidate.priors
    if prior.b:  # b has the units of x², which have changed
        prior = replace(prior, b=np.multiply(prior.b, typical_column_power(power)).item())
    return [replace(candidate, priors=[prior]) for candidate in candidates]


def signed_coefficients(fit: CheckedFit) -> list[Candidate]:
    """Propose leaving out `positive=True`."""
    data = fit.transform.data
    if not data.positive:
        return []
    transform = replace(fit.transform, data=replace(data, positive=False))
    return _under(transform, fit, "A signed fit", "leave out positive=True")


def smooth_basis(fit: CheckedFit) -> list[Candidate]:
    """Propose `basis="auto"`, for the sake of the bumps, or of the DCT under a prior that fades."""
    if not may_advise_basis(fit):
        return []
    plain = fit.as_stated
    candidates = []
    for name in ("bumps", "dct"):
        if name in suitable_bases(plain):
            base = in_basis(plain, name)
            first = first_priors_in_basis(base)
            advice = base.advice
            if fit.transform.data.auto_basis:
                advice = "all columns share one choice of basis, so fit such columns by themselves"
            candidates.append(replace(first[-1], name=base.name, advice=advice))
    return candidates


def may_advise_basis(fit: CheckedFit) -> bool:
    """Return whether some basis suits the fit's options, and has not been tried already.

    For separate signals, `basis="auto"` has tried what suits most of them, and not this one.
    """
    if fit.model.shape[1] < MIN_LENGTH_FOR_BASIS:
        return False
    was_tried = fit.transform.data.auto_basis and not fit.is_separate
    return not was_tried and bool(suitable_bases(fit.as_stated))


def point_source_prior(fit: CheckedFit) -> list[Candidate]:
    """Propose `prior="auto"` for the sake of plain SBL, which has no coupling."""
    if _auto_has_tried_no_coupling(fit):
        return []
    name = "A prior with no coupling"
    prior = Prior(a=point_source_a(replace(fit.model, coupling=as_coupling("sbl"))))
    candidate = fit.candidate.with_prior(name, fit.model.graph, as_coupling("sbl"), [prior])
    # Where the fit has found little, one strong coefficient may hide the rest from one run too.
    candidate = replace(candidate, needs_search=bool(uses_few_measurements(fit.model, fit.state)))
    if _gains_only_by_a_and_b(candidate, fit):
        return []
    return [candidate]


def _gains_only_by_a_and_b(uncoupled: Candidate, fit: CheckedFit) -> bool:
    """Return whether the fit's coupling, under the default a and b, does as well as `uncoupled`.

    If the user has stated a or b, `uncoupled` differs from the fit in those too. Any lead that it
    has may then say nothing against the coupling.
    """
    (stated,) = fit.candidate.priors
    if stated.a is None and stated.b is None:
        return False
    coupled = replace(fit.candidate, priors=[replace(stated, a=None, b=None)])
    control = fit_roughly(coupled, fit, Workers())
    return evidence_lead(fit_roughly(uncoupled, fit, Workers()), control) <= MIN_LEAD


def ridge_prior(fit: CheckedFit) -> list[Candidate]:
    """Propose `prior="auto"` for the sake of ridge regression."""
    if _auto_has_tried_no_coupling(fit):
        return []
    return [ridge_candidate(fit.candidate, fit.em.e_step.column_power)]


def _auto_has_tried_no_coupling(fit: CheckedFit) -> bool:
    """Return whether `prior="auto"` has had its say. It never leaves out the user's own matrix."""
    return fit.prior_was_chosen and fit.model.coupling.matrix is None


def ridge_or_basis(fit: CheckedFit) -> list[Candidate]:
    """Propose, for a fit that has found nothing, ridge regression and then `smooth_basis`.

    Any x that is not sparse does better under the prior that goes with a basis. So a basis is
    advised only if it clearly beats ridge regression too.
    """
    return ridge_prior(fit) + smooth_basis(fit)


# The order in which remedies are tried.
REMEDIES: tuple[Callable[..., list[Candidate]], ...] = (
    robust_noise,
    without_row,
    gaussian_noise,
    intercept,
    correlated_noise,
    smooth_background,
    standardized_columns,
    signed_coefficients,
    smooth_basis,
)
# Another prior partly makes up for any flaw, so these are tried only while nothing has helped.
LAST_RESORTS: tuple[Remedy, ...] = (point_source_prior, ridge_or_basis, ridge_prior)


def _under(transform: Transform, fit: CheckedFit, name: str, advice: str) -> list[Candidate]:
    """Return the fit's prior under another `transform`, or nothing if the data do not allow it."""
    if fit.model.image:  # `fit_image` has none of these options
        return []
    try:
        return [fit.candidate.with_transform(name, advice, transform)]
    except ValueError:  # as when the covariates hold a baseline already
        return []
