"""The M-step of each coupling: new α and β from m = |μ|² + diag Σ, and the new noise.

`k` is the paper's ½: 1 for complex data, times the number of joint snapshots. α and m are (N,),
β is (E,), and `p` is the prior. Numbers in brackets are the paper's equations.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.linear.moments import Moments
from sppsbl.model.base.checks import check_choice
from sppsbl.model.base.scalars import AnyArray, Values
from sppsbl.model.coupling import Coupling, borrowed, coupled_variances, switched, unborrowed
from sppsbl.model.graph import Graph, collect, couple, ends
from sppsbl.model.linear_model import LinearModel
from sppsbl.model.prior import Hyper

Step = Callable[[Graph, Hyper, float, NDArray, NDArray, NDArray], NDArray]


class Rule(NamedTuple):
    """Two functions of (graph, prior, k, α, β, m): the first returns α, the second β."""

    alpha: Step
    beta: Step | None = None
    monotone: bool = False  # whether a plain step always climbs `log_posterior`


def alpha_rate(graph: Graph, p: Hyper, beta: AnyArray, r: Values) -> Values:
    """b + Tr: what multiplies α in the log density, where r = k m."""
    return cast(Values, p.b + couple(graph, r, beta))


def beta_rate(graph: Graph, p: Hyper, alpha: Values, r: Values) -> Values:
    """D = d + α_j r_i + α_i r_j: what multiplies β in the log density, where r = k m."""
    (alpha_i, alpha_j), (r_i, r_j) = ends(graph, alpha), ends(graph, r)
    return cast(Values, p.d + alpha_j * r_i + alpha_i * r_j)


def paper_alpha(
    graph: Graph, p: Hyper, k: float, alpha: NDArray, beta: NDArray, m: NDArray
) -> NDArray:
    """α = (a + ½)/(b + η/2) (44), with η = Tm (41)."""
    return (p.a + k) / alpha_rate(graph, p, beta, k * m)


def paper_beta(
    graph: Graph, p: Hyper, k: float, alpha: NDArray, beta: NDArray, m: NDArray
) -> NDArray:
    """Each β is the positive root of its cubic (46), the other β held.

    For c ≤ 1 there may be no such root, and β goes toward the mode of log β instead.
    """
    if p.c <= 1:
        return exact_beta(graph, p, k, alpha, beta, m)
    alpha_i, alpha_j = ends(graph, alpha)
    lambda_i, lambda_j = ends(graph, couple(graph, alpha, beta))
    # These differences can cancel, but only to rounding in β, and the cubic sees only β + u.
    u, w = np.abs(lambda_i / alpha_j - beta), np.abs(lambda_j / alpha_i - beta)
    return beta_root(u, w, beta_rate(graph, p, alpha, k * m), p.c, k)


def exact_alpha(
    graph: Graph, p: Hyper, k: float, alpha: NDArray, beta: NDArray, m: NDArray
) -> NDArray:
    """The maximum in log α of Jensen's bound on Σ log λ. The paper takes `share` as 1."""
    share = alpha * couple(graph, 1 / couple(graph, alpha, beta), beta)
    return (p.a + k * share) / alpha_rate(graph, p, beta, k * m)


def exact_beta(
    graph: Graph, p: Hyper, k: float, alpha: NDArray, beta: NDArray, m: NDArray
) -> NDArray:
    """The maximum in log β of the same bound, which lets all edges move at once."""
    alpha_i, alpha_j = ends(graph, alpha)
    lambda_i, lambda_j = ends(graph, couple(graph, alpha, beta))
    share = beta * (alpha_j / lambda_i + alpha_i / lambda_j)
    return (p.c + k * share) / beta_rate(graph, p, alpha, k * m)


def parts_alpha(
    graph: Graph, p: Hyper, k: float, alpha: NDArray, beta: NDArray, m: NDArray
) -> NDArray:
    """A-EBSBL: x_i is a sum of parts N(0, T_ij/α_j), and this is EM on the parts."""
    precision = coupled_variances(graph, alpha, beta)
    parts = couple(graph, np.ones_like(alpha), np.sign(beta))
    excess = couple(graph, precision * (precision * m - 1), beta) / alpha
    return (p.a + k * parts) / (p.b + k * np.maximum(parts + excess, 0) / alpha)


def _lent(graph: Graph, values: NDArray, beta: NDArray) -> NDArray:
    """For each α_j, the sum of `values` over the nodes that borrow it, each by its chance."""
    (at_i, at_j), (i_takes, j_takes) = ends(graph, values), np.split(beta, 2)
    return collect(graph, unborrowed(graph, values, beta) * values, j_takes * at_j, i_takes * at_i)


def burst_alpha(
    graph: Graph, p: Hyper, k: float, alpha: NDArray, beta: NDArray, m: NDArray
) -> NDArray:
    """The mean of α's mean-field Gamma factor."""
    return (p.a + k * _lent(graph, np.ones_like(m), beta)) / (p.b + k * _lent(graph, m, beta))


