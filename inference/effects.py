"""The intercept and the covariates' effects, as a fit and a fast posterior both offer them."""

from abc import ABC, abstractmethod

from numpy.typing import NDArray

from sppsbl.model.types import PerSignal


class Effects(ABC):
    """Picks them out of the means and the standard deviations of all effects together."""

    @abstractmethod
    def _effects(self) -> tuple[NDArray, NDArray, bool]:
        """Those two, each (P,) or (P, L), and whether the first row is an intercept."""

    @property
    def intercept(self) -> PerSignal | complex:
        """The baseline of y, or (L,) of its columns; 0 without `intercept=True`."""
        mean, _, present = self._effects()
        return mean[0] if present else 0.0

    @property
    def intercept_std(self) -> PerSignal:
        """Its standard deviation."""
        _, std, present = self._effects()
        return std[0] if present else 0.0

    @property
    def covariate_mean(self) -> NDArray:
        """The effect of each covariate, (K,) or (K, L)."""
        mean, _, present = self._effects()
        return mean[int(present) :]

    @property
    def covariate_std(self) -> NDArray:
        """Their standard deviations."""
        _, std, present = self._effects()
        return std[int(present) :]
