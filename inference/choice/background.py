"""`background="smooth"`: learning a drift's size τ and its kernel, or that there is none.

This is empirical Bayes, by coordinate ascent on the evidence. EM fits λ and σ² under one drift.
Then τ and the kernel go to their best values at those λ and σ², which takes no more fits.

Either x or the drift can explain a slow feature, and each keeps what it has been given. So the
ascent has two starts, and the penalised evidence picks among all of its fits and a flat baseline.
"""

from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.choice.candidate import Candidate, FittedCandidate, fit_candidate, fit_roughly
from sppsbl.inference.choice.comparing import drift_penalty, evidence_lead, lead_over_flat
from sppsbl.inference.em.estimate import Estimate
from sppsbl.inference.em.loop import ROUGH_LIMITS
from sppsbl.inference.em.settings import Settings
from sppsbl.inference.linear.e_step import EStep, exact_e_step, matrix_free_e_step
from sppsbl.inference.workers import Workers
from sppsbl.model.base.scalars import abs2, half
from sppsbl.model.data.drift import ROUGH, SMOOTH, Drift, Kernel, Splines
from sppsbl.model.linear_model import LinearModel
from sppsbl.model.matrices.design import blas_threads

# Tuned (benchmarks/tuning/constants.py background), as are the next two: the lengths from which the
# ascent starts, over the extent that the rows cover.
START_LENGTHS = (1 / 2, 1 / 8)
# The size τ from which it starts, for rows of unit variance.
START_SIZE = 30.0
# The ascent ends when a new drift would add less than this many nats.
MIN_GAIN = 1.0
# A guard on time: the most fits from one start.
MAX_ROUNDS = 5
# Derived: the values of τ² that are tried, over the least that the data can resolve. There are
# eight to a decade, up to the ratio of y's power to the floor on σ², and beyond for a long ℓ.
RELATIVE_VARIANCES = np.logspace(-1, 16, 137)
# A guard against missing a drift that few signals have: so many of the likeliest join a sample.
DRIFTING_SIGNALS = 4


class DriftLikelihood(NamedTuple):
    """What one signal says of the coefficients g of the splines S, with x integrated out.

    With C the covariance of y at fixed λ and σ², and m its mean, g has the log likelihood
    −h (gᴴ A g − 2 Re gᴴ q) in each column, where h is ½ for real data and 1 for complex data.
    Both are in units in which g's prior covariance is τ²K.
    """

    A: NDArray  # σ² SᴴC⁻¹S, (Q, Q)
    q: NDArray  # σ SᴴC⁻¹(y − m), (Q, L)


class Spectrum(NamedTuple):
    """A `DriftLikelihood` along the eigenvectors of RᵀAR, where the prior is white too."""

    eigenvalues: NDArray  # e, (rank,)
    z: NDArray  # Rᵀq along each eigenvector, (rank, L)


def with_best_drift(fitted: FittedCandidate, workers: Workers) -> FittedCandidate:
    """Return the candidate of `fitted`, under whichever drift has the most evidence, or none.

    If `fitted` has a drift already, the ascent goes on from there.
    """
    if fitted.transform.drift is None:
        flat = fitted
        search = _DriftSearch(flat.candidate, workers)
        starts = [search.start(length, flat) for length in search.start_lengths]
    else:
        flat = fit_roughly(under_drift(fitted.candidate, None), fitted, workers)
        search = _DriftSearch(flat.candidate, workers)
        starts = [fitted]
    visited = [flat]
    for start in starts:
        visited += search.ascend(start)
    return max(visited, key=lambda one: _lead_of_drift(one, flat))


def _lead_of_drift(fitted: FittedCandidate, flat: FittedCandidate) -> float:
    """Return the lead in evidence over `flat`: that of all the signals, or of those that gain.

    Separate signals share one τ. A drift that one of them needs costs the others a little
    precision, while without it that one is wrong. So a few signals can ask for a drift, each at the
    price of log L nats for being picked from L.
    """
    count = len(flat.estimates)
    if count == 1:
        return lead_over_flat(fitted, flat)
    lead = evidence_lead(fitted, flat)
    leads = np.array([lead_over_flat(fitted.signal(i), flat.signal(i)) for i in range(count)])
    gaining = leads[leads > np.log(count)]
    if not len(gaining):
        return lead
    return max(lead, np.sum(gaining - np.log(count)))


