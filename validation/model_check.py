"""Does the model suit the data? EM and the posterior can agree, and both be wrong."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.checks.columns import COHERENT
from sppsbl.inference.checks.residuals import unlike_noise
from sppsbl.inference.checks.review import sentences_of
from sppsbl.inference.choice.selection import Selection
from sppsbl.inference.draws.container import values_of
from sppsbl.inference.em.solve import as_settings
from sppsbl.inference.fitting import choose
from sppsbl.inference.linear.exact import exact_solvers
from sppsbl.inference.linear.held_out import held_out
from sppsbl.inference.mcmc.arviz_compat import Draws
from sppsbl.inference.progress import Progress
from sppsbl.inference.results.fit import Fit
from sppsbl.inference.threads import one_blas_thread
from sppsbl.inference.workers import Workers
from sppsbl.model.linear_model import LinearModel
from sppsbl.model.row_map import RowMap
from sppsbl.model.scalars import abs2, half

CLEARLY_BETTER = 0.7  # a rival's held-out error over the fit's
DRAWS_USED = 200


class ModelCheck(NamedTuple):
    """What speaks against the model, and the figures behind it."""

    warnings: tuple[str, ...]
    figures: dict[str, float]


def check_model(fit: Fit, draws: Draws) -> ModelCheck:
    """The fit's own warnings, the posterior's leave-one-out residuals, and rival priors."""
    # Columns that are alike do not speak against the model, and the draws allow for them.
    sentences = [sentence for sentence in fit.warnings if COHERENT not in sentence]
    if "precision" not in draws.posterior:  # lean draws, of a problem too large to factor
        return ModelCheck(tuple(sentences), {})
    figures = _predictions(fit, draws)
    (data, transform, _), findings, largest = fit.problem, [], 0.0
    rows = transform.residual_rows
    for model, precision, noise_std in _models(fit, draws):
        missed, variance = leave_one_out(rows, model, precision, noise_std)
        z = missed / np.sqrt(variance)[:, None]
        free = np.sum(np.median(noise_std) ** 2 / variance / rows.column_power)
        findings.append(unlike_noise(z, free, transform.row_numbers[: len(z)]))
        largest = max(largest, np.abs(z).max())
    for sentence in sentences_of(findings, data.separate):
        remedy = sentence.split(". ", 1)[1]
        if not any(remedy in said for said in sentences):
            sentences.append(sentence)

    if figures["held_out_rival"] < CLEARLY_BETTER * figures["held_out_em"]:
        ratio = figures["held_out_rival"] / figures["held_out_em"]
        sentences.append(
            f"Another prior predicts held-out measurements with {ratio:.2g} of this one's error. "
            "Pass prior='auto'."
        )
    return ModelCheck(tuple(sentences), figures | {"largest_residual": float(largest)})


def leave_one_out(
    rows: RowMap, model: LinearModel, precision: NDArray, noise_std: NDArray
) -> tuple[NDArray, NDArray]:
    """Each y less its prediction from the others (K, L), and that prediction's variance (K,).

    The K rows are those from which `rows` leads to the model's.
    `precision` (S, N) and `noise_std` (S,) are draws given all of y. Weights of 1/p(y_m | the
    others, the draw) make them draws given the others; the largest are capped (Ionides 2008).
    """
    (solver,), k = exact_solvers(model.Phi, [model.y]), half(model.y)
    with one_blas_thread():
        pairs = zip(precision, noise_std**2, strict=True)
        each = [held_out(rows, model.Phi, solver, lam, noise)[:2] for lam, noise in pairs]
    solved, diagonal = (np.array(part) for part in zip(*each, strict=True))
    missed = solved / diagonal[..., None]
    surprise = k * (abs2(missed) * diagonal[..., None] - np.log(diagonal)[..., None]).sum(axis=2)
    weights = np.exp(surprise - surprise.max(axis=0))
    weights = np.minimum(weights, weights.mean(axis=0) * np.sqrt(len(weights)))
    weights /= weights.sum(axis=0)
    mean = np.einsum("sm,sml->ml", weights, missed)
    return mean, np.sum(weights * (1 / diagonal + abs2(missed - mean).mean(axis=2)), axis=0)


def _predictions(fit: Fit, draws: Draws) -> dict[str, float]:
    """Mean square errors on held-out rows over y's power: EM's, a rival's and the posterior's."""
    selection = fit.selection or _rivals(fit)
    errors = [
        abs2(leave_one_out(RowMap(len(model.y)), model, *drawn)[0]).mean() / model.power
        for model, *drawn in _models(fit, draws)
    ]
    ours = selection.winner if fit.selection else selection[0]
    return {
        "held_out_em": ours.held_out_error or np.nan,
        "held_out_rival": selection.winner.held_out_error or np.nan,
        "held_out_posterior": float(np.mean(errors)),
    }


def _rivals(fit: Fit) -> Selection:
    settings = as_settings(fit.problem.models[0], method=fit.method, seed=fit.seed)
    return choose(fit.problem, fit.prior, settings, Workers(None, Progress(False, ""))).selection


def _models(fit: Fit, draws: Draws) -> Iterator[tuple[LinearModel, NDArray, NDArray]]:
    """Each standard model, with draws of its λ (S, N) and its noise (S,).

    A robust model's weights are held at the fit's.
    """
    data, transform, models = fit.problem
    precision, noise_std = values_of(draws, "precision"), values_of(draws, "noise_std")
    used = np.flatnonzero(np.isfinite(precision.reshape(len(precision), -1)).all(axis=1))
    used = used[:: -(-len(used) // DRAWS_USED) or 1]
    precision = transform.to_standard(precision[used], -2, axis=1)
    return zip(models, data.each(precision), data.each(noise_std[used]), strict=True)
