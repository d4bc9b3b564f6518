"""The EM loop (Algorithm 1), which every coupling, update and E-step shares.

It departs from the paper in two ways, which leave the fixed points as they are. After an E-step,
α is updated several times and not once. Between those updates each x_i is refreshed as if the
data's word on it stayed the same, which costs O(N) where an E-step costs O(M²N). And `a` starts
near zero, so that blocks form before anything is pressed toward zero.

Separate signals lie along a last axis, and each takes the steps that it would take alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.em.updates import Rule, noise_update
from sppsbl.inference.linear.e_step import EStep
from sppsbl.inference.linear.exact import Moments, snapshot_mean
from sppsbl.model.operators import abs2
from sppsbl.model.prior import Hyper
from sppsbl.model.problem import NOISE_FLOOR, Problem

MAX_DEPTH = 8  # updates of α for each E-step
NOISE_DEPTH = 4  # updates of the noise for each E-step
ONSET, MAX_ONSET = 3.3, 40  # steps until `a` has its full value: for each unit of N/M, and at most


class State(NamedTuple):
    """Hyperparameters, and the moments of x that follow from them."""

    alpha: NDArray
    beta: NDArray
    noise_variance: Any
    precision: NDArray
    moments: Moments


class Run(NamedTuple):
    """Where EM stands, and how it got there."""

    state: State
    n_iter: Any = 0
    change: Any = np.inf  # of the last step, as `tol` measures it
    depth: Any = 1.0  # how many updates of α the next step makes
    trace: tuple = ()  # (change, σ²) after each step, and the objective if EM is monotone


@dataclass(frozen=True)
class EM:
    """EM on one problem.

    Attributes:
        prior_at: The prior as a function of σ². Only a pilot run's prior depends on it.
        monotone: Whether `rule` climbs the objective, so that a step down can be refused.
        gradual: Whether `a` starts near zero.
    """

    problem: Problem
    e_step: EStep
    rule: Rule
    prior_at: Callable[[Any], Hyper]
    monotone: bool = False
    gradual: bool = True
    on_step: Callable[[Run], None] = lambda run: None

    def state(self, alpha: NDArray, beta: NDArray, noise_variance: Any, done: Any = False) -> State:
        """The E-step."""
        precision = self.problem.coupling.precision(self.problem.graph, alpha, beta)
        moments = self.e_step(precision, noise_variance, done)
        return State(alpha, beta, noise_variance, precision, moments)

    def run(self, run: Run, max_iter: int, tol: float) -> Run:
        """Go on from `run` until the change is below `tol`, or `max_iter` steps are taken."""
        # Depth grows by steps: early on it would silence blocks that are still forming, the more
        # so while the noise is unsettled.
        growth = 0.5 if self.problem.noise_std is None else 1.0
        # So would the prior's pressure toward zero, which therefore sets in over some steps:
        # more on a wider Φ, where each step learns less from the data.
        rows, columns = self.problem.shape
        onset = min(ONSET * columns / rows, MAX_ONSET) if self.gradual else 1
        last_move: Any = 0.0
        ceiling: Any = MAX_DEPTH
        while not _all(done := (run.change < tol) | (run.n_iter >= max_iter)):
            old = run.state
            pressure = np.minimum((run.n_iter + 1) / onset, 1) ** 3
            new = self.step(old, run.depth, NOISE_DEPTH, done, pressure)
            move = np.log(new.precision / old.precision)
            # On coherent columns the refreshed moments overshoot, and the steps swing.
            swings = _dot(move, 2 * last_move + move) < 0
            if self.monotone and not _all(climbs := self.objective(new) >= self.objective(old)):
                new = select(climbs, new, self.step(old, 1, 1, done))
                swings |= ~climbs
            ceiling = select(swings, np.maximum(run.depth / 2, 1), ceiling)
            # A shallow step is small even when far from the end, so it counts for more.
            change = self.change(old, new) * np.maximum(ceiling / run.depth, 1)
            change = np.maximum(change, 1 - pressure)
            row = (change, new.noise_variance) + ((self.objective(new),) if self.monotone else ())
            ahead = Run(new, run.n_iter + 1, change, np.minimum(run.depth + growth, ceiling))
            run, last_move = select(done, run, ahead)._replace(trace=(*run.trace, row)), move
            self.on_step(run)
        return run

    def step(
        self, state: State, depth: Any, noise_depth: int, done: Any = False, pressure: Any = 1.0
    ) -> State:
        """An M-step with `pressure` times `a`, then an E-step. Depths of 1 give Algorithm 1."""
        problem, moments, rule = self.problem, state.moments, self.rule
        graph, k, prior = problem.graph, problem.k, self.prior_at(state.noise_variance)
        prior = prior._replace(a=prior.a * pressure)
        m, beta = moments.power + moments.variance, state.beta
        alpha = rule.alpha(graph, prior, k, state.alpha, beta, m)

        # The data's word on x_i: a precision, and |that precision times a mean|².
        data_precision = np.abs(1 / moments.variance - state.precision)
        pull = moments.power / (moments.variance * moments.variance)
        count = 2
        while not _all(enough := count > depth):
            variance = 1 / (problem.coupling.precision(graph, alpha, beta) + data_precision)
            m = select(enough, m, variance * (1 + variance * pull))
            alpha = select(enough, alpha, rule.alpha(graph, prior, k, alpha, beta, m))
            count += 1

        if rule.beta:
            beta = rule.beta(graph, prior, k, alpha, beta, m)
        noise_variance = state.noise_variance
        if problem.noise_std is None:
            for _ in range(noise_depth):
                prior = self.prior_at(noise_variance)
                noise_variance = noise_update(prior, k, problem.rows, noise_variance, moments)
            noise_variance = np.maximum(noise_variance, NOISE_FLOOR**2 * problem.power)
        return self.state(alpha, beta, noise_variance, done)

    def change(self, old: State, new: State) -> Any:
        """The size of a step: the largest of three measures, none of which has units.

        They are the root-mean-square move of μ in posterior standard deviations, over the
        coefficients that the data determine; that of log std; and three times that of log σ.
        """
        now, before = new.moments, old.moments
        moved = abs2(now.mean - before.mean)
        moved = moved if self.problem.batch else snapshot_mean(moved)
        mean = _dot(moved, 1 / now.variance) / np.maximum(now.dof, 1)
        widened = np.log(now.variance / before.variance)
        rows, columns = self.problem.shape
        slowness = max(columns / (4 * rows), 1)  # on a very wide Φ every step is small
        std = _dot(widened, widened) * slowness**2 / (4 * len(widened))
        noise = (1.5 * np.log(new.noise_variance / old.noise_variance)) ** 2
        return np.sqrt(np.maximum(np.maximum(mean, std), noise))

    def objective(self, state: State) -> Any:
        """The log posterior density of (log α, log β, log γ), less a constant."""
        problem, p = self.problem, self.prior_at(state.noise_variance)
        return log_posterior(
            problem, p, state.alpha, state.beta, state.noise_variance, state.moments.cost
        )


def log_posterior(
    problem: Problem, p: Hyper, alpha: NDArray, beta: NDArray, noise_variance: Any, cost: Any
) -> Any:
    """The log density of (log α, log β, log γ) given y, less a constant; `cost` is the E-step's."""
    total = -problem.k * cost + p.a * np.log(alpha).sum(axis=0) - p.b * alpha.sum(axis=0)
    if problem.coupling.name == "spp":
        total += p.c * np.log(beta).sum(axis=0) - p.d * beta.sum(axis=0)
    if problem.noise_std is None:
        total -= p.g * np.log(noise_variance) + p.h / noise_variance
    return total


def select(condition: Any, chosen: Any, other: Any) -> Any:
    """`chosen` for the signals where `condition` holds, else `other`; also for named tuples."""
    if not isinstance(condition, np.ndarray):
        return chosen if condition else other
    if hasattr(chosen, "_fields"):
        return type(chosen)(*(select(condition, *pair) for pair in zip(chosen, other, strict=True)))
    return other if isinstance(chosen, tuple) else np.where(condition, chosen, other)


def _all(condition: Any) -> bool:
    return bool(condition.all() if isinstance(condition, np.ndarray) else condition)


def _dot(a: NDArray, b: Any) -> Any:
    return np.einsum("i...,i...->...", a, b)
