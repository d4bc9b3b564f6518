"""`Design`: a matrix Φ that may never be formed, and what is computed from it alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr

from sppsbl.model.checks import memory_limit
from sppsbl.model.operators import Operator, compose, diagonal, from_matrix
from sppsbl.model.row_map import RowMap
from sppsbl.model.scalars import abs2, standard_normal
from sppsbl.model.spectrum import gram_power, light_ridge_root, singular_directions

# In units of `Design.work`: up to which a fit factors Φ, and past which sampling takes hours.
EXACT_UP_TO, MAX_WORK = 1e9, 2e9
DENSE_UP_TO = 2**25  # entries that are formed, unasked, from a sparse matrix or an operator
OVERLAP_PROBES = 4  # `Design.overlap` is needed only to a factor of two


@dataclass(frozen=True, eq=False)
class Design:
    """Φ, (M, N). Models that hold the same `Design` share its matrix and its factors."""

    operator: Operator
    form: Callable[[], NDArray]  # computes `matrix`
    is_stored: bool  # whether it stems from a dense array, so that its size is no obstacle

    @classmethod
    def of(cls, matrix: NDArray) -> "Design":
        """That of a dense array."""
        return cls(from_matrix(matrix), partial(np.ascontiguousarray, matrix), True)

    def mapped(self, rows: RowMap, factors: NDArray | None = None) -> "Design":
        """WΦ diag(`factors`), for the map W of `rows`."""
        if rows.operator is None and factors is None:
            return self
        whole = compose(self.operator, None if factors is None else diagonal(factors))
        whole = compose(rows.operator, whole) if rows.operator else whole
        return Design(whole, partial(_mapped, self, rows, factors), self.is_stored)

    @property
    def shape(self) -> tuple[int, int]:
        """(M, N)."""
        return self.operator.shape

    @property
    def work(self) -> float:
        """min(M, N)² N, which is half the operations of an exact E-step."""
        return float(min(self.shape)) ** 2 * self.shape[1]

    @property
    def can_factor(self) -> bool:
        """Whether it is small enough to be formed and factored."""
        m, n = self.shape
        return (self.is_stored or m * n <= DENSE_UP_TO) and self.work <= EXACT_UP_TO

    def exact_bytes(self, y: NDArray) -> float:
        """The memory that exact E-steps need for measurements like `y` (M, L)."""
        m, n = self.shape
        return y.itemsize * (3 * m * n + 3 * min(m, n) ** 2 + 40 * n * y.shape[1])

    def has_spectrum(self, y: NDArray) -> bool:
        """Whether `directions` are cheap to have, beside measurements like `y`."""
        return self.can_factor and self.exact_bytes(y[:, :1]) <= memory_limit()

    def has_dependent_rows(self, y: NDArray) -> bool:
        """Whether Φ is tall or has some small singular values. False unless `has_spectrum`."""
        return self.has_spectrum(y) and self.light_ridge_root is None

    @cached_property
    def matrix(self) -> NDArray:
        """Φ as a dense array, in C's order."""
        return self.form()

    @cached_property
    def column_power(self) -> NDArray:
        """‖φ_i‖², (N,), from `matrix`."""
        return np.einsum("ij,ij->j", self.matrix, self.matrix.conj()).real

    @cached_property
    def overlap(self) -> float:
        """Σ_j≠i |φ_iᴴφ_j|²/‖φ_i‖⁴ for a typical column i: about N/M if they are independent.

        It is the power that all the other columns put along one, if their coefficients are as
        large as its own. Where Φ is too large to factor it is an estimate.
        """
        if self.can_factor:
            own, whole = np.sum(self.column_power**2), gram_power(self.matrix)
        else:
            Phi, rng = self.operator, np.random.default_rng(0)
            probes = standard_normal(rng, (Phi.shape[1], OVERLAP_PROBES), Phi.is_complex)
            image = Phi.forward(probes)
            own = abs2(image).sum(axis=0).mean() ** 2 / Phi.shape[1]
            whole = abs2(Phi.adjoint(image)).sum(axis=0).mean()
        return float(whole / own - 1) if own else 0.0

    @cached_property
    def factors(self) -> tuple[NDArray, NDArray, NDArray]:
        """Q, R and RᴴR, where Φ = QR; for M ≥ N."""
        Q, R = qr(self.matrix, mode="economic", check_finite=False)
        return Q, np.asfortranarray(R), np.asfortranarray(R.conj().T @ R)

    @cached_property
    def directions(self) -> tuple[NDArray, NDArray]:
        """U and the gains of `Spectrum`."""
        m, n = self.shape
        Q, R = self.factors[:2] if m > n else (None, self.matrix)
        return singular_directions(Q, R)

    @cached_property
    def light_ridge_root(self) -> NDArray | None:
        """See the function of that name."""
        return light_ridge_root(self.matrix)


def _mapped(Phi: Design, rows: RowMap, factors: NDArray | None) -> NDArray:
    return rows.applied(Phi.matrix) if factors is None else rows.applied(Phi.matrix) * factors
