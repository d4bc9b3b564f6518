"""What an experiment is made of; and its rows as means, standard errors and Markdown."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from sppsbl.validation.runner import Task, TrialRow

CONDITIONS = ("told", "not told")  # what every method knows of the noise
STREAM = 2505  # keeps these problems apart from those on which any default was tuned


@dataclass(frozen=True)
class Setup:
    """All that a trial may depend on besides its task. It travels to the workers."""

    seed: int
    quick: bool
    data: dict[str, NDArray] = field(default_factory=dict)  # the audio, or the images by name

    def rng(self, task: Task) -> np.random.Generator:
        """The generator of a trial's problem, which is the same for every method."""
        return np.random.default_rng([STREAM, self.seed, task["trial"]])


class Experiment(NamedTuple):
    """`trial` runs once for each case and trial number; `table` and `figure` take all its rows."""

    title: str
    cases: Callable[[Setup], list[dict[str, Any]]]
    trial: Callable[[Setup, Task], list[TrialRow]]
    table: Callable[[list[TrialRow]], str]
    figure: Callable[[list[TrialRow]], Figure]
    trials: int
    slow_trials: int | None = None  # of the slow methods, if it has any
    needs: str | None = None  # "audio" or "images"


def one_case(setup: Setup) -> list[dict[str, Any]]:
    """For an experiment that varies nothing but the trial."""
    return [{}]


def where(rows: list[TrialRow], **fields: Any) -> list[TrialRow]:
    """The rows that have these values."""
    return [row for row in rows if all(row.get(name) == value for name, value in fields.items())]


def levels(rows: list[TrialRow], name: str) -> list[Any]:
    """The values of a field, in the order in which they first appear."""
    return list(dict.fromkeys(row[name] for row in rows if name in row))


def column(rows: list[TrialRow], name: str) -> list[Any]:
    """A field of every row that has it."""
    return [row[name] for row in rows if row.get(name) is not None]


def mean_and_error(values: Sequence[float]) -> tuple[float, float]:
    """The mean and its standard error; NaN where there are too few values."""
    count = len(values)
    mean = float(np.mean(values)) if count else np.nan
    return mean, float(np.std(values, ddof=1) / np.sqrt(count)) if count > 1 else np.nan


def estimate(values: Sequence[float], digits: int = 4, sign: str = "") -> str:
    """ "mean ± standard error"."""
    mean, error = mean_and_error(values)
    if not len(values):
        return ""
    return f"{mean:{sign}.{digits}f}" + (f" ± {error:.{digits}f}" if len(values) > 1 else "")


def paired(rows: list[TrialRow], others: list[TrialRow], name: str) -> list[float]:
    """`rows` less `others`, on the trials that both finished."""
    base = {row["trial"]: row[name] for row in others if name in row}
    return [row[name] - base[row["trial"]] for row in rows if name in row and row["trial"] in base]


def markdown(header: Sequence[Any], body: Iterable[Sequence[Any]], title: str = "") -> str:
    """A table whose columns line up as plain text too."""
    cells = [[_escaped(cell) for cell in row] for row in [header, *body]]
    widths = [max(map(len, entries)) for entries in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells]
    return (f"### {title}\n\n" if title else "") + "\n".join(lines) + "\n"


def failures(rows: list[TrialRow]) -> str:
    """A table of what failed and how often, or a line to say that nothing did."""
    failed = [
        (row.get("method", "the whole trial"), row["error"]) for row in rows if "error" in row
    ]
    if not failed:
        return "No method failed on any trial.\n"
    body = [(*pair, failed.count(pair)) for pair in dict.fromkeys(failed)]
    return markdown(["method", "error", "times"], body, "Failures, which the means above leave out")


def _escaped(cell: Any) -> str:
    """Names of users' files stay text."""
    return "".join(f"\\{c}" if c in "\\|<>[]`*&" else c for c in " ".join(str(cell).split()))
