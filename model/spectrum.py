"""The singular directions of Φ: how strongly it sees each direction of y."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh, get_blas_funcs, qr

from sppsbl.model.scalars import abs2


class Spectrum(NamedTuple):
    """ΦΦᴴ = U diag(gain) Uᴴ, weakest first, with y's share of each direction. R = min(M, N)."""

    U: NDArray  # (M, R)
    gain: NDArray  # the squared singular values, (R,); good to 1e-16 of the largest
    inside: NDArray  # |Uᴴy|², (R, L)
    outside: NDArray  # ‖y − UUᴴy‖², (L,): what least squares leaves of a tall problem


def spectrum_of(Phi: NDArray, y: NDArray) -> Spectrum:
    """For Phi (M, N) and y (M, L), of one kind of number."""
    gemm = get_blas_funcs("gemm", (Phi,))
    Q, R = qr(Phi, mode="economic", check_finite=False) if len(Phi) > Phi.shape[1] else (None, Phi)
    # The transposes are free: BLAS reads an array in C's order as its transpose.
    gain, U = eigh(gemm(1, R.T, R.T, trans_a=2).T, driver="evd", check_finite=False)
    U = U if Q is None else gemm(1, Q, U)
    along = gemm(1, U, y, trans_a=2)
    outside = abs2(y - gemm(1, U, along)).sum(axis=0) * (Q is not None)
    return Spectrum(U, np.maximum(gain, 0), abs2(along), outside)
