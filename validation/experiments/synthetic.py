"""The three synthetic tables, their run times, and the success rate (Sections VI-A to VI-D)."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sppsbl.model.prior import Prior
from sppsbl.validation import signals
from sppsbl.validation.experiments import methods, paper
from sppsbl.validation.experiments.base import CONDITIONS, NOISE_LABELS, Experiment, Setup, one_case
from sppsbl.validation.experiments.methods import ORACLE, PAPER_OPTIONS, REFERENCE_METHOD, label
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
from sppsbl.validation.metrics import nmse
from sppsbl.validation.plots.canvas import EM, legend_above, line_style, panels, plain_log_ticks
from sppsbl.validation.runner import Task, TrialRow

FAMILIES: dict[str, Callable[..., signals.Example]] = {
    "heteroscedastic": signals.heteroscedastic,
    "multi-pattern": signals.multi_pattern,
    "chain": signals.markov_chain,
}
PAPER_SECONDS = pd.DataFrame(paper.SECONDS, index=list(FAMILIES)).T  # methods by families

# The protocol of the success rate.
SUCCESS_N = 162
SUCCESS_SNR = 50  # dB
SUCCESS_THRESHOLDS = (1e-5, 1e-4)  # a trial succeeds if its NMSE is at most this
LEARNED_BETA_METHODS = {
    f"SPP-SBL, c = {c}": PAPER_OPTIONS | {"prior": Prior(a=1e-4, b=1e-4, c=c, d=1, g=1e-4, h=1e-4)}
    for c in (2, 5, 10)
}
FIXED_BETA_METHODS = {
    f"fixed β = {beta}": PAPER_OPTIONS | {"coupling": "pc-sbl", "beta": beta}
    for beta in (0, 0.5, 1, 5)
}
SUCCESS_METHODS = LEARNED_BETA_METHODS | FIXED_BETA_METHODS


def family_cases(setup: Setup) -> list[Task]:
    """Return one case for each family of signals."""
    return [{"family": family} for family in FAMILIES]


def family_trial(family: str, setup: Setup, task: Task) -> list[TrialRow]:
    """Return the scores of the task's methods on one problem of `family`."""
    chosen = methods.names(task)
    if not task["slow"]:
        chosen.append(ORACLE)
    example = FAMILIES[family](setup.rng(task))
    return methods.scores(chosen, family, example)


def family_table(family: str, results: pd.DataFrame) -> str:
    """Return a table of each method's scores in each condition, beside the paper's."""
    results = results.assign(difference=_paired_differences(results))
    quoted = {}
    for method, figures in paper.SYNTHETIC[family].items():
        quoted[method] = ", ".join(f"{figure:.4f}" for figure in figures)

    tables = []
    for condition in CONDITIONS:
        by_method = partial(summarise, results, by="method", noise=condition)
        columns = {
            "NMSE": by_method("nmse", summary=estimate),
            "minus SPP-SBL, paired": by_method("difference", summary=partial(estimate, sign="+")),
            "correlation": by_method("correlation", summary=partial(estimate, digits=3)),
            "SRR": by_method("srr", summary=partial(estimate, digits=3)),
            "trials": by_method("trial", summary=len),
            "failed": by_method("error", summary=len),
        }
        table = pd.DataFrame(columns)
        table["paper: NMSE, corr., SRR"] = [quoted.get(method, "") for method in table.index]
        title = f"Noise {NOISE_LABELS[condition]}"
        tables.append(to_markdown(table.rename(index=label), "method", title))
    return "\n".join([*tables, methods.TABLE_NOTES])


def _paired_differences(results: pd.DataFrame) -> pd.Series:
    """Return each row's NMSE less SPP-SBL's on the same problem, and NaN in SPP-SBL's own rows."""
    is_reference = results["method"] == REFERENCE_METHOD
    reference_nmse = results["nmse"].where(is_reference)
    same_problem = reference_nmse.groupby([results["trial"], results["noise"]])
    differences = results["nmse"] - same_problem.transform("first")
    return differences.mask(is_reference)


def family_figure(family: str, results: pd.DataFrame) -> Figure:
    """Plot each method's NMSE on `family`, beside the paper's."""
    figure, axes = panels(1, 2, height=4.6, sharex=True, sharey=True)
    quoted = pd.Series({method: row[0] for method, row in paper.SYNTHETIC[family].items()})
    _plot_by_method(axes, results, "nmse", "NMSE", quoted)
    return figure


def _plot_by_method(
    axes: Any, results: pd.DataFrame, measure: str, axis_label: str, quoted: pd.Series, **where: Any
) -> None:
    """Draw each method's mean of `measure` with its standard error, and the paper's `quoted` one.

    `axes` are two, one for each condition. Only rows whose fields equal those in `where` count.
    """
    names = levels(results, "method")
    labels = [label(name) for name in names]
    means = pivot(results, measure, "method", "noise", mean, **where)
    errors = pivot(results, measure, "method", "noise", standard_error, **where)
    for ax, condition in zip(axes, CONDITIONS, strict=True):
        style = {"fmt": "o", "color": EM, "ms": 5}
        ax.errorbar(means[condition], labels, xerr=errors[condition], label="measured", **style)
        ax.plot(quoted.reindex(names).to_numpy(), range(len(names)), "kx", label="paper")
        ax.set(xscale="log", xlabel=f"{axis_label}, noise {NOISE_LABELS[condition]}")
        ax.set_ylim(len(names) - 0.5, -0.5)  # the first method on top, as in the table
        ax.grid(axis="y", lw=0.3)
    plain_log_ticks(*(ax.xaxis for ax in axes))
    legend_above(axes[-1])


