"""The default prior and EM's starting point, both set from the scale of the data."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sppsbl.model.coupling import expected_beta
from sppsbl.model.prior import Hyper, Prior, numbers
from sppsbl.model.problem import Problem

# a for a single real signal. Learning the noise takes more pressure, or x soaks the noise up.
A_NOISE_GIVEN, A_NOISE_LEARNED = 0.1, 0.22
A_IMAGE = 0.3  # the share of those for photographs, whose coefficients fade but are never zero
C, D = 10.0, 1.0
# The noise prior is worth a fifth of the measurements, within these limits on g. That much
# damps the posterior's second mode, which calls part of the signal noise.
G_SHARE, G_LIMITS = 0.2, (1.0, 8.0)
# Coefficients that count as zero carry, all together, at most this share of the noise's power.
ZERO_LEVEL = 0.07
# The share of y's power at which a learned noise starts: first, and if that start overfits.
LOW_NOISE, HIGH_NOISE = 0.01, 0.3


class Defaults:
    """Fills in what `prior` leaves out. `column_power` is the typical ‖φ_i‖²."""

    def __init__(self, problem: Problem, prior: Prior | None, column_power: float) -> None:
        if prior is not None and not isinstance(prior, Prior):
            raise ValueError(f"prior is {prior!r}; give a sppsbl.Prior, such as Prior(a=0.2).")
        self.problem, self.column_power = problem, column_power
        self.stated = stated = numbers(prior or Prior())
        for name, value in stated._asdict().items():
            if np.shape(value) not in ((), problem.batch):
                raise ValueError(
                    f"Prior {name} has {len(value)} values; give one, or one for each separate "
                    "signal in y."
                )
        a = 2 * problem.k * (A_NOISE_LEARNED if problem.noise_std is None else A_NOISE_GIVEN)
        a *= A_IMAGE if problem.layout == "image" else 1
        self.a, self.c = _either(stated.a, a), _either(stated.c, C)
        g = min(max(G_SHARE * problem.k * problem.rows, G_LIMITS[0]), G_LIMITS[1])
        self.d, self.g = _either(stated.d, D), _either(stated.g, g)

        self.beta = self._expand(expected_beta(problem.coupling, problem.graph, 1.0, 1.0))
        if problem.coupling.name == "spp":
            self.beta = self.beta * (self.c / self.d)
        ones = self._expand(np.ones(problem.graph.n))
        self.gain = problem.coupling.precision(problem.graph, ones, self.beta).mean(axis=0)  # λ/α
        m, n = problem.shape
        # α settles near a/b where x is zero.
        self.b_per_noise = self.a * self.gain * ZERO_LEVEL * min(m / n, 0.5) / column_power

    @property
    def needs_pilot(self) -> bool:
        """Whether b or h waits on an estimate of the noise."""
        return self.problem.noise_std is None and (self.stated.b is None or self.stated.h is None)

    def prior_at(self, noise_variance: Any) -> Hyper:
        """All six numbers, if the noise variance is as given."""
        b = _either(self.stated.b, self.b_per_noise * noise_variance)
        return Hyper(
            self.a, b, self.c, self.d, self.g, _either(self.stated.h, self.g * noise_variance)
        )

    def start(self, noise_variance: Any) -> tuple[NDArray, NDArray, Any]:
        """(α, β, σ²) at which a flat prior on x accounts for all of y's power."""
        m, n = self.problem.shape
        precision = n * self.column_power / (m * self.problem.power)
        alpha = self._expand(np.ones(self.problem.graph.n)) * (precision / self.gain)
        return alpha, self.beta, noise_variance + np.zeros(self.problem.batch)

    def _expand(self, values: NDArray) -> NDArray:
        return np.outer(values, np.ones(self.problem.batch)) if self.problem.batch else values


def _either(stated: Any, default: Any) -> Any:
    return default if stated is None else stated
