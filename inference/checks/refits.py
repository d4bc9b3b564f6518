"""Refitting with a diagnostic's remedies, to tell whether its finding deserves a warning.

A diagnostic shows that the model is inexact, and not that x is wrong. So a finding warns only if a
rough fit with a remedy predicts y clearly better, and finds another x.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from sppsbl.inference.checks.checked_fit import CheckedFit, Remedy
from sppsbl.inference.checks.findings import Check, Finding
from sppsbl.inference.checks.remedies import LAST_RESORTS, REMEDIES, robust_noise
from sppsbl.inference.choice.candidate import FittedCandidate, fit_roughly
from sppsbl.inference.choice.comparing import MIN_LEAD, Gain, clear_gain, evidence_lead
from sppsbl.inference.choice.samples import spread_by_size
from sppsbl.inference.workers import Workers
from sppsbl.model.base.critical_values import FALSE_ALARM
from sppsbl.model.linear_model import LinearModel
from sppsbl.model.prior import Prior

# Guards on time. Of the separate signals in which one check calls for a refit, at most this many
# get one, or this fraction of all the signals if that is more. The fraction is ten times the level
# of the tests, so every signal with a rare flaw is refitted.
REFIT_BUDGET = 10
REFIT_BUDGET_FRACTION = 10 * FALSE_ALARM


def signals_to_refit(
    findings: Sequence[Sequence[Finding]], models: Sequence[LinearModel]
) -> list[int]:
    """Return the numbers of the separate signals whose remedies are to be tried.

    Where a check calls for a refit in very many, a sample of those tells whether the remedy helps.
    """
    most = max(REFIT_BUDGET, int(REFIT_BUDGET_FRACTION * len(models)))
    chosen: set[int] = set()
    for signals in _signals_by_check(findings).values():
        sample = spread_by_size([models[signal] for signal in signals], most)
        chosen.update(signals[place] for place in sample)
    return sorted(chosen)


def with_untried_counted(
    findings: list[list[Finding]], tried: dict[int, list[Finding]]
) -> list[list[Finding]]:
    """Return `findings`, with those of the refitted signals replaced by their results in `tried`.

    A warning names only the signals that were refitted. If others were not, it says how many.
    """
    by_check = _signals_by_check(findings)

    def counted(finding: Finding) -> Finding:
        signals = by_check.get(finding.check, [])
        refitted = sum(signal in tried for signal in signals)
        if refitted == len(signals):
            return finding
        count = f"Only {refitted} of the {len(signals):,} columns that call for it were refitted."
        return finding._replace(message=f"{finding.message} {count}")

    result = list(findings)
    for signal, of_signal in tried.items():
        result[signal] = [counted(one) if one.is_confirmed else one for one in of_signal]
    return result


def _signals_by_check(findings: Sequence[Sequence[Finding]]) -> dict[Check, list[int]]:
    """Return, for each check, the numbers of the signals in which it names a remedy."""
    by_check: dict[Check, list[int]] = {}
    for signal, of_signal in enumerate(findings):
        for finding in of_signal:
            if finding.remedies:
                by_check.setdefault(finding.check, []).append(signal)
    return by_check


def try_remedies(findings: list[Finding], fit: CheckedFit) -> list[Finding]:
    """Return `findings`. Where a remedy helps, the finding that called for it warns and advises it.

    Several findings may name one remedy. It is tried for the most specific of them: the one that
    names the fewest others, and that no earlier remedy has explained.
    """
    requests = _requests(findings)
    explained: dict[int, Finding] = {}
    for function in sorted(requests, key=(REMEDIES + LAST_RESORTS).index):
        if explained and function in LAST_RESORTS:
            break
        waiting = [index for index in requests[function] if index not in explained]
        waiting.sort(key=lambda index: len(findings[index].remedies))
        # Outliers that the residuals show, and ones that x has absorbed, need different refits.
        attempts = 2 if function is robust_noise else 1
        for index in waiting[:attempts]:
            said = " ".join(str(finding.message) for finding in explained.values())
            advice = _advice_if_it_helps(requests[function][index], fit, said)
            if advice:
                finding = findings[index]
                message = f"{finding.message} {advice}" if finding.message else advice
                explained[index] = finding._replace(message=message, warns=True, is_confirmed=True)
                break
    return [explained.get(index, finding) for index, finding in enumerate(findings)]


def _requests(findings: list[Finding]) -> dict[Remedy, dict[int, Remedy]]:
    """Group the remedies that `findings` name by their function, whatever arguments are bound.

    Returns:
        For each function: the remedy as each finding names it, by that finding's number.
    """
    requests: dict[Remedy, dict[int, Remedy]] = {}
    for index, finding in enumerate(findings):
        for remedy in finding.remedies:
            function = remedy.func if isinstance(remedy, partial) else remedy
            requests.setdefault(function, {})[index] = remedy
    return requests


def _advice_if_it_helps(remedy: Remedy, fit: CheckedFit, said: str) -> str | None:
    """Return a sentence that advises one of the remedy's candidates, or None if none beats `fit`.

    Of those that beat it, the first is advised, unless a later one has clearly more evidence.
    Advice that other warnings have `said` is not repeated.
    """
    best = None
    sentence = None
    for candidate in remedy(fit):
        is_repeated = best is not None and candidate.advice == best.candidate.advice
        if is_repeated or f": {candidate.advice}." in said:
            continue
        refit = fit_roughly(candidate, fit, Workers())
        gain = clear_gain(refit, _at_final_prior(fit), fit.left_out)
        if gain is not None and (best is None or evidence_lead(refit, best) > MIN_LEAD):
            best = refit
            sentence = f"{candidate.name} {_in_words(gain)}: {candidate.advice}."
    return sentence


def _at_final_prior(fit: CheckedFit) -> FittedCandidate:
    """Return `fit` with its prior's defaults filled in, since its penalty depends on `a`."""
    return replace(fit, candidate=replace(fit.candidate, priors=[Prior(*fit.estimate.prior)]))


def _in_words(gain: Gain) -> str:
    """Return the predicate of a sentence whose subject is the refit."""
    if gain.error_ratio is not None:
        return f"has {gain.error_ratio:.2g} times the held-out error"
    return f"has a penalised log evidence {gain.nats:.0f} nats higher, and its x clearly differs"
