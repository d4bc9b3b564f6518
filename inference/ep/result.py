"""`Approximation`: the fast posterior of a fit's model."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sppsbl.inference import summary
from sppsbl.inference.chance import normal_limit
from sppsbl.inference.effects import Effects
from sppsbl.inference.ep.marginals import Mixture, Sampled
from sppsbl.inference.linear import spread
from sppsbl.inference.result import Fit, plot_signal
from sppsbl.model.checks import as_number
from sppsbl.model.scalars import half
from sppsbl.model.types import PerSignal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Approximation(Effects):
    """The posterior of x with α and the noise integrated out, nearly as sampling would give it.

    Attributes:
        mean: Shaped like `fit.mean`, in units of x.
        std: Likewise; √E|x − mean|² for complex x.
        noise_std: As given, or its posterior's centre; (L,) for separate signals.
        method: "ep"; or "gibbs" where EP cannot be trusted and short chains took its place.
        warnings: Why it should not be trusted, if so; each was raised as a `ConvergenceWarning`.
        seed: Of its random numbers.
        fit: The fit that it started from, which holds the model.
        marginals, site_precision, effects: For this package's own use.
    """

    mean: NDArray
    std: NDArray
    noise_std: PerSignal
    method: str
    warnings: tuple[str, ...]
    seed: int
    fit: Fit
    marginals: Mixture | Sampled = field(kw_only=True)
    site_precision: NDArray | None = field(kw_only=True)  # of EP's Gaussian, like `fit.precision`
    effects: tuple[NDArray, NDArray] = field(kw_only=True)  # as `Fit.effects`

    def interval(self, level: float = 0.9, *, signal: bool = False) -> tuple[NDArray, NDArray]:
        """The lower and the upper ends of central intervals that hold x with chance `level`.

        They follow each marginal's own shape, which for a doubtful coefficient is a spike at zero
        with a long tail. Complex ends bound the real and the imaginary part, each on its own.
        With `signal` they are of the signal, which sums many coefficients and is taken as normal.
        """
        if not 0 < (level := as_number(level, "level")) < 1:
            raise ValueError(f"level is {level:g}; give a chance between 0 and 1, such as 0.9.")
        if signal and self.fit.problem.basis:
            reach = normal_limit((1 - level) / 2) * self.signal_std / np.sqrt(2 * half(self.signal))
            reach = reach * (1 + 1j if np.iscomplexobj(self.signal) else 1)
            return self.signal - reach, self.signal + reach
        low, high = (self.marginals.quantile((1 + side * level) / 2) for side in (-1, 1))
        return low.reshape(self.mean.shape), high.reshape(self.mean.shape)

    @cached_property
    def inclusion(self) -> NDArray:
        """Shaped like `mean`: the chance that a coefficient adds more to y than the noise does."""
        problem = self.fit.problem
        power = spread.column_power(problem, self.fit.method, self.seed)
        level = problem.in_units(np.maximum(power, 1e-200) ** -0.5)[:, None] * self.noise_std
        level = np.broadcast_to(level, (len(level), self.mean[0].size))
        level = level.reshape(-1, 1) if problem.layout == "image" else level
        return self.marginals.above(level).reshape(self.mean.shape)

    @cached_property
    def signal(self) -> NDArray:
        """`mean` mapped through the basis."""
        return self.fit.problem.synthesize(self.mean)

    @cached_property
    def signal_std(self) -> NDArray:
        """The standard deviation of each entry of `signal`; computed on first use."""
        fit, problem = self.fit, self.fit.problem
        if not problem.basis:
            return self.std
        if isinstance(self.marginals, Sampled):
            draws = np.moveaxis(self.marginals.draws, 2, 0).reshape(-1, *self.mean.shape)
            return np.std([problem.synthesize(x) for x in draws], axis=0)
        assert self.site_precision is not None
        at = problem, self.site_precision, self.noise_std**2
        return np.sqrt(spread.signal_variance(*at, fit.method, self.seed)).reshape(
            self.signal.shape
        )

    def plot(
        self, ax: "Axes | None" = None, *, truth: ArrayLike | None = None, column: int = 0
    ) -> "Figure":
        """The signal in its 90% band. The arguments are those of `Fit.plot`."""
        return plot_signal(self, ax, truth, column)

    def _effects(self) -> tuple[NDArray, NDArray, bool]:
        return *self.effects, self.fit.problem.intercept

    def __repr__(self) -> str:
        return summary.text_table("Fast posterior", summary.approximation_rows(self))

    def _repr_html_(self) -> str:
        return summary.html_table("Fast posterior", summary.approximation_rows(self))
