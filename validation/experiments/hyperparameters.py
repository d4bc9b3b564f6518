"""What EM does on the way: boundaries (Section VI-E), convergence and starts (Appendices B, C)."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.ndimage import binary_dilation

from sppsbl.inference.em.step import EM, init, step
from sppsbl.inference.em.updates import rule_for
from sppsbl.inference.linear.e_step import exact_e_step
from sppsbl.model.coupling import expected_beta
from sppsbl.model.data.arguments import as_problem
from sppsbl.model.prior import Prior, as_hyper
from sppsbl.validation import signals
from sppsbl.validation.experiments import methods
from sppsbl.validation.experiments.audio import CLIP_LENGTH, audio_example
from sppsbl.validation.experiments.base import CONDITIONS, NOISE_LABELS, Experiment, Setup, one_case
from sppsbl.validation.experiments.synthetic import FAMILIES, family_cases
from sppsbl.validation.experiments.tables import (
    estimate,
    levels,
    markdown,
    summarise,
    to_markdown,
)
from sppsbl.validation.metrics import nmse
from sppsbl.validation.plots.canvas import line_style, panels, plain_log_ticks
from sppsbl.validation.runner import Task, TrialRow

HEATMAP_METHODS = ("PC-SBL", "A-EBSBL", "RCS-SBL", "SPP-SBL")
EDGE_KINDS = ("outside", "boundary", "inside")  # an edge with 0, 1 or 2 ends in the true support

CURVE_ITERATIONS = 100  # derived: the paper's limit
TABULATED_ITERATIONS = (1, 5, 10, 20, 50, 100)
# γ is the noise precision, and c/d the prior mean of β.
DEFAULT_START = {"α": 1.0, "β": 1.0, "γ": 1.0, "c/d": 10.0}
VARIED_STARTS = {"α": (0.01, 1, 100), "β": (0.1, 1, 10), "γ": (0.1, 1, 100), "c/d": (2, 10, 50)}


def boundary_trial(setup: Setup, task: Task) -> list[TrialRow]:
    """Return how sharply each coupling ends a block, on one problem. Trial 0 keeps its maps.

    "leak" is the mean posterior variance of the zeros next to a block, over that of the blocks.
    SPP-SBL's rows also have the mean of β on each kind of edge.
    """
    Phi, y, x, noise_std = FAMILIES[task["family"]](setup.rng(task))
    support = x != 0
    next_to_block = binary_dilation(support) & ~support
    ends_in_support = support[1:].astype(int) + support[:-1].astype(int)

    def measure(method: str, told: bool) -> TrialRow:
        given_noise = methods.given_noise(noise_std, told)
        fit = methods.fit_with(methods.COUPLING_METHODS[method], Phi, y, given_noise)
        variance = fit.std**2
        row = {"leak": variance[next_to_block].mean() / variance[support].mean()}
        maps = {"_x": x, "_variance": variance}
        if method == "SPP-SBL":
            for ends, kind in enumerate(EDGE_KINDS):
                row[f"beta_{kind}"] = fit.beta[ends_in_support == ends].mean()
            maps["_beta"] = fit.beta
        if task["trial"] == 0 and told:
            row |= maps
        return row

    return methods.both_conditions(HEATMAP_METHODS, measure)


def boundary_table(results: pd.DataFrame) -> str:
    """Return the leak of each coupling, and SPP-SBL's mean β. The paper has only pictures."""
    summary = partial(estimate, digits=3)
    leaks = []
    betas = []
    for family, condition in product(levels(results, "family"), CONDITIONS):
        by_method = partial(
            summarise, results, by="method", summary=summary, family=family, noise=condition
        )
        leaks.append([family, NOISE_LABELS[condition], *by_method("leak")])
        mean_betas = [by_method(f"beta_{kind}")["SPP-SBL"] for kind in EDGE_KINDS]
        betas.append([family, NOISE_LABELS[condition], *mean_betas])

    leak_header = ["signal", "noise", *map(methods.label, HEATMAP_METHODS)]
    beta_header = ["signal", "noise", *EDGE_KINDS]
    tables = [
        markdown(leak_header, leaks, "Variance just outside a block, over that inside"),
        markdown(beta_header, betas, "SPP-SBL's mean β, by where the edge lies"),
    ]
    return "\n".join([*tables, methods.TABLE_NOTES])


