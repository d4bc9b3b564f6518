"""Diagnostics of the residuals: the ways in which they can differ from white noise of variance σ².

In this file `z` (M, L) holds standardised leave-one-out residuals, and `dof` is the number of
measurements in each column that x has not used. Each test has the level `FALSE_ALARM`.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.checks import remedies
from sppsbl.inference.checks.checked_fit import CheckedFit
from sppsbl.inference.checks.findings import Check, Finding
from sppsbl.inference.em.search import SPARSE_DOF_FRACTION
from sppsbl.model.base.critical_values import FALSE_ALARM, f_critical_value, normal_critical_value
from sppsbl.model.base.scalars import abs2, half
from sppsbl.model.matrices.design import Spectrum

# Over very many rows any flaw is significant. These three are guards against reporting flaws too
# small to do harm. The least correlation of the residuals, with their neighbours or a constant:
MIN_RESIDUAL_CORRELATION = 0.3
# The least factor by which a row, or a direction, must differ from the usual size of the noise.
MIN_SIZE_RATIO = 3.0
# The least size of the residuals, over a noise_std that was given.
MIN_UNDERSTATEMENT = 2.0
# A guard against alarms from a few residuals. With fewer degrees of freedom no test is made, and so
# many residuals of the expected size are added to those that are set against a given noise.
FEW_RESIDUALS = 3
# Tuned by rule of thumb (benchmarks/tuning/constants.py checks varies it): the fractions of Φ's
# singular vectors, the weakest first, along which y is set against the noise.
WEAKEST_FRACTIONS = (1 / 4, 1 / 10)


def check_noise(fit: CheckedFit) -> Iterator[Finding]:
    """Find residuals that are larger than a given noise allows, or that are not white."""
    model = fit.model
    moments = fit.state.moments
    noise_variance = float(fit.state.noise_variance)
    dof = model.rows - moments.dof

    size = np.sqrt((moments.residual / noise_variance + FEW_RESIDUALS) / (dof + FEW_RESIDUALS))
    if model.noise_std is not None and size > MIN_UNDERSTATEMENT:
        message = (
            f"The residuals are {size:.2g} times as large as noise_std allows. Check its units, "
            "or leave it out to have it learned."
        )
        yield Finding(Check.NOISE_UNDERSTATED, message, warns=True)
    if noise_variance <= 2 * model.least_noise:
        return  # what is left is rounding

    if model.noise_std is None:
        # A new spectrum costs several iterations, so it is found only if x may have taken up noise.
        is_crowded = moments.dof > SPARSE_DOF_FRACTION * model.graph.n
        if model.has_dependent_rows or (is_crowded and model.Phi.has_spectrum(model.y)):
            yield from coloured_noise(model.spectrum, noise_variance)
    dof_per_column = dof * len(model.y) / model.rows
    yield from unlike_noise(fit.left_out.standardised, dof_per_column)


def unlike_noise(z: NDArray, dof: float) -> list[Finding]:
    """Return what the tests for outliers, an offset and autocorrelation find in the residuals."""
    if dof < FEW_RESIDUALS or not z.any():
        return []
    return [*outliers(z), *offset(z, dof), *autocorrelation(z, dof)]


def outliers(z: NDArray) -> Iterator[Finding]:
    """Find rows whose power dwarfs the median row's, by an F test with Bonferroni's correction."""
    m = len(z)
    values_per_row = _real_values_per_row(z)
    power = abs2(z).mean(axis=1)
    median = np.partition(power, m // 2)[m // 2]
    variance = median / f_critical_value(0.5, values_per_row)  # the median is biased low
    if variance == 0 or power.max() < MIN_SIZE_RATIO**2 * variance:
        return
    # The median estimates a variance about as well as a third of the values would.
    critical_value = f_critical_value(FALSE_ALARM / m, values_per_row, values_per_row * m / 3)
    rows = np.flatnonzero(power > max(critical_value, MIN_SIZE_RATIO**2) * variance)
    if not len(rows):
        return
    rows = rows[np.argsort(-power[rows])]
    message = (
        f"The residual is up to {math.sqrt(power.max() / variance):.0f} robust standard "
        "deviations in {where}."
    )
    remedy = partial(remedies.robust_noise, outliers=rows)
    yield Finding(Check.OUTLIERS, message, (remedy,), where=rows)


def offset(z: NDArray, dof: float) -> Iterator[Finding]:
    """Find residuals that are off centre, by an F test of the R² that their mean explains."""
    values_per_row = _real_values_per_row(z)
    explained = abs2(z.mean(axis=0)).sum() * len(z) / abs2(z).sum()
    critical_value = f_critical_value(FALSE_ALARM, values_per_row, values_per_row * (dof - 1))
    # F = (dof − 1) R² / (1 − R²), multiplied out because R² may be 1.
    is_chance = explained * (dof - 1) < critical_value * (1 - explained)
    if is_chance or explained < MIN_RESIDUAL_CORRELATION**2:
        return
    message = f"A constant makes up {explained:.0%} of the residuals."
    yield Finding(Check.OFFSET, message, (remedies.intercept,))


def autocorrelation(z: NDArray, dof: float) -> Iterator[Finding]:
    """Find a positive lag-one autocorrelation, whose standard error is 1/√(free real values)."""
    centred = z - z.mean(axis=0)
    correlation = np.vdot(centred[:-1], centred[1:]).real / abs2(z).sum()
    critical_value = normal_critical_value(FALSE_ALARM) / math.sqrt(_real_values_per_row(z) * dof)
    if correlation < max(MIN_RESIDUAL_CORRELATION, critical_value):
        return
    message = (
        f"Neighbouring residuals have a correlation of {correlation:.2f}, so they are not white "
        "noise."
    )
    remedy = partial(remedies.correlated_noise, correlation=correlation)
    yield Finding(Check.AUTOCORRELATION, message, (remedy,))


def coloured_noise(spectrum: Spectrum, noise_variance: float) -> Iterator[Finding]:
    """Find a y with far less power than σ² along Φ's weakest singular vectors, by a χ² test.

    White noise is as strong there as anywhere, and signal can only add to it. The directions
    outside Φ's range count among the weakest.
    """
    U, eigenvalues, power_inside, power_outside = spectrum
    level = FALSE_ALARM / len(WEAKEST_FRACTIONS)
    for fraction in WEAKEST_FRACTIONS:
        weakest = int(fraction * len(eigenvalues))
        directions = weakest + len(U) - len(eigenvalues)
        if not directions:
            return
        energy = power_inside[:weakest].sum(axis=0) + power_outside  # (L,)
        ratio = energy.mean() / (directions * noise_variance)
        real_values = 2 * half(U) * directions * len(energy)
        if ratio < min(MIN_SIZE_RATIO**-2, f_critical_value(1 - level, real_values)):
            message = (
                f"Along Phi's weakest singular vectors, y holds only {ratio:.1g} of the noise's "
                "power, so the noise is not white, or signal has been taken for noise."
            )
            yield Finding(Check.COLOURED_NOISE, message, (remedies.correlated_noise,))
            return


def _real_values_per_row(z: NDArray) -> float:
    """Return L for real residuals (M, L), and 2L for complex ones."""
    return 2 * half(z) * z.shape[1]
