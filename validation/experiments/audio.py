"""Audio in the DCT basis: the phase diagram (Section VI-F) and the table by size (Appendix D)."""

import math
import re
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.fft import dct
from scipy.io import wavfile

from sppsbl.validation.experiments import methods, paper
from sppsbl.validation.experiments.base import CONDITIONS, NOISE_LABELS, Experiment, Setup
from sppsbl.validation.experiments.tables import (
    beside_paper,
    estimate,
    levels,
    mean,
    pivot,
    standard_error,
    summarise,
    to_markdown,
)
from sppsbl.validation.plots.canvas import line_style, panels, plain_log_ticks
from sppsbl.validation.runner import Task, TrialRow
from sppsbl.validation.signals import Example, measure

CLIP_LENGTH = 480  # derived: N in the paper's phase diagram and its plot of convergence
UINT8_SILENCE = 128  # derived: WAV stores 8-bit samples unsigned, around this value
# Guard: past this N the peers, and the paper's prior with its collapsing noise, take hours.
ALL_METHODS_UP_TO = 960
SCALABLE_METHODS = ("SPP-SBL", "PC-SBL", "SBL", "SPP-SBL, default prior", "PC-SBL, default prior")


def read_audio(path: Path) -> NDArray:
    """Return the first channel of a WAV file from its first sound on, up to the largest N."""
    # SciPy warns its caller of tags that hold no sound. This filter matches this module alone, so
    # it can stay. `catch_warnings` would swap the filters of every thread.
    warnings.filterwarnings(
        "ignore", category=wavfile.WavFileWarning, module=re.escape(__name__) + "$"
    )
    try:
        _, samples = wavfile.read(path)
    except Exception as error:  # a damaged file raises almost anything
        raise ValueError(
            f"{path}: cannot be read as WAV ({error}). Export it as PCM WAV."
        ) from None
    if samples.ndim > 1:
        samples = samples[:, 0]
    sound = samples.astype(float)
    if samples.dtype == np.uint8:
        sound -= UINT8_SILENCE
    sound = np.trim_zeros(sound, "f")[: max(paper.AUDIO_SIZES)]
    if len(sound) < CLIP_LENGTH or not np.isfinite(sound).all():
        raise ValueError(
            f"{path}: its first channel must hold at least {CLIP_LENGTH} finite samples of sound."
        )
    return sound.copy()  # a view would keep the whole recording in memory


def audio_example(setup: Setup, n: int, m: int, snr: float, rng: np.random.Generator) -> Example:
    """Return `m` Gaussian measurements, at `snr` dB, of the DCT of the first `n` samples.

    The DCT is scaled to unit power, since the paper's prior depends on the units of x.
    """
    x = dct(setup.data["audio"][:n], norm="ortho")
    return measure(x / np.sqrt(np.mean(x**2)), m, snr, rng)


def _audio_scores(names: list[str], example: Example) -> list[TrialRow]:
    """Return the scores of the methods `names` on one problem, with root NMSE among them."""
    rows = methods.scores(names, "audio", example)
    for row in rows:
        if "nmse" in row:
            row["root_nmse"] = row["nmse"] ** 0.5
    return rows


def phase_cases(setup: Setup) -> list[Task]:
    """Return the grid of M/N from 0.2 to 0.55 and SNR from 10 to 40 dB; if quick, its corners."""
    grid = product(range(20, 56, 5), (10, 20, 30, 40))
    if setup.quick:
        grid = product((20, 55), (10, 40))
    return [{"ratio": percent / 100, "snr": snr} for percent, snr in grid]


def phase_trial(setup: Setup, task: Task) -> list[TrialRow]:
    """Return the scores of the task's methods at one point of the phase diagram."""
    m = round(CLIP_LENGTH * task["ratio"])
    example = audio_example(setup, CLIP_LENGTH, m, task["snr"], setup.rng(task))
    return _audio_scores(methods.names(task), example)


def phase_table(results: pd.DataFrame) -> str:
    """Return root NMSE by method and SNR, averaged over M/N. The paper has only a picture."""
    # A trial's ratios share a seed, so the standard error is that of the trials' averages.
    keys = ["noise", "method", "snr", "trial"]
    trials = results.groupby(keys, sort=False, dropna=False, as_index=False)
    averages = trials[["root_nmse"]].mean()

    summary = partial(estimate, digits=3)
    tables = []
    for condition in CONDITIONS:
        table = pivot(averages, "root_nmse", "method", "snr", summary, noise=condition)
        table = table.rename(index=methods.label).add_suffix(" dB")
        title = f"Root NMSE, averaged over M/N, noise {NOISE_LABELS[condition]}"
        tables.append(to_markdown(table, "method", title))
    return "\n".join([*tables, methods.TABLE_NOTES])


