"""Not in the paper: how well each kind of error bar is calibrated, and how sharp the verdict is."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.special import ndtri

from sppsbl.inference.approximating import approximate
from sppsbl.inference.em.settings import as_settings
from sppsbl.inference.fitting import fit_unchecked
from sppsbl.inference.results.fit import Fit
from sppsbl.model.base.messages import ConvergenceWarning, silenced
from sppsbl.model.data.arguments import as_problem
from sppsbl.validation.baselines.blocks import block_starts
from sppsbl.validation.experiments.base import Experiment, Setup
from sppsbl.validation.experiments.tables import Summary, estimate, mean, summarise, to_markdown
from sppsbl.validation.metrics import nmse
from sppsbl.validation.plots.canvas import line_style, panels, plain_log_ticks
from sppsbl.validation.runner import Task, TrialRow
from sppsbl.validation.signals import Example, ecg, heteroscedastic

# The name of each kind of error bar in the rows' fields, and in the tables.
ERROR_BAR_LABELS = {
    "em": "fit.std",
    "adjusted": "fit.adjusted_std",
    "fast": "approximate",
    "posterior": "sample",
}
VERDICTS = ("agree", "disagree", "inconclusive")
PLANTED_FAULT_LABELS = {
    "shift_all": "all shifted (posterior std)",
    "shift_one": "the largest shifted (posterior std)",
    "rescale": "all shrunk (fraction)",
    "dropped": "weakest missing block that is detected (fraction of energy)",
    "missed": "strongest missing block that is not detected",
}

# The study's own definitions.
SELECTION_Z = 2  # a coefficient is selected if its mean is this many standard deviations from 0
SECOND_MODE_SHARE = 0.05  # of the draws at a high noise, above which they count as a second mode

JUDGED_DRAWS = 1000  # guard: draws are thinned to about this many, since each fault is judged often
FAULT_BISECTIONS = 10  # derived: finds the smallest fault to a thousandth of its range


class _ErrorBars(NamedTuple):
    """One method's mean (N,) and standard deviation (N,) of x, and its credible intervals.

    `interval(level)` returns the lower ends (N,) and the upper ends (N,).
    """

    mean: NDArray
    std: NDArray
    interval: Callable[[float], Any]

    @classmethod
    def gaussian(cls, mean: NDArray, std: NDArray) -> "_ErrorBars":
        """Return the error bars of independent N(mean, std²) marginals."""
        return cls(mean, std, lambda level: mean + ndtri(_tails(level))[:, None] * std)

    @classmethod
    def of_draws(cls, x: NDArray) -> "_ErrorBars":
        """Return the sample moments and quantiles of the draws `x` (S, N)."""
        return cls(x.mean(axis=0), x.std(axis=0), lambda level: np.quantile(x, _tails(level), 0))


def _tails(level: float) -> NDArray:
    """Return the probabilities (2,) at the ends of an equal-tailed interval."""
    return np.array([1 - level, 1 + level]) / 2


def study_cases(setup: Setup) -> list[Task]:
    """Return heteroscedastic signals at several SNRs and, unless quick, an ECG."""
    if setup.quick:
        return [{"snr": 15}, {"snr": 40}]
    return [{"snr": 10}, {"snr": 15}, {"snr": 25}, {"snr": 40}, {"snr": 25, "signal": "ECG"}]


def study_trial(setup: Setup, task: Task) -> list[TrialRow]:
    """Return one row: the default `validate` and `approximate` on a problem, noise not told."""
    # Imported here, so that the other experiments do not wait for ArviZ and the samplers.
    from sppsbl.inference.chains.plan import as_sampling_options
    from sppsbl.inference.results.container import values_of
    from sppsbl.inference.sampling import sample_problem
    from sppsbl.validation.comparison import compare

    rng = setup.rng(task)
    case, example, wavelet = _study_example(setup, task, rng)
    problem = as_problem(example.Phi, example.y, basis=wavelet)
    truth = example.x
    if problem.data.basis:
        truth = problem.data.basis.adjoint(truth[:, None])[:, 0]

    fit = fit_unchecked(problem, None, as_settings(problem.models[0]))
    seed = int(rng.integers(2**31))
    options = as_sampling_options("gibbs", 4, None, None, 500 if setup.quick else None, seed)
    with silenced(ConvergenceWarning):  # the row records the verdict instead
        draws = sample_problem(problem, fit.prior, options, progress=False)
        report = compare(fit, draws)
        fast = approximate(fit, seed, progress=False)

    figures = report.figures
    row: TrialRow = {
        "case": case,
        "verdict": report.verdict,
        "draws": figures["draws"],
        "second_mode": figures["high_noise_share"] > SECOND_MODE_SHARE,
        "noise_covered": figures["noise_low"] <= example.noise_std <= figures["noise_high"],
    }
    x = values_of(report.posterior, "x")
    error_bars = {
        "em": _ErrorBars.gaussian(fit.mean, fit.std),
        "adjusted": _ErrorBars.gaussian(fit.mean, fit.adjusted_std),
        "fast": _ErrorBars(fast.mean, fast.std, fast.interval),
        "posterior": _ErrorBars.of_draws(x),
    }
    for source, bars in error_bars.items():
        row[f"nmse_{source}"] = nmse(bars.mean, truth)
        for name, value in _coverage(bars, truth, error_bars["posterior"].std).items():
            row[f"{source}_{name}"] = value

    is_exactly_sparse = wavelet is None
    if report.verdict == "agree" and is_exactly_sparse:
        stride = max(len(x) // JUDGED_DRAWS, 1)
        row |= _smallest_detected_faults(fit, x[::stride], truth != 0)
    return [row]


def _study_example(
    setup: Setup, task: Task, rng: np.random.Generator
) -> tuple[str, Example, str | None]:
    """Return the case's name, its problem, and the wavelet in which x is sparse, or None."""
    snr = task["snr"]
    if "signal" in task:
        return f"ECG, {snr} dB", ecg(rng, m=128, n=256, snr=snr), "sym4"
    if setup.quick:
        example = heteroscedastic(rng, m=20, n=40, nonzeros=8, blocks=2, snr=snr)
    else:
        example = heteroscedastic(rng, snr=snr)
    return f"{snr} dB", example, None


