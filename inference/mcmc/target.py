"""A posterior in the form that the compiled samplers take."""

from dataclasses import dataclass, replace

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.linalg import null_space

from sppsbl.model.coupling import Coupling, require_continuous
from sppsbl.model.evidence import compress, whiten
from sppsbl.model.graph import Graph
from sppsbl.model.prior import Hyper
from sppsbl.model.problem import Problem
from sppsbl.model.scalars import half
from sppsbl.model.types import AnyArray


@dataclass(frozen=True)
class Target:
    """Data and prior as arguments, not constants, so that one shape compiles once."""

    Phi: AnyArray  # (R, N), with R ≤ N + L unless the model is robust
    y: AnyArray  # (R, L)
    prior: Hyper
    noise_std: "AnyArray | None"  # None if it is sampled
    top: "AnyArray | np.floating"  # the largest eigenvalue of ΦΦᴴ
    completion: AnyArray  # GΦ (R, N), where G is such that (I − ΦᴴGΦ)² = I − ΦᴴΦ/top
    covariates: "AnyArray | None"  # (R, P), if weights keep them from being projected out once
    rows: int
    graph: Graph
    coupling: Coupling
    robust: bool

    @classmethod
    def of(cls, problem: Problem, prior: Hyper) -> "Target":
        """The posterior of one model under a complete prior."""
        require_continuous(problem.coupling)
        covariates = None
        if problem.robust:
            Phi, y, covariates = _unmixed(problem)
        else:
            Phi, y = compress(problem.matrix, problem.observed, np.linalg.qr)
        U, singular, Vh = np.linalg.svd(Phi, full_matrices=False)
        top = singular[0] ** 2 or np.float64(1)
        completion = (U * (singular / (top + np.sqrt(top * (top - singular**2))))) @ Vh
        noise_std = None if problem.noise_variance is None else np.sqrt(problem.noise_variance)
        numbers = Hyper(*map(np.float64, prior))
        rows = len(y) if problem.robust else problem.rows
        model = problem.graph, problem.coupling, problem.robust
        return cls(Phi, y, numbers, noise_std, top, completion, covariates, rows, *model)

    @property
    def k(self) -> float:
        """As `Problem.k`."""
        return half(self.y) * self.y.shape[1]

    def at(self, weights: Array | None) -> tuple[AnyArray, AnyArray]:
        """Φ and y with white noise, under these `weights` of the rows."""
        if weights is None:
            return self.Phi, self.y
        Phi, y, spent, _ = whiten(self.Phi, self.y, weights, self.covariates)
        return compress(Phi, y, empty=spent)

    @property
    def draw_shape(self) -> tuple[int, int]:
        """That of the standard noise from which `draw_x` makes x."""
        (rows, columns), n = self.y.shape, self.graph.n
        spent = 0 if self.covariates is None else self.covariates.shape[1]
        return n + (rows if rows - spent <= n + columns else n + columns), columns

    def precision(self, alpha: Array, beta: Array) -> Array:
        """λ, (N,)."""
        return self.coupling.precision(self.graph, alpha, beta)


def _unmixed(problem: Problem) -> tuple[NDArray, NDArray, NDArray | None]:
    """Φ, y and the covariates in the rows that have weights, each divided by its given noise.

    A direction that was projected out says no more of x than one with a covariate of its own.
    """
    plain = replace(problem, intercept=False, covariates=None, span=None, weights=None)
    parts = [] if problem.span is None else [null_space(problem.span)]
    if problem.nuisance is not None:
        parts.append(plain.row_map.whitened(problem.nuisance[plain.row_map.rows]))
    return plain.matrix, plain.observed, np.hstack(parts) if parts else None


jax.tree_util.register_dataclass(
    Target,
    data_fields=["Phi", "y", "prior", "noise_std", "top", "completion", "covariates"],
    meta_fields=["rows", "graph", "coupling", "robust"],
)