def phase_figure(results: pd.DataFrame) -> Figure:
    """Plot root NMSE over M/N and SNR, in one panel for each method and condition."""
    diagrams = list(product(levels(results, "method"), CONDITIONS))
    figure, axes = panels(math.ceil(len(diagrams) / 4), 4, height=1.8, sharex=True, sharey=True)
    norm = LogNorm(results["root_nmse"].min(), results["root_nmse"].max())
    for ax, (method, condition) in zip(axes, diagrams, strict=False):
        means = pivot(results, "root_nmse", "snr", "ratio", mean, method=method, noise=condition)
        mesh = ax.pcolormesh(means.columns, means.index, means.to_numpy(float), norm=norm)
        ax.set_title(f"{methods.label(method)}\nnoise {NOISE_LABELS[condition]}", fontsize=9)
    for ax in axes[len(diagrams) :]:
        ax.set_visible(False)
    figure.colorbar(mesh, ax=axes, label="root NMSE", shrink=0.5)
    figure.supxlabel("M/N")
    figure.supylabel("SNR (dB)")
    return figure


def size_cases(setup: Setup) -> list[Task]:
    """Return the paper's sizes N that the recording is long enough for; if quick, the first."""
    sizes = [n for n in paper.AUDIO_SIZES if n <= len(setup.data["audio"])]
    if not sizes:
        raise ValueError("The recording has under 960 samples of sound; give a longer one.")
    if setup.quick:
        sizes = sizes[:1]
    return [{"n": n} for n in sizes]


def size_trial(setup: Setup, task: Task) -> list[TrialRow]:
    """Return the scores of the task's methods on one problem with M = N/4, at 15 dB."""
    n = task["n"]
    names = methods.names(task)
    if n > ALL_METHODS_UP_TO:
        names = [name for name in names if name in SCALABLE_METHODS]
    example = audio_example(setup, n, m=n // 4, snr=15, rng=setup.rng(task))
    return _audio_scores(names, example)


def size_table(results: pd.DataFrame) -> str:
    """Return NMSE and root NMSE by method and size, each beside what the paper heads "NMSE"."""

    def summary(values: list[float]) -> str:
        return estimate(values) or "not run"

    quoted = pd.DataFrame(paper.AUDIO, index=list(paper.AUDIO_SIZES)).T
    titles = {"nmse": "NMSE", "root_nmse": "Root NMSE"}
    tables = []
    for score, condition in product(titles, CONDITIONS):
        table = pivot(results, score, "method", "n", summary, noise=condition)
        table = beside_paper(table, quoted)
        table = table.rename(index=methods.label).add_prefix("N = ")
        title = f"{titles[score]}, noise {NOISE_LABELS[condition]}"
        tables.append(to_markdown(table, "method", title))
    return "\n".join([*tables, methods.TABLE_NOTES])


def size_figure(results: pd.DataFrame) -> Figure:
    """Plot root NMSE against N, for the methods that run at every size."""
    figure, axes = panels(1, 2, height=3.8, sharey=True)
    sizes = levels(results, "n")
    for ax, condition in zip(axes, CONDITIONS, strict=True):
        for index, method in enumerate(SCALABLE_METHODS):
            by_size = partial(summarise, results, "root_nmse", "n", method=method, noise=condition)
            means = by_size(mean)
            errors = by_size(standard_error)
            ax.errorbar(sizes, means, errors, label=method, **line_style(index))
        ax.plot(paper.AUDIO_SIZES, paper.AUDIO["SPP-SBL"], "kx", label='paper\'s SPP-SBL "NMSE"')
        ax.set(xscale="log", xlabel="N", ylabel="root NMSE")
        ax.set_title(f"noise {NOISE_LABELS[condition]}")
        plain_log_ticks(ax.xaxis)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


EXPERIMENTS = {
    "audio-phase": Experiment(
        "Error over SNR and measurement ratio (needs --audio)",
        phase_cases,
        phase_trial,
        phase_table,
        phase_figure,
        trials=10,
        slow_trials=2,
        needs="audio",
    ),
    "audio-table": Experiment(
        "Error at N = 960 to 9,600 (needs --audio)",
        size_cases,
        size_trial,
        size_table,
        size_figure,
        trials=5,
        slow_trials=2,
        needs="audio",
    ),
}
