"""All that follows from the draws of a chain, in the user's rows and units."""

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.em.updates import log_posterior
from sppsbl.inference.linear.exact import exact_solvers
from sppsbl.inference.linear.held_out import in_users_rows
from sppsbl.inference.prediction import effects_given
from sppsbl.model.prior import Hyper
from sppsbl.model.problem import Problem
from sppsbl.model.scalars import abs2, half, standard_normal, unstacked
from sppsbl.model.weights import log_density


def derive(
    problem: Problem, prior: Hyper, draws: dict[str, NDArray], rng: np.random.Generator
) -> dict[str, NDArray]:
    """One model's `draws` (chain, draw, ...) of the standard problem, and what follows from them.

    The log-likelihood of y_m is log p(y_m | the other y, α, β, γ), with x integrated out. Given
    x, each y_m would sway its own fit so much that `loo`'s importance sampling would fail.
    """
    alpha, beta, x = (np.moveaxis(draws[name], 2, 0) for name in ("alpha", "beta", "x"))
    standard_precision = problem.coupling.precision(problem.graph, alpha, beta)
    x, lead = problem.in_units(x), draws["noise_std"].shape

    each, now = [], problem
    (solver,) = exact_solvers(problem.matrix, [problem.observed])
    for at in np.ndindex(lead):
        if problem.robust:
            now = problem.weighted(draws["weights"][at])
            (solver,) = exact_solvers(now.matrix, [now.observed])
        precision, noise_std = standard_precision[:, *at], float(draws["noise_std"][at])
        solved, diagonal, cost = solver.held_out(precision, noise_std**2)
        solved, diagonal = in_users_rows(now, solver, precision, noise_std**2, solved, diagonal)
        k, diagonal = half(solved), diagonal[:, None]
        log_likelihood = k * (np.log(k * diagonal / np.pi) - abs2(solved) / diagonal)
        found = {"log_likelihood": log_likelihood, "cost": cost + now.row_map.log_det}
        each.append(found | _replicate(now, x[:, *at], noise_std, rng))
    derived = {name: np.array([one[name] for one in each]) for name in each[0]}
    derived = {name: values.reshape(*lead, *values.shape[1:]) for name, values in derived.items()}

    lp = log_posterior(problem, prior, alpha, beta, draws["noise_std"] ** 2, derived.pop("cost"))
    of_weights = log_density(draws["weights"]).sum(axis=-1) if problem.robust else 0
    derived["lp"] = np.add(lp, of_weights)
    derived["x"] = np.moveaxis(x, 0, 2)
    derived["precision"] = np.moveaxis(problem.in_units(standard_precision, -2), 0, 2)
    if problem.basis:
        derived["signal"] = np.moveaxis(problem.synthesize(x), 0, 2)
    if problem.real:
        derived["log_likelihood"] = _by_row(problem, derived["log_likelihood"], 0).sum(axis=-1)
    if problem.real and problem.robust:
        derived["weights"] = _by_row(problem, draws["weights"], 1)
    if problem.layout == "single":
        columns = {"x", "y", "log_likelihood", "signal", "intercept", "covariate"} & derived.keys()
        derived |= {name: derived[name][..., 0] for name in columns}
    return draws | derived


def _replicate(
    problem: Problem, x: NDArray, noise_std: float, rng: np.random.Generator
) -> dict[str, NDArray]:
    """Given x (N, L): a draw of the intercept and the covariates' effects, and then one of y."""

    def noise(rows: int) -> NDArray:
        return noise_std * standard_normal(rng, (rows, x.shape[1]), problem.is_complex)

    rows, y, found = problem.row_map, problem.user_matrix @ x, {}
    y[rows.rows] += rows.coloured(noise(rows.white_rows))
    y = unstacked(y) if problem.real else y
    if problem.nuisance is not None:
        effects = effects_given(problem, x, noise(problem.nuisance.shape[1]))
        if problem.intercept:
            found["intercept"] = effects[0]
            y = y + effects[0]
        if problem.covariates is not None:
            found["covariate"] = effects[int(problem.intercept) :]
            y = y + problem.covariates @ found["covariate"]
    return found | {"y": y[np.unique(problem.row_numbers)]}


def _by_row(problem: Problem, values: NDArray, absent: float) -> NDArray:
    """`values` (chain, draw, parts kept, ...) by the user's rows, with a last axis of two parts."""
    full = np.full((*values.shape[:2], 2 * len(problem.y), *values.shape[3:]), absent, float)
    full[:, :, problem.row_map.rows] = values
    return np.stack(np.split(full, 2, axis=2), axis=-1)[:, :, np.unique(problem.row_numbers)]
