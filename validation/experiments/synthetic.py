"""The three synthetic tables, their run times, and the success rate (Sections VI-A to VI-D)."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sppsbl.model.prior import Prior
from sppsbl.validation import signals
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
    one_case,
    paired,
    where,
)
from sppsbl.validation.experiments.methods import BOUND, NOTES, PAPER, REFERENCE, label
from sppsbl.validation.metrics import nmse
from sppsbl.validation.plots.canvas import EM, legend_above, line_style, panels, plain_log_ticks
from sppsbl.validation.runner import Task, TrialRow

FAMILIES: dict[str, Any] = {
    "heteroscedastic": signals.heteroscedastic,
    "multi-pattern": signals.multi_pattern,
    "chain": signals.markov_chain,
}
THRESHOLDS = (1e-5, 1e-4)
SUCCESS_METHODS = {
    **{
        f"SPP-SBL, c = {c}": PAPER | {"prior": Prior(1e-4, 1e-4, c, 1, 1e-4, 1e-4)}
        for c in (2, 5, 10)
    },
    **{
        f"fixed β = {beta}": PAPER | {"coupling": "pc-sbl", "beta": beta} for beta in (0, 0.5, 1, 5)
    },
}


def family_trial(family: str, setup: Setup, task: Task) -> list[TrialRow]:
    """Every method on one problem of `family`."""
    chosen = methods.names(task) + [BOUND] * (not task["slow"])
    return methods.scores(chosen, family, FAMILIES[family](setup.rng(task)))


def family_table(family: str, rows: list[TrialRow]) -> str:
    """One table for each condition, with the paper's row beside ours."""
    header = [
        "method",
        "NMSE",
        "less SPP-SBL, paired",
        "correlation",
        "SRR",
        "trials",
        "failed",
        "paper: NMSE, corr., SRR",
    ]
    quoted = {
        name: ", ".join(f"{value:.4f}" for value in row)
        for name, row in paper.SYNTHETIC[family].items()
    }
    tables = []
    for condition in CONDITIONS:
        body, reference = [], where(rows, noise=condition, method=REFERENCE)
        for method in levels(rows, "method"):
            own = where(rows, noise=condition, method=method)
            difference = (
                "" if method == REFERENCE else estimate(paired(own, reference, "nmse"), sign="+")
            )
            others = (estimate(column(own, name), 3) for name in ("correlation", "srr"))
            body.append(
                [
                    label(method),
                    estimate(column(own, "nmse")),
                    difference,
                    *others,
                    len(own),
                    len(column(own, "error")),
                    quoted.get(method, ""),
                ]
            )
        tables.append(markdown(header, body, f"Noise {condition}"))
    return "\n".join([*tables, NOTES])


def dots(
    rows: list[TrialRow], measure: str, axis_label: str, quoted: dict[str, float], axes: Any
) -> None:
    """Each method's mean and standard error, one panel for each condition."""
    names = levels(rows, "method")
    for ax, condition in zip(axes, CONDITIONS, strict=True):
        found = [
            mean_and_error(column(where(rows, noise=condition, method=name), measure))
            for name in names
        ]
        mean, error = np.transpose(found)
        ax.errorbar(
            mean, list(map(label, names)), xerr=error, fmt="o", color=EM, ms=5, label="measured"
        )
        ax.plot(
            [quoted.get(name, np.nan) for name in names], range(len(names)), "kx", label="paper"
        )
        ax.set(
            xscale="log", xlabel=f"{axis_label}, noise {condition}", ylim=(len(names) - 0.5, -0.5)
        )
        ax.grid(axis="y", lw=0.3)
    plain_log_ticks(*(ax.xaxis for ax in axes))
    legend_above(axes[-1])


def family_figure(family: str, rows: list[TrialRow]) -> Figure:
    """NMSE by method."""
    figure, axes = panels(1, 2, height=4.6, sharex=True, sharey=True)
    dots(
        rows, "nmse", "NMSE", {name: row[0] for name, row in paper.SYNTHETIC[family].items()}, axes
    )
    return figure


def runtime_trial(setup: Setup, task: Task) -> list[TrialRow]:
    """Seconds, on one BLAS thread."""
    family = task["family"]
    return methods.scores(
        methods.names(task), family, FAMILIES[family](setup.rng(task)), timed=True
    )


