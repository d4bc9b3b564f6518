"""A posterior in the form that the compiled samplers take."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from sppsbl.model.coupling import Coupling, require_continuous
from sppsbl.model.evidence import compress
from sppsbl.model.graph import Graph
from sppsbl.model.prior import Hyper
from sppsbl.model.problem import Problem
from sppsbl.model.scalars import half
from sppsbl.model.types import AnyArray


@dataclass(frozen=True)
class Target:
    """Data and prior as arguments, not constants, so that one shape compiles once."""

    Phi: AnyArray  # (R, N), with R ≤ N + L
    y: AnyArray  # (R, L)
    prior: Hyper
    noise_std: "AnyArray | None"  # None if it is sampled
    top: "AnyArray | np.floating"  # the largest eigenvalue of ΦΦᴴ
    completion: AnyArray  # GΦ (R, N), where G is such that (I − ΦᴴGΦ)² = I − ΦᴴΦ/top
    rows: int
    graph: Graph
    coupling: Coupling

    @classmethod
    def of(cls, problem: Problem, prior: Hyper) -> "Target":
        """The posterior of one model under a complete prior."""
        require_continuous(problem.coupling)
        Phi, y = compress(problem.matrix, problem.observed, np.linalg.qr)
        values, vectors = np.linalg.eigh(Phi @ Phi.conj().T)
        top = values[-1] or np.float64(1)
        completion = (vectors / (top + np.sqrt(top * (top - values)))) @ (vectors.conj().T @ Phi)
        noise_std = None if problem.noise_variance is None else np.sqrt(problem.noise_variance)
        prior = Hyper(*map(np.float64, prior))
        return cls(
            Phi, y, prior, noise_std, top, completion, problem.rows, problem.graph, problem.coupling
        )

    @property
    def k(self) -> float:
        """As `Problem.k`."""
        return half(self.y) * self.y.shape[1]

    def precision(self, alpha: Array, beta: Array) -> Array:
        """λ, (N,)."""
        return self.coupling.precision(self.graph, alpha, beta)


jax.tree_util.register_dataclass(
    Target,
    data_fields=["Phi", "y", "prior", "noise_std", "top", "completion"],
    meta_fields=["rows", "graph", "coupling"],
)
