"""A report's figures in words: its questions, and the rows that answer each."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sppsbl.inference.results.credible_sets import CredibleSets
from sppsbl.inference.results.description import Rows, counted
from sppsbl.inference.results.fit import Fit
from sppsbl.model.data.labels import as_text
from sppsbl.validation.sums import poorly_determined, strong_groups

UNTRUSTED = " (From draws that are not trusted.)"
# Guard on the report's length: the most names in a row, and the most rows of credible sets.
MAX_REPORTED = 12
MAX_INTERVALS = 4  # likewise, the most intervals in a row
# Guard against chance: the share of draws with a high noise from which a second mode is named.
SECOND_MODE_SHARE = 0.05

Figures = dict[str, float]  # as in `Report.figures`


def sections(
    verdict: str, figures: Figures, fit: Fit, is_fast: bool, warnings: tuple[str, ...] | None
) -> dict[str, Rows]:
    """Return the rows under each question and its answer, from a report's `figures`.

    `is_fast` says whether a fast posterior was judged, in place of `fit`.
    """
    trusted = verdict != "inconclusive"
    answer = {"agree": "Yes", "disagree": "No", "inconclusive": "Not judged"}[verdict]
    if is_fast:
        who = "the fast posterior"
        question = "Does the fast posterior match the sampled one?"
    else:
        who = "EM"
        question = "Does EM's estimate agree with the posterior?"
    caveat = "" if trusted else UNTRUSTED
    found = {
        f"Can the draws be trusted? {'Yes' if trusted else 'No'}.": [
            ("largest R-hat", f"{figures['rhat']:.3f}"),
            ("smallest bulk ESS", f"{figures['ess']:.0f}, from {figures['draws']} draws"),
            ("divergences", f"{figures['divergences']}"),
        ],
        f"{question} {answer}.": _location(figures, len(fit.mean)),
        f"How does {who} differ?{caveat}": _differences(figures, fit, is_fast),
    }
    if warnings is not None:
        found[f"Does the model suit the data? {'No' if warnings else 'Yes'}."] = _model_check(
            figures
        )
    return found


def credible_set_section(fit: Fit, sets: CredibleSets, x: NDArray, verdict: str) -> dict[str, Rows]:
    """Return the question and the rows for the 95% credible `sets`, found from the draws `x`.

    A singleton is a set with one member. That coefficient is very probably non-zero, but its size
    may still be poorly determined. Such singletons get a row of their own, which says so.
    """
    data = fit.problem.data
    labels = fit.coords.get("coefficient", np.arange(len(fit.mean)))

    def named(members: ArrayLike) -> str:
        names = as_text(labels[np.sort(members)])
        text = ", ".join(names[:MAX_REPORTED])
        if len(names) > MAX_REPORTED:
            text += f" and {len(names) - MAX_REPORTED} more"
        return text

    of_unknown_size = poorly_determined(fit, strong_groups(fit, x), x)
    if data.separate:  # the sets are those of the first signal
        x = x[..., 0]

    singletons = [members[0] for members in sets if len(members) == 1]
    well_determined = [index for index in singletons if index not in of_unknown_size]
    uncertain = [index for index in singletons if index in of_unknown_size]
    pairs = zip(sets, sets.purity, strict=True)
    larger = [(members, purity) for members, purity in pairs if len(members) > 1]

    rows = []
    if well_determined:
        rows.append(("singletons", named(well_determined)))
    if uncertain:
        shown = [named([index]) + _interval(x[:, index]) for index in uncertain[:MAX_INTERVALS]]
        text = ", ".join(shown)
        if len(uncertain) > MAX_INTERVALS:
            text += f" and {len(uncertain) - MAX_INTERVALS} more"
        rows.append(("singletons", f"poorly determined in size: {text}"))
    for members, purity in larger[:MAX_REPORTED]:
        text = f"{named(members)}; purity (smallest correlation) {purity:.2f}"
        rows.append((f"a set of {len(members)}", text))
    if len(larger) > MAX_REPORTED:
        rows.append(("further sets", str(len(larger) - MAX_REPORTED)))
    if not rows:
        rows.append(("credible sets", f"none. {sets.why_empty}"))

    where = ""
    if data.separate:
        where = f" in {data.name_entries('column', np.array([0]))} of y"
    elif data.layout == "joint":
        where = " in some column of y"
    question = f"Which sets of coefficients contain a non-zero{where}, with probability 95%?"
    if verdict == "inconclusive":
        question += UNTRUSTED
    return {question: rows}


def _interval(draws: NDArray) -> str:
    """Write the central 95% interval of one coefficient's `draws`, if it is one real number."""
    if np.iscomplexobj(draws) or draws[0].size > 1:
        return ""
    low, high = np.quantile(draws, [0.025, 0.975])
    return f" (95%: {low:.3g} to {high:.3g})"


