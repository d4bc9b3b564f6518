"""Every fit's review of itself: what looks wrong, its likely cause, and the remedy.

It costs about three iterations. `benchmarks/constants.py` varies its limits.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.checks import columns, rivals
from sppsbl.inference.checks.residuals import coloured, listed, unlike_noise
from sppsbl.inference.em.solve import Settings, Solution
from sppsbl.inference.em.stopping import SPENT
from sppsbl.inference.linear.e_step import blas_threads
from sppsbl.inference.linear.gaussian import Gaussian
from sppsbl.inference.linear.held_out import held_out
from sppsbl.inference.linear.support import (
    SUPPORT_Z,
    like_the_strongest,
    standing_alone,
    standing_together,
)
from sppsbl.model.graph import ends
from sppsbl.model.row_map import RowMap

DENSE, FEWEST = 0.55, 10  # the share of x that may be in use, if x has this many entries
RUNS = 0.1  # the share of the support that must have a neighbour in it
RIDGE_AHEAD = 1.5  # the fit's prediction error over ridge's
UNCOUPLED_AHEAD = 0.58  # plain SBL's variance over the fit's
MISJUDGED = 2.0  # the residuals' size over a given noise

FILTERED = "If y was filtered pass noise_cov, and if it has a baseline pass intercept=True."
SENTENCES = {
    "empty": "No coefficient stands out, so all of y is called noise. Weak point sources, or an x "
    "that is not sparse, can look like this. {noise}",
    "dense": "The fit uses {used} of {n} coefficients, so x does not look sparse. "
    f"{FILTERED} If x is smooth, pass a basis.",
    "collapsed": "The noise may have collapsed: x takes up {share:.0%} of the measurements, which "
    f"leaves too few to measure it. {{noise}} {FILTERED}",
    "too few": "There may be too few measurements for this x, which takes up {share:.0%} of them. "
    "Check that noise_std is not too small.",
    "ridge": "Ridge regression predicts y {ratio:.2g} times better than this fit, which may have "
    "called signal noise. x may not be sparse.",
    "isolated": "The support looks like isolated points and not runs, so tying neighbours together "
    "adds error or hides weaker points. coupling='sbl' ties none. Outliers can look like this "
    "too; for them, pass robust=True.",
    "misjudged": "The residuals are {ratio:.2g} times as large as noise_std allows. Check its "
    "units, or leave it out to have it learned.",
}
TRY_AUTO = " Try prior='auto'."

Findings = dict[str, str]  # the sentence of each check that fails, by the check's name


def review(
    solution: Solution, settings: Settings, rows: RowMap, row_numbers: NDArray, chosen: bool
) -> Findings:
    """The checks of one model.

    Args:
        rows: The map from the rows in which its residuals should look like white noise.
        row_numbers: What the user calls those rows.
        chosen: Whether the prior was chosen already.
    """
    model, state = solution.em.model, solution.estimate.state
    found = {"uneven": columns.uneven(solution.em.e_step.column_power)}
    if state.moments.residual or state.moments.power.any():  # or else y is zero
        with blas_threads(model.Phi, settings.method):
            support, coherent = _support(solution, settings)
            of_x = {"coherent": coherent} | dict(_of_the_estimate(solution, support, chosen))
            found |= {name: text + TRY_AUTO * (not chosen) for name, text in of_x.items() if text}
            found |= _of_the_noise(solution, rows, row_numbers)
    return {name: sentence for name, sentence in found.items() if sentence}


def sentences_of(findings: Sequence[Findings], separate: bool) -> tuple[str, ...]:
    """One sentence for each check that any model fails, naming the `separate` signals that do."""
    failing: dict[str, list[int]] = {}
    for number, own in enumerate(findings):
        for name in own:
            failing.setdefault(name, []).append(number)
    return tuple(
        f"In {listed('column', np.array(numbers))} of y: " * (separate and name != "uneven")
        + findings[numbers[0]][name]
        for name, numbers in failing.items()
    )


def _support(solution: Solution, settings: Settings) -> tuple[NDArray, str | None]:
    """One boolean for each λ; and a sentence if the data cannot tell those from their like."""
    (estimate, em, _), state = solution, solution.estimate.state
    model, mean, power = em.model, state.moments.mean, em.e_step.column_power
    std = np.sqrt(state.moments.variance)[:, None]
    support = standing_alone(mean, std, SUPPORT_Z, model.snapshots > 1, state.precision)[:, 0]
    if model.image or estimate.variances == "shortcut":
        return support, None
    strong, alike = like_the_strongest(model.Phi, mean, power)
    if alike.sum() <= len(strong):
        return support, None
    at = state.precision, state.noise_variance, settings.method, settings.seed
    support |= standing_together(Gaussian(model.Phi, model.y, mean, *at), power)
    on = support[strong]
    return support, columns.confusable(em.e_step.solvers[0], state, strong[on], alike[on])


def _of_the_estimate(
    solution: Solution, support: NDArray, chosen: bool
) -> Iterator[tuple[str, str]]:
    model, state = solution.em.model, solution.estimate.state
    # A prior that was chosen has met these rivals on held-out rows.
    behind_ridge, uncoupled = (1.0, 1.0) if chosen else _beside_rivals(solution)
    count, n, share = support.sum(), len(support), state.moments.dof / model.rows
    used, learned = max(count, round(float(state.moments.dof))), model.noise_std is None
    remedy = "If you know the noise, pass noise_std." if learned else "Check noise_std."
    values = {"used": used, "n": n, "share": share, "ratio": behind_ridge, "noise": remedy}

    at_i, at_j = ends(model.graph, support)
    lonely = n >= FEWEST and np.sum(at_i & at_j) < RUNS * count
    coupled = not chosen and count and state.beta.any()
    dense = used > DENSE * n and n >= FEWEST
    failed = {
        "empty": not count,
        "dense": dense,
        "collapsed" if learned else "too few": share > SPENT and not dense,
        "ridge": behind_ridge > RIDGE_AHEAD,
        "isolated": coupled and (lonely or uncoupled < UNCOUPLED_AHEAD),
    }
    return ((name, SENTENCES[name].format(**values)) for name in filter(failed.get, failed))


def _beside_rivals(solution: Solution) -> tuple[float, float]:
    """The fit's prediction error over ridge's; and plain SBL's variance over the fit's."""
    (_, em, rough), state = solution, solution.estimate.state
    ridge = max(rivals.ridge_error(em, state), em.model.least_noise)
    cheapest = em._replace(e_step=rough or em.e_step)
    uncoupled = rivals.uncoupled_variance(cheapest, state) if state.beta.any() else 1.0
    return rivals.prediction_error(em.model, state.moments) / ridge, uncoupled


def _of_the_noise(solution: Solution, rows: RowMap, row_numbers: NDArray) -> Findings:
    """Whether the residuals are as large as a given noise, and whether they are white."""
    model, state, found = solution.em.model, solution.estimate.state, {}
    noise_variance, free = float(state.noise_variance), model.rows - state.moments.dof
    # Three more on each side keep a few residuals from raising the alarm by chance.
    size = np.sqrt((state.moments.residual / noise_variance + 3) / (free + 3))
    if model.noise_std is not None and size > MISJUDGED:
        found["misjudged"] = SENTENCES["misjudged"].format(ratio=size)
    if noise_variance <= 2 * model.least_noise:
        return found  # what is left is rounding
    testable = model.noise_std is None and model.has_faint_directions
    if testable and (sentence := coloured(model.spectrum, noise_variance)):
        found["coloured"] = sentence
    z = _standard_residuals(solution, rows)
    return found | unlike_noise(z, free * len(model.y) / model.rows, row_numbers[: len(z)])


def _standard_residuals(solution: Solution, rows: RowMap) -> NDArray:
    """(K, L), of equal variance: each left out in turn, where that is cheap to have."""
    (estimate, em, _), state = solution, solution.estimate.state
    model = em.model
    if estimate.variances == "exact" and not model.image:
        at = state.precision, float(state.noise_variance)
        solved, diagonal, _ = held_out(rows, model.Phi, em.e_step.solvers[0], *at)
        return solved / np.sqrt(diagonal)[:, None]
    z = model.y - model.Phi.operator.forward(state.moments.mean.reshape(model.shape[1], -1))
    return rows.within.adjoint(z) / np.sqrt(rows.column_power)[:, None] if rows.within else z
