"""`Approximation`: the fast posterior of a fit's model."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.chance import normal_limit
from sppsbl.inference.ep.marginals import Mixture, Sampled
from sppsbl.inference.results import description as words
from sppsbl.inference.results.common import Result
from sppsbl.inference.results.fit import Fit
from sppsbl.inference.results.spread import Spread
from sppsbl.model.checks import as_number
from sppsbl.model.scalars import half
from sppsbl.model.types import PerSignal


@dataclass(frozen=True, eq=False, repr=False)
class Approximation(Result):
    """The posterior of x with α and the noise integrated out, nearly as sampling would give it.

    Attributes:
        mean: Shaped like `fit.mean`, in units of x.
        std: Likewise; √E|x − mean|² for complex x.
        noise_std: As given, or its posterior's centre; (L,) for separate signals.
        method: "ep"; or "gibbs" where EP cannot be trusted and short chains took its place.
        warnings: Why it should not be trusted, if so; each was raised as a `ConvergenceWarning`.
        seed: Of its random numbers.
        fit: The fit that it started from, which holds the model.
        problem, marginals, site_precision, effects: For this package's own use.
    """

    noise_std: PerSignal
    method: str
    warnings: tuple[str, ...]
    seed: int
    fit: Fit
    marginals: Mixture | Sampled = field(kw_only=True)
    site_precision: NDArray | None = field(kw_only=True)  # of EP's Gaussian, like `fit.precision`
    effects: tuple[NDArray, NDArray] = field(kw_only=True)  # kept, since draws may give them

    def interval(self, level: float = 0.9, *, signal: bool = False) -> tuple[NDArray, NDArray]:
        """The lower and the upper ends of central intervals that hold x with chance `level`.

        They follow each marginal's own shape, which for a doubtful coefficient is a spike at zero
        with a long tail. Complex ends bound the real and the imaginary part, each on its own.
        With `signal` they are of the signal, which sums many coefficients and is taken as normal.
        """
        if not 0 < (level := as_number(level, "level")) < 1:
            raise ValueError(f"level is {level:g}; give a chance between 0 and 1, such as 0.9.")
        if signal and self.problem.data.basis:
            reach = normal_limit((1 - level) / 2) * self.signal_std / np.sqrt(2 * half(self.signal))
            reach = reach * (1 + 1j if np.iscomplexobj(self.signal) else 1)
            return self.signal - reach, self.signal + reach
        low, high = (self.marginals.quantile((1 + side * level) / 2) for side in (-1, 1))
        return low.reshape(self.mean.shape), high.reshape(self.mean.shape)

    @cached_property
    def inclusion(self) -> NDArray:
        """Shaped like `mean`: the chance that a coefficient adds more to y than the noise does."""
        level = self.noise_std / np.maximum(self.spread().column_norms(), 1e-100)[:, None]
        level = np.broadcast_to(level, (len(level), self.mean[0].size))
        level = level.reshape(-1, 1) if self.problem.data.layout == "image" else level
        return self.marginals.above(level).reshape(self.mean.shape)

    def spread(self) -> Spread:
        """EP's Gaussian, for this package's own use. After Gibbs chains it has the fit's λ."""
        precision = self.site_precision
        precision = self.fit.spread().precision if precision is None else precision
        return Spread(
            self.problem, self.mean, precision, self.noise_std, self.fit.method, self.seed
        )

    def description(self) -> tuple[str, words.Rows]:
        """The title and the rows of the printed result, for this package's own use."""
        names = {"ep": "expectation propagation", "gibbs": "short Gibbs chains"}
        widening = np.linalg.norm(self.std) / np.linalg.norm(self.fit.std)
        return "Fast posterior", [
            ("problem", words.size_of(self.problem)),
            ("method", names[self.method]),
            ("error bars", f"{widening:.2g} times EM's, over all coefficients"),
            ("noise std", words.noise_of(self.problem, self.noise_std)),
            ("prior", words.numbers_of(self.fit.prior)),
            *(("warning", sentence) for sentence in self.warnings + self.fit.warnings),
        ]

    def _signal_std(self) -> NDArray:
        if not isinstance(self.marginals, Sampled):
            return super()._signal_std()
        draws = np.moveaxis(self.marginals.draws, 2, 0).reshape(-1, *self.mean.shape)
        return np.std([self.problem.data.synthesize(x) for x in draws], axis=0)
