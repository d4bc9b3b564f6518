"""Leaving out the rows that are not measurements, before anything is fitted."""

from dataclasses import replace

import numpy as np

from sppsbl.inference.linear.e_step import blas_threads, has_spectrum
from sppsbl.model.problem import Problem
from sppsbl.model.rows import own_rows, remaining_directions


def screened(problem: Problem) -> Problem:
    """`problem` without its empty and repeated rows, and without directions projected out.

    The last are found only where Φ is small enough to factor.
    """
    rows = own_rows(problem.operator, problem.observed)
    if len(rows) < problem.shape[0]:
        problem = replace(problem, kept=rows)
    if not has_spectrum(problem):
        return problem
    with blas_threads(problem, "exact"):
        span = remaining_directions(problem.spectrum, float(np.mean(problem.least_noise)))
    return problem if span is None else replace(problem, span=span)
