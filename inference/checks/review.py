"""Every fit's review of itself: what looks wrong, and what is only worth knowing.

It costs about three iterations, and a rough fit more where a cheap sign calls for one.
`benchmarks/tuning/constants.py` varies its limits.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.checks import rivals
from sppsbl.inference.checks.findings import Finding, Remedy
from sppsbl.inference.checks.inputs import confusable, uneven
from sppsbl.inference.checks.residuals import coloured, unlike_noise
from sppsbl.inference.em.defaults import default_a
from sppsbl.inference.em.loop import MOST_IN_USE
from sppsbl.inference.em.search import ROOM, score, score_of_noise_alone
from sppsbl.inference.em.solve import Settings, Solution
from sppsbl.inference.linear.gaussian import Gaussian
from sppsbl.inference.linear.support import standing_together, support_of
from sppsbl.model.data.design import blas_threads
from sppsbl.model.data.row_map import RowMap
from sppsbl.model.graph import ends

DENSE, FEWEST = 0.55, 10  # the share of x that may be in use, if x has this many entries
RIDGE_AHEAD = 1.5  # the fit's prediction error over ridge's
UNCOUPLED_AHEAD = 0.58  # plain SBL's variance over the fit's
SCATTERED = 0.5  # the share of the measurements that an x without runs may take up
MISJUDGED = 2.0  # the residuals' size over a given noise


def review(solution: Solution, settings: Settings, rows: RowMap) -> list[Finding]:
    """The checks of one model. `rows` leads to it from rows whose residuals should be white."""
    model, state, power = (
        solution.em.model,
        solution.estimate.state,
        solution.em.e_step.column_power,
    )
    found = list(uneven(power))
    is_uneven = bool(found)
    if not (state.moments.residual or state.moments.power.any()):  # y is zero
        return found
    posterior = Gaussian(
        model,
        state.moments.mean,
        state.moments.variance,
        state.precision,
        state.sites.precision,
        float(state.noise_variance),
        settings.method,
        settings.seed,
    )
    with blas_threads(model.Phi, settings.method):
        support, has_like, confused = _find_support(solution, posterior)
        found += [*confused, *_check_support(solution, settings, support)]
        if support.any() and state.beta.any():
            found += _check_coupling(solution, settings, has_like, {one.check for one in found})
        if is_uneven and rivals.equal_norms_win(model, solution.estimate, settings, power):
            seen = (
                "The columns of Phi differ in norm, and with equal norms the prior explains y "
                "better and finds another x."
            )
            found.append(Finding("units", seen, (Remedy.STANDARDIZE,)))
        return [*found, *_check_noise(solution, posterior, rows)]


def _find_support(
    solution: Solution, posterior: Gaussian
) -> tuple[NDArray, bool, Iterable[Finding]]:
    """The support, with one boolean for each λ, and what is known of its columns.

    That is whether any are like others, and a finding if the data cannot tell those apart.
    """
    em, state = solution.em, solution.estimate.state
    model, power, support = em.model, em.e_step.column_power, support_of(posterior)
    if model.image:
        return support, False, []
    columns = model.Phi.like_columns
    strong, alike = columns.of_the_strongest(posterior.excess(), power, posterior.noise_variance)
    if alike.sum() <= len(strong):
        return support, False, []
    support |= standing_together(posterior, power)
    on = support[strong]
    return support, True, confusable(em.e_step.solvers[0], state, strong[on], alike[on])


def _check_support(solution: Solution, settings: Settings, support: NDArray) -> Iterator[Finding]:
    """What the size and the pattern of the support show, and whether ridge predicts better."""
    em, state = solution.em, solution.estimate.state
    model, count, n = em.model, support.sum(), len(support)
    used, share = max(count, round(float(state.moments.dof))), state.moments.dof / model.rows
    is_learned, is_dense = model.noise_std is None, used > DENSE * n and n >= FEWEST

    if not count:
        seen = (
            "No coefficient stands out from the noise, so all of y is called noise. Weak point "
            "sources, or an x that is not sparse, can look like this."
        )
        yield Finding("empty", seen, (Remedy.AUTO, Remedy.SIGNED))
    elif is_learned and _may_be_chance(solution, settings):
        seen = (
            "Noise alone explains y as well as this fit does, so the coefficients that stand out "
            "may do so by chance."
        )
        yield Finding("chance", seen)

    if is_dense and model.rows > n:
        seen = f"The fit uses {used} of {n} coefficients, so x is not sparse."
        yield Finding("dense", seen, warns=False)
    elif is_dense:
        seen = (
            f"The fit uses {used} of {n} coefficients, and no spare rows measure the noise. A "
            "baseline, or noise that is not white, may have been taken for x."
        )
        yield Finding("not sparse", seen, (Remedy.INTERCEPT, Remedy.NOISE_COV))
    elif share > MOST_IN_USE and is_learned:
        seen = (
            f"The noise may have collapsed: x takes up {share:.0%} of the measurements, which "
            "leaves too few to measure it."
        )
        yield Finding("collapsed", seen)
    elif share > MOST_IN_USE:
        seen = (
            f"There may be too few measurements for this x, which takes up {share:.0%} of them. "
            "Check that noise_std is not too small."
        )
        yield Finding("too few", seen)

    ridge = max(rivals.ridge_error(em, state), model.least_noise)
    if (ratio := rivals.prediction_error(model, state.moments) / ridge) > RIDGE_AHEAD:
        seen = (
            f"Ridge regression predicts y {ratio:.2g} times better than this fit, which may have "
            "called signal noise. x may not be sparse."
        )
        yield Finding("ridge", seen, (Remedy.AUTO, Remedy.SIGNED))

    has_runs = np.logical_and(*ends(model.graph, support)).any()
    if count and n >= FEWEST and state.beta.any() and not has_runs:
        yield Finding("isolated", "No two neighbours are both in the support.", warns=False)


def _may_be_chance(solution: Solution, settings: Settings) -> bool:
    """Whether neither the evidence nor cross-validation rules out that y is noise alone.

    The evidence is charged for picking columns as if all were independent. That is too much where
    they are alike, so cross-validation has the last word.
    """
    model, estimate = solution.em.model, solution.estimate
    if score(model, estimate.state, 0) >= score_of_noise_alone(model):
        return False
    return not rivals.predicts_better_than_zero(model, estimate, settings)


def _check_coupling(
    solution: Solution, settings: Settings, has_like: bool, signs: set[str]
) -> Iterator[Finding]:
    """Whether it does harm. Most cheap `signs` of that are false, so a rough fit decides."""
    (estimate, em, rough), state = solution, solution.estimate.state
    cheapest = em._replace(e_step=rough or em.e_step)
    no_runs = rivals.uncoupled_variance(cheapest, state) < UNCOUPLED_AHEAD
    in_doubt = no_runs or has_like or signs & {"isolated", "dense", "not sparse"}
    # A lower `a` than the default's expects many small coefficients, so then this is no sign.
    expects_runs = estimate.prior.a >= default_a(em.model) and not has_like
    if in_doubt and rivals.uncoupled_wins(em.model, estimate, settings):
        seen = (
            "A prior that ties no neighbours together explains y better, and finds another x. "
            "The coupling may add error around isolated points, or hide weaker ones."
        )
        yield Finding("uncoupled", seen, (Remedy.AUTO,))
    elif expects_runs and no_runs and state.moments.dof > SCATTERED * em.model.rows:
        seen = (
            "x takes up most of the measurements with coefficients that form no clear runs. "
            "It may have been bent to explain a few bad rows."
        )
        yield Finding("scattered", seen, (Remedy.ROBUST,))


def _check_noise(solution: Solution, posterior: Gaussian, rows: RowMap) -> Iterator[Finding]:
    """Whether the residuals are as large as a given noise, and whether they are white."""
    model, state = solution.em.model, solution.estimate.state
    noise_variance, free = float(state.noise_variance), model.rows - state.moments.dof
    # Three more on each side keep a few residuals from raising the alarm by chance.
    size = np.sqrt((state.moments.residual / noise_variance + 3) / (free + 3))
    if model.noise_std is not None and size > MISJUDGED:
        seen = (
            f"The residuals are {size:.2g} times as large as noise_std allows. Check its units, "
            "or leave it out to have it learned."
        )
        yield Finding("misjudged", seen)
    if noise_variance <= 2 * model.least_noise:
        return  # what is left is rounding
    # The spectrum costs several iterations, so it is found only if x may have taken up noise.
    crowded = state.moments.dof > ROOM * model.graph.n and model.Phi.has_spectrum(model.y)
    testable = model.noise_std is None and (model.has_dependent_rows or crowded)
    if testable and (finding := coloured(model.spectrum, noise_variance)):
        yield finding
    if posterior.method == "exact" and not model.image:
        z = posterior.left_out(rows, solution.em.e_step.solvers[0]).standardised
    else:  # where leaving rows out is dear, plain residuals of equal variance serve
        residual = model.less(posterior.mean.reshape(model.shape[1], -1)).y
        z = rows.back(residual) / np.sqrt(rows.column_power)[:, None]
    yield from unlike_noise(z, free * len(model.y) / model.rows)
