"""A posterior in the form that the compiled samplers take."""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.linalg import null_space

from sppsbl.inference.linear.e_step import exact_work
from sppsbl.model.colouring import colouring
from sppsbl.model.coupling import Coupling, coupled_variances, require_continuous
from sppsbl.model.evidence import compress, whiten
from sppsbl.model.graph import Graph
from sppsbl.model.operators import Operator
from sppsbl.model.prior import Hyper
from sppsbl.model.problem import Problem
from sppsbl.model.scalars import abs2, half, standard_normal
from sppsbl.model.types import AnyArray

BLOCKS_FROM, GRAM_UP_TO = 5e6, 4096  # the least M²N, and the largest N, for which blocks pay
BLOCK_SHARE = 0.75  # the size of a block over M
FACTOR_FREE_FROM = 1e8  # the M²N from which orthonormal rows are sampled through the operator
ORTHONORMAL = 1e-8  # the error in ΦΦᴴ that is put down to rounding

_colouring = lru_cache(maxsize=4)(colouring)


@dataclass(frozen=True)
class Uncompiled:
    """An operator that compiled code never calls, so that any two compile alike."""

    Phi: Operator = field(compare=False, repr=False)


@dataclass(frozen=True)
class Target:
    """Data and prior as arguments, not constants, so that one shape compiles once."""

    Phi: AnyArray  # (R, N), with R ≤ N + L unless the model is robust; empty beside an `operator`
    y: AnyArray  # (R, L)
    prior: Hyper
    noise_std: "AnyArray | None"  # None if it is sampled
    top: "AnyArray | np.floating"  # the largest eigenvalue of ΦΦᴴ
    completion: "AnyArray | None"  # GΦ (R, N), where G is such that (I − ΦᴴGΦ)² = I − ΦᴴΦ/top
    covariates: "AnyArray | None"  # (R, P), if weights keep them from being projected out once
    gram: "AnyArray | None"  # ΦᴴΦ, where Gibbs is to factor a block of it in place of C
    rows: int
    graph: Graph
    coupling: Coupling
    robust: bool
    operator: "Uncompiled | None" = None  # Φ in NumPy, if its rows are orthonormal up to `top`

    @classmethod
    def of(cls, problem: Problem, prior: Hyper, dense: bool = True) -> "Target":
        """The posterior of one model under a complete prior; as a matrix if it must be `dense`."""
        require_continuous(problem.coupling)
        covariates, numbers = None, Hyper(*map(np.float64, prior))
        noise_std = None if problem.noise_variance is None else np.sqrt(problem.noise_variance)
        model = problem.graph, problem.coupling, problem.robust
        if not dense and (gain := factor_free_gain(problem)):
            data = np.empty(0), problem.observed, numbers, noise_std, np.float64(gain)
            return cls(*data, None, None, None, problem.rows, *model, Uncompiled(problem.operator))
        if problem.robust:
            Phi, y, covariates = _unmixed(problem)
        else:
            Phi, y = compress(problem.matrix, problem.observed, np.linalg.qr)
        U, singular, Vh = np.linalg.svd(Phi, full_matrices=False)
        top = singular[0] ** 2 or np.float64(1)
        completion = (U * (singular / (top + np.sqrt(top * (top - singular**2))))) @ Vh
        m, n = Phi.shape
        by_blocks = m * m * n >= BLOCKS_FROM and m < n <= GRAM_UP_TO and not problem.robust
        gram = Phi.conj().T @ Phi if by_blocks else None
        rows = len(y) if problem.robust else problem.rows
        return cls(Phi, y, numbers, noise_std, top, completion, covariates, gram, rows, *model)

    @property
    def k(self) -> float:
        """As `Problem.k`."""
        return half(self.y) * self.y.shape[1]

    @property
    def sums_variances(self) -> bool:
        """Whether 1/λ is a sum of variances, as in A-EBSBL, and not λ a sum of precisions."""
        return self.coupling.precision is coupled_variances and bool(self.coupling.beta)

    @property
    def colours(self) -> NDArray:
        """(N,): the α of one colour can move at once."""
        return _colouring(self.graph)

    def forward(self, x: AnyArray) -> AnyArray:
        """Φx."""
        return self.operator.Phi.forward(np.asarray(x)) if self.operator else self.Phi @ x

    def adjoint(self, y: AnyArray) -> AnyArray:
        """Φᴴy."""
        if self.operator:
            return self.operator.Phi.adjoint(np.asarray(y))
        return (y.conj().T @ self.Phi).conj().T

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

    @property
    def block(self) -> int:
        """How many coefficients such a block holds."""
        return int(BLOCK_SHARE * len(self.y))

    def precision(self, alpha: Array, beta: Array) -> Array:
        """λ, (N,)."""
        return self.coupling.precision(self.graph, alpha, beta)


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


jax.tree_util.register_dataclass(
    Target,
    data_fields=["Phi", "y", "prior", "noise_std", "top", "completion", "covariates", "gram"],
    meta_fields=["rows", "graph", "coupling", "robust", "operator"],
)
