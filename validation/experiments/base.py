"""The parts of an experiment: its setup, its cases, one trial, and its table and figure."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray

from sppsbl.validation.runner import Task, TrialRow

# Every method runs twice on each problem: given the noise's standard deviation, and not.
CONDITIONS = ("told", "not told")
# The rows and the CSV files hold those values. Tables and figures use these words for them.
NOISE_LABELS = {"told": "given", "not told": "learned"}
# Guard: the first word of every seed, so that no default was tuned on an experiment's problems.
STREAM = 2505


@dataclass(frozen=True)
class Setup:
    """All that a trial may depend on besides its task. It is sent to the workers.

    Attributes:
        seed: The seed of the problems.
        quick: Whether to use fewer and smaller cases.
        data: The user's recording under "audio", or the user's pictures by file name.
    """

    seed: int
    quick: bool
    data: dict[str, NDArray] = field(default_factory=dict)

    def rng(self, task: Task) -> np.random.Generator:
        """Return the generator of a trial's problem, which is the same for every method."""
        return np.random.default_rng([STREAM, self.seed, task["trial"]])


class Experiment(NamedTuple):
    """One experiment that `reproduce` can run.

    Attributes:
        title: The heading of its tables.
        cases: Returns the settings that it varies, such as `{"snr": 10}`, one dict for each case.
        trial: Returns the rows of one task. A task is a case with two more fields: "trial", the
            number of the problem, and "slow", whether to run the slow comparison methods.
        table: Returns Markdown from the rows of all tasks, given as a data frame.
        figure: Returns a figure from the same data frame.
        trials: The default number of problems in each case.
        slow_trials: How many of those the slow methods run by default; None if it has none.
        needs: "audio" or "images", if it cannot run without the user's data.
        audio_is_optional: Whether it uses a recording if there is one, and runs without one too.
    """

    title: str
    cases: Callable[[Setup], list[Task]]
    trial: Callable[[Setup, Task], list[TrialRow]]
    table: Callable[[pd.DataFrame], str]
    figure: Callable[[pd.DataFrame], Figure]
    trials: int
    slow_trials: int | None = None
    needs: str | None = None
    audio_is_optional: bool = False


def one_case(setup: Setup) -> list[Task]:
    """Return the single, empty case of an experiment that varies nothing but the problem."""
    return [{}]
