"""What the methods with a fixed partition share."""

import numpy as np
from numpy.typing import NDArray


def padded(Phi: NDArray, block: int) -> NDArray:
    """Phi with columns of zeros added, so that it splits into whole blocks."""
    if np.iscomplexobj(Phi):
        raise ValueError("The comparison methods take real data only.")
    return np.pad(Phi, ((0, 0), (0, -Phi.shape[1] % block)))


def block_norms(x: NDArray, block: int) -> NDArray:
    """The length of each block of `x`."""
    return np.linalg.norm(x.reshape(-1, block), axis=1)
