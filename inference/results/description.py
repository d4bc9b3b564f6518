"""Results in words: rows of names and values, as plain text and as HTML."""

import html
import textwrap
from typing import cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sppsbl.inference.choice.selection import BasisSelectionEntry, Selection
from sppsbl.model.base.scalars import PerSignal
from sppsbl.model.coupling import MATRIX_NAME
from sppsbl.model.data.problem import Problem
from sppsbl.model.data.row_positions import placing_labels, row_positions
from sppsbl.model.prior import Prior

Rows = list[tuple[str, str]]


def text_table(title: str, rows: Rows, width: int = 10) -> str:
    """Return a titled table as text, with the names in a column of this `width`."""
    lines = [title]
    for name, value in rows:
        first_indent = f"  {name:<{width}} "
        indent = " " * (width + 3)
        lines.append(
            textwrap.fill(value, 100, initial_indent=first_indent, subsequent_indent=indent)
        )
    return "\n".join(lines)


def html_table(title: str, rows: Rows) -> str:
    """Return a titled table as HTML, with all its text escaped."""
    body = ""
    for name, value in rows:
        body += f'<tr><th style="text-align:left">{html.escape(name)}</th>'
        body += f'<td style="text-align:left">{html.escape(value)}</td></tr>'
    return f"<p><b>{html.escape(title)}</b></p><table>{body}</table>"


def counted(count: float, noun: str) -> str:
    """Write a count with its noun, as in "1 group" and "3 groups"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count} {noun}s"


def span(values: ArrayLike) -> str:
    """Write one number, or the range of several, as in "0.1 to 0.3"."""
    low = np.asarray(values).min()
    high = np.asarray(values).max()
    return f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"


def with_error(mean: PerSignal | complex, std: PerSignal, is_from_em: bool = False) -> str:
    """Write an effect as "mean ± std", if y has one column."""
    if np.ndim(mean):
        return "one for each column"
    text = f"{mean:.3g} ± {std:.2g}"
    if is_from_em:
        text += " (EM's error bar, which is often too narrow)"
    return text


def size_of(problem: Problem) -> str:
    """Write the problem's size, as in "80 measurements, 162 coefficients, 5 joint snapshots"."""
    data = problem.data
    text = f"{len(data.y)} measurements, {problem.models[0].shape[1]} coefficients"
    nouns = {"joint": "joint snapshots", "separate": "separate signals", "image": "image columns"}
    if data.layout in nouns:
        text += f", {data.y.shape[1]} {nouns[data.layout]}"
    return text


def noise_of(problem: Problem, noise_std: PerSignal) -> str:
    """Write the noise's standard deviation, and whether it was given or learned."""
    given = problem.data.noise_std
    if given is None:
        return f"{span(noise_std)} (learned)"
    if any((model.noise_std or 0) ** 2 < model.least_noise for model in problem.models):
        return f"{span(noise_std)} (the least that rounding allows; {span(given)} was given)"
    return f"{span(noise_std)} (given)"


def numbers_of(prior: Prior) -> str:
    """Write the six hyperparameters, as in "a=0.1, b=0.002, ..."."""
    return ", ".join(f"{name}={span(value)}" for name, value in vars(prior).items())


def choice_of(selection: Selection) -> str:
    """Write which candidate "auto" chose, and its lead over the default."""
    winner = selection.winner
    among = f"the best of {len(selection)} candidates"
    if winner is selection[0]:
        return f"the default prior, {among}"
    chosen = f"reach {winner.reach}, β near {winner.beta:.2g}" if winner.reach else "no coupling"
    if winner.coupling == MATRIX_NAME:
        chosen = f"your matrix, with a = {winner.a:.2g}"
    if isinstance(winner, BasisSelectionEntry) and winner.basis:
        chosen = f"{winner.basis} with {chosen}"
    lead = f"it leads the default by {winner.score:.1f} nats, in cross-validation and evidence"
    return f"{chosen}, {among}; {lead}"


def basis_of(problem: Problem, selection: Selection | None = None) -> Rows:
    """Return the table's row on the basis, which says where the answer is; none if it is x."""
    name = problem.data.basis_name
    if name is not None:
        return [("basis", f"{name}; the estimate is `signal`, and `mean` holds its coefficients")]
    if selection is None or not selection.names_bases:
        return []
    if all(entry.basis is None for entry in cast(list[BasisSelectionEntry], selection)):
        reason = "none suits these options"
    else:
        reason = "none did clearly better"
    return [("basis", f"{reason}; the estimate is `signal`, which equals `mean`")]


def background_of(problem: Problem, background: NDArray) -> str:
    """Write how far the fitted `background` drifts, and over what length of the rows."""
    data, transform, _ = problem
    if transform.drift is None:
        return "flat; a drift would not clearly improve the fit"
    length = transform.drift.kernel.length * row_positions(data).max()
    labels = placing_labels(data)
    if labels is None:
        in_words = f"{length:.3g} rows, which are taken to be evenly spaced"
    elif labels.dtype.kind in "mM":
        in_words = _duration(length)
    else:
        in_words = f"{length:.3g} in the units of the rows' labels"
    return (
        f"smooth, with a standard deviation of {span(background.std(axis=0))} over the rows and a "
        f"correlation length of {in_words}"
    )


def _duration(seconds: float) -> str:
    """Write a duration in the largest unit of which it is two or more, as in "3.5 days"."""
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} seconds"


def options_of(problem: Problem) -> Rows:
    """Return the table's rows on measurements that were left out, and on the options in use."""
    data = problem.data
    row_map = problem.transform.rows
    parts_per_row = 2 if data.real else 1
    missing = int(data.missing.sum())
    redundant = row_map.count - row_map.white_rows - missing * parts_per_row

    left_out = []
    if missing:
        left_out.append(f"{missing} missing rows")
    if redundant:
        noun = "real or imaginary parts" if data.real else "rows"
        left_out.append(f"{redundant} {noun} with no noise of their own")

    options = [name for name in ("positive", "real", "standardize") if getattr(data, name)]
    if data.noise_cov is not None:
        options.append("noise_cov")

    rows = []
    if left_out:
        rows.append(("left out", ", ".join(left_out)))
    if options:
        rows.append(("options", ", ".join(options)))
    return rows
