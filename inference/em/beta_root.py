"""The positive root of the paper's cubic for β, (46) and Theorems 1 and 2, in closed form."""

import numpy as np
from numpy.typing import NDArray


def beta_root(u: NDArray, w: NDArray, D: NDArray, c: float, k: float = 0.5) -> NDArray:
    """The β > 0 at which (c − 1)/β + k/(β + u) + k/(β + w) = D, for u, w ≥ 0, D > 0 and c > 1.

    It lies between (c − 1)/D and (c − 1 + 2k)/D. The cubic's other roots are negative and can
    be 1e20 times as large, which ruins Cardano's formula (53). So solve for s = 1/(1 − β/B),
    where B is twice the upper bound: the three roots in s lie in (0, 2), and ours is the largest.
    """
    total = c - 1 + 2 * k
    B = 2 * total / D
    p, q = B / (B + u), B / (B + w)  # where the poles −u and −w fall in s; the pole 0 falls at 1
    z0, z = (c - 1) / (2 * total), k / (2 * total)
    plus, times = p + q, p * q

    # s³ − 3 e1 s² + 3 e2 s − 2 e3 = 0
    third = (1 / 3) / ((1 - z0) - z * plus)
    e1 = (1 + (1 - z0 - z) * plus - (2 * z) * times) * third
    e2 = (plus + 0.5 * times) * third
    e3 = 1.5 * times * third

    # Three real roots: Cardano's formula in its trigonometric form.
    spread = e1 * e1 - e2
    radius = np.sqrt(spread)
    cosine = (e1 * (spread - 0.5 * e2) + e3) / (spread * radius)
    s = e1 + 2 * radius * np.cos(np.arccos(np.minimum(np.maximum(cosine, -1.0), 1.0)) / 3)
    return B - B / s
