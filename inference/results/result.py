"""`Result`: what a fit and a fast posterior have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sppsbl.inference.results.description import Rows, html_table, text_table
from sppsbl.inference.results.prediction import effects_of, predict
from sppsbl.inference.results.spread import Spread
from sppsbl.model.base.scalars import MatrixLike, PerSignal
from sppsbl.model.data.problem import Problem
from sppsbl.model.data.user_data import Data

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result(ABC):
    """An estimate of x with its standard deviations, and what follows from a Gaussian around it."""

    mean: NDArray
    std: NDArray
    problem: Problem = field(kw_only=True)

    @abstractmethod
    def spread(self) -> Spread:
        """That Gaussian, for this package's own use."""

    @abstractmethod
    def description(self) -> tuple[str, Rows]:
        """The title and the rows of the printed result, for this package's own use."""

    @property
    def coords(self) -> dict[str, NDArray]:
        """The labels that came with the data or in `coords=`, by dimension."""
        return dict(self.problem.data.labels)

    @cached_property
    def signal(self) -> NDArray:
        """`mean` mapped through the basis: one row for each column of Phi."""
        return self.problem.data.synthesize(self.mean)

    @cached_property
    def signal_std(self) -> NDArray:
        """The standard deviation of each entry of `signal`, with the same caveats as `std`.

        It is computed on first use. On the matrix-free route, or past 4,096 coefficients, it is
        estimated from 128 draws, to about 6%.
        """
        return self._signal_std() if self.problem.data.basis else self.std

    @cached_property
    def effects(self) -> tuple[NDArray, NDArray]:
        """The means and the standard deviations of the intercept and the covariates together."""
        return effects_of(self.spread())

    @property
    def intercept(self) -> PerSignal | complex:
        """The baseline of y, or (L,) of its columns; 0 without `intercept=True`."""
        return self.effects[0][0] if self.problem.data.intercept else 0.0

    @property
    def intercept_std(self) -> PerSignal:
        """Its standard deviation."""
        return self.effects[1][0] if self.problem.data.intercept else 0.0

    @property
    def covariate_mean(self) -> NDArray:
        """The effect of each covariate, (K,) or (K, L)."""
        return self.effects[0][int(self.problem.data.intercept) :]

    @property
    def covariate_std(self) -> NDArray:
        """Their standard deviations."""
        return self.effects[1][int(self.problem.data.intercept) :]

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
            return_std: It includes the noise. A new row has the mean variance of `noise_cov`, over
                the rows that count. A fit's takes the prior variances as known, and is too narrow.
            covariates: Those of the new rows, if the fit has any.
        """
        means = self.signal, self.effects[0]
        return predict(self.spread(), *means, Phi_new, covariates, return_std)

    def plot(
        self, ax: "Axes | None" = None, *, truth: ArrayLike | None = None, column: int = 0
    ) -> "Figure":
        """The signal in its 90% band, in `ax` or in a figure of its own.

        `truth`, shaped like `signal`, is drawn if given. `column` picks one of several signals.
        """
        # The plots import the results, so they are fetched only when they are asked for.
        return import_module("sppsbl.validation.plots").signal(self, truth, column=column, ax=ax)

    def _signal_std(self) -> NDArray:
        std, columns = np.sqrt(self.spread().signal_variance()), self.mean[0].size
        return np.repeat(std, columns // std.shape[1], axis=1).reshape(self.signal.shape)

    def __repr__(self) -> str:
        return text_table(*self.description())

    def _repr_html_(self) -> str:
        return html_table(*self.description())


def as_frame(data: Data, columns: dict[str, NDArray]) -> "pd.DataFrame":
    """`columns` that are shaped like x, as a table under the user's labels and their names."""
    import pandas as pd

    indexes = [
        pd.Index(data.labels.get(dim, np.arange(size)), name=data.names.get(dim, dim))
        for dim, size in zip(("coefficient", "column"), columns["mean"].shape, strict=False)
    ]
    index = indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_product(indexes)
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
