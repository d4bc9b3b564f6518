"""The E-step of a whole problem: which route it takes, and how y's columns share it."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.linear.exact import Moments, exact_solvers
from sppsbl.inference.threads import one_blas_thread
from sppsbl.model.checks import check_choice, require_memory, warn
from sppsbl.model.problem import Problem

METHODS = ("auto", "exact", "matrix-free")
# In units of min(M, N)² N, which is half the flops of an exact E-step.
EXACT_UP_TO, THREADS_FROM = 1e9, 1e8
DENSE_UP_TO = 2**25  # entries that "auto" will form from a sparse matrix or an operator
UNEVEN = 100  # the ratio of column norms past which one prior does not suit all coefficients


def exact_work(problem: Problem) -> float:
    """min(M, N)² N: the cost of one exact E-step grows as this does."""
    return float(min(problem.shape)) ** 2 * problem.shape[1]


def choose_method(problem: Problem, method: str) -> str:
    """ "exact" or "matrix-free": the one asked for, or for "auto" the cheaper."""
    check_choice(method, "method", METHODS)
    if method != "auto":
        return method
    m, n = problem.shape
    fits = isinstance(problem.Phi.source, np.ndarray) or m * n <= DENSE_UP_TO
    return "exact" if fits and exact_work(problem) <= EXACT_UP_TO else "matrix-free"


def blas_threads(problem: Problem, method: str) -> AbstractContextManager:
    """One BLAS thread for small factorisations, where waking a second costs more than it saves."""
    small = method == "exact" and exact_work(problem) < THREADS_FROM
    return one_blas_thread() if small else nullcontext()


class EStep:
    """Moments of x from (λ, σ²), for every layout of y.

    Attributes:
        solvers: One for each block of y's columns that shares its λ.
        column_power: ‖φ_i‖², (N,).
        variances: "exact", or how they are estimated: "shortcut" or "probes".
    """

    def __init__(self, problem: Problem, method: str, seed: int = 0, probes: bool = False) -> None:
        self.layout, y = problem.layout, problem.observed
        blocks = [y] if self.layout in ("single", "joint") else np.hsplit(y, y.shape[1])
        (m, n), item = problem.shape, y.itemsize
        self.solvers: Sequence[Any]
        if method == "exact":
            size = item * (3 * m * n + 3 * min(m, n) ** 2 + 40 * n * y.shape[1])
            require_memory(size, f"An exact fit at {m} x {n}", "Use method='matrix-free'")
            self.solvers = exact_solvers(problem.matrix, blocks)
            self.column_power = np.einsum("ij,ij->j", problem.matrix, problem.matrix.conj()).real
            self.variances = "exact"
        else:
            from sppsbl.inference.linear.matrix_free import MatrixFree, probe_count, survey

            count = probe_count(n) if probes else 0
            size = item * (m + n) * (12 * count + (50 + 3 * count) * y.shape[1])
            require_memory(size, f"A matrix-free fit at {m} x {n}")
            found = survey(problem.operator, np.random.default_rng(seed))
            self.solvers = [MatrixFree(problem.operator, b, found, seed, count) for b in blocks]
            self.column_power = found.column_power
            self.variances = "probes" if probes else "shortcut"
        self._last: list[Any] = [None] * len(blocks)

    def __call__(self, precision: NDArray, noise_variance: Any, done: Any = False) -> Moments:
        """Separate signals that are `done` are not solved again."""
        if self.layout in ("single", "joint"):
            return self.solvers[0](precision, noise_variance)
        skip = np.broadcast_to(done, len(self.solvers))
        for index, (solver, *values) in enumerate(self.each(precision, noise_variance)):
            if not skip[index] or self._last[index] is None:
                self._last[index] = solver(*values)
        mean, power, variance, *totals = (
            np.array(field).T for field in zip(*self._last, strict=True)
        )
        if self.layout == "separate":
            return Moments(mean[0], power, variance, *totals)
        return Moments(
            mean.reshape(-1, 1), power.ravel(), variance.ravel(), *np.sum(totals, axis=1)
        )

    def each(self, precision: NDArray, noise_variance: Any) -> list[tuple[Any, NDArray, float]]:
        """Each solver, with its own λ (N,) and σ²."""
        columns = np.ascontiguousarray(precision.reshape(-1, len(self.solvers)).T)
        noise = np.broadcast_to(noise_variance, len(self.solvers))
        return list(zip(self.solvers, columns, noise, strict=True))

    def typical_power(self) -> float:
        """The mean ‖φ_i‖², leaving out columns that are empty or far above the rest."""
        power = self._visible()
        if power.max() <= UNEVEN * power.min():
            return power.mean()
        return power[power <= UNEVEN * np.median(power)].mean()

    def warn_if_uneven(self) -> None:
        """Warn when some columns are on another scale than the rest."""
        power = self._visible()
        if power.max() <= UNEVEN**2 * power.min():
            return
        ratios = np.sqrt(np.array([power.max(), power.min()]) / np.median(power))
        worst = np.argmax(np.abs(np.log(ratios)))
        if not 1 / UNEVEN <= ratios[worst] <= UNEVEN:
            column = np.argmax(self.column_power == (power.max(), power.min())[worst])
            warn(
                f"Column {column} of Phi has {ratios[worst]:.3g} times the median column's norm. "
                "The prior takes all coefficients to be in the same units, so that coefficient "
                "and its neighbours may be misjudged. If the scale comes from units, normalise "
                "the columns: fit Phi / norms, and divide the result by norms."
            )

    def _visible(self) -> NDArray:
        power = self.column_power[self.column_power > 1e-26 * self.column_power.max()]
        return power if power.size else np.ones(1)
