"""EM against the posterior: can the draws be trusted, do the two agree, and how do they differ?"""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.chains.arviz_compat import Draws
from sppsbl.inference.linear.support import standing_alone
from sppsbl.inference.results.approximation import Approximation
from sppsbl.inference.results.container import about, diagnostics_of, values_of
from sppsbl.inference.results.fit import Fit
from sppsbl.inference.results.result import column_norms, standard_power
from sppsbl.model.base.checks import LISTED, listed
from sppsbl.model.base.scalars import PerSignal, abs2
from sppsbl.model.data.labels import as_text
from sppsbl.model.data.like_columns import LikeGroup, strongest
from sppsbl.model.data.problem import fingerprints
from sppsbl.validation.metrics import srr
from sppsbl.validation.model_check import check_model, head_to_head
from sppsbl.validation.report import Report

# EM must be as near the posterior mean as this share of the draws are.
NEARNESS = 0.95
# This share of EM's coefficients must lie in their central 90% intervals,
MIN_INSIDE = 0.85
# and none may lie more than this many standard deviations beyond its central 99% interval.
MAX_BEYOND = 1.0
# A fast posterior's means and std must each be within this many posterior radii of the draws'.
# A centre so far off adds an eighth to the squared error.
FAST_LIMIT = 0.35


def compare(result: Fit | Approximation, draws: Draws) -> Report:
    """Judge a fit or a fast posterior against `draws` of the same problem and prior."""
    if not isinstance(result, Fit | Approximation):
        raise ValueError("compare takes a Fit first, or an Approximation, and then the draws.")
    fit, quick = (result, None) if isinstance(result, Fit) else (result.fit, result)
    _require_one_model(fit, draws)
    found = diagnostics_of(draws, fit.problem)
    figures = {name: value for name, value in found._asdict().items() if name != "faults"}

    x = values_of(draws, "x")
    named = partial(fit.problem.data.named, "coefficient")
    location, objections = locate(result.mean, x, fit.problem.data.separate, named)
    figures |= location | _error_bars(fit, result.std, x) | _hyperparameters(fit, result, draws)
    if quick:
        location, objections = match(quick, x)
        figures |= location
    elif groups := strong_groups(fit, x):
        location, objections = locate_sums(fit, groups, x)
        figures |= location
    check = check_model(fit, draws)
    figures |= check.figures

    def report(verdict: Any, *reasons: str) -> Report:
        return Report(verdict, reasons, figures, fit, draws, check.warnings, quick)

    if found.faults:
        return report("inconclusive", *found.faults)
    if objections:
        if not quick and fit.converged and figures.get("held_out_em", 0) > 0:
            figures |= head_to_head(fit, draws)
        advice = "Use the draws, which it only stands in for." if quick else _advice(fit, figures)
        return report("disagree", *objections, advice)
    if quick:
        return report("agree", "The fast posterior has the draws' centre and their spreads.")
    reasons = ["EM's estimate sits where the posterior's mass is."]
    if figures.get("left_open"):
        reasons = [
            "EM and the posterior agree on what the data determine: the fitted values Φx, and the "
            "sum over each group of columns that are alike.",
            f"The data leave open how those sums are shared among {figures['left_open']} "
            "coefficients. EM shows one way of many, so take single coefficients and their error "
            "bars from the draws.",
        ]
    return report("agree", *reasons)


def locate_sums(
    fit: Fit, groups: list[LikeGroup], x: NDArray
) -> tuple[dict[str, float], list[str]]:
    """`locate`, for columns that are alike: on Φx, and on x with each group taken as its sum."""
    both, separate = np.concatenate([fit.mean[None], x]), fit.problem.data.separate
    sums, numbers = pooled(groups, both)
    of_sums, objections = locate(
        sums[0], sums[1:], separate, lambda at: fit.problem.data.named("coefficient", numbers[at])
    )
    if objections:
        objections.insert(0, "They differ even with each group of like columns taken as one.")
    fitted = fitted_values(fit, both)
    of_fitted = locate(fitted[0], fitted[1:], separate)[0]
    distance, limit = of_fitted["distance"], of_fitted["distance_limit"]
    if distance > limit:
        objections.append(
            f"EM's fitted values Φx are {distance:.2f} posterior radii from the posterior's; "
            f"{NEARNESS:.0%} of the draws are within {limit:.2f}."
        )
    figures = {f"sums_{name}": value for name, value in of_sums.items()}
    return figures | {
        "fitted_distance": distance,
        "fitted_distance_limit": limit,
        "like_groups": len(groups),
        "like_columns": sum(len(group.members) for group in groups),
        "left_open": left_open(fit, groups, x),
    }, objections


def match(quick: Approximation, x: NDArray) -> tuple[dict[str, float], list[str]]:
    """How far its means and its standard deviations are from those of the draws `x`."""
    axis, std = 0 if quick.problem.data.separate else None, x.std(axis=0)
    radius = np.maximum(np.linalg.norm(std, axis=axis), 1e-150)
    centre, spread = (
        float(np.max(np.linalg.norm(difference, axis=axis) / radius))
        for difference in (quick.mean - x.mean(axis=0), quick.std - std)
    )
    objections = [
        f"Its {name} are {distance:.2f} posterior radii from the draws'; the limit is {FAST_LIMIT}."
        for name, distance in (("means", centre), ("standard deviations", spread))
        if not distance <= FAST_LIMIT
    ]
    return {"distance": centre, "spread_distance": spread, "distance_limit": FAST_LIMIT}, objections


