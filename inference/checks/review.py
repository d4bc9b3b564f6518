"""Every fit's review of itself: what looks wrong, its likely cause, and the remedy.

It costs about three iterations. `benchmarks/constants.py` varies its limits.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.checks import columns, rivals
from sppsbl.inference.checks.residuals import coloured, listed, unlike_noise
from sppsbl.inference.em.separate import take
from sppsbl.inference.em.solve import Solution
from sppsbl.inference.em.step import State
from sppsbl.inference.em.stopping import SPENT
from sppsbl.inference.linear.e_step import blas_threads, has_faint_directions
from sppsbl.inference.linear.held_out import for_residuals, held_out
from sppsbl.inference.support import SUPPORT_Z, overlaps, standing_alone, strongest
from sppsbl.model.graph import ends

DENSE, FEWEST = 0.55, 10  # the share of x that may be in use, if x has this many entries
RUNS = 0.1  # the share of the support that must have a neighbour in it
RIDGE_AHEAD = 1.5  # the fit's prediction error over ridge's
UNCOUPLED_AHEAD = 0.58  # plain SBL's variance over the fit's
MISJUDGED = 2.0  # the residuals' size over a given noise
STRONGEST = 16  # coefficients whose columns are compared with all others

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

Finding = tuple[str, str]  # the name of a check, and its sentence


class Signal(NamedTuple):
    """One model's part of a solution: all of it, unless the signals are separate."""

    number: int
    state: State
    support: NDArray  # (N,)
    behind_ridge: float
    uncoupled: float


def review(solution: Solution, chosen: bool) -> tuple[str, ...]:
    """A sentence for each check that fails. `chosen` says whether the prior was chosen already."""
    fit, em, state, rough = solution
    problem = em.problem
    with blas_threads(problem, fit.method):
        # A prior that was chosen has met these rivals on held-out rows.
        behind_ridge = uncoupled = np.ones(problem.batch or 1)
        if not chosen and problem.observed.any():
            ridge = np.maximum(rivals.ridge_error(em, state), problem.least_noise)
            behind_ridge = np.ravel(rivals.prediction_error(problem, state.moments) / ridge)
            if fit.beta.any():
                uncoupled = np.ravel(
                    rivals.uncoupled_variance(em._replace(e_step=rough or em.e_step), state)
                )
        alone = standing_alone(problem, fit.mean, fit.std, SUPPORT_Z, fit.precision)

        found: dict[str, tuple[str, list[int]]] = {}
        for number in range(len(behind_ridge)):
            own = take(state, np.array(number)) if problem.batch else state
            support = _own(solution, alone, number)
            signal = Signal(number, own, support, behind_ridge[number], uncoupled[number])
            for name, sentence in _findings(solution, signal, chosen):
                found.setdefault(name, (sentence, []))[1].append(number)

    sentences = [
        f"In {listed('column', np.array(numbers))} of y: {sentence}" if problem.batch else sentence
        for sentence, numbers in found.values()
    ]
    return tuple(filter(None, [columns.uneven(em.e_step.column_power), *sentences]))


def _findings(solution: Solution, signal: Signal, chosen: bool) -> Iterator[Finding]:
    fit, em = solution.fit, solution.em
    problem, state = em.problem, signal.state
    if not state.moments.residual and not state.moments.power.any():  # y is zero
        return
    if problem.layout != "image" and fit.variances != "shortcut":
        power = em.e_step.column_power
        strong = strongest(state.moments.power * power, 0)[:STRONGEST]
        alike = overlaps(problem, strong, power) != 0
        if alike.sum() > len(strong):
            signal = signal._replace(support=_own(solution, fit.support, signal.number))
            on, solver = signal.support[strong], em.e_step.solvers[signal.number]
            if sentence := columns.confusable(problem, solver, state, strong[on], alike[on]):
                yield "coherent", sentence + ("" if chosen else TRY_AUTO)
    yield from _of_the_estimate(solution, signal, chosen)
    yield from _of_the_residuals(solution, signal)


def _of_the_estimate(solution: Solution, signal: Signal, chosen: bool) -> Iterator[Finding]:
    problem, share = solution.fit.problem, signal.state.moments.dof / solution.fit.problem.rows
    count, n, learned = signal.support.sum(), len(signal.support), problem.noise_std is None
    used = max(count, round(float(signal.state.moments.dof)))
    remedy = "If you know the noise, pass noise_std." if learned else "Check noise_std."
    values = {"used": used, "n": n, "share": share, "ratio": signal.behind_ridge, "noise": remedy}

    at_i, at_j = ends(problem.graph, signal.support)
    lonely = n >= FEWEST and np.sum(at_i & at_j) < RUNS * count
    coupled = not chosen and count and solution.fit.beta.any()
    dense = used > DENSE * n and n >= FEWEST
    failed = {
        "empty": not count,
        "dense": dense,
        "collapsed" if learned else "too few": share > SPENT and not dense,
        "ridge": signal.behind_ridge > RIDGE_AHEAD,
        "isolated": coupled and (lonely or signal.uncoupled < UNCOUPLED_AHEAD),
    }
    for name in filter(failed.get, failed):
        yield name, SENTENCES[name].format(**values) + ("" if chosen else TRY_AUTO)


def _of_the_residuals(solution: Solution, signal: Signal) -> Iterator[Finding]:
    fit, em = solution.fit, solution.em
    problem, (_, _, noise_variance, precision, moments, _) = em.problem, signal.state
    free = problem.rows - moments.dof
    # Three more on each side keep a few residuals from raising the alarm by chance.
    size = np.sqrt((moments.residual / noise_variance + 3) / (free + 3))
    if problem.noise_std is not None and size > MISJUDGED:
        yield "misjudged", SENTENCES["misjudged"].format(ratio=size)
    if noise_variance <= 2 * np.max(take(em.least_noise, np.array(signal.number))):
        return  # what is left is rounding
    own = slice(signal.number, signal.number + 1 if problem.batch else None)
    testable = problem.noise_std is None and has_faint_directions(problem)
    if testable and (sentence := coloured(problem.spectrum, own, float(noise_variance))):
        yield "coloured", sentence
    seen = for_residuals(em.problem)
    if fit.method == "exact" and problem.layout != "image":
        solved, diagonal = held_out(
            seen, precision, float(noise_variance), em.e_step.solvers[signal.number]
        )
        z = solved / np.sqrt(diagonal)[:, None]
    else:
        mean = problem.in_units(fit.mean, -1).reshape(len(fit.mean), -1)[:, own]
        z = problem.observed[:, own] - problem.operator.forward(mean)
        if within := seen.row_map.within:
            z = within.adjoint(z) / np.sqrt(seen.row_map.column_power)[:, None]
    rows = problem.row_numbers[: len(z)]
    yield from unlike_noise(z, free * problem.shape[0] / problem.rows, rows).items()


def _own(solution: Solution, support: NDArray, number: int) -> NDArray:
    """One entry for each λ of this signal, from a `support` shaped like the mean."""
    if solution.fit.problem.layout == "image":
        return support.ravel()
    return support.reshape(len(support), -1)[:, number]
