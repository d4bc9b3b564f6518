"""One pass of Metropolis moves over all windows, with the whole of x integrated out.

A window's moves need [S q]: what y says of its coefficients once all others are integrated out.
Finding that afresh for each window would take a large factor each time. So the windows are split
in two halves, each half integrates the other out, and so on down. While a half has more
coefficients than Φ has rows, that is done on the covariance of y, which is then the smaller matrix.
No part is ever taken back out of a covariance, so rounding errors do not build up.
"""

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.mcmc.gaussian import Regression, information
from sppsbl.inference.mcmc.metropolis import Coupled, Moves, move_windows
from sppsbl.inference.mcmc.windows import Group


def window_pass(
    data: Regression,
    noise_variance: float,
    layout: Group,
    state: Coupled,
    moves: Moves,
    rng: np.random.Generator,
) -> None:
    """Move the α in `state`, window by window. Raises `LinAlgError` if a factor fails."""
    m, y = len(data.y), data.y
    if y.shape[1] > m:  # the likelihood of λ depends on yyᴴ alone, which M columns can carry
        y = np.linalg.qr(y.conj().T).R.conj().T

    def move(Sq: NDArray, group: Group) -> None:
        assert group.route is not None
        Sq = np.ascontiguousarray(Sq)
        if not move_windows(Sq, group.members, group.route, state, moves, rng):
            raise np.linalg.LinAlgError("A window's factor failed.")

    def visit(C: NDArray, group: Group) -> None:
        """C (M, M) is the covariance of y less the group's part."""
        if not group.halves:
            move(information(C, data.PhiH[group.members].conj().T, y), group)
        for half, others in group.halves:
            visit(C + data.covariance(others, state.sums[others] ** state.p), half)

    if data.is_tall:
        move(np.hstack([data.gram, data.PhiH @ y]) / noise_variance, layout)
    else:
        visit(noise_variance * np.eye(m), layout)
