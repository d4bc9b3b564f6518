"""One column of a result, for plotting."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.results.approximation import Approximation
from sppsbl.inference.results.fit import Fit
from sppsbl.model.checks import as_count
from sppsbl.model.labels import as_text

if TYPE_CHECKING:
    from sppsbl.validation.report import Report

Result: TypeAlias = "Fit | Approximation | Report"


class Selection:
    """Picks `column` from the arrays that have several, and passes the others through.

    Attributes:
        estimate: The fast posterior, if the result is one or judges one; otherwise the fit.
        name: What a legend calls that.
        sampled: Whether there are draws.
    """

    def __init__(self, result: Result, column: int) -> None:
        fit = getattr(result, "fit", result)
        if not isinstance(fit, Fit):
            raise ValueError(
                f"Plots take a Fit, an Approximation or a Report, not a {type(result).__name__}."
            )
        self.result, self.fit, self.sampled = result, fit, hasattr(result, "posterior")
        quick = getattr(result, "approximation", result)
        self.estimate = quick if isinstance(quick, Approximation) else fit
        self.name = "EM" if self.estimate is fit else "fast posterior"
        self.column, columns = as_count(column, "column", 0), self.fit.mean[0].size
        if column >= columns:
            raise ValueError(f"column is {column}, but they run from 0 to {columns - 1}.")

    @property
    def posterior(self) -> Any:
        """The draws, in ArviZ's container."""
        if isinstance(self.result, Fit | Approximation):
            raise ValueError("This plot needs draws: pass a Report, from validate or compare.")
        return self.result.posterior

    def of(self, values: NDArray) -> NDArray:
        """(N,) from (N,) or (N, L)."""
        return values[:, self.column] if values.ndim == 2 else values

    def draws(self, name: str) -> NDArray:
        """A posterior variable, (draws,) or (draws, N)."""
        from sppsbl.inference.draws.container import values_of

        values = values_of(self.posterior, name)
        has_columns = "column" in self.posterior.posterior[name].dims
        return values[..., self.column] if has_columns else values

    def names(self, indices: NDArray) -> list[str]:
        """What these coefficients are called."""
        labels = self.fit.coords.get("coefficient", np.arange(len(self.fit.mean)))
        return [f"x[{label}]" for label in as_text(labels[indices])]
