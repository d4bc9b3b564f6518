"""`Fit`: what EM found."""

from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sppsbl.inference import prediction, summary, support
from sppsbl.inference.choice.selection import Selection
from sppsbl.inference.effects import Effects
from sppsbl.inference.linear import spread
from sppsbl.model.graph import Graph
from sppsbl.model.prior import Prior
from sppsbl.model.problem import Problem
from sppsbl.model.scalars import abs2
from sppsbl.model.types import MatrixLike, PerSignal
from sppsbl.model.weights import chance_bad

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class History(NamedTuple):
    """One row for each iteration; one column for each signal, if they are separate.

    Attributes:
        change: How far EM had left to go, which `tol` bounds. No units.
        noise_std: In units of y.
        objective: The log posterior density of (log α, log β, log γ), less a constant, which
            `update="exact"` climbs. None for the paper's update, which has no objective.
    """

    change: NDArray
    noise_std: NDArray
    objective: NDArray | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Effects):
    """EM's estimate of x, and the Gaussian around it at the hyperparameters that EM found.

    For L separate signals, `alpha`, `beta`, `precision` and `noise_std` gain a last axis of L.

    Attributes:
        mean: (N,) or (N, L), in units of x.
        std: Shaped like `mean`; √E|x − mean|² for complex x. It takes α, β and the noise as
            known, so it is narrower than the full posterior's.
        alpha: (N,), in units of 1/x²; under `standardize`, of x times its column's norm.
        beta: (E,), one for each of `graph.edges`; no units. For "burst" it is (2E,), and for
            "rcs-sbl" (N,): the chances of their switches.
        noise_std: As given or as learned: in units of y, or as a factor on √`noise_cov`.
        prior: All six numbers, as resolved.
        n_iter: The iterations taken.
        converged: Whether the last change was below `tol`.
        history: `change`, `noise_std` and `objective` at each iteration.
        update: "paper" or "exact".
        variances: "exact"; or, where `std` is an estimate, its source: "shortcut" or "probes".
        seed: Of the matrix-free route's random probes.
        warnings: What the fit's checks of itself found; each was raised as a `ModelWarning`.
        selection: With `prior="auto"`, the candidates and their scores; otherwise None.
        problem: The checked data and model, for this package's own use.
    """

    mean: NDArray
    std: NDArray
    alpha: NDArray
    beta: NDArray
    noise_std: PerSignal
    prior: Prior
    n_iter: int
    converged: bool
    history: History
    update: str
    variances: str
    seed: int
    warnings: tuple[str, ...] = ()
    selection: Selection | None = None
    problem: Problem = field(kw_only=True)

    @cached_property
    def support(self) -> NDArray:
        """Booleans shaped like `mean`: which coefficients are clear of zero.

        That is more than 2.5 `std` for one signal. Joint snapshots share one support, which grows
        surer with their number. A peak spread over columns that are alike is judged as a whole.
        """
        return support.support_of(self)

    @property
    def adjusted_std(self) -> NDArray:
        """`std`, widened toward the full posterior's by a rule of thumb; same shape and units.

        EM is sure that a coefficient it switched off is zero. The posterior is less sure, the
        stronger the data's own hint. The rule was fitted for one real signal under the default
        prior; `sppsbl.approximate` does the job properly.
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
        standard = self.problem.coupling.precision(self.graph, self.alpha, self.beta)
        return self.problem.in_units(standard, -2)

    @property
    def graph(self) -> Graph:
        """The coupling graph."""
        return self.problem.graph

    @property
    def coupling(self) -> str:
        """The coupling's name."""
        return self.problem.coupling.name

    @property
    def coords(self) -> dict[str, NDArray]:
        """The labels that came with the data or in `coords=`, by dimension."""
        return dict(self.problem.labels)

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
        if not self.problem.basis:
            return self.std
        at = self.problem, self.precision, self.noise_std**2
        variance = spread.signal_variance(*at, self.method, self.seed)
        return np.sqrt(variance).reshape(self.signal.shape)

    @cached_property
    def effects(self) -> tuple[NDArray, NDArray]:
        """The means and the standard deviations of the intercept and the covariates together."""
        none = np.zeros((0, *self.mean.shape[1:]))
        return (none, none) if self.problem.nuisance is None else prediction.effects_of(self)

    @property
    def weights(self) -> NDArray:
        """(M,): under `robust=True`, each row's noise is `noise_std`/√weight; otherwise ones.

        A row that was left out has 0. With `real=True` it is the lower of its two parts' weights.
        """
        problem = self.problem
        weights = np.full(len(problem.y), np.inf)
        np.minimum.at(
            weights, problem.row_numbers, 1 if problem.weights is None else problem.weights
        )
        return np.where(np.isinf(weights), 0, weights)

    @property
    def doubtful(self) -> NDArray:
        """(M,) booleans: the rows whose weight is more likely a bad row's than a sound one's."""
        weights = self.weights
        return chance_bad(np.where(weights > 0, np.minimum(weights, 1), 1)) > 0.5

    @property
    def residuals(self) -> NDArray:
        """y less `predict()`; NaN where y is missing."""
        return self.problem.y - self.predict()

    def predict(
        self,
        Phi_new: "MatrixLike | None" = None,
        return_std: bool = False,
        *,
        covariates: ArrayLike | None = None,
    ) -> NDArray | tuple[NDArray, NDArray]:
        """The mean of y at new rows, (K,) or (K, L), and if asked its standard deviation.

        Args:
            Phi_new: (K, N), like Phi. By default Phi itself, with the rows that were left out.
            return_std: It includes the noise; for new rows, that of `noise_cov`'s mean variance.
            covariates: Those of the new rows, if the fit has any.
        """
        return prediction.predict(self, Phi_new, covariates, return_std)

    def covariance(self) -> NDArray:
        """Σ = (ΦᴴΦ/σ² + Λ)⁻¹, in units of x²: (N, N), or (N, N, L) if each column has its own."""
        return spread.covariance(self.problem, self.precision, self.noise_std**2)

    def plot(
        self, ax: "Axes | None" = None, *, truth: ArrayLike | None = None, column: int = 0
    ) -> "Figure":
        """The signal in EM's 90% band, in `ax` or in a figure of its own.

        `truth`, shaped like `signal`, is drawn if given. `column` picks one of several signals.
        """
        return plot_signal(self, ax, truth, column)

    def _effects(self) -> tuple[NDArray, NDArray, bool]:
        return *self.effects, self.problem.intercept

    def __repr__(self) -> str:
        return summary.text_table("Fit", summary.fit_rows(self))

    def _repr_html_(self) -> str:
        return summary.html_table("Fit", summary.fit_rows(self))


def plot_signal(
    result: object, ax: "Axes | None", truth: ArrayLike | None, column: int
) -> "Figure":
    """`plots.signal`. The plots stand above the results, so they are fetched only when asked."""
    return import_module("sppsbl.validation.plots").signal(result, truth, column=column, ax=ax)
