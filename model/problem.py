"""The problem y = Phi @ basis @ x + noise, checked once and shared by EM and the samplers."""

import hashlib
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from sppsbl.model.basis import as_basis
from sppsbl.model.checks import require_memory
from sppsbl.model.coupling import Coupling
from sppsbl.model.graph import Graph
from sppsbl.model.labels import Labels
from sppsbl.model.operators import Operator, compose, diagonal, for_real_x, from_matrix, to_dense
from sppsbl.model.row_map import RowMap
from sppsbl.model.rows import row_marks
from sppsbl.model.scalars import abs2, as_real_matrix, half, stacked
from sppsbl.model.spectrum import Spectrum, light_ridge_error, spectrum_of
from sppsbl.model.types import PerSignal

# The least noise, as a share of y's root mean square. Much below it, rounding swamps the variances.
NOISE_FLOOR = 1e-6
ROUNDED_AWAY = 1e-13  # the share of a column's norm that is all rounding, once covariates are out
MAX_WORK = 2e9  # the min(M, N)² N past which sampling with Cholesky factors takes hours

Layout = Literal["single", "joint", "separate", "image"]


@dataclass(frozen=True, eq=False)
class Problem:
    """Data and structure: all that defines the model except its `Prior`.

    The first fields are as the user gave them. EM and the samplers work on the *standard problem*,
    `observed` = `matrix` @ x + white noise, to which `row_map` and `units` lead. With `real`, a row
    means its real or its imaginary part, so that there are 2M.

    What is learned for each of several separate signals carries a last axis of length L. Joint
    snapshots and the columns of an image make one model, so there only x has that axis.
    """

    Phi: Operator
    y: NDArray  # (M,) or (M, L); NaN where it is missing
    layout: Layout
    noise_std: PerSignal | None  # None if it is learned
    graph: Graph
    coupling: Coupling
    basis: Operator | None
    noise_cov: NDArray | None = None  # (M,) or (M, M)
    intercept: bool = False
    covariates: NDArray | None = None  # (M, K)
    real: bool = False  # whether x is real although y is complex
    standardize: bool = False
    robust: bool = False
    labels: Labels = field(default_factory=dict)  # by dimension, for those that have any

    kept: NDArray | None = None  # the numbers of the rows that are measurements, if not all are
    span: NDArray | None = None  # orthonormal rows over those, if directions were projected out
    weights: NDArray | None = None  # of those rows, where a robust model holds them fixed
    units: NDArray | None = None  # (N,): the user's x over the standard one, if standardized

    # The standard problem.

    @cached_property
    def operator(self) -> Operator:
        """(M, N), never formed."""
        whole = compose(self.user_operator, None if self.units is None else diagonal(self.units))
        return compose(self.row_map.operator, whole) if self.row_map.operator else whole

    @cached_property
    def matrix(self) -> NDArray:
        """`operator` as a dense array."""
        matrix = self.user_matrix if self.units is None else self.user_matrix * self.units
        return self._standard_rows(matrix)

    @cached_property
    def observed(self) -> NDArray:
        """(M, L), equal to `matrix @ x` plus white noise.

        For an image, Y = Phi X and X = B x Rᵀ give Y R = (Phi B) x: in the 2-D basis the
        columns are still separate linear problems.
        """
        y = self._standard_rows(self.user_y)
        return self.row_basis.adjoint(y.T).T if self.layout == "image" and self.basis else y

    @cached_property
    def spectrum(self) -> Spectrum:
        """Of `matrix` and `observed`."""
        return spectrum_of(self.matrix, self.observed)

    @cached_property
    def light_ridge_error(self) -> NDArray | None:
        """Of `matrix` and `observed`; None if Φ has faint directions."""
        return light_ridge_error(self.matrix, self.observed)

    @property
    def is_complex(self) -> bool:
        """Whether x is."""
        return self.y.dtype.kind == "c" and not self.real

    @cached_property
    def shape(self) -> tuple[int, int]:
        """(M, N) of the map from one column of x to one column of `observed`."""
        return self.operator.shape

    @cached_property
    def batch(self) -> tuple[int, ...]:
        """(L,) for separate signals, otherwise ()."""
        return self.y.shape[1:] if self.layout == "separate" else ()

    @cached_property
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
        return self.snapshots * half(self.observed)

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

    # The user's rows and units, and the way between.

    @cached_property
    def user_operator(self) -> Operator:
        """Phi @ basis."""
        whole = compose(self.Phi, self.basis)
        return for_real_x(whole) if self.real else whole

    @cached_property
    def user_matrix(self) -> NDArray:
        """`user_operator` as a dense array."""
        matrix = to_dense(self.Phi)
        if self.basis:
            require_memory(32 * len(matrix) * self.basis.shape[1], "Phi @ basis")
            matrix = self.basis.adjoint(matrix.conj().T).conj().T
        return stacked(matrix) if self.real else np.ascontiguousarray(matrix, dtype=self.y.dtype)

    @cached_property
    def user_y(self) -> NDArray:
        """y in columns, with the rows of `user_operator`."""
        y = self.y.reshape(len(self.y), -1)
        return stacked(y) if self.real else y

    @cached_property
    def nuisance(self) -> NDArray | None:
        """The intercept's column and the covariates, with the rows of `user_operator`."""
        parts = [np.ones((len(self.y), 1))] * self.intercept
        parts += [] if self.covariates is None else [self.covariates]
        if not parts:
            return None
        return (
            as_real_matrix(np.hstack(parts)) if self.real else np.hstack(parts, dtype=self.y.dtype)
        )

    @cached_property
    def row_map(self) -> RowMap:
        """From the rows of `user_operator` to the standard ones."""
        cov = self.noise_cov
        if self.real and cov is not None:
            cov = np.tile(cov, 2) if cov.ndim == 1 else as_real_matrix(cov)
        return RowMap(len(self.user_y), self.kept, cov, self.span, self.weights, self.nuisance)

    @property
    def row_numbers(self) -> NDArray:
        """The user's number for each row that is kept."""
        return self.row_map.rows % len(self.y)

    @cached_property
    def row_basis(self) -> Operator:
        """The basis along the rows of an image."""
        assert self.basis is not None
        return as_basis(self.basis.source, self.y.shape[1])

    def in_units(self, values: NDArray, power: int = 1) -> NDArray:
        """Standard `values` (N, ...) in the user's units, if theirs are x to this `power`.

        The opposite power leads back.
        """
        return values if self.units is None else (values.T * self.units**power).T

    def synthesize(self, x: NDArray) -> NDArray:
        """The signal whose coefficients, in the user's units, are `x` (N, ...)."""
        if not self.basis:
            return x
        signal = self.basis.forward(x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])
        return self.row_basis.forward(signal.T).T if self.layout == "image" else signal

    # Related problems.

    def standard(self) -> "Problem":
        """The standard problem, as one that a user might have given."""
        formed = "matrix" in vars(self) or isinstance(self.Phi.source, np.ndarray)
        Phi = from_matrix(self.matrix) if formed else self.operator
        y = self.observed[:, 0] if self.layout == "single" else self.observed
        return Problem(Phi, y, self.layout, self.noise_std, self.graph, self.coupling, None)

    def coupled_by(self, graph: Graph, coupling: Coupling) -> "Problem":
        """The same data under another graph and coupling, with all that is cached of them."""
        other = copy(self)
        vars(other).update(graph=graph, coupling=coupling)
        return other

    def weighted(self, weights: NDArray | None, robust: bool = False) -> "Problem":
        """The same data, with these `weights` of the rows that are kept."""
        other = replace(self, weights=weights, robust=robust)
        vars(other).update({name: value for name, value in vars(self).items() if "user_" in name})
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
            basis = named if isinstance(named, str) else _contents(self.basis)
        parts: dict[str, str | PerSignal] = {
            "Phi": _contents(self.Phi),
            "y": self.y,
            "noise_std": "learned" if self.noise_std is None else self.noise_std,
            "graph": self.graph.edges,
            "basis": basis,
            "joint": self.layout,
            "coupling": f"{self.coupling.name} {self.coupling.beta}",
        }
        # The rest are listed only where they are used, so that older draws still compare.
        for name in ("noise_cov", "intercept", "covariates", "real", "standardize", "robust"):
            if (value := getattr(self, name)) is not None and value is not False:
                parts[name] = value
        if self.kept is not None or self.span is not None:
            parts["rows that count"] = str(self.shape[0])
        return {name: _digest(part) for name, part in parts.items()}

    def _standard_rows(self, values: NDArray) -> NDArray:
        rows = self.row_map
        if not rows.operator:
            return values
        standard = np.ascontiguousarray(rows.operator.forward(values))
        if rows.covariates is not None:
            before = abs2(rows.whitened(values[rows.rows])).sum(axis=0)
            standard *= abs2(standard).sum(axis=0) > ROUNDED_AWAY**2 * before
        return standard


def _contents(operator: Operator) -> NDArray:
    """Its matrix; or, if that is too large ever to be factored, its product with fixed vectors."""
    m, n = operator.shape
    if isinstance(operator.source, np.ndarray) or min(m, n) ** 2 * n <= MAX_WORK:
        return to_dense(operator)
    return row_marks(operator).astype(np.complex64)  # so that rounding seldom shows


def _digest(part: str | PerSignal) -> str:
    # Adding 0 turns -0.0 into 0.0, which is the same number in other bytes.
    data = part.encode() if isinstance(part, str) else np.ascontiguousarray(part + 0).tobytes()
    return hashlib.sha256(data).hexdigest()[:16]
