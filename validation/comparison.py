"""EM against the posterior: can the draws be trusted, do the two agree, and how do they differ?"""

from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.chains.arviz_compat import Draws
from sppsbl.inference.linear.support import is_significant
from sppsbl.inference.results.approximation import Approximation
from sppsbl.inference.results.container import about, diagnostics_of, effects_in, values_of
from sppsbl.inference.results.description import counted
from sppsbl.inference.results.fit import Fit
from sppsbl.inference.results.spaces import LEAST_SPREAD
from sppsbl.model.base.scalars import PerSignal
from sppsbl.model.data.problem import fingerprints
from sppsbl.validation.agreement import SIGNIFICANT_Z, judge_fast_posterior, judge_fit
from sppsbl.validation.metrics import srr
from sppsbl.validation.model_check import check_model, head_to_head
from sppsbl.validation.report import Report


def compare(result: Fit | Approximation, draws: Draws) -> Report:
    """Judge a fit or a fast posterior against `draws` of the same problem and prior."""
    if not isinstance(result, Fit | Approximation):
        raise ValueError("compare takes a Fit first, or an Approximation, and then the draws.")
    quick = result if isinstance(result, Approximation) else None
    fit = result if isinstance(result, Fit) else result.fit
    _require_one_model(fit, draws)
    diagnostics = diagnostics_of(draws, fit.problem)
    x = values_of(draws, "x")
    if quick:
        judgement = judge_fast_posterior(quick, x, effects_in(draws))
    else:
        judgement = judge_fit(fit, x, effects_in(draws))
    check = check_model(fit, draws)

    figures = {name: value for name, value in diagnostics._asdict().items() if name != "faults"}
    figures |= judgement.figures
    figures |= _error_bars(fit, result.std, x)
    figures |= _hyperparameters(fit, result, draws)
    figures |= check.figures

    def report(verdict: Any, *reasons: str) -> Report:
        return Report(verdict, reasons, figures, fit, draws, check.warnings, quick)

    if diagnostics.faults:
        return report("inconclusive", *diagnostics.faults)
    if quick and judgement.objections:
        advice = "Use the draws, which it only stands in for."
        return report("disagree", *judgement.objections, advice)
    if judgement.objections:
        if fit.converged and figures.get("held_out_em", 0) > 0:
            figures |= head_to_head(fit, draws)
        return report("disagree", *judgement.objections, _advice(fit, figures))
    return report("agree", *_what_agrees(quick, figures))


def _what_agrees(quick: Approximation | None, figures: dict[str, float]) -> list[str]:
    """Return the reasons for the verdict "agree", with what that verdict does not cover."""
    if quick and quick.notes:
        return [
            "The fast posterior matches the draws' means and standard deviations, in the signal "
            "and in the fitted values.",
            "Its coefficients in the basis are imprecise, as its note says, and were not judged. "
            "Take them from the draws.",
        ]
    if quick:
        return ["The fast posterior matches the draws' means and standard deviations."]
    if figures.get("left_open"):
        coefficients = counted(figures["left_open"], "coefficient")
        return [
            "EM and the posterior agree on what the data determine: the fitted values Φx, and the "
            "sum over each group of collinear columns.",
            f"Within those groups, the data poorly determine the size of {coefficients}. EM's "
            "split of each sum is only one of many, so take single coefficients and their error "
            "bars from the draws.",
        ]
    return ["EM's estimate lies in the bulk of the posterior."]


