"""From the checks' findings to what the user reads: warnings with their remedies, and notes.

A warning means that the fit is probably wrong. A note is a fact that is no sign of failure.
`benchmarks/advice.py` measures how often each remedy lowers the error. Giving the true
noise_std does so only half of the time, so it is not among them.
"""

from collections.abc import Sequence

import numpy as np

from sppsbl.inference.checks.residuals import listed
from sppsbl.model.data.user_data import Data

Findings = dict[str, str]  # what each check has found, in a sentence, by the check's name

NOTES = ("coherent", "dense", "isolated", "uneven", "excused", "left out")
# These are the same for all of y's columns.
OF_PHI = ("uneven", "replicates", "excused", "left out", "much left out")
ADVICE = {
    "auto": "Try prior='auto'.",
    "intercept": "If y has a baseline, pass intercept=True.",
    "robust": "For outliers or noisier sensors, pass robust=True.",
    "noise_cov": "If y was filtered or its noise is correlated, pass noise_cov.",
    "standardize": "If its columns are in different units, pass standardize=True.",
    "signed": "If x can be negative, leave out positive=True.",
}
REMEDIES = {
    "empty": ("auto", "signed"),
    "ridge": ("auto", "signed"),
    "uncoupled": ("auto",),
    "not sparse": ("intercept", "noise_cov"),
    "units": ("standardize",),
    "scattered": ("robust",),
    "wild rows": ("robust",),
    "offset": ("intercept",),
    "correlation": ("noise_cov",),
    "coloured": ("noise_cov",),
}


def advice(
    findings: Sequence[Findings], data: Data, chosen: bool
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The warnings and the notes, from each model's `findings`.

    A remedy is named only if it is not in use. `chosen` says whether prior="auto" is.
    """
    in_use = {"auto": chosen, "signed": not data.positive}
    unused = {name for name in ADVICE if _is_unset(in_use.get(name, getattr(data, name, None)))}
    failing: dict[str, list[int]] = {}
    for number, own in enumerate(findings):
        for name in own:
            failing.setdefault(name, []).append(number)

    warnings: list[str] = []
    notes: list[str] = []
    for name, numbers in failing.items():
        parts = [f"In {listed('column', np.array(numbers))} of y:"]
        parts = parts * (data.separate and name not in OF_PHI) + [findings[numbers[0]][name]]
        parts += [ADVICE[remedy] for remedy in REMEDIES.get(name, ()) if remedy in unused]
        (notes if name in NOTES else warnings).append(" ".join(parts))
    return tuple(warnings), tuple(notes)


def _is_unset(option: object) -> bool:
    return option is None or option is False