def _advice(fit: Fit, figures: dict[str, float]) -> str:
    """Which of two estimates that disagree to use: the one that predicts held-out rows better."""
    if not fit.converged:
        return "EM had not converged: raise max_iter."
    if "held_out_em" not in figures:
        return "The problem is too large to tell here which predicts held-out measurements better."
    if "held_out_ratio" not in figures:
        return "There are too few measurements to tell which predicts better. Trust neither."
    ratio, error = figures["held_out_ratio"], figures["held_out_ratio_error"]
    choose = "" if fit.selection else " prior='auto' may bring the two together."
    calls_it_noise = figures["high_noise_share"] > 0.5
    if ratio - 2 * error > 1 or (ratio > 1 and calls_it_noise):
        why = ", which has called signal noise" * calls_it_noise
        return (
            f"EM predicts held-out measurements with {1 / ratio:.2g} of the error of the "
            f"posterior{why}: use EM's estimate, and not these draws.{choose}"
        )
    if calls_it_noise:
        return (
            "The posterior calls noise much that EM calls signal, and EM predicts held-out "
            f"measurements no better. Trust neither until noise_std is given.{choose}"
        )
    if ratio + 2 * error < 1:
        return (
            f"The posterior predicts held-out measurements with {ratio:.2g} of EM's error, "
            "so EM may sit at a local optimum: report the posterior."
        )
    return (
        f"They predict held-out measurements equally well: the posterior has {ratio:.2f} ± "
        f"{error:.2f} of EM's error. Either estimate will do, with error bars from the draws. Do "
        "not rely on a coefficient in which they differ."
    )


def locate(
    estimate: NDArray,
    x: NDArray,
    separate: bool = False,
    named: Callable[[NDArray], str] | None = None,
) -> tuple[dict[str, float], list[str]]:
    """Where `estimate` sits among the draws `x`: figures, and the tests that it fails.

    Of `separate` signals along the last axis, the worst decides each test. `named` gives what
    a message calls some of the coefficients, if not their numbers.
    """
    signals = estimate.shape[-1] if separate else 1
    if np.iscomplexobj(x):
        estimate, x = np.stack([estimate.real, estimate.imag], 1), np.stack([x.real, x.imag], 2)
    index = np.indices(estimate.shape)[0].reshape(-1, signals)
    estimate, x = estimate.reshape(-1, signals), x.reshape(len(x), -1, signals)
    mean, std = x.mean(axis=0), np.maximum(x.std(axis=0).astype(float), 1e-150)

    radius = np.linalg.norm(std, axis=0)
    distance = np.linalg.norm(estimate - mean, axis=0) / radius
    limit = np.quantile(np.linalg.norm(x - mean, axis=1), NEARNESS, axis=0) / radius
    worst = np.argmax(distance - limit)
    lowest, low, high, highest = np.quantile(x, [0.005, 0.05, 0.95, 0.995], axis=0)
    inside = ((low <= estimate) & (estimate <= high)).mean(axis=0).min()
    beyond = np.maximum(lowest - estimate, estimate - highest) / std
    strays, count = np.unique(index[beyond > MAX_BEYOND]), index.max() + 1
    named = named or partial(listed, "coefficient")

    objections = []
    if distance[worst] > limit[worst]:
        objections.append(
            f"EM is {distance[worst]:.2f} posterior radii from the posterior mean; "
            f"{NEARNESS:.0%} of the draws are within {limit[worst]:.2f}."
        )
    if inside < MIN_INSIDE:
        objections.append(f"Only {inside:.0%} of EM's coefficients lie in their 90% intervals.")
    if len(strays):
        where = named(index.ravel()[np.argsort(-beyond, None)][: np.sum(beyond > MAX_BEYOND)])
        rest = "" if objections else "They agree on x as a whole. "
        objections.append(
            f"{rest}In {len(strays)} of {count} places EM is far outside the posterior, at "
            f"these coefficients: {where.partition(' ')[2]}."
        )
    elif objections:
        farthest = index.ravel()[np.argsort(-abs(estimate - mean), None)[:LISTED]]
        objections[-1] += f" They differ most in {named(farthest)}."
    figures = {
        "distance": float(distance[worst]),
        "distance_limit": float(limit[worst]),
        "inside_90": float(inside),
        "strays": len(strays),
    }
    return figures, objections


def _error_bars(fit: Fit, claimed: NDArray, x: NDArray) -> dict[str, float]:
    std = np.maximum(x.std(axis=0).astype(float), 1e-150)
    joint = fit.problem.data.layout == "joint"
    ours, theirs = fit.support, standing_alone(x.mean(axis=0), std, 2.0, joint)
    ratio = claimed / std
    return {
        "std_ratio_on": _median(ratio[ours]),
        "std_ratio_off": _median(ratio[~ours]),
        "support_em": int(ours.sum()),
        "support_posterior": int(theirs.sum()),
        "support_overlap": srr(ours, theirs) if theirs.any() else float(not ours.any()),
    }


