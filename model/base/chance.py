"""Chance: independent streams of random numbers, and how far chance alone goes."""

import math
import warnings
import zlib

import numpy as np

with warnings.catch_warnings():  # importing it adds a warning filter, which is a global setting
    from scipy import special

FALSE_ALARM = 1e-3  # the chance with which white noise fails a test


def stream(purpose: str, seed: int = 0) -> np.random.Generator:
    """The random numbers that serve one `purpose`.

    They are independent of those for any other purpose, and of the user's own `default_rng(seed)`,
    which may have made Φ.
    """
    key = zlib.crc32(purpose.encode())
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(key,)))


def normal_limit(tail: float) -> float:
    """What a standard normal exceeds with this chance."""
    return -float(special.ndtri(tail))


def variance_limit(tail: float, dof: float, other_dof: float = math.inf) -> float:
    """What a mean of `dof` squares exceeds with this chance, over its expected value.

    With `other_dof`, that value is itself estimated from so many other squares.
    """
    if other_dof == math.inf:
        return float(special.chdtri(dof, tail) / dof)
    return float(1 / special.fdtri(other_dof, dof, tail))
