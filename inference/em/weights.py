"""The M-step for the weights of a robust model's rows."""

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.linear.reweighted import Rows
from sppsbl.model.noise import RATES, SHAPES, chance_bad, log_density


def weight_update(
    k: float, noise_variance: float, rows: Rows, count: int, a_share: float
) -> NDArray:
    """w = (shape + k)/(rate + k E|y_m − φ_m x|²/σ²), `count` times over with the cavities held.

    The shape and rate are the prior's two parts, each by its chance. A row's posterior can have a
    mode as sound and one as bad, so a deep step climbs toward both and keeps the higher.
    """
    missed, spread = rows.missed / noise_variance, rows.spread / noise_variance
    weights = rows.weights[None]
    if count > 1 and a_share == 1:
        weights = np.array([rows.weights, 1 / np.maximum(missed - spread, 1), np.ones(len(missed))])
    for _ in range(count):
        own, bad = 1 / (1 + spread * weights), chance_bad(weights)  # the noise's share of the miss
        shape, rate = (a_share * (part[0] + bad * (part[1] - part[0])) for part in (SHAPES, RATES))
        weights = (shape + k) / (rate + k * own * (own * missed + spread))
    total = spread + 1 / weights
    height = log_density(weights) - k * (np.log(total) + missed / total)
    return weights[np.argmax(height, axis=0), np.arange(len(missed))]
