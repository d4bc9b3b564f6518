"""ArviZ's groups, from the draws of one standard model: one function for each.

ArviZ pairs `log_likelihood` with `posterior_predictive`, so both are of y_m given the other y and
the hyperparameters, with x integrated out. Given x, each y_m would sway its own fit so much that
leave-one-out by importance sampling would fail. That pair is in groups of its own. A positive x
cannot be integrated out, so there the first pair is given x too.

Every array begins with the axes (chain, draw).
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import gammaln

from sppsbl.inference.chains.plan import PRIOR_DRAWS
from sppsbl.inference.em.updates import log_posterior
from sppsbl.inference.linear.exact import exact_solver
from sppsbl.inference.linear.gaussian import left_out_of_a_draw
from sppsbl.model import noise as weights
from sppsbl.model.base.scalars import abs2, as_parts, half, standard_normal, unstacked
from sppsbl.model.data.problem import Transform
from sppsbl.model.linear_model import LinearModel
from sppsbl.model.noise import log_density
from sppsbl.model.prior import Hyper

Group = dict[str, NDArray]
STATISTICS = ("diverging", "acceptance_rate", "energy", "n_steps", "step_size")
TINY = 1e-200  # keeps a draw positive when its shape is small


class Run(NamedTuple):
    """The draws of one model, and the way back to the user's data."""

    transform: Transform
    model: LinearModel
    y: NDArray  # this model's part of `Data.columns`
    draws: Group

    def each(self) -> Iterator[tuple[tuple[int, ...], Transform]]:
        """The index of each draw, and the transform at that draw's weights."""
        weights = self.draws.get("weights")
        for at in np.ndindex(self.draws["noise_std"].shape):
            yield (
                at,
                self.transform if weights is None else replace(self.transform, weights=weights[at]),
            )

    def stacked(self, values: list) -> NDArray:
        """One value for each draw, as an array."""
        return np.reshape(values, (*self.draws["noise_std"].shape, *np.shape(values[0])))

    def noise(self, rows: int, rng: Generator) -> NDArray:
        """White noise at each draw's level: (chain, draw, `rows`, L)."""
        sigma = self.draws["noise_std"][..., None, None]
        shape = *sigma.shape[:2], rows, self.y.shape[1]
        return sigma * standard_normal(rng, shape, self.model.is_complex)


def all_groups(run: Run, prior: Hyper, rng: Generator) -> dict[str, Group]:
    """Every group that the draws allow. Reduced draws, which have no α, allow just two."""
    data, rows = run.transform.data, run.transform.rows
    statistics = {name: run.draws[name] for name in STATISTICS if name in run.draws}
    if "alpha" not in run.draws:
        return {"posterior": posterior_alone(run, rng), "sample_stats": statistics}

    noise = run.noise(_effect_count(run) + rows.white_rows, rng)
    of_effects, of_y = np.split(noise, [_effect_count(run)], axis=2)
    x = run.transform.to_user(run.draws["x"], axis=2)
    effects, fitted = _effects(run, of_effects), data.design.matrix @ x
    fitted = fitted if data.nuisance is None else fitted + data.nuisance @ effects
    missed, precision, cost = _left_out(run)
    return {
        "posterior": posterior(run, effects),
        "sample_stats": statistics | {"lp": log_density_of_draws(run, prior, cost)},
        "posterior_predictive": posterior_predictive(run, missed, precision, rng),
        "log_likelihood": log_likelihood(run, missed, precision),
        "posterior_predictive_given_x": posterior_predictive_given_x(run, fitted, of_y),
        "log_likelihood_given_x": log_likelihood_given_x(run, fitted),
        "log_prior": log_prior(run.model, prior, run.draws),
        "prior": variables(before := run._replace(draws=draw_prior(run.model, prior, rng))),
        "prior_predictive": prior_predictive(before, effects.mean(axis=(0, 1)), rng),
    }


def variables(run: Run) -> Group:
    """The model's variables in the user's units, with x first."""
    (transform, model, _, draws), data = run, run.transform.data
    x = transform.to_user(draws["x"], axis=2)
    found = {"x": _as_in_y(run, x)}
    if data.basis:
        signals = (data.synthesize(chain.swapaxes(0, 1)).astype(x.dtype) for chain in x)
        found["signal"] = _as_in_y(run, np.array([signal.swapaxes(0, 1) for signal in signals]))
    found["noise_std"] = draws["noise_std"]
    if model.noise_std is None:
        found["gamma"] = draws["noise_std"] ** -2
    if "alpha" in draws:
        precision = transform.to_user(_precision(run), -2, axis=2)
        found |= {"alpha": draws["alpha"], "beta": draws["beta"], "precision": precision}
    if model.robust:
        found["weights"] = (
            run.transform.user_rows.by_part(draws["weights"], 1) if data.real else draws["weights"]
        )
    return found


