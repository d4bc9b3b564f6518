"""The contest between one model and its rivals: a quick heat by evidence, then a final.

The evidence alone flatters flexible models, and held-out error alone is noisy when there are few
rows. So the evidence picks a few finalists, and both decide among them.
`benchmarks/constants.py` varies the constants.
"""

from typing import NamedTuple

import numpy as np

from sppsbl.inference.checks.review import review
from sppsbl.inference.choice.candidates import Model, as_model, rivals
from sppsbl.inference.choice.folds import folds_of, held_out_error
from sppsbl.inference.choice.selection import Candidate, Selection
from sppsbl.inference.em import noise
from sppsbl.inference.em.schedule import SCHEDULE, onset_steps
from sppsbl.inference.em.solve import TOLERANCES, Settings, Solution, solution_of
from sppsbl.inference.em.stopping import SPENT
from sppsbl.inference.progress import Progress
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

    model: Model
    solution: Solution
    selection: Selection


def contest(first: Solution, prior: Prior | None, bar: Progress) -> Outcome:
    """Try `first`, which was solved under `prior`, against other priors for the same data."""
    problem, steps = first.em.problem, _steps(first)  # with the weights of a robust fit held
    models, found = [as_model(problem, prior)], [first]
    if problem.shape[0] >= FEWEST_ROWS:
        models += rivals(problem, first.em.e_step.column_power)

    # A rival starts no higher than the noise already found, unless that has collapsed.
    lowest = np.where(
        first.state.moments.dof < SPENT * problem.rows, first.state.noise_variance, np.inf
    )
    start_noise = np.minimum(noise.first_noise(problem), lowest)[()]
    heat = Settings(
        "paper", first.fit.method, steps, TOLERANCES["paper"], first.fit.seed, None, start_noise
    )
    for model in models[1:]:
        found.append(solution_of(model.problem, model.prior, heat))
        bar("evidence")

    fits = -problem.k * np.array([np.sum(one.state.moments.cost) for one in found])
    free = np.array([_variances(f) / m.pooled for f, m in zip(found, models, strict=True)])
    evidence = fits - PRICES[1] * free
    finalists = {
        0,
        *np.argsort(-evidence)[:LEADERS],
        *(np.argmax(fits - price * free) for price in PRICES),
    }
    finalists.add(np.argmax([np.sum(noise.score(f.fit.problem, f.state)) for f in found]))

    folds = folds_of(problem.shape[0], first.fit.seed) if len(models) > 1 else []
    bar.expect(len(finalists) * len(folds))
    handicap = LUCK + FOLD_BIAS * problem.k * np.sum(first.state.moments.dof)
    handicap *= not review(first, chosen=False)
    # Of two that predict alike, believe the one that leaves some of y to measure the noise by.
    collapsed = [np.mean(one.state.moments.dof > SPENT * problem.rows) for one in found]
    errors, scores = {}, {0: 0.0}
    for index in sorted(map(int, finalists)) if folds else ():
        errors[index] = held_out_error(found[index].fit, folds, steps, lambda: bar("folds"))
        predicted = -problem.k * problem.rows * np.log(errors[index] / errors[0]).sum()
        lead = predicted + EVIDENCE_WEIGHT * (evidence[index] - evidence[0])
        lead -= handicap * (models[index].reach != models[0].reach)
        scores[index] = float(lead - LUCK * (collapsed[index] - collapsed[0]))

    best = max(scores, key=scores.__getitem__)
    table = (
        Candidate(
            model.problem.coupling.name,
            model.reach,
            model.beta,
            float(np.mean(one.em.prior.a)),
            float(evidence[index] - evidence[0]),
            float(np.mean(errors[index] / problem.power)) if index in errors else None,
            scores.get(index),
            bool(index == best),
        )
        for index, (model, one) in enumerate(zip(models, found, strict=True))
    )
    return Outcome(models[best], found[best], Selection(table))


def _variances(found: Solution) -> float:
    """How many of the prior variances the data determine: for one snapshot, the fit's dof.

    The dof can never pass M, but L snapshots show a variance that is √L times fainter.
    """
    state, gain = found.state, np.sqrt(found.em.problem.snapshots)
    on = 1 - state.precision * state.moments.variance  # from 0 to 1
    return float(np.sum(gain * on / (1 + (gain - 1) * on)))


def _steps(first: Solution) -> int:
    onset = onset_steps(SCHEDULE, first.fit.problem)
    return int(min(max(first.fit.n_iter, onset + 10, FEWEST_STEPS), MOST_STEPS))
