"""Integrating coefficients out of a Gaussian, by Gaussian elimination on A = [S q], compiled.

The rows that are left hold the S and q of the other coefficients. Only the upper triangle of S is
read. No part is ever taken back out of a covariance, so rounding errors do not build up.
"""

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.gibbs.jit import allocating, inner
from sppsbl.inference.gibbs.proposals import times

PANEL = 20  # rows that loops eliminate, before one matrix product passes that on to the rest


@inner
def eliminate(
    A: NDArray, precision: NDArray, first: int, last: int, width: int
) -> tuple[float, float]:
    """Eliminate A[first:last, first:width] in place, under these prior precisions.

    Its square part is S, and the columns after that are q. Returns log|I + SΛ⁻¹| and
    tr qᴴ(S + Λ)⁻¹q.
    """
    log_det, det, explained = 0.0, 1.0, 0.0
    for i in range(first, last):
        pivot, energy = A[i, i].real + precision[i], 0.0
        log_det, det = times(log_det, det, pivot / precision[i])
        for column in range(np.uint64(last), np.uint64(width)):  # unsigned, so it vectorises
            energy += A[i, column].real ** 2 + A[i, column].imag ** 2
        explained += energy / pivot
        for row in range(i + 1, last):
            factor = A[i, row].conjugate() * (1 / pivot)
            for column in range(np.uint64(row), np.uint64(width)):
                A[row, column] -= factor * A[i, column]
    return log_det + np.log(det), explained


@allocating
def pass_on(A: NDArray, precision: NDArray, first: int, last: int, rest: NDArray, at: int) -> None:
    """Eliminate rows `first` to `last` of A, and subtract what they explain from rest[at:, at:].

    The columns of A from `last` on are those of that block.
    """
    rows, width = len(rest) - at, rest.shape[1] - at
    eliminate(A, precision, first, last, last + width)
    left, right = np.empty((rows, last - first), A.dtype), np.empty((last - first, width), A.dtype)
    for i in range(first, last):
        inverse = 1 / (A[i, i].real + precision[i])
        for row in range(rows):
            left[row, i - first] = A[i, last + row].conjugate() * inverse
        for column in range(width):
            right[i - first, column] = A[i, np.uint64(last + column)]
    explained = left @ right
    for row in range(rows):
        for column in range(np.uint64(row), np.uint64(width)):
            rest[at + row, np.uint64(at) + column] -= explained[row, column]


@allocating
def without_first(A: NDArray, precision: NDArray, sign: float) -> NDArray:
    """`sign` times what is left of A, once a coefficient for each `precision` is integrated out."""
    count = len(precision)
    for first in range(0, count, PANEL):
        last = min(first + PANEL, count)
        pass_on(A, precision, first, last, A, last)
    left = np.empty((len(A) - count, A.shape[1] - count), A.dtype)
    for row in range(len(left)):
        for column in range(np.uint64(row), np.uint64(left.shape[1])):
            left[row, column] = sign * A[count + row, np.uint64(count) + column]
    return left


@allocating
def inverted(Sq: NDArray, precision: NDArray) -> NDArray:
    """[Σ μ] = (S + Λ)⁻¹[I q]: what eliminating S from [S I q] takes away.

    This keeps Σ a sum of squares. Gauss-Jordan elimination would not, and the triangle that is read
    would then lose digits as the cube of the condition number.
    """
    rows, width = Sq.shape
    A = np.zeros((2 * rows, rows + width), Sq.dtype)
    for row in range(rows):
        A[row, rows + row] = 1
        for column in range(row, width):
            A[row, column if column < rows else rows + column] = Sq[row, column]
    return without_first(A, precision, -1.0)


@inner
def entry(A: NDArray, row: int, column: int) -> complex:
    """A[row, column], read from the upper triangle."""
    return A[row, column] if row <= column else A[column, row].conjugate()
