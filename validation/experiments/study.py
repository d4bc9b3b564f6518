"""Not in the paper: EM's error bars against the posterior's, and how sharp the verdict is."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.special import ndtri

from sppsbl.inference.em.solve import solve
from sppsbl.model.arguments import as_problem
from sppsbl.model.checks import ConvergenceWarning
from sppsbl.validation.experiments.base import Experiment, Setup
from sppsbl.validation.experiments.tables import (
    column,
    estimate,
    levels,
    markdown,
    mean_and_error,
    where,
)
from sppsbl.validation.metrics import nmse
from sppsbl.validation.plots.canvas import line_style, panels
from sppsbl.validation.runner import Row, Task
from sppsbl.validation.signals import heteroscedastic

SOURCES = {"em": "fit.std", "adjusted": "fit.adjusted_std", "posterior": "posterior"}
VERDICTS = ("agree", "disagree", "inconclusive")
FAULTS = {
    "shift_all": "all shifted (posterior std)",
    "shift_one": "the largest shifted (posterior std)",
    "rescale": "rescaled (share)",
    "dropped": "weakest block whose loss is seen (share of energy)",
    "missed": "strongest block whose loss is not",
}


def study_trial(setup: Setup, task: Task) -> list[Row]:
    """Default `validate` on one heteroscedastic problem, the noise not given."""
    from sppsbl.inference.mcmc.container import values_of
    from sppsbl.inference.mcmc.sampling import as_plan, run
    from sppsbl.validation.comparison import compare

    rng = setup.rng(task)
    size = {"m": 20, "n": 40, "nonzeros": 8, "blocks": 2} if setup.quick else {}
    Phi, y, truth, noise_std = heteroscedastic(rng, snr=task["snr"], **size)
    problem = as_problem(Phi, y)
    fit = solve(problem)
    plan = as_plan(
        problem, "gibbs", 4, None, None, 500 if setup.quick else None, int(rng.integers(2**31))
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # the verdict tells
        report = compare(fit, run(problem, fit.prior, plan, progress=False))
    x, figures = values_of(report.posterior, "x"), report.figures

    row: Row = {"verdict": report.verdict, "draws": figures["draws"]}
    row |= {"nmse_em": nmse(fit.mean, truth), "nmse_posterior": nmse(x.mean(axis=0), truth)}
    row["second_mode"] = figures["high_noise_share"] > 0.05
    row["noise_covered"] = figures["noise_low"] <= noise_std <= figures["noise_high"]
    for source, std in (
        ("em", fit.std),
        ("adjusted", fit.adjusted_std),
        ("posterior", x.std(axis=0)),
    ):
        for level in (50, 90):
            tails = np.array([0.5 - level / 200, 0.5 + level / 200])
            low, high = (
                np.quantile(x, tails, axis=0)
                if source == "posterior"
                else fit.mean + ndtri(tails)[:, None] * std
            )
            covered = (low <= truth) & (truth <= high)
            row |= {
                f"{source}_{level}_on": covered[truth != 0].mean(),
                f"{source}_{level}_off": covered[truth == 0].mean(),
            }
        ratio = std / x.std(axis=0)
        row |= {
            f"{source}_width_on": np.median(ratio[truth != 0]),
            f"{source}_width_off": np.median(ratio[truth == 0]),
        }
    return [
        row
        | (
            _least_faults(fit.mean, x[:: max(len(x) // 1000, 1)], truth != 0)
            if report.verdict == "agree"
            else {}
        )
    ]


def _least_faults(mean: NDArray, x: NDArray, on: NDArray) -> Row:
    """How far EM's estimate can be spoiled, in several ways, before the verdict turns."""
    from sppsbl.validation.comparison import locate

    def least(direction: NDArray, top: float) -> float:
        low = 0.0
        for _ in range(10):
            middle = (low + top) / 2
            low, top = (low, middle) if locate(mean + middle * direction, x)[1] else (middle, top)
        return top

    std, largest = x.std(axis=0), np.arange(len(mean)) == np.argmax(np.abs(mean))
    block = on * np.cumsum(np.diff(on, prepend=False) & on)
    losses: dict[bool, list[float]] = {True: [], False: []}
    for index in range(1, block.max() + 1):
        spoiled = mean * (block != index)
        losses[bool(locate(spoiled, x)[1])].append(nmse(spoiled, mean))
    return {
        "shift_all": least(std, 4),
        "shift_one": least(std * largest, 16),
        "rescale": least(-mean, 1),
        "dropped": min(losses[True], default=None),
        "missed": max(losses[False], default=None),
        "blocks_seen": len(losses[True]) / block.max(),
    }


