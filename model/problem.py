"""The problem y = Phi @ basis @ x + noise, checked once and shared by EM and the samplers."""

import hashlib
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from sppsbl.model.basis import as_basis
from sppsbl.model.checks import require_memory
from sppsbl.model.coupling import Coupling
from sppsbl.model.graph import Graph
from sppsbl.model.operators import Operator, compose, from_matrix, to_dense
from sppsbl.model.rows import selection
from sppsbl.model.scalars import abs2, half
from sppsbl.model.spectrum import Spectrum, spectrum_of
from sppsbl.model.types import PerSignal

# The least noise, as a share of y's root mean square. Much below it, rounding swamps the variances.
NOISE_FLOOR = 1e-6

Layout = Literal["single", "joint", "separate", "image"]


@dataclass(frozen=True, eq=False)
class Problem:
    """Data and structure: all that defines the model except its `Prior`.

    What is learned for each of several separate signals carries a last axis of length L. Joint
    snapshots and the columns of an image make one model, so there only x has that axis.

    The fields are as the user gave them. EM and the samplers work on the *standard problem*,
    `observed` = `matrix` @ x + white noise, to which the linear map `row_map` leads.
    """

    Phi: Operator
    y: NDArray  # (M,) or (M, L)
    layout: Layout
    noise_std: PerSignal | None  # None if it is learned
    graph: Graph
    coupling: Coupling
    basis: Operator | None
    kept: NDArray | None = None  # the numbers of the rows that are measurements, if not all are
    span: NDArray | None = None  # orthonormal rows over those, if directions were projected out

    @property
    def is_complex(self) -> bool:
        return self.y.dtype.kind == "c"

    @property
    def shape(self) -> tuple[int, int]:
        """(M, N) of the standard problem: from one column of x to one column of y."""
        return self.operator.shape

    @property
    def row_numbers(self) -> NDArray:
        """The user's numbers for the rows that are kept."""
        return np.arange(len(self.y)) if self.kept is None else self.kept

    @property
    def batch(self) -> tuple[int, ...]:
        """(L,) for separate signals, otherwise ()."""
        return self.y.shape[1:] if self.layout == "separate" else ()

    @property
    def rows(self) -> int:
        """The measurements of one snapshot."""
        return self.observed.size if self.layout == "image" else self.shape[0]

    @property
    def snapshots(self) -> int:
        """How many columns of y share one λ."""
        return self.y.shape[1] if self.layout == "joint" else 1

    @cached_property
    def k(self) -> float:
        """The paper's ½: half the number of real values that share one precision."""
        return self.snapshots * half(self.y)

    @cached_property
    def power(self) -> PerSignal:
        """The mean of |y|² for each model. Where y is all zero: the given σ², or failing that 1."""
        power = abs2(self.observed).mean(axis=0 if self.batch else None)
        given = 0.0 if self.noise_std is None else self.noise_std**2
        return np.where(power > 0, power, np.where(given > 0, given, 1.0))[()]

    @cached_property
    def noise_variance(self) -> PerSignal | None:
        """σ² if the noise is given, kept above what rounding can resolve; otherwise None."""
        if self.noise_std is None:
            return None
        return np.maximum(self.noise_std**2, self.least_noise)

    @cached_property
    def least_noise(self) -> PerSignal:
        """The floor on σ²."""
        return NOISE_FLOOR**2 * self.power

    @cached_property
    def row_map(self) -> Operator | None:
        """W, from the user's rows to the standard ones; None if they are the same."""
        W = None if self.kept is None else selection(self.kept, len(self.y))
        return W if self.span is None else compose(from_matrix(self.span), W)

    @cached_property
    def operator(self) -> Operator:
        """W @ Phi @ basis, never formed."""
        whole = compose(self.Phi, self.basis)
        return compose(self.row_map, whole) if self.row_map else whole

    @cached_property
    def user_matrix(self) -> NDArray:
        """Phi @ basis as a dense array, in the user's rows."""
        matrix = to_dense(self.Phi)
        if self.basis:
            require_memory(32 * len(matrix) * self.shape[1], "Phi @ basis")
            matrix = self.basis.adjoint(matrix.conj().T).conj().T
        return np.ascontiguousarray(matrix, dtype=self.y.dtype)

    @cached_property
    def matrix(self) -> NDArray:
        """`operator` as a dense (M, N) array."""
        W, matrix = self.row_map, self.user_matrix
        return np.ascontiguousarray(W.forward(matrix)) if W else matrix

    @cached_property
    def spectrum(self) -> Spectrum:
        """Of `matrix` and `observed`."""
        return spectrum_of(self.matrix, self.observed)

    @cached_property
    def row_basis(self) -> Operator:
        """The basis along the rows of an image."""
        assert self.basis is not None
        return as_basis(self.basis.source, self.y.shape[1])

    @cached_property
    def observed(self) -> NDArray:
        """(M, L), equal to `matrix @ x` plus white noise.

        For an image, Y = Phi X and X = B x Rᵀ give Y R = (Phi B) x: in the 2-D basis the
        columns are still separate linear problems.
        """
        y = self.y.reshape(len(self.y), -1)
        y = self.row_map.forward(y) if self.row_map else y
        return self.row_basis.adjoint(y.T).T if self.layout == "image" and self.basis else y

    def synthesize(self, x: NDArray) -> NDArray:
        """The signal whose coefficients are `x` (N, ...)."""
        if not self.basis:
            return x
        signal = self.basis.forward(x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])
        return self.row_basis.forward(signal.T).T if self.layout == "image" else signal

    def standard(self) -> "Problem":
        """The standard problem, as one that a user might have given."""
        Phi = from_matrix(self.matrix) if "matrix" in vars(self) else self.operator
        y = self.observed[:, 0] if self.layout == "single" else self.observed
        return Problem(Phi, y, self.layout, self.noise_std, self.graph, self.coupling, None)

    def coupled_by(self, graph: Graph, coupling: Coupling) -> "Problem":
        """The same data under another graph and coupling, with all that is cached of them."""
        other = copy(self)
        vars(other).update(graph=graph, coupling=coupling)
        return other

    def models(self) -> list["Problem"]:
        """One problem for each separate signal; otherwise just this one."""
        if not self.batch:
            return [self]
        noise = np.broadcast_to(np.asarray(self.noise_std), self.batch)
        return [
            replace(self, y=y, layout="single", noise_std=noise_std)
            for y, noise_std in zip(self.y.T, noise, strict=True)
        ]

    def fingerprints(self) -> dict[str, str]:
        """A digest of each part, to tell whether a fit and draws are of one problem."""
        basis: str | NDArray = ""
        if self.basis:
            named = self.basis.source
            basis = named if isinstance(named, str) else to_dense(self.basis)
        parts: dict[str, str | PerSignal] = {
            "Phi": to_dense(self.Phi),
            "y": self.y,
            "noise_std": "learned" if self.noise_std is None else self.noise_std,
            "graph": self.graph.edges,
            "basis": basis,
            "joint": self.layout,
            "coupling": f"{self.coupling.name} {self.coupling.beta}",
        }
        if self.row_map:
            parts["rows that count"] = str(self.shape[0])
        return {name: _digest(part) for name, part in parts.items()}


def _digest(part: str | PerSignal) -> str:
    # Adding 0 turns -0.0 into 0.0, which is the same number in other bytes.
    data = part.encode() if isinstance(part, str) else np.ascontiguousarray(part + 0).tobytes()
    return hashlib.sha256(data).hexdigest()[:16]
