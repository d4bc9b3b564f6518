"""What a check finds, and how that becomes a warning with its remedies, or a note.

A warning means that the fit is probably wrong. A note is a fact that is no sign of failure.
`benchmarks/figures/advice.py` measures how often each remedy lowers the error. Giving the true
noise_std does so only half of the time, so it is not among them.
"""

from collections.abc import Sequence
from enum import Enum
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.model.base.checks import listed
from sppsbl.model.data.problem import Transform


class Remedy(Enum):
    """A change of the arguments of `fit`, in the words that advise it."""

    AUTO = "Try prior='auto'."
    INTERCEPT = "If y has a baseline, pass intercept=True."
    ROBUST = "For outliers or noisier sensors, pass robust=True."
    NOISE_COV = "If y was filtered or its noise is correlated, pass noise_cov."
    STANDARDIZE = "If its columns are in different units, pass standardize=True."
    SIGNED = "If x can be negative, leave out positive=True."


class Finding(NamedTuple):
    """What one check has seen.

    Attributes:
        check: The name of that check.
        seen: A sentence or two. The places in `where` are named in place of "{where}".
        remedies: What may help. Those that are in use already are not advised.
        warns: Whether it is a warning, and not a note.
        where: Numbers of kept rows or of coefficients, the most important first.
        along: Which of those two they are.
        of_phi: Whether it holds for all of y's columns alike.
    """

    check: str
    seen: str
    remedies: tuple[Remedy, ...] = ()
    warns: bool = True
    where: NDArray = np.zeros(0, int)
    along: Literal["row", "coefficient"] = "row"
    of_phi: bool = False


class Advice(NamedTuple):
    """What the user reads."""

    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    failed_checks: tuple[str, ...]  # the name of the check behind each warning


def advise(findings: Sequence[Sequence[Finding]], transform: Transform, chosen: bool) -> Advice:
    """One text for each check, from each model's `findings`. `chosen` is whether "auto" ran."""
    data, rows = transform.data, transform.user_rows
    in_use = {
        Remedy.AUTO: chosen,
        Remedy.INTERCEPT: data.intercept,
        Remedy.ROBUST: data.robust,
        Remedy.NOISE_COV: data.noise_cov is not None,
        Remedy.STANDARDIZE: data.standardize,
        Remedy.SIGNED: not data.positive,
    }
    by_check: dict[str, dict[int, Finding]] = {}
    for column, own in enumerate(findings):
        for finding in own:
            by_check.setdefault(finding.check, {})[column] = finding

    warnings, notes = {}, []
    for check, by_column in by_check.items():
        first = next(iter(by_column.values()))
        if first.along == "row":
            text = first.seen.replace("{where}", rows.named(rows.numbers[first.where]))
        else:
            text = first.seen.replace("{where}", listed("coefficient", first.where))
        if data.separate and not first.of_phi:
            text = f"In {listed('column', np.array(list(by_column)))} of y: {text}"
        text = " ".join([text, *(remedy.value for remedy in first.remedies if not in_use[remedy])])
        if first.warns:
            warnings[check] = text
        else:
            notes.append(text)
    return Advice(tuple(warnings.values()), tuple(notes), tuple(warnings))