def posterior(run: Run, effects: NDArray) -> Group:
    """The variables, and the `effects` of the intercept and the covariates."""
    data, found = run.transform.data, variables(run)
    effects = _as_in_y(run, unstacked(effects, axis=2) if data.real else effects)
    if data.intercept:
        found["intercept"] = effects[:, :, 0]
    if data.covariates is not None:
        found["covariate"] = effects[:, :, int(data.intercept) :]
    return found


def posterior_alone(run: Run, rng: Generator) -> Group:
    """`posterior`, where no other group is to be made."""
    return posterior(run, _effects(run, run.noise(_effect_count(run), rng)))


def log_density_of_draws(run: Run, prior: Hyper, cost: NDArray) -> NDArray:
    """That of (log α, log β, log γ) and any log weights given y, less a constant.

    If x is positive, it is their joint density with x.
    """
    draws = run.draws
    alpha, beta = (np.moveaxis(draws[name], 2, 0) for name in ("alpha", "beta"))
    total = log_posterior(run.model, prior, alpha, beta, draws["noise_std"] ** 2, cost)
    return total + log_density(draws["weights"]).sum(axis=-1) if run.model.robust else total


def posterior_predictive(run: Run, missed: NDArray, precision: NDArray, rng: Generator) -> Group:
    """A draw of each y_m given the other y, which is N(y_m − `missed`, 1/`precision`)."""
    noise = standard_normal(rng, missed.shape, run.model.is_complex) / np.sqrt(precision)
    return {"y": _by_row(run, run.y[run.transform.rows.kept] - missed + noise)}


def log_likelihood(run: Run, missed: NDArray, precision: NDArray) -> Group:
    """The log density of each y_m under that. Its real and imaginary parts count as two."""
    missed, precision = (_as_in_y(run, values) for values in (missed, precision * 2 * half(missed)))
    if run.model.is_complex:
        missed, precision = as_parts(missed), precision[..., None]
    terms = (np.log(precision / (2 * np.pi)) - precision * missed**2) / 2
    if run.transform.data.real:
        terms = run.transform.user_rows.by_part(
            terms + np.log(2) / 2, 0
        )  # its rows are √2 times the user's parts
    return {"y": terms}


def posterior_predictive_given_x(run: Run, fitted: NDArray, noise: NDArray) -> Group:
    """A whole replicate of y, from white `noise`."""
    coloured = run.stacked([now.rows.coloured(noise[at]) for at, now in run.each()])
    return {"y": _by_row(run, fitted[:, :, run.transform.rows.kept] + coloured)}


def log_likelihood_given_x(run: Run, fitted: NDArray) -> Group:
    """That of all of y, less a constant: one number for each draw."""
    rows, variance = run.transform.rows, run.draws["noise_std"] ** 2
    residual, columns = (run.y - fitted)[:, :, rows.kept], run.y.shape[1]
    energy = run.stacked([abs2(now.rows.whitened(residual[at])).sum() for at, now in run.each()])
    log_det = rows.white_rows * np.log(variance)
    if run.model.robust:
        log_det -= np.log(run.draws["weights"]).sum(axis=-1)
    return {"y": -half(run.model.y) * (energy / variance + columns * log_det)}


def prior_predictive(run: Run, effects: NDArray, rng: Generator) -> Group:
    """y under draws from the prior. A flat prior has none, so those `effects` are estimates."""
    transform, draws, rows = run.transform, run.draws, run.transform.rows
    (count, _, columns), kept = draws["x"].shape[1:], len(rows.kept)
    noise = standard_normal(rng, (rows.white_rows, count * columns), run.model.is_complex)
    noise = rows.coloured(noise).reshape(kept, count, columns).swapaxes(0, 1)
    scale = draws["noise_std"][..., None] / np.sqrt(draws.get("weights", 1))
    fitted = transform.data.design.matrix[rows.kept] @ transform.to_user(draws["x"], axis=2)
    if transform.data.nuisance is not None:
        fitted = fitted + transform.data.nuisance[rows.kept] @ effects
    return {"y": _by_row(run, fitted + scale[..., None] * noise)}


