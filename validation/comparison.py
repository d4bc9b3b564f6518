"""EM against the posterior: can the draws be trusted, do the two agree, and how do they differ?"""

from dataclasses import asdict

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.mcmc.arviz_compat import Draws
from sppsbl.inference.mcmc.container import about, values_of
from sppsbl.inference.mcmc.diagnostics import diagnose
from sppsbl.inference.result import Fit
from sppsbl.inference.support import standing_alone
from sppsbl.model.types import PerSignal
from sppsbl.validation.metrics import srr
from sppsbl.validation.model_check import check_model
from sppsbl.validation.report import Report

# EM must be as near the posterior mean as this share of the draws are.
NEARNESS = 0.95
# This share of EM's coefficients must lie in their central 90% intervals,
MIN_INSIDE = 0.85
# and none may lie more than this many standard deviations beyond its central 99% interval.
MAX_BEYOND = 1.0


def compare(fit: Fit, draws: Draws) -> Report:
    """Judge `fit` against `draws` of the same problem and prior."""
    if not isinstance(fit, Fit):
        raise ValueError("compare takes a Fit first, from sppsbl.fit, and then the draws.")
    _require_one_model(fit, draws)
    learned = fit.problem.noise_std is None
    x, noise_std = (
        draws.posterior[name].transpose("chain", "draw", ...).to_numpy()
        for name in ("x", "noise_std")
    )
    found = diagnose(x, noise_std if learned else None, draws.sample_stats["diverging"].to_numpy())
    figures = {name: value for name, value in found._asdict().items() if name != "faults"}

    x = values_of(draws, "x")
    location, objections = locate(fit.mean, x, separate=bool(fit.problem.batch))
    figures |= location | _error_bars(fit, x) | _hyperparameters(fit, draws)
    check = check_model(fit, draws)
    figures |= check.figures
    if found.faults:
        return Report("inconclusive", found.faults, figures, fit, draws, check.warnings)
    if objections:
        reasons: tuple[str, ...] = (*objections, _advice(fit, figures))
        return Report("disagree", reasons, figures, fit, draws, check.warnings)
    reasons = ("EM's estimate sits where the posterior's mass is.",)
    return Report("agree", reasons, figures, fit, draws, check.warnings)


def _advice(fit: Fit, figures: dict[str, float]) -> str:
    """Which of two estimates that disagree to use: the one that predicts held-out rows better."""
    if not fit.converged:
        return "EM had not converged: raise max_iter."
    ours, theirs = figures["held_out_em"], figures["held_out_posterior"]
    if not ours > 0:
        return "There are too few measurements to tell which predicts better. Trust neither."
    if theirs <= ours and figures["high_noise_share"] <= 0.5:
        return (
            f"The posterior predicts held-out measurements with {theirs / ours:.2g} of EM's error, "
            "so EM may sit at a local optimum: report the posterior."
        )
    choose = "" if fit.selection else " prior='auto' may bring the two together."
    if theirs <= ours:
        return (
            "The posterior calls noise much that EM calls signal, and EM predicts held-out "
            f"measurements no better. Trust neither until noise_std is given.{choose}"
        )
    why = ", which has called signal noise" if figures["high_noise_share"] > 0.5 else ""
    return (
        f"EM predicts held-out measurements with {ours / theirs:.2g} of the error of the "
        f"posterior{why}: use EM's estimate, and not these draws.{choose}"
    )


def locate(
    estimate: NDArray, x: NDArray, separate: bool = False
) -> tuple[dict[str, float], list[str]]:
    """Where `estimate` sits among the draws `x`: figures, and the tests that it fails.

    Of `separate` signals along the last axis, the worst decides each test.
    """
    signals = estimate.shape[-1] if separate else 1
    if np.iscomplexobj(x):
        estimate, x = np.stack([estimate.real, estimate.imag], 1), np.stack([x.real, x.imag], 2)
    index = np.indices(estimate.shape)[0].reshape(-1, signals)
    estimate, x = estimate.reshape(-1, signals), x.reshape(len(x), -1, signals)
    mean, std = x.mean(axis=0), np.maximum(x.std(axis=0), 1e-150)

    radius = np.linalg.norm(std, axis=0)
    distance = np.linalg.norm(estimate - mean, axis=0) / radius
    limit = np.quantile(np.linalg.norm(x - mean, axis=1), NEARNESS, axis=0) / radius
    worst = np.argmax(distance - limit)
    lowest, low, high, highest = np.quantile(x, [0.005, 0.05, 0.95, 0.995], axis=0)
    inside = ((low <= estimate) & (estimate <= high)).mean(axis=0).min()
    beyond = np.maximum(lowest - estimate, estimate - highest) / std
    strays = np.unique(index[beyond > MAX_BEYOND])

    objections = []
    if distance[worst] > limit[worst]:
        objections.append(
            f"EM is {distance[worst]:.2f} posterior radii from the posterior mean; "
            f"{NEARNESS:.0%} of the draws are within {limit[worst]:.2f}."
        )
    if inside < MIN_INSIDE:
        objections.append(f"Only {inside:.0%} of EM's coefficients lie in their 90% intervals.")
    if len(strays):
        listed = ", ".join(map(str, strays[:8])) + (" and more" if len(strays) > 8 else "")
        objections.append(f"EM is far outside the posterior at these coefficients: {listed}.")
    figures = {
        "distance": float(distance[worst]),
        "distance_limit": float(limit[worst]),
        "inside_90": float(inside),
        "strays": len(strays),
    }
    return figures, objections


def _error_bars(fit: Fit, x: NDArray) -> dict[str, float]:
    std = np.maximum(x.std(axis=0), 1e-150)
    ours, theirs = fit.support, standing_alone(fit.problem, x.mean(axis=0), std, z=2.0)
    ratio = fit.std / std
    return {
        "std_ratio_on": _median(ratio[ours]),
        "std_ratio_off": _median(ratio[~ours]),
        "support_em": int(ours.sum()),
        "support_posterior": int(theirs.sum()),
        "support_overlap": srr(ours, theirs) if theirs.any() else float(not ours.any()),
    }


def _hyperparameters(fit: Fit, draws: Draws) -> dict[str, float]:
    noise_std, beta, precision = (
        values_of(draws, name) for name in ("noise_std", "beta", "precision")
    )
    low, middle, high = map(_median, np.quantile(noise_std, [0.05, 0.5, 0.95], axis=0))
    return {
        "noise_em": _median(fit.noise_std),
        "noise_posterior": middle,
        "noise_low": low,
        "noise_high": high,
        "high_noise_share": float(np.max(np.mean(noise_std > 2 * fit.noise_std, axis=0))),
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
    recorded, ours = about(draws), fit.problem.fingerprints()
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
