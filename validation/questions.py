"""The questions that a report answers, each with its rows of figures in words."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sppsbl.inference.results.description import Rows
from sppsbl.inference.results.fit import Fit
from sppsbl.model.labels import as_text

UNTRUSTED = " (From draws that are not trusted.)"
LISTED = 12  # coefficients in a row of the report, and rows of credible sets


def sections(
    verdict: str, f: dict[str, float], fit: Fit, is_fast: bool, warnings: tuple[str, ...] | None
) -> dict[str, Rows]:
    """The rows under each question and its answer, from a report's figures `f`.

    `is_fast` says whether a fast posterior was judged, in place of `fit`.
    """
    trusted = verdict != "inconclusive"
    answer = {"agree": "Yes", "disagree": "No", "inconclusive": "Not judged"}[verdict]
    who, question = "EM", "Does EM sit where the posterior's mass is?"
    if is_fast:
        who, question = "the fast posterior", "Does the fast posterior match the sampled one?"
    caveat = "" if trusted else UNTRUSTED
    found = {
        f"Can the draws be trusted? {'Yes' if trusted else 'No'}.": [
            ("largest R-hat", f"{f['rhat']:.3f}"),
            ("least bulk ESS", f"{f['ess']:.0f}, from {f['draws']} draws"),
            ("divergences", f"{f['divergences']}"),
        ],
        f"{question} {answer}.": _place(f),
        f"How does {who} differ?{caveat}": _differences(f, fit, is_fast),
    }
    if warnings is not None:
        found[f"Does the model suit the data? {'No' if warnings else 'Yes'}."] = _suits(f)
    return found


def where_the_effects_are(fit: Fit, sets: list[NDArray], verdict: str) -> dict[str, Rows]:
    """The question and the rows for the 95% credible `sets`."""
    labels = fit.coords.get("coefficient", np.arange(len(fit.mean)))

    def listed(members: ArrayLike) -> str:
        names = as_text(labels[np.sort(members)])
        return ", ".join(names[:LISTED]) + f" and {len(names) - LISTED} more" * (
            len(names) > LISTED
        )

    alone, shared = [s[0] for s in sets if len(s) == 1], [s for s in sets if len(s) > 1]
    rows = [("certain alone", listed(alone))] if alone else []
    rows += [(f"one or more of {len(members)}", listed(members)) for members in shared[:LISTED]]
    rows += [("further sets", str(len(shared) - LISTED))] * (len(shared) > LISTED)
    whose = " in the first column of y" * fit.problem.data.separate
    caveat = UNTRUSTED * (verdict == "inconclusive")
    question = f"Which coefficients{whose} hold an effect, with probability 95%?{caveat}"
    return {question: rows or [("credible sets", "none")]}


def _place(f: dict[str, float]) -> Rows:
    def whole(of: str = "") -> str:
        distance, limit = f[f"{of}distance"], f[f"{of}distance_limit"]
        return f"{distance:.2f} posterior radii from the mean (limit {limit:.2f})"

    def each(of: str = "") -> str:
        inside, strays = f[f"{of}inside_90"], f[f"{of}strays"]
        return f"{inside:.0%} inside their 90% intervals; {strays} far outside"

    if "like_groups" in f:
        groups = f"{f['like_columns']} columns in {f['like_groups']} group"
        return [
            ("like columns", f"{groups}{'s' * (f['like_groups'] > 1)}, each judged by its sum"),
            ("fitted values", whole("fitted_")),
            ("x as a whole", whole("sums_")),
            ("one by one", each("sums_")),
            ("left open", f"the shares of {f['left_open']} coefficients in their group's sum"),
        ]
    rows = [("as a whole", whole()), ("one by one", each())]
    if "spread_distance" in f:
        distance = f"{f['spread_distance']:.2f} radii from the draws'"
        rows.append(("error bars", f"{distance} (limit {f['distance_limit']:.2f})"))
    return rows


def _differences(f: dict[str, float], fit: Fit, is_fast: bool) -> Rows:
    who = "fast" if is_fast else "EM"
    whose = "its own" if is_fast else "EM's"
    rows = [
        ("error bars on support", _bars(whose, f["std_ratio_on"])),
        ("error bars elsewhere", _bars(whose, f["std_ratio_off"])),
    ]
    if not is_fast:
        counts = f"EM {f['support_em']}, posterior {f['support_posterior']}"
        rows.append(("support", f"{counts}; overlap {f['support_overlap']:.0%}"))
    if not is_fast and "precision_inside_90" in f:
        inside = "inside their 90% intervals"
        rows.append(("precision", f"{f['precision_inside_90']:.0%} of EM's {inside}"))
        if fit.problem.models[0].coupling.learns_beta and fit.beta.size:
            medians = f"median: EM {f['beta_em']:.3g}, posterior {f['beta_posterior']:.3g}"
            rows.append(("beta", f"{medians}; {f['beta_inside_90']:.0%} {inside}"))
    noise = f"{f['noise_em']:.3g}, given"
    if fit.problem.data.noise_std is None:
        noise = (
            f"{who} {f['noise_em']:.3g}, posterior {f['noise_posterior']:.3g} "
            f"(90%: {f['noise_low']:.3g} to {f['noise_high']:.3g})"
        )
    rows.append(("noise std", noise))
    if f["high_noise_share"] > 0.05:
        share = f"{f['high_noise_share']:.0%} of draws"
        rows.append(("second mode", f"{share} call part of the signal noise (over 2 x EM's)"))
    return rows


def _suits(f: dict[str, float]) -> Rows:
    if "held_out_em" not in f:
        return [("held-out error", "too large to measure; only the fit's own checks were made")]
    errors = f"EM {f['held_out_em']:.2g}, posterior {f['held_out_posterior']:.2g}"
    better = f["held_out_rival"] < f["held_out_em"]
    return [
        ("held-out error", f"{errors} (shares of y's power)"),
        ("with another prior", f"{f['held_out_rival']:.2g}" if better else "no better"),
        ("largest residual", f"{f['largest_residual']:.1f} standard deviations, left out"),
    ]


def _bars(whose: str, ratio: float) -> str:
    if not ratio > 0:
        return "no such coefficients"
    word = "too narrow" if ratio < 0.9 else "too wide" if ratio > 1.1 else "about right"
    return f"{whose} are {ratio:.2f} of the posterior's: {word}"
