"""Rows that carry no noise of their own, and so are not measurements.

Zeros that stand for what was not measured, copies of other rows, and directions that were
projected out are all predicted exactly. Counted as measurements, they drive the noise to zero.
"""

from functools import partial
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr

from sppsbl.model.operators import Operator
from sppsbl.model.scalars import abs2
from sppsbl.model.spectrum import Spectrum

ROUNDING = 1e-12  # the relative difference below which two results of one sum are equal
UNSEEN = 1e-12  # the share of Φ's largest gain below which it does not see a direction


def own_rows(Phi: Operator, y: NDArray) -> NDArray:
    """The numbers of the rows of Phi and y (M, L) that are neither 0 = 0 nor a copy of another.

    If two equal rows of Phi anywhere have different y, the rows are true replicates, and those
    that happen to agree are kept too. The same goes for rows of zeros.
    """
    everything, size = np.arange(len(y)), np.abs(y).sum(axis=1)
    ordered = np.sort(size)
    if ordered[0] > 0 and (np.diff(ordered) > ROUNDING * ordered[1:]).all():
        return everything

    # Rows of Phi are equal when their products with random vectors are.
    marks = Phi.forward(np.random.default_rng(0).standard_normal((Phi.shape[1], 3)))
    empty: NDArray = abs2(marks).sum(axis=1) == 0
    order = np.argsort(marks[:, 0].real + marks[:, 0].imag, kind="stable")
    order = order[~empty[order]]
    repeats = _equal(marks[order[1:]], marks[order[:-1]])
    keep = ~empty | y[empty].any()
    if repeats.any() and _equal(y[order[1:]], y[order[:-1]])[repeats].all():
        keep[order] = False
        keep[np.minimum.reduceat(order, np.flatnonzero(np.r_[True, ~repeats]))] = True
    return everything[keep] if keep.any() else everything


def remaining_directions(spectrum: Spectrum, least_noise: float) -> NDArray | None:
    """Orthonormal rows (R, M) that leave out the directions in which both Φ and y are zero.

    None if there are no such directions. A tall Φ of full rank has none that can be told from a
    y that is simply free of noise.
    """
    U, gain, inside, outside = spectrum
    unseen = gain < UNSEEN * gain[-1]
    count = len(U) - np.sum(~unseen)
    left = (inside[unseen].sum(axis=0) + outside).mean()
    if not unseen.any() or left > count * least_noise or not inside.any():
        return None
    return like_rows(U[:, ~unseen].conj().T)


def like_rows(W: NDArray) -> NDArray:
    """W (R, M) turned so that its row i is mostly the user's row i. White noise stays white."""
    return qr(W, mode="r", check_finite=False)[0]


def selection(rows: NDArray, count: int) -> Operator:
    """The map that keeps these `rows` of `count`."""
    return Operator((len(rows), count), False, itemgetter(rows), partial(_scatter, rows, count))


def _scatter(rows: NDArray, count: int, values: NDArray) -> NDArray:
    full = np.zeros((count, values.shape[1]), values.dtype)
    full[rows] = values
    return full


def _equal(first: NDArray, second: NDArray) -> NDArray:
    return abs2(first - second).sum(axis=1) <= ROUNDING**2 * abs2(first).sum(axis=1)