def _location(figures: Figures, n: int) -> Rows:
    """Return the rows on where the estimate lies, from the `figures` of `n` coefficients.

    A report from an earlier release may lack the figures of the signal and of the fitted values.
    """

    def distance(prefix: str) -> str:
        found = f"{figures[f'{prefix}distance']:.2f} total std from the posterior mean"
        if prefix and f"{prefix}spread_distance" in figures:
            found += f"; the std differ by {figures[f'{prefix}spread_distance']:.2f}"
        return f"{found} (limit {figures[f'{prefix}distance_limit']:.2f})"

    def marginals(prefix: str, values: str) -> str:
        inside = f"{figures[f'{prefix}inside_90']:.0%} inside their 90% intervals"
        outside = f"{figures[f'{prefix}strays']} far outside their 99% intervals"
        return f"of {values}, {inside}; {outside}"

    rows = []
    for name, prefix in {"signal": "signal_", "fitted values": "fitted_"}.items():
        if f"{prefix}distance" in figures:
            rows.append((name, distance(prefix)))

    unit = ("unit of distance", "total std = √tr Σ, the root of the summed posterior variances")
    if "like_groups" in figures:
        groups = f"{figures['like_columns']} columns in {counted(figures['like_groups'], 'group')}"
        sums = counted(figures["like_groups"], "sum")
        others = counted(n - figures["like_columns"], "other coefficient")
        inflated = counted(figures["left_open"], "coefficient")
        return [
            ("collinear columns", f"{groups}, each judged by its sum"),
            *rows,
            ("coefficients x", distance("sums_")),
            ("marginals", marginals("sums_", f"{sums} and {others}")),
            ("poorly determined", f"the size of {inflated} (variance inflation factor over 9)"),
            unit,
        ]
    rows.append(("coefficients x", distance("")))
    rows.append(("marginals", marginals("", f"{n} coefficients")))
    if "spread_distance" in figures:
        spread = f"{figures['spread_distance']:.2f} total std from the draws'"
        rows.append(("std of x", f"{spread} (limit {figures['distance_limit']:.2f})"))
    return [*rows, unit]


def _differences(figures: Figures, fit: Fit, is_fast: bool) -> Rows:
    """Return the rows on what does not enter the verdict: error bars, support, λ, β and noise."""
    who = "fast" if is_fast else "EM"
    whose = "its own" if is_fast else "EM's"
    rows = [
        ("std on the support", _compared_error_bars(whose, figures["std_ratio_on"])),
        ("std off the support", _compared_error_bars(whose, figures["std_ratio_off"])),
    ]
    if not is_fast:
        counts = f"EM {figures['support_em']}, posterior {figures['support_posterior']}"
        rows.append(("support", f"{counts}; overlap {figures['support_overlap']:.0%}"))
    if not is_fast and "precision_inside_90" in figures:
        inside = "inside their 90% intervals"
        rows.append(("precision λ", f"{figures['precision_inside_90']:.0%} of EM's {inside}"))
        if fit.problem.models[0].coupling.learns_beta and fit.beta.size:
            medians = (
                f"median: EM {figures['beta_em']:.3g}, posterior {figures['beta_posterior']:.3g}"
            )
            rows.append(("coupling β", f"{medians}; {figures['beta_inside_90']:.0%} {inside}"))
    noise = f"{figures['noise_em']:.3g}, given"
    if fit.problem.data.noise_std is None:
        noise = (
            f"{who} {figures['noise_em']:.3g}, posterior {figures['noise_posterior']:.3g} "
            f"(90%: {figures['noise_low']:.3g} to {figures['noise_high']:.3g})"
        )
    rows.append(("noise std", noise))
    if figures["high_noise_share"] > SECOND_MODE_SHARE:
        share = f"{figures['high_noise_share']:.0%} of draws"
        rows.append(("second mode", f"{share} have over twice EM's noise std"))
    return rows


def _model_check(figures: Figures) -> Rows:
    """Return the rows on held-out errors and leave-one-out residuals."""
    if "held_out_em" not in figures:
        return [("held-out NMSE of y", "too large to measure; only the fit's own checks were made")]
    errors = f"EM {figures['held_out_em']:.2g}, posterior {figures['held_out_posterior']:.2g}"
    better = figures["held_out_rival"] < figures["held_out_em"]
    return [
        ("held-out NMSE of y", errors),
        ("EM with another prior", f"{figures['held_out_rival']:.2g}" if better else "no better"),
        ("largest residual", f"{figures['largest_residual']:.1f} std (leave-one-out)"),
    ]


def _compared_error_bars(whose: str, ratio: float) -> str:
    """Say how one method's error bars compare with the posterior's, given their `ratio`."""
    if not ratio > 0:
        return "no such coefficients"
    if ratio < 0.9:
        judgement = "too narrow"
    elif ratio > 1.1:
        judgement = "too wide"
    else:
        judgement = "about right"
    return f"{whose} are {ratio:.2f} of the posterior's: {judgement}"
