"""The paper's three families of test signals (Section VI), and how it measures them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Seed = int | tuple[int, ...] | np.random.Generator | None


class Example(NamedTuple):
    """A problem whose answer is known: `y` (M,) = `Phi` (M, N) @ `x` (N,) + noise of `noise_std`."""

    Phi: NDArray
    y: NDArray
    x: NDArray
    noise_std: float


def measure(x: NDArray, m: int, snr: float, seed: Seed = None) -> Example:
    """Measure `x` (N,) through an `m` x N Gaussian matrix with unit columns, at `snr` dB."""
    rng = np.random.default_rng(seed)
    Phi = rng.standard_normal((m, len(x)))
    Phi /= np.linalg.norm(Phi, axis=0)
    return add_noise(Phi, x, snr, rng)


def add_noise(Phi: NDArray, x: NDArray, snr: float, seed: Seed = None) -> Example:
    """Observe `Phi @ x` in white noise `snr` dB below it, circular if the data are complex."""
    rng = np.random.default_rng(seed)
    clean = Phi @ x
    noise_std = float(np.sqrt(np.mean(np.abs(clean) ** 2)) * 10 ** (-snr / 20))
    noise = rng.standard_normal(clean.shape)
    if np.iscomplexobj(clean):
        noise = (noise + 1j * rng.standard_normal(clean.shape)) / np.sqrt(2)
    return Example(Phi, clean + noise_std * noise, x, noise_std)


def heteroscedastic(
    seed: Seed = None,
    *,
    m: int = 80,
    n: int = 162,
    snr: float = 15.0,
    nonzeros: int = 40,
    blocks: int = 4,
) -> Example:
    """`nonzeros` entries in `blocks` blocks of random sizes, places and variances; `snr` in dB."""
    if not 1 <= blocks <= nonzeros // 2:
        raise ValueError(f"{nonzeros} non-zeros cannot make {blocks} blocks of two or more.")
    rng = np.random.default_rng(seed)
    sizes = 2 + _split(nonzeros - 2 * blocks, blocks, rng)
    return measure(_scatter([_block(size, rng) for size in sizes], n, rng), m, snr, rng)


def multi_pattern(seed: Seed = None, *, m: int = 80, n: int = 162, snr: float = 15.0) -> Example:
    """Blocks of 8, 4 and 13 entries, and five isolated N(0, 10²) entries; `snr` in dB."""
    rng = np.random.default_rng(seed)
    pieces = [_block(size, rng) for size in (8, 4, 13)] + list(rng.normal(0, 10, (5, 1)))
    return measure(_scatter(pieces, n, rng), m, snr, rng)


def markov_chain(seed: Seed = None, *, m: int = 130, n: int = 512, snr: float = 20.0) -> Example:
    """N(0, 1) entries on a Markov support, with p = 0.8 and p10 = 0.01; `snr` in dB.

    The support is drawn again until it holds 50 to 90 of every 512 entries. Unconditioned, it
    is often empty or larger than `m`, and no method can reach the paper's figures.
    """
    if n < 16:
        raise ValueError(f"n is {n}; a Markov support needs 16 entries or more.")
    rng = np.random.default_rng(seed)
    p, p10 = 0.8, 0.01
    p01 = p * p10 / (1 - p)
    while True:
        first = int(rng.random() > p)
        states = (first + np.arange(n)) % 2
        support = np.repeat(states, rng.geometric(np.where(states, p01, p10)))[:n]
        if 50 <= 512 * support.mean() <= 90:
            return measure(support * rng.standard_normal(n), m, snr, rng)


def _block(size: int, rng: np.random.Generator) -> NDArray:
    """An AR(1) sequence of random correlation, each entry scaled by an integer from 1 to 20."""
    rho = rng.random()
    values = rng.standard_normal(size)
    for i in range(1, size):
        values[i] = rho * values[i - 1] + np.sqrt(1 - rho**2) * values[i]
    return values * rng.integers(1, 21, size)


def _split(total: int, parts: int, rng: np.random.Generator) -> NDArray:
    """`parts` whole numbers, zero allowed, that sum to `total`; every split is as likely."""
    bars = np.sort(rng.choice(total + parts - 1, parts - 1, replace=False))
    return np.diff([-1, *bars, total + parts - 1]) - 1


def _scatter(pieces: list[NDArray], n: int, rng: np.random.Generator) -> NDArray:
    """Lay `pieces` in random order among `n` zeros, so that no two touch."""
    needed = sum(map(len, pieces)) + len(pieces) - 1
    if n < needed:
        raise ValueError(f"n is {n}, but the blocks and the gaps between them need {needed}.")
    x, start = np.zeros(n), 0
    gaps = _split(n - needed, len(pieces) + 1, rng)
    for index, gap in zip(rng.permutation(len(pieces)), gaps, strict=False):
        start += gap
        x[start : start + len(pieces[index])] = pieces[index]
        start += len(pieces[index]) + 1
    return x
