"""The ways in which the columns of Φ can defeat the prior."""

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.checks.residuals import listed
from sppsbl.inference.em.defaults import not_empty
from sppsbl.inference.em.step import State
from sppsbl.inference.linear.moments import Solver
from sppsbl.inference.linear.support import SUPPORT_Z, chance_limit

# Norms, over the median column's, past which one prior does not suit all coefficients. A short
# column does harm sooner: its large coefficient is held down by its neighbours' prior.
SHORT, LONG = 0.1, 100
UNSURE = 0.25  # the share of the strongest coefficients that may be in doubt


def uneven(column_power: NDArray) -> str | None:
    """A sentence, if some of the ‖φ_i‖² (N,) are on another scale than the rest."""
    seen = np.flatnonzero(not_empty(column_power))
    power = column_power[seen]
    if not len(seen) or power.min() >= SHORT**2 * power.max():
        return None
    ratios = np.sqrt(power / np.median(power))
    worst = np.argmax(np.maximum(SHORT / ratios, ratios / LONG))
    if SHORT <= ratios[worst] <= LONG:
        return None
    return (
        f"Column {seen[worst]} of Phi has {ratios[worst]:.3g} times the median column's norm. The "
        "prior takes all coefficients to be in the same unit, whatever their columns' norms."
    )


def confusable(solver: Solver, state: State, strong: NDArray, alike: NDArray) -> str | None:
    """A sentence, if strong coefficients are sure only because their like are switched off.

    Give each column that is like a strong one as wide a prior, and see whether the data can still
    tell which of them carries the signal.

    Args:
        strong: The numbers of K coefficients.
        alike: (K, N) booleans; which columns are like theirs.
    """
    moments, has_like = state.moments, alike.sum(axis=1) > 1
    if not has_like.any():
        return None
    power = moments.power[strong]
    variance = np.maximum(1 / state.gaussian_precision, (alike * power[:, None]).max(axis=0))
    opened = solver(1 / variance, float(state.noise_variance)).variance[strong]
    unsure = has_like & (power < chance_limit(moments.mean, SUPPORT_Z) * opened)
    if unsure.mean() <= UNSURE:
        return None
    return (
        f"Phi's columns are coherent: the data cannot tell {listed('coefficient', strong[unsure])} "
        "from others with nearly the same column. Sums over such neighbours can be trusted, but "
        "single values and their error bars cannot. `approximate` and `sample` allow for this."
    )
