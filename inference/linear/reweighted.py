"""The E-step of a robust model, in which row m has the noise variance σ²/w_m."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.linear.e_step import EStep, exact_e_step
from sppsbl.inference.linear.held_out import held_out
from sppsbl.inference.linear.moments import Moments
from sppsbl.model.problem import Problem
from sppsbl.model.scalars import abs2


class Rows(NamedTuple):
    """The weights of the K rows that count, and how the other rows predict each of them.

    The last two are in units of the row's own `noise_cov`, and leave its own noise out.
    """

    weights: NDArray  # (K,)
    missed: NDArray  # |y_m − the prediction|², averaged over snapshots, (K,)
    spread: NDArray  # the variance of the prediction, (K,)


def reweighted(
    problem: Problem, e_step: EStep, precision: NDArray, noise_variance: float, weights: NDArray
) -> tuple[Moments, Rows]:
    """The moments of x at these `weights`, by the route of `e_step`; and the rows' cavities."""
    weighted, own = problem.weighted(weights), noise_variance / weights
    e_step = e_step_at(weighted, e_step)
    moments, (solver,) = e_step(precision, noise_variance), e_step.solvers
    rows = weighted.row_map
    unit = np.ones(1) if problem.noise_cov is None else problem.noise_cov[problem.row_numbers]
    if e_step.variances == "exact":
        solved, diagonal = held_out(weighted, precision, noise_variance, solver)
        missed, total = abs2(solved / diagonal[:, None]).mean(axis=1) / unit, 1 / (diagonal * unit)
    else:
        assert rows.within is not None
        total = own + _common_spread(own, moments.dof + len(own) - weighted.rows)
        residual = weighted.observed - weighted.operator.forward(moments.mean)
        missed = (
            abs2(rows.within.adjoint(residual)).mean(axis=1) * unit * (total / noise_variance) ** 2
        )
    found = Rows(weights, missed, np.maximum(total - own, 0))
    return moments._replace(cost=moments.cost + rows.log_det), found


def e_step_at(weighted: Problem, like: EStep) -> EStep:
    """The E-step of `weighted`, by the route of `like`; a matrix-free one keeps its warm start."""
    if like.variances == "exact":
        return exact_e_step(weighted)
    like.solvers[0].aim_at(weighted.operator, weighted.observed)
    return like


def _common_spread(noise: NDArray, dof: float) -> float:
    """The s at which Σ s/(s + noise_m) = dof, taking every row to be as well predicted."""
    low, high = np.log(noise.min()) - 30, np.log(noise.max()) + 30
    for _ in range(24):
        spread = np.exp(middle := (low + high) / 2)
        low, high = (middle, high) if np.sum(spread / (spread + noise)) < dof else (low, middle)
    return spread
