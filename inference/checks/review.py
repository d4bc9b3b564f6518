"""Every fit's review of itself: what looks wrong, and what is only worth knowing.

It costs about three iterations, and a rough fit more where a cheap sign calls for one.
`benchmarks/constants.py` varies its limits.
"""

from collections.abc import Container

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.checks import inputs as columns
from sppsbl.inference.checks import rivals
from sppsbl.inference.checks.findings import Findings
from sppsbl.inference.checks.residuals import coloured, unlike_noise
from sppsbl.inference.em.defaults import default_a
from sppsbl.inference.em.loop import MOST_IN_USE
from sppsbl.inference.em.search import ROOM, score, score_of_noise_alone
from sppsbl.inference.em.solve import Settings, Solution
from sppsbl.inference.linear.gaussian import Gaussian
from sppsbl.inference.linear.held_out import held_out
from sppsbl.inference.linear.support import (
    SUPPORT_Z,
    above_the_level_for_zero,
    standing_alone,
    standing_together,
)
from sppsbl.model.data.design import blas_threads
from sppsbl.model.data.row_map import RowMap
from sppsbl.model.graph import ends

DENSE, FEWEST = 0.55, 10  # the share of x that may be in use, if x has this many entries
RIDGE_AHEAD = 1.5  # the fit's prediction error over ridge's
UNCOUPLED_AHEAD = 0.58  # plain SBL's variance over the fit's
SCATTERED = 0.5  # the share of the measurements that an x without runs may take up
MISJUDGED = 2.0  # the residuals' size over a given noise

SENTENCES = {
    "empty": "No coefficient stands out from the noise, so all of y is called noise. Weak point "
    "sources, or an x that is not sparse, can look like this.",
    "chance": "Noise alone explains y as well as this fit does, so the coefficients that stand out "
    "may do so by chance.",
    "collapsed": "The noise may have collapsed: x takes up {share:.0%} of the measurements, which "
    "leaves too few to measure it.",
    "too few": "There may be too few measurements for this x, which takes up {share:.0%} of them. "
    "Check that noise_std is not too small.",
    "ridge": "Ridge regression predicts y {ratio:.2g} times better than this fit, which may have "
    "called signal noise. x may not be sparse.",
    "uncoupled": "A prior that ties no neighbours together explains y better, and finds another x. "
    "The coupling may add error around isolated points, or hide weaker ones.",
    "scattered": "x takes up most of the measurements with coefficients that form no clear runs. "
    "It may have been bent to explain a few bad rows.",
    "units": "The columns of Phi differ in norm, and with equal norms the prior explains y better "
    "and finds another x.",
    "misjudged": "The residuals are {ratio:.2g} times as large as noise_std allows. Check its "
    "units, or leave it out to have it learned.",
    "not sparse": "The fit uses {used} of {n} coefficients, and no spare rows measure the noise. A "
    "baseline, or noise that is not white, may have been taken for x.",
    "dense": "The fit uses {used} of {n} coefficients, so x is not sparse.",
    "isolated": "No two neighbours are both in the support.",
}


def review(solution: Solution, settings: Settings, rows: RowMap, row_numbers: NDArray) -> Findings:
    """The checks of one model.

    Args:
        rows: The map from the rows in which its residuals should look like white noise.
        row_numbers: What the user calls those rows.
    """
    model, state = solution.em.model, solution.estimate.state
    found = {"uneven": columns.uneven(power := solution.em.e_step.column_power)}
    if state.moments.residual or state.moments.power.any():  # or else y is zero
        with blas_threads(model.Phi, settings.method):
            support, alike, found["coherent"] = _support(solution, settings)
            found |= _of_the_estimate(solution, settings, support)
            found |= _of_the_coupling(solution, settings, alike, found) if support.any() else {}
            if found["uneven"]:
                wins = rivals.equal_norms_win(model, solution.estimate, settings, power)
                found["units"] = SENTENCES["units"] * wins
            found |= _of_the_noise(solution, rows, row_numbers)
    return {name: sentence for name, sentence in found.items() if sentence}