def with_pilot_drift(flat: Candidate, reference: FittedCandidate) -> list[Candidate]:
    """Return `flat` under the drift that one pilot fit finds, by the route of `reference`.

    The list is empty if that drift does not earn its penalty, or leaves Φx weaker than the noise.
    """
    search = _DriftSearch(flat, Workers())
    if not search.start_lengths:
        return []
    pilot = search.start(search.start_lengths[0], reference)
    drift, evidence, _ = search.update(pilot)
    fitted_values = pilot.candidate.models[0].Phi.operator.forward(pilot.mean())
    has_signal = abs2(fitted_values).mean() > pilot.estimates[0].state.noise_variance
    if evidence < 0 or not has_signal:
        return []
    return [under_drift(flat, drift)]


def likeliest_to_drift(flat: Candidate, settings: Settings, workers: Workers) -> NDArray:
    """Return the numbers of the few separate signals that are most likely to need a drift.

    All are fitted once, under a wide drift. What that leaves of y − Φx is the drift and the noise,
    so its power over σ² ranks them. A statistic of y alone would take strong peaks for a drift.
    """
    search = _DriftSearch(flat, workers)
    if not search.start_lengths:
        return np.zeros(0, int)
    wide = under_drift(flat, search.first_drift(search.start_lengths[0]))
    pilot = fit_candidate(wide, settings._replace(limits=ROUGH_LIMITS, quick=True), workers)
    sizes = [
        abs2(model.residual_model(pilot.mean(signal)).y).mean() / estimate.state.noise_variance
        for signal, (model, estimate) in enumerate(zip(flat.models, pilot.estimates, strict=True))
    ]
    return np.argsort(sizes, kind="stable")[-DRIFTING_SIGNALS:]


def under_drift(candidate: Candidate, drift: Drift | None) -> Candidate:
    """Return `candidate` with `drift` in place of its own."""
    transform = replace(candidate.transform, drift=drift)
    models = transform.models(candidate.graph, candidate.coupling)
    return replace(candidate, transform=transform, models=models)


class _DriftSearch:
    """The steps of the coordinate ascent, for a candidate `flat` that has no drift."""

    def __init__(self, flat: Candidate, workers: Workers) -> None:
        data = flat.transform.data
        self._flat = flat
        self._workers = workers
        self._splines = Splines(data)
        rows = flat.transform.rows.operator
        assert rows is not None  # it projects out the intercept
        values = self._splines.values.astype(data.y.dtype)
        self._standard_splines = rows.forward(data.in_parts(values))

    @property
    def start_lengths(self) -> list[float]:
        """`START_LENGTHS`, each raised to the shortest that the rows allow, if they allow any."""
        allowed = self._splines.lengths
        if not len(allowed):
            return []
        lengths = {max(length * self._splines.covered, allowed[0]) for length in START_LENGTHS}
        return sorted(lengths, reverse=True)

    def start(self, length: float, reference: FittedCandidate) -> FittedCandidate:
        """Return a rough fit under the `first_drift` of this `length`."""
        return self._fit(self.first_drift(length), reference)

    def first_drift(self, length: float) -> Drift:
        """Return the drift of this `length` and `START_SIZE`."""
        size = START_SIZE * np.sqrt(self._flat.transform.usual_variance)
        return self._splines.drift(size, Kernel(float(length)))

    def ascend(self, fitted: FittedCandidate) -> list[FittedCandidate]:
        """Update the drift and refit in turn, from `fitted`, and return all the fits on the way."""
        visited = [fitted]
        for _ in range(MAX_ROUNDS):
            drift, _, gain = self.update(visited[-1])
            if gain < MIN_GAIN:
                break
            visited.append(self._fit(drift, fitted))
        return visited

    def update(self, fitted: FittedCandidate) -> tuple[Drift, float, float]:
        """Return the best drift at the λ and σ² of `fitted`, and two leads in penalised evidence.

        The first is its lead over no drift, and the second that over the drift of `fitted`.
        """
        likelihoods = self._workers.map(
            "background",
            partial(drift_likelihood, self._standard_splines, fitted.settings.seed),
            self._flat.models,
            fitted.candidate.models,
            fitted.estimates,
        )
        options = []
        for length, smoothness in product(self._splines.lengths, (ROUGH, SMOOTH)):
            kernel = Kernel(float(length), smoothness)
            evidence, size = _best_size(_spectra(likelihoods, self._splines.root(kernel)))
            options.append((evidence - drift_penalty(kernel), size, kernel))
        evidence, size, kernel = max(options)

        present = fitted.transform.drift
        assert present is not None
        spectra = _spectra(likelihoods, self._splines.root(present.kernel))
        (of_present,) = _log_evidence(np.array([present.size**2]), spectra)
        gain = evidence - (of_present - drift_penalty(present.kernel))
        return self._splines.drift(size, kernel), evidence, gain

    def _fit(self, drift: Drift, reference: FittedCandidate) -> FittedCandidate:
        """Return a rough fit under `drift`, by the route of `reference`."""
        return fit_roughly(under_drift(self._flat, drift), reference, self._workers)


