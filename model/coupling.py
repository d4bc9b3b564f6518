"""The variance-transformation framework (Section II): how each coupling makes λ from α.

λ is the prior precision of x. The EM update of each coupling is in `inference/em/updates.py`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from sppsbl.model.base.checks import as_number, check_choice
from sppsbl.model.base.scalars import AnyArray, Values
from sppsbl.model.graph import Graph, collect, couple, ends


class Coupling(NamedTuple):
    """One member of the framework. All that it does follows from these fields, not from its name.

    Attributes:
        name: What `coupling=` calls it.
        precision: Its form. EM's rule and the Gibbs conditional are looked up by this function.
        beta: The value on every edge, unless β is learned.
        switches: The prior means of β, if it holds the chances of discrete switches.
    """

    name: str
    precision: Callable[..., Any]
    beta: float | None = None
    switches: Callable[[Graph], NDArray] | None = None

    @property
    def learns_beta(self) -> bool:
        """Whether each edge has a β of its own, under the prior Gamma(c, d)."""
        return self.beta is None and self.switches is None


def coupled_variances(graph: Graph, alpha: Values, beta: AnyArray) -> Values:
    """1/λ = T(1/α), as in (5)."""
    return cast(Values, 1 / couple(graph, 1 / alpha, beta))


def borrowed(graph: Graph, alpha: NDArray, beta: NDArray) -> NDArray:
    """Each x_i borrows one α nearby (7). β (2E,) holds the chances that i takes α_j, then j α_i."""
    alpha_i, alpha_j = ends(graph, alpha)
    i_takes, j_takes = np.split(beta, 2)
    return collect(
        graph, unborrowed(graph, alpha, beta) * alpha, i_takes * alpha_j, j_takes * alpha_i
    )


def unborrowed(graph: Graph, like: NDArray, beta: NDArray) -> NDArray:
    """The chance that each x_i keeps its own α_i."""
    return np.maximum(collect(graph, np.ones_like(like), *np.split(-beta, 2)), 0)


def switched(graph: Graph, alpha: NDArray, beta: NDArray) -> NDArray:
    """x_i adds all its neighbours' α or none (9). β (N,) holds the chance that it adds them."""
    return (1 - beta) * alpha + beta * couple(graph, alpha, 1.0)


def _even_odds(graph: Graph) -> NDArray:
    return np.full(graph.n, 0.5)


def _equal_shares(graph: Graph) -> NDArray:
    return np.concatenate(ends(graph, 1 / couple(graph, np.ones(graph.n), 1.0)))


COUPLINGS = {
    coupling.name: coupling
    for coupling in (
        Coupling("spp", couple),
        Coupling("sbl", couple, beta=0.0),
        Coupling("pc-sbl", couple, beta=1.0),
        Coupling("a-ebsbl", coupled_variances, beta=1.0),
        Coupling("burst", borrowed, switches=_equal_shares),
        Coupling("rcs-sbl", switched, switches=_even_odds),
    )
}


def as_coupling(name: str, beta: float | None = None) -> Coupling:
    """The coupling called `name`, with `beta` in place of its fixed β."""
    check_choice(name, "coupling", COUPLINGS)
    coupling = COUPLINGS[name]
    if beta is None or as_number(beta, "beta") == coupling.beta:
        return coupling
    if not coupling.beta:
        raise ValueError(
            f"beta cannot be set for coupling={name!r}. For a fixed β use 'pc-sbl' or 'a-ebsbl'."
        )
    return coupling._replace(beta=as_number(beta, "beta"))


def expected_beta(coupling: Coupling, graph: Graph, c: float, d: float) -> NDArray:
    """The prior mean of β."""
    if coupling.switches:
        return coupling.switches(graph)
    return np.full(len(graph.edges), c / d if coupling.learns_beta else coupling.beta)


def require_continuous(coupling: Coupling) -> None:
    """Refuse a coupling that has no NumPyro model."""
    if coupling.switches:
        others = ", ".join(repr(name) for name, other in COUPLINGS.items() if not other.switches)
        raise ValueError(
            f"coupling={coupling.name!r} has discrete switches, and cannot be sampled or "
            f"validated. It works in `fit`; these can be sampled: {others}."
        )