def study_table(rows: list[Row]) -> str:
    """Verdicts, errors, coverage and sensitivity, by SNR."""
    snrs = levels(rows, "snr")

    def line(title: str, name: str, show: Callable[[list[Any]], Any]) -> list[Any]:
        return [title, *(show(column(where(rows, snr=snr), name)) for snr in snrs)]

    def share(values: list[Any]) -> str:
        return estimate(values, 2)

    def median(values: list[float]) -> str:
        return f"{np.median(values):.2g}" if values else "none"

    header = ["", *(f"{snr} dB" for snr in snrs)]

    def count(verdict: str, found: list[str]) -> str:
        return f"{found.count(verdict)} of {len(found)}"

    outcome = [line(verdict, "verdict", partial(count, verdict)) for verdict in VERDICTS]
    outcome += [
        line("with a second mode", "second_mode", sum),
        line("noise in its 90% interval", "noise_covered", sum),
    ]
    outcome += [
        line(f"NMSE, {name}", f"nmse_{key}", lambda found: estimate(found, 5))
        for key, name in (("em", "EM"), ("posterior", "posterior mean"))
    ]
    tables = [markdown(header, outcome, "Verdicts and errors")]
    for side in ("on", "off"):
        body = [
            line(f"{level}%, {name}", f"{key}_{level}_{side}", share)
            for level in (50, 90)
            for key, name in SOURCES.items()
        ]
        body += [
            line(f"width of {SOURCES[key]} over the posterior's", f"{key}_width_{side}", share)
            for key in ("em", "adjusted")
        ]
        tables.append(markdown(header, body, f"Coverage of the truth {side} its support"))
    body = [line(title, name, median) for name, title in FAULTS.items()] + [
        line("share of dropped blocks seen", "blocks_seen", share)
    ]
    return "\n".join(
        [
            *tables,
            markdown(header, body, 'The least fault that turns "agree" to "disagree" (medians)'),
        ]
    )


def study_figure(rows: list[Row]) -> Figure:
    """Coverage on the support, and NMSE, against SNR."""
    figure, axes = panels(1, 3, height=3.3)
    snrs = levels(rows, "snr")

    def draw(ax: Any, name: str, key: str, index: int) -> None:
        found = [mean_and_error(column(where(rows, snr=snr), name)) for snr in snrs]
        ax.errorbar(snrs, *np.transpose(found), label=SOURCES[key], **line_style(index))

    for index, key in enumerate(SOURCES):
        for ax, level in zip(axes, (50, 90), strict=False):
            draw(ax, f"{key}_{level}_on", key, index)
            ax.axhline(level / 100, color="black", lw=0.6)
            ax.set(
                xlabel="SNR (dB)", ylabel=f"true non-zeros inside {level}% intervals", ylim=(0, 1)
            )
        if key != "adjusted":
            draw(axes[2], f"nmse_{key}", key, index)
    axes[2].set(xlabel="SNR (dB)", ylabel="NMSE", yscale="log")
    axes[2].legend(axes[2].containers, ["EM", "posterior mean"])
    axes[0].legend()
    return figure


EXPERIMENTS = {
    "study": Experiment(
        "EM against the posterior over SNR: errors, coverage and verdicts (not in the paper)",
        lambda setup: [{"snr": snr} for snr in ((15, 40) if setup.quick else (10, 15, 25, 40))],
        study_trial,
        study_table,
        study_figure,
        trials=30,
    )
}
