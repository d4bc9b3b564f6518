"""The singular values of Φ, and how much of y lies along each left singular vector."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh, get_blas_funcs, get_lapack_funcs

from sppsbl.model.scalars import abs2

SMALL_GAIN = 0.01  # a squared singular value is small if it is under this share of their mean


class Spectrum(NamedTuple):
    """ΦΦᴴ = U diag(gain) Uᴴ, weakest first, with y's share of each direction. R = min(M, N)."""

    U: NDArray  # (M, R)
    gain: NDArray  # the squared singular values, (R,); good to 1e-16 of the largest
    inside: NDArray  # |Uᴴy|², (R, L)
    outside: NDArray  # ‖y − UUᴴy‖², (L,): what least squares leaves of a tall problem

    @classmethod
    def of(cls, U: NDArray, gain: NDArray, y: NDArray) -> "Spectrum":
        """For y (M, L), of the same kind of number as U."""
        gemm = get_blas_funcs("gemm", (U,))
        along = gemm(1, U, y, trans_a=2)
        outside = abs2(y - gemm(1, U, along)).sum(axis=0) * (len(U) > len(gain))
        return cls(U, gain, abs2(along), outside)

    @property
    def small(self) -> NDArray:
        """Whether each singular value is small, (R,)."""
        return self.gain < SMALL_GAIN * self.gain.mean()


def singular_directions(Q: NDArray | None, R: NDArray) -> tuple[NDArray, NDArray]:
    """U and the gains of Φ = QR, or of Φ = R if there is no Q."""
    gain, U = eigh(_gram(R), driver="evd", check_finite=False)
    return U if Q is None else get_blas_funcs("gemm", (R,))(1, Q, U), np.maximum(gain, 0)


def light_ridge_root(Phi: NDArray) -> NDArray | None:
    """L⁻¹, where LLᴴ = ΦΦᴴ plus a light penalty; or None if ΦΦᴴ is ill-conditioned.

    Most wide Φ have no small singular value. A Cholesky factor shows that in a tenth of the time
    that the spectrum takes, which then has nothing more to tell.
    """
    if len(Phi) > Phi.shape[1]:
        return None
    gram, (potrf, trtri) = _gram(Phi), get_lapack_funcs(("potrf", "trtri"), (Phi,))
    shift = np.diag(np.full(len(gram), SMALL_GAIN * gram.diagonal().real.mean()))
    if potrf(gram - shift, lower=1, overwrite_a=1)[1]:
        return None
    return trtri(potrf(gram + shift, lower=1, overwrite_a=1)[0], lower=1, overwrite_c=1)[0]


def gram_power(Phi: NDArray) -> float:
    """The sum of squares of ΦᴴΦ, which is that of ΦΦᴴ."""
    lower = _gram(Phi if len(Phi) <= Phi.shape[1] else Phi.T)
    return float(2 * abs2(lower).sum() - abs2(lower.diagonal()).sum())


def _gram(Phi: NDArray) -> NDArray:
    """The lower triangle of ΦΦᴴ, by SciPy's BLAS, which reads C's order as a transpose."""
    herk = get_blas_funcs("herk" if Phi.dtype.kind == "c" else "syrk", (Phi,))
    return herk(1, Phi.conj().T, trans=2, lower=1)