def _advice(fit: Fit, figures: dict[str, float]) -> str:
    """Say which of two estimates that disagree to use: the better predictor of held-out rows."""
    if not fit.converged:
        return "EM had not converged: raise max_iter."
    if "held_out_em" not in figures:
        return "The problem is too large to tell here which predicts held-out measurements better."
    if "held_out_ratio" not in figures:
        return "There are too few measurements to tell which predicts better. Trust neither."
    ratio = figures["held_out_ratio"]  # the posterior's error over EM's
    error = figures["held_out_ratio_error"]
    choose = "" if fit.selection else " prior='auto' may bring the two together."
    calls_it_noise = figures["high_noise_share"] > 0.5
    if ratio - 2 * error > 1 or (ratio > 1 and calls_it_noise):
        why = ", whose noise level has absorbed signal" if calls_it_noise else ""
        return (
            f"On held-out measurements, EM has {1 / ratio:.2g} times the error of the "
            f"posterior{why}: use EM's estimate, and not these draws.{choose}"
        )
    if calls_it_noise:
        return (
            "The posterior attributes to noise much of EM's signal, and EM predicts held-out "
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


def _error_bars(fit: Fit, claimed: NDArray, x: NDArray) -> dict[str, float]:
    """Return the figures that compare the `claimed` std and EM's support with the draws `x`."""
    std = np.maximum(x.std(axis=0).astype(float), LEAST_SPREAD)
    is_joint = fit.problem.data.layout == "joint"
    em_support = fit.support
    posterior_support = is_significant(x.mean(axis=0), std, SIGNIFICANT_Z, is_joint)
    if posterior_support.any():
        overlap = srr(em_support, posterior_support)
    else:
        overlap = float(not em_support.any())
    ratio = claimed / std
    return {
        "std_ratio_on": _median(ratio[em_support]),
        "std_ratio_off": _median(ratio[~em_support]),
        "support_em": int(em_support.sum()),
        "support_posterior": int(posterior_support.sum()),
        "support_overlap": overlap,
    }


def _hyperparameters(fit: Fit, result: Fit | Approximation, draws: Draws) -> dict[str, float]:
    """Return the figures on the noise, β and λ. Of several values, each is the median."""
    noise_std = values_of(draws, "noise_std")
    low, middle, high = map(_median, np.quantile(noise_std, [0.05, 0.5, 0.95], axis=0))
    high_noise_shares = np.mean(noise_std > 2 * fit.noise_std, axis=0)
    figures = {
        "noise_em": _median(result.noise_std),
        "noise_posterior": middle,
        "noise_low": low,
        "noise_high": high,
        "high_noise_share": float(np.max(high_noise_shares)),
    }
    if "precision" not in draws.posterior:  # reduced draws
        return figures
    beta = values_of(draws, "beta")
    return figures | {
        "beta_em": _median(fit.beta),
        "beta_posterior": _median(beta),
        "beta_inside_90": _share_inside(fit.beta, beta),
        "precision_inside_90": _share_inside(fit.precision, values_of(draws, "precision")),
    }


def _share_inside(estimate: NDArray, draws: NDArray) -> float:
    """Return the share of `estimate` inside the central 90% intervals of its `draws`."""
    if not estimate.size:
        return np.nan
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return float(np.mean((low <= estimate) & (estimate <= high)))


def _median(values: PerSignal) -> float:
    """Return the median of all `values`, or NaN if there are none."""
    return float(np.median(values)) if np.size(values) else np.nan


def _require_one_model(fit: Fit, draws: Draws) -> None:
    """Refuse a fit and draws that differ in their data, their options or their prior."""
    recorded = about(draws)
    of_fit = fingerprints(fit.problem)
    of_draws = recorded["fingerprints"]
    differing = [name for name in of_fit | of_draws if of_fit.get(name) != of_draws.get(name)]
    if differing:
        raise ValueError(
            f"The fit and the draws are of different data or models: "
            f"they differ in {', '.join(differing)}. "
            "Give fit and sample the same arguments, or use validate."
        )
    for name, value in asdict(fit.prior).items():
        # Priors set from the data may differ by rounding between machines.
        if not np.allclose(value, recorded["prior"][name], rtol=1e-6, atol=0):
            raise ValueError(
                f"The fit and the draws have different priors: {name} is {value} and "
                f"{recorded['prior'][name]}. Sample with prior=fit.prior, or use validate."
            )
