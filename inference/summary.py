"""Results in words: rows of names and values, as plain text and as HTML."""

import html
import textwrap
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from sppsbl.inference.checks.residuals import listed
from sppsbl.model.prior import Hyper

if TYPE_CHECKING:
    from sppsbl.inference.choice.selection import Selection
    from sppsbl.inference.ep.result import Approximation
    from sppsbl.inference.result import Fit

Rows = list[tuple[str, str]]


def fit_rows(fit: "Fit") -> Rows:
    """What a printed fit says."""
    problem = fit.problem
    several = {"single": "", "joint": "joint snapshots", "separate": "separate signals"}
    kind = several.get(problem.layout, "image columns")
    size = f"{len(problem.y)} measurements, {problem.shape[1]} coefficients"
    ending = "converged in" if fit.converged else "NOT converged after"
    source = "learned" if problem.noise_std is None else "given"
    prior = (f"{name}={span(getattr(fit.prior, name))}" for name in Hyper._fields)
    return [
        ("problem", size + (f", {problem.y.shape[1]} {kind}" if kind else "")),
        *_options(fit),
        ("EM", f"{ending} {fit.n_iter} iterations ({fit.coupling}, {fit.update} update)"),
        ("support", f"{fit.support.sum()} of {fit.support.size} coefficients"),
        ("noise std", f"{span(fit.noise_std)} ({source})"),
        ("variances", "exact" if fit.method == "exact" else f"estimated ({fit.variances})"),
        ("prior", ", ".join(prior)),
        *([("chosen", _choice(fit.selection))] if fit.selection else []),
        *(("warning", sentence) for sentence in fit.warnings),
    ]


def approximation_rows(quick: "Approximation") -> Rows:
    """What a printed fast posterior says."""
    fit, names = quick.fit, {"ep": "expectation propagation", "gibbs": "short Gibbs chains"}
    of_fit = dict(fit_rows(fit))
    source = "learned" if fit.problem.noise_std is None else "given"
    widening = np.linalg.norm(quick.std) / np.linalg.norm(fit.std)
    return [
        ("problem", of_fit["problem"]),
        ("method", names[quick.method]),
        ("error bars", f"{widening:.2g} times EM's, over all coefficients"),
        ("noise std", f"{span(quick.noise_std)} ({source})"),
        ("prior", of_fit["prior"]),
        *(("warning", sentence) for sentence in quick.warnings + fit.warnings),
    ]


def text_table(title: str, rows: Rows, width: int = 10) -> str:
    """A titled table, with names in a column of this `width`."""
    indent = " " * (width + 3)
    lines = (
        textwrap.fill(value, 100, initial_indent=f"  {name:<{width}} ", subsequent_indent=indent)
        for name, value in rows
    )
    return "\n".join([title, *lines])


def html_table(title: str, rows: Rows) -> str:
    """A titled table, with all its text escaped."""
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    body = "".join(
        f"<tr>{cell('th', html.escape(name))}{cell('td', html.escape(value))}</tr>"
        for name, value in rows
    )
    return f"<p><b>{html.escape(title)}</b></p><table>{body}</table>"


def span(values: ArrayLike) -> str:
    """One number, or the range of several."""
    low, high = np.asarray(values).min(), np.asarray(values).max()
    return f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"


def _choice(selection: "Selection") -> str:
    winner, default = selection.winner, selection[0]
    if winner is default or not (winner.held_out_error and default.held_out_error):
        return f"the default, of {len(selection)} candidates"
    tied = f"reach {winner.reach}, β near {winner.beta:.2g}" if winner.reach else "no coupling"
    return (
        f"{tied}, of {len(selection)} candidates; its held-out error is "
        f"{winner.held_out_error / default.held_out_error:.2g} of the default's"
    )


def _options(fit: "Fit") -> Rows:
    problem, rows = fit.problem, []
    missing = int(np.isnan(problem.y.reshape(len(problem.y), -1)[:, 0]).sum())
    idle = len(problem.user_y) - problem.row_map.white_rows - missing * (1 + problem.real)
    unit = "real or imaginary parts" if problem.real else "rows"
    left_out = [f"{missing} missing rows"] * bool(missing)
    left_out += [f"{idle} {unit} with no noise of their own"] * bool(idle)
    flags = [name for name in ("real", "standardize") if getattr(problem, name)]
    flags += ["noise_cov"] * (problem.noise_cov is not None)
    rows += [("left out", ", ".join(left_out))] * bool(left_out)
    rows += [("options", ", ".join(flags))] * bool(flags)
    if problem.robust:
        doubtful = np.flatnonzero(fit.doubtful)
        rows.append(("doubtful", listed("row", doubtful) if len(doubtful) else "no row"))
    if problem.intercept:
        baseline = fit.intercept if np.ndim(fit.intercept) == 0 else None
        shown = (
            "one for each column"
            if baseline is None
            else f"{baseline:.3g} ± {fit.intercept_std:.2g}"
        )
        rows.append(("intercept", shown))
    if problem.covariates is not None:
        rows.append(("covariates", str(problem.covariates.shape[1])))
    return rows
