"""Where EM ends for one model, and where it may begin again."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.em.step import State
from sppsbl.model.prior import Hyper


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
