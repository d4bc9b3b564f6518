"""`Spread`: the Gaussian around an estimate, at fixed λ and σ², in the user's units."""

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.linear.gaussian import Gaussian, column_power
from sppsbl.inference.linear.support import standing_together
from sppsbl.model.base.machine import require_memory
from sppsbl.model.base.scalars import PerSignal, abs2
from sppsbl.model.data.operators import compose, diagonal, to_dense
from sppsbl.model.data.problem import Problem

EXACT_SIGNAL_STD_UP_TO = 4096  # coefficients; past it, the basis is not formed
SIGNAL_DRAWS = 128


class Spread:
    """N(`mean`, Σ), from `precision` and `noise_std` as a `Fit` holds them.

    Attributes:
        blocks: The standard Gaussian of each group of y's columns that shares its λ.
        draws: Of x, (S, N, ...). If there are any, `variance_of` comes from them.
    """

    def __init__(
        self,
        problem: Problem,
        mean: NDArray,
        precision: NDArray,
        noise_std: PerSignal,
        method: str,
        seed: int,
        draws: NDArray | None = None,
    ) -> None:
        self.data, self.transform, models = problem
        self.mean, self.precision, self.noise_std = mean, precision, noise_std
        self.method, self.seed, self.draws = method, seed, draws
        n, blocks = len(mean), [y for model in models for y in model.blocks]
        means = np.hsplit(self.transform.to_standard(mean).reshape(n, -1), len(blocks))
        precisions = self.transform.to_standard(precision, -2).reshape(n, -1).T
        noises = np.broadcast_to(noise_std**2, len(blocks))
        self.blocks = [
            Gaussian(self.transform.design, *own, method, seed)
            for own in zip(blocks, means, precisions, noises, strict=True)
        ]

    def standard_power(self) -> NDArray:
        """‖φ_i‖² of the standard model, (N,)."""
        return column_power(self.transform.design, self.method, self.seed)

    def column_norms(self) -> NDArray:
        """‖φ_i‖ in rows whose noise is white, for one of the user's units of x_i: (N,)."""
        return self.transform.to_user(np.sqrt(self.standard_power()), -1)

    def covariance(self) -> NDArray:
        """Σ: (N, N), or (N, N, L) if each column of y has its own."""
        size = self.data.y.itemsize * len(self.mean) ** 2 * (2 * len(self.blocks) + 2)
        require_memory(size, "The covariance", "Use `std`")
        Sigma = np.stack([block.covariance() for block in self.blocks], axis=-1)
        Sigma = self.transform.to_user(self.transform.to_user(Sigma), axis=1)
        return Sigma[..., 0] if self.data.layout in ("single", "joint") else Sigma

    def variance_of(self, A: NDArray) -> NDArray:
        """diag(AΣAᴴ) for A (K, N): (K, L), or (K, 1) where all columns of y share it.

        For an image, it is that of the columns of the image that A makes.
        """
        if self.draws is not None:
            columns = np.moveaxis(self.draws.reshape(*self.draws.shape[:2], -1), 2, 0)
            return np.column_stack([(x @ A.T).var(axis=0) for x in columns])
        A = self.transform.to_standard(A, -1, axis=1)
        return self._by_column([block.variance_of(A) for block in self.blocks])

    @property
    def has_exact_signal_variance(self) -> bool:
        """Whether `signal_variance` is exact, and costs about as much as an iteration."""
        return self.method == "exact" and len(self.mean) <= EXACT_SIGNAL_STD_UP_TO

    def signal_variance(self) -> NDArray:
        """`variance_of` the basis; from draws of N(0, Σ), if it is not exact."""
        assert self.data.basis is not None
        if self.has_exact_signal_variance:
            return self.variance_of(to_dense(self.data.basis))
        atoms = compose(self.data.basis, diagonal(self.transform.to_user(np.ones(len(self.mean)))))
        return self._by_column([one.sampled_variance(atoms, SIGNAL_DRAWS) for one in self.blocks])

    def peaks(self) -> NDArray:
        """Booleans shaped like `mean`: the coefficients that stand out together with their like."""
        power = self.standard_power()
        return self.transform.shaped_like_x([standing_together(b, power) for b in self.blocks])

    def _by_column(self, variances: list[NDArray]) -> NDArray:
        columns = np.column_stack(variances)
        if self.data.layout != "image":
            return columns
        return columns @ abs2(to_dense(self.data.row_basis)).T
