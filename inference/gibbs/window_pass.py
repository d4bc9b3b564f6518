"""One pass of Metropolis moves over all windows, with the whole of x integrated out.

A window's moves need [S q]: what y says of its coefficients once all others are integrated out.
Finding that afresh for each window would take a large factor each time. So the windows are split
in two halves, each half integrates the other out, and so on down. While a half has more
coefficients than Φ has rows, that is done on the covariance of y, which is then the smaller matrix.
No part is ever taken back out of a covariance, so rounding errors do not build up.

If x ≥ 0 it cannot be integrated out, and each half holds the other at its value instead.
"""

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.chains.target import Regression, information
from sppsbl.inference.gibbs.metropolis import Coupled, Moves, move_windows
from sppsbl.inference.gibbs.windows import Group


def window_pass(
    data: Regression,
    noise_variance: float,
    layout: Group,
    state: Coupled,
    moves: Moves,
    rng: np.random.Generator,
    x: NDArray | None = None,
) -> None:
    """Move the α in `state`, window by window; and, in place, an `x` that cannot be negative.

    Raises `LinAlgError` if a factor fails.
    """
    m, y = len(data.y), data.y
    held = np.empty((len(state.sums), 0)) if x is None else x
    # The likelihood of λ depends on yyᴴ alone, which M columns can carry.
    if x is None and y.shape[1] > m:
        y = np.linalg.qr(y.conj().T).R.conj().T

    def move(Sq: NDArray, group: Group) -> None:
        assert group.route is not None
        Sq = np.ascontiguousarray(Sq)
        if not move_windows(Sq, group.members, group.route, held, state, moves, rng):
            raise np.linalg.LinAlgError("A window's factor failed.")

    def visit(C: NDArray, group: Group) -> None:
        """C (M, M) is the covariance of y less the group's part."""
        if not group.halves:
            move(information(C, data.PhiH[group.members].conj().T, y), group)
        for half, others in group.halves:
            visit(C + data.covariance(others, state.sums[others] ** state.p), half)

    def visit_holding(left: NDArray, group: Group) -> None:
        """`left` (M, L) is y less the part of all that is outside the group."""
        if not group.halves:
            PhiH = data.PhiH[group.members]
            move(PhiH @ np.hstack([PhiH.T, left]) / noise_variance, group)
        for half, others in group.halves:
            visit_holding(left - data.PhiH[others].T @ held[others], half)

    if data.is_tall:
        move(np.hstack([data.gram, data.PhiH @ y]) / noise_variance, layout)
    elif x is None:
        visit(noise_variance * np.eye(m), layout)
    else:
        visit_holding(y, layout)