def runtime_table(rows: list[TrialRow]) -> str:
    """Seconds by method and family; the paper's are of MATLAB on another machine."""

    def cell(method: str, index: int, condition: str) -> str:
        own = where(rows, method=method, family=list(FAMILIES)[index], noise=condition)
        quoted = f" (paper {paper.SECONDS[method][index]})" if method in paper.SECONDS else ""
        return estimate(column(own, "seconds")) + quoted

    return "\n".join(
        markdown(
            ["seconds", *FAMILIES],
            [
                [label(method), *(cell(method, i, condition) for i in range(3))]
                for method in levels(rows, "method")
            ],
            f"Noise {condition}",
        )
        for condition in CONDITIONS
    )


def runtime_figure(rows: list[TrialRow]) -> Figure:
    """Seconds by method, one row of panels for each family."""
    figure, axes = panels(3, 2, height=3.6, sharex=True, sharey=True)
    for index, family in enumerate(FAMILIES):
        quoted = {name: row[index] for name, row in paper.SECONDS.items()}
        dots(
            where(rows, family=family),
            "seconds",
            f"seconds ({family})",
            quoted,
            axes[2 * index :][:2],
        )
    return figure


def success_trial(setup: Setup, task: Task) -> list[TrialRow]:
    """NMSE at 50 dB and one measurement ratio."""
    example = signals.heteroscedastic(setup.rng(task), m=round(162 * task["ratio"]), snr=50)
    Phi, y, x, noise_std = example

    def measure(method: str, told: bool) -> TrialRow:
        if method == BOUND:
            return {"nmse": nmse(methods.recover(BOUND, "", example, told), x)}
        fit = methods.fit_with(SUCCESS_METHODS[method], Phi, y, noise_std if told else None)
        return {"nmse": nmse(fit.mean, x)}

    return methods.both_conditions([*SUCCESS_METHODS, BOUND], measure)


def _successes(rows: list[TrialRow], threshold: float, **fields: Any) -> list[bool]:
    return [row.get("nmse", np.inf) <= threshold for row in where(rows, **fields)]


def success_table(rows: list[TrialRow]) -> str:
    """The share of trials under each threshold. The paper gives this only as a plot."""
    names = levels(rows, "method")
    return "\n".join(
        markdown(
            ["M/N", *names],
            [
                [
                    ratio,
                    *(
                        estimate(
                            _successes(rows, threshold, noise=condition, ratio=ratio, method=name),
                            2,
                        )
                        for name in names
                    ),
                ]
                for ratio in levels(rows, "ratio")
            ],
            f"Share with NMSE ≤ {threshold:g}, noise {condition}",
        )
        for threshold in THRESHOLDS
        for condition in CONDITIONS
    )


def success_figure(rows: list[TrialRow]) -> Figure:
    """The success rate against M/N. At each ratio the methods stand side by side, as many tie."""
    figure, axes = panels(2, 2, sharex=True, sharey=True)
    ratios, names = levels(rows, "ratio"), levels(rows, "method")
    gap = np.diff(ratios).min()
    for ax, (threshold, condition) in zip(
        axes, [(t, c) for t in THRESHOLDS for c in CONDITIONS], strict=True
    ):
        for index, name in enumerate(names):
            shares = [
                mean_and_error(
                    _successes(rows, threshold, noise=condition, ratio=ratio, method=name)
                )[0]
                for ratio in ratios
            ]
            beside = np.add(ratios, 0.7 * gap * ((index + 0.5) / len(names) - 0.5))
            ax.plot(beside, shares, label=name, **line_style(index) | {"lw": 0.5})
        ax.set_xticks(ratios)
        ax.set(
            title=f"NMSE ≤ {threshold:g}, noise {condition}", xlabel="M/N", ylabel="success rate"
        )
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


EXPERIMENTS = {
    **{
        family: Experiment(
            f"NMSE, correlation and SRR of every method on {family} signals",
            one_case,
            partial(family_trial, family),
            partial(family_table, family),
            partial(family_figure, family),
            trials=500,
            slow_trials=100,
        )
        for family in FAMILIES
    },
    "runtime": Experiment(
        "Run times on the three families",
        lambda setup: [{"family": family} for family in FAMILIES],
        runtime_trial,
        runtime_table,
        runtime_figure,
        trials=20,
        slow_trials=5,
    ),
    "success-rate": Experiment(
        "Success rate against measurement ratio, for learned and fixed β",
        lambda setup: [
            {"ratio": percent / 100} for percent in range(30, 91, 15 if setup.quick else 5)
        ],
        success_trial,
        success_table,
        success_figure,
        trials=100,
    ),
}
