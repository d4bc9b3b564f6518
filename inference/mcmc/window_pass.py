"""One pass of Metropolis moves over all windows, with the whole of x integrated out.

A window's moves need [S q]: what y says of its coefficients once all others are integrated out.
Finding that afresh for each window would take a large factor each time. So the windows are split
in two halves, each half integrates the other out, and so on down. Nothing is ever subtracted from
a covariance, so rounding errors do not build up.
"""

import numpy as np
from numpy.typing import NDArray

from sppsbl.inference.mcmc.gaussian import Regression, information, integrate_out
from sppsbl.inference.mcmc.metropolis import Coupled, Moves, move_window
from sppsbl.inference.mcmc.windows import Group, Half


def window_pass(
    data: Regression,
    noise_variance: float,
    layout: Group,
    state: Coupled,
    moves: Moves,
    rng: np.random.Generator,
) -> None:
    """Move the α in `state`, window by window. Raises `LinAlgError` if a factor fails."""
    (m, n), y = data.Phi.shape, data.y
    if y.shape[1] > m:  # the likelihood of λ depends on yyᴴ alone, which M columns can carry
        y = np.linalg.qr(y.conj().T, mode="r").conj().T

    def precision(chosen: NDArray) -> NDArray:
        return state.sums[chosen] ** state.p

    def among_rows(C: NDArray, group: Group) -> None:
        """C is the covariance of y less the group's part: the smaller form of a large group."""
        if len(group.members) <= m or not group.halves:
            among_columns(information(C, data.PhiH[group.members].conj().T, y), group)
            return
        for half in group.halves:
            others = group.members[half.others]
            among_rows(C + data.covariance(others, precision(others)), half.group)

    def among_columns(Sq: NDArray, group: Group) -> None:
        for window in group.windows:
            if np.isnan(move_window(Sq, group.members, *window, state, moves, rng)):
                raise np.linalg.LinAlgError("A window's factor failed.")
        for half in group.halves:
            others = precision(group.members[half.others])
            among_columns(integrate_out(Sq, half.kept, half.others, others), half.group)

    whole = np.arange(n)
    if len(layout.members) < n:  # some windows were too large to be worth a move
        halves = (Half(layout, layout.members, np.setdiff1d(whole, layout.members)),)
        layout = Group(whole, halves=halves)
    if data.is_tall:
        among_columns(np.hstack([data.gram, data.PhiH @ y]) / noise_variance, layout)
    else:
        among_rows(noise_variance * np.eye(m), layout)
