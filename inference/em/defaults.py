"""The default prior and EM's starting point, both set from the scale of the data."""

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.em.step import EM, State, init
from sppsbl.inference.em.updates import rule_for
from sppsbl.inference.linear.e_step import EStep
from sppsbl.model.checks import warn
from sppsbl.model.coupling import expected_beta
from sppsbl.model.prior import Hyper, Prior
from sppsbl.model.problem import Problem
from sppsbl.model.types import PerSignal

# a for a single real signal. Learning the noise takes more pressure, or x soaks the noise up.
A_NOISE_GIVEN, A_NOISE_LEARNED = 0.1, 0.22
A_IMAGE = 0.3  # the share of those for photographs, whose coefficients fade but are never zero
C, D = 10.0, 1.0
# The noise prior is worth a fifth of the measurements, within these limits on g. That much
# damps the posterior's second mode, which calls part of the signal noise.
G_SHARE, G_LIMITS = 0.2, (1.0, 8.0)
# Coefficients that count as zero carry, all together, at most this share of the noise's power.
ZERO_LEVEL = 0.07
UNEVEN = 100  # the ratio of column norms past which one prior does not suit all coefficients


def stated_numbers(problem: Problem, prior: Prior | None) -> dict[str, PerSignal]:
    """The numbers that `prior` states, by name."""
    if prior is not None and not isinstance(prior, Prior):
        raise ValueError(f"prior is {prior!r}; give a sppsbl.Prior, such as Prior(a=0.2).")
    stated = {name: value for name, value in vars(prior or Prior()).items() if value is not None}
    for name, value in stated.items():
        if isinstance(value, tuple) and (len(value),) != problem.batch:
            raise ValueError(
                f"Prior {name} has {len(value)} values; give one, or one for each separate "
                "signal in y."
            )
    return {name: np.array(v) if isinstance(v, tuple) else v for name, v in stated.items()}


def default_em(problem: Problem, e_step: EStep, stated: dict[str, PerSignal]) -> EM:
    """The paper's EM under the `stated` numbers and the defaults. b and h follow the noise."""
    a = 2 * problem.k * (A_NOISE_LEARNED if problem.noise_std is None else A_NOISE_GIVEN)
    a *= A_IMAGE if problem.layout == "image" else 1
    g = min(max(G_SHARE * problem.k * problem.rows, G_LIMITS[0]), G_LIMITS[1])
    prior = Hyper(a, 0.0, C, D, g, 0.0)._replace(**stated)

    # Where x is zero α settles near a/b, and so λ near gain × a/b.
    (m, n), gain = problem.shape, _flat(problem, prior)[2]
    zero_variance = ZERO_LEVEL * min(m / n, 0.5) / typical_power(e_step.column_power)
    return EM(
        problem,
        e_step,
        rule_for(problem.coupling, "paper"),
        prior,
        problem.least_noise,
        b_per_noise=0.0 if "b" in stated else prior.a * gain * zero_variance,
        h_per_noise=0.0 if "h" in stated else prior.g,
    )


def flat_start(em: EM, noise_variance: PerSignal) -> State:
    """The state in which one variance for all of x accounts for all of y's power."""
    problem, (m, n) = em.problem, em.problem.shape
    ones, beta, gain = _flat(problem, em.prior)
    precision = n * typical_power(em.e_step.column_power) / (m * problem.power)
    return init(em, ones * (precision / gain), beta, noise_variance + np.zeros(problem.batch))


def typical_power(column_power: NDArray) -> float:
    """The mean ‖φ_i‖², leaving out columns that are empty or far above the rest."""
    power = _visible(column_power)
    if power.max() <= UNEVEN * power.min():
        return power.mean()
    return power[power <= UNEVEN * np.median(power)].mean()


def warn_if_uneven(column_power: NDArray) -> None:
    """Warn when some columns are on another scale than the rest."""
    power = _visible(column_power)
    if power.max() <= UNEVEN**2 * power.min():
        return
    ratios = np.sqrt(np.array([power.max(), power.min()]) / np.median(power))
    worst = np.argmax(np.abs(np.log(ratios)))
    if not 1 / UNEVEN <= ratios[worst] <= UNEVEN:
        column = np.argmax(column_power == (power.max(), power.min())[worst])
        warn(
            f"Column {column} of Phi has {ratios[worst]:.3g} times the median column's norm. "
            "The prior takes all coefficients to be in the same units, so that coefficient "
            "and its neighbours may be misjudged. If the scale comes from units, normalise "
            "the columns: fit Phi / norms, and divide the result by norms."
        )


def _visible(column_power: NDArray) -> NDArray:
    power = column_power[column_power > 1e-26 * column_power.max()]
    return power if power.size else np.ones(1)


def _flat(problem: Problem, prior: Hyper) -> tuple[NDArray, NDArray, PerSignal]:
    """α = 1, β at its prior mean, and the mean λ that they make: the coupling's gain."""
    graph, coupling, signals = problem.graph, problem.coupling, np.ones(problem.batch)
    level = prior.c / prior.d if coupling.learns_beta else 1.0
    beta = np.multiply.outer(expected_beta(coupling, graph, 1.0, 1.0), signals) * level
    ones = np.ones((graph.n, *problem.batch))
    return ones, beta, coupling.precision(graph, ones, beta).mean(axis=0)
