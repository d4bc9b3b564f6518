"""What is settled from Φ and y before anything is fitted: which rows count, and x's units."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.linear.e_step import (
    blas_threads,
    can_factor,
    has_faint_directions,
    has_spectrum,
)
from sppsbl.model.problem import ROUNDED_AWAY, Problem
from sppsbl.model.row_map import variances_in
from sppsbl.model.rows import own_rows, remaining_directions
from sppsbl.model.scalars import abs2, standard_normal
from sppsbl.model.spectrum import spectrum_of

NORM_PROBES, AT_ONCE = 256, 8  # they give each norm of a large operator to about 5%


def screened(problem: Problem) -> Problem:
    """`problem` without its empty and repeated rows, and without directions projected out.

    The last are found only where Φ is small enough to factor.
    """
    raw, rows = _raw(problem, None), problem.row_map.rows
    nuisance = None if problem.nuisance is None else problem.nuisance[rows]
    if len(own := own_rows(raw.operator, raw.observed, nuisance)) < len(rows):
        problem = replace(problem, kept=rows[own])
    if has_spectrum(problem):
        with blas_threads(problem, "exact"):
            span = _remaining_directions(problem)
        problem = problem if span is None else replace(problem, span=span)
    return replace(problem, units=1 / _column_norms(problem)) if problem.standardize else problem


def _raw(problem: Problem, variances: NDArray | None) -> Problem:
    """The problem with its rows unmixed, and divided by the roots of `variances`."""
    if problem.noise_cov is None and problem.nuisance is None:
        return problem
    return replace(problem, noise_cov=variances, intercept=False, covariates=None)


def _remaining_directions(problem: Problem) -> NDArray | None:
    """Those of Φ and the covariates side by side, with rows in one unit."""
    raw = _raw(problem, None if problem.noise_cov is None else variances_in(problem.noise_cov))
    floor = float(np.mean(raw.least_noise))
    if not has_faint_directions(raw):
        return None
    if problem.nuisance is None:
        return remaining_directions(raw.spectrum, floor)
    more = raw.row_map.whitened(problem.nuisance[raw.row_map.rows])
    more = more * (np.abs(raw.matrix).max() or 1) / np.abs(more).max(axis=0)
    return remaining_directions(spectrum_of(np.hstack([raw.matrix, more]), raw.observed), floor)


def _column_norms(problem: Problem) -> NDArray:
    """In the standard rows. A column with nothing left there gets a norm that keeps it so."""
    power, whole = (
        _column_power(problem),
        _column_power(replace(problem, intercept=False, covariates=None)),
    )
    return np.sqrt(np.where(power > ROUNDED_AWAY**2 * whole, power, np.where(whole > 0, whole, 1)))


def _column_power(problem: Problem) -> NDArray:
    if can_factor(problem) or isinstance(problem.Phi.source, np.ndarray):
        return abs2(problem.matrix).sum(axis=0)
    rng, shape = np.random.default_rng(0), (problem.shape[0], AT_ONCE)
    probes = (
        standard_normal(rng, shape, problem.is_complex) for _ in range(NORM_PROBES // AT_ONCE)
    )
    return sum(abs2(problem.operator.adjoint(probe)).sum(axis=1) for probe in probes) / NORM_PROBES  # type: ignore[return-value]
