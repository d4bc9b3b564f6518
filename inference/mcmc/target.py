"""A posterior in the form that the samplers take."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

from sppsbl.inference.linear.e_step import exact_work
from sppsbl.inference.mcmc.gaussian import Regression
from sppsbl.model.coupling import Coupling, require_continuous
from sppsbl.model.graph import Graph
from sppsbl.model.operators import Operator
from sppsbl.model.prior import Hyper
from sppsbl.model.problem import Problem
from sppsbl.model.scalars import abs2, half, standard_normal
from sppsbl.model.whitening import compress, whiten

FACTOR_FREE_FROM = 1e8  # the M²N from which orthonormal rows are sampled through the operator
ORTHONORMAL = 1e-8  # the error in ΦΦᴴ that is put down to rounding

# The values of the standard problem's variables, by name: "x" (N, L), "alpha" (N,), "beta" (E,),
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
    operator: Operator | None = None  # Φ, if it is never formed
    gain: float = 1.0  # of that operator: ΦΦᴴ = gain × I

    @classmethod
    def of(cls, problem: Problem, prior: Hyper, dense: bool = True) -> "Target":
        """The posterior of one model under a complete prior; as a matrix if it must be `dense`."""
        require_continuous(problem.coupling)
        noise_std = None if problem.noise_variance is None else np.sqrt(problem.noise_variance)
        numbers, rows, covariates = Hyper(*map(np.float64, prior)), problem.rows, None
        gain = None if dense else factor_free_gain(problem)
        if gain:
            Phi, y = np.empty(0), problem.observed
        elif problem.robust:
            Phi, y, covariates = _unmixed(problem)
            rows = len(y)
        else:
            Phi, y = compress(problem.matrix, problem.observed)
        model = problem.graph, problem.coupling, problem.robust
        whole = cls(Phi, y, numbers, noise_std, covariates, rows, *model)
        return replace(whole, operator=problem.operator, gain=gain) if gain else whole

    @property
    def k(self) -> float:
        """As `Problem.k`."""
        return half(self.y) * self.y.shape[1]

    def regression(self, weights: NDArray | None) -> Regression:
        """Φ and y with white noise, under these `weights` of the rows."""
        if weights is None:
            return self._unweighted
        return Regression(*whiten(self.Phi, self.y, weights, self.covariates)[:2])

    @cached_property
    def _unweighted(self) -> Regression:
        return Regression(self.Phi, self.y)


def factor_free_gain(problem: Problem) -> float | None:
    """The t in ΦΦᴴ = tI, if that holds, no column is empty and a factor is dear; or None."""
    if problem.robust or exact_work(problem) < FACTOR_FREE_FROM:
        return None
    Phi, rng = problem.operator, np.random.default_rng(0)
    probes = standard_normal(rng, (Phi.shape[0], 2), problem.is_complex)
    if not (back := Phi.adjoint(probes)).all():  # an unseen x_i has the prior's endless tails
        return None
    image = Phi.forward(back)
    gain = np.vdot(probes, image).real / abs2(probes).sum()
    return gain if np.abs(image - gain * probes).max() < ORTHONORMAL * gain else None


def _unmixed(problem: Problem) -> tuple[NDArray, NDArray, NDArray | None]:
    """Φ, y and the covariates in the rows that have weights, each divided by its given noise.

    A direction that was projected out says no more of x than one with a covariate of its own.
    """
    plain = replace(problem, intercept=False, covariates=None, span=None, weights=None)
    parts = [] if problem.span is None else [null_space(problem.span)]
    if problem.nuisance is not None:
        parts.append(plain.row_map.whitened(problem.nuisance[plain.row_map.rows]))
    return plain.matrix, plain.observed, np.hstack(parts) if parts else None
