"""The problem y = Phi @ basis @ x + noise, checked once and shared by EM and the samplers."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from sppsbl.model.basis import as_basis, wavelet_tree
from sppsbl.model.checks import as_amount, as_array, check_magnitude, require_memory
from sppsbl.model.coupling import Coupling, as_coupling
from sppsbl.model.graph import Graph, as_graph, grid
from sppsbl.model.operators import (
    Operator,
    abs2,
    as_operator,
    compose,
    from_matrix,
    to_dense,
)

# The least noise, as a share of y's root mean square. Much below it, rounding swamps the variances.
NOISE_FLOOR = 1e-6

Layout = Literal["single", "joint", "separate", "image"]


@dataclass(frozen=True, eq=False)
class Problem:
    """Data and structure: all that defines the model except its `Prior`.

    What is learned for each of several separate signals carries a last axis of length L. Joint
    snapshots and the columns of an image make one model, so there only x has that axis.
    """

    Phi: Operator
    y: NDArray  # (M,) or (M, L)
    layout: Layout
    noise_std: Any  # None, a number, or (L,) for separate signals
    graph: Graph
    coupling: Coupling
    basis: Operator | None

    @property
    def is_complex(self) -> bool:
        return self.y.dtype.kind == "c"

    @property
    def shape(self) -> tuple[int, int]:
        """(M, N) of the map from one column of x to one column of y."""
        return len(self.y), (self.basis or self.Phi).shape[1]

    @property
    def batch(self) -> tuple[int, ...]:
        """(L,) for separate signals, otherwise ()."""
        return self.y.shape[1:] if self.layout == "separate" else ()

    @property
    def rows(self) -> int:
        """The measurements of one snapshot."""
        return self.y.size if self.layout == "image" else len(self.y)

    @cached_property
    def k(self) -> float:
        """The paper's ½: half the number of real values that share one precision."""
        snapshots = self.y.shape[1] if self.layout == "joint" else 1
        return snapshots * (1.0 if self.is_complex else 0.5)

    @cached_property
    def power(self) -> Any:
        """The mean of |y|² for each model. Where y is all zero: the given σ², or failing that 1."""
        power = abs2(self.y).mean(axis=0 if self.batch else None)
        given = 0.0 if self.noise_std is None else self.noise_std**2
        return np.where(power > 0, power, np.where(given > 0, given, 1.0))[()]

    @cached_property
    def noise_variance(self) -> Any:
        """σ² if the noise is given, kept above what rounding can resolve; otherwise None."""
        if self.noise_std is None:
            return None
        return np.maximum(self.noise_std**2, NOISE_FLOOR**2 * self.power)

    @cached_property
    def operator(self) -> Operator:
        """Phi @ basis, never formed."""
        return compose(self.Phi, self.basis) if self.basis else self.Phi

    @cached_property
    def matrix(self) -> NDArray:
        """Phi @ basis as a dense (M, N) array."""
        matrix = to_dense(self.Phi)
        if self.basis:
            require_memory(32 * self.shape[0] * self.shape[1], "Phi @ basis")
            matrix = self.basis.adjoint(matrix.conj().T).conj().T
        return np.ascontiguousarray(matrix, dtype=self.y.dtype)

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
        if self.layout == "image":
            return self.row_basis.adjoint(self.y.T).T
        return self.y.reshape(len(self.y), -1)

    def synthesize(self, x: NDArray) -> NDArray:
        """The signal whose coefficients are `x` (N, ...)."""
        if not self.basis:
            return x
        signal = self.basis.forward(x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])
        return self.row_basis.forward(signal.T).T if self.layout == "image" else signal

    def models(self) -> list["Problem"]:
        """One problem for each separate signal; otherwise just this one."""
        if not self.batch:
            return [self]
        noise = np.broadcast_to(self.noise_std, self.batch)
        return [
            replace(self, y=y, layout="single", noise_std=noise_std)
            for y, noise_std in zip(self.y.T, noise, strict=True)
        ]

    def fingerprints(self) -> dict[str, str]:
        """A digest of each part, to tell whether a fit and draws are of one problem."""
        basis = self.basis.source if self.basis else ""
        if self.basis and not isinstance(basis, str):
            basis = to_dense(self.basis)
        parts = {
            "Phi": to_dense(self.Phi),
            "y": self.y,
            "noise_std": "learned" if self.noise_std is None else self.noise_std,
            "graph": self.graph.edges,
            "basis": basis,
            "joint": self.layout,
            "coupling": f"{self.coupling.name} {self.coupling.beta}",
        }
        return {name: _digest(part) for name, part in parts.items()}


