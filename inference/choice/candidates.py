"""The models among which `prior="auto"` chooses. `benchmarks/constants.py` varies them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.em.defaults import (
    A_NOISE_GIVEN,
    A_NOISE_LEARNED,
    C,
    D,
    default_a,
    typical_power,
)
from sppsbl.inference.linear.e_step import has_faint_directions, has_spectrum
from sppsbl.model.coupling import Coupling, as_coupling
from sppsbl.model.graph import Graph, edges_by_distance
from sppsbl.model.prior import Prior
from sppsbl.model.problem import Problem
from sppsbl.model.types import PerSignal

# The neighbours that a coefficient is tied to, the level of β, and `a` for one real signal whose
# noise is learned. The more neighbours share a variance, the less pressure each can bear.
LADDER = (
    (0, 0.0, 0.22),  # point sources
    (2, 0.1, 0.22),  # points and short runs
    (2, 1.0, 0.18),  # short runs
    (4, 1.0, 0.1),
    (8, 1.0, 0.07),  # long runs, and peaks with skirts
    (10, 1.0, 0.01),  # signals that fade
    (32, 1.0, 0.01),  # signals that fade slowly
)
SEEN = 0.5  # if Φ sees no more than this share of y's directions, the rest measure the noise
RIDGE_WEIGHT = 100  # `a` over k: so large that every α stays at a/b, as in ridge regression
PENALTIES = np.logspace(-12, 1, 53)[:, None, None]  # σ²/variance, over Φ's largest gain


class Model(NamedTuple):
    """One candidate."""

    problem: Problem  # with its graph and coupling
    prior: Prior | None
    reach: int  # in steps along the user's graph; 0 if nothing is coupled
    beta: float  # its level
    pooled: float  # about how many coefficients share one free variance


def as_model(problem: Problem, prior: Prior | None, reach: int = 1) -> Model:
    """The candidate that `problem` is as it stands."""
    beta = problem.coupling.beta
    if beta is None:
        stated = prior or Prior()
        level = float(np.mean(stated.c or C) / np.mean(stated.d or D))
        beta = level if problem.coupling.learns_beta else 1.0
    neighbours = 2 * len(problem.graph.edges) / problem.graph.n * min(beta, 1) ** 0.5
    return Model(problem, prior, reach if neighbours else 0, float(beta), 1 + 0.775 * neighbours)


def rivals(problem: Problem, column_power: NDArray) -> Iterator[Model]:
    """Other models of the same data. A coupling other than the default is kept, with its β."""
    free, graphs, seen = problem.coupling.learns_beta, _Reaches(problem.graph), set()
    uncoupled = not len(problem.graph.edges) or problem.coupling.beta == 0
    relief = A_NOISE_GIVEN / A_NOISE_LEARNED if _shows_noise(problem) else 1.0
    for neighbours, beta, a in LADDER:
        a *= relief if beta == 1 else 1  # lone coefficients need all of it against false picks
        reach, graph = (1, problem.graph) if uncoupled else graphs.nearest(neighbours)
        coupling, c_d = _coupling(beta) if free and not uncoupled else (problem.coupling, {})
        if (key := (reach, coupling, a)) not in seen:
            seen.add(key)
            prior = Prior(a=default_a(problem) * a / A_NOISE_LEARNED, **c_d)
            yield as_model(problem.coupled_by(graph, coupling), prior, reach)
    if free or uncoupled:
        a = RIDGE_WEIGHT * problem.k
        prior = Prior(a=a, b=np.asarray(a * _ridge_variance(problem, column_power)).tolist())
        yield Model(problem.coupled_by(problem.graph, as_coupling("sbl")), prior, 0, 0.0, np.inf)


def _shows_noise(problem: Problem) -> bool:
    """Whether a learned noise is as good as given: x cannot soak it up where Φ barely sees."""
    if problem.noise_std is not None or not has_faint_directions(problem):
        return False
    return np.sum(~problem.spectrum.faint) <= SEEN * problem.shape[0]


def _coupling(beta: float) -> tuple[Coupling, dict[str, float]]:
    """A coupling at this level that `fit.coupling` and `fit.prior` describe in full.

    Learning β is no better than fixing it, and slow on a wide graph, so 1 is left fixed.
    """
    if beta in (0, 1):
        return as_coupling("pc-sbl" if beta else "sbl"), {}
    return as_coupling("spp"), {"c": C, "d": C / beta}


class _Reaches:
    """The user's graph at each reach, built no farther than is asked for."""

    def __init__(self, graph: Graph) -> None:
        self.graphs, self.farther = [graph], edges_by_distance(graph)

    def nearest(self, neighbours: int) -> tuple[int, Graph]:
        """The reach, and its graph, at which a node has most nearly this many neighbours."""
        wanted = max(neighbours, 1e-9) * self.graphs[0].n / 2
        # The next reach has about as many more edges as the last had, or more.
        while (sizes := [0, *(len(graph.edges) for graph in self.graphs)])[-1] < wanted:
            last = self.graphs[-1]
            if sizes[-1] * (2 * sizes[-1] - sizes[-2]) > wanted**2 * 1.1:
                break
            if (pairs := next(self.farther, None)) is None:
                break
            self.graphs.append(Graph(last.n, np.vstack([last.edges, pairs]), last.shape))
        index = int(np.argmin([abs(np.log(size / wanted)) for size in sizes[1:]]))
        return index + 1, self.graphs[index]


def _ridge_variance(problem: Problem, column_power: NDArray) -> PerSignal:
    """The one variance for all of x that the evidence favours; for a large Φ, that of y's power."""
    m, n = problem.shape
    if not has_spectrum(problem) or not problem.spectrum.gain[-1] or not problem.observed.any():
        return m * problem.power / (n * typical_power(column_power))
    _, gain, inside, outside = problem.spectrum
    if not problem.batch:
        inside, outside = inside.mean(axis=1, keepdims=True), outside.mean(keepdims=True)
    penalty = PENALTIES * gain[-1]
    widening = 1 + gain[:, None] / penalty  # the eigenvalues of C over σ², (penalties, R, 1)
    misfit = (inside / widening).sum(axis=1) + outside
    noise = misfit / m if problem.noise_variance is None else problem.noise_variance
    noise = np.maximum(noise + 0 * misfit, problem.least_noise)
    cost = m * np.log(noise) + np.log(widening).sum(axis=1) + misfit / noise
    best = np.argmin(cost, axis=0)
    return (noise / penalty[:, 0])[best, np.arange(len(best))].reshape(problem.batch)[()]
