"""All that follows from the draws of a chain, in the user's rows and units."""

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.em.updates import log_posterior
from sppsbl.inference.linear.exact import exact_solvers
from sppsbl.inference.linear.held_out import in_users_rows
from sppsbl.inference.mcmc.prior_draws import draw_prior, log_prior
from sppsbl.inference.prediction import effects_given
from sppsbl.model.prior import Hyper
from sppsbl.model.problem import Problem
from sppsbl.model.scalars import abs2, half, stacked, standard_normal
from sppsbl.model.weights import log_density

Group = dict[str, NDArray]  # arrays (chain, draw, ...), by name
STATISTICS = ("diverging", "acceptance_rate", "energy", "n_steps", "step_size")


def derive(
    problem: Problem, prior: Hyper, draws: Group, rng: np.random.Generator
) -> dict[str, Group]:
    """ArviZ's groups for one model, from its `draws` of the standard problem.

    ArviZ pairs `log_likelihood` with `posterior_predictive`, so both are of y_m given the other y
    and the hyperparameters, with x integrated out. Given x, each y_m would sway its own fit so
    much that leave-one-out by importance sampling would fail. That pair is in groups of its own.
    """
    posterior = _variables(problem, draws)
    statistics = {name: draws[name] for name in STATISTICS if name in draws}
    groups = {"posterior": posterior, "sample_stats": statistics}
    lead, lean = draws["noise_std"].shape, "alpha" not in draws

    each, now = [], problem
    solver = None if lean else exact_solvers(problem.matrix, [problem.observed])[0]
    for at in np.ndindex(lead):
        if problem.robust:
            now = problem.weighted(draws["weights"][at])
            solver = None if lean else exact_solvers(now.matrix, [now.observed])[0]
        x, noise_std = posterior["x"][at], float(draws["noise_std"][at])
        found = _effects(now, x, noise_std, rng)
        if solver:
            precision = problem.in_units(posterior["precision"][at], 2)
            solved, diagonal, cost = solver.held_out(precision, noise_std**2)
            held_out = in_users_rows(now, solver, precision, noise_std**2, solved, diagonal)
            found |= {"solved": held_out[0], "diagonal": held_out[1][:, None]}
            found |= {"cost": np.add(cost, now.row_map.log_det)} | _given_x(
                now, x, noise_std, found, rng
            )
        each.append(found)
    rows = {name: np.array([one[name] for one in each]) for name in each[0]}
    rows = {name: values.reshape(*lead, *values.shape[1:]) for name, values in rows.items()}
    posterior |= {name: rows[name] for name in ("intercept", "covariate") if name in rows}

    if not lean:
        alpha, beta = (np.moveaxis(draws[name], 2, 0) for name in ("alpha", "beta"))
        lp = log_posterior(problem, prior, alpha, beta, draws["noise_std"] ** 2, rows["cost"])
        of_weights = log_density(draws["weights"]).sum(axis=-1) if problem.robust else 0
        statistics["lp"] = np.add(lp, of_weights)
        groups |= _held_out(problem, rows["solved"], rows["diagonal"], rng)
        groups["posterior_predictive_given_x"] = {"y": _by_row(problem, rows["y"])}
        groups["log_likelihood_given_x"] = {"y": rows["log_likelihood"]}
        groups["log_prior"] = log_prior(problem, prior, draws)
        groups |= _prior_groups(problem, prior, rng)
    if problem.layout == "single":
        _drop_columns(problem, groups)
    return groups


def _variables(problem: Problem, draws: Group) -> Group:
    """The model's variables in the user's units, with x first."""

    def in_units(values: NDArray, power: int) -> NDArray:
        return np.moveaxis(problem.in_units(values, power).astype(values.dtype, copy=False), 0, 2)

    found = {"x": in_units(np.moveaxis(draws["x"], 2, 0), 1)}
    if problem.basis:
        signals = (problem.synthesize(np.moveaxis(x, 1, 0)).astype(x.dtype) for x in found["x"])
        found["signal"] = np.array([np.moveaxis(signal, 0, 1) for signal in signals])
    found["noise_std"] = draws["noise_std"]
    if problem.noise_std is None:
        found["gamma"] = draws["noise_std"] ** -2
    if "alpha" in draws:
        alpha, beta = (np.moveaxis(draws[name], 2, 0) for name in ("alpha", "beta"))
        precision = in_units(problem.coupling.precision(problem.graph, alpha, beta), -2)
        found |= {"alpha": draws["alpha"], "beta": draws["beta"], "precision": precision}
    if problem.robust:
        weights = draws["weights"]
        found["weights"] = _parts(problem, weights, 1) if problem.real else weights
    return found


