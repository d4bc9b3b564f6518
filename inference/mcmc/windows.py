"""Which α move together: windows of coefficients that are neighbours, or whose columns are alike.

The windows depend on Φ and the graph alone, never on the state, so any choice of them leaves the
sampler exact. `benchmarks/constants.py windows` varies the constants here.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from sppsbl.model.scalars import abs2

LAYOUTS = 16  # ways to cut the α into windows; each pass takes one at random
SMALLEST, LARGEST = 10, 30  # the range of the number of α in a window, before any reach is added
TURNS = 12  # moves for each α of a window
MOST_WORK = 4e8  # moves times the cube of a window's size: a limit for very dense graphs
GROUP = 64  # coefficients up to which each window is reached directly from its group
CANDIDATES = 32  # columns that are remembered as most like each
BLOCK = 4096  # columns are compared within blocks of this many, so that the cost is linear in N


class Window(NamedTuple):
    """The arguments of `metropolis.move_window` that describe one window of a group."""

    order: NDArray  # of the group, with the window's own coefficients last
    size: int  # how many those are
    line: NDArray  # the α that move
    turns: int


class Group(NamedTuple):
    """The coefficients of some windows: either those windows, or two halves that share them out."""

    members: NDArray
    windows: tuple[Window, ...] = ()
    halves: tuple["Half", ...] = ()


class Half(NamedTuple):
    """A smaller group, with the places in the larger one of its members and of the others."""

    group: Group
    kept: NDArray
    others: NDArray


def most_alike(unit: NDArray) -> tuple[list[list[int]], float]:
    """For each column of norm 1, the others most like it, in order; and the largest |φ_iᴴφ_j|²."""
    found, largest = [], 0.0
    for block in np.array_split(np.arange(unit.shape[1]), -(-unit.shape[1] // BLOCK)):
        likeness = abs2(unit[:, block].conj().T @ unit[:, block])
        np.fill_diagonal(likeness, 0)
        # Rounding must not decide between equals, or the draws would depend on the units of Φ.
        nearest = np.argsort(-likeness.astype(np.float32), axis=1, kind="stable")
        found += block[nearest[:, :CANDIDATES]].tolist()
        largest = max(largest, likeness.max())
    return found, largest


def layouts(T: csr_array, alike: list[list[int]], rng: np.random.Generator) -> list[Group]:
    """Random layouts, for the coupling matrix `T`. In each, every α belongs to one window."""
    rows = np.split(T.indices, T.indptr[1:-1])
    near = [sorted(row.tolist(), key=lambda j: abs(j - i)) for i, row in enumerate(rows)]
    found = []
    for size in np.geomspace(SMALLEST, LARGEST, LAYOUTS):
        lines = _lines(near, alike, round(size), rng)
        seen = [(line, np.unique([i for j in line for i in near[j]])) for line in lines]
        found.append(_group([pair for pair in seen if _turns(*pair)]))
    return found


def _lines(
    near: list[list[int]], alike: list[list[int]], size: int, rng: np.random.Generator
) -> list[list[int]]:
    """The α in lists of about `size`, each a patch of the graph and then patches of like columns.

    A patch holds more α than any one λ depends on, so that a whole peak can move inside it.
    """
    free, lines = [True] * len(near), []
    for seed in rng.permutation(len(near)).tolist():
        line: list[int] = []
        while free[seed] and len(line) < size:
            wanted = len(near[seed]) + 1 + int(size * rng.random())
            patch, free[seed] = [seed], False
            for i in patch:  # which grows as it is read: a breadth-first search
                for j in near[i] if len(patch) < wanted else ():
                    patch += [j] * free[j]
                    free[j] = False
            line += patch
            like = alike[line[int(len(line) * rng.random())]]
            seed = next((j for j in like if free[j]), seed)
        lines += [sorted(line)] * bool(line)
    return sorted(lines)


def _turns(line: list[int], members: NDArray) -> int:
    return int(min(TURNS * len(line), MOST_WORK / len(members) ** 3))


def _group(windows: list[tuple[list[int], NDArray]]) -> Group:
    """The group of these `windows`, each given as its α and the coefficients that they bear on."""
    members = np.unique(np.concatenate([np.empty(0, int), *(own for _, own in windows)]))
    if len(windows) > 1 and len(members) > GROUP:
        halves, middle = [], len(windows) // 2
        for group in map(_group, (windows[:middle], windows[middle:])):
            inside = np.isin(members, group.members)
            halves.append(Half(group, np.flatnonzero(inside), np.flatnonzero(~inside)))
        return Group(members, halves=tuple(halves))
    found = []
    for line, own in windows:
        order = np.argsort(np.isin(members, own), kind="stable")
        found.append(Window(order, len(own), np.array(line), _turns(line, own)))
    return Group(members, tuple(found))
