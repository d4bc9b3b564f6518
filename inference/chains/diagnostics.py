"""Whether draws can be trusted. `sample` stops on the rule that `compare` judges by."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from sppsbl.inference.chains.arviz_compat import rhat_and_ess
from sppsbl.inference.chains.plan import Check, Kept
from sppsbl.model.base.scalars import as_parts

MAX_RHAT, MIN_ESS, MAX_DIVERGENT = 1.01, 400, 0.005
MODES_APART = 1.5  # a ratio of two chains' median noise that means they are in different modes
AT_ONCE = 512  # quantities that `_worst` ranks

DIFFUSE_A = 1e-3  # between the paper's a and the least that "auto" chooses, which samples well
HOPELESS_AFTER, HOPELESS_RHAT = 500, 1.5
GROWTH = 1.1, 1.5  # of the number of draws between two looks: at least, and at most


class Screen(NamedTuple):
    """Of more than `most` quantities, ArviZ sees only the `worst` by each of three quick marks."""

    most: int
    worst: int


THOROUGH, QUICK = Screen(4096, 200), Screen(30, 10)


class Diagnostics(NamedTuple):
    """The worst figures over x and, if it is sampled, the noise; and what is wrong with them."""

    rhat: float
    ess: float
    divergences: int
    draws: int
    faults: tuple[str, ...]


def diagnose(
    x: NDArray, noise_std: NDArray | None, diverging: NDArray, screen: Screen = THOROUGH
) -> Diagnostics:
    """Judge real arrays whose first axes are (chain, draw)."""
    chains, draws = x.shape[:2]
    values = [v.reshape(chains, draws, -1) for v in (x, noise_std) if v is not None]
    rhat, ess, faults = np.nan, np.nan, []
    if not all(np.isfinite(v).all() for v in values):
        faults.append("Some draws are NaN or infinite.")
    elif chains < 2 or draws < 4:
        faults.append(f"R-hat needs 2 chains of 4 draws, and there are {chains} of {draws}.")
    else:
        worst = [each[..., _worst(each, screen)] for each in values]
        rhats, sizes = rhat_and_ess(np.concatenate(worst, axis=-1))
        rhat, ess = rhats.max(), sizes.min()
        if not rhat <= MAX_RHAT:
            faults.append(f"R-hat is {rhat:.3f}, above {MAX_RHAT}: the chains have not mixed.")
            if noise_std is not None:
                faults += _second_mode(values[1])
        if not ess >= MIN_ESS:
            faults.append(f"The least bulk ESS is {ess:.0f}, below {MIN_ESS}: too few draws.")
    if diverging.mean() > MAX_DIVERGENT:
        faults.append(f"{diverging.sum()} of {diverging.size} transitions diverged.")
    return Diagnostics(float(rhat), float(ess), int(diverging.sum()), chains * draws, tuple(faults))


@dataclass
class UntilTrusted:
    """The rule of `sample`: go on until `diagnose` finds no fault, or more draws would not help."""

    learns_noise: bool
    least_a: float
    suspects: NDArray | None = None  # the few quantities that had mixed worst at an earlier look

    def __call__(self, kept: Kept) -> Check:
        x, noise_std, diverging = (np.stack(kept(v), -1) for v in ("x", "noise_std", "diverging"))
        found = self._diagnose(x, noise_std, diverging)
        if not found.faults:
            return Check(stop=True)
        count, (rhat, ess) = x.shape[1], found[:2]
        needs = max(1.0, (rhat - 1) / (MAX_RHAT - 1), MIN_ESS / ess)
        note = f"until R-hat <= {MAX_RHAT} ({rhat:.3f}) and ESS >= {MIN_ESS} ({ess:.0f})"
        lost = not rhat < HOPELESS_RHAT or found.divergences > 10 * MAX_DIVERGENT * found.draws
        hopeless = lost and count >= HOPELESS_AFTER
        why = "as more would not help" if hopeless else "its budget"
        remedy = "Raise max_draws, or try the other sampler."
        if self.least_a < DIFFUSE_A:
            remedy = "A prior on α that is so diffuse mixes slowly: leave a and b unset."
        fault = (
            f"Sampling stopped at {count} draws a chain, {why}. {' '.join(found.faults)} {remedy}"
        )
        # That need is a rough guess, so the next look comes half way to it.
        return Check(hopeless, fault, note, needs, float(np.clip(needs**0.5, *GROWTH)))

    def _diagnose(self, x: NDArray, noise_std: NDArray, diverging: NDArray) -> Diagnostics:
        """A fault among a few is a fault. So all are looked at only if the worst few have none."""
        x = as_parts(x).reshape(*x.shape[:2], -1)
        rest = noise_std if self.learns_noise else None, diverging.max(axis=-1)
        if self.suspects is None or not (found := diagnose(x[..., self.suspects], *rest)).faults:
            self.suspects = _worst(x, QUICK)
            found = diagnose(x[..., self.suspects], *rest)
        return found if found.faults else diagnose(x, *rest)


def _worst(values: NDArray, screen: Screen) -> NDArray:
    """The numbers of those among many quantities (chain, draw, K) that have mixed worst.

    ArviZ takes a millisecond for each. R-hat rises with the spread between half-chains of the
    normal scores, plain or folded, and the ESS falls as their first autocorrelation rises.
    """
    chains, draws, count = values.shape
    if count <= screen.most or draws < 2:
        return np.arange(count)
    size = chains * (draws // 2 * 2)
    scores = ndtri((np.arange(size) + 0.625) / (size + 0.25)).astype(np.float32)

    def marks(block: NDArray) -> list[NDArray]:
        z = np.empty(block.shape, np.float32)
        np.put_along_axis(z, np.argsort(block), scores, axis=1)
        spread = z.reshape(len(z), 2 * chains, -1).mean(axis=2).var(axis=1)
        return [spread, np.einsum("ks,ks->k", z[:, 1:], z[:, :-1])]

    found = []
    for first in range(0, count, AT_ONCE):
        block = values[:, : draws // 2 * 2, first : first + AT_ONCE].reshape(size, -1).T.copy()
        folded = np.abs(block - np.median(block, axis=1, keepdims=True))
        found.append([*marks(block), marks(folded)[0]])
    return np.unique(np.argsort(-np.hstack(found))[:, : screen.worst])


def _second_mode(noise_std: NDArray) -> list[str]:
    medians = np.median(noise_std, axis=1)
    low, high = np.sort(medians[:, np.argmax(medians.max(axis=0) / medians.min(axis=0))])[[0, -1]]
    if high < MODES_APART * low:
        return []
    return [
        f"The chains put the noise anywhere from {low:.3g} to {high:.3g}: a sign of a "
        "second mode, which calls part of the signal noise. Give noise_std if it is known."
    ]