def _held_out(
    problem: Problem, solved: NDArray, diagonal: NDArray, rng: np.random.Generator
) -> dict[str, Group]:
    """y_m given the other y is N(y_m − solved/diagonal, 1/diagonal): a draw, and the log density.

    The real and the imaginary part of a complex y_m count as two observations.
    """
    missed, y = solved / diagonal, problem.user_y[problem.row_map.rows]
    drawn = y - missed + standard_normal(rng, missed.shape, problem.is_complex) / diagonal**0.5
    precision = diagonal * 2 * half(missed)
    if problem.is_complex:
        missed, precision = np.stack([missed.real, missed.imag], axis=-1), precision[..., None]
    terms = (np.log(precision / (2 * np.pi)) - precision * missed**2) / 2
    if problem.real:
        terms = _parts(problem, terms + np.log(2) / 2, 0)  # its rows are √2 times the user's parts
    return {"posterior_predictive": {"y": _by_row(problem, drawn)}, "log_likelihood": {"y": terms}}


def _effects(problem: Problem, x: NDArray, noise_std: float, rng: np.random.Generator) -> Group:
    """Given x (N, L), a draw of the intercept and the covariates' effects."""
    if problem.nuisance is None:
        return {}
    shape = problem.nuisance.shape[1], x.shape[1]
    effects = effects_given(problem, x, noise_std * standard_normal(rng, shape, problem.is_complex))
    found = {"effects": effects} | ({"intercept": effects[0]} if problem.intercept else {})
    if problem.covariates is not None:
        found["covariate"] = effects[int(problem.intercept) :]
    return found


def _given_x(
    problem: Problem, x: NDArray, noise_std: float, effects: Group, rng: np.random.Generator
) -> Group:
    """A draw of the rows that are kept; and the log-likelihood of them all, less a constant."""
    rows, fitted = problem.row_map, problem.user_matrix @ x
    if problem.nuisance is not None:
        drawn = effects["effects"]
        fitted = fitted + problem.nuisance @ (stacked(drawn) if problem.real else drawn)
    residual = rows.whitened((problem.user_y - fitted)[rows.rows])
    noise = noise_std * standard_normal(rng, residual.shape, problem.is_complex)
    cost = abs2(residual).sum() / noise_std**2 + residual.size * np.log(noise_std**2)
    cost -= 0 if problem.weights is None else x.shape[1] * np.log(problem.weights).sum()
    return {"y": fitted[rows.rows] + rows.coloured(noise), "log_likelihood": -half(x) * cost}


def _prior_groups(problem: Problem, prior: Hyper, rng: np.random.Generator) -> dict[str, Group]:
    """The prior, and y under it. Effects under a flat prior have no draws, and are left at zero."""
    draws, rows = draw_prior(problem, prior, rng), problem.row_map
    variables = _variables(problem, draws)
    (count, _, columns), kept = draws["x"].shape[1:], len(rows.rows)
    noise = standard_normal(rng, (rows.white_rows, count * columns), problem.is_complex)
    noise = rows.coloured(noise).reshape(kept, count, columns).swapaxes(0, 1)
    scale = draws["noise_std"][..., None] / np.sqrt(draws.get("weights", 1))
    y = problem.user_matrix[rows.rows] @ variables["x"] + scale[..., None] * noise
    return {"prior": variables, "prior_predictive": {"y": _by_row(problem, y)}}


def _drop_columns(problem: Problem, groups: dict[str, Group]) -> None:
    """Take the axis of y's columns out of everything that has it."""
    for group, found in groups.items():
        if group not in ("log_prior", "log_likelihood_given_x"):
            for name in {"x", "y", "signal", "intercept", "covariate"} & found.keys():
                has_parts = group == "log_likelihood" and problem.y.dtype.kind == "c"
                found[name] = found[name].squeeze(-2 if has_parts else -1)


def _by_row(problem: Problem, y: NDArray) -> NDArray:
    """`y` (chain, draw, rows kept, L) in the user's rows: complex again, under `real`."""
    return _parts(problem, y, 0) @ np.array([1, 1j]) / np.sqrt(2) if problem.real else y


def _parts(problem: Problem, values: NDArray, absent: float) -> NDArray:
    """`values` (chain, draw, parts kept, ...) by the user's rows, with a last axis of two parts."""
    full = np.full((*values.shape[:2], 2 * len(problem.y), *values.shape[3:]), absent, float)
    full[:, :, problem.row_map.rows] = values
    return np.stack(np.split(full, 2, axis=2), axis=-1)[:, :, np.unique(problem.row_numbers)]
