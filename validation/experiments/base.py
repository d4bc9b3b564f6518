"""What an experiment is made of."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from sppsbl.validation.runner import Row, Task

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
    trial: Callable[[Setup, Task], list[Row]]
    table: Callable[[list[Row]], str]
    figure: Callable[[list[Row]], Figure]
    trials: int
    slow_trials: int | None = None  # of the slow methods, if it has any
    needs: str | None = None  # "audio" or "images"


def one_case(setup: Setup) -> list[dict[str, Any]]:
    """For an experiment that varies nothing but the trial."""
    return [{}]
