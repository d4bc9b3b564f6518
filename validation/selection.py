"""One column of a `Fit` or a `Report`, for plotting."""

from typing import Any

from numpy.typing import NDArray

from sppsbl.inference.result import Fit
from sppsbl.model.checks import as_count
from sppsbl.validation.report import Report


class Selection:
    """Picks `column` from the arrays that have several, and passes the others through."""

    def __init__(self, result: Fit | Report, column: int) -> None:
        if not isinstance(result, Fit | Report):
            raise ValueError(f"Plots take a Fit or a Report, not a {type(result).__name__}.")
        self.result, self.sampled = result, isinstance(result, Report)
        self.fit = result.fit if isinstance(result, Report) else result
        self.column, columns = as_count(column, "column", 0), self.fit.mean[0].size
        if column >= columns:
            raise ValueError(f"column is {column}, but they run from 0 to {columns - 1}.")

    @property
    def posterior(self) -> Any:
        """The draws, in ArviZ's container."""
        if not isinstance(self.result, Report):
            raise ValueError("This plot needs draws: pass a Report, from validate or compare.")
        return self.result.posterior

    def of(self, values: NDArray) -> NDArray:
        """(N,) from (N,) or (N, L)."""
        return values[:, self.column] if values.ndim == 2 else values

    def draws(self, name: str) -> NDArray:
        """A posterior variable, (draws,) or (draws, N)."""
        from sppsbl.inference.container import values_of

        values = values_of(self.posterior, name)
        return (
            values[..., self.column] if "column" in self.posterior.posterior[name].dims else values
        )
