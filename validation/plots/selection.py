"""One column of a `Fit` or a `Report`, for plotting."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from sppsbl.inference.result import Fit
from sppsbl.model.checks import as_count

if TYPE_CHECKING:
    from sppsbl.validation.report import Report


class Selection:
    """Picks `column` from the arrays that have several, and passes the others through."""

    def __init__(self, result: Fit | Report, column: int) -> None:
        fit = getattr(result, "fit", result)
        if not isinstance(fit, Fit):
            raise ValueError(f"Plots take a Fit or a Report, not a {type(result).__name__}.")
        self.result, self.fit, self.sampled = result, fit, fit is not result
        self.column, columns = as_count(column, "column", 0), self.fit.mean[0].size
        if column >= columns:
            raise ValueError(f"column is {column}, but they run from 0 to {columns - 1}.")

    @property
    def posterior(self) -> Any:
        """The draws, in ArviZ's container."""
        if isinstance(self.result, Fit):
            raise ValueError("This plot needs draws: pass a Report, from validate or compare.")
        return self.result.posterior

    def of(self, values: NDArray) -> NDArray:
        """(N,) from (N,) or (N, L)."""
        return values[:, self.column] if values.ndim == 2 else values

    def draws(self, name: str) -> NDArray:
        """A posterior variable, (draws,) or (draws, N)."""
        from sppsbl.inference.mcmc.container import values_of

        values = values_of(self.posterior, name)
        return (
            values[..., self.column] if "column" in self.posterior.posterior[name].dims else values
        )
