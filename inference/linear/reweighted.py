"""The E-step of a robust model, in which row m has the noise variance σ²/w_m."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.linear.e_step import EStep, exact_e_step
from sppsbl.inference.linear.held_out import held_out
from sppsbl.inference.linear.moments import Moments
from sppsbl.model.base.scalars import abs2
from sppsbl.model.linear_model import LinearModel


class Rows(NamedTuple):
    """The weights of the K rows, and how the other rows predict each, its own noise left out."""

    weights: NDArray  # (K,)
    missed: NDArray  # |y_m − the prediction|², averaged over snapshots, (K,)
    spread: NDArray  # the variance of the prediction, (K,)


def reweighted(
    model: LinearModel,
    e_step: EStep,
    precision: NDArray,
    noise_variance: float,
    weights: NDArray,
    centre: NDArray | None = None,
) -> tuple[Moments, Rows]:
    """The moments of x at these `weights`, by the route of `e_step`; and the rows' cavities.

    If the prior on x has a `centre` other than 0, they are the moments of x less that.
    """
    assert model.robust is not None
    rows, own = model.robust.map(weights), noise_variance / weights
    weighted = model.mapped(rows) if centre is None else model.mapped(rows).less(centre)
    e_step = e_step_at(weighted, e_step)
    moments, (solver,) = e_step(precision, noise_variance), e_step.solvers
    if e_step.variances == "exact":
        solved, diagonal, _ = held_out(rows, weighted.Phi, solver, precision, noise_variance)
        missed, total = abs2(solved / diagonal[:, None]).mean(axis=1), 1 / diagonal
    else:
        assert rows.within is not None
        total = own + _common_spread(own, moments.dof + len(own) - weighted.rows)
        residual = weighted.y - weighted.Phi.operator.forward(moments.mean)
        missed = abs2(rows.within.adjoint(residual)).mean(axis=1) * (total / noise_variance) ** 2
    found = Rows(weights, missed, np.maximum(total - own, 0))
    return moments._replace(cost=moments.cost + rows.log_det), found


def e_step_at(weighted: LinearModel, like: EStep) -> EStep:
    """The E-step of `weighted`, by the route of `like`; a matrix-free one keeps its warm start."""
    if like.variances == "exact":
        return exact_e_step(weighted)
    like.solvers[0].aim_at(weighted.Phi.operator, weighted.y)
    return like


def _common_spread(noise: NDArray, dof: float) -> float:
    """The s at which Σ s/(s + noise_m) = dof, taking every row to be as well predicted."""
    low, high = np.log(noise.min()) - 30, np.log(noise.max()) + 30
    for _ in range(24):
        spread = np.exp(middle := (low + high) / 2)
        low, high = (middle, high) if np.sum(spread / (spread + noise)) < dof else (low, middle)
    return spread