def _support(solution: Solution, settings: Settings) -> tuple[NDArray, bool, str | None]:
    """The support, with one boolean for each λ, and what is known of its columns.

    That is whether any are like others, and a sentence if the data cannot tell those apart.
    """
    (estimate, em, _), state = solution, solution.estimate.state
    model, mean, power = em.model, state.moments.mean, em.e_step.column_power
    variance, precision = state.moments.variance, state.gaussian_precision
    at = precision, state.noise_variance, settings.method, settings.seed
    posterior = Gaussian(model.Phi, model.y, mean, *at)
    if model.positive:
        mean = above_the_level_for_zero(posterior, variance, state.precision, power)
    std = np.sqrt(variance)[:, None]
    support = standing_alone(mean, std, SUPPORT_Z, model.snapshots > 1, precision)[:, 0]
    if model.image or estimate.variances == "shortcut":
        return support, False, None
    strong, alike = model.Phi.like_columns.of_the_strongest(mean, power)
    if alike.sum() <= len(strong):
        return support, False, None
    support |= standing_together(posterior._replace(mean=mean), power)
    on = support[strong]
    return support, True, columns.confusable(em.e_step.solvers[0], state, strong[on], alike[on])


def _of_the_estimate(solution: Solution, settings: Settings, support: NDArray) -> Findings:
    """What the size and the pattern of the support show, and whether ridge predicts better."""
    em, state = solution.em, solution.estimate.state
    model, count, n = em.model, support.sum(), len(support)
    used, share = max(count, round(float(state.moments.dof))), state.moments.dof / model.rows
    ridge = max(rivals.ridge_error(em, state), model.least_noise)
    behind_ridge = rivals.prediction_error(model, state.moments) / ridge
    learned, dense = model.noise_std is None, used > DENSE * n and n >= FEWEST
    has_runs = np.logical_and(*ends(model.graph, support)).any()
    failed = {
        "empty": not count,
        "chance": count and learned and _may_be_chance(solution, settings),
        "dense" if model.rows > n else "not sparse": dense,
        "collapsed" if learned else "too few": share > MOST_IN_USE and not dense,
        "ridge": behind_ridge > RIDGE_AHEAD,
        "isolated": count and n >= FEWEST and state.beta.any() and not has_runs,
    }
    values = {"used": used, "n": n, "share": share, "ratio": behind_ridge}
    return {name: SENTENCES[name].format(**values) for name in filter(failed.get, failed)}


def _may_be_chance(solution: Solution, settings: Settings) -> bool:
    """Whether neither the evidence nor cross-validation rules out that y is noise alone.

    The evidence is charged for picking columns as if all were independent. That is too much where
    they are alike, so cross-validation has the last word.
    """
    model, estimate = solution.em.model, solution.estimate
    if score(model, estimate.state, 0) >= score_of_noise_alone(model):
        return False
    return not rivals.predicts_better_than_zero(model, estimate, settings)


def _of_the_coupling(
    solution: Solution, settings: Settings, alike: bool, found: Container[str]
) -> Findings:
    """Whether it does harm. Most cheap signs of that are false, so a rough fit decides."""
    (estimate, em, rough), state = solution, solution.estimate.state
    if not state.beta.any():
        return {}
    cheapest = em._replace(e_step=rough or em.e_step)
    no_runs = rivals.uncoupled_variance(cheapest, state) < UNCOUPLED_AHEAD
    in_doubt = (
        no_runs or alike or any(sign in found for sign in ("isolated", "dense", "not sparse"))
    )
    if in_doubt and rivals.uncoupled_wins(em.model, estimate, settings):
        return {"uncoupled": SENTENCES["uncoupled"]}
    # A lower `a` than the default's expects many small coefficients, so then this is no sign.
    expects_runs = estimate.prior.a >= default_a(em.model) and not alike
    is_scattered = expects_runs and no_runs and state.moments.dof > SCATTERED * em.model.rows
    return {"scattered": SENTENCES["scattered"]} if is_scattered else {}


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
    # The spectrum costs several iterations, so it is found only if x may have taken up noise.
    crowded = state.moments.dof > ROOM * model.graph.n and model.Phi.has_spectrum(model.y)
    testable = model.noise_std is None and (model.has_dependent_rows or crowded)
    if testable and (sentence := coloured(model.spectrum, noise_variance)):
        found["coloured"] = sentence
    z = _standard_residuals(solution, rows)
    return found | unlike_noise(z, free * len(model.y) / model.rows, row_numbers[: len(z)])


def _standard_residuals(solution: Solution, rows: RowMap) -> NDArray:
    """(K, L), of equal variance: each left out in turn, where that is cheap to have."""
    (estimate, em, _), state = solution, solution.estimate.state
    model = em.model
    z = model.less(state.moments.mean.reshape(model.shape[1], -1)).y
    if estimate.variances == "exact" and not model.image:
        at = state.gaussian_precision, float(state.noise_variance), z if model.positive else None
        solved, diagonal, _ = held_out(rows, model.Phi, em.e_step.solvers[0], *at)
        return solved / np.sqrt(diagonal)[:, None]
    return rows.within.adjoint(z) / np.sqrt(rows.column_power)[:, None] if rows.within else z