def _precision(run: Run) -> NDArray:
    """The standard λ."""
    alpha, beta = (np.moveaxis(run.draws[name], 2, 0) for name in ("alpha", "beta"))
    return np.moveaxis(run.model.coupling.precision(run.model.graph, alpha, beta), 0, 2)


def _left_out(run: Run) -> tuple[NDArray, NDArray, NDArray]:
    """Each y_m less its prediction from the other y; that prediction's precision; and the cost."""
    precision, found, model, solver = _precision(run), [], run.model, None
    for at, now in run.each():
        if solver is None or run.model.robust:
            solver = exact_solver(model := run.model.weighted(now.weights))
        x, variance = run.draws["x"][at], float(run.draws["noise_std"][at]) ** 2
        found.append(left_out_of_a_draw(now.rows, model, solver, x, precision[at], variance))
    missed, variances, cost = (run.stacked(list(part)) for part in zip(*found, strict=True))
    return missed, 1 / variances[..., None], cost


def _effect_count(run: Run) -> int:
    nuisance = run.transform.nuisance
    return 0 if nuisance is None else nuisance.shape[1]


def _effects(run: Run, noise: NDArray) -> NDArray:
    """Draws of the effects of `Data.nuisance` given x, from white `noise`."""
    if not noise.size:
        return noise
    x = run.transform.to_user(run.draws["x"], axis=2)
    return run.stacked(
        [now.effects_given(run.y, x[at]) + now.to_effects[1] @ noise[at] for at, now in run.each()]
    )


def _as_in_y(run: Run, values: NDArray) -> NDArray:
    """Without their last axis, of y's columns, unless the model is one of joint snapshots."""
    return values if run.transform.data.layout == "joint" else values[..., 0]


def _by_row(run: Run, y: NDArray) -> NDArray:
    """`y` (chain, draw, rows kept, L) in the user's rows: complex again, under `real`."""
    y = _as_in_y(run, y)
    return (
        run.transform.user_rows.by_part(y, 0) @ np.array([1, 1j]) / np.sqrt(2)
        if run.transform.data.real
        else y
    )


def draw_prior(model: LinearModel, prior: Hyper, rng: np.random.Generator) -> dict[str, NDArray]:
    """One chain of draws of the standard model's variables from their prior."""

    def gamma(shape: float | NDArray, rate: float | NDArray, *size: int) -> NDArray:
        return np.maximum(rng.standard_gamma(shape, (1, PRIOR_DRAWS, *size)), TINY) / rate

    graph, coupling, edges = model.graph, model.coupling, len(model.graph.edges)
    alpha = gamma(prior.a, prior.b, graph.n)
    beta = np.full((1, PRIOR_DRAWS, edges), coupling.beta or 0.0)
    beta = gamma(prior.c, prior.d, edges) if coupling.learns_beta else beta
    precision = coupling.precision(graph, alpha.T, beta.T).T
    x = model.law.draw(standard_normal(rng, (*alpha.shape, model.snapshots), model.is_complex))
    given = model.noise_variance
    noise = 1 / gamma(prior.g, prior.h) if given is None else np.full((1, PRIOR_DRAWS), given)
    found = {"x": x / np.sqrt(precision)[..., None], "alpha": alpha, "beta": beta}
    if model.robust:
        rows = len(model.robust.y)
        part = rng.choice(2, (1, PRIOR_DRAWS, rows), p=weights.SHARES)
        found["weights"] = gamma(weights.SHAPES[part], weights.RATES[part], rows)
    return found | {"noise_std": np.sqrt(noise)}


def log_prior(model: LinearModel, prior: Hyper, draws: dict[str, NDArray]) -> dict[str, NDArray]:
    """The log densities (chain, draw) of all α, of all β and of γ, where each is sampled.

    That of x given λ is left out: power-scaling is meant for the top of a hierarchy alone.
    """

    def gamma(values: NDArray, shape: float, rate: float) -> NDArray:
        return shape * np.log(rate) - gammaln(shape) + (shape - 1) * np.log(values) - rate * values

    found = {"alpha": gamma(draws["alpha"], prior.a, prior.b).sum(axis=-1)}
    if model.coupling.learns_beta:
        found["beta"] = gamma(draws["beta"], prior.c, prior.d).sum(axis=-1)
    if model.noise_std is None:
        found["gamma"] = gamma(draws["noise_std"] ** -2, prior.g, prior.h)
    return found