def _coverage(bars: _ErrorBars, truth: NDArray, sampled_std: NDArray) -> TrialRow:
    """Return the coverage and the width of the error bars, and their "error_ratio".

    That ratio is ‖mean − truth‖² / Σ std²: the actual squared error over the claimed one. Coverage
    of the 50% and 90% intervals, and the median of std / `sampled_std`, are given for three sets
    of coefficients: those "selected" from the data, and those "on" and "off" the true support.
    Only the first should cover at the nominal level. The other two are selected on the truth, and
    stray from it even for an exact posterior.
    """
    subsets = {
        "selected": np.abs(bars.mean) > SELECTION_Z * bars.std,
        "on": truth != 0,
        "off": truth == 0,
    }
    subsets = {name: members for name, members in subsets.items() if members.any()}

    row: TrialRow = {"error_ratio": np.sum((bars.mean - truth) ** 2) / np.sum(bars.std**2)}
    for percent in (50, 90):
        low, high = bars.interval(percent / 100)
        covered = (low <= truth) & (truth <= high)
        for name, members in subsets.items():
            row[f"{percent}_{name}"] = covered[members].mean()
    relative_width = bars.std / sampled_std
    for name, members in subsets.items():
        row[f"width_{name}"] = np.median(relative_width[members])
    return row


def _smallest_detected_faults(fit: Fit, x: NDArray, support: NDArray) -> TrialRow:
    """Return how far EM's mean can be spoiled before the verdict turns to "disagree".

    The mean is shifted, shrunk, or loses one block of the true `support` (N,), and is then judged
    against the draws `x` (S, N). `PLANTED_FAULT_LABELS` gives the unit of each field.
    """
    from sppsbl.validation.agreement import judge_fit

    def is_detected(spoiled_mean: NDArray) -> bool:
        return bool(judge_fit(replace(fit, mean=spoiled_mean), x).objections)

    def smallest_step(direction: NDArray, high: float) -> float:
        """Return the least t up to `high` at which mean + t `direction` is detected."""
        low = 0.0
        for _ in range(FAULT_BISECTIONS):
            middle = (low + high) / 2
            if is_detected(fit.mean + middle * direction):
                high = middle
            else:
                low = middle
        return high

    # Blocks are numbered from 1, and 0 is off the support.
    block_number = np.where(support, np.cumsum(block_starts(support)), 0)
    blocks = block_number.max()
    detected_losses = []
    missed_losses = []
    for number in range(1, blocks + 1):
        without_block = np.where(block_number == number, 0, fit.mean)
        lost_energy = nmse(without_block, fit.mean)
        if is_detected(without_block):
            detected_losses.append(lost_energy)
        else:
            missed_losses.append(lost_energy)

    std = x.std(axis=0)
    largest = np.argmax(np.abs(fit.mean))
    std_of_largest = np.zeros_like(std)
    std_of_largest[largest] = std[largest]
    return {
        "shift_all": smallest_step(std, high=4),
        "shift_one": smallest_step(std_of_largest, high=16),
        "rescale": smallest_step(-fit.mean, high=1),
        "dropped": min(detected_losses, default=None),
        "missed": max(missed_losses, default=None),
        "blocks_seen": len(detected_losses) / blocks,
    }


