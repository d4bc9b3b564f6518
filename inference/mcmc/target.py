"""A posterior in the form that the samplers take."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

from sppsbl.inference.mcmc.gaussian import Regression
from sppsbl.model.coupling import Coupling, require_continuous
from sppsbl.model.graph import Graph
from sppsbl.model.linear_model import LinearModel, RobustRows
from sppsbl.model.operators import Operator
from sppsbl.model.prior import Hyper
from sppsbl.model.scalars import abs2, half, standard_normal
from sppsbl.model.whitening import compress, whiten

FACTOR_FREE_FROM = 1e8  # the M²N from which orthonormal rows are sampled through the operator
ORTHONORMAL = 1e-8  # the error in ΦΦᴴ that is put down to rounding

# The values of the standard model's variables, by name: "x" (N, L), "alpha" (N,), "beta" (E,),
# "noise_std" and, if the model is robust, "weights". A sampler adds its statistics.
Draw = dict[str, Any]


@dataclass(frozen=True)
class Target:
    """The data and the prior of one model."""

    Phi: NDArray  # (R, N), with R ≤ N + L unless the model is robust; empty beside an `operator`
    y: NDArray  # (R, L)
    prior: Hyper
    noise_std: NDArray | None  # None if it is sampled
    covariates: NDArray | None  # (R, P), if weights keep them from being projected out once
    rows: int  # M, as it was before any rows were compressed
    graph: Graph
    coupling: Coupling
    robust: bool
    positive: bool = False
    operator: Operator | None = None  # Φ, if it is never formed
    gain: float = 1.0  # of that operator: ΦΦᴴ = gain × I

    @classmethod
    def of(cls, model: LinearModel, prior: Hyper, dense: bool = True) -> "Target":
        """The posterior of one model under a complete prior; as a matrix if it must be `dense`."""
        require_continuous(model.coupling)
        noise_std = None if model.noise_variance is None else np.sqrt(model.noise_variance)
        numbers, rows, covariates = Hyper(*map(np.float64, prior)), model.rows, None
        gain = None if dense else factor_free_gain(model)
        if gain:
            Phi, y = np.empty(0), model.y
        elif model.robust:
            Phi, y, covariates = (
                model.robust.Phi.matrix,
                model.robust.y,
                _flat_columns(model.robust),
            )
            rows = len(y)
        else:
            Phi, y = compress(model.Phi.matrix, model.y)
        form = model.graph, model.coupling, bool(model.robust), model.positive
        whole = cls(Phi, y, numbers, noise_std, covariates, rows, *form)
        return replace(whole, operator=model.Phi.operator, gain=gain) if gain else whole

    @property
    def k(self) -> float:
        """As `LinearModel.k`."""
        return half(self.y) * self.y.shape[1]

    def regression(self, weights: NDArray | None) -> Regression:
        """Φ and y with white noise, under these `weights` of the rows."""
        if weights is None:
            return self._unweighted
        return Regression(*whiten(self.Phi, self.y, weights, self.covariates)[:2])

    @cached_property
    def _unweighted(self) -> Regression:
        return Regression(self.Phi, self.y)


def factor_free_gain(model: LinearModel) -> float | None:
    """The t in ΦΦᴴ = tI, if that holds, no column is empty and a factor is dear; or None."""
    if model.robust or model.Phi.work < FACTOR_FREE_FROM:
        return None
    Phi, rng = model.Phi.operator, np.random.default_rng(0)
    probes = standard_normal(rng, (Phi.shape[0], 2), model.is_complex)
    if not (back := Phi.adjoint(probes)).all():  # an unseen x_i has the prior's endless tails
        return None
    image = Phi.forward(back)
    gain = np.vdot(probes, image).real / abs2(probes).sum()
    return gain if np.abs(image - gain * probes).max() < ORTHONORMAL * gain else None


def _flat_columns(rows: RobustRows) -> NDArray | None:
    """The covariates. A direction that was projected out says no more of x than one of them."""
    parts = [] if rows.span is None else [null_space(rows.span)]
    parts += [] if rows.covariates is None else [rows.covariates]
    return np.hstack(parts) if parts else None