def boundary_figure(results: pd.DataFrame) -> Figure:
    """Map |x|, each coupling's variances and β, for each family's first problem, noise told."""
    names = ["|x|", *HEATMAP_METHODS, "β"]
    figure, axes = panels(len(names), len(FAMILIES), height=0.95, sharex="col")
    grid = axes.reshape(len(names), len(FAMILIES))
    # Each kind of map has one scale for all three families, and so one colour bar.
    magnitude_scale = Normalize(0, 1)
    variance_scale = LogNorm(1e-3, 1)
    mapped = results.reindex(columns=["family", "method", "_x", "_variance", "_beta"])
    mapped = mapped.dropna(subset="_x")
    every_beta = mapped["_beta"].explode().astype(float)
    beta_scale = Normalize(every_beta.min(), every_beta.max())

    for column_of_axes, family in zip(grid.T, FAMILIES, strict=True):
        maps = _heatmaps(mapped[mapped["family"] == family])
        for ax, name in zip(column_of_axes, names, strict=True):
            scale = {"|x|": magnitude_scale, "β": beta_scale}.get(name, variance_scale)
            if name in maps:
                ax.imshow([maps[name]], aspect="auto", norm=scale, interpolation="nearest")
            ax.set_yticks([])
        column_of_axes[0].set_title(family)
        column_of_axes[-1].set_xlabel("coefficient")
    for ax, name in zip(grid[:, 0], names, strict=True):
        ax.set_ylabel(name)

    colour_bars = [
        ("|x| / largest", magnitude_scale, grid[:1, -1]),
        ("variance / largest", variance_scale, grid[1:-1, -1]),
        ("β", beta_scale, grid[-1:, -1]),
    ]
    for label, scale, beside in colour_bars:
        figure.colorbar(ScalarMappable(scale), ax=beside, label=label, aspect=5 * len(beside))
    return figure


def _heatmaps(rows: pd.DataFrame) -> dict[str, NDArray]:
    """Return one problem's maps by name: "|x|", each method's variances, and "β".

    |x| and the variances are relative to their largest. A method that failed has no map.
    """
    if rows.empty:
        return {}
    magnitude = np.abs(rows["_x"].iloc[0])
    maps = {"|x|": magnitude / magnitude.max()}
    variances = np.array(rows["_variance"].tolist())
    for method, variance in zip(rows["method"], variances, strict=True):
        maps[method] = variance / variances.max()
    for beta in rows["_beta"].dropna():
        maps["β"] = np.array(beta)
    return maps


def error_curve(
    example: signals.Example, told: bool, coupling: str, start: dict[str, float]
) -> TrialRow:
    """Return a row with the NMSE after each step of the paper's EM, without acceleration.

    `start` has the values of `DEFAULT_START`. Its γ is not used if the noise is `told`. The field
    "_curve" has every iteration, and "nmse_1" and the like have those of the table.
    """
    noise_std = methods.given_noise(example.noise_std, told)
    (model,) = as_problem(example.Phi, example.y, noise_std, coupling=coupling).models
    prior = as_hyper(replace(Prior.paper(), c=start["c/d"]))  # the paper's d is 1
    em = EM(model, exact_e_step(model), rule_for(model.coupling, "paper"), prior, model.least_noise)
    alpha = np.full(model.graph.n, float(start["α"]))
    beta = expected_beta(model.coupling, model.graph, start["β"], 1.0)
    noise_variance = model.noise_variance or 1 / start["γ"]
    state = init(em, alpha, beta, noise_variance)

    errors = []
    for _ in range(CURVE_ITERATIONS):
        state = step(em, state)
        errors.append(nmse(state.moments.mean[:, 0], example.x))
    row: TrialRow = {f"nmse_{count}": errors[count - 1] for count in TABULATED_ITERATIONS}
    row["_curve"] = errors
    return row