def burst_beta(
    graph: Graph, p: Hyper, k: float, alpha: NDArray, beta: NDArray, m: NDArray
) -> NDArray:
    """The chance that i borrows α_j goes as exp(k E[log α_j] − k m_i E[α_j])."""
    from scipy.special import digamma

    shape = p.a + k * _lent(graph, np.ones_like(m), beta)
    log_alpha = digamma(shape) + np.log(alpha / shape)
    taker, giver = graph.edges.T.ravel(), graph.edges.T[::-1].ravel()
    score = k * (log_alpha[giver] - m[taker] * alpha[giver])
    log_total = k * (log_alpha - m * alpha)
    np.logaddexp.at(log_total, taker, score)
    return np.exp(score - log_total[taker])


def rcs_alpha(
    graph: Graph, p: Hyper, k: float, alpha: NDArray, beta: NDArray, m: NDArray
) -> NDArray:
    """The paper's rule, where a neighbour counts by the chance that its switch is on."""
    return (p.a + k) / (p.b + k * ((1 - beta) * m + couple(graph, beta * m, 1.0)))


def rcs_beta(
    graph: Graph, p: Hyper, k: float, alpha: NDArray, beta: NDArray, m: NDArray
) -> NDArray:
    """The chance that each switch is on, from even prior odds."""
    on = couple(graph, alpha, 1.0)
    log_odds = k * (np.log(on / alpha) - (on - alpha) * m)
    return 0.5 + 0.5 * np.tanh(log_odds / 2)


def noise_update(
    g: float, h: float, k: float, rows: int, noise_variance: float, moments: Moments
) -> float:
    """1/γ = (‖y − Φμ‖² + tr(ΣΦᵀΦ) + 2h)/(M + 2g) (55)."""
    return (h + k * (moments.residual + noise_variance * moments.dof)) / (g + k * rows)


def log_posterior(
    model: LinearModel,
    p: Hyper,
    alpha: NDArray,
    beta: NDArray,
    noise_variance: float | NDArray,
    cost: float | NDArray,
) -> NDArray:
    """The log density of (log α, log β, log γ) given y, less a constant.

    `cost` is the E-step's. All that follows `p` may have further axes, such as one of draws.
    """
    total = -model.k * cost + p.a * np.log(alpha).sum(axis=0) - p.b * alpha.sum(axis=0)
    if model.coupling.learns_beta:
        total += p.c * np.log(beta).sum(axis=0) - p.d * beta.sum(axis=0)
    if model.noise_std is None:
        total -= p.g * np.log(noise_variance) + p.h / noise_variance
    return total


# For each kind of update, the rule of each form of λ.
RULES: dict[str, dict[object, Rule]] = {
    "paper": {
        couple: Rule(paper_alpha, paper_beta),
        coupled_variances: Rule(parts_alpha),
        borrowed: Rule(burst_alpha, burst_beta),
        switched: Rule(rcs_alpha, rcs_beta),
    },
    "exact": {
        couple: Rule(exact_alpha, exact_beta, monotone=True),
        coupled_variances: Rule(parts_alpha, monotone=True),
    },
}


def rule_for(coupling: Coupling, update: str) -> Rule:
    """The M-step of `coupling`, in its "paper" or its "exact" form. A fixed β is left alone."""
    check_choice(update, "update", RULES)
    rule = RULES[update].get(coupling.precision)
    if rule is None and coupling.switches and update == "exact":
        raise ValueError(
            f"coupling={coupling.name!r} has discrete switches and no exact mode; "
            "use update='paper'."
        )
    if rule is None or (coupling.beta is None and rule.beta is None):
        raise ValueError(f"coupling={coupling.name!r} has no {update} rule; add one to RULES.")
    return rule if coupling.beta is None else rule._replace(beta=None)


def beta_root(u: NDArray, w: NDArray, D: NDArray, c: float, k: float = 0.5) -> NDArray:
    """The β > 0 at which (c − 1)/β + k/(β + u) + k/(β + w) = D, for u, w ≥ 0, D > 0 and c > 1.

    It lies between (c − 1)/D and (c − 1 + 2k)/D. The cubic's other roots are negative and can
    be 1e20 times as large, which ruins Cardano's formula (53). So solve for s = 1/(1 − β/B),
    where B is twice the upper bound: the three roots in s lie in (0, 2), and ours is the largest.
    """
    total = c - 1 + 2 * k
    B = 2 * total / D
    p, q = B / (B + u), B / (B + w)  # where the poles −u and −w fall in s; the pole 0 falls at 1
    z0, z = (c - 1) / (2 * total), k / (2 * total)
    plus, times = p + q, p * q

    # s³ − 3 e1 s² + 3 e2 s − 2 e3 = 0
    third = (1 / 3) / ((1 - z0) - z * plus)
    e1 = (1 + (1 - z0 - z) * plus - (2 * z) * times) * third
    e2 = (plus + 0.5 * times) * third
    e3 = 1.5 * times * third

    # Three real roots: Cardano's formula in its trigonometric form.
    spread = e1 * e1 - e2
    radius = np.sqrt(spread)
    cosine = (e1 * (spread - 0.5 * e2) + e3) / (spread * radius)
    s = e1 + 2 * radius * np.cos(np.arccos(np.minimum(np.maximum(cosine, -1.0), 1.0)) / 3)
    return B - B / s
