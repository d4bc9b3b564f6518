"""Group Lasso through skglm and Group BPDN through spgl1, from the [baselines] extra.

Not told the noise, each picks the level that stands in for it by cross-validation.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import aslinearoperator

from sppsbl.validation.baselines.blocks import block_norms, padded

FOLDS = 5
NOISE_SHARES = (0.4, 0.2, 0.1, 0.03)  # of y's root mean square: 8 to 30 dB


def group_lasso(
    Phi: NDArray, y: NDArray, noise_std: float | None, *, block: int, strength: float = 1.0
) -> NDArray:
    """Minimise ½‖y − Φx‖² + λ Σ‖x_g‖, with λ = `strength` σ ‖φ‖ √`block`.

    Example:
        >>> from sppsbl.validation import baselines, metrics, signals
        >>> Phi, y, x, noise_std = signals.heteroscedastic(seed=0, snr=25)
        >>> estimate = baselines.group_lasso(Phi, y, noise_std, block=4)
        >>> bool(metrics.nmse(estimate, x) < 0.1)
        True
    """
    GroupLasso = _extra("skglm").GroupLasso

    def solve(A: NDArray, y: NDArray, sigma: float) -> NDArray:
        penalty = strength * sigma * np.sqrt(block * np.sum(A**2) / Phi.shape[1])
        model = GroupLasso(
            block, alpha=penalty / len(y), tol=1e-3 * penalty / len(y), fit_intercept=False
        )
        return model.fit(A, y).coef_

    return _solve(solve, Phi, y, noise_std, block)


def group_bpdn(
    Phi: NDArray, y: NDArray, noise_std: float | None, *, block: int, strength: float = 1.0
) -> NDArray:
    """Minimise Σ‖x_g‖ subject to ‖y − Φx‖ ≤ `strength` σ √M.

    Example:
        >>> from sppsbl.validation import baselines, metrics, signals
        >>> Phi, y, x, noise_std = signals.heteroscedastic(seed=0, snr=25)
        >>> estimate = baselines.group_bpdn(Phi, y, noise_std, block=4)
        >>> bool(metrics.nmse(estimate, x) < 0.1)
        True
    """
    spgl1 = _extra("spgl1")

    def project(x: NDArray, weights: Any, tau: float) -> NDArray:
        norms = block_norms(x, block)
        shrunk = spgl1.oneprojector(norms, 1.0, tau)
        return x * np.repeat(shrunk / np.where(norms > 0, norms, 1), block)

    def solve(A: NDArray, y: NDArray, sigma: float) -> NDArray:
        size = np.linalg.norm(y)  # spgl1's tolerances are absolute
        operator = aslinearoperator(A)
        # spgl1 0.0.3 calls np.isreal(operator).all(), which needs this from NumPy 2.5 on.
        operator.imag = np.float64(0)
        return (
            size
            * spgl1.spgl1(
                operator,
                y / size,
                sigma=strength * sigma * np.sqrt(len(y)) / size,
                project=project,
                primal_norm=lambda x, weights: block_norms(x, block).sum(),
                dual_norm=lambda x, weights: block_norms(x, block).max(),
            )[0]
        )

    return _solve(solve, Phi, y, noise_std, block)


def _solve(
    solve: Callable[[NDArray, NDArray, float], NDArray],
    Phi: NDArray,
    y: NDArray,
    noise_std: float | None,
    block: int,
) -> NDArray:
    A, fold = padded(Phi, block), np.arange(len(y)) % FOLDS

    def held_out_error(sigma: float) -> float:
        tests = (fold == index for index in range(FOLDS))
        return sum(
            np.sum((y[test] - A[test] @ solve(A[~test], y[~test], sigma)) ** 2) for test in tests
        )

    if noise_std is None:
        noise_std = min(np.sqrt(np.mean(y**2)) * np.array(NOISE_SHARES), key=held_out_error)
    return solve(A, y, noise_std)[: Phi.shape[1]]


def _extra(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise ImportError(
            f"This method needs {name}: install sppsbl's [baselines] extra."
        ) from None