def convergence_trial(setup: Setup, task: Task) -> list[TrialRow]:
    """Return the error curves of SPP-SBL and PC-SBL on one problem.

    It is made from the recording if there is one, as in the paper, and is heteroscedastic if not.
    """
    rng = setup.rng(task)
    if setup.data:
        example = audio_example(setup, CLIP_LENGTH, m=150, snr=15, rng=rng)
    else:
        example = signals.heteroscedastic(rng)
    couplings = {"SPP-SBL": "spp", "PC-SBL": "pc-sbl"}

    def measure(method: str, told: bool) -> TrialRow:
        return error_curve(example, told, couplings[method], DEFAULT_START)

    return methods.both_conditions(couplings, measure)


def sensitivity_trial(setup: Setup, task: Task) -> list[TrialRow]:
    """Return SPP-SBL's error curves on one problem, with one starting value changed at a time."""
    example = signals.heteroscedastic(setup.rng(task))
    starts = {}
    for symbol, values in VARIED_STARTS.items():
        for value in values:
            starts[f"{symbol} = {value:g}"] = DEFAULT_START | {symbol: value}

    def measure(name: str, told: bool) -> TrialRow:
        return error_curve(example, told, "spp", starts[name])

    return methods.both_conditions(starts, measure)


def curve_table(results: pd.DataFrame) -> str:
    """Return NMSE by method at a few iterations. The paper gives these only as plots."""
    tables = []
    for condition in CONDITIONS:
        columns = {
            count: summarise(results, f"nmse_{count}", "method", estimate, noise=condition)
            for count in TABULATED_ITERATIONS
        }
        title = f"Noise {NOISE_LABELS[condition]}"
        tables.append(to_markdown(pd.DataFrame(columns), "NMSE after", title))
    return "\n".join(tables)


def curve_figure(results: pd.DataFrame) -> Figure:
    """Plot mean NMSE against the iteration, in a column of panels for each start that is varied."""
    names = levels(results, "method")
    groups = [[name for name in names if name.startswith(symbol)] for symbol in VARIED_STARTS]
    if any(groups):
        figure, axes = panels(2, len(groups), sharex=True, sharey=True)
    else:
        groups = [names]
        figure, axes = panels(1, 2, sharex=True, sharey=True)

    iterations = np.arange(1, CURVE_ITERATIONS + 1)
    finished = results.dropna(subset="_curve")
    for ax, (condition, group) in zip(axes, product(CONDITIONS, groups), strict=True):
        for index, name in enumerate(group):
            is_chosen = (finished["noise"] == condition) & (finished["method"] == name)
            curves = finished.loc[is_chosen, "_curve"].tolist()
            if curves:
                mean_curve = np.mean(curves, axis=0)
                ax.semilogy(iterations, mean_curve, label=name, markevery=20, **line_style(index))
        ax.set(title=f"noise {NOISE_LABELS[condition]}", xlabel="iteration", ylabel="NMSE")
        ax.label_outer()
        if condition == "told":
            ax.legend()
    plain_log_ticks(axes[0].yaxis)
    return figure


EXPERIMENTS = {
    "heatmaps": Experiment(
        "Posterior variance and β at the boundaries of blocks",
        family_cases,
        boundary_trial,
        boundary_table,
        boundary_figure,
        trials=50,
    ),
    "convergence": Experiment(
        "Convergence of Algorithm 1 against PC-SBL (on --audio, if given)",
        one_case,
        convergence_trial,
        curve_table,
        curve_figure,
        trials=50,
        audio_is_optional=True,
    ),
    "sensitivity": Experiment(
        "Sensitivity to the starting α, β and γ, and to c/d",
        one_case,
        sensitivity_trial,
        curve_table,
        curve_figure,
        trials=50,
    ),
}
