"""`Fit`: what EM found."""

import html
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.linear.e_step import EStep, blas_threads
from sppsbl.model.checks import require_memory
from sppsbl.model.graph import Graph
from sppsbl.model.operators import abs2, to_dense
from sppsbl.model.prior import Hyper, Prior
from sppsbl.model.problem import Problem

# A coefficient is in the support when its mean is this many std from zero. EM's std are about
# 0.8 of the posterior's, so this stands for two of those.
SUPPORT_Z = 2.5
EXACT_SIGNAL_STD_UP_TO = 4096  # coefficients; past it, the basis is not formed
SIGNAL_DRAWS = 128


class History(NamedTuple):
    """One row for each iteration; one column for each signal, if they are separate.

    Attributes:
        change: The size of the step, which `tol` bounds. No units.
        noise_std: In units of y.
        objective: The log posterior density of (log α, log β, log γ), less a constant, which
            `update="exact"` climbs. None for the paper's update, which has no objective.
    """

    change: NDArray
    noise_std: NDArray
    objective: NDArray | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """EM's estimate of x, and the Gaussian around it at the hyperparameters that EM found.

    For L separate signals, `alpha`, `beta`, `precision` and `noise_std` gain a last axis of L.

    Attributes:
        mean: (N,) or (N, L), in units of x.
        std: Shaped like `mean`; √E|x − mean|² for complex x. It takes α, β and the noise as
            known, so it is narrower than the full posterior's.
        alpha: (N,), in units of 1/x².
        beta: (E,), one for each of `graph.edges`; no units. For "burst" it is (2E,), and for
            "rcs-sbl" (N,): the chances of their switches.
        noise_std: As given or as learned, in units of y.
        prior: All six numbers, as resolved.
        n_iter: The iterations taken.
        converged: Whether the last change was below `tol`.
        history: `change`, `noise_std` and `objective` at each iteration.
        update: "paper" or "exact".
        variances: "exact"; or, where `std` is an estimate, its source: "shortcut" or "probes".
        seed: Of the matrix-free route's random probes.
    """

    mean: NDArray
    std: NDArray
    alpha: NDArray
    beta: NDArray
    noise_std: Any
    prior: Prior
    n_iter: int
    converged: bool
    history: History
    update: str
    variances: str
    seed: int
    problem: Problem = field(kw_only=True)

    @property
    def support(self) -> NDArray:
        """Booleans shaped like `mean`: whether it is more than 2.5 `std` from zero.

        Joint snapshots share one support, decided by the root mean square over them.
        """
        return support_of(self.mean, self.std, self.problem, SUPPORT_Z)

    @property
    def adjusted_std(self) -> NDArray:
        """`std`, widened toward the full posterior's by a rule of thumb; same shape and units.

        EM is sure that a coefficient it switched off is zero. The posterior is less sure, the
        stronger the data's own hint. The rule was fitted for one real signal under the default
        prior; docs/report.md gives its coverage.
        """
        variance, precision = self.std**2, self.precision
        precision = (
            precision[:, None]
            if self.problem.layout == "joint"
            else precision.reshape(variance.shape)
        )
        determined = np.maximum(1 - precision * variance, 1e-3)
        hint = abs2(self.mean) / (variance * determined)  # z² with the prior on x_i removed
        open_share = 0.07 + 0.93 * hint**2 / (hint**2 + 2.7**4)
        return 1.3 * self.std * np.sqrt(np.maximum(open_share / determined, 1))

    @property
    def precision(self) -> NDArray:
        """λ, the prior precision of x that α and β make; shaped like `alpha`, in units of 1/x²."""
        return self.problem.coupling.precision(self.graph, self.alpha, self.beta)

    @property
    def graph(self) -> Graph:
        """The coupling graph."""
        return self.problem.graph

    @property
    def coupling(self) -> str:
        """The coupling's name."""
        return self.problem.coupling.name

    @property
    def method(self) -> str:
        """The route that the E-step took: "exact" or "matrix-free"."""
        return "exact" if self.variances == "exact" else "matrix-free"

    @cached_property
    def signal(self) -> NDArray:
        """`mean` mapped through the basis: one row for each column of Phi."""
        return self.problem.synthesize(self.mean)

    @cached_property
    def signal_std(self) -> NDArray:
        """The standard deviation of each entry of `signal`, with the same caveat as `std`.

        It is computed on first use. On the matrix-free route, or past 4,096 coefficients, it is
        estimated from 128 draws, to about 6%.
        """
        problem = self.problem
        if not problem.basis:
            return self.std
        small = self.method == "exact" and problem.shape[1] <= EXACT_SIGNAL_STD_UP_TO
        method = "exact" if small else "matrix-free"
        with blas_threads(problem, method):
            blocks = EStep(problem, method, self.seed).each(self.precision, self.noise_std**2)
            atoms, columns = to_dense(problem.basis) if small else None, []
            for solver, *at in blocks:
                if small:
                    columns.append(solver.variance_of(atoms, *at))
                else:
                    draws = (solver.deviations(*at, 8) for _ in range(SIGNAL_DRAWS // 8))
                    total = sum(abs2(problem.basis.forward(draw)).sum(axis=1) for draw in draws)
                    columns.append(total / SIGNAL_DRAWS)
        variance = np.column_stack(columns)
        if problem.layout == "image":
            variance = variance @ abs2(to_dense(problem.row_basis)).T
        rows = (len(variance), problem.observed.shape[1])
        return np.sqrt(np.broadcast_to(variance, rows)).reshape(self.signal.shape)

    def covariance(self) -> NDArray:
        """Σ = (ΦᴴΦ/σ² + Λ)⁻¹, in units of x²: (N, N), or (N, N, L) if each column has its own."""
        problem, n = self.problem, len(self.mean)
        count = 1 if problem.layout in ("single", "joint") else self.mean.shape[1]
        require_memory(self.mean.itemsize * n * n * (2 * count + 2), "The covariance", "Use `std`")
        blocks = EStep(problem, "exact").each(self.precision, self.noise_std**2)
        matrices = [solver.covariance(*at) for solver, *at in blocks]
        return matrices[0] if problem.layout in ("single", "joint") else np.stack(matrices, axis=-1)

    def _rows(self) -> list[tuple[str, str]]:
        problem = self.problem
        several = {"single": "", "joint": "joint snapshots", "separate": "separate signals"}
        kind = several.get(problem.layout, "image columns")
        size = "{} measurements, {} coefficients".format(*problem.shape)
        ending = "converged in" if self.converged else "NOT converged after"
        prior = (f"{name}={_span(getattr(self.prior, name))}" for name in Hyper._fields)
        variances = "exact" if self.method == "exact" else f"estimated ({self.variances})"
        return [
            ("problem", size + (f", {problem.y.shape[1]} {kind}" if kind else "")),
            ("EM", f"{ending} {self.n_iter} iterations ({self.coupling}, {self.update} update)"),
            ("support", f"{self.support.sum()} of {self.support.size} coefficients"),
            (
                "noise std",
                f"{_span(self.noise_std)} ({'learned' if problem.noise_std is None else 'given'})",
            ),
            ("variances", variances),
            ("prior", ", ".join(prior)),
        ]

    def __repr__(self) -> str:
        return "\n".join(["Fit", *(f"  {name:<10} {value}" for name, value in self._rows())])

    def _repr_html_(self) -> str:
        return html_table("Fit", self._rows())


def support_of(mean: NDArray, std: NDArray, problem: Problem, z: float) -> NDArray:
    """The rule of `Fit.support`, for any mean and standard deviation."""
    score = abs2(mean) / np.maximum(std**2, np.finfo(float).tiny)
    if problem.layout == "joint":
        score = np.broadcast_to(score.mean(axis=1, keepdims=True), score.shape)
    return score > z**2


def html_table(title: str, rows: list[tuple[str, str]]) -> str:
    """A titled table of names and values, all escaped."""
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    body = "".join(
        f"<tr>{cell('th', html.escape(name))}{cell('td', html.escape(value))}</tr>"
        for name, value in rows
    )
    return f"<p><b>{html.escape(title)}</b></p><table>{body}</table>"


def _span(values: Any) -> str:
    low, high = np.min(values), np.max(values)
    return f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"
