"""StructOMP (Huang, Zhang and Metaxas 2011) and block CoSaMP (Baraniuk et al. 2010).

Neither uses the noise. Both must be told how many entries are not zero.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lstsq

from sppsbl.validation.baselines.blocks import block_norms, padded


def least_squares(Phi: NDArray, y: NDArray, support: NDArray) -> NDArray:
    """The x that is zero off `support` (N,) and fits y best."""
    x = np.zeros(Phi.shape[1], np.result_type(Phi, y))
    x[support] = lstsq(Phi[:, support], y, lapack_driver="gelsy", check_finite=False)[0]
    return x


def struct_omp(
    Phi: NDArray,
    y: NDArray,
    noise_std: float | None,
    *,
    nonzeros: int,
    clusters: int,
    weight: float = 1.0,
) -> NDArray:
    """Add windows of three entries, by gain over cost, until the budget is spent.

    A support costs its size plus 2 `weight` log₂N for each run in it. The published selection
    step could not be read; this one is derived from that cost.

    Example:
        >>> from sppsbl.validation import baselines, metrics, signals
        >>> Phi, y, x, noise_std = signals.heteroscedastic(seed=0, snr=25)
        >>> known = {"nonzeros": int((x != 0).sum()), "clusters": 4}
        >>> estimate = baselines.struct_omp(Phi, y, noise_std, weight=0.3, **known)
        >>> bool(metrics.nmse(estimate, x) < 0.1)
        True
    """
    n = Phi.shape[1]
    per_run, window = 2 * weight * np.log2(n), np.ones(3)
    support, x, cost = np.zeros(n, bool), np.zeros(n), 0.0
    while cost <= nonzeros + per_run * clusters and support.sum() < min(Phi.shape):
        gain = np.convolve(~support * (Phi.T @ (y - Phi @ x)) ** 2, window)[1:-1]
        added = np.convolve(~support, window)[1:-1]
        # The runs that a window touches merge into one.
        near = np.pad(support, 2)
        begins = near & ~np.roll(near, 1)
        touched = near[:n] + np.convolve(begins, np.ones(4), "valid")[1:]
        extra = added + per_run * (1 - touched)
        score = np.where(extra > 0, gain / np.maximum(extra, 1e-12), np.inf)
        best = int(np.argmax(np.where(added > 0, score, -1)))
        support[max(best - 1, 0) : best + 2] = True
        x, cost = least_squares(Phi, y, support), cost + extra[best]
    return x


def block_cosamp(
    Phi: NDArray, y: NDArray, noise_std: float | None, *, block: int, nonzeros: int
) -> NDArray:
    """Keep the strongest blocks that would hold `nonzeros`, within what M rows can determine.

    Example:
        >>> from sppsbl.validation import baselines, metrics, signals
        >>> Phi, y, x, noise_std = signals.heteroscedastic(seed=0, snr=25)
        >>> estimate = baselines.block_cosamp(Phi, y, noise_std, block=4, nonzeros=40)
        >>> bool(metrics.nmse(estimate, x) < 0.1)
        True
    """
    A = padded(Phi, block)
    count = max(min(-(-nonzeros // block), len(y) // (2 * block)), 1)

    def strongest(values: NDArray) -> NDArray:
        norms = block_norms(values, block)
        return np.repeat(np.isin(np.arange(len(norms)), np.argsort(-norms)[:count]), block)

    x = best = np.zeros(A.shape[1])
    for _ in range(30):
        old, wide = x, least_squares(A, y, strongest(A.T @ (y - A @ x)) | (x != 0))
        x = wide * strongest(wide)
        # In noise the iterates can cycle, so the best is kept and not the last.
        best = min(best, x, key=lambda candidate: np.linalg.norm(y - A @ candidate))
        if np.linalg.norm(x - old) <= 5e-3 * np.linalg.norm(x):
            break
    return best[: Phi.shape[1]]