def as_problem(
    Phi: Any,
    y: Any,
    *,
    noise_std: Any = None,
    graph: Any = None,
    basis: Any = None,
    joint: bool = False,
    coupling: str = "spp",
    beta: float | None = None,
) -> Problem:
    """Check and copy the arguments that `fit` and `sample` share."""
    operator = as_operator(Phi, "Phi")
    y = _measurements(as_array(y, "y"), operator.shape)
    basis = None if basis is None else as_basis(basis, operator.shape[1])
    if operator.is_complex or (basis and basis.is_complex):
        y = y.astype(complex)
    layout: Layout = "single" if y.ndim == 1 else "joint" if joint else "separate"
    noise_std = _noise(noise_std, y.shape[1] if layout == "separate" else 1)
    graph = as_graph(graph, (basis or operator).shape[1])
    return Problem(operator, y, layout, noise_std, graph, as_coupling(coupling, beta), basis)


def as_image_problem(Phi: Any, Y: Any, *, noise_std: Any, basis: str) -> Problem:
    """Check and copy the arguments of `fit_image`."""
    operator = from_matrix(to_dense(as_operator(Phi, "Phi")))
    Y = as_array(Y, "Y")
    if Y.ndim != 2 or len(Y) != operator.shape[0]:
        raise ValueError(
            f"Y has shape {Y.shape}, but Phi has {operator.shape[0]} rows. Y = Phi @ X must be "
            "2-D, with one row for each row of Phi; fit the channels of a colour image in turn."
        )
    if not isinstance(basis, str):
        raise ValueError("The basis of an image is 'dct', 'dft' or an orthogonal wavelet's name.")
    height, width = operator.shape[1], Y.shape[1]
    columns = as_basis(basis, height)
    probe = np.cos(np.arange(height)[:, None] ** 2.0)
    if not np.allclose(columns.adjoint(columns.forward(probe)), probe):
        raise ValueError(f"basis {basis!r} is not orthogonal; use one that is, such as 'sym4'.")
    if (noise_std := _noise(noise_std, width)) is not None:
        noise_std = np.sqrt(np.mean(noise_std**2))  # the transform mixes the columns' noise
    Y = Y.astype(complex) if operator.is_complex or columns.is_complex else Y
    graph = _image_graph(columns.source, height, width)
    return Problem(operator, Y, "image", noise_std, graph, as_coupling("spp"), columns)


def _image_graph(basis: str, height: int, width: int) -> Graph:
    """The grid, and along each axis an edge from every wavelet coefficient to its children."""
    index = np.arange(height * width).reshape(height, width)
    down = index.T[:, wavelet_tree(basis, height)].reshape(-1, 2)
    along = index[:, wavelet_tree(basis, width)].reshape(-1, 2)
    return Graph(index.size, np.vstack([grid(height, width).edges, down, along]), index.shape)


def _measurements(y: NDArray, shape: tuple[int, int]) -> NDArray:
    m, n = shape
    if y.ndim > 2:
        raise ValueError(f"y has shape {y.shape}; give (M,), or (M, L) for L signals.")
    if y.size == m and (y.ndim < 2 or 1 in y.shape):
        return y.reshape(m)
    y = np.atleast_1d(y)
    if len(y) == m:
        return y
    if len(y) == n or y.shape == (1, n):
        remedy = "Phi looks transposed: pass Phi.T."
    elif y.shape[-1] == m:
        remedy = "y looks transposed: pass y.T, with one signal in each column."
    else:
        remedy = "Phi needs one row for each measurement."
    raise ValueError(f"Phi has shape {shape}, but y has shape {y.shape}. {remedy}")


def _noise(noise_std: Any, signals: int) -> Any:
    if noise_std is None:
        return None
    values = as_amount(noise_std, "noise_std").ravel()
    if len(values) not in (1, signals):
        each = f", or one for each of the {signals} columns" if signals > 1 else ""
        raise ValueError(
            f"noise_std has {len(values)} values; give one{each}. If the noise differs from row "
            "to row, divide each row of Phi and y by its own, and give 1."
        )
    check_magnitude(values.max(), "noise_std")
    return values[0] if len(values) == 1 else values


def _digest(part: Any) -> str:
    # Adding 0 turns -0.0 into 0.0, which is the same number in other bytes.
    data = part.encode() if isinstance(part, str) else np.ascontiguousarray(part + 0).tobytes()
    return hashlib.sha256(data).hexdigest()[:16]
