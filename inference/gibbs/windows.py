"""Windows: sets of α that move together, with the whole of x integrated out.

A window holds coefficients that are neighbours, or whose columns are alike. The windows depend on Φ
and the graph alone, never on the state, so any choice of them leaves the sampler exact.
`benchmarks/tuning/constants.py gibbs` varies the constants here.

A window's moves need [S q]: what y says of its coefficients once all others are integrated out.
Finding that afresh for each window would take a large factor each time. So the windows are split
in two halves, each half integrates the other out, and so on down. While a half has more
coefficients than Φ has rows, that is done on the covariance of y, which is then the smaller matrix.
No part is ever taken back out of a covariance, so rounding errors do not build up.

If x ≥ 0 it cannot be integrated out, and each half holds the other at its value instead.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from sppsbl.inference.chains.target import Regression, information
from sppsbl.inference.gibbs.metropolis import Coupled, Moves, Route, move_windows
from sppsbl.model.data.like_columns import Nearest

LAYOUTS = 16  # ways to cut the α into windows; each pass takes one at random
SMALLEST, LARGEST = 5, 18  # the range of the number of α in a window, before any reach is added
TURNS = 12  # moves for each α of a window
MOST_WORK = 4e8  # moves times the cube of a window's size: a limit for very dense graphs
GROUP = 60  # coefficients, up to which a group is not halved even if Φ has fewer rows
TWIN_POWER = 8  # of a squared correlation, to give the chance that a leap is worth a larger window


class Window(NamedTuple):
    """Some α, and the coefficients on whose λ they bear."""

    line: list[int]
    members: NDArray
    twins: tuple[int, ...]  # two like columns whose α are all in `line`; or −1 and −1

    @property
    def turns(self) -> int:
        """How many moves it gets."""
        return int(min(TURNS * len(self.line), MOST_WORK / len(self.members) ** 3))


class WindowGroup(NamedTuple):
    """The coefficients of some windows: either the route to those, or two halves that hold them."""

    members: NDArray
    route: Route | None = None
    halves: tuple[
        tuple["WindowGroup", NDArray], ...
    ] = ()  # each with the members that it leaves out


def window_pass(
    data: Regression,
    noise_variance: float,
    layout: WindowGroup,
    coupled: Coupled,
    moves: Moves,
    held: NDArray,
    rng: np.random.Generator,
) -> None:
    """Move the α in `coupled`, window by window.

    An x (N, L) that cannot be integrated out is given as `held`, and moves in place. Otherwise
    `held` has no columns.

    Raises `LinAlgError` if a factor fails.
    """
    m, y = len(data.y), data.y
    # The likelihood of λ depends on yyᴴ alone, which M columns can carry.
    if not held.size and y.shape[1] > m:
        y = np.linalg.qr(y.conj().T).R.conj().T

    def move(Sq: NDArray, group: WindowGroup) -> None:
        assert group.route is not None
        Sq = np.ascontiguousarray(Sq)
        if not move_windows(Sq, group.members, group.route, held, coupled, moves, rng):
            raise np.linalg.LinAlgError("A window's factor failed.")

    def visit(C: NDArray, group: WindowGroup) -> None:
        """C (M, M) is the covariance of y less the group's part."""
        if not group.halves:
            move(information(C, data.PhiH[group.members].conj().T, y), group)
        for half, others in group.halves:
            visit(C + data.covariance(others, coupled.sums[others] ** coupled.p), half)

    def visit_holding(left: NDArray, group: WindowGroup) -> None:
        """`left` (M, L) is y less the part of all that is outside the group."""
        if not group.halves:
            PhiH = data.PhiH[group.members]
            move(PhiH @ np.hstack([PhiH.T, left]) / noise_variance, group)
        for half, others in group.halves:
            visit_holding(left - data.PhiH[others].T @ held[others], half)

    if data.is_tall:
        move(np.hstack([data.gram, data.PhiH @ y]) / noise_variance, layout)
    elif not held.size:
        visit(noise_variance * np.eye(m), layout)
    else:
        visit_holding(y, layout)


