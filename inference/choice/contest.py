"""The contest between one model and its rivals: a quick heat by evidence, then a final.

The evidence alone flatters flexible models, and held-out error alone is noisy when there are few
rows. So the evidence picks a few finalists, and both decide among them.
`benchmarks/constants.py` varies the constants.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sppsbl.inference.choice.candidates import Hypothesis, as_hypothesis, rivals
from sppsbl.inference.choice.folds import folds_of, held_out_error
from sppsbl.inference.choice.selection import Candidate, Selection
from sppsbl.inference.em import noise
from sppsbl.inference.em.estimate import Estimate
from sppsbl.inference.em.schedule import SCHEDULE, onset_steps
from sppsbl.inference.em.solve import Settings, solve
from sppsbl.inference.em.stopping import SPENT
from sppsbl.inference.linear.gaussian import column_power
from sppsbl.inference.workers import Workers
from sppsbl.model.linear_model import LinearModel
from sppsbl.model.prior import Prior

# Nats for each free variance. No one price suits all data, so the leaders at a low, the middle and
# a high one all reach the final.
PRICES = (1.5, 2.5, 3.0)
LEADERS = 3  # so many at the middle price
EVIDENCE_WEIGHT = 0.5
# A rival of another reach can be far worse, so it must win by these nats, since the best of several
# is partly lucky; and by these for each coefficient that the first model determines, since the
# rows that a fold lacks cost that model most. A first model that fails its own checks gets neither.
LUCK, FOLD_BIAS = 4.0, 0.22
FEWEST_STEPS, MOST_STEPS = 25, 125  # within these, a rival gets as many as the first model took
FEWEST_ROWS = 4  # with fewer, nothing can be held out


class Outcome(NamedTuple):
    """The winner, how far it has been solved, and the table of all."""

    winner: Hypothesis
    estimates: list[Estimate]  # one for each signal
    selection: Selection


def contest(
    models: Sequence[LinearModel],
    priors: list[Prior],
    firsts: list[Estimate],
    passes_checks: bool,
    settings: Settings,
    workers: Workers,
) -> Outcome:
    """Try the estimates `firsts`, under `priors`, against other priors for the same `models`.

    Separate signals get one winner, by the sums of their scores.
    """
    model, settings = models[0], settings._replace(max_iter=_steps(models[0], firsts))
    hypotheses = [as_hypothesis(model.graph, model.coupling, priors)]
    if model.shape[0] >= FEWEST_ROWS:
        hypotheses += rivals(models, column_power(model.Phi, settings.method, settings.seed))
    under = [[replace(m, graph=h.graph, coupling=h.coupling) for m in models] for h in hypotheses]
    found = [firsts] + [
        workers.map("evidence", partial(_trial, settings), own, hypothesis.priors, firsts)
        for own, hypothesis in zip(under[1:], hypotheses[1:], strict=True)
    ]
    states = [[estimate.state for estimate in estimates] for estimates in found]

    dof = np.array([[state.moments.dof for state in own] for own in states])
    fits = -model.k * np.array([sum(state.moments.cost for state in own) for own in states])
    free = np.array([sum(_variances(model, estimate) for estimate in own) for own in found])
    free /= [hypothesis.pooled for hypothesis in hypotheses]
    evidence = fits - PRICES[1] * free
    finalists = {
        0,
        *np.argsort(-evidence)[:LEADERS],
        *(np.argmax(fits - price * free) for price in PRICES),
        np.argmax([sum(map(noise.score, *pair)) for pair in zip(under, states, strict=True)]),
    }

    folds = folds_of(model.shape[0], settings.seed) if len(hypotheses) > 1 else []
    handicap = (LUCK + FOLD_BIAS * model.k * dof[0].sum()) * passes_checks
    # Of two that predict alike, believe the one that leaves some of y to measure the noise by.
    collapsed = np.mean(dof > SPENT * model.rows, axis=1)
    errors, scores, error_of = {}, {0: 0.0}, partial(held_out_error, folds, settings)
    for index in sorted(map(int, finalists)) if folds else ():
        errors[index] = np.array(workers.map("folds", error_of, under[index], found[index]))
        predicted = -model.k * model.rows * np.log(errors[index] / errors[0]).sum()
        lead = predicted + EVIDENCE_WEIGHT * (evidence[index] - evidence[0])
        lead -= handicap * (hypotheses[index].reach != hypotheses[0].reach)
        scores[index] = float(lead - LUCK * (collapsed[index] - collapsed[0]))

    best, power = max(scores, key=scores.__getitem__), [one.power for one in models]
    table = (
        Candidate(
            hypothesis.coupling.name,
            hypothesis.reach,
            hypothesis.beta,
            float(np.mean([estimate.prior.a for estimate in found[index]])),
            float(evidence[index] - evidence[0]),
            float(np.mean(errors[index] / power)) if index in errors else None,
            scores.get(index),
            bool(index == best),
        )
        for index, hypothesis in enumerate(hypotheses)
    )
    return Outcome(hypotheses[best], found[best], Selection(table))


def _trial(settings: Settings, model: LinearModel, prior: Prior, first: Estimate) -> Estimate:
    """A rival's quick fit. It starts no higher than the `first` noise, unless that collapsed."""
    state, start = first.state, noise.first_noise(model)
    start = min(start, state.noise_variance) if state.moments.dof < SPENT * model.rows else start
    found = solve(model, prior, settings._replace(trial_noise=start)).estimate
    return found._replace(weights=first.weights)


def _variances(model: LinearModel, estimate: Estimate) -> float:
    """How many of the prior variances the data determine: for one snapshot, the fit's dof.

    The dof can never pass M, but L snapshots show a variance that is √L times fainter.
    """
    state, gain = estimate.state, np.sqrt(model.snapshots)
    on = 1 - state.precision * state.moments.variance  # from 0 to 1
    return float(np.sum(gain * on / (1 + (gain - 1) * on)))


def _steps(model: LinearModel, firsts: list[Estimate]) -> int:
    taken = max(len(first.history.change) for first in firsts)
    return int(min(max(taken, onset_steps(SCHEDULE, model) + 10, FEWEST_STEPS), MOST_STEPS))
