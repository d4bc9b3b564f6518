"""How far chance alone goes: quantiles of χ² and F, from their nearly normal cube roots.

These are Wilson and Hilferty's and Paulson's approximations. SciPy's exact ones would double the
time of a first fit, and importing them adds a warning filter.
"""

import math
from statistics import NormalDist


def normal_limit(tail: float) -> float:
    """What a standard normal exceeds with this chance."""
    return -NormalDist().inv_cdf(tail)


def variance_limit(tail: float, dof: float, other_dof: float = math.inf) -> float:
    """What a mean of `dof` squares exceeds with this chance, over its expected value.

    With `other_dof`, that value is itself estimated from so many other squares.
    """
    z, own, other = normal_limit(tail), 2 / (9 * dof), 2 / (9 * other_dof)
    # The cube root r solves ((1 − other) r − (1 − own))² = z² (other r² + own).
    leading = (1 - other) ** 2 - z**2 * other
    if leading <= 0:
        return math.inf if z > 0 else 0.0
    spread = z * math.sqrt(own * leading + other * (1 - own) ** 2)
    return max(((1 - own) * (1 - other) + spread) / leading, 0) ** 3