def _hyperparameters(fit: Fit, result: Fit | Approximation, draws: Draws) -> dict[str, float]:
    noise_std = values_of(draws, "noise_std")
    low, middle, high = map(_median, np.quantile(noise_std, [0.05, 0.5, 0.95], axis=0))
    figures = {
        "noise_em": _median(result.noise_std),
        "noise_posterior": middle,
        "noise_low": low,
        "noise_high": high,
        "high_noise_share": float(np.max(np.mean(noise_std > 2 * fit.noise_std, axis=0))),
    }
    if "precision" not in draws.posterior:  # reduced draws
        return figures
    beta, precision = values_of(draws, "beta"), values_of(draws, "precision")
    return figures | {
        "beta_em": _median(fit.beta),
        "beta_posterior": _median(beta),
        "beta_inside_90": _inside(fit.beta, beta),
        "precision_inside_90": _inside(fit.precision, precision),
    }


def _inside(estimate: NDArray, draws: NDArray) -> float:
    if not estimate.size:
        return np.nan
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return float(np.mean((low <= estimate) & (estimate <= high)))


def _median(values: PerSignal) -> float:
    return float(np.median(values)) if np.size(values) else np.nan


def _require_one_model(fit: Fit, draws: Draws) -> None:
    recorded, ours = about(draws), fingerprints(fit.problem)
    theirs = recorded["fingerprints"]
    if differ := [name for name in ours | theirs if ours.get(name) != theirs.get(name)]:
        raise ValueError(
            f"The fit and the draws are of different data or models: "
            f"they differ in {', '.join(differ)}. "
            "Give fit and sample the same arguments, or use validate."
        )
    for name, value in asdict(fit.prior).items():
        # Priors set from the data may differ by rounding between machines.
        if not np.allclose(value, recorded["prior"][name], rtol=1e-6, atol=0):
            raise ValueError(
                f"The fit and the draws have different priors: {name} is {value} and "
                f"{recorded['prior'][name]}. Sample with prior=fit.prior, or use validate."
            )


# EM gives a peak to one of several like columns, where the posterior spreads it over all. Both are
# then judged by what the data determine: Φx, and each group's sum.

# A coefficient is left open if its posterior std is this many times what it would be if all other
# coefficients were known. That is a variance inflation factor of 9; 10 is the usual limit.
INFLATED = 3.0


def strong_groups(fit: Fit, x: NDArray) -> list[LikeGroup]:
    """The groups that carry more than the noise in `fit` or in the draws `x`, strongest first.

    No column is in two groups. If no strong column is like another, there are none.
    """
    (data, transform, _), n = fit.problem, len(fit.mean)
    power, units = standard_power(fit), transform.to_user(np.ones(n))
    square = np.maximum(abs2(fit.mean), abs2(x).mean(axis=0)) / fit.noise_std**2
    square = square.reshape(n, -1).max(axis=1) if data.separate else square.reshape(n, -1).mean(1)
    centres = strongest(square * power / units**2, 1.0)
    return [
        LikeGroup(centre, members, weights * units[centre] / units[members])
        for centre, members, weights in transform.design.like_columns.groups(centres, power)
    ]


def pooled(groups: list[LikeGroup], x: NDArray) -> tuple[NDArray, NDArray]:
    """Draws (S, N, ...) with each group's sum in place of its members; and what each row was."""
    alone = np.setdiff1d(np.arange(x.shape[1]), np.concatenate([g.members for g in groups]))
    sums = np.stack([group.sum_of(x) for group in groups], axis=1)
    return np.concatenate([sums, x[:, alone]], axis=1), np.r_[[g.centre for g in groups], alone]


def fitted_values(fit: Fit, x: NDArray) -> NDArray:
    """Φx for each of the draws (S, N, ...), in rows with white noise: (S, M, ...)."""
    transform = fit.problem.transform
    columns = transform.to_standard(np.moveaxis(x, 1, 0)).reshape(x.shape[1], -1)
    rows = transform.design.operator.forward(columns)
    return np.moveaxis(rows.reshape(len(rows), len(x), *x.shape[2:]), 0, 1)


def left_open(fit: Fit, groups: list[LikeGroup], x: NDArray) -> int:
    """How many members of the `groups` the data cannot tell from the others."""
    members = np.concatenate([group.members for group in groups])
    spread = (x.std(axis=0) / fit.noise_std).reshape(x.shape[1], -1)
    inflation = spread.max(axis=1) * column_norms(fit)
    return int(np.sum(inflation[members] > INFLATED))


def name_of(fit: Fit, group: LikeGroup) -> str:
    """For example "x[12] and 6 like it"."""
    labels = fit.coords.get("coefficient", np.arange(len(fit.mean)))
    return f"x[{as_text(labels[[group.centre]])[0]}] and {len(group.members) - 1} like it"