def runtime_trial(setup: Setup, task: Task) -> list[TrialRow]:
    """Return the seconds that the task's methods take on one problem, on one BLAS thread."""
    family = task["family"]
    example = FAMILIES[family](setup.rng(task))
    return methods.run_times(methods.names(task), family, example)


def runtime_table(results: pd.DataFrame) -> str:
    """Return seconds by method and family. The paper's are of MATLAB, on another machine."""
    tables = []
    for condition in CONDITIONS:
        table = pivot(results, "seconds", "method", "family", estimate, noise=condition)
        table = beside_paper(table, PAPER_SECONDS)
        title = f"Noise {NOISE_LABELS[condition]}"
        tables.append(to_markdown(table.rename(index=label), "seconds", title))
    return "\n".join(tables)


def runtime_figure(results: pd.DataFrame) -> Figure:
    """Plot seconds by method, in one row of panels for each family."""
    figure, axes = panels(3, 2, height=3.6, sharex=True, sharey=True)
    for row, family in zip(axes.reshape(3, 2), FAMILIES, strict=True):
        axis_label = f"seconds ({family})"
        _plot_by_method(row, results, "seconds", axis_label, PAPER_SECONDS[family], family=family)
    return figure


def success_cases(setup: Setup) -> list[Task]:
    """Return measurement ratios M/N from 0.3 to 0.9."""
    step = 15 if setup.quick else 5
    return [{"ratio": percent / 100} for percent in range(30, 91, step)]


def success_trial(setup: Setup, task: Task) -> list[TrialRow]:
    """Return the NMSE of learned β, fixed β and the oracle on one nearly noiseless problem."""
    m = round(SUCCESS_N * task["ratio"])
    example = signals.heteroscedastic(setup.rng(task), m=m, n=SUCCESS_N, snr=SUCCESS_SNR)

    def measure(method: str, told: bool) -> TrialRow:
        if method == ORACLE:
            return {"nmse": nmse(methods.oracle_estimate(example), example.x)}
        noise_std = methods.given_noise(example.noise_std, told)
        fit = methods.fit_with(SUCCESS_METHODS[method], example.Phi, example.y, noise_std)
        return {"nmse": nmse(fit.mean, example.x)}

    return methods.both_conditions([*SUCCESS_METHODS, ORACLE], measure)


def _with_success(results: pd.DataFrame, threshold: float) -> pd.DataFrame:
    """Return `results` with a column "success": 1 if NMSE ≤ `threshold`, and 0 if not or failed."""
    succeeded = results["nmse"] <= threshold
    return results.assign(success=succeeded.astype(float))


def success_table(results: pd.DataFrame) -> str:
    """Return the success rate by ratio and method. The paper gives it only as a plot."""
    rate = partial(estimate, digits=2)
    tables = []
    for threshold, condition in product(SUCCESS_THRESHOLDS, CONDITIONS):
        judged = _with_success(results, threshold)
        table = pivot(judged, "success", "ratio", "method", rate, noise=condition)
        title = f"Fraction with NMSE ≤ {threshold:g}, noise {NOISE_LABELS[condition]}"
        tables.append(to_markdown(table, "M/N", title))
    return "\n".join(tables)


def success_figure(results: pd.DataFrame) -> Figure:
    """Plot the success rate against M/N, for each threshold and condition."""
    figure, axes = panels(2, 2, sharex=True, sharey=True)
    ratios = levels(results, "ratio")
    names = levels(results, "method")
    # Many methods tie, so at each ratio they stand side by side, across this width.
    width = 0.7 * np.diff(ratios).min()
    settings = product(SUCCESS_THRESHOLDS, CONDITIONS)
    for ax, (threshold, condition) in zip(axes, settings, strict=True):
        judged = _with_success(results, threshold)
        rates = pivot(judged, "success", "ratio", "method", mean, noise=condition)
        for index, name in enumerate(names):
            offset = width * ((index + 0.5) / len(names) - 0.5)
            style = line_style(index) | {"lw": 0.5}
            ax.plot(np.add(ratios, offset), rates[name].to_numpy(), label=name, **style)
        ax.set_xticks(ratios)
        ax.set_title(f"NMSE ≤ {threshold:g}, noise {NOISE_LABELS[condition]}")
        ax.set(xlabel="M/N", ylabel="success rate")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _family_experiment(family: str) -> Experiment:
    """Return the experiment that compares every method on one family of signals."""
    return Experiment(
        f"NMSE, correlation and SRR of every method on {family} signals",
        one_case,
        partial(family_trial, family),
        partial(family_table, family),
        partial(family_figure, family),
        trials=500,
        slow_trials=100,
    )


EXPERIMENTS = {
    **{family: _family_experiment(family) for family in FAMILIES},
    "runtime": Experiment(
        "Run times on the three families",
        family_cases,
        runtime_trial,
        runtime_table,
        runtime_figure,
        trials=20,
        slow_trials=5,
    ),
    "success-rate": Experiment(
        "Success rate against measurement ratio, for learned and fixed β",
        success_cases,
        success_trial,
        success_table,
        success_figure,
        trials=100,
    ),
}
