"""Audio in the DCT basis: the phase diagram (Section VI-F) and the table by size (Appendix D)."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.fft import dct
from scipy.io import wavfile

from sppsbl.validation.experiments import methods, paper
from sppsbl.validation.experiments.base import (
    CONDITIONS,
    Experiment,
    Setup,
    column,
    estimate,
    levels,
    markdown,
    mean_and_error,
    where,
)
from sppsbl.validation.plots.canvas import line_style, panels, plain_log_ticks
from sppsbl.validation.runner import Task, TrialRow
from sppsbl.validation.signals import Example, measure

# Past this size the peers, and the paper's prior with its collapsing noise, take hours.
ALL_METHODS_UP_TO = 960
LARGE = ("SPP-SBL", "PC-SBL", "SBL", "SPP-SBL, default prior", "PC-SBL, default prior")


def read_audio(path: Path) -> NDArray:
    """The first channel of a WAV file from its first sound on, as much as the experiments use."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", wavfile.WavFileWarning)  # tags that hold no sound
            samples = wavfile.read(path)[1]
    except Exception as error:  # a damaged file raises almost anything
        raise ValueError(
            f"{path}: cannot be read as WAV ({error}). Export it as PCM WAV."
        ) from None
    first = samples if samples.ndim == 1 else samples[:, 0]
    sound = np.trim_zeros(first - 128.0 * (first.dtype == np.uint8), "f")[: paper.AUDIO_SIZES[-1]]
    if len(sound) < 480 or not np.isfinite(sound).all():
        raise ValueError(
            f"{path}: its first channel must hold at least 480 finite samples of sound."
        )
    return sound.astype(float)


def audio_example(setup: Setup, n: int, m: int, snr: float, rng: np.random.Generator) -> Example:
    """The DCT of the first `n` samples, at unit power since the paper's prior depends on units."""
    x = dct(setup.data["audio"][:n], norm="ortho")
    return measure(x / np.sqrt(np.mean(x**2)), m, snr, rng)


def _rooted(rows: list[TrialRow]) -> list[TrialRow]:
    return [row | ({"root_nmse": row["nmse"] ** 0.5} if "nmse" in row else {}) for row in rows]


def phase_cases(setup: Setup) -> list[dict[str, Any]]:
    """M/N from 0.2 to 0.55, and 10 to 40 dB."""
    ratios, snrs = ((20, 55), (10, 40)) if setup.quick else (range(20, 56, 5), (10, 20, 30, 40))
    return [{"ratio": ratio / 100, "snr": snr} for ratio in ratios for snr in snrs]


def phase_trial(setup: Setup, task: Task) -> list[TrialRow]:
    """Every method at N = 480."""
    example = audio_example(setup, 480, round(480 * task["ratio"]), task["snr"], setup.rng(task))
    return _rooted(methods.scores(methods.names(task), "audio", example))


def phase_table(rows: list[TrialRow]) -> str:
    """Root NMSE over the diagram. The paper gives it only as a picture."""

    def cell(**fields: Any) -> str:
        own = where(rows, **fields)
        means = [column(where(own, trial=trial), "root_nmse") for trial in levels(own, "trial")]
        return estimate([float(np.mean(values)) for values in means if values], 3)

    snrs = levels(rows, "snr")
    tables = [
        markdown(
            ["method", *(f"{snr} dB" for snr in snrs)],
            [
                [
                    methods.label(name),
                    *(cell(noise=condition, method=name, snr=snr) for snr in snrs),
                ]
                for name in levels(rows, "method")
            ],
            f"Root NMSE, averaged over M/N, noise {condition}",
        )
        for condition in CONDITIONS
    ]
    return "\n".join([*tables, methods.NOTES])


def phase_figure(rows: list[TrialRow]) -> Figure:
    """One diagram for each method and condition."""
    cases = [(name, condition) for name in levels(rows, "method") for condition in CONDITIONS]
    ratios, snrs, every = levels(rows, "ratio"), levels(rows, "snr"), column(rows, "root_nmse")
    figure, axes = panels(-(-len(cases) // 4), 4, height=1.8, sharex=True, sharey=True)
    norm = LogNorm(min(every), max(every))
    for ax, (name, condition) in zip(axes, cases, strict=False):
        own = where(rows, method=name, noise=condition)
        means = [
            [
                mean_and_error(column(where(own, snr=snr, ratio=ratio), "root_nmse"))[0]
                for ratio in ratios
            ]
            for snr in snrs
        ]
        mesh = ax.pcolormesh(ratios, snrs, means, norm=norm)
        ax.set_title(f"{methods.label(name)}\nnoise {condition}", fontsize=9)
    for ax in axes[len(cases) :]:
        ax.set_visible(False)
    figure.colorbar(mesh, ax=axes, label="root NMSE", shrink=0.5)
    figure.supxlabel("M/N")
    figure.supylabel("SNR (dB)")
    return figure


def size_cases(setup: Setup) -> list[dict[str, Any]]:
    """The paper's sizes that the recording is long enough for."""
    sizes = [n for n in paper.AUDIO_SIZES if n <= len(setup.data["audio"])]
    if not sizes:
        raise ValueError("The recording has under 960 samples of sound; give a longer one.")
    return [{"n": n} for n in sizes[: 1 if setup.quick else None]]


def size_trial(setup: Setup, task: Task) -> list[TrialRow]:
    """M = N/4 at 15 dB."""
    n = task["n"]
    chosen = [name for name in methods.names(task) if n <= ALL_METHODS_UP_TO or name in LARGE]
    return _rooted(
        methods.scores(chosen, "audio", audio_example(setup, n, n // 4, 15, setup.rng(task)))
    )


def size_table(rows: list[TrialRow]) -> str:
    """NMSE and its root, beside what the paper heads "NMSE"."""

    def cell(name: str, n: int, condition: str, measure: str) -> str:
        quoted = (
            f" (paper {paper.AUDIO[name][paper.AUDIO_SIZES.index(n)]})"
            if name in paper.AUDIO
            else ""
        )
        return (
            estimate(column(where(rows, method=name, n=n, noise=condition), measure)) or "not run"
        ) + quoted

    sizes = levels(rows, "n")
    tables = [
        markdown(
            ["method", *(f"N = {n}" for n in sizes)],
            [
                [methods.label(name), *(cell(name, n, condition, measure) for n in sizes)]
                for name in levels(rows, "method")
            ],
            f"{title}, noise {condition}",
        )
        for measure, title in (("nmse", "NMSE"), ("root_nmse", "Root NMSE"))
        for condition in CONDITIONS
    ]
    return "\n".join([*tables, methods.NOTES])


def size_figure(rows: list[TrialRow]) -> Figure:
    """Root NMSE against N."""
    figure, axes = panels(1, 2, height=3.8, sharey=True)
    sizes = levels(rows, "n")
    for ax, condition in zip(axes, CONDITIONS, strict=True):
        for index, name in enumerate(LARGE):
            found = [
                mean_and_error(column(where(rows, method=name, n=n, noise=condition), "root_nmse"))
                for n in sizes
            ]
            ax.errorbar(sizes, *np.transpose(found), label=name, **line_style(index))
        ax.plot(paper.AUDIO_SIZES, paper.AUDIO["SPP-SBL"], "kx", label='paper\'s SPP-SBL "NMSE"')
        ax.set(xscale="log", xlabel="N", ylabel="root NMSE", title=f"noise {condition}")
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
