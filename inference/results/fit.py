"""`Fit`: what EM found."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.choice.selection import Selection
from sppsbl.inference.em.estimate import History
from sppsbl.inference.linear.gaussian import Gaussian
from sppsbl.inference.linear.support import coherent_group_support, marginal_support
from sppsbl.inference.results import description as words
from sppsbl.inference.results.log_evidence import log_evidence_of
from sppsbl.inference.results.result import (
    Result,
    as_frame,
    background_given,
    effects_of,
    gaussians_of,
)
from sppsbl.model.base.machine import require_memory
from sppsbl.model.base.scalars import PerSignal, abs2, unstacked
from sppsbl.model.coupling import CouplingMatrix
from sppsbl.model.graph import Graph
from sppsbl.model.prior import Prior

if TYPE_CHECKING:
    import pandas as pd

# The rule of `adjusted_std`. All three were tuned against sampling, on one real signal under the
# default prior. No script refits them: `approximate` has taken that attribute's place.
ADJUSTED_SCALE = 1.3  # the factor on every standard deviation
ADJUSTED_LEAST_INCLUSION = 0.07  # the weight of the prior-free variance where the z-score is 0
ADJUSTED_MIDPOINT = 2.7  # the z-score at which that weight is half way to 1
# Guard: a coefficient that the data hardly determine must not get an endless error bar.
ADJUSTED_LEAST_DETERMINED = 1e-3

# How the printed fit names each value of `variances`.
VARIANCE_SOURCES = {
    "exact": "computed exactly, given the fitted prior variances",
    "shortcut": "estimated by self-averaging, as in VAMP",
    "probes": "estimated from random probes",
}


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """EM's estimate of x, and the Gaussian around it at the hyperparameters that EM found.

    For L separate signals, `alpha`, `beta`, `precision` and `noise_std` gain a last axis of L.

    Attributes:
        mean: (N,) or (N, L), in units of x.
        std: Shaped like `mean`; √E|x − mean|² for complex x. It takes α, β and the noise as
            known, so it is narrower than the full posterior's.
        alpha: (N,), in units of 1/x²; under `standardize`, of x times its column's norm.
        beta: (E,), one for each of `graph.edges`; no units. For "burst" it is (2E,), and for
            "rcs-sbl" (N,): the chances of their switches. Under a coupling matrix it is the larger
            of T_ij/T_ii and T_ji/T_jj.
        noise_std: As given or as learned: in units of y, or as a factor on √`noise_cov`.
        prior: All six numbers, as resolved.
        n_iter: The iterations taken.
        converged: Whether the last change was below `tol`.
        history: `change`, `noise_std` and `objective` at each iteration.
        update: "paper" or "exact".
        variances: "exact"; or, where `std` is an estimate, its source: "shortcut" or "probes".
        seed: Of the matrix-free route's random probes.
        warnings: Why the fit is probably wrong, if it is; each was raised as a `ModelWarning`.
        selection: With `prior="auto"` or `basis="auto"`, the candidates and their scores;
            otherwise None.
        notes: Facts worth knowing that are no sign of failure. They are never raised.
        problem, site_precision, failed_checks, default_b: For this package's own use.

    Example:
        >>> import sppsbl
        >>> from sppsbl.validation.signals import heteroscedastic
        >>> Phi, y, x, _ = heteroscedastic(seed=0, m=20, n=40, nonzeros=6, blocks=1, snr=25)
        >>> fit = sppsbl.fit(Phi, y)
        >>> fit.mean.shape, fit.warnings
        ((40,), ())
    """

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
    notes: tuple[str, ...] = ()
    # The precision of EP's sites, which stand in for a prior that is not normal; None if it is λ.
    site_precision: NDArray | None = field(default=None, kw_only=True)
    failed_checks: tuple[str, ...] = field(default=(), kw_only=True)  # behind the `warnings`
    default_b: bool = field(default=False, kw_only=True)  # whether the user left b to be set

    @cached_property
    def support(self) -> NDArray:
        """Booleans shaped like `mean`: which coefficients differ significantly from zero.

        That is more than 2.5 `std` for one signal. Joint snapshots share one support, which grows
        surer with their number. A peak spread over collinear columns is judged as a whole.
        Under `positive`, the small mean that a coefficient has when it is off does not count.
        """
        gaussians = self._gaussians()
        supports = [marginal_support(gaussian) for gaussian in gaussians]
        if self.variances != "shortcut":  # which holds only where no columns are collinear
            column_power = gaussians[0].column_power()
            for support, gaussian in zip(supports, gaussians, strict=True):
                support |= coherent_group_support(gaussian, column_power)
        return self.problem.transform.shaped_like_x(np.column_stack(supports))

    @cached_property
    def effects(self) -> tuple[NDArray, NDArray]:
        """The means and the standard deviations of the intercept and the covariates together."""
        mean, std = effects_of(self)
        return mean, np.hypot(std, self._effects_of_zeros(self.mean))

    def _effects_of_zeros(self, x: NDArray) -> NDArray | float:
        """Return |GΦx₀|: the bias that x₀, the part of `x` off the support, puts on each effect.

        If x ≥ 0, each inactive coefficient has a small positive mean, and the intercept gives way
        to their sum. Under the default b they only stand in for zeros, so the true effects may be
        higher by that much. Under any other prior the result is 0.
        """
        data, transform, _ = self.problem
        if not self._zeros_bias_effects:
            return 0.0
        inactive = np.where(self.support, 0, x).reshape(len(x), -1)
        bias = transform.effects_given(np.zeros_like(data.columns), inactive)
        if data.real:
            bias = unstacked(bias)
        return abs(bias).reshape(-1, *x.shape[1:])

    def _background_of_zeros(self, x: NDArray | None = None) -> NDArray | float:
        """Return `_effects_of_zeros` for the whole background, at `x` or else at the estimate.

        The flanks of a peak are off the support but are no bias. So x₀ is `x`, cut off at its
        median, which in a sparse x is the level of the inactive coefficients.
        """
        data, transform, _ = self.problem
        if not self._zeros_bias_effects:
            return 0.0
        if x is None:
            x = self.mean
        inactive = transform.to_standard(x)
        inactive = transform.to_user(np.minimum(inactive, np.median(inactive, axis=0)))
        return abs(background_given(transform, np.zeros_like(data.columns), inactive))

    @property
    def _zeros_bias_effects(self) -> bool:
        """Whether there are effects, and coefficients that stand in for zeros have a mean."""
        data = self.problem.data
        return data.nuisance is not None and bool(data.law.squared_mean_fraction) and self.default_b

    @property
    def adjusted_std(self) -> NDArray:
        """`std`, widened toward the full posterior's by a rule of thumb; same shape and units.

        EM is sure that a coefficient it switched off is zero. The posterior is less sure, the
        larger that coefficient's z-score is without its prior. The rule was fitted for one real
        signal under the default prior; `sppsbl.approximate` does the job properly.
        """
        gaussians = self._gaussians()
        variance = self.std**2
        precision = self._like_x([one.site_precision for one in gaussians], power=-2)
        mean = self._like_x([one.debiased_mean() for one in gaussians], power=1)
        # MacKay's well-determinedness, γ_i = 1 − λ_i Σ_ii. Without its prior, x_i has Σ_ii/γ_i.
        determined = np.maximum(1 - precision * variance, ADJUSTED_LEAST_DETERMINED)
        z_squared = abs2(mean) / (variance * determined)
        rising = z_squared**2 / (z_squared**2 + ADJUSTED_MIDPOINT**4)
        inclusion = ADJUSTED_LEAST_INCLUSION + (1 - ADJUSTED_LEAST_INCLUSION) * rising
        return ADJUSTED_SCALE * self.std * np.sqrt(np.maximum(inclusion / determined, 1))

    @property
    def precision(self) -> NDArray:
        """λ, the prior precision of x that α and β make; shaped like `alpha`, in units of 1/x²."""
        standard = self.problem.models[0].coupling.precision(self.graph, self.alpha, self.beta)
        return self.problem.transform.to_user(standard, -2)

    @cached_property
    def log_evidence(self) -> PerSignal:
        """log p(y | α, β, γ) in nats: log N(y | 0, σ²V + ΦΛ⁻¹Φᴴ), where V is `noise_cov`.

        It is a density of your own y, in the rows that count. Joint snapshots give their sum, and
        separate signals (L,). A complex y has the circular density. An intercept and covariates
        are integrated out under a prior of density 1, as in restricted maximum likelihood, so two
        values compare only if those are the same.

        **It is conditional on the fitted α, β and noise,** which were tuned to this y. So it
        favours the more flexible prior, and differences in it are not log Bayes factors. To choose
        a prior, use `prior="auto"` or held-out rows.

        Under `robust` it is conditional on the fitted `weights` too. Under `positive` there is no
        closed form, and it is expectation propagation's estimate. It factors Φ on first use, even
        after a matrix-free fit, and raises `TooLargeError` if memory does not allow that.
        """
        return log_evidence_of(self.problem.transform, self._gaussians())

    @property
    def graph(self) -> Graph:
        """The coupling graph."""
        return self.problem.models[0].graph

    @property
    def coupling(self) -> str:
        """The coupling's name; "matrix" for one's own T."""
        return self.problem.models[0].coupling.name

    @property
    def coupling_matrix(self) -> CouplingMatrix | None:
        """One's own T, in the order of the coefficients; None for a coupling that has a name."""
        return self.problem.models[0].coupling.matrix

    @property
    def method(self) -> str:
        """The route that the E-step took: "exact" or "matrix-free"."""
        return "exact" if self.variances == "exact" else "matrix-free"

    @property
    def weights(self) -> NDArray:
        """(M,): under `robust=True`, each row's noise is `noise_std`/√weight; otherwise ones.

        A row that was left out has 0. With `real=True` it is the lower of its two parts' weights.
        """
        data, transform, _ = self.problem
        return transform.user_rows.row_minimum(data.noise.factors(transform.weights))

    @property
    def doubtful(self) -> NDArray:
        """(M,) booleans: the rows whose weight is more likely a bad row's than a sound one's."""
        weights = self.weights
        # A row that was left out, or that is quieter than usual, counts as an ordinary one.
        capped = np.where(weights > 0, np.minimum(weights, 1), 1)
        return self.problem.data.noise.outlier_probability(capped) > 0.5

    @property
    def residuals(self) -> NDArray:
        """y less `predict()`; NaN where y is missing."""
        return self.problem.data.y - self.predict()

    def summary(self) -> "pd.DataFrame":
        """Return a table of `mean`, `std` and `support`, with a labelled row for each coefficient.

        If y has several columns, there is a row for each coefficient in each of them.
        """
        return as_frame(self.problem.data, self._summary_columns())

    def _summary_columns(self) -> dict[str, NDArray]:
        """Return the columns of `summary` by name, each shaped like `mean`."""
        return {"mean": self.mean, "std": self.std, "support": self.support}

    def covariance(self) -> NDArray:
        """Return Σ = (ΦᴴΦ/σ² + Λ)⁻¹ in units of x²: (N, N), or (N, N, L) if each column has one.

        Under `positive` it is that of the Gaussian with which EM matches the posterior's moments.
        """
        data, transform, _ = self.problem
        gaussians = self._gaussians()
        size = data.y.itemsize * len(self.mean) ** 2 * (2 * len(gaussians) + 2)
        require_memory(size, "The covariance", "Use `std`")
        Sigma = np.stack([gaussian.covariance() for gaussian in gaussians], axis=-1)
        Sigma = transform.to_user(Sigma, axis=0)
        Sigma = transform.to_user(Sigma, axis=1)
        return Sigma[..., 0] if data.layout in ("single", "joint") else Sigma

    def _gaussians(self, mean: NDArray | None = None) -> list[Gaussian]:
        """Return the standard model's Gaussians, around the estimate or around another `mean`."""
        around = self if mean is None else replace(self, mean=mean)
        return gaussians_of(around, self.precision, self.site_precision, self.method, self.seed)

    def _description(self) -> tuple[str, words.Rows]:
        """Return the title and the rows of the printed fit."""
        data = self.problem.data
        rows = [("problem", words.size_of(self.problem)), *words.options_of(self.problem)]
        rows += words.basis_of(self.problem, self.selection)
        if data.noise.has_weights:
            outliers = np.flatnonzero(self.doubtful)
            named = data.name_entries("measurement", outliers) if len(outliers) else "no row"
            rows.append(("outliers", named))
        if data.intercept:
            intercept = words.with_error(self.intercept, self.intercept_std, is_from_em=True)
            rows.append(("intercept", intercept))
        if data.background:
            rows.append(("background", words.background_of(self.problem, self.background)))
        if data.covariates is not None:
            rows.append(("covariates", str(data.covariates.shape[1])))

        ending = "converged in" if self.converged else "NOT converged after"
        settings = f"coupling={self.coupling!r}, update={self.update!r}"
        rows += [
            ("EM", f"{ending} {self.n_iter} iterations ({settings})"),
            ("support", f"{self.support.sum()} of {self.support.size} coefficients"),
            ("noise std", words.noise_of(self.problem, self.noise_std)),
            ("variances", VARIANCE_SOURCES[self.variances]),
            ("error bars", "EM's own are too narrow; use those of `approximate`"),
            ("prior", words.numbers_of(self.prior)),
        ]
        if self.selection:
            rows.append(("chosen", words.choice_of(self.selection)))
        rows += [("note", sentence) for sentence in self.notes]
        rows += [("warning", sentence) for sentence in self.warnings]
        return "Fit", rows

    def _like_x(self, values: list[NDArray], power: int) -> NDArray:
        """Join each Gaussian's standard `values`, in x's shape and in its units to this `power`."""
        transform = self.problem.transform
        return transform.to_user(transform.shaped_like_x(np.column_stack(values)), power)

    # Releases had these methods under public names.
    spread = _gaussians
    description = _description
    summary_columns = _summary_columns
    effects_of_zeros = _effects_of_zeros