def window_layouts(
    T: csr_array, alike: Nearest, rows: int, rng: np.random.Generator
) -> list[WindowGroup]:
    """Random ways to share the α out among windows, for the coupling matrix `T` and M `rows`."""
    entries = np.split(T.indices, T.indptr[1:-1])
    near = [sorted(row.tolist(), key=lambda j: abs(j - i)) for i, row in enumerate(entries)]
    found = []
    for size in np.geomspace(SMALLEST, LARGEST, LAYOUTS):
        free = [True] * len(near)
        seeds = (seed for seed in rng.permutation(len(near)).tolist() if free[seed])
        windows = [_window(seed, round(size), near, alike, free, rng) for seed in seeds]
        windows = sorted((each for each in windows if each.turns), key=lambda each: each.line)
        if windows:
            found.append(_group(windows, np.arange(len(near)), max(rows, GROUP)))
    return found


def _window(
    seed: int,
    size: int,
    near: list[list[int]],
    alike: Nearest,
    free: list[bool],
    rng: np.random.Generator,
) -> Window:
    """About `size` of the α that are still `free`.

    They are a patch of the graph around `seed`, then one around a free column that is like
    one of those, and so on. A patch holds more α than one λ depends on, so a whole peak fits in it.
    """
    line: list[int] = []
    while free[seed] and len(line) < size:
        wanted = len(near[seed]) + 1 + int(size * rng.random())
        patch, free[seed] = [seed], False
        for i in patch:  # which grows as it is read: a breadth-first search
            if len(patch) < wanted:
                patch += (taken := [j for j in near[i] if free[j]])
                for j in taken:
                    free[j] = False
        line += patch
        seed = next((j for _, j in alike[line[rng.integers(len(line))]] if free[j]), seed)

    twins = _twins(line, near, alike, rng)
    line = sorted({*line, *(j for i in twins for j in near[i])})
    return Window(line, np.unique([i for j in line for i in near[j]]), twins or (-1, -1))


def _twins(
    line: list[int], near: list[list[int]], alike: Nearest, rng: np.random.Generator
) -> tuple[int, ...]:
    """One of `line` whose most like column lies apart from it on the graph, and that column.

    A peak cannot creep from one to the other, so it has to leap. The nearer to identical they
    are, the likelier they are to be picked; the result is empty if none is.
    """
    for i in rng.permutation(line).tolist():
        equals = [pair for pair in alike[i] if pair[0] == alike[i][0][0]]
        likeness, j = equals[rng.integers(len(equals))] if len(equals) > 1 else equals[0]
        if rng.random() < likeness**TWIN_POWER and set(near[i]).isdisjoint(near[j]):
            return i, j
    return ()


def _group(windows: list[Window], members: NDArray, largest: int) -> WindowGroup:
    """Halve the `windows` until the `members` of each part are no more than `largest`."""
    if len(windows) > 1 and len(members) > largest:
        halves = (_group(half, _members(half), largest) for half in _halves(windows))
        return WindowGroup(
            members, halves=tuple((h, np.setdiff1d(members, h.members)) for h in halves)
        )
    depth, order, size, line, turns, twins = zip(*_steps(windows, members, 1), strict=True)
    length = [len(each) for each in line]
    columns = depth, _padded(order), size, _padded(line), length, turns, twins
    return WindowGroup(members, Route(*(np.array(column, np.int64) for column in columns)))


def _steps(windows: list[Window], members: NDArray, depth: int) -> Iterator[tuple]:
    """The rows of a `Route`. Each half of the windows integrates the other out, and so on down."""
    for half in _halves(windows):
        kept = _members(half)
        order = np.argsort(np.isin(members, kept, kind="table"), kind="stable")
        if len(half) == 1:
            yield depth, order, len(kept), half[0].line, half[0].turns, half[0].twins
        else:
            yield depth, order, len(kept), [], 0, (-1, -1)
            yield from _steps(half, kept, depth + 1)


def _halves(windows: list[Window]) -> list[list[Window]]:
    middle = len(windows) // 2
    return [half for half in (windows[:middle], windows[middle:]) if half]


def _members(windows: list[Window]) -> NDArray:
    return np.unique(np.concatenate([window.members for window in windows]))


def _padded(rows: Sequence) -> NDArray:
    table = np.zeros((len(rows), max(map(len, rows))), np.int64)
    for line, row in zip(table, rows, strict=True):
        line[: len(row)] = row
    return table