def study_table(results: pd.DataFrame) -> str:
    """Return tables of the verdicts, errors, coverage and smallest detected faults, by case."""

    def by_case(measure: str, summary: Summary) -> pd.Series:
        return summarise(results, measure, "case", summary)

    def by_error_bar(pattern: str, summary: Summary) -> dict[str, pd.Series]:
        """Return a line for each kind of error bar, whose name fills the {} in `pattern`."""
        labels = ERROR_BAR_LABELS.items()
        return {label: by_case(pattern.format(source), summary) for source, label in labels}

    def median_text(values: list[float]) -> str:
        return f"{np.median(values):.2g}" if values else "none"

    def count_text(verdict: str, verdicts: list[str]) -> str:
        return f"{verdicts.count(verdict)} of {len(verdicts)}"

    share_text = partial(estimate, digits=2)

    verdicts = {verdict: by_case("verdict", partial(count_text, verdict)) for verdict in VERDICTS}
    verdicts["with a second mode"] = by_case("second_mode", sum)
    verdicts["noise in its 90% interval"] = by_case("noise_covered", sum)
    errors = by_error_bar("nmse_{}", partial(estimate, digits=5))
    coverage = by_error_bar("{}_90_selected", share_text)
    error_ratios = by_error_bar("{}_error_ratio", median_text)
    faults = {label: by_case(name, median_text) for name, label in PLANTED_FAULT_LABELS.items()}
    faults["missing blocks that are detected (mean fraction)"] = by_case("blocks_seen", share_text)

    tables = {
        "Verdicts": verdicts,
        "NMSE": errors,
        "Coverage of 90% intervals, where |mean| > 2 std": coverage,
        "Squared error / total posterior variance (medians)": error_ratios,
        'The smallest error that turns "agree" to "disagree" (medians)': faults,
    }
    return "\n".join(to_markdown(pd.DataFrame(rows).T, "", title) for title, rows in tables.items())


def study_figure(results: pd.DataFrame) -> Figure:
    """Plot the coverage, and the actual over the claimed squared error, in each case."""

    def median(values: list[float]) -> float:
        return float(np.median(values)) if values else np.nan

    figure, (coverage_ax, ratio_ax) = panels(1, 2, height=3.4)
    for index, (source, label) in enumerate(ERROR_BAR_LABELS.items()):
        coverage = summarise(results, f"{source}_90_selected", "case", mean)
        ratio = summarise(results, f"{source}_error_ratio", "case", median)
        style = line_style(index) | {"ls": "", "ms": 6}
        coverage_ax.plot(coverage.index.tolist(), coverage.tolist(), label=label, **style)
        ratio_ax.plot(ratio.index.tolist(), ratio.tolist(), label=label, **style)

    coverage_ax.axhline(0.9, color="black", lw=0.6)
    coverage_ax.set(ylabel="coverage of 90% intervals,\nwhere |mean| > 2 std", ylim=(0.4, 1))
    coverage_ax.legend()
    ratio_ax.axhline(1, color="black", lw=0.6)
    ratio_ax.set(ylabel="squared error / total posterior variance", yscale="log")
    plain_log_ticks(ratio_ax.yaxis)
    return figure


EXPERIMENTS = {
    "study": Experiment(
        "EM, the fast posterior and sampling: errors, coverage and verdicts (not in the paper)",
        study_cases,
        study_trial,
        study_table,
        study_figure,
        trials=30,
    )
}
