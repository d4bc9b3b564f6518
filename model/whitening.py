"""Changes of rows that leave the likelihood of x as it is, for arrays of NumPy or of JAX."""

from sppsbl.model.scalars import abs2, half
from sppsbl.model.types import AnyArray, Values


def compress(Phi: Values, y: Values, empty: int = 0) -> tuple[Values, Values]:
    """Rotate a tall problem, and drop the rows that are then zero in both Phi and y.

    `empty` directions are zero already; they must not count, or the factor has no gradient.
    """
    n, xp = Phi.shape[1], Phi.__array_namespace__()
    if len(Phi) - empty <= n + y.shape[1]:
        return Phi, y
    R = xp.linalg.qr(xp.concat([Phi, y], axis=1), mode="r")
    return R[:, :n], R[:, n:]


def whiten(
    Phi: Values, y: Values, weights: "AnyArray | None", covariates: "AnyArray | None"
) -> tuple[Values, Values, int, AnyArray]:
    """Weigh the rows, and project out the covariates (M, P), as `RowMap` does for a fit.

    Returns Phi and y, which are now zero in P directions; P; and what this adds to y's log density.
    """
    xp = Phi.__array_namespace__()
    log_det = xp.zeros(())
    if weights is not None:
        root = xp.sqrt(weights)[:, None]
        Phi, y, log_det = root * Phi, root * y, -xp.log(weights).sum()
        covariates = None if covariates is None else root * covariates
    if covariates is None:
        return Phi, y, 0, -half(y) * y.shape[1] * log_det

    Q, R = xp.linalg.qr(covariates)
    Phi, y = (values - Q @ (Q.conj().T @ values) for values in (Phi, y))
    log_det += xp.log(abs2(R.diagonal())).sum()
    return Phi, y, len(R), -half(y) * y.shape[1] * log_det
