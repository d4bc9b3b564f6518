"""The moments of x under x ≥ 0, by expectation propagation (EP).

The half-normal prior on x_i has the normaliser √λ_i, as the normal has, so the updates of α and β
stand as they are. Only the moments of x change. To find them, a Gaussian *site* N(m_i, 1/t_i)
stands in for each prior:

1. An ordinary E-step under the sites gives each *cavity*: the likelihood exp(q x − s x²/2) that
   the data and the other sites give x_i.
2. The cavity times the true prior is a normal that is cut at zero.
3. The new site is the one under which x_i would have that mean and variance.

EM takes one such pass in each step. Joint snapshots share their t, so that one factor serves all.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.linear.moments import Moments, Solver, moments, snapshot_mean
from sppsbl.model.base.chance import special
from sppsbl.model.linear_model import LinearModel

# The share of the way that a cavity moves in one pass. All move at once, so like columns would
# overshoot together. `benchmarks/constants.py positive` varies it.
DAMPING = 0.5
PASSES = 8  # that leave the moments within a few percent of their fixed point
FAR_BELOW = -100.0  # standard deviations, past which the exact moments cancel and a series is used


def cut_normal(centre: NDArray) -> tuple[NDArray, NDArray]:
    """The mean and the variance of N(`centre`, 1), given that it is not negative."""
    ratio = np.sqrt(2 / np.pi) / special.erfcx(-centre / np.sqrt(2))  # the density over the CDF
    mean = centre + ratio
    variance = 1 - ratio * mean
    if centre.min() < FAR_BELOW:
        far = centre < FAR_BELOW
        small = centre[far] ** -2
        mean[far], variance[far] = np.sqrt(small) * (1 - 2 * small), small * (1 - 6 * small)
    return mean, variance


class CutCavity(NamedTuple):
    """What the data say of each x_i once its own site is taken away: N(q_i/s_i, 1/s_i)."""

    s: NDArray  # (N,)
    q: NDArray  # (N, L)

    @property
    def q2(self) -> NDArray:
        """q², averaged over snapshots."""
        return snapshot_mean(self.q**2)

    def moments(self, precision: NDArray) -> tuple[NDArray, NDArray]:
        """The means (N, L) and the variances (N,) of x, under half-normal priors of precision λ."""
        scale = (self.s + precision)[:, None] ** -0.5
        mean, variance = cut_normal(self.q * scale)
        return mean * scale, snapshot_mean(variance * scale**2)

    def second_moment(self, precision: NDArray) -> NDArray:
        """E[x_i²], averaged over snapshots."""
        mean, variance = self.moments(precision)
        return snapshot_mean(mean * mean) + variance


class Sites(NamedTuple):
    """The Gaussians that stand in for the priors, and the cavities for which they were made."""

    precision: NDArray  # t, (N,)
    mean: NDArray  # m, (N, L)
    made_for: CutCavity

    @classmethod
    def of(cls, cavity: CutCavity, precision: NDArray) -> "Sites":
        """Those that give x the same moments as half-normal priors of precision λ would."""
        mean, variance = cavity.moments(precision)
        t = np.maximum(1 / variance - cavity.s, precision)  # as it is but for rounding
        return cls(t, mean + (cavity.s[:, None] * mean - cavity.q) / t[:, None], cavity)

    @classmethod
    def first(cls, precision: NDArray, snapshots: int) -> "Sites":
        """Those that have the moments of the priors themselves."""
        nothing = CutCavity(np.zeros(len(precision)), np.zeros((len(precision), snapshots)))
        return cls.of(nothing, precision)

    def cavity(self, found: Moments) -> CutCavity:
        """Divide these sites out of the moments that were `found` under them."""
        s = np.abs(1 / found.variance - self.precision)
        pull = self.precision[:, None] * (found.mean - self.mean)
        return CutCavity(s, s[:, None] * found.mean + pull)

    def renewed(self, found: Moments, precision: NDArray) -> "Sites":
        """The next pass's sites, for a new λ."""
        pairs = zip(self.made_for, self.cavity(found), strict=True)
        return self.of(CutCavity(*(old + DAMPING * (new - old) for old, new in pairs)), precision)

    def moments(self, centred: Moments, precision: NDArray) -> Moments:
        """Those of x, from those of x − m that an E-step on y − Φm has given.

        The cost becomes EP's: each site's integral against its cavity is replaced by the prior's.
        """
        found = moments(centred.mean + self.mean, *centred[2:])
        (s, q), t = self.cavity(found), self.precision
        mean, shift, total = found.mean, centred.mean, (s + precision)[:, None]
        # q²/(s + λ) less the like term of the site, in a form that a high SNR cannot cancel.
        gap = t[:, None] * shift - precision[:, None] * mean
        energy = gap**2 / total - precision[:, None] * mean**2 + t[:, None] * shift**2
        kept = np.log(2) + special.log_ndtr(q / np.sqrt(total))
        gain = np.log(precision * (s + t) / (t * total[:, 0])) + snapshot_mean(energy + 2 * kept)
        return found._replace(cost=found.cost - gain.sum())


def settled(
    model: LinearModel,
    solver: Solver,
    precision: NDArray,
    noise_variance: float,
    passes: int = PASSES,
) -> tuple[Sites, Moments]:
    """The sites and the moments of x after some `passes` at fixed λ and σ²."""
    sites = last = Sites.first(precision, model.snapshots)
    for _ in range(passes):
        solver.observe(model.less(sites.mean).y, last.mean - sites.mean)
        found = sites.moments(solver(sites.precision, noise_variance), precision)
        last, sites = sites, sites.renewed(found, precision)
    return last, found
