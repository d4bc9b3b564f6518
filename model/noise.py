"""The prior on the weight of each row under `robust=True`, where its noise is N(0, σ²/w).

    w ~ 0.95 Gamma(5, 5) + 0.05 Gamma(¼, 1)

Most rows are sound, with a weight near 1. A few are bad, by any amount: the second part is nearly
flat in log w. One Gamma, as in Student's t, cannot do both. Either it wastes clean data, or a wild
reading costs it so much that x is bent to explain the reading instead.
"""

import math

import numpy as np
from numpy.typing import NDArray

# Of the sound rows, and of the bad ones.
SHARES, SHAPES, RATES = np.array([0.95, 0.05]), np.array([5.0, 0.25]), np.array([5.0, 1.0])
LOG_SCALES = np.log(SHARES) + SHAPES * np.log(RATES) - [math.lgamma(shape) for shape in SHAPES]


def log_parts(weights: NDArray) -> NDArray:
    """(..., 2): each part's share times its density of log w."""
    return LOG_SCALES + SHAPES * np.log(weights)[..., None] - RATES * weights[..., None]


def log_density(weights: NDArray) -> NDArray:
    """That of each log w, less its value at w = 1."""
    return np.logaddexp.reduce(log_parts(weights), axis=-1) - np.logaddexp.reduce(
        LOG_SCALES - RATES
    )


def chance_bad(weights: NDArray) -> NDArray:
    """The probability that a row with this weight is one of the bad ones."""
    sound, bad = np.moveaxis(log_parts(weights), -1, 0)
    return np.exp(bad - np.logaddexp(sound, bad))
