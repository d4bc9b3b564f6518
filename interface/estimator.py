"""`SPPRegressor`: `fit` behind scikit-learn's interface."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "SPPRegressor needs scikit-learn: install sppsbl's [sklearn] extra."
    ) from error

from sppsbl.api import fit
from sppsbl.inference.linear.e_step import exact_e_step
from sppsbl.model.prior import PriorLike


class SPPRegressor(RegressorMixin, BaseEstimator):
    """Linear regression in which the features that matter come in runs of neighbours.

    The prior takes all coefficients to be in the same units: put a `StandardScaler` before it if
    the features are not.

    Args:
        fit_intercept: Whether to add an intercept, under a flat prior.
        noise_std, prior, graph, coupling, beta, update, max_iter, tol: As in `sppsbl.fit`.

    Attributes:
        coef_: (n_features,), in units of y over X.
        coef_std_: (n_features,), EM's standard deviations of `coef_`.
        intercept_: In units of y.
        noise_std_: In units of y.
        n_iter_: EM's iterations.
        fit_: The whole `Fit`.
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        noise_std: float | None = None,
        prior: PriorLike = None,
        graph: Any = None,
        coupling: str = "spp",
        beta: float | None = None,
        update: str = "paper",
        max_iter: int | None = None,
        tol: float | None = None,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.noise_std = noise_std
        self.prior = prior
        self.graph = graph
        self.coupling = coupling
        self.beta = beta
        self.update = update
        self.max_iter = max_iter
        self.tol = tol

    def fit(self, X: ArrayLike, y: ArrayLike) -> "SPPRegressor":
        """Learn from `X` (n_samples, n_features) and `y` (n_samples,)."""
        options = self.get_params()
        centred = bool(options.pop("fit_intercept"))
        Phi, target = validate_data(
            self, X, y, dtype=float, y_numeric=True, ensure_min_samples=1 + centred
        )
        data = np.column_stack([Phi, target])
        centre, self._intercept_share = np.zeros(data.shape[1]), 0.0
        if centred:
            # A constant's mean can be off by rounding, which would leave a faint feature.
            centre = np.where(np.ptp(data, axis=0) == 0, data[0], data.mean(axis=0))
            self._intercept_share = 1 / len(data)
            # Centring leaves one direction empty, which would pass for a measurement with no
            # noise. This reflection turns that direction into the first row, and drops it.
            data = data - centre
            data = data[1:] - data[0] / (1 + np.sqrt(len(data)))
        self.fit_ = fit(data[:, :-1], data[:, -1], progress=False, **options)
        self._centre = centre[:-1]
        self.coef_, self.coef_std_ = self.fit_.mean, self.fit_.std
        self.intercept_ = float(centre[-1] - self._centre @ self.coef_)
        self.noise_std_, self.n_iter_ = self.fit_.noise_std, self.fit_.n_iter
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> NDArray | tuple[NDArray, NDArray]:
        """The mean of y (n_samples,) at `X`, and if asked its std, with the noise included."""
        check_is_fitted(self)
        features = validate_data(self, X, dtype=float, reset=False)
        mean = features @ self.coef_ + self.intercept_
        if not return_std:
            return mean
        noise_variance = self.noise_std_**2
        (solver,) = exact_e_step(self.fit_.problem).solvers
        variance = solver.variance_of(features - self._centre, self.fit_.precision, noise_variance)
        return mean, np.sqrt(variance + noise_variance * (1 + self._intercept_share))