def drift_likelihood(
    splines: NDArray, seed: int, flat: LinearModel, solved: LinearModel, estimate: Estimate
) -> DriftLikelihood:
    """Return the likelihood of the splines' coefficients, at the λ and σ² of `estimate`.

    Args:
        splines: S in the standard rows of `flat`, which is the model without a drift.
        solved: The model of `estimate`. Its x has the same prior, so its Gaussian sites carry over.
    """
    posterior = estimate.posterior(solved, seed)
    noise_variance = posterior.noise_variance
    centred_y = flat.residual_model(posterior.site_mean()).y

    # σ²C⁻¹v is the residual that the posterior mean leaves, if v is taken for y.
    both = replace(flat, y=np.hstack([splines, centred_y]))
    with blas_threads(flat.Phi, posterior.method):
        e_step: EStep
        if posterior.method == "exact":
            e_step = exact_e_step(both)
        else:
            e_step = matrix_free_e_step(both, seed)
        means = e_step(posterior.site_precision, noise_variance).mean
        products = splines.conj().T @ both.residual_model(means).y
    A, q = np.hsplit(products, [splines.shape[1]])
    return DriftLikelihood((A + A.conj().T) / 2, q / np.sqrt(noise_variance))


def _best_size(spectra: list[Spectrum]) -> tuple[float, float]:
    """Return the greatest `_log_evidence` over the size τ, and that τ."""
    largest = max(eigenvalues.max() for eigenvalues, _ in spectra)
    variances = RELATIVE_VARIANCES / (largest or 1)  # it is 0 if covariates hold every drift
    evidence = _log_evidence(variances, spectra)
    best = np.argmax(evidence)
    return float(evidence[best]), float(np.sqrt(variances[best]))


def _spectra(likelihoods: list[DriftLikelihood], root: NDArray) -> list[Spectrum]:
    """Return each signal's `Spectrum`, under the kernel K = RRᵀ whose `root` is R."""
    parts = len(likelihoods[0].A) // len(root)  # 2 if real and imaginary parts are rows apart
    root = np.kron(np.eye(parts), root)
    spectra = []
    for A, q in likelihoods:
        eigenvalues, U = np.linalg.eigh(root.T @ A @ root)
        is_resolved = eigenvalues > len(A) * np.finfo(float).eps * eigenvalues[-1]
        z = U.conj().T @ root.T @ q
        spectra.append(Spectrum(eigenvalues * is_resolved, z * is_resolved[:, None]))
    return spectra


def _log_evidence(variances: NDArray, spectra: list[Spectrum]) -> NDArray:
    """Return the log evidence at each of the `variances` τ², less that of no drift.

    Each signal adds h Σ_j [ τ² ‖z_j‖² / (1 + τ² e_j) − L log(1 + τ² e_j) ]. One of several adds
    it only where it is positive, so that those which do not drift leave τ to those which do.
    """
    total = np.zeros(len(variances))
    for eigenvalues, z in spectra:
        gain = 1 + variances[:, None] * eigenvalues
        explained = variances[:, None] * abs2(z).sum(axis=1) / gain
        own = half(z) * (explained - z.shape[1] * np.log(gain)).sum(axis=1)
        total += own if len(spectra) == 1 else np.maximum(own, 0)
    return total
